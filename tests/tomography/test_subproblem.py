"""Binning and the loading of subproblems, against sums and expected_margin of the whole array."""

import numpy as np
import pytest

import ctvp
from ctvp.kernels.detector import compute_detector_mean
from ctvp.tomography.model.subproblem import Subproblem
from ctvp.tomography.model.support import compute_tilt_margin
from ctvp.tomography.preprocessing.binned_projections import BinnedProjections, read_binned
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.scan_statistics import estimate_scan_statistics
from ctvp.tomography.preprocessing.stripes import remove_isolated_stripes
from ctvp.tomography.supports import build_scan_model

VIEW_COUNT, ROW_COUNT, COLUMN_COUNT = 12, 14, 23
ANGLES = np.arange(VIEW_COUNT) * np.pi / VIEW_COUNT
VALUES = np.random.default_rng(0).random((VIEW_COUNT, ROW_COUNT, COLUMN_COUNT), np.float32)


@pytest.fixture(scope="module")
def statistics():
    return estimate_scan_statistics(ctvp.Scan(VALUES, ANGLES), "linear")


def compute_block_means(row_factor, column_factor):
    means = np.empty((VIEW_COUNT, ROW_COUNT // row_factor, COLUMN_COUNT // column_factor))
    for view, row, column in np.ndindex(means.shape):
        means[view, row, column] = VALUES[
            view, row * row_factor : (row + 1) * row_factor, column * column_factor : (column + 1) * column_factor
        ].mean()
    return means


@pytest.mark.parametrize(("row_factor", "column_factor"), [(1, 1), (1, 4), (2, 2), (3, 5)])
def test_binning_is_mean_of_complete_blocks(statistics, monkeypatch, row_factor, column_factor):
    monkeypatch.setattr("ctvp.tomography.preprocessing.binned_projections.BLOCK_PIXELS", 2 * row_factor * COLUMN_COUNT)
    integrals, relative_flux = read_binned(statistics, Binning(row_factor, column_factor), slice(2, 9), slice(1, 4))
    np.testing.assert_allclose(integrals, compute_block_means(row_factor, column_factor)[2:9, 1:4], rtol=1e-6)
    assert (relative_flux == 1).all()


def test_downsampling_binned_projections_equals_direct_binning():
    half = Binning(2, 2).apply(VALUES)
    coarse = BinnedProjections(Binning(2, 2), half[:, 2:], half[:, 2:], first_row=2).downsample(Binning(4, 4))
    np.testing.assert_allclose(coarse.integrals, compute_block_means(4, 4)[:, coarse.first_row :], rtol=1e-6)


@pytest.mark.parametrize(
    "cache", [None, BinnedProjections(Binning(), VALUES, np.ones_like(VALUES))], ids=["from_scan", "from_cache"]
)
def test_subproblem_follows_each_shift_and_has_zero_weight_outside_detector(statistics, cache):
    geometry = ctvp.Geometry(ANGLES, (ROW_COUNT, COLUMN_COUNT), shift_v=np.linspace(-4.2, 8.3, VIEW_COUNT))
    model = build_scan_model(statistics)
    region = model.support.create_planner(geometry, Binning()).select_rows(range(2, 8))
    data = Subproblem.from_region(model, Binning(), geometry, region).load(cache)
    for view, row in np.ndindex(VIEW_COUNT, 6):
        source_row = 2 + row + round(geometry.shift_v[view])
        assert (data.sqrt_weights[view, row] == (0 <= source_row < ROW_COUNT)).all()
        assert (data.integrals[view, row] == VALUES[view, np.clip(source_row, 0, ROW_COUNT - 1)]).all()


def test_detector_mean_includes_only_inliers_with_nonzero_weight():
    offsets, inliers, weights = np.arange(VIEW_COUNT) % 3, np.arange(VIEW_COUNT) != 4, np.ones_like(VALUES)
    weights[7, 5] = 0
    expected = np.full((VIEW_COUNT, ROW_COUNT + 2, COLUMN_COUNT), np.nan)
    for view in np.flatnonzero(inliers):
        expected[view, offsets[view] : offsets[view] + ROW_COUNT] = np.where(weights[view], VALUES[view], np.nan)
    np.testing.assert_allclose(
        compute_detector_mean(VALUES, weights, inliers, offsets), np.nanmean(expected, axis=0), rtol=1e-5
    )


def test_isolated_stripes_are_removed_and_centred_tube_wall_is_preserved():
    position = np.arange(64) - 31.5
    tube = 0.1 * (np.sqrt(np.maximum(20**2 - position**2, 0)) - np.sqrt(np.maximum(17**2 - position**2, 0)))
    clean = (tube + np.random.default_rng(0).normal(0, 0.01, (40, 3, 64))).astype(np.float32)
    values = clean.copy()
    values[:, :, 26] += 0.2
    values[:, 1, 3:5] -= 0.2
    remove_isolated_stripes(values, np.ones_like(values), np.zeros(40, np.int64), 0.01, np.full(3, 31.5), 0.0)
    np.testing.assert_allclose(values, clean, atol=0.01)


@pytest.mark.parametrize(("roll", "pitch", "expected_margin"), [(0, 0, 0), (0.1, 0, 5), (0, 0.1, 8)])
def test_tilt_margin_is_proportional_to_sine_of_tilt(roll, pitch, expected_margin):
    geometry = ctvp.Geometry(ANGLES, (ROW_COUNT, 100), roll=roll, pitch=pitch)
    assert compute_tilt_margin(geometry, depth=150, column_count=100) == expected_margin
