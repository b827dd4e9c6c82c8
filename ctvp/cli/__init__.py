"""The `ctvp` command. It only parses arguments and prints, and each subcommand imports the library when it runs."""

from __future__ import annotations

import gc
import os
import signal
import sys
from collections.abc import Sequence
from typing import NoReturn

import click

from ctvp import __version__
from ctvp.cli.batch import batch
from ctvp.cli.console import print_message
from ctvp.cli.reconstruct import reconstruct
from ctvp.cli.results import export, info, report
from ctvp.cli.simulate import simulate
from ctvp.errors import InputError

_GC_THRESHOLD = 20_000  # at Python's default, garbage collection takes a tenth of the import time
_EXIT_INVALID_INPUT = 2
_EXIT_SIGNAL_BASE = 128
# ctvp has its own thread pool, with which the spinning threads of BLAS and OpenMP would compete.
_ENVIRONMENT_DEFAULTS = {"OPENBLAS_NUM_THREADS": "1", "MKL_NUM_THREADS": "1", "OMP_WAIT_POLICY": "passive"}


@click.group(
    commands=[reconstruct, batch, info, simulate, export, report],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 110},
    epilog="To try it: ctvp simulate -o scan.h5 && ctvp reconstruct scan.h5 -o result.h5",
)
@click.version_option(__version__, message="ctvp %(version)s")
def command() -> None:
    """Align the projections of a parallel-beam or cone-beam scan, without fiducials, and reconstruct its volume."""


def run_command(arguments: Sequence[str] | None = None) -> int:
    """Run the command with `arguments`, by default those of the process, and return its exit status."""
    try:
        return command.main(arguments, "ctvp", standalone_mode=False) or 0
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except InputError as error:
        _print_error(f"error: {error}", error)
        return _EXIT_INVALID_INPUT
    except MemoryError as error:
        _print_error("error: Out of memory. Give a smaller --memory, or use --bin or --rows.", error)
        return 1
    except click.Abort as abort:
        cause = abort.__cause__ or abort
        if isinstance(cause, EOFError):  # click treats it as Ctrl-D at a prompt, but ctvp never prompts
            raise cause from None
        _print_error("Interrupted. No output was left half-written.", cause)
        return _EXIT_SIGNAL_BASE + (signal.SIGTERM if isinstance(cause, _Terminated) else signal.SIGINT)


def main() -> NoReturn:
    """Configure the process, run the command and exit."""
    for variable, value in _ENVIRONMENT_DEFAULTS.items():
        os.environ.setdefault(variable, value)
    signal.signal(signal.SIGTERM, _handle_sigterm)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # a file name may contain any bytes
    gc.set_threshold(_GC_THRESHOLD)
    exit_status = run_command()
    gc.freeze()  # avoids a collection of all numba objects at exit
    sys.exit(exit_status)


class _Terminated(KeyboardInterrupt):
    """Raised on SIGTERM, as sent by batch systems, so that it triggers the same clean-up as Ctrl-C."""


def _handle_sigterm(signal_number: int, frame: object) -> NoReturn:
    raise _Terminated


def _print_error(message: str, error: BaseException) -> None:
    """Print `message` and the notes attached to `error` on standard error."""
    for line in (message, *getattr(error, "__notes__", ())):
        print_message(line)
