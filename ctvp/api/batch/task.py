"""One scan of a batch, from its file to its result and report. It runs in this process or on a worker."""

from __future__ import annotations

import inspect
import math
import warnings
from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from ctvp.api.batch.directory import REPORT_DIRECTORY_NAME
from ctvp.api.inputs import read_scan
from ctvp.api.reconstruction import reconstruct
from ctvp.api.result import Result, get_record
from ctvp.errors import CtvpWarning, InputError
from ctvp.geometry.parameters import ANGLE, SHIFT_U, SHIFT_V, ParameterBlock
from ctvp.io.destination import write_atomically
from ctvp.io.record import find_excluded_views
from ctvp.io.workspace import SavedWorkError
from ctvp.report.batch import BatchEntry
from ctvp.scan.scan import Scan
from ctvp.tomography.execution.runtime import ProgressCallback

READ_OPTIONS = set(inspect.signature(read_scan).parameters) - {"path"}

# From the memory budget in bytes and the shape of a scan, to the context in which that scan is reconstructed.
ScanContext = Callable[[int | None, tuple[int, ...]], AbstractContextManager[object]]


@dataclass(frozen=True)
class ScanTask:
    """The scan at `address`, which the user named `name`, with the `options` of `read_scan` and `reconstruct`."""

    name: str
    address: str
    result_path: Path
    options: dict[str, Any]
    has_plots: bool


def read_task_scan(task: ScanTask) -> Scan:
    return read_scan(task.address, **{name: value for name, value in task.options.items() if name in READ_OPTIONS})


def process_scan(
    task: ScanTask, progress: ProgressCallback | bool = False, open_context: ScanContext = lambda *_: nullcontext()
) -> BatchEntry:
    """Reconstruct and report the scan of `task`. Any failure is returned as an entry, so that the batch continues."""
    try:
        options = {name: value for name, value in task.options.items() if name not in READ_OPTIONS}
        is_started = task.result_path.exists() or Path(f"{task.result_path}.unfinished").exists()
        options |= {"output": task.result_path, "progress": progress, "resume": options["resume"] and is_started}
        scan = read_task_scan(task)
        with (
            open_context(options["memory"], scan.shape),
            warnings.catch_warnings(action="ignore", category=CtvpWarning),
        ):
            try:
                result = reconstruct(scan, **options)
            except SavedWorkError:
                if not options["overwrite"]:
                    raise
                options["resume"] = False
                result = reconstruct(scan, **options)
        return _report_result(task, result)
    except InputError as error:
        message = str(error)
    except MemoryError:
        message = "Out of memory. Give a smaller --memory, or use --bin or --rows."
    except Exception as error:
        message = f"Internal error {error!r}. For a traceback, run `ctvp reconstruct` on this scan."
    return BatchEntry(task.name, "failed", messages=(message,))


def _report_result(task: ScanTask, result: Result) -> BatchEntry:
    """Write the report and the thumbnail of `result` unless they are up to date, and return its entry."""
    path, record = task.result_path, get_record(result)
    report, thumbnail = (path.parent / REPORT_DIRECTORY_NAME / (path.stem + suffix) for suffix in (".html", ".png"))
    modified = path.stat().st_mtime_ns
    if task.has_plots or not all(file.exists() and file.stat().st_mtime_ns >= modified for file in (report, thumbnail)):
        from ctvp.report.page import render_thumbnail

        # The plots take about as long as a small scan does.
        result.report(report, plots=task.has_plots or bool(result.warnings), overwrite=True)
        with write_atomically(thumbnail) as temporary_path:
            temporary_path.write_bytes(render_thumbnail(record, result.volume))

    def combine_motion(*blocks: ParameterBlock) -> float:
        motions = [result.motion[block.name] for block in blocks]
        return math.sqrt(sum(motion.jitter**2 + motion.drift**2 for motion in motions))

    return BatchEntry(
        task.name,
        result.verdict.grade,
        path,
        report,
        thumbnail,
        centre=result.centre,
        shift_motion=combine_motion(SHIFT_U, SHIFT_V),
        angle_motion=combine_motion(ANGLE),
        resolution=result.resolution,
        voxel_size=result.voxel_size,
        excluded_view_count=len(find_excluded_views(record.calibration)),
        messages=tuple(map(str, result.warnings)),
    )
