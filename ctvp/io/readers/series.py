"""File series: files whose names differ only in their numbers, read as one stack."""

from __future__ import annotations

import json
import re
from collections import Counter, defaultdict
from collections.abc import Callable, Collection, Iterable
from contextlib import nullcontext, suppress
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from ctvp.diagnostics.formats import FormatNote
from ctvp.diagnostics.reading import ReadingNote
from ctvp.errors import InputError
from ctvp.io.readers import mdoc
from ctvp.io.readers.concatenation import concatenate_parts, concatenate_stacks
from ctvp.io.readers.formats import edf
from ctvp.io.readers.interface import ReadRequest
from ctvp.io.readers.lengths import convert_to_metres
from ctvp.io.readers.name_heuristics import classify_reference, split_words
from ctvp.io.readers.numbering import NUMBER_PATTERN, sort_naturally
from ctvp.io.readers.parsed_file import REFERENCE_KEYS, ParsedFile, format_names
from ctvp.io.readers.readings import build_readings, list_varying_readings
from ctvp.io.readers.registry import read_file
from ctvp.io.readers.stack import wrap_read_errors
from ctvp.io.text import read_text

MIN_SERIES_LENGTH = 3  # fewer files are unrelated images, or multi-frame stacks


@dataclass(frozen=True)
class FileSeries:
    """Files in natural sort order, and a glob `pattern` that describes them."""

    pattern: str
    paths: list[Path]

    @property
    def is_long(self) -> bool:
        """Whether there are enough files for one view each."""
        return len(self.paths) >= MIN_SERIES_LENGTH

    def classify(self, projections: FileSeries | None = None) -> str | None:
        """Return "flats" or "darks" if the pattern names them, and otherwise None.

        Words that also occur in the pattern of `projections` are ignored, as a sample may be called "white_oak".
        """
        sample_words = Counter(split_words(projections.pattern) if projections else [])
        return classify_reference(" ".join(Counter(split_words(self.pattern)) - sample_words))

    def estimate_bytes(self) -> int:
        """Return the total size of the files, extrapolated from the first."""
        return len(self.paths) * self.paths[0].stat().st_size


def is_hidden(path: Path) -> bool:
    """Return whether `path` is a hidden, lock or file-system metadata file."""
    return path.name.startswith((".", "~$", "@", "__MACOSX"))


def list_visible_paths(directory: Path, ignore_errors: bool = False) -> list[Path]:
    """Return the sorted entries of `directory` that are not hidden; none if it is unreadable and `ignore_errors`."""
    with suppress(OSError) if ignore_errors else nullcontext():
        return sorted((path for path in directory.iterdir() if not is_hidden(path)), key=str)
    return []


def concatenate_paths(series_list: Iterable[FileSeries]) -> list[Path]:
    return [path for series in series_list for path in series.paths]


def group_into_series(paths: Iterable[Path], root: Path, excluded_paths: Collection[Path] = ()) -> list[FileSeries]:
    """Group `paths` into series with patterns relative to `root`, omitting the resolved `excluded_paths`."""
    groups = defaultdict(list)
    for path in paths:
        if not (excluded_paths and path.resolve() in excluded_paths):
            groups[path.parent, NUMBER_PATTERN.sub("*", path.stem).lower()].append(path)
    series_list = [
        FileSeries(str(parent.relative_to(root) / _build_pattern(members)), sort_naturally(members))
        for (parent, _), members in groups.items()
    ]
    # Names that contain a month or a checksum have no common pattern, but still form one series.
    unclassified = [series for series in series_list if not series.classify()]
    if len(unclassified) > 4 and not any(series.is_long for series in unclassified):
        members = sort_naturally(concatenate_paths(unclassified))
        merged = FileSeries(str(members[0].with_stem("*").relative_to(root)), members)
        return [merged, *(series for series in series_list if series.classify())]
    return series_list


def _build_pattern(paths: list[Path]) -> str:
    return paths[0].name if len(paths) == 1 else NUMBER_PATTERN.sub("*", paths[0].stem) + paths[0].suffix


def read_series(paths: list[Path], dataset: str | None = None, reference_kind: str | None = None) -> ParsedFile:
    """Read the files `paths` as one stack. `reference_kind` is "flats" or "darks" if they serve as such."""
    read_json = cache(_read_json)
    parts = [_read_member(ReadRequest(path, dataset, reference_kind), read_json) for path in paths]
    parsed = concatenate_parts(parts, paths)
    parsed.format += " series"
    if len(paths) > 1:
        _merge_members(parsed, parts, paths, reference_kind)
    if parsed.format == "EDF series" and not reference_kind:
        edf.add_scan_info(parsed, paths[0].parent)
    return parsed


def _read_member(request: ReadRequest, read_json: Callable[[Path], dict[str, Any]]) -> ParsedFile:
    """Read one file of a series, and apply the sidecar files of SerialEM and Mantid Imaging."""
    path, part = request.path, read_file(request)
    part.frames = part.references.get(request.reference_kind or "", part.frames)
    mdoc_path = path.with_name(f"{path.name}.mdoc")
    if mdoc_path.is_file() and (text := read_text(mdoc_path)).count("TiltAngle") == 1:
        part.readings = build_readings({"TiltAngle": mdoc.parse_value(text, "TiltAngle")}, "deg", len(part.frames))
    json_path = path.with_name(re.sub(r"_\d+$", "", path.stem) + ".json")
    if "sinograms" in (metadata := read_json(json_path)) or "rescaled" in metadata:
        with wrap_read_errors(json_path):
            part.files.append(json_path.absolute())
            part.pixel_size = convert_to_metres(metadata.get("pixel_size"), "um") or part.pixel_size
            if (rescaling := metadata.get("rescaled")) and part.frames.dtype.kind in "iu":
                # Mantid Imaging maps [minimum, maximum] to [0, 65535], and saves the minimum and maximum / 65536.
                minimum, maximum = float(rescaling["offset"]), float(rescaling["slope"]) * 2**16
                part.frames = part.frames.rescale((maximum - minimum) / (2**16 - 1), minimum)
                part.notes.append(FormatNote.RESCALING_UNDONE.format(file_name=json_path.name))
    return part


def _read_json(path: Path) -> dict[str, Any]:
    """Return the JSON object in `path`, or an empty one if the file is missing or holds anything else."""
    with suppress(InputError, ValueError):
        return content if isinstance(content := json.loads(read_text(path)), dict) else {}
    return {}


def _merge_members(parsed: ParsedFile, parts: list[ParsedFile], paths: list[Path], reference_kind: str | None) -> None:
    """Set the frame names, references and channels of `parsed`, the concatenation of the files `parts`."""
    members = list(zip(paths, parts, strict=True))
    for path, part in () if reference_kind else members:
        is_movie = part.format == "TIFF" or (part.format == "MRC" and isinstance(part.angles, str))
        if len(part.frames) > 1 and not is_movie:
            raise InputError(
                f"{len(paths)} files form a series, but {path} holds {len(part.frames)} frames, not one view. "
                "Name the one file with the scan."
            )
    parsed.notes.append(
        ReadingNote.NATURAL_ORDER.format(count=len(paths), kind="files", first=paths[0].name, last=paths[-1].name)
    )
    parsed.frame_names = [path.name for path, part in members for _ in range(len(part.frames))]
    parsed.angles = "no angle is recorded with the frames"
    if parts[0].channels:
        _check_channels(parsed, parts, paths)
    for kind in () if reference_kind else REFERENCE_KEYS:
        if stacks := {path: part.references[kind] for path, part in members if kind in part.references}:
            parsed.references[kind] = concatenate_stacks(list(stacks.values()), list(stacks), [])


def _check_channels(parsed: ParsedFile, parts: list[ParsedFile], paths: list[Path]) -> None:
    """Report the channels of `parts` that `parsed` lacks, and the readings that may hold its angles."""
    if not parsed.channels:
        raise InputError(
            f"No channel is in all files from {paths[0]} to {paths[-1].name}. Fit every view with the same elements."
        )
    if incomplete := dict.fromkeys(name for part in parts for name in part.channels if name not in parsed.channels):
        parsed.notes.append(ReadingNote.INCOMPLETE_CHANNELS_IGNORED.format(names=", ".join(incomplete)))
    parsed.has_known_view_axis = True
    if names := list_varying_readings(parsed.readings):
        parsed.angles = (
            f"name the reading that holds them, as in --angles {names[0]}. These vary: {format_names(names, 20)}"
        )
