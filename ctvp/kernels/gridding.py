"""Plans for interpolating a volume's Fourier transform between the points of an oversampled grid.

The interpolation window is a Kaiser-Bessel function, lowered so that it ends at zero. Its weights are polynomials
that the kernels evaluate as they go, so nothing is stored per sample.

Samples are indexed by (view, row m, column n), where m and n count from frequency zero.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial
from scipy import fft

from ctvp.array_types import Float64Array, FloatArray
from ctvp.kernels.arrays import ComplexArray, FloatDType, Int32Array, allocate_aligned
from ctvp.kernels.fft import Dft, TermRange
from ctvp.kernels.simd import COMPLEX_LANE_COUNT

# The window's width in grid points, and the grid's oversampling, for relative errors of about 1e-3 and 1e-11.
# An odd width puts the ends of the window between grid points, and so away from the peak at frequency zero.
FLOAT32_WINDOW_WIDTH, _FLOAT32_OVERSAMPLING = 5, 1.25
FLOAT64_WINDOW_WIDTH, _FLOAT64_OVERSAMPLING = 13, 2.0
NO_DERIVATIVE = -1  # in place of the index of a grid axis


class GridAxis(NamedTuple):
    """One axis of a Fourier grid."""

    dft: Dft  # from the voxels to the grid points
    period: int  # grid points per cycle per voxel
    zero_index: int  # the grid point of frequency zero
    size: int  # the number of grid points
    origin_offset: float  # of the middle voxel, to which phases refer, from the volume's centre


class OutputSpec(NamedTuple):
    """One output of a gather: the sum of a value term and a derivative term, either of which may be absent.

    The filters have shape (views, n), and multiply each row of samples. The derivative is that of the samples
    when the projection vectors change by `vector_derivatives` (views, 2, 3).
    """

    value_filter: ComplexArray | None
    derivative_filter: ComplexArray | None = None
    vector_derivatives: Float64Array | None = None


class GriddingPlan(NamedTuple):
    """The sample positions of some views, and the terms that one pass over those samples adds to its outputs."""

    frequency_steps: FloatArray  # (views, 2, 3): per unit of n and of m, in cycles per voxel along (x, y, z)
    filters: ComplexArray  # (views, terms, n)
    gain_coefficients: FloatArray  # (views, terms, 3): their dot product with (1, n, m) weights each sample
    output_indices: Int32Array  # (terms,): the output that each term adds to
    derivative_axes: Int32Array  # (terms,), ascending: the grid axis that each term differentiates, or NO_DERIVATIVE
    periods: FloatArray  # of each grid axis
    zero_indices: FloatArray  # of each grid axis
    polynomials: FloatArray  # see `_fit_window_polynomials`
    output_count: int

    def select_views(self, views: slice) -> GriddingPlan:
        """Return the plan for a range of the views."""
        return self._replace(
            frequency_steps=self.frequency_steps[views],
            filters=self.filters[views],
            gain_coefficients=self.gain_coefficients[views],
        )


class _Term(NamedTuple):
    derivative_axis: int
    output_index: int
    filter: ComplexArray
    gain_coefficients: Float64Array


@lru_cache(maxsize=64)
def create_oversampled_axis(voxel_count: int, dtype: FloatDType, half: bool = False, paired: bool = False) -> GridAxis:
    """Return an axis for interpolation, whose `dft` divides by the window's transform.

    It extends past the Nyquist frequency, so that no window wraps around. A `half` axis starts just below frequency
    zero, and is padded for vector loads. For `paired`, see `Dft`.
    """
    width, oversampling, beta = _get_window_parameters(dtype)
    period = fft.next_fast_len(int(np.ceil(voxel_count * oversampling)), real=True)
    max_frequency_index = (period + width) // 2
    zero_index = width // 2 if half else max_frequency_index
    size = zero_index + max_frequency_index + 1
    if half:
        size = pad_sample_count(size + -width % COMPLEX_LANE_COUNT)
    cycles = width * (np.arange(voxel_count) - voxel_count // 2) / period
    root = np.sqrt(beta**2 - (np.pi * cycles) ** 2)
    response = width * (np.sinh(root) / root - np.sinc(cycles)) / np.i0(beta)
    voxels = TermRange(-(voxel_count // 2), (1 / response).astype(dtype))
    dft = Dft(period, -1, voxels, TermRange(-zero_index, np.ones(size, dtype)), paired)
    return GridAxis(dft, period, zero_index, size, voxel_count // 2 - (voxel_count - 1) / 2)


def create_exact_axis(voxel_count: int, period: int, size: int, dtype: FloatDType) -> GridAxis:
    """Return an axis of `size` points about frequency zero, for samples that lie exactly on its points."""
    voxels = TermRange(-(voxel_count // 2), np.ones(voxel_count, dtype))
    dft = Dft(period, -1, voxels, TermRange(-(size // 2), np.ones(size, dtype)))
    return GridAxis(dft, period, size // 2, size, voxel_count // 2 - (voxel_count - 1) / 2)


def create_gridding_plan(
    outputs: Sequence[OutputSpec],
    axes: Sequence[GridAxis],
    vectors: Float64Array,
    periods: Sequence[int],
    dtype: FloatDType,
) -> GriddingPlan:
    """Plan one pass that computes all `outputs`. Any number of them needs only the transform and its gradient.

    `axes` are those of the grid, in the order x, y, z. The rows of `vectors` (views, 2, 3) project a point onto a
    view's columns and rows, along which the view repeats with `periods`, in pixels.
    """
    vectors_to_steps = np.outer(1 / np.array(periods), [1, -1, 1])  # y decreases with the array index
    terms = []
    for index, (value_filter, derivative_filter, vector_derivatives) in enumerate(outputs):
        if value_filter is not None:
            terms.append(_Term(NO_DERIVATIVE, index, value_filter, np.eye(1, 3).repeat(len(vectors), axis=0)))
        if derivative_filter is not None and vector_derivatives is not None:
            # (views, 3, axes): the coefficients of (1, n, m) in the change of a sample's frequency
            changes = np.pad(vector_derivatives * vectors_to_steps, ((0, 0), (1, 0), (0, 0)))[:, :, : len(axes)]
            terms += [_Term(n, index, derivative_filter, changes[:, :, n] * axis.period) for n, axis in enumerate(axes)]
            phase_changes = 2 * np.pi * changes @ [axis.origin_offset for axis in axes]
            terms.append(_Term(NO_DERIVATIVE, index, derivative_filter * -1j, phase_changes))
    terms = [term for term in terms if term.gain_coefficients.any()] or terms
    terms.sort(key=lambda term: term.derivative_axis)
    return GriddingPlan(
        frequency_steps=(vectors * vectors_to_steps).astype(dtype, "C"),
        filters=np.stack([term.filter for term in terms], axis=1),
        gain_coefficients=np.stack([term.gain_coefficients for term in terms], axis=1).astype(dtype, "C"),
        output_indices=np.array([term.output_index for term in terms], np.int32),
        derivative_axes=np.array([term.derivative_axis for term in terms], np.int32),
        periods=np.array([axis.period for axis in axes], dtype),
        zero_indices=np.array([axis.zero_index for axis in axes], dtype),
        polynomials=_fit_window_polynomials(dtype),
        output_count=len(outputs),
    )


def pad_sample_count(sample_count: int) -> int:
    """Round a number of complex samples up to a whole number of vectors."""
    return sample_count + -sample_count % COMPLEX_LANE_COUNT


def _get_window_parameters(dtype: FloatDType) -> tuple[int, float, float]:
    """Return the width, the oversampling, and the beta at which the main lobe ends at the volume's first alias."""
    if dtype.itemsize == 4:
        width, oversampling = FLOAT32_WINDOW_WIDTH, _FLOAT32_OVERSAMPLING
    else:
        width, oversampling = FLOAT64_WINDOW_WIDTH, _FLOAT64_OVERSAMPLING
    return width, oversampling, np.pi * width * (1 - 0.5 / oversampling)


@cache
def _fit_window_polynomials(dtype: FloatDType) -> FloatArray:
    """Return each tap's weight as a polynomial in the sample's distance from the nearest grid point.

    The flattened axes are (derivative order, vector of taps, descending power, tap in the vector, 2). The last axis
    repeats each coefficient for the real and the imaginary part.
    """
    width, _, beta = _get_window_parameters(dtype)

    def evaluate_window(distance: Float64Array, tap: int) -> Float64Array:
        return (np.i0(beta * np.sqrt(1 - ((2 * (tap - distance) + 1) / width - 1) ** 2)) - 1) / np.i0(beta)

    table = np.zeros((2, pad_sample_count(width) // COMPLEX_LANE_COUNT, width + 1, COMPLEX_LANE_COUNT, 2))
    for tap in range(width):
        polynomial = Chebyshev.interpolate(evaluate_window, width, [-0.5, 0.5], args=(tap,)).convert(kind=Polynomial)
        vector, lane = divmod(tap, COMPLEX_LANE_COUNT)
        for order, coefficients in enumerate((polynomial.coef, polynomial.deriv().coef)):
            table[order, vector, -len(coefficients) :, lane] = coefficients[::-1, None]
    polynomials = allocate_aligned(table.size, dtype)
    polynomials[:] = table.ravel()
    return polynomials
