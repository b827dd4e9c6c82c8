"""Subproblems: some voxels of the volume, with the pixels of each view that depend on them.

The pixels follow the grid's centre through the views, so a subproblem stays small however far the stage moved.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.polynomial.polynomial import polyvander

from ctvp.array_types import BoolArray, Float32Array, Float64Array, IndexArray
from ctvp.devices import to_device, to_host
from ctvp.geometry.frames import move_origin
from ctvp.geometry.pose import Geometry
from ctvp.kernels.detector import compute_detector_mean
from ctvp.tomography.model.backgrounds import BEAM_DRIFT_DEGREE
from ctvp.tomography.model.regions import DetectorRoi, Region, VolumeGrid
from ctvp.tomography.model.support import ScanModel, compute_roi_height
from ctvp.tomography.preprocessing.binned_projections import BinnedProjections, read_binned
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.corrections import BLOCK_PIXELS, split_views
from ctvp.tomography.preprocessing.noise_spectrum import NoiseSpectrum
from ctvp.tomography.preprocessing.scan_statistics import ScanStatistics
from ctvp.tomography.preprocessing.signals import get_signal
from ctvp.tomography.preprocessing.stripes import remove_isolated_stripes

_RETRIEVAL_ERROR = 0.002  # of the dynamic range: the error that remains however much noise Paganin's filter removes
_COARSE_PIXELS = 2_000_000  # in all views: quick to back-project, and small in memory


@dataclass(frozen=True, eq=False)
class Measurements:
    """A subproblem's line integrals and the square roots of their weights, both of shape (views, rows, columns).

    Row n of a view is row ``n + row_offsets[view]`` of a frame that is fixed to the detector.
    """

    integrals: Float32Array
    sqrt_weights: Float32Array
    row_offsets: IndexArray

    def select_views(self, views: IndexArray) -> Measurements:
        return Measurements(self.integrals[views], self.sqrt_weights[views], self.row_offsets[views])

    def to_host(self) -> Measurements:
        return Measurements(to_host(self.integrals), to_host(self.sqrt_weights), self.row_offsets)

    def compute_detector_mean(self, values: Float32Array, inliers: BoolArray) -> Float32Array:
        """Return the mean of `values` over the `inliers` at each detector pixel, omitting rows of zero weight."""
        return compute_detector_mean(values, self.sqrt_weights, inliers, self.row_offsets)


@dataclass(frozen=True, eq=False)
class Subproblem:
    """The description of a region and its data source, small enough to send to a worker. Lengths are binned pixels.

    Attributes
    ----------
    offsets : ndarray, shape (views, 2)
        The displacement (columns, rows) of each view's pixels from the `roi`.
    geometry : Geometry
        The whole scan's geometry, for which the region was selected.
    spectrum : NoiseSpectrum or None
        The noise at this binning. If None, the noise is taken as white.
    """

    model: ScanModel
    binning: Binning
    roi: DetectorRoi
    grid: VolumeGrid
    offsets: IndexArray
    geometry: Geometry
    spectrum: NoiseSpectrum | None = None

    @classmethod
    def from_region(
        cls,
        model: ScanModel,
        binning: Binning,
        geometry: Geometry,
        region: Region,
        spectrum: NoiseSpectrum | None = None,
    ) -> Subproblem:
        unshifted = cls(model, binning, *region, np.zeros((len(geometry), 2), np.int64), geometry, spectrum)
        tracked = unshifted
        if geometry.is_divergent and model.support.has_outline:  # a block's rows are not symmetric about its centre
            height = compute_roi_height(region.roi, binning.compute_shape(geometry.detector_shape)[0])
            tracked = replace(unshifted, grid=replace(region.grid, centre=np.array([0.0, 0.0, height])))
        local = tracked.to_local_geometry(geometry)
        is_cropped = region.roi.shape[1] < binning.compute_shape(geometry.detector_shape)[1]
        offsets = np.rint(np.column_stack([local.shift_u * is_cropped, local.shift_v])).astype(np.int64)
        return replace(unshifted, offsets=offsets)

    @property
    def statistics(self) -> ScanStatistics:
        return self.model.statistics

    @property
    def has_fixed_columns(self) -> bool:
        """Whether all views use the same detector columns, so that stripes are stationary."""
        return not np.ptp(self.offsets[:, 0])

    @property
    def columns(self) -> IndexArray:
        """The detector column of each pixel, shape (views, columns). They may extend past the detector."""
        return np.array(self.roi.columns) + self.offsets[:, :1]

    def select_views(self, views: IndexArray) -> Subproblem:
        return replace(self, offsets=self.offsets[views], geometry=self.geometry[views])

    def to_local_geometry(self, geometry: Geometry) -> Geometry:
        """Convert a `geometry` of the whole scan to this subproblem's pixels and voxels."""
        moved = move_origin(self.binning.bin_geometry(geometry), self.grid.centre)
        corners = np.array([self.roi.columns.start, self.roi.rows.start]) + self.offsets
        centre_u, centre_v = (corners + np.subtract(self.roi.shape, moved.detector_shape)[::-1] / 2).T
        return moved.replace(
            detector_shape=self.roi.shape,
            shift_u=moved.shift_u - centre_u,
            shift_v=moved.shift_v - centre_v,
            source_u=moved.source_u - centre_u,
            source_v=moved.source_v - centre_v,
        )

    def locate_axis(self, row_offsets: IndexArray) -> tuple[Float64Array, float]:
        """Return the median column of the axis in each row that is fixed to the detector, and its spread over views."""
        local, (row_count, column_count) = self.to_local_geometry(self.geometry), self.roi.shape
        heights = np.arange(row_count + row_offsets.max()) - (row_count - 1) / 2 - np.median(row_offsets)
        shift = np.median(local.shift_u)
        columns = (column_count - 1) / 2 + shift - heights * np.tan(np.median(local.roll))
        return columns, float(np.median(np.abs(local.shift_u - shift)))

    def build_detector_bases(self) -> tuple[Float64Array, Float64Array]:
        """Return the powers of each view's row and column coordinates, which span -1 to 1 over the whole detector."""
        rows, (_, height, width) = np.array(self.roi.rows) + self.offsets[:, 1:], self.statistics.shape
        v = (2 * rows + 1) * self.binning.row_factor / height - 1
        u = (2 * self.columns + 1) * self.binning.column_factor / width - 1
        return polyvander(v.clip(-1, 1), BEAM_DRIFT_DEGREE), polyvander(u.clip(-1, 1), BEAM_DRIFT_DEGREE)

    def with_phase_retrieval(self) -> Subproblem:
        """Return the subproblem with any propagation fringes filtered out, and with the noise after that filter."""
        if not (fringes := self.statistics.fringes):
            return self
        corrections = replace(self.statistics.corrections, retrieval=fringes.retrieval)
        statistics = replace(
            self.statistics, corrections=corrections, dynamic_range=fringes.dynamic_range, fringes=None
        )
        subproblem = replace(self, model=replace(self.model, statistics=statistics))
        if self.spectrum is None:
            return subproblem
        ratio = self.binning // corrections.binning
        factors = ratio.row_factor, ratio.column_factor
        power_gain = fringes.retrieval.compute_transfer_function(self.roi.shape, factors) ** 2
        spectrum, floor = self.spectrum.resize(*self.roi.shape), (_RETRIEVAL_ERROR * fringes.dynamic_range) ** 2
        filtered = NoiseSpectrum(spectrum.noise * power_gain + floor, spectrum.total * power_gain + floor)
        return replace(subproblem, spectrum=filtered)

    def load(self, cache: BinnedProjections | None = None) -> Measurements:
        """Read and weight the pixels, from `cache` if it is given. They are returned on the current device."""
        statistics = self.statistics
        integrals, relative_flux = map(to_device, self._gather_pixels(cache))
        row_offsets = self.offsets[:, 1] - self.offsets[:, 1].min()
        if self.has_fixed_columns and statistics.models_stripes:
            noise = compute_binned_noise(statistics, self.binning)
            remove_isolated_stripes(integrals, relative_flux, row_offsets, noise, *self.locate_axis(row_offsets))
        signal = get_signal(statistics.corrections.signal)
        data = Measurements(
            integrals, statistics.weighting.compute_sqrt_weights(integrals, relative_flux, signal), row_offsets
        )
        if self.model.uneven_background is not None:
            row_basis, column_basis = self.build_detector_bases()
            factors = row_basis @ self.model.uneven_background, column_basis.mT
            rows, columns = (np.asarray(factor, np.float32, like=integrals) for factor in factors)
            for views in split_views(0, len(integrals), integrals[0].size):
                integrals[views] -= rows[views] @ columns[views]
        self.model.support.prepare_measurements(self, data)
        return data

    def _gather_pixels(self, cache: BinnedProjections | None) -> tuple[Float32Array, Float32Array]:
        """Return line integrals and relative flux. Pixels past the detector repeat its edge, with zero flux."""
        row_count, column_count = self.binning.compute_shape(self.statistics.shape)
        available = get_available_rows(cache, row_count)
        requested_rows, view_count = np.array(self.roi.rows) + self.offsets[:, 1:], len(self.offsets)
        rows, columns = np.clip(requested_rows, available[0], available[-1]), np.clip(self.columns, 0, column_count - 1)
        integrals, relative_flux = (np.empty((view_count, *self.roi.shape), np.float32) for _ in range(2))
        # A batch reads every row that any of its views needs, in at most half of the subproblem's own memory.
        batch_pixels, view_pixels = max(integrals.size // 2, BLOCK_PIXELS), column_count * (int(np.ptp(rows)) + 1)
        batch_size = view_count if cache else max(batch_pixels // view_pixels, 1)
        for start in range(0, view_count, batch_size):
            batch = slice(start, min(start + batch_size, view_count))
            source = cache or self._read_rows(batch, rows[batch])
            for index, view in enumerate(range(batch.start, batch.stop)):
                for output, values in ((integrals, source.integrals), (relative_flux, source.relative_flux)):
                    lines = values[index, rows[view] - source.first_row]
                    output[view] = lines if len(self.roi.columns) == column_count else lines[:, columns[view]]
        relative_flux[rows != requested_rows] = 0
        relative_flux.transpose(0, 2, 1)[columns != self.columns] = 0
        return integrals, relative_flux

    def _read_rows(self, views: slice, rows: IndexArray) -> BinnedProjections:
        start, stop = int(rows.min()), int(rows.max()) + 1
        return BinnedProjections(
            self.binning, *read_binned(self.statistics, self.binning, views, slice(start, stop)), start
        )


class CoarseViews:
    """All pixels of a scan, read on first use, at a multiple of the `finest` binning that makes them small."""

    def __init__(self, statistics: ScanStatistics, finest: Binning) -> None:
        factor = math.ceil(math.sqrt(math.prod(statistics.shape) / _COARSE_PIXELS) / finest.column_factor)
        self.statistics = statistics
        self.binning = Binning(min(finest.row_factor * factor, statistics.shape[1]), finest.column_factor * factor)

    @cached_property
    def projections(self) -> BinnedProjections:
        """For a scan with channels, these are of the mixture in which all channels have equal contrast."""
        statistics = replace(
            self.statistics, corrections=self.statistics.equalised_channel or self.statistics.corrections
        )
        views, rows = slice(0, statistics.shape[0]), slice(0, self.binning.compute_shape(statistics.shape)[0])
        return BinnedProjections(self.binning, *read_binned(statistics, self.binning, views, rows))


def get_available_rows(cache: BinnedProjections | None, row_count: int) -> range:
    """Return the binned rows in `cache`, or else all `row_count` rows of the detector."""
    return range(cache.first_row, cache.first_row + cache.integrals.shape[1]) if cache else range(row_count)


def compute_binned_noise(statistics: ScanStatistics, binning: Binning) -> float:
    """Return the standard deviation of white noise in a binned pixel of weight one."""
    return statistics.noise / np.sqrt(binning.pixel_count / statistics.corrections.binning.pixel_count)
