"""The regularisers r2 of the volume, and the reconstruction methods that use them.

A regulariser has ``prox(volume, step)``, and returns its value when called. Both are in the units of a misfit in line
integrals, which is f times the noise variance. It may keep a warm start, as each volume solver has its own copy.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from ctvp.array_types import Float32Array
from ctvp.tomography.custom_regulariser import ScaledRegulariser
from ctvp.tomography.model.noise_model import NoiseModel
from ctvp.tomography.model.planning import BlockSolver, MemoryCost
from ctvp.tomography.model.subproblem import Subproblem
from ctvp.tomography.volume_prior import PointwiseTerm, VolumePrior
from ctvp.varpro.variation import BalancedTotalVariation

_TV_WEIGHT = 0.75  # standard deviations of the noise in the preconditioned gradient; near the optimum at any dose
_SOFT_POSITIVITY_WEIGHT = 2.0  # in the same unit; a positive sample then gets the same volume as under the constraint
_SPARSITY_RATIO = 1 / 3  # of the TV weight; more erases faint detail, and biases the roll
_MIN_SLICES = 3  # with fewer, TV cannot average over adjacent slices
_FEW_SLICES_FACTOR = 1.2  # of the weight, to compensate for that
_PROX_ITERATIONS = 80  # for a proximal map that could change a voxel by the sample's whole contrast
_MIN_PROX_ITERATIONS, _MAX_PROX_ITERATIONS = 2, 10  # each map is warm-started, so a few suffice


class VolumeRegulariser(Protocol):
    def __call__(self, volume: Float32Array, /) -> float: ...

    def prox(self, volume: Float32Array, step: float, /) -> Float32Array: ...


RegulariserFactory = Callable[[Subproblem, NoiseModel, VolumePrior], VolumeRegulariser]


def build_total_variation(subproblem: Subproblem, noise: NoiseModel, prior: VolumePrior) -> VolumeRegulariser:
    """Return the TV component of `prior`, with weights proportional to the noise."""
    support, (row_count, _) = subproblem.model.support, subproblem.binning.compute_shape(subproblem.statistics.shape)
    sigmas = prior.tv_weight * _TV_WEIGHT * (_FEW_SLICES_FACTOR if row_count < _MIN_SLICES else 1)
    # Momentum amplifies the error of an inexact proximal map, so a stronger map gets more iterations.
    strength = sigmas * min(
        noise.relative_noise, support.select_schedule(subproblem.geometry.angles).max_relative_noise
    )
    iterations = int(np.clip(np.ceil(_PROX_ITERATIONS * strength), _MIN_PROX_ITERATIONS, _MAX_PROX_ITERATIONS))
    weight, first_slice = sigmas * noise.gradient_noise, subproblem.roi.rows.start - subproblem.grid.margin
    l1_weights = {
        PointwiseTerm.POSITIVITY: (math.inf, 0.0),
        PointwiseTerm.SOFT_POSITIVITY: (_SOFT_POSITIVITY_WEIGHT * noise.gradient_noise, 0.0),
        PointwiseTerm.SPARSITY: (_SPARSITY_RATIO * weight,) * 2,
        PointwiseTerm.NONE: (0.0, 0.0),
    }
    return BalancedTotalVariation(weight, iterations, first_slice, l1_weights[prior.pointwise_term])


def build_model_regulariser(subproblem: Subproblem, noise: NoiseModel, prior: VolumePrior) -> VolumeRegulariser:
    """Return the user's regulariser with a weight proportional to the noise, or else total variation."""
    if (custom := subproblem.model.regulariser) is None:
        return build_total_variation(subproblem, noise, prior)
    scale = subproblem.binning.column_factor / custom.voxel_size
    max_integral = max(subproblem.statistics.dynamic_range, noise.standard_deviation)
    return ScaledRegulariser(custom, prior.tv_weight * noise.gradient_noise, scale, max_integral)


@dataclass(frozen=True)
class VolumeMethod:
    """A value of `--method`, with its default `tv_weight`. If that is None, it is filtered back-projection."""

    tv_weight: float | None
    solver: BlockSolver
    build_regulariser: RegulariserFactory = build_total_variation


_TV_SOLVER = BlockSolver(MemoryCost(8, 22, 39, 140), is_smoothing=True)
VOLUME_METHODS = {
    "auto": VolumeMethod(1.0, _TV_SOLVER),
    "custom": VolumeMethod(1.0, _TV_SOLVER, build_model_regulariser),
    "tv": VolumeMethod(1.0, _TV_SOLVER),
    "nonneg": VolumeMethod(0.0, BlockSolver(MemoryCost(8, 22, 26, 140))),
    "fbp": VolumeMethod(None, BlockSolver(MemoryCost(2, 15, 7, 200), is_iterative=False)),
}
