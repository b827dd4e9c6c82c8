"""HDF5 with a separate group, dataset or file for each view.

A pattern is a path with each number replaced by "*". A view's root is the prefix of its frame's path up to the last
component that differs between views.
"""

from __future__ import annotations

import math
import re
from collections import defaultdict
from itertools import islice
from pathlib import Path
from posixpath import basename, dirname, join

import h5py
import numpy as np

from ctvp.diagnostics.formats import FormatNote
from ctvp.diagnostics.reading import ReadingNote
from ctvp.errors import InputError
from ctvp.io.readers.concatenation import concatenate_parts, concatenate_stacks
from ctvp.io.readers.formats.hdf5.discovery import attach_sibling_references
from ctvp.io.readers.formats.hdf5.tree import Hdf5Tree
from ctvp.io.readers.name_heuristics import classify_reference, get_descriptive_name, is_angle_name, split_words
from ctvp.io.readers.numbering import NUMBER_PATTERN, sort_naturally
from ctvp.io.readers.parsed_file import REFERENCE_KEYS, NominalAngles, ParsedFile, Readings, format_names
from ctvp.io.readers.readings import infer_angles_from_readings
from ctvp.io.text import find_angle_unit, parse_number

MAX_VIEWS = 10_000  # takes a few seconds to parse
_MIN_VIEWS = 3


def read_view_series(
    tree: Hdf5Tree, images: list[str], requested_pattern: str | None, reference_kind: str | None
) -> ParsedFile | None:
    """Read the single frames among the datasets `images` that share a pattern. Return None if there is no series."""
    series: dict[str, list[str]] = defaultdict(list)
    for name in images:
        if math.prod(tree.get_shape(name)[:-2]) == 1:
            series[NUMBER_PATTERN.sub("*", name)].append(name)
    patterns = [pattern for pattern, names in series.items() if len(names) >= _MIN_VIEWS]
    if requested_pattern:
        patterns = [pattern for pattern in patterns if f"{requested_pattern}/" in f"{pattern}/"]
    if not patterns:
        return None
    common_words = set.intersection(*(set(split_words(pattern)) for pattern in patterns))
    patterns = [name for name in patterns if classify_reference(name, common_words) == reference_kind] or patterns
    if len(patterns) > 1:
        raise InputError(
            f"{tree.path} holds {len(patterns)} series of frames: {format_names(patterns)}. "
            f'Select one, as with --dataset "{patterns[0]}".'
        )
    parsed = _read_series(tree, patterns[0], series[patterns[0]])
    if not reference_kind:
        _attach_references(tree, parsed, patterns[0], series)
    return parsed


def read_single_view_angles(tree: Hdf5Tree) -> Readings:
    """Return the scalar angles in a file that holds one view."""
    return _read_angle_fields(tree, "/", _find_angle_fields(tree, "/"))


def _read_series(tree: Hdf5Tree, pattern: str, names: list[str]) -> ParsedFile:
    paths = [name.split("/") for name in names]
    root_depth = max(depth for depth, components in enumerate(zip(*paths, strict=True), 1) if len(set(components)) > 1)
    parents = {"/".join(path[: root_depth - 1]) or "/" for path in paths}
    if len(parents) == 1:  # `names` may be incomplete in a large file, so list the parent directly
        candidates = (join(root, *paths[0][root_depth:]) for root in tree.list_members(parents.pop()))
        matches = (name for name in candidates if NUMBER_PATTERN.sub("*", name) == pattern and tree.get_shape(name))
        names = list(islice(matches, MAX_VIEWS + 1))
    if len(names) > MAX_VIEWS:
        raise InputError(f"{tree.path} exceeds the limit of {MAX_VIEWS:,} datasets {pattern}. Save them as one stack.")
    names = [path.as_posix() for path in sort_naturally([Path(name) for name in names])]
    view_roots = ["/".join(name.split("/")[:root_depth]) for name in names]
    angle_fields = _find_angle_fields(tree, view_roots[0])
    size_names = [name for name in ("x_pixel_size", "pixel_size") if tree.has(join(dirname(names[0]), name))]
    views = [
        ParsedFile(
            "HDF5",
            tree.open_stack(name),
            pixel_size=tree.read_length(*(join(dirname(name), size_name) for size_name in size_names)),
            readings=_read_angle_fields(tree, root, angle_fields),
        )
        for name, root in zip(names, view_roots, strict=True)
    ]
    parsed = concatenate_parts(views, names)
    parsed.notes.append(
        ReadingNote.NATURAL_ORDER.format(count=len(names), kind="datasets", first=names[0], last=names[-1])
    )
    parsed.frame_names, parsed.angles = list(map(basename, view_roots)), f"no angle is recorded with {pattern}"
    infer_angles_from_readings(parsed)
    if isinstance(parsed.angles, str):
        lists = [name for name in tree.find_angle_lists() if tree.get_shape(name)[0] in parsed.frames.shape[:2]]
        if len(lists) == 1:
            parsed.angles = tree.read_angles(lists[0])
            parsed.notes.append(FormatNote.ANGLES_SOURCE.format(name=lists[0]))
    return parsed


def _attach_references(tree: Hdf5Tree, parsed: ParsedFile, view_pattern: str, series: dict[str, list[str]]) -> None:
    """Attach flats and darks from the other `series`, or else from stacks next to the views or at the root."""
    view_words, frame_shape = set(split_words(view_pattern)), parsed.frames.shape[1:]
    for kind in REFERENCE_KEYS:
        patterns = [pattern for pattern in series if classify_reference(pattern, view_words) == kind]
        names = [name for pattern in patterns for name in series[pattern] if tree.get_shape(name)[-2:] == frame_shape]
        if names:
            parsed.references[kind] = concatenate_stacks(list(map(tree.open_stack, names)), names, parsed.notes)
            parsed.notes.append(FormatNote.REFERENCES_SELECTED_BY_NAME.format(kind=kind, names=format_names(patterns)))
    parent = re.sub(r"/[^/]*\*.*", "", view_pattern) or "/"
    for group in dict.fromkeys([parent, "/"]):
        # The series has no dataset, so a fictitious member of `group` stands in for it.
        attach_sibling_references(tree, join(group, "views"), parsed)


def _find_angle_fields(tree: Hdf5Tree, root: str) -> list[tuple[str, str]]:
    """Return (path relative to `root`, attribute name or "") for each scalar or attribute that is named as an angle."""
    fields = []
    for name in [root, *tree.list_descendants(root)]:
        relative_path, node = name.removeprefix(root).lstrip("/"), tree.get(name)
        if isinstance(node, h5py.Dataset) and node.size == 1 and is_angle_name(get_descriptive_name(name)):
            fields.append((relative_path, ""))
        if node is not None:
            fields += [(relative_path, attribute) for attribute in node.attrs if is_angle_name(str(attribute))]
    return fields


def _read_angle_fields(tree: Hdf5Tree, root: str, fields: list[tuple[str, str]]) -> Readings:
    readings = {}
    for relative_path, attribute in fields:
        name = join(root, relative_path) if relative_path else root
        if attribute:
            text, units = tree.get_attribute(name, attribute), tree.get_attribute(name, f"{attribute}_units")
        else:
            text, units = tree.read_text(name), tree.get_units(name) or ""
        if (value := parse_number(text, ".")) is not None:
            label = "/".join(filter(None, (relative_path, attribute)))
            implied_units = find_angle_unit(" ".join([text, *split_words(basename(label))]))
            readings[label] = NominalAngles(np.array([value]), units or implied_units, label)
    return readings
