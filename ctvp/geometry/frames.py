"""Detector axes in sample coordinates, and the geometry of a cropped, rotated or binned detector."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from ctvp.array_types import Float64Array, IndexArray

if TYPE_CHECKING:
    from ctvp.geometry.pose import Geometry


def compute_detector_axes(geometry: Geometry) -> Float64Array:
    """Return the unit vectors along the columns, the rows and the beam, shape (views, 3, 3), each as (x, y, z)."""
    u_axis, v_axis, beam = _compute_axes_before_roll(geometry)
    cos, sin = np.cos(geometry.roll)[:, None], np.sin(geometry.roll)[:, None]
    return np.stack([u_axis * cos - v_axis * sin, u_axis * sin + v_axis * cos, beam], axis=1)


def compute_incidence_cosines(geometry: Geometry, normal: tuple[float, float, float]) -> Float64Array:
    """Return the absolute cosine between each view's beam and a plane's `normal`, shape (views,)."""
    return np.abs(compute_detector_axes(geometry)[:, 2] @ np.array(normal))


def compute_projection_matrices(geometry: Geometry) -> Float64Array:
    """Return the matrices, shape (views, 2, 3), that map a point (x, y, z) to (u, v) before the shifts."""
    return compute_detector_axes(geometry)[:, :2] * geometry.scale[:, None, None]


def compute_magnifications(geometry: Geometry, points: ArrayLike) -> Float64Array:
    """Return the magnification of (x, y, z) `points` relative to the origin's, shape (views, points).

    `points` has shape (points, 3) or (views, points, 3).
    """
    depths = (np.asarray(points) @ compute_detector_axes(geometry)[:, 2, :, None])[..., 0] * geometry.scale[:, None]
    return 1 / (1 + depths * geometry.perspective[:, None])


def compute_reach(geometry: Geometry) -> IndexArray:
    """Return the whole voxels by which any deformation displaces a point along x, y and z."""
    return np.ceil(geometry.deformation.compute_reach() if geometry.deformation else np.zeros(3)).astype(np.int64)


def move_origin(geometry: Geometry, point: ArrayLike) -> Geometry:
    """Return the geometry of the same rays, for sample coordinates whose origin is at the (x, y, z) `point`."""
    magnification = compute_magnifications(geometry, np.atleast_2d(point))[:, 0]
    displacement = compute_projection_matrices(geometry) @ np.asarray(point)
    u, v = geometry.shift_u + displacement[:, 0], geometry.shift_v + displacement[:, 1]
    return geometry.replace(
        shift_u=u + (u - geometry.source_u) * (magnification - 1),
        shift_v=v + (v - geometry.source_v) * (magnification - 1),
        scale=geometry.scale * magnification,
        deformation=geometry.deformation and geometry.deformation.transform(offset=np.negative(point)),
    )


def differentiate_projection_matrices(geometry: Geometry, name: str) -> Float64Array:
    """Return the derivative of the projection matrices with respect to "angle", "roll", "pitch" or "scale"."""
    if name == "scale":
        return compute_detector_axes(geometry)[:, :2]
    matrices = compute_projection_matrices(geometry)
    if name == "angle":
        return np.cross([0.0, 0.0, 1.0], matrices)
    if name == "roll":
        return np.stack([-matrices[:, 1], matrices[:, 0]], axis=1)
    beam = _compute_axes_before_roll(geometry)[2] * geometry.scale[:, None]
    return np.stack([-np.sin(geometry.roll)[:, None] * beam, np.cos(geometry.roll)[:, None] * beam], axis=1)


def _compute_axes_before_roll(geometry: Geometry) -> tuple[Float64Array, Float64Array, Float64Array]:
    cos, sin, zero = np.cos(geometry.angles), np.sin(geometry.angles), np.zeros(len(geometry))
    depth, z = np.column_stack([-sin, cos, zero]), np.array([0.0, 0.0, 1.0])
    cos_pitch, sin_pitch = np.cos(geometry.pitch)[:, None], np.sin(geometry.pitch)[:, None]
    return np.column_stack([cos, sin, zero]), depth * sin_pitch + z * cos_pitch, depth * cos_pitch - z * sin_pitch


def crop_rows(geometry: Geometry, start: int, stop: int, height: float | None = None) -> Geometry:
    """Return the geometry of detector rows `start:stop`, which may extend past the detector.

    The volume's origin moves to `height` along z: by default as far as the detector centre moves.
    """
    row_count, column_count = geometry.detector_shape
    centre_offset = (start + stop - row_count) / 2
    moved = move_origin(geometry, [0.0, 0.0, centre_offset if height is None else height])
    return moved.replace(
        detector_shape=(stop - start, column_count),
        shift_v=moved.shift_v - centre_offset,
        source_v=moved.source_v - centre_offset * moved.is_divergent,
    )


def select_rows(geometry: Geometry, start: int, stop: int) -> Geometry:
    """Crop the rows for an axis at any angle on the frames. The volume's origin moves along it by whole slices."""
    centre_offset = (start + stop - geometry.detector_shape[0]) / 2
    return crop_rows(geometry, start, stop, height=centre_offset * round(np.cos(geometry.roll).mean()))


def count_quarter_rotations(geometry: Geometry) -> int:
    """Return the mean roll in multiples of 90 degrees, from 0 to 3. It is odd for a nearly horizontal axis."""
    return round(np.angle(np.exp(1j * geometry.roll).sum()) / (np.pi / 2)) % 4


def compute_upright_shape(geometry: Geometry) -> tuple[int, int]:
    """Return the (rows, columns) that contain most of a frame once its roll is undone."""
    row_count, column_count = geometry.detector_shape
    return (column_count, row_count) if count_quarter_rotations(geometry) % 2 else (row_count, column_count)


def rotate_frames(geometry: Geometry, roll: float, detector_shape: tuple[int, int]) -> Geometry:
    """Return the geometry on a concentric detector of `detector_shape`, with `roll` radians added to every view."""
    cos, sin = np.round([np.cos(roll), np.sin(roll)], 15)  # a rotation by 90 degrees must keep integer shifts exact
    return geometry.replace(
        detector_shape=detector_shape,
        shift_u=cos * geometry.shift_u - sin * geometry.shift_v,
        shift_v=sin * geometry.shift_u + cos * geometry.shift_v,
        roll=geometry.roll + roll,
        source_u=cos * geometry.source_u - sin * geometry.source_v,
        source_v=sin * geometry.source_u + cos * geometry.source_v,
    )


def bin_pixels(geometry: Geometry, row_factor: int, column_factor: int) -> Geometry:
    """Return the geometry in binned pixels. Incomplete bins at the last rows and columns are dropped."""
    row_count, column_count = geometry.detector_shape
    row_offset = row_count % row_factor / 2 if row_count // row_factor > 1 else 0
    column_offset = column_count % column_factor / 2
    to_voxels = np.diag([1 / column_factor, 1 / column_factor, 1 / row_factor])
    return geometry.replace(
        detector_shape=(row_count // row_factor, column_count // column_factor),
        shift_u=(geometry.shift_u + column_offset) / column_factor,
        shift_v=(geometry.shift_v + row_offset) / row_factor,
        source_distance=geometry.source_distance / column_factor,
        source_u=(geometry.source_u + column_offset * geometry.is_divergent) / column_factor,
        source_v=(geometry.source_v + row_offset * geometry.is_divergent) / row_factor,
        deformation=geometry.deformation and geometry.deformation.transform(to_voxels),
    )
