"""Isotropic total variation of an image of 1 to 3 dimensions, and the two half-steps of its dual iteration.

Images are C-contiguous. The dual variable has shape (image.ndim, *image.shape), with one component each for the
differences between columns, rows and slices. A component stays zero at the far edge of its axis (Neumann boundary).
Differences are forward, except within slices whose index has the parity `backward_parity`: 0, 1, or -1 for none.

The kernels see the rows of all slices as one (rows, columns) array. Starting a loop costs as much as 100 pixels, so
consecutive rows with the same boundary conditions form one run. A kernel processes the runs that begin in the rows
`start:stop`, which makes rounding independent of the thread count.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ctvp.array_types import FloatArray
from ctvp.devices import primitive
from ctvp.kernels.jit import kernel
from ctvp.threads import run_in_parallel

_MAX_RUN_SIZE = 2048  # pixels that stay in the L1 cache
_MIN_PARALLEL_SIZE = 100_000  # pixels; a pass over fewer takes about as long as waking a thread


@primitive
def compute_total_variation(image: FloatArray, backward_parity: int) -> float:
    """Return the sum over pixels of the Euclidean norm of the gradient of `image`."""
    return sum(_run_on_rows(_sum_gradient_norms, image, backward_parity))


@primitive
def compute_primal(
    image: FloatArray, dual: FloatArray, scale: float, dead_zone: tuple[np.floating, np.floating], out: FloatArray
) -> FloatArray:
    """Fill `out` with `v - clip(v, *dead_zone)`, where `v = image + scale * divergence(dual)`, and return it."""
    shape = -1, image.shape[-1]
    arrays = dual.reshape(image.ndim, *shape), out.reshape(shape)
    _run_on_rows(_compute_primal_rows, image, *arrays, image.dtype.type(scale), *dead_zone)
    return out


@primitive
def update_dual(primal: FloatArray, dual: FloatArray, step: float, backward_parity: int) -> None:
    """Add `step * gradient(primal)` to `dual` in place, and project each pixel's vector onto the unit ball."""
    dual_rows = dual.reshape(primal.ndim, -1, primal.shape[-1])
    _run_on_rows(_update_dual_rows, primal, dual_rows, backward_parity, primal.dtype.type(step))


def _run_on_rows[T](function: Callable[..., T], image: FloatArray, *arguments: object) -> list[T]:
    """Call `function(rows, slice_height, *arguments, start, stop)` on ranges of the rows of `image`."""
    rows, slice_height = image.reshape(-1, image.shape[-1]), image.shape[-2] if image.ndim > 1 else 1
    run_rows = partial(function, rows, slice_height, *arguments)
    return run_in_parallel(run_rows, len(rows)) if image.size >= _MIN_PARALLEL_SIZE else [run_rows(0, len(rows))]


@kernel
def _compute_primal_rows(
    image: FloatArray,
    height: int,
    dual: FloatArray,
    out: FloatArray,
    scale: float,
    low: float,
    high: float,
    start: int,
    stop: int,
) -> None:
    axis_count, _, width = dual.shape
    max_run_rows = max(_MAX_RUN_SIZE // width, 1)
    zeros, next_row = np.zeros(max_run_rows * width, image.dtype), 0
    image, dual, out = image.reshape(-1), dual.reshape(axis_count, -1), out.reshape(-1)
    while (row := next_row) < stop:
        run_rows, index = min(max_run_rows, 1 if row == 0 else height - row % height), row * width
        next_row += run_rows
        if row < start:
            continue
        source, target, dual_x = image[index:], out[index:], dual[0, index:]
        dual_y = dual[1, index:] if axis_count > 1 else zeros
        previous_y = dual[1, index - width :] if axis_count > 1 and row > 0 else zeros
        dual_z = dual[2, index:] if axis_count > 2 else zeros
        previous_z = dual[2, index - height * width :] if axis_count > 2 and row >= height else zeros
        value = source[0] + scale * (dual_x[0] + dual_y[0] - previous_y[0] + dual_z[0] - previous_z[0])
        target[0] = value - min(max(value, low), high)
        for left in range(run_rows * width - 1):
            n = left + 1
            divergence = dual_x[n] - dual_x[left] + dual_y[n] - previous_y[n] + dual_z[n] - previous_z[n]
            value = source[n] + scale * divergence
            target[n] = value - min(max(value, low), high)


@kernel
def _update_dual_rows(
    primal: FloatArray, height: int, dual: FloatArray, backward_parity: int, step: float, start: int, stop: int
) -> None:
    axis_count, row_count, width = dual.shape
    max_run_rows, one, next_row = max(_MAX_RUN_SIZE // width, 1), np.float32(1), 0
    scratch = np.zeros((3, max_run_rows * width), primal.dtype)  # absent y and z components, and the steps along x
    for n in range(max_run_rows * width):
        scratch[2, n] = step
    for n in range(max_run_rows):
        scratch[2, (n + 1) * width - 1] = 0  # no difference between the end of a row and the start of the next
    primal, dual, x_steps = primal.reshape(-1), dual.reshape(axis_count, -1), scratch[2]
    while (row := next_row) < stop:
        backward = int(row // height % 2 == backward_parity)
        has_y_difference = (row + 1 - backward) % height > 0
        run_rows = min(max_run_rows, height - 1 + backward - row % height) if has_y_difference else 1
        next_row += run_rows
        if row < start:
            continue
        index, upper_index, last = row * width, (row - backward) * width, run_rows * width - 1
        values, dual_x = primal[index:], dual[0, index:]
        upper, lower = (primal[upper_index:], primal[upper_index + width :]) if has_y_difference else (values, values)
        next_slice = primal[index + height * width :] if row + height < row_count else values
        dual_y = dual[1, upper_index:] if has_y_difference else scratch[0]
        dual_z = dual[2, index:] if axis_count > 2 else scratch[1]
        end = last * (1 - backward)  # the pixel of the run that has no x difference
        y = dual_y[end] + step * (lower[end] - upper[end])
        z = dual_z[end] + step * (next_slice[end] - values[end])
        factor = one / np.sqrt(max(y * y + z * z, one))
        dual_y[end], dual_z[end] = y * factor, z * factor
        this_slice, next_slice = values[backward:], next_slice[backward:]
        upper, lower, dual_y, dual_z = upper[backward:], lower[backward:], dual_y[backward:], dual_z[backward:]
        for n in range(last):
            x = dual_x[n] + x_steps[n] * (values[n + 1] - values[n])
            y = dual_y[n] + step * (lower[n] - upper[n])
            z = dual_z[n] + step * (next_slice[n] - this_slice[n])
            factor = one / np.sqrt(max(x * x + y * y + z * z, one))
            dual_x[n], dual_y[n], dual_z[n] = x * factor, y * factor, z * factor


@kernel
def _sum_gradient_norms(image: FloatArray, height: int, backward_parity: int, start: int, stop: int) -> float:
    row_count, width = image.shape
    last = width - 1
    total = 0.0
    for row in range(start, stop):
        backward = int(row // height % 2 == backward_parity)
        values, has_y_difference = image[row], (row + 1 - backward) % height > 0
        upper, lower = (image[row - backward], image[row + 1 - backward]) if has_y_difference else (values, values)
        next_slice = image[row + height] if row + height < row_count else values
        end = last * (1 - backward)  # the pixel of the row that has no x difference
        y, z = lower[end] - upper[end], next_slice[end] - values[end]
        total += np.sqrt(y * y + z * z)
        this_slice, next_slice = values[backward:], next_slice[backward:]
        upper, lower = upper[backward:], lower[backward:]
        for n in range(last):
            x, y, z = values[n + 1] - values[n], lower[n] - upper[n], next_slice[n] - this_slice[n]
            total += np.sqrt(x * x + y * y + z * z)
    return total
