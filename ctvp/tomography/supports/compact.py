"""A compact sample: it lies within a cylinder about the rotation axis, and its attenuation is mostly positive."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ctvp.array_types import BoolArray, Float64Array
from ctvp.devices import to_host
from ctvp.geometry.coverage import covers_full_rotation, has_missing_wedge
from ctvp.geometry.frames import compute_reach
from ctvp.geometry.gauge import fit_axis_offset
from ctvp.geometry.parameters import BACKGROUND, HARDENING, PARAMETER_BLOCKS, ParameterBlock
from ctvp.geometry.pose import Geometry
from ctvp.kernels.detector import compute_detector_mean, subtract_detector_image
from ctvp.tomography.model.cone_planning import ConePlanner
from ctvp.tomography.model.linearisation import STRIP_COUNT, Linearisation
from ctvp.tomography.model.parameter_set import ParameterSet
from ctvp.tomography.model.planning import BlockPlanner, SlabPlanner
from ctvp.tomography.model.regions import DetectorRoi, Shape, VolumeGrid
from ctvp.tomography.model.schedule import InnerSolverSchedule
from ctvp.tomography.model.subproblem import Measurements, Subproblem
from ctvp.tomography.model.support import (
    CoarseAlignment,
    PreviewLayout,
    SampleSupport,
    compute_cone_margin,
    compute_covered_width,
    compute_roi_height,
    compute_tilt_margin,
)
from ctvp.tomography.preprocessing.binned_projections import BinnedProjections
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.exterior import PADDED_RADIUS, estimate_exterior
from ctvp.tomography.preprocessing.scan_statistics import ScanStatistics
from ctvp.tomography.supports.compact_alignment import align_compact_sample
from ctvp.tomography.supports.outlier_views import find_misordered_views, trim_views
from ctvp.tomography.volume_prior import PointwiseTerm

_EXTERIOR_SMOOTHING = 1.5  # rows, within the overlap of slabs; noise in the exterior would differ between slices
_MIN_ROW_CONTRAST = 0.01  # of the largest contrast of any row in the mean view; rows with less are air
_ROW_PADDING = 2  # binned rows at each end of the sample, for further changes of the poses
_MIN_SAMPLE_ROWS = 12  # binned rows, as needed to estimate an axis tilt

_DEFAULT_SCHEDULE = InnerSolverSchedule(0.45, 6, 6, 4, 0.8)  # a pose gradient costs about four iterations
_TRUNCATED_SCHEDULE = InnerSolverSchedule(0.3, 10, 24, 6, 0.25)
# Only r2 fills a missing wedge. That converges slowly, and an unconverged fill biases the low-frequency motion.
_MISSING_WEDGE_SCHEDULE = InnerSolverSchedule(0.2, 24, 72, 16, 0.05)


@dataclass(frozen=True)
class CompactSupport(SampleSupport):
    """`truncated_edges` says whether the sample extends past the first and past the last detector column."""

    truncated_edges: tuple[bool, bool]
    pointwise_term: PointwiseTerm = PointwiseTerm.SOFT_POSITIVITY

    has_outline = True
    min_level_width = 24  # coarser levels would capture larger shifts, but leave too little detail to align
    max_error_ratio = math.inf
    readmits_views = True
    selection_spacing = 12

    @property
    def sample_plane(self) -> None:
        return None

    @property
    def preview_layout(self) -> PreviewLayout:
        return PreviewLayout()

    def is_truncated(self, angles: Float64Array) -> bool:
        """A full rotation measures all of a sample that extends past only one edge."""
        return all(self.truncated_edges) or (any(self.truncated_edges) and not covers_full_rotation(angles))

    def select_schedule(self, angles: Float64Array) -> InnerSolverSchedule:
        if has_missing_wedge(angles):
            return _MISSING_WEDGE_SCHEDULE
        return _TRUNCATED_SCHEDULE if self.is_truncated(angles) else _DEFAULT_SCHEDULE

    def list_intensity_blocks(self, statistics: ScanStatistics) -> list[ParameterBlock]:
        """Propagation fringes are not a thickness, so beam hardening does not apply to them."""
        excluded = [HARDENING] * bool(statistics.fringes) + [BACKGROUND] * (not statistics.models_background)
        signal = statistics.corrections.signal
        return [block for block in PARAMETER_BLOCKS if signal in block.signals and block not in excluded]

    def prepare_measurements(self, subproblem: Subproblem, data: Measurements) -> None:
        """Subtract the matter beyond the padded grid."""
        if not subproblem.statistics.exterior_fraction:
            return
        views = np.ones(len(data.integrals), bool)
        profiles = to_host(data.compute_detector_mean(data.integrals, views))
        is_measured = to_host(data.compute_detector_mean(data.sqrt_weights, views)).any(axis=1)
        profiles[is_measured] = ndimage.gaussian_filter1d(
            profiles[is_measured] - subproblem.statistics.air_level, _EXTERIOR_SMOOTHING, axis=0
        )
        axis_column = subproblem.locate_axis(data.row_offsets)[0].mean()
        exterior = estimate_exterior(profiles, np.arange(profiles.shape[1]) - axis_column)
        subtract_detector_image(data.integrals, exterior.astype(np.float32), data.row_offsets)

    def compute_volume_shape(self, geometry: Geometry, binning: Binning, thickness: str | float = "auto") -> Shape:
        width = compute_covered_width(geometry, binning)
        return binning.compute_shape(geometry.detector_shape)[0], width, width

    def compute_grid(
        self, geometry: Geometry, binning: Binning, roi: DetectorRoi, margin: int, min_width: int, ends_in_air: bool
    ) -> VolumeGrid:
        binned, (row_count, column_count) = binning.bin_geometry(geometry), roi.shape
        width = max(self._compute_padded_width(geometry, binning), min_width)
        margin = 0 if ends_in_air else margin + compute_cone_margin(binned, roi, width)
        margin += compute_tilt_margin(binned, width, column_count) + int(compute_reach(binned)[2]) * (not ends_in_air)
        centre = np.array([0.0, 0.0, compute_roi_height(roi, binned.detector_shape[0])])
        return VolumeGrid((row_count + 2 * margin, width, width), centre, None, margin, width)

    def _compute_padded_width(self, geometry: Geometry, binning: Binning) -> int:
        """In local tomography the grid needs padding, or the matter outside the views forms a bright rim."""
        width, is_padded = compute_covered_width(geometry, binning), any(self.truncated_edges)
        if covers_full_rotation(geometry.angles) and width > geometry.detector_shape[1] // binning.column_factor:
            is_padded = self.truncated_edges[fit_axis_offset(geometry.angles, geometry.shift_u) < 0]
        return width + 2 * math.ceil((PADDED_RADIUS - 1) / 2 * width) * is_padded

    def create_planner(self, geometry: Geometry, binning: Binning) -> BlockPlanner:
        is_cone = geometry.is_divergent and binning.compute_shape(geometry.detector_shape)[0] > 1
        return (ConePlanner if is_cone else SlabPlanner)(self, geometry, binning)

    def align_coarsely(
        self, statistics: ScanStatistics, views: BinnedProjections, start: Float64Array, parameters: ParameterSet
    ) -> CoarseAlignment:
        return align_compact_sample(statistics, views, start, parameters)

    def find_inliers(
        self,
        linearisation: Linearisation,
        geometry: Geometry,
        tolerance: float,
        max_residual: float,
        may_be_misordered: BoolArray,
        angle_scale: float,
    ) -> BoolArray:
        # No volume predicts the strips in which a view extends further into a truncated sample than most views do.
        offsets = (geometry.shift_u - np.median(geometry.shift_u))[:, None] / geometry.detector_shape[1]
        positions, (left, right) = (np.arange(STRIP_COUNT) + 0.5) / STRIP_COUNT - offsets, self.truncated_edges
        linearisation = linearisation.scale(~(((positions < 0) & left) | ((positions > 1) & right)))
        inliers = trim_views(linearisation, tolerance, max_residual)
        return inliers & ~(may_be_misordered & find_misordered_views(linearisation, inliers, angle_scale))

    def find_sample_rows(self, views: BinnedProjections, shift_v: Float64Array, inliers: BoolArray) -> range:
        """Rows of air carry no information on the poses, and cost as much as any other."""
        row_factor = views.binning.row_factor
        shifts = np.rint(shift_v / row_factor).astype(np.int64) * inliers
        max_shift = shifts.max(initial=0)
        mean_view = compute_detector_mean(views.integrals, views.relative_flux, inliers, max_shift - shifts)
        contrast = mean_view[max_shift:][: views.integrals.shape[1]].std(axis=1)
        first, last = np.flatnonzero(contrast >= _MIN_ROW_CONTRAST * contrast.max())[[0, -1]] + views.first_row
        padding = max(_ROW_PADDING, (_MIN_SAMPLE_ROWS - (last - first)) // 2)
        return range(int(first - padding) * row_factor, int(last + 1 + padding) * row_factor)
