"""The final volume, in overlapping blocks. It depends on the scan and the poses, not on how those were estimated."""

from __future__ import annotations

from collections.abc import Iterator, MutableMapping
from dataclasses import asdict, replace

import numpy as np

from ctvp.array_types import Float32Array, Float64Array
from ctvp.errors import InputError
from ctvp.tomography.execution.memory import MemoryBudget
from ctvp.tomography.execution.runtime import Checkpoint, Runtime
from ctvp.tomography.model.noise_estimation import estimate_noise_spectrum
from ctvp.tomography.model.regions import Region
from ctvp.tomography.model.regularisers import VOLUME_METHODS
from ctvp.tomography.model.subproblem import Subproblem
from ctvp.tomography.model.support import ScanModel
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.noise_spectrum import NoiseSpectrum
from ctvp.tomography.preprocessing.scan_statistics import ScanStatistics
from ctvp.tomography.roi import resolve_roi
from ctvp.tomography.settings import Settings
from ctvp.tomography.volume.block import VolumeTask, reconstruct_block
from ctvp.tomography.volume.detector_blur import estimate_detector_blur
from ctvp.tomography.volume.problem import VolumeProblem
from ctvp.tomography.volume.selection import select_prior
from ctvp.tomography.volume.uneven_background import fit_uneven_background
from ctvp.tomography.volume.view_levels import fit_view_levels
from ctvp.tomography.volume_prior import PointwiseTerm, VolumePrior

_ASSEMBLY_MEMORY_FRACTION = 0.25  # for slices that are assembled from tiles, as writing them makes copies
_MAX_REGION_COUNT = 4  # for selecting the prior


def select_volume_binning(statistics: ScanStatistics, settings: Settings) -> Binning:
    """Return the binning of the volume, which is the finest one."""
    if statistics.shape[2] < 2 * settings.bin:
        raise InputError(
            f"{statistics.corrections.scan.name}: {statistics.shape[2]} columns binned by {settings.bin} leave too "
            "few to reconstruct. Give a smaller --bin, or check --axis."
        )
    return Binning(min(settings.bin, statistics.shape[1]), settings.bin)


class VolumePlan:
    """The division of a volume of this `shape` into blocks, which needs at least `min_bytes` of memory.

    `selected_prior` replaces the default prior of the method.
    """

    def __init__(
        self,
        model: ScanModel,
        x: Float64Array,
        weights: Float64Array,
        settings: Settings,
        selected_prior: VolumePrior | None = None,
    ) -> None:
        binning = select_volume_binning(model.statistics, settings)
        geometry = model.to_geometry(x)
        self.shape = model.support.compute_volume_shape(geometry, binning, settings.thickness)
        self._model = replace(model, support=model.support.expand(geometry, binning, self.shape))
        self._planner = self._model.support.create_planner(geometry, binning)
        self._solver = VOLUME_METHODS[settings.volume_method].solver
        self._x, self._weights, self._settings = x, weights, settings
        self._prior = selected_prior or _get_default_prior(model, settings)
        self._spectrum: NoiseSpectrum | None = None
        self.min_bytes = self._planner.estimate_min_volume_bytes(self.shape, self._solver)

    def fit_background_and_noise(
        self, has_uneven_background: bool, checkpoints: MutableMapping[str, Checkpoint], key: str
    ) -> None:
        """Fit what all regions share, or load it from the checkpoint `key`. Call this before the other methods."""
        if (saved := checkpoints.get(key)) is None:
            model, arguments = self._model, (self._planner.binning, self._x, self._weights)
            if has_uneven_background and not model.statistics.is_empty:
                model = fit_uneven_background(model, *arguments)
            saved = asdict(estimate_noise_spectrum(model, *arguments)) if self._solver.is_smoothing else {}
            if not model.support.has_outline:  # without air, a block's fit of each view's level depends on the block
                model = fit_view_levels(model, *arguments, self._solver.is_iterative)
            if model.uneven_background is not None:
                saved["background"] = model.uneven_background
            checkpoints[key] = saved
        self._model = replace(self._model, uneven_background=saved.get("background"))
        self._spectrum = NoiseSpectrum(saved["noise"], saved["total"]) if "noise" in saved else None

    def select_prior(self) -> VolumePrior:
        """Cross-validate priors on a few small regions, which do not depend on the memory budget."""
        assert self._prior and self._spectrum
        blur = estimate_detector_blur(self._model.statistics, self._planner.binning, self._spectrum)
        prior = replace(self._prior, detector_blur=blur)
        planner, row_count = self._planner, self._planner.detector_shape[0]
        reference_row = self._model.statistics.reference_row // planner.binning.row_factor
        height = planner.select_noise_region(range(row_count), reference_row).roi.shape[0]
        count = int(np.clip(row_count // (height * self._model.support.selection_spacing), 1, _MAX_REGION_COUNT))
        if planner.geometry.is_divergent or planner.geometry.deformation:  # a few rows then need many slices
            count = 1
        rows = ((reference_row + index * row_count // count) % row_count for index in range(count))
        regions = (self._build_subproblem(planner.select_noise_region(range(row_count), row)) for row in rows)
        problems = [VolumeProblem.load(subproblem, self._x, self._weights, prior) for subproblem in regions]
        problems = [problem.undo_deformation(prior) for problem in problems]
        is_assumed = prior.pointwise_term in (PointwiseTerm.SOFT_POSITIVITY, PointwiseTerm.SPARSITY)
        return select_prior(problems, prior, tests_pointwise_term=is_assumed)

    @property
    def roi(self) -> tuple[range, range, range]:
        """The indices (z, y, x) of the voxels to output."""
        return resolve_roi(self._settings.roi, self.shape)

    def create_tasks(self, budget: MemoryBudget, first_slice: int) -> list[VolumeTask]:
        """Return the tasks for the blocks within `roi`, from the whole volume's slice `first_slice` on."""
        budget.require(self.min_bytes)
        planner, tasks, build_regulariser = (
            self._planner,
            [],
            VOLUME_METHODS[self._settings.volume_method].build_regulariser,
        )
        prior = self._prior and self._prior.scale(self._settings.smoothing)
        for block in planner.plan_volume(self.shape, self._solver, budget.available_bytes, first_slice):
            z, y, x = (
                range(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(block.ranges, self.roi, strict=True)
            )
            if z and y and x:
                cropped = planner.crop_block(block, (z, y, x))
                subproblem = self._build_subproblem(planner.select_solved_region(cropped, self._solver))
                arguments = self._x, self._weights, prior, build_regulariser, self._settings.filter or "ramp"
                tasks.append(VolumeTask(subproblem, cropped, *arguments))
        return tasks

    def estimate_bytes(self, task: VolumeTask) -> int:
        return self._planner.estimate_bytes(Region(task.subproblem.roi, task.subproblem.grid), self._solver.cost)

    def _build_subproblem(self, region: Region) -> Subproblem:
        return Subproblem.from_region(
            self._model, self._planner.binning, self._planner.geometry, region, self._spectrum
        )


def _get_default_prior(model: ScanModel, settings: Settings) -> VolumePrior | None:
    """Return the prior that `settings` imply without a selection, or None for filtered back-projection."""
    if (tv_weight := VOLUME_METHODS[settings.volume_method].tv_weight) is None:
        return None
    if settings.positivity == "on":
        term = PointwiseTerm.POSITIVITY
    elif model.support.pointwise_term is PointwiseTerm.SPARSITY:
        term = model.support.initial_pointwise_term if settings.method == "auto" else PointwiseTerm.SPARSITY
    elif settings.positivity == "off":
        term = PointwiseTerm.NONE
    else:
        term = PointwiseTerm.SOFT_POSITIVITY if settings.method == "auto" else PointwiseTerm.POSITIVITY
    return VolumePrior(tv_weight, term)


def iterate_slabs(
    plan: VolumePlan, first_slice: int, runtime: Runtime, channel: str = ""
) -> Iterator[tuple[int, Float32Array]]:
    """Reconstruct `plan.roi` from its `first_slice` on, and yield slabs in order, each with its first slice's index."""
    z, y, x = plan.roi
    for start, slab in _iterate_uncropped_slabs(plan, z[first_slice:], runtime, channel):
        yield start - z.start, slab[: z.stop - start, y.start : y.stop, x.start : x.stop]
        del slab


def _iterate_uncropped_slabs(
    plan: VolumePlan, slices: range, runtime: Runtime, channel: str
) -> Iterator[tuple[int, Float32Array]]:
    """Yield slabs of the whole volume that cover its `slices`. Voxels outside `plan.roi` may be undefined."""
    budget, stage, z = MemoryBudget(runtime.memory), f"reconstructing {channel}".strip(), plan.roi[0]
    tasks = plan.create_tasks(budget, slices.start)
    runtime = replace(
        runtime, workers=runtime.select_workers(max(map(plan.estimate_bytes, tasks)), budget.available_bytes)
    )
    if tasks[0].block.grid.shape[1:] != plan.shape[1:]:
        tiles = {
            "/".join([f"tile_{channel}", *(f"{r.start}-{r.stop}" for r in task.block.ranges)]): task for task in tasks
        }
        _reconstruct_tiles(tiles, runtime, stage, channel)
        yield from _assemble_tiles(tiles, slices, budget, runtime)
        return
    slabs = runtime.workers.map(reconstruct_block, tasks)
    for block_slices in (task.block.ranges[0] for task in tasks):
        start, stop = max(block_slices.start, slices.start), min(block_slices.stop, slices.stop)
        with runtime.track_progress(stage, (start - z.start) / len(z), (stop - z.start) / len(z)):
            slab = _save_band_powers(next(slabs), f"{channel}/{block_slices.start}", runtime)
        yield start, slab[start - block_slices.start :]
        del slab
    runtime.progress(stage, 1)


def _reconstruct_tiles(tiles: dict[str, VolumeTask], runtime: Runtime, stage: str, channel: str) -> None:
    """No slice is complete before the last tile is, so each tile is stored as a checkpoint under its key."""
    missing = [key for key in tiles if key not in runtime.checkpoints]
    volumes = runtime.workers.map(reconstruct_block, [tiles[key] for key in missing])
    for index, key in enumerate(missing, len(tiles) - len(missing)):
        with runtime.track_progress(stage, index / len(tiles), (index + 1) / len(tiles)):
            runtime.checkpoints[key] = {"volume": _save_band_powers(next(volumes), f"{channel}/{index}", runtime)}
    runtime.progress(stage, 1)


def _save_band_powers(output: Checkpoint, block_name: str, runtime: Runtime) -> Float32Array:
    """Store any band powers of a block's `output` as a checkpoint, and return its volume."""
    if "band_powers" in output:
        runtime.checkpoints[f"band_powers/{block_name}"] = {"band_powers": output["band_powers"]}
    return output["volume"]


def load_band_powers(runtime: Runtime, channel: str) -> list[Float64Array]:
    """Return the band powers of the finished blocks of `channel`, including those of an interrupted run."""
    keys = (key for key in runtime.checkpoints if key.rpartition("/")[0] == f"band_powers/{channel}")
    return [checkpoint["band_powers"] for key in keys if (checkpoint := runtime.checkpoints.get(key))]


def _assemble_tiles(
    tiles: dict[str, VolumeTask], slices: range, budget: MemoryBudget, runtime: Runtime
) -> Iterator[tuple[int, Float32Array]]:
    _, depth, width = next(iter(tiles.values())).block.volume_shape
    height = max(1, int(_ASSEMBLY_MEMORY_FRACTION * budget.available_bytes) // (4 * depth * width))
    for start in slices[::height]:
        slab = np.empty((min(height, slices.stop - start), depth, width), np.float32)
        for key, task in tiles.items():
            _, y, x = task.block.ranges
            slab[:, y.start : y.stop, x.start : x.stop] = runtime.checkpoints[key]["volume"][start : start + len(slab)]
        yield start, slab
        del slab
    for key in tiles:  # or the tiles of all channels would accumulate
        del runtime.checkpoints[key]
