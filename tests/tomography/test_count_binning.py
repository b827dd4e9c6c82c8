"""`bin` gives what the same counts give if they are summed beforehand, and single defective pixels are masked."""

import numpy as np
import pytest

import ctvp
from ctvp.tomography.preprocessing.binned_projections import read_binned
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.scan_statistics import estimate_scan_statistics

ANGLES = np.linspace(0, np.pi, 12, endpoint=False)


def project_blobs(row_count, column_count):
    v, u = (np.linspace(-1, 1, size) for size in (row_count, column_count))
    centres = 0.3 * np.cos(ANGLES)[:, None, None]
    return np.exp(-((u - centres) ** 2 + (v[:, None] - 0.2) ** 2) / 0.08) + 0.5 * np.exp(
        -(u**2 + v[:, None] ** 2) / 0.1
    )


def sum_bins(frames, factor):
    row_count, column_count = (size // factor for size in frames.shape[1:])
    cropped = frames[:, : row_count * factor, : column_count * factor]
    return cropped.reshape(-1, row_count, factor, column_count, factor).sum(axis=(2, 4))


def read_all(scan, factor, roll=0.0, signal="transmission"):
    statistics = estimate_scan_statistics(scan, signal, roll=roll, bin_factor=factor)
    binning = Binning(factor, factor)
    rows = slice(0, binning.compute_shape(statistics.shape)[0])
    return statistics, *read_binned(statistics, binning, slice(0, len(ANGLES)), rows)


@pytest.mark.parametrize(("mean_count", "factor"), [(0.3, 8), (2, 4), (13, 4), (500, 3)])
def test_binning_equals_summing_the_counts_beforehand(mean_count, factor):
    rng = np.random.default_rng(factor)
    gains = rng.uniform(0.8, 1.2, (1, 24 * factor + 1, 32 * factor + 2))
    counts = rng.poisson(mean_count * gains * np.exp(-0.5 * project_blobs(*gains.shape[1:]))).astype(np.uint16)
    flats = (mean_count * gains).astype(np.float32)
    actual = read_all(ctvp.Scan(counts, ANGLES, flats), factor)
    expected = read_all(ctvp.Scan(sum_bins(counts, factor), ANGLES, sum_bins(flats, factor)), 1)
    np.testing.assert_allclose(actual[1], expected[1], atol=1e-5)
    assert actual[0].noise == pytest.approx(expected[0].noise, rel=0.03)
    assert actual[0].warnings == expected[0].warnings


def test_signal_is_inferred_from_the_summed_counts():
    counts = np.random.default_rng(0).poisson(np.exp(-project_blobs(128, 192)))
    assert read_all(ctvp.Scan(counts, ANGLES), 8, signal=None)[0].corrections.signal == "transmission"


def test_dead_pixels_zingers_and_wrapped_integers_do_not_reach_the_bins():
    rng, integrals = np.random.default_rng(1), project_blobs(64, 96)
    counts = rng.poisson(45_000 * np.exp(-integrals))
    _, expected, _ = read_all(ctvp.Scan(counts, ANGLES), 2)
    counts[:, 20:22, 41:43] = counts[:, 40, 50] = 0
    counts[(rng.random(counts.shape) < 0.002) & (integrals > 0.3) & (counts.min(axis=2, keepdims=True) > 0)] = 46_000
    _, actual, _ = read_all(ctvp.Scan(counts.astype(np.uint16).view(np.int16), ANGLES), 2)
    assert np.abs(actual - expected).max() < 0.03  # an unmasked dead pixel gives 0.29


@pytest.mark.parametrize("factor", [2, 3])
def test_oblique_frames_keep_their_position_when_the_bins_do_not_fill_them(factor):
    scan, roll = ctvp.Scan(project_blobs(91, 107), ANGLES), 0.7
    _, actual, flux = read_all(scan, factor, roll, "linear")
    expected = sum_bins(read_all(scan, 1, roll, "linear")[1], factor) / factor**2
    assert flux.mean() > 0.4
    assert np.abs(actual - expected)[flux > 0].max() < 0.003  # a shift of 0.5 pixels gives 0.03
