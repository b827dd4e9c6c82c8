"""The primitives on stacks of views."""

from __future__ import annotations

from collections.abc import Callable
from functools import lru_cache

import cupy
import numpy as np

from ctvp.array_types import BoolArray, Float32Array, Float64Array, IndexArray
from ctvp.kernels.cuda.launch import DeviceArray, launch

_CHUNK_PIXEL_COUNT = 2**23  # enough to fill any GPU, and small in its memory


def map_view_chunks[T](function: Callable[[slice], T], views: DeviceArray) -> list[T]:
    size = max(1, _CHUNK_PIXEL_COUNT // views[0].size)
    return [function(slice(first, min(first + size, len(views)))) for first in range(0, len(views), size)]


def transform_views(values: DeviceArray, axes: tuple[int, ...], inverse: bool) -> DeviceArray:
    """At a detector's sizes, one matrix product is as fast as the several passes of a DCT by FFT."""
    values = values.astype(np.float32, copy=False)
    for axis in axes:
        matrix = _build_dct_matrix(values.shape[axis - 3])
        matrix = matrix.T if inverse else matrix
        values = matrix @ values if axis == 1 else (values.reshape(-1, len(matrix)) @ matrix.T).reshape(values.shape)
    return values


@lru_cache(maxsize=16)
def _build_dct_matrix(length: int) -> DeviceArray:
    modes = cupy.arange(length, dtype=np.float64)
    matrix = cupy.cos(np.pi / length * modes[:, None] * (modes + 0.5)) * cupy.sqrt((1 + (modes[:, None] > 0)) / length)
    return matrix.astype(np.float32)


def subtract_and_weight(
    projections: DeviceArray, integrals: DeviceArray, sqrt_weights: DeviceArray, background: Float32Array
) -> None:
    arrays = map(cupy.ascontiguousarray, (integrals, sqrt_weights))
    launch("views.subtract_and_weight", projections.size, projections, *arrays, background, projections[0].size)


def update_dual_modes(
    dual: DeviceArray,
    modes: DeviceArray,
    metric: Float32Array,
    spectral_weights: Float32Array,
    view_weights: Float32Array,
) -> float:
    squared_steps, tables = cupy.empty_like(dual), (metric, spectral_weights, view_weights)
    launch("views.update_dual_modes", dual.size, dual, modes, squared_steps, *tables, metric.size)
    return float(squared_steps.sum())


def sum_strip_products(terms: DeviceArray, edges: IndexArray) -> Float64Array:
    (view_count, term_count, _, column_count), strip_count = terms.shape, len(edges) - 1
    grams = cupy.zeros((view_count, strip_count, term_count, term_count))
    arguments = grams, np.repeat(np.arange(strip_count), np.diff(edges)), strip_count, *terms.shape[1:]
    launch("views.sum_strip_products", view_count * term_count**2 * column_count, terms, *arguments)
    lower: Float64Array = grams.get()
    return lower + np.tril(lower, -1).mT


def compute_detector_mean(
    frames: DeviceArray, weights: DeviceArray, view_mask: BoolArray, row_offsets: IndexArray
) -> DeviceArray:
    mean = cupy.empty((frames.shape[1] + row_offsets.max(), frames.shape[2]), np.float32)
    arrays = map(cupy.ascontiguousarray, (frames, weights))
    launch("views.average_rows", mean.size, *arrays, mean, cupy.asarray(view_mask), row_offsets, *frames.shape)
    return mean


def subtract_detector_image(frames: DeviceArray, image: DeviceArray, row_offsets: IndexArray) -> None:
    arguments = cupy.asarray(image, np.float32, "C"), row_offsets, frames[0].size, frames.shape[2]
    launch("views.subtract_detector_image", frames.size, frames, *arguments)
