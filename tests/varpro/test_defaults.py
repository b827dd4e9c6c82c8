"""`solve` with default options, on NIST-style regressions with distant starts and badly scaled parameters."""

from typing import NamedTuple

import numpy as np
import pyproximal
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse
from scipy.optimize import least_squares, minimize, nnls
from scipy.sparse.linalg import aslinearoperator

from ctvp.varpro import L1, Box, Huber, LeastSquares, Poisson, Positive, Problem, Ridge, separable, solve


class RegressionCase(NamedTuple):
    basis: object
    t: np.ndarray
    x: list
    y: list
    starts: list

    def build_matrix(self, x):
        with np.errstate(all="ignore"):
            return np.column_stack(self.basis(self.t, x))

    @property
    def data(self):
        exact = self.build_matrix(self.x) @ self.y
        return np.random.default_rng(0).normal(exact, 0.002 * exact.std())

    def solve_with_scipy(self, **options):
        """Return x, y and the objective of SciPy's joint minimisation, started at the true parameters."""
        true_parameters, x_size, data = np.array([*self.x, *self.y], float), len(self.x), self.data

        def compute_residual(relative):
            return (
                self.build_matrix((relative * true_parameters)[:x_size]) @ (relative * true_parameters)[x_size:] - data
            )

        optimum = least_squares(
            compute_residual,
            true_parameters / true_parameters,
            jac="cs",
            x_scale="jac",
            xtol=1e-15,
            ftol=1e-15,
            gtol=None,
            **options,
        )
        return (optimum.x * true_parameters)[:x_size], (optimum.x * true_parameters)[x_size:], optimum.cost


CASES = {
    "rational": RegressionCase(
        lambda t, x: [t**power / (1 + x[0] * t + x[1] * t**2) for power in range(3)],
        np.linspace(10, 3000, 80),
        [2e-3, 3e-6],
        [5, -0.02, 4e-5],
        [[2e-2, 1e-4], [3e-4, 1e-6]],
    ),
    "sigmoid": RegressionCase(
        lambda t, x: [1 / (1 + np.exp((x[0] - t) * x[1])), 1 - t / 8000],
        np.linspace(0, 8000, 50),
        [3500, 1.5e-3],
        [2e5, 3e4],
        [[500, 1e-2], [7000, 2e-4]],
    ),
    "power": RegressionCase(
        lambda t, x: [(t + x[0]) ** -x[1]], np.geomspace(1e3, 1e7, 40), [4e5, 0.4], [3e-4], [[1e4, 2], [5e6, 0.1]]
    ),
    "arrhenius": RegressionCase(
        lambda t, x: [np.exp(-x[0] / (t - x[1]))], np.linspace(300, 500, 30), [900, 150], [1e8], [[3e4, -2e3], [99, 9]]
    ),
    "peak": RegressionCase(
        lambda t, x: [np.exp(-(((t - x[0]) / x[1]) ** 2)), t**0, t],
        np.linspace(1e6 - 5, 1e6 + 5, 70),
        [1e6 + 1, 0.8],
        [1e-3, -20, 2e-5],
        [[1e6 - 0.5, 2], [1e6 + 1.5, 0.3]],
    ),
    "decays": RegressionCase(
        lambda t, x: [np.exp(-t / x[0]), np.exp(-t * x[1]), t**0],
        np.linspace(0, 9000, 60),
        [2500, 2e-3],
        [4, -3, 1],
        [[2e4, 3e-2], [900, 4e-3]],
    ),
}
parametrize_cases = pytest.mark.parametrize("case", CASES.values(), ids=CASES)
SIGMOID, DECAYS = CASES["sigmoid"], CASES["decays"]


def strip_structure(problem):
    """Return `problem` as plain functions, so that `solve` cannot detect that it is separable."""
    return Problem(
        lambda x, y: problem.value(x, y), problem.gradient_x, problem.gradient_y, r1=problem.r1, r2=problem.r2
    )


parametrize_forms = pytest.mark.parametrize(
    "convert", [lambda problem: problem, strip_structure], ids=["separable", "opaque"]
)


@parametrize_cases
@parametrize_forms
@pytest.mark.parametrize("start", [0, 1])
def test_default_solve_matches_scipy_minimum(case, convert, start):
    solution = solve(convert(separable(case.build_matrix, case.data)), case.starts[start], np.zeros(len(case.y)))
    x, y, min_objective = case.solve_with_scipy()
    assert solution.status == "converged" and len(solution.history) < 100
    assert solution.objective == pytest.approx(min_objective, rel=1e-7, abs=0)
    np.testing.assert_allclose([*solution.x, *solution.y], [*x, *y], rtol=1e-4)


@parametrize_forms
@settings(max_examples=10)
@given(st.sampled_from(list(CASES)), st.lists(st.integers(-12, 12), min_size=6, max_size=6))
@pytest.mark.slow
def test_solution_is_invariant_to_units(convert, name, exponents):
    case, units = CASES[name], 10.0 ** np.array(exponents)
    data_unit, x_unit, y_unit = units[0], units[1:3], units[3:][: len(case.y)]
    problem = separable(lambda x: case.build_matrix(x / x_unit) / y_unit * data_unit, case.data * data_unit)
    solution = solve(convert(problem), case.starts[1] * x_unit, 0 * y_unit)
    x, y, _ = case.solve_with_scipy()
    assert solution.converged
    np.testing.assert_allclose([*solution.x / x_unit, *solution.y / y_unit], [*x, *y], rtol=1e-4)


@parametrize_cases
@pytest.mark.parametrize(
    "options",
    [{"method": "joint", "max_iterations": 300}, {"rho": 1e-3, "max_iterations": 40, "max_inner_iterations": 50}],
    ids=["joint", "adaptive"],
)
@pytest.mark.slow
def test_first_order_methods_converge_only_at_stationary_points(case, options):
    solution = solve(separable(case.build_matrix, case.data), case.starts[1], np.zeros(len(case.y)), **options)

    def evaluate_projected(x):
        return np.linalg.lstsq(case.build_matrix(x) / np.abs(case.build_matrix(x)).max(axis=0), case.data)[1][0] / 2

    if solution.converged and solution.objective != pytest.approx(case.solve_with_scipy()[2], rel=1e-6, abs=0):
        neighbour_objectives = [
            evaluate_projected(solution.x + offset)
            for offset in 1e-3 * np.vstack([np.diag(solution.x), -np.diag(solution.x)])
        ]
        assert min(neighbour_objectives) > solution.objective * (1 - 1e-8)


@pytest.mark.parametrize("options", [{}, {"method": "exact"}, {"method": "joint"}, {"rho": 1e-3}])
@pytest.mark.parametrize("regulariser", [None, Positive(), pyproximal.Box(0, np.inf)])
@pytest.mark.parametrize("block", [0, 1])
def test_badly_scaled_entry_causes_no_false_convergence(options, regulariser, block):
    units = np.ones((2, 2))
    units[block, 1] = 1e7
    problem = Problem(
        lambda x, y: 1 + (np.sum((x / units[0] - 2) ** 2) + np.sum((y / units[1] - 3) ** 2)) / 2,
        lambda x, y: (x / units[0] - 2) / units[0],
        lambda x, y: (y / units[1] - 3) / units[1],
        r1=regulariser,
        r2=regulariser,
    )
    solution = solve(problem, *units, max_iterations=60, max_inner_iterations=50, **options)
    assert solution.converged == (solution.objective == pytest.approx(1))
    if not isinstance(regulariser, pyproximal.Box) and "rho" not in options and options.get("method") != "joint":
        assert solution.converged


@parametrize_forms
@pytest.mark.parametrize("start", [1e3, 1e9, 1e-25])
def test_solve_escapes_initial_plateau(convert, start):
    t = np.linspace(1, 5, 20)
    solution = solve(convert(separable(lambda x: np.exp(-np.outer(t, x)), 3 * np.exp(-0.7 * t))), [start], [0.0])
    assert solution.converged
    np.testing.assert_allclose([*solution.x, *solution.y], [0.7, 3])


@parametrize_forms
@pytest.mark.parametrize(
    ("column", "data"),
    [
        (lambda t, x: np.exp(-t * x), [5, -0.1, 0, 0.1]),  # The optimal rate is infinite: it fits one sample.
        (lambda t, x: np.exp(-((t - x + 1e4) ** 2)), [1, 2, 2, 1]),  # The column underflows for all nearby x.
    ],
)
def test_inescapable_plateau_is_reported(convert, column, data):
    solution = solve(convert(separable(lambda x: column(np.arange(4.0), x)[:, None], data)), [3.0], [0.0])
    assert solution.status == "stalled" and "plateau" in solution.message


@parametrize_forms
def test_unused_entry_of_x_is_not_a_plateau(convert):
    problem = separable(lambda x: SIGMOID.build_matrix(x[:2]), SIGMOID.data)
    solution = solve(convert(problem), [3000, 1e-3, 7], [0, 0])
    assert solution.converged
    np.testing.assert_allclose(solution.x, [*SIGMOID.solve_with_scipy()[0], 7], rtol=1e-6)


@parametrize_forms
def test_zero_amplitude_is_not_a_plateau(convert):
    t = np.linspace(0, 4, 20)
    data = 2 * np.exp(-t) - 0.1 * np.exp(-3 * t) + 0.03 * (t == 0)
    solution = solve(convert(separable(lambda x: np.exp(-np.outer(t, x)), data, r2=Positive())), [1.0, 4.0], [1.0, 0.0])
    reference = least_squares(lambda p: p[1] * np.exp(-p[0] * t) - data, [1, 2], xtol=1e-15, ftol=1e-15, gtol=1e-15)
    assert solution.converged
    np.testing.assert_allclose([solution.x[0], *solution.y], [*reference.x, 0], rtol=1e-6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_wrong_gradient_stalls(dtype):
    problem = Problem(
        lambda x, y: np.sum((x - 2) ** 2 + (y - 1) ** 2), lambda x, y: 2 * (2 - x), lambda x, y: 2 * (y - 1)
    )
    assert solve(problem, np.ones(1, dtype), np.ones(1, dtype)).status == "stalled"


def test_plateau_search_tolerates_overflow_errors():
    def evaluate(x, y):
        if abs(x[1]) > 100:
            raise OverflowError
        return 1 + (x[0] - 2) ** 2

    problem = Problem(evaluate, lambda x, y: np.array([2 * (x[0] - 2), 0]))
    np.testing.assert_allclose(solve(problem, [1, 1], None, inner=lambda x, y: None).x, [2, 1])


@pytest.mark.parametrize("convert", [sparse.csr_array, aslinearoperator])
def test_weighted_fit_with_operators_and_analytic_jacobian(convert):
    t, weights = SIGMOID.t, np.linspace(1, 30, 50)

    def compute_jacobian(x, y):
        sigmoid = SIGMOID.build_matrix(x)[:, 0]
        return convert(-(y[0] * sigmoid * (1 - sigmoid))[:, None] * np.column_stack([x[1] + 0 * t, x[0] - t]))

    misfit = LeastSquares(SIGMOID.data, weights=weights)
    solution = solve(
        separable(lambda x: convert(SIGMOID.build_matrix(x)), misfit, derivative=compute_jacobian), [2e3, 1e-3], [0, 0]
    )
    true_parameters = np.array([*SIGMOID.x, *SIGMOID.y])
    reference = least_squares(
        lambda p: np.sqrt(weights) * (SIGMOID.build_matrix(p[:2]) @ p[2:] - SIGMOID.data),
        true_parameters,
        x_scale=true_parameters,
        xtol=1e-15,
    )
    assert solution.converged and solution.cost < 50
    np.testing.assert_allclose([*solution.x, *solution.y], reference.x, rtol=1e-6)


@pytest.mark.slow
def test_huber_matches_scipy():
    solution = solve(separable(SIGMOID.build_matrix, Huber(SIGMOID.data, 100)), SIGMOID.starts[0], [0, 0])
    x, y, min_objective = SIGMOID.solve_with_scipy(loss="huber", f_scale=100)
    assert solution.converged and solution.objective == pytest.approx(min_objective)
    np.testing.assert_allclose([*solution.x, *solution.y], [*x, *y], rtol=1e-6)


@parametrize_forms
@pytest.mark.parametrize(
    ("misfit", "r1", "r2"),
    [
        (lambda: Poisson(np.random.default_rng(0).poisson(SIGMOID.data / 1000)), None, Positive()),
        (lambda: SIGMOID.data / 1000, Box([0, 2e-3], [3400, 1]), L1(30)),
        (lambda: SIGMOID.data / 1000, L1(0.5), Ridge(0.1)),
        (lambda: SIGMOID.data / 1000, Ridge(1e-4), Box([0, 40], [150, 99])),
    ],
)
def test_misfits_and_regularisers_match_scipy_minimize(convert, misfit, r1, r2):
    problem, units = separable(SIGMOID.build_matrix, misfit(), r1=r1, r2=r2), np.array([3e3, 2e-3, 100, 50])
    solution = solve(convert(problem), [2000, 3e-3], [100, 50])

    def evaluate_objective(relative):
        x, y = np.split(relative * units, 2)
        return problem.value(x, y) + sum(
            regulariser(point) for regulariser, point in ((r1, x), (r2, y)) if isinstance(regulariser, L1 | Ridge)
        )

    boxes = [regulariser if isinstance(regulariser, Box) else Box([0, 0], [np.inf] * 2) for regulariser in (r1, r2)]
    bounds = np.hstack([[box.lower, box.upper] for box in boxes]) / units
    reference = minimize(evaluate_objective, np.ones(4), jac="3-point", bounds=bounds.T, tol=1e-15)
    assert solution.converged and solution.objective == pytest.approx(reference.fun, rel=1e-8)
    np.testing.assert_allclose([*solution.x, *solution.y], reference.x * units, rtol=1e-4)


def test_many_positive_curves_in_single_precision():
    rng = np.random.default_rng(0)
    data = rng.normal(DECAYS.build_matrix(DECAYS.x) @ rng.uniform(-0.1, 2, (3, 40)), 0.01).astype(np.float32)
    problem = separable(DECAYS.build_matrix, data, r2=Positive())
    solution = solve(problem, np.float32([4000, 3e-3]), np.zeros((3, 40), np.float32))
    assert solution.converged and solution.x.dtype == solution.y.dtype == np.float32
    expected = np.array([nnls(DECAYS.build_matrix(solution.x), curve)[0] for curve in data.T]).T
    assert (expected == 0).any()
    np.testing.assert_allclose(solution.y, expected, atol=1e-5)


def test_badly_scaled_x_with_external_regulariser():
    builtin, external = (
        solve(separable(SIGMOID.build_matrix, SIGMOID.data, r1=Positive(), r2=regulariser), [3000, 1e-3], [0, 0])
        for regulariser in (L1(1e3), pyproximal.L1(1e3))
    )
    assert external.converged
    np.testing.assert_allclose([*external.x, *external.y], [*builtin.x, *builtin.y], rtol=1e-6)


TARGET = np.random.default_rng(1).normal(size=(2, 6))


@pytest.mark.parametrize(
    ("regulariser", "expected"),
    [
        (pyproximal.L21(2, sigma=0.8), TARGET * np.maximum(1 - 0.8 / np.linalg.norm(TARGET, axis=0), 0)),
        (
            pyproximal.L1(sigma=np.linspace(0, 1, 12)),
            TARGET - np.clip(TARGET, *np.linspace([0, 0], [-1, 1], 12).T.reshape(2, 2, 6)),
        ),
        (pyproximal.L1(sigma=np.array([[0.1], [0.7]])), TARGET - np.clip(TARGET, [[-0.1], [-0.7]], [[0.1], [0.7]])),
        (pyproximal.Box(np.zeros((2, 6)), 1), np.clip(TARGET, 0, 1)),
        (pyproximal.Box(-1, np.arange(6) / 9), np.clip(TARGET, -1, np.arange(6) / 9)),
        (pyproximal.L2(b=np.ones(12), sigma=3.0), (TARGET + 3) / 4),
    ],
)
def test_pyproximal_operators_accept_multidimensional_blocks(regulariser, expected):
    problem = Problem(
        lambda x, y: np.sum((x - TARGET) ** 2 + (y - TARGET) ** 2) / 2,
        lambda x, y: x - TARGET,
        lambda x, y: y - TARGET,
        r1=regulariser,
        r2=regulariser,
    )
    solution = solve(problem, np.zeros((2, 6)), np.zeros((2, 6)))
    assert solution.converged
    np.testing.assert_allclose([solution.x, solution.y], [expected, expected], atol=1e-7)


@pytest.mark.parametrize(("has_proxdual", "expected_shape"), [(False, (2, 6)), (True, (12,))])
def test_only_operators_with_proxdual_receive_flat_vectors(has_proxdual, expected_shape):
    shapes = set()

    class Identity:
        def prox(self, x, tau):
            shapes.add(x.shape)
            return x

    if has_proxdual:
        Identity.proxdual = lambda self, x, tau: np.zeros_like(x)
    problem = Problem(
        lambda x, y: np.sum((y - TARGET) ** 2) / 2, lambda x, y: 0 * x, lambda x, y: y - TARGET, r2=Identity()
    )
    np.testing.assert_allclose(solve(problem, [1.0], np.zeros((2, 6))).y, TARGET, atol=1e-7)
    assert shapes == {expected_shape}
