"""The registry of projectors."""

import subprocess
import sys

import numpy as np
import pytest

from ctvp import Geometry, Projector
from ctvp.errors import InputError
from ctvp.operators.backend import BACKENDS, create_backend

GEOMETRY = Geometry([0.2, 1.1, 2.5], (14, 20), shift_u=0.4, roll=0.1)

LIST_HEAVY_IMPORTS = """
import sys
from ctvp import Geometry
from ctvp.operators.backend import create_backend
create_backend(Geometry([0, 1], (2, 8)), (2, 8, 8), "float32")
print([name for name in ("pylops", "scipy.sparse") if name in sys.modules])
"""


def test_one_registration_makes_a_backend_available_everywhere(monkeypatch):
    monkeypatch.setitem(BACKENDS, "other", BACKENDS["sparse"])
    volume = np.ones((2, 3, 3), np.float32)
    expected = create_backend(GEOMETRY, volume.shape, "float32", name="other").forward(volume)
    np.testing.assert_array_equal(Projector(GEOMETRY, "other", volume_shape=volume.shape) @ volume, expected)
    with pytest.raises(InputError, match=r"'unknown'.*'fourier' or 'cone' or 'sparse' or 'other'"):
        create_backend(GEOMETRY, volume.shape, "float32", name="unknown")


@pytest.mark.slow
@pytest.mark.parametrize("basis", [[[1, 0, 0], [0.3, 1, -0.2], [0, 0, 1]], [[1, 0, 0], [0, 1, 0], [-0.3, 0.2, 1]]])
def test_backends_agree_on_a_sheared_grid(basis):
    z, y, x = np.indices((16, 16, 16)) - np.reshape([8.0, 7.0, 7.7], (3, 1, 1, 1))
    volume = np.exp(-(x**2 + y**2 + z**2) / 8).astype(np.float32)
    fourier, sparse = (create_backend(GEOMETRY, volume.shape, "float32", basis, name) for name in ("fourier", "sparse"))
    for compute in (lambda each: each.forward(volume), lambda each: each.compute_derivatives(volume, ["angle"])):
        expected = compute(fourier)
        assert np.linalg.norm(compute(sparse) - expected) < 0.02 * np.linalg.norm(expected)


@pytest.mark.slow
def test_fourier_backend_imports_neither_pylops_nor_scipy_sparse():
    assert subprocess.check_output([sys.executable, "-c", LIST_HEAVY_IMPORTS], text=True).strip() == "[]"
