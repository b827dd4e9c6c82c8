"""Figures of the residual and of the cross-checks of a calibration."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from matplotlib.axes import Axes

from ctvp.array_types import Float64Array
from ctvp.geometry.pose import sort_views_by_angle
from ctvp.report.figures import (
    ACCENT_COLOUR,
    PRIMARY_COLOUR,
    apply_axes_style,
    compute_grey_range,
    draw_reference_line,
)
from ctvp.tomography.results import Calibration, CrossChecks

_MIN_IMAGE_ROW_COUNT = 6  # a view with fewer rows is plotted as a profile
_RESIDUAL_COLOUR_RANGE = 3.0  # standard deviations of the residual


def select_figures(checks: CrossChecks | None) -> dict[str, Callable[[Axes, Calibration, CrossChecks], None]]:
    """Return the drawing function of each figure for which `checks` has data, by the figure's description."""
    if not checks:
        return {}
    figures = (
        ("The residual of one row in every view", _draw_residual, checks.residual),
        ("A view and its mirrored opposite", _draw_opposite_views, checks.opposite_views),
        (
            "The shifts fitted to low frequencies, minus the result",
            _draw_low_frequency_shifts,
            checks.low_frequency_shift_differences,
        ),
        (
            "The difference in shift between the two halves of the rows",
            _draw_row_halves,
            checks.row_half_shift_differences,
        ),
    )
    return {description: draw for description, draw, data in figures if data.any()}


def _draw_residual(axes: Axes, calibration: Calibration, checks: CrossChecks) -> None:
    residual = checks.residual[sort_views_by_angle(calibration.nominal_angles, calibration.weights)]
    limit = _RESIDUAL_COLOUR_RANGE * float(residual.std())
    image = axes.imshow(residual.T, cmap="RdBu_r", vmin=-limit, vmax=limit, aspect="auto", interpolation="nearest")
    axes.figure.colorbar(image, ax=axes, label="residual / noise")
    axes.set_title(f"residual of one row: {checks.unexplained_fraction:.0%} of the detail unexplained", loc="left")
    axes.set(xlabel="view, sorted by angle", ylabel="binned column")


def _draw_opposite_views(axes: Axes, calibration: Calibration, checks: CrossChecks) -> None:
    view, mirrored = checks.opposite_views
    row_count, column_count = view.shape
    axes.set_title(f"opposite views: {checks.opposite_mismatch:.0%} mismatch", loc="left")
    if row_count < _MIN_IMAGE_ROW_COUNT:
        axes.plot(view[row_count // 2], color=PRIMARY_COLOUR, label="a view")
        axes.plot(mirrored[row_count // 2], color=ACCENT_COLOUR, label="its opposite, mirrored")
        axes.set(xlabel="binned column", ylabel="line integral")
        axes.legend(frameon=False)
        return apply_axes_style(axes)
    low, high = compute_grey_range(view)
    montage = np.hstack([view, mirrored, view - mirrored + (low + high) / 2])
    axes.imshow(montage, cmap="gray", vmin=low, vmax=high, interpolation="nearest")
    axes.set_xticks((np.arange(3) + 0.5) * column_count, ["a view", "opposite, mirrored", "difference"])
    axes.set_yticks([])


def _draw_low_frequency_shifts(axes: Axes, calibration: Calibration, checks: CrossChecks) -> None:
    shift_u, shift_v = checks.low_frequency_shift_differences.T
    _draw_differences(axes, calibration, "low-frequency fit minus the result", {"shift_u": shift_u, "shift_v": shift_v})


def _draw_row_halves(axes: Axes, calibration: Calibration, checks: CrossChecks) -> None:
    _draw_differences(
        axes,
        calibration,
        "one half of the rows minus the other",
        {"across the axis": checks.row_half_shift_differences},
    )


def _draw_differences(axes: Axes, calibration: Calibration, title: str, curves: dict[str, Float64Array]) -> None:
    """Plot up to two `curves` of per-view differences, in pixels, against the nominal angle."""
    order = sort_views_by_angle(calibration.nominal_angles, calibration.weights)
    angles = np.rad2deg(calibration.nominal_angles[order])
    for (label, values), colour in zip(curves.items(), (PRIMARY_COLOUR, ACCENT_COLOUR), strict=False):
        if values.any():
            axes.plot(angles, values[order], color=colour, linewidth=0.8, label=label)
    draw_reference_line(axes, 0)
    axes.set_title(title, loc="left")
    axes.set(xlabel="nominal angle (degrees)", ylabel="pixels")
    axes.legend(frameon=False)
    apply_axes_style(axes)
