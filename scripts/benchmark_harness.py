"""Measurement of time, peak memory and error for the benchmarks. Each measurement runs in a separate process."""

from __future__ import annotations

import argparse
import json
import os
import platform
import subprocess
import sys
from collections.abc import Collection
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

import ctvp
from ctvp.simulate import Experiment, Simulation, simulate_scan, write_simulation
from ctvp.threads import count_available_cpus

MIN_TIMING_SECONDS = 3  # a shorter contender is repeated until this time has elapsed
TABLE_HEADER = f"  {'':<34}{'time':>11}{'threads':>9}{'CPUs busy':>11}{'peak memory':>13}{'error':>9}"

# A child process inherits its parent's peak resident set size, so a small intermediate process launches it.
_LAUNCHER_SOURCE = """
import resource, subprocess, sys, time
start_time = time.perf_counter()
status = subprocess.call(sys.argv[1:], stdout=sys.stderr)
usage = resource.getrusage(resource.RUSAGE_CHILDREN)
bytes_per_unit = 1 if sys.platform == "darwin" else 1024
print(time.perf_counter() - start_time, usage.ru_utime + usage.ru_stime, usage.ru_maxrss * bytes_per_unit)
sys.exit(status)
"""


@dataclass(frozen=True)
class Measurement:
    """One table row. `error` is the relative L2 error of the output, and `residual` the reprojection error in px."""

    label: str
    seconds: float
    cpu_seconds: float
    peak_bytes: float
    thread_count: int
    error: float = np.nan
    residual: float | None = None

    def __str__(self) -> str:
        suffix = "" if self.residual is None else f", residual {self.residual:.4f} px"
        return (
            f"  {self.label:<34}{self.seconds:>9.3f} s{self.thread_count:>9}{self.cpu_seconds / self.seconds:>11.1f}"
            f"{self.peak_bytes / 1e6:>10.0f} MB{self.error:>9.4f}{suffix}"
        )


@dataclass(frozen=True)
class BenchmarkRunner:
    """Simulates scans in `work_directory`, and prints a table row for each measurement on the latest one."""

    work_directory: Path
    thread_count: int
    seed: int
    is_quick: bool

    def resize_experiment(self, experiment: Experiment) -> Experiment:
        """Return `experiment`, reduced to a minimal size in a quick run."""
        if not self.is_quick:
            return experiment
        return replace(
            experiment, views=48, rows=min(experiment.rows, 24), columns=48, radius=None, half_height=None,
            thickness=10 if experiment.plate else None, centre=experiment.centre / 3,
            shift_jitter=experiment.shift_jitter / 3,
        )  # fmt: skip

    def prepare_scan(self, experiment: Experiment, *, for_contenders: bool = True) -> Simulation:
        """Resize `experiment`, print the table header and write the scan; `for_contenders`, its line integrals too."""
        experiment = self.resize_experiment(experiment)
        print_table_header(experiment)
        simulation = self.write_scan(experiment)
        if for_contenders:
            scan = simulation.scan
            dark, flat = (np.mean(frames, axis=0, dtype=np.float32) for frames in (scan.darks, scan.flats))
            self._write_problem(-np.log((scan.projections - dark) / (flat - dark)), scan.angles, experiment.centre)
        return simulation

    def write_scan(self, experiment: Experiment) -> Simulation:
        """Simulate `experiment`, and write its counts to the file that `measure_command` reads."""
        simulation = simulate_scan(experiment, self.seed)
        write_simulation(simulation, self.work_directory / "scan.h5", overwrite=True)
        return simulation

    def measure_contender(
        self,
        expected: Simulation | np.ndarray | None,
        label: str,
        function_name: str,
        *,
        thread_count: int | None = None,
        **options: Any,
    ) -> Measurement:
        """Time `function_name` of benchmark_contenders.py, and compare its output with the `expected` one."""
        thread_count = thread_count or self.thread_count
        script = Path(__file__).with_name("benchmark_contenders.py")
        request = json.dumps([function_name, options, thread_count, 0 if self.is_quick else MIN_TIMING_SECONDS])
        measurement = measure_process(label, [script, self.work_directory, request], thread_count)
        seconds, cpu_seconds = json.loads((self.work_directory / "timing.json").read_text())
        output = np.load(self.work_directory / "output.npy", mmap_mode="r")
        if isinstance(expected, Simulation):
            error = compute_volume_error(output, expected)
        else:
            error = np.nan if expected is None else float(np.linalg.norm(output - expected) / np.linalg.norm(expected))
        measurement = replace(measurement, seconds=seconds, cpu_seconds=cpu_seconds, error=error)
        print(measurement, flush=True)
        return measurement

    def measure_command(self, simulation: Simulation, label: str, *flags: Any, **environment: str) -> Measurement:
        """Time `ctvp reconstruct` with `flags`, from interpreter start-up to the complete result file."""
        scan_path, result_path = self.work_directory / "scan.h5", self.work_directory / "result.h5"
        arguments = ["-m", "ctvp", "reconstruct", scan_path, "-o", result_path, "--overwrite", "--quiet"]
        arguments += ["--threads", self.thread_count, *flags]
        measurement = measure_process(label, arguments, self.thread_count, **environment)
        result = ctvp.Result.load(result_path)
        error = np.nan if simulation.experiment.plate else compute_volume_error(result.volume, simulation)
        measurement = replace(measurement, error=error, residual=simulation.residual(result.geometry))
        print(measurement, flush=True)
        return measurement

    def estimate_astra_seconds(self, experiment: Experiment) -> float:
        """Return ASTRA's time to project and back-project all rows of `experiment`, extrapolated from one row."""
        view_count, column_count = experiment.views, experiment.columns
        self._write_problem(np.zeros((view_count, 1, column_count)), np.linspace(0, np.pi, view_count), 0)
        np.save(self.work_directory / "volume.npy", np.ones((1, column_count, column_count), np.float32))
        measurement = self.measure_contender(None, "ASTRA linear, one row", "prepare_astra_projector", thread_count=1)
        return experiment.rows * measurement.seconds

    def _write_problem(self, projections: np.ndarray, angles: np.ndarray, axis_offset: float) -> None:
        np.savez(self.work_directory / "problem.npz", projections=projections, angles=angles, axis_offset=axis_offset)


def parse_options(parser: argparse.ArgumentParser, noun: str, choices: Collection[str]) -> argparse.Namespace:
    """Add the common benchmark options to `parser` and parse them. `names` is the selected subset of `choices`."""
    cpu_count, choice_list = count_available_cpus(), ", ".join(choices)
    parser.add_argument("names", nargs="*", metavar=noun.upper(), help=f"any of {choice_list} (default: all)")
    parser.add_argument("--quick", action="store_true", help="use minimal sizes, as a smoke test")
    parser.add_argument("--threads", type=int, default=cpu_count, help="thread count (default: one per CPU)")
    parser.add_argument("--seed", type=int, default=1, help="seed of the simulations (default: 1)")
    options = parser.parse_args()
    options.names = options.names or list(choices)
    if unknown_names := [name for name in options.names if name not in choices]:
        parser.error(f"unknown {noun} {unknown_names[0]!r}; choose from {choice_list}")
    if not 1 <= options.threads <= cpu_count:
        parser.error(f"--threads must be from 1 to {cpu_count}, but it is {options.threads}")
    if options.seed < 0:
        parser.error(f"--seed must be non-negative, but it is {options.seed}")
    return options


def describe_platform(thread_count: int) -> str:
    return f"Python {platform.python_version()}, {platform.machine()}, {thread_count} of {count_available_cpus()} CPUs"


def describe_scan_shape(experiment: Experiment) -> str:
    return f"{experiment.views} views of {experiment.rows} x {experiment.columns} pixels"


def print_table_header(experiment: Experiment) -> None:
    print(f"  {describe_scan_shape(experiment)}\n{TABLE_HEADER}", flush=True)


def run_process(label: str, command: list[Any], thread_count: int, **environment: str) -> str:
    """Run `command` with its thread pools limited to `thread_count`, and return its standard output."""
    thread_limits = {f"{library}_NUM_THREADS": str(thread_count) for library in ("OMP", "OPENBLAS", "NUMBA")}
    environment = os.environ | thread_limits | environment
    process = subprocess.run(list(map(str, command)), capture_output=True, text=True, env=environment)
    if process.returncode:
        raise RuntimeError(f"{label} failed with exit status {process.returncode}:\n{process.stderr[-2000:]}")
    return process.stdout


def measure_process(label: str, arguments: list[Any], thread_count: int, **environment: str) -> Measurement:
    """Run Python with `arguments`, and return its wall time, CPU time and peak memory."""
    command = [sys.executable, "-c", _LAUNCHER_SOURCE, sys.executable, *arguments]
    seconds, cpu_seconds, peak_bytes = map(float, run_process(label, command, thread_count, **environment).split())
    return Measurement(label, seconds, cpu_seconds, peak_bytes, thread_count)


def compute_volume_error(volume: Any, simulation: Simulation) -> float:
    """Return the relative L2 error of `volume` within 1.2 sample radii of the axis, in slices that all views cover."""
    geometry, shape = simulation.geometry, volume.shape
    z, y, x = (np.arange(size) - (size - 1) / 2 for size in shape)
    mask = np.hypot(x, y[:, None]) < 1.2 * simulation.experiment.phantom_scale[0]
    squared_error = squared_norm = 0.0
    for index in np.flatnonzero(np.abs(z) <= geometry.detector_shape[0] / 2 - np.abs(geometry.shift_v).max()):
        expected = simulation.sample.voxelise(shape, index)[mask]
        squared_error += np.sum((volume[index][mask] - expected) ** 2)
        squared_norm += np.sum(expected**2)
    return float(np.sqrt(squared_error / squared_norm))
