"""The sample of views and rows from which a scan's statistics are estimated."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ctvp.array_types import Float32Array, IndexArray
from ctvp.scan.scan import Frames, Pixels, Scan
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.corrections import CorrectedRowReader, Corrections, read_frames, split_views

# About a million pixels in total, which determine a median well and are quick to read from a scan of any size.
_MAX_VIEW_COUNT, _PIXELS_PER_VIEW = 32, 32_768
_MAX_BAND_COUNT = 4
_MAX_PIXEL_COUNT, _MIN_VIEW_COUNT = 2**22, 8  # above 8,192 columns, this limit reduces the bands, and then the views
_MIN_BAND_HEIGHT = 4  # rows, so that differences between rows can be taken within a band


@dataclass(frozen=True, eq=False)
class ScanSubset:
    """`view_indices` sorted by angle, and `bands` of rows."""

    view_indices: IndexArray
    bands: list[slice]

    @classmethod
    def from_scan(cls, scan: Scan, binning: Binning | None = None) -> ScanSubset:
        """Sample evenly over the angles and the detector, independently of the order of the views in the file.

        With a `binning`, the bands are binned rows, for `read_corrected`.
        """
        row_count, column_count = (binning or Binning()).compute_shape(scan.shape)
        height = max(_MIN_BAND_HEIGHT, _PIXELS_PER_VIEW // (_MAX_BAND_COUNT * column_count))
        band_budget = _MAX_PIXEL_COUNT // (min(height, row_count) * column_count)  # over all views
        band_count = min(max(band_budget // _MAX_VIEW_COUNT, 1), _MAX_BAND_COUNT)
        view_count = min(max(band_budget, _MIN_VIEW_COUNT), _MAX_VIEW_COUNT)
        order = np.argsort(scan.angles, kind="stable")
        view_indices = order[np.unique(np.linspace(0, len(order) - 1, view_count).round().astype(int))]
        if row_count <= band_count * height:
            return cls(view_indices, [slice(0, row_count)])
        starts = ((row_count - height) * (2 * band + 1) // (2 * band_count) for band in range(band_count))
        return cls(view_indices, [slice(start, start + height) for start in starts])

    @property
    def row_indices(self) -> IndexArray:
        """The detector rows of all bands."""
        return np.r_[tuple(self.bands)]

    def read_stored(self, stack: Frames, frame_indices: IndexArray) -> Pixels:
        """Return the stored values of `stack` for `frame_indices`, in the sampled rows."""
        return np.concatenate([read_frames(stack, frame_indices, band) for band in self.bands], axis=1)

    def read_corrected(self, corrections: Corrections) -> tuple[Float32Array, Float32Array]:
        """Return the line integrals and the relative flux of the sampled views and rows."""
        bands, row_pixels = [], corrections.shape[2] * corrections.binning.pixel_count
        for band in self.bands:
            reader = CorrectedRowReader(corrections, band)
            blocks = split_views(0, len(self.view_indices), (band.stop - band.start) * row_pixels)
            bands.append(np.concatenate([reader.read(self.view_indices[block]) for block in blocks], axis=1))
        integrals, flux = np.concatenate(bands, axis=2)
        return integrals, flux
