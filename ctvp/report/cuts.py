"""The PNG preview: three orthogonal cuts through a volume, at one scale and in one grey range."""

from __future__ import annotations

from pathlib import Path
from typing import Any

import matplotlib.style
import numpy as np
from matplotlib.figure import Figure

from ctvp.array_types import Float32Array
from ctvp.io.record import Record
from ctvp.io.result_file import Volume, iter_slabs
from ctvp.report.figures import compute_grey_range
from ctvp.report.formatting import format_length

_MAX_CUT_SIZE = 600  # pixels along each side
_PANEL_INCHES, _MIN_PANEL_INCHES = 6.0, 1.5  # for the longest axis; and the least, so that a title fits
_LEFT_INCHES, _BOTTOM_INCHES, _TOP_INCHES, _COLOUR_BAR_INCHES = 0.75, 0.6, 0.8, 1.5


def extract_cuts(record: Record, volume: Volume) -> dict[str, Float32Array]:
    """Return the central cuts normal to z, y and x, by title. A flat sample is cut along its mid-plane.

    The volume is read once in slabs, as a cut across the slices would make all of a memory map resident.
    """
    stride, plane = -(-max(volume.shape) // _MAX_CUT_SIZE), record.calibration.sample_plane
    grids: list[Any] = list(np.broadcast_arrays(*np.indices(volume.shape, sparse=True)))
    indices: dict[str, list[Any]] = {}
    for axis, (name, size) in enumerate(zip("zyx", volume.shape, strict=True)):
        if plane and axis == 2 - plane.normal_axis and not record.calibration.roi:
            indices["mid-plane"] = [plane.extract_mid_plane(grid, record.settings.bin, stride) for grid in grids]
        else:
            indices[f"{name} = {size // 2}"] = [np.moveaxis(g, axis, 0)[size // 2, ::stride, ::stride] for g in grids]
    cuts, start = {title: np.empty(z.shape, np.float32) for title, (z, _, _) in indices.items()}, 0
    for slab in iter_slabs(volume):
        for title, (z, y, x) in indices.items():
            is_in_slab = (z >= start) & (z < start + len(slab))
            cuts[title][is_in_slab] = slab[z[is_in_slab] - start, y[is_in_slab], x[is_in_slab]]
        start += len(slab)
    return cuts


def write_preview(path: Path, record: Record, volume: Volume) -> None:
    """Write the cuts of `volume` side by side as a PNG, with voxel indices on the axes."""
    cuts, inches_per_voxel = extract_cuts(record, volume), _PANEL_INCHES / max(volume.shape)
    low, high = compute_grey_range(np.concatenate([cut.ravel() for cut in cuts.values()]))
    shapes = [np.delete(volume.shape, axis) for axis in range(3)]
    widths = [_LEFT_INCHES + max(shape[1] * inches_per_voxel, _MIN_PANEL_INCHES) for shape in shapes]
    height = max(max(shape[0] for shape in shapes) * inches_per_voxel, _MIN_PANEL_INCHES)
    size = np.array([sum(widths) + _COLOUR_BAR_INCHES, _BOTTOM_INCHES + height + _TOP_INCHES])
    with matplotlib.style.context("default"):
        figure = Figure(figsize=tuple(size), dpi=_MAX_CUT_SIZE / _PANEL_INCHES)
        for axis, ((title, cut), (row_count, column_count)) in enumerate(zip(cuts.items(), shapes, strict=True)):
            box = [sum(widths[:axis]) + _LEFT_INCHES, _BOTTOM_INCHES, widths[axis] - _LEFT_INCHES, height]
            axes = figure.add_axes(tuple(box / np.tile(size, 2)), anchor="N")
            extent = -0.5, column_count - 0.5, row_count - 0.5, -0.5
            image = axes.imshow(cut, cmap="gray", vmin=low, vmax=high, extent=extent, interpolation="nearest")
            row_name, column_name = np.delete(list("zyx"), axis)
            axes.set(title=title, xlabel=column_name, ylabel=row_name)
            axes.locator_params(nbins="auto", integer=True, min_n_ticks=1)
        box = [sum(widths) + 0.25, _BOTTOM_INCHES, 0.15, height]
        figure.colorbar(image, figure.add_axes(tuple(box / np.tile(size, 2))), label=record.quantity)
        scan_name = Path(record.provenance.name).name.encode("ascii", "backslashreplace").decode()
        voxel_size = f", voxels of {format_length(record.voxel_size)}" if record.voxel_size else ""
        figure.suptitle(f"{scan_name}: {record.calibration.verdict.grade}{voxel_size}", parse_math=False)
        figure.savefig(path, format="png")
