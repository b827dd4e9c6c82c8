"""Draw the figure of docs/channels.md, and print the reprojection errors that the page quotes."""

from dataclasses import replace

import numpy as np
from figure_helpers import DOCS_DIRECTORY, get_central_slice
from matplotlib.figure import Figure

import ctvp
from ctvp.simulate import Experiment, simulate_scan

EXPERIMENT = Experiment(
    emission=True, channels=4, photons=100, self_absorption=1, views=60, rows=48, columns=96, centre=3.5, shift_jitter=3
)


def draw_figure(simulation, result):
    """Draw one column per channel: a projection, then the uncalibrated, calibrated and true central slices."""
    uncalibrated = ctvp.reconstruct(simulation.scan, calibrate="none")
    figure = Figure(figsize=(7.2, 6.4), layout="constrained")
    axes_grid = figure.subplots(4, len(result.channels), height_ratios=[1, 2, 2, 2])
    for column_axes, (name, volume) in zip(axes_grid.T, result.channels.items(), strict=True):
        true_volume = EXPERIMENT.photons * simulation.select_channel(name).compute_volume(volume.shape)
        slices = [get_central_slice(array) for array in (uncalibrated.channels[name], volume, true_volume)]
        column_axes[0].imshow(simulation.scan.channels[name][0], cmap="gray")
        column_axes[0].set_title(name)
        for axes, image in zip(column_axes[1:], slices, strict=True):
            axes.imshow(image, cmap="gray", vmin=0, vmax=0.8 * slices[-1].max())
    for axes, label in zip(axes_grid[:, 0], ("one view", "as recorded", "calibrated", "truth"), strict=True):
        axes.set_ylabel(label)
    for axes in axes_grid.flat:
        axes.set(xticks=[], yticks=[])
    figure.savefig(DOCS_DIRECTORY / "channels.png", dpi=80)


def main():
    simulation = simulate_scan(EXPERIMENT, seed=0)
    scan = simulation.scan
    joint_result = ctvp.reconstruct(scan)
    print(joint_result)
    summed_scan = replace(scan, projections=np.asarray(scan.projections))
    results = {
        "all four channels": joint_result,
        "Fe only": ctvp.reconstruct(scan, channels="Fe", method="fbp"),
        "K only": ctvp.reconstruct(scan, channels="K", method="fbp"),
        "sum of the channels": ctvp.reconstruct(summed_scan, signal="counts", method="fbp"),
    }
    for label, result in results.items():
        print(f"{label}: {simulation.residual(result.geometry):.3f} px")
    draw_figure(simulation, joint_result)


if __name__ == "__main__":
    main()
