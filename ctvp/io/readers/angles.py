"""Validation of nominal angles, and their conversion to one value in radians per view."""

from __future__ import annotations

import os
import re

import numpy as np
from numpy.typing import ArrayLike

from ctvp.array_types import Float64Array
from ctvp.diagnostics.reading import ReadingNote
from ctvp.errors import InputError
from ctvp.geometry.pose import validate_angles
from ctvp.io.destination import PathName
from ctvp.io.readers.angle_files import read_angle_file
from ctvp.io.readers.parsed_file import NominalAngles
from ctvp.io.text import find_angle_unit, parse_number

AngleRange = tuple[float, float]  # the first and the last view's angle, in degrees

_UNITS_REMEDY = "Give --angle-units degrees or --angle-units radians."
_GOLDEN_DEGREES = np.outer([90, 180], [np.sqrt(5) - 1, 3 - np.sqrt(5)]).ravel()  # steps for 180 and 360 degrees
_GOLDEN_STEPS = np.deg2rad([*_GOLDEN_DEGREES, *_GOLDEN_DEGREES.round(3), *(4 * _GOLDEN_DEGREES).round() / 4])
_MIN_DISTINCT_COUNT = 8  # with fewer angles, their span and steps are no evidence of the unit
_MAX_HALF_TURNS = 20  # beyond this, ordinary spans in degrees come close to a multiple of pi


def parse_user_angles(angles: PathName | ArrayLike, units: str | None) -> NominalAngles | AngleRange:
    """Interpret the option `angles`, which is a file, "FIRST:LAST" or an array."""
    if not isinstance(angles, str | os.PathLike):
        try:
            values = np.array(angles, float)
        except (TypeError, ValueError) as error:
            raise InputError(f"angles must be a file, 'FIRST:LAST' or an array of numbers: {error}.") from None
        if values.ndim != 1 or not units:
            values = validate_angles(values)
        return NominalAngles(values, "radians", "the angle array", is_user_array=True)
    if isinstance(angles, str) and re.fullmatch(r"[^/\\]*[^:]:[^:/\\]*|:[^:]*", angles) and not os.path.lexists(angles):
        first, last, *extra = map(parse_number, angles.split(":"))
        if first is None or last is None or extra:
            raise InputError(
                f"The angles {angles!r} are neither a file nor FIRST:LAST. "
                "Give the first and the last view's angle in degrees, such as 0:179.5."
            )
        return first, last
    return read_angle_file(angles)


def convert_to_radians(angles: NominalAngles, units: str | None, name: str, notes: list[str]) -> Float64Array:
    """Convert `angles` from the user's `units`, else from their labelled unit, else from the inferred unit.

    Angles that cover more than 2.2 rotations are wrapped to [0, 2 pi).
    """
    values = angles.values
    if units is None and (match := re.fullmatch(r"m(?:illi)?(rad|deg).*", (angles.units or "").lower())):
        values, units = values / 1000, find_angle_unit(match[1])
    units = units or _resolve_units(angles, name, notes)
    radians = np.deg2rad(values) if units == "degrees" else values
    if np.ptp(radians) > 4.4 * np.pi:
        notes.append(ReadingNote.ANGLES_WRAPPED.format(rotation_count=float(np.ptp(radians)) / (2 * np.pi)))
        return radians % (2 * np.pi)
    return radians


def _resolve_units(angles: NominalAngles, name: str, notes: list[str]) -> str:
    """Return the labelled or else the inferred unit. Raise InputError if they conflict or neither exists."""
    values, labelled_units = angles.values, find_angle_unit(angles.units or "")
    low, high = float(values.min()), float(values.max())
    subject, evident_units = f"{name}: the angles in {angles.origin}", _find_evident_units(values)
    if labelled_units:
        if evident_units not in (None, labelled_units):
            raise InputError(
                f"{subject} are labelled as {labelled_units}, but run from {low:.6g} to {high:.6g}, "
                f"which suggests {evident_units}. {_UNITS_REMEDY}"
            )
        return labelled_units
    if not (units := evident_units or _find_plausible_units(values, angles.default_units)):
        raise InputError(
            f"{subject} have no unit and run from {low:.6g} to {high:.6g}, which may be degrees or radians. "
            f"{_UNITS_REMEDY}"
        )
    template = ReadingNote.ANGLE_UNIT_UNKNOWN if angles.units else ReadingNote.ANGLE_UNIT_MISSING
    notes.append(template.format(label=angles.units or "", low=low, high=high, units=units))
    return units


def _find_evident_units(values: Float64Array) -> str | None:
    """Return the unit in which `values` span whole half turns, or advance by a golden angle or by round degrees."""
    if len(distinct := np.unique(values)) < _MIN_DISTINCT_COUNT:
        return None
    span = np.ptp(distinct)
    spans = np.array([span, span + span / (len(distinct) - 1)])  # with and without the end point
    half_turns = np.arange(1, _MAX_HALF_TURNS + 1)[:, None]
    if (np.abs(spans - np.pi * half_turns) < 0.02 / np.maximum(half_turns, 2)).any():
        return "radians"
    # Two golden steps are within 4e-5 of 1.2 and 2.4, so they must fit clearly better than the round step does.
    mean_step, round_error = abs(values[-1] - values[0]) / (len(values) - 1), _compute_step_error(values)
    golden_step = _GOLDEN_STEPS[np.argmin(np.abs(_GOLDEN_STEPS - mean_step))]
    if _compute_step_error(values, golden_step) < min(round_error / 2 - 1e-5, 0.02):
        return "radians"
    is_degrees = (np.abs(spans - [[180], [360]]) < 0.5).any() or (span > 20 * np.pi and round_error < 1e-3)
    return "degrees" if is_degrees else None


def _compute_step_error(values: Float64Array, step: float | None = None) -> float:
    """Return how far `values` deviate from equal steps of `step`, by default of the nearest multiple of 0.01."""
    distances = np.abs(values - values[0])
    step = step or round(distances[-1] / max(len(values) - 1, 1), 2)
    return float(np.ptp(distances - step * np.arange(len(values))))


def _find_plausible_units(values: Float64Array, default_units: str | None) -> str | None:
    """Return the only unit in which `values` are an ordinary scan, or else the format's `default_units`."""
    distinct = np.unique(values)
    span, has_round_steps = np.ptp(distinct), _compute_step_error(distinct) < 1e-4
    if span > (2.1 if has_round_steps else 4.5) * np.pi or len(values) == 1:
        return "degrees"
    if has_round_steps or span > 2.1 * np.pi or np.abs(values).max() > 4.1 * np.pi:
        return default_units
    return default_units if default_units and len(distinct) < 5 else "radians"
