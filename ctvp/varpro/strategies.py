"""Solver strategies, each of which combines an inner loop, an outer step and a convergence test."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from ctvp.varpro.amplitudes import MIN_COLUMN_MAGNITUDE
from ctvp.varpro.arrays import get_epsilon, norm
from ctvp.varpro.convergence import PlateauSearch, is_stationary
from ctvp.varpro.gradient_steps import BacktrackingStep, PreconditionedStep
from ctvp.varpro.inner import ExactSolver, InnerLoop
from ctvp.varpro.newton import NewtonSolver, NewtonStep
from ctvp.varpro.problem import has_penalty_values
from ctvp.varpro.projection import ProjectedStep, build_projected_problem, update_inner_solution
from ctvp.varpro.protocols import OuterStep, Regulariser
from ctvp.varpro.proximal import Box, Elementwise
from ctvp.varpro.separable_model import SeparableBasis, convert_to_dense_model
from ctvp.varpro.trust_region import STEP_TOLERANCE, TrustRegionStep

# The Hessian of such a block costs 64 gradients, about as much as a well-conditioned first-order solve.
_MAX_SMALL_BLOCK_SIZE = 32
# With an exact y. Preconditioning costs two gradients per entry of x, and a solve of that size takes hundreds.
_MAX_PRECONDITIONED_SIZE = 500


@dataclass
class Strategy(ABC):
    """The inner `loop` with its problem, the start, the user's `tolerance`, and a factory for fresh outer steps."""

    loop: InnerLoop
    x0: Any
    y0: Any
    tolerance: float | None
    create_outer: Callable[[], OuterStep]

    @abstractmethod
    def has_converged(self, x: Any, y: Any, outer: OuterStep, step_size: float) -> bool:
        """Return whether to stop at (x, y), where `outer` has proposed a step of `step_size`."""

    def is_within_rounding(self, x: Any, y: Any, outer: OuterStep) -> bool:
        """Return whether a point where `outer` has stalled is stationary to within rounding error."""
        return False

    def unpack(self, x: Any, y: Any) -> tuple[Any, Any]:
        """Convert the iterates to the user's representation."""
        return x, y

    def escape_plateau(self, x: Any, y: Any) -> tuple[Any, Any] | None:
        """Run `PlateauSearch.escape` if x is small and real and the objective is known. Otherwise return None."""
        problem, x0 = self.loop.problem, self.x0
        if x0.size > _MAX_SMALL_BLOCK_SIZE or x0.dtype.kind == "c" or not has_penalty_values(problem, x0, self.y0):
            return None
        update_y = self.loop.solve_exactly if self.loop.is_exact else lambda x, y: y
        return PlateauSearch(problem, x0, update_y, self._has_unused_entry, self._has_zeroed_entry).escape(x, y)

    def _has_zeroed_entry(self, y: Any) -> bool:
        return self.loop.problem.r2 is not None and isinstance(y, np.ndarray) and not y.all()

    def _has_unused_entry(self, x: np.ndarray, y: Any) -> bool:
        """Return whether f is independent of an entry of y, such as the amplitude of an underflowed column."""
        gradient_y = getattr(self.loop.problem, "gradient_y", None)
        if gradient_y is None or not isinstance(y, np.ndarray):
            return False
        return not np.logical_or(gradient_y(x, y), gradient_y(x, y + (np.abs(y).max() or 1))).all()


@dataclass
class CustomStrategy(Strategy):
    """The user's outer step, whose step size decides convergence. With a custom inner solver too, y `is_opaque`."""

    is_opaque: bool

    def has_converged(self, x: Any, y: Any, outer: OuterStep, step_size: float) -> bool:
        tolerance = STEP_TOLERANCE if self.tolerance is None else self.tolerance
        return step_size <= tolerance and (self.is_opaque or self.loop.has_converged)

    def escape_plateau(self, x: Any, y: Any) -> None:
        return None


@dataclass
class FirstOrderStrategy(Strategy):
    """Proximal-gradient steps. Once they are short, `is_stationary` tests x, and also y if the engine `manages_y`."""

    manages_y: bool

    def has_converged(self, x: Any, y: Any, outer: OuterStep, step_size: float) -> bool:
        if self.tolerance is not None:
            return step_size <= self.tolerance and self.loop.has_converged
        tolerance = _compute_step_tolerance(x, self.x0)
        if self.loop.solver is None:  # A joint step includes the step in y.
            tolerance += _compute_step_tolerance(y, self.y0)
        if step_size > tolerance or not self.loop.has_converged:
            return False
        if self._is_stationary(x, y, has_stalled=False):
            return True
        self.loop.tolerance /= 10  # The exact method needs another digit of y.
        return False

    def is_within_rounding(self, x: Any, y: Any, outer: OuterStep) -> bool:
        return self._is_stationary(x, y, has_stalled=True)

    def _is_stationary(self, x: np.ndarray, y: Any, *, has_stalled: bool) -> bool:
        y0 = self.y0 if self.manages_y else None
        return is_stationary(self.loop.problem, x, y, self.x0, y0, has_stalled=has_stalled)


def _compute_step_tolerance(point: np.ndarray, start: np.ndarray) -> float:
    return max(STEP_TOLERANCE, 10 * get_epsilon(start)) * max(norm(np.asarray(point)), norm(np.asarray(point - start)))


@dataclass
class SecondOrderStrategy(Strategy):
    """An exact y, and a trust-region step in x, whose size measures stationarity. `epsilon` is the user's precision."""

    epsilon: float
    newton_solver: NewtonSolver | None

    def has_converged(self, x: Any, y: Any, outer: OuterStep, step_size: float) -> bool:
        assert isinstance(outer, TrustRegionStep)
        is_short = step_size <= STEP_TOLERANCE if self.tolerance is None else outer.step_norm_bound <= self.tolerance
        return is_short and self._is_y_solved(x, y)

    def is_within_rounding(self, x: Any, y: Any, outer: OuterStep) -> bool:
        assert isinstance(outer, TrustRegionStep)
        return outer.is_within_rounding(self.epsilon) and self._is_y_solved(x, y)

    def _is_y_solved(self, x: np.ndarray, y: Any) -> bool:
        return self.newton_solver is None or self.newton_solver.is_solved(x, y)


@dataclass
class DirectStrategy(SecondOrderStrategy):
    """A factorisation for y and a Gauss-Newton step in x. Internally, x is flat and y is an `InnerSolution`."""

    basis: SeparableBasis

    def unpack(self, x: Any, y: Any) -> tuple[np.ndarray, np.ndarray]:
        return self.basis.unpack(y)

    def _has_zeroed_entry(self, y: Any) -> bool:
        return y.active_mask is not None and not y.active_mask.all()

    def _has_unused_entry(self, x: np.ndarray, y: Any) -> bool:
        return bool(np.abs(y.columns).max(axis=0).min() < MIN_COLUMN_MAGNITUDE)


def select_default_strategy(
    loop: InnerLoop, x: np.ndarray, y: Any, tolerance: float | None, *, manages_y: bool
) -> Strategy:
    """Select second-order methods for the blocks that are small enough, and first-order methods for the others."""
    problem, newton_solver = loop.problem, None
    if manages_y and (converted := convert_to_dense_model(problem, x, y)):
        (basis, start), r1 = converted, problem.r1
        if isinstance(r1, Box):
            r1 = Box(*Elementwise(r1.lower, r1.upper).broadcast_bounds(x))
        loop = replace(loop, problem=build_projected_problem(r1), solver=ExactSolver(update_inner_solution))
        create_outer = partial(ProjectedStep, loop.solve_exactly, reject_sign_changes=True)
        epsilon = max(get_epsilon(x), get_epsilon(y))
        return DirectStrategy(loop, start.rates, start, tolerance, create_outer, epsilon, None, basis)
    if manages_y and _supports_hessian(y, problem.r2, _MAX_SMALL_BLOCK_SIZE):
        newton_solver = NewtonSolver(problem, loop.max_iterations)
        loop = replace(loop, solver=ExactSolver(newton_solver))
    if loop.is_exact and _supports_hessian(x, problem.r1, _MAX_SMALL_BLOCK_SIZE):
        nearby_inner = partial(newton_solver, is_nearby=True) if newton_solver else None
        create_newton_step = partial(NewtonStep, loop.solve_exactly, nearby_inner)
        return SecondOrderStrategy(loop, x, y, tolerance, create_newton_step, get_epsilon(x), newton_solver)
    max_size = _MAX_PRECONDITIONED_SIZE if loop.is_exact else _MAX_SMALL_BLOCK_SIZE if manages_y else 0
    step_class = PreconditionedStep if x.size > 1 and _supports_hessian(x, problem.r1, max_size) else BacktrackingStep
    return FirstOrderStrategy(loop, x, y, tolerance, lambda: step_class(loop.iterate_at_trial), manages_y)


def _supports_hessian(block: np.ndarray, regulariser: Regulariser | None, max_size: int) -> bool:
    return block.size <= max_size and block.dtype.kind == "f" and Elementwise.from_regulariser(regulariser) is not None
