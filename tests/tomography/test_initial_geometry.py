"""The initial geometry estimate, tested on simulations that share no code with it."""

from dataclasses import replace
from functools import cache
from math import radians

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ctvp
from ctvp.diagnostics.preprocessing import InitialGeometryNote, InitialGeometryWarning
from ctvp.geometry.frames import compute_projection_matrices
from ctvp.geometry.pose import from_pose_table
from ctvp.simulate import Experiment, simulate_scan
from ctvp.tomography.calibration.estimate import Estimate
from ctvp.tomography.execution.runtime import Runtime
from ctvp.tomography.model.parameter_set import build_nominal_parameters
from ctvp.tomography.pipeline import preprocess_scan, select_parameters
from ctvp.tomography.preprocessing.binned_projections import BinnedProjections, read_binned
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.initial_geometry.registration import BandpassView, register_views
from ctvp.tomography.preprocessing.scan_statistics import estimate_scan_statistics
from ctvp.tomography.results import InitialCalibration
from ctvp.tomography.settings import Settings
from ctvp.tomography.supports import build_scan_model
from ctvp.tomography.supports.planar_alignment import align_planar_sample

pytestmark = pytest.mark.slow

SMALL_SIZE = {"rows": 61, "columns": 72, "thickness": 14, "shift_jitter": 3, "photons": 2000}
FLAT_SAMPLES = {
    "lamella": (
        "tilt-series",
        {"axis_roll": radians(84), "slope": radians(9), "dose_symmetric": True, "dark_views": 2},
    ),
    "one-sided": (
        "tilt-series",
        {"views": 23, "first_angle": 0, "span": radians(66), "shift_jitter": 7, "photons": 300},
    ),
    "dark field": ("tilt-series", {"views": 31, "emission": True, "axis_roll": radians(-40)}),
    "still": ("tilt-series", {"views": 31, "shift_jitter": 0, "thickness": 7, "photons": 1e4}),
    "laminography": ("laminography", {"views": 45, "span": radians(-360), "pitch": radians(50)}),
}


@cache
def simulate_flat_sample(name):
    preset, overrides = FLAT_SAMPLES[name]
    return simulate_scan(Experiment.of_plate(preset, **SMALL_SIZE | overrides), seed=1)


@cache
def estimate_statistics(name):
    return estimate_scan_statistics(simulate_flat_sample(name).scan, None, simulate_flat_sample(name).experiment.pitch)


def simulate_compact_sample(**overrides):
    defaults = {"views": 36, "rows": 56, "columns": 60, "radius": 18, "half_height": 18, "shift_jitter": 1.5}
    return simulate_scan(Experiment(**defaults | overrides), seed=1).scan


def align_coarsely(statistics):
    """Return the coarsely aligned geometry and the inlier mask, both for the stored frames."""
    view_count, row_count, _ = statistics.shape
    frames = BinnedProjections(
        Binning(), *read_binned(statistics, Binning(), slice(0, view_count), slice(0, row_count))
    )
    x = build_nominal_parameters(statistics)
    initial_estimate = Estimate.from_parameters(x, np.ones(view_count))
    parameters = select_parameters(build_scan_model(statistics), Settings(), initial_estimate, row_count)
    (x,), inlier_mask, _ = align_planar_sample(statistics.sample_plane, statistics, frames, x, parameters)
    transform = statistics.frame_transform
    return transform.to_stored_frame(from_pose_table(x, statistics.shape[1:])), transform.to_file_order(inlier_mask)


def compute_roll_error(statistics, roll):
    return abs((np.rad2deg(statistics.roll - roll) + statistics.frame_transform.rotation_degrees + 90) % 180 - 90)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(
    shift=st.tuples(st.floats(-12, 12), st.floats(-12, 12)),
    stretch=st.floats(0.85, 1.15),
    rotation=st.floats(-0.2, 0.2),
)
def test_registration_recovers_the_shift_of_a_plane(shift, stretch, rotation):
    rng, (rows, columns) = np.random.default_rng(0), np.indices((57, 64))
    spots = rng.uniform(-50, 50, (300, 2))
    plane_maps = np.array(
        [np.eye(2), [[stretch * np.cos(rotation), -np.sin(rotation)], [np.sin(rotation), np.cos(rotation)]]]
    )

    def render_view(centres):
        distances_squared = (columns[..., None] - 31.5 - centres[:, 0]) ** 2 + (
            rows[..., None] - 28 - centres[:, 1]
        ) ** 2
        return BandpassView.from_frame(np.exp(-distances_squared / 4).sum(axis=2), np.ones(rows.shape, bool))

    pair = register_views(render_view(spots), render_view((spots + shift) @ plane_maps[1].T), plane_maps)
    assert pair.is_significant_match
    assert np.linalg.solve(pair.common_map, pair.shift + pair.subpixel_shift) == pytest.approx(shift, abs=0.1)


@pytest.mark.parametrize("name", FLAT_SAMPLES)
def test_flat_sample_is_detected_with_its_roll_slope_thickness_and_signal(name):
    simulation, statistics = simulate_flat_sample(name), estimate_statistics(name)
    assert np.abs(np.dot(statistics.sample_plane.normal, simulation.planar_support.normal)) > np.cos(radians(4))
    assert 0.5 < statistics.sample_plane.thickness / simulation.planar_support.thickness < 2
    assert compute_roll_error(statistics, simulation.experiment.axis_roll) < 1.5
    assert statistics.corrections.signal == ("linear" if simulation.experiment.emission else "transmission")
    assert (statistics.air_level, statistics.has_air, statistics.truncated_edges, statistics.warnings) == (
        0,
        False,
        (True, True),
        (),
    )
    assert statistics.stripe_level < 0.4 * statistics.noise
    assert any(InitialGeometryNote.FLAT_SAMPLE_THICKNESS_ESTIMATED.matches(note) for note in statistics.notes)


@pytest.mark.parametrize("name", FLAT_SAMPLES)
def test_coarse_alignment_tracks_fiducials_and_excludes_only_dark_views(name):
    simulation, (geometry, inlier_mask) = simulate_flat_sample(name), align_coarsely(estimate_statistics(name))
    assert np.array_equal(inlier_mask, ~simulation.ruined)
    plane = simulation.planar_support
    fiducials = np.random.default_rng(0).uniform(-20, 20, (3, 50))
    fiducials[plane.normal_axis] = plane.slopes @ fiducials
    shift_errors = np.column_stack(
        [simulation.geometry.shift_u - geometry.shift_u, simulation.geometry.shift_v - geometry.shift_v]
    )
    tracks = (compute_projection_matrices(simulation.geometry) @ fiducials + shift_errors[:, :, None])[
        inlier_mask
    ].reshape(-1, 50)
    matrices = compute_projection_matrices(geometry)[inlier_mask].reshape(-1, 3)
    positions = np.linalg.lstsq(matrices, tracks, rcond=None)[0]
    assert np.sqrt(2 * np.mean((matrices @ positions - tracks) ** 2)) < 0.5
    assert abs(np.mean(positions[plane.normal_axis] - plane.slopes @ positions)) < plane.thickness / 5


def test_zero_mean_tilt_series_is_linear():
    scan = simulate_flat_sample("one-sided").scan
    frames = scan.projections - scan.projections.mean(axis=(1, 2), keepdims=True)
    statistics = estimate_scan_statistics(replace(scan, projections=frames), None)
    assert statistics.sample_plane and statistics.corrections.signal == "linear" and not statistics.warnings


def test_given_thickness_is_kept_and_forces_a_flat_sample():
    statistics = estimate_scan_statistics(simulate_flat_sample("still").scan, None, thickness="full")
    assert statistics.sample_plane.thickness == SMALL_SIZE["columns"]
    assert estimate_scan_statistics(simulate_compact_sample(), None, thickness=21).sample_plane.thickness == 21


@pytest.mark.parametrize(
    "overrides",
    [
        {"radius": 50, "half_height": 60},
        {"radius": 50, "half_height": 60, "first_angle": radians(-60), "span": radians(120)},
        {"pitch": radians(30), "span": radians(360), "views": 72},
        {"phantom": "disc", "beam_drift": 0.03, "stripes": 0.01},
        {"rows": 1, "half_height": None},
    ],
    ids=["truncated", "truncated wedge", "pitched", "round", "sinogram"],
)
def test_upright_compact_sample_stays_compact(overrides):
    statistics = estimate_scan_statistics(simulate_compact_sample(**overrides), None, overrides.get("pitch", 0))
    assert (
        statistics.sample_plane,
        statistics.roll,
        statistics.frame_transform.rotation_degrees,
        statistics.warnings,
    ) == (None, 0, 0, ())


@pytest.mark.parametrize(("roll", "nominal"), [(-35, "auto"), (88, "auto"), (120, radians(170))])
def test_roll_of_a_compact_sample_is_chosen_nearest_the_nominal_one(roll, nominal):
    statistics = estimate_scan_statistics(replace(simulate_compact_sample(axis_roll=radians(roll)), axis=nominal), None)
    assert np.rad2deg(statistics.roll) + statistics.frame_transform.rotation_degrees == pytest.approx(roll, abs=1.5)


@pytest.mark.parametrize("nominal", [0, -50, 35])
def test_wrong_pitch_gives_a_warning_with_the_estimate(nominal):
    (warning,) = estimate_scan_statistics(simulate_flat_sample("laminography").scan, None, radians(nominal)).warnings
    assert InitialGeometryWarning.PITCH_MISMATCH.matches(warning)
    assert warning.values["estimated_degrees"] == pytest.approx(50, abs=2)


def test_initial_calibration_provides_the_pitch():
    simulation = simulate_flat_sample("laminography")
    statistics = preprocess_scan(simulation.scan, Settings(), InitialCalibration(simulation.geometry), Runtime())
    assert not statistics.sample_plane.is_tilt_series and not statistics.warnings


def test_shuffled_compact_sample_gives_a_warning():
    scan = simulate_compact_sample()
    shuffled = replace(scan, projections=scan.projections[np.arange(36) * 17 % 36])
    (warning,) = estimate_scan_statistics(shuffled, None).warnings
    assert InitialGeometryWarning.VIEWS_SHUFFLED.matches(warning)


@pytest.mark.parametrize(
    ("view_indices", "expected"),
    [
        (np.arange(41) * 17 % 41, InitialGeometryWarning.VIEWS_SHUFFLED),
        ([20] * 41, InitialGeometryWarning.VIEWS_STATIC),
    ],
)
def test_shuffled_or_static_tilt_series_gives_a_warning(view_indices, expected):
    scan = simulate_scan(Experiment.of_plate("tilt-series", **SMALL_SIZE), seed=1).scan
    (warning,) = estimate_scan_statistics(replace(scan, projections=scan.projections[view_indices]), None).warnings
    assert expected.matches(warning)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(
    view_count=st.integers(2, 9),
    step=st.sampled_from([0.5, 4, 30, 90, 180]),
    pitch=st.sampled_from([0, 30]),
    fill_value=st.sampled_from([np.nan, 0, 7]),
)
def test_any_stack_forced_to_be_flat_gets_finite_poses(view_count, step, pitch, fill_value):
    frames = np.random.default_rng(view_count).random((view_count, 25, 30))
    frames[1::2] = fill_value
    scan = ctvp.Scan(frames, np.deg2rad(step * np.arange(view_count) % 360))
    geometry, inlier_mask = align_coarsely(estimate_scan_statistics(scan, None, radians(pitch), thickness=8))
    assert inlier_mask.any() and np.isfinite([geometry.shift_u, geometry.shift_v, geometry.roll]).all()
