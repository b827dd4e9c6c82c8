"""NumPy .npy files, and arrays in memory."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from io import BytesIO
from pathlib import Path

import numpy as np
from numpy.lib import format as npy_format
from numpy.typing import ArrayLike

from ctvp.errors import InputError
from ctvp.io.readers.formats.raw import create_raw_stack
from ctvp.io.readers.interface import Reader, ReadRequest
from ctvp.io.readers.parsed_file import NominalAngles, ParsedFile
from ctvp.io.readers.stack import BoxReads, Source, Stack, to_stack_shape, wrap_read_errors
from ctvp.scan.scan import Pixels, PixelType

_MAX_HEADER_BYTES = 2**16  # NumPy would allocate any length that a damaged header declares


@dataclass(frozen=True, eq=False)
class _LoadedSource(Source):
    """Frames that `load` returns whole for each read, so that a series of files is never in memory at once."""

    load: Callable[[], Pixels]

    def read_boxes(self, reads: BoxReads) -> None:
        with wrap_read_errors(self.files[0] if self.files else "The array"):
            frames = self.load().reshape(self.shape)
        for out, box in reads:
            out[...] = frames[box]


def create_loaded_stack(load: Callable[[], Pixels], shape: tuple[int, int, int], dtype: PixelType, path: Path) -> Stack:
    return Stack.from_source(_LoadedSource((path.absolute(),), shape, dtype, load), path)


def create_array_stack(values: ArrayLike, name: str, files: tuple[Path, ...] = ()) -> Stack:
    """Wrap an array as a stack. `name` identifies it in error messages."""
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} must be a path or an array of frames: {error}.") from None
    shape = to_stack_shape(array.shape, name)
    return Stack.from_source(_LoadedSource(files, shape, array.dtype, partial(np.asarray, array)), name)


def _open_stack(path: Path) -> Stack:
    with path.open("rb") as file:
        header = BytesIO(file.read(_MAX_HEADER_BYTES))
        major_version, _ = npy_format.read_magic(header)
        read_header = npy_format.read_array_header_1_0 if major_version == 1 else npy_format.read_array_header_2_0
        stored_shape, is_fortran_order, dtype = read_header(header)
    shape = to_stack_shape(stored_shape, path)
    if is_fortran_order:
        return create_raw_stack(path, header.tell(), shape[::-1], dtype).permute_axes(2, 1, 0)
    return create_raw_stack(path, header.tell(), shape, dtype)


def _read_angles(request: ReadRequest) -> NominalAngles:
    path, stack = request.path, _open_stack(request.path)
    if sum(size > 1 for size in stack.shape) > 1:
        raise InputError(f"{path} holds an array of shape {stack.shape}. Pass a list with one angle for each view.")
    return NominalAngles(np.asarray(stack, float).ravel(), None, str(path), files=(path.absolute(),))


READER = Reader(
    name="NumPy",
    suffixes=(".npy",),
    matches_header=lambda header: header.startswith(npy_format.MAGIC_PREFIX),
    read=lambda request: ParsedFile("NumPy", _open_stack(request.path)),
    read_angles=_read_angles,
    has_separate_references=True,
)
