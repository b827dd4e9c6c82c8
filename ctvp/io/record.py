"""The metadata of a result: its calibration, its settings, and the identity of the scan and of the run."""

from __future__ import annotations

import hashlib
import json
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any

import h5py
import numpy as np

from ctvp import __version__
from ctvp.array_types import IndexArray
from ctvp.geometry.pose import to_pose_table, to_source_table
from ctvp.io.hdf5_layout import iter_chunks
from ctvp.scan.scan import Frames, Scan
from ctvp.scan.views import SelectedFrames, ViewSelection
from ctvp.tomography.results import Calibration, InitialCalibration
from ctvp.tomography.settings import Settings


@dataclass(frozen=True, eq=False, repr=False)
class ScanFromFile(Scan):
    """A scan with the arguments of `read_scan` that reproduce it."""

    read_options: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Provenance:
    """The scan from which a result was computed. The first four attributes are those of `Scan`."""

    name: str
    pixel_size: float | None
    first_row: int
    detector_rows: int
    files: tuple[str, ...]  # the absolute paths of all input files
    read_options: dict[str, Any]  # the arguments of `read_scan`, with None for an array; empty if it was not used
    digest: str  # from `compute_scan_digest`; it identifies the scan after its files have been moved or copied
    source_to_axis: float | None = None  # both as in `Scan`
    source_to_detector: float | None = None
    selection: ViewSelection | None = None  # as in `Scan`

    @property
    def candidate_paths(self) -> list[Path]:
        """The recorded paths, and `name`, which is still valid if it is relative and the whole directory has moved."""
        return [Path(name) for name in (*self.files, self.name) if self.files]

    @classmethod
    def from_scan(cls, scan: Scan) -> Provenance:
        read_options = scan.read_options if isinstance(scan, ScanFromFile) else {}
        return cls(
            name=scan.name,
            pixel_size=scan.pixel_size,
            first_row=scan.first_row,
            detector_rows=scan.detector_rows or scan.shape[1],
            files=tuple(map(str, list_scan_files(scan))),
            read_options=read_options | ({"views": str(scan.selection)} if scan.selection else {}),
            digest=compute_scan_digest(scan),
            source_to_axis=scan.source_to_axis,
            source_to_detector=scan.source_to_detector,
            selection=scan.selection,
        )


@dataclass(frozen=True, eq=False)
class Record:
    """Everything in a result except its volumes. `run_identity` is empty unless the run wrote to a file."""

    calibration: Calibration
    settings: Settings
    provenance: Provenance
    run_identity: dict[str, object]
    version: str = __version__

    @property
    def voxel_size(self) -> float | None:
        """The voxel edge in metres, or None if the pixel size or a cone beam's magnification is unknown."""
        scan = self.provenance
        if scan.pixel_size and scan.source_to_axis and scan.source_to_detector:
            return scan.pixel_size * scan.source_to_axis / scan.source_to_detector * self.settings.bin
        return (
            None if self.calibration.geometry.is_divergent else scan.pixel_size and scan.pixel_size * self.settings.bin
        )

    @property
    def quantity(self) -> str:
        """The physical quantity of the volume's values, for labels."""
        return {"counts": "counts", "phase": "radians"}.get(self.calibration.signal, "attenuation") + " per voxel edge"


def find_excluded_views(calibration: Calibration) -> IndexArray:
    """Return the indices of the views that `calibration` excludes."""
    return np.flatnonzero(calibration.weights < 0.5)


def list_scan_files(scan: Scan) -> list[Path]:
    """Return the absolute paths of the files of `scan`, including those behind HDF5 datasets and memory maps."""
    names: list[str | Path] = list(scan.sources)
    for frames in _get_stacks(scan).values():
        stack = frames.stack if isinstance(frames, SelectedFrames) else frames
        if isinstance(stack, h5py.Dataset):
            names.append(stack.file.filename)
        elif isinstance(stack, np.memmap) and stack.filename:
            names.append(stack.filename)
    return list(dict.fromkeys(Path(name).absolute() for name in names))


def compute_scan_digest(scan: Scan) -> str:
    """Return a SHA-256 digest of each stack's shape, and of the middle row of its first, middle and last frames."""
    digest = hashlib.sha256()
    for label, stack in _get_stacks(scan).items():
        frame_count, row_count, column_count = map(int, stack.shape)
        digest.update(f"{label} {frame_count} {row_count} {column_count}".encode())
        for index in sorted({0, frame_count // 2, frame_count - 1}):
            with np.errstate(all="ignore"):
                row = stack[index : index + 1, row_count // 2 : row_count // 2 + 1]
                digest.update(np.asarray(row, "<c16" if stack.dtype.kind == "c" else "<f8").tobytes())
    return digest.hexdigest()


def compute_run_identity(
    scan: Scan, provenance: Provenance, settings: Settings, start: InitialCalibration | None
) -> dict[str, object]:
    """Return all inputs that determine a result, as JSON values.

    Result files store this mapping and `--resume` compares it, so its keys and digests are part of the file format.
    """
    start_arrays: list[object] = []
    if start:
        start_arrays += [to_pose_table(start.geometry), start.weights, start.background]
        start_arrays += [to_source_table(start.geometry)] * start.geometry.is_divergent
        start_arrays += vars(start.geometry.deformation).values() if start.geometry.deformation else []
        start_arrays += [*start.intensity_corrections.values(), *start.priors.values()]
        start_arrays += ["uneven background"] * start.has_uneven_background
        for channel in start.channels.values():
            start_arrays += [channel.background, *channel.intensity_corrections.values()]
    identity = {
        "--views": scan.selection and str(scan.selection),
        "--channels": ",".join(scan.channels) or None,
        "the input": _hash_items(chain([provenance.digest, scan.first_row, scan.flat_positions], _iter_content(scan))),
        "the angles": _hash_items([scan.angles]),
        "the axis": [scan.axis, scan.roll_in_file],
        "the order of acquisition": _hash_items([scan.acquisition_order]),
        "the pixel size": scan.pixel_size,
        "the starting geometry": _hash_items(start_arrays),
    }
    if scan.source_to_axis:
        identity["the source's distances"] = [scan.source_to_axis, scan.source_to_detector]
    return json.loads(to_json(identity | {f"--{name}": value for name, value in settings.to_cli_options().items()}))


def to_json(value: object) -> str:
    """Serialise `value` as JSON. NumPy values become numbers or lists, and other objects become strings."""
    return json.dumps(value, default=lambda item: item.tolist() if hasattr(item, "tolist") else str(item))


def _iter_content(scan: Scan) -> Iterator[object]:
    """Yield the name, size and modification time of each file of `scan`, and all values of its in-memory stacks."""
    for path in scan.sources:
        status = path.stat()
        yield path.name, status.st_size, status.st_mtime_ns
    for stack in _get_stacks(scan).values():
        if isinstance(stack, np.ndarray) or not scan.sources:
            frame_count, row_count, column_count = stack.shape
            for chunk in iter_chunks(frame_count, row_count * column_count * stack.dtype.itemsize):
                yield np.asarray(stack[chunk, 0:row_count])


def _hash_items(items: Iterable[object]) -> str:
    digest = hashlib.sha256()
    for item in items:
        digest.update(item.tobytes() if isinstance(item, np.ndarray) else ascii(item).encode())
    return digest.hexdigest()


def _get_stacks(scan: Scan) -> dict[str, Frames]:
    """Return the frame stacks of `scan` by label. The labels enter the stored digest, so they must not change."""
    views = {f"channel {name}": frames for name, frames in scan.channels.items()} or {"projections": scan.projections}
    stacks = views | {"flats": scan.flats, "darks": scan.darks}
    return {label: stack for label, stack in stacks.items() if stack is not None}
