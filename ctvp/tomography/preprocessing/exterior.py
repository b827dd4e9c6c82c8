"""The matter beyond the voxel grid in local tomography, modelled as a uniform cylinder about the rotation axis.

A cylinder of density m and radius R projects to p(u) = 2 m sqrt(R² - u²), so p² is linear in u². That line is fitted to
the outer columns of the mean view. Without this model, the grid would hold all of that matter, and read too dense.
"""

from __future__ import annotations

import math

import numpy as np

from ctvp.array_types import Float64Array, FloatArray

PADDED_RADIUS = 1.5  # of the grid, over that of the field of view. More holds more matter, at a quadratic cost.
_MAX_RADIUS = 3  # in the same unit: a level profile may be a distant shell, about matter that must stay positive
_FITTED_FRACTION = 0.25  # of that radius: narrow enough to exclude a dense core, and wide enough for a slope


def estimate_exterior(profiles: FloatArray, distance: Float64Array) -> Float64Array:
    """Return the line integrals beyond the grid for mean `profiles` (rows, columns) at `distance` from the axis."""
    squared_distance = distance**2 / np.max(distance**2)
    slope, edge = _fit_cylinder(profiles, squared_distance)
    whole, within_grid = edge + slope * (1 - squared_distance), slope * (PADDED_RADIUS**2 - squared_distance)
    return np.maximum(np.sqrt(whole) - np.sqrt(within_grid), 0)


def estimate_overhang(profile: FloatArray) -> float:
    """Return the distance from the edge of the mean `profile` to the cylinder's surface, over that profile's width."""
    slope, edge = (value.item() for value in _fit_cylinder(profile[None], np.linspace(-1, 1, len(profile)) ** 2))
    return (math.sqrt(1 + edge / slope) - 1) / 2 if slope else math.inf


def _fit_cylinder(profiles: FloatArray, squared_distance: Float64Array) -> tuple[Float64Array, Float64Array]:
    """Return 4 m², and p² at the edge of the field of view, which is the unit of distance. Each has shape (rows, 1)."""
    is_fitted = squared_distance >= (1 - _FITTED_FRACTION) ** 2
    design = np.vander(1 - squared_distance[is_fitted], 2)
    slope, edge = np.linalg.lstsq(design, np.maximum(profiles[:, is_fitted], 0).T.astype(float) ** 2)[0][..., None]
    edge = np.maximum(edge, 0)
    return np.maximum(slope, edge / (_MAX_RADIUS**2 - 1)), edge


def estimate_exterior_fraction(profiles: FloatArray) -> float:
    """Return the fraction of the matter in mean `profiles` (rows, columns) that lies beyond the grid."""
    exterior = estimate_exterior(profiles, np.linspace(-1, 1, profiles.shape[1]))
    return float(exterior.sum() / np.maximum(profiles, exterior).sum()) if exterior.any() else 0.0
