"""Inflation of the standard errors for what the cross-checks show: excess disagreement, and unobservable motion."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ctvp.array_types import Float64Array
from ctvp.geometry.coverage import covers_full_rotation, has_missing_wedge
from ctvp.geometry.parameters import ANGLE, PITCH, POSE, ROLL, SELF_ABSORPTION, SHIFT_U, SHIFT_V, get_indices
from ctvp.tomography.calibration.absorption_error import estimate_absorption_error
from ctvp.tomography.calibration.estimate import Estimate
from ctvp.tomography.calibration.harmonics import LOW_MODE_COUNT
from ctvp.tomography.calibration.pyramid import Pyramid
from ctvp.tomography.calibration.stage_prior import to_modes
from ctvp.tomography.model.support import ScanModel
from ctvp.tomography.preprocessing.axis import get_nominal_roll
from ctvp.tomography.results import CrossChecks

_ALIASING_ERROR = 0.01  # binned pixels of the finest level: the previous level differs by this without a model error
_COMMON_ERROR_FACTOR = (
    2.0  # both levels have a model error, so its variance is about this multiple of their difference's
)
_MAX_INFLATION = 15.0  # of the variance; a larger difference is motion that the coarser level could not resolve
_CHANCE_POWER_FACTOR = 4.0  # of the median mode's power, which makes about twice its mean
# Self-absorption shifts the centre of mass by its slope times about half the typical radius squared. A slope is only an
# approximation, and leaves about 2% of that shift in the centre.
_SELF_ABSORPTION_ERROR = 0.01
# Without opposite views, a volume absorbs more of the centre than short fits show. These are the ratios of true to
# computed error: of the centre, over 80 simulated scans, and of an axis tilt with a missing wedge, over 30.
_HALF_ROTATION_CENTRE_FACTOR, _MISSING_WEDGE_TILT_FACTOR = 2.0, 3.0
_MIN_AXIAL_VARIATION = 1.5  # a uniform cylinder gives 0.4 to 1, and the faintest simulated grains over 2
_FAINT_ROLL_ERROR = np.deg2rad(0.5)  # a faint series keeps much of the error of its initial roll
_WEAK_CENTRE_ERROR = 0.01  # of the detector's width: the bias measured in local tomography with a missing wedge


def is_centre_weak(model: ScanModel, estimate: Estimate) -> bool:
    """Return whether the centre is fitted to local tomography with a missing wedge."""
    return (
        any(model.statistics.truncated_edges)
        and _has_unconstrained_wedge(model, estimate)
        and estimate.motions[SHIFT_U].fits_mean
    )


def is_roll_weak(model: ScanModel, estimate: Estimate) -> bool:
    """Return whether a band of rows is too narrow for any roll to be fitted, or for one with a missing wedge."""
    min_row_count = (ROLL if _has_unconstrained_wedge(model, estimate) else SHIFT_V).min_row_count
    return 1 < model.statistics.shape[1] < min_row_count


def is_axial_motion_unobservable(estimate: Estimate, checks: CrossChecks) -> bool:
    return checks.axial_variation_ratio < _MIN_AXIAL_VARIATION and not estimate.motions[SHIFT_V].varies


def _has_unconstrained_wedge(model: ScanModel, estimate: Estimate) -> bool:
    """The surfaces of a flat sample constrain its missing wedge."""
    return model.support.has_outline and has_missing_wedge(estimate.x[estimate.inliers, ANGLE])


def inflate_standard_errors(pyramid: Pyramid, estimate: Estimate, checks: CrossChecks) -> Estimate:
    """Return `estimate` with errors that include the model errors that the `checks` and the previous level show."""
    inliers, variance = estimate.inliers, estimate.errors**2
    # Coarse pixels show little of a faint texture, so the difference is then the previous level's noise.
    level_difference = (estimate.coarser_x - estimate.x)[inliers] * (not pyramid.model.support.is_faint)
    _add_motion_disagreement(variance, pyramid, estimate, checks, level_difference)
    # The result lies about half way between the estimates from its coarse and from its fine detail.
    mean_variance = (level_difference.mean(axis=0) / 2) ** 2
    coarser_blocks = pyramid.parameters.get_observable_blocks(pyramid.levels[-2:][0])
    for block in (block for block in POSE if block.is_axis_tilt):
        if estimate.motions[block].fits_mean and block in coarser_blocks:
            variance[:, block] = np.maximum(variance[:, block], mean_variance[block])
        if _has_unconstrained_wedge(pyramid.model, estimate) and not estimate.motions[block].varies:
            variance[:, block] *= _MISSING_WEDGE_TILT_FACTOR**2
    if estimate.motions[ROLL].fits_mean and is_roll_weak(pyramid.model, estimate):  # r2 shrinks it by up to two thirds
        variance[:, ROLL] += estimate.x[inliers, ROLL].mean() ** 2
    if pyramid.model.support.is_faint and get_nominal_roll(pyramid.statistics.corrections.scan) is None:
        variance[:, ROLL] += _FAINT_ROLL_ERROR**2 * estimate.motions[ROLL].fits_mean

    angles, radius = estimate.x[inliers, ANGLE], pyramid.typical_radius
    for block in pyramid.parameters.fitted_source:  # like the centre, it shows mainly between opposite views
        variance[:, block] *= 1 if covers_full_rotation(angles) else _HALF_ROTATION_CENTRE_FACTOR**2
        variance[:, block] += mean_variance[block]

    centre_variance = max(mean_variance[SHIFT_U] - estimate.centre_error**2, 0)
    centre_variance += (_SELF_ABSORPTION_ERROR * estimate.x[inliers, SELF_ABSORPTION].mean() * radius**2) ** 2
    centre_variance += estimate_absorption_error(pyramid, estimate) ** 2
    centre_variance *= estimate.motions[SHIFT_U].fits_mean
    variance[:, SHIFT_U] += centre_variance * _compute_uncompensated_fraction(angles)
    centre_error = math.sqrt(estimate.centre_error**2 + centre_variance)
    if pyramid.parameters.refines_centre and not covers_full_rotation(angles):
        centre_error = max(centre_error, _HALF_ROTATION_CENTRE_FACTOR * estimate.centre_error)
    if is_centre_weak(pyramid.model, estimate):
        centre_error = max(centre_error, _WEAK_CENTRE_ERROR * pyramid.statistics.shape[2])
    if is_axial_motion_unobservable(estimate, checks):
        variance[:, SHIFT_V] = radius**2
        variance[:, PITCH] = variance[:, PITCH] > 0  # one radian
    return replace(estimate, errors=np.sqrt(variance), centre_error=centre_error)


def add_range_error(pyramid: Pyramid, estimate: Estimate) -> Estimate:
    """Return `estimate` with the error of the angular range, unless the errors of a varying angle cover it already.

    It distorts the volume without blurring it, so it is added after the reprojection error has been assessed.
    """
    errors, angles = estimate.errors.copy(), pyramid.statistics.angles
    if estimate.is_range_suspect or not estimate.motions[ANGLE].varies:
        errors[:, ANGLE] = np.hypot(errors[:, ANGLE], estimate.range_error * (angles - angles.mean()))
    return replace(estimate, errors=errors)


def _add_motion_disagreement(
    variance: Float64Array, pyramid: Pyramid, estimate: Estimate, checks: CrossChecks, level_difference: Float64Array
) -> None:
    """Model errors are smooth in the angle, so only the low modes of a disagreement are added to `variance`."""
    inliers, aliasing = estimate.inliers, _ALIASING_ERROR / pyramid.compute_scales(pyramid.levels[-1])
    for block in POSE:
        if estimate.motions[block].varies:
            mean_variance = variance[inliers, block].mean()
            expected = LOW_MODE_COUNT * mean_variance / len(level_difference) + aliasing[block] ** 2
            excess = _COMMON_ERROR_FACTOR * (_compute_low_mode_power(level_difference[:, block]) - expected)
            variance[:, block] += np.clip(excess, 0, _MAX_INFLATION * mean_variance)
    if checks.row_half_shift_differences.size:
        differences, shifts = checks.row_half_shift_differences[inliers], get_indices([SHIFT_U, SHIFT_V])
        expected = _CHANCE_POWER_FACTOR * LOW_MODE_COUNT * np.median(to_modes(differences) ** 2) / len(differences)
        variance[:, shifts] += max(_compute_low_mode_power(differences) - expected, 0) / 2 * (variance[:, shifts] > 0)


def _compute_uncompensated_fraction(angles: Float64Array) -> float:
    """Return the fraction of a squared error of the centre that no translation of the sample compensates."""
    tracks = np.column_stack([np.cos(angles), np.sin(angles)])
    return float(np.mean((1 - tracks @ np.linalg.lstsq(tracks, np.ones(len(angles)), rcond=None)[0]) ** 2))


def _compute_low_mode_power(values: Float64Array) -> float:
    """Return the mean square of the low DCT modes of `values`, without their mean."""
    return float(np.sum(to_modes(values)[1:LOW_MODE_COUNT] ** 2)) / len(values)
