"""The pose table: a calibration as CSV. The reader also accepts tables that a spreadsheet has sorted or reformatted."""

from __future__ import annotations

import difflib
import os
import re
from dataclasses import replace
from pathlib import Path

import numpy as np

from ctvp.array_types import Float64Array, IndexArray
from ctvp.errors import InputError
from ctvp.geometry.frames import select_rows
from ctvp.geometry.parameters import ANGLE, BACKGROUND, INTENSITY_CORRECTIONS, PITCH, POSE, SCALE
from ctvp.geometry.pose import SOURCE_ATTRIBUTES, from_pose_table, get_pose_values
from ctvp.io.alignments.parsing import check_line_count, compute_tilt_differences
from ctvp.io.readers.acquisition import compute_ranks
from ctvp.io.text import TableRow, TextTable, find_angle_unit, is_number, parse_table, read_text
from ctvp.scan.scan import Scan
from ctvp.tomography.results import Calibration, InitialCalibration

_VALUE_COLUMNS = (
    *(block.name for block in POSE),
    "weight",
    BACKGROUND.name,
    *(block.name for block in INTENSITY_CORRECTIONS),
    *SOURCE_ATTRIBUTES,
)
_INPUT_COLUMNS = ("view", "nominal_angle", *_VALUE_COLUMNS)
_ANGULAR_COLUMNS = ("nominal_angle", *(block.name for block in POSE if block.is_rotation))
# These are written last, so that the other columns have the same indices in the tables of every release.
_TRAILING_COLUMNS = [name for block in POSE if not block.in_every_result for name in (block.name, block.errors_name)]
# A spreadsheet may have replaced the spaces in this comment by delimiters.
_ROW_RANGE_COMMENT = re.compile(r"detector\W+rows\W+(\d{1,9})\W+to\W+(\d{1,9})\W+of\W+(\d{1,9})", re.IGNORECASE)
_UNIT_SUFFIX = re.compile(r"[(\[].*|[\s_/](?:deg(?:rees)?|rad(?:ians)?|px|pixels?)$|°")
_MAX_NOMINAL_DIFFERENCE_DEGREES = 1.0  # the nominal angles of two runs on one scan differ by less
_MAX_CELL_VALUE = 1e9
_MIN_HEADING_SIMILARITY = 0.75  # an unknown heading that is this similar to a missing one is taken as a misspelling


def format_table(calibration: Calibration, first_row: int = 0, detector_rows: int | None = None) -> str:
    """Return `calibration` as CSV with one line per view, in degrees and unbinned pixels, at full precision.

    If it covers only part of the `detector_rows`, starting at `first_row`, a final comment records the range.
    """
    geometry = calibration.geometry
    columns = {
        "nominal_angle": calibration.nominal_angles * ANGLE.notation.factor,
        **{block.name: get_pose_values(geometry, block) * block.notation.factor for block in POSE},
        "weight": calibration.weights,
        BACKGROUND.name: calibration.background,
        **{block.errors_name: calibration.errors[block.name] * block.notation.factor for block in POSE},
        **calibration.intensity_corrections,
    }
    for name in _TRAILING_COLUMNS:
        columns[name] = columns.pop(name)
    columns |= {name: getattr(geometry, name) for name in SOURCE_ATTRIBUTES if geometry.is_divergent}
    rows = np.column_stack(list(columns.values())).tolist()
    lines = [",".join(["view", *columns]), *(",".join(map(repr, [view, *row])) for view, row in enumerate(rows))]
    stop_row = first_row + geometry.detector_shape[0]
    if (first_row, stop_row) != (0, detector_rows or stop_row):
        lines.append(f"# detector rows {first_row} to {stop_row} of {detector_rows or stop_row}")
    return "\n".join(lines) + "\n"


def read_table(path: str | os.PathLike[str], scan: Scan, pitch: float = 0.0) -> InitialCalibration:
    """Read the pose table at `path`, for the views and detector rows of `scan`.

    Columns are identified by their headings. Missing ones default to the nominal angles, to `pitch` (radians), and
    otherwise to the parameter's neutral value.
    """
    name, view_count = os.fspath(path), scan.shape[0]
    text = read_text(Path(path))
    columns = _read_columns(parse_table(text, name))
    check_line_count(len(next(iter(columns.values()))), "poses", name, scan)
    order = _compute_view_order(columns, scan, name)
    columns = {key: values[order] for key, values in columns.items()}

    weights = columns.get("weight")
    if weights is not None and (weights.min() < 0 or weights.max() > 1 or not weights.any()):
        raise InputError(
            f"{name}: the weights range from {weights.min():g} to {weights.max():g}. "
            "Use 1 to include a view and 0 to exclude it, and include at least one."
        )
    first_row, stop_row, detector_rows = _parse_row_range(text, scan, name)
    if SCALE.name in columns and (min_scale := columns[SCALE.name].min()) <= 0:
        raise InputError(f"{name}: the column scale holds {min_scale:g}. Give 1 for a view that is not magnified.")
    columns.setdefault(ANGLE.name, columns.get("nominal_angle", scan.angles))
    columns.setdefault(PITCH.name, np.full(view_count, pitch))
    poses = np.column_stack([columns.get(block.name, np.full(view_count, block.neutral)) for block in POSE])
    try:
        geometry = from_pose_table(poses, (stop_row - first_row, scan.shape[2]))
    except InputError:
        raise InputError(f"{name}: the angles span more than 720 degrees. Give them in degrees, modulo 360.") from None
    if not np.all(columns.get("source_distance", 1)):
        raise InputError(f"{name}: the column source_distance holds 0. Remove that column for a parallel beam.")
    geometry = geometry.replace(**{key: columns[key] for key in SOURCE_ATTRIBUTES if key in columns})
    corrections = {block.name: columns[block.name] for block in INTENSITY_CORRECTIONS if block.name in columns}
    return transfer_to_scan(
        InitialCalibration(geometry, weights, columns.get(BACKGROUND.name), corrections),
        scan,
        name=name,
        first_row=first_row,
        detector_rows=detector_rows,
        nominal_angles=columns.get("nominal_angle"),
    )


def transfer_to_scan(
    start: InitialCalibration,
    scan: Scan,
    *,
    name: str,
    first_row: int = 0,
    detector_rows: int | None = None,
    nominal_angles: Float64Array | None = None,
) -> InitialCalibration:
    """Check that `start` is compatible with `scan`, and return it for the detector rows of `scan`.

    `first_row`, `detector_rows` and `nominal_angles` (radians) describe the scan from which `start` was computed.
    `name` identifies `start` in error messages.
    """
    row_count, column_count = start.geometry.detector_shape
    check_line_count(len(start.geometry), "poses", name, scan)
    start_shape = detector_rows or first_row + row_count, column_count
    scan_shape = scan.detector_rows or scan.shape[1], scan.shape[2]
    if start_shape != scan_shape:
        raise InputError(
            f"{name} is for a detector of {start_shape[0]} x {start_shape[1]} pixels, but {scan.name} has "
            f"{scan_shape[0]} x {scan_shape[1]}. Give the geometry of this scan, and the same --axis."
        )
    if nominal_angles is not None:
        differences = np.abs(compute_tilt_differences(np.rad2deg(nominal_angles), scan.angles))
        tolerance = _MAX_NOMINAL_DIFFERENCE_DEGREES
        if scan.selection:  # the views of another selection may be only one step away
            tolerance = min(tolerance, np.rad2deg(np.abs(np.diff(scan.selection.stored_angles)).mean()) / 2)
        if differences[view := int(np.argmax(differences))] > tolerance:
            raise InputError(
                f"{name} gives view {view} the nominal angle {np.rad2deg(nominal_angles[view]):.6g}, but {scan.name} "
                f"gives it {np.rad2deg(scan.angles[view]):.6g}. Give the geometry of this scan, and the same --angles "
                "and --views."
            )
    offset = scan.first_row - first_row
    if (offset, scan.shape[1]) == (0, row_count):
        return start
    return replace(start, geometry=select_rows(start.geometry, offset, offset + scan.shape[1]), frame_rotation=None)


def _parse_row_range(text: str, scan: Scan, name: str) -> tuple[int, int, int]:
    """Return (first row, stop row, detector rows) from the table's comment; by default the full detector of `scan`."""
    if not (match := _ROW_RANGE_COMMENT.search(text)):
        detector_rows = scan.detector_rows or scan.shape[1]
        return 0, detector_rows, detector_rows
    first_row, stop_row, detector_rows = map(int, match.groups())
    if not first_row < stop_row <= detector_rows:
        raise InputError(
            f"{name}: rows {first_row} to {stop_row} are not a range on a detector of {detector_rows} rows. "
            "Correct that line."
        )
    return first_row, stop_row, detector_rows


def _normalise_heading(heading: str) -> str:
    """Return `heading` in lower case, without its unit, spaces and punctuation."""
    return re.sub(r"[\W_]+", "", _UNIT_SUFFIX.sub("", heading.lower()))


def _find_header(table: TextTable) -> tuple[TableRow, dict[str, int]]:
    """Return the row or comment with the most known headings, and the index of each known column by name."""
    name_by_heading = {_normalise_heading(name): name for name in _INPUT_COLUMNS}
    name_by_heading |= {"weights": "weight", "angles": ANGLE.name}
    comment_rows = [TableRow(line_number, table.split_comment(comment)) for line_number, comment in table.comments]
    header = max(
        (row for row in (*table.rows, *comment_rows) if not row.is_numeric()),
        key=lambda row: len(name_by_heading.keys() & map(_normalise_heading, row.cells)),
        default=TableRow(0, []),
    )
    location = f"{table.name}, line {header.line_number}"

    column_indices: dict[str, int] = {}
    for index, heading in enumerate(map(_normalise_heading, header.cells)):
        if (name := name_by_heading.get(heading)) and column_indices.setdefault(name, index) != index:
            raise InputError(f"{location}: two columns are named {name}. Remove one.")
    if column_indices.keys().isdisjoint(_VALUE_COLUMNS):
        raise InputError(
            f"{table.name} has no line of headings that names a pose parameter. "
            f"Add one above the numbers, with any of: {', '.join(_INPUT_COLUMNS)}."
        )
    missing_names = {_normalise_heading(name): name for name in _INPUT_COLUMNS if name not in column_indices}
    for cell in header.cells:
        heading = _normalise_heading(cell)
        is_unknown = heading not in name_by_heading and not heading.endswith(("error", "errors"))
        if is_unknown and (matches := difflib.get_close_matches(heading, missing_names, 1, _MIN_HEADING_SIMILARITY)):
            raise InputError(
                f"{location}: the heading {cell!r} is unknown, but resembles {missing_names[matches[0]]!r}. "
                "Correct its spelling, or remove the column."
            )
    return header, column_indices


def _read_columns(table: TextTable) -> dict[str, Float64Array]:
    """Return the known columns of `table` by name, in radians and pixels."""
    header, column_indices = _find_header(table)
    data_rows = _find_data_rows(table, header, list(column_indices.values()))
    # A unit may be in the heading, on a line below it, or in the first value.
    subheadings = [row for row in table.rows if header.line_number < row.line_number < data_rows[0].line_number]
    columns = {}
    for name, index in column_indices.items():
        values = np.array([table.parse_cell(row, row.get_cell(index)) for row in data_rows])
        if np.abs(values).max() > _MAX_CELL_VALUE:
            row = data_rows[int(np.argmax(np.abs(values)))]
            raise InputError(
                f"{table.name}, line {row.line_number}: {row.get_cell(index)!r} is too large for {name}. A spreadsheet "
                "may have read its decimal point as a thousands separator: import it with '.' as the decimal mark."
            )
        labels = " ".join(row.get_cell(index) for row in (header, *subheadings, data_rows[0]))
        is_in_degrees = name in _ANGULAR_COLUMNS and find_angle_unit(labels) != "radians"
        columns[name] = np.deg2rad(values) if is_in_degrees else values
    return columns


def _find_data_rows(table: TextTable, header: TableRow, column_indices: list[int]) -> list[TableRow]:
    """Return the rows with values, without titles and footers. Sorting may have moved some above `header`."""

    def has_values(row: TableRow) -> bool:
        number_count = sum(is_number(row.get_cell(index)) for index in column_indices)
        is_partial_row = number_count > 0 and row.line_number > header.line_number and row.is_numeric()
        return 2 * number_count > len(column_indices) or is_partial_row

    line_numbers = [row.line_number for row in table.rows if has_values(row)]
    if not line_numbers:
        raise InputError(f"{table.name} has headings but no poses. Give one line per view.")
    data_rows = [
        row
        for row in table.rows
        if line_numbers[0] <= row.line_number <= line_numbers[-1] and row.cells != header.cells
    ]
    for row in data_rows:
        if table.delimiter in ", " and any(map(is_number, row.cells[len(header.cells) :])):
            raise InputError(
                f"{table.name}, line {row.line_number}: there are {len(row.cells)} values under {len(header.cells)} "
                "headings. Give each column a heading, and do not use the decimal mark as the delimiter."
            )
    return data_rows


def _compute_view_order(columns: dict[str, Float64Array], scan: Scan, name: str) -> slice | IndexArray:
    """Return the index that sorts the table's rows into the view order of `scan`. Views may count from 0 or from 1."""
    if "view" in columns:
        numbers = np.sort(columns["view"])
        expected = np.arange(len(numbers)) + (numbers[0] == 1 and numbers[-1] == len(numbers))
        if (numbers != expected).any():
            raise InputError(
                f"{name}: the column view lacks {np.setdiff1d(expected, numbers)[0]}. "
                f"It must contain each number from 0 to {len(numbers) - 1} once."
            )
        return np.argsort(columns["view"])
    if "nominal_angle" in columns:
        return np.argsort(columns["nominal_angle"], kind="stable")[compute_ranks(scan.angles)]
    return slice(None)
