"""A slice of a scan's views: its frames, flats and order, and the geometries and exports that refer to it."""

import pickle
from dataclasses import replace
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import ctvp
from ctvp.api.starting_geometry import read_starting_geometry
from ctvp.cli import run_command
from ctvp.geometry.pose import to_pose_table
from ctvp.io.metadata import read_metadata
from ctvp.tomography.preprocessing.corrections import CorrectedRowReader
from ctvp.tomography.preprocessing.scan_statistics import estimate_scan_statistics

FBP = {"calibrate": "none", "method": "fbp"}
ANGLES = np.arange(12) * np.pi / 12
FRAMES = np.arange(12 * 2 * 3, dtype=np.float32).reshape(12, 2, 3)
BOUNDS = st.none() | st.integers(-4, 4)
SLICES = st.builds(slice, BOUNDS, BOUNDS, st.none() | st.integers(1, 3))


class LazyFrames:
    shape, dtype = FRAMES.shape, FRAMES.dtype

    def __getitem__(self, index):
        return FRAMES[index]


@settings(max_examples=20)
@given(SLICES, SLICES, st.permutations(range(12)))
def test_slices_compose_as_those_of_arrays(first, second, times):
    assume(len(range(12)[first]) >= 4 and range(12)[first][second])
    scan = ctvp.Scan({"Fe": LazyFrames(), "Zn": 2 * FRAMES}, ANGLES, acquisition_order=np.argsort(times))
    selected = pickle.loads(pickle.dumps(scan[first][second])) if first.step == 3 else scan[first][second]
    expected = FRAMES[first][second]
    np.testing.assert_array_equal(selected.channels["Fe"][0:1, 1:2], expected[0:1, 1:2])
    np.testing.assert_array_equal(selected.projections, 3 * expected)
    np.testing.assert_array_equal(selected.angles, ANGLES[first][second])
    np.testing.assert_array_equal(selected.acquisition_order, np.argsort(times[first][second]))
    assert (selected.selection.indices if selected.selection else range(12)) == range(12)[first][second]


@pytest.mark.parametrize("views", ["5", "::0", "::-1", "3:3", "0:13", "1:2:3:4", 3, [1, 2], slice(0.5, 2)])
def test_invalid_views_are_refused(views):
    with pytest.raises(ctvp.InputError, match="views"):
        ctvp.Scan(FRAMES, ANGLES)[views]


@pytest.mark.slow
@pytest.mark.parametrize("views", [np.s_[1::3], np.s_[25:38]])
def test_each_view_keeps_its_flat_field_in_a_drifting_beam(misaligned, views):
    integrals = np.tile(np.exp(-(np.arange(-20, 20) ** 2) / 40.0), (40, 4, 1))
    positions, slope = np.array([0, 18, 40]), np.linspace(-0.005, 0.005, 40)

    def compute_beam(view_index):
        return 1e4 * (1 + np.reshape(view_index, (-1, 1, 1)) * slope) * np.ones((4, 1))

    counts, flats = compute_beam(np.arange(40)) * np.exp(-integrals), compute_beam(positions - 0.5)
    scan = ctvp.Scan(counts, misaligned.scan.angles, flats=flats, flat_positions=positions)[views]
    corrections = replace(estimate_scan_statistics(scan, "transmission", roll=0.0).corrections, spike_threshold=np.inf)
    actual = CorrectedRowReader(corrections, slice(0, 4)).read(slice(None))[0]
    np.testing.assert_allclose(actual, integrals[views], atol=1e-4)


def test_file_is_sliced_with_its_angles_and_metadata(scan_file, misaligned):
    with h5py.File(scan_file, "r+") as file:
        file["measurement/sample/temperature"] = np.arange(40.0)
    scan = ctvp.read_scan(scan_file, views="10:30:2", angles="0:78")
    np.testing.assert_array_equal(scan.projections, misaligned.scan.projections[10:30:2])
    np.testing.assert_allclose(np.rad2deg(scan.angles), np.arange(20, 60, 4))
    np.testing.assert_array_equal(read_metadata(scan)["measurement/sample/temperature"].value, np.arange(10, 30, 2))


def test_file_behind_a_sliced_dataset_is_never_overwritten(scan_file, misaligned):
    with h5py.File(scan_file) as file, pytest.raises(ctvp.InputError, match="inputs are never overwritten"):
        ctvp.reconstruct(
            ctvp.Scan(file["exchange/data"], misaligned.scan.angles)[::2], output=scan_file, overwrite=True
        )


@pytest.mark.slow
def test_result_of_a_slice_resumes_and_exports_for_the_stored_stack(scan_file, misaligned, capsys):
    truth, scan = misaligned.geometry, ctvp.read_scan("scan.h5")
    ctvp.reconstruct(scan[1::2], geometry=truth, output="odd.h5", **FBP)
    arguments = "reconstruct scan.h5 -o odd.h5 --resume --calibrate none --method fbp --views ::2"
    assert run_command(arguments.split()) == 2
    assert "--views changed from 1:40:2 to 0:39:2" in capsys.readouterr().err

    result = ctvp.Result.load("odd.h5")
    messages = result.export(table="odd.csv", imod="odd", aln="odd.aln", nabu="nabu.txt", aligned="aligned.tif")
    assert len(tifffile.imread("aligned.tif")) == len(np.loadtxt("aligned.tlt")) == 20
    assert len(np.loadtxt("nabu.txt")) == 40 and any("EXCLUDELIST 1,3,5," in message for message in messages)
    np.testing.assert_allclose(np.loadtxt("odd.xf")[1::2, 4], -truth.shift_u[1::2], atol=1e-3)
    np.testing.assert_allclose(np.loadtxt("odd.tlt")[1::2], np.rad2deg(truth.angles[1::2]), atol=0.01)
    assert Path("odd.aln").read_text().count("DarkFrame") == 20

    sources = {"odd.csv": [np.s_[1::2]], "odd.h5": [np.s_[1::2], np.s_[5:30:4]]}
    for source, selections in (sources | dict.fromkeys(("odd.xf", "odd.aln"), (np.s_[3::4],))).items():
        for views in selections:
            start = read_starting_geometry(source, scan[views])[0]
            np.testing.assert_allclose(to_pose_table(start.geometry), to_pose_table(truth[views]), atol=1e-3)
    for source in sources:
        with pytest.raises(ctvp.InputError, match="--views"):
            read_starting_geometry(source, scan[::2])


def test_table_of_all_views_is_sliced_and_one_of_neighbouring_views_is_refused(tmp_path):
    degrees = np.arange(12) / 4
    with mrcfile.new(tmp_path / "scan.mrc", FRAMES):
        pass
    scan = ctvp.read_scan(tmp_path / "scan.mrc", angles=np.deg2rad(degrees), views="1::2")
    for name, views in (("all.csv", np.s_[:]), ("even.csv", np.s_[::2])):
        table = np.column_stack([degrees, np.arange(12)])[views]
        np.savetxt(tmp_path / name, table, delimiter=",", header="nominal_angle,shift_u", comments="")
    assert read_starting_geometry(tmp_path / "all.csv", scan)[0].geometry.shift_u.tolist() == [1, 3, 5, 7, 9, 11]
    with pytest.raises(ctvp.InputError, match="nominal angle"):
        read_starting_geometry(tmp_path / "even.csv", scan)
