"""Centring and scaling of the data with robust statistics."""

from __future__ import annotations

import numpy as np

from ctvp.varpro.arrays import validate_flag

_MAX_SAMPLED_ROWS = 5000  # enough to estimate a median or a scale to 2% of the standard deviation
_RANK_TOLERANCE = 1e-11  # relative to the largest singular value; centring may cost the data five digits
_MAD_TO_SIGMA = 1.4826  # the inverse of the third quartile of the standard normal distribution
_MAX_STANDARDISED_VALUE = 1e50  # a product of six such values is finite


def _sample_rows(values: np.ndarray) -> np.ndarray:
    """Return a reproducible random subset of the rows of `values`, or all of them if there are few."""
    if len(values) <= _MAX_SAMPLED_ROWS:
        return values
    return values[np.random.default_rng(0).choice(len(values), _MAX_SAMPLED_ROWS, replace=False)]


def estimate_robust_scale(centred: np.ndarray) -> np.ndarray:
    """Estimate each column's standard deviation from its median absolute value, or its maximum if that is zero."""
    scale = _MAD_TO_SIGMA * np.median(np.abs(_sample_rows(centred)), axis=0)
    if not scale.all():
        scale = np.where(scale > 0, scale, np.abs(centred).max(axis=0))
    return np.where(scale > 0, scale, 1.0)


def standardise_values(values: np.ndarray, centre: np.ndarray | float, scale: np.ndarray | float) -> np.ndarray:
    """Return ``(values - centre) / scale``, with extreme outliers clipped so that their products are finite."""
    with np.errstate(over="ignore"):
        return np.clip((values - centre) / scale, -_MAX_STANDARDISED_VALUE, _MAX_STANDARDISED_VALUE)


class StandardisedDesign:
    """The predictors `X` as a standardised design `matrix`, with a first column of ones if `intercept` is true."""

    def __init__(self, X: np.ndarray, intercept: bool) -> None:
        X = X.reshape(len(X), -1)
        self._intercept_count = int(validate_flag("intercept", intercept))
        self._centre = np.median(_sample_rows(X), axis=0) * self._intercept_count
        self._scale = estimate_robust_scale(X - self._centre)
        ones = np.ones((len(X), self._intercept_count))
        self.matrix = np.hstack([ones, standardise_values(X, self._centre, self._scale)])

    def whiten_matrix(self) -> np.ndarray:
        """Return a matrix with the same column space whose normal equations are well conditioned."""
        rows = _sample_rows(self.matrix)
        bounded_rows = rows / np.maximum(np.abs(rows).max(axis=1, keepdims=True), 1)
        _, singular_values, right_vectors = np.linalg.svd(bounded_rows, full_matrices=False)
        largest = singular_values[0]
        singular_values = np.where(singular_values > _RANK_TOLERANCE * largest, singular_values, largest or 1)
        return self.matrix @ (right_vectors.T * (np.sqrt(len(rows)) / singular_values))

    def solve_least_squares(self, target: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, bool]:
        """Return the weighted least-squares solution of ``matrix @ x = target``, and whether it is unique."""
        has_weight = weights > 0
        sqrt_weights = np.sqrt(weights[has_weight])
        rows, rhs = self.matrix[has_weight] * sqrt_weights[:, None], target[has_weight] * sqrt_weights
        column_scales = np.abs(rows).max(axis=0)
        column_scales[column_scales == 0] = 1
        solution, _, rank, _ = np.linalg.lstsq(rows / column_scales, rhs, rcond=_RANK_TOLERANCE)
        return solution / column_scales, bool(rank == len(solution))

    def to_original_units(self, solution: np.ndarray) -> tuple[float, np.ndarray]:
        """Convert coefficients of `matrix` to the intercept and the coefficients of `X`."""
        coefficients = solution[self._intercept_count :] / self._scale
        return float(solution[: self._intercept_count].sum() - coefficients @ self._centre), coefficients
