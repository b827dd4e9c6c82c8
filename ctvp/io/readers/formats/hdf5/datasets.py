"""Read HDF5 datasets after checking that their values exist, as HDF5 silently returns a fill value for missing data.

Throughout, `label` is the text that identifies the file or dataset at the start of an error message.
"""

from __future__ import annotations

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import h5py
import numpy as np

from ctvp.array_types import IndexArray
from ctvp.diagnostics.formats import FormatNote
from ctvp.errors import InputError
from ctvp.io.readers.formats.labelled import ChunkedSource
from ctvp.io.readers.formats.raw import check_file_size
from ctvp.io.readers.stack import (
    MAX_FRAMES,
    BoxReads,
    Stack,
    check_stack_shape,
    check_unpacked_size,
    to_stack_shape,
    wrap_read_errors,
)
from ctvp.scan.scan import PixelType

SWMR_ERROR = "already open for write"  # in HDF5's message, if a file's SWMR writer is running or has crashed
_MAX_LINK_DEPTH = 16
_BUILT_IN_FILTERS = range(1, 7)


@contextmanager
def open_hdf5(path: Path, swmr: bool = False) -> Iterator[h5py.File]:
    """Open a file for reading, even if it is locked. With `swmr`, its linked files may have a SWMR writer."""
    with wrap_read_errors(path):
        try:
            file = h5py.File(path, "r", swmr=swmr)
        except OSError as error:
            if "lock" not in str(error) and SWMR_ERROR not in str(error):
                raise
            # A viewer holds the lock, the file system has no locks, or the writer never cleared its status flag.
            file = h5py.File(path, "r", locking=False, swmr=swmr or "lock" not in str(error))
        with file:
            yield file


@contextmanager
def _open_linked_file(path: Path, parent: h5py.File) -> Iterator[h5py.File]:
    with open_hdf5(path, parent.swmr_mode) as file:
        if file.swmr_mode and not parent.swmr_mode:  # HDF5 opens a linked file in the mode of its parent
            raise InputError(f"{path} is {SWMR_ERROR} in another program. Close it there.")
        yield file


def resolve_links(group: h5py.Group, name: str, label: str, depth: int = 0) -> list[Path]:
    """Return the external files on the path from `group` to `name`. Raise InputError if a link dangles."""
    if depth > _MAX_LINK_DEPTH:
        raise InputError(f"{label}: the links to {name} form a cycle. Repair the file.")
    files = []
    node = group.file if name.startswith("/") else group
    for component in name.split("/"):
        if component in ("", "."):
            continue
        link = node.get(component, getlink=True) if isinstance(node, h5py.Group) else None
        if link is None:
            raise InputError(f"{label}: there is no {name}{', which a link points to' if depth else ''}.")
        if isinstance(link, h5py.SoftLink):
            files += resolve_links(node, link.path, label, depth + 1)
        elif isinstance(link, h5py.ExternalLink):
            path = _find_linked_file(link.filename, node.file, "HDF5_EXT_PREFIX", f"{label}: {name} is a link to")
            with _open_linked_file(path, node.file) as linked_file:
                linked_label = f"{label}: in the linked file {link.filename}"
                files += [path, *resolve_links(linked_file, link.path, linked_label, depth + 1)]
        try:
            node = node[component]
        except KeyError:
            raise InputError(
                f"{label}: {name} cannot be opened. If another program is writing a linked file, close it there."
            ) from None
    return files


def _find_linked_file(file_name: str, parent: h5py.File, prefix_variable: str, message_start: str) -> Path:
    """Search for a linked file in HDF5's order, including the directories in the environment's `prefix_variable`."""
    stored_path, directory = Path(file_name), Path(parent.filename).absolute().parent
    prefixes = filter(None, os.environ.get(prefix_variable, "").split(os.pathsep))
    search_paths = [Path(prefix.replace("${ORIGIN}", str(directory))) for prefix in prefixes]
    search_paths += [directory, Path.cwd(), Path(parent.filename).resolve().parent]
    relative_path = Path(stored_path.name) if stored_path.is_absolute() else stored_path
    candidates = [stored_path] if stored_path.is_absolute() else []
    for candidate in candidates + [search_path / relative_path for search_path in search_paths]:
        if candidate.is_file():
            return candidate.absolute()
    raise InputError(
        f"{message_start} the file {file_name}, which is missing. Put that file at {directory / relative_path}."
    )


def get_value_dtype(dataset: h5py.Dataset) -> PixelType:
    """Return the dataset's dtype, with MATLAB's compound of "real" and "imag" mapped to a complex dtype."""
    dtype = dataset.dtype
    is_complex = dtype.names == ("real", "imag") and dtype["real"].kind == dtype["imag"].kind == "f"
    return np.result_type(dtype["real"], np.complex64) if is_complex else dtype


def is_unwritten(dataset: h5py.Dataset) -> bool:
    return not (dataset.is_virtual or dataset.external or dataset.id.get_storage_size())


def list_storage_files(dataset: h5py.Dataset, label: str, depth: int = 0) -> list[Path]:
    """Return the files that store a dataset's values. Raise InputError if values are missing or cannot be decoded."""
    if depth > _MAX_LINK_DEPTH:
        raise InputError(f"{label} is a virtual dataset that refers to itself. Repair the file.")
    files = [Path(dataset.file.filename).absolute()]
    remaining_bytes = dataset.nbytes
    for file_name, offset, capacity in dataset.external or ():
        files.append(_find_linked_file(file_name, dataset.file, "HDF5_EXTFILE_PREFIX", f"{label} is linked to"))
        byte_count = min(capacity, remaining_bytes)
        check_file_size(files[-1], offset + byte_count)
        remaining_bytes -= byte_count
    if dataset.is_virtual:
        return files + _list_virtual_sources(dataset, label, depth)
    if dataset.size and is_unwritten(dataset):
        raise InputError(f"{label} was created, but no values were written to it. Check that the scan finished.")
    _load_filters(dataset, label)
    return files


def _list_virtual_sources(dataset: h5py.Dataset, label: str, depth: int) -> list[Path]:
    """Return the source files of a virtual dataset, after checking that they provide every frame."""
    files = []
    is_mapped = np.zeros(dataset.shape[0] if dataset.ndim else 1, bool)
    properties = dataset.id.get_create_plist()
    for index in range(properties.get_virtual_count()):
        # "%b" denotes a numbered series of sources, which ends at the first missing one. Only number 0 must exist.
        file_name, source_name = (
            name.replace("%b", "0").replace("%%", "%")
            for name in (properties.get_virtual_filename(index), properties.get_virtual_dsetname(index))
        )
        if file_name == ".":
            path = Path(dataset.file.filename).absolute()
        else:
            message_start = f"{label} is a virtual dataset linked to"
            path = _find_linked_file(file_name, dataset.file, "HDF5_VDS_PREFIX", message_start)
        with _open_linked_file(path, dataset.file) as source_file:
            files += [path, *resolve_links(source_file, source_name, f"{label}: in its source {path.name}")]
            source = source_file[source_name]
            files += list_storage_files(source, f"{label}: its source {source_name} in {path.name}", depth + 1)
            source_space, target_space = properties.get_virtual_srcspace(index), properties.get_virtual_vspace(index)
            if _is_source_too_small(source, source_space, target_space):
                raise InputError(
                    f"{label} maps more values from {source_name} in {path.name} than its shape {source.shape} "
                    "provides. Check that the scan finished."
                )
            source_frames = _list_selected_frames(source_space, source)
            if (unwritten := np.intersect1d(source_frames, _list_unwritten_frames(source))).size:
                raise InputError(
                    f"{label} maps {len(unwritten)} frames that were never written to {source_name} in {path.name}, "
                    f"starting at index {unwritten[0]}. Check that the scan finished."
                )
        # An unlimited mapping ends where its source does.
        is_unlimited = source_space.get_select_type() == h5py.h5s.SEL_HYPERSLABS and not _get_last_index(source_space)
        is_mapped[_list_selected_frames(target_space, dataset)[: len(source_frames) if is_unlimited else None]] = True
    if not is_mapped.all():
        raise InputError(
            f"{label} is a virtual dataset that links no source for {np.sum(~is_mapped)} of its {len(is_mapped)} "
            f"frames, starting at index {np.argmin(is_mapped)}. Check that the scan finished."
        )
    return files


def _get_last_index(space: h5py.h5s.SpaceID) -> tuple[int, ...]:
    """Return the last index of a hyperslab, or () if the selection is the whole space or unlimited."""
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS:
        return ()
    is_unlimited = space.is_regular_hyperslab() and h5py.h5s.UNLIMITED in sum(space.get_regular_hyperslab()[2:], ())
    return () if is_unlimited else space.get_select_bounds()[1]


def _is_source_too_small(source: h5py.Dataset, source_space: h5py.h5s.SpaceID, target_space: h5py.h5s.SpaceID) -> bool:
    if last_index := _get_last_index(source_space):
        return any(index >= size for index, size in zip(last_index, source.shape, strict=False))
    return bool(_get_last_index(target_space)) and source.size < target_space.get_select_npoints()


def _list_selected_frames(space: h5py.h5s.SpaceID, dataset: h5py.Dataset) -> IndexArray:
    """Return the indices along the first axis of `dataset` at which `space` selects any value."""
    frames = np.arange(min((*dataset.shape, 1)[0], MAX_FRAMES))
    if space.get_select_type() != h5py.h5s.SEL_HYPERSLABS:
        return frames
    if not space.is_regular_hyperslab():
        return np.unique(np.concatenate([frames[a[0] : b[0] + 1] for a, b in space.get_select_hyper_blocklist()]))
    start, stride, count, block = (values[0] for values in space.get_regular_hyperslab())
    frames = frames[start : start + (count - 1) * stride + block]
    return frames[(frames - start) % stride < block]


def _list_unwritten_frames(dataset: h5py.Dataset) -> IndexArray:
    """Return the indices along the first axis at which a chunk of `dataset` was never written."""
    grid = [math.ceil(size / chunk) for size, chunk in zip(dataset.shape, dataset.chunks or (), strict=False)]
    if not grid or dataset.is_virtual or dataset.id.get_num_chunks() >= math.prod(grid):
        return np.arange(0)
    first_frames: list[int] = []
    dataset.id.chunk_iter(lambda chunk: first_frames.append(chunk.chunk_offset[0]))
    starts, chunk_counts = np.unique(first_frames, return_counts=True)
    frames = np.arange(min(len(dataset), MAX_FRAMES))
    return frames[~np.isin(frames - frames % dataset.chunks[0], starts[chunk_counts >= math.prod(grid[1:])])]


def _load_filters(dataset: h5py.Dataset, label: str) -> None:
    properties = dataset.id.get_create_plist()
    for filter_id, _, _, name in map(properties.get_filter, range(properties.get_nfilters())):
        if filter_id not in _BUILT_IN_FILTERS:
            import hdf5plugin  # noqa: F401 (importing registers Blosc, bitshuffle, LZ4, Zstd and more)
        if not h5py.h5z.filter_avail(filter_id):
            raise InputError(
                f"{label} is compressed with HDF5 filter {filter_id} {name.decode(errors='replace')}, which is not "
                "installed. Set HDF5_PLUGIN_PATH to its directory, or rewrite the file with h5repack."
            )


@dataclass(frozen=True)
class DatasetSource(ChunkedSource):
    """The dataset `name` in `files[0]`, which is opened with `swmr`. The other `files` are linked from it."""

    name: str
    swmr: bool

    def read_boxes(self, reads: BoxReads) -> None:
        import hdf5plugin  # noqa: F401 (a worker process has not registered the filters yet)

        if missing_files := [path for path in self.files if not path.exists()]:
            raise InputError(f"{missing_files[0]} was removed after the scan was opened. Restore it.")
        access = h5py.h5p.create(h5py.h5p.DATASET_ACCESS)
        with open_hdf5(self.files[0], self.swmr) as file:
            if file[self.name].external:
                access.set_efile_prefix(b"${ORIGIN}")
            for block, index in self.iterate_blocks(reads):
                values = self._open_dataset(file, access)[index]  # reopening closes the sources of a virtual dataset
                values = values["real"] + 1j * values["imag"] if values.dtype.names else values
                block[...] = values.reshape(block.shape)

    def _open_dataset(self, file: h5py.File, access: h5py.h5p.PropDAID) -> h5py.Dataset:
        dataset = h5py.Dataset(h5py.h5d.open(file.id, self.name.encode(), access), readonly=True)
        if dataset.shape != self.stored_shape:
            raise InputError(f"{self.files[0]} has changed since the scan was opened. Read it again.")
        return dataset


def create_dataset_stacks(file: h5py.File, name: str, channel_axis: int | None, notes: list[str]) -> list[Stack]:
    """Return a lazy stack for each channel of the dataset `name`. Diagnostics are appended to `notes`."""
    dataset, label = file[name], f"{file.filename}: {name}"
    shape, dtype = to_stack_shape(dataset.shape or (), label, channel_axis), get_value_dtype(dataset)
    check_stack_shape(shape, dtype, label)
    files = tuple(dict.fromkeys([Path(file.filename).absolute(), *list_storage_files(dataset, label)]))
    if dataset.chunks and dataset.id.get_create_plist().get_nfilters():
        check_unpacked_size(math.prod(dataset.chunks) * dataset.dtype.itemsize, label)
    if (unwritten := _list_unwritten_frames(dataset)).size:
        values = {"missing_count": len(unwritten), "frame_count": len(dataset), "fill_value": str(dataset.fillvalue)}
        notes.append(FormatNote.HDF5_CHUNKS_UNWRITTEN.format(name=name, **values))
    source = DatasetSource(files, shape, dtype, dataset.shape, dataset.chunks, channel_axis, 0, name, file.swmr_mode)
    stacks = source.create_stacks(dataset.attrs, label)
    if "MATLAB_class" in dataset.attrs:  # MATLAB stores the axes in reverse
        return [stack.permute_axes(2, 1, 0) if dataset.ndim > 2 else stack.permute_axes(0, 2, 1) for stack in stacks]
    return stacks
