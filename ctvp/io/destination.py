"""Validation of output paths, and atomic file replacement."""

from __future__ import annotations

import errno
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from ctvp.errors import InputError

PathName = str | os.PathLike[str]

HDF5_SUFFIXES = ".h5 .hdf5 .hdf"
# Other suffixes, such as .tmp, imply no format, and so suit any output.
_FORMAT_SUFFIXES = set(
    f"{HDF5_SUFFIXES} .nx .nxs .emd .cxi .nc .mat .zarr .n5 .npy .npz .tif .tiff .btf .mrc .mrcs .rec .ali .st .map "
    ".em .nii .nrrd .mha .mhd .vtk .vti .dcm .fits .edf .dm3 .dm4 .ser .txrm .txm .raw .vol .bin .png .jpg .jpeg .gif "
    ".svg .pdf .html .htm .md .docx .txt .dat .csv .tsv .xls .xlsx .ods .json .xml .yaml .yml .toml .star .aln .xf "
    ".tlt .rawtlt .mdoc .pkl .parquet .zip .gz .bz2 .xz .zst .tar".split()
)
_REMEDY_BY_ERRNO = {
    errno.ENOSPC: "Free some space, or write to another disk.",
    errno.EDQUOT: "Free some space, or write to another disk.",
    errno.EFBIG: "Write to a file system that supports larger files.",
    errno.EACCES: "Check its permissions, close any program or loaded result that has it open, or give another name.",
    errno.EROFS: "Write to another directory.",
}


def check_suffix(path: PathName, content: str, suffixes: str, remedy: str = "") -> None:
    """Raise InputError if the suffix of `path` names a format other than those of the space-separated `suffixes`."""
    if (suffix := Path(path).suffix).lower() in _FORMAT_SUFFIXES - set(suffixes.split()):
        raise InputError(f"{path}: {content}, which {suffix} does not denote. Use {suffixes.split()[0]}{remedy}.")


def expand_path(path: PathName) -> Path:
    """Return `path` with a leading ``~`` expanded to the home directory."""
    return Path(os.path.expanduser(path))  # noqa: PTH111  (Path.expanduser raises on a name such as ~scan.h5)


def resolve_destination(path: PathName, *, overwrite: bool, inputs: Iterable[Path] = ()) -> Path:
    """Return the absolute path, with links resolved, of the file that writing to `path` would create or replace.

    Raises InputError if that file is not writable, is one of `inputs`, or exists while `overwrite` is false.
    """
    if not isinstance(path, str | os.PathLike) or not os.fspath(path) or "\0" in os.fspath(path):
        raise InputError(f"The output is {path!r}. Give the name of a file.")
    target = Path(os.path.realpath(expand_path(path)))
    try:
        with suppress(FileNotFoundError, NotADirectoryError):
            target.stat()  # raises for an invalid name, which Path.exists() would report as absent
        if target.is_dir() or os.fspath(path).endswith(("/", os.sep)):
            raise InputError(f"{path} is a directory. Give the name of a file to write.")
        if not target.parent.is_dir():
            raise InputError(f"{path}: the directory {target.parent} does not exist. Create it, or write elsewhere.")
        if target.exists():
            _check_replaceable(path, target, overwrite, inputs)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}. Give another name.") from None
    if not os.access(target.parent, os.W_OK | os.X_OK):
        raise InputError(f"{path}: there is no permission to write in {target.parent}. Write to another directory.")
    return target


def resolve_store_destination(path: PathName, *, overwrite: bool, inputs: Iterable[Path]) -> Path:
    """Like `resolve_destination`, for a Zarr store. No other directory is replaced, nor one that contains an input."""
    target = Path(os.path.realpath(expand_path(path)))
    if not os.path.isdir(target):  # noqa: PTH112  (never raises; `resolve_destination` reports an invalid name)
        return resolve_destination(path, overwrite=overwrite, inputs=inputs)
    for source in inputs:
        if Path(os.path.realpath(source)).is_relative_to(target):
            raise InputError(f"{path} holds the input {source}, and inputs are never overwritten. Give another name.")
    if not os.path.isfile(target / "zarr.json"):  # noqa: PTH113
        raise InputError(f"{path} is a directory that is not a Zarr 3 store, so it is not replaced. Give another name.")
    _check_replaceable(path, target / "zarr.json", overwrite, ())
    return target


def _check_replaceable(path: PathName, target: Path, overwrite: bool, inputs: Iterable[Path]) -> None:
    target_status = target.stat()
    for source in inputs:
        with suppress(OSError):  # an input that has been moved cannot be overwritten through its old path
            if os.path.samestat(target_status, source.stat()):
                raise InputError(f"{path} is the input {source}, and inputs are never overwritten. Give another name.")
    if not target.is_file():
        raise InputError(f"{path} is not a regular file. Give another name.")
    if not overwrite:
        raise InputError(
            f"{path} already exists. Give another name, or replace it with --overwrite (overwrite=True in Python)."
        )
    if not os.access(target, os.W_OK):
        raise InputError(f"{path} is write-protected. Give another name, or make it writable.")


def check_disk_space(target: Path, required_bytes: int) -> None:
    """Raise InputError if the disk that holds `target` has less than `required_bytes` free."""
    usage = shutil.disk_usage(target.parent)
    if usage.total and required_bytes > usage.free:  # some network drives report a total size of zero
        raise InputError(
            f"{target} needs {format_byte_count(required_bytes)}, but its disk has only "
            f"{format_byte_count(usage.free)} free. {_REMEDY_BY_ERRNO[errno.ENOSPC]}"
        )


def format_byte_count(byte_count: float) -> str:
    """Format `byte_count` to three significant digits with a decimal unit, such as "1.5 GB"."""
    for unit in ("bytes", "kB", "MB", "GB"):
        if byte_count < 999.5:
            return f"{byte_count:.3g} {unit}"
        byte_count /= 1000
    return f"{byte_count:.3g} TB"


@contextmanager
def wrap_write_errors(path: PathName) -> Iterator[None]:
    """Convert an OSError into an InputError that names the output `path` and a remedy."""
    try:
        yield
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else str(error)
        remedy = _REMEDY_BY_ERRNO.get(error.errno or 0, "Check the disk, or write to another directory.")
        raise InputError(f"{path} could not be written: {cause}. {remedy} No existing file was changed.") from error


@contextmanager
def create_output_directory(path: PathName) -> Iterator[None]:
    """Create the directory `path` unless it exists, and remove it again if the block fails."""
    directory = expand_path(path)
    if is_new := not os.path.isdir(directory):  # noqa: PTH112  (never raises)
        resolve_destination(directory, overwrite=True)
        if directory.exists():
            raise InputError(f"{path} is a file. Give the name of a directory.")
        with wrap_write_errors(path):
            directory.mkdir()
    try:
        yield
    except BaseException:
        if is_new:
            with suppress(OSError):
                directory.rmdir()
        raise


@contextmanager
def write_atomically(target: Path) -> Iterator[Path]:
    """Yield a temporary path beside `target` for a file or a directory, and rename it if the block succeeds."""
    temporary_path = target.with_name(f".{target.name[:40]}.{os.urandom(6).hex()}.tmp")
    try:
        with wrap_write_errors(target):
            yield temporary_path
            if temporary_path.is_dir():
                _replace_directory(temporary_path, target)
            else:
                with temporary_path.open("r+b") as file:
                    os.fsync(file.fileno())
                temporary_path.replace(target)
    finally:
        _remove_path(temporary_path)


def _replace_directory(source: Path, target: Path) -> None:
    """A rename cannot replace a directory that has files, so any `target` is first moved aside."""
    previous = source.with_suffix(".old")
    try:
        with suppress(FileNotFoundError):
            target.rename(previous)
        source.rename(target)
    finally:
        if previous.exists() and not target.exists():
            previous.rename(target)
        _remove_path(previous)


def _remove_path(path: Path) -> None:
    shutil.rmtree(path, ignore_errors=True)
    with suppress(OSError):
        path.unlink()
