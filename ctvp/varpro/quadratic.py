"""The trust-region subproblem: minimise a small quadratic model within a radius and within bounds."""

from __future__ import annotations

import math

import numpy as np

from ctvp.varpro.arrays import EPSILON, MIN_MAGNITUDE, compute_thin_svd, dot, norm

_MIN_QR_ROWS = 1000  # With more rows, a QR factorisation followed by an SVD is faster than the SVD alone.
_RADIUS_SLACK = 1.1  # A step may exceed the radius by this factor (Moré), which takes two or three iterations.
_MAX_DAMPING_ITERATIONS = 30  # A safeguard.
_BOUND_OVERSHOOT = 1 + 1e-12  # Exceeds the rounding error of a step, so that clipping lands exactly on the bound.


def compress_jacobian(jacobian: np.ndarray) -> np.ndarray:
    """Return a matrix with the same Gram matrix that is not very tall, and has at least as many rows as columns."""
    row_count, column_count = jacobian.shape
    if row_count < column_count:
        return np.vstack([jacobian, np.zeros((column_count - row_count, column_count))])
    return np.asarray(np.linalg.qr(jacobian, mode="r")) if row_count > _MIN_QR_ROWS else jacobian


class QuadraticModel:
    """The model gradient . step + |factor @ step|² / 2, over the entries of the step in `free_mask`.

    Singular values of `factor` below `noise` are truncated.

    Attributes
    ----------
    newton_length : float
        The norm of the undamped step to the model's minimum.
    residual_change : float
        The norm of ``factor @ step`` for that step, with each singular component of the step clipped to 1 so that
        flat directions do not contribute.
    """

    def __init__(self, factor: np.ndarray, gradient: np.ndarray, free_mask: np.ndarray | None, noise: float) -> None:
        self.factor, self.gradient, self._free_mask, self._noise = factor, gradient, free_mask, noise
        _, singular_values, directions = compute_thin_svd(factor if free_mask is None else factor * free_mask)
        # With so few unknowns, lists are several times faster than arrays.
        sigmas = singular_values.tolist()
        cutoff = max(noise, 10 * EPSILON * sigmas[0], MIN_MAGNITUDE)
        sigmas = [sigma for sigma in sigmas if sigma > cutoff]
        self._directions = directions[: len(sigmas)] if free_mask is None else directions[: len(sigmas)] * free_mask
        self._modes = list(zip(self._directions.dot(gradient).tolist(), sigmas, strict=True))  # (slope, sigma)
        self.newton_length = math.hypot(*[slope / (sigma * sigma) for slope, sigma in self._modes])
        self.residual_change = math.hypot(*[min(abs(slope) / sigma, sigma) for slope, sigma in self._modes])

    def predict_decrease(self, step: np.ndarray) -> float:
        """Return the decrease of the model along `step`."""
        return -dot(self.gradient, step) - norm(self.factor @ step) ** 2 / 2

    def solve(self, radius: float) -> tuple[np.ndarray, float, float]:
        """Return the Levenberg-Marquardt step for `radius`, its norm, and its predicted decrease."""
        if self.newton_length <= _RADIUS_SLACK * radius:
            components = [-slope / (sigma * sigma) for slope, sigma in self._modes]
            decrease = sum(slope / sigma * slope / sigma for slope, sigma in self._modes) / 2
            return np.dot(components, self._directions), self.newton_length, decrease
        damping = 0.0
        for _ in range(_MAX_DAMPING_ITERATIONS):  # Newton's method on 1 / length = 1 / radius.
            curvatures = [sigma * sigma + damping for _, sigma in self._modes]
            components = [-slope / curvature for (slope, _), curvature in zip(self._modes, curvatures, strict=True)]
            length, terms = math.hypot(*components), list(zip(components, curvatures, strict=True))
            if not _RADIUS_SLACK * radius < length < math.inf:
                break
            derivative = sum((component / length) ** 2 / curvature for component, curvature in terms)
            damping += (length / radius - 1) / derivative
        decrease = sum(component * component * (curvature + damping) for component, curvature in terms) / 2
        return np.dot(components, self._directions), length, decrease

    def apply_bounds(self, step: np.ndarray, radius: float, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Fix the entries of `step` that violate a bound just beyond that bound, and solve again for the others."""
        is_violated = (step < lower) | (step > upper)
        if not is_violated.any():
            return step
        fixed_step = np.where(is_violated, np.clip(step, lower, upper) * _BOUND_OVERSHOOT, 0)
        gradient = self.gradient + self.factor.T @ (self.factor @ fixed_step)
        free_mask = ~is_violated if self._free_mask is None else ~is_violated & self._free_mask
        reduced_model = QuadraticModel(self.factor, gradient, free_mask, self._noise)
        lower, upper = np.where(is_violated, 0, lower), np.where(is_violated, 0, upper)
        return fixed_step + reduced_model.apply_bounds(reduced_model.solve(radius)[0], radius, lower, upper)
