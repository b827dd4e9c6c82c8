"""Trust-region (Levenberg-Marquardt) outer steps for a small x."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import deque
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ctvp.errors import InputError
from ctvp.varpro.arrays import EPSILON, dot, get_epsilon, norm
from ctvp.varpro.problem import Problem, evaluate_objective
from ctvp.varpro.protocols import Proposal, StalledError
from ctvp.varpro.proximal import Elementwise
from ctvp.varpro.quadratic import QuadraticModel, compress_jacobian

STEP_TOLERANCE = 1e-9  # The square of this step size, the relative decrease of the objective, is below rounding error.
_MAX_SIZE_DISCOUNT = 100  # A step's size is reduced by up to this factor if it barely changes x.
_DEFAULT_RELATIVE_NOISE = 1000 * EPSILON  # Relative to the projected Jacobian, which may be far smaller than the model.

# Radii are in units of `LocalModel.scale`.
_INITIAL_RADIUS, MAX_RADIUS, _MIN_RADIUS = 0.5, 4.0, 1e-12
# Thresholds on the ratio of actual to predicted decrease (Nocedal and Wright).
_ACCEPT_RATIO, _SHRINK_RATIO, _GROW_RATIO = 1e-4, 0.25, 0.75
_SHRINK_FACTOR, _GROW_FACTOR = 3, 2
_NONMONOTONE_MEMORY = 4  # The objective must decrease over this many steps.
_MAX_STALLED_ITERATIONS = 5  # Steps below the objective's resolution that may pass without a new smallest step.
# Convergence counts as linear if the predicted decrease exceeds the first fraction of its previous value,
# and is below the second fraction of the objective.
_MIN_LINEAR_RATE, _MAX_RELATIVE_DECREASE = 1e-3, 1e-2


class LocalModel(NamedTuple):
    """The second-order expansion of the projected function at one x, whose Hessian is ``factor.T @ factor``."""

    gradient: np.ndarray
    factor: np.ndarray  # (row_count, x.size). For a sum of squares, this is the Jacobian of the residual.
    scale: np.ndarray  # For each entry of x, a distance over which the expansion is approximately valid.
    noise: float | None = None  # The norm of the residual's rounding error. By default it is estimated from `factor`.


class TrustRegionStep(ABC):
    """An outer step that minimises a `LocalModel`, and calls ``inner(x, y)`` for the optimal y at each trial point.

    The size of a step is the relative change that it makes to the residual. For a general objective, this is the square
    root of the relative decrease that the Newton step predicts. Both are dimensionless.

    With `reject_sign_changes`, a long step that changes a sign in x is rejected unless the model predicted its decrease
    well, because it may have crossed a pole. A multistart search performs better without this.
    """

    def __init__(self, inner: Callable[[np.ndarray, Any], Any], *, reject_sign_changes: bool = False) -> None:
        self._inner, self._reject_sign_changes, self._radius = inner, reject_sign_changes, _INITIAL_RADIUS
        self.step_norm_bound = math.inf  # An upper bound on the norm of the last undamped step, in the units of x.
        self._previous: tuple[np.ndarray, np.ndarray, float] | None = None  # (x, undamped step, predicted decrease)
        self._recent_objectives: deque[float] = deque(maxlen=_NONMONOTONE_MEMORY)
        self._min_unresolved_size, self._stalled_count = math.inf, 0

    @abstractmethod
    def build_model(self, problem: Problem, x: np.ndarray, y: Any, objective: float) -> LocalModel:
        """Expand the projected function at `x`, where `y` is optimal and the objective has the given value."""

    def propose(self, problem: Problem, x: np.ndarray, y: Any) -> Proposal:
        self._objective = evaluate_objective(problem, x, y)
        if not math.isfinite(self._objective):
            return Proposal(x, math.inf)
        gradient, factor, self._scale, noise = self.build_model(problem, x, y, self._objective)
        free_mask, self._bounds = None, None
        if problem.r1 is not None:
            r1 = Elementwise.from_regulariser(problem.r1)
            if r1 is None:
                raise InputError(
                    f"GaussNewton supports only Box, Positive, L1 or Ridge as r1, not {type(problem.r1).__name__}. "
                    "Omit the argument outer."
                )
            gradient, lower, upper, free_mask = r1.find_smooth_region(x, gradient)
            factor = np.vstack([factor, math.sqrt(r1.ridge) * np.eye(x.size)]) if r1.ridge else factor
            self._bounds = lower, upper
        factor, gradient = compress_jacobian(factor) * self._scale, gradient * self._scale
        factor_norm = norm(factor)
        if not math.isfinite(factor_norm + sum(gradient.tolist())):
            return Proposal(x, math.inf)
        self._residual_norm = residual_norm = math.sqrt(2 * abs(self._objective))
        self._noise = noise = _DEFAULT_RELATIVE_NOISE * factor_norm if noise is None else noise
        self._objective_noise = 4 * (noise + get_epsilon(x) * residual_norm) * (residual_norm + noise)
        self._model = model = QuadraticModel(factor, gradient, free_mask, noise)
        self.step_norm_bound = model.newton_length * max(self._scale.tolist())
        size = model.residual_change / (residual_norm + noise / STEP_TOLERANCE or 1.0)
        discounted_size = model.residual_change / (_MAX_SIZE_DISCOUNT * residual_norm or 1.0)
        return Proposal(x, min(size, max(2 * model.newton_length, discounted_size)))

    def is_within_rounding(self, epsilon: float) -> bool:
        """Return whether rounding errors of relative size `epsilon` explain the last step, in x or in the residual.

        Finite differences lose a third of the digits, and an ill-conditioned step may lose another third.
        """
        tolerance = epsilon ** (1 / 3)
        max_residual_change = tolerance * self._residual_norm + self._noise / tolerance
        return self._model.newton_length <= tolerance or self._model.residual_change <= max_residual_change

    def accept(self, problem: Problem, x: np.ndarray, y: Any, proposal: Proposal) -> tuple[np.ndarray, Any]:
        x, flat_x = proposal.x, proposal.x.ravel()
        self._recent_objectives.append(self._objective)
        while self._radius > _MIN_RADIUS:
            step, length, predicted, is_undamped = self._solve_subproblem(flat_x)
            secant_step = self._compute_secant_step(flat_x, step, predicted) if is_undamped else None
            self._previous = (flat_x, step, predicted) if is_undamped else None
            trial_x = flat_x + (step if secant_step is None else secant_step)
            trial_x = trial_x if self._bounds is None else np.clip(trial_x, *self._bounds)
            trial_x = np.asarray(trial_x, x.dtype).reshape(x.shape)
            trial_y = self._inner(trial_x, y)
            objective = evaluate_objective(problem, trial_x, trial_y)
            decrease = self._objective - objective
            if is_undamped and predicted < self._objective_noise and decrease > -self._objective_noise:
                self._check_progress(proposal.size)
                return trial_x, trial_y  # The objective cannot resolve this step, but the gradient can.
            ratio = decrease / predicted if predicted > 0 else 0.0
            is_suspect = self._reject_sign_changes and ratio < _GROW_RATIO and length > _INITIAL_RADIUS
            if is_suspect and (trial_x * x < 0).any():
                ratio, objective = 0.0, math.inf
            # Crossing a narrow valley is faster than following it, so a very promising step may be non-monotone.
            is_promising = ratio < _SHRINK_RATIO and predicted > abs(self._objective) / 2
            if is_promising and objective < max(self._recent_objectives) - predicted:
                return trial_x, trial_y
            if ratio < _SHRINK_RATIO and secant_step is None:
                self._radius = min(self._radius, length or self._radius) / _SHRINK_FACTOR
            elif ratio > _GROW_RATIO:
                self._radius = min(max(self._radius, _GROW_FACTOR * length), MAX_RADIUS)
            if ratio > _ACCEPT_RATIO:
                return trial_x, trial_y
            self._previous = None
        raise StalledError

    def _solve_subproblem(self, x: np.ndarray) -> tuple[np.ndarray, float, float, bool]:
        """Return the step, its scaled norm, its predicted decrease, and whether the trust region was inactive."""
        step, length, predicted = self._model.solve(self._radius)
        is_undamped = length == self._model.newton_length
        if self._bounds is not None:
            step = self._model.apply_bounds(step, self._radius, *((bound - x) / self._scale for bound in self._bounds))
            length, predicted = norm(step), self._model.predict_decrease(step)
        return step * self._scale, length, predicted, is_undamped

    def _compute_secant_step(self, x: np.ndarray, step: np.ndarray, predicted: float) -> np.ndarray | None:
        """Return `step` with a secant correction if convergence is linear, as for large residuals; otherwise None."""
        if self._previous is None:
            return None
        previous_x, previous_step, previous_predicted = self._previous
        if not _MIN_LINEAR_RATE * previous_predicted < predicted < _MAX_RELATIVE_DECREASE * self._objective:
            return None
        step_change, factor = step - previous_step, self._model.factor
        hessian_product = factor.T.dot(factor.dot(step_change / self._scale)) / self._scale
        coefficient = dot(hessian_product, step) / (dot(hessian_product, step_change) or 1.0)
        secant_step = step - coefficient * (x - previous_x + step_change)
        scaled_step = secant_step / self._scale
        return secant_step if norm(scaled_step) < self._radius and dot(scaled_step, self._model.gradient) < 0 else None

    def _check_progress(self, size: float) -> None:
        """Raise `StalledError` once the steps that the objective cannot resolve have stopped decreasing in `size`."""
        if size <= self._min_unresolved_size:
            self._min_unresolved_size, self._stalled_count = size, 0
        self._stalled_count += 1
        if self._stalled_count > _MAX_STALLED_ITERATIONS:
            raise StalledError


class GaussNewton(TrustRegionStep):
    """A Levenberg-Marquardt outer step for misfits that are approximately sums of squares. Create one per solve.

    The size of a step is the relative change that it makes to the residual, reduced by up to a factor of 100 if x
    barely changes, so the tolerance is dimensionless. `r1` may be a `Box`, `Positive`, `L1` or `Ridge`.

    Parameters
    ----------
    jacobian : callable
        ``jacobian(x, y)`` returns the real (residual_count, x.size) Jacobian of the projected residual. For A(x) y - d,
        Kaufman's approximation works well: the derivative of A(x) y, minus its projection onto the range of A(x).
    inner : callable
        ``inner(x, y)`` returns the optimal y for x, as in `solve`. It is called at each trial point.
    """

    def __init__(
        self, jacobian: Callable[[np.ndarray, Any], np.ndarray], inner: Callable[[np.ndarray, Any], Any]
    ) -> None:
        super().__init__(inner)
        self._compute_jacobian = jacobian
        self._initial_magnitudes: np.ndarray | None = None

    def propose(self, problem: Problem, x: ArrayLike, y: Any) -> Proposal:
        return super().propose(problem, np.asarray(x, dtype=float), y)

    def build_model(self, problem: Problem, x: np.ndarray, y: Any, objective: float) -> LocalModel:
        jacobian = self._compute_jacobian(x, y)
        if jacobian.ndim != 2 or jacobian.shape[1] != x.size:
            raise InputError(f"jacobian must have one column for each of the {x.size} unknowns, not {jacobian.shape}.")
        if self._initial_magnitudes is None:
            self._initial_magnitudes = np.where(x == 0, 1.0, np.abs(x))
        scale = np.maximum(np.abs(x), self._initial_magnitudes)
        return LocalModel(problem.gradient_x(x, y).ravel(), jacobian, scale.ravel())
