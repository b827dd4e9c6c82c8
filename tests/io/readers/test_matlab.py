"""MATLAB files, and the identification of frames and angles among their variables."""

from itertools import permutations

import numpy as np
import pytest
import scipy.io

from ctvp import read_scan
from ctvp.errors import InputError

DEGREES = np.arange(30) * 6.0


def project_blobs(row_count, column_count, degrees=DEGREES):
    """Return closed-form line integrals of Gaussian blobs with added noise, of shape (views, rows, columns)."""
    rng, angles = np.random.default_rng(1), np.deg2rad(degrees)[:, None, None]
    v, u = np.linspace(-1, 1, row_count)[:, None] * (row_count > 1), np.linspace(-1, 1, column_count)
    centres = rng.uniform(-0.5, 0.5, (5, 3))
    clean = sum(
        np.exp(-30 * (u - x * np.cos(angles) - y * np.sin(angles)) ** 2 - 4 * (v - z) ** 2) for x, y, z in centres
    )
    return clean + rng.normal(0, 0.01, clean.shape)


@pytest.fixture(params=["plain", "compressed"])
def write_mat(request, tmp_path):
    def write(name="scan.mat", **variables):
        scipy.io.savemat(tmp_path / name, variables, do_compression=request.param == "compressed")
        return tmp_path / name

    return write


def assert_scan(scan, frames):
    np.testing.assert_array_equal(scan.projections, frames)
    np.testing.assert_allclose(scan.angles, np.deg2rad(DEGREES), atol=1e-6)


@pytest.mark.parametrize("permutation", list(permutations(range(3))))
@pytest.mark.parametrize("frame_shape", [(1, 41), (3, 41), (24, 24), (40, 22), (30, 30), (1, 30)])
def test_axis_order_is_inferred_with_and_without_stored_angles(write_mat, permutation, frame_shape):
    frames = project_blobs(*frame_shape)
    assert_scan(read_scan(write_mat(p=frames.transpose(permutation).squeeze(), theta=DEGREES)), frames)
    assert_scan(scan := read_scan(write_mat(p=frames.transpose(permutation)), angles="0:174"), frames)
    assert "--order" in " ".join(scan.notes)


def test_rows_of_a_uniform_rod_are_not_mistaken_for_views(write_mat):
    rng = np.random.default_rng(0)
    beam_intensity = rng.normal(1, 0.02, (30, 1, 1))
    frames = project_blobs(1, 41) * beam_intensity + rng.normal(0, 0.01, (30, 24, 41))
    assert_scan(read_scan(write_mat(p=frames.transpose(1, 2, 0)), angles="0:174"), frames)


def test_order_argument_resolves_an_ambiguous_shape(write_mat):
    frames = np.random.default_rng(0).random((30, 30, 30))
    path = write_mat(p=frames.transpose(2, 0, 1), s=frames[:, 0].T, theta=DEGREES)
    assert "a guess" in " ".join(read_scan(path, dataset="p").notes)
    assert_scan(read_scan(path, dataset="p", order="columns,views,rows"), frames)
    assert_scan(read_scan(f"{path}::s", order="columns,views"), frames[:, :1])


@pytest.mark.parametrize(
    "variables",
    [
        {"anglesRad": np.deg2rad(DEGREES)[:, None], "Detectors": 41},
        {"th": np.deg2rad(DEGREES), "xp": np.arange(-20, 21), "index": np.arange(1, 31)},
        {"a": DEGREES.astype(np.uint8), "monitor": np.random.default_rng(0).uniform(90, 110, 30)},
        {"theta_deg": DEGREES, "theta_rad": np.deg2rad(DEGREES), "rotation_centre": 20.5},
        {"Angles": np.column_stack([np.sin(DEGREES), DEGREES, 0 * DEGREES])},
        {"geometry": {"type": "parallel", "ProjectionAngles": np.deg2rad(DEGREES)}},
    ],
)
def test_angles_are_identified_under_any_name(write_mat, variables):
    frames = project_blobs(1, 41)
    assert_scan(read_scan(write_mat(R=frames[:, 0].T, **variables)), frames)


def test_frames_and_references_are_identified_among_unrelated_variables(write_mat):
    counts = (1000 * project_blobs(6, 41) + 100).astype(np.uint16)
    flats, dark = counts[:4] + 7, counts[0] // 9
    structure = {"raw": counts.transpose(2, 0, 1), "flats_ar": flats.transpose(2, 0, 1), "dark": dark.T}
    path = write_mat(scan=structure | {"par": {"angles": DEGREES}}, recon=np.ones((41, 41, 30)), note="text", empty=[])
    assert_scan(scan := read_scan(path), counts)
    assert scan.projections.dtype == np.uint16
    np.testing.assert_array_equal(scan.flats, flats)
    np.testing.assert_array_equal(scan.darks, [dark])


def test_cells_and_structure_arrays_are_stacked(write_mat):
    frames = project_blobs(6, 41)
    views = np.array(list(zip(frames, DEGREES, strict=True)), [("image", "O"), ("tilt", "O")])
    assert_scan(read_scan(write_mat(views=views)), frames)
    assert_scan(read_scan(write_mat(cells=views["image"], theta=DEGREES)), frames)


def test_errors_list_the_ambiguous_variables(write_mat):
    frames = project_blobs(1, 41)
    path = write_mat(Fe=frames[:, 0], Zn=2 * frames[:, 0], theta=DEGREES, phi=DEGREES[::-1])
    with pytest.raises(InputError, match=r"Fe \(30 x 41\), Zn \(30 x 41\).*--dataset Fe"):
        read_scan(path)
    with pytest.raises(InputError, match=r"theta, phi.*scan\.mat::theta"):
        read_scan(path, dataset="Zn")
    with pytest.raises(InputError, match=r"no numeric array under Cu.*Fe"):
        read_scan(path, dataset="Cu")
    assert_scan(read_scan(path, dataset="Zn", angles=f"{path}::theta"), 2 * frames)
    with pytest.raises(InputError, match="--angles"):
        read_scan(write_mat(sino=frames[:, 0]))
    with pytest.raises(InputError, match="29 angles"):
        read_scan(write_mat(sino=frames[:, 0], theta=DEGREES[1:]))


def test_angles_and_flats_in_separate_files(write_mat):
    frames = project_blobs(6, 41)
    path, flats = write_mat(p=frames.transpose(1, 2, 0)), write_mat("f.mat", f=frames[:5].transpose(1, 2, 0))
    assert_scan(scan := read_scan(path, angles=write_mat("a.mat", a=DEGREES), flats=flats), frames)
    np.testing.assert_array_equal(scan.flats, frames[:5])


@pytest.mark.parametrize(
    ("name", "frames", "angles"), [("sino_basalt",) * 2 + ("angles",), ("RealDataDend", "sinoRD", "anglesRad")]
)
def test_measured_sinograms_match_scipy(data_dir, name, frames, angles):
    stored = scipy.io.loadmat(path := data_dir / f"scans/{name}.mat")
    np.testing.assert_array_equal((scan := read_scan(path)).projections[:, 0], stored[frames].T)
    np.testing.assert_array_equal(scan.angles, stored[angles].ravel())
    np.testing.assert_array_equal(read_scan(path, angles="0:180").projections[:, 0], stored[frames].T)
