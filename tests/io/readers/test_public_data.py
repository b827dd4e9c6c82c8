"""Reading the measured files in the public data directory."""

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile

from ctvp import read_scan
from ctvp.errors import InputError

pytestmark = pytest.mark.slow


@pytest.mark.parametrize(
    ("name", "shape", "flat_count", "end_angles"),
    [
        ("scans/tooth.h5", (181, 2, 640), 10, (0, 179.006)),
        ("scans/drifting_stxm.nxs", (52, 7, 101), 0, (-42, 217)),
        ("scans/needle.mrc", (91, 64, 64), 0, (-90, 90)),
        ("layouts/als.h5", (64, 59, 50), 12, (0, 180)),
        ("layouts/k11_diad/k11-18014.nxs", (3001, 22, 26), 100, (89.995, 269.995)),
        ("layouts/stxm_single_sino.nxs", (52, 1, 101), 0, (-42, 217)),
    ],
)
def test_shapes_flats_and_angles(data_dir, name, shape, flat_count, end_angles):
    scan = read_scan(data_dir / name)
    assert np.asarray(scan.projections).shape == shape
    assert len(scan.flats or ()) == flat_count
    np.testing.assert_allclose(np.rad2deg(scan.angles[[0, -1]]), end_angles, atol=1e-3)


def test_values_match_reference_libraries(data_dir):
    with h5py.File(data_dir / "scans/tooth.h5") as file:
        np.testing.assert_array_equal(read_scan(file.filename).projections, file["exchange/data"])
    path = data_dir / "layouts/float16_with_nans.mrc"
    np.testing.assert_array_equal(read_scan(path, angles="0:180").projections, mrcfile.read(path))
    directory = data_dir / "scans/pin"
    scan = read_scan(directory, angles=directory / "angles.txt")
    np.testing.assert_array_equal(scan.projections, tifffile.imread(sorted((directory / "tiffs").iterdir())))
    np.testing.assert_array_equal(scan.flats[0], tifffile.imread(directory / "flat_00001.tiff"))
    np.testing.assert_allclose(np.rad2deg(scan.angles), np.loadtxt(directory / "projection_angles.txt"))


@pytest.mark.parametrize(
    ("pattern", "message"),
    [
        ("layouts/dangling_link.nxs", r"link to the file pco1-112482\.hdf, which is missing"),
        ("layouts/no_theta.h5", "6401 views where it holds 11"),
        ("layouts/float16_with_nans.mrc", "holds no angles"),
        ("layouts/k11_diad/*/*imaging.h5", "angles are unknown"),
        ("layouts/k11_diad/*/*Panda.h5", "no frames"),
        ("scans/pin/*.tiff", "single image"),
        ("fits/*", "text file, not a scan"),
    ],
)
def test_unusable_files_are_rejected(data_dir, pattern, message):
    paths = list(data_dir.glob(pattern))
    assert paths
    for path in paths:
        with pytest.raises(InputError, match=message):
            read_scan(path)
