"""Air, stripes and backgrounds are tested before they are assumed. The scans are closed-form projections of discs."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

import ctvp
from ctvp.api.result import get_record
from ctvp.tomography.preprocessing.exterior import PADDED_RADIUS, estimate_exterior, estimate_overhang
from ctvp.tomography.preprocessing.scan_statistics import estimate_scan_statistics
from ctvp.tomography.preprocessing.stripes import estimate_stripe_level
from ctvp.tomography.volume.mirror_residual import measure_odd_pattern

PHOTON_COUNT = 20_000
pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def list_angles(view_count, span=np.pi):
    return np.arange(view_count) * span / view_count


def project_discs(discs, angles, column_count, axis_offset=0.0):
    """Return the line integrals (views, 1, columns) of `discs`, each a complex centre, a radius and a density."""
    u = (np.arange(4 * column_count) + 0.5) / 4 - column_count / 2 - axis_offset
    chords = (
        2 * density * np.sqrt(np.maximum(radius**2 - (u - np.real(centre * np.exp(-1j * angles))[:, None]) ** 2, 0))
        for centre, radius, density in discs
    )
    return sum(chords).reshape(len(angles), 1, column_count, 4).mean(axis=3)


def scatter_discs(count, min_distance, max_distance, radius, density, seed=0):
    rng = np.random.default_rng(seed)
    distances = np.sqrt(rng.uniform(min_distance**2, max_distance**2, count))
    return [(centre, radius, density) for centre in distances * np.exp(2j * np.pi * rng.random(count))]


def simulate_counts(integrals, angles, flat_exposure=1.0, photon_count=PHOTON_COUNT):
    rng = np.random.default_rng(0)
    flats = rng.poisson(photon_count * flat_exposure, (20, *integrals.shape[1:]))
    return ctvp.Scan(rng.poisson(photon_count * np.exp(-integrals)), angles, flats, 0 * flats[:1])


def reconstruct_slice(scan, axis_offset=0.0, **options):
    geometry = ctvp.Geometry(scan.angles, scan.shape[1:], shift_u=axis_offset)
    return ctvp.reconstruct(scan, geometry=geometry, calibrate="none", threads=1, **options).volume[0]


def compute_radii(image):
    return np.hypot(*(np.indices(image.shape) - (len(image) - 1) / 2))


def list_codes(statistics):
    return [diagnostic.code for diagnostic in statistics.diagnostics]


def project_wide_matrix(angles, pore_count):
    return project_discs([(0, 170, 0.004), (0, 30, 0.006), *scatter_discs(pore_count, 36, 160, 3, -0.004)], angles, 128)


@pytest.mark.parametrize(("view_count", "pore_count"), [(240, 240), (40, 240), (120, 0)])
def test_matrix_at_the_edges_is_not_subtracted_as_air(view_count, pore_count):
    angles = list_angles(view_count)
    statistics = estimate_scan_statistics(simulate_counts(project_wide_matrix(angles, pore_count), angles), None)
    assert (statistics.has_air, statistics.air_level, statistics.truncated_edges) == (False, 0, (True, True))
    assert "zero_from_flats" in list_codes(statistics) and not statistics.warnings


def test_sparse_pores_that_leave_the_edges_quiet_in_some_views_are_not_air():
    angles = list_angles(240)
    for seed in range(8):
        pores = scatter_discs(200, 66, 160, 3, -0.004, seed)
        scan = simulate_counts(project_discs([(0, 170, 0.004), (0, 30, 0.006), *pores], angles, 128), angles)
        assert not estimate_scan_statistics(scan, None).has_air, seed


@pytest.mark.slow
def test_matter_outside_the_grid_is_not_taken_for_a_deformation():
    angles = list_angles(240)
    result = ctvp.reconstruct(simulate_counts(project_wide_matrix(angles, 240), angles), method="fbp")
    assert result.geometry.deformation is None and result.verdict.grade != "doubtful"


def test_zero_is_unknown_without_air_and_flats():
    angles = list_angles(240)
    scan = ctvp.Scan(simulate_counts(project_wide_matrix(angles, 240), angles).projections, angles)
    statistics = estimate_scan_statistics(scan, "transmission")
    assert "zero_unknown" in list_codes(statistics)


@pytest.mark.parametrize(("radius", "warning_codes"), [(40, []), (170, ["flat_exposure_unknown"])])
def test_dim_flats_give_a_warning_only_without_air(radius, warning_codes):
    angles = list_angles(120)
    integrals = project_discs([(0, radius, 0.004), *scatter_discs(radius, 0, radius - 4, 3, -0.004)], angles, 128)
    statistics = estimate_scan_statistics(simulate_counts(integrals, angles, flat_exposure=0.15), None)
    assert [warning.code for warning in statistics.warnings] == warning_codes


@pytest.mark.parametrize("row_count", [1, 8])
def test_correlated_noise_is_not_matter(simulate, row_count):
    scan = simulate(rows=row_count, columns=96, photons=100, scintillator=1.2).scan
    assert estimate_scan_statistics(scan, None, roll=0.0).truncated_edges == (False, False)


def test_fluctuating_beam_is_not_matter():
    angles = list_angles(60)
    slopes = 0.03 * (1 + np.sin(5 * angles))[:, None, None]
    integrals = project_discs([(0, 24, 0.015), (9, 4, 0.02)], angles, 96) + slopes * np.linspace(-1, 1, 96)
    assert estimate_scan_statistics(simulate_counts(integrals, angles), None).truncated_edges == (False, False)


@pytest.mark.parametrize(
    ("density", "photon_count", "is_opaque"), [(1.5, 1e4, True), (0.4, 1e4, False), (0.1, 30, False)]
)
def test_opaque_rays_give_a_warning(density, photon_count, is_opaque):
    angles = list_angles(40)
    integrals = project_discs([(0, 24, 0.02), (9, 4, density)], angles, 64) * np.ones((4, 1))
    statistics = estimate_scan_statistics(simulate_counts(integrals, angles, photon_count=photon_count), None)
    assert ("opaque_rays" in list_codes(statistics)) == is_opaque


@pytest.mark.parametrize("radius", [1.2, 2.0, 2.8])
def test_exterior_of_a_uniform_cylinder_is_exact(radius):
    u = np.linspace(-1, 1, 101)
    whole, inner = (2 * np.sqrt(r**2 - u**2) for r in (radius, min(radius, PADDED_RADIUS)))
    np.testing.assert_allclose(estimate_exterior(whole[None], u)[0], whole - inner, atol=1e-9)


@pytest.mark.slow
def test_local_tomography_has_the_right_grey_values_and_no_warning():
    angles = list_angles(240)
    result = ctvp.reconstruct(simulate_counts(project_wide_matrix(angles, 240), angles), threads=1)
    radii = compute_radii(image := result.volume[0])
    core, matrix = np.median(image[radii < 25]), np.median(image[(radii > 36) & (radii < 60)])
    assert not result.warnings
    assert matrix == pytest.approx(0.004, rel=0.2) and core - matrix == pytest.approx(0.006, rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 3])  # the rim can spread over the padding; the edges can pass for air
def test_noisy_local_tomography_keeps_its_mean_density(simulate, seed):
    simulation = simulate(seed, phantom="pillar", views=70, rows=1, radius=42, photons=800)
    image, expected = reconstruct_slice(simulation.scan, method="tv"), simulation.compute_volume()[0]
    is_inside = compute_radii(image) < 29
    assert image[is_inside].mean() == pytest.approx(expected[is_inside].mean(), rel=0.07)


def test_coaxial_layers_do_not_count_as_stripes():
    angles, rng = list_angles(32), np.random.default_rng(0)
    layers = [(0, radius, 0.015 * (-1) ** index) for index, radius in enumerate(np.linspace(44, 4, 18))]
    integrals = project_discs(layers, angles, 96, axis_offset=0.3) + rng.normal(0, 0.01, (32, 8, 96))
    static_level = np.median(np.abs(np.diff(integrals.mean(axis=0), 2))) / 6**0.5 / 0.6745
    assert estimate_stripe_level(integrals.astype(np.float32)) < static_level / 3


@pytest.mark.parametrize("axis_offset", [0, 2.3])
def test_capillary_and_wire_on_the_axis_keep_their_density(axis_offset):
    angles = list_angles(90)
    discs = [(0, 32, 0.04), (0, 30, -0.04), (0, 1, 0.1), (0, 22, 0.02), *scatter_discs(8, 6, 18, 2, 0.02)]
    scan = simulate_counts(project_discs(discs, angles, 96, axis_offset), angles)
    radii = compute_radii(image := reconstruct_slice(scan, axis_offset, method="tv"))
    assert image[np.abs(radii - 31) < 0.5].mean() == pytest.approx(0.04, rel=0.12)
    assert (image[radii < 3] - 0.02).sum() == pytest.approx(0.1 * np.pi, rel=0.25)


GRAINY_DISCS = [(0, 54, 0.008), *scatter_discs(14, 8, 46, 5, 0.01)]
BLEMISHES = sum(
    amplitude * np.exp(-0.5 * ((np.arange(128) - column) / width) ** 2)
    for column, width, amplitude in [(28, 3, 0.04), (47, 5, -0.03), (88, 2.5, -0.04), (106, 4, 0.03)]
)


@pytest.mark.parametrize("span", [np.pi, 2 * np.pi])
def test_odd_pattern_is_that_of_the_stripes(span):
    angles = list_angles(360, span)
    views = (project_discs(GRAINY_DISCS, angles, 128) + BLEMISHES).astype(np.float32)
    sines = np.sin(np.outer(np.arange(1, 21), np.arange(64) + 0.5) * np.pi / 64) * np.sqrt(2 / 64)
    expected = sines @ (BLEMISHES[64:] - BLEMISHES[63::-1]) / 2
    np.testing.assert_allclose(measure_odd_pattern(views, angles).modes[0, :20], expected, atol=0.003)


@pytest.mark.parametrize(("span", "axis_offset", "row_count"), [(np.pi, 0, 1), (np.pi, -3.4, 5), (2 * np.pi, 1.5, 2)])
def test_broad_rings_are_removed_unless_stripes_are_off(span, axis_offset, row_count):
    angles = list_angles(240, span)
    integrals = project_discs(GRAINY_DISCS, angles, 128, axis_offset) * np.ones((row_count, 1))
    clean = reconstruct_slice(simulate_counts(integrals, angles), axis_offset, method="fbp", stripes="off")
    corrected, uncorrected = (
        reconstruct_slice(simulate_counts(integrals + BLEMISHES, angles), axis_offset, method="fbp", stripes=stripes)
        - clean
        for stripes in ("auto", "off")
    )
    errors = [
        np.std(ndimage.gaussian_filter(error, 1.5)[compute_radii(clean) < 54]) for error in (corrected, uncorrected)
    ]
    assert errors[0] < 0.55 * errors[1]


@pytest.mark.parametrize("assumed_offset", [0, 3])
def test_faint_coaxial_layers_and_a_wrong_axis_are_not_removed_as_rings(assumed_offset):
    angles = list_angles(240)
    scan = simulate_counts(project_discs([*GRAINY_DISCS, (0, 35, 0.001), (0, 25, -0.001)], angles, 128), angles)
    images = [reconstruct_slice(scan, assumed_offset, method="fbp", stripes=stripes) for stripes in ("auto", "off")]
    assert np.abs(np.subtract(*images)).max() < 1e-4


def test_isolated_stripe_stays_with_stripes_off():
    angles = list_angles(40)
    integrals = project_discs(GRAINY_DISCS, angles, 128)
    clean = simulate_counts(integrals, angles)
    scans = clean, replace(clean, projections=clean.projections * (1 - 0.2 * np.isin(np.arange(128), [40, 41])))
    corrected, uncorrected = (
        np.subtract(*(reconstruct_slice(scan, method="fbp", stripes=stripes) for scan in scans)).std()
        for stripes in ("auto", "off")
    )
    assert corrected < uncorrected / 3


def test_air_level_stays_with_background_off():
    angles = list_angles(40)
    scan = simulate_counts(project_discs(GRAINY_DISCS, angles, 128), angles, flat_exposure=np.exp(0.3))
    subtracted, kept = (
        ctvp.reconstruct(scan, calibrate="none", method="fbp", background=background) for background in ("auto", "off")
    )
    assert get_record(subtracted).calibration.background == pytest.approx(0.3, abs=0.005)
    assert not get_record(kept).calibration.background.any() and not any("subtracted" in note for note in kept.notes)


@pytest.mark.slow
def test_uneven_background_is_subtracted_stored_and_can_be_turned_off(simulate, tmp_path):
    steady = simulate(views=40, rows=12, columns=48, half_height=4, radius=16).scan
    u, v, time = np.linspace(-1, 1, 48), np.linspace(-1, 1, 12)[:, None], np.linspace(0, 1, 40)[:, None, None]
    dark = np.mean(steady.darks)
    scan = replace(steady, projections=(steady.projections - dark) * (1 + 0.08 * time * (u + u**2 / 2 + v)) + dark)
    result = ctvp.reconstruct(scan, method="fbp", threads=1, output=tmp_path / "result.h5")
    options = {"geometry": tmp_path / "result.h5", "calibrate": "none", "method": "fbp", "threads": 1}
    np.testing.assert_allclose(ctvp.reconstruct(scan, **options).volume, result.volume, atol=1e-6)
    expected, uncorrected = (ctvp.reconstruct(s, background="off", **options).volume for s in (steady, scan))
    assert np.linalg.norm(result.volume - expected) < 0.5 * np.linalg.norm(uncorrected - expected)
    calibration = get_record(ctvp.reconstruct(scan, method="fbp", background="off", threads=1)).calibration
    assert not (calibration.background.any() or calibration.has_uneven_background)


@pytest.mark.parametrize("radius", [1.05, 1.3, 2.0])
def test_overhang_of_a_uniform_cylinder_is_its_radius_beyond_the_edge(radius):
    profile = 0.3 * np.sqrt(radius**2 - np.linspace(-1, 1, 64) ** 2)
    assert estimate_overhang(profile) == pytest.approx((radius - 1) / 2)
