"""The arguments `regulariser` and `callback`."""

import threading
import traceback
from types import SimpleNamespace

import numpy as np
import pyproximal
import pytest

import ctvp
from ctvp.tomography.custom_regulariser import CustomRegulariser, ScaledRegulariser
from ctvp.varpro import Box, Positive, TotalVariation


def wrap_function(prox):
    return SimpleNamespace(prox=prox)


def scale_regulariser(regulariser, weight=1.0, scale=1.0, is_positive=False):
    return ScaledRegulariser(CustomRegulariser.from_argument(regulariser, 1, is_positive), weight, scale, 1.0)


def compute_relative_error(actual, expected):
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


@pytest.fixture
def volume():
    return np.random.default_rng(0).standard_normal((3, 4, 5), np.float32)


@pytest.mark.slow
def test_custom_tv_calibrates_and_the_callback_sees_each_step(misaligned):
    callers, states = set(), []

    def create_prior(shape):
        callers.update(frame.f_code.co_name for frame, _ in traceback.walk_stack(None))
        return TotalVariation(0.75, positive=True, iterations=3, shape=shape)

    result = ctvp.reconstruct(misaligned.scan, regulariser=create_prior, callback=states.append)
    assert {"update_probes", "iterate_fits", "reconstruct_block"} <= callers
    # With a missing wedge, the bias of another prior would be taken for a wrong angular range.
    assert not callers & {"update_angular_range", "update_global_corrections", "assess_calibration"}
    assert np.std(result.geometry.shift_u - misaligned.geometry.shift_u) < 0.02
    assert result.verdict.grade == "improved" and result.prior is None and "by custom" in repr(result)
    reference = ctvp.reconstruct(misaligned.scan, geometry=result, calibrate="none", method="tv")
    assert compute_relative_error(result.volume, reference.volume) < 0.06
    assert states[-1].misfit < states[0].misfit and states[-1].binning == 1
    np.testing.assert_allclose(states[-1].geometry.shift_u, result.geometry.shift_u, atol=0.05)
    assert states[-1].volume.sum() == pytest.approx(result.volume.sum(), rel=0.05)


@pytest.mark.slow
def test_calibration_uses_the_regulariser_and_an_exception_in_the_callback_stops_it(misaligned):
    def raise_maximum(state):
        raise InterruptedError(state.volume.max() / state.binning)

    with pytest.raises(InterruptedError) as interruption:
        ctvp.reconstruct(misaligned.scan, regulariser=Box(0, 0.01), method="fbp", callback=raise_maximum)
    assert interruption.value.args[0] == pytest.approx(0.01)


@pytest.mark.slow
def test_result_stores_a_fingerprint_that_resume_compares(misaligned, tmp_path):
    def reconstruct(regulariser):
        options = {"geometry": misaligned.geometry, "calibrate": "none", "bin": 2, "resume": True}
        return ctvp.reconstruct(misaligned.scan, regulariser=regulariser, output=tmp_path / "result.h5", **options)

    with pytest.warns(ctvp.CtvpWarning, match="regulariser"):
        result = reconstruct(Box(0, 0.01))
    assert result.settings.regulariser.startswith("Box ") and result.volume.max() == pytest.approx(0.01)
    with pytest.warns(ctvp.CtvpWarning):
        assert reconstruct(lambda shape: Box(0, 0.01)).settings == result.settings
    for other in (Box(0, 0.011), None):
        with pytest.raises(ctvp.InputError, match="regulariser changed"):
            reconstruct(other)


@pytest.mark.slow
def test_step_is_the_noise_that_a_gradient_step_adds():
    """A scan of pure noise has a zero volume, so that the input of a `prox` that returns zero is that noise alone."""
    ratios = []

    def record_ratio(volume, step):
        ratios.append(volume[:, 10:-10, 10:-10].std() / step)
        return 0 * volume

    noise = np.random.default_rng(0).normal(0, 0.02, (60, 8, 40))
    angles = np.linspace(0, np.pi, 60, endpoint=False)
    with pytest.warns(ctvp.CtvpWarning, match="nothing but noise"):
        ctvp.reconstruct(noise, angles, calibrate="none", regulariser=wrap_function(record_ratio))
    assert ratios[-1] == pytest.approx(1, rel=0.3)


@pytest.mark.parametrize("scale", [1, 4])
def test_norms_follow_the_noise_and_bounds_keep_their_unit_at_any_binning(volume, scale):
    shrunk = scale_regulariser(pyproximal.L1(sigma=2), weight=3, scale=scale).prox(volume, 0.1)
    np.testing.assert_allclose(shrunk, volume - np.clip(volume, -0.6, 0.6), atol=1e-6)
    clipped = scale_regulariser(pyproximal.Box(-1, 0.2), scale=scale, is_positive=True).prox(volume, 0.1)
    np.testing.assert_allclose(clipped, np.clip(volume, 0, 0.2 * scale), atol=1e-6)


@pytest.mark.parametrize(("dims", "slice_count"), [((9, 9, 9), 3), ((9, 9), 1)])
def test_pyproximal_operator_gets_the_dims_of_each_region(volume, dims, slice_count):
    region, operator = volume[:slice_count], pyproximal.TV(dims, sigma=0.5, niter=2)
    expected = pyproximal.TV(region.squeeze().shape, sigma=0.5, niter=2).prox(region.ravel(), 0.3)
    actual = scale_regulariser(operator).prox(region, 0.3)
    assert actual.dtype == np.float32 and (operator.dims, operator.count) == (dims, 0)
    np.testing.assert_allclose(actual, expected.reshape(region.shape), atol=1e-6)


def test_prox_may_overwrite_its_input_and_reuse_its_output(volume):
    buffer, original = np.empty_like(volume), volume.copy()
    regulariser = scale_regulariser(wrap_function(lambda v, step: np.add(np.negative(v, out=v), step, out=buffer)))
    first, _ = regulariser.prox(volume, 1.0), regulariser.prox(volume, 2.0)
    np.testing.assert_array_equal(volume, original)
    np.testing.assert_array_equal(first, 1 - original)


def test_divergence_is_attributed_to_the_regulariser(volume):
    with pytest.raises(ctvp.InputError, match=r"regulariser.*diverges"):
        scale_regulariser(Positive()).prox(1e4 * volume, 1.0)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"regulariser": "tv"}, "its type is str"),
        ({"regulariser": lambda volume, step: volume}, r"calling it with \(9, 33, 33\) raised TypeError"),
        ({"regulariser": lambda volume: np.abs(volume)}, "of type ndarray with no such method"),
        ({"regulariser": SimpleNamespace(prox=np.maximum, lock=threading.Lock())}, "copying it raised"),
        ({"regulariser": wrap_function(lambda volume: volume)}, "failed.*TypeError"),
        ({"regulariser": Box(np.zeros((12, 40, 40)))}, "regions of many shapes"),
        ({"regulariser": wrap_function(lambda volume, step: None)}, "returned NoneType"),
        ({"regulariser": wrap_function(lambda volume, step: volume + 0j)}, "returned an array of complex64"),
        ({"regulariser": wrap_function(lambda volume, step: volume.T)}, r"returned shape \(33, 33, 9\)"),
        ({"regulariser": wrap_function(lambda volume, step: volume * np.nan)}, "magnitude nan"),
        ({"regulariser": Positive(), "calibrate": "none", "method": "fbp"}, "regulariser is unused"),
        ({"callback": []}, "callback must be a function"),
    ],
)
def test_invalid_argument_fails_before_the_scan_is_processed(misaligned, options, message):
    with pytest.raises(ctvp.InputError, match=message):
        ctvp.reconstruct(misaligned.scan, progress=lambda stage, fraction: pytest.fail(stage), **options)
