"""The check of a geometry that the user gives: no distant estimate may fit the views much better."""

from __future__ import annotations

import math

import numpy as np

from ctvp.array_types import BoolArray, Float64Array
from ctvp.diagnostics import Diagnostic
from ctvp.diagnostics.preprocessing import InitialGeometryNote, InitialGeometryWarning
from ctvp.geometry.parameters import ANGLE, ROLL, SHIFT_U, SHIFT_V, get_indices
from ctvp.tomography.assessment.verdict import Assessment
from ctvp.tomography.calibration.coarse_alignment import propose_candidates, score_candidates
from ctvp.tomography.calibration.estimate import MIN_VIEW_COUNT, Estimate
from ctvp.tomography.calibration.pyramid import Pyramid
from ctvp.tomography.execution.memory import MemoryBudget
from ctvp.tomography.execution.runtime import Runtime
from ctvp.tomography.model.parameter_set import ParameterSet, fix_gauge, replace_poses
from ctvp.tomography.model.subproblem import CoarseViews
from ctvp.tomography.model.support import ScanModel
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.initial_geometry.common_line import estimate_roll
from ctvp.tomography.preprocessing.initial_geometry.view_pair_sample import ViewPairSample
from ctvp.tomography.preprocessing.scan_statistics import ScanStatistics

_MIN_DISPLACEMENT = 1.0  # pixels at the volume's binning, rms; a smaller error is not gross
_MIN_SCORE_RATIO = 1.1  # of the residuals. A coarse estimate fits at best as well as the right geometry.


def check_given_geometry(
    model: ScanModel,
    coarse_views: CoarseViews,
    binning: Binning,
    parameters: ParameterSet,
    given: Estimate,
    runtime: Runtime,
) -> tuple[Diagnostic, ...]:
    """Return a warning if the views fit another geometry much better than the `given` one.

    `binning` is the volume's. The check is omitted if even the coarse levels exceed the memory budget.
    """
    statistics, budget = model.statistics, MemoryBudget(runtime.memory)
    finest = Pyramid(model, coarse_views, binning, parameters, given.x, budget, runtime).levels[:2][-1]
    pyramid = Pyramid(model, coarse_views, finest, parameters, given.x, budget, runtime)
    if given.inliers.sum() < MIN_VIEW_COUNT or statistics.is_empty or pyramid.min_bytes > budget.available_bytes:
        return ()
    with pyramid.limit_threads(finest):
        candidates, inliers, uncorrelated = propose_candidates(pyramid, given.x)
        if (inliers := inliers & ~uncorrelated).sum() < MIN_VIEW_COUNT:
            return ()
        x = replace_poses(candidates[0], given.x)  # with the same estimate of the background
        alternatives = [*(replace_poses(x, candidate) for candidate in candidates), *_vary_rotations(statistics, x)]
        displacements = [_compute_displacement(pyramid, x, alternative, inliers) for alternative in alternatives]
        distant = np.flatnonzero(np.array(displacements) > _MIN_DISPLACEMENT * binning.column_factor)
        if not len(distant):
            return ()
        compared = [x, *(alternatives[index] for index in distant)]
        score, *scores = score_candidates(pyramid, compared, inliers, keeps_source=True)
        max_score = _MIN_SCORE_RATIO * min(scores)
        # The given poses may put a flat sample at another height than the support's. Locating it is expensive.
        if score > max_score and pyramid.update_support(x, inliers.astype(float)):
            (score,) = score_candidates(pyramid, [x], inliers, keeps_source=True)
    warning = InitialGeometryWarning.GEOMETRY_MISMATCH.format(pixels=displacements[distant[np.argmin(scores)]])
    return (warning,) if score > max_score else ()


def describe_correction(pyramid: Pyramid, given: Float64Array, assessment: Assessment) -> tuple[Diagnostic, ...]:
    """Return a note if the calibration in `assessment` shows that the parameters `given` did not fit."""
    estimate, verdict = assessment.estimate, assessment.verdict
    pixels = _compute_displacement(pyramid, given, estimate.x, estimate.inliers)
    is_distant = pixels > _MIN_DISPLACEMENT * pyramid.levels[-1].column_factor
    if is_distant and verdict.before > _MIN_SCORE_RATIO * verdict.after:
        return (InitialGeometryNote.GEOMETRY_REPLACED.format(pixels=pixels),)
    return ()


def _vary_rotations(statistics: ScanStatistics, x: Float64Array) -> tuple[Float64Array, Float64Array]:
    """Return `x` with the nominal angles, and `x` with the roll that the views show."""
    with_angles, with_roll, transform = x.copy(), x.copy(), statistics.frame_transform
    with_angles[:, ANGLE] = statistics.angles + np.median(x[:, ANGLE] - statistics.angles)
    if sample := ViewPairSample.from_corrections(statistics.corrections):
        roll = float(np.median(x[:, ROLL])) + math.radians(transform.rotation_degrees) * transform.is_oblique
        with_roll[:, ROLL] += estimate_roll(sample, roll)[0] - roll
    return with_angles, with_roll


def _compute_displacement(pyramid: Pyramid, x: Float64Array, other: Float64Array, inliers: BoolArray) -> float:
    """Return the rms pixels by which the poses of `other` move a typical point, apart from a rigid motion."""
    first, second = (fix_gauge(poses[inliers], pyramid.statistics.angles[inliers]) for poses in (x, other))
    change = (second - first)[:, get_indices([SHIFT_U, SHIFT_V, ANGLE, ROLL])]
    return float(np.sqrt(np.mean(change**2, axis=0) @ np.repeat([1, pyramid.typical_radius**2], 2)))
