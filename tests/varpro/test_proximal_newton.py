"""The proximal Newton step, on a quadratic whose projected minimum is known."""

import numpy as np
import pytest

from ctvp.varpro import Problem, solve
from ctvp.varpro.proximal_newton import ProximalNewton

RNG = np.random.default_rng(0)
BASIS, TARGET = np.linalg.qr(RNG.normal(size=(30, 2)))[0], 0.3 * RNG.normal(size=(30, 1))
RIDGE, PRIOR_WEIGHT = 0.05, 0.01
PROJECTED_HESSIAN = np.eye(30) - BASIS @ BASIS.T / (1 + RIDGE)


class QuadraticPrior:
    def __call__(self, x):
        return PRIOR_WEIGHT * np.sum(x**2) / 2

    def prox(self, x, tau):
        return x / (1 + tau * PRIOR_WEIGHT)

    def prox_in_metric(self, x, gradient, hessian):
        return x - np.linalg.solve(hessian + PRIOR_WEIGHT * np.eye(30), gradient + PRIOR_WEIGHT * x)


def count_outer_steps(hessian):
    """Minimise |x - target - B y|² / 2 + ridge |y|² / 2 + r1(x), where y nearly absorbs two directions of x."""

    def compute_residual(x, y):
        return x - TARGET - BASIS @ y

    solution = solve(
        Problem(
            lambda x, y: (np.sum(compute_residual(x, y) ** 2) + RIDGE * np.sum(y**2)) / 2,
            compute_residual,
            r1=QuadraticPrior(),
        ),
        np.zeros((30, 1)),
        np.zeros((2, 1)),
        inner=lambda x, y: BASIS.T @ (x - TARGET) / (1 + RIDGE),
        outer=ProximalNewton(lambda x, y: hessian, np.linalg.norm, np.ones((30, 1)), lambda ys, coefficients: ys[-1]),
        tolerance=1e-9,
        max_iterations=2000,
    )
    assert solution.converged
    expected = np.linalg.solve(PROJECTED_HESSIAN + PRIOR_WEIGHT * np.eye(30), PROJECTED_HESSIAN @ TARGET)
    np.testing.assert_allclose(solution.x, expected, atol=1e-6)
    return len(solution.history)


def test_exact_hessian_converges_in_one_step():
    assert count_outer_steps(PROJECTED_HESSIAN) == 2


def test_anderson_acceleration_compensates_for_unprojected_hessian():
    contraction = 1 - (np.linalg.eigvalsh(PROJECTED_HESSIAN)[0] + PRIOR_WEIGHT) / (1 + PRIOR_WEIGHT)
    assert count_outer_steps(np.eye(30)) < np.log(1e-7) / np.log(contraction) / 2


@pytest.mark.parametrize("underestimate", [2.5, 4])
def test_overshooting_steps_are_damped(underestimate):
    assert count_outer_steps(np.eye(30) / underestimate) < 2000


def test_anderson_acceleration_is_not_attracted_to_a_maximum():
    """Near a maximum of the cosine, an unguarded secant step would converge to that maximum."""
    solution = solve(
        Problem(lambda x, y: float(np.cos(3 * x).sum()), lambda x, y: -3 * np.sin(3 * x), r1=QuadraticPrior()),
        np.full((30, 1), 0.05),
        np.zeros(1),
        inner=lambda x, y: y,
        outer=ProximalNewton(
            lambda x, y: 20 * np.eye(30), np.linalg.norm, np.ones((30, 1)), lambda ys, coefficients: ys[-1]
        ),
        tolerance=1e-6,
    )
    np.testing.assert_allclose(np.cos(3 * solution.x), -1, atol=1e-3)
