"""The inverse problem of one subproblem, as a value. Every volume fit starts from `build_problem`.

    minimise over y:   f(x, y) + r2(y),      f(x, y) = 1/2 |A(x) y + B(x) - d|² in the norm Q

The calibration sums such problems, and adds r1(x).
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from ctvp.array_types import Float32Array, Float64Array
from ctvp.devices import to_host
from ctvp.geometry.pose import Geometry
from ctvp.kernels.dct import filter_columns
from ctvp.operators.backend import ProjectorBackend, create_backend
from ctvp.tomography.model.backgrounds import BEAM_DRIFT_DEGREE, PolynomialBackground
from ctvp.tomography.model.exterior_penalty import add_exterior_penalty
from ctvp.tomography.model.noise_model import NoiseModel
from ctvp.tomography.model.regularisers import (
    RegulariserFactory,
    VolumeRegulariser,
    build_model_regulariser,
    build_total_variation,
)
from ctvp.tomography.model.schedule import InnerSolverSchedule
from ctvp.tomography.model.subproblem import Measurements, Subproblem
from ctvp.tomography.model.support import ScanModel
from ctvp.tomography.preprocessing.stripes import compute_stripe_mask
from ctvp.tomography.volume_prior import VolumePrior

_TAPER_PER_OVERHANG = 4 / 3  # a raised cosine of this length has the mass of a cylinder's rim

BackgroundFactory = Callable[[Float32Array], PolynomialBackground]


@dataclass(frozen=True, eq=False)
class InverseProblem:
    """The operator, data, noise model and regulariser of a `subproblem`. None of them depends on x or y.

    Attributes
    ----------
    create_projector : callable
        Returns A for a local geometry.
    create_background : callable or None
        Returns the polynomials that are projected out of the residual, for given square roots of the pixel weights.
    data : Measurements
        d, and the pixel weights.
    view_weights : ndarray, shape (views,)
        Zero for an excluded view.
    stripe_mask : ndarray, shape (detector rows, columns), or 1
        Multiplies the stripe filter on both sides. It is zero at coaxial layers, which TV would otherwise erode.
    max_taper_fraction : float
        For the initial FBP. In local tomography, the grey level that no data determine stays near its initial value.
    """

    subproblem: Subproblem
    create_projector: Callable[[Geometry], ProjectorBackend]
    create_background: BackgroundFactory | None
    data: Measurements
    view_weights: Float64Array
    noise: NoiseModel
    r2: VolumeRegulariser
    schedule: InnerSolverSchedule
    stripe_mask: Float32Array | float = 1.0
    max_taper_fraction: float = math.inf

    def evaluate_regulariser(self, volume: Float32Array) -> float:
        """Return r2(`volume`) in the units of f."""
        return self.r2(volume) / self.noise.standard_deviation**2


def build_problem(
    subproblem: Subproblem,
    data: Measurements,
    view_weights: Float64Array,
    *,
    prior: VolumePrior | None = None,
    build_regulariser: RegulariserFactory | None = None,
    has_fixed_poses: bool = False,
) -> InverseProblem:
    """Assemble the problem. With `has_fixed_poses` it keeps the detail and the levels that would bias the poses."""
    model, grid = subproblem.model, subproblem.grid
    prior = prior or model.support.calibration_prior
    # Fits that estimate the noise or a background do not use the user's regulariser, whose step depends on them.
    build_regulariser = build_regulariser or (build_total_variation if has_fixed_poses else build_model_regulariser)
    noise = NoiseModel(subproblem, view_weights, full_bandwidth=has_fixed_poses)
    r2 = build_regulariser(subproblem, noise, prior)
    return InverseProblem(
        subproblem=subproblem,
        create_projector=partial(create_backend, volume_shape=grid.shape, dtype=np.float32, basis=grid.basis),
        create_background=_select_background(model, has_fixed_poses),
        data=data,
        view_weights=view_weights,
        noise=noise,
        r2=add_exterior_penalty(r2, subproblem, noise) if has_fixed_poses else r2,
        schedule=model.support.select_schedule(subproblem.geometry.angles).adjust_for_noise(noise.relative_noise),
        stripe_mask=_build_stripe_mask(subproblem, data, view_weights, noise) if has_fixed_poses else 1.0,
        max_taper_fraction=_TAPER_PER_OVERHANG * model.statistics.overhang_fraction if has_fixed_poses else math.inf,
    )


def _build_stripe_mask(
    subproblem: Subproblem, data: Measurements, view_weights: Float64Array, noise: NoiseModel
) -> Float32Array | float:
    if noise.stripe_filter is None or not subproblem.model.support.has_outline:
        return 1.0
    pattern = filter_columns(data.compute_detector_mean(data.integrals, view_weights > 0), noise.stripe_filter)
    statistics = subproblem.statistics
    level = statistics.stripe_level / (subproblem.binning // statistics.corrections.binning).column_factor ** 0.5
    return np.asarray(
        compute_stripe_mask(to_host(pattern), subproblem.locate_axis(data.row_offsets)[0], level), like=pattern
    )


def _select_background(model: ScanModel, has_fixed_poses: bool) -> BackgroundFactory | None:
    """Project out each view's level where no air determines it, and the offset and ramps of phase.

    For the final grey values it is better to keep the offset and ramps that were measured in air.
    """
    statistics = model.statistics
    if model.uneven_background is not None and not model.support.has_outline:  # it includes the levels and the ramps
        return None
    fits_ramps = statistics.has_ramps and not (has_fixed_poses and statistics.has_air)
    fits_constant = fits_ramps or not model.support.has_outline
    degree = BEAM_DRIFT_DEGREE if model.has_polynomial_background else int(fits_ramps)
    if not (degree or fits_constant):
        return None
    return partial(PolynomialBackground, degree=degree, keeps_constant=not fits_constant)
