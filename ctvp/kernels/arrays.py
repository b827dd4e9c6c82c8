"""Array types and allocation for the kernels, which work in single or double precision."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray

from ctvp.array_types import Float64Array, FloatArray
from ctvp.devices import primitive
from ctvp.threads import run_in_parallel

FloatDType = np.dtype[np.floating]
ComplexArray = NDArray[np.complexfloating]
InexactArray = NDArray[np.inexact]
Int32Array = NDArray[np.int32]

_CACHE_LINE_BYTES = 64


def allocate_aligned(size: int, dtype: FloatDType) -> FloatArray:
    """Return an uninitialised 1-D array that starts on a cache line, so that no SIMD vector straddles two lines."""
    buffer = np.empty(size + _CACHE_LINE_BYTES // dtype.itemsize, dtype)
    return buffer[-buffer.ctypes.data % _CACHE_LINE_BYTES // dtype.itemsize :][:size]


@primitive
def allocate_zeros(shape: tuple[int, ...], like: FloatArray) -> FloatArray:
    """Return an aligned array of zeros, with the type and on the device of `like`."""
    zeros = allocate_aligned(math.prod(shape), like.dtype).reshape(shape)
    fill_zeros(zeros)
    return zeros


@primitive
def allocate_complex(shape: tuple[int, ...], like: InexactArray) -> ComplexArray:
    """Return an uninitialised, aligned complex array, with the precision and on the device of `like`."""
    dtype = like.real.dtype
    return allocate_aligned(2 * math.prod(shape), dtype).view(f"c{2 * dtype.itemsize}").reshape(shape)


@primitive
def require_contiguous(array: FloatArray, dtype: FloatDType) -> FloatArray:
    """Return `array` as contiguous, aligned and writable. Any other layout would recompile the kernels."""
    return np.require(array, dtype, ["C", "A", "W"])


def as_flat_reals(array: InexactArray) -> FloatArray:
    """Return a 1-D real view of a contiguous `array`. Real and imaginary parts of a complex array alternate."""
    return array.reshape(-1).view(array.real.dtype)


@primitive
def fill_zeros(array: InexactArray) -> None:
    """Set a contiguous `array` to zero, in parallel."""
    reals = as_flat_reals(array)
    run_in_parallel(lambda start, stop: reals[start:stop].fill(0), len(reals))


def compute_phasors(angles: Float64Array, dtype: FloatDType) -> ComplexArray:
    """Return `exp(1j * angles)` in the precision of `dtype`, several times faster than `np.exp`."""
    wrapped_angles = (angles - 2 * np.pi * np.rint(angles / (2 * np.pi))).astype(dtype)
    phasors = allocate_complex(angles.shape, wrapped_angles)
    phasors.real, phasors.imag = np.cos(wrapped_angles), np.sin(wrapped_angles)
    return phasors
