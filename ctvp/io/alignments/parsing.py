"""Parsing and validation shared by the IMOD and AreTomo readers, whose files have one line of numbers per view."""

from __future__ import annotations

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from ctvp.array_types import BoolArray, Float64Array
from ctvp.diagnostics import Diagnostic
from ctvp.diagnostics.storage import ImportNote
from ctvp.errors import InputError
from ctvp.io.readers.parsed_file import format_names
from ctvp.io.text import is_number, parse_table
from ctvp.scan.scan import Scan

MAX_SCALE = 1.5  # no stage changes the magnification by this factor, so a larger value is not an alignment
_MAX_CELL_VALUE = 1e6  # pixels or degrees; a larger value has lost its decimal mark
_MAX_TILT_CORRECTION_DEGREES = 10.0  # refinement changes a tilt by less, and a wrong order or sign by much more
_MIN_REPORTED_OFFSET_DEGREES = 1.0


class ViewCountError(InputError):
    """A file describes another number of views than the scan has."""


@dataclass
class Alignment:
    """The pose of every view of a scan, in another program's (x, y) coordinates.

    `angles` and `roll` are in radians, and `shifts`, of shape (views, 2), in pixels. `valid_mask` is false for
    excluded views. `files` lists the files that were read.
    """

    angles: Float64Array
    roll: Float64Array
    shifts: Float64Array
    scale: Float64Array
    valid_mask: BoolArray
    files: list[Path]
    notes: list[Diagnostic] = field(default_factory=list)

    def set_tilts(self, tilt_degrees: Float64Array, scan: Scan, name: str) -> None:
        """Set `angles` from the `tilt_degrees` of the valid views, as read from the file `name`.

        The tilts may differ from the angles of `scan` by a constant offset, which excluded views receive too.
        """
        differences = compute_tilt_differences(tilt_degrees, scan.angles[self.valid_mask])
        offset = float(np.median(differences))
        worst = np.abs(differences - offset).argmax()
        if abs(differences[worst] - offset) > _MAX_TILT_CORRECTION_DEGREES:
            view = np.flatnonzero(self.valid_mask)[worst]
            raise InputError(
                f"{name} gives view {view} the tilt {tilt_degrees[worst]:.5g}, but {scan.name} gives it "
                f"{np.rad2deg(scan.angles[view]):.5g}. It is for a stack in another order, or for angles of the "
                "opposite sign. Give the stack that was aligned, or its tilts with --angles."
            )
        if abs(offset) > _MIN_REPORTED_OFFSET_DEGREES:
            self.notes.append(ImportNote.TILT_OFFSET.format(file_name=name, degrees=offset))
        corrections = np.full(len(self.valid_mask), offset)
        corrections[self.valid_mask] = differences
        self.angles = scan.angles + np.deg2rad(corrections)


def parse_numeric_rows(text: str, name: str, headings: str) -> Float64Array:
    """Return the numbers in `text`, with one column per word of `headings`. Titles and footers are skipped."""
    table, column_count = parse_table(text, name), len(headings.split())
    number_counts = [sum(map(is_number, row.cells)) for row in table.rows]
    data_indices = [
        index
        for index, (row, number_count) in enumerate(zip(table.rows, number_counts, strict=True))
        if number_count and (row.is_numeric() or 2 * number_count > column_count)
    ]
    if not data_indices:
        raise InputError(f"{name} has no line of {column_count} numbers. Give a line {headings} for each view.")
    values = []
    for row in table.rows[data_indices[0] : data_indices[-1] + 1]:
        cells = [cell for cell in row.cells if cell]  # a spreadsheet turns alignment padding into empty cells
        location = f"{name}, line {row.line_number}"
        if len(cells) != column_count:
            raise InputError(
                f"{location}: there are {len(cells)} values, not the {column_count} of {headings}. "
                "Correct the line, or copy the file again from its source."
            )
        values.append([table.parse_cell(row, cell) for cell in cells])
        if (magnitudes := np.abs(values[-1])).max() > _MAX_CELL_VALUE:
            raise InputError(f"{location}: {cells[magnitudes.argmax()]!r} is too large. Check its decimal mark.")
    return np.array(values, np.float64)


def check_line_count(line_count: int, item_name: str, name: str, scan: Scan) -> None:
    """Raise ViewCountError unless the `line_count` of the file `name` is the view count of `scan`."""
    if line_count != scan.shape[0]:
        selected = f" selected from {len(scan.selection.stored_angles)}" if scan.selection else ""
        raise ViewCountError(
            f"{name} has {line_count} {item_name}, but {scan.name} has {scan.shape[0]} views{selected}. Give the stack "
            "that was aligned, or a file with a line for every view, including excluded ones, whose weight in a table "
            "is 0."
        )


def compute_tilt_differences(tilt_degrees: Float64Array, nominal_radians: Float64Array) -> Float64Array:
    """Return the tilts minus the nominal angles, in degrees, wrapped to [-180, 180)."""
    return (tilt_degrees - np.rad2deg(nominal_radians) + 180) % 360 - 180


def format_views(view_mask: BoolArray) -> str:
    """Format the indices at which `view_mask` is true for a message, such as "views 3, 7 (from 0)"."""
    indices = np.flatnonzero(view_mask)
    return f"{'views' if len(indices) > 1 else 'view'} {format_names(indices)} (from 0)"
