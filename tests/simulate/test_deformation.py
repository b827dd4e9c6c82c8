"""Doming, thinning and swelling have the stated size, and the true tracks are those of the frames."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from click.testing import CliRunner
from scipy.ndimage import center_of_mass

from ctvp.cli.simulate import simulate
from ctvp.errors import InputError
from ctvp.geometry.deformation import Deformation
from ctvp.simulate import Experiment, simulate_scan

SIZES = {"views": 9, "rows": 24, "columns": 32, "photons": np.inf, "shift_jitter": 0.5}


@pytest.mark.parametrize(("plate", "normal"), [("tilt-series", [0, 1, 0]), ("laminography", [0, 0, 1])])
def test_doming_and_thinning_have_requested_size_and_zero_mean(plate, normal):
    deformation = simulate_scan(Experiment.of_plate(plate, **SIZES, doming=3, thinning=0.2)).deformation
    points = np.array([[0, 0, 0], [16, 0, 0], np.multiply(normal, 5)])
    displacements = np.array([deformation.compute_displacements(points, time) for time in deformation.times])
    middle, edge, surface = displacements[-1] - displacements[0]
    np.testing.assert_allclose([middle - edge, surface - middle], np.outer([3, -0.2 * 5], normal), atol=1e-12)
    np.testing.assert_allclose(displacements.mean(axis=0), 0, atol=1e-12)
    assert (np.diff(displacements[:, 0] @ normal, 2) < 0).all()


def test_frames_follow_the_true_tracks():
    simulation = simulate_scan(Experiment.of_plate("tilt-series", **SIZES, doming=3, thinning=0.3, slope=0.1))
    point, deformation = np.array([[3.0, 2, -4]]), simulation.deformation
    cloud = replace(simulation.sample.cloud, centres=point, widths=np.array([1.2]), masses=np.ones(1))
    blob, tracks = replace(simulation.sample, cloud=cloud, layer=None), simulation.project_points(point)[:, 0]
    for view, time in enumerate(deformation.times):
        frame = deformation.deform_sample(blob, time).project(simulation.geometry, view)
        assert center_of_mass(frame)[::-1] == pytest.approx(tracks[view], abs=0.01)
    assert np.abs(tracks - simulation.geometry.project_points(point)[:, 0]).max() > 1


def test_surface_of_a_large_shape_follows_the_true_tracks():
    simulation = simulate_scan(Experiment(**SIZES, phantom="shepp-logan", deformation=4))
    sample, deformation = simulation.sample, simulation.deformation
    points = sample.centres[0] + np.linalg.inv(np.linalg.cholesky(sample.forms[0]))
    deformed = deformation.deform_sample(sample, 0.5)
    offsets = points + deformation.compute_displacements(points, 0.5) - deformed.centres[0]
    np.testing.assert_allclose(np.sum(offsets @ deformed.forms[0] * offsets, axis=1), 1, atol=1e-9)


def test_swelling_widens_the_projections_and_conserves_mass():
    experiment = Experiment(**SIZES | {"shift_jitter": 0}, span=1e-6, emission=True, swelling=0.2)
    frames = np.asarray(simulate_scan(experiment).scan.projections, float)
    np.testing.assert_allclose(frames.sum(axis=(1, 2)), frames[0].sum(), rtol=3e-3)
    heights, widths = (
        np.sqrt([np.cov(np.arange(len(profile)), aweights=profile, ddof=0) for profile in frames.sum(axis=axis)])
        for axis in (2, 1)
    )
    assert heights == pytest.approx(heights[0], rel=0.01)
    assert 0.09 < np.ptp(widths) / widths.mean() < 0.21 and (np.diff(widths) > 0).all()


def test_residual_vanishes_only_with_the_true_deformation():
    simulation = simulate_scan(Experiment(**SIZES, swelling=0.3))
    knots = np.stack(np.meshgrid(*[np.arange(-40.0, 41, 10)] * 3, indexing="ij"), axis=-1)
    compute, times = simulation.deformation.compute_displacements, simulation.deformation.times
    fields = [compute(knots.reshape(-1, 3), time).T.reshape(3, 9, 9, 9) for time in times]  # splines keep them linear
    exact = Deformation(fields, np.eye(len(times)), times + 0.5, [-40] * 3, 10 * np.eye(3))
    assert simulation.residual(simulation.geometry.replace(deformation=exact)) < 1e-3
    assert simulation.residual(simulation.geometry) > 0.1


def test_command_writes_the_true_tracks(tmp_path):
    arguments = "--plate tilt-series --views 5 --rows 24 --columns 24 --doming 2 --thinning 0.1"
    assert CliRunner().invoke(simulate, ["-o", str(tmp_path / "s.mrc"), *arguments.split()]).exit_code == 0
    with h5py.File(tmp_path / "s_truth.h5") as file:
        assert file["truth/fiducials/tracks"].shape == (5, len(file["truth/fiducials/points"]), 2)


@pytest.mark.parametrize(
    ("fields", "message"),
    [
        ({"doming": 1}, "only with plate"),
        ({"plate": "tilt-series", "swelling": 0.1}, "only without plate"),
        ({"plate": "tilt-series", "doming": -50}, "at most 42"),
        ({"swelling": -0.6}, "between -0.5 and 0.5"),
    ],
)
def test_invalid_fields_raise_input_error(fields, message):
    with pytest.raises(InputError, match=message):
        Experiment(**fields)
