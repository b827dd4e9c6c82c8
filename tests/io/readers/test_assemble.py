"""The options of `read_scan`: rows, axis order, pixel size, flats and darks."""

import json

import numpy as np
import pytest

from ctvp import read_scan
from ctvp.diagnostics.formats import FormatNote
from ctvp.errors import InputError
from ctvp.io.readers import open_scan


@pytest.fixture
def write_npy(tmp_path):
    def write_array(array, name="scan.npy"):
        np.save(tmp_path / name, array)
        return tmp_path / name

    return write_array


@pytest.mark.parametrize("rows", ["2:5", " 2 : -2", slice(2, 5)])
def test_rows_option_crops_all_stacks(write_exchange, truth, rows):
    scan = read_scan(write_exchange(), rows=rows)
    assert (scan.first_row, scan.detector_rows) == (2, 7)
    np.testing.assert_array_equal(scan.projections, truth.frames[:, 2:5])
    np.testing.assert_array_equal(scan.darks, truth.darks[:, 2:5])


def test_rows_are_counted_after_rotation(write_exchange, truth):
    scan = read_scan(write_exchange(), axis="horizontal", rows="6:")
    assert (scan.first_row, scan.detector_rows) == (6, 9)
    np.testing.assert_array_equal(scan.flats, [np.rot90(flat)[6:] for flat in truth.flats])


@pytest.mark.parametrize("permutation", [(1, 0, 2), (1, 2, 0)])
@pytest.mark.parametrize("layout", [np.ascontiguousarray, np.asfortranarray])
def test_axis_order_is_inferred_from_angle_count(write_npy, truth, assert_equals_truth, permutation, layout):
    path = write_npy(layout(truth.frames.transpose(permutation)))
    flats = write_npy(truth.flats.transpose(permutation), "flats.npy")
    assert_equals_truth(scan := read_scan(path, angles=truth.radians, flats=flats, darks=truth.darks))
    assert "was read as (rows, " in scan.notes[0]


def test_angle_count_close_to_frame_count_is_rejected(write_npy, truth):
    with pytest.raises(InputError, match=r"11 angles for 12 frames.*--order"):
        read_scan(write_npy(np.ones((12, 11, 9))), angles=truth.radians[:11])


def test_ambiguous_axis_order_is_noted_and_can_be_overridden(write_npy, truth):
    path = write_npy(frames := truth.frames[:7])
    assert "--order" in read_scan(path, angles=truth.radians[:7]).notes[0]
    np.testing.assert_array_equal(read_scan(path, angles="0:90", order="sinograms").projections, frames.swapaxes(0, 1))


@pytest.mark.parametrize("transposed", [False, True])
def test_two_dimensional_array_is_read_as_sinogram(write_npy, truth, transposed):
    sinogram = truth.frames[:, 0].T if transposed else truth.frames[:, 0]
    scan = read_scan(write_npy(sinogram), angles=truth.radians, flats=truth.flats[:, 0], darks=truth.darks[0, 0])
    np.testing.assert_array_equal(scan.projections, truth.frames[:, :1])
    np.testing.assert_array_equal(scan.flats, truth.flats[:, :1])
    np.testing.assert_array_equal(scan.darks, truth.darks[:1, :1])


@pytest.mark.parametrize("size", [1.3e-6, "1.3um", "1,3 µm", "1300 nanometres", "1.3e4 Å"])
def test_pixel_size_is_converted_to_metres(write_exchange, size):
    assert read_scan(write_exchange(), pixel_size=size).pixel_size == 1.3e-6


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rows": "3:99"}, "7 rows"),
        ({"rows": "5:2"}, "7 rows"),
        ({"rows": "4"}, "START:STOP"),
        ({"rows": slice(0, 6, 2)}, "START:STOP"),
        ({"axis": "x"}, "vertical"),
        ({"order": "sino"}, "sinograms"),
        ({"pixel_size": "1.3"}, "unit"),
        ({"pixel_size": -1.0}, "positive"),
        ({"flats": np.ones((2, 8, 9))}, "flats have 8 x 9 pixels"),
        ({"darks": "nowhere.tif"}, r"no file or directory nowhere\.tif"),
        ({"angles": "nowhere.txt"}, r"nowhere\.txt cannot be read"),
        ({"angles": "0:180:15"}, "FIRST:LAST"),
    ],
)
def test_invalid_options_are_rejected(write_exchange, options, message):
    for read in (read_scan, open_scan):
        with pytest.raises(InputError, match=message):
            read(write_exchange(), **options)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "empty"),
        (b"0\n15\n", "text file"),
        (b"\x1f\x8b\x08", "Unpack"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        (b"\x89HDF\r\n\x1a\n" + bytes(40), "damaged or cut short"),
        (bytes(2000), "not HDF5"),
    ],
)
def test_unsupported_files_are_rejected(tmp_path, content, message):
    (tmp_path / "scan.h5").write_bytes(content)
    with pytest.raises(InputError, match=rf"scan\.h5.*{message}"):
        read_scan(tmp_path / "scan.h5")


def test_pickled_objects_are_not_loaded(write_npy):
    with pytest.raises(InputError, match="not numbers"):
        read_scan(write_npy(np.full((2, 3, 4), None)))


def test_summary_is_json_serialisable(write_exchange, write_npy, truth):
    path = write_exchange({"theta@units": "deg"})
    assert json.loads(json.dumps(open_scan(path, rows="1:3", pixel_size="2mm").summarise())) == {
        "channels": [],
        "name": str(path),
        "format": "Data Exchange",
        "shape": [12, 2, 9],
        "type": "uint16",
        "angles": {"count": 12, "first": 0, "last": 165, "min": 0, "max": 165, "step": 15},
        "flats": 5,
        "darks": 2,
        "pixel_size": 0.002,
        "source_to_axis": None,
        "source_to_detector": None,
        "centre": None,
        "axis": None,
        "acquisition_order": None,
        "rows": [1, 3],
        "detector_rows": 7,
        "files": 1,
        "notes": [],
    }
    summary_without_angles = open_scan(write_npy(truth.frames)).summarise()
    assert (summary_without_angles["shape"], summary_without_angles["angles"]) == ([12, 7, 9], None)
    assert "--angles" in summary_without_angles["notes"][-1]


def test_flats_and_darks_are_read_from_one_file(write_hdf5, write_exchange, write_npy, truth, assert_equals_truth):
    path, reference_path = (
        write_npy(truth.frames),
        write_hdf5({"flat": truth.flats, "dark": truth.darks}, "references.h5"),
    )
    assert_equals_truth(read_scan(path, angles="0:165", flats=reference_path, darks=reference_path))
    assert_equals_truth(
        read_scan(path, angles="0:165", flats=f"{reference_path}::flat", darks=f"{reference_path}::dark")
    )
    other_scan_path = write_exchange({"data": truth.flats, "data_white": truth.darks})
    assert_equals_truth(
        read_scan(path, angles="0:165", flats=f"{other_scan_path}::exchange/data", darks=other_scan_path)
    )


def test_reading_does_not_modify_files(write_exchange, assert_equals_truth, tmp_path):
    path = write_exchange()
    before = path.read_bytes(), path.stat().st_mtime_ns
    assert_equals_truth(read_scan(path))
    assert (path.read_bytes(), path.stat().st_mtime_ns) == before
    assert list(tmp_path.iterdir()) == [path]


def test_overridden_references_lose_their_notes(write_hdf5, truth):
    path = write_hdf5({"projections": truth.frames, "flat": truth.flats, "dark": truth.darks})
    for options, expected in (({}, ["flats", "darks"]), ({"flats": "none"}, ["darks"])):
        notes = read_scan(path, angles="0:165", **options).notes
        reference_notes = filter(FormatNote.REFERENCES_SELECTED_BY_NAME.matches, notes)
        assert [note.values["kind"] for note in reference_notes] == expected


def test_order_option_removes_note_on_stored_view_axis(write_hdf5, truth):
    items = {"entry/data/data": truth.frames.swapaxes(0, 1), "entry/data/theta": truth.degrees}
    path = write_hdf5(
        items | {"entry/data@NX_class": "NXdata", "entry/data@signal": "data", "entry/data@axes": "y:theta:x"}
    )
    assert any(map(FormatNote.STORED_AXIS_ORDER.matches, read_scan(path).notes))
    assert not any(map(FormatNote.STORED_AXIS_ORDER.matches, read_scan(path, order="sinograms").notes))
