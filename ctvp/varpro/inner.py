"""First-order inner solvers for y at a fixed x, and the loop that applies their stopping rule."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ctvp.errors import InputError
from ctvp.varpro.arrays import ROUNDING_MARGIN, ArrayFunction, as_float_array, dot, get_epsilon, norm
from ctvp.varpro.problem import Problem, apply_prox, call_regulariser, evaluate_objective, take_proximal_step
from ctvp.varpro.protocols import InnerIterate, InnerSolver, OuterStep, Proposal, Regulariser

# Factors applied to the estimate of the Lipschitz constant.
_SECANT_MARGIN = 1.1  # A secant is a lower bound. Without a margin, the next one would raise the estimate again.
_MAX_INCREASE = 16  # Per step, because secants overshoot near the boundary of the domain.
_OUT_OF_DOMAIN_INCREASE = 4  # After a step that left the domain, where there is no secant.
_RESTART_OVERESTIMATE, _MAX_DECREASE = 3, 1000  # The overestimate that justifies a restart; the limit per probe.

_MIN_SQUARED_DISTANCE = 1e-3  # Relative to the squared step. Below this, the inner products that give it cancel.
_PROBE_GROWTH, _MAX_PROBE_GROWTHS = 1000, 6  # A probe below rounding error grows by up to 18 orders of magnitude.
_PROBE_INTERVAL = 50  # Steps between curvature probes. A probe costs five gradients, an overhead of 10%.
_SCALE_FREE_RHO = 1e-3  # Secant step lengths in x need accurate gradients, which justifies the inner iterations.
_INEXACT_PROX_TOLERANCE = 1e-7  # Relative to |y|: the typical error of an iterative proximal map.


class FistaState(NamedTuple):
    """The iterate `y`, its difference `step` from the previous one, the inverse step length, and the norm of `step`."""

    y: np.ndarray
    step: np.ndarray
    lipschitz: float
    change: float


def iterate_fista(
    compute_gradient: ArrayFunction, regulariser: Regulariser | None, y: np.ndarray, lipschitz: float
) -> Iterator[FistaState]:
    """Yield iterates of FISTA with adaptive restarts indefinitely. Each costs one gradient and no function value.

    The iterates keep the shape and dtype of the start `y`, and the caller must not modify them. `compute_gradient` must
    return a new array. `lipschitz` estimates its Lipschitz constant, and is increased when a secant exceeds it.
    A step that was more than twice too long is repeated.
    """
    y, lipschitz = as_float_array(y), float(lipschitz)
    point, gradient = y, np.asarray(compute_gradient(y))  # The extrapolated point, from which the next step starts.
    buffer = np.empty_like(y)
    t, momentum, must_repeat = 1.0, 0.0, False  # t is Beck and Teboulle's momentum sequence.
    previous_step, previous_square = y, 0.0
    while True:
        np.multiply(gradient, -1 / lipschitz, out=buffer)
        buffer += point
        next_y = apply_prox(regulariser, buffer, 1 / lipschitz)
        y, step = next_y, np.asarray(next_y - y)
        square = dot(step, step)
        del buffer
        yield FistaState(y, step, lipschitz, math.sqrt(square))

        # `point` is the previous y plus momentum * previous_step, so inner products give its distance to `next_point`.
        overlap = momentum * dot(previous_step, step) if momentum else 0.0
        if must_repeat or overlap > square:
            t = 1.0
        next_t = (1 + math.sqrt(1 + 4 * t**2)) / 2
        next_momentum = (t - 1) / next_t
        stretch = 1 + next_momentum
        squared_distance = stretch**2 * square - 2 * stretch * overlap + momentum**2 * previous_square
        t, momentum, previous_step, previous_square = next_t, next_momentum, step, square
        if must_repeat:
            squared_distance = norm(y - point) ** 2
        next_point = y
        if momentum:
            next_point = step * momentum
            next_point += y

        next_gradient = np.asarray(compute_gradient(next_point))
        buffer = np.subtract(next_gradient, gradient, out=np.empty_like(y))
        distance = math.sqrt(max(squared_distance, _MIN_SQUARED_DISTANCE * square))
        curvature = _compute_secant(norm(buffer), distance, y, lipschitz)
        must_repeat = not curvature <= 2 * lipschitz
        if lipschitz < curvature < math.inf:
            lipschitz = min(_SECANT_MARGIN * curvature, _MAX_INCREASE * lipschitz)
        elif must_repeat and not momentum:  # The step itself left the domain, not the extrapolation.
            lipschitz *= _OUT_OF_DOMAIN_INCREASE
        if not must_repeat:
            point, gradient = next_point, next_gradient


def _compute_secant(gradient_change: float, distance: float, y: np.ndarray, lipschitz: float) -> float:
    if not math.isfinite(gradient_change + distance):
        return math.inf
    if distance == 0:
        return 0.0
    if gradient_change > lipschitz * distance and distance < ROUNDING_MARGIN * get_epsilon(y) * norm(y):
        return 0.0  # Over so short a distance, the change of the gradient is rounding error.
    return gradient_change / distance


def estimate_lipschitz(
    compute_gradient: ArrayFunction, point: np.ndarray, gradient: np.ndarray, iteration_count: int = 1
) -> float:
    """Estimate the gradient's local Lipschitz constant by power iteration on differences from `gradient` at `point`."""
    gradient_norm, point_norm = norm(gradient), norm(point) or 1.0
    distance = get_epsilon(point) ** (1 / 3) * point_norm
    direction, length = gradient, gradient_norm
    for _ in range(iteration_count + _MAX_PROBE_GROWTHS):
        if not (iteration_count and 0 < length < math.inf):
            break
        difference = np.asarray(compute_gradient(point - direction * (distance / length)) - gradient)
        if direction is gradient and norm(difference) < ROUNDING_MARGIN * get_epsilon(point) * gradient_norm:
            distance *= _PROBE_GROWTH  # `point` is far smaller than the scale on which the gradient varies.
        else:
            direction, length, iteration_count = difference, norm(difference), iteration_count - 1
    if direction is not gradient and 0 < length < math.inf:
        return length / distance
    return gradient_norm / point_norm if 0 < gradient_norm < math.inf else 1.0


def _is_rounding_error(change: float, y: np.ndarray) -> bool:
    return not change > 4 * get_epsilon(y) * norm(y)


class FistaSolver:
    """An inner solver that runs `iterate_fista`, and keeps its step length from one x to the next.

    It skips iterates that are worse than the warm start, and counts each gradient evaluation as an iteration.
    """

    def __init__(self) -> None:
        self._lipschitz = 0.0
        self._gradient_count = self._steps_since_probe = 0

    def iterate(self, problem: Problem, x: Any, y: np.ndarray) -> Iterator[InnerIterate]:
        def compute_gradient(point: np.ndarray) -> np.ndarray:
            self._gradient_count += 1
            return np.asarray(problem.gradient_y(x, point))

        max_objective = evaluate_objective(problem, x, y)
        if not math.isfinite(max_objective):
            yield InnerIterate(y, 0.0, 0)
            return
        # If r2 has no value, the objective is f alone, which may increase while r2 decreases.
        has_value = problem.r2 is None or call_regulariser(problem.r2, y) is not None
        max_objective += abs(max_objective) * (ROUNDING_MARGIN * get_epsilon(y) if has_value else 1)
        skipped_count, previous_lipschitz = 0, 0.0
        for state in self._iterate_with_probes(compute_gradient, problem.r2, y):
            objective, skipped_count = evaluate_objective(problem, x, state.y), skipped_count + 1
            is_overdue = skipped_count > _PROBE_INTERVAL
            has_converged = _is_rounding_error(state.change, state.y) and (objective < math.inf or is_overdue)
            # The next gradient validates a step's length. If r2 has no value, wait for a length that has passed.
            is_validated = previous_lipschitz > 0 if has_value else previous_lipschitz == state.lipschitz
            previous_lipschitz = state.lipschitz
            if has_converged or is_overdue or (is_validated and objective <= max_objective):
                iterations, self._gradient_count, skipped_count = self._gradient_count, 0, 0
                yield InnerIterate(state.y, state.change, iterations, state.lipschitz)
            if has_converged:
                return

    def _iterate_with_probes(
        self, compute_gradient: ArrayFunction, regulariser: Regulariser | None, y: np.ndarray
    ) -> Iterator[FistaState]:
        """Run FISTA, which never lengthens its step, and restart it when the curvature falls below the estimate."""
        self._lipschitz = self._lipschitz or estimate_lipschitz(compute_gradient, y, compute_gradient(y), 2)
        while True:
            for state in iterate_fista(compute_gradient, regulariser, y, self._lipschitz):
                self._lipschitz = state.lipschitz
                yield state
                self._steps_since_probe += 1
                if self._steps_since_probe >= _PROBE_INTERVAL:
                    self._steps_since_probe = 0
                    curvature = estimate_lipschitz(compute_gradient, state.y, compute_gradient(state.y), 3)
                    if curvature < self._lipschitz / _RESTART_OVERESTIMATE:
                        y, self._lipschitz = state.y, max(curvature, self._lipschitz / _MAX_DECREASE)
                        break


@dataclass(frozen=True)
class FixedStepSolver:
    """The paper's inner solver: proximal gradient with the step length 1 / lipschitz."""

    lipschitz: float

    def iterate(self, problem: Problem, x: Any, y: np.ndarray) -> Iterator[InnerIterate]:
        while True:
            previous, y = y, take_proximal_step(problem.r2, y, problem.gradient_y(x, y), self.lipschitz)
            change = norm(y - previous)
            yield InnerIterate(y, change, curvature=self.lipschitz, previous=previous)
            if _is_rounding_error(change, y):
                return


@dataclass(frozen=True)
class ExactSolver:
    """An inner solver that wraps ``function(x, y)``, which returns the optimal y and may ignore the warm start."""

    function: Callable[[Any, Any], Any]

    def iterate(self, problem: Problem, x: Any, y: Any) -> Iterator[InnerIterate]:
        solution = self.function(x, y)
        if isinstance(y, np.ndarray) and np.shape(solution) != y.shape:
            raise InputError(f"inner returned shape {np.shape(solution)}, but y has shape {y.shape}.")
        yield InnerIterate(solution, 0.0)


@dataclass
class InnerLoop:
    """Runs an inner `solver` under the paper's adaptive or exact stopping rule. With no solver, y is unchanged."""

    problem: Problem
    solver: InnerSolver | None
    is_adaptive: bool
    rho: float | None
    tolerance: float
    max_iterations: int
    iteration_count: int = 0  # Cumulative over all runs.
    has_converged: bool = True  # The last run ended before `max_iterations`, or with a negligible change of y.

    @property
    def is_exact(self) -> bool:
        """Whether the solver's first iterate is the optimal y."""
        return isinstance(self.solver, ExactSolver)

    def solve_exactly(self, x: Any, y: Any) -> Any:
        """Return the optimal y for `x`. This requires `is_exact`."""
        return next(self._iterate(x, y)).y

    def run(self, x: Any, y: Any, outer: OuterStep) -> tuple[Any, Proposal]:
        """Iterate until the stopping rule holds, and return y and the step in x that `outer` proposes for it."""
        proposal = None
        for iterate in self._iterate(x, y):
            y = iterate.y
            if self.is_adaptive:
                proposal = outer.propose(self.problem, x, y if iterate.previous is None else iterate.previous)
            if self._should_stop(iterate, proposal):
                break
        return y, proposal or outer.propose(self.problem, x, y)

    def iterate_at_trial(self, x: Any, y: Any, proposal: Proposal) -> Iterator[Any]:
        """Yield iterates of y at the trial point `x` of a line search, until the stopping rule holds for `proposal`."""
        for iterate in self._iterate(x, y):
            yield iterate.y
            if self._should_stop(iterate, proposal if self.is_adaptive else None):
                return

    def _iterate(self, x: Any, y: Any) -> Iterator[InnerIterate]:
        self.has_converged, limit = True, self.iteration_count + self.max_iterations
        for count, iterate in enumerate(self.solver.iterate(self.problem, x, y) if self.solver else (), 1):
            self.iteration_count += iterate.iterations
            yield iterate
            if self.iteration_count >= limit or count >= self.max_iterations:
                is_array = isinstance(iterate.y, np.ndarray)
                self.has_converged = is_array and iterate.change <= _INEXACT_PROX_TOLERANCE * norm(iterate.y)
                return

    def _should_stop(self, iterate: InnerIterate, proposal: Proposal | None) -> bool:
        if not iterate.change > 0:
            return True
        if proposal is None:
            y = iterate.y if iterate.previous is None else iterate.previous
            return iterate.change <= self.tolerance * (norm(y) if isinstance(y, np.ndarray) else 1.0)
        rho = 1.0 if self.rho is None else self.rho
        if self.rho is None and iterate.curvature and proposal.curvature:
            # Curvature times a squared step has the unit of the objective, whatever the units of x and y.
            rho = _SCALE_FREE_RHO * math.sqrt(proposal.curvature / iterate.curvature)
        return not iterate.change > rho * proposal.size
