"""The self-contained HTML report, rendered from the template page.html."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Mapping

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure
from matplotlib.image import imsave

from ctvp.array_types import Float32Array
from ctvp.geometry.parameters import POSE
from ctvp.io.record import Record, find_excluded_views
from ctvp.io.result_file import Volume
from ctvp.report import cross_check_figures, deformation_figures, figures, source_figures, thumbnail_figures
from ctvp.report.formatting import Rows
from ctvp.report.summary import build_motion_rows, build_settings_rows, build_summary_rows, format_resolution
from ctvp.report.templates import TEMPLATES
from ctvp.tomography.results import Calibration, ThumbnailSeries

_PLOT_STYLE = {"font.size": 9.5, "axes.titlesize": 10.5, "axes.titleweight": "bold", "svg.hashsalt": "ctvp"}
_THUMBNAIL_SIZE = 320  # pixels


def render_page(
    record: Record, volume: Volume, channels: Mapping[str, Volume] | None = None, *, has_plots: bool = True
) -> str:
    """Return the HTML of the report, with all text escaped and all images embedded. Its plots are the slow part."""
    render_plot = _render_plot if has_plots else lambda *arguments, **options: ""
    calibration, preview = record.calibration, record.calibration.preview
    preview_grey_range = figures.compute_grey_range(preview.after)
    return TEMPLATES.get_template("page.html").render(
        has_plots=has_plots,
        scan_name=record.provenance.name,
        calibration=calibration,
        summary_rows=[row for row in build_summary_rows(record) if row[0] != "Verdict"],
        before=preview.before.size and _render_image(preview.before, preview_grey_range),
        after=preview.after.size and _render_image(preview.after, preview_grey_range),
        volume=render_sections(record, volume),
        comparison=_render_comparison(record, volume),
        channels={name: render_sections(record, channel) for name, channel in (channels or {}).items()},
        series=calibration.thumbnails and _render_series(calibration, calibration.thumbnails, render_plot),
        pose_plots={block.name: render_plot(figures.draw_pose, calibration, block) for block in POSE},
        beam_plots={
            description: _render_plot(source_figures.draw_beam, record, direction)
            for description, direction in source_figures.list_beam_directions(record).items()
        },
        deformation_plots={
            description: render_plot(draw, deformation)
            for description, draw in deformation_figures.FIGURES.items()
            if (deformation := calibration.geometry.deformation)
        },
        motion_rows=build_motion_rows(calibration),
        residual_plot=render_plot(figures.draw_view_misfit, calibration),
        excluded_views=[
            (view, np.rad2deg(calibration.nominal_angles[view]), calibration.view_misfit[view])
            for view in find_excluded_views(calibration)
        ],
        cross_check_plots={
            description: render_plot(draw, calibration, calibration.cross_checks)
            for description, draw in cross_check_figures.select_figures(calibration.cross_checks).items()
        },
        fsc_plot=render_plot(figures.draw_shell_correlation, calibration),
        resolution_rows=_build_resolution_rows(record),
        convergence_plots={
            quantity: render_plot(figures.draw_convergence, calibration, quantity) for quantity in ("misfit", "step")
        },
        settings_rows=build_settings_rows(record),
    )


def render_thumbnail(record: Record, volume: Volume) -> bytes:
    """Return a small greyscale PNG of the first of the report's sections."""
    section, *_ = figures.extract_sections(volume, figures.get_volume_plane(record), record.settings.bin).values()
    low, high = figures.compute_grey_range(section)
    stride, buffer = -(-max(section.shape) // _THUMBNAIL_SIZE), io.BytesIO()
    imsave(buffer, section[::stride, ::stride], vmin=low, vmax=high, cmap="gray", format="png", origin="upper")
    return buffer.getvalue()


def render_sections(record: Record, volume: Volume) -> dict[str, object]:
    """Return the images of the sections of `volume`, and the grey range that they share."""
    sections = figures.extract_sections(volume, figures.get_volume_plane(record), record.settings.bin)
    grey_range = figures.compute_grey_range(np.concatenate([section.ravel() for section in sections.values()]))
    images = {title: _render_image(section, grey_range) for title, section in sections.items()}
    return {"grey_range": grey_range, "images": images}


def _render_comparison(record: Record, volume: Volume) -> dict[str, str]:
    """Return the images of one section of `volume` and of FBP, by caption. The preview of channels is another sum."""
    pair = figures.pair_with_fbp(record, volume)
    if pair is None or record.settings.method == "fbp" or record.calibration.channels:
        return {}
    grey_range = figures.compute_grey_range(pair[1])
    captions = f"The volume, by {record.settings.volume_method}", "Filtered back-projection with the same poses"
    return {caption: _render_image(image, grey_range) for caption, image in zip(captions, pair, strict=True)}


def _render_series(
    calibration: Calibration, thumbnails: ThumbnailSeries, render_plot: Callable[..., str]
) -> dict[str, object]:
    """Return the template variables for the projection player.

    The player scrolls through one tall sprite sheet, which has each view before and after alignment side by side.
    """
    before, after = thumbnail_figures.align_thumbnails(calibration, thumbnails)
    frames, buffer = np.concatenate([before, after], axis=2), io.BytesIO()
    imsave(buffer, np.concatenate(frames), vmin=0, vmax=255, cmap="gray", format="jpeg", pil_kwargs={"quality": 85})
    angles = np.rad2deg(calibration.nominal_angles)
    return {
        "axis_plot": render_plot(thumbnail_figures.draw_rotation_axis, calibration, thumbnails, size=(3.6, 3.6)),
        "sprite_sheet": _encode_data_url("image/jpeg", buffer),
        "shape": frames.shape,
        "labels": [
            f"view {view} at {angles[view]:.1f}°{', excluded' if calibration.weights[view] <= 0 else ''}"
            for view in thumbnails.view_indices
        ],
        "sinograms": {
            state: render_plot(thumbnail_figures.draw_sinogram, calibration, thumbnails, stack, f"sinogram, {state}")
            for state, stack in (("as recorded", before), ("aligned", after))
        },
    }


def _build_resolution_rows(record: Record) -> Rows:
    """Return the rows with the resolution before and after calibration."""
    calibration = record.calibration
    before = None if calibration.verdict.grade == "uncalibrated" else calibration.resolution_before
    resolutions = {"Before": before, "Result": calibration.resolution}
    return [(label, format_resolution(value, record.voxel_size)) for label, value in resolutions.items() if value]


def _render_image(image: Float32Array, grey_range: tuple[float, float]) -> str:
    """Return `image` as the data URL of a greyscale PNG."""
    buffer = io.BytesIO()
    imsave(buffer, image, vmin=grey_range[0], vmax=grey_range[1], cmap="gray", format="png", origin="upper")
    return _encode_data_url("image/png", buffer)


def _render_plot(draw: Callable[..., None], *arguments: object, size: tuple[float, float] = (5.6, 2.6)) -> str:
    """Call `draw(axes, *arguments)` on a new figure of `size` inches, and return it as the data URL of an SVG."""
    buffer = io.BytesIO()
    with matplotlib.style.context(["default", _PLOT_STYLE]):
        figure = Figure(figsize=size, layout="constrained")
        draw(figure.subplots(), *arguments)
        figure.savefig(buffer, format="svg", metadata={"Date": None})
    return _encode_data_url("image/svg+xml", buffer)


def _encode_data_url(media_type: str, buffer: io.BytesIO) -> str:
    return f"data:{media_type};base64,{base64.b64encode(buffer.getvalue()).decode()}"
