"""Construction, validation, indexing and serialisation of `Geometry`."""

import copy
import inspect
import pickle

import numpy as np
import pytest

from ctvp import Geometry
from ctvp.errors import InputError
from ctvp.geometry.parameters import ANGLE, PARAMETER_BLOCKS, POSE, SHIFT_U, SHIFT_V
from ctvp.geometry.pose import from_pose_table, to_pose_table


@pytest.fixture
def geometry():
    return Geometry([0.0, 0.5, 1.0, 1.5], (6, 9), shift_u=[1, 2, 3, 4], shift_v=-0.5, roll=0.1)


def test_scalar_is_broadcast_to_all_views(geometry):
    assert len(geometry) == 4
    assert geometry.shift_v.tolist() == [-0.5] * 4
    assert geometry.pitch.tolist() == [0] * 4


@pytest.mark.parametrize("copy_geometry", [lambda g: g, copy.deepcopy, lambda g: pickle.loads(pickle.dumps(g))])
def test_geometry_and_its_copies_are_immutable(geometry, copy_geometry):
    duplicate = copy_geometry(geometry)
    assert duplicate == geometry
    with pytest.raises(AttributeError):
        duplicate.roll = 0
    for values in (duplicate.angles, duplicate.shift_u, duplicate.shift_v, duplicate.roll, duplicate.pitch):
        with pytest.raises(ValueError, match="read-only"):
            values[0] = 1


def test_constructor_copies_its_arguments():
    values = np.array([0.0, 1.0])
    geometry = Geometry(values, (1, 4), shift_u=values)
    values[:] = 7
    assert geometry.angles.tolist() == geometry.shift_u.tolist() == [0, 1]


def test_equality_and_hash_compare_values(geometry):
    assert len({geometry, geometry.replace(pitch=-0.0), geometry[:]}) == 1
    assert geometry != geometry.replace(pitch=1e-12)
    assert geometry != geometry.replace(detector_shape=(9, 6))
    assert geometry != "geometry"


@pytest.mark.parametrize(
    ("index", "expected_shift_u"),
    [(2, [3]), (-1, [4]), (slice(None, None, -2), [4, 2]), ([3, 0], [4, 1]), (np.arange(4) > 1, [3, 4])],
)
def test_indexing_selects_views(geometry, index, expected_shift_u):
    assert geometry[index] == Geometry(
        (np.array(expected_shift_u) - 1) / 2, (6, 9), shift_u=expected_shift_u, shift_v=-0.5, roll=0.1
    )


def test_iteration_yields_single_views(geometry):
    assert [view.shift_u.tolist() for view in geometry] == [[1], [2], [3], [4]]


def test_repr_lists_non_neutral_parameters(geometry):
    assert repr(geometry) == "<Geometry: 4 views from 0 to 85.94 deg, detector (6, 9), shift_u, shift_v, roll>"


@pytest.mark.parametrize(
    "degrees",
    [
        np.arange(180),
        np.linspace(0, 180, 181, dtype=np.float32),
        np.linspace(0, 360, 1234),
        np.linspace(-60, 60, 41) + 0.0137,
        np.linspace(10, -10, 21),
        np.arange(200) * 111.246 % 180,
        [0, 90],
    ],
)
def test_angles_in_degrees_are_rejected(degrees):
    with pytest.raises(InputError, match="deg2rad"):
        Geometry(degrees, (1, 8))


@pytest.mark.parametrize(
    "radians",
    [
        np.linspace(0, 4 * np.pi, 50),
        np.linspace(100, 100 + np.pi, 50),
        np.arange(60) * np.pi * (3 - np.sqrt(5)),
        np.arange(2000) * np.pi * (np.sqrt(5) - 1) / 2,
        [0, 1, 2, 3],
        [0.3],
    ],
)
def test_angles_in_radians_are_unchanged(radians):
    np.testing.assert_array_equal(Geometry(radians, (1, 8)).angles, radians)


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        ({"angles": []}, "one value for each view"),
        ({"angles": np.zeros((4, 2))}, r"\(4, 2\)"),
        ({"angles": [0, 1, np.nan, 2]}, "index 2"),
        ({"angles": "0:180"}, "must hold numbers"),
        ({"shift_u": [1, 2, 3]}, "each of the 4 views"),
        ({"pitch": np.inf}, "pitch holds NaN or infinity"),
        ({"scale": [1, 1, 0, 1]}, "scale must be positive, but it is 0 at index 2"),
        ({"detector_shape": 64}, "rows, columns"),
        ({"detector_shape": (0, 8)}, "positive whole numbers"),
        ({"detector_shape": (4.5, 8)}, "positive whole numbers"),
        ({"detector_shape": (4, 8, 8)}, "rows, columns"),
    ],
)
def test_invalid_argument_is_named_in_error(geometry, overrides, message):
    with pytest.raises(InputError, match=message):
        geometry.replace(**overrides)


def test_pose_table_has_one_column_per_block(geometry):
    table = to_pose_table(geometry)
    assert table[:, ANGLE].tolist() == [0, 0.5, 1, 1.5] and table[:, SHIFT_U].tolist() == [1, 2, 3, 4]
    assert table[0].tolist() == [0, 1, -0.5, 0.1, 0, 1]
    assert from_pose_table(np.column_stack([table, np.full(4, 7.0)]), (6, 9)) == geometry


def test_blocks_missing_from_pose_table_are_neutral(geometry):
    assert from_pose_table(to_pose_table(geometry)[:, :SHIFT_V], (6, 9)) == geometry.replace(shift_v=0, roll=0)


def test_parameter_blocks_match_their_indices_and_constructor_arguments():
    assert [block.index for block in PARAMETER_BLOCKS] == list(range(len(PARAMETER_BLOCKS)))
    assert PARAMETER_BLOCKS[: len(POSE)] == POSE
    arguments = inspect.signature(Geometry).parameters.values()
    defaults = [(argument.name, argument.default) for argument in arguments if argument.kind is argument.KEYWORD_ONLY]
    assert defaults[:5] == [(block.name, block.neutral) for block in POSE if block is not ANGLE]


@pytest.mark.parametrize(
    ("points", "message"),
    [
        ([1, 2, 3], r"points must have shape \(points, 3\), but its shape is \(3,\)"),
        ([[1, 2]], r"its shape is \(1, 2\)"),
        ([[0, np.nan, 0]], "points holds NaN or infinity"),
        ("origin", "points must hold numbers"),
    ],
)
def test_project_points_rejects_invalid_points(geometry, points, message):
    with pytest.raises(InputError, match=message):
        geometry.project_points(points)
