"""A stack whose reads time out, so that `ctvp info` can sample a file of any size."""

from __future__ import annotations

import time
from dataclasses import dataclass, replace

from ctvp.io.readers.stack import Box, BoxReads, Source, Stack
from ctvp.scan.scan import Pixels

_MAX_BLOCK_VALUES = 2**24  # per stored frame; reading this many takes a fraction of a second
_TARGET_BLOCK_SECONDS = 0.05


class ReadTimeout(BaseException):
    """The deadline has passed. This is not an `Exception`, which `wrap_read_errors` would report as a damaged file."""


def with_deadline(stack: Stack, deadline: float) -> Stack:
    """Return `stack` with reads that raise `ReadTimeout` once `time.monotonic()` exceeds `deadline`."""
    source = stack.source
    return replace(stack, source=_DeadlineSource(source.files, source.shape, source.dtype, source, deadline))


@dataclass(frozen=True)
class _DeadlineSource(Source):
    source: Source
    deadline: float

    def read_boxes(self, reads: BoxReads) -> None:
        self.source.read_boxes(block for out, box in reads for block in self._split_box(out, box))

    def _split_box(self, out: Pixels, box: Box) -> BoxReads:
        """Yield blocks that double in size while they are read quickly, so that none overruns the deadline by much."""
        frame_count, row_count, _ = out.shape
        rows_per_block = max(_MAX_BLOCK_VALUES // self.shape[2], 1)
        start, frames_per_block = 0, 1
        while start < frame_count:
            start_time, stop = time.monotonic(), min(start + frames_per_block, frame_count)
            frames = slice(box[0].start + start, box[0].start + stop)
            for top in range(0, row_count, rows_per_block):
                if time.monotonic() > self.deadline:
                    raise ReadTimeout
                bottom = min(top + rows_per_block, row_count)
                rows = slice(box[1].start + top, box[1].start + bottom)
                yield out[start:stop, top:bottom], (frames, rows, box[2])
            if time.monotonic() - start_time < _TARGET_BLOCK_SECONDS:
                frames_per_block *= 2
            start = stop
