"""A common interface to ctvp and the other libraries. benchmark.py runs this file once per measurement.

Each `prepare_` function takes the problem and its options, does the one-off set-up, and returns the task to time.
It imports its library locally, so that the peak memory includes no other library.
"""

from __future__ import annotations

import json
import sys
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

Task = Callable[[], np.ndarray]


@dataclass(frozen=True)
class Problem:
    """Line integrals indexed by (view, row, column), with the axis `axis_offset` pixels from the detector centre."""

    work_directory: Path
    projections: np.ndarray
    angles: np.ndarray
    axis_offset: float
    thread_count: int

    @property
    def column_count(self) -> int:
        return self.projections.shape[2]

    def load_volume(self) -> np.ndarray:
        return np.load(self.work_directory / "volume.npy")

    def map_sinograms(self, reconstruct_slice: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """Apply the single-threaded `reconstruct_slice` to each sinogram in a thread pool, and stack the slices."""
        with ThreadPoolExecutor(self.thread_count) as pool:
            return np.stack(list(pool.map(reconstruct_slice, self.projections.transpose(1, 0, 2))))


def create_ctvp_geometry(problem: Problem) -> Any:
    import ctvp

    return ctvp.Geometry(problem.angles, problem.projections.shape[1:], shift_u=problem.axis_offset)


def prepare_ctvp_projector(problem: Problem) -> Task:
    import ctvp
    from ctvp.threads import limit_threads

    volume = problem.load_volume()
    with limit_threads(problem.thread_count):
        operator = ctvp.Projector(create_ctvp_geometry(problem))

    def apply_forward_and_adjoint() -> np.ndarray:
        with limit_threads(problem.thread_count):
            projections = operator @ volume
            operator.H @ projections
        return projections

    return apply_forward_and_adjoint


def prepare_ctvp_reconstruction(problem: Problem, method: str, from_counts: bool = False) -> Task:
    """Prepare `ctvp.reconstruct` with known geometry, on the line integrals or, if `from_counts`, on the scan file."""
    import ctvp

    scan = problem.work_directory / "scan.h5" if from_counts else problem.projections
    options = {"geometry": create_ctvp_geometry(problem), "calibrate": "none", "threads": problem.thread_count}
    return lambda: np.asarray(ctvp.reconstruct(scan, method=method, **options).volume)


def create_astra_operator(problem: Problem) -> Any:
    import astra

    geometry = astra.create_proj_geom("parallel", 1.0, problem.column_count, problem.angles)
    if problem.axis_offset:
        geometry = astra.geom_postalignment(geometry, -problem.axis_offset)
    return astra.OpTomo(astra.create_projector("linear", geometry, astra.create_vol_geom(problem.column_count)))


def prepare_astra_projector(problem: Problem) -> Task:
    operator, volume = create_astra_operator(problem), problem.load_volume()

    def apply_forward_and_adjoint(image: np.ndarray) -> np.ndarray:
        sinogram = operator.FP(image)
        operator.BP(sinogram)
        return sinogram

    return lambda: np.stack([apply_forward_and_adjoint(image) for image in volume], axis=1)


def prepare_astra_fbp(problem: Problem) -> Task:
    operator = create_astra_operator(problem)
    return lambda: problem.map_sinograms(lambda sinogram: operator.reconstruct("FBP", np.ascontiguousarray(sinogram)))


def prepare_svmbir(problem: Problem, **settings: Any) -> Task:
    """Prepare `svmbir.recon`. The warm-up run caches the system matrix in the work directory."""
    import svmbir

    cache_directory = str(problem.work_directory / "svmbir")
    settings |= {"num_threads": problem.thread_count, "svmbir_lib_path": cache_directory, "verbose": 0}
    angles = -problem.angles - np.pi / 2  # gives svmbir's slices the same orientation as the other libraries'
    return lambda: svmbir.recon(problem.projections, angles, center_offset=problem.axis_offset, **settings)


def prepare_algotom_fbp(problem: Problem) -> Task:
    from algotom.rec.reconstruction import fbp_reconstruction

    centre = (problem.column_count - 1) / 2 + problem.axis_offset
    settings = {"filter_name": None, "apply_log": False, "gpu": False, "ncore": problem.thread_count}
    return lambda: fbp_reconstruction(problem.projections, centre, problem.angles, **settings).transpose(1, 0, 2)


def prepare_algotom_direct_fourier(problem: Problem) -> Task:
    """Prepare algotom's fastest path, which takes one sinogram and no angles, and needs a view at 180 degrees."""
    from algotom.rec.reconstruction import dfi_reconstruction

    projections, centre = shift_axis_to_pixel_centre(problem).projections, problem.column_count // 2
    opposite_view = np.roll(projections[:1, :, ::-1], 1 - problem.column_count % 2, axis=2)
    extended = replace(problem, projections=np.concatenate([projections, opposite_view]))
    settings = {"filter_name": None, "apply_log": False}
    return lambda: extended.map_sinograms(lambda sinogram: dfi_reconstruction(sinogram, centre, **settings))


def prepare_scikit_image_fbp(problem: Problem) -> Task:
    from skimage.transform import iradon

    shifted = shift_axis_to_pixel_centre(problem)
    return lambda: shifted.map_sinograms(lambda sinogram: iradon(sinogram.T, np.rad2deg(problem.angles)))


def shift_axis_to_pixel_centre(problem: Problem) -> Problem:
    """Shift the projections so that a method that rotates about pixel `column_count // 2` uses the common grid."""
    column_count = problem.column_count
    axis_offset = column_count // 2 - (column_count - 1) / 2
    shifts = axis_offset * (1 - np.cos(problem.angles) + np.sin(problem.angles)) - problem.axis_offset
    phase_ramp = np.exp(-2j * np.pi * shifts[:, None, None] * np.fft.rfftfreq(column_count)).astype(np.complex64)
    projections = np.fft.irfft(np.fft.rfft(problem.projections) * phase_ramp, column_count)
    return replace(problem, projections=projections, axis_offset=axis_offset)


def main(directory: Path, function_name: str, options: dict[str, Any], thread_count: int, min_seconds: float) -> None:
    """Save the output of a warm-up run, repeat the task for `min_seconds`, and save the fastest wall and CPU time."""
    with np.load(directory / "problem.npz") as arrays:
        axis_offset = float(arrays["axis_offset"])
        problem = Problem(directory, arrays["projections"], arrays["angles"], axis_offset, thread_count)
    run_task = globals()[function_name](problem, **options)
    np.save(directory / "output.npy", run_task())
    timings: list[tuple[float, float]] = []
    while not timings or sum(seconds for seconds, _ in timings) < min_seconds:
        wall_start, cpu_start = time.perf_counter(), time.process_time()
        run_task()
        timings.append((time.perf_counter() - wall_start, time.process_time() - cpu_start))
    (directory / "timing.json").write_text(json.dumps(min(timings)))


if __name__ == "__main__":
    main(Path(sys.argv[1]), *json.loads(sys.argv[2]))
