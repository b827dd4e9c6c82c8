"""Gather central lines from the 2-D Fourier grids of a block of slices, and spread them onto those grids.

All slices are sampled at the same points, so one vector holds a grid point of `BLOCK_SLICE_COUNT` slices. Adjacent
slices form a pair: the real and imaginary part of one complex transform. A grid has the axes (y, x, pair), and lines
have the axes (view, frequency, pair). The frequency count is odd, with zero in the middle.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ctvp.array_types import Float64Array, FloatArray
from ctvp.devices import primitive
from ctvp.kernels.arrays import ComplexArray, allocate_complex, as_flat_reals
from ctvp.kernels.batches import RowMask, run_on_row_bands
from ctvp.kernels.gridding import NO_DERIVATIVE, GriddingPlan
from ctvp.kernels.jit import kernel
from ctvp.kernels.simd import LANE_COUNT, load, load_scalar, make_vector, multiply_complex, store, swap_real_imag
from ctvp.kernels.weight_table import (
    fill_table,
    get_first_grid_index,
    get_table_size,
    get_weight,
    get_window_width,
    has_writable_row,
)
from ctvp.threads import get_thread_count, run_in_parallel

BLOCK_SLICE_COUNT = LANE_COUNT
BLOCK_PAIR_COUNT = BLOCK_SLICE_COUNT // 2
_MIN_PARALLEL_BLOCK_SIZE = 100_000  # grid points plus samples; a smaller block is finished before other threads wake


@primitive
def run_on_slice_blocks(
    function: Callable[[slice, ComplexArray], None], volume: FloatArray, grid_shape: tuple[int, int], sample_count: int
) -> None:
    """Call `function(block, grid)` in parallel for each block of `volume`, with an uninitialised grid (y, x, pair).

    `sample_count` is per slice. Each `block` spans two slices for each pair, so the last may exceed the volume.
    Large blocks that cannot be divided evenly among the threads run last, with parallel primitives.
    """
    blocks = [slice(first, first + BLOCK_SLICE_COUNT) for first in range(0, len(volume), BLOCK_SLICE_COUNT)]
    is_small = grid_shape[0] * grid_shape[1] + sample_count < _MIN_PARALLEL_BLOCK_SIZE
    parallel_count = len(blocks) if is_small else len(blocks) - len(blocks) % get_thread_count()

    def run_blocks(start: int, stop: int) -> None:
        grid = allocate_complex((*grid_shape, BLOCK_PAIR_COUNT), volume)
        for block in blocks[start:stop]:
            function(block, grid)

    if parallel_count:
        run_in_parallel(run_blocks, parallel_count)
    if parallel_count < len(blocks):
        run_blocks(parallel_count, len(blocks))


@primitive
def gather_lines(grid: ComplexArray, plan: GriddingPlan) -> ComplexArray:
    """Return `grid` interpolated at the samples of `plan`, with shape (outputs, views, frequencies, pairs).

    This runs on the calling thread. To gather in parallel, call it from `run_on_view_batches`.
    """
    view_count, _, frequency_count = plan.filters.shape
    lines = allocate_complex((plan.output_count, view_count, frequency_count, BLOCK_PAIR_COUNT), grid)
    reals = as_flat_reals(lines)
    reals.fill(0)
    _gather_lines(as_flat_reals(grid), grid.shape[1], plan, reals)
    return lines


@primitive
def spread_lines(lines: ComplexArray, plan: GriddingPlan, grid: ComplexArray) -> None:
    """Add to `grid` the adjoint of `gather_lines` applied to `lines`. `plan` must have a single value term."""
    run_on_row_bands(partial(_spread_lines, as_flat_reals(grid), grid.shape[1], plan, as_flat_reals(lines)), len(grid))


@primitive
def apply_slice_phase_ramp(lines: ComplexArray, phase_steps: Float64Array) -> None:
    """Multiply frequency k of each slice in `lines` in place by `exp(1j * k * phase_steps[view, slice])`."""
    phasors = np.stack([np.cos(phase_steps), np.sin(phase_steps)], axis=1).astype(lines.real.dtype)
    _multiply_slices(as_flat_reals(lines), lines.shape[1], phasors)


@kernel
def _gather_lines(grid: FloatArray, x_size: int, plan: GriddingPlan, lines: FloatArray) -> None:
    """Add the terms of `plan` to `lines`."""
    (view_count, term_count, frequency_count), width = plan.filters.shape, get_window_width(grid)
    line, zero = np.empty(LANE_COUNT * frequency_count, grid.dtype), make_vector(grid, (0.0,))
    table = np.zeros(get_table_size(grid, frequency_count), grid.dtype)
    for view in range(view_count):
        for term, derivative_axis in enumerate(plan.derivative_axes):
            if term == 0 or derivative_axis != plan.derivative_axes[term - 1]:
                fill_table(table, plan, derivative_axis, view, 0, -(frequency_count // 2), 2, False)
                for n in range(frequency_count):
                    x, y, total = get_first_grid_index(table, n, 0), get_first_grid_index(table, n, 1), zero
                    for y_tap in range(width):
                        row_sum, start = zero, LANE_COUNT * ((y + y_tap) * x_size + x)
                        for x_tap in range(width):
                            row_sum = row_sum + load(grid, start + LANE_COUNT * x_tap) * get_weight(table, n, 0, x_tap)
                        total = total + row_sum * get_weight(table, n, 1, y_tap)
                    store(line, LANE_COUNT * n, total)
            view_term, coefficients = view * term_count + term, plan.gain_coefficients
            line_start = LANE_COUNT * (plan.output_indices[term] * view_count + view) * frequency_count
            for n in range(frequency_count):
                k, index = n - frequency_count // 2, line_start + LANE_COUNT * n
                gain = load_scalar(coefficients, 3 * view_term) + k * load_scalar(coefficients, 3 * view_term + 1)
                factor = load_scalar(plan.filters, view_term * frequency_count + n)
                filtered = multiply_complex(load(line, LANE_COUNT * n), factor.real, factor.imag)
                store(lines, index, load(lines, index) + filtered * gain)


@kernel
def _spread_lines(grid: FloatArray, x_size: int, plan: GriddingPlan, lines: FloatArray, writable_rows: RowMask) -> None:
    """Add `lines` to the `writable_rows` of `grid`."""
    width, frequency_count = get_window_width(grid), plan.filters.shape[2]
    table = np.zeros(get_table_size(grid, frequency_count), grid.dtype)
    for view in range(len(plan.filters)):
        fill_table(table, plan, NO_DERIVATIVE, view, 0, -(frequency_count // 2), 2, False)
        for n in range(frequency_count):
            if not has_writable_row(table, n, writable_rows):
                continue
            x, y = get_first_grid_index(table, n, 0), get_first_grid_index(table, n, 1)
            factor = load_scalar(plan.filters, view * frequency_count + n)
            value = multiply_complex(load(lines, LANE_COUNT * (view * frequency_count + n)), factor.real, -factor.imag)
            for y_tap in range(width):
                if load_scalar(writable_rows, y + y_tap):
                    weighted, start = value * get_weight(table, n, 1, y_tap), LANE_COUNT * ((y + y_tap) * x_size + x)
                    for x_tap in range(width):
                        index = start + LANE_COUNT * x_tap
                        store(grid, index, load(grid, index) + weighted * get_weight(table, n, 0, x_tap))


@kernel
def _multiply_slices(lines: FloatArray, frequency_count: int, phasors: FloatArray) -> None:
    """Multiply frequency k of each slice by the k-th power of its phasor, given as (view, cosine or sine, slice).

    The spectra of the two slices in a pair are separated by combining frequencies k and -k.
    """
    for view in range(len(phasors)):
        cos, sin = step_cos, step_sin = load(phasors, 2 * view * LANE_COUNT), load(phasors, (2 * view + 1) * LANE_COUNT)
        middle, signs = LANE_COUNT * (view * frequency_count + frequency_count // 2), make_vector(cos, (1.0, -1.0))
        for k in range(1, frequency_count // 2 + 1):
            positive, negative = load(lines, middle + LANE_COUNT * k) * 0.5, load(lines, middle - LANE_COUNT * k) * 0.5
            real, imag = positive + negative, swap_real_imag(positive - negative) * signs
            even, odd = real * cos - imag * sin, swap_real_imag(real * sin + imag * cos) * signs
            store(lines, middle + LANE_COUNT * k, even - odd)
            store(lines, middle - LANE_COUNT * k, even + odd)
            cos, sin = cos * step_cos - sin * step_sin, cos * step_sin + sin * step_cos
