"""Standard errors by Monte Carlo: the scatter of the minimum over draws of the noise and the stage's motion."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ctvp.array_types import BoolArray, Float64Array
from ctvp.geometry.coverage import has_missing_wedge
from ctvp.geometry.gauge import build_sinusoid_basis
from ctvp.geometry.parameters import ANGLE, PARAMETER_BLOCKS, SHIFT_U, ParameterBlock
from ctvp.tomography.calibration.harmonics import LOW_MODE_COUNT
from ctvp.tomography.calibration.mode_estimates import ModeEstimates
from ctvp.tomography.calibration.model_selection import estimate_motion
from ctvp.tomography.calibration.reduced_hessian import ReducedHessian
from ctvp.tomography.calibration.stage_prior import MotionPrior, StagePrior, from_modes, to_modes

# Of the gradient's variance: aliasing at sharp edges, which no volume absorbs. It bounds the precision of a mode that
# the volume absorbs almost entirely, and is about the projector's fraction of the noise at 10,000 counts.
_ALIASING_VARIANCE = 0.02
_UNFITTED_MOTION_FACTOR = 1.5  # unfitted motion blurs the volume, whose gradient then understates its variance
_MODEL_ERROR_FACTOR = 3.0  # low-frequency disagreement within views is only the unabsorbed part of a model error
# A volume absorbs a slow rotation by shearing, further than short fits show. With a missing wedge, the fits are long.
_SHEAR_VARIANCE_FACTOR = 2.0
_UNFITTED_MOTION_INFLATION = 0.3  # motion that is significant at this inflation counts as error if it is not fitted
_BATCH_COUNT, _DRAWS_PER_BATCH = (
    4,
    40,
)  # 160 draws of random signs give each error to about 4%; batches bound the memory


def compute_standard_errors(
    motions: tuple[MotionPrior, ...],
    r1: StagePrior,
    hessian: ReducedHessian,
    estimates: Mapping[ParameterBlock, ModeEstimates],
    regulariser_bias: Float64Array,
    inliers: BoolArray,
    aliasing_variance: float = _ALIASING_VARIANCE,
    is_local: bool = False,
) -> tuple[Float64Array, float]:
    """Return the errors of x after the optimal rigid motion of the sample, shape (views, blocks), and of the centre.

    The shift of the minimum by `regulariser_bias`, a gradient of shape (views, blocks), counts as error. In local
    tomography (`is_local`), its part in the shifts comes from matter outside the views, which no volume absorbs and
    which the empirical variance therefore includes already.
    """
    is_included = np.array([is_local and not block.scales_with_radius for block in PARAMETER_BLOCKS])
    bias = hessian.project_gradient(regulariser_bias * ~is_included)
    view_count, rng = int(inliers.sum()), np.random.default_rng(0)
    noise_gains = np.zeros((view_count, len(PARAMETER_BLOCKS)))
    for block, modes in estimates.items():
        excess = modes.empirical_variance - modes.empirical_variance.min()
        mode_variance = modes.empirical_variance + (0.0 if is_included[block] else _MODEL_ERROR_FACTOR) * excess
        if block.scales_with_radius and not has_missing_wedge(r1.prior_mean[:, ANGLE]):
            mode_variance[1:LOW_MODE_COUNT] *= _SHEAR_VARIANCE_FACTOR
        noise_gains[:, block] = np.sqrt(mode_variance / modes.noise_variance)

    centre_weights = np.linalg.pinv(build_sinusoid_basis(r1.prior_mean[inliers, ANGLE]))[0]
    variance, centre_variance = np.zeros_like(bias), 0.0
    for _ in range(_BATCH_COUNT):
        noise_signs, motion_signs = rng.choice([-1.0, 1.0], (2, _DRAWS_PER_BATCH, *noise_gains.shape))
        noise = np.zeros((_DRAWS_PER_BATCH, *bias.shape))
        noise[:, inliers] = from_modes(to_modes(noise_signs, axis=1) * noise_gains, axis=1)
        gradients = hessian.sample_gradients(noise, aliasing_variance) + bias
        steps = r1.solve_newton_step(gradients, hessian, r1.precision * np.sqrt(r1.variance) * motion_signs)
        variance += np.mean(hessian.remove_gauge_motion(steps) ** 2, axis=0) / _BATCH_COUNT
        centre_variance += float(np.mean((steps[:, inliers, SHIFT_U] @ centre_weights) ** 2)) / _BATCH_COUNT

    variance *= [motion.is_free for motion in motions]
    for block, modes in estimates.items():
        if not block.is_global:
            _add_unfitted_variance(variance[:, block], block, motions[block], modes, inliers)
    return np.sqrt(variance), float(np.sqrt(centre_variance))


def _add_unfitted_variance(
    variance: Float64Array, block: ParameterBlock, motion: MotionPrior, modes: ModeEstimates, inliers: BoolArray
) -> None:
    """Add the variance of what was not fitted: a small axis tilt, small motion, and the poses of excluded views."""
    view_count = int(inliers.sum())
    if block.is_axis_tilt and not motion.fits_mean:
        variance += max(modes.mean_squared_error[0], modes.values[0] ** 2) / view_count
    if motion.varies:
        variance[~inliers] = variance[inliers].mean() + motion.predict(np.zeros(view_count), inliers)[1]
    else:
        likeliest = MotionPrior(False, *estimate_motion(modes, 0.0, _UNFITTED_MOTION_INFLATION))
        uncertainty = modes.mean_squared_error[-1] * np.sqrt(2 / view_count)
        variance += _UNFITTED_MOTION_FACTOR * likeliest.compute_variances(view_count).mean() + uncertainty


def count_unobservable_modes(motion: MotionPrior, modes: ModeEstimates) -> int:
    """Return the number of modes that the prior determines better than the data, only because the volume is unknown."""
    prior = motion.compute_variances(len(modes.values))
    return int(np.count_nonzero((modes.mean_squared_error[1:] > prior) & (prior > modes.empirical_variance[1:])))
