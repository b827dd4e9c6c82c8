"""Conversion of stored frames to line integrals: decoding, dark and flat-field correction, and masking."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ctvp.array_types import BoolArray, Float32Array, Float64Array, IndexArray
from ctvp.kernels.detector import (
    MAX_ROW_DISTANCE,
    inpaint_empty_rows,
    inpaint_masked_pixels,
    mask_constant_runs,
    process_frame_chunks,
)
from ctvp.scan.scan import Frames, Pixels, Scan
from ctvp.tomography.execution.runtime import lock_tasks
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.count_binning import bin_counts
from ctvp.tomography.preprocessing.integer_encoding import IntegerEncoding
from ctvp.tomography.preprocessing.invalid_pixels import InvalidPixelRules
from ctvp.tomography.preprocessing.paganin import PaganinFilter
from ctvp.tomography.preprocessing.signals import get_signal

BLOCK_PIXELS = 1 << 20  # frames are read in blocks of about this size
_MAX_SKIPPED_PIXELS = 1 << 17  # reading this many takes about as long as opening the file again
_MIN_RELATIVE_FLUX = 1e-3  # dividing by a smaller flat would give only noise
# A value of a flat or dark is a zinger if its deviation from the pixel's median exceeds this multiple of the ninth
# decile of such deviations in its row. That is about ten standard deviations.
_ZINGER_DECILE_FACTOR = 6


@dataclass(frozen=True)
class Decoder:
    """The invalid-pixel rules and the integer encoding of one stack."""

    invalid_pixels: InvalidPixelRules = field(default_factory=InvalidPixelRules)
    encoding: IntegerEncoding = field(default_factory=IntegerEncoding)

    def decode(self, stored: Pixels, row_indices: IndexArray, out: Float32Array | None = None) -> Float32Array:
        """Return the counts of `stored` (frames, rows, columns), which holds the detector rows `row_indices`."""
        counts, rules = self.encoding.decode(stored, out), self.invalid_pixels
        if rules.padding_values or rules.min_run_length < np.inf:
            constants = self.encoding.decode(np.array([rules.air_value, *rules.padding_values]))
            mask_constant_runs(counts, constants[1:], constants[0], rules.min_run_length, rules.min_edge_run_length)
        for sentinel in rules.sentinel_values:
            np.putmask(counts, stored == sentinel, np.nan)
        counts[:, :, list(rules.dead_columns)] = counts[:, np.isin(row_indices, rules.dead_rows)] = np.nan
        return counts


class Decoders(NamedTuple):
    """One decoder per stack. Flats have the highest counts and darks the lowest, so either may wrap on its own."""

    projections: Decoder = Decoder()
    flats: Decoder = Decoder()
    darks: Decoder = Decoder()


@dataclass(frozen=True)
class Corrections:
    """The parameters for correcting `scan`. A row's result does not depend on which other rows are read with it."""

    scan: Scan
    signal: str  # one of `SIGNALS`
    open_beam_level: float  # the typical dark-subtracted count in the open beam
    dark_indices: IndexArray  # the dark frames to average
    flat_groups: tuple[tuple[float, IndexArray], ...]  # for each group: (views acquired before it, frames to average)
    # A single pixel whose line integral differs from its neighbours' by more than this is a zinger or a dead pixel.
    spike_threshold: float = np.inf
    decoders: Decoders = field(default_factory=Decoders)
    saturation_level: float = np.inf  # the count at which the detector saturates
    retrieval: PaganinFilter | None = None  # the phase retrieval to apply, if any, in binned pixels
    binning: Binning = field(default_factory=Binning)  # of the counts, before the logarithm
    stored_spike_threshold: float = np.inf  # for the pixels before that binning; see `bin_counts`

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of views, binned rows and binned columns."""
        return self.scan.shape[0], *self.binning.compute_shape(self.scan.shape)


class CorrectedRowReader:
    """Reads line integrals for a fixed range of binned rows, whose flats and darks it averages once."""

    def __init__(self, corrections: Corrections, rows: slice) -> None:
        self._corrections, self._rows, row_factor = corrections, rows, corrections.binning.row_factor
        self._shape = (rows.stop - rows.start, corrections.shape[2])
        self._stored_rows = rows = slice(rows.start * row_factor, rows.stop * row_factor)
        scan, decoders, groups = corrections.scan, corrections.decoders, corrections.flat_groups
        shape = (rows.stop - rows.start, scan.shape[2])
        self._dark = np.zeros(shape, np.float32)
        if scan.darks is not None:
            self._dark = _average_frames(scan.darks, corrections.dark_indices, rows, decoders.darks)
        self._flat_positions = np.array([position for position, _ in groups] or [0]) - 0.5  # between two views
        self._flats = np.ones((1, *shape), np.float32)
        if scan.flats is not None and groups:
            self._flats = np.stack([_average_frames(scan.flats, frames, rows, decoders.flats) for _, frames in groups])
            with np.errstate(all="ignore"):
                self._flats -= self._dark
                self._flats /= np.float32(corrections.open_beam_level)

    def read(self, views: slice | IndexArray) -> tuple[Float32Array, Float32Array]:
        """Return the line integrals of `views`, and the relative flux, which is zero at masked pixels."""
        view_indices = np.arange(self._corrections.scan.shape[0])[views]
        if retrieval := self._corrections.retrieval:
            return self._read_retrieved(view_indices, retrieval)
        integrals, flux, empty_rows = self._correct_rows(view_indices)
        for index in np.flatnonzero(empty_rows.any(axis=1)).tolist():
            if not empty_rows[index, [0, -1]].any() or self._padded_reader._rows == self._rows:
                inpaint_empty_rows(integrals[index], empty_rows[index])
            else:  # the nearest valid row may lie outside this band
                (frame,), _, (padded_empty_rows,) = self._padded_reader._correct_rows(view_indices[index : index + 1])
                inpaint_empty_rows(frame, padded_empty_rows)
                integrals[index] = frame[self._unpadded_rows]
        return integrals, flux

    def _read_retrieved(self, view_indices: IndexArray, retrieval: PaganinFilter) -> tuple[Float32Array, Float32Array]:
        integrals, flux = np.empty((2, len(view_indices), *self._shape), np.float32)
        for block in split_views(0, len(view_indices), self._padded_reader._dark.size):
            padded_integrals, padded_flux = self._padded_reader.read(view_indices[block])
            integrals[block] = retrieval.apply(padded_integrals)[:, self._unpadded_rows]
            flux[block] = padded_flux[:, self._unpadded_rows]
        return integrals, flux

    @cached_property
    def _padded_reader(self) -> CorrectedRowReader:
        """A reader without phase retrieval, for these rows plus the margin that retrieval or inpainting needs."""
        corrections = self._corrections
        margin = corrections.retrieval.margin if corrections.retrieval else MAX_ROW_DISTANCE
        rows = slice(max(self._rows.start - margin, 0), min(self._rows.stop + margin, corrections.shape[1]))
        return CorrectedRowReader(replace(corrections, retrieval=None), rows)

    @property
    def _unpadded_rows(self) -> slice:
        """This reader's rows within the output of `_padded_reader`."""
        offset = self._padded_reader._rows.start
        return slice(self._rows.start - offset, self._rows.stop - offset)

    def _correct_rows(self, view_indices: IndexArray) -> tuple[Float32Array, Float32Array, BoolArray]:
        """Correct each row independently. Return integrals, flux, and a (views, rows) mask of wholly invalid rows."""
        corrections, signal = self._corrections, get_signal(self._corrections.signal)
        frames = read_frames(corrections.scan.projections, view_indices, self._stored_rows)
        row_indices, shape = np.r_[self._stored_rows], (len(frames), *self._shape)
        integrals, flux = np.empty(shape, np.float32), np.empty(shape, np.float32)
        empty_rows, is_binned = np.zeros(shape[:2], bool), corrections.binning.pixel_count > 1
        group_coordinates = np.interp(view_indices, self._flat_positions, np.arange(len(self._flat_positions)))

        def correct_chunk(chunk: slice) -> None:
            values, chunk_flux, flat = integrals[chunk], flux[chunk], self._interpolate_flats(group_coordinates[chunk])
            counts = corrections.decoders.projections.decode(frames[chunk], row_indices, None if is_binned else values)
            saturated = counts == corrections.saturation_level if corrections.saturation_level < np.inf else None
            with np.errstate(all="ignore"):
                counts -= self._dark
                if is_binned:
                    flat, saturated = self._bin_counts(counts, flat, saturated, out=values)
                signal.to_line_integrals(values, flat, corrections.open_beam_level)
                valid = np.isfinite(values) & (flat > _MIN_RELATIVE_FLUX)
            chunk_flux[:] = flat
            if not valid.all():
                values[~valid] = chunk_flux[~valid] = 0
                empty_rows[chunk] = ~valid.any(axis=2)
            inpaint_masked_pixels(values, chunk_flux, corrections.spike_threshold)
            if saturated is not None:
                chunk_flux[saturated] = 0  # masked after inpainting: the clipped value is the better estimate

        process_frame_chunks(correct_chunk, frames)
        return integrals, flux, empty_rows

    def _bin_counts(
        self, counts: Float32Array, flat: Float32Array, saturated: BoolArray | None, out: Float32Array
    ) -> tuple[Float32Array, BoolArray | None]:
        """Write the binned `counts` to `out`. Return their flat, and the bins whose pixels are mostly `saturated`."""
        corrections, binning = self._corrections, self._corrections.binning
        columns = np.s_[:, :, : self._shape[1] * binning.column_factor]
        flat, is_transmission = np.where(flat > _MIN_RELATIVE_FLUX, flat, 0), corrections.signal == "transmission"
        ratios, flux = bin_counts(
            counts[columns], flat[columns], binning, is_transmission, corrections.stored_spike_threshold
        )
        binned_flat = binning.apply(flux)
        np.multiply(ratios, binned_flat, out=out)
        return binned_flat, None if saturated is None else 2 * binning.apply(flux * saturated[columns]) >= binned_flat

    def _interpolate_flats(self, group_coordinates: Float64Array) -> Float32Array:
        """Return the flat at each fractional group index."""
        if len(self._flats) == 1:
            return self._flats
        previous = np.minimum(group_coordinates.astype(int), len(self._flats) - 2)
        fraction = (group_coordinates - previous).astype(np.float32)[:, None, None]
        return self._flats[previous] * (1 - fraction) + self._flats[previous + 1] * fraction


def split_views(start: int, stop: int, pixels_per_view: int) -> list[slice]:
    """Split the views `start:stop` into blocks of about `BLOCK_PIXELS` pixels."""
    block_size = max(1, BLOCK_PIXELS // pixels_per_view)
    return [slice(first, min(first + block_size, stop)) for first in range(start, stop, block_size)]


def read_frames(stack: Frames, indices: IndexArray, rows: slice) -> Pixels:
    """Return `stack[indices, rows]` for `indices` in any order. Small frames that are close together share a read."""
    if (np.diff(indices) == 1).all():
        with lock_tasks():
            return stack[int(indices[0]) : int(indices[-1]) + 1, rows]
    result = np.empty((len(indices), rows.stop - rows.start, stack.shape[2]), stack.dtype)
    order, frame_size = np.argsort(indices), math.prod(stack.shape[1:])  # some formats decode whole frames only
    is_large_gap = (np.diff(indices[order]) - 1) * frame_size > _MAX_SKIPPED_PIXELS
    is_new_block = np.diff(indices[order] * frame_size // BLOCK_PIXELS) > 0
    for group in np.split(order, 1 + np.flatnonzero(is_large_gap | is_new_block)):
        first, last = indices[group[[0, -1]]].tolist()
        with lock_tasks():
            result[group] = stack[first : last + 1, rows][indices[group] - first]
    return result


def _average_frames(stack: Frames, indices: IndexArray, rows: slice, decoder: Decoder) -> Float32Array:
    """Return the mean count of `stack[indices, rows]`, excluding zingers and invalid pixels."""
    band_height = max(1, 2 * BLOCK_PIXELS // (len(indices) * stack.shape[2]))
    means = []
    for start in range(rows.start, rows.stop, band_height):
        band = slice(start, min(start + band_height, rows.stop))
        counts = decoder.decode(read_frames(stack, indices, band), np.r_[band])
        with np.errstate(all="ignore"):
            valid = np.isfinite(counts)
            if len(counts) > 2:
                counts.sort(axis=0)  # NaN sorts last
                median_index = np.maximum(np.count_nonzero(valid, axis=0, keepdims=True) - 1, 0) // 2
                deviation = np.abs(counts - np.take_along_axis(counts, median_index, axis=0))
                sorted_by_row = np.sort(deviation.transpose(1, 0, 2).reshape(deviation.shape[1], -1), axis=1)
                decile_index = 9 * np.count_nonzero(valid, axis=(0, 2))[:, None] // 10
                valid = deviation <= _ZINGER_DECILE_FACTOR * np.take_along_axis(sorted_by_row, decile_index, axis=1)
            means.append(np.where(valid, counts, 0).sum(axis=0) / valid.sum(axis=0, dtype=np.float32))
    return np.concatenate(means)
