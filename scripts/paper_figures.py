"""The figures of scripts/paper.py."""

from __future__ import annotations

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from paper_problems import Experiment, build_toy_problems, solve_inner

from ctvp.varpro import Solution


def draw_toy_problems(path: Path) -> None:
    """Plot the inner solution and the projected function of the paper's examples F1 to F4."""
    x = np.linspace(-2, 2, 401)
    curves = {}
    for name, problem in build_toy_problems().items():
        y = solve_inner(problem, x, np.zeros_like(x))
        curves[name] = y, [problem.value(a, b) + problem.r2(b) for a, b in zip(x, y, strict=True)]
    values = np.abs(x[:, None] - x) + x[:, None] ** 2 * np.abs(x)  # F4 by brute force, with y on the same grid.
    curves["F4"] = x[values.argmin(axis=1)], values.min(axis=1)
    figure = Figure(figsize=(10, 4.5), layout="constrained")
    axes = figure.subplots(2, 4, sharex=True, sharey="row")
    for (top, bottom), (name, (y, value)) in zip(axes.T, curves.items(), strict=True):
        top.plot(x, y, ".", markersize=2)
        bottom.plot(x, value)
        top.set(title=name)
        bottom.set(xlabel="x")
    axes[0, 0].set(ylabel="optimal y")
    axes[1, 0].set(ylabel="projected function")
    figure.savefig(path, dpi=100)


def draw_experiment(
    path: Path, title: str, experiment: Experiment, solutions: dict[str, Solution], target: float
) -> None:
    """Plot each method's solution, and below it the objective against outer steps and against cost."""
    figure = Figure(figsize=(14, 6.5), layout="constrained")
    figure.suptitle(title)
    top, bottom = figure.subfigures(2, 1, height_ratios=(2, 3))
    panels = top.subplots(1, len(solutions) + ("image" in experiment.plot_data), sharex=True, sharey=True)
    step_axes, cost_axes = bottom.subplots(1, 2, sharey=True)
    for panel, (name, solution) in zip(panels, solutions.items(), strict=False):
        _draw_result(panel, experiment, solution.x, solution.y)
        panel.set_title(name, fontsize=10)
        values = [record.objective for record in solution.history]
        step_axes.loglog([record.iteration for record in solution.history], values, label=name)
        cost_axes.loglog([record.cost for record in solution.history], values)
    if "image" in experiment.plot_data:
        _draw_result(panels[-1], experiment, experiment.x0, experiment.plot_data["image"])
        panels[-1].set_title("truth", fontsize=10)
    for axis in (step_axes, cost_axes):
        axis.axhline(target, color="black", linestyle=":", label="target")
    step_axes.set(xlabel="outer steps", ylabel="objective")
    cost_axes.set(xlabel="cost")
    bottom.legend(*step_axes.get_legend_handles_labels(), loc="outside right center")
    figure.savefig(path, dpi=90)


def _draw_result(panel: Axes, experiment: Experiment, x: np.ndarray, y: np.ndarray) -> None:
    plot_data = experiment.plot_data
    if "image" in plot_data:
        panel.imshow(y, vmin=0, vmax=1.5, cmap="gray")
        panel.set(xticks=[], yticks=[])
    elif "points" in plot_data:
        panel.scatter(*plot_data["points"].T, c=y, s=3, vmin=0, vmax=1, cmap="coolwarm")
        panel.plot(*x, "k+")
        panel.set(xlabel="red: kept", aspect="equal")
    elif "rates" in plot_data:
        t = np.linspace(0, plot_data["t"][-1])
        terms = np.exp(-np.outer(t, x)) * y
        panel.plot(plot_data["t"], plot_data["data"], "k.", t, terms.sum(axis=1), "C0")
        panel.plot(t, terms[:, y > 0], "C1", linewidth=1)
        panel.plot(t, np.exp(-np.outer(t, plot_data["rates"])) * plot_data["amplitudes"], "k--", linewidth=1)
        panel.set(xlabel="t (dashed: true terms)")
    else:
        panel.stairs(plot_data["truth"], baseline=None, color="black", linestyle="--")
        panel.stairs(x, baseline=None)
        panel.set(xlabel="zone (dashed: truth)")
