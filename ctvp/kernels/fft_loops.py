"""The kernel behind `ctvp.kernels.fft`. A vector holds one entry of 8 complex lines, or of 16 paired real lines.

The work buffer has three parts: one vector for each term of the transform, a scratch area of at least that size
with one vector for each entry of a line, and two tiles for transposing.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from ctvp.array_types import FloatArray, IndexArray
from ctvp.kernels.jit import inline, kernel
from ctvp.kernels.simd import (
    LANE_COUNT,
    Vector,
    interleave,
    load,
    load_scalar,
    make_vector,
    multiply_by_i,
    multiply_complex,
    store,
    swap_real_imag,
)

NO_DATA = -1  # marks a lane without data: padding, or the imaginary part of a real line
TILE_SIZE = LANE_COUNT * LANE_COUNT


class LineLayout(NamedTuple):
    """Lane `n` of entry `j` of a group is `values[group * group_stride + j * entry_stride + offsets[n]]`."""

    values: FloatArray
    group_stride: int
    entry_stride: int
    offsets: IndexArray
    slots: IndexArray  # the index of each entry's vector in the work buffer
    gains: FloatArray  # the weight of each entry


@kernel
def transform_lines(
    source_fields: tuple[Any, ...],
    target_fields: tuple[Any, ...],
    radices: IndexArray,
    twiddles: FloatArray,
    dct_twiddles: FloatArray,
    sign: int,
    buffer: FloatArray,
    start: int,
    stop: int,
) -> None:
    """Run the tasks `start:stop`, each an in-place, decimation-in-frequency Cooley-Tukey FFT of one vector of lines.

    Non-empty `dct_twiddles` make it a DCT if `sign` is negative, and the adjoint DCT if it is positive.
    The two `LineLayout` arguments are plain tuples, for which Numba dispatches a call several microseconds faster.
    """
    source, target = LineLayout(*source_fields), LineLayout(*target_fields)
    size, tasks_per_group = LANE_COUNT * len(twiddles) // 2, len(source.offsets) // LANE_COUNT
    for task in range(start, stop):
        group, first_lane = task // tasks_per_group, task % tasks_per_group * LANE_COUNT
        _read_lines(source, group, first_lane, buffer, size)
        if len(dct_twiddles) and sign > 0:
            _convert_dct_to_dft(buffer, source.slots, dct_twiddles)
        stride, block_count = size, 1
        for radix in radices:
            stride //= radix
            if radix == 4:
                _run_radix4_pass(buffer, block_count, stride, twiddles, sign)
            elif radix == 3:  # common radices are passed as constants, so that their loops are unrolled
                _run_prime_pass(buffer, block_count, stride, twiddles, 3)
            elif radix == 5:
                _run_prime_pass(buffer, block_count, stride, twiddles, 5)
            else:
                _run_prime_pass(buffer, block_count, stride, twiddles, radix)
            block_count *= radix
        if len(dct_twiddles) and sign < 0:
            _convert_dft_to_dct(buffer, target.slots, dct_twiddles)
        _write_lines(target, group, first_lane, buffer, size)


@inline
def _convert_dft_to_dct(buffer: FloatArray, slots: IndexArray, twiddles: FloatArray) -> None:
    """Replace the DFT terms k and -k by the DCT terms k and `length - k`."""
    for k in range(1, (len(slots) + 1) // 2):
        low_slot, high_slot = load_scalar(slots, k), load_scalar(slots, len(slots) - k)
        cos, sin = load_scalar(twiddles, 2 * k), load_scalar(twiddles, 2 * k + 1)
        positive = multiply_complex(load(buffer, low_slot), cos, sin)
        negative = multiply_complex(load(buffer, high_slot), cos, -sin)
        store(buffer, low_slot, positive + negative)
        store(buffer, high_slot, multiply_by_i(positive - negative))


@inline
def _convert_dct_to_dft(buffer: FloatArray, slots: IndexArray, twiddles: FloatArray) -> None:
    """Apply the adjoint of `_convert_dft_to_dct`."""
    for k in range(1, (len(slots) + 1) // 2):
        low_slot, high_slot = load_scalar(slots, k), load_scalar(slots, len(slots) - k)
        cos, sin = load_scalar(twiddles, 2 * k), load_scalar(twiddles, 2 * k + 1)
        even, odd = load(buffer, low_slot), multiply_by_i(load(buffer, high_slot))
        store(buffer, low_slot, multiply_complex(even - odd, cos, -sin))
        store(buffer, high_slot, multiply_complex(even + odd, cos, sin))


@inline
def _are_lanes_contiguous(offsets: IndexArray, first_lane: int) -> bool:
    first, last = load_scalar(offsets, first_lane), first_lane + LANE_COUNT - 1
    return load_scalar(offsets, first_lane + 1) == first + 1 and load_scalar(offsets, last) == first + LANE_COUNT - 1


@inline
def _read_lines(layout: LineLayout, group: int, first_lane: int, buffer: FloatArray, size: int) -> None:
    """Fill `buffer[:size]` with weighted, zero-padded lines. Scattered lanes pass through the scratch area."""
    values, group_stride, entry_stride, offsets, slots, gains = layout
    start, zero = group * group_stride, make_vector(buffer, (0.0,))
    is_contiguous = _are_lanes_contiguous(offsets, first_lane)
    if not is_contiguous and entry_stride == 1 and len(slots) >= LANE_COUNT:
        tile = len(buffer) - TILE_SIZE
        for first_entry in range(0, len(slots), LANE_COUNT):
            j = min(first_entry, len(slots) - LANE_COUNT)
            for lane in range(LANE_COUNT):
                offset = load_scalar(offsets, first_lane + lane)
                # With a variable for the stored vector, LLVM unrolls this loop and the whole FFT is 5% slower.
                store(buffer, tile + LANE_COUNT * lane, zero if offset == NO_DATA else load(values, start + offset + j))
            _transpose_tile(buffer, tile, size + LANE_COUNT * j)
    elif not is_contiguous:
        for lane in range(LANE_COUNT):
            offset = load_scalar(offsets, first_lane + lane)
            for j in range(len(slots)):
                value = zero[0] if offset == NO_DATA else load_scalar(values, start + offset + j * entry_stride)
                buffer[np.uintp(size + LANE_COUNT * j + lane)] = value
    for slot in range(0, size, LANE_COUNT):
        store(buffer, slot, zero)
    first_index = start + load_scalar(offsets, first_lane)
    source, start, stride = (values, first_index, entry_stride) if is_contiguous else (buffer, size, LANE_COUNT)
    for j in range(len(slots)):
        slot = load_scalar(slots, j)
        store(buffer, slot, load(buffer, slot) + load(source, start + j * stride) * load_scalar(gains, j))


@inline
def _write_lines(layout: LineLayout, group: int, first_lane: int, buffer: FloatArray, size: int) -> None:
    """Copy the weighted output terms from `buffer[:size]` to lines. Scattered lanes pass through the scratch area."""
    values, group_stride, entry_stride, offsets, slots, gains = layout
    start, is_contiguous = group * group_stride, _are_lanes_contiguous(offsets, first_lane)
    first_index = start + load_scalar(offsets, first_lane)
    target, target_start, stride = (values, first_index, entry_stride) if is_contiguous else (buffer, size, LANE_COUNT)
    for j in range(len(slots)):
        store(target, target_start + j * stride, load(buffer, load_scalar(slots, j)) * load_scalar(gains, j))
    if not is_contiguous and entry_stride == 1 and len(slots) >= LANE_COUNT:
        tile = len(buffer) - TILE_SIZE
        for first_entry in range(0, len(slots), LANE_COUNT):
            j = min(first_entry, len(slots) - LANE_COUNT)
            _transpose_tile(buffer, size + LANE_COUNT * j, tile)
            for lane in range(LANE_COUNT):
                offset = load_scalar(offsets, first_lane + lane)
                if offset != NO_DATA:
                    store(values, start + offset + j, load(buffer, tile + LANE_COUNT * lane))
    elif not is_contiguous:
        for lane in range(LANE_COUNT):
            offset = load_scalar(offsets, first_lane + lane)
            for j in range(len(slots) if offset != NO_DATA else 0):
                values[np.uintp(start + offset + j * entry_stride)] = load_scalar(buffer, size + LANE_COUNT * j + lane)


@inline
def _transpose_tile(buffer: FloatArray, source: int, target: int) -> None:
    """Transpose the tile at index `source` to `target`, by four perfect shuffles through the last two tiles."""
    for step in range(4):
        output = target if step == 3 else len(buffer) - TILE_SIZE * (2 - step % 2)
        for n in range(LANE_COUNT // 2):
            first = load(buffer, source + LANE_COUNT * n)
            second = load(buffer, source + LANE_COUNT * n + TILE_SIZE // 2)
            store(buffer, output + LANE_COUNT * 2 * n, interleave(first, second, 0))
            store(buffer, output + LANE_COUNT * (2 * n + 1), interleave(first, second, LANE_COUNT // 2))
        source = output


@inline
def _apply_twiddle(z: Vector, twiddles: FloatArray, power: int) -> Vector:
    return multiply_complex(z, load_scalar(twiddles, 2 * power), load_scalar(twiddles, 2 * power + 1)) if power else z


@inline
def _run_radix4_pass(buffer: FloatArray, block_count: int, stride: int, twiddles: FloatArray, sign: int) -> None:
    """Apply radix-4 butterflies, whose inputs are `stride` apart, to each block."""
    for block in range(block_count):
        for n in range(stride // LANE_COUNT):
            index, power = 4 * block * stride + LANE_COUNT * n, n * block_count
            a, b = load(buffer, index), load(buffer, index + stride)
            c, d = load(buffer, index + 2 * stride), load(buffer, index + 3 * stride)
            odd = swap_real_imag(b - d) * make_vector(a, (-sign, sign))
            store(buffer, index, (a + c) + (b + d))
            store(buffer, index + stride, _apply_twiddle(a - c + odd, twiddles, power))
            store(buffer, index + 2 * stride, _apply_twiddle((a + c) - (b + d), twiddles, 2 * power))
            store(buffer, index + 3 * stride, _apply_twiddle(a - c - odd, twiddles, 3 * power))


@inline
def _run_prime_pass(buffer: FloatArray, block_count: int, stride: int, twiddles: FloatArray, radix: int) -> None:
    """Apply butterflies of any prime `radix`. Inputs j and -j are processed together, as are outputs k and -k."""
    scratch, twiddle_stride = radix * block_count * stride, block_count * stride // LANE_COUNT
    half_radix = (radix + 1) // 2
    for block in range(block_count):
        for n in range(stride // LANE_COUNT):
            index, power = radix * block * stride + LANE_COUNT * n, n * block_count
            first = total = load(buffer, index)
            if radix == 2:
                second = load(buffer, index + stride)
                total = first + second
                store(buffer, index + stride, _apply_twiddle(first - second, twiddles, power))
            for j in range(1, half_radix):
                a, b = load(buffer, index + j * stride), load(buffer, index + (radix - j) * stride)
                total = total + (a + b)
                store(buffer, scratch + LANE_COUNT * j, a + b)
                store(buffer, scratch + LANE_COUNT * (radix - j), multiply_by_i(a - b))
            for k in range(1, half_radix):
                even, odd, root = first, make_vector(first, (0.0,)), 0
                for j in range(1, half_radix):
                    root = root + k if root + k < radix else root + k - radix  # j * k % radix
                    twiddle = 2 * root * twiddle_stride
                    even = even + load(buffer, scratch + LANE_COUNT * j) * load_scalar(twiddles, twiddle)
                    odd = odd + load(buffer, scratch + LANE_COUNT * (radix - j)) * load_scalar(twiddles, twiddle + 1)
                store(buffer, index + k * stride, _apply_twiddle(even + odd, twiddles, k * power))
                store(buffer, index + (radix - k) * stride, _apply_twiddle(even - odd, twiddles, (radix - k) * power))
            store(buffer, index, total)
