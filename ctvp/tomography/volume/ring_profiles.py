"""The radial derivative of a slice that is common to all directions on one side of the axis: its rings.

In half a rotation, a stripe makes a ring in the half of the slice where its rays are tangent.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ctvp.array_types import Float32Array, Float64Array

_MIN_DIRECTION_COUNT = 128  # per side
_REWEIGHTING_COUNT = 2
_FLOOR_QUANTILE = 0.25  # of the squared gradient: the noise of a slice, most of which may be edges
# The variance of a derivative, over that of a mean of white noise. Differences of noise cancel in a broad ring, whereas
# edges do not, so it grows with this power of the squared gradient over the floor. Both are fitted to simulations.
_VARIANCE_FACTOR, _EDGE_EXPONENT = 0.05, 2


class RingProfiles(NamedTuple):
    """Arrays (sides, radii), the positive side of the axis first. `error` is a sample of the derivative's error."""

    derivative: Float64Array
    variance: Float64Array
    error: Float64Array


def measure_ring_profiles(image: Float32Array, first_angle: float) -> RingProfiles:
    """Measure the rings at the radii 1, 2, ... of `image`.

    It is a back-projection of half a rotation from `first_angle`. The sample's edges get little weight.
    """
    radii = np.arange(len(image) // 2) + 0.5
    count = max(_MIN_DIRECTION_COUNT, 2 * len(radii))
    directions = first_angle + np.pi * (np.arange(2 * count) + 0.5) / count
    points = np.exp(-1j * directions)[:, None] * radii + (1 + 1j) * (len(image) - 1) / 2
    polar = ndimage.map_coordinates(image, [points.imag, points.real], float, order=1, mode="nearest")
    tangential = (np.roll(polar, 1, axis=0) - np.roll(polar, -1, axis=0)) / np.maximum(2 * np.pi * radii / count, 1)
    radial = np.diff(polar).reshape(2, count, -1)
    tangential_power = (tangential[:, 1:] ** 2 + tangential[:, :-1] ** 2).reshape(radial.shape) / 2
    derivative = np.median(radial, axis=1)
    for _ in range(_REWEIGHTING_COUNT):
        power = ndimage.gaussian_filter((radial - derivative[:, None]) ** 2 + tangential_power, 1, axes=(1, 2))
        floor = np.quantile(power, _FLOOR_QUANTILE) or 1.0
        weights = (1 + power / floor) ** -2
        weights /= weights.sum(axis=1, keepdims=True)
        derivative = np.sum(weights * radial, axis=1)
    power = np.sum(weights * power, axis=1) + floor / 10
    oversampling = np.maximum(count / np.pi / radii[1:], 1)
    variance = power * np.sum(weights**2, axis=1) * oversampling
    sums, totals = (values.reshape(2, 2, count // 2, -1).sum(axis=2) for values in (weights * radial, weights))
    first, second = (sums / totals).swapaxes(0, 1)
    error = (first - second) / 2
    return RingProfiles(derivative, _VARIANCE_FACTOR * variance * (power / floor) ** _EDGE_EXPONENT, error)


def build_ring_response(radius: int) -> Float64Array:
    """Return the matrix from stripes at distances 1/2, 3/2, ... to those derivatives: an inverse Abel transform."""
    distances = np.arange(radius) + 0.5
    chords = 2 * np.sqrt(np.maximum((distances + 0.5) ** 2 - distances[:, None] ** 2, 0))
    return -np.linalg.inv(chords)[:-1]
