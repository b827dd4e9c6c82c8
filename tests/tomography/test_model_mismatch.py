"""Correlated noise, intensity corrections and the verdict, on scans that violate the ideal model."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import ndimage

import ctvp
from ctvp.api.result import get_record
from ctvp.diagnostics.calibration import CalibrationNote, CalibrationWarning
from ctvp.io.table import format_table, read_table
from ctvp.tomography.assessment.opposite_views import compare_opposite_views
from ctvp.tomography.calibration.stage_prior import MotionPrior
from ctvp.tomography.preprocessing.noise_spectrum import NoiseSpectrum

pytestmark = pytest.mark.filterwarnings("ignore::ctvp.CtvpWarning")

DEGREE = np.pi / 180
UNRELIABLE_POSE_WARNINGS = (
    CalibrationWarning.HALVED_ANGULAR_RANGE,
    CalibrationWarning.MODEL_MISMATCH,
    CalibrationWarning.UNCALIBRATED_MOTION,
    CalibrationWarning.OPPOSITE_VIEW_MISMATCH,
    CalibrationWarning.SAMPLE_DEFORMED,
    CalibrationWarning.END_VIEWS_EXCLUDED,
    CalibrationWarning.LARGE_POSE_ERRORS,
)

reconstruct_with_fbp = partial(ctvp.reconstruct, method="fbp")


def has_diagnostic(result, template):
    return any(map(template.matches, (*result.notes, *result.warnings)))


def test_spectrum_of_blurred_noise_equals_the_power_transfer_function():
    noise = ndimage.gaussian_filter1d(np.random.default_rng(0).normal(size=(200, 8, 64)), 0.9, axis=2)
    spectrum = NoiseSpectrum.from_residuals(noise.astype(np.float32), np.ones(noise.shape, bool), np.zeros(200), 0.0)
    expected = np.exp(-((0.9 * np.pi * np.arange(64) / 64) ** 2))
    np.testing.assert_allclose(spectrum.noise.mean(axis=0)[:24], expected[:24], rtol=0.12)
    assert spectrum.compute_correlation(1) == pytest.approx(np.exp(-1 / (4 * 0.9**2)), abs=0.05)
    assert abs(spectrum.compute_correlation(0)) < 0.05


@pytest.mark.slow
def test_scintillator_blur_gives_unit_misfit_and_accurate_standard_errors(simulate):
    simulation = simulate(rows=12, scintillator=0.9, photons=500, shift_jitter=1)
    result = reconstruct_with_fbp(simulation.scan)
    z_scores = (result.geometry.shift_u - simulation.geometry.shift_u) / result.errors["shift_u"]
    assert result.verdict.grade == "improved" and 0.75 < result.verdict.after < 1.3
    assert 0.6 < np.sqrt(np.mean(z_scores**2)) < 1.5
    assert has_diagnostic(result, CalibrationNote.CORRELATED_NOISE)


@pytest.fixture(scope="module")
def self_absorption_run(simulate):
    """An emission scan with self-absorption, and its result."""
    emission = {"emission": True, "self_absorption": 1.0, "photons": 1000}
    simulation = simulate(phantom="pillar", rows=1, columns=96, span=360 * DEGREE, centre=2, **emission)
    return simulation.scan, reconstruct_with_fbp(simulation.scan)


@pytest.mark.slow
def test_self_absorption_is_reported_and_does_not_bias_the_centre(self_absorption_run):
    _, result = self_absorption_run
    assert abs(result.centre - 49.5) < min(0.2, 3 * result.centre_error)
    assert result.verdict.grade == "improved"
    assert has_diagnostic(result, CalibrationNote.SELF_ABSORPTION_CORRECTED)


@pytest.mark.slow
def test_intensity_corrections_and_cross_checks_round_trip_through_files(self_absorption_run, tmp_path):
    scan, result = self_absorption_run
    result.save(tmp_path / "result.h5")
    expected = get_record(result).calibration
    loaded = get_record(ctvp.Result.load(tmp_path / "result.h5")).calibration
    np.testing.assert_equal(vars(loaded.cross_checks), vars(expected.cross_checks))
    (tmp_path / "poses.csv").write_text(format_table(expected))
    for restored in (loaded, read_table(tmp_path / "poses.csv", scan)):
        np.testing.assert_equal(restored.intensity_corrections, expected.intensity_corrections)
    repeated = reconstruct_with_fbp(scan, geometry=tmp_path / "result.h5", calibrate="none")
    np.testing.assert_allclose(repeated.volume, result.volume, atol=1e-4 * result.volume.max())


@pytest.mark.slow
def test_report_includes_the_cross_check_figures(self_absorption_run, tmp_path):
    _, result = self_absorption_run
    result.report(tmp_path / "report.html")
    html = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert "The residual of one row" in html and "its mirrored opposite" in html


@pytest.mark.slow
@pytest.mark.parametrize(("hardening", "is_reported"), [(0, False), (1, True)])
def test_beam_hardening_is_reported_only_if_present(simulate, hardening, is_reported):
    scan = simulate(phantom="shepp-logan", rows=1, attenuation=6, hardening=hardening, photons=1e6).scan
    assert has_diagnostic(reconstruct_with_fbp(scan), CalibrationNote.HARDENING_CORRECTED) is is_reported


@pytest.mark.slow
def test_per_view_gain_is_recovered(simulate):
    simulation, rng = simulate(rows=4), np.random.default_rng(0)
    log_gain = rng.normal(0, 0.08, 60)
    views = simulation.compute_line_integrals() * np.exp(log_gain)[:, None, None] + rng.normal(0, 0.01, (60, 4, 64))
    result = reconstruct_with_fbp(views, simulation.scan.angles)
    assert np.std(get_record(result).calibration.intensity_corrections["gain"] - log_gain) < 0.01
    assert has_diagnostic(result, CalibrationNote.GAIN_CORRECTED)


@pytest.mark.slow
@pytest.mark.parametrize("cause", ["shuffled angles", "uncalibrated shifts"])
def test_incorrect_poses_are_graded_doubtful(simulate, cause):
    scan = simulate(rows=16, shift_jitter=1.5).scan
    if cause == "shuffled angles":
        scan = replace(scan, angles=np.random.default_rng(0).permutation(scan.angles))
    result = reconstruct_with_fbp(scan, calibrate="centre" if cause == "uncalibrated shifts" else "shift_u,shift_v")
    assert result.verdict.grade == "doubtful"
    assert any(has_diagnostic(result, template) for template in UNRELIABLE_POSE_WARNINGS)


@pytest.mark.slow
@pytest.mark.parametrize(("has_beam_loss", "expected_grade"), [(True, "improved"), (False, "doubtful")])
def test_excluded_end_views_are_graded_doubtful_only_if_they_look_valid(simulate, has_beam_loss, expected_grade):
    simulation = simulate(rows=4, centre=2)
    views = np.random.default_rng(0).normal(simulation.compute_line_integrals(), 0.005)
    views[-5:] = views[-5:] + 4 if has_beam_loss else views[20:45:5]
    result = reconstruct_with_fbp(views, simulation.scan.angles)
    assert not result.weights[-5:].any() and result.verdict.grade == expected_grade


@pytest.mark.slow
@pytest.mark.parametrize(("centre_error", "min_mismatch", "max_mismatch"), [(0, 0, 0.02), (1.5, 0.3, 2)])
def test_opposite_views_match_only_for_the_correct_centre(simulate, centre_error, min_mismatch, max_mismatch):
    simulation = simulate(centre=4, shift_jitter=1, axis_roll=3 * DEGREE)
    views = simulation.compute_line_integrals()
    geometry = simulation.geometry.replace(shift_u=simulation.geometry.shift_u + centre_error)
    mismatch, _ = compare_opposite_views(views, np.isfinite(views), geometry)
    assert min_mismatch <= mismatch < max_mismatch


@pytest.mark.slow
def test_axial_shift_of_an_axially_uniform_sample_has_a_large_error(simulate):
    simulation = simulate(rows=1, shift_jitter=1)
    views = np.random.default_rng(0).normal(simulation.compute_line_integrals(), 0.02, (60, 16, 64))
    result = reconstruct_with_fbp(views, simulation.scan.angles)
    assert result.errors["shift_v"].min() > 5 > 100 * result.errors["shift_u"].max()
    assert result.verdict.grade == "improved"
    assert has_diagnostic(result, CalibrationNote.NO_AXIAL_STRUCTURE)


def test_prediction_of_excluded_views_matches_gaussian_process_regression():
    prior, inliers = MotionPrior(jitter=0.1, drift=0.5), ~np.isin(np.arange(40), [0, 11, 12, 30])
    times, rng = np.arange(40), np.random.default_rng(0)
    values = rng.normal(0, 0.5, 40).cumsum() + rng.normal(0, 0.1, 40)
    covariance = 1e6 + 0.5**2 * np.minimum.outer(times, times) + 0.1**2 * np.eye(40)
    cross_covariance = covariance[np.ix_(inliers, ~inliers)]
    regression_weights = np.linalg.solve(covariance[np.ix_(inliers, inliers)], cross_covariance)
    expected_variance = np.diag(covariance[np.ix_(~inliers, ~inliers)] - cross_covariance.T @ regression_weights)
    mean, variance = prior.predict(values[inliers], inliers)
    np.testing.assert_allclose(mean, values[inliers] @ regression_weights, atol=0.03)
    np.testing.assert_allclose(variance, expected_variance, rtol=0.1)


@pytest.mark.slow
def test_pose_of_an_excluded_view_follows_the_drift_within_its_error(simulate):
    simulation = simulate(rows=1, drift=6, ruined=0.04)
    result, outliers = reconstruct_with_fbp(simulation.scan), simulation.ruined
    shift_errors = np.abs(result.geometry.shift_u - simulation.geometry.shift_u)
    assert not result.weights[outliers].any()
    assert (shift_errors < 3 * result.errors["shift_u"])[outliers].all()
    assert result.errors["shift_u"][outliers].max() < simulation.geometry.shift_u.std()


@pytest.mark.slow
def test_shifts_added_to_a_measured_scan_are_recovered_within_their_errors(data_dir):
    scan = ctvp.read_scan(data_dir / "scans" / "sino_basalt.mat")
    views, angles = np.asarray(scan.projections[::2]), scan.angles[::2]
    added_shifts = np.random.default_rng(0).integers(-8, 9, 265)

    def reconstruct_shifted(shifts):
        cropped = np.array([view[:, 8 - shift : 614 - shift] for view, shift in zip(views, shifts, strict=True)])
        return reconstruct_with_fbp(cropped.reshape(265, 1, -1, 6).mean(axis=3), angles)

    baseline, shifted = reconstruct_shifted(0 * added_shifts), reconstruct_shifted(added_shifts)
    shift_errors = shifted.geometry.shift_u - baseline.geometry.shift_u - added_shifts / 6
    gauge_modes = np.column_stack([np.cos(angles), np.sin(angles)])
    shift_errors -= gauge_modes @ np.linalg.lstsq(gauge_modes, shift_errors)[0]
    assert "doubtful" not in (baseline.verdict.grade, shifted.verdict.grade)
    assert 0.5 < np.sqrt(np.mean((shift_errors / shifted.errors["shift_u"]) ** 2)) < 1.5


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_360_degree_sinogram_labelled_as_180_is_reported(simulate, seed):
    scan = simulate(seed, rows=1, columns=96, phantom="clouds", span=2 * np.pi, shift_jitter=1.5).scan
    with pytest.warns(ctvp.CtvpWarning):
        result = reconstruct_with_fbp(replace(scan, angles=scan.angles / 2))
    assert result.verdict.grade == "doubtful"
    assert CalibrationWarning.HALVED_ANGULAR_RANGE.matches(result.warnings[0])
    assert result.warnings[0].values == pytest.approx({"doubled": 354, "nominal": 177}, abs=0.5)
