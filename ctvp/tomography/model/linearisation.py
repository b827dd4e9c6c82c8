"""The gradient and the Gauss-Newton Hessian of the misfit in each view's parameters, at a fixed volume."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ctvp.array_types import BoolArray, Float32Array, Float64Array, FloatArray, IndexArray
from ctvp.devices import to_host
from ctvp.geometry.parameters import PARAMETER_BLOCKS, ParameterBlock, get_indices
from ctvp.kernels.residuals import compute_strip_grams, correlate_views, sum_unweighted_squares, weight_and_whiten
from ctvp.tomography.model.misfit import Misfit

STRIP_COUNT = 32  # enough to divide a view into quarters of equal information, wherever the sample lies


@dataclass(frozen=True)
class Linearisation:
    """The quadratic model of f near x at a fixed y, in units of the noise. It is additive over subproblems.

    The detector's columns may be divided into strips, whose disagreement measures the model error.
    Excluded views have entries too. Blocks that were not differentiated are zero.

    Attributes
    ----------
    gradient : ndarray, shape (views, strips, blocks)
    hessian : ndarray, shape (views, strips, blocks, blocks)
        It is by far the largest, so it keeps the single precision in which it is computed.
    squares, expected_squares : ndarray, shape (views, strips)
        The squared residual in the norm Q, and its expectation for noise alone.
    unweighted_squares, pixel_counts : ndarray, shape (views, strips)
        The squared residual in line integrals, without the pixel weights, which an outlier view would bias, and the
        count of valid pixels. Low frequencies are down-weighted as in Q. With a single strip the squares are zero.
    """

    gradient: Float64Array
    hessian: FloatArray
    squares: Float64Array
    expected_squares: Float64Array
    unweighted_squares: Float64Array
    pixel_counts: Float64Array

    def __add__(self, other: Linearisation) -> Linearisation:
        return Linearisation(*(a + b for a, b in zip(vars(self).values(), vars(other).values(), strict=True)))

    def scale(self, factors: Float64Array | BoolArray | float) -> Linearisation:
        """Multiply every field by one factor, or by one for each view and strip."""
        return Linearisation(*((values.T * np.transpose(factors)).T for values in vars(self).values()))

    def select_views(self, views: IndexArray) -> Linearisation:
        return Linearisation(*(values[views] for values in vars(self).values()))

    def evaluate(self, view_weights: Float64Array) -> float:
        """Return f."""
        return float(view_weights @ self.squares.sum(axis=1)) / 2

    def compute_rms_misfit(self, view_weights: Float64Array) -> float:
        """Return the root-mean-square residual of the weighted views, in units of the noise."""
        return float(
            np.sqrt(2 * self.evaluate(view_weights) / (view_weights @ self.expected_squares.sum(axis=1) or 1.0))
        )

    def compute_view_misfits(self) -> Float64Array:
        """Return the same for each view, or NaN for one without a valid pixel."""
        expected = self.expected_squares.sum(axis=1)
        return np.sqrt(self.squares.sum(axis=1) / np.where(expected > 0, expected, np.nan))

    def eliminate(self, blocks: Sequence[ParameterBlock], damping: float) -> Linearisation:
        """Return each strip's model of the other blocks, with each view's `blocks` at their conditional optimum."""
        if not blocks:
            return self
        eliminated, hessian = get_indices(blocks), self.hessian.sum(axis=1, dtype=float)
        inverse = np.linalg.inv(add_damping(hessian[:, eliminated][:, :, eliminated], damping))
        step, transform = np.zeros(hessian.shape[:2]), np.tile(np.eye(len(PARAMETER_BLOCKS)), (len(hessian), 1, 1))
        step[:, eliminated] = -np.einsum("vkl,vl->vk", inverse, self.gradient.sum(axis=1)[:, eliminated])
        transform[:, eliminated] = -inverse @ hessian[:, eliminated]
        transform[:, :, eliminated] = 0
        gradient = self.gradient + np.einsum("vskl,vl->vsk", self.hessian, step)
        return replace(
            self,
            gradient=gradient @ transform,
            hessian=transform.swapaxes(1, 2)[:, None] @ self.hessian @ transform[:, None],
            squares=self.squares + np.einsum("vsk,vk->vs", self.gradient + gradient, step),
        )


def add_damping(view_hessians: FloatArray, damping: float, reference: FloatArray | None = None) -> Float64Array:
    """Return `view_hessians`, shape (..., n, n), with Levenberg-Marquardt damping for views of little information.

    The term added to each diagonal entry is `damping` times that entry's mean in `reference`, which is by default
    `view_hessians` itself. Where that mean is zero, it is one.
    """
    diagonals = np.diagonal(view_hessians if reference is None else reference, axis1=-2, axis2=-1)
    mean = diagonals.reshape(-1, diagonals.shape[-1]).mean(axis=0)
    return view_hessians + np.diag(damping * mean + (mean <= 0))


def solve_view_steps(view_hessians: Float64Array, gradients: Float64Array) -> Float64Array:
    """Return each view's Gauss-Newton step, shape (..., n), for `view_hessians` of shape (..., n, n)."""
    return -np.linalg.solve(view_hessians, gradients[..., None])[..., 0]


class Jacobian:
    """The whitened derivatives of a `misfit`'s views in some `blocks`. They also serve for volumes near `volume`."""

    def __init__(self, misfit: Misfit, volume: Float32Array, blocks: Sequence[ParameterBlock]) -> None:
        self.misfit, self.volume = misfit, volume
        self._derivatives: dict[ParameterBlock, Float32Array] = {}
        self.extend(blocks)

    def extend(self, blocks: Sequence[ParameterBlock]) -> None:
        """Compute the derivatives in those `blocks` that are missing."""
        missing = [block for block in blocks if block not in self._derivatives]
        derivatives = self.misfit.compute_derivatives(self.volume, missing)
        weight_and_whiten(derivatives, self.misfit.data.sqrt_weights, self.misfit.problem.noise.sqrt_precision)
        self._derivatives.update(zip(missing, derivatives, strict=True))

    def compute_gradient(self, volume: Float32Array) -> Float64Array:
        """Return the gradient of f at `volume`, shape (views, blocks). It costs less than `linearise`."""
        residual, sqrt_precision = self.misfit.compute_residual(volume), self.misfit.problem.noise.sqrt_precision
        gradient = np.zeros((len(residual), len(PARAMETER_BLOCKS)))
        stacks = list(self._derivatives.values())
        gradient[:, get_indices(self._derivatives)] = correlate_views(stacks, residual, sqrt_precision)
        return gradient

    def apply_adjoint(self, whitened: Float32Array) -> Float64Array:
        """Return the inner product of each view of `whitened` with each of its derivatives, shape (views, blocks)."""
        products = np.zeros((len(whitened), len(PARAMETER_BLOCKS)))
        for block, derivative in self._derivatives.items():
            products[:, block] = to_host(np.einsum("vrc,vrc->v", derivative, whitened))
        return products

    def compute_view_hessians(self) -> Float64Array:
        """Return each view's Gauss-Newton Hessian, shape (views, blocks, blocks)."""
        hessians = np.zeros((len(self.misfit.geometry), len(PARAMETER_BLOCKS), len(PARAMETER_BLOCKS)))
        for block, derivative in self._derivatives.items():
            hessians[:, block] = self.apply_adjoint(derivative)
        return hessians

    def add_step(self, step: Float64Array, whitened: Float32Array) -> None:
        """Add to a `whitened` residual its first-order change for a `step` in x."""
        for block, derivative in self._derivatives.items():
            whitened += derivative * np.asarray(step[:, block, None, None], np.float32, like=whitened)

    def linearise(self, strip_count: int = 1) -> Linearisation:
        """Return the quadratic model at this Jacobian's volume, with each view divided into `strip_count` strips."""
        noise, sqrt_weights = self.misfit.problem.noise, self.misfit.data.sqrt_weights
        residual = self.misfit.compute_residual(self.volume)
        edges = np.arange(strip_count + 1) * residual.shape[2] // strip_count
        membership = np.repeat(np.eye(strip_count), np.diff(edges), axis=0)
        pixel_counts = to_host((sqrt_weights > 0).sum(axis=1, dtype=np.float32)) @ membership
        unweighted = np.zeros_like(pixel_counts)
        if strip_count > 1:
            unweighted = sum_unweighted_squares(residual, sqrt_weights, np.sqrt(noise.background_filter)) @ membership
        grams = compute_strip_grams(list(self._derivatives.values()), residual, noise.sqrt_precision, edges)

        indices, size = np.array(get_indices(self._derivatives), int), len(PARAMETER_BLOCKS)
        gradient, hessian = (
            np.zeros((*pixel_counts.shape, size)),
            np.zeros((*pixel_counts.shape, size, size), np.float32),
        )
        gradient[:, :, indices] = grams[:, :, :-1, -1]
        hessian[:, :, indices[:, None], indices] = grams[:, :, :-1, :-1]
        squares = grams[:, :, -1, -1].copy()
        return Linearisation(gradient, hessian, squares, pixel_counts * noise.expected_square, unweighted, pixel_counts)
