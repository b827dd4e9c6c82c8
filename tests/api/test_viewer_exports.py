"""Integer volumes, OME-Zarr, previews and halves, read back by other libraries."""

import dataclasses
import errno
import re
import subprocess
import sys
from pathlib import Path
from xml.etree import ElementTree

import mrcfile
import numpy as np
import pytest
import tifffile
import yaozarrs
import zarr
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.image import imread
from skimage.measure import block_reduce

import ctvp
from ctvp.api.result import get_record
from ctvp.cli import run_command
from ctvp.geometry.sample_plane import SamplePlane
from ctvp.io import ome_zarr
from ctvp.io.quantisation import Quantisation, find_value_range
from ctvp.report.cuts import extract_cuts
from ctvp.simulate import Experiment, simulate_scan

DATA_DIRECTORY = Path(__file__).parents[1] / "io"
RECORD = get_record(ctvp.Result.load(DATA_DIRECTORY / "format_1.h5"))  # its voxels measure 3 um
VOLUME = np.random.default_rng(0).normal(0.01, 0.02, (37, 42, 70)).astype(np.float32)
FBP_OPTIONS = {"calibrate": "none", "method": "fbp", "signal": "linear", "threads": 1}


@pytest.fixture(autouse=True)
def empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def make_result(volume=VOLUME, **changes):
    calibration = dataclasses.replace(RECORD.calibration, volume_shape=volume.shape, **changes)
    return ctvp.Result(dataclasses.replace(RECORD, calibration=calibration), volume)


def list_files():
    return sorted(path.name for path in Path().iterdir())


def read_with_scaling(name):
    """Return the stored values, and the offset and the scale as the format's metadata give them."""
    if name.endswith(".zarr"):
        array = zarr.open_group(name, mode="r")["0"]
        return array[...], array.attrs["add_offset"], array.attrs["scale_factor"]
    if name.endswith(".mrc"):
        assert mrcfile.validate(name, sys.stderr)
        with mrcfile.open(name) as file:
            return file.data, *map(float, re.match(r"value = (\S+) \+ (\S+) \*", file.get_labels()[1]).groups())
    with tifffile.TiffFile(name) as file:
        if file.is_ome:
            entries = {item.get("K"): item.text for item in ElementTree.fromstring(file.ome_metadata).iter()}
            return file.asarray(), float(entries["add_offset"]), float(entries["scale_factor"])
        assert file.imagej_metadata["cf"] == 0
        return file.asarray(), file.imagej_metadata["c0"], file.imagej_metadata["c1"]


@pytest.mark.parametrize("dtype", ["uint16", "uint8"])
@pytest.mark.parametrize("name", ["a.tif", "a.ome.tif", "a.mrc", "a.ome.zarr"])
def test_recorded_scaling_restores_every_value(name, dtype):
    make_result().export(volume=name, dtype=dtype)
    stored, offset, scale = read_with_scaling(name)
    assert stored.dtype == ("int8" if (name, dtype) == ("a.mrc", "uint8") else dtype)
    assert (stored.min(), stored.max()) == (np.iinfo(stored.dtype).min, np.iinfo(stored.dtype).max)
    assert np.abs(offset + scale * stored - VOLUME).max() < 0.51 * scale


@settings(max_examples=40, derandomize=True, deadline=None)
@given(st.lists(st.floats(-(2.0**20), 2.0**20, width=32) | st.just(np.nan), min_size=1, max_size=6))
def test_quantisation_error_is_half_a_step(values):
    values = np.float32(values)
    quantisation = Quantisation.from_range("uint16", find_value_range([values[None, None]]))
    errors = quantisation.offset + quantisation.scale * quantisation.encode(values) - values
    assert (np.abs(errors[np.isfinite(values)]) <= 0.52 * quantisation.scale).all()


@pytest.mark.parametrize("shape", [(37, 42, 70), (1, 40, 40), (3, 5, 5)])
def test_ome_zarr_is_a_valid_pyramid_of_means(shape):
    expected = VOLUME[tuple(map(slice, shape))]
    make_result(expected).export(volume="a.ome.zarr")
    yaozarrs.validate_zarr_store("a.ome.zarr")
    group = zarr.open_group("a.ome.zarr", mode="r")
    (multiscale,), spacing = group.attrs["ome"]["multiscales"], np.full(3, 3.0)
    assert group.attrs["ome"]["version"] == "0.5" and {axis["unit"] for axis in multiscale["axes"]} == {"micrometer"}
    assert np.array_equal(group["0"][...], expected)
    for dataset in multiscale["datasets"]:
        np.testing.assert_allclose(group[dataset["path"]][...], expected, atol=1e-7)
        scale, translation = dataset["coordinateTransformations"]
        np.testing.assert_allclose([scale["scale"], translation["translation"]], [spacing, (spacing - 3) / 2])
        spacing = spacing * np.minimum(expected.shape, 2)
        expected = block_reduce(expected, 2, np.nanmean, np.nan)
    assert max(group[dataset["path"]].shape) <= 32


def test_store_is_replaced_only_on_request_and_never_left_incomplete(monkeypatch):
    make_result().export(volume="a.ome.zarr")
    with pytest.raises(ctvp.InputError, match="already exists"):
        make_result().export(volume="a.ome.zarr")

    def fill_disk(frames):
        yield next(frames)[::2, ::2]
        raise OSError(errno.ENOSPC, "full")

    with monkeypatch.context() as patch, pytest.raises(ctvp.InputError, match="No space left"):
        patch.setattr(ome_zarr, "_halve_frames", fill_disk)
        make_result(2 * VOLUME).export(table="a.csv", volume="a.ome.zarr", overwrite=True)
    assert list_files() == ["a.ome.zarr"] and np.array_equal(zarr.open("a.ome.zarr/0", mode="r")[...], VOLUME)
    make_result(VOLUME[:2, :3, :4]).export(volume="a.ome.zarr/", overwrite=True)
    assert list_files() == ["a.ome.zarr"] and list(zarr.open_group("a.ome.zarr", mode="r")) == ["0"]


def test_other_directories_and_inputs_are_never_replaced():
    Path("notes.zarr").mkdir()
    with pytest.raises(ctvp.InputError, match="not a Zarr"):
        make_result().export(volume="notes.zarr", overwrite=True)
    make_result().export(volume="a.zarr")
    with pytest.raises(ctvp.InputError, match="is inside the output"):
        make_result().export(volume="a.zarr", table="a.zarr/a.csv", overwrite=True)
    make_result().save("a.zarr/result.h5")
    with pytest.raises(ctvp.InputError, match="holds the input"):
        ctvp.Result.load("a.zarr/result.h5").export(volume="a.zarr", overwrite=True)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"volume": "a.tif", "dtype": "int32"}, "Give one of float32, uint16, uint8"),
        ({"preview": "a.png", "dtype": "uint8"}, "applies only to the volume"),
        ({"preview": "a.jpg"}, "Use .png"),
        ({"volume": "a.tif", "memory": "20MB"}, r"The minimum is --memory \d+MB"),
    ],
)
def test_invalid_options_write_nothing(options, message):
    with pytest.raises(ctvp.InputError, match=message):
        make_result().export(**options)
    assert not list_files()


@pytest.mark.parametrize("normal", [None, (0.1, 0.99, 0.1), (0.1, 0.1, 0.99)])
def test_cuts_pass_through_the_centre_or_the_mid_plane(normal, monkeypatch):
    monkeypatch.setattr("ctvp.io.hdf5_layout._MAX_CHUNK_BYTES", 5 * VOLUME[0].nbytes)
    plane, expected = normal and SamplePlane(normal, 8), [VOLUME[18], VOLUME[:, 21], VOLUME[:, :, 35]]
    if plane:
        expected[2 - plane.normal_axis] = plane.extract_mid_plane(VOLUME, 2)
    cuts = extract_cuts(get_record(make_result(sample_plane=plane)), VOLUME)
    assert all(map(np.array_equal, cuts.values(), expected))


@pytest.mark.slow
def test_each_channel_gets_its_files():
    path = DATA_DIRECTORY / "format_2_channels.h5"
    assert run_command(["export", str(path), "--volume", "a.ome.zarr", "--dtype", "uint8", "--preview", "a.png"]) == 0
    for name, volume in ctvp.Result.load(path).channels.items():
        stored, offset, scale = read_with_scaling(f"a_{name}.ome.zarr")
        assert np.abs(offset + scale * stored - volume).max() < 0.51 * scale
        assert not np.array_equal(imread(f"a_{name}.png"), imread("a.png"))


@pytest.mark.slow
def test_halves_have_the_same_signal_and_independent_noise():
    simulation = simulate_scan(Experiment(phantom="blobs", views=80, rows=8, columns=40), seed=1)
    order = np.random.default_rng(0).permutation(80)
    views, angles = simulation.compute_line_integrals()[order], simulation.geometry.angles[order]
    expected = ctvp.reconstruct(views, angles, **FBP_OPTIONS).volume
    scan = ctvp.Scan(views + np.random.default_rng(1).normal(0, 0.05 * views.max(), views.shape), angles)
    result = ctvp.reconstruct(scan, **FBP_OPTIONS | {"method": "nonneg"})
    with pytest.raises(ctvp.InputError, match="given as arrays"):
        result.export(halves="half")
    result.export(halves="half", scan=scan)
    assert list_files() == ["half_even.mrc", "half_odd.mrc"]
    halves = [mrcfile.read(name) for name in list_files()]
    assert [np.vdot(half, expected) / np.vdot(expected, expected) for half in halves] == pytest.approx([1, 1], abs=0.05)
    assert abs(np.corrcoef([(half - expected).ravel() for half in halves])[0, 1]) < 0.05


@pytest.mark.slow
def test_halves_of_each_channel_average_to_its_region_of_interest():
    simulation = simulate_scan(Experiment(phantom="blobs", views=40, rows=6, columns=32), seed=1)
    views = simulation.compute_line_integrals()
    scan = ctvp.Scan({"Fe": 400 * views, "Cu": 100 * views[:, ::-1]}, simulation.geometry.angles)
    result = ctvp.reconstruct(scan, roi="1:5,4:20,8:30", **FBP_OPTIONS | {"signal": "counts"})
    result.export(halves="half.tif", scan=scan)
    for name, volume in result.channels.items():
        mean = (tifffile.imread(f"half_{name}_even.tif") + tifffile.imread(f"half_{name}_odd.tif")) / 2
        assert np.linalg.norm(mean - volume) < 0.02 * np.linalg.norm(volume)
    assert len(list_files()) == 4


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_volume_as_large_as_the_memory_budget_is_streamed():
    make_result(np.broadcast_to(np.arange(75, dtype=np.float32)[:, None, None], (75, 1024, 1024))).save("big.h5")
    code = """
import pathlib, ctvp
ctvp.Result.load("big.h5").export(volume="big.ome.zarr", dtype="uint8", preview="big.png", memory="300MB")
print(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])"""
    assert 1024 * int(subprocess.check_output([sys.executable, "-c", code])) < 300e6
    Path("big.h5").unlink()
