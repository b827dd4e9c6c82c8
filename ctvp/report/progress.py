"""Progress display on standard error: a bar on a terminal, and plain lines in a log file."""

from __future__ import annotations

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext

from ctvp.report.formatting import format_duration
from ctvp.tomography.execution.runtime import ProgressCallback, discard_progress

_LOG_INTERVAL = 30.0  # seconds between lines within one stage


def open_progress_display(progress: bool | ProgressCallback) -> AbstractContextManager[ProgressCallback]:
    """Return a context manager that yields the callback for the `progress` argument of `reconstruct`."""
    if callable(progress):
        return nullcontext(progress)
    if not progress:
        return nullcontext(discard_progress)
    return _open_progress_bar() if sys.stderr.isatty() else nullcontext(ProgressLog())


class ProgressLog:
    """A progress callback that prints a line at the start of each stage, and then every `_LOG_INTERVAL` seconds."""

    def __init__(self, clock: Callable[[], float] = time.monotonic) -> None:
        self._clock = clock
        self._stage = ""
        self._start_time = self._last_line_time = clock()

    def __call__(self, stage: str, fraction: float) -> None:
        now = self._clock()
        if stage != self._stage or now - self._last_line_time >= _LOG_INTERVAL:
            percentage = f": {fraction:.0%}" if stage == self._stage else ""
            print(f"[{format_duration(now - self._start_time):>7}] {stage}{percentage}", file=sys.stderr, flush=True)
            self._stage, self._last_line_time = stage, now


@contextmanager
def _open_progress_bar() -> Iterator[ProgressCallback]:
    from rich import progress
    from rich.console import Console

    columns = (
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeRemainingColumn(),
    )
    console = Console(stderr=True, soft_wrap=True)
    with progress.Progress(*columns, console=console, transient=True, refresh_per_second=4) as bar:
        task_id = bar.add_task("starting", total=None)

        def update_bar(stage: str, fraction: float) -> None:
            if stage != bar.tasks[0].description:
                bar.reset(task_id, total=1.0, description=stage)
            bar.update(task_id, completed=fraction)

        yield update_bar
