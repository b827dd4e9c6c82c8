"""Logs, tilt tables, .mdoc and JSON files that describe a series of frame files."""

import json

import mrcfile
import numpy as np
import pytest
import tifffile

from ctvp import read_scan
from ctvp.errors import InputError

ACQUIRED_TILTS = np.array([0, 3, -3, -6, 6, 9, -9, -12, 12], float)
SORTED_ROWS = np.argsort(ACQUIRED_TILTS)
GOLDEN_DEGREES = np.arange(12) * 111.24612 % 180


def write_files(directory, pattern, values, exposure_count=1):
    """Write a file for each of `values`, whose pixels hold that value."""
    directory.mkdir(exist_ok=True)
    for index, value in enumerate(values):
        path, frames = directory / pattern.format(index, value), np.full((exposure_count, 5, 6), value, np.float32)
        if path.suffix == ".mrc":
            mrcfile.write(path, frames)
        else:
            tifffile.imwrite(path, frames, photometric="minisblack")
    return directory


def write_sorted_mdoc(path, file_pattern):
    sections = (
        f"[ZValue = {z}]\r\nTiltAngle = {ACQUIRED_TILTS[row]}\r\nSubFramePath = {file_pattern.format(row)}\r\n"
        f"PriorRecordDose = {3 * row}\r\n"
        for z, row in enumerate(SORTED_ROWS)
    )
    path.write_text("\r\n".join(sections), newline="")
    return path


def write_log(path, degrees):
    lines = (f"Mon Mar 02 10:{n:02}:07 2020   Projection:  {n}  angle: {angle:.4f}" for n, angle in enumerate(degrees))
    path.write_text("\n".join(lines))
    return path


def assert_matched(scan, view_count):
    assert scan.shape[0] == view_count
    np.testing.assert_allclose(np.rad2deg(scan.angles), scan.projections[:, 0, 0], atol=1e-3)


@pytest.mark.parametrize(
    ("file_pattern", "listed_pattern"),
    [
        ("grid_{:03}.mrc", "X:\\My frames\\GRID_{:03}.MRC"),
        ("grid 2_{:03}.tif", "\\\\server\\share\\grid 2_{:03}.eer"),
        ("grid_{:03}_aligned_DW.mrc", "/data/grid_{:03}_fractions.tiff"),
    ],
)
@pytest.mark.parametrize("exposure_count", [1, 3])
@pytest.mark.parametrize("mdoc_name", ["series.mrc.mdoc", "frames/series.MDOC"])
def test_mdoc_is_matched_by_file_name(tmp_path, file_pattern, listed_pattern, exposure_count, mdoc_name):
    directory = write_files(tmp_path / "frames", file_pattern, ACQUIRED_TILTS, exposure_count)
    path = write_sorted_mdoc(tmp_path / mdoc_name, listed_pattern)
    write_sorted_mdoc(tmp_path / "other.mdoc", "other_{:03}.mrc")
    for angles in (path, None):
        assert_matched(scan := read_scan(directory, angles=angles), 9 * exposure_count)
        assert scan.acquisition_order.tolist() == list(range(9 * exposure_count))


@pytest.mark.parametrize("suffix", ["mrc", "tif"])
def test_exposures_get_the_angle_of_their_file(tmp_path, suffix):
    directory = write_files(tmp_path / "named", "ts_{:03}_{:.1f}." + suffix, ACQUIRED_TILTS, 2)
    for angles in (None, "-12:12", np.deg2rad(ACQUIRED_TILTS), np.deg2rad(ACQUIRED_TILTS).repeat(2)):
        assert_matched(read_scan(directory, angles=angles), 18)
    directory = write_files(tmp_path / "numbered", "ts_{:03}." + suffix, ACQUIRED_TILTS, 2)
    with pytest.raises(InputError, match="one angle for each file, or for each frame"):
        read_scan(directory, angles="-12:12")
    for index, tilt in enumerate(ACQUIRED_TILTS):
        (directory / f"ts_{index:03}.{suffix}.mdoc").write_text(f"[FrameSet = 0]\nTiltAngle = {tilt}\n")
    assert_matched(read_scan(directory), 18)


@pytest.mark.parametrize("name", ["series_TLT.txt", "SERIES_tlt.TXT", "tilts.txt"])
@pytest.mark.parametrize("column_count", [2, 3])
def test_tilt_table_gives_angles_and_acquisition_order(tmp_path, name, column_count):
    table = np.column_stack([ACQUIRED_TILTS[SORTED_ROWS], SORTED_ROWS + 1, 3 + 0.01 * np.cos(SORTED_ROWS)])
    np.savetxt(tmp_path / name, table[:, :column_count], ["%8.2f", "%4d", "%8.2f"][:column_count])
    mrcfile.write(tmp_path / "series.mrc", np.ones((9, 5, 6), np.float32))
    scan = read_scan(tmp_path / "series.mrc", angles=tmp_path / name if name == "tilts.txt" else None)
    np.testing.assert_allclose(np.rad2deg(scan.angles[scan.acquisition_order]), ACQUIRED_TILTS)


@pytest.mark.parametrize("first_number", [0, 1, 100])
@pytest.mark.parametrize("pattern", ["*[13579].tif", "*[02468].tif", "*[2-5].tif"])
def test_selected_files_get_their_angles_from_the_full_list(tmp_path, first_number, pattern):
    for index, angle in enumerate(GOLDEN_DEGREES):
        tifffile.imwrite(tmp_path / f"rock_{first_number + index:04}.tif", np.full((5, 6), angle, np.float32))
    np.savetxt(tmp_path / "list.txt", GOLDEN_DEGREES)
    for path in (tmp_path / "list.txt", write_log(tmp_path / "log.txt", GOLDEN_DEGREES)):
        assert_matched(read_scan(tmp_path / pattern, angles=path), len(list(tmp_path.glob(pattern))))


def test_remaining_files_get_their_angles_from_the_full_log(tmp_path):
    directory = write_files(tmp_path / "views", "rock_{:04}.tif", GOLDEN_DEGREES)
    for path in directory.glob("*[02468].tif"):
        path.unlink()
    assert_matched(read_scan(directory, angles=write_log(tmp_path / "log.txt", GOLDEN_DEGREES)), 6)
    np.savetxt(tmp_path / "list.txt", GOLDEN_DEGREES)  # the names may count from 0 or from 1
    with pytest.raises(InputError, match="12 angles"):
        read_scan(directory, angles=tmp_path / "list.txt")


@pytest.mark.parametrize("address", [".", "Tomo", "Tomo/*.tif"])
def test_log_that_fits_is_selected(tmp_path, address):
    write_files(tmp_path / "Tomo", "rock_{:04}.tif", GOLDEN_DEGREES)
    logs = {"TomoRock": GOLDEN_DEGREES, "180degRock": [180, 180], "FlatRock": [0] * 12, "Tomo2": np.arange(30) * 6.0}
    for name, degrees in logs.items():
        write_log(tmp_path / f"{name}_log.txt", degrees)
    assert_matched(read_scan(tmp_path / address), 12)
    write_log(tmp_path / "TomoAgain_log.txt", GOLDEN_DEGREES[::-1])
    with pytest.raises(InputError, match=r"several files may hold them.*TomoAgain"):
        read_scan(tmp_path / address)


@pytest.mark.parametrize("address", [".", "Tomo"])
def test_rescaling_to_16_bits_is_undone_for_each_stack(tmp_path, truth, address):
    stacks = {"Tomo": truth.frames, "Flat_Before": truth.flats[:2] + 9000, "Flat_After": truth.flats[2:] + 5000}
    stacks["Dark_Before"] = truth.darks // 50 + 300
    for name, frames in stacks.items():
        (directory := tmp_path / name).mkdir()
        low, high = float(frames.min()), float(frames.max())
        for index, frame in enumerate(np.interp(frames, (low, high), (0, 65535)).round().astype(np.uint16)):
            tifffile.imwrite(directory / f"Rock_{name}_{index:06}.tif", frame)
        metadata = {"pixel_size": 48.0, "rescaled": {"offset": str(low), "slope": high / 65536}}
        (directory / f"Rock_{name}.json").write_text(json.dumps(metadata))
    scan = read_scan(tmp_path / address, angles="0:165")
    np.testing.assert_allclose(scan.projections, truth.frames, atol=0.5)
    np.testing.assert_allclose(scan.darks, stacks["Dark_Before"], atol=0.5)
    np.testing.assert_allclose(scan.flats, np.r_[stacks["Flat_After"], stacks["Flat_Before"]], atol=0.5)
    assert scan.pixel_size == 48e-6 and "undone" in " ".join(scan.notes)


def test_pixel_sizes_that_differ_give_a_mean_scale_of_one(tmp_path, truth):
    sizes = np.linspace(10, 12, 12)
    for index, (frame, size) in enumerate(zip(truth.frames, sizes, strict=True)):
        metadata = {"PhysicalSizeX": size, "PhysicalSizeXUnit": "nm"}
        tifffile.imwrite(tmp_path / f"v{index}.tif", frame, ome=True, metadata=metadata)
    scan = read_scan(tmp_path, angles="0:165")
    assert np.mean(scan.pixel_size / (sizes * 1e-9)) == pytest.approx(1)
    assert "pixel size differs" in " ".join(scan.notes)


def test_long_series_is_the_scan_among_short_ones(tmp_path):
    write_files(tmp_path, "tomo_{:03}.tif", np.arange(24) * 7.5)
    write_files(tmp_path, "test_{:03}.tif", range(5))
    write_files(tmp_path, "focus_{:03}.tif", range(3))
    assert_matched(scan := read_scan(tmp_path, angles="0:172.5"), 24)
    assert "focus_*.tif, test_*.tif" in " ".join(scan.notes)
