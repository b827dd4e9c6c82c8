"""The cone-beam projector and FDK beside RTK, in one process on the same threads. Run it through benchmark.py."""

from __future__ import annotations

import time
from collections.abc import Callable
from importlib.util import find_spec
from typing import Any

import numpy as np
from benchmark_harness import BenchmarkRunner

import ctvp
from ctvp.array_types import Float32Array
from ctvp.threads import limit_threads
from ctvp.tomography.model.fbp import backproject_filtered
from ctvp.tomography.model.regions import VolumeGrid

SIZE, VIEW_COUNT, DISTANCE_RATIO = 192, 90, 2.0  # a half angle of 14 degrees
REPEAT_COUNT = 2

Operations = dict[str, Callable[[], Float32Array]]


def prepare_ctvp(volume: Float32Array, views: Float32Array, geometry: ctvp.Geometry) -> Operations:
    projector, grid = ctvp.Projector(geometry), VolumeGrid(volume.shape, np.zeros(3), None, 0, len(volume))
    return {
        "forward": lambda: projector @ volume,
        "back": lambda: projector.H @ views,
        "FDK": lambda: backproject_filtered(views, geometry, grid, np.arange(len(views)), np.zeros(len(views))),
    }


def prepare_rtk(volume: Float32Array, views: Float32Array, geometry: ctvp.Geometry, thread_count: int) -> Operations:
    """RTK rotates about its y axis. Its back-projection is the voxel-driven one, which is its fastest."""
    import itk
    from itk import RTK

    itk.MultiThreaderBase.SetGlobalDefaultNumberOfThreads(thread_count)
    image_type, orbit = itk.Image[itk.F, 3], RTK.ThreeDCircularProjectionGeometry.New()
    for angle, distance in zip(np.rad2deg(geometry.angles), geometry.source_distance, strict=True):
        orbit.AddProjection(distance, 2 * distance, angle)

    def to_image(values: Float32Array, spacing: float) -> Any:
        image = itk.image_from_array(np.ascontiguousarray(values))
        image.SetSpacing([spacing] * 3)
        image.SetOrigin([-spacing * (size - 1) / 2 for size in values.shape[::-1]])
        return image

    def run_filter(filter_type: Any, output: Any, source: Any) -> Float32Array:
        instance = filter_type.New()
        instance.SetInput(0, output)
        instance.SetInput(1, source)
        instance.SetGeometry(orbit)
        instance.Update()
        return np.asarray(itk.array_from_image(instance.GetOutput()))

    def reconstruct(filter_type: Any) -> Float32Array:
        return run_filter(filter_type, to_image(np.zeros_like(volume), 1), view_image).swapaxes(0, 1)

    volume_image, view_image = to_image(volume.swapaxes(0, 1), 1), to_image(views, 2)
    joseph, back = RTK.JosephForwardProjectionImageFilter, RTK.BackProjectionImageFilter
    return {
        "forward": lambda: run_filter(joseph[image_type, image_type], to_image(np.zeros_like(views), 2), volume_image),
        "back": lambda: reconstruct(back[image_type, image_type]),
        "FDK": lambda: reconstruct(RTK.FDKConeBeamReconstructionFilter[image_type, image_type, itk.F]),
    }


def measure_cone_beam(runner: BenchmarkRunner) -> None:
    """Time the cone-beam projection, back-projection and FDK beside RTK."""
    if not find_spec("itk"):  # it is too large for the benchmark extra, which the tests install
        print("  skipped; run pip install itk-rtk")
        return
    size, view_count = (24, 12) if runner.is_quick else (SIZE, VIEW_COUNT)
    angles, distance = np.linspace(0, 2 * np.pi, view_count, endpoint=False), DISTANCE_RATIO * size
    geometry = ctvp.Geometry(angles, (size, size), source_distance=distance)
    z, y, x = (np.indices((size,) * 3) - (size - 1) / 2) / size
    volume = np.exp(-((x - 0.15) ** 2 + (y + 0.1) ** 2 + (z - 0.05) ** 2) / 0.01).astype(np.float32)
    with limit_threads(runner.thread_count):
        views = ctvp.Projector(geometry) @ volume
        contenders = prepare_ctvp(volume, views, geometry), prepare_rtk(volume, views, geometry, runner.thread_count)
        # On one thread, CPU time excludes the waits for a busy machine.
        clock = time.process_time if runner.thread_count == 1 else time.perf_counter
        print(
            f"  {view_count} views of {size} x {size}\n  {'':<10}{'ctvp':>9}{'RTK':>11}{'ratio':>8}{'difference':>12}"
        )
        for name in contenders[0]:
            seconds, outputs = np.zeros((REPEAT_COUNT, 2)), []
            for repeat, index in np.ndindex(seconds.shape):
                start = clock()
                outputs.append(contenders[index][name]())
                seconds[repeat, index] = clock() - start
            (fastest, peer), difference = seconds.min(axis=0), np.linalg.norm(outputs[0] - outputs[1])
            # RTK's back-projection has no weights, so it is not the adjoint.
            suffix = "" if name == "back" else f"{difference / np.linalg.norm(outputs[1]):>12.4f}"
            print(f"  {name:<10}{fastest:>7.2f} s{peer:>9.2f} s{peer / fastest:>8.1f}{suffix}")
