"""Counts with sentinels, offsets, wrap-around or saturation, compared with the same counts without them."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ctvp
from ctvp.diagnostics.preprocessing import RawValueWarning
from ctvp.simulate import list_phantom_names
from ctvp.tomography.preprocessing.corrections import CorrectedRowReader
from ctvp.tomography.preprocessing.scan_statistics import estimate_scan_statistics

pytestmark = pytest.mark.slow

STACKS = ("projections", "flats", "darks")
DEFECT_KEYWORDS = ("gaps", "wrapped", "signed", "saturat", "darks")


class PreprocessedScan:
    def __init__(self, scan, signal=None):
        self.statistics = estimate_scan_statistics(scan, signal)
        reader = CorrectedRowReader(self.statistics.corrections, slice(0, scan.shape[1]))
        self.integrals, flux = reader.read(slice(0, scan.shape[0]))
        self.masked = flux == 0
        self.notes, self.warnings = " ".join(self.statistics.notes), " ".join(self.statistics.warnings)


def transform_stacks(scan, transform, stacks=STACKS):
    return replace(
        scan, **{name: transform(np.array(getattr(scan, name))) for name in stacks if getattr(scan, name) is not None}
    )


def insert_sentinel(scan, mask, sentinel, dtype, stacks=STACKS):
    return transform_stacks(
        scan, lambda frames: np.where(mask, np.array(sentinel, dtype), frames.astype(dtype)), stacks
    )


@pytest.fixture(scope="module")
def make_scan(simulate):
    def build_scan(modality, seed=0, **overrides):
        """Simulate counts with flats and darks, bright field without them, emission, or dark field on an offset."""
        overrides = {"views": 36, "shift_jitter": 1, "emission": modality in ("emission", "dark field")} | overrides
        scan = simulate(seed, **overrides).scan
        if modality == "dark field":
            offset = np.random.default_rng(seed).normal(500, 3, scan.shape).round()
            return replace(scan, projections=(scan.projections + offset).astype(np.uint32))
        return replace(scan, flats=None, darks=None) if modality == "bright field" else scan

    return build_scan


def assert_masked(scan, clean, mask, signal=None, max_extra_fraction=0.002):
    """Assert that only `mask` is masked, and that the other pixels match `clean` up to the open-beam estimate."""
    actual, expected = PreprocessedScan(scan, signal), PreprocessedScan(clean, signal)
    mask = np.broadcast_to(mask, scan.shape)
    assert actual.masked[mask].all() and np.mean(actual.masked & ~expected.masked & ~mask) < max_extra_fraction
    assert actual.statistics.corrections.signal == expected.statistics.corrections.signal and not actual.warnings
    differences = (actual.integrals - expected.integrals)[~actual.masked & ~expected.masked]
    assert np.ptp(differences) < 2e-3 * expected.statistics.dynamic_range
    return actual


def assert_same_integrals(scan, clean, keyword, signal=None):
    actual, expected = PreprocessedScan(scan, signal), PreprocessedScan(clean, signal)
    np.testing.assert_allclose(actual.integrals, expected.integrals, rtol=1e-6, atol=1e-6)
    assert keyword in actual.notes and not actual.warnings


@pytest.mark.parametrize("modality", ["counts", "bright field", "emission", "dark field"])
@pytest.mark.parametrize(
    ("dtype", "sentinel"),
    [("u4", 2**32 - 1), ("u2", 65535), ("i4", -1), ("i2", -32768), ("u2", 0), ("f4", -9999), ("f4", 3e38)],
)
def test_module_gaps_are_masked_for_any_sentinel(make_scan, modality, dtype, sentinel):
    clean, gaps = make_scan(modality), np.zeros((20, 64), bool)
    gaps[9:11] = gaps[:, 40:43] = True
    assert "gaps" in assert_masked(insert_sentinel(clean, gaps, sentinel, dtype), clean, gaps).notes


@pytest.mark.parametrize("modality", ["counts", "emission"])
def test_gaps_and_bad_pixels_may_have_different_negative_codes(make_scan, modality):
    clean, gap, bad = make_scan(modality), np.arange(64) // 3 == 14, np.random.default_rng(0).random((20, 64)) < 0.01
    assert_masked(insert_sentinel(insert_sentinel(clean, bad, -2, "i4"), gap, -1, "i4"), clean, gap | bad)


@pytest.mark.parametrize("stack", ["flats", "darks"])
def test_gap_may_be_marked_in_only_the_flats_or_the_darks(make_scan, stack):
    clean, gap = make_scan("counts"), np.arange(64) // 3 == 14
    assert_masked(insert_sentinel(clean, gap, 2**32 - 1, "u4", [stack]), clean, gap)


@pytest.mark.parametrize("rows", [1, 20])
def test_gap_may_hold_a_value_that_measurements_also_have(make_scan, rows):
    clean, gap = make_scan("counts", rows=rows), np.isin(np.arange(64), [3, 30, 31])
    assert_masked(insert_sentinel(clean, gap, 6000, "u2"), clean, gap)


@pytest.mark.parametrize("modality", ["bright field", "dark field"])
@pytest.mark.parametrize("padding", ["zero", "mean", "mean of each view"])
def test_padding_that_moves_between_views_is_masked(make_scan, modality, padding):
    clean, rng = make_scan(modality, phantom="pillar"), np.random.default_rng(0)
    border = np.ones(clean.shape, bool)
    for frame, (shift_v, shift_u) in zip(border, rng.choice([-4, -3, -2, 2, 3, 4], (36, 2)), strict=True):
        frame[max(shift_v, 0) : 20 + shift_v, max(shift_u, 0) : 64 + shift_u] = False
    sentinel = (
        0 if padding == "zero" else clean.projections.mean(axis=None if padding == "mean" else (1, 2), keepdims=True)
    )
    assert_masked(insert_sentinel(clean, border, sentinel, "f4"), clean, border, max_extra_fraction=0.01)


def test_circular_field_of_view_and_dead_patch_are_masked(make_scan):
    clean, (row, column) = make_scan("counts"), np.indices((20, 64))
    for mask, sentinel in (
        (np.hypot(row - 9.5, column - 31.5) > 29, 65535),
        ((row // 4 == 2) & (column // 4 == 7), 7000),
    ):
        assert_masked(insert_sentinel(clean, mask, sentinel, "u2", ["projections"]), clean, mask)


@pytest.mark.parametrize(("modality", "sentinel"), [("counts", 2**32 - 1), ("bright field", 777), ("emission", 2**31)])
def test_gap_outside_the_sampled_rows_is_masked(make_scan, modality, sentinel):
    clean = make_scan(modality, views=6, rows=300, columns=160, phantom="pillar")
    gap = np.isin(np.arange(300), [85, 86, 87])[:, None]
    assert "gaps" not in assert_masked(insert_sentinel(clean, gap, sentinel, "u4"), clean, gap).notes


@settings(max_examples=12, deadline=None, derandomize=True)
@given(st.integers(0, 99), st.integers(1, 30))
def test_empty_rows_are_inpainted_independently_of_the_band(start, row_count):
    expected = np.linspace(1, 2, 100)[:, None] * np.sin(np.linspace(0, 3, 16)) * np.ones((3, 1, 1))
    values = expected.copy()
    values[0, 40:70] = values[1, :10] = np.nan
    rows = slice(start, min(start + row_count, 100))
    corrections = estimate_scan_statistics(ctvp.Scan(values, [0, 1, 2]), "linear").corrections
    actual, _ = CorrectedRowReader(corrections, rows).read(slice(0, 3))
    expected[1, :10] = expected[1, 10]
    np.testing.assert_allclose(actual, expected[:, rows], atol=1e-6)


@pytest.mark.parametrize("modality", ["counts", "bright field", "dark field"])
@pytest.mark.parametrize(("photons", "dtype"), [(8000, "i2"), (38000, "i2"), (8000, "f4")])
def test_signed_offset_is_removed(make_scan, modality, photons, dtype):
    clean = make_scan(modality, photons=photons)
    assert_same_integrals(
        transform_stacks(clean, lambda frames: (frames.astype(int) - 32768).astype(dtype)), clean, "zero at -32768"
    )


def test_signed_bytes_have_an_offset_of_128(make_scan):
    clean = transform_stacks(make_scan("bright field"), lambda frames: frames // 50)
    assert_same_integrals(
        transform_stacks(clean, lambda frames: (frames.astype(int) - 128).astype("i1")), clean, "zero at -128"
    )


@pytest.mark.parametrize("modality", ["counts", "bright field", "dark field"])
@pytest.mark.parametrize("dtype", ["i2", "f4"])
def test_unsigned_counts_read_as_signed_are_restored(make_scan, modality, dtype):
    clean = make_scan(modality, photons=40000)
    assert_same_integrals(transform_stacks(clean, lambda frames: frames.astype("i2").astype(dtype)), clean, "wrapped")


def test_darks_reveal_that_all_other_counts_were_read_as_signed(make_scan):
    clean = make_scan("counts", photons=62000, attenuation=0.2)
    assert_same_integrals(transform_stacks(clean, lambda frames: frames.astype("i2")), clean, "wrapped")


@pytest.mark.parametrize("modality", ["counts", "bright field"])
@pytest.mark.parametrize("bits", [12, 16])
@pytest.mark.parametrize("excess", [1.05, 1.2])
def test_overflowed_counts_are_restored(make_scan, modality, bits, excess):
    clean = make_scan(modality, photons=excess * 2**bits, attenuation=0.6)
    assert_same_integrals(
        transform_stacks(clean, lambda frames: (frames % 2**bits).astype("u2")), clean, f"their {bits} bits"
    )


@pytest.mark.parametrize(("dtype", "max_count"), [("u2", 2**16), ("i2", 2**15)])
def test_only_the_flats_may_have_wrapped(make_scan, dtype, max_count):
    clean = transform_stacks(
        make_scan("counts", photons=1.1 * max_count), lambda frames: frames // 4 * 3, ["projections"]
    )
    assert clean.projections.max() < max_count < clean.flats.max()
    assert_same_integrals(transform_stacks(clean, lambda frames: frames.astype(dtype)), clean, "flats wrapped")


@pytest.mark.parametrize("dtype", ["u1", "u2", "u4"])
def test_underflowed_counts_are_restored(make_scan, dtype):
    clean = transform_stacks(
        make_scan("dark field", photons=100 if dtype == "u1" else 1e4), lambda frames: frames.astype(int) - 500
    )
    assert_same_integrals(transform_stacks(clean, lambda frames: frames.astype(dtype)), clean, "wrapped")


def test_irreversible_wrap_gives_a_warning(make_scan):
    scan = transform_stacks(make_scan("counts", photons=80000, attenuation=3), lambda frames: frames.astype("u2"))
    assert "wrapped" in PreprocessedScan(scan).warnings


@pytest.mark.parametrize("modality", ["counts", "bright field", "dark field"])
@pytest.mark.parametrize(
    ("max_count", "dtype"), [(255, "u1"), (4095, "u2"), (16000, "f4"), (65535, "u2"), (2**20 - 1, "i4")]
)
def test_saturation_is_masked_and_reported_at_any_bit_depth(make_scan, modality, max_count, dtype):
    bright = make_scan(modality, photons=min(max_count * 20, 2e4))
    scale = 1.2 * max_count / np.quantile(bright.projections, 0.99)
    scan = transform_stacks(bright, lambda frames: np.minimum(np.rint(frames * scale), max_count).astype(dtype))
    actual = PreprocessedScan(scan)
    assert "saturated" in actual.warnings and actual.masked[scan.projections == max_count].all()
    assert actual.masked[scan.projections < max_count].mean() < 0.002


def test_constant_air_is_reported_as_noise_free_data(simulate):
    simulation = simulate()
    actual = PreprocessedScan(
        ctvp.Scan(np.rint(5000 * np.exp(-simulation.compute_line_integrals())), simulation.scan.angles)
    )
    assert "exactly 5000" in actual.warnings and actual.masked.mean() < 1e-4


def test_saturation_of_only_the_flats_is_reported(make_scan):
    scan = transform_stacks(make_scan("counts"), lambda frames: np.minimum(1.8 * frames, 16383).astype("u2"), ["flats"])
    assert "flats' pixels at 16383" in PreprocessedScan(scan).warnings


def test_hot_pixels_are_masked_without_a_warning(make_scan):
    clean, hot = make_scan("counts"), np.random.default_rng(0).random((36, 20, 64)) < 0.005
    assert_masked(insert_sentinel(clean, hot, 16383, "u2", ["projections"]), clean, hot)


def test_missing_darks_give_a_note_and_bright_darks_a_warning(make_scan):
    scan = make_scan("counts", attenuation=3)
    assert (
        "missing darks" in PreprocessedScan(replace(scan, darks=None)).notes
        and "darks" not in PreprocessedScan(scan).notes
    )
    assert "below the darks" in PreprocessedScan(replace(scan, darks=scan.darks + 1500)).warnings


@pytest.mark.parametrize("quantile", [0.15, 0.5, 1])
def test_darks_brighter_than_the_sample_give_a_warning_without_flats(make_scan, quantile):
    scan = make_scan("counts", attenuation=3)
    darks = scan.darks - scan.darks.mean() + np.quantile(scan.projections, quantile)
    assert "below the darks" in PreprocessedScan(replace(scan, flats=None, darks=darks)).warnings


@pytest.mark.parametrize("ratio", [0.1, 0.5, 4])
def test_flats_of_another_exposure_give_the_clean_result(make_scan, ratio):
    clean = make_scan("counts")
    actual, expected = (
        PreprocessedScan(replace(clean, flats=100 + ratio * (clean.flats - 100.0))),
        PreprocessedScan(clean),
    )
    np.testing.assert_allclose(
        actual.integrals - actual.statistics.air_level, expected.integrals - expected.statistics.air_level, atol=2e-3
    )
    assert "another exposure" in actual.notes and "exposure" not in expected.notes and not actual.warnings


def test_flats_and_darks_may_be_partly_masked(make_scan):
    clean, masked_columns = make_scan("counts"), np.arange(64) // 12 == 3
    scan = transform_stacks(
        clean, lambda frames: np.ma.array(frames, mask=np.broadcast_to(masked_columns, frames.shape)), STACKS[1:]
    )
    assert_masked(scan, clean, masked_columns)


@settings(max_examples=40, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 10**6),
    modality=st.sampled_from(["counts", "bright field", "emission", "dark field"]),
    phantom=st.sampled_from(list_phantom_names()),
    photons=st.sampled_from([0.3, 3, 30, 200, 3500, 6e4, np.inf]),
    rows=st.sampled_from([1, 3, 16]),
    radius=st.sampled_from([6, 20, 45]),
    jitter=st.sampled_from([0, 1]),
)
def test_clean_scans_report_no_defect(make_scan, seed, modality, phantom, photons, rows, radius, jitter):
    scan = make_scan(
        modality, seed, views=20, phantom=phantom, photons=photons, rows=rows, radius=radius, shift_jitter=jitter
    )
    actual = PreprocessedScan(scan, "linear" if modality in ("emission", "dark field") else "transmission")
    messages = actual.notes + actual.warnings
    if photons < 1:  # the flats of so few photons are at the dark level in many pixels, which are masked
        messages = messages.replace(RawValueWarning.MANY_PIXELS_MASKED.value.partition("%")[2], "")
    assert [keyword for keyword in DEFECT_KEYWORDS if keyword in messages] == []


@pytest.mark.parametrize("backend", ["sparse", "fourier"])
@pytest.mark.parametrize("signal", ["linear", "transmission"])
@pytest.mark.parametrize("texture", [0, 1])
def test_noise_free_blocks_with_flat_tops_are_not_masked(backend, signal, texture):
    volume, angles = np.zeros((20, 40, 40)), np.arange(24) * np.pi / 24
    volume[3:8, 10:30, 12:28] = volume[11:17, 14:24, 8:30] = 0.03
    volume *= 1 + texture * np.random.default_rng(0).random(volume.shape)
    integrals = ctvp.Projector(ctvp.Geometry(angles, (20, 40)), backend) @ volume
    actual = PreprocessedScan(ctvp.Scan(integrals if signal == "linear" else 1000 * np.exp(-integrals), angles), signal)
    assert not actual.masked.any() and not actual.warnings


@pytest.mark.parametrize("sign", [1, -1])
def test_signed_signal_with_air_at_zero_has_no_offset(make_scan, sign):
    scan = transform_stacks(
        make_scan("dark field", photons=2e4), lambda frames: (sign * (frames.astype(int) - 500)).astype("i2")
    )
    assert "signed" not in PreprocessedScan(scan).notes


@pytest.mark.parametrize(
    "name", ["scans/tooth.h5", "scans/drifting_stxm.nxs", "scans/needle.mrc", "scans/cell.h5", "layouts/als.h5"]
)
def test_measured_scans_report_no_defect(data_dir, name):
    actual = PreprocessedScan(ctvp.read_scan(data_dir / name))
    assert not actual.warnings and actual.masked.mean() < 0.002
    assert [keyword for keyword in DEFECT_KEYWORDS[:-1] if keyword in actual.notes] == []


def test_raw_needle_has_its_true_counts(data_dir):
    scan = ctvp.read_scan(data_dir / "scans/raw_needle.mrc")
    actual = PreprocessedScan(scan)
    assert not actual.warnings and actual.masked.mean() < 1e-4
    upright = np.rot90(scan.projections, -1, (1, 2))  # its axis lies along the rows
    np.testing.assert_array_equal(actual.integrals[~actual.masked], upright[~actual.masked] + 32768.0)
