"""Bases: the columns of the design matrix as functions of the rates.

Inside the fit the rates are one flat vector, with `rates_per_component` consecutive entries for each component.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike

from ctvp.errors import InputError
from ctvp.expfit.periodogram import compute_periodogram
from ctvp.varpro.arrays import as_float_array
from ctvp.varpro.finite_differences import CentralDifferences
from ctvp.varpro.projection import Basis, BasisDerivatives, build_basis_derivatives

BasisFunction = Callable[[np.ndarray, np.ndarray], ArrayLike]

# The grids of candidate rates are coarse, because a candidate need only lie in the basin of a minimum.
_MIN_DECAY, _MAX_DECAY = 0.1, 2  # e-foldings over the span of t, and over one of its first intervals
_DECAYS_PER_E_FOLD, _MAX_DECAY_COUNT = 3, 100  # adjacent rates then differ by a third of their length scale
_NEGATIVE_DECAYS = np.array([-8, -3, -1, -0.3])  # e-foldings over the span; few, because growth is rare
_MAX_FREQUENCY_COUNT, _MAX_SPECTRA_SIZE = 2**20, 2**22  # values in one spectrum, and in all (64 MB when oversampled)
_PEAK_COUNT = 8  # periodogram peaks that are evaluated exactly
_CENTRES_PER_AXIS, _CENTRES_AT_RESIDUALS = 48, 12  # Gaussians: evenly spread, and at the largest residuals
_SPLIT_OFFSET, _SPLIT_WIDTH = 0.45, 0.7  # fractions of a Gaussian's width that approximately preserve its variance


class BuiltinBasis(Basis):
    """A sum of interchangeable components. It stores ``t - origin``, so that no column underflows."""

    rates_per_component = 1
    exponent: complex = 0.0  # a column at the user's t is the stored column times exp(exponent * rate * origin)

    def __init__(self, t: np.ndarray, *, shift_origin: bool = True) -> None:
        self.origin = float(t.min()) if shift_origin and self.exponent else 0.0
        self.t = t - self.origin
        self.span = float(np.ptp(t, axis=0).max()) or 1.0

    @abstractmethod
    def propose_candidates(self, residual: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Return candidate rates for one more component, one per row, within the bounds `lower` and `upper`.

        `residual` is the weighted data that remain to be fitted, of shape (curve_count, sample_count).
        """

    def split_component(self, rates: np.ndarray) -> np.ndarray:
        """Return the rates of two components, one per row, whose sum approximates the component with `rates`."""
        length_scales = self.compute_derivatives(rates, self.compute_columns(rates)).length_scales
        return rates + np.array([[-0.5], [0.5]]) * length_scales

    def _compute_intervals(self) -> np.ndarray:
        """Return the intervals between the sorted distinct values of `t`."""
        intervals = np.diff(np.unique(self.t))
        return intervals if intervals.size else np.array([self.span])


class DecayBasis(BuiltinBasis):
    """Columns ``exp(-rate * t)``."""

    exponent = -1.0

    def compute_columns(self, rates: np.ndarray) -> np.ndarray:
        return np.exp(self.t[:, None] * -rates)

    def compute_derivatives(self, rates: np.ndarray, columns: np.ndarray) -> BasisDerivatives:
        length_scales = np.abs(rates) + 1 / self.span
        return BasisDerivatives(columns.T * -self.t, np.arange(rates.size), length_scales, length_scales)

    def propose_candidates(self, residual: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        min_rate, max_rate = _MIN_DECAY / self.span, _MAX_DECAY / self._compute_intervals()[:3].mean()
        rate_count = min(math.ceil(_DECAYS_PER_E_FOLD * math.log(max_rate / min_rate)) + 2, _MAX_DECAY_COUNT)
        rates = np.concatenate([_NEGATIVE_DECAYS / self.span, np.geomspace(min_rate, max_rate, rate_count)])
        return np.clip(rates[:, None], lower, upper)


class OscillationBasis(BuiltinBasis):
    """Columns ``exp(-i * rate * t)``, whose rates are real angular frequencies."""

    exponent = -1j

    def compute_columns(self, rates: np.ndarray) -> np.ndarray:
        return np.exp(self.t[:, None] * (-1j * rates))

    def compute_derivatives(self, rates: np.ndarray, columns: np.ndarray) -> BasisDerivatives:
        length_scales = np.full(rates.size, 2 / self.span)
        return BasisDerivatives(columns.T * (-1j * self.t), np.arange(rates.size), length_scales, length_scales)

    def propose_candidates(self, residual: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        """Return the highest periodogram peaks in a band within the bounds, at most the median sampling rate wide."""
        bandwidth = 2 * math.pi / float(np.median(self._compute_intervals()))
        min_rate = max(lower[0], min(upper[0] - bandwidth, -bandwidth / 2))
        max_rate = min(upper[0], min_rate + bandwidth)
        rate_count = min(math.ceil((max_rate - min_rate) * self.span), _MAX_FREQUENCY_COUNT) + _PEAK_COUNT
        rate_step = (max_rate - min_rate) / rate_count
        rates = min_rate + rate_step * np.arange(rate_count)
        curve_count = max(1, _MAX_SPECTRA_SIZE // rate_count)
        largest_curves = residual[np.argsort(np.abs(residual).sum(axis=1))[-curve_count:]]
        demodulated = largest_curves * np.exp(1j * rates[rate_count // 2] * self.t)
        power = compute_periodogram(rate_step * self.t, demodulated, rate_count)
        peaks = np.flatnonzero((power >= np.roll(power, 1)) & (power >= np.roll(power, -1)))
        return rates[peaks[np.argsort(power[peaks])[-_PEAK_COUNT:]], None]


class GaussianBasis(BuiltinBasis):
    """Columns ``exp(-|t - centre|² / width²)``. A component's rates are its centre's coordinates, then its width."""

    def __init__(self, t: np.ndarray, *, shift_origin: bool = True) -> None:
        super().__init__(t.reshape(len(t), -1), shift_origin=shift_origin)
        self.rates_per_component = self.t.shape[1] + 1

    def _compute_offsets(self, rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return ``(t - centre) / width``, of shape (component_count, axis_count, sample_count), and the widths."""
        components = rates.reshape(-1, self.rates_per_component, 1)
        centres, widths = components[:, :-1], components[:, -1:]
        return (self.t.T - centres) / widths, widths

    def compute_columns(self, rates: np.ndarray) -> np.ndarray:
        offsets, _ = self._compute_offsets(rates)
        return np.exp(-(offsets**2).sum(axis=1)).T

    def compute_derivatives(self, rates: np.ndarray, columns: np.ndarray) -> BasisDerivatives:
        offsets, widths = self._compute_offsets(rates)
        factors = np.concatenate([offsets, (offsets**2).sum(axis=1, keepdims=True)], axis=1)
        values = (factors * (2 * columns.T[:, None] / widths)).reshape(rates.size, -1)
        length_scales = np.repeat(np.abs(widths), self.rates_per_component)
        return BasisDerivatives(values, np.arange(rates.size) // self.rates_per_component, length_scales, length_scales)

    def propose_candidates(self, residual: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
        sample_count, axis_count = self.t.shape
        ranks = np.linspace(0, sample_count - 1, _CENTRES_PER_AXIS * axis_count).astype(int)
        largest_residuals = np.argsort(np.abs(residual).sum(axis=0))[-_CENTRES_AT_RESIDUALS:]
        centres = np.unique(self.t[np.append(np.lexsort(self.t.T)[ranks], largest_residuals)], axis=0)
        if axis_count == 1:
            min_width = float(np.median(self._compute_intervals()))
        else:
            min_width = self.span / sample_count ** (1 / axis_count)
        widths = np.geomspace(min_width, self.span / 2, math.ceil(math.log2(max(self.span / min_width, 4))))
        candidates = np.column_stack([np.tile(centres, (len(widths), 1)), np.repeat(widths, len(centres))])
        return np.clip(candidates, lower, upper)

    def split_component(self, rates: np.ndarray) -> np.ndarray:
        halves = np.tile(rates, (2, 1))
        halves[:, :-1] += np.array([[-_SPLIT_OFFSET], [_SPLIT_OFFSET]]) * rates[-1] / math.sqrt(self.t.shape[1])
        halves[:, -1] *= _SPLIT_WIDTH
        return halves


BUILTIN_BASES: dict[str, type[BuiltinBasis]] = {
    "decay": DecayBasis,
    "complex": OscillationBasis,
    "gaussian": GaussianBasis,
}


class CustomBasis(Basis):
    """A user's function ``basis(t, rates)``. A fixed term is appended as a last column with amplitude 1."""

    origin, rates_per_component = 0.0, 1

    def __init__(
        self,
        t: np.ndarray,
        initial_rates: np.ndarray,
        bounds: tuple[np.ndarray, np.ndarray],
        basis: BasisFunction,
        derivative: BasisFunction | None,
        fixed_term: BasisFunction | None,
    ) -> None:
        self.t, self.has_fixed_term = t, fixed_term is not None
        self._basis, self._derivative, self._fixed_term = basis, derivative, fixed_term
        self._initial_rates = initial_rates
        self._basis_differences = CentralDifferences(*bounds, use_forward_differences=True)
        self._fixed_term_differences = CentralDifferences(*bounds)

    def compute_columns(self, rates: np.ndarray) -> np.ndarray:
        columns = self._call_function(self._basis, rates)
        if columns.ndim not in (1, 2) or len(columns) != len(self.t) or not columns.size:
            raise InputError(
                f"basis must return one row for each of the {len(self.t)} samples and one column for each "
                f"amplitude, as from np.column_stack, but it returned shape {columns.shape}."
            )
        if self._fixed_term is None:
            return columns.reshape(len(self.t), -1)
        return np.column_stack([columns, self._compute_fixed_column(rates)])

    def compute_derivatives(self, rates: np.ndarray, columns: np.ndarray) -> BasisDerivatives:
        """Return the derivatives of `columns` with respect to `rates`, by finite differences if none are supplied."""
        if self._derivative is None:
            derivatives = self._basis_differences(self.compute_columns, rates, columns)
        else:
            derivatives = self._call_function(self._derivative, rates)
            shape = (rates.size, len(self.t), columns.shape[1] - self.has_fixed_term)
            if derivatives.shape[-2:] != shape[1:] or derivatives.size != math.prod(shape):
                raise InputError(
                    f"derivative must return shape (rates, samples, amplitudes) = {shape}, not {derivatives.shape}."
                )
            derivatives = derivatives.reshape(shape)
            if self.has_fixed_term:
                fixed_derivatives = self._fixed_term_differences(self._compute_fixed_column, rates, columns[:, -1:])
                derivatives = np.concatenate([derivatives, fixed_derivatives], axis=2)
        return build_basis_derivatives(derivatives, columns, rates, self._initial_rates)

    def _compute_fixed_column(self, rates: np.ndarray) -> np.ndarray:
        assert self._fixed_term
        values = self._call_function(self._fixed_term, rates)
        if values.shape != (len(self.t),):
            raise InputError(
                f"fixed_term must return one value for each of the {len(self.t)} samples, not shape {values.shape}."
            )
        return values[:, None]

    def _call_function(self, function: BasisFunction, rates: np.ndarray) -> np.ndarray:
        values = function(self.t, rates.reshape(self._initial_rates.shape).copy())
        try:
            return as_float_array(values)
        except (TypeError, ValueError) as error:
            raise InputError(f"A basis must return one array of numbers, as from np.column_stack ({error}).") from None
