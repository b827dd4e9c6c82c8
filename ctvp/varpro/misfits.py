"""Data misfits. Calling a misfit with a prediction returns its value."""

from __future__ import annotations

import math
from typing import Protocol

import numpy as np
from numpy.typing import ArrayLike

from ctvp.errors import InputError
from ctvp.varpro.arrays import dot, validate_finite_array, validate_non_negative, validate_non_negative_array


class Misfit(Protocol):
    """A smooth, convex distance from a prediction to `data`."""

    data: np.ndarray

    def __call__(self, prediction: np.ndarray) -> float: ...

    def gradient(self, prediction: np.ndarray) -> np.ndarray:
        """Return the gradient with respect to `prediction`."""


def _broadcast_weights(weights: ArrayLike | None, data: np.ndarray) -> np.ndarray | float:
    if weights is None:
        return 1.0
    array = validate_non_negative_array("weights", weights, "A weight is an inverse variance.")
    try:
        return np.broadcast_to(array.astype(data.real.dtype), data.shape)
    except ValueError:
        raise InputError(f"weights of shape {array.shape} do not broadcast to data of shape {data.shape}.") from None


class LeastSquares:
    """The misfit sum(weights * |prediction - data|²) / 2. `weights` are inverse variances; `data` may be complex."""

    def __init__(self, data: ArrayLike, *, weights: ArrayLike | None = None) -> None:
        self.data = validate_finite_array("data", data, allow_complex=True)
        self.weights = _broadcast_weights(weights, self.data)

    def __call__(self, prediction: np.ndarray) -> float:
        residual = prediction - self.data
        return dot(residual, self.weights * residual) / 2

    def gradient(self, prediction: np.ndarray) -> np.ndarray:
        """Return the gradient with respect to `prediction`."""
        return self.weights * (prediction - self.data)


class Huber:
    """The Huber loss: quadratic for residuals up to `threshold` and linear beyond, which downweights outliers."""

    def __init__(self, data: ArrayLike, threshold: float, *, weights: ArrayLike | None = None) -> None:
        self.data = validate_finite_array("data", data, allow_complex=True)
        self.threshold = validate_non_negative("threshold", threshold, allow_zero=False)
        self.weights = _broadcast_weights(weights, self.data)

    def __call__(self, prediction: np.ndarray) -> float:
        magnitude = np.abs(prediction - self.data)
        clipped = np.minimum(magnitude, self.threshold)
        return dot(self.weights * clipped, magnitude - clipped / 2)

    def gradient(self, prediction: np.ndarray) -> np.ndarray:
        """Return the gradient with respect to `prediction`."""
        residual = prediction - self.data
        return self.weights * residual * (self.threshold / np.maximum(np.abs(residual), self.threshold))


def compute_half_deviance(mean: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return half the Poisson deviance of each sample; infinite where `mean` cannot produce `counts`."""
    with np.errstate(all="ignore"):
        excess = mean - counts
        log_ratio = np.where(mean > counts / 2, np.log1p(excess / counts), np.log(mean / counts))
        terms = np.where(counts > 0, excess - counts * log_ratio, mean)
    return np.where((mean >= 0) & (mean < math.inf), terms, math.inf)


class Poisson:
    """The negative log-likelihood sum(prediction - counts - counts * log(prediction / counts)), zero at a perfect fit.

    It is infinite for a negative prediction, so constrain the model, for example with `Positive` on y.
    """

    def __init__(self, counts: ArrayLike) -> None:
        self.data = validate_non_negative_array("counts", counts, "Pass the raw counts, with no background subtracted.")

    def __call__(self, prediction: np.ndarray) -> float:
        return float(compute_half_deviance(prediction, self.data).sum())

    def gradient(self, prediction: np.ndarray) -> np.ndarray:
        """Return the gradient with respect to `prediction`; NaN outside the domain."""
        with np.errstate(all="ignore"):
            return np.where(self.data > 0, np.where(prediction > 0, 1 - self.data / prediction, math.nan), 1)
