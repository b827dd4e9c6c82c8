"""Projection along a cone or fan beam, by a shear-warp factorisation.

The operator is factorised as A(x) = W F P, with the coefficients of `cone_sampling`:

- P projects each slice across the beam onto an intermediate image, with cubic B-splines. It costs nearly all the time,
  and depends only on the position of the source.
- F undoes the blur of the B-splines in P and W, and tapers the response as the Fourier projector does.
- W warps the image onto the detector, and multiplies by the length of each ray between two slices.

One slice on a detector of one row is a fan beam in two dimensions, which ignores the pitch and all heights.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cache
from typing import cast

import numpy as np
from numpy.typing import DTypeLike

from ctvp.array_types import Float64Array, FloatArray, IndexArray
from ctvp.geometry.perturbation import differentiate_numerically
from ctvp.geometry.pose import Geometry
from ctvp.kernels import cone
from ctvp.kernels.arrays import FloatDType, allocate_zeros, require_contiguous
from ctvp.kernels.cone_taps import EDGE_WIDTH, U_0
from ctvp.kernels.cone_warp import (
    FILTER_RADIUS,
    differentiate_locations,
    filter_images,
    locate_pixels,
    sample_images,
    spread_views,
)
from ctvp.operators import cone_sampling
from ctvp.threads import get_thread_count

# Samples of the intermediate image per voxel. If it were 1, the interpolation error of W would be the same in all
# pixels, and would bias the shifts toward whole pixels. More samples would reveal the voxel grid near the source.
_DENSITY = 1.0625
_PASSBAND_EDGE = 0.75 * np.pi  # radians per voxel, as in the Fourier projector
_SPLINE_RADIUS = 2
_MARGIN = _SPLINE_RADIUS + FILTER_RADIUS + EDGE_WIDTH  # samples around those at which W is centred
_BLUR_RADIUS = 2 * _SPLINE_RADIUS + FILTER_RADIUS  # samples: beyond this, a voxel has no effect
_BATCH_BYTES = 2**21  # of each thread's images, which then stay in its cache


@dataclass(frozen=True)
class _ViewGroup:
    """The `views` that share an axis `order`, with their tables and the (i, j) shape of their images."""

    views: IndexArray
    order: cone_sampling.AxisOrder
    coefficients: Float64Array
    forms: Float64Array
    image_shape: tuple[int, int]

    @property
    def limits(self) -> tuple[float, ...]:
        """The range of U, and that of V, in which the filtered images are valid."""
        width, height = self.image_shape
        return _MARGIN, width - _MARGIN, *((_MARGIN, height - _MARGIN) if height > 1 else (1, 1))


class ConeBackend:
    """A `ProjectorBackend` for any source distance. For the other parameters, see `create_backend`.

    With `for_fdk`, a fan's adjoint is weighted by the squared magnification, as a cone's always is, and the images
    have one sample per voxel, so that a slice's values do not depend on the slab that contains it.
    """

    def __init__(
        self,
        geometry: Geometry,
        volume_shape: tuple[int, int, int],
        dtype: DTypeLike,
        basis: Float64Array | None = None,
        *,
        for_fdk: bool = False,
    ) -> None:
        self.geometry, self.volume_shape = geometry, volume_shape
        self.dtype = cast(FloatDType, np.dtype(dtype))
        self.basis = np.eye(3) if basis is None else np.array(basis, float)
        self._is_fan = volume_shape[0] == geometry.detector_shape[0] == 1
        self._is_planar = self._is_fan and not for_fdk
        density = 1.0 if for_fdk else _DENSITY
        # A reduced view needs a coarser image, or it would alias. Steps keep the image independent of the scale.
        self._density = density * np.minimum(2 ** (np.round(3 * np.log2(geometry.scale)) / 3), 1)
        self._taps = _compute_filter_taps(density).astype(self.dtype)
        axes = cone_sampling.select_slice_axes(self._flatten(geometry), self.basis)
        self._groups = [self._create_group(np.flatnonzero(axes == axis), axis) for axis in np.unique(axes)]

    def forward(self, volume: FloatArray) -> FloatArray:
        """Return the line integrals (views, rows, columns) of `volume` (z, y, x)."""
        views = np.empty((len(self.geometry), *self.geometry.detector_shape), self.dtype, like=volume)
        for group in self._groups:
            slices = self._copy_to_slices(volume, group)
            for batch in self._split_group(group):
                images = self._project(slices, group, batch)
                views[group.views[batch]] = self._sample(images, self._locate(group, batch, images))
            del slices
        return views

    def adjoint(self, views: FloatArray) -> FloatArray:
        """Return the back-projection (z, y, x) of `views` (views, rows, columns)."""
        volume = np.zeros(self.volume_shape, self.dtype, like=views)
        for group in self._groups:
            slices = cone.allocate_slices(volume, group.order)
            for batch in self._split_group(group):
                values = require_contiguous(views[group.views[batch]], self.dtype)
                images = allocate_zeros((len(values), *group.image_shape), values)
                spread_views(images, self._locate(group, batch, images), values)
                filter_images(images, self._taps)
                cone.backproject_slices(slices, group.coefficients[batch], images)
            cone.transfer_slices(volume, group.order, slices, is_adjoint=True)
            del slices
        return volume

    def compute_derivatives(self, volume: FloatArray, names: Sequence[str]) -> FloatArray:
        """Return the derivatives (names, views, rows, columns) of the views with respect to their parameters."""
        result = np.empty((len(names), len(self.geometry), *self.geometry.detector_shape), self.dtype, like=volume)
        for group in self._groups if len(names) else ():
            slices, geometry = self._copy_to_slices(volume, group), self.geometry[group.views]
            tangents = [self._differentiate_tables(group, geometry, name) for name in names]
            for batch in self._split_group(group):
                for views, values in zip(
                    result, self._differentiate_batch(slices, group, batch, tangents), strict=True
                ):
                    views[group.views[batch]] = values
        return result

    def _differentiate_batch(
        self, slices: cone.Slices, group: _ViewGroup, batch: slice, tangents: list[list[Float64Array]]
    ) -> list[FloatArray]:
        """Apply the product rule. Whatever the parameters, P needs only its derivatives in the source's (t, s, c)."""
        locations, images = self._locate(group, batch, slices.values), self._project(slices, group, batch)
        warp_terms = [self._sample(images, locations, axis) for axis in (0, 1, -1)]
        forms = np.asarray(group.forms[batch], self.dtype, like=images)
        source_terms = {
            index: self._sample(self._project(slices, group, batch, index), locations)
            for index in range(3)
            if any(sources[batch, index].any() for sources, _ in tangents)
        }
        derivatives = []
        for source_changes, form_changes in tangents:
            changes = differentiate_locations(
                forms, form_changes[batch].astype(self.dtype), self.geometry.detector_shape
            )
            derivative = warp_terms[0] * changes[0] + warp_terms[1] * changes[1] + warp_terms[2] * changes[2]
            for index, term in source_terms.items():
                derivative += term * np.asarray(source_changes[batch, index, None, None], self.dtype, like=term)
            derivatives.append(derivative)
        return derivatives

    def _differentiate_tables(self, group: _ViewGroup, geometry: Geometry, name: str) -> list[Float64Array]:
        """Return the derivatives of the sources and of the forms in the parameter `name`."""
        origins = group.coefficients[:, U_0:]

        def compute_tables(perturbed: Geometry) -> tuple[Float64Array, Float64Array]:
            sources, _, forms = self._compute_tables(perturbed, group.views, group.order, origins)
            return sources, forms

        return differentiate_numerically(compute_tables, geometry, name)

    def _flatten(self, geometry: Geometry) -> Geometry:
        return geometry.replace(shift_v=0, pitch=0, source_v=0) if self._is_fan else geometry

    def _compute_tables(
        self, geometry: Geometry, views: IndexArray, order: cone_sampling.AxisOrder, origins: Float64Array | float
    ) -> tuple[Float64Array, Float64Array, Float64Array]:
        """Return the sources, coefficients and forms of these `views`, with the volume's centre at `origins`."""
        geometry = self._flatten(geometry)
        sources = cone_sampling.locate_sources(geometry, self.basis, order)
        coefficients = cone_sampling.compute_coefficients(sources, self._density[views], self._is_planar)
        coefficients[:, U_0:] = origins
        forms = cone_sampling.compute_pixel_forms(geometry, self.basis, order, coefficients)
        if self._is_fan:  # there are no samples along V
            forms[:, 6] *= self._density[views, None]
        if self._is_fan and not self._is_planar:  # the magnification is the ratio of f3 to its value at the voxel
            ratio = np.linalg.norm(forms[:, 6], axis=1) / np.linalg.norm(forms[:, 3], axis=1)
            forms[:, 6] = np.outer(ratio / geometry.scale, [0, 0, 1])
        return sources, coefficients, forms

    def _create_group(self, views: IndexArray, axis: int) -> _ViewGroup:
        """Fit the images to the part of each view that shows the volume."""
        order, geometry = cone_sampling.AXIS_ORDERS[axis], self.geometry[views]
        _, coefficients, forms = self._compute_tables(geometry, views, order, 0.0)
        footprints = cone_sampling.compute_footprints(coefficients, tuple(self.volume_shape[n] for n in order))
        extents = cone_sampling.compute_detector_extents(forms, geometry.detector_shape)
        low = np.floor(np.maximum(extents[..., 0], footprints[..., 0] - _BLUR_RADIUS))
        low[:, 1] -= (self.volume_shape[order[2]] - 1) / 2 % 1  # the samples of V are then those of the voxels
        high = np.minimum(extents[..., 1], footprints[..., 1] + _BLUR_RADIUS)
        sizes = np.maximum(high - low, 0).max(axis=0) + 2 * _MARGIN
        width, height = (int(np.ceil(size / cone.IMAGE_SIZE_STEP)) * cone.IMAGE_SIZE_STEP for size in sizes)
        _, coefficients, forms = self._compute_tables(geometry, views, order, _MARGIN - low)
        return _ViewGroup(views, order, coefficients, forms, (width, 1 if self._is_fan else height))

    def _split_group(self, group: _ViewGroup) -> Iterator[slice]:
        pixel_count = max(np.prod(group.image_shape), np.prod(self.geometry.detector_shape))
        size = max(int(_BATCH_BYTES // (pixel_count * self.dtype.itemsize)), 2) * get_thread_count()
        return (slice(start, min(start + size, len(group.views))) for start in range(0, len(group.views), size))

    def _copy_to_slices(self, volume: FloatArray, group: _ViewGroup) -> cone.Slices:
        volume = require_contiguous(volume, self.dtype)
        slices = cone.allocate_slices(volume, group.order)
        cone.transfer_slices(volume, group.order, slices)
        return slices

    def _project(self, slices: cone.Slices, group: _ViewGroup, batch: slice, index: int | None = None) -> FloatArray:
        """Return F P `slices`, or its derivative in the source's coordinate at `index` of (t, s, c)."""
        coefficients = group.coefficients[batch]
        images = allocate_zeros((len(coefficients), *group.image_shape), slices.values)
        if index is None:
            cone.project_slices(slices, coefficients, images, coefficients, cone.VALUE)
        else:
            tangents = cone_sampling.differentiate_coefficients(coefficients, index, self._is_planar)
            for term in ([cone.U_DERIVATIVE], [cone.V_DERIVATIVE], [cone.U_DERIVATIVE, cone.V_DERIVATIVE])[index]:
                cone.project_slices(slices, coefficients, images, tangents, term)
        filter_images(images, self._taps)
        return images

    def _locate(self, group: _ViewGroup, batch: slice, like: FloatArray) -> FloatArray:
        forms = np.asarray(group.forms[batch], self.dtype, like=like)
        return locate_pixels(forms, group.limits, self.geometry.detector_shape)

    def _sample(self, images: FloatArray, locations: FloatArray, axis: int = -1) -> FloatArray:
        views = np.empty((len(images), *self.geometry.detector_shape), self.dtype, like=images)
        sample_images(images, locations, views, axis)
        return views


@cache
def _compute_filter_taps(density: float) -> Float64Array:
    """Return the taps of F, fitted by least squares. The mean is exact, and the error is relative to the splines."""
    frequency = np.linspace(0, np.pi, 257)
    taper = np.cos(np.pi / 2 * np.clip((frequency * density - _PASSBAND_EDGE) / (np.pi - _PASSBAND_EDGE), 0, 1)) ** 2
    blur, weights = np.sinc(frequency / (2 * np.pi)) ** 8, 1 / (0.05 + frequency**2)
    matrix = 2 * (np.cos(np.outer(frequency, np.arange(1, FILTER_RADIUS + 1))) - 1) * (blur * weights)[:, None]
    taps = np.linalg.lstsq(matrix, (taper - blur) * weights)[0]
    return np.concatenate([[1 - 2 * taps.sum()], taps])
