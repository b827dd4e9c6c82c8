"""One geometry for several channels: f is the weighted sum of their misfits, each in units of its own noise.

Each channel has its own volume, regulariser and intensity corrections. Its subproblems are streamed like those of a
large scan, so ten channels take no more memory than one.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add

import numpy as np

from ctvp.array_types import BoolArray, Float64Array
from ctvp.geometry.parameters import ANGLE, BACKGROUND, INTENSITY_CORRECTIONS, SHIFT_U, SHIFT_V, get_indices
from ctvp.tomography.calibration.data_terms import Blocks, DataTerm, InnerSolution
from ctvp.tomography.calibration.estimate import NO_PROBES
from ctvp.tomography.calibration.harmonics import LOW_MODE_COUNT
from ctvp.tomography.calibration.mode_estimates import estimate_modes
from ctvp.tomography.calibration.reduced_hessian import ReducedHessian
from ctvp.tomography.model.linearisation import Linearisation
from ctvp.tomography.model.parameter_set import replace_poses

# Low-frequency disagreement is only the unabsorbed part of a model error, and it biases the least determined modes.
_MODEL_ERROR_FACTOR = 10.0
_CHANCE_RATIO = 1.5  # of the disagreement in low modes to that in all modes, which noise alone seldom exceeds
_DAMPING = 1e-3


@dataclass(eq=False)
class WeightedChannel:
    """One channel at one level.

    Attributes
    ----------
    parameters : ndarray, shape (views, blocks)
        Its own x, of which the poses are ignored.
    scale : float
        Converts its values to those of the reference channel.
    weight : float or None
        The inverse of its overdispersion. It is estimated at the first fit and then fixed, so that f does not change.
    information : ndarray, shape (2,)
        Its weighted Fisher information on the two shifts, from that fit.
    """

    term: DataTerm
    parameters: Float64Array
    inliers: BoolArray
    scale: float
    weight: float | None = None
    information: Float64Array | None = None

    def fit(
        self, x: Float64Array, blocks: Blocks, strip_count: int, linearise_at: Float64Array | None
    ) -> InnerSolution:
        """Return its contribution to the sum, with its own intensity terms eliminated."""
        eliminated = [block for block in INTENSITY_CORRECTIONS if self.parameters[:, block].any()]
        eliminated += [BACKGROUND] * bool(np.ptp(self.parameters[:, BACKGROUND]))
        point = None if linearise_at is None else replace_poses(self.parameters, linearise_at)
        solution = self.term.fit(replace_poses(self.parameters, x), [*blocks, *eliminated], strip_count, point)
        linearisation = solution.linearisation.eliminate(eliminated, _DAMPING)
        if self.weight is None:
            self.weight = 1 / estimate_overdispersion(linearisation, x, self.inliers, blocks)
            self.information = (
                self.weight * np.einsum("vskk->k", linearisation.hessian[self.inliers])[get_indices([SHIFT_U, SHIFT_V])]
            )
        linearisation = linearisation.scale(self.weight)
        linearisation = replace(linearisation, unweighted_squares=self.scale**2 * linearisation.unweighted_squares)
        return replace(solution, x=x, linearisation=linearisation, penalty=self.weight * solution.penalty)


class ChannelSumTerm(DataTerm):
    """The sum of the data terms of these `channels`."""

    def __init__(self, channels: Sequence[WeightedChannel], blocks: Blocks) -> None:
        super().__init__(blocks)
        self._channels = channels

    def fit(
        self, x: Float64Array, blocks: Blocks, strip_count: int = 1, linearise_at: Float64Array | None = None
    ) -> InnerSolution:
        return reduce(add, (channel.fit(x, blocks, strip_count, linearise_at) for channel in self._channels))


def estimate_overdispersion(linearisation: Linearisation, x: Float64Array, inliers: BoolArray, blocks: Blocks) -> float:
    """Return the disagreement of a view's parts about its shifts, relative to the noise. It is at least 1."""
    hessian = ReducedHessian(linearisation.hessian.sum(axis=1), blocks, inliers, x, x[:, ANGLE], NO_PROBES)
    overdispersion = 1.0
    for block in {SHIFT_U, SHIFT_V}.intersection(blocks):
        modes = estimate_modes(0 * x, linearisation, 0 * x, hessian, inliers, block, [])
        low, overall = (
            modes.empirical_variance[:stop].mean() / modes.noise_variance for stop in (LOW_MODE_COUNT, None)
        )
        overdispersion = max(
            overdispersion, overall + _MODEL_ERROR_FACTOR * max(low - _CHANCE_RATIO * max(overall, 1), 0)
        )
    return overdispersion
