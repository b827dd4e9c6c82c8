"""Coordinate conversion between the frames as ctvp reads them and as IMOD or AreTomo reads them from the same file.

Those programs use all stored views and the full detector, do not rotate the frames, and may reverse the row order.
"""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from ctvp.array_types import Float64Array
from ctvp.diagnostics import Diagnostic
from ctvp.diagnostics.storage import RowOrderNote
from ctvp.geometry.conversions import compute_alignment_transforms
from ctvp.geometry.frames import select_rows
from ctvp.geometry.pose import Geometry
from ctvp.io.readers.dispatch import split_address
from ctvp.io.readers.formats import dm, mrc, png, tiff
from ctvp.io.readers.interface import Reader
from ctvp.io.readers.registry import READERS, find_reader
from ctvp.io.readers.stack import wrap_read_errors
from ctvp.io.record import Provenance, Record

# Maps (column, row) in a stored frame to (column, row) in the frame as read with --axis horizontal.
_HORIZONTAL_AXIS_ROTATION = np.array([[0.0, 1.0], [-1.0, 0.0]])
# These formats store the top row first, whereas IMOD and MRC count rows from the bottom.
_TOP_ROW_FIRST_READERS = (tiff.READER, dm.READER, png.READER)
_READER_BY_SUFFIX = {suffix: reader for reader in reversed(READERS) for suffix in reader.suffixes}


@dataclass(frozen=True)
class StoredFrames:
    """Another program's (x, y) convention for the frames of a scan. `row_order_note` explains it to the user."""

    provenance: Provenance
    reverses_rows: bool
    row_order_note: Diagnostic | None = None

    @classmethod
    def from_imod_convention(cls, provenance: Provenance) -> StoredFrames:
        """Return IMOD's convention, whose row order depends on the file format and on the MRC header."""
        path, reader = _find_frame_file(provenance)
        if reader in _TOP_ROW_FIRST_READERS:
            return cls(provenance, True, RowOrderNote.ROWS_REVERSED_BY_IMOD.format(format_name=reader.name))
        if reader is not mrc.READER:
            return cls(provenance, False, RowOrderNote.ROWS_AS_STORED.format())
        if not path.is_file():
            return cls(provenance, False, RowOrderNote.ROW_ORDER_UNKNOWN.format(path=str(path)))
        with wrap_read_errors(path):
            if mrc.has_top_row_first(path):
                return cls(provenance, True, RowOrderNote.ROWS_REVERSED_BY_MRC_HEADER.format())
        return cls(provenance, False)

    @classmethod
    def from_aretomo_convention(cls, provenance: Provenance) -> StoredFrames:
        """Return AreTomo's convention. It reads only MRC files, and always in the stored row order."""
        _, reader = _find_frame_file(provenance)
        if reader in _TOP_ROW_FIRST_READERS:
            return cls(provenance, True, RowOrderNote.ROWS_REVERSED_BY_CONVERSION.format(format_name=reader.name))
        return cls(provenance, False, None if reader is mrc.READER else RowOrderNote.ROWS_AS_STORED.format())

    def get_size(self, column_count: int) -> tuple[int, int]:
        """Return the (width, height) of a stored frame, given the `column_count` of a frame as read."""
        row_count = self.provenance.detector_rows
        return (row_count, column_count) if is_rotated_on_reading(self.provenance) else (column_count, row_count)

    def compute_transforms(self, geometry: Geometry) -> tuple[Float64Array, Float64Array]:
        """Return the (views, 2, 2) matrices and (views, 2) shifts that align the stored frames, in (x, y)."""
        matrices, shifts = compute_alignment_transforms(extend_to_full_detector(geometry, self.provenance))
        return self._row_flip @ matrices @ self.stored_to_read, shifts @ self._row_flip

    def to_geometry(
        self, angles: Float64Array, roll: Float64Array, shifts: Float64Array, column_count: int
    ) -> Geometry:
        """Convert `roll` and the (views, 2) `shifts` from (x, y) to a geometry for the full detector as read."""
        u_directions = np.column_stack([np.cos(roll), np.sin(roll)]) @ self.stored_to_read.T
        shift_u, shift_v = self.stored_to_read @ shifts.T
        roll = np.unwrap(np.arctan2(u_directions[:, 1], u_directions[:, 0]))  # avoids jumps of 360 degrees near 180
        detector_shape = self.provenance.detector_rows, column_count
        return Geometry(angles, detector_shape, shift_u=shift_u, shift_v=shift_v, roll=roll)

    @property
    def _row_flip(self) -> Float64Array:
        return np.diag([1.0, -1.0 if self.reverses_rows else 1.0])

    @property
    def stored_to_read(self) -> Float64Array:
        """The matrix from the other program's (x, y) to (column, row) in a frame as read."""
        return _HORIZONTAL_AXIS_ROTATION @ self._row_flip if is_rotated_on_reading(self.provenance) else self._row_flip


def is_rotated_on_reading(provenance: Provenance) -> bool:
    """Return whether the reader rotated the frames by 90 degrees, as it does for --axis horizontal."""
    return provenance.read_options.get("axis") == "horizontal"


def extend_to_full_detector(geometry: Geometry, provenance: Provenance) -> Geometry:
    """Convert `geometry` from the rows that were read to the full detector."""
    return select_rows(geometry, -provenance.first_row, provenance.detector_rows - provenance.first_row)


def extend_to_stored_views(record: Record) -> Record:
    """Return `record` with poses for all stored views. Those outside its selection are excluded.

    Each of them has the pose of the nearest selected view, at its own angle.
    """
    if (selection := record.provenance.selection) is None:
        return record
    calibration, indices, views = record.calibration, selection.indices, np.arange(len(selection.stored_angles))
    nearest = np.rint((views - indices.start) / indices.step).clip(0, len(indices) - 1).astype(int)
    angles = calibration.geometry.angles[nearest] + (selection.stored_angles - calibration.nominal_angles[nearest])
    calibration = replace(
        calibration,
        geometry=calibration.geometry[nearest].replace(angles=angles),
        nominal_angles=selection.stored_angles,
        weights=calibration.weights[nearest] * np.isin(views, indices),
    )
    return replace(record, calibration=calibration)


def decompose_transforms(
    matrices: Float64Array, shifts: Float64Array
) -> tuple[Float64Array, Float64Array, Float64Array]:
    """Return the roll, shifts and scale that aligning transforms undo, using each matrix's nearest similarity."""
    (a11, a12), (a21, a22) = matrices.transpose(1, 2, 0)
    sin, cos = (a12 - a21) / 2, (a11 + a22) / 2
    return np.arctan2(sin, cos), -np.einsum("vij,vj->vi", np.linalg.inv(matrices), shifts), 1 / np.hypot(sin, cos)


def find_mrc_stack(provenance: Provenance) -> Path | None:
    """Return the absolute path of the scan if it is a single MRC file."""
    path, reader = _find_frame_file(provenance)
    is_single_file = sum(Path(name).suffix == path.suffix for name in provenance.files) == 1
    return path.absolute() if reader is mrc.READER and is_single_file else None


def _find_frame_file(provenance: Provenance) -> tuple[Path, Reader | None]:
    """Return a file that contains the frames, and its reader, chosen by content or, if it is missing, by extension.

    The reader is None for in-memory arrays, and for a file whose images are not projections, such as sinograms.
    """
    read_options = provenance.read_options
    axis_initials = re.findall(r"\b\w", (read_options.get("order") or "projections").lower())
    if "path" not in read_options or axis_initials not in (["p"], ["v", "r", "c"]):
        return Path(provenance.name), None
    path, files = split_address(read_options["path"])[0], [Path(name) for name in provenance.files]
    if path not in files:  # a directory or a glob pattern: take a file of the most common format
        suffix_counts = Counter(file.suffix.lower() for file in files if file.suffix.lower() in _READER_BY_SUFFIX)
        path = max(files, key=lambda file: suffix_counts[file.suffix.lower()], default=path)
    elif not path.exists() and Path(provenance.name).is_file():  # it has moved together with the working directory
        path = Path(provenance.name)
    with wrap_read_errors(path):
        return path, find_reader(path) if path.is_file() else _READER_BY_SUFFIX.get(path.suffix.lower())
