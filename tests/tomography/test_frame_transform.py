"""Frames are rotated and reordered internally, and every result refers to the frames as stored."""

import pickle
from dataclasses import replace

import numpy as np
import pytest

import ctvp
from ctvp.api.result import get_record
from ctvp.diagnostics.preprocessing import InitialGeometryWarning
from ctvp.geometry.pose import to_pose_table
from ctvp.io.result_file import read_record
from ctvp.tomography import frame_conversion
from ctvp.tomography.pipeline import create_line_integral_reader
from ctvp.tomography.preprocessing import frame_rotation
from ctvp.tomography.preprocessing.axis import count_half_rotations
from ctvp.tomography.preprocessing.binned_projections import BinnedProjections, read_binned
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.frame_transform import FrameTransform, choose_frame_rotation
from ctvp.tomography.preprocessing.scan_statistics import estimate_scan_statistics

# Each row is (x, y, z, width).
BLOBS = np.array([[6, -3, 4, 2.2], [-5, 2, -6, 2.6], [1, 7, 0, 2.0], [-4, -6, 7, 2.4], [3, 1, -8, 2.0]])


def project_blobs(geometry):
    """Return the projections of Gaussian blobs, computed with the formula in the manual."""
    rows, columns = geometry.detector_shape
    angle, shift_u, shift_v, roll = to_pose_table(geometry).T[:4, :, None, None]
    v, u = np.ogrid[(1 - rows) / 2 : rows / 2, (1 - columns) / 2 : columns / 2]
    frames = 0
    for x, y, z, width in BLOBS:
        a = x * np.cos(angle) + y * np.sin(angle)
        column, row = a * np.cos(roll) - z * np.sin(roll) + shift_u, a * np.sin(roll) + z * np.cos(roll) + shift_v
        frames = frames + np.sqrt(2 * np.pi) * width * np.exp(-((u - column) ** 2 + (v - row) ** 2) / (2 * width**2))
    return frames.astype(np.float32)


def voxelise_blobs(shape):
    z, y, x = np.ogrid[tuple(slice((1 - n) / 2, n / 2) for n in shape)]
    return sum(np.exp(-((x - a) ** 2 + (y + b) ** 2 + (z - c) ** 2) / (2 * width**2)) for a, b, c, width in BLOBS)


def make_jittered_geometry(degrees, shape=(41, 46), views=30):
    shift_u, shift_v = np.random.default_rng(0).normal(0, 1, (2, views))
    angles = np.linspace(0, np.pi, views, endpoint=False)
    return ctvp.Geometry(angles, shape, shift_u=shift_u, shift_v=shift_v, roll=np.deg2rad(degrees))


def simulate_blob_scan(geometry, noise=0.0, **scan_options):
    frames = project_blobs(geometry)
    return ctvp.Scan(frames + np.random.default_rng(1).normal(0, noise, frames.shape), geometry.angles, **scan_options)


def read_all(statistics, binning):
    row_count, _ = binning.compute_shape(statistics.shape)
    return read_binned(statistics, binning, slice(0, statistics.shape[0]), slice(0, row_count))


@pytest.mark.parametrize(
    ("degrees", "rotation_degrees"), [(14, 0), (-15, -15), (52.3, 52), (77, 90), (-96, -90), (171, 180)]
)
def test_only_an_oblique_axis_is_interpolated(degrees, rotation_degrees):
    assert choose_frame_rotation(np.deg2rad(degrees)) == rotation_degrees


@pytest.mark.parametrize("degrees", [3, 84, -93, 178, 52, -31, 135, -160])
def test_model_frames_match_an_upright_detector_in_acquisition_order(degrees):
    stored, order = make_jittered_geometry(degrees), np.random.default_rng(2).permutation(30)
    statistics = pickle.loads(
        pickle.dumps(
            estimate_scan_statistics(simulate_blob_scan(stored, acquisition_order=order), "linear", roll=stored.roll[0])
        )
    )
    upright = statistics.frame_transform.to_model_frame(stored)
    integrals, flux = read_all(statistics, Binning())
    assert np.abs(upright.roll).max() < 0.25 and np.allclose(upright.roll, statistics.roll)
    np.testing.assert_array_equal(statistics.angles, stored.angles[order])
    assert np.abs(integrals - project_blobs(upright))[flux > 0].max() < (
        0.02 if statistics.frame_transform.is_oblique else 1e-5
    )
    assert np.count_nonzero(flux[0]) == pytest.approx(41 * 46, rel=0.06)
    np.testing.assert_allclose(
        to_pose_table(statistics.frame_transform.to_stored_frame(upright)), to_pose_table(stored), atol=1e-12
    )


@pytest.mark.parametrize("degrees", [90, -90, 180, 38, -119])
@pytest.mark.parametrize("binning", [Binning(), Binning(2, 3)])
def test_rotated_row_is_independent_of_the_band(monkeypatch, degrees, binning):
    statistics = estimate_scan_statistics(
        simulate_blob_scan(make_jittered_geometry(degrees, views=6), noise=0.1), "linear", roll=np.deg2rad(degrees)
    )
    expected = np.array(read_all(statistics, binning))
    monkeypatch.setattr(frame_rotation, "BLOCK_PIXELS", 1)
    for rows in (slice(0, 2), slice(7, 16)):
        np.testing.assert_allclose(
            read_binned(statistics, binning, slice(2, 5), rows), expected[:, 2:5, rows], atol=1e-5
        )


def test_downsampling_masks_pixels_that_are_partly_off_the_frame():
    statistics = estimate_scan_statistics(
        simulate_blob_scan(make_jittered_geometry(38, views=6), noise=0.1), "linear", roll=np.deg2rad(38)
    )
    integrals, flux = read_all(statistics, Binning(4, 4))
    downsampled = BinnedProjections(Binning(2, 2), *read_all(statistics, Binning(2, 2))).downsample(
        Binning(4, 4), statistics
    )
    np.testing.assert_allclose(downsampled.relative_flux, flux, atol=1e-6)
    np.testing.assert_allclose(downsampled.integrals[flux > 0], integrals[flux > 0], atol=1e-5)


@pytest.mark.slow
def test_axis_declared_vertical_is_not_rotated():
    scan = simulate_blob_scan(make_jittered_geometry(80, views=60), noise=0.02)
    assert estimate_scan_statistics(scan, "linear").frame_transform.rotation_degrees == 90
    constrained = estimate_scan_statistics(replace(scan, axis="vertical"), "linear")
    assert (constrained.frame_transform.rotation_degrees, constrained.roll) == (0, 0)
    assert InitialGeometryWarning.AXIS_NOT_VERTICAL.matches(constrained.warnings[0])


def test_interpolation_preserves_the_measured_noise():
    frames = np.random.default_rng(0).normal(3, 0.1, (40, 64, 64))
    statistics = estimate_scan_statistics(ctvp.Scan(frames, np.linspace(0, 3, 40)), "linear", roll=0.6)
    integrals, flux = read_all(statistics, Binning(4, 4))
    assert integrals[flux > 0].std() == pytest.approx(statistics.noise / 4, rel=0.06)
    assert integrals[flux > 0].mean() == pytest.approx(3, abs=0.002)


@pytest.mark.parametrize("degrees", [88, -90, 180, 52])
@pytest.mark.slow
def test_given_poses_round_trip_and_reconstruct_the_sample(degrees):
    stored, order = make_jittered_geometry(degrees), np.random.default_rng(2).permutation(30)
    result = ctvp.reconstruct(
        simulate_blob_scan(stored, acquisition_order=order),
        signal="linear",
        geometry=stored,
        calibrate="none",
        method="fbp",
    )
    np.testing.assert_allclose(to_pose_table(result.geometry), to_pose_table(stored), atol=1e-12)
    expected = voxelise_blobs(result.volume.shape)
    assert np.linalg.norm((result.volume - expected)[expected > 0.01]) < 0.1 * np.linalg.norm(expected)


@pytest.fixture(scope="module")
def rotated_results():
    """The results for one scan stored upright and in order, and stored rotated and shuffled."""
    scan, permutation = (
        simulate_blob_scan(make_jittered_geometry(2, (36, 40), 24), noise=0.05),
        np.random.default_rng(3).permutation(24),
    )
    frames = np.rot90(scan.projections, -1, (1, 2))[permutation]
    stored = ctvp.Scan(frames, scan.angles[permutation], acquisition_order=np.argsort(permutation), axis=np.pi / 2)
    options = {"signal": "linear", "method": "fbp", "bin": 2}
    return ctvp.reconstruct(scan, axis="vertical", **options), ctvp.reconstruct(stored, **options), stored, permutation


@pytest.mark.slow
def test_quarter_rotation_and_permutation_only_relabel_the_result(rotated_results):
    upright_result, rotated_result, _, permutation = rotated_results
    np.testing.assert_allclose(rotated_result.volume, upright_result.volume, atol=1e-3)
    np.testing.assert_allclose(rotated_result.geometry.shift_v, upright_result.geometry.shift_u[permutation], atol=1e-3)
    np.testing.assert_allclose(
        rotated_result.geometry.shift_u, -upright_result.geometry.shift_v[permutation], atol=1e-3
    )
    np.testing.assert_allclose(
        rotated_result.geometry.roll, upright_result.geometry.roll[permutation] + np.pi / 2, atol=1e-4
    )
    np.testing.assert_allclose(
        rotated_result.errors["shift_v"], upright_result.errors["shift_u"][permutation], rtol=0.01
    )
    assert rotated_result.motion["shift_v"].jitter == pytest.approx(upright_result.motion["shift_u"].jitter, rel=0.01)
    assert rotated_result.motion["roll"].mean == pytest.approx(rotated_result.geometry.roll.mean())


@pytest.mark.slow
def test_saved_result_reproduces_its_volume_and_frames(rotated_results, tmp_path):
    _, rotated_result, stored, _ = rotated_results
    rotated_result.save(path := tmp_path / "result.h5")
    repeated = ctvp.reconstruct(stored, signal="linear", method="fbp", bin=2, geometry=path, calibrate="none")
    np.testing.assert_allclose(repeated.volume, rotated_result.volume, atol=1e-4)
    calibration = read_record(path).calibration
    frames = create_line_integral_reader(stored, calibration)(slice(3, 6)) + calibration.background[3:6, None, None]
    np.testing.assert_allclose(frames, stored.projections[3:6], atol=1e-5)


@pytest.mark.slow
def test_roll_beyond_a_right_angle_is_replaced_by_its_mirror_image(rotated_results):
    _, rotated_result, stored, _ = rotated_results
    scan = replace(stored, axis="auto")
    assert [count_half_rotations(scan, np.deg2rad(degrees)) for degrees in (90, 90.1, -90, -89.9)] == [0, 1, -1, 0]
    assert count_half_rotations(replace(scan, roll_in_file=np.deg2rad(85)), np.deg2rad(-88)) == -1
    mirrored = frame_conversion.mirror_calibration(get_record(rotated_result).calibration, -1)
    assert mirrored.frame_rotation == -90
    repeated = ctvp.reconstruct(
        scan, signal="linear", method="fbp", bin=2, geometry=mirrored.geometry, calibrate="none"
    )
    assert np.abs(np.flip(repeated.volume) - rotated_result.volume).max() < 0.02 * rotated_result.volume.max()


@pytest.mark.parametrize("rotation_degrees", [0, 90, -37])
def test_model_column_of_each_stored_pixel(rotation_degrees):
    transform = FrameTransform((1, 5, 8), rotation_degrees)
    v, u = np.ogrid[-2:2.5, -3.5:4]
    expected = (
        u * np.cos(np.deg2rad(rotation_degrees))
        + v * np.sin(np.deg2rad(rotation_degrees))
        + (transform.shape[2] - 1) / 2
    )
    np.testing.assert_allclose(np.broadcast_to(transform.compute_model_columns(), (5, 8)), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("axis", "remedy"), [(85, "radians"), ("left", "auto"), (np.nan, "auto"), ("horizontal", "pi")]
)
def test_invalid_axis_is_rejected(axis, remedy):
    with pytest.raises(ctvp.InputError, match=remedy):
        ctvp.reconstruct(np.zeros((5, 4, 4)), np.arange(5) / 4, axis=axis)
