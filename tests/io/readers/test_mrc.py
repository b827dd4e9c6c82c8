"""MRC stacks, their extended headers and their sidecar files."""

import struct

import mrcfile
import numpy as np
import pytest
from mrcfile.dtypes import get_ext_header_dtype

from ctvp import read_scan
from ctvp.errors import InputError

DOSE_SYMMETRIC = np.array([0, 3, -3, -6, 6, 9, -9, -12, 12, 15, -15, -18], float)


@pytest.fixture
def write_mrc(tmp_path, truth):
    """A function that writes a stack with mrcfile, and then applies `patches`, which are {offset: bytes}."""

    def write(frames=truth.frames, extended=None, patches=(), voxel_size=2.5):
        with mrcfile.new(path := tmp_path / "tilts.st", frames, overwrite=True) as file:
            file.voxel_size = voxel_size
            if extended is not None:
                file.set_extended_header(extended)
        with path.open("r+b") as file:
            for offset, value in dict(patches).items():
                file.seek(offset)
                file.write(value)
        return path

    return write


def format_mdoc(sections):
    body = "".join(f"[ZValue = {z}]\r\nTiltAngle = {angle}\r\nRotationAngle = 175\r\n\r\n" for z, angle in sections)
    return "PixelSpacing = 3.4\r\n\r\n[T = SerialEM: TiltAngle = 7]\r\n\r\n" + body


@pytest.mark.parametrize("dtype", ["<u2", ">i2", ">f4"])
@pytest.mark.parametrize("sidecar_name", ["tilts.rawtlt", "tilts.tlt"])
def test_angles_are_read_from_a_tilt_file(tmp_path, write_mrc, truth, assert_equals_truth, dtype, sidecar_name):
    np.savetxt(tmp_path / sidecar_name, truth.degrees, "%8.2f")
    assert_equals_truth(scan := read_scan(write_mrc(truth.frames.astype(dtype))), references=False)
    assert scan.pixel_size == 2.5e-10
    assert {path.name for path in scan.sources} == {"tilts.st", sidecar_name}


@pytest.mark.parametrize("sidecar_name", ["tilts.st.mdoc", "tilts.mdoc"])
def test_mdoc_sections_are_indexed_by_zvalue(tmp_path, write_mrc, sidecar_name):
    (tmp_path / sidecar_name).write_bytes(format_mdoc([(4, 99), *list(enumerate(DOSE_SYMMETRIC))[::-1]]).encode())
    scan = read_scan(write_mrc(voxel_size=1))
    np.testing.assert_allclose(np.rad2deg(scan.angles), DOSE_SYMMETRIC)
    assert scan.pixel_size == 3.4e-10
    assert "unsorted" in scan.notes[-1]


def test_angle_precedence_is_header_then_tilt_file_then_mdoc(tmp_path, write_mrc):
    (tmp_path / "tilts.st.mdoc").write_text(format_mdoc(enumerate(DOSE_SYMMETRIC)))
    np.savetxt(tmp_path / "tilts.rawtlt", np.sort(DOSE_SYMMETRIC))
    np.testing.assert_allclose(np.rad2deg(read_scan(write_mrc()).angles), np.sort(DOSE_SYMMETRIC))
    path = write_mrc(extended=(DOSE_SYMMETRIC * 100).astype("<i2"), patches={128: struct.pack("<2h", 2, 1)})
    np.testing.assert_allclose(np.rad2deg(read_scan(path).angles), DOSE_SYMMETRIC)


@pytest.mark.parametrize("extended_type", [b"SERI", b"\0\0\0\0"])
def test_serialem_extended_header(write_mrc, truth, assert_equals_truth, extended_type):
    records = np.full((20, 4), 77, "<i2")  # tilt, stage x and y, magnification
    records[:12, 0] = truth.degrees * 100
    assert_equals_truth(
        read_scan(write_mrc(extended=records, patches={104: extended_type, 128: struct.pack("<2h", 8, 1 + 4 + 8)})),
        False,
    )


@pytest.mark.parametrize("extended_type", [b"FEI1", b"FEI2"])
def test_fei_extended_header(write_mrc, truth, assert_equals_truth, extended_type):
    records = np.zeros(12, get_ext_header_dtype(extended_type, "<"))
    records["Metadata size"], records["Alpha tilt"], records["Pixel size X"] = records.itemsize, truth.degrees, 4e-10
    assert_equals_truth(
        scan := read_scan(write_mrc(extended=records, patches={104: extended_type}, voxel_size=0)), references=False
    )
    assert scan.pixel_size == 4e-10


def test_old_fei_file_without_signature(write_mrc, truth, assert_equals_truth):
    records = np.zeros((1024, 32), "<f4")
    records[:12, 0], records[:, 11] = truth.degrees, 5e-10
    scan = read_scan(write_mrc(extended=records, patches={128: struct.pack("<2h", 0, 32), 208: bytes(8)}, voxel_size=1))
    assert_equals_truth(scan, references=False)
    assert scan.pixel_size == pytest.approx(5e-10)


@pytest.mark.parametrize(
    ("patches", "value"),
    [
        ({}, -56),
        ({76: bytes(8), 108: bytes(4)}, 200),
        ({76: struct.pack("<2f", 0, 200)}, 200),
        ({152: b"IMOD" + struct.pack("<i", 0)}, 200),
        ({108: bytes(4), 152: b"IMOD" + struct.pack("<i", 1)}, -56),
    ],
    ids=["MRC2014", "older", "unsigned by its maximum", "IMOD unsigned", "IMOD signed"],
)
def test_signedness_of_8_bit_values(write_mrc, patches, value):
    assert (
        read_scan(write_mrc(np.full((3, 4, 5), -56, "i1"), patches=patches), angles="0:9").projections[0, 0, 0] == value
    )


def test_horizontal_tilt_axis_in_the_labels_is_reported(write_mrc):
    scan = read_scan(write_mrc(patches={304: b"    Tilt axis angle = -88.7, binning = 1"}), angles="0:9")
    assert np.rad2deg(scan.roll_in_file) == pytest.approx(-88.7) and "-88.7 degrees" in scan.notes[-1]


@pytest.mark.parametrize(
    ("patches", "message"),
    [
        ({}, r"tilts\.rawtlt.*--angles"),
        ({8: struct.pack("<i", 13)}, "cut short"),
        ({12: struct.pack("<i", 4)}, f"requires {1024 + 12 * 7 * 9 * 8}"),  # mode 4 is complex64
        ({12: struct.pack("<i", 16)}, "colour"),
        ({12: b"junk"}, "header is damaged"),
    ],
)
def test_invalid_file_is_rejected(write_mrc, patches, message):
    with pytest.raises(InputError, match=message):
        read_scan(write_mrc(patches=patches))


def test_complex_integer_mode_is_rejected_by_name(write_mrc, truth):
    path = write_mrc(truth.frames.astype("<f4"), patches={12: struct.pack("<i", 3)})  # both modes have 4-byte values
    with pytest.raises(InputError, match=r"complex 16-bit integers \(MRC mode 3\).*mode 4"):
        read_scan(path, angles="0:180")
