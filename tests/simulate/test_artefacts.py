"""Simulated beam, detector and sample artefacts, against closed forms and dense point sampling."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from scipy import stats

from ctvp.cli import run_command
from ctvp.errors import InputError
from ctvp.geometry import Geometry
from ctvp.simulate import Experiment, simulate_scan
from ctvp.simulate.cloud import Cloud
from ctvp.simulate.deformation import Deformation
from ctvp.simulate.shapes import Sample

pytestmark = pytest.mark.slow

NOISE_FREE = Experiment(views=24, rows=16, columns=48, shift_jitter=1, centre=2.5, photons=np.inf)


def simulate_transmission(**changes):
    scan = simulate_scan(replace(NOISE_FREE, **changes)).scan
    return (scan.projections - 100.0) / (scan.flats[0] - 100.0)


def test_seeded_scan_matches_reference_checksums():
    artefacts = {
        "zingers": 0.01,
        "dead_pixels": 0.02,
        "stripes": 0.03,
        "ruined": 0.2,
        "flicker": 0.1,
        "background": 0.2,
    }
    scan = simulate_scan(replace(NOISE_FREE, photons=1e4, **artefacts), seed=3).scan
    assert [int(frames.sum()) for frames in (scan.projections, scan.flats, scan.darks)] == [
        111592268,
        141017421,
        1536043,
    ]


def test_scintillator_blurs_signal_and_photon_noise_but_not_read_noise():
    width, read_noise = 1.2, 15
    experiment = replace(
        NOISE_FREE, rows=60, columns=90, views=1, scintillator=width, read_noise=read_noise, photons=1e4
    )
    flats = simulate_scan(experiment).scan.flats[:, 6:-6, 6:-6] - 100.0
    noise = (flats - flats.mean(axis=0)) * np.sqrt(20 / 19)
    for lag in range(4):
        expected = flats.mean() / (4 * np.pi * width**2) * np.exp(-((lag / width) ** 2) / 4) + read_noise**2 * (
            lag == 0
        )
        actual = [np.mean(noise * np.roll(noise, lag, axis)) for axis in (1, 2)]
        np.testing.assert_allclose(actual, expected, atol=25)

    def compute_profile_variance(deviation):
        counts = (
            simulate_scan(replace(NOISE_FREE, emission=True, scintillator=deviation)).scan.projections[0].sum(axis=0)
        )
        return np.cov(np.arange(48), aweights=counts, ddof=0)

    assert compute_profile_variance(width) - compute_profile_variance(0) == pytest.approx(width**2, rel=0.01)


def test_scintillator_does_not_blur_zingers_or_dead_pixels():
    assert (
        np.mean(simulate_transmission(scintillator=1, zingers=0.02) > simulate_transmission(scintillator=1) + 0.01)
        < 0.025
    )
    flat = simulate_scan(replace(NOISE_FREE, scintillator=1, dead_pixels=0.1)).scan.flats[0]
    assert np.mean(flat == 100) == pytest.approx(0.1, rel=0.4)


@pytest.mark.parametrize("deviation", [0.2, 0.7])
def test_beam_hardening_matches_sum_over_spectrum(deviation):
    coefficients = stats.gamma(deviation**-2, scale=deviation**2).ppf((np.arange(400) + 0.5) / 400)
    integrals = simulate_scan(replace(NOISE_FREE, attenuation=3)).compute_line_integrals()[0]
    expected = np.exp(-integrals[..., None] * coefficients).mean(axis=-1)
    np.testing.assert_allclose(simulate_transmission(attenuation=3, hardening=deviation)[0], expected, atol=5e-4)


@pytest.mark.parametrize("rows", [1, 16])
def test_beam_drift_is_cubic_and_varies_between_views(rows):
    log_gain = np.log(simulate_transmission(rows=rows, beam_drift=0.05) / simulate_transmission(rows=rows))
    assert np.sqrt(np.mean(log_gain**2)) == pytest.approx(0.05, rel=0.03)
    assert np.abs(np.diff(log_gain, 4, axis=2)).max() < 1e-5
    assert 0.01 < np.diff(log_gain, axis=0).std() < 0.04


def test_emission_is_poisson_counts_of_the_line_integrals():
    simulation = simulate_scan(replace(NOISE_FREE, emission=True, photons=50, background=0.1))
    mean = 50 * (simulation.compute_line_integrals() + 0.1)
    standardised = (simulation.scan.projections - mean) / np.sqrt(mean)
    np.testing.assert_allclose([standardised.mean(), standardised.std()], [0, 1], atol=0.03)
    assert simulation.scan.flats is simulation.scan.darks is None


@pytest.mark.parametrize(("beam_absorption", "self_absorption"), [(0, 3), (2, 0), (1, 2)])
@pytest.mark.parametrize("rows", [1, 12])
def test_self_absorption_matches_point_sampling(tmp_path, beam_absorption, self_absorption, rows):
    rod = "{{ centre = [{}, {}, 0], axes = [{r}, {r}, inf], density = {} }}"
    (tmp_path / "rods.toml").write_text(f"ellipsoids = [{rod.format(0, 0, 1, r=1)}, {rod.format(0.3, 0.4, 2, r=0.3)}]")
    options = {"emission": True, "beam_absorption": beam_absorption, "self_absorption": self_absorption}
    simulation = simulate_scan(replace(NOISE_FREE, phantom=tmp_path / "rods.toml", rows=rows, **options))
    for view in (2, 17):
        angle, coordinates = simulation.geometry.angles[view], (np.arange(480) + 0.5) / 10 - 24
        a, b = np.meshgrid(coordinates - simulation.geometry.shift_u[view], coordinates)
        points = (a + 1j * b) * np.exp(1j * angle) / 16
        increments = ((abs(points) < 1) + 2 * (abs(points - 0.3 - 0.4j) < 0.3)) / 32 / 10
        optical_depth = (
            beam_absorption * increments.cumsum(axis=0) + self_absorption * increments[:, ::-1].cumsum(axis=1)[:, ::-1]
        )
        expected = (increments * np.exp(-optical_depth)).sum(axis=0).reshape(48, 10).mean(axis=1)
        actual = simulation.scan.projections[view] / 1e4
        assert np.sqrt(np.mean((actual - expected) ** 2)) < 0.015 * expected.max()


def test_cloud_matches_sum_of_gaussian_shapes():
    rng = np.random.default_rng(0)
    centres, widths, masses = rng.uniform(-7, 7, (9, 3)), rng.uniform(0.6, 3, 9), rng.uniform(1, 2, 9)
    peaks = masses / (widths * np.sqrt(2 * np.pi)) ** 3
    shapes = Sample(centres, np.eye(3) / widths[:, None, None] ** 2, peaks, np.ones(9, bool))
    cloud = replace(shapes, densities=0 * peaks, cloud=Cloud(centres, widths, masses))
    geometry = Geometry([0.9], (11, 14), shift_u=0.6, shift_v=-0.3, roll=0.3, pitch=-0.4)
    np.testing.assert_allclose(cloud.project(geometry, 0), shapes.project(geometry, 0), atol=1e-6)
    for index in range(6):
        np.testing.assert_allclose(cloud.voxelise((6, 13, 12), index), shapes.voxelise((6, 13, 12), index), atol=1e-6)


def test_texture_has_requested_mean_density_and_no_constant_regions():
    interior = (
        simulate_scan(replace(NOISE_FREE, phantom="cloudy-pillar", views=1)).compute_volume()[:, 17:31, 16:32] * 32
    )
    assert interior.mean() == pytest.approx(1, rel=0.15)
    assert np.mean(np.abs(np.diff(interior)) < 0.01) < 0.05


@pytest.mark.parametrize("seed", range(4))
def test_deformation_has_requested_amplitude_and_is_not_affine(seed):
    experiment = replace(NOISE_FREE, phantom="clouds", views=1, deformation=3)
    sample, deformation = simulate_scan(experiment, seed).sample, Deformation(experiment, np.random.default_rng(seed))
    displacements = (
        deformation.deform_sample(sample, 0.5).cloud.centres - deformation.deform_sample(sample, -0.5).cloud.centres
    )
    assert np.linalg.norm(displacements, axis=1).max() == pytest.approx(3, rel=0.08)
    affine = np.column_stack([sample.cloud.centres, np.ones(len(displacements))])
    assert np.std(displacements - affine @ np.linalg.lstsq(affine, displacements)[0]) > 0.2


def test_deformation_conserves_mass_and_vanishes_at_central_view():
    deformed, rigid = (
        -np.log(simulate_transmission(views=9, rows=30, half_height=8, deformation=amplitude)) for amplitude in (3, 0)
    )
    np.testing.assert_allclose(deformed.sum(axis=(1, 2)), rigid.sum(axis=(1, 2)), rtol=2e-3)
    differences = np.abs(deformed - rigid).max(axis=(1, 2))
    assert differences[4] == 0 < 0.1 < differences[[0, -1]].min()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"self_absorption": 1}, "only with emission"),
        ({"emission": True, "hardening": 0.5}, "only without emission"),
        ({"emission": "no"}, "True or False"),
        ({"deformation": 40}, "at most 16 pixels"),
    ],
)
def test_invalid_options_raise_input_error(change, message):
    with pytest.raises(InputError, match=message):
        replace(NOISE_FREE, **change)


def test_command_writes_emission_scan(tmp_path):
    options = "--views 4 --rows 3 --columns 16 --emission --self-absorption 2 --phantom clouds --quiet"
    assert run_command(["simulate", "-o", str(tmp_path / "scan.h5"), *options.split()]) == 0
    with h5py.File(tmp_path / "scan.h5") as file:
        assert set(file["exchange"]) == {"data", "theta"}
