"""Selection of the flat and dark frames to average, and estimation of the open-beam level."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctvp.array_types import Float32Array, IndexArray
from ctvp.diagnostics import Diagnostic
from ctvp.diagnostics.preprocessing import RawValueNote, SignalNote
from ctvp.errors import InputError
from ctvp.kernels.detector import inpaint_non_finite
from ctvp.scan.scan import Frames, Scan
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.corrections import Corrections
from ctvp.tomography.preprocessing.signal_inference import infer_signal_without_flats
from ctvp.tomography.preprocessing.signals import get_signal
from ctvp.tomography.preprocessing.subset import ScanSubset

_MAX_FRAME_COUNT = 64  # per group of flats, or of darks; their mean has 1/8 of one frame's noise

# A dark is exposed if its mean exceeds that of a reference dark by this multiple of the read noise (the median
# difference between adjacent pixels), plus this fraction of the dark level, by which the offset may drift.
_EXPOSED_NOISE_FACTOR, _MAX_DARK_DRIFT = 3, 0.02
# The reference dark is 1/5 of the way up from the darkest: not a blank frame, and unexposed even if most are exposed.
_REFERENCE_DARK_DIVISOR = 5

_BEAM_QUANTILE = 0.75  # over pixels and over flats; above the median, because defects only lower the counts
# A flat is dim below these fractions of its group's level and of the scan's. The beam may decay between groups.
_MIN_GROUP_FRACTION, _MIN_SCAN_FRACTION = 0.7, 0.1

_AIR_QUANTILE = 0.98  # of a view without flats: it needs little air, and lies below zingers
_NORMALISED_RANGE = 0.05, 1.2  # of that quantile in flat-corrected views, which may show no air or noisy air


@dataclass(frozen=True, eq=False)
class ReferenceFrames:
    """A sample of flats or darks: their `indices`, the number of views before each, and their sampled rows."""

    indices: IndexArray
    positions: IndexArray
    values: NDArray[Any]


def read_reference_frames(
    stack: Frames | None, positions: IndexArray | None, subset: ScanSubset
) -> ReferenceFrames | None:
    """Read the rows of `subset` from evenly spaced frames of `stack`, in each group of equal `positions`."""
    if stack is None:
        return None
    positions = np.zeros(stack.shape[0], np.int64) if positions is None else np.asarray(positions)
    groups = [np.flatnonzero(positions == position) for position in np.unique(positions)]
    indices = np.concatenate([group[:: math.ceil(len(group) / _MAX_FRAME_COUNT)] for group in groups])
    return ReferenceFrames(indices, positions[indices], subset.read_stored(stack, indices))


def choose_corrections(
    scan: Scan,
    signal: str | None,
    counts: Float32Array,
    flats: ReferenceFrames | None,
    darks: ReferenceFrames | None,
    binning: Binning,
    diagnostics: list[Diagnostic],
) -> Corrections:
    """Choose the signal, the open-beam level and the frames to average from decoded samples of the three stacks.

    The samples are unbinned. Levels are measured after `binning`.
    """
    dark_indices, dark = np.zeros(0, np.int64), np.zeros((), np.float32)
    if darks is not None:
        dark_indices, dark = _select_unexposed_darks(darks, diagnostics)
    if flats is None:
        binning = replace(binning, row_factor=min(binning.row_factor, counts.shape[1]))
        counts = binning.apply(inpaint_non_finite(counts - dark))
        if not signal:
            signal, note = infer_signal_without_flats(counts)
            diagnostics.append(note)
        open_beam = _estimate_open_beam(counts, diagnostics) if get_signal(signal).NEEDS_OPEN_BEAM else 1.0
        return Corrections(scan, signal, open_beam, dark_indices, ())

    groups = {float(position): flats.positions == position for position in np.unique(flats.positions)}
    group_levels: list[Float32Array] = [
        np.quantile(_flatten_valid_pixels(flats.values[mask] - dark), _BEAM_QUANTILE, axis=1)
        for mask in groups.values()
    ]
    open_beam = float(np.quantile(np.concatenate(group_levels), _BEAM_QUANTILE))
    if open_beam <= 0:
        raise InputError(
            f"{scan.name}: the flats are no brighter than the darks. They may be swapped or empty: "
            "give others with --flats and --darks."
        )
    flat_groups = []
    for (position, mask), levels in zip(groups.items(), group_levels, strict=True):
        min_level = max(
            _MIN_GROUP_FRACTION * float(np.quantile(levels, _BEAM_QUANTILE)), _MIN_SCAN_FRACTION * open_beam
        )
        if len(indices := flats.indices[mask][levels > min_level]):
            flat_groups.append((position, indices))
    if dim_count := len(flats.indices) - sum(len(indices) for _, indices in flat_groups):
        diagnostics.append(RawValueNote.DIM_FLATS_EXCLUDED.format(excluded_count=dim_count))
    if len(flat_groups) > 1:
        diagnostics.append(RawValueNote.FLATS_INTERPOLATED.format(group_count=len(flat_groups)))
    if not signal:
        signal = "transmission"
        diagnostics.append(SignalNote.TRANSMISSION_FROM_FLATS.format())
    return Corrections(scan, signal, open_beam, dark_indices, tuple(flat_groups))


def _select_unexposed_darks(darks: ReferenceFrames, diagnostics: list[Diagnostic]) -> tuple[IndexArray, Float32Array]:
    """Return the indices of the darks taken with the shutter closed, and their mean in the sampled rows."""
    frames = _flatten_valid_pixels(darks.values)
    levels = frames.mean(axis=1)
    reference = frames[np.argsort(levels)[len(levels) // _REFERENCE_DARK_DIVISOR]]
    read_noise = np.median(np.abs(np.diff(reference, append=reference[:1])))
    unexposed = levels <= reference.mean() + _EXPOSED_NOISE_FACTOR * read_noise + _MAX_DARK_DRIFT * abs(
        reference.mean()
    )
    if count := int(np.count_nonzero(~unexposed)):
        diagnostics.append(RawValueNote.EXPOSED_DARKS_EXCLUDED.format(excluded_count=count, frame_count=len(levels)))
    mean = np.ma.masked_invalid(darks.values[unexposed]).mean(axis=0)
    return darks.indices[unexposed], mean.filled(np.nan).astype(np.float32)


def _flatten_valid_pixels(frames: Float32Array) -> Float32Array:
    """Return (frames, pixels) for the pixels that are finite in any frame, with zero for non-finite values."""
    is_finite = np.isfinite(frames)
    return np.where(is_finite, frames, 0)[:, is_finite.any(axis=0) | ~is_finite.any()]


def _estimate_open_beam(counts: Float32Array, diagnostics: list[Diagnostic]) -> float:
    level = float(np.median(np.quantile(counts, _AIR_QUANTILE, axis=(1, 2))))
    if _NORMALISED_RANGE[0] < level < _NORMALISED_RANGE[1]:
        diagnostics.append(RawValueNote.ALREADY_NORMALISED.format())
        return 1.0
    diagnostics.append(RawValueNote.OPEN_BEAM_ESTIMATED.format(level=level))
    return level if level > 0 else 1.0
