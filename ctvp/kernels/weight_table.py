"""The table of interpolation weights for one row of samples, which the gridding kernels fill and read.

The table is a flat array of vectors. For each `LANE_COUNT` samples and each of three axes it holds the first grid
index, the distance from the nearest grid point, and one weight per tap. One vector of signs follows the three axes.
"""

from __future__ import annotations

from ctvp.array_types import FloatArray
from ctvp.kernels.batches import RowMask
from ctvp.kernels.gridding import FLOAT32_WINDOW_WIDTH, FLOAT64_WINDOW_WIDTH, NO_DERIVATIVE, GriddingPlan
from ctvp.kernels.jit import inline
from ctvp.kernels.simd import (
    COMPLEX_LANE_COUNT,
    LANE_COUNT,
    Vector,
    is_float32,
    load,
    load_scalar,
    make_vector,
    round_down,
    store,
)

_SIGNS = 3  # in place of the index of an axis


@inline
def get_window_width(like: FloatArray) -> int:
    """Return the number of taps per axis for the precision of `like`, as a compile-time constant."""
    return FLOAT32_WINDOW_WIDTH if is_float32(like) else FLOAT64_WINDOW_WIDTH


@inline
def get_table_size(like: FloatArray, sample_count: int) -> int:
    """Return the length of a table for `sample_count` samples in the precision of `like`."""
    return (sample_count + LANE_COUNT) * (3 * get_window_width(like) + 7)


@inline
def fill_table(
    table: FloatArray,
    plan: GriddingPlan,
    derivative_axis: int,
    view: int,
    row: int,
    first_column: int,
    axis_count: int,
    is_half_grid: bool,
) -> None:
    """Compute the grid indices and weights of the samples (`view`, `row`, n), for n from `first_column`.

    A half grid has no negative x frequencies. A sample there is replaced by its opposite and gets the sign -1,
    and the weights along x are left to `compute_x_weights`.
    """
    width, lanes = get_window_width(table), make_vector(table, (0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15))
    for sample in range(0, plan.filters.shape[2], LANE_COUNT):
        columns, sign = lanes + (first_column + sample), make_vector(table, (1.0,))
        for axis in range(axis_count):
            column_step = load_scalar(plan.frequency_steps, 6 * view + axis)
            frequency = columns * column_step + row * load_scalar(plan.frequency_steps, 6 * view + 3 + axis)
            frequency = frequency - round_down(frequency + 0.5)
            if is_half_grid and axis == 0:
                sign = round_down(frequency) * 2.0 + 1.0
            position, index = frequency * sign * load_scalar(plan.periods, axis), _get_index(table, sample, axis)
            nearest = round_down(position + 0.5)
            store(table, index, nearest + load_scalar(plan.zero_indices, axis) - width // 2)
            store(table, index + LANE_COUNT, position - nearest)
            for tap in range(0 if is_half_grid and axis == 0 else width):
                start = _get_polynomial_index(table, derivative_axis == axis, tap)
                weights = make_vector(table, (load_scalar(plan.polynomials, start),))
                for power in range(1, width + 1):
                    weights = weights * (position - nearest) + load_scalar(plan.polynomials, start + power * LANE_COUNT)
                # The gradient at the opposite point has the opposite sign. The y weights carry it for any axis.
                is_signed = axis == 1 and derivative_axis > NO_DERIVATIVE
                store(table, index + LANE_COUNT * (tap + 2), weights * sign if is_signed else weights)
        store(table, _get_index(table, sample, _SIGNS), sign)


@inline
def get_first_grid_index(table: FloatArray, sample: int, axis: int) -> int:
    """Return the grid index of the first tap of `sample` along `axis`."""
    return int(load_scalar(table, _get_index(table, sample, axis)))


@inline
def get_sign(table: FloatArray, sample: int) -> float:
    """Return -1 if `sample` was replaced by its opposite, and 1 otherwise."""
    return load_scalar(table, _get_index(table, sample, _SIGNS))


@inline
def get_weight(table: FloatArray, sample: int, axis: int, tap: int) -> float:
    """Return the weight of one `tap` of `sample` along `axis`."""
    return load_scalar(table, _get_index(table, sample, axis) + LANE_COUNT * (tap + 2))


@inline
def compute_x_weights(table: FloatArray, plan: GriddingPlan, derivative_axis: int, sample: int, tap: int) -> Vector:
    """Return the weights along x for the vector of complex grid values that starts at `tap`."""
    start = _get_polynomial_index(table, derivative_axis == 0, tap)
    distance = load_scalar(table, _get_index(table, sample, 0) + LANE_COUNT)
    weights = load(plan.polynomials, start)
    for power in range(1, get_window_width(table) + 1):
        weights = weights * distance + load(plan.polynomials, start + power * LANE_COUNT)
    return weights


@inline
def has_writable_row(table: FloatArray, sample: int, writable_rows: RowMask) -> bool:
    """Return whether the window of `sample` covers a writable grid row. A band is taller than the window."""
    first = get_first_grid_index(table, sample, 1)
    return load_scalar(writable_rows, first) | load_scalar(writable_rows, first + get_window_width(table) - 1) != 0


@inline
def _get_index(table: FloatArray, sample: int, axis: int) -> int:
    vectors_per_axis = get_window_width(table) + 2
    vector = sample // LANE_COUNT * (3 * vectors_per_axis + 1) + axis * vectors_per_axis
    return vector * LANE_COUNT + sample % LANE_COUNT


@inline
def _get_polynomial_index(table: FloatArray, is_derivative: bool, tap: int) -> int:
    """Return the index in `GriddingPlan.polynomials` of the highest coefficient of `tap`."""
    width = get_window_width(table)
    vector = is_derivative * -(-width // COMPLEX_LANE_COUNT) + tap // COMPLEX_LANE_COUNT
    return vector * (width + 1) * LANE_COUNT + tap % COMPLEX_LANE_COUNT * 2
