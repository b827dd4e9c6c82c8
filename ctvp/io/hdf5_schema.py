"""Declarative mappings between Python objects and HDF5 groups. One declaration serves for writing and for reading."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import h5py
import numpy as np

from ctvp.io.hdf5_layout import write_dataset


class Codec(Protocol):
    """Stores one value at `path`, which is relative to the group `parent`."""

    def write(self, parent: h5py.Group, path: str, value: Any) -> None: ...

    def read(self, parent: h5py.Group, path: str) -> Any: ...


@dataclass(frozen=True)
class Dataset:
    """A dataset with `units`. `encode` converts a value to its stored form, and `decode` converts it back."""

    units: str | None = None
    encode: Callable[[Any], Any] = lambda value: value
    decode: Callable[[Any], Any] = lambda value: value

    def write(self, parent: h5py.Group, path: str, value: Any) -> None:
        write_dataset(parent, path, self.encode(value), self.units)

    def read(self, parent: h5py.Group, path: str) -> Any:
        dataset = parent[path]
        value = self.decode(dataset.asstr()[()] if h5py.check_string_dtype(dataset.dtype) else dataset[()])
        return value.item() if isinstance(value, np.generic) else value


@dataclass(frozen=True)
class TupleAttribute:
    """A tuple of numbers, stored as the attribute `name` of a group."""

    name: str

    def write(self, parent: h5py.Group, path: str, value: tuple[float, ...]) -> None:
        parent.require_group(path).attrs[self.name] = value

    def read(self, parent: h5py.Group, path: str) -> tuple[float, ...]:
        return tuple(parent[path].attrs[self.name].tolist())


@dataclass(frozen=True)
class Field:
    """One row of a schema. A value of None is never written."""

    path: str  # the stored name, relative to the enclosing group
    attribute: str  # the Python attribute, which is also the constructor's keyword
    codec: Codec = Dataset()
    key: str | None = None  # if the attribute is a dict, the entry that this field stores
    optional: bool = False  # whether `path` may be absent, in which case the constructor's default applies


@dataclass(frozen=True)
class Group:
    """An object whose `fields` are stored in a group. Reading ignores any other content of the group.

    `get_attributes` maps the object to its attributes by name, and `build` constructs it from them as keywords.
    """

    build: Callable[..., Any]
    fields: Sequence[Field]
    get_attributes: Callable[[Any], Mapping[str, Any]] = vars

    def write(self, parent: h5py.Group, path: str, value: Any) -> None:
        group, attributes = parent.require_group(path), self.get_attributes(value)
        for field in self.fields:
            item = attributes[field.attribute].get(field.key) if field.key else attributes[field.attribute]
            if item is not None:
                field.codec.write(group, field.path, item)

    def read(self, parent: h5py.Group, path: str) -> Any:
        group = parent[path]
        attributes: dict[str, Any] = {}
        for field in self.fields:
            if field.path in group or not field.optional:
                container = attributes.setdefault(field.attribute, {}) if field.key else attributes
                container[field.key or field.attribute] = field.codec.read(group, field.path)
        return self.build(**attributes)


@dataclass(frozen=True)
class NamedGroups:
    """A dict with one subgroup per entry. The attribute ``names`` keeps the order, as HDF5 sorts groups by name."""

    item_codec: Codec

    def write(self, parent: h5py.Group, path: str, value: Mapping[str, Any]) -> None:
        if value:
            parent.require_group(path).attrs["names"] = list(value)
        for name, item in value.items():
            self.item_codec.write(parent[path], name, item)

    def read(self, parent: h5py.Group, path: str) -> dict[str, Any]:
        return {name: self.item_codec.read(parent[path], name) for name in parent[path].attrs["names"]}
