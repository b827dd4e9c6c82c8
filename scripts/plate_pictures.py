"""Run the examples in docs/tilt-series.md and docs/laminography.md, and draw their figures."""

import tempfile
from contextlib import chdir

import numpy as np
from figure_helpers import DOCS_DIRECTORY, get_central_slice, read_example_arguments, run_ctvp
from matplotlib.figure import Figure

import ctvp


def reconstruct_example(page_name):
    """Return the uncalibrated and calibrated volumes of the page's example, with the sample's normal along axis 0."""
    arguments = read_example_arguments(page_name, "reconstruct")
    with tempfile.TemporaryDirectory() as work_directory, chdir(work_directory):
        run_ctvp(*read_example_arguments(page_name, "simulate"))
        run_ctvp(*arguments, "-o", "calibrated.h5")
        run_ctvp(*arguments, "-o", "uncalibrated.h5", "--calibrate", "none", "-q")
        volumes = [np.array(ctvp.Result.load(name).volume) for name in ("uncalibrated.h5", "calibrated.h5")]
    normal_axis = np.argmin(volumes[1].shape)
    return [np.moveaxis(volume, normal_axis, 0) for volume in volumes]


def draw_figure(page_name):
    """Draw an in-plane slice and a cross-section of each volume."""
    uncalibrated, calibrated = reconstruct_example(page_name)
    layer_count, row_count, _ = calibrated.shape
    vmin, vmax = np.quantile(calibrated, [0.002, 0.998])
    figure = Figure(figsize=(7, 4.9), layout="constrained")
    axes_grid = figure.subplots(2, 2, height_ratios=(row_count, layer_count))
    volumes = {"--calibrate none": uncalibrated, "Calibrated": calibrated}
    for column_axes, (title, volume) in zip(axes_grid.T, volumes.items(), strict=True):
        first_layer = (len(volume) - layer_count) // 2
        cross_section = volume[max(first_layer, 0) : first_layer + layer_count, row_count // 2]
        for axes, image in zip(column_axes, (get_central_slice(volume), cross_section), strict=True):
            axes.imshow(image, cmap="gray", vmin=vmin, vmax=vmax)
            axes.set_axis_off()
        column_axes[0].set_title(title)
    figure.savefig(DOCS_DIRECTORY / f"{page_name}.png", dpi=90)


if __name__ == "__main__":
    draw_figure("tilt-series")
    draw_figure("laminography")
