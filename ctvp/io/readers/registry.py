"""The registry of file format readers. Files are identified by their signature, as suffixes are often wrong."""

from __future__ import annotations

from pathlib import Path

from ctvp.errors import InputError
from ctvp.io.readers.formats import dm, edf, fits, matlab, mrc, npy, png, ser, tiff, txrm, zarr_store
from ctvp.io.readers.formats.hdf5 import layouts
from ctvp.io.readers.interface import SIGNATURE_BYTES, Reader, ReadRequest
from ctvp.io.readers.parsed_file import ParsedFile
from ctvp.io.readers.stack import wrap_read_errors
from ctvp.io.text import is_text

# The first match is used, so the formats with the most specific signatures come first.
READERS: tuple[Reader, ...] = tuple(
    module.READER for module in (tiff, npy, layouts, png, fits, txrm, ser, mrc, matlab, edf, dm, zarr_store)
)

_CONVERSION_HINT = "convert it to TIFF, MRC or HDF5."
_UNSUPPORTED_SIGNATURES = {
    (b"\x1f\x8b", b"BZh", b"\xfd7zXZ", b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf"): "a compressed archive. Unpack it first.",
    (b"PK\x03\x04",): "a zip archive, such as .npz or .xlsx. Unpack it, or save the frames with numpy.save.",
    (b"\xff\xd8\xff", b"GIF8"): f"a JPEG or GIF image. To read it, {_CONVERSION_HINT}",
    (b"JK\0\2",): "a TIA .emi file, which contains only metadata. Pass the .ser file next to it.",
    (b"version https://git-lfs", b"/annex/objects"): "a Git LFS or git-annex pointer. Fetch the file's content.",
}


def read_file(request: ReadRequest) -> ParsedFile:
    """Parse `request.path` with the reader of its format."""
    path = request.path
    with wrap_read_errors(path):
        reader = find_reader(path)
        if reader is None:
            raise InputError(f"{path} is {_describe_unsupported_file(path)}")
        if request.dataset and not reader.has_datasets:
            raise InputError(f"{path} is {reader.name}, so it has no dataset {request.dataset}. Omit the dataset.")
        return reader.read(request)


def find_reader(path: Path) -> Reader | None:
    """Return the reader of a file or a directory, or None if its format is not supported."""
    header = _read_header(path) if path.is_file() else None
    if header and (reader := next((reader for reader in READERS if reader.matches_header(header)), None)):
        return reader
    if reader := next((reader for reader in READERS if reader.matches_path and reader.matches_path(path)), None):
        return reader
    if header is None or is_text(header) or any(map(header.startswith, _UNSUPPORTED_SIGNATURES)):
        return None
    return mrc.READER if path.suffix.lower() in mrc.READER.suffixes else None  # old MRC files have no signature


def _read_header(path: Path) -> bytes:
    with path.open("rb") as file:
        return file.read(SIGNATURE_BYTES)


def _describe_unsupported_file(path: Path) -> str:
    """Return the cause and the remedy, as the continuation of "PATH is"."""
    if not path.is_file():
        return "a pipe or a device. Save the scan as a regular file, as it is read more than once."
    if not (header := _read_header(path)):
        return "empty. Copy it again from its source."
    for signatures, description in _UNSUPPORTED_SIGNATURES.items():
        if header.startswith(signatures):
            return description
    if is_text(header):
        return (
            "a text file, not a scan. Pass the file or directory with the frames. "
            "A list of angles belongs in --angles, and a table of poses in --geometry."
        )
    expected_name = next((reader.name for reader in READERS if path.suffix.lower() in reader.suffixes), None)
    cause = f"not {expected_name}, despite its suffix" if expected_name else "not in a supported format"
    return f"{cause}, or its header is damaged. Copy it again from its source, or {_CONVERSION_HINT}"
