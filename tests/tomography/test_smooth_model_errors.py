"""Polynomial backgrounds, compared with least squares and with the simulated ground truth."""

import numpy as np
import pytest
from scipy.linalg import block_diag, null_space

import ctvp
from ctvp.diagnostics.calibration import CalibrationNote
from ctvp.geometry.parameters import ANGLE, BACKGROUND, PARAMETER_BLOCKS, SHIFT_U
from ctvp.geometry.pose import from_pose_table
from ctvp.tomography.model.backgrounds import PolynomialBackground
from ctvp.tomography.model.misfit import Misfit
from ctvp.tomography.model.problem import build_problem
from ctvp.tomography.model.projected_residual import ProjectedResidual
from ctvp.tomography.model.subproblem import Subproblem
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.scan_statistics import estimate_scan_statistics
from ctvp.tomography.supports import build_scan_model

pytestmark = pytest.mark.filterwarnings("ignore::ctvp.CtvpWarning")


def compute_rms_z_score(simulation, result):
    """Return the rms error of `shift_u` in units of its reported standard error."""
    z_scores = (result.geometry.shift_u - simulation.geometry.shift_u) / result.errors["shift_u"]
    return np.sqrt(np.mean(z_scores**2))


@pytest.mark.slow
@pytest.mark.parametrize("row_count", [1, 7])
@pytest.mark.parametrize("weight_power", [0, 1, 2])
@pytest.mark.parametrize(("degree", "keeps_constant"), [(0, False), (1, False), (3, False), (3, True)])
def test_background_subtraction_matches_least_squares(row_count, weight_power, degree, keeps_constant):
    values, sqrt_weights = np.random.default_rng(0).random((2, 3, row_count, 20), np.float32)
    sqrt_weights[0, :, :5] = sqrt_weights[2] = 0
    v, u = np.indices((row_count, 20)).reshape(2, -1) / 10

    def fit_polynomial(degree):
        basis = np.column_stack([v**j * u**k for j in range(degree + 1) for k in range(degree + 1 - j)])
        fits = [
            basis @ np.linalg.lstsq(basis * weights[:, None], view * weights)[0]
            for view, weights in zip(values.reshape(3, -1), sqrt_weights.reshape(3, -1), strict=True)
        ]
        return np.reshape(fits, values.shape)

    views = values * sqrt_weights**weight_power
    PolynomialBackground(sqrt_weights, degree, keeps_constant).subtract_from(views, weight_power)
    expected = (values - fit_polynomial(degree) + keeps_constant * fit_polynomial(0)) * sqrt_weights**weight_power
    np.testing.assert_allclose(views * (sqrt_weights > 0), expected * (sqrt_weights > 0), atol=2e-3)


@pytest.mark.slow
def test_refit_of_view_parameters_matches_least_squares_with_a_fixed_mean(simulate):
    model = build_scan_model(estimate_scan_statistics(simulate(views=12, rows=1, columns=32).scan, "transmission"))
    x = np.tile([block.neutral for block in PARAMETER_BLOCKS], (12, 1))
    x[:, ANGLE] = model.statistics.angles
    geometry, free_blocks = from_pose_table(x, (1, 32)), [SHIFT_U, BACKGROUND]
    region = model.support.create_planner(geometry, Binning()).select_rows()
    subproblem = Subproblem.from_region(model, Binning(), geometry, region)
    misfit = Misfit(build_problem(subproblem, subproblem.load(), np.ones(12)), x)
    without_refit, with_refit = (ProjectedResidual(misfit, free, fixed_means=[SHIFT_U]) for free in ([], free_blocks))
    perturbation = np.random.default_rng(0).normal(0, 0.01, (12, 1, 32))

    shift_jacobian, background_jacobian = (
        block_diag(*misfit.whiten(derivative * misfit.data.sqrt_weights)).T
        for derivative in misfit.compute_derivatives(without_refit.volume, free_blocks)
    )
    jacobian = np.hstack([shift_jacobian @ null_space(np.ones((1, 12))), background_jacobian])
    residual = without_refit.compute_response(perturbation).ravel()
    expected = residual - jacobian @ np.linalg.lstsq(jacobian, residual)[0]
    actual = with_refit.compute_response(perturbation).ravel()
    assert np.linalg.norm(actual - expected) < 0.01 * np.linalg.norm(residual - expected)


@pytest.mark.slow
@pytest.mark.parametrize(("beam_drift", "is_reported"), [(0, False), (0.02, True)])
def test_polynomial_background_is_reported_only_if_present_and_does_not_bias_poses(simulate, beam_drift, is_reported):
    simulation = simulate(phantom="clouds", shift_jitter=1, photons=3e4, beam_drift=beam_drift)
    result = ctvp.reconstruct(simulation.scan, method="fbp")
    assert any(map(CalibrationNote.POLYNOMIAL_BACKGROUND.matches, result.notes)) is is_reported
    assert simulation.residual(result.geometry) < 0.04 and compute_rms_z_score(simulation, result) < 1.5


@pytest.mark.slow
def test_errors_for_a_smooth_sample_over_360_degrees_include_unobservable_odd_harmonics(simulate):
    z_scores = []
    for seed in range(4):
        simulation = simulate(seed, phantom="clouds", rows=1, columns=96, views=100, span=2 * np.pi, shift_jitter=1)
        z_scores.append(compute_rms_z_score(simulation, ctvp.reconstruct(simulation.scan, method="fbp")))
    assert 0.5 < np.sqrt(np.mean(np.square(z_scores))) < 1.4
