"""One level of the calibration: fit the poses, revise the inliers, the priors and the corrections, and repeat."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from ctvp.array_types import BoolArray, Float64Array
from ctvp.geometry.parameters import ANGLE, PARAMETER_BLOCKS, ParameterBlock, get_indices
from ctvp.tomography.calibration.angular_range import can_fit_angular_range, needs_range_profile, update_angular_range
from ctvp.tomography.calibration.displaced_views import readmit_displaced_views
from ctvp.tomography.calibration.estimate import MIN_VIEW_COUNT, NO_PROBES, Estimate
from ctvp.tomography.calibration.global_corrections import update_global_corrections
from ctvp.tomography.calibration.harmonics import LOW_MODE_COUNT
from ctvp.tomography.calibration.hessian_probes import FINITE_DIFFERENCE_STEP
from ctvp.tomography.calibration.mode_estimates import ModeEstimates, estimate_modes
from ctvp.tomography.calibration.model_selection import MotionSelector
from ctvp.tomography.calibration.pyramid import Pyramid
from ctvp.tomography.calibration.reduced_hessian import ReducedHessian
from ctvp.tomography.calibration.rounds import Round, RoundSolver, TermFactory
from ctvp.tomography.calibration.source import (
    can_detect_perspective,
    restart_with_source,
    screen_perspective,
    search_perspective,
)
from ctvp.tomography.calibration.stage_prior import from_modes, to_modes
from ctvp.tomography.calibration.standard_errors import compute_standard_errors, count_unobservable_modes
from ctvp.tomography.preprocessing.binning import Binning

MAX_ANGLE_CHANGE = np.deg2rad(4)  # rms; no stage is this inaccurate, so the angle list is wrong
_MAX_ROUNDS, _MAX_COARSE_ROUNDS = 3, 6  # only a scan that the model does not fit reaches these
_MIN_MOTION, _MIN_INTERMEDIATE_MOTION = 0.004, 0.02  # binned pixels: the projector's own error could mimic less
_REPROBE_CURVATURE = 0.04  # a flatter mode dominates the errors; finer detail stiffens it, so it is probed again
_REMAINING_FRACTION = 0.3  # of a level's work after each round, for reporting progress
# Of the dynamic range. A residual below a tolerance never excludes a view, and one above the maximum always does.
_OUTLIER_TOLERANCE, _COARSE_OUTLIER_TOLERANCE, _MAX_RESIDUAL = 0.012, 0.025, 0.1
_FRINGE_OUTLIER_TOLERANCE = 0.15  # where edges align with the beam, their finest fringes do not add linearly


class _RestorePoint(NamedTuple):
    """The `estimate` and the `previous` round from just before some rotation `blocks` were first fitted.

    Once they have converged and reduced the misfit, they are confirmed, and only implausible angles undo them.
    """

    blocks: list[ParameterBlock]
    previous: Round
    estimate: Estimate
    is_confirmed: bool = False


class _Selection(NamedTuple):
    """The views that were `inliers` both before and after a round, and the mode `estimates` from those views."""

    inliers: BoolArray
    estimates: dict[ParameterBlock, ModeEstimates]


class Level:
    """The rounds at one `binning` of the `pyramid`. `build_term`, if given, replaces the pyramid's own data."""

    def __init__(self, pyramid: Pyramid, binning: Binning, build_term: TermFactory | None = None) -> None:
        self._pyramid, self._binning = pyramid, binning
        self._solver = solver = RoundSolver(pyramid, binning, build_term)
        self._is_first, self._max_rounds = (
            binning == pyramid.levels[0],
            _MAX_COARSE_ROUNDS if solver.is_coarse else _MAX_ROUNDS,
        )
        min_motion = _MIN_MOTION if solver.may_be_last else _MIN_INTERMEDIATE_MOTION
        self._selector = MotionSelector(pyramid.parameters, solver.blocks, min_motion / solver.scales)
        self._restore_point: _RestorePoint | None = None
        is_searched = self._is_first and build_term is None and pyramid.model.support.readmits_views
        self._unsearched_views = pyramid.parameters.usable_views & is_searched
        is_rigid = build_term is None and pyramid.model.deformation is None
        self._has_tested_range = not (solver.is_coarse and is_rigid and can_fit_angular_range(pyramid))
        self._has_searched_perspective = build_term is not None or not can_detect_perspective(pyramid)

    def refine(self, start: Estimate, progress: Callable[[float], None]) -> Estimate:
        """Return the estimate after this level."""
        estimate, result = start, None
        for index in range(self._max_rounds):
            result = self._solve(estimate, result, partial(_report_progress, progress, index))
            if perspective := self._detect_perspective(result):
                del result  # frees its volume
                restart = restart_with_source(self._pyramid, start, perspective)
                return Level(self._pyramid, self._binning).refine(restart, progress)
            point = self._restore_point
            if point and (self._has_implausible_angles(result) if point.is_confirmed else result.is_diverging):
                estimate, result = self._restore(point, estimate)
                continue
            result, has_failed = self._check_progress(result, estimate)
            estimate, selection = self._select_model(result, self._find_inliers(result, start))
            if has_failed and estimate.is_unfittable and not self._is_first:
                break
            estimate = self._readmit_displaced_views(result, estimate, index)
            is_finished = _is_finished(result, estimate)
            estimate, is_finished = self._update_corrections(result, estimate, index, is_finished)
            estimate, is_finished = self._update_range(result, estimate, index, is_finished)
            if self._should_add_background(result, index, is_finished):
                estimate = replace(estimate, has_polynomial_background=True, probes=NO_PROBES)
                self._pyramid.update_model(estimate)
            elif is_finished:
                break
        assert result
        return self._finalise(start, result, estimate, selection)

    def _solve(self, estimate: Estimate, previous: Round | None, progress: Callable[[float], None]) -> Round:
        """Solve one round. Newly freed rotations get a restore point, until they converge and reduce the misfit."""
        if previous and previous.has_reduced_misfit:  # a sharper volume absorbs less
            estimate = replace(estimate, probes=NO_PROBES)
        result = self._solver.solve(estimate, previous, progress)
        if previous and (freed := result.list_freed_rotations(previous)):
            self._restore_point = _RestorePoint(freed, previous, estimate)
        if self._restore_point and result.is_converged and result.has_reduced_misfit:
            self._restore_point = self._restore_point._replace(is_confirmed=True)
        return result

    def _detect_perspective(self, result: Round) -> float:
        """Return the perspective of a beam that was taken as parallel, or zero. A level searches at most once."""
        pyramid, estimate = self._pyramid, result.estimate
        if self._has_searched_perspective or not (first := screen_perspective(pyramid, estimate, result.linearisation)):
            return 0.0
        self._has_searched_perspective = True
        return search_perspective(pyramid, self._binning, result.spectrum, estimate, first)

    def _restore(self, point: _RestorePoint, estimate: Estimate) -> tuple[Estimate, Round]:
        """Return to the restore `point`, with its blocks fixed and with the background model of `estimate`."""
        self._restore_point, motions = None, self._selector.reject(point.estimate.motions, point.blocks)
        return replace(
            point.estimate, motions=motions, has_polynomial_background=estimate.has_polynomial_background
        ), point.previous

    def _check_progress(self, result: Round, previous: Estimate) -> tuple[Round, bool]:
        """Return `result` with its count of failed rounds, and whether it failed.

        A round fails if it does not reduce the misfit, and either diverges or leaves the angles implausible. Its
        rotations are then undone: they only absorb the model error, and make every later pass more expensive.
        """
        estimate, pyramid = result.estimate, self._pyramid
        if result.has_reduced_misfit:
            return replace(result, estimate=replace(estimate, failed_round_count=0)), False
        is_checked = pyramid.model.support.has_outline and (self._solver.is_coarse or estimate.is_unfittable)
        if not (is_checked and (result.is_diverging or self._has_implausible_angles(result))):
            return result, False
        x = np.where([block.scales_with_radius for block in PARAMETER_BLOCKS], previous.x, estimate.x)
        estimate = replace(estimate, x=x, is_converged=False, failed_round_count=estimate.failed_round_count + 1)
        return replace(result, estimate=estimate), True

    def _has_implausible_angles(self, result: Round) -> bool:
        """Return whether the angles are far from their prior mean, and still move without reducing the misfit."""
        estimate = result.estimate
        change = np.std((estimate.x - self._pyramid.parameters.prior_mean)[estimate.inliers, ANGLE])
        is_moving = result.displacement > FINITE_DIFFERENCE_STEP and not result.has_reduced_misfit
        return bool(is_moving and change > MAX_ANGLE_CHANGE)

    def _find_inliers(self, result: Round, start: Estimate) -> Float64Array:
        """Return the revised view weights."""
        statistics, support, is_coarse = self._pyramid.statistics, self._pyramid.model.support, self._solver.is_coarse
        previous = result.estimate.weights
        fine_tolerance = _FRINGE_OUTLIER_TOLERANCE if statistics.fringes else _OUTLIER_TOLERANCE
        inliers = support.find_inliers(
            result.linearisation,
            self._pyramid.to_geometry(result.y.x),
            tolerance=statistics.dynamic_range * (_COARSE_OUTLIER_TOLERANCE if is_coarse else fine_tolerance),
            max_residual=statistics.dynamic_range * _MAX_RESIDUAL,
            # In fine detail, detector errors are as abrupt. There the test only prevents a view's readmission.
            may_be_misordered=(is_coarse and self._binning.column_factor > 1) | (previous == 0),
            angle_scale=self._solver.scales[ANGLE],
        )
        # Noise masks an outlier at the fine levels, so only the coarse ones readmit a view.
        eligible = self._pyramid.parameters.usable_views if support.readmits_views else start.inliers
        weights = inliers.astype(float) * (eligible if is_coarse else previous)
        return weights if np.count_nonzero(weights * previous) >= MIN_VIEW_COUNT else previous

    def _select_model(self, result: Round, weights: Float64Array) -> tuple[Estimate, _Selection]:
        """Return the round's estimate with the new `weights` and with revised motion priors."""
        inliers, deviation = weights * result.estimate.weights > 0, result.y.x - self._pyramid.parameters.prior_mean
        hessian = self._build_hessian(result, self._solver.blocks, inliers)
        estimate_block = partial(
            estimate_modes, deviation, result.linearisation, result.regulariser_bias, hessian, inliers
        )
        motions, estimates = self._selector.select(result.estimate.motions, estimate_block)
        return replace(result.estimate, weights=weights, motions=motions), _Selection(inliers, estimates)

    def _readmit_displaced_views(self, result: Round, estimate: Estimate, index: int) -> Estimate:
        """The coarsest level searches once for the shift of each excluded view. The next round then tests it."""
        candidates = self._unsearched_views & ~estimate.inliers
        if not candidates.any() or index == self._max_rounds - 1:
            return estimate
        self._unsearched_views &= ~candidates
        return readmit_displaced_views(self._pyramid, self._binning, result.spectrum, estimate, candidates)

    def _update_corrections(
        self, result: Round, estimate: Estimate, index: int, is_finished: bool
    ) -> tuple[Estimate, bool]:
        """Global corrections are smooth, so the coarsest level selects them once it is near convergence.

        The next level refines them. Returns the estimate, and whether the level is still finished.
        """
        corrections = get_indices(self._pyramid.parameters.global_corrections)
        is_due = (self._is_first and (is_finished or index >= _MAX_ROUNDS)) or estimate.x[:, corrections].any()
        if not (is_due and corrections and self._solver.is_coarse) or index == self._max_rounds - 1:
            return estimate, is_finished
        x = update_global_corrections(self._pyramid, self._binning, result.spectrum, estimate)
        is_finished &= bool(np.abs((x - estimate.x)[0] * self._solver.scales).max() <= FINITE_DIFFERENCE_STEP)
        # The step is taken only if another solve follows it.
        return estimate if is_finished and self._solver.may_be_last else replace(estimate, x=x), is_finished

    def _update_range(self, result: Round, estimate: Estimate, index: int, is_finished: bool) -> tuple[Estimate, bool]:
        """The coarsest level tests the angular range once it is near convergence, and the next if that is needed.

        Returns the estimate, and whether the level is still finished.
        """
        is_due = (
            (is_finished or index >= _MAX_ROUNDS) if self._is_first else needs_range_profile(self._pyramid, estimate)
        )
        if self._has_tested_range or not is_due or index == self._max_rounds - 1:
            return estimate, is_finished
        revised = update_angular_range(self._pyramid, self._binning, result.spectrum, estimate)
        self._pyramid.update_model(revised)
        self._has_tested_range = revised.range_factor == estimate.range_factor
        if not self._has_tested_range:
            self._restore_point = None
        return revised, is_finished and self._has_tested_range

    def _should_add_background(self, result: Round, index: int, is_finished: bool) -> bool:
        """Other model errors leave a smooth residual too, so they are fitted first."""
        return (
            result.shows_polynomial_background
            and (is_finished or index >= _MAX_ROUNDS)
            and index < self._max_rounds - 1
        )

    def _finalise(self, start: Estimate, result: Round, estimate: Estimate, selection: _Selection) -> Estimate:
        if self._solver.may_be_last:  # the reported priors must be those that were fitted
            correlation = np.array([result.spectrum.compute_correlation(axis) for axis in (0, 1)])
            estimate = replace(estimate, motions=result.estimate.motions, noise_correlation=correlation)
        hessian = self._build_hessian(result, self._solver.list_free_blocks(estimate), selection.inliers)
        if self._pyramid.needs_errors(self._binning):
            estimate = self._add_errors(estimate, hessian, result.regulariser_bias, selection)
        elif self._is_first and not estimate.is_unfittable and hessian.min_curvature < _REPROBE_CURVATURE:
            estimate = replace(estimate, probes=NO_PROBES, probe_level=1)
        if result.is_stagnating:
            estimate = restore_low_frequency_motion(estimate, start)
        return replace(estimate, x=self._solver.build_prior(estimate)[1])

    def _add_errors(
        self, estimate: Estimate, hessian: ReducedHessian, bias: Float64Array, selection: _Selection
    ) -> Estimate:
        (inliers, estimates), motions, model = selection, estimate.motions, self._pyramid.model
        r1 = self._solver.build_prior(replace(estimate, weights=inliers.astype(float)))[0]
        is_local = model.support.has_outline and model.support.is_truncated(model.statistics.angles)
        errors, centre_error = compute_standard_errors(
            motions, r1, hessian, estimates, bias, inliers, is_local=is_local
        )
        if self._pyramid.parameters.calibrates_centre and not self._pyramid.parameters.refines_centre:
            centre_error = self._pyramid.typical_radius
        counts = [count_unobservable_modes(motions[b], estimates[b]) if b in estimates else 0 for b in PARAMETER_BLOCKS]
        return replace(estimate, errors=errors, centre_error=centre_error, unobservable_mode_counts=np.array(counts))

    def _build_hessian(self, result: Round, blocks: Sequence[ParameterBlock], inliers: BoolArray) -> ReducedHessian:
        view_hessians, angles = result.linearisation.hessian.sum(axis=1), self._pyramid.parameters.prior_mean[:, ANGLE]
        return ReducedHessian(view_hessians, blocks, inliers, result.y.x, angles, result.estimate.probes)


def _is_finished(result: Round, revised: Estimate) -> bool:
    has_stopped = (result.is_converged or result.is_stagnating) and not result.has_reduced_misfit
    return has_stopped and result.estimate.is_valid_for(revised)


def restore_low_frequency_motion(estimate: Estimate, coarser: Estimate) -> Estimate:
    """Reset the low DCT modes of the varying blocks to those of `coarser`, and add the change to the errors.

    A volume absorbs any slow motion in detail that is finer than the view spacing. Where that detail is mostly noise,
    nothing opposes the regulariser's bias, and the poses drift at a constant rate.
    """
    inliers, x = estimate.inliers, estimate.x.copy()
    modes = to_modes((x - coarser.x)[inliers] * [motion.varies for motion in coarser.motions])
    modes[0] = modes[LOW_MODE_COUNT:] = 0
    change = from_modes(modes)
    x[inliers] -= change
    errors = np.hypot(estimate.errors, change.std(axis=0)) * (estimate.errors > 0)  # only the last levels have errors
    return replace(estimate, x=x, errors=errors, is_converged=True)


def _report_progress(progress: Callable[[float], None], round_index: int, fraction: float) -> None:
    """The number of rounds is unknown, so each takes a fixed fraction of the remaining progress."""
    progress(1 - _REMAINING_FRACTION**round_index * (1 - (1 - _REMAINING_FRACTION) * fraction))
