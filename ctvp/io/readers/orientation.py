"""The axis order of a stored array (views, rows, columns), from options, the angle count or the pixel values."""

from __future__ import annotations

import math
import re
from itertools import permutations

import numpy as np

from ctvp.array_types import Float64Array
from ctvp.diagnostics.formats import FormatNote
from ctvp.diagnostics.reading import ReadingNote
from ctvp.errors import InputError
from ctvp.io.readers.parsed_file import PROJECTION_ORDER, ParsedFile, Permutation
from ctvp.io.readers.stack import Stack

_AXIS_NAMES = ("views", "rows", "columns")
_SINOGRAM_ORDER, _VIEWS_LAST_ORDER = (1, 0, 2), (2, 0, 1)

_MAX_SAMPLED_PLANES, _MAX_SAMPLED_SIDE, _MAX_VALUES_READ = 48, 512, 2**26
_MIN_PLANES_FOR_SMOOTHNESS = 16  # with fewer, a smooth change cannot be distinguished from noise
_MIN_VARIANCE_RATIO = 4  # noise alone does not reach this in roughly square frames


def validate_order(order: object) -> None:
    """Raise InputError unless `order` is None, "projections", "sinograms" or a list of axis names."""
    if not (
        order is None or (isinstance(order, str) and (order in ("projections", "sinograms") or _parse_order(order)))
    ):
        raise InputError(
            f"order must be 'projections', 'sinograms' or the axes, as in 'columns,views,rows', but it is {order!r}."
        )


def reorder_projection_axes(
    parsed: ParsedFile, order: str | None, angle_count: int | None, name: str, is_axis_vertical: bool
) -> Permutation:
    """Permute `parsed.frames` to (view, row, column), and return the permutation.

    The user's `order` takes precedence over the file's metadata, and that over inference from `angle_count`.
    `is_axis_vertical` is whether the rotation axis is assumed to be parallel to the columns.
    """
    if order:
        is_sinogram = order == "sinograms" or (len(parsed.frames) == 1 and not parsed.stated_order)
        axes = _parse_order(order) or (_SINOGRAM_ORDER if is_sinogram else PROJECTION_ORDER)
    elif parsed.stated_order:
        if (axes := parsed.stated_order) != PROJECTION_ORDER:
            parsed.notes.append(
                FormatNote.STORED_AXIS_ORDER.format(axis_labels=":".join(label or "." for label in parsed.axis_labels))
            )
    elif parsed.has_arbitrary_axis_order:
        axes = _infer_order_from_values(parsed, angle_count, is_axis_vertical)
    else:
        axes = _infer_order_from_angle_count(parsed, angle_count, name)
    parsed.frames = parsed.frames.permute_axes(*axes)
    return axes


def reorder_reference_axes(stack: Stack, projections: Stack, axes: Permutation, subject: str) -> Stack:
    """Return the flats or darks in `stack`, permuted to the frame shape of `projections`.

    They may be stored with the permutation `axes` of the projections, or as plain frames. `subject` starts the error.
    """
    frames_first = (0, 2, 1) if axes[1] > axes[2] else PROJECTION_ORDER
    single_row_orders = permutations(range(3)) if projections.shape[1] == 1 else ()
    for candidate in (axes, frames_first, PROJECTION_ORDER, _SINOGRAM_ORDER, _VIEWS_LAST_ORDER, *single_row_orders):
        if (permuted := stack.permute_axes(*candidate)).shape[1:] == projections.shape[1:]:
            return permuted
    raise InputError(
        f"{subject} have {stack.shape[1]} x {stack.shape[2]} pixels, but the projections have "
        f"{projections.shape[1]} x {projections.shape[2]}. Give frames from the same detector region and binning."
    )


def _parse_order(order: str) -> Permutation | None:
    """Return the permutation for axis names such as "columns,views,rows". A single sinogram omits "rows"."""
    names = [word.removesuffix("s") + "s" for word in re.findall(r"\w+", order.lower())]
    if len(names) == 2:
        names.insert(0, "rows")
    return tuple(map(names.index, _AXIS_NAMES)) if sorted(names) == sorted(_AXIS_NAMES) else None


def _describe_order(template: ReadingNote, shape: tuple[int, ...], axes: Permutation, **values: object) -> str:
    """Return the note that `shape` was read with the permutation `axes`. A leading axis of length 1 is omitted."""
    start = 1 if shape[0] == 1 else 0
    names = [_AXIS_NAMES[axes.index(axis)] for axis in range(start, 3)]
    return template.format(shape=", ".join(map(str, shape[start:])), axes=", ".join(names), **values)


def _infer_order_from_angle_count(parsed: ParsedFile, angle_count: int | None, name: str) -> Permutation:
    """Return the conventional order whose view axis has length `angle_count`. A single image is a sinogram."""
    shape = frame_count, row_count, column_count = parsed.frames.shape
    if frame_count == 1 and angle_count != 1:
        has_view_columns = angle_count == column_count != row_count
        parsed.notes.append(ReadingNote.SINGLE_SINOGRAM.format(line="column" if has_view_columns else "row"))
        return _VIEWS_LAST_ORDER if has_view_columns else _SINOGRAM_ORDER
    if angle_count == frame_count == row_count > 1:
        parsed.notes.append(ReadingNote.PROJECTION_ORDER_ASSUMED.format())
    if angle_count is None or angle_count == frame_count or angle_count not in shape[1:]:
        return PROJECTION_ORDER
    # A list with a few angles too many or too few may match a side of the frames by chance.
    if any(stack.shape[1:] == shape[1:] and len(stack) != frame_count for stack in parsed.references.values()):
        return PROJECTION_ORDER
    if abs(frame_count - angle_count) <= 2:
        raise InputError(
            f"{name}: there are {angle_count} angles for {frame_count} frames of {row_count} x {column_count} pixels. "
            "Give one angle for each frame or, if the frames are sinograms, --order sinograms."
        )
    axes = _SINOGRAM_ORDER if angle_count == row_count else _VIEWS_LAST_ORDER
    parsed.notes.append(_describe_order(ReadingNote.AXIS_ORDER_FROM_ANGLE_COUNT, shape, axes, angle_count=angle_count))
    return axes


def _infer_order_from_values(parsed: ParsedFile, angle_count: int | None, is_axis_vertical: bool) -> Permutation:
    """Infer any order from `angle_count`, else from the pixel values, else assume MATLAB's (rows, columns, views)."""
    frames, shape = parsed.frames, parsed.frames.shape
    long_axes = [axis for axis in range(3) if shape[axis] > 1] or [2]
    candidates = [axis for axis in long_axes if shape[axis] == angle_count] or long_axes
    if len(candidates) == 1:
        view_axis, template = candidates[0], ReadingNote.AXIS_ORDER_FROM_ANGLE_COUNT
    elif (constant_axis := _find_constant_sum_axis(frames, candidates)) is not None:
        view_axis, template = constant_axis, ReadingNote.AXIS_ORDER_FROM_VALUES
    else:
        view_axis, template = candidates[-1], ReadingNote.AXIS_ORDER_ASSUMED
    first, second = (axis for axis in range(3) if axis != view_axis)
    if min(shape[first], shape[second]) == 1:
        has_rows_first = shape[first] == 1
    elif not is_axis_vertical:
        has_rows_first = True
    elif (inferred := _has_rows_before_columns(frames.permute_axes(view_axis, first, second))) is not None:
        has_rows_first = inferred
    else:  # with the views in the middle no pair of axes is an image; ASTRA's order has the columns first
        has_rows_first = view_axis != 1 or shape[first] < shape[second]
    axes = (view_axis, first, second) if has_rows_first else (view_axis, second, first)
    parsed.notes.append(_describe_order(template, shape, axes, angle_count=angle_count))
    return axes


def _find_constant_sum_axis(stack: Stack, candidates: list[int]) -> int | None:
    """Return the axis among `candidates` along which the sum is constant, as it is over views; None if ambiguous."""
    values = _sample_values(stack)
    variances = {axis: values.mean(axis=tuple({0, 1, 2} - {axis})).var() for axis in candidates}
    best, second_best, *_ = sorted(candidates, key=variances.__getitem__)
    if not _MIN_VARIANCE_RATIO * variances[best] < variances[second_best]:
        return None
    if values.shape[best] < _MIN_PLANES_FOR_SMOOTHNESS:
        return best
    # The sum is also constant along a cylindrical sample, but there only the noise varies.
    return best if values.var(best).mean() > np.mean(np.diff(values, axis=best) ** 2) else None


def _has_rows_before_columns(stack: Stack) -> bool | None:
    """Return whether `stack` is (views, rows, columns) rather than (views, columns, rows); None if ambiguous.

    In a parallel beam the sum along each row is nearly constant over the views, but the sum along each column is not.
    """
    values = _sample_values(stack)
    first, second = (_compute_profile_variance(values.mean(axis=axis)) for axis in (2, 1))
    if _MIN_VARIANCE_RATIO * first < second:
        return True
    return False if _MIN_VARIANCE_RATIO * second < first else None


def _compute_profile_variance(profiles: Float64Array) -> float:
    """Return the variance over views of `profiles` (view, position), after removing each view's mean."""
    return float((profiles - profiles.mean(axis=1, keepdims=True)).var(axis=0).mean())


def _sample_values(stack: Stack) -> Float64Array:
    """Return a strided sample of `stack`, with outliers clipped and scaled to [-1, 1]. Few stored planes are read."""
    if 2 * math.prod(stack.source.shape[1:]) > _MAX_VALUES_READ:
        return np.zeros((1, 1, 1))
    stored = stack.permute_axes(*np.argsort(stack.axes).tolist())
    plane_count = min(_MAX_SAMPLED_PLANES, _MAX_VALUES_READ // math.prod(stored.shape[1:]))
    for axis, max_length in enumerate((plane_count, _MAX_SAMPLED_SIDE, _MAX_SAMPLED_SIDE)):
        stored = stored.select(axis, slice(None, None, math.ceil(stored.shape[axis] / max_length)))
    values = np.asarray(stored, float).transpose(stack.axes)
    if not (finite := values[np.isfinite(values)]).size:
        return np.zeros(values.shape)
    low, median, high = np.quantile(finite, [0.001, 0.5, 0.999], method="nearest")
    return np.clip(np.nan_to_num(values, nan=median), low, high) / (max(abs(low), abs(high)) or 1)
