"""Slabs for a cone beam, whose rays cross more slices the further they are from the plane of the source."""

from __future__ import annotations

import math
from functools import cached_property, partial

import numpy as np

from ctvp.array_types import Float32Array
from ctvp.geometry.pose import Geometry
from ctvp.tomography.model.planning import (
    MIN_CALIBRATION_ROWS,
    BlockSolver,
    MemoryCost,
    SlabPlanner,
    build_slab,
    split_evenly,
)
from ctvp.tomography.model.regions import Region, Shape, VolumeBlock

# Voxels times views in a calibration region: a projection then takes a few seconds of one core.
_MAX_CALIBRATION_WORK = 4_000_000_000
_BREAK_EVEN_VIEW_COUNT = 15  # projecting this many takes as long as the Fourier projector does for a scan
_MIN_DETAIL = 0.5  # of the largest in any row, for the centre of a calibration region
_MAX_DEPTH_RATIO = 0.75  # of the source's distance: the projector omits voxels that are nearer to the source
_POSITION_COUNT = 17  # blocks among which the largest is searched
_POSITION_SAFETY = 1.05  # its factor for the others


class ConePlanner(SlabPlanner):
    """Calibrates near the plane of the source, and widens each block's rows by its range of magnifications."""

    def select_typical_region(self, size: int) -> Region:
        return self._select_rows_about(self._source_row, size, range(self.detector_shape[0]))

    def count_affordable_rows(self) -> int:
        slice_work = len(self.geometry) * math.prod(self._whole_region.grid.shape[1:])
        return max(min(_MAX_CALIBRATION_WORK // slice_work, super().count_affordable_rows()), 2 * MIN_CALIBRATION_ROWS)

    def estimate_work(self, rows: range) -> float:
        return super().estimate_work(rows) * len(self.geometry) / _BREAK_EVEN_VIEW_COUNT

    def plan_calibration(
        self, rows: range, overview: Float32Array, cost: MemoryCost, available_bytes: int
    ) -> list[Region]:
        """Select one slab with detail, as near to the plane of the source as possible."""
        detail = np.abs(np.diff(overview, axis=2)).mean(axis=(0, 2))
        candidates = rows.start + (np.flatnonzero(detail >= _MIN_DETAIL * detail.max()) + 0.5) * len(rows) / len(detail)
        centre = candidates[np.abs(candidates - self._source_row).argmin()]

        def select_region(size: int) -> Region:
            return self._select_rows_about(centre, size, rows)

        limit = min(self.count_affordable_rows(), len(rows))
        return [select_region(max(self.find_max_size(select_region, limit, cost, available_bytes), 1))]

    def estimate_min_volume_bytes(self, shape: Shape, solver: BlockSolver) -> int:
        size = self.get_min_block_size(solver)
        starts = np.unique(np.linspace(0, max(shape[0] - size, 0), _POSITION_COUNT).astype(int))
        regions = (self._select_slab_region(shape, solver, start, size) for start in starts)
        return int(_POSITION_SAFETY * max(self.estimate_bytes(region, solver.cost) for region in regions))

    def plan_volume(
        self, shape: Shape, solver: BlockSolver, available_bytes: int, first_slice: int
    ) -> list[VolumeBlock]:
        """Make each slab as large as possible, which depends on its position."""
        blocks, start, max_height = [], first_slice, len(split_evenly(shape[0], self._get_max_height(solver))[0]) + 1
        while start < shape[0]:
            select_region, limit = partial(self._select_slab_region, shape, solver, start), shape[0] - start
            size = max(self.find_max_size(select_region, min(max_height, limit), solver.cost, available_bytes), 1)
            blocks.append(build_slab(shape, range(start, start + size)))
            start += size
        return blocks

    def _select_slab_region(self, shape: Shape, solver: BlockSolver, start: int, size: int) -> Region:
        return self.select_solved_region(build_slab(shape, range(shape[0])[start : start + size]), solver)

    def _find_rows(self, slices: range, overhang: int) -> range:
        binned, radius = self._binned_geometry, self._whole_region.grid.shape[2] / 2
        ratios = np.minimum(np.abs(binned.perspective) * radius, _MAX_DEPTH_RATIO)
        source_rows = (self.detector_shape[0] - 1) / 2 + binned.source_v - binned.shift_v
        heights = np.array([slices.start, slices.stop - 1])[:, None, None] - source_rows
        rows = source_rows + heights / np.array([1 - ratios, 1 + ratios])
        return super()._find_rows(range(math.floor(rows.min()), math.ceil(rows.max()) + 1), overhang)

    def _select_rows_about(self, centre: float, size: int, rows: range) -> Region:
        start = int(np.clip(round(centre - size / 2), rows.start, max(rows.stop - size, rows.start)))
        return self.select_rows(range(start, min(start + size, rows.stop)))

    @cached_property
    def _binned_geometry(self) -> Geometry:
        return self.binning.bin_geometry(self.geometry)

    @cached_property
    def _source_row(self) -> float:
        """The row of an unshifted view whose rays stay in one slice."""
        binned = self._binned_geometry
        return float(self.detector_shape[0] / 2 + np.median(binned.source_v - binned.shift_v))
