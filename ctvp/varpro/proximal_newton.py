"""A proximal Newton outer step, for an x that is too large for a dense Gauss-Newton matrix."""

from __future__ import annotations

from collections import deque
from collections.abc import Callable, Sequence
from typing import Protocol, cast

import numpy as np

from ctvp.varpro.problem import Problem
from ctvp.varpro.protocols import Proposal

_ANDERSON_DEPTH = 3  # Previous iterates that are mixed. Each stores a y, and a greater depth saves no steps.
_ANDERSON_RIDGE = 0.03  # Relative to the squared step. Smaller differences between steps may be due to an inexact y.
_MIN_OVERSHOOT = 1.3  # Secant over assumed curvature that triggers damping. Less may be due to an inexact y.
_MAX_DAMPING_GROWTH = 3.0  # Per step, so that one inaccurate secant cannot stall a column of x.
_RESTART_RATIO = 1.5  # A step that exceeds the previous one by this factor discards the history.


def compute_scaled_norm(step: np.ndarray, scale: np.ndarray) -> float:
    """Return the root mean square of the Euclidean norms of the rows of ``step * scale``."""
    return float(np.linalg.norm(step * scale) / np.sqrt(len(step)))


class ScaledRegulariser[Hessian](Protocol):
    """A regulariser r1 whose proximal map can be evaluated in the metric of a Hessian."""

    def prox_in_metric(self, x: np.ndarray, gradient: np.ndarray, hessian: Hessian, /) -> np.ndarray:
        """Return the z that minimises r1(z) + gradient . (z - x) + (z - x) . hessian (z - x) / 2."""


class ProximalNewton[Y]:
    """An outer step that minimises r1 plus a quadratic model of the projected function.

    Anderson acceleration over the last few iterates compensates for errors in the model's Hessian.

    Parameters
    ----------
    compute_hessian : callable
        ``compute_hessian(x, y)`` approximates the Hessian of the projected function. The result is only passed to r1,
        which must be a `ScaledRegulariser`.
    measure_step : callable
        ``measure_step(step)`` returns the size that the tolerance and the adaptive stopping rule use.
    scale : ndarray, shaped like x
        Factors that make the entries of a step comparable. Steps are clipped to one unit after scaling.
    mix_solutions : callable
        ``mix_solutions(ys, coefficients)`` combines inner solutions with the coefficients used for x, as a warm start.
    """

    def __init__(
        self,
        compute_hessian: Callable[[np.ndarray, Y], object],
        measure_step: Callable[[np.ndarray], float],
        scale: np.ndarray,
        mix_solutions: Callable[[Sequence[Y], np.ndarray], Y],
    ) -> None:
        self._compute_hessian, self._measure_step, self._mix_solutions = compute_hessian, measure_step, mix_solutions
        self._scale, self._max_step = scale, 1 / scale.max(axis=0)
        self._history: deque[tuple[np.ndarray, np.ndarray, Y]] = deque(maxlen=_ANDERSON_DEPTH + 1)  # (x, step, y)
        self._damping = np.ones(scale.shape[1:])
        self.last_step_norm = 0.0  # `compute_scaled_norm` of the last proposed step.

    def propose(self, problem: Problem, x: np.ndarray, y: Y) -> Proposal:
        r1 = cast(ScaledRegulariser[object], problem.r1)
        step = r1.prox_in_metric(x, problem.gradient_x(x, y), self._compute_hessian(x, y)) - x
        step = np.clip(step, -self._max_step, self._max_step)
        self.last_step_norm = compute_scaled_norm(step, self._scale)
        return Proposal(x + step, self._measure_step(step))

    def accept(self, problem: Problem, x: np.ndarray, y: Y, proposal: Proposal) -> tuple[np.ndarray, Y]:
        self._update_damping(x, proposal.x - x)
        self._history.append((x, proposal.x - x, y))
        points, steps, solutions = zip(*self._history, strict=True)
        damped_steps = np.array(steps) / self._damping
        targets = np.array(points) + damped_steps
        if len(self._history) == 1:
            return targets[0], y

        scaled_steps = (damped_steps * self._scale).reshape(len(steps), -1)
        step, differences = scaled_steps[-1], scaled_steps[:-1] - scaled_steps[-1]
        ridge = (_ANDERSON_RIDGE * (step @ step) + np.finfo(float).tiny) * np.eye(len(differences))
        coefficients = np.linalg.solve(differences @ differences.T + ridge, -differences @ step)
        # Extrapolating from the last target leaves entries that no step changes exactly unchanged.
        correction = np.tensordot(coefficients, targets[:-1] - targets[-1], axes=1)
        if (step + (correction * self._scale).ravel()) @ step < 0:  # A secant method is also attracted to maxima.
            self._history.clear()
            return targets[-1], y
        factor = 1 / max(1.0, np.abs(correction * self._scale).max())
        coefficients = np.append(factor * coefficients, 1 - factor * coefficients.sum())
        return targets[-1] + factor * correction, self._mix_solutions(solutions, coefficients)

    def _update_damping(self, x: np.ndarray, step: np.ndarray) -> None:
        """Damp each column of x by its secant: Gauss-Newton underestimates the curvature where y has fitted noise."""
        if not self._history:
            return
        previous_x, previous_step, _ = self._history[-1]
        x_change, step_change = (x - previous_x) * self._scale, (previous_step - step) * self._scale
        squared_change = np.maximum((x_change * x_change).sum(axis=0), np.finfo(float).tiny)
        secant = (x_change * step_change).sum(axis=0) / squared_change
        increased = np.minimum(secant, _MAX_DAMPING_GROWTH * self._damping)
        self._damping = np.where(secant > _MIN_OVERSHOOT * self._damping, increased, self._damping)
        if compute_scaled_norm(step, self._scale) > _RESTART_RATIO * compute_scaled_norm(previous_step, self._scale):
            self._history.clear()
