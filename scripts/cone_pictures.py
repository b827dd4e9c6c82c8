"""Draw docs/cone-beam.png. The arguments are the input and the output of the command in docs/cone-beam.md."""

import sys

import numpy as np
from figure_helpers import DOCS_DIRECTORY, get_central_slice
from matplotlib.figure import Figure

import ctvp


def main(scan_path, result_path):
    scan, result = ctvp.read_scan(scan_path, dataset="sinogram1200", angles="0:359.7"), ctvp.Result.load(result_path)
    geometries = {"FBP as a parallel beam": result.geometry.replace(source_distance=np.inf), "FDK": result.geometry}
    options = {"calibrate": "none", "method": "fbp", "bin": result.settings.bin}
    volumes = {name: ctvp.reconstruct(scan, geometry=value, **options).volume for name, value in geometries.items()}
    pictures = {title: get_central_slice(volume) for title, volume in (volumes | {"default": result.volume}).items()}
    figure, high = Figure(figsize=(12, 4.3), layout="constrained"), np.percentile(pictures["FDK"], 99.9)
    for axes, (title, picture) in zip(figure.subplots(1, 3), pictures.items(), strict=True):
        axes.imshow(picture, cmap="gray", vmin=-0.1 * high, vmax=high)
        axes.set_title(title)
        axes.set_axis_off()
    figure.savefig(DOCS_DIRECTORY / "cone-beam.png", dpi=90)


if __name__ == "__main__":
    main(*sys.argv[1:])
