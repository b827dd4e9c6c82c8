"""The gauge: no data determine a rigid motion of the sample or its size, so linear constraints fix them."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ctvp.array_types import Float64Array
from ctvp.geometry.frames import compute_detector_axes, compute_projection_matrices, differentiate_projection_matrices
from ctvp.geometry.parameters import ANGLE, PITCH, POSE, ROLL, SCALE, SHIFT_U, SHIFT_V, get_indices

if TYPE_CHECKING:
    from ctvp.geometry.pose import Geometry

# The blocks that each gauge motion changes: translations along x, y and z, rotations about them, and dilation.
GAUGE_BLOCKS = ({SHIFT_U}, {SHIFT_U}, {SHIFT_V}, {ROLL, PITCH}, {ROLL, PITCH}, {ANGLE}, {SCALE})
# In a divergent beam, a translation across the axis also changes each view's magnification.
DIVERGENT_GAUGE_BLOCKS = ({SHIFT_U, SCALE}, {SHIFT_U, SCALE}, *GAUGE_BLOCKS[2:])
TRANSVERSE_MOTIONS, TILT_MOTIONS = slice(0, 2), slice(3, 5)
_TRANSLATIONS, _ROTATIONS, _DILATION = slice(0, 3), slice(3, 6), 6
_MIN_SAGITTA = 0.04  # rms distance of the view directions from a straight line on the unit circle: a 60 degree arc
_GIMBAL_LOCK_DAMPING = 1e-14  # at a pitch of 90 degrees, angle and roll are the same rotation
# A vector times this matrix gives its cross products with the three coordinate axes.
_CROSS_PRODUCTS = np.cross(np.eye(3), np.eye(3)[:, None]).swapaxes(1, 2).reshape(3, 9)


def build_sinusoid_basis(angles: Float64Array) -> Float64Array:
    """Return a constant, and the tracks of points displaced across and along the central view's beam.

    The shape is (views, 3). On a short arc the last column is nearly constant, and is omitted.
    """
    central_angle = np.angle(np.exp(1j * angles).sum())
    basis = np.column_stack([np.ones_like(angles), np.sin(angles - central_angle), np.cos(angles - central_angle)])
    return basis[:, :2] if is_short_arc(angles) else basis


def is_short_arc(angles: Float64Array) -> bool:
    """Return whether `angles` span under about 60 degrees, too little to separate axis offset and sample position."""
    if len(angles) < 3:
        return True
    return bool(np.linalg.eigvalsh(np.cov(np.cos(angles), np.sin(angles), bias=True))[0] < _MIN_SAGITTA**2)


def fit_axis_offset(angles: Float64Array, shift_u: Float64Array) -> float:
    """Return the axis offset from the detector centre: the constant term of a sinusoid fitted to `shift_u`."""
    return float(np.linalg.lstsq(build_sinusoid_basis(angles), shift_u, rcond=None)[0][0])


def differentiate_sample_motions(geometry: Geometry) -> Float64Array:
    """Return the change of each pose per unit of each motion in `GAUGE_BLOCKS`, shape (views, pose blocks, motions)."""
    view_count, rotations = len(geometry), [block for block in POSE if block.is_rotation]
    matrices = compute_projection_matrices(geometry)
    motions = np.zeros((view_count, len(POSE), len(GAUGE_BLOCKS)))
    motions[:, get_indices([SHIFT_U, SHIFT_V]), _TRANSLATIONS] = matrices
    if geometry.is_divergent:
        magnification_change = -(geometry.perspective * geometry.scale)[:, None] * compute_detector_axes(geometry)[:, 2]
        magnified = [geometry.shift_u - geometry.source_u, geometry.shift_v - geometry.source_v, geometry.scale]
        for block, values in zip((SHIFT_U, SHIFT_V, SCALE), magnified, strict=True):
            motions[:, block, _TRANSLATIONS] += values[:, None] * magnification_change
    derivatives = [differentiate_projection_matrices(geometry, block.name) for block in rotations]
    jacobian = np.stack(derivatives, axis=-1).reshape(view_count, -1, len(rotations))
    gram = jacobian.swapaxes(1, 2) @ jacobian + _GIMBAL_LOCK_DAMPING * np.eye(len(rotations))
    rotated = (matrices @ _CROSS_PRODUCTS).reshape(view_count, -1, 3)
    motions[:, get_indices(rotations), _ROTATIONS] = np.linalg.solve(gram, jacobian.swapaxes(1, 2) @ rotated)
    motions[:, SCALE, _DILATION] = geometry.scale
    return motions


def build_constraint_weights(angles: Float64Array, motions: Float64Array) -> Float64Array:
    """Return, for each of the gauge `motions`, the weights of the pose deviations whose sum is constrained to zero.

    `shift_u` contains no sinusoid, z is the mean rotation axis, and `shift_v` and the deviations of angle and scale
    have zero mean. The shape is that of `motions`.
    """
    constraints, tilts = np.zeros_like(motions), get_indices([ROLL, PITCH])
    tracks = np.linalg.pinv(build_sinusoid_basis(angles))[1:]
    constraints[:, SHIFT_U, : len(tracks)] = tracks.T
    for block in (SHIFT_V, ANGLE, SCALE):
        constraints[:, block, GAUGE_BLOCKS.index({block})] = 1 / len(angles)
    tilt_motions = motions[:, tilts, TILT_MOTIONS]
    constraints[:, tilts, TILT_MOTIONS] = (tilt_motions - tilt_motions.mean(axis=0)) / len(angles)
    return constraints
