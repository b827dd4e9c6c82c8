"""Navigate an HDF5 file, tolerating dangling links and every encoding of text."""

from __future__ import annotations

import posixpath
from collections import deque
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import h5py
import numpy as np

from ctvp.array_types import Float64Array
from ctvp.errors import InputError
from ctvp.io.readers.formats.hdf5.datasets import (
    create_dataset_stacks,
    get_value_dtype,
    is_unwritten,
    list_storage_files,
    resolve_links,
)
from ctvp.io.readers.lengths import convert_to_metres
from ctvp.io.readers.name_heuristics import get_descriptive_name, is_angle_name
from ctvp.io.readers.parsed_file import NominalAngles
from ctvp.io.readers.stack import MAX_FRAMES, Stack
from ctvp.io.text import decode_text, parse_number

MAX_OBJECTS = 50_000
_MAX_DEPTH = 16
_UNIT_ATTRIBUTES = ("units", "unit", "Units", "Unit", "angle_unit", "angle_units")


def decode_strings(value: object) -> list[str]:
    """Convert the value of an attribute or a small dataset (str, bytes, a number or an array of them) to strings."""
    if value is None or isinstance(value, h5py.Empty):
        return []
    items = np.asarray(value, dtype=object).ravel().tolist()
    encoded = [item if isinstance(item, bytes) else str(item).encode(errors="surrogateescape") for item in items]
    return [decode_text(item.split(b"\0")[0]).strip() for item in encoded]


def is_within(name: str, group: str) -> bool:
    """Return whether the path `name` is `group` or one of its descendants."""
    return f"{name}/".startswith(group.rstrip("/") + "/")


class _ObjectSummary(NamedTuple):
    shape: tuple[int, ...]
    has_attributes: bool


class Hdf5Tree:
    """An open HDF5 file. Objects are named by absolute path, including those behind external links.

    `source_files` collects the files that values were read from, and `notes` the diagnostics.
    """

    def __init__(self, file: h5py.File, path: Path) -> None:
        self.file, self.path = file, path
        self.source_files = [path.absolute()]
        self.notes: list[str] = []
        # These caches matter because opening an object is slow, and a file may have several for each view.
        self._summaries: dict[str, _ObjectSummary] = {}
        self._last_opened: tuple[str, h5py.Group | h5py.Dataset | None] = ("", None)

    def get(self, name: str) -> h5py.Group | h5py.Dataset | None:
        """Return the group or dataset, or None if it is missing or its link dangles."""
        if name != self._last_opened[0]:
            try:
                self._last_opened = name, self.file[name]
            except (KeyError, OSError, RuntimeError, ValueError):
                return None
        return self._last_opened[1]

    def require(self, name: str) -> h5py.Group | h5py.Dataset:
        """Return the group or dataset, or raise an InputError that names the dangling link."""
        node = self.get(name)
        if node is None or node.id.fileno != self.file.id.fileno:
            self.source_files += resolve_links(self.file, name, str(self.path))
        if node is None:
            raise InputError(f"{self.path}: {name} cannot be opened. Copy the file again from its source.")
        return node

    def has(self, name: str) -> bool:
        """Return whether the link `name` exists, even if it dangles."""
        group = self.get(posixpath.dirname(name))
        return isinstance(group, h5py.Group) and group.id.links.exists(posixpath.basename(name).encode() or b"?")

    def is_placeholder(self, name: str) -> bool:
        """Return whether a dataset was created but never written, as happens if no darks are acquired."""
        node = self.get(name)
        return isinstance(node, h5py.Dataset) and is_unwritten(node)

    def get_shape(self, name: str) -> tuple[int, ...]:
        """Return the shape of a numeric dataset, or () for any other object."""
        return self._summarise(name).shape

    def count_dimensions(self, name: str) -> int:
        """Return the number of axes longer than one of a numeric dataset."""
        return sum(size > 1 for size in self.get_shape(name))

    def get_attribute_values(self, name: str, attribute: str) -> list[str]:
        """Return the elements of an attribute as strings; none if it is missing or unreadable."""
        node = self.get(name) if self._summarise(name).has_attributes else None
        try:
            return decode_strings(node.attrs[attribute]) if node is not None and attribute in node.attrs else []
        except (OSError, TypeError):  # a type that h5py cannot read
            return []

    def get_attribute(self, name: str, attribute: str) -> str:
        """Return the elements of an attribute joined by commas, or "" if it is missing."""
        return ",".join(self.get_attribute_values(name, attribute))

    def get_units(self, name: str) -> str | None:
        return next(filter(None, (self.get_attribute(name, key) for key in _UNIT_ATTRIBUTES)), None)

    def read_strings(self, name: str, max_count: int = MAX_FRAMES) -> list[str]:
        """Return the first `max_count` elements of a scalar or vector dataset as text; none for any other object."""
        node = self.get(name)
        if not isinstance(node, h5py.Dataset) or not node.size or node.size != max(node.shape, default=1):
            return []
        return decode_strings(node[:max_count] if node.ndim else node[()])

    def read_text(self, name: str) -> str:
        return "".join(self.read_strings(name, 1)[:1])

    def read_number(self, name: str) -> float | None:
        return parse_number(self.read_text(name), ".")

    def read_length(self, *names: str, default_unit: str | None = None) -> float | None:
        """Return the first valid length among the datasets `names`, in metres."""
        lengths = (convert_to_metres(self.read_number(name), self.get_units(name) or default_unit) for name in names)
        return next(filter(None, lengths), None)

    def read_source_distances(self, instrument: str) -> tuple[float | None, float | None]:
        """Return the distances in metres from the source to the sample and to the detector of the group `instrument`.

        Both components store their distance from the sample, and the source's is usually negative.
        """
        to_source, to_detector = (
            convert_to_metres(abs(self.read_number(name) or 0), self.get_units(name))
            for name in (f"{instrument}/source/distance", f"{instrument}/detector/distance")
        )
        return to_source, to_source and to_detector and to_source + to_detector

    def read_vector(self, name: str) -> Float64Array:
        """Read a dataset with one real number for each frame."""
        dataset, shape = self.require(name), self.get_shape(name)
        if shape and 0 < dataset.size <= MAX_FRAMES and get_value_dtype(dataset).kind != "c":
            self.source_files += list_storage_files(dataset, f"{self.path}: {name}")
            values = np.asarray(dataset[()], np.float64)
            if dataset.size == max(shape):
                return values.ravel()
            # A raster scan repeats the value of a view for each of its rows.
            if np.isfinite(values).all() and values.ndim == 2 and np.ptp(values, axis=1).max() < np.ptp(values) / 1000:
                return np.median(values, axis=1)
        raise InputError(f"{self.path}: {name} is not a list with one number for each frame.")

    def read_angles(self, name: str, default_units: str | None = None) -> NominalAngles | str:
        """Return the angles in a dataset, or the reason why they cannot be read."""
        try:
            return NominalAngles(self.read_vector(name), self.get_units(name), name, default_units=default_units)
        except InputError as error:
            return str(error).removeprefix(f"{self.path}: ").rstrip(".")

    def open_stacks(self, name: str, channel_axis: int | None) -> list[Stack]:
        """Return a lazy stack of a dataset's frames for each index along `channel_axis`."""
        if not isinstance(self.require(name), h5py.Dataset):
            raise InputError(f"{self.path}: {name} is not a dataset. Select the frames with --dataset.")
        return create_dataset_stacks(self.file, name, channel_axis, self.notes)

    def open_stack(self, name: str) -> Stack:
        return self.open_stacks(name, None)[0]

    def list_members(self, group: str) -> list[str]:
        """Return the paths of a group's members, including dangling links."""
        node = self.get(group)
        members = node if isinstance(node, h5py.Group) else ()
        return [posixpath.join(group, name) for name in members if isinstance(name, str)]

    def find_angle_lists(self) -> list[str]:
        """Return the distinct vectors that are named as angles."""
        vectors = (name for name in self.all_paths if len(self.get_shape(name)) == 1)
        return self.deduplicate([name for name in vectors if is_angle_name(get_descriptive_name(name))])

    def list_descendants(self, group: str) -> list[str]:
        return [name for name in self.all_paths if name.startswith(group.rstrip("/") + "/")]

    @cached_property
    def all_paths(self) -> list[str]:
        """About `MAX_OBJECTS` paths at most, in breadth-first order. A group with several links is entered once."""
        paths: list[str] = []
        visited, queue = {self.file["/"].id}, deque(["/"])
        while queue and len(paths) < MAX_OBJECTS:
            for name in self.list_members(queue.popleft())[:MAX_OBJECTS]:
                paths.append(name)
                self._summarise(name)  # while the object is open
                node = self.get(name)
                if isinstance(node, h5py.Group) and node.id not in visited and name.count("/") < _MAX_DEPTH:
                    visited.add(node.id)
                    queue.append(name)
        return paths

    def deduplicate(self, names: list[str]) -> list[str]:
        """Return the first of `names` for each distinct object."""
        first_names: dict[object, str] = {}
        for name in names:
            node = self.get(name)
            first_names.setdefault(name if node is None else node.id, name)
        return list(first_names.values())

    def _summarise(self, name: str) -> _ObjectSummary:
        if name not in self._summaries:
            node = self.get(name)
            shape = node.shape if isinstance(node, h5py.Dataset) and get_value_dtype(node).kind in "biufc" else None
            has_attributes = node is not None and h5py.h5a.get_num_attrs(node.id) > 0
            self._summaries[name] = _ObjectSummary(shape or (), has_attributes)
        return self._summaries[name]
