"""A stand-in for CuPy that runs on the CPU, so that the GPU path is tested without a GPU.

Like CuPy's, its arrays refuse every implicit transfer: they cannot be converted by NumPy, SciPy or Numba, and they do
not combine with NumPy arrays. The CUDA kernels are compiled as C++, and their threads run in a loop.
"""

import ctypes
import hashlib
import importlib.machinery
import re
import subprocess
import tempfile
import types
from functools import cache, partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import scipy.fft
import scipy.ndimage
from numpy.lib.mixins import NDArrayOperatorsMixin

FREE_BYTES = 8 * 10**9
PRELUDE = """
#include <math.h>
#define __global__
#define __device__
static struct { long long x; } blockIdx, blockDim = {1}, threadIdx;
template <typename T> void atomicAdd(T *target, T value) { *target += value; }
"""


class ndarray(NDArrayOperatorsMixin):
    def __init__(self, values):
        self._values = np.asarray(values)

    def get(self):
        return self._values.copy()

    def __array__(self, *arguments, **options):
        raise TypeError("Implicit conversion of a device array to a NumPy array.")

    def __array_ufunc__(self, ufunc, method, *inputs, **options):
        if "where" in options:
            raise TypeError("CuPy's ufuncs have no parameter `where`.")
        return call_on_device(getattr(ufunc, method), *inputs, **options)

    def __array_function__(self, function, _, arguments, options):
        if function in (np.asarray, np.array):
            return upload(*arguments, **options)
        return call_on_device(function, *arguments, **options)

    def __getattr__(self, name):
        if name.startswith("_") or name in ("ctypes", "base"):
            raise AttributeError(name)
        value = getattr(self._values, name)
        return partial(call_on_device, value) if callable(value) else wrap(value)

    def __getitem__(self, key):
        return wrap(self._values[unwrap(key, allows_host=True)])

    def __setitem__(self, key, value):
        self._values[unwrap(key, allows_host=True)] = unwrap(value)

    def __len__(self):
        return len(self._values)

    def __iter__(self):
        return map(wrap, self._values)

    def __bool__(self):
        return bool(self._values)

    def __float__(self):
        return float(self._values)

    def __int__(self):
        return int(self._values)

    def __deepcopy__(self, memo):
        return self.copy()

    def __reduce__(self):
        raise TypeError("A device array must not be sent to another process.")


def wrap(value):
    """A reduction gives a device array without axes, as in CuPy."""
    if type(value) in (tuple, list):
        return type(value)(map(wrap, value))
    return ndarray(value) if isinstance(value, np.ndarray | np.generic) else value


def unwrap(value, allows_host=False):
    if type(value) in (tuple, list):
        return type(value)(unwrap(item, allows_host) for item in value)
    if isinstance(value, np.ndarray) and not allows_host:
        raise TypeError("Implicit transfer of a NumPy array to the device.")
    return value._values if isinstance(value, ndarray) else value


def call_on_device(function, *arguments, **options):
    return wrap(function(*unwrap(arguments), **{name: unwrap(value) for name, value in options.items()}))


def upload(values, dtype=None, order=None):
    if isinstance(values, ndarray):
        return ndarray(np.asarray(values._values, dtype, order))
    return ndarray(np.array(values, dtype, order=order or "K"))


def allocate_poisoned(shape, dtype=float):
    return ndarray(np.full(shape, np.nan, dtype))


@cache
def compile_library(code):
    """Each kernel gets a function that runs all of its threads, and takes the addresses of its arguments."""
    runner = """
    #include <utility>
    template <typename... T, std::size_t... I> void run(void (*f)(T...), void **a, std::index_sequence<I...>) {
        for (blockIdx.x = 0; blockIdx.x < *(Index *)a[0]; blockIdx.x++) f(*(T *)a[I]...);
    }
    template <typename... T> int run(void (*f)(T...), void **a, int count) {
        if (count == sizeof...(T)) run(f, a, std::index_sequence_for<T...>{});
        return sizeof...(T);
    }
    """
    entries = [
        f'extern "C" int run_{name}(void **a, int count) {{ return run({name}, a, count); }}\n'
        for name in re.findall(r"^KERNEL\((\w+)", code, re.MULTILINE)
    ]
    source = PRELUDE + code + runner + "".join(entries)
    path = Path(__file__).parent / "__pycache__" / f"{hashlib.sha256(source.encode()).hexdigest()[:16]}.so"
    if not path.exists():
        path.parent.mkdir(exist_ok=True)
        with tempfile.TemporaryDirectory(dir=path.parent) as directory:
            command = ["g++", "-O2", "-fno-semantic-interposition", "-shared", "-fPIC", "-xc++", "-", "-o", "library"]
            subprocess.run(command, input=source, text=True, check=True, cwd=directory)
            Path(directory, "library").replace(path)
    return ctypes.CDLL(str(path))


def run_kernel(function, grid, block, arguments):
    assert grid[0] * block[0] >= arguments[0]
    values = [np.array(np.uintp(a._values.ctypes.data) if isinstance(a, ndarray) else a) for a in arguments]
    addresses = (ctypes.c_void_p * len(values))(*(value.ctypes.data for value in values))
    assert function(addresses, len(values)) == len(values), "wrong number of kernel arguments"


def create_raw_module(code):
    return SimpleNamespace(get_function=lambda name: partial(run_kernel, compile_library(code)[f"run_{name}"]))


def create_module(name, source=None, **attributes):
    """Return a module with `attributes`, in which every function of `source` takes and returns device arrays."""
    module = types.ModuleType(name)
    vars(module).update(attributes, __spec__=importlib.machinery.ModuleSpec(name, None), __path__=[])

    def get_function(function_name):
        if function_name.startswith("_") or source is None:
            raise AttributeError(function_name)
        return partial(call_on_device, getattr(source, function_name))

    module.__getattr__ = get_function
    return module


def create_modules():
    """Return the entries for `sys.modules`."""
    plan_cache = SimpleNamespace(set_size=lambda size: None)
    cupy = create_module(
        "cupy",
        np,
        ndarray=ndarray,
        asarray=upload,
        empty=allocate_poisoned,
        RawModule=create_raw_module,
        get_default_memory_pool=lambda: SimpleNamespace(free_bytes=lambda: 0),
        fft=SimpleNamespace(config=SimpleNamespace(get_plan_cache=lambda: plan_cache)),
        cuda=SimpleNamespace(
            Device=lambda: SimpleNamespace(id=0, mem_info=(FREE_BYTES, FREE_BYTES)),
            runtime=SimpleNamespace(getDeviceProperties=lambda index: {"name": b"mock GPU"}),
        ),
    )
    fft, ndimage = create_module("cupyx.scipy.fft", scipy.fft), create_module("cupyx.scipy.ndimage", scipy.ndimage)
    modules = cupy, create_module("cupyx"), create_module("cupyx.scipy", fft=fft, ndimage=ndimage), fft, ndimage
    return {module.__name__: module for module in modules}
