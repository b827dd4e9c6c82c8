"""Benchmarks of the projector alone, in CPU time on one thread. Run them through benchmark.py."""

from __future__ import annotations

import time
import timeit
from collections.abc import Callable
from functools import partial

import numpy as np
from benchmark_harness import BenchmarkRunner
from numpy.lib.stride_tricks import as_strided

from ctvp import Geometry
from ctvp.kernels.arrays import allocate_complex
from ctvp.kernels.fft import Dft, TermRange
from ctvp.kernels.gridding import create_oversampled_axis
from ctvp.kernels.line_gridding import BLOCK_PAIR_COUNT, BLOCK_SLICE_COUNT
from ctvp.operators.backend import create_backend
from ctvp.threads import limit_threads

FLOAT32 = np.dtype(np.float32)
POSE_PARAMETERS = ("angle", "shift_u", "shift_v", "roll", "pitch")
# (views, rows, columns), the volume shape, and in degrees (angular range, roll, pitch, jitter of roll and pitch)
SCANS = {
    "compact sample": ((180, 64, 128), (80, 128, 128), (180, 0, 0, 0)),
    "with tilt jitter": ((180, 64, 128), (80, 128, 128), (180, 0, 0, 1)),
    "laminography": ((180, 96, 128), (32, 184, 184), (360, 0.4, 30, 0)),
    "tilt series": ((41, 384, 512), (420, 96, 690), (120, 7, 0, 0)),
    "wide slice": ((900, 1, 1280), (1, 1280, 1280), (180, 0, 0, 0)),
}


def measure_cpu_seconds(function: Callable[[], object]) -> float:
    """Return the minimum CPU time of four calls of `function` on one thread."""
    with limit_threads(1):
        return min(timeit.repeat(function, timer=time.process_time, number=1, repeat=4))


def measure_pose_derivatives(runner: BenchmarkRunner) -> None:
    """Time the projector and its pose derivatives for each type of scan."""
    print(f"  {'ms on one thread':<18}{'set-up':>9}{'forward':>9}{'adjoint':>9}{'derivatives':>13}")
    rng, divisor = np.random.default_rng(runner.seed), 8 if runner.is_quick else 1
    for name, (*shapes, degrees) in SCANS.items():
        (view_count, *detector_shape), volume_shape = (tuple(-(-size // divisor) for size in shape) for shape in shapes)
        (angular_range, roll, pitch, jitter), noise = np.deg2rad(degrees), rng.normal(size=(4, view_count))
        has_rows = detector_shape[0] > 1
        geometry = Geometry(
            np.linspace(-angular_range / 2, angular_range / 2, view_count, endpoint=False),
            detector_shape,
            shift_u=2 * noise[0],
            shift_v=2 * noise[1] * has_rows,
            roll=roll + jitter * noise[2],
            pitch=pitch + jitter * noise[3],
        )
        backend, volume = create_backend(geometry, volume_shape, FLOAT32), rng.random(volume_shape, FLOAT32)
        operations = (
            partial(create_backend, geometry, volume_shape, FLOAT32),
            partial(backend.forward, volume),
            partial(backend.adjoint, backend.forward(volume)),
            partial(backend.compute_derivatives, volume, POSE_PARAMETERS if has_rows else POSE_PARAMETERS[:2]),
        )
        milliseconds = (1e3 * measure_cpu_seconds(operation) for operation in operations)
        print("  {:<18}{:>9.0f}{:>9.0f}{:>9.0f}{:>13.0f}".format(name, *milliseconds))


def measure_lower_bounds(view_count: int, slice_count: int, size: int) -> tuple[float, float]:
    """Return two lower bounds on the seconds for a projection and a back-projection of square slices.

    The first is for the FFTs alone, on lines that stay in the cache. The second is for the memory traffic alone: in
    each direction the volume and the views are accessed once, and the Fourier grid is written and read twice.
    """
    axis, block_count = create_oversampled_axis(size, FLOAT32), -(-slice_count // BLOCK_SLICE_COUNT)
    terms = TermRange(0, np.ones(axis.period, FLOAT32))
    lines = allocate_complex((2, axis.period, BLOCK_PAIR_COUNT), terms.gains)
    lines.fill(1)
    source, target = (
        as_strided(line, (size + axis.size + view_count, *line.shape), (0, *line.strides)) for line in lines
    )
    dft = Dft(axis.period, -1, terms, terms)
    fft_seconds = 2 * block_count * measure_cpu_seconds(partial(dft.forward, source, target))
    grid_value_count = block_count * BLOCK_SLICE_COUNT * axis.size * 2 * (size + axis.size)
    source, target = np.ones((2, slice_count * size * (size + view_count) + grid_value_count), FLOAT32)
    return fft_seconds, measure_cpu_seconds(partial(np.copyto, target, source))  # a copy accesses each value twice
