"""The uneven background of each view, fitted once to the whole detector so that all slabs subtract the same one."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ctvp.array_types import Float32Array, Float64Array, FloatArray
from ctvp.devices import to_host
from ctvp.tomography.model.backgrounds import BEAM_DRIFT_DEGREE
from ctvp.tomography.model.misfit import Misfit
from ctvp.tomography.model.problem import build_problem
from ctvp.tomography.model.subproblem import Subproblem
from ctvp.tomography.model.support import ScanModel
from ctvp.tomography.model.volume_solver import VolumeSolver
from ctvp.tomography.preprocessing.binning import Binning

_COLUMN_COUNT = 32  # at least, after binning: enough to resolve the air beside the sample
_ROUND_COUNT, _ITERATION_COUNT = 4, 10
_HAZE_FRACTION = 0.15  # of the sample's typical density: fainter voxels are background that the volume absorbed
_RANK_TOLERANCE = 1e-5  # as for `PolynomialBackground`


def fit_uneven_background(model: ScanModel, binning: Binning, x: Float64Array, weights: Float64Array) -> ScanModel:
    """Return `model` with its `uneven_background`, for the parameters `x` and a volume of this `binning`.

    The volume can absorb any background that is consistent between views, as a faint haze in the air. So each round
    fits the volume, removes that haze, and fits the polynomials to what remains of the data.
    """
    _, row_count, column_count = model.statistics.shape
    factor = binning.column_factor * max(column_count // binning.column_factor // _COLUMN_COUNT, 1)
    level, geometry = (
        Binning(factor if row_count >= factor else binning.row_factor, factor),
        model.to_geometry(x),
    )
    region = model.support.create_planner(geometry, level).select_rows()
    subproblem = Subproblem.from_region(replace(model, has_polynomial_background=True), level, geometry, region)
    misfit = Misfit(build_problem(subproblem, subproblem.load(), weights, has_fixed_poses=True), x)
    solver, (row_basis, column_basis) = VolumeSolver.from_misfit(misfit), subproblem.build_detector_bases()
    integrals = misfit.data.integrals
    for _ in range(_ROUND_COUNT):
        volume = solver.run(misfit, _ITERATION_COUNT)
        density = np.abs(volume)
        volume *= density > _HAZE_FRACTION * np.sum(density**1.5) ** 2 / max(float(np.sum(density)) ** 2, 1e-30)
        remainder = integrals - misfit.predict_integrals(volume)
        coefficients = fit_polynomials(subproblem, remainder, misfit.data.sqrt_weights, BEAM_DRIFT_DEGREE)
        background = np.asarray(row_basis @ coefficients @ column_basis.mT, np.float32, like=integrals)
        misfit = misfit.with_integrals(integrals - background)
    return replace(model, uneven_background=coefficients)


def fit_polynomials(subproblem: Subproblem, views: FloatArray, sqrt_weights: Float32Array, degree: int) -> Float64Array:
    """Return the coefficients, as `ScanModel.uneven_background` holds them, up to a total `degree` that fit `views`."""
    (row_basis, column_basis), weights = subproblem.build_detector_bases(), to_host(sqrt_weights).astype(float) ** 2
    v, u = np.indices((BEAM_DRIFT_DEGREE + 1,) * 2).reshape(2, -1)
    gram = np.einsum(
        "vri,vrk,vrc,vcj,vcl->vijkl", row_basis, row_basis, weights, column_basis, column_basis, optimize=True
    )
    gram = gram.reshape(len(views), len(v), len(v)) * np.outer(*[u + v <= degree] * 2)
    moments = row_basis.mT @ (to_host(views) * weights) @ column_basis
    return (np.linalg.pinv(gram, _RANK_TOLERANCE, hermitian=True) @ moments.reshape(len(views), -1, 1)).reshape(
        moments.shape
    )
