"""Proximal-gradient outer steps: fixed, with a line search, preconditioned, and joint in (x, y)."""

from __future__ import annotations

import math
from collections import deque
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from ctvp.varpro.arrays import ROUNDING_MARGIN, dot, get_epsilon, norm
from ctvp.varpro.inner import estimate_lipschitz
from ctvp.varpro.newton import NewtonStep
from ctvp.varpro.problem import (
    Problem,
    evaluate_gradient_x,
    evaluate_objective,
    evaluate_penalty,
    has_penalty_values,
    take_proximal_step,
)
from ctvp.varpro.protocols import Proposal, Regulariser, StalledError
from ctvp.varpro.proximal import Elementwise

type TrialSolver = Callable[[np.ndarray, Any, Proposal], Iterator[Any]]  # See `InnerLoop.iterate_at_trial`.

_MAX_BACKTRACKS, _BACKTRACK_FACTOR = 60, 3  # Together they span 28 orders of magnitude.
_ARMIJO_FRACTION = 1e-4  # Of the predicted decrease, which a step must achieve.
_NONMONOTONE_MEMORY = 8  # The objective must decrease over this many steps. Monotone secant steps are slow.
# The rule ABBmin (Frassoldati, Zanghirati and Zanni): take the long Barzilai-Borwein step if the ratio of the short to
# the long one exceeds the threshold, and otherwise the shortest of the recent short steps.
_ABB_THRESHOLD, _ABB_MEMORY = 0.8, 3
_MIN_STEP_RATIO = 1e-3  # A step that is smaller, relative to the previous one, is checked against the local curvature.
_PROBE_MARGIN = 10  # One power iteration may underestimate the curvature by this factor.
_MAX_INITIAL_REDUCTION = 100  # Limits the shortening of the first step before any trial.
_MAX_CURVATURE_RATIO = 1.9  # A gradient step is stable while the true curvature is below twice the assumed one.

_MAX_JOINT_BACKTRACKS = 240  # Each halves one step, so both blocks can be shortened by 36 orders of magnitude.
_JOINT_RELAXATION = 0.9  # Steps grow slowly, so that one in seven needs a second trial.
_UNRESOLVED_EPSILONS = 1000  # A smaller relative difference of two values of f has too few digits to test a step.


def _propose_step(problem: Problem, x: np.ndarray, gradient: np.ndarray, lipschitz: float) -> Proposal:
    next_x = take_proximal_step(problem.r1, x, gradient, lipschitz)
    return Proposal(next_x, norm(next_x - x), lipschitz)


@dataclass(frozen=True)
class FixedStep:
    """The paper's outer step: proximal gradient with the step length 1 / lipschitz."""

    lipschitz: float

    def propose(self, problem: Problem, x: np.ndarray, y: Any) -> Proposal:
        return _propose_step(problem, x, evaluate_gradient_x(problem, x, y), self.lipschitz)

    def accept(self, problem: Problem, x: np.ndarray, y: Any, proposal: Proposal) -> tuple[np.ndarray, Any]:
        return proposal.x, y


class BacktrackingStep:
    """Proximal gradient on the projected function, with Barzilai-Borwein steps and a non-monotone line search.

    A line search at fixed y would measure the curvature of f in x, which can far exceed that of the projected function.
    So y is updated at each trial point, by `iterate_at_trial`.
    """

    def __init__(self, iterate_at_trial: TrialSolver) -> None:
        self._iterate_at_trial = iterate_at_trial
        self._lipschitz = self._max_lipschitz = self._max_step = 0.0
        self._short_curvature = 0.0  # The inverse of the short Barzilai-Borwein step length.
        self._recent_curvatures: deque[float] = deque(maxlen=_ABB_MEMORY)
        self._recent_objectives: deque[float] = deque(maxlen=_NONMONOTONE_MEMORY)
        self._previous: tuple[np.ndarray, np.ndarray] | None = None  # (x, gradient)

    def propose(self, problem: Problem, x: np.ndarray, y: Any) -> Proposal:
        self._gradient = gradient = evaluate_gradient_x(problem, x, y)

        def probe_curvature() -> float:
            return estimate_lipschitz(lambda point: problem.gradient_x(point, y), x, gradient)

        if self._previous is None:
            if not self._lipschitz and gradient.any():
                self._lipschitz = probe_curvature()
            return _propose_step(problem, x, gradient, self._lipschitz or 1.0)
        previous_step = x - self._previous[0]
        lipschitz = self._estimate_curvature(previous_step, gradient - self._previous[1])
        proposal = _propose_step(problem, x, gradient, lipschitz)
        if 0 < proposal.size < _MIN_STEP_RATIO * norm(previous_step):
            # A large curvature from a distant point must not cause a false convergence.
            local_lipschitz = _PROBE_MARGIN * probe_curvature()
            proposal = _propose_step(problem, x, gradient, min(local_lipschitz, lipschitz or local_lipschitz))
        if proposal.size > self._max_step:
            proposal = _propose_step(problem, x, gradient, (proposal.curvature or 1.0) * proposal.size / self._max_step)
        return proposal

    def _estimate_curvature(self, step: np.ndarray, gradient_difference: np.ndarray) -> float:
        """Return the inverse step length by the rule ABBmin: short steps until the stiff directions have decayed."""
        self._short_curvature, overlap = 0.0, dot(step, gradient_difference)
        if not overlap > 0:
            return self._lipschitz / 2
        gradient_difference = np.where(step == 0, 0, gradient_difference)  # Exclude entries that r1 keeps fixed.
        long_curvature = overlap / dot(step, step)
        # The gradient is inexact, so a secant far above all previous ones is an error rather than curvature.
        self._short_curvature = min(dot(gradient_difference, gradient_difference) / overlap, 2 * self._max_lipschitz)
        if long_curvature > _ABB_THRESHOLD * self._short_curvature:
            return min(long_curvature, self._short_curvature)
        return max([self._short_curvature, *self._recent_curvatures])

    def accept(self, problem: Problem, x: np.ndarray, y: Any, proposal: Proposal) -> tuple[np.ndarray, Any]:
        lipschitz = proposal.curvature or 1.0
        if self._previous is None:
            self._has_penalty_values = has_penalty_values(problem, x, y)
        self._recent_objectives.append(evaluate_objective(problem, x, y))
        max_objective = max(self._recent_objectives) + 10 * get_epsilon(x) * abs(self._recent_objectives[-1])
        if self._previous is None and proposal.size > norm(x) > 0:
            # The local curvature is unreliable for a step that is longer than x.
            self._max_step = proposal.size / _MAX_INITIAL_REDUCTION
            lipschitz *= min(proposal.size / norm(x), _MAX_INITIAL_REDUCTION)
            proposal = _propose_step(problem, x, self._gradient, lipschitz)
        for _ in range(_MAX_BACKTRACKS):
            trial_y = self._try_step(problem, x, y, proposal, max_objective)
            if trial_y is not None:
                self._previous, self._lipschitz = (x, self._gradient), lipschitz
                self._recent_curvatures.append(self._short_curvature)
                self._max_lipschitz = max(self._max_lipschitz, lipschitz)
                self._max_step = max(self._max_step, 2 * proposal.size)
                return proposal.x, trial_y
            lipschitz *= _BACKTRACK_FACTOR
            self._max_step = max(proposal.size, self._max_step / _BACKTRACK_FACTOR)
            proposal = _propose_step(problem, x, self._gradient, lipschitz)
            if proposal.size <= ROUNDING_MARGIN * get_epsilon(x) * norm(x):
                break
        raise StalledError

    def _try_step(self, problem: Problem, x: np.ndarray, y: Any, proposal: Proposal, max_objective: float) -> Any:
        """Return the y for ``proposal.x`` if the step is acceptable, and otherwise None."""
        predicted = (proposal.curvature or 1.0) * proposal.size**2
        trials = self._iterate_at_trial(proposal.x, y, proposal)
        if self._has_penalty_values:
            threshold = max_objective - _ARMIJO_FRACTION * predicted
            return next(
                (trial for trial in trials if evaluate_objective(problem, proposal.x, trial) <= threshold), None
            )
        # Without the values of r1 and r2, a step is safe if f is below its quadratic upper bound at fixed y.
        step, value = proposal.x - x, problem.value(x, y)
        if problem.value(proposal.x, y) <= value + dot(self._gradient, step) + predicted / 2:
            return y
        # A longer step may increase f only moderately, and must be stable for the projected curvature along it.
        (trial_y,) = deque(trials, maxlen=1)
        if not problem.value(proposal.x, trial_y) <= value + abs(value) / 2:
            return None
        gradient_difference = np.asarray(problem.gradient_x(proposal.x, trial_y) - self._gradient)
        return trial_y if dot(gradient_difference, step) <= _MAX_CURVATURE_RATIO * predicted else None


class PreconditionedStep:
    """`BacktrackingStep` in the variable u = x / scale, where `scale` equalises the curvatures of f at the start.

    r1 must be convertible to `Elementwise`. The scales are powers of two, so rescaling has no rounding error.
    """

    def __init__(self, iterate_at_trial: TrialSolver) -> None:
        self._step = BacktrackingStep(lambda u, y, proposal: iterate_at_trial(u * self._scale, y, proposal))
        self._scaled_problem: Problem | None = None

    def propose(self, problem: Problem, x: np.ndarray, y: Any) -> Proposal:
        if self._scaled_problem is None:
            model = NewtonStep(lambda x, y: y).build_model(problem, x, y, evaluate_objective(problem, x, y))
            self._scale = scale = np.exp2(np.round(np.log2(model.scale))).astype(x.dtype).reshape(x.shape)
            self._scaled_problem = Problem(
                lambda u, y: problem.value(u * scale, y),
                lambda u, y: problem.gradient_x(u * scale, y) * scale,
                r1=None if problem.r1 is None else _RescaledRegulariser(problem.r1, scale),
                r2=problem.r2,
            )
        self._scaled_proposal = scaled = self._step.propose(self._scaled_problem, x / self._scale, y)
        size = norm(scaled.x * self._scale - x)
        # Curvature times the squared size is a change of the objective, which is the same in both variables.
        curvature = (scaled.curvature or 1.0) * (scaled.size / size if size else 1) ** 2
        return Proposal(scaled.x * self._scale, size, curvature)

    def accept(self, problem: Problem, x: np.ndarray, y: Any, proposal: Proposal) -> tuple[np.ndarray, Any]:
        assert self._scaled_problem
        u, y = self._step.accept(self._scaled_problem, x / self._scale, y, self._scaled_proposal)
        return u * self._scale, y


@dataclass(frozen=True)
class _RescaledRegulariser:
    regulariser: Regulariser
    scale: np.ndarray

    def __call__(self, u: np.ndarray) -> float:
        return evaluate_penalty(self.regulariser, u * self.scale)

    def prox(self, u: np.ndarray, tau: float) -> np.ndarray:
        elementwise = Elementwise.from_regulariser(self.regulariser)
        assert elementwise
        return elementwise.prox(u * self.scale, tau * self.scale**2) / self.scale


class JointStep:
    """The paper's baseline: proximal gradient in (x, y), with a fixed or backtracked step length for each block."""

    def __init__(self, lipschitz: float | None, lipschitz_y: float | None) -> None:
        self._fixed_constants = None if lipschitz is None else (lipschitz, lipschitz_y or lipschitz)
        self._estimates: np.ndarray | None = None  # The Lipschitz constants in x and in y.

    def propose(self, problem: Problem, x: np.ndarray, y: np.ndarray) -> Proposal:
        gradient_x, gradient_y = np.array(problem.gradient_x(x, y)), np.array(problem.gradient_y(x, y))

        def propose_step(lipschitz_x: float, lipschitz_y: float) -> Proposal:
            next_x = take_proximal_step(problem.r1, x, gradient_x, lipschitz_x)
            next_y = take_proximal_step(problem.r2, y, gradient_y, lipschitz_y)
            return Proposal((next_x, next_y), norm(next_x - x) + norm(next_y - y))

        if self._fixed_constants:
            return propose_step(*self._fixed_constants)
        if self._estimates is None:
            lipschitz_x = estimate_lipschitz(lambda point: problem.gradient_x(point, y), x, gradient_x)
            lipschitz_y = estimate_lipschitz(lambda point: problem.gradient_y(x, point), y, gradient_y)
            self._estimates = np.array([lipschitz_x, lipschitz_y])
        value = problem.value(x, y)
        noise = _UNRESOLVED_EPSILONS * max(get_epsilon(x), get_epsilon(y)) * abs(value)

        def compute_linearisation_error(next_x: np.ndarray, next_y: np.ndarray) -> float:
            step_x, step_y = next_x - x, next_y - y
            error = problem.value(next_x, next_y) - value - dot(gradient_x, step_x) - dot(gradient_y, step_y)
            if abs(error) < noise:  # Function values cannot resolve the curvature, but gradients can.
                difference_x = problem.gradient_x(next_x, next_y) - gradient_x
                difference_y = problem.gradient_y(next_x, next_y) - gradient_y
                return (dot(step_x, difference_x) + dot(step_y, difference_y)) / 2
            return math.inf if math.isnan(error) else error

        for _ in range(_MAX_JOINT_BACKTRACKS):
            proposal = propose_step(*self._estimates.tolist())
            next_x, next_y = proposal.x
            bounds = self._estimates * [norm(next_x - x) ** 2 / 2, norm(next_y - y) ** 2 / 2]
            if compute_linearisation_error(next_x, next_y) <= bounds.sum():
                self._estimates[bounds > 0] *= _JOINT_RELAXATION
                return proposal
            errors = np.array([compute_linearisation_error(next_x, y), compute_linearisation_error(x, next_y)])
            ratios = errors / np.where(bounds > 0, bounds, math.inf)
            self._estimates[ratios >= ratios.max()] *= 2
        return Proposal((x, y), math.inf)

    def accept(self, problem: Problem, x: np.ndarray, y: np.ndarray, proposal: Proposal) -> tuple[Any, Any]:
        return proposal.x
