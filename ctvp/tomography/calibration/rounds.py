"""One round of a level: a solve for fixed priors and view weights, with the convergence tests on it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from ctvp.array_types import Float64Array
from ctvp.devices import to_host
from ctvp.geometry.parameters import ANGLE, PARAMETER_BLOCKS, ParameterBlock
from ctvp.tomography.calibration.data_terms import Blocks, DataTerm, InMemoryTerm, InnerSolution
from ctvp.tomography.calibration.estimate import Estimate
from ctvp.tomography.calibration.global_corrections import detect_polynomial_background
from ctvp.tomography.calibration.hessian_probes import FINITE_DIFFERENCE_STEP, measure_regulariser_bias, update_probes
from ctvp.tomography.calibration.problem import CalibrationProblem, PoseSolution, PoseSolver, build_stage_prior
from ctvp.tomography.calibration.pyramid import Pyramid
from ctvp.tomography.calibration.stage_prior import StagePrior
from ctvp.tomography.calibration.state import CalibrationState
from ctvp.tomography.model.linearisation import Linearisation
from ctvp.tomography.model.misfit import Misfit
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.noise_spectrum import NoiseSpectrum

TermFactory = Callable[[Float64Array, Float64Array], DataTerm]  # of x and the view weights

# These multiply the tolerance.
_INTERMEDIATE_TOLERANCE_FACTOR = 2.0  # the next level moves the poses by one or two standard errors in any case
_STREAMED_TOLERANCE_FACTOR = 10.0  # a step leaves a small fraction of itself, and another pass is expensive
# Only a scan that the model does not fit reaches these limits. Passes are cheap at the coarse levels.
_MAX_STEPS, _MAX_COARSE_STEPS, _MAX_STREAMED_STEPS = 8, 12, 3
_MAX_REFIT_STEPS = 3  # enough for a level to converge if the model has come to fit
_NOISE_REFIT_DISPLACEMENT = 0.05  # binned pixels: a smaller change of the poses does not change the noise estimate
_NEGLIGIBLE_STEP = 0.02  # binned pixels: a smaller step changes no selection of a prior
_STAGNATION_RATIO = 0.5  # of the first step: a longer last step is not converging
_MISFIT_REDUCTION_RATIO = 0.9  # poses that reduce the misfit to this fraction have made the volume sharper


@dataclass(frozen=True, eq=False)
class Round:
    """The result of one solve.

    Attributes
    ----------
    linearisation : Linearisation
        At `y`, in strips and in all observable blocks.
    displacement : float
        The largest rms change of any block, in binned pixels.
    is_stagnating : bool
        Whether the steps continue at a constant length, at a level with too few views for its width.
    """

    estimate: Estimate
    y: InnerSolution
    linearisation: Linearisation
    spectrum: NoiseSpectrum
    displacement: float
    is_converged: bool
    has_reduced_misfit: bool
    is_stagnating: bool
    shows_polynomial_background: bool

    @property
    def regulariser_bias(self) -> Float64Array:
        """The bias of this level's gradient."""
        return self.estimate.regulariser_bias * np.sqrt(np.einsum("vskk->vk", self.linearisation.hessian))

    @property
    def is_diverging(self) -> bool:
        """Whether the poses moved far without converging or reducing the misfit.

        With a large model error, views fit better in clusters of equal angle, as the volume absorbs their error.
        """
        return self.displacement > FINITE_DIFFERENCE_STEP and not (self.is_converged or self.has_reduced_misfit)

    def list_freed_rotations(self, previous: Round) -> list[ParameterBlock]:
        """Return the rotation and scale blocks that vary in this round and did not in the `previous` one."""
        motions = zip(PARAMETER_BLOCKS, previous.estimate.motions, self.estimate.motions, strict=True)
        return [block for block, old, new in motions if block.scales_with_radius and new.varies and not old.varies]


class RoundSolver:
    """Solves the rounds at one `binning`. `build_term`, if given, replaces the pyramid's own data."""

    def __init__(self, pyramid: Pyramid, binning: Binning, build_term: TermFactory | None = None) -> None:
        self._pyramid, self._binning, self._build_term = pyramid, binning, build_term
        self.is_coarse, self.may_be_last = pyramid.is_coarse(binning), pyramid.can_stop_at(binning)
        self.blocks, self.scales = pyramid.parameters.get_observable_blocks(binning), pyramid.compute_scales(binning)
        column_count = binning.compute_shape(pyramid.statistics.shape)[1]
        self._is_undersampled = not self.is_coarse and int(pyramid.parameters.usable_views.sum()) < column_count
        coarser = pyramid.levels[pyramid.levels.index(binning) - 1]
        self._kept_means = pyramid.parameters.get_observable_blocks(coarser) if self._is_undersampled else []

    def list_free_blocks(self, estimate: Estimate) -> list[ParameterBlock]:
        partners = self._pyramid.parameters.gauge_partners
        return [block for block in self.blocks if estimate.motions[block].is_free or block in partners]

    def build_prior(self, estimate: Estimate, kept_means: Blocks = ()) -> tuple[StagePrior, Float64Array]:
        """Return r1 for `estimate`, and the nearest feasible x."""
        return build_stage_prior(
            self._pyramid.statistics, self._pyramid.parameters, self._binning, estimate, kept_means
        )

    def solve(self, estimate: Estimate, previous: Round | None, progress: Callable[[float], None]) -> Round:
        """Fit the poses from `estimate`, warm-started from the `previous` round."""
        pyramid, weights = self._pyramid, estimate.weights
        r1, x = self.build_prior(estimate, self._kept_means)
        # The gauge depends on the inliers, so the sample moves when they change.
        has_new_inliers = not (previous and np.array_equal(previous.estimate.weights, weights))
        has_new_support = has_new_inliers and pyramid.update_support(x, weights)
        with pyramid.use_custom_regulariser():
            estimate = update_probes(pyramid, replace(estimate, x=x), self.blocks)
            spectrum = self._get_spectrum(estimate, previous)
            term = (
                self._build_term(x, weights)
                if self._build_term
                else pyramid.build_term(self._binning, x, weights, spectrum)
            )
        solution = self._solve_poses(
            term, r1, estimate, previous.y if previous and not has_new_support else None, progress
        )

        y, (first, last) = solution.y, (solution.steps[0], solution.steps[-1])
        linearisation = term.linearise(y.x, y, self.blocks)
        estimate = self._record_solution(estimate, solution, linearisation)
        if previous is None:
            estimate = self._update_bias(estimate, term, y, linearisation)
        displacement = float(np.sqrt(np.mean(((solution.x - x) * self.scales)[weights > 0] ** 2, axis=0)).max())
        has_reduced_misfit = (
            displacement > FINITE_DIFFERENCE_STEP and last.misfit < _MISFIT_REDUCTION_RATIO * first.misfit
        )
        is_converged = solution.is_converged or last.length < _NEGLIGIBLE_STEP
        is_slow = not (is_converged or has_reduced_misfit) and last.length > _STAGNATION_RATIO * first.length
        return Round(
            estimate,
            y,
            linearisation,
            spectrum,
            displacement,
            is_converged,
            has_reduced_misfit,
            is_stagnating=self._is_undersampled and is_slow,
            shows_polynomial_background=is_converged and not has_reduced_misfit and self._detect_background(term, y),
        )

    def _get_spectrum(self, estimate: Estimate, previous: Round | None) -> NoiseSpectrum:
        if (
            previous
            and previous.displacement <= _NOISE_REFIT_DISPLACEMENT
            and previous.estimate.has_polynomial_background == estimate.has_polynomial_background
        ):
            return previous.spectrum
        return self._pyramid.estimate_spectrum(self._binning, estimate.x, estimate.weights)

    def _solve_poses(
        self,
        term: DataTerm,
        r1: StagePrior,
        estimate: Estimate,
        y: InnerSolution | None,
        progress: Callable[[float], None],
    ) -> PoseSolution:
        schedule = self._pyramid.model.support.select_schedule(r1.prior_mean[:, ANGLE])
        factor, max_steps = _STREAMED_TOLERANCE_FACTOR, _MAX_STREAMED_STEPS
        if isinstance(term, InMemoryTerm):
            factor = 1.0 if self.may_be_last else _INTERMEDIATE_TOLERANCE_FACTOR
            max_steps = _MAX_COARSE_STEPS if self.is_coarse else _MAX_STEPS
        if estimate.is_unfittable or estimate.deformation:  # a deformation's fit has already refined the poses
            max_steps = _MAX_REFIT_STEPS
        problem = CalibrationProblem(
            term, r1, estimate.weights, self.list_free_blocks(estimate), estimate.probes, schedule
        )
        solver = PoseSolver(problem, self.scales, factor * schedule.tolerance, self._report_state)
        return solver.solve(estimate.x, y, max_steps, progress)

    def _report_state(self, y: InnerSolution, misfit: float) -> None:
        if (callback := self._pyramid.callback) is not None:
            geometry = self._pyramid.statistics.frame_transform.to_stored_frame(self._pyramid.to_geometry(y.x.copy()))
            volume = to_host(y.solver.volume).copy() if y.solver else None
            callback(CalibrationState(geometry, volume, self._binning.column_factor, misfit))

    def _record_solution(self, estimate: Estimate, solution: PoseSolution, linearisation: Linearisation) -> Estimate:
        factor = self._binning.column_factor
        steps = [(factor, step.misfit, step.length * factor, step.inner_iterations) for step in solution.steps]
        history, view_misfit = np.vstack([estimate.history, steps]), linearisation.compute_view_misfits()
        return replace(
            estimate, x=solution.x, view_misfit=view_misfit, history=history, is_converged=solution.is_converged
        )

    def _update_bias(
        self, estimate: Estimate, term: DataTerm, y: InnerSolution, linearisation: Linearisation
    ) -> Estimate:
        """The bias takes one fit where the probes take many, so it is measured up to one level finer than they are."""
        index = self._pyramid.levels.index(self._binning)
        is_due = (index > 0 or self.may_be_last) and index <= estimate.probe_level + 1
        if not (is_due and isinstance(term, InMemoryTerm) and y.solver):
            return estimate
        bias = measure_regulariser_bias(Misfit(term.problem, y.x), y.solver, self.blocks)
        information = np.einsum("vskk->vk", linearisation.hessian)
        return replace(estimate, regulariser_bias=bias / np.sqrt(np.where(information > 0, information, np.inf)))

    def _detect_background(self, term: DataTerm, y: InnerSolution) -> bool:
        """Only the coarsest level tests for a polynomial background. Matter outside the views would mimic one."""
        model = self._pyramid.model
        if model.has_polynomial_background or model.support.is_truncated(model.statistics.angles):
            return False
        if self._binning != self._pyramid.levels[0] or not (isinstance(term, InMemoryTerm) and y.solver):
            return False
        return detect_polynomial_background(Misfit(term.problem, y.x), y.solver.volume)
