"""`solve`: the paper's algorithms, default step lengths, custom solvers, statuses and argument validation."""

import subprocess
import sys
from types import SimpleNamespace

import numpy as np
import pyproximal
import pytest
from scipy.optimize import least_squares, lsq_linear, minimize

from ctvp.errors import InputError
from ctvp.varpro import (
    L1,
    Box,
    GaussNewton,
    InnerIterate,
    Poisson,
    Positive,
    Problem,
    Proposal,
    separable,
    solve,
)

rng = np.random.default_rng(0)
B, C, b = rng.normal(size=(30, 3)), rng.normal(size=(30, 6)), 3 * rng.normal(size=30)
X0, Y0 = np.zeros(3), np.zeros(6)
LIPSCHITZ, LIPSCHITZ_Y = np.linalg.norm(np.hstack([B, C]), 2) ** 2, np.linalg.norm(C, 2) ** 2
OPTIMUM = lsq_linear(np.hstack([B, C]), b, ([-0.3] * 3 + [0] * 6, [0.3] * 3 + [np.inf] * 6), method="bvls")
METHODS = ["joint", "exact", "adaptive"]
TIMES = np.linspace(0, 4, 25)


def build_quadratic(r1=None, r2=None, x_unit=1, y_unit=1):
    def compute_residual(x, y):
        return B @ x / x_unit + C @ y / y_unit - b

    return Problem(
        lambda x, y: compute_residual(x, y) @ compute_residual(x, y) / 2,
        lambda x, y: B.T @ compute_residual(x, y) / x_unit,
        lambda x, y: C.T @ compute_residual(x, y) / y_unit,
        r1=r1 or Box(-0.3 * x_unit, 0.3 * x_unit),
        r2=r2 or Positive(),
    )


def build_decays(x):
    return np.exp(-np.outer(TIMES, x))


def take_x_step(x, y):
    return np.clip(x - B.T @ (B @ x + C @ y - b) / LIPSCHITZ, -0.3, 0.3)


def take_y_step(x, y, lipschitz):
    return np.maximum(y - C.T @ (B @ x + C @ y - b) / lipschitz, 0)


@pytest.mark.parametrize("lipschitz_y", [None, LIPSCHITZ_Y])
def test_joint_method_matches_paper_algorithm(lipschitz_y):
    x, y = X0, Y0
    for _ in range(4):
        x, y = take_x_step(x, y), take_y_step(x, y, lipschitz_y or LIPSCHITZ)
    solution = solve(
        build_quadratic(), X0, Y0, method="joint", lipschitz=LIPSCHITZ, lipschitz_y=lipschitz_y, max_iterations=4
    )
    np.testing.assert_allclose([*solution.x, *solution.y], [*x, *y], rtol=1e-12)
    assert [record.cost for record in solution.history] == [2, 4, 6, 8]


@pytest.mark.parametrize("method", ["exact", "adaptive"])
def test_variable_projection_matches_paper_algorithm(method):
    x, y, counts = X0, Y0, []
    for _ in range(4):
        counts.append(0)
        while True:
            proposed_x, previous_y, y = take_x_step(x, y), y, take_y_step(x, y, LIPSCHITZ_Y)
            counts[-1] += 1
            limit = 1e-4 * np.linalg.norm(previous_y) if method == "exact" else 0.2 * np.linalg.norm(proposed_x - x)
            if np.linalg.norm(y - previous_y) <= limit:
                break
        x = take_x_step(x, y) if method == "exact" else proposed_x
    options = {
        "lipschitz": LIPSCHITZ,
        "lipschitz_y": LIPSCHITZ_Y,
        "rho": 0.2,
        "inner_tolerance": 1e-4,
        "max_iterations": 4,
    }
    solution = solve(build_quadratic(), X0, Y0, method=method, **options)
    np.testing.assert_allclose([*solution.x, *solution.y], [*x, *y], rtol=1e-12)
    assert [record.inner_iterations for record in solution.history] == counts
    assert solution.cost == sum(counts) + 4


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("units", [(1, 1), (1e-9, 1e6), (1e7, 1e-8)])
def test_default_steps_converge_in_any_units(method, units):
    x0, y0 = X0.copy(), Y0.copy()
    solution = solve(build_quadratic(None, None, *units), x0, y0, method=method, max_iterations=300)
    assert solution.status == "converged"
    np.testing.assert_allclose([*solution.x / units[0], *solution.y / units[1]], OPTIMUM.x, atol=1e-6)
    assert solution.objective == pytest.approx(OPTIMUM.cost)
    assert not x0.any() and not y0.any()


@pytest.mark.parametrize("method", METHODS)
def test_single_precision_with_infeasible_start(method):
    solution = solve(build_quadratic(), np.float32(X0 + 5), np.float32(Y0 - 5), method=method)
    assert solution.converged
    assert solution.x.dtype == solution.y.dtype == np.float32
    np.testing.assert_allclose([*solution.x, *solution.y], OPTIMUM.x, atol=1e-4)


@pytest.mark.parametrize("method", METHODS)
def test_pyproximal_and_prox_only_regularisers(method):
    class ProxOnly:
        prox = L1(2).prox

    builtin = solve(build_quadratic(r2=L1(2)), X0, Y0)
    external = solve(build_quadratic(pyproximal.Box(-0.3, 0.3), pyproximal.L1(2.0)), X0, Y0, method=method)
    assert external.objective == pytest.approx(builtin.objective)
    np.testing.assert_allclose(external.y, builtin.y, atol=1e-6)
    np.testing.assert_allclose(solve(build_quadratic(r2=ProxOnly()), X0, Y0, method=method).y, builtin.y, atol=1e-6)


@pytest.mark.parametrize("block", ["r1", "r2"])
def test_prox_only_regulariser_may_increase_the_misfit(block):
    class ProxOnly(pyproximal.ProxOperator):
        prox = L1(0.2).prox

    data = build_decays([0.5, 3]) @ [1, 2]
    prox_only, with_value = (
        solve(separable(build_decays, data, **{block: regulariser}), [0.5, 3], [1, 2])
        for regulariser in (ProxOnly(), L1(0.2))
    )
    assert prox_only.converged and with_value.converged
    np.testing.assert_allclose([*prox_only.x, *prox_only.y], [*with_value.x, *with_value.y], atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_tiny_start_does_not_set_the_scale(method):
    solution = solve(build_quadratic(), X0 + 1e-14, Y0 + 1e-14, method=method, tolerance=1e-9)
    np.testing.assert_allclose([*solution.x, *solution.y], OPTIMUM.x, atol=1e-6)


@pytest.mark.parametrize("method", ["exact", "adaptive"])
@pytest.mark.parametrize("units", [(1, 1), (1e-9, 1e6), (1e7, 1e-8)])
def test_first_order_steps_converge_in_any_units(method, units):
    problem = build_quadratic(pyproximal.Box(-0.3 * units[0], 0.3 * units[0]), pyproximal.Box(0, np.inf), *units)
    solution = solve(problem, X0, Y0, method=method, max_iterations=300)
    assert solution.status == "converged"
    np.testing.assert_allclose([*solution.x / units[0], *solution.y / units[1]], OPTIMUM.x, atol=1e-6)


def test_y_is_solved_when_x_is_fixed():
    solution = solve(build_quadratic(Box(0, 0)), X0, Y0, max_inner_iterations=3)
    assert solution.converged
    np.testing.assert_allclose(solution.y, lsq_linear(C, b, (0, np.inf), method="bvls").x, atol=1e-8)


@pytest.mark.parametrize("start", [1e-3, 1e4])
@pytest.mark.parametrize("r2", [Positive(), SimpleNamespace(prox=Positive().prox)])
def test_poisson_fit_from_distant_start(start, r2):
    counts = np.random.default_rng(1).poisson(build_decays([0.3, 2.5]) @ [300, 500])
    problem = separable(
        build_decays, Poisson(counts), derivative=lambda x, y: -TIMES[:, None] * build_decays(x) * y, r2=r2
    )
    solution = solve(problem, [0.2, 4], [start, start])
    reference = minimize(
        lambda p: problem.value(p[:2], 1000 * p[2:]), [0.3, 2.5, 0.3, 0.5], bounds=[(0.1, 9)] * 4, tol=1e-14
    )
    assert solution.converged
    np.testing.assert_allclose(np.sort(solution.x), reference.x[:2], rtol=1e-4)


@pytest.mark.parametrize("use_gauss_newton", [False, True])
@pytest.mark.parametrize("noise", [0, 0.01])
def test_closed_form_inner_solver(use_gauss_newton, noise):
    data = build_decays([0.5, 3]) @ [1, 2] + np.random.default_rng(2).normal(0, noise, 25)

    def solve_amplitudes(x, y):
        return np.linalg.lstsq(build_decays(x), data)[0]

    def compute_jacobian(x, y):
        derivatives = -TIMES[:, None] * build_decays(x) * y
        return derivatives - build_decays(x) @ np.linalg.lstsq(build_decays(x), derivatives)[0]

    outer = GaussNewton(compute_jacobian, solve_amplitudes) if use_gauss_newton else None
    solution = solve(separable(build_decays, data), [0.2, 5], [0, 0], inner=solve_amplitudes, outer=outer)
    reference = least_squares(
        lambda p: build_decays(p[:2]) @ p[2:] - data, [0.5, 3, 1, 2], xtol=1e-14, ftol=1e-14, gtol=1e-14
    )
    assert solution.converged and len(solution.history) < (12 if use_gauss_newton else 100)
    np.testing.assert_allclose([*solution.x, *solution.y], reference.x, rtol=1e-6)


def test_custom_solvers_use_opaque_y_and_adaptive_stopping_rule():
    class HalvingSolver:
        def iterate(self, problem, x, y):
            for change in (8, 4, 2, 1, 0.5):
                yield InnerIterate({"steps": y["steps"] + 1}, change, iterations=2)

    class ShrinkingStep:
        def propose(self, problem, x, y):
            return Proposal(x / 4, x)

        def accept(self, problem, x, y, proposal):
            return proposal.x, y

    values, records = [], []
    problem = Problem(lambda x, y: values.append(x) or x)
    options = {"rho": 2, "tolerance": 0.3, "max_inner_iterations": 8, "callback": records.append}
    solution = solve(problem, 4, {"steps": 0}, inner=HalvingSolver(), outer=ShrinkingStep(), **options)
    assert [(record.inner_iterations, record.cost) for record in records] == [(2, 3), (6, 10), (8, 19)]
    assert (solution.status, solution.x, solution.y, values) == ("converged", 0.25, {"steps": 3}, [4, 1, 0.25])


def test_each_termination_has_its_status():
    problem, unconstrained = build_quadratic(), build_quadratic(Box(), Box())
    wrong_gradient = Problem(
        unconstrained.value, lambda x, y: -unconstrained.gradient_x(x, y), unconstrained.gradient_y
    )
    solutions = {
        "max_iterations": solve(problem, X0, Y0, max_iterations=1),
        "target_reached": solve(problem, X0, Y0, target=1.01 * OPTIMUM.cost),
        "diverged": solve(unconstrained, X0, Y0, method="joint", lipschitz=LIPSCHITZ / 100),
        "stalled": solve(wrong_gradient, X0 + 1, Y0, method="exact"),
    }
    assert [solution.status for solution in solutions.values()] == list(solutions)
    assert [solution.converged for solution in solutions.values()] == [False, True, False, False]
    assert "max_iterations" in solutions["max_iterations"].message


@pytest.mark.parametrize(
    ("overrides", "pattern"),
    [
        ({"method": "fast"}, "method must be"),
        ({"rho": -1}, "rho"),
        ({"lipschitz": 0}, "lipschitz"),
        ({"max_iterations": 0}, "max_iterations"),
        ({"x0": [0, np.nan, 0]}, "x0 holds 1 NaN"),
        ({"method": "joint", "lipschitz_y": 1}, "both or neither"),
        ({"inner": 3}, "inner must be"),
        ({"inner": lambda x, y: y[:2]}, "inner returned shape"),
        ({"problem": Problem(lambda x, y: x)}, "one real number"),
        ({"problem": Problem(lambda x, y: np.inf)}, "at the start"),
        ({"problem": Problem(lambda x, y: 0.0)}, "no gradient_y"),
        ({"problem": Problem(lambda x, y: 0.0, lambda x, y: y, lambda x, y: y)}, "gradient_x returned shape"),
        ({"problem": Problem(lambda x, y: 0.0, lambda x, y: y), "inner": lambda x, y: y}, "gradient_x returned shape"),
    ],
)
def test_invalid_arguments_raise(overrides, pattern):
    with pytest.raises(InputError, match=pattern):
        solve(**{"problem": build_quadratic(), "x0": X0, "y0": Y0} | overrides)


@pytest.mark.parametrize(("regulariser", "pattern"), [(Positive, "instance"), (abs, "prox")])
def test_invalid_regulariser_raises(regulariser, pattern):
    with pytest.raises(InputError, match=pattern):
        build_quadratic(r2=regulariser)


@pytest.mark.slow
def test_import_loads_neither_pylops_nor_numba():
    code = "import sys, ctvp.varpro, ctvp.expfit, ctvp.trimming; print({'pylops', 'numba'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
