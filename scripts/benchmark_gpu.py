"""Run every check and benchmark that needs a GPU: python scripts/benchmark_gpu.py [PART ...]

The parts are "tests", "projector", and the names in `SCANS`. A scan is reconstructed by the whole command on the GPU
and on the CPU, after a small one has filled the caches of compiled code.
"""

import argparse
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from unittest import mock

import h5py
import numpy as np

import ctvp
from ctvp.geometry.parameters import PARAMETERS

ROOT = Path(__file__).parent.parent
# The options of `ctvp simulate`, and the numbers of CPUs to time beside all of them.
SCANS = {
    "medium": ("--views 720 --rows 256 --columns 256", (2, 4, 8)),
    "large": ("--views 900 --rows 512 --columns 1024", ()),
    "tilt_series": ("--plate tilt-series --rows 512 --columns 512", ()),
}


def run_command(*arguments, cpu_count=None):
    """Return the seconds that the command takes on the first `cpu_count` CPUs."""
    cpus, start = sorted(os.sched_getaffinity(0))[:cpu_count], time.perf_counter()
    command = [sys.executable, "-m", "ctvp", *map(str, arguments), "--overwrite"]
    done = subprocess.run(command, capture_output=True, text=True, preexec_fn=lambda: os.sched_setaffinity(0, cpus))
    if done.returncode:
        sys.exit(done.stderr)
    return time.perf_counter() - start


def compare_results(path, reference_path):
    """Return the largest rms difference of a pose parameter in standard errors, and that of the volumes."""
    with h5py.File(path) as file, h5py.File(reference_path) as reference:
        poses, expected = file["entry/calibration"], reference["entry/calibration"]
        ratios = [
            np.linalg.norm(poses[name][()] - expected[name][()]) / error
            for name in PARAMETERS
            if (error := np.linalg.norm(expected[f"{name}_errors"]))
        ]
        volumes = (each["entry/reconstruction/volume"] for each in (file, reference))
        squares = np.sum([(np.sum((a - b) ** 2), np.sum(b**2)) for a, b in zip(*volumes, strict=True)], axis=0)
    return max(ratios), np.sqrt(squares[0] / squares[1])


def benchmark_scan(name, directory):
    options, cpu_counts = SCANS[name]
    scan, results = directory / "scan.h5", {device: directory / f"{device}.h5" for device in ("cuda", "cpu")}
    run_command("simulate", "-o", scan, *options.split(), *["--views", 40, "--rows", 64, "--columns", 96])
    for device, result in results.items():
        run_command("reconstruct", scan, "-o", result, "--device", device)
    run_command("simulate", "-o", scan, *options.split())
    for device, cpu_count in [("cuda", None), ("cuda", None), *(("cpu", count) for count in (*cpu_counts, None))]:
        seconds = run_command("reconstruct", scan, "-o", results[device], "--device", device, cpu_count=cpu_count)
        print(f"{name}: {device} with {cpu_count or os.cpu_count()} CPUs: {seconds:.1f} s", flush=True)
    print(
        f"{name}: poses differ by {{:.2g}} standard errors, volumes by {{:.2g}}".format(
            *compare_results(*results.values())
        )
    )


def benchmark_projector(size=512):
    import cupy
    from cupyx.profiler import benchmark
    from cupyx.scipy import fft

    def measure_milliseconds(function):
        return 1000 * np.median(benchmark(function, n_repeat=10, n_warmup=2).gpu_times)

    volume = cupy.random.default_rng(0).random((size,) * 3, np.float32)
    for name, pose in {"upright": {}, "pitched": {"pitch": 0.01, "roll": 0.01}}.items():
        A = ctvp.Projector(ctvp.Geometry(np.linspace(0, np.pi, size, endpoint=False), (size, size), **pose))
        total = measure_milliseconds(lambda A=A: A.H @ (A @ volume))
        with mock.patch.object(fft, "fft", wraps=fft.fft) as spy:
            A.H @ (A @ volume)
        buffers = [call.args[0] for call in spy.call_args_list]
        floor = measure_milliseconds(lambda buffers=buffers: [fft.fft(b, overwrite_x=True) for b in buffers])
        print(f"projector, {name}: {total:.1f} ms for both directions, {total / floor:.1f} times its FFTs", flush=True)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=(parts := ["tests", "projector", *SCANS]))
    for part in parser.parse_args().parts or parts:
        if part == "tests":
            subprocess.run([sys.executable, "-m", "pytest", "-q", "-k", "cuda", ROOT / "tests/devices"], check=True)
        elif part == "projector":
            benchmark_projector()
        else:
            with tempfile.TemporaryDirectory() as directory:
                benchmark_scan(part, Path(directory))


if __name__ == "__main__":
    main()
