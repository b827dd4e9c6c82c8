"""Detection of detector saturation, at any bit depth."""

from __future__ import annotations

import numpy as np

from ctvp.array_types import BoolArray, Float32Array
from ctvp.diagnostics import Diagnostic
from ctvp.diagnostics.preprocessing import RawValueWarning
from ctvp.tomography.preprocessing.integer_encoding import is_integer_valued

# The maximum is a saturation peak if it is this many times as frequent as each of the next few values below it.
# A smooth maximum of the intensity gives 2.4.
_MIN_PEAK_RATIO, _COMPARED_VALUE_COUNT = 4, 3
_MIN_PIXEL_COUNT = 16  # in a saturation peak
_MIN_VIEW_COUNT = 3  # with saturated pixels; a single noise-free view may have a flat top
_MIN_REPORTED_FRACTION = 0.005  # of the pixels, in clusters. Masking fewer does not affect the result.
_MAX_NORMALISED_LEVEL = 1.2  # a peak up to this level is flat-corrected air that was deliberately clipped at one
_NEAR_PEAK_FRACTION = 0.97  # of the peak: above it, noise scatters pixels to both sides of the saturation level
_FULL_SCALES = {2**bits - 2**unused for bits in range(8, 33) for unused in (0, 2, 4, 6) if bits - unused >= 8}


def detect_saturation_level(
    counts: Float32Array, flats: Float32Array | None, darks: Float32Array | None, diagnostics: list[Diagnostic]
) -> float:
    """Return the count at which `counts` are clipped, or infinity. Invalid pixels are NaN in all three stacks."""
    level, clipped = _find_saturation_peak(counts), {}
    at_peak = counts == level
    if np.count_nonzero(at_peak.any(axis=(1, 2))) < _MIN_VIEW_COUNT:
        level = np.inf
    elif _is_noise_free_air(counts, level, has_noise=_has_noise(flats) or _has_noise(darks)):
        is_large = _compute_clustered_fraction(at_peak) > _MIN_REPORTED_FRACTION
        if level > _MAX_NORMALISED_LEVEL and is_large and is_integer_valued(counts):  # could be from a camera
            diagnostics.append(RawValueWarning.AIR_IS_CONSTANT.format(level=level))
        level = np.inf
    else:
        clipped["projections"] = level, _compute_clustered_fraction(at_peak)
    if flats is not None:
        flat_level = _find_saturation_peak(flats)
        if flat_level in _FULL_SCALES or flat_level == level or _has_noise(flats):
            clipped["flats"] = flat_level, _compute_clustered_fraction(flats == flat_level)
    if descriptions := [
        f"{100 * fraction:.3g}% of the {stack}' pixels at {peak:g}"
        for stack, (peak, fraction) in clipped.items()
        if fraction > _MIN_REPORTED_FRACTION
    ]:
        diagnostics.append(RawValueWarning.DETECTOR_SATURATED.format(clipped_pixels=" and ".join(descriptions)))
    return level


def _has_noise(frames: Float32Array | None) -> bool:
    return frames is not None and bool(np.any(np.abs(frames - frames[0]) > 0))


def _find_saturation_peak(frames: Float32Array) -> float:
    """Return the maximum of `frames` if it is far more frequent than the values just below it, or else infinity."""
    values, pixel_counts = np.unique(frames[np.isfinite(frames)], return_counts=True)
    count_below = pixel_counts[-1 - _COMPARED_VALUE_COUNT : -1].max(initial=0)
    if len(values) and pixel_counts[-1] >= max(_MIN_PIXEL_COUNT, _MIN_PEAK_RATIO * count_below):
        return float(values[-1])
    return np.inf


def _is_noise_free_air(counts: Float32Array, peak: float, has_noise: bool) -> bool:
    """Return whether `peak` is the open beam of noise-free data: it touches an edge, with no sign of a camera."""
    at_peak = counts == peak
    if not at_peak[:, :, [0, -1]].any():
        return False
    near_peak = ~at_peak & (counts > _NEAR_PEAK_FRACTION * peak)
    isolated_count = min(
        np.sum(centre[:, :, 1:-1] & sides[:, :, :-2] & sides[:, :, 2:])
        for centre, sides in ((at_peak, near_peak), (near_peak, at_peak))
    )
    is_from_camera = has_noise or peak in _FULL_SCALES or isolated_count >= _MIN_PIXEL_COUNT
    return peak <= _MAX_NORMALISED_LEVEL or not is_from_camera


def _compute_clustered_fraction(mask: BoolArray) -> float:
    """Return the fraction of pixels in `mask` with a row neighbour in it. Isolated ones are hot pixels or zingers."""
    pairs = np.pad(mask[:, :, 1:] & mask[:, :, :-1], ((0, 0), (0, 0), (1, 1)))
    return float(np.mean(pairs[:, :, 1:] | pairs[:, :, :-1]))
