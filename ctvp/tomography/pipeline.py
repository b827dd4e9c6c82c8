"""The one path from a scan to a result: preprocess, calibrate, assess, reconstruct."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ctvp.array_types import Float32Array, Float64Array
from ctvp.diagnostics.calibration import CalibrationNote
from ctvp.errors import InputError
from ctvp.geometry.gauge import fit_axis_offset
from ctvp.geometry.parameters import ANGLE, POSE, ROLL, SHIFT_U, SHIFT_V, SOURCE, get_indices
from ctvp.scan.scan import Scan
from ctvp.tomography.assessment.channels import attach_channels, fit_channels, get_initial_channels
from ctvp.tomography.assessment.given_geometry import check_given_geometry, describe_correction
from ctvp.tomography.assessment.summary import summarise_calibration
from ctvp.tomography.assessment.thumbnails import build_thumbnails
from ctvp.tomography.assessment.verdict import assess_calibration, assess_without_calibration
from ctvp.tomography.assessment.volume import assess_volumes
from ctvp.tomography.calibration.channel_levels import ChannelLevels
from ctvp.tomography.calibration.coarse_to_fine import calibrate_coarse_to_fine
from ctvp.tomography.calibration.estimate import Estimate
from ctvp.tomography.calibration.pyramid import Pyramid
from ctvp.tomography.execution.memory import MemoryBudget
from ctvp.tomography.execution.runtime import Runtime
from ctvp.tomography.frame_conversion import mirror_calibration, to_model_frame, to_stored_frame
from ctvp.tomography.model.fixed_costs import add_tilt_allowance, estimate_fixed_bytes
from ctvp.tomography.model.intensity_corrections import IntensityCorrection
from ctvp.tomography.model.parameter_set import (
    ParameterSet,
    build_nominal_parameters,
    build_nominal_source,
    build_parameters,
    fix_gauge,
)
from ctvp.tomography.model.subproblem import CoarseViews
from ctvp.tomography.model.support import ScanModel
from ctvp.tomography.preprocessing.axis import count_half_rotations, describe_mirror_ambiguity, get_nominal_roll
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.channels import estimate_channel_statistics
from ctvp.tomography.preprocessing.corrections import CorrectedRowReader
from ctvp.tomography.preprocessing.initial_geometry.planarity import is_laminography_pitch
from ctvp.tomography.preprocessing.paganin import PaganinFilter
from ctvp.tomography.preprocessing.scan_statistics import ScanStatistics, estimate_scan_statistics
from ctvp.tomography.reconstruction import VolumePlan, iterate_slabs, load_band_powers, select_volume_binning
from ctvp.tomography.results import Calibration, InitialCalibration
from ctvp.tomography.roi import VolumeRoi, resolve_roi
from ctvp.tomography.settings import Settings
from ctvp.tomography.supports import build_scan_model
from ctvp.tomography.volume_prior import VolumePrior


def preprocess_scan(
    scan: Scan, settings: Settings, start: InitialCalibration | None, runtime: Runtime
) -> ScanStatistics:
    """Infer the signal, the noise and the orientation of the frames. A `start` supplies the direction of the axis."""
    runtime.progress("reading", 0)
    start_pitch = float(np.median(start.geometry.pitch)) if start else 0.0
    pitch = settings.pitch or start_pitch * is_laminography_pitch(start_pitch)
    retrieval = (
        PaganinFilter.from_optics(*settings.optics, scan.pixel_size, scan.magnification)
        if settings.optics and scan.pixel_size
        else None
    )
    plane = start.sample_plane if start else None
    estimate = partial(
        estimate_scan_statistics,
        pitch=pitch,
        retrieval=retrieval,
        thickness=plane.thickness if plane else settings.thickness,  # a number means that the sample is flat
        bin_factor=settings.bin,
    )
    if start is not None:  # the start contains the roll, so the nominal roll is zero
        estimate = partial(estimate, roll=float(np.median(start.geometry.roll)), frame_rotation=start.frame_rotation)
        statistics = replace(estimate_channel_statistics(scan, settings.signal, estimate), roll=0.0)
        statistics = replace(statistics, sample_plane=plane or statistics.sample_plane)
    else:
        estimates_roll = settings.calibrate == "auto" or ROLL.name in settings.listed_parameters
        roll = None if estimates_roll else get_nominal_roll(scan) or 0.0
        statistics = estimate_channel_statistics(scan, settings.signal, partial(estimate, roll=roll))
    return statistics.apply_overrides(settings.stripes == "auto", settings.background == "auto")


def calibrate(
    statistics: ScanStatistics, settings: Settings, start: InitialCalibration | None, runtime: Runtime
) -> Calibration:
    """Return everything but the volume, for the frames as stored."""
    scan, transform = statistics.corrections.scan, statistics.frame_transform
    model = build_scan_model(statistics, settings.custom_regulariser)
    if settings.roi and model.support.has_outline:  # fail early; an offset axis at most doubles the width
        row_count, column_count = select_volume_binning(statistics, settings).compute_shape(statistics.shape)
        resolve_roi(settings.roi, (row_count, 2 * column_count + 1, 2 * column_count + 1))
    calibration = _calibrate_model(model, settings, start and to_model_frame(start, transform), runtime)
    calibration = replace(to_stored_frame(calibration, transform), thumbnails=build_thumbnails(statistics))
    if settings.volume_method == "auto":
        calibration = _select_priors(statistics, calibration, settings, start.priors if start else {}, runtime)
    if start is None:
        if half_rotations := count_half_rotations(scan, calibration.motion[ROLL.name].mean):
            calibration = mirror_calibration(calibration, -half_rotations)
        notes = describe_mirror_ambiguity(scan, calibration.motion[ROLL.name].mean)
        calibration = replace(calibration, notes=(*calibration.notes, *notes))
    if not settings.roi:
        return calibration
    z, y, x = resolve_roi(settings.roi, calibration.volume_shape)
    roi = VolumeRoi((z.start, y.start, x.start), calibration.volume_shape)
    return replace(calibration, volume_shape=(len(z), len(y), len(x)), roi=roi)


def _calibrate_model(
    model: ScanModel, settings: Settings, start: InitialCalibration | None, runtime: Runtime
) -> Calibration:
    statistics, budget = model.statistics, MemoryBudget(runtime.memory)
    binning, initial = select_volume_binning(statistics, settings), _build_initial_estimate(statistics, start)
    if settings.centre is not None:
        initial = _move_centre(initial, statistics, settings.centre)
    elif not (start or statistics.frame_transform.rotation_degrees):
        stated_centre = statistics.corrections.scan.centre_in_file
        initial = initial if stated_centre is None else _move_centre(initial, statistics, stated_centre)
    if start and not settings.fits_deformation:  # otherwise it may be another sample's, and is found again
        model = replace(model, deformation=start.geometry.deformation)
    coarse_views, (row_count, column_count) = CoarseViews(statistics, binning), binning.compute_shape(statistics.shape)
    fixed_bytes = estimate_fixed_bytes(model, coarse_views)

    if assessment := assess_without_calibration(statistics, settings, initial, column_count):
        budget.require(max(fixed_bytes, VolumePlan(model, initial.x, initial.weights, settings).min_bytes))
        channels = get_initial_channels(statistics, start)
        if start and assessment.verdict.grade == "uncalibrated":
            parameters = select_parameters(model, Settings(), initial, row_count)
            warnings = check_given_geometry(model, coarse_views, binning, parameters, initial, runtime)
            assessment = replace(assessment, warnings=warnings)
    else:
        x = fix_gauge(initial.x, statistics.angles)
        parameters = select_parameters(model, settings, replace(initial, x=x), row_count)
        pyramid = Pyramid(model, coarse_views, binning, parameters, x, budget, runtime, runtime.callback)
        volume_bytes = _predict_min_volume_bytes(model, initial, settings, parameters)
        budget.require(max(fixed_bytes, volume_bytes, pyramid.min_bytes))
        estimate = calibrate_coarse_to_fine(pyramid, x, runtime)
        runtime.progress("checking", 0)
        pyramid.update_support(estimate.x, estimate.weights)
        assessment = assess_calibration(pyramid, x, estimate)
        if start:
            assessment = replace(assessment, notes=(*describe_correction(pyramid, x, assessment), *assessment.notes))
        model = replace(model, deformation=assessment.estimate.deformation)
        channels = fit_channels(ChannelLevels(pyramid, runtime), assessment.estimate)
        del pyramid  # frees its projections
        if omitted := sorted(
            settings.listed_parameters
            - {"centre", "source", "deformation", *(block.name for block in parameters.blocks)}
        ):
            note = CalibrationNote.TOO_FEW_ROWS.format(row_count=row_count, names=" and ".join(omitted))
            assessment = replace(assessment, notes=(note, *assessment.notes))
    if fits_support := not (start and start.sample_plane):
        estimate = assessment.estimate
        model = replace(model, support=model.support.refine(coarse_views, estimate.x, estimate.weights))
    calibration = summarise_calibration(model, coarse_views, binning, settings.thickness, initial.x, assessment)
    if fits_support and settings.thickness == "auto":  # the notes and the resolution refer to the fitted support
        support = model.support.add_margin()
        shape = support.compute_volume_shape(calibration.geometry, binning)
        calibration = replace(calibration, sample_plane=support.sample_plane, volume_shape=shape)
    return attach_channels(calibration, statistics, channels)


def _predict_min_volume_bytes(model: ScanModel, initial: Estimate, settings: Settings, parameters: ParameterSet) -> int:
    """Return the least memory for the volume once calibrated poses have widened the margins of its slabs."""
    x = initial.x.copy()
    x[:, SHIFT_V] += 0.5 * (SHIFT_V in parameters.per_view)  # rows will be interpolated
    return add_tilt_allowance(VolumePlan(model, x, initial.weights, settings).min_bytes)


def select_parameters(model: ScanModel, settings: Settings, initial: Estimate, row_count: int) -> ParameterSet:
    """Return the blocks that `settings` requests and that a scan of `row_count` binned rows determines."""
    listed = settings.listed_parameters
    blocks = [block for block in POSE if not listed or block.name in listed]
    blocks += [*SOURCE] * (not listed or "source" in listed) + model.support.list_intensity_blocks(model.statistics)
    nominal = build_nominal_parameters(model.statistics)
    parameters = ParameterSet.from_blocks(blocks, nominal, initial.x, initial.inliers, row_count, "centre" in listed)
    return replace(parameters, fits_deformation=settings.fits_deformation)


def _build_initial_estimate(statistics: ScanStatistics, start: InitialCalibration | None) -> Estimate:
    """Return the user's geometry, or else the nominal one."""
    weights = np.ones(statistics.shape[0])
    if start is None:
        return Estimate.from_parameters(build_nominal_parameters(statistics), weights)
    weights = weights if start.weights is None else np.asarray(start.weights, float)
    if not (weights > 0).any():
        raise InputError(
            f"{statistics.corrections.scan.name}: the geometry gives every view the weight 0. Keep some views."
        )
    if statistics.channels:  # the start's intensity terms do not apply to the reference channel
        start = replace(start, background=None, intensity_corrections={})
    if not statistics.models_background:
        start = replace(start, background=None, has_uneven_background=False)
    background = statistics.air_level if start.background is None else start.background
    x = build_parameters(start.geometry, background, start.intensity_corrections)
    if not start.geometry.is_divergent:  # an alignment that lacks a source leaves the stated one
        x[:, get_indices(SOURCE)] = build_nominal_source(statistics)
    return replace(Estimate.from_parameters(x, weights), has_polynomial_background=start.has_uneven_background)


def _move_centre(initial: Estimate, statistics: ScanStatistics, centre: float) -> Estimate:
    """Return `initial` with the rotation axis at the column `centre` of the stored frames."""
    transform, name = statistics.frame_transform, statistics.corrections.scan.name
    column_count, (per_column, per_row) = transform.stored_shape[2], transform.rotation_matrix[0]
    if abs(per_column) < abs(per_row):
        raise InputError(
            f"{name}: --centre is a column, but the axis is nearer to the horizontal. Omit it, or add --axis "
            "horizontal and give the column of the rotated frames."
        )
    if not -0.5 <= centre <= column_count - 0.5:
        raise InputError(f"{name}: --centre is {centre:g}. Give an unbinned column from 0 to {column_count - 1}.")
    x, inliers = initial.x.copy(), initial.inliers
    stored_shift_u = per_column * x[inliers, SHIFT_U] + per_row * x[inliers, SHIFT_V]
    change = centre - (column_count - 1) / 2 - fit_axis_offset(x[inliers, ANGLE], stored_shift_u)
    x[:, SHIFT_U] += per_column * change
    x[:, SHIFT_V] += per_row * change
    return replace(initial, x=x)


def _select_priors(
    statistics: ScanStatistics,
    calibration: Calibration,
    settings: Settings,
    saved_priors: dict[str, VolumePrior],
    runtime: Runtime,
) -> Calibration:
    """Return `calibration` with a prior for its volume or for each channel's. `saved_priors` are reused."""
    runtime.progress("selecting the prior", 0)

    def select_prior(channel: str) -> VolumePrior:
        return (
            saved_priors.get(channel)
            or _plan_volume(statistics, calibration, settings, runtime, channel).select_prior()
        )

    if not calibration.channels:
        return replace(calibration, prior=select_prior(""))
    channels = {name: replace(channel, prior=select_prior(name)) for name, channel in calibration.channels.items()}
    return replace(calibration, channels=channels)


def reconstruct_slabs(
    statistics: ScanStatistics, calibration: Calibration, settings: Settings, runtime: Runtime, first_slice: int = 0
) -> Iterator[tuple[int, Float32Array]]:
    """Yield the slabs of the volume in order from `first_slice` on, each with the index of its first slice.

    The volumes of channels follow one another, with their slices numbered consecutively. Their sum is not yielded.
    """
    slice_count = calibration.volume_shape[0]
    for index, name in list(enumerate(calibration.channels or [""]))[first_slice // slice_count :]:
        plan = _plan_volume(statistics, calibration, settings, runtime, name)
        for start, slab in iterate_slabs(plan, max(first_slice - index * slice_count, 0), runtime, name):
            yield index * slice_count + start, slab
            del slab


def validate_volumes(calibration: Calibration, settings: Settings, runtime: Runtime) -> Calibration:
    """Return `calibration` with any warnings about the slabs that `reconstruct_slabs` yielded for this `runtime`."""
    band_powers = {name: load_band_powers(runtime, name) for name in calibration.channels or [""]}
    return assess_volumes(calibration, settings, band_powers)


def _plan_volume(
    statistics: ScanStatistics, calibration: Calibration, settings: Settings, runtime: Runtime, channel: str
) -> VolumePlan:
    """Return the plan of the volume of `channel`, which is "" for a scan without channels."""
    if channel:
        statistics, calibration = statistics.channels[channel], calibration.select_channel(channel)
    model = build_scan_model(replace(statistics, sample_plane=calibration.sample_plane), settings.custom_regulariser)
    model = replace(model, deformation=statistics.frame_transform.to_model_frame(calibration.geometry).deformation)
    weights = statistics.frame_transform.to_acquisition_order(calibration.weights)
    plan = VolumePlan(model, _to_model_parameters(statistics, calibration), weights, settings, calibration.prior)
    key = f"noise/{calibration.frame_rotation:g}/{channel}"  # a mirrored calibration has other frames
    plan.fit_background_and_noise(calibration.has_uneven_background, runtime.checkpoints, key)
    return plan


def _to_model_parameters(statistics: ScanStatistics, calibration: Calibration) -> Float64Array:
    upright = to_model_frame(InitialCalibration.from_calibration(calibration), statistics.frame_transform)
    assert upright.background is not None
    return build_parameters(upright.geometry, upright.background, upright.intensity_corrections)


def create_line_integral_reader(scan: Scan, calibration: Calibration) -> Callable[[slice], Float32Array]:
    """Return a function from a range of stored views to their corrected line integrals, neither binned nor aligned."""
    roll = calibration.motion[ROLL.name].mean
    statistics = estimate_scan_statistics(
        scan, calibration.signal, roll=roll, frame_rotation=calibration.frame_rotation
    )
    transform = statistics.frame_transform
    x = transform.to_file_order(_to_model_parameters(statistics, calibration))
    reader = CorrectedRowReader(statistics.corrections, slice(0, statistics.corrections.scan.shape[1]))
    columns: Any = transform.compute_model_columns().reshape(1, -1)  # fractional, if the rotation is oblique

    def read_views(views: slice) -> Float32Array:
        views = slice(*views.indices(scan.shape[0])[:2])
        frames = np.rot90(reader.read(views)[0], -transform.quarter_rotations, axes=(1, 2))
        correction = IntensityCorrection(statistics, Binning(), x[views], columns)
        integrals = correction.correct_integrals(frames.reshape(len(frames), -1, columns.size)).reshape(frames.shape)
        return integrals - calibration.background[views, None, None].astype(np.float32)

    return read_views
