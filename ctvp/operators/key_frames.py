"""A deformation in the form that its projector needs: at a few key frames, and as three warps along one axis each."""

from __future__ import annotations

import math

import numpy as np

from ctvp.array_types import Float64Array
from ctvp.geometry.deformation import Deformation, build_spline_matrix, compute_spline_taps, multiply_axes

_KEY_FRAME_DISTANCE = 1.5  # voxels that the moving parts travel. Detail of a 4-voxel period loses up to 6% between two.
_STENCIL_SIZE = 4
_RESAMPLED_SPACING = 0.8  # of the original one, so that the new lattice loses little of the field
_TOLERANCE = 1e-6
_INVERSION_STEPS = 2  # each multiplies the error by the strain


def align_lattice(deformation: Deformation) -> Deformation:
    """Return `deformation` on a lattice along the coordinate axes, which makes its spline separable."""
    from scipy.ndimage import spline_filter1d

    steps, counts = deformation.steps, np.array(deformation.coefficients.shape[2:])
    if np.allclose(steps, np.diag(np.diag(steps)), atol=_TOLERANCE):
        return deformation
    ends = steps * (counts[:, None] + 1)  # the spline is constant from one knot beyond the lattice
    origin = deformation.origin - steps.sum(axis=0) + ends.clip(max=0).sum(axis=0)
    spacing = _RESAMPLED_SPACING * np.abs(steps).max(axis=0)
    shape = np.ceil(np.abs(ends).sum(axis=0) / spacing - _TOLERANCE).astype(int) + 1
    values = deformation.evaluate_fields(origin + np.indices(shape).reshape(3, -1).T * spacing)
    coefficients = values.swapaxes(1, 2).reshape(-1, 3, *shape)
    for axis in (2, 3, 4):
        coefficients = spline_filter1d(coefficients, axis=axis, mode="nearest")
    return Deformation(coefficients, deformation.courses, deformation.times, origin, np.diag(spacing))


def interpolate_key_frames(deformation: Deformation) -> Float64Array:
    """Return the weight of each key frame in each view, shape (views, key frames).

    The key frames are views at equal distances along the path of the sample's parts, weighted by how much they move.
    """
    order = np.argsort(deformation.times, kind="stable")
    times = deformation.times[order]
    courses, fields = deformation.courses[order], deformation.coefficients.reshape(len(deformation.coefficients), 3, -1)
    motion = np.einsum("mck,mn,nck->k", fields, courses.T @ courses, fields, optimize=True)
    motion = motion * deformation.weights.ravel() + np.finfo(float).tiny
    metric, changes = np.tensordot(fields * (motion / motion.sum()), fields, ((1, 2), (1, 2))), np.diff(courses, axis=0)
    distances = np.sqrt(np.abs(np.sum(changes @ metric * changes, axis=1))) / _KEY_FRAME_DISTANCE
    # Each field needs a key frame of its own to be represented at all.
    path = np.append(0, np.cumsum(np.hypot(distances, len(fields) * np.diff(times))))
    keys = np.unique(times[np.abs(path[:, None] - np.linspace(0, path[-1], math.ceil(path[-1]) + 1)).argmin(axis=0)])
    weights, count = np.zeros((len(times), len(keys))), min(_STENCIL_SIZE, len(keys))
    stencils = (np.searchsorted(keys, times) - count // 2).clip(0, len(keys) - count)[:, None] + np.arange(count)
    for index, own in enumerate(stencils.T):  # Lagrange's polynomials
        others = keys[np.delete(stencils, index, axis=1)]
        weights[order, own] = np.prod((times[:, None] - others) / (keys[own, None] - others), axis=1)
    return weights


def factorise_displacements(coefficients: Float64Array, steps: Float64Array) -> Float64Array:
    """Return the splines (frames, 3, z, y, x) of warps along x, then y and then z that compose to these displacements.

    Each warp's spline is a function of where the earlier warps have moved a point. `steps` is the spacing of the knots.
    """
    coefficients, counts = coefficients.copy(), coefficients.shape[2:]
    evaluators = [build_spline_matrix(np.arange(count, dtype=float), count) for count in counts]
    for axis in (2, 1):
        matrices = [np.eye(counts[axis]) if other == axis else evaluators[other] for other in range(3)]
        lines = np.moveaxis(multiply_axes(coefficients[:, : axis + 1], matrices), 2 + axis, -1)
        origins = knots = np.arange(counts[axis]) + np.zeros_like(lines[:, axis:])
        for _ in range(_INVERSION_STEPS):
            origins = knots - _evaluate_lines(lines[:, axis:], origins) / steps[axis]
        values = np.moveaxis(_evaluate_lines(lines[:, :axis], origins), -1, 2 + axis)
        coefficients[:, :axis] = multiply_axes(values, list(map(np.linalg.inv, evaluators)))
    return coefficients


def _evaluate_lines(lines: Float64Array, positions: Float64Array) -> Float64Array:
    """Return the splines with the coefficients `lines` (..., knots) at their own `positions`, in knot indices."""
    starts = np.arange(0, lines.size, lines.shape[-1]).reshape(*lines.shape[:-1], 1)
    knots, weights = compute_spline_taps(positions, lines.shape[-1])
    return np.asarray((lines.ravel()[starts + knots] * weights).sum(axis=0))
