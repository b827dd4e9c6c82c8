"""Coarse alignment of a flat sample: its roll and slopes from pairs of views, and its shifts from tracking."""

from __future__ import annotations

import numpy as np

from ctvp.array_types import BoolArray, Float64Array, IndexArray
from ctvp.geometry.frames import compute_detector_axes
from ctvp.geometry.gauge import fit_axis_offset
from ctvp.geometry.parameters import ANGLE, PITCH, ROLL, SHIFT_U, SHIFT_V, get_indices
from ctvp.geometry.pose import from_pose_table
from ctvp.geometry.sample_plane import SamplePlane
from ctvp.tomography.model.parameter_set import ParameterSet, fix_gauge
from ctvp.tomography.model.support import CoarseAlignment
from ctvp.tomography.preprocessing.axis import get_nominal_roll
from ctvp.tomography.preprocessing.binned_projections import BinnedProjections
from ctvp.tomography.preprocessing.initial_geometry.plane_model import (
    MIN_INCIDENCE_COSINE,
    WIDE_BASELINE,
    PlaneModel,
    register_pairs_affine,
    select_view_pairs,
)
from ctvp.tomography.preprocessing.initial_geometry.registration import BandpassView
from ctvp.tomography.preprocessing.scan_statistics import ScanStatistics
from ctvp.tomography.preprocessing.signals import get_signal
from ctvp.tomography.supports.planar_tracking import ViewTracker

_SHIFTS = get_indices([SHIFT_U, SHIFT_V])
_MAX_LOG_DEVIATION = np.log(3)  # a dark or blocked view's flux or contrast is off the trend by more than this
_MIN_PATH_DIFFERENCE = 0.05  # thicknesses, by which two views must differ to determine that trend
_PAIR_COUNT = 24  # twice as many as for the initial geometry estimate
_FAINT_ROLL_ERROR = np.deg2rad(1)  # the least error of a fit to faint pairs
_CHAIN_ERROR = 0.5  # binned pixels, rms: initial shifts this near the chain's may well be better


def align_planar_sample(
    plane: SamplePlane,
    statistics: ScanStatistics,
    frames: BinnedProjections,
    start: Float64Array,
    parameters: ParameterSet,
    is_faint: bool = False,
) -> CoarseAlignment:
    """Return one candidate for x, which differs from `start` only where `parameters` allows."""
    pixel_size = np.array([frames.binning.column_factor, frames.binning.row_factor], float)
    model = PlaneModel(plane, from_pose_table(start, statistics.shape[1:]), pixel_size)
    views = [
        BandpassView.from_frame(frame, flux > 0)
        for frame, flux in zip(frames.integrals, frames.relative_flux, strict=True)
    ]
    exposed = _select_exposed_views(statistics, frames, views, model.incidence_cosines, parameters.usable_views)
    pair_indices = exposed[select_view_pairs(start[exposed, ANGLE], WIDE_BASELINE, _PAIR_COUNT)]
    blocks = parameters.get_observable_blocks(frames.binning)
    model = model.fit(
        *register_pairs_affine(views, model.plane_maps, pair_indices),
        fit_roll=ROLL in blocks,
        fit_pitch=PITCH in blocks and not plane.is_tilt_series,
    )
    if is_faint and ROLL in blocks and not np.ptp(start[:, _SHIFTS], axis=0).any():
        model = _select_roll(model, statistics, views, exposed)
    translations, inliers, is_linked = ViewTracker(views, model.plane_maps, start[:, ANGLE]).track(exposed)
    is_unlinked = inliers & ~is_linked
    if is_unlinked.any() and np.ptp(start[:, _SHIFTS], axis=0).any():  # a given alignment is then the better start
        return CoarseAlignment([start], inliers, np.zeros_like(inliers))

    frame_centre = np.array([0, frames.first_row]) + np.array(frames.integrals.shape[:0:-1]) / 2
    frame_offset = frame_centre * pixel_size - np.array(statistics.shape[:0:-1]) / 2
    x = start.copy()
    x[:, ROLL], x[:, PITCH] = model.geometry.roll, model.geometry.pitch
    x[:, _SHIFTS] = (model.plane_maps @ translations[:, :, None])[:, :, 0] * pixel_size + frame_offset
    x[inliers] = _fix_gauge_in_plane(x[inliers], statistics.angles[inliers], model.sample_plane)
    x[np.flatnonzero(~inliers)[:, None], _SHIFTS] = x[inliers][:, _SHIFTS].mean(axis=0)
    x = _restore_fixed_shifts(x, start, inliers, parameters, pixel_size)
    return CoarseAlignment([x], inliers, is_unlinked & (SHIFT_U in parameters.per_view))


def _select_roll(
    model: PlaneModel, statistics: ScanStatistics, views: list[BandpassView], exposed: IndexArray
) -> PlaneModel:
    """Return `model` with its own roll or the stated one, whichever tracks better. Faint pairs can be degrees off."""
    if (nominal := get_nominal_roll(statistics.corrections.scan)) is None:
        return model
    change = nominal - np.deg2rad(statistics.frame_transform.rotation_degrees) - model.geometry.roll.mean()
    stated = model.perturb(np.array([change, 0, 0, 0]))
    if abs(change) < _FAINT_ROLL_ERROR:
        return stated
    return max(
        (stated, model),
        key=lambda each: ViewTracker(views, each.plane_maps, each.geometry.angles).measure_agreement(exposed),
    )


def _fix_gauge_in_plane(chained: Float64Array, angles: Float64Array, plane: SamplePlane) -> Float64Array:
    """Fix the gauge except for the sample's height, so that the registered plane still passes through the origin."""
    x, axes = fix_gauge(chained, angles), compute_detector_axes(from_pose_table(chained, (1, 1)))[:, :2]
    translation = np.linalg.lstsq(axes.reshape(-1, 3), (chained - x)[:, _SHIFTS].ravel(), rcond=None)[0]
    x[:, _SHIFTS] += axes[:, :, plane.normal_axis] * (translation[plane.normal_axis] - plane.slopes @ translation)
    return x


def _select_exposed_views(
    statistics: ScanStatistics,
    frames: BinnedProjections,
    views: list[BandpassView],
    cosines: Float64Array,
    usable: BoolArray,
) -> IndexArray:
    """Return the views whose flux and contrast follow the trend with the path length, however steep that is."""
    contrast = np.array([view.contrast for view in views])
    level, relative_flux = (
        values.mean(axis=(1, 2), keepdims=True) for values in (frames.integrals, frames.relative_flux)
    )
    flux = get_signal(statistics.corrections.signal).compute_precision(level, relative_flux).ravel()
    selected = np.flatnonzero(usable & (cosines > MIN_INCIDENCE_COSINE) & (contrast > 0) & (flux > 0))
    if len(selected) < 2:
        return np.flatnonzero(usable)
    selected, half = selected[np.argsort(-cosines[selected], kind="stable")], len(selected) // 2
    paths, features = 1 / cosines[selected, None], np.log([flux[selected], contrast[selected]]).T
    slopes = (features[half:] - features[:-half]) / np.maximum(paths[half:] - paths[:-half], _MIN_PATH_DIFFERENCE)
    detrended = features - np.median(slopes, axis=0) * paths
    is_exposed = (np.abs(detrended - np.median(detrended, axis=0)) < _MAX_LOG_DEVIATION).all(axis=1)
    return selected[is_exposed] if is_exposed.mean() > 1 / 2 else selected


def _restore_fixed_shifts(
    x: Float64Array, start: Float64Array, inliers: BoolArray, parameters: ParameterSet, pixel_size: Float64Array
) -> Float64Array:
    """Return `x` with the shifts of `start` where they are not calibrated, or `start` if it agrees with `x`."""
    change = (x - start)[inliers][:, _SHIFTS]
    if start[:, _SHIFTS].any() and np.sqrt(np.mean((change / pixel_size) ** 2)) < _CHAIN_ERROR:
        return start
    for block in {SHIFT_U, SHIFT_V} - set(parameters.per_view):
        x[:, block] = start[:, block]
    if parameters.calibrates_centre and SHIFT_U not in parameters.per_view:
        x[:, SHIFT_U] += fit_axis_offset(x[inliers, ANGLE], change[:, 0])
    return x
