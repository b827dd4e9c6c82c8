"""The transform T of the Fourier projector for any pose: central planes through the volume's 3-D Fourier transform."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np

from ctvp.array_types import Float64Array, FloatArray
from ctvp.kernels.arrays import ComplexArray, FloatDType, InexactArray, allocate_complex, compute_phasors, fill_zeros
from ctvp.kernels.batches import count_batch_samples, run_on_view_batches, split_views
from ctvp.kernels.fft import Dft, TermRange, transpose_to_lines
from ctvp.kernels.gridding import (
    GriddingPlan,
    OutputSpec,
    create_exact_axis,
    create_gridding_plan,
    create_oversampled_axis,
    pad_sample_count,
)
from ctvp.kernels.plane_gridding import apply_row_phase_ramp, gather_planes, spread_planes
from ctvp.operators.sampling import SamplingGeometry


class PlaneTransform:
    """Projects a volume to periodic images: a 3-D FFT, a gather of each view's plane, and an inverse 2-D FFT.

    Parameters
    ----------
    periods : (int, int)
        The period of the images in columns and in rows. The second must be odd.
    z_period : int or None
        For z-aligned sampling, the row period divided by the z component of the row vectors. The Fourier grid then
        holds only the planes in which the rows of samples lie.
    image_shape : (int, int)
        The rows and columns to keep. Row `(rows - slices) // 2` is at the height of the volume's first slice.

    Attributes
    ----------
    frequencies : ndarray
        The column frequency of each sample, in radians per pixel.
    column_offset : ndarray, shape (views,)
        Without a filter, column n of an image is at `u = n + column_offset`.
    """

    def __init__(
        self,
        sampling: SamplingGeometry,
        volume_shape: tuple[int, int, int],
        periods: tuple[int, int],
        z_period: int | None,
        image_shape: tuple[int, int],
        dtype: FloatDType,
    ) -> None:
        self._sampling, self._volume_shape, self._periods, self._dtype = sampling, volume_shape, periods, dtype
        self.row_count, self._column_count = image_shape
        self._is_z_aligned = z_period is not None
        (z_size, y_size, x_size), (column_period, row_period) = volume_shape, periods
        if z_period is None:
            z_axis = create_oversampled_axis(z_size, dtype)
        else:
            z_axis = create_exact_axis(z_size, z_period, row_period, dtype)
        self._axes = create_oversampled_axis(x_size, dtype, half=True), create_oversampled_axis(y_size, dtype), z_axis
        frequency_count = pad_sample_count((column_period + 1) // 2)  # the filters are zero from Nyquist upwards
        self.frequencies: Float64Array = np.arange(frequency_count, dtype=np.float64) * (2 * np.pi / column_period)

        origin = [axis.origin_offset for axis in self._axes] * np.array([1, -1, 1])
        self.column_offset, row_offset = (sampling.vectors @ origin).T
        self._first_row_height = -(z_size - 1) / 2 - (self.row_count - z_size) // 2
        row_frequencies = 2 * np.pi / row_period * (np.arange(row_period) - row_period // 2)
        self._row_phasors = compute_phasors(np.outer(self._first_row_height - row_offset, row_frequencies), dtype)
        row_spectrum = TermRange(-(row_period // 2), np.full(row_period, 1 / row_period, dtype))
        self._row_dft = Dft(row_period, 1, row_spectrum, TermRange(0, np.ones(self.row_count, dtype)))
        # Each positive frequency also stands for its complex conjugate at the negative frequency.
        half_spectrum = TermRange(0, (np.where(self.frequencies > 0, 2, 1) / column_period).astype(dtype))
        self._column_dft = Dft(column_period, 1, half_spectrum, TermRange(0, np.ones(self._column_count, dtype)))

    def create_plan(self, outputs: Sequence[OutputSpec]) -> GriddingPlan:
        """Return the plan with which `forward` computes `outputs`."""
        return create_gridding_plan(outputs, self._axes, self._sampling.vectors, self._periods, self._dtype)

    def forward(self, volume: FloatArray, plan: GriddingPlan) -> list[FloatArray]:
        """Return the images (views, rows, columns) of `volume` for each output of `plan`."""
        grid = self._allocate_grid(volume)
        for dft, source, target in self._list_volume_dfts(volume, grid):
            dft.forward(source, target)
        shape = len(self.column_offset), self.row_count, self._column_count
        outputs = [np.empty(shape, self._dtype, like=volume) for _ in range(plan.output_count)]
        for views, samples in self._iterate_batches(plan.output_count, grid):
            gather_planes(grid, plan.select_views(views), self._row_phasors[views], self._is_z_aligned, samples)
            for spectra, images in zip(samples, outputs, strict=True):
                self._transform_to_images(spectra, self._sampling.column_shear[views], images[views])
        return outputs

    def adjoint(self, images: FloatArray, plan: GriddingPlan) -> FloatArray:
        """Apply the adjoint of `forward` to `images`, for a `plan` with one output and no derivative."""
        grid = self._allocate_grid(images)
        fill_zeros(grid)
        for views, samples in self._iterate_batches(1, grid):
            self._transform_to_spectra(images[views], self._sampling.column_shear[views], samples[0])
            spread_planes(samples, plan.select_views(views), self._row_phasors[views], self._is_z_aligned, grid)
        del samples  # lowers the peak memory
        volume = np.empty(self._volume_shape, self._dtype, like=images)
        for dft, source, target in reversed(self._list_volume_dfts(volume, grid)):
            dft.adjoint(target, source)
        return volume

    def _allocate_grid(self, like: FloatArray) -> ComplexArray:
        x_size, y_size, z_size = (axis.size for axis in self._axes)
        return allocate_complex((max(z_size, self._volume_shape[0]), y_size, x_size), like)

    def _list_volume_dfts(self, volume: FloatArray, grid: ComplexArray) -> list[tuple[Dft, InexactArray, InexactArray]]:
        """Return the (transform, source, target) steps from `volume` to `grid`: along x, y and then z."""
        (x_axis, y_axis, z_axis), (z_size, y_size, _) = self._axes, volume.shape
        steps: list[tuple[Dft, InexactArray, InexactArray]] = [
            (x_axis.dft, volume.swapaxes(1, 2), grid[:z_size, :y_size].swapaxes(1, 2)),
            (y_axis.dft, grid[:z_size, :y_size], grid[:z_size]),
            (z_axis.dft, grid[:z_size].swapaxes(0, 1), grid[: z_axis.size].swapaxes(0, 1)),
        ]
        return steps if len(grid) > 1 else steps[:2]

    def _iterate_batches(self, output_count: int, grid: ComplexArray) -> Iterator[tuple[slice, ComplexArray]]:
        """Yield ranges of views, each with a reused buffer of shape (outputs, views, rows, frequencies).

        Every batch reads the whole `grid`, so batches may exceed the CPU cache, up to the size of that grid.
        """
        shape = self._periods[1], len(self.frequencies)
        samples_per_view = output_count * shape[0] * shape[1]
        batches = split_views(0, len(self.column_offset), samples_per_view, max(grid.size, count_batch_samples(grid)))
        buffer = allocate_complex((batches[0].stop * samples_per_view,), grid)
        for views in batches:
            yield views, buffer[: (views.stop - views.start) * samples_per_view].reshape(output_count, -1, *shape)

    def _transform_to_images(self, spectra: ComplexArray, column_shear: Float64Array, out: FloatArray) -> None:
        """Write the sheared inverse 2-D DFT of `spectra` to `out`. `spectra` is overwritten."""

        def transform_batch(views: slice) -> None:
            rows = spectra[views, : self.row_count]
            self._row_dft.forward(spectra[views], rows)
            self._shear_rows(spectra[views], column_shear[views])
            self._column_dft.forward(transpose_to_lines(rows), transpose_to_lines(out[views]))

        run_on_view_batches(transform_batch, len(spectra), spectra[0].size, out)

    def _transform_to_spectra(self, images: FloatArray, column_shear: Float64Array, out: ComplexArray) -> None:
        """Apply the adjoint of `_transform_to_images`."""

        def transform_batch(views: slice) -> None:
            rows = out[views, : self.row_count]
            self._column_dft.adjoint(transpose_to_lines(images[views]), transpose_to_lines(rows))
            self._shear_rows(out[views], -column_shear[views])
            self._row_dft.adjoint(rows, out[views])

        run_on_view_batches(transform_batch, len(out), out[0].size, out)

    def _shear_rows(self, spectra: ComplexArray, column_shear: Float64Array) -> None:
        """Shift each row by `column_shear` times its height, by a phase ramp on its spectrum."""
        if column_shear.any():
            phase_steps = -np.outer(column_shear, self.frequencies)
            apply_row_phase_ramp(spectra, self.row_count, phase_steps, self._first_row_height)
