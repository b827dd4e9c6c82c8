"""TIFF stacks in each layout and compression."""

import numpy as np
import pytest
import tifffile
from PIL import Image

from ctvp import read_scan
from ctvp.errors import InputError

STYLES = {
    "plain": {"metadata": None},
    "big-endian": {"byteorder": ">"},
    "BigTIFF": {"bigtiff": True},
    "ImageJ": {"imagej": True},
    "ImageJ with one page": {"imagej": True, "truncate": True, "byteorder": ">"},
    "one page": {"truncate": True},
    "OME": {"ome": True},
    "strips": {"compression": "zlib", "predictor": True, "rowsperstrip": 2, "byteorder": ">"},
    "PackBits": {"compression": "packbits"},
    "tiles": {"tile": (16, 16), "compression": "zstd"},
    "volumetric": {"volumetric": True},
}


@pytest.mark.parametrize("style", STYLES)
def test_stack_is_read_in_each_style(tmp_path, truth, assert_equals_truth, style):
    tifffile.imwrite(path := tmp_path / "stack.tif", truth.frames, **STYLES[style])
    assert_equals_truth(read_scan(path, angles="0:165"), references=False)


@pytest.mark.parametrize("style", ["plain", "ImageJ", "ImageJ with one page", "strips"])
def test_truncated_stack_is_rejected(tmp_path, truth, style, capfd):
    tifffile.imwrite(path := tmp_path / "stack.tif", truth.frames, **STYLES[style])
    path.write_bytes(path.read_bytes()[: path.stat().st_size * 3 // 4])
    with pytest.raises(InputError, match=r"stack\.tif.*cut short"):
        read_scan(path, angles="0:165")
    assert capfd.readouterr().err == ""


def test_lzw_stack_written_by_pillow(tmp_path, truth, assert_equals_truth):
    first, *others = map(Image.fromarray, truth.frames)
    first.save(tmp_path / "stack.tif", save_all=True, append_images=others, compression="tiff_lzw")
    assert_equals_truth(read_scan(tmp_path / "stack.tif", angles="0:165"), references=False)


@pytest.mark.parametrize("axis", ["vertical", "horizontal"])
def test_row_range_spanning_several_tiles(tmp_path, axis):
    frames = np.random.default_rng(0).random((5, 40, 53), np.float32)
    tifffile.imwrite(path := tmp_path / "stack.tif", frames, tile=(16, 16))
    expected = np.rot90(frames, axis == "horizontal", (1, 2))[:, 13:37]
    np.testing.assert_array_equal(read_scan(path, angles="0:90", rows="13:37", axis=axis).projections, expected)


def test_three_flats_saved_as_colour_planes(tmp_path, write_exchange, truth):
    tifffile.imwrite(tmp_path / "flats.tif", truth.flats[:3], photometric="rgb", planarconfig="separate")
    np.testing.assert_array_equal(read_scan(write_exchange(), flats=tmp_path / "flats.tif").flats, truth.flats[:3])


def test_greyscale_saved_as_rgb_is_read_and_colour_is_rejected(tmp_path, truth, assert_equals_truth):
    images = np.repeat(truth.frames[..., None], 3, axis=3)
    tifffile.imwrite(path := tmp_path / "stack.tif", images, photometric="rgb")
    assert_equals_truth(read_scan(path, angles="0:165"), references=False)
    images[..., 1] //= 2
    tifffile.imwrite(path, images, photometric="rgb")
    with pytest.raises(InputError, match="colour"):
        read_scan(path, angles="0:165")


@pytest.mark.parametrize("metadata_format", ["imagej", "ome"])
def test_multichannel_hyperstack_is_rejected(tmp_path, truth, metadata_format):
    tifffile.imwrite(
        tmp_path / "a.tif", truth.frames.reshape(6, 2, 7, 9), metadata={"axes": "ZCYX"}, **{metadata_format: True}
    )
    with pytest.raises(InputError, match="2 channels"):
        read_scan(tmp_path / "a.tif", angles="0:165")


def test_thumbnails_are_skipped(tmp_path, truth, assert_equals_truth):
    with tifffile.TiffWriter(tmp_path / "stack.tif") as file:
        for frame in truth.frames:
            file.write(frame)
            file.write(frame[::2, ::2], subfiletype=1)
    assert_equals_truth(read_scan(tmp_path / "stack.tif", angles="0:165"), references=False)


@pytest.mark.parametrize(
    ("options", "pixel_size"),
    [
        ({"imagej": True, "resolution": (0.5, 0.5), "metadata": {"unit": "\\u00B5m"}}, 2e-6),
        ({"ome": True, "metadata": {"PhysicalSizeX": 3.0, "PhysicalSizeXUnit": "nm"}}, 3e-9),
        ({"resolution": (5000, 5000), "resolutionunit": "centimeter"}, 2e-6),
        ({"resolution": (72, 72), "resolutionunit": "inch"}, None),
    ],
)
def test_pixel_size_is_read_from_metadata(tmp_path, truth, options, pixel_size):
    tifffile.imwrite(tmp_path / "stack.tif", truth.frames, **options)
    assert read_scan(tmp_path / "stack.tif", angles="0:165").pixel_size == pixel_size
