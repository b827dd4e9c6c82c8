"""The stated resolution, against the closed form for Gaussian particles in white noise."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.optimize import brentq

import ctvp
from ctvp.api.describe import describe_file
from ctvp.geometry.sample_plane import SamplePlane
from ctvp.tomography.assessment.resolution import measure_resolution
from ctvp.tomography.assessment.shell_correlation import ShellCorrelation, compute_half_bit_threshold, correlate_shells
from ctvp.tomography.model.parameter_set import build_nominal_parameters
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.scan_statistics import estimate_scan_statistics
from ctvp.tomography.supports import build_scan_model

ROW_COUNT, COLUMN_COUNT, PARTICLE_DENSITY = 16, 96, 0.02
HALF_ROTATION = np.arange(150) * np.pi / 150


def sample_profiles(centres, size, sigma):
    offsets = np.float32((np.arange(size) - (size - 1) / 2 - centres[..., None]) / sigma)
    return np.exp(-np.minimum(offsets**2 / 2, 40)) / np.float32(sigma * np.sqrt(2 * np.pi))


def project_particles(sigma, noise, angles=HALF_ROTATION, radius=30, shifts=0.0, seed=0):
    """Return noisy views of a cylinder of Gaussians with unit mass and the standard deviation `sigma`."""
    rng, height = np.random.default_rng(seed), ROW_COUNT + 6 * sigma
    count = int(PARTICLE_DENSITY * np.pi * radius**2 * height)
    distances, azimuths = radius * np.sqrt(rng.random(count)), rng.uniform(0, 2 * np.pi, count)
    rows = sample_profiles(rng.uniform(-height / 2, height / 2, count), ROW_COUNT, sigma)
    columns = sample_profiles(distances * np.cos(azimuths - angles[:, None]) + np.c_[shifts], COLUMN_COUNT, sigma)
    return rows.T @ columns + rng.normal(0, noise, (len(angles), ROW_COUNT, COLUMN_COUNT))


def predict_period(sigma, noise, angular_step=np.pi / 150):
    """Return the period at which a half has a signal-to-noise ratio of 1/3: half a bit, for shells of this size."""

    def compute_excess(frequency):
        signal_power = PARTICLE_DENSITY * np.exp(-((2 * np.pi * sigma * frequency) ** 2))
        return signal_power - noise**2 * 2 * angular_step * frequency / 3

    return 1 / brentq(compute_excess, 1e-3, 1)


def measure_views(views, angles=HALF_ROTATION, plane=None, **options):
    statistics = estimate_scan_statistics(ctvp.Scan(views, angles), "linear", roll=0.0, frame_rotation=0, **options)
    statistics = replace(statistics, sample_plane=plane)
    x = build_nominal_parameters(statistics)
    return measure_resolution(build_scan_model(statistics), Binning(), x, np.ones(len(x)))[0]


@pytest.mark.slow
@pytest.mark.parametrize(("sigma", "noise"), [(1, 0.1), (1, 0.5), (2, 0.03), (2, 0.5), (3, 0.03)])
def test_period_follows_blur_and_dose(sigma, noise):
    resolution = measure_views(project_particles(sigma, noise))
    assert resolution.period == pytest.approx(predict_period(sigma, noise), rel=0.15)
    assert resolution.limit == "noise"


@pytest.mark.slow
def test_stripes_do_not_correlate_the_halves():
    views = project_particles(2, 0.1) + np.random.default_rng(1).normal(0, 0.1, (ROW_COUNT, COLUMN_COUNT))
    assert measure_views(views).period == pytest.approx(predict_period(2, 0.1), rel=0.15)


@pytest.mark.slow
def test_air_does_not_count():
    assert measure_views(project_particles(1, 0.25, radius=14)).period == pytest.approx(
        predict_period(1, 0.25), rel=0.15
    )


@pytest.mark.slow
def test_missing_wedge_does_not_count():
    angles = HALF_ROTATION[:90] - 0.3 * np.pi
    resolution = measure_views(project_particles(1.5, 0.3, angles), angles)
    assert resolution.period == pytest.approx(predict_period(1.5, 0.3), rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("geometry", "plane"),
    [
        (ctvp.Geometry(np.deg2rad(np.arange(-60, 61, 2)), (24, 64)), SamplePlane((0.1, 0.995, 0), 16, 4)),
        (ctvp.Geometry(np.arange(60) * np.pi / 30, (48, 48), pitch=0.5), SamplePlane((0, 0, 1), 10)),
    ],
    ids=["tilt series", "laminography"],
)
def test_period_of_a_flat_sample(geometry, plane):
    rng, extent = np.random.default_rng(0), [160, plane.thickness, 32] if plane.is_tilt_series else [120, 120, 10]
    points = rng.uniform(-0.5, 0.5, (int(PARTICLE_DENSITY * np.prod(extent)), 3)) * extent
    points[:, plane.normal_axis] += plane.height + points @ plane.slopes
    offsets = geometry.project_points(points) - (np.array(geometry.detector_shape[::-1]) - 1) / 2
    rows, columns = (sample_profiles(offsets[..., 1 - n], size, 1.5) for n, size in enumerate(geometry.detector_shape))
    views = rows.mT @ columns + rng.normal(0, 0.1, (len(geometry), *geometry.detector_shape))
    resolution = measure_views(views, geometry.angles, pitch=geometry.pitch[0], thickness=plane.thickness, plane=plane)
    angular_step = (geometry.angles[1] - geometry.angles[0]) / (1 if plane.is_tilt_series else 2)
    assert resolution.period == pytest.approx(predict_period(1.5, 0.1, angular_step), rel=0.15)


@pytest.mark.slow
@pytest.mark.parametrize("angles", [HALF_ROTATION[::6], np.arange(30) * np.pi / 15], ids=["half", "repeated"])
def test_few_views_are_named_as_the_limit(angles):
    resolution = measure_views(project_particles(0.8, 0.01, angles), angles)
    crowther_period = 60 * (angles[1] - angles[0])
    assert resolution.limit == "views" and resolution.crowther_period == pytest.approx(crowther_period, rel=0.15)
    assert 0.25 * crowther_period < resolution.period < 1.5 * crowther_period


@pytest.mark.slow
@pytest.mark.parametrize("span", [1, 2])
def test_wrong_centre_is_named_as_the_limit(span):
    resolution = measure_views(project_particles(1, 0.05, span * HALF_ROTATION, shifts=4), span * HALF_ROTATION)
    assert resolution.limit == "centre" and resolution.period == pytest.approx(16, abs=2)


@pytest.mark.slow
def test_result_states_the_resolution_of_its_geometry(tmp_path):
    shifts = np.random.default_rng(1).normal(0, 3, 150)
    scan = ctvp.Scan(project_particles(1.5, 0.1, shifts=shifts), HALF_ROTATION, pixel_size=2e-6)
    geometry = ctvp.Geometry(HALF_ROTATION, (ROW_COUNT, COLUMN_COUNT), shift_u=shifts)
    options = {"calibrate": "none", "method": "fbp", "signal": "linear", "bin": 2, "threads": 1}
    result = ctvp.reconstruct(scan, geometry=geometry, output=tmp_path / "result.h5", **options)
    assert result.resolution == pytest.approx(predict_period(1.5, 0.1) / 2, rel=0.15)
    assert ctvp.reconstruct(scan, **options).resolution > 1.5 * result.resolution
    description, text = describe_file(tmp_path / "result.h5")
    assert description["resolution"] == result.resolution == pytest.approx(description["resolution_length"] / 4e-6)
    assert f"resolution {result.resolution:.1f} voxels ({4 * result.resolution:.3g} um), by the half-bit" in text


@pytest.mark.parametrize("signal_to_noise", [0.0, 0.25, 3.0])
def test_correlation_of_white_fields(signal_to_noise):
    signal, *noises = np.random.default_rng(0).standard_normal((3, 8, 64, 64), np.float32)
    halves = [signal * signal_to_noise**0.5 + noise for noise in noises]
    curve = correlate_shells(*halves, np.ones((64, 64), np.float32), np.array([[0, 1, 0], [0, -1, 0]]))
    np.testing.assert_allclose(curve.correlation[6:], signal_to_noise / (1 + signal_to_noise), atol=0.1)


def test_half_bit_threshold_has_the_published_values():
    counts = np.array([1, 100, 1e12])
    expected = (0.2071 + 1.9102 / np.sqrt(counts)) / (1.2071 + 0.9102 / np.sqrt(counts))
    np.testing.assert_allclose(compute_half_bit_threshold(counts), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("correlation", "expected"),
    [([1, 0.9, 0.1, 0.1, 0.8], 4), ([1, 0.9, 0.1, 0.9, 0.1], 1 / 0.45), ([1] * 5, 2), ([0, 1, 0, 0, 0], np.nan)],
)
def test_period_is_at_the_first_lasting_crossing(correlation, expected):
    curve = ShellCorrelation(np.arange(1, 6) / 10, np.array(correlation), np.full(5, 0.5))
    assert curve.find_period() == pytest.approx(expected, nan_ok=True)
