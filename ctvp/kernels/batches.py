"""Partitioning of the gridding work over threads and CPU caches."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from ctvp.devices import primitive
from ctvp.kernels.arrays import InexactArray
from ctvp.threads import get_thread_count, run_in_parallel

RowMask = NDArray[np.uint8]

_BAND_ROW_COUNT = 32
_CACHED_SAMPLE_COUNT = 2**17  # complex samples that stay in one core's cache from one primitive to the next


@primitive
def count_batch_samples(like: InexactArray) -> int:
    """Return the best number of complex samples in a batch on the device of `like`."""
    return _CACHED_SAMPLE_COUNT * get_thread_count()


def split_views(start: int, stop: int, samples_per_view: int, max_sample_count: int) -> list[slice]:
    """Split the views `start:stop` into equal batches of about `max_sample_count` samples."""
    view_count = stop - start
    batch_count = min(-(-view_count * samples_per_view // max_sample_count), view_count)
    batch_size = -(-view_count // batch_count)
    return [slice(first, min(first + batch_size, stop)) for first in range(start, stop, batch_size)]


@primitive
def run_on_view_batches(
    function: Callable[[slice], None], view_count: int, samples_per_view: int, like: InexactArray
) -> None:
    """Call `function(views)` in parallel on disjoint, cache-sized batches of `range(view_count)`."""

    def run_batches(start: int, stop: int) -> None:
        for views in split_views(start, stop, samples_per_view, count_batch_samples(like)):
            function(views)

    run_in_parallel(run_batches, view_count)


def run_on_row_bands(function: Callable[[RowMask], None], row_count: int) -> None:
    """Call `function(writable_rows)` on each thread, with disjoint masks of the grid rows that it may add to.

    Bands of consecutive rows are assigned to the threads round-robin.
    """
    bands = np.arange(row_count) // _BAND_ROW_COUNT
    task_count = min(get_thread_count(), int(bands[-1]) + 1)
    run_in_parallel(lambda task, _: function((bands % task_count == task).view(np.uint8)), task_count)
