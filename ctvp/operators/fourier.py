"""Projection by the Fourier slice theorem.

The operator is factorised as A(x) = S T, with the coefficients of `SamplingGeometry`:

- T samples each view's central plane of the volume's Fourier transform, applies `shift_u` as a phase ramp, and
  returns to real space. Its images have the detector's columns. Their rows are centred on the volume, and precede
  the roll and the scale.
- S stretches and shears those rows onto the detector's rows, and applies `shift_v`.

Without pitch, each image row depends on one slice, and T is a stack of 2-D transforms, which is the fastest case.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import cast

import numpy as np
from numpy.typing import DTypeLike
from scipy import fft

from ctvp.array_types import Float64Array, FloatArray
from ctvp.geometry.parameters import PERSPECTIVE
from ctvp.geometry.pose import Geometry
from ctvp.kernels.arrays import ComplexArray, FloatDType, compute_phasors, fill_zeros, require_contiguous
from ctvp.kernels.gridding import OutputSpec
from ctvp.kernels.resample import RESAMPLING_RADIUS, Taps, differentiate_along_z, resample_rows, resample_rows_adjoint
from ctvp.operators.backend import create_backend
from ctvp.operators.planes import PlaneTransform
from ctvp.operators.sampling import MAX_SHEAR_ROLL, SamplingGeometry, differentiate_sampling
from ctvp.operators.stack import StackTransform

# Radians per pixel. A hard cut-off at the Nyquist frequency rings at sharp edges, so the response tapers from here.
_PASSBAND_EDGE = 0.75 * np.pi
# Pixels. A(x) is slightly discontinuous where a period changes, so the padding for shifts and tilts is quantised.
_PADDING_STEP = 8
_MIN_COLUMN_GAP, _MIN_ROW_GAP = 2, 1  # pixels between the detector and the volume's next periodic copy
# Limits of z-aligned sampling: the relative error of the row spacing, the column shear, and the z component of the
# row vectors (for a pitch of 78 degrees).
_MAX_ROW_SPACING_ERROR, _MAX_COLUMN_SHEAR, _MIN_ROW_Z_COMPONENT = 0.05, 2 * MAX_SHEAR_ROLL, 0.2


def is_slice_separable(geometry: Geometry, basis: Float64Array | None = None) -> bool:
    """Return whether the Fourier projector transforms each slice separately, instead of the whole volume."""
    keeps_z = basis is None or np.array_equal(basis[2], [0, 0, 1])
    return keeps_z and not geometry.pitch.any() and bool(np.abs(geometry.roll).max() <= MAX_SHEAR_ROLL)


class FourierBackend:
    """A `ProjectorBackend` based on non-uniform FFTs. For the parameters, see `create_backend`."""

    def __init__(
        self,
        geometry: Geometry,
        volume_shape: tuple[int, int, int],
        dtype: DTypeLike,
        basis: Float64Array | None = None,
    ) -> None:
        self.geometry, self.volume_shape = geometry, volume_shape
        self.dtype = cast(FloatDType, np.dtype(dtype))
        self.basis = np.eye(3) if basis is None else np.array(basis, float)
        self._roll_by_shear = bool(np.abs(geometry.roll).max() <= MAX_SHEAR_ROLL)
        self._is_separable = is_slice_separable(geometry, self.basis)

        unaligned = SamplingGeometry.from_geometry(geometry, self.basis, self._roll_by_shear, None)
        half_widths, half_heights = (np.abs(unaligned.vectors) @ np.array(volume_shape[::-1]) / 2).T
        row_count, column_count = geometry.detector_shape
        # Views that miss the volume entirely are zero, and must not lengthen the period.
        self._sees_volume = np.abs(geometry.shift_u) < half_widths.max() + column_count / 2 + _MIN_COLUMN_GAP
        self._column_period = self._choose_column_period(half_widths.max())
        self._row_period, self._image_row_count = self._choose_rows(unaligned, half_heights)
        z_period = self._row_period if self._is_separable else _choose_z_period(unaligned, self._row_period)
        self._row_z_component = self._row_period / z_period if z_period else None
        self._sampling = SamplingGeometry.from_geometry(
            geometry, self.basis, self._roll_by_shear, self._row_z_component
        )

        self._transform = self._create_transform(z_period)
        self._plan = self._transform.create_plan([OutputSpec(self._compute_filters(self._transform)[0])])
        stretch, shear = self._compute_row_offsets(self._transform.row_count)
        self._taps = Taps.from_offsets(stretch, self.dtype), Taps.from_offsets(shear, self.dtype)
        self._needs_resampling = self._transform.row_count != row_count or stretch.size > 0 or shear.any()

    def __reduce__(self) -> tuple[type[FourierBackend], tuple[object, ...]]:
        """Pickle only the arguments, because the filters are much larger than the geometry."""
        return type(self), (self.geometry, self.volume_shape, self.dtype, self.basis)

    def forward(self, volume: FloatArray) -> FloatArray:
        """Return the line integrals (views, rows, columns) of `volume` (z, y, x)."""
        (images,) = self._transform.forward(require_contiguous(volume, self.dtype), self._plan)
        if not self._needs_resampling:
            return images
        views = np.empty((len(images), *self.geometry.detector_shape), self.dtype, like=images)
        resample_rows(images, *self._taps, views)
        return views

    def adjoint(self, views: FloatArray) -> FloatArray:
        """Return the back-projection (z, y, x) of `views` (views, rows, columns)."""
        images = views = require_contiguous(views, self.dtype)
        if self._needs_resampling:
            images = np.empty((len(views), self._transform.row_count, views.shape[2]), self.dtype, like=views)
            resample_rows_adjoint(views, *self._taps, images)
        return self._transform.adjoint(images, self._plan)

    def compute_derivatives(self, volume: FloatArray, names: Sequence[str]) -> FloatArray:
        """Return the derivatives (names, views, rows, columns) of the views with respect to their pose parameters."""
        result = np.empty((len(names), len(self.geometry), *self.geometry.detector_shape), self.dtype, like=volume)
        if not len(names):
            return result
        volume = require_contiguous(volume, self.dtype)
        tangents = differentiate_sampling(names, self.geometry, self.basis, self._roll_by_shear, self._row_z_component)
        mask = np.array([[1], [not self._is_separable]])  # a stack of 2-D transforms cannot follow the row vectors
        self._differentiate_views(volume, [each._replace(vectors=each.vectors * mask) for each in tangents], result)
        for tangent, views in zip(tangents, result, strict=True):
            if self._is_separable and tangent.vectors[:, 1].any():
                self._add_out_of_slice_term(volume, tangent.vectors[:, 1], views)
        if PERSPECTIVE.name in names:  # the source's other parameters have no effect on a parallel beam
            cone = create_backend(self.geometry, self.volume_shape, self.dtype, self.basis, "cone")
            result[names.index(PERSPECTIVE.name)] = cone.compute_derivatives(volume, [PERSPECTIVE.name])[0]
        return result

    def _differentiate_views(self, volume: FloatArray, tangents: list[SamplingGeometry], out: FloatArray) -> None:
        """Write to `out` the derivative of the views along each of `tangents`, which are changes of the sampling."""
        images = self._compute_derivative_images(volume, tangents)
        needs_stretch = any(each.row_stretch.any() or each.gain.any() or each.column_shear.any() for each in tangents)
        stretch_offsets, shear_offsets = self._compute_row_offsets(self._transform.row_count, needs_stretch)
        stretch, shear = Taps.from_offsets(stretch_offsets, self.dtype), Taps.from_offsets(shear_offsets, self.dtype)

        def generate_terms(index: int, tangent: SamplingGeometry) -> Iterator[tuple[FloatArray, Taps, Taps]]:
            """Yield the terms of the product rule, each as images with the stretch and the shear to apply to them."""
            if index in images:
                yield images.pop(index), stretch, shear
            if tangent.column_shift.any():
                yield images["shift"], stretch, shear.multiply(tangent.column_shift[:, None, None])
            if tangent.column_shear.any():
                heights = self._compute_row_heights(self._transform.row_count)[0] + stretch.compute_input_rows()
                yield images["shift"], stretch.multiply(tangent.column_shear[:, None, None] * heights), shear
            if tangent.row_stretch.any() or tangent.gain.any():
                row_motion = np.outer(tangent.row_stretch, self._compute_row_heights(stretch_offsets.shape[1]))
                slopes = Taps.from_offsets(stretch_offsets, self.dtype, derivative=True).multiply(
                    row_motion[:, :, None]
                )
                gains = stretch.multiply((tangent.gain / self._sampling.gain)[:, None, None])
                yield images["value"], Taps(stretch.start, slopes.weights + gains.weights), shear
            if tangent.row_shift.any() or tangent.shear_slope.any():
                slopes = Taps.from_offsets(shear_offsets, self.dtype, derivative=True)
                yield images["value"], stretch, slopes.multiply(-self._compute_row_shifts(tangent)[:, :, None])

        for index, (tangent, views) in enumerate(zip(tangents, out, strict=True)):
            is_filled = False
            for term in generate_terms(index, tangent):
                resample_rows(*term, views, accumulate=is_filled)
                is_filled = True
            if not is_filled:
                fill_zeros(views)

    def _compute_derivative_images(
        self, volume: FloatArray, tangents: list[SamplingGeometry]
    ) -> dict[int | str, FloatArray]:
        """Return the images of T that `tangents` need, from a single transform of `volume`.

        The keys are "value" for the images themselves, "shift" for their derivative with respect to the column shift,
        and the index of each tangent that changes the vectors, for the derivative along it.
        """
        filters, scale_slopes = self._compute_filters(self._transform)
        outputs: dict[int | str, OutputSpec] = {}
        for index, tangent in enumerate(tangents):
            if tangent.vectors.any():
                changes_filters = tangent.scale.any() and scale_slopes.any()
                filter_changes = scale_slopes * tangent.scale.astype(self.dtype)[:, None] if changes_filters else None
                outputs[index] = OutputSpec(filter_changes, filters, tangent.vectors)
            if tangent.column_shift.any() or tangent.column_shear.any():
                outputs["shift"] = OutputSpec(filters * (-1j * self._transform.frequencies).astype(filters.dtype))
            if tangent.row_stretch.any() or tangent.gain.any() or tangent.row_shift.any() or tangent.shear_slope.any():
                outputs["value"] = OutputSpec(filters)
        if not outputs:
            return {}
        images = self._transform.forward(volume, self._transform.create_plan(list(outputs.values())))
        return dict(zip(outputs, images, strict=True))

    def _add_out_of_slice_term(self, volume: FloatArray, row_vector_changes: Float64Array, views: FloatArray) -> None:
        """Add to `views` the derivative for a change of the row vectors, such as a pitch, in the separable case.

        A point p moves by `row_vector_changes @ p` rows. The derivative is the projection of minus that displacement
        times the volume's z derivative, which is exact for the periodic rows of T.
        """
        slice_count = self._image_row_count + (self._image_row_count - len(volume)) % 2  # so that the centres coincide
        z_derivative = differentiate_along_z(volume, slice_count, self._row_period)
        z_derivative[: slice_count - self._image_row_count] = 0
        shape = slice_count, *self.volume_shape[1:]
        stack = StackTransform(self._sampling, shape, self._column_period, views.shape[2], self.dtype)
        images = stack.project_first_moments(z_derivative, self._compute_filters(stack)[0], -row_vector_changes)
        stretch, shear = (Taps.from_offsets(offsets, self.dtype) for offsets in self._compute_row_offsets(slice_count))
        resample_rows(images, stretch, shear, views, accumulate=True)

    def _choose_column_period(self, half_width: float) -> int:
        """Return a period that keeps copies of a projection of `half_width` pixels off the detector."""
        column_count = self.geometry.detector_shape[1]
        # Padding counts from the slices' half diagonal, so that a scan without motion is far from a step.
        half_diagonal = np.hypot(*self.volume_shape[1:]) / 2
        padding = half_width - half_diagonal + np.abs(self.geometry.shift_u[self._sees_volume]).max(initial=0)
        min_period = half_diagonal + column_count / 2 + _round_up_padding(padding + _MIN_COLUMN_GAP)
        return _find_fast_length(max(min_period, column_count))

    def _choose_rows(self, unaligned: SamplingGeometry, half_heights: Float64Array) -> tuple[int, int]:
        """Return the row period of T, and the number of rows to keep.

        The period covers the volume's projection, of `half_heights` rows per view, or the part that the detector sees.
        """
        row_count, slice_count = self.geometry.detector_shape[0], self.volume_shape[0]
        max_shifts, margin = np.abs(self._compute_row_shifts(unaligned)).max(axis=1), 1 + _MAX_ROW_SPACING_ERROR
        visible = (row_count / 2 + max_shifts + RESAMPLING_RADIUS) * unaligned.row_stretch + RESAMPLING_RADIUS
        padding = max((half_heights + np.minimum(half_heights, visible)).max() * margin - slice_count, 0)
        period = _find_fast_length(slice_count + _round_up_padding(padding + _MIN_ROW_GAP), odd=True)
        return period, min(period, 2 * int(np.ceil(visible.max() * margin)) + 1)

    def _create_transform(self, z_period: int | None) -> PlaneTransform | StackTransform:
        sampling, volume_shape, column_count = self._sampling, self.volume_shape, self.geometry.detector_shape[1]
        if not self._is_separable:
            periods, image_shape = (self._column_period, self._row_period), (self._image_row_count, column_count)
            return PlaneTransform(sampling, volume_shape, periods, z_period, image_shape, self.dtype)
        if volume_shape[0] == 1:  # a stack would transform a whole block of slices
            return PlaneTransform(sampling, volume_shape, (self._column_period, 1), 1, (1, column_count), self.dtype)
        return StackTransform(sampling, volume_shape, self._column_period, column_count, self.dtype)

    def _compute_filters(self, transform: PlaneTransform | StackTransform) -> tuple[ComplexArray, ComplexArray]:
        """Return the column filters (views, frequencies) of T, and their derivative in the scale at constant gain.

        A magnified view reaches past the Nyquist frequency of the voxels. It is tapered there to hide the voxel grid.
        """
        frequencies, sampling = transform.frequencies, self._sampling
        first_column = -sampling.column_shift - (self.geometry.detector_shape[1] - 1) / 2 - transform.column_offset
        ramps = compute_phasors(np.outer(first_column, frequencies), self.dtype)
        ramps *= (self._sees_volume * sampling.gain).astype(self.dtype)[:, None]
        scales, scale_indices = np.unique(sampling.scale, return_inverse=True)
        detector_response = _compute_taper(frequencies, _PASSBAND_EDGE)[0]
        responses, slopes = _compute_taper(np.outer(scales, frequencies), np.pi) * detector_response
        scale_slopes = (slopes * frequencies).astype(self.dtype)
        return ramps * responses.astype(self.dtype)[scale_indices], ramps * scale_slopes[scale_indices]

    def _compute_row_heights(self, row_count: int) -> Float64Array:
        """Return the height above the volume's centre of each row of an image with `row_count` rows."""
        slice_count = self.volume_shape[0]
        return np.arange(row_count, dtype=np.float64) - (row_count - slice_count) // 2 - (slice_count - 1) / 2

    def _compute_row_shifts(self, sampling: SamplingGeometry) -> Float64Array:
        """Return the number of rows by which the shear of S moves each column, with shape (views, columns or 1)."""
        column_count = self.geometry.detector_shape[1] if sampling.shear_slope.any() else 1
        columns = np.arange(column_count) - (column_count - 1) / 2
        return sampling.row_shift[:, None] + np.outer(sampling.shear_slope, columns)

    def _compute_row_offsets(
        self, image_row_count: int, needs_stretch: bool = False
    ) -> tuple[Float64Array, Float64Array]:
        """Return the offsets of the stretch (views, rows) and of the shear (views, columns or 1) of S.

        An identity stretch has no rows, unless `needs_stretch` is set.
        """
        row_stretch = self._sampling.row_stretch
        growth, is_stretched = max(1 / row_stretch.min(), 1), needs_stretch or bool((row_stretch != 1).any())
        margin = int(np.ceil((image_row_count / 2 + RESAMPLING_RADIUS) * growth - image_row_count / 2))
        heights = self._compute_row_heights(image_row_count + 2 * margin * is_stretched)
        first_height = self._compute_row_heights(image_row_count)[0]
        stretch = np.outer(row_stretch, heights) - first_height - np.arange(len(heights))
        shear = -(self.geometry.detector_shape[0] - 1) / 2 - heights[0] - self._compute_row_shifts(self._sampling)
        return stretch[:, : len(heights) * is_stretched], shear


def _compute_taper(frequencies: Float64Array, start: float) -> Float64Array:
    """Return a raised-cosine response that falls from 1 at `start` to 0, stacked with its derivative."""
    width = np.pi - _PASSBAND_EDGE
    angles = np.pi * np.clip((np.abs(frequencies) - start) / width, 0, 1)
    return np.array([(1 + np.cos(angles)) / 2, -np.pi / (2 * width) * np.sin(angles) * np.sign(frequencies)])


def _round_up_padding(padding: float) -> float:
    return _PADDING_STEP * float(np.ceil(padding / _PADDING_STEP))


def _find_fast_length(min_length: float, odd: bool = False) -> int:
    length = fft.next_fast_len(int(np.ceil(min_length)), real=not odd)
    while odd and length % 2 == 0:
        length = fft.next_fast_len(length + 1)
    return int(length)


def _choose_z_period(unaligned: SamplingGeometry, row_period: int) -> int | None:
    """Return the z period of a z-aligned sampling close to `unaligned`, or None if the pitches allow none."""
    column_z, row_z = unaligned.vectors[:, :, 2].T
    if row_z.min() < _MIN_ROW_Z_COMPONENT or np.abs(column_z / unaligned.scale / row_z).max() > _MAX_COLUMN_SHEAR:
        return None
    ideal = row_period / float(np.median(row_z))
    nearest = max(round(ideal), 1)
    period = min(fft.prev_fast_len(nearest), fft.next_fast_len(nearest), key=lambda length: abs(length - ideal))
    return int(period) if np.abs(row_z * period / row_period - 1).max() < _MAX_ROW_SPACING_ERROR else None
