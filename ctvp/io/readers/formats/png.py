"""PNG images of 8 or 16 bits, one for each view."""

from __future__ import annotations

import logging
import struct
from functools import partial
from pathlib import Path

import numpy as np

from ctvp.errors import InputError
from ctvp.io.readers.formats.npy import create_loaded_stack
from ctvp.io.readers.interface import Reader, ReadRequest
from ctvp.io.readers.parsed_file import ParsedFile
from ctvp.io.readers.stack import check_unpacked_size
from ctvp.scan.scan import Pixels

_HEADER = struct.Struct(">12x4sIIBB")  # chunk type, width, height, bit depth, colour type
_GREYSCALE_COLOUR_TYPE = 0
_MAX_SAMPLES_PER_PIXEL = 4
_TAIL_BYTES = 4096  # searched for the IEND chunk, as some programs append data after it

logging.getLogger("imagecodecs").addHandler(logging.NullHandler())  # libpng warns about harmless colour profiles


def _decode_png(path: Path) -> Pixels:
    import imagecodecs

    image = np.atleast_3d(imagecodecs.png_decode(path.read_bytes()))
    if image.shape[2] > 2 and not (image[..., 1:3] == image[..., :1]).all():
        raise InputError(f"{path} is a colour (RGB) image. Save the frames in greyscale, or save one channel.")
    return image[..., 0]


def _read_png(request: ReadRequest) -> ParsedFile:
    path, file_bytes = request.path, request.path.stat().st_size
    with path.open("rb") as file:
        chunk_type, width, height, bit_depth, colour_type = _HEADER.unpack(file.read(_HEADER.size))
        file.seek(max(file_bytes - _TAIL_BYTES, 0))
        if chunk_type != b"IHDR" or b"IEND" not in file.read():
            raise EOFError("its IHDR or IEND chunk is missing")
    shape, dtype = (1, height, width), np.dtype("u2" if bit_depth == 16 else "u1")
    frames = create_loaded_stack(partial(_decode_png, path.absolute()), shape, dtype, path)
    sample_count = 1 if colour_type == _GREYSCALE_COLOUR_TYPE else _MAX_SAMPLES_PER_PIXEL
    check_unpacked_size(max(height * width * sample_count * dtype.itemsize, file_bytes), path)
    return ParsedFile("PNG", frames, top_row_first=True)


READER = Reader("PNG", (".png",), lambda header: header.startswith(b"\x89PNG\r\n\x1a\n"), _read_png)
