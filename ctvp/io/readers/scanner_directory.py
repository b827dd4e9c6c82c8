"""A laboratory scan: the TIFF frames that a scanner's metadata file names, with its angles and geometry."""

from __future__ import annotations

import os
import re
from collections.abc import Collection
from pathlib import Path

import numpy as np

from ctvp.diagnostics.formats import FormatNote
from ctvp.errors import InputError
from ctvp.io.readers.formats import tiff
from ctvp.io.readers.formats.scanners import SCANNER_SUFFIXES, ScannerMetadata, read_scanner_metadata
from ctvp.io.readers.name_heuristics import is_projection_name
from ctvp.io.readers.parsed_file import NominalAngles, ParsedFile, format_names
from ctvp.io.readers.references import attach_nearby_references
from ctvp.io.readers.series import FileSeries, list_visible_paths, read_series
from ctvp.io.text import parse_number, read_text

_TABLE_ROW = re.compile(r"^[ \t]*(\d{1,9})[ \t:;]+([-+]?\d+(?:[.,]\d+)?)(?![^\s;])", re.MULTILINE)
_RECONSTRUCTION_NAME = re.compile(r"(?<![a-z])rec$", re.IGNORECASE)  # of SkyScan's logs and directories for slices
_BINNING_TOLERANCE = 0.01  # relative; binning drops an incomplete last pixel


def read_scanner_scan(path: Path, excluded_paths: Collection[Path]) -> ParsedFile | None:
    """Read the scan of the metadata file `path`, or of the one in the directory `path`. Return None if there is none.

    A directory whose frames no metadata file names also gives None, as the frames may have been converted.
    """
    candidates = _read_metadata_files(path) if path.is_dir() else [*filter(None, [read_scanner_metadata(path)])]
    scans: dict[Path, tuple[ScannerMetadata, dict[int, Path]]] = {}
    for metadata in candidates:  # a copy that is made for each reconstruction names the same frames
        if frame_paths := _find_frames(metadata):
            scans.setdefault(frame_paths[min(frame_paths)], (metadata, frame_paths))
    if len(scans) > 1:
        names = [metadata.path.name for metadata, _ in scans.values()]
        raise InputError(
            f"The directory {path} holds {len(scans)} scans: {format_names(names)}. Name one, as in {path / names[0]}."
        )
    if scans:
        return _read_frames(*scans.popitem()[1], excluded_paths)
    if candidates and all(_RECONSTRUCTION_NAME.search(metadata.path.stem) for metadata in candidates):
        raise InputError(f"{path} belongs to reconstructed slices. Name the directory with the projections.")
    if candidates and not path.is_dir():
        example = f"{metadata.prefixes[0]}{metadata.first_number:0{metadata.digit_count}}.tif"
        raise InputError(f"{path} describes frames such as {example}, but none is next to it. Copy them there.")
    return None


def _read_metadata_files(directory: Path) -> list[ScannerMetadata]:
    """Return the metadata of the scanners' files in `directory`. Originals have shorter names, and precede copies."""
    paths = [path for path in list_visible_paths(directory, True) if path.suffix.lower() in SCANNER_SUFFIXES]
    paths = [path for path in paths if path.is_file() and os.access(path, os.R_OK)]
    return list(filter(None, map(read_scanner_metadata, sorted(paths, key=lambda path: len(path.name)))))


def _find_frames(metadata: ScannerMetadata) -> dict[int, Path]:
    """Return the TIFF files whose names are a prefix of `metadata` and a number, by their index in the scan."""
    entries = list_visible_paths(metadata.path.parent)
    subdirectories = [
        path
        for path in entries
        if (path.name == metadata.subdirectory.strip("\\/.") or is_projection_name(path.name)) and path.is_dir()
    ]
    for paths in (entries, *map(list_visible_paths, subdirectories)):
        paths = [path for path in paths if path.suffix.lower() in tiff.READER.suffixes]
        for prefix in metadata.prefixes:
            pattern = re.compile(re.escape(prefix) + "([0-9]{1,9})", re.IGNORECASE)
            digits = {match[1]: path for path in paths if (match := pattern.fullmatch(path.stem))}
            # A longer number belongs to another scan, whose name is this one's plus a digit.
            digits = {text: path for text, path in digits.items() if len(text) <= metadata.digit_count} or digits
            if digits and len(digits) == len(numbered := {int(text): path for text, path in digits.items()}):
                first_number = min(metadata.first_number, *numbered)
                return {number - first_number: numbered[number] for number in sorted(numbered)}
    return {}


def _read_frames(metadata: ScannerMetadata, paths: dict[int, Path], excluded_paths: Collection[Path]) -> ParsedFile:
    """Read the frames `paths` that are views, and attach all that `metadata` states."""
    name, planned_count = metadata.path.name, metadata.view_count or max(paths) + 1
    views = {
        index: path
        for index, path in paths.items()
        if index < planned_count and not (excluded_paths and path.resolve() in excluded_paths)
    }
    if not views:
        raise InputError(
            f"{metadata.path} describes {planned_count} views, but the first frame is {paths[min(paths)].name}. "
            "Name the frames with a quoted pattern."
        )
    parsed = read_series(list(views.values()))
    parsed.format, parsed.has_known_view_axis = f"{metadata.format} {parsed.format}", True
    parsed.files.append(metadata.path.absolute())
    parsed.notes.append(FormatNote.SCANNER_METADATA.format(file_name=name))
    if extra_count := sum(index >= planned_count for index in paths):
        values = {"frame_count": extra_count, "view_count": planned_count, "file_name": name}
        parsed.notes.append(FormatNote.RETURN_FRAMES_EXCLUDED.format(**values))
    if len(views) < planned_count:
        note = FormatNote.ACQUISITION_INCOMPLETE.format(planned_count=planned_count, view_count=len(views))
        parsed.notes.append(note)
    if metadata.axis_tilt:
        parsed.notes.append(FormatNote.AXIS_TILT_IGNORED.format(file_name=name, degrees=metadata.axis_tilt))
    if metadata.open_beam_level:
        parsed.notes.append(FormatNote.REFERENCES_ALREADY_APPLIED.format())
        parsed.reference_levels["flats"] = metadata.open_beam_level
    else:
        attach_nearby_references(parsed, FileSeries(f"{metadata.prefixes[0]}*", list(views.values())), excluded_paths)
    _attach_angles(parsed, metadata, list(views))
    _attach_geometry(parsed, metadata)
    return parsed


def _attach_angles(parsed: ParsedFile, metadata: ScannerMetadata, indices: list[int]) -> None:
    """Set the angles of the views `indices` from the first table that lists them all, or else from the step."""
    siblings = {path.name.lower(): path for path in list_visible_paths(metadata.path.parent)}
    for path in filter(None, (siblings.get(name.lower()) for name in dict.fromkeys(metadata.angle_tables))):
        # The heading of _ctdata.txt resembles the last view's row, which replaces it.
        table = {int(number): parse_number(angle) for number, angle in _TABLE_ROW.findall(read_text(path))}
        first_number = min([metadata.first_number, *table])
        degrees = np.array([table.get(first_number + index) for index in indices], float)
        if np.ptp(degrees) > 0:  # false for NaN
            sense = np.sign(np.median(np.diff(degrees)) * metadata.angle_step) or -1
            note = FormatNote.ANGLES_SOURCE.format(name=path.name)
            parsed.angles = NominalAngles(metadata.first_angle + sense * degrees + 0.0, "degrees", path.name, (note,))
            parsed.files.append(path.absolute())
            return
        parsed.notes.append(FormatNote.ANGLE_TABLE_IGNORED.format(file_name=path.name))
    name, first, step = metadata.path.name, metadata.first_angle + 0.0, metadata.angle_step
    note = FormatNote.ANGLES_FROM_STEP.format(file_name=name, first=first, step=step)
    angles = NominalAngles(first + step * np.array(indices), "degrees", name, (note,))
    parsed.angles = angles if step else f"{name} states no angular step"


def _attach_geometry(parsed: ParsedFile, metadata: ScannerMetadata) -> None:
    """Set the lengths of `parsed`. Positions on the detector are omitted if its frames have been cropped."""
    shape = np.array(parsed.frames.shape[1:])
    stated_shape = np.where(metadata.frame_shape, metadata.frame_shape, shape)
    row_binning, binning = stated_shape / shape
    is_cropped = abs(row_binning / binning - 1) > _BINNING_TOLERANCE or abs(binning - round(binning)) > 0.1
    binning = 1 if is_cropped else round(binning)
    if (stated_shape != shape).any():
        rows, columns = stated_shape.tolist()
        change = "cropped" if binning == 1 else f"binned by {binning}"
        values = {"file_name": metadata.path.name, "rows": rows, "columns": columns, "change": change}
        parsed.notes.append(FormatNote.FRAMES_RESIZED.format(**values))
    parsed.pixel_size = metadata.pixel_size and metadata.pixel_size * binning
    parsed.source_to_axis, parsed.source_to_detector = metadata.source_to_axis, metadata.source_to_detector
    if is_cropped:
        return
    parsed.source_offset = metadata.source_offset[0] / binning, metadata.source_offset[1] / binning
    axis_offset = metadata.axis_offset or _find_reconstruction_offset(metadata, parsed)
    if axis_offset and abs(axis_offset / binning) < shape[1] / 2:
        parsed.centre = float(shape[1] - 1) / 2 + axis_offset / binning


def _find_reconstruction_offset(metadata: ScannerMetadata, parsed: ParsedFile) -> float | None:
    """Return the axis offset in the log of a SkyScan reconstruction of the same frames, and add it to the sources."""
    directory = metadata.path.parent
    subdirectories = [path for path in list_visible_paths(directory) if _RECONSTRUCTION_NAME.search(path.name)]
    for other in (other for path in (directory, *subdirectories) for other in _read_metadata_files(path)):
        if (
            other.axis_offset
            and other.prefixes[0] == metadata.prefixes[0]
            and _RECONSTRUCTION_NAME.search(other.path.stem)
        ):
            parsed.files.append(other.path.absolute())
            return other.axis_offset
    return None
