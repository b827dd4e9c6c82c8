"""Plots of a result. Each function draws into given axes, so that the HTML report and `Result.plot` can share it."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from ctvp.array_types import Float32Array, Float64Array, IndexArray
from ctvp.geometry.parameters import ANGLE, POSE, SHIFT_U, SHIFT_V, ParameterBlock, Unit
from ctvp.geometry.pose import get_pose_values
from ctvp.geometry.sample_plane import SamplePlane
from ctvp.io.record import Record, find_excluded_views
from ctvp.io.result_file import Volume
from ctvp.tomography.results import Calibration

PRIMARY_COLOUR, NEUTRAL_COLOUR, ACCENT_COLOUR = "#1f6fb2", "#8a8f98", "#c8401e"

_MAX_IMAGE_SIZE = 1200  # pixels along each side
_MAX_MARKER_COUNT = 400


def compute_grey_range(image: Float32Array) -> tuple[float, float]:
    """Return the values to display as black and white in `image`, ignoring a few extreme pixels."""
    values = image[np.isfinite(image)]
    low, high = np.percentile(values, [0.5, 99.8]) if values.size else (0.0, 0.0)
    if high <= low and values.size:
        low, high = values.min(), values.max()
    return float(low), float(high if high > low else low + 1)


def get_volume_plane(record: Record) -> SamplePlane | None:
    """Return the plane of a flat sample, unless the volume is a region of interest, which need not contain it."""
    return None if record.calibration.roi else record.calibration.sample_plane


def extract_sections(volume: Volume, plane: SamplePlane | None = None, binning: int = 1) -> dict[str, Float32Array]:
    """Return up to two subsampled sections of `volume`, by title.

    They are the central slice and a vertical section, or for a flat sample its mid-plane and a side view. `plane` is
    in unbinned pixels, and a voxel measures `binning` pixels.
    """
    z_size, y_size, _ = volume.shape
    stride = -(-max(volume.shape) // _MAX_IMAGE_SIZE)
    sections = {f"slice z = {z_size // 2}": volume[z_size // 2, ::stride, ::stride]}
    if z_size > 1:
        sections[f"vertical section y = {y_size // 2}"] = volume[::stride, y_size // 2, ::stride]
    if plane and z_size > 1:
        title, side_view = list(sections.items())[0 if plane.is_tilt_series else 1]
        mid_plane = plane.extract_mid_plane(volume, binning, stride)
        sections = {"mid-plane of the flat sample": mid_plane, f"side view: {title}": side_view}
    return {title: np.array(section) for title, section in sections.items()}


def pair_with_fbp(record: Record, volume: Volume) -> tuple[Float32Array, Float32Array] | None:
    """Return one section of `volume`, and the same section by FBP, if the preview of the result has one."""
    preview, plane = record.calibration.preview, record.calibration.sample_plane
    stride = -(-max(volume.shape) // _MAX_IMAGE_SIZE)
    if record.calibration.roi:
        return None
    if plane and preview.mid_plane is not None:
        return plane.extract_mid_plane(volume, record.settings.bin, stride), preview.mid_plane
    if preview.slice_index is not None:
        return np.array(volume[preview.slice_index, ::stride, ::stride]), preview.after
    return None


def draw_pose(axes: Axes, calibration: Calibration, block: ParameterBlock) -> None:
    """Plot the pose parameter `block` against the nominal angle, with a band of two standard errors."""
    values, title = get_pose_values(calibration.geometry, block), f"{block.name}, {block.label}"
    if calibration.frame_rotation % 180 and block in (SHIFT_U, SHIFT_V):  # the labels assume a vertical axis
        title = f"{block.name}, {'horizontal' if block.unit is Unit.COLUMN else 'vertical'} in the frames"
    if block is ANGLE:
        values, title = values - calibration.nominal_angles, "angle − nominal"
    values, errors = values * block.notation.factor, calibration.errors[block.name] * block.notation.factor
    angles, inliers = _plot_against_angle(axes, calibration, values.round(9))
    lower, upper = (values - 2 * errors)[inliers], (values + 2 * errors)[inliers]
    axes.fill_between(angles[inliers], lower, upper, color=PRIMARY_COLOUR, alpha=0.22, linewidth=0)
    axes.margins(y=0.12)
    axes.set_title(title if errors.any() else f"{title} (fixed)", loc="left")
    axes.set_ylabel(block.notation.word)


def draw_view_misfit(axes: Axes, calibration: Calibration) -> None:
    """Plot the RMS residual of each view, and mark the excluded views."""
    axes.set_title("residual of each view", loc="left")
    finite_misfits = calibration.view_misfit[np.isfinite(calibration.view_misfit)]
    if not finite_misfits.size:
        return _draw_placeholder(axes, "not measured without calibration")
    _plot_against_angle(axes, calibration, calibration.view_misfit)
    draw_reference_line(axes, 1)
    axes.set_ylabel("RMS / noise")
    _set_y_scale(axes, np.append(finite_misfits, 1))
    if len(find_excluded_views(calibration)):
        axes.legend(frameon=False)


def draw_shell_correlation(axes: Axes, calibration: Calibration) -> None:
    """Plot the Fourier shell correlation between the even and the odd views."""
    preview = calibration.preview
    axes.set_title("Fourier shell correlation of half sets", loc="left")
    if not preview.frequency.size:
        return _draw_placeholder(axes, "not measured")
    if calibration.verdict.grade != "uncalibrated":
        axes.plot(preview.frequency, preview.correlation_before, color=NEUTRAL_COLOUR, label="before")
    axes.plot(preview.frequency, preview.correlation_after, color=PRIMARY_COLOUR, label="result")
    if preview.threshold is not None:
        axes.plot(preview.frequency, preview.threshold, "--", color=NEUTRAL_COLOUR, linewidth=0.8, label="half-bit")
    axes.set(xlabel="cycles per pixel", ylabel="correlation", ylim=(None, 1.05), xlim=(0, None))
    axes.legend(frameon=False)
    apply_axes_style(axes)


def draw_convergence(axes: Axes, calibration: Calibration, quantity: str) -> None:
    """Plot `quantity`, "misfit" or "step", against the outer iteration, with one curve for each pyramid level."""
    binnings, values = calibration.history.binning, getattr(calibration.history, quantity)
    title, unit = ("misfit", "RMS / noise") if quantity == "misfit" else ("change of the poses", "pixels")
    axes.set_title(title, loc="left")
    if not len(values):
        return _draw_placeholder(axes, "no calibration steps were taken")
    for indices in np.split(np.arange(len(values)), np.flatnonzero(np.diff(binnings)) + 1):
        axes.plot(indices + 1, values[indices], ".-", color=PRIMARY_COLOUR, markersize=4, linewidth=1)
        boundary, label = indices[0] + 0.5, f" bin {binnings[indices[0]]}"
        axes.axvline(boundary, color=NEUTRAL_COLOUR, linewidth=0.5)
        axes.text(boundary, 0.98, label, transform=axes.get_xaxis_transform(), va="top", color=NEUTRAL_COLOUR)
    axes.set(xlabel="outer iteration", ylabel=unit)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.margins(y=0.15)
    _set_y_scale(axes, values[np.isfinite(values)])
    apply_axes_style(axes)


def draw_overview(figure: Figure, record: Record, volume: Volume) -> None:
    """Fill `figure` with the previews, a section of `volume`, the pose parameters and the residual of each view."""
    calibration, preview = record.calibration, record.calibration.preview
    plot_row_count = len(POSE) // 3 + 1
    grid = figure.subplots(1 + plot_row_count, 3, height_ratios=[2] + [1] * plot_row_count)
    section_title, section = next(iter(extract_sections(volume, get_volume_plane(record), record.settings.bin).items()))
    images = {"preview, before": preview.before, "preview, after": preview.after, f"volume, {section_title}": section}
    for axes, (title, image) in zip(grid[0], images.items(), strict=True):
        if image.size:
            low, high = compute_grey_range(section if image is section else preview.after)
            axes.imshow(image, cmap="gray", vmin=low, vmax=high)
            axes.set_title(title)
        axes.set_axis_off()
    remaining_axes = iter(grid[1:].flat)
    for block in POSE:
        draw_pose(next(remaining_axes), calibration, block)
    draw_view_misfit(next(remaining_axes), calibration)
    for axes in remaining_axes:
        axes.set_axis_off()
    scan_name = record.provenance.name.encode(errors="backslashreplace").decode()
    figure.suptitle(f"{scan_name}: {calibration.verdict.grade}", parse_math=False)


def draw_reference_line(axes: Axes, y: float) -> None:
    """Draw a dashed horizontal line at `y`."""
    axes.axhline(y, color=NEUTRAL_COLOUR, linewidth=0.8, linestyle="--")


def apply_axes_style(axes: Axes) -> None:
    """Hide the top and right spines, and add a light grid."""
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(color="0.92", linewidth=0.6)
    axes.set_axisbelow(True)


def _plot_against_angle(axes: Axes, calibration: Calibration, values: Float64Array) -> tuple[Float64Array, IndexArray]:
    """Plot one value per view. Return the nominal angles in degrees, and the indices of the used views by angle."""
    angles, excluded = np.rad2deg(calibration.nominal_angles), find_excluded_views(calibration)
    order = np.argsort(angles, kind="stable")
    inliers = order[~np.isin(order, excluded)]
    marker = "." if len(angles) <= _MAX_MARKER_COUNT else ""
    axes.plot(angles[inliers], values[inliers], marker=marker, color=PRIMARY_COLOUR, markersize=3.5, linewidth=0.7)
    axes.plot(angles[excluded], values[excluded], "x", color=ACCENT_COLOUR, markersize=5, label="excluded")
    axes.set_xlabel("nominal angle (degrees)")
    apply_axes_style(axes)
    return angles, inliers


def _set_y_scale(axes: Axes, values: Float64Array) -> None:
    """Use a logarithmic y axis if `values` span more than a decade, and otherwise a linear one from zero."""
    positive = values[values > 0]
    if positive.size and positive.max() > 10 * positive.min():
        axes.set_yscale("log", nonpositive="mask")
    else:
        axes.set_ylim(0, 1.2 * positive.max() if positive.size else 1)


def _draw_placeholder(axes: Axes, message: str) -> None:
    """Show `message` instead of a plot that has no data."""
    axes.text(0.5, 0.5, message, transform=axes.transAxes, ha="center", va="center", color=NEUTRAL_COLOUR)
    axes.set_axis_off()
