"""The final volume: its grey values, its regularisation weight, and its division into slabs."""

import re

import numpy as np
import pytest

import ctvp
from ctvp.tomography.execution.runtime import Runtime
from ctvp.tomography.model.parameter_set import build_parameters
from ctvp.tomography.model.planning import BlockPlanner
from ctvp.tomography.preprocessing.scan_statistics import estimate_scan_statistics
from ctvp.tomography.reconstruction import VolumePlan, iterate_slabs
from ctvp.tomography.settings import METHODS, Settings
from ctvp.tomography.supports import build_scan_model

pytestmark = pytest.mark.slow

DEGREE = np.pi / 180


def reconstruct_with_true_geometry(simulation, **options):
    return ctvp.reconstruct(simulation.scan, geometry=simulation.geometry, calibrate="none", **options).volume


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("column_count", "span_degrees", "binning"), [(64, 180, 1), (75, 360, 1), (97, 180, 2)])
def test_uniform_disc_is_reconstructed_with_its_attenuation(method, column_count, span_degrees, binning):
    attenuation, u = 0.02, np.arange(column_count) - (column_count - 1) / 2
    sinogram = np.tile(attenuation * 2 * np.sqrt(np.maximum(22**2 - u**2, 0)), (90, 1))
    angles = np.arange(90) * span_degrees / 90 * DEGREE
    volume = ctvp.reconstruct(sinogram, angles, method=method, calibrate="none", bin=binning).volume
    centre = (volume.shape[2] - 1) / 2
    radius = np.hypot(*np.ogrid[-centre : centre + 1, -centre : centre + 1]) * binning
    assert volume[0, radius < 17].mean() == pytest.approx(attenuation * binning, rel=0.02)
    assert abs(volume[0, (radius > 27) & (radius < 30)].mean()) < 0.02 * attenuation * binning


@pytest.mark.parametrize("photons", [300, 1e5])
def test_default_tv_weight_is_near_optimal(simulate, distance, photons):
    simulation = simulate(photons=photons, rows=12)
    errors = {
        smoothing: distance(
            reconstruct_with_true_geometry(simulation, method="tv", smoothing=smoothing), simulation.compute_volume()
        )
        for smoothing in (0.25, 0.5, 1, 2, 4)
    }
    assert errors[1] < 1.15 * min(errors.values())


@pytest.mark.parametrize("scale", [1e-6, 1e6])
def test_volume_is_proportional_to_the_scale_of_the_data(simulate, distance, scale):
    simulation = simulate(rows=1)
    integrals = simulation.compute_line_integrals() + np.random.default_rng(0).normal(0, 0.02, (60, 1, 64))
    unscaled, scaled = (
        ctvp.reconstruct(integrals * factor, simulation.scan.angles, calibrate="none") for factor in (1, scale)
    )
    assert distance(scaled.volume / scale, unscaled.volume) < 1e-3


@pytest.mark.parametrize(
    ("method", "is_tilted"), [*((method, False) for method in METHODS), ("tv", True), ("fbp", True)]
)
def test_division_into_slabs_leaves_no_seams(simulate, monkeypatch, method, is_tilted):
    tilts = {"axis_roll": 2 * DEGREE, "tilt_jitter": DEGREE} if is_tilted else {}
    simulation = simulate(phantom="pillar", views=48, rows=37, columns=40, shift_jitter=1.5, **tilts)
    expected = reconstruct_with_true_geometry(simulation, method=method)
    monkeypatch.setattr(BlockPlanner, "find_max_block_size", lambda *_: 11)
    difference = reconstruct_with_true_geometry(simulation, method=method) - expected
    slice_errors = np.linalg.norm(difference, axis=(1, 2)) / np.linalg.norm(expected, axis=(1, 2))
    assert np.linalg.norm(difference) < 0.01 * np.linalg.norm(expected)
    assert 0 < slice_errors.max() < 0.02


def test_calibration_over_several_slabs_recovers_the_shifts(simulate, monkeypatch):
    simulation = simulate(phantom="pillar", rows=48, columns=96, shift_jitter=2, centre=3)
    monkeypatch.setattr("ctvp.tomography.model.planning.MAX_REGION_PIXELS", 200_000)
    monkeypatch.setattr("ctvp.tomography.calibration.level_reading.MAX_REGION_PIXELS", 200_000)
    monkeypatch.setattr("ctvp.tomography.calibration.pyramid._MAX_OVERVIEW_PIXELS", 50_000)
    geometry = ctvp.reconstruct(simulation.scan, calibrate="shift_u,shift_v", method="fbp").geometry
    assert np.std(geometry.shift_u - simulation.geometry.shift_u) < 0.03
    assert np.std(geometry.shift_v - simulation.geometry.shift_v) < 0.03


def test_error_for_insufficient_memory_suggests_a_sufficient_budget(simulate):
    scan = simulate(rows=4).scan
    with pytest.raises(ctvp.InputError, match="too small") as error:
        ctvp.reconstruct(scan, memory="100MB")
    min_megabytes = int(re.search(r"--memory (\d+)MB", str(error.value))[1])
    # The memory of the test process may grow by one rounding step between the two calls.
    assert ctvp.reconstruct(scan, memory=f"{min_megabytes + 50}MB").volume.shape == (4, 64, 64)


def test_progress_increases_within_a_single_slab(simulate):
    simulation, fractions = simulate(), []
    model = build_scan_model(estimate_scan_statistics(simulation.scan, None))
    x = build_parameters(simulation.geometry, 0.0)
    plan = VolumePlan(model, x, np.ones(len(x)), Settings())
    plan.fit_background_and_noise(False, {}, "")
    assert len(list(iterate_slabs(plan, 0, Runtime(progress=lambda _, fraction: fractions.append(fraction))))) == 1
    assert fractions == sorted(fractions) and len(set(fractions)) > 5 and (fractions[0], fractions[-1]) == (0, 1)
