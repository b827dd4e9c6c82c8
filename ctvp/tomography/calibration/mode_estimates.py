"""Unregularised estimates of one block's motion, mode by mode, with their variances.

A free parameter absorbs any model error. But true motion displaces all parts of a view equally, and a model error does
not. So the variance of an estimate is taken from the disagreement between parts of the detector.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ctvp.array_types import BoolArray, Float64Array
from ctvp.geometry.parameters import ParameterBlock, get_indices
from ctvp.tomography.calibration.reduced_hessian import ReducedHessian
from ctvp.tomography.calibration.stage_prior import to_modes
from ctvp.tomography.model.linearisation import Linearisation, solve_view_steps

_PART_COUNT = 4  # few enough that a model error rarely spans two parts, and enough for three degrees of freedom
_MIN_DEGREES_OF_FREEDOM = 0.2  # for a view whose information is all in one part
_MIN_VIEW_INFORMATION = 0.3  # of the median: the noise of a view with less must not dominate the modes
_MIN_VARIANCE_RATIO = 0.01  # of the noise variance: parts that agree better do so by symmetry
_MIN_RELATIVE_CURVATURE = 1e-3  # keeps the variance of a pure gauge motion finite
_TINY = 1e-30


@dataclass(frozen=True)
class ModeEstimates:
    """One block's deviation from its prior mean, in DCT modes over the inliers. Arrays have shape (modes,).

    Attributes
    ----------
    relative_curvature : ndarray
        The fraction of each mode's information that the volume does not absorb.
    empirical_variance : ndarray
        The variance of each mode for a known volume, from the disagreement within the views.
    bias : ndarray
        The shift of each mode by the regulariser, for a known volume.
    noise_variance : float
        The `empirical_variance` that noise alone would give.
    excess_chi_squared : float
        The squared residual of all inliers above its expectation.
    """

    values: Float64Array
    relative_curvature: Float64Array
    empirical_variance: Float64Array
    bias: Float64Array
    noise_variance: float
    excess_chi_squared: float = 0.0

    @property
    def mean_squared_error(self) -> Float64Array:
        return self.empirical_variance / self.relative_curvature + (self.bias / self.relative_curvature) ** 2

    @property
    def max_squared_error(self) -> Float64Array:
        """The mean squared error if the volume absorbs none of the model error."""
        return (self.empirical_variance + self.bias**2) / self.relative_curvature**2

    @property
    def explained_chi_squared(self) -> Float64Array:
        """The reduction of the squared residual by each mode, above its expectation for noise."""
        return self.values**2 * self.relative_curvature / self.noise_variance - 1

    @property
    def noise_inflation(self) -> Float64Array:
        return self.mean_squared_error * self.relative_curvature / self.noise_variance


def estimate_modes(
    deviation: Float64Array,
    linearisation: Linearisation,
    regulariser_bias: Float64Array,
    hessian: ReducedHessian,
    inliers: BoolArray,
    block: ParameterBlock,
    preceding: Sequence[ParameterBlock],
) -> ModeEstimates:
    """Estimate `block` from the residual that the `preceding` blocks cannot explain.

    `deviation`, which is x minus its prior mean, and `regulariser_bias` have shape (views, blocks).
    """
    direction, others = np.zeros_like(deviation), get_indices(preceding)
    direction[:, block] = 1
    rows = hessian.view_hessians[:, others]
    direction[:, others] = solve_view_steps(rows[:, :, others], rows[:, :, block])
    components, curvatures = hessian.decompose(direction)
    curvature = hessian.default_curvature + to_modes(components[inliers]) ** 2 @ (
        curvatures - hessian.default_curvature
    )
    curvature, direction = np.maximum(curvature, _MIN_RELATIVE_CURVATURE), direction[inliers]

    products = (direction[:, :, None] * direction[:, None]).reshape(len(direction), -1, 1)
    strip_information = (linearisation.hessian[inliers].reshape(len(direction), -1, products.shape[1]) @ products)[
        ..., 0
    ]
    strip_information = np.maximum(strip_information, 0) + _TINY
    information = strip_information.sum(axis=1)
    clipped = np.maximum(information, _MIN_VIEW_INFORMATION * np.median(information))
    noise_variance = float(np.mean(information / clipped**2))
    scores = np.einsum("vsk,vk->vs", linearisation.gradient[inliers], direction)
    variance = _smooth_spectrum(
        (to_modes(_compute_score_deviation(scores, strip_information) / clipped[:, None]) ** 2).sum(axis=1)
    )

    def compute_step(gradient: Float64Array) -> Float64Array:
        return -to_modes((hessian.project_gradient(gradient)[inliers] * direction).sum(axis=1) / clipped)

    return ModeEstimates(
        values=to_modes(deviation[inliers, block]) + compute_step(linearisation.gradient.sum(axis=1)) / curvature,
        relative_curvature=curvature,
        empirical_variance=np.maximum(variance, _MIN_VARIANCE_RATIO * noise_variance),
        bias=compute_step(regulariser_bias),
        noise_variance=noise_variance,
        excess_chi_squared=max(float((linearisation.squares - linearisation.expected_squares)[inliers].sum()), 0.0),
    )


def _compute_score_deviation(scores: Float64Array, information: Float64Array) -> Float64Array:
    """Return each part's score minus its expected fraction of the view's, shape (views, parts).

    Their squares sum to an estimate of the score's variance. The parts have equal information, so they move with the
    sample, and a model error that moves with the sample stays in one part.
    """
    weights = information / information.sum(axis=1, keepdims=True)
    parts = np.minimum((np.cumsum(weights, axis=1) - weights / 2) * _PART_COUNT, _PART_COUNT - 1).astype(int)
    membership = parts[:, :, None] == np.arange(_PART_COUNT)
    fractions = np.einsum("vs,vsp->vp", weights, membership)
    deviation = np.einsum("vs,vsp->vp", scores, membership) - fractions * scores.sum(axis=1, keepdims=True)
    return deviation / np.sqrt(np.maximum(1 - (fractions**2).sum(axis=1, keepdims=True), _MIN_DEGREES_OF_FREEDOM))


def _smooth_spectrum(power: Float64Array) -> Float64Array:
    """Return means over about an octave of modes, bounded below by the mean of the highest three quarters."""
    modes = np.arange(len(power))
    low, high = 2 * modes // 3, np.minimum(3 * modes // 2 + 4, len(power))
    cumulative = np.concatenate([[0], np.cumsum(power)])
    return np.maximum((cumulative[high] - cumulative[low]) / (high - low), power[len(power) // 4 :].mean())
