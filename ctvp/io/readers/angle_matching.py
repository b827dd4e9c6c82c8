"""Assignment of angles to frames, where file names, frame numbers and an angle list may each imply an order."""

from __future__ import annotations

import re
from dataclasses import replace
from itertools import groupby, product

import numpy as np
from numpy.typing import NDArray

from ctvp.array_types import Float64Array
from ctvp.diagnostics.reading import ReadingNote, ReadingWarning
from ctvp.errors import InputError
from ctvp.io.readers.acquisition import compute_ranks, find_nearest_indices
from ctvp.io.readers.numbering import NumericField, find_frame_numbers, find_numeric_fields, strip_suffix
from ctvp.io.readers.parsed_file import MAX_ANGLE_MAGNITUDE, NominalAngles, ParsedFile, format_names

RowIndices = NDArray[np.intp]  # for each frame, the index of its angle in a list

ANGLES_REMEDY = "Give them with --angles FILE or --angles FIRST:LAST."
APPENDED_WORDS = r"([_.-][a-z]+)+$"  # as motion correction appends to the lower-case stem of a movie
_READBACK_TOLERANCE = 0.1  # degrees, between the angle in a file name and the angle in a log
_NAME_UNITS_PER_DEGREE = (1, 10, 100, 1000)  # file names may count tenths, hundredths or thousandths of a degree
_DEGREES_PER_LIST_UNIT = (1, 180 / np.pi)  # the unit of a list is not resolved yet
_RANGE_END_TOLERANCE = 0.05  # fraction of the range; a golden-angle scan comes this close to its ends
_ROUND_STEP = 0.05  # degrees; users choose steps that are multiples of this
# With more missing views than either limit, some count would give a round step by chance.
_MAX_MISSING_VIEWS, _MAX_MISSING_FRACTION = 5, 0.1


def match_angles_to_frames(angles: NominalAngles, parsed: ParsedFile, name: str) -> NominalAngles:
    """Return `angles` in the order of the frames. Several exposures in one file each get the file's angle."""
    stems, frame_counts = _list_files(parsed)
    if frame_counts.max(initial=0) > 1 and len(angles.values) == len(parsed.frames):
        return angles
    frame_numbers = find_frame_numbers(stems, allow_gaps=True) if stems else np.arange(len(parsed.frames))
    if stems and (rows := _match_by_file_name(angles, stems, name)) is not None:
        angles = _select_rows(angles, rows, "their file names")
    elif stems and (rows := _match_by_angle(angles, stems)) is not None:
        angles = _select_rows(angles, rows, "the angles in their names")
    elif frame_numbers is not None and (rows := _match_by_frame_number(angles, frame_numbers, parsed)) is not None:
        angles = _select_rows(angles, rows, "their frame numbers")
    elif angles.files:
        _check_numbering_order(stems, angles.origin, name)
        steps = np.diff(angles.values)
        if angles.files[0].suffix.lower() == ".mdoc" and (steps > 0).any() and (steps < 0).any():
            note = ReadingNote.UNSORTED_MDOC.format(file_name=angles.files[0].name)
            angles = replace(angles, notes=(*angles.notes, note))
    elif frame_numbers is not None and (np.diff(frame_numbers) < 0).any():  # an array is in the frames' order
        parsed.notes.append(ReadingNote.ANGLES_IN_NATURAL_ORDER.format())
    return replace(angles, values=angles.values.repeat(frame_counts)) if len(angles.values) == len(stems) else angles


def select_view_angles(angles: NominalAngles, view_count: int, name: str, notes: list[str]) -> Float64Array:
    """Return one valid value of `angles` per view, in its original unit. Raise InputError if that is impossible."""
    values, origin = angles.values, angles.origin
    if (np.abs(values) > MAX_ANGLE_MAGNITUDE).any():
        raise InputError(f"{name}: the values in {origin} are too large to be angles. {ANGLES_REMEDY}")
    if len(values) > view_count:
        # The stage stays at the first and the last angle while flats and darks are acquired.
        moves = np.flatnonzero(np.abs(np.diff(values)) > np.ptp(values) / view_count / 20)
        if moves.size and len(trimmed := values[moves[0] : moves[-1] + 2]) == view_count:
            template = ReadingNote.REPEATED_END_ANGLES_DROPPED
            notes.append(template.format(origin=origin, angle_count=len(values), view_count=view_count))
            values = trimmed
    if len(values) != view_count:
        raise InputError(
            f"{name}: there are {len(values)} angles in {origin}, but {view_count} views. "
            "Give one angle for each view, with --angles FILE or --angles FIRST:LAST."
        )
    if not np.isfinite(values).all():
        view = np.argmin(np.isfinite(values))
        raise InputError(f"{name}: the angle of view {view} in {origin} is {values[view]}. {ANGLES_REMEDY}")
    if view_count > 1 and (values == values[0]).all():
        raise InputError(
            f"{name}: every angle in {origin} is {values[0]:g}, so the angles were not recorded. {ANGLES_REMEDY}"
        )
    return values


def expand_angle_range(ends: tuple[float, float], parsed: ParsedFile, name: str) -> NominalAngles:
    """Return evenly spaced angles between `ends` in degrees, unless the frame names hold other angles in that range."""
    first, last = ends
    (stems, frame_counts), origin = _list_files(parsed), f"the range {first:g}:{last:g}"
    step_indices = np.arange(len(parsed.frames))
    for field in _find_angle_fields(stems):
        end_error = np.abs(np.sort(ends) - [field.values.min(), field.values.max()]).max()
        if end_error <= _RANGE_END_TOLERANCE * np.ptp(ends):
            degrees, uniform = field.values.repeat(frame_counts), np.linspace(min(ends), max(ends), len(step_indices))
            if min(np.abs(degrees - order).max() for order in (uniform, uniform[::-1])) > field.resolution:
                return _build_angles_from_names(degrees, parsed)
            break
    else:
        if frame_counts.max(initial=0) > 1:  # a long TIFF stack is commonly split into a few files
            if len(stems) > frame_counts.max() or not parsed.format.startswith("TIFF"):
                raise InputError(
                    f"{name}: its {len(stems)} files hold several frames each, which {origin} may count as views or "
                    "as exposures of one view. Give --angles a list with one angle for each file, or for each frame."
                )
        elif (frame_numbers := find_frame_numbers(stems)) is not None:
            _check_numbering_order(stems, origin, name)
            step_indices = _compute_step_indices(frame_numbers, parsed)
    step_count = int(step_indices.max())
    degrees = np.linspace(first, last, step_count + 1)[step_indices]
    return NominalAngles(degrees, "degrees", origin, (_describe_range(first, last, step_count),))


def find_angles_in_names(parsed: ParsedFile) -> NominalAngles | None:
    """Return the angles in the frame names, or None unless exactly one numeric field looks like degrees."""
    stems, frame_counts = _list_files(parsed)
    fields = [field for field in _find_angle_fields(stems) if field.is_like_degrees]
    fields = [field for field in fields if field.has_angle_label] or fields
    return _build_angles_from_names(fields[0].values.repeat(frame_counts), parsed) if len(fields) == 1 else None


def _list_files(parsed: ParsedFile) -> tuple[list[str], NDArray[np.intp]]:
    """Return the stem of each file or HDF5 group in a series, and the number of frames in each."""
    runs = [(strip_suffix(name), len(list(run))) for name, run in groupby(parsed.frame_names)]
    return [stem for stem, _ in runs], np.array([count for _, count in runs], np.intp)


def _describe_range(first: float, last: float, step_count: int) -> str:
    """Return the note on an angle range, with a hint if a few more views would make the step a round number."""
    values = {"first": first, "last": last, "step": (last - first) / max(step_count, 1)}
    step_counts = step_count + np.arange(min(int(_MAX_MISSING_FRACTION * step_count), _MAX_MISSING_VIEWS) + 1)
    steps = abs(last - first) / np.maximum(step_counts, 1)
    missing_count = int(np.argmax(np.abs(steps / _ROUND_STEP - np.rint(steps / _ROUND_STEP)) < 1e-6))
    if not missing_count:
        return ReadingNote.ANGLE_RANGE.format(**values)
    template = ReadingNote.ANGLE_RANGE_ONE_VIEW_SHORT if missing_count == 1 else ReadingNote.ANGLE_RANGE_VIEWS_MISSING
    return template.format(**values, missing_count=missing_count, round_step=float(steps[missing_count]))


def _build_angles_from_names(degrees: Float64Array, parsed: ParsedFile) -> NominalAngles:
    note = ReadingNote.ANGLES_FROM_FRAME_NAMES.format(degrees=float(degrees[-1]), frame_name=parsed.frame_names[-1])
    return NominalAngles(degrees, "degrees", "the frames' names", (note,))


def _find_angle_fields(stems: list[str]) -> list[NumericField]:
    """Return the numeric fields of `stems` that may be angles, finest first. "045_500" may also be one field, 45.5."""
    fields = find_numeric_fields(stems)
    decimal_stems = [re.sub(r"(?<![\d.])(\d{1,3})_(\d{1,4})(?=_\d+$)", r"\1.\2", stem) for stem in stems]
    fields += [
        field
        for field in find_numeric_fields(decimal_stems)
        if field.resolution < 1 and not any(np.array_equal(field.values, other.values) for other in fields)
    ]
    if (frame_numbers := find_frame_numbers(stems)) is not None:
        fields = [field for field in fields if not np.array_equal(field.values, frame_numbers)]
    return sorted(fields, key=lambda field: field.resolution)


def _select_rows(angles: NominalAngles, rows: RowIndices, criterion: str) -> NominalAngles:
    """Return the `rows` of `angles`, with a note that names the matching `criterion` if anything changes."""
    if np.array_equal(rows, np.arange(len(angles.values))):
        return angles
    unmatched_count = len(angles.values) - len(set(rows.tolist()))
    template = ReadingNote.ANGLES_PARTLY_MATCHED if unmatched_count else ReadingNote.ANGLES_MATCHED
    note = template.format(origin=angles.origin, criterion=criterion, unmatched_count=unmatched_count)
    return replace(angles, values=angles.values[rows], notes=(*angles.notes, note))


def _match_by_file_name(angles: NominalAngles, stems: list[str], name: str) -> RowIndices | None:
    """Match `stems` to the file names in the list. For a frame that was acquired twice, the last row is used."""
    listed_stems = [(strip_suffix(re.split(r"[/\\]", text)[-1]).lower(), row) for text, row in angles.text_cells]
    for ending in ("$", APPENDED_WORDS):
        row_by_stem = {re.sub(ending, "", stem): row for stem, row in listed_stems}
        keys = [re.sub(ending, "", stem.lower()) for stem in stems]
        if max(rows := [row_by_stem.get(key, -1) for key in keys]) >= 0 and len(set(keys)) == len(keys):
            break
    else:
        return None
    if missing := [stem for stem, row in zip(stems, rows, strict=True) if row < 0]:
        raise InputError(f"{name}: {angles.origin} has no line for {format_names(missing)}. Add their angles.")
    return np.array(rows, np.intp)


def _match_by_angle(angles: NominalAngles, stems: list[str]) -> RowIndices | None:
    """Return the first pairing in which the angle in every name agrees with the list.

    The pairings tried are the list's order, the order of the frame numbers, and the nearest angle.
    """
    frame_numbers, frame_count = find_frame_numbers(stems), len(stems)
    if len(angles.values) < frame_count or not (np.abs(angles.values) < MAX_ANGLE_MAGNITUDE).all():
        return None
    pairings_by_order = [np.arange(frame_count)] + ([] if frame_numbers is None else [compute_ranks(frame_numbers)])
    sorted_rows = np.argsort(angles.values, kind="stable")
    for field in _find_angle_fields(stems):
        for units_per_degree, degrees_per_unit in product(_NAME_UNITS_PER_DEGREE, _DEGREES_PER_LIST_UNIT):
            values = angles.values * units_per_degree * degrees_per_unit
            if len(values) == frame_count:
                pairings = [*pairings_by_order, sorted_rows[compute_ranks(field.values)]]
            else:
                pairings = [find_nearest_indices(values, field.values)]
            tolerance = max(field.resolution, _READBACK_TOLERANCE * units_per_degree)
            for rows in pairings:
                if np.abs(values[rows] - field.values).max() <= tolerance and len(np.unique(rows)) == frame_count:
                    return rows
    return None


def _match_by_frame_number(
    angles: NominalAngles, frame_numbers: NDArray[np.int64], parsed: ParsedFile
) -> RowIndices | None:
    """Match `frame_numbers` to the list's own frame numbers or, if it has none, to its row indices."""
    angle_count, first, last = len(angles.values), frame_numbers.min(), frame_numbers.max()
    listed_numbers = np.arange(angle_count) if angles.frame_numbers is None else angles.frame_numbers
    # Each candidate is the frame number of every row, sorted. The list and the names may count from 0 or from 1.
    candidates = [np.sort(frame_numbers)] if angles.frame_numbers is not None else []
    if angle_count > len(frame_numbers) and len(frame_numbers) == len(parsed.frame_names):
        if (series_numbers := find_frame_numbers(list(map(strip_suffix, parsed.series_names)))) is not None:
            candidates.append(np.sort(series_numbers))
        if angle_count == last - first + 1:
            candidates.append(np.arange(first, last + 1))
        if angles.frame_numbers is not None:
            candidates.append(np.sort(listed_numbers))
        elif first == 0 and angle_count <= last + np.diff(np.sort(frame_numbers)).min():  # every n-th file
            candidates.append(listed_numbers)
    for numbers in candidates:
        has_offset = len(numbers) == angle_count and np.ptp(numbers - np.sort(listed_numbers)) == 0
        if has_offset and np.isin(frame_numbers, numbers).all():
            return np.argsort(listed_numbers)[np.searchsorted(numbers, frame_numbers)]
    return None


def _check_numbering_order(stems: list[str], origin: str, name: str) -> None:
    """Raise InputError if the sort order of `stems` conflicts with their frame numbers."""
    if (numbers := find_frame_numbers(stems)) is not None and (inversions := np.flatnonzero(np.diff(numbers) < 0)).size:
        earlier, later = stems[inversions[0] : inversions[0] + 2]
        raise InputError(
            f"{name}: the names imply two orders, as {earlier} sorts before {later} but has the higher frame number, "
            f"and {origin} may follow either. Give --angles a table with each file's name and its angle."
        )


def _compute_step_indices(frame_numbers: NDArray[np.int64], parsed: ParsedFile) -> NDArray[np.int64]:
    """Return the index of each frame on the uniform grid of angles, and warn of gaps in `frame_numbers`.

    Irregular gaps are missing views. Regular gaps, and the numbers of flats and darks, are not steps.
    """
    reference_numbers = np.setdiff1d(parsed.reference_numbers, frame_numbers)
    view_numbers = frame_numbers - np.searchsorted(reference_numbers, frame_numbers)
    increments = np.diff(view_numbers)
    gaps = np.flatnonzero(increments > 1)
    if not gaps.size:
        return np.arange(len(frame_numbers))
    numbers = format_names(frame_numbers[gaps])
    if len(gaps) > 1 and np.ptp(np.diff(gaps, prepend=-1)) == 0 and np.ptp(increments[gaps]) == 0:
        parsed.warnings.append(ReadingWarning.NUMBERING_GAPS_AS_PAUSES.format(numbers=numbers))
        return np.arange(len(frame_numbers))
    parsed.warnings.append(ReadingWarning.NUMBERING_GAPS_AS_MISSING_VIEWS.format(numbers=numbers))
    return view_numbers - view_numbers[0]
