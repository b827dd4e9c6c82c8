"""Scans with one file per view, read from a directory or a glob pattern."""

from pathlib import Path

import numpy as np
import pytest
import tifffile

from ctvp import read_scan
from ctvp.errors import InputError
from ctvp.io.readers.numbering import sort_naturally


@pytest.fixture
def write_series(tmp_path):
    def write_frames(pattern, frames, numbers=None):
        for number, frame in zip(numbers or range(len(frames)), frames, strict=True):
            (path := tmp_path / pattern.format(number)).parent.mkdir(exist_ok=True)
            tifffile.imwrite(path, frame)

    return write_frames


@pytest.mark.parametrize(
    "names",
    [
        "v9 V10 v100",
        "scan-1 scan-2 scan-10",
        "tilt_-60.5 tilt_-60.25 tilt_-2 tilt_0 tilt_+0.25 tilt_0.5 tilt_10",
        "run1.1 run1.2 run1.10",
        "a2_b9 a2_b10 a10_b1",
        "2024-12-31_3 2025-01-01_1",
    ],
)
def test_paths_are_sorted_naturally(names):
    paths = [Path(f"{name}.tif") for name in names.split()]
    assert sort_naturally(paths[::-1]) == paths


def test_unrelated_files_are_ignored(tmp_path, write_series, truth, assert_equals_truth):
    write_series("view_{}.TIF", truth.frames)
    write_series("overview.tif", [truth.frames[0, ::2]])
    write_series("recon/slice_{}.tif", truth.flats)
    for name in ("._view_3.TIF", ".DS_Store", "Thumbs.db", "log.txt"):
        (tmp_path / name).write_bytes(b"\0\5\26\7")
    np.savetxt(tmp_path / "angles.txt", truth.degrees)
    assert_equals_truth(scan := read_scan(tmp_path), references=False)
    assert "overview.tif" in " ".join(scan.notes)
    assert len(scan.sources) == 13


@pytest.mark.parametrize(
    "patterns",
    [
        ("proj_{}.tif", "flat_{}.tif", "dark_{}.tif"),
        ("white_oak_{}.tif", "white_oak_ob_{}.tif", "white_oak_DC_{}.tif"),
        ("oak_0000_{:04}.tif", "oakbak_{:04}.tif", "oakdrk_{:04}.tif"),
        ("Tomo/img{}.tiff", "Flat/img{}.tiff", "Dark/img{}.tiff"),
        ("img{}.tif", "flats/img{}.tif", "darks/img{}.tif"),
    ],
)
def test_flats_and_darks_are_recognised_by_name(tmp_path, write_series, truth, assert_equals_truth, patterns):
    for pattern, frames in zip(patterns, (truth.frames, truth.flats, truth.darks), strict=True):
        write_series(pattern, frames)
    assert_equals_truth(scan := read_scan(tmp_path, angles="0:165"))
    assert scan.flat_positions is None


def test_user_flats_are_excluded_from_projections(tmp_path, write_series, truth, assert_equals_truth):
    write_series("img{}.tif", [*truth.flats, *truth.frames], [*range(95, 100), *range(100, 112)])
    write_series("dark{}.tif", truth.darks)
    assert_equals_truth(read_scan(tmp_path, angles="0:165", flats=tmp_path / "img9?.tif"))


def test_flats_and_darks_are_read_from_one_directory(
    tmp_path, write_series, write_exchange, truth, assert_equals_truth
):
    write_series("refs/beam{}.tif", truth.flats)
    write_series("refs/dark{}.tif", truth.darks)
    path = write_exchange({"data_white": None, "data_dark": None})
    assert_equals_truth(read_scan(path, flats=tmp_path / "refs", darks=tmp_path / "refs"))


def test_flat_positions_are_inferred_from_names(tmp_path, write_series, truth, assert_equals_truth):
    write_series("tomo_{}.tif", truth.frames)
    write_series("flat_before_{}.tif", truth.flats[:3])
    write_series("flat_after_{}.tif", truth.flats[3:])
    scan = read_scan(tmp_path, angles="0:165")
    np.testing.assert_array_equal(scan.flats[scan.flat_positions == 0], truth.flats[:3])
    np.testing.assert_array_equal(scan.flats[scan.flat_positions == 12], truth.flats[3:])


def test_flat_positions_are_inferred_from_frame_numbers(tmp_path, write_series, truth):
    write_series("tomo_{}.tif", truth.frames, [*range(2, 8), *range(9, 15)])
    write_series("flat_{}.tif", truth.flats, [0, 1, 8, 15, 16])
    assert read_scan(tmp_path, angles="0:165").flat_positions.tolist() == [0, 0, 6, 12, 12]


def test_two_series_require_glob_pattern(tmp_path, write_series, truth, assert_equals_truth):
    write_series("run [1]/a_{}.tif", truth.frames)
    write_series("run [1]/b_{}.tif", truth.flats)
    with pytest.raises(InputError, match=r"several series.*a_\*\.tif"):
        read_scan(tmp_path / "run [1]", angles="0:165")
    assert_equals_truth(read_scan(tmp_path / "run [1]" / "a_*.tif", angles="0:165"), references=False)


def test_numbering_gap_is_reported(tmp_path, write_series, truth):
    write_series("v{}.tif", truth.frames, [*range(5), *range(6, 13)])
    assert "gaps, after 4" in " ".join(read_scan(tmp_path, angles="0:165").notes)


def test_errors_name_truncated_or_mismatched_file(tmp_path, write_series, truth):
    write_series("v{}.tif", truth.frames)
    scan = read_scan(tmp_path, angles="0:165")
    (tmp_path / "v7.tif").write_bytes((tmp_path / "v7.tif").read_bytes()[:-20])
    for read in (lambda: scan.projections[:, :], lambda: read_scan(tmp_path, angles="0:165")):
        with pytest.raises(InputError, match=r"v7\.tif.*cut short"):
            read()
    write_series("v{}.tif", [truth.frames[0, 1:]], [7])
    with pytest.raises(InputError, match=r"v7\.tif holds a frame of 6 x 9"):
        read_scan(tmp_path, angles="0:165")


def test_names_without_common_pattern_form_one_series(tmp_path, write_series, truth, assert_equals_truth):
    write_series("view_{}.tif", truth.frames, [f"{n}_{letter}" for n, letter in enumerate("qwertzuiopas")])
    assert_equals_truth(read_scan(tmp_path, angles="0:165"), references=False)
