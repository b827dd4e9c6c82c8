"""Large sets of isotropic Gaussian blobs. Each is separable, so its pixel and voxel averages are fast to compute."""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.special import ndtr

from ctvp.array_types import Float64Array
from ctvp.kernels.jit import kernel

_CUTOFF = 5.0  # standard deviations; about 1e-6 of a blob's mass lies beyond


@dataclass(frozen=True, eq=False)
class Cloud:
    """A set of isotropic Gaussian blobs, empty by default. Lengths are in pixels."""

    centres: Float64Array = field(default_factory=lambda: np.empty((0, 3)))  # (blob_count, 3), as (x, y, z)
    widths: Float64Array = field(default_factory=lambda: np.empty(0))  # standard deviations
    masses: Float64Array = field(default_factory=lambda: np.empty(0))  # volume integrals of the attenuation

    def add_projection(self, image: Float64Array, positions: Float64Array, scale: float) -> None:
        """Add to `image` the line integrals of the blobs at `positions` (column, row, depth), magnified by `scale`."""
        _add_gaussians(image, positions, self.widths * scale, self.masses * scale**2)

    def add_slice(self, image: Float64Array, positions: Float64Array) -> None:
        """Add to `image` the mass between heights -1/2 and 1/2 of the blobs at `positions` (column, row, height)."""
        in_slice = np.abs(positions[:, 2]) < _CUTOFF * self.widths + 0.5
        heights, widths = positions[in_slice, 2], self.widths[in_slice]
        fractions = ndtr((heights + 0.5) / widths) - ndtr((heights - 0.5) / widths)
        _add_gaussians(image, positions[in_slice], widths, self.masses[in_slice] * fractions)


@kernel
def _integrate_gaussian(centre: float, width: float, pixel_count: int) -> tuple[int, Float64Array]:
    """Return the first pixel that a 1-D Gaussian of unit mass overlaps, and its integral over each pixel from there."""
    start = int(min(max(centre - _CUTOFF * width + 0.5, 0.0), pixel_count))
    stop = int(min(max(centre + _CUTOFF * width + 1.5, 0.0), pixel_count))
    fractions, scale = np.empty(stop - start), 1 / (width * math.sqrt(2))
    lower = math.erf((start - 0.5 - centre) * scale)
    for pixel in range(start, stop):
        upper = math.erf((pixel + 0.5 - centre) * scale)
        fractions[pixel - start], lower = (upper - lower) / 2, upper
    return start, fractions


@kernel
def _add_gaussians(image: Float64Array, positions: Float64Array, widths: Float64Array, masses: Float64Array) -> None:
    for blob in range(len(masses)):
        first_row, row_fractions = _integrate_gaussian(positions[blob, 1], widths[blob], image.shape[0])
        first_column, column_fractions = _integrate_gaussian(positions[blob, 0], widths[blob], image.shape[1])
        for row in range(len(row_fractions)):
            pixels, row_mass = image[first_row + row, first_column:], masses[blob] * row_fractions[row]
            for column in range(len(column_fractions)):
                pixels[column] += row_mass * column_fractions[column]
