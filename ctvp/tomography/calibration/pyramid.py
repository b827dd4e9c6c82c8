"""The scan at each binning: in memory while it is small, and as a selection of streamed regions once it is not."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import replace
from functools import cached_property

import numpy as np

from ctvp.array_types import Float64Array
from ctvp.geometry.parameters import ANGLE, PERSPECTIVE, ROLL, SHIFT_V, SOURCE, get_indices
from ctvp.geometry.pose import Geometry
from ctvp.threads import limit_threads
from ctvp.tomography.calibration.data_terms import DataTerm, InMemoryTerm, StreamedTerm
from ctvp.tomography.calibration.estimate import Estimate
from ctvp.tomography.calibration.level_reading import read_level
from ctvp.tomography.calibration.state import CalibrationState
from ctvp.tomography.execution.memory import MemoryBudget
from ctvp.tomography.execution.runtime import Runtime
from ctvp.tomography.model.fixed_costs import estimate_plane_fit_bytes
from ctvp.tomography.model.noise_estimation import estimate_noise_spectrum
from ctvp.tomography.model.parameter_set import (
    ParameterSet,
    build_nominal_source,
    compute_parameter_scales,
    get_typical_radius,
)
from ctvp.tomography.model.planning import (
    MAX_REGION_PIXELS,
    MIN_CALIBRATION_ROWS,
    BlockPlanner,
    MemoryCost,
    split_evenly,
)
from ctvp.tomography.model.problem import build_problem
from ctvp.tomography.model.subproblem import CoarseViews, Subproblem
from ctvp.tomography.model.support import ScanModel
from ctvp.tomography.preprocessing.binned_projections import BinnedProjections
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.noise_spectrum import NoiseSpectrum

_IN_MEMORY_COST, _STREAMED_COST = MemoryCost(50, 27, 72, 150), MemoryCost(46, 27, 34, 150)
# One linearisation is kept throughout. While the next is built, they take more, but the solver's arrays are free.
_KEPT_BYTES_PER_VIEW, _LINEARISING_BYTES_PER_VIEW = 45_000, 80_000
_STREAMED_BYTES_PER_VIEW = 25_000  # for the sum over the regions so far
_COARSE_LEVEL_COUNT = 2  # up to about 100 columns
_MAX_CHEAP_VOXELS = 5_000_000  # a smaller level takes seconds, which its accuracy always justifies
_MIN_THREADED_PIXELS = 400_000  # in a smaller level, waking the threads takes longer than their work
_MAX_OVERVIEW_PIXELS = MAX_REGION_PIXELS // 4  # there are many passes over the overview
_MIN_OVERVIEW_ROWS = 24  # binned rows: enough to search for a shift along them
_MIN_STREAMED_SIZE = 6  # binned rows of one streamed region, under the smallest budget
_NEGLIGIBLE_ROLL_ROWS = 0.25  # binned rows by which a roll displaces a typical point


class Pyramid:
    """Provides the data term of any level within the memory budget.

    Attributes
    ----------
    model : ScanModel
        With the current estimates of the support and of the background.
    levels : list of Binning
        From coarse to fine.
    min_bytes : int
        The least memory that the calibration needs.
    callback : callable or None
        The user's function, which gets the state at each outer step.
    """

    def __init__(
        self,
        model: ScanModel,
        coarse_views: CoarseViews,
        finest: Binning,
        parameters: ParameterSet,
        start: Float64Array,
        budget: MemoryBudget,
        runtime: Runtime,
        callback: Callable[[CalibrationState], object] | None = None,
    ) -> None:
        self.callback, self._regulariser = callback, model.regulariser
        self.model, self.statistics, self.parameters = replace(model, regulariser=None), model.statistics, parameters
        self.levels, self.typical_radius = _list_levels(model, finest), get_typical_radius(model.statistics.shape[2])
        self._finest = finest
        self._initial_support, self._coarse_views = model.support, coarse_views
        self._budget, self._runtime, self._view_count = budget, runtime, model.statistics.shape[0]
        self._reserved_bytes = self._view_count * _KEPT_BYTES_PER_VIEW + estimate_plane_fit_bytes(model, coarse_views)
        self._overview_level = self.levels[:_COARSE_LEVEL_COUNT][-1]
        planner = self._create_planner(self.levels[-1], start)
        streamed_size = max(map(len, split_evenly(planner.detector_shape[0], _MIN_STREAMED_SIZE)))
        self.min_bytes = self._reserved_bytes + max(
            self._view_count * _LINEARISING_BYTES_PER_VIEW,
            _estimate_streamed_bytes(planner, streamed_size),
            self._estimate_in_memory_bytes(self._overview_level, start, _MIN_OVERVIEW_ROWS),
        )
        self._available_bytes = max(budget.available_bytes, self.min_bytes) - self._reserved_bytes  # if it is granted
        self._rows = self._sample_rows = self._select_calibration_rows(start)  # both are unbinned
        self._last_in_memory = max(
            index for index, level in enumerate(self.levels) if self.is_coarse(level) or self._can_hold(level, start)
        )
        self._projections: BinnedProjections | None = None
        self._spectrum_cache: dict[object, NoiseSpectrum] = {}  # the latest, which is often requested twice

    def _select_calibration_rows(self, start: Float64Array) -> range:
        """If even the overview of all rows would be large, use only the rows about the reference row."""
        level, row_count = self._overview_level, self.statistics.shape[1]
        planner = self._create_planner(level, start)
        binned_rows, binned_columns = planner.detector_shape
        max_rows = min(
            _MAX_OVERVIEW_PIXELS // (self._view_count * binned_columns),
            planner.find_max_size(planner.select_first_rows, binned_rows, _IN_MEMORY_COST, self._available_bytes),
        )
        if max(max_rows, _MIN_OVERVIEW_ROWS) >= binned_rows:
            return range(row_count)
        height, alignment = max(max_rows, _MIN_OVERVIEW_ROWS) * level.row_factor, self.levels[0].row_factor
        first = (
            int(np.clip(self.statistics.reference_row - height // 2, 0, row_count - height)) // alignment * alignment
        )
        return range(first, first + height)

    @property
    def row_fraction(self) -> float:
        """The fraction of the detector's rows that the calibration uses."""
        return len(self._rows) / self.statistics.shape[1]

    def with_parameters(self, parameters: ParameterSet) -> Pyramid:
        """Return a copy for fitting other data than these, and free the projections in memory."""
        self._projections = None
        pyramid = copy.copy(self)
        pyramid.parameters = parameters
        return pyramid

    def copy_as_rigid(self) -> Pyramid:
        """Return the pyramid of a rigid sample."""
        if not self.model.deformation:
            return self
        pyramid = copy.copy(self)
        pyramid.model = replace(self.model, deformation=None)
        return pyramid

    def create_channel_pyramid(self, channel: ScanModel, parameters: ParameterSet, start: Float64Array) -> Pyramid:
        """Return the pyramid of one `channel`, with this one's coarsest level alone."""
        level, channel = self.levels[0], replace(channel, deformation=self.model.deformation)
        return Pyramid(
            channel, CoarseViews(channel.statistics, level), level, parameters, start, self._budget, self._runtime
        )

    @contextmanager
    def use_custom_regulariser(self) -> Iterator[None]:
        """Build terms with any regulariser of the user's. Other fits use TV, as the tests on them assume its bias."""
        self.model = replace(self.model, regulariser=self._regulariser)
        try:
            yield
        finally:
            self.model = replace(self.model, regulariser=None)

    def update_support(self, x: Float64Array, weights: Float64Array) -> bool:
        """Move the support to where the poses `x` put the sample, and return whether it changed."""
        previous = self.model.support
        self.model = replace(self.model, support=self._initial_support.refine(self._coarse_views, x, weights))
        return self.model.support != previous

    def update_model(self, estimate: Estimate) -> None:
        """Use the background model, the angular range, the beam and the deformation that `estimate` has selected."""
        self.model = replace(
            self.model, has_polynomial_background=estimate.has_polynomial_background, deformation=estimate.deformation
        )
        if estimate.range_factor != 1 or (estimate.deformation and ANGLE in self.parameters.per_view):
            prior_mean, angles = self.parameters.prior_mean.copy(), self.statistics.angles
            prior_mean[:, ANGLE] = angles.mean() + estimate.range_factor * (angles - angles.mean())
            self.parameters = replace(self.parameters, prior_mean=prior_mean)
        if perspective := float(estimate.x[:, PERSPECTIVE].mean()):
            prior_mean, stated = self.parameters.prior_mean.copy(), build_nominal_source(self.statistics)[0]
            perspective = math.copysign(stated or perspective, perspective)
            prior_mean[:, get_indices(SOURCE)] = build_nominal_source(self.statistics, perspective)
            self.parameters = replace(self.parameters, prior_mean=prior_mean)

    def update_sample_rows(self, estimate: Estimate) -> None:
        """Restrict the levels in memory to the rows that show the sample."""
        if SHIFT_V not in self.parameters.per_view:
            return
        rows = (
            self.model.support.find_sample_rows(self.overview, estimate.x[:, SHIFT_V], estimate.inliers) or self._rows
        )
        rows = range(max(rows.start, self._rows.start), min(rows.stop, self._rows.stop))
        self._sample_rows = rows if len(rows) >= MIN_CALIBRATION_ROWS * self._overview_level.row_factor else self._rows

    def drop_levels_after(self, level: Binning) -> None:
        self.levels = self.levels[: self.levels.index(level) + 1]
        self._last_in_memory = min(self._last_in_memory, len(self.levels) - 1)

    def drop_finest_level(self) -> None:
        """Drop the level of the volume's binning, unless it is coarse, or is the first to observe all blocks."""
        if self.levels[_COARSE_LEVEL_COUNT:][-1:] == [self._finest] and self.parameters.is_observable(self.levels[-2]):
            self.drop_levels_after(self.levels[-2])

    def to_geometry(self, x: Float64Array) -> Geometry:
        return self.model.to_geometry(x)

    def compute_scales(self, level: Binning) -> Float64Array:
        """Return the binned pixels per unit of each block."""
        return compute_parameter_scales(self.statistics, level)

    def compute_common_width(self, level: Binning, candidates: list[Float64Array]) -> int:
        """Return one grid width for comparing `candidates` for x, as a wider grid would favour its candidate."""
        return max(self._create_planner(level, x).select_rows().grid.shape[2] for x in candidates)

    @cached_property
    def overview(self) -> BinnedProjections:
        """The second level, which is small but resolves the sample's structure."""
        return self._get_projections(self._overview_level)

    def limit_threads(self, level: Binning) -> AbstractContextManager[None]:
        """Return a context with as many threads as the work at `level` can use."""
        _ = self.overview  # it is read with all threads
        pixel_count = self._view_count * math.prod(level.compute_shape(self.statistics.shape))
        return limit_threads(1 if pixel_count < _MIN_THREADED_PIXELS else None)

    def is_coarse(self, level: Binning) -> bool:
        """Return whether `level` is in memory however large the scan is, so that passes over it are cheap."""
        return self.levels.index(level) < _COARSE_LEVEL_COUNT

    def can_fit_deformation(self, level: Binning, x: Float64Array) -> bool:
        """Return whether the many passes of a deformation's fit are affordable at `level`, or those of its search."""
        if not self.parameters.fits_deformation or self.is_coarse(level):
            return self.parameters.fits_deformation
        is_small = self._is_cheap(level, x) and self._is_in_memory(level, x)
        return is_small and (self.model.deformation is not None or not self.can_stop_at(level))

    def can_stop_at(self, level: Binning) -> bool:
        """Return whether `level` is the last, or the next is so expensive that only large errors justify it.

        A level that cannot observe the axis tilt is never the last.
        """
        finer = self.levels[self.levels.index(level) + 1 :]
        if not finer or self.is_coarse(finer[0]) or not self.parameters.is_observable(level):
            return not finer
        return not self._is_cheap(finer[0], self.parameters.prior_mean)

    def needs_errors(self, level: Binning) -> bool:
        """Return whether no finer level is certain to follow `level` with as many rows."""
        return self.levels.index(level) >= self._last_in_memory or self.can_stop_at(level)

    @property
    def validation_levels(self) -> list[Binning]:
        """The finest level that is in memory and binned, if there is one, and then the finest level."""
        cheapest = self.levels[max(0, min(self._last_in_memory, len(self.levels) - 2))]
        return list(dict.fromkeys([cheapest, self.levels[-1]]))

    def select_check_level(self, x: Float64Array) -> Binning:
        """Return the overview's level, or a finer one in memory if only that can represent the roll in `x`."""
        overview = self._overview_level
        if np.abs(x[:, ROLL]).mean() * self.typical_radius < _NEGLIGIBLE_ROLL_ROWS * overview.row_factor:
            return overview
        finer = self.levels[self.levels.index(overview) :]
        return next((b for b in finer if b.row_factor == b.column_factor and self._is_in_memory(b, x)), overview)

    def build_term(
        self,
        level: Binning,
        x: Float64Array,
        weights: Float64Array,
        spectrum: NoiseSpectrum | None,
        min_width: int = 0,
        skips_air: bool = False,
    ) -> DataTerm:
        """Return the data term of `level`, with its regions selected for the poses `x`."""
        if self._is_in_memory(level, x):
            return self.build_in_memory_term(level, x, weights, spectrum, min_width, skips_air)
        return self.build_streamed_term(self.model, level, x, weights, spectrum, min_width)

    def build_in_memory_term(
        self,
        level: Binning,
        x: Float64Array,
        weights: Float64Array,
        spectrum: NoiseSpectrum | None,
        min_width: int = 0,
        skips_air: bool = False,
    ) -> InMemoryTerm:
        """The coarsest level keeps its rows of air, which show intensity errors, unless it `skips_air`."""
        rows = self._rows if level == self.levels[0] and not skips_air else self._sample_rows
        planner, ends_in_air = (
            self._create_planner(level, x, min_width),
            self._rows.start < rows.start and rows.stop < self._rows.stop,
        )
        region = planner.select_rows(_bin_rows(rows, level), ends_in_air)
        subproblem = Subproblem.from_region(self.model, level, planner.geometry, region, spectrum)
        return InMemoryTerm(build_problem(subproblem, subproblem.load(self._get_projections(level)), weights))

    def build_streamed_term(
        self,
        model: ScanModel,
        level: Binning,
        x: Float64Array,
        weights: Float64Array,
        spectrum: NoiseSpectrum | None,
        min_width: int = 0,
    ) -> StreamedTerm:
        """`model` is this pyramid's own, or that of one of its channels."""
        overview, self._projections = self.overview, None  # the overview selects the rows for every channel
        planner, rows = self._create_planner(level, x, min_width, model), _bin_rows(self._rows, level)
        if self._is_in_memory(level, x, model):
            regions = [planner.select_rows(rows)]
        else:
            # An axis tilt that was found meanwhile makes regions larger, and then fewer rows must suffice.
            self._budget.require(_estimate_streamed_bytes(planner, _MIN_STREAMED_SIZE // 2) + self._reserved_bytes)
            region_bytes = self._available_bytes - self._view_count * _STREAMED_BYTES_PER_VIEW
            regions = planner.plan_calibration(rows, overview.integrals, _STREAMED_COST, region_bytes)
        subproblems = [Subproblem.from_region(model, level, planner.geometry, region, spectrum) for region in regions]
        task_bytes = max(planner.estimate_bytes(region, _STREAMED_COST) for region in regions)
        workers = self._runtime.select_workers(
            task_bytes + self._view_count * _LINEARISING_BYTES_PER_VIEW, self._available_bytes
        )
        return StreamedTerm(subproblems, workers, weights, self.parameters.get_observable_blocks(level))

    def estimate_spectrum(self, level: Binning, x: Float64Array, weights: Float64Array) -> NoiseSpectrum:
        """Return the noise spectrum at `level`, from the residual for the poses `x`."""
        key = (
            level,
            x.tobytes(),
            weights.tobytes(),
            self.model.deformation,
            self.model.support,
            self.model.has_polynomial_background,
        )
        if key not in self._spectrum_cache:
            projections = self._get_projections(level) if self._is_in_memory(level, x) else None
            self._spectrum_cache = {key: estimate_noise_spectrum(self.model, level, x, weights, projections)}
        return self._spectrum_cache[key]

    def _create_planner(
        self, level: Binning, x: Float64Array, min_width: int = 0, model: ScanModel | None = None
    ) -> BlockPlanner:
        planner = (model or self.model).support.create_planner(self.to_geometry(x), level)
        allows_axial_shift = not {SHIFT_V, ROLL}.isdisjoint(self.parameters.blocks)
        return replace(planner, allows_axial_shift=allows_axial_shift, min_width=min_width)

    def _is_cheap(self, level: Binning, x: Float64Array) -> bool:
        return self._create_planner(level, x).estimate_work(_bin_rows(self._rows, level)) <= _MAX_CHEAP_VOXELS

    def _is_in_memory(self, level: Binning, x: Float64Array, model: ScanModel | None = None) -> bool:
        return self.is_coarse(level) or (
            self.levels.index(level) <= self._last_in_memory and self._can_hold(level, x, model)
        )

    def _can_hold(self, level: Binning, x: Float64Array, model: ScanModel | None = None) -> bool:
        row_count = len(_bin_rows(self._rows, level))
        is_small = row_count <= self._create_planner(level, x, model=model).count_affordable_rows()
        return is_small and self._estimate_in_memory_bytes(level, x, row_count, model) <= self._available_bytes

    def _estimate_in_memory_bytes(
        self, level: Binning, x: Float64Array, row_count: int, model: ScanModel | None = None
    ) -> int:
        planner = self._create_planner(level, x, model=model)
        return planner.estimate_bytes(planner.select_first_rows(row_count), _IN_MEMORY_COST)

    def _get_projections(self, level: Binning) -> BinnedProjections:
        if "overview" in vars(self) and level.column_factor >= self._overview_level.column_factor:
            return self.overview.downsample(level, self.statistics)
        if self._projections is None:
            finest = self.levels[self._last_in_memory]
            self._projections = read_level(self.statistics, finest, _bin_rows(self._rows, finest), self._runtime)
        return self._projections.downsample(level, self.statistics)


def _list_levels(model: ScanModel, finest: Binning) -> list[Binning]:
    """Return binnings from coarse to fine, in factors of two. Rows are binned only while enough remain for shift_v."""
    (_, row_count, column_count), levels = model.statistics.shape, [finest]
    while column_count // (2 * levels[0].column_factor) >= model.support.min_level_width:
        bins_rows = row_count // (2 * levels[0].row_factor) >= SHIFT_V.min_row_count
        if model.statistics.pitch and not bins_rows:  # non-square pixels cannot represent a pitch
            break
        levels.insert(0, Binning(levels[0].row_factor * (2 if bins_rows else 1), 2 * levels[0].column_factor))
    return levels


def _bin_rows(rows: range, level: Binning) -> range:
    return range(rows.start // level.row_factor, rows.stop // level.row_factor)


def _estimate_streamed_bytes(planner: BlockPlanner, size: int) -> int:
    region_bytes = planner.estimate_bytes(planner.select_typical_region(size), _STREAMED_COST)
    return region_bytes + len(planner.geometry) * _STREAMED_BYTES_PER_VIEW
