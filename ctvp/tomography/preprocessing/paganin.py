"""Paganin's phase retrieval, for a sample with a single ratio delta / beta at a short distance from the detector.

Propagation multiplies the spectrum of the transmission by 1 + (L k)², with k in radians per pixel and
L² = wavelength distance (delta / beta) / (4 pi pixel_size²). The retrieval divides by that factor.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from ctvp.array_types import Float32Array, Float64Array
from ctvp.tomography.preprocessing.signals import MAX_LINE_INTEGRAL

KEV_METRES = 1.239841984e-9  # a photon's energy times its wavelength

_MARGIN_LENGTHS = 8  # multiples of L, at which the filter's kernel has fallen to 1/3000 of its peak
_MIN_MARGIN = 12  # rows. For a small L, the kernel's ringing extends further than its decay.


@dataclass(frozen=True)
class PaganinFilter:
    """The retrieval filter. Its only parameter is `length`, which is L in pixels."""

    length: float

    @classmethod
    def from_optics(
        cls, delta_beta: float, energy: float, distance: float, pixel_size: float, magnification: float = 1.0
    ) -> PaganinFilter:
        """Return the filter for `energy` in keV, and `distance` and `pixel_size` in metres.

        By the Fresnel scaling theorem, a cone beam's `magnification` divides both of those lengths.
        """
        return cls(math.sqrt(KEV_METRES / energy * distance * magnification * delta_beta / (4 * math.pi)) / pixel_size)

    @property
    def margin(self) -> int:
        """The number of rows to add on either side of a band, so that it is filtered as in the whole frame."""
        return max(math.ceil(_MARGIN_LENGTHS * self.length), _MIN_MARGIN)

    @property
    def low_frequency_noise_gain(self) -> float:
        """The standard deviation of white noise whose mean over L pixels matches filtered noise of unit variance."""
        return min(1.0, 1 / math.sqrt(math.pi * self.length))

    def compute_transfer_function(self, shape: tuple[int, ...], binning: tuple[int, int] = (1, 1)) -> Float64Array:
        """Return the filter's gain for each DCT mode of a view of `shape` that is binned by (rows, columns)."""
        k_v, k_u = (np.pi * np.arange(size) / (size * factor) for size, factor in zip(shape[-2:], binning, strict=True))
        return 1 / (1 + self.length**2 * (k_v[:, None] ** 2 + k_u**2))

    def apply(self, integrals: Float32Array) -> Float32Array:
        """Return the retrieved line integrals, given -log of the measured transmission (views, rows, columns).

        The frames are mirrored at their edges. Repeating the last pixel would extend its noise and its fringe.
        """
        transmission = np.exp(-np.clip(integrals, -MAX_LINE_INTEGRAL, MAX_LINE_INTEGRAL))
        modes = fft.dctn(transmission, axes=(1, 2), overwrite_x=True)
        modes *= self.compute_transfer_function(integrals.shape).astype(np.float32)
        transmission = fft.idctn(modes, axes=(1, 2), overwrite_x=True)
        return -np.log(np.maximum(transmission, np.float32(math.exp(-MAX_LINE_INTEGRAL))))
