"""The 2-D power spectrum of the noise, estimated from the residuals of a fitted volume."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from ctvp.array_types import BoolArray, Float32Array, Float64Array

_SMOOTHING_RATIO = 1.25  # power at frequency f is averaged from f / ratio to f * ratio; real spectra are smoother
_LOW_ROW_MODE_FRACTION = 1 / 5  # the filter then spans about as many rows as the overlap of two blocks
_MAX_RELATIVE_POWER = 2.0  # times the median view's; a view with more may be an outlier, and is excluded


@dataclass(frozen=True, eq=False)
class NoiseSpectrum:
    """The variance of each DCT mode (rows, columns) of a view, for pixels of weight one in the sample's shadow."""

    noise: Float64Array  # the component that is independent between adjacent views
    total: Float64Array  # that component plus the model error, which persists from view to view

    @classmethod
    def from_white_noise(cls, variance: float, column_count: int) -> NoiseSpectrum:
        """Return a flat spectrum of shape (1, `column_count`)."""
        return cls(*np.full((2, 1, column_count), variance))

    @classmethod
    def from_residuals(
        cls, residual: Float32Array, shadow: BoolArray, shifts: Float64Array, min_variance: float
    ) -> NoiseSpectrum:
        """Estimate the spectrum from a weighted `residual` sorted by angle, and each view's shift in columns.

        The volume absorbs some of the noise, so the result is bounded below by the known `min_variance`.
        """
        steps = np.rint(np.diff(shifts)).astype(int)
        previous = np.stack([np.roll(view, step, axis=1) for view, step in zip(residual, steps, strict=False)])
        differences = (residual[1:] - previous) / np.float32(np.sqrt(2))
        noise = np.maximum(_estimate_power(differences, shadow[1:]), min_variance)
        return cls(noise, np.maximum(_estimate_power(residual, shadow), noise))

    def resize(self, row_count: int, column_count: int) -> NoiseSpectrum:
        """Return the spectrum resampled for views of `row_count` by `column_count` pixels."""
        powers = self.noise, self.total
        return NoiseSpectrum(*(_resample(_resample(power, row_count).T, column_count).T for power in powers))

    def flatten_low_row_modes(self) -> NoiseSpectrum:
        """Return the spectrum with one power for the lowest row frequencies, so that its filter spans few rows."""
        powers, count = [self.noise.copy(), self.total.copy()], math.ceil(_LOW_ROW_MODE_FRACTION * len(self.noise))
        for power in powers:
            power[:count] = np.exp(np.log(power[:count]).mean(axis=0))
        return NoiseSpectrum(*powers)

    def compute_correlation(self, axis: int) -> float:
        """Return the correlation of the noise between adjacent rows (`axis` 0) or columns (`axis` 1)."""
        power = self.noise.mean(axis=1 - axis)
        return float(power @ np.cos(np.pi * (np.arange(len(power)) + 0.5) / len(power)) / power.sum())


def _resample(power: Float64Array, mode_count: int) -> Float64Array:
    """Interpolate `power` geometrically to `mode_count` modes along its first axis."""
    coordinates = np.minimum(np.arange(mode_count) * len(power) / mode_count, len(power) - 1)
    lower, fraction = coordinates.astype(int), (coordinates % 1)[:, None]
    return power[lower] ** (1 - fraction) * power[np.minimum(lower + 1, len(power) - 1)] ** fraction


def _estimate_power(views: Float32Array, shadow: BoolArray) -> Float64Array:
    """Return the smoothed mean DCT power of the inlier `views`, scaled to their variance within `shadow`."""
    squares = np.square(views)
    view_powers = squares.mean(axis=(1, 2))
    inliers = view_powers <= _MAX_RELATIVE_POWER * np.median(view_powers)
    squares, shadow = squares[inliers], shadow[inliers]
    if not shadow.any() or not squares.any():
        return np.zeros(views.shape[1:])
    power = np.mean(np.square(fft.dctn(views[inliers], axes=(1, 2), norm="ortho")), axis=0, dtype=float)
    return _smooth(_smooth(power).T).T * float(squares[shadow].mean() / squares.mean())


def _smooth(power: Float64Array) -> Float64Array:
    """Average `power` along its first axis over bands of constant relative width."""
    modes = np.arange(len(power))
    start = np.rint(modes / _SMOOTHING_RATIO).astype(int)
    stop = np.minimum(np.rint(modes * _SMOOTHING_RATIO).astype(int) + 1, len(power))
    cumulative = np.concatenate([np.zeros_like(power[:1]), np.cumsum(power, axis=0)])
    return (cumulative[stop] - cumulative[start]) / (stop - start)[:, None]
