"""A box of the volume, a known centre of rotation, and the filter of FBP."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

import ctvp
from ctvp.simulate import Experiment, simulate_scan
from ctvp.tomography import reconstruction

FBP = {"calibrate": "none", "method": "fbp"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("experiment", "roi"),
    [
        (Experiment(views=30, rows=24, columns=32, centre=2), np.s_[9:12, 5:20, -9:]),
        (
            Experiment(views=15, rows=24, columns=32, plate="tilt-series", first_angle=-1, span=2, thickness=6),
            np.s_[-5:-2, 1:, 3:14],
        ),
        (
            Experiment(views=30, rows=24, columns=32, plate="laminography", span=2 * np.pi, thickness=4, pitch=0.6),
            np.s_[1:3, :9, 7:],
        ),
    ],
    ids=["compact", "tilt series", "laminography"],
)
def test_roi_has_the_voxels_and_coordinates_of_the_whole_volume(experiment, roi, tmp_path, monkeypatch):
    simulation = simulate_scan(experiment, seed=1)
    options = {"geometry": simulation.geometry, "thickness": 8 if experiment.plate else "auto", **FBP}
    whole = ctvp.reconstruct(simulation.scan, output=tmp_path / "whole.h5", **options)
    blocks, reconstruct_block = [], reconstruction.reconstruct_block
    monkeypatch.setattr(
        reconstruction, "reconstruct_block", lambda task: blocks.append(task.block) or reconstruct_block(task)
    )
    part = ctvp.reconstruct(simulation.scan, roi=roi, output=tmp_path / "part.h5", **options)
    np.testing.assert_allclose(part.volume, whole.volume[roi], atol=0.01 * whole.volume.max())
    assert part.origin == tuple(range(size)[bounds].start for size, bounds in zip(whole.volume.shape, roi, strict=True))
    assert experiment.plate == "laminography" or [len(block.ranges[0]) for block in blocks] == [3]
    with h5py.File(whole._path) as whole_file, h5py.File(part._path) as part_file:
        for axis, bounds in zip("zyx", roi, strict=True):
            name = f"entry/reconstruction/{axis}"
            np.testing.assert_array_equal(part_file[name], whole_file[name][bounds])
    part.report(tmp_path / "report.html", plots=False)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"roi": "1:2,3:4"}, "Z0:Z1"),
        ({"roi": "::2,:,:"}, "Z0:Z1"),
        ({"roi": (1, 2, 3)}, "Z0:Z1"),
        ({"roi": ":,5:5,:"}, "5:5 in y"),
        pytest.param({"roi": "12:20,:,:"}, "outside the volume", marks=pytest.mark.slow),
        ({"centre": np.nan}, "column index"),
        pytest.param({"centre": 40, "calibrate": "none"}, "from 0 to 39", marks=pytest.mark.slow),
        ({"filter": "hann"}, "--method fbp"),
        ({"filter": "box", "method": "fbp"}, "shepp-logan"),
    ],
)
def test_invalid_option_is_refused(misaligned, options, message):
    with pytest.raises(ctvp.InputError, match=message):
        ctvp.reconstruct(misaligned.scan, **options)


@pytest.mark.slow
def test_centre_gives_the_volume_of_that_geometry_and_the_filter_smooths_it(misaligned):
    scan = misaligned.scan
    geometry = ctvp.Geometry(scan.angles, scan.shape[1:], shift_u=2.25)
    expected = ctvp.reconstruct(scan, geometry=geometry, **FBP).volume
    result = ctvp.reconstruct(scan, centre=21.75, **FBP)
    assert result.centre == pytest.approx(21.75)
    np.testing.assert_allclose(result.volume, expected, atol=1e-3 * expected.max())
    smooth = ctvp.reconstruct(scan, centre=21.75, filter="hann", **FBP).volume
    assert np.diff(smooth).std() < 0.7 * np.diff(expected).std()
    assert ctvp.reconstruct(replace(scan, axis=np.pi), centre=21.75, **FBP).centre == pytest.approx(21.75)
    with pytest.raises(ctvp.InputError, match="--axis horizontal"):
        ctvp.reconstruct(replace(scan, axis=np.pi / 2), centre=21.75, **FBP)
