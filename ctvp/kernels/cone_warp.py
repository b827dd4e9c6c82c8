"""The map from the intermediate images of `ctvp.kernels.cone` to the detector: a filter, and then a warp.

Each view has seven `forms` f, which are affine functions of (column, row, 1). A pixel samples the image with cubic
B-splines at U = f0 / f1 and V = f2 / f3, and has the weight sqrt(1 + f4² + f5²) / f6.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ctvp.array_types import FloatArray
from ctvp.devices import primitive
from ctvp.kernels.arrays import allocate_aligned
from ctvp.kernels.jit import inline, kernel
from ctvp.kernels.simd import (
    LANE_COUNT,
    PATCH_SIZE,
    Vector,
    load,
    load_patch,
    load_scalar,
    store,
    store_patch,
    sum_complex,
)
from ctvp.threads import run_in_parallel

FILTER_RADIUS = 7
# The four weights of a cubic B-spline as polynomials in the fractional position, with one row for each power.
_SPLINE = np.array([[1, 4, 1, 0], [-3, 0, 3, 0], [3, -6, 3, 0], [-1, 3, -3, 1]]) / 6
_SPLINE_SLOPES = np.diag([1, 2, 3], 1) @ _SPLINE
MIN_DENOMINATOR = 0.02  # only a ray that misses the volume has a smaller one


@primitive
def locate_pixels(forms: FloatArray, limits: tuple[float, ...], detector_shape: tuple[int, int]) -> FloatArray:
    """Return each pixel's U, V and weight, shape (3, views, rows, columns).

    U is clamped to ``limits[:2]``, and V to ``limits[2:]``. For a fan beam, V must be 1.
    """
    out = np.empty((3, len(forms), *detector_shape), forms.dtype)
    constants = np.array([*limits, MIN_DENOMINATOR], forms.dtype)
    run_in_parallel(lambda start, stop: _locate_pixels(forms, constants, out, start, stop), len(forms))
    return out


@primitive
def differentiate_locations(forms: FloatArray, tangents: FloatArray, detector_shape: tuple[int, int]) -> FloatArray:
    """Return the change of U, V and the weight's logarithm along the `tangents` of the forms."""
    out = np.empty((3, len(forms), *detector_shape), forms.dtype)
    run_in_parallel(lambda start, stop: _differentiate_locations(forms, tangents, out, start, stop), len(forms))
    return out


@primitive
def sample_images(images: FloatArray, locations: FloatArray, views: FloatArray, axis: int = -1) -> None:
    """Write to `views` the weighted samples of `images`, or of their derivative along `axis`: 0 for U, 1 for V."""
    _run_warp(images, locations, views, axis, is_adjoint=False)


@primitive
def spread_views(images: FloatArray, locations: FloatArray, views: FloatArray) -> None:
    """Add the adjoint of `sample_images` to `images`."""
    _run_warp(images, locations, views, -1, is_adjoint=True)


@primitive
def filter_images(images: FloatArray, taps: FloatArray) -> None:
    """Convolve `images` (views, i, j) in place with the symmetric `taps` of distances 0 to `FILTER_RADIUS`.

    Both axes are filtered, unless j has size 1. That many outer values are invalid, unless they were zero.
    """
    _, width, height = images.shape

    def filter_range(start: int, stop: int) -> None:
        buffer = allocate_aligned((width + 2 * FILTER_RADIUS) * height, images.dtype)
        buffer.fill(0)
        _filter_images(images[start:stop], taps, buffer)

    run_in_parallel(filter_range, len(images))


def _run_warp(images: FloatArray, locations: FloatArray, views: FloatArray, axis: int, is_adjoint: bool) -> None:
    along_u, along_v = (_SPLINE_SLOPES if axis == n else _SPLINE for n in range(2))
    polynomials = np.array([np.repeat(along_u, PATCH_SIZE, axis=1), np.tile(along_v, PATCH_SIZE)], images.dtype)
    patches = np.repeat(images, PATCH_SIZE, axis=2) if images.shape[2] == 1 else images
    arguments = patches, locations, views, polynomials, is_adjoint
    run_in_parallel(lambda start, stop: _warp_images(*arguments, start, stop), len(views))
    if is_adjoint and patches is not images:
        images += (patches - images).sum(axis=2, keepdims=True)


@kernel
def _filter_images(images: FloatArray, taps: FloatArray, buffer: FloatArray) -> None:
    height, size = images.shape[2], images.shape[1] * images.shape[2]
    padding = FILTER_RADIUS * height
    for view in range(len(images)):
        for axis in range(1 + (height > 1)):
            stride = 1 if axis else height
            for n in range(0, size, LANE_COUNT):
                store(buffer, padding + n, load(images, view * size + n))
            for n in range(padding, padding + size, LANE_COUNT):
                total = load(buffer, n) * load_scalar(taps, 0)
                for tap in range(1, FILTER_RADIUS + 1):
                    total += (load(buffer, n - tap * stride) + load(buffer, n + tap * stride)) * load_scalar(taps, tap)
                store(images, view * size + n - padding, total)


@kernel
def _locate_pixels(forms: FloatArray, constants: FloatArray, out: FloatArray, start: int, stop: int) -> None:
    real: Any = out.dtype.type
    min_u, max_u, min_v, max_v, floor = constants[0], constants[1], constants[2], constants[3], constants[4]
    for view in range(start, stop):
        for row in range(out.shape[2]):
            table, us, vs, weights = _load_forms(forms, view), out[0, view, row], out[1, view, row], out[2, view, row]
            for column in range(out.shape[3]):
                f = _evaluate_forms(table, real(np.int32(column)), real(row))
                us[column] = min(max(f[0] / max(f[1], floor), min_u), max_u)
                vs[column] = min(max(f[2] / max(f[3], floor), min_v), max_v)
                weights[column] = np.sqrt(real(1) + f[4] * f[4] + f[5] * f[5]) / max(f[6], floor)


@kernel
def _differentiate_locations(forms: FloatArray, tangents: FloatArray, out: FloatArray, start: int, stop: int) -> None:
    real: Any = out.dtype.type
    floor = real(MIN_DENOMINATOR)
    for view in range(start, stop):
        table, changes = _load_forms(forms, view), _load_forms(tangents, view)
        for row in range(out.shape[2]):
            us, vs, weights = out[0, view, row], out[1, view, row], out[2, view, row]
            for column in range(out.shape[3]):
                x, y = real(np.int32(column)), real(row)
                f, d = _evaluate_forms(table, x, y), _evaluate_forms(changes, x, y)
                us[column] = (d[0] - f[0] * d[1] / max(f[1], floor)) / max(f[1], floor)
                vs[column] = (d[2] - f[2] * d[3] / max(f[3], floor)) / max(f[3], floor)
                secant_change = (f[4] * d[4] + f[5] * d[5]) / (real(1) + f[4] * f[4] + f[5] * f[5])
                weights[column] = secant_change - d[6] / max(f[6], floor)


@kernel
def _warp_images(
    images: FloatArray,
    locations: FloatArray,
    views: FloatArray,
    polynomials: FloatArray,
    is_adjoint: bool,
    start: int,
    stop: int,
) -> None:
    """`polynomials` (2, powers, lanes) give the weights of a patch from the fractions of U and of V."""
    (_, width, height), (_, row_count, column_count) = images.shape, views.shape
    plane_size, pixels = locations.size // 3, views.reshape(-1)
    for row in range(start * row_count, stop * row_count):
        origin = (row // row_count * width - 1) * height - 1
        for phase in range(1 + is_adjoint):  # a load stalls if it overlaps a recent store
            for column in range(phase, column_count, 1 + is_adjoint):
                index = row * column_count + column
                u, v = load_scalar(locations, index), load_scalar(locations, plane_size + index)
                first, weight = origin + int(u) * height + int(v), load_scalar(locations, 2 * plane_size + index)
                taps = _evaluate_cubic(polynomials, 0, u - np.floor(u))
                taps *= _evaluate_cubic(polynomials, 4 * LANE_COUNT, v - np.floor(v))
                patch = load_patch(images, first, height)
                if is_adjoint:
                    store_patch(images, first, height, patch + taps * (pixels[np.uintp(index)] * weight))
                else:
                    total = sum_complex(patch * taps)
                    pixels[np.uintp(index)] = (total[0] + total[1]) * weight


@inline
def _evaluate_cubic(polynomials: FloatArray, start: int, x: float) -> Vector:
    total = load(polynomials, start + 3 * LANE_COUNT) * x + load(polynomials, start + 2 * LANE_COUNT)
    return (total * x + load(polynomials, start + LANE_COUNT)) * x + load(polynomials, start)


@inline
def _load_forms(forms: FloatArray, view: int) -> tuple[tuple[float, ...], ...]:
    """Return the factors of the column, those of the row, and the constants, as values that no store can change."""
    return _load_factors(forms, 21 * view), _load_factors(forms, 21 * view + 1), _load_factors(forms, 21 * view + 2)


@inline
def _load_factors(forms: FloatArray, start: int) -> tuple[float, ...]:
    first = load_scalar(forms, start), load_scalar(forms, start + 3), load_scalar(forms, start + 6)
    second = load_scalar(forms, start + 9), load_scalar(forms, start + 12), load_scalar(forms, start + 15)
    return first + second + (load_scalar(forms, start + 18),)


@inline
def _evaluate_forms(table: tuple[tuple[float, ...], ...], x: float, y: float) -> tuple[float, ...]:
    a, b, c = table
    return (
        a[0] * x + (b[0] * y + c[0]), a[1] * x + (b[1] * y + c[1]), a[2] * x + (b[2] * y + c[2]),
        a[3] * x + (b[3] * y + c[3]), a[4] * x + (b[4] * y + c[4]), a[5] * x + (b[5] * y + c[5]),
        a[6] * x + (b[6] * y + c[6]),
    )  # fmt: skip
