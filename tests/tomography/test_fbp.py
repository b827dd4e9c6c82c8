"""Filtered back-projection and the preview, against closed forms."""

import numpy as np
import pytest
from scipy.signal import get_window

import ctvp
from ctvp.geometry.coverage import compute_angular_weights, covers_full_rotation
from ctvp.geometry.frames import compute_detector_axes
from ctvp.geometry.parameters import ANGLE, PARAMETER_BLOCKS, SHIFT_U
from ctvp.tomography.assessment.preview import build_preview
from ctvp.tomography.assessment.resolution import measure_resolution
from ctvp.tomography.model.fbp import backproject_filtered
from ctvp.tomography.model.regions import VolumeGrid
from ctvp.tomography.model.subproblem import CoarseViews
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.scan_statistics import estimate_scan_statistics
from ctvp.tomography.supports import build_scan_model

pytestmark = pytest.mark.slow


def project_gaussian(angles, column_count, shift_u, x, y, width):
    """Return the line integrals of a Gaussian of unit height, shape (view_count, 1, column_count)."""
    offset = (
        np.arange(column_count) - (column_count - 1) / 2 - (shift_u + x * np.cos(angles) + y * np.sin(angles))[:, None]
    )
    return (np.sqrt(2 * np.pi) * width * np.exp(-0.5 * (offset / width) ** 2))[:, None].astype(np.float32)


def build_grid(shape):
    return VolumeGrid(shape, np.zeros(3), None, 0, shape[1])


def sample_gaussian(size, x, y, width):
    position = np.arange(size) - (size - 1) / 2
    return np.exp(-0.5 * ((position - x) ** 2 + (position[:, None] + y) ** 2) / width**2)


def test_angular_weight_is_arc_of_nearest_directions():
    angles = np.arange(34) * np.pi * (np.sqrt(5) - 1) / 2
    directions = (np.arange(100_000) + 0.5) * np.pi / 100_000
    nearest = np.abs(np.sin(directions[:, None] - angles)).argmin(axis=1)
    np.testing.assert_allclose(
        compute_angular_weights(angles, np.pi), np.bincount(nearest) * np.pi / 100_000, atol=1e-4
    )


def test_repeated_views_split_their_weight_and_missing_wedge_adds_none():
    weights = np.rad2deg(compute_angular_weights(np.deg2rad(np.arange(0, 181, 10)), np.pi))
    np.testing.assert_allclose(weights, [5, *[10] * 17, 5], rtol=1e-5)
    np.testing.assert_allclose(
        np.rad2deg(compute_angular_weights(np.deg2rad(np.arange(-60, 61, 2)), np.pi)), 2, rtol=1e-4
    )


@pytest.mark.parametrize(("last_degrees", "expected"), [(180, False), (300, False), (354, True), (720, True)])
def test_full_rotation_is_detected(last_degrees, expected):
    assert covers_full_rotation(np.deg2rad(np.arange(0, last_degrees + 1, 2))) is expected


@pytest.mark.parametrize(("rotation_count", "axis_offset", "size", "x"), [(0.5, 2.3, 64, 9), (1, 22, 108, 33)])
def test_fbp_recovers_gaussian_despite_background_and_excluded_view(rotation_count, axis_offset, size, x):
    angles, rng = np.arange(180) * rotation_count * np.pi / 90, np.random.default_rng(0)
    background, inliers = rng.normal(size=180), np.arange(180) != 50
    views = project_gaussian(angles, 64, axis_offset, x, -6, 3) + background[:, None, None].astype(np.float32)
    views[50] = 100
    volume = backproject_filtered(
        views,
        ctvp.Geometry(angles, (1, 64), shift_u=axis_offset),
        build_grid((1, size, size)),
        np.flatnonzero(inliers),
        background,
    )
    np.testing.assert_allclose(volume[0], sample_gaussian(size, x, -6, 3), atol=0.02)


@pytest.mark.parametrize(
    ("filter_name", "window_name"),
    [("shepp-logan", None), ("cosine", "cosine"), ("hamming", "hamming"), ("hann", "hann"), ("parzen", "parzen")],
)
def test_filter_multiplies_spectrum_of_slice_by_its_window(filter_name, window_name):
    angles = np.arange(90) * np.pi / 90
    arguments = ctvp.Geometry(angles, (1, 48)), build_grid((1, 48, 48)), np.arange(90), np.zeros(90)
    views = project_gaussian(angles, 48, 0, 3, -2, 1.2)
    ramp, windowed = (backproject_filtered(views, *arguments, filter_name=name)[0] for name in ("ramp", filter_name))
    window = get_window(window_name, 481, fftbins=False)[240::10] if window_name else np.sinc(np.arange(25) / 48)
    gain = np.fft.rfft(windowed.sum(axis=0)) / np.fft.rfft(ramp.sum(axis=0))
    np.testing.assert_allclose(gain[:16], window[:16], atol=0.015)


def test_preview_shows_slice_and_resolution_lost_to_jitter():
    angles, jitter = np.arange(120) * np.pi / 120, np.random.default_rng(0).normal(0, 2, 120)
    start = np.tile([block.neutral for block in PARAMETER_BLOCKS], (120, 1))
    start[:, ANGLE] = angles
    x = start.copy()
    x[:, SHIFT_U] = jitter
    statistics = estimate_scan_statistics(ctvp.Scan(project_gaussian(angles, 64, jitter, 9, -6, 2), angles), "linear")
    model, weights = build_scan_model(statistics), np.ones(120)
    curves = (measure_resolution(model, Binning(), parameters, weights)[1] for parameters in (start, x))
    preview = build_preview(model, CoarseViews(statistics, Binning()), Binning(), start, x, weights, *curves)
    np.testing.assert_allclose(preview.after, sample_gaussian(64, 9, -6, 2), atol=0.02)
    assert preview.before.max() < 0.7
    band = (preview.frequency > 0.15) & (preview.frequency < 0.25)
    assert preview.correlation_after[band].min() > 0.95 and preview.correlation_before[band].max() < 0.5


@pytest.mark.parametrize("roll", [0.04, -0.2, 0.6])
def test_ramp_filter_is_perpendicular_to_rolled_axis(roll):
    geometry, (x, y, z) = ctvp.Geometry(np.arange(60) * np.pi / 60, (40, 40), roll=roll), (5, -3, 2)
    u, v = (compute_detector_axes(geometry)[:, :2] @ [x, y, z]).T[:, :, None, None]
    position = np.arange(40) - 19.5
    views = np.sqrt(8 * np.pi) * np.exp(-((position - u) ** 2 + (position[:, None] - v) ** 2) / 8)
    volume = backproject_filtered(
        views.astype(np.float32), geometry, build_grid((16, 40, 40)), np.arange(60), np.zeros(60)
    )
    expected = sample_gaussian(40, x, y, 2) * np.exp(-((np.arange(16) - 7.5 - z) ** 2) / 8)[:, None, None]
    assert np.linalg.norm(volume - expected) < 0.04 * np.linalg.norm(expected)
