"""Registration of two views, so that one plane of the sample coincides in both.

Vectors are (u, v): column, then row. A view's plane map is the 2 x 2 matrix from coordinates in the plane to the view.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy import fft, ndimage
from scipy.special import logit

from ctvp.array_types import BoolArray, Float32Array, Float64Array, FloatArray, IndexArray

_BACKGROUND_WIDTH = 9  # pixels, of a box filter applied twice. Coarser variation is the static beam or matrix.
_FILTERED_NOISE_CORRELATION = -0.017  # of adjacent pixels of white noise, once that background is subtracted
_CLIP_SIGMAS = 6  # so that a zinger or the edge of a holder does not dominate the correlation
_TAPER_WIDTH = 5  # pixels over which a view fades out, so that its edges do not correlate
_SMOOTHING_SIGMA = 1.0  # pixels. Finer detail is mostly noise, or is displaced by parallax.
_PADDING_FACTOR = 1.5  # so that a shift of half the frame does not wrap around
_NEWTON_STEP_COUNT = 3  # converges from the nearest pixel to 0.001 pixel
_MIN_SIGNIFICANCE = 5.5  # standard deviations; unrelated views reach about 4.5 at their best shift
_CORRELATION_RANGE = 0.1, 0.9999  # about that of unrelated views at their best shift, and that of identical views
_SUFFICIENT_CORRELATION = 0.8  # accepted without significance, which a few spots or a lattice cannot reach


@dataclass(frozen=True, eq=False)
class BandpassView:
    """A band-pass filtered frame divided by its rms `contrast`, and a `window` that is zero where it is invalid."""

    bandpass: Float32Array
    window: Float32Array
    contrast: float = 0.0

    @classmethod
    def from_frame(cls, frame: Float32Array, valid: BoolArray) -> BandpassView:
        """Filter `frame` (rows, columns), using only its `valid` pixels."""
        if not valid.any():
            return cls(np.zeros(frame.shape, np.float32), np.zeros(frame.shape, np.float32))
        values, weights = np.where(valid, frame - frame[valid].mean(), 0).astype(np.float32), valid.astype(np.float32)
        valid_fraction = np.maximum(_blur(weights, _BACKGROUND_WIDTH), np.finfo(np.float32).eps)
        bandpass = valid * (values - _blur(values, _BACKGROUND_WIDTH) / valid_fraction)
        contrast = float(bandpass[valid].std())
        clipped = np.clip(bandpass / (contrast or 1), -_CLIP_SIGMAS, _CLIP_SIGMAS, dtype=np.float32)
        # The window is zero at an edge, where half of the neighbours are valid. Single dead pixels barely affect it.
        return cls(clipped, np.clip(2 * _blur(weights, _TAPER_WIDTH) - 1, 0, 1) ** 2, contrast)

    @property
    def lag_one_covariance(self) -> Float32Array:
        """The covariance of adjacent pixels, (rows - 1, columns - 1), less the value that white noise gives."""
        image = self.bandpass
        return image[1:, 1:] * ((image[:-1, 1:] + image[1:, :-1]) / 2 - _FILTERED_NOISE_CORRELATION * image[1:, 1:])

    def mirror(self, roll: float) -> BandpassView:
        """Return this view reflected about the axis at `roll` through its centre."""
        cos, sin = np.cos(2 * roll), np.sin(2 * roll)
        return self.warp(-np.array([[cos, sin], [sin, -cos]]), np.zeros(2))

    def warp(self, matrix: Float64Array, shift: Float64Array) -> BandpassView:
        """Return this view sampled at `matrix @ (p + shift)`, for each pixel p measured from the centre."""
        bandpass, window = (_resample(image, matrix, shift) for image in (self.bandpass, self.window))
        return BandpassView(bandpass, window, self.contrast)


@dataclass(frozen=True, eq=False)
class ViewPair:
    """Two views, each warped halfway to the other. In that common frame, the second is displaced by `shift` pixels."""

    views: tuple[BandpassView, BandpassView]
    plane_maps: Float64Array
    shift: Float64Array

    @property
    def shape(self) -> tuple[int, ...]:
        return self.views[0].bandpass.shape

    @property
    def common_map(self) -> Float64Array:
        """The matrix from the plane to the common frame."""
        return self.plane_maps.mean(axis=0)

    @property
    def relative_map(self) -> Float64Array:
        """The matrix from the first view to the second."""
        return self.plane_maps[1] @ np.linalg.pinv(self.plane_maps[0])

    @property
    def warp_matrices(self) -> Float64Array:
        """The matrices (2, 2, 2) from the common frame to each view."""
        return self.plane_maps @ np.linalg.pinv(self.common_map)

    @cached_property
    def warped(self) -> tuple[BandpassView, BandpassView]:
        """The two views in the common frame."""
        first, second = self.warp_matrices
        return self.views[0].warp(first, -self.shift / 2), self.views[1].warp(second, self.shift / 2)

    @cached_property
    def window(self) -> Float32Array:
        """The window over the overlap of the two views."""
        return self.warped[0].window * self.warped[1].window

    @cached_property
    def spectra(self) -> NDArray[np.complex64]:
        """The Fourier transforms (2, rows, columns // 2 + 1) of the two views in their overlap."""
        return fft.rfft2(np.stack([view.bandpass * self.window for view in self.warped]))

    @property
    def cross_spectrum(self) -> NDArray[np.complex64]:
        return self.spectra[1] * self.spectra[0].conj()

    @cached_property
    def subpixel_shift(self) -> Float64Array:
        """The increment from `shift` to the nearest maximum of the correlation, by Newton's method."""
        frequencies = compute_frequencies(self.shape).reshape(2, -1)
        cross_spectrum, shift = (_compute_smoothing_weights(self.shape) * self.cross_spectrum).ravel(), np.zeros(2)
        for _ in range(_NEWTON_STEP_COUNT):
            shifted = cross_spectrum * np.exp(1j * (shift.astype(np.float32) @ frequencies))
            hessian = (frequencies * shifted.real) @ frequencies.T
            shift += _solve_newton_step(hessian, frequencies @ shifted.imag, np.ones(2))
        return shift

    @cached_property
    def correlation(self) -> float:
        """The normalised cross-correlation of the smoothed views, at their `subpixel_shift`."""
        weights = _compute_smoothing_weights(self.shape)
        phase = np.tensordot(self.subpixel_shift, compute_frequencies(self.shape), 1)
        powers = (weights * np.abs(self.spectra) ** 2).sum(axis=(1, 2), dtype=np.float64)
        return float((weights * (self.cross_spectrum * np.exp(1j * phase)).real).sum() / (np.sqrt(powers.prod()) or 1))

    @cached_property
    def significance(self) -> float:
        """The correlation in standard deviations of that of unrelated views with the same spectra and overlap."""
        weighted = _compute_smoothing_weights(self.shape) * self.cross_spectrum
        if not weighted.any():
            return 0.0
        window_power = self.window.astype(np.float64) ** 2
        overlap_fraction = window_power.mean() ** 2 / (window_power**2).mean()
        return float(weighted.real.sum() * np.sqrt(2 * overlap_fraction) / np.linalg.norm(weighted))

    @property
    def is_significant_match(self) -> bool:
        return self.significance > _MIN_SIGNIFICANCE or self.correlation > _SUFFICIENT_CORRELATION

    def find_correlation_peak(self) -> ViewPair:
        """Return this pair with its `shift` moved by whole pixels to the global maximum of the correlation."""
        padded = compute_padded_shape(self.shape)
        first, second = (fft.rfft2(view.bandpass * view.window, padded) for view in self.warped)
        correlation = cross_correlate(second * _compute_smoothing_weights(padded), first, padded)
        return replace(self, shift=self.shift + locate_peak(correlation))

    def refine_affine(self) -> ViewPair:
        """Return this pair after one Gauss-Newton step on an unconstrained affine transform between the views."""
        smoothed = self.spectra * np.sqrt(_compute_smoothing_weights(self.shape))
        first, second = fft.irfft2(smoothed, self.shape).reshape(2, -1)
        gradients = fft.irfft2(1j * compute_frequencies(self.shape) * smoothed[:, None], self.shape)
        u, v = np.meshgrid(*(np.arange(size) - (size - 1) / 2 for size in self.shape[::-1]))
        jacobians = (gradients[:, :, None] * np.array([u, v, np.ones(self.shape)], np.float32)).reshape(2, 6, -1)
        # The two views have independent noise, so the product of their Jacobians is an unbiased Hessian.
        hessian, scales = jacobians[0] @ jacobians[1].T, np.tile([*np.array(self.shape[::-1]) / 4, 1], 2)
        step = _solve_newton_step(hessian + hessian.T, jacobians.sum(axis=0) @ (second - first), scales).reshape(2, 3)
        half_steps = np.eye(2) + np.array([-0.5, 0.5])[:, None, None] * step[:, :2]
        return ViewPair(self.views, self.warp_matrices @ half_steps @ self.common_map, self.shift + step[:, 2])


def register_views(first: BandpassView, second: BandpassView, plane_maps: Float64Array) -> ViewPair:
    """Register two views to the nearest pixel, on the plane given by their `plane_maps` (2, 2, 2)."""
    return ViewPair((first, second), plane_maps, np.zeros(2)).find_correlation_peak()


def register_pairs(views: Sequence[BandpassView], plane_maps: Float64Array, pair_indices: IndexArray) -> list[ViewPair]:
    """Register each row of `pair_indices` (pairs, 2), which index `views` and `plane_maps` (views, 2, 2)."""
    return [register_views(views[first], views[second], plane_maps[[first, second]]) for first, second in pair_indices]


def compute_padded_shape(shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the FFT shape for cross-correlating views of this `shape`."""
    return tuple(fft.next_fast_len(round(_PADDING_FACTOR * size), real=True) for size in shape)


def cross_correlate(
    spectrum: NDArray[np.complexfloating], reference: NDArray[np.complexfloating], shape: tuple[int, ...]
) -> Float32Array:
    """Return the circular cross-correlation of two images from their `rfft2`, both padded to `shape`."""
    return fft.irfft2(spectrum * reference.conj(), shape)


def locate_peak(correlation: Float32Array, subpixel: bool = False) -> Float64Array:
    """Return the signed shift (u, v) at the maximum of a circular cross-`correlation`."""
    row, column = map(int, np.unravel_index(correlation.argmax(), correlation.shape))
    peak, shape = np.array([column, row]), np.array(correlation.shape[::-1])
    offset = [interpolate_peak(correlation[row], column), interpolate_peak(correlation[:, column], row)]
    return peak - shape * (2 * peak > shape) + np.array(offset, float) * subpixel


def interpolate_peak(values: FloatArray, index: int) -> float:
    """Return the offset from `index` of the peak of a periodic sequence, from a parabola through three values."""
    before, peak, after = values[np.arange(index - 1, index + 2) % len(values)]
    curvature = 2 * peak - before - after
    return (after - before) / 2 / curvature if curvature > 0 else 0.0


def compute_log_odds(pairs: list[ViewPair]) -> float:
    """Return the mean over `pairs` of log(c / (1 - c)), where c is the correlation."""
    return float(logit(np.clip([pair.correlation for pair in pairs], *_CORRELATION_RANGE)).mean())


@lru_cache(maxsize=4)
def compute_frequencies(shape: tuple[int, ...]) -> Float32Array:
    """Return the (u, v) frequencies of `rfft2` in radians per pixel, as (2, rows, columns // 2 + 1)."""
    return (2 * np.pi * np.array(np.meshgrid(fft.rfftfreq(shape[1]), fft.fftfreq(shape[0])))).astype(np.float32)


@lru_cache(maxsize=4)
def _compute_smoothing_weights(shape: tuple[int, ...]) -> Float32Array:
    """Return the weight of each `rfft2` frequency in the inner product of two smoothed views."""
    frequencies = compute_frequencies(shape)
    multiplicity = np.where(frequencies[0] > 0, np.float32(1), np.float32(0.5))  # column 0 has no omitted conjugate
    return np.exp(-(_SMOOTHING_SIGMA**2) * (frequencies**2).sum(axis=0)) * multiplicity


def _solve_newton_step(hessian: Float32Array, gradient: Float32Array, scales: Float64Array) -> Float64Array:
    """Return a step of at most one pixel, the width of a peak, or zero unless `hessian` is positive definite.

    `scales` holds the displacement in pixels per unit of each parameter.
    """
    if np.linalg.eigvalsh(hessian / np.outer(scales, scales))[0] <= 0:
        return np.zeros(len(gradient))
    step = -np.linalg.solve(hessian.astype(np.float64), gradient)
    return step / max(1, np.abs(step * scales).max())


def _blur(image: Float32Array, width: int) -> Float32Array:
    return ndimage.uniform_filter(ndimage.uniform_filter(image, width, mode="constant"), width, mode="constant")


def _resample(image: Float32Array, matrix: Float64Array, shift: Float64Array) -> Float32Array:
    if np.array_equal(matrix, np.eye(2)):
        return ndimage.shift(image, -shift[::-1], order=1) if shift.any() else image
    centre, matrix = (np.array(image.shape) - 1) / 2, matrix[::-1, ::-1]
    return ndimage.affine_transform(image, matrix, centre + matrix @ (shift[::-1] - centre), order=1)
