"""Counts, poses, artefacts and output files of simulated scans."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

from ctvp.errors import InputError
from ctvp.simulate import Experiment, simulate_scan, write_simulation
from ctvp.threads import limit_threads

SMALL = Experiment(views=30, rows=16, columns=32, shift_jitter=1, centre=2.5)
NOISE_FREE = replace(SMALL, photons=np.inf)


def correct_flat_field(scan):
    dark = scan.darks.mean(axis=0)
    return -np.log((scan.projections - dark) / (scan.flats.mean(axis=0) - dark))


def compute_artefact(**artefacts):
    """Return the flat-field corrected projections minus the exact line integrals."""
    simulation = simulate_scan(replace(NOISE_FREE, **artefacts))
    return correct_flat_field(simulation.scan) - simulation.compute_line_integrals()


def test_noise_free_counts_follow_beer_lambert_law():
    assert np.abs(compute_artefact()).max() < 1e-5


@pytest.mark.parametrize("photons", [300, 1e4, 1e6])
def test_noise_has_poisson_variance(photons):
    mean = (simulate_scan(NOISE_FREE).scan.projections - 100) * photons / 1e4
    counts = simulate_scan(replace(SMALL, photons=photons)).scan.projections - 100.0
    assert np.std((counts - mean) / np.sqrt(mean)) == pytest.approx(1, abs=0.03)


def test_scan_depends_on_seed_and_not_on_thread_count():
    with limit_threads(1):
        single_threaded = simulate_scan(SMALL, 3).scan.projections
    np.testing.assert_array_equal(simulate_scan(SMALL, 3).scan.projections, single_threaded)
    assert not np.array_equal(simulate_scan(SMALL, 4).scan.projections, single_threaded)


def test_poses_have_requested_jitter_and_satisfy_gauge():
    simulation = simulate_scan(replace(SMALL, views=400, rows=2, angle_jitter=0.01, tilt_jitter=0.02, axis_roll=0.05))
    truth, angle_error = simulation.geometry, simulation.geometry.angles - simulation.scan.angles
    deviations = np.std([truth.shift_u, truth.shift_v, angle_error, truth.roll, truth.pitch], axis=1)
    np.testing.assert_allclose(deviations, [1, 1, 0.01, 0.02, 0.02], rtol=0.15)
    rigid_modes = np.column_stack([np.ones(400), np.cos(truth.angles), np.sin(truth.angles)])
    np.testing.assert_allclose(np.linalg.lstsq(rigid_modes, truth.shift_u)[0], [2.5, 0, 0], atol=1e-10)
    np.testing.assert_allclose(np.mean([truth.shift_v, angle_error, truth.roll], axis=1), [0, 0, 0.05], atol=1e-10)


def test_drift_has_requested_amplitude():
    truth = simulate_scan(replace(SMALL, shift_jitter=0, centre=0, drift=4)).geometry
    np.testing.assert_allclose(np.abs([truth.shift_u, truth.shift_v]).max(axis=1), 4)


def test_single_row_has_only_in_plane_motion():
    truth = simulate_scan(replace(SMALL, rows=1, tilt_jitter=0.1, axis_roll=0.1)).geometry
    assert truth.shift_u.std() > 0.5
    assert not np.any([truth.shift_v, truth.roll, truth.pitch])


def test_each_artefact_has_expected_structure():
    np.testing.assert_allclose(compute_artefact(background=0.1), 0.1, atol=1e-5)
    flicker, stripes = compute_artefact(flicker=0.05), compute_artefact(stripes=0.05)
    assert np.ptp(flicker, axis=(1, 2)).max() < 1e-4 < 0.03 < flicker.std() < 0.07
    assert np.ptp(stripes, axis=(0, 1)).max() < 1e-4 < 0.03 < stripes.std() < 0.07
    assert np.mean(compute_artefact(zingers=0.02) < -0.5) == pytest.approx(0.02, rel=0.2)
    scan = simulate_scan(replace(NOISE_FREE, dead_pixels=0.1)).scan
    dead = scan.flats[0] == scan.darks[0]
    assert dead.mean() == pytest.approx(0.1, rel=0.4)
    assert (scan.projections[:, dead] == scan.darks[0, dead]).all()


def test_outlier_mask_matches_corrupted_views():
    is_outlier = simulate_scan(replace(NOISE_FREE, ruined=0.2)).ruined
    assert is_outlier.sum() == 6
    np.testing.assert_array_equal(np.abs(compute_artefact(ruined=0.2)).max(axis=(1, 2)) > 0.01, is_outlier)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"views": 0}, "views must be an integer"),
        ({"rows": 2.5}, "rows must be an integer"),
        ({"photons": 0}, "photons must be positive"),
        ({"centre": np.nan}, "centre must be a finite"),
        ({"shift_jitter": -1}, "shift_jitter must be 0 or more"),
        ({"ruined": 10}, "ruined must be a fraction"),
        ({"span": 180}, "radians"),
        ({"views": 10**6, "rows": 10**4, "columns": 10**4}, "GB are available"),
    ],
)
def test_invalid_experiment_raises_input_error(change, message):
    with pytest.raises(InputError, match=message):
        simulate_scan(replace(SMALL, **change))


def test_file_contains_scan_and_ground_truth(tmp_path):
    simulation = simulate_scan(replace(SMALL, axis_roll=np.deg2rad(2), ruined=0.1))
    write_simulation(simulation, tmp_path / "scan.h5")
    with h5py.File(tmp_path / "scan.h5") as file:
        np.testing.assert_array_equal(file["exchange/data"], simulation.scan.projections)
        np.testing.assert_allclose(file["exchange/theta"], np.arange(0, 180, 6))
        np.testing.assert_allclose(file["truth/roll"], 2)
        np.testing.assert_array_equal(file["truth/volume"], simulation.compute_volume())
        assert file["truth/centre"][()] == 18
        assert file["truth/weight"][()].sum() == 27


def test_existing_file_is_replaced_only_with_overwrite(tmp_path):
    path, simulation = tmp_path / "scan.h5", simulate_scan(SMALL)
    path.write_text("existing content")
    with pytest.raises(InputError, match="exists"):
        write_simulation(simulation, path)
    assert path.read_text() == "existing content"
    write_simulation(simulation, path, overwrite=True)
    assert h5py.is_hdf5(path)
    assert list(tmp_path.iterdir()) == [path]
