"""The resolution of a scan, from filtered back-projections of its even and its odd views onto one small block.

No prior is applied, because it would correlate the halves. They do share the poses.
"""

from __future__ import annotations

import math
from bisect import bisect_right

import numpy as np
from scipy import fft, ndimage

from ctvp.array_types import Float32Array, Float64Array, IndexArray
from ctvp.geometry.coverage import compute_angular_weights
from ctvp.geometry.frames import compute_detector_axes, compute_incidence_cosines
from ctvp.geometry.parameters import BACKGROUND
from ctvp.geometry.pose import Geometry, sort_views_by_angle
from ctvp.geometry.sample_plane import SamplePlane
from ctvp.kernels.dct import compute_idct
from ctvp.kernels.detector import subtract_detector_image
from ctvp.tomography.assessment.shell_correlation import NYQUIST_PERIOD, ShellCorrelation, correlate_shells
from ctvp.tomography.model.fbp import backproject_half_sets
from ctvp.tomography.model.intensity_corrections import IntensityCorrection
from ctvp.tomography.model.planning import BlockPlanner
from ctvp.tomography.model.regions import Shape, VolumeBlock, VolumeGrid
from ctvp.tomography.model.regularisers import VOLUME_METHODS
from ctvp.tomography.model.subproblem import Measurements, Subproblem, compute_binned_noise
from ctvp.tomography.model.support import ScanModel
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.results import Resolution, ResolutionLimit

_MAX_VOXELS = 130_000  # determine the period to a few percent
_MIN_SLICES, _MAX_SLICE_FRACTION = 4, 1 / 16  # of a wide volume: fewer slices understate the resolution at a low dose
_STRIPE_MARGIN = 4.0  # of the stripes' power; a static pattern with more is mostly the sample's
_MASK_SIZE, _MASK_SIGMA = 64, 2.0  # the mask is found at about this many pixels across, and smoothed in those pixels
_MIN_DENSITY = 0.1  # of the highest smoothed one; less is air
_TAPER_FRACTION, _MIN_TAPER = 1 / 8, 3  # of the block's size, and voxels. A hard edge would correlate the halves.
_BEAM_COUNT = 9  # directions along the scan, which bound its missing wedge
# Of the Crowther period. Above the first, each half is sampled well enough not to limit the correlation. At the
# second, streaks have the power of the noise at the half-bit threshold, even if both halves share them.
_MAX_ALIASED_PERIOD, _MIN_SAMPLED_PERIOD = 1.5, 0.3
_MAX_OPPOSITE_GAP, _MAX_PAIR_COUNT = np.deg2rad(10), 8
_MIN_CENTRE_RATIO = 1.5  # of the period; a smaller offset of two views may be the jitter that the correlation shows
_EDGE_SIGMA = 1.0  # pixels
_MIN_MIRROR_CORRELATION, _MIN_MISMATCH_RATIO = 0.7, 2.0  # of opposite views, at the best offset and without one


def measure_resolution(
    model: ScanModel, binning: Binning, x: Float64Array, weights: Float64Array
) -> tuple[Resolution, ShellCorrelation]:
    """Return the resolution for the parameters `x` and the views of nonzero `weights`, in voxels of this `binning`."""
    statistics, geometry = model.statistics, model.to_geometry(x)
    planner = model.support.create_planner(geometry, binning)
    shape = model.support.compute_volume_shape(geometry, binning)
    block = _select_block(planner, shape, (statistics.reference_row + 0.5) / statistics.shape[1])
    region = planner.select_solved_region(block, VOLUME_METHODS["fbp"].solver)
    subproblem = Subproblem.from_region(model, binning, geometry, region)
    data = (
        IntensityCorrection(statistics, binning, x, subproblem.columns)
        .correct_measurements(subproblem.load())
        .to_host()
    )
    order, geometry = sort_views_by_angle(geometry.angles, weights), subproblem.to_local_geometry(geometry)
    if subproblem.has_fixed_columns and statistics.stripe_level:
        for views in (order[::2], order[1::2]):
            _subtract_stripes(subproblem, data, views)
    halves = backproject_half_sets(data.integrals, geometry, region.grid, weights, x[:, BACKGROUND])

    if plane := model.support.sample_plane:
        is_inside = _mask_between_surfaces(plane, region.grid, binning)
        areas = is_inside.sum(axis=(1, 2))
        halves, mask = [half[areas >= areas.max() / 2] for half in halves], is_inside[areas.argmax()].astype(np.float32)
        diameter = plane.thickness / binning.column_factor
        diameter /= float(compute_incidence_cosines(geometry, plane.normal).mean())
        mask = ndimage.gaussian_filter(mask, _MASK_SIGMA)
        mask *= np.outer(*(_build_taper(np.abs(np.arange(size) - (size - 1) / 2), size) for size in mask.shape))
    else:
        mask, diameter = _mask_air((halves[0] + halves[1]).mean(axis=0))
    beams = compute_detector_axes(geometry)[order[np.linspace(0, len(order) - 1, _BEAM_COUNT).astype(int)], 2]
    curve = correlate_shells(halves[0], halves[1], mask, beams)
    if statistics.is_empty or len(order) < 2 or math.isnan(period := curve.find_period()):
        return Resolution(math.nan, ResolutionLimit.NOISE, math.nan), curve

    # In laminography, opposite views differ.
    angles, angle_period = geometry.angles[order], 2 * np.pi if plane and not plane.is_tilt_series else np.pi
    crowther_period = diameter * _compute_angular_step(angles, angle_period)
    period = max(period, _MIN_SAMPLED_PERIOD * crowther_period)
    limit = ResolutionLimit.VIEWS if period < _MAX_ALIASED_PERIOD * crowther_period else ResolutionLimit.NOISE
    limit = ResolutionLimit.VOXELS if period == NYQUIST_PERIOD else limit
    # An offset c of the axis displaces opposite views by 2 c, so that their detail cancels at a period of 4 c.
    centre_period = 0.0 if plane else 2 * _measure_mirror_offset(data, geometry, order, mask)
    if centre_period > _MIN_CENTRE_RATIO * period:
        period, limit = centre_period, ResolutionLimit.CENTRE
    return Resolution(float(period), limit, float(crowther_period)), curve


def _select_block(planner: BlockPlanner, shape: Shape, relative_height: float) -> VolumeBlock:
    """Return a block of about `_MAX_VOXELS` on the axis, at the `relative_height` from 0 to 1."""

    def get_shape(size: int) -> Shape:
        return planner.select_typical_block(shape, size).grid.shape

    size = bisect_right(range(1, max(shape) + 1), _MAX_VOXELS, key=lambda size: math.prod(get_shape(size)))
    sizes = np.array(get_shape(max(size, min(_MIN_SLICES, math.ceil(_MAX_SLICE_FRACTION * shape[0])))))
    starts = np.clip(np.multiply(shape, [relative_height, 0.5, 0.5]) - sizes / 2, 0, shape - sizes).astype(int)
    z, y, x = map(range, starts, starts + sizes)
    return VolumeBlock(shape, (z, y, x))


def _subtract_stripes(subproblem: Subproblem, data: Measurements, views: IndexArray) -> None:
    """Subtract the mean of `views` from them, at the frequencies where stripes can account for its power."""
    statistics, binning = subproblem.statistics, subproblem.binning
    level = statistics.stripe_level / (binning // statistics.corrections.binning).column_factor ** 0.5
    stripe_power = _STRIPE_MARGIN * level**2 + compute_binned_noise(statistics, binning) ** 2 / max(len(views), 1)
    is_selected = np.isin(np.arange(len(data.integrals)), views)
    modes = fft.dct(data.compute_detector_mean(data.integrals, is_selected), norm="ortho")
    power = ndimage.uniform_filter1d(np.square(modes).mean(axis=0), 5)
    pattern = compute_idct(modes * (stripe_power / np.maximum(power, stripe_power)), axes=(2,))
    integrals = data.integrals[views]
    subtract_detector_image(integrals, pattern, data.row_offsets[views])
    data.integrals[views] = integrals


def _mask_between_surfaces(plane: SamplePlane, grid: VolumeGrid, binning: Binning) -> Float32Array:
    z, y, x = np.meshgrid(*(np.arange(size) - (size - 1) / 2 for size in grid.shape), indexing="ij", sparse=True)
    positions = [
        (offsets + centre) * binning.column_factor for offsets, centre in zip((x, -y, z), grid.centre, strict=True)
    ]
    height = plane.height + sum(slope * position for slope, position in zip(plane.slopes, positions, strict=True))
    return np.asarray(np.abs(positions[plane.normal_axis] - height) <= max(plane.thickness, binning.column_factor) / 2)


def _mask_air(image: Float32Array) -> tuple[Float32Array, float]:
    """Return a smooth mask of the sample in a square `image`, and the diameter in pixels of a disc of its area."""
    size, sigma = len(image), _MASK_SIGMA * max(len(image) / _MASK_SIZE, 1)
    offsets = (np.arange(size) - (size - 1) / 2).astype(np.float32)
    window = _build_taper(np.hypot(offsets, offsets[:, None]), size)
    density = np.abs(_smooth(image * window, sigma))
    is_sample = (density >= _MIN_DENSITY * density.max()) & (window > 0)
    return _smooth(is_sample.astype(np.float32), sigma) * window, 2 * math.sqrt(is_sample.sum() / np.pi)


def _smooth(image: Float32Array, sigma: float) -> Float32Array:
    return np.asarray(fft.irfft2(ndimage.fourier_gaussian(fft.rfft2(image), sigma, image.shape[1]), image.shape))


def _build_taper(distance: Float64Array | Float32Array, size: int) -> Float32Array:
    """Return a raised cosine that falls to zero at a `distance` of half the `size`."""
    fraction = np.clip((size / 2 - distance) / max(_TAPER_FRACTION * size, _MIN_TAPER), 0, 1)
    return np.sin(np.pi / 2 * fraction, dtype=np.float32) ** 2


def _compute_angular_step(angles: Float64Array, period: float) -> float:
    """Return the mean step outside any missing wedge. Views that nearly coincide modulo `period` count once."""
    folded, arc = np.sort(angles % period), compute_angular_weights(angles, period).sum()
    return float(arc / np.count_nonzero(np.diff(folded, append=folded[0] + period) > 0.1 * arc / len(angles)))


def _measure_mirror_offset(data: Measurements, geometry: Geometry, views: IndexArray, mask: Float32Array) -> float:
    """Return the columns by which opposite `views` miss being mirror images, or zero if that is not significant.

    Both halves share a wrong centre, so their correlation cannot show it. An offset is significant if it matches
    the views much better than any that parallax and perspective give to a point of the sample's `mask`.
    """
    angles = geometry.angles[views]
    gaps = np.abs((angles - angles[:, None]) % (2 * np.pi) - np.pi)
    sources = np.flatnonzero(gaps.min(axis=1) <= min(gaps.min() * 1.5 + 1e-3, _MAX_OPPOSITE_GAP))
    sources = sources[:: len(sources) // _MAX_PAIR_COUNT + 1]
    stride = len(mask) // _MASK_SIZE + 1
    y, x = np.argwhere(mask[::stride, ::stride] >= mask.max() / 2).T * stride - (len(mask) - 1) / 2
    if not (len(sources) and len(x)):
        return 0.0
    offsets = []
    for pair in views[np.column_stack([sources, gaps[sources].argmin(axis=1)])]:
        edges = ndimage.gaussian_filter1d(data.integrals[pair], _EDGE_SIGMA, order=1).mean(axis=1)
        # Index n holds the correlation for which each feature's columns in the two views add up to n.
        correlation = -np.convolve(*edges) / max(np.prod(np.linalg.norm(edges, axis=1)), np.finfo(float).tiny)
        column_sums = geometry[pair].project_points(np.column_stack([x, -y, 0 * x]))[..., 0].sum(axis=0)
        best, expected = (
            correlation.argmax(),
            np.arange(math.floor(column_sums.min()), math.ceil(column_sums.max()) + 1),
        )
        mismatch = 1 - correlation.take(expected, mode="clip").max()
        is_significant = correlation[best] > max(_MIN_MIRROR_CORRELATION, 1 - mismatch / _MIN_MISMATCH_RATIO)
        offsets.append(abs(best - column_sums.mean()) * is_significant)
    return float(np.median(offsets))
