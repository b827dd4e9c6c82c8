"""Fits of the NIST reference problems and the indomethacin data, against certified values and SciPy."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import curve_fit

from ctvp import varpro
from ctvp.expfit import fit

nist = runpy.run_path(Path(__file__).parents[2] / "scripts" / "nist.py")


@pytest.mark.parametrize("name", nist["MODELS"])
@pytest.mark.parametrize("start_index", [0, 1])
@pytest.mark.parametrize("use_custom_basis", [False, True])
def test_fit_matches_certified_values(data_dir, name, start_index, use_custom_basis):
    problem = nist["read_problem"](data_dir / "fits", name)
    options = {"basis": problem.basis} if use_custom_basis else problem.fit_options
    result = fit(problem.t, problem.data, problem.starts[start_index, : problem.rate_count], **options)
    offset = [(result.offset, result.offset_error)] * ("offset" in options)
    values = [*result.rates, *(value for value, _ in offset), *result.amplitudes]
    errors = [*result.rate_errors, *(error for _, error in offset), *result.amplitude_errors]
    np.testing.assert_allclose(values, problem.certified, rtol=5e-7)
    if name == "Lanczos1":  # Its residuals are rounding noise.
        assert result.residual_sum_of_squares < 2e-25
    else:
        np.testing.assert_allclose(errors, problem.errors, rtol=1e-5)
        assert result.residual_sum_of_squares == pytest.approx(problem.residual_sum_of_squares, rel=1e-8, abs=0)


@pytest.mark.parametrize("name", nist["MODELS"])
@pytest.mark.parametrize("start_index", [0, 1])
def test_solve_matches_certified_values(data_dir, name, start_index):
    problem = nist["read_problem"](data_dir / "fits", name)
    x0, y0 = np.split(problem.starts[start_index], [problem.rate_count])
    solution = varpro.solve(varpro.separable(lambda x: problem.basis(problem.t, x), problem.data), x0, y0)
    assert solution.converged
    np.testing.assert_allclose(np.sort([*solution.x, *solution.y]), np.sort(problem.certified), rtol=5e-7)


@pytest.mark.parametrize("name", ["Lanczos3", "MGH17"])
def test_optimum_is_independent_of_initial_rates(data_dir, name):
    problem = nist["read_problem"](data_dir / "fits", name)
    rates = problem.certified[: problem.rate_count]
    random_rates = rates * 10 ** np.random.default_rng(0).uniform(-3, 3, (20, rates.size))
    for options in [{"components": rates.size}, {"rates": -1e4 * rates}, *({"rates": row} for row in random_rates)]:
        np.testing.assert_allclose(
            fit(problem.t, problem.data, **options, **problem.fit_options).rates, rates, rtol=1e-6
        )


def test_indomethacin_matches_scipy(data_dir):
    table = np.loadtxt(data_dir / "fits" / "Indometh.csv", delimiter=",", skiprows=1)
    t, concentration = table[table[:, 1] == 1, 2:].T
    expected, covariance = curve_fit(
        lambda t, *p: nist["compute_decays"](t, p[:2]) @ p[2:], t, concentration, [0.2, 2, 0.2, 2], ftol=1e-14
    )
    result = fit(t, concentration, components=2)
    np.testing.assert_allclose([*result.rates, *result.amplitudes], expected, rtol=1e-6)
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-4)
