"""The Fourier shell correlation (FSC) of two slabs, and the half-bit criterion of van Heel and Schatz (2005)."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft

from ctvp.array_types import Float32Array, Float64Array

NYQUIST_PERIOD = 2.0  # voxels
_MAX_SHELL_COUNT, _MIN_SHELL_WIDTH = 64, 2  # in Fourier voxels; thinner shells have too few values
# Of a frequency, along z. The ends of a thin slab leak its strong low frequencies into the steeper directions.
_MAX_AXIAL_FRACTION = 0.5
_HALF_BIT_SNR = (2**0.5 - 1) / 2  # of each half, so that their sum has half a bit of information per Fourier voxel


class ShellCorrelation(NamedTuple):
    """The `correlation` and its half-bit `threshold` at each shell's `frequency`, in cycles per voxel."""

    frequency: Float64Array
    correlation: Float64Array
    threshold: Float64Array

    def find_period(self) -> float:
        """Return the period in voxels at which the correlation falls below the threshold, or NaN if it is never above.

        A single shell does not count as a crossing: the spectrum of a round object has zeros.
        """
        excess = self.correlation - self.threshold
        is_above = excess >= 0
        if not (is_above[:-1] & is_above[1:]).any():
            return np.nan
        first_shell = (is_above[:-1] & is_above[1:]).argmax()
        is_crossing = ~is_above & ~np.append(is_above[1:], False) & (np.arange(len(excess)) > first_shell)
        if not is_crossing.any():
            return NYQUIST_PERIOD
        shells = is_crossing.argmax() - np.arange(2)
        return float(1 / np.interp(0, excess[shells], self.frequency[shells]))


def correlate_shells(
    first: Float32Array, second: Float32Array, mask: Float32Array, beams: Float64Array
) -> ShellCorrelation:
    """Correlate two volumes (z, y, x) within a smooth `mask` (y, x). The volumes may be overwritten.

    `beams` (views, 3) are directions (x, y, z) along the scan. A frequency was measured if the beam was perpendicular
    to it at some time; all others lie in a missing wedge or cone, and are omitted.
    """
    slice_count, depth, width = first.shape
    shell_count = max(1, min(_MAX_SHELL_COUNT, max(depth, width) // (2 * _MIN_SHELL_WIDTH)))
    shape = fft.next_fast_len(depth), fft.next_fast_len(width, real=True)
    k_y, k_x = -fft.fftfreq(shape[0]).astype(np.float32)[:, None], fft.rfftfreq(shape[1]).astype(np.float32)
    planes = [fft.dct(volume, axis=0, norm="ortho", overwrite_x=True) for volume in (first, second)]
    sums = np.zeros((5, shell_count))
    for index in range(int(np.ceil(_MAX_AXIAL_FRACTION * slice_count))):
        k_z = index / (2 * slice_count)
        radius = np.sqrt(k_x**2 + k_y**2 + k_z**2)
        has_positive, has_negative = np.zeros((2, *radius.shape), bool)
        for x, y, z in beams.tolist():
            has_positive |= x * k_x >= -(y * k_y + z * k_z)
            has_negative |= x * k_x <= -(y * k_y + z * k_z)
        is_used = has_positive & has_negative & (k_z < _MAX_AXIAL_FRACTION * radius) & (radius < 1 / NYQUIST_PERIOD)
        left, right = (fft.rfft2(plane[index] * mask, shape)[is_used] for plane in planes)
        shells = (radius[is_used] * NYQUIST_PERIOD * shell_count).astype(np.intp)
        powers = (left * right.conj()).real, np.abs(left) ** 2, np.abs(right) ** 2
        sums += [np.bincount(shells, values, shell_count)[:shell_count] for values in (*powers, radius[is_used], None)]
    cross_power, left_power, right_power, frequency_sum, count = sums[:, sums[-1] > 0]
    # The real transform holds half of each shell, and the mask makes adjacent Fourier voxels dependent.
    independent_fraction = np.square(mask, dtype=float).sum() / np.prod(shape)
    return ShellCorrelation(
        frequency_sum / count,
        cross_power / np.maximum(np.sqrt(left_power * right_power), np.finfo(float).tiny),
        compute_half_bit_threshold(np.maximum(2 * count * independent_fraction, 1)),
    )


def compute_half_bit_threshold(voxel_count: Float64Array) -> Float64Array:
    """Return the half-bit threshold for shells of `voxel_count` independent Fourier voxels. It tends to 0.172."""
    fluctuation = 1 / np.sqrt(voxel_count)
    signal = _HALF_BIT_SNR + 2 * np.sqrt(_HALF_BIT_SNR) * fluctuation
    return np.asarray((signal + fluctuation) / (signal + 1))
