"""Beam hardening, and drift of the beam profile relative to the flat field."""

from __future__ import annotations

import numpy as np
from numpy.polynomial.legendre import legvander

from ctvp.array_types import Float64Array
from ctvp.simulate.experiment import Experiment

_DEGREE = 3  # of the profile's polynomial: the beam can move, widen and skew, but has no sample-like detail
_VIEW_CORRELATION = 0.9  # between the profiles of consecutive views, so they decorrelate over about ten views


def compute_transmission(line_integrals: Float64Array, hardening: float) -> Float64Array:
    """Average ``exp(-m * line_integrals)`` over gamma-distributed m with mean 1 and standard deviation `hardening`."""
    if not hardening:
        return np.exp(-line_integrals)
    variance = hardening**2
    return np.exp(-np.log1p(variance * np.maximum(line_integrals, 0)) / variance)


class BeamDrift:
    """A log-polynomial beam profile whose coefficients follow a first-order autoregressive process over the views."""

    def __init__(self, experiment: Experiment, rng: np.random.Generator) -> None:
        degrees = np.arange(_DEGREE + 1)
        # Legendre polynomials, scaled to unit mean square.
        self._row_basis, self._column_basis = (
            legvander((2 * np.arange(size) + 1) / size - 1, _DEGREE) * np.sqrt(2 * degrees + 1)
            for size in (experiment.rows, experiment.columns)
        )
        total_degrees = np.add.outer(degrees, degrees)
        deviations = np.where((total_degrees > 0) & (total_degrees <= _DEGREE), 1 / np.maximum(total_degrees, 1), 0)
        deviations[1:] *= experiment.rows > 1
        coefficients = rng.normal(size=(experiment.views, *deviations.shape))
        innovation_scale = np.sqrt(1 - _VIEW_CORRELATION**2)
        for view in range(1, experiment.views):
            coefficients[view] = _VIEW_CORRELATION * coefficients[view - 1] + innovation_scale * coefficients[view]
        coefficients *= deviations
        self._coefficients = coefficients * experiment.beam_drift / np.sqrt(np.sum(coefficients**2) / experiment.views)

    def compute_gain(self, view: int) -> Float64Array:
        """Return the incident intensity in `view` relative to the flat field, excluding flicker, for each pixel."""
        return np.exp(self._row_basis @ self._coefficients[view] @ self._column_basis.T)
