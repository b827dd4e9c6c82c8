"""Simulated tilt series and laminography of flat samples."""

from dataclasses import replace

import h5py
import mrcfile
import numpy as np
import pytest
from click.testing import CliRunner
from scipy.ndimage import map_coordinates

import ctvp
from ctvp.cli import command
from ctvp.errors import InputError
from ctvp.simulate import Experiment, simulate_scan, write_simulation

pytestmark = pytest.mark.slow

SMALL = {"views": 9, "rows": 25, "columns": 32, "thickness": 12, "shift_jitter": 2, "photons": np.inf}
TILT_SERIES = Experiment.of_plate("tilt-series", **SMALL)
LAMINOGRAPHY = Experiment.of_plate("laminography", **SMALL)
MISALIGNMENT = {"slope": 0.12, "slope_about_x": -0.08, "axis_roll": 0.9, "scale_jitter": 0.05, "tilt_jitter": 0.01}


def integrate_rays(volume, pose):
    """Return the line integrals of one view by sampling `volume` along rays, using the documented geometry."""
    (rows, columns), step = pose.detector_shape, 0.5
    angle, roll, pitch, scale = pose.angles[0], pose.roll[0], pose.pitch[0], pose.scale[0]
    v, u, depth = np.meshgrid(np.arange(rows), np.arange(columns), np.arange(-90, 90, step), indexing="ij")
    u, v = (u - pose.shift_u - (columns - 1) / 2) / scale, (v - pose.shift_v - (rows - 1) / 2) / scale
    a, c = u * np.cos(roll) + v * np.sin(roll), v * np.cos(roll) - u * np.sin(roll)
    b, z = c * np.sin(pitch) + depth * np.cos(pitch), c * np.cos(pitch) - depth * np.sin(pitch)
    x, y = a * np.cos(angle) - b * np.sin(angle), a * np.sin(angle) + b * np.cos(angle)
    origin = (np.array(volume.shape) - 1) / 2
    return step * map_coordinates(volume, [origin[0] + z, origin[1] - y, origin[2] + x], order=1).sum(axis=2)


@pytest.mark.parametrize(
    ("experiment", "shape"),
    [
        (replace(TILT_SERIES, **MISALIGNMENT), (70, 44, 150)),
        (replace(LAMINOGRAPHY, **MISALIGNMENT, pitch=-0.8), (44, 110, 110)),
        (Experiment(phantom="blobs", views=9, rows=25, columns=32, scale_jitter=0.1), (30, 40, 40)),
    ],
)
def test_projections_are_line_integrals_of_true_volume(experiment, shape):
    simulation = simulate_scan(experiment, 2)
    volume, views = simulation.compute_volume(shape), simulation.compute_line_integrals()
    for view in (0, 5):
        assert np.std(integrate_rays(volume, simulation.geometry[view]) - views[view]) < 0.1 * views[view].std()
        assert integrate_rays(volume, simulation.geometry[view]).mean() == pytest.approx(views[view].mean(), rel=0.01)


@pytest.mark.parametrize("experiment", [TILT_SERIES, LAMINOGRAPHY])
def test_flat_sample_fills_every_view_with_contrast_of_both_signs(experiment):
    simulation = simulate_scan(replace(experiment, **MISALIGNMENT, shift_jitter=8))
    views = simulation.compute_line_integrals()
    assert views.min() > 0
    corners = [views[:, ::row_step, ::column_step][:, :6, :6] for row_step in (1, -1) for column_step in (1, -1)]
    assert np.std(corners, axis=(2, 3)).min() > 0.01
    volume = simulate_scan(experiment).compute_volume()
    assert volume.shape == ((25, 12, 32) if experiment is TILT_SERIES else (12, 32, 32))
    layer_density = 0.5 / 12
    assert np.quantile(volume, 0.01) < 0.8 * layer_density < 1.2 * layer_density < np.quantile(volume, 0.9)


def test_dose_symmetric_tilt_series_with_dark_views():
    simulation = simulate_scan(replace(TILT_SERIES, dose_symmetric=True, dark_views=2))
    scan = simulation.scan
    np.testing.assert_allclose(np.rad2deg(scan.angles), [0, 15, -15, -30, 30, 45, -45, -60, 60], atol=1e-9)
    assert scan.flats is None and scan.darks is None
    assert np.flatnonzero(simulation.ruined).tolist() == [7, 8]
    ratio = scan.projections / (1e4 * np.exp(-simulation.compute_line_integrals()))
    np.testing.assert_allclose(ratio[:7], 1, rtol=1e-4)
    assert ratio[7:].max() < 0.01


def test_residual_measures_pose_errors_and_ignores_rigid_motion():
    simulation = simulate_scan(replace(TILT_SERIES, views=200, rows=4, columns=4, dark_views=1, scale_jitter=0.01))
    truth = simulation.geometry
    transformed = truth.replace(
        angles=truth.angles + 0.1, shift_u=truth.shift_u + 3 * truth.scale * np.sin(truth.angles)
    )
    assert simulation.residual(transformed.replace(shift_v=truth.shift_v + 50 * simulation.ruined)) < 1e-9
    alternating_error = 0.3 * (-1) ** np.arange(200)
    assert simulation.residual(truth.replace(shift_v=truth.shift_v + alternating_error)) == pytest.approx(0.3, rel=0.01)


def test_command_writes_mrc_with_angles_and_ground_truth(tmp_path):
    flags = "--plate tilt-series --rows 21 --columns 30 --axis-roll 84 --scale-jitter 0.01 --dose-symmetric --slope 5"
    result = CliRunner().invoke(command, ["simulate", "-o", str(tmp_path / "a.mrc"), *flags.split()])
    assert result.exit_code == 0, result.output
    assert sorted(path.name for path in tmp_path.iterdir()) == ["a.mrc", "a.rawtlt", "a_truth.h5"]
    assert mrcfile.validate(tmp_path / "a.mrc") and mrcfile.read(tmp_path / "a.mrc").shape == (41, 21, 30)
    np.testing.assert_allclose(np.rad2deg(ctvp.read_scan(tmp_path / "a.mrc").angles[:4]), [0, 3, -3, -6])
    with h5py.File(tmp_path / "a_truth.h5") as file:
        np.testing.assert_allclose(file["truth/roll"], 84)
        np.testing.assert_allclose(file["truth/plate/normal"], [-np.sin(np.deg2rad(5)), np.cos(np.deg2rad(5)), 0])
        assert file["truth/scale"][()].mean() == pytest.approx(1) and file["truth/scale"][()].std() > 0.005
        assert file["truth/volume"].shape == (30, 8, 21)


def test_no_file_is_written_if_any_output_is_invalid(tmp_path):
    (tmp_path / "a.rawtlt").write_text("existing content")
    with pytest.raises(InputError, match=r"a\.rawtlt already exists"):
        write_simulation(simulate_scan(TILT_SERIES), tmp_path / "a.mrc")
    with pytest.raises(InputError, match="cannot store this scan's flats"):
        write_simulation(simulate_scan(LAMINOGRAPHY), tmp_path / "b.mrc")
    assert [path.name for path in tmp_path.iterdir()] == ["a.rawtlt"]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"plate": "slab"}, "plate must be tilt-series or laminography"),
        ({"plate": None}, "thickness applies only with plate"),
        ({"phantom": "disc"}, "phantom applies only without plate"),
        ({"span": 2.6}, "nearly parallel to the flat sample"),
        ({"plate": "laminography"}, "increase pitch"),
        ({"slope": 5}, "within 30 degrees"),
        ({"dark_views": 9}, "fewer than the 9 views"),
        ({"scale_jitter": 1}, "at most 0.1"),
        ({"rows": 1}, "more rows"),
    ],
)
def test_invalid_flat_sample_raises_input_error(change, message):
    with pytest.raises(InputError, match=message):
        simulate_scan(replace(TILT_SERIES, **change))
