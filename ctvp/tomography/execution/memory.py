"""The memory budget of a process."""

from __future__ import annotations

import ctypes
import math
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar

import psutil

from ctvp.devices import get_gpu
from ctvp.errors import InputError
from ctvp.threads.limits import measure_available_memory, read_memory_limit

_MEGABYTE = 10**6
_MIN_PROGRAM_BYTES = 230 * _MEGABYTE  # the interpreter, the libraries and the loaded kernels
_PROGRAM_VARIATION_BYTES = 2 * _MEGABYTE  # between identical runs; the advised minimum allows for it
_HEADROOM_BYTES = 10 * _MEGABYTE  # for small arrays that no estimate includes
# What the kernels will add to the resident memory, for each state of the largest.
_PENDING_KERNEL_BYTES = {"loaded": 0, "cached": 16 * _MEGABYTE, "uncompiled": 115 * _MEGABYTE}
_ROUNDING_BYTES = 10 * _MEGABYTE  # reserved memory is rounded up, so that repeated runs plan the same slabs
_FREE_MEMORY_FRACTION = 0.7  # the rest is left to the page cache and to other programs
_LIMIT_FRACTION = 0.95  # a cgroup's limit also counts kernel tables and dirty pages
# Four times the typical peak, as a volume can be twice as wide as the detector.
_AMPLE_BYTES_PER_VOXEL, _AMPLE_BYTES_PER_VIEW, _MIN_AMPLE_BYTES = 400, 400_000, 400 * _MEGABYTE
_ALTERNATIVE = "Or reduce the scan with --bin or --rows."

_is_release_deferred = ContextVar("is_release_deferred", default=False)


class MemoryBudget:
    """The limit on a process's resident memory, `total_bytes`, and the `available_bytes` of it for new arrays.

    The limit is `requested_bytes`, or a fraction of the free memory if that is None, and at most `get_max_budget()`.
    The new arrays must also fit any GPU in use.
    """

    def __init__(self, requested_bytes: int | None) -> None:
        from ctvp.kernels.fft import get_fft_kernel_state  # deferred: importing Numba is slow

        self._program_bytes = _measure_resident_bytes() + _PENDING_KERNEL_BYTES[get_fft_kernel_state()]
        self._reserved_bytes = _compute_reserved_bytes(self._program_bytes)
        self._is_default, self._max_bytes, self._gpu = requested_bytes is None, get_max_budget(), get_gpu()
        self.total_bytes = int(min(requested_bytes or _compute_default_budget(self._reserved_bytes), self._max_bytes))

    @property
    def available_bytes(self) -> int:
        available_bytes = self.total_bytes - self._reserved_bytes
        return min(available_bytes, self._gpu.budget_bytes) if self._gpu else available_bytes

    def require(self, required_bytes: int) -> None:
        """Raise an InputError that names a sufficient budget if `required_bytes` exceeds `available_bytes`.

        A default budget grows instead, as far as the free memory and the limits allow.
        """
        if self._gpu and required_bytes > self._gpu.budget_bytes:
            raise InputError(
                f"The {self._gpu.free_bytes / _MEGABYTE:.0f} MB that are free on the GPU are too few for this scan. "
                f"Give --device cpu. {_ALTERNATIVE}"
            )
        total_bytes = self._reserved_bytes + required_bytes
        if total_bytes <= self.total_bytes:
            return
        min_bytes = _compute_reserved_bytes(self._program_bytes + _PROGRAM_VARIATION_BYTES) + required_bytes
        min_megabytes = 5 * math.ceil(min_bytes / (5 * _MEGABYTE))
        if total_bytes > self._max_bytes:
            raise _build_limit_error(min_megabytes)
        if self._is_default and total_bytes <= _measure_resident_bytes() + measure_available_memory():
            self.total_bytes = total_bytes
            return
        budget_name = "default memory budget (a fraction of the free memory)" if self._is_default else "memory budget"
        raise InputError(
            f"The {budget_name}, {self.total_bytes / _MEGABYTE:.0f} MB, is too small for this scan. "
            f"The minimum is --memory {min_megabytes}MB. {_ALTERNATIVE}"
        )


def check_libraries_fit() -> None:
    """Raise an InputError if the address space cannot hold the libraries, whose import would fail obscurely."""
    if get_max_budget() == 0:
        program_bytes = _MIN_PROGRAM_BYTES + _PENDING_KERNEL_BYTES["uncompiled"]
        raise _build_limit_error(_compute_reserved_bytes(program_bytes) // _MEGABYTE)


def _build_limit_error(min_megabytes: int) -> InputError:
    limit = read_memory_limit()
    sufficient_bytes = limit.compute_sufficient_limit(min_megabytes * _MEGABYTE / _LIMIT_FRACTION)
    return InputError(
        f"The {limit.description}, {limit.limit_bytes / _MEGABYTE:.0f} MB, is too small for this scan. "
        f"Ask for {math.ceil(sufficient_bytes / _MEGABYTE)} MB or more, and give --memory {min_megabytes}MB. "
        f"{_ALTERNATIVE}"
    )


def estimate_budget(requested_bytes: int | None) -> int:
    """Return the budget for `requested_bytes` before `get_max_budget` caps it, without loading the kernels."""
    return requested_bytes or _compute_default_budget(_compute_reserved_bytes(_measure_resident_bytes()))


def is_budget_ample(requested_bytes: int | None, scan_shape: tuple[int, ...]) -> bool:
    """Return whether the budget far exceeds the peak memory of a scan of shape (views, rows, columns)."""
    view_count, row_count, column_count = scan_shape
    scan_bytes = _AMPLE_BYTES_PER_VOXEL * row_count * column_count * max(scan_shape)
    ample_bytes = _measure_resident_bytes() + _MIN_AMPLE_BYTES + scan_bytes + _AMPLE_BYTES_PER_VIEW * view_count
    return ample_bytes < min(estimate_budget(requested_bytes), get_max_budget())


def get_max_budget() -> float:
    """Return the largest budget in bytes under the limits of this process; infinity without a limit."""
    return _LIMIT_FRACTION * read_memory_limit().resident_bytes


def _measure_resident_bytes() -> int:
    release_freed_memory()
    return int(psutil.Process().memory_info().rss)


def _compute_reserved_bytes(program_bytes: int) -> int:
    return _HEADROOM_BYTES + _ROUNDING_BYTES * math.ceil(max(program_bytes, _MIN_PROGRAM_BYTES) / _ROUNDING_BYTES)


def _compute_default_budget(reserved_bytes: int) -> int:
    free_bytes = measure_available_memory() - (reserved_bytes - psutil.Process().memory_info().rss)
    # Round down to a power of two, so that a small change in free memory does not change the slabs.
    return reserved_bytes + 2 ** int(math.log2(max(_FREE_MEMORY_FRACTION * free_bytes, 1)))


def release_freed_memory() -> None:
    """Return freed heap blocks to the operating system, so that they do not count against the budget."""
    if not _is_release_deferred.get():
        call_glibc("malloc_trim", 0)


@contextmanager
def defer_memory_release(is_deferred: bool) -> Iterator[None]:
    """Release freed memory on exit. If `is_deferred`, skip `release_freed_memory` until then to avoid page faults."""
    token = _is_release_deferred.set(is_deferred)
    try:
        yield
    finally:
        _is_release_deferred.reset(token)
        release_freed_memory()


def call_glibc(function_name: str, *arguments: int) -> None:
    """Call a function of the GNU C library, or do nothing where it does not exist."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            getattr(ctypes.CDLL(None), function_name)(*arguments)
