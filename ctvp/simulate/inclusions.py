"""The random content of a phantom: ellipsoidal grains, and a texture of Gaussian blobs."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.spatial.transform import Rotation

from ctvp.array_types import Float64Array
from ctvp.simulate.cloud import Cloud

PEAK_LOG_DEVIATION = 0.6  # standard deviation of the logarithm of a blob's peak density
_MAX_ATTEMPTS_PER_GRAIN = 200
_BLOB_MARGIN = 2  # standard deviations of the widest blob; one this far outside the field of view still contributes


@dataclass(frozen=True)
class Shape:
    """The ellipsoid ``centre + axes @ p`` for ``|p| <= 1``, or a Gaussian blob with that one-sigma surface."""

    centre: Float64Array
    axes: Float64Array
    density: float
    is_gaussian: bool = False


@dataclass(frozen=True)
class Grains:
    """A population of small ellipsoids. `semi_axis_range` is in sample radii."""

    count: int
    semi_axis_range: Float64Array
    densities: Float64Array

    def draw_shapes(self, host: Shape, radius: float, max_z: float, rng: np.random.Generator) -> list[Shape]:
        """Draw disjoint grains inside `host` by rejection sampling, so that pores cannot make the density negative."""
        to_unit_ball = np.linalg.inv(host.axes)
        max_stretch = np.linalg.norm(to_unit_ball, 2)
        lower, upper = _compute_bounding_box(host, radius, max_z)
        grains: list[Shape] = []
        centres, bounding_radii = np.empty((0, 3)), np.empty(0)
        rejection_count = 0
        while len(grains) < self.count and rejection_count < _MAX_ATTEMPTS_PER_GRAIN:
            centre, semi_axes = rng.uniform(lower, upper), radius * rng.uniform(*self.semi_axis_range, size=3)
            bounding_radius = semi_axes.max()
            is_outside = np.linalg.norm(to_unit_ball @ (centre - host.centre)) + bounding_radius * max_stretch > 1
            if is_outside or (np.linalg.norm(centres - centre, axis=1) < bounding_radii + bounding_radius).any():
                rejection_count += 1
                continue
            axes = Rotation.from_quat(rng.normal(size=4)).as_matrix() * semi_axes
            grains.append(Shape(centre, axes, rng.choice(self.densities)))
            centres, bounding_radii = np.vstack([centres, centre]), np.append(bounding_radii, bounding_radius)
            rejection_count = 0
        return grains


@dataclass(frozen=True)
class Texture:
    """Overlapping isotropic Gaussian blobs with a mean `density`. Lengths are in sample radii."""

    spacing: float
    width_range: Float64Array
    density: float

    def draw_blobs(self, host: Shape, radius: float, max_z: float, rng: np.random.Generator) -> Cloud:
        """Draw blobs whose centres are uniformly distributed inside `host`."""
        min_width, max_width = radius * self.width_range
        lower, upper = _compute_bounding_box(host, radius, max_z + _BLOB_MARGIN * max_width)
        box_volume = np.prod(upper - lower)
        blob_count = max(1, round(box_volume / (radius * self.spacing) ** 3))
        centres = rng.uniform(lower, upper, (blob_count, 3))
        widths = draw_blob_widths(min_width, max_width, blob_count, rng)
        masses = widths**3 * rng.lognormal(0, PEAK_LOG_DEVIATION, blob_count)
        masses *= self.density * box_volume / masses.sum()
        is_inside = np.linalg.norm(np.linalg.solve(host.axes, (centres - host.centre).T), axis=0) <= 1
        return Cloud(centres[is_inside], widths[is_inside], masses[is_inside])


def draw_blob_widths(min_width: float, max_width: float, count: int, rng: np.random.Generator) -> Float64Array:
    """Draw standard deviations from a power law in which every octave of widths occupies the same volume."""
    return rng.uniform(max_width**-3, min_width**-3, count) ** (-1 / 3)


def _compute_bounding_box(host: Shape, radius: float, max_z: float) -> tuple[Float64Array, Float64Array]:
    """Return the lower and upper corners of the bounding box of `host`, limited to ``|z| <= max_z``."""
    half_size = np.minimum(np.linalg.norm(host.axes, axis=1), [2 * radius, 2 * radius, np.inf])
    lower, upper = host.centre - half_size, host.centre + half_size
    lower[2], upper[2] = np.clip([lower[2], upper[2]], -max_z, max_z)
    return lower, upper
