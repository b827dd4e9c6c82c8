"""The function `solve`: option validation, the choice of a strategy, and the outer loop."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import numpy as np

from ctvp.errors import InputError
from ctvp.varpro.arrays import validate_non_negative, validate_positive_integer
from ctvp.varpro.checks import prepare_start
from ctvp.varpro.convergence import PlateauError
from ctvp.varpro.gradient_steps import BacktrackingStep, FixedStep, JointStep
from ctvp.varpro.inner import ExactSolver, FistaSolver, FixedStepSolver, InnerLoop
from ctvp.varpro.problem import Problem, evaluate_objective
from ctvp.varpro.protocols import InnerSolver, OuterStep, StalledError
from ctvp.varpro.solution import Record, Solution, Status
from ctvp.varpro.strategies import CustomStrategy, FirstOrderStrategy, Strategy, select_default_strategy

_MESSAGES = {
    Status.CONVERGED: "Converged in {count} iterations.",
    Status.TARGET_REACHED: "Reached the target in {count} iterations.",
    Status.MAX_ITERATIONS: "Not converged: x or y is not stationary after {count} iterations, and the step is "
    "{step:.2g}. Increase max_iterations or tolerance, or rescale the entries of x, and of y, to similar magnitudes.",
    Status.STALLED: "Not converged: after {count} iterations no step decreases the objective. "
    "Run check_gradients, or increase tolerance if rounding error is the cause.",
    Status.DIVERGED: "Not converged: the objective or the step is not finite in iteration {count}. "
    "Increase or omit lipschitz and lipschitz_y, and run check_gradients.",
}
_PLATEAU_MESSAGE = (
    "Not converged: after {count} iterations x is on a plateau, where the objective does not depend on it. "
    "A column may have underflowed or saturated. Choose x0 closer to the solution, or bound x."
)


def solve(
    problem: Problem,
    x0: Any,
    y0: Any,
    *,
    method: str = "adaptive",
    inner: InnerSolver | Callable[[Any, Any], Any] | None = None,
    outer: OuterStep | None = None,
    rho: float | None = None,
    lipschitz: float | None = None,
    lipschitz_y: float | None = None,
    tolerance: float | None = None,
    inner_tolerance: float = 1e-8,
    target: float | None = None,
    max_iterations: int = 5000,
    max_inner_iterations: int = 1000,
    callback: Callable[[Record], object] | None = None,
) -> Solution:
    """Minimise f(x, y) + r1(x) + r2(y).

    Parameters
    ----------
    problem : Problem
    x0, y0 : array_like
        The starting point, which is not modified. The iterates keep its shapes and dtypes, so a complex y requires a
        complex `y0`.
    method : {"adaptive", "exact", "joint"}
        Variable projection whose inner iterations stop when the step in y is at most `rho` times the proposed step
        in x; variable projection with accurate inner solves; or proximal gradient in (x, y) simultaneously.
    inner : callable or inner solver, optional
        ``inner(x, y)`` returns the optimal y for x, given a warm start. An iterative solver instead has a method
        ``iterate(problem, x, y)`` that yields `InnerIterate`. The default is a direct solver for a small y, and
        otherwise accelerated proximal gradient (FISTA).
    outer : outer step, optional
        For example `GaussNewton`. The default is the Gauss-Newton or Newton step of the projected function if x is
        small and y is solved directly, and otherwise a proximal-gradient step.
    rho : float, optional
        The factor in the adaptive stopping rule. Setting it selects first-order steps in both blocks. The default is
        derived from the two step lengths, and is invariant to the units of x and y. It is 1 if a custom `inner` or
        `outer` does not report its step length.
    lipschitz, lipschitz_y : float, optional
        Use the paper's fixed step lengths, 1 / lipschitz in x and 1 / lipschitz_y in y. The joint method uses
        `lipschitz` for both blocks if `lipschitz_y` is omitted. The default is backtracking.
    tolerance : float, optional
        Converge when the step in x, or the sum of both steps for the joint method, is at most this value. The default
        is a scale-invariant test of stationarity, or 1e-9 with a custom `outer`.
    inner_tolerance : float
        The exact method stops the inner iterations when the step in y is at most this fraction of |y|.
    target : float, optional
        Stop when the objective is at most this value.
    max_iterations, max_inner_iterations : int
        The limits on the outer iterations, and on the inner iterations for each x.
    callback : callable, optional
        Called with each new `Record`.

    Returns
    -------
    Solution
        Check its `status`: failure to converge does not raise an exception.
    """
    _validate_options(problem, method, inner, outer, rho, lipschitz, lipschitz_y, target)
    tolerance = None if tolerance is None else validate_non_negative("tolerance", tolerance)
    max_iterations = validate_positive_integer("max_iterations", max_iterations)
    loop = InnerLoop(
        problem,
        solver=None if method == "joint" else _build_inner_solver(inner, lipschitz_y),
        is_adaptive=method == "adaptive",
        rho=rho,
        tolerance=validate_non_negative("inner_tolerance", inner_tolerance),
        max_iterations=validate_positive_integer("max_inner_iterations", max_inner_iterations),
    )

    def create_gradient_step() -> OuterStep:
        if method == "joint":
            return JointStep(lipschitz, lipschitz_y)
        return BacktrackingStep(loop.iterate_at_trial) if lipschitz is None else FixedStep(lipschitz)

    is_opaque = inner is not None and outer is not None
    with nullcontext() if is_opaque else np.errstate(all="ignore"):  # A trial step that overflows is rejected.
        x, y = prepare_start(problem, x0, y0, manages_x=outer is None, manages_y=inner is None)
        strategy: Strategy
        if outer is not None:
            strategy = CustomStrategy(loop, x, y, tolerance, lambda: outer, is_opaque)
        elif method != "joint" and rho is None and lipschitz is None and lipschitz_y is None:
            strategy = select_default_strategy(loop, x, y, tolerance, manages_y=inner is None)
        else:
            strategy = FirstOrderStrategy(loop, x, y, tolerance, create_gradient_step, manages_y=inner is None)
        return _run_outer_loop(strategy, 2 if method == "joint" else 1, target, max_iterations, callback)


def _run_outer_loop(
    strategy: Strategy,
    step_cost: int,
    target: float | None,
    max_iterations: int,
    callback: Callable[[Record], object] | None,
) -> Solution:
    """Alternate inner solves and outer steps until a termination condition holds."""
    loop, x, y, outer = strategy.loop, strategy.x0, strategy.y0, strategy.create_outer()
    history: list[Record] = []

    def build_solution(status: Status, message: str | None = None) -> Solution:
        message = (message or _MESSAGES[status]).format(count=len(history), step=history[-1].step)
        return Solution(*strategy.unpack(x, y), status, message, tuple(history))

    recorded_count = 0
    for iteration in range(1, max_iterations + 1):
        y, proposal = loop.run(x, y, outer)
        objective, cost = evaluate_objective(loop.problem, x, y), loop.iteration_count + iteration * step_cost
        history.append(Record(iteration, objective, proposal.size, loop.iteration_count - recorded_count, cost))
        recorded_count = loop.iteration_count
        if callback:
            callback(history[-1])
        if not math.isfinite(objective + proposal.size):
            return build_solution(Status.DIVERGED)
        if target is not None and objective <= target:
            return build_solution(Status.TARGET_REACHED)
        has_converged = strategy.has_converged(x, y, outer, proposal.size)
        if not has_converged:
            try:
                x, y = outer.accept(loop.problem, x, y, proposal)
                continue
            except StalledError:
                has_converged = strategy.is_within_rounding(x, y, outer)
        try:
            lower_point = strategy.escape_plateau(x, y)
        except PlateauError:
            return build_solution(Status.STALLED, _PLATEAU_MESSAGE)
        if lower_point is None:
            return build_solution(Status.CONVERGED if has_converged else Status.STALLED)
        (x, y), outer = lower_point, strategy.create_outer()
    return build_solution(Status.MAX_ITERATIONS)


def _build_inner_solver(inner: InnerSolver | Callable[..., Any] | None, lipschitz_y: float | None) -> InnerSolver:
    if inner is None:
        return FistaSolver() if lipschitz_y is None else FixedStepSolver(lipschitz_y)
    if hasattr(inner, "iterate"):
        return inner
    if callable(inner):
        return ExactSolver(inner)
    raise InputError(f"inner must be a function of (x, y) or have a method iterate, which {inner!r} lacks.")


def _validate_options(
    problem: object,
    method: str,
    inner: object,
    outer: object,
    rho: float | None,
    lipschitz: float | None,
    lipschitz_y: float | None,
    target: float | None,
) -> None:
    if not all(hasattr(problem, name) for name in ("value", "r1", "r2")):
        raise InputError(f"problem must be a Problem, not {type(problem).__name__}.")
    if method not in ("adaptive", "exact", "joint"):
        raise InputError(f"method must be 'adaptive', 'exact' or 'joint', not {method!r}.")
    for name, value in (("rho", rho), ("lipschitz", lipschitz), ("lipschitz_y", lipschitz_y)):
        if value is not None:
            validate_non_negative(name, value, allow_zero=name == "rho")
    if target is not None and (not isinstance(target, numbers.Real) or math.isnan(target)):
        raise InputError(f"target must be a number, not {target!r}.")
    if outer is not None and not (hasattr(outer, "propose") and hasattr(outer, "accept")):
        raise InputError(f"outer must have the methods propose and accept, which {outer!r} lacks.")
    if method == "joint" and (inner is not None or outer is not None):
        raise InputError("method='joint' takes neither inner nor outer. Omit them, or choose another method.")
    if method == "joint" and lipschitz is None and lipschitz_y is not None:
        raise InputError("With method='joint', lipschitz_y requires lipschitz. Pass both or neither.")
    if (lipschitz is not None and outer is not None) or (lipschitz_y is not None and inner is not None):
        raise InputError("A custom solver sets its step length: omit lipschitz with outer, and lipschitz_y with inner.")
