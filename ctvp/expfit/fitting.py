"""The public function `fit`."""

from __future__ import annotations

import warnings

import numpy as np
from numpy.typing import ArrayLike

from ctvp.errors import CtvpWarning, InputError
from ctvp.expfit import validation
from ctvp.expfit.bases import BUILTIN_BASES, BasisFunction, CustomBasis
from ctvp.expfit.model import Model
from ctvp.expfit.result import Fit, build_fit
from ctvp.expfit.search import find_best_minimum
from ctvp.varpro.amplitudes import AmplitudePenalty
from ctvp.varpro.arrays import validate_flag, validate_non_negative, validate_positive_integer


def fit(
    t: ArrayLike,
    data: ArrayLike,
    rates: ArrayLike | None = None,
    *,
    components: int | None = None,
    basis: str | BasisFunction = "decay",
    derivative: BasisFunction | None = None,
    fixed_term: BasisFunction | None = None,
    offset: bool = False,
    noise: str = "gaussian",
    weights: ArrayLike | None = None,
    bounds: validation.Bounds | None = None,
    positive: bool = False,
    l1: float = 0.0,
    max_iterations: int = 200,
) -> Fit:
    """Fit ``data ≈ sum(amplitudes * exp(-rates * t))``, or another basis, by variable projection.

    Parameters
    ----------
    t : (sample_count,) array_like
        Sample times, in any order and unit. Gaussians and a custom basis also accept (sample_count, axis_count).
    data : (sample_count,) or (sample_count, curve_count) array_like
        Several curves share their rates and have separate amplitudes.
    rates : array_like, optional
        Initial values of the nonlinear parameters.
    components : int, optional
        The number of components, as an alternative to `rates`. Initial rates are then estimated from the data.
    basis : {"decay", "complex", "gaussian"} or callable
        exp(-rate t); exp(-i rate t); exp(-|t - centre|² / width²), with one row (centre, width) of `rates` for each
        component; or a function ``basis(t, rates)`` that returns shape (sample_count, amplitude_count).
    derivative : callable, optional
        For a custom basis, ``derivative(t, rates)`` of shape (rate_count, sample_count, amplitude_count).
        The default is finite differences.
    fixed_term : callable, optional
        For a custom basis, an additive term ``fixed_term(t, rates)`` that has no amplitude.
    offset : bool
        Whether to fit a constant term. `positive` and `l1` do not apply to it.
    noise : {"gaussian", "poisson"}
        Least squares, or maximum likelihood for counts.
    weights : array_like, optional
        Inverse variances up to a common factor, of shape (sample_count,) or that of `data`. Zero excludes a sample.
    bounds : (lower, upper), optional
        Bounds on the rates: each is None, a number, or one number for each rate. Equal bounds fix a rate.
    positive : bool
        Whether to constrain the amplitudes to be non-negative.
    l1 : float
        Adds ``l1 * sum(abs(amplitudes))`` to half the sum of squares, or to the negative log-likelihood.
    max_iterations : int
        The maximum number of Gauss-Newton iterations from each starting point.

    Returns
    -------
    Fit

    Warns
    -----
    CtvpWarning
        If the fit did not converge, or its parameters are not identifiable.
    """
    is_custom = callable(basis)
    if not is_custom and (not isinstance(basis, str) or basis not in BUILTIN_BASES):
        raise InputError(f"basis must be 'decay', 'complex', 'gaussian' or a function of (t, rates), not {basis!r}.")
    for name, function in (("derivative", derivative), ("fixed_term", fixed_term)):
        if function is not None and not (is_custom and callable(function)):
            raise InputError(f"{name} must be a function of (t, rates), and requires that basis is a function too.")
    offset, positive = validate_flag("offset", offset), validate_flag("positive", positive)
    penalty = AmplitudePenalty(positive, validate_non_negative("l1", l1), offset)
    max_iterations = validate_positive_integer("max_iterations", max_iterations)
    t = validation.validate_times(t, allow_coordinates=is_custom or basis == "gaussian")
    data = validation.validate_data(data, len(t), noise)
    sqrt_weights = validation.compute_sqrt_weights(weights, data.shape)

    # The l1 penalty applies to the amplitudes at t = 0, so the origin must not move.
    builtin = None if callable(basis) else BUILTIN_BASES[basis](t, shift_origin=not penalty.l1)
    rates, rate_shape = validation.validate_rates(rates, components, builtin.rates_per_component if builtin else None)
    lower, upper = validation.validate_bounds(bounds, rates, rate_shape)
    model_basis = builtin or CustomBasis(t, rates, (lower, upper), basis, derivative, fixed_term)  # type: ignore[arg-type]
    initial_rates = None if rates is None else rates.ravel()
    with np.errstate(all="ignore"):
        curves = np.ascontiguousarray(data.reshape(len(t), -1).T)
        model = Model(model_basis, curves, sqrt_weights, noise == "poisson", penalty, lower, upper)
        validation.validate_model(model, np.ones(lower.size) if initial_rates is None else initial_rates)
        minimum = find_best_minimum(model, initial_rates, max_iterations)
        result = build_fit(minimum, rate_shape, has_curve_axis=data.ndim == 2)
    if not minimum.is_valid or minimum.has_amplitude_overflow:
        warnings.warn(result.message, CtvpWarning, stacklevel=2)
    return result
