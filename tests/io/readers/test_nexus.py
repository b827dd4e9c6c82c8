"""NXtomo, NXdata, and HDF5 files without a standard layout."""

import h5py
import numpy as np
import pytest

from ctvp import read_scan
from ctvp.errors import InputError
from ctvp.io.readers import open_scan

# Darks (2), flats (1) before, between and after the projections (0), an invalid frame (3) and an alignment frame (-1)
IMAGE_KEYS = np.array([2, 2, 1, 1, *[0] * 5, 1, 3, *[0] * 7, 1, 1, -1])


@pytest.fixture
def interleaved(truth):
    """The frames and angles of `truth`, arranged according to IMAGE_KEYS."""
    frames, angles = np.zeros((len(IMAGE_KEYS), 7, 9), np.uint16), np.full(len(IMAGE_KEYS), np.nan)
    for key, stack in enumerate((truth.frames, truth.flats, truth.darks)):
        frames[key == IMAGE_KEYS] = stack
    angles[IMAGE_KEYS == 0] = truth.degrees
    return frames, angles


@pytest.fixture
def build_entry(interleaved):
    """A function that returns the {path: value} items of an NXtomo entry, with `changes` to its detector group."""

    def build_items(name="entry", **changes):
        detector = {
            "data": interleaved[0],
            "image_key": np.maximum(IMAGE_KEYS, 0.0),
            "image_key_control": IMAGE_KEYS,
        } | changes
        members = {f"instrument/detector/{key}": value for key, value in detector.items()}
        members |= {"definition": "NXtomo", "sample/rotation_angle": interleaved[1]}
        return {f"{name}/{key}": value for key, value in members.items()}

    return build_items


@pytest.mark.parametrize("name", ["entry0000", "entry1/tomo_entry", "Größe 1"])
def test_positions_of_interleaved_flats_are_recorded(write_hdf5, build_entry, assert_equals_truth, name):
    scan = read_scan(write_hdf5(build_entry(name)))
    assert_equals_truth(scan)
    assert scan.flat_positions.tolist() == [0, 0, 5, 12, 12]
    assert "Excluded 1 alignment frames." in scan.notes


def test_invalid_frames_are_excluded_with_their_angles(write_hdf5, build_entry, truth):
    keys = IMAGE_KEYS.copy()
    keys[[5, 12]] = 3
    scan = read_scan(write_hdf5(build_entry(image_key=np.maximum(keys, 0))))
    np.testing.assert_array_equal(scan.projections, np.delete(truth.frames, [1, 6], axis=0))
    np.testing.assert_allclose(scan.angles, np.delete(truth.radians, [1, 6]))


def test_angles_argument_may_cover_all_frames_or_only_projections(
    write_hdf5, build_entry, interleaved, truth, assert_equals_truth
):
    path = write_hdf5(build_entry())
    assert_equals_truth(read_scan(path, angles=truth.radians))
    assert_equals_truth(read_scan(path, angles=np.deg2rad(np.nan_to_num(interleaved[1]))))


def test_multiple_entries_require_the_dataset_argument(write_hdf5, build_entry, interleaved, assert_equals_truth):
    path = write_hdf5(build_entry("first", data=interleaved[0] // 2) | build_entry("second"))
    with pytest.raises(InputError, match=r"2 scans.*/first.*/second.*--dataset"):
        read_scan(path)
    assert_equals_truth(read_scan(path, dataset="second"))
    assert_equals_truth(read_scan(f"{path}::/second/instrument/detector/data"))
    with pytest.raises(InputError, match=r"no /third.*/first/instrument/detector/data"):
        read_scan(path, dataset="third")


@pytest.mark.parametrize(
    ("keys", "message"),
    [(IMAGE_KEYS[1:], "20 entries for 21"), (IMAGE_KEYS + 4, "holds 6"), (0 * IMAGE_KEYS + 1, "no projections")],
)
def test_invalid_image_keys_are_rejected(write_hdf5, build_entry, keys, message):
    with pytest.raises(InputError, match=message):
        read_scan(write_hdf5(build_entry(image_key=keys, image_key_control=None)))


def test_flats_and_darks_from_other_files(write_hdf5, build_entry, truth, assert_equals_truth):
    path = write_hdf5({"frames": truth.frames, "angles": truth.degrees})
    nxtomo_path, plain_path = (
        write_hdf5(build_entry(), "other.nx"),
        write_hdf5({"a/data": truth.darks, "b/data": truth.flats}, "plain.h5"),
    )
    scan = read_scan(path, flats=nxtomo_path, darks=f"{plain_path}::a/data")
    assert_equals_truth(scan)
    assert set(scan.sources) == {path, nxtomo_path, plain_path}
    with pytest.raises(InputError, match="holds no flats"):
        read_scan(path, flats=path)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_file_written_by_the_nxtomo_package(tmp_path, interleaved, assert_equals_truth):
    nxtomo, pint = pytest.importorskip("nxtomo", minversion="3"), pytest.importorskip("pint")
    units, written = pint.get_application_registry(), nxtomo.NXtomo()
    written.instrument.detector.data = interleaved[0]
    written.instrument.detector.image_key_control = IMAGE_KEYS
    written.instrument.detector.x_pixel_size = 6.5 * units.micrometer
    written.sample.x_pixel_size = 0.65 * units.micrometer
    written.sample.rotation_angle = np.nan_to_num(interleaved[1]) * units.degree
    written.save(str(tmp_path / "scan.nx"), "entry0000")
    scan = read_scan(tmp_path / "scan.nx")
    assert_equals_truth(scan)
    assert scan.pixel_size == pytest.approx(0.65e-6)


@pytest.mark.parametrize(
    "attributes",
    [
        {"@signal": "counts", "@axes": ["y", "omega", "x"]},
        {"@signal": np.array([b"counts"]), "@omega_indices": [1]},
        {"/counts@signal": 1, "/counts@axes": "y:omega:x"},
    ],
)
def test_nxdata_attributes_set_the_axis_order(write_hdf5, truth, assert_equals_truth, attributes):
    items = {"/counts": truth.frames.swapaxes(0, 1), "/omega": truth.degrees, "@NX_class": "NXdata"} | attributes
    unrelated = {"entry/monitor/data": truth.frames, "entry/scan/lost": h5py.ExternalLink("gone.h5", "/data")}
    path = write_hdf5({f"entry/scan{key}": value for key, value in items.items()} | unrelated)
    assert_equals_truth(scan := read_scan(path), references=False)
    assert ":omega:" in scan.notes[0]
    assert open_scan(path).summarise()["format"] == "NeXus NXdata"


def test_image_keys_are_read_next_to_an_alias_of_the_frames(write_hdf5, interleaved, assert_equals_truth):
    write_hdf5({"frames": interleaved[0]}, "camera.h5")
    link = h5py.ExternalLink("camera.h5", "/frames")
    items = {"e/plot/data": link, "e/plot@NX_class": "NXdata", "e/plot/stage_theta": interleaved[1]}
    assert_equals_truth(
        read_scan(write_hdf5(items | {"e/instrument/cam/data": link, "e/instrument/cam/image_key": IMAGE_KEYS}))
    )


def test_file_without_a_standard_layout_is_read_by_dataset_names(write_hdf5, truth, assert_equals_truth):
    stacks = {"img_tomo": truth.frames[None], "img_bkg": truth.flats, "img_bkg_avg": truth.flats[:1]}
    scan = read_scan(write_hdf5(stacks | {"img_dark": truth.darks, "angle": truth.degrees[:, None]}))
    assert_equals_truth(scan)
    assert all(name in " ".join(scan.notes) for name in ("/img_tomo", "/img_bkg.", "/img_dark", "/angle"))


def test_two_motors_are_ambiguous_but_a_readback_is_not(write_hdf5, truth, assert_equals_truth):
    items = {"data": truth.frames, "theta": truth.degrees, "theta_readback": truth.degrees + 0.01, "tilt": [3.0] * 12}
    assert_equals_truth(read_scan(write_hdf5(items)), references=False)
    path = write_hdf5(items | {"phi": -truth.degrees})
    with pytest.raises(InputError, match=r"/phi, /theta.*::"):
        read_scan(path)
    assert_equals_truth(read_scan(path, angles=f"{path}::theta"), references=False)


@pytest.mark.parametrize(
    "axis",
    [
        {"axis-0@name": "Tilt", "axis-0@offset": 0.0, "axis-0@scale": 15.0, "axis-0@units": "degrees"},
        {"dim1": np.arange(12) * 15.0, "dim1@name": "angles", "dim1@units": "[deg]"},
    ],
    ids=["HyperSpy", "EMD"],
)
def test_electron_microscopy_axes(write_hdf5, truth, assert_equals_truth, axis):
    assert_equals_truth(
        read_scan(write_hdf5({f"a/b/{key}": value for key, value in ({"data": truth.frames} | axis).items()})),
        references=False,
    )


@pytest.mark.parametrize(
    ("items", "message"),
    [
        ({"a": np.ones((3, 4, 5)), "b": np.ones((3, 4, 5))}, "--dataset"),
        ({"a": np.ones((2, 3, 4, 5))}, r"\(2, 3, 4, 5\)"),
        ({"a": [1, 2, 3]}, "no frames"),
        ({"entry/reconstruction/volume": np.ones((3, 4, 4)), "entry/calibration/angle": [0, 1]}, "result"),
    ],
)
def test_file_without_exactly_one_scan_is_rejected(write_hdf5, items, message):
    with pytest.raises(InputError, match=message):
        read_scan(write_hdf5(items))


def test_flats_and_darks_in_sibling_groups(write_hdf5, truth, assert_equals_truth):
    stacks = {"e/tomo/data": truth.frames, "e/flats/data": truth.flats, "e/dark_field/data": truth.darks}
    assert_equals_truth(read_scan(write_hdf5(stacks | {"e/angles": truth.degrees})))


def test_raster_scan_with_an_angle_for_each_row(write_hdf5, truth, assert_equals_truth):
    assert_equals_truth(
        read_scan(write_hdf5({"data": truth.frames, "theta": np.repeat(truth.degrees[:, None], 7, 1)})),
        references=False,
    )


def test_matlab_frames_are_not_transposed(write_hdf5, truth, assert_equals_truth):
    items = {"theta": truth.degrees[:, None]}
    for name, stack in {"proj": truth.frames, "flat": truth.flats, "dark": truth.darks}.items():
        items |= {name: np.moveaxis(stack, 0, 2).T, f"{name}@MATLAB_class": "uint16"}  # rows x columns x frames
    assert_equals_truth(read_scan(write_hdf5(items, "scan.mat")))


def test_beam_monitor_is_not_used_as_a_flat(write_hdf5, truth):
    items = {"e/it/data": truth.frames, "e/io/data": truth.frames, "e/it/background": truth.frames[..., 0]}
    assert read_scan(write_hdf5(items), dataset="e/it/data", angles="0:165").flats is None
