"""Recovery of rare groups: rows that alone determine a combination of the coefficients, as for a sparse dummy variable.

A random subset seldom contains such rows. They are then classified as outliers, and refitting does not recover them,
because the inliers carry no information about their coefficient. Each such group is therefore searched separately.
"""

from __future__ import annotations

import numpy as np

from ctvp.trimming.models import LinearModel, solve_batched
from ctvp.trimming.weights import mask_smallest

_MIN_LEVERAGE = 3  # times the mean: the usual threshold for a high-leverage row (Velleman and Welsch)
# An outlier's relative contribution to the Gram matrix. It is 1000 times the diagonal loading, so that excluded groups
# remain distinguishable from each other, and much smaller than the contribution of an inlier.
_OUTLIER_CONTRIBUTION = 1e-10
_MIN_GROUP_COSINE = 0.5  # between two rows of one group; rows of different groups are orthogonal
_TRIAL_SIZES = np.repeat([1, 2, 3, 4], 8)  # rows in each trial fit; a group may determine several coefficients
_TRIAL_ITERATIONS = 2  # as in the main search, two concentration steps suffice to rank the trials
_MAX_RARE_ROWS = 4000  # a larger group is represented in every random subset


def recover_rare_groups(model: LinearModel, x: np.ndarray, keep: int, rng: np.random.Generator) -> np.ndarray:
    """Return the coefficients `x`, of shape (1, parameter_count), refitted to each rare group that lowers the loss."""
    design, losses = model.design, model.compute_losses(x)[0]
    inliers = mask_smallest(losses, keep)
    squared_norms = np.maximum(np.einsum("ij,ij->i", design, design), 1)
    outlier_weights = _OUTLIER_CONTRIBUTION * keep / squared_norms
    influence = design @ np.linalg.inv(model.compute_gram(np.where(inliers, 1, outlier_weights)[None])[0])
    leverage = np.einsum("ij,ij->i", influence, design)
    # The design is whitened, so this ratio is large if similar rows are excluded, and not if a row is merely distant.
    rarity = np.where(leverage * keep > _MIN_LEVERAGE * design.shape[1], leverage / squared_norms, 0)
    is_rare = (rarity > 0) & mask_smallest(-rarity, min(_MAX_RARE_ROWS, len(design)))
    if not (is_rare & ~inliers).any():
        return x
    objective = _LocalObjective(model, x, is_rare, inliers, outlier_weights, losses[inliers].max())
    design, influence, leverage, rarity = design[is_rare], influence[is_rare], leverage[is_rare], rarity[is_rare]
    remaining = np.flatnonzero(~inliers[is_rare])
    for _ in range(2 * design.shape[1]):  # each coefficient may have a group, and true groups have the highest rarity
        if not remaining.size:
            break
        rarest = remaining[rarity[remaining].argmax()]
        products = np.abs(design[remaining] @ influence[rarest])
        in_group = products >= _MIN_GROUP_COSINE * np.sqrt(leverage[remaining] * leverage[rarest])
        in_group |= remaining == rarest
        x, remaining = objective.fit_group(x, remaining[in_group], rng), remaining[~in_group]
    return x


class _LocalObjective:
    """The trimmed loss near `x`: a quadratic for ordinary inliers, plus the rare rows' losses capped at `cutoff`."""

    def __init__(
        self,
        model: LinearModel,
        x: np.ndarray,
        is_rare: np.ndarray,
        inliers: np.ndarray,
        outlier_weights: np.ndarray,
        cutoff: float,
    ) -> None:
        ordinary = model.select_rows(inliers & ~is_rare)
        self._rare, self._origin, self._cutoff = model.select_rows(is_rare), x, cutoff
        self._gradient = (ordinary.design @ x[0] - ordinary.target) @ ordinary.design
        self._gram = ordinary.design.T @ ordinary.design
        self._damped_gram = self._gram + self._rare.compute_gram(outlier_weights[None, is_rare])[0]

    def fit_group(self, x: np.ndarray, group: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        """Return the best fit started from a few rows of `group`, or `x` if none lowers the loss by half the cutoff."""
        masks = np.zeros((len(_TRIAL_SIZES), len(self._rare.design)), bool)
        for mask, size in zip(masks, _TRIAL_SIZES, strict=True):
            mask[rng.permutation(group)[:size]] = True
        trials = self._refit_rows(self._refit_rows(x, masks), masks)  # the second step removes the bias of the damping
        for _ in range(_TRIAL_ITERATIONS):
            trials = self._refit_rows(trials, self._rare.compute_losses(trials) <= self._cutoff)
        values = np.nan_to_num(self._compute_values(trials), nan=np.inf)
        return trials[[values.argmin()]] if values.min() < self._compute_values(x)[0] - self._cutoff / 2 else x

    def _compute_values(self, x: np.ndarray) -> np.ndarray:
        step = x - self._origin
        ordinary_loss = ((self._gradient + step @ self._gram / 2) * step).sum(axis=1)
        return ordinary_loss + np.fmin(self._rare.compute_losses(x), self._cutoff).sum(axis=1)

    def _refit_rows(self, x: np.ndarray, masks: np.ndarray) -> np.ndarray:
        """Take a damped Newton step from `x` on the ordinary inliers and the rare rows in each of `masks`."""
        rare = self._rare
        residuals = masks * (rare.target - x @ rare.design.T)
        rhs = residuals @ rare.design - self._gradient - (x - self._origin) @ self._gram
        return x + solve_batched(rare.compute_gram(masks.astype(float)) + self._damped_gram, rhs)
