"""Analytic projections and voxel averages of ellipsoids, Gaussian blobs and a uniform layer.

Ellipsoids and blobs are functions of a quadratic form, so their profile along any line has a closed-form integral.
Pixel and voxel averages are exact along the last array axis, and use Gauss-Legendre quadrature along the others.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, field

import numpy as np
from scipy.spatial.transform import Rotation

from ctvp.array_types import BoolArray, Float64Array
from ctvp.geometry.pose import Geometry
from ctvp.geometry.sample_plane import SamplePlane
from ctvp.kernels.jit import kernel
from ctvp.simulate.cloud import Cloud
from ctvp.simulate.cone_beam import add_cone_projections

# Profiles as functions of a quadratic form q: 1 for q < 1, sqrt(1 - q), and exp(-q / 2).
_RECTANGULAR, _SEMICIRCULAR, _GAUSSIAN = range(3)
_GAUSSIAN_CUTOFF = 6.0  # standard deviations, where a blob is about 1e-8 of its peak
_MIN_DIVISOR = 1e-30

_NODES, _WEIGHTS = (values / 2 for values in np.polynomial.legendre.leggauss(6))


@dataclass(frozen=True)
class UniformLayer:
    """The matrix material of a flat sample: an infinite layer of uniform `density`, in attenuation per pixel."""

    plane: SamplePlane
    density: float

    def compute_line_integral(self, beam: Float64Array) -> float:
        """Return the line integral along the unit vector `beam`."""
        normal = np.array(self.plane.normal)
        return float(self.density * self.plane.thickness * abs(normal[self.plane.normal_axis] / (normal @ beam)))

    def voxelise(self, shape: tuple[int, int, int], index: int) -> Float64Array:
        """Return slice `index` of a volume of `shape`, with each voxel averaged along the normal axis only."""
        z, minus_y, x = (np.arange(size) - (size - 1) / 2 for size in shape)
        normal_x, normal_y, normal_z = np.eye(3)[self.plane.normal_axis] - self.plane.slopes
        height = normal_x * x - normal_y * minus_y[:, None] + normal_z * z[index] - self.plane.height
        limit = self.plane.thickness / 2
        return self.density * (np.clip(height + 0.5, -limit, limit) - np.clip(height - 0.5, -limit, limit))


@dataclass(frozen=True, eq=False)
class Sample:
    """A sum of shapes, each a function of ``q = (p - centre) @ form @ (p - centre)``, for p = (x, y, z) in pixels."""

    centres: Float64Array  # (shape_count, 3)
    forms: Float64Array  # (shape_count, 3, 3)
    densities: Float64Array  # attenuation per pixel
    is_gaussian: BoolArray  # True for the blob exp(-q / 2), and False for the ellipsoid q <= 1
    cloud: Cloud = field(default_factory=Cloud)  # isotropic blobs, added to the shapes
    layer: UniformLayer | None = None  # the matrix material, if the sample is flat

    def project(self, geometry: Geometry, view: int) -> Float64Array:
        """Return the line integrals of `view`, averaged over each pixel, with shape (row_count, column_count)."""
        axes, origin = compute_view_transform(geometry, view)
        image = np.full(geometry.detector_shape, self.layer.compute_line_integral(axes[2]) if self.layer else 0.0)
        scale = geometry.scale[view]  # magnification preserves line integrals, so the densities are divided by it
        sample = self._convert_cloud_to_shapes() if geometry.is_divergent else self
        positions, forms = scale * sample.centres @ axes.T + origin, axes @ sample.forms @ axes.T / scale**2
        shapes = positions, forms, sample.densities / scale, sample.is_gaussian
        if geometry.is_divergent:
            add_cone_projections(image, *shapes, compute_principal_point(geometry, view), geometry.perspective[view])
        else:
            _add_projections(image, *shapes)
            self.cloud.add_projection(image, scale * self.cloud.centres @ axes.T + origin, scale)
        return image

    def _convert_cloud_to_shapes(self) -> Sample:
        """Return the same sample with an empty `cloud`. In a cone beam, the projection of a blob is not separable."""
        cloud = self.cloud
        return Sample(
            np.concatenate([self.centres, cloud.centres]),
            np.concatenate([self.forms, np.eye(3) / cloud.widths[:, None, None] ** 2]),
            np.concatenate([self.densities, cloud.masses / (math.sqrt(2 * math.pi) * cloud.widths) ** 3]),
            np.concatenate([self.is_gaussian, np.ones(len(cloud.masses), bool)]),
        )

    def voxelise(self, shape: tuple[int, int, int], index: int) -> Float64Array:
        """Return the mean attenuation in each voxel of slice `index` of a (z, y, x) volume of `shape`."""
        signs = np.array([1.0, -1.0, 1.0])  # y decreases with the array index
        origin, slice_offset = (np.array(shape[::-1]) - 1) / 2, [0, 0, index]
        positions = self.centres * signs + origin - slice_offset
        image = self.layer.voxelise(shape, index) if self.layer else np.zeros(shape[1:])
        _add_slices(image, positions, self.forms * np.outer(signs, signs), self.densities, self.is_gaussian)
        self.cloud.add_slice(image, self.cloud.centres * signs + origin - slice_offset)
        return image


def compute_view_transform(geometry: Geometry, view: int) -> tuple[Float64Array, Float64Array]:
    """Return the matrix and offset that map (x, y, z) to (column, row, depth along the beam), at a scale of 1."""
    # This is independent of ctvp.geometry.frames, so that a sign error there cannot cancel in a test.
    euler_angles = [-geometry.angles[view], geometry.pitch[view], -geometry.roll[view]]
    row_count, column_count = geometry.detector_shape
    origin = [geometry.shift_u[view] + (column_count - 1) / 2, geometry.shift_v[view] + (row_count - 1) / 2, 0.0]
    return Rotation.from_euler("zxy", euler_angles).as_matrix()[[0, 2, 1]], np.array(origin)


def compute_principal_point(geometry: Geometry, view: int) -> Float64Array:
    """Return the (column, row) at which a divergent beam is perpendicular to the detector."""
    return [geometry.source_u[view], geometry.source_v[view]] + (np.array(geometry.detector_shape[::-1]) - 1) / 2


@kernel
def _integrate_profile(profile: int, limit: float) -> float:
    """Integrate a `profile` of unit height and unit half-width from 0 to `limit`."""
    if profile == _GAUSSIAN:
        return math.sqrt(math.pi / 2) * math.erf(limit / math.sqrt(2))
    limit = min(max(limit, -1.0), 1.0)
    if profile == _RECTANGULAR:
        return limit
    return (limit * math.sqrt(max(1 - limit * limit, 0.0)) + math.asin(limit)) / 2


@kernel
def _find_pixel_range(centre: float, radius: float, pixel_count: int) -> tuple[int, int]:
    """Return the start and stop indices of the pixels within `radius` of `centre`."""
    start = int(min(max(centre - radius + 0.5, 0.0), pixel_count))
    return start, int(min(max(centre + radius + 1.5, 0.0), pixel_count))


@kernel
def _add_ellipse(
    image: Float64Array,
    x: float,
    y: float,
    form: tuple[float, float, float],
    q_offset: float,
    amplitude: float,
    profile: int,
) -> None:
    """Add the pixel averages of ``amplitude * profile(q)`` to `image`.

    Here q is `q_offset` plus the quadratic `form`, given as (xx, xy, yy), centred at column `x` and row `y`.
    """
    q_range = (_GAUSSIAN_CUTOFF**2 if profile == _GAUSSIAN else 1.0) - q_offset
    if q_range <= 0:
        return
    # Complete the square: the form is xx (dx + shear dy)² + yy dy².
    xx = max(form[0], _MIN_DIVISOR)
    shear = form[1] / xx
    yy = max(form[2] - shear * form[1], _MIN_DIVISOR)
    row_start, row_stop = _find_pixel_range(y, math.sqrt(q_range / yy), image.shape[0])
    for row in range(row_start, row_stop):
        for node in range(len(_NODES)):
            dy = row + _NODES[node] - y
            q_remainder = q_range - yy * dy * dy
            if q_remainder <= 0:
                continue
            centre, radius = x - shear * dy, math.sqrt(q_remainder / xx)
            width, peak = radius, math.sqrt(q_remainder) if profile == _SEMICIRCULAR else 1.0
            if profile == _GAUSSIAN:
                width, peak = 1 / math.sqrt(xx), math.exp(-(q_offset + yy * dy * dy) / 2)
            scale = _WEIGHTS[node] * amplitude * peak * width
            column_start, column_stop = _find_pixel_range(centre, radius, image.shape[1])
            lower = _integrate_profile(profile, (column_start - 0.5 - centre) / width)
            for column in range(column_start, column_stop):
                upper = _integrate_profile(profile, (column + 0.5 - centre) / width)
                image[row, column] += scale * (upper - lower)
                lower = upper


@kernel
def _add_projections(
    image: Float64Array, centres: Float64Array, forms: Float64Array, densities: Float64Array, is_gaussian: BoolArray
) -> None:
    """Add the line integrals of shapes in (column, row, depth) coordinates. Each form becomes its Schur complement."""
    for index in range(len(densities)):
        form = forms[index]
        zz = max(form[2, 2], _MIN_DIVISOR)
        projected_form = (
            form[0, 0] - form[0, 2] ** 2 / zz,
            form[0, 1] - form[0, 2] * form[1, 2] / zz,
            form[1, 1] - form[1, 2] ** 2 / zz,
        )
        path_length = (math.sqrt(2 * math.pi) if is_gaussian[index] else 2.0) / math.sqrt(zz)
        profile = _GAUSSIAN if is_gaussian[index] else _SEMICIRCULAR
        x, y = centres[index, 0], centres[index, 1]
        _add_ellipse(image, x, y, projected_form, 0.0, densities[index] * path_length, profile)


@kernel
def _add_slices(
    image: Float64Array, centres: Float64Array, forms: Float64Array, densities: Float64Array, is_gaussian: BoolArray
) -> None:
    """Add shapes in (column, row, height) coordinates, averaged over heights from -1/2 to 1/2."""
    for index in range(len(densities)):
        form = forms[index]
        determinant = max(form[0, 0] * form[1, 1] - form[0, 1] ** 2, _MIN_DIVISOR)
        # The centre of the cross-section moves by these amounts per unit height.
        shear_x = (form[0, 1] * form[1, 2] - form[1, 1] * form[0, 2]) / determinant
        shear_y = (form[0, 1] * form[0, 2] - form[0, 0] * form[1, 2]) / determinant
        for node in range(len(_NODES)):
            dz = _NODES[node] - centres[index, 2]
            x, y = centres[index, 0] + shear_x * dz, centres[index, 1] + shear_y * dz
            q_offset = (form[2, 2] + form[0, 2] * shear_x + form[1, 2] * shear_y) * dz * dz
            profile = _GAUSSIAN if is_gaussian[index] else _RECTANGULAR
            amplitude = densities[index] * _WEIGHTS[node]
            _add_ellipse(image, x, y, (form[0, 0], form[0, 1], form[1, 1]), q_offset, amplitude, profile)
