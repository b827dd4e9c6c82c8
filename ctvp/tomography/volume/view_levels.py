"""The level of each view of a flat sample, fitted once to the whole detector so that the blocks join without a seam."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ctvp.array_types import Float64Array
from ctvp.devices import to_host
from ctvp.geometry.parameters import BACKGROUND, GAIN
from ctvp.tomography.model.backgrounds import BEAM_DRIFT_DEGREE
from ctvp.tomography.model.misfit import Misfit
from ctvp.tomography.model.planning import NOISE_REGION_PIXELS
from ctvp.tomography.model.problem import build_problem
from ctvp.tomography.model.subproblem import Subproblem
from ctvp.tomography.model.support import ScanModel
from ctvp.tomography.model.volume_solver import fit_volume
from ctvp.tomography.preprocessing.binned_projections import BinnedProjections, read_binned
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.volume.uneven_background import fit_polynomials

_MIN_FRAME_SIZE = 24  # binned pixels, so that the matrix shows between the sample's features


def fit_view_levels(
    model: ScanModel, finest: Binning, x: Float64Array, weights: Float64Array, fits_volume: bool
) -> ScanModel:
    """Return `model` with each view's level, and the ramps of phase, as its `uneven_background`.

    If it `fits_volume`, the levels are those of the matrix, which r2 puts at zero. Otherwise they are the means.
    """
    statistics, (view_count, *shape) = model.statistics, model.statistics.shape
    ratio = math.sqrt(view_count * math.prod(shape) / NOISE_REGION_PIXELS) / finest.column_factor
    factor = max(min(math.ceil(ratio), max(finest.compute_shape(statistics.shape)) // _MIN_FRAME_SIZE), 1)
    binning = Binning(min(finest.row_factor * factor, shape[0]), finest.column_factor * factor)
    rows = slice(0, binning.compute_shape(statistics.shape)[0])
    views = BinnedProjections(binning, *read_binned(statistics, binning, slice(0, view_count), rows))
    geometry = model.to_geometry(x)
    region = model.support.create_planner(geometry, binning).select_rows()
    subproblem = Subproblem.from_region(model, binning, geometry, region)

    zeros = np.zeros((view_count, BEAM_DRIFT_DEGREE + 1, BEAM_DRIFT_DEGREE + 1))
    data = replace(subproblem, model=replace(model, uneven_background=zeros)).load(views)
    remainder = to_host(data.integrals) - x[:, BACKGROUND, None, None]
    if fits_volume:
        misfit = Misfit(build_problem(subproblem, subproblem.load(views), weights, has_fixed_poses=True), x)
        remainder -= np.exp(x[:, GAIN, None, None]) * to_host(misfit.project(fit_volume(misfit)))
    coefficients = fit_polynomials(subproblem, remainder, data.sqrt_weights, int(statistics.has_ramps))
    return replace(model, uneven_background=coefficients)
