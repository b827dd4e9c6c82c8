"""Zarr stores of version 2 or 3: one array, a group of arrays, or an OME-Zarr pyramid."""

from __future__ import annotations

import json
import math
import os
import warnings
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain
from numbers import Real
from pathlib import Path
from posixpath import dirname, join
from typing import Any

from ctvp.diagnostics.formats import FormatNote
from ctvp.errors import InputError
from ctvp.io.readers.formats.labelled import ChunkedSource, read_labelled_array
from ctvp.io.readers.formats.npy import create_array_stack
from ctvp.io.readers.formats.variables import Variable, read_variables, select_angles
from ctvp.io.readers.interface import Reader, ReadRequest, import_optional_library
from ctvp.io.readers.lengths import convert_to_metres, round_to_single_precision
from ctvp.io.readers.name_heuristics import is_angle_name, is_view_name
from ctvp.io.readers.parsed_file import NominalAngles, ParsedFile
from ctvp.io.readers.stack import BoxReads, Stack, check_unpacked_size, format_shape, to_stack_shape, wrap_read_errors
from ctvp.io.text import read_text

MAX_NODES = 2_000  # arrays and groups; takes a few seconds to parse
_MAX_DEPTH = 8
_METADATA_FILES = ("zarr.json", ".zarray", ".zgroup")
# Reading a chunk takes 0.3 ms, so an array is rejected if it violates both of these limits.
_MAX_CHUNKS_PER_FRAME, _MIN_PIXELS_PER_CHUNK = 4096, 256


def _is_store(path: Path) -> bool:
    return path.is_dir() and any((path / name).is_file() for name in _METADATA_FILES)


def _is_array(node: Any) -> bool:
    return hasattr(node, "shape")


def _open_node(directory: Path) -> Any:
    """Open a Zarr array or group for reading."""
    zarr = import_optional_library("zarr", directory)
    metadata = read_text(next(directory / name for name in _METADATA_FILES if (directory / name).is_file()))
    if 'pickle"' in json.dumps(json.loads(metadata)):  # the round trip resolves JSON escapes
        raise InputError(f"{directory} is encoded with pickle, which can execute code. Save it with another codec.")
    with warnings.catch_warnings(action="ignore"):  # about codecs that other implementations may lack
        return zarr.open(zarr.storage.LocalStore(directory, read_only=True), mode="r")


@dataclass(frozen=True)
class ZarrSource(ChunkedSource):
    """The Zarr array in the directory `files[0]`."""

    def read_boxes(self, reads: BoxReads) -> None:
        with wrap_read_errors(self.files[0]):
            array = _open_node(self.files[0])
            for block, index in self.iterate_blocks(reads):
                block[...] = array[index].reshape(block.shape)


def _open_stacks(array: Any, directory: Path, notes: list[str], channel_axis: int | None) -> list[Stack]:
    shape = to_stack_shape(array.shape, directory, channel_axis)
    source = ZarrSource((directory.absolute(),), shape, array.dtype, array.shape, array.chunks, channel_axis, 0)
    fill_value = array.fill_value if "_ARRAY_DIMENSIONS" in array.attrs else None  # xarray's, in version 2
    stacks = source.create_stacks({"_FillValue": fill_value, **array.attrs}, directory)
    check_unpacked_size(math.prod(array.chunks) * array.dtype.itemsize, directory)
    chunk_pixels = math.prod(array.chunks[-2:])
    if chunk_pixels < _MIN_PIXELS_PER_CHUNK and math.prod(array.shape[-2:]) > _MAX_CHUNKS_PER_FRAME * chunk_pixels:
        raise InputError(
            f"{directory} has chunks of {format_shape(array.chunks)}, which are too small to read efficiently. "
            f"Save it with at least {_MIN_PIXELS_PER_CHUNK} pixels of a frame in each chunk."
        )
    chunk_shape = array.shards or array.chunks
    chunk_count = math.prod(math.ceil(size / chunk) for size, chunk in zip(array.shape, chunk_shape, strict=True))
    file_count = sum(name not in (*_METADATA_FILES, ".zattrs") for _, _, names in os.walk(directory) for name in names)
    if file_count < chunk_count and array.ndim > 1:
        note = FormatNote.ZARR_CHUNKS_MISSING.format(
            missing_count=chunk_count - file_count,
            chunk_count=chunk_count,
            name=directory.name,
            fill_value=str(array.fill_value),
        )
        notes.append(note)
    return stacks


def _open_nodes(root: Path) -> dict[str, Any]:
    """Return the arrays and groups by path relative to `root`. Of a pyramid, only the finest level is included."""
    nodes, queue = {}, [root]
    for directory in queue:
        if len(queue) > MAX_NODES:
            raise InputError(f"{root} exceeds the limit of {MAX_NODES:,} arrays. Pass the directory of one array.")
        relative_path = directory.relative_to(root)
        nodes[relative_path.as_posix()] = node = _open_node(directory)
        if _is_array(node) or len(relative_path.parts) >= _MAX_DEPTH:
            continue
        children = sorted(filter(_is_store, directory.iterdir()))
        level = (_get_multiscales(node).get("datasets") or [{}])[0].get("path")
        if level and ".." not in level and not level.startswith("/"):  # it must not lead outside the group
            children = [directory / level, *(child for child in children if is_angle_name(child.name))]
        queue += children
    return nodes


def _get_multiscales(group: Any) -> dict[str, Any]:
    return (group.attrs.get("ome", group.attrs).get("multiscales") or [{}])[0]


def _list_variables(root: Path, notes: list[str]) -> list[Variable]:
    """Return the numeric arrays, and the attributes that are lists of angles."""
    variables, nodes = [], _open_nodes(root)
    for name, node in nodes.items():
        if _is_array(node) and node.dtype.kind in "biufc":
            parse, label = partial(_read_array, nodes, name, root / name, notes), root.stem if name == "." else name
            variables.append(Variable(label, node.shape, parse, _get_units(node)))
        for key, values in node.attrs.items():
            if isinstance(values, list) and is_angle_name(key) and all(isinstance(value, Real) for value in values):
                variables.append(Variable(key, (len(values),), partial(create_array_stack, values, key)))
    return variables


def _get_units(array: Any) -> str | None:
    return str(array.attrs.get("units", array.attrs.get("unit", ""))) or None


def _read_array(nodes: dict[str, Any], name: str, path: Path, notes: list[str]) -> ParsedFile:
    """Read the array `name` with the axis names, channel names and pixel size that xarray or OME-Zarr give it."""
    array, group_name = nodes[name], dirname(name)
    multiscales = _get_multiscales(nodes.get(group_name or ".", array))
    axes = [axis if isinstance(axis, dict) else {"name": axis} for axis in multiscales.get("axes", ())]
    names = getattr(array.metadata, "dimension_names", None) or array.attrs.get("_ARRAY_DIMENSIONS")
    labels = list(map(str, names or [axis.get("name") for axis in axes]))
    labels = labels if len(labels) == array.ndim else [""] * array.ndim

    def read_coordinates(axis: int) -> list[Any]:
        node: Any = nodes.get(join(group_name, labels[axis]))
        return node[:MAX_NODES].tolist() if _is_array(node) and node.shape == (array.shape[axis],) else []

    open_stacks = partial(_open_stacks, array, path, notes)
    has_names = [any(isinstance(value, str) for value in read_coordinates(axis)) for axis in range(array.ndim)]
    roles = ["channel" if has_names[axis] and not is_view_name(label) else label for axis, label in enumerate(labels)]
    parsed = read_labelled_array("Zarr", path, array.shape, roles, open_stacks, read_coordinates)
    column_axis = labels.index("x") if "x" in labels else array.ndim - 1
    if len(axes) == array.ndim:  # the transformations of the level are followed by those of the whole pyramid
        steps = [owner.get("coordinateTransformations", ()) for owner in (multiscales["datasets"][0], multiscales)]
        scales = [step["scale"][column_axis] for step in chain(*steps) if "scale" in step]
        parsed.pixel_size = convert_to_metres(math.prod(scales), axes[column_axis].get("unit")) if scales else None
    elif len(columns := read_coordinates(column_axis)) > 1 and isinstance(columns[0], int | float):
        spacing = round_to_single_precision(abs(columns[1] - columns[0]))
        parsed.pixel_size = convert_to_metres(spacing, _get_units(nodes[join(group_name, labels[column_axis])]))
    return parsed


def _read_zarr(request: ReadRequest) -> ParsedFile:
    notes: list[str] = []
    parsed = read_variables(request, "Zarr", _list_variables(request.path, notes))
    return replace(parsed, notes=parsed.notes + notes, files=[request.path.absolute()])


def _read_angles(request: ReadRequest) -> NominalAngles:
    return select_angles(request, _list_variables(request.path, []))


READER = Reader(
    name="Zarr",
    suffixes=(),
    matches_header=lambda header: False,
    matches_path=_is_store,
    read=_read_zarr,
    read_angles=_read_angles,
    has_datasets=True,
)
