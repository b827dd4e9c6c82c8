"""Finite-difference probes of the reduced Hessian, and of the regulariser's bias on the pose gradient.

A pose change that is smooth in the angle resembles a change of the sample, so the volume absorbs most of it. The rest
is the curvature of the reduced function, which differences of its gradient measure. Each gradient uses a cold fit of
the same length, so that their convergence errors cancel.

The probes are an array of shape (2, directions, directions): the Hessian at a fixed volume, and the reduced one. The
directions are the harmonic ones and, last, a high-frequency one orthogonal to them. Unmeasured entries are NaN.
"""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ctvp.array_types import BoolArray, Float64Array
from ctvp.geometry.coverage import covers_full_rotation
from ctvp.geometry.parameters import ANGLE, BACKGROUND, PARAMETER_BLOCKS, ROLL, SOURCE_U
from ctvp.tomography.calibration.data_terms import Blocks
from ctvp.tomography.calibration.estimate import Estimate
from ctvp.tomography.calibration.harmonics import (
    build_harmonic_basis,
    build_harmonic_directions,
    select_probed_functions,
)
from ctvp.tomography.calibration.pyramid import Pyramid
from ctvp.tomography.model.linearisation import Jacobian, Linearisation
from ctvp.tomography.model.misfit import Misfit
from ctvp.tomography.model.parameter_set import build_block_mask
from ctvp.tomography.model.volume_solver import VolumeSolver

FINITE_DIFFERENCE_STEP = 0.2  # binned pixels, rms: enough to move edges off their voxels, and still linear
_UNPROBED = BACKGROUND, SOURCE_U  # the second differs from a gauge motion by less than a probe resolves


def update_probes(pyramid: Pyramid, estimate: Estimate, observable: Blocks) -> Estimate:
    """Return `estimate` with probes for all free `observable` blocks, measured at the coarsest level that can.

    The roll is probed even while it is fixed, for the error that fixing it causes. In a band of rows it is not, as
    only the finest level observes it there.
    """
    angles, weights = pyramid.parameters.prior_mean[:, ANGLE], estimate.weights
    always_probed = {ROLL} - set(pyramid.parameters.constant_tilts)
    blocks = [b for b in observable if b not in _UNPROBED and (estimate.motions[b].is_free or b in always_probed)]
    required = _select_directions(pyramid, estimate, blocks)
    observes = pyramid.parameters.get_observable_blocks
    first_level = next(index for index, level in enumerate(pyramid.levels) if set(blocks) <= set(observes(level)))
    if first_level > estimate.probe_level or not estimate.probes.size:
        unmeasured = np.full((2, len(required), len(required)), np.nan)
        estimate = replace(estimate, probes=unmeasured, probe_level=max(first_level, estimate.probe_level))
    missing, level = required & np.isnan(np.diag(estimate.probes[0])), pyramid.levels[estimate.probe_level]
    if not missing.any():
        return estimate

    # A wobble or a deformation would make the projector slower, and changes no relative curvature.
    pyramid = pyramid.copy_as_rigid()
    x = np.where([block.is_axis_tilt for block in PARAMETER_BLOCKS], np.median(estimate.x, axis=0), estimate.x)
    spectrum, scales = pyramid.estimate_spectrum(level, x, weights), pyramid.compute_scales(level)
    term, views = pyramid.build_term(level, x, weights, spectrum, skips_air=True).subsample_views(angles)
    directions = build_probe_directions(angles, blocks, scales)[:, views]

    def linearise(step: Float64Array) -> Linearisation:
        return term.fit(x[views] + step, blocks).linearisation

    return replace(
        estimate, probes=probe_reduced_hessian(estimate.probes, missing, linearise, directions, weights[views], scales)
    )


def _select_directions(pyramid: Pyramid, estimate: Estimate, blocks: Blocks) -> BoolArray:
    angles = pyramid.parameters.prior_mean[:, ANGLE]
    required = np.zeros((len(PARAMETER_BLOCKS), build_harmonic_basis(angles).shape[1]), bool)
    left, right = pyramid.statistics.truncated_edges  # they differ if an offset axis leaves few rays measured twice
    has_opposite_views = covers_full_rotation(angles) and not pyramid.statistics.pitch and left == right
    for block in blocks:
        required[block] = estimate.motions[block].varies & select_probed_functions(
            block, required.shape[1], has_opposite_views
        )
        required[block, 0] = True  # even if the mean is a gauge motion, as the Hessian couples it to the others
    return np.append(required, required[:, 1:].any())


def build_probe_directions(angles: Float64Array, blocks: Blocks, scales: Float64Array) -> Float64Array:
    """Return all directions, shape (directions, views, blocks). In the last, the `blocks` displace points equally."""
    basis = build_harmonic_basis(angles)
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (len(angles), len(PARAMETER_BLOCKS)))
    # A varying axis tilt is omitted, as it would make the projector slower.
    mask = build_block_mask([block for block in blocks if block.is_pose and not block.is_axis_tilt])
    return np.concatenate([build_harmonic_directions(angles), [(signs - basis @ (basis.T @ signs)) * mask / scales]])


def probe_reduced_hessian(
    probes: Float64Array,
    missing: BoolArray,
    linearise: Callable[[Float64Array], Linearisation],
    directions: Float64Array,
    weights: Float64Array,
    scales: Float64Array,
) -> Float64Array:
    """Return `probes` with the `missing` directions measured. ``linearise(step)`` refits the volume at x + step."""
    probes, reference = probes.copy(), linearise(0 * directions[0])
    for index in np.flatnonzero(missing):
        length = FINITE_DIFFERENCE_STEP * np.sqrt(len(weights)) / (np.linalg.norm(directions[index] * scales) or 1.0)
        reduced = (linearise(length * directions[index]).gradient - reference.gradient).sum(axis=1) / length
        fixed = np.einsum("vskl,vl->vk", reference.hessian, directions[index])
        column = np.einsum("mvk,v,avk->am", directions, weights, np.array([fixed, reduced]))
        # An entry between two directions that are both probed in this call is the mean of two measurements.
        is_repeated = missing & ~np.isnan(np.diag(probes[0]))
        probes[:, index] = probes[:, :, index] = np.where(is_repeated, (column + probes[:, index]) / 2, column)
    return probes


def measure_regulariser_bias(misfit: Misfit, solver: VolumeSolver, blocks: Blocks) -> Float64Array:
    """Return the pose gradient, shape (views, blocks), for data that are exactly the projections of the volume.

    The poses are then right, so it is due to r2, which favours a smaller and smoother sample.
    """
    exact = misfit.with_integrals(misfit.predict_integrals(solver.volume))
    volume = copy.deepcopy(solver).run(exact, misfit.problem.schedule.converged_iterations)
    return Jacobian(exact, volume, blocks).compute_gradient(volume)
