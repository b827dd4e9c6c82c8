"""A preview before and after calibration: one FBP slice, with the Fourier shell correlation of two half sets."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ctvp.array_types import Float32Array, Float64Array
from ctvp.devices import to_host
from ctvp.geometry.parameters import BACKGROUND
from ctvp.geometry.pose import Geometry, from_pose_table
from ctvp.tomography.assessment.shell_correlation import ShellCorrelation
from ctvp.tomography.model.fbp import backproject_filtered
from ctvp.tomography.model.intensity_corrections import IntensityCorrection
from ctvp.tomography.model.regions import VolumeBlock
from ctvp.tomography.model.subproblem import CoarseViews, Subproblem
from ctvp.tomography.model.support import ScanModel
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.results import Preview

_MAX_COLUMNS = 1024  # about what a screen shows


def build_preview(
    model: ScanModel,
    coarse_views: CoarseViews,
    finest: Binning,
    start: Float64Array,
    x: Float64Array,
    weights: Float64Array,
    curve_before: ShellCorrelation,
    curve_after: ShellCorrelation,
) -> Preview:
    """Compare the parameters `start` and `x`. Both use FBP and the same corrections, so only the geometry differs."""
    statistics, layout = model.statistics, model.support.preview_layout
    detector_shape, cache = statistics.shape[1:], coarse_views.projections if layout.needs_all_rows else None
    factor = (
        cache.binning.column_factor // finest.column_factor
        if cache
        else -(-detector_shape[1] // (finest.column_factor * _MAX_COLUMNS))
    )
    binning = Binning(min(finest.row_factor * factor, detector_shape[0]), finest.column_factor * factor)
    initial, final = from_pose_table(start, detector_shape), model.to_geometry(x)
    shape = model.support.compute_volume_shape(final, binning)
    slices, rows = range(shape[0]), range(binning.compute_shape(detector_shape)[0])
    if not layout.needs_all_rows:
        first = min(statistics.reference_row // binning.row_factor, shape[0] - 1)
        slices = rows = range(first, first + 1)
    grid = VolumeBlock(shape, (slices, range(shape[1]), range(shape[2]))).grid

    def reconstruct_preview(geometry: Geometry) -> Float32Array:
        planner = model.support.create_planner(geometry, binning)
        margin = planner.select_rows(rows).grid.margin
        region = planner.select_rows(range(rows.start - margin, rows.stop + margin))._replace(grid=grid)
        subproblem = Subproblem.from_region(model, binning, geometry, region)
        integrals = IntensityCorrection(statistics, binning, x).correct_integrals(subproblem.load(cache).integrals)
        local_geometry, views = subproblem.to_local_geometry(geometry), np.flatnonzero(weights)
        return to_host(backproject_filtered(integrals, local_geometry, grid, views, x[:, BACKGROUND])) / np.float32(
            factor
        )

    volume = reconstruct_preview(final)
    axis, plane = layout.picture_axis, model.support.sample_plane
    middle = grid.shape[axis] // 2
    after = np.moveaxis(volume, axis, 0)[middle].copy()
    frequency = curve_after.frequency
    correlation_before = np.interp(frequency, *curve_before[:2]) if curve_before.frequency.size else 0 * frequency
    preview = Preview(after, after, frequency / finest.column_factor, correlation_before, curve_after.correlation)
    preview = replace(preview, threshold=curve_after.threshold)
    if plane:
        preview = replace(preview, mid_plane=plane.extract_mid_plane(volume, binning.column_factor))
    else:
        row_ratio = binning.row_factor // finest.row_factor
        preview = replace(preview, slice_index=slices.start * row_ratio + row_ratio // 2)
    if initial == final:
        return preview
    del volume
    return replace(preview, before=np.moveaxis(reconstruct_preview(initial), axis, 0)[middle].copy())
