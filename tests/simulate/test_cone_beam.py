"""Simulated cone and fan beams, against dense sampling along rays and against the parallel beam."""

from dataclasses import replace

import h5py
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

import ctvp
from ctvp.errors import InputError
from ctvp.geometry import Geometry
from ctvp.simulate import Experiment, simulate_scan, write_simulation
from ctvp.simulate.shapes import Sample

pytestmark = pytest.mark.slow

CONE = Experiment(views=8, rows=6, columns=16, span=2 * np.pi, source_distance=40, source_u=2, source_v=-1)


@pytest.mark.parametrize("source_distance", [25, -25])
@pytest.mark.parametrize("is_gaussian", [False, True])
def test_rays_match_dense_sampling(source_distance, is_gaussian):
    centre, inverse = np.array([2.0, -3, 1]), np.linalg.inv(Rotation.from_rotvec([1, 2, 3]).as_matrix() * [2, 3, 1.5])
    sample = Sample(centre[None], (inverse.T @ inverse)[None], np.ones(1), np.array([is_gaussian]))
    geometry = Geometry([np.pi / 2], (9, 12), shift_u=1, source_distance=source_distance, source_u=3, source_v=-2)
    # At 90 degrees the columns run along y, and the beam along -x.
    v, u = np.meshgrid(*((np.arange(8 * size) + 0.5) / 8 - size / 2 for size in (9, 12)), indexing="ij")
    expected, step = np.zeros(u.shape), 0.04
    for depth in np.arange(-14, 10, step):
        divergence = 1 + depth / source_distance
        points = np.stack([np.full(u.shape, -depth), 3 + (u - 3) * divergence - 1, -2 + (v + 2) * divergence], axis=-1)
        q = np.sum(((points - centre) @ inverse.T) ** 2, axis=-1)
        expected += np.exp(-q / 2) if is_gaussian else q < 1
    expected *= step * np.sqrt(1 + ((u - 3) ** 2 + (v + 2) ** 2) / source_distance**2)
    expected = expected.reshape(9, 8, 12, 8).mean(axis=(1, 3))
    tolerance = (1e-3 if is_gaussian else 1e-2) * expected.max()
    np.testing.assert_allclose(sample.project(geometry, 0), expected, atol=tolerance)


@pytest.mark.parametrize("phantom", ["pillar", "clouds"])
def test_distant_source_gives_the_parallel_projections(phantom):
    parallel = Experiment(phantom=phantom, views=2, rows=8, columns=24, pitch=0.2, axis_roll=0.1, scale_jitter=0.05)
    expected = simulate_scan(parallel).compute_line_integrals()
    actual = simulate_scan(replace(parallel, source_distance=1e9)).compute_line_integrals()
    np.testing.assert_allclose(actual, expected, atol=0.01 * expected.max())


def test_residual_measures_the_source():
    simulation = simulate_scan(replace(CONE, shift_jitter=1))
    assert simulation.residual(simulation.geometry) < 1e-9
    assert simulation.residual(simulation.geometry.replace(angles=simulation.geometry.angles + 1)) < 1e-9
    assert simulation.residual(simulation.geometry.replace(source_distance=np.inf)) > 0.1


@pytest.mark.parametrize("changes", [{}, {"rows": 1, "source_distance": -40}])
def test_file_states_the_distances_and_the_true_source(tmp_path, changes):
    experiment = replace(CONE, **changes)
    write_simulation(simulate_scan(experiment), tmp_path / "cone.h5")
    scan = ctvp.read_scan(tmp_path / "cone.h5")
    assert (scan.pixel_size, scan.source_to_axis, scan.source_to_detector) == pytest.approx((1e-4, 2e-3, 4e-3))
    with h5py.File(tmp_path / "cone.h5") as file:
        source = [file[f"truth/source_{name}"][()] for name in ("distance", "u", "v")]
    assert source == [experiment.source_distance, 2, -1]


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"source_distance": 0, "source_u": 0, "source_v": 0}, "at least 16 pixels"),
        ({"radius": 30}, "at least 60 pixels"),
        ({"source_distance": None}, "source_u applies only with source_distance"),
        ({"emission": True}, "emission applies only without source_distance"),
    ],
)
def test_invalid_source_is_refused(changes, message):
    with pytest.raises(InputError, match=message):
        replace(CONE, **changes)
