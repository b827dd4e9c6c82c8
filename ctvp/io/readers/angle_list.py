"""Angle lists in text: a column or row of numbers, alone or in a table, or an instrument log.

The lines of a log label their values, as in "Projection: 3  angle: 42.5  counts: 88".
"""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from ctvp.array_types import Float64Array
from ctvp.diagnostics.reading import ReadingNote
from ctvp.errors import InputError
from ctvp.io.readers.acquisition import AcquisitionTimes
from ctvp.io.readers.name_heuristics import is_angle_name, is_counter_name, is_time_name, split_words
from ctvp.io.readers.parsed_file import NominalAngles
from ctvp.io.text import (
    TableRow,
    TextTable,
    check_value_count,
    find_angle_unit,
    is_number,
    normalise_text,
    parse_number,
    parse_table,
)

# An array as Python, JSON or MATLAB prints it.
_ARRAY_LITERAL = re.compile(r'(?:\{?\s*"?\w+"?\s*[=:]\s*)?(?:(?:np\.)?array\()?\[([^][]*)\][)};\s]*')
_MAX_FRAME_NUMBER = 10**9  # larger integers are timestamps

# "label: value", with an optional unit after either. A comma is a decimal mark only between digits.
_LABELLED_VALUE = re.compile(
    r"(?<!\w)(?P<label>[^\W\d]\w{0,60}(?: ?[(\[][^\s()\[\]]{1,12}[)\]])?)\"? {0,9}[:=][\s,;\"]{0,30}"
    r"(?P<value>[-+]?(?:\d{1,30}(?:[.,]\d{1,30})?|\.\d{1,30})(?:[eE][-+]?\d{1,3})?(?![\d:])|(?i:nan|inf)\b)"
    r" ?(?P<unit>°|(?:deg|rad)[a-z]{0,4}\b)?"
)
_LABELLED_INTEGER = re.compile(r"(?<!\w)([^\W\d]{1,20})[\s,;:=#|\"]{1,30}(\d{1,9})(?![\d.:])")
_FILE_NAME = re.compile(r"(?<![^\s,;|\"=])[^\s,;|\"=]{1,300}\.[A-Za-z]\w{1,4}(?!\w)")
_DATA_LINE = re.compile(r"[^#%]\D*\d|\d")  # has a digit and is not a comment


@dataclass(frozen=True)
class _Candidate:
    """A column or row of numbers that may be the angles."""

    location: str  # such as "column 2"
    label: str
    cells: list[tuple[TableRow, str]]
    unit_cell: str = ""  # the cell to the right of the first value, if it may be a unit

    @classmethod
    def from_row(cls, row: TableRow) -> _Candidate:
        start = next((index for index, cell in enumerate(row.cells) if is_number(cell)), 0)
        return cls(f"line {row.line_number}", " ".join(row.cells[:start]), [(row, cell) for cell in row.cells[start:]])

    @classmethod
    def from_column(cls, body: list[TableRow], column: int, headings: list[list[str]]) -> _Candidate:
        label = " ".join(cells[column] for cells in headings if column < len(cells))
        if column and body[0].get_cell(column - 1).endswith((":", "=")):  # as in the log line "angle: 3.5"
            label = body[0].get_cell(column - 1)
        next_cell = body[0].get_cell(column + 1)
        cells = [(row, row.get_cell(column)) for row in body]
        return cls(f"column {column + 1}", label, cells, next_cell if next_cell.isalpha() or next_cell == "°" else "")

    def parse_values(self, table: TextTable) -> Float64Array:
        return np.array([table.parse_cell(row, cell) for row, cell in self.cells])

    def parse_indices(self, table: TextTable) -> NDArray[np.int64] | None:
        """Return the values if they are distinct non-negative integers, which may be written as 12.0 or 1.2e+01."""
        values = np.array([parse_number(cell, table.decimal_marks[-1]) for _, cell in self.cells], float)
        are_indices = ((values >= 0) & (values < _MAX_FRAME_NUMBER) & (values == np.rint(values))).all()
        return values.astype(np.int64) if are_indices and len(np.unique(values)) == len(values) else None


def parse_angle_list(text: str, name: str) -> NominalAngles:
    """Return the angles in a list, table, array literal or instrument log. `name` is used in messages."""
    if literal := _ARRAY_LITERAL.fullmatch(text.strip()):
        text = "\n".join(literal[1].replace(",", " ").split())
    if logged_angles := _parse_angle_log(text, name):
        return logged_angles
    table = parse_table(text, name)
    header, body, footer, numeric_columns = _partition_rows(table)
    headings, titles = _split_header(table, header, body)
    if len(body) < min(4, len(numeric_columns)):
        candidates = [_Candidate.from_row(row) for row in body]
    else:
        candidates = [_Candidate.from_column(body, column, headings) for column in numeric_columns]
        candidates = _add_tilt_table_headings(table, candidates)
    selected = _select_angles(table, candidates)
    values = selected.parse_values(table)

    notes = list(table.notes)
    if len(candidates) > 1:
        location = f"{selected.location}, {selected.label!r}" if selected.label else selected.location
        notes.append(ReadingNote.ANGLE_COLUMN.format(file_name=name, location=location))
    if footer:
        notes.append(ReadingNote.TRAILING_TEXT_IGNORED.format(file_name=name, line_number=footer[0].line_number))
    # The unit that is closest to the values takes precedence.
    unit_texts = [selected.cells[0][1], selected.unit_cell, selected.label, *reversed(titles)]
    unit_texts += [" ".join(cells) for cells in headings if len(candidates) == 1]
    other_candidates = [candidate for candidate in candidates if candidate is not selected]
    orders = (candidate.parse_indices(table) for candidate in other_candidates if is_time_name(candidate.label))
    order = next((indices for indices in orders if indices is not None and len(indices) == len(values)), None)
    text_cells = tuple(
        (cell, row_index)
        for row_index, row in enumerate(body)
        for column, cell in enumerate(row.cells)
        if column not in numeric_columns
    )
    return NominalAngles(
        values,
        units=next(filter(None, map(find_angle_unit, unit_texts)), None),
        origin=name if body[0].line_number == 1 else f"{name} from line {body[0].line_number} on",
        notes=tuple(notes),
        frame_numbers=_find_frame_numbers(table, other_candidates, len(values)),
        acquisition_times=None if order is None else AcquisitionTimes(values, order.astype(float), name),
        text_cells=text_cells if len(values) == len(body) else (),
    )


def _partition_rows(table: TextTable) -> tuple[list[TableRow], list[TableRow], list[TableRow], list[int]]:
    """Return the header rows, the body rows, the footer rows, and the indices of the body's numeric columns."""
    rows = table.rows
    columns_by_row = [frozenset(column for column, cell in enumerate(row.cells) if is_number(cell)) for row in rows]
    row_counts = Counter(filter(None, columns_by_row))
    numeric_columns = max(row_counts, key=lambda columns: len(columns) * row_counts[columns])
    regular_rows = [index for index, columns in enumerate(columns_by_row) if columns == numeric_columns]
    first, last = regular_rows[0], regular_rows[-1]
    width = len(rows[first].cells)

    def is_malformed_data(index: int) -> bool:
        """Return whether a row adjacent to the body holds invalid values, rather than a title or footer."""
        is_mostly_numeric = 2 * len(columns_by_row[index] & numeric_columns) > len(numeric_columns)
        return rows[index].is_numeric() or (len(rows[index].cells) == width and is_mostly_numeric)

    while first and is_malformed_data(first - 1):
        first -= 1
    while last + 1 < len(rows) and is_malformed_data(last + 1):
        last += 1
    heading = rows[first - 1].cells if first else None
    body = [row for row in rows[first : last + 1] if row.cells != heading]  # concatenated files repeat the heading
    return rows[:first], body, rows[last + 1 :], sorted(numeric_columns)


def _split_header(table: TextTable, header: list[TableRow], body: list[TableRow]) -> tuple[list[list[str]], list[str]]:
    """Return the column headings and the titles among the `header` rows and the comments before `body`.

    Headings are those of the last two lines that are as wide as the body.
    """
    lines = [table.split_comment(text) for line_number, text in table.comments if line_number < body[0].line_number]
    lines += [row.cells for row in header]
    width = max(len(row.cells) for row in body)
    min_width = max(width - 1, 2) if width > 1 else 1
    headings = [cells for cells in lines[-2:] if min_width <= len(cells) <= width]
    return headings, [" ".join(cells) for cells in lines if cells not in headings]


def _add_tilt_table_headings(table: TextTable, columns: list[_Candidate]) -> list[_Candidate]:
    """Add the headings to AreTomo's table of tilts, acquisition indices and doses, which has none."""
    if len(columns) in (2, 3) and not any(column.label for column in columns):
        order, has_tilts = columns[1].parse_indices(table), columns[0].parse_values(table).min() < 0
        if order is not None and (table.name.lower().endswith("_tlt.txt") or (has_tilts and order.max() <= len(order))):
            return [replace(columns[0], label="tilt"), replace(columns[1], label="order")]
    return columns


def _select_angles(table: TextTable, candidates: list[_Candidate]) -> _Candidate:
    """Return the candidate that is labelled as angles, or else the only one that is neither a counter nor constant."""
    labelled = [
        candidate
        for candidate in candidates
        if is_angle_name(candidate.label) or find_angle_unit(f"{candidate.label} {candidate.unit_cell}")
    ]
    exactly_labelled = [
        candidate
        for candidate in labelled
        if [word for word in split_words(candidate.label) if not find_angle_unit(word)] == ["angle"]
    ]
    candidates = exactly_labelled or labelled or candidates
    if len(candidates) > 1:
        columns = [(candidate, candidate.parse_values(table)) for candidate in candidates]
        varying = [(candidate, values) for candidate, values in columns if (values != values[0]).any()] or columns[:1]
        # A counter may be unsorted, as when it gives the acquisition order of a sorted tilt series.
        candidates = [
            candidate
            for candidate, values in varying
            if candidate.parse_indices(table) is None or np.ptp(values) >= len(values)
        ]
        if not candidates:  # angles in steps of one degree: they come after the counter, provided that is sorted
            is_sorted = (np.diff(varying[0][1]) == 1).all() and len(set(np.diff(varying[-1][1]))) == 1
            candidates = [candidate for candidate, _ in (varying[-1:] if is_sorted else varying)]
    if len(candidates) > 1:
        raise InputError(
            f"{table.name}: both {candidates[0].location} and {candidates[1].location} may hold the angles. "
            'Give the correct one the heading "angle".'
        )
    return candidates[0]


def _find_frame_numbers(table: TextTable, candidates: list[_Candidate], view_count: int) -> NDArray[np.int64] | None:
    """Return the first candidate of distinct integers that is labelled as a counter, or else is consecutive."""
    for candidate in sorted(candidates, key=lambda candidate: not is_counter_name(candidate.label)):
        if (numbers := candidate.parse_indices(table)) is None or len(numbers) != view_count:
            continue
        if is_counter_name(candidate.label) or (np.diff(numbers) == 1).all():
            return numbers
    return None


def _parse_angle_log(text: str, name: str) -> NominalAngles | None:
    """Return the angles in the log `text`, or None unless at least half of its lines with digits label an angle."""
    if not re.search("[:=]", text):
        return None
    check_value_count(text, name)
    numbered_lines = enumerate(normalise_text(text).split("\n"), 1)
    lines = {number: line for number, line in numbered_lines if _DATA_LINE.match(line.strip())}
    if not lines:
        return None
    entries = {
        number: {match["label"]: match for match in _LABELLED_VALUE.finditer(line)} for number, line in lines.items()
    }
    common_labels, line_count = Counter(map(tuple, entries.values())).most_common(1)[0]
    angle_labels = [label for label in common_labels if is_angle_name(label)]
    if not angle_labels or line_count < 2 or 2 * line_count < len(lines):
        return None
    # A title such as "First angle: 0" has other labels than the lines of the views.
    first, *_, last = (number for number in lines if tuple(entries[number]) == common_labels)
    rows = [TableRow(number, []) for number in lines if first <= number <= last and angle_labels[0] in entries[number]]
    candidates = []
    for label in angle_labels:
        cells = [(row, match["value"] if (match := entries[row.line_number].get(label)) else "") for row in rows]
        candidates.append(_Candidate(label, label, cells, entries[first][label]["unit"] or ""))
    decimal_marks = "".join(mark for mark in ",." if any(mark in cell for _, cell in candidates[0].cells))
    table = TextTable(name, rows, [], " ", decimal_marks or ".", ())
    selected = _select_angles(table, candidates)
    counter = _Candidate("", "frame", [(row, _find_logged_frame_number(lines[row.line_number])) for row in rows])
    file_names = (_FILE_NAME.findall(lines[row.line_number]) for row in rows)
    return NominalAngles(
        selected.parse_values(table),
        units=find_angle_unit(f"{selected.label} {selected.unit_cell}"),
        origin=name,
        frame_numbers=counter.parse_indices(table),
        text_cells=tuple((file_name, index) for index, names in enumerate(file_names) for file_name in names),
    )


def _find_logged_frame_number(line: str) -> str:
    """Return the first integer in `line` that is labelled as a counter, or "" if there is none."""
    return next((number for label, number in _LABELLED_INTEGER.findall(line) if is_counter_name(label)), "")
