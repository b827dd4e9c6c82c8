"""The selection of a slice of a scan's views."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ctvp.array_types import Float64Array
from ctvp.errors import InputError
from ctvp.scan.slices import format_slice, parse_slice


@dataclass(frozen=True, eq=False)
class ViewSelection:
    """The `indices` of a scan's views among all stored ones, which have the `stored_angles` in radians."""

    indices: range
    stored_angles: Float64Array

    def __str__(self) -> str:
        return format_slice(to_slice(self.indices))


@dataclass(frozen=True, eq=False)
class SelectedFrames:
    """A lazy view of the frames at `indices` of a stack that would load them if it were sliced."""

    stack: Any
    indices: range

    @property
    def shape(self) -> tuple[int, ...]:
        return len(self.indices), *self.stack.shape[1:]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.stack.dtype

    def __getitem__(self, index: Any) -> NDArray[Any]:
        frames, *pixels = index if isinstance(index, tuple) else (index,)
        selected = self.indices[frames]
        return self.stack[to_slice(selected) if isinstance(selected, range) else selected, *pixels]

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(self[:], dtype)


def to_slice(indices: range) -> slice:
    """Return the slice that selects the ascending `indices`."""
    return slice(indices.start, indices[-1] + 1 if indices else indices.start, indices.step)


def parse_views_slice(views: object) -> slice:
    """Return the option `views` as a slice with a positive step."""
    if (bounds := parse_slice(views)) is None or (bounds.step is not None and bounds.step < 1):
        raise InputError(
            f"views must be START:STOP:STEP with a positive step, such as 0:180 or ::2, but it is {views!r:.80}."
        )
    return bounds


def parse_views(views: object, view_count: int, name: str) -> range:
    """Return the option `views` as a non-empty, ascending range within the `view_count` views of the scan `name`."""
    indices = range(view_count)[bounds := parse_views_slice(views)]
    if not indices or max(abs(bounds.start or 0), abs(bounds.stop or 0)) > view_count:
        raise InputError(
            f"{name} has {view_count} views, and {format_slice(bounds)} is not a range of them. "
            f"Give --views within 0:{view_count}."
        )
    return indices


def select_frames(stack: Any, indices: range) -> Any:
    """Return the frames of `stack` at `indices`, without reading them."""
    if isinstance(stack, np.ndarray):
        return stack[to_slice(indices)]
    if isinstance(stack, SelectedFrames):
        return SelectedFrames(stack.stack, stack.indices[to_slice(indices)])
    return stack.select(0, to_slice(indices)) if hasattr(stack, "select") else SelectedFrames(stack, indices)


def select_flat_positions(positions: NDArray[Any] | None, indices: range) -> Float64Array | None:
    """Return the `positions` of the flats among the views at `indices`, such that each view keeps its flat field.

    A flat at position p lies at the view index p - 1/2. The result may be fractional, or outside the selected views.
    """
    return None if positions is None else (np.asarray(positions) - 0.5 - indices.start) / indices.step + 0.5


def select_acquisition_order(order: NDArray[np.int64] | None, indices: range) -> NDArray[np.int64] | None:
    """Return the acquisition `order` of the views at `indices`, as indices into that selection."""
    return None if order is None else np.argsort(np.argsort(order)[to_slice(indices)])
