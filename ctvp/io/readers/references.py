"""Discovery of flats and darks in separate files: among the projections, or in nearby directories."""

from __future__ import annotations

import os
import re
from collections.abc import Collection
from functools import partial
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from ctvp.diagnostics.formats import FormatNote
from ctvp.diagnostics.reading import ReadingNote
from ctvp.errors import InputError
from ctvp.io.readers.name_heuristics import classify_reference, split_words
from ctvp.io.readers.parsed_file import REFERENCE_KEYS, ParsedFile, format_names
from ctvp.io.readers.registry import READERS
from ctvp.io.readers.series import FileSeries, concatenate_paths, group_into_series, list_visible_paths, read_series
from ctvp.io.readers.stack import Stack

_AFTER_SCAN_WORDS = {"after", "post", "end", "final", "last"}
_GENERIC_WORDS = {"before", "pre", "start", "first", "field", "fields", "beam", "current", "raw", "avg", "mean"}
_GENERIC_WORDS |= {"image", "images", "img", "frame", "frames", "and", "data"} | _AFTER_SCAN_WORDS
# Relative to a projection's bright pixels. Normalised projections are thousands of times below their raw flats.
_MIN_FLAT_RATIO, _MAX_FLAT_RATIO = 0.2, 50


def read_with_references(
    projections: FileSeries, series_list: list[FileSeries], dataset: str | None, excluded_paths: Collection[Path]
) -> ParsedFile:
    """Read `projections` with the flats and darks in `series_list`, the user's directory or pattern, or else nearby."""
    parsed = read_series(projections.paths, dataset)
    for kind in REFERENCE_KEYS:
        if selected := [series for series in series_list if series.classify(projections) == kind]:
            frames = read_series(concatenate_paths(selected), dataset, kind).frames
            _attach_references(parsed, projections, kind, selected, frames)
    attach_nearby_references(parsed, projections, excluded_paths, dataset)
    return parsed


def attach_nearby_references(
    parsed: ParsedFile, projections: FileSeries, excluded_paths: Collection[Path], dataset: str | None = None
) -> None:
    """Add to `parsed` any missing flats and darks from nearby files that match in name, frame shape and intensity."""
    if all(kind in parsed.references for kind in REFERENCE_KEYS):
        return
    projections, nearby = _find_nearby_series(projections, excluded_paths)
    for kind in REFERENCE_KEYS:
        candidates = [series for series in nearby if series.classify(projections) == kind]
        selected = _exclude_other_samples(candidates, projections, nearby)
        if not selected or kind in parsed.references:
            continue
        try:
            frames = read_series(concatenate_paths(selected), dataset, kind).frames
            reason = _describe_mismatch(frames, parsed.frames, kind)
        except InputError as error:
            reason = str(error).partition(". ")[0]  # the cause, without the remedy
        if reason:
            patterns = format_names(series.pattern for series in selected)
            parsed.notes.append(ReadingNote.REFERENCES_REJECTED.format(kind=kind, patterns=patterns, reason=reason))
        else:
            _attach_references(parsed, projections, kind, selected, frames)


def _attach_references(
    parsed: ParsedFile, projections: FileSeries, kind: str, selected: list[FileSeries], frames: Stack
) -> None:
    paths, patterns = concatenate_paths(selected), format_names(series.pattern for series in selected)
    parsed.references[kind] = frames
    parsed.notes.append(FormatNote.REFERENCES_SELECTED_BY_NAME.format(kind=kind, names=patterns))
    parsed.reference_numbers += _parse_last_numbers(paths).tolist()
    if kind == "flats" and len(frames) == len(paths):
        parsed.flat_positions = _infer_flat_positions(selected, projections, len(parsed.frames))


def _find_nearby_series(
    projections: FileSeries, excluded_paths: Collection[Path]
) -> tuple[FileSeries, list[FileSeries]]:
    """Return `projections` with absolute paths, and the other series of their format nearby.

    The search covers their directory, its parent, and subdirectories of either that are named as flats or darks.
    All patterns are relative to the parent.
    """
    view_paths = [Path(os.path.abspath(path)) for path in projections.paths]  # noqa: PTH100 (keeps symbolic links)
    directory, view_path_set = view_paths[0].parent, set(view_paths)
    parent = directory.parent
    suffixes = next((reader.suffixes for reader in READERS if view_paths[0].suffix.lower() in reader.suffixes), ())
    projections = FileSeries(str(Path(directory.name, Path(projections.pattern).name)), view_paths)
    list_paths = partial(list_visible_paths, ignore_errors=True)
    search_directories = [directory] + [
        path
        for path in dict.fromkeys(list_paths(directory) + list_paths(parent))
        if not path.name.lower().endswith(suffixes) and _is_reference_name(str(path.relative_to(parent)), projections)
    ]
    nearby = []
    for location in dict.fromkeys([*search_directories, parent]):
        paths = [path for path in list_paths(location) if path.suffix.lower() in suffixes and path not in view_path_set]
        if location not in search_directories:
            paths = [path for path in paths if len(view_paths) > 1 and _is_reference_name(path.name, projections)]
        nearby += group_into_series(paths, parent, excluded_paths)
    return projections, nearby


def _is_reference_name(name: str, projections: FileSeries) -> bool:
    """Return whether `name` denotes flats or darks, and has no word that may denote another sample."""
    return bool(FileSeries(name, []).classify(projections)) and not _find_unrelated_words(name, projections)


def _find_unrelated_words(name: str, projections: FileSeries) -> set[str]:
    """Return the words of `name` that are not generic, not reference keywords, and not in `projections.pattern`."""
    words = {word for word in split_words(name) if not classify_reference(word)}
    return words - _GENERIC_WORDS - set(split_words(projections.pattern))


def _exclude_other_samples(
    candidates: list[FileSeries], projections: FileSeries, nearby: list[FileSeries]
) -> list[FileSeries]:
    """Remove from `candidates` the files that are named after another sample, by a word or by a scan number."""

    def find_words(series: FileSeries) -> set[str]:
        return _find_unrelated_words(series.pattern, projections)

    other_samples = {word for series in nearby if not series.classify(projections) for word in find_words(series)}
    candidates = [series for series in candidates if not find_words(series) & other_samples]
    candidates = [series for series in candidates if not find_words(series)] or candidates
    first, last = projections.paths[0], projections.paths[-1]
    scan_labels = _find_numbered_words(first.stem) & _find_numbered_words(last.stem)
    scan_labels |= _find_numbered_words(first.parent.name)

    def has_scan_label(path: Path) -> bool:
        name = path.stem if path.parent == first.parent else f"{path.parent.name}/{path.stem}"
        return bool(scan_labels & _find_numbered_words(name))

    labelled = [FileSeries(series.pattern, list(filter(has_scan_label, series.paths))) for series in candidates]
    return [series for series in labelled if series.paths] or candidates


def _find_numbered_words(name: str) -> set[tuple[str, str]]:
    """Return the pairs of a word and its following number in `name`, such as ("scan", "12")."""
    return set(re.findall(r"([^\W\d_]+)[-_ ]?(\d+)", name.lower()))


def _describe_mismatch(frames: Stack, projections: Stack, kind: str) -> str | None:
    """Return the reason why `frames` cannot be the flats or darks (`kind`) of `projections`, or None if they can."""
    if frames.shape[1:] != projections.shape[1:]:
        return f"they have {frames.shape[1]} x {frames.shape[2]} pixels"
    if len(frames) == len(projections):
        return "they have as many frames as the projections"
    row = frames.shape[1] // 2
    reference_row, view_row = (np.nan_to_num(stack[0, row].astype(np.float32)) for stack in (frames, projections))
    median, bright_level = float(np.median(reference_row)), float(np.quantile(view_row, 0.9, method="nearest"))
    if kind == "flats":
        is_plausible = _MIN_FLAT_RATIO * bright_level < median < _MAX_FLAT_RATIO * bright_level
    else:
        is_plausible = median < bright_level
    return None if is_plausible else f"their median is {median:.3g}, while the projections reach {bright_level:.3g}"


def _parse_last_numbers(paths: list[Path]) -> NDArray[np.int64]:
    """Return the last integer in each file's stem, or 0 if it has none."""
    return np.array([int((re.findall(r"\d{1,18}", path.stem) or ["0"])[-1]) for path in paths], np.int64)


def _infer_flat_positions(flats: list[FileSeries], projections: FileSeries, view_count: int) -> NDArray[np.int64]:
    """Return the number of views before each flat, from words such as "after" or from a shared frame counter."""
    is_after_scan = [bool(_AFTER_SCAN_WORDS & set(split_words(flat.pattern))) for flat in flats for _ in flat.paths]
    flat_paths = concatenate_paths(flats)
    view_numbers, flat_numbers = _parse_last_numbers(projections.paths), _parse_last_numbers(flat_paths)
    # At the ESRF, ref0003_0500 is the fourth of the flats acquired before view 500.
    has_esrf_names = all(re.fullmatch(r"ref(HST|\d+_)\d+\.edf", path.name) for path in flat_paths)
    has_common_counter = has_esrf_names or not np.isin(flat_numbers, view_numbers).any()
    has_sorted_views = len(view_numbers) == view_count and (np.diff(view_numbers) > 0).all()
    if has_common_counter and has_sorted_views and not any(is_after_scan):
        return np.searchsorted(view_numbers, flat_numbers).astype(np.int64)
    return np.array(is_after_scan, np.int64) * view_count
