"""Calibration of cone and fan beams, on exact ray integrals of Gaussian blobs."""

import warnings
from dataclasses import replace

import h5py
import numpy as np
import pytest

import ctvp
from ctvp.geometry.pose import to_pose_table
from ctvp.io.optics import resolve_optics
from ctvp.tomography.assessment.opposite_views import compare_opposite_views
from ctvp.tomography.settings import Settings

BLOB_WIDTH, PIXEL_SIZE = 1.3, 2e-4


def integrate_blobs(geometry, seed=0):
    """Return the line integrals of random blobs, for a `geometry` without tilts."""
    rng, (row_count, column_count) = np.random.default_rng(seed), geometry.detector_shape
    radii, phases = 0.33 * column_count * np.sqrt(rng.random(40)), rng.uniform(0, 2 * np.pi, 40)
    heights = 0.3 * (row_count - 1) * rng.uniform(-1, 1, 40)
    v, u = np.indices((row_count, column_count)) - (np.array(geometry.detector_shape)[:, None, None] - 1) / 2
    views = []
    for view in geometry:
        source = np.concatenate([view.source_u, -np.minimum(view.source_distance, 1e6), view.source_v])
        rays = np.stack([u, 0 * u, v], axis=-1) - source
        turned = phases - view.angles
        centres = np.column_stack(
            [radii * np.cos(turned) + view.shift_u, radii * np.sin(turned), heights + view.shift_v]
        )
        offsets = np.cross(centres - source, (rays / np.linalg.norm(rays, axis=-1, keepdims=True))[..., None, :])
        views.append(0.15 * np.exp(-np.sum(offsets**2, axis=-1) / (2 * BLOB_WIDTH**2)).sum(axis=-1))
    return np.array(views) + rng.normal(0, 0.003, (len(geometry), row_count, column_count))


def build_geometry(view_count, detector_shape, **source):
    """The shifts contain a sinusoid, which a divergent beam distinguishes from the sample's position."""
    rng, angles = np.random.default_rng(1), np.arange(view_count) * 2 * np.pi / view_count
    shift_u = 1.5 + 1.2 * np.sin(angles + 1) + rng.normal(0, 0.4, view_count)
    shift_v = rng.normal(0, 0.4, view_count) * (detector_shape[0] > 1)
    return ctvp.Geometry(angles, detector_shape, shift_u=shift_u, shift_v=shift_v - shift_v.mean(), **source)


@pytest.fixture(scope="module")
def cone():
    """The truth, the scan and its result. The distances are 15% too long, and the stage turns against the angles."""
    truth = build_geometry(48, (20, 36), source_distance=-72, source_u=2, source_v=-3)
    to_detector = 1.15 * 72 * PIXEL_SIZE
    lengths = {"pixel_size": PIXEL_SIZE, "source_to_axis": to_detector / 4, "source_to_detector": to_detector}
    scan = ctvp.Scan(integrate_blobs(truth), truth.angles, **lengths)
    return truth, scan, ctvp.reconstruct(scan, signal="linear", method="fbp")


@pytest.mark.slow
def test_source_and_shifts_are_recovered_from_wrong_distances(cone):
    truth, _, result = cone
    assert result.verdict.grade == "improved"
    assert result.geometry.source_distance == pytest.approx(truth.source_distance, rel=0.02)
    assert result.geometry.source_v == pytest.approx(truth.source_v, abs=0.3)
    assert np.sqrt(np.mean((result.geometry.shift_u - truth.shift_u) ** 2)) < 0.15  # 0.85 without the sinusoid
    assert "source_distance_corrected" in [note.code for note in result.notes]
    assert result.voxel_size == pytest.approx(PIXEL_SIZE / 4)


@pytest.mark.slow
def test_result_file_and_pose_table_keep_the_source(cone, tmp_path):
    _, scan, result = cone
    result.save(tmp_path / "result.h5")
    with h5py.File(tmp_path / "result.h5") as file:
        assert file.attrs["ctvp_format_version"] == 3
        assert file["entry/calibration/source_distance"].shape == ()
        assert 0 < file["entry/calibration/source_distance_error"][()] < 2
    result.export(table=tmp_path / "poses.csv")
    for name in ("result.h5", "poses.csv"):
        repeated = ctvp.reconstruct(scan, signal="linear", method="fbp", calibrate="none", geometry=tmp_path / name)
        np.testing.assert_allclose(repeated.volume, result.volume, atol=1e-4 * result.volume.max())


@pytest.mark.slow
def test_summary_and_report_show_the_source(cone, tmp_path):
    result = cone[2]
    assert "the stage rotates against the angles" in str(result)
    result.report(tmp_path / "report.html")
    assert (tmp_path / "report.html").read_text().count('alt="The beam, across the') == 2


@pytest.mark.slow
@pytest.mark.parametrize("source_distance", [-300, np.inf])
def test_unstated_perspective_is_selected_only_if_present(source_distance):
    truth = build_geometry(90, (1, 64), source_distance=source_distance)
    result = ctvp.reconstruct(
        ctvp.Scan(integrate_blobs(truth), truth.angles, pixel_size=PIXEL_SIZE), signal="linear", method="fbp"
    )
    assert result.geometry.source_distance == pytest.approx(truth.source_distance, rel=0.05)
    assert (result.voxel_size is None) == truth.is_divergent  # the magnification is unknown
    assert result.geometry.deformation is None  # although one would fit a third of the projector's error


@pytest.mark.parametrize(("degrees", "expected"), [(30, []), (36, ["wide_fan"])])
def test_fan_beyond_the_projectors_range_gives_a_warning(degrees, expected):
    truth = build_geometry(90, (1, 48), source_distance=24 / np.tan(np.deg2rad(degrees)))
    with warnings.catch_warnings(action="ignore", category=ctvp.CtvpWarning):
        result = ctvp.reconstruct(integrate_blobs(truth), truth.angles, geometry=truth, calibrate="none", method="fbp")
    assert [warning.code for warning in result.warnings] == expected


@pytest.mark.slow
def test_stated_fan_with_an_offset_detector_starts_at_its_stated_angles():
    truth = build_geometry(120, (1, 96), source_distance=120).replace(shift_u=0)
    lengths = {"pixel_size": PIXEL_SIZE, "source_to_axis": 30 * PIXEL_SIZE, "source_to_detector": 120 * PIXEL_SIZE}
    scan, ranges = ctvp.Scan(integrate_blobs(truth)[:, :, 38:], truth.angles, **lengths), []
    ctvp.reconstruct(scan, method="fbp", callback=lambda state: ranges.append(np.ptp(state.geometry.angles)))
    np.testing.assert_allclose(ranges, np.ptp(truth.angles), rtol=0.05)


def test_gauge_motions_move_the_sample_in_a_cone_beam():
    geometry = build_geometry(7, (20, 30), source_distance=50, source_u=3, source_v=-5).replace(roll=0.2, pitch=0.3)
    points, step = np.random.default_rng(0).uniform(-10, 10, (5, 3)), 1e-5
    for axis, motion in zip(np.eye(3), geometry.compute_gauge_motions().T, strict=False):
        changed = dict(
            zip(
                ("angles", "shift_u", "shift_v", "roll", "pitch", "scale"),
                to_pose_table(geometry).T + step * motion,
                strict=True,
            )
        )
        expected = geometry.project_points(points + step * axis)
        np.testing.assert_allclose(
            geometry.replace(**changed).project_points(points), expected, atol=1e-3 * step, rtol=0
        )


def test_sinusoid_is_a_gauge_motion_only_if_the_scale_varies():
    geometry = build_geometry(24, (20, 30), source_distance=50)
    np.testing.assert_allclose(geometry.fix_gauge(geometry.angles).shift_u, geometry.shift_u)
    fixed = geometry.replace(scale=1 + 1e-3 * np.cos(3 * geometry.angles)).fix_gauge(geometry.angles)
    assert abs(np.mean(fixed.shift_u * np.exp(1j * fixed.angles))) < 1e-3
    assert fixed.is_divergent


def test_opposite_views_match_along_conjugate_rays():
    geometry = build_geometry(120, (1, 48), source_distance=70).replace(shift_u=0)
    views = integrate_blobs(geometry).astype(np.float32)
    fan, parallel = (
        compare_opposite_views(views, np.isfinite(views), model)[0]
        for model in (geometry, geometry.replace(source_distance=np.inf))
    )
    assert fan < 0.02 < 0.2 < parallel


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"pixel_size": None}, "pixel_size is None.*--pixel-size"),
        ({"source_to_axis": None}, "source_to_axis is None"),
        ({"source_to_axis": -0.1}, "source_to_axis is -0.1"),
        ({"source_to_axis": 0.4}, "exceeds source_to_detector"),
        ({"pixel_size": 0.2}, "Check the units"),
    ],
)
def test_inconsistent_distances_are_rejected(changes, message):
    scan = ctvp.Scan(np.ones((3, 2, 8)), [0, 1, 2], pixel_size=1e-4, source_to_axis=0.1, source_to_detector=0.3)
    with pytest.raises(ctvp.InputError, match=message):
        replace(scan, **changes)


def test_paganin_filter_follows_the_fresnel_scaling_theorem():
    views, settings = np.ones((3, 64, 64)), Settings(delta_beta=100, energy=20, distance=0.3)
    cone = ctvp.Scan(views, [0, 1, 2], pixel_size=2e-5, source_to_axis=0.1, source_to_detector=0.4)
    equivalent = resolve_optics(ctvp.Scan(views, [0, 1, 2], pixel_size=2e-5 / 4), replace(settings, distance=0.3 / 4))
    lengths = [scan.notes[-1].values["filter_length"] for scan, _ in (resolve_optics(cone, settings), equivalent)]
    assert lengths[0] == pytest.approx(lengths[1])
