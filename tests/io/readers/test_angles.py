"""Units, ranges and validation of the nominal angles."""

from itertools import product

import numpy as np
import pytest

from ctvp import read_scan
from ctvp.errors import InputError
from ctvp.io.readers.angles import convert_to_radians
from ctvp.io.readers.parsed_file import NominalAngles

VIEW_INDICES = np.arange(12)


@pytest.mark.parametrize(
    "degrees",
    [
        VIEW_INDICES * 15.0,
        VIEW_INDICES * 30.0 - 180,
        np.linspace(-60, 60, 12),
        VIEW_INDICES[::-1] * 15.0,
        VIEW_INDICES % 6 * 30.0,
        VIEW_INDICES * 111.2461180,
    ],
    ids=["half rotation", "full rotation", "tilts", "descending", "repeated", "golden"],
)
@pytest.mark.parametrize("units", ["degrees", "radians"])
def test_units_are_inferred_and_noted(write_exchange, degrees, units):
    scan = read_scan(write_exchange({"theta": degrees if units == "degrees" else np.deg2rad(degrees)}))
    np.testing.assert_allclose(np.exp(1j * scan.angles), np.exp(1j * np.deg2rad(degrees)))
    assert f"read as {units}" in scan.notes[0]


@pytest.mark.parametrize(
    ("changes", "units"),
    [
        ({"theta": VIEW_INDICES * 15.0, "theta@units": "rad"}, "degrees"),
        ({"theta": VIEW_INDICES * np.pi / 12, "theta@units": "deg"}, "radians"),
    ],
    ids=["degrees labelled as radians", "radians labelled as degrees"],
)
def test_ambiguous_units_require_angle_units_option(write_exchange, changes, units):
    with pytest.raises(InputError, match="--angle-units"):
        read_scan(write_exchange(changes))
    expected = changes["theta"] * (np.pi / 180 if units == "degrees" else 1)
    np.testing.assert_allclose(read_scan(write_exchange(changes), angle_units=units).angles, expected)


STORAGE_FORMATS = {
    "float64": lambda values: values,
    "float32": lambda values: values.astype(np.float32).astype(float),
    "text": lambda values: values.round(4),
    "short text": lambda values: values.round(2),
}


def assert_unit_is_inferred(degrees, store):
    for values, radians_per_unit in ((store(degrees), np.pi / 180), (store(np.deg2rad(degrees)), 1)):
        actual = convert_to_radians(NominalAngles(values, None, "list"), None, "scan", [])
        assert np.cos(actual[[1, -1]] - radians_per_unit * values[[1, -1]]).min() > 1 - 1e-12, (len(values), values[:3])


@pytest.mark.slow
def test_unit_is_inferred_for_every_view_count():
    stores = list(STORAGE_FORMATS.values())
    for count, span, endpoint in product(range(20, 4001), (180, 360), (False, True)):
        # Only a few hundred views give steps near a golden angle, so larger counts take the formats in turn.
        for store in stores if count <= 301 else [stores[count % len(stores)]]:
            assert_unit_is_inferred(np.linspace(0, span, count, endpoint=endpoint), store)


@pytest.mark.parametrize("step", [111.2461179750, 68.7538820250, 137.5077640500, 222.4922359500, 137.5, -111.246])
@pytest.mark.parametrize("period", [180, 360, None])
def test_unit_of_golden_angles_is_inferred(step, period):
    for count, name in product((20, 21, 75, 150, 151, 300, 301, 1597, 4000), ("float64", "float32", "text")):
        degrees = step * np.arange(count)
        assert_unit_is_inferred(degrees % period if period else degrees, STORAGE_FORMATS[name])


@pytest.mark.parametrize("step", [1.2, 2.4])
@pytest.mark.parametrize("jitter", [0, 1e-4, 3e-3])
def test_degree_steps_near_a_golden_angle_are_degrees(step, jitter):
    rng = np.random.default_rng(0)
    for count in (20, 51, 101, 150, 300):
        degrees = step * np.arange(count) - 60 + rng.normal(0, jitter, count)
        actual = convert_to_radians(NominalAngles(degrees, None, "list"), None, "scan", [])
        np.testing.assert_allclose(np.rad2deg(actual), degrees)


def test_specified_unit_decides_a_short_arc(tmp_path, write_exchange):
    np.testing.assert_allclose(np.rad2deg(read_scan(write_exchange({"theta": VIEW_INDICES * 0.5})).angles[-1]), 5.5)
    np.savetxt(tmp_path / "angles.txt", VIEW_INDICES * 0.5)
    with pytest.raises(InputError, match="--angle-units"):
        read_scan(write_exchange(), angles=tmp_path / "angles.txt")


@pytest.mark.parametrize("attribute", ["units", "angle_unit"])
def test_labelled_radians_may_cover_many_rotations(write_exchange, attribute):
    scan = read_scan(write_exchange({"theta": VIEW_INDICES * 2.7183, f"theta@{attribute}": "radian"}))
    np.testing.assert_allclose(scan.angles, VIEW_INDICES * 2.7183 % (2 * np.pi))


def test_array_in_degrees_requires_angle_units_option(write_exchange, truth, assert_equals_truth):
    with pytest.raises(InputError, match="deg2rad"):
        read_scan(write_exchange(), angles=truth.degrees)
    assert_equals_truth(read_scan(write_exchange(), angles=truth.degrees, angle_units="degrees"))


def test_multiple_rotations_are_wrapped(write_exchange):
    scan = read_scan(write_exchange({"theta": VIEW_INDICES * 100.0, "theta@units": "deg"}))
    np.testing.assert_allclose(np.rad2deg(scan.angles), VIEW_INDICES * 100 % 360)
    assert "wrapped" in scan.notes[0]


@pytest.mark.parametrize(
    ("theta", "message"),
    [
        (0 * VIEW_INDICES, "not recorded"),
        (VIEW_INDICES[:10] * 15, "10 angles.*12 views"),
        (np.where(VIEW_INDICES == 4, np.nan, VIEW_INDICES), "view 4"),
    ],
)
def test_invalid_angles_can_be_overridden(write_exchange, assert_equals_truth, theta, message):
    with pytest.raises(InputError, match=f"{message}.*--angles"):
        read_scan(write_exchange({"theta": theta}))
    assert_equals_truth(read_scan(write_exchange({"theta": theta}), angles="0:165"))


def test_range_includes_both_ends(write_exchange):
    np.testing.assert_allclose(
        np.rad2deg(read_scan(write_exchange(), angles="-2,5:-57.5").angles), -2.5 - 5 * VIEW_INDICES
    )


def test_repeated_end_angles_are_dropped(tmp_path, write_exchange, truth, assert_equals_truth):
    np.savetxt(tmp_path / "angles.txt", [0, 0.0001, 0, *truth.degrees, 164.9999, 165])
    assert_equals_truth(scan := read_scan(write_exchange(), angles=tmp_path / "angles.txt"))
    assert "17 angles for 12 views" in scan.notes[0]


def test_angles_are_read_from_npy_and_hdf5(tmp_path, write_exchange, truth, assert_equals_truth):
    np.save(tmp_path / "angles.npy", truth.radians)
    for angles in (tmp_path / "angles.npy", write_exchange(name="other.h5")):
        assert_equals_truth(scan := read_scan(write_exchange({"theta": None}), angles=angles))
        assert angles in scan.sources


def test_milliradians_and_unknown_unit_labels(write_exchange, truth, assert_equals_truth):
    assert_equals_truth(read_scan(write_exchange({"theta": truth.radians * 1000, "theta@units": "mrad"})))
    assert "unknown unit 'undefined'" in read_scan(write_exchange({"theta@units": "undefined"})).notes[0]
