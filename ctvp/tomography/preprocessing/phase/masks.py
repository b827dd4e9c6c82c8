"""Masks of the pixels of one view (rows, columns) whose phase cannot be unwrapped."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ctvp.array_types import BoolArray, Float64Array, FloatArray

_ILLUMINATED_QUANTILE = 0.9  # represents the illuminated region of a view, however wide its border
_MIN_AMPLITUDE = 0.1  # of that region's amplitude, which is 1% of its intensity
_MIN_BORDER_AMPLITUDE = 0.35  # next to a pixel below _MIN_AMPLITUDE, since the noise of a border is sometimes higher
_WINDOW_LENGTH = 25  # pixels, over which the coherence of random phases is 0 +- 0.14
_MIN_VALID_FRACTION = 0.35  # of the window
_MIN_RELATIVE_COHERENCE = 0.35  # of the illuminated region's
_MIN_REFERENCE_COHERENCE = 0.6  # clearly above that of random phases; 0.4 radians of noise give this value


def mask_low_amplitude(amplitude: FloatArray) -> BoolArray:
    """Return the mask of pixels whose `amplitude` is not finite, or far below that of the illuminated region."""
    is_finite = np.isfinite(amplitude)
    reference = np.quantile(amplitude[is_finite], _ILLUMINATED_QUANTILE) if is_finite.any() else 0
    is_low = amplitude <= _MIN_AMPLITUDE * reference
    return ~is_finite | is_low | (ndimage.maximum_filter(is_low, 3) & (amplitude <= _MIN_BORDER_AMPLITUDE * reference))


def mask_incoherent_pixels(phase: Float64Array) -> BoolArray:
    """Return the mask of pixels where the second difference of `phase` is far noisier than in the rest of the view.

    Each row and column is tested separately, so that a border of one pixel is masked without its neighbours.
    """
    mask = np.zeros(phase.shape, bool)
    for lines, line_mask in ((phase, mask), (phase.T, mask.T)):
        if lines.shape[1] <= _WINDOW_LENGTH / 2:
            continue
        curvature = np.pad(np.diff(lines, 2).astype(np.float32), ((0, 0), (1, 1)), constant_values=np.nan)
        mean_cosine, valid_fraction = (
            ndimage.uniform_filter1d(values, _WINDOW_LENGTH, output=np.float32, mode="constant")
            for values in (np.nan_to_num(np.cos(curvature)), np.isfinite(curvature))
        )
        if (is_valid := valid_fraction > _MIN_VALID_FRACTION).any():
            coherence = np.divide(mean_cosine, valid_fraction, out=np.ones_like(valid_fraction), where=is_valid)
            reference = np.quantile(coherence[is_valid], _ILLUMINATED_QUANTILE)
            if reference > _MIN_REFERENCE_COHERENCE:
                is_incoherent = coherence < _MIN_RELATIVE_COHERENCE * reference
                line_mask |= ndimage.maximum_filter1d(is_incoherent, _WINDOW_LENGTH // 2)
    return mask


def mask_phase_jumps(phase: Float64Array, threshold: float) -> BoolArray:
    """Return the mask of pixels whose `phase` differs from a neighbour's by more than `threshold`."""
    jumps_v, jumps_u = (np.abs(np.diff(phase, axis=axis)) > threshold for axis in (0, 1))
    mask = np.pad(jumps_v, ((1, 0), (0, 0))) | np.pad(jumps_v, ((0, 1), (0, 0)))
    return mask | np.pad(jumps_u, ((0, 0), (1, 0))) | np.pad(jumps_u, ((0, 0), (0, 1)))
