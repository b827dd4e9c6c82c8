"""Central projection of a volume's slices onto intermediate images, with cubic B-splines b.

The slices lie across the beam. Voxel (k, p, q) is element q of line p in slice k, counted from the volume's centre.
With one row of coefficients per view, whose columns `cone_taps` names::

    depth = 1 + DEPTH_K k + DEPTH_P p
    U = (U_K k + U_P p) / depth + U_0
    V = (V_K k + V_Q q) / (1 + SLICE_DEPTH_K k) + V_0
    image[i, j] += voxel (1 + WEIGHT_K k) / depth² b(i - U) b(j - V)

U does not depend on q, nor V on p. So a block of lines is resampled along q in SIMD vectors across the lines, is
transposed, and is resampled along p in vectors along the lines. A fan beam has one voxel per line, and no V.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ctvp.array_types import Float64Array, FloatArray
from ctvp.devices import primitive
from ctvp.kernels.arrays import allocate_aligned, allocate_zeros
from ctvp.kernels.cone_taps import EDGE_WIDTH, compute_line_taps, compute_row_taps, load_output, load_weights
from ctvp.kernels.jit import inline, kernel
from ctvp.kernels.simd import (
    LANE_COUNT,
    Vector,
    add_rows,
    load,
    load_patch,
    load_rows,
    load_scalar,
    make_vector,
    store,
    store_patch,
    transpose_patches,
)
from ctvp.threads import run_in_parallel

VALUE, U_DERIVATIVE, V_DERIVATIVE = range(3)  # a derivative is the sum of the terms for U and for V
IMAGE_SIZE_STEP = LANE_COUNT  # each size of an image is a multiple of this, or 1
_BLOCK_WIDTH = 2 * LANE_COUNT  # lines: two vectors share each weight, and hide each other's latency


class Slices(NamedTuple):
    """A volume of this (k, p, q) `shape`. Its `values` are (k, blocks, q, lanes), with the lines in the lanes."""

    values: FloatArray
    shape: tuple[int, ...]


class _Workspace(NamedTuple):
    """One thread's buffers for one slice in one view."""

    line_taps: FloatArray
    row_taps: FloatArray
    buffer: FloatArray  # (j, lanes), or (i, taps) for a fan beam


@primitive
def allocate_slices(volume: FloatArray, order: tuple[int, ...]) -> Slices:
    """Return zeros in place of `volume`, whose axes k, p and q are those in `order`."""
    slice_count, line_count, length = shape = tuple(volume.shape[axis] for axis in order)
    layout = slice_count, -(-line_count // _BLOCK_WIDTH), length, _BLOCK_WIDTH
    return Slices(allocate_zeros(layout, volume), shape)


@primitive
def transfer_slices(volume: FloatArray, order: tuple[int, ...], slices: Slices, is_adjoint: bool = False) -> None:
    """Copy the contiguous `volume` to `slices` or, for the adjoint, add `slices` to `volume`."""
    strides = tuple(math.prod(volume.shape[axis + 1 :]) for axis in order)
    arguments = volume.reshape(-1), strides, slices.values.reshape(-1), slices.shape, is_adjoint
    run_in_parallel(lambda start, stop: _transfer_blocks(*arguments, start, stop), slices.values.shape[1])


@primitive
def project_slices(
    slices: Slices, coefficients: Float64Array, images: FloatArray, tangents: Float64Array, term: int
) -> None:
    """Add the projection of `slices` to `images` (views, i, j), or a `term` of its derivative along `tangents`.

    The size along j is a multiple of `IMAGE_SIZE_STEP`, or 1 for a fan beam.
    """
    project = _project_fan if images.shape[2] == 1 else _project_cone

    def project_views(start: int, stop: int) -> None:
        workspace = _allocate_workspace(slices, images)
        project(slices, coefficients[start:stop], tangents[start:stop], term, images[start:stop], workspace)

    run_in_parallel(project_views, len(images))


@primitive
def backproject_slices(slices: Slices, coefficients: Float64Array, images: FloatArray) -> None:
    """Add the adjoint of `project_slices` to `slices`. Their unused lanes become invalid."""
    backproject = _backproject_fan if images.shape[2] == 1 else _backproject_cone

    def backproject_range(start: int, stop: int) -> None:
        backproject(slices, coefficients, images, _allocate_workspace(slices, images), start, stop)

    run_in_parallel(backproject_range, slices.shape[0])


def _allocate_workspace(slices: Slices, images: FloatArray) -> _Workspace:
    _, width, height = images.shape
    buffer_size = max(_BLOCK_WIDTH * (height + 2 * EDGE_WIDTH), 4 * width)
    sizes = 5 * (slices.shape[1] + LANE_COUNT), 5 * (slices.shape[2] + LANE_COUNT), buffer_size
    return _Workspace(*(allocate_aligned(size, images.dtype) for size in sizes))


@kernel
def _transfer_blocks(
    volume: FloatArray,
    strides: tuple[int, ...],
    values: FloatArray,
    shape: tuple[int, ...],
    is_adjoint: bool,
    start: int,
    stop: int,
) -> None:
    (slice_count, line_count, length), block_count = shape, -(-shape[1] // _BLOCK_WIDTH)
    for block in range(start, stop):
        for q in range(length):
            for k in range(slice_count):
                source = k * strides[0] + _BLOCK_WIDTH * block * strides[1] + q * strides[2]
                target = ((k * block_count + block) * length + q) * _BLOCK_WIDTH
                for lane in range(min(_BLOCK_WIDTH, line_count - _BLOCK_WIDTH * block)):
                    if is_adjoint:
                        volume[np.uintp(source + lane * strides[1])] += load_scalar(values, target + lane)
                    else:
                        values[np.uintp(target + lane)] = load_scalar(volume, source + lane * strides[1])


@kernel
def _project_cone(
    slices: Slices, coefficients: Float64Array, tangents: Float64Array, term: int, images: FloatArray, work: _Workspace
) -> None:
    (view_count, width, height), (_, block_count, length, _) = images.shape, slices.values.shape
    line_taps, row_taps, buffer = work
    for index in range(slices.shape[0]):
        k = index - (slices.shape[0] - 1) / 2
        for view in range(view_count):
            row, tangent = coefficients[view], tangents[view]
            first, stop = compute_line_taps(row, tangent, term == U_DERIVATIVE, k, slices.shape[1], width, line_taps)
            first_j, size = compute_row_taps(row, tangent, term == V_DERIVATIVE, k, length, height, row_taps)
            for block in range(first // _BLOCK_WIDTH, -(-stop // _BLOCK_WIDTH) * (size > 0)):
                _clear_rows(buffer, 0, size + 2 * EDGE_WIDTH)
                for q in range(length):
                    source = _BLOCK_WIDTH * ((index * block_count + block) * length + q)
                    target, weights = _BLOCK_WIDTH * load_output(row_taps, q), load_weights(row_taps, q)
                    _spread(buffer, target, _BLOCK_WIDTH, weights, load(slices.values, source))
                    _spread(
                        buffer, target + LANE_COUNT, _BLOCK_WIDTH, weights, load(slices.values, source + LANE_COUNT)
                    )
                for line in range(
                    max(_BLOCK_WIDTH * block, first - first % 4), min(_BLOCK_WIDTH * (block + 1), stop), 4
                ):
                    starts = _get_image_starts(line_taps, line, view * width, height)
                    for j in range(size // LANE_COUNT):
                        source = _BLOCK_WIDTH * (LANE_COUNT * j + EDGE_WIDTH - block) + line
                        lines = transpose_patches(_load_patches(buffer, source))
                        for n in range(4):
                            target = starts[n] + first_j + LANE_COUNT * j
                            _spread(images, target, height, load_weights(line_taps, line + n), lines[n])


@kernel
def _backproject_cone(
    slices: Slices, coefficients: Float64Array, images: FloatArray, work: _Workspace, start: int, stop: int
) -> None:
    (view_count, width, height), (_, block_count, length, _) = images.shape, slices.values.shape
    line_taps, row_taps, buffer = work
    for index in range(start, stop):
        k = index - (slices.shape[0] - 1) / 2
        for view in range(view_count):
            row = coefficients[view]
            first, last = compute_line_taps(row, row, False, k, slices.shape[1], width, line_taps)
            first_j, size = compute_row_taps(row, row, False, k, length, height, row_taps)
            _clear_rows(buffer, 0, size + 2 * EDGE_WIDTH)
            for block in range(first // _BLOCK_WIDTH, -(-last // _BLOCK_WIDTH) * (size > 0)):
                if _BLOCK_WIDTH * (block + 1) > last:
                    _clear_rows(buffer, EDGE_WIDTH, size)
                for line in range(
                    max(_BLOCK_WIDTH * block, first - first % 4), min(_BLOCK_WIDTH * (block + 1), last), 4
                ):
                    starts = _get_image_starts(line_taps, line, view * width, height)
                    for j in range(size // LANE_COUNT):
                        offset = first_j + LANE_COUNT * j
                        a = _gather(images, starts[0] + offset, height, load_weights(line_taps, line))
                        b = _gather(images, starts[1] + offset, height, load_weights(line_taps, line + 1))
                        c = _gather(images, starts[2] + offset, height, load_weights(line_taps, line + 2))
                        d = _gather(images, starts[3] + offset, height, load_weights(line_taps, line + 3))
                        patches = transpose_patches((a, b, c, d))
                        target = _BLOCK_WIDTH * (LANE_COUNT * j + EDGE_WIDTH - block) + line
                        for n in range(4):
                            store_patch(buffer, target + _BLOCK_WIDTH * n, 4 * _BLOCK_WIDTH, patches[n])
                for q in range(length):
                    source, weights = _BLOCK_WIDTH * load_output(row_taps, q), load_weights(row_taps, q)
                    for lane in range(0, _BLOCK_WIDTH, LANE_COUNT):
                        target = _BLOCK_WIDTH * ((index * block_count + block) * length + q) + lane
                        total = _gather(buffer, source + lane, _BLOCK_WIDTH, weights)
                        store(slices.values, target, load(slices.values, target) + total)


@kernel
def _project_fan(
    slices: Slices, coefficients: Float64Array, tangents: Float64Array, term: int, images: FloatArray, work: _Workspace
) -> None:
    """Each tap has its own sums, so that an addition need not wait for that of the previous voxel."""
    width, (taps, _, sums) = images.shape[1], work
    for view in range(len(images) * (term != V_DERIVATIVE)):
        row, tangent = coefficients[view], tangents[view]
        sums[:] = 0
        for index in range(slices.shape[0]):
            k, origin = index - (slices.shape[0] - 1) / 2, index * slices.values.shape[1] * _BLOCK_WIDTH
            first, stop = compute_line_taps(row, tangent, term == U_DERIVATIVE, k, slices.shape[1], width, taps)
            for start in range(first - first % LANE_COUNT, stop, LANE_COUNT):
                voxels = load(slices.values, origin + start)
                a, b = load(taps, 5 * start + LANE_COUNT) * voxels, load(taps, 5 * start + 2 * LANE_COUNT) * voxels
                c, d = load(taps, 5 * start + 3 * LANE_COUNT) * voxels, load(taps, 5 * start + 4 * LANE_COUNT) * voxels
                patches = transpose_patches((a, b, c, d))
                for n in range(4):
                    add_rows(sums, _get_fan_starts(taps, 5 * start + n, 4, 0), patches[n])
        for i in range(width - 3):
            for tap in range(4):
                images[view, i + tap, 0] += sums[4 * i + tap]


@kernel
def _backproject_fan(
    slices: Slices, coefficients: Float64Array, images: FloatArray, work: _Workspace, start: int, stop: int
) -> None:
    width, (taps, _, _) = images.shape[1], work
    for view in range(len(images)):
        row = coefficients[view]
        for index in range(start, stop):
            k, origin = index - (slices.shape[0] - 1) / 2, index * slices.values.shape[1] * _BLOCK_WIDTH
            first, last = compute_line_taps(row, row, False, k, slices.shape[1], width, taps)
            for line in range(first - first % LANE_COUNT, last, LANE_COUNT):
                a = load_rows(images, _get_fan_starts(taps, 5 * line, 1, view * width))
                b = load_rows(images, _get_fan_starts(taps, 5 * line + 1, 1, view * width))
                c = load_rows(images, _get_fan_starts(taps, 5 * line + 2, 1, view * width))
                d = load_rows(images, _get_fan_starts(taps, 5 * line + 3, 1, view * width))
                samples, total = transpose_patches((a, b, c, d)), load(slices.values, origin + line)
                for tap in range(4):
                    total += samples[tap] * load(taps, 5 * line + LANE_COUNT * (tap + 1))
                store(slices.values, origin + line, total)


@inline
def _get_fan_starts(taps: FloatArray, start: int, stride: int, origin: int) -> tuple[int, int, int, int]:
    """Return the first output of every fourth input from the element `start` of `taps`, as a strided index."""
    a, b = int(load_scalar(taps, start)), int(load_scalar(taps, start + 4))
    c, d = int(load_scalar(taps, start + 8)), int(load_scalar(taps, start + 12))
    return origin + stride * a, origin + stride * b, origin + stride * c, origin + stride * d


@inline
def _load_patches(block: FloatArray, start: int) -> tuple[Vector, ...]:
    step, stride = _BLOCK_WIDTH, 4 * _BLOCK_WIDTH
    a, b = load_patch(block, start, stride), load_patch(block, start + step, stride)
    return a, b, load_patch(block, start + 2 * step, stride), load_patch(block, start + 3 * step, stride)


@inline
def _clear_rows(buffer: FloatArray, first: int, count: int) -> None:
    for start in range(_BLOCK_WIDTH * first, _BLOCK_WIDTH * (first + count), LANE_COUNT):
        store(buffer, start, make_vector(buffer, (0.0,)))


@inline
def _get_image_starts(taps: FloatArray, line: int, first_i: int, height: int) -> tuple[int, int, int, int]:
    a, b = first_i + load_output(taps, line), first_i + load_output(taps, line + 1)
    c, d = first_i + load_output(taps, line + 2), first_i + load_output(taps, line + 3)
    return a * height, b * height, c * height, d * height


@inline
def _spread(values: FloatArray, start: int, stride: int, weights: tuple[float, ...], vector: Vector) -> None:
    for tap in range(4):
        store(values, start + tap * stride, load(values, start + tap * stride) + vector * weights[tap])


@inline
def _gather(values: FloatArray, start: int, stride: int, weights: tuple[float, ...]) -> Vector:
    total = load(values, start) * weights[0] + load(values, start + stride) * weights[1]
    return total + load(values, start + 2 * stride) * weights[2] + load(values, start + 3 * stride) * weights[3]
