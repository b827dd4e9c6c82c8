"""A run of the pipeline that gathers the volume in memory, or streams it to a file and can be resumed."""

from __future__ import annotations

import logging
import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from ctvp.api.resources import check_volume_fits
from ctvp.api.result import Result
from ctvp.diagnostics.runtime import RuntimeNote
from ctvp.errors import InputError
from ctvp.geometry.sample_plane import MAX_TILT_RANGE
from ctvp.io.destination import check_disk_space, resolve_destination
from ctvp.io.record import Provenance, Record, compute_run_identity
from ctvp.io.result_file import Volume, is_result_file, read_record
from ctvp.io.workspace import describe_first_change, open_workspace
from ctvp.scan.scan import Scan
from ctvp.tomography.execution.runtime import Runtime
from ctvp.tomography.results import Calibration, InitialCalibration
from ctvp.tomography.settings import Settings

if TYPE_CHECKING:
    from ctvp.tomography.preprocessing.scan_statistics import ScanStatistics

logger = logging.getLogger("ctvp")

_BYTES_PER_VOXEL = 4


class ReconstructionJob:
    """The calibration and reconstruction of one scan.

    The pipeline is slow to import, so it is imported only when it runs. Invalid arguments thus fail at once.
    """

    def __init__(self, scan: Scan, settings: Settings, initial_calibration: InitialCalibration | None) -> None:
        self._scan = scan
        self._settings = settings
        self._initial_calibration = initial_calibration
        self._provenance = Provenance.from_scan(scan)
        self._statistics: ScanStatistics | None = None

    @property
    def min_volume_bytes(self) -> int:
        """A lower bound on the size of all volumes, known before any frame is read. A flat sample may be thin."""
        if self._settings.roi:
            return 0
        row_count, column_count = (max(1, size // self._settings.bin) for size in self._scan.shape[1:])
        may_be_flat = self._settings.pitch or np.ptp(self._scan.angles) < MAX_TILT_RANGE
        min_depth = 1 if may_be_flat else column_count
        return _BYTES_PER_VOXEL * row_count * column_count * min_depth * (len(self._scan.channels) + 1)

    def run_in_memory(self, runtime: Runtime) -> Result:
        """Run the job, and return a result that holds its volumes in memory."""
        record = self._calibrate_scan(runtime, run_identity={})
        shape, channel_names = record.calibration.volume_shape, record.calibration.channels
        volume_count = len(channel_names) + 1  # the last volume is the sum of the channels
        check_volume_fits(_BYTES_PER_VOXEL * math.prod(shape) * volume_count, runtime.memory)
        # Unlike `zeros`, `full` makes the pages resident, so that the slabs are planned within the remaining budget.
        volumes = [np.full(shape, 0, np.float32) for _ in range(volume_count)]
        for start, slab in self._reconstruct_slabs(record.calibration, runtime, first_slice=0):
            volume_index, z = divmod(start, shape[0])
            volumes[volume_index][z : z + len(slab)] = slab
            del slab
        *channel_volumes, total_volume = volumes
        for volume in channel_volumes:
            total_volume += volume
        return Result(
            self._validate_volumes(record, runtime),
            total_volume,
            dict(zip(channel_names, channel_volumes, strict=True)),
        )

    def run_to_file(self, runtime: Runtime, path: Path, *, resume: bool, overwrite: bool) -> Result:
        """Run the job with checkpoints, stream the volume to the result file at `path`, and load that file."""
        identity = compute_run_identity(self._scan, self._provenance, self._settings, self._initial_calibration)
        with open_workspace(path) as workspace:
            if resume and is_result_file(path):
                change = describe_first_change(read_record(path).run_identity, identity)
                if not change:
                    workspace.discard_run(identity)  # the earlier run may have been killed just before its clean-up
                    logger.info("%s", RuntimeNote.ALREADY_FINISHED.format(path=str(path)))
                    return Result.load(path)
                if not overwrite:
                    raise InputError(f"{path} is finished, but {change} since. Give another name, or add --overwrite.")
            resolve_destination(path, overwrite=overwrite)
            workspace.start_run(identity, resume=resume, overwrite=overwrite)
            runtime = replace(runtime, checkpoints=workspace.checkpoints)
            record = workspace.load_record()
            if record is None:
                check_disk_space(path, self.min_volume_bytes)
                record = workspace.save_record(self._calibrate_scan(runtime, identity))
            get_slabs = partial(self._reconstruct_slabs, record.calibration, runtime)
            workspace.write_volume(
                record, get_slabs, partial(self._validate_volumes, record, runtime), overwrite=overwrite
            )
            return Result.load(path)

    def _calibrate_scan(self, runtime: Runtime, run_identity: dict[str, object]) -> Record:
        """Preprocess and calibrate the scan, and log the notes that this adds."""
        from ctvp.tomography import pipeline

        self._statistics = pipeline.preprocess_scan(self._scan, self._settings, self._initial_calibration, runtime)
        calibration = pipeline.calibrate(self._statistics, self._settings, self._initial_calibration, runtime)
        for note in calibration.notes:
            if note not in self._scan.notes:
                logger.info("%s", note)
        return Record(calibration, replace(self._settings, custom_regulariser=None), self._provenance, run_identity)

    def _validate_volumes(self, record: Record, runtime: Runtime) -> Record:
        """Return `record` itself, or a copy with warnings about the finished volumes."""
        from ctvp.tomography import pipeline

        calibration = pipeline.validate_volumes(record.calibration, self._settings, runtime)
        return record if calibration is record.calibration else replace(record, calibration=calibration)

    def _reconstruct_slabs(
        self, calibration: Calibration, runtime: Runtime, first_slice: int
    ) -> Iterator[tuple[int, Volume]]:
        """Yield (start slice, slab) from `first_slice` on, with the volumes of the channels stacked along z.

        Raises a RuntimeError unless the slabs tile the volume exactly, as a gap would look like empty space.
        """
        from ctvp.tomography import pipeline

        slice_count = calibration.volume_shape[0] * max(len(calibration.channels), 1)
        slice_shape = tuple(calibration.volume_shape[1:])
        next_slice = first_slice
        if first_slice < slice_count:
            statistics = self._statistics
            if statistics is None or statistics.frame_transform.rotation_degrees != calibration.frame_rotation:
                initial_calibration = InitialCalibration.from_calibration(calibration)
                statistics = pipeline.preprocess_scan(self._scan, self._settings, initial_calibration, runtime)
                self._statistics = statistics
            for start, slab in pipeline.reconstruct_slabs(
                statistics, calibration, self._settings, runtime, first_slice
            ):
                if start != next_slice or slab.shape[1:] != slice_shape or start + len(slab) > slice_count:
                    raise RuntimeError(
                        f"Got a slab of shape {slab.shape} at slice {start}; expected one at slice {next_slice} "
                        f"of a volume of shape {(slice_count, *slice_shape)}."
                    )
                next_slice += len(slab)
                yield start, slab
                del slab  # otherwise it stays in memory while the next slab is computed
        if next_slice != slice_count:
            raise RuntimeError(f"The slabs ended at slice {next_slice} of {slice_count}.")
