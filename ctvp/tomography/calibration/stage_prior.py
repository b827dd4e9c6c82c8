"""r1: the Gaussian prior of the stage's motion, and its proximal maps.

Each block is its mean, plus white jitter, plus a random walk in acquisition order. A DCT over the n views diagonalises
both: mode m has the variance jitter² + drift² / (2 sin(pi m / 2n))².
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft
from scipy.sparse.linalg import LinearOperator, cg

from ctvp.array_types import BoolArray, Float64Array
from ctvp.geometry.gauge import DIVERGENT_GAUGE_BLOCKS, GAUGE_BLOCKS
from ctvp.geometry.parameters import PARAMETER_BLOCKS
from ctvp.geometry.pose import from_pose_table
from ctvp.tomography.calibration.reduced_hessian import ReducedHessian, multiply_per_view
from ctvp.tomography.model.linearisation import solve_view_steps
from ctvp.tomography.model.parameter_set import pad_pose_blocks

_CG_TOLERANCE = 1e-3  # relative to the right-hand side
_MAX_CG_ITERATIONS = 100  # each low harmonic takes one or two
_MAX_SPREAD_RATIO = 1.5  # the poses hardly change for a prior that is this much wider
_RANK_TOLERANCE = 1e-6


@dataclass(frozen=True)
class MotionPrior:
    """The prior of one block. Without jitter and drift, the block has the same value in every view.

    Attributes
    ----------
    fits_mean : bool
        Whether that common value is fitted.
    jitter, drift : float
        Standard deviations: of one view, and of one step of the random walk.
    noise_inflation : tuple of float
        At evenly spaced modes, the variance of the gradient divided by what the Hessian predicts.
    """

    fits_mean: bool = False
    jitter: float = 0.0
    drift: float = 0.0
    noise_inflation: tuple[float, ...] = (1.0,)

    @property
    def varies(self) -> bool:
        return self.jitter > 0 or self.drift > 0

    @property
    def is_free(self) -> bool:
        return self.fits_mean or self.varies

    def compute_variances(self, view_count: int) -> Float64Array:
        """Return the variances of modes 1 and up."""
        return self.jitter**2 + self.drift**2 * compute_walk_spectrum(view_count)

    def predict(self, values: Float64Array, inliers: BoolArray) -> tuple[Float64Array, Float64Array]:
        """Return the conditional mean and variance at the excluded views, given the `values` at the `inliers`."""
        known, missing = np.flatnonzero(inliers), np.flatnonzero(~inliers)
        if not self.drift:
            return np.full(len(missing), values.mean()), np.full(len(missing), self.jitter**2 * (1 + 1 / len(known)))
        walk_fractions = np.append(1, 1 - self.jitter**2 / self.compute_variances(len(known)))
        # Between two inliers the walk is a Brownian bridge, and beyond the last it is unconstrained.
        bounds = np.concatenate([[-np.inf], known, [np.inf]])
        upper = np.searchsorted(bounds, missing)
        step_counts = 1 / (1 / (missing - bounds[upper - 1]) + 1 / (bounds[upper] - missing))
        mean = np.interp(missing, known, from_modes(to_modes(values) * walk_fractions))
        return mean, self.jitter**2 * (1 + walk_fractions.mean()) + self.drift**2 * step_counts

    def is_valid_for(self, revised: MotionPrior) -> bool:
        """Return whether poses fitted under this prior need no refit under the `revised` one."""
        is_wider = math.hypot(revised.jitter, revised.drift) > _MAX_SPREAD_RATIO * math.hypot(self.jitter, self.drift)
        return (self.fits_mean, self.varies) == (revised.fits_mean, revised.varies) and not is_wider


def to_modes(values: Float64Array, axis: int = 0) -> Float64Array:
    """Return the orthonormal DCT over the views."""
    return fft.dct(values, axis=axis, norm="ortho")


def from_modes(modes: Float64Array, axis: int = 0) -> Float64Array:
    """Invert `to_modes`."""
    return fft.idct(modes, axis=axis, norm="ortho")


def compute_walk_spectrum(view_count: int) -> Float64Array:
    """Return the variances of modes 1 and up of a random walk with unit steps."""
    return (2 * np.sin(np.pi * np.arange(1, view_count) / (2 * view_count))) ** -2.0


class StagePrior:
    """A Gaussian prior on x about `prior_mean`, subject to the gauge constraints.

    Where the gradient is noisier than f implies, the prior's weight is inflated by the same factor. A view that is not
    one of the `inliers` has the common value of each constant block. Its other blocks are fitted independently, so
    that it can be readmitted, within a bound near the inliers' range.

    Parameters
    ----------
    motions : sequence of MotionPrior
        One for each block.
    x : ndarray, shape (views, blocks)
        Parameters that satisfy the gauge constraints, which are linearised there.
    mean_deviations : ndarray, shape (blocks,)
        The prior standard deviation of each fitted mean.

    Attributes
    ----------
    variance, precision : ndarray, shape (inliers, blocks)
        Of each mode: the stage's variance, and the inflated weight in r1. Both are zero where a mode is fixed.
    noise_inflation : ndarray, shape (blocks,)
        The inflation of the highest mode.
    """

    def __init__(
        self,
        motions: Sequence[MotionPrior],
        prior_mean: Float64Array,
        x: Float64Array,
        inliers: BoolArray,
        mean_deviations: Float64Array,
    ) -> None:
        self.prior_mean, self._inliers, view_count = prior_mean, inliers, int(inliers.sum())
        self._varies = np.array([motion.varies for motion in motions])
        self.variance, inflation = np.zeros((2, view_count, len(motions)))
        for block, motion in zip(PARAMETER_BLOCKS, motions, strict=True):
            mean_variance = motion.fits_mean * view_count * mean_deviations[block] ** 2
            self.variance[:, block] = mean_variance, *motion.compute_variances(view_count)
            if block.is_axis_tilt:  # a wobble does not average to zero over a scan, and no gauge can make it
                self.variance[0, block] += self.variance[1:, block].max(initial=0)
            knots = np.linspace(0, 1, len(motion.noise_inflation))
            inflation[:, block] = np.interp(np.linspace(0, 1, view_count), knots, motion.noise_inflation)
        self._is_free, self.noise_inflation = self.variance > 0, np.maximum(inflation[-1], 1)
        self.precision = np.divide(inflation, self.variance, out=np.zeros_like(inflation), where=self._is_free)

        geometry = from_pose_table(x[inliers], (1, 1))
        gauge_blocks = DIVERGENT_GAUGE_BLOCKS if geometry.is_divergent else GAUGE_BLOCKS
        is_active = [all(self._varies[block] for block in blocks) for blocks in gauge_blocks]
        constraints = pad_pose_blocks(geometry.compute_gauge_constraints())[:, :, is_active]
        constraints = (to_modes(constraints) * self._is_free[:, :, None]).reshape(self._is_free.size, -1)
        basis, singular_values, _ = np.linalg.svd(constraints, full_matrices=False)
        self._constraints = basis[:, singular_values * np.sqrt(view_count) > _RANK_TOLERANCE] * self._is_free.reshape(
            -1, 1
        )

    def __call__(self, x: Float64Array) -> float:
        return float(np.sum(self.precision * self._to_modes(x - self.prior_mean) ** 2)) / 2

    def prox(self, x: Float64Array, tau: float) -> Float64Array:
        """Return the Euclidean proximal map. With `tau` zero, it is the projection on the feasible set."""
        shrinkage = 1 / (1 + tau * self.precision)
        modes = self._to_modes(x - self.prior_mean) * self._is_free * shrinkage
        normals = self._constraints * shrinkage.reshape(-1, 1)
        multipliers = np.linalg.solve(self._constraints.T @ normals, self._constraints.T @ modes.ravel())
        modes -= (normals @ multipliers).reshape(modes.shape)
        return np.where(np.outer(~self._inliers, self._varies), x, self.prior_mean + self._from_modes(modes))

    def prox_in_metric(self, x: Float64Array, gradient: Float64Array, hessian: ReducedHessian) -> Float64Array:
        """Return the minimiser of r1 plus the quadratic model of the reduced function about `x`."""
        deviation, varies = x - self.prior_mean, self._varies
        step = self.solve_newton_step(gradient, hessian, self.precision * self._to_modes(deviation))
        if varies.any() and not self._inliers.all():
            excluded, inlier_deviation = np.ix_(~self._inliers, varies), deviation[np.ix_(self._inliers, varies)]
            view_steps = solve_view_steps(
                hessian.view_hessians[~self._inliers][:, varies][:, :, varies], gradient[excluded]
            )
            low, high = inlier_deviation.min(axis=0), inlier_deviation.max(axis=0)
            step[excluded] = (
                np.clip(deviation[excluded] + view_steps, 2 * low - high, 2 * high - low) - deviation[excluded]
            )
        return x + step

    def solve_newton_step(
        self, misfit_gradient: Float64Array, hessian: ReducedHessian, prior_gradient: Float64Array | float = 0.0
    ) -> Float64Array:
        """Solve (hessian + precision) step = -(misfit_gradient + prior_gradient) under the gauge constraints.

        `misfit_gradient` and the step have shape (..., views, blocks). `prior_gradient` is in DCT modes.
        """
        identity, are_free = np.eye(len(PARAMETER_BLOCKS)), self._is_free[:, :, None] & self._is_free[:, None]
        mean_hessian = hessian.view_hessians[self._inliers].mean(axis=0) + self.precision[:, None] * identity
        inverse = np.linalg.inv(np.where(are_free, mean_hessian, identity))
        scales = np.sqrt(np.einsum("mkk->mk", inverse))  # so that all blocks count equally in the stopping test
        rhs = -self._project(self._to_modes(misfit_gradient) + prior_gradient) * scales

        def multiply(vector: Float64Array) -> Float64Array:
            modes = vector.reshape(rhs.shape) * scales
            return (
                self._project(self._to_modes(hessian.multiply(self._from_modes(modes))) + self.precision * modes)
                * scales
            )

        def precondition(vector: Float64Array) -> Float64Array:
            return self._project(multiply_per_view(inverse, vector.reshape(rhs.shape) / scales)) / scales

        system, preconditioner = (LinearOperator((rhs.size,) * 2, f, dtype=float) for f in (multiply, precondition))
        solution, _ = cg(system, rhs.ravel(), rtol=_CG_TOLERANCE, maxiter=_MAX_CG_ITERATIONS, M=preconditioner)
        return self._from_modes(solution.reshape(rhs.shape) * scales)

    def _to_modes(self, values: Float64Array) -> Float64Array:
        return to_modes(values[..., self._inliers, :], axis=-2)

    def _from_modes(self, modes: Float64Array) -> Float64Array:
        """A block that does not vary gets exactly the same value in every view."""
        values = np.repeat(modes[..., :1, :] / np.sqrt(modes.shape[-2]), len(self._inliers), axis=-2)
        values[..., self._inliers, :] = np.where(self._varies, from_modes(modes, axis=-2), values[..., :1, :])
        return values

    def _project(self, modes: Float64Array) -> Float64Array:
        """Project `modes` on the subspace that is free and satisfies the gauge constraints."""
        flat = (modes * self._is_free).reshape(*modes.shape[:-2], -1)
        return (flat - flat @ self._constraints @ self._constraints.T).reshape(modes.shape)
