"""The 2-D warp of a frame that is nearest to a 3-D deformation: its mean along each ray of a parallel beam."""

from __future__ import annotations

import numpy as np

from ctvp.array_types import Float64Array
from ctvp.geometry.frames import compute_detector_axes
from ctvp.geometry.pose import Geometry

_RAYS_PER_KNOT, _POINTS_PER_KNOT = 2.5, 2  # across the detector, and along each ray
_MIN_WEIGHT = 1e-4  # of the largest, so that the warp stays smooth in air


def compute_ray_displacements(view: Geometry, pixels: Float64Array) -> Float64Array:
    """Return how far the deformation of one `view` moves the detail that a rigid sample shows at `pixels`.

    Both have shape (..., 2), as (column, row).
    """
    from scipy.ndimage import map_coordinates

    deformation, (axes,) = view.deformation, compute_detector_axes(view)
    assert deformation
    spacing, size = np.linalg.norm(deformation.steps, axis=1).min(), np.array(view.detector_shape[::-1])
    ray_step, depths = spacing / _RAYS_PER_KNOT, deformation.knots @ axes[2]
    rays = np.moveaxis(np.indices(np.ceil(size / ray_step).astype(int) + 3), 0, -1) * ray_step - ray_step
    centres = (rays - (size - 1) / 2 - [view.shift_u[0], view.shift_v[0]]) / view.scale[0] @ axes[:2]
    points = centres[:, :, None] + np.outer(np.arange(depths.min(), depths.max(), spacing / _POINTS_PER_KNOT), axes[2])
    indices = np.moveaxis((points - deformation.origin) @ np.linalg.inv(deformation.steps), -1, 0)
    weights = map_coordinates(deformation.weights, indices, order=1) + _MIN_WEIGHT * deformation.weights.max()
    field = np.tensordot(axes[:2] * view.scale[0], np.tensordot(deformation.courses[0], deformation.coefficients, 1), 1)
    ray_indices, displacements = np.moveaxis(pixels, -1, 0) / ray_step + 1, []
    for component in field:
        means = np.average(map_coordinates(component, indices, mode="nearest", prefilter=False), 2, weights)
        displacements.append(map_coordinates(means, ray_indices, mode="nearest"))
    return np.stack(displacements, axis=-1)
