"""Tests that read each export as its target program does."""

import dataclasses
import io
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
from scipy.ndimage import map_coordinates

import ctvp
from ctvp.geometry.sample_plane import SamplePlane
from ctvp.io import stacks
from ctvp.simulate import Experiment, simulate_scan

pytestmark = pytest.mark.slow

FAST_OPTIONS = {"calibrate": "none", "method": "fbp", "signal": "linear"}
BLOB_PHANTOM = {"phantom": "blobs", "views": 24, "rows": 44, "columns": 56, "radius": 16, "half_height": 12}
VIEW_ORDER = np.random.default_rng(0).permutation(24)
EXCLUDED_VIEWS = [3, 17]


def compute_relative_error(actual, expected):
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


def replace_calibration(result, **changes):
    calibration = dataclasses.replace(result._record.calibration, **changes)
    return ctvp.Result(dataclasses.replace(result._record, calibration=calibration), result.volume)


@pytest.fixture(autouse=True)
def empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def misaligned_views():
    """The geometry and frames of shuffled views with jitter and axis tilt, and the frames without misalignment."""
    simulation = simulate_scan(
        Experiment(**BLOB_PHANTOM, centre=2.5, shift_jitter=1.2, angle_jitter=0.01, axis_roll=0.06), seed=2
    )
    ideal = dataclasses.replace(simulation, geometry=simulation.geometry.replace(shift_u=0, shift_v=0, roll=0))
    return (
        simulation.geometry[VIEW_ORDER],
        simulation.compute_line_integrals()[VIEW_ORDER],
        ideal.compute_line_integrals()[VIEW_ORDER],
    )


@pytest.fixture
def result(misaligned_views):
    """A result for `misaligned_views` with two excluded views, loaded from its file."""
    geometry, frames, _ = misaligned_views
    np.save("scan.npy", frames)
    scan = ctvp.read_scan("scan.npy", angles=geometry.angles, pixel_size="1.5um")
    result = ctvp.reconstruct(scan, geometry=geometry, bin=2, **FAST_OPTIONS)
    replace_calibration(result, weights=1.0 - np.isin(np.arange(24), EXCLUDED_VIEWS)).save("result.h5")
    return ctvp.Result.load("result.h5")


def apply_xf_like_newstack(frames, path, shape):
    """Apply the formula of IMOD's manual: X' = A11 (X - Xci) + A12 (Y - Yci) + DX + Xco, and likewise Y'."""
    y, x = np.indices(shape).reshape(2, -1) - (np.array(shape)[:, None] - 1) / 2
    for frame, (a11, a12, a21, a22, dx, dy) in zip(frames, np.loadtxt(path), strict=True):
        raw = np.linalg.solve([[a11, a12], [a21, a22]], [x - dx, y - dy])[::-1]
        yield map_coordinates(frame, raw + (np.array(frame.shape)[:, None] - 1) / 2).reshape(shape)


def test_excluded_views_keep_their_rows_in_table(result, misaligned_views):
    result.export(table="poses.csv")
    table = np.genfromtxt("poses.csv", delimiter=",", names=True)
    assert list(table["view"]) == list(range(24)) and list(np.flatnonzero(table["weight"] == 0)) == EXCLUDED_VIEWS
    np.testing.assert_allclose(table["angle"], np.rad2deg(misaligned_views[0].angles))


def test_single_slice_supports_every_output(misaligned_views):
    geometry, _, ideal_frames = misaligned_views
    scan = ctvp.Scan(ideal_frames[:, 22], geometry.angles)
    result = ctvp.reconstruct(scan, **FAST_OPTIONS)
    result.export(volume="volume.tif", aligned="aligned.mrc", imod="a", astra="a.txt", table="a.csv", scan=scan)
    result.export(volume="volume.mrc", aligned="aligned.tif", scan=scan, overwrite=True)
    result.report("report.html")
    for read, suffix in ((tifffile.imread, "tif"), (mrcfile.read, "mrc")):
        assert np.array_equal(read(f"volume.{suffix}").squeeze(), result.volume[0])
        assert compute_relative_error(read(f"aligned.{suffix}").squeeze(), ideal_frames[:, 22]) < 0.01
    assert mrcfile.validate("volume.mrc") and mrcfile.validate("aligned.mrc")


def test_imod_files_align_raw_frames_in_file_order(result, misaligned_views):
    geometry, frames, ideal_frames = misaligned_views
    report = "\n".join(result.export(imod="series"))
    assert (
        compute_relative_error(list(apply_xf_like_newstack(frames, "series.xf", (44, 56))), ideal_frames)
        < 0.01
        < 0.2
        < compute_relative_error(frames, ideal_frames)
    )
    np.testing.assert_allclose(np.loadtxt("series.tlt"), np.rad2deg(geometry.angles), atol=1e-5)
    assert "EXCLUDELIST 4,18" in report and "pitch" not in report


def test_imod_files_refer_to_stored_frames_after_rotation_and_cropping(misaligned_views):
    geometry, frames, ideal_frames = misaligned_views
    np.save("horizontal.npy", stored_frames := np.rot90(frames, -1, (1, 2)))
    full_result = ctvp.reconstruct(frames, geometry=geometry, **FAST_OPTIONS)
    cropped_scan = ctvp.read_scan("horizontal.npy", angles=geometry.angles, axis="horizontal", rows=slice(4, 20))
    report = ctvp.reconstruct(cropped_scan, geometry=full_result, **FAST_OPTIONS).export(imod="horizontal.xf")
    assert (
        compute_relative_error(list(apply_xf_like_newstack(stored_frames, "horizontal.xf", (44, 56))), ideal_frames)
        < 0.01
    )
    assert "-size 56,44" in report[1]


def test_uncorrected_pitch_is_reported(result):
    pitched = replace_calibration(result, geometry=result.geometry.replace(pitch=np.deg2rad(2)))
    report = pitched.export(imod="a", aligned="a.mrc", astra="a.txt")
    assert sum("cannot undo pitch. Up to 2 deg remains, which is 0.98 pixels" in line for line in report) == 2


@pytest.mark.parametrize(("name", "load"), [("vectors.txt", np.loadtxt), ("vectors.npy", np.load)])
def test_astra_reconstructs_sharp_slice_from_exported_vectors(name, load):
    astra = pytest.importorskip("astra")
    simulation = simulate_scan(Experiment(views=60, rows=1, columns=48, centre=3, shift_jitter=1.5, angle_jitter=0.02))
    sinogram = simulation.compute_line_integrals()[:, 0]

    def compute_slice_error(geometry):
        ctvp.reconstruct(sinogram, geometry=geometry, **FAST_OPTIONS).export(astra=name, overwrite=True)
        views = astra.create_proj_geom("parallel_vec", 48, load(name)[:, [0, 1, 3, 4, 6, 7]])
        operator = astra.OpTomo(astra.create_projector("linear", views, astra.create_vol_geom(48, 48)))
        return compute_relative_error(
            operator.reconstruct("SIRT", sinogram, 150, {"MinConstraint": 0}), simulation.compute_volume()[0]
        )

    assert compute_slice_error(simulation.geometry) < 0.1
    with pytest.warns(ctvp.CtvpWarning, match="geometry does not fit"):
        assert compute_slice_error(ctvp.Geometry(simulation.scan.angles, (1, 48))) > 0.3


def test_nxtomo_and_silx_read_aligned_stack(result, misaligned_views):
    nxtomo, nxdata = pytest.importorskip("nxtomo"), pytest.importorskip("silx.io.nxdata")
    geometry, _, ideal_frames = misaligned_views
    result.export(aligned="aligned.nx")
    loaded = nxtomo.NXtomo().load("aligned.nx", "entry", detector_data_as="as_numpy_array")
    detector = loaded.instrument.detector
    assert compute_relative_error(detector.data, ideal_frames) < 0.01
    assert [view for view, key in enumerate(detector.image_key_control) if key.value] == EXCLUDED_VIEWS
    np.testing.assert_allclose(loaded.sample.rotation_angle.to("radian").magnitude, geometry.angles)
    assert detector.x_pixel_size.to("um").magnitude == pytest.approx(1.5)
    with h5py.File("aligned.nx") as file:
        assert nxdata.get_default(file).signal.shape == ideal_frames.shape
    assert ctvp.read_scan("aligned.nx").shape == (22, 44, 56)


def test_mrc_files_are_valid_and_store_pixel_size(result, misaligned_views):
    result.export(aligned="aligned.mrc", volume="volume.mrc", imod="aligned")
    for name, expected, angstrom in [("aligned.mrc", misaligned_views[2], 15000), ("volume.mrc", result.volume, 30000)]:
        assert mrcfile.validate(name, print_file=(errors := io.StringIO())), errors.getvalue()
        with mrcfile.open(name) as file:
            assert compute_relative_error(file.data, expected) < 0.01 and file.is_volume() == (name == "volume.mrc")
            assert file.voxel_size.item() == pytest.approx((angstrom,) * 3)
    np.testing.assert_allclose(ctvp.read_scan("aligned.mrc").angles, result.geometry.angles, atol=1e-6)


def test_tiff_files_store_pixel_size(result, misaligned_views):
    result.export(aligned="aligned.TIF", volume="volume.tiff")
    assert compute_relative_error(tifffile.imread("aligned.TIF"), misaligned_views[2]) < 0.01
    with tifffile.TiffFile("volume.tiff") as file:
        assert np.array_equal(file.asarray(), result.volume)
        assert file.imagej_metadata["spacing"] == pytest.approx(3) and file.imagej_metadata["unit"] == "um"
        assert file.pages[0].resolution == pytest.approx((1 / 3, 1 / 3))


def test_large_volume_is_written_as_bigtiff(result, monkeypatch):
    monkeypatch.setattr(stacks, "_MAX_CLASSIC_TIFF_BYTES", 100)
    result.export(volume="volume.tif")
    with tifffile.TiffFile("volume.tif") as file:
        assert file.is_bigtiff and np.array_equal(file.asarray(), result.volume)
        assert 'PhysicalSizeZ="3' in file.ome_metadata


def test_offset_axis_is_not_centred():
    simulation = simulate_scan(Experiment(**BLOB_PHANTOM, span=2 * np.pi, centre=20, shift_jitter=0.5))
    scan = ctvp.Scan(simulation.compute_line_integrals(), simulation.scan.angles)
    report = ctvp.reconstruct(scan, geometry=simulation.geometry, **FAST_OPTIONS).export(
        aligned="aligned.tif", scan=scan
    )
    ideal_frames = dataclasses.replace(
        simulation, geometry=simulation.geometry.replace(shift_u=20, shift_v=0)
    ).compute_line_integrals()
    assert (
        compute_relative_error(tifffile.imread("aligned.tif")[..., :-3], ideal_frames[..., :-3]) < 0.01
        and "at column 47.50" in report[0]
    )


def test_scan_is_located_from_other_directory_and_rejected_if_modified(result, misaligned_views, monkeypatch):
    Path("elsewhere").mkdir()
    monkeypatch.chdir("elsewhere")
    result.export(aligned="relocated.nx")
    shutil.move("../scan.npy", "moved.npy")
    with pytest.raises(ctvp.InputError, match=r"scan\.npy.*--scan"):
        result.export(aligned="missing.nx")
    np.save("../scan.npy", misaligned_views[2])
    with pytest.raises(ctvp.InputError, match="does not contain the frames"):
        result.export(aligned="other.nx")
    with pytest.raises(ctvp.InputError, match="scan=scan"):
        ctvp.reconstruct(misaligned_views[1], misaligned_views[0].angles, **FAST_OPTIONS).export(aligned="array.nx")
    assert sorted(path.name for path in Path().iterdir()) == ["moved.npy", "relocated.nx"]


@pytest.mark.parametrize(
    ("outputs", "cause"),
    [
        ({"volume": "volume.png"}, r"Use \.tif, \.mrc or"),
        ({"volume": "same.mrc", "aligned": "same.mrc"}, "two outputs"),
        ({"aligned": "result.h5", "overwrite": True}, "never overwritten"),
        ({"astra": "scan.npy", "overwrite": True}, "never overwritten"),
        ({"imod": "absent/series"}, "does not exist"),
        ({"imod": "."}, "name of a file"),
    ],
)
def test_one_invalid_output_prevents_all_outputs(result, outputs, cause):
    with pytest.raises(ctvp.InputError, match=cause):
        result.export(table="poses.csv", **outputs)
    assert sorted(path.name for path in Path().iterdir()) == ["result.h5", "scan.npy"]


@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
@pytest.mark.parametrize(
    ("shape", "sample_plane"), [((48, 1024, 1024), None), ((256, 192, 1024), SamplePlane((0, 1, 0), 192))]
)
def test_large_volume_export_has_low_peak_memory(result, shape, sample_plane):
    volume = np.broadcast_to(np.arange(shape[0], dtype=np.float32)[:, None, None], shape)
    ctvp.Result(replace_calibration(result, volume_shape=shape, sample_plane=sample_plane)._record, volume).save(
        "big.h5"
    )
    code = """
import pathlib, ctvp, ctvp.io.exports
get_peak_bytes = lambda: int(pathlib.Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0]) * 1024
before = get_peak_bytes()
ctvp.Result.load("big.h5").export(volume="big.mrc")
print(get_peak_bytes() - before)"""
    assert int(subprocess.check_output([sys.executable, "-c", code])) < 0.4 * Path("big.mrc").stat().st_size
    with mrcfile.mmap("big.mrc") as file:
        assert np.array_equal(file.data[-1, :, -1] if sample_plane else file.data[:, -1, -1], volume[:, 0, 0])
    for path in Path().glob("big.*"):
        path.unlink()
