"""MRC stacks, with the tilt angles, tilt axis angle, acquisition times and pixel size from their headers."""

from __future__ import annotations

import struct
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from ctvp.array_types import Float64Array
from ctvp.diagnostics.formats import FormatNote
from ctvp.errors import InputError
from ctvp.io.readers.acquisition import AcquisitionTimes, NominalTiltAxis, parse_tilt_axis_angle
from ctvp.io.readers.formats.raw import check_file_size, create_raw_stack
from ctvp.io.readers.interface import Reader, ReadRequest
from ctvp.io.readers.lengths import convert_to_metres, round_to_single_precision
from ctvp.io.readers.parsed_file import NominalAngles, ParsedFile
from ctvp.io.text import is_text
from ctvp.scan.scan import PixelType

_HEADER_BYTES = 1024
_DTYPES = {0: "i1", 1: "i2", 2: "f4", 4: "c8", 6: "u2", 12: "f2"}  # by mode
_UNSUPPORTED_MODES = {3: "complex 16-bit integers", 16: "colour (RGB) frames", 101: "4-bit frames"}
_IMOD_STAMP = 1146047817
_SERIALEM_ITEM_BYTES = (2, 6, 4, 2, 2, 4, 2, 4, 2, 4, 2)  # for each bit of the flags; bit 0 is the tilt angle
_FEI_TYPES = (b"FEI1", b"FEI2")
_FEI_TILT_AXIS_FLAG = 1 << 12  # in the first bit mask of valid fields
_MAX_PIXEL_SIZE = 1e-3  # metres


class _Header:
    """The main header: mrcfile's standard `fields`, and the entries that IMOD and SerialEM add."""

    def __init__(self, path: Path) -> None:
        from mrcfile.dtypes import HEADER_DTYPE

        check_file_size(path, _HEADER_BYTES)
        with path.open("rb") as file:
            data = file.read(_HEADER_BYTES)
        self.byte_order = _detect_byte_order(data, path)
        self.fields = np.frombuffer(data, HEADER_DTYPE.newbyteorder(self.byte_order))[0]
        self.extended_type = bytes(self.fields["exttyp"])
        self.integer_count, self.real_count = struct.unpack_from(f"{self.byte_order}2h", data, 128)
        stamp, self.imod_flags = struct.unpack_from(f"{self.byte_order}2i", data, 152)
        self.is_from_imod = stamp == _IMOD_STAMP
        self.labels = data[224:]
        is_from_fei = self.extended_type in _FEI_TYPES and int(self.fields["nversion"]) == 20140
        self.has_top_row_first = not self.is_from_imod and (int(self.fields["mapr"]) == -2 or is_from_fei)


class _ExtendedMetadata(NamedTuple):
    """Values from the extended header. Angles are in degrees, and `tilt_axis_angle` follows IMOD's convention."""

    angles: Float64Array | None = None
    pixel_size: float | None = None
    tilt_axis_angle: float | None = None
    times: Float64Array | None = None


def _read_mrc(request: ReadRequest) -> ParsedFile:
    path = request.path
    header = _Header(path)
    fields = header.fields
    shape = int(fields["nz"]), int(fields["ny"]), int(fields["nx"])
    notes: list[str] = []
    frames = create_raw_stack(path, _HEADER_BYTES + int(fields["nsymbt"]), shape, _infer_dtype(header, path, notes))
    parsed = ParsedFile(
        "MRC", frames, has_known_view_axis=len(frames) > 1, notes=notes, top_row_first=header.has_top_row_first
    )

    with path.open("rb") as file:
        angles, parsed.pixel_size, tilt_axis_angle, times = _read_extended_header(file, header)
    if angles is not None and np.isfinite(angles).all() and np.ptp(angles) > 0 and np.abs(angles).max() <= 720:
        parsed.angles = NominalAngles(angles, "degrees", "the extended header")
        if times is not None and np.isfinite(times).all() and times.min() > 0 and np.ptp(times) > 0:
            parsed.acquisition_times = AcquisitionTimes(angles, times, "the extended header")
    else:
        parsed.angles = f"it holds no angles, and there is no {path.stem}.rawtlt, .tlt or .mdoc next to it"
    if angles is not None and (angles == angles[0]).all():  # one view, or several exposures of it
        parsed.readings = {"tilt": NominalAngles(angles, "degrees", "tilt")}

    spacing = float(fields["cella"]["x"]) / max(int(fields["mx"]), 1)
    if spacing != 1:  # writers store 1 if the pixel size is unknown
        parsed.pixel_size = convert_to_metres(round_to_single_precision(spacing), "angstrom") or parsed.pixel_size
    if tilt_axis_angle is None or not abs(tilt_axis_angle) <= 360:
        tilt_axis_angle = parse_tilt_axis_angle(header.labels.decode("latin-1"))
    if tilt_axis_angle is not None and path.suffix.lower() != ".ali":  # an aligned stack inherits the raw labels
        parsed.tilt_axis = NominalTiltAxis(tilt_axis_angle, "the header")
    return parsed


def has_top_row_first(path: Path) -> bool:
    """Return whether IMOD reverses the file's rows on reading, as it does for those that FEI's software wrote."""
    return _Header(path).has_top_row_first


def _detect_byte_order(header: bytes, path: Path) -> str:
    """Return the byte order that gives a valid mode and the smaller shape. The machine stamp is often wrong."""
    candidates = []
    for byte_order in "<>":
        *shape, mode = struct.unpack_from(f"{byte_order}4i", header)
        (extended_bytes,) = struct.unpack_from(f"{byte_order}i", header, 92)
        if min(shape) >= 0 and mode in _DTYPES | _UNSUPPORTED_MODES and extended_bytes >= 0:
            candidates.append((max(shape), byte_order))
    if not candidates:
        raise InputError(f"{path} is not an MRC file, or its header is damaged. Copy it again from its source.")
    return min(candidates)[1]


def _infer_dtype(header: _Header, path: Path, notes: list[str]) -> PixelType:
    """Return the dtype of the mode. Writers disagree on signedness, so that is inferred from the range of values."""
    mode = int(header.fields["mode"])
    if mode in _UNSUPPORTED_MODES:
        remedy = "complex floating-point values (mode 4)" if mode == 3 else "8, 16 or 32-bit greyscale"
        raise InputError(f"{path} holds {_UNSUPPORTED_MODES[mode]} (MRC mode {mode}). Save it as {remedy}.")
    minimum, maximum = float(header.fields["dmin"]), float(header.fields["dmax"])
    if mode == 1 and minimum >= 0 and 2**15 <= maximum < 2**16:
        notes.append(FormatNote.MRC_UNSIGNED_16_BIT.format(maximum=maximum))
        return np.dtype(f"{header.byte_order}u2")
    if mode != 0:
        return np.dtype(header.byte_order + _DTYPES[mode])
    if header.is_from_imod:
        return np.dtype("i1" if header.imod_flags & 1 else "u1")
    is_range_conclusive = minimum < 0 or maximum > 127
    is_signed = minimum < 0 if is_range_conclusive else 20140 <= header.fields["nversion"] < 21000
    notes.append(FormatNote.MRC_BYTE_SIGNEDNESS.format(signedness="signed" if is_signed else "unsigned"))
    return np.dtype("i1" if is_signed else "u1")


def _read_extended_header(file: BinaryIO, header: _Header) -> _ExtendedMetadata:
    """Read the extended header, which has one record for each frame in the layout of FEI, SerialEM or Agard."""
    extended_bytes, frame_count = int(header.fields["nsymbt"]), int(header.fields["nz"])

    def read_field(record_bytes: int, offset: int, code: str, count: int = frame_count) -> Float64Array | None:
        """Read the field with struct format `code` from `count` records. Return None if it is out of bounds."""
        field = struct.Struct(header.byte_order + code)
        if offset + field.size > record_bytes or record_bytes * count > extended_bytes:
            return None
        values: list[float] = []
        for index in range(count):
            file.seek(_HEADER_BYTES + index * record_bytes + offset)
            values += field.unpack(file.read(field.size))
        return np.array(values, float)

    def read_first(record_bytes: int, offset: int, code: str) -> float:
        values = read_field(record_bytes, offset, code, count=1)
        return 0.0 if values is None else float(values[0])

    def read_pixel_size(record_bytes: int, offset: int, code: str) -> float | None:
        pixel_size = read_first(record_bytes, offset, code)
        return convert_to_metres(pixel_size, "m") if pixel_size < _MAX_PIXEL_SIZE else None

    extended_type, integer_count, real_count = header.extended_type, header.integer_count, header.real_count
    if extended_type in _FEI_TYPES:
        record_bytes = int(read_first(4, 0, "i"))
        has_tilt_axis = int(read_first(record_bytes, 8, "I")) & _FEI_TILT_AXIS_FLAG
        return _ExtendedMetadata(
            angles=read_field(record_bytes, 100, "d"),
            pixel_size=read_pixel_size(record_bytes, 156, "d"),
            tilt_axis_angle=-read_first(record_bytes, 140, "d") if has_tilt_axis else None,  # FEI's is clockwise
            times=read_field(record_bytes, 12, "d"),
        )
    if min(integer_count, real_count) < 0 or extended_type in (b"CCP4", b"MRCO", b"HDF5"):
        return _ExtendedMetadata()
    # SerialEM reuses the two counts as the record's size in bytes and as flags for the items in it.
    record_bytes, flags = integer_count, real_count
    flagged_bytes = sum(item_bytes for bit, item_bytes in enumerate(_SERIALEM_ITEM_BYTES) if flags >> bit & 1)
    if extended_type == b"SERI" or (extended_type != b"AGAR" and record_bytes == flagged_bytes):
        centidegrees = read_field(record_bytes, 0, "h") if flags & 1 else None
        return _ExtendedMetadata(None if centidegrees is None else centidegrees / 100)
    # FEI's layout before MRC2014 has 32 reals and no integers. Some files store the record's size as integer count.
    if (integer_count, real_count) in ((0, 32), (128, 32)):
        tilt_axis_angle = read_first(128, 40, "f") * (-1 if header.labels.lstrip().startswith(b"Fei ") else 1)
        # A tilt axis angle of zero means that it is unset.
        return _ExtendedMetadata(read_field(128, 0, "f"), read_pixel_size(128, 44, "f"), tilt_axis_angle or None)
    return _ExtendedMetadata(read_field(4 * (integer_count + real_count), 4 * integer_count, "f"))


READER = Reader(
    name="MRC",
    suffixes=(".mrc", ".mrcs", ".st", ".ali", ".preali"),
    matches_header=lambda header: header[208:211] == b"MAP" and not is_text(header),
    read=_read_mrc,
)
