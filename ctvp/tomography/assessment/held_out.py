"""Cross-validation: how well a volume predicts views that it was not fitted to, before and after calibration."""

from __future__ import annotations

import numpy as np

from ctvp.array_types import Float64Array
from ctvp.geometry.parameters import ANGLE, POSE, get_indices
from ctvp.geometry.pose import select_held_out_views
from ctvp.tomography.calibration.data_terms import Blocks
from ctvp.tomography.calibration.estimate import Estimate
from ctvp.tomography.calibration.pyramid import Pyramid
from ctvp.tomography.model.linearisation import STRIP_COUNT, Linearisation, add_damping, solve_view_steps

_DECISIVE_RATIO = 0.95  # a misfit that falls to this fraction at a cheap level would fall at the finest too
_DAMPING = 0.02


def compute_held_out_misfits(pyramid: Pyramid, start: Float64Array, estimate: Estimate) -> tuple[float, float]:
    """Return the misfit at `start` and at `estimate`. The finest level is used only if a cheaper one is indecisive."""
    varying = [block for block in POSE if estimate.motions[block].varies]
    initial = pyramid.copy_as_rigid() if pyramid.parameters.fits_deformation else pyramid
    for level in pyramid.validation_levels:
        width, misfits = pyramid.compute_common_width(level, [start, estimate.x]), []
        with pyramid.limit_threads(level):
            spectrum = pyramid.estimate_spectrum(level, estimate.x, estimate.weights)
            for source, x, blocks in (
                (initial, start, []),
                (pyramid, estimate.x, varying),
            ):
                held_out = select_held_out_views(x[:, ANGLE], estimate.weights)
                weights = estimate.weights.copy()
                weights[held_out] = 0
                linearisation = (
                    source.build_term(level, x, weights, spectrum, width).fit(x, blocks, STRIP_COUNT).linearisation
                )
                misfits.append(_cross_validate(linearisation.select_views(held_out), blocks))
        if misfits[1] < _DECISIVE_RATIO * misfits[0]:
            break
    return misfits[0], misfits[1]


def _cross_validate(linearisation: Linearisation, blocks: Blocks) -> float:
    """Return the rms misfit, with each view's `blocks` refitted to half of its strips and evaluated on the rest."""
    free = get_indices(blocks)
    gradient, hessian = linearisation.gradient[..., free], linearisation.hessian[:, :, free][..., free]
    squares, is_even = linearisation.squares.sum(), np.arange(STRIP_COUNT) % 2 == 0
    for training in (is_even, ~is_even) if blocks else ():
        damped = add_damping(hessian[:, training].sum(axis=1), _DAMPING, hessian.sum(axis=1))
        steps = solve_view_steps(damped, gradient[:, training].sum(axis=1))
        squares += 2 * np.einsum("vsk,vk->", gradient[:, ~training], steps)
        squares += np.einsum("vskl,vk,vl->", hessian[:, ~training], steps, steps)
    return float(np.sqrt(max(squares, 0) / (linearisation.expected_squares.sum() or 1.0)))
