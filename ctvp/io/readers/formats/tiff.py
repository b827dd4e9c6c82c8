"""TIFF files with one frame or a stack: classic TIFF, BigTIFF, ImageJ and OME."""

from __future__ import annotations

import html
import logging
import math
import re
import struct
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import groupby
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from ctvp.errors import InputError
from ctvp.io.readers.concatenation import concatenate_parts
from ctvp.io.readers.formats.raw import RawSource, check_file_size
from ctvp.io.readers.formats.variables import read_named_images
from ctvp.io.readers.interface import Reader, ReadRequest
from ctvp.io.readers.lengths import convert_to_metres, round_to_single_precision
from ctvp.io.readers.parsed_file import ParsedFile
from ctvp.io.readers.stack import BoxReads, Source, Stack, check_stack_shape, check_unpacked_size, wrap_read_errors
from ctvp.io.text import parse_number
from ctvp.scan.scan import Pixels

if TYPE_CHECKING:
    from tifffile import TiffFile, TiffPage

_MIN_PAGES_TO_EXTRAPOLATE = 10_000  # parsing this many pages takes a second or two
_SAMPLED_PAGE_COUNT = 100
_PHOTOMETRIC_RGB, _RESOLUTION_UNIT_CENTIMETRE = 2, 3
_GATAN_UNIT_TAG, _GATAN_SCALE_TAG = 65003, 65009  # of the columns


@dataclass(frozen=True)
class TiffSource(Source):
    """Frames that must be decoded. `locations` has each frame's page offset, and its plane in that page."""

    locations: tuple[tuple[int, int], ...]

    def read_boxes(self, reads: BoxReads) -> None:
        with _open_tiff(self.files[0]) as file:
            for out, (frames, rows, columns) in reads:
                for frame, (offset, plane) in zip(out, self.locations[frames], strict=True):
                    _decode_region(frame, file, offset, plane, rows, columns)


def _read_tiff(request: ReadRequest) -> ParsedFile:
    """Read all pages as one stack, unless OME metadata divide the pages of this file into several images."""
    path, images = request.path, {}
    with _open_tiff(path) as file:
        _check_pages(file, path)
        ome, pixel_size = file.ome_metadata or "", _read_pixel_size(file)
        page_lists: list[tuple[str, Any]] = [("pages", file.pages)]
        if len(re.findall(r"<(?:\w+:)?Image ", ome)) > 1 and len(set(re.findall(r'FileName="[^"]*"', ome))) < 2:
            page_lists = [(series.name or f"Image{index}", series) for index, series in enumerate(file.series)]
        for index, (name, pages) in enumerate(page_lists):
            stacks = _open_regular_pages(file, pages, path) or list(_open_pages(file, pages, path))
            parts = [ParsedFile("TIFF", stack, pixel_size=pixel_size, top_row_first=True) for stack in stacks]
            images[index] = name, concatenate_parts(parts, [path] * len(parts))
    return read_named_images(request, images)


@contextmanager
def _open_tiff(path: Path) -> Iterator[TiffFile]:
    import tifffile

    def drop_record(record: logging.LogRecord) -> bool:
        return False

    # tifffile logs what it cannot parse, and continues. This module checks the errors that matter.
    logger = logging.getLogger("tifffile")
    logger.addFilter(drop_record)
    try:
        with wrap_read_errors(path), path.open("rb") as stream, tifffile.TiffFile(stream) as file:
            yield file
    finally:
        logger.removeFilter(drop_record)


def _check_pages(file: TiffFile, path: Path) -> None:
    """Reject truncated files and multi-channel hyperstacks."""
    if not len(file.pages):
        raise EOFError("it holds no image")
    file.filehandle.seek(cast(int, file.pages.next_page_offset))
    if struct.unpack(file.tiff.offsetformat, file.filehandle.read(file.tiff.offsetsize))[0]:
        raise EOFError(f"the page after number {len(file.pages)} cannot be read")
    imagej = file.imagej_metadata or {}
    ome = {axis: int(size) for axis, size in re.findall(r' Size([CZT])="(\d+)"', file.pages.first.description)}
    channel_count = imagej.get("channels", ome.get("C", 1))
    # tifffile labels the axis of an ordinary stack as channels, so they are only real if there is a second axis.
    if channel_count > 1 and imagej.get("slices", ome.get("Z", 1)) * imagej.get("frames", ome.get("T", 1)) > 1:
        raise InputError(f"{path} is a hyperstack of {channel_count} channels. Save one channel separately.")


def _open_regular_pages(file: TiffFile, pages: Sequence[TiffPage], path: Path) -> list[Stack]:
    """Return one stack if there are very many `pages`, and a sample is uncompressed, alike and equally spaced."""
    if (page_count := len(pages)) < _MIN_PAGES_TO_EXTRAPOLATE:
        return []
    check_stack_shape((page_count, 1, 1), np.dtype("u1"), path)
    indices = [0, 1, *np.linspace(2, page_count - 1, _SAMPLED_PAGE_COUNT, dtype=int).tolist()]
    first, second, *_ = sample = [pages[index].aspage() for index in indices]
    start, stride = first.dataoffsets[0], second.dataoffsets[0] - first.dataoffsets[0]
    is_regular = all(
        page.is_final and page.ndim == 2 and page.hash == first.hash and page.dataoffsets[0] == start + index * stride
        for index, page in zip(indices, sample, strict=True)
    )
    if not is_regular or stride <= 0:
        return []
    source, offsets = next(_open_pages(file, sample, path)).source, range(start, start + page_count * stride, stride)
    return [Stack.from_source(RawSource(source.files, (page_count, *source.shape[1:]), source.dtype, offsets), path)]


def _open_pages(file: TiffFile, pages: Iterable[TiffPage], path: Path) -> Iterator[Stack]:
    """Yield a stack for each run of `pages` with one layout. Thumbnails and masks are omitted."""
    full_width = file.pages.first.imagewidth
    pages = (page.aspage() for page in pages)
    pages = (page for page in pages if not (page.is_mask or (page.is_reduced and page.imagewidth < full_width)))
    for (dtype, (height, width), is_raw), run in groupby(pages, _get_layout):
        if dtype is None:
            raise InputError(f"{path} has an unknown pixel type. Save it as 8, 16 or 32-bit greyscale.")
        locations = tuple(location for page in run for location in _locate_frames(file, page, is_raw, path))
        shape, dtype = (len(locations), height, width), dtype.newbyteorder(file.byteorder)
        source_type = RawSource if is_raw else TiffSource
        yield Stack.from_source(source_type((path.absolute(),), shape, dtype, locations), path)


def _get_layout(page: TiffPage) -> tuple[np.dtype | None, tuple[int, int], bool]:
    """Return the dtype and the frame shape of `page`, and whether its frames are stored as plain arrays."""
    return page.dtype, page.shaped[2:4], page.is_final and page.shaped[4] == 1


def _locate_frames(file: TiffFile, page: Any, is_raw: bool, path: Path) -> Sequence[Any]:
    """Return the location of each frame in `page`, for a `RawSource` if `is_raw` and else for a `TiffSource`."""
    planar_samples, depth, height, width, interleaved_samples = page.shaped
    plane_count = planar_samples * depth
    if len(file.pages) == 1 and page.is_final:
        # A large ImageJ stack, or a truncated tifffile stack, has one page that is followed by all the frames.
        declared_count = (file.imagej_metadata or {}).get("images", 1)
        if '"truncated": true' in page.description and file.shaped_metadata:
            declared_count = int(np.prod(file.shaped_metadata[0]["shape"])) // (height * width * interleaved_samples)
        plane_count = max(plane_count, declared_count)
    check_stack_shape((plane_count, height, width), page.dtype, path)
    if is_raw:
        frame_bytes = height * width * page.dtype.itemsize
        check_file_size(path, page.dataoffsets[0] + plane_count * frame_bytes)
        locations = [page.dataoffsets[0] + plane * frame_bytes for plane in range(plane_count)]
    else:
        check_file_size(path, max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))))
        check_unpacked_size(page.nbytes if page.tiledepth > 1 else math.prod(page.chunks) * page.dtype.itemsize, path)
        locations = [(page.offset, plane) for plane in range(plane_count)]
    # tifffile writes a stack of three or four frames as the planes of one RGB image, and marks the file as "shaped".
    is_planar_colour = planar_samples > 1 and page.photometric == _PHOTOMETRIC_RGB and not file.is_shaped
    if interleaved_samples > 1 or is_planar_colour:
        if page.index == 0:
            _check_greyscale(page, path)
        return locations[:depth]
    return locations


def _check_greyscale(page: TiffPage, path: Path) -> None:
    check_unpacked_size(page.nbytes, path)
    channels = np.moveaxis(page.asarray(), page.axes.index("S"), 0)
    if len(channels) > 2 and not (channels[:3] == channels[0]).all():
        raise InputError(f"{path} is a colour (RGB) image. Save the frames in greyscale, or save one channel.")


def _decode_region(out: Pixels, file: TiffFile, page_offset: int, plane: int, rows: slice, columns: slice) -> None:
    """Copy `rows` and `columns` of a plane into `out`, decoding only the strips or tiles that intersect them."""
    import tifffile

    file.filehandle.seek(page_offset)
    page = tifffile.TiffPage(file, index=0)
    if page.tiledepth > 1:
        out[...] = page.asarray().reshape(-1, *page.shaped[2:])[plane, rows, columns, 0]
        return
    height, width = (page.tilelength, page.tilewidth) if page.is_tiled else (page.rowsperstrip, page.imagewidth)
    grid_rows, grid_columns = math.ceil(page.imagelength / height), math.ceil(page.imagewidth / width)
    for top in range(rows.start // height * height, rows.stop, height):
        for left in range(columns.start // width * width, columns.stop, width):
            index = (plane * grid_rows + top // height) * grid_columns + left // width
            if not page.databytecounts[index]:
                raise EOFError("a strip or tile of a frame was never written")
            file.filehandle.seek(page.dataoffsets[index])
            data = file.filehandle.read(page.databytecounts[index])
            segment = np.asarray(page.decode(data, index, jpegtables=page.jpegtables)[0])[0, :, :, 0]
            segment = segment[
                max(rows.start - top, 0) : rows.stop - top, max(columns.start - left, 0) : columns.stop - left
            ]
            out_top, out_left = max(top - rows.start, 0), max(left - columns.start, 0)
            out[out_top : out_top + segment.shape[0], out_left : out_left + segment.shape[1]] = segment


def _read_pixel_size(file: TiffFile) -> float | None:
    """Return the pixel size in metres from the OME metadata, a microscope's own tags, or the resolution tags."""
    page = file.pages.first
    if size := re.search(r'PhysicalSizeX="([^"]+)"', page.description):
        label = re.search(r'PhysicalSizeXUnit="([^"]+)"', page.description)
        return convert_to_metres(parse_number(size[1], "."), html.unescape(label[1]) if label else "um")
    vendor_sizes = (
        ((file.fei_metadata or {}).get("Scan", {}).get("PixelWidth"), "m"),
        ((file.sis_metadata or {}).get("pixelsizex"), "m"),
        ((file.tvips_metadata or {}).get("PixelSizeX"), "nm"),
        (page.tags.valueof(_GATAN_SCALE_TAG), page.tags.valueof(_GATAN_UNIT_TAG)),
        *((file.sem_metadata or {}).get(key, ())[1:] for key in ("ap_image_pixel_size", "ap_pixel_size")),  # Zeiss
    )
    for value, unit in (entry for entry in vendor_sizes if len(entry) == 2 and entry[0] is not None):
        if pixel_size := convert_to_metres(round_to_single_precision(parse_number(str(value), ".") or 0), str(unit)):
            return pixel_size
    pixel_count, length = page.tags.valueof("XResolution", (0, 1))[:2]
    if not pixel_count or "JEOL" in str(page.tags.valueof("Make")):  # JEOL's is the resolution of the camera
        return None
    if file.imagej_metadata and "unit" in file.imagej_metadata:
        return convert_to_metres(length / pixel_count, str(file.imagej_metadata["unit"]))
    # Dots per inch, and up to 500 per centimetre, are print resolutions.
    is_physical = page.resolutionunit == _RESOLUTION_UNIT_CENTIMETRE and pixel_count > 500 * length
    return convert_to_metres(length / pixel_count, "cm") if is_physical else None


READER = Reader(
    name="TIFF",
    suffixes=(".tif", ".tiff", ".btf", ".tf8"),
    matches_header=lambda header: header.startswith((b"II*\0", b"MM\0*", b"II+\0", b"MM\0+")),
    read=_read_tiff,
    has_datasets=True,
    has_separate_references=True,
)
