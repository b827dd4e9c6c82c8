import dataclasses
import pickle
import subprocess
import sys
import tracemalloc
from pathlib import Path
from unittest import mock

import h5py
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import ctvp
from ctvp.api.inputs import parse_memory_size
from ctvp.api.result import get_record
from ctvp.tomography import pipeline

FAST_OPTIONS = {"calibrate": "none", "method": "fbp"}


def assert_close(volume, expected, tolerance=1e-4):
    assert np.linalg.norm(volume - expected) <= tolerance * np.linalg.norm(expected)


@pytest.fixture(scope="module")
def calibrated_result(misaligned):
    return ctvp.reconstruct(misaligned.scan, method="fbp")


@pytest.mark.slow
def test_calibration_recovers_shifts_and_centre(misaligned, calibrated_result):
    assert np.std(calibrated_result.geometry.shift_u - misaligned.geometry.shift_u) < 0.1
    assert calibrated_result.centre == pytest.approx(21.5, abs=0.1) and calibrated_result.verdict.grade == "improved"
    assert calibrated_result.volume.dtype == np.float32 and calibrated_result.errors["shift_u"].shape == (40,)
    assert repr(calibrated_result).startswith("ctvp result for simulation\nCentre   column 21.")


@pytest.mark.slow
def test_saved_geometry_reproduces_the_volume_and_leaves_the_input_unchanged(scan_file, calibrated_result):
    original_contents = scan_file.read_bytes()
    calibrated_result.save("result.h5")
    calibrated_result.export(table="poses.csv")
    for geometry in (calibrated_result, "result.h5", Path("poses.csv")):
        assert_close(ctvp.reconstruct(scan_file, geometry=geometry, **FAST_OPTIONS).volume, calibrated_result.volume)
    assert scan_file.read_bytes() == original_contents


@pytest.mark.slow
def test_streamed_volume_equals_in_memory_volume(scan_file, misaligned):
    streamed = ctvp.reconstruct(ctvp.read_scan(scan_file), output="result.h5", **FAST_OPTIONS)
    assert_close(streamed.volume, ctvp.reconstruct(misaligned.scan, **FAST_OPTIONS).volume)
    assert sorted(path.name for path in Path().iterdir()) == ["result.h5", "scan.h5"]


@pytest.mark.slow
def test_functions_scans_and_results_are_picklable(scan_file):
    read_scan, reconstruct = pickle.loads(pickle.dumps((ctvp.read_scan, ctvp.reconstruct)))
    result = reconstruct(pickle.loads(pickle.dumps(read_scan(scan_file))), output="result.h5", **FAST_OPTIONS)
    assert np.array_equal(pickle.loads(pickle.dumps(result)).volume, result.volume)


@pytest.mark.slow
def test_streamed_volume_is_never_entirely_in_memory(scan_file, calibrated_result, monkeypatch):
    calibration = dataclasses.replace(get_record(calibrated_result).calibration, volume_shape=(32, 256, 256))
    monkeypatch.setattr(pipeline, "calibrate", lambda *arguments: calibration)
    slabs = ((z, np.full((4, 256, 256), z, np.float32)) for z in range(0, 32, 4))
    monkeypatch.setattr(pipeline, "reconstruct_slabs", lambda *arguments: slabs)
    tracemalloc.start()
    result = ctvp.reconstruct(scan_file, output="result.h5")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 1.75 * result.volume[:4].nbytes
    assert list(result.volume[:, 9, 9]) == [z - z % 4 for z in range(32)]


@pytest.mark.slow
def test_array_defaults_to_line_integrals(misaligned):
    integrals, angles = misaligned.compute_line_integrals(), misaligned.scan.angles
    integrals.flags.writeable = False
    expected = ctvp.reconstruct(integrals, angles, **FAST_OPTIONS).volume
    assert_close(
        ctvp.reconstruct(np.exp(-integrals), angles, signal="transmission", **FAST_OPTIONS).volume, expected, 0.02
    )
    with pytest.warns(ctvp.CtvpWarning, match="lower than its surroundings"):
        assert ctvp.reconstruct(np.exp(-integrals), angles, **FAST_OPTIONS).settings.signal == "linear"


@pytest.mark.slow
def test_sinogram_is_one_row_and_geometry_supplies_the_angles(misaligned):
    sinogram, angles = misaligned.compute_line_integrals()[:, 6], misaligned.scan.angles
    expected = ctvp.reconstruct(sinogram[:, None], angles, **FAST_OPTIONS).volume
    assert_close(ctvp.reconstruct(sinogram.tolist(), list(angles), **FAST_OPTIONS).volume, expected)
    with pytest.warns(ctvp.CtvpWarning, match="geometry does not fit"):
        actual = ctvp.reconstruct(sinogram, geometry=ctvp.Geometry(angles, (1, 40)), **FAST_OPTIONS).volume
    assert_close(actual, expected)


@pytest.mark.slow
def test_warnings_are_issued_after_the_result_is_written(scan_file, calibrated_result, monkeypatch):
    calibration = dataclasses.replace(get_record(calibrated_result).calibration, warnings=("The field is empty.",))
    monkeypatch.setattr(pipeline, "calibrate", lambda *arguments: calibration)
    with pytest.raises(ctvp.CtvpWarning, match="field is empty"):  # the tests run with warnings as errors
        ctvp.reconstruct(scan_file, output="result.h5", **FAST_OPTIONS)
    assert ctvp.Result.load("result.h5").warnings == ("The field is empty.",)


@pytest.mark.slow
def test_progress_callback_is_called_and_nothing_is_printed(misaligned, capfd):
    fractions = []
    ctvp.reconstruct(misaligned.scan, progress=lambda stage, fraction: fractions.append(fraction), **FAST_OPTIONS)
    assert fractions and min(fractions) >= 0 and max(fractions) <= 1 and capfd.readouterr() == ("", "")


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"angles": np.arange(40) * 4.5}, "looks like degrees"),
        ({"angles": None}, "needs its angles"),
        ({"angles": np.arange(39) / 13}, "39 angles for 40 views"),
        ({"angles": ctvp.Geometry([0.0], (1, 1))}, "as geometry="),
        ({"scan": np.ones(40)}, "shape is"),
        ({"scan": np.full((40, 8), "a")}, "real numbers"),
        ({"scan": [[1.0], [1.0, 2.0]]}, "array of numbers"),
        ({"scan": None}, "real numbers"),
        ({"scan": ctvp.Scan(np.ones((2, 1, 8)), [0, 1])}, "has its angles already"),
        ({"scan": "absent.h5"}, "absent.h5"),
        ({"geometry": ctvp.Geometry([0.0], (1, 8))}, "1 views on a detector"),
        ({"geometry": np.ones(3)}, "Give a Geometry"),
        ({"calibrate": ["centre", "yaw"]}, "yaw"),
        ({"method": "sirt"}, "sirt"),
        ({"memory": "4"}, "with its unit"),
        ({"threads": 0}, "whole number"),
        ({"resume": True}, "needs an output"),
        ({"scan": np.broadcast_to(np.float32(1), (40, 10_000, 20_000))}, r"takes 16 TB.*output="),
        ({"scan": np.ones((40, 100, 100)), "memory": "1MB"}, "takes 4 MB of memory, but the budget is 1 MB"),
    ],
)
def test_invalid_arguments_raise_input_error_with_the_cause(changes, cause):
    with pytest.raises(ctvp.InputError, match=cause):
        ctvp.reconstruct(**{"scan": np.ones((40, 8)), "angles": np.arange(40) / 13} | changes)


def test_tilt_series_is_not_rejected_for_the_size_of_a_cubic_volume(monkeypatch):
    monkeypatch.setattr(pipeline, "preprocess_scan", mock.Mock(side_effect=InterruptedError))
    with pytest.raises(InterruptedError):
        ctvp.reconstruct(np.ones((5, 100, 100)), np.linspace(-1, 1, 5), memory="1MB")


@pytest.mark.slow
def test_inputs_are_never_overwritten(scan_file, misaligned, calibrated_result):
    calibrated_result.save("earlier.h5")
    np.save("frames.npy", misaligned.compute_line_integrals())
    np.savetxt("angles.txt", np.rad2deg(misaligned.scan.angles))
    result = ctvp.reconstruct(scan_file, **FAST_OPTIONS)
    original_contents = {path: path.read_bytes() for path in Path().iterdir()}
    with h5py.File(scan_file) as file:
        for scan, options in [
            (scan_file, {"output": "earlier.h5", "geometry": "earlier.h5"}),
            (scan_file, {"output": "angles.txt", "angles": "angles.txt"}),
            (file["exchange/data"], {"output": "scan.h5", "angles": misaligned.scan.angles}),
            (np.load("frames.npy", mmap_mode="r"), {"output": "frames.npy", "angles": misaligned.scan.angles}),
        ]:
            with pytest.raises(ctvp.InputError, match="never overwritten"):
                ctvp.reconstruct(scan, overwrite=True, **options)
    for write in (result.save, result.report, lambda path, **options: result.export(table=path, **options)):
        with pytest.raises(ctvp.InputError, match="never overwritten"):
            write("scan.h5", overwrite=True)
    assert {path: path.read_bytes() for path in Path().iterdir()} == original_contents


@pytest.mark.parametrize(
    ("text", "size"), [("4GB", 4e9), ("1.5 gb", 1.5e9), ("512MiB", 2**29), ("2G", 2e9), ("5000000", 5e6), (2e9, 2e9)]
)
def test_memory_sizes_are_parsed(text, size):
    assert parse_memory_size(text) == size


@given(st.text("0123456789.-e kMGiB", max_size=8) | st.floats() | st.integers())
def test_memory_size_is_positive_or_raises_input_error(memory):
    try:
        assert parse_memory_size(memory) >= 1
    except ctvp.InputError as error:
        assert "4GB" in str(error)


@pytest.mark.slow
def test_public_names_are_imported_lazily():
    code = "import ctvp, sys; assert 'numpy' not in sys.modules; ctvp.expfit.fit, ctvp.trimming.regression, ctvp.varpro"
    subprocess.run([sys.executable, "-c", code], check=True)
    assert all(getattr(ctvp, name) for name in ctvp.__all__) and not hasattr(ctvp, "nothing")
