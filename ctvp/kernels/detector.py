"""Primitives on stacks of detector frames: masking, inpainting, per-pixel means, and rotation.

Stacks are float32 arrays of shape (views, rows, columns). Where `row_offsets` is a parameter, row `n` of a view is
detector row `n + row_offsets[view]`. Masked pixels have zero weight in the fit, but they are inpainted because
filters and binning need plausible values.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from ctvp.array_types import BoolArray, Float32Array, Float64Array, IndexArray
from ctvp.devices import primitive
from ctvp.kernels.jit import kernel
from ctvp.threads import run_in_parallel

# Pixels on either side of an interpolated point. A smaller radius would blur both the detail that the model fits and
# the noise, so the noise level measured on the stored frames would not hold for the rotated ones.
INTERPOLATION_RADIUS = 3

_MIN_PARALLEL_PIXELS = 1 << 17  # for smaller stacks, waking threads costs more than it saves
_NAN_BITS = int(np.float32(np.nan).view(np.int32))
_MIN_DESPIKE_COLUMNS = 8  # the spike test uses pixels up to three columns away
# A spike must also exceed this multiple of the variation among its neighbours. A lower factor would clip thin fibres
# and sharp edges; a higher one would miss zingers that fall on them.
_SPIKE_VARIATION_FACTOR = 2

MAX_ROW_DISTANCE = 40  # from an empty row to a row that fills it; spans the widest gaps between detector modules


def process_frame_chunks(process: Callable[[slice], None], frames: NDArray[Any]) -> None:
    """Call `process` on slices that partition the first axis of `frames`, in parallel if `frames` is large."""
    if frames.size > _MIN_PARALLEL_PIXELS:
        run_in_parallel(lambda start, stop: process(slice(start, stop)), len(frames))
    else:
        process(slice(0, len(frames)))


def map_frames[T](function: Callable[[NDArray[Any]], T], frames: NDArray[Any]) -> list[T]:
    """Return `function(frame)` for each of `frames`, computed in parallel."""
    chunks = run_in_parallel(lambda start, stop: [function(frame) for frame in frames[start:stop]], len(frames))
    return [result for chunk in chunks for result in chunk]


def mask_constant_runs(
    frames: Float32Array, padding_values: Float32Array, air_value: np.float32, min_length: float, min_edge_length: float
) -> None:
    """Set runs of equal values along the rows of the contiguous stack `frames` to NaN, in place.

    A run of two or more of the `padding_values` is always masked. A run of any other value except `air_value` is masked
    if it has `min_length` pixels, or `min_edge_length` pixels where it touches either end of its row.
    """
    # Bit patterns are compared, because fast-math compilation assumes that no value is NaN.
    lines = frames.reshape(-1, frames.shape[2]).view(np.int32)
    _mask_runs(lines, padding_values.view(np.int32), air_value.view(np.int32), min_length, min_edge_length)


@kernel
def _mask_runs(
    lines: NDArray[np.int32], padding_bits: NDArray[np.int32], air_bits: Any, min_length: float, min_edge_length: float
) -> None:
    column_count = lines.shape[1]
    for line_index in range(len(lines)):
        bits, start = lines[line_index], 0
        while start < column_count - 1:
            stop = start + 1
            while stop < column_count and bits[stop] == bits[start]:
                stop += 1
            if stop - start > 1:
                required_length = min_edge_length if start == 0 or stop == column_count else min_length
                is_invalid = stop - start >= required_length and bits[start] != air_bits
                for padding in padding_bits:  # `in` would make every process import SciPy's linear algebra
                    is_invalid |= bits[start] == padding
                for column in range(start, stop if is_invalid else start):
                    bits[column] = _NAN_BITS
            start = stop


def inpaint_masked_pixels(frames: Float32Array, weights: Float32Array, spike_threshold: float = np.inf) -> None:
    """Interpolate the pixels of `frames` with zero `weights` along their rows, in place. Both must be contiguous.

    A single pixel that differs from both neighbours by over `spike_threshold` is replaced too, and its weight zeroed.
    """
    _inpaint_lines(frames.reshape(-1, frames.shape[2]), weights.reshape(-1, frames.shape[2]), spike_threshold)


@kernel
def _inpaint_lines(lines: Float32Array, weights: Float32Array, spike_threshold: float) -> None:
    column_count = lines.shape[1]
    for line_index in range(len(lines)):
        line, line_weights = lines[line_index], weights[line_index]
        last_valid = -1
        for column in range(column_count + 1):
            if column < column_count and line_weights[column] == 0:
                continue
            if column - last_valid > 1 and (last_valid >= 0 or column < column_count):
                left = line[last_valid if last_valid >= 0 else column]
                right = line[column if column < column_count else last_valid]
                for masked in range(last_valid + 1, column):
                    line[masked] = left + (right - left) * (masked - last_valid) / (column - last_valid)
            last_valid = column
        for column in range(column_count if column_count >= _MIN_DESPIKE_COLUMNS else 0):
            left, right = line[abs(column - 1)], line[column + 1 if column + 1 < column_count else column - 1]
            if abs(line[column] - left) < spike_threshold or abs(line[column] - right) < spike_threshold:
                continue
            far_left = line[column - 2 if column >= 2 else column + 3]
            far_right = line[column + 2 if column + 2 < column_count else column - 3]
            high, low = max(left, right), min(left, right)
            # Fine sample detail also shows in the next pixels. The minimum ignores a second spike among them.
            variation = high - low + min(abs(far_left - left), abs(far_right - right))
            if max(line[column] - high, low - line[column]) > spike_threshold + _SPIKE_VARIATION_FACTOR * variation:
                line[column], line_weights[column] = (left + right) / 2, 0


def inpaint_empty_rows(frame: Float32Array, empty_rows: BoolArray) -> None:
    """Interpolate the `empty_rows` of `frame` in place, from the nearest valid rows within `MAX_ROW_DISTANCE`."""
    valid_rows = np.flatnonzero(~empty_rows)
    for row in np.flatnonzero(empty_rows):
        index = np.searchsorted(valid_rows, row)
        sources = [other for other in valid_rows[max(index - 1, 0) : index + 1] if abs(other - row) <= MAX_ROW_DISTANCE]
        if sources:
            frame[row] = np.average(frame[sources], axis=0, weights=1 / np.abs(np.array(sources) - row))


def inpaint_non_finite(frames: Float32Array) -> Float32Array:
    """Return a copy of `frames` (views, rows, columns) in which non-finite values are interpolated."""
    weights = np.isfinite(frames).astype(np.float32)
    frames = np.where(weights, frames, np.float32(0))
    inpaint_masked_pixels(frames, weights)
    for frame, frame_weights in zip(frames, weights, strict=True):
        inpaint_empty_rows(frame, frame_weights.max(axis=1) == 0)
    return frames


@primitive
def compute_detector_mean(
    frames: Float32Array, weights: Float32Array, view_mask: BoolArray, row_offsets: IndexArray
) -> Float32Array:
    """Return the mean of each detector pixel over the views in `view_mask`, skipping rows of zero `weights`."""
    mean = np.zeros((frames.shape[1] + row_offsets.max(), frames.shape[2]), np.float32)
    _average_rows(frames, weights, view_mask, row_offsets, mean)
    return mean


@kernel
def _average_rows(
    frames: Float32Array, weights: Float32Array, view_mask: BoolArray, row_offsets: IndexArray, mean: Float32Array
) -> None:
    view_counts = np.zeros(len(mean), np.float32)
    width = frames.shape[2]
    for view in range(frames.shape[0]):
        for row in range(frames.shape[1]):
            weight = weights[view, row]
            # Three columns suffice to distinguish a row outside the detector from one with a few dead pixels.
            if view_mask[view] and weight[width // 4] + weight[width // 2] + weight[3 * width // 4] > 0:
                target, source = mean[row + row_offsets[view]], frames[view, row]
                view_counts[row + row_offsets[view]] += 1
                for column in range(width):
                    target[column] += source[column]
    for row in range(len(mean)):
        for column in range(width):
            mean[row, column] /= max(view_counts[row], 1)


@primitive
def subtract_detector_image(frames: Float32Array, image: Float32Array, row_offsets: IndexArray) -> None:
    """Subtract `image`, which is in detector coordinates, from each of `frames` in place."""
    process_frame_chunks(lambda chunk: _subtract_image(frames[chunk], image, row_offsets[chunk]), frames)


@kernel
def _subtract_image(frames: Float32Array, image: Float32Array, row_offsets: IndexArray) -> None:
    for view in range(frames.shape[0]):
        for row in range(frames.shape[1]):
            target, source = frames[view, row], image[row + row_offsets[view]]
            for column in range(len(target)):
                target[column] -= source[column]


class SourceBand(NamedTuple):
    """Rows `start:stop` of a frame. The arrays begin at `first_row` and include the interpolation margin."""

    values: Float32Array
    weights: Float32Array
    first_row: int
    start: int
    stop: int


def accumulate_rotated_band(
    band: SourceBand,
    origin: Float64Array,
    rotation: Float64Array,
    binning: tuple[int, int],
    out_values: Float32Array,
    out_weights: Float32Array,
) -> None:
    """Add the contribution of `band` to a rotated frame that is binned by `binning` (rows, columns).

    The unbinned output pixel (column, row) samples the source at `origin + rotation @ (column, row)`. Values use cubic
    interpolation, and weights the nearest neighbour. `rotation[1, 0]` must not be zero.
    """
    accumulate = partial(_accumulate_rotated_rows, tuple(band), origin, rotation, binning, out_values, out_weights)
    run_in_parallel(accumulate, len(out_values))


@kernel
def _accumulate_rotated_rows(
    band: tuple[Any, ...],
    origin: Float64Array,
    rotation: Float64Array,
    binning: tuple[int, int],
    out_values: Float32Array,
    out_weights: Float32Array,
    out_start: int,
    out_stop: int,
) -> None:
    (values, weights, first_row, start, stop), (row_factor, column_factor) = band, binning
    height, width = first_row + len(values), values.shape[1]
    column_count, scale = out_values.shape[1] * column_factor, 1 / (row_factor * column_factor)
    taps_u, taps_v = np.empty(2 * INTERPOLATION_RADIUS), np.empty(2 * INTERPOLATION_RADIUS)
    for row in range(out_start * row_factor, out_stop * row_factor):
        u0, v0 = origin[0] + rotation[0, 1] * row, origin[1] + rotation[1, 1] * row
        # The output columns at which this row crosses the two boundaries of the band.
        at_start, at_stop = (start - v0) / rotation[1, 0], (stop - v0) / rotation[1, 0]
        first_column = max(int(min(at_start, at_stop)) - 1, 0)
        for column in range(first_column, min(int(max(at_start, at_stop)) + 2, column_count)):
            u, v = u0 + rotation[0, 0] * column, v0 + rotation[1, 0] * column
            if not (start <= v < stop and 0 <= u <= width - 1 and v <= height - 1):
                continue
            _compute_cubic_taps(u - int(u), taps_u)
            _compute_cubic_taps(v - int(v), taps_v)
            total = 0.0
            for i in range(2 * INTERPOLATION_RADIUS):
                line, line_total = min(max(int(v) + i + 1 - INTERPOLATION_RADIUS, 0), height - 1) - first_row, 0.0
                for j in range(2 * INTERPOLATION_RADIUS):
                    source_column = min(max(int(u) + j + 1 - INTERPOLATION_RADIUS, 0), width - 1)
                    line_total += taps_u[j] * values[line, source_column]
                total += taps_v[i] * line_total
            out_row, out_column = row // row_factor, column // column_factor
            out_values[out_row, out_column] += scale * total
            out_weights[out_row, out_column] += scale * weights[int(v + 0.5) - first_row, int(u + 0.5)]


@kernel
def _compute_cubic_taps(fraction: float, taps: Float64Array) -> None:
    """Fill `taps` with Keys's fourth-order cubic convolution weights of pixels -2 to 3, at `fraction` in [0, 1]."""
    for distance, side in ((fraction, -1), (1 - fraction, 1)):
        nearest, complement = 2 + (side > 0), 1 - distance
        taps[nearest] = 1 + distance**2 * (4 * distance - 7) / 3
        taps[nearest + side] = distance * complement * (7 * distance - 8) / 12
        taps[nearest + 2 * side] = distance * complement**2 / 12
