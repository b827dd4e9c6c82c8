"""Assembly of a scan from a parsed file and the user's options."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import compress

import numpy as np
from numpy.typing import ArrayLike

from ctvp.array_types import Float64Array
from ctvp.diagnostics.formats import FormatNote
from ctvp.diagnostics.reading import ReadingNote
from ctvp.errors import InputError
from ctvp.io.destination import PathName
from ctvp.io.readers.angle_files import attach_mdoc, attach_sidecar_files
from ctvp.io.readers.angle_matching import (
    ANGLES_REMEDY,
    expand_angle_range,
    find_angles_in_names,
    match_angles_to_frames,
    select_view_angles,
)
from ctvp.io.readers.angles import AngleRange, convert_to_radians, parse_user_angles
from ctvp.io.readers.channels import apply_channel_options
from ctvp.io.readers.dispatch import read_path, split_address
from ctvp.io.readers.formats.npy import create_array_stack
from ctvp.io.readers.opened_scan import OpenedScan
from ctvp.io.readers.orientation import reorder_projection_axes, reorder_reference_axes, validate_order
from ctvp.io.readers.parsed_file import (
    FLAT,
    PROJECTION,
    PROJECTION_ORDER,
    REFERENCE_KEYS,
    ImageKeys,
    NominalAngles,
    ParsedFile,
    compute_flat_positions,
    format_names,
)
from ctvp.io.readers.readings import list_varying_readings
from ctvp.io.readers.source import resolve_source
from ctvp.io.readers.stack import Stack, wrap_read_errors
from ctvp.scan.scan import parse_axis
from ctvp.scan.slices import format_slice, parse_slice
from ctvp.scan.views import parse_views


def open_scan(
    path: PathName,
    *,
    angles: PathName | ArrayLike | None = None,
    flats: PathName | ArrayLike | None = None,
    darks: PathName | ArrayLike | None = None,
    axis: str | float = "auto",
    rows: slice | str | None = None,
    views: slice | str | None = None,
    dataset: str | None = None,
    order: str | None = None,
    angle_units: str | None = None,
    pixel_size: float | str | None = None,
    source_to_axis: float | str | None = None,
    source_to_detector: float | str | None = None,
    channels: str | Sequence[str] | None = None,
    monitor: str | None = None,
) -> OpenedScan:
    """Open a scan. Its frames are read on demand, and its notes list what was inferred.

    Parameters
    ----------
    path : path
        A file, a directory with one file per view, or a glob pattern such as ``"frames/proj_*.tif"``.
    angles : path, str or array_like, optional
        Overrides the file's angles: a file, ``"FIRST:LAST"`` in degrees with both ends included, the name of a
        per-frame motor reading, or an array in radians.
    flats, darks : path or array_like, optional
        Override the file's flat and dark fields; ``"none"`` ignores them.
        ``"FILE::/path/inside"`` names an HDF5 dataset, here and for `angles`.
    axis : {"auto", "vertical", "horizontal"} or float
        The direction of the rotation axis in the frames. By default it is estimated from the data. A number is the
        initial roll in radians; text such as ``"85"`` is in degrees.
        If horizontal, the frames are rotated as by `numpy.rot90`, and all results refer to the rotated frames.
    rows : slice or str, optional
        The detector rows to use, such as ``"100:200"``, counted after that rotation.
    views : slice or str, optional
        The projections to use, such as ``"0:180"`` or ``"::2"``. `angles` describes all that are stored.
    dataset : str, optional
        The HDF5 dataset or MATLAB variable with the frames, or the entry to read if the file has several.
    order : str, optional
        The axes of the stored array, such as ``"columns,views,rows"``. ``"projections"`` means (views, rows, columns),
        and ``"sinograms"`` means (rows, views, columns).
    angle_units : {"degrees", "radians"}, optional
        Overrides the labelled or inferred unit of the angles.
    pixel_size : float or str, optional
        In metres, or text with a unit such as ``"1.3um"``. For a cone beam it is measured on the detector.
    source_to_axis, source_to_detector : float or str, optional
        The distances of a cone or fan beam, in the same forms. By default the file's.
    channels : str or list of str, optional
        The channels to read, such as ``"Fe,Zn"``. By default all.
    monitor : str, optional
        The beam monitor that the channels are divided by, or ``"none"``. By default the file's upstream monitor.

    Raises
    ------
    InputError
        If a file is missing, damaged or ambiguous. The message names the cause and the remedy.
    """
    axis = parse_axis(axis)
    validate_order(order)
    if not isinstance(angle_units, str | None) or angle_units not in ("degrees", "radians", None):
        raise InputError(f"angle_units must be 'degrees' or 'radians', but it is {angle_units!r}.")
    file_path, name = split_address(path)[0], os.fspath(path)
    user_references = {
        kind: _read_user_references(value, kind)
        for kind, value in (("flats", flats), ("darks", darks))
        if value is not None
    }
    reference_paths = {
        file.resolve() for reference in user_references.values() if reference for file in reference.frames.source.files
    }

    parsed = read_path(path, dataset=dataset, excluded_paths=reference_paths)
    apply_channel_options(parsed, channels, monitor, name)
    if parsed.format == "MRC" or isinstance(parsed.angles, str):
        with wrap_read_errors(file_path):
            attach_sidecar_files(file_path, parsed, needs_angles=angles is None)
    nominal = _find_nominal_angles(angles, angle_units, parsed)
    if isinstance(nominal, NominalAngles) and nominal.files and nominal.files[0].suffix.lower() == ".mdoc":
        attach_mdoc(nominal.files[0], parsed)

    image_keys = _split_by_image_key(parsed)
    _replace_references(parsed, user_references, name)
    if not len(parsed.frames):
        raise InputError(f"{name} holds no projections: every frame is marked as a flat, a dark or invalid.")
    _transform_frames(parsed, order, len(nominal.values) if isinstance(nominal, NominalAngles) else None, axis, name)
    resolve_source(parsed, pixel_size, source_to_axis, source_to_detector)
    detector_row_count = parsed.frames.shape[1]
    row_range = _parse_rows(rows, detector_row_count, name)
    parsed.map_stacks(lambda stack: stack.select(1, slice(row_range.start, row_range.stop)))
    view_range = parse_views(":" if views is None else views, len(parsed.frames), name)
    parsed.files += [file for stack in (parsed.frames, *parsed.references.values()) for file in stack.source.files]

    radians: Float64Array | InputError
    try:
        radians = _resolve_angles(nominal, image_keys, angle_units, parsed, name)
    except InputError as error:
        if angles is not None:
            raise
        radians = error
    parsed.files = list(dict.fromkeys(parsed.files))
    axis = "vertical" if axis == "horizontal" else axis
    return OpenedScan(name, parsed, radians, view_range, row_range, detector_row_count, axis)


def _read_user_references(value: PathName | ArrayLike, kind: str) -> ParsedFile | None:
    """Read the option `value` for the `kind` "flats" or "darks". Return None if it is "none".

    If the file is a whole scan, the result's frames are its flats or darks; otherwise they are all of its frames.
    """
    if isinstance(value, Stack):
        return ParsedFile("stack", value)
    if not isinstance(value, str | os.PathLike):
        return ParsedFile("array", create_array_stack(value, kind))
    # A result file records "none" as an absolute path.
    if isinstance(value, str) and os.path.basename(value) == "none" and not os.path.lexists(value):  # noqa: PTH119
        return None
    parsed = read_path(value, reference_kind=kind)
    _split_by_image_key(parsed)
    if kind in parsed.reference_errors:
        raise parsed.reference_errors[kind]
    if kind in parsed.references:
        parsed.frames = parsed.references[kind]
    elif parsed.references:
        raise InputError(f"{value} holds {' and '.join(parsed.references)}, but no {kind}. Give other {kind}, or none.")
    return parsed


def _split_by_image_key(parsed: ParsedFile) -> ImageKeys | None:
    """Move the flats and darks from `parsed.frames` to `parsed.references`, and return the image keys, if any."""
    image_keys, parsed.image_keys = parsed.image_keys, None
    if image_keys is None:
        return None
    is_projection = image_keys == PROJECTION
    for kind, key in REFERENCE_KEYS.items():
        if key in image_keys:
            parsed.references[kind] = parsed.frames.select(0, image_keys == key)
    if FLAT in image_keys:
        parsed.flat_positions = compute_flat_positions(image_keys)
    if parsed.flat_positions is not None:
        parsed.flat_positions = np.minimum(parsed.flat_positions, is_projection.sum())
    parsed.frames = parsed.frames.select(0, is_projection)
    parsed.frame_names = list(compress(parsed.frame_names, is_projection))
    return image_keys


def _replace_references(parsed: ParsedFile, user_references: dict[str, ParsedFile | None], name: str) -> None:
    """Replace the flats and darks of `parsed` by `user_references`, in which None removes them."""
    for kind, error in parsed.reference_errors.items():
        if kind not in user_references:
            raise error
    parsed.notes = [note for note in parsed.notes if getattr(note, "values", {}).get("kind") not in user_references]
    for kind, reference in user_references.items():
        parsed.reference_levels.pop(kind, None)
        if reference is None:
            parsed.references.pop(kind, None)
        elif reference.frames.is_same_as(parsed.frames):
            raise InputError(f"{name} holds no {kind}, only projections. Give other {kind}, or none.")
        else:
            parsed.references[kind] = reference.frames
            parsed.files += reference.files
            parsed.notes += filter(FormatNote.SUMMED_DARK_AVERAGED.matches, reference.notes)
    if "flats" in user_references or (parsed.flat_positions is not None and np.ptp(parsed.flat_positions) == 0):
        parsed.flat_positions = None


def _transform_frames(
    parsed: ParsedFile, order: str | None, angle_count: int | None, axis: str | float, name: str
) -> None:
    """Permute all stacks of `parsed` to (frame, row, column), and rotate them if `axis` is "horizontal"."""
    axes = reorder_projection_axes(parsed, order, angle_count, name, is_axis_vertical=axis in ("auto", "vertical", 0))
    for kind, stack in parsed.references.items():
        parsed.references[kind] = reorder_reference_axes(stack, parsed.frames, axes, f"{name}: the {kind}")
    for kind, level in parsed.reference_levels.items():
        parsed.references[kind] = create_array_stack(np.full(parsed.frames.shape[1:], level, np.float32), kind)
        parsed.notes.append(FormatNote.CONSTANT_REFERENCE.format(kind=kind, level=level))
    if axes != PROJECTION_ORDER or axis == "horizontal":  # these refer to the stored frames
        parsed.tilt_axis, parsed.centre, parsed.source_offset = None, None, (0.0, 0.0)
    if axis == "horizontal":
        parsed.notes.append(ReadingNote.FRAMES_ROTATED.format())
        parsed.map_stacks(Stack.rotate_90)


def _parse_rows(rows: slice | str | None, row_count: int, name: str) -> range:
    """Return the option `rows` as a non-empty range within `row_count` rows."""
    if rows is None:
        return range(row_count)
    if (bounds := parse_slice(rows)) is None or bounds.step not in (None, 1):
        raise InputError(f"rows must be START:STOP, such as 100:200, or 100:101 for one row, but it is {rows!r}.")
    row_range = range(row_count)[bounds]
    if not row_range or max(abs(bounds.start or 0), abs(bounds.stop or 0)) > row_count:
        text = format_slice(bounds)
        raise InputError(
            f"{name} has {row_count} rows, and {text} is not a range of them. Give --rows within 0:{row_count}."
        )
    return row_range


def _find_nominal_angles(
    angles: PathName | ArrayLike | None, units: str | None, parsed: ParsedFile
) -> NominalAngles | AngleRange | str:
    """Return the angles from the option `angles` or else from `parsed`, or the reason why there are none."""
    if angles is None:
        return (isinstance(parsed.angles, str) and find_angles_in_names(parsed)) or parsed.angles
    may_name_reading = isinstance(angles, str) and not os.path.lexists(angles)
    if may_name_reading and (reading := parsed.readings.get(str(angles))):
        return reading
    try:
        return parse_user_angles(angles, units)
    except InputError as error:
        if may_name_reading and (names := list_varying_readings(parsed.readings)):
            raise InputError(f"{error} Or name a per-frame reading that varies: {format_names(names, 20)}.") from None
        raise


def _resolve_angles(
    angles: NominalAngles | AngleRange | str,
    image_keys: ImageKeys | None,
    units: str | None,
    parsed: ParsedFile,
    name: str,
) -> Float64Array:
    """Return one angle in radians per projection of `parsed`. `image_keys` are those of the stored frames."""
    if isinstance(angles, str):
        hint = " For a series of single images, pass their directory." if parsed.frames.source.shape[0] == 1 else ""
        raise InputError(f"{name}: the angles are unknown: {angles}. {ANGLES_REMEDY}{hint}")
    if len(parsed.frame_names) != len(parsed.frames) or parsed.frames.axes[0]:  # each file was a sinogram
        parsed.frame_names = []
    if isinstance(angles, tuple):
        angles = expand_angle_range(angles, parsed, name)
    elif image_keys is not None and len(angles.values) == len(image_keys):
        angles = replace(angles, values=angles.values[image_keys == PROJECTION])
    elif angles.files or angles.is_user_array:
        angles = match_angles_to_frames(angles, parsed, name)
    parsed.files += angles.files
    parsed.notes += angles.notes
    parsed.acquisition_times = angles.acquisition_times or parsed.acquisition_times
    values = select_view_angles(angles, len(parsed.frames), name, parsed.notes)
    return convert_to_radians(replace(angles, values=values), units, name, parsed.notes)
