"""The `simulate` subcommand."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from ctvp.cli import options
from ctvp.cli.console import print_output

if TYPE_CHECKING:
    from ctvp.simulate import Experiment

_PHANTOM_NAMES = (
    "grains (the default), shepp-logan, pillar, blobs, disc, clouds, cloudy-pillar, faint-texture, capillary, immersed"
)
_FLAT_SAMPLE_MODES = (
    "tilt-series (by default 41 views of 128 rows from -60 to 60 degrees, with no flats) "
    "or laminography (a full rotation at a pitch of 30 degrees)"
)
# The options whose defaults below also apply to a flat sample.
_MISALIGNMENT_OPTIONS = ("centre", "shift_jitter", "angle_jitter")
# Defaults that apply when the option in the key is given.
_CONDITIONAL_DEFAULTS = {
    "phase": {"attenuation": 8.0, "ramps": 3.0},
    "delta_beta": {"attenuation": 0.02},
    "source_distance": {"span": 2 * math.pi},
}

# name: (type, metavar, default, help). None selects the default of `Experiment`, which has no misalignment.
# Values with the metavar DEG are converted to radians.
_EXPERIMENT_OPTIONS: dict[str, tuple[type, str, float | None, str]] = {
    "phantom": (str, "NAME|FILE", None, f"{_PHANTOM_NAMES}, or a phantom file."),
    "plate": (str, "KIND", None, f"Simulate a flat sample instead: {_FLAT_SAMPLE_MODES}."),
    "thickness": (float, "PX", None, "The flat sample's thickness. By default a quarter of the frame's shorter side."),
    "slope": (float, "DEG", None, "The flat sample's slope about the tilt axis; in laminography, about y."),
    "slope_about_x": (float, "DEG", None, "The flat sample's slope about x."),
    "views": (int, "N", 120, "The number of projections."),
    "rows": (int, "N", 80, "The number of detector rows."),
    "columns": (int, "N", 128, "The number of detector columns."),
    "radius": (float, "PX", None, "The sample's radius. By default a third of the columns."),
    "half_height": (float, "PX", None, "Half of the sample's height. By default a third of the rows."),
    "first_angle": (float, "DEG", None, "The angle of the first view."),
    "span": (float, "DEG", 180, "The angular range of the views. With --source-distance the default is 360."),
    "photons": (float, "N", 10000, "Counts per pixel in the open beam; inf for no noise."),
    "centre": (float, "PX", 3.5, "The offset of the centre of rotation from the middle column."),
    "shift_jitter": (float, "PX", 1.5, "The standard deviation of each view's shifts."),
    "angle_jitter": (float, "DEG", 0.3, "The standard deviation of each view's angle."),
    "tilt_jitter": (float, "DEG", None, "The standard deviation of each view's roll and pitch."),
    "axis_roll": (float, "DEG", None, "The axis tilt in the plane of the detector (the tilt axis angle)."),
    "pitch": (float, "DEG", None, "The axis tilt toward the beam."),
    "source_distance": (float, "PX", None, "Simulate a cone or fan beam, with the source this far from the axis."),
    "source_u": (float, "PX", None, "With --source-distance: the central ray's offset from the middle column."),
    "source_v": (float, "PX", None, "With --source-distance: the central ray's offset from the middle row."),
    "scale_jitter": (float, "FRACTION", None, "The standard deviation of each view's magnification."),
    "drift": (float, "PX", None, "The amplitude of a slow drift with jumps."),
    "flicker": (float, "FRACTION", None, "The variation of the beam intensity between views."),
    "background": (float, "X", None, "A constant added to every line integral."),
    "stripes": (float, "FRACTION", None, "Each column's change of gain since the flats; it causes ring artefacts."),
    "dead_pixels": (float, "FRACTION", None, "The fraction of pixels that do not respond."),
    "zingers": (float, "FRACTION", None, "The fraction of readings that are bright outliers."),
    "ruined": (float, "FRACTION", None, "The fraction of views that are outliers: blocked or lost."),
    "dark_views": (int, "N", None, "The number of views at the highest tilts that receive almost no beam."),
    "scintillator": (float, "PX", None, "The width of the scintillator's blur, which affects signal and noise."),
    "read_noise": (float, "N", 1, "The camera's white noise, in counts."),
    "hardening": (float, "FRACTION", None, "Beam hardening: the spread of the attenuation over the spectrum."),
    "beam_drift": (float, "FRACTION", None, "A smooth change of the beam profile since the flats, new in each view."),
    "deformation": (float, "PX", None, "The largest displacement of a part of the sample during the scan."),
    "doming": (float, "PX", None, "With --plate: how far its middle rises during the scan, relative to the edge."),
    "thinning": (float, "FRACTION", None, "With --plate: the fraction of its thickness that it loses."),
    "swelling": (float, "FRACTION", None, "The growth of a phantom across the axis; negative for shrinkage."),
    "self_absorption": (float, "X", None, "With --emission: the attenuation of the emitted light toward one side."),
    "beam_absorption": (float, "X", None, "With --emission: the attenuation of the incident beam."),
    "channels": (int, "N", None, "With --emission: the number of elements. Only the first, 10x as dense, absorbs."),
    "attenuation": (float, "X", None, "The central line integral: 1, or 8 with --phase, or 0.02 with --delta-beta."),
    "phase": (str, "FORM", None, "Simulate ptychographic projections, not counts: complex, wrapped or unwrapped."),
    "ramps": (float, "RAD", None, "With --phase: the standard deviation of the ramps across a frame. By default 3."),
    "vortices": (float, "FRACTION", None, "With --phase: the fraction of views with a pair of phase vortices."),
    "unlit": (int, "PX", None, "With --phase: the maximum width of the unilluminated border."),
    "delta_beta": (float, "X", None, "Simulate propagation-based phase contrast for this delta/beta ratio."),
    "energy": (str, "ENERGY", None, "With --delta-beta: the beam energy. By default 20keV."),
    "distance": (str, "LENGTH", None, "With --delta-beta: the sample-to-detector distance. By default 20mm."),
    "pixel_size": (str, "LENGTH", None, "With --delta-beta: the size of a detector pixel. By default 1um."),
}


def _add_experiment_options(command: options.Command) -> options.Command:
    """Add an option to `command` for each entry of `_EXPERIMENT_OPTIONS`."""
    for name, (value_type, metavar, default, help_text) in reversed(_EXPERIMENT_OPTIONS.items()):
        flag = f"--{name.replace('_', '-')}"
        option = click.option(
            flag, type=value_type, metavar=metavar, default=default, show_default=True, help=help_text
        )
        command = option(command)
    return command


@click.command(short_help="Simulate a misaligned scan of a phantom, with its ground truth.")
@options.add_output_option("SCAN.h5")
@_add_experiment_options
@click.option("--emission", is_flag=True, help="Count the photons that the sample emits. There are no flats or darks.")
@click.option("--dose-symmetric", is_flag=True, help="Acquire and store the views from the middle angle outward.")
@click.option("--seed", type=int, default=0, show_default=True, metavar="N", help="The random seed.")
@options.overwrite
@options.quiet
def simulate(
    output: str, emission: bool, dose_symmetric: bool, seed: int, overwrite: bool, quiet: bool, **arguments: Any
) -> None:
    """Write a misaligned scan of a phantom or a flat sample as a Data Exchange file that includes the true poses.

    A tilt series may instead be written as NAME.mrc, with NAME.rawtlt and NAME_truth.h5 next to it.
    """
    from ctvp.simulate import simulate_scan, write_simulation
    from ctvp.simulate.writing import resolve_output_paths

    experiment = _build_experiment(arguments, emission=emission, dose_symmetric=dose_symmetric)
    _, *sidecar_paths = resolve_output_paths(experiment, output, overwrite=overwrite)
    simulation = simulate_scan(experiment, seed)
    write_simulation(simulation, output, overwrite=overwrite)
    if quiet:
        return
    view_count, row_count, column_count = simulation.scan.shape
    axis = f"the axis at column {(column_count - 1) / 2 + experiment.centre:g}"
    if experiment.axis_roll:
        axis += f", tilted by {math.degrees(experiment.axis_roll):g} degrees from the vertical"
    print_output(f"Wrote {output}: {view_count} views of {row_count} x {column_count} pixels, with {axis}.")
    if sidecar_paths:
        print_output(f"Its angles are in {sidecar_paths[0].name}, and its ground truth in {sidecar_paths[1].name}.")
    if pitch := math.degrees(experiment.pitch):
        print_output(f"The file does not store the pitch: reconstruct it with --pitch {pitch:g}.")
    if experiment.delta_beta:
        print_output(f"Reconstruct it with --delta-beta {experiment.delta_beta:g}.")
    elif experiment.phase == "unwrapped":
        print_output("Reconstruct it with --signal phase.")


def _build_experiment(arguments: dict[str, Any], **flags: bool) -> Experiment:
    """Return the `Experiment` for the values of `_EXPERIMENT_OPTIONS` in `arguments` and the boolean `flags`."""
    from ctvp.io.optics import parse_optics
    from ctvp.io.readers.lengths import parse_pixel_size
    from ctvp.simulate import Experiment

    energy, distance = parse_optics(arguments["energy"], arguments["distance"])
    pixel_size = arguments["pixel_size"] and parse_pixel_size(arguments["pixel_size"])
    optics = {"energy": energy, "distance": distance, "pixel_size": pixel_size}
    values: dict[str, Any] = options.drop_unset(arguments | optics)
    is_flat_sample = "plate" in values
    get_source = click.get_current_context().get_parameter_source
    for name in list(values):
        if is_flat_sample and name not in _MISALIGNMENT_OPTIONS and get_source(name) == ParameterSource.DEFAULT:
            del values[name]
        elif _EXPERIMENT_OPTIONS[name][1] == "DEG":
            values[name] = math.radians(values[name])
    for name in _CONDITIONAL_DEFAULTS.keys() & values.keys():
        defaults = _CONDITIONAL_DEFAULTS[name].items()
        values |= {key: value for key, value in defaults if get_source(key) == ParameterSource.DEFAULT}
    values |= flags
    return Experiment.of_plate(**values) if is_flat_sample else Experiment(**values)
