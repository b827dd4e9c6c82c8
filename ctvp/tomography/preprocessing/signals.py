"""The quantities that frames can measure: their conversion to line integrals, and their noise model.

Arrays are (views, rows, columns). The names are listed in `settings.SIGNALS`, which does not import NumPy.
"""

from __future__ import annotations

import numpy as np

from ctvp.array_types import Float32Array

MAX_LINE_INTEGRAL = 30  # beyond any measurement, and its exponential does not overflow float32
# Times the median precision in the sample's shadow. A larger factor would weight thin regions and air correctly, but
# they carry little information, and a wider range of weights slows the solver.
_REFERENCE_PRECISION_FACTOR = 1.2


class Signal:
    """The linear signal: values that are already line integrals, with no noise model. The others derive from it."""

    NEEDS_OPEN_BEAM = False  # whether values are relative to the open beam, which is estimated if there are no flats
    HAS_RAMPS = False  # whether each view has an unknown offset and linear ramps, which are projected out

    def to_line_integrals(self, values: Float32Array, flat: Float32Array, open_beam_level: float) -> None:
        """Convert dark-subtracted `values` to line integrals in place. The open beam is `flat * open_beam_level`.

        Invalid pixels may become infinite or NaN.
        """
        values /= flat  # equalises the detector's gain, and preserves the unit

    def compute_precision(self, integrals: Float32Array, flux: Float32Array) -> Float32Array:
        """Return each pixel's inverse variance up to a factor, zero where `flux` is zero. May overwrite `integrals`."""
        return np.greater(flux, 0, out=integrals)

    def compute_reference_precision(self, shadow_precisions: Float32Array) -> float:
        """Return the precision that has weight one, given the precisions of the pixels in the sample's shadow."""
        return 1.0


class Transmission(Signal):
    """Attenuation contrast: the Beer-Lambert law, with photon noise."""

    NEEDS_OPEN_BEAM = True

    def to_line_integrals(self, values: Float32Array, flat: Float32Array, open_beam_level: float) -> None:
        np.log(np.divide(flat * np.float32(open_beam_level), values, out=values), out=values)

    def compute_precision(self, integrals: Float32Array, flux: Float32Array) -> Float32Array:
        """Return the counts relative to the open beam, as the logarithm of a Poisson count has variance 1 / count."""
        counts = np.clip(integrals, -MAX_LINE_INTEGRAL, MAX_LINE_INTEGRAL, out=integrals)
        np.exp(np.negative(counts, out=counts), out=counts)
        counts *= flux
        return counts

    def compute_reference_precision(self, shadow_precisions: Float32Array) -> float:
        return _REFERENCE_PRECISION_FACTOR * float(np.median(shadow_precisions))


class Phase(Signal):
    """The phase delay of a wave behind the sample, in radians, as `preprocessing.phase` extracts it from the frames."""

    HAS_RAMPS = True


class Counts(Signal):
    """Counted emission, such as X-ray fluorescence: Poisson counts, or a multiple of them such as count rates."""


def get_signal(name: str) -> Signal:
    """Return the signal for `name`, one of `SIGNALS`."""
    return {"transmission": Transmission, "linear": Signal, "phase": Phase, "counts": Counts}[name]()
