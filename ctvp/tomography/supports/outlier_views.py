"""Detection of outlier views: a lost beam, a shadow of the holder, or a frame from another angle."""

from __future__ import annotations

import numpy as np

from ctvp.array_types import BoolArray, Float32Array, Float64Array
from ctvp.geometry.parameters import ANGLE
from ctvp.tomography.model.linearisation import Linearisation

# An implausible view is this many median absolute deviations (5.4 sigma) from the rest, plus this fraction of the
# dynamic range, by which a valid view's level and contrast may change as the sample rotates.
_MAX_DEVIATIONS, _ROTATION_ALLOWANCE = 8, 0.15
_MIN_VALID_PIXELS = 0.25  # of the median view's count; with fewer, a view is mostly inpainted
_LOWER_SIGMA_QUANTILE = 0.16  # the spread is measured below the median, where there are no outliers
# An outlier's log squared residual is `_OUTLIER_SIGMAS` above the median. That factor is clipped to the two ratios,
# but is at least `_MIN_OUTLIER_SIGMAS`. They are empirical: lower ones exclude valid views that the model fits less
# well, and higher ones keep partly blocked views.
_OUTLIER_SIGMAS, _MIN_OUTLIER_SIGMAS, _MIN_OUTLIER_RATIO, _MAX_OUTLIER_RATIO = 7, 3, 2.2, 5.0
# Multiples of an adjacent inlier's squared residual, unweighted and in Q. A single bad frame differs more abruptly.
_MAX_NEIGHBOUR_RATIO, _MAX_WEIGHTED_NEIGHBOUR_RATIO = 2.0, 3.5
_WEIGHTED_TOLERANCE_DIVISOR = 2.0  # a view that is an outlier in Q counts down to this fraction of the tolerance
# A misordered frame's squared residual exceeds both neighbours' by this ratio, and by this many typical differences.
_MIN_SPIKE_RATIO, _MIN_SPIKE_DIFFERENCES = 1.5, 5
_MIN_ANGLE_ERROR = 1.5  # binned pixels at the typical radius: its excess is also that of a view rotated this far
_MIN_SQUARE = 1e-30  # replaces zero under the logarithm


def find_implausible_views(views: Float32Array, dynamic_range: float) -> BoolArray:
    """Return the views whose level or contrast would corrupt the coarse alignment. They are fewer than half."""
    features = np.column_stack([views.mean(axis=(1, 2)), views.std(axis=(1, 2))])
    distance = np.abs(features - np.median(features, axis=0))
    threshold = _MAX_DEVIATIONS * np.median(distance, axis=0) + _ROTATION_ALLOWANCE * dynamic_range
    is_implausible = (distance > threshold).any(axis=1)
    return is_implausible if is_implausible.mean() < 0.5 else np.zeros(len(views), bool)


def trim_views(
    linearisation: Linearisation,
    tolerance: float,
    max_residual: float,
    max_neighbour_ratio: float = _MAX_NEIGHBOUR_RATIO,
) -> BoolArray:
    """Return the views whose residual is consistent with the spread among the better half.

    An rms residual within `tolerance` of the typical one never excludes a view. Nor does one below `max_residual` that
    grows gradually from view to view, as that is an error of the model and not of the view.
    """
    squares, pixel_counts = linearisation.unweighted_squares.sum(axis=1), linearisation.pixel_counts.sum(axis=1)
    losses = np.log(np.maximum(squares, _MIN_SQUARE) / np.maximum(pixel_counts, 1))
    is_blank = pixel_counts < _MIN_VALID_PIXELS * np.median(pixel_counts)
    losses[is_blank] = losses.max() + 100  # above every threshold, but finite for the quantiles
    is_moderate = ~is_blank & (losses < 2 * np.log(max_residual))
    inliers = _threshold_losses(losses, _MIN_OUTLIER_RATIO, tolerance**2)
    inliers = _extend_inliers(inliers, losses, is_moderate, max_neighbour_ratio)

    # Low-frequency errors spread the unweighted residuals widely. Q discounts them, but also a view with little flux.
    weighted_losses = 2 * np.log(np.maximum(np.nan_to_num(linearisation.compute_view_misfits()), _MIN_SQUARE))
    weighted_inliers = _threshold_losses(weighted_losses, _MAX_OUTLIER_RATIO, 0)
    weighted_inliers = _extend_inliers(weighted_inliers, weighted_losses, is_moderate, _MAX_WEIGHTED_NEIGHBOUR_RATIO)
    is_significant = np.exp(losses) > np.exp(np.median(losses)) + (tolerance / _WEIGHTED_TOLERANCE_DIVISOR) ** 2
    return inliers & (weighted_inliers | ~is_significant)


def find_misordered_views(linearisation: Linearisation, inliers: BoolArray, angle_scale: float) -> BoolArray:
    """Return the `inliers` that seem to show another angle. One radian displaces a point by `angle_scale` pixels.

    For a noisy or nearly round sample, such a frame stands out only against its neighbours.
    """
    squares, expected = linearisation.squares[inliers].sum(axis=1), linearisation.expected_squares[inliers].sum(axis=1)
    information = np.median(linearisation.hessian[inliers, :, ANGLE, ANGLE].sum(axis=1))
    min_excess, is_misordered = (_MIN_ANGLE_ERROR / angle_scale) ** 2 * information, np.zeros_like(inliers)
    if len(squares) > 2 and min_excess > 0:
        losses = np.log(np.maximum(squares, _MIN_SQUARE) / np.maximum(expected, _MIN_SQUARE))
        spikes = losses[1:-1] - np.maximum(losses[:-2], losses[2:])
        is_spike = spikes > max(np.log(_MIN_SPIKE_RATIO), _MIN_SPIKE_DIFFERENCES * np.median(np.abs(np.diff(losses))))
        is_misordered[np.flatnonzero(inliers)[1:-1]] = is_spike & (squares[1:-1] * -np.expm1(-spikes) > min_excess)
    return is_misordered


def _threshold_losses(losses: Float64Array, min_ratio: float, squared_tolerance: float) -> BoolArray:
    """Return the inliers among `losses`, the logarithms of the views' mean squared residuals."""
    lower, median = np.quantile(losses, [_LOWER_SIGMA_QUANTILE, 0.5])
    sigma = median - lower
    margin = max(
        np.clip(_OUTLIER_SIGMAS * sigma, np.log(min_ratio), np.log(_MAX_OUTLIER_RATIO)), _MIN_OUTLIER_SIGMAS * sigma
    )
    return losses <= max(median + margin, np.log(np.exp(median) + squared_tolerance))


def _extend_inliers(inliers: BoolArray, losses: Float64Array, is_eligible: BoolArray, max_ratio: float) -> BoolArray:
    """Repeatedly add eligible views whose squared residual is within `max_ratio` of an adjacent inlier's."""
    while True:
        padded = np.pad(np.where(inliers, losses, -np.inf), 1, constant_values=-np.inf)
        is_gradual = (losses < np.maximum(padded[:-2], padded[2:]) + np.log(max_ratio)) & is_eligible
        if not (is_gradual & ~inliers).any():
            return inliers
        inliers = inliers | is_gradual
