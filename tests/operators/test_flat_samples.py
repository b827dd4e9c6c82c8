"""The Fourier backend on the thin, sheared grids of flat samples, against Gaussian blobs in closed form."""

import pickle

import numpy as np
import pytest

from ctvp import Geometry
from ctvp.geometry.parameters import PARAMETERS
from ctvp.operators.fourier import FourierBackend, is_slice_separable

SIGMA = 1.8
TILT_ANGLES, FULL_ROTATION = np.deg2rad([-60, -25, 0, 33, 60]), np.deg2rad([0, 45, 130, 200, 310])
POSES = {"shift_u": [3, -2, 0.5, 1, -4], "shift_v": [-1, 2.5, 0, 4, -3], "scale": [1.02, 0.97, 1, 1.01, 1]}
SHEAR_IN_Y, SHEAR_IN_Z = [[1, 0, 0], [0.35, 1, -0.3], [0, 0, 1]], [[1, 0, 0], [0, 1, 0], [-0.35, 0.25, 1]]
LAMINOGRAPHY = Geometry(FULL_ROTATION, (16, 28), **POSES)
# (geometry, volume shape, basis). Each sample is much wider than its detector.
CASES = {
    "tilt series": (Geometry(TILT_ANGLES, (30, 32), roll=0.1, **POSES), (45, 18, 90), SHEAR_IN_Y),
    "large roll": (Geometry(TILT_ANGLES, (31, 24), roll=1.45, **POSES), (40, 18, 130), SHEAR_IN_Y),
    "laminography": (LAMINOGRAPHY.replace(pitch=0.6, roll=0.03), (18, 110, 111), SHEAR_IN_Z),
    "pitch jitter": (LAMINOGRAPHY.replace(pitch=[0.8, 0.82, 0.79, 0.77, 0.81], roll=0.2), (18, 90, 91), SHEAR_IN_Z),
    "any pitch": (LAMINOGRAPHY.replace(pitch=[0.2, -0.9, 1.5, 0.6, 2.5]), (18, 70, 71), SHEAR_IN_Z),
    "no pitch": (Geometry(FULL_ROTATION, (20, 28), **POSES), (18, 50, 50), SHEAR_IN_Z),
}

pytestmark = pytest.mark.slow
for_each_case = pytest.mark.parametrize(("geometry", "shape", "basis"), CASES.values(), ids=CASES)


def simulate_blobs(project_point, geometry, shape, basis):
    """Return the voxels and the exact views of isotropic Gaussians that are scattered over the grid."""
    z, minus_y, x = np.meshgrid(*(np.arange(size) - (size - 1) / 2 for size in shape), indexing="ij")
    points = np.stack([x, -minus_y, z], axis=-1) @ np.transpose(basis)
    centres = np.random.default_rng(0).uniform(-1, 1, (60, 3)) * (np.array(shape[::-1]) / 2 - 8) @ np.transpose(basis)
    rows, columns = np.indices(geometry.detector_shape)
    volume = views = 0
    for centre in centres:
        volume += np.exp(-((points - centre) ** 2).sum(axis=-1) / (2 * SIGMA**2))
        row, column, scale = (values[:, None, None] for values in (*project_point(geometry, centre), geometry.scale))
        squared_distances = (rows - row) ** 2 + (columns - column) ** 2
        views += SIGMA * np.sqrt(2 * np.pi) * np.exp(-squared_distances / (2 * (SIGMA * scale) ** 2))
    return volume.astype(np.float32), views


@for_each_case
def test_inclined_sample_matches_the_closed_form_without_wrap_around(project_point, geometry, shape, basis):
    volume, expected = simulate_blobs(project_point, geometry, shape, basis)
    backend = pickle.loads(pickle.dumps(FourierBackend(geometry, shape, np.float32, basis)))
    assert np.abs(backend.forward(volume) - expected).max() < 0.01 * expected.max()


@pytest.mark.parametrize("seed", range(40))
def test_random_pose_and_inclination_match_the_closed_form(project_point, seed):
    rng, basis = np.random.default_rng(seed), np.eye(3)
    normal_axis = rng.choice([1, 2])
    basis[normal_axis] += rng.uniform(-0.5, 0.5, 3) * (np.arange(3) != normal_axis)
    mean_tilts, jitter = rng.choice([0, 0, 0.28, -0.5, 1.2], 2), rng.choice([0, 0, 0.02, 0.3], 2)
    roll, pitch = mean_tilts[:, None] + jitter[:, None] * rng.uniform(-1, 1, (2, 5))
    poses = POSES | {"scale": rng.choice([1, 1, 2.5]) * np.array(POSES["scale"]), "roll": roll, "pitch": pitch}
    geometry = Geometry(FULL_ROTATION, rng.integers(12, 40, 2).tolist(), **poses)
    shape = tuple(rng.integers(18, 30, 3).tolist())
    volume, expected = simulate_blobs(project_point, geometry, shape, basis)
    actual = FourierBackend(geometry, shape, np.float32, basis).forward(volume)
    assert np.abs(actual - expected).max() < 0.01 * expected.max()


@for_each_case
def test_adjoint_passes_the_dot_test(geometry, shape, basis):
    backend, rng = FourierBackend(geometry, shape, np.float64, basis), np.random.default_rng(0)
    volume, views = rng.normal(size=shape), rng.normal(size=(len(geometry), *geometry.detector_shape))
    assert np.vdot(backend.adjoint(views), volume) == pytest.approx(np.vdot(views, backend.forward(volume)), rel=1e-8)


@for_each_case
def test_taylor_remainders_are_second_order(geometry, shape, basis):
    shape = tuple(size // 3 for size in shape)
    volume, steps = np.random.default_rng(0).normal(size=shape), np.array([4e-4, 2e-4, 1e-4])
    backend = FourierBackend(geometry, shape, np.float64, basis)
    views = backend.forward(volume)
    for name, derivative in zip(PARAMETERS, backend.compute_derivatives(volume, PARAMETERS), strict=True):
        field, remainders = "angles" if name == "angle" else name, []
        for step in steps:
            perturbed = FourierBackend(
                geometry.replace(**{field: getattr(geometry, field) + step}), shape, float, basis
            )
            remainders.append(np.linalg.norm(perturbed.forward(volume) - views - step * derivative))
        assert np.polyfit(np.log(steps), np.log(remainders), 1)[0] == pytest.approx(2, abs=0.1), name


def test_inclined_tilt_series_with_varying_scale_is_slice_separable():
    geometry, _, basis = CASES["tilt series"]
    assert is_slice_separable(geometry, np.array(basis))
