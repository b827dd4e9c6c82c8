"""Conversions of a geometry to the conventions of other programs."""

from __future__ import annotations

import numpy as np

from ctvp.array_types import Float64Array
from ctvp.geometry.frames import compute_detector_axes
from ctvp.geometry.pose import Geometry


def to_astra_vectors(geometry: Geometry) -> Float64Array:
    """Return ASTRA's ``parallel3d_vec`` rows, or ``cone_vec`` rows for a divergent beam, shape (views, 12), in pixels.

    Each row holds the ray direction or the source, the detector centre, the column step and the row step, each as
    (x, y, z). The detector passes through the volume's centre. A magnified view has shorter steps.
    """
    column_step, row_step, beam = compute_detector_axes(geometry).transpose(1, 0, 2)
    column_step, row_step = column_step / geometry.scale[:, None], row_step / geometry.scale[:, None]
    centre = -geometry.shift_u[:, None] * column_step - geometry.shift_v[:, None] * row_step
    first = -beam
    if geometry.is_divergent:
        principal_point = centre + geometry.source_u[:, None] * column_step + geometry.source_v[:, None] * row_step
        first = principal_point - beam * (geometry.source_distance / geometry.scale)[:, None]
    return np.hstack([first, centre, column_step, row_step]) + 0.0  # adding zero removes negative zeros


def compute_alignment_transforms(geometry: Geometry) -> tuple[Float64Array, Float64Array]:
    """Return each view's (2, 2) matrix and translation that undo its shifts, roll and scale, as in IMOD's ``.xf``.

    ``aligned = matrix @ raw + translation``, where both points are (column, row) relative to the frame centre.
    """
    cos, sin = np.cos(geometry.roll), np.sin(geometry.roll)
    matrices = (np.array([[cos, sin], [-sin, cos]]) / geometry.scale).transpose(2, 0, 1)
    return matrices, -np.einsum("vij,jv->vi", matrices, [geometry.shift_u, geometry.shift_v])
