"""Gatan DigitalMicrograph DM3 and DM4 files: a tag tree, with the images under ImageList.

The structure of the tree is big-endian; the header gives the byte order of the values.
"""

from __future__ import annotations

import math
import struct
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np

from ctvp.diagnostics.formats import FormatNote
from ctvp.errors import InputError
from ctvp.io.readers.formats.raw import create_raw_stack
from ctvp.io.readers.formats.variables import select_image
from ctvp.io.readers.interface import Reader, ReadRequest
from ctvp.io.readers.lengths import convert_to_metres, round_to_single_precision
from ctvp.io.readers.parsed_file import NominalAngles, ParsedFile
from ctvp.io.readers.readings import build_readings
from ctvp.io.readers.stack import Stack, format_shape, to_stack_shape
from ctvp.io.text import find_angle_unit

MAX_TAGS = 500_000  # takes a few seconds to parse; a tilt series has a few thousand
_MAX_DEPTH = 64
_MAX_TYPE_FIELDS = 1024
_MAX_TEXT_BYTES = 512  # longer arrays are not loaded
_GROUP_TAG, _VALUE_TAG = 20, 21
_UINT16_TYPE, _STRUCT_TYPE, _STRING_TYPE, _ARRAY_TYPE = 4, 15, 18, 20  # text is an array of uint16
_SCALAR_FORMATS = {2: "h", 3: "i", 4: "H", 5: "I", 6: "f", 7: "d", 8: "B", 9: "b", 10: "B", 11: "q", 12: "Q"}

_DTYPES = {1: "i2", 2: "f4", 3: "c8", 6: "u1", 7: "i4", 9: "i1", 10: "u2", 11: "u4", 12: "f8", 13: "c16", 14: "u1"}
_DTYPES |= {39: "i8", 40: "u8"}
_COLOUR_TYPES = (8, 23)  # used for thumbnails
_TILT_RANGE_TAGS = ("Minimum tilt angle (deg)", "Maximum tilt angle (deg)", "Tilt angle step (deg)")


@dataclass(frozen=True)
class ArrayTag:
    """The location of an array in the file, and its content if it is a short text."""

    offset: int
    byte_count: int
    byte_order: str
    text: str = ""


class TagGroup(dict[str, "TagGroup | ArrayTag | float"]):
    """Tags by name, or by index if they have none. The getters return an empty result for a missing path of names."""

    @property
    def subgroups(self) -> list[TagGroup]:
        return [value for value in self.values() if isinstance(value, TagGroup)]

    @property
    def numbers(self) -> list[float]:
        """The scalar values, sorted by name where the names are indices: the file stores "10" before "2"."""
        tags = sorted(self.items(), key=lambda tag: int(tag[0]) if tag[0].isdecimal() else 0)
        return [value for _, value in tags if isinstance(value, int | float)]

    def find(self, *names: str) -> TagGroup | ArrayTag | float | None:
        return (self.get_group(*names[:-1]) if len(names) > 1 else self).get(names[-1])

    def get_group(self, *names: str) -> TagGroup:
        return value if isinstance(value := self.find(*names), TagGroup) else TagGroup()

    def get_number(self, *names: str) -> float | None:
        return value if isinstance(value := self.find(*names), int | float) and math.isfinite(value) else None

    def get_text(self, *names: str) -> str:
        return value.text if isinstance(value := self.find(*names), ArrayTag) else ""


class _TagParser:
    def __init__(self, file: BinaryIO, path: Path) -> None:
        self.file, self.path = file, path
        self.file_bytes = path.stat().st_size
        self.tag_count = 0
        self.is_dm4 = self.unpack(">I") == (4,)
        self.count_format = "Q" if self.is_dm4 else "I"
        _, is_little_endian = self.unpack(f">{self.count_format}I")
        self.byte_order = "<" if is_little_endian else ">"

    def unpack(self, struct_format: str) -> tuple:
        byte_count = struct.calcsize(struct_format)
        if len(data := self.file.read(byte_count)) < byte_count:
            raise EOFError("it ends in the middle of its tags")
        return struct.unpack(struct_format, data)

    def read_group(self, depth: int) -> TagGroup:
        (member_count,) = self.unpack(f">2x{self.count_format}")
        self.tag_count += member_count
        if depth > _MAX_DEPTH or self.tag_count > MAX_TAGS:
            raise InputError(
                f"{self.path} declares more than {MAX_TAGS:,} tags or {_MAX_DEPTH} levels of nesting. "
                "If it is not damaged, save it as MRC."
            )
        group = TagGroup()
        for index in range(member_count):
            tag_type, name_length = self.unpack(">BH")
            (name,) = self.unpack(f"{name_length}s" + "8x" * self.is_dm4)  # DM4 also stores the tag's size
            if tag_type not in (_GROUP_TAG, _VALUE_TAG):
                raise ValueError(f"expected a tag before byte {self.file.tell()}")
            value = self.read_group(depth + 1) if tag_type == _GROUP_TAG else self.read_value()
            group.setdefault(name.decode("latin-1") or str(index), value)
        return group

    def read_value(self) -> ArrayTag | float:
        delimiter, field_count = self.unpack(f">4s{self.count_format}")
        if delimiter != b"%%%%" or not 0 < field_count <= _MAX_TYPE_FIELDS:
            raise ValueError(f"expected a value before byte {self.file.tell()}")
        type_code, *type_fields = self.unpack(f">{field_count}{self.count_format}")
        if type_code in _SCALAR_FORMATS:
            return self.unpack(self.byte_order + _SCALAR_FORMATS[type_code])[0]
        offset, byte_count = self.file.tell(), _count_bytes(type_code, type_fields)
        if offset + byte_count > self.file_bytes:
            raise EOFError(f"it has {self.file_bytes} bytes, but a tag extends to byte {offset + byte_count}")
        text = ""
        if byte_count <= _MAX_TEXT_BYTES and (type_code, *type_fields[:1]) == (_ARRAY_TYPE, _UINT16_TYPE):
            text = self.file.read(byte_count).decode("utf-16-le" if self.byte_order == "<" else "utf-16-be", "replace")
        self.file.seek(offset + byte_count)
        return ArrayTag(offset, byte_count, self.byte_order, text)


def _count_bytes(type_code: int, type_fields: list[int]) -> int:
    """Return the size of a value from its type description."""
    if type_code in _SCALAR_FORMATS:
        return struct.calcsize("<" + _SCALAR_FORMATS[type_code])
    if type_code == _STRING_TYPE and type_fields:
        return type_fields[0]
    if type_code == _STRUCT_TYPE:  # two counts, then the name length and the type of each member
        return sum(_count_bytes(member_type, []) for member_type in type_fields[3::2])
    if type_code == _ARRAY_TYPE and len(type_fields) > 1:  # the element's type description, then the length
        return _count_bytes(type_fields[0], type_fields[1:-1]) * type_fields[-1]
    raise ValueError(f"a tag has the unknown type {type_code}")


def _matches_header(header: bytes) -> bool:
    """The header consists of the version, the file's length, and a byte order flag of 0 or 1."""
    byte_order_flags = {b"\0\0\0\3": header[8:12], b"\0\0\0\4": header[12:16]}
    return byte_order_flags.get(header[:4]) in (b"\0\0\0\1", bytes(4))


def _read_dm(request: ReadRequest) -> ParsedFile:
    with request.path.open("rb") as file:
        root = _TagParser(file, request.path).read_group(depth=0)
    image = _select_image(root.get_group("ImageList").subgroups, request)
    frames = _open_stack(image, request.path)
    parsed = ParsedFile("DigitalMicrograph", frames, has_known_view_axis=len(frames) > 1, top_row_first=True)
    calibrations = image.get_group("ImageData", "Calibrations", "Dimension").subgroups
    column_axis, _, view_axis, *_ = calibrations + [TagGroup()] * 3
    column_spacing = round_to_single_precision(column_axis.get_number("Scale") or 0)
    parsed.pixel_size = convert_to_metres(column_spacing, column_axis.get_text("Units"))
    if len(frames) > 1:
        parsed.angles = _read_tilts(image.get_group("ImageTags"), view_axis, len(frames), request.path)
    else:
        stage_tilt = image.get_number("ImageTags", "Microscope Info", "Stage Position", "Stage Alpha")
        parsed.readings = build_readings({"Stage Alpha": stage_tilt}, "degrees")
    return parsed


def _get_shape(image: TagGroup) -> tuple[int, ...]:
    return tuple(int(size) for size in image.get_group("ImageData", "Dimensions").numbers[::-1])


def _select_image(images: list[TagGroup], request: ReadRequest) -> TagGroup:
    """Return the greyscale image with the requested name or number; by default the only stack, or the only image."""
    images = [
        image
        for image in images
        if image.get_number("ImageData", "DataType") not in _COLOUR_TYPES and len(_get_shape(image)) > 1
    ]
    names = [[image.get_text("Name") or "image", str(number)] for number, image in enumerate(images, 1)]
    return images[select_image(request, names, [math.prod(_get_shape(image)[:-2]) for image in images])]


def _open_stack(image: TagGroup, path: Path) -> Stack:
    data, type_code = image.find("ImageData", "Data"), image.get_number("ImageData", "DataType")
    shape = to_stack_shape(_get_shape(image), path)
    if type_code not in _DTYPES or not isinstance(data, ArrayTag):
        raise InputError(
            f"{path} has the unsupported DigitalMicrograph data type {type_code}. Save it as integers or reals."
        )
    dtype = np.dtype(data.byte_order + _DTYPES[int(type_code)])
    if data.byte_count != math.prod(shape) * dtype.itemsize:
        raise ValueError(f"its image of {format_shape(shape)} values has {data.byte_count} bytes")
    return create_raw_stack(path, data.offset, shape, dtype)


def _read_tilts(tags: TagGroup, view_axis: TagGroup, view_count: int, path: Path) -> NominalAngles | str:
    """Return the tilt angles, or the reason why they are unknown.

    The sources are, in order: the list of tilts, the calibration of the view axis, and the tomography setup.
    """
    tilt_list = tags.get_group("Meta Data", "Dimension info", "2")
    tilts, units = tilt_list.get_group("Data").numbers, find_angle_unit(tilt_list.get_text("Label"))
    if len(tilts) == view_count and units:
        return NominalAngles(np.array(tilts, float), units, "its list of tilts")
    if (units := find_angle_unit(view_axis.get_text("Units"))) and (step := view_axis.get_number("Scale")):
        origin_index = view_axis.get_number("Origin") or 0
        return NominalAngles((np.arange(view_count) - origin_index) * step, units, "its third axis")

    setup = tags.get_group("Tomography", "Tomography setup", "Tilt angles")
    min_tilt, max_tilt, step = map(setup.get_number, _TILT_RANGE_TAGS)
    if min_tilt is None or max_tilt is None or not step:
        return f"it holds no angles, and there is no {path.stem}.rawtlt or .tlt next to it"
    planned_count = (max_tilt - min_tilt) / abs(step) + 1
    if abs(planned_count - view_count) > 0.5 or setup.get_text("Tilt model") not in ("", "equal"):
        return (
            f"its {view_count} views do not match equal steps of {step:g} from {min_tilt:g} to {max_tilt:g}, "
            "as in its tomography setup"
        )
    first, last = (max_tilt, min_tilt) if setup.get_text("Tilt direction").startswith("max") else (min_tilt, max_tilt)
    note = FormatNote.ANGLES_FROM_RANGE.format(first=first, last=last, origin="the tomography setup")
    return NominalAngles(np.linspace(first, last, view_count), "degrees", "its tomography setup", (note,))


READER = Reader("DigitalMicrograph", (".dm3", ".dm4"), _matches_header, _read_dm, has_datasets=True)
