"""The .mdoc files of SerialEM and Thermo Fisher Tomography: one section per frame, whose ZValue is its index."""

from __future__ import annotations

import math
import re

import numpy as np

from ctvp.array_types import Float64Array
from ctvp.errors import InputError
from ctvp.io.readers.acquisition import AcquisitionTimes, NominalTiltAxis, parse_tilt_axis_angle
from ctvp.io.readers.parsed_file import NominalAngles
from ctvp.io.text import parse_number

_SECTION_HEADER = re.compile(r"^[ \t]*\[ *(?:ZValue|FrameSet) *= *(\d{1,9}) *\]", re.MULTILINE)
_FILE_NAME = re.compile(r"^[ \t]*SubFramePath[ \t]*=(.*)", re.MULTILINE)
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_DATE_TIME = re.compile(
    rf"^[ \t]*DateTime *= *(\d\d?)-({'|'.join(_MONTHS)})-(\d{{2,4}}) +(\d\d?):(\d\d):(\d\d)",
    re.MULTILINE | re.IGNORECASE,
)
_ROUNDING_TOLERANCE = 0.11  # degrees, between two roundings of one angle


def is_mdoc(text: str) -> bool:
    return bool(_SECTION_HEADER.search(text))


def parse_tilt_angles(text: str, name: str) -> NominalAngles:
    """Return each section's TiltAngle and file name, in the order of the ZValues. `name` is used in messages."""
    sections = _split_sections(text)
    tilts = {z_value: parse_value(section, "TiltAngle") for z_value, section in sections.items()}
    if missing := [z_value for z_value, tilt in tilts.items() if tilt is None]:
        raise InputError(f"{name}: the section [ZValue = {missing[0]}] has no TiltAngle. Add it.")
    matches = enumerate(map(_FILE_NAME.search, sections.values()))
    file_names = tuple((match[1].strip(' \t"'), row) for row, match in matches if match)
    return NominalAngles(np.array(list(tilts.values()), float), "degrees", name, text_cells=file_names)


def parse_tilt_axis(text: str, name: str) -> NominalTiltAxis | None:
    """Return the tilt axis angle from the title, or None if there is none.

    SerialEM writes IMOD's angle. Thermo Fisher's TiltAxisAngle has had three other conventions, which are
    distinguished by its relation to the RotationAngle of the sections.
    """
    title_angle, rotation = parse_tilt_axis_angle(text), parse_value(text, "RotationAngle")
    if title_angle is None:
        return None
    if "TiltAxisAngle" in text and rotation is not None:
        for expected_title_angle, imod_angle in ((-rotation - 90, rotation), (90 - rotation, rotation - 90)):
            if abs(math.remainder(title_angle - expected_title_angle, 360)) < _ROUNDING_TOLERANCE:
                return NominalTiltAxis(imod_angle, name)
    return NominalTiltAxis(title_angle, name)


def parse_acquisition_times(text: str, name: str) -> AcquisitionTimes | None:
    """Return the times from the first usable of TimeStamp, DateTime, PriorRecordDose and the section order."""
    sections = list(_split_sections(text).values())
    tilts, timestamps, doses = (
        np.array([parse_value(section, key) for section in sections], float)
        for key in ("TiltAngle", "TimeStamp", "PriorRecordDose")
    )
    dates = np.array([_parse_date_time(section) for section in sections])
    for times in (timestamps, dates, doses, np.arange(float(len(sections)))):
        if len(sections) > 1 and np.isfinite([tilts, times]).all() and np.ptp(times) > 0:
            return AcquisitionTimes(tilts, times, name)
    return None


def parse_prior_doses(text: str, acquisition: AcquisitionTimes) -> Float64Array | None:
    """Return the dose before each section, from PriorRecordDose or else ExposureDose. Both are 0 if uncalibrated."""
    prior_doses, exposures = (
        np.array([parse_value(section, key) for section in _split_sections(text).values()], float)
        for key in ("PriorRecordDose", "ExposureDose")
    )
    order = np.argsort(acquisition.times, kind="stable")
    summed_doses = np.cumsum(exposures[order])[np.argsort(order)] - exposures
    return next((doses for doses in (prior_doses, summed_doses) if np.ptp(doses) > 0), None)


def parse_value(text: str, key: str) -> float | None:
    """Return the number in the first line "`key` = NUMBER" of `text`, or None."""
    match = re.search(rf"^[ \t]*{key}[ \t]*=[ \t]*(\S+)", text, re.MULTILINE)
    return parse_number(match[1]) if match else None


def _split_sections(text: str) -> dict[int, str]:
    """Return the text of each section, sorted by ZValue. For a frame that was acquired twice, the last one is used."""
    _, *parts = _SECTION_HEADER.split(text)
    return dict(sorted(dict(zip(map(int, parts[::2]), parts[1::2], strict=True)).items()))


def _parse_date_time(section: str) -> float:
    """Return a numeric sort key for a DateTime such as "30-May-21 22:34:28", or NaN if there is none."""
    if not (match := _DATE_TIME.search(section)):
        return math.nan
    day, month, year, *clock = match.groups()
    return float("".join(f"{int(part):02}" for part in (year[-2:], _MONTHS.index(month.lower()), day, *clock)))
