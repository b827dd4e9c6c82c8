"""Minimisation of f + r2 over the volume, by the engine's preconditioned primal-dual iteration."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice

import numpy as np

from ctvp.array_types import Float32Array
from ctvp.kernels.residuals import update_dual
from ctvp.tomography.model.misfit import Misfit
from ctvp.tomography.model.regularisers import VolumeRegulariser
from ctvp.varpro.primal_dual import iterate_primal_dual


@dataclass(eq=False)
class VolumeSolver:
    """The state of the iteration, which can be continued for the same poses or for others.

    Attributes
    ----------
    r2 : VolumeRegulariser
        This solver's copy, with its warm start.
    dual : ndarray, shape (views, rows, columns), or None
        Converges to G times the residual, in DCT modes.
    """

    volume: Float32Array
    r2: VolumeRegulariser
    dual: Float32Array | None = None
    lipschitz: float = 0.0

    @classmethod
    def from_misfit(cls, misfit: Misfit) -> VolumeSolver:
        """Return a solver at the initial volume."""
        return cls(misfit.compute_initial_volume(), copy.deepcopy(misfit.problem.r2))

    def iterate(self, misfit: Misfit) -> Iterator[Float32Array]:
        """Update the volume indefinitely, and yield each of its increments."""
        noise, dual_step = misfit.problem.noise, misfit.problem.schedule.dual_step
        metric = np.float32(dual_step) * noise.build_preconditioner(float(np.median(misfit.geometry.roll)))
        weights = noise.spectral_weights, misfit.data.sqrt_weights, misfit.problem.view_weights.astype(np.float32)

        def compute_gradient(volume: Float32Array) -> tuple[Float32Array, float]:
            views = misfit.compute_residual(volume)
            self.dual = np.zeros_like(views) if self.dual is None else self.dual
            squared_step = update_dual(self.dual, views, metric, *weights)
            return misfit.adjoint(views), squared_step

        lipschitz = max(self.lipschitz, dual_step * noise.lipschitz)
        for state in iterate_primal_dual(compute_gradient, self.r2, self.volume, lipschitz):
            self.volume, self.lipschitz = state.y, state.lipschitz
            yield state.step

    def run(self, misfit: Misfit, iteration_count: int) -> Float32Array:
        """Return the volume after `iteration_count` further iterations."""
        next(islice(self.iterate(misfit), iteration_count - 1, None))
        return self.volume


def fit_volume(misfit: Misfit) -> Float32Array:
    """Return the volume after a short cold-started fit. It is a deterministic function of `misfit`."""
    return VolumeSolver.from_misfit(misfit).run(misfit, misfit.problem.schedule.cold_iterations)
