"""Trimmed estimators, which fit the `keep` samples of smallest loss and exclude the rest as outliers."""

from ctvp.trimming.estimators import logistic, mean, regression
from ctvp.trimming.general import minimise
from ctvp.trimming.results import TrimmedFit, TrimmedLogistic, TrimmedMean, TrimmedRegression

__all__ = [
    "TrimmedFit",
    "TrimmedLogistic",
    "TrimmedMean",
    "TrimmedRegression",
    "logistic",
    "mean",
    "minimise",
    "regression",
]
