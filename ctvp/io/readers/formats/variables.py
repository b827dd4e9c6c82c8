"""Identify the frames, angles, flats and darks among named arrays without a schema, as in a MATLAB file."""

from __future__ import annotations

import math
import re
from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np

from ctvp.diagnostics.formats import FormatNote
from ctvp.errors import InputError
from ctvp.io.readers.concatenation import concatenate_parts
from ctvp.io.readers.interface import ReadRequest
from ctvp.io.readers.lengths import convert_to_metres
from ctvp.io.readers.name_heuristics import (
    classify_reference,
    get_descriptive_name,
    is_angle_name,
    is_auxiliary_image_name,
    is_projection_name,
    split_words,
)
from ctvp.io.readers.numbering import NUMBER_PATTERN
from ctvp.io.readers.parsed_file import REFERENCE_KEYS, NominalAngles, ParsedFile, format_names
from ctvp.io.readers.readings import are_same_angles
from ctvp.io.readers.stack import MAX_FRAMES, Stack, format_shape
from ctvp.io.text import find_angle_unit

_MAX_TABLE_COLUMNS = 4  # a matrix up to this width is a table of angles or shifts, not an image
_MAX_NAMES_IN_MESSAGE = 12
# Names without underscores, in order of preference. The first are those of the Finnish Inverse Problems Society's data.
_SOURCE_TO_AXIS_NAMES = ("distancesourceorigin", "sourcetoaxis", "sourceorigin", "dso", "sod")
_SOURCE_TO_DETECTOR_NAMES = ("distancesourcedetector", "sourcetodetector", "sourcedetector", "dsd", "sdd")
_AXIS_TO_DETECTOR_NAMES = ("distanceorigindetector", "origindetector")
_PIXEL_SIZE_NAMES = ("pixelsizepost", "effectivepixelsizepost", "effectivepixelsize", "pixelsize", "detectorpixelsize")


@dataclass(frozen=True)
class Variable:
    """A named numeric array. Nothing is read until `open` is called, which pads the shape to three axes."""

    name: str
    shape: tuple[int, ...]
    open: Callable[[], Stack | ParsedFile]  # the latter if the array has metadata of its own
    units: str | None = None

    def open_stack(self) -> Stack:
        return content if isinstance(content := self.open(), Stack) else content.frames

    @property
    def squeezed_shape(self) -> list[int]:
        return [size for size in self.shape if size != 1]

    @property
    def is_image(self) -> bool:
        shape = self.squeezed_shape
        return len(shape) > 2 or (len(shape) == 2 and min(shape) > _MAX_TABLE_COLUMNS)

    @property
    def is_list(self) -> bool:
        """Whether it is a vector or a narrow table, and so may have an entry for each view."""
        return bool(self.squeezed_shape) and not self.is_image and 1 < max(self.shape) <= MAX_FRAMES

    @property
    def short_name(self) -> str:
        """The last component of `name`, or the one before it if the last is generic."""
        return get_descriptive_name(self.name if "/" in self.name else self.name.replace(".", "/"))

    @property
    def reference_kind(self) -> str | None:
        return classify_reference(self.short_name)

    def __str__(self) -> str:
        return f"{self.name} ({format_shape(self.shape)})"


def read_variables(request: ReadRequest, format_name: str, variables: list[Variable]) -> ParsedFile:
    """Assemble a scan from a file's `variables`. The frames are selected from those within `request.dataset`."""
    path, dataset, kind = request.path, request.dataset, request.reference_kind
    candidates = _filter_by_dataset(variables, request)
    references = [
        variable for variable in candidates if kind and variable.squeezed_shape and variable.reference_kind == kind
    ]
    if dataset and len(candidates) == 1:
        frames = candidates[0]
    else:
        frames = _select_frames(references or candidates, path, require_image=not references)
    parsed = ParsedFile(format_name, content) if isinstance(content := frames.open(), Stack) else content
    parsed.notes.append(FormatNote.FRAMES_SOURCE.format(name=str(frames)))
    if kind and (references or dataset):
        return parsed

    scopes = _group_by_scope([variable for variable in variables if variable is not frames], frames)
    parsed.angles = next(filter(None, (_find_angles(scope, frames, path) for scope in scopes)), None) or (
        f"none of its variables is a list of angles ({_format_variables(variables)})"
    )
    _attach_metadata(parsed, variables, path)
    _attach_source(parsed, scopes)
    attach_references(parsed, scopes, frames)
    return parsed


def read_named_images(request: ReadRequest, images: dict[int, tuple[str, ParsedFile]]) -> ParsedFile:
    """Assemble a scan from numbered `images` with names. Single frames whose names differ in numbers form a stack."""
    groups: dict[str, list[ParsedFile]] = defaultdict(list)
    for index, (name, image) in images.items():
        if request.dataset and request.dataset.lower() in (name.lower(), str(index)):
            groups[request.dataset].append(image)
        else:
            groups[NUMBER_PATTERN.sub("*", name) if len(image.frames) == 1 else name].append(image)
    stacks = {name: concatenate_parts(parts, [request.path] * len(parts)) for name, parts in groups.items()}
    if len(stacks) == 1 and not request.dataset:
        return stacks.popitem()[1]
    variables = [Variable(name, stack.frames.shape, partial(replace, stack)) for name, stack in stacks.items()]
    if not request.dataset:  # a long series is the scan, as in a directory
        max_count = max((variable.shape[0] for variable in variables if not variable.reference_kind), default=0)
        variables = [variable for variable in variables if variable.reference_kind or 4 * variable.shape[0] > max_count]
    return read_variables(request, "", variables)


def select_image(request: ReadRequest, names: list[list[str]], frame_counts: list[int]) -> int:
    """Return the index of the image that has `request.dataset` among its `names`; by default of the only stack."""
    indices = range(len(names))
    if dataset := request.dataset:
        matches = [index for index in indices if dataset.strip("/").lower() in map(str.lower, names[index])]
    else:
        matches = [index for index in indices if frame_counts[index] > 1] or list(indices)
    if len(matches) != 1:
        choices = format_names(f"{name} ({alias})" for name, alias, *_ in names) or "no greyscale image"
        raise InputError(f"{request.path} holds {choices}. Pass a tilt series, or select one with --dataset.")
    return matches[0]


def select_angles(request: ReadRequest, variables: list[Variable]) -> NominalAngles:
    """Return the only list within `request.dataset`, or the only one whose name denotes angles."""
    path = request.path
    candidates = [variable for variable in _filter_by_dataset(variables, request) if variable.is_list]
    candidates = [variable for variable in candidates if is_angle_name(variable.short_name)] or candidates
    if len(candidates) != 1:
        raise InputError(
            f"{path} has {len(candidates)} lists that may be the angles, among {_format_variables(variables)}. "
            f"Select one as {path}::NAME."
        )
    return _read_angles(candidates[0], path)


def _format_variables(variables: list[Variable]) -> str:
    return format_names(variables, _MAX_NAMES_IN_MESSAGE)


def _filter_by_dataset(variables: list[Variable], request: ReadRequest) -> list[Variable]:
    """Return the variable named `request.dataset` or its fields and cells; all variables if no dataset is named."""
    if not request.dataset:
        return variables
    pattern = re.escape(request.dataset.strip(" /").replace("/", ".")) + r"($|[.{(])"
    matches = [variable for variable in variables if re.match(pattern, variable.name.replace("/", "."))]
    if not matches:
        raise InputError(
            f"{request.path} has no numeric array under {request.dataset}. It holds {_format_variables(variables)}."
        )
    return matches


def _group_by_scope(variables: list[Variable], frames: Variable) -> list[list[Variable]]:
    """Return the `variables` within each structure that encloses `frames`, from the innermost to the whole file."""
    prefixes = ["", *(frames.name[: separator.end()] for separator in re.finditer("[./]", frames.name))]
    return [[variable for variable in variables if variable.name.startswith(prefix)] for prefix in reversed(prefixes)]


def _select_frames(variables: list[Variable], path: Path, require_image: bool) -> Variable:
    """Narrow the candidates by each criterion in turn, skipping a criterion that none of them meets."""
    angle_counts = {
        max(variable.shape) for variable in variables if variable.is_list and is_angle_name(variable.short_name)
    }
    candidates = [variable for variable in variables if variable.is_image or not require_image]
    if not candidates:
        content = f"only {_format_variables(variables)}" if variables else "and no numeric array"
        raise InputError(f"{path} holds no frames, {content}. Pass the file with the scan.")
    criteria: list[Callable[[Variable], bool]] = [
        lambda variable: variable.name == "object" and len(variable.squeezed_shape) == 2,  # one ptychographic view
        lambda variable: not variable.reference_kind,
        lambda variable: not angle_counts.isdisjoint(variable.squeezed_shape),
        lambda variable: not is_auxiliary_image_name(variable.short_name),
        lambda variable: is_projection_name(variable.short_name) or variable.name in ("PRIMARY", "SCI"),  # in FITS
    ]
    for criterion in criteria:
        candidates = list(filter(criterion, candidates)) or candidates
    if len(candidates) > 1:
        raise InputError(
            f"{path} holds {len(candidates)} arrays that may be the frames: {_format_variables(candidates)}. "
            f"Select one, as with --dataset {candidates[0].name}."
        )
    return candidates[0]


def _read_angles(variable: Variable, path: Path) -> NominalAngles:
    """Read a vector, or the column with the largest range in a table such as one of Euler angles."""
    table = np.asarray(variable.open_stack(), float).reshape((*variable.squeezed_shape, 1)[0], -1)
    table = table if len(table) >= table.shape[1] else table.T
    half_ranges = np.ptp(np.nan_to_num(table, posinf=0, neginf=0) / 2, axis=0)  # halved to avoid overflow
    column = int(np.argmax(half_ranges))
    origin = f"column {column + 1} of {variable.name}" if table.shape[1] > 1 else variable.name
    units = variable.units or find_angle_unit(" ".join(split_words(variable.short_name)))
    note = FormatNote.ANGLES_SOURCE.format(name=origin)
    return NominalAngles(table[:, column], units, origin, (note,), (path.absolute(),))


def _find_angles(variables: list[Variable], frames: Variable, path: Path) -> NominalAngles | str | None:
    """Identify the angles by name, or else by their values. Return a reason if they are ambiguous, None if absent."""
    lists = [variable for variable in variables if variable.is_list and not variable.reference_kind]
    named_lists = [variable for variable in lists if is_angle_name(variable.short_name)]
    sizes = frames.squeezed_shape
    candidates = [_read_angles(variable, path) for variable in named_lists if max(variable.shape) in sizes]
    candidates = [angles for angles in candidates if (angles.values != angles.values[0]).any()] or candidates
    if not candidates:
        vectors = [variable for variable in lists if len(variable.squeezed_shape) == 1]
        candidates = [_read_angles(vector, path) for vector in vectors if max(vector.shape) in sizes]
        candidates = [angles for angles in candidates if _are_plausible_angles(angles.values)]
    if not candidates:  # a named list of the wrong length is returned, so that the caller reports the mismatch
        long_lists = [variable for variable in named_lists if max(variable.shape) > _MAX_TABLE_COLUMNS]
        return _read_angles(long_lists[0], path) if long_lists else None
    if not all(are_same_angles(candidates[0].values, angles.values) for angles in candidates):
        origins = [angles.origin for angles in candidates]
        return f"several variables may hold them ({format_names(origins)}); select one as in {path}::{origins[0]}"
    return candidates[0]


def _are_plausible_angles(values: np.ndarray) -> bool:
    """Return whether `values` are monotonic, roughly equidistant and span a usual range, and are not an index."""
    if not (np.abs(values) <= 720).all():
        return False
    steps, span = np.diff(values), np.ptp(values)
    if not ((steps > 0).all() or (steps < 0).all()) or steps.std() > np.abs(steps).mean() / 2:
        return False
    if (np.abs(steps) == 1).all():
        return span in (179, 180, 359, 360)
    return bool(np.pi / 2 <= span <= 2.1 * np.pi or 90 <= span <= 370)


def _attach_metadata(parsed: ParsedFile, variables: list[Variable], path: Path) -> None:
    """Set the angle of a single view, the pixel size and the image keys, where a variable provides them."""
    if len(parsed.frames) == 1:  # it may be one view of a series of files
        parsed.readings |= {
            variable.name: _read_angles(variable, path)
            for variable in variables
            if not variable.squeezed_shape and is_angle_name(variable.short_name)
        }
    for variable in reversed(variables):  # the first of a name takes precedence
        if variable.short_name == "dx_spec" and math.prod(variable.shape) <= 2:  # written by fold_slice
            parsed.pixel_size = convert_to_metres(float(np.asarray(variable.open_stack()).real.flat[-1]), "m")
        if variable.short_name == "image_key" and variable.squeezed_shape == [len(parsed.frames)]:
            parsed.image_keys, parsed.has_known_view_axis = np.asarray(variable.open_stack(), float).ravel(), True


def _attach_source(parsed: ParsedFile, scopes: list[list[Variable]]) -> None:
    """Set the distances and the pixel size of a cone beam, from the first of `scopes` that has all three."""
    for scope in scopes:
        scalars = {each.short_name.lower().replace("_", ""): each for each in scope if not each.squeezed_shape}
        name_lists = _SOURCE_TO_AXIS_NAMES, _SOURCE_TO_DETECTOR_NAMES + _AXIS_TO_DETECTOR_NAMES, _PIXEL_SIZE_NAMES
        keys = [key for names in name_lists for key in [name for name in names if name in scalars][:1]]
        if len(keys) < len(name_lists):
            continue
        to_axis, to_detector, pixel_size = (
            convert_to_metres(float(np.asarray(scalars[key].open_stack()).real.flat[0]), "mm") for key in keys
        )
        if to_axis and to_detector and pixel_size:
            parsed.source_to_axis, parsed.pixel_size = to_axis, pixel_size
            parsed.source_to_detector = to_detector + to_axis * (keys[1] in _AXIS_TO_DETECTOR_NAMES)
            parsed.is_pixel_size_at_axis = keys[2].startswith("effective")
            parsed.notes.append(
                FormatNote.SOURCE_VARIABLES.format(names=format_names(scalars[key].name for key in keys))
            )
            return


def attach_references(parsed: ParsedFile, scopes: list[list[Variable]], frames: Variable) -> None:
    """Take any missing flats and darks from the first of `scopes` that has a variable of that name and size."""
    for kind, scope in product(REFERENCE_KEYS, scopes):
        is_missing = kind not in {*parsed.references, *parsed.reference_errors, *parsed.reference_levels}
        matches = [variable for variable in scope if is_missing and _is_reference(variable, kind, frames)]
        if matches and not parsed.channels:
            largest = max(matches, key=lambda variable: math.prod(variable.shape))  # the frames, not their mean
            parsed.references[kind] = largest.open_stack()
            parsed.notes.append(FormatNote.REFERENCES_SELECTED_BY_NAME.format(kind=kind, names=largest.name))


def _is_reference(variable: Variable, kind: str, frames: Variable) -> bool:
    """Return whether the name of `variable` denotes `kind`, and its shape matches that of a frame."""
    name = variable.short_name
    if ("flats" if name == "I0" else classify_reference(name, split_words(frames.short_name))) != kind:
        return False
    shape, frames_shape = variable.squeezed_shape, frames.squeezed_shape
    shared_size_count = (Counter(shape) & Counter(frames_shape)).total()
    matches_frame = max(len(frames_shape) - 1, 1) <= shared_size_count and len(shape) <= len(frames.shape)
    is_reconstructed_slice = len(frames_shape) == 2 and shape != frames_shape and shape[:1] == shape[1:]
    return matches_frame and not is_reconstructed_slice and not is_angle_name(name)
