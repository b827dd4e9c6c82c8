"""Figures made from the thumbnails of the frames: the rotation axis, and the series before and after alignment."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray
from scipy import ndimage

from ctvp.array_types import Float64Array
from ctvp.geometry.conversions import compute_alignment_transforms
from ctvp.geometry.frames import compute_upright_shape
from ctvp.geometry.gauge import fit_axis_offset
from ctvp.geometry.pose import Geometry
from ctvp.tomography.results import Calibration, ThumbnailSeries

Uint8Array = NDArray[np.uint8]

_AXIS_COLOUR = "#ffd34d"
_ARROW_LENGTH = 0.42  # as a fraction of the frame's shorter side, so that the tip stays inside the frame
_SINOGRAM_ROW_COUNT = 3  # binned rows that are averaged to reduce the noise
_SINOGRAM_TICK_COUNT = 5


def align_thumbnails(calibration: Calibration, thumbnails: ThumbnailSeries) -> tuple[Uint8Array, Uint8Array]:
    """Return the thumbnails before and after alignment, each of shape (frames, rows, columns).

    In both, the mean rotation axis is vertical and keeps its mean position. They differ only in that the second also
    undoes the shifts, roll and scale of each view.
    """
    geometry, inliers = calibration.geometry, calibration.geometry[calibration.weights > 0]
    mean_geometry = Geometry(
        geometry.angles,
        geometry.detector_shape,
        shift_u=fit_axis_offset(inliers.angles, inliers.shift_u),
        shift_v=fit_axis_offset(inliers.angles, inliers.shift_v),
        roll=inliers.roll.mean(),
    )
    mean_shift = compute_alignment_transforms(mean_geometry)[1][0]
    return _warp_thumbnails(thumbnails, mean_geometry, mean_shift), _warp_thumbnails(thumbnails, geometry, mean_shift)


def _warp_thumbnails(thumbnails: ThumbnailSeries, geometry: Geometry, retained_shift: Float64Array) -> Uint8Array:
    """Undo the in-plane motion of `geometry` in each thumbnail, except `retained_shift` (u, v) in unbinned pixels."""
    row_count, column_count = (size // thumbnails.binning for size in compute_upright_shape(geometry))
    input_centre = (np.array(thumbnails.frames.shape[:0:-1]) - 1) / 2
    output_centre = (np.array([column_count, row_count]) - 1) / 2
    matrices, shifts = compute_alignment_transforms(geometry[thumbnails.view_indices])
    warped = np.empty((len(thumbnails.view_indices), row_count, column_count), np.float32)
    for frame, output, matrix, shift in zip(thumbnails.frames, warped, matrices, shifts, strict=True):
        inverse = np.linalg.inv(matrix)
        offset = input_centre - inverse @ (output_centre + (shift - retained_shift) / thumbnails.binning)
        ndimage.affine_transform(frame, inverse[::-1, ::-1], offset[::-1], output=output, cval=float(np.median(frame)))
    return np.rint(warped.clip(0, 255)).astype(np.uint8)


def draw_rotation_axis(axes: Axes, calibration: Calibration, thumbnails: ThumbnailSeries) -> None:
    """Draw the rotation axis on the thumbnail of the used view nearest to angle zero, with ticks in unbinned pixels."""
    is_excluded = calibration.weights[thumbnails.view_indices] <= 0
    index = np.lexsort([np.abs(calibration.nominal_angles[thumbnails.view_indices]), is_excluded])[0]
    view, geometry = thumbnails.view_indices[index], calibration.geometry
    (row_count, column_count), roll = geometry.detector_shape, geometry.roll[view]
    origin = np.array([geometry.shift_u[view] + (column_count - 1) / 2, geometry.shift_v[view] + (row_count - 1) / 2])
    tip = origin + _ARROW_LENGTH * min(row_count, column_count) * np.array([-np.sin(roll), np.cos(roll)])
    extent = (-0.5, column_count - 0.5, row_count - 0.5, -0.5)
    axes.imshow(thumbnails.frames[index], cmap="gray", vmin=0, vmax=255, extent=extent)
    axes.set_autoscale_on(False)
    axes.axline(tuple(origin), tuple(tip), color=_AXIS_COLOUR, linewidth=1)
    arrow_style = {"arrowstyle": "-|>", "color": _AXIS_COLOUR, "linewidth": 1, "mutation_scale": 16, "shrinkA": 0}
    axes.annotate("", tuple(tip), tuple(origin), arrowprops=arrow_style)
    axes.set_title(f"tilt axis angle {np.rad2deg(roll):.2f}° in view {view}", loc="left")
    axes.set(xlabel="column", ylabel="row")


def draw_sinogram(
    axes: Axes, calibration: Calibration, thumbnails: ThumbnailSeries, frames: Uint8Array, title: str
) -> None:
    """Draw the central row of `frames` for every used view. Its tracks are smooth if the frames are aligned."""
    is_used = calibration.weights[thumbnails.view_indices] > 0
    first_row = (frames.shape[1] - _SINOGRAM_ROW_COUNT) // 2
    sinogram = frames[is_used, first_row : first_row + _SINOGRAM_ROW_COUNT].mean(axis=1)
    angles = np.rad2deg(calibration.nominal_angles[thumbnails.view_indices[is_used]])
    axes.imshow(sinogram, cmap="gray", aspect="auto", interpolation="nearest")
    ticks = np.unique(np.linspace(0, len(angles) - 1, _SINOGRAM_TICK_COUNT if len(angles) else 0).round().astype(int))
    axes.set_yticks(ticks, [f"{angle:.0f}°" for angle in angles[ticks]])
    axes.set_xticks([])
    axes.set_title(title, loc="left")
