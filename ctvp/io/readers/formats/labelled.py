"""Chunked arrays with attributes, as in HDF5 and Zarr: their axis labels, channels and packed values."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ctvp.errors import InputError
from ctvp.io.readers.channels import assign_channel_names
from ctvp.io.readers.name_heuristics import is_view_name, split_words
from ctvp.io.readers.parsed_file import ParsedFile
from ctvp.io.readers.stack import BLOCK_BYTES, BoxReads, Source, Stack, list_stack_axes
from ctvp.io.text import parse_number
from ctvp.scan.scan import Pixels

_CHANNEL_WORDS = {"element", "elements", "channel", "channels"}
_SPECTRAL_WORDS = {"energy", "energies", "wavelength", "spectrum", "mca", "q"}
_MAX_CHANNELS = 256  # more are the bins of a spectrum
# An open virtual dataset keeps its source files open, and reads zeros once the process runs out of file descriptors.
_MAX_BLOCK_FRAMES = 128


@dataclass(frozen=True)
class ChunkedSource(Source):
    """An array of `stored_shape` or, if it has a `channel_axis`, the slice at `channel_index` along that."""

    stored_shape: tuple[int, ...]
    chunk_shape: tuple[int, ...] | None
    channel_axis: int | None
    channel_index: int

    def iterate_blocks(self, reads: BoxReads) -> Iterator[tuple[Pixels, tuple[slice | int, ...]]]:
        """Split `reads` into blocks of bounded size, and yield each block with its index into the stored array."""
        axes = list_stack_axes(self.stored_shape, self.channel_axis)
        frames_per_chunk = self.chunk_shape[axes[0]] if self.chunk_shape and len(axes) == 3 else 1
        for out, (frames, rows, columns) in reads:
            block_size = min(max(BLOCK_BYTES // out[0].nbytes, 1), _MAX_BLOCK_FRAMES)
            if frames_per_chunk <= 4 * block_size:  # read whole chunks, so that none is decompressed twice
                block_size = math.ceil(block_size / frames_per_chunk) * frames_per_chunk
            for boundary in range(frames.start // block_size * block_size, frames.stop, block_size):
                start, stop = max(boundary, frames.start), min(boundary + block_size, frames.stop)
                index: dict[int | None, slice | int] = {self.channel_axis: self.channel_index}
                index |= zip(axes[::-1], (columns, rows, slice(start, stop)), strict=False)
                block = out[start - frames.start : stop - frames.start]
                yield block, tuple(index.get(axis, 0) for axis in range(len(self.stored_shape)))

    def create_stacks(self, attributes: Mapping[str, object], label: object) -> list[Stack]:
        """Return a stack for each channel. Integers are unpacked if the `attributes` follow netCDF's convention."""
        count = 1 if self.channel_axis is None else self.stored_shape[self.channel_axis]
        stacks = [Stack.from_source(replace(self, channel_index=index), label) for index in range(count)]
        if self.dtype.kind not in "iu" or not ("scale_factor" in attributes or "add_offset" in attributes):
            return stacks
        keys = "scale_factor", "add_offset", "_FillValue"
        gain, offset, fill_value = (parse_number(str(np.ravel([attributes.get(key)])[0]), ".") for key in keys)
        return [stack.rescale(gain or 1, offset or 0, fill_value) for stack in stacks]


def find_channel_axis(shape: Sequence[int], labels: Sequence[str]) -> int | None:
    """Return the first axis whose label denotes elements, channels or several energies, or None."""
    has_view_axis = len(shape) > 3 or any(map(is_view_name, labels))  # else "stack_element" may be the views
    for axis, (size, label) in enumerate(zip(shape, labels, strict=True)):
        words = set(split_words(label) if has_view_axis else [label.lower()])
        if len(shape) > 2 and (words & _CHANNEL_WORDS or (words & _SPECTRAL_WORDS and size > 1)):
            return axis
    return None


def read_labelled_array(
    format_name: str,
    label: object,
    shape: Sequence[int],
    axis_labels: Sequence[str],
    open_stacks: Callable[[int | None], list[Stack]],
    read_names: Callable[[int], Sequence[object]],
) -> ParsedFile:
    """Return the frames of an array with their `axis_labels`. `open_stacks` and `read_names` take the channel axis."""
    axis = find_channel_axis(shape, axis_labels)
    if axis is not None and shape[axis] > _MAX_CHANNELS:
        raise InputError(
            f"{label} holds spectra of {shape[axis]} bins along {axis_labels[axis]}, above the limit of "
            f"{_MAX_CHANNELS} channels. Fit them, or sum the bins of each channel."
        )
    stacks = open_stacks(axis)
    labels = [axis_labels[index] for index in list_stack_axes(shape, axis)]
    parsed = ParsedFile(format_name, stacks[0], axis_labels=["y"] * (3 - len(labels)) + labels)
    if axis is not None:
        names = [name.decode("latin-1") if isinstance(name, bytes) else str(name) for name in read_names(axis)]
        parsed.channels = assign_channel_names(names, stacks, label)
        parsed.format += " with channels"
    return parsed
