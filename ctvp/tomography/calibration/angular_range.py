"""Estimation of a common factor on the nominal angular range, as when -70 to 70 degrees is stated as -60 to 60.

Without opposite views, a distorted volume absorbs nearly all of such an error. The reduced misfit is then flat about
the nominal range and has a narrow minimum at the true one, so it is searched instead of differentiated.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from ctvp.array_types import Float64Array
from ctvp.geometry.coverage import covers_full_rotation, has_missing_wedge
from ctvp.geometry.gauge import is_short_arc
from ctvp.geometry.parameters import ANGLE, PARAMETER_BLOCKS, SHIFT_U
from ctvp.tomography.calibration.absorption_error import estimate_absorption_error
from ctvp.tomography.calibration.data_terms import InMemoryTerm
from ctvp.tomography.calibration.estimate import NO_PROBES, Estimate
from ctvp.tomography.calibration.model_selection import LIKELIHOOD_RATIO_THRESHOLD, is_substantial
from ctvp.tomography.calibration.problem import CalibrationProblem, build_stage_prior
from ctvp.tomography.calibration.pyramid import Pyramid
from ctvp.tomography.calibration.stage_prior import MotionPrior
from ctvp.tomography.model.parameter_set import build_block_mask
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.noise_spectrum import NoiseSpectrum

_SEARCH_STEP = np.deg2rad(3)  # rms over the views: about the half-width of the minimum
_MAX_SEARCH_STEPS, _MAX_PROFILE_STEPS = 8, 3
_MIN_CHANGE = np.deg2rad(2)  # rms: model errors and the short fits displace the minimum by less
# Of the model error. A narrower range has fewer independent views, and so fits part of any error, such as a roll that a
# coarse level cannot represent. A wider one fills a missing wedge, and so fits the coaxial part of a sample better.
# In a faint sample it also fits more noise, and draws fiducials inside surfaces that were fitted too tightly.
_MIN_DOMINANT_FRACTION = 0.5
# Reductions of the cost. They are multiples of the threshold for noise, as the regulariser biases the range.
_MIN_SIGNIFICANT_REDUCTION, _MIN_DECISIVE_REDUCTION = 3 * LIKELIHOOD_RATIO_THRESHOLD, 9 * LIKELIHOOD_RATIO_THRESHOLD
# Of the squared residual: the least that counts as model error. Where the range is right, the regulariser and the
# number of independent views favour another one by up to 0.01 of that residual.
_MIN_MODEL_ERROR_FRACTION = 1 / 6
_DAMPING = 1e-3
_PROFILE_FIT_COUNT = 3  # of the volume at each range, with a Newton step in the shifts between them
_COST_ELASTICITY = 0.1  # d log(f + r2) / d log(range) at the true range: from 0 for grains to 0.2 for a smooth sample
_MIN_BIAS_RATIO = 2.5  # a narrower range must exceed its expected bias by this factor
_MIN_PROFILE_ERROR, _MAX_STATED_ERROR = 0.5, 1.25  # search steps: rms after a correction, and the width of a plateau


class _RangeFit(NamedTuple):
    """The best change of the range and its standard error, both in search steps, with the results of its tests."""

    step_count: float
    error: float
    is_selected: bool
    is_suspect: bool


def can_fit_angular_range(pyramid: Pyramid) -> bool:
    """On a full rotation, opposite views show a wrong range as a drift of the angle, which the stage's prior fits."""
    angles = pyramid.statistics.angles[pyramid.parameters.usable_views]
    is_free = ANGLE in pyramid.parameters.per_view
    return is_free and not (covers_full_rotation(angles) or is_short_arc(angles))


def _has_unconstrained_wedge(pyramid: Pyramid) -> bool:
    """The surfaces of a flat sample constrain its missing wedge."""
    return pyramid.model.support.has_outline and has_missing_wedge(pyramid.statistics.angles)


def needs_range_profile(pyramid: Pyramid, estimate: Estimate) -> bool:
    """With a missing wedge, the coarsest level resolves too little detail to exclude another range."""
    return estimate.is_range_suspect or _has_unconstrained_wedge(pyramid)


def update_angular_range(pyramid: Pyramid, level: Binning, spectrum: NoiseSpectrum, estimate: Estimate) -> Estimate:
    """Return `estimate` with the range that fits best at a coarse `level`, if it is selected, and with its error."""
    is_first = level == pyramid.levels[0]
    # A missing wedge would absorb these model errors.
    if estimate_absorption_error(pyramid, estimate) or (estimate.is_unfittable and not is_first):
        return estimate
    offsets = pyramid.statistics.angles - pyramid.statistics.angles.mean()
    factor_step = _SEARCH_STEP / offsets.std()
    term = pyramid.build_in_memory_term(level, estimate.x, estimate.weights, spectrum)
    fit = (_screen_range if is_first else _profile_range)(pyramid, term, estimate, factor_step)
    is_suspect = fit.is_suspect or fit.is_selected or estimate.range_factor != 1
    error = fit.error if fit.is_selected else math.hypot(fit.step_count, fit.error)
    range_error = factor_step * min(error, _MAX_STATED_ERROR) * (is_suspect or has_missing_wedge(offsets))
    estimate = replace(estimate, range_error=float(range_error), is_range_suspect=bool(is_suspect))
    if not fit.is_selected:
        return estimate
    x = _scale_range(pyramid, estimate.x, fit.step_count * factor_step)
    factor = float(np.polyfit(offsets[estimate.inliers], x[estimate.inliers, ANGLE], 1)[0])
    if abs(factor - 1) * offsets.std() < _MIN_CHANGE:  # a later search has refuted an earlier one
        x, factor = _scale_range(pyramid, x, 1 - factor), 1.0
    return replace(estimate, x=x, range_factor=factor, probes=NO_PROBES)


def _scale_range(pyramid: Pyramid, x: Float64Array, change: float) -> Float64Array:
    """Return `x` with the nominal angles about their mean, times `change`, added to its angles."""
    scaled, angles = x.copy(), pyramid.statistics.angles
    scaled[:, ANGLE] += change * (angles - angles.mean())
    return scaled


def _screen_range(pyramid: Pyramid, term: InMemoryTerm, estimate: Estimate, factor_step: float) -> _RangeFit:
    """Search the misfit of short fits, in which each view's parameters take one step at a fixed volume."""
    angles = pyramid.statistics.angles
    term, views = term.subsample_views(angles)
    observable, weights = pyramid.parameters.get_observable_blocks(pyramid.levels[0]), estimate.weights[views]
    # The sample's position traces another sinusoid at other angles, so shift_u is refitted even if it is constant.
    blocks = [block for block in observable if estimate.motions[block].varies or block is SHIFT_U]

    @cache
    def compute_squares(step_count: int) -> tuple[float, float]:
        x = _scale_range(pyramid, estimate.x, step_count * factor_step)
        linearisation = term.fit(x[views], blocks).linearisation.eliminate(blocks, _DAMPING)
        return 2 * linearisation.evaluate(weights), float(weights @ linearisation.expected_squares.sum(axis=1))

    step_count, reduction, curvature = find_minimum(lambda step_count: compute_squares(step_count)[0])
    chi_squared, expected = compute_squares(0)
    model_error = max(chi_squared - expected, _MIN_MODEL_ERROR_FRACTION * chi_squared)
    # The noise of a faint texture alone can make another range significant.
    min_reduction = _MIN_DECISIVE_REDUCTION if pyramid.model.support.is_faint else _MIN_SIGNIFICANT_REDUCTION
    is_suspect = reduction > min_reduction and abs(step_count) * _SEARCH_STEP > _MIN_CHANGE
    is_explanatory = is_substantial(reduction, model_error, False)
    if step_count < 0 or _has_unconstrained_wedge(pyramid) or pyramid.model.support.is_faint:
        is_explanatory = reduction > _MIN_DOMINANT_FRACTION * model_error
    is_selected = is_suspect and reduction > _MIN_DECISIVE_REDUCTION and is_explanatory
    is_refined = estimate.range_factor != 1 and reduction > _MIN_SIGNIFICANT_REDUCTION and abs(step_count) < 1
    error = (
        math.sqrt(LIKELIHOOD_RATIO_THRESHOLD / curvature)
        if curvature > 0 and not _has_unconstrained_wedge(pyramid)
        else 1.0
    )
    return _RangeFit(step_count, error, is_selected or is_refined, is_suspect)


def _profile_range(pyramid: Pyramid, term: InMemoryTerm, estimate: Estimate, factor_step: float) -> _RangeFit:
    """Search f + r2 with the volume and the shifts refitted, as the centre is confounded with the range.

    A volume fits most of a wrong range by smearing its features, which costs r2 more than f. But r2 also falls steadily
    as the range narrows. That slope displaces a shallow minimum far, and a sharp one little. The expected displacement
    is subtracted, and is also the error.
    """
    level, schedule = term.problem.subproblem.binning, term.problem.schedule
    schedule = schedule._replace(converged_iterations=schedule.cold_iterations)
    term = InMemoryTerm(replace(term.problem, schedule=schedule))
    observable = pyramid.parameters.get_observable_blocks(level)
    blocks = [block for block in observable if block is SHIFT_U and estimate.motions[block].is_free]
    motions = tuple(estimate.motions[block] if block in blocks else MotionPrior() for block in PARAMETER_BLOCKS)

    @cache
    def compute_cost(step_count: int) -> float:
        x = _scale_range(pyramid, estimate.x, step_count * factor_step)
        prior_mean = np.where(build_block_mask(blocks), pyramid.parameters.prior_mean, x)
        parameters, start = replace(pyramid.parameters, prior_mean=prior_mean), replace(estimate, x=x, motions=motions)
        (r1, x), y = build_stage_prior(pyramid.statistics, parameters, level, start), None
        problem = CalibrationProblem(term, r1, estimate.weights, blocks, estimate.probes, schedule)
        for _ in range(_PROFILE_FIT_COUNT):
            y = next(term.iterate_fits(x, blocks, y))
            x = r1.prox_in_metric(x, problem.compute_gradient(x, y), problem.compute_hessian(x, y))
        assert y
        return 2 * problem.evaluate(y.x, y)

    step_count, reduction, curvature = find_minimum(compute_cost, _MAX_PROFILE_STEPS)
    slope = _COST_ELASTICITY * factor_step * compute_cost(0)
    bias = slope / (2 * curvature) if curvature > 0 else _MAX_SEARCH_STEPS
    change, error = step_count + bias, math.hypot(bias, _MIN_PROFILE_ERROR)
    is_narrower = -_MAX_PROFILE_STEPS - 0.5 < step_count < -_MIN_BIAS_RATIO * bias
    is_suspect = reduction > _MIN_SIGNIFICANT_REDUCTION and abs(step_count) * _SEARCH_STEP > _MIN_CHANGE
    is_selected = reduction > _MIN_DECISIVE_REDUCTION and is_suspect and (is_narrower or change > 2 * bias)
    return _RangeFit(change, error, is_selected, is_suspect)


def find_minimum(
    compute_cost: Callable[[int], float], max_steps: int = _MAX_SEARCH_STEPS
) -> tuple[float, float, float]:
    """Descend over the integers from zero, and fit a parabola to the lowest cost and its two neighbours.

    Returns the parabola's vertex, the reduction of the cost from zero to there, and its quadratic coefficient.
    """
    index = 0
    while True:
        left, centre, right = (compute_cost(index + offset) for offset in (-1, 0, 1))
        if centre <= min(left, right) or abs(index) == max_steps:
            break
        index += 1 if right < left else -1
    slope, curvature = (right - left) / 2, (left + right) / 2 - centre
    offset = float(np.clip(-slope / (2 * curvature), -1, 1)) if curvature > 0 else 0.0
    return index + offset, compute_cost(0) - (centre + slope * offset + curvature * offset**2), curvature
