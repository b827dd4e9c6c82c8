"""The primitives of total variation."""

from __future__ import annotations

import cupy

from ctvp.kernels.cuda.launch import DeviceArray, launch


def compute_total_variation(image: DeviceArray, backward_parity: int) -> float:
    norms = cupy.empty_like(image)
    launch("total_variation.compute_gradient_norms", image.size, image, norms, backward_parity, *_get_shape(image))
    return float(norms.sum())


def compute_primal(
    image: DeviceArray, dual: DeviceArray, scale: float, dead_zone: tuple[float, float], out: DeviceArray
) -> DeviceArray:
    launch("total_variation.compute_primal", image.size, image, dual, out, float(scale), *dead_zone, *_get_shape(image))
    return out


def update_dual(primal: DeviceArray, dual: DeviceArray, step: float, backward_parity: int) -> None:
    launch("total_variation.update_dual", primal.size, primal, dual, float(step), backward_parity, *_get_shape(primal))


def _get_shape(image: DeviceArray) -> tuple[int, ...]:
    """Return the number of axes, the height and the width."""
    return image.ndim, *(1, *image.shape)[-2:]
