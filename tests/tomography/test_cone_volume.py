"""The volume of a cone-beam scan: its regions and blocks, and its exports."""

from types import SimpleNamespace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import ndimage

import ctvp
from ctvp.tomography.model.planning import SlabPlanner
from ctvp.tomography.model.regularisers import VOLUME_METHODS
from ctvp.tomography.model.subproblem import Subproblem
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.supports.compact import CompactSupport

pytestmark = pytest.mark.slow

SUPPORT, ANGLES = CompactSupport((False, False)), np.arange(40) * np.pi / 20
GEOMETRY = ctvp.Geometry(ANGLES, (36, 28), shift_u=0.7, roll=0.01, source_distance=-60, source_u=2, source_v=-5)


@pytest.fixture(scope="module")
def views():
    texture = ndimage.gaussian_filter(np.random.default_rng(0).random((36, 28, 28)) ** 8, 1.2)
    is_inside = (np.hypot(*(np.indices((28, 28)) - 13.5)) < 10) & (np.abs(np.arange(36) - 17.5) < 13)[:, None, None]
    return ctvp.Projector(GEOMETRY) @ ndimage.gaussian_filter(texture * is_inside, 0.7)


@pytest.fixture(autouse=True)
def skip_geometry_check(monkeypatch):
    """It would take most of the time of these tests."""
    monkeypatch.setattr("ctvp.tomography.pipeline.check_given_geometry", lambda *_: ())


def reconstruct_with_true_geometry(views, method):
    return ctvp.reconstruct(views, geometry=GEOMETRY, signal="linear", calibrate="none", method=method)


@pytest.mark.parametrize(("method", "tolerance"), [("fbp", 0.002), ("tv", 0.02)])
def test_division_into_slabs_leaves_no_seams(views, monkeypatch, method, tolerance):
    """TV differs most at the top of the sample, which a circular orbit does not determine."""
    expected = reconstruct_with_true_geometry(views, method).volume
    monkeypatch.setattr(SlabPlanner, "_get_max_height", lambda *_: 11)
    difference = reconstruct_with_true_geometry(views, method).volume - expected
    assert 0 < np.linalg.norm(difference) < tolerance * np.linalg.norm(expected)


@settings(max_examples=5)
@given(seed=st.integers(0, 10**6))
def test_rows_of_a_block_show_its_rim_in_every_view(seed):
    rng, solver = np.random.default_rng(seed), VOLUME_METHODS["fbp"].solver
    source = {"source_distance": rng.choice([-1, 1]) * rng.uniform(150, 900), "source_v": rng.normal(0, 30)}
    geometry = ctvp.Geometry(ANGLES, (200, 120), **source)
    planner, shape = SUPPORT.create_planner(geometry, Binning()), SUPPORT.compute_volume_shape(geometry, Binning())
    for block in planner.plan_volume(shape, solver, planner.estimate_min_volume_bytes(shape, solver) * 2, 0):
        slices, region = block.ranges[0], planner.select_solved_region(block, solver)
        offsets = Subproblem.from_region(SimpleNamespace(support=SUPPORT), Binning(), geometry, region).offsets
        rows = np.array(region.roi.rows) + offsets[0, 1]
        tracks = geometry.project_points([[60, 0, index - 99.5] for index in (slices[0], slices[-1])])[..., 1]
        assert rows[0] <= max(tracks.min(), 0) and min(tracks.max(), 199) <= rows[-1]


def test_exports_describe_the_cone_or_are_refused(views, tmp_path):
    result = reconstruct_with_true_geometry(views, "fbp")
    for option in "imod", "aln", "nabu", "aligned":
        with pytest.raises(ctvp.InputError, match=f"--{option} describes a parallel beam"):
            result.export(**{option: tmp_path / "output.txt"})
    assert not list(tmp_path.iterdir())
    result.export(astra=tmp_path / "vectors.txt")
    assert "'cone_vec', 36, 28" in (tmp_path / "vectors.txt").read_text()
    assert np.loadtxt(tmp_path / "vectors.txt")[0, 1] == pytest.approx(60)
