"""A primal-dual inner iteration, for misfits that can be preconditioned in data space but not in the space of y."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from ctvp.varpro.arrays import dot
from ctvp.varpro.problem import apply_prox
from ctvp.varpro.protocols import Regulariser

_MAX_SECANT_RATIO = 1.25  # Relative to the assumed Lipschitz constant. The iteration diverges beyond 4/3.


@dataclass(frozen=True)
class PrimalDualState:
    """The iterate `y`, its difference `step` from the previous iterate, and the inverse step length `lipschitz`."""

    y: np.ndarray
    step: np.ndarray
    lipschitz: float


def iterate_primal_dual(
    update_dual: Callable[[np.ndarray], tuple[np.ndarray, float]], r2: Regulariser, y: np.ndarray, lipschitz: float
) -> Iterator[PrimalDualState]:
    """Yield Chambolle-Pock iterates for min F(A y) + r2(y) indefinitely, with the dual step in a metric M.

    M preconditions A without changing the minimiser, unlike a change of the norm in F.

    Parameters
    ----------
    update_dual : callable
        ``update_dual(y)`` owns the dual variable p, and replaces it by the proximal point of F* at p + M A y.
        It returns A'p, which converges to the gradient in y, and the squared norm of the change of p in the metric M⁻¹.
    lipschitz : float
        An estimate of the norm of A' M A. It is increased when a secant between iterates shows it to be too low.
    """
    extrapolated, previous_gradient = y, None
    lipschitz = float(lipschitz)  # A NumPy float64 scalar would promote a float32 y.
    while True:
        gradient, squared_dual_step = update_dual(extrapolated)
        if previous_gradient is not None and squared_dual_step > 0:
            previous_gradient -= gradient
            secant = dot(previous_gradient, previous_gradient) / squared_dual_step
            if secant > _MAX_SECANT_RATIO * lipschitz:
                lipschitz = float(secant)
        del extrapolated, previous_gradient  # Each is as large as y.
        next_y = gradient * (-1 / lipschitz)
        next_y += y
        next_y = apply_prox(r2, next_y, 1 / lipschitz)
        y, step, previous_gradient = next_y, next_y - y, gradient
        yield PrimalDualState(y, step, lipschitz)
        extrapolated = y + step
