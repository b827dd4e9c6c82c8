import dataclasses
import json
import shutil
from pathlib import Path

import h5py
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import ctvp
from ctvp.diagnostics import Diagnostic, Severity
from ctvp.io import result_schema
from ctvp.io.hdf5_layout import Hdf5Layout
from ctvp.io.record import Provenance, Record
from ctvp.io.result_file import read_result
from ctvp.tomography.results import Calibration, History, Motion, Preview, Verdict
from ctvp.tomography.settings import Settings

# Released versions of ctvp wrote these fixtures, so never regenerate them. format_1.h5 is `make_result()` as saved by
# commit 7fb40e1. The format_2 files are commit 40f1781's results for the scans and options of `load_format_2_run`.
FORMAT_1 = Path(__file__).with_name("format_1.h5")
FORMAT_2_FILES = {name: Path(__file__).with_name(f"format_2_{name}.h5") for name in ("flat_sample", "channels")}
POSE_NAMES = ("angle", "shift_u", "shift_v", "roll", "pitch")
RAMP = np.arange(6.0)


def make_result(**changes):
    """Return a result whose fields all have distinct values."""
    geometry = ctvp.Geometry(
        np.deg2rad(30 * RAMP + 0.25), (4, 10), shift_u=1 + RAMP / 8, shift_v=-RAMP / 4, roll=0.02, pitch=RAMP / 500
    )
    image = np.arange(25, dtype=np.float32).reshape(5, 5)
    calibration = Calibration(
        geometry=geometry,
        nominal_angles=np.deg2rad(30 * RAMP),
        errors={name: (index + 1 + RAMP) / 1000 for index, name in enumerate(POSE_NAMES)} | {"scale": np.zeros(6)},
        centre=5.75,
        centre_error=0.012,
        weights=np.array([1.0, 1, 0, 1, 1, 1]),
        background=RAMP / 100,
        view_misfit=np.array([1.1, 0.9, 14, 1, 1.2, 1.05]),
        motion={name: Motion(index / 200, index / 50, (4 - index) / 400) for index, name in enumerate(POSE_NAMES)}
        | {"scale": Motion(1.0, 0.0, 0.0)},
        verdict=Verdict("improved", 6.5, 1.04, "Calibration lowered the misfit."),
        history=History(np.array([2, 2, 1]), np.array([6.0, 2, 1]), np.array([1, 0.1, 0.01]), np.array([9, 5, 3])),
        preview=Preview(image, image.T.copy(), RAMP / 10, 1 - RAMP / 4, 1 - RAMP / 8),
        signal="transmission",
        volume_shape=(2, 5, 5),
        notes=(Diagnostic("The angles were read as degrees."), Diagnostic("Größe: 5 µm")),
        warnings=(Diagnostic("Only six views.", severity=Severity.WARNING),),
    )
    provenance = Provenance(
        "scan.h5", 1.5e-6, 3, 12, ("/data/scan.h5",), {"path": "/data/scan.h5", "rows": "3:7"}, "0a1b"
    )
    record = Record(calibration, Settings(method="fbp", bin=2, smoothing=0.5), provenance, {"--bin": 2}, "0.1.0")
    return ctvp.Result(dataclasses.replace(record, **changes), np.arange(50, dtype=np.float32).reshape(2, 5, 5) / 64)


def assert_same(actual, expected):
    if dataclasses.is_dataclass(expected):
        assert_same(vars(actual), vars(expected))
    elif isinstance(expected, dict):
        assert actual.keys() == expected.keys()
        for name in expected:
            assert_same(actual[name], expected[name])
    elif isinstance(expected, tuple):
        assert type(actual) is tuple
        assert_same(dict(enumerate(actual)), dict(enumerate(expected)))
    elif isinstance(expected, Diagnostic):
        assert actual == expected and vars(actual) == vars(expected)
    elif isinstance(expected, np.ndarray | float):
        np.testing.assert_allclose(actual, expected, rtol=1e-15, strict=True)
    else:
        assert actual == expected and type(actual) is type(expected)


@pytest.fixture
def result_file(tmp_path):
    make_result().save(tmp_path / "result.h5")
    return tmp_path / "result.h5"


def test_result_round_trips(result_file):
    record, volume, _ = read_result(result_file)
    assert_same(record, make_result()._record)
    assert_same(volume, make_result().volume)


def test_format_1_stays_readable():
    record, volume, _ = read_result(FORMAT_1)
    assert_same(record, make_result()._record)
    assert_same(volume, make_result().volume)


def read_nodes(path):
    """Return the attributes and, for datasets, the value of every node in the HDF5 file at `path`."""
    nodes = {}

    def add_node(name, node):
        attributes = {key: np.asarray(value).tolist() for key, value in node.attrs.items()}
        nodes[name] = attributes, node[()] if isinstance(node, h5py.Dataset) else None

    with h5py.File(path) as file:
        file.visititems(add_node)
    return nodes


def load_format_2_run(name):
    """Return the scan and the options from which the format 2 fixture `name` was reconstructed."""
    with np.load(Path(__file__).with_name("format_2_scans.npz")) as arrays:
        if name == "flat_sample":
            scan = ctvp.Scan(arrays["flat_counts"], arrays["flat_angles"], pixel_size=1e-9)
            return scan, {"calibrate": "shift_u,shift_v,scale", "method": "fbp", "bin": 2}
        empty_counts = {channel: arrays[f"channel_{channel}"] for channel in ("K", "Fe")}
        return empty_counts, {"angles": arrays["channel_angles"], "method": "fbp", "bin": 2}


@pytest.mark.parametrize("path", [FORMAT_1, *FORMAT_2_FILES.values()], ids=lambda path: path.stem)
def test_every_node_of_released_file_survives_load_and_save(path, tmp_path):
    ctvp.Result.load(path).save(tmp_path / "copy.h5")
    actual_nodes = read_nodes(tmp_path / "copy.h5")
    for name, (expected_attributes, expected) in read_nodes(path).items():
        actual_attributes, actual = actual_nodes[name]
        assert expected_attributes.items() <= actual_attributes.items(), name
        assert np.asarray(actual).dtype == np.asarray(expected).dtype, name
        if np.asarray(expected).dtype.kind == "f":
            np.testing.assert_allclose(actual, expected, rtol=1e-15, strict=True, err_msg=name)
        else:
            np.testing.assert_array_equal(actual, expected, strict=True, err_msg=name)


def test_format_2_flat_sample_and_channels_load_with_their_attributes():
    calibration = read_result(FORMAT_2_FILES["flat_sample"])[0].calibration
    assert calibration.sample_plane.is_tilt_series and np.ptp(calibration.geometry.scale) > 0.01
    assert calibration.thumbnails.frames.shape == (15, 24, 32)
    assert {(note.code, note.severity) for note in calibration.notes} == {("", Severity.NOTE)}
    record, volume, channels = read_result(FORMAT_2_FILES["channels"])
    assert list(channels) == ["K", "Fe"] and np.array_equal(volume, channels["K"] + channels["Fe"])
    assert list(record.calibration.channels["K"].intensity_corrections) == ["self_absorption"]
    assert record.calibration.channels["Fe"].information_fraction == pytest.approx(0.91, abs=0.005)


@pytest.mark.parametrize("name", FORMAT_2_FILES)
def test_resume_recognises_finished_result_of_released_version(name, tmp_path):
    scan, options = load_format_2_run(name)
    output = shutil.copy(FORMAT_2_FILES[name], tmp_path / "result.h5")
    ctvp.reconstruct(scan, output=output, resume=True, **options)
    assert output.read_bytes() == FORMAT_2_FILES[name].read_bytes()
    with pytest.raises(ctvp.InputError, match="--bin changed from 2 to 1"):
        ctvp.reconstruct(scan, output=output, resume=True, **options | {"bin": 1})


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMAT_2_FILES)
def test_result_of_released_version_serves_as_geometry(name):
    scan, options = load_format_2_run(name)
    released = ctvp.Result.load(FORMAT_2_FILES[name])
    result = ctvp.reconstruct(scan, geometry=FORMAT_2_FILES[name], **options | {"calibrate": "none"})
    assert_same(result.geometry.shift_u, released.geometry.shift_u)
    assert_same(result.geometry.scale, released.geometry.scale)
    # The stored volumes lack a few small features, which were masked as zingers or removed as stripes.
    assert np.median(np.abs(result.volume - released.volume)) < 0.01 * released.volume.max()
    assert np.corrcoef(result.volume.ravel(), released.volume.ravel())[0, 1] > 0.99


def test_schema_stores_every_dataclass_field():
    calibration_schema = result_schema.ENTRY_SCHEMA.fields[0].codec
    derived_names = {"pose", "detector_shape", "deformation", "diagnostics"}  # the first three make up the geometry
    stored_names = {field.attribute for field in calibration_schema.fields} - derived_names
    assert stored_names | {"geometry"} == {field.name for field in dataclasses.fields(Calibration)}
    for field in (*result_schema.ENTRY_SCHEMA.fields[1:], *calibration_schema.fields):
        schema = getattr(field.codec, "item_codec", field.codec)
        if hasattr(schema, "fields"):
            expected = {item.name for item in dataclasses.fields(getattr(schema.build, "func", schema.build))}
            expected -= {"custom_regulariser"}  # a user's object, of which only the name and a digest are stored
            assert {item.attribute for item in schema.fields} == expected, field.path


def test_diagnostics_keep_their_code_severity_and_values(tmp_path):
    values = {"fraction": np.float32(0.25), "views": np.arange(2), "name": "µ"}
    warning = Diagnostic("A quarter of the pixels are saturated.", "saturated", Severity.WARNING, values)
    calibration = dataclasses.replace(make_result()._record.calibration, notes=("Uncoded.",), warnings=(warning,))
    make_result(calibration=calibration).save(tmp_path / "result.h5")
    result = ctvp.Result.load(tmp_path / "result.h5")
    expected = {"code": "saturated", "severity": "warning", "values": {"fraction": 0.25, "views": [0, 1], "name": "µ"}}
    assert result.warnings == (warning,) and vars(result.warnings[0]) == expected
    assert_same(result.notes, (Diagnostic("Uncoded."),))
    with h5py.File(tmp_path / "result.h5") as file:
        assert json.loads(file["entry/process/diagnostics"][()])["warnings"] == [expected]
        assert list(file["entry/process/warnings"].asstr()) == [warning]


def test_current_format_is_written_with_and_without_scale(result_file):
    calibration = make_result()._record.calibration
    scaled = make_result(
        calibration=dataclasses.replace(calibration, geometry=calibration.geometry.replace(scale=0.95 + RAMP / 50))
    )
    scaled.save(result_file.with_name("scaled.h5"))
    assert_same(read_result(result_file.with_name("scaled.h5"))[0], scaled._record)
    for path, scale in [(result_file, 1), (result_file.with_name("scaled.h5"), 0.95 + RAMP / 50)]:
        with h5py.File(path) as file:
            assert file.attrs["ctvp_format_version"] == 2
            assert (file["entry/calibration/scale"][()] == scale).all()
            assert file["entry/calibration/scale_errors"].shape == (6,)


def test_format_1_keeps_every_name_and_unit(result_file):
    def read_units(path):
        return {name: attributes.get("units") for name, (attributes, _) in read_nodes(path).items()}

    assert read_units(FORMAT_1).items() <= read_units(result_file).items()


def test_file_stores_degrees_and_pixels(result_file):
    with h5py.File(result_file) as file:
        table = file["entry/calibration"]
        np.testing.assert_allclose(table["angle"], 30 * RAMP + 0.25)
        np.testing.assert_allclose(table["nominal_angle"], 30 * RAMP)
        np.testing.assert_allclose(table["roll"], np.full(6, 1.1459156))
        np.testing.assert_allclose(table["angle_errors"][0], 0.05729578)
        np.testing.assert_allclose(table["shift_v_errors"][0], 0.003)
        assert [table[name].attrs["units"] for name in POSE_NAMES] == ["deg", "pixel", "pixel", "deg", "deg"]
        assert table["centre"][()] == 5.75 and list(table["weight"]) == [1, 1, 0, 1, 1, 1]
        assert file["entry/reconstruction/volume"].dtype == np.float32


@pytest.mark.slow
def test_silx_plots_the_volume_by_default(result_file):
    nxdata = pytest.importorskip("silx.io.nxdata")
    with h5py.File(result_file) as file:
        plot = nxdata.get_default(file)
        assert plot.is_valid and plot.is_image and plot.signal.name == "/entry/reconstruction/volume"
        z, y, x = (axis[()] for axis in plot.axes)
        np.testing.assert_allclose([*z, *y, *x], [-1.5, 1.5, 6, 3, 0, -3, -6, -6, -3, 0, 3, 6])
        assert plot.axes[0].attrs["units"] == "um"
        assert nxdata.NXdata(file["entry/calibration"]).is_curve


def test_result_without_history_notes_or_pixel_size_round_trips(tmp_path):
    record = make_result()._record
    empty, empty_counts = np.zeros(0), np.zeros(0, np.int64)
    calibration = dataclasses.replace(
        record.calibration,
        history=History(empty_counts, empty, empty, empty_counts),
        verdict=Verdict("uncalibrated", np.nan, np.nan, "No calibration was requested."),
        notes=(),
        warnings=(),
    )
    result = make_result(calibration=calibration, provenance=dataclasses.replace(record.provenance, pixel_size=None))
    result.save(tmp_path / "bare.h5")
    assert_same(read_result(tmp_path / "bare.h5")[0], result._record)


def test_name_with_undecodable_bytes_is_stored(tmp_path):
    provenance = dataclasses.replace(
        make_result()._record.provenance, name="gr\udcf6\udcdfe.h5", files=("/gr\udcf6\udcdfe.h5",)
    )
    make_result(provenance=provenance).save(tmp_path / "result.h5")
    loaded = read_result(tmp_path / "result.h5")[0].provenance
    assert loaded.files == provenance.files and loaded.name == r"gr\udcf6\udcdfe.h5"


def test_compressed_copy_with_unknown_dataset_loads(result_file):
    with h5py.File(result_file, "r+") as file:
        volume = file["entry/reconstruction"].pop("volume")[()]
        file.create_dataset("entry/reconstruction/volume", data=volume, compression="gzip")
        file["entry/process/settings/future_option"] = 3
    assert_same(ctvp.Result.load(result_file).volume, make_result().volume)


def test_loaded_result_can_replace_its_source_file(result_file):
    ctvp.Result.load(result_file).save(result_file, overwrite=True)
    assert_same(ctvp.Result.load(result_file).volume, make_result().volume)


def test_newer_format_is_rejected(result_file):
    with h5py.File(result_file, "r+") as file:
        file.attrs["ctvp_format_version"] = 4
    with pytest.raises(ctvp.InputError, match=r"format 4.*Upgrade ctvp"):
        ctvp.Result.load(result_file)


def test_invalid_files_are_rejected_with_cause(result_file, tmp_path):
    (tmp_path / "text").write_text("hello")
    (tmp_path / "truncated").write_bytes(result_file.read_bytes()[:-40])
    h5py.File(tmp_path / "scan", "w").close()
    with h5py.File(shutil.copy(result_file, tmp_path / "incomplete"), "r+") as file:
        del file["entry/calibration/shift_u"]
    causes = {"text": "not an HDF5", "truncated": "truncated: ", "scan": "If it is a scan", "incomplete": "shift_u"}
    for name, cause in (causes | {"absent": "does not exist", ".": "not a file"}).items():
        with pytest.raises(ctvp.InputError, match=cause):
            ctvp.Result.load(tmp_path / name)


@pytest.mark.slow
@settings(max_examples=25)
@given(shape=st.tuples(*[st.integers(1, 40)] * 3), metadata_size=st.integers(0, 3000))
def test_raw_writes_produce_valid_hdf5_for_any_shape(tmp_path_factory, shape, metadata_size):
    path, values = (
        tmp_path_factory.mktemp("layout") / "file.h5",
        np.random.default_rng(metadata_size).random(shape, np.float32),
    )
    layout = Hdf5Layout.from_arrays(
        ["a/b"], shape, lambda file: file.update(more=np.arange(metadata_size), text="x" * metadata_size)
    )
    layout.write(path, np.array_split(values, 3))
    with h5py.File(path) as file:
        assert np.array_equal(file["a/b"], values) and np.array_equal(file["more"], np.arange(metadata_size))
        assert file["text"][()] == b"x" * metadata_size
    assert path.stat().st_size == layout.byte_count


def test_header_of_large_volume_is_small():
    layout = Hdf5Layout.from_arrays(["volume"], (4096, 4096, 4096), lambda file: file.update(angles=np.arange(5000.0)))
    assert len(layout.header) < 200_000 and layout.byte_count > 4 * 4096**3
