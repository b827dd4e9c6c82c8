"""Selection of the diagnostics of a calibration: warnings where the poses are unreliable, and notes otherwise."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from ctvp.array_types import Float64Array
from ctvp.diagnostics import Diagnostic
from ctvp.diagnostics.calibration import CalibrationNote, CalibrationWarning
from ctvp.geometry.coverage import covers_full_rotation
from ctvp.geometry.frames import compute_detector_axes
from ctvp.geometry.gauge import is_short_arc
from ctvp.geometry.parameters import ANGLE, GAIN, HARDENING, PERSPECTIVE, POSE, SELF_ABSORPTION, SHIFT_U, SHIFT_V
from ctvp.geometry.pose import Geometry
from ctvp.tomography.assessment.error_inflation import is_axial_motion_unobservable, is_centre_weak, is_roll_weak
from ctvp.tomography.assessment.reprojection_error import ReprojectionError, estimate_reprojection_error
from ctvp.tomography.calibration.absorption_error import estimate_absorption_error
from ctvp.tomography.calibration.coarse_alignment import (
    MIN_OVERLAP,
    OFFSET_AXIS_OVERLAP,
    compute_overlap,
    is_range_mislabelled,
)
from ctvp.tomography.calibration.estimate import Estimate
from ctvp.tomography.calibration.field_selection import fit_deformation
from ctvp.tomography.calibration.level import MAX_ANGLE_CHANGE
from ctvp.tomography.calibration.pyramid import Pyramid
from ctvp.tomography.model.intensity_corrections import compute_cupping
from ctvp.tomography.model.parameter_set import build_nominal_source
from ctvp.tomography.model.support import ScanModel
from ctvp.tomography.preprocessing.scan_statistics import ScanStatistics
from ctvp.tomography.results import CrossChecks

# Fractions, as in `CrossChecks`. A wrong angular range leaves 0.43 or more unexplained, and a mismatch of 0.4.
_MAX_UNEXPLAINED, _MAX_MISMATCH = 0.45, 0.15
_MAX_UNEXPLAINED_IF_SYMMETRIC = 0.7  # all opposite views then confirm the poses; a cell's refraction leaves 0.52
_MAX_UNEXPLAINED_WITHOUT_OVERLAP = 0.2  # with the axis at an edge, a volume fits most of any sinogram
_MAX_FULL_ROTATION_MISMATCH = 0.25  # the residual then shows a change too, and a cell's refraction gives about this
_MIN_REPORTED_UNEXPLAINED = 0.1
_MIN_END_VIEW_COUNT = 4  # fewer may be frames taken while the stage or the shutter was still moving
_MIN_DEFORMED_ROWS = 0.8  # a field extends by about a knot beyond the fraction of the rows that it was fitted to
_MIN_DETERMINED_GAIN = 0.15  # of the held-out misfit: most fields that explain less leave over half a pixel
_MAX_EXCLUDED_FRACTION = 0.25  # of the views: half the breakdown point of the trimming
_MAX_LAST_STEP = 1 / 8  # of the reprojection error's limit, as eight more steps could follow
_MIN_SOURCE_CHANGE, _MIN_SOURCE_ERRORS = 0.03, 4.0  # to report: a fraction of the distance, and standard errors
_MIN_REPORTED_CORRELATION = 0.25  # of the noise in adjacent pixels; the sample's aliasing gives less


def collect_warnings(
    pyramid: Pyramid, start: Float64Array, estimate: Estimate, checks: CrossChecks
) -> Iterator[Diagnostic]:
    """Yield the reasons not to trust `estimate`, the most specific first."""
    inliers, error = estimate.inliers, estimate_reprojection_error(pyramid.model, estimate)
    if estimate.unregistered_count and not pyramid.model.support.has_outline:  # texture has a short capture range
        yield CalibrationWarning.VIEWS_NOT_REGISTERED.format(count=estimate.unregistered_count, view_count=len(inliers))
    absorption_error = estimate_absorption_error(pyramid, estimate) * estimate.motions[SHIFT_U].fits_mean
    # The missing wedge of a narrower range, a background or a deformation can hide a model error from the other checks.
    is_narrowed = estimate.range_factor < 1
    is_suspect = is_narrowed or estimate.has_polynomial_background or estimate.deformation is not None
    is_suspect |= checks.unexplained_fraction > _MIN_REPORTED_UNEXPLAINED
    if absorption_error > error.limit:
        yield CalibrationWarning.STRONG_SELF_ABSORPTION.format(error=absorption_error)
    elif is_suspect and not covers_full_rotation(start[:, ANGLE]) and is_range_mislabelled(pyramid, start, estimate):
        nominal, is_narrowed = float(np.rad2deg(np.ptp(start[:, ANGLE]))), False
        yield CalibrationWarning.HALVED_ANGULAR_RANGE.format(doubled=2 * nominal, nominal=nominal)
    elif mismatch := _diagnose_model_mismatch(pyramid, estimate, checks, error):
        yield mismatch
    yield from _diagnose_deformation(pyramid, estimate, error)
    if checks.changed_views:
        first_view, last_view = checks.changed_views
        yield CalibrationWarning.SAMPLE_CHANGED.format(first_view=first_view, last_view=last_view)
    if error.exceeds_limit and absorption_error <= error.limit:
        yield CalibrationWarning.LARGE_POSE_ERRORS.format(error=error.pose)
    angle_change = np.std((estimate.x[:, ANGLE] - pyramid.statistics.angles)[inliers])
    if angle_change > MAX_ANGLE_CHANGE or is_narrowed:
        yield CalibrationWarning.LARGE_ANGLE_CHANGES.format(degrees=float(np.rad2deg(angle_change)))
    if np.mean(~inliers) > _MAX_EXCLUDED_FRACTION:
        yield CalibrationWarning.MANY_VIEWS_EXCLUDED.format(
            excluded_count=int(np.sum(~inliers)), view_count=len(inliers)
        )
    if not estimate.is_converged and estimate.last_step > _MAX_LAST_STEP * error.limit:
        yield CalibrationWarning.NOT_CONVERGED.format(step=estimate.last_step)


def _diagnose_deformation(pyramid: Pyramid, estimate: Estimate, error: ReprojectionError) -> Iterator[Diagnostic]:
    """Yield the reasons why a fitted field may leave part of the motion. A single row is taken as a plane sample."""
    if not (estimate.deformation and pyramid.parameters.fits_deformation):
        return
    if pyramid.row_fraction < _MIN_DEFORMED_ROWS:
        yield CalibrationWarning.PARTIAL_DEFORMATION.format(fraction=pyramid.row_fraction)
    row_count = pyramid.levels[-1].compute_shape(pyramid.statistics.shape)[0]
    if 1 < row_count < SHIFT_V.min_row_count and estimate.deformation.compute_amplitudes().max() > error.limit:
        yield CalibrationWarning.AXIAL_DEFORMATION_UNKNOWN.format(row_count=row_count)
    if _is_deformation_weak(pyramid.model, estimate):
        yield CalibrationWarning.WEAK_DEFORMATION.format()


def _is_deformation_weak(model: ScanModel, estimate: Estimate) -> bool:
    """Without opposite views, a compact volume absorbs most of a motion that is slow in the angle."""
    angles = model.statistics.angles
    is_sequential = len(np.unique(np.sign(np.diff(angles)))) == 1 and not covers_full_rotation(angles)
    return model.support.has_outline and is_sequential and 0 < estimate.deformation_gain < _MIN_DETERMINED_GAIN


def _diagnose_model_mismatch(
    pyramid: Pyramid, estimate: Estimate, checks: CrossChecks, error: ReprojectionError
) -> Diagnostic | None:
    is_full_rotation = covers_full_rotation(pyramid.statistics.angles[estimate.inliers])
    overlap = compute_overlap(pyramid, estimate.x[estimate.inliers])
    max_unexplained = _MAX_UNEXPLAINED if overlap > MIN_OVERLAP else _MAX_UNEXPLAINED_WITHOUT_OVERLAP
    if is_full_rotation and overlap > OFFSET_AXIS_OVERLAP and checks.opposite_mismatch < _MAX_MISMATCH:
        max_unexplained = _MAX_UNEXPLAINED_IF_SYMMETRIC
    if checks.unexplained_fraction > max_unexplained:
        fits_shifts = SHIFT_U in pyramid.parameters.per_view
        warning = CalibrationWarning.MODEL_MISMATCH if fits_shifts else CalibrationWarning.UNCALIBRATED_MOTION
        return warning.format(fraction=checks.unexplained_fraction)
    if checks.opposite_mismatch > (_MAX_FULL_ROTATION_MISMATCH if is_full_rotation else _MAX_MISMATCH):
        return CalibrationWarning.OPPOSITE_VIEW_MISMATCH.format(fraction=checks.opposite_mismatch)
    if not (pyramid.parameters.fits_deformation or estimate.deformation or checks.changed_views):
        omitted = fit_deformation(pyramid, pyramid.levels[0], estimate, lambda fraction: None).deformation
        if omitted and (pixels := float(omitted.compute_amplitudes().max())) > error.limit:
            return CalibrationWarning.SAMPLE_DEFORMED.format(pixels=pixels)
    if checks.excluded_end_view_count >= _MIN_END_VIEW_COUNT:
        return CalibrationWarning.END_VIEWS_EXCLUDED.format(view_count=checks.excluded_end_view_count)
    return None


def collect_notes(
    model: ScanModel, estimate: Estimate, checks: CrossChecks, has_warnings: bool
) -> Iterator[Diagnostic]:
    """Yield what was corrected, and the limitations that do not invalidate the poses."""
    if not model.statistics.channels:
        yield from _describe_corrections(model.statistics, estimate)
    yield from _describe_source(model.statistics, estimate)
    if (correlation := float(estimate.noise_correlation.max())) > _MIN_REPORTED_CORRELATION:
        yield CalibrationNote.CORRELATED_NOISE.format(correlation=correlation)
    if checks.unexplained_fraction > _MIN_REPORTED_UNEXPLAINED and not has_warnings:
        yield CalibrationNote.MODERATE_MODEL_ERROR.format(fraction=checks.unexplained_fraction)
    if estimate.deformation:
        yield from _describe_deformation(model.to_geometry(estimate.x)[estimate.inliers])
    if estimate.is_range_suspect and not has_warnings:
        nominal = float(np.rad2deg(np.ptp(model.statistics.angles)))
        note = CalibrationNote.UNCERTAIN_RANGE if estimate.range_factor == 1 else CalibrationNote.RANGE_CORRECTED
        yield note.format(nominal=nominal, fitted=estimate.range_factor * nominal, error=estimate.range_error * nominal)
    if is_short_arc(estimate.x[estimate.inliers, ANGLE]):
        yield CalibrationNote.SHORT_ARC.format()
    if is_axial_motion_unobservable(estimate, checks):
        yield CalibrationNote.NO_AXIAL_STRUCTURE.format()
    if is_roll_weak(model, estimate):
        yield CalibrationNote.WEAK_ROLL.format(row_count=model.statistics.shape[1])
    if is_centre_weak(model, estimate):
        yield CalibrationNote.WEAK_CENTRE.format()
    counts = estimate.unobservable_mode_counts
    if listed := ", ".join(f"{counts[block]:.0f} in {block.name}" for block in POSE if counts[block]):
        yield CalibrationNote.UNOBSERVABLE_MODES.format(counts=listed)


def _describe_deformation(geometry: Geometry) -> Iterator[Diagnostic]:
    """Yield the size of the deformation, and the direction in which a still sample of another shape mimics it best."""
    deformation = geometry.deformation
    assert deformation
    yield CalibrationNote.DEFORMATION_CORRECTED.format(pixels=float(deformation.compute_amplitudes().max()))
    fields = deformation.compute_relative_fields() * np.sqrt(deformation.weights).reshape(-1, 1)
    course = np.linalg.svd(deformation.courses @ fields.reshape(len(fields), -1), full_matrices=False)[0][:, 0]
    matrices = compute_detector_axes(geometry)[:, :2]
    still, moving = matrices.reshape(-1, 3), (matrices * course[:, None, None]).reshape(-1, 3)
    fractions = np.linalg.norm(moving - still @ np.linalg.lstsq(still, moving)[0], axis=0)
    yield CalibrationNote.HIDDEN_DEFORMATION.format(axis="xyz"[fractions.argmin()], fraction=float(fractions.min()))


def _describe_source(statistics: ScanStatistics, estimate: Estimate) -> Iterator[Diagnostic]:
    """Yield how a fitted perspective differs from the stated one."""
    if not estimate.motions[PERSPECTIVE].fits_mean:
        return
    perspective, stated = float(estimate.x[:, PERSPECTIVE].mean()), build_nominal_source(statistics)[0]
    tolerance = max(_MIN_SOURCE_ERRORS * estimate.errors[:, PERSPECTIVE].mean(), _MIN_SOURCE_CHANGE * stated)
    if not stated:
        yield CalibrationNote.PERSPECTIVE_FOUND.format(distance=1 / abs(perspective))
    elif abs(abs(perspective) - stated) > tolerance:
        stated_mm = 1e3 * (statistics.corrections.scan.source_to_detector or 0)
        fitted_mm = float(stated_mm * stated / abs(perspective))
        yield CalibrationNote.SOURCE_DISTANCE_CORRECTED.format(fitted_mm=fitted_mm, stated_mm=stated_mm)


def _describe_corrections(statistics: ScanStatistics, estimate: Estimate) -> Iterator[Diagnostic]:
    x = estimate.x[estimate.inliers]
    if estimate.has_polynomial_background:
        yield CalibrationNote.POLYNOMIAL_BACKGROUND.format()
    if x[:, GAIN].any():
        yield CalibrationNote.GAIN_CORRECTED.format(deviation=float(x[:, GAIN].std()))
    if x[:, SELF_ABSORPTION].any():
        yield CalibrationNote.SELF_ABSORPTION_CORRECTED.format(
            slope=float(np.sqrt(np.mean(x[:, SELF_ABSORPTION] ** 2)))
        )
    if x[:, HARDENING].any():
        yield CalibrationNote.HARDENING_CORRECTED.format(
            cupping=compute_cupping(statistics, float(x[:, HARDENING].mean()))
        )
