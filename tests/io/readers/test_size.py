"""Large scans are read lazily, and are described within seconds."""

import os
import pickle
import time
import tracemalloc

import h5py
import numpy as np
import pytest
import tifffile
import zarr

from ctvp import read_scan
from ctvp.api import describe
from ctvp.errors import InputError
from ctvp.io.readers.formats.hdf5 import view_series

LAZY_SUFFIXES = (
    "h5",
    "groups.h5",
    "tif",
    "fei.mrc",
    "stack.npy",
    "dm3",
    "dm4",
    "ser",
    "txrm",
    "edf",
    "fits",
    "emd",
    "mat",
)
LAZY_SUFFIXES += ("73.mat", "zarr", "png")


@pytest.mark.slow
@pytest.mark.parametrize("suffix", LAZY_SUFFIXES)
def test_peak_memory_does_not_grow_with_the_frame_count(tmp_path, writers, suffix):
    frames, peak_bytes = np.random.default_rng(0).integers(0, 9, (40, 384, 256), np.uint16), []
    for frame_count in (4, 4, 40):  # the first run imports the reader's libraries
        (path := tmp_path / f"{len(peak_bytes)}/scan.{suffix}").parent.mkdir()
        for index in range(frame_count * (suffix == "png")):
            writers[suffix](path.with_stem(f"view{index}"), frames[index : index + 1], None)
        if suffix != "png":
            writers[suffix](path, frames[:frame_count], np.arange(frame_count) * 4.5)
        order = "rows,columns,views" if "mat" in suffix else None
        tracemalloc.start()
        scan = read_scan(path.parent if suffix == "png" else path, angles="0:170", order=order)
        with zarr.config.set({"async.concurrency": 1}):  # otherwise up to ten chunks are in memory, depending on timing
            band = scan.projections[:, 100:102]
        peak_bytes.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
        np.testing.assert_array_equal(band, frames[:frame_count, 100:102])
    assert peak_bytes[2] - peak_bytes[1] < frames.nbytes / 10
    assert len(pickle.dumps(scan)) < frames.nbytes / 100


def write_sparse_npy(path, shape):
    with path.open("wb") as file:
        np.lib.format.write_array_header_1_0(file, {"descr": "|u1", "fortran_order": False, "shape": shape})
    try:
        os.truncate(path, path.stat().st_size + int(np.prod(shape)))
    except OSError:
        pytest.skip("the file system does not support sparse files of terabytes")


def write_sparse_hdf5(path, shape):
    with h5py.File(path, "w", userblock_size=512) as file:
        file.create_dataset("frames", shape, "u2", chunks=(1, 256, 256))[0, 0, 0] = 1
    if path.suffix == ".mat":  # its axis order is inferred from the values, which must then be sampled
        with path.open("r+b") as file:
            file.write(b"MATLAB 7.3 MAT-file")
        with h5py.File(path, "r+") as file:
            file["frames"].attrs["MATLAB_class"] = b"uint16"


def write_sparse_zarr(path, shape):
    zarr.create_array(path, shape=shape, dtype="u2", chunks=(1, 64, 64))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "write", "shape"),
    [
        pytest.param("a.npy", write_sparse_npy, (999, 10**5, 10**5), marks=pytest.mark.skipif("os.name != 'posix'")),
        ("a.h5", write_sparse_hdf5, (10**6, 3000, 3000)),
        ("a.mat", write_sparse_hdf5, (10**6, 3000, 3000)),
        ("a.zarr", write_sparse_zarr, (999, 10**5, 10**5)),
    ],
)
def test_file_near_the_size_limits_is_described_quickly(tmp_path, monkeypatch, name, write, shape):
    monkeypatch.setattr(describe, "_SAMPLING_TIMEOUT", 0.3)
    write(tmp_path / name, shape)
    start_time = time.process_time()
    summary, _ = describe.describe_file(str(tmp_path / name))
    assert sorted(summary["shape"]) == sorted(shape) and time.process_time() - start_time < 8


@pytest.mark.parametrize("description_length", [9, 5003])
def test_tiff_page_offsets_are_extrapolated_only_if_equally_spaced(tmp_path, monkeypatch, description_length):
    """A longer description in page 101 shifts all later pages, so that their offsets are not equally spaced."""
    monkeypatch.setattr("ctvp.io.readers.formats.tiff._MIN_PAGES_TO_EXTRAPOLATE", 200)
    frames = np.arange(300 * 30, dtype=np.uint16).reshape(300, 5, 6)
    with tifffile.TiffWriter(path := tmp_path / "a.tif") as file:
        for index, frame in enumerate(frames):
            file.write(frame, description="x" * (description_length if index == 101 else 9), metadata=None)
    np.testing.assert_array_equal(read_scan(path, angles="0:180").projections, frames)


def test_too_many_chunks_or_datasets_are_rejected(tmp_path, monkeypatch, writers, truth):
    zarr.create_array(tmp_path / "a.zarr", shape=(900, 500, 500), dtype="u2", chunks=(1, 1, 1))
    with pytest.raises(InputError, match="chunks of 1 x 1 x 1"):
        read_scan(tmp_path / "a.zarr")
    monkeypatch.setattr(view_series, "MAX_VIEWS", 11)
    writers["groups.h5"](tmp_path / "a.h5", truth.frames, truth.degrees)
    with pytest.raises(InputError, match="limit of 11 datasets"):
        read_scan(tmp_path / "a.h5")
