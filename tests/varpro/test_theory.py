"""The paper's lemmas and examples."""

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from ctvp.varpro import L1, Box, CappedSimplex, Positive, Problem, Ridge, TotalVariation, separable, solve


def project(problem, x, y):
    """Return the inner solution at `x`, the projected function, and its gradient by the paper's formula."""
    solution = solve(problem, x, y, method="exact", lipschitz=1, inner_tolerance=1e-13, max_iterations=1)
    return solution.y, solution.objective, problem.gradient_x(x, solution.y)


@pytest.fixture
def quadratic():
    """Return B, C, the exact inner solver and b, for |B x + C y - b|² / 2 with bounds on y."""
    rng = np.random.default_rng(0)
    B, C, b = rng.normal(size=(12, 3)), rng.normal(size=(12, 5)), rng.normal(size=12)
    return B, C, lambda x: lsq_linear(C, b - B @ x, (-0.3, 0.3), method="bvls").x, b


@pytest.mark.parametrize("r2", [L1(2), Positive(), Box(-0.1, 0.1), CappedSimplex(2), TotalVariation(2)])
@pytest.mark.slow
def test_projected_gradient_matches_finite_differences_for_nonsmooth_r2(r2):
    rng = np.random.default_rng(1)
    base, perturbations, b = rng.normal(size=(15, 6)), rng.normal(size=(2, 15, 6)), rng.normal(size=15)
    problem = separable(lambda x: base + np.tensordot(np.sin(x), perturbations, 1), b, r2=r2)
    x = np.array([0.3, -0.4])
    y, _, gradient = project(problem, x, np.zeros(6))
    assert np.isin(y, [0, 1, -0.1, 0.1]).any() or np.abs(np.diff(y)).min() < 1e-7
    derivatives = [(project(problem, x + h, y)[1] - project(problem, x - h, y)[1]) / 2e-4 for h in 1e-4 * np.eye(2)]
    np.testing.assert_allclose(gradient, derivatives, rtol=1e-4, atol=1e-5)


def test_lipschitz_bounds_hold(quadratic):
    B, C, solve_inner, b = quadratic
    problem = Problem(
        lambda x, y: np.sum((B @ x + C @ y - b) ** 2) / 2,
        lambda x, y: B.T @ (B @ x + C @ y - b),
        lambda x, y: C.T @ (B @ x + C @ y - b),
        r2=Box(-0.3, 0.3),
    )
    lipschitz_xx, coupling, convexity = (
        np.linalg.norm(B, 2) ** 2,
        np.linalg.norm(B.T @ C, 2),
        np.linalg.norm(C, -2) ** 2,
    )
    for pair in np.random.default_rng(2).normal(0, 0.3, (15, 2, 3)):
        (y, _, gradient), (other_y, _, other_gradient) = (project(problem, x, np.zeros(5)) for x in pair)
        distance = np.linalg.norm(pair[0] - pair[1])
        np.testing.assert_allclose(y, solve_inner(pair[0]), atol=1e-9)
        assert np.linalg.norm(y - other_y) <= coupling / convexity * distance
        assert np.linalg.norm(gradient - other_gradient) <= (lipschitz_xx + coupling**2 / convexity) * distance


def test_bound_on_the_inner_solution_is_attained():
    problem = Problem(lambda x, y: 2 * y @ y - 3 * x @ y, lambda x, y: -3 * y, lambda x, y: 4 * y - 3 * x)
    y, _, gradient = project(problem, np.ones(1), np.zeros(1))
    np.testing.assert_allclose([y, gradient], [[3 / 4], [-9 / 4]])


@pytest.mark.parametrize("epsilon", [1e-2, 1e-4, 1e-7])
def test_inner_stopping_lemma(quadratic, epsilon):
    B, C, solve_inner, b = quadratic
    x, smoothness, convexity = np.full(3, 0.1), np.linalg.norm(C, 2) ** 2, np.linalg.norm(C, -2) ** 2
    problem = separable(lambda _: C, b - B @ x, r2=Box(-0.3, 0.3))
    options = {"method": "exact", "lipschitz": 1, "lipschitz_y": smoothness, "max_iterations": 1}
    y = solve(problem, x, np.zeros(5), inner_tolerance=epsilon, **options).y
    last_step = epsilon * np.linalg.norm(y) / (1 - epsilon)
    assert 0 < np.linalg.norm(y - solve_inner(x)) <= 2 * smoothness / convexity * last_step


@pytest.mark.parametrize(
    ("r2", "solve_inner", "evaluate_projected"),
    [
        (Ridge(1), lambda x: x / 2, lambda x: x**2 / 4),
        (L1(1), lambda x: x - np.clip(x, -1, 1), lambda x: x**2 / 2 if abs(x) < 1 else abs(x) - 0.5),
        (Box(-1, 1), lambda x: np.clip(x, -1, 1), lambda x: max(abs(x) - 1, 0) ** 2 / 2),
    ],
    ids=["F1", "F2", "F3"],
)
@pytest.mark.parametrize("x", [-2.5, -1, -0.4, 0, 1, 1.7])
def test_closed_forms(r2, solve_inner, evaluate_projected, x):
    problem = Problem(lambda x, y: (x - y) ** 2 / 2, lambda x, y: x - y, lambda x, y: y - x, r2=r2)
    derivative = (evaluate_projected(x + 1e-7) - evaluate_projected(x - 1e-7)) / 2e-7
    np.testing.assert_allclose(project(problem, x, 0.3), [solve_inner(x), evaluate_projected(x), derivative], atol=1e-6)


@pytest.mark.parametrize("start", [-2.5, 0.4, 1, 30])
def test_f3_converges_anywhere_in_its_set_of_minimisers(start):
    problem = Problem(lambda x, y: (x - y) ** 2 / 2, lambda x, y: x - y, lambda x, y: y - x, r2=Box(-1, 1))
    solution = solve(problem, start, 0.3)
    assert solution.converged and abs(solution.x) <= 1 + 1e-9


def test_f4_has_a_kink_where_its_inner_solution_jumps():
    problem = Problem(lambda x, y: abs(x - y) + x**2 * abs(y), lambda x, y: np.sign(x - y) + 2 * x * abs(y))

    def search_grid(x, _):
        grid = x * np.linspace(-2, 2, 401)
        return grid[np.argmin(problem.value(x, grid))]

    h = 1e-5
    left, middle, right = (
        solve(problem, x, 0.0, inner=search_grid, lipschitz=1, max_iterations=1) for x in (1 - h, 1, 1 + h)
    )
    assert (left.y, right.y) == pytest.approx((1, 0), abs=1e-4)
    derivatives = (middle.objective - left.objective) / h, (right.objective - middle.objective) / h
    assert derivatives == pytest.approx((3, 1), abs=1e-3)
