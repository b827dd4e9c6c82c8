"""NeXus NXtomo entries and NXdata groups, and any other dataset with the metadata around it."""

from __future__ import annotations

from posixpath import basename, dirname, join

import numpy as np

from ctvp.diagnostics.formats import FormatNote
from ctvp.errors import InputError
from ctvp.io.readers.formats.hdf5.discovery import attach_sibling_references, find_angles, read_axis_labels, read_frames
from ctvp.io.readers.formats.hdf5.emd import apply_calibrated_axes
from ctvp.io.readers.formats.hdf5.tree import Hdf5Tree
from ctvp.io.readers.name_heuristics import is_angle_name
from ctvp.io.readers.parsed_file import BACKGROUND, INVALID, PROJECTION, ParsedFile

_ALIGNMENT = -1  # the value of image_key_control for an alignment frame
_PIXEL_WIDTH_NAMES = ("x_magnified_pixel_size", "x_pixel_size", "pixel_size")
_PIXEL_HEIGHT_NAMES = ("y_magnified_pixel_size", "y_pixel_size")


def find_nxtomo(tree: Hdf5Tree) -> list[str]:
    """Return the dataset of frames of each entry whose definition is NXtomo."""
    entries = [dirname(name) for name in tree.all_paths if basename(name) == "definition"] + tree.list_members("/")
    names = []
    for entry in (entry for entry in entries if _read_definition(tree, entry) == "nxtomo"):
        names += list(filter(tree.has, (join(entry, "instrument/detector/data"), join(entry, "data/data"))))[:1]
    return tree.deduplicate(names)


def find_nxdata(tree: Hdf5Tree) -> list[str]:
    """Return the NXdata signals that may be frames: stacks with an angle axis, else any stacks, else sinograms."""
    groups = [group for group in tree.all_paths if tree.get_attribute(group, "NX_class") == "NXdata"]
    signals = [_find_signal(tree, group) for group in groups]
    stacks = [name for name in signals if tree.count_dimensions(name) == 3]
    with_angle_axis = [
        name
        for name in signals
        if len(tree.get_shape(name)) > 1 and any(map(is_angle_name, read_axis_labels(tree, name)))
    ]
    return tree.deduplicate([name for name in stacks if name in with_angle_axis] or stacks or with_angle_axis)


def _find_signal(tree: Hdf5Tree, group: str) -> str:
    """Return the dataset that an NXdata group names as its signal, or that is marked as such in the older style."""
    if signal := tree.get_attribute(group, "signal"):
        return join(group, signal)
    marked_names = (name for name in tree.list_members(group) if tree.get_attribute(name, "signal") == "1")
    return next(marked_names, join(group, "data"))


def find_enclosing_entries(tree: Hdf5Tree, group: str) -> list[str]:
    """Return the NeXus entries among `group` and its ancestors, innermost first."""
    components = group.strip("/").split("/")
    ancestors = ["/" + "/".join(components[:depth]) for depth in range(len(components), -1, -1)]
    classes = ("NXentry", "NXsubentry")
    return [
        name for name in ancestors if tree.get_attribute(name, "NX_class") in classes or _read_definition(tree, name)
    ]


def read_dataset(tree: Hdf5Tree, frames_name: str) -> ParsedFile:
    """Read the dataset `frames_name`, with the image keys, angles, flats, darks and pixel size that belong to it."""
    aliases = _list_aliases(tree, frames_name)
    groups = list(dict.fromkeys(map(dirname, aliases)))
    entries = [entry for group in groups for entry in find_enclosing_entries(tree, group)]
    nxtomo_entries = [entry for entry in entries if _read_definition(tree, entry) == "nxtomo"]
    is_nxdata = any(tree.get_attribute(group, "NX_class") == "NXdata" for group in groups)
    parsed = read_frames(tree, "NXtomo" if nxtomo_entries else "NeXus NXdata" if is_nxdata else "HDF5", aliases)
    entry = (nxtomo_entries or entries or ["/"])[0]

    _attach_image_keys(tree, groups, entry, parsed)
    angles_name = next(filter(tree.has, (join(entry, group, "rotation_angle") for group in ("sample", "data"))), None)
    if angles_name and (nxtomo_entries or tree.get_shape(angles_name) == (len(parsed.frames),)):
        parsed.angles = tree.read_angles(angles_name)
    else:
        parsed.angles = find_angles(tree, aliases, entry) or f"no list of angles is stored with {frames_name}"
    if parsed.image_keys is None:
        attach_sibling_references(tree, frames_name, parsed)

    size_groups = [join(entry, "sample"), *groups]
    parsed.pixel_size = tree.read_length(*(join(group, name) for group in size_groups for name in _PIXEL_WIDTH_NAMES))
    detector_pixel_size = tree.read_length(*(join(group, name) for group in groups for name in _PIXEL_WIDTH_NAMES[1:]))
    parsed.is_pixel_size_at_axis = parsed.pixel_size != detector_pixel_size
    parsed.source_to_axis, parsed.source_to_detector = tree.read_source_distances(join(entry, "instrument"))
    apply_calibrated_axes(tree, frames_name, parsed)
    height = tree.read_length(*(join(group, name) for group in size_groups for name in _PIXEL_HEIGHT_NAMES))
    if parsed.pixel_size and height and abs(height / parsed.pixel_size - 1) > 0.01:
        parsed.notes.append(FormatNote.PIXELS_NOT_SQUARE.format(width=parsed.pixel_size, height=height))
    return parsed


def _list_aliases(tree: Hdf5Tree, name: str) -> list[str]:
    """Return `name`, followed by the other paths that link to the same dataset."""
    dataset, shape = tree.get(name), tree.get_shape(name)
    candidates = [path for path in tree.all_paths if path != name and tree.get_shape(path) == shape]
    return [name, *(path for path in candidates if tree.get(path) == dataset)]


def _read_definition(tree: Hdf5Tree, entry: str) -> str:
    """Return an entry's definition in lower case. The nxtomo package writes it as an attribute."""
    return (tree.read_text(join(entry, "definition")) or tree.get_attribute(entry, "definition")).lower()


def _attach_image_keys(tree: Hdf5Tree, groups: list[str], entry: str, parsed: ParsedFile) -> None:
    """Combine image_key_control and image_key, from the frames' `groups` or the standard groups of `entry`."""
    groups = [*groups, *(join(entry, group) for group in ("instrument/detector", "instrument/image_key", "data"))]
    for key_name in ("image_key_control", "image_key"):
        if not (name := next(filter(tree.has, (join(group, key_name) for group in groups)), None)):
            continue
        keys = tree.read_vector(name)
        if len(keys) != len(parsed.frames):
            raise InputError(
                f"{tree.path}: {name} has {len(keys)} entries for {len(parsed.frames)} frames, so projections "
                "cannot be distinguished from flats and darks. Check that the scan finished."
            )
        if (unknown_keys := keys[~np.isin(keys, range(_ALIGNMENT, BACKGROUND + 1))]).size:
            raise InputError(
                f"{tree.path}: {name} holds {unknown_keys[0]:g}. "
                "Each key must be 0 (projection), 1 (flat), 2 (dark), 3 (invalid) or 4 (background)."
            )
        # A frame is a projection only if both datasets agree.
        parsed.image_keys = keys if parsed.image_keys is None else np.where(keys == PROJECTION, parsed.image_keys, keys)
        parsed.has_known_view_axis = True
    for key, kind in ((_ALIGNMENT, "alignment"), (INVALID, "invalid"), (BACKGROUND, "background")):
        if parsed.image_keys is not None and (frame_count := int(np.sum(parsed.image_keys == key))):
            parsed.notes.append(FormatNote.KEYED_FRAMES_EXCLUDED.format(frame_count=frame_count, kind=kind))
