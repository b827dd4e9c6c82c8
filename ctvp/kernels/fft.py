"""Batched 1-D Fourier and cosine transforms that zero-pad, weight and crop in the same pass.

SciPy's FFT uses narrow SIMD registers, and would need a further pass over memory for each of those steps.
Arrays have the axes (group, entry, line) and any positive strides. Each line is transformed along its entries.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import as_strided

from ctvp.array_types import FloatArray, IndexArray
from ctvp.devices import primitive
from ctvp.kernels.arrays import FloatDType, InexactArray, allocate_aligned
from ctvp.kernels.fft_loops import NO_DATA, TILE_SIZE, LineLayout, transform_lines
from ctvp.kernels.jit import KernelState, get_kernel_state
from ctvp.kernels.simd import COMPLEX_LANE_COUNT, LANE_COUNT
from ctvp.threads import run_in_parallel

_MAX_FAST_RADIX = 300  # approximately where SciPy's FFT breaks even
_MIN_PARALLEL_SIZE = 200_000  # real numbers; waking other threads does not pay for fewer


class TermRange(NamedTuple):
    """Consecutive terms of a periodic sequence: entry `j` of a line is term `first + j`, weighted by `gains[j]`."""

    first: int
    gains: FloatArray


class Dft:
    """The unnormalised DFT from some terms of a periodic sequence to some terms of its transform.

    Parameters
    ----------
    period : int
        The length of the full transform.
    sign : {-1, 1}
        The sign of the exponent.
    input_terms, output_terms : TermRange
        Input terms outside the range are zero. The type of the gains sets the precision.
    paired : bool
        Treat adjacent lines of a real array as the real and imaginary part of one complex line.
        Otherwise a real array holds real parts.
    """

    def __init__(
        self, period: int, sign: int, input_terms: TermRange, output_terms: TermRange, paired: bool = False
    ) -> None:
        self.period, self._sign, self.paired = period, sign, paired
        self._input_terms, self._output_terms = input_terms, output_terms
        self.dct_twiddles: FloatArray = np.empty(0, input_terms.gains.dtype)

    def forward(self, source: InexactArray, out: InexactArray) -> None:
        """Transform `source` into `out`, which may overwrite it line by line."""
        apply_dft(self, source, self._input_terms, out, self._output_terms, self._sign)

    def adjoint(self, source: InexactArray, out: InexactArray) -> None:
        """Apply the adjoint of `forward` to `source`, and write the result to `out`."""
        apply_dft(self, source, self._output_terms, out, self._input_terms, -self._sign)

    def describe_layout(self, array: InexactArray, terms: TermRange, is_output: bool) -> LineLayout:
        reals, is_complex = array.real, array.dtype.kind == "c"
        (group_stride, entry_stride, line_stride), span = _convert_strides(array.shape, array.strides, reals.itemsize)
        if span + is_complex == array.size * (1 + is_complex):  # no gaps, and `ravel` is faster than `as_strided`
            values = array.ravel("K").view(reals.dtype)
        else:
            values = as_strided(reals, (span + is_complex,), (reals.itemsize,))
        offsets = _compute_lane_offsets(array.shape[2], line_stride, is_complex, self.paired)
        slots = self._get_slots(terms, array.shape[1], is_output)
        return LineLayout(values, group_stride, entry_stride, offsets, slots, terms.gains)

    def _get_slots(self, terms: TermRange, entry_count: int, is_output: bool) -> IndexArray:
        return _compute_slots(self.period, terms.first, entry_count, is_output)


class Dct(Dft):
    """The orthonormal DCT-II of real lines of a given `length`. The adjoint is its inverse.

    Makhoul's algorithm: reorder the samples, take their DFT, and combine terms k and -k.
    """

    def __init__(self, length: int, dtype: FloatDType) -> None:
        indices = np.arange(length)
        gains = np.where(2 * indices % length == 0, 1, np.sqrt(0.5)) / np.sqrt(length)
        samples, modes = TermRange(0, np.ones(length, dtype)), TermRange(0, gains.astype(dtype))
        super().__init__(length, -1, samples, modes, paired=True)
        self.dct_twiddles = _compute_twiddles(4 * length, -1, dtype)
        order = np.where(indices % 2, length - 1 - indices // 2, indices // 2)
        self._sample_slots = [_compute_slots(length, 0, length, is_output)[order] for is_output in (False, True)]

    def _get_slots(self, terms: TermRange, entry_count: int, is_output: bool) -> IndexArray:
        if terms is self._input_terms:
            return self._sample_slots[is_output]
        return super()._get_slots(terms, entry_count, is_output)


@primitive
def apply_dft(
    dft: Dft, source: InexactArray, source_terms: TermRange, out: InexactArray, out_terms: TermRange, sign: int
) -> None:
    """Transform `source` into `out`, with this `sign` of the exponent."""
    dtype = source_terms.gains.dtype
    radices, twiddles = _factorise(dft.period), _compute_twiddles(dft.period, sign, dtype)
    source_layout = dft.describe_layout(source, source_terms, is_output=False)
    out_layout = dft.describe_layout(out, out_terms, is_output=True)
    task_count = len(source) * len(source_layout.offsets) // LANE_COUNT
    scratch_length = max(dft.period, len(source_terms.gains), len(out_terms.gains))
    layouts = tuple(source_layout), tuple(out_layout)

    def run_tasks(start: int, stop: int) -> None:
        buffer = allocate_aligned(LANE_COUNT * (dft.period + scratch_length) + 2 * TILE_SIZE, dtype)
        transform_lines(*layouts, radices, twiddles, dft.dct_twiddles, sign, buffer, start, stop)

    if task_count * LANE_COUNT * dft.period < _MIN_PARALLEL_SIZE:
        run_tasks(0, task_count)
    else:
        run_in_parallel(run_tasks, task_count)


def get_fft_kernel_state() -> KernelState:
    """Return the state of the FFT kernel. It is the largest, and every reconstruction uses it."""
    return get_kernel_state(transform_lines)


def transpose_to_lines(images: InexactArray) -> InexactArray:
    """Return a (group, entry, line) view of `images` (view, row, column), for a transform over the columns."""
    rows_fill_vector = images.shape[1] >= COMPLEX_LANE_COUNT
    return images.transpose((0, 2, 1) if rows_fill_vector else (1, 2, 0))


@lru_cache(maxsize=256)
def is_fast_length(length: int) -> bool:
    """Return whether `Dft` is faster than SciPy for this `length`. The cost of a pass is proportional to its radix."""
    return bool(_factorise(length).max(initial=0) <= _MAX_FAST_RADIX)


@lru_cache(maxsize=256)
def _convert_strides(shape: tuple[int, ...], byte_strides: tuple[int, ...], itemsize: int) -> tuple[list[int], int]:
    """Return the strides in real numbers, and the span of real numbers from the first element to the last."""
    strides = [stride // itemsize for stride in byte_strides]
    return strides, sum(stride * (size - 1) for stride, size in zip(strides, shape, strict=True)) + 1


@lru_cache(maxsize=256)
def _compute_lane_offsets(line_count: int, line_stride: int, is_complex: bool, paired: bool) -> IndexArray:
    """Return `LineLayout.offsets`, padded to a whole number of vectors."""
    lanes_per_line = 1 if paired and not is_complex else 2
    offsets = np.full(-(-line_count * lanes_per_line // LANE_COUNT) * LANE_COUNT, NO_DATA, np.intp)
    offsets[: line_count * lanes_per_line : lanes_per_line] = line_starts = np.arange(line_count) * line_stride
    if is_complex:
        offsets[1 : 2 * line_count : 2] = line_starts + 1
    return offsets


@lru_cache(maxsize=256)
def _compute_slots(period: int, first: int, term_count: int, is_output: bool) -> IndexArray:
    """Return `LineLayout.slots` for consecutive terms. The passes leave their output in digit-reversed order."""
    terms, positions, digit_weight = (first + np.arange(term_count)) % period, 0, period
    for radix in _factorise(period) if is_output else ():
        terms, digits = np.divmod(terms, radix)
        digit_weight //= radix
        positions += digits * digit_weight
    return LANE_COUNT * (positions + terms)


@lru_cache(maxsize=256)
def _factorise(period: int) -> IndexArray:
    """Return the radix of each pass: factors of four first, then primes in ascending order."""
    if period == 1:
        return np.empty(0, np.intp)
    radix = next(radix for radix in (4, *range(2, period + 1)) if period % radix == 0)
    return np.append(radix, _factorise(period // radix))


@lru_cache(maxsize=256)
def _compute_twiddles(period: int, sign: int, dtype: FloatDType) -> FloatArray:
    """Return the `period` roots of unity, as alternating cosines and sines."""
    return np.exp(sign * 2j * np.pi * np.arange(period) / period).view(np.float64).astype(dtype)
