"""The NIST nonlinear regression files (Statistical Reference Datasets), as separable models.

    python scripts/nist.py DIRECTORY

solves each problem in DIRECTORY with `ctvp.varpro.solve` at its defaults, from both of NIST's starting points.
"""

from __future__ import annotations

import argparse
import re
import time
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ctvp import varpro

Basis = Callable[[np.ndarray, np.ndarray], np.ndarray]


def compute_decays(t: np.ndarray, rates: np.ndarray) -> np.ndarray:
    return np.exp(-np.outer(t, rates))


def compute_offset_and_decays(t: np.ndarray, rates: np.ndarray) -> np.ndarray:
    return np.column_stack([np.ones_like(t), compute_decays(t, rates)])


def compute_saturation(t: np.ndarray, rates: np.ndarray) -> np.ndarray:
    return 1 - compute_decays(t, rates)


def compute_decay_and_peaks(t: np.ndarray, p: np.ndarray) -> np.ndarray:
    return np.exp(-np.column_stack([p[0] * t, ((t - p[1]) / p[2]) ** 2, ((t - p[3]) / p[4]) ** 2]))


def compute_harmonics(t: np.ndarray, periods: np.ndarray) -> np.ndarray:
    waves = [wave(2 * np.pi * t / period) for period in (12, *periods) for wave in (np.cos, np.sin)]
    return np.column_stack([np.ones_like(t), *waves])


def compute_rational_terms(t: np.ndarray, p: np.ndarray) -> np.ndarray:
    powers = np.vander(t, len(p) + 1, increasing=True)
    return powers / (powers @ [1, *p])[:, None]


def build_basis(function: Callable[..., list[np.ndarray]]) -> Basis:
    """Convert ``function(t, *parameters)``, which returns a list of columns, to a basis function."""
    return lambda t, p: np.column_stack(function(t, *p))


# Each problem's basis, and the zero-based indices of its nonlinear parameters among b1, b2, ...
MODELS = {
    "Lanczos1": (compute_decays, [1, 3, 5]),
    "Lanczos3": (compute_decays, [1, 3, 5]),
    "MGH17": (compute_offset_and_decays, [3, 4]),
    "Misra1a": (compute_saturation, [1]),
    "Gauss1": (compute_decay_and_peaks, [1, 3, 4, 6, 7]),
    "Gauss3": (compute_decay_and_peaks, [1, 3, 4, 6, 7]),
    "ENSO": (compute_harmonics, [3, 6]),
}
# Problems whose data files are not in the test data.
ADDITIONAL_MODELS = {
    "Bennett5": (build_basis(lambda t, a, b: [(a + t) ** (-1 / b)]), [1, 2]),
    "BoxBOD": (compute_saturation, [1]),
    "DanWood": (build_basis(lambda t, a: [t**a]), [1]),
    "Eckerle4": (build_basis(lambda t, a, b: [np.exp(-(((t - b) / a) ** 2) / 2) / a]), [1, 2]),
    "Gauss2": MODELS["Gauss1"],
    "Hahn1": (compute_rational_terms, [4, 5, 6]),
    "Kirby2": (compute_rational_terms, [3, 4]),
    "Lanczos2": MODELS["Lanczos1"],
    "MGH09": (build_basis(lambda t, a, b, c: [t * (t + a) / (t * (t + b) + c)]), [1, 2, 3]),
    "MGH10": (build_basis(lambda t, a, b: [np.exp(a / (t + b))]), [1, 2]),
    "Misra1b": (build_basis(lambda t, a: [1 - (1 + a * t / 2) ** -2]), [1]),
    "Misra1c": (build_basis(lambda t, a: [1 - (1 + 2 * a * t) ** -0.5]), [1]),
    "Misra1d": (build_basis(lambda t, a: [a * t / (1 + a * t)]), [1]),
    "Nelson": (build_basis(lambda t, a: [t[0] ** 0, -t[0] * np.exp(-a * t[1])]), [2]),
    "Rat42": (build_basis(lambda t, a, b: [1 / (1 + np.exp(a - b * t))]), [1, 2]),
    "Rat43": (build_basis(lambda t, a, b, c: [(1 + np.exp(a - b * t)) ** (-1 / c)]), [1, 2, 3]),
    "Roszman1": (build_basis(lambda t, a, b: [t**0, -t, -np.arctan(a / (t - b)) / np.pi]), [2, 3]),
    "Thurber": (compute_rational_terms, [4, 5, 6]),
}


@dataclass(frozen=True)
class ReferenceProblem:
    """A NIST problem. `starts`, `certified` and `errors` list the nonlinear parameters before the linear ones."""

    t: np.ndarray
    data: np.ndarray
    basis: Basis
    rate_count: int
    starts: np.ndarray
    certified: np.ndarray
    errors: np.ndarray
    residual_sum_of_squares: float

    @property
    def fit_options(self) -> dict[str, Any]:
        """The options of `ctvp.expfit.fit`, which select a built-in basis if one applies."""
        return {compute_decays: {}, compute_offset_and_decays: {"offset": True}}.get(self.basis, {"basis": self.basis})


def read_problem(directory: Path, name: str) -> ReferenceProblem:
    """Read the problem `name` from its .dat file in `directory`."""
    text = (directory / f"{name}.dat").read_text()
    basis, nonlinear_indices = (MODELS | ADDITIONAL_MODELS)[name]
    table = np.array([row.split() for row in re.findall(r"^\s*b\d+ =(.*)$", text, re.MULTILINE)], dtype=float)
    table = np.vstack([table[nonlinear_indices], np.delete(table, nonlinear_indices, axis=0)]).T
    data, *t = np.loadtxt(text.rsplit("Data:", 1)[1].splitlines()[1:], unpack=True)
    t, data = np.squeeze(t), np.log(data) if name == "Nelson" else data
    sum_of_squares = float(text.split("Residual Sum of Squares:")[1].split()[0])
    return ReferenceProblem(t, data, basis, len(nonlinear_indices), table[:2], table[2], table[3], sum_of_squares)


def solve_problem(
    name: str, problem: ReferenceProblem, start: np.ndarray, *, separable: bool
) -> tuple[bool, int, float]:
    """Return whether the engine reaches the certified sum of squares, its iteration count, and its CPU seconds."""
    constraint = varpro.Box([-np.inf, -np.inf, 1], [np.inf, np.inf, 1]) if name == "Roszman1" else None
    model = varpro.separable(lambda x: problem.basis(problem.t, x), problem.data, r2=constraint)
    generic = varpro.Problem(lambda x, y: model.value(x, y), model.gradient_x, model.gradient_y, r2=constraint)
    x0, start_time = start[: problem.rate_count], time.process_time()
    solution = varpro.solve(model if separable else generic, x0, np.zeros(problem.basis(problem.t, x0).shape[1]))
    rounding_error = (1e-12 * np.linalg.norm(problem.data)) ** 2  # Lanczos1's residual is at this level.
    is_optimal = 2 * solution.objective <= problem.residual_sum_of_squares * (1 + 1e-6) + rounding_error
    return solution.converged and is_optimal, len(solution.history), time.process_time() - start_time


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("directory", type=Path)
    directory = parser.parse_args().directory
    problems = {
        name: read_problem(directory, name)
        for name in MODELS | ADDITIONAL_MODELS
        if (directory / f"{name}.dat").exists()
    }
    if not problems:
        parser.error(f"{directory} contains none of NIST's .dat files.")
    print("| Formulation | Solved from both starts | Max. outer iterations | Max. CPU seconds |\n|---|---|---|---|")
    for formulation, separable in (("`separable`", True), ("A `Problem` of values and gradients", False)):
        runs = [
            [solve_problem(name, problem, x, separable=separable) for x in problem.starts]
            for name, problem in problems.items()
        ]
        is_optimal, iteration_counts, seconds = np.array(runs).T
        solved = f"{is_optimal.all(axis=0).sum()} of {len(problems)}"
        print(f"| {formulation} | {solved} | {iteration_counts.max():.0f} | {seconds.max():.2f} |")


if __name__ == "__main__":
    main()
