"""Initial estimates of the shifts, on scans whose shifts are known."""

import numpy as np
import pytest

from ctvp.tomography.supports.shift_estimates import estimate_shifts

pytestmark = pytest.mark.slow


def compute_min_error(simulation, views, order=slice(None), **options):
    """Return the root-mean-square error of the best candidate, in pixels."""
    geometry = simulation.geometry[order]
    expected = np.column_stack([geometry.shift_u, geometry.shift_v])
    candidates = estimate_shifts(views[order], geometry.angles, **options)[0]
    return min(np.sqrt(np.mean((candidate - expected) ** 2)) for candidate in candidates)


@pytest.mark.parametrize("seed", range(2))
def test_jitter_and_centre_are_estimated_for_any_view_order(simulate, seed):
    simulation = simulate(seed, rows=40, shift_jitter=2, centre=3)
    order = np.random.default_rng(seed).permutation(60)
    options = {"estimates_shift_v": True, "is_contained": True, "has_stripes": False}
    assert compute_min_error(simulation, simulation.compute_line_integrals(), order, **options) < 0.3


@pytest.mark.parametrize("centre", [-22.3, 10.4, 17.6])
def test_opposite_views_locate_axis_near_detector_edge(simulate, centre):
    simulation = simulate(rows=40, span=2 * np.pi, radius=45, centre=centre)
    options = {"estimates_shift_v": False, "is_contained": False, "has_stripes": False}
    assert compute_min_error(simulation, simulation.compute_line_integrals(), **options) < 0.2


def test_stripe_suppression_removes_bias_toward_zero_shift(simulate):
    simulation = simulate(views=120, rows=40, radius=40, shift_jitter=1.5)
    views = simulation.compute_line_integrals() + np.random.default_rng(0).normal(0, 0.2, (40, 64)).astype(np.float32)
    with_suppression, without_suppression = (
        compute_min_error(simulation, views, estimates_shift_v=True, is_contained=False, has_stripes=flag)
        for flag in (True, False)
    )
    assert with_suppression < 0.5 * without_suppression


@pytest.mark.parametrize("seed", range(4))
def test_misordered_frames_do_not_affect_shifts_of_other_views(simulate, seed):
    simulation = simulate(seed, views=120, rows=1, columns=96, phantom="pillar", radius=64, shift_jitter=1.5)
    views, is_misordered = simulation.compute_line_integrals(), np.isin(np.arange(120), [20, 55, 90])
    corrupted = np.where(is_misordered[:, None, None], np.roll(views, 40, axis=0), views)
    options = {"estimates_shift_v": False, "is_contained": False, "has_stripes": False}
    max_discontinuities = []
    for frames in (views, corrupted):
        candidates, is_uncorrelated = estimate_shifts(frames, simulation.scan.angles, **options)
        errors = [(candidate[:, 0] - simulation.geometry.shift_u)[~is_misordered] for candidate in candidates]
        max_discontinuities.append(min(np.abs(np.diff(error)).max() for error in errors))
    assert max_discontinuities[1] < max_discontinuities[0] + 0.1
    assert is_uncorrelated[is_misordered].all() and is_uncorrelated[~is_misordered].mean() < 0.01
