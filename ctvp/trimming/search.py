"""Multistart search after Rousseeuw and Van Driessen's FAST-LTS.

A concentration step selects the `keep` samples of smallest loss and refits the parameters to them. A batch of starts
is a sum of independent problems, so one call of the engine iterates them all.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ctvp.trimming.models import LinearModel, Model
from ctvp.trimming.rare_groups import recover_rare_groups
from ctvp.trimming.weights import MAX_LOSS, compute_inlier_weights, compute_smoothed_loss, mask_smallest
from ctvp.varpro import Problem, Proposal, Solution, solve


class _Stage(NamedTuple):
    """The number of best starts that continue, and the concentration steps that they take."""

    start_count: int
    max_iterations: int
    use_exchange: bool = False


# Two steps suffice to rank random starts. Later stages have fewer starts and more steps at a similar cost, which grows
# with the number of samples. Exchange steps are too expensive for large data sets.
_SCREENING_ITERATIONS, _STARTS_KEPT_PER_BATCH = 2, 50
_SMALL_DATA_STAGES = _Stage(150, 10), _Stage(50, 100, use_exchange=True)
_SUBSET_STAGE = _Stage(40, 6)
_MEDIUM_DATA_STAGES = _Stage(10, 50), _Stage(5, 100, use_exchange=True)
_LARGE_DATA_STAGES = (_Stage(3, 3),)
_RECOVERY_STAGE = _Stage(1, 3)
_MAX_RECOVERY_PASSES = 4  # the first recovers a rare group, and the others improve on poor trial fits

# Minimum subset sizes, in total and per parameter: enough to rank the starts, and then to refine the best.
_SCREENING_SUBSET_SIZES, _REFINEMENT_SUBSET_SIZES = (500, 10), (4000, 40)
_OUTLIER_COUNT_MARGIN = 3  # standard deviations by which a subset's outlier count may exceed its expectation
_BATCH_SIZE = 500  # starts in one solve, whose weights then fit in the processor's cache
_MAX_BLOCK_SIZE = 1e6  # losses in memory at once (8 MB)
_STEP_TOLERANCE = 1e-11  # a relative step in the standardised coefficients at the level of rounding error
_DUPLICATE_TOLERANCE = 1e-12  # starts whose objectives agree to this relative tolerance have the same inliers


@dataclass(frozen=True)
class _Selection:
    """The engine's inner variable y: the optimal sample weights for x, and the losses at x."""

    weights: np.ndarray
    losses: np.ndarray


@dataclass(frozen=True)
class _RefitStep:
    """The engine's outer step: a Newton step on the weighted loss, which is always accepted."""

    refit: Callable[[np.ndarray, np.ndarray], np.ndarray]

    def propose(self, problem: Problem, x: np.ndarray, y: _Selection) -> Proposal:
        next_x = self.refit(x, y.weights)
        next_x = np.where(np.isfinite(next_x).all(axis=1, keepdims=True), next_x, x)
        return Proposal(next_x, float((np.abs(next_x - x).max(axis=1) / (1 + np.abs(x).max(axis=1))).max()))

    def accept(
        self, problem: Problem, x: np.ndarray, y: _Selection, proposal: Proposal
    ) -> tuple[np.ndarray, _Selection]:
        return proposal.x, y


def run_concentration_steps(
    model: Model, x: np.ndarray, keep: int, max_iterations: int, *, smoothing: float = 0.0, use_exchange: bool = False
) -> Solution:
    """Iterate from each row of `x`, which must have one row if `smoothing` is positive.

    The solution's `y` has the attributes `weights` and `losses`, of shape (start_count, sample_count).
    """

    def select_inliers(x: np.ndarray, _: object) -> _Selection:
        losses = np.fmin(model.compute_losses(x), MAX_LOSS)
        return _Selection(compute_inlier_weights(losses, keep, smoothing), losses)

    def compute_objective(x: np.ndarray, y: _Selection) -> float:
        return compute_smoothed_loss(y.losses, y.weights, smoothing) + float(model.compute_penalty(x).sum())

    problem = Problem(compute_objective)
    step = _RefitStep(model.refit_with_exchange if use_exchange else model.refit_parameters)
    return solve(
        problem, x, None, inner=select_inliers, outer=step, tolerance=_STEP_TOLERANCE, max_iterations=max_iterations
    )


def run_multistart_search(model: Model, keep: int, start_count: int, rng: np.random.Generator) -> np.ndarray:
    """Return the best parameters from `start_count` random starts, with shape (1, parameter_count)."""
    if keep == len(model.design):
        return np.zeros((1, model.design.shape[1]))
    # Large data sets are searched on random subsets of increasing size.
    subset, subset_keep = _draw_subset(model, keep, *_SCREENING_SUBSET_SIZES, rng)
    x = _screen_starts(subset, subset_keep, start_count, rng)
    stages: tuple[_Stage, ...] = _SMALL_DATA_STAGES
    if subset is not model:
        subset, subset_keep = _draw_subset(model, keep, *_REFINEMENT_SUBSET_SIZES, rng)
        x = _run_stages(subset, x, subset_keep, _SUBSET_STAGE)
        stages = _MEDIUM_DATA_STAGES if subset is model else _LARGE_DATA_STAGES
    x = _select_best(model, _run_stages(model, x, keep, *stages), keep, 1)
    if isinstance(model, LinearModel):
        for _ in range(_MAX_RECOVERY_PASSES):
            recovered = recover_rare_groups(model, x, keep, rng)
            if np.array_equal(recovered, x):
                break
            x = _select_best(model, np.vstack([x, _run_stages(model, recovered, keep, _RECOVERY_STAGE)]), keep, 1)
    return x


def _screen_starts(model: Model, keep: int, start_count: int, rng: np.random.Generator) -> np.ndarray:
    """Take a few concentration steps from random and deterministic starts, and return the best of each batch."""
    sample_count, batches = len(model.design), []
    for first in range(0, start_count, _BATCH_SIZE):
        random_keys = rng.random((min(_BATCH_SIZE, start_count - first), sample_count))
        batches.append(_fit_subsets(model, mask_smallest(random_keys, min(model.elemental_size, sample_count))))
    batches.append(_fit_subsets(model, _select_central_subsets(model, keep)))
    screened = (run_concentration_steps(model, batch, keep, _SCREENING_ITERATIONS).x for batch in batches)
    return np.vstack([_select_best(model, x, keep, _STARTS_KEPT_PER_BATCH) for x in screened])


def _run_stages(model: Model, x: np.ndarray, keep: int, *stages: _Stage) -> np.ndarray:
    for stage in stages:
        x = _select_best(model, x, keep, stage.start_count)
        x = run_concentration_steps(model, x, keep, stage.max_iterations, use_exchange=stage.use_exchange).x
    return x


def _draw_subset(
    model: Model, keep: int, min_size: int, size_per_parameter: int, rng: np.random.Generator
) -> tuple[Model, int]:
    """Return `model` on a random subset of the samples, and a `keep` for it that allows for extra outliers."""
    sample_count, size = len(model.design), max(min_size, size_per_parameter * model.design.shape[1])
    if sample_count <= size:
        return model, keep
    fraction = keep / sample_count
    subset_keep = math.floor(size * fraction - _OUTLIER_COUNT_MARGIN * math.sqrt(size * fraction * (1 - fraction)))
    rows = rng.choice(sample_count, size, replace=False)
    return model.select_rows(rows), min(size, max(subset_keep, 2 * model.elemental_size))


def _fit_subsets(model: Model, masks: np.ndarray) -> np.ndarray:
    return model.refit_parameters(np.zeros((len(masks), model.design.shape[1])), masks.astype(float))


def _select_central_subsets(model: Model, keep: int) -> np.ndarray:
    """Return masks of all samples, and of those nearest the centre in the predictors, the target and both.

    These starts matter when there are too many parameters for a random subset to be free of outliers.
    """
    design_norms, target_norms = np.linalg.norm(model.design, axis=1), np.abs(model.target)
    distances = np.array([design_norms, target_norms, np.hypot(design_norms, target_norms)])
    all_samples = np.ones(len(model.design), bool)
    return np.vstack([all_samples, mask_smallest(distances, keep), mask_smallest(distances, math.ceil(keep / 2))])


def _select_best(model: Model, x: np.ndarray, keep: int, count: int) -> np.ndarray:
    """Return the `count` distinct rows of `x` with the lowest trimmed objective."""
    blocks = np.array_split(x, min(len(x), math.ceil(len(x) * len(model.design) / _MAX_BLOCK_SIZE)))
    losses = [np.partition(model.compute_losses(block), keep - 1, axis=1)[:, :keep].sum(axis=1) for block in blocks]
    values = np.concatenate(losses) + model.compute_penalty(x)
    order = np.argsort(values)
    is_distinct = np.append(True, np.diff(values[order]) > _DUPLICATE_TOLERANCE * values[order[:-1]])
    return x[order[is_distinct][:count]]
