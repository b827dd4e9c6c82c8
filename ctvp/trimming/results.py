"""The results of the trimmed estimators."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from ctvp.errors import InputError
from ctvp.varpro.arrays import validate_finite_array


@dataclass(frozen=True, eq=False, kw_only=True)
class _TrimmedResult:
    inliers: np.ndarray = field(repr=False)
    weights: np.ndarray = field(repr=False)
    converged: bool
    message: str


@dataclass(frozen=True, eq=False, kw_only=True)
class TrimmedFit(_TrimmedResult):
    """The result of `minimise`.

    Attributes
    ----------
    x : ndarray
        The fitted parameters.
    trimmed_loss : float
        The sum of the inliers' losses.
    inliers : (sample_count,) ndarray of bool
        True for the `keep` samples of smallest loss.
    weights : (sample_count,) ndarray
        The sample weights in [0, 1], which are the paper's y. Without smoothing they equal `inliers`.
    converged : bool
    message : str
    """

    x: np.ndarray
    trimmed_loss: float


@dataclass(frozen=True, eq=False, kw_only=True)
class TrimmedMean(_TrimmedResult):
    """The result of `mean`. `inliers`, `weights`, `converged` and `message` are as in `TrimmedFit`."""

    mean: np.ndarray | float
    trimmed_sum_of_squares: float


@dataclass(frozen=True, eq=False, kw_only=True)
class _TrimmedLinearResult(_TrimmedResult):
    intercept: float
    coefficients: np.ndarray
    identifiable: bool

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return the predicted response for each row of `X`."""
        X = validate_finite_array("X", X)
        if X.ndim < 2 and self.coefficients.size == 1:
            X = X[..., None]
        if X.shape[-1:] != self.coefficients.shape:
            raise InputError(f"X must have {self.coefficients.size} columns, as in the fit, not shape {X.shape}.")
        return self.intercept + X @ self.coefficients


@dataclass(frozen=True, eq=False, kw_only=True)
class TrimmedRegression(_TrimmedLinearResult):
    """The result of `regression`. `inliers`, `weights`, `converged` and `message` are as in `TrimmedFit`.

    Attributes
    ----------
    intercept : float
    coefficients : (predictor_count,) ndarray
    residuals : (sample_count,) ndarray
        y minus the prediction, for inliers and outliers.
    trimmed_sum_of_squares : float
        The sum of the inliers' squared residuals.
    identifiable : bool
        False if the predictors are linearly dependent on the inliers, so that the coefficients are not unique.
    """

    residuals: np.ndarray = field(repr=False)
    trimmed_sum_of_squares: float


@dataclass(frozen=True, eq=False, kw_only=True)
class TrimmedLogistic(_TrimmedLinearResult):
    """The result of `logistic`. It has the fields of `TrimmedRegression`, except the residuals and their sum.

    Attributes
    ----------
    classes : (2,) ndarray
        The sorted labels. The coefficients give the log-odds of the second.
    trimmed_loss : float
        The negative log-likelihood of the inliers.
    """

    classes: np.ndarray
    trimmed_loss: float

    def predict(self, X: ArrayLike) -> np.ndarray:
        """Return the more probable label for each row of `X`."""
        return self.classes[(super().predict(X) > 0).astype(int)]
