"""Binning of the stored pixels, before the logarithm and before any statistic.

A single pixel may hold no count, and the logarithm of few counts is biased. Only defects must be found pixel by pixel.
"""

from __future__ import annotations

import numpy as np

from ctvp.array_types import Float32Array
from ctvp.kernels.detector import inpaint_masked_pixels
from ctvp.tomography.preprocessing.binning import Binning


def bin_counts(
    counts: Float32Array, flat: Float32Array, binning: Binning, is_transmission: bool, spike_threshold: float
) -> tuple[Float32Array, Float32Array]:
    """Return each bin's summed `counts` over its summed `flat`, and the mask of valid pixels times `flat`, unbinned.

    Pixels with non-finite `counts` or zero `flat` are invalid, as are spikes. They are interpolated before the sum.
    With `is_transmission`, `spike_threshold` applies to square roots, whose noise does not depend on the level.
    """
    ratios = counts / flat
    flux = np.where(np.isfinite(ratios), flat, np.float32(0))
    ratios[flux == 0] = 0
    values = np.sqrt(np.maximum(ratios, 0)) if is_transmission else ratios
    if is_transmission and (is_zero := values == 0).any():  # a pixel is dead if its bin is too bright for a zero
        is_bright = binning.apply(values) > spike_threshold
        flux[is_zero & is_bright.repeat(binning.row_factor, 1).repeat(binning.column_factor, 2)] = 0
    inpaint_masked_pixels(values, flux, spike_threshold)
    if is_transmission:
        np.square(values, out=ratios, where=flux == 0)
    weights = np.where(flat > 0, flat, np.float32(1)) * flux.any(axis=2, keepdims=True)
    return binning.apply(ratios * weights) / binning.apply(weights), flux
