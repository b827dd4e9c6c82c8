"""Import and export of IMOD and AreTomo files, checked by applying them to frames and with third-party readers."""

import dataclasses
import logging
import struct
from pathlib import Path

import mrcfile
import numpy as np
import pytest
import tifffile
from scipy.ndimage import map_coordinates

import ctvp
from ctvp.api.starting_geometry import read_starting_geometry
from ctvp.cli import run_command
from ctvp.diagnostics.storage import ImportNote
from ctvp.geometry.pose import to_pose_table
from ctvp.simulate import Experiment, simulate_scan

pytestmark = pytest.mark.slow

FAST_OPTIONS = {"calibrate": "none", "method": "fbp", "signal": "linear"}
VIEW_COUNT, ROW_COUNT, COLUMN_COUNT = 12, 44, 56
EXCLUDED_VIEWS = [3, 7]
IMOD_STAMP = (152, struct.pack("<i", 1146047817))
# The (offset, bytes) patches to an MRC header, and whether IMOD then reverses the rows.
MRC_HEADERS = {
    "plain": ([], False),
    "FEI1": ([(104, b"FEI1"), (108, struct.pack("<i", 20140))], True),
    "FEI2": ([(104, b"FEI2"), (108, struct.pack("<i", 20140))], True),
    "FEI2 of a later version": ([(104, b"FEI2"), (108, struct.pack("<i", 20141))], False),
    "FEI2 through IMOD": ([(104, b"FEI2"), (108, struct.pack("<i", 20140)), IMOD_STAMP], False),
    "mapr -2": ([(68, struct.pack("<i", -2))], True),
    "mapr -2 through IMOD": ([(68, struct.pack("<i", -2)), IMOD_STAMP], False),
}
FILE_FORMATS = [*MRC_HEADERS, "tiff", "tiff directory", "npy"]


@pytest.fixture(autouse=True)
def empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="module")
def series():
    """The geometry and frames of shuffled views with jitter and axis tilt, and the frames without misalignment."""
    sample = {"phantom": "blobs", "radius": 16, "half_height": 12, "first_angle": -1.0, "span": 2.2}
    stage = {"centre": 2.5, "shift_jitter": 1.2, "axis_roll": 0.06}
    simulation = simulate_scan(
        Experiment(views=VIEW_COUNT, rows=ROW_COUNT, columns=COLUMN_COUNT, **sample, **stage), seed=2
    )
    ideal = dataclasses.replace(simulation, geometry=simulation.geometry.replace(shift_u=0, shift_v=0, roll=0))
    order = np.random.default_rng(0).permutation(VIEW_COUNT)
    return (
        simulation.geometry[order],
        simulation.compute_line_integrals()[order].astype("f4"),
        ideal.compute_line_integrals()[order],
    )


def compute_relative_error(actual, expected):
    return np.linalg.norm(actual - expected) / np.linalg.norm(expected)


def write_frames(file_format, frames):
    """Write `frames`, and return the path and the row step (1 or -1) with which IMOD reads them."""
    if file_format == "npy":
        np.save("raw.npy", frames)
        return "raw.npy", 1
    if file_format == "tiff":
        tifffile.imwrite("raw.tif", frames)
        return "raw.tif", -1
    if file_format == "tiff directory":
        Path("raw").mkdir()
        for view, frame in enumerate(frames):
            tifffile.imwrite(f"raw/view_{view}.tif", frame)
        return "raw", -1
    mrcfile.write("raw.mrc", frames)
    patches, is_reversed = MRC_HEADERS[file_format]
    with Path("raw.mrc").open("r+b") as file:
        for offset, content in patches:
            file.seek(offset)
            file.write(content)
    return "raw.mrc", -1 if is_reversed else 1


def make_result(scan, geometry, excluded_views=()):
    """Return a result with `geometry`. Pose exports do not use the volume, so it is binned for speed."""
    result = ctvp.reconstruct(scan, geometry=geometry, bin=4, **FAST_OPTIONS)
    calibration = dataclasses.replace(
        result._record.calibration, weights=1.0 - np.isin(np.arange(VIEW_COUNT), excluded_views)
    )
    return ctvp.Result(dataclasses.replace(result._record, calibration=calibration), result.volume)


def apply_transforms(frames, transforms, shape=(ROW_COUNT, COLUMN_COUNT)):
    """Apply each (A | D) as in IMOD's manual: X' = A11 (X - Xci) + A12 (Y - Yci) + DX + Xco, and likewise Y'."""
    y, x = np.indices(shape).reshape(2, -1) - (np.array(shape)[:, None] - 1) / 2
    centre = (np.array(frames.shape[1:])[:, None] - 1) / 2
    raw = [np.linalg.solve(transform[:, :2], [x, y] - transform[:, 2:])[::-1] + centre for transform in transforms]
    return np.array([map_coordinates(*pair).reshape(shape) for pair in zip(frames, raw, strict=True)])


def read_xf_transforms(path):
    return np.loadtxt(path)[:, [0, 1, 4, 2, 3, 5]].reshape(-1, 2, 3)


def assert_same_poses(actual, expected, views=slice(None)):
    assert actual.detector_shape == expected.detector_shape
    np.testing.assert_allclose(to_pose_table(actual)[views], to_pose_table(expected)[views], atol=2e-4)


@pytest.mark.parametrize(
    ("file_format", "axis"),
    [*((name, "vertical") for name in FILE_FORMATS), *((name, "horizontal") for name in ("plain", "FEI2", "tiff"))],
)
def test_xf_file_aligns_frames_in_imod_row_order(series, file_format, axis):
    geometry, frames, ideal_frames = series
    stored_frames = np.ascontiguousarray(np.rot90(frames, -1, (1, 2))) if axis == "horizontal" else frames
    path, row_step = write_frames(file_format, stored_frames)
    scan = ctvp.read_scan(path, angles=geometry.angles, axis=axis)
    report = "\n".join(make_result(scan, geometry).export(imod="series"))
    assert (
        compute_relative_error(
            apply_transforms(stored_frames[:, ::row_step], read_xf_transforms("series.xf")), ideal_frames[:, ::row_step]
        )
        < 0.01
    )
    assert ("last stored row to the first" in report) == (row_step < 0)
    assert_same_poses(read_starting_geometry("series.xf", scan)[0].geometry, geometry)


def test_row_order_is_preserved_after_scan_is_moved(series):
    geometry, frames, _ = series
    for file_format in ("tiff", "tiff directory", "FEI2"):
        path, _ = write_frames(file_format, frames)
        make_result(ctvp.read_scan(path, angles=geometry.angles), geometry).save("result.h5", overwrite=True)
        result = ctvp.Result.load("result.h5")
        result.export(imod="before", overwrite=True)
        Path(path).rename(moved_path := f"moved-{path}")
        report = "\n".join(result.export(imod="after", overwrite=True))
        if file_format == "FEI2":  # the row order depends on the MRC header
            assert "--scan" in report
            assert run_command(["export", "result.h5", "--imod", "after", "--scan", moved_path, "--overwrite"]) == 0
        assert Path("after.xf").read_text() == Path("before.xf").read_text()


def test_etomofiles_reads_exported_imod_files(series):
    etomofiles = pytest.importorskip("etomofiles")
    geometry, frames, ideal_frames = series
    make_result(frames, geometry).export(imod="series")
    lines = etomofiles.read_xf(Path("series.xf"))
    assert (
        compute_relative_error(apply_transforms(frames, lines[:, [0, 1, 4, 2, 3, 5]].reshape(-1, 2, 3)), ideal_frames)
        < 0.01
    )
    np.testing.assert_allclose(etomofiles.read_tlt(Path("series.tlt")), np.rad2deg(geometry.angles), atol=1e-4)


@pytest.mark.parametrize(
    ("file_format", "row_step", "quarter_rotations"),
    [("plain", 1, 0), ("FEI2", 1, 0), ("tiff", -1, 0), ("plain", 1, 1)],
)
def test_alnfile_aligns_frames_with_exported_aln_file(series, file_format, row_step, quarter_rotations):
    alnfile = pytest.importorskip("alnfile")
    geometry, frames, ideal_frames = series
    stored_frames = np.ascontiguousarray(np.rot90(frames, -quarter_rotations, (1, 2)))
    scan = ctvp.read_scan(
        write_frames(file_format, stored_frames)[0],
        angles=geometry.angles,
        axis=["vertical", "horizontal"][quarter_rotations],
    )
    make_result(scan, geometry, EXCLUDED_VIEWS).export(aln="series.aln")
    table, aln_data = alnfile.read("series.aln"), alnfile.io.AlnData.from_file("series.aln")
    views = table["sec"].to_numpy()
    assert (
        compute_relative_error(
            apply_transforms(stored_frames[views, ::row_step], alnfile.df_to_xf(table)), ideal_frames[views, ::row_step]
        )
        < 0.01
    )
    np.testing.assert_allclose(table["tilt"], np.rad2deg(geometry.angles[views]), atol=1e-4)
    assert (
        aln_data.RawSize == stored_frames.shape[::-1] and sorted(set(range(VIEW_COUNT)) - set(views)) == EXCLUDED_VIEWS
    )
    dark_frames = sorted(tuple(dark.model_dump().values())[1::-1] for dark in aln_data.DarkFrames)
    assert dark_frames == [(view, view) for view in EXCLUDED_VIEWS]
    start = read_starting_geometry("series.aln", scan)[0]
    assert list(np.flatnonzero(start.weights == 0)) == EXCLUDED_VIEWS
    assert_same_poses(start.geometry, geometry, views)


def compute_xf_rows(geometry):
    """Return the .xf rows for `geometry` by the formula that AreTomo uses."""
    cos, sin = np.cos(-geometry.roll), np.sin(-geometry.roll)
    x, y = -geometry.shift_u, -geometry.shift_v
    return np.column_stack([cos, -sin, sin, cos, cos * x - sin * y, sin * x + cos * y])


def format_aln_text(geometry, first_section=0, excluded_views=(), header=True, offset=0.0):
    tilts = np.rad2deg(geometry.angles) + offset
    lines = ["# AreTomo Alignment / Priims bprmMn"]
    if header:
        lines += [f"# RawSize = {COLUMN_COUNT} {ROW_COUNT} {VIEW_COUNT}", "# NumPatches = 1"]
        lines += [f"# DarkFrame =     0 {view + first_section:4d} {tilts[view]:8.2f}" for view in excluded_views]
        lines += [f"# AlphaOffset = {offset:8.2f}", "# BetaOffset =     0.00", "# Thickness = 20"]
    lines += ["# SEC     ROT         GMAG       TX          TY      SMEAN     SFIT    SCALE     BASE     TILT"]
    for view in (view for view in np.argsort(tilts) if view not in excluded_views):
        pose = np.rad2deg(geometry.roll[view]), 1, geometry.shift_u[view], geometry.shift_v[view]
        lines += [
            f"{view + first_section:5d}" + "".join(f"{value:11.4f}" for value in (*pose, 1, 1, 1, 0, tilts[view]))
        ]
    return "\n".join([*lines, "# Local Alignment", "   0   0  -55.42   -8.00   -1.07     2.43   1.0", ""])


@pytest.fixture
def scan(series):
    """The scan, with its alignment written to series.xf, series.tlt and series.aln."""
    geometry, frames, _ = series
    np.savetxt("series.xf", compute_xf_rows(geometry), "%12.7f")
    np.savetxt("series.tlt", np.rad2deg(geometry.angles), "%9.4f")
    Path("series.aln").write_text(format_aln_text(geometry))
    return ctvp.read_scan(
        write_frames("plain", frames)[0], angles=geometry.angles + 0.002 * np.cos(np.arange(VIEW_COUNT))
    )


@pytest.mark.parametrize("name", ["series.xf", "series.aln"])
def test_command_imports_alignment_and_aligns_frames(series, scan, name):
    flags = ["--angles", "series.tlt", "--calibrate", "none", "--method", "fbp", "--signal", "linear", "--bin", "4"]
    assert run_command(["reconstruct", "raw.mrc", "-o", "result.h5", "--geometry", name, *flags]) == 0
    assert run_command(["export", "result.h5", "--aligned", "aligned.mrc", "--aln", "exported.aln"]) == 0
    assert compute_relative_error(mrcfile.read("aligned.mrc"), series[2]) < 0.01
    assert_same_poses(read_starting_geometry("exported.aln", scan)[0].geometry, series[0])
    input_name = "series.tlt" if name == "series.xf" else name
    with pytest.raises(ctvp.InputError, match="never overwritten"):
        ctvp.reconstruct(scan, geometry=name, output=input_name, overwrite=True)


@pytest.mark.parametrize("roll", [0.05, np.pi])
def test_row_range_reconstructs_matching_slices(roll):
    simulation = simulate_scan(Experiment(phantom="blobs", views=40, rows=24, columns=24, shift_jitter=0.3), seed=1)
    simulation = dataclasses.replace(simulation, geometry=simulation.geometry.replace(roll=roll))
    np.save("raw.npy", simulation.compute_line_integrals())
    np.savetxt("series.xf", compute_xf_rows(simulation.geometry))
    cropped_scan = ctvp.read_scan("raw.npy", angles=simulation.geometry.angles, rows="4:12")
    result = ctvp.reconstruct(cropped_scan, geometry="series.xf", **FAST_OPTIONS)
    assert (
        compute_relative_error(
            result.volume[2:6], simulation.compute_volume()[slice(6, 10) if roll < 1 else slice(14, 18)]
        )
        < 0.2
    )
    result.export(imod="exported")
    np.testing.assert_allclose(np.loadtxt("exported.xf"), np.loadtxt("series.xf"), atol=1e-4)


@pytest.mark.parametrize("first_section", [0, 1])
@pytest.mark.parametrize("header", [True, False])
@pytest.mark.parametrize("excluded_views", [(), (0,), (VIEW_COUNT - 1,), (0, 4, VIEW_COUNT - 1)], ids=str)
def test_sections_count_from_0_or_1(series, scan, first_section, header, excluded_views):
    Path("series.aln").write_text(
        format_aln_text(series[0], first_section, excluded_views, header, offset=17.7 * header)
    )
    start, annotated_scan, _ = read_starting_geometry("series.aln", scan)
    assert tuple(np.flatnonzero(start.weights == 0)) == excluded_views
    expected = series[0].replace(angles=series[0].angles + np.deg2rad(17.7 * header))
    assert_same_poses(start.geometry, expected, start.weights > 0)
    assert ("17.7 degrees" in (notes := " ".join(annotated_scan.notes))) == header and "local alignment" in notes
    assert any(map(ImportNote.ALN_LOCAL_ALIGNMENT.matches, annotated_scan.notes))


def test_xf_identity_and_exclude_list_exclude_views(series, scan):
    lines = compute_xf_rows(series[0])
    lines[2] = 1, 0, 0, 1, 0, 0
    np.savetxt("series.xf", lines)
    Path("tilt.com").write_text("$tilt -StandardInput\r\nTILTFILE series.tlt\r\nEXCLUDELIST2 1,9-11\r\n")
    start = read_starting_geometry("series.xf", scan)[0]
    assert list(np.flatnonzero(start.weights == 0)) == [0, 2, 8, 9, 10]
    assert_same_poses(start.geometry, series[0], start.weights > 0)
    # If all transforms are pure shifts, the identity marks the reference view.
    lines[:, :4] = 1, 0, 0, 1
    np.savetxt("series.xf", lines)
    Path("tilt.com").write_text("TILTFILE other.tlt\nEXCLUDELIST 1\n")
    assert read_starting_geometry("series.xf", scan)[0].weights.all()


def test_xf_stretch_and_missing_tilt_file_are_reported(series, scan, caplog):
    np.savetxt("series.xf", compute_xf_rows(series[0]) * [1.03, 1.03, 0.97, 0.97, 1.03, 0.97])
    Path("series.tlt").unlink()
    result = ctvp.reconstruct(scan, geometry="series.xf", bin=4, **FAST_OPTIONS)
    assert_same_poses(result.geometry, series[0].replace(angles=scan.angles))
    assert "up to 3.00%" in (notes := " ".join(result.notes)) and "No series.tlt" in notes
    (warning,) = (entry.message for entry in caplog.records if entry.levelno == logging.WARNING)
    assert "stretches" in warning


@pytest.mark.parametrize(("raw_size", "factor"), [("112 88", 0.5), ("227 178", 0.25), ("28 22", 2), ("84 66", 2 / 3)])
def test_aln_of_another_binning_is_rescaled(series, scan, raw_size, factor):
    geometry = series[0].replace(shift_u=series[0].shift_u / factor, shift_v=series[0].shift_v / factor)
    Path("series.aln").write_text(format_aln_text(geometry).replace(f"= {COLUMN_COUNT} {ROW_COUNT}", f"= {raw_size}"))
    start, annotated_scan, _ = read_starting_geometry("series.aln", scan)
    assert_same_poses(start.geometry, series[0])
    assert any(map(ImportNote.ALN_RESCALED.matches, annotated_scan.notes))


@pytest.mark.parametrize("degrees", [-12.7, 2.5, 45, 85.2, -96])
@pytest.mark.parametrize("scale", [1, 1.004])
def test_three_decimals_of_xf_rotation_are_not_a_magnification(series, scan, degrees, scale):
    geometry = series[0].replace(roll=np.deg2rad(degrees), shift_u=series[0].shift_u + 400)
    np.savetxt("series.xf", compute_xf_rows(geometry) / scale, ["%9.3f"] * 4 + ["%9.2f"] * 2)
    actual = read_starting_geometry("series.xf", scan)[0].geometry
    np.testing.assert_allclose(actual.scale, scale, rtol=0, atol=1e-3 * (scale != 1))
    if scale == 1:
        distances = [np.hypot(poses.shift_u, poses.shift_v) for poses in (actual, geometry)]
        np.testing.assert_allclose(*distances, atol=0.01)


def replace_delimiter(text, delimiter):
    return "\n".join(delimiter.join(line.split()) for line in text.splitlines())


TEXT_VARIANTS = {
    "CRLF": lambda text: text.replace("\n", "\r\n").encode(),
    "CR": lambda text: text.replace("\n", "\r").encode(),
    "UTF-16": lambda text: text.encode("utf-16"),
    "UTF-8 with BOM": lambda text: text.replace("-", "−").encode("utf-8-sig"),
    "tabs": lambda text: replace_delimiter(text, "\t").encode(),
    "commas": lambda text: replace_delimiter(text, ",").encode(),
    "decimal commas": lambda text: text.replace(".", ",").encode(),
    "semicolons": lambda text: replace_delimiter(text, ";").replace(".", ",").encode(),
    "a title": lambda text: f"Série 2\n\n{text}\n\n".encode("cp1252"),
}


@pytest.mark.parametrize("encode", TEXT_VARIANTS.values(), ids=TEXT_VARIANTS)
def test_import_is_independent_of_encoding_and_delimiters(series, scan, encode):
    Path("series.aln").write_text(format_aln_text(series[0], first_section=1, excluded_views=(0, VIEW_COUNT - 1)))
    for path in Path().glob("series.*"):
        path.write_bytes(encode(path.read_text()))
    assert_same_poses(read_starting_geometry("series.xf", scan)[0].geometry, series[0])
    assert_same_poses(read_starting_geometry("series.aln", scan)[0].geometry, series[0], slice(1, -1))


def make_line_remover(line_index):
    return lambda text: "\n".join(line for index, line in enumerate(text.splitlines()) if index != line_index)


@pytest.mark.parametrize(
    ("name", "corrupt", "cause"),
    [
        ("series.xf", make_line_remover(4), "11 transforms.*12 views"),
        ("series.xf", lambda text: text[:-14], "line 12: there are 5 values"),
        ("series.xf", lambda text: text.replace(" 0.99", "-0.99", 1), "view 0 .*mirrors"),
        ("series.xf", lambda text: text.replace(" 0.99", " O.99", 1), "line 1.* not a number"),
        ("series.xf", lambda text: "", "no numbers"),
        ("series.tlt", make_line_remover(4), "11 tilts"),
        ("series.tlt", lambda text: "\n".join(sorted(text.split(), key=float)), "another order"),
        (
            "series.aln",
            lambda text: text.replace(f"= {COLUMN_COUNT} {ROW_COUNT}", "= 112 80"),
            "112 x 80.*not cropped",
        ),
        ("series.aln", make_line_remover(9), "11 lines"),
        ("series.aln", lambda text: text.replace("\n    3 ", "\n    4 "), "SEC"),
    ],
)
def test_invalid_file_is_rejected_with_cause(scan, name, corrupt, cause):
    Path(name).write_text(corrupt(Path(name).read_text()))
    with pytest.raises(ctvp.InputError, match=f"{name}.*{cause}"):
        read_starting_geometry(name.replace(".tlt", ".xf"), scan)


@pytest.mark.parametrize("name", ["series.xf", "series.aln"])
def test_corrupt_file_is_read_or_raises_input_error(series, scan, name):
    original, rng, rejected_count = Path(name).read_bytes(), np.random.default_rng(0), 0
    for trial in range(80):
        content = bytearray(original[: rng.integers(len(original))] if trial % 2 else original)
        for index in rng.integers(len(original), size=2 * (1 - trial % 2)):
            content[index] = rng.choice(list(b"0919e-. ,\n#x\xff"))
        Path(name).write_bytes(content)
        try:
            assert len(read_starting_geometry(name, scan)[0].geometry) == VIEW_COUNT
        except ctvp.InputError:
            rejected_count += 1
    assert rejected_count > 40
