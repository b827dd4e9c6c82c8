"""The Data Exchange layout of HDF5."""

import numpy as np
import pytest

from ctvp import read_scan
from ctvp.errors import InputError
from ctvp.io.readers import open_scan

ROTATION = "/process/acquisition/rotation"


@pytest.mark.parametrize("units", ["deg", np.bytes_("Degrees"), np.array([b"degree"]), np.bytes_(b"\xb0")])
def test_file_with_angle_units_has_no_notes(write_exchange, assert_equals_truth, units):
    path = write_exchange({"theta@units": units})
    scan = read_scan(path)
    assert_equals_truth(scan)
    assert (scan.notes, scan.sources, scan.flat_positions, scan.detector_rows) == ((), (path,), None, None)


@pytest.mark.parametrize(
    ("axes", "permutation"), [("y:theta:x", (1, 0, 2)), ("theta:x:y", (0, 2, 1)), ("y:x:theta", (1, 2, 0))]
)
@pytest.mark.parametrize("labelled_datasets", [("data",), ("data", "data_white", "data_dark")])
def test_axes_attribute_sets_the_axis_order(
    write_exchange, truth, assert_equals_truth, axes, permutation, labelled_datasets
):
    stacks = {"data": truth.frames, "data_white": truth.flats, "data_dark": truth.darks}
    changes = {name: stack.transpose(permutation) for name, stack in stacks.items()}
    scan = read_scan(write_exchange(changes | {f"{name}@axes": axes for name in labelled_datasets}))
    assert_equals_truth(scan)
    assert axes in scan.notes[0]


def test_order_argument_overrides_the_axes_attribute(write_exchange, assert_equals_truth):
    assert_equals_truth(read_scan(write_exchange({"data@axes": "y:theta:x"}), order="projections"))


@pytest.mark.parametrize(
    "settings",
    [{"rotation_start": 0.0, "rotation_step": 15.0}, {"rotation_start": 0, "rotation_end": 165}, {"range": 165.0}],
)
def test_angles_are_computed_from_acquisition_settings(write_exchange, assert_equals_truth, settings):
    settings = {f"{ROTATION}/{name}": [value] for name, value in (settings | {"num_angles": 12}).items()}
    scan = read_scan(write_exchange({"theta": None} | settings))
    assert_equals_truth(scan)
    assert ROTATION in scan.notes[0]


def test_settings_with_a_different_view_count_are_not_used(write_exchange, assert_equals_truth):
    path = write_exchange({"theta": None, f"{ROTATION}/num_angles": [6401], f"{ROTATION}/rotation_step": [0.05]})
    with pytest.raises(InputError, match="6401 views where it holds 12"):
        read_scan(path)
    assert open_scan(path).summarise()["angles"] is None
    assert_equals_truth(read_scan(path, angles="0:165"))


def test_default_angles_are_reported(write_exchange):
    scan = read_scan(write_exchange({"theta": None}))
    np.testing.assert_allclose(scan.angles, np.linspace(0, np.pi, 12))
    assert "assumed" in scan.notes[0]


def test_angles_under_another_name_take_precedence_over_the_default(write_exchange, truth, assert_equals_truth):
    assert_equals_truth(
        read_scan(write_exchange({"theta": None, "angles": truth.degrees, "theta_white": np.arange(12.0)}))
    )
    with pytest.raises(InputError, match="11 angles"):
        read_scan(write_exchange({"theta": None, "angles": truth.degrees[1:]}))


@pytest.mark.parametrize(
    "metadata",
    [
        {"theta_white": [0, 0, 80, 165, 165]},
        {
            "/defaults/HDF5FrameLocation": [
                b"/exchange/data" + b"_white" * (code == "w") for code in "wwppppppwppppppww"
            ]
        },
    ],
)
def test_flat_positions_are_read_from_metadata(write_exchange, metadata):
    assert read_scan(write_exchange(metadata)).flat_positions.tolist() == [0, 0, 6, 12, 12]


def test_pixel_size_refers_to_the_sample_plane(write_exchange):
    instrument = "/measurement/instrument"
    camera = {f"{instrument}/detector/pixel_size": [6.5], f"{instrument}/detector/pixel_size@units": "microns"}
    assert read_scan(
        write_exchange(camera | {f"{instrument}/objective/magnification": 10})
    ).pixel_size == pytest.approx(0.65e-6)
    assert (
        read_scan(write_exchange(camera | {f"{instrument}/detection_system/objective/resolution": [1.2]})).pixel_size
        == 1.2e-6
    )


def test_unwritten_darks_are_ignored(write_exchange):
    scan = read_scan(write_exchange({"data_dark": {"shape": (1, 7, 9), "dtype": "u2", "chunks": True}}))
    assert scan.darks is None
    assert "no darks" in scan.notes[0]
