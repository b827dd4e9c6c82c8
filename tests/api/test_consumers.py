"""Each export, applied by a model of the program that reads it, must project points as the true geometry does.

The models restate what the sources of AreTomo3, RELION 5, Warp, IMOD, ASTRA and nabu do with a file, and share no code
with ctvp. Each returns the position (x, y) of the point, from the centre of a frame, by the frame's index in the stack.
"""

import csv
import dataclasses
from pathlib import Path

import h5py
import mrcfile
import numpy as np
import pytest
import tifffile
from scipy.ndimage import center_of_mass

import ctvp
from ctvp.api.starting_geometry import read_starting_geometry
from ctvp.geometry.sample_plane import SamplePlane

pytestmark = pytest.mark.slow

TILT_ORDERS = {
    "ascending": np.arange(-60.0, 61, 15),
    "descending": np.arange(60.0, -61, -15),
    "dose-symmetric": np.array([0.0, 15, -15, -30, 30, 45, -45, -60, 60]),
}
EXCLUDED_VIEWS, VALID_VIEWS = [0, 3, 7], [1, 2, 4, 5, 6, 8]
ROW_COUNT, COLUMN_COUNT, VOLUME_SHAPE = 36, 44, (30, 20, 40)
POINT = np.array([7.0, -3.0, 5.0])


@dataclasses.dataclass(frozen=True)
class Series:
    """A result for a stack that shows `POINT` at `positions`, and the directory that holds the stack."""

    result: ctvp.Result
    positions: np.ndarray
    directory: Path

    def with_poses(self, **changes):
        record, geometry = self.result._record, self.result.geometry.replace(**changes)
        record = dataclasses.replace(record, calibration=dataclasses.replace(record.calibration, geometry=geometry))
        return Series(ctvp.Result(record, self.result.volume), project_point(geometry), self.directory)


def rotate(radians, vector):
    return np.array([[np.cos(radians), -np.sin(radians)], [np.sin(radians), np.cos(radians)]]) @ vector


def project_point(geometry):
    """Return the positions (views, 2) of `POINT` by the formula in the manual."""
    (x, y, z), angles = POINT, geometry.angles
    across, depth = x * np.cos(angles) + y * np.sin(angles), y * np.cos(angles) - x * np.sin(angles)
    upright = np.column_stack([across, depth * np.sin(geometry.pitch) + z * np.cos(geometry.pitch)])
    rotated = np.array(list(map(rotate, geometry.roll, upright)))
    return rotated * geometry.scale[:, None] + np.column_stack([geometry.shift_u, geometry.shift_v])


def project_upright(tilt_degrees, point=POINT):
    """Return the position in an aligned frame: X cos(tilt) + Z sin(tilt) in row Y, where IMOD's Z is y and Y is z."""
    return np.array(
        [point[0] * np.cos(np.deg2rad(tilt_degrees)) + point[1] * np.sin(np.deg2rad(tilt_degrees)), point[2]]
    )


def draw_blob(shape, position):
    offsets = np.moveaxis(np.indices(shape), 0, -1) - (np.array(shape) - 1) / 2 - position[::-1]
    return np.exp(-(offsets**2).sum(axis=-1) / 4).astype(np.float32)


def locate_blob(array):
    return (center_of_mass(array) - (np.array(array.shape) - 1) / 2)[::-1]


@pytest.fixture(scope="module", params=TILT_ORDERS)
def series(request, tmp_path_factory):
    directory, rng, tilts = tmp_path_factory.mktemp("series"), np.random.default_rng(0), TILT_ORDERS[request.param]
    angle_errors, shift_u, shift_v, roll = rng.normal(size=(4, len(tilts))) * [[0.01], [2], [2], [0.01]]
    poses = {"shift_u": shift_u, "shift_v": shift_v, "roll": roll - 0.1, "scale": 1 + 0.02 * np.cos(tilts)}
    geometry = ctvp.Geometry(np.deg2rad(tilts) + angle_errors, (ROW_COUNT, COLUMN_COUNT), **poses)
    positions = project_point(geometry)
    mrcfile.write(directory / "raw.mrc", np.array([draw_blob(geometry.detector_shape, xy) for xy in positions]))
    scan = ctvp.read_scan(directory / "raw.mrc", angles=np.deg2rad(tilts))
    record = ctvp.reconstruct(scan, geometry=geometry, calibrate="none", method="fbp", signal="linear")._record
    calibration = dataclasses.replace(
        record.calibration,
        weights=1.0 * np.isin(range(len(tilts)), VALID_VIEWS),
        volume_shape=VOLUME_SHAPE,
        sample_plane=SamplePlane((0, 1, 0), 12),
    )
    volume = draw_blob(VOLUME_SHAPE, POINT * [1, -1, 1])  # y decreases with the index
    return Series(ctvp.Result(dataclasses.replace(record, calibration=calibration), volume), positions, directory)


@pytest.fixture(autouse=True)
def empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def assert_positions(actual, expected, views=VALID_VIEWS, tolerance=1e-3):
    assert sorted(actual) == list(views)
    np.testing.assert_allclose([actual[view] for view in views], np.array(expected)[views], atol=tolerance)


def read_aln_header(path, tag):
    return [line.split("=")[1].split() for line in Path(path).read_text().splitlines() if line.startswith(f"# {tag}")]


def apply_aretomo3(path):
    """It removes the frames in DarkFrame's first column, last line first, and ignores SEC and GMAG."""
    frames = list(range(int(read_aln_header(path, "RawSize")[0][2])))
    for index, _, _ in reversed(read_aln_header(path, "DarkFrame")):
        del frames[int(index)]
    return {
        frame: rotate(np.deg2rad(line[1]), project_upright(line[9])) + line[3:5]
        for frame, line in zip(frames, np.loadtxt(path), strict=True)
    }


def apply_relion_aln(path):
    """It takes SEC as the index of the frame, and checks the count of lines against the dark frames."""
    lines = np.loadtxt(path)
    assert len(lines) + len(read_aln_header(path, "DarkFrame")) == int(read_aln_header(path, "RawSize")[0][2])
    return {int(line[0]): rotate(np.deg2rad(line[1]), project_upright(line[9])) + line[3:5] for line in lines}


def apply_newstack(matrix, translation, aligned):
    return np.linalg.solve(matrix, aligned - translation)


def apply_relion_xf(matrix, translation, aligned):
    """The angle is the arc cosine of A11, with the sign of the nominal angle of the axis, which is negative here."""
    return rotate(-np.arccos(matrix[0, 0]), aligned) - np.linalg.solve(matrix, translation)


def apply_warp_xf(matrix, translation, aligned):
    """It inverts the matrix by transposing it."""
    return rotate(np.arctan2(matrix[0, 1], matrix[0, 0]), aligned) - matrix.T @ translation


def apply_xf(apply_line, path, tilt_path):
    lines = zip(np.loadtxt(path), np.loadtxt(tilt_path), strict=True)
    return dict(enumerate(apply_line(line[:4].reshape(2, 2), line[4:], project_upright(tilt)) for line, tilt in lines))


def omit_views(positions, report, pattern, first_index=0):
    """Omit the views that the export's `report` lists after `pattern`, as its reader is told to."""
    listed = " ".join(report).split(pattern)[1].split("(")[0]
    return {view: xy for view, xy in positions.items() if view + first_index not in map(int, listed.split(","))}


@pytest.mark.parametrize("apply_aln", [apply_aretomo3, apply_relion_aln])
def test_aln_aligns_every_valid_frame(series, apply_aln):
    series = series.with_poses(scale=1)
    report = " ".join(series.result.export(aln="a.aln"))
    assert_positions(apply_aln("a.aln"), series.positions)
    assert read_aln_header("a.aln", "Thickness") == [[str(VOLUME_SHAPE[1])]]
    assert [int(line[1]) for line in read_aln_header("a.aln", "DarkFrame")] == EXCLUDED_VIEWS
    assert ("ascending order" in report) == (np.diff(series.result.nominal_angles) < 0).any()


def test_xf_with_scale_aligns_frames_in_newstack(series):
    report = series.result.export(imod="a")
    positions = omit_views(apply_xf(apply_newstack, "a.xf", "a.tlt"), report, "EXCLUDELIST", first_index=1)
    assert_positions(positions, series.positions)


@pytest.mark.parametrize("apply_line", [apply_relion_xf, apply_warp_xf])
def test_rigid_xf_is_written_for_programs_that_assume_rotations(series, apply_line):
    rigid, all_views = series.with_poses(scale=1), list(range(len(series.positions)))
    assert "a_rigid.xf: the transforms without scale, for RELION and Warp" in " ".join(series.result.export(imod="a"))
    assert_positions(apply_xf(apply_line, "a_rigid.xf", "a.tlt"), rigid.positions, all_views)
    with np.errstate(invalid="ignore"), pytest.raises(AssertionError):
        assert_positions(apply_xf(apply_line, "a.xf", "a.tlt"), rigid.positions, all_views, tolerance=0.05)
    rigid.result.export(imod="b")
    assert Path("b.xf").read_text() == Path("a_rigid.xf").read_text() and not Path("b_rigid.xf").exists()


def test_astra_rays_pass_through_the_point(series):
    """The pixel at (x, y) from the centre is at d + x u + y v, and integrates along the ray."""
    series = series.with_poses(pitch=0.2)
    report = series.result.export(astra="a.txt")
    vectors = np.loadtxt("a.txt").reshape(-1, 4, 3)
    positions = {view: np.linalg.solve(row[[2, 3, 0]].T, POINT - row[1])[:2] for view, row in enumerate(vectors)}
    assert_positions(omit_views(positions, report, "omit views"), series.positions)


def test_nabu_shifts_and_axis_align_frames(series):
    """It adds the first column to the axis position, and moves the frame's content back by the second."""
    series = series.with_poses(scale=1, roll=0)
    report = series.result.export(nabu="a.txt")
    axis = float(" ".join(report).split("rotation_axis_position = ")[1].split(";")[0]) - (COLUMN_COUNT - 1) / 2
    lines = zip(np.loadtxt("a.txt"), np.loadtxt("a.tlt"), strict=True)
    positions = dict(enumerate(project_upright(tilt) + shifts + [axis, 0] for shifts, tilt in lines))
    assert_positions(omit_views(positions, report, "exclude views"), series.positions)


def test_pose_table_holds_every_pose_by_view(series):
    series = series.with_poses(pitch=0.2)
    series.result.export(table="a.csv")
    positions = {}
    for line in csv.DictReader(Path("a.csv").read_text().splitlines()):
        pose = {name: float(value) for name, value in line.items()}
        across, depth = rotate(-np.deg2rad(pose["angle"]), POINT[:2])
        upright = across, rotate(np.deg2rad(pose["pitch"]), [depth, POINT[2]])[1]
        if pose["weight"]:
            shifts = pose["shift_u"], pose["shift_v"]
            positions[int(pose["view"])] = pose["scale"] * rotate(np.deg2rad(pose["roll"]), upright) + shifts
    assert_positions(positions, series.positions)


@pytest.mark.parametrize(("name", "read_stack"), [("a.mrc", mrcfile.read), ("a.tif", tifffile.imread)])
def test_aligned_stack_shows_the_tomogram_at_its_tilts(series, name, read_stack):
    report = series.result.export(aligned=name, volume="tomogram.mrc")
    x, y, z = locate_blob(mrcfile.read("tomogram.mrc"))
    expected = [project_upright(tilt, (x, z, y)) for tilt in np.loadtxt("a.tlt")]
    positions = dict(enumerate(map(locate_blob, read_stack(name))))
    assert_positions(omit_views(positions, report, "omit frames"), expected, tolerance=0.02)


def test_nxtomo_projections_show_the_tiff_volume_at_their_angles(series):
    series.result.export(aligned="a.nx", volume="volume.tif")
    point = locate_blob(tifffile.imread("volume.tif")) * [1, -1, 1]
    with h5py.File("a.nx") as file:
        detector = file["entry/instrument/detector"]
        expected = [project_upright(angle, point) for angle in file["entry/sample/rotation_angle"]]
        positions = {
            view: locate_blob(detector["data"][view]) for view in np.flatnonzero(detector["image_key"][()] == 0)
        }
    assert_positions(positions, expected, tolerance=0.02)


def rewrite_aln(path, sections, line_order=slice(None), dark_indices=EXCLUDED_VIEWS, first_section=0):
    """Write the exported `path` again with other values of SEC, order of lines and dark frames."""
    lines = np.loadtxt(path)
    lines[:, 0] = np.add(sections, first_section)
    header = [f"RawSize = {COLUMN_COUNT} {ROW_COUNT} {len(VALID_VIEWS + EXCLUDED_VIEWS)}"]
    header += [
        f"DarkFrame = {i} {view + first_section} 0" for i, view in zip(dark_indices, EXCLUDED_VIEWS, strict=True)
    ]
    np.savetxt(path, lines[line_order], "%.6f", header="\n".join(header))


@pytest.mark.parametrize("writer", ["ctvp", "sorted by tilt", "sections from 1", "lines from 0", "lines from 1"])
def test_aln_of_every_writer_is_imported_for_the_right_frames(series, writer):
    series.result.export(aln="a.aln")
    angles = series.result.geometry.angles
    if writer == "sorted by tilt":  # as earlier releases wrote it, with ranks in DarkFrame's first column
        rewrite_aln("a.aln", VALID_VIEWS, np.argsort(angles[VALID_VIEWS]), angles.argsort().argsort()[EXCLUDED_VIEWS])
    elif writer != "ctvp":
        sections = VALID_VIEWS if "sections" in writer else range(len(VALID_VIEWS))
        rewrite_aln("a.aln", sections, first_section=int(writer[-1]))
    scan = ctvp.read_scan(series.directory / "raw.mrc", angles=series.result.nominal_angles)
    start = read_starting_geometry("a.aln", scan)[0]
    assert_positions(
        {view: project_point(start.geometry)[view] for view in start.weights.nonzero()[0]}, series.positions
    )
