"""HDF5 storage: compression, links, virtual datasets, unwritten chunks and locks."""

import subprocess
import sys
from contextlib import contextmanager

import h5py
import hdf5plugin
import numpy as np
import pytest

from ctvp import read_scan
from ctvp.errors import InputError


@pytest.fixture
def write_virtual(write_hdf5, write_exchange, truth):
    """A function that writes `truth` as a virtual dataset, which maps four frames from each source file."""

    def write(source_indices=(0, 1, 2), source_dataset="frames", frames_per_source=4):
        layout = h5py.VirtualLayout(truth.frames.shape, truth.frames.dtype)
        for index in source_indices:
            write_hdf5({"frames": truth.frames[4 * index : 4 * index + frames_per_source]}, f"part{index}.h5")
            layout[4 * index : 4 * index + 4] = h5py.VirtualSource(f"part{index}.h5", source_dataset, (4, 7, 9))
        return write_exchange({"data": layout})

    return write


@pytest.mark.parametrize("plugin", [hdf5plugin.Bitshuffle, hdf5plugin.Blosc, hdf5plugin.LZ4, hdf5plugin.Zstd])
def test_plugin_compression_is_decoded(write_exchange, truth, assert_equals_truth, plugin):
    assert_equals_truth(read_scan(write_exchange({"data": {"data": truth.frames, "chunks": (5, 3, 4), **plugin()}})))


@pytest.mark.parametrize("dtype", [">u2", ">f4", "<i4", "u8", "f8"])
def test_dtypes_and_byte_orders_are_read(write_exchange, truth, assert_equals_truth, dtype):
    assert_equals_truth(read_scan(write_exchange({"data": truth.frames.astype(dtype)})))


def test_virtual_sources_are_listed(write_virtual, assert_equals_truth):
    assert_equals_truth(scan := read_scan(write_virtual()))
    assert [path.name for path in scan.sources] == ["scan.h5", "part0.h5", "part1.h5", "part2.h5"]


def test_missing_virtual_source_is_an_error(write_virtual, tmp_path):
    scan = read_scan(path := write_virtual())
    (tmp_path / "part1.h5").unlink()
    with pytest.raises(InputError, match=r"part1\.h5"):
        scan.projections[:, :]
    with pytest.raises(InputError, match=r"part1\.h5, which is missing"):
        read_scan(path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"source_indices": (0, 2)}, "4 of its 12 frames"),
        ({"source_dataset": "other"}, "no other"),
        ({"frames_per_source": 3}, "more values"),
    ],
)
def test_incomplete_virtual_dataset_is_rejected(write_virtual, options, message):
    with pytest.raises(InputError, match=message):
        read_scan(write_virtual(**options))


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="needs the resource module")
def test_virtual_sources_may_exceed_the_open_file_limit(write_hdf5):
    layout = h5py.VirtualLayout((300, 2, 3), "u2")
    for index in range(300):
        layout[index] = h5py.VirtualSource(
            write_hdf5({"frame": np.full((2, 3), index + 1, "u2")}, f"{index}.h5"), "frame", (2, 3)
        )
    code = (
        "import resource, sys; from ctvp import read_scan;"
        "resource.setrlimit(resource.RLIMIT_NOFILE, (200, 200));"
        "assert read_scan(sys.argv[1], angles='0:180').projections[:, 0, 0].tolist() == list(range(1, 301))"
    )
    subprocess.run([sys.executable, "-c", code, write_hdf5({"data": layout})], check=True)


@pytest.mark.parametrize("is_unlimited", [False, True])
def test_strided_virtual_mappings_must_cover_every_frame(
    write_hdf5, write_exchange, truth, assert_equals_truth, is_unlimited
):
    def write(frame_counts):
        layout = h5py.VirtualLayout((12, 7, 9), "u2", maxshape=(None, 7, 9) if is_unlimited else None)
        stop = h5py.h5s.UNLIMITED if is_unlimited else None
        for index, count in enumerate(frame_counts):
            write_hdf5({"frames": {"data": truth.frames[index::3][:count], "maxshape": (None, 7, 9)}}, f"{index}.h5")
            source = h5py.VirtualSource(f"{index}.h5", "frames", (4, 7, 9), maxshape=(None, 7, 9))
            layout[index:stop:3] = source[0:stop] if is_unlimited else source
        return write_exchange({"data": layout})

    assert_equals_truth(read_scan(write((4, 4, 4))))
    with pytest.raises(InputError, match="links no source"):
        read_scan(write((4, 4)))
    with pytest.raises(InputError, match=r"links no source for 2|more values"):
        read_scan(write((4, 2, 4)))


def test_unwritten_source_frames_are_an_error_only_if_mapped(write_hdf5, write_exchange, truth, assert_equals_truth):
    with h5py.File(
        write_hdf5({"frames": {"shape": (20, 7, 9), "dtype": "u2", "chunks": (2, 4, 9)}}, "a.h5"), "r+"
    ) as file:
        file["frames"][:12] = truth.frames
    layout, source = h5py.VirtualLayout((12, 7, 9), "u2"), h5py.VirtualSource("a.h5", "frames", (20, 7, 9))
    layout[:] = source[:12]
    assert_equals_truth(read_scan(write_exchange({"data": layout})))
    layout[:] = source[4:16]
    with pytest.raises(InputError, match=r"4 frames that were never written to frames in a\.h5"):
        read_scan(write_exchange({"data": layout}))


@pytest.mark.slow
def test_source_with_a_crashed_swmr_writer_is_read(tmp_path, write_exchange, truth, assert_equals_truth):
    np.save(tmp_path / "frames.npy", truth.frames)
    code = (
        "import h5py, numpy, os; file = h5py.File('a.h5', 'w', libver='latest');"
        "data = file.create_dataset('data', (0, 7, 9), 'u2', maxshape=(None, 7, 9)); file.swmr_mode = True;"
        "data.resize(12, 0); data[:] = numpy.load('frames.npy'); data.flush(); os._exit(0)"
    )
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)
    source = h5py.VirtualSource("a.h5", "data", (12, 7, 9), maxshape=(None, 7, 9))
    fixed, unlimited = (h5py.VirtualLayout((12, 7, 9), "u2", maxshape=(size, 7, 9)) for size in (12, None))
    fixed[:], unlimited[0 : h5py.h5s.UNLIMITED] = source, source[0 : h5py.h5s.UNLIMITED]
    for data in (fixed, unlimited, h5py.ExternalLink("a.h5", "data")):
        assert_equals_truth(read_scan(write_exchange({"data": data})))


def test_chain_of_links_is_followed(write_hdf5, write_exchange, truth, assert_equals_truth, tmp_path):
    write_hdf5({"frames": truth.frames}, "last.h5")
    write_hdf5({"soft": h5py.SoftLink("/hop"), "hop": h5py.ExternalLink("/moved/away/last.h5", "frames")}, "middle.h5")
    assert_equals_truth(scan := read_scan(path := write_exchange({"data": h5py.ExternalLink("middle.h5", "soft")})))
    assert {file.name for file in scan.sources} == {"scan.h5", "middle.h5", "last.h5"}
    (tmp_path / "last.h5").unlink()
    with pytest.raises(InputError, match=r"link to the file /moved/away/last\.h5, which is missing"):
        read_scan(path)


def test_dangling_flats_are_an_error_unless_others_are_given(write_exchange, truth, assert_equals_truth):
    path = write_exchange({"data_white": h5py.ExternalLink("white.h5", "data")})
    with pytest.raises(InputError, match=r"white\.h5"):
        read_scan(path)
    assert_equals_truth(read_scan(path, flats=truth.flats))


def test_cyclic_link_is_rejected(write_exchange):
    with pytest.raises(InputError, match=r"cycle|link"):
        read_scan(write_exchange({"data": h5py.SoftLink("/exchange/data")}))


def test_external_raw_storage_is_read_and_its_size_checked(write_exchange, truth, assert_equals_truth, tmp_path):
    truth.frames.tofile(tmp_path / "frames.raw")
    path = write_exchange(
        {"data": {"shape": (12, 7, 9), "dtype": "u2", "external": [("frames.raw", 0, truth.frames.nbytes)]}}
    )
    assert_equals_truth(read_scan(path))
    truth.frames[:6].tofile(tmp_path / "frames.raw")
    with pytest.raises(InputError, match=r"frames\.raw is cut short"):
        read_scan(path)


def test_unwritten_chunks_are_reported(write_exchange, truth):
    path = write_exchange({"data": {"shape": (12, 7, 9), "dtype": "u2", "chunks": (1, 7, 9)}})
    with pytest.raises(InputError, match="no values were written"):
        read_scan(path)
    with h5py.File(path, "r+") as file:
        file["exchange/data"][:10] = truth.frames[:10]
    assert "2 of the 12 frames" in read_scan(path).notes[0]


def test_oversized_shape_is_rejected(write_exchange):
    with pytest.raises(InputError, match=r"48 x 1000000 x 1000000.*limits"):
        read_scan(write_exchange({"data": {"shape": (48, 10**6, 10**6), "dtype": "u2", "chunks": (1, 64, 64)}}))


def test_corrupt_chunk_fails_only_the_rows_that_it_contains(write_exchange, truth):
    path = write_exchange({"data": {"data": truth.frames, "chunks": (12, 1, 9), "compression": "gzip"}})
    with h5py.File(path, "r+") as file:
        file["exchange/data"].id.write_direct_chunk((0, 6, 0), b"not deflate")
    np.testing.assert_array_equal(read_scan(path, rows=":6").projections, truth.frames[:, :6])
    with pytest.raises(InputError, match=r"scan\.h5 is damaged"):
        read_scan(path).projections[:, 5:]


def test_scan_does_not_keep_the_file_open(write_exchange, assert_equals_truth):
    scan = read_scan(path := write_exchange())
    assert_equals_truth(scan)
    with h5py.File(path, "r+"):
        assert_equals_truth(scan)


@contextmanager
def lock_file(path):
    """Keep `path` open for writing in another process."""
    code = "import h5py, sys; file = h5py.File(sys.argv[1], 'r+'); print(flush=True); sys.stdin.read()"
    with subprocess.Popen([sys.executable, "-c", code, path], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as process:
        process.stdout.readline()
        yield


@pytest.mark.slow
def test_file_locked_by_another_process_is_read(write_exchange, assert_equals_truth):
    with lock_file(path := write_exchange()):
        assert_equals_truth(read_scan(path))


@pytest.mark.slow
def test_locked_source_is_reported_as_locked(write_virtual, write_exchange, tmp_path):
    paths = write_virtual(), write_exchange({"data": h5py.ExternalLink("part1.h5", "frames")}, "linked.h5")
    with lock_file(tmp_path / "part1.h5"):
        for path in paths:
            with pytest.raises(InputError, match="another program is writing"):
                np.asarray(read_scan(path).projections)
