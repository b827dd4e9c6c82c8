"""The primitives of the Fourier projector."""

from __future__ import annotations

from collections.abc import Callable

import cupy
import numpy as np
from cupyx.scipy import fft

from ctvp.array_types import Float64Array, FloatArray
from ctvp.kernels.arrays import ComplexArray, FloatDType
from ctvp.kernels.batches import split_views
from ctvp.kernels.cuda.launch import DeviceArray, launch
from ctvp.kernels.fft import Dft, TermRange
from ctvp.kernels.gridding import GriddingPlan
from ctvp.kernels.resample import Taps

_LINE_TILE = 8  # as in the kernels
_LINES, _ALIGNED_PLANES, _PLANES = range(3)
_BATCH_SAMPLE_COUNT = 2**24  # enough to fill any GPU, and small in its memory
_BLOCK_SLICE_COUNT = 64
_PLAN_CACHE_SIZE = 128  # a level of the calibration alone has more shapes than the default of 16


def allocate_zeros(shape: tuple[int, ...], like: DeviceArray) -> DeviceArray:
    return cupy.zeros(shape, like.dtype)


def allocate_complex(shape: tuple[int, ...], like: DeviceArray) -> DeviceArray:
    return cupy.empty(shape, np.result_type(like.dtype, np.complex64))


def require_contiguous(array: DeviceArray, dtype: FloatDType) -> DeviceArray:
    return cupy.ascontiguousarray(array, dtype)


def fill_zeros(array: DeviceArray) -> None:
    array.fill(0)


def count_batch_samples(like: DeviceArray) -> int:
    return _BATCH_SAMPLE_COUNT


def run_on_view_batches(
    function: Callable[[slice], None], view_count: int, samples_per_view: int, like: DeviceArray
) -> None:
    for views in split_views(0, view_count, samples_per_view, _BATCH_SAMPLE_COUNT):
        function(views)


def multiply_matrices(table: FloatArray, values: DeviceArray) -> DeviceArray:
    return cupy.asarray(table) @ values


def run_on_slice_blocks(
    function: Callable[[slice, DeviceArray], None], volume: DeviceArray, grid_shape: tuple[int, int], sample_count: int
) -> None:
    pair_count = -(-len(volume) // (2 * -(-len(volume) // _BLOCK_SLICE_COUNT)))
    grid = allocate_complex((*grid_shape, pair_count), volume)
    for first in range(0, len(volume), 2 * pair_count):
        function(slice(first, first + 2 * pair_count), grid)


def apply_dft(
    dft: Dft, source: DeviceArray, source_terms: TermRange, out: DeviceArray, out_terms: TermRange, sign: int
) -> None:
    layouts = [_describe_lines(dft, array, terms) for array, terms in ((source, source_terms), (out, out_terms))]
    line_count = out.shape[2] if out.dtype.kind == "c" or not dft.paired else -(-out.shape[2] // 2)
    tile_count = len(out) * _LINE_TILE * -(-line_count // _LINE_TILE)
    buffer, shared = allocate_complex((len(out), line_count, dft.period), out), (dft.period, line_count, float(sign))
    launch("fourier.read_lines", tile_count * dft.period, buffer, source, *layouts[0], *shared)
    cupy.fft.config.get_plan_cache().set_size(_PLAN_CACHE_SIZE)
    buffer = fft.fft(buffer, overwrite_x=True)
    launch("fourier.write_lines", tile_count * out.shape[1], buffer, out, *layouts[1], *shared)


def _describe_lines(dft: Dft, array: DeviceArray, terms: TermRange) -> tuple[object, ...]:
    group_stride, entry_stride, line_stride = (stride // terms.gains.itemsize for stride in array.strides)
    line_count = array.shape[2]
    if array.dtype.kind == "c" or not dft.paired:
        lines = line_count, line_count * (array.dtype.kind == "c"), 1
    else:
        lines, line_stride = (-(-line_count // 2), line_count // 2, line_stride), 2 * line_stride
    return array.shape[1], *lines, group_stride, entry_stride, line_stride, terms.first % dft.period, terms.gains


def gather_lines(grid: DeviceArray, plan: GriddingPlan) -> DeviceArray:
    lines = cupy.zeros((plan.output_count, *plan.filters.shape[::2], grid.shape[2]), grid.dtype)
    _grid_samples("gather", grid, lines, plan, _LINES, plan.filters)
    return lines


def spread_lines(lines: DeviceArray, plan: GriddingPlan, grid: DeviceArray) -> None:
    _grid_samples("spread", grid, lines, plan, _LINES, plan.filters)


def gather_planes(
    grid: DeviceArray, plan: GriddingPlan, row_phasors: ComplexArray, is_z_aligned: bool, out: DeviceArray
) -> None:
    out.fill(0)
    _grid_samples("gather", grid, out, plan, _ALIGNED_PLANES if is_z_aligned else _PLANES, row_phasors)


def spread_planes(
    samples: DeviceArray, plan: GriddingPlan, row_phasors: ComplexArray, is_z_aligned: bool, grid: DeviceArray
) -> None:
    _grid_samples("spread", grid, samples, plan, _ALIGNED_PLANES if is_z_aligned else _PLANES, row_phasors)


def _grid_samples(
    name: str, grid: DeviceArray, samples: DeviceArray, plan: GriddingPlan, sampling: int, row_phasors: ComplexArray
) -> None:
    """Lines have no `row_phasors`, so any array serves."""
    view_count, term_count, column_count = plan.filters.shape
    *plane_shape, row_count = grid.shape if sampling == _LINES else (*grid.shape[1:], row_phasors.shape[1])
    sizes = sampling, view_count, row_count, column_count, *plane_shape
    tables = row_phasors, plan.frequency_steps, plan.filters, plan.periods, plan.zero_indices, plan.polynomials
    terms = (term_count, plan.gain_coefficients, plan.output_indices, plan.derivative_axes) if name == "gather" else ()
    launch(f"fourier.{name}", view_count * row_count * column_count, grid, samples, *sizes, *tables, *terms)


def apply_slice_phase_ramp(lines: DeviceArray, phase_steps: Float64Array) -> None:
    (view_count, frequency_count, pair_count), steps = lines.shape, phase_steps.astype(lines.real.dtype)
    launch("fourier.shift_slices", view_count * (frequency_count // 2) * pair_count, lines, steps, *lines.shape[1:])


def apply_row_phase_ramp(spectra: DeviceArray, row_count: int, phase_steps: Float64Array, first_row: float) -> None:
    arguments = phase_steps.astype(spectra.real.dtype), row_count, *spectra.shape[1:], float(first_row)
    launch("fourier.shift_rows", phase_steps.size * row_count, spectra, *arguments)


def resample_rows(images: DeviceArray, stretch: Taps, shear: Taps, out: DeviceArray, accumulate: bool = False) -> None:
    if not accumulate:
        out.fill(0)
    for step in _list_resampling_steps(images, stretch, shear, out):
        _apply_taps(*step, is_adjoint=False)


def resample_rows_adjoint(views: DeviceArray, stretch: Taps, shear: Taps, out: DeviceArray) -> None:
    out.fill(0)
    for step in reversed(_list_resampling_steps(out, stretch, shear, views)):
        _apply_taps(*step, is_adjoint=True)


def _list_resampling_steps(
    images: DeviceArray, stretch: Taps, shear: Taps, views: DeviceArray
) -> list[tuple[DeviceArray, DeviceArray, Taps, bool]]:
    if not stretch.start.shape[1]:
        return [(images, views, shear, False)]
    stretched = cupy.zeros((*stretch.start.shape, images.shape[2]), images.dtype)
    return [(images, stretched, stretch, True), (stretched, views, shear, False)]


def _apply_taps(inputs: DeviceArray, outputs: DeviceArray, taps: Taps, is_stretch: bool, is_adjoint: bool) -> None:
    sizes, steps = (inputs.shape[1], *outputs.shape[1:]), (is_stretch, not is_stretch and taps.start.shape[1] > 1)
    arguments = *sizes, *taps, *taps.weights.shape[1:], *steps, is_adjoint
    launch("fourier.apply_taps", outputs.size, inputs, outputs, *arguments)
