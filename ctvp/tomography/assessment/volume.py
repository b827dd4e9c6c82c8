"""The effect of the finished volume on the verdict."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np

from ctvp.array_types import Float64Array
from ctvp.diagnostics import Diagnostic
from ctvp.diagnostics.volume import VolumeWarning
from ctvp.geometry.pose import Geometry
from ctvp.kernels.cone_taps import MIN_DEPTH
from ctvp.tomography.results import Calibration
from ctvp.tomography.settings import Settings
from ctvp.tomography.volume.validation import compute_omitted_fraction

_MAX_OMITTED_FRACTION = 0.15


def diagnose_fan_angle(geometry: Geometry) -> Iterator[Diagnostic]:
    """In a diagonal view, the projector omits the slices near the source, which a wide field of view reaches."""
    (row_count, column_count), view = geometry.detector_shape, geometry[0]
    extents = np.array([column_count, row_count]) / 2 + np.abs([*view.source_u, *view.source_v])
    half_angle = np.arctan(abs(view.perspective[0]) * extents @ np.abs([*np.cos(view.roll), *np.sin(view.roll)]))
    max_sine = (1 - MIN_DEPTH) / np.sqrt(2)
    if np.sin(half_angle) > max_sine:
        degrees, max_degrees = np.rad2deg([half_angle, np.arcsin(max_sine)]).tolist()
        fraction = float(max_sine / np.sin(half_angle))
        yield VolumeWarning.WIDE_FAN.format(degrees=degrees, max_degrees=max_degrees, fraction=fraction)


def assess_volumes(
    calibration: Calibration, settings: Settings, band_powers: Mapping[str, Sequence[Float64Array]]
) -> Calibration:
    """Return `calibration`, with a warning for each channel whose `band_powers` show that it omits structure.

    It also gets one if its beam is too wide for the projector.
    """
    is_default = (settings.method, settings.smoothing, settings.positivity) == ("auto", 1, "auto")
    remedy = "compare it with --method fbp" if is_default else "omit --method, --smoothing and --positivity"
    remedy = "weaken the regulariser" if settings.volume_method == "custom" else remedy
    warnings = list(diagnose_fan_angle(calibration.geometry))
    for channel, powers in band_powers.items():
        fraction, period = compute_omitted_fraction(powers)
        if fraction > _MAX_OMITTED_FRACTION:
            subject = f"volume of {channel}" if channel else "volume"
            warnings.append(
                VolumeWarning.STRUCTURE_OMITTED.format(subject=subject, period=period, fraction=fraction, remedy=remedy)
            )
    if not warnings:
        return calibration
    return replace(calibration, verdict=calibration.verdict.with_doubt(), warnings=(*calibration.warnings, *warnings))
