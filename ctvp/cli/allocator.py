"""Tuning of glibc's allocator. It affects the whole process, so the command does it and the library does not."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager

from ctvp.tomography.execution.memory import call_glibc, is_budget_ample

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD, _M_MMAP_MAX = -1, -3, -4  # from malloc.h
_RETAINING_OPTIONS = {_M_TRIM_THRESHOLD: 2**31 - 1, _M_MMAP_MAX: 0}
# The values that glibc's dynamic thresholds reach once a large block has been freed.
_DEFAULT_OPTIONS = {_M_TRIM_THRESHOLD: 2**26, _M_MMAP_THRESHOLD: 2**25, _M_MMAP_MAX: 2**16}


@contextmanager
def tune_allocator(memory_bytes: int | None, scan_shape: tuple[int, ...]) -> Iterator[None]:
    """Make the allocator reuse freed arrays inside the context, if the budget `memory_bytes` is ample for the scan.

    Page faults take up to a quarter of the run time, whereas reuse adds a tenth to the memory by fragmentation.
    """
    if not is_budget_ample(memory_bytes, scan_shape):
        yield
        return
    _set_malloc_options(_RETAINING_OPTIONS)
    try:
        yield
    finally:
        _set_malloc_options(_DEFAULT_OPTIONS)
        call_glibc("malloc_trim", 0)


def _set_malloc_options(options: dict[int, int]) -> None:
    for parameter, value in options.items():
        call_glibc("mallopt", parameter, value)
