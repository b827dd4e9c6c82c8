"""The registration of a new regulariser as a reconstruction method."""

from dataclasses import dataclass, replace

import numpy as np
import pytest

import ctvp
from ctvp.tomography import settings
from ctvp.tomography.model.regularisers import VOLUME_METHODS


@dataclass
class BoxConstraint:
    """The indicator function of volumes with values from zero to `upper_bound`."""

    upper_bound: float

    def __call__(self, volume):
        return 0.0

    def prox(self, volume, step):
        return np.clip(volume, 0, self.upper_bound)


@pytest.mark.slow
def test_reconstruct_uses_registered_regulariser(simulate, monkeypatch):
    scan = simulate(views=24, rows=4, columns=48).scan
    max_value = float(np.max(ctvp.reconstruct(scan, calibrate="none", method="nonneg").volume))

    def build_box_constraint(subproblem, noise, prior):
        return BoxConstraint(prior.tv_weight * max_value)

    monkeypatch.setitem(VOLUME_METHODS, "box", replace(VOLUME_METHODS["tv"], build_regulariser=build_box_constraint))
    monkeypatch.setattr(settings, "METHODS", (*settings.METHODS, "box"))
    with pytest.warns(ctvp.CtvpWarning, match="omits real structure"):
        volume = np.asarray(ctvp.reconstruct(scan, calibrate="none", method="box", smoothing=0.25).volume)
    assert volume.min() >= 0
    assert volume.max() == pytest.approx(0.25 * max_value)
