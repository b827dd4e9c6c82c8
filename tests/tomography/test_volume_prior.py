"""The selection of the volume's prior, its storage, and the validation of the finished volume."""

import base64
import io
import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.image import imread
from scipy.ndimage import binary_erosion, gaussian_filter

import ctvp
from ctvp.simulate import Experiment, simulate_scan
from ctvp.tomography.reconstruction import VolumePlan
from ctvp.tomography.supports.planar import PlanarSupport
from ctvp.tomography.volume.selection import _fit_gains
from ctvp.tomography.volume.validation import compute_omitted_fraction
from ctvp.tomography.volume_prior import PointwiseTerm
from ctvp.varpro.variation import BalancedTotalVariation

pytestmark = pytest.mark.slow


def reconstruct_with_true_geometry(simulation, **options):
    return ctvp.reconstruct(simulation.scan, geometry=simulation.geometry, calibrate="none", **options)


def simulate_faint_section(**overrides):
    fields = {"rows": 48, "columns": 64, "thickness": 16, "photons": 100} | overrides
    return simulate_scan(Experiment.of_plate("tilt-series", **fields), 0)


@pytest.mark.parametrize(
    ("phantom", "photons"), [("faint-texture", 2000), ("blobs", 500), ("immersed", 1e4), ("pillar", 1e4)]
)
def test_default_volume_is_as_accurate_as_tv_and_as_the_best_filtered_fbp(simulate, distance, phantom, photons):
    simulation = simulate(phantom=phantom, photons=photons, rows=10, half_height=12)
    expected = simulation.compute_volume()[2:-2]
    default, tv, fbp = (
        reconstruct_with_true_geometry(simulation, method=method, positivity=positivity).volume
        for method, positivity in (("auto", "auto"), ("tv", "off" if phantom == "immersed" else "on"), ("fbp", "auto"))
    )
    error = distance(default[2:-2], expected)
    assert error < min(distance(gaussian_filter(fbp, width)[2:-2], expected) for width in (0, 0.5, 0.7, 1, 1.4, 2))
    assert error < 1.01 * distance(tv[2:-2], expected)


def test_smooth_sample_gets_a_stronger_prior_than_a_grainy_one(simulate):
    smooth, grainy = (
        reconstruct_with_true_geometry(simulate(phantom=phantom, photons=1000, rows=10, half_height=12)).prior
        for phantom in ("blobs", "pillar")
    )
    assert smooth.tv_weight > grainy.tv_weight == 1


def test_faint_texture_of_a_flat_sample_is_kept():
    simulation = simulate_faint_section()
    volumes = [
        reconstruct_with_true_geometry(simulation, method=method, thickness=16).volume for method in ("auto", "fbp")
    ]
    default, fbp, expected = (
        (volume - gaussian_filter(volume, 4))[8:-8, 4:-4, 8:-8].ravel()
        for volume in (volumes[0], gaussian_filter(volumes[1], 1), simulation.compute_volume(volumes[0].shape))
    )
    assert np.corrcoef(default, expected)[0, 1] > np.corrcoef(fbp, expected)[0, 1]


def test_negative_inclusion_outside_the_cross_validated_rows_is_kept(simulate, tmp_path):
    (phantom := tmp_path / "bubble.toml").write_text("""ellipsoids = [
        { axes = [1.0, 0.8, inf], density = 0.5 },
        { centre = [0.3, 0.1, -0.5], axes = [0.3, 0.3, 0.6], density = 2.0 },
        { centre = [-0.3, 0.1, 1.1], axes = [0.25, 0.25, 0.25], density = -1.5 },
    ]""")
    simulation = simulate(phantom=phantom, rows=64, columns=48, views=160, half_height=20)
    result, expected = reconstruct_with_true_geometry(simulation), simulation.compute_volume()
    inclusion = binary_erosion(expected < 0)
    assert result.prior.pointwise_term is PointwiseTerm.SOFT_POSITIVITY
    assert result.volume[inclusion].mean() == pytest.approx(expected[inclusion].mean(), rel=0.1)


def test_negative_contrast_does_not_bias_the_poses(simulate):
    simulation = simulate(phantom="immersed", rows=1, views=110, shift_jitter=1.5, seed=11)
    result = ctvp.reconstruct(simulation.scan)
    assert simulation.compute_volume().min() < 0
    assert simulation.residual(result.geometry) < 0.1
    assert result.prior.pointwise_term is PointwiseTerm.NONE


def test_coaxial_layers_behind_stripes_select_a_weaker_prior(simulate):
    simulation = simulate(phantom="capillary", views=51, rows=32, columns=74, span=2 * np.pi, photons=800, stripes=0.02)
    assert reconstruct_with_true_geometry(simulation).prior.tv_weight < 1


@pytest.mark.parametrize("in_file", [False, True])
def test_volume_that_omits_structure_is_doubtful(simulate, tmp_path, in_file):
    simulation = simulate(phantom="immersed", rows=8, half_height=12, shift_jitter=1)
    output = tmp_path / "result.h5" if in_file else None
    with pytest.warns(ctvp.CtvpWarning, match="omits real structure"):
        result = ctvp.reconstruct(simulation.scan, calibrate="shift_u,shift_v", positivity="on", output=output)
    assert [warning.code for warning in result.warnings] == ["structure_omitted"]
    assert result.verdict.grade == "doubtful"
    assert result.volume.min() == 0 < result.volume.max()


@pytest.mark.parametrize(("omitted", "is_reported"), [(0.03, False), (0.3, True)])
def test_structure_far_below_the_noise_is_not_reported_as_omitted(omitted, is_reported):
    """The first case has the band powers of a measured cryo series, in units of its residual's."""
    band_powers = np.array([omitted, 1e-6, 0.03, 1])[:, None] * np.ones(4)
    assert (compute_omitted_fraction([band_powers])[0] > 0.15) == is_reported


def test_saved_prior_is_reused_only_for_the_same_frames_and_grid(simulate, tmp_path, monkeypatch):
    simulation = simulate(phantom="faint-texture", rows=8, photons=2000, shift_jitter=1)
    scan = simulation.scan
    first = reconstruct_with_true_geometry(simulation, output=tmp_path / "first.h5")
    assert first.prior.gaussian_gains and "Gaussian component" in repr(first)

    selections, select_prior = [], VolumePlan.select_prior
    monkeypatch.setattr(VolumePlan, "select_prior", lambda plan: selections.append(plan) or select_prior(plan))
    again = ctvp.reconstruct(scan, geometry=tmp_path / "first.h5", calibrate="none")
    assert again.prior == first.prior and not selections
    np.testing.assert_allclose(again.volume, first.volume, atol=1e-4 * first.volume.max())

    other_scan = simulate(phantom="faint-texture", rows=8, photons=500, shift_jitter=1).scan
    ctvp.reconstruct(other_scan, geometry=first, calibrate="none")
    ctvp.reconstruct(scan, geometry=first, calibrate="none", bin=2)
    assert len(selections) == 2


@pytest.mark.parametrize("is_flat", [False, True])
def test_report_shows_the_same_section_by_both_methods(simulate, tmp_path, is_flat):
    simulation = simulate_faint_section(photons=1e4, slope=0.1) if is_flat else simulate(phantom="pillar", rows=24)
    reconstruct_with_true_geometry(simulation).report(tmp_path / "report.html", plots=False)
    section = re.search(r'<section id="fbp">.*?</section>', (tmp_path / "report.html").read_text("utf-8"), re.DOTALL)[0]
    volume, fbp = (
        imread(io.BytesIO(base64.b64decode(data)))[..., 0] for data in re.findall(r'base64,([^"]*)', section)
    )
    assert 0.9 < np.corrcoef(volume.ravel(), fbp.ravel())[0, 1] < 1


@settings(max_examples=20)
@given(seed=st.integers(0, 10**6))
def test_gains_are_the_non_negative_least_squares_solution(seed):
    from scipy.optimize import nnls

    rng = np.random.default_rng(seed)
    predicted, filters = rng.normal(size=(4, 30)), rng.random((3, 30))
    actual = predicted * (rng.normal(size=3) @ filters) + rng.normal(size=(4, 30))
    expected, _ = nnls((filters[:, None] * predicted).reshape(3, -1).T, actual.ravel())
    np.testing.assert_allclose(_fit_gains(actual, predicted, filters, 0), expected, atol=1e-8)
    assert not _fit_gains(rng.normal(size=(4, 30)), predicted, filters, 5).any()


@settings(max_examples=20)
@given(seed=st.integers(0, 10**6))
def test_prox_with_unequal_l1_weights_minimises_its_objective(seed):
    rng = np.random.default_rng(seed)
    image, regulariser = rng.normal(size=(3, 4, 5)), BalancedTotalVariation(0.2, None, 0, tuple(rng.random(2)))
    solution = regulariser.prox(image, 1)
    trials = [solution, *(solution + 0.01 * rng.normal(size=image.shape) * (solution != 0) for _ in range(5))]
    assert np.argmin([np.sum((trial - image) ** 2) / 2 + regulariser(trial) for trial in trials]) == 0


def test_matter_beyond_the_fitted_surfaces_is_visible(monkeypatch):
    simulation = simulate_faint_section(photons=1e4, slope=0.25)
    too_thin = replace(simulation.planar_support, thickness=6)
    monkeypatch.setattr(PlanarSupport, "refine", lambda self, *_: replace(self, plane=too_thin))
    with warnings.catch_warnings(action="ignore", category=ctvp.CtvpWarning):
        volume = reconstruct_with_true_geometry(simulation).volume
    expected = simulation.compute_volume(volume.shape)
    surface = replace(too_thin, height=too_thin.height + 6)
    layers = [surface.extract_mid_plane(values, 1)[8:-8, 24:-24] for values in (volume, expected)]
    assert np.corrcoef(*((layer - gaussian_filter(layer, 4)).ravel() for layer in layers))[0, 1] > 0.5


def test_negative_values_do_not_move_the_axis_of_a_truncated_scan_to_the_edge(simulate):
    simulation = simulate(
        phantom="pillar", rows=1, columns=96, radius=57, span=2 * np.pi, centre=8, hardening=0.3, seed=2
    )
    assert simulation.residual(ctvp.reconstruct(simulation.scan, method="fbp").geometry) < 0.1
