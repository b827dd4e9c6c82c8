"""The ESRF data format (EDF): blocks of a text header and raw pixels, and the .info file of a tomography scan."""

from __future__ import annotations

import math
import re
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ctvp.diagnostics.formats import FormatNote
from ctvp.errors import InputError
from ctvp.io.readers.concatenation import concatenate_parts
from ctvp.io.readers.formats.raw import create_raw_stack
from ctvp.io.readers.interface import Reader, ReadRequest
from ctvp.io.readers.lengths import convert_to_metres
from ctvp.io.readers.numbering import find_frame_numbers
from ctvp.io.readers.parsed_file import INVALID, PROJECTION, NominalAngles, ParsedFile
from ctvp.io.readers.readings import build_readings, infer_angles_from_readings
from ctvp.io.readers.stack import Stack, format_shape
from ctvp.io.text import parse_number, read_text

MAX_BLOCKS = 50_000  # takes a few seconds to parse
_MAX_HEADER_BYTES = 2**18
_ALIGNMENT_BYTES = 2048  # headers and pixels are padded by less than this
_HEADER_START = re.compile(rb"\s*\{\s[^{}=\"]*=")
_HEADER_END = re.compile(rb"\}\r?\n")
_INTEGER_SIZES = {"byte": 1, "char": 1, "8": 1, "short": 2, "shortinteger": 2, "16": 2}
_INTEGER_SIZES |= {"integer": 4, "int": 4, "long": 4, "32": 4, "64": 8}
_DTYPES = {
    **{f"signed{name}": f"i{size}" for name, size in _INTEGER_SIZES.items()},
    **{f"unsigned{name}": f"u{size}" for name, size in _INTEGER_SIZES.items()},
    **dict.fromkeys(("float", "floatvalue", "floatieee32", "float32", "real"), "f4"),
    **dict.fromkeys(("double", "doublevalue", "floatieee64", "doubleieee64", "float64"), "f8"),
}

Header = dict[str, str]  # with lower-case keys


def _read_edf(request: ReadRequest) -> ParsedFile:
    path, file_bytes = request.path, request.path.stat().st_size
    blocks: list[ParsedFile] = []
    with path.open("rb") as file:
        while header := _read_next_header(file):
            if len(blocks) == MAX_BLOCKS:
                raise InputError(f"{path} exceeds the limit of {MAX_BLOCKS:,} blocks. Convert it to HDF5.")
            if "dim_1" not in header:  # a global header, without pixels
                continue
            image_header, stack = header, _open_block(header, path, file.tell())
            readings = build_readings(_parse_numbers(header), frame_count=len(stack))
            pixel_size = convert_to_metres(_get_number(header, "psize_1"), "m")
            blocks.append(ParsedFile("EDF", stack, readings=readings, pixel_size=pixel_size))
            data_bytes = max(math.prod(stack.shape) * stack.dtype.itemsize, _get_integer(header, "size"))
            file.seek(min(file.tell() + data_bytes, file_bytes))
    if not blocks:
        raise ValueError("none of its headers has image dimensions")
    parsed = concatenate_parts(blocks, [path] * len(blocks))
    if path.stem.startswith("darkend") and len(parsed.frames) == 1:
        _average_summed_dark(parsed, image_header, path)
    return parsed


def _read_next_header(file: BinaryIO) -> Header | None:
    """Parse the header at the file's position, and seek past it. Return None at the end of the file."""
    offset, data = file.tell(), b""
    while not (end := _HEADER_END.search(data)):
        chunk = file.read(max(len(data), _ALIGNMENT_BYTES))
        if not chunk and not data.strip(b"\0 \r\n"):
            return None
        if not chunk or len(data) > _MAX_HEADER_BYTES:
            raise EOFError(f"the header at byte {offset} is not terminated")
        data += chunk
    if not _HEADER_START.match(data):
        raise ValueError(f"expected a header at byte {offset}")
    file.seek(offset + end.end())
    return _parse_entries(data[: end.start()].decode("latin-1").replace("{", "\n").replace(";", "\n"))


def _parse_entries(text: str) -> Header:
    entries = (line.partition("=") for line in text.split("\n"))
    return {key.strip().lower(): value.strip() for key, separator, value in entries if separator}


def _get_number(header: Header, key: str) -> float | None:
    return parse_number(header.get(key, ""), ".")


def _get_integer(header: Header, key: str) -> int:
    return int(_get_number(header, key) or 0)


def _parse_numbers(header: Header) -> dict[str, float | None]:
    """Return the header's entries and its motor positions as numbers."""
    motors = dict(zip(header.get("motor_mne", "").split(), header.get("motor_pos", "").split(), strict=False))
    return {name: parse_number(value, ".") for name, value in (header | motors).items()}


def _open_block(header: Header, path: Path, offset: int) -> Stack:
    """Return the frames that `header` describes, which start at byte `offset`."""
    if not header.get("compression", "no").lower().startswith("no") or "edf_binaryfilename" in header:
        raise InputError(f"{path} is compressed, or stores its pixels in another file. Save it as uncompressed EDF.")
    if (type_name := header.get("datatype", "")).lower() not in _DTYPES:
        raise InputError(f"{path} has the unknown pixel type {type_name!r}. Save it as 8, 16 or 32-bit greyscale.")
    byte_order = ">" if header.get("byteorder", "").lower().startswith("high") else "<"
    dtype = np.dtype(byte_order + _DTYPES[type_name.lower()])
    depth, height, width = (_get_integer(header, key) if key in header else 1 for key in ("dim_3", "dim_2", "dim_1"))
    shape = depth, height, width
    declared_bytes, value_count = _get_integer(header, "size"), math.prod(shape)
    if type_name.lower().endswith("long") and declared_bytes == 8 * value_count:  # the writer's C long had 64 bits
        dtype = np.dtype(f"{dtype.str[:2]}8")
    if "size" in header and not 0 <= declared_bytes - value_count * dtype.itemsize < _ALIGNMENT_BYTES:
        raise ValueError(f"its header declares {declared_bytes} bytes for {format_shape(shape)} values of {type_name}")
    return create_raw_stack(path, offset, shape, dtype)


def _find_info_file(directory: Path) -> Path | None:
    """Return the .info file that is named after `directory`, or else the only one."""
    paths = list(directory.glob("*.info"))
    paths = [path for path in paths if path.stem == directory.absolute().name] or paths
    return paths[0] if len(paths) == 1 else None


def _average_summed_dark(parsed: ParsedFile, header: Header, path: Path) -> None:
    """Divide the ESRF's darkend0000.edf, which is the sum of the darks, by their count."""
    dark_count = _get_integer(header, "no_summed")
    if not dark_count and (info_path := _find_info_file(path.parent)):
        dark_count = _get_integer(_parse_entries(read_text(info_path)), "dark_n")
    if dark_count > 1:
        parsed.frames = parsed.frames.rescale(1 / dark_count)
        parsed.notes.append(FormatNote.SUMMED_DARK_AVERAGED.format(file_name=path.name, dark_count=dark_count))


def add_scan_info(parsed: ParsedFile, directory: Path) -> None:
    """Apply the view count, angular range and pixel size of the .info file in `directory` to a series of files.

    Frames beyond the view count are the return images, which are taken to check for motion. They are excluded.
    """
    if not (info_path := _find_info_file(directory)):
        return
    info = _parse_entries(read_text(info_path))
    view_count = _get_integer(info, "tomo_n")
    frame_numbers = find_frame_numbers(parsed.frame_names) if parsed.frame_names else None
    if view_count < 2 or frame_numbers is None or frame_numbers.min() >= view_count:
        return
    parsed.files.append(info_path.absolute())
    parsed.pixel_size = convert_to_metres(_get_number(info, "pixelsize"), "um") or parsed.pixel_size
    values = {"file_name": info_path.name, "view_count": view_count}
    if return_count := int(np.sum(frame_numbers >= view_count)):
        parsed.image_keys = np.where(frame_numbers < view_count, PROJECTION, INVALID)
        parsed.has_known_view_axis = True
        parsed.notes.append(FormatNote.RETURN_FRAMES_EXCLUDED.format(frame_count=return_count, **values))
    infer_angles_from_readings(parsed)
    if isinstance(parsed.angles, str) and (span := _get_number(info, "scanrange")):
        note = FormatNote.ANGLES_FROM_STEP_COUNT.format(span=span, **values)
        parsed.angles = NominalAngles(frame_numbers * span / view_count, "degrees", info_path.name, (note,))


READER = Reader(
    "EDF", (".edf",), lambda header: bool(_HEADER_START.match(header)), _read_edf, has_separate_references=True
)
