"""Views 180 degrees apart are mirror images about the axis. The check needs no volume, so none can absorb an error.

On half a rotation they are the first and the last view, and so differ by all changes of the sample. In a divergent
beam, each column has its own opposite view, and only the rays near the source's plane are measured twice.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from scipy import ndimage

from ctvp.array_types import BoolArray, Float32Array, Float64Array, FloatArray, IndexArray
from ctvp.geometry.pose import Geometry

_MAX_GAP = np.deg2rad(10)  # from 180 degrees; views further from opposite have little common detail
_MAX_PAIR_COUNT = 24  # determines a correlation to about 0.01
_FINE_SIGMA, _COARSE_SIGMA = 1.0, 2.0  # binned pixels: the band-pass is a difference of these Gaussians
_MIN_ROWS = 6  # to distinguish a vertical edge from other detail
_CORRELATION_LENGTH = 3.5  # binned pixels between independent values after the band-pass
_NORMALISATION_SIGMA = 8.0  # binned pixels over which the contrast is normalised
_NORMALISATION_FLOOR = 0.3  # of the mean power: regions with less, such as air, are not amplified further
_MIN_COMMON_PIXELS = 12  # measured from both sides; an axis at the edge leaves fewer
_MIN_CORRELATION = 0.3  # of same-side views; with less, noise would determine the mismatch
_MAX_PARALLAX = 0.7  # binned pixels: less hardly decorrelates the band-passed detail
_TINY = np.finfo(float).tiny


def compare_opposite_views(
    integrals: Float32Array, is_valid: BoolArray, geometry: Geometry
) -> tuple[float, Float32Array]:
    """Return `CrossChecks.opposite_mismatch` and `CrossChecks.opposite_views`."""
    unavailable = np.nan, np.zeros((0, 0, 0), np.float32)
    sums, pixel_count, example = np.zeros((2, 2)), 0, unavailable[1]

    @cache
    def centre_view(view: int, sign: int) -> Float32Array:
        return _centre_on_axis(integrals[view], is_valid[view], geometry, view, sign)

    for view, opposite_view, same_side_view in _select_view_triples(geometry):
        conjugates, is_paired = _find_conjugate_rays(geometry, view, opposite_view)
        mirrored = np.column_stack([centre_view(other, -1)[:, column] for column, other in enumerate(conjugates)])
        images = np.array([centre_view(view, 1), np.where(is_paired, mirrored, np.nan), centre_view(same_side_view, 1)])
        mask = np.isfinite(images).all(axis=0)
        if mask.sum() >= _MIN_COMMON_PIXELS:
            reference, *others = (_extract_detail(image, mask) for image in images)
            sums += [(2 * reference @ other, reference @ reference + other @ other) for other in others]
            pixel_count, example = pixel_count + int(mask.sum()), images[:2]
    opposite, same_side = sums[:, 0] / np.maximum(sums[:, 1], _TINY)
    if same_side <= _MIN_CORRELATION:
        return unavailable
    # Each pair is counted from both sides. The correlation is raised by two standard errors.
    sample_count = pixel_count / 2 / _CORRELATION_LENGTH / min(_CORRELATION_LENGTH, integrals.shape[1])
    opposite += 2 * (1 - opposite**2) / np.sqrt(sample_count)
    return max(float(1 - opposite / same_side), 0.0), example


def _select_view_triples(geometry: Geometry) -> IndexArray:
    """Return rows of a view, its opposite, and a same-side view with about the same angular gap."""
    angles = geometry.angles

    def compute_separations(angle: float) -> Float64Array:
        return np.abs((angles - angle + np.pi) % (2 * np.pi) - np.pi)

    opposites = np.array([compute_separations(angle + np.pi).argmin() for angle in angles])
    gaps = np.abs((angles[opposites] - angles) % (2 * np.pi) - np.pi) + 2 * np.abs(geometry.pitch)
    spacing = np.median(np.diff(np.unique(angles))) if np.ptp(angles) else 0.0
    candidates, triples = np.flatnonzero(gaps <= min(gaps.min() + spacing / 2, _MAX_GAP)), []
    for view in candidates[:: len(candidates) // _MAX_PAIR_COUNT + 1]:
        gap_errors = np.abs(compute_separations(angles[view]) - gaps[view])
        gap_errors[view] = np.inf
        triples.append((view, opposites[view], gap_errors.argmin()))
    return np.array(triples, np.int64)


def _find_conjugate_rays(geometry: Geometry, view: int, opposite_view: int) -> tuple[IndexArray, BoolArray]:
    """Return the view that is opposite to each column of a centred `view`, and the pixels that it measures again."""
    (row_count, column_count), perspective = geometry.detector_shape, geometry.perspective[view]
    if not perspective:
        return np.full(column_count, opposite_view), np.ones(geometry.detector_shape, bool)
    fan_angles = np.arctan(perspective * (np.arange(column_count) - (column_count - 1) / 2))
    gaps = np.abs((geometry.angles - geometry.angles[view] + 2 * fan_angles[:, None]) % (2 * np.pi) - np.pi)
    max_gap = gaps[column_count // 2, opposite_view] + np.median(np.diff(np.unique(geometry.angles)))
    heights = np.arange(row_count)[:, None] - (row_count - 1) / 2 + (geometry.shift_v - geometry.source_v)[view]
    parallax = np.abs(heights * perspective) * column_count / 2  # between both sides, at a quarter of the width
    return gaps.argmin(axis=1), (gaps.min(axis=1) <= max_gap) & (parallax <= _MAX_PARALLAX)


def _centre_on_axis(image: Float32Array, is_valid: BoolArray, geometry: Geometry, view: int, sign: int) -> Float32Array:
    """Resample `image` so that its axis is vertical and central, mirrored if `sign` is -1. Invalid pixels are NaN."""
    centre = (np.array(image.shape) - 1) / 2
    v, u = np.indices(image.shape) - centre[:, None, None]
    cos, sin = np.cos(geometry.roll[view]), np.sin(geometry.roll[view])
    rows = centre[0] + geometry.shift_v[view] + sign * u * sin + v * cos
    columns = centre[1] + geometry.shift_u[view] + sign * u * cos - v * sin
    coordinates = np.array([rows, columns])
    mask = (np.abs(coordinates - centre[:, None, None]) <= centre[:, None, None] + 0.5).all(axis=0)
    mask &= ndimage.map_coordinates(is_valid, coordinates, order=0, mode="nearest")
    return np.where(mask, ndimage.map_coordinates(image, coordinates, mode="nearest"), np.nan).astype(np.float32)


def _extract_detail(image: Float32Array, mask: BoolArray) -> Float64Array:
    """Return the band-passed pixels in `mask` with normalised contrast, to discount backgrounds and gains."""

    def smooth(values: FloatArray, column_sigma: float, row_sigma: float = _FINE_SIGMA) -> Float64Array:
        total, weight = (
            ndimage.gaussian_filter(np.where(mask, a, 0.0), (row_sigma, column_sigma)) for a in (values, 1.0)
        )
        return total / np.maximum(weight, np.finfo(float).eps)

    detail = smooth(image, _FINE_SIGMA) - smooth(image, _COARSE_SIGMA)
    if len(detail) >= _MIN_ROWS:  # vertical edges and stripes are the same in all views, and so carry no information
        detail -= smooth(detail, 0, len(detail))
    power = smooth(detail**2, _NORMALISATION_SIGMA, _NORMALISATION_SIGMA) + _NORMALISATION_FLOOR * np.mean(
        detail[mask] ** 2
    )
    return (detail / np.sqrt(power + _TINY))[mask]
