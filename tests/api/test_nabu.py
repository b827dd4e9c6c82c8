"""Tests that read the exported NXtomo with ESRF's libraries, and compare nabu's reconstruction with ctvp's.

nabu needs the extra `nabu` and an OpenCL driver. It may be in another environment, whose `nabu` is on the PATH.
"""

import dataclasses
import io
import re
import shutil
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest
from scipy.ndimage import shift

import ctvp
from ctvp.simulate import Experiment, simulate_scan, write_simulation

pytestmark = pytest.mark.slow

FAST_OPTIONS = {"calibrate": "none", "method": "fbp"}
VIEW_COUNT, ROW_COUNT, COLUMN_COUNT = 72, 40, 64
SAMPLE = {"phantom": "blobs", "views": VIEW_COUNT, "rows": ROW_COUNT, "columns": COLUMN_COUNT, "half_height": 16}
NABU = shutil.which("nabu", path=Path(sys.executable).parent) or shutil.which("nabu")
PREPROCESSING = ("flatfield", "take_logarithm")
DETECTOR = "instrument/detector"

requires_nabu = pytest.mark.skipif(not NABU, reason="needs the extra nabu")


@pytest.fixture(autouse=True)
def empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def compute_relative_error(actual, expected):
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


def simulate_jittered_scan(**changes):
    """Simulate evenly spaced views, as nabu weights them equally. A constant angle error rotates the volume."""
    simulation = simulate_scan(
        Experiment(**SAMPLE, **{"radius": 24, "centre": 2.5, "shift_jitter": 1.2} | changes), seed=2
    )
    return dataclasses.replace(simulation, geometry=simulation.geometry.replace(angles=simulation.scan.angles + 0.2))


def write_raw_nxtomo(simulation, *, flipped=False, translation_step=0.0):
    """Write raw.nx with the nxtomo package: a dark, a flat, the projections and an alignment frame."""
    nxtomo, units = pytest.importorskip("nxtomo"), pytest.importorskip("pint").get_application_registry()
    from nxtomo.utils.transformation import DetYFlipTransformation

    transmission = np.exp(-simulation.compute_line_integrals())
    entry = nxtomo.NXtomo()
    detector, sample, frame_indices = entry.instrument.detector, entry.sample, np.arange(VIEW_COUNT + 3.0)
    detector.data = (
        np.concatenate([0 * transmission[:1], 1 + 0 * transmission[:1], transmission, transmission[:1]], dtype="f4")
        * 1e4
        + 100
    )
    detector.image_key_control = [2, 1, *[0] * VIEW_COUNT, -1]
    detector.distance, detector.count_time = 0.25 * units.m, frame_indices * units.s
    detector.x_pixel_size = detector.y_pixel_size = 6 * units.um
    detector.x_rotation_axis_pixel_position = 3.0
    detector.transformations.add_transformation(DetYFlipTransformation(flip=flipped))
    sample.rotation_angle = np.rad2deg([0, 0, *simulation.scan.angles, 0]) * units.degree
    sample.x_pixel_size = sample.y_pixel_size = 2 * units.um
    sample.name, sample.y_translation = "bone", (1 + translation_step * frame_indices) * units.mm
    entry.save("raw.nx", "entry0000")
    with h5py.File("raw.nx", "r+") as file:
        file.require_group("entry0000/instrument/beam")["incident_energy"] = 19.0
        file["entry0000/instrument/beam/incident_energy"].attrs["units"] = "keV"


def reconstruct_with_nabu(scan, report):
    """Return nabu's volume, in attenuation per centimetre, for the settings in the export's `report`."""
    settings = dict(re.findall(r"(\w+) = ([^;]+)", next(line for line in report if "For nabu" in line)))
    sections = {
        "dataset": {"location": Path(scan).absolute()},
        "preproc": {key: settings.pop(key) for key in PREPROCESSING if key in settings},
        "reconstruction": settings | {"centered_axis": 1},
        "output": {"location": Path.cwd(), "file_prefix": "by_nabu"},
    }
    lines = [
        f"[{name}]\n" + "".join(f"{key} = {value}\n" for key, value in pairs.items())
        for name, pairs in sections.items()
    ]
    Path("nabu.conf").write_text("".join(lines))
    process = subprocess.run([NABU, "nabu.conf"], capture_output=True, text=True, timeout=300)
    assert process.returncode == 0, process.stdout[-2000:] + process.stderr[-2000:]
    with h5py.File("by_nabu.hdf5") as file:
        return next(iter(file.values()))["reconstruction/results/data"][()]


def crop_centre(volume, width=48):
    """Return the central `width` x `width` region of the inner slices, on one grid for odd and even sizes."""
    offset = (volume.shape[2] - width) / 2
    return shift(volume[4:-4], (0, -offset, -offset))[:, :width, :width]


@requires_nabu
def test_nabu_reconstructs_aligned_stack_with_detector_flip_and_excluded_view():
    write_raw_nxtomo(
        simulation := simulate_jittered_scan(axis_roll=0.04, span=np.pi * VIEW_COUNT / (VIEW_COUNT - 1)),
        flipped=True,
        translation_step=0.001,
    )
    with h5py.File("raw.nx", "r+") as file:
        file[f"entry0000/{DETECTOR}/data"][2 + VIEW_COUNT - 1] = 500  # the view that repeats the first is blocked
    ctvp.reconstruct("raw.nx", geometry=simulation.geometry, **FAST_OPTIONS).export(table="poses.csv")
    table = np.genfromtxt("poses.csv", delimiter=",", names=True)
    table["weight"][-1] = 0
    np.savetxt("poses.csv", table, delimiter=",", header=",".join(table.dtype.names))
    result = ctvp.reconstruct("raw.nx", geometry="poses.csv", **FAST_OPTIONS)
    nabu_volume = reconstruct_with_nabu("aligned.nx", result.export(aligned="aligned.nx")) * 2e-4
    ctvp_volume = ctvp.reconstruct("aligned.nx", signal="linear", **FAST_OPTIONS).volume
    assert (
        max(
            compute_relative_error(crop_centre(nabu_volume)[..., ::-1], crop_centre(expected))
            for expected in (ctvp_volume, simulation.compute_volume())
        )
        < 0.03
    )


@requires_nabu
def test_nabu_reconstructs_an_offset_scan_of_unknown_pixel_size():
    simulation = simulate_jittered_scan(span=2 * np.pi, centre=18.0, radius=36)
    scan = ctvp.Scan(simulation.compute_line_integrals(), simulation.scan.angles)
    result = ctvp.reconstruct(scan, geometry=simulation.geometry, signal="linear", **FAST_OPTIONS)
    nabu_volume = crop_centre(
        reconstruct_with_nabu("aligned.nx", result.export(aligned="aligned.nx", scan=scan)) * 1e-4, 72
    )
    ctvp_volume = crop_centre(result.volume, 72)
    # nabu pads truncated views, which adds a constant to each slice whose sign depends on the padding mode.
    assert (
        compute_relative_error(nabu_volume - (nabu_volume - ctvp_volume).mean(axis=(1, 2), keepdims=True), ctvp_volume)
        < 0.05
    )


@requires_nabu
def test_nabu_reconstructs_raw_scan_with_exported_shifts():
    write_raw_nxtomo(simulation := simulate_jittered_scan())
    full_result = ctvp.reconstruct("raw.nx", geometry=simulation.geometry, **FAST_OPTIONS)
    cropped_result = ctvp.reconstruct(ctvp.read_scan("raw.nx", rows="3:15"), geometry=full_result, **FAST_OPTIONS)
    nabu_volume = reconstruct_with_nabu("raw.nx", cropped_result.export(nabu="shifts.txt")) * 2e-4
    assert compute_relative_error(crop_centre(nabu_volume), crop_centre(full_result.volume)) < 0.05
    for dropped_shift in ({"shift_u": 2.5}, {"shift_v": 0}):  # both columns of the table affect the volume
        blurred = ctvp.reconstruct("raw.nx", geometry=simulation.geometry.replace(**dropped_shift), **FAST_OPTIONS)
        assert compute_relative_error(crop_centre(blurred.volume), crop_centre(full_result.volume)) > 0.1


@pytest.fixture(scope="module")
def simulation():
    return simulate_jittered_scan(axis_roll=0.04)


def export_aligned_entry(scan, geometry=None):
    """Export the aligned stack of `scan`, and return its NXentry."""
    ctvp.reconstruct(scan, geometry=geometry, bin=8, **FAST_OPTIONS).export(aligned="aligned.nx", overwrite=True)
    return h5py.File(io.BytesIO(Path("aligned.nx").read_bytes()))["entry"]


def test_shift_table_reports_roll_and_rejects_horizontal_axis(simulation):
    result = ctvp.reconstruct(simulation.compute_line_integrals(), geometry=simulation.geometry, bin=8, **FAST_OPTIONS)
    assert "cannot undo roll. Up to 2.29 deg" in " ".join(result.export(nabu="shifts.txt"))
    np.save("horizontal.npy", simulation.compute_line_integrals())
    horizontal_scan = ctvp.read_scan("horizontal.npy", angles=simulation.scan.angles, axis="horizontal")
    with pytest.raises(ctvp.InputError, match=r"vertical axis.*--aligned"):
        ctvp.reconstruct(horizontal_scan, bin=8, signal="linear", **FAST_OPTIONS).export(nabu="horizontal.txt")


def test_aligned_stack_preserves_scan_metadata(simulation):
    write_raw_nxtomo(simulation, flipped=True, translation_step=0.001)
    entry = export_aligned_entry("raw.nx", simulation.geometry)
    nxtomo = pytest.importorskip("nxtomo")
    raw, aligned = nxtomo.NXtomo().load("raw.nx", "entry0000"), nxtomo.NXtomo().load("aligned.nx", "entry")
    detector, sample = aligned.instrument.detector, aligned.sample
    assert detector.transformations == raw.instrument.detector.transformations and len(detector.transformations)
    lengths = detector.distance, detector.x_pixel_size, sample.x_pixel_size, sample.y_pixel_size
    assert [length.to("um").magnitude for length in lengths] == pytest.approx([250_000, 6, 2, 2])
    assert sample.name == "bone" and entry["instrument/beam/incident_energy"][()] == 19
    np.testing.assert_array_equal(detector.count_time.to("s").magnitude, np.arange(VIEW_COUNT) + 2)
    np.testing.assert_allclose(sample.y_translation.to("mm").magnitude, [1 + 0.001 * (VIEW_COUNT + 3) / 2] * VIEW_COUNT)
    assert detector.x_rotation_axis_pixel_position == 0 and entry[f"{DETECTOR}/field_of_view"][()] == b"Full"
    assert ctvp.read_scan("aligned.nx").pixel_size == 2e-6
    # Flips refer to the stored frames, and the user's pixel size overrides the file's.
    rotated_entry = export_aligned_entry(ctvp.read_scan("raw.nx", axis="horizontal", pixel_size="3um"))
    assert f"{DETECTOR}/transformations" not in rotated_entry and ctvp.read_scan("aligned.nx").pixel_size == 3e-6


def test_unsupported_metadata_is_skipped_and_links_are_followed(simulation):
    write_raw_nxtomo(simulation)
    with h5py.File("raw.nx", "r+") as file:
        raw = file["entry0000"]
        raw["instrument/loop"], raw["dangling"] = raw["instrument"], h5py.ExternalLink("absent.h5", "/data")
        raw["beam2"], raw["empty"] = h5py.SoftLink("/entry0000/instrument/beam"), h5py.Empty("f4")
        raw["pointer"] = raw.attrs["pointer"] = raw.ref
        raw["names"], raw[f"{DETECTOR}/mask"] = ["µ", "b"], np.zeros((ROW_COUNT, COLUMN_COUNT))
        raw[f"{DETECTOR}/depends_on"] = "/entry0000/instrument/detector/transformations/ry"
        raw.create_dataset("huge", (10**10,), "f8", chunks=(1000,))
    entry = export_aligned_entry("raw.nx")
    assert not any(name in entry for name in ("instrument/loop", "dangling", "pointer", "huge", f"{DETECTOR}/mask"))
    assert entry["beam2/incident_energy"].attrs["units"] == "keV" and list(entry["names"].asstr()) == ["µ", "b"]
    assert entry[f"{DETECTOR}/depends_on"][()] in entry.file


def test_data_exchange_energy_is_copied_and_unknown_pixel_size_stays_unknown(simulation):
    write_simulation(simulation, "scan.h5")
    with h5py.File("scan.h5", "r+") as file:
        file["measurement/sample/name"] = [b"tooth"]
        file["measurement/instrument/monochromator/energy"] = [25.5]
        file["measurement/instrument/monochromator/energy"].attrs["units"] = "keV"
        file["measurement/instrument/detector/distance"] = 40.0
    entry = export_aligned_entry("scan.h5")
    energy = entry["instrument/beam/incident_energy"]
    assert (energy[()], energy.attrs["units"], entry["sample/name"][()]) == (25.5, "keV", b"tooth")
    assert f"{DETECTOR}/distance" not in entry and entry["measurement/instrument/detector/distance"][()] == 40
    assert ctvp.read_scan("aligned.nx").pixel_size is None
