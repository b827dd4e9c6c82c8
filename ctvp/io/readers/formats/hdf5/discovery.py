"""The axes of a dataset of frames, and the search for its angles, flats and darks where no standard gives paths."""

from __future__ import annotations

import math
import re
from dataclasses import replace
from functools import partial
from posixpath import basename, dirname, join

import numpy as np

from ctvp.diagnostics.formats import FormatNote
from ctvp.io.readers.formats.hdf5.tree import Hdf5Tree
from ctvp.io.readers.formats.labelled import find_channel_axis, read_labelled_array
from ctvp.io.readers.formats.variables import Variable, attach_references
from ctvp.io.readers.name_heuristics import classify_reference, get_descriptive_name, is_angle_name
from ctvp.io.readers.parsed_file import PROJECTION_ORDER, NominalAngles, ParsedFile, format_names
from ctvp.io.readers.readings import are_same_angles
from ctvp.io.text import find_angle_unit

_CHANNEL_NAME_DATASETS = ("elements", "element_names", "channels", "channel_names")


def find_axis_paths(tree: Hdf5Tree, data_path: str) -> list[str]:
    """Return the path that names each axis of a dataset, or "". It may lead to the axis's coordinates."""
    group, axes = dirname(data_path), range(len(tree.get_shape(data_path)))
    text = tree.get_attribute(group, "axes") or tree.get_attribute(data_path, "axes")  # NeXus and Data Exchange
    text = text or tree.get_attribute(data_path, "DIMENSION_LABELS")
    text = text or ",".join(tree.get_attribute(data_path, f"dim{axis}") for axis in axes)  # CIL
    names = (name.strip(" '\"[].") for name in re.split("[:,]", text))
    indices = {join(group, name): str(axis) for axis, name in enumerate(names) if name}
    for path in tree.list_members(group):  # NeXus's NAME_indices overrides the position in `axes`
        index = tree.get_attribute(group, f"{basename(path)}_indices")
        if index and (path in indices or _is_angle(tree, path)):
            indices[path] = index[0] if _is_angle(tree, path) else index
    paths = {index: path for path, index in indices.items()}
    first_number = 0 if tree.has(join(group, "dim0")) else 1
    # HyperSpy and Berkeley EMD have an object for each axis.
    objects = ((join(group, f"axis-{axis}"), join(group, f"dim{axis + first_number}")) for axis in axes)
    return [next(filter(tree.has, names), paths.get(str(axis), "")) for axis, names in enumerate(objects)]


def read_axis_labels(tree: Hdf5Tree, data_path: str) -> list[str]:
    """Return the name of each axis, or "". Coordinates that are angles or names make it "angle" or "channel"."""
    shape, paths = tree.get_shape(data_path), find_axis_paths(tree, data_path)
    labels = [tree.get_attribute(path, "name") or basename(path) for path in paths]
    for axis, path in enumerate(paths):
        if path and _is_angle(tree, path) and not is_angle_name(labels[axis]):
            labels[axis] = "angle"
    for axis, path in enumerate(paths):
        if not tree.get_shape(path) and tree.read_text(path) and any(map(is_angle_name, labels)):
            labels[axis] = "channel"
    if len(shape) == 4 and find_channel_axis(shape, labels) is None and (names := _read_channel_names(tree, data_path)):
        labels[shape.index(len(names)) if len(names) in shape else 0] = "channel"
    return labels


def _read_channel_names(tree: Hdf5Tree, data_path: str, axis: int | None = None) -> list[str]:
    """Return the coordinates of `axis` as text, or else a list of names next to the dataset."""
    paths = [] if axis is None else [find_axis_paths(tree, data_path)[axis]]
    paths += [join(dirname(data_path), name) for name in _CHANNEL_NAME_DATASETS]
    return next(filter(None, map(tree.read_strings, paths)), [])


def read_frames(tree: Hdf5Tree, format_name: str, aliases: list[str]) -> ParsedFile:
    """Read a dataset with its axis labels, channels and monitor. `aliases` are all paths to it."""
    name = max(aliases, key=lambda alias: sum(map(bool, read_axis_labels(tree, alias))))
    shape, labels = tree.get_shape(name), read_axis_labels(tree, name)
    open_stacks, read_names = partial(tree.open_stacks, aliases[0]), partial(_read_channel_names, tree, name)
    parsed = read_labelled_array(format_name, f"{tree.path}: {name}", shape, labels, open_stacks, read_names)
    if parsed.channels and tree.get_shape(monitor_name := join(dirname(name), "monitor")):
        monitor, view_axis = tree.open_stack(monitor_name), (parsed.stated_order or PROJECTION_ORDER)[0]
        if monitor.shape == parsed.frames.shape:
            parsed.monitors["monitor"] = monitor
        elif monitor.shape == (1, 1, parsed.frames.shape[view_axis]):
            parsed.monitors["monitor"] = monitor.permute_axes(*np.roll([2, 0, 1], view_axis).tolist())
        else:
            parsed.notes.append(FormatNote.MONITOR_SHAPE_MISMATCH.format(name=monitor_name))
    return parsed


def find_angles(tree: Hdf5Tree, aliases: list[str], entry: str | None) -> NominalAngles | str | None:
    """Search for the angles among the frames' axes, then their siblings, then the rest of `entry`.

    Return the angles, or the reason why a candidate cannot be used, or None if there is no candidate.
    """
    shape = tree.get_shape(aliases[0])
    axes = [path for alias in aliases for path in find_axis_paths(tree, alias) if path]
    siblings = [path for alias in aliases for path in tree.list_members(dirname(alias))]
    first_axes = [path for path in siblings if tree.get_attribute(path, "axis") == "1" and "key" not in basename(path)]
    for scope in (axes, siblings, tree.list_descendants(entry) if entry else [], first_axes):
        paths = [
            path
            for path in scope
            if _has_value_per_view(tree.get_shape(path), shape) and (scope is first_axes or _is_angle(tree, path))
        ]
        varying = {
            path: angles
            for path in tree.deduplicate(paths)
            if not isinstance(angles := tree.read_angles(path), str) and np.unique(angles.values).size > 1
        }
        if not varying:
            continue
        path, first = next(iter(varying.items()))
        # A motor's setpoint and its readback agree; two different motors do not.
        if not all(are_same_angles(first.values, other.values) for other in varying.values()):
            return f"several datasets may hold them ({format_names(varying)}), to be named as in {tree.path}::{path}"
        return first if scope is axes else replace(first, notes=(FormatNote.ANGLES_SOURCE.format(name=path),))
    # Return an invalid candidate, so that the error can describe it: a dangling link, a wrong length or a constant.
    for path in siblings:
        is_list = len(tree.get_shape(path)) == 1 and tree.get_shape(path)[0] > 1
        if _is_angle(tree, path) and (is_list or tree.get(path) is None):
            return tree.read_angles(path)
    return None


def _has_value_per_view(shape: tuple[int, ...], stack_shape: tuple[int, ...]) -> bool:
    """Return whether a dataset of `shape` has one value per view or, in a raster scan, per row of each view."""
    is_vector = bool(shape) and 1 < max(shape) == math.prod(shape)
    return max(shape) in stack_shape if is_vector else len(stack_shape) == 3 and shape == stack_shape[:2]


def _is_angle(tree: Hdf5Tree, path: str) -> bool:
    """Return whether the name or the attributes of a dataset mark it as the projections' rotation angle."""
    name = get_descriptive_name(path)
    if classify_reference(name):
        return False
    unit = (tree.get_units(path) or "").strip("[]")
    return (
        any(map(is_angle_name, (name, tree.get_attribute(path, "name"), tree.get_attribute(path, "long_name"))))
        or (unit.isalpha() and find_angle_unit(unit) is not None)
        or tree.get_attribute(path, "transformation_type") == "rotation"
    )


def attach_sibling_references(tree: Hdf5Tree, data_path: str, parsed: ParsedFile) -> None:
    """Add to `parsed` the siblings of `data_path` that are named as flats or darks."""
    shape, siblings = tree.get_shape(data_path) or parsed.frames.shape, tree.list_members(dirname(data_path))
    if basename(data_path) == "data":  # flats/data next to projections/data
        siblings += [join(group, "data") for group in tree.list_members(dirname(dirname(data_path)))]
    monitor_shapes = {shape, shape[:2]} - {shape[-2:]}  # with a value for each pixel or row of each view
    variables = [
        Variable(path, tree.get_shape(path), partial(tree.open_stack, path))
        for path in siblings
        if len(tree.get_shape(path)) > 1
        and tree.get_shape(path) not in monitor_shapes
        and not tree.is_placeholder(path)
    ]
    attach_references(parsed, [variables], Variable(data_path, shape, lambda: parsed.frames))
