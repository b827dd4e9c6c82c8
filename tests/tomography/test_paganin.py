"""Paganin's retrieval compared with a closed form, Fresnel diffraction and nabu, and the reading of its optics."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

import ctvp
from ctvp.cli import run_command
from ctvp.io.optics import resolve_optics
from ctvp.simulate import Experiment, simulate_scan
from ctvp.tomography.model import planning
from ctvp.tomography.preprocessing.corrections import CorrectedRowReader
from ctvp.tomography.preprocessing.paganin import PaganinFilter
from ctvp.tomography.preprocessing.scan_statistics import estimate_scan_statistics
from ctvp.tomography.settings import Settings

OPTICS = {"delta_beta": 100, "energy": 20.0, "distance": 0.02}
FILTER = PaganinFilter.from_optics(**OPTICS, pixel_size=1e-6)
EXCHANGE = "measurement/instrument"


@pytest.fixture(scope="module")
def simulation():
    size_options = {"views": 48, "rows": 72, "columns": 48, "radius": 14, "half_height": 22}
    return simulate_scan(Experiment(phantom="blobs", attenuation=0.04, photons=3e4, **size_options, **OPTICS), 1)


def test_filter_inverts_the_transport_of_intensity_equation():
    radii_squared, length_squared = np.add.outer(*[np.arange(-40.0, 41) ** 2] * 2), 1.239842 * 100 / (4 * np.pi)
    dip = 0.5 * np.exp(-radii_squared / 72)
    measured = (
        1 - dip + length_squared * dip * (radii_squared / 36**2 - 2 / 36)
    )  # 1 - L² times the Laplacian, of 1 - dip
    retrieved = FILTER.apply(-np.log(measured[None], dtype=np.float32))[0]
    np.testing.assert_allclose(retrieved, -np.log(1 - dip), atol=1e-5)


def test_retrieval_matches_nabu(simulation):
    phase = pytest.importorskip("nabu.preproc.phase")
    scan = simulation.scan
    frame = (scan.projections[5] - scan.darks.mean(axis=0)) / (scan.flats - scan.darks).mean(axis=0)
    reference = phase.PaganinPhaseRetrieval(frame.shape, distance=0.02, energy=20, delta_beta=100, pixel_size=1e-6)
    expected = -np.log(reference.apply_filter(frame.astype(np.float32)))
    retrieved = FILTER.apply(-np.log(frame[None], dtype=np.float32))[0]
    error = np.abs(retrieved - expected)[12:-12, 12:-12].max() / expected.max()  # nabu pads differently
    assert error < 0.001


@pytest.mark.parametrize("length", [0.5, FILTER.length])
def test_band_is_retrieved_as_in_the_whole_frame(simulation, length):
    corrections = replace(estimate_scan_statistics(simulation.scan, None).corrections, retrieval=PaganinFilter(length))
    expected = CorrectedRowReader(corrections, slice(0, 72)).read(slice(0, 4))[0]
    for rows in (slice(0, 3), slice(33, 34), slice(60, 72)):
        band = CorrectedRowReader(corrections, rows).read(slice(0, 4))[0]
        np.testing.assert_allclose(band, expected[:, rows], atol=1e-3 * expected.max())


@pytest.mark.slow
def test_volume_matches_the_attenuation_without_slab_seams(simulation, monkeypatch):
    expected, volumes = simulation.compute_volume(), []
    for max_voxel_count in (10**9, 1):
        monkeypatch.setattr(planning, "_MAX_SLAB_VOXELS", max_voxel_count)
        volumes.append(ctvp.reconstruct(simulation.scan, calibrate="none", method="tv", **OPTICS).volume)
    error = np.linalg.norm(volumes[0] - expected) / np.linalg.norm(expected)
    seam_error = np.abs(volumes[1] - volumes[0]).max() / expected.max()
    scale = np.vdot(volumes[0], expected) / np.vdot(expected, expected)
    assert error < 0.12 and 0 < seam_error < 0.02 and scale == pytest.approx(1, abs=0.04)


@pytest.mark.slow
def test_command_simulates_fringes_and_recovers_optics_and_poses(tmp_path, capsys):
    scan, output = str(tmp_path / "scan.h5"), str(tmp_path / "result.h5")
    size_options = "--views 48 --rows 24 --columns 48 --phantom blobs --angle-jitter 0 --shift-jitter 0.7 --centre 1"
    assert (
        run_command(["simulate", "-o", scan, "--delta-beta", "100", "--energy", "25000eV", *size_options.split()]) == 0
    )
    options = ["--delta-beta", "100", "--distance", "2 cm", "--calibrate", "shift_u,shift_v", "--method", "fbp"]
    assert run_command(["reconstruct", scan, "-o", output, *options]) == 0
    stderr = " ".join(capsys.readouterr().err.split())
    assert f"25 keV (from /{EXCHANGE}/monochromator/energy), a distance of 20 mm (as given)" in stderr
    result = ctvp.Result.load(output)
    with h5py.File(scan) as file:
        assert np.std(result.geometry.shift_u - file["truth/shift_u"]) < 0.1
    assert result.settings.optics == pytest.approx((100, 25, 0.02))


def read_optics(path, datasets, **options):
    with h5py.File(path, "w") as file:
        if any(name.startswith("entry") for name in datasets):
            file["entry/definition"], file["entry/instrument/detector/data"] = "NXtomo", np.ones((3, 50, 50))
        else:
            file["exchange/data"] = np.ones((3, 50, 50))
        for name, (value, unit) in datasets.items():
            file.create_dataset(name, data=value).attrs.update({"units": unit} if unit else {})
    scan = ctvp.read_scan(path, angles="0:120", pixel_size="1um")
    return resolve_optics(scan, Settings(delta_beta=50, **options))[1].optics[1:]


@pytest.mark.parametrize(
    "datasets",
    [
        {"entry/instrument/beam/incident_energy": (19, "keV"), "entry/instrument/detector/distance": (0.03, "m")},
        {"entry/beam/incident_energy": (19, None), "entry/sample/propagation_distance": (3, "cm")}
        | {"entry/instrument/detector/distance": (1, "m")},
        {f"{EXCHANGE}/monochromator/energy": ([19], "keV"), f"{EXCHANGE}/detector_motor_stack/setup/z": (30, "mm")},
        {f"{EXCHANGE}/monochromator/energy": ([19000] * 3, None)}
        | {f"{EXCHANGE}/camera_motor_stack/setup/camera_distance": ([30] * 3, None)},
    ],
)
def test_energy_and_distance_are_read_with_their_units(tmp_path, datasets):
    assert read_optics(tmp_path / "scan.h5", datasets) == pytest.approx((19, 0.03))


@pytest.mark.parametrize(
    ("datasets", "options", "message"),
    [
        ({"entry/instrument/source/energy": (3, "GeV")}, {}, "not state it.*source/energy = 3 GeV.*--energy"),
        ({"entry/instrument/detector/distance": (np.nan, "m")}, {"energy": 20}, "not state it.*nan m.*--distance"),
        ({"entry/beam/incident_energy": (3, "furlong")}, {}, "unit of /entry/beam/incident_energy.*= 3 furlong"),
        ({"entry/instrument/detector/distance": (30, None)}, {"energy": 20}, r"unit of.*30 \(no unit\)"),
        ({}, {"energy": 20, "distance": 20}, "more than the frames' width"),
    ],
)
def test_missing_optics_error_lists_the_metadata(tmp_path, datasets, options, message):
    with pytest.raises(ctvp.InputError, match=message):
        read_optics(tmp_path / "scan.h5", datasets, **options)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"energy": "20"}, "unit"),
        ({"distance": "-2mm"}, "positive"),
        ({"delta_beta": 0}, "positive"),
        ({"delta_beta": None}, "Give --delta-beta"),
        ({"signal": "phase"}, "acts on transmission"),
        ({}, "--pixel-size"),
    ],
)
def test_invalid_options_are_rejected(overrides, message):
    with pytest.raises(ctvp.InputError, match=message):
        ctvp.reconstruct(np.ones((3, 8, 8)), [0, 1, 2], **OPTICS | overrides)
