"""Polynomial backgrounds of each view. They are linear in their coefficients, and so are projected out."""

from __future__ import annotations

import numpy as np
from numpy.polynomial.polynomial import polyvander

from ctvp.array_types import Float32Array
from ctvp.kernels.filters import compute_weighted_moments, subtract_separable_fit

BEAM_DRIFT_DEGREE = 3  # for a beam profile that shifts, widens and skews
_RANK_TOLERANCE = 1e-5  # of the largest eigenvalue: the valid pixels may not determine a term, such as one row a slope


class PolynomialBackground:
    """Polynomials in row and column up to a total `degree`, fitted to pixels with these `sqrt_weights`.

    With `keeps_constant`, the constant term is left to the view's background parameter.

    Attributes
    ----------
    term_counts : ndarray, shape (views,)
        The degrees of freedom removed from each view.
    """

    def __init__(self, sqrt_weights: Float32Array, degree: int, keeps_constant: bool = False) -> None:
        row_powers, column_powers = (
            polyvander((2 * np.arange(size) + 1) / size - 1, 2 * degree).astype(np.float32)
            for size in sqrt_weights.shape[1:]
        )
        self._sqrt_weights = sqrt_weights
        self._bases = row_powers[:, : degree + 1].copy(), column_powers[:, : degree + 1].copy()
        moments = compute_weighted_moments(sqrt_weights, row_powers, column_powers)
        v, u = np.indices((degree + 1, degree + 1)).reshape(2, -1)
        gram = moments[:, v[:, None] + v, u[:, None] + u].astype(float) * np.outer(*[u + v <= degree] * 2)
        self._inverse_gram = np.linalg.pinv(gram, _RANK_TOLERANCE, hermitian=True)
        if keeps_constant:
            self._inverse_gram[:, :1, :1] -= np.linalg.pinv(gram[:, :1, :1])
        self.term_counts = np.einsum("vmn,vmn->v", self._inverse_gram, gram)

    def subtract_from(self, views: Float32Array, weight_power: int = 0) -> None:
        """Subtract the best fit from `views`, which include `sqrt_weights` to the power `weight_power`."""
        subtract_separable_fit(views, self._sqrt_weights, weight_power, self._bases, self._inverse_gram)
