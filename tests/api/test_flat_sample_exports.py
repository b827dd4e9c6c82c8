"""Export and re-import of flat-sample results with arbitrary roll, scale, binning and thin volumes."""

import dataclasses
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
from scipy.ndimage import center_of_mass, map_coordinates

import ctvp
from ctvp.api.starting_geometry import read_starting_geometry
from ctvp.cli import run_command
from ctvp.geometry.pose import to_pose_table
from ctvp.geometry.sample_plane import SamplePlane
from ctvp.simulate import Experiment, simulate_scan
from ctvp.tomography.settings import Settings

pytestmark = pytest.mark.slow

FAST_OPTIONS = {"calibrate": "none", "method": "fbp", "signal": "linear"}
VIEW_COUNT, ROW_COUNT, COLUMN_COUNT = 8, 45, 58
ROLL_DEGREES = [3, 52, 84, 92, 180, -96]

for_each_roll = pytest.mark.parametrize("degrees", ROLL_DEGREES)


@pytest.fixture(autouse=True)
def empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def simulate_tilt_series(degrees, **changes):
    """Simulate blobs within the field of view at a roll of `degrees`, and write raw.mrc and raw.rawtlt."""
    sample = {"phantom": "blobs", "radius": 14, "half_height": 12, "first_angle": -1.0, "span": 2.2}
    stage = {"centre": 1.5, "shift_jitter": 1.2, "axis_roll": np.deg2rad(degrees), "scale_jitter": 0.03}
    simulation = simulate_scan(
        Experiment(views=VIEW_COUNT, rows=ROW_COUNT, columns=COLUMN_COUNT, **sample, **stage), seed=2
    )
    geometry = simulation.geometry.replace(
        roll=simulation.geometry.roll + 0.01 * np.cos(np.arange(VIEW_COUNT)), **changes
    )
    simulation = dataclasses.replace(simulation, geometry=geometry)
    mrcfile.write("raw.mrc", simulation.compute_line_integrals())
    np.savetxt("raw.rawtlt", np.rad2deg(geometry.angles))
    return simulation


def compute_ideal_frames(simulation, shape, shift_u=0):
    geometry = ctvp.Geometry(simulation.geometry.angles, shape, shift_u=shift_u)
    return dataclasses.replace(simulation, geometry=geometry).compute_line_integrals()


def make_result(geometry, scan="raw.mrc", volume=None):
    result = ctvp.reconstruct(scan, geometry=geometry, bin=4, **FAST_OPTIONS)
    if volume is None:
        return result
    normal_axis = np.argmin(volume.shape)
    sample_plane = SamplePlane(tuple(np.eye(3)[2 - normal_axis]), volume.shape[normal_axis])
    calibration = dataclasses.replace(result._record.calibration, volume_shape=volume.shape, sample_plane=sample_plane)
    return ctvp.Result(dataclasses.replace(result._record, calibration=calibration), volume)


def compute_relative_error(actual, expected):
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


def apply_xf_like_newstack(frames, lines, shape):
    y, x = np.indices(shape) - (np.array(shape)[:, None, None] - 1) / 2
    for frame, line in zip(frames, lines, strict=True):
        raw = np.linalg.solve(line[:4].reshape(2, 2), np.array([x - line[4], y - line[5]]).reshape(2, -1))
        yield map_coordinates(frame, raw[::-1] + (np.array(frame.shape)[:, None] - 1) / 2).reshape(shape)


@for_each_roll
def test_transforms_and_aligned_stacks_match_ideal_frames(degrees):
    etomofiles = pytest.importorskip("etomofiles")
    simulation = simulate_tilt_series(degrees)
    result = make_result(simulation.geometry)
    report = "\n".join(result.export(imod="a", aligned="a.mrc") + result.export(aligned="a.nx"))
    is_horizontal = 45 < abs(degrees) < 135
    expected = compute_ideal_frames(
        simulation, (COLUMN_COUNT, ROW_COUNT) if is_horizontal else (ROW_COUNT, COLUMN_COUNT)
    )
    transformed = apply_xf_like_newstack(mrcfile.read("raw.mrc"), etomofiles.read_xf(Path("a.xf")), expected.shape[1:])
    assert compute_relative_error(list(transformed), expected) < 0.01
    assert compute_relative_error(mrcfile.read("a.mrc"), expected) < 0.01
    with h5py.File("a.nx") as file:
        assert compute_relative_error(file["entry/data/data"][()], expected) < 0.01
    assert (f"newstack -size {ROW_COUNT},{COLUMN_COUNT}" in report) == is_horizontal
    assert f"rotation_axis_position = {(expected.shape[2] - 1) / 2:.4f}" in report and "undo scale" not in report


@for_each_roll
def test_every_pose_format_round_trips_for_any_row_range(degrees):
    true_geometry = simulate_tilt_series(degrees).geometry
    result = make_result(true_geometry)
    result.save("a.h5")
    result.export(table="a.csv", imod="a", aln="a.aln")
    cropped_scan = ctvp.read_scan("raw.mrc", rows="3:30")
    for name in ("a.h5", "a.csv", "a.xf", "a.aln"):
        imported = read_starting_geometry(name, ctvp.read_scan("raw.mrc"))[0].geometry
        differences = to_pose_table(imported) - to_pose_table(true_geometry)
        np.testing.assert_allclose((differences + np.pi) % (2 * np.pi) - np.pi, 0, atol=1e-4)
        assert np.ptp(imported.roll) < 0.03
        # The centre of the row range is 6 rows from the frame's, which bounds the change of the shifts.
        cropped_geometry = read_starting_geometry(name, cropped_scan)[0].geometry
        assert (
            np.hypot(
                *np.mean(
                    [
                        cropped_geometry.shift_u - true_geometry.shift_u,
                        cropped_geometry.shift_v - true_geometry.shift_v,
                    ],
                    axis=1,
                )
            )
            < 6.01
        )
    make_result(cropped_geometry, cropped_scan).export(imod="cropped")
    np.testing.assert_allclose(np.loadtxt("cropped.xf"), np.loadtxt("a.xf"), atol=1e-3)


@pytest.mark.parametrize("degrees", [3, 84, 180])
def test_alnfile_reads_exported_poses_and_unapplied_scale_is_reported(degrees):
    alnfile = pytest.importorskip("alnfile")
    true_geometry = simulate_tilt_series(degrees).geometry
    report = "\n".join(make_result(true_geometry).export(aln="a.aln"))
    table = alnfile.read("a.aln")
    np.testing.assert_allclose(
        table[["gmag", "tx", "ty"]].T, [true_geometry.scale, true_geometry.shift_u, true_geometry.shift_v], atol=1e-4
    )
    np.testing.assert_allclose(table["rot"] % 360, np.rad2deg(true_geometry.roll), atol=1e-4)
    assert np.ptp(table["rot"]) < 2
    assert f"does not apply it. Up to {np.abs(true_geometry.scale - 1).max():.2%} remains" in report


def test_nabu_export_reports_scale_and_rejects_horizontal_axis():
    true_geometry = simulate_tilt_series(0).geometry
    assert "A shift cannot undo scale" in "\n".join(make_result(true_geometry).export(nabu="a.txt"))
    with pytest.raises(ctvp.InputError, match=r"nearer to the horizontal.*--aligned"):
        make_result(true_geometry.replace(roll=1.5)).export(nabu="b.txt")


@pytest.mark.parametrize("degrees", [90, 180, -90])
def test_offset_axis_is_not_centred_at_any_roll(degrees):
    cos, sin = np.cos(np.deg2rad(degrees)), np.sin(np.deg2rad(degrees))
    simulation = simulate_tilt_series(degrees, shift_u=9.5 * cos, shift_v=9.5 * sin)
    report = make_result(simulation.geometry).export(aligned="a.mrc")
    aligned = mrcfile.read("a.mrc")
    assert (
        compute_relative_error(
            aligned[..., :-3], compute_ideal_frames(simulation, aligned.shape[1:], shift_u=9.5)[..., :-3]
        )
        < 0.01
    )
    assert f"at column {(aligned.shape[2] - 1) / 2 + 9.5:.2f}" in report[0]


def test_missing_pitch_defaults_to_nominal_and_rounded_scale_is_one():
    true_geometry = simulate_tilt_series(20, scale=1).geometry
    make_result(true_geometry).export(imod="a", aln="a.aln")
    np.savetxt("a.xf", np.loadtxt("a.xf"), "%.4f")
    Path("a.csv").write_text("shift_u\n" + "\n".join(map(str, true_geometry.shift_u)))
    for name in ("a.xf", "a.aln", "a.csv"):
        imported = read_starting_geometry(name, ctvp.read_scan("raw.mrc"), Settings(pitch=0.5))[0].geometry
        assert (imported.pitch == 0.5).all() and (imported.scale == 1).all()


def test_laminography_geometry_needs_no_pitch_option():
    simulation = simulate_scan(Experiment.of_plate("laminography", views=40, rows=32, columns=40, thickness=6), seed=1)
    result = ctvp.reconstruct(simulation.scan, geometry=simulation.geometry, calibrate="none", method="fbp")
    assert not result.warnings and len(result.volume) < 20


@pytest.mark.parametrize(("name", "cause"), [("a.csv", "scale holds -1"), ("a.aln", "GMAG holds -1")])
def test_negative_scale_is_rejected(name, cause):
    make_result(simulate_tilt_series(0, scale=1.25).geometry).export(table="a.csv", aln="a.aln")
    Path(name).write_text(Path(name).read_text().replace("1.25", "-1.00"))
    with pytest.raises(ctvp.InputError, match=cause):
        read_starting_geometry(name, ctvp.read_scan("raw.mrc"))


@pytest.mark.parametrize(("rows", "columns", "factor"), [(47, 80, 3), (33, 55, 2)])
def test_binned_calibration_exports_unbinned_transforms(rows, columns, factor):
    simulation = simulate_scan(Experiment(views=30, rows=rows, columns=columns, centre=2.3, shift_jitter=1.5), seed=1)
    ctvp.reconstruct(simulation.scan, bin=factor, method="fbp", calibrate="shift_u,shift_v").export(imod="a")
    shift_errors = np.loadtxt("a.xf")[:, 4:] + np.column_stack(
        [simulation.geometry.shift_u, simulation.geometry.shift_v]
    )
    assert (
        np.abs(shift_errors.mean(axis=0)).max() < 0.05 and shift_errors.std() < 0.1
    )  # ignoring the binning remainder gives 0.5 or 1


@pytest.mark.parametrize(("stored_name", "row_step"), [("raw.mrc", 1), ("raw.tif", -1)])
@pytest.mark.parametrize("degrees", [3, 84, 180])
def test_mrc_volume_matches_aligned_frames_under_imod_projection_model(degrees, stored_name, row_step):
    """tiltalign has ``x = X cos(tilt) + Z sin(tilt)`` and ``y = Y``, relative to the centre of a volume (Z, Y, X)."""
    true_geometry = simulate_tilt_series(degrees).geometry
    tifffile.imwrite("raw.tif", mrcfile.read("raw.mrc"))
    z, y, x = np.ogrid[:31, :14, :36]
    volume = np.exp(-((z - 21) ** 2 + (y - 4) ** 2 + (x - 11) ** 2) / 2.5).astype(np.float32)
    make_result(true_geometry, ctvp.read_scan(stored_name, angles=true_geometry.angles), volume).save("result.h5")
    ctvp.Result.load("result.h5").export(imod="a", volume="a.mrc", aligned="a.ali")

    tomogram, tilts = mrcfile.read("a.mrc"), np.deg2rad(np.loadtxt("a.tlt"))
    assert tomogram.shape == (14, 31, 36) and mrcfile.validate("a.mrc")
    z_imod, y_imod, x_imod = center_of_mass(tomogram) - (np.array(tomogram.shape) - 1) / 2
    raw = (ctvp.Projector(true_geometry, volume_shape=volume.shape) @ volume).reshape(
        VIEW_COUNT, ROW_COUNT, COLUMN_COUNT
    )
    centroids = [
        center_of_mass(frame) for frame in apply_xf_like_newstack(raw[:, ::row_step], np.loadtxt("a.xf"), (41, 41))
    ]
    expected = np.column_stack([np.full(VIEW_COUNT, y_imod), x_imod * np.cos(tilts) + z_imod * np.sin(tilts)])
    np.testing.assert_allclose(np.array(centroids) - 20, expected, atol=0.05)
    aligned = mrcfile.read("a.ali")
    imod_frames = apply_xf_like_newstack(mrcfile.read("raw.mrc")[:, ::row_step], np.loadtxt("a.xf"), aligned.shape[1:])
    assert compute_relative_error(aligned, list(imod_frames)) < 0.01


@pytest.mark.parametrize(("shape", "mrc_shape"), [((70, 3, 90), (3, 70, 90)), ((3, 90, 90), (3, 90, 90))])
def test_thin_volume_supports_every_output(shape, mrc_shape, capsys):
    volume = np.random.default_rng(0).random(shape, np.float32)
    make_result(simulate_tilt_series(84).geometry, volume=volume).save("result.h5")
    assert run_command(["export", "result.h5", "--volume", "v.mrc", "--aligned", "a.tif", "--astra", "a.txt"]) == 0
    assert run_command(["export", "result.h5", "--volume", "v.tif"]) == run_command(["info", "result.h5"]) == 0
    assert " x ".join(map(str, shape)) in capsys.readouterr().out
    assert np.array_equal(tifffile.imread("v.tif"), volume) and mrcfile.read("v.mrc").shape == mrc_shape
    assert np.array_equal(mrcfile.read("v.mrc"), volume) == (shape == mrc_shape)
