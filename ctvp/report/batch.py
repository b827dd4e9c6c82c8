"""The summaries of a batch: a CSV table in the order of the scans, and an HTML index with the worst result first."""

from __future__ import annotations

import csv
import io
import math
import os
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from urllib.parse import quote

from ctvp.report.formatting import format_length
from ctvp.report.templates import TEMPLATES

_GRADES_WORST_FIRST = "failed", "doubtful", "pending", "uncalibrated", "unchanged", "improved"
_FORMULA_PREFIXES = tuple("=+-@\uff1d\uff0b\uff0d\uff20")  # also in their full-width forms


@dataclass(frozen=True)
class BatchEntry:
    """The outcome of one scan of a batch. The paths and the numbers are None unless it has a result.

    Attributes
    ----------
    scan : str
        The path as it was given.
    grade : str
        That of `Result.verdict`, "failed", or in the summaries of an unfinished batch, "pending".
    result, report, thumbnail : Path
        The result file, which `Result.load` opens, its HTML report, and a PNG image of one section.
    centre, resolution, voxel_size : float
        As in `Result`.
    shift_motion, angle_motion : float
        The root-mean-square jitter and drift of both shifts in pixels, and of the angle in radians.
    excluded_view_count : int
    messages : tuple of str
        The warnings of the result, or the cause of the failure.
    """

    scan: str
    grade: str
    result: Path | None = None
    report: Path | None = None
    thumbnail: Path | None = None
    centre: float | None = None
    shift_motion: float | None = None
    angle_motion: float | None = None
    resolution: float | None = None
    voxel_size: float | None = None
    excluded_view_count: int | None = None
    messages: tuple[str, ...] = ()


def format_csv(entries: Sequence[BatchEntry], directory: Path) -> str:
    """Return one row for each of `entries`, with paths relative to `directory`. No cell is a spreadsheet formula."""
    rows = [
        {
            "scan": _escape_formula(entry.scan, "./"),
            "grade": entry.grade,
            "result": _escape_formula(_to_relative_path(entry.result, directory), "./"),
            "report": _to_relative_path(entry.report, directory),
            "centre": _round_number(entry.centre),
            "shift_motion": _round_number(entry.shift_motion),
            "angle_motion": _round_number(entry.angle_motion and math.degrees(entry.angle_motion)),
            "resolution": _round_number(entry.resolution),
            "voxel_size": _round_number(entry.voxel_size),
            "excluded_views": entry.excluded_view_count,
            "messages": _escape_formula(" ".join(entry.messages), "'"),
        }
        for entry in entries
    ]
    writer = csv.DictWriter(buffer := io.StringIO(), list(rows[0]), quoting=csv.QUOTE_STRINGS)
    writer.writeheader()
    writer.writerows(rows)
    return buffer.getvalue()


def render_index(entries: Sequence[BatchEntry], directory: Path) -> str:
    """Return the HTML of a page in `directory` that lists `entries` by grade, and then with the coarsest first."""

    def rank_entry(entry: BatchEntry) -> tuple[int, bool, float]:
        return _GRADES_WORST_FIRST.index(entry.grade), not entry.messages, -(entry.resolution or math.inf)

    ranked_entries = sorted(entries, key=rank_entry)
    return TEMPLATES.get_template("batch.html").render(
        title=directory.name,
        entries=ranked_entries,
        counts=Counter(entry.grade for entry in ranked_entries),
        to_url=lambda path: quote(os.fsencode(_to_relative_path(path, directory))),
        to_degrees=math.degrees,
        format_length=format_length,
    )


def _to_relative_path(path: Path | None, directory: Path) -> str:
    return path.relative_to(directory).as_posix() if path else ""


def _escape_formula(text: str, prefix: str) -> str:
    """Return `text`, with `prefix` if a spreadsheet would evaluate it. A path with "./" remains the same path."""
    return prefix + text if text.lstrip().startswith(_FORMULA_PREFIXES) else text


def _round_number(value: float | None) -> float | None:
    """Return `value` to six significant digits, or None if it is unknown."""
    return float(f"{value:.6g}") if value is not None else None
