"""Series with one file per view from ptychography programs, whose frames may differ in shape."""

import pickle

import h5py
import numpy as np
import pytest
import scipy.io

from ctvp import InputError, read_scan

FRAME_SHAPES = [(12, 16), (14, 16), (12, 20), (11, 17)]
PIXEL_SIZE = 2.5e-8
PROBE = np.ones((2, 6, 6), np.complex64)


def write_datasets(path, items):
    with h5py.File(path, "w") as file:
        for name, value in items.items():
            file[name] = value


def write_matlab_hdf5(path, view):
    pairs = np.rec.fromarrays([view.real.T, view.imag.T], names="real,imag")
    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in (("object", pairs), ("probe", pairs[:6, :6]), ("p/dx_spec", np.full((2, 1), PIXEL_SIZE))):
            file.create_dataset(name, data=value).attrs["MATLAB_class"] = np.bytes_("single")
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


WRITERS = {
    "csaxs.h5": lambda path, view: write_datasets(
        path,
        {"reconstruction/object": view, "reconstruction/probes": PROBE, "reconstruction/p/dx_spec": [[PIXEL_SIZE] * 2]},
    ),
    "pear.h5": lambda path, view: write_datasets(
        path, {"object": [view, 0 * view], "probe": PROBE, "obj_pixel_size_m": PIXEL_SIZE}
    ),
    "pynx.cxi": lambda path, view: write_datasets(
        path,
        {"entry_2/object/data": 0 * view, "entry_10/object/data": view, "entry_10/probe/data": PROBE}
        | {"entry_10/object/x_pixel_size": PIXEL_SIZE, "entry_last": h5py.SoftLink("/entry_10")},
    ),
    "ptypy.ptyr": lambda path, view: write_datasets(
        path,
        {
            "content/obj/S0G0/data": [view],
            "content/obj/S0G0/_psize": [PIXEL_SIZE] * 2,
            "content/probe/S0G0/data": PROBE,
        },
    ),
    "fold_slice.mat": lambda path, view: scipy.io.savemat(
        path,
        {"object": view, "probe": PROBE.T, "p": {"dx_spec": [PIXEL_SIZE] * 2, "object": 0 * view}},
        do_compression=True,
    ),
    "fold_slice_hdf5.mat": write_matlab_hdf5,
}


@pytest.mark.parametrize("name", WRITERS)
def test_objects_are_read_lazily_and_centred(tmp_path, name):
    rng, expected = np.random.default_rng(0), np.full((len(FRAME_SHAPES), 14, 20), np.nan, np.complex64)
    for index, (shape, corner) in enumerate(zip(FRAME_SHAPES, [(1, 2), (0, 2), (1, 0), (1, 1)], strict=True)):
        view = np.exp(1j * rng.normal(size=shape)).astype(np.complex64)
        expected[index, corner[0] : corner[0] + shape[0], corner[1] : corner[1] + shape[1]] = view
        WRITERS[name](tmp_path / f"S{98 + index}_{name}", view)
    scan = read_scan(tmp_path, angles="0:135")
    frames = pickle.loads(pickled := pickle.dumps(scan.projections))
    assert expected[1, 3, 2:18].tobytes() not in pickled and expected[1, :, 5].tobytes() not in pickled
    for region in (np.s_[:, :], np.s_[1:, :1], np.s_[:, 12:, 17:], np.s_[:, 13:, 19:]):
        np.testing.assert_array_equal(frames[region], expected[region])
    assert scan.pixel_size == pytest.approx(PIXEL_SIZE) and any("11 x 16 to 14 x 20" in note for note in scan.notes)


def test_much_smaller_image_in_a_series_is_rejected(tmp_path):
    for index, size in enumerate((40, 41, 40, 8)):
        np.save(tmp_path / f"view{index}.npy", np.ones((size, size)))
    with pytest.raises(InputError, match=r"view3\.npy holds a frame of 8 x 8"):
        read_scan(tmp_path, angles="0:135")
