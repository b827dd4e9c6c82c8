import h5py
import numpy as np
import pytest
from click.testing import CliRunner

import ctvp
from ctvp.cli import command

FRAMES, ANGLES = np.random.default_rng(0).random((8, 12, 16)), np.linspace(0, 3, 8)


@pytest.mark.parametrize(("text", "thickness"), [("full", "full"), ("12", 12)])
@pytest.mark.slow
def test_options_are_saved_and_default_when_absent_from_the_file(tmp_path, text, thickness):
    np.save(scan := tmp_path / "scan.npy", FRAMES)
    options = f"--angles 0:170 --calibrate none --method fbp --pitch -20 --thickness {text} -q".split()
    assert not CliRunner().invoke(command, ["reconstruct", str(scan), "-o", f"{tmp_path}/r.h5", *options]).exit_code
    result = ctvp.Result.load(tmp_path / "r.h5")
    assert (result.settings.pitch, result.settings.thickness) == (pytest.approx(-np.pi / 9), thickness)
    np.testing.assert_allclose(result.geometry.pitch, -np.pi / 9)
    result.save(path := tmp_path / "without_options.h5")
    with h5py.File(path, "r+") as file:
        settings = file["entry/process/settings"]
        assert settings["pitch"][()] == -20
        del settings["pitch"], settings["thickness"]
    loaded_settings = ctvp.Result.load(path).settings
    assert (loaded_settings.pitch, loaded_settings.thickness) == (0, "auto")


@pytest.mark.parametrize(
    ("option", "value", "remedy"),
    [
        ("pitch", 30, "deg2rad"),
        ("pitch", np.nan, "within 75"),
        ("pitch", "steep", "within 75"),
        ("thickness", 0, "pixels"),
        ("thickness", "thin", "auto, full"),
    ],
)
def test_invalid_values_raise_input_error_with_a_remedy(option, value, remedy):
    with pytest.raises(ctvp.InputError, match=remedy):
        ctvp.reconstruct(FRAMES, ANGLES, **{option: value})
