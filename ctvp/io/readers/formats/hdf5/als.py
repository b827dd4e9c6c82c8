"""The layout of beamline 8.3.2 at the Advanced Light Source until 2020, with one dataset for each frame."""

from __future__ import annotations

import re
from dataclasses import dataclass
from posixpath import basename

import numpy as np

from ctvp.array_types import IndexArray
from ctvp.diagnostics.formats import FormatNote
from ctvp.errors import InputError
from ctvp.io.readers.formats.hdf5.datasets import open_hdf5
from ctvp.io.readers.formats.hdf5.tree import Hdf5Tree
from ctvp.io.readers.lengths import convert_to_metres
from ctvp.io.readers.parsed_file import NominalAngles, ParsedFile, format_names
from ctvp.io.readers.stack import BoxReads, Source, Stack, to_stack_shape
from ctvp.io.text import parse_number

# Projections are NAME_0000_VIEW.tif, flats NAMEbak_REPEAT_VIEW.tif, and darks NAMEdrk_REPEAT_VIEW.tif.
_FRAME_NAME = re.compile(r".*?(bak|drk|)_(\d{1,9})(?:_(\d{1,9}))?\.tif")
_KINDS = {"": "projections", "bak": "flats", "drk": "darks"}
_MAX_GROUP_DEPTH = 8


@dataclass(frozen=True)
class FrameSource(Source):
    """One frame from each of the datasets `names` in `group`."""

    group: str
    names: tuple[str, ...]

    def read_boxes(self, reads: BoxReads) -> None:
        import hdf5plugin  # noqa: F401 (importing registers the compression filters)

        with open_hdf5(self.files[0]) as file:
            for out, (frames, rows, columns) in reads:
                for frame, name in zip(out, self.names[frames], strict=True):
                    dataset = file[self.group][name]
                    if to_stack_shape(dataset.shape, name) != (1, *self.shape[1:]):
                        raise InputError(f"{self.files[0]}: {name} has shape {dataset.shape}, unlike the other frames.")
                    frame[...] = dataset[..., rows, columns].reshape(frame.shape)


def find_als(tree: Hdf5Tree) -> list[str]:
    """Return the groups that contain a scan, at the root or below a chain of groups with one member each."""
    groups = tree.list_members("/")
    while len(groups) == 1 and groups[0].count("/") < _MAX_GROUP_DEPTH:
        if len(members := tree.list_members(groups[0])) != 1:
            break
        groups = members
    return [
        group for group in groups if sum(bool(_FRAME_NAME.fullmatch(name)) for name in tree.list_members(group)) > 1
    ]


def read_als(tree: Hdf5Tree, group: str) -> ParsedFile:
    frames: dict[str, list[tuple[int, int, str]]] = {kind: [] for kind in _KINDS.values()}  # view, repeat and name
    for name in map(basename, tree.list_members(group)):
        if match := _FRAME_NAME.fullmatch(name.removeprefix(basename(group))) or _FRAME_NAME.fullmatch(name):
            frames[_KINDS[match[1]]].append((int(match[3] or match[2]), int(match[2]), name))
    if not frames["projections"]:
        raise InputError(
            f"{tree.path}: {group} holds flats or darks, but no projections. Check that the scan finished."
        )
    stacks = {kind: _open_stack(tree, group, sorted(members)) for kind, members in frames.items() if members}
    projections = stacks.pop("projections")
    parsed = ParsedFile("ALS 8.3.2", projections, has_known_view_axis=True, references=stacks)
    parsed.pixel_size = convert_to_metres(parse_number(tree.get_attribute(group, "pxsize"), "."), "mm")

    view_indices = np.array(sorted(view for view, _, _ in frames["projections"]))
    parsed.angles = _compute_angles(tree, group, view_indices, parsed.notes)
    if frames["flats"]:
        flat_indices = np.array(sorted(view for view, _, _ in frames["flats"]))
        is_after_scan = flat_indices >= view_indices[-1]
        parsed.flat_positions = np.where(is_after_scan, len(view_indices), np.searchsorted(view_indices, flat_indices))
    return parsed


def _compute_angles(tree: Hdf5Tree, group: str, view_indices: IndexArray, notes: list[str]) -> NominalAngles | str:
    """Return the angles of the sorted `view_indices` from the group's attributes, or the reason why that fails."""
    planned_count, span = (parse_number(tree.get_attribute(group, key), ".") for key in ("nangles", "arange"))
    view_count, last_index = len(view_indices), view_indices[-1]
    has_duplicates = len(set(view_indices)) < view_count
    if not span or not planned_count or planned_count < 2 or last_index >= planned_count or has_duplicates:
        return f"its attributes nangles ({planned_count}) and arange ({span}) do not match its {view_count} projections"
    if view_count < planned_count:
        missing_views = sorted(set(range(min(int(planned_count), last_index + 2))) - set(view_indices.tolist()))
        note = FormatNote.VIEWS_MISSING.format(
            view_count=view_count, planned_count=planned_count, missing_views=format_names(missing_views)
        )
        notes.append(note)
    note = FormatNote.ANGLES_FROM_RANGE.format(first=0, last=span, origin="nangles and arange")
    return NominalAngles(view_indices * span / (planned_count - 1), "degrees", f"the attributes of {group}", (note,))


def _open_stack(tree: Hdf5Tree, group: str, frames: list[tuple[int, int, str]]) -> Stack:
    names = tuple(name for _, _, name in frames)
    first_frame = tree.open_stack(f"{group}/{names[0]}")
    _, height, width = first_frame.shape
    source = FrameSource(first_frame.source.files, (len(names), height, width), first_frame.dtype, group, names)
    return Stack.from_source(source, tree.path)
