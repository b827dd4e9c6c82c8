"""The static pattern that is odd about the rotation axis. No sample can produce one, so it measures the stripes.

A view and its opposite are mirror images, so the odd part of a sample's views has only odd harmonics of the angle, up
to the spatial frequency times the sample's radius. A constant is orthogonal to them on a full rotation. On half a
rotation it is a square wave, whose step between the last view and the first they cannot fit.
"""

from __future__ import annotations

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from ctvp.array_types import Float32Array, Float64Array
from ctvp.devices import import_scipy, to_host

_HARMONIC_MARGIN = 3  # beyond frequency times radius, where a point's harmonics have decayed


class OddPattern(NamedTuple):
    """DST `modes` (rows, half the columns), with zero `precision` where too few views sample them.

    An error of the axis adds the derivative of the views' even part. It explains the `shift_fraction` of a row's power.
    """

    modes: Float64Array
    precision: Float64Array
    shift_fraction: Float64Array


def measure_odd_pattern(views: Float32Array, angles: Float64Array) -> OddPattern:
    """Estimate the pattern in each row.

    `views` are centred on the axis, and sorted by their `angles`.
    """
    radius, fft = views.shape[2] // 2, import_scipy("fft", views)
    modes = fft.dst(views[:, :, radius:] - views[:, :, radius - 1 :: -1], norm="ortho") / 2
    weights = np.asarray(_compute_view_weights(angles.tobytes(), radius), np.float32, like=views)
    variance = to_host(np.mean(np.diff(modes, 2, axis=0) ** 2, axis=0) / 6 * np.sum(weights**2, axis=0))
    precision = np.divide(1, variance.astype(float), out=np.zeros(variance.shape), where=variance > 0)
    even_modes = fft.dct(views[:, :, radius:] + views[:, :, radius - 1 :: -1], norm="ortho")
    pattern, shift_response = to_host(np.einsum("vrk,vk->rk", modes, weights)).astype(float), np.zeros_like(precision)
    shift_response[:, :-1] = to_host(np.einsum("vrk,vk->rk", even_modes[:, :, 1:], weights[:, :-1])) * np.arange(
        1, radius
    )
    cross, shift_power, power = (
        np.sum(precision * first * second, axis=1)
        for first, second in ((pattern, shift_response), (shift_response, shift_response), (pattern, pattern))
    )
    return OddPattern(pattern, precision, cross**2 / np.maximum(shift_power * power, np.finfo(float).tiny))


@lru_cache(maxsize=1)  # all slabs have the same
def _compute_view_weights(angle_bytes: bytes, radius: int) -> Float64Array:
    """Return the least-squares estimator (views, modes) of a constant beside each mode's odd harmonics."""
    angles = np.frombuffer(angle_bytes)
    counts = 2 * ((np.pi * np.arange(1, radius + 1) + _HARMONIC_MARGIN) // 2 + 1).astype(int)
    half_rotation_count = int(np.count_nonzero(angles < angles[0] + np.pi))
    index = np.arange(min(int(counts[-1]), max(3 * half_rotation_count // 4, 1)))
    basis = np.linalg.qr(np.cos(np.outer(angles, index // 2 * 2 + 1) - index % 2 * np.pi / 2))[0]
    residuals = 1 - np.cumsum(basis * basis.sum(axis=0), axis=1)[:, np.minimum(counts, len(index)) - 1]
    return residuals * (counts <= len(index)) / np.maximum(np.sum(residuals**2, axis=0), np.finfo(float).eps)
