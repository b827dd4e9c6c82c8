"""Solvers for the linear amplitudes of a fixed design matrix, vectorised over curves.

`columns` has shape (sample_count, column_count), data (curve_count, sample_count), and amplitudes
(curve_count, column_count). `sqrt_weights` is shaped like the data, or (sample_count,) if it is common to all curves.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ctvp.varpro.arrays import EPSILON, MIN_MAGNITUDE, compute_thin_svd, norm
from ctvp.varpro.inner import iterate_fista
from ctvp.varpro.misfits import compute_half_deviance
from ctvp.varpro.proximal import L1

MIN_COLUMN_MAGNITUDE = 1e-130  # A smaller column counts as zero: its squared amplitude and error would overflow.
RANK_TOLERANCE = 50 * EPSILON  # Relative rounding error of the singular values of a matrix with thousands of rows.
_SUM_TOLERANCE = 20 * EPSILON  # Relative rounding error of a sum of hundreds of terms.
_MAX_DOT_SIZE = 200  # For smaller stacks, `dot` is faster than `matmul`.
_MAX_FISTA_ITERATIONS = 2000  # Sufficient for full precision if the condition number is below 50.

_MAX_NEWTON_ITERATIONS = 100  # A safeguard. A mean that tends to zero gains two digits a step; others gain more.
_FRACTION_TO_BOUNDARY = 0.99  # The usual limit on an interior-point step.
_MAX_BACKTRACKS, _BACKTRACK_FACTOR = 30, 3  # Together they reduce a step to rounding level.


def multiply_batched(vectors: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """Multiply each curve's row vector by its matrix, or by one matrix if `matrices` is two-dimensional."""
    if matrices.ndim > 2:
        return (vectors[..., None, :] @ matrices)[..., 0, :]
    return vectors.dot(matrices) if vectors.ndim == 2 or vectors.size < _MAX_DOT_SIZE else vectors @ matrices


class DesignSvd:
    """The truncated SVD of the weighted and equilibrated design matrix, restricted to each curve's `active_mask`.

    Attributes
    ----------
    range_basis, right_vectors : ndarray
        The left singular vectors as columns and the right ones as rows, zero beyond the numerical rank.
    inverse_factor : ndarray
        The matrix that maps coordinates in `range_basis` to amplitudes.
    is_full_rank : bool
        True only for a single matrix of full column rank.
    """

    def __init__(self, columns: np.ndarray, sqrt_weights: np.ndarray, active_mask: np.ndarray | None = None) -> None:
        matrix = columns * sqrt_weights[..., None]
        if active_mask is not None and not active_mask.all():
            matrix = matrix * active_mask[:, None, :]
        column_scales = np.maximum.reduce(np.abs(matrix), axis=-2, keepdims=True, initial=MIN_COLUMN_MAGNITUDE)
        self.range_basis, singular_values, right_vectors = compute_thin_svd(matrix / column_scales)
        self.right_vectors = right_vectors.conj()
        # The largest singular value is at least one, unless every column has underflowed.
        values = singular_values.tolist() if singular_values.shape == columns.shape[1:] else [0.0]
        self.is_full_rank = values[-1] > RANK_TOLERANCE * max(values[0], 1)
        if not self.is_full_rank:
            rank_mask = singular_values > RANK_TOLERANCE * np.maximum(singular_values[..., :1], 1)
            self.range_basis = self.range_basis * rank_mask[..., None, :]
            self.right_vectors = self.right_vectors * (rank_mask[..., None] & (column_scales > MIN_COLUMN_MAGNITUDE))
            singular_values = singular_values + ~rank_mask
        self.inverse_factor = self.right_vectors / (singular_values[..., None] * column_scales)

    def compute_coordinates(self, weighted_data: np.ndarray) -> np.ndarray:
        """Return the coordinates of `weighted_data` in `range_basis`."""
        return multiply_batched(weighted_data, self.range_basis.conj())

    def solve(self, weighted_data: np.ndarray) -> np.ndarray:
        """Return the least-squares amplitudes for `weighted_data`."""
        return multiply_batched(self.compute_coordinates(weighted_data), self.inverse_factor)


@dataclass(frozen=True)
class AmplitudePenalty:
    """Positivity and an l1 penalty on the amplitudes. With `has_offset`, the last amplitude is exempt from both."""

    positive: bool = False
    l1: float = 0.0
    has_offset: bool = False

    def __bool__(self) -> bool:
        return self.positive or self.l1 > 0

    def get_mask(self, column_count: int) -> np.ndarray:
        """Return the mask of the penalised amplitudes."""
        return np.arange(column_count) < column_count - self.has_offset

    def evaluate(self, amplitudes: np.ndarray) -> np.ndarray:
        """Return the l1 penalty of each curve."""
        return self.l1 * (np.abs(amplitudes) @ self.get_mask(amplitudes.shape[1]))

    def prox(self, amplitudes: np.ndarray, tau: float) -> np.ndarray:
        """Soft-threshold the penalised amplitudes."""
        return np.where(self.get_mask(amplitudes.shape[1]), L1(self.l1).prox(amplitudes, tau), amplitudes)


def solve_least_squares(
    columns: np.ndarray,
    sqrt_weights: np.ndarray,
    data: np.ndarray,
    penalty: AmplitudePenalty,
    start: np.ndarray | None = None,
) -> np.ndarray:
    """Return the amplitudes that minimise |sqrt_weights * (columns @ amplitudes - data)|² / 2 plus `penalty`."""
    if not penalty:
        return DesignSvd(columns, sqrt_weights).solve(sqrt_weights * data)
    start = np.zeros((len(data), columns.shape[1]), np.result_type(columns, data)) if start is None else start
    solver = _solve_complex_lasso if np.iscomplexobj(start) else _solve_active_set
    return solver(columns * sqrt_weights[..., None], sqrt_weights * data, penalty, start)


def _solve_complex_lasso(
    matrix: np.ndarray, data: np.ndarray, penalty: AmplitudePenalty, start: np.ndarray
) -> np.ndarray:
    """Solve by FISTA. The complex modulus is not piecewise linear, so an active-set method does not apply."""
    gram, rhs = matrix.mT @ matrix.conj(), multiply_batched(data, matrix.conj())
    lipschitz = float(np.abs(gram).sum(axis=-1).max()) or 1.0
    states = iterate_fista(lambda y: multiply_batched(y, gram) - rhs, penalty, start, lipschitz)
    for state in islice(states, _MAX_FISTA_ITERATIONS):
        if state.change <= 10 * EPSILON * norm(state.y):
            break
    return state.y


def _solve_active_set(matrix: np.ndarray, data: np.ndarray, penalty: AmplitudePenalty, start: np.ndarray) -> np.ndarray:
    """Solve exactly by feature-sign search: solve with fixed signs, then drop or add one amplitude, and repeat."""
    curve_count, column_count = start.shape
    peaks = np.abs(matrix).max(axis=-2, keepdims=True)
    peaks[peaks < MIN_MAGNITUDE] = math.inf
    column_norms = np.maximum(np.linalg.norm(matrix / peaks, axis=-2, keepdims=True), 1) * peaks
    matrix, column_norms = matrix / column_norms, np.broadcast_to(column_norms[..., 0, :], start.shape)
    gram = np.broadcast_to(matrix.mT @ matrix, (curve_count, column_count, column_count))
    penalised_mask, identity = penalty.get_mask(column_count), np.eye(column_count)
    l1_weights = penalty.l1 * penalised_mask / column_norms
    tolerances = _SUM_TOLERANCE * np.linalg.norm(data, axis=1)
    amplitudes = start * np.where(column_norms < math.inf, column_norms, 0)
    signs, pending = np.sign(amplitudes) * penalised_mask, np.arange(curve_count)
    for _ in range(10 * (column_count + 2)):  # Guards against cycling. An amplitude rarely enters over three times.
        y, sign, l1_weight = amplitudes[pending], signs[pending], l1_weights[pending]
        pending_matrix = matrix if matrix.ndim == 2 else matrix[pending]
        gradient = multiply_batched(multiply_batched(y, pending_matrix.mT) - data[pending], pending_matrix)
        is_active = (sign != 0) | ~penalised_mask
        system = np.where(is_active[:, None] & is_active[..., None], gram[pending], identity)
        rhs = (gradient + l1_weight * sign) * is_active
        step = -np.linalg.solve(system + _SUM_TOLERANCE * identity, rhs[..., None])[..., 0]

        # Truncate the step at the first zero crossing, and drop that amplitude.
        crossings = np.divide(-y, step, out=np.full_like(y, math.inf), where=sign * step < 0)
        leaving, step_length = crossings.argmin(axis=1), crossings.min(axis=1)
        is_blocked = step_length < 1
        step *= np.minimum(step_length, 1)[:, None]
        y += step
        y[is_blocked, leaving[is_blocked]] = sign[is_blocked, leaving[is_blocked]] = 0

        # After a full step, add the amplitude with the largest violation of the optimality conditions.
        gradient += multiply_batched(step, gram[pending])
        violation = np.where(is_active, 0, (-gradient if penalty.positive else np.abs(gradient)) - l1_weight)
        entering = violation.argmax(axis=1)
        is_growing = ~is_blocked & (violation[np.arange(len(pending)), entering] > tolerances[pending])
        sign[is_growing, entering[is_growing]] = -np.sign(gradient[is_growing, entering[is_growing]])
        amplitudes[pending], signs[pending] = np.where(y * sign < 0, 0, y), sign
        pending = pending[is_growing | (is_blocked & (step_length > 0))]
        if not pending.size:
            break
    return amplitudes / column_norms


@dataclass(frozen=True)
class PoissonSolver:
    """Maximum-likelihood amplitudes by a primal-dual Newton method that keeps every mean positive.

    `fixed_term` is the part of the mean with no amplitude. `weights` is shaped like `counts`, which must be positive
    wherever the weight is.
    """

    columns: np.ndarray
    fixed_term: np.ndarray | float
    counts: np.ndarray
    weights: np.ndarray
    penalty: AmplitudePenalty

    def compute_mean(self, amplitudes: np.ndarray, curves: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Return the expected counts of `curves`. Samples of zero weight get their measured counts."""
        return np.where(self.weights[curves] > 0, amplitudes @ self.columns.T + self.fixed_term, self.counts[curves])

    def _evaluate_objectives(self, amplitudes: np.ndarray, curves: np.ndarray | slice = slice(None)) -> np.ndarray:
        terms = compute_half_deviance(self.compute_mean(amplitudes, curves), self.counts[curves])
        return (self.weights[curves] * terms).sum(axis=1) + self.penalty.evaluate(amplitudes)

    def _initialise(self, warm_start: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """Return initial amplitudes and each curve's objective, from a least-squares fit or from `warm_start`."""
        sqrt_weights, data = np.sqrt(self.weights / (self.counts + 1)), self.counts - self.fixed_term
        amplitudes = solve_least_squares(self.columns, sqrt_weights, data, self.penalty)
        objectives = self._evaluate_objectives(amplitudes)
        if warm_start is not None:
            warm_objectives = self._evaluate_objectives(warm_start)
            amplitudes = np.where((warm_objectives < objectives)[:, None], warm_start, amplitudes)
            objectives = np.minimum(warm_objectives, objectives)
        # Where a mean is not positive, try non-negative amplitudes, and then a fit to the curve's average.
        constant_data = np.broadcast_to(self.counts.mean(axis=1, keepdims=True), data.shape) - self.fixed_term
        for penalty, target in ((AmplitudePenalty(positive=True), data), (self.penalty, constant_data)):
            curves = np.flatnonzero(objectives == math.inf)
            if curves.size:
                amplitudes[curves] = solve_least_squares(self.columns, sqrt_weights[curves], target[curves], penalty)
                objectives[curves] = self._evaluate_objectives(amplitudes[curves], curves)
        return amplitudes, objectives

    def solve(self, warm_start: np.ndarray | None) -> tuple[np.ndarray, float]:
        """Return the amplitudes and the total objective, which is infinite if no start has a positive mean."""
        amplitudes, objectives = self._initialise(warm_start)
        if not np.isfinite(objectives).all():
            return amplitudes, math.inf
        pending = np.arange(len(amplitudes))
        dual = np.ones_like(self.counts)  # Converges to counts / mean, which turns Fisher scoring into Newton's method.
        for _ in range(_MAX_NEWTON_ITERATIONS):
            y, counts, weights = amplitudes[pending], self.counts[pending], self.weights[pending]
            mean, objective = self.compute_mean(y, pending), objectives[pending]
            sqrt_weights, working_residual = np.sqrt(weights * dual / mean), (counts - mean) / dual
            if self.penalty:
                working_data = mean - self.fixed_term + working_residual
                step = solve_least_squares(self.columns, sqrt_weights, working_data, self.penalty, y) - y
            else:
                step = solve_least_squares(self.columns, sqrt_weights, working_residual, self.penalty)
            mean_change = np.where(sqrt_weights > 0, step @ self.columns.T, 0)
            decrement = ((sqrt_weights * mean_change) ** 2).sum(axis=1)
            rounding_error = _SUM_TOLERANCE * (objective + np.sqrt(objective * (weights * counts).sum(axis=1)))
            step_length = 1 / np.maximum((-mean_change / mean).max(axis=1) / _FRACTION_TO_BOUNDARY, 1)
            for _ in range(_MAX_BACKTRACKS):
                trial = y + step_length[:, None] * step
                trial_objective = self._evaluate_objectives(trial, pending)
                accepted = trial_objective <= objective + rounding_error
                if accepted.all():
                    break
                step_length[~accepted] /= _BACKTRACK_FACTOR
            amplitudes[pending[accepted]], objectives[pending[accepted]] = trial[accepted], trial_objective[accepted]
            dual = np.maximum((counts - dual * mean_change) / mean, dual * (1 - _FRACTION_TO_BOUNDARY))
            unconverged = accepted & (decrement > rounding_error + EPSILON**1.5 * counts.sum(axis=1))
            pending, dual = pending[unconverged], dual[unconverged]
            if not pending.size:
                break
        return amplitudes, float(objectives.sum())
