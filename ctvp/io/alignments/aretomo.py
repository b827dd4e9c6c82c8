"""AreTomo's .aln format. ROT, GMAG, TX and TY are the roll, scale and shifts of a view, not their corrections."""

from __future__ import annotations

import re
from itertools import compress
from pathlib import Path

import numpy as np

from ctvp.array_types import Float64Array, IndexArray
from ctvp.diagnostics.storage import ImportNote
from ctvp.errors import InputError
from ctvp.geometry.frames import select_rows
from ctvp.geometry.pose import Geometry
from ctvp.io.alignments.local_motion import ImageWarps, StoredSeries
from ctvp.io.alignments.parsing import (
    MAX_SCALE,
    Alignment,
    check_line_count,
    compute_tilt_differences,
    format_views,
    parse_numeric_rows,
)
from ctvp.io.alignments.stored_frames import StoredFrames, decompose_transforms, extend_to_full_detector
from ctvp.io.text import normalise_text, read_text
from ctvp.scan.scan import Scan

_HEADINGS = "SEC ROT GMAG TX TY SMEAN SFIT SCALE BASE TILT"
_LOCAL_ALIGNMENT_TITLE = re.compile(r"^\W*Local\W+Alignment", re.MULTILINE | re.IGNORECASE)
_TILT_TOLERANCE_DEGREES = 0.25  # the file has the nominal tilts, rounded; any tilt increment is larger
_PATCH_WEIGHT_RATE = 100  # a patch at a distance of r frames has the weight exp(-100 r²)
_SIZE_TOLERANCE_PIXELS = 2  # binning rounds a frame's size, to an even number at most


def fit_patch_shifts(series: StoredSeries) -> ImageWarps:
    """Fit the local alignment, which also holds the scale and what a 2-D warp can of the pitch.

    AreTomo looks up a point's local shift after it applies ROT, and before it adds TX and TY.
    """
    provenance, geometry = series.record.provenance, series.geometry
    poses = extend_to_full_detector(geometry, provenance).replace(scale=1, pitch=0, deformation=None)
    cropped = select_rows(poses, provenance.first_row, provenance.first_row + geometry.detector_shape[0])
    positions = series.project_points(series.points, cropped)
    shifts = decompose_transforms(*series.frames.compute_transforms(geometry))[1]
    return series.fit_warps(positions, (positions - shifts[:, None] + 0.5) / series.frame_size, _build_patch_basis)


def _build_patch_basis(coordinates: Float64Array, patch_count: int) -> Float64Array:
    """A `BasisBuilder` for AreTomo's mean of the patches' shifts, whose Gaussian weights are separable."""
    exponents = _PATCH_WEIGHT_RATE * (coordinates[:, None] - 0.5 - _locate_patches(patch_count)) ** 2
    weights = np.exp(exponents.min(axis=1, keepdims=True) - exponents)
    return weights / weights.sum(axis=1, keepdims=True)


def _locate_patches(patch_count: int) -> Float64Array:
    """Return offsets from the centre in frame widths. Patches beyond the edges let the mean follow a slope there."""
    return np.linspace(-0.6, 0.6, patch_count)


def format_aln(
    geometry: Geometry, frames: StoredFrames, excluded_views: IndexArray, thickness: int, warps: ImageWarps | None
) -> str:
    """Return the .aln text for a sample within `thickness` pixels, with `warps` as its local alignment.

    AreTomo3 removes the frames in DarkFrame's first column, and applies line i to the i-th remaining frame. RELION
    instead reads the index in SEC and in DarkFrame's second column, from 0. The stack's order satisfies both.
    """
    roll, shifts, scale = decompose_transforms(*frames.compute_transforms(geometry))
    roll = np.unwrap(roll)  # near 180 degrees, some views would otherwise differ from the rest by 360
    tilts, (width, height) = np.rad2deg(geometry.angles), frames.get_size(geometry.detector_shape[1])
    lines = [
        "# AreTomo Alignment / Priims bprmMn",
        f"# RawSize = {width} {height} {len(geometry)}",
        f"# NumPatches = {warps.nodes[0, 0].size if warps else 0}",
        *(f"# DarkFrame = {view:5d} {view:4d} {tilts[view]:10.4f}" for view in excluded_views),
        f"# AlphaOffset = 0.00\n# BetaOffset = 0.00\n# Thickness = {thickness}",
        "# SEC" + "".join(f" {heading:>10}" for heading in _HEADINGS.split()[1:]),
    ]
    for view in np.delete(np.arange(len(geometry)), excluded_views):
        # Adding 0.0 turns -0.0 into 0.0.
        rotation, *values = np.array([np.rad2deg(roll[view]), *shifts[view], 1, 1, 1, 0, tilts[view]]).round(4) + 0.0
        lines.append(f"{view:5d} {rotation:10.4f} {scale[view]:10.6f}" + "".join(f" {value:10.4f}" for value in values))
    if warps:
        offsets = _locate_patches(warps.nodes.shape[-1])
        centres = np.meshgrid(offsets * width, offsets * height)
        lines.append("# Local Alignment")
        for line_index, nodes in enumerate(np.delete(warps.nodes, excluded_views, axis=0)):
            for patch, values in enumerate(np.reshape([*centres, *nodes], (4, -1)).T.round(3) + 0.0):
                lines.append(f"{line_index:4d} {patch:3d}" + "".join(f" {value:9.3f}" for value in values) + "  1.0")
    return "\n".join(lines) + "\n"


def read_aln(path: Path, name: str, scan: Scan, frames: StoredFrames) -> Alignment:
    """Read the global alignment of `scan` from the .aln file at `path`. Views without a line are excluded."""
    text, *local_text = _LOCAL_ALIGNMENT_TITLE.split(normalise_text(read_text(path)), maxsplit=1)
    sections, roll, scale, shift_x, shift_y, *_, tilts = parse_numeric_rows(text, name, _HEADINGS).T
    if len(invalid_scales := scale[(scale > MAX_SCALE) | (scale < 1 / MAX_SCALE)]):
        raise InputError(
            f"{name}: the column GMAG holds {invalid_scales[0]:g}, which is not a plausible magnification. Set it to 1."
        )
    dark_frames = np.array(re.findall(r"(?i)DarkFrame\W+(\d{1,9})\W+(\d{1,9})", text), int).reshape(-1, 2)
    factor, nominal_tilts = 1.0, tilts
    if size_match := re.search(r"(?i)RawSize\W+(\d{1,9})\W+(\d{1,9})\W+(\d{1,9})", text):
        width, height, view_count = map(int, size_match.groups())
        check_line_count(view_count, "views", name, scan)
        check_line_count(len(sections) + len(dark_frames), "lines, including dark frames", name, scan)
        factor = _compute_binning_factor((width, height), frames.get_size(scan.shape[2]), name, scan)
    if offset := re.search(r"(?i)AlphaOffset[^\d\n+-]*([-+]?\d+)(?:[.,](\d+))?", text):  # TILT includes it
        nominal_tilts = tilts - float(f"{offset[1]}.{offset[2] or 0}")
    views = _map_lines_to_views(sections, dark_frames, nominal_tilts, name, scan)

    valid_mask = np.isin(np.arange(scan.shape[0]), views)
    poses = np.zeros((len(valid_mask), 5))
    poses[views] = np.column_stack([np.deg2rad(roll), shift_x * factor, shift_y * factor, scale, tilts])
    alignment = Alignment(scan.angles, poses[:, 0], poses[:, 1:3], poses[:, 3], valid_mask, [path])
    if factor != 1:
        alignment.notes.append(ImportNote.ALN_RESCALED.format(file_name=name, factor=factor))
    if not valid_mask.all():
        alignment.notes.append(ImportNote.ALN_MISSING_VIEWS.format(file_name=name, views=format_views(~valid_mask)))
    alignment.set_tilts(poses[valid_mask, 4], scan, name)
    if local_text and re.search(r"\d", local_text[0]):
        alignment.notes.append(ImportNote.ALN_LOCAL_ALIGNMENT.format(file_name=name))
    return alignment


def _compute_binning_factor(raw_size: tuple[int, int], size: tuple[int, int], name: str, scan: Scan) -> float:
    """Return the pixels of `scan`, whose frames have `size`, per pixel of the aligned frames of `raw_size`."""
    coarse, fine = np.array(sorted([raw_size, size], key=sum))
    ratio = fine.sum() / max(coarse.sum(), 1)
    for binning in (round(ratio), ratio):  # Fourier cropping bins by any ratio
        if np.abs(fine / binning - coarse).max() < _SIZE_TOLERANCE_PIXELS:
            return float(binning if sum(size) > sum(raw_size) else 1 / binning)
    raise InputError(
        f"{name} is for {raw_size[0]} x {raw_size[1]} pixels, but {scan.name} has {size[0]} x {size[1]}. "
        "Give the stack that was aligned, at any binning, but not cropped or rotated."
    )


def _map_lines_to_views(
    sections: Float64Array, dark_frames: IndexArray, nominal_tilts: Float64Array, name: str, scan: Scan
) -> IndexArray:
    """Return the view index of each line. `dark_frames` has a row (index in the stack, section) per excluded view.

    Sections count from 0 or from 1. Some releases of AreTomo3 number only the lines, which have the stack's order.
    """
    all_views, numbers = np.arange(scan.shape[0]), sections.astype(int)
    is_numbering = (numbers == sections).all() and len(np.unique(numbers)) == len(numbers)
    candidates = [numbers - base for base in (0, 1) if is_numbering and np.isin(numbers - base, all_views).all()]
    for views in candidates:
        if np.array_equal(np.sort([*views, *dark_frames[:, 1] + views[0] - numbers[0]]), all_views):
            return views
    if len(dark_frames) and (np.diff(numbers) == 1).all():
        candidates = [views for views in [np.setdiff1d(all_views, dark_frames[:, 0])] if len(views) == len(numbers)]
    if len(candidates) > 1:  # views are missing at both ends
        errors = (compute_tilt_differences(nominal_tilts, scan.angles[views]) for views in candidates)
        candidates = list(compress(candidates, [np.median(abs(error)) < _TILT_TOLERANCE_DEGREES for error in errors]))
    if len(candidates) != 1:
        raise InputError(
            f"{name}: the column SEC does not identify the {len(all_views)} views of {scan.name}, from 0 or from 1. "
            "Give the stack that was aligned, and a line '# DarkFrame = INDEX SEC TILT' for each excluded view."
        )
    return candidates[0]
