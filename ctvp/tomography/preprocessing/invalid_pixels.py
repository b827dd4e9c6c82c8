"""Detection of module gaps, padded borders and bad pixels that hold a constant instead of a measurement.

Such a constant repeats exactly, and its region ends in a step edge. Noise-free air repeats too, but the sample rises
from it gradually, and no value lies below it. Arrays are (views, rows, columns).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ctvp.array_types import BoolArray, Float64Array, IndexArray
from ctvp.scan.scan import PixelType
from ctvp.tomography.preprocessing.integer_encoding import is_integer_valued

_MIN_EXTREME_PIXEL_COUNT = 16  # pixels at the minimum or maximum value; fewer may be chance
_BULK_QUANTILES = 0.001, 0.05, 0.95, 0.999  # the ends of the measured values, and where their tails begin
_EXTREME_FACTOR = 10  # times the largest measured magnitude
_MIN_SENTINEL_GAP = 0.05  # of the range; noise-free air has measurements closer than this, at the sample's edge
# A value is the level of low-noise air, not padding, if _AIR_FRACTION of the measurements lie within _AIR_WIDTH of the
# range from it.
_AIR_FRACTION, _AIR_WIDTH = 0.15, 0.004
# The fraction of a value's boundary that is a step edge. Air that was thresholded to zero stays below the first.
# The boundary of padding may lie in regions of the same level; noise gives a tenth of the second.
_MIN_SENTINEL_EDGE_FRACTION, _MIN_PADDING_EDGE_FRACTION = 0.6, 0.25
_MIN_CODE_RUN_FRACTION = 0.5  # of a negative code's pixels must lie in constant runs; negative noise is scattered
_MIN_INVALID_RUN_LENGTH = 16  # columns
_RUN_LENGTH_FACTOR = 4  # times the longest run among the sampled measurements
_MIN_PER_VIEW_PADDING_COUNT = 3  # with this many padding values, each view has a different one, such as its mean
_MIN_NOISE_FREE_AIR_FRACTION = 0.01  # of the pixels
# Padding becomes a sentinel, so that its single pixels are masked too, if that loses under this fraction of the data.
_MAX_COLLISION_FRACTION = 0.005

_MIN_RUN_LENGTH = 4  # noise rarely gives this many equal values in sequence
_STEP_EDGE_FACTOR = 2  # at a step edge, the first difference is this multiple of the change further in
# The edge of a sample keeps rising over this fraction of the columns, and over at least this many.
_EDGE_DEPTH_FRACTION, _MIN_EDGE_DEPTH = 1 / 16, 3
_MIN_DEAD_LINE_EDGE_FRACTION = 0.25  # of its length; the rest may lie in air of the same value
_MIN_BOUNDARY_LENGTH = 16  # pixels
_MIN_BORDER_FRACTION = 0.3  # of a frame's side; the padded corners of a rotated frame each cover half of one
_VIEW_STRIDE, _STEP_QUANTILE = 4, 0.1  # for the quantisation step; a quantile is robust to a few smaller differences


@dataclass(frozen=True)
class InvalidPixelRules:
    """Rules that identify invalid pixels. Outside the sampled rows, they are identified by value or by run length."""

    sentinel_values: tuple[float, ...] = ()  # stored values that a measurement rarely or never has
    padding_values: tuple[float, ...] = ()  # stored values that a measurement may have too, but rarely in sequence
    dead_rows: tuple[int, ...] = ()  # constant in all views, as are `dead_columns`
    dead_columns: tuple[int, ...] = ()
    # A run of this many equal values within a row, or at either end of it, is invalid unless it holds `air_value`.
    min_run_length: float = np.inf
    min_edge_run_length: float = np.inf
    air_value: float = np.nan


def detect_invalid_pixels(stored: Float64Array, dtype: PixelType, row_indices: IndexArray) -> InvalidPixelRules:
    """Infer the rules from `stored`, which holds the detector rows `row_indices` of views originally of `dtype`."""
    in_runs, is_integer = _find_constant_runs(stored), is_integer_valued(stored)
    sentinels, padding = _classify_constants(stored, in_runs)
    dead_rows, dead_columns = (_find_dead_lines(stored, axis, padding) for axis in (1, 2))
    dead_rows &= is_integer  # only counting detectors have gaps at the air level; noise-free data may have empty rows
    measured = np.where(np.isin(stored, sentinels + padding) | dead_rows[:, None] | dead_columns, np.nan, stored)
    run_values, pixel_counts = np.unique(measured[in_runs & np.isfinite(measured)], return_counts=True)
    air_value = run_values[pixel_counts.argmax()] if len(run_values) else np.nan
    run_length = np.inf  # noise-free data have constant runs of any length
    if is_integer or pixel_counts.max(initial=0) <= _MIN_NOISE_FREE_AIR_FRACTION * stored.size:
        longest_run = _measure_longest_run(np.where(measured == air_value, np.nan, measured))
        run_length = max(_MIN_INVALID_RUN_LENGTH, _RUN_LENGTH_FACTOR * longest_run)
    if dtype.kind in "iu" and dtype.itemsize > 1 and (type_max := float(np.iinfo(dtype.name).max)) not in stored:
        sentinels.append(type_max)
    edge_run_length = 2 if len(padding) >= _MIN_PER_VIEW_PADDING_COUNT else run_length
    if padding and _estimate_collision_fraction(measured, padding) < _MAX_COLLISION_FRACTION:
        sentinels, padding = sentinels + padding, []
    return InvalidPixelRules(
        sentinel_values=tuple(sentinels),
        padding_values=tuple(padding),
        dead_rows=tuple(row_indices[dead_rows].tolist()),
        dead_columns=tuple(np.flatnonzero(dead_columns).tolist()),
        min_run_length=float(run_length),
        min_edge_run_length=float(edge_run_length),
        air_value=float(air_value),
    )


def find_extreme_sentinels(stored: Float64Array) -> tuple[float, ...]:
    """Return the minimum and maximum of `stored`, each only if it is frequent and far from all other values."""
    values, pixel_counts = np.unique(stored[np.isfinite(stored)], return_counts=True)
    if len(measured := values[1:-1]) < 2:
        return ()
    is_sentinel = (pixel_counts >= _MIN_EXTREME_PIXEL_COUNT) & (
        np.abs(values) > _EXTREME_FACTOR * np.abs(measured).max()
    )
    return tuple(values[is_sentinel].tolist())


def _estimate_collision_fraction(measured: Float64Array, padding: list[float]) -> float:
    """Estimate the fraction of `measured` that equals a `padding` value, from the frequency of the next value up."""
    values, pixel_counts = np.unique(measured[np.isfinite(measured)], return_counts=True)
    return float(np.append(pixel_counts, 0)[np.searchsorted(values, padding)].sum() / measured.size)


def _classify_constants(stored: Float64Array, in_runs: BoolArray) -> tuple[list[float], list[float]]:
    """Return the sentinel values and the padding values of `stored`. `in_runs` marks its constant runs."""
    values, pixel_counts = np.unique(stored[np.isfinite(stored)], return_counts=True)
    extremes = values[np.isin(values, [*values[:1], *values[-1:]]) & (pixel_counts >= _MIN_EXTREME_PIXEL_COUNT)]
    step = _estimate_quantisation_step(stored)
    edge_fractions = _compute_step_edge_fractions(stored, in_runs | np.isin(stored, extremes), in_runs, step)
    candidates = np.union1d(
        [value for value, fraction in edge_fractions.items() if fraction > _MIN_PADDING_EDGE_FRACTION], extremes
    )
    is_measured = ~np.isin(values, candidates)
    if np.count_nonzero(is_measured) < 2:
        return [], []
    values, frequencies = values[is_measured], pixel_counts[is_measured] / pixel_counts[is_measured].sum()
    minimum, low, high, maximum = values[np.searchsorted(frequencies.cumsum(), _BULK_QUANTILES)]
    sentinels, padding, air_width = [], [], _AIR_WIDTH * (maximum - minimum)
    for value in candidates.tolist():
        # The distance beyond the nearer end of the measured values, and the length of the tail at that end.
        gap, tail = max((minimum - value, low - minimum), (value - maximum, maximum - high))
        edge_fraction = edge_fractions.get(value, 0)
        is_extreme = gap > _EXTREME_FACTOR * max(-minimum, maximum, step)
        is_separated = gap > min(tail, _MIN_SENTINEL_GAP * (maximum - minimum)) + 2 * step
        is_negative_code = (
            value < 0 <= minimum and value.is_integer() and in_runs[stored == value].mean() > _MIN_CODE_RUN_FRACTION
        )
        if is_extreme or is_negative_code or (is_separated and edge_fraction > _MIN_SENTINEL_EDGE_FRACTION):
            sentinels.append(value)
        elif (
            gap < -air_width
            and edge_fraction > _MIN_PADDING_EDGE_FRACTION
            and frequencies[np.abs(values - value) < air_width].sum() < _AIR_FRACTION
            and _is_fixed_to_detector(stored, value)
        ):
            padding.append(value)
    return sentinels, padding


def _find_constant_runs(values: Float64Array) -> BoolArray:
    """Return the mask of pixels in a constant run along a row, along a column or over the views."""
    in_runs = np.zeros(values.shape, bool)
    for axis in (axis for axis in range(3) if values.shape[axis] >= _MIN_RUN_LENGTH):
        lines, mask = np.moveaxis(values, axis, 0), np.moveaxis(in_runs, axis, 0)
        is_repeat, start_count = lines[1:] == lines[:-1], len(lines) - _MIN_RUN_LENGTH + 1
        is_start = is_repeat[:start_count]
        for offset in range(1, _MIN_RUN_LENGTH - 1):
            is_start = is_start & is_repeat[offset : start_count + offset]
        for offset in range(_MIN_RUN_LENGTH):
            mask[offset : start_count + offset] |= is_start
    return in_runs


def _measure_longest_run(values: Float64Array) -> int:
    """Return the length of the longest run of equal values along a row."""
    is_repeat = np.pad(values[:, :, 1:] == values[:, :, :-1], ((0, 0), (0, 0), (1, 1)))
    boundaries = np.flatnonzero(np.diff(is_repeat.ravel()))
    return 1 + int((boundaries[1::2] - boundaries[::2]).max(initial=0))


def _estimate_quantisation_step(values: Float64Array) -> float:
    """Return a low quantile of the nonzero differences between adjacent columns: one count, in the stored scale."""
    steps = np.abs(np.diff(values[::_VIEW_STRIDE], axis=2))
    return float(np.quantile(steps[steps > 0], _STEP_QUANTILE)) if np.any(steps > 0) else 0.0


def _is_fixed_to_detector(values: Float64Array, value: float) -> bool:
    """Return whether `value` covers part of a side of some view, or occupies the same pixel in all views."""
    mask = values == value
    if len(values) >= _MIN_RUN_LENGTH and mask.all(axis=0).any():
        return True
    # With few rows, the left and right sides are too short to judge, so they are averaged over the views instead.
    left_and_right = mask[:, :, [0, -1]].mean(axis=1 if values.shape[1] >= _MIN_RUN_LENGTH else 0)
    return bool(max(left_and_right.max(), mask[:, [0, -1]].mean(axis=2).max()) > _MIN_BORDER_FRACTION)


def _compute_step_edge_fractions(
    values: Float64Array, candidates: BoolArray, in_runs: BoolArray, quantisation_step: float
) -> dict[float, float]:
    """Map each value of the `candidates` pixels to the fraction of its boundary that is a step edge.

    Boundaries with other constant runs, marked by `in_runs`, are ignored.
    """
    depth = max(_MIN_EDGE_DEPTH, int(_EDGE_DEPTH_FRACTION * values.shape[2]))
    varying: BoolArray = ~in_runs & np.isfinite(values)
    boundary_values, is_step = [], []
    for axis, direction in ((2, 1), (2, -1), (1, 1), (1, -1)):
        lines = np.moveaxis(values, axis, 2)[:, :, ::direction]
        inside, outside = (np.moveaxis(mask, axis, 2)[:, :, ::direction] for mask in (candidates, varying))
        view, line, index = np.nonzero(inside[:, :, :-2] & outside[:, :, 1:-1])
        constant, first, middle, last = (
            lines[view, line, np.minimum(index + offset, lines.shape[2] - 1)]
            for offset in (0, 1, 1 + depth // 2, 1 + depth)
        )
        change = np.fmax(*(np.where(later == constant, np.nan, np.abs(later - first)) for later in (middle, last)))
        differs = constant != first
        boundary_values.append(constant[differs])
        is_step.append((np.abs(first - constant) > _STEP_EDGE_FACTOR * (change + quantisation_step))[differs])
    unique, inverse, lengths = np.unique(np.concatenate(boundary_values), return_inverse=True, return_counts=True)
    fractions = np.bincount(inverse, np.concatenate(is_step), len(unique)) / lengths
    is_long = lengths >= _MIN_BOUNDARY_LENGTH
    return dict(zip(unique[is_long].tolist(), fractions[is_long].tolist(), strict=True))


def _find_dead_lines(values: Float64Array, axis: int, padding_values: Sequence[float]) -> BoolArray:
    """Return the mask of dead rows (`axis` 1) or columns (`axis` 2).

    A dead line holds one value in all views, and either that is one of `padding_values` or step edges enclose it.
    """
    lines = np.moveaxis(values, axis, 0)
    has_enough_pixels = len(values) >= _MIN_RUN_LENGTH and lines[0].size >= _MIN_BOUNDARY_LENGTH
    is_constant = (lines == lines[:, :1, :1]).all(axis=(1, 2)) & has_enough_pixels
    is_dead = is_constant & np.isin(lines[:, 0, 0], padding_values)

    def is_step_edge(edge: int, direction: int) -> bool:
        indices = [edge, edge + direction, np.clip(edge + direction * (1 + _MIN_EDGE_DEPTH), 0, len(lines) - 1)]
        # Means over the views reveal the step at low counts too, where they exceed their standard error.
        samples = np.nan_to_num(lines[indices])
        (constant, first, further), deviation = samples.mean(axis=1), samples[1].std(axis=0)
        threshold = _STEP_EDGE_FACTOR * (np.abs(further - first) + deviation / np.sqrt(len(values)))
        return bool(np.mean(np.abs(first - constant) > threshold) > _MIN_DEAD_LINE_EDGE_FRACTION and deviation.any())

    for start, stop in np.flatnonzero(np.diff(np.r_[False, is_constant, False])).reshape(-1, 2).tolist():
        if start > 0 and stop < len(lines) and is_step_edge(start, -1) and is_step_edge(stop - 1, 1):
            is_dead[start:stop] = True
    return is_dead
