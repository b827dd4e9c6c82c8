"""The start of the calibration: the coarse alignment that the model fits best, with a wide prior about it."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ctvp.array_types import BoolArray, Float64Array
from ctvp.geometry.coverage import covers_full_rotation, has_missing_wedge
from ctvp.geometry.parameters import (
    ANGLE,
    BACKGROUND,
    PARAMETER_BLOCKS,
    PERSPECTIVE,
    ROLL,
    SELF_ABSORPTION,
    SHIFT_U,
    SHIFT_V,
    SOURCE,
    MeanRule,
)
from ctvp.tomography.calibration.estimate import Estimate
from ctvp.tomography.calibration.pyramid import Pyramid
from ctvp.tomography.calibration.source import free_source, list_source_candidates, shows_perspective
from ctvp.tomography.calibration.stage_prior import MotionPrior
from ctvp.tomography.model.misfit import Misfit
from ctvp.tomography.model.parameter_set import build_block_mask
from ctvp.tomography.model.support import CoarseAlignment
from ctvp.tomography.model.volume_solver import fit_volume
from ctvp.tomography.volume_prior import VolumePrior

MIN_OVERLAP = 0.05  # of the detector's width: bounds the penalty of an axis at its edge
OFFSET_AXIS_OVERLAP = 0.5  # with less, most rays are measured only once
_OTHER_RANGE_SCORE_RATIO = 0.9  # half or twice the nominal range must fit this much better
_OVERLAP_EXPONENT = 0.25  # the misfit of a wrong axis falls as this power of the overlap, on simulated scans
_SELF_ABSORPTION_PENALTY = 2.0  # a strong gain suppresses up to half of each view, and so half of its residual
_INITIAL_FLICKER = 0.02  # of the dynamic range: the prior standard deviation of the background
_ROUNDING_TOLERANCE = 1e-9


def initialise_estimate(pyramid: Pyramid, start: Float64Array) -> Estimate:
    """Return the best of the candidates that the sample support derives from the parameters `start`."""
    candidates, inliers, uncorrelated = propose_candidates(pyramid, start)
    x = _select_candidate(pyramid, candidates, inliers & ~uncorrelated)
    estimate = Estimate.from_parameters(x, inliers.astype(float))
    estimate = replace(estimate, unregistered_count=int(np.count_nonzero(inliers & uncorrelated)))
    halved = _align_at_half_range(pyramid, start, x, candidates, inliers & ~uncorrelated)
    if halved is not None and not shows_perspective(pyramid, estimate):  # which also makes opposite views disagree
        estimate = replace(estimate, x=halved, range_factor=0.5, is_range_suspect=True)
    if sources := list_source_candidates(pyramid, estimate.x):
        scores = score_candidates(pyramid, sources, inliers & ~uncorrelated, keeps_source=True)
        estimate = replace(estimate, x=sources[int(np.argmin(scores))])
    pyramid.update_model(estimate)
    return replace(estimate, motions=build_wide_priors(pyramid, (estimate.x - pyramid.parameters.prior_mean)[inliers]))


def _select_candidate(
    pyramid: Pyramid, candidates: list[Float64Array], inliers: BoolArray, prior: VolumePrior | None = None
) -> Float64Array:
    return candidates[int(np.argmin(score_candidates(pyramid, candidates, inliers, prior))) if candidates[1:] else 0]


def _align_at_half_range(
    pyramid: Pyramid, start: Float64Array, best: Float64Array, candidates: list[Float64Array], inliers: BoolArray
) -> Float64Array | None:
    """Return the alignment at half the angles of `start`, if it fits better than `candidates` with an offset axis.

    Half a rotation that is labelled as a full one fits best with the axis at an edge, where no rays can disagree.
    That needs negative values, so the offset axes compete with the `best` candidate under a prior that allows them.
    """
    angles, support = start[:, ANGLE], pyramid.model.support
    if not (ANGLE in pyramid.parameters.per_view and support.has_outline and covers_full_rotation(angles)):
        return None
    if start[:, PERSPECTIVE].any():  # the candidates are compared as parallel, and so would disagree at any range
        return None
    candidates = [x for x in candidates if x is best or compute_overlap(pyramid, x[inliers]) < OFFSET_AXIS_OVERLAP]
    x = _select_candidate(pyramid, candidates, inliers, support.calibration_prior)
    if (overlap := compute_overlap(pyramid, x[inliers])) >= OFFSET_AXIS_OVERLAP:
        return None
    halved = start.copy()
    halved[:, ANGLE] = (angles + angles.mean()) / 2
    candidates = propose_candidates(pyramid, halved).candidates
    score, *scores = score_candidates(pyramid, [x, *candidates], inliers, support.calibration_prior)
    is_better = min(scores) < _OTHER_RANGE_SCORE_RATIO * score * overlap**_OVERLAP_EXPONENT
    return candidates[int(np.argmin(scores))] if is_better else None


def is_range_mislabelled(pyramid: Pyramid, start: Float64Array, estimate: Estimate) -> bool:
    """Return whether a full rotation in `start` fits better as half of one, or half a rotation as a full one.

    A sparse sinogram can fit either. Both are compared as rigid, because a deformation can supply the missing rotation.
    """
    if not (pyramid.model.support.has_outline and covers_full_rotation(2 * start[:, ANGLE])):
        return False
    scaled, pyramid = start.copy(), pyramid.copy_as_rigid()
    scaled[:, ANGLE] *= 0.5 if covers_full_rotation(start[:, ANGLE]) else 2
    candidates = [estimate.x, *propose_candidates(pyramid, scaled).candidates]
    score, *alternatives = score_candidates(pyramid, candidates, estimate.inliers)
    return bool(np.min(alternatives) < _OTHER_RANGE_SCORE_RATIO * score)


def compute_overlap(pyramid: Pyramid, x: Float64Array) -> float:
    """Return the fraction of the detector's width that opposite views share, or one if no view is truncated."""
    overlap = max(1 - 2 * abs(float(x[:, SHIFT_U].mean())) / pyramid.statistics.shape[2], MIN_OVERLAP)
    return overlap if any(pyramid.statistics.truncated_edges) else 1.0


def propose_candidates(pyramid: Pyramid, start: Float64Array) -> CoarseAlignment:
    return pyramid.model.support.align_coarsely(pyramid.statistics, pyramid.overview, start, pyramid.parameters)


def score_candidates(
    pyramid: Pyramid,
    candidates: list[Float64Array],
    inliers: BoolArray,
    prior: VolumePrior | None = None,
    keeps_source: bool = False,
) -> list[float]:
    """Return each candidate's relative residual norm at the coarsest level; lower is better.

    Candidates with self-absorption, or with little overlap between opposite views, are penalised. The default `prior`
    enforces positivity, because a volume with negative values can fit truncated views about any axis. Unless it
    `keeps_source`, the beam is taken as parallel, which is far cheaper and lies between both senses of rotation.
    """
    candidates = [np.where(build_block_mask(SOURCE) & (not keeps_source), 0.0, x) for x in candidates]
    level, weights = pyramid.levels[0], inliers.astype(float)
    prior = prior or pyramid.model.support.calibration_prior.enforce_positivity()
    width = pyramid.compute_common_width(level, candidates)

    def score_candidate(x: Float64Array) -> float:
        term = pyramid.build_in_memory_term(level, x, weights, None, width)
        term, views = term.subsample_views(x[:, ANGLE], prior)
        misfit = Misfit(term.problem, x[views])
        # A gain rescales the data, so the residual is measured relative to them.
        residual, data = misfit.compute_residual(fit_volume(misfit)), misfit.data.integrals * misfit.data.sqrt_weights
        score = float(np.linalg.norm(misfit.whiten(residual)) / np.linalg.norm(misfit.whiten(data)))
        score *= _SELF_ABSORPTION_PENALTY if x[:, SELF_ABSORPTION].any() else 1
        # With the axis near an edge few rays are measured twice, so that few can disagree.
        return float(score / compute_overlap(pyramid, x[inliers]) ** _OVERLAP_EXPONENT)

    return [score_candidate(x) for x in candidates]


def build_wide_priors(pyramid: Pyramid, deviation: Float64Array) -> tuple[MotionPrior, ...]:
    """Return priors that cover the `deviation` from the prior mean, shape (views, blocks).

    The shifts, the background and the mean roll start free, and must then pass model selection like any other block.
    In a band of rows the roll does so only with a missing wedge, where the gradient at zero roll does not reveal it.
    """
    parameters, level = pyramid.parameters, pyramid.levels[0]
    flicker = _INITIAL_FLICKER * pyramid.statistics.dynamic_range
    min_jitter = {SHIFT_U: level.column_factor, SHIFT_V: level.row_factor, BACKGROUND: flicker}
    motions = []
    for block in PARAMETER_BLOCKS:
        values, varies = deviation[:, block], block in parameters.per_view
        jitter = float(np.std(values)) * (np.ptp(values) > _ROUNDING_TOLERANCE) + min_jitter.get(block, 0)
        fits_tilt = (
            block.is_axis_tilt and varies and (block is ROLL or block in parameters.fitted_tilts or bool(values.any()))
        )
        fits_tilt |= block in parameters.constant_tilts and has_missing_wedge(parameters.prior_mean[:, ANGLE])
        fits_centre = block.mean_rule is MeanRule.CENTRE and parameters.refines_centre
        motions.append(MotionPrior(fits_tilt or fits_centre, jitter * varies))
    return free_source(parameters, tuple(motions))
