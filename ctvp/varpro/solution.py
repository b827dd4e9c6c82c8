"""The result of `solve`."""

from __future__ import annotations

from dataclasses import dataclass, field
from enum import StrEnum
from typing import Any


class Status(StrEnum):
    """The reason for termination. Each member equals its name in lower case."""

    CONVERGED = "converged"
    TARGET_REACHED = "target_reached"
    MAX_ITERATIONS = "max_iterations"
    STALLED = "stalled"
    DIVERGED = "diverged"


@dataclass(frozen=True)
class Record:
    """The statistics of one outer iteration.

    Attributes
    ----------
    iteration : int
        The iteration number, starting at 1.
    objective : float
        f + r1 + r2 after the inner solve, before x is updated.
    step : float
        The size of the step in x proposed at that point.
    inner_iterations : int
        The number of inner iterations since the previous record.
    cost : int
        The cumulative inner iterations, plus one for each outer step or two for each joint step.
    """

    iteration: int
    objective: float
    step: float
    inner_iterations: int
    cost: int


@dataclass(frozen=True, eq=False)
class Solution:
    """The final iterate, the reason for termination, and one `Record` per outer iteration."""

    x: Any
    y: Any
    status: Status
    message: str
    history: tuple[Record, ...] = field(repr=False)

    @property
    def converged(self) -> bool:
        """Whether the convergence test or the target was met."""
        return self.status in (Status.CONVERGED, Status.TARGET_REACHED)

    @property
    def objective(self) -> float:
        """The last recorded objective."""
        return self.history[-1].objective

    @property
    def cost(self) -> int:
        """The total cost, as defined by `Record.cost`."""
        return self.history[-1].cost
