"""The error of the centre of rotation due to self-absorption that the fitted slope does not account for.

Self-absorption moves the centre of mass toward the detector, and skews the profiles. For a uniform cylinder, that shift
is the skewness times the profile's width while the absorption is weak. The skewness then saturates near one, while the
shift grows to three widths: only the rim shows, and the far side, which would locate the axis, gives no signal.
"""

from __future__ import annotations

import math

import numpy as np

from ctvp.geometry.gauge import fit_axis_offset
from ctvp.geometry.parameters import BACKGROUND, SELF_ABSORPTION
from ctvp.tomography.calibration.estimate import Estimate
from ctvp.tomography.calibration.pyramid import Pyramid
from ctvp.tomography.model.intensity_corrections import compute_axis_distance
from ctvp.tomography.supports.profile_skew import MIN_SKEWNESS, measure_view_skew

# A cylinder has these skewnesses at optical diameters of 2 and 4. Up to the second, the fitted slope can be right.
_STRONG_SKEWNESS, _SATURATED_SKEWNESS = 0.45, 0.7
_MIN_SHIFT_RATIO, _MAX_SHIFT_RATIO = 0.5, 2.5  # of a fitted shift to the skewness times the width, if it is right
_SATURATED_SHIFT, _SATURATED_SHIFT_DEVIATION = 1.8, 1.0  # widths: the mean and the spread for strong absorption


def estimate_absorption_error(pyramid: Pyramid, estimate: Estimate) -> float:
    """Return the error in unbinned pixels. It is zero if there is no skew, or if the fitted slope explains it."""
    statistics, views, inliers = pyramid.statistics, pyramid.overview, estimate.inliers
    if SELF_ABSORPTION not in pyramid.parameters.global_corrections or any(statistics.truncated_edges):
        return 0.0
    x, angles = estimate.x[inliers], statistics.angles[inliers]
    integrals = views.integrals[inliers] - x[:, BACKGROUND, None, None].astype(np.float32)
    profiles, (skewness, width) = integrals.mean(axis=1), measure_view_skew(integrals, angles)
    if abs(skewness) < (_STRONG_SKEWNESS if estimate.has_polynomial_background else MIN_SKEWNESS):
        return 0.0
    width *= views.binning.column_factor
    moments = (profiles * compute_axis_distance(statistics, views.binning, x)).sum(axis=1)
    # The tail of a profile points away from the detector.
    shift = -np.sign(skewness) * fit_axis_offset(angles, moments / profiles.sum(axis=1).mean()) / width
    if _MIN_SHIFT_RATIO < shift / abs(skewness) < _MAX_SHIFT_RATIO and abs(skewness) < _SATURATED_SKEWNESS:
        return 0.0
    if abs(skewness) < _STRONG_SKEWNESS:
        return width * abs(shift - abs(skewness))
    return width * math.hypot(shift - _SATURATED_SHIFT, _SATURATED_SHIFT_DEVIATION)
