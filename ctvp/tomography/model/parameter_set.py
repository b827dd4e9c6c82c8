"""Which blocks of x are calibrated, and operations on x, an array of shape (views, blocks)."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from ctvp.array_types import BoolArray, Float64Array
from ctvp.geometry.gauge import is_short_arc
from ctvp.geometry.parameters import (
    ANGLE,
    BACKGROUND,
    INTENSITY_CORRECTIONS,
    PARAMETER_BLOCKS,
    PERSPECTIVE,
    POSE,
    ROLL,
    SCALE,
    SHIFT_U,
    SHIFT_V,
    SOURCE,
    SOURCE_U,
    SOURCE_V,
    MeanRule,
    ParameterBlock,
    Unit,
    get_indices,
)
from ctvp.geometry.pose import Geometry, from_pose_table, to_pose_table, to_source_table
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.scan_statistics import ScanStatistics

_EDGE_SLOPE = 0.05  # of the dynamic range per binned pixel: converts a change of intensity into an equivalent shift
_TYPICAL_VALUE = 0.5  # of the dynamic range
_MIN_PERSPECTIVE_DISPLACEMENT = 0.01  # pixels: a source that is further off, as at a synchrotron, gives a parallel beam
_TYPICAL_PARALLAX = 0.1  # a typical point's depth over the source's distance, in a fan of 20 degrees


@dataclass(frozen=True, eq=False)
class ParameterSet:
    """The blocks that the calibration may change, and their prior mean.

    Attributes
    ----------
    prior_mean : ndarray, shape (views, blocks)
        The value that each parameter keeps if the data do not determine it.
    per_view : tuple of ParameterBlock
        The blocks that may differ between views.
    calibrates_centre : bool
        Whether the position of the rotation axis is estimated.
    usable_views : ndarray of bool, shape (views,)
        The views that the user has not excluded.
    global_corrections : tuple of ParameterBlock
        The intensity corrections whose mean over the views may be fitted.
    fitted_tilts : tuple of ParameterBlock
        The axis tilts whose nominal value is itself an estimate, so that their mean is always fitted.
    constant_tilts : tuple of ParameterBlock
        The axis tilts that have too few rows to be `per_view`, but whose mean is fitted if it is significant.
    source : tuple of ParameterBlock
        The blocks of the source that are fitted if the beam is divergent.
    fits_deformation : bool
        Whether a deformation of the sample is fitted if the data show one.
    """

    prior_mean: Float64Array
    per_view: tuple[ParameterBlock, ...]
    calibrates_centre: bool
    usable_views: BoolArray
    global_corrections: tuple[ParameterBlock, ...] = ()
    fitted_tilts: tuple[ParameterBlock, ...] = ()
    constant_tilts: tuple[ParameterBlock, ...] = ()
    fits_deformation: bool = False
    source: tuple[ParameterBlock, ...] = ()

    @classmethod
    def from_blocks(
        cls,
        blocks: Sequence[ParameterBlock],
        nominal: Float64Array,
        start: Float64Array,
        usable_views: BoolArray,
        row_count: int,
        calibrates_centre: bool = False,
    ) -> ParameterSet:
        """Free those `blocks` that `row_count` binned rows determine, about `nominal`. The rest stay at `start`."""
        per_view = tuple(block for block in blocks if row_count >= block.min_row_count and not block.is_global)
        return cls(
            prior_mean=np.where(build_block_mask(per_view), nominal, start),
            per_view=per_view,
            calibrates_centre=calibrates_centre or any(block.mean_rule is MeanRule.CENTRE for block in per_view),
            usable_views=usable_views,
            global_corrections=tuple(block for block in blocks if block.mean_rule is MeanRule.SELECTED),
            fitted_tilts=tuple(block for block in per_view if block.is_axis_tilt and nominal[:, block].any()),
            constant_tilts=(ROLL,) * (ROLL in blocks and SHIFT_V.min_row_count <= row_count < ROLL.min_row_count),
            source=tuple(block for block in blocks if block.is_source and row_count >= block.min_row_count),
        )

    @property
    def is_divergent(self) -> bool:
        return bool(self.prior_mean[:, PERSPECTIVE].any())

    @property
    def fitted_source(self) -> tuple[ParameterBlock, ...]:
        return self.source if self.is_divergent else ()

    @property
    def gauge_partners(self) -> tuple[ParameterBlock, ...]:
        """The blocks in which a divergent beam is differentiated even while they are fixed.

        Moving the sample nearly compensates a sinusoid in shift_u, and turning it nearly compensates source_u. With
        the scale and the angle, these motions are exact, so the solver need not wait for the volume to make them.
        """
        if not self.is_divergent:
            return ()
        return (SCALE,) * (SHIFT_U in self.per_view) + (ANGLE,) * (SOURCE_U in self.source)

    @property
    def blocks(self) -> list[ParameterBlock]:
        """The blocks that the pose solver may change, and their `gauge_partners`."""
        return [
            block
            for block in PARAMETER_BLOCKS
            if block in self.per_view + self.constant_tilts + self.fitted_source + self.gauge_partners
            or (block.mean_rule is MeanRule.CENTRE and self.calibrates_centre)
        ]

    @property
    def refines_centre(self) -> bool:
        """False on a short arc, where the centre keeps its initial estimate so that the sample stays in the volume."""
        return self.calibrates_centre and not is_short_arc(self.prior_mean[self.usable_views, ANGLE])

    def get_observable_blocks(self, binning: Binning) -> list[ParameterBlock]:
        """Return the `blocks` that can be fitted at this `binning`. Non-square pixels cannot represent an axis tilt."""
        return [block for block in self.blocks if not block.is_axis_tilt or binning.row_factor == binning.column_factor]

    def is_observable(self, binning: Binning) -> bool:
        """Return whether all `blocks` can be fitted at this `binning`."""
        return self.get_observable_blocks(binning) == self.blocks


def get_typical_radius(column_count: int) -> float:
    """Return the typical distance of a sample point from the rotation axis, for this detector width."""
    return column_count / 4


def compute_parameter_scales(statistics: ScanStatistics, binning: Binning) -> Float64Array:
    """Return the binned pixels by which one unit of each block displaces a typical point, shape (blocks,)."""
    radius, dynamic_range = get_typical_radius(statistics.shape[2]), statistics.dynamic_range
    scales = {
        Unit.RADIAN: radius / binning.column_factor,
        Unit.MAGNIFICATION: radius / binning.column_factor,
        Unit.PER_DEPTH: radius**2 / binning.column_factor,
        Unit.COLUMN: 1 / binning.column_factor,
        Unit.ROW: 1 / binning.row_factor,
        Unit.LINE_INTEGRAL: 1 / (_EDGE_SLOPE * dynamic_range),
        Unit.FRACTION: _TYPICAL_VALUE / _EDGE_SLOPE,
        Unit.PER_COLUMN: _TYPICAL_VALUE * radius / _EDGE_SLOPE,
        Unit.PER_LINE_INTEGRAL: _TYPICAL_VALUE**3 * dynamic_range / _EDGE_SLOPE,
    }
    return np.array(
        [scales[b.unit] * (_TYPICAL_PARALLAX if b in (SOURCE_U, SOURCE_V) else 1) for b in PARAMETER_BLOCKS]
    )


def build_block_mask(blocks: Sequence[ParameterBlock]) -> BoolArray:
    """Return a mask of the columns of x that belong to `blocks`."""
    return np.array([block in blocks for block in PARAMETER_BLOCKS])


def build_parameters(
    geometry: Geometry, background: Float64Array | float, corrections: Mapping[str, Float64Array] | None = None
) -> Float64Array:
    """Return x for a `geometry`, a `background`, and intensity `corrections` by name."""
    x = np.zeros((len(geometry), len(PARAMETER_BLOCKS)))
    x[:, get_indices(POSE)], x[:, BACKGROUND] = to_pose_table(geometry), background
    x[:, get_indices(SOURCE)] = to_source_table(geometry)
    for block in INTENSITY_CORRECTIONS:
        x[:, block] = (corrections or {}).get(block.name, block.neutral)
    return x


def build_nominal_parameters(statistics: ScanStatistics) -> Float64Array:
    """Return x for an ideal stage at the nominal angles and pitch, with the initial estimate of the roll."""
    geometry = Geometry(statistics.angles, statistics.shape[1:], roll=statistics.roll, pitch=statistics.pitch)
    x = build_parameters(geometry, statistics.air_level)
    x[:, get_indices(SOURCE)] = build_nominal_source(statistics)
    return x


def build_nominal_source(statistics: ScanStatistics, perspective: float | None = None) -> Float64Array:
    """Return the values of `SOURCE` at the scan's `source_offset`, or zeros for a parallel beam.

    By default the `perspective` is the stated one, unless it is negligible.
    """
    scan, transform = statistics.corrections.scan, statistics.frame_transform
    if perspective is None:
        perspective = scan.pixel_size / scan.source_to_detector if scan.pixel_size and scan.source_to_detector else 0.0
        perspective *= perspective * get_typical_radius(statistics.shape[2]) ** 2 > _MIN_PERSPECTIVE_DISPLACEMENT
    row_count = transform.stored_shape[1]
    row_offset = ((scan.detector_rows or row_count) - row_count) / 2 - scan.first_row
    offset = np.add(scan.source_offset, [0, row_offset]) * [1, row_count > 1]
    return np.append(perspective, offset @ transform.rotation_matrix * bool(perspective))


def extract_corrections(x: Float64Array) -> dict[str, Float64Array]:
    """Return the nonzero intensity corrections in `x` by name."""
    return {block.name: x[:, block] for block in INTENSITY_CORRECTIONS if x[:, block].any()}


def replace_poses(x: Float64Array, other: Float64Array) -> Float64Array:
    """Return `x` with the poses and the source of `other`."""
    return np.where(build_block_mask(POSE + SOURCE), other, x)


def fix_gauge(x: Float64Array, nominal_angles: Float64Array) -> Float64Array:
    """Return `x` with poses that satisfy the geometry's gauge constraints."""
    return np.hstack([to_pose_table(from_pose_table(x, (1, 1)).fix_gauge(nominal_angles)), x[:, len(POSE) :]])


def pad_pose_blocks(values: Float64Array) -> Float64Array:
    """Extend `values`, shape (views, pose blocks, n), with zeros for the remaining blocks."""
    return np.pad(values, ((0, 0), (0, len(PARAMETER_BLOCKS) - len(POSE)), (0, 0)))
