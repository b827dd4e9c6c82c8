"""A truncated, corrupt, mislabelled or oversized file yields a scan or an InputError, in bounded time and memory."""

import contextlib
import os
import struct
import time
import tracemalloc
import zlib
from typing import NamedTuple

import h5py
import numpy as np
import pytest
import scipy.io
import zarr

from ctvp import read_scan
from ctvp.errors import InputError
from ctvp.io.readers import open_scan

pytestmark = pytest.mark.slow

FUZZ_EFFORT = int(os.environ.get("CTVP_FUZZ_EFFORT", "1"))
# The formats of which ctvp parses some of the bytes itself
PARSED_SUFFIXES = ("dm3", "dm4", "ser", "txrm", "edf", "fits", "png", "mat", "packed.mat", "struct.mat", "fei.mrc")
PARSED_SUFFIXES += ("stack.npy", "tif", "lzw.tif")
MAX_CPU_SECONDS, MAX_MEMORY_BYTES = 3, 50 * 2**20  # for a file of a few kilobytes
# Four-byte counts and sizes that are slightly wrong, far too large, or negative
INVALID_SIZES = [
    struct.pack(f"{byte_order}i", size) for byte_order in "<>" for size in (0, 1, 1000, 60_000, 999_999, 2**31 - 1, -1)
]
INVALID_SIZES += [b"9999", b"-1  ", b"1e99", b"nan "]
VELOX_GROUP = f"Data/Image/{b'HAADF'.hex()}"


class ScanData(NamedTuple):
    frames: np.ndarray
    angles: np.ndarray | None


@pytest.fixture
def assert_bounded_cost():
    """A context manager that asserts the limits on CPU time and memory. tracemalloc must be started first."""

    @contextlib.contextmanager
    def assert_bounded_cost():
        tracemalloc.reset_peak()
        start_time, initial_bytes = time.process_time(), tracemalloc.get_traced_memory()[0]
        yield
        assert time.process_time() - start_time < MAX_CPU_SECONDS
        assert tracemalloc.get_traced_memory()[1] - initial_bytes < MAX_MEMORY_BYTES

    yield assert_bounded_cost
    tracemalloc.stop()


@pytest.fixture
def valid_file(tmp_path, writers, truth, suffix):
    """The path and frames of a file with three views, or one for PNG. Zeiss frames are tiled to fill an OLE sector."""
    frames = np.tile(truth.frames[: 1 if suffix == "png" else 3], (1, 7, 5) if suffix == "txrm" else 1)
    writers[suffix](path := tmp_path / f"scan.{suffix}", frames, 6 * truth.degrees[: len(frames)])
    np.testing.assert_array_equal(try_read(path).frames, frames)
    tracemalloc.start()  # after the reader has imported its libraries
    return path, frames


def try_read(path):
    """Return the scan's data after checking their consistency, or None after an InputError that names the file."""
    order = "rows,columns,views" if path.suffix in (".mat", ".emd") else "views,rows,columns"
    try:
        opened = open_scan(path, order=order)
        frames = np.asarray(opened.parsed.frames)
    except InputError as error:
        assert path.name in str(error)
        return None
    assert opened.summarise()["shape"] == list(frames.shape)
    angles = None if isinstance(opened.angles, InputError) else opened.angles
    assert angles is None or (np.isfinite(angles).all() and len(angles) == len(frames))
    assert opened.parsed.pixel_size is None or 0 < opened.parsed.pixel_size < np.inf
    return ScanData(frames, angles)


def corrupt(content, rng):
    """Return `content` with three bytes or one four-byte word changed, or with 16 bytes deleted or duplicated."""
    damaged, values = bytearray(content), np.frombuffer(content, np.uint8)
    non_padding = np.flatnonzero((values != 0) & (values != 32) & (values != 255))
    # The start and the end are favoured, as they hold headers and directories.
    offsets = rng.choice([non_padding[:100], non_padding[-300:], non_padding][rng.integers(3)], 3).tolist()
    start, mutation = offsets[0], rng.integers(6)
    if mutation < 2:
        for offset in offsets:
            damaged[offset] = rng.choice([0, 1, 57, 127, 255, rng.integers(256)])
    elif mutation < 5:
        start -= start % 4 * (mutation > 2)
        damaged[start : start + 4] = INVALID_SIZES[rng.integers(len(INVALID_SIZES))]
    else:
        damaged[start : start + 16] = damaged[start : start + 16] * (2 * int(rng.integers(2)))
    return bytes(damaged)


def replace_bytes(path, old, new):
    content = path.read_bytes()
    assert old in content
    path.write_bytes(content.replace(old, new, 1))


@pytest.mark.parametrize("suffix", [*PARSED_SUFFIXES, "emd", "73.mat", "groups.h5"])
def test_truncated_file_yields_correct_frames_or_an_error(valid_file, assert_bounded_cost, suffix):
    path, frames = valid_file
    content, angles, error_count = path.read_bytes(), try_read(path).angles, 0
    for length in [0, 3, 9, len(content) - 1, *np.random.default_rng(0).integers(len(content), size=10 * FUZZ_EFFORT)]:
        path.write_bytes(content[:length])
        with assert_bounded_cost():
            data = try_read(path)
        if data is None:
            error_count += 1
        else:
            views = slice(len(data.frames) if suffix == "edf" else None)  # EDF may validly end after any block
            np.testing.assert_array_equal(data.frames, frames[views])
            assert data.angles is None or np.array_equal(data.angles, angles[views])
    assert error_count >= 10


@pytest.mark.parametrize("suffix", PARSED_SUFFIXES)
def test_corrupt_file_yields_a_scan_or_an_error(valid_file, assert_bounded_cost):
    """The frames' values are not compared, as the corrupt bytes may be pixels."""
    path, _ = valid_file
    content, rng, error_count = path.read_bytes(), np.random.default_rng(0), 0
    for _ in range(30 * FUZZ_EFFORT):
        path.write_bytes(corrupt(content, rng))
        with assert_bounded_cost():
            error_count += try_read(path) is None
    assert error_count


@pytest.mark.parametrize(
    ("suffix", "sidecar_name", "content"),
    [
        ("ser", "scan.emi", b"JK\0\2" + b"<Label>Stage A</Label><Value>%d.5</Value>" * 3 % (0, 90, 180)),
        ("tif", "scan.mdoc", b"PixelSpacing = 2.5\n" + b"[ZValue = %d]\nTiltAngle = %d\n" * 3 % (0, 0, 1, 9, 2, 18)),
        ("tif", "scan.tlt", b"Projection: %d angle: %d.5\n" * 3 % (0, 0, 1, 90, 2, 180)),
    ],
    ids=["emi", "mdoc", "log"],
)
def test_corrupt_sidecar_file_does_not_affect_the_frames(valid_file, assert_bounded_cost, sidecar_name, content):
    (path, frames), rng = valid_file, np.random.default_rng(0)
    sidecar_path = path.with_name(sidecar_name)
    sidecar_path.write_bytes(content)
    assert try_read(path).angles is not None
    for _ in range(30 * FUZZ_EFFORT):
        sidecar_path.write_bytes(corrupt(content, rng)[: rng.integers(2 * len(content))])
        with assert_bounded_cost():
            np.testing.assert_array_equal(try_read(path).frames, frames)


@pytest.mark.parametrize("suffix", ["emd"])
def test_corrupt_velox_metadata_do_not_affect_the_frames(valid_file, assert_bounded_cost):
    (path, frames), rng = valid_file, np.random.default_rng(0)
    with h5py.File(path) as file:
        record = file[f"{VELOX_GROUP}/Metadata"][:, 0].tobytes()
    for _ in range(15 * FUZZ_EFFORT):
        with h5py.File(path, "r+") as file:
            file[f"{VELOX_GROUP}/Metadata"][:, 0] = np.frombuffer(corrupt(record, rng).ljust(600, b"\0"), "u1")[:600]
        with assert_bounded_cost():
            np.testing.assert_array_equal(try_read(path).frames, frames)


@pytest.mark.parametrize("suffix", ["zarr"])
def test_corrupt_zarr_metadata_yield_a_scan_or_an_error(valid_file, assert_bounded_cost):
    path, _ = valid_file
    metadata_path = path / "images/zarr.json"
    content, rng, error_count = metadata_path.read_bytes(), np.random.default_rng(0), 0
    for _ in range(15 * FUZZ_EFFORT):
        metadata_path.write_bytes(corrupt(content, rng))
        with assert_bounded_cost():
            error_count += try_read(path) is None
    assert error_count


@pytest.mark.parametrize(
    ("suffix", "old", "new", "message"),
    [
        ("dm4", b"\0\0\0\1\0\1" + struct.pack(">Q", 1), b"\0\0\0\1\0\1" + struct.pack(">Q", 2**40), "500,000 tags"),
        ("ser", struct.pack("<2I", 12, 12), struct.pack("<2I", 12, 2**31), "limits"),
        ("ser", struct.pack("<H2I", 2, 9, 7), struct.pack("<H2I", 2, 9, 70), "differing sizes"),
        ("edf", b"Dim_1 = 9 ", b"Dim_1=9999", "damaged"),
        ("fits", b"                   9", b"           999999999", "limits"),
        ("fits", b"NAXIS   =                    3", b"NAXIS   =           9999999999", "axes"),
        ("png", struct.pack(">2I", 9, 7), struct.pack(">2I", 90000, 70000), "GiB"),
        ("txrm", struct.pack("<I60xI", 7, 9), struct.pack("<I60xI", 7, 2**31), "limits"),
        ("txrm", struct.pack("<I60xI", 7, 9), struct.pack("<I60xI", 9999, 9999), "but a frame has"),
        ("dm3", b"\0\0\0\5" + struct.pack("<I", 12), b"\0\0\0\5" + struct.pack("<I", 2**31), "1512 bytes"),
        ("packed.mat", b"MATL", bytes(4), "despite its suffix"),
        ("stack.npy", b"NUMPY\1", b"NUMPY\2", "damaged"),
        ("mat", struct.pack("<3i", 7, 9, 12), struct.pack("<3i", 7, 9, 2**30), "do not match its shape"),
    ],
)
def test_false_size_in_header_is_rejected(tmp_path, writers, truth, assert_bounded_cost, suffix, old, new, message):
    writers[suffix](path := tmp_path / f"scan.{suffix}", truth.frames[: 1 if suffix == "png" else 12], truth.degrees)
    replace_bytes(path, old, new)
    tracemalloc.start()
    with assert_bounded_cost(), pytest.raises(InputError, match=message):
        read_scan(path, angles="0:165")


def test_oversized_compressed_matlab_variable_is_rejected(tmp_path):
    scipy.io.savemat(path := tmp_path / "scan.mat", {"sino": np.ones((5, 6))})
    header, byte_count = path.read_bytes()[:128], 20000 * 20000 * 8
    tags = struct.pack("<10I2H4s2I", 14, byte_count + 48, 6, 8, 6, 0, 5, 8, 20000, 20000, 1, 4, b"sino", 9, byte_count)
    compressed = zlib.compress(tags + bytes(9999))
    path.write_bytes(header + struct.pack("<2I", 15, len(compressed)) + compressed)
    with pytest.raises(InputError, match=r"2\.98 GiB"):
        read_scan(path, angles="0:180")


@pytest.mark.parametrize("suffix", ["dm3", "ser", "txrm", "edf", "fits", "png", "mat", "emd"])
def test_content_that_does_not_match_the_suffix_is_rejected(tmp_path, suffix):
    (path := tmp_path / f"scan.{suffix}").write_bytes(np.random.default_rng(0).bytes(5000))
    with pytest.raises(InputError, match="despite its suffix"):
        read_scan(path)


@pytest.mark.parametrize(("suffix", "dataset"), [("emd", f"{VELOX_GROUP}/Data"), ("73.mat", "stack")])
def test_oversized_hdf5_dataset_is_rejected(valid_file, assert_bounded_cost, dataset):
    path, _ = valid_file
    with h5py.File(path, "r+") as file:
        del file[dataset]
        file.create_dataset(dataset, (3, 10**6, 10**6), "u2", chunks=(1, 64, 64))[0, 0, 0] = 1
    with assert_bounded_cost(), pytest.raises(InputError, match="limits"):
        read_scan(path)


@pytest.mark.parametrize(
    ("name", "old", "new", "message"),
    [
        (".zarray", b"12,", b"1200000000,", "limit is 2 GiB"),
        (".zarray", b"}", b"", "damaged"),
        (".zarray", b'"zlib"', b'"pickle"', "can execute code"),
        ("0.0.0", b"x", b"", "damaged"),
    ],
)
def test_damaged_zarr_store_is_rejected(tmp_path, truth, name, old, new, message):
    zarr.create_array(path := tmp_path / "a.zarr", data=truth.frames, zarr_format=2, compressors={"id": "zlib"})
    content = (path / name).read_bytes()
    (path / name).write_bytes(new.join(content.rsplit(old, 1)))
    with pytest.raises(InputError, match=rf"a\.zarr.*{message}"):
        read_scan(path, angles="0:165").projections[:]
