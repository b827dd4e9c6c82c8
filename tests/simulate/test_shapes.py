"""Analytic projections and voxel averages, against the geometry convention and dense point sampling."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from ctvp.geometry import Geometry
from ctvp.simulate.shapes import Sample

pytestmark = pytest.mark.slow


def build_single_shape(centre, axes, is_gaussian):
    inverse = np.linalg.inv(axes)
    return Sample(np.array([centre], float), (inverse.T @ inverse)[None], np.ones(1), np.array([is_gaussian]))


def evaluate_density(sample, points):
    offset = points - sample.centres[0]
    q = np.einsum("...i,ij,...j", offset, sample.forms[0], offset)
    return np.exp(-q / 2) if sample.is_gaussian[0] else (q <= 1).astype(float)


def subdivide_cells(cell_count, subdivision_count):
    return (np.arange(cell_count * subdivision_count) + 0.5) / subdivision_count - cell_count / 2


@settings(max_examples=25)
@given(seed=st.integers(0, 10**6), row_count=st.integers(30, 33), column_count=st.integers(40, 43))
def test_projected_centroid_follows_geometry_convention(project_point, seed, row_count, column_count):
    rng = np.random.default_rng(seed)
    centre, (angle, roll, pitch), (u, v) = rng.uniform(-3, 3, 3), rng.uniform(-3, 3, 3), rng.uniform(-2, 2, 2)
    geometry = Geometry([angle], (row_count, column_count), shift_u=u, shift_v=v, roll=roll, pitch=pitch)
    image = build_single_shape(centre, 1.2 * np.eye(3), is_gaussian=True).project(geometry, 0)
    row, column = (np.average(index, weights=image) for index in np.indices(image.shape))
    np.testing.assert_allclose([row, column], np.ravel(project_point(geometry, centre)), atol=1e-6)
    assert image.sum() == pytest.approx((1.2 * np.sqrt(2 * np.pi)) ** 3, rel=1e-6)


@pytest.mark.parametrize(("is_gaussian", "scale", "tolerance"), [(False, 1.0, 0.005), (True, 0.3, 1e-3)])
class TestAgainstPointSampling:
    axes = Rotation.from_euler("xyz", [0.4, -0.7, 1.1]).as_matrix() * [5.0, 3.5, 2.5]

    def test_projection(self, project_point, is_gaussian, scale, tolerance):
        sample = build_single_shape([0.7, -1.1, 0.4], scale * self.axes, is_gaussian)
        geometry = Geometry([0.9], (11, 14), shift_u=0.6, shift_v=-0.3, roll=0.3, pitch=-0.4)
        origin = np.ravel(project_point(geometry, np.zeros(3)))
        v_axis, u_axis = np.transpose([np.ravel(project_point(geometry, unit)) - origin for unit in np.eye(3)])
        v, u, depth = np.meshgrid(
            subdivide_cells(11, 8) + 0.3, subdivide_cells(14, 8) - 0.6, subdivide_cells(18, 8), indexing="ij"
        )
        points = v[..., None] * v_axis + u[..., None] * u_axis + depth[..., None] * np.cross(v_axis, u_axis)
        expected = evaluate_density(sample, points).reshape(11, 8, 14, 8, -1).sum(axis=(1, 3, 4)) / 8**3
        assert np.linalg.norm(sample.project(geometry, 0) - expected) < tolerance * np.linalg.norm(expected)

    def test_voxelisation(self, is_gaussian, scale, tolerance):
        sample, shape = build_single_shape([0.7, -1.1, 0.4], scale * self.axes, is_gaussian), (9, 12, 11)
        z, minus_y, x = np.meshgrid(*(subdivide_cells(n, 16) for n in shape), indexing="ij")
        expected = (
            evaluate_density(sample, np.stack([x, -minus_y, z], axis=-1)).reshape(9, 16, 12, 16, 11, 16).mean((1, 3, 5))
        )
        volume = np.stack([sample.voxelise(shape, index) for index in range(9)])
        assert np.linalg.norm(volume - expected) < tolerance * np.linalg.norm(expected)
