"""Scale-invariant convergence tests: first-order stationarity, and the detection of plateaus."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ctvp.varpro.arrays import ArrayFunction, dot, get_epsilon, norm
from ctvp.varpro.inner import estimate_lipschitz
from ctvp.varpro.problem import Problem, apply_prox, evaluate_objective, project_onto_domain
from ctvp.varpro.protocols import Regulariser

_PERTURBATION_COUNT = 3  # One random perturbation may leave an entry of the gradient unchanged by chance.
# The allowed relative error of a subgradient from an inexact proximal map. Its effect on the objective is second order.
_SUBGRADIENT_TOLERANCE = 1e-4

# These double at first, then grow by factors of 16. They span 53 orders of magnitude, enough for any wrong unit.
_STEP_FACTORS = [2.0**power for power in (*range(20), *range(20, 180, 4))]
_INITIAL_STEP = 1 / 16  # Relative to an entry: far above rounding error, and too small to change its sign.
_SIGNIFICANCE_FACTOR = 100  # A change of the objective is significant if it exceeds the tolerance by this factor.
_DIVERGENCE_FACTOR = 100  # Entries that have grown by this factor may be diverging together.


def is_stationary(
    problem: Problem, x: np.ndarray, y: Any, x0: np.ndarray, y0: np.ndarray | None, *, has_stalled: bool
) -> bool:
    """Return whether (x, y) has a small componentwise backward error. Without the start `y0`, only x is tested.

    Each entry of the gradient, with r1 and r2, must be within the change that a small relative perturbation of the
    unknowns causes. The perturbation is sqrt(epsilon), or epsilon ** (1 / 3) if the line search `has_stalled`. It is
    multiplied by the size of the residual relative to the model, but is at least epsilon ** (2 / 3).
    A short step is not a sufficient test, because all entries of a block have the same step length.
    """
    points, starts = ([x], [x0]) if y0 is None else ([x, y], [x0, y0])
    relative_step, rng = max(map(get_epsilon, points)) ** (1 / 3), np.random.default_rng(0)

    def compute_gradients(blocks: list[np.ndarray]) -> list[np.ndarray]:
        if y0 is None:
            return [np.array(problem.gradient_x(blocks[0], y))]
        return [np.array(problem.gradient_x(*blocks)), np.array(problem.gradient_y(*blocks))]

    gradients, max_quadratic_form = compute_gradients(points), 0.0
    sensitivities = [np.zeros(point.shape) for point in points]
    for _ in range(_PERTURBATION_COUNT):
        # An entry that is zero takes its scale from its start, and moves towards the start to remain feasible.
        directions = [
            point * rng.choice([-1, 1], point.shape) + (start - point) * rng.random(point.shape)
            for point, start in zip(points, starts, strict=True)
        ]
        perturbed = [np.asarray(p + relative_step * d, p.dtype) for p, d in zip(points, directions, strict=True)]
        products = [
            (new - old) / relative_step for new, old in zip(compute_gradients(perturbed), gradients, strict=True)
        ]
        quadratic_form = abs(sum(map(dot, directions, products)))
        if math.isfinite(quadratic_form):
            sensitivities = list(map(np.maximum, sensitivities, map(abs, products)))
            max_quadratic_form = max(max_quadratic_form, quadratic_form)
    relative_residual = min(math.sqrt(2 * abs(problem.value(x, y)) / (max_quadratic_form or math.inf)), 1)
    tolerance = relative_step * max(relative_residual * (1 if has_stalled else math.sqrt(relative_step)), relative_step)
    terms = (problem.r1, lambda p: problem.gradient_x(p, y)), (problem.r2, lambda p: problem.gradient_y(x, p))
    return all(
        _is_block_stationary(*term, point, gradient, tolerance * sensitivity)
        for term, point, gradient, sensitivity in zip(terms, points, gradients, sensitivities, strict=False)
    )


def _is_block_stationary(
    regulariser: Regulariser | None,
    compute_gradient: ArrayFunction,
    point: np.ndarray,
    gradient: np.ndarray,
    tolerances: np.ndarray,
) -> bool:
    """Return whether a subgradient, obtained from the proximal map, cancels `gradient` to within `tolerances`."""
    if regulariser is not None:
        lipschitz = estimate_lipschitz(compute_gradient, point, gradient)
        prox_input = np.asarray(point - gradient / lipschitz, point.dtype)
        prox_output = apply_prox(regulariser, prox_input, 1 / lipschitz)
        subgradient, is_changed = (prox_input - prox_output) * lipschitz, prox_input != prox_output
        gradient = np.where((prox_output == point) & (prox_input != point), 0, gradient + subgradient)
        prox_error = _SUBGRADIENT_TOLERANCE * norm(subgradient) / math.sqrt(np.count_nonzero(is_changed) or 1)
        tolerances = tolerances + is_changed * prox_error
    return bool(np.all(np.abs(gradient) <= tolerances))


class PlateauError(Exception):
    """The objective is constant on one side of x, and has no lower value along that line."""


class _Point(NamedTuple):
    objective: float
    x: np.ndarray
    y: Any


@dataclass(frozen=True)
class PlateauSearch:
    """A derivative-free search for a plateau, where an underflowed or saturated column makes the gradient vanish.

    It tests both sides of x along each coordinate, and along two joint directions. The objective counts as constant
    if it agrees to half the digits, which is the decrease that a nearly converged step can still achieve.
    """

    problem: Problem
    x0: np.ndarray
    update_y: Callable[[np.ndarray, Any], Any]  # Returns the y for a trial x.
    has_unused_entry: Callable[[np.ndarray, Any], bool]  # Whether f at (x, y) is independent of an entry of y.
    has_zeroed_entry: Callable[[Any], bool]  # Whether r2 has set an entry of y to zero.

    def escape(self, x: np.ndarray, y: Any) -> tuple[np.ndarray, Any] | None:
        """Return a lower point if `x` is on a plateau, and None otherwise. Raise `PlateauError` if none is lower."""
        best = origin = _Point(evaluate_objective(self.problem, x, y), x, y)
        tolerance, is_on_plateau = math.sqrt(get_epsilon(x)) * abs(origin.objective), False
        diverging = x * ((np.abs(x) > _DIVERGENCE_FACTOR * np.abs(self.x0)) & (self.x0 != 0))
        scales = np.where(x != 0, x, np.where(self.x0 != 0, self.x0, 1))
        directions = [scales * axis.reshape(x.shape) for axis in np.eye(x.size)]
        directions += [direction for direction in (x, diverging) if np.count_nonzero(direction) > 1]
        for direction in directions:
            changes = self._generate_changes(origin, direction, _INITIAL_STEP, tolerance)
            if not (direction is diverging or any(change <= tolerance for change in changes)):
                continue
            trials = list(self._generate_trial_points(origin, direction))
            threshold = origin.objective + _SIGNIFICANCE_FACTOR * tolerance
            is_relevant = self.has_unused_entry(x, y) or any(
                threshold < trial.objective < math.inf and not self.has_unused_entry(trial.x, trial.y)
                for trial in trials
            )
            if is_relevant or not self.has_zeroed_entry(y):  # A component that r2 has zeroed is legitimately flat.
                best = min(best, *trials, key=lambda point: point.objective)
            is_on_plateau = is_on_plateau or (is_relevant and not self._is_flat_minimum(origin, direction, tolerance))
        if best.objective < origin.objective - tolerance:
            return best.x, best.y
        if is_on_plateau and origin.objective != 0:  # A misfit of zero is always a minimum.
            raise PlateauError
        return None

    def _generate_changes(
        self, origin: _Point, direction: np.ndarray, step: float, tolerance: float
    ) -> Iterator[float]:
        """Yield the objective's absolute change on each side of `origin`, unless a bound or overflow determines it."""
        for x in (origin.x + step * direction, origin.x - step * direction):
            trial = self._evaluate_point(x, origin.y)
            change = abs(trial.objective - origin.objective)
            if change <= tolerance:
                if np.array_equal(trial.x, x.astype(origin.x.dtype)):
                    yield change
            elif change < math.inf and not self.has_unused_entry(trial.x, trial.y):
                yield change

    def _is_flat_minimum(self, origin: _Point, direction: np.ndarray, tolerance: float) -> bool:
        """Return whether the objective starts to change at the same distance on both sides of `origin`."""
        for factor in _STEP_FACTORS:
            changes = list(self._generate_changes(origin, direction, _INITIAL_STEP * factor, tolerance))
            if max(changes, default=0) > _SIGNIFICANCE_FACTOR * tolerance:
                return min(changes) > tolerance
        return False

    def _generate_trial_points(self, origin: _Point, direction: np.ndarray) -> Iterator[_Point]:
        """Yield geometric sequences of points away from `origin` on both sides, and towards zero along `direction`."""
        for factor in _STEP_FACTORS:
            for step in (_INITIAL_STEP * factor, -_INITIAL_STEP * factor, 1 / (2 * factor) - 1):
                yield self._evaluate_point(origin.x + step * direction, origin.y)

    def _evaluate_point(self, x: np.ndarray, y: Any) -> _Point:
        x = project_onto_domain(self.problem.r1, np.asarray(x, self.x0.dtype))
        try:
            y = self.update_y(x, y)
            return _Point(evaluate_objective(self.problem, x, y), x, y)
        except (ArithmeticError, ValueError):  # At extreme x, a user's function may raise instead of overflowing.
            return _Point(math.inf, x, y)
