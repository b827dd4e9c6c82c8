"""A few binned pairs of adjacent views, which are quick to register for a scan of any size."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ctvp.array_types import Float32Array, Float64Array, IndexArray
from ctvp.tomography.preprocessing.binned_projections import read_binned_rows
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.corrections import Corrections
from ctvp.tomography.preprocessing.initial_geometry.plane_model import select_view_pairs
from ctvp.tomography.preprocessing.initial_geometry.registration import BandpassView, ViewPair, register_pairs

_MAX_PAIR_COUNT = 12
_MIN_SEPARATION = np.deg2rad(2.9)  # large enough to show foreshortening, and small enough for a thick sample to match
_MAX_FRAME_SIZE = 112  # binned pixels along the side of a square with the frame's area
_MIN_FRAME_SIZE = 24  # binned pixels; a shorter side leaves little between the tapers
_REFERENCE_VALUE_COUNT = 64  # flat values, and dark values, that suffice for one binned pixel


@dataclass(frozen=True, eq=False)
class ViewPairSample:
    """`views` sorted by angle, their mean line integrals, and `pair_indices` (pairs, 2) into them."""

    views: list[BandpassView]
    angles: Float64Array
    mean_levels: Float64Array
    pair_indices: IndexArray
    binning: int

    @classmethod
    def from_corrections(
        cls, corrections: Corrections, min_separation: float = _MIN_SEPARATION, max_pair_count: int = _MAX_PAIR_COUNT
    ) -> ViewPairSample | None:
        """Read pairs at least `min_separation` radians apart. Return None if none exist or the frames are too small."""
        scan = corrections.scan
        _, height, width = corrections.shape
        binning = min(math.ceil(math.sqrt(height * width) / _MAX_FRAME_SIZE), min(height, width) // _MIN_FRAME_SIZE)
        stored_pairs = select_view_pairs(scan.angles, min_separation, max_pair_count)
        if not (binning and len(stored_pairs)):
            return None
        binning *= corrections.binning.column_factor
        view_indices = np.array(sorted(set(stored_pairs.ravel().tolist()), key=lambda view: scan.angles[view]))
        frames, flux = read_binned_views(corrections, view_indices, binning)
        sample_indices = np.zeros(len(scan.angles), np.intp)
        sample_indices[view_indices] = np.arange(len(view_indices))
        views = [BandpassView.from_frame(frame, valid) for frame, valid in zip(frames, flux > 0, strict=True)]
        mean_levels = frames.mean(axis=(1, 2), dtype=float)
        return cls(views, scan.angles[view_indices], mean_levels, sample_indices[stored_pairs], binning)

    @cached_property
    def adjacent_pairs(self) -> list[ViewPair]:
        """The pairs in `pair_indices`, registered by translation."""
        return self.register_by_translation(self.pair_indices)

    @property
    def is_coherent(self) -> bool:
        """Whether at least half of the `adjacent_pairs` match significantly."""
        return 2 * sum(pair.is_significant_match for pair in self.adjacent_pairs) >= len(self.pair_indices)

    @property
    def lag_one_covariance(self) -> Float32Array:
        """The normalised covariance of adjacent pixels, (rows - 1, columns - 1), which is zero for white noise."""
        return np.mean([view.lag_one_covariance for view in self.views], axis=0)

    def select_distant_pairs(self, stride: int) -> IndexArray:
        """Return indices (pairs, 2) that combine the first view of pair n with the second of pair n + `stride`."""
        return np.column_stack([self.pair_indices[:-stride, 0], self.pair_indices[stride:, 1]])

    def register_by_translation(self, pair_indices: IndexArray) -> list[ViewPair]:
        """Register the pairs `pair_indices` without warping them."""
        return register_pairs(self.views, np.tile(np.eye(2), (len(self.views), 1, 1)), pair_indices)


def read_binned_views(corrections: Corrections, view_indices: IndexArray, binning: int) -> Float32Array:
    """Return the binned line integrals and flux of whole views, as (2, views, rows, columns), from few flats."""
    frame_count = math.ceil(_REFERENCE_VALUE_COUNT / binning**2)
    flat_groups = tuple((position, indices[:frame_count]) for position, indices in corrections.flat_groups)
    corrections = replace(corrections, flat_groups=flat_groups, dark_indices=corrections.dark_indices[:frame_count])
    rows = slice(0, corrections.scan.shape[1] // binning)
    return read_binned_rows(corrections, Binning(binning, binning), view_indices, rows)
