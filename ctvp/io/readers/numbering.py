"""Numbers in the names of files or HDF5 groups: natural sort order, frame numbers and angles."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ctvp.array_types import Float64Array
from ctvp.io.readers.name_heuristics import is_angle_name, split_words

# Both patterns capture (sign, integer part, fraction), so `split` gives a number's sign at indices 1, 5, 9, ...
NUMBER_PATTERN = re.compile(r"([-+]?)(\d+)(?:\.(\d+))?")
_FIELD_PATTERN = re.compile(r"([-+]?)(\d{1,18})(?:[.,p](\d{1,18}))?")  # "12p5" is 12.5 without a dot in the name
_MAX_COUNTER_MEAN_STEP = 1.5
_MIN_ANGLE_RANGE, _MAX_ANGLE = 20, 720  # degrees


@dataclass(frozen=True)
class NumericField:
    """A number that varies between names, with one value per name."""

    values: Float64Array
    resolution: float  # the value of the last digit
    has_angle_label: bool = False  # from the preceding or the following word

    @property
    def is_like_degrees(self) -> bool:
        values = self.values
        has_angle_notation = self.has_angle_label or self.resolution < 1 or values.min() < 0
        return bool(has_angle_notation and np.ptp(values) >= _MIN_ANGLE_RANGE and np.abs(values).max() <= _MAX_ANGLE)


def find_numeric_fields(names: list[str]) -> list[NumericField]:
    """Return the numbers that vary between `names`, left to right. All names must contain equally many numbers."""
    split_names = [_FIELD_PATTERN.split(name) for name in names]
    if len({len(parts) for parts in split_names}) != 1:
        return []
    fields = []
    for index in range(1, len(split_names[0]), 4):
        signs, integers, fractions = ([parts[index + offset] or "" for parts in split_names] for offset in range(3))
        if set(signs) == {"-"}:  # a hyphen in every name is a separator
            signs = [""] * len(signs)
        values = np.array([float("{}{}.{}".format(*number)) for number in zip(signs, integers, fractions, strict=True)])
        previous_word = "".join(split_words(split_names[0][index - 1])[-1:])
        next_word = "".join(split_words(split_names[0][index + 3])[:1])
        # "tilt_001" is often a counter, so consecutive integers are angles only if a unit follows.
        is_sparse = np.ptp(values) >= _MAX_COUNTER_MEAN_STEP * len(values)
        has_angle_label = "deg" in next_word or (is_angle_name(previous_word) and is_sparse)
        if np.ptp(values):
            fields.append(NumericField(values, 10.0 ** -max(map(len, fractions)), has_angle_label))
    return fields


def find_frame_numbers(names: list[str], allow_gaps: bool = False) -> NDArray[np.int64] | None:
    """Return the last field of distinct unsigned integers in `names` that is dense or, if `allow_gaps`, the densest."""
    counters = [
        field.values.astype(np.int64)
        for field in find_numeric_fields(names)[::-1]
        if field.resolution == 1 and not field.has_angle_label and field.values.min() >= 0
        if len(np.unique(field.values)) == len(names)
    ]
    dense_counters = (values for values in counters if np.ptp(values) < _MAX_COUNTER_MEAN_STEP * len(names))
    return next(dense_counters, min(counters, key=np.ptp, default=None) if allow_gaps else None)


def strip_suffix(name: str) -> str:
    """Remove the file extension of `name`. Unlike `Path.stem`, keep a decimal fraction such as ".5"."""
    return re.sub(r"\.[^\W\d]\w*$", "", name)


def sort_naturally(paths: list[Path]) -> list[Path]:
    """Sort `paths` by the numbers in them: 9 before 10, and -60.5 before -2."""
    split_names = [NUMBER_PATTERN.split(strip_suffix(str(path)).lower()) for path in paths]
    # A hyphen is a separator if every name has it at that index, and otherwise a minus sign.
    signed_indices = {index for parts in split_names for index in range(1, len(parts), 4) if parts[index] != "-"}

    def build_key(parts: list[str], use_decimals: bool) -> list[tuple[str, float, int]]:
        key = []
        for index in range(1, len(parts), 4):
            sign = -1 if parts[index] == "-" and index in signed_indices else 1
            integer, fraction = int(parts[index + 1]), parts[index + 2] or "0"
            value = integer + float(f"0.{fraction}") if use_decimals and fraction.strip("0") else integer
            key.append((parts[index - 1], sign * value, 0 if use_decimals else int(fraction)))
        return [*key, (parts[-1], 0, 0)]

    # If names such as 1.1 and 1.10 collide as decimals, the dot is a separator.
    use_decimals = len({tuple(build_key(parts, True)) for parts in split_names}) == len(paths)
    keys = (build_key(parts, use_decimals) for parts in split_names)
    return [path for _, path in sorted(zip(keys, paths, strict=True))]
