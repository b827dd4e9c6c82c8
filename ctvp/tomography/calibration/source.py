"""The start of a divergent beam's calibration: the sense of a stated perspective, or the detection of an unstated one.

To first order, a perspective p turns the rays at column u by the angle -p u. The strips of a parallel-beam
linearisation therefore contain its score, so that a parallel scan is tested without another projection.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cache

import numpy as np

from ctvp.array_types import BoolArray, Float64Array
from ctvp.geometry.parameters import ANGLE, PERSPECTIVE, PITCH, SHIFT_U, SOURCE, SOURCE_U, SOURCE_V, get_indices
from ctvp.tomography.calibration.angular_range import find_minimum
from ctvp.tomography.calibration.estimate import NO_PROBES, Estimate
from ctvp.tomography.calibration.model_selection import LIKELIHOOD_RATIO_THRESHOLD, is_substantial
from ctvp.tomography.calibration.pyramid import Pyramid
from ctvp.tomography.calibration.stage_prior import MotionPrior
from ctvp.tomography.model.linearisation import STRIP_COUNT, Linearisation, add_damping, solve_view_steps
from ctvp.tomography.model.parameter_set import ParameterSet, build_nominal_source
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.noise_spectrum import NoiseSpectrum

_MIN_SCREENED_FRACTION = 0.03  # of the model error, which the score must explain to justify a search
_MIN_MODEL_ERROR_FRACTION = 1 / 6  # of the squared residual: the least that counts as model error

_MAX_PERSPECTIVE = 1.0  # per detector width: a fan of 53 degrees
_PARALLEL_LIMIT = 1e-3  # search steps: it stands for zero, so that all fits use the same projector
_DAMPING = 1e-3


def can_detect_perspective(pyramid: Pyramid) -> bool:
    """Return whether a beam that is parallel so far may be tested. That needs the angle's derivative, in whole rows."""
    parameters = pyramid.parameters
    is_free = PERSPECTIVE in parameters.source and {ANGLE, SHIFT_U} <= set(parameters.blocks)
    return is_free and not parameters.is_divergent and pyramid.model.support.has_outline


def estimate_perspective_score(
    linearisation: Linearisation, inliers: BoolArray, strip_columns: Float64Array
) -> tuple[float, float, float]:
    """Return the Gauss-Newton estimate of the perspective, the squares that it explains, and its squared t statistic.

    `strip_columns` holds each strip's distance from the axis. Each view's shift and angle are refitted.
    """
    directions = np.zeros((len(strip_columns), linearisation.gradient.shape[2], 3))
    directions[:, SHIFT_U, 0], directions[:, ANGLE, 1], directions[:, ANGLE, 2] = 1, 1, -strip_columns
    used = get_indices([ANGLE, SHIFT_U])
    directions, strip_hessians = directions[:, used], linearisation.hessian[:, :, used][..., used][inliers]
    gradients = np.einsum("vsk,ska->va", linearisation.gradient[..., used][inliers], directions)
    hessians = (directions.swapaxes(1, 2) @ strip_hessians @ directions).sum(axis=1)
    compensation = solve_view_steps(add_damping(hessians[:, :2, :2], _DAMPING), hessians[:, :2, 2])
    scores = gradients[:, 2] + np.sum(gradients[:, :2] * compensation, axis=1)
    information = hessians[:, 2, 2] + np.sum(hessians[:, :2, 2] * compensation, axis=1)
    step = -scores.sum() / (information.sum() or np.inf)
    scatter = np.sum((scores + step * information) ** 2)
    return float(step), float(-step * scores.sum()), float(scores.sum() ** 2 / (scatter or np.inf))


def screen_perspective(pyramid: Pyramid, estimate: Estimate, linearisation: Linearisation) -> float:
    """Return a first estimate of the perspective from a parallel-beam `linearisation`, or zero if it shows none."""
    inliers, x = estimate.inliers, estimate.x
    columns = ((np.arange(STRIP_COUNT) + 0.5) / STRIP_COUNT - 0.5) * pyramid.statistics.shape[2]
    perspective, explained, t_squared = estimate_perspective_score(
        linearisation, inliers, columns - x[inliers, SHIFT_U].mean()
    )
    model_error = _estimate_model_error(linearisation, estimate.weights)
    is_significant = min(explained, t_squared) > LIKELIHOOD_RATIO_THRESHOLD
    return perspective if is_significant and explained > _MIN_SCREENED_FRACTION * model_error else 0.0


def search_perspective(
    pyramid: Pyramid, level: Binning, spectrum: NoiseSpectrum | None, estimate: Estimate, first_estimate: float
) -> float:
    """Return the perspective that fits best at `level`, or zero unless it explains much of the model error."""
    limit = _MAX_PERSPECTIVE / pyramid.statistics.shape[2]
    blocks = [block for block in pyramid.parameters.get_observable_blocks(level) if estimate.motions[block].varies]

    def build_parameters(step_count: float) -> Float64Array:
        return add_source(
            pyramid, estimate.x, float(np.clip((step_count or _PARALLEL_LIMIT) * first_estimate, -limit, limit))
        )

    term = pyramid.build_term(level, build_parameters(1), estimate.weights, spectrum)
    term, views = term.subsample_views(estimate.x[:, ANGLE])
    weights = estimate.weights[views]

    @cache
    def linearise(step_count: int) -> Linearisation:
        return term.fit(build_parameters(step_count)[views], blocks).linearisation.eliminate(blocks, _DAMPING)

    step_count, reduction, _ = find_minimum(lambda step_count: 2 * linearise(step_count).evaluate(weights))
    is_selected = is_substantial(reduction, _estimate_model_error(linearise(0), weights), was_selected=False)
    is_selected &= step_count > 0 and reduction > LIKELIHOOD_RATIO_THRESHOLD
    return float(build_parameters(step_count)[0, PERSPECTIVE]) * is_selected


def shows_perspective(pyramid: Pyramid, estimate: Estimate) -> bool:
    """Return whether a perspective explains the misfit of a coarse alignment, whatever source that has."""
    level, x = pyramid.levels[0], add_source(pyramid, estimate.x, 0.0)
    term = pyramid.build_in_memory_term(level, x, estimate.weights, None)
    first_estimate = screen_perspective(pyramid, estimate, term.fit(x, [ANGLE, SHIFT_U], STRIP_COUNT).linearisation)
    return bool(first_estimate and search_perspective(pyramid, level, None, estimate, first_estimate))


def _estimate_model_error(linearisation: Linearisation, weights: Float64Array) -> float:
    chi_squared = 2 * linearisation.evaluate(weights)
    excess = chi_squared - float(weights @ linearisation.expected_squares.sum(axis=1))
    return max(excess, _MIN_MODEL_ERROR_FRACTION * chi_squared)


def add_source(pyramid: Pyramid, x: Float64Array, perspective: float) -> Float64Array:
    """Return `x` with a source of this `perspective`, whose central ray meets the axis at the detector's mid-height."""
    x = x.copy()
    x[:, get_indices(SOURCE)] = build_nominal_source(pyramid.statistics, perspective)
    x[:, SOURCE_U] = x[:, SHIFT_U].mean()
    return x


def list_source_candidates(pyramid: Pyramid, x: Float64Array) -> list[Float64Array]:
    """Return `x` in both senses of rotation if its source is only the stated one, and otherwise nothing."""
    stated = build_nominal_source(pyramid.statistics)
    is_stated = stated[0] and (x[:, get_indices(SOURCE)] == stated).all()
    return [add_source(pyramid, x, sign * stated[0]) for sign in (1, -1) if is_stated]


def restart_with_source(pyramid: Pyramid, start: Estimate, perspective: float) -> Estimate:
    """Return the parallel-beam estimate `start` with a source of this `perspective`, which is then fitted."""
    restart = replace(start, x=add_source(pyramid, start.x, perspective), probes=NO_PROBES)
    pyramid.update_model(restart)
    return replace(restart, motions=free_source(pyramid.parameters, start.motions))


def free_source(parameters: ParameterSet, motions: tuple[MotionPrior, ...]) -> tuple[MotionPrior, ...]:
    """Return `motions` with the source's blocks fitted. The mean pitch has the effect of `source_v`, so it is not."""
    revised = list(motions)
    for block in parameters.fitted_source:
        revised[block] = MotionPrior(fits_mean=True)
    if SOURCE_V in parameters.fitted_source:
        revised[PITCH] = replace(revised[PITCH], fits_mean=False)
    return tuple(revised)
