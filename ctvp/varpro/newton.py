"""Newton's method for a small block of a general smooth f, with a finite-difference Hessian."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ctvp.varpro.arrays import EPSILON, MIN_MAGNITUDE, ArrayFunction, get_epsilon
from ctvp.varpro.finite_differences import MAX_STEP_TRIALS, STEP_RATIO_TOLERANCE, evaluate_both_sides
from ctvp.varpro.problem import Problem, evaluate_gradient_x
from ctvp.varpro.protocols import StalledError
from ctvp.varpro.proximal import Elementwise
from ctvp.varpro.trust_region import MAX_RADIUS, STEP_TOLERANCE, LocalModel, TrustRegionStep

_MAX_STEP_FACTOR = 1e6  # Limits the change of a finite-difference step in one trial.
_NOISE_EPSILONS = 16  # The assumed relative rounding error of a term of f.
_MIN_CONTRACTION = 100  # The Hessian is reused while each step is smaller than the previous one by this factor.


class NewtonStep(TrustRegionStep):
    """An outer step whose Hessian is a finite difference of the projected function's gradient.

    ``inner(x, y)`` returns the optimal y for x, and `nearby_inner` does so faster for a small perturbation of the
    previous x. If the function `is_convex`, a step may be much longer than x.
    """

    def __init__(
        self,
        inner: Callable[[np.ndarray, Any], Any],
        nearby_inner: Callable[[np.ndarray, Any], Any] | None = None,
        *,
        is_convex: bool = False,
    ) -> None:
        super().__init__(inner, reject_sign_changes=True)
        self._nearby_inner, self._is_convex = nearby_inner or inner, is_convex
        self._initial_x: np.ndarray | None = None
        self.difference_steps: np.ndarray | None = None  # One for each entry of x.
        self.hessian: np.ndarray | None = None
        self.reuse_hessian = False  # Whether the next step uses `hessian` instead of recomputing it.

    def build_model(self, problem: Problem, x: np.ndarray, y: Any, objective: float) -> LocalModel:
        flat_x, gradient = x.ravel(), np.array(evaluate_gradient_x(problem, x, y), float).ravel()
        self._initial_x = flat_x if self._initial_x is None else self._initial_x
        magnitudes = np.abs(flat_x if self._is_convex else np.maximum(abs(flat_x), abs(self._initial_x)), dtype=float)
        r1 = Elementwise.from_regulariser(problem.r1) or Elementwise()

        def compute_gradient(point: np.ndarray) -> np.ndarray:
            point = point.reshape(x.shape)
            return np.array(problem.gradient_x(point, self._nearby_inner(point, y)), float).ravel()

        def compute_scale(diagonal: np.ndarray) -> np.ndarray:
            return self._compute_scale(np.abs(diagonal) + r1.ridge, np.abs(gradient) + r1.l1, magnitudes, objective)

        if self.hessian is None or not self.reuse_hessian:
            lower, upper = r1.broadcast_bounds(x)
            self.hessian = self._compute_hessian(compute_gradient, flat_x, gradient, lower, upper, compute_scale)
        diagonal, region = self.hessian.diagonal(), r1.find_smooth_region(x, gradient)
        scale = compute_scale(diagonal)
        # An entry with neither gradient nor curvature has no scale, so it stays fixed.
        free_mask = region.free_mask & ((region.gradient != 0) | (diagonal != 0))
        factor = _factorise_hessian(self.hessian * scale * scale[:, None], region.gradient * scale, free_mask)
        noise = get_epsilon(x) * math.sqrt(np.abs(diagonal) @ np.square(flat_x, dtype=float))
        return LocalModel(gradient, factor / scale, scale, _NOISE_EPSILONS * noise)

    def _compute_scale(
        self, curvatures: np.ndarray, slopes: np.ndarray, magnitudes: np.ndarray, objective: float
    ) -> np.ndarray:
        """Return the distances over which the entries change the objective equally (Jacobi scaling)."""
        changes = (curvatures * magnitudes**2)[curvatures * magnitudes > 0]
        change = (changes.max() if self._is_convex else changes.min()) if changes.size else 0.0
        change = max(2 * abs(objective), change)
        scale = np.fmin(np.sqrt(change / curvatures), change / slopes)
        if not self._is_convex:
            scale = np.where(magnitudes > 0, np.fmin(scale, magnitudes), scale)
        fallback = np.where(magnitudes > MIN_MAGNITUDE, magnitudes, 1.0)
        return np.where((scale > MIN_MAGNITUDE) & (scale < 1 / MIN_MAGNITUDE), scale, fallback)

    def _compute_hessian(
        self,
        compute_gradient: ArrayFunction,
        x: np.ndarray,
        gradient: np.ndarray,
        lower: np.ndarray,
        upper: np.ndarray,
        compute_scale: ArrayFunction,
    ) -> np.ndarray:
        """Return the Hessian, tuning each step to epsilon ** (1 / 3) times the scale that the diagonal implies."""
        relative_step, steps = get_epsilon(x) ** (1 / 3), self.difference_steps
        if steps is None:
            steps = relative_step * np.where(x == 0, 1.0, np.abs(x, dtype=float))
        min_steps, rows, is_pending = relative_step**2 * np.abs(x), np.zeros((x.size, x.size)), np.ones(x.size, bool)
        for _ in range(MAX_STEP_TRIALS):
            steps = np.maximum(steps, min_steps)
            for index in np.flatnonzero(is_pending & (lower < upper)).tolist():
                (high, high_gradient), (low, low_gradient) = evaluate_both_sides(
                    compute_gradient, x, gradient, index, steps[index], lower[index], upper[index]
                )
                rows[index] = (high_gradient - low_gradient) / (high - low)  # NaN if both sides are out of domain.
            has_failed = np.isnan(rows).any(axis=1)
            rows[has_failed] = 0
            ideal_steps = np.maximum(relative_step * compute_scale(rows.diagonal()), min_steps)
            ideal_steps = np.where(has_failed, steps / _MAX_STEP_FACTOR, ideal_steps)
            is_pending = (ideal_steps > STEP_RATIO_TOLERANCE * steps) | (steps > STEP_RATIO_TOLERANCE * ideal_steps)
            steps = np.clip(ideal_steps, steps / _MAX_STEP_FACTOR, steps * _MAX_STEP_FACTOR)
            if not is_pending.any():
                break
        self.difference_steps = steps
        return (rows + rows.T) / 2


def _factorise_hessian(hessian: np.ndarray, gradient: np.ndarray, free_mask: np.ndarray) -> np.ndarray:
    """Return a square root of `hessian` with absolute eigenvalues, raised so that no direction's step is unbounded."""
    if not np.isfinite(hessian).all():
        return hessian
    eigenvalues, eigenvectors = np.linalg.eigh(hessian * free_mask * free_mask[:, None])
    eigenvalues = np.maximum(np.abs(eigenvalues), np.abs((gradient * free_mask) @ eigenvectors) / MAX_RADIUS**2)
    return np.sqrt(np.maximum(eigenvalues, EPSILON * eigenvalues.max()))[:, None] * eigenvectors.T


class NewtonSolver:
    """An exact inner solver that minimises f(x, .) + r2 with `NewtonStep`."""

    def __init__(self, problem: Problem, max_iterations: int) -> None:
        self._problem, self._max_iterations = problem, max_iterations
        self._previous_step: NewtonStep | None = None

    def __call__(self, x: Any, y: np.ndarray, *, is_nearby: bool = False) -> np.ndarray:
        """Return the optimal y. If `x` `is_nearby` the previous one, start with the previous Hessian."""
        problem, step, size = self._build_subproblem(x), self._create_step(reuse_hessian=is_nearby), math.inf
        for _ in range(self._max_iterations):
            proposal = step.propose(problem, y, None)
            if not 0 < proposal.size < math.inf:
                break
            step.reuse_hessian, size = proposal.size < size / _MIN_CONTRACTION, proposal.size
            try:
                y = step.accept(problem, y, None, proposal)[0]
            except StalledError:
                break
            if size <= STEP_TOLERANCE:
                break
        if not is_nearby:
            self._previous_step = step
        return y

    def is_solved(self, x: Any, y: np.ndarray) -> bool:
        """Return whether `y` is stationary to within rounding error."""
        step = self._create_step(reuse_hessian=False)
        is_finite = step.propose(self._build_subproblem(x), y, None).size < math.inf
        return is_finite and step.is_within_rounding(get_epsilon(y))

    def _build_subproblem(self, x: Any) -> Problem:
        """Return the inner problem at `x`, with y as its first block."""
        problem = self._problem
        return Problem(lambda y, _: problem.value(x, y), lambda y, _: problem.gradient_y(x, y), r1=problem.r2)

    def _create_step(self, *, reuse_hessian: bool) -> NewtonStep:
        step = NewtonStep(lambda y, _: None, is_convex=True)
        if self._previous_step:
            step.hessian, step.difference_steps = self._previous_step.hessian, self._previous_step.difference_steps
            step.reuse_hessian = reuse_hessian
        return step
