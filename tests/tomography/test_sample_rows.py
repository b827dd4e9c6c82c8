"""The rows that the finer levels keep, on scans whose sample has a known height."""

import numpy as np
import pytest

import ctvp
from ctvp.tomography.calibration.pyramid import Pyramid
from ctvp.tomography.preprocessing.binned_projections import BinnedProjections
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.supports.compact import CompactSupport

pytestmark = pytest.mark.slow


def find_row_bounds(simulation, inliers):
    views = np.random.default_rng(0).normal(simulation.compute_line_integrals(), 0.005).astype(np.float32)
    views[~inliers, :, ::8] += 3
    binning = Binning(2, 2)
    binned = BinnedProjections(binning, binning.apply(views), binning.apply(np.ones_like(views)))
    rows = CompactSupport((False, False)).find_sample_rows(binned, simulation.geometry.shift_v, inliers)
    return rows.start, rows.stop


@pytest.mark.parametrize("seed", range(3))
def test_sample_rows_contain_sample_and_little_air_despite_shifts(simulate, seed):
    start, stop = find_row_bounds(simulate(seed, rows=80, half_height=16, shift_jitter=4), np.arange(60) != 7)
    assert 16 <= start <= 40 - 16 and 40 + 16 <= stop <= 64


def test_all_rows_are_kept_for_sample_taller_than_detector(simulate):
    start, stop = find_row_bounds(simulate(rows=40, phantom="pillar", shift_jitter=2), np.ones(60, bool))
    assert start <= 0 and stop >= 40


def test_cropping_air_rows_preserves_poses_and_standard_errors(simulate, monkeypatch):
    scan = simulate(views=40, rows=64, columns=52, half_height=12, shift_jitter=2, centre=3, axis_roll=0.06).scan
    cropped = ctvp.reconstruct(scan, method="fbp")
    monkeypatch.setattr(Pyramid, "update_sample_rows", lambda *_: None)
    uncropped = ctvp.reconstruct(scan, method="fbp")
    for name in ("shift_u", "shift_v"):
        difference = getattr(cropped.geometry, name) - getattr(uncropped.geometry, name)
        assert 0 < np.sqrt(np.mean((difference / uncropped.errors[name]) ** 2)) < 0.5
        assert np.median(cropped.errors[name] / uncropped.errors[name]) == pytest.approx(1, abs=0.2)
