"""Fit sums of exponentials, or any basis with a few nonlinear parameters, by variable projection.

The nonlinear parameters are called rates and the linear ones amplitudes. Only the rates need initial values.
"""

from ctvp.expfit.fitting import fit
from ctvp.expfit.result import Fit

__all__ = ["Fit", "fit"]
