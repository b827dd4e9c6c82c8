"""Compilation and launch of the CUDA kernels, each of which runs one independent thread for each index."""

from __future__ import annotations

import weakref
from functools import cache
from importlib.resources import files
from typing import Any

import cupy
import numpy as np
from cupyx.scipy import fft

DeviceArray = Any

_BLOCK_SIZE = 256
# The copies on the GPU of the views of each NumPy array, by its `id`, for as long as that array lives.
_tables: dict[int, dict[object, DeviceArray]] = {}


def open_gpu() -> tuple[str, int]:
    """Return the name and the free bytes of the current GPU. Raises if the compiler or a library does not work."""
    probe = cupy.ones((2, 2), np.float32)
    fft.fft(probe @ probe).get()
    name = cupy.cuda.runtime.getDeviceProperties(cupy.cuda.Device().id)["name"].decode()
    return name, cupy.cuda.Device().mem_info[0] + cupy.get_default_memory_pool().free_bytes()


def launch(name: str, thread_count: int, *arguments: Any) -> None:
    """Run the kernel `name`, given as "file.function", in the precision of the first of its `arguments`.

    Integers are passed as `Index`, and floats as `Real`. A NumPy array must not change afterwards, as its copy is kept.
    """
    real = np.finfo(arguments[0].dtype).dtype
    converted = [_convert_argument(argument, real) for argument in (thread_count, *arguments)]
    if thread_count:
        _get_kernel(name, real.itemsize)((-(-thread_count // _BLOCK_SIZE),), (_BLOCK_SIZE,), tuple(converted))


def _convert_argument(argument: Any, real: np.dtype[Any]) -> object:
    if isinstance(argument, np.ndarray):
        return _upload_table(argument)
    if isinstance(argument, float | np.floating):
        return real.type(argument)
    return argument if isinstance(argument, cupy.ndarray) else np.int64(argument)


def _upload_table(table: np.ndarray) -> DeviceArray:
    owner = table if table.base is None else table.base
    if id(owner) not in _tables:
        _tables[id(owner)] = {}
        weakref.finalize(owner, _tables.pop, id(owner))
    copies, key = _tables[id(owner)], (table.ctypes.data, table.shape, table.strides, cupy.cuda.Device().id)
    if key not in copies:
        copies[key] = cupy.asarray(np.ascontiguousarray(table))
    return copies[key]


@cache
def _get_kernel(name: str, itemsize: int) -> Any:
    file_name, function_name = name.split(".")
    return _compile(file_name, itemsize).get_function(function_name)


@cache
def _compile(file_name: str, itemsize: int) -> Any:
    code = "".join((files(__package__) / f"{name}.cu").read_text(encoding="utf-8") for name in ("launch", file_name))
    return cupy.RawModule(code=f"typedef {'float' if itemsize == 4 else 'double'} Real;\n{code}")
