"""The engine's extension points: regularisers, inner solvers for y, and outer steps for x."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from ctvp.varpro.problem import Problem


class Regulariser(Protocol):
    """The term r1 or r2. If it is callable, the call returns its value, or a bool for membership of a constraint."""

    def prox(self, x: np.ndarray, tau: float, /) -> ArrayLike:
        """Return the z that minimises tau r(z) + |z - x|² / 2."""


@dataclass(frozen=True)
class InnerIterate:
    """One iterate of an inner solver, at a fixed x.

    Attributes
    ----------
    y : any
        The iterate. The outer loop does not inspect it, so a custom solver may store its state here.
    change : float
        The size of the last step in y; zero for an exact solution.
    iterations : int
        The number of inner iterations since the previous `InnerIterate`.
    curvature : float, optional
        The inverse step length. Together with `Proposal.curvature` it makes the default `rho` scale-invariant.
    previous : any, optional
        The y before the last step. If set, the adaptive method computes the step in x there, as the paper does.
    """

    y: Any
    change: float
    iterations: int = 1
    curvature: float | None = None
    previous: Any = None


class InnerSolver(Protocol):
    """An iterative minimiser of f(x, y) + r2(y) over y."""

    def iterate(self, problem: Problem, x: Any, y: Any) -> Iterator[InnerIterate]:
        """Yield successive iterates from the warm start `y`. The caller applies the stopping rule."""


@dataclass(frozen=True)
class Proposal:
    """A candidate `x`, the step's `size` in the measure of `InnerIterate.change`, and its inverse step length."""

    x: Any
    size: float
    curvature: float | None = None


class StalledError(Exception):
    """Raised by `OuterStep.accept` when no step decreases the objective."""


class OuterStep(Protocol):
    """An update rule for x. An instance serves one solve, and may keep state between steps."""

    def propose(self, problem: Problem, x: Any, y: Any) -> Proposal:
        """Compute the step from `x` for the given `y`. The adaptive method calls this repeatedly for one `x`."""

    def accept(self, problem: Problem, x: Any, y: Any, proposal: Proposal) -> tuple[Any, Any]:
        """Take the step, and return the next x and the warm start for its inner solve."""
