"""`CalibrationProblem` as a function of x at a fixed volume, and the elimination of blocks from a `Linearisation`."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from ctvp.geometry.parameters import BACKGROUND, PARAMETER_BLOCKS, SHIFT_U, SHIFT_V, get_indices
from ctvp.tomography.calibration.channel_terms import ChannelSumTerm, WeightedChannel
from ctvp.tomography.calibration.data_terms import InMemoryTerm, StreamedTerm
from ctvp.tomography.calibration.estimate import NO_PROBES
from ctvp.tomography.calibration.problem import CalibrationProblem
from ctvp.tomography.calibration.stage_prior import MotionPrior, StagePrior
from ctvp.tomography.execution.runtime import LocalWorkers
from ctvp.tomography.model.linearisation import Linearisation
from ctvp.tomography.model.misfit import Misfit
from ctvp.tomography.model.parameter_set import build_parameters
from ctvp.tomography.model.problem import build_problem
from ctvp.tomography.model.subproblem import Subproblem
from ctvp.tomography.model.volume_solver import fit_volume
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.scan_statistics import estimate_scan_statistics
from ctvp.tomography.supports import build_scan_model

BLOCKS = [SHIFT_U]
VIEW_COUNT = 16


@pytest.fixture(scope="module", params=["in_memory", "streamed", "channel_sum"])
def case(simulate, request):
    """A `problem`, its inner solution `y`, a `direction` in x, and f + r2 at that y computed from `Misfit` alone."""
    simulation = simulate(views=VIEW_COUNT, rows=8, columns=48)
    model = build_scan_model(replace(estimate_scan_statistics(simulation.scan, None), stripe_level=0.0))
    x, inliers = build_parameters(simulation.geometry, 0.0), np.arange(VIEW_COUNT) != 5
    weights, planner = inliers.astype(float), model.support.create_planner(simulation.geometry, Binning())
    subproblems = [
        Subproblem.from_region(model, Binning(), simulation.geometry, planner.select_rows(rows))
        for rows in (range(5), range(5, 8))
    ]
    problems = [build_problem(subproblem, subproblem.load(), weights) for subproblem in subproblems]
    if request.param == "in_memory":
        term, factors = InMemoryTerm(problems[0]), [1.0]
    elif request.param == "streamed":
        term, factors = StreamedTerm(subproblems, LocalWorkers(), weights, BLOCKS), [1.0, 1.0]
    else:
        factors = [0.25, 0.75]
        channels = [
            WeightedChannel(StreamedTerm([subproblem], LocalWorkers(), weights, BLOCKS), x, inliers, 1.0, factor)
            for subproblem, factor in zip(subproblems, factors, strict=True)
        ]
        term = ChannelSumTerm(channels, BLOCKS)
    motions = [MotionPrior(True, 1.0) if block in BLOCKS else MotionPrior() for block in PARAMETER_BLOCKS]
    r1 = StagePrior(motions, x, x, inliers, np.ones(len(PARAMETER_BLOCKS)))
    y = next(term.iterate_fits(x, BLOCKS, None))
    volumes = [y.solver.volume] if y.solver else [fit_volume(Misfit(problem, x)) for problem in problems]

    def evaluate_directly(x):
        total = 0.0
        for factor, problem, volume in zip(factors, problems, volumes, strict=False):
            misfit = Misfit(problem, x)
            residual = misfit.whiten(misfit.compute_residual(volume))[inliers].astype(float)
            total += factor * (np.sum(residual**2) / 2 + problem.evaluate_regulariser(volume))
        return total

    direction = np.zeros_like(x)
    direction[inliers, SHIFT_U] = np.random.default_rng(0).normal(size=inliers.sum())
    problem = CalibrationProblem(term, r1, weights, BLOCKS, NO_PROBES, problems[0].schedule)
    return SimpleNamespace(problem=problem, y=y, direction=direction, evaluate_directly=evaluate_directly)


@pytest.mark.slow
def test_evaluate_matches_direct_misfit_at_any_x(case):
    points = [case.y.x + step * case.direction for step in (0.0, 0.3, -0.5, 0.0)]
    values = [case.problem.evaluate(x, case.y) for x in points]
    np.testing.assert_allclose(values, [case.evaluate_directly(x) for x in points], rtol=1e-4)
    assert min(values[1:3]) > 1.01 * values[0]


@pytest.mark.slow
def test_gradient_has_taylor_slope_two_away_from_fitted_x(case):
    x, steps = case.y.x + 0.3 * case.direction, np.array([0.08, 0.04, 0.02])
    # The gradient has no gauge component, so it is the derivative only along directions without one.
    direction = case.problem.compute_hessian(x, case.y).remove_gauge_motion(case.direction)
    value, slope = case.evaluate_directly(x), np.vdot(case.problem.compute_gradient(x, case.y), direction)
    remainders = [abs(case.evaluate_directly(x + step * direction) - value - step * slope) for step in steps]
    assert np.polyfit(np.log(steps), np.log(remainders), 1)[0] == pytest.approx(2, abs=0.15)


@pytest.mark.slow
def test_hessian_is_not_reused_for_another_x(case):
    moved_x = case.y.x + 0.3 * case.direction
    first, moved, repeated = (case.problem.compute_hessian(x, case.y) for x in (case.y.x, moved_x, case.y.x))
    assert not np.array_equal(first.view_hessians, moved.view_hessians)
    np.testing.assert_array_equal(first.view_hessians, repeated.view_hessians)


@pytest.mark.parametrize("blocks", [[BACKGROUND], [SHIFT_V, BACKGROUND]], ids=["one_block", "two_blocks"])
def test_eliminate_matches_dense_schur_complement(blocks):
    # The last column of each strip's matrix is its residual, and the others are its Jacobian.
    matrices = np.random.default_rng(0).normal(size=(3, 4, 10, len(PARAMETER_BLOCKS) + 1))
    grams = matrices.swapaxes(2, 3) @ matrices
    linearisation = Linearisation(grams[..., :-1, -1], grams[..., :-1, :-1], grams[..., -1, -1], *np.ones((3, 3, 4)))
    actual, indices = linearisation.eliminate(blocks, damping=0.0), get_indices(blocks)
    for view, gram in enumerate(grams.sum(axis=1)):
        expected = gram - gram[:, indices] @ np.linalg.solve(gram[np.ix_(indices, indices)], gram[indices])
        np.testing.assert_allclose(actual.hessian[view].sum(axis=0), expected[:-1, :-1], atol=1e-10)
        np.testing.assert_allclose(actual.gradient[view].sum(axis=0), expected[:-1, -1], atol=1e-10)
        assert actual.squares[view].sum() == pytest.approx(expected[-1, -1])
