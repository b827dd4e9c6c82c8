"""Trimmed estimators, against published results, brute force and SciPy."""

import csv
import json
from itertools import combinations

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import least_squares, minimize

from ctvp import trimming
from ctvp.errors import CtvpWarning, InputError
from ctvp.trimming.weights import compute_inlier_weights
from ctvp.varpro import Box


def make_contaminated_data(sample_count, predictor_count, outlier_fraction=0.3, seed=0):
    """Return X and y = 1 + sum(X) + N(0, 0.1²), with the first samples moved to a distant cluster."""
    rng, outlier_count = np.random.default_rng(seed), round(outlier_fraction * sample_count)
    X = rng.normal(size=(sample_count, predictor_count))
    y = 1 + X.sum(axis=1) + rng.normal(0, 0.1, sample_count)
    X[:outlier_count, 0] += 10
    y[:outlier_count] = rng.normal(-20, 1, outlier_count)
    return X, y


def test_inlier_weights_solve_the_smoothed_problem():
    losses = np.random.default_rng(0).random(9)
    constraint = {"type": "eq", "fun": lambda y: y.sum() - 5}
    expected = minimize(
        lambda y: y @ losses + 0.2 * y @ y, np.ones(9), bounds=[(0, 1)] * 9, constraints=constraint, tol=1e-14
    )
    np.testing.assert_allclose(compute_inlier_weights(losses, 5, 0.4), expected.x, atol=1e-6)
    np.testing.assert_array_equal(compute_inlier_weights([1, np.nan, 2, 2, np.inf], 2, 1e-300), [1, 0, 0.5, 0.5, 0])


@pytest.mark.parametrize("name", ["heart", "starsCYG", "stackloss", "coleman", "delivery", "hbk"])
def test_regression_is_at_most_published_sum_of_squares(data_dir, name):
    reference = json.loads((data_dir / "fits" / "lts_reference.json").read_text())[name]
    rows = csv.DictReader((data_dir / "fits" / f"{name}.csv").read_text().splitlines())
    table = np.array([[row[key] for key in (*reference["predictors"], reference["response"])] for row in rows], float)
    X, y, keep = table[:, :-1], table[:, -1], reference["keep"]
    for seed in range(5):
        fit = trimming.regression(X, y, keep=keep, seed=seed)
        sum_of_squares = np.sort((y - fit.intercept - X @ fit.coefficients) ** 2)[:keep].sum()
        assert fit.trimmed_sum_of_squares == pytest.approx(sum_of_squares)
        assert sum_of_squares <= reference["trimmed_sum_of_squares"] * (1 + 1e-9)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("intercept", [True, False])
def test_regression_matches_brute_force(seed, intercept):
    X, y = np.split(np.random.default_rng(seed).standard_t(2, (12, 3)), [2], axis=1)
    design, subsets = np.hstack([X, np.ones((12, int(intercept)))]), list(map(list, combinations(range(12), 8)))
    sums_of_squares = [np.linalg.lstsq(design[rows], y[rows])[1][0] for rows in subsets]
    fit = trimming.regression(X, y, 8, intercept=intercept, seed=seed)
    assert fit.trimmed_sum_of_squares == pytest.approx(min(sums_of_squares))
    assert np.flatnonzero(fit.inliers).tolist() == subsets[np.argmin(sums_of_squares)]


@pytest.mark.parametrize(
    ("sample_count", "predictor_count", "outlier_fraction"), [(20_000, 10, 0.3), (2000, 5, 0.45), (400, 30, 0.3)]
)
def test_regression_excludes_distant_cluster(sample_count, predictor_count, outlier_fraction):
    X, y = make_contaminated_data(sample_count, predictor_count, outlier_fraction)
    outlier_count = round(outlier_fraction * sample_count)
    fit = trimming.regression(X, y, sample_count - outlier_count, starts=500)
    assert not fit.inliers[:outlier_count].any()
    expected = np.linalg.lstsq(np.column_stack([np.ones(sample_count), X])[outlier_count:], y[outlier_count:])[0]
    np.testing.assert_allclose([fit.intercept, *fit.coefficients], expected)


def test_regression_is_invariant_to_units_origin_and_extreme_outliers():
    X, y = make_contaminated_data(60, 2)
    baseline = trimming.regression(X, y, 40)
    X, y = X * [1e-9, 1e9] + [0, 1e14], y * 1e6
    X[0], y[1] = 1e200, -1e300
    inputs = X.copy(), y.copy()
    fit = trimming.regression(X, y, 40)
    np.testing.assert_array_equal(fit.inliers, baseline.inliers)
    np.testing.assert_allclose(fit.coefficients * [1e-15, 1e3], baseline.coefficients, rtol=1e-8)
    np.testing.assert_equal((X, y), inputs)


def test_regression_with_exact_inliers_and_without_trimming():
    x = np.arange(20.0)
    y = np.where(x < 4, 50, 2 * x + 1)
    exact, untrimmed = trimming.regression(x, y), trimming.regression(x, y, 20)
    np.testing.assert_allclose(exact.predict([0, 10]), [1, 21])
    np.testing.assert_allclose([*untrimmed.coefficients, untrimmed.intercept], np.polyfit(x, y, 1))


def test_same_seed_gives_same_result():
    X, y = make_contaminated_data(700, 3)
    first, second = (trimming.regression(X, y, starts=5, seed=3) for _ in range(2))
    np.testing.assert_array_equal(first.coefficients, second.coefficients)


def test_dependent_predictors_raise_warning():
    X, y = make_contaminated_data(50, 2)
    with pytest.warns(CtvpWarning, match="linearly dependent"):
        fit = trimming.regression(np.column_stack([X, X.sum(axis=1), np.ones(50)]), y, 35)
    assert not fit.identifiable
    assert fit.trimmed_sum_of_squares == pytest.approx(trimming.regression(X, y, 35).trimmed_sum_of_squares)


@pytest.mark.parametrize("seed", range(3))
def test_mean_matches_minimum_variance_window(seed):
    values = np.random.default_rng(seed).standard_cauchy(101)
    windows = np.lib.stride_tricks.sliding_window_view(np.sort(values), 60)
    assert trimming.mean(values, 60).mean == pytest.approx(windows[windows.var(axis=1).argmin()].mean())


@pytest.mark.parametrize("gradient", [True, False])
def test_minimise_matches_mean_with_smoothing(gradient):
    rng = np.random.default_rng(1)
    points = np.vstack([rng.normal(1, 0.5, (80, 2)), rng.normal(-1, 1, (20, 2))])
    options = {"gradient": lambda x, weights: weights @ (x - points)} if gradient else {}
    general = trimming.minimise(
        lambda x: ((points - x) ** 2).sum(axis=1) / 2, points[::20], 80, smoothing=0.5, **options
    )
    builtin = trimming.mean(points, 80, smoothing=0.5)
    assert np.count_nonzero(builtin.weights % 1) > 2 and builtin.weights.sum() == pytest.approx(80)
    np.testing.assert_allclose(general.x, builtin.mean, atol=1e-7)
    np.testing.assert_allclose(general.weights, builtin.weights, atol=1e-6)


def test_minimise_with_constraint_and_overflowing_start():
    t = np.linspace(0, 3, 40)
    data = np.where(np.arange(40) % 4, 2 * np.exp(-1.5 * t), 5)
    starts = [[5, 0], [1, 1], [1, -1e6]]
    fit = trimming.minimise(lambda x: (x[0] * np.exp(-x[1] * t) - data) ** 2, starts, 30, regulariser=Box(0, 9))
    np.testing.assert_allclose(fit.x, [2, 1.5], atol=1e-6)
    with pytest.warns(CtvpWarning, match="Not converged"):
        trimming.minimise(lambda x: (x[0] * np.exp(-x[1] * t) - data) ** 2, [1, 1], 30, max_iterations=1)


@pytest.mark.slow
@settings(max_examples=8)
@given(st.lists(st.integers(-12, 12), min_size=4, max_size=4), st.sampled_from([0, 0.02]), st.booleans())
def test_minimise_is_invariant_to_units(decades, noise, from_zero):
    rng, t = np.random.default_rng(0), np.linspace(0, 3, 40)
    loss_unit, parameter_units = 10.0 ** decades[0], 10.0 ** np.array(decades[1:])
    is_inlier = np.arange(40) % 4 > 0
    data = np.where(is_inlier, rng.normal(2 * np.exp(-1.5 * t), noise), 5)

    def compute_residual(x):
        return x[0] * np.exp(-x[1] * t) + x[2] * t - data

    starts = rng.uniform(0, 2, (4, 3)) * [1, 1, not from_zero]
    fit = trimming.minimise(
        lambda x: loss_unit * compute_residual(x / parameter_units) ** 2, starts * parameter_units, 30
    )
    expected = least_squares(lambda x: compute_residual(x)[is_inlier], [2, 1.5, 0], xtol=1e-15, ftol=1e-15, gtol=1e-15)
    np.testing.assert_allclose(fit.x / parameter_units, expected.x, atol=1e-7)


def test_minimise_with_many_badly_scaled_parameters():
    rng, units = np.random.default_rng(0), np.geomspace(1e-8, 1e8, 40)
    A, is_inlier = rng.normal(size=(400, 40)), np.arange(400) % 10 > 0
    data = np.where(is_inlier, rng.normal(A.sum(axis=1), 0.01), 99)
    fit = trimming.minimise(
        lambda x: (A @ (x / units) - data) ** 2 / 2,
        np.zeros(40),
        360,
        gradient=lambda x, weights: weights * (A @ (x / units) - data) @ A / units,
    )
    np.testing.assert_allclose(fit.x / units, np.linalg.lstsq(A[is_inlier], data[is_inlier])[0], atol=1e-7)


RARE_GROUP_CODINGS = {
    "dummy": lambda level, z: [level == 1],
    "common level coded 1": lambda level, z: [level != 1],
    "coded 1000 and 1007": lambda level, z: [1000 + 7 * (level == 1)],
    "reference level": lambda level, z: [(level != 1) & (z > 0), (level != 1) & (z <= 0)],
    "group-specific slope": lambda level, z: [level == 1, (level == 1) * z],
    "mixed into a predictor": lambda level, z: [z + (level == 1)],
    "one-hot": lambda level, z: [level == n for n in range(13)],
}


@pytest.mark.slow
@pytest.mark.parametrize("coding", RARE_GROUP_CODINGS)
@pytest.mark.parametrize("seed", range(2))
def test_regression_recovers_rare_group_coefficients(coding, seed):
    rng, level = np.random.default_rng(seed), np.pad(np.repeat(np.arange(1, 13), 20), (0, 19_760))
    z, is_outlier = rng.normal(size=20_000), np.arange(20_000) % 5 == 0
    X = np.column_stack([z, *RARE_GROUP_CODINGS[coding](level, z)]).astype(float)
    y = rng.normal(X @ rng.uniform(3, 9, X.shape[1]), 0.1) + 20 * is_outlier
    fit = trimming.regression(X, y, 16_000, intercept=coding != "one-hot", starts=100, seed=seed)
    design = np.column_stack([np.ones(20_000), X])
    np.testing.assert_allclose(
        fit.predict(X), design @ np.linalg.lstsq(design[~is_outlier], y[~is_outlier])[0], atol=1e-6
    )


def test_logistic_excludes_flipped_labels():
    X = np.random.default_rng(2).normal(size=(400, 3))
    score = X @ [2, -1, 0] + 0.5
    truth, flipped = np.where(score > 0, "yes", "no"), np.argsort(score)[-40:]
    labels = truth.copy()
    labels[flipped] = "no"
    trimmed, baseline = (trimming.logistic(X, labels, keep) for keep in (360, 400))
    assert not trimmed.inliers[flipped].any()
    assert (trimmed.predict(X) == truth).mean() > 0.98 > 0.9 > (baseline.predict(X) == truth).mean()


def test_logistic_without_trimming_is_maximum_likelihood():
    rng = np.random.default_rng(3)
    X = rng.normal(5, 2, (200, 2))
    signs = np.sign(X @ [1, -1] + rng.logistic(size=200))
    expected = minimize(
        lambda p: np.logaddexp(0, -signs * (p[0] + X @ p[1:])).sum(), np.zeros(3), jac="3-point", tol=1e-9
    )
    fit = trimming.logistic(X, signs, 200, ridge=1e-9)
    np.testing.assert_allclose(
        [fit.intercept, *fit.coefficients, fit.trimmed_loss], [*expected.x, expected.fun], atol=1e-5
    )


X, Y = make_contaminated_data(20, 2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: trimming.regression(X, Y, 21), "between 3 and the 20"),
        (lambda: trimming.regression(X, Y, 2), "between 3 and the 20"),
        (lambda: trimming.regression(X, Y, 0.75), "integer number"),
        (lambda: trimming.regression(X, Y[1:]), "length 20"),
        (lambda: trimming.regression(X[:2], Y[:2]), "too few"),
        (lambda: trimming.regression(X, Y * np.nan), "NaN"),
        (lambda: trimming.regression(X, Y, seed=-1), "seed"),
        (lambda: trimming.regression(X, Y, smoothing=-1), "smoothing"),
        (lambda: trimming.regression(X, Y).predict(X.T), "2 columns"),
        (lambda: trimming.mean([]), "empty"),
        (lambda: trimming.mean(Y, 0), "between 1"),
        (lambda: trimming.logistic(X, Y, 18), "exactly two"),
        (lambda: trimming.logistic(X, Y > -10, 12), "larger class"),
        (lambda: trimming.logistic(X, Y > 0, 19, ridge=0), "ridge"),
        (lambda: trimming.minimise(lambda x: x @ x, [1, 2], 1), "one value for each sample"),
        (lambda: trimming.minimise(lambda x: Y * np.nan, [1], 10), "finite"),
    ],
)
def test_invalid_input_raises_input_error(call, message):
    with pytest.raises(InputError, match=message):
        call()
