"""Weighting and whitening of residuals, and the sums of products that linearise a misfit.

Views are float32 arrays of shape (views, rows, columns). Spectral weights have shape (rows, columns), in DCT modes.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ctvp.array_types import Float32Array, Float64Array, IndexArray
from ctvp.devices import primitive, to_host
from ctvp.kernels.dct import compute_dct, compute_idct, filter_columns, map_view_chunks
from ctvp.kernels.jit import kernel
from ctvp.threads import run_in_parallel


@primitive
def subtract_and_weight(
    projections: Float32Array, integrals: Float32Array, sqrt_weights: Float32Array, background: Float32Array
) -> None:
    """Replace `projections` by ``(projections + background - integrals) * sqrt_weights``; `background` is per view."""

    def process_range(start: int, stop: int) -> None:
        views = slice(start, stop)
        _subtract_and_weight(projections[views], integrals[views], sqrt_weights[views], background[views])

    run_in_parallel(process_range, len(projections))


def whiten_views(views: Float32Array, sqrt_precision: Float32Array) -> Float32Array:
    """Return the DCT of `views` times the spectral weights `sqrt_precision`. `views` may be overwritten."""
    return compute_dct(views) * np.asarray(sqrt_precision, np.float32, like=views)


def weight_and_whiten(stacks: Sequence[Float32Array], sqrt_weights: Float32Array, sqrt_precision: Float32Array) -> None:
    """Multiply each of the `stacks` of views by `sqrt_weights`, and whiten it, in place."""

    def process_chunk(chunk: slice) -> None:
        for views in stacks:
            views[chunk] *= sqrt_weights[chunk]
            views[chunk] = whiten_views(views[chunk], sqrt_precision)

    map_view_chunks(process_chunk, sqrt_weights)


def correlate_views(
    stacks: Sequence[Float32Array], residual: Float32Array, sqrt_precision: Float32Array
) -> Float64Array:
    """Return the inner products, shape (views, stacks), of whitened `stacks` with the whitened `residual`.

    `residual` is overwritten.
    """
    products = np.zeros((len(residual), len(stacks)))

    def process_chunk(chunk: slice) -> None:
        whitened = whiten_views(residual[chunk], sqrt_precision)
        for index, modes in enumerate(stacks):
            products[chunk, index] = to_host(np.einsum("vrc,vrc->v", modes[chunk], whitened))

    map_view_chunks(process_chunk, residual)
    return products


def compute_strip_grams(
    stacks: Sequence[Float32Array], residual: Float32Array, sqrt_precision: Float32Array, edges: IndexArray
) -> Float64Array:
    """Return the Gram matrix of whitened `stacks` and, last, the whitened `residual`, in each strip of each view.

    Strip n is the columns ``edges[n]:edges[n + 1]``. The shape is (views, strips, stacks + 1, stacks + 1).
    `residual` is overwritten.
    """

    def process_chunk(chunk: slice) -> Float64Array:
        terms = np.stack([*(modes[chunk] for modes in stacks), whiten_views(residual[chunk], sqrt_precision)], axis=1)
        # By Parseval's theorem, a sum over all rows or over a whole view needs no inverse transform.
        return sum_strip_products(compute_idct(terms, axes=(2,)) if len(edges) > 2 else terms, edges)

    return np.concatenate(map_view_chunks(process_chunk, residual))


@primitive
def sum_strip_products(terms: Float32Array, edges: IndexArray) -> Float64Array:
    """Return the Gram matrices (views, strips, terms, terms) of `terms` (views, terms, rows, columns)."""
    grams = np.zeros((len(terms), len(edges) - 1, terms.shape[1], terms.shape[1]))
    for view_terms, view_grams in zip(terms, grams, strict=True):
        _accumulate_strip_grams(view_terms, edges, view_grams)
    return grams


def sum_unweighted_squares(residual: Float32Array, sqrt_weights: Float32Array, response: Float32Array) -> Float32Array:
    """Undo the weights of `residual`, filter it along the columns, and sum its squares over the rows."""

    def process_chunk(chunk: slice) -> Float32Array:
        weights = sqrt_weights[chunk]
        unweighted = np.divide(residual[chunk], np.where(weights > 0, weights, np.inf), dtype=np.float32)
        filtered = filter_columns(unweighted, response)
        return np.einsum("vrc,vrc->vc", filtered, filtered)

    return to_host(np.concatenate(map_view_chunks(process_chunk, residual)))


def update_dual(
    dual: Float32Array,
    residual: Float32Array,
    metric: Float32Array,
    spectral_weights: Float32Array,
    sqrt_weights: Float32Array,
    view_weights: Float32Array,
) -> float:
    """Take the proximal step of a weighted least-squares term's `dual` variable, which is in DCT modes.

    `residual` is replaced by the weighted dual in pixels. Returns the squared step in the inverse of the `metric`.
    """

    def process_chunk(chunk: slice) -> float:
        modes = compute_dct(residual[chunk])
        squared_step = update_dual_modes(dual[chunk], modes, metric, spectral_weights, view_weights[chunk])
        np.multiply(compute_idct(modes), sqrt_weights[chunk], out=residual[chunk])
        return squared_step

    return sum(map_view_chunks(process_chunk, residual))


@primitive
def update_dual_modes(
    dual: Float32Array,
    modes: Float32Array,
    metric: Float32Array,
    spectral_weights: Float32Array,
    view_weights: Float32Array,
) -> float:
    """The step of `update_dual` in DCT modes. On entry `modes` is the residual, and on return the weighted dual."""
    return _update_dual(dual, modes, metric, spectral_weights, view_weights)


@kernel
def _subtract_and_weight(
    projections: Float32Array, integrals: Float32Array, sqrt_weights: Float32Array, background: Float32Array
) -> None:
    for view in range(len(projections)):
        level = background[view]
        for row in range(projections.shape[1]):
            model, data, weight = projections[view, row], integrals[view, row], sqrt_weights[view, row]
            for column in range(len(model)):
                model[column] = (model[column] + level - data[column]) * weight[column]


@kernel
def _accumulate_strip_grams(terms: Float32Array, edges: IndexArray, grams: Float64Array) -> None:
    term_count, row_count, column_count = terms.shape
    sums = np.empty(column_count, np.float64)
    for first in range(term_count):
        for second in range(first + 1):
            for column in range(column_count):
                sums[column] = 0
            for row in range(row_count):
                left, right = terms[first, row], terms[second, row]
                for column in range(column_count):
                    sums[column] += np.float64(left[column]) * right[column]
            for strip in range(len(grams)):
                total = 0.0
                for column in range(edges[strip], edges[strip + 1]):
                    total += sums[column]
                grams[strip, first, second] = grams[strip, second, first] = total


@kernel
def _update_dual(
    dual: Float32Array,
    modes: Float32Array,
    metric: Float32Array,
    spectral_weights: Float32Array,
    view_weights: Float32Array,
) -> float:
    total = 0.0
    for view in range(len(dual)):
        view_weight = view_weights[view]
        for row in range(dual.shape[1]):
            state, line, step, precision = dual[view, row], modes[view, row], metric[row], spectral_weights[row]
            squared_step = np.float32(0)
            for n in range(len(state)):
                rate = (precision[n] * line[n] - state[n]) / (precision[n] + step[n])
                state[n] += rate * step[n]
                squared_step += rate * rate * step[n]
                line[n] = view_weight * state[n]
            total += view_weight * squared_step
    return total
