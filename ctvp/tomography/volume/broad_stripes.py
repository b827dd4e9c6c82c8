"""Removal of broad stripes, which the misfit's stripe filter cannot tell from the sample.

The stripes of a row are a Gaussian process, with a variance for each octave of frequency and each distance from the
axis. They are independent on the two sides of the axis, so their even and odd parts have the same variance. A sample
has no static odd part, so that part gives the variance. Where it is zero, nothing is removed. The pattern is the
posterior mean for two measurements: the odd part itself, and the rings of a filtered back-projection. Rings that are
too strong or too sharp for the variance are coaxial layers of the sample, and are left out.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import fft, ndimage

from ctvp.array_types import BoolArray, Float32Array, Float64Array, FloatArray, IndexArray
from ctvp.devices import import_scipy, to_host
from ctvp.geometry.coverage import has_missing_wedge
from ctvp.geometry.pose import Geometry, sort_views_by_angle
from ctvp.kernels.dct import map_view_chunks
from ctvp.kernels.detector import subtract_detector_image
from ctvp.tomography.model.fbp import backproject_filtered
from ctvp.tomography.model.regions import VolumeGrid
from ctvp.tomography.model.subproblem import Measurements, Subproblem, compute_binned_noise
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.volume.mirror_residual import measure_odd_pattern
from ctvp.tomography.volume.ring_profiles import RingProfiles, build_ring_response, measure_ring_profiles

_MIN_RADIUS, _MAX_RADIUS = 20, 192  # binned columns: fewer give no statistics, and more make the dense solves slow
_MIN_VIEW_COUNT = 32
_FFT_PADDING = 8  # binned columns at each side, for the wrap-around
_TAPER_LENGTH = 4  # binned columns, over which the pattern ends where its mirror image leaves the detector
_NOISE_TOLERANCE, _RANGE_TOLERANCE = 0.5, 0.002  # the noise of the flats, and the error of the resampling
_MAX_SHIFT_FRACTION = 0.5  # of the odd part: more means that the axis is wrong
_DETECTION_SIGMAS = 10  # of the odd part's power in an octave; scans without stripes reach 6
_MIN_VARIANCE_SIGMAS = 0.3  # of that power: an octave that the odd part hardly measures may still show rings
_OCTAVE_DECAY = 0.2  # of the variance, toward frequencies that it does not measure at all
_LAYER_SIGMAS = 3.5
_LAYER_WINDOW, _NOISE_SIGMA = 7, 4  # binned columns: wider than the edge of a layer
_LEAKAGE, _LEAKAGE_SIGMA = 0.3, 3  # of such an edge, over binned columns, if the layer is slightly off the axis
_AXIS_RADIUS = 5  # binned columns, within which a stripe makes a spot instead of half a ring
_VARIANCE_WINDOW, _UNIFORM_FRACTION = 4, 0.5  # in the octave's scale; of the row's mean variance, added everywhere
_AGREEMENT_RANGE = 0.3, 0.5  # a sample that changed gives up to 0.25, and stripes alone 0.5 or more
_PRIOR_AGREEMENT = 0.03  # outweighs rings that could confirm less of the odd part, as layers hide them
_ERROR_SIGMAS = 3


def remove_broad_stripes(subproblem: Subproblem, data: Measurements, view_weights: Float64Array) -> None:
    """Subtract the broad stripes from `data` in place, if the angles cover half a rotation about a steady axis."""
    statistics, geometry = subproblem.statistics, subproblem.to_local_geometry(subproblem.geometry)
    if not (statistics.models_stripes and subproblem.model.support.has_outline and subproblem.has_fixed_columns):
        return
    order, column_count = sort_views_by_angle(geometry.angles, view_weights), subproblem.roi.shape[1]
    axis_columns, axis_spread = subproblem.locate_axis(data.row_offsets)
    factor, angles = max(2, math.ceil(column_count / 2 / _MAX_RADIUS)), geometry.angles[order]
    radius = int(column_count / 2 - abs(np.median(geometry.shift_u))) // factor
    if radius < _MIN_RADIUS or len(order) < _MIN_VIEW_COUNT or axis_spread > factor or has_missing_wedge(angles):
        return
    row_factor = min(factor, subproblem.binning.compute_shape(statistics.shape)[0], subproblem.roi.shape[0])
    first_row = min(-subproblem.roi.rows.start % row_factor, subproblem.roi.shape[0] - row_factor)  # as in other slabs
    views = _resample_upright(data.integrals, geometry, order, (row_factor, factor), first_row, radius)
    noise = compute_binned_noise(statistics, subproblem.binning) / math.sqrt(row_factor * factor)
    tolerance = math.hypot(_NOISE_TOLERANCE * noise, _RANGE_TOLERANCE * statistics.dynamic_range)
    if not (stripes := estimate_broad_stripes(views, angles, tolerance)).any():
        return
    rows = np.arange(len(axis_columns))[:, None] - np.median(data.row_offsets + geometry.shift_v) - first_row
    distance = np.arange(column_count) - axis_columns[:, None]
    rows = (rows - distance * np.sin(np.median(geometry.roll)) + 0.5) / row_factor - 0.5
    pattern = ndimage.map_coordinates(stripes, [rows, distance / factor + radius - 0.5], order=1, mode="nearest")
    pattern *= np.clip((radius - np.abs(distance) / factor) / _TAPER_LENGTH, 0, 1)
    subtract_detector_image(data.integrals, pattern.astype(np.float32), data.row_offsets)


def _resample_upright(
    integrals: Float32Array,
    geometry: Geometry,
    order: IndexArray,
    factors: tuple[int, int],
    first_row: int,
    radius: int,
) -> Float32Array:
    """Return the views in `order`, binned by `factors` from `first_row` on, with an upright axis in the middle."""
    (row_factor, factor), (_, height, width) = factors, integrals.shape
    row_count, length = (height - first_row) // row_factor, fft.next_fast_len(width // factor + 2 * _FFT_PADDING, True)
    padding, frequency = _FFT_PADDING * factor, 2 * np.pi * fft.rfftfreq(length) / factor
    heights = first_row + (np.arange(row_count) + 0.5) * row_factor - height / 2
    distance = (np.arange(2 * radius) - radius + 0.5) * factor
    views, device_fft = (
        np.empty((len(order), row_count, 2 * radius), np.float32, like=integrals),
        import_scipy("fft", integrals),
    )
    slopes, has_roll = np.tan(geometry.roll[order, None, None]), bool(geometry.roll.any())
    starts = padding + (width - 1) / 2 + geometry.shift_u[order, None, None] + distance[0]
    starts = starts - slopes * heights[: None if has_roll else 1, None]
    row_shifts = (geometry.shift_v[order, None, None] + slopes * distance[: None if has_roll else 1]) / row_factor
    starts, row_shifts, frequency, row_indices = (
        np.asarray(table, np.float32, like=integrals) for table in (starts, row_shifts, frequency, np.arange(row_count))
    )

    def resample_chunk(chunk: slice) -> None:
        lines = Binning(row_factor).apply(integrals[order[chunk], first_row:])
        lines = np.pad(lines, ((0, 0), (0, 0), (padding, length * factor - width - padding)), "edge")
        phases = frequency * starts[chunk]
        spectrum = device_fft.rfft(lines)[..., : len(frequency)] * (np.cos(phases) + 1j * np.sin(phases))
        lines = device_fft.irfft(spectrum, length)[..., : 2 * radius] / factor
        rows = (row_indices[:, None] + row_shifts[chunk]).clip(0, row_count - 1)
        lower, upper = (np.take_along_axis(lines, bound(rows).astype(int), axis=1) for bound in (np.floor, np.ceil))
        views[chunk] = lower + (rows - np.floor(rows)) * (upper - lower)

    map_view_chunks(resample_chunk, views)
    return views


def estimate_broad_stripes(views: Float32Array, angles: Float64Array, tolerance: float = 0.0) -> Float64Array:
    """Return the stripes (rows, columns) of `views` that are centred on the axis, and sorted by their `angles`.

    A row is skipped if its odd part is no more than noise, plus white stripes with the deviation `tolerance`.
    """
    (_, row_count, width), (odd_modes, precision, shift_fraction) = views.shape, measure_odd_pattern(views, angles)
    octaves = _build_octaves(np.arange(1, width // 2 + 1))[1] ** 2
    mode_counts = (precision > 0) @ octaves.T
    excess = (odd_modes**2 * precision / (1 + precision * tolerance**2 / 2)) @ octaves.T - mode_counts
    has_stripes = (excess > _DETECTION_SIGMAS * np.sqrt(2 * np.maximum(mode_counts, 1))).any(axis=1)
    has_stripes &= shift_fraction < _MAX_SHIFT_FRACTION
    stripes, model = np.zeros((row_count, width)), _StripeModel(width // 2) if has_stripes.any() else None
    half_rotation = np.flatnonzero(angles < angles[0] + np.pi)
    geometry, grid = Geometry(angles, (1, 2 * width)), VolumeGrid((1, width, width), np.zeros(3), None, 0, width)
    for row in np.flatnonzero(has_stripes):
        assert model
        # Repeating the edges keeps the bright rim of truncated views away from the slice.
        sinogram = np.pad(views[:, row : row + 1], ((0, 0), (0, 0), (width // 2,) * 2), "edge")
        (image,) = backproject_filtered(sinogram, geometry, grid, half_rotation, np.zeros(len(angles)))
        stripes[row] = model.estimate_row(
            odd_modes[row], precision[row], measure_ring_profiles(to_host(image), angles[0])
        )
    return stripes


def _build_octaves(modes: FloatArray | IndexArray) -> tuple[Float64Array, Float64Array]:
    """Return the scales in columns, and responses (octaves, modes) whose squares sum to one."""
    scales = 2.0 ** np.arange(-1, np.log2(len(modes)) - 0.5)
    return scales, np.cos(np.pi / 2 * np.clip(np.log2(2 * modes / len(modes) * scales[:, None]), -1, 1))


class _StripeModel:
    """The even and the odd part of a row's stripes, each at `radius` distances from the axis."""

    def __init__(self, radius: int) -> None:
        cosines, self._sines = (transform(np.eye(radius), norm="ortho", axis=0) for transform in (fft.dct, fft.dst))
        self._scales, self._octaves = _build_octaves(np.arange(1, radius + 1))
        self._filters = (
            cosines.T @ (_build_octaves(np.arange(radius) + 0.5)[1][:, :, None] * cosines),
            self._sines.T @ (self._octaves[:, :, None] * self._sines),
        )
        self._response = response = build_ring_response(radius)
        self._design = np.block([[response, response], [response, -response]])

    def estimate_row(self, odd_modes: Float64Array, precision: Float64Array, profiles: RingProfiles) -> Float64Array:
        """Return the stripes at all columns. `odd_modes` and `precision` are from `measure_odd_pattern`."""
        rings, ring_variance, ring_error = profiles
        radius, variances = len(odd_modes), self._estimate_variances(odd_modes, precision)
        ring_variance = ring_variance + (_AXIS_RADIUS / np.arange(1, radius)) ** 4 * np.median(ring_variance)
        is_layer = self._detect_layers(rings, variances)
        ring_variance += _LEAKAGE**2 * ndimage.gaussian_filter1d(np.max(rings**2, axis=0) * is_layer, _LEAKAGE_SIGMA)
        weighted_design = self._design.T * (~is_layer / ring_variance).ravel()
        hessian, gradient = weighted_design @ self._design, weighted_design @ rings.ravel()
        # The odd part may also come from a sample that changed. Only what the rings confirm counts as stripes.
        fractions = np.maximum(
            self._measure_agreement(odd_modes, precision, variances, hessian, gradient),
            self._measure_coherence(variances, hessian, gradient, weighted_design @ ring_error.ravel()),
        )[:, None]
        precision = precision / (1 + precision * ((variances * (1 - fractions))[:, 0] @ self._octaves**2))
        variances = fractions * variances
        hessian[radius:, radius:] += self._sines.T * precision @ self._sines
        gradient[radius:] += self._sines.T @ (precision * odd_modes)
        odd = self._solve(variances, hessian, gradient)[1]
        powers = (self._filters[1] @ odd) ** 2 / np.mean(self._octaves**2, axis=1, keepdims=True)
        local_variances = [
            ndimage.gaussian_filter1d(power, _VARIANCE_WINDOW * scale) + _UNIFORM_FRACTION * power.mean()
            for power, scale in zip(powers, self._scales, strict=True)
        ]
        even, odd = self._solve(np.array(local_variances), hessian, gradient)
        return np.concatenate([(even - odd)[::-1], even + odd])

    def _measure_agreement(
        self,
        odd_modes: Float64Array,
        precision: Float64Array,
        variances: Float64Array,
        hessian: Float64Array,
        gradient: Float64Array,
    ) -> float:
        """Return one if the rings' normal equations give the odd part that `odd_modes` predict, and zero if not."""
        signal = precision * (variances[:, 0] @ self._octaves**2)
        denoised, metric = (self._sines.T @ (odd_modes * factor / (1 + signal)) for factor in (signal, precision))
        gradients = np.column_stack([gradient, hessian[:, len(odd_modes) :] @ denoised])
        actual, expected = metric @ self._solve(variances, hessian, gradients)[1]
        agreement = 1 - (expected - actual) / (max(expected, 0) + _PRIOR_AGREEMENT * metric @ denoised)
        return float(np.interp(agreement, _AGREEMENT_RANGE, (0, 1)))

    def _measure_coherence(
        self, variances: Float64Array, hessian: Float64Array, gradient: Float64Array, error_gradient: Float64Array
    ) -> Float64Array:
        """Return the fraction of each octave's variance that the rings' odd part shows in both quadrants of a side."""
        odd_parts = self._solve(variances, hessian, np.column_stack([gradient, error_gradient]))[1]
        counts = np.sum(self._octaves**2, axis=1)
        total, error = (self._octaves**2 @ (self._sines @ odd_parts) ** 2).T / counts
        coherent = total - error * (1 + _ERROR_SIGMAS * np.sqrt(4 / counts))
        return np.clip(coherent / np.maximum(variances[:, 0], np.finfo(float).eps * variances.max()), 0, 1)

    def _estimate_variances(self, odd_modes: Float64Array, precision: Float64Array) -> Float64Array:
        """Return the power of `odd_modes` beyond their noise, as (octaves, distances)."""
        weights = self._octaves**2 * (precision > 0)
        counts, noise = weights.sum(axis=1) + 1e-9, np.divide(1, precision, out=0 * precision, where=precision > 0)
        floor = _MIN_VARIANCE_SIGMAS * weights @ noise * np.sqrt(2 / np.maximum(counts, 1))
        variances = np.maximum(weights @ (odd_modes**2 - noise), floor) / counts
        for octave in np.flatnonzero(counts[:-1] < self._octaves[:-1].sum(axis=1) / 4)[::-1]:  # too few views for it
            variances[octave] = _OCTAVE_DECAY * variances[octave + 1]
        return variances[:, None] * np.ones(len(odd_modes))

    def _detect_layers(self, rings: Float64Array, variances: Float64Array) -> BoolArray:
        """Return the radii at which `rings` are far stronger than the `variances` allow, or are a symmetric edge."""
        expected = np.sum((self._response @ self._build_covariance(0, variances)) * self._response, axis=1)
        even, odd_power = rings.mean(axis=0), (np.subtract(*rings) / 2) ** 2
        edges = even - ndimage.median_filter(even, _LAYER_WINDOW, mode="nearest")
        noise = np.maximum(ndimage.gaussian_filter1d(odd_power, _NOISE_SIGMA), np.median(odd_power))
        is_strong = np.max(rings**2, axis=0) > _LAYER_SIGMAS**2 * expected
        return ndimage.binary_dilation(is_strong | (edges**2 > _LAYER_SIGMAS**2 * noise))

    def _build_covariance(self, parity: int, variances: Float64Array) -> Float64Array:
        return np.sum(self._filters[parity] * variances[:, None] @ self._filters[parity], axis=0)

    def _solve(self, variances: Float64Array, hessian: Float64Array, gradient: Float64Array) -> Float64Array:
        """Return the posterior mean of the even and the odd part, for the normal equations of the measurements."""
        even, odd = (self._build_covariance(parity, variances) for parity in (0, 1))
        covariance = np.block([[even, 0 * even], [0 * odd, odd]])
        return np.array(
            np.split(covariance @ np.linalg.solve(hessian @ covariance + np.eye(len(hessian)), gradient), 2)
        )
