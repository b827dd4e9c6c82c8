"""The bundled phantoms, and the parsing of phantom files."""

import re
from pathlib import Path

import numpy as np
import pytest
from skimage.data import shepp_logan_phantom

from ctvp.errors import InputError
from ctvp.simulate import Experiment, list_phantom_names, simulate_scan

SPHERE = "ellipsoids = [{ axes = [1, 1, 1], density = 1 }]\n"


def simulate_phantom(phantom, seed=0, **changes):
    return simulate_scan(Experiment(**{"phantom": phantom, "views": 2, "rows": 24, "columns": 36} | changes), seed)


@pytest.mark.parametrize("name", list_phantom_names())
def test_phantom_has_its_documented_sign_and_projections_conserve_mass(name):
    simulation = simulate_phantom(name)
    volume = simulation.compute_volume()
    assert (volume.min() > -1e-6 * volume.max()) == (name != "immersed")
    np.testing.assert_allclose(simulation.compute_line_integrals().sum(axis=(1, 2)), volume.sum(), rtol=2e-3)


def test_disc_has_requested_attenuation():
    simulation = simulate_phantom("disc", radius=10, attenuation=2)
    np.testing.assert_allclose(simulation.compute_volume()[:, 15:21, 15:21], 0.1, rtol=1e-6)
    assert simulation.compute_line_integrals().max() == pytest.approx(2, rel=0.01)


def test_shepp_logan_central_slice_matches_scikit_image():
    central_slice = simulate_phantom("shepp-logan", rows=1, columns=400, radius=200).compute_volume()[0] * 400 / 3
    assert np.mean(np.abs(central_slice - shepp_logan_phantom()) > 0.05) < 0.03
    assert np.mean(np.abs(central_slice[:, ::-1] - shepp_logan_phantom()) > 0.05) > 0.04


def test_grains_depend_on_seed():
    assert not np.allclose(
        simulate_phantom("grains", 1).compute_volume(), simulate_phantom("grains", 2).compute_volume()
    )


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_documented_example_is_parsed(tmp_path, encoding):
    readme = (Path(__file__).parents[2] / "phantoms/README.md").read_text()
    (tmp_path / "custom.txt").write_text(re.search(r"```toml\n(.*?)```", readme, re.S)[1], encoding, newline="\r\n")
    assert len(simulate_phantom(tmp_path / "custom.txt").sample.densities) == 23


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "defines no shapes"),
        ("0.1 0.2 0.3", "invalid TOML.*line 1"),
        (SPHERE.replace("ellipsoids", "ellipses"), "unknown key 'ellipses'"),
        (SPHERE.replace(", density = 1", ""), "ellipsoid 1 lacks the key 'density'"),
        (SPHERE.replace("1, 1, 1", "1, 1"), "a list of 3 numbers"),
        (SPHERE.replace("1, 1, 1", "1, 0, 1"), "must be positive"),
        (SPHERE.replace("= 1 ", "= nan "), "a finite number"),
        ("ellipsoids = [3]", "must be a table"),
        ("[ellipsoids]", "must be a list"),
        (SPHERE + "grains = { count = 1.5, axes = [0.1, 0.2], densities = [1] }", "non-negative integer"),
        (SPHERE + "grains = { count = 1, axes = [0.2, 0.1], densities = [1] }", "minimum, maximum"),
        (SPHERE + "grains = { count = 1, axes = [0.1, 0.2], densities = [] }", "a list of numbers"),
        (SPHERE.replace("ellipsoids", "blobs") + "[grains]", "need an ellipsoid"),
    ],
)
def test_invalid_file_raises_input_error(tmp_path, text, message):
    (tmp_path / "custom.toml").write_text(text)
    with pytest.raises(InputError, match=f"custom.toml: .*{message}"):
        simulate_phantom(tmp_path / "custom.toml")


def test_unknown_name_error_lists_bundled_phantoms():
    with pytest.raises(InputError, match="shepp-logan"):
        simulate_phantom("shep")
