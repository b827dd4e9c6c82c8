"""Estimation of the noise level from high-pass filtered views, and the statistical weight of each pixel."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctvp.array_types import BoolArray, Float32Array
from ctvp.devices import import_scipy
from ctvp.kernels.dct import map_view_chunks
from ctvp.tomography.preprocessing.signals import Counts, Signal

SIGMA_PER_MAD = 1.4826  # a Gaussian's standard deviation over its median absolute deviation
_MIN_ROW_COUNT = 8  # for differences between rows, which wrap around from the last row to the first

_NEIGHBOUR_DISTANCE = 3  # columns to the pixels that estimate a pixel's level: beyond the detector's blur
_RANGE_QUANTILES = 0.02, 0.99  # of a view: the levels of air and of the thickest region
_SHADOW_THRESHOLD = 0.2  # of that range. A lower one includes air, whose noise differs; a higher one few pixels.
_MIN_PIXEL_COUNT = 50  # determines the noise to within a sixth
_SLOPE_SHRINKAGE = 20.0  # over sqrt(pixel count): three standard errors of the relative increase in variance

_SMOOTHING_WIDTH = 3  # columns. A weight from a pixel's count alone would correlate with its noise and bias the fit.
_MIN_WEIGHT = 0.01  # so that rays through the densest regions still constrain the volume

# For Poisson noise.
_NEIGHBOURHOOD_SIZE = 5  # pixels per side, for a pixel's expected level: narrower than most features of a sample
_PATCH_PIXELS = 64  # gives the variance to within a third, and most such patches miss the sample's sharp edges
_DETECTION_PATCH_SIZES = 2, 4, 8, 16  # pixels per side, for detecting a faint sample
_MIN_PATCH_COUNT = 32  # per view, for a meaningful variance between patches


class PoissonNoise(NamedTuple):
    """Noise of variance `gain * level`. `gain` is the value of one count; `typical_level` the count-weighted mean."""

    typical_level: float
    gain: float

    @property
    def standard_deviation(self) -> float:
        """The standard deviation at `typical_level`."""
        return math.sqrt(self.typical_level * self.gain)

    @classmethod
    def from_counts(cls, values: Float32Array, flux: Float32Array) -> PoissonNoise:
        """Fit the model where `flux` is positive, down to a fraction of a count per pixel, where medians are zero."""
        counts = np.maximum(values, 0) * (flux > 0)  # counts from a spectral fit may be negative
        height = min(values.shape[1], math.isqrt(_PATCH_PIXELS))
        levels = _compute_patch_means(counts, height, _PATCH_PIXELS // height)
        variances = _compute_patch_means(_apply_highpass(values) ** 2 * (flux > 0), height, _PATCH_PIXELS // height)
        if not (has_counts := levels > 0).any():
            return cls(0.0, 0.0)
        gain = _compute_weighted_median(variances[has_counts] / levels[has_counts], levels[has_counts])
        expected = _compute_neighbourhood_mean(counts, flux)
        typical = np.sum(np.minimum(counts, expected.max()) * expected, dtype=float) / counts.sum(dtype=float)
        return cls(max(float(typical), float(levels.mean())), gain)

    def compute_signal_to_noise(self, values: Float32Array) -> float:
        """Return the standard deviation of patch means over that expected from noise, for the best patch size."""
        ratios = [0.0]
        for size in _DETECTION_PATCH_SIZES:
            height = min(values.shape[1], size)
            means = _compute_patch_means(values, height, size**2 // height).reshape(len(values), -1)
            noise_variance = self.gain * float(np.maximum(values, 0).mean()) / size**2
            if noise_variance > 0 and (means.shape[1] >= _MIN_PATCH_COUNT or size == _DETECTION_PATCH_SIZES[0]):
                ratios.append(float(np.sqrt(np.median(means.var(axis=1)) / noise_variance)))
        return max(ratios)


def _compute_neighbourhood_mean(values: Float32Array, flux: Float32Array) -> Float32Array:
    """Return the mean of each pixel's neighbours that have positive `flux`.

    The pixel itself is excluded: a weight that depended on its count would favour low counts and bias the fit.
    """
    valid = (flux > 0).astype(np.float32)
    area = np.float32(_NEIGHBOURHOOD_SIZE**2)
    total, neighbour_count = (
        import_scipy("ndimage", array).uniform_filter(
            array, (1, _NEIGHBOURHOOD_SIZE, _NEIGHBOURHOOD_SIZE), mode="constant"
        )
        * area
        - array
        for array in (values * valid, valid)
    )
    return np.divide(total, np.maximum(neighbour_count, 1, out=neighbour_count), out=total)


def _compute_patch_means(values: Float32Array, height: int, width: int) -> Float32Array:
    view_count, row_count, column_count = values.shape
    width = min(width, column_count)
    cropped = values[:, : row_count // height * height, : column_count // width * width]
    return cropped.reshape(view_count, row_count // height, height, -1, width).mean(axis=(2, 4))


def _compute_weighted_median(values: Float32Array, weights: Float32Array) -> float:
    """Return the median of `values`, with `weights` capped at their ninth decile so that no zinger dominates."""
    order = np.argsort(values)
    cumulative = np.cumsum(np.minimum(weights[order], np.quantile(weights, 0.9)), dtype=float)
    return float(values[order[np.searchsorted(cumulative, cumulative[-1] / 2)]])


@dataclass(frozen=True)
class PixelWeighting:
    """The relative precision of pixels: the signal's noise model, times a measured dependence on the line integral."""

    reference_precision: float  # at which a pixel has weight one; for transmission, a fraction of the open beam
    # A line integral c has 1 + variance_slope * (c - typical_level) times the variance of the signal's model.
    # This describes emission counts, and read noise at low transmission.
    variance_slope: float = 0.0
    typical_level: float = 0.0
    poisson_noise: PoissonNoise | None = None  # set if the signal is counts

    def compute_sqrt_weights(self, integrals: Float32Array, flux: Float32Array, signal: Signal) -> Float32Array:
        """Return the square root of each pixel's weight, which is at most one, and zero where `flux` is zero."""
        weights = np.empty_like(integrals)

        def weight_chunk(chunk: slice) -> None:
            weights[chunk] = self._compute_chunk_weights(integrals[chunk], flux[chunk], signal)

        map_view_chunks(weight_chunk, integrals)
        return weights

    def _compute_chunk_weights(self, integrals: Float32Array, flux: Float32Array, signal: Signal) -> Float32Array:
        if self.poisson_noise:
            levels = _compute_neighbourhood_mean(integrals, flux)
        else:
            levels = import_scipy("ndimage", integrals).uniform_filter1d(
                integrals, _SMOOTHING_WIDTH, axis=2, mode="nearest"
            )
        variance_factor = self._compute_variance_factor(levels) if self.variance_slope else 1.0
        weights = signal.compute_precision(levels, flux)
        weights /= self.reference_precision * variance_factor
        np.sqrt(np.clip(weights, _MIN_WEIGHT, 1, out=weights), out=weights)
        weights *= flux > 0
        return weights

    def _compute_variance_factor(self, levels: Float32Array) -> Float32Array:
        return np.maximum(1 + self.variance_slope * (levels - self.typical_level), _MIN_WEIGHT)


def measure_noise(integrals: Float32Array, flux: Float32Array, signal: Signal) -> tuple[float, PixelWeighting]:
    """Return the standard deviation of a pixel of weight one, including stripes, and the weighting of the pixels."""
    if isinstance(signal, Counts):
        model = PoissonNoise.from_counts(integrals, flux)
        slope = 1 / model.typical_level if model.typical_level else 0.0
        return model.standard_deviation, PixelWeighting(1.0, slope, model.typical_level, model)
    weights, shadow = signal.compute_precision(integrals.copy(), flux), compute_shadow_mask(integrals, flux)
    deviations = np.abs(_apply_highpass(integrals) * np.sqrt(weights))[shadow]
    slope, typical_level = _fit_variance_slope(deviations, _estimate_levels(integrals)[shadow])
    weighting = PixelWeighting(signal.compute_reference_precision(weights[shadow]), slope, typical_level)
    weights /= weighting.reference_precision * weighting._compute_variance_factor(integrals)
    return estimate_noise_level(integrals, flux, np.minimum(weights, 1)), weighting


def estimate_noise_level(integrals: Float32Array, flux: Float32Array, weights: Float32Array) -> float:
    """Return the standard deviation of white noise at weight one in the sample's shadow, robustly against edges."""
    deviations = np.abs(_apply_highpass(integrals) * np.sqrt(weights))[compute_shadow_mask(integrals, flux)]
    return SIGMA_PER_MAD * float(np.median(deviations))


def compute_difference_gain(order: int) -> float:
    """Return the factor by which a finite difference of `order` amplifies the standard deviation of white noise."""
    return math.comb(2 * order, order) ** 0.5


def compute_shadow_mask(integrals: Float32Array, flux: Float32Array) -> BoolArray:
    """Return the mask of valid pixels in the sample's shadow. It depends on their neighbours, not on their noise."""
    levels = _estimate_levels(integrals)
    sorted_levels = np.sort(levels.reshape(len(levels), -1))  # NumPy's SIMD sort is faster than its selection
    low, high = np.median(np.quantile(sorted_levels, _RANGE_QUANTILES, axis=1, overwrite_input=True), axis=1)
    shadow = (levels >= low + _SHADOW_THRESHOLD * (high - low)) & (flux > 0)
    return shadow if shadow.sum() > _MIN_PIXEL_COUNT else flux > 0


def _fit_variance_slope(deviations: Float32Array, levels: Float32Array) -> tuple[float, float]:
    """Return `variance_slope` and `typical_level` from the `deviations` below and above the median of `levels`.

    The slope is shrunk by its uncertainty, and limited so that the variance in air is not negative.
    """
    typical_level = float(np.median(levels)) if levels.size else 0.0
    halves = levels < typical_level, levels > typical_level
    if typical_level <= 0 or min(map(np.count_nonzero, halves)) < _MIN_PIXEL_COUNT:
        return 0.0, 0.0
    low_variance, high_variance = (float(np.median(deviations[half])) ** 2 for half in halves)
    low_level, high_level = (float(np.median(levels[half])) for half in halves)
    increase = 2 * (high_variance - low_variance) / (high_variance + low_variance or 1.0)
    increase -= _SLOPE_SHRINKAGE / math.sqrt(len(levels))
    return float(np.clip(increase / (high_level - low_level), 0, 1 / typical_level)), typical_level


def _estimate_levels(integrals: Float32Array) -> Float32Array:
    """Return each pixel's level as the mean of two neighbours in its row."""
    return (np.roll(integrals, _NEIGHBOUR_DISTANCE, axis=2) + np.roll(integrals, -_NEIGHBOUR_DISTANCE, axis=2)) / 2


def _apply_highpass(values: Float32Array) -> Float32Array:
    """Return a fourth-order difference of `values`, scaled so that white noise keeps its variance."""
    along_rows = _compute_second_difference(values, 2)
    if values.shape[1] >= _MIN_ROW_COUNT:
        return _compute_second_difference(along_rows, 1) / compute_difference_gain(2) ** 2
    return _compute_second_difference(along_rows, 2) / compute_difference_gain(4)


def _compute_second_difference(values: Float32Array, axis: int) -> Float32Array:
    return np.roll(values, -1, axis) - 2 * values + np.roll(values, 1, axis)
