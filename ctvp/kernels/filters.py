"""Linear filters that act on each view of a stack (views, rows, columns): polynomial detrending and the FBP filter."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ctvp.array_types import Float32Array, Float64Array
from ctvp.devices import import_scipy, to_host
from ctvp.kernels.dct import map_view_chunks


def compute_weighted_moments(
    sqrt_weights: Float32Array, row_basis: Float32Array, column_basis: Float32Array
) -> Float32Array:
    """Return ``row_basis.T @ weights @ column_basis`` for each view."""
    rows, columns = (np.asarray(basis, like=sqrt_weights) for basis in (row_basis, column_basis))
    chunks = map_view_chunks(lambda chunk: rows.T @ (sqrt_weights[chunk] ** 2 @ columns), sqrt_weights)
    return to_host(np.concatenate(chunks))


def subtract_separable_fit(
    views: Float32Array,
    sqrt_weights: Float32Array,
    weight_power: int,
    bases: tuple[Float32Array, Float32Array],
    inverse_grams: Float64Array,
) -> None:
    """Subtract each view's weighted least-squares fit in the product of the row and column `bases`, in place.

    `views` is already multiplied by `sqrt_weights` to the power `weight_power`, which is 0, 1 or 2.
    """
    row_basis, column_basis = (np.asarray(basis, like=views) for basis in bases)
    inverse_grams = np.asarray(inverse_grams, like=views)

    def process_chunk(chunk: slice) -> None:
        weights = sqrt_weights[chunk]
        moments = row_basis.T @ (_multiply_repeatedly(views[chunk], weights, 2 - weight_power) @ column_basis)
        coefficients = (inverse_grams[chunk] @ moments.reshape(len(moments), -1, 1)).reshape(moments.shape)
        fit = row_basis @ coefficients.astype(np.float32) @ column_basis.T
        views[chunk] -= _multiply_repeatedly(fit, weights, weight_power)

    map_view_chunks(process_chunk, views)


def _multiply_repeatedly(values: Float32Array, factors: Float32Array, count: int) -> Float32Array:
    for _ in range(count):
        values = values * factors
    return values


def convolve_views(
    read_views: Callable[[slice], Float32Array],
    response: Float32Array,
    length: int,
    row_padding: int,
    out: Float32Array,
) -> None:
    """Filter the views that ``read_views(chunk)`` returns into `out`, by FFTs zero-padded to `length` columns.

    `response` is the transfer function, shape (1, length // 2 + 1). With more rows it is two-dimensional, and the
    views are extended to that many rows by repeating their edges, `row_padding` of them before the first row.
    """
    (row_count, column_count), fft, response = out.shape[1:], import_scipy("fft", out), np.asarray(response, like=out)
    padding = (0, 0), (row_padding, len(response) - row_count - row_padding), (0, 0)

    def process_chunk(chunk: slice) -> None:
        spectrum = fft.rfft(read_views(chunk), length)
        if len(response) > 1:
            spectrum = fft.fft(np.pad(spectrum, padding, "edge"), axis=1)
            spectrum = fft.ifft(spectrum * response, axis=1, overwrite_x=True)[:, row_padding : row_padding + row_count]
        else:
            spectrum *= response
        out[chunk] = fft.irfft(spectrum, length, overwrite_x=True)[:, :, :column_count]

    map_view_chunks(process_chunk, out)
