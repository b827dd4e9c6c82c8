"""Detector axes, projection matrices, cropping and binning, against the reference projection."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from ctvp import Geometry
from ctvp.geometry.frames import (
    bin_pixels,
    compute_detector_axes,
    compute_projection_matrices,
    crop_rows,
    differentiate_projection_matrices,
)

POINT = np.array([3.0, -7.0, 5.0])


@st.composite
def draw_geometry(draw):
    angles, shift_u, shift_v, roll, pitch, scale_change = np.random.default_rng(draw(st.integers(0, 10**6))).uniform(
        -3, 3, (6, 4)
    )
    shape = draw(st.tuples(st.integers(8, 21), st.integers(8, 21)))
    return Geometry(
        angles, shape, shift_u=shift_u, shift_v=shift_v, roll=roll, pitch=pitch, scale=1 + scale_change / 10
    )


@settings(max_examples=20)
@given(geometry=draw_geometry())
def test_detector_axes_are_orthonormal_and_match_reference_projection(project_point, geometry):
    axes = compute_detector_axes(geometry)
    np.testing.assert_allclose(axes @ axes.transpose(0, 2, 1), np.tile(np.eye(3), (4, 1, 1)), atol=1e-12)
    row, column = np.subtract(project_point(geometry, POINT), project_point(geometry, 0 * POINT))
    np.testing.assert_allclose(
        compute_projection_matrices(geometry) @ POINT, np.column_stack([column, row]), atol=1e-12
    )


@settings(max_examples=20)
@given(geometry=draw_geometry())
def test_projection_matrix_derivatives_match_finite_differences(project_point, geometry):
    for name, field in (("angle", "angles"), ("roll", "roll"), ("pitch", "pitch"), ("scale", "scale")):
        perturbed = [
            project_point(geometry.replace(**{field: getattr(geometry, field) + step}), POINT) for step in (1e-6, -1e-6)
        ]
        np.testing.assert_allclose(
            differentiate_projection_matrices(geometry, name) @ POINT, np.subtract(*perturbed)[::-1].T / 2e-6, atol=1e-6
        )


@settings(max_examples=20)
@given(geometry=draw_geometry(), start=st.integers(-3, 6), row_count=st.integers(1, 9), height=st.floats(-5, 5))
def test_crop_rows_preserves_projected_point(project_point, geometry, start, row_count, height):
    row, column = project_point(geometry, POINT)
    cropped = crop_rows(geometry, start, start + row_count, height)
    np.testing.assert_allclose(project_point(cropped, POINT - [0, 0, height]), [row - start, column], atol=1e-12)


@settings(max_examples=20)
@given(geometry=draw_geometry(), factor=st.integers(1, 4))
def test_bin_pixels_preserves_projected_point(project_point, geometry, factor):
    binned = np.array(project_point(bin_pixels(geometry, factor, factor), POINT / factor))
    np.testing.assert_allclose((binned + 0.5) * factor - 0.5, project_point(geometry, POINT), atol=1e-12)


@settings(max_examples=20)
@given(geometry=draw_geometry(), seed=st.integers(0, 1000), point_count=st.integers(1, 5))
def test_project_points_matches_reference_projection(project_point, geometry, seed, point_count):
    points = np.random.default_rng(seed).uniform(-20, 20, (point_count, 3))
    expected = np.stack([np.column_stack(project_point(geometry, point)[::-1]) for point in points], axis=1)
    np.testing.assert_allclose(geometry.project_points(points.tolist()), expected, atol=1e-12, strict=True)
