"""The checkpoint format of the calibration's state."""

import io
from dataclasses import fields

import numpy as np

from ctvp.geometry.deformation import Deformation
from ctvp.geometry.parameters import PARAMETER_BLOCKS
from ctvp.tomography.calibration.estimate import Estimate
from ctvp.tomography.calibration.stage_prior import MotionPrior


def test_checkpoint_round_trip_preserves_every_field():
    rng = np.random.default_rng(0)
    motions = tuple(
        MotionPrior(block.index % 2 == 0, rng.random(), rng.random(), tuple(rng.random(1 + block.index)))
        for block in PARAMETER_BLOCKS
    )
    values = {field.name: rng.random((5, 3)) for field in fields(Estimate)}
    values |= {"motions": motions, "centre_error": 0.25, "probe_level": 2}
    values |= {"is_converged": False, "has_polynomial_background": True}
    values["deformation"] = Deformation(
        rng.random((2, 3, 4, 4, 4)), rng.random((5, 2)), rng.random(5), [1, 2, 3], np.eye(3)
    )
    values["probes"][0] = np.nan  # marks a direction that has not been probed
    buffer = io.BytesIO()
    np.savez(buffer, allow_pickle=False, **Estimate(**values).to_checkpoint())
    buffer.seek(0)
    restored = Estimate.from_checkpoint(dict(np.load(buffer)))
    for name, expected in values.items():
        assert type(getattr(restored, name)) is type(expected), name
        np.testing.assert_equal(getattr(restored, name), expected, err_msg=name)
