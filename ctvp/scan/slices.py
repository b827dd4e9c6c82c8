"""Slices as text. The command's help imports this module, so it must not import NumPy."""

from __future__ import annotations

import re
from numbers import Integral

_SLICE_PATTERN = re.compile(r"\s*(-?\d{1,18})?\s*:\s*(-?\d{1,18})?\s*(?::\s*(-?\d{1,18})?\s*)?")


def parse_slice(value: object) -> slice | None:
    """Return `value`, a slice of integers or text such as "10:20" or "::2", as a slice; None if it is neither."""
    if isinstance(value, str) and (match := _SLICE_PATTERN.fullmatch(value)):
        return slice(*(int(bound) if bound else None for bound in match.groups()))
    if isinstance(value, slice) and all(isinstance(n, Integral | None) for n in (value.start, value.stop, value.step)):
        return value
    return None


def format_slice(value: slice) -> str:
    """Return `value` as the text that `parse_slice` reads."""
    bounds = (value.start, value.stop) if value.step in (None, 1) else (value.start, value.stop, value.step)
    return ":".join("" if bound is None else str(bound) for bound in bounds)
