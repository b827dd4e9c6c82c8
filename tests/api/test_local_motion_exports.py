"""The .aln, STAR and XML exports, applied by models of AreTomo3, RELION 5 and Warp, must match `project_points`.

The models restate what those programs' sources do with a file, and share no code with ctvp. Each returns the array
indices (x, y) in the stored frames of a tomogram's points (X, Y, Z) about its centre, by the frame's index.
"""

import dataclasses
import json
import re
from pathlib import Path
from xml.etree import ElementTree

import alnfile
import mrcfile
import numpy as np
import pytest
import starfile
import tifffile
from click.testing import CliRunner
from scipy.interpolate import RegularGridInterpolator, make_interp_spline
from scipy.spatial.transform import Rotation

import ctvp
from ctvp.cli.results import export
from ctvp.geometry.deformation import Deformation
from ctvp.geometry.sample_plane import SamplePlane

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore:The views show nothing but noise")]

TILTS = np.array([-60.0, -40, -20, 0, 20, 40, 60])
ACQUISITION_RANKS = np.array([6, 3, 2, 0, 1, 4, 5])
EXCLUDED_VIEW, THICKNESS, PIXEL_SIZE = 1, 12, 2.5
POINTS = np.random.default_rng(0).uniform(-1, 1, (150, 3)) * [14, THICKNESS / 2, 12]


@pytest.fixture(autouse=True)
def empty_directory(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def build_deformation(times, thinning):
    """Return a dome with a shear in the plane, and a loss of the fraction `thinning` of the thickness."""
    x, y, z = np.meshgrid(*[np.arange(-40.0, 41, 10)] * 3, indexing="ij")
    dome = [np.sin(z / 12), 3 * np.exp(-(x**2 + z**2) / 25**2) - thinning * y, np.cos(x / 15)]
    wave = [0.5 * np.cos(x / 14), 0 * y, 0.5 * np.sin(z / 11)]
    courses = np.column_stack([np.sqrt(times) - 0.6, np.sin(np.pi * times) - 0.5])
    return Deformation([dome, wave], courses, times, [-40] * 3, 10 * np.eye(3))


def build_result(shape=(46, 52), thinning=None, name="raw.mrc", binning=1, pixel_size=PIXEL_SIZE, **options):
    """Return a result with known poses for a stack of `shape`. It is rigid if `thinning` is None."""
    poses = {key: options.pop(key) for key in ("pitch", "scale", "roll") if key in options}
    frames, tilts = np.ones((len(TILTS), *shape), np.float32), np.deg2rad(options.pop("tilts", TILTS))
    tifffile.imwrite(name, frames) if name.endswith(".tif") else mrcfile.write(name, frames, overwrite=True)
    scan = ctvp.read_scan(name, angles=tilts, pixel_size=pixel_size and pixel_size * 1e-10, **options)
    angle_errors, shift_u, shift_v = np.random.default_rng(1).normal(size=(3, scan.shape[0])) * [[0.01], [2], [2]]
    geometry = ctvp.Geometry(scan.angles + angle_errors, scan.shape[1:], shift_u=shift_u, shift_v=shift_v)
    record = ctvp.reconstruct(scan, calibrate="none", method="fbp", signal="linear", bin=binning)._record
    times = ACQUISITION_RANKS[: scan.shape[0]] / 6
    deformation = None if thinning is None else build_deformation(times, thinning)
    calibration = dataclasses.replace(
        record.calibration,
        geometry=geometry.replace(**{"roll": 0.2 + angle_errors[::-1]} | poses, deformation=deformation),
        weights=1.0 * (np.arange(scan.shape[0]) != EXCLUDED_VIEW),
        volume_shape=(scan.shape[1] // binning, 18 // binning, scan.shape[2] // binning),
        sample_plane=SamplePlane((0, 1, 0), THICKNESS),
    )
    return ctvp.Result(dataclasses.replace(record, calibration=calibration), np.zeros(calibration.volume_shape, "f4"))


def apply_aretomo3(path, points):
    size = np.array(re.search(r"RawSize = (\d+) (\d+)", Path(path).read_text()).groups(), int)
    patches, positions = alnfile.read(path, "local"), {}
    assert len(patches) == int(re.search(r"NumPatches = (\d+)", Path(path).read_text())[1]) * patches.sec_idx.nunique()
    for index, line in enumerate(alnfile.read(path, "global").itertuples()):
        rotated = Rotation.from_euler("yz", [line.tilt, line.rot], degrees=True).apply(points)[:, :2]
        centres, shifts = np.split(patches[patches.sec_idx == index].to_numpy(float)[:, 2:6], 2, axis=1)
        weights = np.exp(-100 * (((rotated[:, None] - centres) / size) ** 2).sum(axis=-1))
        local_shifts = weights @ shifts / weights.sum(axis=1, keepdims=True)
        positions[line.sec] = rotated + local_shifts + [line.tx, line.ty] + (size - 1) / 2
    return positions


def read_star_files(directory):
    tomogram = starfile.read(Path(directory, "tomograms.star"), always_dict=True)["global"].iloc[0]
    return tomogram, starfile.read(tomogram.rlnTomoTiltSeriesStarFile, always_dict=True)[tomogram.rlnTomoName]


def apply_relion(directory, points, size):
    (tomogram, tilts), size, positions = read_star_files(directory), np.array(size), {}
    assert tomogram.rlnTomoSizeX % 2 == tomogram.rlnTomoSizeY % 2 == tomogram.rlnTomoSizeZ % 2 == 0
    for tilt in tilts.itertuples():
        rotation = Rotation.from_euler("xyz", [tilt.rlnTomoXTilt, tilt.rlnTomoYTilt, tilt.rlnTomoZRot], degrees=True)
        shift = np.array([tilt.rlnTomoXShiftAngst, tilt.rlnTomoYShiftAngst]) / tomogram.rlnTomoTiltSeriesPixelSize
        xy = rotation.apply(points)[:, :2] + shift + size // 2
        if "rlnTomoDeformationType" in tomogram:
            assert tomogram.rlnTomoDeformationType == "spline"
            counts = np.array([tomogram.rlnTomoDeformationGridSizeX, tomogram.rlnTomoDeformationGridSizeY])
            nodes = np.reshape(json.loads(tilt.rlnTomoDeformationCoefficients), (2, *counts[::-1], 2, 2))
            distances = [(xy[:, k] / size[k]).clip(0, 1)[:, None] * (n - 1) - range(n) for k, n in enumerate(counts)]
            x_weights, y_weights = (np.maximum(1 - abs(d), 0) ** 2 * np.array([1 + 2 * abs(d), d]) for d in distances)
            xy = xy + np.einsum("cjiba,api,bpj->pc", nodes, x_weights, y_weights)  # cubic Hermite interpolation
        positions[int(tilt.rlnMicrographName.split("@")[0]) - 1] = xy
    return positions


def read_xml_values(root, tag):
    return np.array([float(line) for line in root.find(tag).text.split("\n")])


def read_xml_grid(root, tag):
    sizes = [int(root.find(tag).get(name, 1)) for name in ("Width", "Height", "Depth", "Duration")]
    values = np.full(sizes, np.nan)
    for node in root.find(tag):
        values[tuple(int(node.get(axis, 0)) for axis in "XYZW")] = float(node.get("Value"))
    return np.tile(values, [2 if size == 1 else 1 for size in sizes])


def interpolate_linearly(grid, coordinates):
    return RegularGridInterpolator([np.linspace(0, 1, size) for size in grid.shape], grid)(coordinates.clip(0, 1))


def interpolate_cubically(grid, xy, depth):
    x_weights, y_weights, z_weights = (
        make_interp_spline(np.linspace(0, 1, size), np.eye(size), bc_type="natural")(values)
        for size, values in zip(grid.shape, [*xy.T, depth], strict=True)
    )
    return np.einsum("ijk,pi,pj,k->p", grid, x_weights, y_weights, z_weights)


def apply_warp(path, points, pixel_size=PIXEL_SIZE):
    root, positions = ElementTree.parse(path).getroot(), {}
    image_size, size = (np.array(root.get(f"{k}DimensionsAngstrom").split(","), float) for k in ("Image", "Volume"))
    tags = "Angles", "AxisAngle", "Dose", "AxisOffsetX", "AxisOffsetY"
    angles, axis_angles, doses, *offsets = (read_xml_values(root, tag) for tag in tags)
    volume_grids = [read_xml_grid(root, f"GridVolumeWarp{axis}") for axis in "XYZ"]
    image_grids = [read_xml_grid(root, f"GridMovement{axis}")[..., 0] for axis in "XY"]
    for tilt in np.flatnonzero(np.array(root.findtext("UseTilt").split("\n")) == "True"):
        time = np.full(len(points), (doses[tilt] - doses.min()) / np.ptp(doses))
        coordinates = np.column_stack([points * pixel_size / size + 0.5, time])
        warped = points * pixel_size + np.transpose([interpolate_linearly(grid, coordinates) for grid in volume_grids])
        rotation = Rotation.from_euler("ZYZ", [0, angles[tilt], -axis_angles[tilt]], degrees=True).inv()  # passive
        xy = rotation.apply(warped)[:, :2] + np.transpose(offsets)[tilt] + image_size / 2
        movement = [interpolate_cubically(grid, xy / image_size, tilt / (len(angles) - 1)) for grid in image_grids]
        positions[tilt] = (xy - np.transpose(movement)) / pixel_size
    return positions


def compute_errors(positions, expected, views=(0, 2, 3, 4, 5, 6)):
    assert list(positions) == list(views)
    return np.linalg.norm(np.array(list(positions.values())) - np.delete(expected, EXCLUDED_VIEW, 0), axis=-1)


VIEW_VALUES = np.random.default_rng(2).normal(size=len(TILTS))
# The arguments of `build_result`, and the map from (column, row) as read to (x, y) in the stack.
LAYOUTS = {
    "odd, binned, horizontal axis": ({"shape": (51, 47), "binning": 2, "roll": 1.5}, lambda u, v: (u, v)),
    "rows, scale": ({"rows": slice(2, 38), "scale": 1 + 0.02 * VIEW_VALUES}, lambda u, v: (u, v + 2)),
    "rotated on reading": ({"shape": (53, 46), "axis": "horizontal"}, lambda u, v: (45 - v, u)),
    "top row first": ({"name": "raw.tif"}, lambda u, v: (u, 45 - v)),
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_consumers_reproduce_a_deformation(layout):
    options, to_stack = LAYOUTS[layout]
    result, size = build_result(thinning=0, **options), options.get("shape", (46, 52))[::-1]
    result.export(aln="series.aln", relion="relion/", warp="series.xml")
    expected = np.stack(to_stack(*np.moveaxis(result.project_points(POINTS), -1, 0)), axis=-1)
    rigid = np.stack(to_stack(*result.geometry.replace(deformation=None).project_points(POINTS).T)).T
    assert np.abs(rigid - expected).max() > 1
    points = POINTS[:, [0, 2, 1]] * [1, -1 if layout == "top row first" else 1, 1]
    assert compute_errors(apply_warp("series.xml", points), expected).max() < 0.1

    # A 2-D warp is exact only for the mid-plane. AreTomo's origin is level with the middle of the whole detector.
    mid_plane, points[:, 2] = POINTS * [1, 0, 1], 0
    expected = np.stack(to_stack(*np.moveaxis(result.project_points(mid_plane), -1, 0)), axis=-1)
    assert compute_errors(apply_relion("relion", points, size), expected).max() < 0.1
    origin = [0, -3 if "rows" in options else 0, 0]
    assert compute_errors(apply_aretomo3("series.aln", points + origin), expected).max() < 0.1


def test_rigid_formats_say_that_they_omit_a_deformation():
    assert "is omitted" in " ".join(build_result(thinning=0.1).export(table="deformed.csv"))
    assert "is omitted" not in " ".join(build_result().export(table="rigid.csv"))


def test_notes_state_the_error_from_depth():
    result = build_result(thinning=0.3)
    points = np.random.default_rng(3).uniform(-0.5, 0.5, (600, 3)) * [52, THICKNESS, 46]
    expected = result.project_points(points)
    is_visible = np.delete(((expected > 1) & (expected < [50, 44])).all(axis=-1), EXCLUDED_VIEW, 0)
    for option, apply in (("aln", apply_aretomo3), ("relion", lambda path, xyz: apply_relion(path, xyz, (52, 46)))):
        note = re.search(r"([\d.]+) pixels rms remain, and ([\d.]+)", " ".join(result.export(**{option: option})))
        errors = compute_errors(apply(option, points[:, [0, 2, 1]]), expected)[is_visible]
        assert errors.max() > 0.4
        assert [np.sqrt(np.mean(errors**2)), errors.max()] == pytest.approx(list(map(float, note.groups())), rel=0.2)
    result.export(warp="series.xml")
    assert compute_errors(apply_warp("series.xml", points[:, [0, 2, 1]]), expected)[is_visible].max() < 0.1


@pytest.mark.parametrize("options", [{}, {"pitch": 0.03 * VIEW_VALUES}, {"tilts": np.arange(7) * 45.0, "pitch": 0.5}])
def test_rigid_results_are_exact(options):
    result = build_result(shape=(45, 52), **options)
    report = " ".join(result.export(aln="series.aln", relion=".", warp="series.xml"))
    expected, points = result.project_points(POINTS), POINTS[:, [0, 2, 1]]
    assert compute_errors(apply_relion(".", points, (52, 45)), expected).max() < 1e-4
    assert compute_errors(apply_warp("series.xml", points), expected).max() < 0.02
    assert "NumPatches = 0" in Path("series.aln").read_text()
    assert "rlnTomoDeformationType" not in read_star_files(".")[0]
    assert ("particle orientations" in report) == ("pitch" in options)


def test_command_writes_all_stored_views_without_pixel_size_or_dose():
    result = build_result(thinning=0, name="my series.mrc", pixel_size=None, views=slice(1, 6))
    result.save("result.h5")
    output = CliRunner().invoke(export, ["result.h5", "--relion", "a b", "--warp", "series.xml"]).output
    assert output.count("written as 1 angstrom") == output.count("disables dose weighting") == 2
    expected, points, views = result.project_points(POINTS * [1, 0, 1]), POINTS[:, [0, 2, 1]] * [1, 1, 0], [1, 3, 4, 5]
    assert compute_errors(apply_relion("a b", points, (52, 46)), expected, views).max() < 0.1
    assert compute_errors(apply_warp("series.xml", points, 1), expected, views).max() < 0.1
    tilts = read_star_files("a b")[1]
    assert tilts.rlnMicrographName[0] == f"000002@{Path.cwd() / 'my series.mrc'}:mrcs"
    assert tilts.rlnMicrographPreExposure.argsort().tolist() == [2, 3, 1, 0]


@pytest.mark.parametrize("key", ["PriorRecordDose", "ExposureDose"])
def test_doses_come_from_the_mdoc_file(key):
    exposures = 3 / np.cos(np.deg2rad(TILTS))
    doses = np.array([exposures[rank > ACQUISITION_RANKS].sum() for rank in ACQUISITION_RANKS])
    values, order = doses if key == "PriorRecordDose" else exposures, np.argsort(ACQUISITION_RANKS)
    sections = (f"[ZValue = {z}]\nTiltAngle = {TILTS[view]}\n{key} = {values[view]}\n" for z, view in enumerate(order))
    Path("raw.mrc.mdoc").write_text("\n".join(sections))
    result = build_result(thinning=0.2)
    assert "dose" not in " ".join(result.export(relion="relion", warp="series.xml"))
    assert read_xml_values(ElementTree.parse("series.xml"), "Dose") == pytest.approx(doses)
    assert read_star_files("relion")[1].rlnMicrographPreExposure.tolist() == pytest.approx(np.delete(doses, 1))
    assert compute_errors(apply_warp("series.xml", POINTS[:, [0, 2, 1]]), result.project_points(POINTS)).max() < 0.1


def write_warp_file(tilts, image_size="130, 115"):
    """Write a file as Warp would. The tilt of 10 degrees is deselected, and so is absent from the stack."""
    columns = {"Angles": tilts, "Dose": 3 * np.insert(ACQUISITION_RANKS, 4, 7), "UseTilt": np.abs(tilts) != 10}
    columns["MoviePath"] = [f"../frames/{index}.eer" for index in range(len(tilts))]
    elements = "".join(f"<{tag}>{chr(10).join(map(str, values))}</{tag}>" for tag, values in columns.items())
    attributes = f'LevelAngleY="4" ImageDimensionsAngstrom="{image_size}" VolumeDimensionsAngstrom="150, 120, 80"'
    Path("series.xml").write_text(f'<TiltSeries {attributes}>{elements}<GridCTF Width="1"/></TiltSeries>')


@pytest.mark.parametrize("sign", [1, -1])
def test_warps_own_file_keeps_its_movies_and_tilt_sense(sign):
    write_warp_file(sign * np.insert(TILTS, 4, 10))
    result = build_result(thinning=0.2)
    with pytest.raises(ctvp.InputError, match="already exists"):
        result.export(warp="series.xml")
    for _ in range(2):
        result.export(warp="series.xml", overwrite=True)
    root = ElementTree.parse("series.xml").getroot()
    assert len(root.findtext("MoviePath").split("\n")) == 8 and root.find("GridCTF") is not None
    assert (root.get("LevelAngleY"), root.get("VolumeDimensionsAngstrom")) == ("0", "150, 120, 80")
    assert read_xml_values(root, "Angles") == pytest.approx(sign * np.insert(TILTS, 4, 10), abs=1)
    positions = apply_warp("series.xml", POINTS[:, [0, 2, 1]] * [1, 1, -sign])
    assert compute_errors(positions, result.project_points(POINTS), [0, 2, 3, 5, 6, 7]).max() < 0.1


def test_invalid_requests_write_nothing():
    result = build_result()
    for arguments, message in (((np.arange(8.0),), "do not match"), ((np.insert(TILTS, 4, 10), "9, 9"), "frames of")):
        write_warp_file(*arguments)
        with pytest.raises(ctvp.InputError, match=message):
            result.export(warp="series.xml", relion="relion", overwrite=True)
    failures = {"raw.mrc": "is a file", "a/b": "does not exist", "a@b": "contains '@'", "": "name of a directory"}
    for directory, message in failures.items():
        with pytest.raises(ctvp.InputError, match=message):
            result.export(relion=directory)
    with pytest.raises(ctvp.InputError, match=r"Use \.xml"):
        result.export(relion="relion", warp="series.star")
    calibration = dataclasses.replace(result._record.calibration, geometry=result.geometry.replace(source_distance=200))
    cone = ctvp.Result(dataclasses.replace(result._record, calibration=calibration), result.volume)
    for option in ("relion", "warp"):
        with pytest.raises(ctvp.InputError, match="parallel beam"):
            cone.export(**{option: "cone"})
    assert sorted(path.name for path in Path().iterdir()) == ["raw.mrc", "series.xml"]
