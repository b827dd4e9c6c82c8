"""Draw docs/volume.png: two measured scans by FBP, by TV and by default. CTVP_DATA_DIR locates the public data."""

import os
import warnings
from pathlib import Path

import numpy as np
from figure_helpers import DOCS_DIRECTORY, get_central_slice
from matplotlib.figure import Figure

import ctvp

SECTION_THICKNESS = 9  # slices


def extract_section(volume, fbp):
    """Return the mean of the slices parallel to a flat sample in which `fbp` has the most contrast."""
    contrast = np.median(np.abs(fbp - np.median(fbp)), axis=(0, 2))
    first = np.convolve(contrast, np.ones(SECTION_THICKNESS), "valid").argmax()
    return volume[:, first : first + SECTION_THICKNESS].mean(axis=1)


def compute_pictures(path):
    """Return a picture of the scan at `path` for each method, by title."""
    scan = ctvp.read_scan(path)
    result = ctvp.reconstruct(scan)
    fbp, tv = (ctvp.reconstruct(scan, geometry=result, calibrate="none", method=name).volume for name in ("fbp", "tv"))
    volumes = {"--method fbp": fbp, "--method tv": tv, "default": result.volume}
    return {
        title: extract_section(volume, fbp) if len(volume) > 1 else get_central_slice(volume)
        for title, volume in volumes.items()
    }


def main():
    warnings.simplefilter("ignore", ctvp.CtvpWarning)
    figure = Figure(figsize=(12, 8.4), layout="constrained")
    for row, name in zip(figure.subplots(2, 3), ("vesicle.mrc", "RealDataDend.mat"), strict=True):
        pictures = compute_pictures(Path(os.environ["CTVP_DATA_DIR"], "scans", name))
        low, high = np.percentile(pictures["--method fbp"], [1, 99])
        for axes, (title, picture) in zip(row, pictures.items(), strict=True):
            axes.imshow(picture, cmap="gray", vmin=low, vmax=high)
            axes.set_title(title)
            axes.set_axis_off()
    figure.savefig(DOCS_DIRECTORY / "volume.png", dpi=100)


if __name__ == "__main__":
    main()
