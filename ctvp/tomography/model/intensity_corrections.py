"""B(x): the intensity corrections of each view.

With c the line integrals minus the background, and u the distance from the rotation axis, the volume is fitted to

    c (1 + hardening (c - reference)) / exp(gain + self_absorption u)

The data are corrected instead of the model, so that f stays quadratic in y and the solver's step size stays valid.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ctvp.array_types import Float32Array, Float64Array, IndexArray
from ctvp.geometry.parameters import (
    BACKGROUND,
    GAIN,
    HARDENING,
    INTENSITY_CORRECTIONS,
    SELF_ABSORPTION,
    SHIFT_U,
    ParameterBlock,
    get_indices,
)
from ctvp.tomography.model.subproblem import Measurements
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.scan_statistics import ScanStatistics

_REFERENCE_LEVEL = 0.7  # of the dynamic range: hardening preserves this value, so grey values stay near those measured
_MAX_LOG_GAIN = 3.0  # bounds the gain in the air far from the axis
_MIN_HARDENING_SLOPE = 0.3  # of the correction at zero thickness; a slope of zero would erase thin parts

# The logarithm of the gain is the sum of these blocks, each times its profile in u.
_GAIN_PROFILES: dict[ParameterBlock, Callable[[Float32Array], Float32Array]] = {
    GAIN: np.ones_like,
    SELF_ABSORPTION: lambda distance: distance,
}


def compute_axis_distance(
    statistics: ScanStatistics, binning: Binning, x: Float64Array, columns: IndexArray | None = None
) -> Float64Array:
    """Return u in unbinned pixels, shape (views, columns), for the given binned `columns` or for all."""
    columns = np.arange(binning.compute_shape(statistics.shape)[1]) if columns is None else columns
    return (columns + 0.5) * binning.column_factor - statistics.shape[2] / 2 - x[:, SHIFT_U, None]


def compute_max_hardening(statistics: ScanStatistics) -> float:
    return (1 - _MIN_HARDENING_SLOPE) / (_REFERENCE_LEVEL * statistics.dynamic_range)


def compute_cupping(statistics: ScanStatistics, hardening: float) -> float:
    """Return the relative overestimate of the thinnest parts, compared with the reference thickness."""
    return 1 / (1 - hardening * _REFERENCE_LEVEL * statistics.dynamic_range) - 1


class IntensityCorrection:
    """The corrections in `x`, for views at this `binning` with these detector `columns`."""

    def __init__(
        self, statistics: ScanStatistics, binning: Binning, x: Float64Array, columns: IndexArray | None = None
    ) -> None:
        self._x = x.astype(np.float32)[:, :, None, None]
        self._reference = np.float32(_REFERENCE_LEVEL * statistics.dynamic_range)
        self._distance = compute_axis_distance(statistics, binning, x, columns)[:, None].astype(np.float32)
        log_gain = sum(self._x[:, block] * profile(self._distance) for block, profile in _GAIN_PROFILES.items())
        self._gain: Float32Array = np.exp(np.clip(log_gain, -_MAX_LOG_GAIN, _MAX_LOG_GAIN))
        self._is_identity = not x[:, get_indices(INTENSITY_CORRECTIONS)].any()

    def correct_integrals(self, integrals: Float32Array) -> Float32Array:
        """Return the corrected line integrals, which still include the background."""
        if self._is_identity:
            return integrals
        x = np.asarray(self._x, like=integrals)
        corrected = integrals - x[:, BACKGROUND.index]
        corrected *= 1 + x[:, HARDENING.index] * (corrected - self._reference)
        corrected /= np.asarray(self._gain, like=integrals)
        corrected += x[:, BACKGROUND.index]
        return corrected

    def correct_measurements(self, data: Measurements) -> Measurements:
        """Return the corrected `data`, with lower weights where dividing by a small gain amplifies the noise."""
        if self._is_identity:
            return data
        sqrt_weights = np.minimum(data.sqrt_weights * np.asarray(self._gain, like=data.integrals), 1)
        return replace(data, integrals=self.correct_integrals(data.integrals), sqrt_weights=sqrt_weights)

    def differentiate(self, block: ParameterBlock, projections: Float32Array) -> Float32Array:
        """Return the derivative of the residual with respect to `block`, from the volume's `projections`.

        A derivative computed from the data would be correlated with their noise, and would bias them toward zero.
        """
        gain = np.asarray(self._gain, like=projections)
        if block is BACKGROUND:
            return np.broadcast_to(np.reciprocal(gain), projections.shape).copy()
        if block is HARDENING:
            return projections * (self._reference - gain * projections)
        return projections * np.asarray(_GAIN_PROFILES[block](self._distance), like=projections)
