"""The periodogram of non-uniformly sampled curves, by Gaussian gridding (a type-1 non-uniform FFT)."""

from __future__ import annotations

import math

import numpy as np

# With twofold oversampling, this radius and variance (in grid cells) give a relative error below 1e-4.
_KERNEL_RADIUS = 4
_KERNEL_VARIANCE = _KERNEL_RADIUS / (1.5 * math.pi)


def compute_periodogram(phases: np.ndarray, curves: np.ndarray, mode_count: int) -> np.ndarray:
    """Return ``|curves @ exp(i k phases)|²`` summed over the curves, up to a positive constant factor.

    `phases` has shape (sample_count,), in radians, and `curves` has shape (curve_count, sample_count). The modes k are
    ``arange(mode_count) - mode_count // 2``, and `mode_count` must be at least 4.
    """
    from scipy import fft, sparse

    grid_size, tap_count = fft.next_fast_len(2 * mode_count), 2 * _KERNEL_RADIUS
    positions = phases * (grid_size / (2 * math.pi))
    cells, taps = np.floor(positions), np.arange(tap_count, dtype=np.int32)
    # Each kernel starts at its sample's cell. That translates the whole grid, which leaves the power unchanged.
    offsets = (positions - cells + (_KERNEL_RADIUS - 1)).astype(np.float32)[:, None] - taps.astype(np.float32)
    kernels = np.exp(offsets**2 * (-0.5 / _KERNEL_VARIANCE))
    indices = (cells.astype(np.int64) % grid_size).astype(np.int32)[:, None] + taps
    spreading = sparse.csr_array(
        (kernels.ravel(), indices.ravel(), np.arange(0, kernels.size + 1, tap_count, dtype=np.int32)),
        shape=(len(phases), grid_size + tap_count),
    )
    grid = (curves / (np.abs(curves).max() or 1)).astype(np.complex64) @ spreading
    grid[:, :tap_count] += grid[:, grid_size:]
    modes = np.arange(mode_count) - mode_count // 2
    spectra = fft.ifft(grid[:, :grid_size], norm="forward", overwrite_x=True)[:, modes]
    deconvolution = np.exp(_KERNEL_VARIANCE * (2 * math.pi / grid_size * modes) ** 2)
    return (np.abs(spectra) ** 2).sum(axis=0) * deconvolution
