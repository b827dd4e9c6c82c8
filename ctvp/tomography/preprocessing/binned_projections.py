"""Reading of corrected projections at a given binning."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from ctvp.array_types import Float32Array, IndexArray
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.corrections import BLOCK_PIXELS, CorrectedRowReader, Corrections, split_views
from ctvp.tomography.preprocessing.frame_rotation import compute_coverage_mask, read_oblique

if TYPE_CHECKING:
    from ctvp.tomography.preprocessing.scan_statistics import ScanStatistics


@dataclass(frozen=True, eq=False)
class BinnedProjections:
    """All views in memory at one `binning`. The arrays are (views, rows, columns), from binned row `first_row` on."""

    binning: Binning
    integrals: Float32Array
    relative_flux: Float32Array
    first_row: int = 0

    def downsample(self, binning: Binning, statistics: ScanStatistics | None = None) -> BinnedProjections:
        """Return these projections at `binning`, a multiple of the current one.

        If `statistics` has an oblique frame transform, pixels that extend beyond the stored frame get zero flux.
        """
        ratio = binning // self.binning
        flux, first_row = ratio.apply(self.relative_flux), self.first_row // ratio.row_factor
        if statistics and (transform := statistics.frame_transform).is_oblique:
            rows = slice(first_row, first_row + flux.shape[1])
            flux = flux * compute_coverage_mask(transform, rows, binning, statistics.corrections.binning)
        return BinnedProjections(binning, ratio.apply(self.integrals), flux, first_row)


def read_binned(
    statistics: ScanStatistics, binning: Binning, views: slice, rows: slice
) -> tuple[Float32Array, Float32Array]:
    """Return the line integrals and relative flux of the model's `views` and binned `rows`."""
    transform = statistics.frame_transform
    view_indices = transform.to_acquisition_order(np.arange(statistics.shape[0]))[views]
    if transform.is_oblique:
        return read_oblique(statistics.corrections, transform, view_indices, rows, binning, statistics.air_level)
    integrals, flux = read_binned_rows(statistics.corrections, binning, view_indices, rows)
    return integrals, flux


def read_binned_rows(corrections: Corrections, binning: Binning, view_indices: IndexArray, rows: slice) -> Float32Array:
    """Return the line integrals and relative flux, as (2, views, rows, columns), of binned `rows` of stored views.

    `binning` is a multiple of that of `corrections`. The scan is read in blocks, so that peak memory is little more
    than the result.
    """
    column_count, row_factor = corrections.scan.shape[2], binning.row_factor
    result = np.empty((2, len(view_indices), rows.stop - rows.start, column_count // binning.column_factor), np.float32)
    band_height, ratio = max(1, BLOCK_PIXELS // (row_factor * column_count)), binning // corrections.binning
    for start in range(rows.start, rows.stop, band_height):
        stop = min(start + band_height, rows.stop)
        reader = CorrectedRowReader(corrections, slice(start * ratio.row_factor, stop * ratio.row_factor))
        for block in split_views(0, len(view_indices), (stop - start) * row_factor * column_count):
            target = result[:, block, start - rows.start : stop - rows.start]
            target[0], target[1] = map(ratio.apply, reader.read(view_indices[block]))
    return result
