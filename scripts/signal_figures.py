"""Draw the figures of docs/phase.md and docs/propagation.md from the scans that those pages simulate."""

import tempfile
from contextlib import chdir
from dataclasses import replace

import matplotlib as mpl
import numpy as np
from figure_helpers import DOCS_DIRECTORY, get_central_slice, read_example_arguments, run_ctvp
from matplotlib.figure import Figure
from PIL import Image

import ctvp
from ctvp.tomography.preprocessing.corrections import CorrectedRowReader
from ctvp.tomography.preprocessing.paganin import PaganinFilter
from ctvp.tomography.preprocessing.scan_statistics import estimate_scan_statistics

COLOUR_MAP = mpl.colormaps["gray"].with_extremes(bad="tab:red")


def simulate_example(page_name):
    """Run the page's `ctvp simulate` command in the current directory, and return the scan."""
    arguments = read_example_arguments(page_name, "simulate")
    run_ctvp(*arguments)
    return ctvp.read_scan(arguments[2])


def save_figure(page_name, projections, results):
    """Draw a column of two `projections`, then the central slices of two `results`. Both are keyed by title."""
    figure, path = Figure((8, 2.9), layout="constrained"), DOCS_DIRECTORY / f"{page_name}.png"
    slices = {title: get_central_slice(result.volume) for title, result in results.items()}
    axes = figure.subplot_mosaic([[title, *slices] for title in projections])
    for title, image in (projections | slices).items():
        vmin, vmax = np.nanquantile(image, [0.002, 0.998])
        axes[title].imshow(image, COLOUR_MAP, vmin=vmin, vmax=vmax, interpolation="nearest")
        axes[title].set_title(title, fontsize=10)
        axes[title].set_axis_off()
    figure.savefig(path, dpi=100)
    Image.open(path).convert("RGB").quantize(48).save(path, optimize=True)


def draw_phase_figure():
    scan = simulate_example("phase")
    unwrapped = estimate_scan_statistics(scan, "phase").corrections.scan.projections
    view = int(np.argmax([analysis.residue_fraction for analysis in unwrapped.analyses]))
    projections = {"Stored phase": np.angle(scan.projections[view]), "Delay": unwrapped[view : view + 1, :][0]}
    results = {"Uncalibrated": ctvp.reconstruct(scan, calibrate="none"), "Calibrated": ctvp.reconstruct(scan)}
    print(results["Calibrated"])
    save_figure("phase", projections, results)


def draw_propagation_figure():
    scan = simulate_example("propagation")
    result = ctvp.reconstruct(scan, delta_beta=200)
    print(result)
    corrections = estimate_scan_statistics(scan, None).corrections
    paganin_filter = PaganinFilter.from_optics(*result.settings.optics, scan.pixel_size)
    projections = {}
    for title, retrieval in (("As measured", None), ("Retrieved", paganin_filter)):
        reader = CorrectedRowReader(replace(corrections, retrieval=retrieval), slice(0, scan.shape[1]))
        line_integrals, _ = reader.read(slice(0, 1))
        projections[title] = -line_integrals[0]
    unfiltered = ctvp.reconstruct(scan, geometry=result, calibrate="none", method="fbp")
    save_figure("propagation", projections, {"Without --delta-beta": unfiltered, "With it": result})


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as work_directory, chdir(work_directory):
        draw_phase_figure()
        draw_propagation_figure()
