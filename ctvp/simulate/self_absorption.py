"""Attenuation of the incident beam and of the emitted radiation in an emission scan.

It has no closed form, so it is summed over voxels. The sum only scales the analytic line integrals, which therefore
keep their resolution.
"""

from __future__ import annotations

import math

import numpy as np

from ctvp.array_types import Float64Array
from ctvp.geometry.pose import Geometry
from ctvp.kernels.jit import kernel
from ctvp.simulate.experiment import Experiment
from ctvp.simulate.shapes import Sample, compute_view_transform

_ABSORBING_RADIUS = 1.25  # sample radii from the axis within which matter absorbs; it includes a soft edge
_BACKGROUND_EMISSION = 1e-12  # added everywhere, so that a ray through empty voxels gets a fraction like its neighbours


class SelfAbsorption:
    """The absorption by the undeformed `sample` of the incident beam and of its own emission."""

    def __init__(self, experiment: Experiment, sample: Sample, geometry: Geometry) -> None:
        self._geometry = geometry
        self._coefficients = float(experiment.beam_absorption), float(experiment.self_absorption)
        self._volume = None
        if any(self._coefficients):
            radius = math.ceil(_ABSORBING_RADIUS * experiment.phantom_scale[0]) + 1
            axis_tilt = np.abs(np.sin(geometry.roll)).max() + np.abs(np.sin(geometry.pitch)).max()
            margin = math.ceil(np.abs(geometry.shift_v).max() + axis_tilt * radius) + 1
            shape = (experiment.rows + 2 * margin, 2 * radius + 1, 2 * radius + 1)
            self._volume = np.stack([sample.voxelise(shape, index)[::-1] for index in range(shape[0])]).clip(0)

    def compute_detected_fraction(self, view: int) -> Float64Array:
        """Return, for each pixel of `view`, the fraction of its line integral that is detected."""
        fractions = np.ones(self._geometry.detector_shape)
        if self._volume is not None:
            axes, origin = compute_view_transform(self._geometry, view)
            _traverse_rays(fractions, self._volume, np.ascontiguousarray(axes), origin, *self._coefficients)
        return fractions


@kernel
def _interpolate_volume(volume: Float64Array, z: float, y: float, x: float) -> float:
    """Interpolate `volume` trilinearly at a fractional index. The value outside is zero."""
    if not (0 <= z < volume.shape[0] - 1 and 0 <= y < volume.shape[1] - 1 and 0 <= x < volume.shape[2] - 1):
        return 0.0
    k, j, i = int(z), int(y), int(x)
    total = 0.0
    for dk in range(2):
        for dj in range(2):
            along_x = volume[k + dk, j + dj, i] * (i + 1 - x) + volume[k + dk, j + dj, i + 1] * (x - i)
            total += along_x * (z - k if dk else k + 1 - z) * (y - j if dj else j + 1 - y)
    return total


@kernel
def _traverse_rays(
    fractions: Float64Array,
    volume: Float64Array,
    axes: Float64Array,
    origin: Float64Array,
    beam_absorption: float,
    self_absorption: float,
) -> None:
    """Fill `fractions` with the emission-weighted mean transmission along each ray.

    The emission detector lies beyond the last column. Columns are visited from that side, so that the path integral
    from each depth to the detector is a running sum.
    """
    row_count, column_count = fractions.shape
    radius, centre_z = (volume.shape[1] - 1) // 2, (volume.shape[0] - 1) / 2
    for row in range(row_count):
        exit_paths = np.zeros(2 * radius + 1)
        for column in range(max(column_count - 1, int(origin[0]) + radius), -1, -1):
            start = (column - origin[0]) * axes[0] + (row - origin[1]) * axes[1] - radius * axes[2]
            entry_path = detected = emitted = 0.0
            for depth in range(len(exit_paths)):
                x, y, z = start[0] + depth * axes[2, 0], start[1] + depth * axes[2, 1], start[2] + depth * axes[2, 2]
                density = _interpolate_volume(volume, z + centre_z, y + radius, x + radius)
                optical_depth = beam_absorption * (entry_path + density / 2)
                optical_depth += self_absorption * (exit_paths[depth] + density / 2)
                detected += (density + _BACKGROUND_EMISSION) * (math.exp(-optical_depth) if optical_depth else 1.0)
                emitted += density + _BACKGROUND_EMISSION
                entry_path += density
                exit_paths[depth] += density
            if column < column_count:
                fractions[row, column] = detected / emitted
