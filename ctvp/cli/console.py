"""Output of the command to the terminal."""

from __future__ import annotations

import logging
import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager

from ctvp.errors import CtvpWarning

_CONTROL_CHARACTER = re.compile(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]")


def print_output(text: str) -> None:
    """Print `text` on standard output."""
    print(_escape_control_characters(text), flush=True)


def print_message(text: str) -> None:
    """Print a note, a warning or an error on standard error."""
    print(_escape_control_characters(text), file=sys.stderr, flush=True)


def _escape_control_characters(text: str) -> str:
    """Escape all control characters but newline, so that file names and metadata cannot inject terminal commands."""
    return _CONTROL_CHARACTER.sub(lambda match: ascii(match[0])[1:-1], text)


class _ConsoleHandler(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        print_message(
            f"{record.levelname.lower() if record.levelno >= logging.WARNING else 'note'}: {record.getMessage()}"
        )


@contextmanager
def log_to_console(quiet: bool) -> Iterator[None]:
    """Print the log records of ctvp inside the context, omitting the notes if `quiet`.

    `CtvpWarning` is suppressed, as the caller prints the warnings of the result.
    """
    logger, handler = logging.getLogger("ctvp"), _ConsoleHandler()
    previous_level = logger.level
    logger.addHandler(handler)
    logger.setLevel(logging.WARNING if quiet else logging.INFO)
    try:
        with warnings.catch_warnings(action="ignore", category=CtvpWarning):
            yield
    finally:
        logger.removeHandler(handler)
        logger.setLevel(previous_level)
