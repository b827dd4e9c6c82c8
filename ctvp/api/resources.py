"""The threads, device, memory, workers and progress display of one call to `reconstruct`."""

from __future__ import annotations

import logging
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from typing import TYPE_CHECKING

from ctvp.devices import use_device
from ctvp.diagnostics.runtime import RuntimeNote
from ctvp.errors import InputError
from ctvp.io.destination import format_byte_count
from ctvp.report.progress import open_progress_display
from ctvp.threads import limit_blas_threads, limit_threads
from ctvp.threads.limits import measure_available_memory
from ctvp.tomography.execution.memory import (
    check_libraries_fit,
    defer_memory_release,
    estimate_budget,
    get_max_budget,
    is_budget_ample,
)
from ctvp.tomography.execution.runtime import ProgressCallback, Runtime

if TYPE_CHECKING:
    from ctvp.cluster import Scheduler

logger = logging.getLogger("ctvp")


@contextmanager
def open_runtime(
    scan_shape: tuple[int, ...],
    memory_bytes: int | None,
    thread_count: int | None,
    device: str,
    scheduler: Scheduler | None,
    progress: bool | ProgressCallback,
) -> Iterator[Runtime]:
    """Yield a `Runtime` whose memory budget fits the limits of this process and of all workers."""
    check_libraries_fit()
    with limit_threads(thread_count), limit_blas_threads(), ExitStack() as stack:
        runtime = Runtime(memory=memory_bytes, progress=stack.enter_context(open_progress_display(progress)))
        max_bytes, note = get_max_budget(), RuntimeNote.BUDGET_REDUCED
        # Beside a cluster's GPUs, this process needs none of its own.
        if gpu := stack.enter_context(use_device("cpu" if device == "cuda" and scheduler is not None else device)):
            logger.info("%s", RuntimeNote.GPU_SELECTED.format(name=gpu.name))
        if scheduler is not None:
            from ctvp.cluster import connect

            workers = stack.enter_context(connect(scheduler, device=device))
            runtime = replace(runtime, workers=workers)
            if (worker_max_bytes := workers.query_max_budget()) < max_bytes:
                max_bytes, note = worker_max_bytes, RuntimeNote.BUDGET_REDUCED_BY_WORKER
        if max_bytes < estimate_budget(memory_bytes):
            logger.info("%s", note.format(budget=format_byte_count(max_bytes)))
            runtime = replace(runtime, memory=int(max_bytes))
        with defer_memory_release(is_budget_ample(runtime.memory, scan_shape)):
            yield runtime


def check_volume_fits(volume_bytes: int, budget_bytes: int | None) -> None:
    """Raise an InputError if `volume_bytes` exceeds the free memory or `budget_bytes`."""
    limit_bytes = measure_available_memory()
    limit = f"{format_byte_count(limit_bytes)} is free"
    if budget_bytes and budget_bytes < limit_bytes:
        limit_bytes, limit = budget_bytes, f"the budget is {format_byte_count(budget_bytes)}"
    if volume_bytes > limit_bytes:
        raise InputError(
            f"The volume takes {format_byte_count(volume_bytes)} of memory, but {limit}. "
            "Pass output='result.h5' to stream it to a file, or make it smaller with bin=2."
        )
