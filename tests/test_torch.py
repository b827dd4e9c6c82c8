"""`ctvp.torch.project`, against PyTorch's own finite differences."""

import numpy as np
import pytest

import ctvp

torch = pytest.importorskip("torch", reason="PyTorch takes several GB, so only the extra [torch] installs it")
project = pytest.importorskip("ctvp.torch").project

GEOMETRY = ctvp.Geometry([0.1, 1.0, 2.3], (3, 5), shift_v=0.2)


def create_tensor(values, dtype=torch.float64):
    return torch.tensor(values, dtype=dtype, requires_grad=True)


@pytest.mark.slow
@pytest.mark.parametrize(
    "source", [{}, {"perspective": 0.05, "source_u": 0.4, "source_v": -0.3}], ids=["parallel", "cone"]
)
def test_gradcheck_passes_for_the_volume_and_all_poses(source):
    rng = np.random.default_rng(0)
    poses = {name: rng.normal(0, 0.1, 3) for name in ("shift_v", "shift_u", "pitch")}
    poses |= {"angle": GEOMETRY.angles, "roll": 0.05, "scale": [1.02]} | source
    inputs = [create_tensor(values) for values in (rng.normal(size=(2, 4, 3)), *poses.values())]
    assert torch.autograd.gradcheck(
        lambda volume, *values: project(volume, GEOMETRY, **dict(zip(poses, values, strict=True))), inputs
    )


def test_values_match_the_projector_and_only_requested_gradients_are_computed():
    volume = torch.from_numpy(np.random.default_rng(0).random((3, 5, 5), np.float32)).transpose(1, 2)
    shift = create_tensor([0.3, -0.4, 0.1])
    views = project(volume, GEOMETRY, roll=0.1, shift_u=shift)
    projector = ctvp.Projector(GEOMETRY.replace(roll=0.1, shift_u=[0.3, -0.4, 0.1]))
    np.testing.assert_array_equal(views.detach().numpy(), projector @ volume.numpy(), strict=True)
    views.sum().backward()
    assert volume.grad is None
    np.testing.assert_allclose(shift.grad, projector.derivative(volume, "shift_u").sum(axis=(1, 2)), atol=1e-4)


@pytest.mark.parametrize(
    ("volume", "poses", "message"),
    [
        (np.ones((3, 5, 5)), {}, "tensor of shape"),
        (torch.ones(5, 5), {}, "tensor of shape"),
        (torch.ones(3, 5, 5, dtype=torch.float16), {}, "float32 or float64"),
        (torch.ones(3, 5, 5), {"angles": 0.0}, "'angles'"),
        (torch.ones(3, 5, 5), {"roll": torch.zeros(2)}, r"roll has shape \(2,\)"),
    ],
)
def test_invalid_argument_is_named_in_the_error(volume, poses, message):
    with pytest.raises(ctvp.InputError, match=message):
        project(volume, GEOMETRY, **poses)
