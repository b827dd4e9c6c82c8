"""Warping of a volume along one axis: each voxel is displaced, and spread over four voxels by a cubic B-spline.

    warped[q] = sum over p of volume[p] B(q - p - padding - d(p))

This conserves mass. `warped` has `padding` more voxels at both ends of that axis, at least 2 + max |d|. The
displacement d is ``lines @ weights``: `lines` (z, y, knots) holds the coefficients of each line of voxels, and
`weights` (knots, x) interpolates them along it.
"""

from __future__ import annotations

from functools import partial

import numpy as np

from ctvp.array_types import FloatArray
from ctvp.devices import primitive
from ctvp.kernels.jit import inline, kernel
from ctvp.kernels.simd import LANE_COUNT, Vector, load, make_vector, maximum, store, swap_lanes
from ctvp.threads import run_in_parallel

SPLINE_RADIUS = 2
# A symmetric filter that undoes the spline's blur at a zero displacement, to 3% up to 0.7 of the Nyquist frequency.
_CENTRE_TAP, _NEAR_TAP, _FAR_TAP = 1.65, -0.385, 0.06
SHARPENING_TAPS = _FAR_TAP, _NEAR_TAP, _CENTRE_TAP, _NEAR_TAP, _FAR_TAP


@primitive
def apply_warp(
    volume: FloatArray, warped: FloatArray, lines: FloatArray, weights: FloatArray, axis: int, is_adjoint: bool
) -> None:
    """Add `volume`, warped along `axis`, to `warped`. If it `is_adjoint`, add the adjoint of `warped` to `volume`."""
    if (missing := LANE_COUNT - volume.shape[2]) > 0:
        wide = [np.pad(array, [(0, 0)] * (array.ndim - 1) + [(0, missing)]) for array in (volume, warped, weights)]
        apply_warp(wide[0], wide[1], lines, wide[2], axis, is_adjoint)
        (volume if is_adjoint else warped)[...] = wide[not is_adjoint][..., :-missing]
        return
    warp_range = partial(_warp_lines, volume, warped, lines, weights, axis, is_adjoint)
    run_in_parallel(warp_range, volume.shape[axis == 0])


@primitive
def sharpen_volume(volume: FloatArray, filters_z: bool) -> FloatArray:
    """Return `volume` with the inverse of the blur of warps along x, y and perhaps z. The filter is its own adjoint."""
    out = np.empty_like(volume)
    run_in_parallel(lambda start, stop: _sharpen_slices(volume, filters_z, start, stop, out), len(volume))
    return out


@inline
def _evaluate_spline(positions: Vector) -> Vector:
    zero = make_vector(positions, (0.0,))
    outer = maximum(make_vector(positions, (2.0,)) - maximum(positions, zero - positions), zero)
    inner = maximum(outer - 1, zero)
    return outer * outer * (outer * (1 / 6)) - inner * inner * (inner * (4 / 6))


@inline
def _find_maximum(vector: Vector) -> int:
    """Return the least integer that no lane of `vector` exceeds."""
    vector = maximum(vector, swap_lanes(vector, 8))
    vector = maximum(vector, swap_lanes(vector, 4))
    vector = maximum(vector, swap_lanes(vector, 2))
    return int(np.ceil(max(vector[0], vector[1])))


@kernel
def _warp_lines(
    volume: FloatArray,
    warped: FloatArray,
    lines: FloatArray,
    weights: FloatArray,
    axis: int,
    is_adjoint: bool,
    start: int,
    stop: int,
) -> None:
    """`start` and `stop` bound z, or y for a warp along z. A vector takes the taps that any of its voxels needs."""
    (depth, height, width), zero = volume.shape, make_vector(volume, (0.0,))
    stride = (warped.shape[1] * warped.shape[2], warped.shape[2], 1)[axis]
    padding, masks = (warped.shape[axis] - volume.shape[axis]) // 2, np.empty(2 * LANE_COUNT, volume.dtype)
    store(masks, 0, zero)
    store(masks, LANE_COUNT, zero + 1)
    for z in range(depth) if axis == 0 else range(start, stop):
        for y in range(start, stop) if axis == 0 else range(height):
            for first in range(0, width, LANE_COUNT):
                x, shifts = min(first, width - LANE_COUNT), zero
                mask = load(masks, LANE_COUNT + x - first)  # the last vector repeats voxels of the one before it
                for knot in range(len(weights)):
                    shifts = shifts + load(weights, knot * width + x) * lines[z, y, knot]
                lowest, highest = -_find_maximum(zero - shifts) - 1, _find_maximum(shifts) + 1
                source = (z * height + y) * width + x
                target = (z * warped.shape[1] + y) * warped.shape[2] + x + (padding + lowest) * stride
                values = zero if is_adjoint else load(volume, source) * mask
                shifts = shifts - lowest
                for _ in range(lowest, highest + 1):
                    if is_adjoint:
                        values = values + _evaluate_spline(shifts) * load(warped, target)
                    else:
                        store(warped, target, load(warped, target) + _evaluate_spline(shifts) * values)
                    shifts, target = shifts - 1, target + stride
                if is_adjoint:
                    store(volume, source, load(volume, source) + values * mask)


@inline
def _sharpen_across(values: FloatArray, index: int, out: FloatArray) -> None:
    """Fill `out` with row `index` of the filtered 2-D `values`, which are mirrored at their ends."""
    last = len(values) - 1
    centre, before, after = values[index], values[max(index - 1, 0)], values[min(index + 1, last)]
    far_before = values[min(max(index - 2, 1 - index), last)]
    far_after = values[max(min(index + 2, 2 * last - 1 - index), 0)]
    centre_tap, near_tap, far_tap = out.dtype.type(_CENTRE_TAP), out.dtype.type(_NEAR_TAP), out.dtype.type(_FAR_TAP)
    for n in range(len(out)):
        out[n] = centre_tap * centre[n] + near_tap * (before[n] + after[n]) + far_tap * (far_before[n] + far_after[n])


@kernel
def _sharpen_slices(volume: FloatArray, filters_z: bool, start: int, stop: int, out: FloatArray) -> None:
    _, height, width = volume.shape
    image, line = np.empty((height, width), volume.dtype), np.empty(width + 4, volume.dtype)
    for z in range(start, stop):
        slices = volume.reshape(len(volume), -1)
        _sharpen_across(slices if filters_z else slices[z : z + 1], z * filters_z, image.reshape(-1))
        for y in range(height):
            _sharpen_across(image, y, line[2 : width + 2])
            line[1], line[width + 2] = line[2], line[width + 1]
            line[0], line[width + 3] = line[3], line[width]
            for x in range(width):
                near, far = line[x + 1] + line[x + 3], line[x] + line[x + 4]
                out[z, y, x] = _CENTRE_TAP * line[x + 2] + _NEAR_TAP * near + _FAR_TAP * far
