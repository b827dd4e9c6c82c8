"""IMOD's .xf transforms, the accompanying .tlt and tilt.com files, and the orientation of IMOD's tomograms."""

from __future__ import annotations

import logging
import re
from pathlib import Path

import numpy as np

from ctvp.array_types import BoolArray
from ctvp.diagnostics.storage import ImportNote
from ctvp.errors import InputError
from ctvp.geometry.pose import Geometry
from ctvp.io.alignments.parsing import MAX_SCALE, Alignment, check_line_count, format_views, parse_numeric_rows
from ctvp.io.alignments.stored_frames import StoredFrames, decompose_transforms
from ctvp.io.readers.angle_files import read_angle_file
from ctvp.io.text import read_text
from ctvp.scan.scan import Scan

log = logging.getLogger("ctvp")

_MIN_REPORTED_STRETCH_PIXELS = 0.5  # at the edge of a frame
# If all other transforms rotate by more than this, an identity transform marks an excluded view.
_MIN_COMMON_ROTATION = np.deg2rad(0.5)


def format_xf(geometry: Geometry, frames: StoredFrames) -> str:
    """Return the .xf text, with one line A11 A12 A21 A22 DX DY per view."""
    matrices, shifts = frames.compute_transforms(geometry)
    rows = np.hstack([matrices.reshape(-1, 4), shifts]).round(7) + 0.0  # adding 0.0 turns -0.0 into 0.0
    return "".join("{:12.7f}{:12.7f}{:12.7f}{:12.7f} {:11.4f} {:11.4f}\n".format(*row) for row in rows)


def format_tlt(geometry: Geometry) -> str:
    """Return the .tlt text, with one angle in degrees per view."""
    return "".join(f"{angle:11.5f}\n" for angle in np.rad2deg(geometry.angles))


def read_xf(path: Path, name: str, scan: Scan, frames: StoredFrames) -> Alignment:
    """Read the alignment of `scan` from the .xf file at `path`, and from a .tlt and a tilt.com in its directory."""
    rows = parse_numeric_rows(read_text(path), name, "A11 A12 A21 A22 DX DY")
    check_line_count(len(rows), "transforms", name, scan)
    matrices = rows[:, :4].reshape(-1, 2, 2)
    singular_values = np.linalg.svd(matrices, compute_uv=False)
    is_distorted = (singular_values[:, 0] > MAX_SCALE) | (singular_values[:, 1] < 1 / MAX_SCALE)
    if (is_invalid := is_distorted | (np.linalg.det(matrices) <= 0)).any():
        raise InputError(
            f"{name}: the matrix of {format_views(is_invalid)} mirrors or distorts the frame, which a pose cannot do. "
            "Give the transforms from the raw stack to the aligned one, as A11 A12 A21 A22 DX DY."
        )
    decimal_count = next((count for count in (3, 4) if (matrices.round(count) == matrices).all()), 5)
    if np.abs(singular_values - 1).max() < 0.5**0.5 / 10**decimal_count:  # rotations, which AreTomo rounds to 3
        matrices = matrices / np.sqrt(singular_values.prod(axis=1))[:, None, None]
        singular_values = np.ones_like(singular_values)
    alignment = Alignment(scan.angles, *decompose_transforms(matrices, rows[:, 4:]), np.ones(len(rows), bool), [path])

    is_identity = (rows == [1, 0, 0, 1, 0, 0]).all(axis=1)
    if 0 < 2 * is_identity.sum() < len(rows) and np.abs(alignment.roll[~is_identity]).min() > _MIN_COMMON_ROTATION:
        alignment.valid_mask &= ~is_identity
        alignment.notes.append(ImportNote.XF_IDENTITY_VIEWS.format(file_name=name, views=format_views(is_identity)))

    tilt_path = path.with_suffix(".TLT" if path.suffix.isupper() else ".tlt")
    if tilt_path.is_file():
        _apply_tilt_files(alignment, tilt_path, scan)
    else:
        alignment.notes.append(ImportNote.XF_MISSING_TILT_FILE.format(tilt_file_name=tilt_path.name, file_name=name))

    stretch = np.abs(singular_values * alignment.scale[:, None] - 1)[alignment.valid_mask].max()
    if (pixels := stretch * max(frames.get_size(scan.shape[2])) / 2) > _MIN_REPORTED_STRETCH_PIXELS:
        note = ImportNote.XF_STRETCH.format(file_name=name, stretch=stretch, pixels=pixels)
        log.warning("%s", note)
        alignment.notes.append(note)
    return alignment


def _apply_tilt_files(alignment: Alignment, tilt_path: Path, scan: Scan) -> None:
    """Update `alignment` with the angles in `tilt_path`, and with the views that an adjacent tilt.com excludes."""
    tilts = read_angle_file(tilt_path)
    check_line_count(len(tilts.values), "tilts", str(tilt_path), scan)
    alignment.files.append(tilt_path)
    if (script_path := tilt_path.with_name("tilt.com")).is_file():
        is_excluded = _parse_exclude_list(read_text(script_path), tilt_path.name, scan.shape[0])
        if is_excluded.any():
            alignment.valid_mask &= ~is_excluded
            alignment.files.append(script_path)
            note = ImportNote.XF_EXCLUDE_LIST.format(script_name=str(script_path), views=format_views(is_excluded))
            alignment.notes.append(note)
        if not alignment.valid_mask.any():
            raise InputError(f"{script_path} excludes every view. Correct its EXCLUDELIST.")
    degrees = np.rad2deg(tilts.values) if tilts.units == "radians" else tilts.values
    alignment.set_tilts(degrees[alignment.valid_mask], scan, str(tilt_path))


def _parse_exclude_list(script: str, tilt_file_name: str, view_count: int) -> BoolArray:
    """Return the mask of the views that a `tilt` command `script` excludes, provided that it uses `tilt_file_name`."""
    is_excluded = np.zeros(view_count + 1, bool)  # IMOD counts from 1
    if re.search(rf"^[ \t]*(?i:TILTFILE)[ \t]+(?:\S*/)?{re.escape(tilt_file_name)}[ \t]*$", script, re.MULTILINE):
        for ranges in re.findall(r"^[ \t]*EXCLUDE(?:LIST2?)?[ \t](.*)", script, re.MULTILINE | re.IGNORECASE):
            for first, last in re.findall(r"(\d{1,9})(?: *- *(\d{1,9}))?", ranges):
                low, high = sorted([int(first), int(last or first)])
                is_excluded[low : high + 1] = True
    return is_excluded[1:]
