"""A user's proximal map or denoiser as r2: its validation, and its conversion to the units of each subproblem."""

from __future__ import annotations

import copy
import hashlib
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from ctvp.devices import to_host
from ctvp.errors import InputError
from ctvp.tomography.execution.runtime import lock_tasks

if TYPE_CHECKING:
    from ctvp.array_types import Float32Array
    from ctvp.varpro.protocols import Regulariser

Shape = tuple[int, ...]

_PROBE_SLICES, _PROBE_WIDTH = 9, 33  # as small and odd as a coarse level
_PROBE_AMPLITUDES = 1e-3, 1.0, 1e3  # so that a threshold in any unit changes the digest
_PROBE_STEP = 0.1  # of the amplitude
_DIGEST_LENGTH = 12
_MAX_FLOAT32 = float(np.finfo(np.float32).max)
_MAX_GROWTH = 1e3  # of a voxel over the largest line integral, beyond which the iteration has diverged
_SHAPE_REMEDY = (
    "prox gets regions of many shapes. For an object that needs the shape, pass a function that creates it: "
    "regulariser=lambda shape: MyPrior(shape)."
)


@dataclass(frozen=True)
class CustomRegulariser:
    """The argument `regulariser`, as a function that will `create` an object for a region's shape (z, y, x).

    Attributes
    ----------
    voxel_size : int
        The edge of the output's voxels in detector pixels. The object gets values per that edge at every binning.
    is_positive : bool
        Whether its output is clipped at zero.
    """

    create: Callable[[Shape], Any]
    voxel_size: int = 1
    is_positive: bool = False

    @classmethod
    def from_argument(cls, regulariser: object, voxel_size: int, is_positive: bool) -> CustomRegulariser:
        """Accept an object with a method `prox`, or a function or class that creates one from a shape."""
        if hasattr(regulariser, "prox") and not isinstance(regulariser, type):
            return cls(partial(_copy_for_shape, regulariser), voxel_size, is_positive)
        if callable(regulariser):
            return cls(regulariser, voxel_size, is_positive)
        raise _build_interface_error(f"its type is {type(regulariser).__name__}")

    def compute_fingerprint(self, row_count: int) -> str:
        """Validate the regulariser on random volumes. Return the name of its class, and a digest of its outputs.

        Unlike a digest of the pickled object, it also changes with the code, and exists for a closure.
        """
        shape = min(row_count, _PROBE_SLICES), _PROBE_WIDTH, _PROBE_WIDTH
        instance, digest = _create_instance(self.create, shape), hashlib.sha256()
        volume = np.random.default_rng(0).standard_normal(shape, np.float32)
        for amplitude in _PROBE_AMPLITUDES:
            digest.update(_call_prox(instance, amplitude * volume, amplitude * _PROBE_STEP, _MAX_FLOAT32).tobytes())
        return f"{type(instance).__name__} {digest.hexdigest()[:_DIGEST_LENGTH]}"


@dataclass(eq=False)
class ScaledRegulariser:
    """r2(y) = weight * scale * r(y / scale), where r is the `custom` regulariser.

    `scale` is the edge of y's voxels over that of the output's. With the gradient's noise as `weight`, the step that r
    gets is the noise in its input. `max_integral` is the range of the data, against which divergence is detected.
    """

    custom: CustomRegulariser
    weight: float
    scale: float
    max_integral: float
    _instance: Regulariser | None = field(default=None, init=False)

    def __deepcopy__(self, memo: dict[int, object]) -> ScaledRegulariser:
        """Return a copy that creates its own instance, so that no two solvers share a warm start."""
        return replace(self)

    def __call__(self, volume: Float32Array) -> float:
        """Return zero. A denoiser has no value, and no step of the calibration depends on one."""
        return 0.0

    def prox(self, volume: Float32Array, step: float) -> Float32Array:
        if self._instance is None:
            self._instance = _create_instance(self.custom.create, volume.shape)
        scaled_step, max_value = float(step * self.weight / self.scale), _MAX_GROWTH * self.max_integral
        with lock_tasks():
            output = _call_prox(self._instance, to_host(volume) / self.scale, scaled_step, max_value)
        output *= self.scale
        return np.asarray(np.maximum(output, 0, out=output) if self.custom.is_positive else output, like=volume)


def _is_pyproximal(regulariser: object) -> bool:
    return hasattr(regulariser, "proxdual")


def _copy_for_shape(regulariser: Any, shape: Shape) -> Any:
    """Return a copy of `regulariser`, with PyProximal's `dims` set to `shape`."""
    instance = copy.deepcopy(regulariser)
    if _is_pyproximal(instance) and len(getattr(instance, "dims", ())) > 1:
        instance.dims = shape[-len(instance.dims) :]
    return instance


def _create_instance(create: Callable[[Shape], Any], shape: Shape) -> Regulariser:
    try:
        instance = create(shape)
    except Exception as error:
        action = "copying it" if getattr(create, "func", None) is _copy_for_shape else f"calling it with {shape}"
        raise _build_interface_error(f"{action} raised {type(error).__name__}: {error}") from error
    if not callable(getattr(instance, "prox", None)):
        raise _build_interface_error(f"it gave an object of type {type(instance).__name__} with no such method")
    return instance


def _call_prox(instance: Regulariser, volume: Float32Array, step: float, max_value: float) -> Float32Array:
    """Return the validated output of `instance` as a new array, as `instance` may reuse its own."""
    name = f"The regulariser's {type(instance).__name__}.prox"
    try:
        returned = instance.prox(volume.ravel() if _is_pyproximal(instance) else volume, step)
        output = np.asarray(returned)
    except MemoryError:
        raise
    except Exception as error:
        raise InputError(
            f"{name}(volume, step) failed for a volume of shape {volume.shape}, with {type(error).__name__}: "
            f"{str(error).rstrip('.')}. {_SHAPE_REMEDY}"
        ) from error
    if output.dtype.kind != "f":
        content = f"an array of {output.dtype}" if output.ndim else type(returned).__name__
        raise InputError(f"{name} returned {content}. It must return the new volume, as real floating-point numbers.")
    if output.squeeze().shape not in (volume.squeeze().shape, (volume.size,)):
        raise InputError(f"{name} returned shape {output.shape} for a volume of shape {volume.shape}. {_SHAPE_REMEDY}")
    if not (magnitude := float(np.abs(output).max())) <= max_value:
        raise InputError(
            f"{name} returned a value of magnitude {magnitude:.3g} for step={step:.3g}. It must accept negative values "
            "and constant regions, keep the units of its input, and not amplify it, or the iteration diverges."
        )
    return np.array(output, np.float32, order="C").reshape(volume.shape)


def _build_interface_error(cause: str) -> InputError:
    return InputError(
        "regulariser must be an object with a method prox(volume, step) that copy.deepcopy can copy, or a function "
        f"that returns such an object for a shape (z, y, x), but {cause.rstrip('.')}. To share one object without "
        "copies, pass lambda shape: prior. For a function denoise(volume, step), pass "
        "types.SimpleNamespace(prox=denoise)."
    )
