"""Regions of the detector and of the volume, in binned pixels."""

from __future__ import annotations

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft

from ctvp.array_types import Float32Array, Float64Array
from ctvp.devices import import_scipy
from ctvp.kernels.dct import map_view_chunks

Shape = tuple[int, int, int]

# A raised cosine over a grid's end slices, as a tilted projection of a sharp end rings far into the rows.
END_TAPER = np.array([0.15, 0.5, 0.85], np.float32)
_INDEX_SIGNS = np.array([1, -1, 1])  # of (x, y, z): y decreases with its index
_FFT_PADDING = 4  # voxels, so that the ringing of one surface does not wrap round to the other


class DetectorRoi(NamedTuple):
    """The rows and columns of an unshifted view. They may extend past the detector."""

    rows: range
    columns: range

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.rows), len(self.columns)


@dataclass(frozen=True, eq=False)
class VolumeGrid:
    """A box of voxels.

    Attributes
    ----------
    shape : (int, int, int)
        (z, y, x).
    centre : ndarray, shape (3,)
        Its position (x, y, z) in the sample.
    basis : ndarray, shape (3, 3), or None
        For a sheared grid, the steps between voxels as columns.
    margin : int
        The slices at each end beyond the ROI's rows, which interpolated and tilted rays pass through.
    path_length : float
        The voxels that a typical ray crosses.
    normal_axis : int or None
        For a grid between the surfaces of a flat sample, the index into (x, y, z) of the axis across it.
    """

    shape: Shape
    centre: Float64Array
    basis: Float64Array | None
    margin: int
    path_length: float
    normal_axis: int | None = None

    @property
    def taper_length(self) -> int:
        """The slices at each end that `END_TAPER` is applied to: none if the margin is too small."""
        return len(END_TAPER) * (self.margin >= 2 * len(END_TAPER))


class Region(NamedTuple):
    """Some detector pixels, and all the voxels that they depend on."""

    roi: DetectorRoi
    grid: VolumeGrid


@dataclass(frozen=True)
class VolumeBlock:
    """The index `ranges` (z, y, x) of a block within an output volume of `volume_shape`."""

    volume_shape: Shape
    ranges: tuple[range, range, range]

    @property
    def grid(self) -> VolumeGrid:
        slice_count, depth, width = map(len, self.ranges)
        offsets = (np.array([axis.start + axis.stop for axis in self.ranges]) - self.volume_shape) / 2
        return VolumeGrid((slice_count, depth, width), offsets[::-1] * _INDEX_SIGNS, None, 0, depth)

    def locate_in(self, solved: VolumeGrid) -> tuple[slice, ...]:
        """Return this block's index into the `solved` grid. It includes all layers of a flat sample."""
        grid = self.grid
        starts = ((grid.centre - solved.centre) * _INDEX_SIGNS)[::-1] + np.subtract(solved.shape, grid.shape) / 2
        index = [slice(round(start), round(start) + size) for start, size in zip(starts, grid.shape, strict=True)]
        if solved.normal_axis is not None:
            index[2 - solved.normal_axis] = slice(None)
        return tuple(index)

    def resample(self, values: Float32Array, solved: VolumeGrid) -> Float32Array:
        """Return the block from the `values` at `locate_in(solved)`, undoing any shear by Fourier shifts."""
        if (normal := solved.normal_axis) is None:
            return values
        grid, axis = self.grid, 2 - normal
        indices = np.meshgrid(*(np.arange(size) - (size - 1) / 2 for size in grid.shape), indexing="ij", sparse=True)
        slopes = np.zeros(3) if solved.basis is None else solved.basis[normal]
        in_plane = [n for n in range(3) if n != normal]
        shear = sum(
            slopes[n] * (indices[2 - n] * _INDEX_SIGNS[n] + grid.centre[n] - solved.centre[n]) for n in in_plane
        )
        output_size, input_size = grid.shape[axis], values.shape[axis]
        shifts = (solved.centre[normal] - grid.centre[normal] + shear) * _INDEX_SIGNS[normal]
        shifts += (output_size - input_size) / 2
        extent = max(output_size - shifts.min(), input_size + shifts.max(), output_size, input_size)
        length = fft.next_fast_len(int(extent) + _FFT_PADDING, real=True)
        block, device_fft = np.empty(grid.shape, np.float32, like=values), import_scipy("fft", values)
        shifts, frequency = (np.asarray(a, np.float32, like=values) for a in (shifts, 2 * np.pi * fft.rfftfreq(length)))
        lines, shifts, output = (np.moveaxis(array, axis, 2) for array in (values, shifts, block))

        def shift_chunk(chunk: slice) -> None:
            phases = shifts[chunk] * frequency
            spectrum = device_fft.rfft(lines[chunk], length) * (np.cos(phases) - 1j * np.sin(phases))
            output[chunk] = device_fft.irfft(spectrum, length)[..., :output_size]

        map_view_chunks(shift_chunk, output)
        return block
