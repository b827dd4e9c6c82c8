"""The background level beside a compact sample, and whether the sample is truncated by the detector's edges."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ctvp.array_types import Float32Array, IndexArray
from ctvp.diagnostics import Diagnostic
from ctvp.diagnostics.preprocessing import RawValueNote, RawValueWarning
from ctvp.tomography.preprocessing.air import MAX_BEAM_DRIFT, estimate_dynamic_range, verify_edge_levels
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.corrections import Corrections
from ctvp.tomography.preprocessing.exterior import estimate_exterior_fraction, estimate_overhang
from ctvp.tomography.preprocessing.frame_rotation import compute_coverage_mask, read_oblique
from ctvp.tomography.preprocessing.frame_transform import FrameTransform
from ctvp.tomography.preprocessing.signals import get_signal
from ctvp.tomography.preprocessing.subset import ScanSubset

_ROTATED_FRAME_SIZE = 192  # binned pixels per side of an interpolated frame; its edge strips keep several columns
_MIN_AIR_VIEW_FRACTION = 0.6  # so that the median level over the views is one of air
# A lower fraction would enlarge the volume for a few outlier views; a higher one would leave a bright rim.
_MIN_TRUNCATED_VIEW_FRACTION = 0.2
_MIN_REPORTED_AIR_LEVEL = 0.01  # of the dynamic range
_FLOOR_QUANTILE = 0.02  # defines the lowest level of a view
_NEGATIVE_FRACTION, _NEGATIVE_SIGMAS = 0.05, 3  # of the range and the noise: more than flat-field error explains
_ASSUMED_EXTERIOR_FRACTION = 0.25  # where no zero shows the thickness: that of a sample twice as wide as the detector
_MAX_EXPOSURE_RATIO = 1.25  # between views and flats, either way; a beam rarely drifts by more
# An inverted sample dips below the sides by this fraction of the range, and by this multiple of any rise above them.
# Propagation fringes and truncated samples dip too, but they also rise.
_MIN_DIP_FRACTION, _MIN_DIP_TO_RISE = 0.2, 3


class UprightViews(NamedTuple):
    """Sampled views in the model frame, after phase retrieval if there is one, because fringes extend below air.

    `integrals` hold the model's rows `row_indices`, with the standard deviation `noise`. `flux` is None if they were
    interpolated. `unrotated` are the views before that interpolation, and `dynamic_range` is theirs.
    """

    integrals: Float32Array
    flux: Float32Array | None
    row_indices: IndexArray
    noise: float
    unrotated: Float32Array
    dynamic_range: float


class Background(NamedTuple):
    """The `level` to subtract from all views. The defaults describe a sample that covers the whole detector."""

    level: float = 0.0
    has_air: bool = False
    truncated_edges: tuple[bool, bool] = (True, True)
    exterior_fraction: float = 0.0
    diagnostics: tuple[Diagnostic, ...] = ()
    overhang_fraction: float = math.inf


def prepare_upright_views(
    corrections: Corrections,
    transform: FrameTransform,
    subset: ScanSubset,
    integrals: Float32Array,
    flux: Float32Array,
    noise: float,
) -> UprightViews:
    """Apply the retrieval of `corrections` and any oblique `transform` to `subset`, which read as `integrals`."""
    if retrieval := corrections.retrieval:
        integrals, noise = subset.read_corrected(corrections)[0], noise * retrieval.low_frequency_noise_gain
    dynamic_range = estimate_dynamic_range(integrals)
    if not transform.is_oblique:
        row_indices = subset.row_indices * corrections.binning.row_factor
        return UprightViews(integrals, flux, row_indices, noise, integrals, dynamic_range)
    rotated, row_indices, ratio = _read_rotated(corrections, transform, subset)
    return UprightViews(rotated, None, row_indices, noise / ratio, integrals, dynamic_range)


def read_adjacent_views(corrections: Corrections, transform: FrameTransform, subset: ScanSubset) -> Float32Array:
    """Return the upright line integrals of the next view in angle, for each view of `subset`."""
    order = np.argsort(corrections.scan.angles, kind="stable")
    ranks = np.argsort(order)[subset.view_indices] + 1
    adjacent = replace(subset, view_indices=order[np.where(ranks < len(order), ranks, ranks - 2)])
    if transform.is_oblique:
        return _read_rotated(corrections, transform, adjacent)[0]
    return adjacent.read_corrected(corrections)[0]


def _read_rotated(
    corrections: Corrections, transform: FrameTransform, subset: ScanSubset
) -> tuple[Float32Array, IndexArray, int]:
    """Return binned model frames of an oblique `transform`, their rows, and their binning relative to `corrections`."""
    source_factor = corrections.binning.column_factor
    ratio = min(math.ceil(max(transform.shape[1:]) // source_factor / _ROTATED_FRAME_SIZE), *corrections.shape[1:])
    factor = ratio * source_factor
    rows, binning = slice(0, transform.shape[1] // factor), Binning(factor, factor)
    rotated = read_oblique(corrections, transform, subset.view_indices, rows, binning, 0.0)[0]
    row_lengths = compute_coverage_mask(transform, rows, binning, corrections.binning).sum(axis=1)
    long_rows = np.flatnonzero(2 * row_lengths >= row_lengths.max())  # excludes the corners of the rotated frame
    return rotated[:, long_rows], long_rows * factor, ratio


def measure_background(
    views: UprightViews, adjacent: Float32Array, corrections: Corrections, noise: float, is_faint: bool
) -> Background:
    """Measure the air beside a compact sample. Unless it `is_faint`, also check the sign of its line integrals."""
    dynamic_range, needs_open_beam = views.dynamic_range, get_signal(corrections.signal).NEEDS_OPEN_BEAM
    has_flats = needs_open_beam and corrections.scan.flats is not None
    has_arbitrary_zero = needs_open_beam and not has_flats
    air_levels, is_truncated = verify_edge_levels(views.integrals, adjacent, views.noise, dynamic_range, views.flux)
    left, right = (is_truncated.mean(axis=0) > _MIN_TRUNCATED_VIEW_FRACTION).tolist()
    has_air = bool(np.isfinite(air_levels).mean() > _MIN_AIR_VIEW_FRACTION)
    level, diagnostics = float(np.nanmedian(air_levels)) if has_air else 0.0, []
    has_known_zero = has_air or not has_arbitrary_zero or corrections.open_beam_level == 1
    if has_flats and abs(level) > math.log(_MAX_EXPOSURE_RATIO):
        diagnostics.append(RawValueNote.FLAT_EXPOSURE_DIFFERS.format(ratio=math.exp(-level)))
    if abs(level) > _MIN_REPORTED_AIR_LEVEL * dynamic_range and not has_arbitrary_zero:
        diagnostics.append(RawValueNote.AIR_LEVEL_SUBTRACTED.format(level=level))
    if not is_faint and _is_inverted(views.integrals, dynamic_range):
        diagnostics.append(RawValueWarning.INVERTED_CONTRAST.format())
    elif not is_faint and not has_air:
        floor = float(np.median(np.quantile(views.unrotated, _FLOOR_QUANTILE, axis=(1, 2))))
        if floor < -_NEGATIVE_FRACTION * dynamic_range - _NEGATIVE_SIGMAS * noise:
            level, has_known_zero = floor, False
            diagnostics.append(_describe_negative_floor(floor, dynamic_range, has_flats))
        elif left and right and needs_open_beam and not (has_known_zero and floor < _NEGATIVE_FRACTION * dynamic_range):
            diagnostics.append((RawValueNote.ZERO_FROM_FLATS if has_known_zero else RawValueNote.ZERO_UNKNOWN).format())
    is_interior = left and right and not get_signal(corrections.signal).HAS_RAMPS
    profiles = np.median(views.integrals, axis=0) - level
    exterior_fraction = estimate_exterior_fraction(profiles) if is_interior else 0.0
    overhang = estimate_overhang(profiles.mean(axis=0)) if is_interior and has_known_zero else math.inf
    if is_interior and not has_known_zero:
        exterior_fraction = max(exterior_fraction, _ASSUMED_EXTERIOR_FRACTION)
    return Background(level, has_air, (left, right), exterior_fraction, tuple(diagnostics), overhang)


def _describe_negative_floor(floor: float, dynamic_range: float, has_flats: bool) -> Diagnostic:
    """Without air, the brightest regions give only a bound on the flats' error."""
    if has_flats:
        return RawValueWarning.FLAT_EXPOSURE_UNKNOWN.format(ratio=math.exp(-floor))
    is_large = floor < -MAX_BEAM_DRIFT * dynamic_range
    template = RawValueWarning.LARGE_NEGATIVE_FLOOR if is_large else RawValueNote.NEGATIVE_FLOOR_SUBTRACTED
    return template.format(level=floor)


def _is_inverted(integrals: Float32Array, dynamic_range: float) -> bool:
    """Return whether both sides of the views are near the maximum, with much lower values between them."""
    profiles = integrals.mean(axis=1)
    sides = np.minimum(profiles[:, :2].mean(axis=1), profiles[:, -2:].mean(axis=1))
    dip, rise = np.median(sides - profiles.min(axis=1)), np.median(profiles.max(axis=1) - sides)
    return bool(dip > _MIN_DIP_FRACTION * dynamic_range and dip > _MIN_DIP_TO_RISE * rise)
