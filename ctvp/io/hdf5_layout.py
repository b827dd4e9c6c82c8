"""Preallocated HDF5 files whose large arrays are written as raw bytes.

The HDF5 library corrupts a file if the process is killed or the disk fills up during a write. The metadata and the
small datasets are therefore built in memory, and each large array is written directly to a contiguous byte range.
"""

from __future__ import annotations

import io
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import h5py
import numpy as np

from ctvp.array_types import FloatArray

STORAGE_DTYPE = np.dtype("<f4")
_HEADER_MARGIN_BYTES = 1 << 16  # exceeds the space that HDF5 has allocated but not yet written after a flush
_MAX_CHUNK_BYTES = 32 << 20

Slabs = Iterable[FloatArray]


@dataclass(frozen=True)
class Hdf5Layout:
    """The `header` bytes of an HDF5 file, and the byte `offsets` of its float32 arrays, which all have one `shape`."""

    header: bytes
    offsets: tuple[int, ...]
    shape: tuple[int, ...]

    @classmethod
    def from_arrays(
        cls, names: Sequence[str], shape: tuple[int, ...], write_metadata: Callable[[h5py.File], None]
    ) -> Hdf5Layout:
        """Lay out a file with one array of `shape` for each of `names`. `write_metadata` writes all other content."""
        buffer = _TruncatingBuffer()
        with h5py.File(buffer, "w") as file:
            properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
            properties.set_fill_time(h5py.h5d.FILL_TIME_NEVER)
            datasets = [file.create_dataset(name, shape, STORAGE_DTYPE, dcpl=properties) for name in names]
            write_metadata(file)
            file.flush()
            buffer.max_offset = len(buffer.getvalue()) + _HEADER_MARGIN_BYTES
            for dataset in datasets:
                dataset[(0,) * len(shape)] = 0  # the first write allocates the array at the end of the file
            offsets = tuple(dataset.id.get_offset() for dataset in datasets)
        return cls(buffer.getvalue(), offsets, shape)

    @property
    def slice_bytes(self) -> int:
        """The size of one slice along the first axis of an array."""
        return STORAGE_DTYPE.itemsize * math.prod(self.shape[1:])

    @property
    def byte_count(self) -> int:
        """The size of the complete file."""
        return max(len(self.header), max(self.offsets) + self.shape[0] * self.slice_bytes)

    def write(self, path: Path, *arrays: Slabs) -> None:
        """Write the complete file to `path`. Each of `arrays` is an iterable of slabs along the first axis."""
        with path.open("wb") as file:
            file.write(self.header)
            for offset, slabs in zip(self.offsets, arrays, strict=True):
                file.seek(offset)
                for slab in slabs:
                    write_values(file, slab)

    def get_slice_offset(self, index: int) -> int:
        """Return the byte offset of slice `index`, with slices numbered consecutively through all arrays."""
        array_index, slice_index = divmod(index, self.shape[0])
        return self.offsets[array_index] + slice_index * self.slice_bytes


class _TruncatingBuffer(io.BytesIO):
    """Discards writes beyond `max_offset`, which would otherwise allocate memory for all the preceding arrays."""

    max_offset = math.inf

    def write(self, data: Any, /) -> int:
        return super().write(data) if self.tell() < self.max_offset else memoryview(data).nbytes


def write_values(file: BinaryIO, frames: FloatArray) -> None:
    """Write `frames` as float32 at the current position of `file`, copying at most one frame at a time."""
    for frame in frames:
        file.write(np.ascontiguousarray(frame, STORAGE_DTYPE).data)


def require_nexus_group(parent: h5py.Group, name: str, nexus_class: str, **attributes: object) -> h5py.Group:
    """Return the group `name`, created if necessary, with its NeXus class and `attributes` set."""
    group = parent.require_group(name)
    group.attrs.update(NX_class=nexus_class, **attributes)
    return group


def write_dataset(parent: h5py.Group, name: str, value: object, units: str | None = None) -> None:
    """Write or replace a number, an array or a string as the dataset `name`, with a `units` attribute if given."""
    parent.pop(name, None)
    parent[name] = escape_text(value) if isinstance(value, str) else value
    if units:
        parent[name].attrs["units"] = units


def escape_text(text: str) -> str:
    """Escape what HDF5 strings cannot store: NUL, and the undecodable bytes that a file name may contain."""
    return text.replace("\0", "\\0").encode(errors="backslashreplace").decode()


def iter_chunks(item_count: int, item_bytes: int) -> Iterator[slice]:
    """Split ``range(item_count)`` into slices of at most `_MAX_CHUNK_BYTES`, and of at least one item."""
    step = max(1, _MAX_CHUNK_BYTES // item_bytes)
    return (slice(start, min(start + step, item_count)) for start in range(0, item_count, step))
