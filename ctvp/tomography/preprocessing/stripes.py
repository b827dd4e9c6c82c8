"""Stripes: offsets that are fixed to detector pixels over all views, and become ring artefacts in the slices."""

from __future__ import annotations

import numpy as np
from scipy import fft, ndimage

from ctvp.array_types import Float32Array, Float64Array, FloatArray, IndexArray
from ctvp.devices import to_host
from ctvp.kernels.detector import compute_detector_mean, subtract_detector_image
from ctvp.tomography.preprocessing.noise import compute_difference_gain

_SIGMA_QUANTILE = 0.68  # the quantile of a Gaussian's absolute value that equals its standard deviation
_MIN_SIZE_TO_MEASURE = 8  # views and columns; with fewer, the medians retain detail of the sample
_MIN_SIZE_TO_REMOVE = 16  # stricter, because removal changes the data
_MAX_MIRROR_FREQUENCY = 2.4  # radians per pixel: above it, a sharp edge's image depends on its position in the pixel
_MIRROR_OVERSAMPLING = 16  # locates the axis to 1/64 of a pixel
_ASYMMETRY_MARGIN = 2.0  # the most symmetric column of a short row of pure stripes removes up to this factor by chance
_MAX_ISOLATED_WIDTH = 2  # columns
_ISOLATED_SIGMAS = 5  # standard deviations of the row's other stripes; noise and ordinary stripes stay below
_MAX_EDGE_OVERSHOOT = 0.5  # of the step between a stripe's two sides, which may be an edge of the sample
_MIN_PERSISTENCE = 0.2  # of a stripe, in each half of the views; a slope of the sample hides some of it
_MAX_STEADY_SPREAD = 1.0  # columns, as a median deviation
_MIN_MIRROR_RATIO = 0.3  # of a thin wall's two images, which fall on the pixels differently
_COVARIANCE_SIGMA = 2.0  # columns
_MAX_CHANCE_COVARIANCE = 3.0  # times the stripes' variance: about eight standard errors over that many columns


def estimate_stripe_level(integrals: Float32Array) -> float:
    """Return the standard deviation of the stripes in `integrals` (views, rows, columns).

    Stripes survive in the sum of even and odd views, and cancel in their difference, which has the same noise.
    So do coaxial layers of the sample. Those are symmetric about the axis, so the asymmetry bounds the level too.
    """
    view_count, _, column_count = integrals.shape
    if min(view_count, column_count) < _MIN_SIZE_TO_MEASURE:
        return 0.0
    highpass = np.diff(integrals[: view_count // 2 * 2], 2, axis=2) / compute_difference_gain(2)
    halves = np.stack([np.median(highpass[::2], axis=0), np.median(highpass[1::2], axis=0)])
    return min(_measure_common_level(halves), _ASYMMETRY_MARGIN * _measure_common_level(_extract_asymmetry(halves)))


def _measure_common_level(halves: FloatArray) -> float:
    """Return the standard deviation of what two `halves` have in common."""
    total, noise = (np.quantile(np.abs(halves[0] + sign * halves[1]) / 2, _SIGMA_QUANTILE) for sign in (1, -1))
    return float(np.sqrt(max(total**2 - noise**2, 0)))


def _extract_asymmetry(halves: Float32Array) -> Float64Array:
    """Return the pixels of second differences (2, rows, columns) minus their mirror images, scaled for white stripes.

    Each row is mirrored about the column where it is most symmetric. The aliased frequencies are left out.
    """
    column_count = halves.shape[2]
    frequency = 2 * np.pi * fft.rfftfreq(2 * column_count)
    response = np.cos(np.pi / 2 * np.minimum(frequency / _MAX_MIRROR_FREQUENCY, 1)) ** 2
    gain = np.sqrt(np.mean((response * (2 - 2 * np.cos(frequency))) ** 2)) / compute_difference_gain(2)
    spectra = fft.rfft(halves, 2 * column_count) * response / gain
    convolution = fft.irfft(spectra.sum(axis=0) ** 2, 2 * column_count * _MIRROR_OVERSAMPLING)
    doubled_axis = convolution.argmax(axis=1)[:, None] / _MIRROR_OVERSAMPLING
    asymmetry = fft.irfft(spectra - spectra.conj() * np.exp(-1j * frequency * doubled_axis))[..., :column_count]
    mirrored_columns = doubled_axis - np.arange(column_count)
    is_paired = (mirrored_columns >= 0) & (mirrored_columns < column_count)
    return asymmetry[:, is_paired | ~is_paired.any()] / np.sqrt(2)


def remove_isolated_stripes(
    integrals: Float32Array,
    flux: Float32Array,
    row_offsets: IndexArray,
    noise: float,
    axis_columns: Float64Array,
    axis_spread: float,
) -> None:
    """Subtract strong, narrow stripes from `integrals` in place. Row 0 of a view is detector row `row_offsets[view]`.

    A tube or a wire on the axis is static too, but has a mirror image about the `axis_columns` of the detector rows.
    It is kept, unless the axis moves by an `axis_spread` that would have blurred it.
    """
    view_count, _, column_count = integrals.shape
    if min(view_count, column_count) < _MIN_SIZE_TO_REMOVE:
        return
    mean = to_host(compute_detector_mean(integrals, flux, np.ones(view_count, bool), row_offsets))
    stripes = _extract_narrow_peaks(mean)
    radius = _MAX_ISOLATED_WIDTH + 1
    background = np.pad(mean - stripes, ((0, 0), (radius, radius)), mode="edge")
    step = np.abs(background[:, 2 * radius :] - background[:, : -2 * radius])
    sigma = np.quantile(np.abs(stripes), _SIGMA_QUANTILE, axis=1, keepdims=True)
    sigma = np.maximum(sigma, noise / np.sqrt(view_count))
    is_stripe = np.abs(stripes) >= _ISOLATED_SIGMAS * sigma + _MAX_EDGE_OVERSHOOT * step
    # A feature of the sample makes a peak where its path turns, but only in some of the views.
    is_early = np.arange(view_count) < view_count // 2
    for views in (is_early, ~is_early) if is_stripe.any() else ():
        partial = to_host(compute_detector_mean(integrals, flux, views, row_offsets))
        is_persistent = _extract_narrow_peaks(partial) * stripes > _MIN_PERSISTENCE * stripes**2
        is_stripe &= is_persistent | ~partial.any(axis=1, keepdims=True)
    if axis_spread < _MAX_STEADY_SPREAD:
        rows, columns = np.nonzero(is_stripe)
        mirrored = np.rint(2 * axis_columns[rows] - columns).astype(int) + np.arange(-1, 2)[:, None]
        ratios = np.where((mirrored >= 0) & (mirrored < column_count), stripes[rows, mirrored % column_count], 0)
        is_stripe[rows, columns] = (ratios * stripes[rows, columns]).max(axis=0) < _MIN_MIRROR_RATIO * stripes[
            rows, columns
        ] ** 2
    stripes *= is_stripe
    subtract_detector_image(integrals, stripes, row_offsets)


def _extract_narrow_peaks(image: Float32Array) -> Float32Array:
    return image - ndimage.median_filter(image, size=(1, 2 * _MAX_ISOLATED_WIDTH + 1), mode="mirror")


def compute_stripe_mask(pattern: Float32Array, axis_columns: Float64Array, stripe_level: float) -> Float32Array:
    """Return a weight that falls from one to zero where a high-passed static `pattern` (rows, columns) is the sample's.

    That is where its covariance with its mirror image about the `axis_columns` far exceeds that of independent stripes.
    """
    rows, columns = np.indices(pattern.shape)
    mirrored = ndimage.map_coordinates(pattern, [rows, 2 * axis_columns[:, None] - columns], order=1)
    covariance = ndimage.gaussian_filter1d(pattern * mirrored, _COVARIANCE_SIGMA)
    return 1 / (1 + (np.maximum(covariance, 0) / np.float32(_MAX_CHANCE_COVARIANCE * stripe_level**2)) ** 2)
