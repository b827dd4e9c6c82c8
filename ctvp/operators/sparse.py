"""The projector as a SciPy sparse matrix.

A voxel that projects to (row, column) gives pixel (i, j) the weight ``k((i - row) / s) k((j - column) / s)``, where
`s` is the view's scale. The kernel `k` is continuously differentiable, so the matrix is too, in every pose parameter.
In a divergent beam, `s` includes the voxel's magnification, and the weight is divided by the cosine of its ray.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from numpy.typing import DTypeLike, NDArray
from scipy.interpolate import CubicSpline
from scipy.sparse import coo_array, csr_array, vstack

from ctvp.array_types import Float64Array, FloatArray
from ctvp.errors import InputError
from ctvp.geometry.frames import compute_magnifications, differentiate_projection_matrices
from ctvp.geometry.parameters import PARAMETERS
from ctvp.geometry.perturbation import differentiate_numerically
from ctvp.geometry.pose import Geometry
from ctvp.threads.limits import measure_available_memory

_KNOTS_PER_PIXEL = 16
_BLOCK_ENTRY_COUNT = 2**20
_TEMPORARY_BYTES_PER_ENTRY = 48  # of the block that is being built


class WindowedSincKernel:
    """A cubic spline through a Hann-windowed sinc. It conserves mass, is exact at whole pixels, and does not blur.

    Shorter kernels reveal the voxel grid: cubic convolution has a 4% error where a tilt aligns rows of voxels.
    """

    radius = 4

    def __init__(self) -> None:
        knots = np.arange(-self.radius, self.radius, 1 / _KNOTS_PER_PIXEL).reshape(-1, _KNOTS_PER_PIXEL)
        values = np.where(knots % 1 == 0, knots == 0, np.sinc(knots)) * np.cos(np.pi / 2 * knots / self.radius) ** 2
        values /= values.sum(axis=0)
        self._spline = CubicSpline(np.append(knots, self.radius), np.append(values, 0), bc_type="clamped")

    def evaluate(self, distance: Float64Array) -> Float64Array:
        return self._spline(distance) * (np.abs(distance) < self.radius)

    def differentiate(self, distance: Float64Array) -> Float64Array:
        return self._spline(distance, 1) * (np.abs(distance) < self.radius)


_SINC_KERNEL = WindowedSincKernel()


@dataclass(frozen=True)
class GaussianKernel:
    """The kernel ``peak * exp(-distance² / (2 sigma²))``, with lengths in voxels."""

    sigma: float
    peak: float = 1.0

    @property
    def radius(self) -> float:
        return 8 * self.sigma  # where the value has fallen to rounding error

    def evaluate(self, distance: Float64Array) -> Float64Array:
        return self.peak * np.exp(-0.5 * (distance / self.sigma) ** 2)

    def differentiate(self, distance: Float64Array) -> Float64Array:
        return -distance / self.sigma**2 * self.evaluate(distance)


@dataclass(frozen=True)
class _DetectorAxis:
    """The rows or the columns of the detector, with the kernel that spreads a voxel over them."""

    size: int
    spacing: float  # between pixels, in voxels
    kernel: WindowedSincKernel | GaussianKernel
    max_scale: float

    @property
    def tap_count(self) -> int:
        return min(self.size, math.ceil(2 * self.kernel.radius * self.max_scale / self.spacing))

    def find_pixels(self, positions: Float64Array, scale: Float64Array) -> tuple[NDArray[np.int64], Float64Array]:
        """Return the pixels near `positions` and their signed distances in voxels, both as (views, voxels, taps)."""
        spacing, positions = self.spacing / scale[..., None], positions[..., None]
        first = np.clip(np.floor(positions - self.kernel.radius / spacing) + 1, 0, self.size - self.tap_count)
        pixels = first.astype(np.int64) + np.arange(self.tap_count)
        return pixels, (pixels - positions) * spacing


class SparseBackend:
    """A `ProjectorBackend` that stores its matrix, which is built on first use.

    `column_spacing` is the distance between detector columns in voxels, but `shift_u` remains in columns.
    `column_kernel` spreads a voxel over the columns. For the other parameters, see `create_backend`.
    """

    def __init__(
        self,
        geometry: Geometry,
        volume_shape: tuple[int, int, int],
        dtype: DTypeLike,
        basis: Float64Array | None = None,
        *,
        column_spacing: float = 1.0,
        column_kernel: WindowedSincKernel | GaussianKernel = _SINC_KERNEL,
    ) -> None:
        if geometry.deformation:
            raise InputError("A geometry with a deformation has no matrix. Use geometry.replace(deformation=None).")
        self.geometry, self.volume_shape, self.dtype = geometry, volume_shape, np.dtype(dtype)
        self.basis = np.eye(3) if basis is None else np.array(basis, float)
        row_count, column_count = geometry.detector_shape
        self._is_fan = geometry.is_divergent and volume_shape[0] == row_count == 1
        corners = self.basis @ ((np.indices((2, 2, 2)).reshape(3, -1) - 0.5) * np.array(volume_shape[::-1])[:, None])
        scales = compute_magnifications(geometry, corners.T) * geometry.scale[:, None]
        if not (scales > 0).all():
            raise InputError(f"volume_shape {volume_shape} reaches behind the source. Give a smaller volume_shape.")
        self._v_axis = _DetectorAxis(row_count, 1.0, _SINC_KERNEL, scales.max())
        self._u_axis = _DetectorAxis(column_count, column_spacing, column_kernel, scales.max())
        self._entries_per_view = math.prod(volume_shape) * self._v_axis.tap_count * self._u_axis.tap_count
        # If every slice projects exactly onto a detector row, only one row tap is nonzero.
        row_fractions = (geometry.shift_v + (row_count - volume_shape[0]) / 2) % 1
        is_misaligned = np.any([geometry.roll, geometry.pitch, geometry.scale - 1, geometry.perspective, row_fractions])
        is_row_aligned = not is_misaligned and np.array_equal(self.basis[2], [0, 0, 1])
        self._check_memory(len(geometry) * self._entries_per_view // (self._v_axis.tap_count if is_row_aligned else 1))

    def forward(self, volume: FloatArray) -> FloatArray:
        """Return the line integrals (views, rows, columns) of `volume` (z, y, x)."""
        return (self._matrix @ volume.ravel()).reshape(-1, *self.geometry.detector_shape)

    def adjoint(self, views: FloatArray) -> FloatArray:
        """Return the back-projection (z, y, x) of `views` (views, rows, columns)."""
        return (self._matrix.T @ views.ravel()).reshape(self.volume_shape)

    def compute_derivatives(self, volume: FloatArray, names: Sequence[str]) -> FloatArray:
        """Return the derivatives (names, views, rows, columns) of the views with respect to their pose parameters."""
        products = [np.concatenate([block @ volume.ravel() for block in self._iterate_blocks(name)]) for name in names]
        return np.array(products, self.dtype).reshape(len(names), len(self.geometry), *self.geometry.detector_shape)

    def get_matrix(self) -> csr_array:
        """Return the matrix (views * rows * columns, z * y * x), with both indices in C order."""
        return self._matrix

    def build_derivative_matrix(self, name: str) -> csr_array:
        """Return the derivative of each view's part of the matrix with respect to that view's parameter `name`."""
        self._check_memory(len(self.geometry) * self._entries_per_view)
        return self._assemble_matrix(name)

    @cached_property
    def _matrix(self) -> csr_array:
        return self._assemble_matrix(None)

    def _assemble_matrix(self, name: str | None) -> csr_array:
        return vstack([block.tocsr() for block in self._iterate_blocks(name)], format="csr")

    def _iterate_blocks(self, name: str | None) -> Iterator[coo_array]:
        """Yield the matrix, or its derivative with respect to the parameter `name`, a few views at a time."""
        z, minus_y, x = np.indices(self.volume_shape).reshape(3, -1) - (np.array(self.volume_shape)[:, None] - 1) / 2
        points = self.basis @ np.array([x, -minus_y, z])
        views_per_block = max(1, _BLOCK_ENTRY_COUNT // self._entries_per_view)
        for start in range(0, len(self.geometry), views_per_block):
            yield self._build_block(self.geometry[start : start + views_per_block], points, name)

    def _build_block(self, geometry: Geometry, points: Float64Array, name: str | None) -> coo_array:
        u, v, scale, secant = self._locate_points(points, geometry)
        (columns, du), (rows, dv) = self._u_axis.find_pixels(u, scale), self._v_axis.find_pixels(v, scale)
        u_kernel, v_kernel = self._u_axis.kernel, self._v_axis.kernel
        if name is None:
            weights = _multiply_outer(v_kernel.evaluate(dv), u_kernel.evaluate(du))
        else:
            u_change, v_change, growth, gain = self._compute_motion(geometry, points, name)
            # The kernel is magnified with the view.
            u_motion = (u_change[..., None] + growth[..., None] * du) / scale[..., None]
            v_motion = (v_change[..., None] + growth[..., None] * dv) / scale[..., None]
            u_slopes = (gain / secant)[..., None] * u_kernel.evaluate(du) - u_motion * u_kernel.differentiate(du)
            weights = _multiply_outer(v_kernel.evaluate(dv), u_slopes)
            if v_motion.any():
                weights -= _multiply_outer(v_motion * v_kernel.differentiate(dv), u_kernel.evaluate(du))
        weights *= secant[..., None, None]
        row_count, column_count = geometry.detector_shape
        shape = (len(geometry) * row_count * column_count, points.shape[1])
        index_type: type[np.signedinteger] = np.int32 if max(shape) < 2**31 else np.int64
        row_starts = ((np.arange(len(geometry))[:, None, None] * row_count + rows) * column_count).astype(index_type)
        pixels = row_starts[..., None] + columns.astype(index_type)[..., None, :]
        voxels = np.broadcast_to(np.arange(shape[1], dtype=index_type)[:, None, None], weights.shape)
        nonzero = weights != 0
        return coo_array((weights[nonzero].astype(self.dtype), (pixels[nonzero], voxels[nonzero])), shape=shape)

    def _locate_points(self, points: Float64Array, geometry: Geometry) -> list[Float64Array]:
        """Return the column, row, scale and ray's secant of `points` (3, points), each as (views, points)."""
        geometry = geometry.replace(shift_v=0, pitch=0, source_v=0) if self._is_fan else geometry
        (u, v), (row_count, column_count) = geometry.project_points(points.T).T, geometry.detector_shape
        source_u, source_v = geometry.source_u + (column_count - 1) / 2, geometry.source_v + (row_count - 1) / 2
        secant = np.hypot(1, np.hypot(u - source_u, v - source_v) * geometry.perspective)
        if (spacing := self._u_axis.spacing) != 1:
            origin = geometry.shift_u + (column_count - 1) / 2
            u = origin + (u - origin) / spacing
        return [u.T, v.T, compute_magnifications(geometry, points.T) * geometry.scale[:, None], secant.T]

    def _compute_motion(self, geometry: Geometry, points: Float64Array, name: str) -> list[Float64Array]:
        """Return d/d`name` of `_locate_points`, with the columns in voxels. Each broadcasts to (views, points)."""
        if geometry.is_divergent or name not in PARAMETERS:
            u, *others = differentiate_numerically(partial(self._locate_points, points), geometry, name)
            return [u * self._u_axis.spacing, *others]
        shift_motions = {"shift_u": [self._u_axis.spacing, 0.0], "shift_v": [0.0, 1.0]}
        if name in shift_motions:
            motion = np.reshape(shift_motions[name], (1, 2, 1))
        else:
            motion = differentiate_projection_matrices(geometry, name) @ points
        return [motion[:, 0], motion[:, 1], np.full((1, 1), float(name == "scale")), np.zeros((1, 1))]

    def _check_memory(self, entry_count: int) -> None:
        bytes_per_entry = self.dtype.itemsize + (4 if entry_count < 2**31 else 8)
        temporary_bytes = _TEMPORARY_BYTES_PER_ENTRY * max(self._entries_per_view, _BLOCK_ENTRY_COUNT)
        required_bytes = 2 * entry_count * bytes_per_entry + temporary_bytes  # the blocks and their stack coexist
        available_bytes = measure_available_memory()
        if required_bytes > available_bytes:
            raise InputError(
                f"Building the sparse matrix for {len(self.geometry)} views and volume_shape {self.volume_shape} needs "
                f"about {required_bytes / 1e9:,.1f} GB of memory, but {available_bytes / 1e9:.1f} GB are free. "
                "Use backend='fourier', which stores no matrix."
            )


def _multiply_outer(row_weights: Float64Array, column_weights: Float64Array) -> Float64Array:
    return row_weights[..., :, None] * column_weights[..., None, :]
