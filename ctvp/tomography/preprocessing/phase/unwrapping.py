"""Phase unwrapping of whole views, with the result compressed to a few bytes per row so that slabs can reuse it."""

from __future__ import annotations

import zlib
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from ctvp.array_types import Float64Array

TWO_PI = 2 * np.pi
PHASE_TOLERANCE = 1e-3  # radians, for rounding in the stored values

_BAND_HEIGHT = 32  # rows that are compressed together
_MIN_REGION_FRACTION = 0.02  # of the largest valid region. A smaller one is probably noise in a masked border.
_MIN_JUMP_COUNT = 8
_MAX_JUMP_ERROR = 0.5  # radians from 2 pi, for the median jump; the edges of a sample make jumps of any size


def wrap_phase(phase: Float64Array) -> Float64Array:
    """Return `phase` reduced to [-pi, pi]."""
    return phase - TWO_PI * np.rint(phase / TWO_PI)


def is_wrapped(phase: Float64Array) -> bool:
    """Return whether `phase` lies within [-pi, pi] or [0, 2 pi], or has jumps of 2 pi."""
    if any(np.nanmax(np.abs(phase - centre)) <= np.pi + PHASE_TOLERANCE for centre in (0, np.pi)):
        return True
    differences = np.abs(np.concatenate([np.diff(phase, axis=axis).ravel() for axis in (0, 1)]))
    jumps = differences[differences > np.pi]
    return len(jumps) >= _MIN_JUMP_COUNT and bool(np.median(np.abs(jumps - TWO_PI)) < _MAX_JUMP_ERROR)


def unwrap_view(phase: Float64Array) -> Float64Array:
    """Unwrap `phase` (rows, columns). NaN is preserved, and the regions it separates are matched where closest."""
    from skimage.restoration import unwrap_phase

    labels, _ = ndimage.label(np.isfinite(phase))
    sizes = np.bincount(labels.ravel(), minlength=2)[1:]
    large_labels = 1 + np.argsort(-sizes)[: np.count_nonzero(sizes > _MIN_REGION_FRACTION * sizes.max())]
    valid = np.isin(labels, large_labels)
    # scikit-image assigns the lowest reliability to the outermost pixels, and needs more than one row.
    padded = np.ma.array(np.pad(np.where(valid, wrap_phase(phase), 0), 1), mask=~np.pad(valid, 1))
    unwrapped: Float64Array = np.where(valid, unwrap_phase(padded, rng=0).data[1:-1, 1:-1], np.nan)
    for rank, label in enumerate(large_labels[1:], 1):
        distance, nearest = ndimage.distance_transform_edt(~np.isin(labels, large_labels[:rank]), return_indices=True)
        region = labels == label
        closest = region & (distance <= distance[region].min() + 1)
        mismatch = np.median(unwrapped[tuple(nearest[:, closest])] - unwrapped[closest])
        unwrapped[region] += TWO_PI * np.rint(mismatch / TWO_PI)
    return unwrapped


@dataclass(frozen=True)
class WrapCounts:
    """A view's mask and its multiples of 2 pi, in compressed `bands` of rows.

    If `unwraps_rows` is set, the multiples are relative to 1-D unwrapping of each row, so nearly all are zero.
    """

    bands: tuple[bytes, ...]
    unwraps_rows: bool

    @classmethod
    def from_unwrapped(cls, stored: Float64Array, unwrapped: Float64Array, unwraps_rows: bool) -> WrapCounts:
        """Encode the difference between the `stored` phase and the `unwrapped` one, which is NaN where masked."""
        mask = np.isnan(unwrapped)
        predicted = _predict_phase(np.where(mask, 0, stored), unwraps_rows)
        counts = np.rint(np.where(mask, 0, unwrapped - predicted) / TWO_PI)
        codes = (2 * np.diff(counts, prepend=0) + mask).astype("<i2")
        starts = range(0, len(codes), _BAND_HEIGHT)
        return cls(tuple(zlib.compress(codes[row : row + _BAND_HEIGHT].tobytes()) for row in starts), unwraps_rows)

    def apply(self, stored: Float64Array, first_row: int) -> Float64Array:
        """Return the unwrapped phase of `stored`, which holds consecutive rows from `first_row` on."""
        bands = self.bands[first_row // _BAND_HEIGHT : (first_row + len(stored) - 1) // _BAND_HEIGHT + 1]
        codes = np.frombuffer(b"".join(map(zlib.decompress, bands)), "<i2").reshape(-1, stored.shape[1])
        increments, mask = np.divmod(codes[first_row % _BAND_HEIGHT :][: len(stored)], 2)
        unwrapped = _predict_phase(np.where(mask, 0, stored), self.unwraps_rows) + TWO_PI * increments.cumsum(axis=1)
        return np.where(mask, np.nan, unwrapped)


def _predict_phase(stored: Float64Array, unwraps_rows: bool) -> Float64Array:
    return stored - TWO_PI * np.rint(np.diff(stored, prepend=0) / TWO_PI).cumsum(axis=1) if unwraps_rows else stored
