"""Detector binning."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ctvp.array_types import Float32Array
from ctvp.geometry.frames import bin_pixels
from ctvp.geometry.pose import Geometry


@dataclass(frozen=True)
class Binning:
    """The number of detector rows and columns in one binned pixel. A scan with few rows has a smaller `row_factor`."""

    row_factor: int = 1
    column_factor: int = 1

    def __floordiv__(self, finer: Binning) -> Binning:
        """Return the binning that takes pixels of the `finer` binning to these."""
        return Binning(self.row_factor // finer.row_factor, self.column_factor // finer.column_factor)

    @property
    def pixel_count(self) -> int:
        """The number of detector pixels in one binned pixel."""
        return self.row_factor * self.column_factor

    def compute_shape(self, detector_shape: tuple[int, ...]) -> tuple[int, int]:
        """Return the binned (rows, columns) for the last two entries of `detector_shape`."""
        return detector_shape[-2] // self.row_factor, detector_shape[-1] // self.column_factor

    def bin_geometry(self, geometry: Geometry) -> Geometry:
        """Return `geometry` in binned pixels. Non-square pixels cannot express roll or pitch, so those become zero."""
        binned = bin_pixels(geometry, self.row_factor, self.column_factor)
        return binned if self.row_factor == self.column_factor else binned.replace(roll=0, pitch=0)

    def apply(self, values: Float32Array) -> Float32Array:
        """Average `values` (views, rows, columns) over each bin. Incomplete bins at the far edges are dropped."""
        row_count, column_count = self.compute_shape(values.shape)
        if (factor := self.row_factor) > 1:
            values = values[:, : row_count * factor].reshape(len(values), row_count, factor, -1).mean(axis=2)
        if (factor := self.column_factor) > 1:
            strided = [values[:, :, offset : column_count * factor : factor] for offset in range(factor)]
            values = sum(strided[1:], strided[0]) / np.float32(factor)
        return values
