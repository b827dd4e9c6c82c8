"""The per-view coefficients of the Fourier projector A(x) = S T, as functions of the poses."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ctvp.array_types import Float64Array
from ctvp.geometry.frames import compute_projection_matrices
from ctvp.geometry.parameters import ANGLE, PARAMETERS
from ctvp.geometry.pose import Geometry, from_pose_table, to_pose_table

MAX_SHEAR_ROLL = 0.3  # radians; applying a larger roll as a shear loses detail
_FINITE_DIFFERENCE_STEP = 1e-5  # central differences are then accurate to about 1e-10
_MIN_DERIVATIVE = 1e-9  # smaller values are rounding error


class SamplingGeometry(NamedTuple):
    """Where T samples the volume's Fourier transform, and how S maps the result to the detector, for each view.

    T projects a grid point p to row `v = vectors[1] @ p` and column `vectors[0] @ p + column_shear * v + column_shift`,
    and multiplies by `gain`. S moves row `v = row_stretch * h` to height h, and then shifts detector column u
    by `row_shift + shear_slope * u` rows. `scale` is the view's magnification.
    """

    vectors: Float64Array  # (views, 2, 3); the other fields are (views,)
    column_shear: Float64Array
    row_stretch: Float64Array
    row_shift: Float64Array
    shear_slope: Float64Array
    gain: Float64Array
    column_shift: Float64Array
    scale: Float64Array

    @classmethod
    def from_geometry(
        cls, geometry: Geometry, basis: Float64Array, roll_by_shear: bool, row_z_component: float | None
    ) -> SamplingGeometry:
        """Factorise each view's projection into T and S. S applies the roll if `roll_by_shear`, and otherwise T does.

        With `row_z_component`, the sampling is z-aligned: in every view the z components of the two `vectors` are
        zero and that value. Each row of samples then lies in a plane of constant z frequency that all views share.
        """
        roll, scale = geometry.roll * roll_by_shear, geometry.scale
        matrices, cos, sin = compute_projection_matrices(geometry) @ basis, np.cos(roll), np.sin(roll)
        u_vector = matrices[:, 0]
        v_vector = (cos[:, None] * matrices[:, 1] - sin[:, None] * matrices[:, 0]) / scale[:, None]
        row_spacing, column_shear = np.ones(len(geometry)), np.zeros(len(geometry))
        if row_z_component is not None:
            row_spacing, column_shear = v_vector[:, 2] / row_z_component, u_vector[:, 2] / row_z_component
            row_spacing[np.abs(row_spacing - 1) < 1e-14] = 1
            v_vector = v_vector / row_spacing[:, None]
            u_vector = u_vector - column_shear[:, None] * v_vector
        return cls(
            vectors=np.stack([u_vector, v_vector], axis=1),
            column_shear=column_shear,
            row_stretch=cos / scale / row_spacing,
            row_shift=geometry.shift_v - geometry.shift_u * sin / cos,
            shear_slope=sin / cos,
            gain=cos * scale / row_spacing,
            column_shift=geometry.shift_u,
            scale=scale,
        )


def differentiate_sampling(
    names: Sequence[str], geometry: Geometry, basis: Float64Array, roll_by_shear: bool, row_z_component: float | None
) -> list[SamplingGeometry]:
    """Return, for each pose parameter in `names`, the derivative of every field of `SamplingGeometry.from_geometry`."""
    steps = _FINITE_DIFFERENCE_STEP * (np.array(names)[:, None, None] == np.array(PARAMETERS))
    tables = to_pose_table(geometry) + np.array([steps, -steps])  # (2, names, views, parameters)
    tables[..., ANGLE] %= 2 * np.pi  # Geometry would mistake many rotations in such fine steps for degrees
    perturbed = from_pose_table(tables.reshape(-1, len(PARAMETERS)), geometry.detector_shape)
    field_derivatives = []
    for field in SamplingGeometry.from_geometry(perturbed, basis, roll_by_shear, row_z_component):
        plus, minus = field.reshape(*tables.shape[:3], *field.shape[1:])
        derivative = (plus - minus) / (2 * _FINITE_DIFFERENCE_STEP)
        field_derivatives.append(np.where(np.abs(derivative) > _MIN_DERIVATIVE, derivative, 0))
    return [SamplingGeometry(*fields) for fields in zip(*field_derivatives, strict=True)]
