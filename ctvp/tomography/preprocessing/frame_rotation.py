"""In-plane rotation of frames on reading: exactly for multiples of 90 degrees, and otherwise by interpolation."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ctvp.array_types import BoolArray, Float32Array, IndexArray
from ctvp.kernels.detector import INTERPOLATION_RADIUS, SourceBand, accumulate_rotated_band, inpaint_masked_pixels
from ctvp.scan.scan import Pixels, PixelType, Scan
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.corrections import BLOCK_PIXELS, CorrectedRowReader, Corrections
from ctvp.tomography.preprocessing.frame_transform import FrameTransform


def rotate_scan(scan: Scan, quarter_rotations: int) -> Scan:
    """Return `scan` with its projections, flats and darks lazily rotated as by `numpy.rot90`."""
    if not quarter_rotations:
        return scan
    flats, darks = (
        None if stack is None else _RotatedFrames(stack, quarter_rotations) for stack in (scan.flats, scan.darks)
    )
    return replace(scan, projections=_RotatedFrames(scan.projections, quarter_rotations), flats=flats, darks=darks)


@dataclass(frozen=True, eq=False)
class _RotatedFrames:
    stack: Any
    quarter_rotations: int

    @property
    def shape(self) -> tuple[int, ...]:
        frame_count, height, width = self.stack.shape
        return (frame_count, width, height) if self.quarter_rotations % 2 else (frame_count, height, width)

    @property
    def dtype(self) -> PixelType:
        return np.dtype(self.stack.dtype)

    def __getitem__(self, frames_and_rows: tuple[slice, slice], /) -> Pixels:
        (frames, rows), row_count = frames_and_rows, self.shape[1]
        start, stop, _ = rows.indices(row_count)
        band = slice(start, stop) if self.quarter_rotations == 3 else slice(row_count - stop, row_count - start)
        stored = self.stack[frames, :, band] if self.quarter_rotations % 2 else self.stack[frames, band]
        return np.ascontiguousarray(np.rot90(stored, self.quarter_rotations, axes=(1, 2)))


def read_oblique(
    corrections: Corrections,
    transform: FrameTransform,
    view_indices: IndexArray,
    rows: slice,
    binning: Binning,
    air_level: float,
) -> tuple[Float32Array, Float32Array]:
    """Return the line integrals and relative flux of binned `rows` of the rotated frames, for stored `view_indices`.

    A binned pixel that is not wholly on the stored frame has zero flux. It repeats the nearest value in its row, or
    holds `air_level` if there is none. The scan is read once, in bands, so peak memory is little more than the result.
    """
    (_, height, width), (_, model_height, model_width) = transform.stored_shape, transform.shape
    rotation, ratio = transform.rotation_matrix, binning // corrections.binning
    factors, source_factor = (ratio.row_factor, ratio.column_factor), corrections.binning.column_factor
    shape = len(view_indices), rows.stop - rows.start, model_width // binning.column_factor
    integrals, flux = np.zeros((2, *shape), np.float32)
    # The source's (column, row) of the first output pixel, and the range of its rows that the output covers.
    corner = np.array([-model_width / 2, rows.start * binning.row_factor - model_height / 2])
    origin = (rotation @ (corner + source_factor / 2) + [width / 2, height / 2]) / source_factor - 1 / 2
    extents = rotation[1] * [model_width, shape[1] * binning.row_factor] / source_factor
    height = corrections.shape[1]
    row_start = max(int(origin[1] + extents.clip(max=0).sum()), 0)
    row_stop = min(int(origin[1] + extents.clip(min=0).sum()) + 1, height)
    band_height = max(BLOCK_PIXELS // (width * source_factor), 4 * INTERPOLATION_RADIUS)
    for start in range(row_start, row_stop, band_height):
        stop, first_row = min(start + band_height, row_stop), max(start - INTERPOLATION_RADIUS, 0)
        reader = CorrectedRowReader(corrections, slice(first_row, min(stop + INTERPOLATION_RADIUS, height)))
        for index, view in enumerate(view_indices.tolist()):
            (band_integrals,), (band_flux,) = reader.read(slice(view, view + 1))
            band = SourceBand(band_integrals, band_flux, first_row, start, stop)
            accumulate_rotated_band(band, origin, rotation, factors, integrals[index], flux[index])
    coverage = compute_coverage_mask(transform, rows, binning, corrections.binning)
    flux *= coverage
    integrals[:, ~coverage.any(axis=1)] = air_level
    for frame in integrals:
        inpaint_masked_pixels(frame[None], coverage[None].astype(np.float32))
    return integrals, flux


def compute_coverage_mask(transform: FrameTransform, rows: slice, binning: Binning, source: Binning) -> BoolArray:
    """Return the mask (rows, columns) of binned pixels of a rotated frame that lie wholly on the `source` pixels."""
    (_, height, width), (_, model_height, model_width) = transform.stored_shape, transform.shape
    rotation, factor = transform.rotation_matrix, source.column_factor
    bin_extent, dropped = [binning.column_factor - factor, binning.row_factor - factor], np.mod([width, height], factor)
    u = (np.arange(model_width // binning.column_factor) + 0.5) * binning.column_factor - model_width / 2
    v = (np.arange(rows.start, rows.stop)[:, None] + 0.5) * binning.row_factor - model_height / 2
    max_u, max_v = ([width, height] - dropped - factor - np.abs(rotation) @ bin_extent) / 2
    stored_u, stored_v = (
        per_u * u + per_v * v + offset for (per_u, per_v), offset in zip(rotation, dropped / 2, strict=True)
    )
    return (np.abs(stored_u) < max_u) & (np.abs(stored_v) < max_v)
