"""An approximation of the reduced Hessian: that of f with the volume eliminated, which is a Schur complement.

With the block-diagonal Hessian D = L L' at a fixed volume, it is L (c I + M' (C - c) M) L'. The rows of M are
orthonormal modes, and the diagonal C holds their relative curvatures: the fraction of their information that the
volume does not absorb. That is zero for a gauge motion, is probed for the low harmonics, and is c for all the rest.
Relative curvatures depend little on the binning, so those probed at a coarse level serve at every level.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ctvp.array_types import BoolArray, Float64Array, FloatArray
from ctvp.geometry.gauge import GAUGE_BLOCKS
from ctvp.geometry.parameters import PARAMETER_BLOCKS, ParameterBlock, get_indices
from ctvp.geometry.pose import from_pose_table
from ctvp.tomography.calibration.harmonics import (
    build_harmonic_basis,
    build_harmonic_directions,
    extrapolate_curvatures,
)
from ctvp.tomography.model.linearisation import add_damping
from ctvp.tomography.model.parameter_set import build_block_mask, pad_pose_blocks

_MIN_RELATIVE_CURVATURE = 0.003  # finite differences of the gradient cannot distinguish less from zero
_DAMPING = 1e-3  # separates nearly degenerate blocks, such as the angle and the shift of a round sample
_RANK_TOLERANCE = 1e-6  # of the largest eigenvalue: the views have single precision
_PRECEDENCE_ORDER = get_indices(sorted(PARAMETER_BLOCKS, key=lambda block: block.precedence))


class ReducedHessian:
    """It acts on arrays of shape (..., views, blocks). For a view that is not one of the `inliers` it is D.

    Parameters
    ----------
    view_hessians : ndarray, shape (views, blocks, blocks)
        Each view's Hessian at a fixed volume. Only the given `blocks` are used.
    nominal_angles : ndarray, shape (views,)
        The angles of the probed harmonics.
    probes : ndarray
        From `probe_reduced_hessian`. If it is empty, or is for a range with another count of independent harmonics,
        the volume absorbs only the gauge motions.
    lag : float
        The fraction of the low harmonics that an unconverged volume has not absorbed yet.

    Attributes
    ----------
    view_hessians : ndarray, shape (views, blocks, blocks)
        D, with damping.
    default_curvature : float
        c.
    """

    def __init__(
        self,
        view_hessians: FloatArray,
        blocks: Sequence[ParameterBlock],
        inliers: BoolArray,
        x: Float64Array,
        nominal_angles: Float64Array,
        probes: Float64Array,
        lag: float = 0.0,
    ) -> None:
        block_mask = build_block_mask(blocks)
        view_hessians = view_hessians * np.outer(block_mask, block_mask).astype(float)
        self.view_hessians = add_damping(view_hessians, _DAMPING, view_hessians[inliers])
        # In this order, each whitened block is the part that the blocks of higher precedence cannot explain.
        ordered = (slice(None), *np.ix_(_PRECEDENCE_ORDER, _PRECEDENCE_ORDER))
        self._factor = np.zeros_like(view_hessians)
        self._factor[ordered] = np.linalg.cholesky(self.view_hessians[ordered])
        self._inverse_factor, self._mask = np.linalg.inv(self._factor), np.outer(inliers, block_mask)

        motions = pad_pose_blocks(from_pose_table(x, (1, 1)).compute_gauge_motions()).transpose(2, 0, 1)
        gauge = _orthonormalise(self._whiten_directions(motions[[changed <= set(blocks) for changed in GAUGE_BLOCKS]]))
        self._gauge_modes, self.default_curvature, harmonics, absorbed = gauge, 1.0, gauge[:0], np.zeros((0, 0))
        if probes.shape[-1] == len(PARAMETER_BLOCKS) * build_harmonic_basis(nominal_angles).shape[1] + 1:
            fixed, reduced = probes[:, -1, -1]
            self.default_curvature = float(np.clip(reduced / fixed, _MIN_RELATIVE_CURVATURE, 1)) if fixed > 0 else 1.0
            harmonics, absorbed = self._model_harmonics(nominal_angles, probes, lag)
        basis, triangle = np.linalg.qr(np.concatenate([gauge, harmonics - harmonics @ gauge.T @ gauge]).T)
        gauge_part, harmonic_part = np.hsplit(triangle, [len(gauge)])
        reductions, vectors = np.linalg.eigh(
            self.default_curvature * gauge_part @ gauge_part.T + harmonic_part @ absorbed @ harmonic_part.T
        )
        self._modes, self._curvatures = (basis @ vectors).T, np.maximum(self.default_curvature - reductions, 0)

    def _model_harmonics(
        self, angles: Float64Array, probes: Float64Array, lag: float
    ) -> tuple[Float64Array, Float64Array]:
        """Return orthonormal whitened harmonics, and the matrix of the curvature that the volume absorbs in them."""
        fixed, reduced = probes
        probed = np.flatnonzero(np.diag(fixed)[:-1] > 0)
        vectors = self._whiten_directions(build_harmonic_directions(angles, probed))
        probed = probed[vectors.any(axis=1)]
        modes, entries, default = _orthonormalise(vectors), np.ix_(probed, probed), self.default_curvature
        absorbed = (1 - lag) * (
            default * np.eye(len(probed)) - _compute_relative_curvature(fixed[entries], reduced[entries])
        )

        curvatures = np.diag(reduced)[probed] / np.diag(fixed)[probed] / default
        higher, expected = extrapolate_curvatures(probed, curvatures, len(fixed) // len(PARAMETER_BLOCKS))
        vectors = self._whiten_directions(build_harmonic_directions(angles, higher))
        modes = np.concatenate([modes, _orthonormalise(vectors - vectors @ modes.T @ modes)])
        extrapolated = np.pad((1 - lag) * default * (1 - expected), (len(probed), 0))
        return modes, np.pad(absorbed, (0, len(higher))) + np.diag(extrapolated)

    @property
    def min_curvature(self) -> float:
        """The smallest relative curvature of any mode but the gauge motions."""
        return float(np.sort(self._curvatures)[len(self._gauge_modes) :].min(initial=self.default_curvature))

    def multiply(self, step: Float64Array) -> Float64Array:
        """Return the change of the reduced gradient for a `step` in x."""
        return multiply_per_view(
            self._factor, self._scale_modes(self._whiten(step), self._curvatures, self.default_curvature)
        )

    def sample_gradients(self, white_noise: Float64Array, extra_curvature: float = 0.0) -> Float64Array:
        """Transform `white_noise` into gradients whose covariance is this Hessian, plus `extra_curvature` times D."""
        roots = np.sqrt(self._curvatures + extra_curvature), np.sqrt(self.default_curvature + extra_curvature)
        return self.project_gradient(multiply_per_view(self._factor, self._scale_modes(white_noise, *roots)))

    def project_gradient(self, gradient: Float64Array) -> Float64Array:
        """Return the `gradient` after the volume's optimal gauge motion, to which its solver converges slowly."""
        return gradient - multiply_per_view(
            self._factor, self._project_on_gauge(multiply_per_view(self._inverse_factor, gradient))
        )

    def remove_gauge_motion(self, step: Float64Array) -> Float64Array:
        """Return the part of a `step` in x that no rigid motion of the sample compensates, and that therefore blurs."""
        return step - multiply_per_view(self._inverse_factor.swapaxes(1, 2), self._project_on_gauge(self._whiten(step)))

    def decompose(self, direction: Float64Array) -> tuple[Float64Array, Float64Array]:
        """Return the component of each view's `direction` in each mode, shape (views, modes), and C."""
        whitened = self._whiten(direction)
        whitened /= np.linalg.norm(whitened, axis=1, keepdims=True)
        return np.einsum("mvk,vk->vm", self._modes.reshape(-1, *whitened.shape), whitened), self._curvatures

    def _whiten(self, step: Float64Array) -> Float64Array:
        return multiply_per_view(self._factor.swapaxes(1, 2), step)

    def _whiten_directions(self, directions: Float64Array) -> Float64Array:
        return _flatten(self._whiten(directions * self._mask))

    def _project_on_gauge(self, whitened: Float64Array) -> Float64Array:
        return (_flatten(whitened) @ self._gauge_modes.T @ self._gauge_modes).reshape(whitened.shape)

    def _scale_modes(self, whitened: Float64Array, factors: Float64Array, default: float) -> Float64Array:
        return default * whitened + (_flatten(whitened) @ self._modes.T * (factors - default) @ self._modes).reshape(
            whitened.shape
        )


def multiply_per_view(matrices: Float64Array, values: Float64Array) -> Float64Array:
    """Multiply `values` (..., views, blocks) by `matrices` (views, blocks, blocks), faster than einsum does."""
    by_view = np.moveaxis(values.reshape(-1, *values.shape[-2:]), 0, 1)
    return np.moveaxis(by_view @ matrices.swapaxes(1, 2), 1, 0).reshape(values.shape)


def _flatten(values: Float64Array) -> Float64Array:
    return values.reshape(*values.shape[:-2], values.shape[-2] * values.shape[-1])


def _compute_orthonormaliser(gram: Float64Array) -> Float64Array:
    """Return the Löwdin orthonormalisation of vectors with this `gram` matrix. It does not depend on their units."""
    norms = np.sqrt(np.diag(gram))
    values, vectors = np.linalg.eigh(gram / np.outer(norms, norms))
    return vectors / np.sqrt(np.where(values > _RANK_TOLERANCE, values, np.inf)) @ vectors.T / norms


def _orthonormalise(vectors: Float64Array) -> Float64Array:
    vectors = vectors[vectors.any(axis=1)]
    return _compute_orthonormaliser(vectors @ vectors.T) @ vectors


def _compute_relative_curvature(fixed: Float64Array, reduced: Float64Array) -> Float64Array:
    """Return `reduced` in the coordinates in which `fixed` is the identity, with its eigenvalues clipped."""
    transform = _compute_orthonormaliser(fixed)
    values, vectors = np.linalg.eigh(transform @ reduced @ transform.T)
    return vectors * np.clip(values, _MIN_RELATIVE_CURVATURE, 1) @ vectors.T
