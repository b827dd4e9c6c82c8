"""Tilt series and laminography, compared with the simulated ground truth and with brute-force references."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import ctvp
from ctvp.diagnostics.calibration import CalibrationNote
from ctvp.geometry.frames import compute_detector_axes
from ctvp.simulate import Experiment, simulate_scan
from ctvp.tomography.execution.runtime import Runtime
from ctvp.tomography.model.misfit import Misfit
from ctvp.tomography.model.parameter_set import build_parameters
from ctvp.tomography.model.problem import build_problem
from ctvp.tomography.model.regions import VolumeBlock, VolumeGrid
from ctvp.tomography.model.subproblem import CoarseViews, Subproblem
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.scan_statistics import estimate_scan_statistics
from ctvp.tomography.reconstruction import VolumePlan, iterate_slabs
from ctvp.tomography.settings import Settings
from ctvp.tomography.supports import build_scan_model
from ctvp.tomography.supports.sheared_grid import mask_interior_rays

DEGREE = np.pi / 180
SMALL_SCAN = {"rows": 63, "columns": 72, "thickness": 14, "shift_jitter": 2, "flicker": 0.03, "photons": 3000}
PRESETS = {
    "tilt-series": {"views": 31, "slope": 7 * DEGREE, "slope_about_x": -4 * DEGREE, "axis_roll": 4 * DEGREE},
    "laminography": {"views": 60, "pitch": -40 * DEGREE, "slope": 3 * DEGREE},
}


def simulate_flat_sample(preset, **overrides):
    return simulate_scan(Experiment.of_plate(preset, **SMALL_SCAN | PRESETS[preset] | overrides), seed=0)


def build_model_and_parameters(simulation, plane=None):
    """Return the model of the unrotated frames with `plane`, by default the true one, and the true parameters x."""
    pitch = float(simulation.geometry.pitch.mean())
    statistics = estimate_scan_statistics(simulation.scan, "transmission", pitch, roll=0.0)
    statistics = replace(statistics, sample_plane=plane or simulation.planar_support, air_level=0.0)
    return build_scan_model(statistics), build_parameters(simulation.geometry, 0.0)


def apply_high_pass(volume):
    return volume - ndimage.uniform_filter(volume, 7)


@pytest.mark.slow
@pytest.mark.parametrize("preset", PRESETS)
def test_sample_plane_is_recovered_from_an_incorrect_initial_plane(preset):
    simulation = simulate_flat_sample(preset)
    expected = simulation.planar_support
    model, x = build_model_and_parameters(simulation, expected.with_slopes(np.zeros(3), thickness=5, height=-9))
    plane = model.support.refine(CoarseViews(model.statistics, Binning()), x, np.ones(len(x))).sample_plane
    assert expected.thickness < plane.thickness < expected.thickness + 12
    assert abs(plane.height - expected.height) < 2
    np.testing.assert_allclose(plane.slopes, expected.slopes, atol=0.06)  # two voxels at the edge of the volume


@pytest.mark.slow
@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.sampled_from([1, 2]), st.integers(0, 99))
def test_ray_is_interior_only_if_it_crosses_both_surfaces_within_the_grid(normal_axis, seed):
    rng = np.random.default_rng(seed)
    angles = rng.uniform(-1, 1, 4) * (1 if normal_axis == 1 else np.pi)
    poses = {"shift_u": rng.normal(0, 3, 4), "shift_v": rng.normal(0, 3, 4), "roll": rng.normal(0, 0.1, 4)}
    geometry = ctvp.Geometry(angles, (30, 44), pitch=0.8 * (normal_axis == 2), **poses)
    sizes, basis = np.array([36, 32, 28]), np.eye(3)
    sizes[normal_axis], basis[normal_axis, 0] = 8, 0.1
    grid = VolumeGrid(tuple(sizes[::-1]), np.zeros(3), basis, margin=0, path_length=8, normal_axis=normal_axis)
    is_interior = mask_interior_rays(grid, geometry)
    rows, columns = np.indices((30, 44))
    for view, (u_axis, v_axis, beam) in enumerate(compute_detector_axes(geometry) @ np.linalg.inv(basis).T):
        u, v = columns - 21.5 - geometry.shift_u[view], rows - 14.5 - geometry.shift_v[view]
        origins = u[..., None] * u_axis + v[..., None] * v_axis
        heights = origins[..., normal_axis, None]
        intersections = np.array([origins + (surface - heights) / beam[normal_axis] * beam for surface in (-4, 4)])
        overshoot = np.delete(np.abs(intersections) - sizes / 2, normal_axis, axis=-1).max(axis=(0, -1))
        assert (overshoot[is_interior[view]] < 1e-9).all() and (overshoot[~is_interior[view]] > -1).all()


@pytest.mark.parametrize("normal_axis", [1, 2])
def test_sheared_grid_is_resampled_onto_the_output_grid(normal_axis):
    def voxelise_gaussian(grid):
        z, negative_y, x = np.indices(grid.shape) - (np.array(grid.shape)[:, None, None, None] - 1) / 2
        basis = np.eye(3) if grid.basis is None else grid.basis
        coordinates = np.stack([x, -negative_y, z], axis=-1) @ basis.T + grid.centre
        return np.exp(-np.sum((coordinates - (4, 2, 3)) ** 2, axis=-1) / 8).astype(np.float32)

    shape, basis, centre = [30, 30, 30], np.eye(3), np.zeros(3)
    shape[2 - normal_axis], basis[normal_axis, 0], centre[normal_axis] = 21, 0.2, 1.3
    sheared_grid = VolumeGrid(tuple(shape), centre, basis, margin=0, path_length=21, normal_axis=normal_axis)
    block = VolumeBlock((26, 26, 26), (range(26),) * 3)
    resampled = block.resample(voxelise_gaussian(sheared_grid)[block.locate_in(sheared_grid)], sheared_grid)
    np.testing.assert_allclose(resampled, voxelise_gaussian(block.grid), atol=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("preset", PRESETS)
def test_misfit_is_invariant_to_view_offsets_and_its_adjoint_gives_the_gradient(preset):
    simulation, rng = simulate_flat_sample(preset), np.random.default_rng(0)
    model, x = build_model_and_parameters(simulation)
    region = model.support.create_planner(simulation.geometry, Binning(2, 2)).select_rows(range(31))
    subproblem = Subproblem.from_region(model, Binning(2, 2), simulation.geometry, region)
    misfit = Misfit(build_problem(subproblem, subproblem.load(), np.ones(len(x))), x)
    volume = rng.standard_normal(region.grid.shape, np.float32) / 100
    residual, view_offsets = misfit.compute_residual(volume), rng.normal(size=(len(x), 1, 1))
    offset_misfit = misfit.with_integrals((misfit.data.integrals - view_offsets).astype(np.float32))
    np.testing.assert_allclose(offset_misfit.compute_residual(volume), residual, atol=1e-5)

    perturbation = rng.standard_normal(volume.shape, np.float32) * volume.std()
    gradient = misfit.adjoint(residual * misfit.data.sqrt_weights)
    expected = np.vdot(residual, misfit.compute_residual(volume + perturbation) - residual)
    assert np.vdot(gradient, perturbation) == pytest.approx(expected, rel=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("preset", PRESETS)
def test_blockwise_volume_matches_the_single_block_volume(preset, monkeypatch):
    model, x = build_model_and_parameters(simulate_flat_sample(preset))
    plan = VolumePlan(model, x, np.ones(len(x)), Settings())
    plan.fit_background_and_noise(False, {}, "")
    ((_, single_block),) = iterate_slabs(plan, 0, Runtime())
    block_bytes = plan._planner.estimate_block_bytes(plan.shape, 36, plan._solver)
    small_budget = SimpleNamespace(available_bytes=block_bytes, require=lambda min_bytes: None)
    monkeypatch.setattr("ctvp.tomography.reconstruction.MemoryBudget", lambda memory: small_budget)
    assert len(plan.create_tasks(small_budget, 0)) > 1
    blockwise = np.concatenate([slab for _, slab in iterate_slabs(plan, 0, Runtime())])
    interior = np.s_[:, 12:-12, 12:-12] if preset == "laminography" else np.s_[8:-8, :, 8:-8]
    actual, expected = (apply_high_pass(volume)[interior].ravel() for volume in (blockwise, single_block))
    assert np.corrcoef(actual, expected)[0, 1] > 0.98


@pytest.fixture(scope="module")
def tilt_series_run():
    """A dose-symmetric tilt series with an oblique axis, a dark view and scale jitter, and its result."""
    simulation = simulate_flat_sample(
        "tilt-series", axis_roll=-58 * DEGREE, dose_symmetric=True, dark_views=1, scale_jitter=0.008
    )
    return simulation, ctvp.reconstruct(simulation.scan, progress=False)


@pytest.mark.slow
def test_tilt_series_is_calibrated_with_default_options(tilt_series_run):
    simulation, result = tilt_series_run
    assert result.verdict.grade == "improved" and simulation.residual(result.geometry) < 0.08
    np.testing.assert_array_equal(result.weights == 0, simulation.ruined)
    assert abs(result.geometry.roll.mean() + 58 * DEGREE) < 0.5 * DEGREE
    inliers = ~simulation.ruined
    scale_error = np.std((result.geometry.scale - simulation.geometry.scale)[inliers])
    assert scale_error < min(0.5 * simulation.experiment.scale_jitter, 2 * result.errors["scale"][inliers].mean())
    assert result.volume.shape[1] < result.volume.shape[2] / 2


@pytest.mark.slow
def test_saved_result_reproduces_the_volume_and_accepts_another_thickness(tilt_series_run, tmp_path, distance):
    simulation, result = tilt_series_run
    result.save(tmp_path / "result.h5")
    options = {"geometry": tmp_path / "result.h5", "calibrate": "none", "progress": False}
    assert distance(ctvp.reconstruct(simulation.scan, **options).volume, result.volume) < 0.003
    thin_result, full_result = (
        ctvp.reconstruct(simulation.scan, thickness=thickness, method="fbp", **options) for thickness in (6, "full")
    )
    assert thin_result.volume.shape[1] == 6 and full_result.volume.shape[1] == full_result.volume.shape[2]
    assert any(map(CalibrationNote.VOLUME_TOO_THIN.matches, thin_result.notes))
    assert not any(map(CalibrationNote.VOLUME_TOO_THIN.matches, full_result.notes))


@pytest.mark.slow
def test_laminography_pitch_is_recovered():
    simulation = simulate_flat_sample("laminography")
    result = ctvp.reconstruct(simulation.scan, pitch=-38.5 * DEGREE, method="fbp", progress=False)
    assert result.verdict.grade == "improved" and simulation.residual(result.geometry) < 0.05
    assert abs(result.geometry.pitch.mean() + 40 * DEGREE) < 0.3 * DEGREE
    assert result.volume.shape[0] < result.volume.shape[2] / 2
