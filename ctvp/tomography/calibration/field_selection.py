"""Whether the sample deforms, and the size of its basis in space and time. Held-out views decide both."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ctvp.array_types import Float64Array
from ctvp.geometry.deformation import Deformation
from ctvp.geometry.parameters import ANGLE, POSE, ROLL
from ctvp.geometry.pose import select_held_out_views
from ctvp.tomography.calibration.coarse_alignment import is_range_mislabelled
from ctvp.tomography.calibration.estimate import Estimate
from ctvp.tomography.calibration.field_fit import FieldSolver, FieldState, weight_by_ramp
from ctvp.tomography.calibration.field_prior import BasisSize
from ctvp.tomography.calibration.problem import build_stage_prior
from ctvp.tomography.calibration.pyramid import Pyramid
from ctvp.tomography.model.misfit import Misfit
from ctvp.tomography.model.parameter_set import ParameterSet
from ctvp.tomography.model.problem import build_problem
from ctvp.tomography.model.support import ScanModel
from ctvp.tomography.model.volume_solver import fit_volume
from ctvp.tomography.preprocessing.binning import Binning

_BASIS_SIZES = BasisSize(6, 3), BasisSize(9, 5), BasisSize(13, 7)
_SCREENING_SIZE = BasisSize(6, 2)
_MIN_KNOT_SPACING = 3.5  # voxels
_MIN_VIEWS_PER_COURSE = 5
_TV_FACTOR = 0.6  # the ramp discounts the data, and a stronger prior erases the detail that shows the motion
_INITIAL_STEPS, _FIRST_STEPS, _COMPARISON_STEPS, _FINAL_STEPS = 10, 40, 12, 40
# Fractions of the squared residual that a fit must explain in the held-out views: the first basis, and a larger one.
_MIN_FIRST_GAIN, _MIN_GAIN = 0.03, 0.01
# Of that gain, for one step to promise: at a coarse level, where a fit is cheap; at a finer one; and in a larger basis.
_COARSE_PROMISE_RATIO, _FINE_PROMISE_RATIO, _PROMISE_RATIO = 0.05, 0.15, 0.2
_EARLY_MARGIN = 2 / 3  # of the required gain, after the first few steps; rigid samples then gain up to 0.02
_MIN_EARLY_AMPLITUDE = 0.2  # pixels rms, after those steps: a smaller field blurs nothing, and fits a model error
# A field compresses the sample to mimic part of an error of the intensity, such as self-absorption or refraction, and
# that predicts held-out views too. Such fields stay below this many voxels rms, and explain less than this fraction.
# In local tomography, a field of any size mimics the matter outside the grid.
_MAX_MIMICKED_AMPLITUDE, _MAX_MIMICKED_GAIN = 0.4, 0.25
_MIN_OUTLINE_GAIN = 0.07  # a field fits up to about half of this from the aliasing of a thin wall
_MAX_STAGE_DRIFT = np.deg2rad(2)  # rms. A rigid fit that needs more mimics a uniform strain, which turns the rays.
_NEGLIGIBLE = 0.01  # voxels rms: a smaller component of the result is dropped, as each needs a key frame
_MIN_SIGNIFICANCE = 3.0  # of the gain, in its standard errors over the held-out views


def fit_deformation(
    pyramid: Pyramid, level: Binning, estimate: Estimate, progress: Callable[[float], None]
) -> Estimate:
    """Return `estimate` with the deformation that this `level` supports, or `estimate` itself if there is none."""
    fit = _LevelFit(pyramid, level, estimate)
    candidates = list(filter(fit.supports, _BASIS_SIZES[fit.find_size_index(estimate.deformation) + 1 :]))
    if estimate.deformation:
        state = fit.solve(fit.start, _INITIAL_STEPS) if candidates else fit.start
        gain = estimate.deformation_gain
    else:
        rigid_fit, fit = fit, fit.undo_drifts()
        if not (candidates and (found := _find_deformation(pyramid, fit, rigid_fit))):
            return estimate
        (state, gain), candidates = found, candidates[1:]
    for basis_size in candidates:
        progress(_BASIS_SIZES.index(basis_size) / (len(_BASIS_SIZES) + 1))
        if not fit.is_promising(state, basis_size, _PROMISE_RATIO * _MIN_GAIN):
            break
        # Both take the same steps, or the convergence would count as a gain.
        state, richer = fit.solve(state, _COMPARISON_STEPS), fit.solve(state, _COMPARISON_STEPS, basis_size)
        if not fit.is_better(richer, state, _MIN_GAIN):
            break
        state = richer
    if level != pyramid.levels[0] or len(pyramid.levels) == 1:
        state = fit.solve(state, _FINAL_STEPS, holds_out=False)
    assert state.deformation
    deformation = state.deformation.compress(_NEGLIGIBLE * level.column_factor)
    return replace(fit.estimate, x=state.x, deformation=deformation, deformation_gain=gain)


def _find_deformation(pyramid: Pyramid, fit: _LevelFit, rigid_fit: _LevelFit) -> tuple[FieldState, float] | None:
    """Return the fit of the smallest basis, and its gain over `rigid_fit`. A few steps can rule out any gain."""
    min_gain = _select_min_gain(pyramid.model)
    ratio = _COARSE_PROMISE_RATIO if pyramid.is_coarse(fit.level) else _FINE_PROMISE_RATIO
    if not fit.is_promising(fit.start, _SCREENING_SIZE, ratio * min_gain):
        return None
    warm_start = fit.solve(fit.start, _INITIAL_STEPS)
    state = fit.solve(warm_start, _INITIAL_STEPS, _BASIS_SIZES[0])
    if state.amplitude < _MIN_EARLY_AMPLITUDE:
        return None
    if not fit.is_better(state, fit.solve(warm_start, _INITIAL_STEPS), _MIN_FIRST_GAIN, _EARLY_MARGIN):
        return None
    if is_range_mislabelled(pyramid, fit.start.x, rigid_fit.estimate):  # a field would mimic the true range
        return None
    state = fit.solve(state, _FIRST_STEPS)
    rigid = rigid_fit.solve(rigid_fit.start, 2 * _INITIAL_STEPS + _FIRST_STEPS)
    if state.amplitude < _MAX_MIMICKED_AMPLITUDE * fit.level.column_factor:
        min_gain = _MAX_MIMICKED_GAIN
    elif rigid_fit.estimate.range_factor == 1 and np.std((rigid.x - state.x)[:, ANGLE]) > _MAX_STAGE_DRIFT:
        min_gain = _MIN_GAIN
    return (state, float(fit.compute_gains(state, rigid).mean())) if fit.is_better(state, rigid, min_gain) else None


def _select_min_gain(model: ScanModel) -> float:
    """Return the gain above which a field does not merely mimic another error of this `model`."""
    if not model.support.has_outline:
        return _MIN_FIRST_GAIN
    return _MAX_MIMICKED_GAIN if model.support.is_truncated(model.statistics.angles) else _MIN_OUTLINE_GAIN


class _LevelFit:
    """The fits at one `level`, which start from `estimate`."""

    def __init__(self, pyramid: Pyramid, level: Binning, estimate: Estimate) -> None:
        self._pyramid, self.level = pyramid, level
        x, weights, support = estimate.x, estimate.weights, pyramid.model.support
        spectrum = pyramid.estimate_spectrum(level, x, weights)
        self._problem = pyramid.build_in_memory_term(level, x, weights, spectrum, skips_air=True).problem
        self._prior = replace(support.calibration_prior, tv_weight=_TV_FACTOR * support.calibration_prior.tv_weight)
        self._held_out = np.sort(select_held_out_views(x[:, ANGLE], weights))  # in the order of acquisition
        self._start_from(estimate, pyramid.parameters)

    def find_size_index(self, deformation: Deformation | None) -> int:
        """Return the index of the basis size with the knot spacing of `deformation`, or -1 for None."""
        if deformation is None:
            return -1
        count = self._pyramid.statistics.shape[2] / np.linalg.norm(deformation.steps[2])
        return int(np.argmin([abs(basis_size.interval_count - count) for basis_size in _BASIS_SIZES]))

    def supports(self, basis_size: BasisSize) -> bool:
        column_count = self.level.compute_shape(self._pyramid.statistics.shape)[1]
        has_views = self.estimate.inliers.sum() >= _MIN_VIEWS_PER_COURSE * basis_size.course_count
        return bool(has_views and column_count >= _MIN_KNOT_SPACING * basis_size.interval_count)

    def is_promising(self, state: FieldState, basis_size: BasisSize, threshold: float) -> bool:
        """Return whether one step from `state` with this `basis_size` explains the fraction `threshold`."""
        solver = self._create_solver(basis_size, holds_out=bool(state.deformation))
        return solver.predict_reduction(state, threshold) > threshold

    def solve(
        self, state: FieldState, max_steps: int, basis_size: BasisSize | None = None, holds_out: bool = True
    ) -> FieldState:
        """Continue from `state`, by default with its own basis size."""
        if state.deformation and not basis_size:
            basis_size = _BASIS_SIZES[self.find_size_index(state.deformation)]
        return self._create_solver(basis_size, holds_out).solve(state, max_steps)

    def compute_gains(self, state: FieldState, other: FieldState) -> Float64Array:
        """Return by how much `state` lowers each held-out view's misfit, as a fraction of their mean in `other`."""
        return np.asarray((other.squares - state.squares)[self._held_out] / other.squares[self._held_out].mean())

    def is_better(self, state: FieldState, other: FieldState, min_gain: float, margin: float = 1.0) -> bool:
        """Return whether `state` predicts the held-out views better than `other`, significantly and by `min_gain`."""
        gains = self.compute_gains(state, other)
        return bool(gains.mean() > margin * max(min_gain, _MIN_SIGNIFICANCE * _estimate_error(gains)))

    def undo_drifts(self) -> _LevelFit:
        """Return the fits without drifts of the rotations and at the nominal range, as those mimic a deformation."""
        pyramid, estimate, x = self._pyramid, self.estimate, self.start.x.copy()
        motions, prior_mean = list(estimate.motions), pyramid.parameters.prior_mean.copy()
        for block in POSE:
            if block.scales_with_radius and motions[block].drift:
                motions[block] = replace(motions[block], drift=0.0, fits_mean=motions[block].fits_mean or block is ROLL)
        if estimate.range_factor == 1 and tuple(motions) == estimate.motions:
            return self
        if estimate.range_factor != 1:
            x[:, ANGLE] += pyramid.statistics.angles - prior_mean[:, ANGLE]
            prior_mean[:, ANGLE] = pyramid.statistics.angles
        fit = copy.copy(self)
        fit._start_from(
            replace(estimate, x=x, motions=tuple(motions), range_factor=1.0, is_range_suspect=False),
            replace(pyramid.parameters, prior_mean=prior_mean),
        )
        return fit

    def _start_from(self, estimate: Estimate, parameters: ParameterSet) -> None:
        self._stage_prior, x = build_stage_prior(self._pyramid.statistics, parameters, self.level, estimate)
        self.estimate = estimate
        self.start = FieldState(x, fit_volume(Misfit(self._problem, x)), estimate.deformation)

    def _create_solver(self, basis_size: BasisSize | None, holds_out: bool) -> FieldSolver:
        weights, estimate = self.estimate.weights.copy(), self.estimate
        weights[self._held_out] *= not holds_out
        problem = build_problem(self._problem.subproblem, self._problem.data, weights, prior=self._prior)
        observable = self._pyramid.parameters.get_observable_blocks(self.level)
        blocks = [block for block in observable if estimate.motions[block].is_free]
        return FieldSolver(weight_by_ramp(problem), self._stage_prior, blocks, estimate.weights, basis_size)


def _estimate_error(gains: Float64Array) -> float:
    """Return the standard error of the mean of `gains`, from their differences, as they vary smoothly with time."""
    return float(np.median(np.abs(np.diff(gains))) / np.sqrt(len(gains)))
