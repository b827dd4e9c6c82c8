"""Step sizes, iteration counts and tolerances of the volume solver."""

from __future__ import annotations

import math
from typing import NamedTuple


class InnerSolverSchedule(NamedTuple):
    """How the volume is iterated. The sample support selects one for the angular coverage.

    Attributes
    ----------
    dual_step : float
        The fraction of the dual variable renewed per iteration. Less gives more momentum, which oscillates longer.
    cold_iterations, converged_iterations : int
        From the initial volume: until the volume is near its optimum, and until the pose gradient is too.
    warm_iterations : int
        Between two evaluations of that gradient.
    tolerance : float
        The pose step, in standard errors, at which the poses have converged. That step is then taken.
    max_iterations : int
        For the final volume. Only scans with missing angles reach it.
    target_accuracy : float
        Unbinned pixels. Shift errors below this do not justify an expensive level.
    max_relative_noise : float
        Above this `NoiseModel.relative_noise`, the volume's steps are shortened in proportion.
    relaxation_iterations : float
        The time scale on which the pose gradient decays after a rigid motion.
    """

    dual_step: float
    cold_iterations: int
    converged_iterations: int
    warm_iterations: int
    tolerance: float
    max_iterations: int = 72
    target_accuracy: float = 0.012
    max_relative_noise: float = math.inf
    relaxation_iterations: float = 2.5

    def adjust_for_noise(self, relative_noise: float) -> InnerSolverSchedule:
        return self._replace(dual_step=self.dual_step * max(1.0, relative_noise / self.max_relative_noise))

    @property
    def lag(self) -> float:
        """The fraction of a low-frequency pose change that the volume has not absorbed after `warm_iterations`."""
        return (self.relaxation_iterations / (self.relaxation_iterations + self.warm_iterations)) ** 2
