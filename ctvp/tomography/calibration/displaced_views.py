"""Recovery of excluded views that are only displaced, as in a fast drift or a jump of the stage.

The pose solver follows the gradient, and so cannot reach a view that starts further off than the size of its detail.
Such a view is found by comparing it with the volume's projection at every shift.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy import fft

from ctvp.array_types import BoolArray, Float64Array, FloatArray
from ctvp.devices import to_host
from ctvp.geometry.parameters import PARAMETER_BLOCKS, SHIFT_U, SHIFT_V
from ctvp.tomography.calibration.estimate import Estimate
from ctvp.tomography.calibration.pyramid import Pyramid
from ctvp.tomography.model.misfit import Misfit
from ctvp.tomography.model.volume_solver import fit_volume
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.noise_spectrum import NoiseSpectrum

_MIN_OVERLAP = 0.3  # of a view's valid pixels: fewer could match by chance
_MAX_MISMATCH_RATIO = 0.33  # of the mismatch at the present shift: a blocked or misplaced frame improves less
_VARIANCE_FLOOR = 1e-6  # of the largest sum of squares: below it, rounding determines the mismatch


def readmit_displaced_views(
    pyramid: Pyramid, level: Binning, spectrum: NoiseSpectrum, estimate: Estimate, candidates: BoolArray
) -> Estimate:
    """Return `estimate` with those excluded `candidates` as inliers that match far better at another shift."""
    per_view, x, weights = pyramid.parameters.per_view, estimate.x.copy(), estimate.weights.copy()
    misfit = Misfit(pyramid.build_in_memory_term(level, x, weights, spectrum).problem, estimate.x)
    predicted, data = to_host(misfit.predict_integrals(fit_volume(misfit))), misfit.data.to_host()
    for view in np.flatnonzero(candidates):
        mismatch = compute_mismatch(data.integrals[view], data.sqrt_weights[view] > 0, predicted[view])
        mismatch = mismatch[: None if SHIFT_V in per_view else 1, : None if SHIFT_U in per_view else 1]
        row, column = np.unravel_index(mismatch.argmin(), mismatch.shape)
        if mismatch[row, column] < _MAX_MISMATCH_RATIO * min(mismatch[0, 0], 1):
            x[view, SHIFT_V] += _to_signed_shift(int(row), len(mismatch)) * level.row_factor
            x[view, SHIFT_U] += _to_signed_shift(int(column), mismatch.shape[1]) * level.column_factor
            weights[view] = 1
    changes = np.abs(x - estimate.x).max(axis=0)
    if not changes.any():
        return estimate
    motions = tuple(
        replace(motion, jitter=math.hypot(motion.jitter, changes.max()))
        if block in (SHIFT_U, SHIFT_V) and block in per_view
        else motion
        for block, motion in zip(PARAMETER_BLOCKS, estimate.motions, strict=True)
    )
    return replace(estimate, x=x, weights=weights, motions=motions)


def compute_mismatch(view: FloatArray, is_valid: BoolArray, reference: FloatArray) -> Float64Array:
    """Return the variance of `view` minus the shifted `reference`, over the sum of their variances, in their overlap.

    It is indexed by the shift in rows and in columns, modulo twice the shape, and is one for unrelated images.
    """
    shape = (2 * view.shape[0], 2 * view.shape[1])
    view_powers, reference_powers = (
        fft.rfft2([mask * np.float64(image - image.mean()) ** power for power in range(3)], shape)
        for image, mask in ((view, is_valid), (reference, True))
    )

    def sum_products(view_power: int, reference_power: int) -> Float64Array:
        return fft.irfft2(view_powers[view_power] * reference_powers[reference_power].conj(), shape)

    count = np.maximum(sum_products(0, 0), 1)
    view_sum, reference_sum = sum_products(1, 0), sum_products(0, 1)
    variance = sum_products(2, 0) + sum_products(0, 2) - (view_sum**2 + reference_sum**2) / count
    covariance = sum_products(1, 1) - view_sum * reference_sum / count
    mismatch = 1 - 2 * covariance / np.maximum(variance, _VARIANCE_FLOOR * variance.max() + np.finfo(float).tiny)
    return np.where(count > _MIN_OVERLAP * is_valid.sum(), mismatch, np.inf)


def _to_signed_shift(index: int, size: int) -> int:
    return (index + size // 2) % size - size // 2
