"""Decoding of text files, and parsing of the tables and numbers that users and spreadsheets save in any locale."""

from __future__ import annotations

import csv
import json
import math
import re
import unicodedata
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

from ctvp.diagnostics.reading import ReadingNote
from ctvp.errors import InputError

MAX_TEXT_BYTES = 2**25
MAX_VALUE_COUNT = 2 * 10**6
_BLOCK_BYTES = 2**16
_MAX_SCORED_CELLS = 2000  # per row, when choosing the delimiter
_DELIMITERS = "\t;|, "  # in order of preference, for equal scores

_CONTROL_CHARACTER = re.compile("[\0-\x08\x0e-\x19\x1c-\x1f]")
_TYPOGRAPHIC_REPLACEMENTS = str.maketrans(
    dict.fromkeys("\u2212\u2012\u2013\u2014\u2010\u2011", "-")
    | dict.fromkeys("\u201c\u201d\u201e", '"')
    | dict.fromkeys("\ufeff\u200b\u200e\u200f\u2060\u061c\xad\x1a", "")
    | {"\xba": "°", "\u02da": "°", "\u2019": "'", "\u066b": ","}
)
_COMMENT_PREFIX = re.compile(r"""["']?\s*(?:#|%|//|!)+""")
_INLINE_COMMENT = re.compile(r"\s(?:#(?:\s|[a-z])|//)")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?]|##+$)")
_SEPARATOR_LINE = re.compile(r'"?sep=.?"?[,;\t]*|[-=+|: \t]{3,}', re.IGNORECASE)
_PLAIN_NUMBER = re.compile(r"-?[0-9]{1,20}(?:\.[0-9]{1,30})?(?:e[-+]?[0-9]{1,2})?")
_LOCALISED_NUMBER = re.compile(
    r"'?(?P<sign>[-+]?) ?(?P<digits>[.,]?\d[\d.,' ]{0,400}?)(?:[ed](?P<exponent>[-+]?\d{1,4}))?"
    r" ?(?:°|deg(?:rees?)?|rad(?:ians?)?|px)?",
    re.IGNORECASE,
)
_ACCOUNTING_NEGATIVE = re.compile(r"^\(([\d.,]+)\)$|^([\d.,]+)-$")  # (1.5) and 1.5-
_MALFORMED_NUMBER = re.compile(
    r"|[-+]?(?:[\d.,]+(?:[^\s\d.,][\d.,]*)?|nan|inf(?:inity)?)|n/?a|none|null|#\S+", re.IGNORECASE
)
_DIGITS_BY_DECIMAL_MARK = {
    mark: re.compile(rf"(\d*|[1-9]\d{{0,2}}(?:[{separator}' ]\d{{3}})+)(?:[{mark}](\d*))?")
    for mark, separator in (".,", ",.")
}
_REPEATED_MARK = re.compile(r"[-+]?\d+([.,])\d+(?:\1\d+)+")  # 1.234.567
_DEGREE_WORDS = {"°", "deg", "degs", "degree", "degrees", "grad", "degré", "degrés", "grados", "gradi", "度"}
_RADIAN_WORDS = {"rad", "rads", "radian", "radians"}


def read_text(path: Path) -> str:
    """Return the decoded content of `path`. Raise InputError if it is unreadable, binary or too large."""
    try:
        with path.open("rb") as file:  # in blocks, as one read would allocate MAX_TEXT_BYTES for any file
            data = b"".join(islice(iter(lambda: file.read(_BLOCK_BYTES), b""), MAX_TEXT_BYTES // _BLOCK_BYTES + 1))
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}. Check its path and permissions.") from None
    if data.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path} is a workbook or an archive, not text. Save the sheet as CSV.")
    if not is_text(data[:4096]):
        raise InputError(f"{path} is not a text file. Give plain text or CSV.")
    if len(data) > MAX_TEXT_BYTES:
        raise InputError(f"{path} is larger than the limit for text, {MAX_TEXT_BYTES >> 20} MiB. Check the path.")
    return decode_text(data)


def is_text(head: bytes) -> bool:
    """Return whether the first bytes of a file decode to text without control characters."""
    return not _CONTROL_CHARACTER.search(decode_text(head).rstrip("\0")) and bool(head.strip(b"\0") or not head)


def decode_text(data: bytes) -> str:
    """Decode UTF-8, UTF-16, UTF-32 or a legacy code page, and normalise the line endings.

    Legacy code pages agree on digits and signs, so reading all of them as cp1252 can garble a title but no number.
    """
    encoding = json.detect_encoding(data)
    try:
        text = data.decode(encoding, "strict" if encoding == "utf-8" else "replace")
    except UnicodeDecodeError:
        text = data.decode("cp1252", "replace")
    return "\n".join(text.splitlines())


def normalise_text(text: str) -> str:
    """Replace typographic signs, quotes, digits and spaces by their ASCII equivalents."""
    return unicodedata.normalize("NFKC", text.translate(_TYPOGRAPHIC_REPLACEMENTS))


def parse_number(cell: str, decimal_mark: str | None = None) -> float | None:
    """Return the finite number in `cell`, or None if it holds anything else.

    `decimal_mark` is "." or ",". By default it is "," if the cell contains one.
    """
    decimal_mark = decimal_mark or ("," if "," in cell else ".")
    if decimal_mark == "." and _PLAIN_NUMBER.fullmatch(cell):
        return float(cell)
    cell = _ACCOUNTING_NEGATIVE.sub(r"-\1\2", cell.strip().translate(_TYPOGRAPHIC_REPLACEMENTS))
    match = _LOCALISED_NUMBER.fullmatch(cell)
    digits = match and _DIGITS_BY_DECIMAL_MARK[decimal_mark].fullmatch(match["digits"].rstrip())
    if not match or not digits:
        return None
    integer_part = re.sub(r"\D", "", digits[1])
    value = float(f"{match['sign']}0{integer_part}.{digits[2] or 0}e{match['exponent'] or 0}")
    return value if math.isfinite(value) else None


def is_number(cell: str) -> bool:
    """Return whether `cell` is a number with either decimal mark."""
    return parse_number(cell, ".") is not None or parse_number(cell, ",") is not None


def find_angle_unit(text: str) -> str | None:
    """Return "degrees" or "radians" if `text` names exactly one of them, and otherwise None."""
    words = set(re.findall(r"[^\W\d_]+|°", text.lower()))
    has_degrees, has_radians = bool(words & _DEGREE_WORDS), bool(words & _RADIAN_WORDS)
    if has_degrees == has_radians:
        return None
    return "degrees" if has_degrees else "radians"


@dataclass(frozen=True)
class TableRow:
    """The cells of one line. `line_number` counts from 1."""

    line_number: int
    cells: list[str]

    def get_cell(self, column: int) -> str:
        """Return the cell at index `column`, or "" beyond the end of the row."""
        return self.cells[column] if column < len(self.cells) else ""

    def is_numeric(self) -> bool:
        """Return whether every cell is a number, a malformed number or a missing value."""
        return all(is_number(cell) or _MALFORMED_NUMBER.fullmatch(cell) for cell in self.cells)


@dataclass(frozen=True)
class TextTable:
    """The non-empty rows of a text file, and its comments as (line number, text)."""

    name: str
    rows: list[TableRow]
    comments: list[tuple[int, str]]
    delimiter: str
    decimal_marks: str  # ".", "," or both
    notes: tuple[str, ...]

    def parse_cell(self, row: TableRow, cell: str) -> float:
        """Return the number in `cell`. Raise InputError, with the line number of `row`, if there is not exactly one."""
        values = {parse_number(cell, mark) for mark in self.decimal_marks} - {None}
        # A repeated mark groups thousands. If that mark is also a decimal mark, a spreadsheet has corrupted the cell.
        if len(values) == 1 and (len(self.decimal_marks) == 1 or not _REPEATED_MARK.fullmatch(cell)):
            return values.pop() or 0.0
        if is_number(cell):
            cause = f"{cell!r} is ambiguous, as the file mixes decimal points, decimal commas or thousands separators"
        else:
            cause = f"{cell[:40]!r} is not a number" if cell else "a value is missing"
        raise InputError(f"{self.name}, line {row.line_number}: {cause}. Correct it.")

    def split_comment(self, comment: str) -> list[str]:
        """Split `comment` into cells, as `numpy.savetxt` writes the column headings in a comment."""
        return _split_line(comment, self.delimiter)


def check_value_count(text: str, name: str) -> None:
    """Raise InputError if `text` has more than `MAX_VALUE_COUNT` lines or values."""
    delimiter_count = max(map(text.count, "\n\t;,"))
    if delimiter_count > MAX_VALUE_COUNT or len(text.split(maxsplit=MAX_VALUE_COUNT)) > MAX_VALUE_COUNT:
        raise InputError(f"{name} has more than the limit of {MAX_VALUE_COUNT:,} lines or values. Check the path.")


def parse_table(text: str, name: str) -> TextTable:
    """Split `text` into rows and cells, inferring its delimiter and decimal marks. `name` is used in messages."""
    check_value_count(text, name)
    lines, comments = _split_off_comments(text)
    delimiter = _infer_delimiter(list(lines.values()))
    rows = [TableRow(number, cells) for number, line in lines.items() if (cells := _split_line(line, delimiter))]
    all_cells = [cell for row in rows for cell in row.cells]
    if not any(map(is_number, all_cells)):
        raise InputError(f"{name} holds no numbers. Give a file with a line or a value for each view.")
    decimal_marks = _infer_decimal_marks(all_cells)
    notes = (ReadingNote.DECIMAL_COMMAS.format(file_name=name),) if "," in decimal_marks else ()
    return TextTable(name, rows, comments, delimiter, decimal_marks, notes)


def _split_off_comments(text: str) -> tuple[dict[int, str], list[tuple[int, str]]]:
    """Return the data lines by line number, and the comments. Blank and separator lines are dropped."""
    lines, comments = {}, []
    for line_number, padded_line in enumerate(normalise_text(text).split("\n"), 1):
        line = padded_line.rstrip("\0")
        if (prefix := _COMMENT_PREFIX.match(line.lstrip())) and not _SPREADSHEET_ERROR.match(line):
            comments.append((line_number, line.lstrip()[prefix.end() :].strip(' "')))
        elif line.strip(' \t,;|"') and not _SEPARATOR_LINE.fullmatch(line):
            content = _INLINE_COMMENT.split(line, maxsplit=1)[0]
            # Read as a decimal mark, a trailing comma would turn "60.125," into 60125.
            lines[line_number] = _strip_line_quotes(content.rstrip(", "))
    return lines, comments


def _strip_line_quotes(line: str) -> str:
    """Remove the quotes that a spreadsheet adds when it has imported a whole line into one cell."""
    match = re.fullmatch(r'"([^"]*)"[;\t]*', line)
    return match[1] if match and not is_number(match[1]) and len(re.findall("[,;\t]", match[1])) > 1 else line


def _split_line(line: str, delimiter: str) -> list[str]:
    """Return the unquoted cells of `line`, without trailing empty cells."""
    if delimiter == " ":  # a unit in brackets belongs to the preceding heading
        cells = re.findall(r'"[^"]*"|\S+(?:\s[(\[][^\s()\[\]]*[)\]])?', line)
    elif '"' in line and len(line) < csv.field_size_limit():
        cells = next(csv.reader([line.replace("\r", " ")], delimiter=delimiter, skipinitialspace=True))
    else:
        cells = line.split(delimiter)
    cells = [_strip_cell_quotes(cell.strip()) for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _strip_cell_quotes(cell: str) -> str:
    cell = cell.removeprefix("=") if cell.startswith('="') else cell
    return cell[1:-1].strip() if len(cell) > 1 and cell[0] == cell[-1] and cell[0] in "\"'" else cell


def _infer_delimiter(lines: list[str]) -> str:
    """Return the delimiter that scores best on the first 150 and the last 50 `lines`."""
    sampled_lines = lines[:150] + lines[150:][-50:]
    delimiter = max(_DELIMITERS, key=lambda mark: _score_split([_split_line(line, mark) for line in sampled_lines]))
    return "\t" if delimiter == "," and _is_decimal_comma_column(lines) else delimiter


def _score_split(rows: list[list[str]]) -> float:
    """Return the count of numeric cells in `rows` minus the count of other cells with digits; higher is better.

    A delimiter is rejected unless it splits most of the numeric lines, or one long line.
    """
    number_counts = [sum(map(is_number, cells[:_MAX_SCORED_CELLS])) for cells in rows]
    is_split = [len(cells) > 1 for cells, count in zip(rows, number_counts, strict=True) if count]
    if any(is_split) and 2 * sum(is_split) <= len(is_split) and max(number_counts) < 4:
        return -math.inf
    digit_cell_count = sum(bool(re.search(r"\d", cell)) for cells in rows for cell in cells[:_MAX_SCORED_CELLS])
    return 2 * sum(number_counts) - digit_cell_count


def _is_decimal_comma_column(lines: list[str]) -> bool:
    """Return whether lines such as "3,75" are single numbers rather than two columns of integers."""
    start = next((index for index, line in enumerate(lines) if re.match(r"\s*[-+]?\d+(,|\s*$)", line)), len(lines))
    values = [line.strip() for line in lines[start:] if re.match(r"\s*[-+]?\d", line)]
    if len(values) < 2 or any(parse_number(value, ",") is None for value in values):
        return False
    pairs = [value.split(",") for value in values]
    if any(len(pair) == 1 or not re.fullmatch(r"0|[1-9]\d*", pair[1]) or not pair[0].isdecimal() for pair in pairs):
        return True
    if start and re.fullmatch(r"[^,]+,[^, ][^,]*", lines[start - 1]):  # two headings
        return False
    integers = [int(pair[0]) for pair in pairs]
    is_counter = integers[0] in (0, 1) and integers == list(range(integers[0], integers[0] + len(integers)))
    return not (is_counter and len({pair[1] for pair in pairs}) == len(pairs))


def _infer_decimal_marks(cells: list[str]) -> str:
    """Return the decimal marks that `cells` require.

    "1,234" parses with either mark. It is read as a fraction unless another cell requires the decimal point.
    """
    required_marks, possible_marks = set(), set()
    for cell in cells:
        if "," in cell or ("." in cell and "." not in required_marks) or cell.count(".") > 1:
            valid_marks = [mark for mark in ".," if parse_number(cell, mark) is not None]
            if len(valid_marks) == 1:
                required_marks.add(valid_marks[0])
            elif valid_marks:
                possible_marks.add("," if "," in cell else ".")
    return "".join(sorted(required_marks or possible_marks)) or "."
