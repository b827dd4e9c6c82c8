"""End-to-end reconstructions on a cluster."""

import os
import socket
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace

import distributed
import numpy as np
import pytest

import ctvp
from ctvp.cli import run_command
from ctvp.cluster import connect
from ctvp.geometry.pose import to_pose_table
from ctvp.simulate import Experiment, simulate_scan, write_simulation

pytestmark = pytest.mark.slow

# Runs the command, and exits on any attempt to bind or connect a socket.
OFFLINE_SCRIPT = """
import os, runpy, sys
sys.addaudithook(lambda event, _: event in ("socket.bind", "socket.connect") and os._exit(77))
try:
    runpy.run_module("ctvp", run_name="__main__")
finally:
    assert "distributed" not in sys.modules
"""


@pytest.fixture(scope="module")
def scan(tmp_path_factory):
    """A small scan, with the slab size reduced so that each stage has several slabs, as for a large scan."""
    path = tmp_path_factory.mktemp("scan") / "scan.h5"
    experiment = Experiment(phantom="pillar", views=40, rows=56, columns=64, centre=1.5, shift_jitter=0.7)
    write_simulation(simulate_scan(experiment), path)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("ctvp.tomography.model.planning.MAX_REGION_PIXELS", 100_000)
        patch.setattr("ctvp.tomography.calibration.level_reading.MAX_REGION_PIXELS", 100_000)
        patch.setattr("ctvp.tomography.calibration.pyramid._MAX_OVERVIEW_PIXELS", 25_000)
        patch.setattr("ctvp.tomography.model.planning._MAX_SLAB_VOXELS", 1)
        patch.setattr("ctvp.tomography.supports.compact.CompactSupport.min_level_width", 16)
        yield path


def test_cluster_result_equals_the_local_result_although_a_worker_is_killed(cluster, scan, tmp_path, monkeypatch):
    local_result, killed_pid = ctvp.reconstruct(scan), cluster.workers[0].pid

    class TaskMonitor(distributed.WorkerPlugin):
        started_count = 0

        def transition(self, key, start, finish, **_):
            if finish == "executing":
                self.started_count += 1
                (tmp_path / f"{os.getpid()}-{self.started_count}").touch()
                if (os.getpid(), self.started_count) == (killed_pid, 3):
                    os.kill(killed_pid, 9)

    monkeypatch.chdir(scan.parent)  # the workers have another working directory, and must still find the file
    with cluster.create_client() as client:
        client.register_plugin(TaskMonitor(), name="monitor")
        result = ctvp.reconstruct(scan.name, scheduler=client, output=tmp_path / "r.h5")
        client.unregister_worker_plugin("monitor")
    assert all((tmp_path / f"{worker.pid}-3").exists() for worker in cluster.workers)
    assert [worker.poll() for worker in cluster.workers] == [-9, None]
    np.testing.assert_allclose(to_pose_table(result.geometry), to_pose_table(local_result.geometry), rtol=0, atol=1e-5)
    np.testing.assert_allclose(result.volume, local_result.volume, rtol=0, atol=1e-4 * local_result.volume.max())


def test_worker_memory_limit_caps_the_budget(cluster, scan, tmp_path):
    (tmp_path / "sys/fs/cgroup").mkdir(parents=True)
    (tmp_path / "sys/fs/cgroup/memory.max").write_text("200000000")
    (tmp_path / "proc/self").mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text("0::/")

    def set_filesystem_root(root):
        from ctvp.threads import limits

        limits._ROOT = root

    with cluster.create_client() as client:
        client.run(set_filesystem_root, tmp_path, workers=[min(client.nthreads())])
        try:
            with pytest.raises(ctvp.InputError, match="190 MB, is too small"):
                ctvp.reconstruct(scan, scheduler=client, memory="8GB", calibrate="none")
        finally:
            client.run(set_filesystem_root, Path("/"))


def test_dask_memory_limit_caps_the_budget(empty_cluster, scan):
    empty_cluster.ensure_workers(1, "--memory-limit", "300MB")
    with pytest.raises(ctvp.InputError, match="240 MB, is too small"):
        ctvp.reconstruct(scan, scheduler=empty_cluster.address, memory="8GB", calibrate="none")


def run_offline(scan, directory, *flags):
    command = [sys.executable, "-c", OFFLINE_SCRIPT, "reconstruct", scan, "-o", directory / "result.h5", *flags]
    return subprocess.run(command, capture_output=True, text=True, timeout=600)


def test_local_run_opens_no_socket(scan, tmp_path):
    process = run_offline(scan, tmp_path, "--rows", "30:31")
    assert process.returncode == 0, process.stderr


def test_command_reports_an_unreachable_scheduler(scan, tmp_path, monkeypatch, capsys):
    monkeypatch.setitem(connect.__wrapped__.__kwdefaults__, "timeout", 0.5)
    with socket.socket() as reserved_socket:
        reserved_socket.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{reserved_socket.getsockname()[1]}"
        status = run_command(["reconstruct", str(scan), "-o", str(tmp_path / "result.h5"), "--scheduler", address])
    assert status == 2
    assert f"Cannot reach a Dask scheduler at {address}" in capsys.readouterr().err
    assert not list(tmp_path.iterdir())


def test_workers_run_a_closure_and_an_unpicklable_regulariser_fails_at_once(cluster):
    scan = simulate_scan(Experiment(views=24, rows=4, columns=24, centre=0, shift_jitter=0, angle_jitter=0)).scan
    address, lock = cluster.address, threading.Lock()
    regulariser = SimpleNamespace(prox=lambda volume, step: np.maximum(volume - 0.1 * step, 0))
    local, remote = (
        ctvp.reconstruct(scan, calibrate="none", regulariser=regulariser, scheduler=scheduler)
        for scheduler in (None, address)
    )
    np.testing.assert_allclose(remote.volume, local.volume, atol=1e-6)
    with pytest.raises(ctvp.InputError, match="must be picklable"):
        ctvp.reconstruct(scan, regulariser=lambda shape: lock and regulariser, scheduler=address, progress=pytest.fail)
