"""Cosine transforms of stacks of views, and a parallel map over views that keeps a chain of such steps in the cache.

The DCT mirrors a view at its edges, so a sample that extends past the detector causes no discontinuity.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import fft

from ctvp.array_types import Float32Array
from ctvp.devices import primitive
from ctvp.kernels.fft import Dct, is_fast_length
from ctvp.threads import run_in_parallel

_CHUNK_PIXEL_COUNT = 100_000  # a chunk of views of this size stays in the CPU cache


def compute_dct(views: Float32Array) -> Float32Array:
    """Return the orthonormal DCT-II of `views` over the last two axes. The input may be overwritten."""
    return transform_views(views, (1, 2), inverse=False)


def compute_idct(modes: Float32Array, axes: tuple[int, ...] = (1, 2)) -> Float32Array:
    """Return the inverse DCT of `modes` over `axes`: 1 for rows, 2 for columns. The input may be overwritten."""
    return transform_views(modes, axes, inverse=True)


def filter_columns(values: Float32Array, response: Float32Array) -> Float32Array:
    """Filter `values` over the last axis by multiplying its DCT by `response`. The input may be overwritten."""
    modes = transform_views(values, (2,), inverse=False)
    modes *= np.asarray(response, like=modes)
    return compute_idct(modes, axes=(2,))


@primitive
def map_view_chunks[T](function: Callable[[slice], T], views: Float32Array) -> list[T]:
    """Call `function(chunk)` in parallel on cache-sized slices of `views`, and return the results in order."""
    chunk_size = max(1, _CHUNK_PIXEL_COUNT // views[0].size)

    def map_chunks(start: int, stop: int) -> list[T]:
        return [function(slice(first, min(first + chunk_size, stop))) for first in range(start, stop, chunk_size)]

    return [result for results in run_in_parallel(map_chunks, len(views)) for result in results]


@primitive
def transform_views(values: Float32Array, axes: tuple[int, ...], inverse: bool) -> Float32Array:
    """Return the DCT of `values`, or its `inverse`, over `axes`: 1 for rows, 2 for columns."""
    views = np.require(values, np.float32, ["C", "A", "W"]).reshape(-1, *values.shape[-2:])
    for axis in axes:
        length = views.shape[axis]
        lines = views if axis == 1 else views.reshape(-1, length).T[None]
        if not is_fast_length(length):
            lines[:] = (fft.idct if inverse else fft.dct)(lines, axis=1, norm="ortho", overwrite_x=True)
        elif length > 1:
            dct = _plan_dct(length)
            (dct.adjoint if inverse else dct.forward)(lines, lines)
    return views.reshape(values.shape)


@lru_cache(maxsize=64)
def _plan_dct(length: int) -> Dct:
    return Dct(length, np.dtype(np.float32))
