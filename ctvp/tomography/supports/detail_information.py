"""The information on a flat sample's shifts in the detail that a finer level would add.

Detail counts as far as views at adjacent angles agree on it. Beyond that band a volume only fits each view's noise,
which costs time, holds the poses where they are, and makes their errors seem small.
"""

from __future__ import annotations

import numpy as np

from ctvp.array_types import Float64Array
from ctvp.geometry.pose import Geometry
from ctvp.geometry.sample_plane import SamplePlane
from ctvp.tomography.preprocessing.binned_projections import read_binned
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.initial_geometry.plane_model import PlaneModel, select_view_pairs
from ctvp.tomography.preprocessing.initial_geometry.registration import BandpassView, ViewPair, compute_frequencies
from ctvp.tomography.preprocessing.scan_statistics import ScanStatistics

_PAIR_COUNT, _MIN_SEPARATION = 8, np.deg2rad(1.4)
_MAX_PATCH_SIZE = 320  # binned pixels: the pairs then give each band's coherence to about 0.01
_BAND_COUNT, _PASSBAND = 12, 0.7 * np.pi  # the calibration fits frequencies up to this, in radians per pixel
_NEIGHBOUR_SEPARATION = np.deg2rad(6.5)  # within which other views contribute to a view's prediction
_SHRINKAGE_EXPONENT = 3  # 1 would be a Wiener prediction of a view, but TV discards more of the weak bands
_MAX_COHERENCE = 0.99  # model errors leave at least the rest


def compute_information_gain(
    statistics: ScanStatistics, plane: SamplePlane, geometry: Geometry, weights: Float64Array, binning: Binning
) -> float:
    """Return the information at `binning` over that at twice the pixel size, or infinity if no pair shows any."""
    inliers = np.flatnonzero(weights)
    pair_indices = inliers[select_view_pairs(geometry.angles[inliers], _MIN_SEPARATION, _PAIR_COUNT)]
    sums = np.zeros((3, _BAND_COUNT + 1))
    for indices in pair_indices:
        pair = _read_pair(statistics, plane, geometry, binning, indices.tolist())
        frequencies = compute_frequencies(pair.shape)
        radii, phase = np.hypot(*frequencies), np.tensordot(pair.subpixel_shift, frequencies, 1)
        bands = np.minimum(radii * _BAND_COUNT / _PASSBAND, _BAND_COUNT).astype(int).ravel()
        cross_power, power = (pair.cross_spectrum * np.exp(1j * phase)).real, (np.abs(pair.spectra) ** 2).mean(axis=0)
        sums += [np.bincount(bands, values.ravel(), _BAND_COUNT + 1) for values in (cross_power, power, radii**2)]
    cross_power, power, moments = sums[:, :-1]
    coherence = np.clip(cross_power / np.where(power > 0, power, np.inf), 0, _MAX_COHERENCE)
    is_near = np.cos(geometry.angles[inliers] - geometry.angles[inliers[len(inliers) // 2]]) > np.cos(
        _NEIGHBOUR_SEPARATION
    )
    snr, neighbour_count = coherence / (1 - coherence), max(np.count_nonzero(is_near) - 1, 2)
    information = moments * snr * (neighbour_count * snr / (1 + neighbour_count * snr)) ** _SHRINKAGE_EXPONENT
    coarse_information = information[: _BAND_COUNT // 2].sum()
    return float(information.sum() / coarse_information) if coarse_information else np.inf


def _read_pair(
    statistics: ScanStatistics, plane: SamplePlane, geometry: Geometry, binning: Binning, indices: list[int]
) -> ViewPair:
    """Return the central patches of two views, registered on the mid-plane by their poses."""
    shape = np.array(binning.compute_shape(statistics.shape))
    starts = np.maximum(shape - _MAX_PATCH_SIZE, 0) // 2
    rows, columns = (slice(start, size - start) for start, size in zip(starts.tolist(), shape.tolist(), strict=True))
    frames = (read_binned(statistics, binning, slice(view, view + 1), rows) for view in indices)
    first, second = (BandpassView.from_frame(frame[0, :, columns], flux[0, :, columns] > 0) for frame, flux in frames)
    pixel_size, pair_geometry = (
        np.array([binning.column_factor, binning.row_factor], float),
        geometry[np.array(indices)],
    )
    plane_maps = PlaneModel(plane, pair_geometry, pixel_size).plane_maps
    centres = pair_geometry.project_points([plane.height * np.eye(3)[plane.normal_axis]])[:, 0]
    shifts = (centres + 0.5) / pixel_size - shape[::-1] / 2
    translations = (np.linalg.pinv(plane_maps) @ shifts[:, :, None])[:, :, 0]
    return ViewPair((first, second), plane_maps, plane_maps.mean(axis=0) @ (translations[1] - translations[0]))
