"""The tilt axis angle and the acquisition order, from the metadata of electron microscopes."""

import struct

import mrcfile
import numpy as np
import pytest
import tifffile
from mrcfile.dtypes import get_ext_header_dtype

from ctvp import read_scan
from ctvp.api.describe import describe_file
from ctvp.tomography.preprocessing.axis import get_nominal_roll

ACQUIRED_TILTS = np.array([0, 3, -3, -6, 6, 9, -9], float)
FRAMES = np.random.default_rng(0).random((7, 4, 5), np.float32)
SERIALEM_TITLE = "    Tilt axis angle = -88.7, binning = 1  spot = 6"


def write_tilt_series(
    directory,
    tilts=ACQUIRED_TILTS,
    title=SERIALEM_TITLE,
    format_entries=lambda time: "",
    stack_tilts=None,
    name="a.mrc",
):
    """Write a stack, an .mdoc that lists `tilts` and, if `stack_tilts` is given, a .rawtlt with those.

    `format_entries` maps a view's acquisition index to further lines of its .mdoc section.
    """
    times = [ACQUIRED_TILTS.tolist().index(tilt) for tilt in tilts]
    sections = (
        f"[ZValue = {z}]\nTiltAngle = {tilts[z] + 0.02}\n{format_entries(time)}\n" for z, time in enumerate(times)
    )
    (directory / f"{name}.mdoc").write_text(f"[T = {title}]\n\n" + "\n".join(sections))
    if stack_tilts is not None:
        np.savetxt(directory / "a.rawtlt", stack_tilts)
    write_stack = tifffile.imwrite if name.endswith("tif") else mrcfile.write
    write_stack(directory / name, FRAMES[: len(tilts if stack_tilts is None else stack_tilts)])
    return directory / name


def get_tilts_in_acquisition_order(scan):
    return np.rad2deg(scan.angles[scan.acquisition_order]).round().tolist()


@pytest.mark.parametrize(
    ("title", "rotation", "degrees"),
    [
        (SERIALEM_TITLE, 1.3, -88.7),
        ("  TiltAxisAngle = -174.10  Binning = 1", 84.1, 84.1),
        ("  TiltAxisAngle = 84.70  Binning = 1", 174.7, 84.7),
        ("  TiltAxisAngle = -84.70  Binning = 1", 174.7, 84.7),
    ],
)
def test_tilt_axis_angle_is_read_from_mdoc(tmp_path, title, rotation, degrees):
    scan = read_scan(write_tilt_series(tmp_path, title=title, format_entries=lambda _: f"RotationAngle = {rotation}"))
    assert np.rad2deg(scan.roll_in_file) == pytest.approx(degrees) and scan.axis == "auto"
    assert any(f"{degrees} degrees" in note for note in scan.notes)


def test_roll_is_negated_for_formats_with_top_row_first(tmp_path):
    assert np.rad2deg(read_scan(write_tilt_series(tmp_path, name="a.tif")).roll_in_file) == pytest.approx(88.7)


@pytest.mark.parametrize(("axis", "degrees"), [("85", 85), (-0.5, -28.648), ("vertical", 0), ("horizontal", 0)])
def test_axis_option_overrides_nominal_roll(tmp_path, axis, degrees):
    scan = read_scan(write_tilt_series(tmp_path), axis=axis)
    assert np.rad2deg(get_nominal_roll(scan)) == pytest.approx(degrees, abs=1e-3)
    assert scan.shape[1:] == ((5, 4) if axis == "horizontal" else (4, 5))


@pytest.mark.parametrize(
    "format_entries",
    [
        lambda time: f"DateTime = {['31-Dec-21  23:59', '01-Jan-2022 00:00'][time > 2]}:{10 + time}",
        lambda time: f"PriorRecordDose = {2.5 * time}\nDateTime = unknown",
        lambda time: f"TimeStamp = {1000 + time}\nPriorRecordDose = 0",
    ],
)
def test_acquisition_order_is_read_from_timestamps_or_dose(tmp_path, format_entries):
    scan = read_scan(write_tilt_series(tmp_path, np.sort(ACQUIRED_TILTS), format_entries=format_entries))
    assert get_tilts_in_acquisition_order(scan) == ACQUIRED_TILTS.tolist()


@pytest.mark.parametrize("selection", [slice(None), slice(1, -1)])
def test_acquisition_order_of_sorted_stack_with_removed_views(tmp_path, selection):
    stack_tilts = np.sort(ACQUIRED_TILTS)[selection]
    scan = read_scan(write_tilt_series(tmp_path, stack_tilts=stack_tilts))
    assert get_tilts_in_acquisition_order(scan) == [tilt for tilt in ACQUIRED_TILTS if tilt in stack_tilts]


def test_mdoc_with_mismatched_tilts_gives_no_acquisition_order(tmp_path):
    assert read_scan(write_tilt_series(tmp_path, stack_tilts=np.sort(ACQUIRED_TILTS) + 1.2)).acquisition_order is None


@pytest.mark.slow
def test_info_reports_tilt_axis_and_acquisition_order(tmp_path):
    summary, text = describe_file(str(write_tilt_series(tmp_path, stack_tilts=np.sort(ACQUIRED_TILTS))))
    assert (summary["axis"], summary["acquisition_order"]) == (-88.7, [3, 4, 2, 1, 5, 6, 0])
    assert "about -89 deg" in text and "states -88.7 deg" in text and "3, 4, 2, 1" in text


@pytest.mark.parametrize(
    ("mask", "version", "degrees"), [(1 << 12, 20140, 84), (1 << 12, 20141, -84), (1, 20140, None)]
)
def test_fei1_header_gives_tilt_axis_and_acquisition_order(tmp_path, mask, version, degrees):
    records = np.zeros(7, get_ext_header_dtype(b"FEI1", "<"))
    records["Metadata size"], records["Bitmask 1"], records["Tilt axis angle"] = records.itemsize, mask, 84
    records["Alpha tilt"], records["Timestamp"] = np.sort(ACQUIRED_TILTS), 44000 + np.argsort(ACQUIRED_TILTS) / 1000
    with mrcfile.new(tmp_path / "a.mrc", FRAMES) as file:
        file.set_extended_header(records)
        file.header.exttyp, file.header.nversion = b"FEI1", version
    scan = read_scan(tmp_path / "a.mrc")
    assert (scan.roll_in_file and round(np.rad2deg(scan.roll_in_file))) == degrees
    assert get_tilts_in_acquisition_order(scan) == ACQUIRED_TILTS.tolist()


@pytest.mark.parametrize(("header_angle", "degrees"), [(24, -24), (0, None)])
def test_legacy_fei_header_gives_tilt_axis(tmp_path, header_angle, degrees):
    records = np.zeros((1024, 32), "<f4")
    records[:7, 0], records[:, 10] = ACQUIRED_TILTS, header_angle
    with mrcfile.new(path := tmp_path / "a.mrc", FRAMES) as file:
        file.set_extended_header(records)
        file.header.label[0] = b"Fei Company"
    content = path.read_bytes()
    path.write_bytes(content[:128] + struct.pack("<2h", 0, 32) + content[132:])
    roll = read_scan(path).roll_in_file
    assert (roll and round(np.rad2deg(roll))) == degrees
