"""Uncompressed arrays at known offsets in a file.

They are read and not memory-mapped, because mapped pages count as resident memory.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from ctvp.errors import InputError
from ctvp.io.readers.stack import BLOCK_BYTES, BoxReads, Source, Stack, check_stack_shape, wrap_read_errors
from ctvp.scan.scan import PixelType


def check_file_size(path: Path, required_bytes: int) -> None:
    """Raise InputError if the file is shorter than `required_bytes`."""
    if (file_bytes := path.stat().st_size) < required_bytes:
        raise InputError(
            f"{path} is cut short: it has {file_bytes} bytes, but its header requires {required_bytes}. "
            "Copy it again from its source."
        )


@dataclass(frozen=True)
class RawSource(Source):
    """Uncompressed frames that start at the byte offsets `frame_offsets` of one file."""

    frame_offsets: range | tuple[int, ...]

    def read_boxes(self, reads: BoxReads) -> None:
        width = self.shape[2]
        block_rows = max(BLOCK_BYTES // (width * self.dtype.itemsize), 1)
        with wrap_read_errors(self.files[0]), self.files[0].open("rb") as file:
            for out, (frames, rows, columns) in reads:
                for frame, offset in zip(out, self.frame_offsets[frames], strict=True):
                    file.seek(offset + rows.start * width * self.dtype.itemsize)
                    for start in range(0, len(frame), block_rows):
                        block = np.empty((min(block_rows, len(frame) - start), width), self.dtype)
                        if file.readinto(block.view(np.uint8).data) != block.nbytes:
                            raise EOFError("it ends in the middle of a frame")
                        frame[start : start + block_rows] = block[:, columns]


def create_raw_stack(path: Path, offset: int, shape: tuple[int, int, int], dtype: PixelType) -> Stack:
    """Return a lazy stack of contiguous frames that start at byte `offset`."""
    check_stack_shape(shape, dtype, path)
    frame_bytes = math.prod(shape[1:]) * dtype.itemsize
    end = offset + shape[0] * frame_bytes
    check_file_size(path, end)
    return Stack.from_source(RawSource((path.absolute(),), shape, dtype, range(offset, end, frame_bytes)), path)
