"""The primal-dual iteration, against SciPy's non-negative least squares."""

from itertools import islice

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import nnls

from ctvp.varpro import Positive
from ctvp.varpro.primal_dual import iterate_primal_dual


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([1.0, 0.1]))
def test_minimiser_is_independent_of_metric_and_initial_lipschitz_estimate(seed, estimate_ratio):
    rng = np.random.default_rng(seed)
    matrix, data, metric = rng.normal(size=(30, 8)), rng.normal(size=30), rng.uniform(0.1, 1, 30)
    dual = np.zeros(30)

    def update_dual(y):
        dual_step = (dual + metric * (matrix @ y - data)) / (1 + metric) - dual
        dual[:] += dual_step
        return matrix.T @ dual, dual_step @ (dual_step / metric)

    lipschitz = estimate_ratio * np.linalg.norm(np.sqrt(metric)[:, None] * matrix, 2) ** 2
    state = next(islice(iterate_primal_dual(update_dual, Positive(), np.zeros(8), lipschitz), 600, None))
    np.testing.assert_allclose(state.y, nnls(matrix, data)[0], atol=1e-8)


def test_single_precision_is_preserved():
    steps = iterate_primal_dual(lambda y: (y - 1, np.float64(0.1)), Positive(), np.zeros(3, np.float32), np.float64(2))
    assert {state.y.dtype for state in islice(steps, 5)} == {np.dtype(np.float32)}
