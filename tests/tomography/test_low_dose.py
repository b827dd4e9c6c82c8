"""Tilt series at a cryo dose, simulated from Gaussian blobs and a contrast transfer function."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import ctvp
from ctvp.errors import CtvpWarning
from ctvp.geometry.frames import compute_projection_matrices
from ctvp.geometry.parameters import ANGLE
from ctvp.geometry.sample_plane import SamplePlane
from ctvp.tomography.calibration.angular_range import update_angular_range
from ctvp.tomography.calibration.estimate import Estimate
from ctvp.tomography.calibration.pyramid import Pyramid
from ctvp.tomography.execution.memory import MemoryBudget
from ctvp.tomography.execution.runtime import Runtime
from ctvp.tomography.model.parameter_set import build_parameters
from ctvp.tomography.model.planning import split_evenly
from ctvp.tomography.model.subproblem import CoarseViews
from ctvp.tomography.model.support import ScanModel
from ctvp.tomography.pipeline import select_parameters
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.initial_geometry.plane_model import PlaneModel
from ctvp.tomography.preprocessing.initial_geometry.registration import BandpassView, register_views
from ctvp.tomography.preprocessing.scan_statistics import estimate_scan_statistics
from ctvp.tomography.reconstruction import VolumePlan, iterate_slabs
from ctvp.tomography.settings import Settings
from ctvp.tomography.supports import build_scan_model
from ctvp.tomography.supports.planar import PlanarSupport
from ctvp.tomography.supports.planar_tracking import ViewTracker

pytestmark = pytest.mark.slow

SIZE, THICKNESS, DOSE = 80, 20, 1000
LEVEL_PLANE = SamplePlane((0, 1, 0), THICKNESS)


@cache
def simulate_series(snr, max_tilt=60, bead_count=0, exposure_power=0, blob_width=1.0, roll=0.0, view_count=31):
    """Return the scan and its geometry. `snr` is the variance of the untilted texture over that of the noise."""
    rng, angles = np.random.default_rng(0), np.deg2rad(np.linspace(-max_tilt, max_tilt, view_count))
    shift_u, shift_v = rng.normal(0, 2, (2, view_count))
    geometry = ctvp.Geometry(angles, (SIZE, SIZE), shift_u=shift_u, shift_v=shift_v, roll=roll)
    blobs = rng.uniform(-0.5, 0.5, (1500, 3)) * [3 * SIZE, THICKNESS, 1.5 * SIZE]
    beads = rng.uniform(-0.4, 0.4, (bead_count, 3)) * SIZE
    beads[:, 1] = np.sign(beads[:, 0] + 8 * beads[:, 2]) * THICKNESS / 2  # their mean depth has a slope

    def project(points, width):
        offsets = np.arange(SIZE) - geometry.project_points(points)[..., None]
        profiles = np.exp(-np.minimum(offsets**2 / (2 * width**2), 30), dtype=np.float32)
        return profiles[:, :, 1].mT @ profiles[:, :, 0]

    frequency = np.fft.fftfreq(SIZE)
    transfer = np.sin(0.3 + 10 * (frequency**2 + frequency[:, None] ** 2))
    images = np.fft.ifft2(np.fft.fft2(project(blobs, blob_width)) * transfer).real
    images = images * np.sqrt(snr / DOSE) / images[view_count // 2].std() + 0.2 * project(beads, 1.5)
    paths = 1 / np.cos(angles)[:, None, None]
    return ctvp.Scan(rng.poisson(DOSE * paths**exposure_power * np.exp(-images - 0.2 * paths)), angles), geometry


@pytest.mark.parametrize(
    "options",
    [{"snr": 0.08}, {"snr": 0.3, "max_tilt": 12}, {"snr": 0.3, "exposure_power": 1.5}],
    ids=["faint", "low tilt", "rising exposure"],
)
def test_series_is_recognised_as_flat_and_as_transmission(options):
    statistics = estimate_scan_statistics(simulate_series(**options)[0], None)
    assert statistics.sample_plane and statistics.corrections.signal == "transmission"
    assert not statistics.is_empty and not statistics.warnings


def test_series_is_flat_where_beads_dominate_the_views_and_miss_their_edges():
    scan, geometry = simulate_series(0.3)
    offsets = np.arange(SIZE) - geometry.project_points(np.diag([10, 5, 10]))[..., None]
    profiles = np.exp(-(offsets**2) / 8)
    frames = scan.projections * np.exp(-0.7 * profiles[:, :, 1].mT @ profiles[:, :, 0])
    assert estimate_scan_statistics(ctvp.Scan(frames, scan.angles), None).sample_plane


def test_tilt_axis_is_found_where_most_pairs_do_not_match():
    statistics = estimate_scan_statistics(simulate_series(0.06, roll=np.deg2rad(-50))[0], None)
    assert np.rad2deg(statistics.roll) + statistics.frame_transform.rotation_degrees == pytest.approx(-50, abs=4)


def test_series_without_a_sample_is_empty():
    assert estimate_scan_statistics(simulate_series(0)[0], None).is_empty


def test_views_are_tracked_where_most_pairs_do_not_match():
    scan, geometry = simulate_series(0.06)
    views = [BandpassView.from_frame(np.log(frame), frame > 0) for frame in scan.projections]
    maps = PlaneModel(LEVEL_PLANE, geometry, np.ones(2)).plane_maps
    pairs = [register_views(views[n], views[n + 1], maps[n : n + 2]) for n in range(len(views) - 1)]
    assert np.mean([pair.is_significant_match for pair in pairs]) < 0.5
    translations, is_valid, is_linked = ViewTracker(views, maps, geometry.angles).track(np.arange(len(views)))
    assert is_valid.all() and is_linked.all()
    errors = (maps @ translations[:, :, None])[:, :, 0] - np.column_stack([geometry.shift_u, geometry.shift_v])
    matrices = compute_projection_matrices(geometry).reshape(-1, 3)
    assert np.std(errors.ravel() - matrices @ np.linalg.lstsq(matrices, errors.ravel())[0]) < 0.5


def test_views_agree_best_at_the_true_tilt_axis():
    scan, geometry = simulate_series(0.15)
    views = [BandpassView.from_frame(np.log(frame), frame > 0) for frame in scan.projections]
    true, wrong = (
        ViewTracker(views, PlaneModel(LEVEL_PLANE, geometry.replace(roll=roll), np.ones(2)).plane_maps, geometry.angles)
        for roll in (0, np.deg2rad(10))
    )
    assert true.measure_agreement(np.arange(len(views))) > wrong.measure_agreement(np.arange(len(views)))


def test_beads_on_both_faces_give_no_slope_and_lie_inside_the_plane():
    scan, geometry = simulate_series(0.15, bead_count=10)
    views = CoarseViews(estimate_scan_statistics(scan, "transmission", roll=0.0), Binning())
    sloping = LEVEL_PLANE.with_slopes(np.array([0.1, 0, 0.2]), 10, 0)
    start = PlanarSupport.from_statistics(replace(views.statistics, sample_plane=sloping))
    plane = start.refine(views, build_parameters(geometry, 0.0), np.ones(len(geometry))).sample_plane
    assert np.abs(plane.slopes).max() < 0.07 and plane.thickness > THICKNESS + 2 * abs(plane.height)


@pytest.mark.parametrize(
    ("thickness", "factor"), [(0.7 * THICKNESS, 1.0), (1.4 * THICKNESS, 1.08)], ids=["beads outside", "refuted range"]
)
def test_search_of_a_faint_series_ends_at_the_nominal_tilt_range(thickness, factor):
    scan, geometry = simulate_series(0.15, bead_count=10)
    statistics, level = estimate_scan_statistics(scan, "transmission", roll=0.0), Binning(2, 2)
    support = PlanarSupport(replace(LEVEL_PLANE, thickness=thickness), is_faint=True, is_low_dose=True)
    model, x = ScanModel(statistics, support), build_parameters(geometry.replace(angles=factor * scan.angles), 0.0)
    estimate = replace(Estimate.from_parameters(x, np.ones(len(x))), range_factor=factor)
    parameters = select_parameters(model, Settings(), estimate, SIZE)
    pyramid = Pyramid(model, CoarseViews(statistics, level), level, parameters, x, MemoryBudget(None), Runtime())
    estimate = update_angular_range(pyramid, level, pyramid.estimate_spectrum(level, x, estimate.weights), estimate)
    np.testing.assert_allclose(estimate.x[:, ANGLE], scan.angles, atol=1e-9)


def test_volume_of_a_faint_series_extends_past_the_fitted_surfaces():
    scan, geometry = simulate_series(0.15, bead_count=10)
    result = ctvp.reconstruct(scan, geometry=geometry, calibrate="none", method="fbp", threads=1)
    assert 1.5 * THICKNESS < result.volume.shape[1] < 3 * THICKNESS


@pytest.mark.parametrize(("blob_width", "expected"), [(0.6, True), (2.5, False)])
def test_finest_level_is_used_only_if_it_adds_detail(blob_width, expected):
    scan, geometry = simulate_series(0.5, blob_width=blob_width)
    statistics, support = estimate_scan_statistics(scan, "transmission", roll=0.0), PlanarSupport(LEVEL_PLANE, True)
    assert support.has_finer_detail(statistics, geometry, np.ones(len(geometry)), Binning()) == expected


@pytest.mark.parametrize("offset", [-25, 12])
def test_volume_covers_the_untilted_view_of_an_offset_axis(offset):
    geometry = ctvp.Geometry(np.linspace(-1, 1, 21), (40, 100), shift_u=offset)
    width = PlanarSupport(LEVEL_PLANE).compute_volume_shape(geometry, Binning(2, 2))[2]
    left, right = geometry.project_points([[-width, 0, 0], [width, 0, 0]])[10, :, 0]
    assert -10 < max(left, 99 - right) <= 0


@pytest.mark.parametrize("method", ["tv", "fbp"])
def test_slabs_join_without_a_seam(method, monkeypatch):
    scan, geometry = simulate_series(3, roll=0.24, view_count=15)
    thickening = np.exp(-0.5 * np.linspace(0, 1, SIZE)[:, None] ** 2)  # each slab has another mean
    scan = ctvp.Scan(scan.projections * thickening, scan.angles)
    statistics = estimate_scan_statistics(scan, "transmission", roll=0.24, thickness=THICKNESS)
    x, volumes = build_parameters(geometry, 0.0), []
    plan = VolumePlan(build_scan_model(statistics), x, np.ones(len(x)), Settings(method=method, bin=2))
    plan.fit_background_and_noise(False, {}, "")
    for height in (SIZE, SIZE // 4):
        monkeypatch.setattr("ctvp.tomography.model.planning.split_evenly", lambda n, _, h=height: split_evenly(n, h))
        volumes.append(np.concatenate([slab for _, slab in iterate_slabs(plan, 0, Runtime())]))
    # Pairs of slices are averaged, as the interpolation of a block's rows rings at the Nyquist frequency.
    whole, split = (
        np.diff(volume[SIZE // 4 - 2 : SIZE // 4 + 2].reshape(2, 2, -1).mean(axis=1), axis=0) for volume in volumes
    )
    assert 0 < np.linalg.norm(split - whole) < 0.1 * np.linalg.norm(whole)


def test_views_that_do_not_overlap_the_rest_give_a_warning():
    scan, _ = simulate_series(10, view_count=15)
    frames = np.concatenate([scan.projections[:8, :32, 24:56], scan.projections[8:, -32:, 24:56]])
    with pytest.warns(CtvpWarning) as caught:
        ctvp.reconstruct(ctvp.Scan(frames, scan.angles), calibrate="shift_u", thickness=THICKNESS, method="fbp")
    assert any("do not match the rest" in str(warning.message) for warning in caught)
