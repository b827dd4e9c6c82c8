"""The problem min f(x, y) + r1(x) + r2(y), and the evaluation of its terms."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any

import numpy as np

from ctvp.errors import InputError
from ctvp.varpro.arrays import as_float_array
from ctvp.varpro.protocols import Regulariser

_PROJECTION_TAU = 1e-30  # So small a tau reduces a proximal map to a projection. It is a normal float32.


@dataclass(frozen=True)
class Problem:
    """The problem min f(x, y) + r1(x) + r2(y), with f smooth and f(x, .) + r2 convex.

    Parameters
    ----------
    value : callable
        ``value(x, y)`` returns f as a real number, which may be infinite outside the domain of f.
    gradient_x, gradient_y : callable
        ``gradient_x(x, y)`` returns a new array shaped like x, and likewise for y.
        Either may be omitted if the custom solver for its block does not call it.
    r1, r2 : object, optional
        Any object with a method ``prox(x, tau)``. If it is callable, its value is included in the objective.
    """

    value: Callable[[Any, Any], float]
    # Callable or None. Callers know which, so an optional type would need an assertion at every call.
    gradient_x: Any = None
    gradient_y: Any = None
    _: KW_ONLY
    r1: Regulariser | None = None
    r2: Regulariser | None = None

    def __post_init__(self) -> None:
        for name in ("value", "gradient_x", "gradient_y"):
            function = getattr(self, name)
            if not callable(function) and (function is not None or name == "value"):
                raise InputError(f"{name} must be a function of (x, y), not {type(function).__name__}.")
        for name in ("r1", "r2"):
            term = getattr(self, name)
            if isinstance(term, type):
                raise InputError(f"{name} is the class {term.__name__}. Pass an instance: {term.__name__}(...).")
            if term is not None and not hasattr(term, "prox"):
                raise InputError(f"{name} must have a method prox(x, tau), which {type(term).__name__} lacks.")


def _flatten_if_required(regulariser: Regulariser, point: Any) -> Any:
    """Return `point` in the shape that `regulariser` accepts.

    An object that also has ``proxdual`` implements PyProximal's operator interface, which is defined on flat vectors.
    Such an operator receives the original shape only if one of its weight or bound arrays broadcasts to that shape.
    """
    if getattr(point, "ndim", 1) == 1:
        return point
    operator = getattr(regulariser.prox, "__self__", None)
    if not hasattr(operator, "proxdual"):
        return point
    for value in getattr(operator, "__dict__", {}).values():
        if isinstance(value, np.ndarray) and value.size > 1 and value.shape != (point.size,):
            trailing_shape = point.shape[-value.ndim :]
            if value.ndim <= point.ndim and all(n in (1, m) for n, m in zip(value.shape, trailing_shape, strict=True)):
                return point
    return point.ravel()


def call_regulariser(regulariser: Regulariser | None, point: Any) -> float | bool | None:
    """Return the regulariser's value, a bool for membership of a constraint, or None if it has only a prox."""
    if regulariser is None or not callable(regulariser):
        return None
    try:
        value = regulariser(_flatten_if_required(regulariser, point))
    except NotImplementedError:
        return None
    return None if value is None else bool(value) if isinstance(value, bool | np.bool_) else float(value)


def has_penalty_values(problem: Problem, x: Any, y: Any) -> bool:
    """Return whether r1 and r2 can both be evaluated, so that a line search can rely on the objective."""
    blocks = (problem.r1, x), (problem.r2, y)
    return all(term is None or call_regulariser(term, point) is not None for term, point in blocks)


def evaluate_penalty(regulariser: Regulariser | None, point: Any) -> float:
    """Return the regulariser's value at an output of its proximal map, or zero if it has no value."""
    value = call_regulariser(regulariser, point)
    # An indicator that returns a bool counts as zero even for False, as it may reject its own inexact projection.
    return value if isinstance(value, float) else 0.0


def evaluate_objective(problem: Problem, x: Any, y: Any) -> float:
    """Return f(x, y) + r1(x) + r2(y), with infinity in place of NaN."""
    total = float(problem.value(x, y))
    if problem.r1 is not None or problem.r2 is not None:
        total += evaluate_penalty(problem.r1, x) + evaluate_penalty(problem.r2, y)
    return math.inf if math.isnan(total) else total


def evaluate_gradient_x(problem: Problem, x: np.ndarray, y: Any) -> np.ndarray:
    """Return a copy of the gradient of f with respect to x, after checking its shape."""
    gradient = np.array(problem.gradient_x(x, y))
    if gradient.shape != x.shape:
        raise InputError(f"gradient_x returned shape {gradient.shape}, but x has shape {x.shape}.")
    return gradient


def apply_prox(regulariser: Regulariser | None, point: np.ndarray, tau: float) -> np.ndarray:
    """Apply the proximal map of an optional regulariser, keeping the shape and dtype of `point`."""
    if regulariser is None:
        return point
    result = regulariser.prox(_flatten_if_required(regulariser, point), tau)
    return as_float_array(result).astype(point.dtype, copy=False).reshape(point.shape)


def project_onto_domain(regulariser: Regulariser | None, point: np.ndarray) -> np.ndarray:
    """Return `point` if it is feasible, and otherwise the nearest feasible point."""
    value = call_regulariser(regulariser, point)
    return apply_prox(regulariser, point, _PROJECTION_TAU) if value is False or value == math.inf else point


def take_proximal_step(
    regulariser: Regulariser | None, point: np.ndarray, gradient: np.ndarray, lipschitz: float
) -> np.ndarray:
    """Return the result of one proximal-gradient step of length 1 / lipschitz."""
    return apply_prox(regulariser, np.asarray(point - gradient / lipschitz, dtype=point.dtype), 1 / lipschitz)
