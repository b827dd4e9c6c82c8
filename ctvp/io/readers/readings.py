"""Per-frame readings such as motor positions, and the identification of the rotation angle among them."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from ctvp.array_types import Float64Array
from ctvp.diagnostics.reading import ReadingNote
from ctvp.io.readers.acquisition import ANGLE_TOLERANCE
from ctvp.io.readers.name_heuristics import is_angle_name
from ctvp.io.readers.parsed_file import NominalAngles, ParsedFile, Readings, format_names

# A motor whose range is below this fraction of the largest is stationary. Radians compared with degrees give 0.017.
_MIN_RELATIVE_RANGE = 0.01


def build_readings(values: Mapping[str, float | None], units: str | None = None, frame_count: int = 1) -> Readings:
    """Return readings that repeat each of a header's `values` for its `frame_count` frames."""
    return {
        name: NominalAngles(np.full(frame_count, value), units, name)
        for name, value in values.items()
        if value is not None
    }


def list_varying_readings(readings: Readings) -> list[str]:
    """Return the names of the `readings` that differ between frames."""
    return [name for name, reading in readings.items() if (reading.values != reading.values[0]).any()]


def infer_angles_from_readings(parsed: ParsedFile) -> None:
    """If `parsed` has no angles, set them to the reading that is named as an angle and varies."""
    if not isinstance(parsed.angles, str):
        return
    candidates = [
        reading
        for name, reading in parsed.readings.items()
        if is_angle_name(name) and np.isfinite(reading.values).all()
    ]
    ranges = [np.ptp(reading.values / 2) for reading in candidates]  # halved, so that corrupt values cannot overflow
    varying = [
        reading for reading, span in zip(candidates, ranges, strict=True) if span > _MIN_RELATIVE_RANGE * max(ranges)
    ]
    if not varying:
        return
    names = [reading.origin for reading in varying]
    if all(are_same_angles(varying[0].values, reading.values) for reading in varying):
        parsed.angles = replace(varying[0], notes=(ReadingNote.ANGLES_FROM_READINGS.format(reading_name=names[0]),))
        parsed.has_known_view_axis = True
    else:
        parsed.angles = f"several per-frame readings may hold them ({format_names(names)}), as in --angles {names[0]}"


def are_same_angles(first: Float64Array, second: Float64Array) -> bool:
    """Return whether two lists agree to `ANGLE_TOLERANCE`, allowing one to be in radians and the other in degrees."""
    with np.errstate(all="ignore"):
        pairs = ((first, second), (np.rad2deg(first), second), (first, np.rad2deg(second)))
        return len(first) == len(second) and any(
            np.allclose(left, right, rtol=0, atol=ANGLE_TOLERANCE, equal_nan=True) for left, right in pairs
        )
