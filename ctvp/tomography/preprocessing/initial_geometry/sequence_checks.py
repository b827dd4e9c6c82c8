"""Checks that a stack is a rotation series: views at adjacent angles correlate, and distant ones differ."""

from __future__ import annotations

import numpy as np

from ctvp.array_types import IndexArray
from ctvp.diagnostics import Diagnostic
from ctvp.diagnostics.preprocessing import InitialGeometryWarning
from ctvp.tomography.preprocessing.corrections import Corrections
from ctvp.tomography.preprocessing.initial_geometry.registration import ViewPair, compute_log_odds, register_views
from ctvp.tomography.preprocessing.initial_geometry.view_pair_sample import ViewPairSample

_MIN_ANGULAR_STEP = np.deg2rad(0.01)  # closer views are repeats
_MAX_ANGULAR_STEP = np.deg2rad(6.5)  # beyond it, adjacent views of a thick sample need not correlate
_MIN_LAG_ONE_COVARIANCE = 0.5  # of a view's variance; noise that a scintillator spreads has less
_MIN_RELATIVE_CORRELATION = 0.6  # of that covariance, for adjacent views of one sample
_DISTANT_STRIDE, _MIN_DISTANT_ANGLE = 4, np.deg2rad(15)  # for pairs of views that must differ
# The loss of log odds from adjacent to distant pairs that chance gives, for identical and for shuffled views.
_MAX_STATIC_LOSS, _MAX_SHUFFLED_LOSS = 0.1, 1.0
_MIN_SHUFFLED_GAIN = 1.4  # in log odds. Strong stripes gave a round sample 1.2, for views with equal shifts.
_MAX_RELIABLE_CORRELATION = 0.995  # above it, the correlation depends on the subpixel position
# Of the adjacent views' correlation. A round sample is also the same in all views, but it matches its mirror image.
_MAX_MIRROR_CORRELATION = 0.5


def check_view_sequence(corrections: Corrections, sample: ViewPairSample, roll: float) -> tuple[Diagnostic, ...]:
    """Return a warning if the views, for which no plane was found, are shuffled, unrelated or static."""
    distant_indices = sample.select_distant_pairs(_DISTANT_STRIDE)
    if not len(distant_indices) or _compute_median_separation(sample, distant_indices) < _MIN_DISTANT_ANGLE:
        return ()
    loss = compute_log_odds(sample.adjacent_pairs) - compute_log_odds(sample.register_by_translation(distant_indices))
    if loss < _MAX_SHUFFLED_LOSS and _is_shuffled(sample):
        return (InitialGeometryWarning.VIEWS_SHUFFLED.format(),)
    if (loss < _MAX_SHUFFLED_LOSS or not sample.is_coherent) and _are_adjacent_views_unrelated(corrections):
        return (InitialGeometryWarning.VIEWS_UNCORRELATED.format(),)
    if abs(loss) < _MAX_STATIC_LOSS and sample.is_coherent and _is_asymmetric(sample, distant_indices[:, 0], roll):
        return (InitialGeometryWarning.VIEWS_STATIC.format(),)
    return ()


def _is_shuffled(sample: ViewPairSample) -> bool:
    """Return whether the typical view matches a distant view much better than its neighbour."""
    gains = []
    for (view, _), adjacent_pair in zip(sample.pair_indices[::2], sample.adjacent_pairs[::2], strict=True):
        others = np.flatnonzero(np.abs(np.sin(sample.angles - sample.angles[view])) > np.sin(_MIN_DISTANT_ANGLE))
        pairs = sample.register_by_translation(np.column_stack([np.full(len(others), view), others]))
        best = max((compute_log_odds([pair]) for pair in pairs if pair.is_significant_match), default=-np.inf)
        gains.append(best - compute_log_odds([adjacent_pair]))
    is_reliable = _compute_median_correlation(sample.adjacent_pairs) < _MAX_RELIABLE_CORRELATION
    return bool(is_reliable and np.median(gains) > _MIN_SHUFFLED_GAIN)


def _are_adjacent_views_unrelated(corrections: Corrections) -> bool:
    """Return whether views one small step apart correlate far less than adjacent pixels within a view do."""
    sample = ViewPairSample.from_corrections(corrections, _MIN_ANGULAR_STEP)
    if sample is None or _compute_median_separation(sample, sample.pair_indices) > _MAX_ANGULAR_STEP:
        return False
    covariance = sample.lag_one_covariance.mean()
    return bool(
        covariance > _MIN_LAG_ONE_COVARIANCE
        and _compute_median_correlation(sample.adjacent_pairs) < _MIN_RELATIVE_CORRELATION * covariance
    )


def _is_asymmetric(sample: ViewPairSample, view_indices: IndexArray, roll: float) -> bool:
    """Return whether the views `view_indices` differ from their reflections about the axis at `roll`."""
    views = [sample.views[index] for index in view_indices]
    pairs = [register_views(view, view.mirror(roll), np.array([np.eye(2)] * 2)) for view in views]
    mirror_correlation = float(np.median([pair.correlation * pair.is_significant_match for pair in pairs]))
    return mirror_correlation < _MAX_MIRROR_CORRELATION * _compute_median_correlation(sample.adjacent_pairs)


def _compute_median_separation(sample: ViewPairSample, pair_indices: IndexArray) -> float:
    return float(np.median(np.abs(np.diff(sample.angles[pair_indices]))))


def _compute_median_correlation(pairs: list[ViewPair]) -> float:
    return float(np.median([pair.correlation for pair in pairs]))
