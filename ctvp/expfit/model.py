"""The engine's dense separable model, with bounds on its rates."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ctvp.expfit.bases import BuiltinBasis, CustomBasis
from ctvp.varpro import Box, Solution, projection, solve


@dataclass(frozen=True)
class Model(projection.DenseModel):
    """The basis, data and noise model of a fit, with the `lower` and `upper` bound of each rate."""

    basis: BuiltinBasis | CustomBasis
    lower: np.ndarray
    upper: np.ndarray

    @property
    def sample_counts(self) -> np.ndarray:
        """The number of samples with nonzero weight in each curve."""
        return np.broadcast_to(np.count_nonzero(self.sqrt_weights, axis=-1), len(self.data))

    def with_rate_count(self, rate_count: int) -> Model:
        """Return the model restricted to its first `rate_count` rates."""
        return replace(self, lower=self.lower[:rate_count], upper=self.upper[:rate_count])

    def minimise_from(self, rates: np.ndarray, *, tolerance: float, max_iterations: int) -> Solution:
        """Find a local minimum by Gauss-Newton steps from `rates`. The solution's `y` is an `Estimate`."""
        is_bounded = np.isfinite(self.lower).any() or np.isfinite(self.upper).any()
        initial = self.project(np.clip(rates, self.lower, self.upper) if is_bounded else rates)
        return solve(
            projection.build_projected_problem(Box(self.lower, self.upper) if is_bounded else None),
            initial.rates,
            initial,
            inner=projection.update_inner_solution,
            outer=projection.ProjectedStep(projection.update_inner_solution),
            tolerance=tolerance,
            max_iterations=max_iterations,
        )


# Rates with their optimal amplitudes `y`, the `residual` and the objective `value`.
type Estimate = projection.InnerSolution[Model]
