"""Other libraries' array types, compared with the same values in NumPy. Missing libraries are skipped."""

import pickle
from pathlib import Path

import h5py
import numpy as np
import pytest

import ctvp
from ctvp.io.record import list_scan_files

ANGLES = np.arange(24) * np.pi / 24
U = (np.arange(32) - 15.5 - 4 * np.cos(ANGLES)[:, None, None]) / 9
INTEGRALS = (np.sqrt(np.maximum(1 - U**2, 0)) * np.linspace(1, 2, 5)[:, None]).astype(np.float32)
MASK = np.broadcast_to(np.arange(32) // 3 == 5, INTEGRALS.shape) & (np.arange(24) % 2 == 0)[:, None, None]


def reconstruct_volume(*arguments):
    return ctvp.reconstruct(*arguments, calibrate="none", method="fbp").volume


class Tensor:
    """A fake tensor without a NumPy dtype, whose `numpy()` works only after `detach()` and `cpu()`."""

    dtype = "float32"

    def __init__(self, values, pending_calls=("detach", "cpu")):
        self._values, self._pending_calls, self.shape = values, pending_calls, values.shape

    def __getitem__(self, index):
        return Tensor(self._values[index], self._pending_calls)

    def detach(self):
        return Tensor(self._values, tuple(set(self._pending_calls) - {"detach"}))

    def cpu(self):
        return Tensor(self._values, tuple(set(self._pending_calls) - {"cpu"}))

    def numpy(self):
        assert not self._pending_calls
        return self._values


def import_library(name):
    return pytest.importorskip(name)


def to_zarr(values, directory):
    array = import_library("zarr").open_array(directory / "a.zarr", mode="w", shape=values.shape, dtype=values.dtype)
    array[:] = values
    return array


def to_hdf5(values, directory):
    return h5py.File(directory / "a.h5", "w", driver="core", backing_store=False).create_dataset("a", data=values)


def to_memmap(values, directory):
    np.save(directory / "a.npy", values)
    return np.load(directory / "a.npy", mmap_mode="r")


CONVERTERS = {
    "nested lists": lambda values, _: values.tolist(),
    "list of frames": lambda values, _: list(values),
    "big-endian": lambda values, _: values.astype(">f4"),
    "memory map": to_memmap,
    "hdf5": to_hdf5,
    "zarr": to_zarr,
    "dask": lambda values, _: import_library("dask.array").from_array(values, chunks=(12, 5, 32)),
    "pint": lambda values, _: import_library("pint").Quantity(values, "count"),
    "torch": lambda values, _: import_library("torch").tensor(values, requires_grad=True),
    "tensor": lambda values, _: Tensor(values),
    "list of tensors": lambda values, _: [Tensor(frame) for frame in values],
    "labelled": lambda values, _: import_library("xarray").DataArray(values, dims=("a", "b", "c")).chunk(),
    "labelled in another order": lambda values, _: import_library("xarray").DataArray(
        values.T, dims=("x", "y", "Theta")
    ),
}


@pytest.mark.parametrize("container", CONVERTERS)
@pytest.mark.slow
def test_any_array_type_gives_the_same_volume(container, tmp_path):
    np.testing.assert_array_equal(
        reconstruct_volume(CONVERTERS[container](INTEGRALS, tmp_path), ANGLES), reconstruct_volume(INTEGRALS, ANGLES)
    )


@pytest.mark.parametrize("container", ["tensor", "dask", "pint", "hdf5"])
@pytest.mark.slow
def test_any_array_type_is_accepted_as_sinogram_flat_or_angles(container, tmp_path):
    def convert(values):
        (directory := tmp_path / str(values.shape)).mkdir()
        return (
            import_library("dask.array").from_array(values)
            if container == "dask"
            else CONVERTERS[container](values, directory)
        )

    counts, flat = 900 * np.exp(-INTEGRALS[:, 0]), np.full(32, 900.0)
    volume = reconstruct_volume(
        ctvp.Scan(convert(counts), ANGLES if container == "pint" else convert(ANGLES), convert(flat))
    )
    np.testing.assert_allclose(volume, reconstruct_volume(INTEGRALS[:, 0], ANGLES), atol=1e-5)


@pytest.mark.parametrize("layout", ["stack", "counts", "frames", "sinogram", "dask"])
def test_masked_elements_are_treated_as_nan_and_not_modified(layout):
    values = (INTEGRALS * 1000).astype(np.uint16) if layout == "counts" else INTEGRALS
    masked = np.ma.array(np.where(MASK, 9, values), mask=MASK)
    masked = masked[:, 0] if layout == "sinogram" else masked
    projections = (
        list(masked)
        if layout == "frames"
        else import_library("dask.array").from_array(masked)
        if layout == "dask"
        else masked
    )
    np.testing.assert_array_equal(
        reconstruct_volume(projections, ANGLES), reconstruct_volume(masked.astype(np.float32).filled(np.nan), ANGLES)
    )
    assert (masked.data[masked.mask] == 9).all()


def test_flats_passed_to_read_scan_keep_their_mask(tmp_path):
    np.save(tmp_path / "scan.npy", INTEGRALS)
    scan = ctvp.read_scan(tmp_path / "scan.npy", angles=ANGLES, flats=np.ma.array(INTEGRALS[:2], mask=MASK[:2]))
    np.testing.assert_array_equal(np.isnan(scan.flats), MASK[:2])


def test_lazy_array_is_read_only_where_indexed():
    blocks_read = []

    def record_read(block, block_id):
        blocks_read.append(block_id[0])
        return block

    lazy = (
        import_library("dask.array")
        .from_array(INTEGRALS, chunks=(1, 5, 32))
        .map_blocks(record_read, meta=INTEGRALS[:0])
    )
    scan = ctvp.Scan(lazy, ANGLES)
    np.testing.assert_array_equal(scan.projections[7:9, 1:3], INTEGRALS[7:9, 1:3])
    assert set(blocks_read) <= {0, 7, 8}


def test_scan_of_masked_array_pickles_and_scan_of_memmap_lists_its_file(tmp_path):
    scan = pickle.loads(pickle.dumps(ctvp.Scan(np.ma.array(INTEGRALS, mask=MASK), ANGLES)))
    np.testing.assert_array_equal(np.isnan(scan.projections), MASK)
    assert list_scan_files(ctvp.Scan(to_memmap(INTEGRALS, tmp_path), ANGLES)) == [Path(tmp_path / "a.npy")]


def test_angles_with_a_unit_are_converted_to_radians():
    quantity = import_library("pint").Quantity
    np.testing.assert_allclose(ctvp.Scan(INTEGRALS, quantity(np.rad2deg(ANGLES), "degree")).angles, ANGLES)
    with pytest.raises(ctvp.InputError, match="in 'meter'"):
        ctvp.Scan(INTEGRALS, quantity(ANGLES, "m"))


def test_labelled_array_provides_its_angles():
    theta = ("theta", np.rad2deg(ANGLES), {"units": "deg"})
    labelled = import_library("xarray").DataArray(INTEGRALS, dims=("theta", "y", "x"), coords={"theta": theta})
    np.testing.assert_allclose(reconstruct_volume(labelled), reconstruct_volume(INTEGRALS, ANGLES), atol=1e-6)


@pytest.mark.parametrize(
    ("values", "message"),
    [
        ([[1, 2], [3]], "not an array"),
        (INTEGRALS[None], "views, rows, columns"),
        ({1, 2}, "real numbers"),
        ([], "shape"),
    ],
)
def test_invalid_stack_is_rejected(values, message):
    with pytest.raises(ctvp.InputError, match=message):
        ctvp.Scan(values, ANGLES)
