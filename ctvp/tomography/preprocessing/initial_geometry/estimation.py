"""The initial geometry estimate, which combines the registration of view pairs with the user's options."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from ctvp.array_types import Float64Array
from ctvp.diagnostics import Diagnostic
from ctvp.diagnostics.preprocessing import InitialGeometryNote, InitialGeometryWarning
from ctvp.geometry.frames import compute_incidence_cosines
from ctvp.geometry.pose import Geometry
from ctvp.geometry.sample_plane import SamplePlane
from ctvp.scan.scan import Scan
from ctvp.tomography.preprocessing.axis import get_nominal_roll
from ctvp.tomography.preprocessing.corrections import Corrections
from ctvp.tomography.preprocessing.frame_transform import FrameTransform
from ctvp.tomography.preprocessing.initial_geometry.common_line import estimate_roll
from ctvp.tomography.preprocessing.initial_geometry.planarity import (
    covers_field_of_view,
    find_plane,
    is_laminography_pitch,
    resembles_tilt_series,
    search_tilt_axis,
)
from ctvp.tomography.preprocessing.initial_geometry.plane_model import MIN_INCIDENCE_COSINE, PlaneModel
from ctvp.tomography.preprocessing.initial_geometry.sequence_checks import check_view_sequence
from ctvp.tomography.preprocessing.initial_geometry.view_order import are_views_misordered
from ctvp.tomography.preprocessing.initial_geometry.view_pair_sample import ViewPairSample
from ctvp.tomography.preprocessing.signal_inference import InferredSignal, infer_planar_sample_signal

_MAX_PITCH_ERROR = np.deg2rad(5)  # ten times the error of the estimate, and more than the error of a stage's scale
_DEFAULT_THICKNESS = 1 / 4  # of the columns, for a flat sample whose views do not determine it


@dataclass(frozen=True)
class InitialGeometry:
    """The geometry estimated from a few pairs of views."""

    roll: float  # of the axis on the stored frames, in radians
    sample_plane: SamplePlane | None = None  # None for a compact sample
    # Whether a flat sample's views, or adjacent pixels in them, correlate. Then they are not empty, however noisy.
    has_matching_detail: bool = False
    signal: InferredSignal | None = None  # suggested by a flat sample, for use if there are no flats
    diagnostics: tuple[Diagnostic, ...] = ()


def estimate_initial_geometry(
    corrections: Corrections, roll: float | None, pitch: float, thickness: str | float
) -> InitialGeometry:
    """Estimate the sample's plane, and `roll` if it is None. `pitch` and `thickness` are as in `Settings`."""
    scan = corrections.scan
    initial_roll = (get_nominal_roll(scan) or 0.0) if roll is None else roll
    geometry = _estimate_from_pairs(corrections, initial_roll, pitch, is_known_flat=not isinstance(thickness, str))
    if are_views_misordered(corrections):  # that also explains any other disagreement of adjacent views
        geometry = replace(geometry, diagnostics=(InitialGeometryWarning.VIEWS_SHUFFLED.format(),))
    geometry = _apply_thickness(geometry, thickness, scan)
    if roll is not None:
        return replace(geometry, roll=roll)
    if scan.axis == "vertical" and abs(geometry.roll) > math.pi / 4:  # the user's option takes precedence
        warning = InitialGeometryWarning.AXIS_NOT_VERTICAL.format(degrees=abs(math.degrees(geometry.roll)))
        return replace(geometry, roll=0.0, diagnostics=(warning, *geometry.diagnostics))
    return geometry


def _estimate_from_pairs(corrections: Corrections, roll: float, pitch: float, is_known_flat: bool) -> InitialGeometry:
    sample = ViewPairSample.from_corrections(corrections)
    is_tilt_series = resembles_tilt_series(corrections.scan, pitch)
    is_covered = sample is not None and covers_field_of_view(sample, may_have_fiducials=is_tilt_series)
    may_be_flat = is_known_flat or is_covered
    is_likely_flat = may_be_flat and is_tilt_series
    is_too_faint = is_likely_flat and sample is not None and not sample.is_coherent  # for pairs to show a plane
    default_plane = None  # used if no plane can be fitted
    if is_known_flat or is_too_faint or (may_be_flat and is_laminography_pitch(pitch)):
        normal = (0, 0, 1) if is_laminography_pitch(pitch) else (0, 1, 0)
        default_plane = SamplePlane(normal, _DEFAULT_THICKNESS * corrections.scan.shape[2])
    if sample is None:
        return InitialGeometry(roll, default_plane)
    if is_too_faint and get_nominal_roll(corrections.scan) is None:
        roll = search_tilt_axis(corrections, roll)
    roll, likeliest_roll = estimate_roll(sample, roll)
    if may_be_flat and (model := find_plane(sample, roll, likeliest_roll, pitch, is_likely_flat)):
        return _describe_flat_sample(sample, model, pitch, corrections.signal)
    warnings = check_view_sequence(corrections, sample, roll)
    if default_plane is None or not (sample.is_coherent or is_covered):
        return InitialGeometry(roll, default_plane, diagnostics=warnings)
    cosines = compute_incidence_cosines(Geometry(sample.angles, (1, 1), pitch=pitch), default_plane.normal)
    return InitialGeometry(roll, default_plane, True, _infer_signal(sample, cosines, corrections.signal), warnings)


def _infer_signal(sample: ViewPairSample, incidence_cosines: Float64Array, assumed_signal: str) -> InferredSignal:
    contrasts = np.array([view.contrast for view in sample.views])
    textures = contrasts * np.sqrt([max(float(view.lag_one_covariance.mean()), 0) for view in sample.views])
    skewness = float(np.mean(np.array([view.bandpass for view in sample.views]) ** 3))
    path_lengths = 1 / np.maximum(incidence_cosines, MIN_INCIDENCE_COSINE)
    return infer_planar_sample_signal(assumed_signal, sample.mean_levels, contrasts, textures, path_lengths, skewness)


def _describe_flat_sample(sample: ViewPairSample, model: PlaneModel, pitch: float, signal: str) -> InitialGeometry:
    """Return the geometry of the fitted `model`, with a warning if it contradicts the nominal `pitch`."""
    estimated_pitch = float(model.geometry.pitch[0])
    warning = InitialGeometryWarning.PITCH_MISMATCH.format(
        estimated_degrees=math.degrees(estimated_pitch), nominal_degrees=math.degrees(pitch)
    )
    is_visible = model.sample_plane.is_tilt_series or is_laminography_pitch(pitch)
    return InitialGeometry(
        float(model.geometry.roll[0]),
        model.sample_plane if is_visible else None,
        has_matching_detail=True,
        signal=_infer_signal(sample, model.incidence_cosines, signal),
        diagnostics=(warning,) if abs(estimated_pitch - pitch) > _MAX_PITCH_ERROR else (),
    )


def _apply_thickness(geometry: InitialGeometry, thickness: str | float, scan: Scan) -> InitialGeometry:
    """Apply the option `thickness`, which is "auto", "full" or pixels, to a flat sample."""
    plane, diagnostics = geometry.sample_plane, geometry.diagnostics
    if plane is None:
        return geometry
    if thickness == "auto":
        diagnostics += (InitialGeometryNote.FLAT_SAMPLE_THICKNESS_ESTIMATED.format(),)
        return replace(geometry, diagnostics=diagnostics)
    if isinstance(thickness, str):
        _, row_count, column_count = FrameTransform.from_scan(scan, geometry.roll).shape
        thickness = column_count if plane.is_tilt_series else row_count
        diagnostics += (InitialGeometryNote.FLAT_SAMPLE.format(),)
    return replace(geometry, sample_plane=replace(plane, thickness=float(thickness)), diagnostics=diagnostics)
