"""Round trips through each instrument's file format."""

import pickle
import sys
from pathlib import Path

import fabio
import h5py
import numpy as np
import olefile
import pytest
import scipy.io
import zarr
from astropy.io import fits
from PIL import Image

from ctvp import read_scan
from ctvp.errors import InputError
from ctvp.io.readers import open_scan

STACK_SUFFIXES = (
    "dm3",
    "dm4",
    "ser",
    "txrm",
    "edf",
    "fits",
    "emd",
    "mat",
    "packed.mat",
    "struct.mat",
    "73.mat",
    "zarr",
)
SUFFIXES_WITH_ANGLES = ("dm3", "dm4", "txrm", "edf", "emd", "mat", "packed.mat", "struct.mat", "73.mat", "zarr")


@pytest.mark.parametrize("suffix", STACK_SUFFIXES)
def test_stack_in_one_file_is_read(tmp_path, writers, truth, assert_equals_truth, suffix):
    writers[suffix](path := tmp_path / f"scan.{suffix}", truth.frames, truth.degrees)
    angles = None if suffix in SUFFIXES_WITH_ANGLES else "0:165"
    assert_equals_truth(pickle.loads(pickle.dumps(scan := read_scan(path, angles=angles))), references=False)
    np.testing.assert_array_equal(scan.projections[::5, 1:6:2, 7:2:-1], truth.frames[::5, 1:6:2, 7:2:-1])
    assert scan.projections.dtype == np.uint16
    assert path in scan.sources
    if suffix in ("dm3", "dm4", "ser", "txrm", "emd"):
        assert scan.pixel_size == 2e-9
    assert_equals_truth(read_scan(path.rename(tmp_path / "mislabelled.tif"), angles=angles), references=False)


@pytest.mark.parametrize("suffix", ["dm3", "dm4", "ser", "xrm", "edf", "fits", "png", "emd", "mat", "npy", "mrc"])
def test_series_with_one_file_per_view_is_read(tmp_path, writers, truth, assert_equals_truth, suffix):
    for name, frames in (("view", truth.frames), ("flat", truth.flats), ("dark", truth.darks)):
        for index, frame in enumerate(frames):
            writers[suffix](tmp_path / f"{name}{index}.{suffix}", frame[None], truth.degrees[index : index + 1])
    angles = "0:165" if suffix in ("png", "npy", "mrc") else None
    assert_equals_truth(read_scan(tmp_path, angles=angles))
    assert_equals_truth(read_scan(tmp_path / "view*", angles=angles), references=False)
    writers[suffix](tmp_path / f"view7.{suffix}", truth.frames[:1, 1:], truth.degrees[:1])
    with pytest.raises(InputError, match=rf"view7\.{suffix} holds a frame of 6 x 9"):
        read_scan(tmp_path, angles=angles)


@pytest.mark.parametrize(("suffix", "module"), [("fits", "astropy.io.fits"), ("txrm", "olefile"), ("zarr", "zarr")])
def test_missing_library_error_names_the_extra(tmp_path, writers, truth, monkeypatch, suffix, module):
    writers[suffix](path := tmp_path / f"scan.{suffix}", truth.frames, truth.degrees)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(InputError, match=r"source directory, run: pip install '\.\[formats\]'"):
        read_scan(path)


@pytest.mark.parametrize("tilt_source", ["axis", "setup"])
@pytest.mark.parametrize("byte_order", "<>")
def test_digitalmicrograph_tilts_are_computed_without_a_list(
    tmp_path, writers, truth, assert_equals_truth, tilt_source, byte_order
):
    writers["dm3"](
        path := tmp_path / "scan.dm3", truth.frames, truth.degrees, tilt_source=tilt_source, byte_order=byte_order
    )
    assert_equals_truth(read_scan(path), references=False)


def test_incomplete_ser_series_is_read_and_reported(tmp_path, writers, truth, assert_equals_truth):
    writers["ser"](path := tmp_path / "scan_1.ser", truth.frames, truth.degrees, planned_count=20, version=0x0210)
    np.savetxt(tmp_path / "scan_1.rawtlt", truth.degrees)
    assert_equals_truth(scan := read_scan(path), references=False)
    assert "Of 20 planned" in scan.notes[0]


def test_zeiss_fragmented_streams_and_flat(tmp_path, writers):
    frames = np.random.default_rng(0).integers(0, 999, (103, 40, 64), np.uint16)
    flat, degrees = frames[0].astype("<f4"), np.linspace(-90, 90, 103)
    streams = {
        "ReferenceData/Image": flat,
        "ImageInfo/NoOfImages": np.uint32(181),
        "ImageInfo/PixelSize": np.float32(50),
    }
    writers["txrm"](
        path := tmp_path / "scan.txrm", frames, degrees, streams | {"ImageInfo/StoRADistance": np.float32(1)}
    )
    np.testing.assert_array_equal((scan := read_scan(path)).projections[:, 3:37], frames[:, 3:37])
    np.testing.assert_array_equal(scan.flats, [flat])
    assert scan.source_to_axis is None and scan.pixel_size == 50e-6


def test_velox_detector_is_selected_by_name(tmp_path, writers, truth, assert_equals_truth):
    writers["emd"](path := tmp_path / "scan.emd", truth.frames + 1, truth.degrees, detector="BF")
    writers["emd"](path, truth.frames, truth.degrees)
    with pytest.raises(InputError, match=r"BF.*HAADF.*--dataset"):
        read_scan(path)
    assert_equals_truth(read_scan(path, dataset="haadf"), references=False)


def test_hyperspy_and_emd_axes_give_angles_and_pixel_size(write_hdf5, truth, assert_equals_truth):
    hyperspy = {"Experiments/a/data": truth.frames}
    for index, (name, scale, units) in enumerate(
        [("Projections", 15.0, "degrees"), ("y", 3.4, "nm"), ("x", 3.4, "nm")]
    ):
        attributes = {"name": name, "scale": scale, "offset": 0.0, "units": units}
        hyperspy |= {f"Experiments/a/axis-{index}@{key}": value for key, value in attributes.items()}
    berkeley = {"a/data": truth.frames.T}
    for index, (name, step, units) in enumerate([("x", 3.4, "[n_m]"), ("y", 3.4, "[n_m]"), ("tilt", 15, "[deg]")], 1):
        berkeley |= {f"a/dim{index}": [0, step], f"a/dim{index}@name": name, f"a/dim{index}@units": units}
    for items in (hyperspy, berkeley):
        assert_equals_truth(scan := read_scan(write_hdf5(items)), references=False)
        assert scan.pixel_size == 3.4e-9


@pytest.mark.slow
@pytest.mark.parametrize("hdu_class", [fits.ImageHDU, fits.CompImageHDU])
def test_fits_with_an_extension_for_each_view(tmp_path, truth, assert_equals_truth, hdu_class):
    hdus = [
        hdu_class(frame, fits.Header({"ROT_POS": angle}))
        for frame, angle in zip(truth.frames, truth.degrees, strict=True)
    ]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto(path := tmp_path / "scan.fits")
    assert_equals_truth(read_scan(path), references=False)


def test_angles_argument_selects_a_header_entry(tmp_path, truth, assert_equals_truth):
    for index, frame in enumerate(truth.frames):
        header = fits.Header(
            {"OMEGA": truth.degrees[index], "PHI": 3.0 * index, "TILT": 1e-3 * (index % 2), "M7": truth.degrees[index]}
        )
        fits.writeto(tmp_path / f"{index}.fit", frame, header)
    with pytest.raises(InputError, match=r"\(OMEGA, PHI\), as in --angles OMEGA"):
        read_scan(tmp_path)
    assert_equals_truth(read_scan(tmp_path, angles="M7"), references=False)


def test_esrf_series_uses_its_info_file(tmp_path, truth):
    frames = {f"oak_{index:04}": frame for index, frame in enumerate([*truth.frames, *truth.frames[:3]])}
    frames |= {"ref0000_0000": truth.flats[0], "ref0000_0006": truth.flats[1], "refHST0012": truth.flats[2]}
    for name, frame in (frames | {"darkend0000": 20 * truth.darks[0].astype(np.int32)}).items():
        fabio.edfimage.EdfImage(frame).write(str(tmp_path / f"{name}.edf"))
    (tmp_path / "oak_.info").write_text("TOMO_N= 12\nDARK_N=  20\nScanRange=   180\nPixelSize= 0.7\n")
    np.testing.assert_array_equal((scan := read_scan(tmp_path)).projections, truth.frames)
    np.testing.assert_allclose(scan.angles, truth.radians)
    np.testing.assert_array_equal(scan.darks, truth.darks[:1])
    assert (scan.flat_positions.tolist(), scan.pixel_size) == ([0, 6, 12], 0.7e-6)


@pytest.mark.parametrize("mode", ["L", "LA", "RGB", "RGBA", "P"])
def test_greyscale_png_is_read_in_any_mode_and_colour_is_rejected(tmp_path, truth, mode):
    grey = (truth.frames % 251).astype(np.uint8)
    for index, frame in enumerate(grey):
        Image.fromarray(frame).convert(mode).save(tmp_path / f"{index}.png")
    np.testing.assert_array_equal(read_scan(tmp_path, angles="0:165").projections, grey)
    Image.fromarray(np.moveaxis(grey[:3], 0, 2)).save(tmp_path / "4.png")
    with pytest.raises(InputError, match=r"4\.png is a colour"):
        read_scan(tmp_path, angles="0:165").projections[:]


@pytest.mark.parametrize("version", [2, 3])
def test_zarr_group_array_and_pyramid_are_read(tmp_path, truth, assert_equals_truth, version):
    group = zarr.open_group(tmp_path / "exchange.zarr", mode="w", zarr_format=version)
    arrays = {"data": truth.frames, "data_white": truth.flats, "data_dark": truth.darks, "theta": truth.degrees}
    for name, values in arrays.items():
        group.create_array(f"exchange/{name}", data=values, chunks=(5, 4, 9)[: values.ndim])
    assert_equals_truth(read_scan(tmp_path / "exchange.zarr"))
    group_path = tmp_path / "exchange.zarr/exchange"
    assert_equals_truth(
        read_scan(
            group_path / "data",
            angles=group_path / "theta",
            flats=group_path / "data_white",
            darks=f"{group_path}::data_dark",
        )
    )
    next(path for path in sorted((group_path / "data").rglob("*0")) if path.is_file()).unlink()
    assert "1 of the 6 chunks" in " ".join(read_scan(group_path).notes)

    levels = [
        {"path": str(index), "coordinateTransformations": [{"scale": [1, 1, 2**index, 2**index]}]} for index in range(2)
    ]
    axes = [{"name": name, "unit": "micrometer"} for name in "czyx"]
    attributes = {"multiscales": [{"axes": axes, "datasets": levels}], "angles": truth.degrees.tolist()}
    pyramid = zarr.open_group(tmp_path / "ome.zarr", mode="w", zarr_format=version, attributes=attributes)
    for index in range(2):
        pyramid.create_array(str(index), data=truth.frames[None, :, :: index + 1, :: index + 1])
    assert_equals_truth(scan := read_scan(tmp_path / "ome.zarr"), references=False)
    assert scan.pixel_size == 1e-6


def test_matlab_73_structures_and_cells(tmp_path, writers, truth, assert_equals_truth):
    writers["73.mat"](path := tmp_path / "scan.mat", truth.frames, truth.degrees)
    with h5py.File(path, "r+") as file:
        del file["stack"]
        cells = [file.create_dataset(f"#refs#/{index}", data=frame.T) for index, frame in enumerate(truth.frames)]
        for cell in cells:
            cell.attrs["MATLAB_class"] = "uint16"
        file["s/images"] = np.array([[cell.ref] for cell in cells], h5py.ref_dtype)
        file["s/title"] = np.arange(12, dtype=np.uint16)[:, None] * 10
        file["s/title"].attrs["MATLAB_class"] = "char"
        file.move("theta", "s/a")
    assert_equals_truth(read_scan(path), references=False)


def test_measured_files_match_independent_readers(data_dir):
    mrc_scan, dm_scan = read_scan(data_dir / "scans/needle.mrc"), read_scan(data_dir / "layouts/needle.dm3")
    np.testing.assert_array_equal(dm_scan.projections, mrc_scan.projections)
    np.testing.assert_allclose(dm_scan.angles, mrc_scan.angles, atol=1e-6)
    with olefile.OleFileIO(path := str(data_dir / "layouts/chip.txrm")) as ole:
        frames = [np.frombuffer(ole.openstream(f"ImageData1/Image{index + 1}").read(), "<u2") for index in range(7)]
    np.testing.assert_array_equal((scan := read_scan(path)).projections, np.reshape(frames, (7, 256, 256)))
    np.testing.assert_allclose(np.rad2deg(scan.angles), np.arange(-45, 46, 15), atol=0.03)
    assert "cone" not in " ".join(scan.notes) and "give --flats" in scan.notes[0]


def test_files_written_by_matlab_pass_validation():
    """SciPy's test data cover every array class and both byte orders. None of them may be reported as damaged."""
    paths = sorted(Path(scipy.io.matlab.__file__).parent.glob("tests/data/test*_[567].*.mat"))
    if not paths:
        pytest.skip("SciPy is installed without its test data")
    for path in paths:
        try:
            parsed = open_scan(path, order="views,rows,columns").parsed
        except InputError as error:
            assert "holds no frames" in str(error)
        else:
            np.testing.assert_array_equal(parsed.frames, scipy.io.loadmat(path)["test3dmatrix"])
