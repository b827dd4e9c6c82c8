"""Options shared by several subcommands."""

from __future__ import annotations

from collections.abc import Callable, Mapping

import click

Command = Callable[..., None]

# The arguments of `read_scan`, as name: (metavar, help).
READ_OPTIONS = {
    "angles": (
        "FILE|FIRST:LAST",
        "The angles in degrees: a file that lists them, an inclusive range, or the name of a motor or header keyword.",
    ),
    "flats": ("PATH", "Flat fields: a file, a directory, a quoted glob pattern, or FILE::/hdf5/path."),
    "darks": ("PATH", "Dark fields, in the same forms as --flats."),
    "axis": (
        "auto|vertical|horizontal|DEGREES",
        "The orientation of the rotation axis, by default inferred from the data. DEGREES is the initial tilt axis "
        "angle, from the vertical. With horizontal, the frames are rotated by 90 degrees on reading.",
    ),
    "rows": ("START:STOP", "Read only these detector rows."),
    "views": ("START:STOP:STEP", "Read only these projections, counted from 0, such as 0:180 or ::2."),
    "dataset": ("NAME", "The HDF5 dataset or entry, or the MATLAB variable, with the frames, if a file has several."),
    "order": ("projections|sinograms|AXES", "What each frame is, or the axes of the array, as in columns,views,rows."),
    "angle_units": ("degrees|radians", "The unit of the angles in a file that does not specify it."),
    "pixel_size": ("LENGTH", "The size of a detector pixel, such as 1.3um."),
    "source_to_axis": ("LENGTH", "For a cone or fan beam: the source's distance from the axis, such as 110mm."),
    "source_to_detector": (
        "LENGTH",
        "Its distance from the detector. By default both are the file's, or else the beam is found from the data.",
    ),
    "channels": ("NAME,NAME", "The channels to read, such as Fe,Zn. By default all."),
    "monitor": ("NAME|none", "The beam monitor that normalises the channels. By default the format's usual one."),
}

overwrite = click.option("--overwrite", is_flag=True, help="Replace an existing output. Inputs are never replaced.")
quiet = click.option("-q", "--quiet", is_flag=True, help="Print only warnings and errors.")


def add_output_option(metavar: str) -> Callable[[Command], Command]:
    """Return a decorator that adds the required option --output."""
    return click.option("-o", "--output", required=True, metavar=metavar, help="The file to write.")


def add_read_options(command: Command) -> Command:
    """Add an option to `command` for each entry of `READ_OPTIONS`."""
    for name, (metavar, help_text) in reversed(READ_OPTIONS.items()):
        command = click.option(f"--{name.replace('_', '-')}", metavar=metavar, help=help_text)(command)
    return command


def drop_unset[Value](options: Mapping[str, Value | None]) -> dict[str, Value]:
    """Return the `options` that are not None, so that the library's defaults apply to the others."""
    return {name: value for name, value in options.items() if value is not None}
