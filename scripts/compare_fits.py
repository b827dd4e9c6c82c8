"""Benchmark ctvp.expfit against lmfit and SciPy's curve_fit, and ctvp.trimming against numpy.linalg.lstsq.

    python scripts/compare_fits.py DIRECTORY [--starts 200] [--seed 0] [--only starts curves trimming]

DIRECTORY contains the NIST files and Indometh.csv. Times are process CPU times, so use one BLAS thread.
"""

from __future__ import annotations

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import lmfit
import nist
import numpy as np
from scipy.optimize import curve_fit

from ctvp import expfit, trimming


def measure_cpu_time(function: Callable[[], object], repeat_count: int = 1) -> tuple[object, float]:
    """Return the result of `function` and its minimum CPU time in seconds over `repeat_count` calls."""
    times = []
    for _ in range(repeat_count):
        start = time.process_time()
        result = function()
        times.append(time.process_time() - start)
    return result, min(times)


def fit_with_ctvp(problem: nist.ReferenceProblem, start: np.ndarray) -> float:
    result = expfit.fit(problem.t, problem.data, start[: problem.rate_count], **problem.fit_options)
    return result.residual_sum_of_squares


def compute_residual(problem: nist.ReferenceProblem, parameters: np.ndarray) -> np.ndarray:
    return problem.basis(problem.t, parameters[: problem.rate_count]) @ parameters[problem.rate_count :] - problem.data


def fit_with_lmfit(problem: nist.ReferenceProblem, start: np.ndarray) -> float:
    parameters = lmfit.create_params(**{f"b{n}": float(value) for n, value in enumerate(start)})
    try:
        return lmfit.minimize(
            lambda p: compute_residual(problem, np.array(list(p.valuesdict().values()))), parameters
        ).chisqr
    except ValueError:  # The model overflowed.
        return np.inf


def fit_with_scipy(problem: nist.ReferenceProblem, start: np.ndarray) -> float:
    try:
        optimum, _ = curve_fit(
            lambda t, *p: compute_residual(problem, np.array(p)), problem.t, 0 * problem.data, start, maxfev=20_000
        )
    except RuntimeError:
        return np.inf
    return float((compute_residual(problem, optimum) ** 2).sum())


def read_indomethacin(directory: Path) -> nist.ReferenceProblem:
    """Read the first subject's data. The reference optimum is SciPy's, from a good initial estimate."""
    _, subject, t, concentration = np.loadtxt(directory / "Indometh.csv", delimiter=",", skiprows=1, unpack=True)
    t, concentration, initial = t[subject == 1], concentration[subject == 1], np.array([0.2, 2, 0.2, 2])
    optimum, covariance = curve_fit(
        lambda t, *p: nist.compute_decays(t, p[:2]) @ p[2:], t, concentration, initial, xtol=1e-14, ftol=1e-14
    )
    sum_of_squares = float(((nist.compute_decays(t, optimum[:2]) @ optimum[2:] - concentration) ** 2).sum())
    return nist.ReferenceProblem(
        t, concentration, nist.compute_decays, 2, initial[None], optimum, np.sqrt(np.diag(covariance)), sum_of_squares
    )


def print_row(*cells: object) -> None:
    print("|", " | ".join(map(str, cells)), "|")


def print_header(*titles: str) -> None:
    print()
    print_row(*titles)
    print("|---" * len(titles) + "|")


def compare_random_starts(directory: Path, start_count: int, rng: np.random.Generator) -> None:
    """Print success rates and times from random initial rates. lmfit and SciPy also get their optimal amplitudes."""
    methods = fit_with_ctvp, fit_with_lmfit, fit_with_scipy
    factors = {"Indometh": 30, "Lanczos3": 30, "MGH17": 30, "Misra1a": 30, "Gauss1": 2, "Gauss3": 2, "ENSO": 1.3}
    problems = {
        name: read_indomethacin(directory) if name == "Indometh" else nist.read_problem(directory, name)
        for name in factors
    }
    print_header("Data", "Factor", "Solved: ctvp", "lmfit", "curve_fit", "Median ms: ctvp", "lmfit", "curve_fit")
    for name, problem in problems.items():
        runs = []
        for _ in range(start_count):
            rates = problem.certified[: problem.rate_count] * factors[name] ** rng.uniform(-1, 1, problem.rate_count)
            start = np.append(rates, np.linalg.lstsq(problem.basis(problem.t, rates), problem.data)[0])
            runs.append([measure_cpu_time(partial(method, problem, start)) for method in methods])
        sums_of_squares, times = np.array(runs).T
        success_rates = (sums_of_squares <= problem.residual_sum_of_squares * 1.0001).mean(axis=1)
        median_times = (f"{1e3 * seconds:.1f}" for seconds in np.median(times, axis=1))
        print_row(name, factors[name], *(f"{rate:.1%}" for rate in success_rates), *median_times)
    print_header("From a good start, ms", "ctvp", "lmfit", "curve_fit")
    for name, problem in problems.items():
        times = [measure_cpu_time(partial(method, problem, problem.starts[-1]), 20)[1] for method in methods]
        print_row(name, *(f"{1e3 * seconds:.2f}" for seconds in times))


def measure_curve_scaling(rng: np.random.Generator) -> None:
    """Print the time to fit two common decay rates to increasing numbers of curves of 64 samples."""
    variants = {"least squares": {}, "positive": {"positive": True}, "Poisson": {"noise": "poisson"}}
    print_header("Curves, ms", *variants)
    t = np.linspace(0, 5, 64)
    for curve_count in (100, 1000, 10_000):
        data = rng.poisson(nist.compute_decays(t, np.array([0.5, 3])) @ rng.uniform(0, 500, (2, curve_count)))
        times = [
            measure_cpu_time(partial(expfit.fit, t, data, [0.2, 6], **options), 3)[1] for options in variants.values()
        ]
        print_row(curve_count, *(f"{1e3 * seconds:.0f}" for seconds in times))


def measure_large_regression(rng: np.random.Generator) -> None:
    """Print the time of trimmed regression on 100,000 samples and 10 predictors, with 30% outliers in X and y."""
    X, truth = rng.normal(size=(100_000, 10)), rng.normal(size=10)
    y = X @ truth + rng.normal(size=len(X))
    X[:30_000, 0] += 20
    y[:30_000] -= 100
    baseline = measure_cpu_time(partial(np.linalg.lstsq, X, y), 9)[1]
    print_header("keep", "Seconds", f"Times lstsq ({1e3 * baseline:.1f} ms)", "Largest coefficient error")
    for keep in (70_000, 50_006):
        fit, seconds = measure_cpu_time(partial(trimming.regression, X, y, keep), 2)
        print_row(keep, f"{seconds:.2f}", f"{seconds / baseline:.0f}", f"{np.abs(fit.coefficients - truth).max():.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("directory", type=Path)
    parser.add_argument("--starts", type=int, default=200)
    parser.add_argument("--seed", type=int, default=0)
    benchmarks = ["starts", "curves", "trimming"]
    parser.add_argument("--only", nargs="+", choices=benchmarks, default=benchmarks)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # Every method warns about the deliberately poor starts.
    if "starts" in arguments.only:
        compare_random_starts(arguments.directory, arguments.starts, np.random.default_rng(arguments.seed))
    if "curves" in arguments.only:
        measure_curve_scaling(np.random.default_rng(arguments.seed))
    if "trimming" in arguments.only:
        measure_large_regression(np.random.default_rng(arguments.seed))


if __name__ == "__main__":
    main()
