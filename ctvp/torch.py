"""The projector A(x) as a PyTorch function, differentiable in the volume and in the poses."""

from __future__ import annotations

from typing import Any

import numpy as np

from ctvp.errors import InputError
from ctvp.geometry.parameters import POSE, SOURCE
from ctvp.geometry.pose import Geometry
from ctvp.operators.projector import Projector

try:
    import torch
except ImportError:
    raise ImportError(
        "ctvp.torch needs PyTorch, which is not installed. In ctvp's source directory, run: pip install '.[torch]'"
    ) from None

__all__ = ["project"]

_NAMES = tuple(block.name for block in (*POSE, *SOURCE))
_DTYPES = {torch.float32: "float32", torch.float64: "float64"}


def project(volume: torch.Tensor, geometry: Geometry, **poses: torch.Tensor) -> torch.Tensor:
    """Return the line integrals of `volume`, with first derivatives in `volume` and in `poses` for autograd.

    Parameters
    ----------
    volume : Tensor, shape (z, y, x)
        float32 or float64. The result has its dtype and its device, but is computed on the CPU.
    geometry : Geometry
        The detector, and the values of all parameters that are not in `poses`.
    **poses : Tensor, shape (views,) or ()
        Values that replace those of `geometry`, under the names that `Projector.derivative` takes.

    Returns
    -------
    Tensor, shape (views, rows, columns)
    """
    if not (isinstance(volume, torch.Tensor) and volume.ndim == 3 and volume.dtype in _DTYPES):
        raise InputError("volume must be a float32 or float64 tensor of shape (z, y, x).")
    if not isinstance(geometry, Geometry):
        raise InputError(f"geometry must be a ctvp.Geometry, but its type is {type(geometry).__name__}.")
    values, changes = [], {}
    for name, pose in poses.items():
        if name not in _NAMES:
            raise InputError(f"The pose parameter is {name!r}, but it must be one of {', '.join(_NAMES)}.")
        value = pose if isinstance(pose, torch.Tensor) else torch.tensor(np.array(pose, float))
        if value.shape not in ((), (1,), (len(geometry),)):
            raise InputError(f"{name} has shape {tuple(value.shape)}. Give one value, or one for each of the views.")
        values.append(value.expand(len(geometry)))  # autograd sums the gradient of a shared value
        changes["angles" if name == "angle" else name] = _to_array(values[-1])
    if "perspective" in changes:
        with np.errstate(divide="ignore"):  # zero is a parallel beam
            changes["source_distance"] = 1 / changes.pop("perspective")
    slice_count, depth, width = volume.shape
    projector = Projector(
        geometry.replace(**changes), dtype=_DTYPES[volume.dtype], volume_shape=(slice_count, depth, width)
    )
    return _Projection.apply(projector, list(poses), volume, *values)


class _Projection(torch.autograd.Function):
    """Applies a `projector` that was built for the `poses`, which are inputs only so that they get gradients."""

    @staticmethod
    def forward(
        context: Any, projector: Projector, names: list[str], volume: torch.Tensor, *poses: torch.Tensor
    ) -> torch.Tensor:
        context.projector, context.names = projector, names
        context.save_for_backward(volume, *poses)
        return _to_tensor(projector.matvec(_to_array(volume).ravel()).reshape(projector.dimsd), volume)

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(context: Any, output_gradient: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        projector, weights = context.projector, _to_array(output_gradient).ravel()
        (volume, *poses), (needs_volume, *needs_poses) = context.saved_tensors, context.needs_input_grad[2:]
        required_names = [name for name, is_required in zip(context.names, needs_poses, strict=True) if is_required]
        gradients = projector.vjp(_to_array(volume), weights, required_names)
        return (
            None,
            None,
            _to_tensor(projector.rmatvec(weights).reshape(volume.shape), volume) if needs_volume else None,
            *(
                _to_tensor(gradients[name], pose) if name in gradients else None
                for name, pose in zip(context.names, poses, strict=True)
            ),
        )


def _to_array(tensor: torch.Tensor) -> np.ndarray:
    return tensor.numpy(force=True)


def _to_tensor(array: np.ndarray, reference: torch.Tensor) -> torch.Tensor:
    """Return `array` with the dtype and the device of `reference`."""
    return torch.from_numpy(array).to(reference)
