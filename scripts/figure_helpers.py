"""Helpers for the scripts that draw the figures in docs/."""

import re
import shlex
from pathlib import Path

from ctvp.cli import run_command

DOCS_DIRECTORY = Path(__file__).resolve().parents[1] / "docs"


def read_example_arguments(page_name, subcommand):
    """Return the arguments, from `subcommand` on, of the first `ctvp SUBCOMMAND` line in docs/`page_name`.md."""
    text = (DOCS_DIRECTORY / f"{page_name}.md").read_text(encoding="utf-8").replace("\\\n", "")
    if not (match := re.search(rf"^ctvp ({subcommand} .*)", text, re.MULTILINE)):
        raise SystemExit(f"docs/{page_name}.md has no line that starts with `ctvp {subcommand}`.")
    return shlex.split(match[1], comments=True)


def run_ctvp(*arguments):
    """Run the command in this process, and exit if it fails."""
    if status := run_command(arguments):
        raise SystemExit(f"`ctvp {shlex.join(arguments)}` failed with exit status {status}.")


def get_central_slice(volume):
    return volume[len(volume) // 2]
