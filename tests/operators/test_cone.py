"""The cone-beam projector and FDK, against the closed-form ray integrals of Gaussian blobs."""

import numpy as np
import pytest

import ctvp
from ctvp.geometry.frames import compute_detector_axes, move_origin
from ctvp.geometry.parameters import POSE, SOURCE
from ctvp.geometry.perturbation import differentiate_origin_move, perturb_geometry
from ctvp.operators.backend import create_backend
from ctvp.tomography.model.fbp import backproject_filtered
from ctvp.tomography.model.regions import VolumeGrid

SIGMA = 2.0
ANGLES = np.deg2rad([0, 44, 47, 133, 300])
SOURCE_OFFSET = {"source_u": 4, "source_v": -7}
# (volume shape, detector shape, the arguments of Geometry)
CASES = {
    "cone": ((24, 33, 32), (27, 38), {"source_distance": 70, "shift_u": 2.3, "roll": 0.02, **SOURCE_OFFSET}),
    "reversed": ((25, 30, 35), (20, 35), {"source_distance": -60, "roll": 1.4, "pitch": 0.3, "scale": 1.2}),
    "laminography": ((25, 30, 35), (30, 35), {"source_distance": 90, "shift_v": 2.3, "pitch": 1.0, "scale": 0.8}),
    "fan": ((1, 40, 43), (1, 50), {"source_distance": 70, "source_u": 4, "shift_u": 2.3}),
}


def compute_relative_error(actual, expected):
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


def build_case(name):
    shape, detector_shape, arguments = CASES[name]
    return shape, ctvp.Geometry(ANGLES, detector_shape, **arguments)


def sample_blobs(shape):
    """Return the (x, y, z) centres of some blobs, and their sum on a grid."""
    centres = np.random.default_rng(0).uniform(-1, 1, (4, 3)) * np.maximum(np.array(shape[::-1]) / 2 - 4 * SIGMA, 0)
    z, minus_y, x = np.indices(shape) - (np.array(shape)[:, None, None, None] - 1) / 2
    squares = ((np.stack([x, -minus_y, z], axis=-1)[..., None, :] - centres) ** 2).sum(axis=-1)
    return centres, np.exp(-squares / (2 * SIGMA**2)).sum(axis=-1)


def integrate_blobs(centres, geometry):
    rows, columns = (np.arange(size) - (size - 1) / 2 for size in geometry.detector_shape)
    pixels = np.stack(np.broadcast_arrays(columns, rows[:, None], 0), axis=-1)
    views = []
    for view, axes in zip(geometry, compute_detector_axes(geometry), strict=True):
        source = np.concatenate([view.source_u, view.source_v, -view.source_distance])
        points = centres @ axes.T * view.scale + np.concatenate([view.shift_u, view.shift_v, [0]]) - source
        rays = (pixels - source) / np.linalg.norm(pixels - source, axis=-1, keepdims=True)
        squares = ((points**2).sum(axis=1) - (rays @ points.T) ** 2) / view.scale**2
        views.append(np.exp(-squares / (2 * SIGMA**2)).sum(axis=-1) * SIGMA * np.sqrt(2 * np.pi))
    return np.array(views)


@pytest.mark.parametrize("name", CASES)
def test_projection_matches_closed_form(name):
    shape, geometry = build_case(name)
    centres, volume = sample_blobs(shape)
    assert (
        compute_relative_error(
            ctvp.Projector(geometry, volume_shape=shape) @ volume, integrate_blobs(centres, geometry)
        )
        < 0.01
    )


@pytest.mark.parametrize("name", CASES)
def test_adjoint_passes_dot_test(name):
    (shape, geometry), rng = build_case(name), np.random.default_rng(1)
    projector = ctvp.Projector(geometry, dtype="float64", volume_shape=shape)
    volume, views = rng.normal(size=shape), rng.normal(size=projector.dimsd)
    assert np.vdot(projector @ volume, views) == pytest.approx(np.vdot(volume, projector.H @ views), rel=1e-10)


@pytest.mark.parametrize("name", ["cone", "reversed", "fan"])
def test_derivatives_have_taylor_slope_two(name):
    shape, geometry = build_case(name)
    volume, names = np.random.default_rng(2).normal(size=shape), [block.name for block in POSE + SOURCE]
    backend = create_backend(geometry, shape, np.float64)
    views = backend.forward(volume)
    for parameter, derivative in zip(names, backend.compute_derivatives(volume, names), strict=True):
        remainders = []
        for step in np.array([1, 0.1]) * (1e-6 if parameter == "perspective" else 1e-3):
            perturbed = create_backend(perturb_geometry(geometry, parameter, step), shape, np.float64)
            remainders.append(np.linalg.norm(perturbed.forward(volume) - views - step * derivative))
        assert remainders[1] < 0.012 * remainders[0] + 1e-9, parameter


@pytest.mark.parametrize("name", ["reversed", "fan"])
def test_sparse_matrix_matches_closed_form_and_its_derivatives_match_differences(name):
    shape, geometry = build_case(name)
    geometry, shape = geometry[1:2], (min(shape[0], 15), 16, 17)
    centres, volume = sample_blobs(shape)
    backend = create_backend(geometry, shape, np.float64, name="sparse")
    assert compute_relative_error(backend.forward(volume), integrate_blobs(centres, geometry)) < 0.01
    for parameter in "angle", "perspective":
        perturbed = (perturb_geometry(geometry, parameter, step) for step in (1e-6, -1e-6))
        plus, minus = (create_backend(each, shape, np.float64, name="sparse").forward(volume) for each in perturbed)
        assert compute_relative_error(backend.compute_derivatives(volume, [parameter])[0], (plus - minus) / 2e-6) < 1e-4


def test_source_within_the_volume_is_rejected():
    with pytest.raises(ctvp.InputError, match="source_distance of 10 is too near"):
        ctvp.Projector(ctvp.Geometry(ANGLES, (8, 32), source_distance=-10))


def test_parallel_beam_has_a_derivative_in_the_perspective():
    shape, cone = build_case("cone")
    centres, volume = sample_blobs(shape)
    plus, minus = (integrate_blobs(centres, cone.replace(source_distance=sign * 1e4)) for sign in (1, -1))
    projector = ctvp.Projector(cone.replace(source_distance=np.inf), volume_shape=shape)
    # Differentiation amplifies the aliasing of the voxel grid, which is largest in the views near a diagonal.
    assert compute_relative_error(projector.derivative(volume, "perspective"), (plus - minus) / 2e-4) < 0.05


@pytest.mark.parametrize("block", POSE + SOURCE, ids=lambda block: block.name)
def test_chain_rule_for_a_grid_off_the_origin(block):
    geometry, centre, points = build_case("reversed")[1], np.array([5.0, -9, 12]), np.array([[3.0, 4, -5]])

    def differentiate_tracks(geometry, block, points):
        plus, minus = (perturb_geometry(geometry, block.name, step).project_points(points) for step in (1e-6, -1e-6))
        return (plus - minus)[:, 0] / 2e-6

    local = move_origin(geometry, centre)
    actual = differentiate_tracks(local, block, points)
    for (_, moved), factor in differentiate_origin_move(local, centre, [block]).items():
        actual += factor[:, None] * differentiate_tracks(local, moved, points)
    np.testing.assert_allclose(actual, differentiate_tracks(geometry, block, points + centre), rtol=1e-5, atol=1e-5)


@pytest.mark.parametrize(
    ("span", "detector_shape", "arguments", "tolerance"),
    [
        (360, (30, 50), {"source_distance": 120, "shift_u": 2.3, "roll": 0.02, **SOURCE_OFFSET}, 0.015),
        (360, (1, 50), {"source_distance": -60, "source_u": 14, "shift_u": 2.3}, 0.005),
        (230, (1, 50), {"source_distance": 60, "source_u": 4}, 0.005),
        (230, (1, 50), {"source_distance": -60, "shift_u": 2.3}, 0.005),
        (360, (1, 34), {"source_distance": 60, "shift_u": -10.3}, 0.005),
    ],
    ids=["cone", "fan", "short_scan", "reversed_short_scan", "offset_detector"],
)
def test_fdk_recovers_blobs(span, detector_shape, arguments, tolerance):
    geometry = ctvp.Geometry(np.deg2rad(33 + np.arange(72) * span / 72), detector_shape, **arguments)
    shape = min(detector_shape[0], 20), 36, 36
    centres, volume = sample_blobs(shape)
    views, grid = integrate_blobs(centres, geometry).astype(np.float32), VolumeGrid(shape, np.zeros(3), None, 0, 36)
    actual = backproject_filtered(views, geometry, grid, np.arange(72), np.zeros(72))
    is_visible = np.hypot(*(np.indices(shape[1:]) - 17.5)) < 18
    assert compute_relative_error(actual * is_visible, volume * is_visible) < tolerance
