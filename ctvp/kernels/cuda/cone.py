"""The primitives of the cone projector. The values of its `Slices` are a plain array (k, p, q)."""

from __future__ import annotations

import cupy
import numpy as np
from cupyx.scipy import ndimage

from ctvp.array_types import Float64Array, FloatArray
from ctvp.kernels.cone import V_DERIVATIVE, VALUE, Slices
from ctvp.kernels.cone_taps import MIN_DEPTH
from ctvp.kernels.cone_warp import MIN_DENOMINATOR
from ctvp.kernels.cuda.launch import DeviceArray, launch


def allocate_slices(volume: DeviceArray, order: tuple[int, ...]) -> Slices:
    shape = tuple(volume.shape[axis] for axis in order)
    return Slices(cupy.zeros(shape, volume.dtype), shape)


def transfer_slices(volume: DeviceArray, order: tuple[int, ...], slices: Slices, is_adjoint: bool = False) -> None:
    if is_adjoint:
        volume += slices.values.transpose(np.argsort(order).tolist())
    else:
        slices.values[...] = volume.transpose(order)


def project_slices(
    slices: Slices, coefficients: Float64Array, images: DeviceArray, tangents: Float64Array, term: int
) -> None:
    if images.shape[2] > 1 or term != V_DERIVATIVE:
        _project_voxels(slices, images, coefficients, tangents, term, is_adjoint=False)


def backproject_slices(slices: Slices, coefficients: Float64Array, images: DeviceArray) -> None:
    _project_voxels(slices, images, coefficients, coefficients, VALUE, is_adjoint=True)


def _project_voxels(
    slices: Slices, images: DeviceArray, coefficients: Float64Array, tangents: Float64Array, term: int, is_adjoint: bool
) -> None:
    tables = coefficients.astype(images.dtype), tangents.astype(images.dtype)
    arguments = *tables, term, is_adjoint, *slices.shape, *images.shape, MIN_DEPTH
    launch("cone.project_voxels", slices.values.size, slices.values, images, *arguments)


def locate_pixels(forms: DeviceArray, limits: tuple[float, ...], detector_shape: tuple[int, int]) -> DeviceArray:
    f = _evaluate_forms(forms, detector_shape)
    u, v = (f[n] / np.maximum(f[n + 1], MIN_DENOMINATOR) for n in (0, 2))
    weight = np.sqrt(1 + f[4] ** 2 + f[5] ** 2) / np.maximum(f[6], MIN_DENOMINATOR)
    return np.stack([u.clip(*limits[:2]), v.clip(*limits[2:]), weight])


def differentiate_locations(forms: DeviceArray, tangents: FloatArray, detector_shape: tuple[int, int]) -> DeviceArray:
    f, d = (_evaluate_forms(cupy.asarray(table), detector_shape) for table in (forms, tangents))
    denominators = np.maximum(f, MIN_DENOMINATOR)
    u, v = ((d[n] - f[n] * d[n + 1] / denominators[n + 1]) / denominators[n + 1] for n in (0, 2))
    return np.stack([u, v, (f[4] * d[4] + f[5] * d[5]) / (1 + f[4] ** 2 + f[5] ** 2) - d[6] / denominators[6]])


def _evaluate_forms(forms: DeviceArray, detector_shape: tuple[int, int]) -> DeviceArray:
    """Return the values (forms, views, rows, columns)."""
    rows, columns = (cupy.asarray(np.arange(size), forms.dtype) for size in detector_shape)
    per_column, per_row, constant = forms.T[..., None, None]
    return per_column * columns + (per_row * rows[:, None] + constant)


def sample_images(images: DeviceArray, locations: DeviceArray, views: DeviceArray, axis: int = -1) -> None:
    _warp_images(images, locations, views, axis, is_adjoint=False)


def spread_views(images: DeviceArray, locations: DeviceArray, views: DeviceArray) -> None:
    _warp_images(images, locations, views, -1, is_adjoint=True)


def _warp_images(images: DeviceArray, locations: DeviceArray, views: DeviceArray, axis: int, is_adjoint: bool) -> None:
    arguments = cupy.ascontiguousarray(locations), views, axis, is_adjoint, views[0].size, *images.shape[1:]
    launch("cone.warp_images", views.size, images, *arguments)


def filter_images(images: DeviceArray, taps: FloatArray) -> None:
    weights = cupy.asarray(np.concatenate([taps[:0:-1], taps]))
    for axis in (1, 2) if images.shape[2] > 1 else (1,):
        images[...] = ndimage.correlate1d(images, weights, axis, mode="constant")
