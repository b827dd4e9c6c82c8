"""Exponential fits of synthetic data, against SciPy and optimality conditions."""

import pickle

import numpy as np
import pytest
from scipy.optimize import least_squares, minimize, nnls
from scipy.special import xlogy

from ctvp.errors import CtvpWarning, InputError
from ctvp.expfit import fit
from ctvp.expfit.periodogram import compute_periodogram

T = np.linspace(0, 6, 40)
SCIPY_OPTIONS = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14, "jac": "3-point"}


def compute_decays(t, rates):
    return np.exp(-np.outer(t, rates))


def add_noise(values, deviation=0.01, seed=0):
    return np.random.default_rng(seed).normal(values, deviation)


DATA = add_noise(compute_decays(T, [0.4, 3]) @ [1, 2])


def fit_with_scipy(compute_residual, start):
    """Return the parameters and their covariance from a joint least-squares fit by SciPy."""
    reference = least_squares(compute_residual, start, **SCIPY_OPTIONS)
    return reference.x, np.linalg.inv(reference.jac.T @ reference.jac) * 2 * reference.cost / (
        np.count_nonzero(reference.fun) - reference.x.size
    )


@pytest.mark.parametrize("has_common_weights", [True, False])
def test_weighted_curves_with_offsets_match_joint_fit(has_common_weights):
    t, rng = T + 0.5, np.random.default_rng(1)
    truth = np.array([[1, 2, -1], [6, 3, 4], [0.5, 0, 1]])
    data = add_noise(compute_decays(t, [0.4, 3, 0]) @ truth)
    weights = rng.uniform(0.5, 2, (40, 1) if has_common_weights else (40, 3))
    weights[3], data[3] = 0, 1e6

    def compute_residual(p):
        return (np.sqrt(weights) * (compute_decays(t, [*p[:2], 0]) @ p[2:].reshape(3, 3) - data)).ravel()

    expected, covariance = fit_with_scipy(compute_residual, [0.4, 3, *truth.ravel()])
    result = fit(t, data, [5, 0.1], offset=True, weights=weights)
    np.testing.assert_allclose([*result.rates, *result.amplitudes.ravel(), *result.offset], expected, rtol=1e-5)
    second_curve_indices = [0, 1, 3, 6, 9]
    np.testing.assert_allclose(
        result.covariance[1], covariance[np.ix_(second_curve_indices, second_curve_indices)], rtol=1e-3
    )
    errors = [*result.rate_errors, *result.amplitude_errors.ravel(), *result.offset_error]
    np.testing.assert_allclose(errors, np.sqrt(np.diag(covariance)), rtol=1e-4)
    assert result.residual_sum_of_squares == pytest.approx((compute_residual(expected) ** 2).sum())
    np.testing.assert_allclose(result.predict(t) + result.residuals, data, atol=1e-9)


@pytest.mark.parametrize(("time_unit", "data_unit"), [(1e-12, 1e15), (1e9, 1e-20)])
@pytest.mark.parametrize("mode", ["components", "rates", "custom basis"])
def test_fit_is_invariant_to_units_and_sample_order(time_unit, data_unit, mode):
    start = {"components": 2} if mode == "components" else {"rates": np.array([0.1, 9]) / time_unit}
    basis, order = compute_decays if mode == "custom basis" else "decay", np.random.default_rng(2).permutation(40)
    unscaled, scaled = fit(T, DATA, [0.4, 3]), fit(T[order] * time_unit, DATA[order] * data_unit, basis=basis, **start)
    np.testing.assert_allclose(scaled.rates * time_unit, unscaled.rates, rtol=1e-6)
    np.testing.assert_allclose(scaled.amplitude_errors / data_unit, unscaled.amplitude_errors, rtol=1e-5)


def test_large_time_origin_gives_rates_and_warns_of_amplitude_overflow():
    with pytest.warns(CtvpWarning, match="Measure t from the first sample"):
        result = fit(1.7e9 + 60 * T, DATA, components=2)
    unscaled = fit(T, DATA, components=2)
    np.testing.assert_allclose(60 * result.rates, unscaled.rates, rtol=1e-6)
    np.testing.assert_allclose(result.predict(1.7e9 + 60 * T), unscaled.predict(T), rtol=1e-6)


@pytest.mark.parametrize("rates", [[-0.5], [0, 2], [0.2, 0.9, 2.5, 7]])
def test_noise_free_data_give_exact_rates(rates):
    result = fit(T, compute_decays(T, rates).sum(axis=1), components=len(rates))
    np.testing.assert_allclose(result.rates, rates, atol=1e-9)


@pytest.mark.parametrize("options", [{}, {"offset": True}, {"positive": True, "l1": 0.002}])
def test_poisson_maximises_the_likelihood(options):
    counts = np.random.default_rng(3).poisson(compute_decays(T, [0.8, 4]) @ [300, 600])
    assert (counts[-8:] < 5).any()
    result = fit(T, counts, components=2, noise="poisson", **options)
    parameters = np.array([*result.rates, *result.amplitudes, *[result.offset] * ("offset" in options)])

    def compute_mean(p):
        return compute_decays(T, p[:2]) @ p[2:4] + p[4:].sum()

    def compute_objective(p):
        half_deviance = (compute_mean(p) - counts - xlogy(counts, compute_mean(p) / np.maximum(counts, 1))).sum()
        return half_deviance + options.get("l1", 0) * p[2:4].sum()

    reference = minimize(
        lambda p: compute_objective(p * parameters),
        np.full(parameters.size, 1.01),
        method="BFGS",
        jac="3-point",
        tol=1e-9,
    )
    np.testing.assert_allclose(reference.x, 1, atol=1e-4)
    assert result.objective == pytest.approx(reference.fun, abs=1e-5)
    jacobian = np.array(
        [
            (compute_mean(parameters + step) - compute_mean(parameters - step)) / 2e-6
            for step in 1e-6 * np.eye(parameters.size)
        ]
    )
    np.testing.assert_allclose(
        result.covariance, np.linalg.inv(jacobian / compute_mean(parameters) @ jacobian.T), rtol=1e-3
    )


def test_poisson_mean_is_non_negative_where_counts_are_zero():
    counts = np.random.default_rng(4).poisson(40 * np.exp(-2 * T))
    result = fit(T, counts, components=1, noise="poisson", offset=True)
    assert result.predict(T).min() == pytest.approx(0, abs=1e-6)
    assert result.rates[0] == pytest.approx(2, abs=3 * result.rate_errors[0])


def test_positive_amplitudes_match_scipy_on_many_curves():
    truth = np.random.default_rng(5).integers(0, 2, (3, 30)) + np.array([[0], [0], [1]])
    data = add_noise(compute_decays(T, [0.2, 1, 5]) @ truth)
    result = fit(T, data, [0.1, 2, 9], positive=True)

    def compute_sum_of_squares(rates):
        return sum(nnls(compute_decays(T, rates), curve)[1] ** 2 for curve in data.T)

    assert (result.amplitudes == 0).sum() > 5
    np.testing.assert_allclose(
        result.amplitudes.T, [nnls(compute_decays(T, result.rates), d)[0] for d in data.T], atol=1e-9
    )
    assert min(
        compute_sum_of_squares(result.rates + step) for step in 1e-4 * np.vstack([np.eye(3), -np.eye(3)])
    ) > compute_sum_of_squares(result.rates)


@pytest.mark.parametrize("basis", ["decay", "complex"])
def test_l1_meets_its_optimality_conditions(basis):
    factor = 1 if basis == "decay" else 1j
    data = compute_decays(T, factor * np.array([0.4, 3])) @ [2, -3] + add_noise(0 * T)
    result = fit(T, data, [0.3, 4, 12], basis=basis, l1=0.2, bounds=([0, 0, 12], [9, 9, 12]))
    columns, y = compute_decays(T, factor * result.rates), result.amplitudes
    correlations = columns.conj().T @ result.residuals
    np.testing.assert_allclose(correlations[y != 0], 0.2 * np.sign(y[y != 0]), atol=1e-8)
    assert y[2] == 0 and abs(correlations[2]) < 0.2
    np.testing.assert_allclose((result.residuals.conj() @ (factor * T[:, None] * columns * y)).real, 0, atol=1e-5)


@pytest.mark.parametrize("start", [{"rates": [0.1, 1]}, {"components": 2}])
def test_bounds_match_scipy(start):
    reference = least_squares(
        lambda p: compute_decays(T, p[:2]) @ p[2:] - DATA, [0.4, 2, 1, 2], bounds=(0, [9, 2.5, 9, 9]), **SCIPY_OPTIONS
    )
    result = fit(T, DATA, bounds=(0, 2.5), **start)
    np.testing.assert_allclose([*result.rates, *result.amplitudes], reference.x, rtol=1e-6)
    assert result.rates[1] == 2.5 and "bound" in result.message


def test_equal_bounds_fix_a_rate():
    result = fit(T, DATA, [0.4, 5], bounds=([0.4, 0], [0.4, np.inf]))
    expected, covariance = fit_with_scipy(lambda p: compute_decays(T, [0.4, p[0]]) @ p[1:] - DATA, [3, 1, 2])
    np.testing.assert_allclose(
        [*result.rates, *result.rate_errors], [0.4, expected[0], 0, covariance[0, 0] ** 0.5], rtol=1e-5
    )


def test_complex_exponentials_at_non_uniform_times_match_scipy():
    rng = np.random.default_rng(6)
    t = rng.uniform(5, 45, 120)
    data = compute_decays(t, [-1.3j, 0.7j, 0.9j]) @ [1j, 2, 1 - 1j] + rng.normal(0, 0.1, 240).view(complex)
    expected, covariance = fit_with_scipy(
        lambda p: (compute_decays(t, 1j * p[:3]) @ p[3:].copy().view(complex) - data).view(float),
        [-1.3, 0.7, 0.9, 0, 1, 2, 0, 1, -1],
    )
    result = fit(t, data, components=3, basis="complex")
    np.testing.assert_allclose([*result.rates, *result.amplitudes.view(float)], expected, atol=1e-6)
    variances = np.diag(covariance)
    np.testing.assert_allclose(result.rate_errors**2, variances[:3], rtol=1e-4)
    np.testing.assert_allclose(result.amplitude_errors**2, variances[3::2] + variances[4::2], rtol=1e-4)


@pytest.mark.parametrize("mode_count", [8, 101, 256])
@pytest.mark.parametrize("scale", [1e-90, 1, 1e90])
def test_periodogram_matches_direct_sum(mode_count, scale):
    rng = np.random.default_rng(8)
    phases, curves = rng.uniform(-20, 20, 300), rng.normal(size=(2, 600)).view(complex)
    modes = np.arange(mode_count) - mode_count // 2
    expected = (np.abs(curves @ np.exp(1j * np.outer(phases, modes))) ** 2).sum(axis=0)
    power = compute_periodogram(phases, scale * curves, mode_count)
    np.testing.assert_allclose(power / power.mean(), expected / expected.mean(), atol=2e-3)


@pytest.mark.parametrize("axis_count", [1, 2])
def test_gaussians_are_fitted_without_initial_rates(axis_count):
    t = np.random.default_rng(7).uniform(0, 10, (200, axis_count))
    truth = np.array([[2, 7, 0.8], [6, 3, 1.5], [8, 8, 1]])[:, [0, 2] if axis_count == 1 else [0, 1, 2]]
    data = np.exp(-((t[:, None] - truth[:, :-1]) ** 2).sum(axis=2) / truth[:, -1] ** 2) @ [1, 2, -1.5]
    result = fit(t.squeeze(), data, components=3, basis="gaussian")
    np.testing.assert_allclose(result.rates, truth, atol=1e-8)
    np.testing.assert_allclose(result.predict(t.squeeze()), data, atol=1e-8)


def test_custom_basis_preserves_signs_and_order_of_initial_rates():
    for start in ([30, 0.01], [0.01, 30], [-9, -0.02]):
        result = fit(T, DATA, start, basis=lambda t, p: compute_decays(t, p**2))
        assert (result.rates * start > 0).all() and (result.rates.argsort() == np.argsort(start)).all()
        np.testing.assert_allclose(np.sort(result.rates**2), [0.4, 3], rtol=0.05)


def test_rate_of_steeply_growing_column_is_identifiable():
    t = np.linspace(180, 275, 40)
    result = fit(t, add_noise(1e-7 * np.exp(0.06 * t), 0.2), [0.01], basis=lambda t, p: np.exp(p * t))
    assert result.identifiable and abs(result.rates[0] - 0.06) < 3 * result.rate_errors[0]


def test_fit_initialised_on_one_of_two_peaks_fits_that_peak():
    data = np.exp(-((T - 1.5) ** 2) / 0.09) + 3 * np.exp(-((T - 4.5) ** 2) / 0.09)
    np.testing.assert_allclose(fit(T, add_noise(data), [1.4, 0.3], basis="gaussian").rates, [[1.5, 0.3]], atol=0.01)


@pytest.mark.parametrize("has_derivative", [False, True])
def test_custom_basis_with_common_rate_and_fixed_term_matches_scipy(has_derivative):
    def compute_columns(t, p):
        return np.column_stack([np.cos(p[0] * t), np.sin(p[0] * t)])

    def derivative(t, p):
        return np.array([t[:, None] * compute_columns(t, p)[:, ::-1] * [-1, 1], np.zeros((len(t), 2))])

    def compute_model(p):
        return compute_columns(T, p) @ p[2:] + np.arctan(p[1] * T)

    data = add_noise(compute_model(np.array([2, 0.7, 1, -1])))
    expected, covariance = fit_with_scipy(lambda p: compute_model(p) - data, [2, 0.7, 1, -1])
    options = {"derivative": derivative} if has_derivative else {}
    result = fit(T, data, [1.8, 0.1], basis=compute_columns, fixed_term=lambda t, p: np.arctan(p[1] * t), **options)
    np.testing.assert_allclose([*result.rates, *result.amplitudes], expected, rtol=1e-6)
    np.testing.assert_allclose(result.covariance, covariance, rtol=1e-3)
    np.testing.assert_allclose(result.predict(T), compute_model(expected), atol=1e-6)


@pytest.mark.parametrize(
    ("data", "options"),
    [
        (np.exp(-T), {"components": 2}),
        (DATA, {"components": 4}),
        (np.ones(40), {"components": 1, "offset": True}),
        (DATA, {"rates": [1, 2], "basis": lambda t, p: np.exp(-p[0] * p[1] * t)}),
        (DATA, {"rates": [1], "basis": lambda t, p: compute_decays(t, [p[0], p[0]])}),
        (DATA, {"rates": [1, 2], "basis": lambda t, p: compute_decays(t, p[:1])}),
        (-np.abs(DATA), {"components": 1, "positive": True}),
    ],
)
def test_non_identifiable_parameters_raise_warning(data, options):
    with pytest.warns(CtvpWarning, match="Not identifiable"):
        assert not fit(T, data, **options).identifiable


def test_iteration_limit_raises_warning():
    with pytest.warns(CtvpWarning, match="did not converge"):
        assert not fit(T, DATA, [0.01, 30], max_iterations=2).converged


def test_result_prints_and_pickles_and_input_is_unmodified():
    t, data, rates = T.copy(), DATA.copy(), np.array([5.0, 0.1])
    result = pickle.loads(pickle.dumps(fit(t, data, rates)))
    assert f"{result.rates[1]:.6g} +-" in str(result)
    assert result.predict(0) == pytest.approx(result.amplitudes.sum())
    np.testing.assert_array_equal([*t, *data, *rates], [*T, *DATA, 5, 0.1])


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": np.where(T == 0, np.nan, DATA)}, "data holds 1 NaN"),
        ({"data": np.ma.masked_less(DATA, 0.2)}, "masked"),
        ({"data": DATA[1:]}, "lengths must agree"),
        ({"data": np.array([DATA, DATA])}, "data.T"),
        ({"data": 0 * T}, "all zero"),
        ({"t": ["a"] * 40}, "numbers"),
        ({"t": T[:3], "data": DATA[:3]}, "too few"),
        ({"rates": [1, 1]}, "equal"),
        ({"rates": None}, "components=2"),
        ({"rates": None, "components": 0}, "components"),
        ({"components": 3}, "components is 3"),
        ({"noise": "poisson", "data": DATA - 1}, "negative"),
        ({"noise": "normal"}, "noise must be"),
        ({"weights": -T}, "negative"),
        ({"weights": T[1:]}, "weights must have"),
        ({"bounds": (1, 5)}, "outside the bounds"),
        ({"bounds": (5, 1)}, "lower <= upper"),
        ({"bounds": ("low", 1)}, "numbers"),
        ({"offset": 0.5}, "True or False"),
        ({"basis": "sine"}, "basis must be"),
        ({"basis": "complex", "positive": True}, "no sign"),
        ({"basis": lambda t, p: compute_decays(t, p).T}, "one row for each"),
        ({"basis": lambda t, p: np.nan * t}, "not finite"),
        ({"basis": compute_decays, "derivative": compute_decays}, "derivative must return"),
    ],
)
def test_invalid_input_raises_input_error(change, message):
    with pytest.raises(InputError, match=message):
        fit(**{"t": T, "data": DATA, "rates": [0.3, 4]} | change)
