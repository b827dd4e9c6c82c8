"""Resampling across the rows of images, with a windowed sinc that is smooth in the offset and exact at whole pixels."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ctvp.array_types import Float64Array, FloatArray, IndexArray
from ctvp.devices import primitive
from ctvp.kernels.arrays import FloatDType, Int32Array, allocate_aligned
from ctvp.kernels.jit import inline, kernel
from ctvp.kernels.simd import LANE_COUNT, Vector, load, load_scalar, make_vector, prefetch, store
from ctvp.threads import run_in_parallel

RESAMPLING_RADIUS = 5  # the number of input rows on each side of an interpolated point
_TAP_COUNT = 2 * RESAMPLING_RADIUS
_MAX_OFFSET = 2**29  # rows; beyond any image, and within the range of int32


class Taps(NamedTuple):
    """Interpolation weights: output row n is the weighted sum of the input rows from `n + start`.

    A stretch has taps for each output row, or for no row if it is the identity. A shear has taps for each column,
    or one set for all columns. Images are zero beyond their first and last row.
    """

    start: Int32Array  # (views, rows or columns)
    weights: FloatArray  # (views, rows or columns, taps)

    @classmethod
    def from_offsets(cls, offsets: Float64Array, dtype: FloatDType, derivative: bool = False) -> Taps:
        """Return the taps that interpolate at row `n + offsets`, or their `derivative` with respect to `offsets`."""
        weights = np.empty((*offsets.shape, _TAP_COUNT), dtype)
        _compute_sinc_weights(np.ascontiguousarray(offsets - np.floor(offsets)), derivative, weights)
        start = np.clip(np.floor(offsets) + 1 - RESAMPLING_RADIUS, -_MAX_OFFSET, _MAX_OFFSET)
        return cls(start.astype(np.int32, "C"), weights)

    def multiply(self, factors: Float64Array) -> Taps:
        """Return taps whose weights are multiplied by `factors`, with broadcasting."""
        weights = np.multiply(self.weights, factors.astype(self.weights.dtype), order="C")
        return Taps(np.broadcast_to(self.start, weights.shape[:2]).copy(), weights)

    def compute_input_rows(self) -> IndexArray:
        """Return the input row that each weight of a stretch applies to."""
        return (self.start + np.arange(self.start.shape[1]))[:, :, None] + np.arange(_TAP_COUNT)


@primitive
def resample_rows(images: FloatArray, stretch: Taps, shear: Taps, out: FloatArray, accumulate: bool = False) -> None:
    """Stretch and then shear `images` (views, rows, columns). Write the result to `out`, or `accumulate` it there."""
    _run_resampling(images, stretch, shear, out, is_adjoint=False, accumulate=accumulate)


@primitive
def resample_rows_adjoint(views: FloatArray, stretch: Taps, shear: Taps, out: FloatArray) -> None:
    """Apply the adjoint of `resample_rows` to `views`, and write the result to `out`."""
    _run_resampling(out, stretch, shear, views, is_adjoint=True, accumulate=False)


def differentiate_along_z(volume: FloatArray, slice_count: int, period: int) -> FloatArray:
    """Return the z derivative of the Fourier series of `volume`, on `slice_count` slices with the same centre.

    `period` is that of the series in slices, and must be odd.
    """
    distances = (slice_count + len(volume)) // 2 - 1 - np.arange(slice_count + len(volume) - 1)
    sines = np.where(distances % period, np.sin(np.pi / period * distances), np.inf)
    weights = (np.pi / period * (1 - distances % 2 * 2) / sines).astype(volume.dtype)
    matrix = sliding_window_view(weights, len(volume))[::-1].copy()
    return multiply_matrices(matrix, volume.reshape(len(volume), -1)).reshape(slice_count, *volume.shape[1:])


@primitive
def multiply_matrices(table: FloatArray, values: FloatArray) -> FloatArray:
    """Return ``table @ values``, for many columns of `values`."""
    out = np.empty((len(table), values.shape[1]), values.dtype)
    run_in_parallel(lambda start, stop: np.matmul(table, values[:, start:stop], out=out[:, start:stop]), out.shape[1])
    return out


def _run_resampling(
    images: FloatArray, stretch: Taps, shear: Taps, views: FloatArray, is_adjoint: bool, accumulate: bool
) -> None:
    shape = images.shape[1], *views.shape[1:]
    max_shear_tap_count = _TAP_COUNT + int(np.ptp(shear.start, axis=1).max())
    buffer_size = LANE_COUNT * (images.shape[1] + stretch.start.shape[1] + views.shape[1] + max_shear_tap_count)
    arguments = images.reshape(-1), views.reshape(-1), shape, stretch, shear, is_adjoint, accumulate

    def resample_views(start: int, stop: int) -> None:
        _resample_views(*arguments, allocate_aligned(buffer_size, images.dtype), start, stop)

    run_in_parallel(resample_views, len(images))


@kernel
def _resample_views(
    images: FloatArray,
    views: FloatArray,
    shape: tuple[int, ...],
    stretch: Taps,
    shear: Taps,
    is_adjoint: bool,
    accumulate: bool,
    buffer: FloatArray,
    start: int,
    stop: int,
) -> None:
    """Resample the views `start:stop`, in strips of `LANE_COUNT` columns.

    `shape` is (image rows, view rows, columns). `buffer` has one vector for each row of the input strip, of the
    stretched strip and of the sheared strip, followed by one for each tap of the shear.
    """
    image_row_count, view_row_count, column_count = shape
    stretched_row_count, shear_column_count = stretch.start.shape[1], shear.start.shape[1]
    stretched_start = image_row_count if stretched_row_count else 0
    sheared_start = image_row_count + stretched_row_count
    taps_start = sheared_start + view_row_count
    zero, min_offset, tap_count = make_vector(buffer, (0.0,)), 0, 0
    for view in range(start, stop):
        for column in range(0, column_count, LANE_COUNT):
            width = min(LANE_COUNT, column_count - column)
            if column < shear_column_count:
                index = view * shear_column_count + column
                min_offset, tap_count = _pack_taps(shear, index, min(width, shear_column_count), buffer, taps_start)
            for row in range(taps_start):
                store(buffer, LANE_COUNT * row, zero)
            image_index = view * image_row_count * column_count + column
            view_index, sheared_index = view * view_row_count * column_count + column, LANE_COUNT * sheared_start
            if not is_adjoint:
                _copy_strip(images, image_index, column_count, buffer, 0, LANE_COUNT, image_row_count, width)
                _stretch_strip(buffer, image_row_count, stretch, view, False)
            if is_adjoint or accumulate:
                _copy_strip(views, view_index, column_count, buffer, sheared_index, LANE_COUNT, view_row_count, width)
            for row in range(view_row_count):
                first = row + min_offset
                tap_range = max(0, -first), min(tap_count, (stretched_row_count or image_row_count) - first)
                rows = sheared_start + row, stretched_start + first
                _apply_taps(buffer, rows, tap_range, buffer, LANE_COUNT * taps_start, True, is_adjoint)
            if is_adjoint:
                _stretch_strip(buffer, image_row_count, stretch, view, True)
                _copy_strip(buffer, 0, LANE_COUNT, images, image_index, column_count, image_row_count, width)
            else:
                _copy_strip(buffer, sheared_index, LANE_COUNT, views, view_index, column_count, view_row_count, width)


@inline
def _copy_strip(
    source: FloatArray,
    source_start: int,
    source_stride: int,
    target: FloatArray,
    target_start: int,
    target_stride: int,
    row_count: int,
    width: int,
) -> None:
    """Copy `row_count` rows of `width` columns: as vectors if they fill one, and otherwise as scalars."""
    for row in range(row_count if width == LANE_COUNT else 0):
        prefetch(source, source_start + row * source_stride + LANE_COUNT)
        prefetch(target, target_start + row * target_stride + LANE_COUNT)
        store(target, target_start + row * target_stride, load(source, source_start + row * source_stride))
    for lane in range(width if width < LANE_COUNT else 0):
        for row in range(row_count):
            value = load_scalar(source, source_start + row * source_stride + lane)
            target[np.uintp(target_start + row * target_stride + lane)] = value


@inline
def _stretch_strip(buffer: FloatArray, input_row_count: int, stretch: Taps, view: int, is_adjoint: bool) -> None:
    output_row_count = stretch.start.shape[1]
    for row in range(output_row_count):
        index = view * output_row_count + row
        first = row + load_scalar(stretch.start, index)
        rows, tap_range = (input_row_count + row, first), (max(0, -first), min(_TAP_COUNT, input_row_count - first))
        _apply_taps(buffer, rows, tap_range, stretch.weights, index * _TAP_COUNT, False, is_adjoint)


@inline
def _apply_taps(
    buffer: FloatArray,
    rows: tuple[int, int],
    tap_range: tuple[int, int],
    weights: FloatArray,
    weights_start: int,
    has_lane_weights: bool,
    is_adjoint: bool,
) -> None:
    """Add weighted input rows of `buffer` to an output row or, for the adjoint, the output row to the input rows.

    `rows` is (the output row, the input row of tap 0). Each tap has a scalar weight, or one weight per lane.
    """
    (output_row, first_row), (start, stop) = rows, tap_range
    total = load(buffer, LANE_COUNT * output_row)
    if start == 0 and stop >= _TAP_COUNT:  # a loop of constant length is unrolled
        for tap in range(_TAP_COUNT):
            weight = _load_weight(weights, weights_start, tap, has_lane_weights)
            total = _apply_tap(buffer, total, first_row + tap, weight, is_adjoint)
        start = _TAP_COUNT
    for tap in range(start, stop):
        weight = _load_weight(weights, weights_start, tap, has_lane_weights)
        total = _apply_tap(buffer, total, first_row + tap, weight, is_adjoint)
    store(buffer, LANE_COUNT * output_row, total)


@inline
def _load_weight(weights: FloatArray, start: int, tap: int, has_lane_weights: bool) -> Vector:
    if has_lane_weights:
        return load(weights, start + LANE_COUNT * tap)
    return make_vector(weights, (load_scalar(weights, start + tap),))


@inline
def _apply_tap(buffer: FloatArray, total: Vector, row: int, weight: Vector, is_adjoint: bool) -> Vector:
    if is_adjoint:
        store(buffer, LANE_COUNT * row, load(buffer, LANE_COUNT * row) + total * weight)
        return total
    return total + load(buffer, LANE_COUNT * row) * weight


@inline
def _pack_taps(shear: Taps, first: int, column_count: int, buffer: FloatArray, taps_start: int) -> tuple[int, int]:
    """Write the taps of `column_count` columns to `buffer` as vectors, and return their row offset and their count.

    Unused lanes repeat the last column. The offsets of a shear are monotonic, so the two end columns bound them.
    """
    end_offsets = load_scalar(shear.start, first), load_scalar(shear.start, first + column_count - 1)
    min_offset, tap_count = min(end_offsets), _TAP_COUNT + max(end_offsets) - min(end_offsets)
    for tap in range(tap_count):
        store(buffer, LANE_COUNT * (taps_start + tap), make_vector(buffer, (0.0,)))
    for lane in range(LANE_COUNT):
        column = first + min(lane, column_count - 1)
        index = LANE_COUNT * (taps_start + load_scalar(shear.start, column) - min_offset) + lane
        for tap in range(_TAP_COUNT):
            buffer[np.uintp(index + LANE_COUNT * tap)] = load_scalar(shear.weights, column * _TAP_COUNT + tap)
    return min_offset, tap_count


@kernel
def _compute_sinc_weights(fractions: Float64Array, derivative: bool, out: FloatArray) -> None:
    """Write `sinc(d) cos(pi d / (2 radius))^3` for each tap's distance d, normalised to sum 1, or its derivative."""
    angle_step = np.pi / _TAP_COUNT
    values, slopes = np.empty(_TAP_COUNT), np.empty(_TAP_COUNT)
    for view in range(fractions.shape[0]):
        for n in range(fractions.shape[1]):
            fraction = fractions[view, n]
            sin, cos = np.sin(np.pi * fraction), np.cos(np.pi * fraction)
            if RESAMPLING_RADIUS % 2 == 0:
                sin, cos = -sin, -cos
            window_angle = angle_step * (fraction + RESAMPLING_RADIUS - 1)
            window_cos, window_sin = np.cos(window_angle), np.sin(window_angle)
            total = total_slope = 0.0
            for tap in range(_TAP_COUNT):
                distance = fraction + RESAMPLING_RADIUS - 1 - tap
                sinc, sinc_slope = 1 - (np.pi * distance) ** 2 / 6, -(np.pi**2) / 3 * distance
                if abs(distance) > 1e-4:
                    sinc = sin / (np.pi * distance)
                    sinc_slope = (cos - sinc) / distance
                values[tap] = sinc * window_cos**3
                slopes[tap] = sinc_slope * window_cos**3 - 3 * angle_step * sinc * window_cos**2 * window_sin
                total, total_slope = total + values[tap], total_slope + slopes[tap]
                sin, cos = -sin, -cos
                window_cos, window_sin = (
                    window_cos * np.cos(angle_step) + window_sin * np.sin(angle_step),
                    window_sin * np.cos(angle_step) - window_cos * np.sin(angle_step),
                )
            for tap in range(_TAP_COUNT):
                weight = slopes[tap] - values[tap] * total_slope / total if derivative else values[tap]
                out[view, n, tap] = weight / total
