"""An in-memory copy of the metadata in a scan's HDF5 file, laid out as an NXtomo entry."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import islice
from posixpath import basename, join, relpath

import h5py
import numpy as np

from ctvp.io.readers.formats.hdf5.datasets import DatasetSource, open_hdf5
from ctvp.io.readers.formats.hdf5.nexus import find_enclosing_entries
from ctvp.io.readers.formats.hdf5.tree import Hdf5Tree
from ctvp.io.readers.stack import Stack
from ctvp.scan.scan import Scan

# Links may lead to any amount of data, so the copy is bounded.
_MAX_ITEM_COUNT, _MAX_TOTAL_BYTES, _MAX_DEPTH = 5000, 64 << 20, 12
_MAX_VALUES_PER_FRAME = 16  # a 4 x 4 matrix; anything larger is an image, which would not match the aligned frames

# For each NXtomo field, its paths under Data Exchange's /measurement. Beamlines differ in the path of the distance.
_EXCHANGE_PATHS = {
    "sample/name": ("sample/name",),
    "instrument/name": ("instrument/name",),
    "instrument/source/name": ("instrument/source/name",),
    "instrument/beam/incident_energy": ("instrument/monochromator/energy",),
    "instrument/detector/distance": (
        "instrument/detector/distance",
        "instrument/detector_motor_stack/setup/z",
        "instrument/camera_motor_stack/setup/camera_distance",
    ),
}


@dataclass(frozen=True)
class MetadataItem:
    """An HDF5 dataset, or a group if `value` is None."""

    value: np.ndarray | None
    attributes: dict[str, object]


def read_metadata(scan: Scan) -> dict[str, MetadataItem]:
    """Return the metadata of `scan` by path relative to the entry, whose own path is ".".

    Datasets with one value per stored frame are reduced to the projections. Scans that are not HDF5 give no items.
    """
    frames = scan.projections
    if not isinstance(frames, Stack) or not isinstance(source := frames.source, DatasetSource):
        return {}
    with open_hdf5(source.files[0]) as file:
        tree = Hdf5Tree(file, source.files[0])
        entry = next(iter(find_enclosing_entries(tree, source.name)), None)
        items = _read_items(tree, entry or "/measurement", source.shape[frames.axes[0]], np.asarray(frames.indices[0]))
    return items if entry else _convert_exchange_items(items)


def _read_items(tree: Hdf5Tree, root: str, frame_count: int, view_indices: np.ndarray) -> dict[str, MetadataItem]:
    """Copy the objects under `root`. `view_indices` selects the projections among the `frame_count` stored frames."""
    items, available_bytes = {}, _MAX_TOTAL_BYTES
    for path, node in islice(_walk_tree(tree, root, ()), _MAX_ITEM_COUNT):
        value = None
        if isinstance(node, h5py.Dataset):
            if (value := _read_small_dataset(node, frame_count, available_bytes)) is None:
                continue
            available_bytes -= value.nbytes
            value = value[view_indices] if value.shape[:1] == (frame_count,) else value
            if basename(path) == "depends_on" and (target := tree.read_text(path)).startswith("/"):
                value = np.array(_to_entry_path(target, root), h5py.string_dtype())
        attributes = _read_attributes(node)
        if (target := tree.get_attribute(path, "depends_on")).startswith("/"):
            attributes["depends_on"] = _to_entry_path(target, root)
        items[relpath(path, root)] = MetadataItem(value, attributes)
    return items


def _walk_tree(
    tree: Hdf5Tree, path: str, ancestors: tuple[h5py.Group, ...]
) -> Iterator[tuple[str, h5py.Group | h5py.Dataset]]:
    """Yield (path, object) depth first, following links. NXdata groups, which plot the raw frames, are skipped."""
    node = tree.get(path)
    if isinstance(node, h5py.Dataset):
        yield path, node
    elif isinstance(node, h5py.Group) and node not in ancestors and tree.get_attribute(path, "NX_class") != "NXdata":
        yield path, node
        for member in tree.list_members(path) if len(ancestors) < _MAX_DEPTH else ():
            yield from _walk_tree(tree, member, (*ancestors, node))


def _read_small_dataset(dataset: h5py.Dataset, frame_count: int, available_bytes: int) -> np.ndarray | None:
    """Return the values of `dataset`, or None if it is empty, an image, too large or unreadable."""
    if not dataset.size or dataset.ndim > 2:
        return None
    if dataset.ndim == 2 and dataset.size > _MAX_VALUES_PER_FRAME * (frame_count if len(dataset) == frame_count else 1):
        return None
    with suppress(OSError, TypeError):  # a type or a filter that h5py cannot read
        if dataset.nbytes <= available_bytes and _is_copyable(dataset.dtype):
            return np.array(dataset[()], dataset.dtype)
    return None


def _read_attributes(node: h5py.Group | h5py.Dataset) -> dict[str, object]:
    attributes: dict[str, object] = {}
    for key in set(node.attrs) - {"target"}:  # "target" is the original path of a NeXus link
        with suppress(OSError, TypeError):
            if _is_copyable(dtype := node.attrs.get_id(key).dtype) and not isinstance(node.attrs[key], h5py.Empty):
                attributes[key] = np.array(node.attrs[key], dtype)
    return dict(sorted(attributes.items()))


def _is_copyable(dtype: np.dtype) -> bool:
    """Return whether `dtype` is numeric or text, and so holds no references into its file."""
    return dtype.kind in "biufS" or h5py.check_string_dtype(dtype) is not None


def _to_entry_path(path: str, root: str) -> str:
    return join("/entry", relpath(path, root))


def _convert_exchange_items(measurement: dict[str, MetadataItem]) -> dict[str, MetadataItem]:
    """Return Data Exchange's `measurement` group as an NXcollection, plus the fields that NXtomo defines."""
    items = {join("measurement", path).removesuffix("/."): item for path, item in measurement.items()}
    if items:
        items["measurement"] = MetadataItem(None, {"NX_class": "NXcollection"})
    for field_path, search_paths in _EXCHANGE_PATHS.items():
        for item in (measurement[path] for path in search_paths if path in measurement):
            # A number without units is ambiguous: energies are stored in both eV and keV.
            if item.value is not None and (field_path.endswith("name") or "units" in item.attributes):
                items.setdefault(field_path, replace(item, value=item.value.ravel()[:1].reshape(())))
    return items
