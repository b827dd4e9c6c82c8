"""FITS images and cubes, as neutron instruments write them, read with Astropy."""

from __future__ import annotations

import math
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ctvp.errors import InputError
from ctvp.io.readers.formats.raw import check_file_size
from ctvp.io.readers.formats.variables import read_named_images
from ctvp.io.readers.interface import Reader, ReadRequest, import_optional_library
from ctvp.io.readers.parsed_file import ParsedFile
from ctvp.io.readers.readings import build_readings
from ctvp.io.readers.stack import (
    BoxReads,
    Source,
    Stack,
    check_stack_shape,
    check_unpacked_size,
    to_stack_shape,
    wrap_read_errors,
)
from ctvp.io.text import parse_number

MAX_HDUS = 5_000  # header-data units in a file; takes a few seconds to parse
_MAX_HEADER_BYTES = 2**20
_MAX_AXES = 8
_CARD_BYTES = 80


@contextmanager
def _open_fits(path: Path) -> Iterator[Any]:
    fits = import_optional_library("astropy.io.fits", path)
    # Astropy warns about every violation of the standard, and camera software has many. This module checks
    # those that matter.
    with wrap_read_errors(path), warnings.catch_warnings(action="ignore"), path.open("rb") as file:
        _check_primary_header(file.read(_MAX_HEADER_BYTES))
        file.seek(0)
        with fits.open(file, memmap=False, ignore_missing_simple=True) as hdus:
            yield hdus


def _check_primary_header(header: bytes) -> None:
    """Check END and NAXIS: Astropy would search the whole file for the first, and loop over any value of the second."""
    if not any(header.startswith(b"END     ", offset) for offset in range(0, len(header), _CARD_BYTES)):
        raise EOFError("its header has no END card")
    naxis_card = header[2 * _CARD_BYTES : 3 * _CARD_BYTES]
    axis_count = parse_number(naxis_card[10:].partition(b"/")[0].decode("latin-1"), ".")
    if axis_count is None or axis_count > _MAX_AXES:
        raise ValueError(f"its number of axes, NAXIS, is missing or above {_MAX_AXES}")


@dataclass(frozen=True)
class FitsSource(Source):
    """The image or cube in one header-data unit."""

    hdu_index: int
    leading_shape: tuple[int, ...]  # of the stored axes before the rows

    def read_boxes(self, reads: BoxReads) -> None:
        with _open_fits(self.files[0]) as hdus:
            for out, (frames, rows, columns) in reads:
                for frame, frame_index in zip(out, range(frames.start, frames.stop), strict=True):
                    index = map(int, np.unravel_index(frame_index, self.leading_shape)) if self.leading_shape else ()
                    # Whole rows are contiguous, so they take one read.
                    frame[...] = hdus[self.hdu_index].section[*index, rows, :][:, columns]


def _read_fits(request: ReadRequest) -> ParsedFile:
    path, images = request.path, {}
    with _open_fits(path) as hdus:
        for hdu_index, hdu in enumerate(hdus):
            if hdu_index == MAX_HDUS:
                raise InputError(f"{path} exceeds the limit of {MAX_HDUS:,} extensions. Save it as one cube.")
            if getattr(hdu, "is_image", False) and len(hdu.shape) > 1:
                stack = _open_stack(hdu, hdu_index, path)
                readings = build_readings(_parse_numbers(hdu.header), frame_count=len(stack))
                name = "PRIMARY" if hdu.name in ("", "COMPRESSED_IMAGE") else hdu.name
                images[hdu_index] = name, ParsedFile("FITS", stack, readings=readings)
        last_location = hdu.fileinfo()
    if not images:
        raise InputError(f"{path} holds no image. Check the path.")
    if _has_trailing_data(path, last_location["datLoc"] + last_location["datSpan"]):
        raise EOFError(f"the extension after number {hdu_index} is incomplete")
    return read_named_images(request, images)


def _has_trailing_data(path: Path, offset: int) -> bool:
    """Return whether a whole card that is not padding starts at byte `offset`."""
    with path.open("rb") as file:
        file.seek(min(offset, path.stat().st_size))
        card = file.read(_CARD_BYTES)
    return len(card) == _CARD_BYTES and bool(card.strip(b"\0 "))


def _open_stack(hdu: Any, hdu_index: int, path: Path) -> Stack:
    stored_shape = tuple(hdu.shape)
    shape = to_stack_shape(stored_shape, path)
    check_stack_shape(shape, np.dtype("u1"), path)
    location, itemsize = hdu.fileinfo(), abs(hdu.header["BITPIX"]) // 8
    if hasattr(hdu, "tile_shape"):  # compressed
        check_unpacked_size(math.prod(hdu.tile_shape) * itemsize, path)
        check_file_size(path, location["datLoc"] + location["datSpan"])
    else:
        check_file_size(path, location["datLoc"] + math.prod(shape) * itemsize)
    if shape[1:] != stored_shape[-2:]:
        raise InputError(f"{path} has shape {stored_shape}. Save the scan with shape (views, rows, columns).")
    dtype = hdu.section[*[0] * (len(stored_shape) - 2), :1, :].dtype  # after scaling by BZERO and BSCALE
    return Stack.from_source(FitsSource((path.absolute(),), shape, dtype, hdu_index, stored_shape[:-2]), path)


def _parse_numbers(header: Any) -> dict[str, float | None]:
    """Parse each card's value from its raw text, as cameras often write cards that Astropy rejects."""
    cards = (card.image.removeprefix("HIERARCH ").partition("=") for card in header.cards if card.keyword)
    return {key.strip(): parse_number(value.partition("/")[0].strip(" '"), ".") for key, _, value in cards}


READER = Reader(
    name="FITS",
    suffixes=(".fits", ".fit", ".fts"),
    matches_header=lambda header: header.startswith(b"SIMPLE  ="),
    read=_read_fits,
    has_datasets=True,
    has_separate_references=True,
)
