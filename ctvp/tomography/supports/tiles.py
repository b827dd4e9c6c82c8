"""The block planner for laminography, where every detector row depends on every slice."""

from __future__ import annotations

import math
from itertools import product

import numpy as np

from ctvp.array_types import Float32Array
from ctvp.geometry.frames import compute_detector_axes, compute_reach
from ctvp.tomography.model.parameter_set import get_typical_radius
from ctvp.tomography.model.planning import (
    BLOCK_OVERLAP,
    CALIBRATION_REGION_COUNT,
    MAX_REGION_PIXELS,
    MIN_BLOCK_SIZE,
    NOISE_REGION_PIXELS,
    BlockPlanner,
    BlockSolver,
    MemoryCost,
    split_evenly,
)
from ctvp.tomography.model.regions import DetectorRoi, Region, Shape, VolumeBlock
from ctvp.tomography.supports.sheared_grid import build_sheared_grid

_MIN_NOISE_WIDTH = 24  # voxels: enough to estimate the noise spectrum


class TilePlanner(BlockPlanner):
    """Divides a flat sample into square tiles within its plane."""

    def select_tile(self, width: int, centre: tuple[float, float] = (0, 0)) -> Region:
        """Return the region of all pixels that show a square `width` voxels wide about `centre`, which is (x, y)."""
        plane, (row_count, column_count) = self.support.sample_plane, self.detector_shape
        assert plane
        extent = np.array(
            [width, width, plane.thickness / self.binning.row_factor + width * np.abs(plane.slopes).sum()]
        )
        extent += 2 * compute_reach(self.binning.bin_geometry(self.geometry))
        footprints = np.abs(compute_detector_axes(self.geometry)[:, :2]) @ extent
        roi_width, roi_height = np.ceil(footprints.max(axis=0)).astype(int).tolist()
        top, left = (row_count - roi_height) // 2, max(column_count - roi_width, 0) // 2
        roi = DetectorRoi(range(top, top + roi_height), range(column_count)[left : left + roi_width])
        grid = build_sheared_grid(
            plane, self.geometry, self.binning, (width, width, roi_height), np.array([*centre, 0.0]), 0
        )
        return Region(roi, grid)

    def select_typical_region(self, size: int) -> Region:
        return self.select_tile(size)

    def select_noise_region(self, rows: range, reference_row: int) -> Region:
        width = max(_MIN_NOISE_WIDTH, math.isqrt(NOISE_REGION_PIXELS // len(self.geometry)))
        offset = (reference_row - self.detector_shape[0] // 2) / 2  # halved, so that all views show the tile
        return self.select_tile(min(width, self.detector_shape[1] // 2), (0, round(offset)))

    def plan_calibration(
        self, rows: range, overview: Float32Array, cost: MemoryCost, available_bytes: int
    ) -> list[Region]:
        """The tiles lie on a circle of the typical radius."""
        radius = get_typical_radius(self.geometry.detector_shape[1]) / self.binning.column_factor
        max_width = min(math.isqrt(MAX_REGION_PIXELS // len(self.geometry)), int(radius))
        width = max(self.find_max_size(self.select_tile, max_width, cost, available_bytes), 1)
        azimuths = np.arange(CALIBRATION_REGION_COUNT) * 2 * np.pi / CALIBRATION_REGION_COUNT
        return [self.select_tile(width, (radius * np.cos(azimuth), radius * np.sin(azimuth))) for azimuth in azimuths]

    def get_min_block_size(self, solver: BlockSolver) -> int:
        return max(MIN_BLOCK_SIZE, _MIN_NOISE_WIDTH - 2 * BLOCK_OVERLAP)

    def estimate_min_volume_bytes(self, shape: Shape, solver: BlockSolver) -> int:
        """A small volume takes less memory whole than a tile with its overlap does."""
        return min(super().estimate_min_volume_bytes(shape, solver), self.estimate_block_bytes(shape, shape[2], solver))

    def select_typical_block(self, shape: Shape, size: int) -> VolumeBlock:
        return VolumeBlock(shape, (range(shape[0]), range(shape[1])[:size], range(shape[2])[:size]))

    def select_block_region(self, block: VolumeBlock, solver: BlockSolver) -> Region:
        if len(block.ranges[2]) == block.volume_shape[2]:
            return self.select_rows()
        x, y, _ = block.grid.centre.round().tolist()
        width = max(block.grid.shape[1:]) + 2 * BLOCK_OVERLAP
        return self.select_tile(width + (width - block.volume_shape[2]) % 2, (x, y))  # on the volume's own lattice

    def crop_block(self, block: VolumeBlock, ranges: tuple[range, range, range]) -> VolumeBlock:
        """Every ray crosses all slices, and a narrower tile has other values than the whole volume."""
        return block

    def plan_volume(
        self, shape: Shape, solver: BlockSolver, available_bytes: int, first_slice: int
    ) -> list[VolumeBlock]:
        """Every tile contains all slices, whatever `first_slice` is."""
        width = shape[2]
        if self.estimate_block_bytes(shape, width, solver) > available_bytes:
            width = self.find_max_block_size(shape, width - 1, solver, available_bytes)
        return [
            VolumeBlock(shape, (range(shape[0]), y, x)) for y, x in product(split_evenly(shape[2], width), repeat=2)
        ]
