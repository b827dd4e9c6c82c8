"""The accelerated proximal-gradient iteration, FISTA."""

from itertools import islice

import numpy as np
import pytest
from scipy.optimize import nnls

from ctvp.varpro import Positive
from ctvp.varpro.inner import iterate_fista


@pytest.mark.parametrize("estimate_ratio", [1, 0.5, 0.1, 0.01])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_fista_corrects_low_lipschitz_estimate_with_one_gradient_per_step(estimate_ratio, dtype):
    rng = np.random.default_rng(0)
    A, b, start = (rng.normal(size=shape).astype(dtype) for shape in ((60, 40), 60, 40))
    lipschitz, original_start, calls = np.linalg.norm(A, 2) ** 2, start.copy(), []

    def compute_gradient(y):
        calls.append(1)
        return A.T @ (A @ y - b)

    states = list(islice(iterate_fista(compute_gradient, Positive(), start, estimate_ratio * lipschitz), 200))
    assert len(calls) == 200
    assert states[-1].y.dtype == dtype
    assert states[-1].lipschitz < 1.2 * lipschitz
    assert max(np.linalg.norm(A @ state.y - b) for state in states[2:]) < np.linalg.norm(A @ start - b)
    np.testing.assert_allclose(states[-1].y, nnls(A, b)[0], atol=1e-5)
    np.testing.assert_array_equal(states[5].step, states[5].y - states[4].y)
    np.testing.assert_array_equal(start, original_start)


def test_fista_iterations_scale_with_square_root_of_condition_number():
    curvatures = np.geomspace(1e-4, 1, 50)
    *_, final_state = islice(iterate_fista(lambda y: curvatures * (y - 1), None, np.zeros(50), 1), 2000)
    assert np.abs(final_state.y - 1).max() < 1e-5  # Without momentum the error would be 0.8.
