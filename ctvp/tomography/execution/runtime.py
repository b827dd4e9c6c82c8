"""The resources of a run: memory, workers, progress reporting and checkpoints. None of them affects the result."""

from __future__ import annotations

import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, MutableMapping
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from dataclasses import dataclass, field
from functools import cache
from typing import Any, Protocol

from numpy.typing import NDArray

from ctvp.threads import get_thread_count, limit_threads
from ctvp.threads.limits import POOL_THREAD_PREFIX

Checkpoint = dict[str, NDArray[Any]]
ProgressCallback = Callable[[str, float], None]

_MIN_TASK_THREADS, _MAX_TASKS = 2, 8  # more tasks at once would mostly wait for the interpreter lock
_task_progress_callback: ContextVar[Callable[[float], None] | None] = ContextVar("task_progress", default=None)
_task_lock: ContextVar[AbstractContextManager[Any] | None] = ContextVar("task_lock", default=None)


class Workers(Protocol):
    """An executor for independent tasks, which must be picklable and safe to run twice."""

    def map[Task, Output](self, function: Callable[[Task], Output], tasks: Iterable[Task]) -> Iterator[Output]:
        """Yield `function(task)` in the order of `tasks`, keeping only a few outputs in memory."""


@dataclass(frozen=True)
class LocalWorkers:
    """An executor in this process. Up to `max_task_count` tasks run at once, each on its share of the threads.

    Reading, copying and writing are serial, so with many CPUs they must overlap with the solves of other tasks.
    """

    max_task_count: int = 1

    def map[Task, Output](self, function: Callable[[Task], Output], tasks: Iterable[Task]) -> Iterator[Output]:
        tasks, max_count = list(tasks), min(self.max_task_count, get_thread_count() // _MIN_TASK_THREADS, _MAX_TASKS)
        if min(max_count, len(tasks)) <= 1:
            return map(function, tasks)
        # Equal waves of tasks leave no threads idle in the last.
        return _map_concurrently(function, tasks, -(-len(tasks) // -(-len(tasks) // max_count)))


def _map_concurrently[Task, Output](
    function: Callable[[Task], Output], tasks: list[Task], task_count: int
) -> Iterator[Output]:
    thread_count, lock, is_cancelled = get_thread_count() // task_count, threading.RLock(), False

    def check_cancellation(fraction: float) -> None:
        if is_cancelled:
            raise CancelledError

    def run_task(task: Task) -> Output:
        _task_progress_callback.set(check_cancellation)
        _task_lock.set(lock)
        with limit_threads(thread_count):
            return function(task)

    pending: deque[Future[Output]] = deque()
    try:
        for task in tasks:
            if len(pending) == task_count:
                yield pending.popleft().result()
            pending.append(_get_executor(os.getpid()).submit(copy_context().run, run_task, task))
        while pending:
            yield pending.popleft().result()
    finally:
        is_cancelled = True
        wait(pending)


@cache
def _get_executor(process_id: int) -> ThreadPoolExecutor:
    """Its threads persist, as CUDA's libraries keep their plans for each thread."""
    return ThreadPoolExecutor(_MAX_TASKS, thread_name_prefix=POOL_THREAD_PREFIX)


def lock_tasks() -> AbstractContextManager[Any]:
    """Return a context that excludes the concurrent tasks, for other people's code, which need not be thread-safe."""
    return _task_lock.get() or nullcontext()


def report_progress(fraction: float) -> None:
    """Report the completed `fraction` of the current task. It has no effect on a remote worker."""
    if callback := _task_progress_callback.get():
        callback(fraction)


def discard_progress(stage: str, fraction: float) -> None:
    """Do nothing; this is the default progress callback."""


@dataclass(frozen=True)
class Runtime:
    """The resources of one run."""

    memory: int | None = None  # each process's limit on resident bytes; None selects a fraction of the free memory
    workers: Workers = field(default_factory=LocalWorkers)
    progress: ProgressCallback = discard_progress  # called with the label of the stage and its completed fraction
    callback: Callable[[Any], object] | None = None  # called with the `CalibrationState` at each outer step
    # The named arrays saved by each completed step. A step whose key is present is not run again.
    checkpoints: MutableMapping[str, Checkpoint] = field(default_factory=dict)

    def select_workers(self, task_bytes: int, available_bytes: int) -> Workers:
        """Return the executor for tasks that each need `task_bytes` of a process's `available_bytes`."""
        return LocalWorkers(available_bytes // task_bytes) if isinstance(self.workers, LocalWorkers) else self.workers

    @contextmanager
    def track_progress(self, stage: str, start: float, stop: float) -> Iterator[None]:
        """Map `report_progress` calls inside the context onto the fractions `start` to `stop` of `stage`."""
        self.progress(stage, start)
        token = _task_progress_callback.set(lambda fraction: self.progress(stage, start + fraction * (stop - start)))
        try:
            yield
        finally:
            _task_progress_callback.reset(token)
