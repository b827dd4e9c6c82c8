"""The pose of every view, as one immutable value."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, cast

import numpy as np
from numpy.typing import ArrayLike

from ctvp.array_types import BoolArray, Float64Array, IndexArray
from ctvp.errors import InputError
from ctvp.geometry.deformation import Deformation
from ctvp.geometry.frames import compute_magnifications, compute_projection_matrices
from ctvp.geometry.gauge import TILT_MOTIONS, TRANSVERSE_MOTIONS, build_constraint_weights, differentiate_sample_motions
from ctvp.geometry.parameters import ANGLE, PERSPECTIVE, POSE, SCALE, SOURCE, SOURCE_U, SOURCE_V, ParameterBlock

_KEYWORD_BLOCKS = tuple(block for block in POSE if block is not ANGLE)
SOURCE_ATTRIBUTES = ("source_distance", "source_u", "source_v")
_GAUGE_ITERATIONS = 3  # a rotation is linear only to first order
_GAUGE_TOLERANCE = 1e-10  # pixels or radians


@dataclass(frozen=True, init=False, eq=False, repr=False)
class Geometry:
    """A scan: a detector, the pose of each view, and the source of a cone or fan beam.

    A point ``(x, y, z)`` of the sample projects to::

        a = x cos(angle) + y sin(angle)        b = -x sin(angle) + y cos(angle)
        c = b sin(pitch) + z cos(pitch)
        u = scale (a cos(roll) - c sin(roll)) + shift_u
        v = scale (a sin(roll) + c cos(roll)) + shift_v
        depth  = scale (b cos(pitch) - z sin(pitch))
        column = source_u + (u - source_u) / (1 + depth / source_distance) + (columns - 1) / 2
        row    = source_v + (v - source_v) / (1 + depth / source_distance) + (rows - 1) / 2

    Parameters
    ----------
    angles : array_like, shape (views,)
        Rotation angles in radians, in any order.
    detector_shape : (int, int)
        Rows and columns.
    shift_u, shift_v : float or array_like, shape (views,)
        The displacement of the image content along the columns and the rows, in pixels.
    roll, pitch : float or array_like, shape (views,)
        The tilt of the rotation axis about the beam and toward it, in radians.
    scale : float or array_like, shape (views,)
        The magnification, which is positive. It does not change the values of the line integrals.
    source_distance : float or array_like, shape (views,)
        From the source to the axis, in detector pixels scaled to the axis. It is infinite for a parallel beam, and
        negative if the stage rotated in the opposite sense to `angles`.
    source_u, source_v : float or array_like, shape (views,)
        Where the beam is perpendicular to the detector, in pixels from the detector's centre.
    deformation : Deformation, optional
        The displacement of the sample's points in each view, which precedes their projection.
    """

    angles: Float64Array
    detector_shape: tuple[int, int]
    shift_u: Float64Array
    shift_v: Float64Array
    roll: Float64Array
    pitch: Float64Array
    scale: Float64Array
    source_distance: Float64Array
    source_u: Float64Array
    source_v: Float64Array
    deformation: Deformation | None

    def __init__(
        self,
        angles: ArrayLike,
        detector_shape: tuple[int, int],
        *,
        shift_u: ArrayLike = 0.0,
        shift_v: ArrayLike = 0.0,
        roll: ArrayLike = 0.0,
        pitch: ArrayLike = 0.0,
        scale: ArrayLike = 1.0,
        source_distance: ArrayLike = np.inf,
        source_u: ArrayLike = 0.0,
        source_v: ArrayLike = 0.0,
        deformation: Deformation | None = None,
    ) -> None:
        radians = validate_angles(angles)
        object.__setattr__(self, "angles", radians)
        object.__setattr__(self, "detector_shape", validate_shape(detector_shape, "detector_shape", "rows, columns"))
        pose = {"shift_u": shift_u, "shift_v": shift_v, "roll": roll, "pitch": pitch, "scale": scale}
        source = {"source_distance": source_distance, "source_u": source_u, "source_v": source_v}
        for name, value in (pose | source).items():
            object.__setattr__(self, name, _broadcast_to_views(value, name, len(radians)))
        object.__setattr__(self, "deformation", deformation)
        if deformation is not None and not (isinstance(deformation, Deformation) and len(deformation) == len(radians)):
            raise InputError(f"deformation must be a Deformation of {len(radians)} views, but it is {deformation!r}.")
        if not (np.abs(self.source_distance) > 0).all():
            raise InputError("source_distance must not be 0 or NaN. Give numpy.inf for a parallel beam.")
        if self.scale.min() <= 0:
            raise InputError(
                f"scale must be positive, but it is {self.scale.min():g} at index {self.scale.argmin()}. "
                "Give 1 for a view that is not magnified."
            )

    @property
    def perspective(self) -> Float64Array:
        """The reciprocal of `source_distance`, shape (views,). It is zero for a parallel beam."""
        return 1 / self.source_distance

    @property
    def is_divergent(self) -> bool:
        """Whether the beam is a cone or a fan."""
        return bool(np.isfinite(self.source_distance).any())

    def replace(self, **changes: ArrayLike | Deformation | None) -> Geometry:
        """Return a copy with some of the constructor's arguments changed."""
        arguments = dict(vars(self))
        arguments.update(changes)
        return Geometry(**arguments)

    def project_points(self, points: ArrayLike) -> Float64Array:
        """Return the detector coordinates of sample points in every view.

        Parameters
        ----------
        points : array_like, shape (points, 3)
            (x, y, z) in pixels, relative to the volume's centre.

        Returns
        -------
        ndarray, shape (views, points, 2)
            (column, row), as fractional array indices.
        """
        coordinates = _to_finite_array(points, "points")
        if coordinates.ndim != 2 or coordinates.shape[1] != 3:
            raise InputError(f"points must have shape (points, 3), but its shape is {coordinates.shape}.")
        if self.deformation:
            coordinates = coordinates + self.deformation.compute_displacements(coordinates)
        origins = np.column_stack([self.shift_u, self.shift_v]) + (np.array(self.detector_shape[::-1]) - 1) / 2
        projected = coordinates @ compute_projection_matrices(self).swapaxes(1, 2) + origins[:, None]
        if self.is_divergent:
            sources = origins + np.column_stack([self.source_u - self.shift_u, self.source_v - self.shift_v])
            projected += (projected - sources[:, None]) * (compute_magnifications(self, coordinates)[..., None] - 1)
        return projected

    def compute_gauge_motions(self) -> Float64Array:
        """Return the pose changes equivalent to moving or rescaling the sample, shape (views, pose blocks, motions)."""
        return differentiate_sample_motions(self)

    def compute_gauge_constraints(self) -> Float64Array:
        """Return the linear constraints on pose deviations that fix the gauge motions, in the same shape."""
        return build_constraint_weights(self.angles, self.compute_gauge_motions())

    def fix_gauge(self, nominal_angles: Float64Array) -> Geometry:
        """Return the equivalent geometry that satisfies the gauge constraints, relative to `nominal_angles`."""
        # A constant roll or pitch already defines the mean axis.
        has_wobble, geometry = bool(np.ptp(self.roll) and np.ptp(self.pitch)), self
        # In a divergent beam, a constant scale already defines the sample's position.
        can_translate = not self.is_divergent or np.ptp(self.scale) > _GAUGE_TOLERANCE
        for _ in range(_GAUGE_ITERATIONS):
            motions, deviation = geometry.compute_gauge_motions(), to_pose_table(geometry)
            constraints = build_constraint_weights(geometry.angles, motions)
            constraints[:, :, TILT_MOTIONS] *= has_wobble
            constraints[:, :, TRANSVERSE_MOTIONS] *= can_translate
            motions[:, :, TRANSVERSE_MOTIONS] *= can_translate
            deviation[:, ANGLE] -= nominal_angles
            deviation[:, SCALE] -= SCALE.neutral
            matrix = np.einsum("vkr,vkm->rm", constraints, motions)
            change = motions @ np.linalg.lstsq(matrix, np.einsum("vkr,vk->r", constraints, deviation), rcond=1e-6)[0]
            # Rounding must not perturb a block that is exactly neutral, as the projector is faster for those.
            is_changed = np.abs(change).max(axis=0) > _GAUGE_TOLERANCE
            if not is_changed.any():
                break
            angles, *others = (to_pose_table(geometry) - change * is_changed).T
            geometry = self.replace(angles=angles, **{b.name: v for b, v in zip(_KEYWORD_BLOCKS, others, strict=True)})
        return geometry

    def _get_view_arrays(self) -> dict[str, Float64Array | Deformation]:
        """Return the attributes that have one value per view, by name."""
        return {name: values for name, values in vars(self).items() if isinstance(values, np.ndarray | Deformation)}

    def __setstate__(self, arguments: dict[str, Any]) -> None:
        Geometry.__init__(self, **arguments)  # pickling does not keep arrays read-only

    def __len__(self) -> int:
        return len(self.angles)

    def __getitem__(self, views: int | slice | ArrayLike) -> Geometry:
        indices = np.atleast_1d(np.arange(len(self))[views])  # type: ignore[index]
        return self.replace(**{name: values[indices] for name, values in self._get_view_arrays().items()})

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Geometry):
            return NotImplemented
        names = vars(self).keys() - {"deformation"}
        has_equal_poses = all(np.array_equal(getattr(self, name), getattr(other, name)) for name in names)
        return has_equal_poses and self.deformation == other.deformation

    def __hash__(self) -> int:
        return hash((self.detector_shape, (to_pose_table(self) + 0.0).tobytes()))

    def __repr__(self) -> str:
        first, last = np.rad2deg([self.angles.min(), self.angles.max()])
        names = "".join(f", {b.name}" for b in _KEYWORD_BLOCKS if (get_pose_values(self, b) != b.neutral).any())
        names += f", source_distance {self.source_distance.mean():.6g}" if self.is_divergent else ""
        names += ", deformation" if self.deformation else ""
        return (
            f"<Geometry: {len(self)} views from {first:.4g} to {last:.4g} deg, detector {self.detector_shape}{names}>"
        )


def get_pose_values(geometry: Geometry, block: ParameterBlock) -> Float64Array:
    """Return the values of one pose or source block, shape (views,)."""
    return geometry.angles if block is ANGLE else getattr(geometry, block.name)


def to_pose_table(geometry: Geometry) -> Float64Array:
    """Return an array with one row per view and one column per block of `POSE`."""
    return np.column_stack([get_pose_values(geometry, block) for block in POSE])


def to_source_table(geometry: Geometry) -> Float64Array:
    """Return an array with one row per view and one column per block of `SOURCE`."""
    return np.column_stack([get_pose_values(geometry, block) for block in SOURCE])


def from_pose_table(table: Float64Array, detector_shape: tuple[int, int]) -> Geometry:
    """Return the geometry in `table`, shape (views, blocks). Missing columns are neutral."""
    columns = {block.name: table[:, block.index] for block in _KEYWORD_BLOCKS if block.index < table.shape[1]}
    if table.shape[1] > PERSPECTIVE.index and table[:, PERSPECTIVE].any():
        with np.errstate(divide="ignore"):
            columns["source_distance"] = 1 / table[:, PERSPECTIVE]
        columns |= {block.name: table[:, block] for block in (SOURCE_U, SOURCE_V)}
    return Geometry(table[:, ANGLE.index], detector_shape, deformation=None, **columns)


def sort_views_by_angle(angles: Float64Array, weights: Float64Array | BoolArray) -> IndexArray:
    """Return the indices of the views with nonzero `weights`, in ascending order of `angles`."""
    included = np.flatnonzero(weights)
    return included[np.argsort(angles[included], kind="stable")]


def select_held_out_views(angles: Float64Array, weights: Float64Array) -> IndexArray:
    """Return every sixth view for cross-validation. Views at the ends of the arc would be hard to predict."""
    return sort_views_by_angle(angles, weights)[2::6]


def validate_angles(angles: ArrayLike) -> Float64Array:
    """Return `angles` in radians as a read-only vector. Values that are evidently degrees raise `InputError`."""
    values = _to_finite_array(angles, "angles")
    if values.ndim != 1 or not values.size:
        raise InputError(f"angles must be a list with one value for each view, but its shape is {values.shape}.")
    if np.ptp(values) > 4.5 * np.pi and _are_degrees(distinct := np.unique(values)):
        raise InputError(
            f"The angles run from {distinct[0]:.6g} to {distinct[-1]:.6g}, which looks like degrees. "
            "Python takes radians: pass numpy.deg2rad(angles). "
            "If the scan really makes that many rotations, pass angles % (2 * numpy.pi)."
        )
    values.flags.writeable = False
    return values


def _are_degrees(sorted_angles: Float64Array) -> bool:
    """Return whether the angles are round numbers, or span at most 730 without advancing by a golden angle.

    A golden-angle scan makes many rotations, but its angles in radians are not round numbers.
    """
    if np.allclose(sorted_angles * 100, np.round(sorted_angles * 100), rtol=0, atol=1e-3):
        return True
    golden_angles = np.pi * np.array([np.sqrt(5) - 1, 3 - np.sqrt(5), (np.sqrt(5) - 1) / 2, (3 - np.sqrt(5)) / 2])
    return bool(np.ptp(sorted_angles) < 730 and np.abs(np.median(np.diff(sorted_angles)) - golden_angles).min() > 1e-4)


def validate_shape[Shape: tuple[int, ...]](shape: Shape, name: str, axes: str) -> Shape:
    """Return `shape` as positive integers, one for each of the comma-separated `axes`, or raise `InputError`."""
    try:
        sizes = tuple(int(size) for size in shape)
        if len(sizes) == len(axes.split(",")) and min(sizes) > 0 and sizes == tuple(shape):
            return cast(Shape, sizes)
    except (TypeError, ValueError):
        pass
    raise InputError(f"{name} must be ({axes}) in positive whole numbers, but it is {shape!r}.")


def _to_array(value: ArrayLike, name: str) -> Float64Array:
    try:
        return np.array(value, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} must hold numbers: {error}.") from None


def _to_finite_array(value: ArrayLike, name: str) -> Float64Array:
    values = _to_array(value, name)
    if not np.isfinite(values).all():
        raise InputError(f"{name} holds NaN or infinity at index {np.flatnonzero(~np.isfinite(values))[0]}.")
    return values


def _broadcast_to_views(value: ArrayLike, name: str, view_count: int) -> Float64Array:
    values = _to_array(value, name) if name == "source_distance" else _to_finite_array(value, name)
    if values.shape not in ((), (view_count,)):
        raise InputError(
            f"{name} must be one number, or one for each of the {view_count} views; its shape is {values.shape}."
        )
    values = values if values.ndim else np.full(view_count, values)
    values.flags.writeable = False
    return values
