"""The result of an exponential fit."""

from __future__ import annotations

import copy
import math
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from ctvp.errors import InputError
from ctvp.expfit.bases import BuiltinBasis, CustomBasis
from ctvp.expfit.search import LocalMinimum
from ctvp.expfit.validation import validate_times
from ctvp.varpro import Record
from ctvp.varpro.arrays import norm


@dataclass(frozen=True, eq=False)
class Fit:
    """The result of `fit`. It prints as a table of parameters and standard errors.

    Attributes
    ----------
    rates, rate_errors : ndarray
        The nonlinear parameters and their standard errors. Components of a built-in basis are sorted by rate or
        centre. With a custom basis they have the shape of the initial rates.
    amplitudes, amplitude_errors : ndarray
        The amplitudes at t = 0, of shape (component_count,) or (component_count, curve_count).
    offset, offset_error : float or ndarray
        The constant term of each curve, or zero if none was fitted.
    covariance : ndarray
        The covariance of the flattened rates, the amplitudes and any fitted offset, in that order.
        For several curves the first axis indexes the curve.
    residuals : ndarray
        The data minus the model, unweighted.
    residual_sum_of_squares : float
        The weighted sum of squared residuals.
    objective : float
        The minimised value: half that sum or half the Poisson deviance, plus the l1 penalty.
    degrees_of_freedom : int
    converged : bool
    identifiable : bool
        False if the data do not determine a parameter, or do not resolve two components.
    message : str
    history : tuple of ctvp.varpro.Record
    """

    rates: np.ndarray
    amplitudes: np.ndarray
    offset: np.ndarray | float
    rate_errors: np.ndarray
    amplitude_errors: np.ndarray
    offset_error: np.ndarray | float
    covariance: np.ndarray = field(repr=False)
    residuals: np.ndarray = field(repr=False)
    residual_sum_of_squares: float
    objective: float
    degrees_of_freedom: int
    converged: bool
    identifiable: bool
    message: str
    history: tuple[Record, ...] = field(repr=False)
    _predictor: _Predictor = field(repr=False)

    def predict(self, t: ArrayLike) -> np.ndarray:
        """Return the fitted model at `t`, with shape (sample_count,) or (sample_count, curve_count)."""
        return self._predictor(t)

    def __str__(self) -> str:
        parameters = [("rates", self.rates, self.rate_errors)]
        if self.amplitudes.ndim == 1:
            parameters.append(("amplitudes", self.amplitudes, self.amplitude_errors))
            if len(self.covariance) > self.rates.size + self.amplitudes.size:
                parameters.append(("offset", np.asarray(self.offset), np.asarray(self.offset_error)))
        lines = [
            f"{name + (str(list(index)) if index else ''):<15}{values[index]:>13.6g} +- {errors[index]:.2g}"
            for name, values, errors in parameters
            for index in np.ndindex(values.shape)
        ]
        summary = (
            f"Residual sum of squares {self.residual_sum_of_squares:.6g}, {self.degrees_of_freedom} degrees of freedom."
        )
        return "\n".join([*lines, summary, self.message])


@dataclass(frozen=True)
class _Predictor:
    """The fitted model as a function of t. Its `amplitudes` refer to the origin of `basis`, not to t = 0."""

    basis: BuiltinBasis | CustomBasis
    rates: np.ndarray
    amplitudes: np.ndarray
    offset: np.ndarray

    def __call__(self, t: ArrayLike) -> np.ndarray:
        point_shape = self.basis.t.shape[1:]
        points = validate_times(t, allow_coordinates=bool(point_shape))
        if math.prod(points.shape[1:]) != math.prod(point_shape):
            raise InputError(f"t must have rows of shape {point_shape}, as in the fit, not {points.shape[1:]}.")
        basis = copy.copy(self.basis)
        basis.t = points.reshape(-1, *point_shape) - basis.origin
        columns = basis.compute_columns(self.rates)
        values = columns[:, : len(self.amplitudes)] @ self.amplitudes + self.offset
        if basis.has_fixed_term:
            values = (values.T + columns[:, -1]).T
        return values if np.ndim(t) else values[0]


def build_fit(minimum: LocalMinimum, rate_shape: tuple[int, ...], *, has_curve_axis: bool) -> Fit:
    """Convert `minimum` to a `Fit` whose arrays have the layout of the user's rates and data."""
    estimate, uncertainty = minimum.estimate, minimum.uncertainty
    model, rate_count = estimate.model, estimate.rates.size
    errors = np.sqrt(np.diagonal(uncertainty.covariance, axis1=1, axis2=2).real)
    residuals = model.data - estimate.y @ estimate.columns.T - estimate.fixed_term

    def to_user_layout(per_curve: np.ndarray) -> np.ndarray:
        return per_curve.T.copy() if has_curve_axis else per_curve[0].copy()

    def split_offset(coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        if model.penalty.has_offset:
            return to_user_layout(coefficients[:, :-1]), to_user_layout(coefficients[:, -1])
        return to_user_layout(coefficients), to_user_layout(np.zeros(len(coefficients)))

    amplitudes, offset = split_offset(uncertainty.amplitudes)
    amplitude_errors, offset_error = split_offset(errors[:, rate_count:])
    return Fit(
        rates=estimate.rates.reshape(rate_shape).copy(),
        amplitudes=amplitudes,
        offset=offset,
        rate_errors=errors[0, :rate_count].reshape(rate_shape),
        amplitude_errors=amplitude_errors,
        offset_error=offset_error,
        covariance=uncertainty.covariance if has_curve_axis else uncertainty.covariance[0],
        residuals=to_user_layout(residuals),
        residual_sum_of_squares=norm(model.sqrt_weights * residuals) ** 2,
        objective=estimate.value,
        degrees_of_freedom=uncertainty.degrees_of_freedom,
        converged=minimum.converged,
        identifiable=not uncertainty.warnings,
        message=" ".join(minimum.collect_diagnostics()),
        history=minimum.solution.history,
        _predictor=_Predictor(model.basis, estimate.rates, *split_offset(estimate.y)),
    )
