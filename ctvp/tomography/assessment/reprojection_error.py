"""The expected reprojection error of a result."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from ctvp.geometry.parameters import POSE, SHIFT_U
from ctvp.tomography.calibration.estimate import Estimate
from ctvp.tomography.model.parameter_set import get_typical_radius
from ctvp.tomography.model.support import ScanModel

# In voxels, or as a fraction of the width if that is more. Half a voxel is visible in a slice, and errors this large
# lie in a few low-frequency modes, so that one scan in five exceeds its standard error by a quarter.
_MAX_ERROR_VOXELS, _MAX_ERROR_FRACTION = 0.4, 0.004


class ReprojectionError(NamedTuple):
    """The rms displacement due to pose errors, and its `limit`, in unbinned pixels."""

    pose: float
    limit: float

    @property
    def exceeds_limit(self) -> bool:
        return self.pose > self.limit


def estimate_reprojection_error(model: ScanModel, estimate: Estimate) -> ReprojectionError:
    """The pose part includes the error of the centre, and those of all blocks that vary."""
    statistics, inliers = model.statistics, estimate.inliers
    # A rotation hardly displaces a flat sample that faces the beam.
    radius = get_typical_radius(statistics.shape[2]) * model.support.has_outline
    errors = np.median(estimate.errors[inliers], axis=0)
    blocks = [block for block in POSE if estimate.motions[block].varies or block is SHIFT_U]
    pose = math.hypot(*(errors[block] * (radius if block.scales_with_radius else 1) for block in blocks))
    limit = max(_MAX_ERROR_VOXELS * float(estimate.history[-1, 0]), _MAX_ERROR_FRACTION * statistics.shape[2])
    return ReprojectionError(pose, limit)
