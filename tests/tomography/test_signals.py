"""Each signal, tested on noisy frames that are simulated from known line integrals."""

import numpy as np
import pytest

import ctvp
from ctvp.tomography.preprocessing import signals
from ctvp.tomography.preprocessing.corrections import CorrectedRowReader
from ctvp.tomography.preprocessing.scan_statistics import estimate_scan_statistics
from ctvp.tomography.settings import SIGNALS

VIEW_COUNT, ROW_COUNT, COLUMN_COUNT = 64, 24, 96
ANGLES = np.arange(VIEW_COUNT) * np.pi / VIEW_COUNT
U = np.linspace(-1, 1, COLUMN_COUNT)
INTEGRALS = 2.5 * np.exp(-(((U - 0.1 * np.cos(ANGLES)[:, None, None]) / 0.3) ** 2)) * np.ones((ROW_COUNT, 1))
GAIN = 1 + 0.2 * U
FLATS = 2e4 * GAIN * np.ones((1, ROW_COUNT, 1))
# For each signal, a function that simulates noisy frames for a detector with these flats.
SIMULATORS = {
    "transmission": lambda rng: rng.poisson(FLATS * np.exp(-INTEGRALS)),
    "linear": lambda rng: GAIN / np.quantile(GAIN, 0.75) * (INTEGRALS + rng.normal(0, 0.02, INTEGRALS.shape)),
    "phase": lambda rng: (
        rng.normal(0, 3, (VIEW_COUNT, 1, 1)) * (1 + U) - INTEGRALS + rng.normal(0, 0.005, INTEGRALS.shape)
    ),
    "counts": lambda rng: rng.poisson(2000 * GAIN / np.quantile(GAIN, 0.75) * INTEGRALS) / 2000,
}


def test_every_signal_class_is_registered():
    assert {type(signals.get_signal(name)) for name in SIGNALS} == {signals.Signal, *signals.Signal.__subclasses__()}


@pytest.fixture(scope="module", params=SIGNALS)
def corrected(request):
    frames = SIMULATORS[request.param](np.random.default_rng(0)).astype(float)
    frames[:, 5, 40] = np.nan
    statistics = estimate_scan_statistics(ctvp.Scan(frames, ANGLES, FLATS), request.param)
    integrals, flux = CorrectedRowReader(statistics.corrections, slice(0, ROW_COUNT)).read(slice(0, VIEW_COUNT))
    return (
        statistics,
        integrals,
        statistics.weighting.compute_sqrt_weights(integrals, flux, signals.get_signal(request.param)),
    )


def test_frames_become_line_integrals(corrected):
    np.testing.assert_allclose((corrected[1] - INTEGRALS).mean(axis=(0, 1)), 0, atol=0.003)


def test_weights_equalise_the_errors_at_every_thickness(corrected):
    _, integrals, sqrt_weights = corrected
    errors = (integrals - INTEGRALS) * sqrt_weights
    shallow, deep = (errors[(abs(INTEGRALS - depth) < 0.1) & (sqrt_weights > 0)].std() for depth in (1.9, 2.4))
    assert shallow == pytest.approx(deep, rel=0.03)


def test_transmission_noise_matches_the_counts():
    counts = np.random.default_rng(0).poisson(FLATS * np.exp(-INTEGRALS / 5))
    statistics = estimate_scan_statistics(ctvp.Scan(counts, ANGLES, FLATS), "transmission")
    assert statistics.noise == pytest.approx(
        (statistics.weighting.reference_precision * statistics.corrections.open_beam_level) ** -0.5, rel=0.03
    )


def test_emission_variance_is_proportional_to_the_level():
    counts = np.random.default_rng(0).poisson(200 * INTEGRALS).astype(np.float32)
    weighting = estimate_scan_statistics(ctvp.Scan(counts, ANGLES), "linear").weighting
    assert weighting.variance_slope * weighting.typical_level == pytest.approx(1, abs=0.35)


@pytest.mark.parametrize("dose", [0.1, 2, 500])
def test_counts_keep_their_mean_and_gain_at_any_dose(dose):
    rates = 7.0 * np.random.default_rng(0).poisson(dose * INTEGRALS)
    statistics = estimate_scan_statistics(ctvp.Scan(rates, ANGLES), "counts")
    integrals, flux = CorrectedRowReader(statistics.corrections, slice(0, ROW_COUNT)).read(slice(0, VIEW_COUNT))
    weights = statistics.weighting.compute_sqrt_weights(integrals, flux, signals.get_signal("counts")) ** 2
    assert flux.all() and not statistics.is_empty and not any(statistics.truncated_edges)
    assert statistics.weighting.poisson_noise.gain == pytest.approx(7, rel=0.1)
    assert np.sum(weights * integrals) == pytest.approx(np.sum(weights * 7 * dose * INTEGRALS), rel=0.02)


def test_uniform_noise_has_zero_variance_slope():
    scan = ctvp.Scan(np.random.default_rng(0).normal(INTEGRALS, 0.05), ANGLES)
    assert not estimate_scan_statistics(scan, "linear").weighting.variance_slope


def test_weights_are_zero_only_at_invalid_pixels_and_at_most_one(corrected):
    sqrt_weights = corrected[2]
    assert not sqrt_weights[:, 5, 40].any() and np.count_nonzero(sqrt_weights == 0) == VIEW_COUNT
    assert sqrt_weights.max() == 1
