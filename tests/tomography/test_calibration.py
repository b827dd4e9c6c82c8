"""End-to-end calibrations of scans that are simulated from closed-form projections, and of measured scans."""

from dataclasses import replace

import numpy as np
import pytest

import ctvp
from ctvp.diagnostics.calibration import CalibrationNote, CalibrationWarning
from ctvp.diagnostics.preprocessing import RawValueWarning
from ctvp.tomography.execution.runtime import Runtime
from ctvp.tomography.pipeline import calibrate, preprocess_scan
from ctvp.tomography.results import InitialCalibration
from ctvp.tomography.settings import Settings

pytestmark = pytest.mark.slow

DEGREE = np.pi / 180
TRUNCATED_SAMPLE = {"phantom": "pillar", "radius": 46}


def compute_rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def compute_shift_error(result, simulation):
    """Return the rms error of both shifts over the inlier views, in pixels."""
    actual, expected, inliers = result.geometry, simulation.geometry, ~simulation.ruined
    return compute_rms([(actual.shift_u - expected.shift_u)[inliers], (actual.shift_v - expected.shift_v)[inliers]])


def get_varying_parameters(result):
    return {name for name, motion in result.motion.items() if motion.jitter or motion.drift}


@pytest.fixture(scope="module")
def jittered_run(simulate):
    """A simulation with shift jitter, angle jitter and an off-centre axis, and its result."""
    simulation = simulate(views=90, rows=32, columns=80, centre=4.3, shift_jitter=1.5, angle_jitter=0.8 * DEGREE)
    return simulation, ctvp.reconstruct(simulation.scan)


def test_shifts_angles_and_centre_are_recovered_jointly(jittered_run, distance):
    simulation, result = jittered_run
    assert compute_shift_error(result, simulation) < 0.02
    assert compute_rms(result.geometry.angles - simulation.geometry.angles) < 0.25 * DEGREE
    assert result.centre == pytest.approx(39.5 + 4.3, abs=0.03)
    assert get_varying_parameters(result) == {"angle", "shift_u", "shift_v"}
    assert distance(result.volume, simulation.compute_volume()) < 0.07
    assert result.verdict.grade == "improved"
    assert result.verdict.before > 2 * result.verdict.after


def test_result_satisfies_the_gauge_constraints(jittered_run):
    _, result = jittered_run
    angles = result.geometry.angles
    basis = np.column_stack([np.ones_like(angles), np.cos(angles), np.sin(angles)])
    coefficients = np.linalg.lstsq(basis, result.geometry.shift_u)[0]
    np.testing.assert_allclose(coefficients, [result.centre - 39.5, 0, 0], atol=1e-8)
    np.testing.assert_allclose([result.geometry.shift_v.mean(), (angles - result.nominal_angles).mean()], 0, atol=1e-8)


def test_calibrated_poses_reproduce_the_volume(jittered_run):
    simulation, result = jittered_run
    repeated = ctvp.reconstruct(simulation.scan, geometry=result, calibrate="none")
    np.testing.assert_array_equal(repeated.volume, result.volume)


def test_standard_errors_have_nominal_coverage(simulate):
    pose_z_scores, centre_z_scores = [], []
    for seed in range(5):
        simulation = simulate(seed, rows=1, columns=96, centre=2, shift_jitter=1, angle_jitter=DEGREE, photons=3000)
        result, expected = ctvp.reconstruct(simulation.scan, method="fbp"), simulation.geometry
        shift_errors = result.geometry.shift_u - expected.shift_u
        angle_errors = result.geometry.angles - expected.angles
        pose_z_scores.append([shift_errors / result.errors["shift_u"], angle_errors / result.errors["angle"]])
        centre_z_scores.append((result.centre - 49.5) / result.centre_error)
    two_sigma_coverage = np.mean(np.abs(pose_z_scores) < 2, axis=(0, 2))
    assert (two_sigma_coverage > 0.88).all()
    assert 0.6 < compute_rms(pose_z_scores) < 1.3
    assert 0.3 < compute_rms(centre_z_scores) < 2


@pytest.mark.parametrize(
    "artefacts", [{}, {"stripes": 0.02, "background": 0.2, "zingers": 0.001, "dead_pixels": 0.003}]
)
def test_no_motion_is_estimated_for_an_ideal_stage(simulate, artefacts):
    result = ctvp.reconstruct(simulate(centre=-2.6, **artefacts).scan, method="fbp")
    assert get_varying_parameters(result) == set()
    assert np.ptp(result.geometry.shift_u) < 1e-9
    np.testing.assert_allclose(result.geometry.angles, result.nominal_angles, atol=1e-12)
    assert result.centre == pytest.approx(31.5 - 2.6, abs=0.08)


def test_drift_is_distinguished_from_jitter(simulate):
    simulation = simulate(rows=32, half_height=8, drift=5)
    result = ctvp.reconstruct(simulation.scan, method="fbp")
    assert compute_shift_error(result, simulation) < 0.03
    assert result.motion["shift_v"].drift > 2 * result.motion["shift_v"].jitter


def test_axis_tilt_is_recovered_without_per_view_motion(simulate):
    result = ctvp.reconstruct(simulate(rows=32, axis_roll=2 * DEGREE, centre=2).scan, method="fbp")
    np.testing.assert_allclose(result.geometry.roll, 2 * DEGREE, atol=0.1 * DEGREE)
    assert get_varying_parameters(result) == set()


def test_all_five_rigid_parameters_and_the_mean_pitch_are_recovered(simulate):
    motion = {"shift_jitter": 1, "angle_jitter": 1.5 * DEGREE, "tilt_jitter": 1.5 * DEGREE}
    simulation = simulate(views=40, rows=28, columns=44, photons=1e5, pitch=0.3 * DEGREE, **motion)
    result = ctvp.reconstruct(simulation.scan, method="fbp")
    assert len(get_varying_parameters(result)) == 5
    for name in ("angles", "roll", "pitch"):
        assert compute_rms(getattr(result.geometry, name) - getattr(simulation.geometry, name)) < 0.5 * DEGREE
    assert result.geometry.pitch.mean() == pytest.approx(0.3 * DEGREE, rel=0.5)


@pytest.mark.parametrize("axis_offset", [-30, 28])
def test_large_axis_offset_is_recovered(simulate, axis_offset):
    result = ctvp.reconstruct(
        simulate(rows=1, columns=96, radius=14, centre=axis_offset, shift_jitter=0.5).scan, method="fbp"
    )
    assert result.centre == pytest.approx(47.5 + axis_offset, abs=0.1)


@pytest.mark.parametrize(("extra_shift", "seed", "rows"), [(-9, 0, 20), (6, 5, 6)])
def test_view_shifted_beyond_the_common_field_of_a_truncated_scan_is_an_inlier(simulate, extra_shift, seed, rows):
    simulation = simulate(seed, rows=rows, columns=84, shift_jitter=0.7, photons=1e5, **TRUNCATED_SAMPLE)
    integrals, first_columns = simulation.compute_line_integrals(), 10 - extra_shift * (np.arange(60) == 25)
    views = np.array([view[:, start : start + 64] for view, start in zip(integrals, first_columns, strict=True)])
    result = ctvp.reconstruct(ctvp.Scan(views, simulation.scan.angles), method="fbp")
    assert result.weights.all()
    assert np.diff(result.geometry.shift_u - simulation.geometry.shift_u)[24] == pytest.approx(extra_shift, abs=0.15)


@pytest.mark.parametrize("seed", range(2))
def test_frame_from_another_angle_is_excluded_despite_high_noise(simulate, seed):
    simulation = simulate(seed, rows=5, columns=96, phantom="shepp-logan", photons=800)
    simulation.scan.projections[17] = simulation.scan.projections[36]
    result = ctvp.reconstruct(simulation.scan, method="fbp")
    assert np.flatnonzero(result.weights == 0).tolist() == [17]


def test_outlier_views_are_excluded_despite_beam_flicker(simulate):
    simulation = simulate(shift_jitter=1, ruined=0.15, flicker=0.04)
    result = ctvp.reconstruct(simulation.scan, method="fbp")
    np.testing.assert_array_equal(result.weights == 0, simulation.ruined)
    assert compute_shift_error(result, simulation) < 0.03


def test_views_excluded_by_the_user_stay_excluded(simulate):
    scan = simulate(rows=1, shift_jitter=1).scan
    weights = (np.arange(60) % 10 > 0).astype(float)
    statistics = preprocess_scan(scan, Settings(), None, Runtime())
    initial_calibration = InitialCalibration(ctvp.Geometry(scan.angles, (1, 64)), weights)
    np.testing.assert_array_equal(calibrate(statistics, Settings(), initial_calibration, Runtime()).weights, weights)


def test_truncated_scan_with_stripes_is_aligned_without_a_truncation_artefact(simulate):
    simulation = simulate(**TRUNCATED_SAMPLE, rows=10, shift_jitter=1, stripes=0.02)
    result = ctvp.reconstruct(simulation.scan)
    assert compute_shift_error(result, simulation) < 0.08
    radius = np.hypot(*np.ogrid[-31.5:32, -31.5:32])
    outer_annulus, expected = (radius > 26) & (radius < 31), simulation.compute_volume()
    assert result.volume[:, outer_annulus].mean() == pytest.approx(expected[:, outer_annulus].mean(), rel=0.15)


@pytest.mark.parametrize("method", ["tv", "fbp"])
def test_offset_axis_scan_reconstructs_the_extended_field_of_view(simulate, distance, method):
    simulation = simulate(views=160, rows=1, span=360 * DEGREE, centre=-20, radius=44, shift_jitter=0.7, photons=1e5)
    result = ctvp.reconstruct(simulation.scan, method=method)
    assert result.centre == pytest.approx(11.5, abs=0.15)
    assert distance(result.volume, simulation.compute_volume(result.volume.shape)) < 0.12
    assert result.volume.shape[2] >= 88


def test_unsorted_and_repeated_angles_are_calibrated(simulate):
    simulation = simulate(rows=1, columns=96, shift_jitter=1.5, span=-360 * DEGREE, centre=3)
    order = np.random.default_rng(0).permutation(np.r_[:60, :60])
    scan = replace(
        simulation.scan, projections=simulation.scan.projections[order], angles=simulation.scan.angles[order]
    )
    assert (
        compute_rms(ctvp.reconstruct(scan, method="fbp").geometry.shift_u - simulation.geometry.shift_u[order]) < 0.06
    )


def test_single_row_on_a_short_arc_gives_a_large_centre_error(simulate):
    result = ctvp.reconstruct(simulate(views=20, rows=1, span=30 * DEGREE, centre=3, shift_jitter=1).scan, method="fbp")
    assert result.centre_error > 3
    assert abs(result.centre - 34.5) < 2 * result.centre_error
    assert any(map(CalibrationNote.SHORT_ARC.matches, result.notes))


def test_unobservable_shear_of_a_short_arc_is_reported_and_included_in_the_errors(simulate):
    short_arc, z_scores = {"first_angle": -60 * DEGREE, "span": 120 * DEGREE, "angle_jitter": 1.5 * DEGREE}, []
    for seed in (3, 2, 0):  # one or two modes dominate the errors of a single scan
        simulation = simulate(seed, rows=1, columns=96, **short_arc)
        result = ctvp.reconstruct(simulation.scan, method="fbp")
        assert compute_rms(result.geometry.angles - result.nominal_angles) > DEGREE
        z_scores.append((result.geometry.angles - simulation.geometry.angles) / result.errors["angle"])
    assert 0.5 < compute_rms(np.array(z_scores)) < 1.5
    (note,) = filter(CalibrationNote.UNOBSERVABLE_MODES.matches, result.notes)
    assert note.values["counts"].endswith("in angle")


def test_large_roll_on_a_short_arc_is_recovered_within_its_error(simulate):
    short_arc = {"views": 41, "first_angle": -60 * DEGREE, "span": 123 * DEGREE, "radius": 20, "half_height": 10}
    simulation = simulate(rows=36, columns=56, axis_roll=-13 * DEGREE, shift_jitter=1, **short_arc)
    result = ctvp.reconstruct(simulation.scan, method="fbp")
    assert get_varying_parameters(result) == {"shift_u", "shift_v"}
    assert abs(result.geometry.roll[0] + 13 * DEGREE) < 3 * result.errors["roll"][0] < 1.5 * DEGREE


def test_smaller_rho_gives_more_inner_iterations(simulate, monkeypatch):
    scan = simulate(rows=1, shift_jitter=2, angle_jitter=DEGREE).scan
    statistics = preprocess_scan(scan, Settings(), None, Runtime())

    def count_inner_iterations(rho):
        monkeypatch.setattr("ctvp.tomography.calibration.problem._RHO", rho)
        return calibrate(statistics, Settings(), None, Runtime()).history.inner_iterations

    assert count_inner_iterations(1e-3).min() > count_inner_iterations(1e3).max()


def test_no_spurious_angle_drift_on_a_short_arc(simulate):
    short_arc = {"first_angle": 11 * DEGREE, "span": 130 * DEGREE, "photons": 2000, "centre": -4.8}
    simulation = simulate(118, phantom="shepp-logan", views=103, rows=16, columns=84, **short_arc)
    assert get_varying_parameters(ctvp.reconstruct(simulation.scan, method="fbp")) == set()


def test_centre_is_not_biased_toward_little_overlap_of_opposite_views(simulate):
    simulation = simulate(**TRUNCATED_SAMPLE, rows=10, span=360 * DEGREE, centre=-4, shift_jitter=1.5, ruined=0.15)
    assert ctvp.reconstruct(simulation.scan, method="fbp").centre == pytest.approx(27.5, abs=0.1)


def test_only_listed_parameters_are_calibrated(simulate):
    simulation = simulate(centre=2.2, shift_jitter=0.15)
    result = ctvp.reconstruct(simulation.scan, calibrate="centre", method="fbp")
    assert np.ptp(result.geometry.shift_u) < 1e-9
    assert not result.geometry.shift_v.any()
    assert result.centre == pytest.approx(33.7, abs=0.1)


def test_exact_initial_geometry_is_unchanged(simulate):
    simulation = simulate(rows=1, centre=2, shift_jitter=1, photons=300)
    result = ctvp.reconstruct(simulation.scan, geometry=simulation.geometry, method="fbp")
    assert result.verdict.grade == "unchanged"
    np.testing.assert_allclose(result.geometry.shift_u, simulation.geometry.shift_u)


def test_360_degree_scan_labelled_as_180_gives_a_warning(simulate):
    scan = simulate(rows=8, span=360 * DEGREE, centre=2).scan
    with pytest.warns(ctvp.CtvpWarning) as emitted:
        result = ctvp.reconstruct(replace(scan, angles=scan.angles / 2), method="fbp")
    assert result.verdict.grade == "doubtful"
    (warning,) = result.warnings  # its symptoms must not be attributed to other causes
    assert CalibrationWarning.HALVED_ANGULAR_RANGE.matches(warning)
    assert tuple(str(record.message) for record in emitted) == result.warnings


def test_scan_without_a_sample_gives_a_warning_and_zero_shifts(simulate):
    with pytest.warns(ctvp.CtvpWarning) as emitted:
        result = ctvp.reconstruct(simulate(attenuation=1e-9).scan)
    (warning,) = result.warnings
    assert RawValueWarning.ONLY_NOISE.matches(warning)
    assert [str(record.message) for record in emitted] == [warning]
    assert not result.geometry.shift_u.any()


def test_measured_tooth_has_its_documented_centre_and_nominal_angles(data_dir):
    result = ctvp.reconstruct(ctvp.read_scan(data_dir / "scans" / "tooth.h5"), method="fbp")
    assert result.centre == pytest.approx(296, abs=0.5)
    assert "angle" not in get_varying_parameters(result)


def test_measured_scan_with_drift_has_no_excluded_views(data_dir):
    result = ctvp.reconstruct(ctvp.read_scan(data_dir / "scans" / "drifting_stxm.nxs"), method="fbp")
    assert result.weights.all()
    assert "angle" not in get_varying_parameters(result)
    assert result.motion["shift_u"].drift > 0.8


def test_per_view_scale_is_recovered(project_point):
    rng, angles = np.random.default_rng(0), np.linspace(0, np.pi, 60, endpoint=False)
    scale_jitter, (rows, columns) = rng.normal(0, 0.01, 60), np.indices((40, 56))
    expected = ctvp.Geometry(angles, (40, 56), scale=1 + scale_jitter - scale_jitter.mean())
    views, blob_width = rng.normal(0, 0.01, (60, 40, 56)), 1.5 * expected.scale[:, None, None]
    for blob_centre in rng.uniform(-15, 15, (40, 3)):
        blob_row, blob_column = (values[:, None, None] for values in project_point(expected, blob_centre))
        views += 0.3 * np.exp(-((rows - blob_row) ** 2 + (columns - blob_column) ** 2) / (2 * blob_width**2))
    result = ctvp.reconstruct(views, angles, signal="linear", method="fbp")
    assert get_varying_parameters(result) == {"scale"}
    assert result.geometry.scale.mean() == pytest.approx(1) == result.motion["scale"].mean
    assert compute_rms(result.geometry.scale - expected.scale) < min(0.001, 2 * compute_rms(result.errors["scale"]))


@pytest.mark.parametrize(("photons", "finest_binning"), [(1e5, 2), (100, 1)])
def test_expensive_level_runs_only_if_errors_are_large_also_on_resume(simulate, monkeypatch, photons, finest_binning):
    monkeypatch.setattr("ctvp.tomography.calibration.pyramid._MAX_CHEAP_VOXELS", 0)
    simulation, runtime = simulate(views=80, rows=40, columns=96, shift_jitter=1, photons=photons), Runtime()
    statistics = preprocess_scan(simulation.scan, Settings(), None, runtime)
    calibration = calibrate(statistics, Settings(), None, runtime)
    resumed = calibrate(statistics, Settings(), None, runtime)  # from the checkpoints in `runtime`
    assert calibration.history.binning[-1] == finest_binning and calibration.verdict.grade == "improved"
    assert simulation.residual(calibration.geometry) < 3 * np.median(calibration.errors["shift_u"])
    np.testing.assert_allclose(resumed.errors["shift_u"], calibration.errors["shift_u"], rtol=1e-3)
