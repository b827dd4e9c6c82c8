"""Figures of a fitted deformation: its size against time, and its field."""

from __future__ import annotations

from functools import partial

import numpy as np
from matplotlib.axes import Axes

from ctvp.geometry.deformation import Deformation
from ctvp.report.figures import PRIMARY_COLOUR, apply_axes_style

_MIN_WEIGHT = 0.1  # of the mean along a line of sight; the field is extrapolated where the sample has less detail


def _draw_amplitude(axes: Axes, deformation: Deformation) -> None:
    axes.plot(deformation.compute_amplitudes()[np.argsort(deformation.times)], color=PRIMARY_COLOUR)
    axes.set_title("displacement from the mean shape", loc="left")
    axes.set(xlabel="view, in the order of acquisition", ylabel="pixels rms", ylim=(0, None))
    apply_axes_style(axes)


def _draw_field(axes: Axes, deformation: Deformation, sight_axis: int) -> None:
    """Draw the motion over the whole scan, averaged along the lattice's axis nearest to the coordinate `sight_axis`."""
    change = deformation.courses[deformation.times.argmax()] - deformation.courses[deformation.times.argmin()]
    values = np.hstack([deformation.knots, np.tensordot(change, deformation.compute_relative_fields(), 1)])
    lattice_axis = int(np.abs(deformation.steps[:, sight_axis]).argmax())
    weights, shown = deformation.weights + np.finfo(float).tiny, [axis for axis in range(3) if axis != sight_axis]
    totals = weights.sum(axis=lattice_axis)
    sums = np.sum(values.reshape(*weights.shape, -1) * weights[..., None], axis=lattice_axis)
    points, motions = np.hsplit((sums / totals[..., None])[totals > _MIN_WEIGHT * totals.mean()], 2)
    arrows = axes.quiver(*points.T[shown], *motions.T[shown], np.linalg.norm(motions, axis=1), angles="xy")
    axes.figure.colorbar(arrows, ax=axes, label="pixels")
    axes.set_title(f"motion, seen along {'xyz'[sight_axis]}", loc="left")
    axes.set(xlabel=f"{'xyz'[shown[0]]} (pixels)", ylabel=f"{'xyz'[shown[1]]} (pixels)")
    axes.set_aspect("equal", "datalim")
    axes.margins(0.1)
    apply_axes_style(axes)


FIGURES = {"The size of the deformation against time": _draw_amplitude} | {
    f"The deformation, seen along {name}": partial(_draw_field, sight_axis=axis) for axis, name in enumerate("xyz")
}
