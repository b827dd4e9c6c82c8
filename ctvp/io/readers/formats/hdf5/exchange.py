"""Scientific Data Exchange, as written at the APS, at TOMCAT, and at the ALS since 2020."""

from __future__ import annotations

import math
import re
from posixpath import dirname

import numpy as np

from ctvp.array_types import IndexArray
from ctvp.diagnostics.formats import FormatNote
from ctvp.errors import InputError
from ctvp.io.readers.formats.hdf5.discovery import attach_sibling_references, find_angles, read_frames
from ctvp.io.readers.formats.hdf5.tree import Hdf5Tree
from ctvp.io.readers.parsed_file import (
    FLAT,
    PROJECTION,
    PROJECTION_ORDER,
    NominalAngles,
    ParsedFile,
    compute_flat_positions,
)

_ACQUISITION, _ROTATION = "/process/acquisition", "/process/acquisition/rotation"
_DETECTOR = "/measurement/instrument/detector"
_SAMPLE_PIXEL_SIZES = (f"{_DETECTOR}/actual_pixel_size_x", f"{_DETECTOR}/x_actual_pixel_size")
_OBJECTIVES = ("/measurement/instrument/detection_system/objective", "/measurement/instrument/objective")


def find_exchange(tree: Hdf5Tree) -> list[str]:
    """Return the projection datasets. Numbered groups hold processed copies, so /exchange takes precedence."""
    groups = [name for name in tree.list_members("/") if re.fullmatch(r"/exchange_?\d*", name)]
    names = [f"{group}/data" for group in groups if tree.has(f"{group}/data")]
    return ["/exchange/data"] if "/exchange/data" in names else names


def read_exchange(tree: Hdf5Tree, frames_name: str) -> ParsedFile:
    group = dirname(frames_name)
    parsed = read_frames(tree, "Data Exchange", [frames_name])
    for kind, name in (("flats", f"{group}/data_white"), ("darks", f"{group}/data_dark")):
        if level := _read_reference_level(
            tree, kind.removesuffix("s"), tree.has(name) and not tree.is_placeholder(name)
        ):
            parsed.reference_levels[kind] = level
        elif tree.is_placeholder(name):
            parsed.notes.append(FormatNote.REFERENCES_UNWRITTEN.format(name=name, kind=kind))
        elif tree.has(name) and not parsed.channels:
            try:
                parsed.references[kind] = tree.open_stack(name)
            except InputError as error:
                parsed.reference_errors[kind] = error
    attach_sibling_references(tree, frames_name, parsed)
    if tree.has(theta := f"{group}/theta") and not tree.is_placeholder(theta):
        parsed.angles = tree.read_angles(theta, default_units="degrees")
    else:
        parsed.angles = find_angles(tree, [frames_name], None) or _compute_planned_angles(tree, parsed)
    if "flats" in parsed.references:
        parsed.flat_positions = _find_flat_positions(tree, group, parsed)
    pixel_size_names = (f"{group}/{name}" for name in ("pixel_size", "x_pixel_size"))
    parsed.pixel_size = _read_pixel_size(tree) or tree.read_length(*pixel_size_names)
    parsed.is_pixel_size_at_axis = parsed.pixel_size == tree.read_length(*_SAMPLE_PIXEL_SIZES)
    parsed.source_to_axis, parsed.source_to_detector = tree.read_source_distances(dirname(_DETECTOR))
    return parsed


def _read_reference_level(tree: Hdf5Tree, kind: str, has_frames: bool) -> float | None:
    """Return the constant that stands in for the "dark" or "flat" fields if none were acquired."""
    group = f"{_ACQUISITION}/{kind}_fields"
    names = f"{group}/{kind}_field_value", f"{group}/value", f"{_DETECTOR}/{kind}_field_value"
    is_used = not has_frames or _read_mode(tree, kind) == "none"
    return next(filter(None, map(tree.read_number, names)), None) if is_used else None


def _read_mode(tree: Hdf5Tree, kind: str) -> str:
    """Return when the "dark" or "flat" fields were acquired: "start", "end", "both" or "none"."""
    group = f"{_ACQUISITION}/{kind}_fields"
    return (tree.read_text(f"{group}/mode") or tree.read_text(f"{group}/{kind}_field_mode")).lower()


def _compute_planned_angles(tree: Hdf5Tree, parsed: ParsedFile) -> NominalAngles | str:
    """Return the angles from the acquisition settings, or else the format's default, for a file without theta."""

    def read_setting(name: str) -> float | None:
        value = tree.read_number(f"{_ROTATION}/rotation_{name}")
        return tree.read_number(f"{_ROTATION}/{name}") if value is None else value

    start, step, end, span, planned_count = map(read_setting, ("start", "step", "end", "range", "num_angles"))
    frame_count, row_count, _ = parsed.frames.shape
    are_sinograms = frame_count == 1 or planned_count == row_count
    view_count = parsed.frames.shape[parsed.stated_order[0] if parsed.stated_order else int(are_sinograms)]
    if planned_count is not None and planned_count != view_count:
        return f"it has no theta, and its metadata specify {planned_count:g} views where it holds {view_count}"
    start = start or 0.0
    if step:
        span = step * (view_count - 1)
    elif end is not None:
        span = end - start
    if not span:
        note = FormatNote.DEFAULT_ANGLES_ASSUMED.format()
        return NominalAngles(np.linspace(0.0, 180.0, view_count), "degrees", "the format's default", (note,))
    note = FormatNote.ANGLES_FROM_RANGE.format(first=start, last=start + span, origin=_ROTATION)
    units = tree.get_units(f"{_ROTATION}/rotation_start") or "degrees"
    return NominalAngles(np.linspace(start, start + span, view_count), units, _ROTATION, (note,))


def _find_flat_positions(tree: Hdf5Tree, group: str, parsed: ParsedFile) -> IndexArray | None:
    """Return the number of projections before each flat, from the frame log, theta_white or the flat-field mode."""
    view_count = parsed.frames.shape[(parsed.stated_order or PROJECTION_ORDER)[0]]
    flat_count = math.prod(parsed.references["flats"].shape) * view_count // math.prod(parsed.frames.shape)
    keys_by_dataset = {f"{group}/data": PROJECTION, f"{group}/data_white": FLAT}
    frame_log = tree.read_strings("/defaults/HDF5FrameLocation")  # areaDetector's record of each frame's dataset
    keys = np.array([keys_by_dataset.get(name, -1) for name in frame_log])
    if np.sum(keys == FLAT) == flat_count and np.sum(keys == PROJECTION) == view_count:
        return compute_flat_positions(keys)
    theta_white = tree.read_angles(f"{group}/theta_white")
    if isinstance(theta_white, NominalAngles) and isinstance(parsed.angles, NominalAngles):
        flat_angles, view_angles = theta_white.values, parsed.angles.values
        if (np.diff(view_angles) < 0).all():
            flat_angles, view_angles = -flat_angles, -view_angles
        if len(flat_angles) == flat_count and len(view_angles) == view_count and (np.diff(view_angles) > 0).all():
            positions = np.searchsorted(view_angles, flat_angles)
            return np.where(flat_angles >= view_angles[-1], view_count, positions).astype(np.int64)
    if _read_mode(tree, "flat") == "both" and flat_count % 2 == 0:
        return np.repeat(np.array([0, view_count], np.int64), flat_count // 2)
    return None


def _read_pixel_size(tree: Hdf5Tree) -> float | None:
    """Return the pixel size at the sample in metres, or the detector's if the magnification is unknown."""
    if size := tree.read_length(*(f"{objective}/resolution" for objective in _OBJECTIVES), default_unit="um"):
        return size
    if size := tree.read_length(*_SAMPLE_PIXEL_SIZES):
        return size
    size = tree.read_length(f"{_DETECTOR}/pixel_size", f"{_DETECTOR}/pixel_size_x", f"{_DETECTOR}/x_pixel_size")
    magnifications = (tree.read_number(f"{objective}/magnification") for objective in _OBJECTIVES)
    magnification = next(filter(None, magnifications), 0.0)
    if size and magnification > 0:
        tree.notes.append(FormatNote.PIXEL_SIZE_DEMAGNIFIED.format(magnification=magnification))
        return size / magnification
    return size
