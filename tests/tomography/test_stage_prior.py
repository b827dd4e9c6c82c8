"""The stage prior and the estimation of its hyperparameters, against dense linear algebra and simulated motion."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import block_diag, null_space

from ctvp.geometry.parameters import ANGLE, BACKGROUND, PARAMETER_BLOCKS, PITCH, ROLL, SHIFT_U
from ctvp.tomography.calibration.estimate import NO_PROBES
from ctvp.tomography.calibration.mode_estimates import estimate_modes
from ctvp.tomography.calibration.model_selection import estimate_motion, is_mean_significant
from ctvp.tomography.calibration.reduced_hessian import ReducedHessian
from ctvp.tomography.calibration.stage_prior import MotionPrior, StagePrior
from ctvp.tomography.model.linearisation import STRIP_COUNT, Linearisation


def build_nominal_x(view_count):
    x = np.tile([block.neutral for block in PARAMETER_BLOCKS], (view_count, 1))
    x[:, ANGLE] = np.arange(view_count) * np.pi / view_count
    return x


def build_prior(motions, x):
    block_motions = [motions.get(block, MotionPrior()) for block in PARAMETER_BLOCKS]
    return StagePrior(block_motions, x, x, np.ones(len(x), bool), np.full(len(PARAMETER_BLOCKS), 1e3))


def build_hessian(hessians, blocks, x):
    return ReducedHessian(hessians, blocks, np.ones(len(x), bool), x, x[:, ANGLE], NO_PROBES)


def test_probes_for_another_count_of_harmonics_are_ignored():
    x, size = build_nominal_x(30), 15 * len(PARAMETER_BLOCKS) + 1
    hessians, probes = np.tile(np.eye(x.shape[1]), (30, 1, 1)), np.array([np.eye(size), np.eye(size) / 2])
    actual = ReducedHessian(hessians, [SHIFT_U], np.ones(30, bool), x, x[:, ANGLE], probes)
    np.testing.assert_array_equal(actual.multiply(x + 1), build_hessian(hessians, [SHIFT_U], x).multiply(x + 1))


def build_covariance(motion, view_count):
    walk = np.minimum.outer(np.arange(view_count), np.arange(view_count))
    return 1e6 * motion.fits_mean + motion.jitter**2 * np.eye(view_count) + motion.drift**2 * walk


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(8, 30))
def test_newton_step_is_posterior_mode_of_jitter_and_random_walk(seed, view_count):
    rng, x = np.random.default_rng(seed), build_nominal_x(view_count)
    motions = {ROLL: MotionPrior(True, 0.5), BACKGROUND: MotionPrior(True, 0.2, 0.4)}
    factors, gradient = rng.normal(size=(view_count, len(PARAMETER_BLOCKS), 24)), rng.normal(size=x.shape)
    hessians = factors @ factors.transpose(0, 2, 1)
    step = build_prior(motions, x).prox_in_metric(x, gradient, build_hessian(hessians, list(motions), x)) - x

    identity = np.eye(len(PARAMETER_BLOCKS))
    covariance = sum(
        np.kron(build_covariance(motion, view_count), np.diag(identity[block])) for block, motion in motions.items()
    )
    expected = -np.linalg.solve(covariance @ block_diag(*hessians) + np.eye(x.size), covariance @ gradient.ravel())
    assert np.linalg.norm(step.ravel() - expected) < 0.01 * np.linalg.norm(expected)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.sampled_from([0.0, 0.3, 20.0]))
def test_prox_is_constrained_minimiser(seed, tau):
    x, motion = build_nominal_x(15), MotionPrior(True, 0.7, 0.3)
    point = x + np.random.default_rng(seed).normal(size=x.shape)
    constraints = np.linalg.pinv(np.column_stack([np.ones(15), np.cos(x[:, ANGLE]), np.sin(x[:, ANGLE])]))[1:]
    feasible_basis, precision = null_space(constraints), np.linalg.inv(build_covariance(motion, 15))
    expected = x.copy()
    normal = feasible_basis.T @ (np.eye(15) + tau * precision) @ feasible_basis
    expected[:, SHIFT_U] = feasible_basis @ np.linalg.solve(normal, feasible_basis.T @ point[:, SHIFT_U])
    r1 = build_prior({SHIFT_U: motion}, x)
    np.testing.assert_allclose(r1.prox(point, tau), expected, atol=1e-5)
    assert r1(expected) == pytest.approx(expected[:, SHIFT_U] @ precision @ expected[:, SHIFT_U] / 2, rel=1e-4)


def test_gauge_component_of_gradient_does_not_change_centre():
    x = build_nominal_x(40)
    r1 = build_prior({SHIFT_U: MotionPrior(True)}, x)
    hessian = build_hessian(np.tile(np.eye(len(PARAMETER_BLOCKS)), (40, 1, 1)), [SHIFT_U], x)
    unit_shift = np.eye(len(PARAMETER_BLOCKS))[SHIFT_U]
    gradient = np.outer(np.sin(x[:, ANGLE]), unit_shift)
    np.testing.assert_allclose(r1.solve_newton_step(hessian.project_gradient(gradient), hessian), 0, atol=1e-12)
    np.testing.assert_allclose(
        r1.solve_newton_step(hessian.project_gradient(gradient + unit_shift), hessian)[:, SHIFT_U], -1, rtol=0.01
    )


def simulate_mode_estimates(motion, model_errors, rng):
    """Return the pitch modes for strips that each measure `motion`, their own `model_errors` and unit noise."""
    x, view_count = build_nominal_x(len(motion)), len(motion)
    gradient = np.zeros((view_count, STRIP_COUNT, len(PARAMETER_BLOCKS)))
    hessians = np.zeros((*gradient.shape, len(PARAMETER_BLOCKS)))
    hessians[:, :, PITCH, PITCH] = 1
    gradient[:, :, PITCH] = -motion[:, None] + model_errors + rng.normal(size=(view_count, STRIP_COUNT))
    linearisation = Linearisation(gradient, hessians, *np.ones((4, view_count, STRIP_COUNT)))
    hessian = build_hessian(hessians.sum(axis=1), [PITCH], x)
    return estimate_modes(0 * x, linearisation, 0 * x, hessian, np.ones(view_count, bool), PITCH, [])


@pytest.mark.parametrize(("jitter", "drift"), [(0, 0), (1, 0), (0, 0.5), (1.5, 0.7)])
def test_jitter_and_drift_are_estimated_including_zero(jitter, drift):
    estimates = []
    for seed in range(9):
        rng = np.random.default_rng(seed)
        motion = rng.normal(0, jitter, 200) + rng.normal(0, drift, 200).cumsum()
        estimates.append(estimate_motion(simulate_mode_estimates(motion, 0, rng), min_motion=0))
    np.testing.assert_allclose(np.median(estimates, axis=0), (jitter, drift), rtol=0.15)


@pytest.mark.parametrize("seed", range(10))
def test_low_frequency_model_error_that_varies_across_detector_is_not_motion(seed):
    rng = np.random.default_rng(seed)
    cosines = np.cos(np.outer(np.linspace(0, np.pi, 150), np.arange(8)))
    model_errors = np.repeat(cosines @ rng.normal(0, 3, (8, 4)), STRIP_COUNT // 4, axis=1)
    modes = simulate_mode_estimates(np.zeros(150), model_errors, rng)
    assert estimate_motion(modes, min_motion=0, inflation=3) == (0, 0)
    assert not is_mean_significant(modes, min_motion=0, inflation=3)
