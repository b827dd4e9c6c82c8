"""One geometry for several channels, compared with the simulated ground truth."""

from dataclasses import replace

import numpy as np
import pytest
import tifffile

import ctvp
from ctvp.diagnostics.calibration import CalibrationNote
from ctvp.diagnostics.preprocessing import SignalNote
from ctvp.geometry.parameters import BACKGROUND, GAIN, PARAMETER_BLOCKS, SHIFT_U, SHIFT_V, get_indices
from ctvp.simulate import Experiment, simulate_scan, write_simulation
from ctvp.tomography.calibration import channel_terms
from ctvp.tomography.model.linearisation import Linearisation

PHOTON_COUNT = 200
EXPERIMENT = Experiment(
    emission=True, channels=3, photons=PHOTON_COUNT, views=40, rows=20, columns=48, centre=1, shift_jitter=1
)


@pytest.fixture(scope="module")
def simulation():
    return simulate_scan(EXPERIMENT, 1)


@pytest.fixture(scope="module")
def scan_path(simulation, tmp_path_factory):
    path = tmp_path_factory.mktemp("channels") / "scan.h5"
    write_simulation(simulation, path)
    return path


@pytest.fixture(scope="module")
def two_channel_result(scan_path):
    return ctvp.reconstruct(scan_path, channels=["Zn", "Fe"], output=scan_path.with_name("result.h5"))


def test_elimination_of_nuisance_parameters_matches_least_squares():
    rng = np.random.default_rng(0)
    nuisance_indices, shift_indices = get_indices([BACKGROUND, GAIN]), get_indices([SHIFT_U, SHIFT_V])
    jacobian, residual = rng.normal(size=(1, 3, 50, len(PARAMETER_BLOCKS))), rng.normal(size=(1, 3, 50))
    jacobian[..., shift_indices] += jacobian[..., nuisance_indices]
    gradient, hessian = np.einsum("vspk,vsp->vsk", jacobian, residual), np.einsum("vspk,vspl->vskl", jacobian, jacobian)
    linearisation = Linearisation(gradient, hessian, (residual**2).sum(axis=2), *np.ones((3, 1)))
    reduced = linearisation.eliminate([BACKGROUND, GAIN], channel_terms._DAMPING)

    nuisance_columns = jacobian[..., nuisance_indices].reshape(150, -1)
    targets = np.column_stack([jacobian[..., shift_indices].reshape(150, -1), residual.ravel()])
    projected = (targets - nuisance_columns @ np.linalg.lstsq(nuisance_columns, targets)[0]).reshape(3, 50, 3)
    expected = np.einsum("spk,spl->skl", projected, projected)
    np.testing.assert_allclose(reduced.gradient[0][:, shift_indices], expected[:, :2, 2], atol=0.05)
    shift_hessian = reduced.hessian[0][:, shift_indices][:, :, shift_indices]
    np.testing.assert_allclose(shift_hessian, expected[:, :2, :2], atol=0.05)
    np.testing.assert_allclose(reduced.squares[0], expected[:, 2, 2], atol=0.05)


@pytest.mark.slow
def test_channel_volumes_match_their_ground_truth_and_sum_to_the_volume(simulation, two_channel_result):
    result = two_channel_result
    assert list(result.channels) == ["Zn", "Fe"] and result.verdict.grade == "improved"
    assert any(map(SignalNote.COUNTS_FROM_CHANNELS.matches, result.notes))
    np.testing.assert_allclose(result.volume, sum(result.channels.values()), rtol=1e-6)
    expected = {
        name: PHOTON_COUNT * simulation.select_channel(name).compute_volume(result.volume.shape)
        for name in result.channels
    }
    for name, volume in result.channels.items():
        assert volume.sum() == pytest.approx(expected[name].sum(), rel=0.02)
        assert min(expected, key=lambda candidate: np.linalg.norm(volume - expected[candidate])) == name


@pytest.mark.slow
def test_noise_zero_and_self_absorbing_channels_do_not_degrade_the_geometry(simulation, two_channel_result):
    self_absorbing_experiment = replace(EXPERIMENT, self_absorption=2, photons=30 * PHOTON_COUNT)
    self_absorbing = simulate_scan(self_absorbing_experiment, 1).scan.channels["K"]
    noise = np.random.default_rng(0).poisson(50, self_absorbing.shape)
    channels = simulation.scan.channels | {"K": self_absorbing, "noise": noise, "zero": 0 * noise}
    result = ctvp.reconstruct(channels, simulation.scan.angles, method="fbp")
    assert simulation.residual(result.geometry) < 1.15 * simulation.residual(two_channel_result.geometry)
    (note,) = filter(CalibrationNote.EMPTY_CHANNELS.matches, result.notes)
    assert note.values == {"names": "noise, zero"}
    assert not result.channels["zero"].any()


@pytest.mark.slow
def test_all_nan_channel_is_named_in_the_error(simulation):
    channels = simulation.scan.channels | {"Au": np.full(simulation.scan.shape, np.nan)}
    with pytest.raises(ctvp.InputError, match=r"every value of Au is NaN.*--channels"):
        ctvp.reconstruct(channels, simulation.scan.angles)


@pytest.mark.slow
def test_channels_of_a_tilt_series_have_a_common_geometry_and_volume_shape():
    overrides = {"emission": True, "channels": 3, "photons": 1500, "rows": 64, "columns": 64, "shift_jitter": 1}
    simulation = simulate_scan(Experiment.of_plate("tilt-series", thickness=12, **overrides), 1)
    result = ctvp.reconstruct(simulation.scan, channels="Fe,Zn", method="fbp")
    assert simulation.residual(result.geometry) < 0.08 and result.verdict.grade == "improved"
    assert result.volume.shape[1] < 32 and result.channels["Zn"].shape == result.volume.shape


@pytest.mark.slow
def test_run_interrupted_in_the_second_channel_resumes_to_the_same_volume(scan_path, two_channel_result, tmp_path):
    def raise_in_second_channel(stage, fraction):
        if stage == "reconstructing Fe":
            raise KeyboardInterrupt

    stages, options = [], {"channels": "Zn,Fe", "output": tmp_path / "result.h5"}
    options |= {"geometry": two_channel_result, "calibrate": "none"}
    with pytest.raises(KeyboardInterrupt):
        ctvp.reconstruct(scan_path, progress=raise_in_second_channel, **options)
    with pytest.raises(ctvp.InputError, match="--channels changed from Zn,Fe to Fe"):
        ctvp.reconstruct(scan_path, resume=True, **options | {"channels": "Fe"})
    resumed = ctvp.reconstruct(scan_path, resume=True, progress=lambda stage, _: stages.append(stage), **options)
    assert set(stages) == {"reading", "reconstructing Fe"}
    np.testing.assert_allclose(resumed.volume, two_channel_result.volume, atol=1e-3 * resumed.volume.max())


@pytest.mark.slow
def test_calibrated_poses_reproduce_a_channel_volume(scan_path, two_channel_result, tmp_path):
    repeated = ctvp.reconstruct(scan_path, channels="Fe", geometry=two_channel_result, calibrate="none")
    repeated.save(tmp_path / "repeated.h5")
    volume = ctvp.Result.load(tmp_path / "repeated.h5").channels["Fe"]
    np.testing.assert_allclose(volume, two_channel_result.channels["Fe"], atol=1e-3 * volume.max())


@pytest.mark.slow
def test_exports_and_report_include_every_channel(simulation, two_channel_result, tmp_path):
    two_channel_result.export(volume=tmp_path / "volume.tif", aligned=tmp_path / "aligned.tif")
    two_channel_result.report(tmp_path / "report.html", plots=False)
    for name, volume in two_channel_result.channels.items():
        np.testing.assert_array_equal(tifffile.imread(tmp_path / f"volume_{name}.tif"), volume)
        aligned = tifffile.imread(tmp_path / f"aligned_{name}.tif")
        assert aligned.sum() == pytest.approx(simulation.scan.channels[name].sum(), rel=0.02)
        assert f"<h3>{name}</h3>" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("channels", "message"),
    [
        ({}, "no channels"),
        ({"a/b": np.ones((2, 3, 4))}, "cannot name"),
        ({"a": np.ones((2, 3, 4)), "b": np.ones((2, 3, 5))}, "one shape"),
    ],
)
def test_invalid_channels_are_rejected(channels, message):
    with pytest.raises(ctvp.InputError, match=message):
        ctvp.Scan(channels, [0, 1])
