"""The HDF5 reader, which detects a file's layout and dispatches to that layout's module."""

from __future__ import annotations

from dataclasses import replace
from posixpath import basename, normpath

import h5py

from ctvp.diagnostics.formats import FormatNote
from ctvp.errors import InputError
from ctvp.io.readers.formats.hdf5.als import find_als, read_als
from ctvp.io.readers.formats.hdf5.datasets import SWMR_ERROR, open_hdf5
from ctvp.io.readers.formats.hdf5.discovery import read_axis_labels
from ctvp.io.readers.formats.hdf5.emd import is_velox, read_velox
from ctvp.io.readers.formats.hdf5.exchange import find_exchange, read_exchange
from ctvp.io.readers.formats.hdf5.fluorescence import read_element_maps
from ctvp.io.readers.formats.hdf5.nexus import find_nxdata, find_nxtomo, read_dataset
from ctvp.io.readers.formats.hdf5.ptychography import find_objects, read_object
from ctvp.io.readers.formats.hdf5.tree import Hdf5Tree, is_within
from ctvp.io.readers.formats.hdf5.view_series import read_single_view_angles, read_view_series
from ctvp.io.readers.formats.labelled import find_channel_axis
from ctvp.io.readers.interface import Reader, ReadRequest
from ctvp.io.readers.name_heuristics import classify_reference, get_descriptive_name
from ctvp.io.readers.parsed_file import NominalAngles, ParsedFile, format_names

# Each layout has a function that lists the paths of its scans, and one that reads a scan. The first match is used.
_LAYOUTS = [
    (find_exchange, read_exchange),
    (find_als, read_als),
    (find_nxtomo, read_dataset),
    (find_objects, read_object),
    (find_nxdata, read_dataset),
]


def _read_hdf5(request: ReadRequest, swmr: bool = False) -> ParsedFile:
    try:
        with open_hdf5(request.path, swmr) as file:
            tree = Hdf5Tree(file, request.path)
            if is_velox(tree):
                parsed = read_velox(tree, request)
            else:
                parsed = _read_scope(tree, _to_absolute_path(request.dataset or "/"), request.reference_kind)
                if len(parsed.frames) == 1 and not parsed.channels:
                    parsed.readings = read_single_view_angles(tree)
            return replace(parsed, notes=tree.notes + parsed.notes, files=parsed.files + tree.source_files)
    except InputError as error:
        if swmr or SWMR_ERROR not in str(error):
            raise
    return _read_hdf5(request, swmr=True)  # not the default, as HDF5 then accepts truncated files


def _read_angles(request: ReadRequest) -> NominalAngles:
    """Read the requested dataset, or else the only vector whose name denotes angles."""
    path = request.path
    with open_hdf5(path) as file:
        tree = Hdf5Tree(file, path)
        names = [_to_absolute_path(request.dataset)] if request.dataset else tree.find_angle_lists()
        if len(names) != 1:
            listed_names = f" ({format_names(names)})" if names else ""
            raise InputError(
                f"{path} has {len(names)} lists that are named as angles{listed_names}. "
                f"Select one as {path}::/path/to/angles."
            )
        values = tree.read_vector(names[0])
        return NominalAngles(values, tree.get_units(names[0]), f"{path}::{names[0]}", files=tuple(tree.source_files))


def _to_absolute_path(name: str) -> str:
    return normpath("/" + name.strip().lstrip("/"))


def _read_scope(tree: Hdf5Tree, scope: str, reference_kind: str | None) -> ParsedFile:
    """Read the scan within `scope`, which is a group, a dataset, or the pattern of a series of datasets."""
    if scope == "/" and tree.has("/entry/reconstruction/volume") and tree.has("/entry/calibration"):
        raise InputError(f"{tree.path} is a ctvp result, not a scan. Pass the scan, and this file as --geometry.")
    if scope != "/" and not tree.has(scope):
        images = _list_images(tree, "/")
        if series := read_view_series(tree, images, scope, reference_kind):
            return series
        hint = f"Pass --dataset one of: {_format_datasets(tree, images)}." if images else "It holds no frames."
        raise InputError(f"{tree.path} has no {scope}. {hint}")
    if not reference_kind and (channels := read_element_maps(tree, scope)):
        return channels
    is_group = isinstance(tree.require(scope), h5py.Group)
    if reference_kind and not is_group:
        parsed = read_dataset(tree, scope)
        parsed.references.clear()  # the dataset itself is requested; any image keys still select among its frames
        return parsed
    for find_scans, read_scan in _LAYOUTS:
        if names := [name for name in find_scans(tree) if is_within(name, scope)]:
            return read_scan(tree, _require_single(tree, names))
    return _read_unknown_layout(tree, scope, reference_kind) if is_group else read_dataset(tree, scope)


def _read_unknown_layout(tree: Hdf5Tree, group: str, reference_kind: str | None) -> ParsedFile:
    """Read a series of single frames, or else the only stack or image in `group` whose name fits `reference_kind`."""
    images = _list_images(tree, group)
    kinds = {name: classify_reference(get_descriptive_name(name)) for name in images}
    has_projection_stack = any(tree.count_dimensions(name) > 2 and not kinds[name] for name in images)
    if not has_projection_stack and (series := read_view_series(tree, images, None, reference_kind)):
        return series
    images = [name for name in images if kinds[name] == reference_kind] or images
    stacks = [name for name in images if len(tree.get_shape(name)) > 2]
    channel_axes = {name: find_channel_axis(tree.get_shape(name), read_axis_labels(tree, name)) for name in stacks}
    stacks = [name for name in stacks if channel_axes[name] is not None] or stacks  # the others may be monitors
    if not stacks:
        for name in tree.list_descendants(group):
            if basename(name) == "data":
                tree.require(name)  # reports frames behind a dangling link
    if not images:
        location = "" if group == "/" else f" in {group}"
        raise InputError(f"{tree.path} holds no frames{location}. Pass the file with the scan.")
    frames_name = _require_single(tree, stacks or images)
    parsed = read_dataset(tree, frames_name)
    parsed.notes.insert(0, FormatNote.FRAMES_SOURCE.format(name=frames_name))
    if reference_kind and kinds[frames_name] == reference_kind:
        parsed.references.clear()
    return parsed


def _list_images(tree: Hdf5Tree, group: str) -> list[str]:
    """Return the distinct numeric datasets below `group` with at least two axes longer than one."""
    return tree.deduplicate([name for name in tree.list_descendants(group) if tree.count_dimensions(name) > 1])


def _format_datasets(tree: Hdf5Tree, names: list[str]) -> str:
    return format_names(f"{name} {tree.get_shape(name) or ''}".strip() for name in names)


def _require_single(tree: Hdf5Tree, names: list[str]) -> str:
    if len(names) > 1:
        raise InputError(
            f"{tree.path} holds {len(names)} scans or stacks: {_format_datasets(tree, names)}. "
            f"Select one with --dataset, or as in {tree.path}::{names[0]}."
        )
    return names[0]


READER = Reader(
    name="HDF5",
    suffixes=(".h5", ".hdf5", ".hdf", ".nxs", ".nx", ".emd", ".hspy", ".cxi", ".ptyr"),
    matches_header=lambda header: header.startswith(b"\x89HDF\r\n\x1a\n"),
    matches_path=h5py.is_hdf5,  # the signature may follow a user block
    read=_read_hdf5,
    read_angles=_read_angles,
    has_datasets=True,
)
