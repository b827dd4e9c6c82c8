"""The fit of a deformation at one level, by the engine: x holds its modes, and y the volume and the poses.

The volume absorbs most of a slow motion, so alternating between converged fits would take hundreds of them. Instead
each outer step has a single inner one, from the same residual, and all blocks share one momentum. The poses are
eliminated from that residual by a Newton step. It is weighted by the ramp filter, which conditions the volume's step,
and discounts the low frequencies in which errors of the intensity mimic a deformation.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ctvp import varpro
from ctvp.array_types import Float32Array, Float64Array
from ctvp.devices import to_host
from ctvp.geometry.deformation import Deformation
from ctvp.geometry.parameters import ANGLE, SHIFT_U, SHIFT_V, get_indices
from ctvp.kernels.dct import compute_idct
from ctvp.tomography.calibration.data_terms import Blocks
from ctvp.tomography.calibration.estimate import NO_PROBES
from ctvp.tomography.calibration.field_prior import BasisSize, FieldBasis, FieldHessian, FieldPrior
from ctvp.tomography.calibration.reduced_hessian import ReducedHessian
from ctvp.tomography.calibration.stage_prior import StagePrior
from ctvp.tomography.model.linearisation import Jacobian
from ctvp.tomography.model.misfit import Misfit
from ctvp.tomography.model.problem import InverseProblem

# Of each block's own Newton step. Their sum must stay below 4/3, as the blocks can explain the same residual.
_FIELD_STEP, _VOLUME_STEP = 0.4, 0.7
_MAX_MOMENTUM = 0.95
_PROX_COUNT = 3  # warm-started maps per step: that much momentum amplifies the error of a single one
# Momentum or another count of key frames raises the objective by less than this fraction of f. A larger rise is undone,
# and shortens the steps by the factor.
_MAX_RISE, _BACKOFF = 0.1, 0.5
_MAX_STEP = 0.2  # voxels rms, within which the views are linear in the field
_REFRESH_INTERVAL, _PRIOR_INTERVAL = 15, 5  # steps between updates of the derivatives, and of the prior
_TOLERANCE = 0.001  # binned pixels per step, at full momentum
_SHIFTS = get_indices([SHIFT_U, SHIFT_V])


@dataclass(frozen=True, eq=False)
class FieldState:
    """The poses `x`, the `volume` and the `deformation`, with each view's squared residual in units of the noise.

    `step_factor` is the fraction of the usual step that has proved stable.
    """

    x: Float64Array
    volume: Float32Array
    deformation: Deformation | None = None
    squares: Float64Array = field(default_factory=lambda: np.zeros(0))
    step_factor: float = 1.0

    @property
    def amplitude(self) -> float:
        """The largest rms displacement of any view, in unbinned pixels."""
        return float(self.deformation.compute_amplitudes().max()) if self.deformation else 0.0


def weight_by_ramp(problem: InverseProblem) -> InverseProblem:
    """Return `problem` with the volume solver's preconditioner as part of its norm."""
    noise, roll = copy.copy(problem.noise), float(np.median(problem.subproblem.geometry.roll))
    noise.spectral_weights = (np.minimum(noise.spectral_weights, 1) * noise.build_preconditioner(roll)).astype(
        np.float32
    )
    noise.sqrt_precision = (np.sqrt(noise.spectral_weights) / noise.standard_deviation).astype(np.float32)
    return replace(problem, noise=noise)


class FieldSolver:
    """The inner solver and the outer step for a `problem` from `weight_by_ramp`. Without a `basis_size` it stays rigid.

    The pose `blocks` are fitted under the prior `stage_prior`, in all `inliers` whatever their weight in the `problem`.
    """

    def __init__(
        self,
        problem: InverseProblem,
        stage_prior: StagePrior,
        blocks: Blocks,
        inliers: Float64Array,
        basis_size: BasisSize | None,
    ) -> None:
        self._problem, self._stage_prior, self._blocks, self._inliers = problem, stage_prior, blocks, inliers > 0
        self._basis = FieldBasis(problem.subproblem, basis_size) if basis_size else None
        self._r1, self._r2 = FieldPrior(self._basis) if self._basis else None, copy.deepcopy(problem.r2)
        self._count, self._run_length, self._step_factor, self._objective = 0, 0, 1.0, np.inf
        self._gradient, self._edges = np.zeros(0), np.zeros(0, np.float32)
        self._previous: tuple[Float64Array, FieldState]  # before the extrapolation
        self._lowest: tuple[float, Float64Array, FieldState] | None = None  # the objective, and where it was evaluated

    def solve(self, start: FieldState, max_steps: int, progress: Callable[[float], None] | None = None) -> FieldState:
        """Return the state after at most `max_steps`, or after exactly that many if the sample is rigid."""
        modes = self._basis.from_deformation(start.deformation) if self._basis else np.zeros(1)
        self._previous, self._step_factor = (modes, start), start.step_factor
        varpro.solve(
            varpro.Problem(value=lambda x, y: self._objective, r1=self._r1),
            modes,
            start,
            inner=self._take_inner_step,
            outer=self,
            tolerance=_TOLERANCE,
            max_iterations=max_steps,
            callback=progress and (lambda record: progress(record.iteration / max_steps)),
        )
        assert self._lowest
        _, modes, state = self._lowest
        return replace(
            state,
            step_factor=self._step_factor,
            deformation=self._basis.to_deformation(modes, self._edges) if self._basis else None,
        )

    def predict_reduction(self, start: FieldState, threshold: float) -> float:
        """Return the fraction of the squared residual that one step explains. Below `threshold` it is a bound."""
        assert self._basis and self._r1
        modes = self._basis.from_deformation(start.deformation)
        squares = float(self._take_inner_step(modes, start).squares @ self._problem.view_weights)
        step = self._r1.prox_in_metric(modes, self._gradient, self._hessian) - modes
        slope, length = (
            float(np.vdot(step, self._gradient)),
            _FIELD_STEP / max(self._hessian.measure(step) / _MAX_STEP, 1),
        )
        if -slope <= threshold * squares:
            return -slope / max(squares, 1)
        self._count += 1
        change = (
            float(self._take_inner_step(modes + length * step, start).squares @ self._problem.view_weights) - squares
        )
        return slope**2 / max((change - 2 * length * slope) / length**2, -slope) / squares

    def _take_inner_step(self, modes: Float64Array, y: FieldState) -> FieldState:
        """Return the poses and the volume after one step, and keep the gradient in the `modes`."""
        problem, basis, noise = self._problem, self._basis, self._problem.noise
        if basis and not self._count:
            self._edges = basis.measure_edges(y.volume)
        misfit = Misfit(problem, y.x, basis.to_deformation(modes, self._edges) if basis else None)
        if self._count % _REFRESH_INTERVAL == 0:
            self._update_derivatives(misfit, y)
        if self._r1 and self._count > _PRIOR_INTERVAL and self._count % _PRIOR_INTERVAL == 0:
            self._r1.update(modes, self._hessian)
        residual = misfit.whiten(misfit.compute_residual(y.volume))
        gradient = self._pose_hessian.project_gradient(self._jacobian.apply_adjoint(residual))
        x = self._stage_prior.prox_in_metric(y.x, gradient, self._pose_hessian)
        self._jacobian.add_step(x - y.x, residual)
        squares = to_host(np.einsum("vrc,vrc->v", residual, residual)).astype(float)

        residual *= np.asarray(noise.sqrt_precision, like=residual)
        views = compute_idct(residual) * misfit.data.sqrt_weights
        views *= np.asarray(problem.view_weights[:, None, None], np.float32, like=views)
        if basis:
            volume_gradient, field_gradient = misfit.compute_gradients(y.volume, views)
            self._gradient = basis.to_modes(field_gradient) * basis.component_mask / basis.voxel_size[:, None]
        else:
            volume_gradient = misfit.adjoint(views)
        step = self._step_factor**0.25 * _VOLUME_STEP / noise.lipschitz
        target = y.volume - np.float32(step * noise.standard_deviation**2) * volume_gradient
        for _ in range(_PROX_COUNT):
            volume = self._r2.prox(target, step)

        self._objective = float(squares @ problem.view_weights) / 2 + problem.evaluate_regulariser(volume)
        if self._lowest is None or self._objective < self._lowest[0]:
            self._lowest = self._objective, modes, FieldState(x, y.volume, squares=squares)
        return FieldState(x, volume, squares=squares)

    def _update_derivatives(self, misfit: Misfit, y: FieldState) -> None:
        self._jacobian = Jacobian(misfit, y.volume, list(dict.fromkeys([*self._blocks, SHIFT_U, SHIFT_V])))
        hessians = self._jacobian.compute_view_hessians()
        self._pose_hessian = ReducedHessian(hessians, self._blocks, self._inliers, y.x, y.x[:, ANGLE], NO_PROBES)
        if self._basis:
            self._hessian = FieldHessian(self._basis, misfit, y.volume, hessians[:, _SHIFTS][:, :, _SHIFTS])

    def propose(self, problem: varpro.Problem, x: Float64Array, y: FieldState) -> varpro.Proposal:
        """The size of the step includes its momentum, and is what it would become once that has built up."""
        if not (self._basis and self._r1):
            return varpro.Proposal(x, 1.0)
        step = self._step_factor * _FIELD_STEP * (self._r1.prox_in_metric(x, self._gradient, self._hessian) - x)
        modes = x + step / max(self._hessian.measure(step) / _MAX_STEP, 1)
        velocity = self._hessian.measure(modes - self._previous[0])
        return varpro.Proposal(modes, velocity * (1 - self._momentum) / (1 - _MAX_MOMENTUM))

    def accept(
        self, problem: varpro.Problem, x: Float64Array, y: FieldState, proposal: varpro.Proposal
    ) -> tuple[Float64Array, FieldState]:
        assert self._lowest
        (modes, state), momentum = self._previous, self._momentum
        self._count += 1
        max_rise = _MAX_RISE * (y.squares @ self._problem.view_weights) / 2
        if self._run_length and not self._objective <= self._lowest[0] + max_rise:
            self._previous, self._run_length, self._step_factor = self._lowest[1:], 0, _BACKOFF * self._step_factor
            return self._previous
        self._previous, self._run_length = (proposal.x, y), self._run_length + 1
        volume = y.volume + np.float32(momentum) * (y.volume - state.volume)
        return proposal.x + momentum * (proposal.x - modes), FieldState(y.x + momentum * (y.x - state.x), volume)

    @property
    def _momentum(self) -> float:
        return min(self._run_length / (self._run_length + 3), _MAX_MOMENTUM)
