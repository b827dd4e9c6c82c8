import runpy
from pathlib import Path
from types import SimpleNamespace

import h5py
import numpy as np
import pytest


@pytest.fixture(scope="session")
def truth():
    """The ground truth: a scan with random values, whose dimensions all differ so that transposed axes are detected."""
    rng = np.random.default_rng(0)
    frames, flats, darks = (rng.integers(1, 30000, (count, 7, 9), np.uint16) for count in (12, 5, 2))
    degrees = np.arange(12) * 15.0
    return SimpleNamespace(frames=frames, flats=flats, darks=darks, degrees=degrees, radians=np.deg2rad(degrees))


@pytest.fixture(scope="session")
def assert_equals_truth(truth):
    """A function that asserts that a scan equals `truth`, including its flats and darks if `references` is true."""

    def assert_equals_truth(scan, references=True):
        np.testing.assert_array_equal(scan.projections, truth.frames)
        np.testing.assert_array_equal(scan.projections[3:9, 2:5], truth.frames[3:9, 2:5])
        np.testing.assert_allclose(scan.angles, truth.radians, atol=1e-6)
        assert scan.projections[:1, :1].dtype.isnative
        if references:
            np.testing.assert_array_equal(scan.flats, truth.flats)
            np.testing.assert_array_equal(scan.darks, truth.darks)

    return assert_equals_truth


@pytest.fixture(scope="session")
def writers():
    """For each suffix, a function write(path, frames, degrees)."""
    return runpy.run_path(str(Path(__file__).with_name("writers.py")))["WRITERS"]


@pytest.fixture
def write_hdf5(tmp_path):
    """A function that writes {path: value} to an HDF5 file. "PATH@NAME" is an attribute, and None omits the entry."""

    def write(items, name="scan.h5"):
        with h5py.File(tmp_path / name, "w") as file:
            for key, value in items.items():
                path, _, attribute = key.partition("@")
                if value is None:
                    continue
                if attribute:
                    (file[path] if path in file else file.create_group(path)).attrs[attribute] = value
                elif isinstance(value, h5py.VirtualLayout):
                    file.create_virtual_dataset(path, value)
                elif isinstance(value, dict):
                    file.create_dataset(path, **value)
                else:
                    file[path] = value
        return tmp_path / name

    return write


@pytest.fixture
def write_exchange(write_hdf5, truth):
    """A function that writes `truth` as Data Exchange, with `changes` relative to the group /exchange."""

    def write(changes=(), name="scan.h5"):
        items = {"data": truth.frames, "data_white": truth.flats, "data_dark": truth.darks, "theta": truth.degrees}
        items |= dict(changes)
        return write_hdf5({key if key[0] == "/" else f"exchange/{key}": value for key, value in items.items()}, name)

    return write
