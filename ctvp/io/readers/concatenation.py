"""Lazy concatenation of stacks, for scans with one file or HDF5 group per view."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import accumulate

import numpy as np

from ctvp.diagnostics.reading import ReadingNote
from ctvp.errors import InputError
from ctvp.io.readers.parsed_file import ParsedFile
from ctvp.io.readers.stack import BoxReads, Source, Stack

_MAX_SIDE_RATIO = 3  # relative to the first frame; an image that differs more is probably not part of the scan
_PIXEL_SIZE_TOLERANCE = 1e-5  # relative


@dataclass(frozen=True)
class ConcatenatedSource(Source):
    """The frames of `parts` in sequence. Smaller frames are centred and padded with NaN."""

    parts: tuple[Stack, ...] = field(compare=False)
    offsets: tuple[int, ...]  # the index of each part's first frame, followed by the frame count

    def read_boxes(self, reads: BoxReads) -> None:
        for out, box in reads:
            start = box[0].start
            while start < box[0].stop:
                part_index = bisect_right(self.offsets, start) - 1
                part, offset = self.parts[part_index], self.offsets[part_index]
                stop = min(self.offsets[part_index + 1], box[0].stop)
                target = out[start - box[0].start : stop - box[0].start]
                in_part, in_target = zip(*map(_compute_overlap, box[1:], part.shape[1:], self.shape[1:]), strict=True)
                if part.shape[1:] != self.shape[1:]:
                    target[...] = np.nan
                part.crop(slice(start - offset, stop - offset), *in_part).read(target[:, *in_target])
                start = stop


def _compute_overlap(requested: slice, part_length: int, padded_length: int) -> tuple[slice, slice]:
    """Return the overlap of a centred part with the `requested` slice, relative to the part and to the slice."""
    padding = (padded_length - part_length) // 2
    start = max(requested.start, padding)
    stop = max(min(requested.stop, padding + part_length), start)
    return slice(start - padding, stop - padding), slice(start - requested.start, stop - requested.start)


def concatenate_parts(parts: Sequence[ParsedFile], names: Sequence[object]) -> ParsedFile:
    """Return the frames of `parts` in sequence, with their common readings and channels. `names` are for errors."""
    if len(parts) == 1:
        return parts[0]
    first = parts[0]

    def concatenate_common(mappings: list[dict[str, Stack]]) -> dict[str, Stack]:
        keys = [key for key in mappings[0] if all(key in mapping for mapping in mappings)]
        return {key: concatenate_stacks([mapping[key] for mapping in mappings], names, []) for key in keys}

    parsed = ParsedFile(
        first.format,
        concatenate_stacks([part.frames for part in parts], names, first.notes),
        axis_labels=first.axis_labels,
        pixel_size=first.pixel_size,
        source_to_axis=first.source_to_axis,
        source_to_detector=first.source_to_detector,
        top_row_first=first.top_row_first,
        notes=first.notes,
        warnings=first.warnings,
        channels=concatenate_common([part.channels for part in parts]),
        monitors=concatenate_common([part.monitors for part in parts]),
        files=[file for part in parts for file in part.files],
    )
    for name, reading in first.readings.items():
        if all(name in part.readings for part in parts):
            values = np.concatenate([part.readings[name].values for part in parts])
            parsed.readings[name] = replace(reading, values=values)
    sizes = [part.pixel_size for part in parts if part.pixel_size]
    if sizes and max(sizes) > (1 + _PIXEL_SIZE_TOLERANCE) * min(sizes):
        # A view's scale is the voxel size over its pixel size, and the mean scale is one.
        parsed.pixel_size = len(sizes) / sum(1 / size for size in sizes)
        parsed.notes.append(ReadingNote.PIXEL_SIZES_DIFFER.format(low=min(sizes), high=max(sizes)))
    return parsed


def concatenate_stacks(parts: Sequence[Stack], names: Sequence[object], notes: list[str]) -> Stack:
    """Concatenate `parts` along the frame axis, appending to `notes`. `names` identify the parts in errors.

    Floating-point and complex frames may differ in size: they are centred and padded with NaN.
    """
    if len(parts) == 1:
        return parts[0]
    first_shape = parts[0].shape[1:]
    for part, name in zip(parts, names, strict=True):
        ratios = np.divide(part.shape[1:], first_shape)
        max_ratio = _MAX_SIDE_RATIO if {part.dtype.kind, parts[0].dtype.kind} <= set("fc") else 1
        if max(ratios.max(), 1 / ratios.min()) > max_ratio:
            raise InputError(
                f"{name} holds a frame of {part.shape[1]} x {part.shape[2]} pixels, but the first in {names[0]} "
                f"has {first_shape[0]} x {first_shape[1]}. Remove the frame whose size differs from the others."
            )
    shapes = np.array([part.shape[1:] for part in parts])
    (min_rows, min_columns), (max_rows, max_columns) = shapes.min(axis=0).tolist(), shapes.max(axis=0).tolist()
    if (min_rows, min_columns) != (max_rows, max_columns):
        notes.append(
            ReadingNote.FRAMES_PADDED.format(
                min_rows=min_rows, min_columns=min_columns, max_rows=max_rows, max_columns=max_columns
            )
        )
    dtypes = sorted({part.dtype.name for part in parts})
    if len(dtypes) > 1:
        notes.append(ReadingNote.MIXED_DTYPES.format(dtypes=", ".join(dtypes)))
    files = tuple(dict.fromkeys(file for part in parts for file in part.source.files))
    offsets = (0, *accumulate(map(len, parts)))
    shape = (offsets[-1], max_rows, max_columns)
    return Stack.from_source(ConcatenatedSource(files, shape, np.result_type(*dtypes), tuple(parts), offsets), names[0])
