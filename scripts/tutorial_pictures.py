"""Reconstruct data/example.h5 as docs/getting-started.md does, and draw that page's pictures."""

from pathlib import Path

import h5py
import numpy as np
from matplotlib.figure import Figure

import ctvp

ROOT = Path(__file__).resolve().parents[1]
SCAN_PATH = ROOT / "data" / "example.h5"


def plot_slices(volumes: dict[str, np.ndarray]) -> Figure:
    """Return the central slice of each of `volumes`, titled by its key, on the grey scale of the last one."""
    slices = {title: volume[len(volume) // 2] for title, volume in volumes.items()}
    max_value = [*slices.values()][-1].max()
    figure = Figure(figsize=(8, 3.1), layout="constrained")
    for axes, (title, image) in zip(figure.subplots(1, len(slices)), slices.items(), strict=True):
        axes.imshow(image, cmap="gray", vmin=0, vmax=max_value, interpolation="nearest")
        axes.set_title(title)
        axes.set_axis_off()
    return figure


def plot_motion(result: ctvp.Result) -> Figure:
    """Return the estimated shifts and angle corrections of `result`, with bars of two standard errors."""
    geometry, errors = result.geometry, result.errors
    series = {
        "shift_u (pixels)": (geometry.shift_u, errors["shift_u"]),
        "shift_v (pixels)": (geometry.shift_v, errors["shift_v"]),
        "angle − nominal (°)": np.rad2deg([geometry.angles - result.nominal_angles, errors["angle"]]),
    }
    figure = Figure(figsize=(8, 4.8), layout="constrained")
    for axes, (label, (values, error)) in zip(figure.subplots(len(series), sharex=True), series.items(), strict=True):
        axes.errorbar(np.rad2deg(result.nominal_angles), values, 2 * error, fmt=".-", linewidth=0.5, elinewidth=1.2)
        axes.set_ylabel(label)
    axes.set_xlabel("Nominal angle (°)")
    return figure


def main() -> None:
    scan = ctvp.read_scan(SCAN_PATH)
    result = ctvp.reconstruct(scan)
    with h5py.File(SCAN_PATH) as file:
        true_volume = file["truth/volume"][()]
    volumes = {
        "FBP, no calibration": ctvp.reconstruct(scan, calibrate="none", method="fbp").volume,
        "ctvp reconstruct": result.volume,
        "Ground truth": true_volume,
    }
    plot_slices(volumes).savefig(ROOT / "docs" / "tutorial-slices.png", dpi=90)
    plot_motion(result).savefig(ROOT / "docs" / "tutorial-motion.png", dpi=90)


if __name__ == "__main__":
    main()
