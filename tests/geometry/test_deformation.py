"""The deformation as a value, and its effect on `project_points`."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose

import ctvp
from ctvp.geometry import Deformation
from ctvp.geometry.deformation import build_spline_matrix, multiply_axes
from ctvp.geometry.frames import bin_pixels, move_origin

ANGLES = np.linspace(0, 3, 7)
POINTS = np.random.default_rng(0).uniform(-9, 9, (20, 3))


def build_random_deformation(view_count=7, seed=1):
    rng = np.random.default_rng(seed)
    courses, steps = rng.normal(size=(view_count, 2)), 6 * np.eye(3) + rng.normal(size=(3, 3))
    return Deformation(rng.normal(size=(2, 3, 4, 5, 3)), courses, np.linspace(0, 1, view_count), [-8, -9, -7], steps)


@pytest.mark.parametrize("source_distance", [np.inf, 80])
def test_affine_field_projects_points_as_the_displaced_points(source_distance):
    """A B-spline whose coefficients are the values of an affine map reproduces that map."""
    strain, origin, steps = np.random.default_rng(2).normal(0, 0.1, (3, 3)), np.full(3, -20.0), 5 * np.eye(3)[::-1]
    knots = origin + np.moveaxis(np.indices((9, 9, 9)), 0, -1) @ steps
    courses = np.linspace(-1, 1, 7)[:, None]
    deformation = Deformation([np.moveaxis(knots @ strain, -1, 0)], courses, np.linspace(0, 1, 7), origin, steps)
    rigid = ctvp.Geometry(ANGLES, (20, 30), shift_u=2, roll=0.2, pitch=0.1, source_distance=source_distance)
    expected = [rigid[view].project_points(POINTS + courses[view] * POINTS @ strain)[0] for view in range(7)]
    assert_allclose(rigid.replace(deformation=deformation).project_points(POINTS), expected, atol=1e-10)


def test_deformation_follows_slicing_binning_and_a_new_origin():
    geometry = ctvp.Geometry(ANGLES, (20, 30), roll=0.1, deformation=build_random_deformation())
    expected = geometry.project_points(POINTS)
    assert_allclose(geometry[[4, 1]].project_points(POINTS), expected[[4, 1]])
    assert_allclose(geometry[3].project_points(POINTS), expected[[3]])
    assert_allclose(move_origin(geometry, [1, 2, 3]).project_points(POINTS - [1, 2, 3]), expected)
    assert_allclose(bin_pixels(geometry, 2, 2).project_points(POINTS / 2), (expected - 0.5) / 2)


def test_deformation_is_an_immutable_value():
    geometry = ctvp.Geometry(ANGLES, (20, 30), deformation=build_random_deformation())
    copy = pickle.loads(pickle.dumps(geometry))
    assert copy == geometry != geometry.replace(deformation=None)
    assert geometry != geometry.replace(deformation=build_random_deformation(seed=2))
    assert not copy.deformation.coefficients.flags.writeable
    with pytest.raises(ctvp.InputError, match="of 7 views"):
        geometry.replace(deformation=build_random_deformation(8))


def test_spline_matrices_agree_with_scipy_within_and_beyond_the_lattice():
    deformation = build_random_deformation()
    positions = [np.linspace(-4, 8, count) for count in (5, 6, 7)]
    matrices = [build_spline_matrix(*pair) for pair in zip(positions, (4, 5, 3), strict=True)]
    points = (
        deformation.origin + np.stack(np.meshgrid(*positions, indexing="ij"), -1).reshape(-1, 3) @ deformation.steps
    )
    values = multiply_axes(deformation.coefficients, matrices).reshape(2, 3, -1)
    assert_allclose(values.swapaxes(1, 2), deformation.evaluate_fields(points), atol=1e-12)
