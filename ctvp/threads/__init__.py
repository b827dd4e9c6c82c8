"""The thread pool shared by all kernels that release the GIL.

Its threads sleep when idle, so it stays fast on an oversubscribed machine, unlike OpenMP's spinning threads.
"""

from __future__ import annotations

import os
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from functools import cache

from ctvp.threads.limits import POOL_THREAD_PREFIX, count_available_cpus

_thread_limit: ContextVar[int | None] = ContextVar("thread_limit", default=None)


def get_thread_count() -> int:
    """Return the number of threads that a kernel should use in the current context."""
    limit = _thread_limit.get()
    return 1 if limit == 1 else min(limit or sys.maxsize, count_available_cpus())


@contextmanager
def limit_threads(count: int | None) -> Iterator[None]:
    """Use at most `count` threads inside the context. None keeps the current limit."""
    token = _thread_limit.set(count or _thread_limit.get())
    try:
        yield
    finally:
        _thread_limit.reset(token)


@contextmanager
def limit_blas_threads() -> Iterator[None]:
    """Limit BLAS to one thread inside the context, as its default ignores CPU quotas and `limit_threads`."""
    import scipy.special  # noqa: F401 (loads SciPy's copy of BLAS; only loaded libraries can be limited)
    from threadpoolctl import threadpool_limits

    with threadpool_limits(1, user_api="blas"):
        yield


@cache
def _get_pool(process_id: int) -> ThreadPoolExecutor:
    """Return the pool of `process_id`. A forked child needs a new pool, as it does not inherit the threads."""
    return ThreadPoolExecutor(max(count_available_cpus() - 1, 1), thread_name_prefix=POOL_THREAD_PREFIX)


def run_in_parallel[T](function: Callable[[int, int], T], count: int) -> list[T]:
    """Split `range(count)` into one contiguous chunk per thread, and return `function(start, stop)` for each."""
    chunk_count = max(1, min(get_thread_count(), count))
    if chunk_count == 1:
        return [function(0, count)]
    bounds = [count * index // chunk_count for index in range(chunk_count + 1)]

    def run_chunk(index: int) -> T:
        with limit_threads(1):
            return function(bounds[index], bounds[index + 1])

    futures = {index: _get_pool(os.getpid()).submit(run_chunk, index) for index in range(1, chunk_count)}
    # A chunk that no pool thread has started yet finishes sooner on the calling thread.
    return [run_chunk(0), *(run_chunk(i) if future.cancel() else future.result() for i, future in futures.items())]
