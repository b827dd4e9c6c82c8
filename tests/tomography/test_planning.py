"""The division of a volume into slabs or tiles, for random geometries and memory budgets."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ctvp import Geometry
from ctvp.geometry.sample_plane import SamplePlane
from ctvp.tomography.model.regularisers import VOLUME_METHODS
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.supports.compact import CompactSupport
from ctvp.tomography.supports.planar import PlanarSupport

# Name: support, angles in degrees, and pitch in radians.
SCANS = {
    "compact_slabs": (CompactSupport((False, False)), np.arange(0, 180, 6), 0.0),
    "cone_slabs": (CompactSupport((False, False)), np.arange(0, 360, 12), 0.0),
    "tilt_series_slabs": (PlanarSupport(SamplePlane((0.0, 1.0, 0.0), 12.0)), np.arange(-60, 61, 4), 0.0),
    "laminography_tiles": (PlanarSupport(SamplePlane((0.0, 0.0, 1.0), 12.0)), np.arange(0, 360, 12), 0.5),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", SCANS)
@settings(max_examples=25)
@given(seed=st.integers(0, 10**6), method=st.sampled_from(sorted(VOLUME_METHODS)))
def test_blocks_cover_volume_exactly_once_within_budget(name, seed, method):
    (support, degrees, pitch), solver, rng = SCANS[name], VOLUME_METHODS[method].solver, np.random.default_rng(seed)
    shift_u, shift_v = rng.normal(0, rng.choice([0, 2]), (2, len(degrees)))
    poses = {"shift_u": shift_u, "shift_v": shift_v, "roll": rng.choice([0, 0.03]), "pitch": pitch}
    if name == "cone_slabs":
        poses |= {"source_distance": rng.choice([-1, 1]) * rng.uniform(150, 900), "source_v": rng.normal(0, 30)}
    geometry = Geometry(np.deg2rad(degrees), tuple(rng.integers(60, 160, 2).tolist()), **poses)
    binning = Binning(*[int(rng.integers(1, 3))] * 2)
    planner, shape = support.create_planner(geometry, binning), support.compute_volume_shape(geometry, binning)
    available_bytes = int(planner.estimate_min_volume_bytes(shape, solver) * rng.choice([1, 1.2, 2, 5]))
    first_slice = int(rng.choice([0, rng.integers(shape[0])]))

    coverage = np.zeros(shape, int)
    for block in planner.plan_volume(shape, solver, available_bytes, first_slice):
        coverage[np.ix_(*block.ranges)] += 1
        region = planner.select_solved_region(block, solver)
        assert planner.estimate_bytes(region, solver.cost) <= available_bytes
        first_x, block_first_x = (grid.centre[0] - grid.shape[2] / 2 for grid in (region.grid, block.grid))
        assert name != "laminography_tiles" or (first_x - block_first_x) % 1 == 0  # both have the same lattice
    assert (coverage[first_slice:] == 1).all()
    assert (coverage[:first_slice] == (name == "laminography_tiles")).all()  # a tile contains every slice
