"""The guards that revert pose updates when a calibration level stagnates or diverges."""

from dataclasses import replace

import h5py
import numpy as np
import pytest

import ctvp
from ctvp.geometry.parameters import ANGLE, PARAMETER_BLOCKS, SHIFT_U
from ctvp.tomography.calibration.estimate import Estimate
from ctvp.tomography.calibration.level import restore_low_frequency_motion
from ctvp.tomography.calibration.stage_prior import MotionPrior

pytestmark = pytest.mark.filterwarnings("ignore::ctvp.CtvpWarning")


@pytest.mark.parametrize("standard_error", [0.0, 0.3])
def test_low_frequency_motion_is_restored_only_in_varying_parameters(standard_error):
    motions = tuple(MotionPrior(jitter=float(block is SHIFT_U)) for block in PARAMETER_BLOCKS)
    x = np.random.default_rng(0).normal(size=(80, len(PARAMETER_BLOCKS)))
    coarser = Estimate.from_parameters(x, np.ones(80), motions)
    low_mode, high_mode = np.cos(np.pi * np.outer([3, 30], np.arange(80) + 0.5) / 80)
    finer = replace(coarser, x=x + (0.1 + low_mode + high_mode)[:, None], errors=coarser.errors + standard_error)
    restored = restore_low_frequency_motion(finer, coarser)
    np.testing.assert_allclose((restored.x - coarser.x)[:, SHIFT_U], 0.1 + high_mode, atol=1e-12)
    np.testing.assert_array_equal(restored.x[:, ANGLE], finer.x[:, ANGLE])
    np.testing.assert_allclose(restored.errors[:, SHIFT_U], np.sqrt(standard_error**2 + 1 / 2) if standard_error else 0)


@pytest.mark.slow
def test_shifts_of_a_noisy_sparse_view_sinogram_have_no_spurious_drift(data_dir):
    scan = ctvp.read_scan(data_dir / "scans" / "RealDataDend.mat")
    added_shifts = np.random.default_rng(0).integers(-30, 31, len(scan.angles))
    views = np.array(
        [view[:, 30 - shift : 1230 - shift] for view, shift in zip(scan.projections[:], added_shifts, strict=True)]
    )
    result = ctvp.reconstruct(views, scan.angles, signal="linear", method="fbp")
    rigid_modes = np.column_stack([np.ones(len(views)), np.cos(scan.angles), np.sin(scan.angles)])
    shift_errors = result.geometry.shift_u - added_shifts
    shift_errors -= rigid_modes @ np.linalg.lstsq(rigid_modes, shift_errors)[0]
    assert shift_errors.std() < min(1.5, 2 * result.errors["shift_u"].mean()) and result.verdict.grade == "improved"


@pytest.mark.slow
def test_angles_of_a_refracting_cell_do_not_cluster(data_dir):
    with h5py.File(data_dir / "scans" / "cell.h5") as file:
        views, angles = file["exchange/data"][()], np.deg2rad(file["exchange/theta"][()])
    view_indices = np.sort(np.random.default_rng(1).permutation(len(views))[:93])
    views, angles = views[view_indices], angles[view_indices]
    added_shifts = np.random.default_rng(0).integers(-5, 6, (len(views), 2))
    cropped = [view[5 - v : 135 - v, 5 - u : 135 - u] for view, (v, u) in zip(views, added_shifts, strict=True)]
    binned = np.reshape(cropped, (-1, 65, 2, 65, 2)).mean(axis=(2, 4))
    result = ctvp.reconstruct(binned, angles, signal="linear", method="fbp")
    assert np.std(result.geometry.angles - angles) < np.deg2rad(1) and result.verdict.grade == "improved"
