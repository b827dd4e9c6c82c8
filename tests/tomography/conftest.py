import numpy as np
import pytest

from ctvp.simulate import Experiment, simulate_scan


@pytest.fixture(scope="module", autouse=True)
def single_cpu():
    """Report one available CPU, as these scans are too small to gain from threads. A test may patch another count."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ctvp.threads.count_available_cpus", lambda: 1)
        yield


@pytest.fixture(scope="session")
def simulate():
    """A function that simulates a small scan. Its keyword arguments override the fields of `Experiment`."""

    def simulate_small_scan(seed=0, **overrides):
        return simulate_scan(Experiment(**{"views": 60, "rows": 20, "columns": 64} | overrides), seed)

    return simulate_small_scan


@pytest.fixture(scope="session")
def distance():
    """A function that returns the L2 distance of `actual` from `expected`, relative to the norm of `expected`."""
    return lambda actual, expected: float(np.linalg.norm(actual - expected) / np.linalg.norm(expected))
