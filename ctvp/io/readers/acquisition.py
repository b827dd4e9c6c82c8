"""Tilt-series metadata from electron microscopes: the tilt axis angle and the acquisition order."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ctvp.array_types import Float64Array

ANGLE_TOLERANCE = 0.5  # degrees, between a stage readback and the set, rounded or refined value of the same angle
_TILT_AXIS_TITLE = re.compile(r"Tilt ?axis ?(?:rotation )?angle *= *([-+]?\d{1,3}(?:\.\d*)?)", re.IGNORECASE)


@dataclass(frozen=True)
class NominalTiltAxis:
    """The tilt axis angle in IMOD's convention, anticlockwise from its y axis, and the file or header that gives it."""

    degrees: float
    origin: str

    def to_roll(self, reverses_rows: bool) -> float:
        """Return the roll in radians on the stored frames. `reverses_rows` is whether IMOD flips them vertically."""
        return math.radians(math.remainder(-self.degrees if reverses_rows else self.degrees, 360))


@dataclass(frozen=True, eq=False)
class AcquisitionTimes:
    """For each view that a file lists, the tilt angle in degrees and any quantity that increases with time."""

    tilts: Float64Array
    times: Float64Array
    origin: str

    def compute_order(self, degrees: Float64Array) -> NDArray[np.int64] | None:
        """Return the indices that sort views at the tilts `degrees` by time, or None if they do not match `tilts`."""
        entries = self.match_views(degrees)
        return None if entries is None else np.argsort(self.times[entries], kind="stable")

    def match_views(self, degrees: Float64Array) -> NDArray[np.intp] | None:
        """Return the index in `tilts` of each view at the tilts `degrees`, or None if they do not match.

        The stack may have been reordered since the acquisition, and views may have been removed or repeated.
        """
        if len(degrees) != len(self.tilts):
            entries = find_nearest_indices(self.tilts, degrees)
        elif np.abs(degrees - self.tilts).max() >= ANGLE_TOLERANCE:
            entries = np.argsort(self.tilts, kind="stable")[compute_ranks(degrees)]
        else:
            entries = np.arange(len(degrees))
        is_ambiguous = len(np.unique(entries)) < len(np.unique(degrees))
        if is_ambiguous or np.abs(degrees - self.tilts[entries]).max() >= ANGLE_TOLERANCE:
            return None
        return entries


def compute_ranks(values: np.ndarray) -> NDArray[np.intp]:
    """Return the index of each of `values` after a stable sort."""
    return np.argsort(np.argsort(values, kind="stable"))


def find_nearest_indices(values: Float64Array, targets: Float64Array) -> NDArray[np.intp]:
    """Return, for each of `targets`, the index of the nearest of `values`."""
    order = np.argsort(values, kind="stable")
    midpoints = (values[order][1:] + values[order][:-1]) / 2
    return order[np.searchsorted(midpoints, targets)]


def parse_tilt_axis_angle(text: str) -> float | None:
    """Return the degrees in a title such as "Tilt axis angle = 85.3", or None if `text` has no such title."""
    match = _TILT_AXIS_TITLE.search(text)
    return float(match[1]) if match else None
