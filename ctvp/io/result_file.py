"""Reading and writing of the result file, whose content `result_schema` declares. Every format version is readable."""

from __future__ import annotations

import mmap
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import h5py
import numpy as np

from ctvp import __version__
from ctvp.array_types import Float32Array
from ctvp.errors import InputError
from ctvp.io.destination import HDF5_SUFFIXES, PathName, check_suffix, expand_path
from ctvp.io.hdf5_layout import STORAGE_DTYPE, Hdf5Layout, iter_chunks, require_nexus_group, write_dataset
from ctvp.io.record import Record
from ctvp.io.result_schema import ENTRY_SCHEMA, GROUP_ATTRIBUTES
from ctvp.tomography.roi import VolumeRoi

FORMAT_VERSION = 3
_RIGID_PARALLEL_VERSION = 2  # earlier releases open this format, and would misread any other geometry
_VERSION_ATTRIBUTE = "ctvp_format_version"

Volume = Float32Array


def check_result_suffix(path: PathName) -> None:
    """Raise InputError if the suffix of the result file `path` denotes another format."""
    remedy = ", and then convert the volume with `ctvp export RESULT --volume FILE.tif|mrc`"
    check_suffix(path, "a result is an HDF5 file", f"{HDF5_SUFFIXES} .nx .nxs", remedy)


def build_result_layout(record: Record) -> Hdf5Layout:
    """Return the layout of the result file for `record`. Its arrays are the channels' volumes, then the total."""
    volume_paths = _list_volume_paths(record)

    def write_metadata(file: h5py.File) -> None:
        write_record(file, record)
        for path in volume_paths:
            _write_volume_axes(file[path].parent, record)

    return Hdf5Layout.from_arrays(volume_paths, record.calibration.volume_shape, write_metadata)


def write_record(file: h5py.File, record: Record) -> None:
    """Write everything except the volumes and their axes to `file`."""
    geometry = record.calibration.geometry
    version = FORMAT_VERSION if geometry.is_divergent or geometry.deformation else _RIGID_PARALLEL_VERSION
    file.attrs.update({"NX_class": "NXroot", "default": "entry", "creator": "ctvp", _VERSION_ATTRIBUTE: version})
    entry = require_nexus_group(file, "entry", "NXentry", default="reconstruction")
    write_dataset(entry, "title", record.provenance.name)
    write_dataset(entry, "process/program", "ctvp")
    ENTRY_SCHEMA.write(file, "entry", record)

    def set_group_attributes(path: str, item: h5py.HLObject) -> None:
        if isinstance(item, h5py.Group):
            item.attrs.update(GROUP_ATTRIBUTES.get(path, {"NX_class": "NXcollection"}))

    entry.visititems(set_group_attributes)


def _list_volume_paths(record: Record) -> list[str]:
    return [*(f"entry/channels/{name}/volume" for name in record.calibration.channels), "entry/reconstruction/volume"]


def _write_volume_axes(group: h5py.Group, record: Record) -> None:
    """Make `group`, which contains a volume, an NXdata group with coordinates about the whole volume's centre."""
    group.attrs.update(NX_class="NXdata", signal="volume", axes=["z", "y", "x"])
    group["volume"].attrs.update(interpretation="image", long_name=record.quantity)
    step, units = (record.voxel_size * 1e6, "um") if record.voxel_size else (record.settings.bin, "pixel")
    shape = record.calibration.volume_shape
    roi = record.calibration.roi or VolumeRoi((0, 0, 0), shape)
    for axis, name in enumerate("zyx"):
        offsets = roi.origin[axis] + np.arange(shape[axis]) - (roi.whole_shape[axis] - 1) / 2
        write_dataset(group, name, offsets * (-step if name == "y" else step), units)
        group.attrs[f"{name}_indices"] = axis
    if record.voxel_size:
        write_dataset(group, "voxel_size", record.voxel_size, "m")


def is_result_file(path: PathName) -> bool:
    """Return whether `path` is an HDF5 file with ctvp's format version attribute."""
    try:
        with h5py.File(expand_path(path)) as file:
            return _VERSION_ATTRIBUTE in file.attrs
    except (OSError, ValueError, RuntimeError):
        return False


def read_record(path: PathName) -> Record:
    """Read everything except the volumes from the result file at `path`."""
    with _open_result_file(path) as file:
        return ENTRY_SCHEMA.read(file, "entry")


def read_result(path: PathName) -> tuple[Record, Volume, dict[str, Volume]]:
    """Return the record, the volume and the channels' volumes of a result file. Volumes are read-only memory maps."""
    with _open_result_file(path) as file:
        record = ENTRY_SCHEMA.read(file, "entry")
        with Path(file.filename).open("rb") as raw_file:
            file_map = mmap.mmap(raw_file.fileno(), 0, access=mmap.ACCESS_READ)
        *channel_volumes, volume = (
            _map_volume(file[name], file_map, record.calibration.volume_shape) for name in _list_volume_paths(record)
        )
        return record, volume, dict(zip(record.calibration.channels, channel_volumes, strict=True))


def _map_volume(dataset: h5py.Dataset, file_map: mmap.mmap, expected_shape: tuple[int, int, int]) -> Volume:
    """Return `dataset` as a view of `file_map`, or in memory if another program has chunked or converted it."""
    if dataset.shape != expected_shape:
        raise ValueError(f"its volume has shape {dataset.shape}, not {expected_shape}")
    offset = dataset.id.get_offset()
    if offset is None or dataset.dtype != STORAGE_DTYPE:
        import hdf5plugin  # noqa: F401  (registers the compression filters)

        return np.asarray(dataset[()], np.float32)
    return np.ndarray(dataset.shape, STORAGE_DTYPE, file_map, offset)


def iter_slabs(volume: Volume) -> Iterator[Volume]:
    """Yield `volume` in slabs along z. The pages of a memory-mapped volume are released after each slab."""
    buffer = volume.base.base if isinstance(volume.base, np.ndarray) else volume.base  # `volume` may be a flipped view
    for chunk in iter_chunks(len(volume), volume[0].nbytes):
        yield volume[chunk]
        if isinstance(buffer, mmap.mmap) and not volume.flags.writeable and hasattr(mmap, "MADV_DONTNEED"):
            buffer.madvise(mmap.MADV_DONTNEED)


@contextmanager
def _open_result_file(name: PathName) -> Iterator[h5py.File]:
    """Open a result file, and convert any error in opening or reading it into an InputError."""
    path = expand_path(name)
    remedy = "Give the file that `ctvp reconstruct` wrote."
    try:
        if not path.is_file():
            raise InputError(f"{name} {'is not a file' if path.exists() else 'does not exist'}. {remedy}")
        if not h5py.is_hdf5(path):
            raise InputError(f"{name} is not a ctvp result, as it is not an HDF5 file. {remedy}")
        with h5py.File(path) as file:
            if _VERSION_ATTRIBUTE not in file.attrs:
                raise InputError(f"{name} is not a ctvp result. If it is a scan, run `ctvp reconstruct` on it first.")
            if (version := int(file.attrs[_VERSION_ATTRIBUTE])) > FORMAT_VERSION:
                raise InputError(
                    f"{name} has result format {version}, but ctvp {__version__} reads formats up to "
                    f"{FORMAT_VERSION}. Upgrade ctvp to open it."
                )
            yield file
    except InputError:
        raise
    except (OSError, AttributeError, KeyError, TypeError, ValueError, RuntimeError) as error:
        if isinstance(error, OSError) and error.errno:
            remedy = "Check its permissions, and that no other program has it open for writing."
            raise InputError(f"{name} cannot be read: {os.strerror(error.errno)}. {remedy}") from error
        raise InputError(f"{name} is corrupt or truncated: {error}. Copy it again from its source.") from error
