"""The weights of filtered back-projection: each ray's redundancy, and FDK's factors for a divergent beam."""

from __future__ import annotations

import numpy as np

from ctvp.array_types import Float32Array, Float64Array
from ctvp.geometry.coverage import compute_angular_weights, compute_wedge_distances, covers_full_rotation
from ctvp.geometry.pose import Geometry

_MIN_AXIS_OFFSET = 0.05  # of the columns: nearer the centre, opposite views get equal weights, for the least noise
_MIN_OVERLAP = 2  # columns over which opposite views are blended, even where the axis is at the edge
_BLEND_ARC = np.deg2rad(30)  # over which a divergent beam's weights fall to zero at the ends of a short scan


def compute_ray_weights(geometry: Geometry, axis_offset: float, width: int) -> Float64Array:
    """Return quadrature weights that broadcast to (views, width), for views that are padded to `width` columns.

    On a full rotation about an offset axis, rays near the axis are measured twice and the rest once. In a divergent
    beam, the view that measures a ray again depends on the column, so a short scan gets weights like Parker's.
    """
    angles, column_count = geometry.angles, geometry.detector_shape[1]
    is_offset = covers_full_rotation(angles) and abs(axis_offset) > _MIN_AXIS_OFFSET * column_count
    if not (is_offset or geometry.is_divergent):
        return compute_angular_weights(angles, np.pi)[:, None]
    columns, perspective = np.arange(width) - (width - 1) / 2, geometry.perspective[:, None]
    slopes = (columns - geometry.source_u[:, None]) * perspective
    jacobian = 1 + slopes * (geometry.shift_u - geometry.source_u)[:, None] * perspective
    # The tangent of a ray's angle to the one through the axis, in pixels at the source's distance.
    distance = (columns - geometry.shift_u[:, None]) / jacobian
    overlap = max(column_count / 2 - abs(axis_offset), _MIN_OVERLAP)
    blend = 0.5 + 0.5 * is_offset * np.sin(np.pi / 2 * np.clip(-np.sign(axis_offset) * distance / overlap, -1, 1))
    if geometry.is_divergent:
        fan_angles = np.arctan(distance * perspective) * np.sign(np.cos(geometry.roll))[:, None]
        direct, opposite = (
            np.sin(np.pi / 2 * np.clip(compute_wedge_distances(angles, views) / _BLEND_ARC, 0, 1)) ** 2
            for views in (angles[:, None], angles[:, None] + np.pi - 2 * fan_angles)
        )
        blend = direct * blend / np.maximum(direct * blend + opposite * (1 - blend), np.finfo(float).tiny)
    return blend * jacobian * compute_angular_weights(angles, 2 * np.pi)[:, None]


def scale_by_cosines(views: Float32Array, geometry: Geometry) -> None:
    """Multiply `views`, which may be padded on both sides, by the cosine of each ray to the detector's normal."""
    _, row_count, width = views.shape
    v, u = (
        (np.arange(size) - (size - 1) / 2 - centres[:, None]) * geometry.perspective[:, None]
        for size, centres in ((row_count, geometry.source_v), (width, geometry.source_u))
    )
    tables = (1 + (v * (row_count > 1))[:, :, None] ** 2, u[:, None] ** 2)
    secants = np.add(*(np.asarray(table, np.float32, like=views) for table in tables))
    views /= np.sqrt(secants, out=secants)
