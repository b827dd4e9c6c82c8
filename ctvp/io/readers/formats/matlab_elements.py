"""The data elements of a MATLAB 5 to 7 file, listed as variables whose values are read on demand.

SciPy's reader is not used: it loads whole structures, and a damaged file can crash it or exhaust the memory.
"""

from __future__ import annotations

import math
import struct
import zlib
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache, partial
from io import BytesIO
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ctvp.errors import InputError
from ctvp.io.readers.concatenation import concatenate_stacks
from ctvp.io.readers.formats.npy import create_array_stack, create_loaded_stack
from ctvp.io.readers.formats.raw import check_file_size, create_raw_stack
from ctvp.io.readers.formats.variables import Variable
from ctvp.io.readers.stack import Stack, check_unpacked_size, to_stack_shape

HEADER_BYTES = 128
MAX_ARRAYS = 200_000  # in a file, including those in cells; takes a few seconds to parse
_MAX_DEPTH = 32
_MAX_METADATA_BYTES, _BLOCK_BYTES = 2**20, 2**14
_HEAD_BYTES = 4096  # of a compressed variable; they contain its class, shape and name

# Data types of elements, and classes and flags of arrays
_DTYPES = {1: "i1", 2: "u1", 3: "i2", 4: "u2", 5: "i4", 6: "u4", 7: "f4", 9: "f8", 12: "i8", 13: "u8"}
_MATRIX_TYPE, _COMPRESSED_TYPE = 14, 15
_CELL, _STRUCT, _NUMERIC_CLASSES = 1, 2, range(6, 16)
_CLASS_MASK, _LOGICAL_FLAG, _COMPLEX_FLAG = 0xFF, 0x200, 0x800

Parts = list[tuple[int, np.dtype]]  # the offset and the dtype of the real values, and of the imaginary ones


def list_variables(path: Path) -> list[Variable]:
    """Return the numeric arrays of a file, including those in structures and cells."""
    variables = []
    with path.open("rb") as file:
        parser = _Parser(path.absolute(), "<" if file.read(HEADER_BYTES).endswith(b"IM") else ">")
        while any(tag := file.read(8)):
            data_type, byte_count = struct.unpack(f"{parser.byte_order}II", tag)
            start, end = file.tell(), file.tell() + byte_count
            check_file_size(path, end)
            if data_type == _COMPRESSED_TYPE:
                variables += parser.read_compressed(start, end)
            else:
                file.seek(start - 8)
                variables += parser.read_matrix(file, depth=0)
            file.seek(end)
    return [variable for variable in variables if variable.name[:1] not in ".{"]  # MATLAB's own data have no name


def merge_cells(name: str, cells: list[list[Variable]]) -> list[Variable]:
    """Prefix `name` to each cell's variables. Cells that are matrices of one shape are stacked on a last axis."""
    arrays = [cell[0] for cell in cells if len(cell) == 1 and not cell[0].name and len(cell[0].shape) == 2]
    if len(arrays) == len(cells) > 1 and len({array.shape for array in arrays}) == 1:

        def open_stack() -> Stack:
            stacks = [array.open_stack() for array in arrays]
            return concatenate_stacks(stacks, [name] * len(stacks), []).permute_axes(1, 2, 0)

        return [Variable(name, (*arrays[0].shape, len(arrays)), open_stack)]
    return [
        replace(variable, name=name + (f"{{{number}}}" if len(cells) > 1 else "") + variable.name)
        for number, cell in enumerate(cells, 1)
        for variable in cell
    ]


def _unpack(path: Path, start: int, end: int, byte_count: int) -> bytes:
    """Return at least the first `byte_count` bytes of the compressed variable between the offsets `start` and `end`."""
    check_unpacked_size(byte_count, path)
    decompressor, data = zlib.decompressobj(), BytesIO()
    with path.open("rb") as file:
        file.seek(start)
        while data.tell() <= byte_count and (block := file.read(min(end - file.tell(), _BLOCK_BYTES))):
            data.write(decompressor.decompress(block, byte_count + 1 - data.tell()))  # one more reaches the checksum
    return data.getvalue()


def _load_values(path: Path, unpack: Callable[[], bytes] | None, shape: tuple[int, ...], parts: Parts) -> np.ndarray:
    data, count = unpack and unpack(), math.prod(shape)
    real, *imaginary = (
        np.fromfile(path, dtype, count, offset=offset) if data is None else np.frombuffer(data, dtype, count, offset)
        for offset, dtype in parts
    )
    return (real + 1j * imaginary[0] if imaginary else real).reshape(shape, order="F")


def _open_array(path: Path, unpack: Callable[[], bytes] | None, shape: tuple[int, ...], parts: Parts) -> Stack:
    """Open an array, which is stored in Fortran order. `unpack` returns its variable's bytes if that is compressed."""
    depth, height, width = stack_shape = to_stack_shape(shape, path)
    load = partial(_load_values, path, unpack, shape, parts)
    # A complex frame is one view of a series of files. It is reloaded for each read, unless its bytes are cached.
    if len(parts) == 2 and depth == 1 and not hasattr(unpack, "cache_info"):
        return create_loaded_stack(load, stack_shape, np.result_type(parts[0][1], parts[1][1], np.complex64), path)
    if unpack or len(parts) == 2:
        return create_array_stack(load(), str(path), (path,))
    if depth == 1:
        return create_raw_stack(path, parts[0][0], (1, width, height), parts[0][1]).permute_axes(0, 2, 1)
    return create_raw_stack(path, parts[0][0], (width, height, depth), parts[0][1]).permute_axes(2, 1, 0)


@dataclass
class _Parser:
    path: Path
    byte_order: str
    array_count: int = 0

    def read_compressed(self, start: int, end: int) -> list[Variable]:
        """Return the variables in a compressed element. A real array is not unpacked until it is opened."""
        head = _unpack(self.path, start, end, _HEAD_BYTES)
        byte_count, flags = struct.unpack_from(f"{self.byte_order}4xI8xI", head)
        unpack: Callable[[], bytes] = partial(_unpack, self.path, start, end, byte_count + 8)
        if flags & _CLASS_MASK in (_CELL, _STRUCT):
            head = (unpack := cache(unpack))()  # its members share the bytes
        elif flags & _COMPLEX_FLAG:
            head = unpack()
        return self.read_matrix(BytesIO(head), depth=0, unpack=unpack)

    def read_tag(self, stream: BinaryIO) -> tuple[int, int, int]:
        """Return the data type, the offset and the size of an element's data, and seek past the element."""
        data_type, byte_count = struct.unpack(f"{self.byte_order}II", stream.read(8))
        if data_type >> 16:  # the small format, with up to four bytes of data inside the tag
            return data_type & 0xFFFF, stream.tell() - 4, min(data_type >> 16, 4)
        offset = stream.tell()
        stream.seek(byte_count + -byte_count % 8, 1)
        return data_type, offset, byte_count

    def read_metadata(self, stream: BinaryIO) -> bytes:
        """Return the data of a short element, such as a name or a shape."""
        (_, offset, byte_count), end = self.read_tag(stream), stream.tell()
        stream.seek(offset)
        return stream.read(min(end - offset, _MAX_METADATA_BYTES))[:byte_count]

    def read_integers(self, stream: BinaryIO) -> list[int]:
        return np.frombuffer(self.read_metadata(stream), f"{self.byte_order}u4").tolist()

    def read_matrix(self, stream: BinaryIO, depth: int, unpack: Callable[[], bytes] | None = None) -> list[Variable]:
        """Return the numeric arrays in the element at the stream's position, and seek past it."""
        (data_type, offset, byte_count), end = self.read_tag(stream), stream.tell()
        self.array_count += 1
        if self.array_count > MAX_ARRAYS or depth > _MAX_DEPTH:
            raise InputError(f"{self.path} exceeds the limit of {MAX_ARRAYS:,} arrays. Save only the scan.")
        if data_type != _MATRIX_TYPE:
            raise ValueError(f"an array is missing at byte {offset}")
        stream.seek(offset)
        flags, variables = self.read_integers(stream)[0] if byte_count else 0, []
        if flags & _CLASS_MASK in (_CELL, _STRUCT, *_NUMERIC_CLASSES) and not flags & _LOGICAL_FLAG:
            shape, name = tuple(self.read_integers(stream)), self.read_metadata(stream).decode("latin-1")
            if flags & _CLASS_MASK in (_CELL, _STRUCT):
                suffixes = [""] if flags & _CLASS_MASK == _CELL else self.read_field_suffixes(stream)
                cells = [self.read_matrix(stream, depth + 1, unpack) for _ in range(math.prod(shape) * len(suffixes))]
                for index, suffix in enumerate(suffixes):
                    variables += merge_cells(name + suffix, cells[index :: len(suffixes)])
            elif math.prod(shape):
                parts = [
                    self.read_part(stream, math.prod(shape), end) for _ in range(2 if flags & _COMPLEX_FLAG else 1)
                ]
                variables = [Variable(name, shape, partial(_open_array, self.path, unpack, shape, parts))]
        stream.seek(end)
        return variables

    def read_field_suffixes(self, stream: BinaryIO) -> list[str]:
        (length,), names = self.read_integers(stream), self.read_metadata(stream).decode("latin-1")
        return ["." + names[start : start + length].partition("\0")[0] for start in range(0, len(names), length or 1)]

    def read_part(self, stream: BinaryIO, value_count: int, end: int) -> tuple[int, np.dtype]:
        """Return the offset and the dtype of the real or the imaginary values of an array that ends at `end`."""
        data_type, offset, byte_count = self.read_tag(stream)
        dtype = np.dtype(self.byte_order + _DTYPES.get(data_type, "u1"))
        if data_type not in _DTYPES or byte_count != value_count * dtype.itemsize or offset + byte_count > end:
            raise ValueError(f"an array's {byte_count} bytes do not match its shape")
        return offset, dtype
