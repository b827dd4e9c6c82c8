"""The public `reconstruct_batch` function, and its loops over the scans in this process and on a cluster."""

from __future__ import annotations

import glob
import inspect
import logging
import os
import time
from collections.abc import Callable, Generator, Iterable
from contextlib import ExitStack, closing, nullcontext
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from ctvp.api.batch.directory import PAGE_NAME, TABLE_NAME, BatchDirectory, to_absolute_address
from ctvp.api.batch.processes import process_small_scans
from ctvp.api.batch.task import READ_OPTIONS, ScanContext, ScanTask, process_scan
from ctvp.api.inputs import check_thread_count, parse_memory_size
from ctvp.api.reconstruction import reconstruct
from ctvp.diagnostics.runtime import RuntimeNote
from ctvp.io.destination import PathName, write_atomically
from ctvp.io.readers.dispatch import split_address
from ctvp.io.workspace import open_workspace
from ctvp.report.batch import BatchEntry, format_csv, render_index
from ctvp.report.progress import open_progress_display
from ctvp.scan.views import parse_views_slice
from ctvp.tomography.execution.memory import estimate_budget
from ctvp.tomography.execution.runtime import ProgressCallback
from ctvp.tomography.settings import OVERRIDES, Settings

if TYPE_CHECKING:
    from ctvp.cluster import DaskWorkers, Scheduler

logger = logging.getLogger("ctvp")

_PATH_OPTIONS = "angles", "flats", "darks", "geometry"
# These are validated once, so that a typing error does not fail every scan.
_SHARED_SETTINGS = "calibrate", "method", "filter", "signal", "bin", "smoothing", "thickness", "roi", *OVERRIDES
_SUMMARY_INTERVAL = 5.0  # seconds between updates of the summaries, whose cost grows with the number of scans


def reconstruct_batch(
    scans: Iterable[PathName],
    output: PathName,
    *,
    plots: bool = False,
    scheduler: Scheduler | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool | Callable[[str, float], None] = False,
    **options: Any,
) -> list[BatchEntry]:
    """Reconstruct each scan into a directory, and summarise them all in summary.csv and index.html.

    A scan that fails does not stop the batch. A finished scan is skipped, and an interrupted one is resumed. A result
    from other options or from a changed input is kept, and its scan is reported as failed.

    Parameters
    ----------
    scans : iterable of path
        Each is one scan, as for `read_scan`: a file, a directory, or a glob pattern of its frames.
    output : path
        The directory, which is created if necessary. Each result is named after its scan, as STEM.h5.
    plots : bool
        Include the plots in every report. By default only results with warnings get them.
    scheduler : str or distributed.Client, optional
        The address of a Dask scheduler, or a client, whose workers each process whole scans.
    overwrite : bool
        Reconstruct every scan again. An input file is never replaced.
    resume : bool
        With `overwrite`, replace only results from other options or from a changed input. It is otherwise implied.
    progress : bool or callable
        Whether to show progress on standard error, or a function to call as ``progress(stage, fraction)``, with the
        fraction of the scans that are complete.
    **options
        Any other keyword arguments of `read_scan` and `reconstruct`. They apply to every scan.

    Returns
    -------
    list of BatchEntry
        One for each scan, in the order given. Failures and warnings are also logged.

    Raises
    ------
    InputError
        If an option is invalid for every scan, or `output` cannot be written.
    """
    options |= {"resume": resume, "overwrite": overwrite}
    return run_batch(scans, output, plots=plots, scheduler=scheduler, progress=progress, options=options)


def run_batch(
    scans: Iterable[PathName],
    output: PathName,
    *,
    plots: bool,
    scheduler: Scheduler | None,
    progress: bool | ProgressCallback,
    options: dict[str, Any],
    open_context: ScanContext = lambda *_: nullcontext(),
    starts_processes: bool = False,
) -> list[BatchEntry]:
    """Implement `reconstruct_batch`. Each scan on this machine is reconstructed within `open_context`.

    Only the command `starts_processes`, as each of them would run a user's script again unless that has a main guard.
    """
    options = _validate_options(options)
    addresses: list[PathName] = [scans] if isinstance(scans, str | os.PathLike) else list(scans)
    directory = BatchDirectory(output)
    names = directory.select_scans(os.fspath(address) for address in addresses)
    inputs = [split_address(path)[0] for path in (*names, *_get_path_options(options).values())]
    with ExitStack() as stack:
        if scheduler is not None:
            from ctvp.cluster import connect

            workers = stack.enter_context(connect(scheduler))
        directory.create(inputs, overwrite=options["overwrite"])
        stack.enter_context(open_workspace(directory.path / TABLE_NAME))  # its lock excludes a second batch
        stems = directory.assign_stems(names)
        tasks = [ScanTask(name, name, directory.path / f"{stems[name]}.h5", options, plots) for name in names]
        entries = [BatchEntry(name, "pending") for name in names]
        stack.callback(_write_summaries, directory, entries)  # also after an interruption

        report_progress = stack.enter_context(open_progress_display(progress))
        if scheduler is None:
            outcomes = stack.enter_context(
                closing(_process_locally(tasks, report_progress, open_context, starts_processes))
            )
        else:
            outcomes = _process_on_workers(tasks, report_progress, workers)
        next_update = 0.0
        for completed_count, (index, entry) in enumerate(outcomes, 1):
            entries[index] = entry
            _log_entry(entry, completed_count, len(entries))
            if time.monotonic() >= next_update:
                _write_summaries(directory, entries)
                next_update = time.monotonic() + _SUMMARY_INTERVAL
        report_progress("finished", 1)
    return entries


def _validate_options(options: dict[str, Any]) -> dict[str, Any]:
    """Return `options` with the memory in bytes, and with `resume` unless every scan is to be overwritten."""
    if unknown := options.keys() - READ_OPTIONS - (inspect.signature(reconstruct).parameters.keys() - {"scan"}):
        raise TypeError(f"reconstruct_batch() got an unexpected keyword argument {min(unknown)!r}")
    Settings(**{name: options[name] for name in _SHARED_SETTINGS if name in options})
    parse_views_slice(options.get("views") or ":")
    check_thread_count(options.get("threads"))
    resume = options["resume"] or not options["overwrite"]
    return options | {"memory": parse_memory_size(options.get("memory")), "resume": resume}


def _get_path_options(options: dict[str, Any]) -> dict[str, PathName]:
    """Return those `options` that name existing files, unlike ``angles="0:180"`` or ``flats="none"``."""
    values = {name: value for name in _PATH_OPTIONS if isinstance(value := options.get(name), str | os.PathLike)}
    paths = {name: split_address(value)[0] for name, value in values.items()}
    return {name: values[name] for name, path in paths.items() if os.path.lexists(path) or glob.has_magic(str(path))}


def _process_locally(
    tasks: list[ScanTask], report_progress: ProgressCallback, open_context: ScanContext, starts_processes: bool
) -> Generator[tuple[int, BatchEntry]]:
    pending = dict(enumerate(tasks))
    for index, entry in process_small_scans(tasks, open_context) if starts_processes else ():
        del pending[index]
        report_progress(f"{len(tasks)} scans", 1 - len(pending) / len(tasks))
        yield index, entry
    for completed_count, (index, task) in enumerate(pending.items(), len(tasks) - len(pending)):
        logger.info("%s", RuntimeNote.BATCH_SCAN_STARTED.format(name=task.name, number=completed_count + 1))

        def report_stage(stage: str, fraction: float, count: int = completed_count) -> None:
            report_progress(f"scan {count + 1} of {len(tasks)}, {stage}", count / len(tasks))

        yield index, process_scan(task, report_stage, open_context)


def _process_on_workers(
    tasks: list[ScanTask], report_progress: ProgressCallback, workers: DaskWorkers
) -> Generator[tuple[int, BatchEntry]]:
    """Yield each task's index and entry as it completes. Workers have other working directories and memory limits."""
    options = tasks[0].options
    options = options | {name: to_absolute_address(path) for name, path in _get_path_options(options).items()}
    if (max_bytes := workers.query_max_budget()) < estimate_budget(options["memory"]):
        options["memory"] = int(max_bytes)
    tasks = [replace(task, address=to_absolute_address(task.address), options=options) for task in tasks]
    stage = f"{len(tasks)} scans on the cluster"
    report_progress(stage, 0)
    for completed_count, (index, entry) in enumerate(workers.map_unordered(process_scan, tasks), 1):
        message = (
            "Several workers died on this scan, most likely because they ran out of memory. Give a smaller --memory."
        )
        yield index, entry or BatchEntry(tasks[index].name, "failed", messages=(message,))
        report_progress(stage, completed_count / len(tasks))


def _log_entry(entry: BatchEntry, completed_count: int, scan_count: int) -> None:
    for message in entry.messages:
        prefix = "" if message.startswith(entry.scan) else f"{entry.scan}: "
        logger.log(logging.ERROR if entry.grade == "failed" else logging.WARNING, "%s%s", prefix, message)
    values = {"completed_count": completed_count, "scan_count": scan_count, "name": entry.scan, "grade": entry.grade}
    logger.info("%s", RuntimeNote.BATCH_SCAN_COMPLETED.format(**values))


def _write_summaries(directory: BatchDirectory, entries: list[BatchEntry]) -> None:
    for name, format_summary in ((TABLE_NAME, format_csv), (PAGE_NAME, render_index)):
        with write_atomically(directory.path / name) as temporary_path:
            temporary_path.write_bytes(format_summary(entries, directory.path).encode(errors="backslashreplace"))
