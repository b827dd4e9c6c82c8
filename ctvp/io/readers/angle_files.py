"""Angle files (text, .mdoc, .npy, HDF5 and others), and their discovery as sidecar files of a stack."""

from __future__ import annotations

import os
import re
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np

from ctvp.diagnostics.formats import FormatNote
from ctvp.diagnostics.reading import ReadingNote
from ctvp.errors import InputError
from ctvp.io.destination import PathName
from ctvp.io.readers import mdoc
from ctvp.io.readers.angle_list import parse_angle_list
from ctvp.io.readers.angle_matching import APPENDED_WORDS, match_angles_to_frames, select_view_angles
from ctvp.io.readers.dispatch import split_address
from ctvp.io.readers.interface import ReadRequest
from ctvp.io.readers.lengths import convert_to_metres
from ctvp.io.readers.name_heuristics import is_angle_name
from ctvp.io.readers.parsed_file import NominalAngles, ParsedFile, format_names
from ctvp.io.readers.readings import are_same_angles
from ctvp.io.readers.registry import find_reader
from ctvp.io.readers.series import list_visible_paths
from ctvp.io.readers.stack import wrap_read_errors
from ctvp.io.text import decode_text, read_text

_TILT_SUFFIXES = (".rawtlt", ".tlt", "_tlt.txt")  # of IMOD and AreTomo, which specify degrees
_LOG_HEAD_BYTES = 4096


def read_angle_file(address: PathName) -> NominalAngles:
    """Return the angles in the file `address`, which may be of the form FILE::/dataset."""
    path, dataset = split_address(address)
    with wrap_read_errors(path):
        if (reader := find_reader(path)) and reader.read_angles:
            return reader.read_angles(ReadRequest(path, dataset))
    text = read_text(path)
    angles = (mdoc.parse_tilt_angles if mdoc.is_mdoc(text) else parse_angle_list)(text, str(path))
    default_units = "degrees" if path.name.lower().endswith(_TILT_SUFFIXES) else None
    return replace(angles, default_units=default_units, files=(path.absolute(),))


def attach_sidecar_files(path: Path, parsed: ParsedFile, needs_angles: bool) -> None:
    """Update `parsed` from the .mdoc of `path` and, if `needs_angles`, from an angle file next to it or inside it."""
    path = Path(os.path.abspath(path if path.exists() else path.parent))  # noqa: PTH100 (keeps symbolic links)
    siblings = {sibling.name.lower(): sibling for sibling in list_visible_paths(path.parent, ignore_errors=True)}

    def find_sidecar(*suffixes: str) -> Path | None:
        return next(filter(None, (siblings.get((path.stem + suffix).lower()) for suffix in suffixes)), None)

    if mdoc_path := find_sidecar(f"{path.suffix}.mdoc", ".mdoc"):
        attach_mdoc(mdoc_path, parsed)
    if table_path := find_sidecar("_tlt.txt"):
        with suppress(InputError):
            parsed.acquisition_times = parsed.acquisition_times or read_angle_file(table_path).acquisition_times
    if not needs_angles:
        return
    # An .mdoc has the lowest priority: it may be in acquisition order when the stack has since been sorted.
    if angle_path := find_sidecar(*_TILT_SUFFIXES) or (mdoc_path if isinstance(parsed.angles, str) else None):
        _attach_angle_file(angle_path, parsed)
    elif isinstance(parsed.angles, str) and (candidates := _find_angle_files(path, list(siblings.values()), parsed)):
        parsed.angles = f"several files may hold them ({format_names(file.name for file in candidates)})"
        if len(candidates) == 1:
            _attach_angle_file(candidates[0], parsed)


def attach_mdoc(path: Path, parsed: ParsedFile) -> None:
    """Fill in the pixel size, tilt axis and acquisition times that `parsed` lacks from the .mdoc at `path`."""
    with suppress(InputError):  # a damaged .mdoc must not stop a user who gives other angles
        text = read_text(path)
        parsed.pixel_size = parsed.pixel_size or convert_to_metres(mdoc.parse_value(text, "PixelSpacing"), "angstrom")
        parsed.tilt_axis = parsed.tilt_axis or mdoc.parse_tilt_axis(text, path.name)
        parsed.acquisition_times = parsed.acquisition_times or mdoc.parse_acquisition_times(text, path.name)
    parsed.files.append(path.absolute())


def _attach_angle_file(path: Path, parsed: ParsedFile) -> None:
    """Replace the angles of `parsed` by those in `path`, unless they are only a permutation of the header's."""
    try:
        angles = read_angle_file(path)
    except InputError as error:
        parsed.angles = str(error).rstrip(".")
        return
    parsed.files += angles.files
    notes = [FormatNote.ANGLES_SOURCE.format(name=path.name), *angles.notes]
    header, values = parsed.angles, angles.values
    if not isinstance(header, str) and len(header.values) == len(values) and not are_same_angles(header.values, values):
        # When a stack is reordered its header is reordered too, but a separate file is not.
        if are_same_angles(np.sort(header.values), np.sort(values)) and not are_same_angles(header.values, -values):
            note = ReadingNote.HEADER_ANGLES_PREFERRED.format(origin=header.origin, file_name=path.name)
            parsed.angles = replace(header, notes=(note,))
            return
        difference = float(np.abs(header.values - values).max())
        notes.append(
            ReadingNote.HEADER_ANGLES_DIFFER.format(file_name=path.name, origin=header.origin, difference=difference)
        )
    parsed.angles = replace(angles, notes=tuple(notes))


def _find_angle_files(scan_path: Path, siblings: list[Path], parsed: ParsedFile) -> list[Path]:
    """Return the angle files that fit `parsed` and differ, from the first group in which any fits.

    The groups are the lists in the scan's directory, the logs in it, and the `siblings` that name the scan.
    """
    name_pattern = re.compile(re.escape(scan_path.stem) + r"(?!\d)", re.IGNORECASE)
    first_stem = re.sub(APPENDED_WORDS, "", "".join(parsed.frame_names[:1]).lower())
    members = list_visible_paths(scan_path, ignore_errors=True)
    lists, logs = list(filter(_is_angle_list, members)), list(filter(_is_angle_log, members))
    mdocs = [
        path
        for path in members + siblings
        if first_stem and path.suffix.lower() == ".mdoc" and first_stem in decode_text(path.read_bytes()).lower()
    ]
    named_siblings = [
        path for path in siblings if name_pattern.match(path.name) and (_is_angle_list(path) or _is_angle_log(path))
    ]
    for paths in (lists, mdocs + logs, named_siblings):
        fits = {}
        for path in paths:
            with suppress(InputError):
                angles = read_angle_file(path)
                matched = match_angles_to_frames(angles, replace(parsed, notes=[]), path.name)
                fits[path] = len(angles.values), select_view_angles(matched, len(parsed.frames), path.name, [])
        if fits:  # a longer list may belong to another scan
            paths = [path for path in fits if fits[path][0] == min(count for count, _ in fits.values())]
            return [paths[0], *(path for path in paths if not are_same_angles(fits[path][1], fits[paths[0]][1]))]
    return lists or logs


def _is_angle_list(path: Path) -> bool:
    has_angle_name = path.suffix.lower() in (".txt", ".csv", ".dat", ".npy") and is_angle_name(path.stem)
    return (has_angle_name or path.name.lower().endswith(_TILT_SUFFIXES)) and path.is_file()


def _is_angle_log(path: Path) -> bool:
    if "log" not in path.name.lower() or path.suffix.lower() not in (".txt", ".csv", ".log") or not path.is_file():
        return False
    with path.open("rb") as file:
        return is_angle_name(decode_text(file.read(_LOG_HEAD_BYTES)))
