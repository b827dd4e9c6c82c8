"""Parsing of angle lists in text."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ctvp.errors import InputError
from ctvp.io.readers.angle_list import parse_angle_list
from ctvp.io.text import decode_text

# Each text holds the angles -7.5, 0, 7.5, 15 and 22.5.
UNITS_BY_TEXT = {
    '{"theta": [-7.5, 0, 7.5, 15, 22.5]}': None,
    "".join(f"Image: {n} angle: {7.5 * n - 7.5} monitor: {n * n}\n" for n in range(5)): None,
    "-7.5\n0\n7.5\n15\n22.5": None,
    "-7,5\n0\n7,5\n15\n22,5\n": None,
    "−7.5°\n0°\n7.5°\n15°\n22.5°": "degrees",
    "(7.5)\n0\n+7.5\n1.5E+01\n2.25D1": None,
    "-7.5, 0, 7.5, 15, 22.5,": None,
    "-7,5;0;7,5;15;22,5": None,
    "-7,5 0 7,5 15 22,5": None,
    '"-7,5","0","7,5","15","22,5"': None,
    "[-7.5  0.   7.5\n 15.  22.5]": None,
    "view,1,2,3,4,5\nangle [rad],-7.5,0,7.5,15,22.5": "radians",
    "Scan 42, of 2024-05-01\n\nWinkel (Grad)\n-7,50\n0,00\n\n7,50\n15,00\n22,50\nEnd of list": "degrees",
    "# in radians\n-7.5\n0 # home\n% again\n7.5\n15\n22.5": "radians",
    "0 -7.5\n1 0\n2 7.5\n3 15\n4 22.5": None,
    "-7.5 deg\n0 deg\n7.5 deg\n15 deg\n22.5 deg": "degrees",
    "a1.tif,-7.5,2\na2.tif,0,2\na3.tif,7.5,2\na4.tif,15,2\na5.tif,22.5,2": None,
    "sep=;\ntime;theta\ns;rad\n1,2;-7,5\n3;0\n4;7,5\n8;15\n9;22,5\n;\n": "radians",
    "# dose tilt (deg)\n1.2 -7.5\n3 0\n4 7.5\n8 15\n9 22.5": "degrees",
    "nominal_angle\tangle\tangle_errors\n1\t-7.5\t2\n3\t0\t1\n4\t7.5\t5\n8\t15\t1\n9\t22.5\t1": None,
    "-7.500,\n0.000,\n7.500,\n15.000,\n22.500,": None,
    "-7,500,\n0,000,\n7,500,\n15,000,\n22,500,": None,
    "-7.5 3 2.0\n0 1 2.0\n7.5 2 2.0\n15 4 2.0\n22.5 5 2.0": None,
    "angle\n-7.5\n0\nangle\n7.5\n15\n22.5": None,
}


@pytest.mark.parametrize("text", UNITS_BY_TEXT)
def test_supported_layouts_give_values_and_units(text):
    angles = parse_angle_list(text, "list")
    assert (angles.values.tolist(), angles.units) == ([-7.5, 0, 7.5, 15, 22.5], UNITS_BY_TEXT[text])


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0,0\n1,0\n2,0\n3,0", [0, 1, 2, 3]),
        ("0,000\n1,125\n2,250\n3,375", [0, 1.125, 2.25, 3.375]),
        ("0,0\n1,45\n2,90\n3,135", [0, 45, 90, 135]),
        ("view,angle\n3,0\n5,45\n6,90\n9,135", [0, 45, 90, 135]),
        ("0\n1\n2\n3", [0, 1, 2, 3]),
        ("0,5\n500,5\n1.000,5", [0.5, 500.5, 1000.5]),
    ],
)
def test_comma_is_inferred_as_decimal_mark_or_delimiter(text, expected):
    assert parse_angle_list(text, "list").values.tolist() == expected


def test_acquisition_order_column_is_distinguished_from_one_degree_steps():
    assert parse_angle_list("-2 5\n-1 3\n0 1\n1 2\n2 4", "list").values.tolist() == [-2, -1, 0, 1, 2]


@pytest.mark.parametrize("number_format", ["{}", "{:.1f}", "{:.18e}"])
def test_frame_numbers_are_parsed_in_any_notation(number_format):
    text = "frame angle\n" + "".join(f"{number_format.format(n)} {7.5 * n}\n" for n in (3, 0, 2, 1))
    assert parse_angle_list(text, "list").frame_numbers.tolist() == [3, 0, 2, 1]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("angle\n", "no numbers"),
        ("0\n1O\n20\n30", "line 2: '1O'"),
        ("angle\nNaN\n10\n20", "line 2: 'NaN'"),
        ("0\n10\n20\n#DIV/0!", "line 4"),
        ("0\n01. Mai\n3\n4,5", "line 2"),
        ("n,angle,dose\n0,,1\n1,10,2\n2,20,4\n3,30,9", "line 2: a value is missing"),
        ("0,5\n1.25\n1.875\n2,5", "line 3.*ambiguous"),
        ("0 3\n1 1\n2 2\n3 4", "column 1 and column 2"),
        ("0 5\n10 7\n20 1\n30 4", 'column 1 and column 2.*heading "angle"'),
    ],
)
def test_errors_name_the_line_or_column(text, message):
    with pytest.raises(InputError, match=message):
        parse_angle_list(text, "list")


@pytest.mark.slow
@given(
    values=st.lists(st.floats(-360, 360).map(lambda value: round(value, 4)), min_size=5, max_size=30),
    number_format=st.sampled_from(["{:.4f}", "{:9.4f}", "{:+.8e}", '"{:.4f}"']),
    decimal_and_delimiter=st.sampled_from([(".", d) for d in ("\n", ",", ", ", " ")] + [(",", d) for d in ";\t \n"]),
    title=st.sampled_from(["", "Angle (°)\n", "# 3 scans, 2 good\n\n", "Größe: sample 7\nangle\n"]),
    line_end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(
        ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252", "mac-roman"]
    ),
)
def test_values_round_trip_through_any_locale_and_encoding(
    values, number_format, decimal_and_delimiter, title, line_end, encoding
):
    decimal, delimiter = decimal_and_delimiter
    text = title + delimiter.join(number_format.format(value).replace(".", decimal) for value in values) + "\n"
    assert (
        parse_angle_list(decode_text(text.replace("\n", line_end).encode(encoding)), "list").values.tolist() == values
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"])
def test_degree_sign_and_typographic_minus_survive_decoding(encoding):
    angles = parse_angle_list(decode_text("\r\n–7,5°\r\n0°\r\n7,5°\r\n".encode(encoding)), "list")
    assert (angles.values.tolist(), angles.units) == ([-7.5, 0, 7.5], "degrees")
