"""Smoothed trimming of an arbitrary loss function."""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ctvp.errors import CtvpWarning, InputError
from ctvp.trimming.results import TrimmedFit
from ctvp.trimming.weights import compute_inlier_weights, compute_smoothed_loss, mask_smallest, validate_keep
from ctvp.varpro import Problem, Solution, solve
from ctvp.varpro.arrays import EPSILON, validate_finite_array, validate_non_negative, validate_positive_integer
from ctvp.varpro.finite_differences import CentralDifferences
from ctvp.varpro.problem import evaluate_penalty
from ctvp.varpro.protocols import Regulariser

LossFunction = Callable[[np.ndarray], ArrayLike]
GradientFunction = Callable[[np.ndarray, np.ndarray], ArrayLike]

_SCREENING_ITERATIONS = 30  # enough for most starts to reach their minimum, so that they can be ranked
_REFINED_START_COUNT = 3  # more than one, because the ranking may change after screening
_RELATIVE_SMOOTHING = 1e-3  # of the range of the inlier losses; the paper's delta for losses of order one
_DIFFERENCE_STEP = EPSILON ** (1 / 3)  # the target relative change of a central difference


def minimise(
    losses: LossFunction,
    starts: ArrayLike,
    keep: int,
    *,
    gradient: GradientFunction | None = None,
    smoothing: float | None = None,
    regulariser: Regulariser | None = None,
    max_iterations: int = 5000,
) -> TrimmedFit:
    """Minimise the sum of the `keep` smallest losses, in the paper's smoothed form.

    Parameters
    ----------
    losses : callable
        ``losses(x)`` returns one loss for each sample.
    starts : (parameter_count,) or (start_count, parameter_count) array_like
        Initial values of x. The problem is not convex, so pass several: each is run for 30 iterations,
        and the best three are run to convergence.
    keep : int
        The number of inliers.
    gradient : callable, optional
        ``gradient(x, weights)`` returns the gradient of ``weights @ losses(x)``. The default is central differences.
    smoothing : float, optional
        The paper's delta: a sample's weight falls from 1 to 0 as its loss rises by this amount.
        The default is 0.001 times the range of the inlier losses.
    regulariser : object with ``prox(x, tau)``, optional
        A penalty or constraint on x.
    max_iterations : int
        The maximum number of iterations of each run.

    Warns
    -----
    CtvpWarning
        If the best run did not converge.
    """
    if not callable(losses) or not (gradient is None or callable(gradient)):
        raise InputError("losses and gradient must be functions: losses(x) and gradient(x, weights).")
    starts = np.atleast_2d(validate_finite_array("starts", starts)).astype(float)
    if starts.ndim > 2:
        raise InputError(f"starts must have one row of parameters for each start, not shape {starts.shape}.")
    max_iterations = validate_positive_integer("max_iterations", max_iterations)
    smoothing = None if smoothing is None else validate_non_negative("smoothing", smoothing)
    with np.errstate(all="ignore"):
        problem = _TrimmedProblem(losses, gradient, regulariser, keep, starts)
        finite_starts = [x for x in starts if math.isfinite(problem.compute_trimmed_loss(x))]
        if not finite_starts:
            raise InputError(f"At every start fewer than keep={keep} losses are finite. Check the data for NaN.")
        screened = [problem.solve_from(x, smoothing, min(_SCREENING_ITERATIONS, max_iterations)) for x in finite_starts]
        screened.sort(key=problem.score_solution)
        refined = [problem.solve_from(run.x, smoothing, max_iterations) for run in screened[:_REFINED_START_COUNT]]
        best = min(refined, key=problem.score_solution)
        result = TrimmedFit(
            x=best.x,
            trimmed_loss=problem.compute_trimmed_loss(best.x),
            inliers=mask_smallest(problem.compute_losses(best.x), problem.keep),
            weights=best.y,
            converged=best.converged,
            message=best.message,
        )
    if not best.converged:
        warnings.warn(best.message, CtvpWarning, stacklevel=2)
    return result


class _TrimmedProblem:
    """The user's loss function, with validation, a cache of its last value, and its gradient."""

    def __init__(
        self,
        losses: LossFunction,
        gradient: GradientFunction | None,
        regulariser: Regulariser | None,
        keep: int,
        starts: np.ndarray,
    ) -> None:
        self._losses, self._gradient, self._regulariser = losses, gradient, regulariser
        self._differences = CentralDifferences()
        self._cached_losses: tuple[np.ndarray, np.ndarray] | None = None
        self.keep = validate_keep(keep, 1, len(self.compute_losses(starts[0])))
        self._initial_loss_scale = min(np.abs(self._compute_inlier_losses(x)).max() for x in starts)

    def compute_losses(self, x: np.ndarray) -> np.ndarray:
        """Return the loss of each sample at `x`, with NaN replaced by infinity."""
        if self._cached_losses is None or not np.array_equal(self._cached_losses[0], x):
            losses = np.array(self._losses(x), dtype=float)
            if losses.ndim != 1:
                raise InputError(f"losses must return one value for each sample, not shape {losses.shape}.")
            self._cached_losses = x.copy(), np.where(np.isnan(losses), math.inf, losses)
        return self._cached_losses[1]

    def compute_trimmed_loss(self, x: np.ndarray) -> float:
        """Return the sum of the `keep` smallest losses at `x`."""
        return float(self._compute_inlier_losses(x).sum())

    def score_solution(self, solution: Solution) -> float:
        """Return the trimmed loss plus the penalty, which unlike the objective is independent of the smoothing."""
        return self.compute_trimmed_loss(solution.x) + evaluate_penalty(self._regulariser, solution.x)

    def solve_from(self, start: np.ndarray, smoothing: float | None, max_iterations: int) -> Solution:
        """Minimise the smoothed trimmed loss from `start`. The solution's `y` is the sample weights."""
        if smoothing is None:
            smoothing = _RELATIVE_SMOOTHING * float(np.ptp(self._compute_inlier_losses(start)))

        def compute_objective(x: np.ndarray, weights: np.ndarray) -> float:
            return compute_smoothed_loss(self.compute_losses(x), weights, smoothing)

        def compute_weights(x: np.ndarray, _: object) -> np.ndarray:
            return compute_inlier_weights(self.compute_losses(x), self.keep, smoothing)

        problem = Problem(compute_objective, self._compute_gradient, r1=self._regulariser)
        return solve(problem, start, None, inner=compute_weights, max_iterations=max_iterations)

    def _compute_inlier_losses(self, x: np.ndarray) -> np.ndarray:
        return np.partition(self.compute_losses(x), self.keep - 1)[: self.keep]

    def _compute_gradient(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        if self._gradient is None:
            return self._estimate_gradient(x, weights)
        gradient = np.asarray(self._gradient(x, weights), dtype=float)
        if gradient.shape != x.shape:
            raise InputError(f"gradient must return shape {x.shape}, one value per parameter, not {gradient.shape}.")
        return gradient

    def _estimate_gradient(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the gradient of ``weights @ losses(x)`` by central differences."""
        has_weight = weights > 0
        # The step sizes adapt to the largest function value. An appended constant keeps them above rounding error
        # as the losses tend to zero.
        max_loss = np.abs(self.compute_losses(x)[has_weight]).max()
        constant = min(_DIFFERENCE_STEP * self._initial_loss_scale, max_loss / _DIFFERENCE_STEP)

        def evaluate_losses(point: np.ndarray) -> np.ndarray:
            return np.append(self.compute_losses(point)[has_weight], constant)

        return self._differences(evaluate_losses, x, evaluate_losses(x))[:, :-1] @ weights[has_weight]
