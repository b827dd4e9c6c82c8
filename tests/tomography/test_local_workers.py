import threading

import numpy as np
import pytest

import ctvp
import ctvp.threads
from ctvp.simulate import Experiment, simulate_scan
from ctvp.threads import get_thread_count
from ctvp.tomography.execution.runtime import LocalWorkers, Runtime, report_progress


@pytest.fixture(autouse=True)
def use_eight_cpus(monkeypatch):
    monkeypatch.setattr(ctvp.threads, "count_available_cpus", lambda: 8)


def test_tasks_overlap_and_share_the_threads():
    barrier = threading.Barrier(3, timeout=10)

    def run_task(index):
        barrier.wait()
        return index, get_thread_count()

    assert list(LocalWorkers(100).map(run_task, range(6))) == [(index, 2) for index in range(6)]


def test_only_as_many_tasks_overlap_as_fit_the_memory():
    assert Runtime().select_workers(task_bytes=40, available_bytes=100) == LocalWorkers(2)
    workers = Runtime().select_workers(task_bytes=60, available_bytes=100)
    assert set(workers.map(lambda _: threading.current_thread(), range(3))) == {threading.current_thread()}


def test_a_failure_cancels_the_other_tasks():
    def run_task(index):
        while index:
            report_progress(0.5)
        raise ValueError("first task")

    with pytest.raises(ValueError, match="first task"):
        list(LocalWorkers(2).map(run_task, range(2)))


@pytest.mark.slow
def test_concurrent_slabs_give_the_same_volume(monkeypatch):
    monkeypatch.setattr("ctvp.tomography.model.planning._MAX_SLAB_VOXELS", 1)
    simulation = simulate_scan(Experiment(views=24, rows=80, columns=24, shift_jitter=0, angle_jitter=0, centre=0))
    options = {"calibrate": "none", "method": "tv"}
    serial, concurrent = (ctvp.reconstruct(simulation.scan, threads=count, **options).volume for count in (1, 8))
    np.testing.assert_allclose(concurrent, serial, atol=1e-4 * serial.max())
