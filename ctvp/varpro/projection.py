"""The projected function of a small dense model, with its gradient and Gauss-Newton Jacobian.

Here x is the vector of rates, and y is an `InnerSolution`: the optimal amplitudes and the quantities derived from them.
"""

from __future__ import annotations

import math
from abc import abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from ctvp.varpro.amplitudes import AmplitudePenalty, DesignSvd, PoissonSolver, multiply_batched, solve_least_squares
from ctvp.varpro.arrays import EPSILON, MIN_MAGNITUDE, dot, get_epsilon, norm
from ctvp.varpro.problem import Problem
from ctvp.varpro.protocols import Regulariser
from ctvp.varpro.trust_region import LocalModel, TrustRegionStep

_BACKGROUND_COUNTS = 1e-8  # About sqrt(EPSILON): too small to move the optimum, but resolved next to one count.


class BasisDerivatives(NamedTuple):
    """The nonzero derivatives of a basis's columns with respect to its rates.

    Attributes
    ----------
    values : (derivative_count, sample_count) ndarray
        Row k is the derivative of column ``column_indices[k]``.
    length_scales, step_scales : (rate_count,) ndarray
        The change in each rate that substantially alters its columns, and the scale of its trust region.
    rate_incidence : (rate_count, derivative_count) ndarray, optional
        Entry (j, k) is 1 if row k is a derivative with respect to rate j. None stands for the identity.
    """

    values: np.ndarray
    column_indices: np.ndarray
    length_scales: np.ndarray
    step_scales: np.ndarray
    rate_incidence: np.ndarray | None = None


class Basis(Protocol):
    """Basis functions that depend on a flat vector of nonlinear parameters, `rates`, which is the paper's x."""

    has_fixed_term: bool = False  # Whether the amplitude of the last column is fixed at 1.

    @abstractmethod
    def compute_columns(self, rates: np.ndarray) -> np.ndarray:
        """Return the (sample_count, column_count) design matrix."""

    @abstractmethod
    def compute_derivatives(self, rates: np.ndarray, columns: np.ndarray) -> BasisDerivatives:
        """Return the derivatives of `columns`, the design matrix at `rates`."""


def build_basis_derivatives(
    derivatives: np.ndarray, columns: np.ndarray, rates: np.ndarray, initial_rates: np.ndarray
) -> BasisDerivatives:
    """Build `BasisDerivatives` from dense `derivatives` of shape (rate_count, sample_count, column_count).

    A rate's length scale is the change that rotates a column by one radian. Its step scale is the length scale,
    limited to the larger of its current and initial magnitudes. An initial rate of zero implies no limit.
    """
    derivative_rows, column_rows = np.ascontiguousarray(derivatives.mT), np.ascontiguousarray(columns.T)
    derivative_squares = np.vecdot(derivative_rows, derivative_rows).real
    column_squares = np.vecdot(column_rows, column_rows).real + MIN_MAGNITUDE**2
    # The component along a column is excluded, because the amplitude absorbs a change of norm.
    parallel_components = np.vecdot(column_rows, derivative_rows) / column_squares
    squared_rotation_rates = derivative_squares / column_squares - np.abs(parallel_components) ** 2
    length_scales = np.fmax.reduce(squared_rotation_rates, axis=1, initial=0) ** -0.5
    magnitudes = np.maximum(np.abs(rates), np.abs(initial_rates.ravel()))
    step_scales = np.where(initial_rates.ravel(), np.minimum(length_scales, magnitudes), length_scales)
    step_scales[(step_scales == math.inf) | (step_scales == 0)] = 1
    rate_indices, column_indices = derivative_squares.nonzero()
    incidence = None if rate_indices.tolist() == list(range(rates.size)) else np.eye(rates.size)[:, rate_indices]
    values = derivative_rows[rate_indices, column_indices]
    return BasisDerivatives(values, column_indices, length_scales, step_scales, incidence)


@dataclass(frozen=True)
class DenseModel:
    """A `basis` to fit to `data` of shape (curve_count, sample_count), with Gaussian or Poisson noise."""

    basis: Basis
    data: np.ndarray
    sqrt_weights: np.ndarray
    is_poisson: bool
    penalty: AmplitudePenalty

    @cached_property
    def background_counts(self) -> float:
        """A constant added to both Poisson counts and means, so that the objective is smooth at a mean of zero."""
        return _BACKGROUND_COUNTS * min(1.0, float(self.data.max()))

    @cached_property
    def offset_column(self) -> np.ndarray:
        """The column of ones that models a constant offset."""
        return np.ones((self.data.shape[1], 1))

    def project(self, rates: np.ndarray, warm_start: np.ndarray | None = None) -> InnerSolution[Self]:
        """Solve for the amplitudes at `rates`, starting from the amplitudes `warm_start`."""
        return InnerSolution(self, rates, warm_start)


class InnerSolution[Model: DenseModel]:
    """The optimal amplitudes `y` for fixed `rates`. If `value` is infinite, there are none.

    Attributes
    ----------
    value : float
        Half the weighted sum of squares or half the deviance, plus the l1 penalty.
    amplitudes : ndarray or None
        The warm start for the next solve: `y`, or this solve's warm start if it failed.
    sqrt_weights, residual : ndarray
        The square root of the misfit's second derivative at each sample, and its first derivative divided by that.
    """

    _jacobian: np.ndarray | None = None

    def __init__(self, model: Model, rates: np.ndarray, warm_start: np.ndarray | None) -> None:
        self.model, self.rates, self.amplitudes, self.value = model, rates, warm_start, math.inf
        self._basis_columns = columns = model.basis.compute_columns(rates)
        if not norm(columns) < 1 / MIN_MAGNITUDE:
            return
        self.fixed_term: np.ndarray | float = 0.0
        if model.basis.has_fixed_term:
            columns, self.fixed_term = columns[:, :-1], columns[:, -1]
        if model.penalty.has_offset:
            columns = np.concatenate([columns, model.offset_column], axis=1)
        self.columns, self.sqrt_weights = columns, model.sqrt_weights
        value = self._fit_poisson(warm_start) if model.is_poisson else self._fit_least_squares(warm_start)
        self.value = value if math.isfinite(value) else math.inf

    def _fit_least_squares(self, warm_start: np.ndarray | None) -> float:
        model, penalty = self.model, self.model.penalty
        data = model.data - self.fixed_term if model.basis.has_fixed_term else model.data
        if penalty:
            self.y = solve_least_squares(self.columns, self.sqrt_weights, data, penalty, warm_start)
        else:
            self.design = DesignSvd(self.columns, self.sqrt_weights)
            self.y = self.design.solve(self.sqrt_weights * data)
        self.amplitudes, self.residual = self.y, self.sqrt_weights * (self.y.dot(self.columns.T) - data)
        return dot(self.residual, self.residual) / 2 + (float(penalty.evaluate(self.y).sum()) if penalty.l1 else 0.0)

    def _fit_poisson(self, warm_start: np.ndarray | None) -> float:
        model, counts = self.model, self.model.data + self.model.background_counts
        weights = np.broadcast_to(model.sqrt_weights**2, counts.shape)
        solver = PoissonSolver(self.columns, self.fixed_term + model.background_counts, counts, weights, model.penalty)
        self.y, value = solver.solve(warm_start)
        if math.isfinite(value):
            self.amplitudes, self.expected_counts = self.y, solver.compute_mean(self.y)
            self.sqrt_weights = model.sqrt_weights * np.sqrt(counts) / self.expected_counts
            self.residual = model.sqrt_weights * (self.expected_counts - counts) / np.sqrt(counts)
        return value

    @property
    def active_mask(self) -> np.ndarray | None:
        """The mask of amplitudes that are nonzero or unpenalised; None if there is no penalty."""
        penalty = self.model.penalty
        return (self.y != 0) | ~penalty.get_mask(self.y.shape[1]) if penalty else None

    @cached_property
    def rounding_error(self) -> float:
        """The norm of the residual's rounding error, which is large where large terms cancel."""
        magnitudes = np.abs(self.y).dot(np.abs(self.columns).T)
        if self.model.basis.has_fixed_term:
            magnitudes += np.abs(self.fixed_term)
        return 4 * max(EPSILON, get_epsilon(self._basis_columns)) * norm(self.sqrt_weights * magnitudes)

    def compute_jacobian(self) -> np.ndarray:
        """Return Kaufman's Jacobian of the projected residual, and set `design`, `derivatives`, `range_components`."""
        if self._jacobian is None:
            if self.model.is_poisson or self.model.penalty:
                self.design = DesignSvd(self.columns, self.sqrt_weights, self.active_mask)
            self.derivatives: BasisDerivatives = self.model.basis.compute_derivatives(self.rates, self._basis_columns)
            self._jacobian, self.range_components = self.linearise(self.design, self.sqrt_weights)
        return self._jacobian

    def compute_gradient(self) -> np.ndarray:
        """Return the gradient of the projected function, in a form where the amplitudes' rounding errors cancel."""
        if self.value == math.inf:
            return np.full(self.rates.size, math.nan)
        penalty, gradient = self.model.penalty, self.residual.ravel().view(float).dot(self.compute_jacobian())
        if penalty.l1:
            subgradient = penalty.l1 * np.sign(self.y) * penalty.get_mask(self.y.shape[1])
            amplitude_changes = multiply_batched(self.range_components, self.design.inverse_factor)
            gradient -= (amplitude_changes * subgradient.conj()).real.sum(axis=(1, 2))
        return gradient

    def linearise(self, design: DesignSvd, sqrt_weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Split the weighted model's derivatives into the parts orthogonal to and within the range of `design`.

        Returns
        -------
        jacobian : (residual_count, rate_count) real ndarray
            The orthogonal part.
        range_components : (rate_count, curve_count, column_count) ndarray
            The part that the amplitudes absorb, as coordinates in ``design.range_basis``.
        """
        derivatives, y = self.derivatives, self.y
        if self.model.basis.has_fixed_term:
            y = np.insert(y, self._basis_columns.shape[1] - 1, 1, axis=1)
        partials = y.T.take(derivatives.column_indices, 0)[..., None] * (derivatives.values[:, None] * sqrt_weights)
        if derivatives.rate_incidence is not None:
            partials = derivatives.rate_incidence @ partials.reshape(len(partials), self.residual.size)
            partials = partials.reshape(-1, *self.residual.shape)
        range_components = design.compute_coordinates(partials)
        orthogonal_part = partials - multiply_batched(range_components, design.range_basis.mT)
        return orthogonal_part.reshape(self.rates.size, -1).view(float).T, range_components


def build_projected_problem(r1: Regulariser | None) -> Problem:
    """Return the problem whose y is an `InnerSolution`."""
    return Problem(lambda x, y: y.value, lambda x, y: y.compute_gradient(), r1=r1)


def update_inner_solution[Model: DenseModel](x: np.ndarray, y: InnerSolution[Model]) -> InnerSolution[Model]:
    """Return the inner solution at the rates `x`, warm-started from `y`. This is the projected problem's `inner`."""
    return y if y.rates is x else y.model.project(x, y.amplitudes)


class ProjectedStep(TrustRegionStep):
    """The projected problem's Gauss-Newton step, with the step scales of its basis and its known rounding error."""

    def build_model(self, problem: Problem, x: np.ndarray, y: InnerSolution[Any], objective: float) -> LocalModel:
        return LocalModel(y.compute_gradient(), y.compute_jacobian(), y.derivatives.step_scales, y.rounding_error)
