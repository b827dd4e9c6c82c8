"""Location of a flat sample, from the layers in which two half-set reconstructions agree.

Noise and streaks are independent between the half sets, so their product averages to zero outside the sample.
"""

from __future__ import annotations

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from ctvp.array_types import Float32Array, Float64Array
from ctvp.geometry.sample_plane import SamplePlane
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.noise import SIGMA_PER_MAD

_PATCHES_PER_SIDE = 4  # enough to determine the slopes, each with enough detail to determine a depth
_MIN_PATCH_WIDTH = 8  # voxels
_HIGH_PASS_SIGMA = 2.0  # voxels: lower in-plane frequencies have little parallax, and so no defined depth
_SURFACE_THRESHOLD = 0.15  # of a profile's maximum; the agreement decays over a few voxels, and this is near the end
_SLOPE_THRESHOLD = 0.05  # the same for the slopes; a higher one would leave out faint matter between fiducials
_SLOPE_SIGMAS = 2.0  # a false slope cuts off matter, while a missed one only makes the plane thicker
_CORRELATED_LAYERS = 3.5  # in the noise of a profile, after its smoothing
_SURFACE_MARGIN = 1  # voxels at each surface: omitted matter costs more than empty voxels
_CHUNK_LAYER_COUNT = 8  # bounds the memory of the temporary arrays
_MIN_SIGMAS = 4.0  # standard errors, by which the bulk, or some layer of a separate run, must exceed zero
# A single patch shows a fiducial where it exceeds this many standard deviations, and this fraction of the maximum.
_MIN_FIDUCIAL_SIGMAS, _MIN_FIDUCIAL_FRACTION = 5.0, 0.4
_SLOPE_GRID = np.array(list(product(np.linspace(-1, 1, 9), repeat=2)))
_SLOPE_RANGES = 0.32, 0.08, 0.02  # of successive searches, each about the result of the previous one


class _Layers(NamedTuple):
    """The layers from `first` to `last`, and the `score` by which their agreement exceeds a threshold."""

    score: float
    first: int
    last: int


def fit_sample_plane(
    searched: SamplePlane, halves: list[Float32Array], voxel_size: int, is_faint: bool = False
) -> SamplePlane | None:
    """Return the plane shown by the `halves`, whose first axis is the layers of `searched`, if there is one.

    It is the thinnest that contains their agreement. A fit to the mean depths would be tilted by sparse fiducials.
    If the sample `is_faint`, a slope must be significant.
    """
    profiles, centres = _select_depth_profiles(halves), _compute_patch_centres(halves[0].shape)
    grid_slopes = np.delete(searched.slopes, searched.normal_axis)[::-1]
    slopes = _fit_slopes(profiles, centres, grid_slopes, _SLOPE_SIGMAS * is_faint)
    if (surfaces := _find_surfaces(_shear_profiles(profiles, centres @ slopes))) is None:
        return None
    bottom, top = (np.array(surfaces) - (profiles.shape[1] - 1) / 2) * voxel_size
    thickness = top - bottom + (1 + 2 * _SURFACE_MARGIN) * voxel_size
    slopes = searched.slopes + np.insert(slopes[::-1], searched.normal_axis, 0)
    return searched.with_slopes(slopes, thickness, searched.height + (bottom + top) / 2)


def _fit_slopes(
    profiles: Float64Array, centres: Float64Array, grid_slopes: Float64Array, sigmas: float
) -> Float64Array:
    """Return the slopes, relative to the `grid_slopes` of the layers, at which the `profiles` are most compact.

    A score is reduced by `sigmas` standard deviations of its difference from a level plane's.
    """
    threshold, scatter = _SLOPE_THRESHOLD * profiles.mean(axis=0).max(), _estimate_scatter(profiles)

    def compute_score(slopes: Float64Array) -> float:
        changed_count = 2 * np.abs(centres @ (grid_slopes + slopes)).sum()
        deviation = scatter * np.sqrt(_CORRELATED_LAYERS * changed_count) / len(profiles)
        return _find_best_layers(_shear_profiles(profiles, centres @ slopes), threshold).score - sigmas * float(
            deviation
        )

    slopes = np.zeros(2)
    for search_range in _SLOPE_RANGES:
        slopes = max([-grid_slopes, *(slopes + search_range * _SLOPE_GRID)], key=compute_score)
    return slopes


def _shear_profiles(profiles: Float64Array, offsets: Float64Array) -> Float64Array:
    """Return each of the `profiles` (patches, layers) about its own offset in layers."""
    layers = np.arange(profiles.shape[1])
    return np.array(
        [np.interp(layers + offset, layers, profile, 0, 0) for offset, profile in zip(offsets, profiles, strict=True)]
    )


def _find_best_layers(profiles: Float64Array, threshold: float) -> _Layers:
    """Return the range of layers with the largest sum of the mean of `profiles` less `threshold`."""
    sums = np.append(0, np.cumsum(profiles.mean(axis=0) - threshold))
    gains = sums[1:] - np.minimum.accumulate(sums[:-1])
    last = int(gains.argmax())
    return _Layers(float(gains[last]), int(sums[: last + 1].argmin()), last)


def _estimate_scatter(profiles: Float64Array) -> float:
    """Return the standard deviation of a value of `profiles` about its layer's median, ignoring fiducials."""
    return SIGMA_PER_MAD * float(np.median(np.abs(profiles - np.median(profiles, axis=0)))) or 1.0


def _compute_significance(profiles: Float64Array) -> float:
    """Return the mean agreement of the best layers, in standard errors."""
    _, first, last = _find_best_layers(profiles, _SURFACE_THRESHOLD * profiles.mean(axis=0).max())
    values = profiles[:, first : last + 1]
    return float(values.sum() / np.sqrt(values.size * _CORRELATED_LAYERS) / _estimate_scatter(profiles))


def _select_depth_profiles(halves: list[Float32Array]) -> Float64Array:
    """Return the depth profiles of the octave of detail that has the highest signal-to-noise ratio."""
    octaves = [_compute_depth_profiles(halves)]
    while min(halves[0].shape[1:]) >= 2 * _PATCHES_PER_SIDE * _MIN_PATCH_WIDTH:
        halves = [Binning(2, 2).apply(half) for half in halves]
        octaves.append(_compute_depth_profiles(halves))
    return max(octaves, key=_compute_significance)


def _compute_depth_profiles(halves: list[Float32Array]) -> Float64Array:
    """Return the agreement of the high-passed `halves`, shape (patches, layers)."""
    chunks = (slice(start, start + _CHUNK_LAYER_COUNT) for start in range(0, len(halves[0]), _CHUNK_LAYER_COUNT))
    agreement = np.concatenate([_sum_patch_agreement([half[chunk] for half in halves]) for chunk in chunks])
    return ndimage.gaussian_filter1d(agreement.T.astype(float), 1, axis=1)


def _sum_patch_agreement(halves: list[Float32Array]) -> Float32Array:
    even, odd = (half - ndimage.gaussian_filter(half, (0, _HIGH_PASS_SIGMA, _HIGH_PASS_SIGMA)) for half in halves)
    agreement = np.copysign(np.sqrt(np.abs(even * odd)), even * odd)  # so that a few dense grains do not dominate
    for axis in (1, 2):
        agreement = np.add.reduceat(
            agreement, np.arange(_PATCHES_PER_SIDE) * agreement.shape[axis] // _PATCHES_PER_SIDE, axis
        )
    return agreement.reshape(len(agreement), -1)


def _compute_patch_centres(shape: tuple[int, ...]) -> Float64Array:
    """Return the centres of the patches in layers of this `shape`, along the layers' two axes."""
    fractions = (np.arange(_PATCHES_PER_SIDE) + 0.5) / _PATCHES_PER_SIDE - 0.5
    return np.array(list(product(fractions, repeat=2))) * shape[1:]


def _find_surfaces(profiles: Float64Array) -> tuple[int, int] | None:
    """Return the first and the last layer that contain the sample: its bulk, any separate layers, and fiducials."""
    mean, standard_error = profiles.mean(axis=0), profiles.std(axis=0) / np.sqrt(len(profiles))
    threshold, scatter = _SURFACE_THRESHOLD * mean.max(), _estimate_scatter(profiles)
    is_matter = mean > _MIN_SIGMAS * np.maximum(standard_error, scatter / np.sqrt(len(profiles)))
    is_fiducial = profiles.max(axis=0) > max(_MIN_FIDUCIAL_SIGMAS * scatter, _MIN_FIDUCIAL_FRACTION * profiles.max())
    runs = ndimage.label((mean > threshold) | is_fiducial)[0]
    layers = np.flatnonzero((runs > 0) & np.isin(runs, runs[is_matter | is_fiducial])).tolist()
    if _compute_significance(profiles) > _MIN_SIGMAS:
        layers += _find_best_layers(profiles, threshold)[1:]
    return (min(layers), max(layers)) if layers else None
