"""Scan statistics and air detection, tested on scans with known noise, stripes and background."""

import numpy as np
import pytest

import ctvp
from ctvp.tomography.preprocessing.air import estimate_dynamic_range, measure_edge_levels
from ctvp.tomography.preprocessing.noise import estimate_noise_level
from ctvp.tomography.preprocessing.scan_statistics import estimate_scan_statistics
from ctvp.tomography.preprocessing.stripes import estimate_stripe_level

VIEW_COUNT, COLUMN_COUNT = 40, 128
ANGLES = np.arange(VIEW_COUNT) * np.pi / VIEW_COUNT


def project_cylinder(row_count=16, offset=0, radius=35):
    u = (np.arange(COLUMN_COUNT) - 63.5 - offset - 8 * np.cos(ANGLES)[:, None, None]) / radius
    return (np.sqrt(np.maximum(1 - u**2, 0)) * np.ones((row_count, 1))).astype(np.float32)


def add_noise(values, noise, seed=0):
    return (values + np.random.default_rng(seed).normal(0, noise, values.shape)).astype(np.float32)


@pytest.mark.parametrize("row_count", [1, 16])
@pytest.mark.parametrize("noise", [0.003, 0.1])
def test_noise_is_measured_in_the_sample_and_not_in_air(row_count, noise):
    sample = project_cylinder(row_count, radius=25) ** 4
    values = sample + np.where(sample > 0, 1, 0.1) * add_noise(0 * sample, noise)
    assert estimate_noise_level(values, np.ones_like(values), np.ones_like(values)) == pytest.approx(noise, rel=0.07)


@pytest.mark.parametrize("stripe_level", [0.005, 0.01, 0.03])
def test_stripe_level_is_measured(stripe_level):
    values = add_noise(project_cylinder(), 0.01) + np.random.default_rng(1).normal(0, stripe_level, (16, COLUMN_COUNT))
    assert estimate_stripe_level(values) == pytest.approx(stripe_level, rel=0.1)


def test_dynamic_range_ignores_noise_and_single_pixels():
    values = add_noise(project_cylinder(), 0.01)
    values[:, 3, 50] = 100
    assert estimate_dynamic_range(values + 5) == pytest.approx(1, rel=0.04)


@pytest.mark.parametrize(
    ("offset", "truncated_edges"), [(0, [False, False]), (-45, [True, False]), (45, [False, True])]
)
def test_air_level_is_measured_at_the_untruncated_edge(offset, truncated_edges):
    air_levels = np.random.default_rng(1).normal(0.2, 0.1, VIEW_COUNT)
    levels, is_truncated = measure_edge_levels(
        add_noise(project_cylinder(offset=offset) + air_levels[:, None, None], 0.01), 0.01, 1
    )
    np.testing.assert_allclose(levels, air_levels, atol=0.005)
    assert (is_truncated == truncated_edges).all()


def test_sample_wider_than_the_detector_has_no_air():
    statistics = estimate_scan_statistics(ctvp.Scan(add_noise(project_cylinder(radius=80), 0.005), ANGLES), "linear")
    assert (statistics.has_air, statistics.air_level, statistics.truncated_edges) == (False, 0, (True, True))


@pytest.mark.parametrize(
    ("contrast", "is_empty", "has_warning"), [(0, True, True), (0.16, False, True), (1, False, False)]
)
def test_faint_sample_is_distinguished_from_an_empty_scan(contrast, is_empty, has_warning):
    statistics = estimate_scan_statistics(ctvp.Scan(add_noise(contrast * project_cylinder(), 0.11), ANGLES), "linear")
    assert (statistics.is_empty, bool(statistics.warnings)) == (is_empty, has_warning)


def test_reference_row_of_a_tall_scan_contains_the_sample():
    values = project_cylinder(row_count=400)
    values[:, :190] = values[:, 290:] = 0
    assert 190 <= estimate_scan_statistics(ctvp.Scan(add_noise(values, 0.01), ANGLES), "linear").reference_row < 290


def test_dim_flats_are_excluded():
    flats = np.array([1000, 400, 1000, 0, 1000, 1000.0])[:, None, None] * np.ones((16, COLUMN_COUNT))
    corrections = estimate_scan_statistics(
        ctvp.Scan(1000 * np.exp(-project_cylinder()), ANGLES, flats), None
    ).corrections
    assert corrections.open_beam_level == 1000 and corrections.flat_groups[0][1].tolist() == [0, 2, 4, 5]


@pytest.mark.parametrize(
    ("radius", "offset", "code"), [(44, 0.66, "negative_floor_subtracted"), (80, 2, "large_negative_floor")]
)
def test_negative_floor_without_air_is_subtracted_and_reported(radius, offset, code):
    u = np.arange(64) - 31.5 - 6 * np.cos(ANGLES)[:, None, None]
    values = np.sqrt(1 - (u / radius) ** 2) * np.ones((16, 1)) - offset
    statistics = estimate_scan_statistics(ctvp.Scan(add_noise(values, 0.001), ANGLES), "linear", roll=0.0)
    (diagnostic,) = [diagnostic for diagnostic in statistics.diagnostics if "floor" in diagnostic.code]
    assert diagnostic.code == code and diagnostic.values["level"] == statistics.air_level < 0
