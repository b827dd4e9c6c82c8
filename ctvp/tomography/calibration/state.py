"""The argument of the user's `callback`."""

from __future__ import annotations

from dataclasses import dataclass

from ctvp.array_types import Float32Array
from ctvp.geometry.pose import Geometry


@dataclass(frozen=True, eq=False)
class CalibrationState:
    """One outer iterate of the calibration. Its arrays are copies.

    Attributes
    ----------
    geometry : Geometry
        The poses, in unbinned pixels of the stored frames and in the order of the scan.
    volume : ndarray, shape (z, y, x), or None
        The volume fitted to them on the level's own grid, per edge of its voxels. None if the level is streamed.
    binning : int
        The width of those voxels in detector pixels.
    misfit : float
        The root mean square residual, in units of the noise.
    """

    geometry: Geometry
    volume: Float32Array | None
    binning: int
    misfit: float
