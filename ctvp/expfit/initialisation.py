"""Global search for initial rates: greedy selection for a built-in basis, and random restarts for a custom one."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator

import numpy as np

from ctvp.expfit.bases import BuiltinBasis
from ctvp.expfit.model import Estimate, Model
from ctvp.varpro.amplitudes import DesignSvd

_SHORTLIST_SIZE = 3  # starts that get a coarse fit
_COARSE_TOLERANCE, _COARSE_ITERATIONS = 1e-2, 25  # the objective is then within 0.01%, enough to rank the minima
_MAX_OBJECTIVE_RATIO = 0.99  # a smaller decrease means that the same minimum was reached again

_MAX_BLOCK_SIZE = 2_000_000  # entries of candidate columns in memory at once (16 MB)
_MIN_ORTHOGONAL_FRACTION = 1e-8  # a column with less of its norm outside the existing columns' range depends on them
_MAX_COSINE = 0.7  # between the best candidate column and a second one
_MIN_GAIN_RATIO = 0.1  # of the second candidate to the best

_DRAW_COUNT = 48  # ranking this many random starts costs about as much as the coarse fits of the shortlist
_MIN_DECADES, _MAX_DECADES = 0.1, 2  # range of the spread of random starts about the initial rates
_REDRAW_ROUNDS, _REDRAW_DECADES = 3, 0.4
_REDRAW_FRACTIONS = 0.2, 0.8  # range of the fraction of rates that are redrawn


def add_components_greedily(model: Model, basis: BuiltinBasis) -> np.ndarray:
    """Return initial rates for `model`, obtained by adding one component at a time and refitting."""
    estimate: Estimate | None = None
    for rate_count in range(basis.rates_per_component, model.lower.size + 1, basis.rates_per_component):
        estimate = _add_component(model.with_rate_count(rate_count), basis, estimate, split_count=1)
        if estimate.value == math.inf:
            return np.resize(estimate.rates, model.lower.size)
    assert estimate is not None
    return estimate.rates


def replace_weak_components(estimate: Estimate, basis: BuiltinBasis) -> np.ndarray:
    """Return rates in which the least useful components of `estimate` are replaced while the objective decreases."""
    model, component_count = estimate.model, estimate.rates.size // basis.rates_per_component
    reduced_model = model.with_rate_count(estimate.rates.size - basis.rates_per_component)
    for _ in range(component_count - 1):
        components = estimate.rates.reshape(component_count, -1)
        subsets = [np.delete(components, index, axis=0).ravel() for index in range(component_count)]
        for subset in _select_starts(reduced_model, subsets, _SHORTLIST_SIZE):
            reduced = _fit_coarsely(reduced_model, [subset])
            if reduced.value == math.inf:
                continue
            candidate = _add_component(model, basis, reduced, split_count=_SHORTLIST_SIZE)
            if candidate.value < _MAX_OBJECTIVE_RATIO * estimate.value - estimate.rounding_error**2:
                estimate = candidate
                break
        else:
            break
    return estimate.rates


def run_random_restarts(model: Model, initial_rates: np.ndarray, estimate: Estimate | None) -> np.ndarray:
    """Return the best rates from coarse fits at random starts.

    The first starts are within a factor of 100 of `initial_rates`. Later ones redraw some of the rates of `estimate`.
    """
    rng, shape = np.random.default_rng(0), (_DRAW_COUNT, initial_rates.size)

    def scale_rates(decades: np.ndarray) -> np.ndarray:
        return np.where(initial_rates == 0, decades, initial_rates * 10**decades)

    decades = np.linspace(_MIN_DECADES, _MAX_DECADES, _DRAW_COUNT)[:, None] * rng.uniform(-1, 1, shape)
    # Initial rates in the wrong unit are all wrong by the same factor.
    decades[::2] += rng.uniform(-_MAX_DECADES, _MAX_DECADES, (_DRAW_COUNT // 2, 1))
    best_random = _fit_coarsely(model, _select_starts(model, scale_rates(decades), _SHORTLIST_SIZE))
    estimate = best_random if estimate is None else estimate
    for _ in range(_REDRAW_ROUNDS):
        is_redrawn = rng.random(shape) < rng.uniform(*_REDRAW_FRACTIONS, (_DRAW_COUNT, 1))
        redrawn_rates = scale_rates(rng.uniform(-_REDRAW_DECADES, _REDRAW_DECADES, shape))
        starts = np.where(is_redrawn, redrawn_rates, estimate.rates)[is_redrawn.any(axis=1)]
        candidate = _fit_coarsely(model, _select_starts(model, starts, 2))
        if not candidate.value < _MAX_OBJECTIVE_RATIO * estimate.value:
            break
        estimate = candidate
    return estimate.rates if estimate.value < best_random.value else best_random.rates


def _fit_coarsely(model: Model, starts: Iterable[np.ndarray]) -> Estimate:
    """Run a coarse fit from each of `starts`, and return the estimate with the lowest objective."""
    estimates = (
        model.minimise_from(start, tolerance=_COARSE_TOLERANCE, max_iterations=_COARSE_ITERATIONS).y for start in starts
    )
    return min(estimates, key=lambda estimate: estimate.value)


def _select_starts(model: Model, starts: Iterable[np.ndarray], count: int) -> list[np.ndarray]:
    """Return the `count` of `starts` with the lowest objective."""
    return sorted(starts, key=lambda start: model.project(np.clip(start, model.lower, model.upper)).value)[:count]


def _add_component(model: Model, basis: BuiltinBasis, estimate: Estimate | None, *, split_count: int) -> Estimate:
    """Extend `estimate` by one component: a new one that fits the residual, or one of `split_count` trial splits."""
    rates = np.empty(0) if estimate is None else estimate.rates
    starts = [np.append(rates, candidate) for candidate in _select_candidates(model, basis, estimate)]
    return _fit_coarsely(model, starts + _select_starts(model, _generate_splits(basis, rates), split_count))


def _generate_splits(basis: BuiltinBasis, rates: np.ndarray) -> Iterator[np.ndarray]:
    """Yield `rates` with each component in turn split into two."""
    components = rates.reshape(-1, basis.rates_per_component)
    for index, component in enumerate(components):
        first, second = basis.split_component(component)
        yield np.concatenate([*components[:index], first, *components[index + 1 :], second])


def _select_candidates(model: Model, basis: BuiltinBasis, estimate: Estimate | None) -> list[np.ndarray]:
    """Return the rates of the new component that would reduce the misfit most, and of the best dissimilar one."""
    columns, weights, residual = _linearise_misfit(model, estimate)
    last_component = slice(-basis.rates_per_component, None)
    candidates = basis.propose_candidates(residual, model.lower[last_component], model.upper[last_component])
    sqrt_weights = np.sqrt(weights if weights.ndim == 1 else weights.mean(axis=0))
    range_basis = DesignSvd(columns, sqrt_weights).range_basis

    def orthonormalise_columns(rates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the candidates' columns and their weighted parts orthogonal to `columns`, over the latter's norms."""
        new_columns = np.nan_to_num(basis.compute_columns(rates.ravel()), posinf=0)
        weighted = new_columns * sqrt_weights[:, None]
        orthogonal = weighted - range_basis @ (range_basis.conj().T @ weighted)
        norms = np.linalg.norm(orthogonal, axis=0)
        norms[~(norms > _MIN_ORTHOGONAL_FRACTION * np.linalg.norm(weighted, axis=0))] = math.inf
        return new_columns / norms, orthogonal / norms

    def compute_gains(rates: np.ndarray) -> np.ndarray:
        products = residual @ orthonormalise_columns(rates)[0].conj()
        return (np.abs(np.maximum(products, 0) if model.penalty.positive else products) ** 2).sum(axis=0)

    block_count = min(len(candidates), math.ceil(len(candidates) * max(residual.shape) / _MAX_BLOCK_SIZE))
    blocks = np.array_split(candidates, block_count)
    gains = np.nan_to_num(np.concatenate([compute_gains(block) for block in blocks]))
    best = candidates[gains.argmax()]
    best_direction = orthonormalise_columns(best)[1][:, 0].conj()
    cosines = np.concatenate([np.abs(best_direction @ orthonormalise_columns(block)[1]) for block in blocks])
    dissimilar_gains = (cosines < _MAX_COSINE) * gains
    if dissimilar_gains.max() > _MIN_GAIN_RATIO * gains.max():
        return [best, candidates[dissimilar_gains.argmax()]]
    return [best]


def _linearise_misfit(model: Model, estimate: Estimate | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the columns of `estimate`, the sample weights, and minus the misfit's gradient in the prediction.

    If `estimate` is None, the prediction is the offset alone, or zero.
    """
    weights = model.sqrt_weights**2
    if model.is_poisson:
        weights = weights / (model.data + 1 if estimate is None else np.maximum(estimate.expected_counts, 1))
    if estimate is not None:
        return estimate.columns, weights, -estimate.sqrt_weights * estimate.residual
    means = (weights * model.data).sum(axis=1, keepdims=True) / weights.sum(axis=-1, keepdims=True)
    offset_column = np.full((model.data.shape[1], 1), float(model.penalty.has_offset))
    return offset_column, weights, weights * (model.data - means * model.penalty.has_offset)
