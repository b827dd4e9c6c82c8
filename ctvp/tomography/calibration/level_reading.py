"""Reading of the binned projections that a calibration level keeps in memory."""

from __future__ import annotations

from functools import partial
from itertools import pairwise

import numpy as np

from ctvp.array_types import Float32Array
from ctvp.tomography.execution.memory import MemoryBudget, release_freed_memory
from ctvp.tomography.execution.runtime import Runtime
from ctvp.tomography.model.planning import MAX_REGION_PIXELS
from ctvp.tomography.preprocessing.binned_projections import BinnedProjections, read_binned
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.scan_statistics import ScanStatistics

_READ_BYTES = 100_000_000  # for the blocks of one reading task
_MAX_READ_TASKS = 64  # per level: enough to distribute, and to report progress


def read_level(statistics: ScanStatistics, level: Binning, rows: range, runtime: Runtime) -> BinnedProjections:
    """Read these binned `rows` of all views. A large scan is read in batches of views, by the workers."""
    view_count, _, column_count = statistics.shape
    pixel_count = view_count * len(rows) * level.row_factor * column_count
    task_count = min(view_count, _MAX_READ_TASKS, -(-pixel_count // MAX_REGION_PIXELS))
    batches = [slice(*pair) for pair in pairwise(np.linspace(0, view_count, task_count + 1).astype(int).tolist())]
    read_batch = partial(read_binned, statistics, level, rows=slice(rows.start, rows.stop))
    if task_count == 1:
        return BinnedProjections(level, *read_batch(batches[0]), rows.start)
    arrays: Float32Array = np.empty((2, view_count, len(rows), column_count // level.column_factor), np.float32)
    workers = runtime.select_workers(
        _READ_BYTES + arrays.nbytes // task_count, MemoryBudget(runtime.memory).available_bytes - arrays.nbytes
    )
    for batch, (integrals, relative_flux) in zip(batches, workers.map(read_batch, batches), strict=True):
        arrays[0, batch], arrays[1, batch] = integrals, relative_flux
        runtime.progress("reading", batch.stop / view_count)
    release_freed_memory()
    return BinnedProjections(level, arrays[0], arrays[1], rows.start)
