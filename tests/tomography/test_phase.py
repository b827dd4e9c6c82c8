"""Complex, wrapped and unwrapped phase, compared with the delays that generated it."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import ctvp
from ctvp.simulate import Experiment, simulate_scan
from ctvp.tomography.preprocessing.scan_statistics import estimate_scan_statistics

pytestmark = pytest.mark.slow

VIEW_COUNT, ROW_COUNT, COLUMN_COUNT, NOISE = 10, 45, 71, 0.03
ANGLES = np.arange(VIEW_COUNT) * np.pi / VIEW_COUNT
V, U = np.mgrid[:ROW_COUNT, :COLUMN_COUNT]
FORMS = {
    "complex": lambda phase: np.exp(1j * phase),
    "wrapped": lambda phase: phase % (2 * np.pi),
    "unwrapped": np.copy,
}


def make_pillar(radius=20):
    radial_offset = U - 35 - 3 * np.cos(ANGLES)[:, None, None]
    return 14 * np.clip(1 - (radial_offset / radius) ** 2, 0, 1) ** 1.5 * (1 + 0.1 * np.sin(V / 4))


def simulate_phase(delay, seed=0):
    rng = np.random.default_rng(seed)
    offset, slope_u, slope_v = rng.normal(0, 15, (3, VIEW_COUNT, 1, 1))
    return offset + slope_u * U / COLUMN_COUNT + slope_v * V / ROW_COUNT / 2 - delay + rng.normal(0, NOISE, delay.shape)


def read_delays(frames, signal="phase"):
    statistics = estimate_scan_statistics(ctvp.Scan(frames, ANGLES), signal, roll=0.0)
    return statistics.corrections.scan.projections[:, :], statistics


def compute_rms_errors(delays, expected):
    return np.sqrt(np.nanmean((delays - expected) ** 2, axis=(1, 2)))


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("form", FORMS)
def test_delay_is_recovered_under_large_ramps_for_either_sign(form, sign):
    delays, statistics = read_delays(
        FORMS[form](sign * simulate_phase(make_pillar())), "phase" if form == "unwrapped" else None
    )
    assert np.isfinite(delays).all() and compute_rms_errors(delays, make_pillar()).max() < 1.1 * NOISE
    assert statistics.has_air and not statistics.warnings
    assert form == "unwrapped" or "taken as phase" in statistics.notes[0]


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("border", ["random", "zero", "nan"])
def test_borders_of_any_width_and_gaps_are_masked(form, border):
    rng, frames = np.random.default_rng(1), FORMS[form](simulate_phase(make_pillar()))
    masked = np.array([(view % 4 > U) | (U >= COLUMN_COUNT - 5) | (view % 3 >= V) for view in range(VIEW_COUNT)])
    border_values = {"random": FORMS[form](rng.uniform(-np.pi, np.pi, masked.sum())), "zero": 0, "nan": np.nan}
    frames[masked], frames[:, 20:22] = border_values[border], np.nan
    delays, statistics = read_delays(frames)
    assert np.isnan(delays[masked]).mean() > 0.98 and np.isfinite(delays[~masked]).mean() > 0.85
    assert compute_rms_errors(np.where(masked, np.nan, delays), make_pillar()).max() < 1.5 * NOISE and not any(
        statistics.truncated_edges
    )


def test_noisy_border_produces_no_residues():
    experiment = Experiment(
        phase="complex", photons=120, unlit=4, views=VIEW_COUNT, rows=ROW_COUNT, columns=COLUMN_COUNT
    )
    statistics = read_delays(simulate_scan(experiment).scan.projections)[1]
    assert not any(statistics.truncated_edges) and not any("vortices" in note for note in statistics.notes)


def test_any_rows_match_the_whole_view_and_little_state_is_stored():
    frames = np.exp(1j * simulate_phase(make_pillar())).astype(np.complex64)
    frames[:, 30:34, 20:50] = np.nan
    expected, statistics = read_delays(frames)
    delays = pickle.loads(pickle.dumps(statistics.corrections.scan.projections))
    for index in (np.s_[:, :1], np.s_[2:5, 31:33], np.s_[3:4, 32:], np.s_[:, :, 60:66]):
        np.testing.assert_array_equal(delays[index], expected[index])
    assert len(pickle.dumps(delays.analyses)) < frames.nbytes / 50


def test_residues_are_masked_and_their_views_reported():
    points, frames = U + 1j * V, np.exp(1j * simulate_phase(make_pillar()))
    frames[3] *= np.exp(1j * np.angle((points - (30.4 + 20.5j)) / (points - (33.6 + 21.5j))))
    frames[6] *= np.tanh(np.abs(points - (35 + 22j)) / 12) * np.exp(
        1j * np.angle(points - (35 + 22j))
    )  # with a dark core
    delays, statistics = read_delays(frames)
    assert np.isnan(delays[3, 20:23, 29:36]).all() and np.nanmax(np.abs(delays - make_pillar())) < 0.25
    assert np.isnan(delays[6]).all() and np.isfinite(np.delete(delays, [3, 6], axis=0)).all()
    assert "masked in view 3," in (notes := " ".join(statistics.notes)) and "corrupt all of view 6," in notes


def test_dipoles_of_any_length_do_not_distort_their_views():
    rng, points = np.random.default_rng(0), U + 1j * V
    positive = rng.uniform(25, 45, (VIEW_COUNT, 1, 1)) + 1j * rng.uniform(18, 26, (VIEW_COUNT, 1, 1))
    negative = positive + np.geomspace(2.5, 15, VIEW_COUNT)[:, None, None] * np.exp(
        2j * np.pi * rng.random(positive.shape)
    )
    delays, _ = read_delays(
        np.exp(1j * (simulate_phase(make_pillar() / 2) + np.angle((points - positive) / (points - negative))))
    )
    assert compute_rms_errors(delays, make_pillar() / 2).max() < 1.3 * NOISE and np.isfinite(delays).mean() > 0.97


def test_undersampled_phase_gives_a_warning():
    assert any(
        "full of phase vortices" in text
        for text in read_delays(np.exp(1j * simulate_phase(2.5 * make_pillar())))[1].warnings
    )


def test_air_on_one_side_determines_the_ramps():
    expected = np.pad(make_pillar(), ((0, 0), (0, 0), (28, 0)))[:, :, :COLUMN_COUNT]
    delays, statistics = read_delays(np.exp(1j * simulate_phase(expected)))
    assert compute_rms_errors(delays, expected).max() < 1.3 * NOISE and statistics.truncated_edges == (False, True)


def test_nan_border_is_not_mistaken_for_air():
    frames = simulate_phase(make_pillar(radius=50) / 4)
    frames[:, :, :6] = frames[:, :, -6:] = np.nan
    statistics = read_delays(frames)[1]
    assert (
        all(statistics.truncated_edges)
        and not statistics.has_air
        and any("No air is seen" in note for note in statistics.notes)
    )


def test_complex_frames_as_linear_and_random_phase_are_rejected():
    with pytest.raises(ctvp.InputError, match="complex, so their signal is phase"):
        read_delays(np.exp(1j * simulate_phase(make_pillar())), "linear")
    with pytest.raises(ctvp.InputError, match="no view holds a phase"):
        read_delays(np.random.default_rng(0).uniform(-np.pi, np.pi, (VIEW_COUNT, ROW_COUNT, COLUMN_COUNT)))


def test_interlaced_scan_recovers_poses_and_grey_values():
    options = {"ramps": 10, "unlit": 2, "photons": 400, "shift_jitter": 1, "centre": 2}
    simulation = simulate_scan(Experiment(phase="complex", attenuation=4, views=48, rows=24, columns=48, **options), 1)
    order = np.arange(48).reshape(-1, 4).T.ravel()
    result = ctvp.reconstruct(simulation.scan.projections[order], simulation.scan.angles[order])
    assert simulation.residual(result.geometry[np.argsort(order)]) < 0.06 and result.verdict.grade == "improved"
    assert result.volume.sum() == pytest.approx(simulation.compute_volume().sum(), rel=0.03)


def test_laminography_of_a_phase_sample():
    size = {"views": 40, "rows": 36, "columns": 48, "thickness": 8, "attenuation": 4}
    experiment = Experiment.of_plate("laminography", phase="complex", ramps=6, photons=2000, shift_jitter=1, **size)
    simulation = simulate_scan(experiment, 1)
    result = ctvp.reconstruct(
        replace(simulation.scan, axis="vertical"), pitch=experiment.pitch, calibrate="shift_u,shift_v", method="tv"
    )
    assert simulation.residual(result.geometry) < 0.06 and result.verdict.grade == "improved"
    middle = len(result.volume) // 2
    inner = np.s_[middle - 3 : middle + 3, 16:-16, 16:-16]
    assert (
        np.corrcoef(result.volume[inner].ravel(), simulation.compute_volume(result.volume.shape)[inner].ravel())[0, 1]
        > 0.8
    )
