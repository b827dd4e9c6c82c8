"""The residual of a model error once the volume and each view's parameters are refitted to it.

A volume absorbs nearly all of a smooth model error, so the gradient at an unconverged volume hardly shows one.
Instead the error is added to the volume's own projections, and a new volume is fitted to those.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ctvp.array_types import Float32Array
from ctvp.devices import to_host
from ctvp.geometry.parameters import ParameterBlock
from ctvp.tomography.model.linearisation import add_damping
from ctvp.tomography.model.misfit import Misfit
from ctvp.tomography.model.volume_solver import fit_volume

_DAMPING = 1e-4


class ProjectedResidual:
    """Whitened residuals of a `misfit`, with the `free` blocks refitted, except for the means of `fixed_means`.

    Attributes
    ----------
    volume : ndarray
        The volume fitted to the data.
    expected_square : float
        The expected squared norm of the residual for noise alone.
    """

    def __init__(
        self, misfit: Misfit, free: Sequence[ParameterBlock], fixed_means: Sequence[ParameterBlock] = ()
    ) -> None:
        self.misfit, self.volume = misfit, fit_volume(misfit)
        self._free, self._fixed_means = free, [index for index, block in enumerate(free) if block in fixed_means]
        self.expected_square = int(np.count_nonzero(misfit.data.sqrt_weights)) * misfit.problem.noise.expected_square

    def evaluate(self) -> Float32Array:
        """Return the residual of the measured data."""
        return self._refit_views(
            self.misfit.whiten(self.misfit.compute_residual(self.volume)) - self._regularisation_bias
        )

    def compute_response(self, perturbation: Float32Array) -> Float32Array:
        """Return the residual that a `perturbation` of the model's projections causes."""
        perturbed = (self._exact_integrals - perturbation).astype(np.float32)
        return self._refit_views(self._refit_volume(perturbed) - self._regularisation_bias)

    @cached_property
    def _exact_integrals(self) -> Float32Array:
        return self.misfit.predict_integrals(self.volume)

    @cached_property
    def _regularisation_bias(self) -> Float32Array:
        """The residual that r2 causes even in data without a model error."""
        return self._refit_volume(self._exact_integrals)

    def _refit_volume(self, integrals: Float32Array) -> Float32Array:
        misfit = self.misfit.with_integrals(integrals)
        return misfit.whiten(misfit.compute_residual(fit_volume(misfit)))

    def _refit_views(self, residual: Float32Array) -> Float32Array:
        """Subtract from `residual` its projection on each view's derivatives, subject to the fixed means."""
        if not self._free:
            return residual
        derivatives, fixed = self.misfit.compute_derivatives(self.volume, self._free), self._fixed_means
        for derivative in derivatives:
            derivative[:] = self.misfit.whiten(derivative * self.misfit.data.sqrt_weights)
        products = [[to_host(np.einsum("vrc,vrc->v", a, b)) for b in (*derivatives, residual)] for a in derivatives]
        hessians, gradients = np.split(np.array(products, float).transpose(2, 0, 1), [-1], axis=2)
        inverse = np.linalg.inv(add_damping(hessians, _DAMPING))
        steps, sensitivity = inverse @ gradients, inverse[:, :, fixed]
        multipliers = np.linalg.solve(sensitivity[:, fixed].sum(axis=0), steps[:, fixed].sum(axis=0))
        steps -= sensitivity @ multipliers
        for derivative, step in zip(derivatives, steps.astype(np.float32).swapaxes(0, 1), strict=True):
            residual -= derivative * np.asarray(step[:, None], like=residual)
        return residual
