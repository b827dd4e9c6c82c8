"""The misfit, its derivatives and the standard errors, against Taylor slopes and dense linear algebra."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from scipy import fft
from scipy.linalg import block_diag, null_space

from ctvp.geometry.parameters import (
    ANGLE,
    BACKGROUND,
    INTENSITY_CORRECTIONS,
    PARAMETER_BLOCKS,
    PITCH,
    SHIFT_U,
    SHIFT_V,
    SOURCE,
    get_indices,
)
from ctvp.geometry.pose import from_pose_table
from ctvp.tomography.calibration.data_terms import InMemoryTerm
from ctvp.tomography.calibration.harmonics import build_harmonic_directions
from ctvp.tomography.calibration.hessian_probes import build_probe_directions, probe_reduced_hessian
from ctvp.tomography.calibration.mode_estimates import ModeEstimates
from ctvp.tomography.calibration.reduced_hessian import ReducedHessian
from ctvp.tomography.calibration.stage_prior import MotionPrior, StagePrior
from ctvp.tomography.calibration.standard_errors import compute_standard_errors
from ctvp.tomography.model.linearisation import STRIP_COUNT, Jacobian
from ctvp.tomography.model.misfit import Misfit
from ctvp.tomography.model.parameter_set import build_parameters
from ctvp.tomography.model.problem import build_problem
from ctvp.tomography.model.regions import DetectorRoi, Region, VolumeGrid
from ctvp.tomography.model.subproblem import Subproblem
from ctvp.tomography.model.volume_solver import VolumeSolver
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.scan_statistics import estimate_scan_statistics
from ctvp.tomography.supports import build_scan_model
from ctvp.varpro import Ridge

pytestmark = pytest.mark.slow

DEGREE = np.pi / 180
FREE_BLOCKS = [ANGLE, SHIFT_U]
RIDGE_WEIGHT = 2.0  # a quadratic r2, so that the Schur complement is a matrix
TYPICAL_RADIUS = 6.0  # pixels from the axis to a typical point


def create_misfit_factory(simulation, binning=Binning(), margin=0):  # noqa: B008
    """Return the true x, and a function that builds the `Misfit` at any x."""
    scan, x = simulation.scan, build_parameters(simulation.geometry, 0.0)
    row_count, column_count = binning.compute_shape(scan.shape)
    grid = VolumeGrid((row_count + 2 * margin, column_count, column_count), np.zeros(3), None, margin, column_count)
    model = build_scan_model(replace(estimate_scan_statistics(scan, None), stripe_level=0.0))
    region = Region(DetectorRoi(range(row_count), range(column_count)), grid)
    subproblem = Subproblem.from_region(model, binning, from_pose_table(x, scan.shape[1:]), region)
    problem = build_problem(subproblem, subproblem.load(), np.ones(len(x)))
    return x, lambda x: Misfit(problem, x)


@pytest.mark.parametrize("block", INTENSITY_CORRECTIONS, ids=lambda block: block.name)
def test_intensity_correction_derivative_is_exact_at_zero_residual(simulate, block):
    x, build_misfit = create_misfit_factory(simulate(views=12, rows=4, columns=48, centre=2))
    volume = build_misfit(x).compute_initial_volume()
    exact = build_misfit(x).with_integrals(build_misfit(x).predict_integrals(volume))
    x[:, block] = step = 0.001
    perturbation = step * exact.compute_derivatives(volume, [block])[0] * exact.data.sqrt_weights
    residual = Misfit(replace(exact.problem, data=exact.data), x).compute_residual(volume)
    assert np.linalg.norm(residual - perturbation) < 0.02 * np.linalg.norm(perturbation)


@pytest.mark.parametrize(
    "block",
    [block for block in PARAMETER_BLOCKS if block not in INTENSITY_CORRECTIONS + SOURCE],
    ids=lambda block: block.name,
)
def test_gradient_in_x_has_taylor_slope_two(simulate, block):
    tilts = {"axis_roll": 3 * DEGREE, "tilt_jitter": DEGREE * (block is PITCH)}
    x, build_misfit = create_misfit_factory(
        simulate(views=12, rows=32, columns=48, shift_jitter=1, **tilts), Binning(2, 2), margin=8
    )
    volume, rng = build_misfit(x).compute_initial_volume(), np.random.default_rng(1)
    direction = np.zeros_like(x)
    direction[:, block] = rng.normal(size=len(x)) * (0.05 if block.scales_with_radius or block is BACKGROUND else 1)
    x = x + 0.2 * direction

    def linearise_at(x, blocks=()):
        return Jacobian(build_misfit(x), volume, blocks).linearise()

    ones, at_x = np.ones(len(x)), linearise_at(x, [block])
    slope, steps = np.vdot(at_x.gradient[:, 0], direction), np.array([0.12, 0.06, 0.03])
    remainders = [
        abs(linearise_at(x + step * direction).evaluate(ones) - at_x.evaluate(ones) - step * slope) for step in steps
    ]
    assert np.polyfit(np.log(steps), np.log(remainders), 1)[0] == pytest.approx(2, abs=0.15)


def test_strip_linearisations_sum_to_that_of_whole_view(simulate):
    x, build_misfit = create_misfit_factory(simulate(views=12, rows=8), margin=6)
    misfit = build_misfit(x)
    volume = misfit.compute_initial_volume()
    jacobian = Jacobian(misfit, volume, [block for block in PARAMETER_BLOCKS if not block.is_source])
    whole_view, strips = (jacobian.linearise(count) for count in (1, STRIP_COUNT))
    scale = np.sqrt(np.einsum("vskk->vk", whole_view.hessian) * whole_view.squares) + 1e-30
    np.testing.assert_allclose((strips.gradient.sum(axis=1) - whole_view.gradient[:, 0]) / scale, 0, atol=1e-5)
    np.testing.assert_allclose((jacobian.compute_gradient(volume) - whole_view.gradient[:, 0]) / scale, 0, atol=1e-5)
    np.testing.assert_allclose(strips.squares.sum(axis=1), whole_view.squares[:, 0], rtol=1e-5)


@pytest.fixture(scope="module", params=[180, 120], ids=["half_rotation", "missing_wedge"])
def dense_problem(simulate, request):
    """A problem of one slice, with its dense matrices."""
    x, build_misfit = create_misfit_factory(
        simulate(views=48, rows=1, columns=24, span=request.param * DEGREE, photons=1e5)
    )
    misfit = build_misfit(x)
    shape, noise = misfit.problem.subproblem.grid.shape, misfit.problem.noise.standard_deviation

    def whiten_views(views):
        return (fft.dct(views.astype(float), norm="ortho") * np.sqrt(misfit.problem.noise.spectral_weights)).ravel()

    voxels = np.eye(np.prod(shape), dtype=np.float32).reshape(-1, *shape)

    def build_system(perturbation):
        """Return (matrix, data) with residual ``matrix @ y - data``, after adding `perturbation` to the free blocks."""
        perturbed = build_misfit(x + np.asarray(perturbation) @ np.eye(len(PARAMETER_BLOCKS))[get_indices(FREE_BLOCKS)])
        data = -whiten_views(perturbed.compute_residual(0 * voxels[0]))
        return np.column_stack([whiten_views(perturbed.compute_residual(voxel)) + data for voxel in voxels]), data

    matrix, data = build_system([0, 0])
    inverse = np.linalg.inv(matrix.T @ matrix + RIDGE_WEIGHT * np.eye(len(voxels)))
    volume = inverse @ matrix.T @ data
    residual, steps = (matrix @ volume - data).reshape(len(x), -1), np.diag([0.01, 0.1])

    def compute_whitened_residual(perturbation):
        perturbed = build_misfit(x + perturbation @ np.eye(len(PARAMETER_BLOCKS))[get_indices(FREE_BLOCKS)])
        return whiten_views(perturbed.compute_residual(volume.reshape(shape).astype(np.float32))).reshape(len(x), -1)

    def differentiate_twice(first_step, second_step):
        diagonal = sum(compute_whitened_residual(sign * (first_step + second_step)) for sign in (1, -1))
        antidiagonal = sum(compute_whitened_residual(sign * (first_step - second_step)) for sign in (1, -1))
        return (diagonal - antidiagonal) / (4 * first_step.sum() * second_step.sum())

    # The Hessian of f + r2 in blocks, including its second-order terms. Each view depends on its own pose alone.
    matrix_derivatives = np.stack(
        [(build_system(step)[0] - build_system(-step)[0]) / (2 * step.sum()) for step in steps]
    )
    matrix_derivatives = matrix_derivatives.reshape(len(FREE_BLOCKS), len(x), -1, len(voxels))
    second_derivatives = [[differentiate_twice(first, second) for first in steps] for second in steps]
    jacobian = block_diag(*(matrix_derivatives @ volume).transpose(1, 2, 0))
    hessian_xx = jacobian.T @ jacobian + block_diag(*np.einsum("klvp,vp->vkl", second_derivatives, residual))
    hessian_xy = jacobian.T @ matrix + np.einsum("kvpn,vp->vkn", matrix_derivatives, residual).reshape(-1, len(voxels))
    schur = (hessian_xx - hessian_xy @ inverse @ hessian_xy.T) / noise**2

    def fit_volume(x):
        return VolumeSolver(build_misfit(x).compute_initial_volume(), Ridge(RIDGE_WEIGHT)).run(build_misfit(x), 150)

    def linearise(perturbation):
        perturbed, volume = build_misfit(x + perturbation), fit_volume(x + perturbation)
        return Jacobian(perturbed, volume, FREE_BLOCKS).linearise()

    # Large scales give small finite-difference steps: r2 is smooth here, and the Schur complement is their limit.
    scales = 32 * np.array([TYPICAL_RADIUS if block.scales_with_radius else 1 for block in PARAMETER_BLOCKS])
    weights = np.ones(len(x))
    directions = build_probe_directions(x[:, ANGLE], FREE_BLOCKS, scales)
    missing = directions[:, :, get_indices(FREE_BLOCKS)].any(axis=(1, 2))
    unmeasured = np.full((2, len(directions), len(directions)), np.nan)
    probes = probe_reduced_hessian(unmeasured, missing, linearise, directions, weights, scales)
    hessian = ReducedHessian(linearise(0 * x).hessian[:, 0], FREE_BLOCKS, weights > 0, x, x[:, ANGLE], probes)
    fixed_volume_hessian = jacobian.T @ jacobian / noise**2
    return SimpleNamespace(
        x=x,
        volume=volume.reshape(shape),
        fitted_volume=fit_volume(x),
        schur=schur,
        fixed_volume_hessian=fixed_volume_hessian,
        hessian=hessian,
        probes=probes,
    )


def test_volume_solver_converges_to_dense_minimiser(dense_problem, distance):
    assert distance(dense_problem.fitted_volume, dense_problem.volume) < 2e-3


def test_reduced_hessian_along_harmonics_matches_schur_complement(dense_problem):
    harmonics = build_harmonic_directions(dense_problem.x[:, ANGLE])
    probed = np.flatnonzero(harmonics[:, :, get_indices(FREE_BLOCKS)].any(axis=(1, 2)))
    harmonics, measured = harmonics[probed], dense_problem.probes[1][np.ix_(probed, probed)]
    flat = harmonics[:, :, get_indices(FREE_BLOCKS)].reshape(len(harmonics), -1)
    # Normalise by the Hessian at a fixed volume.
    root = np.linalg.inv(np.linalg.cholesky(flat @ dense_problem.fixed_volume_hessian @ flat.T))
    approximation = np.einsum("mvk,nvk->mn", harmonics, dense_problem.hessian.multiply(harmonics))
    measured, approximation, expected = (
        root @ matrix @ root.T for matrix in (measured, approximation, flat @ dense_problem.schur @ flat.T)
    )
    assert np.linalg.norm(measured - expected, 2) < 0.03
    assert np.median(np.linalg.eigvalsh(expected)) < 0.5  # so the Hessian at a fixed volume would fail this test

    # A ridge on a square grid makes the exact Hessian slightly indefinite. Steps and errors use its positive part.
    values, axes = np.linalg.eigh(expected)
    assert np.linalg.norm(approximation - axes * np.maximum(values, 0) @ axes.T, 2) < 0.03


def test_extrapolated_curvature_of_unprobed_harmonics_matches_probed_value(simulate):
    simulation = simulate(phantom="pillar")
    statistics = estimate_scan_statistics(simulation.scan, None)
    x, weights = build_parameters(simulation.geometry, statistics.air_level), np.ones(60)
    model, binning, blocks = build_scan_model(statistics), Binning(2, 2), [SHIFT_U, SHIFT_V]
    planner = replace(model.support.create_planner(simulation.geometry, binning), allows_axial_shift=True)
    subproblem = Subproblem.from_region(model, binning, simulation.geometry, planner.select_rows(range(10)))
    term = InMemoryTerm(build_problem(subproblem, subproblem.load(), weights))

    def linearise(perturbation):
        return term.fit(x + perturbation, blocks).linearisation

    scales = np.full(len(PARAMETER_BLOCKS), 0.5)
    directions = build_probe_directions(x[:, ANGLE], blocks, scales)
    required, function_indices = directions[:, :, get_indices(blocks)].any(axis=(1, 2)), np.arange(len(directions)) % 11
    unmeasured, unprobed = np.full((2, len(directions), len(directions)), np.nan), required & (function_indices > 4)
    partial_probes, all_probes = (
        probe_reduced_hessian(unmeasured, missing, linearise, directions, weights, scales)
        for missing in (required & ~unprobed, required)
    )
    hessian = ReducedHessian(linearise(0 * x).hessian[:, 0], blocks, weights > 0, x, x[:, ANGLE], partial_probes)
    fixed, reduced = (np.diag(matrix)[unprobed] for matrix in all_probes)
    expected = np.einsum("mvk,mvk->m", directions[unprobed], hessian.multiply(directions[unprobed]))
    assert np.abs((expected - reduced) / fixed).mean() < 0.1 < hessian.default_curvature - np.mean(reduced / fixed)


def test_standard_errors_match_dense_posterior(dense_problem):
    x, view_count, jitters = dense_problem.x, len(dense_problem.x), {ANGLE: DEGREE, SHIFT_U: 1.0}
    motions = tuple(MotionPrior(block is SHIFT_U, jitters.get(block, 0.0)) for block in PARAMETER_BLOCKS)
    inliers, ones = np.ones(view_count, bool), np.ones(view_count)
    r1 = StagePrior(motions, x, x, inliers, np.full(len(PARAMETER_BLOCKS), TYPICAL_RADIUS))
    estimates = dict.fromkeys(FREE_BLOCKS, ModeEstimates(0 * ones, ones, ones, 0 * ones, 1.0))
    errors, centre_error = compute_standard_errors(
        motions, r1, dense_problem.hessian, estimates, 0 * x, inliers, aliasing_variance=0
    )

    sinusoids = np.column_stack([ones, np.cos(x[:, ANGLE]), np.sin(x[:, ANGLE])])
    centre, *sinusoid_constraints = np.kron(np.linalg.pinv(sinusoids), [0, 1])
    prior = np.kron(np.eye(view_count), np.diag(list(jitters.values())) ** 2)
    prior += np.kron(np.outer(ones, ones), np.diag([0, TYPICAL_RADIUS**2]))
    feasible_basis = null_space(np.array([*sinusoid_constraints, np.kron(ones, [1, 0])]))
    gauge_motions = np.column_stack([np.kron(sinusoids[:, 1:], [[0], [1]]), np.kron(ones, [1, 0])])
    weighted = gauge_motions.T @ dense_problem.fixed_volume_hessian
    gauge_projector = np.eye(2 * view_count) - gauge_motions @ np.linalg.solve(weighted @ gauge_motions, weighted)
    projected = gauge_projector.T @ dense_problem.schur @ gauge_projector
    posterior = feasible_basis @ np.linalg.solve(
        feasible_basis.T @ (projected + np.linalg.inv(prior)) @ feasible_basis, feasible_basis.T
    )
    expected = np.sqrt(np.diag(gauge_projector @ posterior @ gauge_projector.T)).reshape(view_count, 2)
    ratios = errors[:, get_indices(FREE_BLOCKS)] / expected
    np.testing.assert_allclose(ratios.mean(axis=0), 1, atol=0.1)
    np.testing.assert_allclose(ratios, 1, atol=0.25)
    assert centre_error == pytest.approx(np.sqrt(centre @ posterior @ centre), rel=0.15)
