"""Validation of a problem's starting point, and a finite-difference test of its gradients."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ctvp.errors import InputError
from ctvp.varpro.arrays import dot, get_epsilon, validate_finite_array, validate_non_negative
from ctvp.varpro.problem import Problem, project_onto_domain

_MAX_DIRECTIONS = 24  # Each costs 19 evaluations of f. Almost any random direction exposes a wrong gradient.


def prepare_start(problem: Problem, x: Any, y: Any, *, manages_x: bool, manages_y: bool) -> tuple[Any, Any]:
    """Return validated, feasible copies of the blocks that the engine manages. Custom solvers get theirs unchanged."""
    if manages_x:
        x = project_onto_domain(problem.r1, validate_finite_array("x0", x, allow_complex=True).copy())
    if manages_y:
        y = project_onto_domain(problem.r2, validate_finite_array("y0", y, allow_complex=True).copy())
        _validate_value(problem, x, y)
        _validate_gradient(problem, "y", x, y)
    if isinstance(y, list | tuple) and manages_x and all(isinstance(entry, int | float) for entry in y):
        y = np.array(y, dtype=float)
    if manages_x and (manages_y or problem.gradient_x is None):
        _validate_gradient(problem, "x", x, y)
    return x, y


def _validate_value(problem: Problem, x: object, y: object) -> None:
    value = problem.value(x, y)
    if np.ndim(value) or np.asarray(value).dtype.kind not in "fiu":
        raise InputError(f"value must return one real number, not {type(value).__name__} of shape {np.shape(value)}.")
    if not math.isfinite(value):
        raise InputError(
            f"value is {value} at the start. Start inside the domain: Poisson needs a positive prediction."
        )


def _validate_gradient(problem: Problem, block: str, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the gradient with respect to `block`, "x" or "y", after checking its values, shape and dtype."""
    name, point = f"gradient_{block}", x if block == "x" else y
    if getattr(problem, name, None) is None:
        raise InputError(f"The problem has no {name}, which the default solver for {block} requires.")
    gradient = validate_finite_array(f"{name} at the start", getattr(problem, name)(x, y), allow_complex=True)
    if gradient.shape != point.shape:
        raise InputError(f"{name} returned shape {gradient.shape}, but {block} has shape {point.shape}.")
    if np.iscomplexobj(gradient) and not np.iscomplexobj(point):
        raise InputError(f"{name} is complex, but {block} is real. Pass a complex {block}, or return the real part.")
    return gradient


@dataclass(frozen=True)
class GradientCheck:
    """The maximum relative error of each gradient, or None if the problem lacks it. The truth value is `passed`."""

    error_x: float | None
    error_y: float | None
    passed: bool
    message: str

    def __bool__(self) -> bool:
        return self.passed


def check_gradients(
    problem: Problem, x: ArrayLike, y: ArrayLike, *, tolerance: float = 1e-5, seed: int = 0
) -> GradientCheck:
    """Compare a problem's gradients with central differences of its value.

    Small blocks are tested entry by entry, and large ones along random directions. Each difference uses the step with
    the smallest estimated uncertainty, and only the error beyond that uncertainty is reported.

    Parameters
    ----------
    problem : Problem
    x, y : array_like
        The test point. Avoid special points such as y = 0, where a wrong gradient may also vanish.
    tolerance : float
        The maximum relative error that passes.
    seed : int
        The seed for the random directions.
    """
    tolerance, rng = validate_non_negative("tolerance", tolerance), np.random.default_rng(seed)
    x, y = validate_finite_array("x", x, allow_complex=True), validate_finite_array("y", y, allow_complex=True)
    _validate_value(problem, x, y)
    errors: dict[str, float] = {}
    for block, point, function in ("x", x, lambda p: problem.value(p, y)), ("y", y, lambda p: problem.value(x, p)):
        if getattr(problem, f"gradient_{block}") is not None:
            gradient, directions = _validate_gradient(problem, block, x, y), _generate_directions(point, rng)
            errors[block] = max(_measure_error(function, point, gradient, direction) for direction in directions)
    if not errors:
        raise InputError("The problem has no gradient to check.")
    failures = [f"gradient_{block} has a relative error of {e:.2g}." for block, e in errors.items() if e > tolerance]
    message = " ".join(failures) or "The gradients agree with finite differences."
    return GradientCheck(errors.get("x"), errors.get("y"), not failures, message)


def _generate_directions(point: np.ndarray, rng: np.random.Generator) -> Iterator[np.ndarray]:
    scales = np.where(point == 0, np.abs(point).max() or 1, np.abs(point))
    for index in range(min(point.size, _MAX_DIRECTIONS)):
        pattern = rng.normal(size=point.size) if point.size > _MAX_DIRECTIONS else np.arange(point.size) == index
        for phase in (1, 1j) if np.iscomplexobj(point) else (1,):
            yield np.asarray(phase * scales * pattern.reshape(point.shape), dtype=point.dtype)


def _measure_error(
    function: Callable[[np.ndarray], float], point: np.ndarray, gradient: np.ndarray, direction: np.ndarray
) -> float:
    """Return the relative error of `gradient` along `direction`, beyond the finite difference's uncertainty."""
    steps, epsilon = 0.1 ** np.arange(1, 10), get_epsilon(point)
    with np.errstate(all="ignore"):
        high, low = (np.array([function(point + h * direction) for h in s.tolist()], float) for s in (steps, -steps))
        derivatives = (high - low) / (2 * steps)
        noise = epsilon * ((abs(high) + abs(low)) + dot(abs(gradient), abs(point))) / steps
        noise += epsilon * abs(high + low - 2 * float(function(point))) / steps**2  # The points are also rounded.
        uncertainties = np.nan_to_num(abs(np.diff(derivatives)) + noise[1:], nan=math.inf, posinf=math.inf)
    best = int(np.argmin(uncertainties))
    numerical, analytic = derivatives[best + 1], dot(gradient, direction)
    if not math.isfinite(uncertainties[best]):
        raise InputError("value is not finite around this point. Check the gradients inside its domain.")
    excess_error = max(abs(numerical - analytic) - 2 * uncertainties[best], 0)
    return float(excess_error / (max(abs(numerical), abs(analytic)) or 1))
