"""Memory and CPU limits, tested against fake cgroup file systems in temporary directories."""

import errno
import logging
import math
import mmap
import os
import platform
import re
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace
from unittest.mock import Mock

import numpy as np
import psutil
import pytest
import threadpoolctl
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import ctvp
from ctvp.cli import run_command
from ctvp.simulate import Experiment, simulate_scan, write_simulation
from ctvp.threads import get_thread_count, limits, run_in_parallel
from ctvp.tomography.execution import memory
from ctvp.tomography.execution.memory import MemoryBudget

MB = 10**6
RESIDENT_BYTES = 150 * MB
V1, V2 = "sys/fs/cgroup/memory", "sys/fs/cgroup"
NO_LIMIT = 9223372036854771712


def format_mount(mount_root, mount_point, fs_type, options):
    return f"36 32 0:33 {mount_root} {mount_point} rw,relatime shared:9 - {fs_type} {fs_type} rw,{options}\n"


@pytest.fixture
def fake_cgroups(tmp_path_factory, monkeypatch):
    """A function that fakes cgroup files, on a machine with 64 CPUs and 100 GB free where this process uses 150 MB."""
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=100_000 * MB))
    monkeypatch.setattr(psutil.Process, "memory_info", lambda _: SimpleNamespace(rss=RESIDENT_BYTES))

    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)

    def write_cgroup_files(cgroups, files, mounts=""):
        root = tmp_path_factory.mktemp("root")
        for name, text in {"proc/self/cgroup": cgroups, "proc/self/mountinfo": mounts, **files}.items():
            (root / name).parent.mkdir(parents=True, exist_ok=True)
            (root / name).write_text(f"{text}\n")
        monkeypatch.setattr(limits, "_ROOT", root)

    return write_cgroup_files


LIMITED_LAYOUTS = {
    "v2": ("0::/job", {f"{V2}/job/memory.max": 805 * MB}),
    "v2 container": ("0::/", {f"{V2}/memory.max": 805 * MB, f"{V2}/memory.high": "max"}),
    "v2 parent": ("0::/job/step", {f"{V2}/job/memory.max": 805 * MB, f"{V2}/job/step/memory.max": "max"}),
    "v2 throttled": ("0::/job", {f"{V2}/job/memory.max": 2000 * MB, f"{V2}/job/memory.high": 805 * MB}),
    "v1": (
        "5:cpu:/other\n4:memory:/job/step\n0::/",
        {
            f"{V1}/job/memory.limit_in_bytes": 805 * MB,
            f"{V1}/job/step/memory.limit_in_bytes": NO_LIMIT,
            f"{V1}/other/memory.limit_in_bytes": MB,
        },
    ),
    "v1 container": ("4:memory:/docker/abc", {f"{V1}/memory.limit_in_bytes": 805 * MB}),
    "v1 invisible parent": ("4:memory:/pod/abc", {f"{V1}/memory.stat": f"rss 0\nhierarchical_memory_limit {805 * MB}"}),
    "v1 inside a container": (
        "4:memory:/docker/abc/job",
        {f"{V1}/job/memory.limit_in_bytes": 805 * MB},
        format_mount("/docker/abc", f"/{V1}", "cgroup", "memory"),
    ),
    "v1 mounted elsewhere": (
        "4:cpuset,memory:/job",
        {"cgroup/both/job/memory.limit_in_bytes": 805 * MB},
        format_mount("/", "/cgroup/both", "cgroup", "cpuset,memory"),
    ),
    "v2 alongside v1": (
        "1:cpu:/\n0::/job",
        {f"{V2}/unified/job/memory.max": 805 * MB},
        format_mount("/", f"/{V2}/unified", "cgroup2", "nsdelegate"),
    ),
}


@pytest.mark.parametrize("layout", LIMITED_LAYOUTS.values(), ids=LIMITED_LAYOUTS)
def test_memory_limit_is_detected(fake_cgroups, layout):
    fake_cgroups(*layout)
    assert limits.read_memory_limit().resident_bytes == limits.measure_available_memory() + RESIDENT_BYTES == 805 * MB
    assert 400 * MB < MemoryBudget(None).total_bytes < MemoryBudget(4000 * MB).total_bytes < 805 * MB


@pytest.mark.parametrize("cgroups", ["", "0::/", "4:memory:/", "0::/../outside", "nonsense"])
def test_machine_resources_apply_without_a_limit(fake_cgroups, cgroups):
    fake_cgroups(
        cgroups, {f"{V2}/memory.max": "max", f"{V1}/memory.limit_in_bytes": NO_LIMIT, f"{V2}/cpu.max": "max 100000"}
    )
    assert (limits.read_memory_limit().resident_bytes, limits.measure_available_memory()) == (math.inf, 100_000 * MB)
    assert get_thread_count() == 64
    assert MemoryBudget(500_000 * MB).total_bytes == 500_000 * MB


@pytest.mark.parametrize(
    ("cgroups", "directory", "limit", "used", "prefix"),
    [
        ("0::/", V2, "memory.max", "memory.current", ""),
        ("4:memory:/", V1, "memory.limit_in_bytes", "memory.usage_in_bytes", "total_"),
    ],
)
def test_other_processes_in_the_cgroup_count_but_the_page_cache_does_not(
    fake_cgroups, cgroups, directory, limit, used, prefix
):
    cache = f"{prefix}inactive_file {900 * MB}\n{prefix}active_file {100 * MB}" + "\nactive_file 7" * bool(prefix)
    fake_cgroups(
        cgroups,
        {f"{directory}/{limit}": 4000 * MB, f"{directory}/{used}": 3900 * MB, f"{directory}/memory.stat": cache},
    )
    assert limits.measure_available_memory() == 1100 * MB
    assert 500 * MB < MemoryBudget(None).total_bytes < RESIDENT_BYTES + 1100 * MB


@settings(max_examples=40, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(limit=st.integers(100, 5000), other_usage=st.integers(0, 5000), requested=st.none() | st.integers(100, 9000))
def test_budget_never_exceeds_the_limit(fake_cgroups, limit, other_usage, requested):
    fake_cgroups("0::/", {f"{V2}/memory.max": limit * MB, f"{V2}/memory.current": RESIDENT_BYTES + other_usage * MB})
    budget = MemoryBudget(requested and requested * MB)
    assert budget.total_bytes < limit * MB
    assert requested or budget.available_bytes <= 1 or budget.total_bytes + other_usage * MB < limit * MB


def test_default_budget_grows_to_a_requirement_that_fits_in_the_free_memory(fake_cgroups):
    fake_cgroups("0::/", {f"{V2}/memory.max": 3000 * MB, f"{V2}/memory.current": 1000 * MB})
    budget = MemoryBudget(None)
    assert budget.available_bytes < 1500 * MB
    budget.require(1500 * MB)
    assert budget.available_bytes == 1500 * MB
    with pytest.raises(ctvp.InputError, match="default memory budget"):
        budget.require(2200 * MB)


@pytest.mark.slow
def test_limit_is_reported_when_it_reduces_the_budget_or_stops_the_run(fake_cgroups, caplog):
    def run_with_limit(limit, **options):
        fake_cgroups("0::/", {f"{V2}/memory.max": limit * MB})
        ctvp.reconstruct(
            simulate_scan(Experiment(views=24, rows=4, columns=24)).scan, calibrate="none", method="fbp", **options
        )

    with caplog.at_level(logging.INFO, "ctvp"):
        run_with_limit(1000, memory="4GB")
    assert "cut to 950 MB" in caplog.text
    with pytest.raises(ctvp.InputError, match=r"limit of this container or batch job, 200 MB") as error:
        run_with_limit(200)
    run_with_limit(int(re.search(r"Ask for (\d+) MB", str(error.value))[1]))


@pytest.mark.parametrize(
    ("variables", "expected_mebibytes"),
    [
        ({"MEM_PER_NODE": "2048"}, 2048),
        ({"MEM_PER_CPU": "500", "CPUS_ON_NODE": "4", "CPUS_PER_TASK": "2"}, 2000),
        ({"MEM_PER_CPU": "500", "CPUS_PER_TASK": "2"}, 1000),
        ({"MEM_PER_CPU": "50"}, 50 * 64),
        ({"MEM_PER_NODE": "8000"}, 4000),
        ({"MEM_PER_NODE": "0"}, 4000),
        ({"MEM_PER_NODE": ""}, 4000),
    ],
    ids=str,
)
def test_slurm_allocation_limits_the_budget(fake_cgroups, monkeypatch, variables, expected_mebibytes):
    fake_cgroups("0::/", {f"{V2}/memory.max": 4000 * 2**20})
    for name, value in variables.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert limits.measure_available_memory() == expected_mebibytes * 2**20 - RESIDENT_BYTES
    assert MemoryBudget(100_000 * MB).total_bytes == pytest.approx(0.95 * expected_mebibytes * 2**20)


PEAK_MEMORY_SCRIPT = """
import atexit, pathlib, resource, sys
resource.setrlimit(resource.RLIMIT_AS, (int(sys.argv.pop()) * 10**6,) * 2)
atexit.register(lambda: print(pathlib.Path("/proc/self/status").read_text()))
from ctvp.cli import main
main()
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces RLIMIT_AS")
def test_advised_address_space_suffices_and_advised_budget_is_near_the_peak(tmp_path):
    write_simulation(simulate_scan(Experiment(views=24, rows=64, columns=96)), tmp_path / "scan.h5")
    ctvp.reconstruct(tmp_path / "scan.h5", calibrate="none", method="fbp")  # fills the kernel cache

    def run_with_limit(megabytes, *options):
        arguments = ["reconstruct", "scan.h5", "-o", "result.h5", "--calibrate", "none", "--method", "fbp", *options]
        command = [sys.executable, "-c", PEAK_MEMORY_SCRIPT, *arguments, megabytes]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)

    rejected = run_with_limit("750")
    assert rejected.returncode == 2 and "`ulimit -v`), 750 MB" in rejected.stderr, rejected.stderr
    limit, budget = re.search(r"Ask for (\d+) MB or more, and give --memory (\d+)MB", rejected.stderr).groups()
    accepted = run_with_limit(limit, "--memory", f"{budget}MB")
    assert accepted.returncode == 0, accepted.stderr
    peak_bytes = 1024 * int(re.search(r"VmHWM:\s+(\d+)", accepted.stdout)[1])
    assert peak_bytes <= int(budget) * MB <= 1.2 * peak_bytes


def test_result_loads_without_its_volume_if_that_cannot_be_mapped(monkeypatch):
    monkeypatch.setattr(mmap, "mmap", Mock(side_effect=OSError(errno.ENOMEM, "Cannot allocate memory")))
    result = ctvp.Result.load(Path(__file__).parent / "io/format_1.h5")
    assert len(result.geometry) > 0
    with pytest.raises(ctvp.InputError, match="ulimit -v"):
        _ = result.volume


@pytest.mark.parametrize(
    ("quota", "thread_count"), [(300_000, 3), (250_000, 2), (20_000, 1), (9_000_000, 64), (None, 64)], ids=str
)
@pytest.mark.parametrize("version", [1, 2])
def test_thread_count_follows_the_cpu_quota(fake_cgroups, version, quota, thread_count):
    if version == 2:
        fake_cgroups(
            "0::/job/step", {f"{V2}/job/cpu.max": f"{quota or 'max'} 100000", f"{V2}/job/step/cpu.max": "max 1000"}
        )
    else:
        job = f"{V2}/cpu,cpuacct/job"
        files = {f"{job}/cpu.cfs_quota_us": quota or -1, f"{job}/cpu.cfs_period_us": 100_000}
        fake_cgroups(
            "3:cpuset:/\n2:cpu,cpuacct:/job", files, format_mount("/", f"/{V2}/cpu,cpuacct", "cgroup", "cpu,cpuacct")
        )
    assert len(run_in_parallel(range, 1000)) == thread_count


@pytest.mark.slow
def test_blas_is_single_threaded_during_a_run_and_restored_afterward():
    def get_blas_thread_counts():
        return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

    scan, counts_during_run = simulate_scan(Experiment(views=24, rows=4, columns=24)).scan, set()
    with threadpoolctl.threadpool_limits(2, user_api="blas"):
        before = get_blas_thread_counts()
        ctvp.reconstruct(
            scan, calibrate="none", method="fbp", progress=lambda *_: counts_during_run.update(get_blas_thread_counts())
        )
        assert counts_during_run == {1} and get_blas_thread_counts() >= before


ALLOCATOR_SCRIPT = """
import sys, numpy, psutil
from ctvp.cli.allocator import tune_allocator

def is_memory_retained():
    before = psutil.Process().memory_info().rss
    numpy.ones(200_000_000, "u1")
    return psutil.Process().memory_info().rss - before > 100_000_000

with tune_allocator(10**9, (100, int(sys.argv[1]), 100)):
    print(is_memory_retained())
print(is_memory_retained())
"""


@pytest.mark.skipif(platform.libc_ver()[0] != "glibc", reason="tunes glibc's allocator")
@pytest.mark.parametrize(("row_count", "expected"), [(10, "True"), (1000, "False")])
@pytest.mark.slow
def test_freed_memory_is_retained_only_inside_the_context_and_with_an_ample_budget(row_count, expected):
    output = subprocess.check_output([sys.executable, "-c", ALLOCATOR_SCRIPT, str(row_count)], text=True)
    assert output.split() == [expected, "False"]


@pytest.mark.slow
def test_only_the_command_changes_the_allocator_settings(tmp_path, monkeypatch):
    write_simulation(simulate_scan(Experiment(views=24, rows=4, columns=24)), scan_path := tmp_path / "scan.h5")
    monkeypatch.setattr(memory, "ctypes", Mock())
    monkeypatch.setattr(memory, "sys", SimpleNamespace(platform="linux"))
    mallopt = memory.ctypes.CDLL.return_value.mallopt
    ctvp.reconstruct(scan_path, calibrate="none", method="fbp", memory="2GB")
    assert not mallopt.called
    options = ["--calibrate", "none", "--method", "fbp", "--memory", "2GB", "--quiet"]
    assert run_command(["reconstruct", str(scan_path), "-o", str(tmp_path / "result.h5"), *options]) == 0
    assert mallopt.called


@pytest.mark.parametrize(("shape", "max_megabytes"), [((720, 256, 512), 650), ((900, 1, 1280), 260)])
@pytest.mark.slow
def test_minimum_budget_for_a_large_scan_stays_small(monkeypatch, shape, max_megabytes):
    """`max_megabytes` excludes the memory reserved for the program."""
    view_count, _, column_count = shape
    angles, u = np.arange(view_count) * np.pi / view_count, np.linspace(-2, 2, column_count)
    disc = np.sqrt(np.maximum(1 - (u - np.cos(angles)[:, None, None] / 2) ** 2, 0))
    monkeypatch.setattr(MemoryBudget, "require", Mock(side_effect=ctvp.InputError("budget checked")))
    with pytest.raises(ctvp.InputError, match="budget checked"):
        ctvp.reconstruct(np.broadcast_to(disc, shape), angles, signal="linear")
    assert 0 < MemoryBudget.require.call_args.args[0] <= max_megabytes * 10**6
