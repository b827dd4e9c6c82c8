"""Inference of the signal of a scan without flats."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ctvp.array_types import Float32Array, Float64Array
from ctvp.diagnostics import Diagnostic
from ctvp.diagnostics.preprocessing import SignalNote

EXTREME_QUANTILES = 0.005, 0.995  # exclude zingers and dead pixels
_SIDE_FRACTION = 1 / 16  # of the columns: narrow enough to be mostly air, wide enough for a stable median
_MAX_NEGATIVE_FRACTION = 0.05  # of the brightest level; counts fall below the dark level only by their noise
_MIN_PATH_RATIO = 1.05  # longest over shortest path through a flat sample; below it, beam drift decides any trend
_MIN_RANK_CORRELATION = 0.4  # Kendall's tau between level and path length; chance gives 0.15
_MIN_LEVEL_TO_CONTRAST = 2  # the mean level of a view of counts, over its contrast
# The texture of the line integrals grows as this power of the path length. Foreshortening raises the power above that
# of independent layers, and radiation damage lowers it.
_TEXTURE_EXPONENT, _TEXTURE_EXPONENT_DEVIATION = 0.6, 0.4
_SKEWNESS_LOG_ODDS, _TYPICAL_SKEWNESS = 2.0, 0.1  # in about one sample in eight, the pores are the sparser component
_TINY = np.finfo(np.float32).tiny


class InferredSignal(NamedTuple):
    """The `name` of one of `SIGNALS`, and the `note` that gives the reason for it."""

    name: str
    note: Diagnostic


def measure_side_levels(counts: Float32Array) -> Float32Array:
    """Return the median of `counts` (views, rows, columns) at the left and at the right side."""
    width = max(1, int(_SIDE_FRACTION * counts.shape[2]))
    return np.median([counts[:, :, :width], counts[:, :, -width:]], axis=(1, 2, 3))


def is_darker_than_sides(counts: Float32Array) -> bool:
    """Return whether `counts` extend further below the levels of the two sides than above them."""
    sides, (low, high) = measure_side_levels(counts), np.quantile(counts, EXTREME_QUANTILES)
    return bool(high - sides.max() < sides.min() - low)


def infer_signal_without_flats(counts: Float32Array) -> InferredSignal:
    """Infer the signal of a compact sample, which is darker than the sides in transmission, and brighter if linear."""
    low, high = np.quantile(counts, EXTREME_QUANTILES)
    if is_darker_than_sides(counts) and low > -_MAX_NEGATIVE_FRACTION * high:
        return InferredSignal("transmission", SignalNote.TRANSMISSION_FROM_CONTRAST.format())
    return InferredSignal("linear", SignalNote.LINEAR_FROM_CONTRAST.format())


def infer_planar_sample_signal(
    assumed_signal: str,
    levels: Float64Array,
    contrasts: Float64Array,
    textures: Float64Array,
    path_lengths: Float64Array,
    skewness: float,
) -> InferredSignal:
    """Infer the signal of a flat sample, from statistics of the line integrals that `assumed_signal` gives.

    Views that darken with their `path_lengths` through the sample are transmission. Views that brighten are either
    dark field, or transmission with a rising exposure, which raises the texture in proportion. The other evidence is
    that matter is mostly the sparser component, which has positive `skewness`.

    `levels`, `contrasts` and `textures` are each view's mean, and the rms of its detail with and without the noise.
    """
    is_logarithmic = assumed_signal == "transmission"
    if not is_logarithmic and np.median(levels - _MIN_LEVEL_TO_CONTRAST * contrasts) < 0:
        return InferredSignal("linear", SignalNote.LINEAR_FROM_NEGATIVE_VALUES.format())
    tau = np.mean(np.sign(levels - levels[:, None]) * np.sign(path_lengths - path_lengths[:, None]))
    has_trend = path_lengths.max() > _MIN_PATH_RATIO * path_lengths.min() and abs(tau) > _MIN_RANK_CORRELATION
    if has_trend and (tau > 0) == is_logarithmic:
        return InferredSignal("transmission", SignalNote.TRANSMISSION_FROM_TILT.format())

    log_odds = _SKEWNESS_LOG_ODDS * np.tanh(skewness / _TYPICAL_SKEWNESS) * (1 if is_logarithmic else -1)
    if has_trend:
        log_levels = -levels if is_logarithmic else np.log(np.maximum(levels, _TINY))
        log_textures = np.log(np.maximum(textures, _TINY)) - (0 if is_logarithmic else log_levels)  # relative
        level_exponent, texture_exponent = (
            _fit_robust_slope(np.log(path_lengths), values) for values in (log_levels, log_textures)
        )
        excess = texture_exponent - _TEXTURE_EXPONENT  # zero in transmission, and -level_exponent in dark field
        log_odds += ((excess + level_exponent) ** 2 - excess**2) / (2 * _TEXTURE_EXPONENT_DEVIATION**2)
    if log_odds > 0:
        note = SignalNote.TRANSMISSION_FROM_EXPOSURE if has_trend else SignalNote.TRANSMISSION_FROM_SKEWNESS
        return InferredSignal("transmission", note.format())
    note = SignalNote.LINEAR_FROM_TILT if has_trend else SignalNote.LINEAR_FROM_SKEWNESS
    return InferredSignal("linear", note.format())


def _fit_robust_slope(x: Float64Array, y: Float64Array) -> float:
    """Return the median slope of the pairs of points that span at least half of the range of `x`."""
    run, rise = x - x[:, None], y - y[:, None]
    is_wide = run >= run.max() / 2
    return float(np.median(rise[is_wide] / run[is_wide]))
