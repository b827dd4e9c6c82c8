"""Deforming samples, from closed-form projections of displaced Gaussian blobs, and scored on the blobs' tracks."""

from dataclasses import replace
from types import SimpleNamespace

import h5py
import numpy as np
import pytest
import tifffile

import ctvp
from ctvp.diagnostics.calibration import CalibrationNote, CalibrationWarning
from ctvp.tomography.assessment.abrupt_change import find_abrupt_change
from ctvp.tomography.assessment.diagnostics import _is_deformation_weak

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::ctvp.CtvpWarning")]

ANGLES, DETECTOR_SHAPE = np.linspace(0, 2 * np.pi, 48, endpoint=False), (16, 40)


def simulate_blobs(amplitudes):
    """Return the views of blobs that a field displaces by these `amplitudes`, their mean positions and their tracks."""
    rng, geometry = np.random.default_rng(0), ctvp.Geometry(ANGLES, DETECTOR_SHAPE)
    centres = rng.uniform(-1, 1, (40, 3)) * [11, 11, 4]
    field = np.sin(centres[:, [1, 0, 0]] / 8) * [1, 1, 0.5]
    tracks = np.array([geometry[view].project_points(centres + a * field)[0] for view, a in enumerate(amplitudes)])
    rows, columns = (
        np.exp(-((np.arange(size) - tracks[..., 1 - axis, None]) ** 2) / 3) for axis, size in enumerate(DETECTOR_SHAPE)
    )
    return rng.normal(0.2 * rows.swapaxes(1, 2) @ columns, 0.005), centres, tracks


def compute_track_error(project_points, centres, tracks):
    """Return the rms distance of the `tracks` from those of the points that explain them best."""
    matrix = np.moveaxis(np.diff(project_points(np.vstack([[0, 0, 0], np.tri(3)])), axis=1), 1, 2).reshape(-1, 3)
    for _ in range(8):
        residuals = (tracks - project_points(centres)).swapaxes(1, 2).reshape(len(matrix), -1)
        centres = centres + np.linalg.lstsq(matrix, residuals)[0].T
    return np.sqrt(2 * np.mean(residuals**2))


@pytest.fixture(scope="module")
def deformed():
    views, centres, tracks = simulate_blobs(np.linspace(-1.5, 1.5, len(ANGLES)))
    scan = ctvp.Scan(views, ANGLES)
    return scan, ctvp.reconstruct(scan, calibrate="centre,deformation", method="fbp"), centres, tracks


def test_deformation_is_found_and_corrected(deformed):
    _, result, centres, tracks = deformed
    rigid = result.geometry.replace(deformation=None)
    assert compute_track_error(rigid.project_points, centres, tracks) > 0.5
    assert compute_track_error(result.project_points, centres, tracks) < 0.1
    assert result.verdict.grade == "improved"
    assert any(map(CalibrationNote.DEFORMATION_CORRECTED.matches, result.notes))
    np.testing.assert_allclose(result.geometry.deformation.courses.mean(axis=0), 0, atol=1e-12)


def test_stored_deformation_gives_the_same_volume_and_is_reported(deformed, tmp_path):
    scan, result, _, _ = deformed
    result.save(tmp_path / "result.h5")
    with h5py.File(tmp_path / "result.h5") as file:
        assert "entry/deformation" in file and file.attrs["ctvp_format_version"] == 3
    repeated = ctvp.reconstruct(scan, geometry=tmp_path / "result.h5", calibrate="none", method="fbp")
    np.testing.assert_allclose(repeated.volume, result.volume, atol=1e-5)
    repeated.report(tmp_path / "report.html")
    assert "The size of the deformation against time" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_aligned_stack_undoes_the_deformation_across_the_beam(deformed, tmp_path):
    scan, result, _, _ = deformed
    result.export(aligned=tmp_path / "aligned.tif", scan=scan)
    still = simulate_blobs(0 * ANGLES)[0]
    before, after = (np.std(views - still) for views in (scan.projections, tifffile.imread(tmp_path / "aligned.tif")))
    assert after < 0.95 * before


def test_field_that_explains_little_of_a_sequential_half_rotation_is_reported():
    def is_weak(angles, gain):
        model = SimpleNamespace(statistics=SimpleNamespace(angles=angles), support=SimpleNamespace(has_outline=True))
        return _is_deformation_weak(model, SimpleNamespace(deformation_gain=gain))

    assert is_weak(ANGLES / 2, 0.1) and is_weak(-ANGLES / 2, 0.1)
    assert not (is_weak(ANGLES / 2, 0.4) or is_weak(ANGLES / 2, 0) or is_weak(ANGLES, 0.1))
    assert not is_weak(ANGLES.reshape(-1, 4).T.ravel() / 2, 0.1)


def test_deformation_in_a_thin_band_of_rows_is_reported():
    views = simulate_blobs(np.linspace(-1.5, 1.5, len(ANGLES)))[0][:, 6:10]
    result = ctvp.reconstruct(views, ANGLES, calibrate="centre,deformation", method="fbp")
    assert any(map(CalibrationWarning.AXIAL_DEFORMATION_UNKNOWN.matches, result.warnings))


def test_half_rotation_labelled_as_full_is_not_taken_for_a_deformation(simulate):
    scan = simulate(seed=1, rows=1, views=60).scan
    result = ctvp.reconstruct(replace(scan, angles=2 * scan.angles), method="fbp")
    assert result.verdict.grade == "doubtful" and result.geometry.deformation is None


def test_rigid_sample_gets_no_deformation():
    result = ctvp.reconstruct(simulate_blobs(0 * ANGLES)[0], ANGLES, method="fbp")
    assert result.geometry.deformation is None and not result.warnings


def test_residual_that_grows_toward_high_tilts_is_no_abrupt_change():
    angles = np.linspace(-1.05, 1.05, 61)
    for seed in range(40):
        noise = np.random.default_rng(seed).normal(size=(61, 8, 40)) / np.cos(angles)[:, None, None] ** 2
        assert find_abrupt_change(noise.astype(np.float32), angles) is None, seed


def test_abrupt_change_is_reported_with_its_views():
    angles, rng = np.linspace(0, 2 * np.pi, 160, endpoint=False), np.random.default_rng(0)
    tracks = ctvp.Geometry(angles, (1, 40)).project_points(rng.uniform(-11, 11, (16, 3)) * [1, 1, 0])[..., :1]
    blobs = np.exp(-((np.arange(40) - tracks) ** 2) / 3)
    blobs[120:, :3] = 0  # three bubbles burst
    result = ctvp.reconstruct(rng.normal(0.2 * blobs.sum(axis=1), 0.005), angles, calibrate="centre", method="fbp")
    (warning,) = filter(CalibrationWarning.SAMPLE_CHANGED.matches, result.warnings)
    assert 116 <= warning.values["first_view"] < 120 <= warning.values["last_view"] <= 126
