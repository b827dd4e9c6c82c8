"""`Projector.jvp` and `vjp`, against central differences of the forward projection."""

import numpy as np
import pytest

from ctvp import Geometry, InputError, Projector

POSE = {"angle": np.array([0.1, 1.0, 2.3]), "shift_u": 0.3, "shift_v": -0.2, "roll": 0.05, "pitch": 0.1, "scale": 1.02}
STEP = 1e-6


def create_projector(changes, step=0.0):
    pose = {name: value + step * changes.get(name, 0) for name, value in POSE.items()}
    return Projector(Geometry(pose.pop("angle"), (4, 7), **pose), dtype="float64")


def compute_central_difference(volume, changes):
    return (create_projector(changes, STEP) @ volume - create_projector(changes, -STEP) @ volume) / (2 * STEP)


def test_jvp_and_vjp_match_central_differences():
    projector, rng = create_projector({}), np.random.default_rng(0)
    volume, weights = rng.normal(size=projector.dims), rng.normal(size=projector.dimsd)
    directions = {name: rng.normal(size=3) for name in reversed(POSE)} | {"roll": 0.7}
    np.testing.assert_allclose(
        projector.jvp(volume, directions), compute_central_difference(volume, directions), atol=1e-4
    )
    for name, gradient in projector.vjp(volume.ravel(), weights.ravel(), directions).items():
        expected = (weights * compute_central_difference(volume, {name: 1.0})).sum(axis=(1, 2))
        np.testing.assert_allclose(gradient, expected, atol=1e-4)


def test_no_parameters_give_no_change():
    projector = create_projector({})
    views = projector.jvp(np.ones(projector.dims), {})
    np.testing.assert_array_equal(views, np.zeros(projector.dimsd), strict=True)
    assert projector.vjp(np.ones(projector.dims), views, []) == {}


@pytest.mark.parametrize(
    ("method", "arguments", "message"),
    [
        ("jvp", [{"yaw": 1}], "'yaw'"),
        ("jvp", [{"roll": [1, 2]}], r"direction of roll has shape \(2,\).*\(3,\)"),
        ("jvp", [{"roll": 1j}], "complex"),
        ("jvp", [np.ones(3)], "must map"),
        ("vjp", [np.ones((3, 7, 4)), ["roll"]], r"weights has shape \(3, 7, 4\)"),
    ],
)
def test_invalid_argument_is_named_in_the_error(method, arguments, message):
    projector = create_projector({})
    with pytest.raises(InputError, match=message):
        getattr(projector, method)(np.ones(projector.dims), *arguments)
