"""Multi-channel scans in each layout, compared with the arrays that were written."""

import pickle

import h5py
import numpy as np
import pytest

import ctvp
from ctvp.api.describe import describe_file

NAMES, DEGREES = ["K", "Fe", "Zn"], np.arange(6) * 30.0
COUNTS = np.random.default_rng(0).poisson(4, (3, 6, 5, 8)).astype(np.float32)
FLUX = np.random.default_rng(1).uniform(0.8, 1.2, COUNTS.shape[1:]).astype(np.float32)


def write_stack(path, order=(0, 1, 2, 3), labelled=True, **extra_datasets):
    with h5py.File(path, "w") as file:
        file["exchange/data"] = COUNTS.transpose(order)
        if labelled:
            file["exchange/data"].attrs["axes"] = ":".join(np.array(["element", "theta", "y", "x"])[list(order)])
        for name, values in ({"theta": DEGREES, "elements": np.array(NAMES, "S")} | extra_datasets).items():
            file[f"exchange/{name}"] = values
    return path


def write_views(directory, layout):
    for view, angle in enumerate(DEGREES):
        order = np.roll(np.arange(4), view)  # channels are matched by name
        names = np.array([*NAMES, "Num_Iter"], "S")[order]
        maps = np.concatenate([COUNTS[:, view] * FLUX[view], np.ones((1, 5, 8), np.float32)])[order]
        monitors = np.array([np.ones((5, 8)), 1000 * FLUX[view]])
        entries = np.array([["2xfm:m60.VAL", "ring", "user"], [str(angle), str(100 - view), "someone"]], "S")
        with h5py.File(directory / f"scan_{view + 8}.h5", "w") as file:
            if layout == "MAPS":
                file["MAPS/XRF_Analyzed/NNLS/Counts_Per_Sec"], file["MAPS/XRF_Analyzed/NNLS/Channel_Names"] = (
                    maps,
                    names,
                )
                file["MAPS/Scalers/Values"], file["MAPS/Scalers/Names"] = monitors, [b"DS_IC", b"US_IC"]
                file["MAPS/Scan/Extra_PVs/Names"], file["MAPS/Scan/Extra_PVs/Values"] = entries
            elif layout == "older MAPS":
                file["MAPS/XRF_fits"], file["MAPS/channel_names"], file["MAPS/extra_pvs"] = maps, names, entries
                file["MAPS/scalers"], file["MAPS/scaler_names"] = monitors, [b"ds_ic", b"us_ic"]
            else:
                file["xrfmap/detsum/xrf_fit"], file["xrfmap/detsum/xrf_fit_name"] = maps, names
                file["xrfmap/scalers/val"], file["xrfmap/scalers/name"] = monitors.transpose(1, 2, 0), [b"it", b"i0"]
                file.create_group("xrfmap/scan_metadata").attrs.update(
                    param_theta=1000 * angle, param_theta_units="mdeg"
                )
    return directory


def read_channels(scan):
    return np.array([frames[:, :] for frames in scan.channels.values()])


@pytest.mark.parametrize(
    ("order", "labelled"), [((0, 1, 2, 3), True), ((1, 3, 2, 0), True), ((2, 0, 1, 3), True), ((1, 0, 2, 3), False)]
)
def test_stack_is_split_along_element_axis(tmp_path, order, labelled):
    scan = pickle.loads(pickle.dumps(ctvp.read_scan(write_stack(tmp_path / "scan.h5", order, labelled))))
    assert list(scan.channels) == NAMES
    np.testing.assert_array_equal(read_channels(scan), COUNTS)
    np.testing.assert_array_equal(scan.projections[:, :], COUNTS.sum(axis=0))
    np.testing.assert_allclose(np.rad2deg(scan.angles), DEGREES)


def test_selected_channels_are_rotated_and_cropped(tmp_path):
    scan = ctvp.read_scan(write_stack(tmp_path / "scan.h5"), channels="Zn, K", axis="horizontal", rows="2:7")
    assert list(scan.channels) == ["Zn", "K"]
    np.testing.assert_array_equal(read_channels(scan), np.rot90(COUNTS[[2, 0]], axes=(2, 3))[:, :, 2:7])


@pytest.mark.parametrize("flux", [FLUX, FLUX[:, 0, 0]])
def test_channels_are_divided_by_sibling_monitor(tmp_path, flux):
    path = write_stack(tmp_path / "scan.h5", monitor=flux)
    expected = COUNTS / (flux if flux.ndim == 3 else flux[:, None, None])
    actual = read_channels(ctvp.read_scan(path))
    np.testing.assert_allclose(actual, expected * actual.sum() / expected.sum(), rtol=1e-5)
    np.testing.assert_array_equal(read_channels(ctvp.read_scan(path, monitor="none")), COUNTS)


@pytest.mark.parametrize("layout", ["MAPS", "older MAPS", "PyXRF"])
def test_per_view_files_are_normalised_by_upstream_monitor(tmp_path, layout):
    scan = ctvp.read_scan(write_views(tmp_path, layout), angles=None if layout == "PyXRF" else "2xfm:m60.VAL")
    assert list(scan.channels) == NAMES and any("monitor" in note for note in scan.notes)
    np.testing.assert_allclose(read_channels(scan), COUNTS * np.median(FLUX[::2]), rtol=1e-5)
    np.testing.assert_allclose(np.rad2deg(scan.angles), DEGREES)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "--angles 2xfm:m60.VAL. These vary: 2xfm:m60.VAL, ring"),
        ({"angles": "2xfm:m58.VAL"}, "reading that varies: 2xfm:m60.VAL, ring"),
        ({"channels": ["Fe", "Au"]}, "no channel Au. Choose from: K, Fe, Zn"),
        ({"monitor": "I1"}, "no monitor I1. Choose none, or one of: DS_IC, US_IC"),
    ],
)
def test_errors_list_available_names(tmp_path, options, message):
    with pytest.raises(ctvp.InputError, match=message):
        ctvp.read_scan(write_views(tmp_path, "MAPS"), **options)


def test_channel_names_are_validated_and_sanitised(tmp_path):
    with pytest.raises(ctvp.InputError, match=r"3 channels, but .* names 2"):
        ctvp.read_scan(write_stack(tmp_path / "short.h5", elements=[b"K", b"Fe"]))
    scan = ctvp.read_scan(write_stack(tmp_path / "invalid_names.h5", elements=[b"Fe/K", b"Fe/K", b""]))
    assert list(scan.channels) == ["Fe_K", "Fe_K_1", "2"]


@pytest.mark.slow
def test_info_reports_channels_and_assumed_signal(tmp_path):
    summary, text = describe_file(str(write_stack(tmp_path / "scan.h5")))
    assert summary["channels"] == NAMES and "K, Fe, Zn" in text and "the signal is taken as counts" in text
