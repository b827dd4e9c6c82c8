"""The HDF5 layout of ALS beamline 8.3.2."""

import numpy as np
import pytest

from ctvp import read_scan
from ctvp.errors import InputError


@pytest.fixture
def als_items(truth):
    frames = {f"_0000_{index:04}": frame for index, frame in enumerate(truth.frames)}
    frames |= {f"bak_0000_{index:04}": flat for index, flat in zip((0, 3, 6, 9, 11), truth.flats, strict=True)}
    frames |= {f"drk_{index:04}_0011": dark for index, dark in enumerate(truth.darks)}
    attributes = {"nangles": b"12\r", "arange": b"165.000000\r", "pxsize": b"0.000645\r"}
    return {f"oak_2/oak_2{key}.tif": frame[None] for key, frame in frames.items()} | {
        f"oak_2@{key}": np.bytes_(value) for key, value in attributes.items()
    }


def test_frames_references_and_attributes_are_read(write_hdf5, als_items, assert_equals_truth):
    scan = read_scan(write_hdf5(als_items))
    assert_equals_truth(scan)
    assert scan.flat_positions.tolist() == [0, 3, 6, 9, 12]
    assert scan.pixel_size == 0.645e-6


def test_missing_frame_does_not_shift_the_other_angles(write_hdf5, als_items, truth):
    scan = read_scan(write_hdf5(als_items | {"oak_2/oak_2_0000_0004.tif": None}))
    np.testing.assert_allclose(scan.angles, np.delete(truth.radians, 4))
    assert "Missing: 4." in scan.notes[0]


def test_frame_of_different_shape_is_rejected(write_hdf5, als_items):
    with pytest.raises(InputError, match=r"0004\.tif has shape"):
        np.asarray(read_scan(write_hdf5(als_items | {"oak_2/oak_2_0000_0004.tif": np.ones((1, 8, 9))})).projections)


def test_scan_in_a_nested_group_is_read(write_hdf5, als_items, assert_equals_truth):
    assert_equals_truth(read_scan(write_hdf5({f"raw/{key}": value for key, value in als_items.items()})))
