"""Local minimisation from the initial rates, with a restart if that minimum is unreliable."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ctvp.diagnostics import Diagnostic
from ctvp.diagnostics.estimators import ExpfitNote, ExpfitWarning
from ctvp.errors import InputError
from ctvp.expfit.bases import BuiltinBasis, DecayBasis
from ctvp.expfit.initialisation import add_components_greedily, replace_weak_components, run_random_restarts
from ctvp.expfit.model import Estimate, Model
from ctvp.expfit.uncertainty import Uncertainty
from ctvp.varpro import Solution, Status
from ctvp.varpro.arrays import norm

_TOLERANCE = 1e-8  # relative to the residual norm; the remaining decrease is its square, which is rounding error
_STALL_TOLERANCE = 1e-6  # the same for a stalled solve, where the rates or the inner solution have few accurate digits
_MIN_IMPROVEMENT = 1e-6  # relative decrease of the objective that distinguishes two minima
# Durbin-Watson statistics. A lag-one autocorrelation of 0.6 shows an unfitted feature, and one of 0.2 suggests it.
_STRONG_AUTOCORRELATION, _WEAK_AUTOCORRELATION = 0.8, 1.6
_MIN_AUTOCORRELATION_SAMPLES = 20  # with fewer, white noise may reach the strong threshold by chance
_MIN_FEATURE_RESIDUAL = 0.05  # of the data's variation; less is attributed to model error, which no restart removes
_MIN_RESTART_ITERATIONS = 50  # a lower max_iterations requests a short run, so reaching it triggers no restart


class LocalMinimum:
    """A solution with its components in canonical order, its uncertainty and its convergence status."""

    def __init__(self, solution: Solution, initial_rates: np.ndarray | None) -> None:
        self.solution, self.is_restart = solution, False
        if initial_rates is None or isinstance(solution.y.model.basis, BuiltinBasis):
            self.estimate = _sort_components(solution.y)
        else:
            self.estimate = _match_signs_and_order(solution.y, initial_rates)
        self.uncertainty = Uncertainty(self.estimate)
        self.converged = solution.converged or (
            solution.status == Status.STALLED and solution.history[-1].step < _STALL_TOLERANCE
        )
        self.is_valid = self.converged and not self.uncertainty.warnings
        amplitudes = self.uncertainty.amplitudes
        has_underflow = (amplitudes == 0) & (self.estimate.y != 0)
        self.has_amplitude_overflow = bool((~np.isfinite(amplitudes) | has_underflow).any())

    def is_better_than(self, other: LocalMinimum) -> bool:
        """Return whether the objective is lower than that of `other` by more than rounding error."""
        return self.estimate.value < other.estimate.value * (1 - _MIN_IMPROVEMENT) - other.estimate.rounding_error**2

    def has_correlated_residual(self, threshold: float) -> bool:
        """Return whether the residual's Durbin-Watson statistic, which is 2 for white noise, is below `threshold`."""
        estimate = self.estimate
        residual = estimate.residual.take(np.lexsort(np.atleast_2d(estimate.model.basis.t.T)), axis=1)
        return norm(np.diff(residual)) ** 2 < threshold * norm(residual) ** 2 - estimate.rounding_error**2

    def has_unfitted_feature(self) -> bool:
        """Return whether the residual is large and correlated, for a basis whose narrow features cause local minima."""
        estimate, model = self.estimate, self.estimate.model
        if isinstance(model.basis, DecayBasis) or len(model.basis.t) < _MIN_AUTOCORRELATION_SAMPLES:
            return False
        has_narrow_features = isinstance(model.basis, BuiltinBasis) or bool(
            (2 * estimate.derivatives.length_scales < np.abs(estimate.rates)).any()
        )
        if not (has_narrow_features and self.has_correlated_residual(_STRONG_AUTOCORRELATION)):
            return False
        variation = norm(estimate.sqrt_weights * (model.data - model.data.mean(axis=1, keepdims=True)))
        return norm(estimate.residual) > _MIN_FEATURE_RESIDUAL * variation

    def collect_diagnostics(self) -> list[Diagnostic]:
        """Return the convergence status, followed by any notes and warnings."""
        rates, model, iteration_count = self.estimate.rates, self.estimate.model, len(self.solution.history)
        if self.solution.status == Status.MAX_ITERATIONS:
            diagnostics = [ExpfitWarning.FIT_ITERATION_LIMIT.format(iteration_count=iteration_count)]
        else:
            template = ExpfitNote.FIT_CONVERGED if self.converged else ExpfitWarning.FIT_STALLED
            diagnostics = [template.format(iteration_count=iteration_count)]
        if self.is_restart:
            diagnostics.append(ExpfitNote.FIT_RESTARTED.format())
        diagnostics += self.uncertainty.warnings
        if ((rates == model.lower) != (rates == model.upper)).any():
            diagnostics.append(ExpfitNote.RATE_AT_BOUND.format())
        if self.has_amplitude_overflow:
            diagnostics.append(ExpfitWarning.AMPLITUDE_OUT_OF_RANGE.format())
        return diagnostics


def find_best_minimum(model: Model, initial_rates: np.ndarray | None, max_iterations: int) -> LocalMinimum:
    """Return the minimum nearest `initial_rates`, or a better one from a global search if it is unreliable."""

    def minimise_from(rates: np.ndarray) -> LocalMinimum | None:
        solution = model.minimise_from(rates, tolerance=_TOLERANCE, max_iterations=max_iterations)
        return LocalMinimum(solution, initial_rates) if solution.y.value < math.inf else None

    nearest = None if initial_rates is None else minimise_from(initial_rates)
    if nearest and nearest.is_valid and not nearest.has_unfitted_feature():
        return nearest
    if nearest and len(nearest.solution.history) == max_iterations < _MIN_RESTART_ITERATIONS:
        return nearest
    if isinstance(model.basis, BuiltinBasis):
        restart = minimise_from(add_components_greedily(model, model.basis))
        if restart and (not restart.is_valid or restart.has_correlated_residual(_WEAK_AUTOCORRELATION)):
            revised = minimise_from(replace_weak_components(restart.solution.y, model.basis))
            if revised and revised.is_better_than(restart):
                restart = revised
    else:
        assert initial_rates is not None
        restart = minimise_from(run_random_restarts(model, initial_rates, nearest.estimate if nearest else None))
    if nearest and not (restart and restart.is_better_than(nearest)):
        return nearest
    if not restart:
        requirement = "finite, with a positive mean," if model.is_poisson else "finite"
        raise InputError(
            f"The model is not {requirement} at the initial rates or at any others tried. Check t and the basis."
        )
    # A valid local minimum may be the intended one, as when the user fits one peak of many.
    if nearest and nearest.is_valid and (not restart.is_valid or restart.has_unfitted_feature()):
        return nearest
    restart.is_restart = initial_rates is not None
    return restart


def _sort_components(estimate: Estimate) -> Estimate:
    """Return `estimate` with its components sorted by their first rate, and with positive Gaussian widths."""
    model = estimate.model
    components = estimate.rates.reshape(-1, model.basis.rates_per_component).copy()
    if model.basis.rates_per_component > 1:
        components[:, -1] = np.abs(components[:, -1])
    order = np.arange(components.size).reshape(components.shape)[np.argsort(components[:, 0], kind="stable")].ravel()
    sorted_rates = components.ravel()[order]
    if np.array_equal(sorted_rates, estimate.rates):
        return estimate
    sorted_estimate = replace(model, lower=model.lower[order], upper=model.upper[order]).project(sorted_rates)
    return sorted_estimate if sorted_estimate.value < math.inf else estimate


def _match_signs_and_order(estimate: Estimate, initial_rates: np.ndarray) -> Estimate:
    """Return `estimate` with the signs and order of `initial_rates`, where a custom basis is invariant to them."""
    for index in np.flatnonzero(estimate.rates * initial_rates < 0):
        flipped_rates = estimate.rates.copy()
        flipped_rates[index] *= -1
        estimate = _try_equivalent_rates(estimate, flipped_rates)
    return _try_equivalent_rates(estimate, np.sort(estimate.rates)[initial_rates.argsort().argsort()])


def _try_equivalent_rates(estimate: Estimate, rates: np.ndarray) -> Estimate:
    """Return the estimate at `rates` if they are feasible and give the same objective, and `estimate` otherwise."""
    model = estimate.model
    if (rates == estimate.rates).all() or (rates < model.lower).any() or (rates > model.upper).any():
        return estimate
    candidate = model.project(rates)
    tolerance = 10 * estimate.rounding_error * (math.sqrt(estimate.value) + estimate.rounding_error)
    return candidate if abs(candidate.value - estimate.value) <= tolerance else estimate
