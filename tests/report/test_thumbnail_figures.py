"""The figures of the frames, checked against a bead at known coordinates."""

import numpy as np
import pytest
from matplotlib.figure import Figure

import ctvp
from ctvp.geometry.sample_plane import SamplePlane
from ctvp.io.result_file import read_record
from ctvp.report import figures, thumbnail_figures

ANGLES = np.deg2rad(np.linspace(-60, 60, 9))[[4, 5, 3, 2, 6, 7, 1, 0, 8]]
BEAD_X, BEAD_Z = 5, -3


@pytest.fixture(scope="module", params=[-92, 33])
def result_path(request, tmp_path_factory):
    roll, (shift_u, shift_v) = np.deg2rad(request.param), np.random.default_rng(0).normal(0, 2, (2, 9))
    a = BEAD_X * np.cos(ANGLES)
    column, row = a * np.cos(roll) - BEAD_Z * np.sin(roll) + shift_u, a * np.sin(roll) + BEAD_Z * np.cos(roll) + shift_v
    v, u = np.ogrid[-16:17, -19.5:20]
    frames = np.exp(-((u - column[:, None, None]) ** 2 + (v - row[:, None, None]) ** 2) / 8)
    geometry = ctvp.Geometry(ANGLES, (33, 40), shift_u=shift_u, shift_v=shift_v, roll=roll)
    path = tmp_path_factory.mktemp("bead") / "result.h5"
    ctvp.reconstruct(frames, geometry=geometry, calibrate="none", method="fbp", output=path)
    return path


def measure_track_error(frames):
    """Return the RMS distance of the bead's centroid from its track: a constant row, and a cosine in the column."""
    weights = frames / frames.sum(axis=(1, 2), keepdims=True)
    row, column = ((weights * coordinates).sum(axis=(1, 2)) for coordinates in np.indices(frames.shape[1:]))
    return np.hypot(row.std(), (column - BEAD_X * np.cos(np.sort(ANGLES))).std())


@pytest.mark.slow
def test_alignment_removes_the_jitter_of_the_bead(result_path):
    calibration = read_record(result_path).calibration
    before, after = thumbnail_figures.align_thumbnails(calibration, calibration.thumbnails)
    assert measure_track_error(after) < 0.05 and measure_track_error(before) > 1


@pytest.mark.slow
def test_drawn_axis_has_the_true_position_relative_to_the_bead(result_path):
    calibration, axes = read_record(result_path).calibration, Figure().subplots()
    thumbnail_figures.draw_rotation_axis(axes, calibration, calibration.thumbnails)
    frame, (line,) = axes.images[0].get_array(), axes.lines
    centroid = np.array([np.average(coordinates, weights=frame) for coordinates in np.indices(frame.shape)[::-1]])
    bead_offset = centroid - line.get_xy1()
    direction = np.subtract(line.get_xy2(), line.get_xy1())
    direction /= np.linalg.norm(direction)
    normal = [direction[1], -direction[0]]
    assert (bead_offset @ direction, bead_offset @ normal) == pytest.approx((BEAD_Z, BEAD_X), abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("result_path", [33], indirect=True)
def test_page_contains_the_projection_player(result_path):
    ctvp.Result.load(result_path).report(page := result_path.with_suffix(".html"))
    text = page.read_text(encoding="utf-8")
    assert 'id="axis"' in text and "data:image/jpeg" in text and 'const labels = ["view 7 at -60.0' in text


@pytest.mark.parametrize("normal", [(0.2, 0.96, -0.2), (0.2, -0.2, 0.96)])
def test_mid_plane_section_follows_a_sloping_flat_sample(normal):
    plane = SamplePlane(normal, 4, height=1.5)
    z, y, x = np.ogrid[-10:11, -11.5:12, -12:13]
    plane_distance = (normal[0] * x - normal[1] * y + normal[2] * z) / 0.96 - plane.height
    mid_plane, _ = figures.extract_sections(plane_distance.astype(np.float32), plane).values()
    assert mid_plane.shape == ((21, 25) if plane.is_tilt_series else (24, 25)) and np.abs(mid_plane).max() < 0.501
