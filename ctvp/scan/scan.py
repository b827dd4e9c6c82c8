"""The `Scan` class: lazily read frames and their metadata."""

from __future__ import annotations

import math
from collections.abc import Collection, Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from numbers import Real
from pathlib import Path
from typing import Any, Protocol, Self

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ctvp.array_types import Float32Array, Float64Array
from ctvp.errors import InputError
from ctvp.geometry.pose import validate_angles
from ctvp.scan.arrays import as_frames, reorder_labelled_axes, to_radians
from ctvp.scan.views import (
    ViewSelection,
    parse_views,
    select_acquisition_order,
    select_flat_positions,
    select_frames,
    to_slice,
)

# Frames keep their stored dtype.
PixelType = np.dtype[np.generic]
Pixels = NDArray[np.generic]

AXES = ("auto", "vertical", "horizontal")
MIN_SOURCE_DISTANCE = 0.866  # detector widths: a fan of 60 degrees


class Frames(Protocol):
    """A stack (frame, row, column) that reads only the requested slices. NumPy arrays meet this protocol.

    A file-backed stack pickles as its paths and reopens them, so that each worker reads its own data.
    """

    @property
    def shape(self) -> tuple[int, ...]: ...

    @property
    def dtype(self) -> PixelType: ...

    def __getitem__(self, frames_and_rows: tuple[slice, slice], /) -> Pixels: ...


@dataclass(frozen=True, eq=False)
class WeightedSum:
    """The sum of `stacks` times `weights`, computed on indexing. A pixel is NaN if it is NaN in any stack."""

    stacks: tuple[Any, ...]
    weights: tuple[float, ...]

    dtype = np.dtype(np.float32)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.stacks[0].shape)

    def __getitem__(self, index: Any) -> Float32Array:
        with np.errstate(all="ignore"):
            terms = (
                np.asarray(stack[index], np.float32) * np.float32(weight)
                for stack, weight in zip(self.stacks, self.weights, strict=True)
            )
            return sum(terms, next(terms))

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self[:, :], dtype)


@dataclass(frozen=True, eq=False)
class ChannelSum(WeightedSum):
    """The projections of a multi-channel scan, with the name of each stack."""

    names: tuple[str, ...]


@dataclass(frozen=True, eq=False, repr=False)
class Scan:
    """Projections with their angles, flats and darks. A slice, such as ``scan[::2]``, selects views lazily.

    Attributes
    ----------
    projections : stack, shape (views, rows, columns)
        Any array. A lazy one stays lazy, masked pixels are excluded, and labelled axes are put in this order.
        A mapping from names to such arrays gives the scan `channels`, and the projections are then their sum.
    angles : ndarray, shape (views,)
        Radians, in the order of the projections. An array that states its unit is converted.
    flats, darks : stack, shape (frames, rows, columns), or None
    flat_positions : ndarray, shape (frames,), or None
        For each flat, the number of projections acquired before it. None if all flats form one group.
    pixel_size : float or None
        In metres.
    name : str
        The file or directory, as the user named it.
    sources : tuple of Path
        Every file that the scan is read from.
    first_row, detector_rows : int
        The detector row at which the frames begin, and the detector's full height (None if they are not cropped).
    notes : tuple of str
        What the reader inferred, one sentence each.
    axis : "auto", "vertical" or float
        The direction of the rotation axis on the frames. A number is the initial roll, in radians.
    roll_in_file : float or None
        The roll in the file's metadata, in radians.
    acquisition_order : ndarray of int, shape (views,), or None
        The view indices in the order of acquisition.
    source_to_axis, source_to_detector : float or None
        For a cone or fan beam, in metres. They require each other, and the `pixel_size` on the detector.
    selection : ViewSelection or None
        Which of the stored views these are, if the scan is a slice of another.
    source_offset : (float, float)
        Where a cone beam is perpendicular to the whole detector, in columns and rows from its middle.
    centre_in_file : float or None
        The column of the rotation axis in the file's metadata.
    """

    projections: Frames
    angles: Float64Array
    flats: Frames | None = None
    darks: Frames | None = None
    flat_positions: NDArray[Any] | None = None
    pixel_size: float | None = None
    name: str = "array"
    sources: tuple[Path, ...] = ()
    first_row: int = 0
    detector_rows: int | None = None
    notes: tuple[str, ...] = ()
    axis: str | float = "auto"
    roll_in_file: float | None = None
    acquisition_order: NDArray[np.int64] | None = None
    source_to_axis: float | None = None
    source_to_detector: float | None = None
    selection: ViewSelection | None = None
    source_offset: tuple[float, float] = (0.0, 0.0)
    centre_in_file: float | None = None

    __iter__ = None  # or Python would iterate by calling `__getitem__` with integers

    def __post_init__(self) -> None:
        object.__setattr__(self, "angles", validate_angles(to_radians(self.angles)))
        object.__setattr__(self, "axis", parse_axis(self.axis))
        if self.axis == "horizontal":
            raise InputError(
                "axis='horizontal' rotates frames as they are read from a file: pass it to read_scan. "
                "For frames that stay as they are, pass axis=numpy.pi / 2."
            )
        if isinstance(self.projections, Mapping):
            object.__setattr__(self, "projections", self._sum_channels(self.projections))
        for field_name in ("projections", "flats", "darks"):
            object.__setattr__(self, field_name, self._as_stack(field_name, getattr(self, field_name)))
        self._validate()
        self._validate_source()
        if self.acquisition_order is not None:
            object.__setattr__(self, "acquisition_order", np.ravel(self.acquisition_order).astype(np.int64))

    def __repr__(self) -> str:
        first, last = np.rad2deg([self.angles.min(), self.angles.max()])
        flats, darks = (0 if frames is None else frames.shape[0] for frames in (self.flats, self.darks))
        return f"<Scan {self.name!r}: shape {self.shape}, {first:.4g} to {last:.4g} deg, {flats} flats, {darks} darks>"

    def __getitem__(self, views: slice | str) -> Self:
        """Return the scan of a slice of the `views`. Each keeps its angle, its flat field and its order in time."""
        indices = parse_views(views, self.shape[0], self.name)
        if len(indices) == self.shape[0]:
            return self
        channels = {name: select_frames(stack, indices) for name, stack in self.channels.items()}
        selection = self.selection or ViewSelection(range(self.shape[0]), self.angles)
        return replace(
            self,
            projections=channels or select_frames(self.projections, indices),  # type: ignore[arg-type]
            angles=self.angles[to_slice(indices)],
            flat_positions=select_flat_positions(self.flat_positions, indices),
            acquisition_order=select_acquisition_order(self.acquisition_order, indices),
            selection=replace(selection, indices=selection.indices[to_slice(indices)]),
        )

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of views, rows and columns."""
        view_count, row_count, column_count = self.projections.shape
        return view_count, row_count, column_count

    @property
    def magnification(self) -> float:
        """The stated magnification of the axis on the detector, which is 1 for a parallel beam."""
        return self.source_to_detector / self.source_to_axis if self.source_to_axis and self.source_to_detector else 1.0

    @property
    def channels(self) -> dict[str, Frames]:
        """The projections of each channel, by name. Empty for a scan without channels."""
        frames = self.projections
        return dict(zip(frames.names, frames.stacks, strict=True)) if isinstance(frames, ChannelSum) else {}

    def select_channel(self, name: str) -> Scan:
        """Return the channel `name` as a scan without channels."""
        return replace(self, projections=self.channels[name], name=f"{self.name}, channel {name}")

    def _validate(self) -> None:
        """Raise `InputError` unless the stacks, the angles and the acquisition order are consistent."""
        shape = self.projections.shape
        if len(shape) != 3 or min(shape) < 1:
            raise InputError(
                f"{self.name}: the projections must be (views, rows, columns), but their shape is {shape}."
            )
        if len(self.angles) != shape[0]:
            raise InputError(
                f"{self.name}: there are {len(self.angles)} angles for {shape[0]} views. Give one angle for each view."
            )
        if shape[0] > 1 and np.ptp(self.angles) == 0:
            raise InputError(
                f"{self.name}: every angle is {np.rad2deg(self.angles[0]):g} degrees, so the angles were not recorded. "
                "Give them with --angles FILE or --angles FIRST:LAST."
            )
        order = self.acquisition_order
        if order is not None and not np.array_equal(np.sort(order, axis=None), np.arange(shape[0])):
            raise InputError(f"{self.name}: acquisition_order must list each index from 0 to {shape[0] - 1} once.")
        for field_name, frames in (("flats", self.flats), ("darks", self.darks)):
            if frames is not None and (frames.shape[1:] != shape[1:] or not frames.shape[0]):
                raise InputError(
                    f"{self.name}: the {field_name} have shape {frames.shape}, but the projections have shape {shape}. "
                    f"Give {field_name} from the same detector region."
                )

    def _validate_source(self) -> None:
        """Raise `InputError` unless the two distances are both absent, or describe a source beyond the sample."""
        if self.source_to_axis is None and self.source_to_detector is None:
            return
        lengths = {name: getattr(self, name) for name in ("source_to_axis", "source_to_detector", "pixel_size")}
        for name, length in lengths.items():
            if not (isinstance(length, Real) and 0 < float(length) < math.inf):
                raise InputError(
                    f"{self.name}: {name} is {length!r}. A cone beam needs --source-to-axis, --source-to-detector and "
                    "--pixel-size, each a positive length. Give all three, or no distance to find it from the data."
                )
        to_axis, to_detector, pixel_size = lengths.values()
        if to_axis > to_detector:
            raise InputError(
                f"{self.name}: source_to_axis is {to_axis:g} m, which exceeds source_to_detector, {to_detector:g} m. "
                "Check --source-to-axis and --source-to-detector: both are measured from the source."
            )
        if to_detector < MIN_SOURCE_DISTANCE * (width := pixel_size * self.shape[2]):
            raise InputError(
                f"{self.name}: source_to_detector is {to_detector:g} m, but the detector is {width:g} m wide, which "
                "makes a fan of over 60 degrees. Check the units of --source-to-detector and --pixel-size."
            )

    def _sum_channels(self, channels: Mapping[str, Any]) -> ChannelSum:
        if not channels:
            raise InputError(f"{self.name}: there are no channels. Give a mapping from their names to their frames.")
        for name in channels:
            if not isinstance(name, str) or not name.strip(". ") or not name.isprintable() or {*name} & {*"/\\,"}:
                raise InputError(f"{self.name}: {name!r} cannot name a channel. Give text with no slash or comma.")
        stacks: dict[str, Any] = {name: self._as_stack("projections", frames) for name, frames in channels.items()}
        if len({tuple(stack.shape) for stack in stacks.values()}) > 1 or len(stacks[name].shape) != 3:
            shapes = ", ".join(f"{name} {stack.shape}" for name, stack in stacks.items())
            raise InputError(f"{self.name}: the channels must share one shape (views, rows, columns), not {shapes}.")
        if any(stack.dtype.kind == "c" for stack in stacks.values()):
            raise InputError(f"{self.name}: channels must hold real numbers. Give complex frames as one array.")
        return ChannelSum(tuple(stacks.values()), (1.0,) * len(stacks), tuple(stacks))

    def _as_stack(self, field_name: str, frames: Any) -> Frames | None:
        """Convert `frames` to a 3-D numeric stack. A sinogram gains a row axis; one flat or dark, a frame axis."""
        is_projections = field_name == "projections"
        if frames is None and not is_projections:
            return None
        try:
            frames = as_frames(reorder_labelled_axes(frames))
        except ValueError as error:
            raise InputError(f"{self.name}: the {field_name} are not an array of numbers: {error}") from None
        if len(frames.shape) == 2 and (is_projections or self.projections.shape[1] == 1):
            frames = frames[:, None]
        elif len(frames.shape) < 3 and not is_projections:
            frames = frames.reshape((1, 1, 1, *frames.shape)[-3:])
        if len(frames.shape) <= 3 and frames.dtype.kind not in ("biufc" if is_projections else "biuf"):
            raise InputError(f"{self.name}: the {field_name} must hold real numbers, but their type is {frames.dtype}.")
        return frames


def select_channels(requested: str | Iterable[str], available: Collection[str], scan_name: str) -> list[str]:
    """Parse `requested`, a list or a comma-separated string, and check that each channel is in `available`."""
    if isinstance(requested, str):
        requested = requested.split(",")
    items = requested if isinstance(requested, Iterable) else [requested]
    names = list(dict.fromkeys(filter(None, (str(item).strip() for item in items))))
    if not available:
        raise InputError(f"{scan_name} has no channels. Leave out --channels.")
    if (unknown := [name for name in names if name not in available]) or not names:
        raise InputError(
            f"{scan_name} has no channel {', '.join(unknown) or repr('')}. Choose from: {', '.join(available)}."
        )
    return names


def parse_axis(axis: object) -> str | float:
    """Return one of `AXES`, or a roll in radians. A numeric string is in degrees, as on the command line."""
    roll = float(axis) if isinstance(axis, Real) else math.nan
    if isinstance(axis, str):
        if axis in AXES:
            return axis
        with suppress(ValueError):
            roll = math.radians(float(axis))
    if not abs(roll) <= 2 * math.pi:
        hint = "" if isinstance(axis, str) else " Python takes radians: for degrees, pass numpy.deg2rad(axis)."
        raise InputError(f"axis is {axis!r}. Give {', '.join(AXES)}, or an angle within 360 degrees either way.{hint}")
    return roll
