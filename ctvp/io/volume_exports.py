"""The export of volumes: as floats or integers, in TIFF, MRC or OME-Zarr, and as half sets."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import psutil

from ctvp.errors import InputError
from ctvp.io.destination import format_byte_count
from ctvp.io.halves import iter_half_slabs
from ctvp.io.hdf5_layout import STORAGE_DTYPE, iter_chunks
from ctvp.io.ome_zarr import MAX_CHUNK_DEPTH, write_ome_zarr
from ctvp.io.output_files import OutputFile, get_imod_frames, get_stack_writer, is_zarr_name, remove_suffix
from ctvp.io.quantisation import Quantisation, find_value_range
from ctvp.io.readers.interface import import_optional_library
from ctvp.io.record import Record
from ctvp.io.result_file import Volume, iter_slabs
from ctvp.io.stacks import Stack, write_mrc
from ctvp.scan.scan import Scan
from ctvp.tomography.execution.memory import estimate_budget, get_max_budget

DTYPES = "float32", "uint16", "uint8"
_LIBRARY_BYTES = 90_000_000  # what Zarr and Matplotlib add to the process, with their buffers
_WORKING_SLICE_COUNT = 5  # of float32, for converting and binning one slice
_PYRAMID_BUFFER_RATIO = 4 / 3  # of the buffers of all levels to that of the finest
_BUDGET_STEP = 10_000_000  # bytes


def select_chunk_depth(shape: tuple[int, int, int], memory: int | None) -> int:
    """Return how many slices of a volume of this `shape` can be buffered within `memory` bytes, as a power of two.

    Raises InputError if not even one can.
    """
    slice_bytes = STORAGE_DTYPE.itemsize * shape[1] * shape[2]
    working_bytes = slice_bytes * (next(iter_chunks(shape[0], slice_bytes)).stop + _WORKING_SLICE_COUNT)
    fixed_bytes = psutil.Process().memory_info().rss + _LIBRARY_BYTES + working_bytes
    budget, buffer_bytes = min(estimate_budget(memory), get_max_budget()), _PYRAMID_BUFFER_RATIO * slice_bytes
    if memory and budget < fixed_bytes + buffer_bytes:
        min_megabytes = (int(fixed_bytes + buffer_bytes) // _BUDGET_STEP + 2) * _BUDGET_STEP // 10**6
        raise InputError(
            f"The memory budget, {format_byte_count(budget)}, is too small to export slices of {shape[1]} x {shape[2]} "
            f"voxels. The minimum is --memory {min_megabytes}MB."
        )
    return min(2 ** int(math.log2(max((budget - fixed_bytes) / buffer_bytes, 1))), MAX_CHUNK_DEPTH)


def plan_volume(record: Record, name: str, volume: Volume, *, dtype: str, chunk_depth: int) -> list[OutputFile]:
    """Plan the file `name` for `volume`. Integers and OME-Zarr take a first pass over it, for its range of values."""
    if is_zarr_name(name):
        import_optional_library("zarr", Path(name), "Writing")
        writer: Callable[..., None] = partial(write_ome_zarr, chunk_depth=chunk_depth)
    else:
        writer = get_stack_writer(name, ".tif, .mrc or .ome.zarr")
    if dtype == "uint8" and writer is write_mrc:
        dtype = "int8"  # MRC2014 has no unsigned bytes

    def build_stack() -> Stack:
        value_range = find_value_range(iter_slabs(volume)) if dtype != "float32" or is_zarr_name(name) else (0.0, 0.0)
        quantisation, shape = Quantisation.from_range(dtype, value_range), record.calibration.volume_shape
        return Stack(iter_slabs(volume), shape, record.voxel_size, True, quantisation, value_range)

    return [_plan_stack(record, name, build_stack, writer, "the volume", dtype)]


def plan_halves(record: Record, name: str, scan: Scan, memory: int | None) -> list[OutputFile]:
    """Plan STEM_even and STEM_odd, for each channel if there are any. `name` is STEM, or STEM with a suffix."""
    has_suffix = name.lower().endswith((".tif", ".tiff", ".mrc", ".rec", ".zarr", ".h5"))
    stem = remove_suffix(name) if has_suffix else name
    suffix, calibration = name.removeprefix(stem) or ".mrc", record.calibration
    writer = get_stack_writer(stem + suffix, ".mrc or .tif")
    if (view_count := int((calibration.weights > 0).sum())) < 2:
        raise InputError(f"--halves needs at least 2 views, but the result uses {view_count}.")
    files = []
    for channel in calibration.channels or [""]:
        for parity, label in enumerate(("even", "odd")):
            slabs = iter_half_slabs(record, scan, channel, parity, memory, Path(name).expanduser().parent)
            build_stack = partial(Stack, slabs, calibration.volume_shape, record.voxel_size, is_volume=True)
            file_name = "_".join(filter(None, [stem, channel, label])) + suffix
            files.append(_plan_stack(record, file_name, build_stack, writer, f"FBP of the {label} views", "float32"))
    return files


def _plan_stack(
    record: Record, name: str, build_stack: Callable[[], Stack], writer: Callable[..., None], subject: str, dtype: str
) -> OutputFile:
    """`build_stack` is called only once all destinations are known to be valid."""
    orientation, notes = "(z, y, x)", []
    if frames := get_imod_frames(record, writer):
        # IMOD projects a point to X cos(tilt) + Z sin(tilt) in row Y, so its Z is y, which decreases with the index.
        writer = partial(write_mrc, section_steps=(-1 if frames.reverses_rows else 1, -1))
        orientation = "in IMOD's orientation, with sections along the thickness of the flat sample"
        notes.append(frames.row_order_note)
    description = f"{subject} {orientation}, as {dtype} {record.quantity}"
    description += ", scaled as the file records" * (dtype != "float32")
    byte_count = np.dtype(dtype).itemsize * math.prod(record.calibration.volume_shape)
    return OutputFile(name, description, lambda path: writer(path, build_stack()), notes, byte_count)
