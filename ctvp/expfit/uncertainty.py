"""The covariance of a fit, and the identifiability of its parameters."""

from __future__ import annotations

import math

import numpy as np

from ctvp.diagnostics import Diagnostic
from ctvp.diagnostics.estimators import ExpfitWarning
from ctvp.expfit.bases import BuiltinBasis
from ctvp.expfit.model import Estimate
from ctvp.varpro.amplitudes import RANK_TOLERANCE, DesignSvd, multiply_batched
from ctvp.varpro.arrays import MIN_MAGNITUDE, ROUNDING_MARGIN, compute_thin_svd, norm
from ctvp.varpro.quadratic import compress_jacobian

_NULL_SPACE_TOLERANCE = 1e-6  # a parameter with a larger squared component in the null space is undetermined
# In step scales. A rate with a larger error is undetermined even if its column hardly changes.
_MAX_RELATIVE_ERROR = 100


class Uncertainty:
    """The linearised covariance at a minimum, assembled from the block of the rates and one small block per curve.

    Attributes
    ----------
    amplitudes : (curve_count, column_count) ndarray
        The amplitudes at the user's t = 0, whichever origin the basis uses.
    covariance : (curve_count, rate_count + column_count, rate_count + column_count) ndarray
        An undetermined parameter has infinite variance, and NaN covariances.
    degrees_of_freedom : int
    warnings : list of Diagnostic
        Why the parameters are not identifiable. It is empty if they are.
    """

    def __init__(self, estimate: Estimate) -> None:
        model, active_mask = estimate.model, estimate.active_mask
        jacobian, design, range_components = estimate.compute_jacobian(), estimate.design, estimate.range_components
        if model.is_poisson:  # use the expected information, which does not vanish at zero counts
            sqrt_weights = model.sqrt_weights / np.sqrt(estimate.expected_counts)
            design = DesignSvd(estimate.columns, sqrt_weights, active_mask)
            jacobian, range_components = estimate.linearise(design, sqrt_weights)
        self._estimate, self._is_free = estimate, model.lower < model.upper
        self._is_unused = _find_unused_rates(estimate)
        self._reals_per_value = 2 if np.iscomplexobj(estimate.residual) else 1
        linear_count = estimate.y.size if active_mask is None else np.count_nonzero(active_mask)
        rate_count = np.count_nonzero(self._is_free & ~self._is_unused)
        self.degrees_of_freedom = int(self._reals_per_value * (model.sample_counts.sum() - linear_count) - rate_count)
        variance = norm(estimate.residual) ** 2 / self.degrees_of_freedom if self.degrees_of_freedom > 0 else math.nan
        variance = 1.0 if model.is_poisson else variance

        rate_factor, null_rates = self._factorise_rate_covariance(jacobian)
        null_amplitudes = np.zeros(estimate.y.shape, bool)
        if not design.is_full_rank:
            null_amplitudes |= (np.abs(design.right_vectors) ** 2).sum(axis=-2) < 1 - _NULL_SPACE_TOLERANCE
            null_amplitudes &= True if active_mask is None else active_mask
        # Noise-free data have zero variance, but rounding error still limits their resolution.
        deviation = max(ROUNDING_MARGIN * estimate.rounding_error, math.sqrt(variance))
        self.warnings = self._check_identifiability(rate_factor * deviation, null_rates, null_amplitudes)

        self.amplitudes, factor = self._factorise_covariance(rate_factor, design, range_components)
        self.covariance = variance * (factor @ factor.conj().mT)
        if self.warnings:
            is_null = np.hstack([np.tile(null_rates, (len(null_amplitudes), 1)), null_amplitudes])
            curves, indices = np.nonzero(is_null)
            self.covariance[curves, indices, :] = self.covariance[curves, :, indices] = math.nan
            self.covariance[curves, indices, indices] = math.inf

    def _factorise_rate_covariance(self, jacobian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return F such that F Fᵀ is the inverse of JᵀJ, and a mask of the rates in the null space of J."""
        scales = self._estimate.derivatives.step_scales * self._is_free
        scaled_jacobian = compress_jacobian(np.where(np.isfinite(jacobian), jacobian, 0)) * scales
        _, singular_values, right_vectors = compute_thin_svd(scaled_jacobian)
        threshold = max(self._estimate.rounding_error, RANK_TOLERANCE * singular_values[0], MIN_MAGNITUDE)
        is_null = (right_vectors[singular_values <= threshold] ** 2).sum(axis=0) > _NULL_SPACE_TOLERANCE
        return scales[:, None] * right_vectors.T / np.maximum(singular_values, threshold), is_null & self._is_free

    def _factorise_covariance(
        self, rate_factor: np.ndarray, design: DesignSvd, range_components: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the amplitudes at t = 0, and for each curve F such that F Fᴴ is the covariance at unit variance."""
        model, rates, amplitudes = self._estimate.model, self._estimate.rates, self._estimate.y
        rate_count, (curve_count, column_count) = rates.size, amplitudes.shape
        amplitude_factor = design.inverse_factor
        sensitivity = -multiply_batched(range_components, amplitude_factor)  # of the amplitudes to the rates
        if isinstance(model.basis, BuiltinBasis) and model.basis.origin:
            exponent = -model.basis.exponent * model.basis.origin
            scales = np.exp(exponent * np.append(rates, [0.0] * model.penalty.has_offset))
            sensitivity[np.arange(rate_count), :, np.arange(rate_count)] += exponent * amplitudes.T[:rate_count]
            amplitudes, sensitivity = amplitudes * scales, sensitivity * scales
            amplitude_factor = amplitude_factor * scales
        shape = (curve_count, rate_count + column_count, rate_count + amplitude_factor.shape[-2])
        factor = np.zeros(shape, sensitivity.dtype)
        factor[:, :rate_count, :rate_count] = rate_factor
        factor[:, rate_count:, :rate_count] = sensitivity.transpose(1, 2, 0) @ rate_factor
        factor[:, rate_count:, rate_count:] = math.sqrt(self._reals_per_value) * amplitude_factor.mT
        return amplitudes, factor

    def _check_identifiability(
        self, rate_factor: np.ndarray, null_rates: np.ndarray, null_amplitudes: np.ndarray
    ) -> list[Diagnostic]:
        """Return a warning for each cause of non-identifiability. `rate_factor` includes the noise level."""
        estimate, warnings = self._estimate, []
        rates, derivatives, basis = estimate.rates, estimate.derivatives, estimate.model.basis
        errors = np.hypot.reduce(np.abs(rate_factor), axis=1)
        max_errors = np.minimum(derivatives.length_scales, _MAX_RELATIVE_ERROR * derivatives.step_scales)
        is_undetermined = self._is_free & ~self._is_unused & (null_rates | (errors > max_errors))
        if is_undetermined.any():
            warnings.append(ExpfitWarning.RATES_UNDETERMINED.format(rates=_format_rates(rates[is_undetermined])))
        elif isinstance(basis, BuiltinBasis):
            components = rates.reshape(-1, basis.rates_per_component)
            factors = rate_factor.reshape(*components.shape, rates.size)
            difference_errors = np.linalg.norm(factors[:, None] - factors, axis=-1)
            is_close = (np.abs(components[:, None] - components) <= difference_errors).all(axis=-1)
            is_used = ~self._is_unused[:: basis.rates_per_component]
            unresolved_rates = components[is_used & (is_close[:, is_used].sum(axis=1) > 1), 0]
            if unresolved_rates.size:
                warnings.append(ExpfitWarning.RATES_UNRESOLVED.format(rates=_format_rates(unresolved_rates)))
        if null_amplitudes.any():
            warnings.append(ExpfitWarning.COLUMNS_DEPENDENT.format())
        if self.degrees_of_freedom <= 0 and not estimate.model.is_poisson:
            warnings.append(ExpfitWarning.NO_DEGREES_OF_FREEDOM.format())
        return warnings


def _find_unused_rates(estimate: Estimate) -> np.ndarray:
    """Return a mask of the rates that affect only columns whose amplitudes the l1 penalty has set to zero."""
    derivatives, active_mask = estimate.derivatives, estimate.active_mask
    if active_mask is None or not estimate.model.penalty.l1:
        return np.zeros(estimate.rates.size, bool)
    is_used = np.asarray(active_mask.any(axis=0))[derivatives.column_indices]
    if derivatives.rate_incidence is None:
        return ~is_used
    return (derivatives.rate_incidence @ is_used == 0) & derivatives.rate_incidence.any(axis=1)


def _format_rates(rates: np.ndarray) -> str:
    return ", ".join(f"{rate:.4g}" for rate in rates)
