"""The in-plane translation of each view of a flat sample, from its registration with the views at adjacent angles.

A view with the plane-to-detector map M and the shift s shows the plane translated by t = inverse(M) s. A pair of views
measures the difference of their t. At a low dose few pairs match, but a view still matches the sum of its neighbours.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from ctvp.array_types import BoolArray, Float64Array, IndexArray
from ctvp.tomography.preprocessing.initial_geometry.plane_model import MAX_PAIR_SEPARATION, sort_by_direction
from ctvp.tomography.preprocessing.initial_geometry.registration import BandpassView, ViewPair, register_views

_MIN_REFERENCE_SEPARATION = np.deg2rad(1.5)  # nearer views use the same reference, as each link adds its error
_MIN_CHAIN_FRACTION = 0.1  # of the longest chain of matching views; a shorter chain shows something else
_RIDGE = 1e-9  # of a link's weight: keeps each chain's mean translation at zero
# The views in a sum, and the width of their Gaussian weights, beyond which parallax leaves little in common.
_NEIGHBOUR_COUNT, _NEIGHBOUR_SEPARATION = 6, np.deg2rad(12)
# Standard deviations. Unrelated views exceed the first in one case of ten, which only adds noise to the next sums.
_MIN_PROVISIONAL_SIGNIFICANCE, _MIN_SIGNIFICANCE = 4.0, 4.8
_SWEEP_COUNT = 2  # over the views that were added to a chain, once they have neighbours on both sides
_IDENTITY_MAPS = np.array([np.eye(2)] * 2)


@dataclass(frozen=True, eq=False)
class ViewTracker:
    """The `views` of a flat sample, their `plane_maps` (views, 2, 2), and their `angles`."""

    views: list[BandpassView]
    plane_maps: Float64Array
    angles: Float64Array

    def track(self, candidates: IndexArray) -> tuple[Float64Array, BoolArray, BoolArray]:
        """Return the translations (views, 2), and the masks of the valid `candidates` and of those that are linked.

        The translations of the linked views are consistent. Other views are valid if they form a long chain of their
        own, or if so few are linked that the registration has failed.
        """
        translations, chains = self._chain_pairs(candidates)
        chained, is_matched = translations.copy(), np.isin(np.arange(len(self.views)), max(chains, key=len))
        self._extend_chain(translations, is_matched, candidates)
        translations[~is_matched] = chained[~is_matched]
        is_valid = is_matched.copy()
        for chain in chains:
            is_valid[chain] |= len(chain) >= max(2, _MIN_CHAIN_FRACTION * is_matched.sum())
        is_valid[candidates] |= 2 * is_valid.sum() <= len(candidates)
        return translations, is_valid, is_matched

    def measure_agreement(self, candidates: IndexArray) -> float:
        """Return the summed significance with which the tracked `candidates` match their neighbours."""
        translations, _, is_linked = self.track(candidates)
        pairs = (self.register_to_neighbours(view, translations, is_linked) for view in candidates)
        return sum(pair.significance for pair in pairs if pair)

    def register_to_neighbours(self, view: int, translations: Float64Array, references: BoolArray) -> ViewPair | None:
        """Register `view` with the sum of the nearest `references`. The shift is zero if the `translations` agree."""
        separations = np.abs(np.angle(np.exp(1j * (self.angles - self.angles[view]))))
        others = np.flatnonzero(references & (separations < MAX_PAIR_SEPARATION) & (np.arange(len(references)) != view))
        if not len(others):
            return None
        plane_map, others = self.plane_maps[view], others[np.argsort(separations[others])[:_NEIGHBOUR_COUNT]]
        weights = np.exp(-((separations[others] / _NEIGHBOUR_SEPARATION) ** 2))
        warped = [
            self.views[other].warp(
                self.plane_maps[other] @ np.linalg.pinv(plane_map),
                plane_map @ (translations[other] - translations[view]),
            )
            for other in others
        ]
        terms = np.array([(other.bandpass * other.window, other.window) for other in warped])
        total, window = np.average(terms, axis=0, weights=weights.astype(np.float32))
        reference = BandpassView(total / np.maximum(window, np.finfo(np.float32).eps), window)
        return register_views(reference, self.views[view], _IDENTITY_MAPS)

    def _extend_chain(self, translations: Float64Array, is_matched: BoolArray, candidates: IndexArray) -> None:
        """Add the `candidates` that match the views in `is_matched`, nearest first. Both arrays are updated."""
        unmatched, added = candidates[~is_matched[candidates]], []
        closeness = np.cos(self.angles[unmatched, None] - self.angles[is_matched])
        pending = unmatched[np.argsort(-closeness.max(axis=1), kind="stable")].tolist()
        while pending:
            for view in pending:
                nearest = np.argmax(np.where(is_matched, np.cos(self.angles - self.angles[view]), -np.inf))
                shift = self.plane_maps[nearest] @ translations[nearest]
                translations[view] = np.linalg.pinv(self.plane_maps[view]) @ shift
                significance = self._update_translation(view, translations, is_matched)
                is_matched[view] = significance > _MIN_PROVISIONAL_SIGNIFICANCE
            if not is_matched[pending].any():
                break
            added += [view for view in pending if is_matched[view]]
            pending = [view for view in pending if not is_matched[view]]
        for view in added * _SWEEP_COUNT:
            is_matched[view] = self._update_translation(view, translations, is_matched) > _MIN_SIGNIFICANCE

    def _update_translation(self, view: int, translations: Float64Array, references: BoolArray) -> float:
        """Move `view` to its best match with the `references`, and return the significance of that match."""
        if (pair := self.register_to_neighbours(view, translations, references)) is None:
            return 0.0
        translations[view] += np.linalg.pinv(self.plane_maps[view]) @ (pair.shift + pair.subpixel_shift)
        return pair.significance

    def _chain_pairs(self, candidates: IndexArray) -> tuple[Float64Array, list[list[int]]]:
        """Return the translations from the pairs that match, and the chains of views that those pairs link."""
        links: dict[tuple[int, int], Float64Array] = {}

        def link_views(first: int, second: int) -> bool:
            if np.cos(self.angles[second] - self.angles[first]) < np.cos(MAX_PAIR_SEPARATION):
                return False
            pair = register_views(self.views[first], self.views[second], self.plane_maps[[first, second]])
            if pair.is_significant_match:
                links[first, second] = np.linalg.pinv(pair.common_map) @ (pair.shift + pair.subpixel_shift)
            return pair.is_significant_match

        order, sorted_directions = sort_by_direction(self.angles[candidates])
        directions = dict(zip(candidates[order].tolist(), sorted_directions.tolist(), strict=True))
        chains: list[list[int]] = []  # the last view of each is the reference for the next view
        for view, direction in directions.items():
            longest = max(chains, key=len, default=None)
            linked = [
                chain for chain in chains if (chain is longest or chain in chains[-2:]) and link_views(chain[-1], view)
            ]
            merged = [member for chain in linked for member in chain]
            keeps_reference = bool(merged and direction - directions[merged[-1]] < _MIN_REFERENCE_SEPARATION)
            merged.insert(len(merged) - keeps_reference, view)
            chains = [*(chain for chain in chains if chain not in linked), merged]
        longest = max(chains, key=len)
        first, last = min(longest, key=directions.__getitem__), max(longest, key=directions.__getitem__)
        if directions[last] - directions[first] > np.pi:
            link_views(last, first)

        firsts, seconds = np.array(list(links), int).reshape(-1, 2).T
        identity, measured = sparse.eye_array(len(self.views), format="csr"), np.reshape(list(links.values()), (-1, 2))
        differences = identity[seconds] - identity[firsts]
        return spsolve((differences.T @ differences + _RIDGE * identity).tocsc(), differences.T @ measured), chains
