"""The reconstruction of one block of the final volume, which is the task of one worker."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import islice

import numpy as np

from ctvp.array_types import Float32Array, Float64Array
from ctvp.devices import to_host
from ctvp.tomography.execution.memory import release_freed_memory
from ctvp.tomography.execution.runtime import Checkpoint, report_progress
from ctvp.tomography.model.fbp import backproject_filtered
from ctvp.tomography.model.misfit import Misfit
from ctvp.tomography.model.regions import VolumeBlock
from ctvp.tomography.model.regularisers import RegulariserFactory
from ctvp.tomography.model.subproblem import Subproblem
from ctvp.tomography.model.volume_solver import VolumeSolver
from ctvp.tomography.volume.gaussian_component import add_component, backproject_onto_block, compute_gaussian_views
from ctvp.tomography.volume.problem import VolumeProblem
from ctvp.tomography.volume.validation import measure_band_powers
from ctvp.tomography.volume_prior import VolumePrior
from ctvp.varpro.arrays import norm

_TOLERANCE = 2e-3  # of the volume's norm per iteration: a twentieth of a good volume's error
_MIN_ITERATIONS = 8  # for the momentum to build up
_MIN_REFERENCE_DENSITY = 0.2  # of the sample's mean: a block of air has no norm of its own for the stopping test


@dataclass(frozen=True, eq=False)
class VolumeTask:
    """One `block` of the volume, with all that a worker needs to reconstruct it. Without a `prior` it gets FBP."""

    subproblem: Subproblem
    block: VolumeBlock
    x: Float64Array
    weights: Float64Array
    prior: VolumePrior | None
    build_regulariser: RegulariserFactory
    filter_name: str = "ramp"


def reconstruct_block(task: VolumeTask) -> Checkpoint:
    """Read the pixels of one `task`. Return its block as "volume", and if it has a prior, its "band_powers"."""
    release_freed_memory()
    problem = VolumeProblem.load(task.subproblem, task.x, task.weights, task.prior)
    subproblem, background = problem.subproblem, problem.background
    if (prior := task.prior) is None:
        integrals, geometry = problem.data.integrals, subproblem.to_local_geometry(subproblem.geometry)
        del problem  # the pixel weights are not needed
        inliers = np.flatnonzero(task.weights)
        arguments = integrals, geometry, subproblem.grid, inliers, background
        return {"volume": to_host(backproject_filtered(*arguments, filter_name=task.filter_name))}

    misfit = problem.build_misfit(prior, task.weights, task.build_regulariser)
    interior = task.block.locate_in(subproblem.grid)
    volume = _solve_to_tolerance(misfit, interior)
    output = task.block.resample(volume[interior], subproblem.grid)  # for a compact sample, a view of `volume`
    if prior.gaussian_gains:
        views = compute_gaussian_views(misfit, volume, prior)
        if subproblem.grid.normal_axis is not None:  # the surfaces confine only the TV component
            for index, component in backproject_onto_block(subproblem, views, task.block):
                add_component(output[index], component, prior)
        add_component(volume, misfit.adjoint(views), prior)
        del views
    band_powers = measure_band_powers(misfit, volume)
    return {"volume": np.require(to_host(output), requirements="O"), "band_powers": band_powers}


def _solve_to_tolerance(misfit: Misfit, interior: tuple[slice, ...]) -> Float32Array:
    """Iterate until the `interior` has converged. The margins, which few rays cross, would take much longer."""
    solver, subproblem = VolumeSolver.from_misfit(misfit), misfit.problem.subproblem
    min_density = _MIN_REFERENCE_DENSITY * subproblem.statistics.dynamic_range / subproblem.grid.path_length
    min_norm = min_density * np.sqrt(solver.volume[interior].size)
    for count, increment in enumerate(islice(solver.iterate(misfit), misfit.problem.schedule.max_iterations), 1):
        if count >= _MIN_ITERATIONS and norm(increment[interior]) <= _TOLERANCE * max(
            norm(solver.volume[interior]), min_norm
        ):
            break
        del increment
        report_progress(count / (count + _MIN_ITERATIONS / 2))  # the total is unknown
    return solver.volume
