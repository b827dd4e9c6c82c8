"""Whole scans on the workers of a cluster."""

import os
import shutil
import time
from pathlib import Path

import numpy as np
import pytest

import ctvp
from ctvp.cluster import connect
from ctvp.simulate import Experiment, simulate_scan, write_simulation

pytestmark = pytest.mark.slow


def test_workers_process_whole_scans_with_relative_paths(cluster, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    write_simulation(simulate_scan(Experiment(views=20, rows=2, columns=32)), "scan.h5")
    shutil.copy("scan.h5", "flats.h5")
    options = {"calibrate": "none", "method": "fbp"}
    expected = ctvp.reconstruct("scan.h5", **options).volume
    monkeypatch.setattr("ctvp.api.batch.task.read_scan", None)  # in this process only
    scans = ["scan.h5", "missing.h5"]
    done, failed = ctvp.reconstruct_batch(scans, "out", scheduler=cluster.address, flats="flats.h5", **options)
    assert (done.scan, done.grade, failed.grade) == ("scan.h5", "uncalibrated", "failed") and done.report.exists()
    np.testing.assert_allclose(ctvp.Result.load("out/scan.h5").volume, expected, atol=1e-6)


def test_slow_task_does_not_delay_the_others(cluster, tmp_path):
    def run_task(index):
        deadline = time.monotonic() + 60
        while index == 0 and not (tmp_path / "released").exists() and time.monotonic() < deadline:
            time.sleep(0.02)
        return os.getpid()

    outputs = {}
    with connect(cluster.address) as workers:
        for index, process_id in workers.map_unordered(run_task, range(4)):
            outputs[index] = process_id
            if index == 3:
                Path(tmp_path, "released").touch()
    assert list(outputs) == [1, 2, 3, 0] and outputs[0] != outputs[1] == outputs[3]
