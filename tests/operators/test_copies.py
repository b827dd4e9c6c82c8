"""A projector that has been used can be copied, pickled, and inherited by a forked process."""

import copy
import os
import pickle
import subprocess
import sys

import numpy as np
import pytest

from ctvp import Geometry, Projector

# The parent starts its thread pool. The child then uses an inherited, a new and a pickled projector,
# and repeats the parent's reconstruction.
FORK_SCRIPT = """
import multiprocessing, threading, warnings, numpy as np, ctvp, ctvp.threads
ctvp.threads.count_available_cpus = lambda: 2

def create_projector():
    return ctvp.Projector(ctvp.Geometry(np.linspace(0, 3, 130), (32, 48), pitch=0.05))

inherited = create_projector()

def reconstruct_noise(seed):
    line_integrals = np.random.default_rng(seed).random((130, 32, 48), np.float32)
    with warnings.catch_warnings(action="ignore"):
        return ctvp.reconstruct(line_integrals, geometry=inherited.geometry, calibrate="none", method="fbp").volume

def compute_checksum(source):
    A = {"inherited": inherited, "new": create_projector()}[source] if isinstance(source, str) else source
    return float((A.H @ (A @ np.ones(A.dims))).sum())

expected_checksum, expected_volume = compute_checksum(inherited), reconstruct_noise(0)
assert any(thread.name.startswith("ctvp") for thread in threading.enumerate())
with multiprocessing.get_context("fork").Pool(1) as pool:
    checksums = pool.map_async(compute_checksum, ["inherited", "new", inherited]).get(60)
    np.testing.assert_allclose(checksums, expected_checksum, rtol=1e-4)
    np.testing.assert_allclose(pool.apply_async(reconstruct_noise, [0]).get(60), expected_volume, atol=1e-5)
np.testing.assert_allclose(compute_checksum(inherited), expected_checksum, rtol=1e-4)
"""

pytestmark = pytest.mark.slow


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda A: pickle.loads(pickle.dumps(A))])
@pytest.mark.parametrize(
    ("backend", "row_count", "pitch"), [("fourier", 1, 0), ("fourier", 4, 0), ("fourier", 4, 0.1), ("sparse", 4, 0.1)]
)
def test_copy_gives_the_same_results(duplicate, backend, row_count, pitch):
    geometry = Geometry([0.1, 1, 2], (row_count, 10), shift_u=0.4, pitch=pitch)
    A = Projector(geometry, backend, "float64", volume_shape=(row_count, 7, 9))
    volume = np.random.default_rng(0).random(A.dims)
    views = A @ volume
    np.testing.assert_allclose(duplicate(A) @ volume, views, atol=1e-12)
    np.testing.assert_allclose(duplicate(A.H) @ views, A.H @ views, atol=1e-12)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="os.fork is not available")
def test_forked_child_does_not_wait_for_the_parents_threads():
    process = subprocess.run([sys.executable, "-c", FORK_SCRIPT], capture_output=True, text=True, timeout=200)
    assert process.returncode == 0, process.stderr
