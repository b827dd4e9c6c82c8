"""Gauge motions and gauge fixing, against the projections of sample points."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from ctvp import Geometry
from ctvp.geometry.pose import to_pose_table

POINTS = 30 * np.vstack([np.zeros(3), np.eye(3)])


def build_geometry(poses):
    angles, shift_u, shift_v, roll, pitch, scale = poses.T
    return Geometry(angles, (1, 1), shift_u=shift_u, shift_v=shift_v, roll=roll, pitch=pitch, scale=scale)


def compute_trajectories(project_point, poses, points=POINTS):
    return np.array([project_point(build_geometry(poses), point) for point in points])


@st.composite
def draw_poses(draw):
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))
    span = draw(st.sampled_from([2.0, np.pi, 2 * np.pi]))
    nominal_angles = rng.uniform(-3, 3) + np.linspace(0, span, 40, endpoint=False)
    poses = rng.normal(size=(40, 5)) * [0.01, 2, 2, 0.01, 0.01] + rng.normal(size=5) * [0.01, 5, 5, 0.02, 0]
    poses = np.column_stack([poses, rng.normal(1.03, 0.01, 40)])
    poses[:, 0] += nominal_angles
    poses[:, 1] += 4 * np.cos(nominal_angles + 1)
    return poses, nominal_angles


@settings(max_examples=15)
@given(poses_and_angles=draw_poses())
def test_gauge_motions_equal_similarity_transforms_of_sample(project_point, poses_and_angles):
    poses, step = poses_and_angles[0], 1e-6
    translated = [POINTS + step * axis for axis in np.eye(3)]
    rotated = [Rotation.from_rotvec(-step * axis).apply(POINTS) for axis in np.eye(3)]
    scaled = POINTS * (1 + step)
    motions = build_geometry(poses).compute_gauge_motions().transpose(2, 0, 1)
    for motion, points in zip(motions, [*translated, *rotated, scaled], strict=True):
        np.testing.assert_allclose(
            compute_trajectories(project_point, poses + step * motion),
            compute_trajectories(project_point, poses, points),
            atol=1e-9,
        )


@settings(max_examples=15)
@given(poses_and_angles=draw_poses())
def test_fix_gauge_satisfies_constraints_and_preserves_projections(project_point, poses_and_angles):
    poses, nominal_angles = poses_and_angles
    gauge_fixed = to_pose_table(build_geometry(poses).fix_gauge(nominal_angles))
    basis = np.column_stack([np.ones(40), np.cos(gauge_fixed[:, 0]), np.sin(gauge_fixed[:, 0])])
    np.testing.assert_allclose(np.linalg.lstsq(basis, gauge_fixed[:, 1])[0][1:], 0, atol=1e-6)
    np.testing.assert_allclose([gauge_fixed[:, 2].mean(), (gauge_fixed[:, 0] - nominal_angles).mean()], 0, atol=1e-6)
    np.testing.assert_allclose(gauge_fixed[:, 5].mean(), 1, atol=1e-9)
    # Each point's trajectory under the original poses must equal some point's trajectory under the gauge-fixed poses.
    after = compute_trajectories(project_point, gauge_fixed).reshape(4, -1)
    before = compute_trajectories(project_point, poses).reshape(4, -1) - after[0]
    directions = (after[1:] - after[0]).T
    np.testing.assert_allclose(directions @ np.linalg.lstsq(directions, before.T)[0], before.T, atol=0.005)


@settings(max_examples=5)
@given(poses_and_angles=draw_poses())
def test_fix_gauge_keeps_unit_scale_exact(poses_and_angles):
    poses, nominal_angles = poses_and_angles
    poses[:, 5] = 1
    assert (to_pose_table(build_geometry(poses).fix_gauge(nominal_angles))[:, 5] == 1).all()


@settings(max_examples=15)
@given(poses_and_angles=draw_poses())
def test_fix_gauge_is_equivalent_to_similarity_transform_of_sample(poses_and_angles):
    poses, nominal_angles = poses_and_angles
    original = build_geometry(poses).replace(detector_shape=(20, 31))
    gauge_fixed = original.fix_gauge(nominal_angles)
    assert gauge_fixed.detector_shape == (20, 31)
    # Triangulate the original projections of POINTS in the gauge-fixed geometry.
    origin, *unit_points = gauge_fixed.project_points(POINTS / 30).swapaxes(0, 1).reshape(len(POINTS), -1)
    projections = original.project_points(POINTS).swapaxes(0, 1).reshape(len(POINTS), -1)
    points = np.linalg.lstsq((unit_points - origin).T, (projections - origin).T)[0].T
    np.testing.assert_allclose(gauge_fixed.project_points(points), original.project_points(POINTS), atol=0.005)
    edges = (points[1:] - points[0]) / (30 * original.scale.mean())
    np.testing.assert_allclose(edges @ edges.T, np.eye(3), atol=1e-3)
