"""The device that holds the volumes and the views: the CPU with NumPy, or a CUDA GPU with CuPy.

The model calls NumPy's functions, which dispatch on their arguments. It creates an array with ``like=``, and copies a
small table to the device with ``np.asarray(table, like=array)``. CuPy is imported only if a GPU is requested.
"""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import wraps
from importlib import import_module
from types import ModuleType
from typing import Any, cast

from ctvp.errors import InputError

DEVICES = ("auto", "cpu", "cuda")
_BUDGET_FRACTION = 0.5  # of a GPU's free memory; the rest is for the buffers of FFTs, and for fragmentation


@dataclass(frozen=True)
class Gpu:
    """The model `name` of a GPU, and the bytes that were free on it when it was selected."""

    name: str
    free_bytes: int

    @property
    def budget_bytes(self) -> int:
        """The limit on a region's estimated memory. It is a power of two, so that repeated runs plan the same slabs."""
        return 1 << (int(_BUDGET_FRACTION * self.free_bytes) | 1).bit_length() - 1


_current_gpu: ContextVar[Gpu | None] = ContextVar("current_gpu", default=None)


def get_gpu() -> Gpu | None:
    """Return the GPU of the current context, or None for the CPU."""
    return _current_gpu.get()


@contextmanager
def use_device(device: str) -> Iterator[Gpu | None]:
    """Compute on `device`, one of `DEVICES`, inside the context, and yield its GPU.

    "auto" is the CPU, because the GPU path has been tested only on a stand-in.
    """
    if device not in DEVICES:
        raise InputError(f"device is {device!r}, but it must be one of {', '.join(DEVICES)}.")
    try:
        gpu = Gpu(*import_module("ctvp.kernels.cuda").open_gpu()) if device == "cuda" else None
    except Exception as error:  # each of CUDA's libraries has its own exception classes
        raise InputError(
            f"--device cuda needs CuPy and an NVIDIA GPU, but: {' '.join(str(error).split())[:300]}. "
            "In ctvp's source directory, run: pip install '.[cuda]'. Or give --device cpu."
        ) from error
    token = _current_gpu.set(gpu)
    try:
        yield gpu
    finally:
        _current_gpu.reset(token)


def is_on_device(array: object) -> bool:
    """Return whether `array` is in the memory of a GPU."""
    return isinstance(array, getattr(sys.modules.get("cupy"), "ndarray", ()))


def to_device[Array](array: Array) -> Array:
    """Return `array` on the device of the current context."""
    return cast(Array, import_module("cupy").asarray(array)) if get_gpu() else array


def to_host[Array](array: Array) -> Array:
    """Return `array` as a NumPy array."""
    return cast(Array, cast(Any, array).get()) if is_on_device(array) else array


def import_scipy(name: str, like: object) -> ModuleType:
    """Return SciPy's module `name`, or CuPy's module of the same functions if `like` is on a GPU."""
    return import_module(f"cupyx.scipy.{name}" if is_on_device(like) else f"scipy.{name}")


def primitive[**P, T](function: Callable[P, T]) -> Callable[P, T]:
    """Call the function of the same name in `ctvp.kernels.cuda` instead, if a positional argument is on a GPU."""

    @wraps(function)
    def dispatch(*arguments: P.args, **options: P.kwargs) -> T:
        if "cupy" in sys.modules and any(map(is_on_device, arguments)):
            return cast(T, getattr(import_module("ctvp.kernels.cuda"), function.__name__)(*arguments, **options))
        return function(*arguments, **options)

    return dispatch
