"""The drawing of a divergent beam."""

from __future__ import annotations

import numpy as np
from matplotlib.axes import Axes

from ctvp.io.record import Record
from ctvp.report.figures import ACCENT_COLOUR, NEUTRAL_COLOUR, PRIMARY_COLOUR, apply_axes_style

_DIRECTION_NAMES = "columns", "rows"


def list_beam_directions(record: Record) -> dict[str, int]:
    """Return the arguments of `draw_beam` by description: none for a parallel beam, and one for a fan."""
    geometry = record.calibration.geometry
    names = _DIRECTION_NAMES[: geometry.is_divergent * min(geometry.detector_shape[0], 2)]
    return {f"The beam, across the {name}": direction for direction, name in enumerate(names)}


def draw_beam(axes: Axes, record: Record, direction: int) -> None:
    """Draw the source, the volume and the detector to scale, across the columns (`direction` 0) or the rows (1).

    Without stated distances the detector is drawn at the axis, and lengths are in its pixels.
    """
    calibration, geometry, scan = record.calibration, record.calibration.geometry, record.provenance
    distance = 1 / abs(geometry.perspective.mean())
    source = (geometry.source_u, geometry.source_v)[direction].mean()
    edges = np.array([-0.5, 0.5]) * geometry.detector_shape[1 - direction]
    magnification = (
        scan.source_to_detector / scan.source_to_axis if scan.source_to_axis and scan.source_to_detector else 1
    )
    pixel, unit = (1e3 * record.voxel_size / record.settings.bin, "mm") if record.voxel_size else (1.0, "pixels")

    detector_depth, detector_edges = (magnification - 1) * distance, source + (edges - source) * magnification
    beam = pixel * np.array([[-distance, detector_depth, detector_depth], [source, *detector_edges]])
    axes.fill(*beam, color=PRIMARY_COLOUR, alpha=0.12, linewidth=0)
    axes.plot(beam[0, :2], [pixel * source] * 2, "--", color=NEUTRAL_COLOUR, linewidth=0.8)
    axes.plot(*beam[:, 0], "o", color=ACCENT_COLOUR, label="source")
    axes.plot(*beam[:, 1:], color="0.15", linewidth=2.5, label="detector")

    # The volume is a cylinder about the axis. This is its outline as seen along the other direction of the detector.
    height, _, width = np.array(calibration.volume_shape) * record.settings.bin
    along_axis = abs(np.sin(geometry.roll.mean() + direction * np.pi / 2))
    phases = np.linspace(0, 2 * np.pi, 121)
    offsets = (np.sin(phases) * width * np.sqrt(1 - along_axis**2) + np.sign(np.sin(phases)) * height * along_axis) / 2
    centre = (geometry.shift_u, geometry.shift_v)[direction].mean()
    axes.fill(
        pixel * width / 2 * np.cos(phases), pixel * (centre + offsets), fill=False, color=PRIMARY_COLOUR, label="volume"
    )

    fan_degrees = np.rad2deg(np.ptp(np.arctan((edges - source) / distance)))
    axes.set_title(f"{fan_degrees:.1f} degrees across the {_DIRECTION_NAMES[direction]}")
    axes.set(xlabel=f"depth from the axis ({unit})", ylabel=unit)
    axes.set_aspect("equal", adjustable="datalim")
    axes.legend(loc="upper left", frameon=False, ncols=3, fontsize="small")
    apply_axes_style(axes)
