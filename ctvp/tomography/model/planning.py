"""Division of a scan into regions that fit a memory budget, for the calibration and the final volume alike."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np

from ctvp.array_types import Float32Array
from ctvp.geometry.frames import compute_reach
from ctvp.geometry.pose import Geometry
from ctvp.kernels.line_gridding import BLOCK_SLICE_COUNT
from ctvp.kernels.resample import RESAMPLING_RADIUS
from ctvp.operators.fourier import is_slice_separable
from ctvp.threads import get_thread_count
from ctvp.tomography.model.regions import DetectorRoi, Region, Shape, VolumeBlock
from ctvp.tomography.model.support import SampleSupport, compute_tilt_margin
from ctvp.tomography.preprocessing.binning import Binning

MAX_REGION_PIXELS = 32_000_000  # with more in one calibration region, model error and not noise limits the poses
CALIBRATION_REGION_COUNT = 3  # per pass: top, middle and bottom, as an axis tilt shows between them
MIN_CALIBRATION_ROWS = 8  # binned rows: enough to measure a shift along them
NOISE_REGION_PIXELS = 150_000  # enough to estimate the power in the narrowest frequency band to 10%
BLOCK_OVERLAP = 5  # voxels, beyond which the boundary of a block has no visible effect
MIN_BLOCK_SIZE = 4  # voxels: smaller blocks would be nearly all overlap
_MIN_NOISE_ROWS = 8  # enough to estimate the noise spectrum along the rows
_MARGIN = RESAMPLING_RADIUS + 1  # slices: the radius of the row interpolation, and the taper of the volume's ends
_MAX_SLAB_VOXELS = 40_000_000  # larger slabs are no faster, and smaller ones distribute and resume better
# However wide the slices, a slab may have this many slices, or this many overlaps, so that little is solved twice.
_ALLOWED_SLICES, _ALLOWED_OVERLAPS = 16, 6
_OVERSAMPLED_VOXEL_BYTES = 7.5  # in the projector's oversampled grid
_THREAD_BYTES, _MAX_THREAD_FRACTION = 3_000_000, 0.35  # each thread's chunk of views, and all of them at most
_CONE_COPY_PLANES = 0.7  # such oversampled planes per slice, for a padded copy in float32
_CONE_THREAD_BYTES = 40_000_000  # each thread's batch of images, with their derivatives
_DEFORMATION_FACTOR = 1.6  # for the padded copies of the volume, and the plans of the key frames
_SINGLE_SLICE_LINE_COST = 0.25  # of `MemoryCost.line`: a single slice needs no weights to resample its rows


@dataclass(frozen=True)
class MemoryCost:
    """Peak bytes per `measured` pixel, `projected` pixel, `voxel` and `line` of rays, as measured, plus 10%."""

    measured: float
    projected: float
    voxel: float
    line: float


@dataclass(frozen=True)
class BlockSolver:
    """What a planner must know of a reconstruction method.

    Attributes
    ----------
    is_iterative : bool
        Whether the solution near a block's boundary depends on the data beyond it.
    is_smoothing : bool
        Whether the regulariser couples neighbouring voxels, with a weight that needs a noise estimate.
    """

    cost: MemoryCost
    is_iterative: bool = True
    is_smoothing: bool = False


@dataclass(frozen=True, eq=False)
class BlockPlanner(ABC):
    """Selects regions of a scan with this `geometry`, in pixels of this `binning`.

    Attributes
    ----------
    allows_axial_shift : bool
        Whether grids get a margin for shifts along the rows that are not yet estimated.
    min_width : int
        As for `SampleSupport.compute_grid`.
    """

    support: SampleSupport
    geometry: Geometry
    binning: Binning
    allows_axial_shift: bool = False
    min_width: int = 0

    @cached_property
    def detector_shape(self) -> tuple[int, int]:
        """In binned pixels."""
        return self.binning.compute_shape(self.geometry.detector_shape)

    def select_rows(self, rows: range | None = None, ends_in_air: bool = False) -> Region:
        """Return the region of these `rows`, by default all, with all columns."""
        binned, (row_count, column_count) = self.binning.bin_geometry(self.geometry), self.detector_shape
        is_tilted = binned.roll.any() or binned.pitch.any() or (binned.scale != 1).any()
        is_tilted |= binned.is_divergent and row_count > 1
        is_interpolated = bool((binned.shift_v % 1).any() or binned.deformation)
        margin = _MARGIN if is_tilted or self.allows_axial_shift else (RESAMPLING_RADIUS - 1) * is_interpolated
        roi = DetectorRoi(range(row_count) if rows is None else rows, range(column_count))
        return Region(
            roi, self.support.compute_grid(self.geometry, self.binning, roi, margin, self.min_width, ends_in_air)
        )

    def count_affordable_rows(self) -> int:
        """Return the most rows of a calibration region, beyond which its passes would take too long."""
        return max(MAX_REGION_PIXELS // (len(self.geometry) * self.detector_shape[1]), MIN_CALIBRATION_ROWS)

    def estimate_work(self, rows: range) -> float:
        """Return the time for projecting the region of these `rows`, in voxels of the Fourier projector."""
        return math.prod(self.select_rows(rows).grid.shape)

    def select_first_rows(self, row_count: int) -> Region:
        return self.select_rows(range(min(row_count, self.detector_shape[0])))

    def estimate_bytes(self, region: Region, cost: MemoryCost) -> int:
        """Return the peak memory of the work on `region`."""
        (row_count, column_count), (slice_count, depth, width) = region.roi.shape, region.grid.shape
        view_count = len(self.geometry)
        height = max(slice_count, row_count + depth * abs(np.sin(np.median(self.geometry.pitch))))
        line_bytes = cost.line if slice_count > 1 else cost.line * _SINGLE_SLICE_LINE_COST
        projected = view_count * (column_count + width) / 2 * (line_bytes + cost.projected * height)
        total = (
            cost.measured * view_count * row_count * column_count + projected + cost.voxel * slice_count * depth * width
        )
        thread_bytes = _THREAD_BYTES
        if self.geometry.is_divergent:  # the projector pads a transposed copy of the volume
            planes, thread_bytes = _CONE_COPY_PLANES * slice_count, _CONE_THREAD_BYTES
        elif is_slice_separable(self.geometry, region.grid.basis):
            planes = max(BLOCK_SLICE_COUNT - slice_count, 0) * (slice_count > 1)  # slices are padded to a whole block
        else:
            planes = 2 * height  # one Fourier plane per row, and as many samples
        total += _OVERSAMPLED_VOXEL_BYTES * planes * depth * width
        total *= _DEFORMATION_FACTOR if self.geometry.deformation else 1
        return int(total + min(thread_bytes * (get_thread_count() - 1), _MAX_THREAD_FRACTION * total))

    def find_max_size(
        self, select_region: Callable[[int], Region], limit: int, cost: MemoryCost, available_bytes: int
    ) -> int:
        """Return the largest size up to `limit` for which ``select_region(size)`` fits in memory, or zero."""
        return bisect_right(
            range(1, limit + 1), available_bytes, key=lambda n: self.estimate_bytes(select_region(n), cost)
        )

    @abstractmethod
    def select_typical_region(self, size: int) -> Region:
        """Return a calibration region of this `size`, for estimating its memory."""

    @abstractmethod
    def select_noise_region(self, rows: range, reference_row: int) -> Region:
        """Return a small region within `rows`, near `reference_row`, from which to estimate the noise."""

    @abstractmethod
    def plan_calibration(
        self, rows: range, overview: Float32Array, cost: MemoryCost, available_bytes: int
    ) -> list[Region]:
        """Return enough regions to determine the poses. `overview` is a coarse copy of `rows` in all views."""

    @abstractmethod
    def get_min_block_size(self, solver: BlockSolver) -> int:
        """Return the smallest size of a block of the output volume."""

    @abstractmethod
    def select_typical_block(self, shape: Shape, size: int) -> VolumeBlock:
        """Return a block of this `size` in a volume of this `shape`, for estimating its memory."""

    @abstractmethod
    def select_block_region(self, block: VolumeBlock, solver: BlockSolver) -> Region:
        """Return the region to solve for `block`, overlap included."""

    @abstractmethod
    def plan_volume(
        self, shape: Shape, solver: BlockSolver, available_bytes: int, first_slice: int
    ) -> list[VolumeBlock]:
        """Return blocks that cover a volume of this `shape` from `first_slice` on."""

    def crop_block(self, block: VolumeBlock, ranges: tuple[range, range, range]) -> VolumeBlock:
        """Return the least part of `block` that can be solved for its voxels at `ranges`: by default whole slices."""
        return VolumeBlock(block.volume_shape, (ranges[0], *block.ranges[1:]))

    def estimate_block_bytes(self, shape: Shape, size: int, solver: BlockSolver) -> int:
        block = self.select_typical_block(shape, size)
        return self.estimate_bytes(self.select_solved_region(block, solver), solver.cost)

    def estimate_min_volume_bytes(self, shape: Shape, solver: BlockSolver) -> int:
        """Return the least memory with which a volume of this `shape` can be reconstructed."""
        return self.estimate_block_bytes(shape, self.get_min_block_size(solver), solver)

    def select_solved_region(self, block: VolumeBlock, solver: BlockSolver) -> Region:
        """Return the region of `block`. A direct method back-projects onto the block's own voxels only."""
        region = self.select_block_region(block, solver)
        return region if solver.is_iterative else region._replace(grid=block.grid)

    def find_max_block_size(self, shape: Shape, limit: int, solver: BlockSolver, available_bytes: int) -> int:
        def select_region(size: int) -> Region:
            return self.select_solved_region(self.select_typical_block(shape, size), solver)

        return self.find_max_size(select_region, limit, solver.cost, available_bytes)


class SlabPlanner(BlockPlanner):
    """Divides the volume into ranges of slices, where each detector row depends only on nearby slices."""

    def select_typical_region(self, size: int) -> Region:
        return self.select_first_rows(size)

    def select_noise_region(self, rows: range, reference_row: int) -> Region:
        height = min(
            len(rows), max(_MIN_NOISE_ROWS, NOISE_REGION_PIXELS // (len(self.geometry) * self.detector_shape[1]))
        )
        start = int(np.clip(reference_row - height // 2, rows.start, rows.stop - height))
        return self.select_rows(range(start, start + height))

    def plan_calibration(
        self, rows: range, overview: Float32Array, cost: MemoryCost, available_bytes: int
    ) -> list[Region]:
        """If not all rows are needed, select the slabs with the most detail, distributed from top to bottom."""
        required_rows = CALIBRATION_REGION_COUNT * MAX_REGION_PIXELS // (len(self.geometry) * self.detector_shape[1])
        max_height = max(MIN_CALIBRATION_ROWS, required_rows // CALIBRATION_REGION_COUNT)
        height = max(self.find_max_size(self.select_first_rows, max_height, cost, available_bytes), 1)
        slabs = split_evenly(len(rows), height)
        row_detail = np.abs(np.diff(overview, axis=2)).mean(axis=(0, 2))
        centres = np.array([slab.start + slab.stop for slab in slabs]) / 2 * len(row_detail) / len(rows)
        detail = np.interp(centres, np.arange(len(row_detail)) + 0.5, row_detail)
        count = max(CALIBRATION_REGION_COUNT, round(required_rows * len(slabs) / len(rows)))
        candidates = np.flatnonzero(detail >= min(np.sort(detail)[-count:][0], (detail.min() + detail.max()) / 2))
        groups = np.array_split(candidates, min(count, len(candidates)))
        selected = (slabs[group[detail[group].argmax()]] for group in groups)
        return [self.select_rows(rows[slab.start : slab.stop]) for slab in selected]

    def get_min_block_size(self, solver: BlockSolver) -> int:
        return max(MIN_BLOCK_SIZE, (_MIN_NOISE_ROWS - 2 * self._compute_overlap(solver)[0]) * solver.is_smoothing)

    def select_typical_block(self, shape: Shape, size: int) -> VolumeBlock:
        start = max(shape[0] - size, 0) // 2
        return build_slab(shape, range(shape[0])[start : start + size])

    def select_block_region(self, block: VolumeBlock, solver: BlockSolver) -> Region:
        slices, (overlap, overhang) = block.ranges[0], self._compute_overlap(solver)
        return self.select_rows(self._find_rows(range(slices.start - overlap, slices.stop + overlap), overhang))

    def plan_volume(
        self, shape: Shape, solver: BlockSolver, available_bytes: int, first_slice: int
    ) -> list[VolumeBlock]:
        max_height = min(shape[0], self._get_max_height(solver))
        slabs = split_evenly(shape[0], self.find_max_block_size(shape, max_height, solver, available_bytes))
        return [build_slab(shape, range(max(s.start, first_slice), s.stop)) for s in slabs if s.stop > first_slice]

    @cached_property
    def _whole_region(self) -> Region:
        return self.select_rows()

    def _get_max_height(self, solver: BlockSolver) -> int:
        grid = self._whole_region.grid
        allowed = max(_ALLOWED_OVERLAPS * (self._compute_overlap(solver)[0] + grid.margin), _ALLOWED_SLICES)
        return max(_MAX_SLAB_VOXELS // math.prod(grid.shape[1:]), allowed)

    def _find_rows(self, slices: range, overhang: int) -> range:
        """Return the rows that show these `slices`, of which at most `overhang` lie past each end of the detector."""
        return range(max(slices.start, -overhang), min(slices.stop, self.detector_shape[0] + overhang))

    def _compute_overlap(self, solver: BlockSolver) -> tuple[int, int]:
        """Return the rows added at each end of a slab, and how many of them may lie past the detector."""
        grid = self._whole_region.grid
        if not solver.is_iterative:  # the whole region may lack the margin for an axis tilt that one row needs
            margin = max(grid.margin * (not self.geometry.is_divergent), self.select_typical_region(1).grid.margin)
            return margin, margin
        tilt_margin = compute_tilt_margin(
            self.binning.bin_geometry(self.geometry), grid.shape[2], self.detector_shape[1]
        )
        overlap = tilt_margin + BLOCK_OVERLAP * (solver.is_smoothing or grid.margin > 0)
        overlap += int(compute_reach(self.binning.bin_geometry(self.geometry))[2])
        return overlap, (tilt_margin + (grid.margin > 0)) * self.support.has_outline


def build_slab(shape: Shape, slices: range) -> VolumeBlock:
    return VolumeBlock(shape, (slices, range(shape[1]), range(shape[2])))


def split_evenly(length: int, max_size: int) -> list[range]:
    """Split ``range(length)`` into the fewest ranges of nearly equal size, none longer than `max_size`."""
    edges = np.linspace(0, length, -(-length // max_size) + 1).round().astype(int).tolist()
    return [range(*pair) for pair in pairwise(edges)]
