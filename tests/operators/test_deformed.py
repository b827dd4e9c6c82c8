"""The projector of a deforming sample, against the closed-form projections of displaced Gaussian blobs."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.ndimage import gaussian_filter

import ctvp
from ctvp.geometry import Deformation
from ctvp.operators.backend import create_backend
from ctvp.operators.key_frames import factorise_displacements

SHAPE, WIDTH = (18, 21, 24), 1.7
SHEAR = np.array([[1, 0, 0], [0.1, 1, -0.2], [0, 0, 1]])


def build_geometry(basis=None, seed=0):
    """The views are not in the order of acquisition, and the lattice lies along the grid of `basis`."""
    rng, times = np.random.default_rng(seed), np.random.default_rng(seed).permutation(np.linspace(0, 1, 30))
    steps = 12 * np.array([[0, 0, 1], [0, -1, 0], [1, 0, 0]]) @ (np.eye(3) if basis is None else basis).T
    courses = np.column_stack([2 * times - 1, 0.3 * np.cos(2 * np.pi * times)])
    deformation = Deformation(rng.normal(1, 1.5, (2, 3, 4, 4, 4)), courses, times, -1.5 * steps.sum(axis=0), steps)
    return ctvp.Geometry(np.linspace(0, 3, 30), (22, 28), shift_u=0.4, roll=0.05, deformation=deformation)


@pytest.mark.parametrize("basis", [None, SHEAR], ids=["upright", "sheared"])
def test_blob_projects_to_the_track_of_its_voxels(basis):
    geometry = build_geometry()
    points = (np.indices(SHAPE).reshape(3, -1).T - (np.array(SHAPE) - 1) / 2)[:, ::-1] * [1, -1, 1]
    points = points if basis is None else points @ basis.T
    masses = np.exp(-np.sum((points - [2, -1, 1]) ** 2, axis=1) / (2 * WIDTH**2))
    views = create_backend(geometry, SHAPE, "float32", basis).forward(masses.reshape(SHAPE))
    tracks, pixels = geometry.project_points(points[masses > 1e-5]), np.indices((22, 28))[::-1].reshape(2, -1).T
    masses, views = masses[masses > 1e-5] / masses.sum(), views.reshape(30, -1) / masses.sum()
    assert_allclose(views.sum(axis=1), 1, atol=2e-3)
    assert np.ptp(masses @ (tracks - geometry.replace(deformation=None).project_points([[2, -1, 1]])), 0).min() > 1
    assert_allclose(views @ pixels, masses @ tracks, atol=0.07)
    variances = views @ pixels**2 / views.sum(1, keepdims=True) - (views @ pixels / views.sum(1, keepdims=True)) ** 2
    assert_allclose(variances, masses @ tracks**2 - (masses @ tracks) ** 2, atol=0.4)


@pytest.mark.parametrize("basis", [None, SHEAR], ids=["upright", "sheared"])
def test_adjoint_and_derivatives_match_the_forward_projection(basis):
    geometry, rng = build_geometry(basis), np.random.default_rng(1)
    volume, views = rng.random(SHAPE), rng.normal(size=(30, 22, 28))
    backend = create_backend(geometry, SHAPE, "float64", basis)
    assert_allclose(np.vdot(backend.forward(volume), views), np.vdot(volume, backend.adjoint(views)), rtol=1e-9)

    def differentiate(change):
        plus, minus = (create_backend(change(step), SHAPE, "float64", basis).forward(volume) for step in (1e-5, -1e-5))
        return np.vdot(plus - minus, views) / 2e-5

    expected = differentiate(lambda step: geometry.replace(angles=geometry.angles + step))
    assert_allclose(np.vdot(backend.compute_derivatives(volume, ["angle"]), views), expected, rtol=1e-3)
    assert_allclose(backend.compute_gradients(volume, views)[0], backend.adjoint(views))


@pytest.mark.parametrize("basis", [None, SHEAR], ids=["upright", "sheared"])
def test_field_gradient_matches_finite_differences_where_there_is_no_strain(basis):
    geometry, rng = build_geometry(basis), np.random.default_rng(1)
    coefficients = geometry.deformation.coefficients
    translation = np.broadcast_to(coefficients[:, :, :1, :1, :1], coefficients.shape)
    volume = gaussian_filter(np.pad(rng.normal(size=np.subtract(SHAPE, 10)), 5), 1.2)
    views = rng.normal(size=(30, 22, 28))

    def create_projector(change):
        deformation = replace(geometry.deformation, coefficients=translation + change)
        return create_backend(geometry.replace(deformation=deformation), SHAPE, "float64", basis)

    gradient = create_projector(0).compute_gradients(volume, views)[1]
    direction = gradient / np.abs(gradient).max()
    plus, minus = (create_projector(step * direction).forward(volume) for step in (1e-5, -1e-5))
    expected = np.vdot(plus - minus, views) / 2e-5
    assert_allclose(np.vdot(gradient, direction), expected, rtol=0.02)  # the key frames' weights change too


def test_warps_along_single_axes_compose_to_the_displacement():
    knots = gaussian_filter(np.random.default_rng(0).normal(0, 20, (1, 3, 9, 9, 9)), (0, 0, 1, 1, 1))
    original, factors = (
        Deformation(coefficients, [[1]], [0], np.zeros(3), 12 * np.eye(3))
        for coefficients in (knots, factorise_displacements(knots, np.full(3, 12.0)))
    )
    points = np.random.default_rng(1).uniform(24, 72, (200, 3))
    expected, composed, naive = points + original.evaluate_fields(points)[0], points.copy(), points.copy()
    for axis in (2, 1, 0):
        composed[:, axis] += factors.evaluate_fields(composed)[0, :, axis]
        naive[:, axis] += original.evaluate_fields(naive)[0, :, axis]
    assert np.std(composed - expected) < np.std(naive - expected) / 5  # the rest is finer than the lattice


def test_compression_drops_only_a_dependent_field():
    deformation, points = build_geometry().deformation, np.random.default_rng(0).uniform(-9, 9, (20, 3))
    courses = np.column_stack([deformation.courses, deformation.courses @ [0.5, -2]])
    redundant = replace(deformation, coefficients=deformation.coefficients[[0, 1, 0]][:, ::-1], courses=courses)
    compressed = redundant.compress(1e-6)
    assert len(compressed.coefficients) == 2
    assert_allclose(compressed.compute_displacements(points), redundant.compute_displacements(points), atol=1e-9)


def test_single_slice_keeps_its_mass_and_has_an_adjoint():
    deformation, rng = build_geometry().deformation, np.random.default_rng(0)
    in_plane = replace(deformation, coefficients=deformation.coefficients * np.reshape([1, 1, 0], (3, 1, 1, 1)))
    backend = create_backend(ctvp.Geometry(np.linspace(0, 3, 30), (1, 48), deformation=in_plane), (1, 9, 9), "float32")
    volume, views = rng.random((1, 9, 9)), rng.random((30, 1, 48))
    assert_allclose(backend.forward(volume).sum(axis=(1, 2)), volume.sum(), rtol=5e-3)
    assert_allclose(np.vdot(backend.forward(volume), views), np.vdot(volume, backend.adjoint(views)), rtol=1e-4)


def test_sparse_matrix_of_a_deforming_sample_is_refused():
    with pytest.raises(ctvp.InputError, match="deformation"):
        ctvp.Projector(build_geometry()).tosparse()
