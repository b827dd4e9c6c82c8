"""Benchmark ctvp against other CPU libraries, and print times, speed-ups, errors, thread counts and peak memory.

Install the other libraries with `pip install '.[benchmark]'`. docs/performance.md describes the method.
"""

from __future__ import annotations

import argparse
import sys
import tempfile
from importlib import metadata
from operator import attrgetter
from pathlib import Path

import numpy as np
from benchmark_command import (
    measure_commands,
    measure_compilation,
    measure_large_scan,
    measure_scaling,
    measure_workers,
)
from benchmark_cone import measure_cone_beam
from benchmark_harness import BenchmarkRunner, Measurement, describe_platform, parse_options
from benchmark_projector import measure_lower_bounds, measure_pose_derivatives

from ctvp.simulate import Experiment

PEER_PACKAGES = ("astra-toolbox", "svmbir", "algotom", "scikit-image")
SVMBIR_SETTINGS = {
    "at its defaults": {},
    "tuned for error": {"weight_type": "transmission", "sharpness": -2.0, "snr_db": 35.0},
    "stopped early": {"weight_type": "transmission", "stop_threshold": 0.2},
}


def print_comparison(measurement: Measurement, peer: Measurement) -> None:
    """Print the speed and the error of `measurement` relative to `peer`."""
    print(
        f"  => {measurement.label} is {peer.seconds / measurement.seconds:.3g} times as fast as {peer.label}, "
        f"with {measurement.error / peer.error:.2f} times its error"
    )


def measure_projector(runner: BenchmarkRunner) -> None:
    """Time the forward plus adjoint projection of a stack of slices."""
    simulation = runner.prepare_scan(Experiment(phantom="pillar", views=512, rows=16, columns=512))
    np.save(runner.work_directory / "volume.npy", simulation.compute_volume())
    expected = simulation.compute_line_integrals()
    parallel = runner.measure_contender(expected, "ctvp", "prepare_ctvp_projector")
    serial = runner.measure_contender(expected, "ctvp on one thread", "prepare_ctvp_projector", thread_count=1)
    peer = runner.measure_contender(expected, "ASTRA linear", "prepare_astra_projector", thread_count=1)
    print_comparison(parallel, peer)
    print_comparison(serial, peer)
    print(f"  => a slice takes {1e3 * parallel.seconds / simulation.experiment.rows:.2f} ms")
    fft_seconds, memory_seconds = measure_lower_bounds(*expected.shape)
    print(
        f"  => on one thread, the FFTs need {1e3 * fft_seconds:.1f} ms and the memory traffic "
        f"{1e3 * memory_seconds:.1f} ms: {(fft_seconds + memory_seconds) / serial.seconds:.0%} of ctvp's time"
    )


def measure_tv(runner: BenchmarkRunner) -> None:
    """Time a regularised reconstruction with known geometry."""
    simulation = runner.prepare_scan(Experiment(radius=42, half_height=26, centre=3.4))
    measurement = runner.measure_contender(
        simulation, "ctvp tv", "prepare_ctvp_reconstruction", method="tv", from_counts=True
    )
    peers = [
        runner.measure_contender(simulation, f"svmbir {label}", "prepare_svmbir", **settings)
        for label, settings in SVMBIR_SETTINGS.items()
    ]
    for peer in peers:
        print_comparison(measurement, peer)


def measure_fbp(runner: BenchmarkRunner) -> None:
    """Time the direct reconstruction of a stack of slices."""
    simulation = runner.prepare_scan(Experiment(phantom="pillar", views=1024, rows=16, columns=1024, photons=1e6))
    measurement = runner.measure_contender(simulation, "ctvp fbp", "prepare_ctvp_reconstruction", method="fbp")
    peers = [
        runner.measure_contender(simulation, "ASTRA FBP", "prepare_astra_fbp"),
        runner.measure_contender(simulation, "algotom FBP", "prepare_algotom_fbp"),
        runner.measure_contender(simulation, "algotom direct Fourier", "prepare_algotom_direct_fourier"),
        runner.measure_contender(simulation, "scikit-image iradon", "prepare_scikit_image_fbp"),
    ]
    print_comparison(measurement, min(peers, key=attrgetter("seconds")))


PARTS = {
    "projector": measure_projector,
    "poses": measure_pose_derivatives,
    "cone": measure_cone_beam,
    "commands": measure_commands,
    "tv": measure_tv,
    "fbp": measure_fbp,
    "compiling": measure_compilation,
    "scaling": measure_scaling,
    "workers": measure_workers,
    "large": measure_large_scan,
}


def main() -> None:
    epilog = "parts:\n" + "\n".join(f"  {name:<13}{part.__doc__}" for name, part in PARTS.items())
    parser = argparse.ArgumentParser(description=__doc__, epilog=epilog, formatter_class=argparse.RawTextHelpFormatter)
    options = parse_options(parser, "part", PARTS)
    try:
        print(", ".join(f"{name} {metadata.version(name)}" for name in ("ctvp", *PEER_PACKAGES)))
    except metadata.PackageNotFoundError as error:
        parser.error(f"{error.name} is not installed; run pip install '.[benchmark]'")
    print(describe_platform(options.threads))
    failed_parts = []
    for name in options.names:
        print(f"\n{name}: {PARTS[name].__doc__}")
        with tempfile.TemporaryDirectory() as work_directory:
            try:
                PARTS[name](BenchmarkRunner(Path(work_directory), options.threads, options.seed, options.quick))
            except RuntimeError as error:
                print(error, file=sys.stderr)
                failed_parts.append(name)
    sys.exit(f"Failed parts: {', '.join(failed_parts)}" if failed_parts else 0)


if __name__ == "__main__":
    main()
