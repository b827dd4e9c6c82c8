"""The interface that answers for the kind of sample. `ctvp.tomography.supports` has the implementations."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np

from ctvp.geometry.coverage import covers_full_rotation
from ctvp.geometry.frames import compute_detector_axes
from ctvp.geometry.gauge import fit_axis_offset
from ctvp.geometry.pose import from_pose_table
from ctvp.tomography.volume_prior import PointwiseTerm, VolumePrior

if TYPE_CHECKING:
    from ctvp.array_types import BoolArray, Float64Array
    from ctvp.geometry.deformation import Deformation
    from ctvp.geometry.parameters import ParameterBlock
    from ctvp.geometry.pose import Geometry
    from ctvp.geometry.sample_plane import SamplePlane
    from ctvp.tomography.custom_regulariser import CustomRegulariser
    from ctvp.tomography.model.linearisation import Linearisation
    from ctvp.tomography.model.parameter_set import ParameterSet
    from ctvp.tomography.model.planning import BlockPlanner
    from ctvp.tomography.model.regions import DetectorRoi, Shape, VolumeGrid
    from ctvp.tomography.model.schedule import InnerSolverSchedule
    from ctvp.tomography.model.subproblem import CoarseViews, Measurements, Subproblem
    from ctvp.tomography.preprocessing.binned_projections import BinnedProjections
    from ctvp.tomography.preprocessing.binning import Binning
    from ctvp.tomography.preprocessing.scan_statistics import ScanStatistics

# The axis offset, as a fraction of the columns, above which the volume is widened. A full rotation measures the added
# ring completely. Half a rotation measures it from only some angles, so a small offset keeps the detector's width.
_MIN_OFFSET_FULL_ROTATION, _MIN_OFFSET_HALF_ROTATION = 0.02, 0.08
ROUNDING_TOLERANCE = 1e-9  # slices: rounding must not add a whole slice to the grid of an upright axis


@dataclass(frozen=True)
class ScanModel:
    """What all subproblems of a scan have in common.

    Attributes
    ----------
    has_polynomial_background : bool
        Whether a background that varies within each view is projected out of the residual.
    uneven_background : ndarray, shape (views, row powers, column powers), or None
        The coefficients of such a background, once they are fitted. It is then subtracted from the data instead.
    regulariser : CustomRegulariser or None
        The user's replacement for total variation.
    deformation : Deformation or None
        Of the sample, in unbinned pixels.
    """

    statistics: ScanStatistics
    support: SampleSupport
    has_polynomial_background: bool = False
    uneven_background: Float64Array | None = field(default=None, compare=False)
    regulariser: CustomRegulariser | None = None
    deformation: Deformation | None = None

    def to_geometry(self, x: Float64Array) -> Geometry:
        """Return the whole scan's geometry for the parameters `x`."""
        geometry = from_pose_table(x, self.statistics.shape[1:])
        return geometry.replace(deformation=self.deformation) if self.deformation else geometry


class CoarseAlignment(NamedTuple):
    """`candidates` for x, the `inliers` among the views, and those inliers that are `uncorrelated` with the rest."""

    candidates: list[Float64Array]
    inliers: BoolArray
    uncorrelated: BoolArray


class PreviewLayout(NamedTuple):
    """Whether a preview needs all rows, and the array axis normal to its picture."""

    needs_all_rows: bool = False
    picture_axis: int = 0


class SampleSupport(ABC):
    """Where the sample can be, and all that follows from it: voxel grids, valid rays, priors and coarse alignment.

    Attributes
    ----------
    has_outline : bool
        Whether the sample has an outline in air. Otherwise the views have no reference level, and only texture.
    pointwise_term : PointwiseTerm
        What the calibration assumes of each voxel's value. For the final volume that is tested.
    min_level_width : int
        The least binned columns of the coarsest calibration level.
    max_error_ratio : float
        The calibration ends at a level whose shift errors exceed this multiple of the previous level's.
    readmits_views : bool
        Whether a view that the coarse alignment excluded can be included again if it fits.
    selection_spacing : int
        The distance between the regions on which the final volume's prior is selected, in their heights.
    is_faint : bool
        Whether the sample shows only a texture near the noise, as at a cryo dose.
    """

    has_outline: ClassVar[bool]
    min_level_width: ClassVar[int]
    max_error_ratio: ClassVar[float]
    readmits_views: ClassVar[bool]
    selection_spacing: ClassVar[int]
    pointwise_term: PointwiseTerm
    is_faint: bool = False

    @property
    def calibration_prior(self) -> VolumePrior:
        """The prior of the volumes that the calibration fits."""
        return VolumePrior(1.0, self.pointwise_term)

    @property
    def initial_pointwise_term(self) -> PointwiseTerm:
        """The term from which the selection of the final volume's prior starts."""
        return self.pointwise_term

    @property
    @abstractmethod
    def sample_plane(self) -> SamplePlane | None:
        """The plane that the result records."""

    @property
    @abstractmethod
    def preview_layout(self) -> PreviewLayout: ...

    @abstractmethod
    def is_truncated(self, angles: Float64Array) -> bool:
        """Return whether part of the sample lies outside the views at these `angles`."""

    @abstractmethod
    def select_schedule(self, angles: Float64Array) -> InnerSolverSchedule:
        """Return the volume solver's schedule for these `angles`."""

    @abstractmethod
    def list_intensity_blocks(self, statistics: ScanStatistics) -> list[ParameterBlock]:
        """Return the intensity terms that the calibration may fit."""

    @abstractmethod
    def compute_volume_shape(self, geometry: Geometry, binning: Binning, thickness: str | float = "auto") -> Shape:
        """Return the shape (z, y, x) of the output volume, which is centred on the origin."""

    @abstractmethod
    def compute_grid(
        self, geometry: Geometry, binning: Binning, roi: DetectorRoi, margin: int, min_width: int, ends_in_air: bool
    ) -> VolumeGrid:
        """Return all voxels that a `roi` of whole rows depends on.

        `margin` is the slices that interpolation needs at each end, unless the sample `ends_in_air` within the rows.
        `min_width` lets several geometries be compared on grids of one width.
        """

    @abstractmethod
    def create_planner(self, geometry: Geometry, binning: Binning) -> BlockPlanner:
        """Return the planner that divides this sample into regions."""

    @abstractmethod
    def align_coarsely(
        self, statistics: ScanStatistics, views: BinnedProjections, start: Float64Array, parameters: ParameterSet
    ) -> CoarseAlignment:
        """Return initial estimates of x, which differ from `start` only where `parameters` allows."""

    @abstractmethod
    def find_inliers(
        self,
        linearisation: Linearisation,
        geometry: Geometry,
        tolerance: float,
        max_residual: float,
        may_be_misordered: BoolArray,
        angle_scale: float,
    ) -> BoolArray:
        """Return the views to keep, judged by their residuals in `linearisation`.

        An rms residual within `tolerance` of the typical one never excludes a view; both it and `max_residual` are
        line integrals. Views that `may_be_misordered` are also tested for showing another angle, where one radian
        displaces a typical point by `angle_scale` binned pixels.
        """

    @abstractmethod
    def find_sample_rows(self, views: BinnedProjections, shift_v: Float64Array, inliers: BoolArray) -> range | None:
        """Return the unbinned rows of an unshifted view that show the sample, or None if all do."""

    def prepare_measurements(self, subproblem: Subproblem, data: Measurements) -> None:  # noqa: B027
        """Adapt the loaded `data` to this support, in place."""

    def has_finer_detail(
        self, statistics: ScanStatistics, geometry: Geometry, weights: Float64Array, binning: Binning
    ) -> bool:
        """Return whether the level of this `binning` can be more accurate than the one before it."""
        return True

    def refine(self, views: CoarseViews, x: Float64Array, weights: Float64Array) -> SampleSupport:
        """Return the support at the position that the poses `x` give it."""
        return self

    def add_margin(self) -> SampleSupport:
        """Return the support for the final volume, with room for any matter that `refine` cannot detect."""
        return self

    def expand(self, geometry: Geometry, binning: Binning, volume_shape: Shape) -> SampleSupport:
        """Return a support that fills an output of `volume_shape`, if that is larger than this one needs."""
        return self

    def describe(self, geometry: Geometry, thickness: str | float) -> list[str]:
        """Return notes on the support, for a volume of the requested `thickness`."""
        return []


def compute_covered_width(geometry: Geometry, binning: Binning) -> int:
    """Return the width of the field of view in binned pixels: the detector's, or more for an offset axis."""
    column_count = geometry.detector_shape[1] // binning.column_factor
    offset = min(abs(fit_axis_offset(geometry.angles, geometry.shift_u)) / binning.column_factor, column_count / 2)
    min_offset = _MIN_OFFSET_FULL_ROTATION if covers_full_rotation(geometry.angles) else _MIN_OFFSET_HALF_ROTATION
    return column_count + 2 * math.ceil(offset) * (offset > min_offset * column_count)


def compute_tilt_margin(geometry: Geometry, depth: float, column_count: int) -> int:
    """Return the slices that a tilted ray crosses between the axis and the side of a volume of this `depth`."""
    axes = compute_detector_axes(geometry)
    by_roll = np.abs(axes[:, 0, 2]) * (column_count / 2 + np.abs(geometry.shift_u))
    return int(np.ceil((by_roll + np.abs(axes[:, 2, 2]) * depth / 2).max() - ROUNDING_TOLERANCE))


def compute_cone_margin(geometry: Geometry, roi: DetectorRoi, depth: float) -> int:
    """Return the slices that the divergence of the rays of `roi` adds to `compute_tilt_margin`. A fan needs none."""
    row_count = geometry.detector_shape[0]
    heights = np.array([[roi.rows.start], [roi.rows.stop]]) - row_count / 2 + geometry.shift_v - geometry.source_v
    return math.ceil(np.abs(heights * geometry.perspective).max() * depth / 2) * (row_count > 1)


def compute_roi_height(roi: DetectorRoi, row_count: int) -> float:
    """Return the height of the centre of `roi` above that of a detector with `row_count` rows."""
    return (roi.rows.start + roi.rows.stop - row_count) / 2
