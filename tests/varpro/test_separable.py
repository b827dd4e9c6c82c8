"""Misfits, `separable`, finite differences and `check_gradients`."""

import numpy as np
import pylops
import pytest
from scipy import sparse, special, stats
from scipy.sparse.linalg import aslinearoperator

from ctvp.errors import InputError
from ctvp.varpro import Huber, LeastSquares, Poisson, Problem, check_gradients, separable, solve
from ctvp.varpro.finite_differences import CentralDifferences

TIMES = np.linspace(0, 10, 30)
DATA, WEIGHTS = np.random.default_rng(0).poisson(2, 30), np.random.default_rng(1).random(30)


def build_peaks(x):
    return np.exp(-((TIMES[:, None] - x) ** 2))


@pytest.mark.parametrize(
    ("misfit", "compute_terms"),
    [
        (LeastSquares(DATA), lambda p: (p - DATA) ** 2 / 2),
        (LeastSquares(DATA, weights=WEIGHTS), lambda p: WEIGHTS * (p - DATA) ** 2 / 2),
        (Huber(DATA, 0.8, weights=WEIGHTS), lambda p: WEIGHTS * special.huber(0.8, p - DATA)),
        (Poisson(DATA), lambda p: stats.poisson.logpmf(DATA, DATA) - stats.poisson.logpmf(DATA, p)),
    ],
)
def test_misfits_match_scipy(misfit, compute_terms):
    prediction = 0.2 + TIMES / 3
    assert misfit(prediction) == pytest.approx(compute_terms(prediction).sum())
    expected_gradient = (compute_terms(prediction + 1e-6) - compute_terms(prediction - 1e-6)) / 2e-6
    np.testing.assert_allclose(misfit.gradient(prediction), expected_gradient, atol=1e-6)


def test_poisson_at_domain_boundary():
    misfit = Poisson([0, 2])
    assert [misfit(np.array(p)) for p in ([0.0, 2], [-0.1, 2], [1.0, 0])] == [0, np.inf, np.inf]


@pytest.mark.parametrize(
    "convert", [np.asarray, sparse.csr_array, sparse.csc_matrix, aslinearoperator, pylops.MatrixMult]
)
@pytest.mark.parametrize("amplitudes", [[1.0, 2.0], [[1.0, 3.0, 1.0], [2.0, 1.0, -1.0]]])
def test_all_matrix_formats_are_supported(convert, amplitudes):
    problem = separable(lambda x: convert(build_peaks(x)), build_peaks(np.array([3, 7])) @ amplitudes)
    solution = solve(problem, [3.5, 6.6], np.zeros_like(amplitudes))
    np.testing.assert_allclose(solution.x, [3, 7], atol=1e-6)
    np.testing.assert_allclose(solution.y, amplitudes, atol=1e-6)


@pytest.mark.parametrize("y", [[1.0, 2.0], [1 + 1j, 2j]])
def test_complex_matrix(y):
    assert check_gradients(separable(lambda x: np.exp(1j * np.outer(TIMES, x)), DATA + 1j), [0.3, 1.1], y)


@pytest.mark.parametrize(("centre", "width"), [(0, 1e-9), (1e4, 0.1), (1e-12, 1), (0, 1e9), (3, 1)])
def test_finite_differences_adapt_their_step(centre, width):
    offsets = np.linspace(-3, 3, 20)

    def evaluate_peak(x):
        return np.exp(-(((centre + width * offsets - x) / width) ** 2))

    x = np.array([centre], float)
    numerical = CentralDifferences()(evaluate_peak, x, evaluate_peak(x))[0]
    np.testing.assert_allclose(width * numerical, 2 * offsets * np.exp(-(offsets**2)), atol=1e-6)


@pytest.mark.parametrize("size", [3, 200])
def test_gradient_check_identifies_the_wrong_block(size):
    x, y = np.array([1e-6, 2e3]), np.linspace(1, 2, size)

    def build_problem(x_factor, y_factor):
        return Problem(
            lambda x, y: x[0] * x[1] * (y @ y),
            lambda x, y: x[::-1] * (y @ y) * x_factor,
            lambda x, y: 2 * x[0] * x[1] * y * y_factor,
        )

    assert check_gradients(build_problem(1, 1), x, y)
    wrong_x, wrong_y = check_gradients(build_problem([1, 1.001], 1), x, y), check_gradients(build_problem(1, 2), x, y)
    assert not wrong_x and "gradient_y" not in wrong_x.message
    assert (wrong_x.error_x, wrong_y.error_y) == pytest.approx((0.001, 0.5), rel=0.01)


def test_gradient_check_passes_at_a_minimum():
    assert check_gradients(separable(build_peaks, build_peaks(np.array([3, 7])) @ [1, 2]), [3, 7], [1, 2])


@pytest.mark.parametrize(
    ("call", "pattern"),
    [
        (lambda: Poisson([1, -1]), "negative"),
        (lambda: LeastSquares([1, np.nan]), "NaN"),
        (lambda: LeastSquares([1, 2], weights=[1, 2, 3]), "do not broadcast"),
        (lambda: Huber([1, 2], 0), "threshold"),
        (lambda: separable(np.eye(2), [1, 2]), "function"),
        (lambda: solve(separable(build_peaks, DATA[1:]), [1, 2], [0, 0]), "cannot map"),
        (lambda: solve(separable(build_peaks, DATA, derivative=lambda x, y: x), [1, 2], [0, 0]), "Jacobian"),
    ],
)
def test_invalid_arguments_raise(call, pattern):
    with pytest.raises(InputError, match=pattern):
        call()
