"""Memory that no division into regions avoids: the steps that sample the whole scan, and the margins of a tilt."""

from __future__ import annotations

from ctvp.tomography.model.subproblem import CoarseViews
from ctvp.tomography.model.support import ScanModel
from ctvp.tomography.preprocessing.subset import ScanSubset

# As measured, plus 10%.
_BYTES_PER_SAMPLED_PIXEL = 40
_TILT_SERIES_BYTES_PER_VOXEL, _LAMINOGRAPHY_BYTES_PER_VOXEL = 15, 24
# A small axis tilt thickens the thinnest slab by this fraction. For a large scan, reserving that would reject too much.
_TILT_FRACTION, _MAX_TILT_BYTES = 0.4, 20_000_000


def estimate_fixed_bytes(model: ScanModel, coarse_views: CoarseViews) -> int:
    """Return the peak memory of the preprocessing and of the search for a flat sample's plane."""
    scan = model.statistics.corrections.scan
    subset = ScanSubset.from_scan(scan)
    pixel_count = len(subset.view_indices) * len(subset.row_indices) * scan.shape[2]
    return max(_BYTES_PER_SAMPLED_PIXEL * pixel_count, estimate_plane_fit_bytes(model, coarse_views))


def add_tilt_allowance(slab_bytes: int) -> int:
    """Return `slab_bytes` with some memory for an axis tilt that the calibration may find."""
    return slab_bytes + min(int(_TILT_FRACTION * slab_bytes), _MAX_TILT_BYTES)


def estimate_plane_fit_bytes(model: ScanModel, coarse_views: CoarseViews) -> int:
    """Return the peak memory of `SampleSupport.refine`, which searches a volume about as deep as it is wide."""
    if (plane := model.support.sample_plane) is None:
        return 0
    row_count, column_count = coarse_views.binning.compute_shape(model.statistics.shape)
    if plane.is_tilt_series:
        return _TILT_SERIES_BYTES_PER_VOXEL * row_count * column_count**2
    return _LAMINOGRAPHY_BYTES_PER_VOXEL * column_count**3
