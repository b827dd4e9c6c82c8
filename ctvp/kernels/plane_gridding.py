"""Gather central planes at any orientation from a 3-D Fourier grid, and spread them onto it.

The transform of a real volume is Hermitian. So the grid (z, y, x) holds only non-negative x frequencies, and the
samples (view, row, column) only non-negative column frequencies. The row count is odd, with frequency zero in the
middle. If the sampling is z-aligned, sample row m lies in grid plane m, and nothing is interpolated along z.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ctvp.array_types import Float64Array, FloatArray
from ctvp.devices import primitive
from ctvp.kernels.arrays import ComplexArray, as_flat_reals, compute_phasors, fill_zeros
from ctvp.kernels.batches import RowMask, run_on_row_bands
from ctvp.kernels.gridding import NO_DERIVATIVE, GriddingPlan
from ctvp.kernels.jit import inline, kernel
from ctvp.kernels.simd import (
    COMPLEX_LANE_COUNT,
    LANE_COUNT,
    Vector,
    load,
    load_scalar,
    make_vector,
    multiply_complex,
    prefetch,
    store,
    sum_complex,
    swap_real_imag,
)
from ctvp.kernels.weight_table import (
    compute_x_weights,
    fill_table,
    get_first_grid_index,
    get_sign,
    get_table_size,
    get_weight,
    get_window_width,
    has_writable_row,
)
from ctvp.threads import run_in_parallel

_GridShape = tuple[int, int, int]


@primitive
def gather_planes(
    grid: ComplexArray, plan: GriddingPlan, row_phasors: ComplexArray, is_z_aligned: bool, out: ComplexArray
) -> None:
    """Interpolate `grid` at the samples of `plan`, and multiply each row by `row_phasors` (views, rows).

    `out` has shape (outputs, views, rows, columns). The column count must come from `pad_sample_count`.
    """
    fill_zeros(out)
    arguments = as_flat_reals(grid), grid.shape, is_z_aligned, plan, row_phasors, as_flat_reals(out)
    run_in_parallel(partial(_gather_rows, *arguments), row_phasors.size)


@primitive
def spread_planes(
    samples: ComplexArray, plan: GriddingPlan, row_phasors: ComplexArray, is_z_aligned: bool, grid: ComplexArray
) -> None:
    """Add to `grid` the adjoint of `gather_planes` applied to `samples`. `plan` must have a single value term."""
    (view_count, row_count), grid_row_count = row_phasors.shape, grid.shape[1]
    arguments = as_flat_reals(grid), grid.shape, is_z_aligned, plan, row_phasors, as_flat_reals(samples)
    spread_rows = partial(_spread_rows, *arguments)
    # No two threads may add to one grid point. Each takes pairs of opposite planes if possible, or else bands of rows.
    if is_z_aligned and row_count > 1:
        edges = np.maximum(np.arange(-1, row_count + 1, 2), 0) * view_count
        all_rows = np.ones(grid_row_count, np.uint8)
        run_in_parallel(lambda start, stop: spread_rows(edges[start], edges[stop], all_rows), len(edges) - 1)
    else:
        run_on_row_bands(partial(spread_rows, 0, row_count * view_count), grid_row_count)


@primitive
def apply_row_phase_ramp(spectra: ComplexArray, row_count: int, phase_steps: Float64Array, first_row: float) -> None:
    """Multiply `spectra[view, row, n]` in place by `exp(1j * phase_steps[view, n] * (first_row + row))`.

    Only the first `row_count` rows are changed.
    """
    phasors = compute_phasors(np.array([phase_steps * first_row, phase_steps]), spectra.real.dtype).repeat(2, axis=2)
    _multiply_rows(as_flat_reals(spectra), spectra.shape, row_count, np.stack([phasors.real, phasors.imag], 1).ravel())


@kernel
def _gather_rows(
    grid: FloatArray,
    shape: _GridShape,
    is_z_aligned: bool,
    plan: GriddingPlan,
    row_phasors: ComplexArray,
    samples: FloatArray,
    start: int,
    stop: int,
) -> None:
    """Add the terms of `plan` to the rows of `samples` that the tasks `start:stop` stand for."""
    (view_count, term_count, column_count), row_count = plan.filters.shape, row_phasors.shape[1]
    zero_plane, filters = int(plan.zero_indices[2]), plan.filters.view(grid.dtype)
    line, table = np.empty(2 * column_count, grid.dtype), np.zeros(get_table_size(grid, column_count), grid.dtype)
    lane_columns = make_vector(grid, (0, 0, 1, 1, 2, 2, 3, 3, 4, 4, 5, 5, 6, 6, 7, 7))
    for task in range(start, stop):
        view, row, row_index = _decode_task(task, view_count, row_count)
        if is_z_aligned and row:
            _prefetch_plane(grid, shape, zero_plane + row + np.sign(row), view, view_count)
        for term, derivative_axis in enumerate(plan.derivative_axes):
            if term == 0 or derivative_axis != plan.derivative_axes[term - 1]:
                fill_table(table, plan, derivative_axis, view, row, 0, 3 - is_z_aligned, True)
                _interpolate_row(
                    grid, shape, zero_plane if is_z_aligned else -1, row, plan, derivative_axis, table, line
                )
            view_term, coefficients = view * term_count + term, plan.gain_coefficients
            row_start = 2 * ((plan.output_indices[term] * view_count + view) * row_count + row_index) * column_count
            row_gain = load_scalar(coefficients, 3 * view_term) + row * load_scalar(coefficients, 3 * view_term + 2)
            for offset in range(0, 2 * column_count, LANE_COUNT):
                gain = (lane_columns + offset // 2) * load_scalar(coefficients, 3 * view_term + 1) + row_gain
                factors = load(filters, 2 * view_term * column_count + offset)
                filtered = _apply_filter(load(line, offset), factors, row_phasors[view, row_index], 1)
                store(samples, row_start + offset, load(samples, row_start + offset) + filtered * gain)


@kernel
def _spread_rows(
    grid: FloatArray,
    shape: _GridShape,
    is_z_aligned: bool,
    plan: GriddingPlan,
    row_phasors: ComplexArray,
    samples: FloatArray,
    start: int,
    stop: int,
    writable_rows: RowMask,
) -> None:
    """Add the rows of `samples` that the tasks `start:stop` stand for to the `writable_rows` of each grid plane."""
    (view_count, row_count), column_count = row_phasors.shape, plan.filters.shape[2]
    zero_plane, filters = int(plan.zero_indices[2]), plan.filters.view(grid.dtype)
    line, table = np.empty(2 * column_count, grid.dtype), np.zeros(get_table_size(grid, column_count), grid.dtype)
    for task in range(start, stop):
        view, row, row_index = _decode_task(task, view_count, row_count)
        fill_table(table, plan, NO_DERIVATIVE, view, row, 0, 3 - is_z_aligned, True)
        if is_z_aligned and row:
            _prefetch_plane(grid, shape, zero_plane + row + np.sign(row), view, view_count)
        for offset in range(0, 2 * column_count, LANE_COUNT):
            values = load(samples, 2 * (view * row_count + row_index) * column_count + offset)
            factors = load(filters, 2 * view * column_count + offset)
            store(line, offset, _apply_filter(values, factors, row_phasors[view, row_index], -1))
        for n in range(column_count):
            if not has_writable_row(table, n, writable_rows):
                continue
            value = make_vector(table, (load_scalar(line, 2 * n), load_scalar(line, 2 * n + 1) * get_sign(table, n)))
            if is_z_aligned:
                plane = zero_plane + (row if get_sign(table, n) > 0 else -row)
                _add_to_plane(grid, shape, plane, plan, table, n, value, writable_rows)
            else:
                for tap in range(get_window_width(grid)):
                    plane, weight = get_first_grid_index(table, n, 2) + tap, get_weight(table, n, 2, tap)
                    _add_to_plane(grid, shape, plane, plan, table, n, value * weight, writable_rows)


@kernel
def _multiply_rows(samples: FloatArray, shape: tuple[int, int, int], row_count: int, phasors: FloatArray) -> None:
    """Multiply the rows of `samples` by a geometric sequence of phasors.

    The flattened axes of `phasors` are (first row or ratio between rows, cosine or sine, view, column, 2).
    """
    view_count, rows_per_view, row_length = shape[0], shape[1], 2 * shape[2]
    for view in range(view_count):
        for offset in range(0, row_length, LANE_COUNT):
            index, stride = view * row_length + offset, view_count * row_length
            cos, sin = load(phasors, index), load(phasors, index + stride)
            step_cos, step_sin = load(phasors, index + 2 * stride), load(phasors, index + 3 * stride)
            for row in range(row_count):
                index = (view * rows_per_view + row) * row_length + offset
                store(samples, index, multiply_complex(load(samples, index), cos, sin))
                cos, sin = cos * step_cos - sin * step_sin, cos * step_sin + sin * step_cos


@inline
def _decode_task(task: int, view_count: int, row_count: int) -> tuple[int, int, int]:
    """Return the view, the signed row and the row's array index for `task`.

    Rows are visited in the order 0, 1, -1, 2, -2, ..., because opposite rows access the same grid planes.
    """
    rank, view = divmod(task, view_count)
    row = (rank + 1) // 2 if rank % 2 else -rank // 2
    return view, row, row + row_count // 2


@inline
def _prefetch_plane(grid: FloatArray, shape: _GridShape, plane: int, view: int, view_count: int) -> None:
    """Prefetch the part of an upcoming `plane` that falls to `view`. Waiting for memory would double the run time."""
    plane_size = 2 * shape[1] * shape[2]
    for offset in range(plane_size * view // view_count, plane_size * (view + 1) // view_count, LANE_COUNT):
        prefetch(grid, plane * plane_size + offset)


@inline
def _apply_filter(z: Vector, factors: Vector, phasor: complex, sign: int) -> Vector:
    """Multiply `z` by `factors * phasor`, or by its conjugate if `sign` is negative."""
    factors = multiply_complex(factors, phasor.real, phasor.imag)
    real_lanes, imag_lanes = make_vector(z, (1, 0)), make_vector(z, (0, 1))
    real = factors * real_lanes + swap_real_imag(factors) * imag_lanes
    imag = swap_real_imag(factors) * real_lanes + factors * imag_lanes
    return multiply_complex(z, real, imag * sign)


@inline
def _get_window_start(shape: _GridShape, plane: int, table: FloatArray, sample: int) -> int:
    """Return the index in the flat grid of the first tap of `sample` in `plane`."""
    y, x = get_first_grid_index(table, sample, 1), get_first_grid_index(table, sample, 0)
    return 2 * ((plane * shape[1] + y) * shape[2] + x)


@inline
def _interpolate_row(
    grid: FloatArray,
    shape: _GridShape,
    zero_plane: int,
    row: int,
    plan: GriddingPlan,
    derivative_axis: int,
    table: FloatArray,
    line: FloatArray,
) -> None:
    """Fill `line` with the samples that `table` describes. `zero_plane` is -1 unless the sampling is z-aligned."""
    for n in range(len(line) // 2):
        if zero_plane >= 0:
            plane = zero_plane + (row if get_sign(table, n) > 0 else -row)
            total = _sum_over_plane(grid, shape, plane, plan, derivative_axis, table, n)
        else:
            total = make_vector(table, (0.0,))
            for tap in range(get_window_width(grid)):
                plane, weight = get_first_grid_index(table, n, 2) + tap, get_weight(table, n, 2, tap)
                total = total + _sum_over_plane(grid, shape, plane, plan, derivative_axis, table, n) * weight
        total = sum_complex(total)
        line[2 * n], line[2 * n + 1] = total[0], total[1] * get_sign(table, n)


@inline
def _sum_over_plane(
    grid: FloatArray, shape: _GridShape, plane: int, plan: GriddingPlan, derivative_axis: int, table: FloatArray, n: int
) -> Vector:
    """Return a vector whose complex numbers sum to the interpolated value of sample `n` in `plane`."""
    start, total = _get_window_start(shape, plane, table, n), make_vector(table, (0.0,))
    for x_tap in range(0, get_window_width(grid), COMPLEX_LANE_COUNT):
        sums = load(grid, start + 2 * x_tap) * get_weight(table, n, 1, 0)
        for y_tap in range(1, get_window_width(grid)):
            sums = sums + load(grid, start + 2 * (y_tap * shape[2] + x_tap)) * get_weight(table, n, 1, y_tap)
        total = total + sums * compute_x_weights(table, plan, derivative_axis, n, x_tap)
    return total


@inline
def _add_to_plane(
    grid: FloatArray,
    shape: _GridShape,
    plane: int,
    plan: GriddingPlan,
    table: FloatArray,
    n: int,
    value: Vector,
    writable_rows: RowMask,
) -> None:
    """Add `value`, times the window of sample `n`, to the `writable_rows` of `plane`."""
    start = _get_window_start(shape, plane, table, n)
    for x_tap in range(0, get_window_width(grid), COMPLEX_LANE_COUNT):
        weighted, y = value * compute_x_weights(table, plan, NO_DERIVATIVE, n, x_tap), get_first_grid_index(table, n, 1)
        for y_tap in range(get_window_width(grid)):
            if load_scalar(writable_rows, y + y_tap):
                index = start + 2 * (y_tap * shape[2] + x_tap)
                store(grid, index, load(grid, index) + weighted * get_weight(table, n, 1, y_tap))
