"""The `batch` subcommand."""

from __future__ import annotations

import math
from collections import Counter
from pathlib import Path
from typing import Any

import click

from ctvp.cli import options
from ctvp.cli.console import log_to_console, print_output
from ctvp.cli.reconstruct import reconstruct
from ctvp.errors import InputError

_REDEFINED_PARAMETERS = "scan", "output", "scheduler", "resume", "overwrite"


@click.command(
    short_help="Reconstruct many scans, and summarise them in a table and a page.",
    params=[parameter for parameter in reconstruct.params if parameter.name not in _REDEFINED_PARAMETERS],
)
@click.argument("scans", metavar="SCAN...", nargs=-1, required=True)
@click.option("-o", "--output", required=True, metavar="DIRECTORY", help="The directory to write.")
@click.option("--plots", is_flag=True, help="Include the plots in every report, not only in those with warnings.")
@click.option("--scheduler", metavar="ADDRESS", help="Run whole scans on Dask: a scheduler's address or file.")
@click.option("--overwrite", is_flag=True, help="Reconstruct every scan again. Inputs are never replaced.")
@click.option("--resume", is_flag=True, help="With --overwrite: replace only results of other options or inputs.")
def batch(
    scans: tuple[str, ...], output: str, plots: bool, scheduler: str | None, quiet: bool, **arguments: Any
) -> None:
    """Reconstruct each SCAN as DIRECTORY/STEM.h5, with the options of `ctvp reconstruct`.

    A scan that fails does not stop the others, but the exit status is then 2. Repeat the command to skip the finished
    scans and resume an interrupted one. DIRECTORY/index.html lists the results with the worst first, and links to their
    reports. DIRECTORY/summary.csv has one row for each scan.
    """
    from ctvp.api.batch.runner import run_batch
    from ctvp.cli.allocator import tune_allocator

    arguments["pitch"] = math.radians(arguments["pitch"] or 0)
    with log_to_console(quiet):
        entries = run_batch(
            scans,
            output,
            plots=plots,
            scheduler=scheduler,
            progress=not quiet,
            options=options.drop_unset(arguments),
            open_context=tune_allocator,
            starts_processes=True,
        )
    grade_counts, page = Counter(entry.grade for entry in entries), Path(output, "index.html")
    if not quiet:
        print_output(f"{', '.join(f'{count} {grade}' for grade, count in grade_counts.most_common())}. See {page}.")
    if failure_count := grade_counts["failed"]:
        raise InputError(f"{failure_count} of {len(entries)} scans failed. The causes are above, and in {page}.")
