"""The B-spline weights of one slice in one view, for the formulas of `ctvp.kernels.cone`.

A table of taps is (blocks, 5, lanes). For each input it holds the first of four outputs, and then their weights.
"""

from __future__ import annotations

import math

from ctvp.array_types import Float64Array, FloatArray
from ctvp.kernels.jit import inline
from ctvp.kernels.simd import LANE_COUNT, Vector, load_scalar, make_vector, maximum, round_down, store

U_K, U_P, DEPTH_K, DEPTH_P, WEIGHT_K, V_K, V_Q, SLICE_DEPTH_K, U_0, V_0 = range(10)  # columns of the coefficients
EDGE_WIDTH = 4  # positions are clamped, so this many outputs at each end are invalid
MIN_DEPTH = 0.25  # of the centre's depth: slices nearer to the source are omitted
_LANES = tuple(map(float, range(LANE_COUNT)))


@inline
def compute_line_taps(
    row: Float64Array, tangent: Float64Array, is_derivative: bool, k: float, count: int, width: int, taps: FloatArray
) -> tuple[int, int]:
    """Write the `taps` in U of `count` lines, or the derivative of their weights along `tangent`.

    Return the range of the lines that fall on an image of this `width`.
    """
    if 1 + row[SLICE_DEPTH_K] * k < MIN_DEPTH:
        return 0, 0
    u_p, u_k, u_0, depth_p, depth_k = row[U_P], row[U_K] * k, row[U_0], row[DEPTH_P], 1 + row[DEPTH_K] * k
    gain = 1 + row[WEIGHT_K] * k
    for line in range(0, count, LANE_COUNT):
        p = make_vector(taps, _LANES) + (line - (count - 1) / 2)
        inverse = make_vector(taps, (1.0,)) / _clamp_below(p * depth_p + depth_k, MIN_DEPTH)
        u, weight = (p * u_p + u_k) * inverse, inverse * inverse * gain
        motion = weight
        if is_derivative:
            depth_change = (p * tangent[DEPTH_P] + tangent[DEPTH_K] * k) * inverse
            motion = weight * ((p * tangent[U_P] + tangent[U_K] * k) * inverse - u * depth_change)
            weight = inverse * inverse * (tangent[WEIGHT_K] * k) - weight * depth_change * 2.0
        _store_taps(taps, line, u + u_0, width, weight, motion, is_derivative)
    return _find_valid_inputs(taps, count, width)


@inline
def compute_row_taps(
    row: Float64Array, tangent: Float64Array, is_derivative: bool, k: float, count: int, height: int, taps: FloatArray
) -> tuple[int, int]:
    """Write the `taps` in V of the `count` voxels of a line, or the derivative of their weights along `tangent`.

    Return the first j that they reach in an image of this `height`, and the number of j in whole vectors.
    The outputs of `taps` are these j, with `EDGE_WIDTH` more at each end.
    """
    inverse = 1 / max(1 + row[SLICE_DEPTH_K] * k, MIN_DEPTH)
    slope, centre = row[V_Q] * inverse, row[V_K] * k * inverse
    low, high = row[V_0] + centre - slope * (count - 1) / 2, row[V_0] + centre + slope * (count - 1) / 2
    first_j = max(math.floor(low) - 1, 0) // 8 * 8  # aligned to half a vector
    size = max(-((first_j - min(math.floor(high) + 3, height)) // LANE_COUNT), 0) * LANE_COUNT
    first_j, zero = min(first_j, height - size), make_vector(taps, (0.0,))
    for start in range(0, count, LANE_COUNT):
        v = (make_vector(taps, _LANES) + (start - (count - 1) / 2)) * slope + centre
        motion = (v * (-tangent[SLICE_DEPTH_K]) + tangent[V_K]) * (k * inverse)
        position, weight = v + (row[V_0] - first_j + EDGE_WIDTH), zero if is_derivative else zero + 1.0
        _store_taps(taps, start, position, size + 2 * EDGE_WIDTH, weight, motion, is_derivative)
    return first_j, size


@inline
def load_output(taps: FloatArray, index: int) -> int:
    """Return the first output of the input at `index`."""
    return int(load_scalar(taps, 5 * index - 4 * (index & (LANE_COUNT - 1))))


@inline
def load_weights(taps: FloatArray, index: int) -> tuple[float, float, float, float]:
    """Return the four weights of the input at `index`."""
    start = 5 * index - 4 * (index & (LANE_COUNT - 1))
    first, second = load_scalar(taps, start + LANE_COUNT), load_scalar(taps, start + 2 * LANE_COUNT)
    return first, second, load_scalar(taps, start + 3 * LANE_COUNT), load_scalar(taps, start + 4 * LANE_COUNT)


@inline
def _store_taps(
    taps: FloatArray, start: int, position: Vector, size: int, weight: Vector, motion: Vector, has_motion: bool
) -> None:
    """Store the spline at `position` times `weight`, plus its derivative in the position times any `motion`."""
    position = _clamp_below(_clamp_below(position, 1.0) * -1.0, 3.0 - size) * -1.0
    floor = round_down(position)
    fraction, rest = position - floor, floor - position + 1.0
    first, last = rest * rest * rest * (1 / 6), fraction * fraction * fraction * (1 / 6)
    a, b = first * weight, (last * 3.0 - fraction * fraction + 2 / 3) * weight
    c, d = (first * 3.0 - rest * rest + 2 / 3) * weight, last * weight
    if has_motion:
        first, last = rest * rest * -0.5, fraction * fraction * 0.5
        a, b = a + first * motion, b + (last * 3.0 - fraction * 2.0) * motion
        c, d = c + (first * 3.0 + rest * 2.0) * motion, d + last * motion
    store(taps, 5 * start, floor - 1.0)
    store(taps, 5 * start + LANE_COUNT, a)
    store(taps, 5 * start + 2 * LANE_COUNT, b)
    store(taps, 5 * start + 3 * LANE_COUNT, c)
    store(taps, 5 * start + 4 * LANE_COUNT, d)


@inline
def _find_valid_inputs(taps: FloatArray, count: int, size: int) -> tuple[int, int]:
    first, stop = 0, count
    while first < stop and load_output(taps, first) == 0:
        first += 1
    while first < stop and load_output(taps, stop - 1) == size - 4:
        stop -= 1
    return (first, stop) if first < stop else (0, 0)


@inline
def _clamp_below(values: Vector, limit: float) -> Vector:
    return maximum(values, make_vector(values, (limit,)))
