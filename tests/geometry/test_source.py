"""The source of a cone beam, against rays that are intersected with the detector."""

import pickle

import numpy as np
import pytest

from ctvp import Geometry, InputError
from ctvp.geometry.frames import bin_pixels, compute_detector_axes, crop_rows, move_origin, rotate_frames

POINTS = np.random.default_rng(0).uniform(-20, 20, (7, 3))
POSE = {"shift_u": 2.5, "shift_v": -1.0, "roll": 0.2, "pitch": -0.3, "scale": [1.0, 1.1, 0.9]}
CONE = Geometry([0.1, 1.3, 4.0], (31, 43), source_distance=90, source_u=4, source_v=-7, **POSE)


@pytest.mark.parametrize("distance", [90, -90])
def test_point_projects_where_its_ray_meets_the_detector(distance):
    geometry = CONE.replace(source_distance=distance)
    points = POINTS @ compute_detector_axes(geometry).swapaxes(1, 2) * geometry.scale[:, None, None] + [2.5, -1, 0]
    source = np.array([4, -7, -distance])
    intersections = source + (points - source) * distance / (points - source)[..., 2:]
    np.testing.assert_allclose(geometry.project_points(POINTS), intersections[..., :2] + [21, 15])


def test_conversions_keep_the_rays():
    expected = CONE.project_points(POINTS)
    np.testing.assert_allclose(move_origin(CONE, POINTS[0]).project_points(POINTS - POINTS[0]), expected)
    np.testing.assert_allclose(crop_rows(CONE, 3, 12, 5).project_points(POINTS - [0, 0, 5]), expected - [0, 3])
    np.testing.assert_allclose(bin_pixels(CONE, 4, 4).project_points(POINTS / 4), (expected - 1.5) / 4)
    rotated = rotate_frames(CONE, np.pi / 2, (43, 31)).project_points(POINTS)
    np.testing.assert_allclose(rotated, np.stack([30 - expected[..., 1], expected[..., 0]], axis=-1))


def test_source_survives_copying_and_is_compared():
    copy = pickle.loads(pickle.dumps(CONE))
    assert copy == CONE != CONE.replace(source_distance=np.inf)
    assert not copy.source_distance.flags.writeable
    np.testing.assert_array_equal(CONE[1].project_points(POINTS), CONE.project_points(POINTS)[1:2])


@pytest.mark.parametrize("distance", [0, np.nan])
def test_invalid_distance_is_rejected(distance):
    with pytest.raises(InputError, match="source_distance"):
        CONE.replace(source_distance=distance)
