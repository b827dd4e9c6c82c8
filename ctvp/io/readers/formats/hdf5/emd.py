"""HDF5 layouts of electron microscopy: Thermo Fisher Velox, and the calibrated axes of HyperSpy and Berkeley EMD."""

from __future__ import annotations

import json
from collections.abc import Iterator
from posixpath import basename, join

import numpy as np

from ctvp.array_types import Float64Array
from ctvp.diagnostics.formats import FormatNote
from ctvp.io.readers.formats.hdf5.discovery import find_axis_paths, read_axis_labels
from ctvp.io.readers.formats.hdf5.tree import Hdf5Tree
from ctvp.io.readers.formats.labelled import find_channel_axis
from ctvp.io.readers.formats.variables import select_image
from ctvp.io.readers.interface import ReadRequest
from ctvp.io.readers.lengths import convert_to_metres, round_to_single_precision
from ctvp.io.readers.name_heuristics import is_angle_name
from ctvp.io.readers.parsed_file import PROJECTION_ORDER, NominalAngles, ParsedFile
from ctvp.io.readers.stack import list_stack_axes
from ctvp.io.text import parse_number

_VELOX_IMAGES = "/Data/Image"
_METADATA_BLOCK_BYTES = 2**22
_MAX_METADATA_BYTES = 2**28  # takes a few seconds to parse; Velox writes 60,000 bytes for each frame


def is_velox(tree: Hdf5Tree) -> bool:
    groups = tree.list_members(_VELOX_IMAGES)
    return any(tree.has(f"{group}/Data") and tree.has(f"{group}/Metadata") for group in groups)


def read_velox(tree: Hdf5Tree, request: ReadRequest) -> ParsedFile:
    """Read one detector's frames, which are stored as (rows, columns, frames) with a JSON record for each frame."""
    groups = [group for group in tree.list_members(_VELOX_IMAGES) if len(tree.get_shape(f"{group}/Data")) == 3]
    detectors = [str(_get_nested(_read_image_metadata(tree, group), "Detector") or "image") for group in groups]
    names = [[name, path[1:], f"{path[1:]}/Data", basename(path)] for name, path in zip(detectors, groups, strict=True)]
    group = groups[select_image(request, names, [tree.get_shape(f"{group}/Data")[2] for group in groups])]
    frames = tree.open_stack(f"{group}/Data")
    parsed = ParsedFile("Velox EMD", frames, axis_labels=["y", "x", "view"])
    if (frame_count := frames.shape[2]) == 1:
        parsed = ParsedFile("Velox EMD", frames.permute_axes(2, 0, 1))
    records = _iterate_records(tree, group, frame_count)
    tilts = [_to_number(_get_nested(record, "Stage", "AlphaTilt")) for record in records]
    if len(tilts) == frame_count and None not in tilts:
        parsed.readings = {"AlphaTilt": NominalAngles(np.array(tilts, float), "radians", "AlphaTilt")}
        parsed.angles = "the stage tilt is constant"  # the caller replaces this if the readings vary
    else:
        parsed.angles = "its metadata have no tilt angle for some frames, or are too large to parse"
    image_metadata = _read_image_metadata(tree, group)
    pixel_width = _to_number(_get_nested(image_metadata, "PixelSize", "width"))
    parsed.pixel_size = convert_to_metres(pixel_width, str(_get_nested(image_metadata, "PixelUnitX")))
    return parsed


def _read_image_metadata(tree: Hdf5Tree, group: str) -> object:
    return _get_nested(next(_iterate_records(tree, group, 1), None), "BinaryResult")


def _iterate_records(tree: Hdf5Tree, group: str, frame_count: int) -> Iterator[object]:
    """Yield the parsed JSON of the first `frame_count` frames. Each is a zero-padded column of bytes."""
    name = f"{group}/Metadata"
    if len(shape := tree.get_shape(name)) != 2:
        return
    record_bytes, record_count = shape[0], min(frame_count, shape[1])
    if not 0 < record_bytes * record_count <= _MAX_METADATA_BYTES:
        return
    records, block_size = tree.require(name).astype("u1"), max(_METADATA_BLOCK_BYTES // record_bytes, 1)
    for start in range(0, record_count, block_size):
        for column in records[:, start : min(start + block_size, record_count)].T:
            try:
                yield json.loads(column.tobytes().partition(b"\0")[0].decode(errors="replace"))
            except ValueError:  # the frames are still usable with angles from another source
                yield None


def _get_nested(record: object, *keys: str) -> object:
    """Return record[keys[0]][keys[1]]..., or None if a level is missing or is not a dictionary."""
    for key in keys:
        record = record.get(key) if isinstance(record, dict) else None
    return record


def _to_number(value: object) -> float | None:
    return parse_number(str(value), ".")


def apply_calibrated_axes(tree: Hdf5Tree, frames_name: str, parsed: ParsedFile) -> None:
    """Fill in the pixel size and the angles from the coordinates of the frames' axes."""
    shape, paths = tree.get_shape(frames_name), find_axis_paths(tree, frames_name)
    labels = read_axis_labels(tree, frames_name)
    axes = list_stack_axes(shape, find_channel_axis(shape, labels))
    view_axis, _, column_axis = (axes[max(axis + len(axes) - 3, 0)] for axis in parsed.stated_order or PROJECTION_ORDER)
    columns, angles = (_read_coordinates(tree, paths[axis], shape[axis]) for axis in (column_axis, view_axis))
    if columns is not None and len(columns) > 1:
        spacing = round_to_single_precision(abs(columns[1] - columns[0]))
        parsed.pixel_size = parsed.pixel_size or convert_to_metres(spacing, tree.get_units(paths[column_axis]))
    # A separate list of tilt angles takes precedence: it has the measured values, and an axis may have only a step.
    name, is_unknown = paths[view_axis], isinstance(parsed.angles, str) or parsed.angles.origin == paths[view_axis]
    if is_unknown and angles is not None and is_angle_name(labels[view_axis]) and tree.get_shape(name) != angles.shape:
        note = FormatNote.ANGLES_FROM_AXIS_CALIBRATION.format(name=name)
        parsed.angles = NominalAngles(angles, tree.get_units(name), name, (note,))


def _read_coordinates(tree: Hdf5Tree, axis_name: str, size: int) -> Float64Array | None:
    """Return the `size` coordinates of an axis, which stores all of them, the first two, or an offset and a scale."""
    for name in (axis_name, join(axis_name, "axis")):
        if tree.get_shape(name) in ((size,), (2,)) and not isinstance(vector := tree.read_angles(name), str):
            values = vector.values
            return values if len(values) == size else values[0] + (values[1] - values[0]) * np.arange(size)
    if len(texts := tree.get_attribute_values(axis_name, "axis")) == size:
        return np.array(list(map(_to_number, texts)), float)
    offset, scale = (_to_number(tree.get_attribute(axis_name, key)) for key in ("offset", "scale"))
    return None if offset is None or not scale else offset + scale * np.arange(size)
