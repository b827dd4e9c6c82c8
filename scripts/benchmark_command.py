"""The parts of benchmark.py that time `ctvp reconstruct` end to end."""

from __future__ import annotations

import os
import shutil
from dataclasses import replace
from math import radians

from benchmark_harness import BenchmarkRunner, print_table_header

from ctvp.simulate import Experiment

SMALL_SCAN = Experiment(radius=42, half_height=26, centre=7.3, shift_jitter=2, angle_jitter=radians(0.3))
LARGE_SCAN = replace(
    SMALL_SCAN, views=360, rows=128, columns=384, radius=150, half_height=160, angle_jitter=radians(0.1)
)
LOW_DOSE = {"photons": 3000, "flicker": 0.03}
SCANS = {
    "small": SMALL_SCAN,
    "pitched": replace(SMALL_SCAN, axis_roll=radians(1), tilt_jitter=radians(0.5)),
    "large": LARGE_SCAN,
    "wide slice": replace(LARGE_SCAN, views=900, rows=1, columns=1280, radius=560, half_height=560),
    "tilt series": Experiment.of_plate(
        "tilt-series", rows=384, columns=512, thickness=80, axis_roll=radians(-7), shift_jitter=15, **LOW_DOSE
    ),
    "laminography": Experiment.of_plate(
        "laminography", views=180, rows=96, columns=128, thickness=24, pitch=radians(29.4), shift_jitter=3, **LOW_DOSE
    ),
}
MEMORY_BUDGET_MB = 700  # low enough that the larger scans are split into slabs
MEMORY_FLAGS = "--memory", f"{MEMORY_BUDGET_MB}MB"


def measure_commands(runner: BenchmarkRunner) -> None:
    """Time the command on six types of scan, in units of one projection and back-projection by ASTRA."""
    for name, experiment in SCANS.items():
        simulation = runner.prepare_scan(experiment, for_contenders=False)
        if name in ("small", "pitched"):
            runner.measure_command(simulation, "warm-up")
        seconds = runner.measure_command(simulation, name, *(["--pitch", "30"] if experiment.pitch else [])).seconds
        print(f"  => {name} takes {seconds / runner.estimate_astra_seconds(simulation.experiment):.2g} units")


def measure_compilation(runner: BenchmarkRunner) -> None:
    """Time the one-off compilation of the kernels."""
    simulation = runner.prepare_scan(SMALL_SCAN, for_contenders=False)
    cache_directory = str(runner.work_directory / "numba")
    cold = runner.measure_command(simulation, "cold cache", NUMBA_CACHE_DIR=cache_directory)
    warm = runner.measure_command(simulation, "warm cache", NUMBA_CACHE_DIR=cache_directory)
    print(f"  => compilation takes {cold.seconds - warm.seconds:.1f} s, once")


def measure_large_scan(runner: BenchmarkRunner) -> None:
    """Measure the peak memory for a large scan with a small memory budget."""
    experiment = replace(SMALL_SCAN, views=720, rows=256, columns=512, radius=180, half_height=105)
    simulation = runner.prepare_scan(experiment, for_contenders=False)
    measurement = runner.measure_command(simulation, "ctvp reconstruct --memory 1GB", "--memory", "1GB")
    print(f"  => the peak memory is {measurement.peak_bytes / 1e9:.0%} of the budget")


def measure_scaling(runner: BenchmarkRunner) -> None:
    """Time a granular cylinder with ten times the rows, and with ten times the views, at a fixed memory budget."""
    baseline, phantom_path = runner.resize_experiment(SMALL_SCAN), runner.work_directory / "cylinder.toml"
    print_table_header(baseline)
    measurements = {}
    for name, row_factor, view_factor in (("warm-up", 1, 1), ("baseline", 1, 1), ("rows", 10, 1), ("views", 1, 10)):
        phantom_path.write_text(
            "ellipsoids = [{ axes = [1, 0.8, inf], density = 1 }]\n"
            f"grains = {{ count = {150 * row_factor}, axes = [0.04, 0.16], densities = [-1, -0.6, 0.8, 1.6, 3] }}"
        )
        row_count, view_count = row_factor * baseline.rows, view_factor * baseline.views
        experiment = replace(baseline, phantom=phantom_path, rows=row_count, views=view_count, half_height=None)
        label = f"{view_count} views of {row_count} rows"
        measurements[name] = runner.measure_command(runner.write_scan(experiment), label, *MEMORY_FLAGS)
    for name in ("rows", "views"):
        time_ratio = measurements[name].seconds / measurements["baseline"].seconds
        budget_fraction = measurements[name].peak_bytes / (MEMORY_BUDGET_MB * 1e6)
        print(f"  => ten times the {name} take {time_ratio:.1f} times as long, and {budget_fraction:.0%} of the budget")


def measure_workers(runner: BenchmarkRunner) -> None:
    """Compare one and two single-threaded workers on a local Dask cluster."""
    from distributed import LocalCluster

    # The dose is so low that every level of the pyramid runs.
    experiment = replace(LARGE_SCAN, views=240, rows=192, columns=256, radius=100, photons=300)
    simulation = runner.prepare_scan(experiment, for_contenders=False)
    runner = replace(runner, thread_count=1)
    options = {"threads_per_worker": 1, "memory_limit": 0, "dashboard_address": None, "host": "127.0.0.1"}
    stage_seconds = []
    for worker_count in (1, 2):
        with LocalCluster(n_workers=worker_count, **options) as cluster:
            with cluster.get_client() as client:
                for worker_index, address in enumerate(client.scheduler_info()["workers"]):
                    client.run(_set_cpu_affinity, worker_index, workers=[address])
            flags = "--scheduler", cluster.scheduler_address, *MEMORY_FLAGS
            total = runner.measure_command(simulation, f"{worker_count}-worker cluster, total", *flags)
            geometry_path = shutil.copy(runner.work_directory / "result.h5", runner.work_directory / "geometry.h5")
            reconstruction = runner.measure_command(
                simulation, "reconstruction only", *flags, "--geometry", geometry_path, "--calibrate", "none"
            )
        stage_seconds.append((total.seconds - reconstruction.seconds, reconstruction.seconds))
    for stage, serial_seconds, parallel_seconds in zip(("calibration", "reconstruction"), *stage_seconds, strict=True):
        print(
            f"  => {stage} takes {serial_seconds:.1f} s with one worker and {parallel_seconds:.1f} s with two: "
            f"{serial_seconds / parallel_seconds:.2f} times as fast"
        )


def _set_cpu_affinity(worker_index: int) -> None:
    """Pin the calling process to one CPU, if the platform supports it."""
    if hasattr(os, "sched_setaffinity"):
        cpus = sorted(os.sched_getaffinity(0))
        os.sched_setaffinity(0, [cpus[worker_index % len(cpus)]])
