"""Detection of frames that are in another order than their angles, from the correlations of all pairs of views.

Two views at adjacent angles are *disconnected* if they correlate hardly better than any two views, although a chain of
well-correlated views leads from one to the other. A symmetric sample also has matching views at distant angles, but
they give no such chain, which must still cross every angle between the two.
"""

from __future__ import annotations

import math

import numpy as np
from scipy import fft, ndimage

from ctvp.array_types import BoolArray, Float32Array, Float64Array, IndexArray
from ctvp.tomography.preprocessing.corrections import Corrections
from ctvp.tomography.preprocessing.initial_geometry.plane_model import sort_by_direction
from ctvp.tomography.preprocessing.initial_geometry.registration import BandpassView, compute_padded_shape
from ctvp.tomography.preprocessing.initial_geometry.view_pair_sample import read_binned_views

_MIN_VIEW_COUNT, _MAX_VIEW_COUNT = 10, 64  # a longer scan is sampled
# In binned pixels. In a narrower band, the shift along the axis decides what a view shows.
_MIN_FRAME_SIZE, _MAX_FRAME_SIZE = 16, 48
_SMOOTHING_SIGMA = 1.0  # binned pixels, so that a parabola fits the peak of a correlation
_MIN_DETAIL_FRACTION = 0.25  # of a view's power; less, without the stripes, may be only the aliasing of a cylinder
_MIN_OVERLAP = 0.7  # of a view's power, which bounds the normalisation of a chance peak at a large shift
_MAX_CORRELATION = 0.997  # a higher one depends on the subpixel shift
_MAX_STEP = np.deg2rad(10.5)  # views further apart need not correlate
_MAX_STEP_RATIO = 1.5  # to the median angular step; views across a wider gap need not correlate
_MIN_RELATIVE_LOSS = 0.65  # of a chain's correlation in excess of the median of all pairs
# Differences of Fisher's z = atanh(correlation), whose noise is about 0.06 at any correlation.
_MIN_PAIR_LOSS, _MIN_MEDIAN_GAIN = 0.2, 0.1
# The least count of cuts, the loss across each, and the views on each side that must all disagree. A single cut needs
# longer runs, as two outliers can match each other.
_CUT_CRITERIA = (1, 0.35, 3), (4, 0.1, 2)
_MAX_DISCONNECTED_FRACTION = 1 / 3  # fewer can be due to single views at a wrong angle, which the calibration excludes


def are_views_misordered(corrections: Corrections) -> bool:
    """Return whether the frames form a rotation series in another order than that of their angles."""
    view_count, height, width = corrections.shape
    binning = min(math.ceil(math.sqrt(height * width) / _MAX_FRAME_SIZE), min(height, width) // _MIN_FRAME_SIZE)
    if view_count < _MIN_VIEW_COUNT or not binning:
        return False
    # An even stride would select one side of a dose-symmetric series.
    stride = math.ceil(view_count / _MAX_VIEW_COUNT) | 1
    order, directions = sort_by_direction(corrections.scan.angles)
    view_indices, steps = order[::stride], np.diff(directions[::stride])
    if np.median(steps) > _MAX_STEP:
        return False
    frames, flux = read_binned_views(corrections, view_indices, binning * corrections.binning.column_factor)
    correlations = correlate_all_views(list(map(BandpassView.from_frame, frames, flux > 0)))
    file_order, count = np.argsort(view_indices), len(view_indices)
    unfolded_order = np.r_[np.arange(0, count, 2)[::-1], 1:count:2]  # sorts the frames of a dose-symmetric series
    is_smoother = _is_smoother(correlations, file_order) or _is_smoother(correlations, unfolded_order)
    # Between the first and the last view of a full rotation, a sample can drift out of the rows.
    is_adjacent = (steps <= _MAX_STEP_RATIO * np.median(steps)) & (np.abs(np.diff(file_order.argsort())) < count - 1)
    return is_smoother or _is_disconnected(correlations, is_adjacent)


def correlate_all_views(views: list[BandpassView]) -> Float64Array:
    """Return the correlations (views, views) of all pairs of `views`, in their overlap at their best shift."""
    images, windows = np.array([view.bandpass for view in views]), np.array([view.window for view in views])
    images = ndimage.gaussian_filter(images, _SMOOTHING_SIGMA, axes=(1, 2))
    min_powers = _MIN_DETAIL_FRACTION * (images**2 * windows**2).sum(axis=(1, 2), keepdims=True)
    for axis in (1, 2):  # stripes would match at equal shifts
        images -= images.mean(axis=axis, keepdims=True)
    shape = compute_padded_shape(images.shape[1:])
    spectra = fft.rfft2(images * windows, shape)
    # The power of each view in its overlap with another, as a function of their shift.
    powers = fft.irfft2(fft.rfft2(images**2 * windows, shape) * fft.rfft2(windows.mean(axis=0), shape).conj(), shape)
    powers = (
        np.maximum(powers, np.maximum(_MIN_OVERLAP * powers[:, :1, :1], min_powers), dtype=float)
        + np.finfo(np.float32).tiny
    )
    correlations = np.zeros((len(views), len(views)))
    for view in range(1, len(views)):
        maxima, rows, columns = _locate_maxima(fft.irfft2(spectra[:view] * spectra[view].conj(), shape))
        correlations[view, :view] = maxima / np.sqrt(powers[range(view), rows, columns] * powers[view, -rows, -columns])
    return np.clip(correlations + correlations.T, 0, _MAX_CORRELATION)


def _locate_maxima(images: Float32Array) -> tuple[Float32Array, IndexArray, IndexArray]:
    """Return the maximum of each of the periodic `images`, from a parabola along each axis, and its row and column."""
    count, height, width = images.shape
    indices, (rows, columns) = np.arange(count), np.divmod(images.reshape(count, -1).argmax(axis=1), width)
    maxima, offsets = images[indices, rows, columns], np.array([[-1], [1]])
    neighbours = images[indices, (rows + offsets) % height, columns], images[indices, rows, (columns + offsets) % width]
    before, after = np.stack(neighbours, axis=1)
    curvatures = np.maximum(2 * maxima - before - after, np.finfo(np.float32).tiny)
    return maxima + ((after - before) ** 2 / (8 * curvatures)).sum(axis=0), rows, columns


def _is_smoother(correlations: Float64Array, order: IndexArray) -> bool:
    """Return whether the typical view matches both of its neighbours in `order` better than either one in angle."""
    reordered, direct = np.arctanh(correlations[order[:-1], order[1:]]), np.arctanh(np.diag(correlations, 1))
    best_direct = np.maximum(np.append(direct, 0), np.insert(direct, 0, 0))[order[1:-1]]
    return bool(np.median(np.minimum(reordered[:-1], reordered[1:]) - best_direct) > _MIN_MEDIAN_GAIN)


def _is_disconnected(correlations: Float64Array, is_adjacent: BoolArray) -> bool:
    """Return whether many views are disconnected from the next, or two runs of views, where `is_adjacent` holds."""
    # A link counts only as far as a third view matches both ends, which chance matches seldom have.
    bottlenecks = np.minimum(correlations, np.minimum(correlations[:, None], correlations).max(axis=2))
    for view in range(len(correlations)):  # the weakest link of the best chain between two views, by Floyd-Warshall
        np.maximum(bottlenecks, np.minimum.outer(bottlenecks[view], bottlenecks[view]), out=bottlenecks)
    direct, chained, typical = np.diag(correlations, 1), np.diag(bottlenecks, 1), np.median(correlations)

    def is_weak(actual: Float64Array, expected: Float64Array, min_loss: float) -> BoolArray:
        is_significant = np.arctanh(expected) - np.arctanh(actual) > min_loss
        return is_significant & (expected - actual > _MIN_RELATIVE_LOSS * (expected - typical))

    def count_cuts(min_loss: float, run_length: int) -> int:
        """At a cut, the views in the run before it match, and so do those after it, but no pair across it does."""
        cuts, offsets = np.arange(run_length - 1, len(correlations) - run_length), np.arange(run_length)[:, None]
        across = correlations[cuts - offsets[:, None], cuts + 1 + offsets].max(axis=(0, 1))
        within = np.vstack([direct[cuts - offsets[1:]], direct[cuts + offsets[1:]], chained[cuts]]).min(axis=0)
        return int(np.count_nonzero(is_adjacent[cuts] & is_weak(across, within, min_loss)))

    has_cuts = any(count_cuts(min_loss, run_length) >= count for count, min_loss, run_length in _CUT_CRITERIA)
    return has_cuts or bool(
        np.mean(is_adjacent & is_weak(direct, chained, _MIN_PAIR_LOSS)) > _MAX_DISCONNECTED_FRACTION
    )
