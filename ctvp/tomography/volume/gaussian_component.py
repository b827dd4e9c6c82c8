"""The component of the volume that has a stationary Gaussian prior. It holds the faint texture that TV removes.

Given the TV component, its estimate is the filtered back-projection of the residual, with a Wiener filter. By the
Fourier slice theorem, a filter that is symmetric about the rotation axis acts on the views as it does on the volume.
Filters are arrays (rows, columns) over the DCT modes of a view.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from ctvp.array_types import BoolArray, Float32Array, IndexArray
from ctvp.geometry.coverage import compute_angular_weights
from ctvp.kernels.dct import compute_dct, compute_idct, map_view_chunks
from ctvp.kernels.detector import subtract_detector_image
from ctvp.operators.backend import create_backend
from ctvp.tomography.model.misfit import Misfit
from ctvp.tomography.model.planning import split_evenly
from ctvp.tomography.model.regions import VolumeBlock
from ctvp.tomography.model.subproblem import Subproblem
from ctvp.tomography.volume_prior import PointwiseTerm, VolumePrior

_LAYER_EXPONENT = 0.25  # of the stripe mask: beside a faint layer, a weak prior would gain by fitting the stripes
_MAX_AXIAL_WIDTH = 2.0  # voxels: a wider filter would reach past the overlap of two slabs


def build_low_pass_filters(shape: tuple[int, int], widths: Sequence[float]) -> Float32Array:
    """Return one Gaussian filter for each standard deviation in `widths`, for views of this `shape`."""
    rows, columns = (np.pi * np.arange(size) / size for size in shape)
    exponents = [(min(width, _MAX_AXIAL_WIDTH) * rows[:, None]) ** 2 + (width * columns) ** 2 for width in widths]
    return np.exp(-np.array(exponents, np.float32) / 2)


def build_ramp(misfit: Misfit) -> Float32Array:
    """Return the ramp filter. A norm with this weight in the views approximates the l2 norm of the volume."""
    return misfit.problem.noise.build_ramp(float(np.median(misfit.geometry.roll)))


def filter_residual(misfit: Misfit, residual: Float32Array, views: BoolArray, response: Float32Array) -> Float32Array:
    """Filter `residual` in place, so that its back-projection removes the fraction `response` from these `views`."""
    view_weights = np.zeros((len(views), 1, 1), np.float32)
    view_weights[views, 0, 0] = -compute_angular_weights(misfit.geometry.angles[views], np.pi)
    response, view_weights = (
        np.asarray(table, like=residual) for table in (response * build_ramp(misfit), view_weights)
    )

    def filter_chunk(chunk: slice) -> None:
        filtered = compute_idct(compute_dct(residual[chunk]) * response)
        np.multiply(filtered, misfit.data.sqrt_weights[chunk] * view_weights[chunk], out=residual[chunk])

    map_view_chunks(filter_chunk, residual)
    return residual


def compute_gaussian_views(misfit: Misfit, volume: Float32Array, prior: VolumePrior) -> Float32Array:
    """Return the views whose back-projection is the Gaussian component of `prior`, given the TV component `volume`."""
    filters = build_low_pass_filters(misfit.geometry.detector_shape, prior.gaussian_widths)
    response = np.tensordot(np.array(prior.gaussian_gains, np.float32), filters, 1)
    return filter_residual(misfit, misfit.compute_residual(volume), misfit.inliers, response)


def add_component(volume: Float32Array, component: Float32Array, prior: VolumePrior) -> None:
    """Add the Gaussian `component` to `volume`. Only strict positivity clips the sum, as that biases the air upward."""
    volume += component
    if prior.pointwise_term is PointwiseTerm.POSITIVITY:
        np.maximum(volume, 0, out=volume)


def backproject_onto_block(
    subproblem: Subproblem, views: Float32Array, block: VolumeBlock
) -> Iterator[tuple[tuple[slice, ...], Float32Array]]:
    """Yield the back-projection of `views` onto all layers of a flat sample's `block`, in parts with their indices.

    No part is thicker than the solved grid, which bounds the memory.
    """
    assert subproblem.grid.normal_axis is not None
    axis, ranges = 2 - subproblem.grid.normal_axis, list(block.ranges)
    for layers in split_evenly(len(block.ranges[axis]), subproblem.grid.shape[axis]):
        index = (*[slice(None)] * axis, slice(layers.start, layers.stop))
        ranges[axis] = block.ranges[axis][index[-1]]
        grid = VolumeBlock(block.volume_shape, (ranges[0], ranges[1], ranges[2])).grid
        geometry = replace(subproblem, grid=grid).to_local_geometry(subproblem.geometry)
        yield index, create_backend(geometry, grid.shape, np.float32, None).adjoint(views.copy())


def predict_residual(
    misfit: Misfit, volume: Float32Array, training: BoolArray, held_out: IndexArray, keeps_layers: bool = False
) -> tuple[Float32Array, Float32Array]:
    """Return the residual of `volume` in the `held_out` views, and its prediction from that in the `training` views.

    Both are in DCT modes. The pattern that all views share may be stripes, and is removed, except at coaxial
    layers if it `keeps_layers`.
    """
    residual = misfit.compute_residual(volume)
    actual = residual[held_out]
    correction = misfit.adjoint(filter_residual(misfit, residual, training, np.ones((1, 1), np.float32)))
    del residual
    correction += volume
    predicted = actual - misfit.compute_residual(correction)[held_out]
    extract = partial(extract_varying_modes, misfit, views=held_out, keeps_layers=keeps_layers)
    return extract(actual), extract(predicted)


def extract_varying_modes(
    misfit: Misfit, values: Float32Array, views: IndexArray, keeps_layers: bool = False
) -> Float32Array:
    """Return the DCT of `values`, which belong to these `views`, less their mean at each detector pixel."""
    data, mask = misfit.data.select_views(views), misfit.problem.stripe_mask
    mean = data.compute_detector_mean(values, np.ones(len(views), bool))
    if keeps_layers and not isinstance(mask, float):
        mean *= mask[: len(mean)] ** _LAYER_EXPONENT  # these views may not reach the last rows
    subtract_detector_image(values, mean, data.row_offsets)
    return compute_dct(values * (data.sqrt_weights > 0))
