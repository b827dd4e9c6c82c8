"""Analytic line integrals of ellipsoids and Gaussian blobs along the rays of a cone or fan beam.

Along a ray, a shape's quadratic form is a parabola, so each ray's integral has a closed form. Pixels are averaged by
Gauss-Legendre quadrature. Nothing here is shared with the projectors, which these scans are used to test.
"""

from __future__ import annotations

import math

import numpy as np

from ctvp.array_types import BoolArray, Float64Array, IndexArray
from ctvp.kernels.jit import kernel

_GAUSSIAN_CUTOFF = 5.0  # standard deviations
_MIN_SMOOTH_WIDTH = 1.0  # pixels on the detector; two nodes per axis average a wider blob to 0.1% of its peak
_SMOOTH_NODE_COUNT, _SHARP_NODE_COUNT = 2, 6


def add_cone_projections(
    image: Float64Array,
    centres: Float64Array,
    forms: Float64Array,
    densities: Float64Array,
    is_gaussian: BoolArray,
    principal_point: Float64Array,
    perspective: float,
) -> None:
    """Add to `image` the pixel averages of the line integrals of shapes in (column, row, depth) coordinates.

    The ray of pixel p passes through ``principal_point + (p - principal_point) * (1 + depth * perspective)``.
    `centres` has shape (shape_count, 3), and `forms` (shape_count, 3, 3), as in `Sample`.
    """
    centres = centres - np.append(principal_point, 0)
    widths = np.sqrt(np.linalg.inv(forms).diagonal(axis1=1, axis2=2))
    half_sizes = widths * np.where(is_gaussian, _GAUSSIAN_CUTOFF, 1)[:, None]
    # The shadow of a shape lies within that of its bounding box, which is unbounded if it reaches the source's plane.
    signs = np.array([-1, 1])[:, None, None]
    corners = centres + signs * half_sizes
    shadows = corners[:, None, :, :2] / np.maximum(1 + perspective * corners[..., 2:], 1e-9) + principal_point
    bounds = np.stack([shadows.min(axis=(0, 1)) + 0.5, shadows.max(axis=(0, 1)) + 1.5], axis=-1)
    pixel_ranges = np.clip(bounds, 0, np.array(image.shape[::-1])[:, None]).astype(np.int64)
    min_widths = 1 / np.sqrt(np.linalg.eigvalsh(forms)[:, -1])
    is_smooth = is_gaussian & (min_widths >= _MIN_SMOOTH_WIDTH * (1 + perspective * centres[:, 2]))
    for node_count, selected in ((_SMOOTH_NODE_COUNT, is_smooth), (_SHARP_NODE_COUNT, ~is_smooth)):
        nodes, weights = np.array(np.polynomial.legendre.leggauss(node_count)) / 2
        shapes = centres[selected], forms[selected], densities[selected], is_gaussian[selected]
        _add_ray_integrals(image, *shapes, pixel_ranges[selected], principal_point, perspective, nodes, weights)


@kernel
def _add_ray_integrals(
    image: Float64Array,
    centres: Float64Array,
    forms: Float64Array,
    densities: Float64Array,
    is_gaussian: BoolArray,
    pixel_ranges: IndexArray,
    principal_point: Float64Array,
    perspective: float,
    nodes: Float64Array,
    weights: Float64Array,
) -> None:
    """Add each shape within its `pixel_ranges`, shape (shape_count, column or row, start or stop)."""
    for index in range(len(densities)):
        xx, xy, xz = forms[index, 0, 0], forms[index, 0, 1], forms[index, 0, 2]
        yy, yz, zz = forms[index, 1, 1], forms[index, 1, 2], forms[index, 2, 2]
        divergence = 1 + perspective * centres[index, 2]
        max_q = _GAUSSIAN_CUTOFF**2 if is_gaussian[index] else 1.0
        for row in range(pixel_ranges[index, 1, 0], pixel_ranges[index, 1, 1]):
            for column in range(pixel_ranges[index, 0, 0], pixel_ranges[index, 0, 1]):
                total = 0.0
                for row_node in range(len(nodes)):
                    for column_node in range(len(nodes)):
                        u = column + nodes[column_node] - principal_point[0]
                        v = row + nodes[row_node] - principal_point[1]
                        # From the shape's centre, the ray is (x, y, 0) + t (dx, dy, 1), and q = a t² + 2 b t + c.
                        x, y = u * divergence - centres[index, 0], v * divergence - centres[index, 1]
                        dx, dy = u * perspective, v * perspective
                        form_x, form_y = xx * dx + xy * dy + xz, xy * dx + yy * dy + yz
                        a, b = form_x * dx + form_y * dy + xz * dx + yz * dy + zz, form_x * x + form_y * y
                        q = xx * x * x + 2 * xy * x * y + yy * y * y - b * b / a
                        if q < max_q:
                            squared_profile = 2 * math.pi * math.exp(-q) if is_gaussian[index] else 4 * (1 - q)
                            integral = math.sqrt(squared_profile * (1 + dx * dx + dy * dy) / a)
                            total += weights[row_node] * weights[column_node] * integral
                image[row, column] += densities[index] * total
