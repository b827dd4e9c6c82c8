"""Separable problems, whose prediction A(x) y is linear in y, and their conversion for the direct solver."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from ctvp.errors import InputError
from ctvp.varpro.amplitudes import AmplitudePenalty
from ctvp.varpro.arrays import as_float_array
from ctvp.varpro.finite_differences import CentralDifferences
from ctvp.varpro.misfits import LeastSquares, Misfit, Poisson
from ctvp.varpro.problem import Problem
from ctvp.varpro.projection import Basis, BasisDerivatives, DenseModel, InnerSolution, build_basis_derivatives
from ctvp.varpro.protocols import Regulariser
from ctvp.varpro.proximal import Box, Elementwise

type Matrix = Any  # An array, a sparse matrix or a linear operator. They have no common base class.
type JacobianFunction = Callable[[np.ndarray, np.ndarray], Matrix]

_MAX_DIRECT_COLUMNS = 128  # A factorisation then costs about as much as the inner iterations that it replaces.
_MAX_DERIVATIVE_SIZE = 2**25  # Entries in the derivatives of all columns for all curves: 256 MB.


def separable(
    matrix: Callable[[np.ndarray], Matrix],
    misfit: Misfit | ArrayLike,
    *,
    derivative: JacobianFunction | None = None,
    r1: Regulariser | None = None,
    r2: Regulariser | None = None,
) -> Problem:
    """Build the problem min misfit(A(x) y) + r1(x) + r2(y), for real x.

    Parameters
    ----------
    matrix : callable
        ``matrix(x)`` returns A(x) as an array, a SciPy sparse matrix, or a SciPy or PyLops linear operator.
        It is applied to the flattened y, or to each column of a y that has as many rows as A has columns.
    misfit : LeastSquares, Poisson, Huber or array_like
        An array is the data of a least-squares misfit. A custom misfit needs ``data``, ``__call__`` and ``gradient``.
    derivative : callable, optional
        ``derivative(x, y)`` returns the (data.size, x.size) Jacobian of A(x) y with respect to x, in any of the same
        formats. The default is central differences, which build A twice for each entry of x.
    r1, r2 : object, optional
        The regularisers, as in `Problem`.
    """
    if not callable(matrix) or hasattr(matrix, "shape"):
        raise InputError(f"matrix must be a function that returns A(x), not {type(matrix).__name__}.")
    differences = CentralDifferences(r1.lower, r1.upper) if isinstance(r1, Box) else CentralDifferences()
    misfit = cast(Misfit, misfit) if hasattr(misfit, "gradient") else LeastSquares(misfit)
    model = SeparableModel(matrix, misfit, derivative, differences)
    return Problem(model, model.compute_gradient_x, model.compute_gradient_y, r1=r1, r2=r2)


def _as_matrix(value: Matrix) -> Matrix:
    return value if hasattr(value, "matvec") or hasattr(value, "tocsr") else np.asarray(value)


def _to_dense(matrix: Matrix) -> np.ndarray:
    if hasattr(matrix, "matvec"):
        matrix = matrix.matmat(np.eye(matrix.shape[1], dtype=matrix.dtype))
    return as_float_array(matrix.toarray() if hasattr(matrix, "tocsr") else matrix)


def _apply_adjoint(matrix: Matrix, vectors: np.ndarray) -> np.ndarray:
    if hasattr(matrix, "rmatvec"):
        return np.asarray(matrix.rmatvec(vectors) if vectors.ndim == 1 else matrix.rmatmat(vectors))
    return np.asarray(matrix.T @ vectors.conj()).conj()


class SeparableModel:
    """The function f(x, y) = misfit(A(x) y) and its gradients."""

    def __init__(
        self,
        build_matrix: Callable[[np.ndarray], Matrix],
        misfit: Misfit,
        derivative: JacobianFunction | None,
        differences: CentralDifferences,
    ) -> None:
        self.misfit, self.derivative = misfit, derivative
        self._build_matrix, self._differences = build_matrix, differences
        self._cached_matrix: tuple[np.ndarray, Matrix] | None = None

    def __call__(self, x: ArrayLike, y: ArrayLike) -> float:
        return self.misfit(self._predict(self.get_matrix(x), as_float_array(y)))

    def compute_gradient_y(self, x: ArrayLike, y: ArrayLike) -> np.ndarray:
        matrix, y = self.get_matrix(x), as_float_array(y)
        data_gradient = self.misfit.gradient(self._predict(matrix, y))
        data_shape = (-1,) if y.size == matrix.shape[1] else (matrix.shape[0], -1)
        gradient = _apply_adjoint(matrix, data_gradient.reshape(data_shape))
        return (gradient if np.iscomplexobj(y) else gradient.real).reshape(y.shape)

    def compute_gradient_x(self, x: ArrayLike, y: ArrayLike) -> np.ndarray:
        x, y = as_float_array(x), as_float_array(y)
        if np.iscomplexobj(x):
            raise InputError("x must be real. Pass its real and imaginary parts as separate entries.")
        prediction = self._predict(self.get_matrix(x), y)
        if self.derivative:
            jacobian = _as_matrix(self.derivative(x, y))
        else:
            jacobian = self._differences(
                lambda point: self._predict(_as_matrix(self._build_matrix(point)), y).ravel(), x, prediction.ravel()
            ).T
        if tuple(jacobian.shape) != (prediction.size, x.size):
            raise InputError(
                f"derivative must return the {prediction.size} x {x.size} Jacobian of A(x) y, not {jacobian.shape}."
            )
        return _apply_adjoint(jacobian, self.misfit.gradient(prediction).ravel()).real.reshape(x.shape)

    def get_matrix(self, x: ArrayLike) -> Matrix:
        """Return A(x). The last matrix is cached, because the inner iterations reuse it."""
        cache = self._cached_matrix
        if cache is None or not np.array_equal(cache[0], x):
            x = as_float_array(x).copy()
            self._cached_matrix = cache = x, _as_matrix(self._build_matrix(x))
        return cache[1]

    def _predict(self, matrix: Matrix, y: np.ndarray) -> np.ndarray:
        data = self.misfit.data
        if len(matrix.shape) == 2:
            (row_count, column_count), is_operator = matrix.shape, hasattr(matrix, "matvec")
            if y.size == column_count and data.size == row_count:
                return np.asarray(matrix.matvec(y.ravel()) if is_operator else matrix @ y.ravel()).reshape(data.shape)
            if y.ndim == 2 and len(y) == column_count and data.shape == (row_count, y.shape[1]):
                return np.asarray(matrix.matmat(y) if is_operator else matrix @ y)
        raise InputError(f"A(x) of shape {matrix.shape} cannot map y of shape {y.shape} to data of shape {data.shape}.")


class SeparableBasis(Basis):
    """An adapter from a `SeparableModel` to the `Basis` protocol. `x0` and `y0` define the user's shapes and dtypes."""

    def __init__(self, model: SeparableModel, x0: np.ndarray, y0: np.ndarray, r1: Elementwise) -> None:
        self._model, self._x0, self._y0 = model, x0, y0
        self._differences = CentralDifferences(*r1.broadcast_bounds(x0))

    def compute_columns(self, rates: np.ndarray) -> np.ndarray:
        return _to_dense(self._model.get_matrix(self._to_x(rates)))

    def compute_derivatives(self, rates: np.ndarray, columns: np.ndarray) -> BasisDerivatives:
        if self._model.derivative is None:
            derivatives = self._differences(self.compute_columns, rates.astype(self._x0.dtype), columns)
        else:
            # The Jacobian of A(x) y is linear in y, so a unit vector y selects the derivatives of one column.
            (row_count, column_count), column_derivatives = columns.shape, []
            for index in range(column_count):
                unit_y = np.zeros((column_count, self._y0.size // column_count), self._y0.dtype)
                unit_y[index, 0] = 1
                jacobian = _to_dense(self._model.derivative(self._to_x(rates), unit_y.reshape(self._y0.shape)))
                column_derivatives.append(jacobian.reshape(row_count, -1, rates.size)[:, 0].T)
            derivatives = np.stack(column_derivatives, axis=2)
        return build_basis_derivatives(derivatives, columns, rates, self._x0)

    def unpack(self, solution: InnerSolution[DenseModel]) -> tuple[np.ndarray, np.ndarray]:
        """Return the x and y of `solution` in the user's shapes and dtypes."""
        y = self._y0 if solution.amplitudes is None else solution.amplitudes.T.astype(self._y0.dtype)
        return self._to_x(solution.rates), y.reshape(self._y0.shape)

    def _to_x(self, rates: np.ndarray) -> np.ndarray:
        return rates.astype(self._x0.dtype).reshape(self._x0.shape)


def convert_to_dense_model(
    problem: Problem, x: np.ndarray, y: np.ndarray
) -> tuple[SeparableBasis, InnerSolution[DenseModel]] | None:
    """Return the basis and the inner solution at `x` if the direct solver supports `problem`, and otherwise None."""
    model, r1, r2 = problem.value, Elementwise.from_regulariser(problem.r1), Elementwise.from_regulariser(problem.r2)
    if not isinstance(model, SeparableModel) or r1 is None or r2 is None:
        return None
    misfit, (row_count, column_count) = model.misfit, model.get_matrix(x).shape
    if column_count > _MAX_DIRECT_COLUMNS or x.size * column_count * misfit.data.size > _MAX_DERIVATIVE_SIZE:
        return None
    is_positive = bool(np.all(r2.lower == 0))
    if r2.ridge or np.any(r2.upper < math.inf) or not (is_positive or np.all(r2.lower == -math.inf)):
        return None
    basis = SeparableBasis(model, x, y, r1)
    data = np.ascontiguousarray(misfit.data.reshape(row_count, -1).T, np.result_type(misfit.data, y, float))
    if not np.iscomplexobj(y) and (np.iscomplexobj(data) or np.iscomplexobj(basis.compute_columns(x))):
        return None
    if type(misfit) is LeastSquares:
        sqrt_weights = np.sqrt(np.broadcast_to(misfit.weights, misfit.data.shape), dtype=float).reshape(row_count, -1).T
        sqrt_weights = sqrt_weights[0] if (sqrt_weights == sqrt_weights[0]).all() else sqrt_weights.copy()
    elif type(misfit) is Poisson and data.any():
        sqrt_weights = np.ones(row_count)
    else:
        return None
    dense_model = DenseModel(basis, data, sqrt_weights, type(misfit) is Poisson, AmplitudePenalty(is_positive, r2.l1))
    solution = dense_model.project(x.astype(float).ravel())
    return (basis, solution) if solution.value < math.inf else None
