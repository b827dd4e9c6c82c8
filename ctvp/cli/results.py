"""The subcommands that inspect and convert files: `info`, `export` and `report`."""

from __future__ import annotations

import json
from typing import Any

import click

from ctvp.cli import options
from ctvp.cli.console import print_output


@click.command(short_help="Describe a scan or a result.")
@click.argument("file")
@click.option("--json", "as_json", is_flag=True, help="Print JSON instead of text.")
@options.add_read_options
def info(file: str, as_json: bool, **read_options: Any) -> None:
    """Describe the contents of FILE, a scan or a result, and what was inferred about it."""
    from ctvp.api.describe import describe_file

    description, text = describe_file(file, **options.drop_unset(read_options))
    print_output(json.dumps(description, indent=2) if as_json else text)


@click.command(short_help="Write the poses, the aligned projections or the volume for other programs.")
@click.argument("result")
@click.option("--table", metavar="FILE.csv", help="The pose of every view, which `reconstruct --geometry` can read.")
@click.option("--imod", metavar="STEM", help="IMOD's STEM.xf and STEM.tlt.")
@click.option("--aln", metavar="FILE.aln", help="AreTomo's alignment file, with the local motion.")
@click.option("--relion", metavar="DIRECTORY", help="RELION 5's tomograms.star and tilts, with the local motion.")
@click.option("--warp", metavar="FILE.xml", help="Warp's alignment of a tilt series, with the local motion.")
@click.option("--nabu", metavar="FILE.txt", help="nabu's table of the raw frames' shifts, with FILE.tlt.")
@click.option("--astra", metavar="FILE.txt|npy", help="ASTRA's parallel3d_vec vectors.")
@click.option("--aligned", metavar="FILE.nx|tif|mrc", help="The aligned line integrals, as NXtomo, TIFF or MRC.")
@click.option("--volume", metavar="FILE.tif|mrc|ome.zarr", help="The volume, as TIFF, MRC or an OME-Zarr pyramid.")
@click.option("--dtype", metavar="float32|uint16|uint8", default="float32", help="The type of the volume's values.")
@click.option("--preview", metavar="FILE.png", help="A picture of three cuts through the volume.")
@click.option("--halves", metavar="STEM", help="STEM_even.mrc and STEM_odd.mrc, from half the views, for denoisers.")
@click.option("--memory", metavar="SIZE", help="The memory limit for the volume, its preview and halves, such as 4GB.")
@click.option("--scan", metavar="PATH", help="The new path of the scan, if it has moved.")
@click.option("--flats", metavar="PATH", help="The new path of separate flat fields, if they have moved.")
@click.option("--darks", metavar="PATH", help="The new path of separate dark fields, if they have moved.")
@options.overwrite
@options.quiet
def export(
    result: str,
    dtype: str,
    memory: str | None,
    scan: str | None,
    flats: str | None,
    darks: str | None,
    overwrite: bool,
    quiet: bool,
    **outputs: str,
) -> None:
    """Write parts of RESULT for other programs. Every output lists the views in the order of the scan."""
    if not options.drop_unset(outputs):
        raise click.UsageError(
            "Name at least one output: --table, --imod, --aln, --relion, --warp, --nabu, --astra, --aligned, "
            "--volume, --preview or --halves."
        )
    from ctvp.api.result import Result, get_record
    from ctvp.io.aligned import read_source_scan

    loaded_result = Result.load(result)
    new_paths = options.drop_unset({"path": scan, "flats": flats, "darks": darks})
    source_scan = read_source_scan(get_record(loaded_result), **new_paths) if new_paths else None
    messages = loaded_result.export(**outputs, dtype=dtype, memory=memory, scan=source_scan, overwrite=overwrite)
    if not quiet:
        print_output("\n".join(messages))


@click.command(short_help="Write an HTML report on a result.")
@click.argument("result")
@options.add_output_option("REPORT.html")
@options.overwrite
@options.quiet
def report(result: str, output: str, overwrite: bool, quiet: bool) -> None:
    """Write a self-contained HTML page with the verdict, slices, poses, excluded views and resolution of RESULT."""
    from ctvp.api import Result

    Result.load(result).report(output, overwrite=overwrite)
    if not quiet:
        print_output(f"Wrote {output}.")
