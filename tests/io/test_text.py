"""Reading text files and parsing localised numbers."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ctvp.errors import InputError
from ctvp.io import text
from ctvp.io.text import parse_number, read_text


@given(st.floats(allow_nan=False, allow_infinity=False), st.sampled_from(".,"))
def test_numbers_round_trip_exactly(value, decimal_mark):
    assert parse_number(repr(value).replace(".", decimal_mark), decimal_mark) == value


@pytest.mark.parametrize(
    ("cell", "decimal_mark", "expected"),
    [
        ("1,234.5", ".", 1234.5),
        ("1.234,5", ",", 1234.5),
        ("1 234,5", ",", 1234.5),
        ("1'234.5", ".", 1234.5),
        (",5", ",", 0.5),
        ("2.5-", ".", -2.5),
        ("–3 px", ".", -3),
        *[(cell, ".", None) for cell in ("", "1,5", "0,125", "1_000", "1.2.3", "1e999", "nan", "0x10", "1 2", "5%")],
    ],
)
def test_localised_number_formats(cell, decimal_mark, expected):
    assert parse_number(cell, decimal_mark) == expected


@pytest.mark.parametrize(
    ("content", "message"),
    [(b"PK\x03\x04", "CSV"), (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR", "not a text"), (b"1\n" * 60, "limit")],
)
def test_binary_or_oversized_files_are_rejected(tmp_path, monkeypatch, content, message):
    monkeypatch.setattr(text, "MAX_TEXT_BYTES", 100)
    (tmp_path / "list.txt").write_bytes(content)
    with pytest.raises(InputError, match=rf"list\.txt.*{message}"):
        read_text(tmp_path / "list.txt")


@pytest.mark.parametrize("delimiter", "\n, ")
def test_too_many_values_are_rejected_before_parsing(delimiter):
    with pytest.raises(InputError, match="limit of 2,000,000"):
        text.parse_table(f"1{delimiter}" * 2_000_001, "list")
