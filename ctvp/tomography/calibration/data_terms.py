"""The data term of a calibration level: one inverse problem in memory, or a sum of them that is streamed."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce
from itertools import islice
from operator import add

import numpy as np

from ctvp.array_types import Float64Array, IndexArray
from ctvp.geometry.coverage import covers_full_rotation
from ctvp.geometry.parameters import ParameterBlock
from ctvp.geometry.pose import sort_views_by_angle
from ctvp.tomography.execution.memory import release_freed_memory
from ctvp.tomography.execution.runtime import Workers
from ctvp.tomography.model.linearisation import STRIP_COUNT, Jacobian, Linearisation
from ctvp.tomography.model.misfit import Misfit
from ctvp.tomography.model.problem import InverseProblem, build_problem
from ctvp.tomography.model.subproblem import Subproblem
from ctvp.tomography.model.volume_solver import VolumeSolver, fit_volume
from ctvp.tomography.volume_prior import VolumePrior

Blocks = Sequence[ParameterBlock]
_CROWTHER_VIEWS_PER_COLUMN = np.pi / 2  # over 180 degrees, more views add only photons


@dataclass(frozen=True, eq=False)
class InnerSolution:
    """y: the volume fitted at `x`, with the linearisation of f there.

    Attributes
    ----------
    penalty : float
        r2(y).
    iteration_count : int
        The inner iterations since the previous solution.
    gradient_change : ndarray, shape (views, blocks)
        The change of the gradient in the last of them.
    solver : VolumeSolver or None
        The volume and the state for a warm start. If None, the volume is the result of a cold fit at `x`, and is
        computed again when it is needed.
    """

    x: Float64Array
    linearisation: Linearisation
    penalty: float
    iteration_count: int
    gradient_change: Float64Array
    solver: VolumeSolver | None = None

    def __add__(self, other: InnerSolution) -> InnerSolution:
        return replace(
            self, linearisation=self.linearisation + other.linearisation, penalty=self.penalty + other.penalty
        )


def mix_solutions(solutions: Sequence[InnerSolution], weights: Float64Array) -> InnerSolution:
    """Return the last solution, with the weighted sum of all their volumes as its warm start."""
    solvers = [solution.solver for solution in solutions if solution.solver]
    if not solvers:
        return solutions[-1]
    volume = np.float32(weights[0]) * solvers[0].volume
    for weight, solver in zip(weights[1:], solvers[1:], strict=True):
        volume += np.float32(weight) * solver.volume
    return replace(solutions[-1], solver=replace(solvers[-1], volume=volume))


class DataTerm(ABC):
    """f + r2 for one level, and the fits of y. By default no volume is kept, and every fit is cold.

    Such a fit is then linearised at once in strips, and in all the `blocks` that could be requested later.
    """

    def __init__(self, blocks: Blocks) -> None:
        self.blocks = blocks

    @abstractmethod
    def fit(
        self, x: Float64Array, blocks: Blocks, strip_count: int = 1, linearise_at: Float64Array | None = None
    ) -> InnerSolution:
        """Return a short cold fit at `x`, linearised there or at `linearise_at`."""

    def iterate_fits(
        self, x: Float64Array, blocks: Blocks, warm_start: InnerSolution | None
    ) -> Iterator[InnerSolution]:
        """Yield successively more accurate fits at `x`."""
        yield self.fit(x, self.blocks, STRIP_COUNT)

    def linearise(self, x: Float64Array, y: InnerSolution, blocks: Blocks) -> Linearisation:
        """Return the linearisation in strips at any `x`, for a solution `y` from `iterate_fits`."""
        return (y if np.array_equal(x, y.x) else self.fit(y.x, self.blocks, STRIP_COUNT, linearise_at=x)).linearisation

    def subsample_views(self, angles: Float64Array) -> tuple[DataTerm, IndexArray]:
        """Return a cheaper term with enough views for its width, and the indices of those views."""
        return self, np.arange(len(angles))


class InMemoryTerm(DataTerm):
    """A level that is one `problem`. Its volume stays in memory as the next warm start."""

    def __init__(self, problem: InverseProblem) -> None:
        super().__init__(())
        self.problem = problem
        self._cached: tuple[InnerSolution, Jacobian] | None = None  # the latest solution, and its derivatives

    def fit(
        self, x: Float64Array, blocks: Blocks, strip_count: int = 1, linearise_at: Float64Array | None = None
    ) -> InnerSolution:
        return _fit_problem(self.problem, x, blocks, strip_count, linearise_at)

    def iterate_fits(
        self, x: Float64Array, blocks: Blocks, warm_start: InnerSolution | None
    ) -> Iterator[InnerSolution]:
        self._cached, misfit, schedule = None, Misfit(self.problem, x), self.problem.schedule
        if warm_start and warm_start.solver and warm_start.solver.volume.shape == self.problem.subproblem.grid.shape:
            solver, count = replace(warm_start.solver), schedule.warm_iterations
        else:
            solver, count = VolumeSolver.from_misfit(misfit), schedule.converged_iterations
        increments = solver.iterate(misfit)
        while True:
            increment = next(islice(increments, count - 1, None))
            jacobian = Jacobian(misfit, solver.volume, blocks)
            previous_gradient, linearisation = (
                jacobian.compute_gradient(solver.volume - increment),
                jacobian.linearise(),
            )
            penalty, change = (
                self.problem.evaluate_regulariser(solver.volume),
                linearisation.gradient.sum(axis=1) - previous_gradient,
            )
            self._cached = InnerSolution(x, linearisation, penalty, count, change, replace(solver)), jacobian
            del jacobian, increment  # to lower the peak memory
            yield self._cached[0]
            self._cached, count = None, schedule.warm_iterations

    def linearise(self, x: Float64Array, y: InnerSolution, blocks: Blocks) -> Linearisation:
        assert y.solver
        cached, self._cached = self._cached, None
        if cached and cached[0] is y and np.array_equal(x, y.x):
            cached[1].extend(blocks)
            return cached[1].linearise(STRIP_COUNT)
        return Jacobian(Misfit(self.problem, x), y.solver.volume, blocks).linearise(STRIP_COUNT)

    def subsample_views(
        self, angles: Float64Array, prior: VolumePrior | None = None
    ) -> tuple[InMemoryTerm, IndexArray]:
        """A `prior` replaces that of the calibration."""
        subproblem, data, weights = self.problem.subproblem, self.problem.data, self.problem.view_weights
        order = sort_views_by_angle(angles, weights)
        required_count = _CROWTHER_VIEWS_PER_COLUMN * subproblem.grid.path_length * (1 + covers_full_rotation(angles))
        views = np.sort(order[:: max(1, int(len(order) / required_count))])
        return InMemoryTerm(
            build_problem(subproblem.select_views(views), data.select_views(views), weights[views], prior=prior)
        ), views


class StreamedTerm(DataTerm):
    """A level that is a sum over `subproblems`. Each is a task for the `workers`, and reads its own pixels."""

    def __init__(
        self, subproblems: list[Subproblem], workers: Workers, view_weights: Float64Array, blocks: Blocks
    ) -> None:
        super().__init__(blocks)
        self._subproblems, self._workers, self._view_weights = subproblems, workers, view_weights

    def fit(
        self, x: Float64Array, blocks: Blocks, strip_count: int = 1, linearise_at: Float64Array | None = None
    ) -> InnerSolution:
        task = partial(_fit_subproblem, self._view_weights, x, blocks, strip_count, linearise_at)
        return reduce(add, self._workers.map(task, self._subproblems))


def _fit_subproblem(
    view_weights: Float64Array,
    x: Float64Array,
    blocks: Blocks,
    strip_count: int,
    linearise_at: Float64Array | None,
    subproblem: Subproblem,
) -> InnerSolution:
    release_freed_memory()
    return _fit_problem(
        build_problem(subproblem, subproblem.load(), view_weights), x, blocks, strip_count, linearise_at
    )


def _fit_problem(
    problem: InverseProblem, x: Float64Array, blocks: Blocks, strip_count: int, linearise_at: Float64Array | None
) -> InnerSolution:
    misfit = Misfit(problem, x)
    volume = fit_volume(misfit)  # the solver's arrays are freed before the derivatives are allocated
    if linearise_at is not None:
        misfit = Misfit(problem, linearise_at)
    linearisation, penalty = (
        Jacobian(misfit, volume, blocks).linearise(strip_count),
        problem.evaluate_regulariser(volume),
    )
    return InnerSolution(x, linearisation, penalty, problem.schedule.cold_iterations, np.zeros_like(x))
