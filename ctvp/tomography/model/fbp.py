"""Filtered back-projection, for arbitrary angles, an offset axis, and truncated projections. For a cone, it is FDK."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import fft

from ctvp.array_types import Float32Array, Float64Array, IndexArray
from ctvp.devices import to_host
from ctvp.geometry.pose import Geometry, sort_views_by_angle
from ctvp.kernels.dct import map_view_chunks
from ctvp.kernels.filters import convolve_views
from ctvp.operators.backend import create_backend
from ctvp.tomography.model.ray_weights import compute_ray_weights, scale_by_cosines
from ctvp.tomography.model.regions import VolumeGrid

_TAPER_FRACTION = 1 / 16  # of the columns, over which a truncated projection falls to zero; a step gives a bright rim
_EDGE_COLUMNS = 3  # are averaged for the tapered value, so that one pixel's noise is not extended
_RAMP_RADIUS = 0.5  # of the columns: the ramp kernel is negligible beyond this
# The window that multiplies the ramp for each of `settings.FILTERS`, at a frequency from 0 to 0.5 cycles per pixel.
_WINDOWS: dict[str, Callable[[Float64Array], Float64Array]] = {
    "ramp": np.ones_like,
    "shepp-logan": np.sinc,
    "cosine": lambda frequency: np.cos(np.pi * frequency),
    "hamming": lambda frequency: 0.54 + 0.46 * np.cos(2 * np.pi * frequency),
    "hann": lambda frequency: np.cos(np.pi * frequency) ** 2,
    "parzen": lambda frequency: 2 * (1 - 2 * frequency) ** 3 - np.maximum(1 - 4 * frequency, 0) ** 3,
}


def backproject_filtered(
    integrals: Float32Array,
    geometry: Geometry,
    grid: VolumeGrid,
    views: IndexArray,
    background: Float64Array,
    max_taper_fraction: float = np.inf,
    filter_name: str = "ramp",
) -> Float32Array:
    """Reconstruct the `grid` from these `views` of the line `integrals`, after subtracting each view's `background`.

    A truncated view falls to zero over the padding, or over `max_taper_fraction` of its width if that is less.
    """
    geometry = geometry[views]
    row_count, column_count = geometry.detector_shape
    axis_offset = float(np.median(geometry.shift_u))
    # Filtered views extend past the detector, so they are padded to the width of the volume.
    padding = int(max(0, np.ceil(grid.shape[2] / 2 + abs(axis_offset) - column_count / 2)))
    padding += max(2, int(_TAPER_FRACTION * column_count))
    width = column_count + 2 * padding
    length = fft.next_fast_len(width + column_count + padding // 2, real=True)  # the zeros prevent wrap-around
    roll = float(np.median(geometry.roll)) * (row_count > 1)
    row_padding = min(row_count, int(np.ceil(abs(np.sin(roll)) * column_count * _RAMP_RADIUS)))
    height = fft.next_fast_len(row_count + 2 * row_padding) if roll else 1
    ramp = _build_ramp(length, height, roll, filter_name) * np.float32(np.cos(np.median(geometry.pitch)))
    taper_length = min(padding, max(max_taper_fraction, _TAPER_FRACTION) * column_count) + 1
    taper = (np.cos(np.pi / 2 * np.minimum(np.arange(1, padding + 1) / taper_length, 1)) ** 2).astype(np.float32)
    tables = taper, compute_ray_weights(geometry, axis_offset, width), background[views, None, None]
    taper, weights, levels = (np.asarray(table, np.float32, like=integrals) for table in tables)

    def read_padded(chunk: slice) -> Float32Array:
        padded = np.zeros((chunk.stop - chunk.start, row_count, length), np.float32, like=integrals)
        interior = padded[:, :, padding : padding + column_count]
        np.subtract(integrals[views[chunk]], levels[chunk], out=interior)
        padded[:, :, :padding] = interior[:, :, :_EDGE_COLUMNS].mean(axis=2, keepdims=True) * taper[::-1]
        padded[:, :, width - padding : width] = interior[:, :, -_EDGE_COLUMNS:].mean(axis=2, keepdims=True) * taper
        padded[:, :, :width] *= weights[chunk, None]
        if geometry.is_divergent:
            scale_by_cosines(padded[:, :, :width], geometry[chunk])
        return padded

    filtered = np.empty((len(views), row_count, width), np.float32, like=integrals)
    convolve_views(read_padded, ramp, length, row_padding, out=filtered)
    if geometry.is_divergent:  # the adjoint divides by the cosines
        map_view_chunks(lambda chunk: scale_by_cosines(filtered[chunk], geometry[chunk]), filtered)
    extended = geometry.replace(detector_shape=(row_count, width))
    return create_backend(extended, grid.shape, np.float32, grid.basis, for_fdk=True).adjoint(filtered)


def backproject_half_sets(
    integrals: Float32Array, geometry: Geometry, grid: VolumeGrid, weights: Float64Array, background: Float64Array
) -> list[Float32Array]:
    """Reconstruct the even and the odd views separately, counting those of nonzero `weights` in order of angle."""
    order = sort_views_by_angle(geometry.angles, weights)
    half_sets = (np.sort(order[parity % len(order) :: 2]) for parity in (0, 1))
    return [to_host(backproject_filtered(integrals, geometry, grid, views, background)) for views in half_sets]


def _build_ramp(length: int, height: int, roll: float, filter_name: str) -> Float32Array:
    """Return the windowed transform of the Ram-Lak kernel across the axis. Unlike |frequency|, it leaves no offset."""
    distance = np.abs(fft.fftfreq(length, 1 / length).round())
    taps = np.where(distance % 2 == 1, -1 / (np.pi * np.maximum(distance, 1)) ** 2, 0.25 * (distance == 0))
    frequency = fft.rfftfreq(length) * np.cos(roll) + fft.fftfreq(height)[:, None] * np.sin(roll)
    response = fft.rfft(taps).real * _WINDOWS[filter_name](fft.rfftfreq(length))
    return np.interp(np.abs(frequency), fft.rfftfreq(length), response).astype(np.float32)
