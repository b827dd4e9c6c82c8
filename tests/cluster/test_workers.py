"""Tasks are lambdas and closures, which are pickled by value, as the workers cannot import this file."""

import itertools
import os
import select
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from pathlib import Path

import distributed
import numpy as np
import pytest

from ctvp.cluster import connect
from ctvp.errors import InputError

pytestmark = pytest.mark.slow


def test_outputs_arrive_in_order_from_both_workers(cluster):
    with connect(cluster.address) as workers:
        outputs = list(workers.map(lambda n: time.sleep(0.1 * (n % 3 == 0)) or (n, os.getpid()), range(9)))
        assert list(workers.map(abs, [])) == []
    assert [n for n, _ in outputs] == list(range(9))
    assert {process for _, process in outputs} == {worker.pid for worker in cluster.workers}


def test_tasks_are_consumed_only_as_outputs_are_taken(cluster):
    tasks = itertools.count()
    with connect(cluster.scheduler_file) as workers:
        outputs = workers.map(abs, tasks)
        assert [next(outputs) for _ in range(5)] == [0, 1, 2, 3, 4]
        outputs.close()
    assert next(tasks) == 5 + 2


def test_worker_runs_one_task_at_a_time_even_for_two_clients(cluster):
    def run_client(_):
        with connect(cluster.address) as workers:
            return list(workers.map(lambda _: (os.getpid(), time.time(), time.sleep(0.1) or time.time()), range(4)))

    with ThreadPoolExecutor(2) as executor:
        intervals = sorted(itertools.chain(*executor.map(run_client, range(2))))
    assert all(a[0] != b[0] or a[2] <= b[1] for a, b in itertools.pairwise(intervals))


def test_client_stays_open_and_large_arrays_are_transferred(cluster):
    array = np.arange(3e6)
    with cluster.create_client() as client:
        with connect(client) as workers:
            np.testing.assert_array_equal(next(workers.map(np.negative, [array])), -array)
        assert client.submit(abs, -1).result() == 1
    with pytest.raises(InputError, match="closed"), connect(client):
        pass


@contextmanager
def open_throttled_proxy(address, bytes_per_second):
    """Yield the address of a rate-limited proxy to a loopback `address`, and the sizes of the response chunks."""
    chunk_sizes = []

    def forward_traffic(client):
        with suppress(OSError), client, socket.create_connection(("127.0.0.1", int(address.split(":")[-1]))) as server:
            while chunk := (ready := select.select([client, server], [], [])[0][0]).recv(1 << 15):
                (client if ready is server else server).sendall(chunk)
                if ready is server:
                    chunk_sizes.append(len(chunk))
                    time.sleep(len(chunk) / bytes_per_second)

    def accept_connections():
        with suppress(OSError):
            while True:
                threading.Thread(target=forward_traffic, args=listener.accept()[:1], daemon=True).start()

    with socket.create_server(("127.0.0.1", 0)) as listener:
        threading.Thread(target=accept_connections, daemon=True).start()
        yield f"127.0.0.1:{listener.getsockname()[1]}", chunk_sizes


def test_output_is_transferred_once_over_a_slow_link(cluster, monkeypatch):
    monkeypatch.setattr("ctvp.cluster._POLL_INTERVAL", 0.05)

    def generate_noise(seed):
        return np.random.default_rng(seed).bytes(500_000)

    with open_throttled_proxy(cluster.address, 1e6) as (address, chunk_sizes), connect(address) as workers:
        assert list(workers.map(generate_noise, [1])) == [generate_noise(1)]
    assert 500_000 < sum(chunk_sizes) < 700_000


def test_adaptive_cluster_grows_with_the_remaining_tasks_and_shrinks_afterward(tmp_path):
    options = {"host": "127.0.0.1", "dashboard_address": None, "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"}}
    with (
        distributed.LocalCluster(
            n_workers=0, threads_per_worker=1, processes=False, protocol="tcp", **options
        ) as cluster,
        distributed.Client(cluster, set_as_default=False) as client,
    ):
        cluster.adapt(minimum=0, maximum=3, interval="50ms", target_duration="50ms", wait_count=15)
        with connect(client, worker_timeout=20) as workers:
            for _ in range(2):
                names = workers.map(lambda _: time.sleep(0.1) or distributed.get_worker().name, range(15))
                assert len(set(names)) == 3
                deadline = time.monotonic() + 60
                while client.nthreads():
                    assert time.monotonic() < deadline
                    time.sleep(0.05)


def test_worker_address_raises_input_error(cluster):
    with (
        cluster.create_client() as client,
        pytest.raises(InputError, match="of a Worker"),
        connect(min(client.nthreads())),
    ):
        pass


def test_task_exception_keeps_its_type(cluster):
    with connect(cluster.address) as workers, pytest.raises(ZeroDivisionError):
        list(workers.map(lambda n: 1 / n, [1, 0, 2]))


def test_file_missing_on_a_worker_raises_input_error(cluster, tmp_path):
    with connect(cluster.address) as workers, pytest.raises(InputError, match=r"worker.*scan\.h5.*same full path"):
        list(workers.map(Path.read_bytes, [tmp_path / "scan.h5"]))


def test_task_is_retried_when_its_worker_dies(cluster, tmp_path):
    def compute_square_or_exit(n):
        if n == 3 and not (tmp_path / "died").exists():
            (tmp_path / "died").touch()
            os._exit(1)
        return n * n

    with connect(cluster.address) as workers:
        assert list(workers.map(compute_square_or_exit, range(8))) == [n * n for n in range(8)]
    assert sum(worker.poll() is None for worker in cluster.workers) == 1


def test_output_lost_with_its_worker_is_recomputed(cluster):
    with connect(cluster.address) as workers:
        outputs = workers.map(abs, range(6))
        assert next(outputs) == 0
        time.sleep(0.3)
        cluster.kill_process(cluster.workers[0])
        assert list(outputs) == [1, 2, 3, 4, 5]


def test_loss_of_all_workers_or_the_scheduler_raises_input_error(empty_cluster):
    with pytest.raises(InputError, match="no workers"), connect(empty_cluster.address, worker_timeout=0):
        pass
    with connect(empty_cluster.ensure_workers(1).address, timeout=2, worker_timeout=0) as workers:
        with pytest.raises(InputError, match=r"no workers.*--resume"):
            list(workers.map(os._exit, [1]))
        outputs = workers.map(time.sleep, [0, 60])
        empty_cluster.ensure_workers(1)
        next(outputs)
        empty_cluster.kill_process(empty_cluster.scheduler)
        with pytest.raises(InputError, match="stopped responding"):
            next(outputs)


def test_task_that_keeps_killing_workers_raises_input_error(monkeypatch, request):
    monkeypatch.setenv("DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES", "0")
    strict_cluster = request.getfixturevalue("empty_cluster").ensure_workers(1)
    with connect(strict_cluster.address) as workers, pytest.raises(InputError, match="died on the same slab"):
        list(workers.map(os._exit, [1]))


def test_worker_with_another_version_is_rejected(empty_cluster, tmp_path):
    (tmp_path / "other/ctvp-99.dist-info").mkdir(parents=True)
    (tmp_path / "other/ctvp-99.dist-info/METADATA").write_text("Name: ctvp\nVersion: 99\n")
    empty_cluster.ensure_workers(1, PYTHONPATH=str(tmp_path / "other"))
    with pytest.raises(InputError, match="has ctvp 99"), connect(empty_cluster.address):
        pass


@pytest.mark.parametrize("listening", [False, True])
def test_port_without_a_scheduler_raises_input_error(listening):
    with socket.socket() as reserved_socket:
        reserved_socket.bind(("127.0.0.1", 0))
        if listening:
            reserved_socket.listen()
        address = f"127.0.0.1:{reserved_socket.getsockname()[1]}"
        with pytest.raises(InputError, match=f"Cannot reach.*{address}"), connect(address, timeout=0.5):
            pass


@pytest.mark.parametrize("address", ["", " ", "tcp://", ":", "tcp://:x", "no such file.json", 8786, None])
def test_invalid_address_is_rejected_before_connecting(monkeypatch, address):
    monkeypatch.delattr("distributed.Client.start")
    with pytest.raises(InputError, match="tcp://HOST:PORT"), connect(address):
        pass


def test_missing_dask_raises_input_error():
    code = "import sys; sys.modules['distributed'] = None; import ctvp.cluster"
    message = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stderr
    assert "InputError: A scheduler needs Dask" in message
