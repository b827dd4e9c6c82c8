"""The GPU form of the primitives against the CPU's, which is tested against closed forms."""

import numpy as np
import pytest
import scipy.fft

import ctvp
from ctvp.geometry.deformation import Deformation
from ctvp.geometry.parameters import PARAMETERS
from ctvp.kernels.dct import compute_dct, compute_idct
from ctvp.operators.backend import create_backend
from ctvp.varpro.variation import BalancedTotalVariation

_FIELDS = np.random.default_rng(0).normal(size=(2, 3, 4, 4, 4))
DEFORMATION = Deformation(_FIELDS, [[-1, 0.3], [0.2, -0.6], [0.8, 0.3]], [0, 0.5, 1], [-9, -9, -9], 6 * np.eye(3))
POSES = {
    "upright": {},
    "stack": {"roll": [0.3, -0.1, 0], "shift_u": [-2.5, 0.4, 1], "shift_v": [0.3, -40, 2], "scale": [0.8, 1.3, 1]},
    "z-aligned": {"roll": 0.1, "pitch": [0.6, 0.61, 0.6], "shift_v": [-1.5, 2, 0]},
    "cone": {"source_distance": -150, "source_u": 2, "source_v": -3, "roll": 0.1, "pitch": 0.2, "shift_u": [1, -2, 0]},
    "deformed": {"deformation": DEFORMATION},
    "any pose": {"roll": 1.0, "pitch": [-0.9, 2.5, 0.1], "shift_u": [1e4, 1, 0]},
}
SIZES = [((1, 7), (1, 6, 5), "float32"), ((4, 5), (3, 4, 6), "float64"), ((66, 17), (67, 12, 9), "float32")]


def assert_close(actual, expected, tolerance=2e-5):
    assert actual.dtype == expected.dtype
    assert np.linalg.norm(actual - expected) <= tolerance * np.linalg.norm(expected) + 1e-12


@pytest.mark.parametrize("pose", POSES)
@pytest.mark.parametrize(("detector_shape", "volume_shape", "dtype"), SIZES)
def test_projector_matches_the_cpu(cupy, pose, detector_shape, volume_shape, dtype):
    rng, tolerance = np.random.default_rng(0), 1e-4 if dtype == "float32" else 1e-10
    backend = create_backend(ctvp.Geometry([np.pi / 2, 0.7, 4], detector_shape, **POSES[pose]), volume_shape, dtype)
    volume, views = rng.random(volume_shape), rng.normal(size=(3, *detector_shape))
    assert_close(backend.forward(cupy.asarray(volume)).get(), backend.forward(volume), tolerance)
    assert_close(backend.adjoint(cupy.asarray(views)).get(), backend.adjoint(views), tolerance)
    names = PARAMETERS + ("perspective", "source_u", "source_v") * (pose == "cone")
    actual, expected = (backend.compute_derivatives(array, names) for array in (cupy.asarray(volume), volume))
    for actual_views, expected_views in zip(actual.get(), expected, strict=True):
        assert np.linalg.norm(actual_views - expected_views) <= tolerance * (np.linalg.norm(expected_views) + 1)
    if pose == "deformed":
        gradient = backend.compute_gradients(cupy.asarray(volume), cupy.asarray(views))[1]
        assert_close(gradient, backend.compute_gradients(volume, views)[1], tolerance)


def test_projector_takes_and_returns_device_arrays(cupy):
    A, rng = ctvp.Projector(ctvp.Geometry([0.1, 1.2], (3, 8))), np.random.default_rng(0)
    volume, views = rng.random(A.dims), rng.random(A.dimsd)
    assert_close((A @ cupy.asarray(volume)).get(), A @ volume)
    assert_close((A.H @ cupy.asarray(views)).get(), A.H @ views)
    assert_close(A.jvp(cupy.asarray(volume), {"angle": [1, 2]}).get(), A.jvp(volume, {"angle": [1, 2]}))
    gradients = A.vjp(cupy.asarray(volume), cupy.asarray(views), ["shift_u"])
    assert_close(gradients["shift_u"].get(), A.vjp(volume, views, ["shift_u"])["shift_u"], 1e-3)


@pytest.mark.parametrize("shape", [(7,), (5, 3), (3, 4, 5), (2, 1, 9)])
@pytest.mark.parametrize(("first_slice", "l1_weights"), [(0, (np.inf, 0)), (1, (0.1, 0.05))])
def test_total_variation_matches_the_cpu(cupy, shape, first_slice, l1_weights):
    image = np.random.default_rng(0).normal(size=shape).astype(np.float32)
    on_host, on_device = (BalancedTotalVariation(0.2, 4, first_slice, l1_weights) for _ in range(2))
    expected, actual = on_host.prox(image, 1), on_device.prox(cupy.asarray(image), 1)
    assert_close(actual.get(), expected)
    assert on_device(actual) == pytest.approx(on_host(expected), rel=1e-5)


def test_dct_matches_scipy(cupy):
    views = np.random.default_rng(0).normal(size=(2, 5, 14)).astype(np.float32)
    assert_close(compute_dct(cupy.asarray(views)).get(), scipy.fft.dctn(views, axes=(1, 2), norm="ortho"))
    assert_close(compute_idct(cupy.asarray(views), axes=(2,)).get(), scipy.fft.idct(views, norm="ortho"))


def test_implicit_transfers_are_refused(cupy):
    array = cupy.asarray(np.ones(3))
    for transfer in (np.asarray, scipy.fft.fft, lambda values: values + np.ones(3)):
        with pytest.raises(TypeError):
            transfer(array)
