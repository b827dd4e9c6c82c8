"""Derivatives of smooth per-view quantities in the parameters of a geometry."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ctvp.array_types import Float64Array
from ctvp.geometry.frames import move_origin
from ctvp.geometry.parameters import SCALE, SHIFT_U, SHIFT_V, ParameterBlock
from ctvp.geometry.pose import Geometry, get_pose_values

# Each displaces a point of a typical sample by under a hundredth of a pixel. The default is for radians and scales.
_STEPS = {"shift_u": 1e-3, "shift_v": 1e-3, "source_u": 1e-2, "source_v": 1e-2, "perspective": 1e-8}
_DEFAULT_STEP = 1e-5
_MIN_DERIVATIVE = 1e-7  # smaller values are rounding error
_MOVED_BLOCKS = SHIFT_U, SHIFT_V, SCALE


def differentiate_numerically(
    function: Callable[[Geometry], Sequence[Float64Array]], geometry: Geometry, name: str
) -> list[Float64Array]:
    """Return the central difference of each output of `function`, in each view's parameter `name`."""
    step = _STEPS.get(name, _DEFAULT_STEP)
    plus, minus = (function(perturb_geometry(geometry, name, change)) for change in (step, -step))
    return [(high - low) / (2 * step) for high, low in zip(plus, minus, strict=True)]


def differentiate_origin_move(
    moved: Geometry, point: Float64Array, blocks: Sequence[ParameterBlock]
) -> dict[tuple[ParameterBlock, ParameterBlock], Float64Array]:
    """Return the nonzero entries of J - I, where J is the Jacobian of ``moved = move_origin(geometry, point)``.

    A key is one of the `blocks` of `geometry`, and then a block of `moved`. The values have shape (views,).
    """
    if not point.any():
        return {}

    def compute_changes(geometry: Geometry) -> list[Float64Array]:
        result = move_origin(geometry, point)
        return [get_pose_values(result, block) - get_pose_values(geometry, block) for block in _MOVED_BLOCKS]

    geometry = move_origin(moved.replace(deformation=None), -point)
    return {
        (block, moved_block): derivative
        for block in blocks
        for moved_block, derivative in zip(
            _MOVED_BLOCKS, differentiate_numerically(compute_changes, geometry, block.name), strict=True
        )
        if np.abs(derivative).max() > _MIN_DERIVATIVE
    }


def perturb_geometry(geometry: Geometry, name: str, change: float) -> Geometry:
    """Return `geometry` with `change` added to the parameter `name` of every view."""
    if name == "angle":  # Geometry could mistake many rotations for degrees once they are changed
        return geometry.replace(angles=(geometry.angles + change) % (2 * np.pi))
    if name == "perspective":
        with np.errstate(divide="ignore"):
            return geometry.replace(source_distance=1 / (geometry.perspective + change))
    return geometry.replace(**{name: getattr(geometry, name) + change})
