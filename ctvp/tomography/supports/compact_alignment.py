"""Coarse alignment of a compact sample: candidates for the shifts, the background and the self-absorption."""

from __future__ import annotations

import numpy as np

from ctvp.array_types import BoolArray, Float64Array
from ctvp.geometry.gauge import fit_axis_offset
from ctvp.geometry.parameters import ANGLE, BACKGROUND, GAIN, SELF_ABSORPTION, SHIFT_U, SHIFT_V
from ctvp.tomography.model.intensity_corrections import compute_axis_distance
from ctvp.tomography.model.parameter_set import ParameterSet, get_typical_radius
from ctvp.tomography.model.subproblem import compute_binned_noise
from ctvp.tomography.model.support import CoarseAlignment
from ctvp.tomography.preprocessing.air import measure_edge_levels
from ctvp.tomography.preprocessing.binned_projections import BinnedProjections
from ctvp.tomography.preprocessing.scan_statistics import ScanStatistics
from ctvp.tomography.supports.outlier_views import find_implausible_views
from ctvp.tomography.supports.profile_skew import MIN_SKEWNESS, measure_profile_skew, measure_view_skew
from ctvp.tomography.supports.shift_estimates import estimate_shifts

_MAX_STRIPE_LEVEL = 0.4  # of the noise: stronger stripes bias a cross-correlation toward zero shift
_MIN_CANDIDATE_DISTANCE = 0.2  # binned pixels, rms: nearer candidates converge to the same result
# The logarithm of the gain at the typical radius. Less is found from a start at zero, and more leaves no signal.
_MIN_ABSORPTION, _MAX_ABSORPTION, _ABSORPTION_GRID_SIZE = 0.15, 3.0, 121
_CERTAIN_SKEWNESS = 0.25  # with more, a candidate without self-absorption could win only at a wrong centre
_MIN_PROFILE_VALUE = 1e-9  # of the dynamic range


def align_compact_sample(
    statistics: ScanStatistics, views: BinnedProjections, start: Float64Array, parameters: ParameterSet
) -> CoarseAlignment:
    """Return candidates for x at the angles of `start`. They include its poses, unless self-absorption is certain."""
    x = start.copy()
    inliers = ~find_implausible_views(views.integrals, statistics.dynamic_range) & parameters.usable_views
    if statistics.has_air:
        noise = compute_binned_noise(statistics, views.binning)
        air_levels = measure_edge_levels(views.integrals, noise, statistics.dynamic_range)[0]
        x[:, BACKGROUND] = np.where(np.isfinite(air_levels) & inliers, air_levels, x[:, BACKGROUND])

    uncorrelated, is_contained = np.zeros_like(inliers), not any(statistics.truncated_edges)
    estimates, uncorrelated[inliers] = estimate_shifts(
        views.integrals[inliers] - x[inliers, BACKGROUND, None, None].astype(np.float32),
        x[inliers, ANGLE],
        estimates_shift_v=SHIFT_V in parameters.per_view,
        is_contained=is_contained,
        has_stripes=statistics.stripe_level > _MAX_STRIPE_LEVEL * statistics.noise,
    )
    pixel_size = np.array([views.binning.column_factor, views.binning.row_factor])
    binning_offset = np.array([statistics.shape[2] % pixel_size[0] / 2, 0])
    candidates, min_distance = [x], _MIN_CANDIDATE_DISTANCE * pixel_size[0] * np.sqrt(len(x))
    for shifts in estimates:
        candidate = _apply_shifts(x, shifts * pixel_size - binning_offset, inliers, parameters)
        if all(np.linalg.norm(candidate - other) > min_distance for other in candidates):
            candidates.append(candidate)
    if SELF_ABSORPTION in parameters.global_corrections and is_contained and not x[:, SELF_ABSORPTION].any():
        integrals = views.integrals[inliers] - x[inliers, BACKGROUND, None, None].astype(np.float32)
        profiles, skewness = (
            integrals.mean(axis=1, dtype=float),
            measure_view_skew(integrals, x[inliers, ANGLE]).skewness,
        )
        centred = _centre_on_unskewed_profiles(statistics, views, candidates, inliers, profiles, skewness)
        estimated = [_estimate_self_absorption(statistics, views, start, inliers) for start in candidates + centred]
        absorbing = [candidate for candidate in estimated if candidate is not None]
        is_certain = absorbing and centred and abs(skewness) > _CERTAIN_SKEWNESS
        candidates = absorbing if is_certain else candidates + absorbing
    return CoarseAlignment(candidates, inliers, uncorrelated)


def _apply_shifts(x: Float64Array, shifts: Float64Array, inliers: BoolArray, parameters: ParameterSet) -> Float64Array:
    """Return `x` with the inliers' `shifts`, shape (inliers, 2), as far as `parameters` lets them change."""
    candidate = x.copy()
    if parameters.calibrates_centre and SHIFT_U not in parameters.per_view:
        candidate[:, SHIFT_U] += fit_axis_offset(x[inliers, ANGLE], shifts[:, 0] - x[inliers, SHIFT_U])
    for block, values in zip((SHIFT_U, SHIFT_V), shifts.T, strict=True):
        if block in parameters.per_view:
            candidate[:, block], candidate[inliers, block] = values.mean(), values
    return candidate


def _centre_on_unskewed_profiles(
    statistics: ScanStatistics,
    views: BinnedProjections,
    candidates: list[Float64Array],
    inliers: BoolArray,
    profiles: Float64Array,
    skewness: float,
) -> list[Float64Array]:
    """Return `candidates` centred on the mass of the inliers' `profiles`, once a slope removes their `skewness`.

    Self-absorption biases every other estimate of the centre. Without a skew there are no such candidates.
    """
    x, radius = candidates[0][inliers], get_typical_radius(statistics.shape[2])
    angles = x[:, ANGLE]
    if abs(skewness) < MIN_SKEWNESS:
        return []
    columns = compute_axis_distance(statistics, views.binning, 0 * x[:1])[0]
    for slope in np.linspace(0, _MAX_ABSORPTION, _ABSORPTION_GRID_SIZE // 2) / radius * np.sign(skewness):
        corrected = profiles * np.exp(slope * columns)
        if measure_profile_skew(corrected, angles).skewness * skewness <= 0:
            break
    else:
        return []
    centre, centred = fit_axis_offset(angles, corrected @ columns / corrected.sum(axis=1)), list[Float64Array]()
    for candidate in map(np.copy, candidates):
        candidate[:, SHIFT_U] += centre - fit_axis_offset(angles, candidate[inliers, SHIFT_U])
        if not any(np.allclose(candidate, other) for other in centred):
            centred.append(candidate)
    return centred


def _estimate_self_absorption(
    statistics: ScanStatistics, views: BinnedProjections, x: Float64Array, inliers: BoolArray
) -> Float64Array | None:
    """Return `x` with the self-absorption that puts the centre of mass on its axis, or None if that is negligible."""
    profiles = views.integrals[inliers].mean(axis=1) - x[inliers, BACKGROUND, None]
    profiles = np.maximum(profiles, _MIN_PROFILE_VALUE * statistics.dynamic_range)
    distance, radius = (
        compute_axis_distance(statistics, views.binning, x[inliers]),
        get_typical_radius(statistics.shape[2]),
    )

    def compute_centroid_offset(slope: float) -> float:
        corrected = profiles * np.exp(-slope * distance)
        return abs(fit_axis_offset(x[inliers, ANGLE], (corrected * distance).sum(axis=1) / corrected.sum(axis=1)))

    slope = min(
        np.linspace(-_MAX_ABSORPTION, _MAX_ABSORPTION, _ABSORPTION_GRID_SIZE) / radius, key=compute_centroid_offset
    )
    if not _MIN_ABSORPTION < abs(slope) * radius < _MAX_ABSORPTION:
        return None
    candidate, log_gain = x.copy(), np.log((profiles * np.exp(-slope * distance)).sum(axis=1))
    candidate[:, SELF_ABSORPTION], candidate[inliers, GAIN] = slope, log_gain - log_gain.mean()
    return candidate
