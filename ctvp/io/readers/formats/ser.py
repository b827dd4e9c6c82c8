"""FEI TIA image series (.ser), with the tilt angles from the accompanying .emi file."""

from __future__ import annotations

import re
import struct
from pathlib import Path

import numpy as np

from ctvp.diagnostics.formats import FormatNote
from ctvp.errors import InputError
from ctvp.io.readers.formats.raw import RawSource, check_file_size
from ctvp.io.readers.interface import Reader, ReadRequest
from ctvp.io.readers.lengths import convert_to_metres
from ctvp.io.readers.parsed_file import NominalAngles, ParsedFile
from ctvp.io.readers.stack import Stack, check_stack_shape
from ctvp.io.text import parse_number

_FILE_HEADER = struct.Struct("<4xHI4xII")  # version, element type, planned and acquired element count
_IMAGE_HEADER = struct.Struct("<8xd24xHII")  # pixel size in metres, data type, width, height
_FIRST_64_BIT_VERSION = 0x0220
_IMAGE_ELEMENT_TYPE = 0x4122
_DTYPES = {1: "u1", 2: "u2", 3: "u4", 4: "i1", 5: "i2", 6: "i4", 7: "f4", 8: "f8", 9: "c8", 10: "c16"}
_MAX_PIXEL_SIZE = 1e-3  # metres; diffraction patterns are calibrated in reciprocal metres
_EMI_TAIL_BYTES = 2**26  # the metadata of an .emi file follow a copy of the image
_STAGE_TILT_PATTERN = re.compile(rb"<Label>Stage A</Label>\s*<Value>([^<]{1,40})</Value>")


def _read_ser(request: ReadRequest) -> ParsedFile:
    path = request.path
    with path.open("rb") as file:
        version, element_type, planned_count, frame_count = _FILE_HEADER.unpack(file.read(_FILE_HEADER.size))
        if element_type != _IMAGE_ELEMENT_TYPE:
            raise InputError(f"{path} holds spectra, not images, or is damaged. Pass the series of images.")
        check_stack_shape((frame_count, 1, 1), np.dtype("u1"), path)
        offset_bytes = 8 if version >= _FIRST_64_BIT_VERSION else 4
        table_offset = int.from_bytes(file.read(offset_bytes), "little")
        check_file_size(path, table_offset + frame_count * offset_bytes)
        file.seek(table_offset)
        offsets = np.frombuffer(file.read(frame_count * offset_bytes), f"<u{offset_bytes}").tolist()
        check_file_size(path, max(offsets) + _IMAGE_HEADER.size)
        image_headers = []
        for offset in offsets:
            file.seek(offset)
            image_headers.append(_IMAGE_HEADER.unpack(file.read(_IMAGE_HEADER.size)))

    pixel_size, type_code, width, height = image_headers[0]
    if type_code not in _DTYPES or len({header[1:] for header in image_headers}) > 1:
        raise InputError(
            f"{path} holds images of differing sizes or of an unknown type. If it is not damaged, save it as MRC."
        )
    pixel_offsets = tuple(offset + _IMAGE_HEADER.size for offset in offsets)
    dtype = np.dtype("<" + _DTYPES[type_code])
    frames = Stack.from_source(RawSource((path.absolute(),), (frame_count, height, width), dtype, pixel_offsets), path)
    check_file_size(path, max(pixel_offsets) + height * width * dtype.itemsize)
    frames = frames.select(1, slice(None, None, -1))  # TIA stores the bottom row first
    parsed = ParsedFile("SER", frames, has_known_view_axis=frame_count > 1)
    parsed.pixel_size = convert_to_metres(pixel_size, "m") if pixel_size < _MAX_PIXEL_SIZE else None
    if frame_count < planned_count:
        note = FormatNote.ACQUISITION_INCOMPLETE.format(planned_count=planned_count, view_count=frame_count)
        parsed.notes.append(note)
    parsed.angles = "SER stores no tilt angle for each frame, and there is no .rawtlt or .tlt of the same name"
    if (emi_path := path.with_name(re.sub(r"_\d+$", "", path.stem) + ".emi")).is_file():
        _attach_tilts(parsed, emi_path)
    return parsed


def _attach_tilts(parsed: ParsedFile, emi_path: Path) -> None:
    """Attach the stage tilts as readings. An .emi has one for each .ser file, so usually none for a series' frames."""
    with emi_path.open("rb") as file:
        file.seek(max(emi_path.stat().st_size - _EMI_TAIL_BYTES, 0))
        texts = [match.decode("latin-1") for match in _STAGE_TILT_PATTERN.findall(file.read())]
    tilts = np.array([parse_number(text, "," if "," in text else ".") for text in texts], float)
    frame_count = len(parsed.frames)
    if len(tilts) == frame_count or (len(tilts) and frame_count == 1):
        name = "Stage A (tilt)"
        parsed.readings = {name: NominalAngles(tilts[:frame_count], "degrees", name)}
        parsed.files.append(emi_path.absolute())


READER = Reader("SER", (".ser",), lambda header: header.startswith(b"II\x97\x01"), _read_ser)
