import csv
import io
from types import SimpleNamespace

import numpy as np
import pytest

from ctvp.errors import InputError
from ctvp.geometry.parameters import PARAMETERS
from ctvp.geometry.pose import Geometry, to_pose_table
from ctvp.io.table import format_table, read_table, transfer_to_scan
from ctvp.scan.scan import Scan
from ctvp.tomography.results import InitialCalibration

NOMINAL_ANGLES = np.deg2rad([60, 0, 150, 30, 120, 90.0])
RNG = np.random.default_rng(0)
GEOMETRY = Geometry(
    NOMINAL_ANGLES + RNG.normal(0, 0.01, 6),
    (20, 8),
    shift_u=RNG.normal(0, 3, 6),
    shift_v=RNG.normal(0, 1e-6, 6),
    roll=RNG.normal(0, 0.1, 6),
    pitch=RNG.normal(0, 0.1, 6),
    scale=1 + np.arange(-2.5, 3) / 100,
)
CALIBRATION = SimpleNamespace(
    geometry=GEOMETRY,
    nominal_angles=NOMINAL_ANGLES,
    weights=np.array([1, 1, 0, 1, 1, 1.0]),
    background=RNG.normal(0, 0.01, 6),
    errors={name: np.array([0.01] * 5 + [np.nan]) for name in PARAMETERS},
    intensity_corrections={},
)


def make_scan(first_row=0, stop_row=20, detector_rows=20, column_count=8):
    return Scan(
        np.ones((6, stop_row - first_row, column_count)),
        NOMINAL_ANGLES,
        first_row=first_row,
        detector_rows=detector_rows,
    )


@pytest.fixture
def read_text_as_table(tmp_path):
    def read_text_as_table(text, scan=None, encoding="utf-8"):
        (tmp_path / "poses.csv").write_bytes(text.encode(encoding))
        return read_table(tmp_path / "poses.csv", scan or make_scan())

    return read_text_as_table


def test_table_is_plain_csv_in_degrees():
    rows = list(csv.DictReader(io.StringIO(format_table(CALIBRATION))))
    assert ",".join(rows[0]) == (
        "view,nominal_angle,angle,shift_u,shift_v,roll,pitch,weight,background,"
        "angle_errors,shift_u_errors,shift_v_errors,roll_errors,pitch_errors,scale,scale_errors"
    )
    assert [row["view"] for row in rows] == list("012345")
    assert [float(row["shift_u"]) for row in rows] == GEOMETRY.shift_u.tolist()
    assert [float(rows[0][name]) for name in ("nominal_angle", "roll_errors", "shift_v_errors")] == pytest.approx(
        [60, 0.572958, 0.01]
    )


@pytest.mark.parametrize(("delimiter", "decimal"), [(",", "."), (";", ","), ("\t", ","), (",", ","), (" ", ".")])
@pytest.mark.parametrize("sort_by", [None, 1, 3])
@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_round_trip_through_spreadsheet(read_text_as_table, delimiter, decimal, sort_by, encoding):
    header, *rows, comment = csv.reader(io.StringIO(format_table(CALIBRATION, first_row=5, detector_rows=40)))
    if sort_by:
        rows.sort(key=lambda row: float(row[sort_by]))
    rows = [[cell.replace(".", decimal).replace("e", "E") for cell in row] for row in rows]
    padding = [""] * 13
    csv.writer(buffer := io.StringIO(), delimiter=delimiter).writerows(
        [["Poses of run 7", *padding], header, comment + padding, *rows, padding]
    )
    start = read_text_as_table(buffer.getvalue(), make_scan(5, 25, 40), encoding)
    np.testing.assert_allclose(to_pose_table(start.geometry), to_pose_table(GEOMETRY), rtol=1e-15)
    assert start.geometry.detector_shape == (20, 8)
    assert start.weights.tolist() == CALIBRATION.weights.tolist()
    assert start.background.tolist() == CALIBRATION.background.tolist()


def test_lines_quoted_as_single_cells_are_parsed(read_text_as_table):
    text = "".join(f'"{line}"\r\n' for line in format_table(CALIBRATION).splitlines())
    np.testing.assert_array_equal(read_text_as_table(text).geometry.shift_u, GEOMETRY.shift_u)


@pytest.mark.parametrize("header", ["shift_u", "Shift U (px)", "# shift-u", "shift_u_px"])
def test_missing_columns_have_defaults(read_text_as_table, header):
    start = read_text_as_table(f"{header}\n1\n2\n3\n4\n5\n6,5\n")
    assert start.geometry == Geometry(NOMINAL_ANGLES, (20, 8), shift_u=[1, 2, 3, 4, 5, 6.5])
    assert start.weights is None
    assert start.background is None


def test_sorted_rows_without_view_column_are_matched_by_nominal_angle(read_text_as_table):
    start = read_text_as_table("nominal_angle;shift_v;roll [rad]\n" + "".join(f"{30 * n};{n};0,25\n" for n in range(6)))
    assert start.geometry.shift_v.tolist() == [2, 0, 5, 1, 4, 3]
    assert start.geometry.roll.tolist() == [0.25] * 6


@pytest.mark.parametrize(
    ("table_rows", "scan_rows"), [((0, 20, 20), (3, 9)), ((5, 25, 40), (0, 40)), ((5, 25, 40), (30, 33))]
)
def test_point_projects_to_same_pixel_for_other_row_range(read_text_as_table, project_point, table_rows, scan_rows):
    text = format_table(CALIBRATION, first_row=table_rows[0], detector_rows=table_rows[2])
    geometry = read_text_as_table(text, make_scan(*scan_rows, table_rows[2])).geometry
    z_offset = (sum(scan_rows) - sum(table_rows[:2])) / 2  # of the volume's centre
    row, column = project_point(GEOMETRY, (2, -3, 4))
    new_row, new_column = project_point(geometry, (2, -3, 4 - z_offset))
    np.testing.assert_allclose([new_row + scan_rows[0], new_column], [row + table_rows[0], column])
    assert geometry.detector_shape == (scan_rows[1] - scan_rows[0], 8)


@pytest.mark.parametrize(
    ("corrupt", "cause"),
    [
        (lambda text: text[: text.rindex("\n5,")], "5 poses, but array has 6"),
        (lambda text: text.replace("\n4,", "\n3,"), "view lacks 4"),
        (lambda text: text.replace(",shift_u,", ",shfit_u,"), "'shfit_u'.*'shift_u'"),
        (lambda text: text.replace(",pitch,", ",roll,"), "two columns"),
        (lambda text: text.split("\n", 1)[1], "headings"),
        (lambda text: text.replace("\n1,0.0,", "\n1,,"), "line 3: a value is missing"),
        (lambda text: text.replace("\n1,0.0,", "\n1,10.0,"), "view 1 the nominal angle 10"),
        (lambda text: text.replace("\n1,0.0,", "\n1,0,0,"), "line 3: there are 17 values"),
        (lambda text: text + "# detector rows 0 to 20 of 64\n", "detector of 64 x 8"),
        (lambda text: "view;weight\n" + "".join(f"{n};2\n" for n in range(6)), "weights"),
        (lambda text: "view;shift_u\n" + "".join(f"{n};1.234.567.890.123\n" for n in range(6)), "thousands"),
        (lambda text: "shift_u\n0.5\n0.25\n1.234.567\n0.1\n0.2\n0.3\n", "line 4.*thousands"),
    ],
)
def test_invalid_table_is_rejected_with_cause(read_text_as_table, corrupt, cause):
    with pytest.raises(InputError, match=rf"poses\.csv.*{cause}"):
        read_text_as_table(corrupt(format_table(CALIBRATION)))


def test_calibration_for_other_detector_shape_is_rejected():
    with pytest.raises(InputError, match="20 x 8 pixels, but array has 20 x 9"):
        transfer_to_scan(InitialCalibration(GEOMETRY), make_scan(column_count=9), name="result.h5")
