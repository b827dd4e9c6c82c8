"""Angular coverage: the quadrature weight of each view, full rotations and missing wedges."""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from ctvp.array_types import Float64Array

_DECIMALS, _WRAP_OFFSET = 7, 1e-9  # radians: angles equal to this precision are repeats, also modulo the period
_TYPICAL_GAP_QUANTILE = 0.75  # above the median, as interlaced and golden-angle scans have gaps of several sizes
# A gap is a missing wedge above this many typical gaps and this arc. Views weighted for a wedge would cause streaks.
_MIN_WEDGE_GAPS, _MIN_WEDGE_ARC = 4, np.deg2rad(15)
_MIN_FULL_ROTATION = 1.9 * np.pi  # a rotation may stop a few views short
_MIN_HALF_ROTATION = np.deg2rad(165)  # back-projection bridges a smaller gap


def compute_angular_weights(angles: Float64Array, period: float) -> Float64Array:
    """Return the arc that each view represents on a circle of length `period`. Missing wedges get no weight."""
    return _compute_cached_weights(np.asarray(angles, float).tobytes(), period).copy()


@lru_cache(maxsize=16)  # every volume fit needs them several times
def _compute_cached_weights(angle_bytes: bytes, period: float) -> Float64Array:
    folded = _fold_angles(np.frombuffer(angle_bytes), period)
    distinct, inverse, repeats = np.unique(folded, return_inverse=True, return_counts=True)
    gaps = _measure_gaps(distinct, period)[1]
    return ((gaps + np.roll(gaps, 1)) / 2 / repeats)[inverse]


def _fold_angles(angles: Float64Array, period: float) -> Float64Array:
    return np.mod(angles + _WRAP_OFFSET, period).round(_DECIMALS)


def _measure_gaps(sorted_angles: Float64Array, period: float) -> tuple[Float64Array, Float64Array]:
    """Return the gap after each angle, and the part of it that its two views cover."""
    gaps = np.diff(sorted_angles, append=sorted_angles[0] + period)
    typical_gap = np.quantile(gaps, _TYPICAL_GAP_QUANTILE, method="lower")
    return gaps, np.where(gaps > max(_MIN_WEDGE_GAPS * typical_gap, _MIN_WEDGE_ARC), typical_gap, gaps)


def compute_wedge_distances(angles: Float64Array, queries: Float64Array) -> Float64Array:
    """Return the arc from each of `queries` to the nearest part of a full rotation that `angles` omit, at most pi."""
    distinct = np.unique(_fold_angles(angles, 2 * np.pi))
    (gaps, covered), distances = _measure_gaps(distinct, 2 * np.pi), np.full(queries.shape, np.pi)
    for index in np.flatnonzero(gaps > covered):
        from_middle = np.abs((queries - distinct[index] - gaps[index] / 2 + np.pi) % (2 * np.pi) - np.pi)
        distances = np.minimum(distances, from_middle - (gaps[index] - covered[index]) / 2)
    return distances


def covers_full_rotation(angles: Float64Array) -> bool:
    """Return whether `angles` cover 360 degrees, so that each view has an opposite one."""
    return bool(compute_angular_weights(angles, 2 * np.pi).sum() > _MIN_FULL_ROTATION)


def has_missing_wedge(angles: Float64Array) -> bool:
    """Return whether some directions are not measured, so that only the regulariser determines them."""
    return bool(compute_angular_weights(angles, np.pi).sum() < _MIN_HALF_ROTATION)
