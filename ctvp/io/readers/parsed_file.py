"""The value that every reader returns: the frames and metadata of a file, before the user's options are applied."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ctvp.array_types import Float64Array
from ctvp.errors import InputError
from ctvp.io.readers.acquisition import AcquisitionTimes, NominalTiltAxis
from ctvp.io.readers.name_heuristics import is_view_name, split_words
from ctvp.io.readers.stack import Stack

PROJECTION, FLAT, DARK, INVALID, BACKGROUND = range(5)  # values of NeXus's image_key
REFERENCE_KEYS = {"flats": FLAT, "darks": DARK}
MAX_ANGLE_MAGNITUDE = 1e9  # in any unit
PROJECTION_ORDER = (0, 1, 2)
_ROW_WORDS, _COLUMN_WORDS = {"y", "z", "row", "rows", "vertical"}, {"x", "column", "columns", "horizontal"}

Permutation = tuple[int, ...]  # the stored axes that hold the views, the rows and the columns
ImageKeys = NDArray[np.number]  # one image_key per frame


@dataclass(frozen=True, eq=False)
class NominalAngles:
    """Angles as a file or the user gives them, before their unit and order are resolved."""

    values: Float64Array
    units: str | None  # the unit label, verbatim
    origin: str  # the file, dataset or option that holds the values, for messages
    notes: tuple[str, ...] = ()
    files: tuple[Path, ...] = ()  # the angle files that were read; empty for angles stored with the frames
    frame_numbers: NDArray[np.int64] | None = None  # a table's column of frame numbers
    text_cells: tuple[tuple[str, int], ...] = ()  # a table's non-numeric cells, such as file names, with row indices
    is_user_array: bool = False  # the values were passed as an array from Python
    default_units: str | None = None  # according to the format's specification; the values may contradict it
    acquisition_times: AcquisitionTimes | None = None  # from a table's column of acquisition indices


Readings = dict[str, NominalAngles]  # per-frame values such as motor positions, by name; any may be the angles


@dataclass(eq=False)
class ParsedFile:
    """The frames in a file, and their metadata."""

    format: str
    frames: Stack
    has_known_view_axis: bool = False  # if so, it is the first axis of `frames`; if not, `frames` is as stored
    axis_labels: list[str] = field(default_factory=list)  # of the axes of `frames`, as far as the file names them
    has_arbitrary_axis_order: bool = False  # the format has no convention, so the order is inferred from the values
    image_keys: ImageKeys | None = None  # if `frames` mixes projections, flats and darks
    angles: NominalAngles | str = "it holds no angles"  # or why there are none; not an error, as the user may give them
    references: dict[str, Stack] = field(default_factory=dict)  # with the keys "flats" and "darks"
    # Constants that stand in for missing references. That of "flats" is the open-beam level.
    reference_levels: dict[str, float] = field(default_factory=dict)
    reference_errors: dict[str, InputError] = field(default_factory=dict)  # for references that could not be read
    flat_positions: NDArray[np.int64] | None = None  # for each flat, the number of projections acquired before it
    pixel_size: float | None = None  # metres
    is_pixel_size_at_axis: bool = False  # otherwise it is on the detector, if the next two are given
    source_to_axis: float | None = None  # metres, for a cone or fan beam
    source_to_detector: float | None = None
    source_offset: tuple[float, float] = (0.0, 0.0)  # as in `Scan`
    centre: float | None = None  # the column of the rotation axis
    tilt_axis: NominalTiltAxis | None = None
    acquisition_times: AcquisitionTimes | None = None
    top_row_first: bool = False  # IMOD, whose convention `tilt_axis` follows, flips these frames vertically on reading
    notes: list[str] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    readings: Readings = field(default_factory=dict)
    frame_names: list[str] = field(default_factory=list)  # of each frame's file or HDF5 group, if it is in a series
    series_names: list[str] = field(default_factory=list)  # of the whole series, if a pattern selects some files
    # Channels and monitors have the axis order of `frames.source`. `frames` is the first channel.
    channels: dict[str, Stack] = field(default_factory=dict)
    monitors: dict[str, Stack] = field(default_factory=dict)
    # The numbers in the file names of flats and darks, which may share a counter with the projections.
    reference_numbers: list[int] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)  # that were read, in addition to those of the stacks

    def map_stacks(self, function: Callable[[Stack], Stack]) -> None:
        """Replace the frames, the flats and the darks by `function` of each."""
        self.frames = function(self.frames)
        self.references = {kind: function(stack) for kind, stack in self.references.items()}

    @property
    def stated_order(self) -> Permutation | None:
        """The axis order according to `axis_labels`, if exactly one is an angle, or else to `has_known_view_axis`."""
        words = [set(split_words(label)) for label in self.axis_labels]
        view_axes = [axis for axis, label in enumerate(self.axis_labels) if is_view_name(label)]
        if len(view_axes) != 1:
            return PROJECTION_ORDER if self.has_known_view_axis else None
        first, second = (axis for axis in range(3) if axis not in view_axes)
        has_columns_first = words[first] & _COLUMN_WORDS and words[second] & _ROW_WORDS
        return (*view_axes, second, first) if has_columns_first else (*view_axes, first, second)


def compute_flat_positions(image_keys: ImageKeys) -> NDArray[np.int64]:
    """Return, for each flat in `image_keys`, the number of projections acquired before it."""
    return np.cumsum(image_keys == PROJECTION, dtype=np.int64)[image_keys == FLAT]


def format_names(names: Iterable[object], max_count: int = 6) -> str:
    """Join the first `max_count` of `names` with commas for a message, and count the rest."""
    texts = [str(name) for name in names]
    return ", ".join(texts[:max_count]) + (f" and {len(texts) - max_count} more" if len(texts) > max_count else "")
