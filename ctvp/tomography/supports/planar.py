"""A flat sample, as in tilt series and laminography. Its voxels are sheared to lie between its two surfaces."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ctvp.array_types import BoolArray, Float32Array, Float64Array
from ctvp.diagnostics.calibration import CalibrationNote
from ctvp.geometry.frames import compute_incidence_cosines
from ctvp.geometry.gauge import build_sinusoid_basis
from ctvp.geometry.parameters import GAIN, ParameterBlock
from ctvp.geometry.pose import Geometry, from_pose_table
from ctvp.geometry.sample_plane import SamplePlane
from ctvp.tomography.model.backgrounds import PolynomialBackground
from ctvp.tomography.model.fbp import backproject_half_sets
from ctvp.tomography.model.linearisation import Linearisation
from ctvp.tomography.model.parameter_set import ParameterSet
from ctvp.tomography.model.planning import BlockPlanner, SlabPlanner
from ctvp.tomography.model.regions import DetectorRoi, Shape, VolumeGrid
from ctvp.tomography.model.schedule import InnerSolverSchedule
from ctvp.tomography.model.subproblem import CoarseViews, Measurements, Subproblem
from ctvp.tomography.model.support import (
    CoarseAlignment,
    PreviewLayout,
    SampleSupport,
    ScanModel,
    compute_covered_width,
    compute_roi_height,
    compute_tilt_margin,
)
from ctvp.tomography.preprocessing.binned_projections import BinnedProjections
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.scan_statistics import ScanStatistics
from ctvp.tomography.supports.detail_information import compute_information_gain
from ctvp.tomography.supports.outlier_views import trim_views
from ctvp.tomography.supports.planar_alignment import align_planar_sample
from ctvp.tomography.supports.plane_fit import fit_sample_plane
from ctvp.tomography.supports.sheared_grid import build_sheared_grid, get_voxel_size, mask_interior_rays
from ctvp.tomography.supports.tiles import TilePlanner
from ctvp.tomography.volume_prior import PointwiseTerm, VolumePrior

# The surfaces constrain the missing wedge. With few views and counts, long steps admit noise faster than r2 removes
# it, and the poses then fit that noise.
_SCHEDULE = InnerSolverSchedule(0.25, 10, 20, 8, 0.2, max_iterations=16, target_accuracy=0.025, max_relative_noise=0.04)
# A faint volume takes longer to follow the poses. Steps that did not allow for that would sustain their own gradient.
_FAINT_SCHEDULE = _SCHEDULE._replace(relaxation_iterations=7)
_MAX_FAINT_RANGE = 12  # the dynamic range in standard deviations of the noise, which alone gives 3
_FAINT_PADDING = 0.15  # of the thickness, for the error of the slopes: a fiducial outside the surfaces biases the poses
_LOW_DOSE_VOLUME_RATIO = 1.4  # of that thickness: streaks of fiducials and the film hide fainter matter from the fit
_FAINT_TV_WEIGHT = 0.6  # the full weight erases a faint texture, and so its information on the poses
_MIN_AXIS_OFFSET, _WIDTH_STEP = 0.03, 4  # of the columns, to widen the volume; and voxels, so that it rarely changes
_MAX_NEIGHBOUR_RATIO = 4.0  # at high tilt, the flux and the path length change quickly from view to view
_FIRST_SEARCH_RANGE, _SEARCH_RANGE = 0.4, 0.3  # beyond each surface: of the width at first, then of the thickness
_MIN_SEARCH_VOXELS = 6
_MIN_INFORMATION_GAIN = 1.3  # of a level over the previous one; less would reduce the errors by about a tenth
_MIN_REPORTED_OFFSET = 2  # pixels


@dataclass(frozen=True)
class PlanarSupport(SampleSupport):
    """The sample fills the views, and lies between the surfaces of this `plane`."""

    plane: SamplePlane
    is_faint: bool = False
    is_low_dose: bool = False  # whether it is faint before any binning of the counts

    has_outline = False
    pointwise_term = PointwiseTerm.SPARSITY  # the sample is mostly matrix
    min_level_width = 32  # its coarse alignment is more accurate, and it has only fine texture
    max_error_ratio = 0.85  # where finer pixels add detail, the errors fall to about half
    readmits_views = False  # a dark view can fit as well as a valid one at high tilt
    selection_spacing = 2  # it has few views and little contrast, so it needs more pixels

    @classmethod
    def from_statistics(cls, statistics: ScanStatistics) -> PlanarSupport:
        assert statistics.sample_plane
        max_range = _MAX_FAINT_RANGE * statistics.noise
        is_low_dose = statistics.dynamic_range < max_range * math.sqrt(statistics.corrections.binning.pixel_count)
        return cls(statistics.sample_plane, statistics.dynamic_range < max_range, is_low_dose)

    @property
    def calibration_prior(self) -> VolumePrior:
        return VolumePrior(_FAINT_TV_WEIGHT if self.is_faint else 1.0, self.pointwise_term)

    @property
    def initial_pointwise_term(self) -> PointwiseTerm:
        """Sparsity erases a texture near the noise."""
        return PointwiseTerm.NONE if self.is_faint else self.pointwise_term

    @property
    def sample_plane(self) -> SamplePlane:
        return self.plane

    @property
    def preview_layout(self) -> PreviewLayout:
        """The picture is a cross-section."""
        return PreviewLayout(True, 0 if self.plane.is_tilt_series else 1)

    def is_truncated(self, angles: Float64Array) -> bool:
        return True

    def select_schedule(self, angles: Float64Array) -> InnerSolverSchedule:
        return _FAINT_SCHEDULE if self.is_faint else _SCHEDULE

    def list_intensity_blocks(self, statistics: ScanStatistics) -> list[ParameterBlock]:
        """A faint view's gain would only scale its noise, and does not affect the poses."""
        return [] if self.is_faint else [GAIN]

    def compute_volume_shape(self, geometry: Geometry, binning: Binning, thickness: str | float = "auto") -> Shape:
        """By default the volume is just thick enough for the sample's slope."""
        plane, row_count = self.plane, binning.compute_shape(geometry.detector_shape)[0]
        width = (_compute_untilted_width if plane.is_tilt_series else compute_covered_width)(geometry, binning)
        sizes, voxel_size, normal = np.array([width, width, row_count]), get_voxel_size(binning), plane.normal_axis
        if thickness == "auto":
            extent = plane.thickness + 2 * abs(plane.height) + np.abs(plane.slopes) @ (sizes * voxel_size)
            sizes[normal] = 2 * math.ceil(extent / voxel_size[normal] / 2)
        elif not isinstance(thickness, str):
            sizes[normal] = math.ceil(thickness / voxel_size[normal])
        x, y, z = sizes.tolist()
        return z, y, x

    def expand(self, geometry: Geometry, binning: Binning, volume_shape: Shape) -> SampleSupport:
        if volume_shape <= self.compute_volume_shape(geometry, binning):
            return self
        thickness = volume_shape[2 - self.plane.normal_axis] * get_voxel_size(binning)[self.plane.normal_axis]
        return replace(self, plane=self.plane.with_slopes(np.zeros(3), thickness, 0))

    def compute_grid(
        self, geometry: Geometry, binning: Binning, roi: DetectorRoi, margin: int, min_width: int, ends_in_air: bool
    ) -> VolumeGrid:
        binned, (row_count, column_count) = binning.bin_geometry(geometry), roi.shape
        width = self.compute_volume_shape(geometry, binning)[2]
        centre = np.array([0.0, 0.0, compute_roi_height(roi, binned.detector_shape[0]) * self.plane.is_tilt_series])
        # If the axis is tilted, a band of rows cuts obliquely through the slices, and a thin one loses most pixels.
        margin += min(compute_tilt_margin(binned, 0, column_count), max(binned.detector_shape[0] - row_count, 0) // 2)
        return build_sheared_grid(self.plane, geometry, binning, (width, width, row_count), centre, margin)

    def create_planner(self, geometry: Geometry, binning: Binning) -> BlockPlanner:
        return (SlabPlanner if self.plane.is_tilt_series else TilePlanner)(self, geometry, binning)

    def prepare_measurements(self, subproblem: Subproblem, data: Measurements) -> None:
        """Mask the rays that leave the grid through a side, and subtract each view's level unless that is fixed."""
        if subproblem.grid.normal_axis is not None:
            is_interior = mask_interior_rays(subproblem.grid, subproblem.to_local_geometry(subproblem.geometry))
            data.sqrt_weights[:] *= np.asarray(is_interior, like=data.sqrt_weights)
        if subproblem.model.uneven_background is None:
            PolynomialBackground(data.sqrt_weights, int(subproblem.statistics.has_ramps)).subtract_from(data.integrals)

    def align_coarsely(
        self, statistics: ScanStatistics, views: BinnedProjections, start: Float64Array, parameters: ParameterSet
    ) -> CoarseAlignment:
        return align_planar_sample(self.plane, statistics, views, start, parameters, self.is_faint)

    def find_inliers(
        self,
        linearisation: Linearisation,
        geometry: Geometry,
        tolerance: float,
        max_residual: float,
        may_be_misordered: BoolArray,
        angle_scale: float,
    ) -> BoolArray:
        """With increasing tilt, fewer pixels are valid and their residual grows without bound."""
        order, cosines = np.argsort(geometry.angles), compute_incidence_cosines(geometry, self.plane.normal)[:, None]
        squares, pixel_counts = linearisation.unweighted_squares / cosines, linearisation.pixel_counts / cosines
        by_angle = replace(linearisation, unweighted_squares=squares, pixel_counts=pixel_counts).select_views(order)
        return trim_views(by_angle, tolerance, np.inf, _MAX_NEIGHBOUR_RATIO)[np.argsort(order)]

    def find_sample_rows(self, views: BinnedProjections, shift_v: Float64Array, inliers: BoolArray) -> None:
        return None

    def has_finer_detail(
        self, statistics: ScanStatistics, geometry: Geometry, weights: Float64Array, binning: Binning
    ) -> bool:
        """Unless the sample `is_faint`, the size of the pixels limits the accuracy too."""
        return (
            not self.is_faint
            or compute_information_gain(statistics, self.plane, geometry, weights, binning) > _MIN_INFORMATION_GAIN
        )

    def refine(self, views: CoarseViews, x: Float64Array, weights: Float64Array) -> SampleSupport:
        """If the half-set reconstructions show no sample, the plane stays as it is."""
        if np.count_nonzero(weights) < 2:
            return self
        plane, voxel_size = self.plane, views.binning.column_factor
        search_range = _FIRST_SEARCH_RANGE * views.statistics.shape[2]
        for _ in range(2):  # the second pass follows the fitted slopes, and so is sharper
            searched = replace(
                plane, thickness=plane.thickness + 2 * max(search_range, _MIN_SEARCH_VOXELS * voxel_size)
            )
            halves = _backproject_layers(searched, views, x, weights)
            plane = fit_sample_plane(searched, halves, voxel_size, self.is_faint) or plane
            del halves  # to lower the peak memory
            search_range = _SEARCH_RANGE * plane.thickness
        padding = _FAINT_PADDING * plane.thickness * (self.is_faint and plane is not self.plane)
        return replace(self, plane=replace(plane, thickness=plane.thickness + round(padding)))

    def add_margin(self) -> SampleSupport:
        plane = replace(self.plane, thickness=float(round(self.plane.thickness * _LOW_DOSE_VOLUME_RATIO)))
        return replace(self, plane=plane) if self.is_low_dose else self

    def describe(self, geometry: Geometry, thickness: str | float) -> list[str]:
        plane, axis = self.plane, 2 - self.plane.normal_axis
        required, actual = (
            self.compute_volume_shape(geometry, Binning(), value)[axis] for value in ("auto", thickness)
        )
        slope = math.degrees(math.acos(abs(plane.normal[plane.normal_axis])))
        notes: list[str] = [CalibrationNote.SAMPLE_PLANE.format(thickness=plane.thickness, slope=slope)]
        if abs(plane.height) >= _MIN_REPORTED_OFFSET:
            notes.append(CalibrationNote.SAMPLE_PLANE_OFFSET.format(offset=abs(plane.height)))
        if actual < required:
            notes.append(CalibrationNote.VOLUME_TOO_THIN.format(required_thickness=required))
        return notes


def _compute_untilted_width(geometry: Geometry, binning: Binning) -> int:
    """Return the width of a volume about the axis that covers the least tilted view, apart from that view's jitter."""
    column_count, basis = binning.compute_shape(geometry.detector_shape)[1], build_sinusoid_basis(geometry.angles)
    trend = basis @ np.linalg.lstsq(basis, geometry.shift_u, rcond=None)[0]
    offset = min(abs(trend[np.abs(np.cos(geometry.angles)).argmax()]) / binning.column_factor, column_count)
    return column_count + 2 * _WIDTH_STEP * math.ceil(offset / _WIDTH_STEP) * bool(
        offset > _MIN_AXIS_OFFSET * column_count
    )


def _backproject_layers(
    plane: SamplePlane, views: CoarseViews, x: Float64Array, weights: Float64Array
) -> list[Float32Array]:
    """Return the two half-set reconstructions, with the layers of `plane` as the first axis and y ascending."""
    model, geometry = ScanModel(views.statistics, PlanarSupport(plane)), from_pose_table(x, views.statistics.shape[1:])
    region = model.support.create_planner(geometry, views.binning).select_rows()
    (row_count, column_count), (slice_count, depth, _) = region.roi.shape, region.grid.shape
    width = model.support.compute_volume_shape(geometry, views.binning)[2]
    shape = (row_count, depth, width) if plane.is_tilt_series else (slice_count, column_count, column_count)
    grid = replace(region.grid, shape=shape, normal_axis=None)
    subproblem = Subproblem.from_region(model, views.binning, geometry, region._replace(grid=grid))
    data = subproblem.load(views.projections)
    integrals, local_geometry = data.integrals * (data.sqrt_weights > 0), subproblem.to_local_geometry(geometry)
    halves = backproject_half_sets(integrals, local_geometry, grid, weights, np.zeros(len(x)))
    return [np.moveaxis(half[:, ::-1], 2 - plane.normal_axis, 0) for half in halves]
