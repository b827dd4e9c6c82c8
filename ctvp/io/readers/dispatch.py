"""Read a file, or identify and read the projection files in a directory or among the matches of a glob pattern."""

from __future__ import annotations

import glob
import os
from collections.abc import Callable, Collection
from functools import cache
from pathlib import Path

from ctvp.diagnostics.reading import ReadingNote
from ctvp.errors import InputError
from ctvp.io.destination import PathName, expand_path
from ctvp.io.readers.formats import tiff
from ctvp.io.readers.interface import Reader, ReadRequest
from ctvp.io.readers.name_heuristics import classify_reference
from ctvp.io.readers.numbering import NUMBER_PATTERN, sort_naturally
from ctvp.io.readers.parsed_file import ParsedFile, format_names
from ctvp.io.readers.readings import infer_angles_from_readings
from ctvp.io.readers.references import attach_nearby_references, read_with_references
from ctvp.io.readers.registry import READERS, find_reader, read_file
from ctvp.io.readers.scanner_directory import read_scanner_scan
from ctvp.io.readers.series import (
    MIN_SERIES_LENGTH,
    FileSeries,
    concatenate_paths,
    group_into_series,
    is_hidden,
    list_visible_paths,
    read_series,
)
from ctvp.io.readers.stack import wrap_read_errors

_FRAME_SUFFIXES = tuple(suffix for reader in READERS for suffix in reader.suffixes)


def split_address(address: PathName) -> tuple[Path, str | None]:
    """Split "FILE::/dataset" into the file's path and the dataset's name, which is None if there is no "::"."""
    if not isinstance(address, str | os.PathLike) or not (path := os.fspath(address)) or "\0" in path:
        raise InputError(f"Expected the path of a file or directory, but got {address!r:.80}.")
    dataset = None
    if "::" in path and not os.path.lexists(path):
        path, _, dataset = path.rpartition("::")
    return expand_path(path), dataset


def read_path(
    address: PathName,
    *,
    dataset: str | None = None,
    reference_kind: str | None = None,
    excluded_paths: Collection[Path] = (),
) -> ParsedFile:
    """Parse the scan at `address`, or only its "flats" or "darks" if `reference_kind` is set.

    `excluded_paths` are resolved paths of files that are in use for something else.
    """
    path, address_dataset = split_address(address)
    dataset = address_dataset or dataset
    with wrap_read_errors(path):
        paths = [path] if path.exists() else _expand_pattern(path, excluded_paths)
        if len(paths) > 1:
            parsed = _read_glob_matches(ReadRequest(path, dataset, reference_kind), paths, excluded_paths)
        else:
            parsed = _read_single_path(ReadRequest(paths[0], dataset, reference_kind), excluded_paths)
    infer_angles_from_readings(parsed)
    return parsed


def _read_single_path(request: ReadRequest, excluded_paths: Collection[Path]) -> ParsedFile:
    path, reader = request.path, find_reader(request.path)
    may_be_scanner_scan = not (reader or request.dataset or request.reference_kind) and (
        path.is_dir() or path.is_file()
    )
    if may_be_scanner_scan and (parsed := read_scanner_scan(path, excluded_paths)):
        return parsed
    if reader is None and path.is_dir():
        return _read_directory(request, excluded_paths)
    parsed = read_file(request)
    if reader and reader.has_separate_references and not request.reference_kind and len(parsed.frames) > 1:
        attach_nearby_references(parsed, FileSeries(path.name, [path]), excluded_paths)
    return parsed


def _expand_pattern(pattern: Path, excluded_paths: Collection[Path]) -> list[Path]:
    # Brackets are first taken literally, as they are more common in directory names than in patterns.
    matches = map(Path, glob.glob(str(pattern).replace("[", "[[]")) or glob.glob(str(pattern)))  # noqa: PTH207
    paths = [
        path for path in matches if not is_hidden(path) and not (excluded_paths and path.resolve() in excluded_paths)
    ]
    if not paths:
        cause = "No file matches" if set("*?") & set(str(pattern)) else "There is no file or directory"
        raise InputError(f"{cause} {pattern}. Check the path.")
    return paths


def _read_directory(request: ReadRequest, excluded_paths: Collection[Path]) -> ParsedFile:
    """Read the scan in the directory `request.path`, or only the flats or darks if `request.reference_kind` is set."""
    directory, list_paths = request.path, cache(list_visible_paths)
    series_by_reader = {reader: _find_series(reader, directory, list_paths, excluded_paths) for reader in READERS}
    series_list = _select_format(series_by_reader, 1 if request.reference_kind else MIN_SERIES_LENGTH)
    if not series_list:
        paths = list_paths(directory)
        contents = f"It holds {format_names(path.name for path in paths)}" if paths else "It is empty"
        exception = " besides the flats and darks" if any(path.resolve() in excluded_paths for path in paths) else ""
        raise InputError(
            f"The directory {directory} holds no series of frames{exception}. {contents}. Name the file with the scan."
        )
    if request.reference_kind:
        return _read_reference_series(series_list, request)

    projections = _select_projections(series_list)
    if projections.classify() and not _has_enough_frames(projections):
        patterns = format_names(series.pattern for series in series_list)
        raise InputError(
            f"The only frames in {directory} are flats or darks: {patterns}. "
            "Name the file or directory with the projections."
        )
    ignored = [series for series in series_list if series is not projections and not series.classify(projections)]
    if alternatives := [other for other in ignored if 4 * len(other.paths) > len(projections.paths)]:
        patterns = format_names(f"{series.pattern} ({len(series.paths)})" for series in [projections, *alternatives])
        raise InputError(
            f"The directory {directory} holds several series of files: {patterns}. "
            f'Name the projections with a quoted pattern, such as "{directory / projections.pattern}".'
        )
    parsed = read_with_references(projections, series_list, request.dataset, excluded_paths)
    for other_list in series_by_reader.values():
        if other_list is not series_list:
            ignored += [series for series in other_list if series.is_long or series.classify(projections)]
    if ignored:
        patterns = format_names(dict.fromkeys(series.pattern for series in ignored))
        parsed.notes.append(ReadingNote.FILES_IGNORED.format(patterns=patterns))
    return parsed


def _read_glob_matches(request: ReadRequest, paths: list[Path], excluded_paths: Collection[Path]) -> ParsedFile:
    """Read the `paths` that match the pattern `request.path`. All are projections unless named as flats or darks."""
    paths_by_reader = {reader: [path for path in paths if path.suffix.lower() in reader.suffixes] for reader in READERS}
    if not (frame_paths := paths_by_reader[tiff.READER] or max(paths_by_reader.values(), key=len)):
        raise InputError(f"{len(paths)} files match {request.path}, but none has an image suffix. Name one file.")
    if request.reference_kind:
        return read_series(sort_naturally(frame_paths), request.dataset, request.reference_kind)
    series_list = group_into_series(frame_paths, Path(os.path.commonpath([path.parent for path in frame_paths])))
    largest = _select_projections(series_list)
    view_paths = concatenate_paths(series for series in series_list if not series.classify(largest))
    projections = FileSeries(largest.pattern, sort_naturally(view_paths))
    parsed = read_with_references(projections, series_list, request.dataset, excluded_paths)
    pattern = NUMBER_PATTERN.sub("*", view_paths[0].name)
    siblings = list_visible_paths(view_paths[0].parent, ignore_errors=True)
    parsed.series_names = [path.name for path in siblings if NUMBER_PATTERN.sub("*", path.name) == pattern]
    return parsed


def _read_reference_series(series_list: list[FileSeries], request: ReadRequest) -> ParsedFile:
    """Read the series that are named as `request.reference_kind`, else the unclassified ones, else the only one."""
    kind = request.reference_kind
    selected = [series for series in series_list if series.classify() == kind]
    selected = selected or [series for series in series_list if not series.classify()]
    if not selected and len(series_list) > 1:
        raise InputError(f"No file in {request.path} is named as {kind}. Name them with a quoted pattern.")
    return read_series(concatenate_paths(selected or series_list), request.dataset, kind)


def _find_series(
    reader: Reader, directory: Path, list_paths: Callable[[Path], list[Path]], excluded_paths: Collection[Path]
) -> list[FileSeries]:
    """Return the series of one format in `directory` and in its relevant subdirectories."""

    def find_series_in(parent: Path) -> list[FileSeries]:
        paths = (path for path in list_paths(parent) if path.name.lower().endswith(reader.suffixes))
        return group_into_series((path for path in paths if not path.is_dir()), directory, excluded_paths)

    series_list = find_series_in(directory)
    has_views = any(series.is_long for series in series_list) and not all(series.classify() for series in series_list)
    # Beamlines often write projections, flats and darks to separate subdirectories.
    for path in list_paths(directory):
        if path.name.lower().endswith(_FRAME_SUFFIXES) or (has_views and not classify_reference(path.name)):
            continue
        if path.is_dir() and os.access(path, os.R_OK | os.X_OK):
            series_list += find_series_in(path)
    return series_list


def _select_format(series_by_reader: dict[Reader, list[FileSeries]], min_file_count: int) -> list[FileSeries]:
    """Return the series of the format that most likely holds the scan, rather than previews or results."""
    tiff_series = series_by_reader[tiff.READER]
    candidates = [
        series_list
        for series_list in series_by_reader.values()
        if any(len(series.paths) >= min_file_count for series in series_list)
    ]
    largest = max(candidates, key=lambda members: max(map(FileSeries.estimate_bytes, members)), default=tiff_series)
    if not tiff_series or largest is tiff_series:
        return largest
    # TIFF files in a subdirectory of a series in another format are reconstructed slices or converted copies.
    tiff_projections = _select_projections(tiff_series)
    is_nested = len(tiff_projections.paths[0].parts) > len(_select_projections(largest).paths[0].parts)
    return tiff_series if not is_nested and (min_file_count == 1 or _has_enough_frames(tiff_projections)) else largest


def _has_enough_frames(series: FileSeries) -> bool:
    return series.is_long or len(read_series(series.paths).frames) >= MIN_SERIES_LENGTH


def _select_projections(series_list: list[FileSeries]) -> FileSeries:
    """Return the largest series that is not named as flats or darks or, if that is too small, the largest of all."""
    largest = max(series_list, key=FileSeries.estimate_bytes)
    unclassified = (series for series in series_list if not series.classify())
    candidate = max(unclassified, key=FileSeries.estimate_bytes, default=largest)
    return candidate if candidate.is_long or 2 * candidate.estimate_bytes() > largest.estimate_bytes() else largest
