"""An output has the format that its suffix denotes, or is refused before anything is computed or written."""

from pathlib import Path

import h5py
import numpy as np
import pytest
import tifffile

import ctvp
from ctvp.cli import run_command
from ctvp.simulate import write_simulation

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def result(misaligned, tmp_path_factory):
    write_simulation(misaligned, path := tmp_path_factory.mktemp("scan") / "scan.h5")
    return ctvp.reconstruct(path, calibrate="none", method="fbp")


@pytest.mark.parametrize(
    ("arguments", "remedy"),
    [
        ("reconstruct scan.h5 -o volume.tif", "ctvp export RESULT --volume"),
        ("reconstruct scan.h5 -o volume.MRC", "Use .h5"),
        ("reconstruct scan.h5 -o volume.ome.zarr", "Use .h5"),
        ("reconstruct scan.h5 -o volume.h5.gz", "Use .h5"),
        ("simulate -o other.tif", "Use .h5, or .mrc"),
        ("simulate -o other.nxs", "Use .h5, or .mrc"),
        ("report result.h5 -o report.pdf", "Use .html"),
        ("export result.h5 --table poses.xlsx", "Use .csv"),
        ("export result.h5 --table poses.tsv", "Use .csv"),
        ("export result.h5 --aln series.xf", "Use .aln"),
        ("export result.h5 --nabu shifts.csv", "Use .txt"),
        ("export result.h5 --astra vectors.mat", "Use .txt"),
        ("export result.h5 --aligned stack.npy", "Use .nx, .tif or .mrc"),
        ("export result.h5 --volume volume.h5", "Use .tif, .mrc or .ome.zarr"),
    ],
)
def test_command_refuses_suffix_of_another_format(result, scan_file, capsys, arguments, remedy):
    result.save("result.h5")
    assert run_command(arguments.split()) == 2
    assert remedy in " ".join(capsys.readouterr().err.split())
    assert sorted(path.name for path in Path().iterdir()) == ["result.h5", "scan.h5"]


def test_functions_refuse_suffix_of_another_format(result, misaligned, tmp_path):
    for write in (result.save, result.report, lambda path: write_simulation(misaligned, path)):
        with pytest.raises(ctvp.InputError, match=r"which \.npy does not denote"):
            write(tmp_path / "output.npy")
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("name", ["result", "result.nxs", "result.tmp", "dose_0.5"])
def test_suffix_of_no_other_format_is_accepted(result, tmp_path, name):
    result.save(tmp_path / name)
    assert h5py.is_hdf5(tmp_path / name)


@pytest.mark.parametrize(("name", "is_ome"), [("volume.ome.tif", True), ("volume.tif", False)])
def test_ome_suffix_gives_ome_tiff(result, tmp_path, name, is_ome):
    result.export(volume=tmp_path / name)
    with tifffile.TiffFile(tmp_path / name) as file:
        assert file.is_ome == is_ome and np.array_equal(file.asarray(), result.volume)
