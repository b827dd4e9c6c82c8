"""`Stack`, a lazy view of a three-dimensional array in files, and the size checks that every reader applies."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike, NDArray

from ctvp.array_types import Float32Array
from ctvp.errors import InputError
from ctvp.scan.scan import Pixels, PixelType

MAX_FRAMES = 10**6
MAX_SIDE = 10**5
MAX_VALUES = 10**13
MAX_UNPACKED_BYTES = 2**31  # MATLAB's limit for a variable before version 7.3
BLOCK_BYTES = 2**23  # the target size of one read
_MAX_BLOCK_VALUES = 2**22  # in the temporary buffer for non-contiguous rows or columns

Box = tuple[slice, slice, slice]  # with explicit bounds and no step
BoxReads = Iterable[tuple[Pixels, Box]]  # pairs of an output array and the box, of the same shape, to copy into it


@dataclass(frozen=True, eq=False)
class Source(ABC):
    """A three-dimensional array in its stored axis order. It holds absolute paths and no open file, so it pickles."""

    files: tuple[Path, ...]
    shape: tuple[int, int, int]
    dtype: PixelType

    @abstractmethod
    def read_boxes(self, reads: BoxReads) -> None:
        """Copy each box of `reads` into its output array."""


@contextmanager
def wrap_read_errors(file: object) -> Iterator[None]:
    """Convert any exception that a library raises on a damaged or unreadable `file` to an InputError that names it."""
    try:
        yield
    except (InputError, MemoryError):
        raise
    except Exception as error:
        if "unable to lock" in str(error):  # HDF5 reports a locked external link only in its message
            raise InputError(f"{file} links to a file that another program is writing. Close it there.") from error
        if isinstance(error, FileNotFoundError | PermissionError | IsADirectoryError | NotADirectoryError):
            raise InputError(f"{file} cannot be read: {error.strerror}. Check its path and permissions.") from error
        raise InputError(f"{file} is damaged or cut short ({error}). Copy it again from its source.") from error


def format_shape(shape: Iterable[int]) -> str:
    return " x ".join(map(str, shape))


def check_stack_shape(shape: tuple[int, ...], dtype: PixelType, name: object) -> None:
    """Raise InputError if `dtype` is not numeric or `shape` is empty or too large. Call this before allocating."""
    if dtype.kind not in "biufc":
        raise InputError(f"{name} holds values of type {dtype}, not numbers. Give the file with the frames.")
    if min(shape) < 1:
        raise InputError(f"{name} is empty: its shape is {format_shape(shape)}. Check that the scan was recorded.")
    if shape[0] > MAX_FRAMES or max(shape[1:]) > MAX_SIDE or math.prod(shape) > MAX_VALUES:
        raise InputError(
            f"{name} declares a shape of {format_shape(shape)}. The limits are {MAX_FRAMES:,} frames, {MAX_SIDE:,} "
            f"pixels a side and {MAX_VALUES:.0e} values. If the file is not damaged, crop or bin it."
        )


def check_unpacked_size(byte_count: int, name: object) -> None:
    """Raise InputError if a block that must be read whole, such as a compressed chunk, exceeds the size limit."""
    if byte_count > MAX_UNPACKED_BYTES:
        raise InputError(
            f"{name} declares a block of {byte_count / 2**30:.3g} GiB that can only be read whole; the limit is "
            f"{MAX_UNPACKED_BYTES >> 30} GiB. If the file is not damaged, save it uncompressed or in smaller chunks."
        )


def list_stack_axes(shape: Sequence[int], channel_axis: int | None = None) -> list[int]:
    """Return the axes of `shape` other than `channel_axis`, without as many axes of length 1 as exceed three."""
    axes = [axis for axis in range(len(shape)) if axis != channel_axis]
    omitted_axes = [axis for axis in axes if shape[axis] == 1][: max(len(axes) - 3, 0)]
    return [axis for axis in axes if axis not in omitted_axes]


def to_stack_shape(shape: tuple[int, ...], name: object, channel_axis: int | None = None) -> tuple[int, int, int]:
    """Return the lengths of `list_stack_axes`, with leading axes of length 1 if there are fewer than three."""
    sizes = [shape[axis] for axis in list_stack_axes(shape, channel_axis)]
    if len(sizes) > 3 or not sizes:
        raise InputError(
            f"{name} has shape {shape}, but a scan is (views, rows, columns) or one sinogram. "
            "Save one time step, energy or channel separately."
        )
    frame_count, row_count, column_count = [1] * (3 - len(sizes)) + sizes
    return frame_count, row_count, column_count


@dataclass(frozen=True)
class _MappedSource(Source):
    """The float32 result of `function(values, box)` for the values of `stored` in each box."""

    stored: Source
    function: Callable[[Float32Array, Box], Float32Array] = field(compare=False)

    def read_boxes(self, reads: BoxReads) -> None:
        for out, box in reads:
            with np.errstate(all="ignore"):
                self.stored.read_boxes([(values := np.empty(out.shape, np.float32), box)])
                out[...] = self.function(values, box)


def _rescale(gain: float, offset: float, fill_value: float | None, values: Float32Array, _: Box) -> Float32Array:
    values[values == (np.nan if fill_value is None else fill_value)] = np.nan
    values *= np.float64(gain)  # so that a gain of 1 / n rounds as a division does
    return values + np.float32(offset)


@dataclass(frozen=True, eq=False, repr=False)
class Stack:
    """Frames with axes (frame, row, column), read on demand. Index it like an array, or pass it to `numpy.asarray`."""

    source: Source
    axes: tuple[int, ...]  # for each axis of the stack, the axis of the source
    indices: tuple[range | NDArray[np.intp], ...]  # for each axis of the stack, the selected indices of the source

    ndim = 3

    @classmethod
    def from_source(cls, source: Source, name: object) -> Stack:
        """Return a view of all of `source`, after checking its shape and type. `name` is used in errors."""
        check_stack_shape(source.shape, source.dtype, name)
        return cls(source, (0, 1, 2), tuple(map(range, source.shape)))

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.indices))

    @property
    def dtype(self) -> PixelType:
        """The source's type in native byte order, with booleans as uint8."""
        stored = self.source.dtype
        return np.dtype("u1" if stored.kind == "b" else f"{stored.kind}{stored.itemsize}")

    def permute_axes(self, *axes: int) -> Stack:
        """Return a lazy view with the axes permuted as by `numpy.transpose`."""
        return Stack(self.source, tuple(self.axes[axis] for axis in axes), tuple(self.indices[axis] for axis in axes))

    def select(self, axis: int, index: slice | NDArray[np.integer] | NDArray[np.bool_]) -> Stack:
        """Return a lazy view of `index` along `axis`."""
        indices = list(self.indices)
        indices[axis] = indices[axis][index] if isinstance(index, slice) else np.asarray(indices[axis], np.intp)[index]
        return replace(self, indices=tuple(indices))

    def crop(self, *box: slice) -> Stack:
        """Return a lazy view of a slice along each axis."""
        return Stack(
            self.source, self.axes, tuple(indices[span] for indices, span in zip(self.indices, box, strict=True))
        )

    def rotate_90(self) -> Stack:
        """Return a lazy view with each frame rotated as by `numpy.rot90`."""
        return self.permute_axes(0, 2, 1).select(1, slice(None, None, -1))

    def map_values(self, function: Callable[[Float32Array, Box], Float32Array]) -> Stack:
        """Return a lazy float32 view of `function(values, box)`. The box and the values have the stored axis order."""
        source = self.source
        return replace(self, source=_MappedSource(source.files, source.shape, np.dtype("f4"), source, function))

    def rescale(self, gain: float, offset: float = 0, fill_value: float | None = None) -> Stack:
        """Return a lazy float32 view of `gain * self + offset`, in which `fill_value` becomes NaN."""
        return self.map_values(partial(_rescale, gain, offset, fill_value))

    def is_same_as(self, other: Stack) -> bool:
        """Return whether `other` selects the same indices of an equal source."""
        return self.source == other.source and all(map(np.array_equal, self.indices, other.indices))

    def __len__(self) -> int:
        return self.shape[0]

    def __repr__(self) -> str:
        return f"<{self.shape[0]} frames of {self.shape[1]} x {self.shape[2]} {self.dtype}, read on demand>"

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> Pixels:
        if copy is False:
            raise ValueError("Frames in a file cannot be converted to an array with copy=False.")
        return np.asarray(self.read(), dtype)

    def __getitem__(self, index: Any) -> Pixels:
        keys = [
            key if _is_basic_index(key) else np.asarray(key) for key in (index if type(index) is tuple else [index])
        ]
        if any(isinstance(key, np.ndarray) and key.dtype == bool and key.ndim != 1 for key in keys):
            return self.read()[index]
        # Read only the distinct indices along each axis, then let NumPy index that subset.
        subset, axis = self, 0
        subset_index: list[Any] = []
        for key in keys:
            if key is None or key is Ellipsis:
                if key is Ellipsis:
                    axis += 3 - sum(other is not None and other is not Ellipsis for other in keys)
                subset_index.append(key)
                continue
            if not 0 <= axis < 3:
                raise IndexError("too many indices for a stack of frames, which has 3 dimensions")
            if isinstance(key, slice):
                subset = subset.select(axis, key)
                subset_index.append(slice(None))
            else:
                requested = np.arange(self.shape[axis])[key if key.size else key.astype(np.intp)]
                distinct = np.unique(requested)
                subset = subset.select(axis, distinct)
                subset_index.append(np.searchsorted(distinct, requested))
            axis += 1
        return subset.read()[tuple(subset_index)]

    def read(self, out: Pixels | None = None) -> Pixels:
        """Read the stack into `out` or a new array, with one read per run of consecutive frames."""
        out = np.empty(self.shape, self.dtype) if out is None else out
        if not out.size:
            return out
        frame_runs, row_runs, column_runs = map(_split_into_runs, self.indices)
        if len(row_runs) > 1 or len(column_runs) > 1:
            return self._read_bounding_box(out)
        stored_axes = np.argsort(self.axes)
        reads = []
        for output_slice, frames in frame_runs:
            runs = (frames, row_runs[0][1], column_runs[0][1])
            target = out[output_slice][tuple(slice(None, None, run.step) for run in runs)]
            first, second, third = (_to_ascending_slice(runs[axis]) for axis in stored_axes)
            reads.append((target.transpose(stored_axes), (first, second, third)))
        self.source.read_boxes(reads)
        return out

    def _read_bounding_box(self, out: Pixels) -> Pixels:
        """Fill `out` by subsampling the bounding box of the rows and columns, which is faster than many small reads."""
        rows, columns = map(np.asarray, self.indices[1:])
        bounds = (range(rows.min(), rows.max() + 1), range(columns.min(), columns.max() + 1))
        bounding_box = replace(self, indices=(self.indices[0], *bounds))
        frames_per_block = max(1, _MAX_BLOCK_VALUES // math.prod(bounding_box.shape[1:]))
        for start in range(0, len(out), frames_per_block):
            frames = slice(start, start + frames_per_block)
            block = bounding_box.select(0, frames).read()
            out[frames] = block[:, (rows - rows.min())[:, None], columns - columns.min()]
        return out


def _is_basic_index(key: object) -> bool:
    return key is None or key is Ellipsis or isinstance(key, slice)


def _split_into_runs(indices: range | NDArray[np.intp]) -> list[tuple[slice, range]]:
    """Return the runs of consecutive `indices`, each as (slice of the output, range of the source)."""
    if isinstance(indices, range) and abs(indices.step) == 1:
        return [(slice(None), indices)]
    edges = [0, *(np.flatnonzero(np.diff(indices) != 1) + 1).tolist(), len(indices)]
    return [(slice(start, stop), range(indices[start], indices[stop - 1] + 1)) for start, stop in pairwise(edges)]


def _to_ascending_slice(run: range) -> slice:
    return slice(min(run[0], run[-1]), max(run[0], run[-1]) + 1)
