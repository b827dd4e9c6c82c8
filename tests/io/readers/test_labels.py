"""Names and attributes that state what an array holds: axis labels, packed values, named images, constant darks."""

import numpy as np
import pytest
import tifffile
import zarr
from astropy.io import fits

from ctvp import read_scan
from ctvp.errors import InputError

ELEMENTS = ["Fe-K", "Cu-K", "Zn-K"]
COUNTS = np.random.default_rng(0).poisson(9, (3, 12, 7, 9)).astype(np.float32)  # (channel, view, row, column)


def read_channels(scan):
    return np.array([frames[:, :] for frames in scan.channels.values()])


def build_nxdata(data, axes, **datasets):
    items = {"data": data, "rotation_angle": np.arange(12) * 15.0, **datasets}
    attributes = {"NX_class": "NXdata", "signal": "data", "axes": axes}
    return {f"entry/maps/{name}": value for name, value in items.items()} | {
        f"entry/maps@{name}": value for name, value in attributes.items()
    }


@pytest.mark.parametrize("order", [(0, 1, 2, 3), (1, 3, 2, 0), (2, 1, 0, 3)])
@pytest.mark.parametrize("row_count", [7, 1])
@pytest.mark.parametrize(
    ("label", "coordinates", "names"),
    [("Elements", ELEMENTS, ELEMENTS), ("lines", ELEMENTS, ELEMENTS), ("energy", [6.4, 8, 8.6], ["6.4", "8.0", "8.6"])],
)
def test_labelled_nxdata_axis_is_read_as_channels(write_hdf5, truth, order, row_count, label, coordinates, names):
    counts, axes = COUNTS[:, :, :row_count], [[label, "rotation_angle", "y", "x"][axis] for axis in order]
    scan = read_scan(write_hdf5(build_nxdata(counts.transpose(order), axes, **{label: coordinates})))
    assert list(scan.channels) == names
    np.testing.assert_array_equal(read_channels(scan), counts)
    np.testing.assert_allclose(scan.angles, truth.radians)


def test_sinograms_with_an_energy_axis_are_channels_and_spectra_are_rejected(write_hdf5):
    axes = ["rotation_angle", "x", "energy"]
    scan = read_scan(write_hdf5(build_nxdata(COUNTS[:, :, 0].transpose(1, 2, 0), axes)))
    np.testing.assert_array_equal(read_channels(scan), COUNTS[:, :, :1])
    with pytest.raises(InputError, match="spectra of 2048 bins along energy"):
        read_scan(write_hdf5(build_nxdata(np.ones((12, 9, 2048)), axes)))


def test_labels_also_transpose_square_flats(write_exchange, truth):
    frames, flats = truth.frames[:, :, :7], truth.flats[:, :, :7]
    items = {"data": frames.mT, "data_white": flats.mT, "data_dark": None, "data@axes": "theta:x:y"}
    scan = read_scan(write_exchange(items))
    np.testing.assert_array_equal(scan.projections, frames)
    np.testing.assert_array_equal(scan.flats, flats)


@pytest.mark.parametrize(
    "attributes",
    [{"dim0": "horizontal", "dim1": "vertical", "dim2": "angle"}, {"DIMENSION_LABELS": ["x", "y", "theta"]}],
)
def test_cil_and_hdf5_dimension_labels_set_the_order(write_hdf5, truth, assert_equals_truth, attributes):
    items = {"entry/data/data": truth.frames.T, "entry/config/angles": truth.degrees}
    items |= {f"entry/data/data@{key}": value for key, value in attributes.items()}
    assert_equals_truth(read_scan(write_hdf5(items)), references=False)


def write_xarray(path, version, arrays):
    """Write {name: (values, dimensions, attributes)} as xarray does."""
    group = zarr.open_group(path, mode="w", zarr_format=version)
    for name, (values, dimensions, attributes) in arrays.items():
        if version == 2:
            attributes = attributes | {"_ARRAY_DIMENSIONS": dimensions}
            options = {"fill_value": attributes.pop("_FillValue", None)}
        else:
            options = {"dimension_names": dimensions}
        group.create_array(name, data=np.asarray(values), attributes=attributes, **options)
    return path


@pytest.mark.parametrize("version", [2, 3])
def test_xarray_dimensions_and_packing_are_applied(tmp_path, truth, version):
    packed = truth.frames[:, :, :7].astype(np.int16)
    packed[2, 3, 4] = -9999
    arrays = {
        "signal": (packed.T, ["x", "y", "theta"], {"scale_factor": 0.5, "add_offset": -3, "_FillValue": -9999}),
        "theta": (truth.degrees, ["theta"], {}),
        "x": (np.arange(7) * 0.65, ["x"], {"units": "um"}),
    }
    scan = read_scan(write_xarray(tmp_path / "a.zarr", version, arrays))
    np.testing.assert_array_equal(scan.projections, np.where(packed == -9999, np.nan, packed * 0.5 - 3))
    assert scan.pixel_size == 0.65e-6


@pytest.mark.filterwarnings("ignore::zarr.errors.UnstableSpecificationWarning")
@pytest.mark.parametrize("version", [2, 3])
def test_xarray_element_dimension_is_read_as_channels(tmp_path, truth, version):
    arrays = {
        "counts": (np.moveaxis(COUNTS, 0, 3), ["theta", "y", "x", "line"], {}),
        "theta": (truth.degrees, ["theta"], {}),
        "line": (ELEMENTS, ["line"], {}),
    }
    scan = read_scan(write_xarray(tmp_path / "a.zarr", version, arrays))
    assert list(scan.channels) == ELEMENTS
    np.testing.assert_array_equal(read_channels(scan), COUNTS)


def test_packed_hdf5_values_are_unpacked(write_exchange, truth):
    scan = read_scan(write_exchange({"data@scale_factor": np.float32([0.25]), "data@add_offset": 7}))
    np.testing.assert_array_equal(scan.projections, truth.frames * 0.25 + 7)


@pytest.mark.parametrize("version", [2, 3])
def test_nested_ome_zarr_applies_both_scales(tmp_path, truth, assert_equals_truth, version):
    multiscales = {
        "axes": [{"name": name, "unit": "nanometer"} for name in "tczyx"],
        "datasets": [{"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1, 1, 1, 2, 2]}]}],
        "coordinateTransformations": [{"type": "scale", "scale": [1, 1, 1, 1.5, 1.5]}],
    }
    attributes = {"multiscales": [multiscales]}
    root = zarr.open_group(tmp_path / "a.zarr", mode="w", zarr_format=version, attributes={"bioformats2raw.layout": 3})
    root.create_group("OME")
    image = root.create_group("0", attributes=attributes if version == 2 else {"ome": attributes})
    image.create_array("0", data=truth.frames[None, None])
    assert_equals_truth(scan := read_scan(tmp_path / "a.zarr", angles="0:165"), references=False)
    assert scan.pixel_size == 3e-9


def write_ome_images(path, images):
    with tifffile.TiffWriter(path, ome=True) as file:
        for name, frames in images:
            file.write(frames, photometric="minisblack", metadata={"axes": "ZYX"[-frames.ndim :], "Name": name})
    return path


def test_ome_images_are_told_apart_by_name(tmp_path, truth, assert_equals_truth):
    images = [("Dark", truth.darks), ("oak", truth.frames), ("thumbnail", truth.frames[0, 1:]), ("Flats", truth.flats)]
    assert_equals_truth(read_scan(write_ome_images(tmp_path / "a.ome.tif", images), angles="0:165"))
    path = write_ome_images(tmp_path / "b.ome.tif", [(f"Image{n}", frame) for n, frame in enumerate(truth.frames)])
    assert_equals_truth(read_scan(path, angles="0:165"), references=False)


def test_two_ome_scans_require_the_dataset_option(tmp_path, truth, assert_equals_truth):
    path = write_ome_images(tmp_path / "a.ome.tif", [("Image0", truth.frames // 2), ("Image1", truth.frames)])
    with pytest.raises(InputError, match="--dataset Image0"):
        read_scan(path, angles="0:165")
    for dataset in ("image1", "1"):
        assert_equals_truth(read_scan(path, angles="0:165", dataset=dataset), references=False)


def test_long_ome_image_is_the_scan_among_short_ones(tmp_path, truth, assert_equals_truth):
    path = write_ome_images(tmp_path / "a.ome.tif", [("test", truth.darks), ("oak", truth.frames)])
    assert_equals_truth(read_scan(path, angles="0:165"), references=False)


def test_hyperspy_stack_element_is_the_view_axis(write_hdf5, truth, assert_equals_truth):
    items = {f"Experiments/a/axis-{axis}@name": name for axis, name in enumerate(("stack_element", "y", "x"))}
    scan = read_scan(write_hdf5(items | {"Experiments/a/data": truth.frames}), angles="0:165")
    assert_equals_truth(scan, references=False)


def test_fits_extensions_are_told_apart_by_name(tmp_path, truth, assert_equals_truth):
    extensions = {"MASK": truth.frames % 2, "FLAT": truth.flats, "DARK": truth.darks}
    hdus = [fits.ImageHDU(frames, name=name) for name, frames in extensions.items()]
    fits.HDUList([fits.PrimaryHDU(truth.frames), *hdus]).writeto(tmp_path / "cube.fits")
    assert_equals_truth(read_scan(tmp_path / "cube.fits", angles="0:165"))
    (directory := tmp_path / "views").mkdir()
    for index, frame in enumerate(truth.frames):
        hdus = [fits.ImageHDU(frame // 9, name=name) for name in ("ERR", "DQ", "WHT")]
        science = fits.ImageHDU(frame, fits.Header({"ROT_POS": truth.degrees[index]}), name="SCI")
        fits.HDUList([fits.PrimaryHDU(), science, *hdus]).writeto(directory / f"v{index}.fits")
    assert_equals_truth(read_scan(directory), references=False)


@pytest.mark.parametrize(
    "items",
    [
        {"data_dark": None, "/measurement/instrument/detector/dark_field_value": 100},
        {
            "data_dark": np.zeros((1, 7, 9), "u2"),
            "/process/acquisition/dark_fields/dark_field_mode": [b"None"],
            "/process/acquisition/dark_fields/dark_field_value": [100.0],
        },
    ],
)
def test_dark_field_value_stands_in_for_missing_darks(write_exchange, truth, items):
    path = write_exchange(items)
    np.testing.assert_array_equal(read_scan(path, rows="1:4").darks, np.full((1, 3, 9), 100))
    np.testing.assert_array_equal(read_scan(path, darks=truth.darks).darks, truth.darks)
    assert read_scan(path, darks="none").darks is None


def test_acquired_darks_take_precedence_over_dark_field_value(write_exchange, assert_equals_truth):
    assert_equals_truth(read_scan(write_exchange({"/process/acquisition/dark_fields/dark_field_value": [100.0]})))


def test_background_frames_are_excluded(write_hdf5, truth, assert_equals_truth):
    items = {
        "definition": "NXtomo",
        "instrument/detector/data": np.concatenate([truth.darks, truth.flats, truth.flats[:3] // 2, truth.frames]),
        "instrument/detector/image_key": np.repeat([2, 1, 4, 0], [2, 5, 3, 12]),
        "sample/rotation_angle": np.r_[np.zeros(10), truth.degrees],
    }
    assert_equals_truth(scan := read_scan(write_hdf5({f"entry/{name}": value for name, value in items.items()})))
    assert "Excluded 3 background frames." in scan.notes


def test_pyxrf_totals_are_not_channels(write_hdf5):
    names = ["Fe_K", "snip_bkg", "r_factor", "sel_cnt", "total_cnt", "Zn_K"]
    items = {"xrfmap/detsum/xrf_fit": COUNTS[0, :6], "xrfmap/detsum/xrf_fit_name": names}
    assert list(read_scan(write_hdf5(items), angles=[0]).channels) == ["Fe_K", "Zn_K"]


def build_tvips_header(nanometres):
    header = np.zeros((), [*tifffile.TIFF.TVIPS_HEADER_V1, ("v2", tifffile.TIFF.TVIPS_HEADER_V2)])
    header["Version"], header["v2"]["Magic"], header["v2"]["PixelSizeX"] = 2, 0xAAAAAAAA, nanometres
    return header.tobytes()


@pytest.mark.parametrize(
    "tags",
    [
        [(34682, "s", 0, "[User]\r\nDate=1\r\n\r\n[Scan]\r\nPixelWidth=2.5e-009\r\nPixelHeight=2.5e-009\r\n")],
        [(34118, "s", 0, "0\r\n0\r\nAP_IMAGE_PIXEL_SIZE\r\nImage Pixel Size = 2.500 nm\r\n")],
        [(65003, "s", 0, "nm"), (65009, "d", 1, 2.5)],
        [(37706, "B", len(build_tvips_header(2.5)), build_tvips_header(2.5))],
    ],
    ids=["Thermo Fisher", "Zeiss", "Gatan", "TVIPS"],
)
def test_pixel_size_is_read_from_vendor_tiff_tags(tmp_path, truth, tags):
    tifffile.imwrite(path := tmp_path / "a.tif", truth.frames, extratags=tags, resolution=(72, 72), metadata=None)
    assert read_scan(path, angles="0:165").pixel_size == 2.5e-9
