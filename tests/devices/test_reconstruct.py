"""The whole pipeline on a device, against the same code on the CPU."""

import logging
import sys
from importlib import import_module

import numpy as np
import pytest

import ctvp
from ctvp.devices import Gpu, use_device
from ctvp.errors import InputError
from ctvp.simulate import Experiment, simulate_scan
from ctvp.tomography.execution.memory import MemoryBudget

PLATE = {"plate": "tilt-series", "first_angle": -0.8, "span": 1.6, "radius": None, "half_height": None}
# For each kind of scan: the simulation, and whether the poses are calibrated or given.
CASES = {
    "calibrated": (Experiment(views=24, rows=6, columns=32, stripes=0.03), True),
    "flat sample": (Experiment(views=13, rows=20, columns=24, **PLATE), False),
    "fan beam": (Experiment(views=30, rows=1, columns=32, span=2 * np.pi, source_distance=90), False),
}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ctvp.CtvpWarning")
@pytest.mark.parametrize("case", CASES)
def test_result_matches_the_cpu(cupy, case, caplog):
    experiment, is_calibrated = CASES[case]
    simulation = simulate_scan(experiment)
    options = {} if is_calibrated else {"geometry": simulation.geometry, "calibrate": "none"}
    with caplog.at_level(logging.INFO, "ctvp"):
        expected = ctvp.reconstruct(simulation.scan, device="cpu", **options)
        assert "GPU" not in caplog.text
        actual = ctvp.reconstruct(simulation.scan, device="cuda", **options)
        assert "Computing on the GPU" in caplog.text
    assert np.abs(actual.geometry.shift_u - expected.geometry.shift_u).max() < 1e-3
    assert np.linalg.norm(actual.volume - expected.volume) < 5e-3 * np.linalg.norm(expected.volume)
    assert actual.verdict.grade == expected.verdict.grade


def test_missing_cupy_is_an_error_only_if_a_gpu_is_required(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", None)
    monkeypatch.setitem(sys.modules, "ctvp.kernels.cuda", None)
    with use_device("auto") as gpu:
        assert gpu is None
    with pytest.raises(InputError, match=r"pip install '.\[cuda\]'. Or give --device cpu"), use_device("cuda"):
        pass


def test_regions_must_fit_the_memory_of_the_gpu(mock_gpu, monkeypatch):
    monkeypatch.setattr(import_module("ctvp.kernels.cuda"), "open_gpu", lambda: ("small", 300 * 10**6))
    with use_device("cuda") as gpu:
        assert gpu == Gpu("small", 300 * 10**6)
        budget = MemoryBudget(4 * 10**9)
    assert 75 * 10**6 < budget.available_bytes <= 150 * 10**6
    with pytest.raises(InputError, match="300 MB that are free on the GPU"):
        budget.require(200 * 10**6)
