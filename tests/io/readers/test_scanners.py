"""Laboratory scanners' files, and the distances of a cone beam in HDF5, MATLAB and Zeiss files."""

import numpy as np
import pytest
import scipy.io
import tifffile

from ctvp import read_scan, reconstruct
from ctvp.errors import InputError
from ctvp.io.readers import open_scan
from ctvp.report.summary import build_scan_rows

FRAMES = np.random.default_rng(0).integers(1000, 50000, (7, 4, 10), np.uint16)  # six views, and a repeat of the first
MEASURED = np.array([0.1, 60.2, 119.9, 180.0, 240.3, 299.8, 360.0])
UNSAMPLED = {"signal": None, "axis_found": None, "warnings": []}

NIKON = """[XTekCT]
Name=white oak [1]
InputSeparator=_
InputFolderName=
SrcToObject=20
SrcToDetector=80.0
DetectorPixelsX=10
DetectorPixelsY=4
DetectorPixelSizeX=0.4
DetectorOffsetX=0.2
DetectorOffsetY=0.4
Projections=6
InitialAngle=10
AngularStep=60
WhiteLevel=58000
ObjectOffsetX=0.2
[DICOM]
DICOMTags=<?xml version="1.0"?><Tag>100%</Tag>
"""
SKYSCAN = """[System]
Scanner=SkyScan1272
Camera Pixel Size (um)=9.0
[Acquisition]
Filename Prefix=oak1
Number Of Files=    7
Number Of Rows=    4
Number Of Columns=   10
Optical Axis (line)=  1
Camera to Source (mm)=80.0
Object to Source (mm)=20.0
Image Pixel Size (um)=100.0
Reference Intensity=58000
Rotation Step (deg)=60.000
Rotation Direction=CC
Scan duration=0h:5m:2s
"""
WAYGATE = """[General]
SystemName=v|tome|x µCT
[Geometry]
FDD=80.0
FOD=20.0
VoxelSizeX=0.1
CalibValue=2.0
cx=4.0
cy=2.5
[CT]
NumberImages=6
RotationSector=360.0
[CalibValue]
NumberImages=18
[Image]
DimX=10
DimY=4
FreeRay=58000
"""
# The metadata file, its text, the names of the frames, the first frame's number, and the angles in degrees.
SCANNERS = {
    "nikon": ("white oak [1].xtekct", NIKON, "white oak [1]_{:04}.tif", 1, -10 - 60 * np.arange(6)),
    "skyscan": ("oak1.log", SKYSCAN, "oak1{:04}.tif", 0, 60 * np.arange(6)),
    "waygate": ("oak1.pca", WAYGATE, "oak1{:05}.tif", 1, -60 * np.arange(6)),
}


def write_scan(directory, scanner, edit=str, encoding="utf-8", frames=FRAMES):
    """Write the metadata, changed by `edit`, and the frames. Return the path of the metadata."""
    name, text, frame_name, first_number, _ = SCANNERS[scanner]
    for number, frame in enumerate(frames, first_number):
        tifffile.imwrite(directory / frame_name.format(number), frame)
    (directory / name).write_text(edit(text), encoding=encoding, newline="\r\n")
    return directory / name


def get_lengths(scan):
    return scan.source_to_axis, scan.source_to_detector, scan.pixel_size


def assert_is_written_scan(scan, scanner):
    np.testing.assert_array_equal(scan.projections, FRAMES[:6])
    np.testing.assert_allclose(np.rad2deg(scan.angles), SCANNERS[scanner][4])
    np.testing.assert_array_equal(scan.flats, np.full((1, 4, 10), 58000))
    assert get_lengths(scan) == pytest.approx((0.02, 0.08, 4e-4)) and scan.darks is None


@pytest.mark.parametrize("scanner", SCANNERS)
def test_only_the_views_are_read_from_a_directory_or_its_metadata_file(tmp_path, scanner):
    path = write_scan(tmp_path, scanner)
    (tmp_path / "slices").mkdir()
    clutter = ["_arc", "_spr", "_bright_90kV", "_Dark_500", "ASO_00001", "100001", "_pp1"]
    clutter = [path.stem + ending for ending in clutter + [f"_rec{number:04}" for number in range(9)]]
    for name in clutter + [f"slices/{path.stem}_{number:04}" for number in range(9)]:
        tifffile.imwrite(tmp_path / f"{name}.tif", FRAMES[0] // 2)
    path.with_stem(f"{path.stem}_01").write_bytes(path.read_bytes())
    (tmp_path / "service.log").write_text("[Acquisition] started\n")
    for address in (tmp_path, path):
        assert_is_written_scan(scan := read_scan(address), scanner)
        assert path in scan.sources and any("Excluded 1 frames" in note for note in scan.notes)
    assert scan.centre_in_file == pytest.approx(None if scanner == "skyscan" else 6)
    assert scan.source_offset == pytest.approx((0, 1) if scanner == "skyscan" else (-0.5, 1))


@pytest.mark.parametrize("scanner", SCANNERS)
@pytest.mark.parametrize(
    ("edit", "encoding"),
    [
        (str.upper, "utf-16"),
        (lambda text: text.replace("(um)", "(µm)").replace(".0\n", ",0\n"), "cp1252"),
        (lambda text: "Exported\n" + text.replace("\n", "\n  ").replace("=", " = ") + text + "=\n[\n\0", "utf-8-sig"),
    ],
)
def test_encoding_case_spacing_and_repeated_keys_do_not_matter(tmp_path, scanner, edit, encoding):
    assert_is_written_scan(read_scan(write_scan(tmp_path, scanner, edit, encoding).parent), scanner)


@pytest.mark.parametrize(
    ("scanner", "name", "heading", "row", "first_angle"),
    [
        ("nikon", "_ctdata.txt", "Projections\tFrames\n6\t1\t708.00\nProjection\tAngle\n", "{}\t{:08.4f}\t2.8", -10),
        ("nikon", "white oak [1].ang", "Proj Angle(deg)\n", "{}: -{}", -10),
        ("waygate", "oak1.pcp", "datos|x 2 acquisition 2.4.0\nImgNr\tRotPos\tU\n", "{}\t{}\t90", 0),
    ],
)
def test_measured_angles_are_matched_by_frame_number(tmp_path, scanner, name, heading, row, first_angle):
    write_scan(tmp_path, scanner)
    (tmp_path / SCANNERS[scanner][2].format(3)).unlink()
    rows = [row.format(*item) for item in enumerate(MEASURED, 1)]
    (tmp_path / name).write_text(heading + "\n".join(rows))
    views = [0, 1, 3, 4, 5]
    np.testing.assert_allclose(np.rad2deg(read_scan(tmp_path).angles), first_angle - MEASURED[views])
    (tmp_path / name).write_text(heading + "\n".join(rows[:3]))  # an incomplete table is not used
    np.testing.assert_allclose(np.rad2deg(read_scan(tmp_path).angles), SCANNERS[scanner][4][views])
    assert any(note.startswith(f"{name} was ignored") for note in read_scan(tmp_path).notes)


def test_older_nikon_files_state_the_centre_on_the_detector(tmp_path):
    older_keys = "CentreOfRotationTop=-0.5\nCentreOfRotationBottom=-0.3"
    path = write_scan(tmp_path, "nikon", lambda text: text.replace("ObjectOffsetX=0.2", older_keys))
    assert read_scan(path).centre_in_file == pytest.approx(4.5 - 1 - 0.5)


def test_tilted_axis_is_reported(tmp_path):
    path = write_scan(tmp_path, "nikon", lambda text: text.replace("Projections", "ObjectTilt=30\nProjections"))
    assert any("by 30 degrees" in note and "--pitch" in note for note in read_scan(path).notes)


def test_info_shows_the_stated_geometry(tmp_path):
    rows = dict(build_scan_rows(open_scan(write_scan(tmp_path, "nikon")).summarise() | UNSAMPLED))
    assert rows["Source"] == "20 mm from the axis, 80 mm from the detector" and rows["Voxel"] == "100 um"
    assert rows["Centre"].startswith("column 6.00")


def test_skyscan_reconstruction_gives_the_centre_but_is_not_a_scan(tmp_path):
    write_scan(tmp_path, "skyscan", lambda text: text.replace("=CC", "=CW").replace("Reference", "No"))
    (directory := tmp_path / "oak1_Rec").mkdir()
    (directory / "oak1_rec.log").write_text(SKYSCAN + "[Reconstruction]\nPostalignment=-1.50\n")
    for number in range(9):
        tifffile.imwrite(directory / f"oak1_rec{number:04}.tif", FRAMES[0])
    scan = read_scan(tmp_path)
    assert (scan.centre_in_file, scan.shape[0], scan.flats) == (3, 6, None) and scan.angles[1] < 0
    with pytest.raises(InputError, match="reconstructed slices"):
        read_scan(directory)


@pytest.mark.parametrize(
    ("frames", "pixel_size", "centre"), [(FRAMES[:, ::2, ::2], 8e-4, 2.75), (FRAMES[:, :, :5], 4e-4, None)]
)
def test_binned_or_cropped_frames_keep_their_scale(tmp_path, frames, pixel_size, centre):
    scan = read_scan(write_scan(tmp_path, "nikon", frames=frames))
    assert (scan.pixel_size, scan.centre_in_file) == pytest.approx((pixel_size, centre))


def test_options_override_the_metadata(tmp_path):
    path = write_scan(tmp_path, "waygate")
    scan = read_scan(path, source_to_axis="25mm", angles="0:50", flats="none", axis="horizontal")
    assert get_lengths(scan) == pytest.approx((0.025, 0.08, 4e-4))
    assert scan.flats is None and scan.centre_in_file is None and scan.angles[-1] == pytest.approx(np.deg2rad(50))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::ctvp.CtvpWarning")
@pytest.mark.parametrize(("options", "centre"), [({}, 6), ({"centre": 4}, 4)])
def test_stated_geometry_is_used_without_calibration(tmp_path, options, centre):
    scan = read_scan(write_scan(tmp_path, "nikon", lambda text: text.replace("=80.0", "=8").replace("=20", "=2")))
    geometry = reconstruct(scan, calibrate="none", method="fbp", threads=1, **options).geometry
    actual = [getattr(geometry, name)[0] for name in ("shift_u", "source_distance", "source_u", "source_v")]
    assert actual == pytest.approx([centre - 4.5, 20, -0.5, 1])


def test_directory_with_two_scans_asks_for_one(tmp_path):
    path = write_scan(tmp_path, "nikon")
    write_scan(tmp_path, "skyscan")
    with pytest.raises(InputError, match=r"holds 2 scans: oak1\.log, white oak"):
        read_scan(tmp_path)
    assert_is_written_scan(read_scan(path), "nikon")


@pytest.mark.parametrize(
    ("edit", "frames", "message"),
    [
        (str, [], r"frames such as oak10000\.tif"),
        (lambda text: text.replace("=20.0", "=far"), FRAMES, r"Object to Source \(mm\) is 'far'"),
        (lambda text: text.replace("60.000", ""), FRAMES, "states no angular step.*--angles"),
        (lambda text: text + "Scanning Trajectory=SPIRAL", FRAMES, "spiral scan"),
    ],
)
def test_unusable_metadata_names_the_cause(tmp_path, edit, frames, message):
    with pytest.raises(InputError, match=message):
        read_scan(write_scan(tmp_path, "skyscan", edit, frames=frames))


@pytest.mark.parametrize(("geometry", "expected"), [(1, (0.02, 0.08, 4e-4)), (0, (None, None, 1e-4))])
def test_zeiss_cone_geometry(tmp_path, writers, geometry, expected):
    info = {"PixelSize": 100, "StoRADistance": -20, "DtoRADistance": 60}
    streams = {f"ImageInfo/{name}": np.float32(value) for name, value in info.items()}
    writers["txrm"](tmp_path / "a.txrm", FRAMES, MEASURED, streams | {"ImageInfo/XrayGeometry": np.uint32(geometry)})
    assert get_lengths(read_scan(tmp_path / "a.txrm")) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("source_mm", "pixel_sizes_mm", "expected"),
    [
        (-20, {"instrument/detector": 0.4}, (0.02, 0.08, 4e-4)),
        (20, {"instrument/detector": 0.2, "sample": 0.1}, (0.02, 0.08, 4e-4)),
        (-145e3, {"instrument/detector": 0.4, "sample": 0.1}, (None, None, 1e-4)),  # a synchrotron
        (-20, {"instrument/detector": 400}, (None, None, 0.4)),  # a wrong unit
        (-20, {}, (None, None, None)),
    ],
)
def test_nxtomo_distances(write_hdf5, source_mm, pixel_sizes_mm, expected):
    lengths = {"instrument/source/distance": source_mm, "instrument/detector/distance": 60}
    lengths |= {f"{group}/x_pixel_size": size for group, size in pixel_sizes_mm.items()}
    items = {"definition": "NXtomo", "instrument/detector/data": FRAMES, "sample/rotation_angle": MEASURED}
    items |= lengths | {f"{name}@units": "mm" for name in lengths}
    scan = read_scan(write_hdf5({f"entry/{name}": value for name, value in items.items()}))
    assert get_lengths(scan) == pytest.approx(expected)


@pytest.mark.parametrize(
    "lengths",
    [
        {"distanceSourceOrigin": 20, "distanceSourceDetector": 80, "pixelSize": 0.1, "pixelSizePost": 0.4},
        {"distanceSourceOrigin": 20, "distanceOriginDetector": 60, "effectivePixelSize": 0.1},
        {"DSO": 20, "DSD": 80, "pixel_size": 0.4},
    ],
)
def test_matlab_distances(tmp_path, lengths):
    scan = {"sinogram": FRAMES[:, 0], "parameters": lengths | {"angles": MEASURED}}
    scipy.io.savemat(tmp_path / "scan.mat", {"CtData": scan})
    assert get_lengths(read_scan(tmp_path / "scan.mat")) == pytest.approx((0.02, 0.08, 4e-4))
