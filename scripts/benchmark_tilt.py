"""Align simulated tilt series with ctvp and with other CPU aligners, and print reprojection errors and times.

`make benchmark-tilt` installs the other aligners and runs this script. docs/performance.md describes the method.
"""

from __future__ import annotations

import argparse
import json
import shutil
import statistics
import sys
import tempfile
from dataclasses import dataclass, replace
from math import radians
from operator import attrgetter
from pathlib import Path

import numpy as np
from benchmark_harness import describe_platform, describe_scan_shape, measure_process, parse_options, run_process

import ctvp
from ctvp.simulate import Experiment, Simulation, simulate_scan, write_simulation

BASELINE = Experiment.of_plate(
    "tilt-series", views=61, rows=160, columns=160, thickness=36, photons=3000, flicker=0.03, shift_jitter=6,
    axis_roll=radians(-11),
)  # fmt: skip
SERIES = {
    "plain": BASELINE,
    "dark-field": replace(
        BASELINE, views=57, first_angle=radians(-70), span=radians(140), thickness=16, emission=True, photons=800
    ),
    "sloping": replace(BASELINE, axis_roll=radians(52), slope=radians(-6), slope_about_x=radians(4)),
    "unsteady": replace(BASELINE, tilt_jitter=radians(0.3), scale_jitter=0.006),
    "low-dose": replace(
        BASELINE, views=39, rows=168, columns=232, first_angle=radians(-48), span=radians(114), thickness=44,
        photons=250, axis_roll=radians(84), slope=radians(9), shift_jitter=10, dose_symmetric=True, dark_views=2,
    ),
}  # fmt: skip
QUICK_OVERRIDES = {"views": 21, "rows": 64, "columns": 72, "thickness": 12, "shift_jitter": 2}


@dataclass(frozen=True)
class Alignment:
    """One table row. `residual` is the reprojection error in pixels; `note` is ctvp's grade or a peer's recipe."""

    tool: str
    residual: float
    seconds: float
    note: str

    def __str__(self) -> str:
        return f"  {self.tool:<24}{self.residual:>8.3f} px{self.seconds:>8.1f} s   {self.note}"


def align_with_ctvp(simulation: Simulation, work_directory: Path, thread_count: int) -> Alignment:
    """Run `ctvp reconstruct` with no option but `--threads`. The time includes reconstructing the volume."""
    scan_path, result_path = work_directory / "series.mrc", work_directory / "result.h5"
    write_simulation(simulation, scan_path)
    arguments = ["-m", "ctvp", "reconstruct", scan_path, "-o", result_path, "--threads", thread_count]
    seconds = measure_process("ctvp", arguments, thread_count).seconds
    result = ctvp.Result.load(result_path)
    return Alignment(f"ctvp {ctvp.__version__}", simulation.residual(result.geometry), seconds, result.verdict.grade)


def align_with_peers(simulation: Simulation, work_directory: Path, thread_count: int, python: str) -> list[Alignment]:
    """Run every recipe of the other aligners in the interpreter `python`.

    They receive the true tilt axis angle, and the line integrals of the valid views sorted by tilt angle.
    """
    scan, experiment, series_path = simulation.scan, simulation.experiment, work_directory / "series.npz"
    valid_views = np.flatnonzero(~simulation.ruined)
    valid_views = valid_views[np.argsort(scan.angles[valid_views])]
    counts = np.maximum(np.asarray(scan.projections)[valid_views], 0.5).astype(np.float32)
    intensities = counts / np.float32(experiment.photons)
    np.savez(
        series_path,
        projections=intensities if experiment.emission else -np.log(intensities),
        tilt_angles=np.rad2deg(scan.angles[valid_views]),
        roll=np.rad2deg(experiment.axis_roll),
    )
    script = Path(__file__).with_name("benchmark_tilt_peers.py")
    output = run_process(script.name, [python, script, series_path], thread_count)
    alignments, shifts = [], np.zeros((experiment.views, 2))
    for tool, recipe, seconds, valid_shifts in map(json.loads, output.splitlines()):
        shifts[valid_views] = valid_shifts
        geometry = ctvp.Geometry(
            scan.angles, scan.shape[1:], shift_u=shifts[:, 0], shift_v=shifts[:, 1], roll=experiment.axis_roll
        )
        alignments.append(Alignment(tool, simulation.residual(geometry), seconds, recipe))
    return alignments


def compare_aligners(experiment: Experiment, options: argparse.Namespace) -> float:
    """Print the table for `experiment`, and return the ratio of ctvp's residual to the smallest of any peer."""
    simulation = simulate_scan(experiment, options.seed)
    with tempfile.TemporaryDirectory() as work_directory:
        peers = align_with_peers(simulation, Path(work_directory), options.threads, options.aligners)
        alignment = align_with_ctvp(simulation, Path(work_directory), options.threads)
    best_by_tool = {peer.tool: peer for peer in sorted(peers, key=attrgetter("residual"), reverse=True)}
    print(alignment, *(peers if options.every_recipe else best_by_tool.values()), sep="\n", flush=True)
    return alignment.residual / min(peer.residual for peer in peers)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "--aligners", metavar="PYTHON", default=".venv-aligners/bin/python", help="interpreter for the other aligners"
    )
    parser.add_argument("--every-recipe", action="store_true", help="print all recipes, not only each aligner's best")
    options = parse_options(parser, "series", SERIES)
    if not shutil.which(options.aligners):
        parser.error(f"{options.aligners} is not an executable; run `make benchmark-tilt`, or pass --aligners")
    print(describe_platform(options.threads))
    ratios = []
    for name in options.names:
        experiment = replace(SERIES[name], **QUICK_OVERRIDES) if options.quick else SERIES[name]
        print(f"\n{name}: {describe_scan_shape(experiment)}", flush=True)
        try:
            ratios.append(compare_aligners(experiment, options))
        except (RuntimeError, ctvp.InputError) as error:
            sys.exit(str(error))
    print(f"\n=> ctvp's residual over the best peer's: median {statistics.median(ratios):.2f}, max {max(ratios):.2f}")


if __name__ == "__main__":
    main()
