"""The transform T of the Fourier projector without pitch: central lines through each slice's 2-D Fourier transform."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np

from ctvp.array_types import Float64Array, FloatArray
from ctvp.kernels.arrays import ComplexArray, FloatDType, InexactArray, allocate_complex, fill_zeros
from ctvp.kernels.batches import count_batch_samples, run_on_view_batches, split_views
from ctvp.kernels.fft import Dft, TermRange
from ctvp.kernels.gridding import GriddingPlan, OutputSpec, create_gridding_plan, create_oversampled_axis
from ctvp.kernels.line_gridding import apply_slice_phase_ramp, gather_lines, run_on_slice_blocks, spread_lines
from ctvp.operators.sampling import SamplingGeometry


class StackTransform:
    """Projects each slice to one periodic image row: a 2-D FFT, a gather of each view's line, and an inverse FFT.

    The images repeat every `column_period` columns, of which `column_count` are kept. The attributes `frequencies` and
    `column_offset` are as in `PlaneTransform`.
    """

    def __init__(
        self,
        sampling: SamplingGeometry,
        volume_shape: tuple[int, int, int],
        column_period: int,
        column_count: int,
        dtype: FloatDType,
    ) -> None:
        self._sampling, self._volume_shape, self._column_period = sampling, volume_shape, column_period
        self.row_count, self._column_count, self._dtype = volume_shape[0], column_count, dtype
        x_axis, y_axis = (create_oversampled_axis(size, dtype, paired=True) for size in volume_shape[:0:-1])
        self._axes = x_axis, y_axis
        max_index = (column_period - 1) // 2
        indices = np.arange(-max_index, max_index + 1, dtype=np.float64)
        self.frequencies: Float64Array = indices * (2 * np.pi / column_period)
        self.column_offset = sampling.vectors[:, 0, :2] @ [x_axis.origin_offset, -y_axis.origin_offset]
        spectrum = TermRange(-max_index, np.full(len(self.frequencies), 1 / column_period, dtype))
        self._column_dft = Dft(column_period, 1, spectrum, TermRange(0, np.ones(column_count, dtype)), paired=True)

    def create_plan(self, outputs: Sequence[OutputSpec]) -> GriddingPlan:
        """Return the plan with which `forward` computes `outputs`."""
        return create_gridding_plan(outputs, self._axes, self._sampling.vectors, (self._column_period, 1), self._dtype)

    def forward(self, volume: FloatArray, plan: GriddingPlan) -> list[FloatArray]:
        """Return the images (views, slices, columns) of `volume` for each output of `plan`."""
        shape = len(self.column_offset), self.row_count, self._column_count
        outputs = [np.empty(shape, self._dtype, like=volume) for _ in range(plan.output_count)]

        def project_block(block: slice, grid: ComplexArray) -> None:
            def project_views(views: slice) -> None:
                for lines, images in zip(gather_lines(grid, plan.select_views(views)), outputs, strict=True):
                    self._shear_slices(lines, views, block, 1)
                    self._column_dft.forward(lines, images[views, block].swapaxes(1, 2))

            for dft, source, target in self._list_volume_dfts(volume[block], grid):
                dft.forward(source, target)
            run_on_view_batches(project_views, shape[0], len(self.frequencies) * grid.shape[2], grid)

        self._run_on_blocks(project_block, volume)
        return outputs

    def adjoint(self, images: FloatArray, plan: GriddingPlan) -> FloatArray:
        """Apply the adjoint of `forward` to `images`, for a `plan` with one output and no derivative."""
        volume = np.empty(self._volume_shape, self._dtype, like=images)

        def backproject_block(block: slice, grid: ComplexArray) -> None:
            fill_zeros(grid)
            for views in split_views(0, len(images), len(self.frequencies) * grid.shape[2], count_batch_samples(grid)):
                lines = allocate_complex((views.stop - views.start, len(self.frequencies), grid.shape[2]), grid)
                self._column_dft.adjoint(images[views, block].swapaxes(1, 2), lines)
                self._shear_slices(lines, views, block, -1)
                spread_lines(lines, plan.select_views(views), grid)
            for dft, source, target in reversed(self._list_volume_dfts(volume[block], grid)):
                dft.adjoint(target, source)

        self._run_on_blocks(backproject_block, volume)
        return volume

    def project_first_moments(self, volume: FloatArray, filters: ComplexArray, directions: Float64Array) -> FloatArray:
        """Return the filtered images of `volume(p) * (directions[view] @ p)`. The directions have no z component."""
        # A first moment is the spectrum's gradient. Plan it as a change of the row vectors, which weights the gradient
        # by the row index m, and then exchange the coefficients of m and 1 to weight all samples equally.
        vector_derivatives = np.stack([np.zeros_like(directions), directions], axis=1)
        plan = self.create_plan([OutputSpec(None, filters * filters.dtype.type(0.5j / np.pi), vector_derivatives)])
        return self.forward(volume, plan._replace(gain_coefficients=plan.gain_coefficients[:, :, ::-1].copy()))[0]

    def _run_on_blocks(self, function: Callable[[slice, ComplexArray], None], volume: FloatArray) -> None:
        (x_axis, y_axis), sample_count = self._axes, len(self.column_offset) * self._column_period
        run_on_slice_blocks(function, volume, (y_axis.size, x_axis.size), sample_count)

    def _list_volume_dfts(self, slices: FloatArray, grid: ComplexArray) -> list[tuple[Dft, InexactArray, InexactArray]]:
        """Return the (transform, source, target) steps from a block of `slices` to `grid`: along x, and then y."""
        (x_axis, y_axis), rows = self._axes, grid[: slices.shape[1]]
        return [(x_axis.dft, slices.transpose(1, 2, 0), rows), (y_axis.dft, rows.swapaxes(0, 1), grid.swapaxes(0, 1))]

    def _shear_slices(self, lines: ComplexArray, views: slice, block: slice, sign: int) -> None:
        """Shift each slice's row by `sign * column_shear` times its height, by a phase ramp on its spectrum."""
        if self._sampling.column_shear.any():
            heights = np.arange(block.start, block.stop) - (self.row_count - 1) / 2
            shifts = np.outer(self._sampling.column_shear[views], heights)
            apply_slice_phase_ramp(lines, -sign * 2 * np.pi / self._column_period * shifts)
