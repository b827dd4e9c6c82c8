"""The deformation as a block of x: its modes, its Gaussian prior r1, and an approximation of its Hessian.

The block has shape (courses, 3, modes). A course is a polynomial in the order of acquisition with mean zero, and a mode
is a cosine over the knots of a spline. Its variance is that of its course times a spectrum that favours smooth modes.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import fft, ndimage
from scipy.sparse.linalg import LinearOperator, cg

from ctvp.array_types import Float32Array, Float64Array, FloatArray
from ctvp.devices import to_host
from ctvp.geometry.deformation import Deformation, build_spline_matrix, multiply_axes
from ctvp.geometry.frames import compute_detector_axes
from ctvp.geometry.parameters import SHIFT_V
from ctvp.operators.deformed import compute_index_matrix
from ctvp.tomography.model.misfit import Misfit
from ctvp.tomography.model.subproblem import Subproblem

_CUTOFF_KNOTS, _SPECTRUM_ORDER = 4.5, 8  # the variance falls by 2 to this power at a wavelength of this many knots
_INITIAL_DEVIATION, _COURSE_DECAY = 0.008, 0.4  # of the width, in the first course; and from each course to the next
_MAX_VARIANCE_DROP, _MIN_VARIANCE_RATIO = 8.0, 1e-4  # per update, as slow modes are still growing; and to the largest
_SAMPLES_PER_KNOT = 1.5  # along each axis, for the distribution of the volume's edges
_DAMPING, _EDGE_FLOOR = 0.03, 0.1  # of the mean curvature: for motion along the beam, and for that of empty space
# A compression changes the density, which a view sums coherently if the mode hardly varies along this fraction of the
# rays. That curvature is a mean over the grid, and is larger by this factor where the sample is dense.
_COHERENT_FRACTION, _COMPRESSION_FACTOR = 1 / 6, 12.0
# Of the mean curvature, in r1. Large motion along the beam costs the data nothing, and lets polynomial courses mimic
# faster ones, which r2 exploits.
_BEAM_PENALTY = 0.03
_CG_TOLERANCE, _MAX_CG_ITERATIONS = 0.03, 10


class BasisSize(NamedTuple):
    """The number of knot intervals across the detector's width, and the number of time courses."""

    interval_count: int
    course_count: int


class FieldBasis:
    """The modes of a `basis_size` on the grid of a `subproblem`. `x` is in unbinned pixels.

    Attributes
    ----------
    courses : ndarray, shape (views, courses)
        Of unit mean square.
    wave_vectors : ndarray, shape (modes, 3)
        Along (x, y, z), in radians per unbinned pixel.
    """

    def __init__(self, subproblem: Subproblem, basis_size: BasisSize) -> None:
        grid, binning, (view_count, _, width) = subproblem.grid, subproblem.binning, subproblem.statistics.shape
        self.voxel_size = np.array([binning.column_factor, binning.column_factor, binning.row_factor], float)
        has_axial_motion = binning.compute_shape(subproblem.statistics.shape)[0] >= SHIFT_V.min_row_count
        self.component_mask = np.array([[1], [1], [has_axial_motion]])
        self.width, self.spacing = width, width / basis_size.interval_count
        voxel_counts = self.spacing / self.voxel_size[::-1]
        self._shape = tuple(np.ceil(grid.shape / voxel_counts).astype(int) + 1)
        self._steps = (np.linalg.inv(compute_index_matrix(grid.basis)) * voxel_counts).T * self.voxel_size
        self._origin = grid.centre * self.voxel_size - np.subtract(self._shape, 1) / 2 @ self._steps
        self._times: Float64Array = np.linspace(0, 1, view_count, dtype=np.float64)
        polynomials, triangle = np.linalg.qr(legvander(2 * self._times - 1, basis_size.course_count))
        self.courses: Float64Array = (polynomials * np.sign(np.diag(triangle)) * math.sqrt(view_count))[:, 1:].astype(
            np.float64
        )
        self._cosines = [fft.idct(np.eye(count), axis=0, norm="ortho") for count in self._shape]
        self._knots = np.indices(self._shape).reshape(3, -1).T
        self.wave_vectors = (np.pi * self._knots / self._shape / self.spacing)[:, ::-1]
        self._cell_starts, self._cell_values = [], []  # along each axis: each cell's first voxel, and its cosines
        for size, voxel_count, cosines in zip(grid.shape, voxel_counts, self._cosines, strict=True):
            stride = max(int(voxel_count / _SAMPLES_PER_KNOT), 1)
            self._cell_starts.append(np.arange(0, size, stride))
            positions = (self._cell_starts[-1] + (stride - size) / 2) / voxel_count + (len(cosines) - 1) / 2
            self._cell_values.append((build_spline_matrix(positions, len(cosines)) @ cosines).astype(np.float32))

    def measure_edges(self, volume: Float32Array) -> Float32Array:
        """Return the fraction of the squared gradient of `volume` in each cell."""
        edges = to_host(sum(np.gradient(volume, axis=axis) ** 2 for axis in range(3) if volume.shape[axis] > 1))
        for axis, starts in enumerate(self._cell_starts):
            edges = np.add.reduceat(edges, starts, axis)
        edges = ndimage.gaussian_filter(edges, 1 / _SAMPLES_PER_KNOT) + np.finfo(np.float32).tiny
        return np.asarray(edges / edges.sum(), np.float32)

    def to_deformation(self, x: Float64Array, edge_fractions: Float32Array) -> Deformation:
        coefficients = multiply_axes((x * self.component_mask).reshape(-1, 3, *self._shape), self._cosines)
        weights = multiply_axes(self.integrate(edge_fractions).reshape(self._shape), self._cosines).clip(0)
        return Deformation(coefficients, self.courses, self._times, self._origin, self._steps, weights)

    def from_deformation(self, deformation: Deformation | None) -> Float64Array:
        """Return the x that interpolates `deformation` at the knots."""
        if deformation is None:
            return np.zeros((self.courses.shape[1], 3, len(self._knots)))
        fields = deformation.evaluate_fields(self._origin + self._knots @ self._steps)
        values = np.tensordot(np.linalg.lstsq(self.courses, deformation.courses)[0], fields, 1).swapaxes(1, 2)
        return self.to_modes(values) / np.prod((2 + np.cos(self.wave_vectors * self.spacing)) / 3, axis=1)

    def to_modes(self, values: Float64Array) -> Float64Array:
        """Return the cosine transform of `values` (courses, 3, ...) at the knots."""
        modes = multiply_axes(values.reshape(-1, 3, *self._shape), [cosines.T for cosines in self._cosines])
        return modes.reshape(len(values), 3, -1)

    def sample(self, x: FloatArray) -> Float32Array:
        """Return the displacements of `x` in the cells, shape (..., z, y, x)."""
        return multiply_axes(x.reshape(*x.shape[:-1], *self._shape).astype(np.float32), self._cell_values)

    def integrate(self, values: Float32Array, power: int = 1) -> Float32Array:
        """Return the sum over the cells of `values` times each mode to this `power`, shape (..., modes)."""
        return multiply_axes(values, [modes.T**power for modes in self._cell_values]).reshape(*values.shape[:-3], -1)


class FieldHessian:
    """The Gauss-Newton Hessian at a fixed `volume`, as the sum of two terms.

    Moving the edges has the curvature of each view's shifts, `shift_hessians` (views, 2, 2), distributed as the edges
    are. Compression changes the density, and couples only the courses of one mode.

    Attributes
    ----------
    temporal : ndarray, shape (3 courses, 3 courses)
        The first term for a uniform displacement.
    edge_fractions, diagonal : ndarray
        The fraction of it in each cell, and in each mode.
    compression : ndarray, shape (modes, 3 courses, 3 courses)
    """

    def __init__(self, basis: FieldBasis, misfit: Misfit, volume: Float32Array, shift_hessians: Float64Array) -> None:
        self.basis, problem, size = basis, misfit.problem, 3 * basis.courses.shape[1]
        self.edge_fractions = basis.measure_edges(volume)
        self.diagonal = basis.integrate(self.edge_fractions, 2)

        axes = compute_detector_axes(misfit.geometry)
        products = np.einsum("v,vk,vl->vkl", problem.view_weights, basis.courses, basis.courses)
        view_hessians = axes[:, :2].swapaxes(1, 2) @ shift_hessians @ axes[:, :2]
        self.temporal = np.einsum("vkl,vcd->kcld", products, view_hessians).reshape(size, size)
        mean_curvature = np.trace(self.temporal) / size
        self.temporal += _DAMPING * mean_curvature * np.eye(size)
        beams = np.einsum("vkl,vc,vd->kcld", products, axes[:, 2], axes[:, 2]).reshape(size, size)
        self.beam_penalty = _BEAM_PENALTY * mean_curvature / problem.view_weights.sum() * beams

        projections = misfit.project(volume) * misfit.data.sqrt_weights
        powers = to_host(np.einsum("vrc,vrc->v", projections, projections)) / problem.noise.standard_deviation**2
        length = _COHERENT_FRACTION * problem.subproblem.grid.path_length * basis.voxel_size[0]
        signs = [(1, 1, 1), (1, -1, 1), (1, 1, -1), (1, -1, -1)]  # a cosine mode is a sum of these plane waves
        coherence = np.mean([np.exp(-((basis.wave_vectors * s @ axes[:, 2].T * length) ** 2)) for s in signs], axis=0)
        weights = problem.noise.spectral_weights[0]
        columns = np.linalg.norm(basis.wave_vectors, axis=1) * basis.voxel_size[0] * len(weights) / np.pi
        factors = _COMPRESSION_FACTOR * self.diagonal * np.interp(columns, np.arange(len(weights)), weights)
        couplings = np.tensordot(coherence * powers * factors[:, None], products, 1)
        self.compression = np.einsum("jkl,jc,cd->jkcld", couplings, basis.wave_vectors**2, np.eye(3))
        self.compression = self.compression.reshape(-1, size, size)

    def measure(self, x: Float64Array) -> float:
        """Return the rms displacement of the edges by `x`, in voxels."""
        return float(np.sqrt(np.sum(self.basis.sample(x) ** 2 * self.edge_fractions)) / self.basis.voxel_size[0])


class FieldPrior:
    """r1 for the modes of a `basis`. The covariance of the courses is estimated, which selects the few that occur."""

    def __init__(self, basis: FieldBasis) -> None:
        wave_numbers = np.linalg.norm(basis.wave_vectors, axis=1) * _CUTOFF_KNOTS * basis.spacing / (2 * np.pi)
        spectrum, count = (1 + wave_numbers**2) ** -_SPECTRUM_ORDER, basis.courses.shape[1]
        self._spectrum, self._rotation = spectrum / spectrum.mean(), np.eye(count)
        self._variances = (_INITIAL_DEVIATION * basis.width * _COURSE_DECAY ** np.arange(count)) ** 2
        self._factors: tuple[FieldHessian, Float32Array] | None = None

    @property
    def _precision(self) -> Float64Array:
        return self._rotation / self._variances @ self._rotation.T

    def __call__(self, x: Float64Array) -> float:
        return float(np.vdot(x, np.tensordot(self._precision, x, 1) / self._spectrum)) / 2

    def prox(self, x: Float64Array, tau: float) -> Float64Array:
        shrinkage = 1 / (1 + tau / np.outer(self._variances, self._spectrum))
        return np.tensordot(self._rotation, np.tensordot(self._rotation.T, x, 1) * shrinkage[:, None], 1)

    def prox_in_metric(self, x: Float64Array, gradient: Float64Array, hessian: FieldHessian) -> Float64Array:
        """Return the minimiser of r1 plus the quadratic model of f about `x`."""
        if self._factors is None or self._factors[0] is not hessian:
            precisions = np.kron(self._precision, np.eye(3)) / self._spectrum[:, None, None]
            precisions += hessian.beam_penalty * hessian.diagonal[:, None, None]
            blocks = hessian.compression + precisions
            inverse = np.linalg.inv(blocks + hessian.temporal * hessian.diagonal[:, None, None])
            self._factors = hessian, np.array([precisions, blocks, inverse], np.float32)
        (precisions, blocks, inverse), basis, shape = self._factors[1], hessian.basis, (3 * len(x), x.shape[2])
        edge_fractions = hessian.edge_fractions + np.float32(_EDGE_FLOOR / hessian.edge_fractions.size)

        def multiply_blocks(matrices: Float32Array, vector: Float32Array) -> Float32Array:
            return (matrices @ vector.reshape(shape).T[..., None])[..., 0].T.ravel()

        def multiply(vector: Float32Array) -> Float32Array:
            moments = basis.integrate(basis.sample(vector.reshape(shape)) * edge_fractions)
            return (hessian.temporal.astype(np.float32) @ moments).ravel() + multiply_blocks(blocks, vector)

        rhs = -(gradient.astype(np.float32).ravel() + multiply_blocks(precisions, x.astype(np.float32)))
        system = LinearOperator((x.size,) * 2, multiply, dtype=np.float32)
        preconditioner = LinearOperator(system.shape, lambda v: multiply_blocks(inverse, v), dtype=np.float32)
        return x + cg(system, rhs, rtol=_CG_TOLERANCE, maxiter=_MAX_CG_ITERATIONS, M=preconditioner)[0].reshape(x.shape)

    def update(self, x: Float64Array, hessian: FieldHessian) -> None:
        """Take MacKay's step toward the most probable variances of the principal courses of `x`."""
        self._rotation = np.linalg.eigh(np.tensordot(x * hessian.diagonal, x, ((1, 2), (1, 2))))[1][:, ::-1]
        rotation = np.kron(self._rotation, np.eye(3))
        curvatures = np.diag(rotation.T @ hessian.temporal @ rotation).reshape(-1, 3, 1) * hessian.diagonal
        signal_to_noise = curvatures * np.outer(self._variances, self._spectrum)[:, None]
        determined_counts = np.sum(signal_to_noise / (1 + signal_to_noise), axis=(1, 2)) + np.finfo(float).tiny
        squares = np.sum(np.tensordot(self._rotation.T, x, 1) ** 2 / self._spectrum, axis=(1, 2))
        variances = np.maximum(squares / determined_counts, self._variances / _MAX_VARIANCE_DROP)
        self._variances, self._factors = np.maximum(variances, _MIN_VARIANCE_RATIO * variances.max()), None
