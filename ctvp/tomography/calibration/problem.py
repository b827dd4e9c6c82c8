"""The calibration as van Leeuwen and Aravkin state it, at one binning and for fixed view weights:

    minimise  f(x, y) + r1(x) + r2(y),    f = 1/2 |A(x) y + B(x) - d|² in the norm Q

x holds every view's pose and intensity terms, and y is the volume. The engine eliminates y by variable projection: it
decides the accuracy of each inner solve, and takes proximal Newton steps in x.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ctvp import varpro
from ctvp.array_types import Float64Array
from ctvp.geometry.parameters import ANGLE, PARAMETER_BLOCKS, PERSPECTIVE, SOURCE_U, SOURCE_V, MeanRule
from ctvp.tomography.calibration.data_terms import Blocks, DataTerm, InnerSolution, mix_solutions
from ctvp.tomography.calibration.estimate import Estimate
from ctvp.tomography.calibration.reduced_hessian import ReducedHessian
from ctvp.tomography.calibration.stage_prior import MotionPrior, StagePrior
from ctvp.tomography.model.linearisation import Linearisation
from ctvp.tomography.model.parameter_set import (
    ParameterSet,
    build_block_mask,
    compute_parameter_scales,
    fix_gauge,
    get_typical_radius,
)
from ctvp.tomography.model.schedule import InnerSolverSchedule
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.scan_statistics import ScanStatistics
from ctvp.varpro.proximal_newton import ProximalNewton, compute_scaled_norm

_RHO = 0.3  # the inner solve continues while its last iteration changes the outer step by more than this fraction
_MAX_INNER_RUNS = 3  # for one x; the next x continues from there
_MAX_MISFIT_RISE = 1.25  # the priors raise the misfit by less, so the steps have diverged, and are undone
_PROJECTOR_ERROR = 0.005  # binned pixels: no pose is more accurate, however many pixels there are
# Binned pixels. Detail finer than the view spacing hardly determines a mean, as the volume fits it at any centre.
# A prior of this width keeps the coarser level's mean, unless the data determine it better.
_COARSER_MEAN_DEVIATION = 0.03
_PERSPECTIVE_DEVIATION = 0.3  # of the stated perspective, or else of the coarser level's


@dataclass(frozen=True, eq=False)
class CalibrationProblem:
    """f, r1 and r2, with the derivatives of the reduced function min over y of f + r2.

    Attributes
    ----------
    data_term : DataTerm
        f and r2, with the operator, the data and the noise model.
    blocks : sequence of ParameterBlock
        The blocks in which f is differentiated.
    probes : ndarray
        As `ReducedHessian` takes them.
    """

    data_term: DataTerm
    r1: StagePrior
    view_weights: Float64Array
    blocks: Blocks
    probes: Float64Array
    schedule: InnerSolverSchedule
    _hessian_cache: dict[int, tuple[Linearisation, ReducedHessian]] = field(default_factory=dict, init=False)

    def evaluate(self, x: Float64Array, y: InnerSolution) -> float:
        """Return f(x, y) + r2(y)."""
        return self._linearise(x, y).evaluate(self.view_weights) + y.penalty

    def compute_gradient(self, x: Float64Array, y: InnerSolution) -> Float64Array:
        """Return the gradient of f in x, without its gauge components. At the optimal y it is the reduced gradient."""
        return self.compute_hessian(x, y).project_gradient(self._linearise(x, y).gradient.sum(axis=1))

    def compute_hessian(self, x: Float64Array, y: InnerSolution) -> ReducedHessian:
        linearisation = self._linearise(x, y)
        if id(linearisation) not in self._hessian_cache:
            view_hessians, angles = linearisation.hessian.sum(axis=1), self.r1.prior_mean[:, ANGLE]
            hessian = ReducedHessian(
                view_hessians, self.blocks, self.view_weights > 0, x, angles, self.probes, self.schedule.lag
            )
            self._hessian_cache.clear()
            self._hessian_cache[id(linearisation)] = linearisation, hessian
        return self._hessian_cache[id(linearisation)][1]

    def _linearise(self, x: Float64Array, y: InnerSolution) -> Linearisation:
        return y.linearisation if np.array_equal(x, y.x) else self.data_term.linearise(x, y, self.blocks)


class OuterStep(NamedTuple):
    """The `misfit` in units of the noise, the step's `length` in binned pixels, and the inner iterations before it."""

    misfit: float
    length: float
    inner_iterations: int


class PoseSolution(NamedTuple):
    """The final `x`, and the last inner solution `y`, which was fitted one step earlier."""

    x: Float64Array
    y: InnerSolution
    steps: list[OuterStep]
    is_converged: bool


class PoseSolver:
    """Runs the engine on a `problem`, as its inner solver and with a proximal Newton outer step.

    `scales` is the binned pixels per unit of each block, and `tolerance` is in standard errors. `callback` gets the
    inner solution of each outer step, and its misfit.
    """

    def __init__(
        self,
        problem: CalibrationProblem,
        scales: Float64Array,
        tolerance: float,
        callback: Callable[[InnerSolution, float], None],
    ) -> None:
        self._problem, self._tolerance, self._callback = problem, tolerance, callback
        self._scales = np.outer(problem.view_weights > 0, scales)
        self._y: InnerSolution  # the latest

    def solve(
        self, x: Float64Array, y: InnerSolution | None, max_steps: int, progress: Callable[[float], None]
    ) -> PoseSolution:
        """Run adaptive variable projection from `x`, with `y` as a warm start."""
        problem, steps, points = self._problem, list[OuterStep](), []
        objective = varpro.Problem(value=problem.evaluate, gradient_x=problem.compute_gradient, r1=problem.r1)
        outer = ProximalNewton(problem.compute_hessian, self._measure_step, self._scales, mix_solutions)

        def record_step(record: varpro.Record) -> None:
            misfit = self._y.linearisation.compute_rms_misfit(problem.view_weights)
            steps.append(OuterStep(misfit, outer.last_step_norm, record.inner_iterations))
            points.append(self._y.x)
            progress(record.iteration / max_steps)
            self._callback(self._y, misfit)

        solution = varpro.solve(
            objective,
            x,
            y,
            inner=self,
            outer=outer,
            rho=_RHO,
            tolerance=self._tolerance,
            max_iterations=max_steps,
            max_inner_iterations=_MAX_INNER_RUNS * problem.schedule.warm_iterations,
            callback=record_step,
        )
        best = int(np.argmin([step.misfit for step in steps]))
        if steps[-1].misfit > _MAX_MISFIT_RISE * steps[best].misfit:
            y = next(problem.data_term.iterate_fits(points[best], problem.blocks, None))
            return PoseSolution(points[best], y, steps[: best + 1], False)
        # The last step costs no further fit, so it is taken. It is not extrapolated, as no fit would check that.
        return PoseSolution(outer.propose(objective, self._y.x, self._y).x, self._y, steps, solution.converged)

    def iterate(
        self, objective: varpro.Problem, x: Float64Array, y: InnerSolution | None
    ) -> Iterator[varpro.InnerIterate]:
        """Yield inner solutions. A change of y is measured by its effect on the step in x."""
        problem = self._problem
        for solution in problem.data_term.iterate_fits(x, problem.blocks, y):
            self._y, hessian = solution, problem.compute_hessian(x, solution)
            step_change = problem.r1.solve_newton_step(hessian.project_gradient(solution.gradient_change), hessian)
            change = self._measure_step(step_change)
            yield varpro.InnerIterate(
                solution, change if change > _RHO * self._tolerance else 0.0, solution.iteration_count
            )

    def _measure_step(self, step: Float64Array) -> float:
        """Return how far `step` moves a typical view, in standard errors."""
        weights, hessian = self._problem.view_weights, self._problem.compute_hessian(self._y.x, self._y)
        scaled = step * weights[:, None] / np.sqrt(self._problem.r1.noise_inflation)
        length = np.sqrt(max(np.vdot(scaled, hessian.multiply(scaled)), 0) / weights.sum())
        return min(float(length), compute_scaled_norm(step, self._scales) / _PROJECTOR_ERROR)


def build_stage_prior(
    statistics: ScanStatistics,
    parameters: ParameterSet,
    binning: Binning,
    estimate: Estimate,
    kept_means: Blocks = (),
) -> tuple[StagePrior, Float64Array]:
    """Return r1 with the motion priors of `estimate`, and the feasible x nearest to the estimate's.

    For the blocks in `kept_means`, the prior of a fitted mean is narrow and centred on the estimate's.
    """
    inliers, x, prior_mean = estimate.inliers, estimate.x.copy(), parameters.prior_mean.copy()
    x[inliers] = fix_gauge(x[inliers], prior_mean[inliers, ANGLE])
    motions, observable = list(estimate.motions), parameters.get_observable_blocks(binning)
    for block in PARAMETER_BLOCKS:
        is_estimated_elsewhere = block.mean_rule in (MeanRule.AIR, MeanRule.CENTRE, MeanRule.SELECTED)
        if block not in observable:
            prior_mean[:, block], motions[block] = estimate.x[:, block], MotionPrior()
        elif block in kept_means if motions[block].fits_mean else is_estimated_elsewhere:
            prior_mean[:, block] += (x - prior_mean)[inliers, block].mean()
    radius, scales = get_typical_radius(statistics.shape[2]), compute_parameter_scales(statistics, binning)
    deviation = radius / binning.column_factor / scales
    deviation[SOURCE_U] = deviation[SOURCE_V] = radius
    deviation[PERSPECTIVE] = _PERSPECTIVE_DEVIATION * abs(prior_mean[0, PERSPECTIVE])
    deviation = np.where(build_block_mask(kept_means), _COARSER_MEAN_DEVIATION / scales, deviation)
    r1 = StagePrior(motions, prior_mean, x, inliers, deviation)
    return r1, r1.prox(x, 0.0)
