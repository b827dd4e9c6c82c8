"""Coded notes and warnings.

All wording lives in the catalogue modules of this package. A catalogue is an enumeration of templates::

    class ReadingNote(NoteTemplate):
        ROWS_CROPPED = "Only {row_count} rows are read."

    note = ReadingNote.ROWS_CROPPED.format(row_count=8)
    assert note.code == "rows_cropped" and ReadingNote.ROWS_CROPPED.matches(note)
"""

from __future__ import annotations

from collections.abc import Mapping
from enum import Enum, StrEnum


class Severity(StrEnum):
    """A note says what was inferred or corrected. A warning is a reason to check the input or the result."""

    NOTE = "note"
    WARNING = "warning"


class Diagnostic(str):
    """The text of a note or a warning, with a stable `code`, its `severity` and the `values` that it reports.

    It is a string, so that it prints and compares as its text. Logic must use `code` and `values` only.
    """

    code: str
    severity: Severity
    values: dict[str, object]

    def __new__(
        cls, text: str, code: str = "", severity: Severity = Severity.NOTE, values: Mapping[str, object] | None = None
    ) -> Diagnostic:
        diagnostic = super().__new__(cls, text)
        diagnostic.code, diagnostic.severity, diagnostic.values = code, severity, dict(values or {})
        return diagnostic


def to_diagnostic(message: str, severity: Severity) -> Diagnostic:
    """Return `message` as a diagnostic. Plain text, such as a user's own note, gets `severity` and an empty code."""
    return message if isinstance(message, Diagnostic) else Diagnostic(message, severity=severity)


class NoteTemplate(Enum):
    """Base of a catalogue of notes. A member's value is a format string, and its lower-case name is its code."""

    @property
    def code(self) -> str:
        return self.name.lower()

    @property
    def severity(self) -> Severity:
        return Severity.NOTE

    def format(self, **values: object) -> Diagnostic:
        """Return the diagnostic for these `values`, which are numbers or strings."""
        return Diagnostic(self.value.format(**values), self.code, self.severity, values)

    def matches(self, message: str) -> bool:
        """Return whether `message` was made from this template."""
        return isinstance(message, Diagnostic) and message.code == self.code


class WarningTemplate(NoteTemplate):
    """Base of a catalogue of warnings. Each names the likeliest cause first, and then one remedy."""

    @property
    def severity(self) -> Severity:
        return Severity.WARNING
