"""The calibration from the coarse alignment to the finest level, with a checkpoint after each level."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ctvp.array_types import Float64Array
from ctvp.geometry.parameters import PARAMETER_BLOCKS, SHIFT_U, SHIFT_V, get_indices
from ctvp.tomography.calibration.channel_levels import ChannelLevels
from ctvp.tomography.calibration.coarse_alignment import initialise_estimate
from ctvp.tomography.calibration.estimate import Estimate
from ctvp.tomography.calibration.field_selection import fit_deformation
from ctvp.tomography.calibration.level import Level
from ctvp.tomography.calibration.pyramid import Pyramid
from ctvp.tomography.execution.runtime import Runtime
from ctvp.tomography.model.parameter_set import fix_gauge
from ctvp.tomography.preprocessing.binning import Binning

_SHIFTS = get_indices([SHIFT_U, SHIFT_V])
_SIGNIFICANT_VARIANCE_RATIO = 2.0  # estimated errors do not differ this much by chance


class _Pass(NamedTuple):
    """One level's work, with the prefix of its checkpoint key and of its progress label."""

    level: Binning
    key: str
    label: str
    refine: Callable[[Estimate, Callable[[float], None]], Estimate]
    is_required: bool = False  # even if its checkpoint exists


def calibrate_coarse_to_fine(pyramid: Pyramid, start: Float64Array, runtime: Runtime) -> Estimate:
    """Calibrate from the parameters `start`. At the last levels, a scan's channels replace its reference channel."""
    estimate, previous_level = None, pyramid.levels[0]
    for level, prefix, label, refine, is_required in _iterate_passes(pyramid, ChannelLevels(pyramid, runtime)):
        key, factor = f"{prefix}/bin_{level.column_factor}", level.column_factor
        if is_required or key not in runtime.checkpoints:
            progress = partial(runtime.progress, f"{label}, binned by {factor}" if factor > 1 else label)
            with pyramid.limit_threads(level):
                if estimate is None:
                    estimate = replace(initialise_estimate(pyramid, start), deformation=pyramid.model.deformation)
                    pyramid.update_sample_rows(estimate)
                progress(0)
                refined = refine(estimate, progress)
            # A deformation and the poses share the rigid motion differently at each level.
            is_comparable = level != pyramid.levels[0] and refined.deformation is estimate.deformation
            refined = replace(refined, coarser_x=estimate.x if is_comparable else refined.x)
            runtime.checkpoints[key] = _select_more_accurate(estimate, refined).to_checkpoint()
        coarser = estimate if previous_level.column_factor > factor else None
        estimate, previous_level = Estimate.from_checkpoint(runtime.checkpoints[key]), level
        _update_pyramid(pyramid, estimate)
        if level == pyramid.levels[0]:
            pyramid.update_sample_rows(estimate)
        if pyramid.can_stop_at(level) and _is_accurate_enough(pyramid, estimate, coarser):
            pyramid.drop_levels_after(level)
        _drop_uninformative_levels(pyramid, level, estimate)
    assert estimate is not None
    return _finalise_poses(pyramid, estimate)


def _update_pyramid(pyramid: Pyramid, estimate: Estimate) -> None:
    """A deforming sample's projections cost about as much as those of a rigid one at the next level."""
    pyramid.update_model(estimate)
    if estimate.deformation:
        pyramid.drop_finest_level()


def _drop_uninformative_levels(pyramid: Pyramid, finished: Binning, estimate: Estimate) -> None:
    """Decide whether the next level is the last, which it must know to compute the errors."""
    remaining = pyramid.levels[pyramid.levels.index(finished) + 1 :]
    if len(remaining) < 2 or not pyramid.parameters.is_observable(remaining[0]):
        return
    geometry = pyramid.to_geometry(estimate.x)
    if not pyramid.model.support.has_finer_detail(pyramid.statistics, geometry, estimate.weights, remaining[1]):
        pyramid.drop_levels_after(remaining[0])


def _iterate_passes(pyramid: Pyramid, channels: ChannelLevels) -> Iterator[_Pass]:
    """Yield the pyramid's own levels and then the channels', except those that have been dropped meanwhile."""
    for level in list(pyramid.levels):
        if level in pyramid.levels and (pyramid.is_coarse(level) or level not in channels.levels[-1:]):
            yield _Pass(level, "calibration", "calibrating", partial(_refine_level, pyramid, level))
    for level in channels.levels:
        if level in pyramid.levels:
            refine, is_required = partial(channels.refine, level), not channels.has_information(level)
            yield _Pass(level, "channel_calibration", "calibrating on the channels", refine, is_required)


def _refine_level(pyramid: Pyramid, level: Binning, estimate: Estimate, progress: Callable[[float], None]) -> Estimate:
    """Search a rigid fit for a deformation, or refine the one that is known. Then revise the rest of the model."""
    is_known = estimate.deformation is not None
    if not is_known:
        estimate = Level(pyramid, level).refine(estimate, progress)
    # A field would mimic any axis tilt that this level cannot represent.
    if (is_known or pyramid.parameters.is_observable(level)) and pyramid.can_fit_deformation(level, estimate.x):
        estimate = fit_deformation(pyramid, level, estimate, progress)
    if estimate.deformation is None:
        return estimate
    _update_pyramid(pyramid, estimate)
    if not (is_known or pyramid.can_stop_at(level)) and estimate.inliers.all():  # no view is waiting for readmission
        return estimate
    return Level(pyramid, level).refine(estimate, progress)


def _finalise_poses(pyramid: Pyramid, estimate: Estimate) -> Estimate:
    """Fix the gauge, and predict the poses of excluded views from the prior, as their data do not determine them."""
    x, coarser_x, inliers, prior_mean = (
        estimate.x.copy(),
        estimate.coarser_x.copy(),
        estimate.inliers,
        pyramid.parameters.prior_mean,
    )
    for poses in (x, coarser_x):
        poses[inliers] = fix_gauge(poses[inliers], pyramid.statistics.angles[inliers])
    for block, motion in zip(PARAMETER_BLOCKS, estimate.motions, strict=True):
        x[~inliers, block] = prior_mean[~inliers, block] + motion.predict((x - prior_mean)[inliers, block], inliers)[0]
    return replace(estimate, x=x, coarser_x=coarser_x)


def _is_accurate_enough(pyramid: Pyramid, estimate: Estimate, coarser: Estimate | None) -> bool:
    """Return whether the errors are negligible, or have stopped falling because noise dominates the finer detail."""
    support, error = pyramid.model.support, _compute_shift_error(estimate)
    target = support.select_schedule(pyramid.statistics.angles).target_accuracy
    has_stalled = coarser is not None and 0 < support.max_error_ratio * _compute_shift_error(coarser) < error
    return (estimate.is_converged or estimate.last_step < target) and (0 < error < target or has_stalled)


def _compute_shift_error(estimate: Estimate) -> float:
    """Return the root mean square of the median errors of the calibrated shifts."""
    medians = np.median(estimate.errors[:, _SHIFTS], axis=0)
    return float(np.linalg.norm(medians) / math.sqrt(np.count_nonzero(medians) or 1))


def _select_more_accurate(coarser: Estimate, finer: Estimate) -> Estimate:
    """Return `finer`, unless it used so few rows that it only confirms `coarser`, with larger errors."""
    shifts = np.ix_(np.flatnonzero(finer.weights), np.array(_SHIFTS))
    old, new, change = (np.mean(values[shifts] ** 2) for values in (coarser.errors, finer.errors, finer.x - coarser.x))
    if (
        coarser.is_valid_for(finer)
        and 0 < _SIGNIFICANT_VARIANCE_RATIO * old < new
        and change < _SIGNIFICANT_VARIANCE_RATIO * new
    ):
        return replace(
            coarser, history=finer.history, view_misfit=finer.view_misfit, noise_correlation=finer.noise_correlation
        )
    return finer
