"""The inner problem of trimming: the optimal sample weights for given losses."""

from __future__ import annotations

import math
import numbers

import numpy as np
from numpy.typing import ArrayLike

from ctvp.errors import InputError
from ctvp.varpro.arrays import dot
from ctvp.varpro.proximal import CappedSimplex

MAX_LOSS = 1e250  # replaces an infinite loss, so that sums and differences are finite


def compute_inlier_weights(losses: ArrayLike, keep: float, smoothing: float) -> np.ndarray:
    """Return the weights in [0, 1] that sum to `keep` and minimise ``weights @ losses + smoothing * |weights|² / 2``.

    A weight falls from 1 to 0 as its loss rises by `smoothing`. Zero smoothing gives binary weights, with ties broken
    arbitrarily. An infinite or NaN loss has zero weight if at least `keep` other losses are finite.
    """
    losses = np.asarray(losses, dtype=float)
    if smoothing == 0:
        return mask_smallest(losses, round(keep)).astype(float)
    losses = np.fmin(losses, MAX_LOSS)
    rank = min(max(math.ceil(keep), 1), losses.size) - 1
    with np.errstate(over="ignore"):
        scores = (np.partition(losses, rank, axis=None)[rank] - losses) / smoothing
    return CappedSimplex(keep).prox(np.clip(scores, -2, 2), 1.0)


def mask_smallest(values: np.ndarray, count: int) -> np.ndarray:
    """Return a boolean mask of the `count` smallest `values` along the last axis."""
    mask = np.zeros(values.shape, bool)
    np.put_along_axis(mask, np.argpartition(values, count - 1, axis=-1)[..., :count], True, axis=-1)
    return mask


def compute_smoothed_loss(losses: np.ndarray, weights: np.ndarray, smoothing: float) -> float:
    """Return ``weights @ losses + smoothing * |weights|² / 2``. A sample of zero weight may have an infinite loss."""
    return dot(np.where(weights > 0, losses, 0), weights) + smoothing * dot(weights, weights) / 2


def validate_keep(keep: object, min_keep: int, sample_count: int) -> int:
    """Return `keep` as an integer from `min_keep` to `sample_count`, or raise InputError."""
    if isinstance(keep, bool) or not isinstance(keep, numbers.Real) or not math.isfinite(keep) or float(keep) % 1:
        raise InputError(
            f"keep must be an integer number of samples, not {keep!r}. "
            f"For a fraction, pass round(fraction * {sample_count})."
        )
    if not min_keep <= float(keep) <= sample_count:
        raise InputError(f"keep must lie between {min_keep} and the {sample_count} samples, not {keep}.")
    return int(float(keep))
