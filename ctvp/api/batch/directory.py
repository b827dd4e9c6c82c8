"""The output directory of a batch: its files, and the assignment of a result's name to each scan."""

from __future__ import annotations

import glob
import json
import logging
import os
import re
import unicodedata
from collections.abc import Iterable, Iterator
from contextlib import suppress
from itertools import count
from pathlib import Path

from ctvp.diagnostics.runtime import RuntimeNote
from ctvp.errors import InputError
from ctvp.io.destination import PathName, expand_path, resolve_destination, wrap_write_errors, write_atomically
from ctvp.io.readers.dispatch import split_address
from ctvp.io.result_file import is_result_file, read_record

logger = logging.getLogger("ctvp")

TABLE_NAME, PAGE_NAME, REPORT_DIRECTORY_NAME = "summary.csv", "index.html", "reports"
_MANIFEST_NAME = ".ctvp-batch.json"
_MAX_STEM_BYTES = 200  # leaves room for suffixes within a file system's 255


class BatchDirectory:
    """The directory `path`, with a manifest of the scan that owns each stem.

    A stem is never given to another scan, so the order and the selection of the scans may differ between runs. The
    manifest has each scan's absolute and relative path, so the directory may be moved with or without the scans.
    """

    def __init__(self, path: PathName) -> None:
        if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fspath(path):
            raise InputError(f"The output is {path!r}. Give the name of a directory.")
        self.path = Path(os.path.realpath(expand_path(path)))
        if os.path.isfile(self.path):  # noqa: PTH113  (Path.is_file raises for an invalid name)
            raise InputError(f"{path} is a file. Give the name of a directory for the results.")
        self._owners: dict[str, list[str]] = {}
        with suppress(OSError, ValueError, TypeError):  # without a manifest, each result names its own scan
            self._owners = {**json.loads((self.path / _MANIFEST_NAME).read_bytes())}

    def select_scans(self, addresses: Iterable[str]) -> list[str]:
        """Return `addresses` without repetitions, and without outputs, which a pattern matches on a second run."""
        scans: dict[str, str] = {}
        for address in addresses:
            if self._is_output(path := Path(os.path.realpath(split_address(address)[0]))):
                logger.info("%s", RuntimeNote.BATCH_OUTPUT_IGNORED.format(path=address))
            elif self.path.is_relative_to(path):
                raise InputError(
                    f"The output directory is within the scan {address}, where results would be taken for its frames. "
                    "Give another directory."
                )
            elif (key := to_absolute_address(address)) in scans:
                logger.info("%s", RuntimeNote.BATCH_SCAN_REPEATED.format(path=address))
            else:
                scans[key] = address
        if not scans:
            raise InputError("There is no scan to process. Give one or more files or directories other than outputs.")
        return list(scans.values())

    def create(self, inputs: list[Path], *, overwrite: bool) -> None:
        """Create the directory. A summary is replaced only if a batch wrote it or `overwrite` is set."""
        with wrap_write_errors(self.path):
            self.path.mkdir(parents=True, exist_ok=True)
            for name in (TABLE_NAME, PAGE_NAME):
                resolve_destination(self.path / name, overwrite=overwrite or bool(self._owners), inputs=inputs)
            (self.path / REPORT_DIRECTORY_NAME).mkdir(exist_ok=True)

    def assign_stems(self, scans: list[str]) -> dict[str, str]:
        """Return the stem of each scan's result, and record it in the manifest."""
        input_paths = {os.path.realpath(split_address(scan)[0]) for scan in scans}
        owned_stems = {
            key: stem
            for stem, keys in self._owners.items()
            for key in keys
            if os.path.realpath(self.path / f"{stem}.h5") not in input_paths
        }
        stems = {scan: owned_stems[key] for scan in scans for key in self._get_keys(scan) if key in owned_stems}
        used_stems = set(map(_fold_case, self._owners))
        files = {_fold_case(path.stem): path for path in self.path.iterdir() if path.suffix.lower() == ".h5"}
        candidates = {scan: _generate_stems(scan) for scan in sorted(scans, key=to_absolute_address)}
        # Each round offers every scan one stem, so that no scan's own stem is taken as another's alternative.
        while unnamed_scans := [scan for scan in candidates if scan not in stems]:
            for scan in unnamed_scans:
                key = _fold_case(stem := next(candidates[scan]))
                if key not in used_stems and (key not in files or _is_result_of(files[key], scan)):
                    stems[scan] = stem
                    used_stems.add(key)
        self._owners |= {stem: self._get_keys(scan) for scan, stem in stems.items()}
        with write_atomically(self.path / _MANIFEST_NAME) as temporary_path:
            temporary_path.write_text(json.dumps(self._owners, indent=1), encoding="ascii")
        return stems

    def _get_keys(self, scan: str) -> list[str]:
        """Return the relative and then the absolute address of `scan`. Windows has no path between two drives."""
        address = to_absolute_address(scan)
        return [os.path.relpath(address, self.path)] * (Path(address).anchor == self.path.anchor) + [address]

    def _is_output(self, path: Path) -> bool:
        if path.parent != self.path:
            return path == self.path and bool(self._owners or not any(path.glob("*")))
        if path.name in (TABLE_NAME, PAGE_NAME, REPORT_DIRECTORY_NAME, _MANIFEST_NAME) or path.suffix == ".unfinished":
            return bool(self._owners)
        return is_result_file(path)


def to_absolute_address(address: PathName) -> str:
    """Return `address` with an absolute, resolved directory. A link to a scan keeps its own name."""
    path, dataset = split_address(address)
    resolved = Path(os.path.realpath(path.parent), path.name) if path.name not in ("", "..") else path.resolve()
    return f"{resolved}::{dataset}" if dataset else str(resolved)


def _generate_stems(scan: str) -> Iterator[str]:
    """Yield the stem of `scan`, and then numbered alternatives. A glob pattern has the stem of its directory."""
    path, dataset = split_address(to_absolute_address(scan))
    while not os.path.lexists(path) and glob.has_magic(path.name):
        path = path.parent
    has_suffix = not os.path.isdir(path) or path.suffix.lower() == ".zarr"  # noqa: PTH112
    stem = re.sub(r"(?i)(?<=.)(\.ome)?\.[a-z]\w*$", "", path.name) if has_suffix else path.name
    stem = "_".join([stem or "scan", *re.findall(r"\w+", dataset or "")])
    while len(os.fsencode(stem)) > _MAX_STEM_BYTES:
        stem = stem[:-1]
    yield stem
    yield from (f"{stem}-{number}" for number in count(2))


def _fold_case(stem: str) -> str:
    """Return a key that is equal for names that the file systems of macOS or Windows do not distinguish."""
    return unicodedata.normalize("NFD", stem).casefold()


def _is_result_of(path: Path, scan: str) -> bool:
    with suppress(InputError, KeyError):
        return to_absolute_address(read_record(path).provenance.read_options["path"]) == to_absolute_address(scan)
    return False
