"""The complex object of one view, as saved by the ptychography programs of cSAXS, PEAR, PyNX and PtyPy."""

from __future__ import annotations

import re
from pathlib import Path
from posixpath import dirname, join

from ctvp.diagnostics.formats import FormatNote
from ctvp.io.readers.formats.hdf5.tree import Hdf5Tree
from ctvp.io.readers.lengths import convert_to_metres
from ctvp.io.readers.numbering import sort_naturally
from ctvp.io.readers.parsed_file import ParsedFile
from ctvp.io.text import parse_number

# For each program: a pattern for the object's path, and the path of the pixel size relative to the object's group
_PROGRAMS = {
    "cSAXS": (r"/reconstruction/object", "p/dx_spec"),
    "PEAR": (r"/object", "obj_pixel_size_m"),
    "PyNX": (r"/entry_\d+/object/data", "x_pixel_size"),
    "PtyPy": (r"(/content)?/obj/[^/]+/data", "_psize"),
}
_PEAR_DATASETS = ("/obj_pixel_size_m", "/positions_px", "/probe")  # without any of these, /object may be a whole scan


def find_objects(tree: Hdf5Tree) -> list[str]:
    """Return the object datasets. PyNX appends an entry for each run on a view, so only its last is returned."""
    names = [name for name in tree.all_paths if _detect_program(name) and len(tree.get_shape(name)) > 1]
    names = [name for name in names if _detect_program(name) != "PEAR" or any(map(tree.has, _PEAR_DATASETS))]
    if names and _detect_program(names[0]) == "PyNX":
        return [sort_naturally([Path(name) for name in names])[-1].as_posix()]
    return names


def read_object(tree: Hdf5Tree, object_name: str) -> ParsedFile:
    """Read the first mode or layer of an object as one frame."""
    program = _detect_program(object_name)
    notes: list[str] = [FormatNote.FRAMES_SOURCE.format(name=object_name)]
    modes = tree.open_stack(object_name)
    if len(modes) > 1:
        notes.append(FormatNote.FIRST_OBJECT_MODE.format(mode_count=len(modes)))
    parsed = ParsedFile(f"{program} ptychography", modes.select(0, slice(0, 1)), notes=notes)
    size_name = join(dirname(object_name), _PROGRAMS[program][1])
    pixel_width = parse_number("".join(tree.read_strings(size_name, 2)[-1:]), ".")  # it may follow the height
    parsed.pixel_size = convert_to_metres(pixel_width, tree.get_units(size_name) or "m")
    return parsed


def _detect_program(name: str) -> str:
    """Return the program that stores its object at the path `name`, or "" if none does."""
    return next((program for program, (pattern, _) in _PROGRAMS.items() if re.fullmatch(pattern, name)), "")
