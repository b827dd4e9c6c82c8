"""Scans whose geometry a volume can absorb: each is recovered, or has errors that cover it."""

from dataclasses import replace

import numpy as np
import pytest

import ctvp
from ctvp.diagnostics.calibration import CalibrationWarning
from ctvp.geometry.parameters import SHIFT_U
from ctvp.simulate import Experiment, simulate_scan
from ctvp.tomography.calibration.angular_range import find_minimum
from ctvp.tomography.calibration.displaced_views import compute_mismatch
from ctvp.tomography.supports.profile_skew import measure_profile_skew, measure_view_skew
from ctvp.varpro.proximal_newton import ProximalNewton

pytestmark = pytest.mark.filterwarnings("ignore::ctvp.CtvpWarning")

DEGREE = np.pi / 180
EMITTING_SLICE = {"rows": 1, "radius": 22, "centre": 3, "emission": True, "photons": 1000}
TRUNCATED_SLICE = {"rows": 1, "views": 40, "phantom": "pillar", "radius": 44, "shift_jitter": 1}


def scale_range(scan, factor):
    return replace(scan, angles=scan.angles.mean() + factor * (scan.angles - scan.angles.mean()))


def compute_centre_offset(result, simulation):
    return result.centre - simulation.experiment.centre - (simulation.experiment.columns - 1) / 2


@pytest.mark.slow
def test_roll_is_recovered_in_a_band_of_eight_rows(simulate):
    simulation = simulate(rows=8, views=48, radius=28, half_height=30, axis_roll=-3 * DEGREE, span=2 * np.pi)
    result = ctvp.reconstruct(simulation.scan, method="fbp")
    assert result.geometry.roll.mean() / DEGREE == pytest.approx(-3, abs=0.3)
    assert result.verdict.grade == "improved"


@pytest.mark.slow
@pytest.mark.parametrize("factor", [6 / 7, 7 / 6])
def test_wrong_tilt_range_is_recovered(simulate, factor):
    simulation = simulate(rows=1, views=41, first_angle=-70 * DEGREE, span=140 * DEGREE, photons=1e5)
    result = ctvp.reconstruct(scale_range(simulation.scan, factor), method="fbp")
    error = np.std(result.geometry.angles - simulation.geometry.angles)  # 6 or 7 degrees at the nominal range
    assert error < min(2 * DEGREE, 2 * np.sqrt(np.mean(result.errors["angle"] ** 2)))
    assert any(map(CalibrationWarning.LARGE_ANGLE_CHANGES.matches, result.warnings))


@pytest.mark.slow
@pytest.mark.parametrize("phantom", ["grains", "shepp-logan"])
def test_narrower_range_is_found_or_within_the_errors(simulate, phantom):
    simulation = simulate(seed=2, rows=1, views=41, phantom=phantom, first_angle=-52 * DEGREE, span=106 * DEGREE)
    result = ctvp.reconstruct(scale_range(simulation.scan, 60 / 52), method="fbp")
    error = np.std(result.geometry.angles - simulation.geometry.angles)  # 4.7 degrees at the wrong range
    assert error < 2 * np.sqrt(np.mean(result.errors["angle"] ** 2))


@pytest.mark.slow
def test_right_range_of_a_nearly_symmetric_sample_is_kept_at_every_step(simulate):
    simulation = simulate(seed=1, phantom="capillary", rows=1, views=70, columns=88, span=2.27, scintillator=1)
    ranges = []
    ctvp.reconstruct(simulation.scan, method="fbp", callback=lambda state: ranges.append(np.ptp(state.geometry.angles)))
    np.testing.assert_allclose(ranges, np.ptp(simulation.scan.angles), rtol=0.05)


@pytest.mark.slow
def test_diverging_pose_steps_are_undone(simulate, monkeypatch):
    simulation, rng = simulate(rows=1, shift_jitter=1), np.random.default_rng(0)

    def take_random_step(self, problem, x, y, proposal):
        return x + np.outer(rng.normal(0, 3, len(x)), np.arange(x.shape[1]) == SHIFT_U), y

    monkeypatch.setattr(ProximalNewton, "accept", take_random_step)
    result = ctvp.reconstruct(simulation.scan, calibrate="shift_u", method="fbp")
    assert simulation.residual(result.geometry) < 0.3


@pytest.mark.slow
def test_roll_in_a_band_of_rows_is_within_its_error_with_a_missing_wedge(simulate):
    band = {"rows": 8, "views": 30, "columns": 48, "radius": 20, "half_height": 30}
    simulation = simulate(seed=2, **band, axis_roll=2 * DEGREE, first_angle=-62 * DEGREE, span=125 * DEGREE)
    result = ctvp.reconstruct(simulation.scan, method="fbp")
    assert abs(result.geometry.roll.mean() - 2 * DEGREE) < 2 * result.errors["roll"].mean()
    assert result.geometry.roll.mean() > 0.5 * DEGREE


@pytest.mark.slow
def test_wrong_tilt_range_of_a_flat_sample_is_recovered():
    simulation = simulate_scan(Experiment.of_plate("tilt-series", rows=32, columns=48, views=25), seed=1)
    result = ctvp.reconstruct(scale_range(simulation.scan, 60 / 52), method="fbp")
    assert np.std(result.geometry.angles - simulation.geometry.angles) < 0.5 * DEGREE
    assert any(map(CalibrationWarning.LARGE_ANGLE_CHANGES.matches, result.warnings))


@pytest.mark.parametrize("vertex", [-3.3, 0.2, 1.5])
def test_search_finds_the_vertex_of_a_parabola(vertex):
    assert find_minimum(lambda index: 7 + 2 * (index - vertex) ** 2) == pytest.approx((vertex, 2 * vertex**2, 2))


@pytest.mark.slow
@pytest.mark.parametrize("span", [np.pi, 2 * np.pi])
def test_centre_error_covers_a_rod_that_shows_only_its_rim(simulate, span):
    simulation = simulate(**EMITTING_SLICE, phantom="disc", self_absorption=15, span=span)
    result = ctvp.reconstruct(simulation.scan, signal="counts", method="fbp")
    assert abs(compute_centre_offset(result, simulation)) < 2 * result.centre_error
    assert any(map(CalibrationWarning.STRONG_SELF_ABSORPTION.matches, result.warnings))


@pytest.mark.slow
def test_centre_is_recovered_at_an_optical_diameter_of_three(simulate):
    simulation = simulate(seed=1, **EMITTING_SLICE, self_absorption=3, span=2 * np.pi)
    result = ctvp.reconstruct(simulation.scan, signal="counts", method="fbp")
    assert abs(compute_centre_offset(result, simulation)) < 0.5


def test_profile_skew_is_that_of_the_detector_side_and_not_of_the_sample():
    angles, columns = np.linspace(0, np.pi, 40), np.arange(200.0)
    tracks = 100 + 30 * np.cos(angles)[:, None]
    asymmetric_sample = 4 * np.exp(-((columns - 100) ** 2) / 50) + np.exp(-((columns - tracks) ** 2) / 50)
    assert measure_profile_skew(asymmetric_sample, angles).skewness == pytest.approx(0, abs=1e-6)
    distance = np.maximum(tracks + 40 - columns, 0)
    gamma_profiles = distance**3 * np.exp(-distance / 4)  # the skewness of this distribution is 1, and its width 8
    assert measure_profile_skew(gamma_profiles, angles) == pytest.approx((-1, 8), rel=0.01)


@pytest.mark.slow
def test_views_displaced_by_half_of_the_rows_are_inliers(simulate):
    scan = simulate(seed=2, rows=12, views=40, columns=68, phantom="pillar", radius=22, half_height=60).scan
    frames, is_displaced = scan.projections[:] / scan.flats[:].mean(axis=0), np.abs(np.arange(40) - 12) < 2
    frames = np.where(is_displaced[:, None, None], frames[:, :8, :64], frames[:, 4:, 4:])
    result = ctvp.reconstruct(frames, scan.angles, signal="transmission", method="fbp")
    assert result.weights.all()
    shift_v = result.geometry.shift_v
    np.testing.assert_allclose(shift_v[is_displaced] - np.median(shift_v), 4, atol=0.2)


def test_mismatch_equals_a_direct_computation():
    rng = np.random.default_rng(0)
    view, reference, is_valid = rng.normal(size=(6, 9)), rng.normal(size=(6, 9)), rng.random((6, 9)) < 0.9
    mask = is_valid[1:, :-2]
    first, second = view[1:, :-2][mask], reference[:-1, 2:][mask]
    expected = np.var(first - second) / (first.var() + second.var())
    assert compute_mismatch(view, is_valid, reference)[1, -2] == pytest.approx(expected)


@pytest.mark.slow
def test_half_rotation_labelled_as_full_is_recovered_in_local_tomography(simulate):
    simulation = simulate(**TRUNCATED_SLICE)
    result = ctvp.reconstruct(scale_range(simulation.scan, 2), method="fbp")
    assert np.std(result.geometry.angles - simulation.geometry.angles) < 0.5 * DEGREE
    assert abs(compute_centre_offset(result, simulation)) < 0.5
    assert any(map(CalibrationWarning.LARGE_ANGLE_CHANGES.matches, result.warnings))


@pytest.mark.slow
def test_wrong_range_in_local_tomography_is_doubtful(simulate):
    scan = scale_range(simulate(seed=1, **TRUNCATED_SLICE, span=250 * DEGREE).scan, 1.44)
    assert ctvp.reconstruct(scan, method="fbp").verdict.grade == "doubtful"


def test_tilted_cone_is_not_taken_for_self_absorption():
    rows, columns = np.ogrid[:32, :48]
    view = np.sqrt(np.maximum((1 + rows / 10) ** 2 - (columns - 10 - 0.8 * rows) ** 2, 0))
    views, angles = np.tile(view, (30, 1, 1)), np.linspace(0, np.pi, 30)
    assert abs(measure_profile_skew(views.mean(axis=1), angles).skewness) > 0.25
    assert abs(measure_view_skew(views, angles).skewness) < 0.05
