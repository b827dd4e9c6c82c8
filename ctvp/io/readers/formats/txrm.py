"""Zeiss .txrm and .xrm files: an OLE container with one stream for each view.

olefile locates the streams once. They are then read directly, as it parses the whole allocation table on each
opening and loads each stream whole.
"""

from __future__ import annotations

import math
import struct
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from ctvp.array_types import Float64Array, IndexArray
from ctvp.diagnostics.formats import FormatNote
from ctvp.errors import InputError
from ctvp.io.readers.formats.npy import create_array_stack
from ctvp.io.readers.formats.raw import check_file_size
from ctvp.io.readers.interface import Reader, ReadRequest, import_optional_library
from ctvp.io.readers.lengths import convert_to_metres, round_to_single_precision
from ctvp.io.readers.parsed_file import NominalAngles, ParsedFile
from ctvp.io.readers.stack import MAX_FRAMES, BoxReads, Source, Stack, check_stack_shape, wrap_read_errors
from ctvp.scan.scan import PixelType

_OLE_SIGNATURE = b"\xd0\xcf\x11\xe0"
_HEADER = struct.Struct("<30xH12xI")  # log2 of the sector size, and the sector count of the allocation table (FAT)
_VALID_SECTOR_SHIFTS = (9, 12)
_MINI_STREAM_CUTOFF = 4096  # bytes; shorter streams are packed into common sectors

_DTYPES: dict[int, np.dtype] = {3: np.dtype("u1"), 5: np.dtype("<u2"), 10: np.dtype("<f4")}
_IMAGES_PER_STORAGE = 100
_UNSET_SOURCE_DISTANCES = (0, 1)  # mm; written by zone-plate microscopes
_CONE_GEOMETRY = 1  # the value of XrayGeometry


@dataclass(frozen=True)
class StreamSource(Source):
    """One stream for each frame. Each array in `extents` lists a stream's fragments as (file offset, length)."""

    stream_names: tuple[str, ...]
    extents: tuple[IndexArray, ...] = field(compare=False)

    def read_boxes(self, reads: BoxReads) -> None:
        row_bytes = self.shape[2] * self.dtype.itemsize
        with wrap_read_errors(self.files[0]), self.files[0].open("rb") as file:
            for out, (frames, rows, columns) in reads:
                for frame, extents in zip(out, self.extents[frames], strict=True):
                    data = bytearray()
                    start, stop = rows.start * row_bytes, rows.stop * row_bytes  # relative to the current extent
                    for offset, length in extents.tolist():
                        if start < length and stop > 0:
                            file.seek(offset + max(start, 0))
                            data += file.read(min(stop, length) - max(start, 0))
                        start, stop = start - length, stop - length
                    frame[...] = np.frombuffer(data, self.dtype).reshape(len(frame), self.shape[2])[:, columns]


@contextmanager
def open_container(path: Path) -> Iterator[OleContainer]:
    olefile = import_optional_library("olefile", path)

    class LargeOleFile(olefile.OleFileIO):  # type: ignore[name-defined]
        def loadfat_sect(self, sectors: Any) -> None:
            """Extend the FAT in place. olefile copies it for each sector, which takes minutes for a large scan."""
            for sector in self.sect2array(sectors) if isinstance(sectors, bytes) else sectors:
                if sector in (olefile.ENDOFCHAIN, olefile.FREESECT):
                    return
                self.fat.extend(self.sect2array(self.getsect(sector)))

    with path.open("rb") as file:
        sector_shift, fat_sector_count = _HEADER.unpack(file.read(_HEADER.size))
        if sector_shift not in _VALID_SECTOR_SHIFTS:
            raise ValueError("its header has an invalid sector size")
        check_file_size(path, fat_sector_count << sector_shift)  # olefile would loop endlessly over a damaged FAT
        file.seek(0)
        with LargeOleFile(file) as ole:
            yield OleContainer(ole, path)


class OleContainer:
    """An open OLE file. Stream names are case-insensitive."""

    def __init__(self, ole: Any, path: Path) -> None:
        self.ole, self.path = ole, path
        self.next_sectors = np.asarray(ole.fat, np.int64)

    def get_size(self, name: str) -> int:
        """Return the size of a stream in bytes, or 0 if it is missing."""
        return entry.size if (entry := self._find_entry(name)) else 0

    def read_numbers(self, name: str, dtype: str) -> Float64Array:
        """Return the values in a stream; none if it is missing or has more than `MAX_FRAMES`."""
        itemsize = np.dtype(dtype).itemsize
        if not 0 < self.get_size(name) <= MAX_FRAMES * itemsize:
            return np.empty(0)
        data = self.ole.openstream(name).read()
        with np.errstate(invalid="ignore"):
            return np.frombuffer(data, dtype, len(data) // itemsize).astype(float)

    def read_number(self, name: str, dtype: str) -> float:
        """Return the first value in a stream, or 0 if it is missing."""
        return float(next(iter(self.read_numbers(name, dtype)), 0))

    def open_stack(self, names: Iterable[str], frame_shape: tuple[int, int], dtype: PixelType) -> Stack:
        """Return a stack with one frame from each named stream."""
        frame_bytes, stream_names = math.prod(frame_shape) * dtype.itemsize, []
        for name in names:  # consumed lazily, as a damaged frame count may be huge
            if self.get_size(name) != frame_bytes:
                raise ValueError(f"{name} has {self.get_size(name)} bytes, but a frame has {frame_bytes}")
            stream_names.append(name)
        check_file_size(self.path, len(stream_names) * frame_bytes)
        shape, files = (len(stream_names), *frame_shape), (self.path.absolute(),)
        if frame_bytes < _MINI_STREAM_CUTOFF:
            data = b"".join(self.ole.openstream(name).read() for name in stream_names)
            return create_array_stack(np.frombuffer(data, dtype).reshape(shape), str(self.path), files)
        extents = tuple(self._find_extents(name, frame_bytes) for name in stream_names)
        check_file_size(self.path, max(int(stream_extents.sum(axis=1).max()) for stream_extents in extents))
        return Stack.from_source(StreamSource(files, shape, dtype, tuple(stream_names), extents), self.path)

    def _find_entry(self, name: str) -> Any:
        entry = self.ole.root
        for component in name.lower().split("/"):
            entry = entry and entry.kids_dict.get(component)
        return entry

    def _find_extents(self, name: str, byte_count: int) -> IndexArray:
        """Follow a stream's sector chain, and return (file offset, length) for each run of consecutive sectors."""
        sector, sector_bytes, extents = self._find_entry(name).isectStart, self.ole.sectorsize, []
        while byte_count > 0:
            if not 0 <= sector < len(self.next_sectors):
                raise EOFError(f"the sector chain of {name} ends early")
            successors = self.next_sectors[sector : sector + math.ceil(byte_count / sector_bytes)]
            jumps = np.flatnonzero(successors != sector + 1 + np.arange(len(successors)))
            run_length = int(jumps[0]) + 1 if jumps.size else len(successors)
            extents.append(((sector + 1) * sector_bytes, min(run_length * sector_bytes, byte_count)))
            sector = int(successors[run_length - 1])
            byte_count -= run_length * sector_bytes
        return np.array(extents, np.int64)


def _read_txrm(request: ReadRequest) -> ParsedFile:
    path = request.path
    if path.suffix.lower() == ".txm":
        raise InputError(f"{path} has the suffix of a reconstructed Zeiss volume. Pass the .txrm with the projections.")
    with open_container(path) as container:
        parsed = _read_projections(container)
        view_count = len(parsed.frames)
        angles = container.read_numbers("ImageInfo/Angles", "<f4")[:view_count]
        if len(angles):
            parsed.readings["ImageInfo/Angles"] = parsed.angles = NominalAngles(angles, "degrees", "ImageInfo/Angles")
        pixel_size_um = round_to_single_precision(container.read_number("ImageInfo/PixelSize", "<f4"))
        parsed.pixel_size = convert_to_metres(pixel_size_um, "um")
        _attach_flats(container, parsed)
        _attach_source(container, parsed)
        _report_ignored_shifts(container, parsed)
    return parsed


def _read_projections(container: OleContainer) -> ParsedFile:
    path = container.path
    planned_count, acquired_count, height, width, type_code = (
        int(container.read_number(f"ImageInfo/{name}", "<u4"))
        for name in ("NoOfImages", "ImagesTaken", "ImageHeight", "ImageWidth", "DataType")
    )
    if not (planned_count and height and width):
        raise InputError(f"{path} is an OLE container but not a Zeiss scan, or it is damaged. Check the path.")
    if type_code not in _DTYPES:
        raise InputError(f"{path} has the unsupported Zeiss data type {type_code}. Export it with 16 or 32 bits.")
    view_count = acquired_count if 0 < acquired_count < planned_count else planned_count
    check_stack_shape((view_count, height, width), _DTYPES[type_code], path)
    names = (f"ImageData{index // _IMAGES_PER_STORAGE + 1}/Image{index + 1}" for index in range(view_count))
    frames = container.open_stack(names, (height, width), _DTYPES[type_code])
    parsed = ParsedFile("Zeiss TXRM", frames, has_known_view_axis=view_count > 1)
    if view_count < planned_count:
        note = FormatNote.ACQUISITION_INCOMPLETE.format(planned_count=planned_count, view_count=view_count)
        parsed.notes.append(note)
    return parsed


def _attach_flats(container: OleContainer, parsed: ParsedFile) -> None:
    """Attach the reference images. Their dtype is inferred from their size, as the stream that stores it varies."""
    view_count, height, width = parsed.frames.shape
    names = [f"MultiReferenceData/Image{index + 1}" for index in range(view_count)]
    names = [name for name in names if container.get_size(name)] or ["ReferenceData/Image"]
    frame_bytes = container.get_size(names[0])
    if dtypes := [dtype for dtype in _DTYPES.values() if frame_bytes == height * width * dtype.itemsize]:
        parsed.references["flats"] = container.open_stack(names, (height, width), dtypes[0])
    elif frame_bytes:
        parsed.notes.append(FormatNote.REFERENCE_SHAPE_MISMATCH.format())
    else:
        parsed.notes.append(FormatNote.REFERENCES_NOT_STORED.format(kind="flats"))


def _attach_source(container: OleContainer, parsed: ParsedFile) -> None:
    """Set the distances of a cone beam. The file has them as coordinates in millimetres, relative to the axis."""
    to_source, to_detector = (
        abs(round_to_single_precision(container.read_number(f"ImageInfo/{end}toRADistance", "<f4"))) for end in "SD"
    )
    is_cone = (container.read_numbers("ImageInfo/XrayGeometry", "<u4")[:1] == _CONE_GEOMETRY).all()  # or unstated
    if is_cone and to_source not in _UNSET_SOURCE_DISTANCES:
        parsed.source_to_axis = convert_to_metres(to_source, "mm")
        parsed.source_to_detector = convert_to_metres(to_source + to_detector, "mm")
        parsed.is_pixel_size_at_axis = True


def _report_ignored_shifts(container: OleContainer, parsed: ParsedFile) -> None:
    view_count = len(parsed.frames)
    shifts = np.concatenate([container.read_numbers(f"Alignment/{axis}-Shifts", "<f4")[:view_count] for axis in "XY"])
    if view_count > 1 and (max_shift := float(np.abs(shifts).max(initial=0))) > 0:
        parsed.notes.append(FormatNote.INSTRUMENT_SHIFTS_IGNORED.format(max_shift=max_shift))


READER = Reader("Zeiss TXRM", (".txrm", ".xrm"), lambda header: header.startswith(_OLE_SIGNATURE), _read_txrm)
