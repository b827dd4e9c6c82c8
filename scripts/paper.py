"""Rerun the experiments of "Variable projection for non-smooth problems", and draw their figures.

    python scripts/paper.py -o DIRECTORY [--seeds 3] [--only NAME ...]

It prints a table for each experiment, and writes the tables and the first seed's figures to DIRECTORY.
docs/paper.md explains them.
"""

from __future__ import annotations

import argparse
import math
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import paper_figures
import paper_problems as problems
from paper_problems import Experiment

from ctvp import varpro

EXPERIMENTS = {
    "gaussian": ("Exponentials, Gaussian noise", partial(problems.build_exponentials, poisson=False)),
    "poisson": ("Exponentials, Poisson noise", partial(problems.build_exponentials, poisson=True)),
    "trimming": ("Trimmed mean", problems.build_trimmed_mean),
    "positivity": ("Tomography with positivity", partial(problems.build_tomography, use_total_variation=False)),
    "tv": ("Tomography with TV", partial(problems.build_tomography, use_total_variation=True)),
    "pde": ("Reaction-diffusion in penalty form", problems.build_reaction_diffusion),
}


def build_method_options(experiment: Experiment) -> dict[str, dict[str, Any]]:
    """Return the options of `solve` for each method."""
    block_steps = {"lipschitz": experiment.lipschitz, "lipschitz_y": experiment.lipschitz_y}
    return {
        "joint, one step": {"method": "joint", "lipschitz": experiment.lipschitz_joint or experiment.lipschitz},
        "joint, block steps": {"method": "joint", **block_steps},
        "VP": {"method": "exact", "inner_tolerance": 1e-6, **block_steps},
        **{f"adaptive, rho {rho}": {"rho": rho, **block_steps} for rho in (1, 10, 100)},
        "ctvp defaults": {},
    }


def run_methods(experiment: Experiment) -> tuple[dict[str, varpro.Solution], float]:
    """Return each method's solution, and the target objective."""
    limits: dict[str, Any] = {"target": experiment.target, "max_iterations": experiment.max_iterations}
    method_options, solutions = build_method_options(experiment), {}
    for name, options in method_options.items():
        # The default steps are much longer and more expensive than fixed ones, so a tenth as many are allowed.
        budget = limits if options else limits | {"max_iterations": max(150, experiment.max_iterations // 10)}
        solutions[name] = varpro.solve(
            experiment.build_problem(),
            experiment.x0,
            experiment.y0,
            max_inner_iterations=experiment.max_inner_iterations,
            **budget,
            **options,
        )
    fixed_step_objectives = [solutions[name].objective for name, options in method_options.items() if options]
    return solutions, experiment.target or 1.01 * min(fixed_step_objectives)


def measure_convergence(
    experiment: Experiment, solution: varpro.Solution, target: float
) -> tuple[float, float, float, float]:
    """Return the outer steps and cost to reach `target`, or infinity, and the final relative objective and error."""
    first_record = next((record for record in solution.history if record.objective <= target), None)
    steps, cost = (first_record.iteration, first_record.cost) if first_record else (math.inf, math.inf)
    return steps, cost, solution.objective / target, experiment.compute_error(solution.x, solution.y)


def format_table(title: str, names: list[str], metrics: np.ndarray) -> str:
    """Return a Markdown table of `metrics`, which has shape (seed_count, method_count, 4)."""

    def format_count(value: float) -> str:
        return f"{value:,.0f}" if math.isfinite(value) else "never"

    lines = [f"### {title}", "", "| Method | Reached | Steps | Cost | Cost range | Objective / target | Error |"]
    lines.append("|---" * 7 + "|")
    for name, seed_metrics in zip(names, metrics.transpose(1, 0, 2), strict=True):
        (steps, cost, ratio, error), costs = np.median(seed_metrics, axis=0), seed_metrics[:, 1]
        has_reached = np.isfinite(costs)
        cost_range = f"{format_count(costs.min())} to {format_count(costs.max())}" if has_reached.any() else ""
        cells = [
            name,
            f"{has_reached.sum()} of {len(seed_metrics)}",
            format_count(steps),
            format_count(cost),
            cost_range,
            f"{ratio:.3f}",
        ]
        lines.append(f"| {' | '.join(cells)} | {error:.3f} |")
    return "\n".join(lines) + "\n"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("-o", "--output", type=Path, default=Path("paper-results"), help="the output directory")
    parser.add_argument("--seeds", type=int, default=3, help="the number of seeds, starting at 0")
    parser.add_argument("--only", nargs="+", choices=["toys", *EXPERIMENTS], default=["toys", *EXPERIMENTS])
    arguments = parser.parse_args()
    if arguments.seeds < 1:
        parser.error("--seeds must be 1 or more")
    arguments.output.mkdir(parents=True, exist_ok=True)
    for name in arguments.only:
        if name == "toys":
            paper_figures.draw_toy_problems(arguments.output / "toys.png")
            continue
        (title, build_experiment), metrics = EXPERIMENTS[name], []
        for seed in range(arguments.seeds):
            experiment = build_experiment(np.random.default_rng(seed))
            solutions, target = run_methods(experiment)
            metrics.append([measure_convergence(experiment, solution, target) for solution in solutions.values()])
            if seed == 0:
                paper_figures.draw_experiment(arguments.output / f"{name}.png", title, experiment, solutions, target)
        text = format_table(title, list(solutions), np.array(metrics))
        (arguments.output / f"{name}.md").write_text(text)
        print(text, flush=True)


if __name__ == "__main__":
    main()
