"""The structure that a volume omits: the part of its residual on which the even and the odd views agree.

Noise is independent between the two halves, and the noise that a volume has fitted makes their residuals disagree.
So agreement arises only where the prior removed more signal than noise.
"""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ctvp.array_types import Float32Array, Float64Array
from ctvp.devices import to_host
from ctvp.geometry.pose import sort_views_by_angle
from ctvp.kernels.dct import compute_dct
from ctvp.tomography.model.misfit import Misfit
from ctvp.tomography.volume.gaussian_component import build_ramp, extract_varying_modes, predict_residual

_BAND_EDGES = 2 * np.pi / np.array([48, 24, 12, 6, 3])  # octaves, from their periods in voxels
_SHAPE = 4, len(_BAND_EDGES) - 1
_STATIC_FRACTION = 0.01  # of the mean view's power counts as contained, as a coaxial sample has no other
_NOISE_FRACTION = 0.05  # of the residual's power counts too, as no method shows structure that far below the noise
_MIN_RECOVERABLE_FRACTION = 0.2  # of that power: below it, a Wiener filter would attenuate structure in proportion
_MIN_SIGNIFICANCE = 3.0  # standard errors
_TINY = 1e-30


def measure_band_powers(misfit: Misfit, volume: Float32Array) -> Float64Array:
    """Return the power that `volume` omits, the variance of that estimate, its own power, and that of the residual.

    The shape is (4, bands). The arrays of the blocks of a volume add.
    """
    order, is_even = sort_views_by_angle(misfit.geometry.angles, misfit.inliers), np.zeros_like(misfit.inliers)
    is_even[order[::2]], odd = True, order[1::2]
    if not odd.size:
        return np.zeros(_SHAPE)
    residual, predicted = predict_residual(misfit, volume, is_even, odd)
    weighted = misfit.data.integrals[odd] * misfit.data.sqrt_weights[odd]
    static_power = _STATIC_FRACTION * len(odd) * compute_dct(weighted.mean(axis=0, keepdims=True))[0] ** 2
    projections = extract_varying_modes(misfit, weighted, odd)
    projections += residual
    predicted *= residual
    ramp, (rows, columns) = build_ramp(misfit), (np.pi * np.arange(size) / size for size in residual.shape[1:])
    spectra = (
        ramp * to_host(predicted.sum(axis=0)),
        ramp**2 * to_host(np.einsum("vrc,vrc->rc", predicted, predicted, dtype=float)),
        ramp * to_host(np.einsum("vrc,vrc->rc", projections, projections) + static_power),
        ramp * to_host(np.einsum("vrc,vrc->rc", residual, residual)),
    )
    frequency = np.hypot(rows[:, None], columns)
    return np.array([np.histogram(frequency, _BAND_EDGES, weights=spectrum.astype(float))[0] for spectrum in spectra])


def compute_omitted_fraction(band_powers: Iterable[Float64Array]) -> tuple[float, float]:
    """Return a lower bound on the omitted fraction of the power in the worst band, and that band's period in voxels."""
    omitted, variance, contained, residual = sum(band_powers, np.zeros(_SHAPE))
    omitted = np.maximum(omitted - _MIN_SIGNIFICANCE * np.sqrt(variance), 0)
    recoverable = omitted * np.minimum(omitted / (_MIN_RECOVERABLE_FRACTION * residual + _TINY), 1)
    fractions = recoverable / (recoverable + contained + _NOISE_FRACTION * residual + _TINY)
    band = int(fractions.argmax())
    return float(fractions[band]), float(2 * np.pi / np.sqrt(_BAND_EDGES[band] * _BAND_EDGES[band + 1]))
