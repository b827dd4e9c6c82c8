"""Initial shifts by cross-correlation, centre of mass and mirror symmetry.

Each method fails on some scans, so all their estimates are returned, and the model selects one. The constants are
empirical: they need only bring one estimate within about a coarse pixel of the truth.
"""

from __future__ import annotations

from itertools import pairwise

import numpy as np
from scipy import fft, ndimage

from ctvp.array_types import BoolArray, Float32Array, Float64Array, IndexArray
from ctvp.geometry.gauge import build_sinusoid_basis, fit_axis_offset
from ctvp.tomography.preprocessing.initial_geometry.registration import (
    compute_frequencies,
    compute_padded_shape,
    cross_correlate,
    interpolate_peak,
    locate_peak,
)

# The band-pass is a difference of Gaussians, in pixels. Finer detail is mostly noise, and coarser gives a broad peak.
_FINE_SIGMA, _COARSE_SIGMA = 0.8, 4
# The tapered fractions of the rows and the columns; hard edges would match best at zero shift.
# Samples extend past the rows more often.
_ROW_TAPER, _COLUMN_TAPER = 1 / 8, 1 / 14
_REFERENCE_DECAY = 0.4  # per view: more averages out noise, and less tracks the rotating sample
_SMOOTHING_FRACTION, _MIN_SMOOTHING_VIEWS = 1 / 30, 2  # the Gaussian that separates jitter from slow motion
_MIN_COMMON_ROWS = 0.4  # of the rows; with fewer, the centre of mass is too noisy
# An uncorrelated frame's dissimilarity to both neighbours exceeds this multiple of the local median, plus this offset,
# so that noise or a jump of the stage does not qualify.
_DISSIMILARITY_FACTOR, _DISSIMILARITY_OFFSET, _MEDIAN_WINDOW = 2.0, 0.1, 15
_MAX_OPPOSITE_PAIRS = 24  # more cost time, and hardly reduce the noise
_MAX_OPPOSITE_GAP = np.deg2rad(12)  # further from 180 degrees apart, views are not mirror images
# A pair's gap may be this multiple of the smallest one, plus these radians: half a rotation has few such pairs.
_GAP_FACTOR, _GAP_OFFSET = 2.5, 0.02
_MIN_OVERLAP_ENERGY = 0.02  # of the largest, so that a few columns at the edge cannot match by chance
_PEAK_WINDOW = 7  # half columns: the ripples of one peak count once
_AXIS_CANDIDATE_COUNT = 2  # the best match can be false on a periodic sample
_TINY = np.finfo(float).tiny


def estimate_shifts(
    views: Float32Array, angles: Float64Array, *, estimates_shift_v: bool, is_contained: bool, has_stripes: bool
) -> tuple[list[Float64Array], BoolArray]:
    """Estimate `shift_u` and `shift_v` in the pixels of `views`, whose background is zero.

    Parameters
    ----------
    is_contained : bool
        Whether the sample stays within the detector's width, so that its centre of mass traces a sinusoid.
    has_stripes : bool
        Whether the detector has a fixed pattern, which would match best at zero shift.

    Returns
    -------
    candidates : list of ndarray, shape (views, 2)
    uncorrelated : ndarray of bool, shape (views,)
        The frames that resemble neither neighbour in angle. They do not affect the shifts of the others.
    """
    order = np.argsort(angles, kind="stable")
    views, angles = views[order], angles[order]
    if has_stripes:
        mean = views.mean(axis=0)
        views = views - (mean - ndimage.gaussian_filter1d(mean, _COARSE_SIGMA, axis=1, mode="nearest"))
    sequential, uncorrelated = _register_sequentially(views, estimates_shift_v)
    shift_u, shift_v = _subtract_sinusoid(sequential[:, 0], angles), sequential[:, 1] - sequential[:, 1].mean()
    shift_u -= fit_axis_offset(angles, shift_u)
    # Adjacent views determine the jitter well, but their slow motion is confounded with the sample's rotation.
    interpolated = np.interp(np.arange(len(views)), np.flatnonzero(~uncorrelated), shift_u[~uncorrelated])
    sigma = max(_MIN_SMOOTHING_VIEWS, _SMOOTHING_FRACTION * len(views))
    jitter = _subtract_sinusoid(shift_u - ndimage.gaussian_filter1d(interpolated, sigma, mode="reflect"), angles)

    centroids = _subtract_sinusoid(_compute_centroids(views, shift_v), angles)
    candidates = [np.column_stack([centroids, shift_v]), np.column_stack([centroids, 0 * centroids])]
    for shifts in (0 * sequential, np.column_stack([shift_u, shift_v]), np.column_stack([jitter, shift_v])):
        mirror_axes = _find_mirror_axes(views, angles, shifts, uncorrelated)
        offsets = [fit_axis_offset(angles, centroids), *(mirror_axes[:1] if is_contained else [0.0, *mirror_axes])]
        candidates += [shifts + np.array([offset, 0]) for offset in offsets]
    return [candidate[np.argsort(order)] for candidate in candidates], uncorrelated[np.argsort(order)]


def _subtract_sinusoid(shifts: Float64Array, angles: Float64Array) -> Float64Array:
    """Remove the sinusoid that a sample off the axis would trace."""
    basis = build_sinusoid_basis(angles)
    return shifts - basis[:, 1:] @ np.linalg.lstsq(basis, shifts, rcond=None)[0][1:]


def _compute_centroids(views: Float32Array, shift_v: Float64Array) -> Float64Array:
    """Return each view's centre of mass along the columns, over the part of the sample that all views contain."""
    _, row_count, column_count = views.shape
    height = np.arange(row_count) - shift_v[:, None]
    weights = np.clip(np.minimum(height + shift_v.min(), row_count - 1 - shift_v.max() - height) + 1, 0, 1)
    profiles = np.einsum("vrc,vr->vc", views, weights if weights.mean() > _MIN_COMMON_ROWS else np.ones_like(weights))
    mass = profiles.sum(axis=1)
    centroids = profiles @ (np.arange(column_count) - (column_count - 1) / 2) / np.where(mass > 0, mass, np.inf)
    return np.clip(centroids, -column_count / 2, column_count / 2)


def _apply_bandpass(views: Float32Array, filters_rows: bool) -> Float32Array:
    axes = np.array([0, float(filters_rows), 1])
    coarse = ndimage.gaussian_filter(views, _COARSE_SIGMA * axes, mode="nearest")
    return ndimage.gaussian_filter(views, _FINE_SIGMA * axes) - coarse


def _build_taper(size: int, taper_length: float) -> Float64Array:
    edge_distance = np.minimum(np.arange(size), np.arange(size)[::-1]) + 1
    return np.sin(np.pi / 2 * np.minimum(edge_distance / (taper_length + 1), 1)) ** 2


def _register_sequentially(views: Float32Array, estimates_shift_v: bool) -> tuple[Float64Array, BoolArray]:
    """Return each view's shift against a running mean of the preceding views, and the uncorrelated frames.

    Those are left out of the mean, or their false shifts would propagate to all later views.
    """
    _, row_count, column_count = views.shape
    row_taper = _build_taper(row_count, _ROW_TAPER * row_count * estimates_shift_v)
    window = np.outer(row_taper, _build_taper(column_count, _COLUMN_TAPER * column_count))
    height, width = compute_padded_shape(views.shape[1:])
    shape, searched_rows = ((height, width), slice(None)) if estimates_shift_v else ((row_count, width), slice(1))
    filtered = _apply_bandpass(views, estimates_shift_v) * window.astype(np.float32)

    pairs = pairwise(fft.rfft2(view, shape) for view in filtered)
    peaks = [cross_correlate(*pair, shape)[searched_rows].max() for pair in pairs]
    norms = np.sqrt(np.einsum("vrc,vrc->v", filtered, filtered, dtype=float))
    uncorrelated = _find_uncorrelated_frames(1 - peaks / np.maximum(norms[1:] * norms[:-1], _TINY))
    shifts, reference = np.zeros((len(views), 2)), None
    for index, view in enumerate(filtered):
        spectrum = fft.rfft2(view, shape)
        if reference is not None:
            shifts[index] = locate_peak(cross_correlate(spectrum, reference, shape)[searched_rows], subpixel=True)
            spectrum *= np.exp(1j * np.tensordot(shifts[index].astype(np.float32), compute_frequencies(shape), 1))
        if not uncorrelated[index]:
            reference = spectrum if reference is None else spectrum + _REFERENCE_DECAY * reference
    return shifts, uncorrelated


def _find_uncorrelated_frames(dissimilarity: Float64Array) -> BoolArray:
    """`dissimilarity` is one minus each view's correlation with the next. The end views have only one neighbour."""
    typical = ndimage.median_filter(dissimilarity, _MEDIAN_WINDOW, mode="mirror")
    is_break = dissimilarity > _DISSIMILARITY_FACTOR * typical + _DISSIMILARITY_OFFSET
    return np.append(True, is_break) & np.append(is_break, True) & is_break.any()


def _find_mirror_axes(
    views: Float32Array, angles: Float64Array, shifts: Float64Array, uncorrelated: BoolArray
) -> list[float]:
    """Return the axis offsets about which opposite views best mirror each other, anywhere on the detector."""
    first = np.union1d(np.arange(len(views))[:: -(-len(views) // _MAX_OPPOSITE_PAIRS)], np.arange(2))
    gaps = np.abs(np.angle(-np.exp(1j * (angles[first, None] - angles))))
    gaps[uncorrelated[first]] = gaps[:, uncorrelated] = np.pi
    second, gap = gaps.argmin(axis=1), gaps.min(axis=1)
    is_opposite, column_count = gap <= min(_MAX_OPPOSITE_GAP, _GAP_FACTOR * gap.min() + _GAP_OFFSET), views.shape[2]
    if not is_opposite.any():
        return []

    def align_views(indices: IndexArray) -> Float32Array:
        """Return the shifted views and their masks of valid pixels."""
        pairs = zip(_apply_bandpass(views[indices], False), -shifts[indices, ::-1], strict=True)
        aligned = [[ndimage.shift(a, shift, order=1) for a in (image, np.ones_like(image))] for image, shift in pairs]
        return np.array(aligned).swapaxes(0, 1)

    def convolve(left: Float32Array, right: Float32Array) -> Float64Array:
        spectrum = fft.rfft(left, 2 * column_count) * fft.rfft(right, 2 * column_count)
        return fft.irfft(spectrum.sum(axis=(0, 1), dtype=complex))[:-1]

    (front, front_mask), (back, back_mask) = align_views(first[is_opposite]), align_views(second[is_opposite])
    energy = convolve(front**2, back_mask) + convolve(front_mask, back**2)
    correlation = 2 * convolve(front, back) / (energy + _MIN_OVERLAP_ENERGY * energy.max() + _TINY)
    peaks = np.flatnonzero(correlation == ndimage.maximum_filter1d(correlation, _PEAK_WINDOW))
    highest = peaks[np.argsort(-correlation[peaks])[:_AXIS_CANDIDATE_COUNT]]
    return [(peak + interpolate_peak(correlation, int(peak)) - (column_count - 1)) / 2 for peak in highest]
