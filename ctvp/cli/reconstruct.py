"""The `reconstruct` subcommand."""

from __future__ import annotations

import math
import time
from typing import Any

import click

from ctvp.cli import options
from ctvp.cli.console import log_to_console, print_message, print_output
from ctvp.devices import DEVICES
from ctvp.tomography.settings import (
    CALIBRATION_PARAMETERS,
    FILTERS,
    MAX_PITCH_DEGREES,
    METHODS,
    OVERRIDES,
    SIGNALS,
    THICKNESS_MODES,
)


def _parse_thickness(text: str) -> str | float:
    """Return `text` as a number if it is one. Any other text is validated by `Settings`."""
    try:
        return float(text)
    except ValueError:
        return text


@click.command(short_help="Calibrate a scan and reconstruct its volume.")
@click.argument("scan")
@options.add_output_option("RESULT.h5")
@click.option(
    "--calibrate",
    metavar="auto|none|LIST",
    help=f"The parameters to estimate: a comma-separated LIST from {', '.join(CALIBRATION_PARAMETERS)}. "
    "The default, auto, selects them from the data.",
)
@click.option(
    "--geometry", metavar="FILE", help="Start from a result, an exported table, IMOD's .xf or AreTomo's .aln."
)
@click.option(
    "--centre",
    type=float,
    metavar="COLUMN",
    help="The centre of rotation at which the search starts. With --calibrate none, it is used unchanged.",
)
@click.option(
    "--method",
    metavar="|".join(METHODS),
    help="A prior selected by cross-validation (the default), total variation, positivity alone, or FBP.",
)
@click.option("--filter", metavar="|".join(FILTERS), help="The filter of --method fbp. By default ramp, the sharpest.")
@click.option("--roi", metavar="Z0:Z1,Y0:Y1,X0:X1", help="Reconstruct only this box of the volume, as array indices.")
@click.option("--smoothing", type=float, metavar="X", help="Scale the volume's prior: 0.5 is sharper, 2 smoother.")
@click.option(
    "--positivity",
    metavar="|".join(OVERRIDES["positivity"]),
    help="Constrain the volume to be non-negative. By default that is tested on the data.",
)
@click.option("--stripes", metavar="|".join(OVERRIDES["stripes"]), help="Give off to remove no ring artefacts.")
@click.option("--background", metavar="|".join(OVERRIDES["background"]), help="Give off to subtract no background.")
@click.option("--signal", metavar="|".join(SIGNALS), help="What the frames measure. By default inferred from the data.")
@click.option("--delta-beta", type=float, metavar="X", help="Apply Paganin phase retrieval with this delta/beta ratio.")
@click.option("--energy", metavar="ENERGY", help="For --delta-beta: the energy, such as 20keV. By default the file's.")
@click.option(
    "--distance",
    metavar="LENGTH",
    help="For --delta-beta: the sample-to-detector distance, such as 20mm. By default the file's.",
)
@click.option("--bin", type=int, metavar="N", help="The binning factor: the edge of a voxel in detector pixels.")
@click.option(
    "--pitch",
    type=click.FloatRange(-MAX_PITCH_DEGREES, MAX_PITCH_DEGREES),
    metavar="DEGREES",
    help="For laminography: the nominal axis tilt toward the beam.",
)
@click.option(
    "--thickness",
    type=_parse_thickness,
    metavar="|".join([*THICKNESS_MODES, "PIXELS"]),
    help="The thickness of the volume for a flat sample, such as a lamella, a section or a film.",
)
@options.add_read_options
@click.option("--memory", metavar="SIZE", help="The memory limit, such as 4GB. By default a fraction of what is free.")
@click.option("--threads", type=int, metavar="N", help="The maximum number of threads. By default one for each CPU.")
@click.option("--device", type=click.Choice(DEVICES), help="Where to compute. cuda is experimental; auto is the CPU.")
@click.option("--scheduler", metavar="ADDRESS", help="Run the slabs on Dask: a scheduler's address or file.")
@click.option("--resume", is_flag=True, help="Continue an interrupted run of the same command.")
@options.overwrite
@options.quiet
def reconstruct(scan: str, output: str, quiet: bool, **arguments: Any) -> None:
    """Calibrate the geometry of SCAN and reconstruct its volume. Only -o is required.

    Flat samples, local tomography (truncated projections) and outlier views are detected from the data. Stripes, which
    cause ring artefacts, are removed, and intensity corrections are fitted where the data need them.

    SCAN is a file in one of the formats below, or a directory or quoted glob pattern with one file for each view.

    \b
      HDF5     Data Exchange, NXtomo, NXdata, ALS 8.3.2, HyperSpy,
               Berkeley and Velox EMD, and other layouts
      Images   TIFF, PNG, EDF, FITS*, MRC (.mrc, .st, .ali)
      Vendors  DigitalMicrograph (.dm3, .dm4), TIA (.ser), Zeiss* (.txrm, .xrm)
      Arrays   NumPy (.npy), MATLAB (.mat), Zarr* and OME-Zarr*

    Formats marked * need the `formats` extra.
    """
    start_time = time.perf_counter()
    from ctvp import api
    from ctvp.api.inputs import parse_memory_size
    from ctvp.api.result import get_record
    from ctvp.cli.allocator import tune_allocator
    from ctvp.report.formatting import format_duration
    from ctvp.report.summary import format_summary

    read_options = {name: arguments.pop(name) for name in options.READ_OPTIONS}
    arguments["pitch"] = math.radians(arguments["pitch"] or 0)
    with log_to_console(quiet):
        input_scan = api.read_scan(scan, **options.drop_unset(read_options))
        with tune_allocator(parse_memory_size(arguments["memory"]), input_scan.shape):
            result = api.reconstruct(input_scan, output=output, progress=not quiet, **options.drop_unset(arguments))
    for warning in result.warnings:
        print_message(f"warning: {warning}")
    if not quiet:
        extra_rows = [("Time", format_duration(time.perf_counter() - start_time)), ("Result", output)]
        print_output(format_summary(get_record(result), extra_rows=extra_rows))
