"""Fits of a view's phase offset and ramps. A ramp is (value at the first pixel, slope per row, slope per column)."""

from __future__ import annotations

import math

import numpy as np
import scipy  # imports `spatial`, which is slow, only on use

from ctvp.array_types import Float64Array
from ctvp.tomography.preprocessing.noise import SIGMA_PER_MAD, compute_difference_gain

_CELLS_PER_SIDE = 32  # enough to resolve a narrow strip of air
_MIN_CELL_PIXELS = 8  # reduces the noise to a third
_HULL_LAYER_COUNT = 3  # convex-hull layers to try, because bad pixels may lie below the air
_AIR_SIGMAS = 3  # around the ramp. A plane through the lowest cells lies this far again below the air.
_MAX_AIR_DEVIATION = 0.01  # of the view's range, by which air may deviate from a plane
_AIR_SIGMAS_ABOVE = 2  # stricter above the ramp, where the sample's faint edges lie
_REFIT_COUNT = 8
_FLOOR_QUANTILE = 0.02  # of the cells, which excludes bad pixels


def fit_ramp_to_air(delay: Float64Array) -> Float64Array:
    """Return the ramp on which most cells of `delay` (rows, columns) lie, with almost none below it."""
    design, values, noise = _average_cells(delay)
    if not len(values):
        return np.zeros(3)
    ramp = np.linalg.lstsq(design, values)[0].astype(np.float64)
    heights = values - design @ ramp
    tolerance = 2 * _AIR_SIGMAS * noise + _MAX_AIR_DEVIATION * np.ptp(heights)
    distances = heights - _find_lower_hull_planes(design, heights) @ design.T
    scores = (np.abs(distances) <= tolerance).sum(axis=1) - (distances < -tolerance).sum(axis=1)
    best_distances = np.abs(distances[np.argmax(scores)])
    is_air = best_distances <= max(tolerance, best_distances.min())
    for _ in range(_REFIT_COUNT):
        ramp += np.linalg.lstsq(design[is_air], (values - design @ ramp)[is_air])[0]
        residuals = values - design @ ramp
        sigma = max(noise, SIGMA_PER_MAD * np.median(np.abs(residuals[is_air])))
        is_air = (-_AIR_SIGMAS * sigma <= residuals) & (residuals <= _AIR_SIGMAS_ABOVE * sigma)
    return ramp


def fit_ramp_without_air(delay: Float64Array) -> Float64Array:
    """Return the least-squares ramp of `delay`, lowered to its lowest level. That changes little between views."""
    design, values, _ = _average_cells(delay)
    if not len(values):
        return np.zeros(3)
    ramp = np.linalg.lstsq(design, values)[0].astype(np.float64)
    ramp[0] += np.quantile(values - design @ ramp, _FLOOR_QUANTILE)
    return ramp


def evaluate_ramp(ramp: Float64Array, rows: range, column_count: int) -> Float64Array:
    """Return the values of `ramp` on `rows`, as (rows, columns)."""
    return ramp[0] + ramp[1] * np.array(rows)[:, None] + ramp[2] * np.arange(column_count)


def _average_cells(delay: Float64Array) -> tuple[Float64Array, Float64Array, float]:
    """Return (1, row, column) of the centroid of each mostly valid cell, the cells' means, and a mean's noise."""
    (row_count, column_count), valid = delay.shape, np.isfinite(delay)
    width = math.ceil(column_count / _CELLS_PER_SIDE)
    height = max(math.ceil(row_count / _CELLS_PER_SIDE), math.ceil(_MIN_CELL_PIXELS / width))
    height = min(height, max(row_count // 2, 1))

    def sum_cells(values: Float64Array) -> Float64Array:
        bands = np.add.reduceat(np.where(valid, values, 0), np.arange(0, row_count, height), axis=0)
        return np.add.reduceat(bands, np.arange(0, column_count, width), axis=1).ravel()

    sums = np.column_stack([sum_cells(values) for values in (np.ones(1), *np.ogrid[:row_count, :column_count], delay)])
    sums = sums[2 * sums[:, 0] >= height * width]
    curvatures = np.abs(np.diff(delay, 2))
    curvatures = curvatures[np.isfinite(curvatures)]
    noise = SIGMA_PER_MAD * np.median(curvatures) / compute_difference_gain(2) if curvatures.size else 0.0
    return sums[:, :3] / sums[:, :1], sums[:, 3] / sums[:, 0], float(noise / np.sqrt(height * width))


def _find_lower_hull_planes(design: Float64Array, heights: Float64Array) -> Float64Array:
    """Return the lower faces, as ramps (planes, 3), of the outermost convex layers of the cells."""
    varying_axes = 1 + np.flatnonzero(np.ptp(design[:, 1:], axis=0) > 0)
    points, planes = np.column_stack([design[:, varying_axes], heights]), [np.array([[heights.min(), 0, 0]])]
    for _ in range(_HULL_LAYER_COUNT):
        if not len(varying_axes) or len(points) <= points.shape[1] + 1:
            break
        hull = scipy.spatial.ConvexHull(points, qhull_options="QJ")
        is_lower = hull.equations[:, -2] < 0
        equations = hull.equations[is_lower]
        faces = np.zeros((len(equations), 3))
        faces[:, [*varying_axes, 0]] = -np.delete(equations, -2, axis=1) / equations[:, -2:-1]
        planes.append(faces)
        points = np.delete(points, hull.simplices[is_lower].ravel(), axis=0)
    return np.concatenate(planes)
