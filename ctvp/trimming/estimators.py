"""The trimmed mean, trimmed linear regression and trimmed logistic regression."""

from __future__ import annotations

import warnings
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ctvp.diagnostics.estimators import TrimmingNote, TrimmingWarning
from ctvp.errors import CtvpWarning, InputError
from ctvp.trimming.models import LinearModel, LocationModel, LogisticModel, Model
from ctvp.trimming.results import TrimmedLogistic, TrimmedMean, TrimmedRegression
from ctvp.trimming.scaling import StandardisedDesign, estimate_robust_scale, standardise_values
from ctvp.trimming.search import run_concentration_steps, run_multistart_search
from ctvp.trimming.weights import mask_smallest, validate_keep
from ctvp.varpro.arrays import norm, validate_finite_array, validate_non_negative, validate_positive_integer

Seed = int | np.random.Generator | None

_MAX_ITERATIONS = 2000  # a safeguard: without smoothing the inlier set is stable after tens of iterations
_INTERCEPT_RIDGE = 1e-10  # too small to bias the intercept, but it keeps the Hessian invertible


def mean(
    points: ArrayLike, keep: int | None = None, *, smoothing: float = 0.0, starts: int = 100, seed: Seed = 0
) -> TrimmedMean:
    """Compute the mean of the `keep` points with the smallest sum of squared distances from their mean.

    Parameters
    ----------
    points : (sample_count,) or (sample_count, axis_count) array_like
    keep : int, optional
        The number of inliers. The default is ``sample_count // 2 + 1``.
    smoothing, starts, seed
        As for `regression`.
    """
    points = _validate_samples("points", points)
    rows = points.reshape(len(points), -1)
    keep = validate_keep(len(rows) // 2 + 1 if keep is None else keep, 1, len(rows))
    centre = np.median(rows, axis=0)
    scale = float(estimate_robust_scale(rows - centre).max())
    model = LocationModel(standardise_values(rows, centre, scale), np.zeros(len(rows)))
    fit = _fit_model(model, keep, validate_non_negative("smoothing", smoothing) / scale / scale, starts, seed)
    has_weight = fit.weights > 0
    location = centre + np.average(rows[has_weight] - centre, axis=0, weights=fit.weights[has_weight])
    return TrimmedMean(
        mean=location if points.ndim == 2 else float(location[0]),
        trimmed_sum_of_squares=norm(rows[fit.inliers] - location) ** 2,
        **_report_fit(fit),
    )


def regression(
    X: ArrayLike,
    y: ArrayLike,
    keep: int | None = None,
    *,
    intercept: bool = True,
    smoothing: float = 0.0,
    starts: int = 1500,
    seed: Seed = 0,
) -> TrimmedRegression:
    """Fit a linear model by least trimmed squares: minimise the sum of the `keep` smallest squared residuals.

    Parameters
    ----------
    X : (sample_count, predictor_count) or (sample_count,) array_like
        The predictors, without a column of ones.
    y : (sample_count,) array_like
        The response.
    keep : int, optional
        The number of inliers. The default, ``(sample_count + coefficient_count + 1) // 2``, gives the highest
        breakdown point.
    intercept : bool
        Whether to fit a constant term.
    smoothing : float
        The paper's delta: a sample's weight falls from 1 to 0 as half its squared residual rises by this amount.
    starts : int
        The number of random starts.
    seed : int, numpy.random.Generator or None

    Warns
    -----
    CtvpWarning
        If the fit did not converge, or the inliers do not determine the coefficients.
    """
    design = StandardisedDesign(_validate_samples("X", X), intercept)
    sample_count, coefficient_count = design.matrix.shape
    y = _validate_response("y", _validate_samples("y", y), sample_count)
    if sample_count < coefficient_count:
        raise InputError(f"{sample_count} samples are too few for {coefficient_count} coefficients. Is X transposed?")
    default_keep = (sample_count + coefficient_count + 1) // 2
    keep = validate_keep(default_keep if keep is None else keep, coefficient_count, sample_count)
    centre = float(np.median(y)) if intercept else 0.0
    scale = float(estimate_robust_scale(y - centre))
    model = LinearModel(design.whiten_matrix(), standardise_values(y, centre, scale))
    fit = _fit_model(model, keep, validate_non_negative("smoothing", smoothing) / scale / scale, starts, seed)
    solution, identifiable = design.solve_least_squares(y - centre, fit.weights)
    constant, coefficients = design.to_original_units(solution)
    residuals = y - centre - design.matrix @ solution
    return TrimmedRegression(
        intercept=constant + centre,
        coefficients=coefficients,
        identifiable=identifiable,
        residuals=residuals,
        trimmed_sum_of_squares=norm(residuals[fit.inliers]) ** 2,
        **_report_fit(fit, identifiable=identifiable),
    )


def logistic(
    X: ArrayLike,
    labels: ArrayLike,
    keep: int,
    *,
    intercept: bool = True,
    ridge: float = 1.0,
    smoothing: float = 0.0,
    starts: int = 100,
    seed: Seed = 0,
) -> TrimmedLogistic:
    """Fit a logistic regression to the `keep` samples of highest likelihood, for data with label noise.

    Parameters
    ----------
    X : (sample_count, predictor_count) or (sample_count,) array_like
    labels : (sample_count,) array_like
        Class labels of any type, with exactly two distinct values.
    keep : int
        The number of inliers.
    ridge : float
        Adds ``ridge / 2`` times the squared coefficients of the standardised predictors. It must be positive,
        because the inliers are often linearly separable, and then the likelihood has no maximum.
    intercept, smoothing, starts, seed
        As for `regression`.
    """
    design = StandardisedDesign(_validate_samples("X", X), intercept)
    sample_count, coefficient_count = design.matrix.shape
    classes, signs = _encode_labels(_validate_response("labels", np.asarray(labels), sample_count))
    keep = validate_keep(keep, 2, sample_count)
    majority_count = max(np.count_nonzero(signs > 0), np.count_nonzero(signs < 0))
    if intercept and keep <= majority_count:
        raise InputError(
            f"keep must be above {majority_count}, the size of the larger class, not {keep}: "
            "that class alone would give a perfect fit."
        )
    ridges = np.full(coefficient_count, validate_non_negative("ridge", ridge, allow_zero=False))
    ridges[: int(intercept)] = _INTERCEPT_RIDGE
    model = LogisticModel(design.matrix, signs, ridges)
    fit = _fit_model(model, keep, validate_non_negative("smoothing", smoothing), starts, seed)
    _, identifiable = design.solve_least_squares(signs, fit.weights)
    constant, coefficients = design.to_original_units(fit.x[0])
    return TrimmedLogistic(
        intercept=constant,
        coefficients=coefficients,
        identifiable=identifiable,
        classes=classes,
        trimmed_loss=float(model.compute_losses(fit.x)[0, fit.inliers].sum()),
        **_report_fit(fit, identifiable=identifiable),
    )


class _ModelFit(NamedTuple):
    """The best parameters `x`, of shape (1, parameter_count) and in the model's standardised units."""

    x: np.ndarray
    inliers: np.ndarray
    weights: np.ndarray
    converged: bool
    iteration_count: int


def _fit_model(model: Model, keep: int, smoothing: float, start_count: int, seed: Seed) -> _ModelFit:
    """Search from `start_count` random starts without smoothing, then refine the best with `smoothing`."""
    try:
        rng = np.random.default_rng(seed)
    except (TypeError, ValueError):
        raise InputError(f"seed must be a non-negative integer, a Generator or None, not {seed!r}.") from None
    with np.errstate(all="ignore"):
        x = run_multistart_search(model, keep, validate_positive_integer("starts", start_count), rng)
        solution = run_concentration_steps(model, x, keep, _MAX_ITERATIONS, smoothing=smoothing)
    inliers = mask_smallest(solution.y.losses[0], keep)
    return _ModelFit(solution.x, inliers, solution.y.weights[0], solution.converged, len(solution.history))


def _report_fit(fit: _ModelFit, *, identifiable: bool = True) -> dict[str, Any]:
    """Warn if `fit` is unreliable, and return the fields that all results have."""
    status = TrimmingNote.TRIMMING_CONVERGED if fit.converged else TrimmingWarning.TRIMMING_NOT_CONVERGED
    templates = [status] if identifiable else [status, TrimmingWarning.PREDICTORS_DEPENDENT]
    message = " ".join(template.format(iteration_count=fit.iteration_count) for template in templates)
    if not (fit.converged and identifiable):
        warnings.warn(message, CtvpWarning, stacklevel=3)
    return {"inliers": fit.inliers, "weights": fit.weights, "converged": fit.converged, "message": message}


def _validate_samples(name: str, values: ArrayLike) -> np.ndarray:
    array = validate_finite_array(name, values).astype(float, copy=False)
    if array.ndim not in (1, 2):
        raise InputError(f"{name} must have one value or one row for each sample, not shape {array.shape}.")
    return array


def _validate_response(name: str, values: np.ndarray, row_count: int) -> np.ndarray:
    if values.shape not in ((row_count,), (row_count, 1)):
        raise InputError(f"X has {row_count} rows, so {name} must have length {row_count}, not shape {values.shape}.")
    return values.ravel()


def _encode_labels(labels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the two sorted classes, and `labels` encoded as -1 for the first and +1 for the second."""
    if labels.dtype.kind == "f":
        validate_finite_array("labels", labels)
    try:
        classes, class_indices = np.unique(labels, return_inverse=True)
    except TypeError:
        raise InputError("labels contains mixed types or missing values. Remove those samples.") from None
    if len(classes) != 2:
        raise InputError(f"labels must take exactly two values, but they take {len(classes)}: {classes[:5].tolist()}.")
    return classes, 2.0 * class_indices - 1
