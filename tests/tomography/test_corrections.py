"""Conversion of counts to line integrals, compared with the integrals that generated the counts."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ctvp
from ctvp.tomography.preprocessing.corrections import BLOCK_PIXELS, CorrectedRowReader, read_frames
from ctvp.tomography.preprocessing.scan_statistics import estimate_scan_statistics

VIEW_COUNT, ROW_COUNT, COLUMN_COUNT = 40, 10, 64
ANGLES = np.arange(VIEW_COUNT) * np.pi / VIEW_COUNT
U = (np.arange(COLUMN_COUNT) - 31.5 - 6 * np.cos(ANGLES)[:, None, None]) / 18
INTEGRALS = np.sqrt(np.maximum(1 - U**2, 0)) * np.ones((ROW_COUNT, 1))
ONES = np.ones((6, ROW_COUNT, COLUMN_COUNT))


def read_corrected(scan, signal=None, rows=slice(0, ROW_COUNT)):
    statistics = estimate_scan_statistics(scan, signal)
    return statistics, CorrectedRowReader(statistics.corrections, rows).read(slice(0, VIEW_COUNT))[
        0
    ] - statistics.air_level


def test_exposed_darks_and_a_zinger_in_a_flat_are_excluded():
    darks, flats = 100 * ONES, 1100 * ONES
    darks[[1, 4]], flats[2, 3, 20] = 900, 60000
    statistics, integrals = read_corrected(ctvp.Scan(100 + 1000 * np.exp(-INTEGRALS), ANGLES, flats, darks))
    np.testing.assert_allclose(integrals, INTEGRALS, atol=1e-4)
    assert any("2 of 6 dark frames" in note for note in statistics.notes)


def test_flats_are_interpolated_as_the_beam_decays():
    def compute_flux(view):
        return 1000 - 10 * np.asarray(view, float)[:, None, None]

    positions = np.array([0, 0, 20, 20, 40, 40])
    counts = compute_flux(np.arange(VIEW_COUNT)) * np.exp(-INTEGRALS)
    scan = ctvp.Scan(counts, ANGLES, compute_flux(positions - 0.5) * ONES, flat_positions=positions)
    np.testing.assert_allclose(read_corrected(scan)[1], INTEGRALS, atol=1e-4)


def test_invalid_pixels_are_inpainted_and_counted():
    counts, flats = 100 + 1000 * np.exp(-INTEGRALS), 1100 * ONES
    counts[0, 4, 35], counts[0, 5, 36:39], counts[0, 6, 40], counts[0, 7, 33] = np.nan, 60, np.inf, 50000
    flats[:, 2, 30] = 0
    statistics, integrals = read_corrected(ctvp.Scan(counts, ANGLES, flats, 100 * ONES))
    np.testing.assert_allclose(integrals, INTEGRALS, atol=0.01)
    assert any(note.startswith("Masked 38 of") for note in statistics.notes)


@pytest.mark.parametrize(
    ("values", "signal"),
    [
        (4.7 * np.exp(-INTEGRALS), "transmission"),
        (np.exp(-INTEGRALS), "transmission"),
        (INTEGRALS, "linear"),
        (INTEGRALS + 0.3, "linear"),
    ],
)
def test_signal_and_background_are_inferred_and_reported(values, signal):
    statistics, integrals = read_corrected(ctvp.Scan(values, ANGLES))
    np.testing.assert_allclose(integrals, INTEGRALS, atol=1e-4)
    assert any(f"taken as {signal}" in note for note in statistics.notes)


def test_inverted_contrast_gives_a_warning():
    assert (
        "lower than its surroundings"
        in estimate_scan_statistics(ctvp.Scan(np.exp(-INTEGRALS), ANGLES), "linear").warnings[0]
    )
    assert not estimate_scan_statistics(ctvp.Scan(INTEGRALS, ANGLES), "linear").warnings


@pytest.mark.parametrize("noise", [0.01, 0.1])
def test_noise_and_stripes_are_separated(noise):
    rng = np.random.default_rng(0)
    values = INTEGRALS + rng.normal(0, noise, INTEGRALS.shape)
    clean = estimate_scan_statistics(ctvp.Scan(values, ANGLES), "linear")
    striped = estimate_scan_statistics(
        ctvp.Scan(values + rng.normal(0, noise, (ROW_COUNT, COLUMN_COUNT)), ANGLES), "linear"
    )
    assert clean.noise == pytest.approx(noise, rel=0.1)
    assert clean.stripe_level < 0.25 * noise
    assert (striped.noise, striped.stripe_level) == pytest.approx((noise, noise), rel=0.25)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 1000), st.integers(0, ROW_COUNT - 1), st.integers(1, ROW_COUNT))
@pytest.mark.slow
def test_corrected_row_is_independent_of_the_band(seed, start, row_count):
    rng = np.random.default_rng(seed)
    scan = ctvp.Scan(rng.poisson(8 * np.exp(-INTEGRALS)), ANGLES, rng.poisson(8 * ONES), rng.poisson(0.2 * ONES))
    rows = slice(start, min(start + row_count, ROW_COUNT))
    expected = read_corrected(scan)[1]
    assert np.isfinite(expected).all()
    np.testing.assert_allclose(read_corrected(scan, rows=rows)[1], expected[:, rows], atol=1e-6)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((INTEGRALS, ANGLES[:-1]), "39 angles for 40 views"),
        ((INTEGRALS, 0 * ANGLES), "angles were not recorded"),
        ((INTEGRALS, np.rad2deg(ANGLES)), "looks like degrees"),
        ((INTEGRALS, ANGLES, ONES[:, :, :60]), "flats have shape"),
        ((INTEGRALS, ANGLES, INTEGRALS * 1j), "real numbers"),
        ((INTEGRALS, ANGLES, ONES, 2 * ONES), "no brighter than the darks"),
        ((INTEGRALS * np.nan, ANGLES, ONES), "all pixels in the 32 sampled projections are NaN"),
    ],
)
def test_invalid_scan_is_rejected_with_its_cause(arguments, message):
    with pytest.raises(ctvp.InputError, match=message):
        estimate_scan_statistics(ctvp.Scan(*arguments), None)


@settings(max_examples=40, deadline=None)
@given(frames=st.lists(st.integers(0, 59), min_size=1, max_size=30), frame_size=st.sampled_from([4, 200, 400]))
def test_scattered_frames_are_read_in_blocks_of_bounded_size(frames, frame_size):
    values, block_sizes = (
        np.broadcast_to(np.arange(60 * frame_size).reshape(60, frame_size, 1), (60, frame_size, frame_size)),
        [],
    )

    class RecordingStack:
        shape, dtype = values.shape, values.dtype

        def __getitem__(self, index):
            block_sizes.append(len(values[index]))
            return values[index]

    assert np.array_equal(read_frames(RecordingStack(), np.array(frames), slice(1, 3)), values[frames, 1:3])
    assert len(block_sizes) == 1 or frame_size > 4
    assert max(block_sizes) <= max(len(frames), 1 + BLOCK_PIXELS // frame_size**2)
