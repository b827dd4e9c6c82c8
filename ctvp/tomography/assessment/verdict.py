"""The verdict: whether the poses are better than the initial ones, and whether they are reliable."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ctvp.array_types import Float64Array
from ctvp.diagnostics.calibration import CalibrationWarning
from ctvp.geometry.parameters import SHIFT_U
from ctvp.tomography.assessment.cross_checks import run_cross_checks
from ctvp.tomography.assessment.diagnostics import collect_notes, collect_warnings
from ctvp.tomography.assessment.error_inflation import add_range_error, inflate_standard_errors
from ctvp.tomography.assessment.held_out import compute_held_out_misfits
from ctvp.tomography.calibration.estimate import FIXED_MOTIONS, MIN_VIEW_COUNT, Estimate
from ctvp.tomography.calibration.pyramid import Pyramid
from ctvp.tomography.model.parameter_set import replace_poses
from ctvp.tomography.preprocessing.scan_statistics import ScanStatistics
from ctvp.tomography.results import CrossChecks, Verdict
from ctvp.tomography.settings import Settings

_MAX_MISFIT_RATIO = 1.05  # a held-out misfit that rises by less has risen by chance
_IMPROVEMENT_RATIO = 0.9998  # one that falls by less has fallen by rounding
_MIN_SIGNIFICANT_CHANGE = 2.0  # standard errors, rms over the views
_ROUNDING_TOLERANCE = 1e-9  # pixels or radians
_MIN_COLUMN_COUNT = 12  # three for each part of a view whose disagreement measures the noise


@dataclass(frozen=True, eq=False)
class Assessment:
    """The estimate to report, with its verdict and diagnostics."""

    estimate: Estimate
    verdict: Verdict
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    checks: CrossChecks | None = None


def assess_without_calibration(
    statistics: ScanStatistics, settings: Settings, initial: Estimate, column_count: int
) -> Assessment | None:
    """Return the assessment of the `initial` estimate if it cannot be calibrated or must not be, and otherwise None."""
    if settings.calibrate == "none":
        return Assessment(
            initial,
            Verdict("uncalibrated", np.nan, np.nan, "No calibration was asked for, so the geometry is as given."),
        )
    verdict = Verdict("doubtful", np.nan, np.nan, "There is nothing to calibrate on; the geometry is as given.")
    view_count = int(initial.inliers.sum())
    if view_count < MIN_VIEW_COUNT or column_count < _MIN_COLUMN_COUNT:
        warning = CalibrationWarning.TOO_LITTLE_DATA.format(
            min_view_count=MIN_VIEW_COUNT,
            min_column_count=_MIN_COLUMN_COUNT,
            view_count=view_count,
            column_count=column_count,
        )
        return Assessment(initial, verdict, warnings=(warning,))
    return Assessment(initial, verdict) if statistics.is_empty else None


def assess_calibration(pyramid: Pyramid, start: Float64Array, estimate: Estimate) -> Assessment:
    """Compare `estimate` with the parameters `start`, whose poses are reported instead if calibration did not help."""
    start = replace_poses(estimate.x, start)
    before, after = compute_held_out_misfits(pyramid, start, estimate)
    with pyramid.limit_threads(pyramid.overview.binning):
        checks = run_cross_checks(pyramid, estimate)
    estimate = inflate_standard_errors(pyramid, estimate, checks)
    warnings = tuple(collect_warnings(pyramid, start, estimate, checks))
    notes = tuple(collect_notes(pyramid.model, estimate, checks, has_warnings=bool(warnings)))
    estimate = add_range_error(pyramid, estimate)

    change = estimate.x - start
    threshold = _MIN_SIGNIFICANT_CHANGE * np.linalg.norm(estimate.errors, axis=0) + _ROUNDING_TOLERANCE
    if after < _IMPROVEMENT_RATIO * before:
        grade, text = "improved", "Views held out from the volume fit better after calibration."
    elif after < _MAX_MISFIT_RATIO * before and (np.linalg.norm(change, axis=0) > threshold).any():
        # On half a rotation only the first and last views determine the centre, and they are never held out.
        grade, text = "improved", "The poses moved by more than their errors, and held-out views fit as well as before."
    else:
        grade, text = "unchanged", "Calibration did not help, so the starting geometry is kept."
        deformation = None if pyramid.parameters.fits_deformation else estimate.deformation
        centre_error = float(np.hypot(estimate.centre_error, change[:, SHIFT_U].mean()))
        errors = np.hypot(estimate.errors, change)
        estimate = replace(
            estimate, x=start, deformation=deformation, motions=FIXED_MOTIONS, errors=errors, centre_error=centre_error
        )
    verdict = Verdict(grade, before, after, text)
    if warnings or pyramid.statistics.warnings:
        verdict = verdict.with_doubt()
    return Assessment(estimate, verdict, notes, warnings, checks)
