"""Conversion of a geometry to ASTRA vectors and to alignment transforms."""

import numpy as np
import pytest

from ctvp import Geometry, Projector
from ctvp.geometry.conversions import compute_alignment_transforms, to_astra_vectors

POINT = np.array([7.0, -4.0, 3.0])


def build_random_geometry(**overrides):
    rng = np.random.default_rng(0)
    shift_u, shift_v, roll, pitch = rng.normal(size=(4, 9)) * [[3], [3], [0.2], [0.2]]
    geometry = Geometry(rng.uniform(0, 6, 9), (20, 31), shift_u=shift_u, shift_v=shift_v, roll=roll, pitch=pitch)
    return geometry.replace(**{"scale": rng.uniform(0.9, 1.1, 9)} | overrides)


def test_astra_ray_through_point_intersects_detector_at_its_projection(project_point):
    geometry = build_random_geometry()
    for vectors, row, column in zip(to_astra_vectors(geometry), *project_point(geometry, POINT), strict=True):
        ray, centre, u, v = vectors.reshape(4, 3)
        u_coordinate, v_coordinate, _ = np.linalg.solve(np.column_stack([u, v, ray]), POINT - centre)
        np.testing.assert_allclose([u_coordinate + 15, v_coordinate + 9.5], [column, row])


def test_astra_ray_from_source_through_point_intersects_detector_at_its_projection():
    geometry = build_random_geometry(source_distance=-70, source_u=4, source_v=-7)
    for vectors, expected in zip(to_astra_vectors(geometry), geometry.project_points([POINT])[:, 0], strict=True):
        source, centre, u, v = vectors.reshape(4, 3)
        coordinates = np.linalg.solve(np.column_stack([u, v, POINT - source]), POINT - centre)
        np.testing.assert_allclose(coordinates[:2], expected - [15, 9.5])


def test_fan_beam_matches_astra_projection():
    astra = pytest.importorskip("astra")
    geometry = Geometry([0.3, 2, 4.5], (1, 50), source_distance=60, source_u=4, shift_u=-2.5)
    y, x = np.indices((40, 40)) - 19.5
    image = np.exp(-((x - 5) ** 2 + (y + 7) ** 2) / 32, dtype=np.float32)
    vectors = to_astra_vectors(geometry)[:, [0, 1, 3, 4, 6, 7]]
    geometries = astra.create_proj_geom("fanflat_vec", 50, vectors), astra.create_vol_geom(40, 40)
    expected = astra.create_sino(image, astra.create_projector("line_fanflat", *geometries))[1]
    actual = (Projector(geometry, volume_shape=(1, 40, 40)) @ image[None])[:, 0]
    assert np.linalg.norm(actual - expected) < 0.03 * np.linalg.norm(expected)


def test_ideal_stage_matches_astra_vectors():
    astra = pytest.importorskip("astra")
    angles = np.linspace(-1, 5, 7)
    expected = astra.geom_2vec(astra.create_proj_geom("parallel3d", 1.0, 1.0, 20, 31, angles))["Vectors"]
    np.testing.assert_allclose(to_astra_vectors(Geometry(angles, (20, 31))), expected, atol=1e-12)


def test_alignment_transforms_map_projections_to_those_of_ideal_stage(project_point):
    geometry, centre = build_random_geometry(), np.array([15, 9.5])
    measured = np.transpose(project_point(geometry, POINT)[::-1]) - centre
    aligned = (
        np.transpose(project_point(build_random_geometry(shift_u=0, shift_v=0, roll=0, scale=1), POINT)[::-1]) - centre
    )
    matrices, shifts = compute_alignment_transforms(geometry)
    np.testing.assert_allclose(
        [matrix @ point + shift for matrix, point, shift in zip(matrices, measured, shifts, strict=True)], aligned
    )


def test_alignment_transform_inverts_pure_shift():
    matrices, shifts = compute_alignment_transforms(Geometry([0.0], (4, 4), shift_u=2.5, shift_v=-1))
    assert [*matrices.ravel(), *shifts.ravel()] == [1, 0, 0, 1, -2.5, 1]
