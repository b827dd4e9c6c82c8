"""A quadratic penalty on the voxels beyond the sample's estimated radius, in local tomography.

Few rays cross those voxels, and TV is least if the sample's rim spreads over them. The matter that spreads is then
missing from the field of view.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from ctvp.array_types import Float32Array
from ctvp.tomography.model.noise_model import NoiseModel
from ctvp.tomography.model.regularisers import VolumeRegulariser
from ctvp.tomography.model.subproblem import Subproblem
from ctvp.tomography.model.support import compute_covered_width
from ctvp.tomography.preprocessing.exterior import PADDED_RADIUS

# Times the misfit's curvature and the relative noise, per detector width. More distorts an elongated sample.
_CURVATURE_SLOPE = 4.0


@dataclass(frozen=True, eq=False)
class _PenalisedRegulariser:
    """`r2` plus half the sum of the squared voxels, each times its `curvature`, which has the shape (y, x)."""

    r2: VolumeRegulariser
    curvature: Float32Array

    def __call__(self, volume: Float32Array, /) -> float:
        return self.r2(volume) + float(np.sum(np.asarray(self.curvature, like=volume) * volume**2)) / 2

    def prox(self, volume: Float32Array, step: float, /) -> Float32Array:
        """Apply the two proximal maps in turn, which overwrites `volume`. That is exact where the curvature is zero."""
        volume /= np.asarray(1 + step * self.curvature, like=volume)
        return self.r2.prox(volume, step)


def add_exterior_penalty(r2: VolumeRegulariser, subproblem: Subproblem, noise: NoiseModel) -> VolumeRegulariser:
    """Return `r2` with a penalty beyond the sample. Like the weight of TV, it is proportional to the `noise`."""
    statistics, grid, binning = subproblem.statistics, subproblem.grid, subproblem.binning
    if math.isinf(statistics.overhang_fraction):
        return r2
    column_count, width = (
        binning.compute_shape(statistics.shape)[1],
        compute_covered_width(subproblem.geometry, binning),
    )
    radius = min(width / 2 + statistics.overhang_fraction * column_count, PADDED_RADIUS * width / 2)
    y, x = (np.arange(size) - (size - 1) / 2 for size in grid.shape[1:])
    distance = np.maximum(np.hypot(grid.centre[1] - y[:, None], grid.centre[0] + x) - radius, 0)
    slope = _CURVATURE_SLOPE * noise.relative_noise * noise.lipschitz / column_count
    return _PenalisedRegulariser(r2, (slope * distance).astype(np.float32))
