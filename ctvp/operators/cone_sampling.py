"""The per-view coefficients of the cone-beam projector, as functions of the geometry.

A view orders the volume's axes as (k, p, q), with k nearest to the beam. Its source is at (1, t, s) / c in voxels from
the volume's centre, which holds for a parallel beam too, with c = 0. The intermediate image depends on (t, s, c) only.
Its U is the position on a detector that is parallel to q and faces the centre, and its V is q in the plane k = 0.
"""

from __future__ import annotations

import numpy as np

from ctvp.array_types import Float64Array, IndexArray
from ctvp.geometry.frames import compute_detector_axes
from ctvp.geometry.pose import Geometry
from ctvp.kernels.cone_taps import DEPTH_K, DEPTH_P, MIN_DEPTH, SLICE_DEPTH_K, U_0, U_K, U_P, V_0, V_K, V_Q, WEIGHT_K

AxisOrder = tuple[int, int, int]  # the axes of a (z, y, x) volume that are k, p and q

AXIS_ORDERS: tuple[AxisOrder, ...] = ((0, 2, 1), (1, 2, 0), (2, 1, 0))  # q is z unless k is
# A(x) is slightly discontinuous where k changes, so that does not happen at a round angle such as 45 degrees.
_AXIS_PREFERENCES = np.array([0.9713, 1.0137, 1.0])
_INDEX_TO_GRID = np.array([[0, 0, 1], [0, -1, 0], [1, 0, 0]])  # y decreases with its index


def select_slice_axes(geometry: Geometry, basis: Float64Array) -> IndexArray:
    """Return each view's index into `AXIS_ORDERS`."""
    return np.argmax(np.abs(_map_detector_to_volume(geometry, basis)[1]) * _AXIS_PREFERENCES, axis=1)


def locate_sources(geometry: Geometry, basis: Float64Array, order: AxisOrder) -> Float64Array:
    """Return (t, s, c), shape (views, 3)."""
    k, p, q = _map_detector_to_volume(geometry, basis)[1][:, order].T
    return np.column_stack([p, q, geometry.perspective]) / k[:, None]


def compute_coefficients(sources: Float64Array, density: Float64Array, is_planar: bool) -> Float64Array:
    """Return the table of `ctvp.kernels.cone` for `density` samples per voxel, with the centre at U = V = 0.

    If `is_planar`, the weights are those of line integrals in two dimensions.
    """
    (t, s, c), table = sources.T, np.zeros((len(sources), 10), sources.dtype)
    square = 1 + t**2
    table[:, U_P], table[:, V_Q] = density / np.sqrt(square), density
    table[:, U_K], table[:, V_K] = -t * table[:, U_P], -s * density
    table[:, DEPTH_K], table[:, DEPTH_P] = -c / square, -c * t / square
    table[:, SLICE_DEPTH_K], table[:, WEIGHT_K] = -c, -c * is_planar
    return table


def differentiate_coefficients(coefficients: Float64Array, index: int, is_planar: bool) -> Float64Array:
    """Return the derivative of the table in the source's coordinate at `index` of (t, s, c)."""
    table, step = coefficients.T, 1e-30j  # a complex step has no rounding error
    t, s, c = -table[U_K] / table[U_P], -table[V_K] / table[V_Q], -table[SLICE_DEPTH_K]
    sources = np.column_stack([t, s, c]) + step * np.eye(3)[index]
    return compute_coefficients(sources, table[V_Q], is_planar).imag / step.imag


def compute_pixel_forms(
    geometry: Geometry, basis: Float64Array, order: AxisOrder, coefficients: Float64Array
) -> Float64Array:
    """Return the forms of `ctvp.kernels.cone_warp`, shape (views, 7, 3), for images with these `coefficients`.

    A pixel's weight is the length of its ray between two slices, times the images' samples per voxel squared.
    """
    (inverse, sources), table = _map_detector_to_volume(geometry, basis), coefficients.T[..., None]
    middle, one = (np.array(geometry.detector_shape[::-1]) - 1) / 2, np.array([0.0, 0.0, 1.0])
    pixels = np.eye(3)[:2] - middle[:, None] * one
    shifts = np.column_stack([geometry.shift_u, geometry.shift_v])[..., None] * one
    k, p, q = (inverse[:, order, :2] @ (pixels - shifts)).swapaxes(0, 1)
    depth, slice_depth = one + table[DEPTH_K] * k + table[DEPTH_P] * p, one + table[SLICE_DEPTH_K] * k
    u = table[U_K] * k + table[U_P] * p + table[U_0] * depth
    v = table[V_K] * k + table[V_Q] * q + table[V_0] * slice_depth
    normals = np.column_stack([geometry.source_u, geometry.source_v])[..., None] * one
    slope_u, slope_v = ((pixels - normals) * geometry.perspective[:, None, None]).swapaxes(0, 1)
    divisor = (geometry.scale * np.abs(sources[:, order[0]]))[:, None] / (table[U_P] * table[V_Q])
    return np.stack([u, depth, v, slice_depth, slope_u, slope_v, divisor * slice_depth], axis=1)


def compute_footprints(coefficients: Float64Array, shape: tuple[int, ...]) -> Float64Array:
    """Return bounds on the U and V of a volume of this (k, p, q) `shape`, as (views, U and V, low and high)."""
    table = coefficients.T[..., None]
    k, p, q = (np.indices((2, 2, 2)).reshape(3, 8) - 0.5) * (np.array(shape)[:, None] - 1)
    depth = np.maximum(1 + table[DEPTH_K] * k + table[DEPTH_P] * p, MIN_DEPTH)
    u = table[U_K] * k + table[U_P] * p
    u /= np.where(depth.min(axis=1, keepdims=True) > MIN_DEPTH, depth, MIN_DEPTH)
    v = (table[V_K] * k + table[V_Q] * q) / np.maximum(1 + table[SLICE_DEPTH_K] * k, MIN_DEPTH)
    corners = np.stack([u, v], axis=1)
    return np.stack([corners.min(axis=2), corners.max(axis=2)], axis=2)


def compute_detector_extents(forms: Float64Array, detector_shape: tuple[int, int]) -> Float64Array:
    """Return the same bounds for the detector's pixels. They are infinite if a ray is parallel to the slices."""
    row_count, column_count = detector_shape
    values = forms[:, :4] @ np.array([[0, column_count - 1] * 2, [0, 0, row_count - 1, row_count - 1], [1] * 4])
    is_bounded = (values[:, 1::2] > 0).all(axis=2, keepdims=True)
    corners = values[:, ::2] / np.where(is_bounded, values[:, 1::2], 1)
    return np.where(is_bounded, np.stack([corners.min(axis=2), corners.max(axis=2)], axis=2), [-np.inf, np.inf])


def _map_detector_to_volume(geometry: Geometry, basis: Float64Array) -> tuple[Float64Array, Float64Array]:
    """Return the matrices from (u, v, depth) to (z, y, x) indices, and the sources there times the perspective."""
    axes = compute_detector_axes(geometry).swapaxes(1, 2) / geometry.scale[:, None, None]
    inverse = np.linalg.inv(basis @ _INDEX_TO_GRID) @ axes
    u, v = (geometry.source_u - geometry.shift_u, geometry.source_v - geometry.shift_v) * geometry.perspective
    return inverse, np.einsum("vij,jv->vi", inverse, [u, v, -np.ones_like(u)])
