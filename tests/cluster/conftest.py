"""A real scheduler and worker processes, on the loopback interface only."""

import json
import os
import subprocess
import sys
import time

import pytest

distributed = pytest.importorskip("distributed", reason="install the cluster extra")

LOOPBACK_OPTIONS = ["--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]


class Cluster:
    def __init__(self, directory):
        self.directory, self.scheduler_file = directory, directory / "scheduler.json"
        self.workers, self.processes = [], []

    def __enter__(self):
        try:
            self.scheduler = self._start_process("scheduler", "--port", "0", "--scheduler-file", self.scheduler_file)
            self._wait_until(
                lambda: self.scheduler_file.exists() and self.scheduler_file.read_text().rstrip().endswith("\n}")
            )
            self.address = json.loads(self.scheduler_file.read_text())["address"]
        except BaseException:
            self.__exit__()
            raise
        return self

    def __exit__(self, *exception):
        for process in self.processes:
            process.kill()
            process.wait()

    def ensure_workers(self, count, *options, **environment):
        """Start workers until `count` are alive. Each has spare threads, on which ctvp must not run a second task."""
        self.workers = [worker for worker in self.workers if worker.poll() is None]
        options = ["--no-nanny", "--nthreads", "3", "--local-directory", self.directory, *options]
        while len(self.workers) < count:
            self.workers.append(self._start_process("worker", self.address, *options, **environment))
        with self.create_client() as client:
            self._wait_until(lambda: len(client.nthreads()) == count)
        return self

    def create_client(self):
        return distributed.Client(self.address, set_as_default=False)

    def kill_process(self, process):
        process.kill()
        process.wait()

    def _start_process(self, role, *options, **environment):
        command = [sys.executable, "-m", "dask", role, *map(str, options), *LOOPBACK_OPTIONS]
        with (self.directory / "log.txt").open("a") as log:
            process = subprocess.Popen(
                command, stdout=log, stderr=log, cwd=self.directory, env=os.environ | environment
            )
        self.processes.append(process)
        return process

    def _wait_until(self, condition):
        deadline = time.monotonic() + 120
        while not condition():
            assert time.monotonic() < deadline, (self.directory / "log.txt").read_text()
            time.sleep(0.1)


@pytest.fixture(scope="module")
def shared_cluster(tmp_path_factory):
    with Cluster(tmp_path_factory.mktemp("cluster")) as cluster:
        yield cluster


@pytest.fixture
def cluster(shared_cluster):
    """A cluster with two workers. A worker that a test kills is replaced for the next test."""
    return shared_cluster.ensure_workers(2)


@pytest.fixture
def empty_cluster(tmp_path):
    with Cluster(tmp_path) as cluster:
        yield cluster
