"""The Fourier backend against direct sums, and its code paths against one another."""

import numpy as np
import pytest
from scipy import fft

import ctvp.threads
from ctvp import Geometry
from ctvp.geometry.parameters import PARAMETERS
from ctvp.kernels.gridding import OutputSpec
from ctvp.operators.fourier import FourierBackend
from ctvp.operators.planes import PlaneTransform
from ctvp.operators.sampling import SamplingGeometry

ANGLES = np.array([0, np.pi / 2, 0.7, 2.9, -2])
# One for each path through the backend.
POSES = {
    "stack": {"roll": 0.1, "shift_v": 0.3},
    "z-aligned": {"roll": 0.1, "pitch": [0.6, 0.61, 0.59, 0.6, 0.62]},
    "any pose": {"roll": 1.0, "pitch": [0.2, -0.9, 1.5, 0.6, 2.5]},
}

pytestmark = pytest.mark.slow


def compute_relative_error(actual, expected):
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


def evaluate_dirichlet_kernel(distance, period):
    return np.cos(2 * np.pi * distance[..., None] * fft.fftfreq(period)).mean(axis=-1)


@pytest.mark.parametrize(("dtype", "tolerance"), [("float32", 3e-3), ("float64", 1e-10)])
@pytest.mark.parametrize(("pose", "z_period"), [("z-aligned", 25), ("any pose", None)])
def test_plane_transform_matches_the_direct_sum(pose, z_period, dtype, tolerance):
    shape, (column_period, row_period), dtype = (6, 13, 16), (25, 21), np.dtype(dtype)
    geometry = Geometry(ANGLES, (row_period, column_period), scale=1.1, **POSES[pose])
    row_z_component = z_period and row_period / z_period
    sampling = SamplingGeometry.from_geometry(geometry, np.eye(3), pose == "z-aligned", row_z_component)
    transform = PlaneTransform(sampling, shape, (column_period, row_period), z_period, geometry.detector_shape, dtype)
    filters = np.exp(-1j * np.outer(transform.column_offset, transform.frequencies)) * (transform.frequencies < np.pi)
    plan = transform.create_plan([OutputSpec(filters.astype(np.result_type(dtype, np.complex64)))])
    volume = np.random.default_rng(0).normal(size=shape)
    (images,) = transform.forward(volume.astype(dtype), plan)

    z, minus_y, x = np.indices(shape).reshape(3, -1) - (np.array(shape)[:, None] - 1) / 2
    heights = np.arange(row_period) - (row_period - shape[0]) // 2 - (shape[0] - 1) / 2
    (u, v), column_shear = (sampling.vectors @ [x, -minus_y, z])[-1], sampling.column_shear[-1]
    row_contributions = evaluate_dirichlet_kernel(heights[:, None] - v, row_period) * volume.ravel()
    for row in range(0, row_period, 4):
        distances = np.arange(column_period)[:, None] - column_shear * heights[row] - u
        expected = evaluate_dirichlet_kernel(distances, column_period) @ row_contributions[row]
        assert np.abs(images[-1, row] - expected).max() < tolerance * np.abs(images).max()


def test_derivatives_are_periodic_in_the_angle():
    golden_angles = np.arange(30) * np.pi * (3 - np.sqrt(5))
    volume = np.random.default_rng(0).normal(size=(4, 9, 9))
    unwrapped, wrapped = (
        FourierBackend(Geometry(angles, (5, 11)), volume.shape, float).compute_derivatives(volume, PARAMETERS)
        for angles in (golden_angles, golden_angles % (2 * np.pi))
    )
    assert compute_relative_error(unwrapped, wrapped) < 1e-8


@pytest.mark.parametrize("basis", [None, [[1, 0, 0.1], [0, 1, -0.2], [0, 0, 1]]])
@pytest.mark.parametrize("slice_count", [1, 6, 7, 40])
def test_negligible_pitch_matches_zero_pitch(slice_count, basis):
    geometry = Geometry(ANGLES, (7, 15), **POSES["stack"])
    volume = np.random.default_rng(0).normal(size=(slice_count, 11, 14))
    pitched, unpitched = (FourierBackend(geometry.replace(pitch=p), volume.shape, float, basis) for p in (1e-11, 0))
    assert compute_relative_error(pitched.forward(volume), unpitched.forward(volume)) < 1e-9
    derivatives = (backend.compute_derivatives(volume, PARAMETERS) for backend in (pitched, unpitched))
    assert compute_relative_error(*derivatives) < 1e-7


@pytest.mark.parametrize("pose", POSES.values(), ids=POSES)
def test_float32_matches_float64_for_any_thread_count(pose, monkeypatch):
    geometry, shape = Geometry(ANGLES, (70, 90), **pose), (69, 80, 75)
    volume = np.random.default_rng(0).normal(size=shape)

    def compute_outputs(dtype, thread_count):
        monkeypatch.setattr(ctvp.threads, "count_available_cpus", lambda: thread_count)
        backend = FourierBackend(geometry, shape, dtype)
        views = backend.forward(volume)
        return views, backend.adjoint(views), *backend.compute_derivatives(volume, PARAMETERS)

    runs = compute_outputs("float64", 1), compute_outputs("float32", 1), compute_outputs("float32", 3)
    for expected, serial, parallel in zip(*runs, strict=True):
        assert compute_relative_error(serial, expected) < 0.01
        assert compute_relative_error(parallel, serial) < 1e-5
