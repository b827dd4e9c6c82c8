"""The sparse backend and its interpolation kernels."""

import numpy as np
import pytest

from ctvp import Geometry, Projector
from ctvp.errors import InputError
from ctvp.operators.sparse import GaussianKernel, SparseBackend, WindowedSincKernel


@pytest.mark.parametrize("kernel", [WindowedSincKernel(), GaussianKernel(0.7, peak=2)])
def test_kernel_is_continuously_differentiable(kernel):
    distances = np.linspace(-7, 7, 14001)
    np.testing.assert_allclose(
        kernel.differentiate(distances), np.gradient(kernel.evaluate(distances), distances), atol=2e-3
    )
    assert np.abs(np.diff(kernel.differentiate(distances))).max() < 0.01


def test_projected_voxel_has_unit_mass_exact_centroid_and_no_blur(project_point):
    geometry = Geometry([0.4, 2.0], (17, 20), shift_u=[0.3, -1.2], shift_v=0.7, roll=0.2, pitch=-0.3)
    volume = np.zeros((4, 5, 6))
    volume[3, 1, 5] = 1
    views = Projector(geometry, "sparse", "float64", volume_shape=volume.shape) @ volume
    for index, position in zip(np.indices((17, 20)), project_point(geometry, (2.5, 1, 1.5)), strict=True):
        moments = [(views * (index - position[:, None, None]) ** power).sum(axis=(1, 2)) for power in range(3)]
        np.testing.assert_allclose(moments[0], 1, atol=1e-5)
        np.testing.assert_allclose(moments[1], 0, atol=0.005)
        np.testing.assert_allclose(moments[2], 0, atol=1 / 12)  # less than the variance of a pixel itself


def test_gaussian_kernel_with_wider_column_spacing_matches_the_dense_formula():
    grid, offsets = np.linspace(-1, 1, 30), np.linspace(-1.5, 1.5, 25)
    voxel_size, pixel_size = grid[1] - grid[0], offsets[1] - offsets[0]
    angles, shifts = np.array([0.0, 0.9, 4.0]), np.array([0.1, -0.7, 0.0])
    geometry = Geometry(angles, (1, 25), shift_u=shifts / pixel_size)
    kernel = GaussianKernel(1000**-0.5 / voxel_size)
    backend = SparseBackend(geometry, (1, 30, 30), float, column_spacing=pixel_size / voxel_size, column_kernel=kernel)
    x, y = (values.ravel() for values in np.meshgrid(grid, grid[::-1]))
    cos, sin = np.cos(angles)[:, None, None], np.sin(angles)[:, None, None]
    distances = offsets[:, None] - shifts[:, None, None] - x * cos - y * sin
    dense = np.exp(-500 * distances**2)
    for matrix, expected in [
        (backend.get_matrix(), dense),
        (backend.build_derivative_matrix("shift_u"), 1000 * distances * dense * pixel_size),
        (backend.build_derivative_matrix("angle"), 1000 * distances * dense * (y * cos - x * sin)),
    ]:
        np.testing.assert_allclose(matrix.toarray(), expected.reshape(75, 900), atol=1e-10)


def test_each_slice_projects_to_one_row_without_tilt():
    matrix = Projector(Geometry([0.3, 1.1], (6, 10)), "sparse").tosparse().tocoo()
    np.testing.assert_array_equal(matrix.row // 10 % 6, matrix.col // 100)


def test_matrix_that_exceeds_the_memory_is_rejected():
    with pytest.raises(InputError, match=r"GB are free.*fourier"):
        Projector(Geometry(np.linspace(0, 3, 2000), (2048, 2048)), "sparse")
