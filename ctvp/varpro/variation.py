"""Isotropic total variation as a regulariser with a proximal map."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from ctvp.errors import InputError
from ctvp.varpro.arrays import as_float_array, dot, validate_non_negative, validate_positive_integer

_RELATIVE_GAP_TOLERANCE = 1e-9  # the solver's default tolerance
_GAP_ROUNDING_ERROR = 1e-15  # relative to the squared norm of the denoised image
_MAX_ITERATIONS = 20_000  # per call of `prox`; the next call continues from there
_GAP_CHECK_INTERVAL = 20  # iterations; a duality gap costs about as much as one iteration
_UNACCELERATED_STEP = 1.5  # in units of 1 / Lipschitz constant; stable below 2, but oscillates near 2


class TotalVariation:
    """`weight` times the sum over pixels of the norm of the forward-difference gradient, in 1 to 3 dimensions.

    Differences across the image boundary are zero, so an axis of length 1 does not count as a dimension.

    Parameters
    ----------
    weight : float
        The non-negative regularisation weight.
    positive : bool
        Add the constraint x >= 0.
    shape : tuple of int, optional
        The shape of the image, if it is passed flattened.
    iterations : int, optional
        Run only this many dual iterations in each `prox`, which suits use inside an iterative solver.
        By default `prox` runs until the duality gap is negligible.

    Notes
    -----
    Each `prox` is warm-started from the dual variable of the previous call, so use one object for each image.
    The dual variable lies in the unit ball for any `weight` and `tau`, so both may change between calls.
    """

    _backward_parity = -1  # of the slices that use backward differences; -1 for none
    _l1_weights = 0.0, 0.0  # of the negative and the positive part

    def __init__(
        self,
        weight: float,
        *,
        positive: bool = False,
        shape: Sequence[int] | None = None,
        iterations: int | None = None,
    ) -> None:
        self.weight = validate_non_negative("weight", weight)
        self.positive = positive
        self.shape: tuple[int, ...] | None = None
        if shape is not None:
            self.shape = tuple(validate_positive_integer("shape", size) for size in np.atleast_1d(shape).tolist())
        self.iterations = None if iterations is None else validate_positive_integer("iterations", iterations)
        self._dual: np.ndarray | None = None

    def __call__(self, x: ArrayLike) -> float:
        """Return the value of the regulariser at `x`, which is infinite if `x` violates the constraint."""
        from ctvp.kernels.total_variation import compute_total_variation  # deferred: importing Numba is slow

        image = self._as_image(as_float_array(x))
        if self.positive and image.min() < 0:
            return math.inf
        l1_term = sum(
            weight * abs(float(clip(image, 0).sum(dtype=float)))
            for weight, clip in zip(self._l1_weights, (np.minimum, np.maximum), strict=True)
            if 0 < weight < math.inf
        )
        return self.weight * compute_total_variation(image, self._backward_parity) + float(l1_term)

    def prox(self, x: ArrayLike, tau: float) -> np.ndarray:
        """Return the minimiser over u of `|u - x|² / 2 + tau * self(u)`, in the shape and precision of `x`."""
        x = as_float_array(x)
        image, scale = self._as_image(x), float(tau) * self.weight
        low = np.finfo(image.dtype).min if self.positive else -tau * self._l1_weights[0]
        dead_zone = image.dtype.type(low), image.dtype.type(tau * self._l1_weights[1])
        if scale < math.sqrt(np.finfo(image.dtype).tiny) or image.size == 1:
            return x - np.clip(x, *dead_zone)
        if self.iterations is None:
            image = image.astype(float, copy=False)
        if self._dual is None or self._dual.shape[1:] != image.shape or self._dual.dtype != image.dtype:
            self._dual = np.zeros((image.ndim, *image.shape), image.dtype, like=image)
        problem = _DualProblem(image, scale, dead_zone, self._backward_parity)
        if self.iterations is None:
            self._dual = problem.solve(self._dual)
        else:
            for _ in range(self.iterations):
                problem.update_dual(self._dual, _UNACCELERATED_STEP)
        return problem.compute_primal(self._dual).reshape(x.shape).astype(x.dtype, copy=False)

    def _as_image(self, x: np.ndarray) -> np.ndarray:
        """Return `x` as a contiguous float32 or float64 image without axes of length 1."""
        shape = self.shape or x.shape
        if math.prod(shape) != x.size:
            raise InputError(f"TotalVariation has shape={shape}, which does not fit an input of {x.size} values.")
        squeezed_shape = [size for size in shape if size != 1] or [1]
        if len(squeezed_shape) > 3 or x.dtype.kind == "c" or x.size == 0:
            raise InputError(
                f"TotalVariation requires a real image of 1 to 3 dimensions, but got {x.dtype} of shape {shape}."
            )
        return x.astype(np.float32 if x.itemsize <= 4 else float, "C", copy=False).reshape(squeezed_shape)


class BalancedTotalVariation(TotalVariation):
    """Total variation that uses backward differences within odd slices, and forward differences within even ones.

    Forward differences alone favour one diagonal of a slice, which biases parameters that are fitted with the image.
    `first_slice` is the index of the image's first slice in the whole volume. `l1_weights` add the l1 norms
    of the image's negative and positive part. An infinite first weight constrains it to be non-negative.
    """

    def __init__(
        self,
        weight: float,
        iterations: int | None,
        first_slice: int = 0,
        l1_weights: tuple[float, float] = (math.inf, 0),
    ) -> None:
        super().__init__(weight, positive=l1_weights[0] == math.inf, iterations=iterations)
        self._l1_weights = l1_weights
        self._backward_parity = (first_slice + 1) % 2


class _DualProblem:
    """The dual of `min |u - image|² / 2 + scale * TV(u)`, for projected gradient ascent.

    Primal values within `dead_zone` become zero, and the others are shifted towards zero by its nearer bound.
    This adds a positivity constraint or an l1 norm to the problem.
    """

    def __init__(
        self, image: np.ndarray, scale: float, dead_zone: tuple[np.floating, np.floating], backward_parity: int
    ) -> None:
        from ctvp.kernels import total_variation  # deferred: importing Numba is slow

        self._kernels = total_variation
        self._image, self._scale, self._dead_zone, self._backward_parity = image, scale, dead_zone, backward_parity
        self._primal = np.empty_like(image)

    def compute_primal(self, dual: np.ndarray) -> np.ndarray:
        """Return the image that corresponds to `dual`, in a buffer that the next call overwrites."""
        return self._kernels.compute_primal(self._image, dual, self._scale, self._dead_zone, self._primal)

    def update_dual(self, dual: np.ndarray, relative_step: float) -> None:
        """Take one step in place. `relative_step` is in units of 1 / Lipschitz constant, and is stable below 2."""
        step = relative_step / (4 * self._image.ndim * self._scale)
        self._kernels.update_dual(self.compute_primal(dual), dual, step, self._backward_parity)

    def solve(self, dual: np.ndarray) -> np.ndarray:
        """Return the optimal dual variable, by FISTA with adaptive restart, starting from `dual`."""
        extrapolated, iterations_since_restart = dual.copy(), 0
        for iteration in range(_MAX_ITERATIONS):
            if iteration % _GAP_CHECK_INTERVAL == _GAP_CHECK_INTERVAL // 2 and self._has_converged(dual):
                break
            next_dual = extrapolated.copy()
            self.update_dual(next_dual, 1.0)
            step = next_dual - dual
            iterations_since_restart = 0 if dot(extrapolated - next_dual, step) > 0 else iterations_since_restart + 1
            momentum = iterations_since_restart / (iterations_since_restart + 4)
            dual, extrapolated = next_dual, next_dual + step * momentum
        return dual

    def _has_converged(self, dual: np.ndarray) -> bool:
        """Return whether the duality gap is a negligible fraction of the objective."""
        primal, (low, high) = self.compute_primal(dual), self._dead_zone
        change = primal - self._image
        tv_term = self._scale * self._kernels.compute_total_variation(primal, self._backward_parity)
        # Where `primal` is nonzero, `change` is scale * divergence(dual) minus the nearer bound of the dead zone.
        gap = tv_term + dot(primal, change) + dot(primal, np.where(primal > 0, high, low * (primal < 0)))
        objective = tv_term + dot(change, change) / 2
        return not gap > _RELATIVE_GAP_TOLERANCE * objective + _GAP_ROUNDING_ERROR * dot(primal, primal)
