"""MATLAB files. Version 7.3 is HDF5 with the axes of each array reversed, and with cells as object references."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from posixpath import dirname

import h5py
import numpy as np

from ctvp.io.readers.formats.hdf5.datasets import open_hdf5
from ctvp.io.readers.formats.hdf5.tree import MAX_OBJECTS, Hdf5Tree
from ctvp.io.readers.formats.matlab_elements import HEADER_BYTES, list_variables, merge_cells
from ctvp.io.readers.formats.variables import Variable, read_variables, select_angles
from ctvp.io.readers.interface import Reader, ReadRequest
from ctvp.io.readers.parsed_file import NominalAngles, ParsedFile

_HDF5_SIGNATURE = b"MATLAB 7.3"
_HEADER_ENDINGS = (b"\0\1IM", b"\1\0MI")  # the version and the byte order mark
_NON_NUMERIC_CLASSES = ("char", "logical", "function_handle", "canonical empty")


def _list_hdf5_variables(tree: Hdf5Tree) -> list[Variable]:
    variables = []
    for path in tree.all_paths:
        if not path.startswith("/#") and isinstance(dataset := tree.get(path), h5py.Dataset):
            is_cell_array = h5py.check_ref_dtype(dataset.dtype) and dataset.size <= MAX_OBJECTS
            cells = [tree.file[reference].name for reference in np.ravel(dataset[()])] if is_cell_array else [path]
            variables += merge_cells(path.strip("/").replace("/", "."), [_list_array(tree, cell) for cell in cells])
    return variables


def _list_array(tree: Hdf5Tree, path: str) -> list[Variable]:
    """Return the dataset at `path` as a variable without a name, or nothing if it is not a numeric array."""
    is_numeric = (
        tree.get_shape(path)
        and not tree.get_attribute(path, "MATLAB_empty")
        and not tree.get_attribute(path, "MATLAB_object_decode")
        and not tree.get_attribute(dirname(path), "MATLAB_sparse")
        and tree.get_attribute(path, "MATLAB_class") not in _NON_NUMERIC_CLASSES
    )
    return [Variable("", tree.get_shape(path)[::-1], partial(tree.open_stack, path))] if is_numeric else []


def _matches_header(header: bytes) -> bool:
    is_version_5 = header[HEADER_BYTES - 4 : HEADER_BYTES] in _HEADER_ENDINGS and 0 not in header[:4]  # else version 4
    return is_version_5 or header.startswith(_HDF5_SIGNATURE)


@contextmanager
def _open_variables(path: Path) -> Iterator[tuple[str, list[Variable], list[str]]]:
    """Yield the name of the file's format, its variables, and the notes that opening a variable appends to."""
    with path.open("rb") as stream:
        is_hdf5 = stream.read(HEADER_BYTES).startswith(_HDF5_SIGNATURE)
    if is_hdf5:
        with open_hdf5(path) as file:
            yield "MATLAB 7.3", _list_hdf5_variables(tree := Hdf5Tree(file, path)), tree.notes
    else:
        yield "MATLAB", list_variables(path), []


def _read_matlab(request: ReadRequest) -> ParsedFile:
    with _open_variables(request.path) as (format_name, variables, notes):
        parsed = read_variables(request, format_name, variables)
    return replace(parsed, notes=parsed.notes + notes, has_arbitrary_axis_order=True)


def _read_angles(request: ReadRequest) -> NominalAngles:
    with _open_variables(request.path) as (_, variables, _):
        return select_angles(request, variables)


READER = Reader("MATLAB", (".mat",), _matches_header, _read_matlab, read_angles=_read_angles, has_datasets=True)
