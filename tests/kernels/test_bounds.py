"""Every Numba kernel in the package, run with index checks.

Compiled kernels check nothing, and Numba's `boundscheck` misses negative indices, slices, and vector loads and stores.
So these tests intercept kernel calls and run the Python source instead, on arrays that reject any index or slice
bound outside an axis. The NumPy definitions in `ctvp.kernels.simd` check vector accesses.

A new kernel is discovered automatically. If no scenario reaches it, the last test fails: add one to `SCENARIOS`.
"""

import importlib
import types
import warnings
from collections import defaultdict
from dataclasses import replace
from functools import cache, partial
from pathlib import Path

import numpy as np
import pytest
from numba.extending import is_jitted

import ctvp
import ctvp.threads
from ctvp.geometry import Deformation
from ctvp.geometry.parameters import PARAMETERS
from ctvp.kernels.dct import compute_dct, compute_idct
from ctvp.kernels.fft import Dft, TermRange
from ctvp.kernels.jit import kernel
from ctvp.kernels.simd import LANE_COUNT, load, load_scalar, store
from ctvp.operators.backend import create_backend
from ctvp.simulate import Experiment, simulate_scan
from ctvp.varpro.variation import BalancedTotalVariation

pytestmark = pytest.mark.slow


class CheckedArray(np.ndarray):
    """An array that neither wraps negative indices nor clips slices."""

    def __getitem__(self, key):
        self.check_key(key)
        return super().__getitem__(key)

    def __setitem__(self, key, value):
        self.check_key(key)
        super().__setitem__(key, value)

    def check_key(self, key):
        for index, size in zip(key if isinstance(key, tuple) else (key,), self.shape, strict=False):
            if isinstance(index, slice):
                is_valid = all(bound is None or 0 <= bound <= size for bound in (index.start, index.stop))
            else:
                is_valid = not isinstance(index, int | np.integer) or 0 <= index < size
            if not is_valid:
                raise IndexError(f"The index {key} is outside an array of shape {self.shape}.")


class CheckedNumpy:
    """The `numpy` namespace, in which the functions that allocate return checked arrays."""

    def __getattr__(self, name):
        function = getattr(np, name)
        if not name.startswith(("empty", "zeros", "ones", "full")):
            return function
        return lambda *arguments, **options: function(*arguments, **options).view(CheckedArray)


def add_index_checks(value):
    """Return the checked counterpart of an argument or a global of a kernel."""
    if isinstance(value, np.ndarray):
        return value.view(CheckedArray)
    if isinstance(value, tuple):
        return getattr(value, "_make", tuple)(map(add_index_checks, value))
    if is_jitted(value):
        return partial(interpret_kernel, value)
    return CheckedNumpy() if value is np else value


@cache
def build_checked_function(dispatcher):
    function = dispatcher.py_func
    checked_globals = {name: add_index_checks(value) for name, value in function.__globals__.items()}
    return types.FunctionType(function.__code__, checked_globals, argdefs=function.__defaults__)


interpreted_kernels = set()  # since the start of the current scenario


def interpret_kernel(dispatcher, *arguments):
    """Run the Python source of a kernel, and of the kernels that it calls, with index checks."""
    interpreted_kernels.add(dispatcher)
    with np.errstate(all="ignore"):  # as in compiled code
        result = build_checked_function(dispatcher)(*add_index_checks(arguments))
    return np.asarray(result) if isinstance(result, np.ndarray) else result


@cache
def find_kernels():
    """Return every compiled function at the top level of a module of the package."""
    kernels, root = set(), Path(ctvp.__file__).parent
    for path in root.rglob("*.py"):
        if path.parent.name != "cuda" and any(word in path.read_text("utf-8") for word in ("numba", "kernel")):
            name = ".".join(path.relative_to(root.parent).with_suffix("").parts).removesuffix(".__init__")
            kernels.update(filter(is_jitted, vars(importlib.import_module(name)).values()))
    return kernels


def create_rng():
    return np.random.default_rng(0)


def run_projector(pose, detector_shape, volume_shape, dtype):
    geometry = ctvp.Geometry([np.pi / 2, 0.7], detector_shape, **pose)
    backend, volume = create_backend(geometry, volume_shape, dtype), create_rng().random(volume_shape)
    views = backend.forward(volume)
    return views, backend.adjoint(views), *backend.compute_derivatives(volume, PARAMETERS)


def run_warp(volume_shape):
    """The displacements reach the bound that the padding allows for."""
    steps, coefficients = 3 * np.array([[0, 0, 1], [0, -1, 0], [1, 0, 0]]), np.full((1, 3, 2, 1, 3), 1.999)
    deformation = Deformation(coefficients, [[-1], [1]], [0, 1], [0, 0, 0], steps)
    geometry = ctvp.Geometry([0, 0.7], (2, 3), deformation=deformation)
    backend, volume = create_backend(geometry, volume_shape, "float32"), create_rng().random(volume_shape)
    views = backend.forward(volume)
    return views, *backend.compute_gradients(volume, views)


def run_dfts():
    """Cover each radix, and each of the three ways in which lines are read and written."""
    outputs = []
    for period, entry_count, line_count in [(1, 1, 1), (2, 3, 8), (7, 7, 9), (12, 16, 3), (30, 17, 8), (44, 33, 17)]:
        terms = TermRange(-2, np.ones(entry_count))
        for order in "CF":
            real, imag = create_rng().normal(size=(2, 1, entry_count, line_count))
            for source in (real, real + 1j * imag):
                outputs.append(np.zeros(source.shape, complex, order))
                Dft(period, -1, terms, terms).forward(np.asarray(source, order=order), outputs[-1])
    for shape in [(1, 1, 2), (2, 3, 16), (1, 17, 15), (1, 16, 33)]:
        views = create_rng().random(shape, np.float32)
        outputs += [compute_dct(views.copy()), compute_idct(views)]
    return outputs


def run_total_variation():
    outputs = []
    for shape in [(2,), (7,), (2, 2), (5, 3), (2, 2, 2), (3, 4, 5), (2, 3, 700), (2, 2049)]:
        for first_slice in (0, 1):
            regulariser = BalancedTotalVariation(0.2, 1, first_slice)
            denoised = regulariser.prox(create_rng().random(shape), 1)
            outputs += [denoised, regulariser(denoised)]
    return outputs


SMALL_EXPERIMENT = Experiment(views=3, rows=5, columns=9, radius=6, half_height=4, tilt_jitter=0.1, photons=np.inf)


def run_simulation(**changes):
    simulation = simulate_scan(replace(SMALL_EXPERIMENT, **changes))
    return simulation.scan.projections[:], simulation.compute_volume()


def run_reconstruction(**options):
    experiment = Experiment(views=25, rows=13, columns=35, stripes=0.05, dead_pixels=0.01, zingers=0.002)
    scan = simulate_scan(experiment).scan
    counts = np.array(scan.projections, np.float32)
    padding_value = 0.9 * np.median(counts)
    for view, frame in enumerate(counts):
        frame[:, : 1 + view % 9] = frame[:2] = padding_value  # as in frames that were already aligned
    with warnings.catch_warnings(action="ignore", category=ctvp.CtvpWarning):
        ctvp.reconstruct(ctvp.Scan(counts, scan.angles, flats=scan.flats, darks=scan.darks), **options)
    return ()


# One for each path through the projectors. Some views are shifted partly or wholly off the detector.
POSES = {
    "stack": {"roll": [0.3, -0.1], "shift_u": [-2.5, 0.4], "shift_v": [0.3, -40], "scale": [0.8, 1.3]},
    "z-aligned": {"roll": 0.1, "pitch": [0.6, 0.61], "shift_v": [-1.5, 2]},
    "any pose": {"roll": 1.0, "pitch": [-0.9, 2.5], "shift_u": [1e4, 1]},
    "cone": {"source_distance": [20, -9], "roll": [0.1, 2], "pitch": [0.1, 1.3], "shift_u": [1, 40], "scale": [1, 0.4]},
}
# (detector shape, volume shape, dtype)
SIZES = [((1, 1), (1, 1, 1), "float64"), ((2, 5), (2, 3, 4), "float32"), ((3, 17), (17, 25, 2), "float32")]
PROJECTOR_SCENARIOS = {
    f"{name}, {size[1]}": partial(run_projector, pose, *size) for name, pose in POSES.items() for size in SIZES
}
# Every kernel call of these scenarios is checked.
EXHAUSTIVE_SCENARIOS = PROJECTOR_SCENARIOS | {
    "single slice": partial(run_projector, POSES["stack"], (1, 7), (1, 6, 5), "float32"),
    "wide cone": partial(run_projector, {"source_distance": 30, "shift_v": [0, 9]}, (3, 9), (18, 2, 34), "float32"),
    "fan": partial(run_projector, {"source_distance": [30, -50], "shift_u": 9}, (1, 20), (1, 5, 34), "float32"),
    "row bands": partial(run_projector, POSES["stack"], (2, 3), (2, 41, 3), "float32"),
    "dft": run_dfts,
    "warped voxel": partial(run_warp, (1, 1, 1)),
    "warp": partial(run_warp, (2, 9, 6)),
    "total variation": run_total_variation,
    "ellipsoids": run_simulation,
    "cone-beam shapes": partial(run_simulation, phantom="disc", views=2, source_distance=20),
    "blobs": partial(run_simulation, phantom="blobs"),
    "emission": partial(run_simulation, emission=True, self_absorption=1.0, beam_absorption=0.5),
    "flat sample": partial(run_simulation, plate="tilt-series", span=2.0, radius=None, half_height=None),
}
# A reconstruction makes thousands of calls. Only the remaining kernels are checked, once for each of a few shapes.
SCENARIOS = EXHAUSTIVE_SCENARIOS | {
    "reconstruction": run_reconstruction,
    "rotated frames": partial(run_reconstruction, axis=0.7, calibrate="none", method="fbp"),
}
MAX_SHAPES = 4


@cache
def run_with_checks(name):
    """Run a scenario on three threads, and return its outputs and the set of kernels that ran with index checks."""
    dispatcher_type, checked_shapes = type(next(iter(find_kernels()))), defaultdict(set)
    call_compiled, is_exhaustive = dispatcher_type.__call__, name in EXHAUSTIVE_SCENARIOS
    skipped_kernels = set() if is_exhaustive else collect_checked_kernels(EXHAUSTIVE_SCENARIOS)

    def call_kernel(dispatcher, *arguments):
        shapes, seen = tuple(getattr(argument, "shape", None) for argument in arguments), checked_shapes[dispatcher]
        if not is_exhaustive and (dispatcher in skipped_kernels or shapes in seen or len(seen) >= MAX_SHAPES):
            return call_compiled(dispatcher, *arguments)
        seen.add(shapes)
        return interpret_kernel(dispatcher, *arguments)

    interpreted_kernels.clear()
    with pytest.MonkeyPatch.context() as monkeypatch:
        monkeypatch.setattr(dispatcher_type, "__call__", call_kernel)
        monkeypatch.setattr(ctvp.threads, "count_available_cpus", lambda: 3)
        monkeypatch.setattr("ctvp.kernels.total_variation._MIN_PARALLEL_SIZE", 0)
        return SCENARIOS[name](), set(interpreted_kernels)


def collect_checked_kernels(scenario_names):
    return set().union(*(run_with_checks(name)[1] for name in scenario_names))


@pytest.mark.parametrize("name", SCENARIOS)
def test_kernels_stay_in_bounds_and_match_their_compiled_form(name):
    outputs, _ = run_with_checks(name)
    if name in EXHAUSTIVE_SCENARIOS:
        for actual, expected in zip(outputs, SCENARIOS[name](), strict=True):
            assert np.linalg.norm(actual - expected) <= 1e-4 * np.linalg.norm(expected) + 1e-12


@pytest.mark.parametrize(
    "access",
    [
        lambda array: array[-1],
        lambda array: array[len(array)],
        lambda array: array[-2:],
        lambda array: array[1 : len(array) + 1],
        lambda array: array.reshape(2, -1)[1][-1],
        lambda array: np.zeros(2)[-1],
        lambda array: load(array, len(array) - LANE_COUNT + 1),
        lambda array: load_scalar(array, -1),
        lambda array: store(array, -LANE_COUNT - 1, load(array, 0)),
    ],
)
def test_out_of_bounds_access_is_detected(access):
    with pytest.raises(IndexError):
        interpret_kernel(kernel(access), np.zeros(2 * LANE_COUNT))


def test_every_kernel_runs_in_some_scenario():
    kernels, checked_kernels = find_kernels(), collect_checked_kernels(SCENARIOS)
    assert checked_kernels <= kernels
    assert sorted(f"{each.__module__}.{each.__name__}" for each in kernels - checked_kernels) == []
