"""Validation and normalisation of the arguments of `fit`."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import ArrayLike

from ctvp.errors import InputError
from ctvp.expfit.model import Model
from ctvp.varpro import Box
from ctvp.varpro.arrays import validate_finite_array, validate_non_negative_array, validate_positive_integer

Bounds = tuple[ArrayLike | None, ArrayLike | None]

_MAX_MAGNITUDE = 1e100  # above this, or below its inverse, weights times squared data may overflow or underflow


def validate_times(t: ArrayLike, *, allow_coordinates: bool) -> np.ndarray:
    """Return `t` with shape (sample_count,), or also (sample_count, axis_count) if `allow_coordinates`."""
    t = np.atleast_1d(validate_finite_array("t", t)).astype(float)
    if t.ndim == 2 and t.shape[1] == 1 and not allow_coordinates:
        t = t[:, 0]
    if t.ndim > 1 + allow_coordinates:
        element = "row" if allow_coordinates else "value"
        raise InputError(f"t must have one {element} for each sample, not shape {t.shape}.")
    return t


def validate_data(data: ArrayLike, sample_count: int, noise: str) -> np.ndarray:
    """Return `data` in double precision, with its shape unchanged."""
    if noise not in ("gaussian", "poisson"):
        raise InputError(f"noise must be 'gaussian' or 'poisson', not {noise!r}.")
    if noise == "poisson":
        remedy = "Pass the raw counts, and fit a background with offset=True."
        data = validate_non_negative_array("Poisson counts", data, remedy)
    else:
        data = validate_finite_array("data", data, allow_complex=True)
    if data.ndim not in (1, 2) or len(data) != sample_count:
        remedy = "Pass data.T." if data.ndim == 2 and data.shape[1] == sample_count else "Their lengths must agree."
        raise InputError(
            f"t has {sample_count} samples, so data must have shape ({sample_count},) or ({sample_count}, curves), "
            f"not {data.shape}. {remedy}"
        )
    magnitude = float(np.abs(data).max())
    if magnitude == 0:
        raise InputError("The data are all zero, so no rate can be estimated.")
    if not 1 / _MAX_MAGNITUDE < magnitude < _MAX_MAGNITUDE:
        raise InputError(
            f"The largest magnitude in data is {magnitude:g}, but it must lie between {1 / _MAX_MAGNITUDE:g} "
            f"and {_MAX_MAGNITUDE:g}. Rescale the data."
        )
    return data.astype(np.result_type(data, float) if data.dtype.kind == "c" else float)


def compute_sqrt_weights(weights: ArrayLike | None, data_shape: tuple[int, ...]) -> np.ndarray:
    """Validate `weights` and return their square roots, of shape (sample_count,) or (curve_count, sample_count)."""
    sample_count = data_shape[0]
    if weights is None:
        return np.ones(sample_count)
    weights = validate_non_negative_array("weights", weights, "A weight is an inverse variance.").astype(float)
    if weights.shape not in ((), data_shape, (sample_count,), (sample_count, 1)):
        raise InputError(
            f"weights must have one value for each of the {sample_count} samples, not shape {weights.shape}."
        )
    sqrt_weights = np.sqrt(weights).T if weights.ndim else np.full(sample_count, math.sqrt(weights))
    if not sqrt_weights.any(axis=-1).all():
        raise InputError("The weights of a curve are all zero. Give some samples a weight, or remove the curve.")
    return sqrt_weights.ravel() if sqrt_weights.size == sample_count else sqrt_weights


def validate_rates(
    rates: ArrayLike | None, components: int | None, rates_per_component: int | None
) -> tuple[np.ndarray | None, tuple[int, ...]]:
    """Return the initial rates, if any, and the shape of the rates.

    `rates_per_component` is None for a custom basis, and above 1 for Gaussians.
    """
    rates = None if rates is None else np.atleast_1d(validate_finite_array("rates", rates)).astype(float)
    if rates_per_component is None:
        if rates is None:
            raise InputError("A custom basis needs initial values for its nonlinear parameters: pass rates=[...].")
        if components is not None:
            raise InputError("A custom basis determines its number of columns. Omit components.")
        return rates, rates.shape
    is_gaussian = rates_per_component > 1
    component_shape = (rates_per_component,) if is_gaussian else ()
    if components is not None:
        components = validate_positive_integer("components", components)
    if rates is None:
        if components is None:
            raise InputError("Pass the number of components, as in components=2, or initial rates=[0.3, 5].")
        return None, (components, *component_shape)
    if rates.shape == component_shape:
        rates = rates[None]
    if rates.shape[1:] != component_shape:
        expected = f"one row of {rates_per_component} numbers (centre, then width)" if is_gaussian else "one number"
        raise InputError(f"rates must contain {expected} for each component, not shape {rates.shape}.")
    if components not in (None, len(rates)):
        raise InputError(f"components is {components}, but there are {len(rates)} initial rates. Pass only one.")
    if is_gaussian and rates[:, -1].min() <= 0:
        raise InputError(f"The initial widths must be positive, not {rates[:, -1].tolist()}.")
    if len({component.tobytes() for component in rates + 0.0}) < len(rates):  # adding zero turns -0.0 into 0.0
        raise InputError(
            f"The initial rates {rates.tolist()} contain equal components, which the fit cannot separate. "
            f"Make them distinct, or pass components={len(rates)} instead."
        )
    return rates, rates.shape


def validate_bounds(
    bounds: Bounds | None, initial_rates: np.ndarray | None, rate_shape: tuple[int, ...]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the lower and upper bound of each rate, as flat arrays."""
    if bounds is None:
        return np.full(math.prod(rate_shape), -math.inf), np.full(math.prod(rate_shape), math.inf)
    try:
        lower, upper = bounds
    except (TypeError, ValueError):
        raise InputError(f"bounds must be a pair (lower, upper), not {bounds!r}.") from None
    box = Box(lower, upper)
    try:
        lower, upper = np.broadcast_to(box.lower, rate_shape), np.broadcast_to(box.upper, rate_shape)
    except ValueError:
        raise InputError(f"Each bound must be a number, or broadcast to the shape of rates, {rate_shape}.") from None
    if initial_rates is not None and box(initial_rates):
        raise InputError(
            f"The initial rates {initial_rates.tolist()} are outside the bounds, {lower.tolist()} to {upper.tolist()}."
        )
    return lower.ravel(), upper.ravel()


def validate_model(model: Model, rates: np.ndarray) -> None:
    """Raise InputError if `model` at `rates` is underdetermined, or has complex values with a sign constraint."""
    columns, penalty = model.basis.compute_columns(rates), model.penalty
    is_complex = np.iscomplexobj(columns) or np.iscomplexobj(model.data)
    if is_complex and (model.is_poisson or penalty.positive):
        raise InputError(
            "Complex amplitudes have no sign: positive=True and noise='poisson' need a real basis and real data."
        )
    linear_count = 0 if penalty.l1 else columns.shape[1] - model.basis.has_fixed_term + penalty.has_offset
    rate_count, sample_counts = np.count_nonzero(model.lower < model.upper), model.sample_counts
    if (sample_counts - linear_count).sum() * (1 + is_complex) < rate_count or sample_counts.min() < linear_count:
        raise InputError(
            f"{sample_counts.min()} samples are too few for {rate_count} rates and {linear_count} linear parameters. "
            "Fit fewer components, or provide more samples."
        )
