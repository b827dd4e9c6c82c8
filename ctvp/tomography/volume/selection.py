"""Selection of the volume's prior by cross-validation: the best prior predicts held-out views with the least error."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ctvp.array_types import Float32Array, Float64Array, IndexArray
from ctvp.devices import to_host
from ctvp.geometry.pose import select_held_out_views
from ctvp.tomography.model.misfit import Misfit
from ctvp.tomography.model.volume_solver import fit_volume
from ctvp.tomography.volume.gaussian_component import build_low_pass_filters, build_ramp, predict_residual
from ctvp.tomography.volume.problem import VolumeProblem
from ctvp.tomography.volume_prior import PointwiseTerm, VolumePrior
from ctvp.varpro.amplitudes import AmplitudePenalty, solve_least_squares

_GAUSSIAN_WIDTHS = np.array([0.35, 0.7, 1.4, 2.8, 5.6])  # voxels
_GAIN_SIGMAS = 2.0
_WEIGHT_RATIO = 2.0  # between successive TV weights; the Gaussian component makes the optimum broad
_MAX_WEIGHT_STEPS = 3  # in either direction
_MIN_HELD_OUT_VIEWS = 3
# The best step from one candidate towards another is 0.5 if the two predict equally well. A change needs more, because
# held-out views see only part of the noise that a weaker prior admits, and of the detail that a stronger one erases.
_MIN_STEP = 0.85
_MIN_STEP_FROM_SPARSITY = 2.0  # sparsity also fills the missing wedge, which no held-out view shows
_MIN_EXTRAPOLATED_STEP = 0.4  # a candidate is not fitted if the previous one implies a shorter step towards it


@dataclass(frozen=True, eq=False)
class _Candidate:
    """A `prior`, and the weighted `errors` (views, modes) of its prediction of the held-out views."""

    prior: VolumePrior
    errors: Float32Array

    def estimate_step(self, other: _Candidate) -> float:
        """Return a lower bound, by one standard error, on the best step towards `other`, where 1 reaches it."""
        direction = self.errors - other.errors
        slopes, curvatures = (
            np.einsum("vm,vm->v", direction, values, dtype=float) for values in (self.errors, direction)
        )
        if not curvatures.any():
            return 0.0
        step = slopes.sum() / curvatures.sum()
        return float(step - np.linalg.norm(slopes - step * curvatures) / curvatures.sum())


def select_prior(regions: Sequence[VolumeProblem], default: VolumePrior, tests_pointwise_term: bool) -> VolumePrior:
    """Return the prior that a coordinate search from `default` finds best for the `regions` together."""
    held_out = select_held_out_views(regions[0].subproblem.geometry.angles, regions[0].view_weights)
    if len(held_out) < _MIN_HELD_OUT_VIEWS:
        return default
    best = _evaluate_prior(regions, held_out, default)
    if tests_pointwise_term:
        candidate = _evaluate_prior(regions, held_out, replace(default, pointwise_term=PointwiseTerm.NONE))
        min_step = _MIN_STEP_FROM_SPARSITY if default.pointwise_term is PointwiseTerm.SPARSITY else _MIN_STEP
        best = candidate if best.estimate_step(candidate) > min_step else best
    best, step = _search_weight(regions, held_out, best, _WEIGHT_RATIO)
    if best.prior.tv_weight == default.tv_weight and -step > _MIN_EXTRAPOLATED_STEP:
        best, _ = _search_weight(regions, held_out, best, 1 / _WEIGHT_RATIO)
    return best.prior


def _search_weight(
    regions: Sequence[VolumeProblem], held_out: IndexArray, best: _Candidate, ratio: float
) -> tuple[_Candidate, float]:
    """Multiply the TV weight by `ratio` while that helps. Return the best candidate, and the last estimated step."""
    for _ in range(_MAX_WEIGHT_STEPS):
        candidate = _evaluate_prior(regions, held_out, replace(best.prior, tv_weight=best.prior.tv_weight * ratio))
        if (step := best.estimate_step(candidate)) > _MIN_STEP:
            best = candidate
        if step - 1 < _MIN_EXTRAPOLATED_STEP:
            break
    return best, step


def _evaluate_prior(regions: Sequence[VolumeProblem], held_out: IndexArray, prior: VolumePrior) -> _Candidate:
    """Fit the TV component without the `held_out` views, and the gains of the Gaussian component to those views."""
    parts = []
    for region in regions:
        training_weights = region.view_weights.copy()
        training_weights[held_out] = 0
        parts.append(_predict_held_out(region.build_misfit(prior, training_weights), held_out))
    actual, predicted, filters = (np.concatenate(arrays, axis=1) for arrays in zip(*parts, strict=True))
    gains = _fit_gains(actual, predicted, filters, _GAIN_SIGMAS)
    prior = replace(
        prior,
        gaussian_gains=tuple(gains[gains > 0].tolist()),
        gaussian_widths=tuple(_GAUSSIAN_WIDTHS[gains > 0].tolist()),
    )
    return _Candidate(prior, actual - predicted * (gains @ filters).astype(np.float32))


def _predict_held_out(misfit: Misfit, held_out: IndexArray) -> list[Float32Array]:
    """Return the actual and the predicted residual of each `held_out` view, and the filters, with flattened modes."""
    residuals = predict_residual(misfit, fit_volume(misfit), misfit.inliers, held_out, keeps_layers=True)
    actual, predicted = map(to_host, residuals)
    scale = np.sqrt(build_ramp(misfit) * misfit.problem.noise.background_filter)
    filters = build_low_pass_filters(misfit.geometry.detector_shape, _GAUSSIAN_WIDTHS.tolist())
    return [values.reshape(len(values), -1) for values in (actual * scale, predicted * scale, filters)]


def _fit_gains(actual: Float32Array, predicted: Float32Array, filters: Float32Array, sigmas: float) -> Float64Array:
    """Return the non-negative gains of `filters` with which `predicted` is nearest to `actual`.

    An l1 penalty discounts each filter's correlation by `sigmas` standard errors, as a chance gain would add noise.
    """
    products = predicted.astype(float) * actual
    power = np.einsum("vm,vm->m", predicted, predicted, dtype=float)
    mode_gains = np.divide(products.sum(axis=0), power, out=np.zeros_like(power), where=power > 0)
    errors = np.sqrt(filters**2 @ products.var(axis=0) * len(products))
    if not errors.all():
        return np.zeros(len(filters))
    penalty = AmplitudePenalty(positive=True, l1=sigmas)
    return np.asarray(
        solve_least_squares(filters.T / errors, np.sqrt(power)[None], mode_gains[None], penalty)[0] / errors
    )
