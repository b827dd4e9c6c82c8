"""Voxel grids that follow the surfaces of a flat sample, and the rays that such a grid models completely."""

from __future__ import annotations

import math

import numpy as np

from ctvp.array_types import BoolArray, Float64Array
from ctvp.geometry.frames import compute_detector_axes, compute_reach
from ctvp.geometry.pose import Geometry
from ctvp.geometry.sample_plane import SamplePlane
from ctvp.tomography.model.regions import VolumeGrid
from ctvp.tomography.model.support import ROUNDING_TOLERANCE
from ctvp.tomography.preprocessing.binning import Binning

_MAX_PATH_LENGTH = 5.0  # thicknesses, which is a tilt of 78 degrees. The far ends of steeper rays are not modelled.
_SIDE_CLEARANCE = 1  # voxels between a ray and the side of the grid, for further changes of the poses
_PADDING_STEP = 4  # voxels: padding is a multiple of this, so that a small change of the poses keeps the grid's shape


def get_voxel_size(binning: Binning) -> Float64Array:
    """Return the voxel's edges along (x, y, z) in unbinned pixels."""
    return np.array([binning.column_factor, binning.column_factor, binning.row_factor], float)


def build_sheared_grid(
    plane: SamplePlane,
    geometry: Geometry,
    binning: Binning,
    extent: tuple[int, int, int],
    centre: Float64Array,
    margin: int,
) -> VolumeGrid:
    """Return the layers of `plane` over an `extent` (x, y, z) about `centre`, padded for the rays through it."""
    normal, voxel_size, centre = plane.normal_axis, get_voxel_size(binning), centre.copy()
    slopes, layer_count = (
        plane.slopes * voxel_size / voxel_size[normal],
        math.ceil(plane.thickness / voxel_size[normal]),
    )
    centre[normal] = plane.height / voxel_size[normal] + slopes @ centre
    basis = np.eye(3) + np.outer(np.eye(3)[normal], slopes)
    binned = binning.bin_geometry(geometry)
    ray_steps, reach = _intersect_rays(binned, basis, normal)[1], compute_reach(binned)
    padding = np.abs(ray_steps).max(axis=0) * (layer_count / 2 + reach[normal]) + reach
    sizes = np.array(extent) + 2 * _PADDING_STEP * np.ceil((padding + _SIDE_CLEARANCE) / _PADDING_STEP).astype(int)
    margin = (margin + math.ceil(padding[2] - ROUNDING_TOLERANCE)) * plane.is_tilt_series
    sizes[2], sizes[normal] = extent[2] + 2 * margin, layer_count
    x, y, z = sizes.tolist()
    path_length = layer_count * float(np.linalg.norm(ray_steps, axis=1).mean())
    return VolumeGrid((z, y, x), centre, basis if slopes.any() else None, margin, path_length, normal)


def mask_interior_rays(grid: VolumeGrid, geometry: Geometry) -> BoolArray:
    """Return whether each ray of the local `geometry` crosses `grid` from surface to surface."""
    assert grid.normal_axis is not None
    (row_count, column_count), sizes = geometry.detector_shape, np.array(grid.shape[::-1])
    pixel_steps, ray_steps = _intersect_rays(
        geometry, np.eye(3) if grid.basis is None else grid.basis, grid.normal_axis
    )
    limits = (sizes - np.abs(ray_steps) * sizes[grid.normal_axis]) / 2 - _SIDE_CLEARANCE
    reach = compute_reach(geometry)
    limits -= np.abs(ray_steps) * reach[grid.normal_axis] + reach
    limits[:, 2] += _SIDE_CLEARANCE - grid.taper_length
    is_interior = np.ones((len(geometry), row_count, column_count), bool)
    for view, (shift_u, shift_v) in enumerate(zip(geometry.shift_u, geometry.shift_v, strict=True)):
        u, v = (
            np.arange(column_count) - (column_count - 1) / 2 - shift_u,
            np.arange(row_count) - (row_count - 1) / 2 - shift_v,
        )
        for axis in {0, 1, 2} - {grid.normal_axis}:
            per_column, per_row = pixel_steps[view, :, axis]
            is_interior[view] &= np.abs(per_column * u + per_row * v[:, None]) <= limits[view, axis]
    return is_interior


def _intersect_rays(geometry: Geometry, basis: Float64Array, normal_axis: int) -> tuple[Float64Array, Float64Array]:
    """Return how the rays meet a grid with this `basis`, in the grid's (x, y, z).

    Returns
    -------
    pixel_steps : ndarray, shape (views, 2, 3)
        The displacement of a ray's intersection with the mid-plane, per detector column and per row.
    ray_steps : ndarray, shape (views, 3)
        The displacement along a ray per layer.
    """
    axes = compute_detector_axes(geometry) @ np.linalg.inv(basis).T
    incidence = axes[:, 2, normal_axis, None]
    ray_steps = axes[:, 2] / np.copysign(np.maximum(np.abs(incidence), 1 / _MAX_PATH_LENGTH), incidence)
    pixel_steps = axes[:, :2] - axes[:, :2, normal_axis, None] * ray_steps[:, None]
    return pixel_steps / geometry.scale[:, None, None], ray_steps
