"""Projection of a deforming sample, by any rigid projector.

The volume is warped to its shape at a few key frames. Each view is a cubic interpolation of its projections of the
four nearest key frames. A linear one would blur each point along its path, and so bias a fit toward less motion.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from typing import TYPE_CHECKING, NamedTuple, cast

import numpy as np
from numpy.typing import DTypeLike

from ctvp.array_types import Float64Array, FloatArray, IndexArray
from ctvp.devices import to_host
from ctvp.geometry.deformation import build_spline_matrix, multiply_axes
from ctvp.geometry.pose import Geometry
from ctvp.kernels.arrays import FloatDType, require_contiguous
from ctvp.kernels.warp import SPLINE_RADIUS, apply_warp, sharpen_volume
from ctvp.operators.key_frames import align_lattice, factorise_displacements, interpolate_key_frames

if TYPE_CHECKING:
    from ctvp.operators.backend import ProjectorBackend

_TO_INDICES = np.array([[0.0, 0, 1], [0, -1, 0], [1, 0, 0]])  # from (x, y, z)
_ROUNDING_MARGIN = 1e-3  # voxels, for a displacement that is evaluated in single precision


class _Warp(NamedTuple):
    """The arguments of `apply_warp`, and the shape that it takes and the one that it gives."""

    lines: FloatArray
    weights: FloatArray
    axis: int
    shape: tuple[int, ...]
    warped_shape: tuple[int, ...]


class _KeyFrame(NamedTuple):
    """The `views` that a key frame contributes to with these `weights`, and the `amplitudes` of the fields in it."""

    views: IndexArray
    weights: FloatArray
    amplitudes: Float64Array
    warps: list[_Warp]
    backend: ProjectorBackend

    def apply_weights(self, views: FloatArray) -> FloatArray:
        """Multiply `views` by the weights, in place."""
        views *= np.asarray(self.weights, like=views)
        return views

    def warp(self, volume: FloatArray) -> FloatArray:
        for lines, weights, axis, _, warped_shape in self.warps:
            source, volume = volume, np.zeros_like(volume, shape=warped_shape)
            apply_warp(source, volume, lines, weights, axis, False)
        return volume

    def back_project(self, views: FloatArray) -> FloatArray:
        """Return the adjoint of this frame's part of the projection, for all `views`."""
        volume = self.backend.adjoint(self.apply_weights(views[self.views]))
        for lines, weights, axis, shape, _ in reversed(self.warps):
            warped, volume = volume, np.zeros_like(volume, shape=shape)
            apply_warp(volume, warped, lines, weights, axis, True)
        return volume


class DeformedBackend:
    """A `ProjectorBackend` for a `geometry` with a deformation. `create_rigid` takes a geometry and a shape."""

    def __init__(
        self,
        geometry: Geometry,
        volume_shape: tuple[int, int, int],
        dtype: DTypeLike,
        basis: Float64Array | None,
        create_rigid: Callable[[Geometry, tuple[int, int, int]], ProjectorBackend],
    ) -> None:
        assert geometry.deformation
        self._volume_shape, self._dtype = volume_shape, cast(FloatDType, np.dtype(dtype))
        self._views_shape = len(geometry), *geometry.detector_shape
        self._to_indices = compute_index_matrix(basis)
        self._field = align_lattice(geometry.deformation.transform(self._to_indices, (np.array(volume_shape) - 1) / 2))
        self._moves_slices = bool(self._field.coefficients[:, 0].any())  # a single slice has no neighbours to move to
        weights, rigid = interpolate_key_frames(geometry.deformation), geometry.replace(deformation=None)
        amplitudes = np.linalg.lstsq(weights, self._field.courses)[0]
        # The warped grid extends beyond the lattice, which therefore gets one more knot at each end of y and x.
        coefficients = np.pad(self._field.coefficients, [(0, 0)] * 3 + [(1, 1)] * 2, "edge")
        displacements = np.tensordot(amplitudes, coefficients, 1)
        splines = factorise_displacements(displacements, np.diag(self._field.steps)).astype(self._dtype)
        max_padding = int(np.abs(splines).max() + _ROUNDING_MARGIN) + SPLINE_RADIUS
        matrices = [self._build_matrix(axis, max_padding, extra_knots=int(axis > 0)) for axis in range(3)]
        self._key_frames = []
        for column, frame_amplitudes, frame_splines in zip(weights.T, amplitudes, splines, strict=True):
            views, warps = np.flatnonzero(column), list(self._plan_warps(frame_splines, matrices))
            backend = create_rigid(rigid[views], cast(tuple[int, int, int], warps[-1].warped_shape))
            view_weights = column[views, None, None].astype(self._dtype)
            self._key_frames.append(_KeyFrame(views, view_weights, frame_amplitudes, warps, backend))

    def forward(self, volume: FloatArray) -> FloatArray:
        """Return the line integrals (views, rows, columns) of `volume` (z, y, x)."""
        volume, views = self._sharpen(volume), np.zeros_like(volume, self._dtype, shape=self._views_shape, order="C")
        for frame in self._key_frames:
            views[frame.views] += frame.apply_weights(frame.backend.forward(frame.warp(volume)))
        return views

    def adjoint(self, views: FloatArray) -> FloatArray:
        """Return the back-projection (z, y, x) of `views` (views, rows, columns)."""
        volume = np.zeros_like(views, self._dtype, shape=self._volume_shape, order="C")
        for frame in self._key_frames:
            volume += frame.back_project(views)
        return self._sharpen(volume)

    def compute_derivatives(self, volume: FloatArray, names: Sequence[str]) -> FloatArray:
        """Return the derivatives (names, views, rows, columns) of the views with respect to their pose parameters."""
        derivatives = np.zeros_like(volume, self._dtype, shape=(len(names), *self._views_shape), order="C")
        volume = self._sharpen(volume)
        for frame in self._key_frames if len(names) else ():
            warped = frame.warp(volume)
            derivatives[:, frame.views] += frame.apply_weights(frame.backend.compute_derivatives(warped, names))
        return derivatives

    def compute_gradients(self, volume: FloatArray, views: FloatArray) -> tuple[FloatArray, Float64Array]:
        """Return the gradients of <`views`, A `volume`> in the volume, and in a further deformation's coefficients.

        That deformation has this one's lattice, which must lie along the grid's (z, y, x), and is applied before it.
        Its gradient differs from the one in this deformation's coefficients by the strain, and needs no further warp.
        """
        volume, gradient = self._sharpen(volume), np.zeros_like(self._field.coefficients)
        along_z, along_y, along_x = (self._build_matrix(axis) for axis in range(3))
        adjoint, along_x = np.zeros_like(volume), np.asarray(along_x, like=volume)
        # Central differences attenuate fine detail, which this filter restores to fourth order.
        factors = [(8 * volume - _combine_neighbours(volume, axis, np.add)) / 12 for axis in range(3)]
        for frame in self._key_frames:
            adjoint += (back_projection := frame.back_project(views))
            for axis in range(not self._moves_slices, 3):
                slopes = _combine_neighbours(back_projection, axis, np.subtract)
                slopes *= factors[axis]
                lines = to_host(slopes.reshape(-1, len(along_x)) @ along_x).reshape(len(along_z), len(along_y), -1)
                knots = np.tensordot(along_z.T, along_y.T @ lines, 1)
                gradient += np.multiply.outer(np.outer(frame.amplitudes, self._to_indices[axis]), knots)
        return self._sharpen(adjoint), gradient

    def _sharpen(self, volume: FloatArray) -> FloatArray:
        return sharpen_volume(require_contiguous(volume, self._dtype), self._moves_slices)

    def _build_matrix(self, axis: int, padding: int = 0, extra_knots: int = 0) -> FloatArray:
        """Return the spline's weights (voxels, knots) along `axis`, with `padding` and `extra_knots` at both ends."""
        field, voxels = self._field, np.arange(-padding, self._volume_shape[axis] + padding)
        positions = (voxels - field.origin[axis]) / field.steps[axis, axis] + extra_knots
        return build_spline_matrix(positions, field.coefficients.shape[2 + axis] + 2 * extra_knots).astype(self._dtype)

    def _plan_warps(self, splines: FloatArray, matrices: list[FloatArray]) -> Iterator[_Warp]:
        """Yield the warps for one frame's `splines`. Each axis has one of `matrices`, padded at least as it will be."""
        shape: tuple[int, ...] = self._volume_shape
        for axis in (2, 1, 0) if self._moves_slices else (2, 1):
            along_z, along_y, along_x = (
                matrix[(len(matrix) - size) // 2 :][:size] for matrix, size in zip(matrices, shape, strict=True)
            )
            used = along_x.any(axis=0)
            lines = multiply_axes(splines[axis], [along_z, along_y, np.eye(len(used), dtype=self._dtype)[used]])
            padding = int(np.abs(lines).max() + _ROUNDING_MARGIN) + SPLINE_RADIUS
            warped_shape = (*shape[:axis], shape[axis] + 2 * padding, *shape[axis + 1 :])
            yield _Warp(lines, np.ascontiguousarray(along_x.T[used]), axis, shape, warped_shape)
            shape = warped_shape


def compute_index_matrix(basis: Float64Array | None) -> Float64Array:
    """Return the matrix from the sample's (x, y, z) to the indices (z, y, x) of a grid with this `basis`."""
    return _TO_INDICES if basis is None else _TO_INDICES @ np.linalg.inv(basis)


def _combine_neighbours(volume: FloatArray, axis: int, operation: np.ufunc) -> FloatArray:
    """Return `operation` of the next voxel along `axis` and the previous one, or zero at the ends."""
    result = np.zeros_like(volume)
    source, target = np.moveaxis(volume, axis, 0), np.moveaxis(result, axis, 0)
    operation(source[2:], source[:-2], out=target[1:-1])
    return result
