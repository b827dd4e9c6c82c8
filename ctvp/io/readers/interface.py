"""The interface of a file format reader. Each format's module defines one `READER`, which `registry` lists."""

from __future__ import annotations

import importlib
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from pathlib import Path
from types import ModuleType

from ctvp.errors import InputError
from ctvp.io.readers.parsed_file import NominalAngles, ParsedFile

SIGNATURE_BYTES = 1024


@dataclass(frozen=True)
class ReadRequest:
    """A file to read, the `dataset` in it that the user named, and "flats" or "darks" if it serves as those."""

    path: Path
    dataset: str | None = None
    reference_kind: str | None = None


@dataclass(frozen=True)
class Reader:
    """The reader of one file format."""

    name: str  # for messages
    suffixes: tuple[str, ...]  # in lower case; they select the format's files from a directory
    matches_header: Callable[[bytes], bool]  # whether the first SIGNATURE_BYTES of a file identify this format
    read: Callable[[ReadRequest], ParsedFile]  # parses the metadata, and returns them with a lazy stack of the frames
    _: KW_ONLY
    matches_path: Callable[[Path], bool] | None = None  # for a directory, or a file whose header no reader matches
    read_angles: Callable[[ReadRequest], NominalAngles] | None = None  # for a file that is passed as the angle list
    has_datasets: bool = False  # whether a request may name a dataset
    # Whether flats and darks are usually saved in files next to a stack. It is false for formats that contain their
    # flats, and for microscopes whose "bright" and "dark" files are other signals.
    has_separate_references: bool = False


def import_optional_library(module_name: str, path: Path, action: str = "Reading") -> ModuleType:
    """Import a library of the `formats` extra, which is required for the `action` on `path`."""
    try:
        return importlib.import_module(module_name)
    except ImportError:
        raise InputError(
            f"{action} {path} requires the library {module_name.partition('.')[0]}, which is not installed. "
            "In ctvp's source directory, run: pip install '.[formats]'"
        ) from None
