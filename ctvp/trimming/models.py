"""Loss functions of the built-in estimators, evaluated for a batch of starts at once.

Parameters `x` have shape (start_count, parameter_count), and `weights` have shape (start_count, sample_count).
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from ctvp.varpro.arrays import MIN_MAGNITUDE

_EXCHANGE_CANDIDATES = 60  # samples on each side of the cutoff; exchanging more distant ones rarely lowers the loss
_MAX_PRODUCTS_SIZE = 1e7  # entries of pairwise column products in memory at once (80 MB)
_DIAGONAL_LOADING = 1e-13  # just above the rounding error of a Gram matrix; relative to its diagonal
_MIN_LEVERAGE_COMPLEMENT = 1e-8  # an inlier with a smaller 1 - leverage alone determines a coefficient, so it stays
_MIN_EXCHANGE_GAIN = 1e-10  # relative decrease of the sum of squares that exceeds rounding error
_ROUNDING_TOLERANCE = 1e-12  # for a standardised residual, or a relative increase of the objective
_MAX_BACKTRACKS, _BACKTRACK_FACTOR = 40, 4  # together they span 24 orders of magnitude


@dataclass(frozen=True)
class Model(ABC):
    """A standardised `design` matrix with one row and one `target` value for each sample."""

    design: np.ndarray
    target: np.ndarray

    @property
    def elemental_size(self) -> int:
        """The number of samples fitted by a random start. A smaller subset is more likely to be free of outliers."""
        return self.design.shape[1]

    def select_rows(self, rows: np.ndarray) -> Self:
        """Return the model restricted to `rows`, which are indices or a mask."""
        return replace(self, design=self.design[rows], target=self.target[rows])

    def compute_penalty(self, x: np.ndarray) -> np.ndarray:
        """Return the regularisation term of each start."""
        return np.zeros(len(x))

    @abstractmethod
    def compute_losses(self, x: np.ndarray) -> np.ndarray:
        """Return the losses, of shape (start_count, sample_count)."""

    @abstractmethod
    def refit_parameters(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the minimiser of the weighted loss, or a Newton step from `x` towards it."""

    def refit_with_exchange(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Refit, and exchange one inlier for an outlier if the model can predict that this lowers the loss."""
        return self.refit_parameters(x, weights)

    def compute_gram(self, weights: np.ndarray) -> np.ndarray:
        """Return ``design.T @ diag(weights) @ design`` for each start, with diagonal loading to keep it invertible."""
        design, column_count = self.design, self.design.shape[1]
        if len(weights) > column_count and design.size * column_count < _MAX_PRODUCTS_SIZE:
            products = (design[:, :, None] * design[:, None]).reshape(len(design), -1)
            gram = (weights @ products).reshape(-1, column_count, column_count)
        else:
            gram = np.array([(design.T * row) @ design for row in weights])
        diagonal = np.einsum("sii->si", gram)
        diagonal += _DIAGONAL_LOADING * (diagonal + diagonal.mean(axis=1, keepdims=True) / 10) + MIN_MAGNITUDE**0.5
        return gram


def solve_batched(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """Solve ``matrices[i] @ x[i] = vectors[i]`` for each i."""
    return np.linalg.solve(matrices, vectors[..., None])[..., 0]


class LocationModel(Model):
    """The loss ``|x - point|² / 2``, where the points are the rows of `design`."""

    @property
    def elemental_size(self) -> int:
        return 1

    def compute_losses(self, x: np.ndarray) -> np.ndarray:
        return np.array([np.einsum("ij,ij->i", offsets, offsets) / 2 for offsets in (self.design - row for row in x)])

    def refit_parameters(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        return weights @ self.design / weights.sum(axis=1, keepdims=True)


class LinearModel(Model):
    """The loss ``(row @ x - target)² / 2``."""

    def compute_losses(self, x: np.ndarray) -> np.ndarray:
        return (x @ self.design.T - self.target) ** 2 / 2

    def refit_parameters(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        residuals = self.target - x @ self.design.T
        return x + solve_batched(self.compute_gram(weights), (weights * residuals) @ self.design)

    def refit_with_exchange(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Evaluate every exchange near the cutoff by a rank-two update of the sum of squares, and apply the best."""
        x, weights, keep = self.refit_parameters(x, weights), weights.copy(), round(weights[0].sum())
        if keep == weights.shape[1]:
            return x
        residuals = self.target - x @ self.design.T
        order = np.lexsort((np.abs(residuals), -weights))
        removed = order[:, max(keep - _EXCHANGE_CANDIDATES, 0) : keep]
        added = order[:, keep : keep + _EXCHANGE_CANDIDATES]
        old_rows, new_rows = self.design[removed], self.design[added]
        inverse = np.linalg.inv(self.compute_gram(weights))
        # These broadcast to (start, removed sample, added sample). The factors are 1 - leverage and 1 + leverage.
        old_factor = 1 - ((old_rows @ inverse) * old_rows).sum(axis=2)[:, :, None]
        new_factor = 1 + ((new_rows @ inverse) * new_rows).sum(axis=2)[:, None]
        cross_leverage = old_rows @ inverse @ new_rows.mT
        old_residual = np.take_along_axis(residuals, removed, axis=1)[:, :, None]
        new_residual = np.take_along_axis(residuals, added, axis=1)[:, None]
        change = (
            new_residual**2 * old_factor
            - old_residual**2 * new_factor
            + 2 * old_residual * new_residual * cross_leverage
        ) / (old_factor * new_factor + cross_leverage**2)
        change = np.where((old_factor > _MIN_LEVERAGE_COMPLEMENT) & np.isfinite(change), change, 0).reshape(len(x), -1)
        min_gain = _MIN_EXCHANGE_GAIN * (weights * residuals**2).sum(axis=1) + _ROUNDING_TOLERANCE**2 * keep
        improved = np.flatnonzero(change.min(axis=1) < -min_gain)
        best_removed, best_added = np.divmod(change.argmin(axis=1)[improved], added.shape[1])
        weights[improved, removed[improved, best_removed]] = 0
        weights[improved, added[improved, best_added]] = 1
        return self.refit_parameters(x, weights)


@dataclass(frozen=True)
class LogisticModel(Model):
    """The loss ``log(1 + exp(-target * row @ x))`` for targets of -1 and 1, with the penalty ``ridge @ x² / 2``."""

    ridge: np.ndarray

    @property
    def elemental_size(self) -> int:
        return 2 * self.design.shape[1]

    def compute_penalty(self, x: np.ndarray) -> np.ndarray:
        return x**2 @ self.ridge / 2

    def compute_losses(self, x: np.ndarray) -> np.ndarray:
        margins = (x @ self.design.T) * self.target
        return np.log1p(np.exp(-np.abs(margins))) + np.maximum(-margins, 0)

    def refit_parameters(self, x: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Take one Newton step from each row of `x`, with backtracking."""
        losses = self.compute_losses(x)
        error_probability = -np.expm1(-losses)
        rhs = (weights * error_probability * self.target) @ self.design - self.ridge * x
        hessian = self.compute_gram(weights * error_probability * (1 - error_probability)) + np.diag(self.ridge)
        step = solve_batched(hessian, rhs)
        max_values = ((weights * losses).sum(axis=1) + self.compute_penalty(x)) * (1 + _ROUNDING_TOLERANCE)
        rejected = np.arange(len(x))
        for _ in range(_MAX_BACKTRACKS):
            trial = x[rejected] + step[rejected]
            values = (weights[rejected] * self.compute_losses(trial)).sum(axis=1) + self.compute_penalty(trial)
            rejected = rejected[~(values <= max_values[rejected])]
            if not rejected.size:
                break
            step[rejected] /= _BACKTRACK_FACTOR
        return x + step
