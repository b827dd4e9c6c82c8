"""Misordered frames, many masked pixels and a wrong geometry give a warning, also without calibration."""

import warnings
from dataclasses import replace
from functools import cache

import numpy as np
import pytest

import ctvp
from ctvp.simulate import Experiment, simulate_scan
from ctvp.tomography.preprocessing.initial_geometry.view_order import are_views_misordered
from ctvp.tomography.preprocessing.raw_values import infer_corrections

VIEW_COUNT = 41
TILT_RANGE = {"first_angle": -1.05, "span": 2.1}
EXPERIMENTS = {
    "particle": Experiment(views=VIEW_COUNT, rows=32, columns=56, centre=2, shift_jitter=1.5, **TILT_RANGE),
    "lamella": Experiment.of_plate("tilt-series", rows=64, columns=64, shift_jitter=2),
}


@cache
def simulate(name):
    return simulate_scan(EXPERIMENTS[name], seed=1)


def list_acquisition_order(group_size, first_group_size=None):
    """Return the ranks by angle of views taken outward from the middle, in groups on alternate sides."""
    steps = np.arange(VIEW_COUNT - 1) + group_size - (first_group_size or group_size)
    is_positive = steps // group_size % 2 == 0
    offsets = np.where(is_positive, is_positive.cumsum(), -(~is_positive).cumsum())
    return np.r_[0, offsets].argsort().argsort()


ORDERS = {
    "alternating": list_acquisition_order(1),
    "dose-symmetric": list_acquisition_order(2, first_group_size=1),
    "groups of four": list_acquisition_order(4),
    "bidirectional": list_acquisition_order(VIEW_COUNT // 2),
}


def list_warning_codes(scan, **options):
    with warnings.catch_warnings(action="ignore", category=ctvp.CtvpWarning):
        result = ctvp.reconstruct(scan, calibrate="none", method="fbp", threads=1, **options)
    return [warning.code for warning in result.warnings]


def is_misordered(scan, **changes):
    return are_views_misordered(infer_corrections(replace(scan, **changes), None)[0])


@pytest.mark.parametrize("name", EXPERIMENTS)
@pytest.mark.parametrize("order", ORDERS.values(), ids=ORDERS)
def test_acquisition_order_is_misordered_only_with_sorted_angles(name, order):
    scan = simulate(name).scan
    assert is_misordered(scan, projections=scan.projections[order])
    assert not is_misordered(scan, projections=scan.projections[order], angles=scan.angles[order])


def test_sorted_stack_with_dose_symmetric_angles_is_misordered():
    scan = simulate("lamella").scan
    assert is_misordered(scan, angles=scan.angles[ORDERS["alternating"]])


@pytest.mark.slow
@pytest.mark.parametrize(
    "experiment",
    [
        Experiment(views=60, rows=24, columns=48, shift_jitter=1, ruined=0.2),
        Experiment(views=48, rows=24, columns=48, radius=40, half_height=24, shift_jitter=3, stripes=0.1),
        Experiment(phantom="disc", views=30, rows=36, columns=48, shift_jitter=1, photons=np.inf),
        Experiment(phantom="pillar", views=60, rows=24, columns=48, span=2 * np.pi, photons=20),
        Experiment.of_plate("tilt-series", rows=48, columns=48, thickness=2, dose_symmetric=True, dark_views=3),
        Experiment.of_plate("laminography", views=41, rows=48, columns=48, shift_jitter=2),
    ],
    ids=["outliers", "local tomography", "round sample", "low dose", "thin film", "coarse laminography"],
)
def test_difficult_scan_in_order_is_not_misordered(experiment):
    assert not is_misordered(simulate_scan(experiment, seed=2).scan)


def test_two_adjacent_misplaced_frames_are_not_a_misordered_stack():
    scan, order = simulate("particle").scan, np.arange(VIEW_COUNT)
    order[30:32] = 8, 9
    assert not is_misordered(scan, projections=scan.projections[order])


def test_drift_between_the_ends_of_a_full_rotation_is_not_a_misordered_stack():
    scan = simulate_scan(Experiment(views=60, rows=48, columns=48, span=2 * np.pi, first_angle=1.2), seed=2).scan
    rows = np.linspace(8, 22, 60).round().astype(int)[:, None] + np.arange(18)
    band = np.take_along_axis(scan.projections, rows[:, :, None], axis=1)
    assert not is_misordered(scan, projections=band, flats=scan.flats[:, :18], darks=scan.darks[:, :18])


@pytest.mark.slow
def test_misordered_stack_gives_a_warning_without_calibration():
    scan = simulate("particle").scan
    assert list_warning_codes(replace(scan, projections=scan.projections[ORDERS["alternating"]])) == ["views_shuffled"]


@pytest.mark.parametrize(("fraction", "expected"), [(0.1, []), (0.25, ["many_pixels_masked"])])
@pytest.mark.parametrize("is_static", [True, False])
def test_quarter_of_pixels_masked_gives_a_warning(fraction, expected, is_static):
    scan = simulate("particle").scan
    is_masked = np.random.default_rng(0).random(scan.shape[is_static:]) < fraction
    diagnostics = infer_corrections(replace(scan, projections=np.where(is_masked, np.nan, scan.projections)), None)[1]
    assert [item.code for item in diagnostics if item.severity == "warning"] == expected


GEOMETRY_ERRORS = {
    "another binning": lambda true: true.replace(shift_u=2 * true.shift_u, shift_v=2 * true.shift_v),
    "another axis": lambda true: true.replace(roll=0.5),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPERIMENTS)
@pytest.mark.parametrize("corrupt", GEOMETRY_ERRORS.values(), ids=GEOMETRY_ERRORS)
def test_wrong_geometry_gives_a_warning_without_calibration(name, corrupt):
    simulation = simulate(name)
    assert "geometry_mismatch" in list_warning_codes(simulation.scan, geometry=corrupt(simulation.geometry))


@pytest.mark.slow
@pytest.mark.parametrize("name", EXPERIMENTS)
def test_geometry_with_subpixel_errors_and_another_origin_gives_no_warning(name):
    true_geometry, errors = simulate(name).geometry, 0.2 * np.random.default_rng(0).normal(size=VIEW_COUNT)
    shift_u = true_geometry.shift_u + errors + 3 * np.sin(true_geometry.angles)
    geometry = true_geometry.replace(shift_u=shift_u, shift_v=true_geometry.shift_v + 2)
    assert not list_warning_codes(simulate(name).scan, geometry=geometry)


@pytest.mark.slow
def test_calibration_corrects_wrong_geometry_with_a_note():
    simulation = simulate_scan(Experiment(views=24, rows=12, columns=32, shift_jitter=1.2), seed=1)
    geometry = GEOMETRY_ERRORS["another binning"](simulation.geometry)
    result = ctvp.reconstruct(simulation.scan, geometry=geometry, calibrate="shift_u,shift_v", method="fbp", threads=1)
    assert result.verdict.grade == "improved" and "geometry_replaced" in [note.code for note in result.notes]
