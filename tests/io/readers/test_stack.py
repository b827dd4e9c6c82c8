"""Indexing, memory use and pickling of the lazy `Stack`."""

import pickle
import subprocess
import sys
import tracemalloc

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import basic_indices

from ctvp import read_scan


def write_hdf5(path, frames):
    with h5py.File(path, "w") as file:
        file.create_dataset("data", data=frames, chunks=(1, *frames.shape[1:]))


WRITERS = {"a.h5": write_hdf5, "a.npy": np.save, "a.mrc": mrcfile.write, "a.tif": tifffile.imwrite}


@pytest.fixture(scope="module", params=WRITERS)
def stack_and_expected(request, tmp_path_factory, truth):
    """A stack that is permuted, rotated and cropped at once, and the equivalent array."""
    WRITERS[request.param](path := tmp_path_factory.mktemp("stack") / request.param, truth.frames.swapaxes(0, 1).copy())
    scan = read_scan(path, angles="0:165", order="sinograms", axis="horizontal", rows="1:7")
    return scan.projections, np.array([np.rot90(frame)[1:7] for frame in truth.frames])


@pytest.mark.slow
@given(index=basic_indices((12, 6, 7), allow_newaxis=True))
def test_basic_indexing_matches_numpy(stack_and_expected, index):
    stack, expected = stack_and_expected
    np.testing.assert_array_equal(stack[index], expected[index], strict=True)


@pytest.mark.slow
@given(
    index=st.tuples(
        *[st.lists(st.integers(-6, 5), min_size=3, max_size=3) | st.integers(-6, 5) | st.slices(6)] * 3,
    )
)
def test_advanced_indexing_matches_numpy(stack_and_expected, index):
    stack, expected = stack_and_expected
    np.testing.assert_array_equal(stack[index], expected[index], strict=True)


def test_masks_iteration_and_invalid_indices(stack_and_expected):
    stack, expected = stack_and_expected
    for index in (np.arange(12) % 3 > 0, expected > 9000, []):
        np.testing.assert_array_equal(stack[index], expected[index], strict=True)
    np.testing.assert_array_equal(list(stack), expected)
    for index in (12, (0, 0, 0, 0), 1.5):
        with pytest.raises(IndexError):
            stack[index]


@pytest.mark.parametrize("name", WRITERS)
@pytest.mark.parametrize("axis", ["vertical", "horizontal"])
def test_row_slice_and_pickle_do_not_load_whole_stack(tmp_path, monkeypatch, name, axis):
    frames = np.random.default_rng(0).integers(0, 999, (40, 256, 256), np.uint16)
    monkeypatch.chdir(tmp_path)
    WRITERS[name](name, frames)
    pickled = pickle.dumps(read_scan(name, angles="0:180", axis=axis))
    assert len(pickled) < 4000
    monkeypatch.chdir(tmp_path.parent)
    stack = pickle.loads(pickled).projections
    tracemalloc.start()
    rows = stack[:, 100:104]
    peak_bytes = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    np.testing.assert_array_equal(rows, np.rot90(frames, axis == "horizontal", (1, 2))[:, 100:104])
    assert peak_bytes < frames.nbytes / 10


@pytest.mark.slow
def test_import_does_not_load_heavy_libraries():
    code = "import sys, ctvp.io.readers; assert not {'numba', 'pylops', 'tifffile', 'mrcfile'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)
