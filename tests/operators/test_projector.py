"""Both backends, through the public operator, against closed forms and other libraries."""

from itertools import product

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pylops.optimization.basic import cgls, lsqr
from pylops.utils import dottest
from scipy.sparse import csr_array
from skimage.transform import radon

from ctvp import Geometry, Projector
from ctvp.errors import InputError

PARAMETERS = ("angle", "shift_u", "shift_v", "roll", "pitch", "scale")
# (detector shape, volume shape)
SIZES = {
    "even": ((24, 32), (24, 32, 32)),
    "odd": ((25, 31), (25, 31, 31)),
    "non-square": ((27, 36), (24, 29, 34)),
    "small detector": ((9, 14), (24, 30, 27)),
}
# The ranges of (shift, tilt, scale). The Fourier backend takes different paths with and without a tilt.
MOTIONS = {
    "static": (0, 0),
    "shifted": (2, 0),
    "tilted": (2, 0.15),
    "scaled": (2, 0, 0.1),
    "tilted and scaled": (2, 0.15, 0.1),
}
# (centre, sigma, peak)
BLOBS = [((2.5, -3.0, 1.0), 2.0, 1.0), ((-3.5, 1.0, -1.5), 2.2, 0.7), ((0.5, 2.0, 0.0), 2.5, -0.4)]

pytestmark = [pytest.mark.slow, pytest.mark.parametrize("backend", ["fourier", "sparse"])]
for_each_motion = pytest.mark.parametrize("motion", MOTIONS.values(), ids=MOTIONS)
# Every second pair, as a sparse matrix takes up to a second to build. Each motion still has two sizes.
CASES = list(product(SIZES, MOTIONS))[::2]
for_sizes_and_motions = pytest.mark.parametrize(
    ("detector_shape", "shape", "motion"),
    [pytest.param(*SIZES[size], MOTIONS[motion], id=f"{size}, {motion}") for size, motion in CASES],
)


def create_geometry(detector_shape, motion, view_count=5, seed=0):
    rng, (shift, tilt, scale_range) = np.random.default_rng(seed), (*motion, 0)[:3]
    (u, v), (roll, pitch) = shift * rng.uniform(-1, 1, (2, view_count)), tilt * rng.uniform(-1, 1, (2, view_count))
    angles = np.append([0, np.pi / 4], rng.uniform(-np.pi, np.pi, view_count))[:view_count]
    scale = 1 + scale_range * rng.uniform(-1, 1, view_count)
    return Geometry(angles, detector_shape, shift_u=u, shift_v=v, roll=roll, pitch=pitch, scale=scale)


def voxelise_blobs(shape, blobs=BLOBS):
    z, minus_y, x = np.meshgrid(*(np.arange(n) - (n - 1) / 2 for n in shape), indexing="ij")
    return sum(
        peak * np.exp(-((x - cx) ** 2 + (-minus_y - cy) ** 2 + (z - cz) ** 2) / (2 * sigma**2))
        for (cx, cy, cz), sigma, peak in blobs
    )


def project_blobs(project_point, geometry, blobs=BLOBS):
    """Return the exact views: an isotropic Gaussian projects to an isotropic Gaussian about its projected centre."""
    rows, columns = np.indices(geometry.detector_shape)
    views = 0
    for centre, sigma, peak in blobs:
        row, column = (values[:, None, None] for values in project_point(geometry, centre))
        magnified_sigma = sigma * geometry.scale[:, None, None]
        squared_distances = (rows - row) ** 2 + (columns - column) ** 2
        views += peak * sigma * np.sqrt(2 * np.pi) * np.exp(-squared_distances / (2 * magnified_sigma**2))
    return views


def perturb_geometry(geometry, parameter, step):
    name = "angles" if parameter == "angle" else parameter
    return geometry.replace(**{name: getattr(geometry, name) + step})


def compute_relative_error(actual, expected):
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


def assert_adjoint(operator, tolerance, seed=0):
    rng = np.random.default_rng(seed)
    volume = rng.normal(size=operator.dims).astype(operator.dtype)
    image = (operator @ volume).astype(float)
    # Correlating the views with the image keeps the inner product far from zero, so a relative error is meaningful.
    views = (image + image.std() * rng.normal(size=image.shape)).astype(operator.dtype)
    assert np.vdot((operator.H @ views).astype(float), volume) == pytest.approx(np.vdot(views, image), rel=tolerance)


@for_sizes_and_motions
@pytest.mark.parametrize(("dtype", "tolerance"), [("float64", 1e-10), ("float32", 1e-4)])
def test_adjoint_passes_the_dot_test(backend, detector_shape, shape, motion, dtype, tolerance):
    assert_adjoint(
        Projector(create_geometry(detector_shape, motion, view_count=3), backend, dtype, volume_shape=shape), tolerance
    )


@settings(max_examples=40)
@given(
    detector_shape=st.tuples(st.integers(1, 9), st.integers(1, 12)),
    shape=st.tuples(st.integers(1, 8), st.integers(1, 11), st.integers(1, 11)),
    motion=st.tuples(st.sampled_from([0, 0.5, 6]), st.sampled_from([0, 0.05, 1.5]), st.sampled_from([0, 0.5])),
    view_count=st.integers(1, 4),
    seed=st.integers(0, 1000),
)
def test_adjoint_passes_the_dot_test_at_small_sizes(backend, detector_shape, shape, motion, view_count, seed):
    assert_adjoint(
        Projector(create_geometry(detector_shape, motion, view_count, seed), backend, "float64", volume_shape=shape),
        1e-10,
        seed,
    )


@for_sizes_and_motions
@pytest.mark.parametrize("dtype", ["float64", "float32"])
def test_blobs_match_the_closed_form(project_point, backend, detector_shape, shape, motion, dtype):
    geometry = create_geometry(detector_shape, motion)
    actual = Projector(geometry, backend, dtype, volume_shape=shape) @ voxelise_blobs(shape)
    assert actual.dtype == dtype
    assert max(map(compute_relative_error, actual, project_blobs(project_point, geometry))) < 0.01


@pytest.mark.parametrize(("column_count", "shape"), [(32, (1, 32, 32)), (33, (1, 33, 33)), (37, (1, 28, 31))])
def test_one_row_matches_the_closed_form(project_point, backend, column_count, shape):
    geometry = create_geometry((1, column_count), MOTIONS["shifted"], view_count=12).replace(shift_v=0)
    actual = Projector(geometry, backend, volume_shape=shape) @ voxelise_blobs(shape)
    assert max(map(compute_relative_error, actual, project_blobs(project_point, geometry))) < 0.01


def test_steep_tilts_match_the_closed_form(project_point, backend):
    geometry = Geometry([0.3, 1.0, 2.0, 4.0], (28, 28), roll=[np.pi / 2, 0, -2.0, np.pi], pitch=[0, np.pi / 2, 0.8, -1])
    assert (
        max(
            map(
                compute_relative_error,
                Projector(geometry, backend) @ voxelise_blobs((28,) * 3),
                project_blobs(project_point, geometry),
            )
        )
        < 0.01
    )


@pytest.mark.parametrize(("roll", "pitch"), [(0, 0), (0.2, 0), (1.5, 0.3)])
def test_large_scales_match_the_closed_form(project_point, backend, roll, pitch):
    geometry = Geometry([0, 0, 0.3, 2.0], (40, 44), roll=roll, pitch=pitch, scale=[0.7, 3, 1.5, 2])
    actual = Projector(geometry, backend, volume_shape=(20, 22, 22)) @ voxelise_blobs((20, 22, 22))
    assert max(map(compute_relative_error, actual, project_blobs(project_point, geometry))) < 0.01


@pytest.mark.parametrize("tilt", [0, 0.1])
@pytest.mark.parametrize("name", ["shift_u", "shift_v"])
def test_projection_beyond_the_detector_does_not_wrap_around(project_point, backend, name, tilt):
    shifts = [-1e4, -64, -31.5, -15.2, 12.7, 20, 28, 45.5, 90]
    geometry = Geometry(np.linspace(0, 3, 9), (24, 28), roll=tilt, **{name: shifts})
    actual, expected = (
        Projector(geometry, backend) @ voxelise_blobs((24, 28, 28)),
        project_blobs(project_point, geometry),
    )
    assert np.abs(actual - expected).max() < 0.01 * expected.max()


@for_each_motion
@pytest.mark.parametrize("parameter", PARAMETERS)
def test_derivatives_match_the_closed_form(project_point, backend, motion, parameter):
    detector_shape, shape = SIZES["non-square"]
    geometry = create_geometry(detector_shape, motion, view_count=3)
    actual = Projector(geometry, backend, volume_shape=shape).derivative(voxelise_blobs(shape), parameter)
    plus, minus = (project_blobs(project_point, perturb_geometry(geometry, parameter, step)) for step in (1e-5, -1e-5))
    assert compute_relative_error(actual, (plus - minus) / 2e-5) < 0.04


@for_each_motion
@pytest.mark.parametrize("parameter", PARAMETERS)
@pytest.mark.parametrize(
    ("detector_shape", "shape"),
    [((8, 12), (8, 12, 12)), ((7, 11), (7, 11, 11)), ((9, 14), (6, 9, 12)), ((1, 12), (1, 12, 12))],
    ids=["even", "odd", "non-square", "one row"],
)
def test_taylor_remainders_are_second_order(backend, detector_shape, shape, motion, parameter):
    """The volume is white noise up to its faces, which exposes an inexact derivative at any frequency or boundary."""
    rng = np.random.default_rng(1)
    geometry, volume, direction = (
        create_geometry(detector_shape, motion),
        rng.normal(size=shape),
        rng.uniform(0.5, 1, 5),
    )
    steps = np.array([4, 2, 1]) * (1e-3 if parameter.startswith("shift") else 2e-4)

    def create_operator(step):
        return Projector(
            perturb_geometry(geometry, parameter, step * direction), backend, "float64", volume_shape=shape
        )

    views, derivative = (
        create_operator(0) @ volume,
        create_operator(0).derivative(volume, parameter) * direction[:, None, None],
    )
    remainders = [np.linalg.norm(create_operator(step) @ volume - views - step * derivative) for step in steps]
    assert np.polyfit(np.log(steps), np.log(remainders), 1)[0] == pytest.approx(2, abs=0.1)


@pytest.mark.parametrize("size", [45, 46])
def test_slice_agrees_with_scikit_image(backend, size):
    degrees, image = np.arange(0, 360, 17.0), voxelise_blobs((1, size, size), [((8, -5, 0), 3, 1), ((-4, 7, 0), 4, 1)])
    image *= np.hypot(*(np.indices((size, size)) - size // 2)) < size // 2
    # scikit-image rotates about pixel size // 2, which for even sizes is half a pixel from the centre.
    angles, offset = np.deg2rad(degrees), size // 2 - (size - 1) / 2
    geometry = Geometry(angles, (1, size), shift_u=offset * (1 - np.cos(angles) + np.sin(angles)))
    assert compute_relative_error((Projector(geometry, backend) @ image)[:, 0], radon(image[0], degrees).T) < 0.01


@pytest.mark.parametrize(("column_count", "shape"), [(45, (45, 45)), (46, (46, 46)), (53, (40, 47))])
def test_slice_agrees_with_astra(backend, column_count, shape):
    astra = pytest.importorskip("astra", reason="install the benchmark extra")
    angles, image = np.deg2rad(np.arange(0, 360, 17.0)), voxelise_blobs((1, *shape), [((8, -5, 0), 3, 1), *BLOBS])
    projection_geometry = astra.create_proj_geom("parallel", 1.0, column_count, angles)
    projector = astra.create_projector("linear", projection_geometry, astra.create_vol_geom(*shape))
    sinogram_id, expected = astra.create_sino(image[0].astype(np.float32), projector)
    astra.data2d.delete(sinogram_id)
    astra.projector.delete(projector)
    actual = Projector(Geometry(angles, (1, column_count)), backend, volume_shape=image.shape) @ image
    assert compute_relative_error(actual[:, 0], expected) < 0.015


@pytest.mark.parametrize("solver", [cgls, lsqr])
def test_pylops_solvers_recover_the_volume(project_point, backend, solver):
    geometry = Geometry(np.linspace(0, np.pi, 40, endpoint=False), (3, 28), shift_u=np.sin(np.arange(40)))
    operator = Projector(geometry, backend, "float64")
    actual = solver(operator, project_blobs(project_point, geometry).ravel(), x0=np.zeros(operator.shape[1]), niter=20)[
        0
    ]
    assert compute_relative_error(actual.reshape(operator.dims), voxelise_blobs(operator.dims)) < 0.02


def test_pylops_accepts_the_adjoint(backend):
    operator = Projector(create_geometry((6, 9), MOTIONS["tilted"]), backend, "float64")
    assert dottest(operator, rtol=1e-8, atol=1e-10)


def test_tosparse_gives_the_same_views(backend):
    detector_shape, shape = SIZES["non-square"]
    operator = Projector(create_geometry(detector_shape, MOTIONS["tilted"], view_count=3), backend, volume_shape=shape)
    matrix, volume = operator.tosparse(), voxelise_blobs(shape).ravel()
    assert isinstance(matrix, csr_array)
    assert (matrix.shape, matrix.dtype) == (operator.shape, operator.dtype)
    views = matrix @ volume
    matrix.data[:] = 0
    assert compute_relative_error(views, operator @ volume) < 0.01


@for_each_motion
def test_any_input_layout_gives_the_same_result_and_is_not_modified(backend, motion):
    operator = Projector(create_geometry((4, 7), motion), backend)
    assert (operator.dims, operator.dimsd) == ((4, 7, 7), (5, 4, 7))
    for linear_map, shape in ((operator, operator.dims), (operator.H, operator.dimsd)):
        values = np.random.default_rng(0).integers(0, 9, shape).astype(np.float32)
        original = values.copy()
        expected = linear_map @ values
        np.testing.assert_array_equal(values, original)
        values.flags.writeable = False
        for variant in (values, values.ravel(), np.asfortranarray(values), values.astype(int), values.astype(">f8")):
            np.testing.assert_allclose((linear_map @ variant).ravel(), expected.ravel(), atol=1e-4)
        np.testing.assert_allclose(linear_map @ (1j * values), 1j * expected, atol=1e-4)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"geometry": [0.0, 1.0]}, "must be a ctvp.Geometry"),
        ({"backend": "cuda"}, "'fourier' or 'cone' or 'sparse'"),
        ({"dtype": "int16"}, "'float32' or 'float64'"),
        ({"dtype": "double precision"}, "'float32' or 'float64'"),
        ({"volume_shape": (8, 8)}, "z, y, x"),
    ],
)
def test_invalid_argument_is_named_in_the_error(backend, change, message):
    with pytest.raises(InputError, match=message):
        Projector(**{"geometry": Geometry([0, 1], (2, 8)), "backend": backend} | change)


def test_invalid_derivative_argument_is_named_in_the_error(backend):
    operator = Projector(Geometry([0, 1], (2, 8)), backend)
    with pytest.raises(InputError, match="shift_u"):
        operator.derivative(np.zeros(operator.dims), "yaw")
    with pytest.raises(InputError, match=r"\(8, 8, 2\)"):
        operator.derivative(np.zeros((8, 8, 2)), "roll")
