"""Inner products, floating-point constants and argument validation for the engine and its clients."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from typing import Any

import numpy as np
import scipy  # It imports `linalg`, which is slow to load and which tomography does not need, on first use.
from numpy.typing import ArrayLike

from ctvp.devices import is_on_device
from ctvp.errors import InputError

type ArrayFunction = Callable[[np.ndarray], np.ndarray]

EPSILON = float(np.finfo(float).eps)
ROUNDING_MARGIN = 100  # In machine epsilons. A smaller relative difference has at most two digits, possibly all noise.
MIN_MAGNITUDE = 1e-150  # The square of a smaller float64 is close to underflow.

_MAX_BLAS_SIZE = 8192  # OpenBLAS starts threads for an inner product of more than 10,000 entries.


def dot(a: np.ndarray, b: np.ndarray) -> float:
    """Return the real inner product. Long real arrays bypass BLAS, whose busy-waiting threads slow other pools."""
    if is_on_device(a):
        return float((a * b).sum())
    if a.ndim == 1 and a.size <= _MAX_BLAS_SIZE and a.dtype.kind == "f":
        return float(a.dot(b).real)
    if a.size <= _MAX_BLAS_SIZE or np.iscomplexobj(a):
        return float(np.vdot(a, b).real)
    return float(np.einsum("i,i->", a.ravel(), b.ravel()))


def norm(a: np.ndarray) -> float:
    """Return the Euclidean norm of the flattened array."""
    return math.sqrt(dot(a, a))


def compute_thin_svd(matrices: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the thin SVD (U, s, Vh). One float64 matrix goes to LAPACK: NumPy's overhead dominates a small fit."""
    if matrices.ndim == 2 and matrices.dtype == float:
        left_vectors, singular_values, right_vectors, error_code = scipy.linalg.lapack.dgesvd(matrices, True, False)
        if not error_code:
            return left_vectors, singular_values, right_vectors
    return np.linalg.svd(matrices, full_matrices=False)


def get_epsilon(array: np.ndarray) -> float:
    """Return the machine epsilon of the array's dtype."""
    return float(np.finfo(array.dtype).eps)


def as_float_array(values: ArrayLike) -> np.ndarray:
    """Convert `values` to a float64 array. A real or complex floating-point array is returned unchanged."""
    array: Any = values if is_on_device(values) else np.asarray(values)
    return array if array.dtype.kind in "fc" else array.astype(float)


def validate_finite_array(name: str, values: ArrayLike, *, allow_complex: bool = False) -> np.ndarray:
    """Return the argument `name` as a non-empty, finite floating-point array, or raise `InputError`."""
    if np.ma.is_masked(values):
        raise InputError(f"{name} has masked entries. Remove those samples first.")
    try:
        array = as_float_array(values)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must be a rectangular array of numbers ({error}).") from None
    if array.dtype.kind == "c" and not allow_complex:
        raise InputError(f"{name} must be real, but it is complex.")
    if array.size == 0:
        raise InputError(f"{name} is empty.")
    invalid_mask = ~np.isfinite(array)
    if invalid_mask.any():
        first_index = ", ".join(map(str, np.argwhere(np.atleast_1d(invalid_mask))[0]))
        raise InputError(
            f"{name} holds {invalid_mask.sum()} NaN or infinite value(s), the first at index {first_index}. "
            "Remove or replace them."
        )
    return array


def validate_non_negative_array(name: str, values: ArrayLike, remedy: str) -> np.ndarray:
    """Return the argument `name` as a finite, non-negative array, or raise an `InputError` that ends in `remedy`."""
    array = validate_finite_array(name, values)
    if array.min() < 0:
        raise InputError(f"{name} must not be negative, but the minimum is {array.min():g}. {remedy}")
    return array


def validate_non_negative(name: str, value: object, *, allow_zero: bool = True) -> float:
    """Return the argument `name` as a finite, non-negative float, or raise `InputError`."""
    if isinstance(value, np.ndarray) and value.ndim == 0:
        value = value.item()
    if not isinstance(value, numbers.Real) or not 0 <= float(value) < math.inf or not (allow_zero or value):
        requirement = "of 0 or more" if allow_zero else "above 0"
        raise InputError(f"{name} must be a finite number {requirement}, not {value!r}.")
    return float(value)


def validate_flag(name: str, value: object) -> bool:
    """Return the argument `name` as a bool, or raise `InputError`."""
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def validate_positive_integer(name: str, value: object) -> int:
    """Return the argument `name` as an int of at least 1, or raise `InputError`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < 1:
        raise InputError(f"{name} must be a whole number of 1 or more, not {value!r}.")
    return int(value)
