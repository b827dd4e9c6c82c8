"""Detection of photon starvation: rays that the sample absorbs so completely that their line integrals are lost."""

from __future__ import annotations

import numpy as np

from ctvp.array_types import Float32Array
from ctvp.diagnostics import Diagnostic
from ctvp.diagnostics.preprocessing import RawValueWarning
from ctvp.tomography.preprocessing.signals import Transmission

_MAX_TRANSMISSION = 0.02  # above it, few counts mean a low dose, which the pixel weights allow for
_MAX_PHOTON_COUNT = 4  # below it, the logarithm of a count no longer follows the line integral
_MIN_RUN_LENGTH = 3  # columns; shorter runs may be defective pixels
_MIN_VIEW_FRACTION = 1 / 3  # fewer may be blocked frames, which are excluded as outliers


def check_opaque_rays(integrals: Float32Array, flux: Float32Array, open_beam_count: float) -> list[Diagnostic]:
    """Return a warning if many views have rays with almost no photons, of `open_beam_count` at a `flux` of one."""
    is_dense = integrals > -np.log(_MAX_TRANSMISSION)
    if not is_dense.any():
        return []
    # A count at or below the dark level is masked, and so has zero flux.
    is_opaque = is_dense & flux.any(axis=0)
    is_opaque &= open_beam_count * Transmission().compute_precision(integrals.copy(), flux) < _MAX_PHOTON_COUNT
    run_length = min(_MIN_RUN_LENGTH, integrals.shape[2])
    has_run = np.lib.stride_tricks.sliding_window_view(is_opaque, run_length, axis=2).all(axis=3).any(axis=(1, 2))
    if has_run.mean() <= _MIN_VIEW_FRACTION:
        return []
    return [RawValueWarning.OPAQUE_RAYS.format(percent=100 * float(np.median(is_opaque[has_run].mean(axis=(1, 2)))))]
