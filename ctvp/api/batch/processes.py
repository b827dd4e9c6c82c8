"""Small scans of a batch side by side, each in a process with one thread, as a small scan cannot use several."""

from __future__ import annotations

import math
import multiprocessing
import os
import signal
import threading
from collections.abc import Iterator
from concurrent.futures import BrokenExecutor, ProcessPoolExecutor, as_completed
from contextlib import suppress
from dataclasses import replace

from ctvp.api.batch.task import ScanContext, ScanTask, process_scan, read_task_scan
from ctvp.report.batch import BatchEntry
from ctvp.threads import get_thread_count
from ctvp.tomography.execution.memory import estimate_budget, get_max_budget, is_budget_ample

_MAX_PIXELS = 8_000_000  # a larger scan gains as much from threads
_MIN_PROCESS_BYTES = 1_500_000_000  # of the memory budget
_MIN_SCANS_PER_PROCESS = 2  # starting a process takes as long as a small scan


def process_small_scans(tasks: list[ScanTask], open_context: ScanContext) -> Iterator[tuple[int, BatchEntry]]:
    """Yield the index and the entry of each small scan as it completes. The caller must process all the others."""
    options = tasks[0].options
    budget, thread_count = int(min(estimate_budget(options["memory"]), get_max_budget())), get_thread_count()
    count = min(options.get("threads") or thread_count, thread_count, budget // _MIN_PROCESS_BYTES - 1)
    if (count := min(count, len(tasks) // _MIN_SCANS_PER_PROCESS)) < 2 or options.get("device") == "cuda":
        return
    options = options | {"memory": budget // (count + 1), "threads": 1, "device": "cpu"}
    with ProcessPoolExecutor(count, multiprocessing.get_context("spawn"), _follow_parent) as executor:
        try:
            with suppress(BrokenExecutor):
                futures = {
                    executor.submit(_process_if_small, replace(task, options=options), open_context): index
                    for index, task in enumerate(tasks)
                }
                yield from ((futures[future], entry) for future in as_completed(futures) if (entry := future.result()))
        finally:
            executor.terminate_workers()  # as after any interruption, their checkpoints stay valid


def _process_if_small(task: ScanTask, open_context: ScanContext) -> BatchEntry | None:
    with suppress(Exception):  # the caller reads the scan again, and reports the error
        shape = read_task_scan(task).shape
        if math.prod(shape) <= _MAX_PIXELS and is_budget_ample(task.options["memory"], shape):
            return process_scan(task, open_context=open_context)
    return None


def _follow_parent() -> None:
    """Leave Ctrl-C to the parent process, and end when it does."""

    def exit_with_parent() -> None:
        multiprocessing.parent_process().join()  # type: ignore[union-attr]
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    threading.Thread(target=exit_with_parent, daemon=True).start()
