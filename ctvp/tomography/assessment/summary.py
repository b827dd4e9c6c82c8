"""Conversion of an assessed estimate into the `Calibration` that a result stores."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ctvp.array_types import Float64Array
from ctvp.geometry.gauge import fit_axis_offset
from ctvp.geometry.parameters import BACKGROUND, PERSPECTIVE, POSE, SOURCE, get_indices
from ctvp.geometry.pose import SOURCE_ATTRIBUTES
from ctvp.tomography.assessment.preview import build_preview
from ctvp.tomography.assessment.resolution import measure_resolution
from ctvp.tomography.assessment.verdict import Assessment
from ctvp.tomography.calibration.estimate import Estimate
from ctvp.tomography.calibration.stage_prior import to_modes
from ctvp.tomography.model.parameter_set import build_nominal_parameters, extract_corrections, replace_poses
from ctvp.tomography.model.subproblem import CoarseViews
from ctvp.tomography.model.support import ScanModel
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.results import Calibration, History, Motion

_ROUNDING_TOLERANCE = 1e-9  # pixels or radians


def summarise_calibration(
    model: ScanModel,
    coarse_views: CoarseViews,
    binning: Binning,
    thickness: str | float,
    start: Float64Array,
    assessment: Assessment,
) -> Calibration:
    """`binning` and `thickness` are those of the volume, and `start` is the x that the preview compares with."""
    statistics, estimate, inliers = model.statistics, assessment.estimate, assessment.estimate.inliers
    support, geometry = model.support, model.to_geometry(estimate.x)
    levels, misfits, steps, inner_iterations = estimate.history.T
    resolution, curve = resolution_before, curve_before = measure_resolution(
        model, binning, estimate.x, estimate.weights
    )
    if not np.array_equal(start := replace_poses(estimate.x, start), estimate.x) or model.deformation:
        resolution_before, curve_before = measure_resolution(
            replace(model, deformation=None), binning, start, estimate.weights
        )
    return Calibration(
        geometry=geometry,
        nominal_angles=statistics.angles,
        errors={block.name: estimate.errors[:, block] for block in POSE},
        centre=fit_axis_offset(geometry.angles[inliers], geometry.shift_u[inliers]) + (statistics.shape[2] - 1) / 2,
        centre_error=estimate.centre_error,
        weights=estimate.weights,
        background=estimate.x[:, BACKGROUND],
        view_misfit=estimate.view_misfit,
        motion=describe_motion(estimate, build_nominal_parameters(statistics)),
        verdict=assessment.verdict,
        history=History(levels.astype(np.int64), misfits, steps, inner_iterations.astype(np.int64)),
        preview=build_preview(model, coarse_views, binning, start, estimate.x, estimate.weights, curve_before, curve),
        resolution=resolution,
        resolution_before=resolution_before,
        signal=statistics.corrections.signal,
        volume_shape=support.compute_volume_shape(geometry, binning, thickness),
        notes=(
            *statistics.corrections.scan.notes,
            *statistics.notes,
            *support.describe(geometry, thickness),
            *assessment.notes,
        ),
        warnings=(*statistics.warnings, *assessment.warnings),
        intensity_corrections=extract_corrections(estimate.x),
        cross_checks=assessment.checks,
        source_errors=_compute_source_errors(estimate) if geometry.is_divergent else {},
        has_uneven_background=estimate.has_polynomial_background,
        sample_plane=support.sample_plane,
    )


def _compute_source_errors(estimate: Estimate) -> dict[str, float]:
    errors = np.median(estimate.errors[estimate.inliers][:, get_indices(SOURCE)], axis=0)
    errors[0] /= estimate.x[:, PERSPECTIVE].mean() ** 2  # from the perspective to its reciprocal
    return dict(zip(SOURCE_ATTRIBUTES, errors.tolist(), strict=True))


def describe_motion(estimate: Estimate, nominal: Float64Array) -> dict[str, Motion]:
    """Return each pose block's deviation from `nominal`, divided between jitter and drift as its prior implies."""
    motions = {}
    for block in POSE:
        deviation, prior = (estimate.x - nominal)[estimate.inliers, block], estimate.motions[block]
        power = to_modes(deviation)[1:] ** 2
        # All motion of a geometry that was supplied, and not fitted, counts as jitter.
        jitter_fraction = (
            prior.jitter**2 / prior.compute_variances(len(deviation)) if prior.varies else np.ones(len(power))
        )
        varies = prior.varies or (not len(estimate.history) and np.ptp(deviation) > _ROUNDING_TOLERANCE)
        jitter, drift = (
            float(np.sqrt(power @ fraction / len(deviation))) * varies
            for fraction in (jitter_fraction, 1 - jitter_fraction)
        )
        offset = nominal[0, block] if block.is_axis_tilt else block.neutral
        motions[block.name] = Motion(float(offset + deviation.mean()), jitter, drift)
    return motions
