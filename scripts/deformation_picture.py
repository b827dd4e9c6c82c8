"""Run the example in docs/deformation.md, and draw its figure."""

import tempfile
from contextlib import chdir

import numpy as np
from figure_helpers import DOCS_DIRECTORY, get_central_slice, read_example_arguments, run_ctvp
from matplotlib.figure import Figure

import ctvp

OPTIONS = {"Rigid poses": ["--calibrate", "shift_u,shift_v"], "With the deformation": []}


def reconstruct_slices():
    with tempfile.TemporaryDirectory() as work_directory, chdir(work_directory):
        run_ctvp(*read_example_arguments("deformation", "simulate"))
        for options in OPTIONS.values():
            run_ctvp(*read_example_arguments("deformation", "reconstruct"), "--overwrite", *options)
            yield np.array(get_central_slice(ctvp.Result.load("result.h5").volume))


if __name__ == "__main__":
    figure, slices = Figure(figsize=(7, 3.8), layout="constrained"), list(reconstruct_slices())
    vmin, vmax = np.quantile(slices[-1], [0.002, 0.998])
    for axes, title, image in zip(figure.subplots(1, 2), OPTIONS, slices, strict=True):
        axes.imshow(image, cmap="gray", vmin=vmin, vmax=vmax)
        axes.set_title(title)
        axes.set_axis_off()
    figure.savefig(DOCS_DIRECTORY / "deformation.png", dpi=90)
