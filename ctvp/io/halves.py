"""Volumes from the even and the odd views of a scan, as training pairs for Noise2Noise denoisers."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from ctvp.array_types import Float32Array
from ctvp.geometry.pose import sort_views_by_angle
from ctvp.io.record import Record
from ctvp.io.workspace import CheckpointStore
from ctvp.scan.scan import Scan
from ctvp.threads import limit_blas_threads
from ctvp.tomography.execution.runtime import Runtime
from ctvp.tomography.results import InitialCalibration


def iter_half_slabs(
    record: Record, scan: Scan, channel: str, parity: int, memory: int | None, directory: Path
) -> Iterator[Float32Array]:
    """Yield the volume of every second used view in order of angle, from view `parity` on, slice by slice.

    The method is FBP, as a prior would make the noise depend on the signal and be no longer zero on average.
    `channel` is "" for a scan without channels. Tiles that exceed the `memory` in bytes are kept under `directory`.
    """
    from ctvp.tomography import pipeline

    calibration = record.calibration
    settings = replace(record.settings, method="fbp", filter=None, regulariser=None)
    views = sort_views_by_angle(calibration.geometry.angles, calibration.weights)[parity::2]
    weights = calibration.weights * np.isin(np.arange(len(calibration.weights)), views)
    with TemporaryDirectory(".tmp", ".tiles.", directory) as tile_directory, limit_blas_threads():
        runtime = Runtime(memory, checkpoints=CheckpointStore(Path(tile_directory)))
        statistics = pipeline.preprocess_scan(scan, settings, InitialCalibration.from_calibration(calibration), runtime)
        if channel:
            statistics, calibration = statistics.channels[channel], calibration.select_channel(channel)
        half_calibration = replace(calibration, weights=weights, prior=None)
        for _, slab in pipeline.reconstruct_slabs(statistics, half_calibration, settings, runtime):
            yield from map(np.copy, slab[:, None])  # a view would keep the slab in memory while the next is computed
            del slab
