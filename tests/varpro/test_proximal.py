"""Proximal maps, against brute-force minimisation and independent implementations."""

import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy.optimize import brentq, lsq_linear, minimize_scalar
from skimage.restoration import denoise_tv_chambolle

from ctvp.errors import InputError
from ctvp.threads import limit_threads
from ctvp.varpro import L1, Box, CappedSimplex, Positive, Ridge, TotalVariation
from ctvp.varpro.variation import BalancedTotalVariation

ELEMENTWISE_CASES = [
    (L1(0.7), lambda z: 0.7 * abs(z), (-9, 9)),
    (L1(0.7, positive=True), lambda z: 0.7 * z, (0, 9)),
    (Positive(), lambda z: 0, (0, 9)),
    (Box(-0.5, 1), lambda z: 0, (-0.5, 1)),
    (Box(upper=1), lambda z: 0, (-9, 1)),
    (Ridge(3), lambda z: 1.5 * z**2, (-9, 9)),
]


def compute_total_variation(image):
    differences = [np.diff(image, axis=n, append=np.take(image, [-1], axis=n)) for n in range(image.ndim)]
    return np.sqrt(sum(step**2 for step in differences)).sum()


@pytest.mark.parametrize(("regulariser", "value", "domain"), ELEMENTWISE_CASES)
@pytest.mark.parametrize("tau", [0.1, 2])
def test_elementwise_prox_matches_brute_force(regulariser, value, domain, tau):
    x = np.linspace(-3, 3, 13)
    expected = [
        minimize_scalar(lambda z, a=a: tau * value(z) + (z - a) ** 2 / 2, bounds=domain, options={"xatol": 1e-9}).x
        for a in x
    ]
    np.testing.assert_allclose(regulariser.prox(x, tau), expected, atol=1e-6)
    assert regulariser(regulariser.prox(x, tau)) == pytest.approx(sum(map(value, expected)), abs=1e-5)


@pytest.mark.parametrize(
    "regulariser",
    [*(row[0] for row in ELEMENTWISE_CASES), CappedSimplex(3), TotalVariation(0.1), TotalVariation(0.1, iterations=2)],
)
@pytest.mark.slow
def test_prox_preserves_shape_dtype_and_input(regulariser):
    x = np.random.default_rng(0).normal(size=(4, 1, 5)).astype(np.float32)
    original = x.copy()
    result = regulariser.prox(x, np.float64(0.5))
    assert (result.shape, result.dtype) == (x.shape, np.float32)
    assert np.isfinite(regulariser(result))
    np.testing.assert_array_equal(x, original)


@pytest.mark.parametrize(
    "regulariser", [Positive(), Box(0, 1), L1(1, positive=True), CappedSimplex(1), TotalVariation(1, positive=True)]
)
def test_constraints_are_infinite_at_infeasible_points(regulariser):
    assert regulariser([-0.1, 0.6, 0.5]) == np.inf


def test_complex_l1_keeps_the_phase():
    np.testing.assert_allclose(L1(1).prox([3 + 4j, 0.1j, 0], 1), [2.4 + 3.2j, 0, 0])


@given(arrays(float, st.integers(1, 12), elements=st.floats(-3, 3) | st.sampled_from([0, 0.5, 1])), st.floats(0, 1))
def test_capped_simplex_matches_a_root_search(x, fraction):
    k = fraction * x.size
    threshold = brentq(lambda threshold: np.clip(x - threshold, 0, 1).sum() - k, -5, 5, xtol=1e-14, maxiter=2000)
    np.testing.assert_allclose(CappedSimplex(k).prox(x, 1), np.clip(x - threshold, 0, 1), atol=1e-12)


def test_capped_simplex_is_exact_among_huge_values():
    result = CappedSimplex(2).prox([1e18, -1e18, 2.0**40, 2.0**40 + 0.5], 1)
    np.testing.assert_array_equal(result, [1, 0, 0.25, 0.75])


@pytest.mark.slow
def test_total_variation_in_one_dimension_matches_dual_solution():
    x = np.random.default_rng(1).normal(size=30)
    differences = np.diff(np.eye(30), axis=0).T
    dual = lsq_linear(differences, x, (-0.6, 0.6), method="bvls").x
    np.testing.assert_allclose(TotalVariation(0.3).prox(x, 2), x - differences @ dual, atol=1e-6)


@pytest.mark.parametrize("shape", [(9, 12), (4, 5, 6)])
@pytest.mark.slow
def test_total_variation_matches_scikit_image(shape):
    x = np.random.default_rng(2).normal(size=shape)
    regulariser = TotalVariation(0.25, shape=shape)
    assert regulariser(x.ravel()) == pytest.approx(0.25 * compute_total_variation(x))
    expected = denoise_tv_chambolle(x, 0.25, eps=0, max_num_iter=2000)
    np.testing.assert_allclose(regulariser.prox(x.ravel(), 1), expected.ravel(), atol=1e-4)


@pytest.mark.slow
def test_positive_total_variation_prox_is_a_local_minimum():
    rng = np.random.default_rng(3)
    x = rng.normal(size=(5, 6))
    u = TotalVariation(0.3, positive=True).prox(x, 1)

    def evaluate_objective(z):
        return 0.3 * compute_total_variation(z) + ((z - x) ** 2).sum() / 2

    assert u.min() == 0
    for size, _ in itertools.product((1e-1, 1e-3), range(100)):
        assert (
            evaluate_objective(np.maximum(u + size * rng.normal(size=u.shape) * (rng.random(u.shape) < 0.2), 0))
            > evaluate_objective(u) - 1e-7
        )


@pytest.mark.slow
def test_warm_started_total_variation_converges_after_tau_changes():
    x = np.random.default_rng(4).normal(size=(6, 7, 8))
    inexact = TotalVariation(0.1, positive=True, iterations=2)
    inexact.prox(x, 1000)
    for _ in range(300):
        result = inexact.prox(x, 1)
    np.testing.assert_allclose(result, TotalVariation(0.1, positive=True).prox(x, 1), atol=1e-3)


@pytest.mark.slow
def test_total_variation_is_independent_of_thread_count():
    x = np.random.default_rng(5).random((5, 150, 150), dtype=np.float32)
    with limit_threads(1):
        single_threaded = TotalVariation(0.1, iterations=3).prox(x, 1)
    np.testing.assert_array_equal(TotalVariation(0.1, iterations=3).prox(x, 1), single_threaded)


@pytest.mark.parametrize(
    ("call", "pattern"),
    [
        (lambda: L1(-1), "weight"),
        (lambda: Ridge(np.nan), "weight"),
        (lambda: Box(2, 1), "lower <= upper"),
        (lambda: Box([0, 0], 1).prox(np.ones(3), 1), "do not broadcast"),
        (lambda: CappedSimplex(4).prox(np.ones(3), 1), "cannot sum"),
        (lambda: Positive().prox([1j], 1), "real"),
        (lambda: TotalVariation(1, shape=(2, 2)).prox(np.ones(5), 1), "does not fit"),
        (lambda: TotalVariation(1)(np.ones((2, 2, 2, 2))), "1 to 3"),
    ],
)
def test_invalid_arguments_raise(call, pattern):
    with pytest.raises(InputError, match=pattern):
        call()


@pytest.mark.parametrize("first", [0, 3])
@pytest.mark.slow
def test_balanced_total_variation_mirrors_alternate_slices(first):
    def compute_reference_variation(u):
        gradient_norms = []
        for n, plane in enumerate(u):
            axial_difference = u[min(n + 1, len(u) - 1)] - plane
            if (first + n) % 2:
                plane, axial_difference = plane[::-1, ::-1], axial_difference[::-1, ::-1]
            differences = [np.diff(plane, axis=axis, append=plane.take([-1], axis)) for axis in (0, 1)]
            gradient_norms.append(np.linalg.norm([*differences, axial_difference], axis=0))
        return 0.3 * np.sum(gradient_norms)

    rng = np.random.default_rng(6)
    x, regulariser = rng.normal(1, size=(4, 5, 6)), BalancedTotalVariation(0.3, None, first)
    u = regulariser.prox(x, 1)
    assert regulariser(u) == pytest.approx(compute_reference_variation(u))
    min_objective = compute_reference_variation(u) + ((u - x) ** 2).sum() / 2
    for _ in range(200):
        z = np.maximum(u + 1e-2 * rng.normal(size=u.shape) * (rng.random(u.shape) < 0.03), 0)
        assert compute_reference_variation(z) + ((z - x) ** 2).sum() / 2 > min_objective - 1e-7


@pytest.mark.parametrize("shape", [(3, 70, 61), (4, 3, 2100), (5, 2, 7), (90, 50), (3000,)])
@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.slow
def test_balanced_total_variation_steps_match_numpy(shape, first):
    x, scale = np.random.default_rng(7).normal(1, size=shape), 0.3
    image = x.reshape((1,) * (3 - x.ndim) + shape)
    mirrored = ((first + np.arange(len(image))) % 2 == 1)[:, None, None]

    def mirror_slices(values, axis):
        return np.where(mirrored, values[:, ::-1, ::-1], values) if axis else values

    def compute_primal():
        divergence = sum(mirror_slices(np.diff(mirror_slices(dual[a], a), axis=a, prepend=0), a) for a in range(3))
        return np.maximum(image + scale * divergence, 0)

    dual = np.zeros((3, *image.shape))
    for _ in range(3):
        for axis, u in enumerate([compute_primal()] * 3):
            u = mirror_slices(u, axis)
            gradient = mirror_slices(np.diff(u, axis=axis, append=u.take([-1], axis)), axis)
            dual[axis] += 1.5 / (4 * x.ndim * scale) * gradient
        dual /= np.maximum(np.linalg.norm(dual, axis=0), 1)
    np.testing.assert_allclose(
        BalancedTotalVariation(scale, 3, first).prox(x, 1), compute_primal().reshape(shape), atol=1e-12
    )
