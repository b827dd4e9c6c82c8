"""Formatting of numbers, units and two-column tables as text."""

from __future__ import annotations

import math

Rows = list[tuple[str, str]]  # (label, text); an empty label continues the row above


def format_table(rows: Rows) -> str:
    """Return `rows` as lines with the texts aligned in a second column."""
    label_width = max(len(label) for label, _ in rows) + 2
    return "\n".join(f"{label:<{label_width}}{text}" for label, text in rows)


def format_length(metres: float) -> str:
    """Return a length in mm, um or nm."""
    scale, unit = (1e-3, "mm") if metres >= 1e-3 else (1e-6, "um") if metres >= 1e-7 else (1e-9, "nm")
    return f"{metres / scale:.4g} {unit}"


def format_duration(seconds: float) -> str:
    """Return a duration in seconds, minutes or hours: the first of them in which it rounds to below 100."""
    if seconds < 99.95:
        return f"{seconds:.1f} s"
    return f"{seconds / 60:.1f} min" if seconds < 5997 else f"{seconds / 3600:.1f} h"


def format_number(value: float) -> str:
    """Return `value` in fixed-point notation with at least three significant digits."""
    decimal_count = 2 - math.floor(math.log10(abs(value))) if value and math.isfinite(value) else 0
    return f"{value:.{max(0, decimal_count)}f}"


def format_with_error(value: float, error: float) -> str:
    """Return "value +/- error", with two significant digits of `error` but from one to four decimals."""
    if not 0 < error < math.inf:
        return f"{value:.2f}"
    decimal_count = min(4, max(1, 1 - math.floor(math.log10(error))))
    return f"{value:.{decimal_count}f} +/- {max(error, 1e-4):.{decimal_count}f}"
