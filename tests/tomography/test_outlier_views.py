"""Detection of outlier views, on residuals with known outliers."""

from types import SimpleNamespace

import numpy as np
import pytest

from ctvp.tomography.supports.outlier_views import find_implausible_views, trim_views

VIEW_COUNT, PIXEL_COUNT = 100, 500


def list_excluded_views(deviations, pixel_counts=PIXEL_COUNT, tolerance=0.0, max_residual=100.0, weighted_misfits=1.0):
    """Return the indices of the excluded views, for Gaussian residuals with these standard `deviations`."""
    pixel_counts = np.broadcast_to(pixel_counts, VIEW_COUNT).astype(float)
    squares = deviations**2 * np.random.default_rng(0).chisquare(pixel_counts)
    misfits = weighted_misfits * np.ones(VIEW_COUNT)
    linearisation = SimpleNamespace(
        unweighted_squares=squares[:, None], pixel_counts=pixel_counts[:, None], compute_view_misfits=lambda: misfits
    )
    inliers = trim_views(linearisation, tolerance, max_residual)
    assert set(inliers) <= {0, 1}
    return np.flatnonzero(inliers == 0).tolist()


def test_lost_beam_and_holder_shadow_are_implausible(simulate):
    views = simulate().compute_line_integrals()
    assert not find_implausible_views(views, 1).any()
    views[7] += 4
    views[31, :, :20] += 3
    assert np.flatnonzero(find_implausible_views(views, 1)).tolist() == [7, 31]


@pytest.mark.parametrize("corrupted", [[], [0, 41, 99], list(range(20, 55))])
@pytest.mark.parametrize("unit", [1e-6, 1])
def test_only_corrupted_views_are_excluded(corrupted, unit):
    deviations = np.full(VIEW_COUNT, unit, float)
    deviations[corrupted] *= 2
    assert list_excluded_views(deviations) == corrupted


def test_outlier_masked_by_low_frequency_errors_is_found_by_weighted_misfit():
    deviations, weighted_misfits = np.exp(0.5 * np.sin(np.arange(VIEW_COUNT) / 5)), np.ones(VIEW_COUNT)
    deviations[40], weighted_misfits[40] = 2, 3
    assert list_excluded_views(deviations) == []
    assert list_excluded_views(deviations, weighted_misfits=weighted_misfits) == [40]


def test_residual_within_tolerance_does_not_exclude_view():
    deviations = np.ones(VIEW_COUNT)
    deviations[[10, 20]] = 2, 6
    assert list_excluded_views(deviations, tolerance=3) == [20]


def test_gradually_increasing_residual_is_accepted_up_to_max_residual():
    deviations = np.maximum(1.15 ** (np.arange(VIEW_COUNT) - 84), 1)
    assert list_excluded_views(deviations) == []
    assert list_excluded_views(deviations, max_residual=5) == np.flatnonzero(deviations > 5).tolist()


def test_view_with_few_valid_pixels_is_excluded():
    assert list_excluded_views(np.ones(VIEW_COUNT), np.where(np.arange(VIEW_COUNT) == 12, 50, PIXEL_COUNT)) == [12]
