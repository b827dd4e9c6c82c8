"""Assignment of angles to frames, and of flats and darks to scans."""

import h5py
import numpy as np
import pytest
import tifffile

from ctvp import read_scan
from ctvp.errors import InputError
from ctvp.io.readers.formats.hdf5 import tree as hdf5_tree

GOLDEN_DEGREES = np.arange(12) * 111.24612 % 180
INTERLACED_DEGREES = np.array([0, 45, 90, 135, 15, 60, 105, 150, 30, 75, 120, 165.0])
IMAT_LOG_LINE = (
    "Feb 10 00:22:{index:02}   Projection:  {index}  angle: {angle:.4f}   "
    "Monitor 3 before:  45{index}77   after:  47{index}"
)
IMAT_CSV_LINE = (
    "Sun Feb 10 00:22:{index:02} 2019,Projection,{index},angle:{angle:.4f},"
    "Monitor 3 before: 45{index}77,Monitor 3 after: 47{index}"
)


@pytest.fixture
def write_views(tmp_path):
    """Return a function that writes one frame per angle, filled with that angle, except for the indices `missing`."""

    def write(pattern, degrees, missing=()):
        (directory := tmp_path / "views").mkdir()
        for index, angle in enumerate(degrees):
            name = pattern.format(
                index=index,
                angle=angle,
                hundredths=round(100 * angle),
                split=f"{angle:07.3f}".replace(".", "_"),
                shuffled=7 * index % 12 * 997,
            )
            if index not in missing:
                tifffile.imwrite(directory / f"{name}.tif", np.full((3, 4), angle, np.float32))
        return directory

    return write


@pytest.fixture
def write_log(tmp_path):
    def write(line, degrees, heading="", order=None, name="log.txt", **write_options):
        lines = [
            line.format(index=index, angle=degrees[index])
            for index in (range(len(degrees)) if order is None else order)
        ]
        (tmp_path / name).write_text("\n".join([heading, *lines]), **write_options)
        return tmp_path / name

    return write


def assert_matched(scan, view_count=12):
    """Assert that each view's angle equals its pixel value."""
    assert scan.shape[0] == view_count
    np.testing.assert_allclose(np.rad2deg(scan.angles), scan.projections[:, 0, 0], atol=0.01)


@pytest.mark.parametrize(
    "pattern",
    ["PH40_{angle:.4f}_{index:03}", "s{index}_{angle:.2f}deg", "s_{hundredths}_{index}", "run_{split}_{index:04}"],
)
@pytest.mark.parametrize("degrees", [GOLDEN_DEGREES, INTERLACED_DEGREES - 75])
@pytest.mark.parametrize("missing", [(), (3, 4)])
def test_frames_are_matched_by_angles_in_names(write_views, write_log, pattern, degrees, missing):
    directory = write_views(pattern, degrees, missing)
    for angles in (
        write_log("{angle:.3f}", degrees),
        write_log("{angle:.3f}", np.sort(degrees), name="sorted.txt"),
        np.deg2rad(degrees),
    ):
        assert_matched(scan := read_scan(directory, angles=angles), 12 - len(missing))
    np.testing.assert_array_equal(read_scan(directory, angles=scan.angles).angles, scan.angles)  # as an export does
    if "hundredths" not in pattern:
        assert_matched(read_scan(directory), 12 - len(missing))
        assert_matched(read_scan(directory, angles=f"{degrees.min()}:{degrees.max()}"), 12 - len(missing))


def test_frame_numbers_are_not_read_as_integer_degrees(write_views, write_log):
    degrees = np.r_[0:180:2, 1:180:2].astype(float)
    assert_matched(read_scan(write_views("tilt_{index:03}", degrees), angles=write_log("{angle}", degrees)), 180)


@pytest.mark.parametrize(
    "line", [IMAT_LOG_LINE, IMAT_CSV_LINE, "{index};{angle:.3f}", "frame={index} theta={angle:.3f} deg"]
)
@pytest.mark.parametrize(
    "write_options", [{}, {"encoding": "utf-16", "newline": "\r\n"}, {"encoding": "cp1252", "newline": "\r"}]
)
def test_frames_are_matched_by_logged_frame_numbers(write_views, write_log, line, write_options):
    path = write_log(line, GOLDEN_DEGREES, "Échantillon 3, first angle: 7\n" * (":" in line), **write_options)
    assert_matched(read_scan(write_views("s_{shuffled}_{index:03}", GOLDEN_DEGREES, missing=(0, 5)), angles=path), 10)


def test_log_in_directory_is_detected(write_views, write_log):
    directory = write_views("s_{index}", GOLDEN_DEGREES)
    write_log(IMAT_LOG_LINE, GOLDEN_DEGREES, " TIME STAMP  IMAGE TYPE   IMAGE COUNTER", name="views/Tomo_log.txt")
    assert_matched(read_scan(directory))


@pytest.mark.parametrize(
    ("line", "heading"),
    [
        ("D:\\scans\\S_{index}.TIF,{angle}", "file,angle"),
        ("{angle}\ts_{index}", ""),
        ("{angle};{index}", "Angle;Frame"),
        ("s_{index}.tif angle = {angle}", ""),
    ],
)
def test_reordered_table_is_matched_by_name_or_number(write_views, write_log, line, heading):
    path = write_log(line, GOLDEN_DEGREES, heading, order=np.argsort(GOLDEN_DEGREES))
    assert_matched(scan := read_scan(write_views("s_{index}", GOLDEN_DEGREES, missing=(2,)), angles=path), 11)
    assert "were matched" in " ".join(scan.notes)


def test_file_missing_from_table_is_rejected(write_views, write_log):
    with pytest.raises(InputError, match="no line for s_11"):
        read_scan(
            write_views("s_{index}", GOLDEN_DEGREES),
            angles=write_log("s_{index}.tif {angle}", GOLDEN_DEGREES, order=range(11)),
        )


def test_conflicting_name_and_number_orders_are_rejected(write_views, write_log):
    directory = write_views("s_{shuffled}_{index:03}", GOLDEN_DEGREES)
    for angles in (write_log("{angle}", GOLDEN_DEGREES), "0:165"):
        with pytest.raises(InputError, match="two orders"):
            read_scan(directory, angles=angles)


def test_irregular_numbering_gaps_are_missing_views(write_views, write_log, caplog):
    degrees = np.arange(12) * 15.0
    directory = write_views("s_{index:03}", degrees, missing=(4, 5, 9))
    assert_matched(read_scan(directory, angles=write_log("{angle}", degrees)), 9)
    assert not caplog.records
    assert_matched(read_scan(directory, angles="0:165"), 9)
    assert "missing views" in caplog.text


@pytest.mark.parametrize(
    ("count", "ends", "hint"),
    [
        (59, "-60:60", "2 more views, the step would be 2 "),
        (180, "180:0", "one step short"),
        (61, "-60:60", ""),
        (8, "0:9", ""),
    ],
)
def test_range_note_suggests_missing_frames_for_round_step(tmp_path, count, ends, hint):
    np.save(tmp_path / "a.npy", np.ones((count, 3, 4)))
    (note,) = read_scan(tmp_path / "a.npy", angles=ends).notes
    assert hint in note and ("missing" in note) == bool(hint)


def test_regular_numbering_gaps_are_pauses(write_views, caplog):
    directory = write_views(
        "s_{index:03}", [0, 15, 30, 45, -1, 60, 75, 90, 105, -1, 120, 135, 150, 165], missing=(4, 9)
    )
    assert_matched(read_scan(directory, angles="0:165"))
    assert "pauses" in caplog.text


@pytest.fixture
def write_uniform_frames(tmp_path):
    """Return a function that writes {pattern: (level, file_count)}. A pattern without {} is a stack of 6 frames."""

    def write(series):
        for pattern, (level, count) in series.items():
            for index in range(count):
                (path := tmp_path / pattern.format(index)).parent.mkdir(exist_ok=True, parents=True)
                tifffile.imwrite(path, np.full((5, 7) if "{}" in pattern else (6, 5, 7), level, np.float32))

    return write


@pytest.mark.parametrize(
    ("address", "views", "flats", "darks", "other"),
    [
        ("p_*.tif", "p_{}.tif", "ob_{}.tif", "dc_{}.tif", "q_{}.tif"),
        ("*.tif", "p_{}.tif", "ob_{}.tif", "dc_{}.tif", "more/q_{}.tif"),
        ("oak_?.tif", "oak_{}.tif", "oak_ob_{}.tif", "dc_{}.tif", "elm_ob_{}.tif"),
        ("s1_p*.tif", "s1_p{}.tif", "s1_ob_{}.tif", "s1_dc_{}.tif", "s2_ob_{}.tif"),
        ("Tomo", "Tomo/i{}.tif", "Flat_Before/i{}.tif", "Dark_After/i{}.tif", "white_oak/i{}.tif"),
        ("s1/*.tif", "s1/i{}.tif", "s1_flats/i{}.tif", "darks/i{}.tif", "s2_flats/i{}.tif"),
        ("raw", "raw/i{}.tif", "flat{}.tif", "dark{}.tif", "elm_flat{}.tif"),
        ("stack.tif", "stack.tif", "flat{}.tif", "darks/{}.tif", "bright_spots/{}.tif"),
    ],
)
def test_nearby_references_of_same_sample_are_selected(
    tmp_path, write_uniform_frames, address, views, flats, darks, other
):
    write_uniform_frames({views: (500, 6 if "{}" in views else 1), flats: (900, 4), darks: (40, 2), other: (700, 3)})
    scan = read_scan(tmp_path / address, angles="0:150")
    assert [np.asarray(stack)[:, 0, 0].tolist() for stack in (scan.projections, scan.flats, scan.darks)] == [
        [500] * 6, [900] * 4, [40] * 2,
    ]  # fmt: skip
    assert flats.format("*") in " ".join(scan.notes).replace("s*_", "s1_")
    assert read_scan(tmp_path / address, angles="0:150", flats="none").flats is None


def test_raw_flats_are_rejected_for_normalised_projections(tmp_path, write_uniform_frames):
    write_uniform_frames({"norm/i{}.tif": (0.7, 6), "flats/i{}.tif": (900, 4), "darks/i{}.tif": (40, 2)})
    scan = read_scan(tmp_path / "norm", angles="0:150")
    assert (scan.flats, scan.darks) == (None, None)
    assert "flats were not read from flats/i*.tif: their median is 900" in " ".join(scan.notes)


@pytest.mark.parametrize(
    ("frame_path", "angle_path"),
    [
        ("entry{index}/data/data", "entry{index}/sample/rotation_angle"),
        ("scan/view_{index:03}/image", "scan/view_{index:03}@theta"),
        ("{index}", "{index}@angle"),
        ("images/img{index}", "angles"),
        ("tilt_{angle:.1f}/data", None),
    ],
)
def test_hdf5_group_per_view(write_hdf5, truth, assert_equals_truth, frame_path, angle_path):
    items = {
        frame_path.format(index=index, angle=truth.degrees[index]): image for index, image in enumerate(truth.frames)
    }
    if angle_path:
        items |= {
            angle_path.format(index=index): angle if "{" in angle_path else truth.degrees
            for index, angle in enumerate(truth.degrees)
        }
    items |= {f"flats/f{index}": flat for index, flat in enumerate(truth.flats)} | {"dark": truth.darks}
    assert_equals_truth(read_scan(write_hdf5(items)))


def test_two_dataset_series_require_dataset_option(write_hdf5, truth, assert_equals_truth, monkeypatch):
    items = {
        f"v{index}/{name}": image + offset
        for index, image in enumerate(truth.frames)
        for offset, name in enumerate(("a", "b"))
    }
    with pytest.raises(InputError, match=r'--dataset "/v\*/a"'):
        read_scan(path := write_hdf5(items), angles="0:165")
    assert_equals_truth(read_scan(path, angles="0:165", dataset="/v*/a"), references=False)
    monkeypatch.setattr(hdf5_tree, "MAX_OBJECTS", 24)  # all views are read even if the file is only partly indexed
    assert_equals_truth(read_scan(path, angles="0:165", dataset="a"), references=False)


@pytest.mark.parametrize(
    ("frame_path", "angle_path"), [("exchange/data", "exchange/theta"), ("entry/image", "entry/motors/samrot")]
)
def test_hdf5_file_per_view(tmp_path, truth, assert_equals_truth, frame_path, angle_path):
    for index, image in enumerate(truth.frames):
        with h5py.File(tmp_path / f"S{index + 95}.h5", "w") as file:
            file[frame_path], file[angle_path], file["entry/motors/tilt"] = image[None], [truth.degrees[index]], 0.5
    assert_equals_truth(read_scan(tmp_path), references=False)
    assert_equals_truth(read_scan(tmp_path / "S*.h5", dataset=frame_path), references=False)


def test_multi_frame_scans_are_not_concatenated(write_exchange, tmp_path):
    for index in range(3):
        write_exchange(name=f"scan{index}.h5")
    with pytest.raises(InputError, match=r"scan0\.h5 holds 12 frames, not one view"):
        read_scan(tmp_path)
