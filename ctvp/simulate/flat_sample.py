"""A flat sample that is wider than every view: a uniform layer, textured with denser and lighter Gaussian blobs."""

from __future__ import annotations

from itertools import product

import numpy as np
from scipy.spatial.transform import Rotation

from ctvp.array_types import Float64Array
from ctvp.errors import InputError
from ctvp.geometry.pose import Geometry
from ctvp.geometry.sample_plane import SamplePlane
from ctvp.simulate.cloud import Cloud
from ctvp.simulate.experiment import TILT_SERIES, Experiment
from ctvp.simulate.inclusions import PEAK_LOG_DEVIATION, draw_blob_widths
from ctvp.simulate.shapes import Sample, UniformLayer, compute_view_transform

_NORMAL_LINE_INTEGRAL = 0.5  # of the layer at normal incidence and attenuation=1; it doubles at a tilt of 60 degrees
_BLOB_SPACING, _BLOB_WIDTHS = 6.0, (1.0, 4.0)  # pixels: the mean spacing, and the range of standard deviations
_MAX_BLOB_COUNT = 400_000  # a larger sample gets a coarser texture, so that run time grows only with the frame size
_PORE_FRACTION = 0.4  # of the blobs, which are less dense than the layer
_PORE_CONTRASTS = (0.3, 0.8)  # range, relative to the layer's density, so that a single pore leaves it positive
_BLOB_MARGIN = 3  # standard deviations of the widest blob; one this far outside the field of view still contributes
_MAX_INCIDENCE_ANGLE = np.deg2rad(85)  # between the beam and the normal: a path of eleven thicknesses


def build_flat_sample(experiment: Experiment, geometry: Geometry, rng: np.random.Generator) -> Sample:
    """Return the flat sample of `experiment`, textured over the region that any view of `geometry` covers."""
    axes = compute_sample_axes(experiment)
    thickness = experiment.thickness or min(experiment.rows, experiment.columns) / 4
    density = _NORMAL_LINE_INTEGRAL * experiment.attenuation / thickness
    blobs = _draw_texture(np.append(_compute_visible_extent(geometry, axes, thickness), thickness / 2), rng)
    x, y, z = axes[2].tolist()
    layer = UniformLayer(SamplePlane((x, y, z), thickness / float(np.abs(axes[2]).max())), density)
    cloud = Cloud(blobs.centres @ axes, blobs.widths, blobs.masses * density)
    return Sample(np.empty((0, 3)), np.empty((0, 3, 3)), np.empty(0), np.empty(0, bool), cloud, layer)


def compute_sample_axes(experiment: Experiment) -> Float64Array:
    """Return the sample's two in-plane directions and its normal, as rows of (x, y, z)."""
    sequence, axis_order = ("xz", [0, 2, 1]) if experiment.plate == TILT_SERIES else ("xy", [0, 1, 2])
    return Rotation.from_euler(sequence, [experiment.slope_about_x, experiment.slope]).as_matrix().T[axis_order]


def _compute_visible_extent(geometry: Geometry, sample_axes: Float64Array, thickness: float) -> Float64Array:
    """Return the largest two in-plane coordinates at which a ray through a frame corner meets a face of the sample."""
    row_count, column_count = geometry.detector_shape
    corners, extent = np.array(list(product([-1, column_count], [-1, row_count], [0]))), np.zeros(2)
    for view in range(len(geometry)):
        view_axes, origin = compute_view_transform(geometry, view)
        view_axes = view_axes @ sample_axes.T
        beam = view_axes[2]
        if abs(beam[2]) < np.cos(_MAX_INCIDENCE_ANGLE):
            raise InputError(
                f"At {np.rad2deg(geometry.angles[view]):.3g} degrees the beam is nearly parallel to the flat sample, "
                f"more than {np.rad2deg(_MAX_INCIDENCE_ANGLE):g} degrees from its normal. For a tilt series reduce "
                "span or slope; for laminography increase pitch."
            )
        points = (corners - origin) / geometry.scale[view] @ view_axes
        ray_slopes = beam[:2] / beam[2]
        midplane_points = points[:, :2] - points[:, 2:] * ray_slopes
        extent = np.maximum(extent, np.abs(midplane_points).max(axis=0) + abs(ray_slopes) * thickness / 2)
    return extent


def _draw_texture(half_size: Float64Array, rng: np.random.Generator) -> Cloud:
    """Draw blobs for a layer of unit density in a centred box of `half_size`, plus an in-plane margin."""
    texture_scale = max(1.0, (8 * half_size.prod() / _MAX_BLOB_COUNT) ** (1 / 3) / _BLOB_SPACING)
    min_width, max_width = texture_scale * np.array(_BLOB_WIDTHS)
    half_size = half_size + _BLOB_MARGIN * max_width * np.array([1, 1, 0])
    blob_count = max(1, round(8 * half_size.prod() / (texture_scale * _BLOB_SPACING) ** 3))
    widths = np.minimum(draw_blob_widths(min_width, max_width, blob_count, rng), half_size[2] / 2)
    centres = rng.uniform(-1, 1, (blob_count, 3)) * (half_size - np.outer(widths, [0, 0, 1]))
    is_pore = rng.random(blob_count) < _PORE_FRACTION
    pore_peaks = -rng.uniform(*_PORE_CONTRASTS, blob_count)
    peaks = np.where(is_pore, pore_peaks, rng.lognormal(0, PEAK_LOG_DEVIATION, blob_count))
    return Cloud(centres, widths, peaks * (np.sqrt(2 * np.pi) * widths) ** 3)
