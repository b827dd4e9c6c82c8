from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

from ctvp.geometry.sample_plane import SamplePlane
from ctvp.io.result_file import read_record
from ctvp.report.progress import ProgressLog
from ctvp.report.summary import build_motion_rows, build_summary_dict, format_summary
from ctvp.tomography.results import Motion, Verdict

RECORD = read_record(Path(__file__).parents[1] / "io" / "format_1.h5")


def modify_record(**changes):
    return replace(RECORD, calibration=replace(RECORD.calibration, **changes))


def test_complete_summary():
    assert format_summary(RECORD, include_diagnostics=True).splitlines() == [
        "Centre   column 5.750 +/- 0.012",
        "Motion   angle    drift 0.573 deg",
        "         shift_u  jitter 0.0200 px, drift 0.00750 px",
        "         shift_v  jitter 0.0400 px, drift 0.00500 px",
        "         roll     axis tilt 0.859 deg, jitter 3.44 deg, drift 0.143 deg",
        "         pitch    axis tilt 1.15 deg, jitter 4.58 deg",
        "Views    1 of 6 excluded (counting from 0): 2",
        "Misfit   6.50 before, 1.04 after (noise alone gives about 1)",
        "Volume   2 x 5 x 5 voxels of 3 um, by fbp",
        "Verdict  improved: Calibration lowered the misfit.",
        "Warning  Only six views.",
        "Note     The angles were read as degrees.",
        "Note     Größe: 5 µm",
    ]


def test_roll_of_a_tilt_series_is_called_the_tilt_axis_angle():
    summary = format_summary(modify_record(sample_plane=SamplePlane((0, 1, 0), 4)))
    assert "roll     tilt axis angle 0.859 deg" in summary and "pitch    axis tilt 1.15 deg" in summary


def test_motion_table_is_in_degrees_and_pixels():
    angle, shift_u, *_ = build_motion_rows(RECORD.calibration)
    assert angle == ["angle (deg)", "0", "0", "0.573", "0.229"]
    assert shift_u == ["shift_u (pixel)", "0.00500", "0.0200", "0.00750", "0.00500"]


def test_stationary_stage_reports_no_motion():
    motion = dict.fromkeys(RECORD.calibration.motion, Motion(0, 0, 0)) | {
        "shift_u": Motion(3.5, 0, 0),
        "pitch": Motion(1e-4, 0, 0),
    }
    assert "Motion   none found" in format_summary(modify_record(motion=motion))


@pytest.mark.parametrize(
    ("weights", "expected"), [([1, 1, 1], "all 3 used"), ([0, 1, 0, 0, 0, 1], ": 0, 2-4"), ([0, 1] * 20, "20, 22, ...")]
)
def test_excluded_views_are_listed(weights, expected):
    errors = dict.fromkeys(RECORD.calibration.errors, np.zeros(len(weights)))
    assert f"{expected}\n" in format_summary(modify_record(weights=np.array(weights), errors=errors))


def test_uncalibrated_result_reports_no_motion_or_misfit():
    record = modify_record(verdict=Verdict("uncalibrated", np.nan, np.nan, "None was asked for."), centre_error=0.0)
    assert not {"Motion", "Misfit", "+/-", "nan"} & set(format_summary(record).split())
    assert build_summary_dict(record)["verdict"]["after"] is None


def test_progress_log_prints_each_stage_and_every_30_seconds(capsys):
    log_progress = ProgressLog(clock=iter([0, 1, 2, 3, 40, 41, 130]).__next__)
    for stage, fraction in [
        ("reading", 0),
        ("volume", 0),
        ("volume", 0.1),
        ("volume", 0.5),
        ("volume", 0.6),
        ("end", 1),
    ]:
        log_progress(stage, fraction)
    lines = ["[  1.0 s] reading", "[  2.0 s] volume", "[ 40.0 s] volume: 50%", "[2.2 min] end"]
    assert capsys.readouterr().err.splitlines() == lines
