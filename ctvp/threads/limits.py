"""The CPU and memory limits of this process.

Containers and batch jobs are limited by Linux control groups (cgroups, version 1 or 2), often to far less than the
machine has. The limits of all ancestor cgroups apply too. Slurm may instead poll a job's memory, or limit its address
space as `ulimit -v` does.
"""

from __future__ import annotations

import math
import os
import re
import sys
import threading
from collections.abc import Iterator
from functools import cache
from pathlib import Path, PurePosixPath
from typing import NamedTuple

POOL_THREAD_PREFIX = "ctvp"
_ROOT = Path("/")
_UNLIMITED_BYTES = 2**60  # cgroup v1 reports "no limit" as nearly 2**63
# Address space that is reserved but hardly resident: a thread's stack, malloc arena and BLAS buffer; and the libraries.
_THREAD_ADDRESS_BYTES, _LIBRARY_ADDRESS_BYTES = 110_000_000, 590_000_000
_THREAD_ADDRESS_FRACTION = 0.1  # of RLIMIT_AS, for all additional threads
_CGROUP_LINE = re.compile(r"^\d+:([^:\n]*):(/.*)$", re.MULTILINE)
_MOUNTINFO_LINE = re.compile(r"^(?:\S+ ){3}(\S+) (\S+) .* - cgroup(2?) \S+ (\S+)$", re.MULTILINE)


class MemoryLimit(NamedTuple):
    """A limit of `limit_bytes`, which counts `overhead_bytes` in addition to the resident memory.

    If the limit is raised, more threads may take the `thread_fraction` of it.
    """

    description: str
    limit_bytes: float
    overhead_bytes: int = 0
    thread_fraction: float = 0.0

    @property
    def resident_bytes(self) -> float:
        return max(self.limit_bytes - self.overhead_bytes, 0)

    def compute_sufficient_limit(self, resident_bytes: float) -> float:
        return (resident_bytes + self.overhead_bytes) / (1 - self.thread_fraction)


def count_available_cpus() -> int:
    """Return the number of CPUs in this process's affinity mask, capped by its CPU quota and its address space."""
    cpu_count = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    max_thread_count = 1 + _THREAD_ADDRESS_FRACTION * _read_address_space_limit() / _THREAD_ADDRESS_BYTES
    return max(1, int(min(cpu_count, _read_cpu_quota(_ROOT), max_thread_count)))


def read_memory_limit() -> MemoryLimit:
    """Return the limit at which this process first is killed, is throttled or fails to allocate. It may be infinite."""
    job_bytes = min([_read_slurm_limit(), *map(_read_cgroup_limit, _iter_cgroups(_ROOT, "memory"))])
    limits = [MemoryLimit("memory limit of this container or batch job", job_bytes)]
    if (address_bytes := _read_address_space_limit()) < math.inf:
        description, overhead_bytes = "address space limit (`ulimit -v`)", _estimate_address_overhead()
        limits.append(MemoryLimit(description, address_bytes, overhead_bytes, _THREAD_ADDRESS_FRACTION))
    return min(limits, key=lambda limit: limit.resident_bytes)


def measure_available_memory() -> int:
    """Return the bytes that this process can still allocate, given the machine's free memory and all limits."""
    import psutil

    resident = psutil.Process().memory_info().rss
    available = min(psutil.virtual_memory().available, read_memory_limit().resident_bytes - resident)
    for cgroup in _iter_cgroups(_ROOT, "memory"):
        available = min(available, _read_cgroup_limit(cgroup) - _read_cgroup_usage(cgroup))
    return max(0, int(available))


def _read_slurm_limit() -> float:
    """Return the bytes that Slurm has allocated on this node. Its variables are in MiB, and zero means all."""

    def read_variable(name: str) -> int:
        value = os.environ.get(f"SLURM_{name}", "")
        return int(value) if value.isdecimal() else 0

    cpu_count = read_variable("CPUS_ON_NODE") or read_variable("CPUS_PER_TASK") or count_available_cpus()
    return 2**20 * (read_variable("MEM_PER_NODE") or read_variable("MEM_PER_CPU") * cpu_count) or math.inf


def _read_address_space_limit() -> float:
    """Return the soft RLIMIT_AS in bytes. Only Linux enforces it."""
    if sys.platform != "linux":
        return math.inf
    import resource

    limit = resource.getrlimit(resource.RLIMIT_AS)[0]
    return math.inf if limit == resource.RLIM_INFINITY else limit


def _estimate_address_overhead() -> int:
    """Return the address space that is not resident, once all libraries are loaded and all threads have started."""
    import psutil

    usage = psutil.Process().memory_info()
    pool_thread_count = sum(thread.name.startswith(POOL_THREAD_PREFIX) for thread in threading.enumerate())
    started_bytes = pool_thread_count * _THREAD_ADDRESS_BYTES
    single_thread_bytes = max(usage.vms - usage.rss - started_bytes, _LIBRARY_ADDRESS_BYTES)
    return single_thread_bytes + (count_available_cpus() - 1) * _THREAD_ADDRESS_BYTES


@cache  # called for every parallel loop
def _read_cpu_quota(root: Path) -> float:
    """Return the smallest CPU quota of this process's cgroups, in CPUs."""
    quotas = [math.inf]
    for cgroup in _iter_cgroups(root, "cpu"):
        match _read_integers(cgroup, "cpu.max") or _read_integers(cgroup, "cpu.cfs_quota_us", "cpu.cfs_period_us"):
            case [quota, period] if quota > 0 and period > 0:  # "max" and -1 mean no quota
                quotas.append(quota / period)
    return min(quotas)


def _read_cgroup_limit(cgroup: Path) -> float:
    """Return the memory limit of `cgroup` in bytes."""
    limits = _read_integers(cgroup, "memory.max", "memory.high", "memory.limit_in_bytes")
    limits += _read_memory_stat(cgroup, "hierarchical_memory_limit")  # covers ancestors that a container cannot see
    return min((limit for limit in limits if 0 < limit < _UNLIMITED_BYTES), default=math.inf)


def _read_cgroup_usage(cgroup: Path) -> int:
    """Return the bytes used by the processes of `cgroup`, excluding the page cache, which the kernel can reclaim."""
    usage = sum(_read_integers(cgroup, "memory.current", "memory.usage_in_bytes"))
    page_cache = _read_memory_stat(cgroup, "total_(?:in)?active_file") or _read_memory_stat(
        cgroup, "(?:in)?active_file"
    )
    return usage - sum(page_cache)


def _iter_cgroups(root: Path, controller: str) -> Iterator[Path]:
    """Yield the directories of this process's cgroup for `controller` and of its ancestors. Some may not exist."""
    for controllers, name in _CGROUP_LINE.findall(_read_text(root / "proc/self/cgroup")):
        if controllers and controller not in controllers.split(","):  # cgroup v2 lists no controllers
            continue
        cgroup = PurePosixPath(name)
        for mount_root, mount_point in _find_mounts(root, controller if controllers else ""):
            # A container's mount is rooted at the container's cgroup, whereas `name` may be the path on the host.
            is_visible = cgroup.is_relative_to(mount_root) and ".." not in cgroup.parts
            parts = cgroup.relative_to(mount_root).parts if is_visible else ()
            yield from (root.joinpath(mount_point.lstrip("/"), *parts[:depth]) for depth in range(len(parts) + 1))


def _find_mounts(root: Path, controller: str) -> set[tuple[str, str]]:
    """Return the root cgroup and the mount point of each mount of a v1 `controller`, or of v2 if it is empty."""
    mounts = {("/", f"/sys/fs/cgroup/{controller}")}
    for mount_root, mount_point, is_v2, options in _MOUNTINFO_LINE.findall(_read_text(root / "proc/self/mountinfo")):
        if controller in ([""] if is_v2 else options.split(",")):
            mounts.add((mount_root, mount_point))
    return mounts


def _read_memory_stat(cgroup: Path, key_pattern: str) -> list[int]:
    """Return the values in memory.stat whose keys match the regular expression `key_pattern`."""
    text = _read_text(cgroup / "memory.stat")
    return [int(value) for value in re.findall(rf"^{key_pattern} (\d+)$", text, re.MULTILINE)]


def _read_integers(cgroup: Path, *file_names: str) -> list[int]:
    """Return all integers in the named files of `cgroup`."""
    return [int(number) for name in file_names for number in re.findall(r"-?\d+", _read_text(cgroup / name))]


def _read_text(path: Path) -> str:
    """Return the text of `path`, or an empty string if it cannot be read."""
    try:
        return path.read_text(errors="surrogateescape")
    except OSError:
        return ""
