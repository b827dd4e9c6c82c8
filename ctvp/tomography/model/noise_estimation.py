"""Estimation of the noise spectrum, from the residual of a volume fitted to a small region."""

from __future__ import annotations

from ctvp.array_types import Float64Array
from ctvp.devices import to_host
from ctvp.geometry.pose import sort_views_by_angle
from ctvp.tomography.model.misfit import Misfit
from ctvp.tomography.model.noise_model import estimate_white_noise
from ctvp.tomography.model.problem import build_problem
from ctvp.tomography.model.subproblem import Subproblem, get_available_rows
from ctvp.tomography.model.support import ScanModel
from ctvp.tomography.model.volume_solver import fit_volume
from ctvp.tomography.preprocessing.binned_projections import BinnedProjections
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.noise import compute_shadow_mask
from ctvp.tomography.preprocessing.noise_spectrum import NoiseSpectrum


def estimate_noise_spectrum(
    model: ScanModel, binning: Binning, x: Float64Array, weights: Float64Array, cache: BinnedProjections | None = None
) -> NoiseSpectrum:
    """Return the spectrum at this `binning`, for the parameters `x`. The rows come from `cache`, if it is given."""
    statistics = model.statistics
    geometry, (row_count, column_count) = (
        model.to_geometry(x),
        binning.compute_shape(statistics.shape),
    )
    order, min_variance = sort_views_by_angle(geometry.angles, weights), estimate_white_noise(statistics, binning) ** 2
    if len(order) < 2:
        return NoiseSpectrum.from_white_noise(min_variance, column_count)
    planner, rows = model.support.create_planner(geometry, binning), get_available_rows(cache, row_count)
    region = planner.select_noise_region(rows, statistics.reference_row // binning.row_factor)
    subproblem = Subproblem.from_region(model, binning, geometry, region)
    misfit = Misfit(build_problem(subproblem, subproblem.load(cache), weights, has_fixed_poses=True), x)
    residual, data = to_host(misfit.compute_residual(fit_volume(misfit))), misfit.data.to_host()
    shadow = compute_shadow_mask(data.integrals[order], data.sqrt_weights[order])
    return NoiseSpectrum.from_residuals(residual[order], shadow, misfit.geometry.shift_u[order], min_variance)
