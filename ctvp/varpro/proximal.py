"""Regularisers. Calling one returns its value, and ``prox(x, tau)`` minimises tau r(z) + |z - x|² / 2 over z."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ctvp.errors import InputError
from ctvp.varpro.arrays import as_float_array, dot, get_epsilon, validate_non_negative
from ctvp.varpro.protocols import Regulariser


def _as_real_array(regulariser: object, x: ArrayLike) -> np.ndarray:
    x = as_float_array(x)
    if x.dtype.kind == "c":
        raise InputError(f"{type(regulariser).__name__} requires a real variable, not {x.dtype}.")
    return x


class Box:
    """The constraint lower <= x <= upper. Each bound is a number, an array that broadcasts to x, or None."""

    def __init__(self, lower: ArrayLike | None = None, upper: ArrayLike | None = None) -> None:
        try:
            self.lower = np.array(-math.inf if lower is None else lower, dtype=float)
            self.upper = np.array(math.inf if upper is None else upper, dtype=float)
            is_valid = bool(np.all(self.lower <= self.upper))
        except (TypeError, ValueError):
            is_valid = False
        if not is_valid:
            raise InputError(f"Bounds must be numbers of one shape with lower <= upper, not {lower!r} and {upper!r}.")

    def __call__(self, x: ArrayLike) -> float:
        return 0.0 if np.array_equal(self.prox(x, 1.0), x) else math.inf

    def prox(self, x: ArrayLike, tau: float) -> np.ndarray:
        """Clip `x` to the bounds."""
        x = _as_real_array(self, x)
        try:
            return np.clip(x, self.lower.astype(x.dtype), self.upper.astype(x.dtype), out=np.empty_like(x))
        except ValueError:
            shape = np.broadcast_shapes(self.lower.shape, self.upper.shape)
            raise InputError(f"Bounds of shape {shape} do not broadcast to a variable of shape {x.shape}.") from None


class Positive:
    """The constraint x >= 0."""

    def __call__(self, x: ArrayLike) -> float:
        return 0.0 if _as_real_array(self, x).min() >= 0 else math.inf

    def prox(self, x: ArrayLike, tau: float) -> np.ndarray:
        """Set the negative entries of `x` to zero."""
        return np.maximum(_as_real_array(self, x), 0)


class L1:
    """The penalty weight * sum(|x|). `positive` adds the constraint x >= 0."""

    def __init__(self, weight: float, *, positive: bool = False) -> None:
        self.weight = validate_non_negative("weight", weight)
        self.positive = positive

    def __call__(self, x: ArrayLike) -> float:
        return self.weight * float(np.abs(x).sum()) + (Positive()(x) if self.positive else 0.0)

    def prox(self, x: ArrayLike, tau: float) -> np.ndarray:
        """Soft-threshold `x` by tau * weight. Complex entries keep their phase."""
        threshold = float(tau) * self.weight
        if self.positive:
            return np.maximum(_as_real_array(self, x) - threshold, 0)
        x = as_float_array(x)
        return np.sign(x) * np.maximum(np.abs(x) - threshold, 0)


class Ridge:
    """The Tikhonov penalty weight * |x|² / 2."""

    def __init__(self, weight: float) -> None:
        self.weight = validate_non_negative("weight", weight)

    def __call__(self, x: ArrayLike) -> float:
        x = as_float_array(x)
        return self.weight * dot(x, x) / 2

    def prox(self, x: ArrayLike, tau: float) -> np.ndarray:
        """Divide `x` by 1 + tau * weight."""
        return as_float_array(x) / (1 + float(tau) * self.weight)


class CappedSimplex:
    """The constraints 0 <= x <= 1 and sum(x) = k."""

    def __init__(self, k: float) -> None:
        self.k = validate_non_negative("k", k)

    def __call__(self, x: ArrayLike) -> float:
        x = _as_real_array(self, x)
        sum_error = abs(x.sum(dtype=float) - self.k)
        return 0.0 if x.min() >= 0 and x.max() <= 1 and sum_error <= 16 * get_epsilon(x) * x.size else math.inf

    def prox(self, x: ArrayLike, tau: float) -> np.ndarray:
        """Return the exact projection clip(x - threshold, 0, 1), with the threshold that makes the sum k."""
        x = _as_real_array(self, x)
        if self.k > x.size:
            raise InputError(f"k is {self.k:g}, but {x.size} entries of at most 1 cannot sum to that.")
        if self.k == 0:
            return np.zeros_like(x)
        # The threshold is at most 1 below the k-th largest entry. Subtracting that entry first avoids cancellation.
        rank = x.size - math.ceil(self.k)
        centred = np.subtract(x, np.partition(x, rank, axis=None)[rank], dtype=float)
        threshold = _find_threshold(centred[np.abs(centred) < 1], self.k - np.count_nonzero(centred >= 1))
        return np.clip(centred - threshold, 0, 1).astype(x.dtype, copy=False)


def _find_threshold(values: np.ndarray, total: float) -> float:
    """Solve the piecewise linear equation sum(clip(values - threshold, 0, 1)) = total for a threshold in [-1, 0]."""
    breakpoints = np.sort(np.append(np.where(values > 0, values - 1, values), -1.0))

    def sum_clipped(index: int) -> float:
        return float(np.clip(values - breakpoints[index], 0, 1).sum())

    low, high = 0, len(breakpoints) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if sum_clipped(middle) >= total else (low, middle)
    max_sum, min_sum = sum_clipped(low), sum_clipped(high)
    fraction = (max_sum - total) / (max_sum - min_sum) if max_sum > min_sum else 0.0
    return float(breakpoints[low] + fraction * (breakpoints[high] - breakpoints[low]))


class SmoothRegion(NamedTuple):
    """The gradient of f + r, the bounds of a box in which f + r is smooth, and the entries with no active bound."""

    gradient: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    free_mask: np.ndarray


@dataclass(frozen=True)
class Elementwise:
    """The regulariser l1 * sum(|z|) + ridge * |z|² / 2 with lower <= z <= upper: the form that Newton steps support."""

    lower: np.ndarray | float = -math.inf
    upper: np.ndarray | float = math.inf
    l1: float = 0.0
    ridge: float = 0.0

    @classmethod
    def from_regulariser(cls, regulariser: Regulariser | None) -> Elementwise | None:
        """Convert None, `Box`, `Positive`, `L1` or `Ridge`. Return None for any other regulariser."""
        prox = getattr(type(regulariser), "prox", None)  # A subclass that overrides prox is a different function.
        if isinstance(regulariser, Box) and prox is Box.prox:
            return cls(regulariser.lower, regulariser.upper)
        if isinstance(regulariser, Positive) and prox is Positive.prox:
            return cls(lower=0.0)
        if isinstance(regulariser, L1) and prox is L1.prox:
            return cls(lower=0.0 if regulariser.positive else -math.inf, l1=regulariser.weight)
        if isinstance(regulariser, Ridge) and prox is Ridge.prox:
            return cls(ridge=regulariser.weight)
        return cls() if regulariser is None else None

    def broadcast_bounds(self, z: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the lower and upper bound of each entry of `z`, flattened and in its dtype."""
        zeros = np.zeros(z.shape)
        return (zeros + self.lower).astype(z.dtype).ravel(), (zeros + self.upper).astype(z.dtype).ravel()

    def prox(self, z: np.ndarray, tau: np.ndarray) -> np.ndarray:
        """Apply the proximal map with a separate `tau` for each entry."""
        shrunk = np.sign(z) * np.maximum(np.abs(z) - tau * self.l1, 0) / (1 + tau * self.ridge)
        return np.clip(shrunk, self.lower, self.upper)

    def find_smooth_region(self, z: np.ndarray, gradient: np.ndarray) -> SmoothRegion:
        """Return the smooth region around `z`, given the flat `gradient` of f. At zero, l1 takes f's descent side."""
        (lower, upper), z = self.broadcast_bounds(z), z.ravel()
        if self.l1:
            is_positive = (z > 0) | ((z == 0) & (gradient < 0))
            gradient = gradient + np.where(is_positive, self.l1, -self.l1)
            lower = np.where(is_positive, np.maximum(lower, 0), lower)
            upper = np.where(is_positive, upper, np.minimum(upper, 0))
        gradient = gradient + self.ridge * z
        active_mask = ((z <= lower) & (gradient >= 0)) | ((z >= upper) & (gradient <= 0))
        return SmoothRegion(gradient, lower, upper, ~active_mask)
