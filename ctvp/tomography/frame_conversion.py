"""Conversion of calibrations between the frames as stored, in file order, and the model's upright frames."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import astuple, replace

import numpy as np

from ctvp.array_types import Float64Array
from ctvp.geometry.gauge import fit_axis_offset
from ctvp.geometry.parameters import ROLL, SELF_ABSORPTION, SHIFT_U, SHIFT_V, SOURCE_U, SOURCE_V
from ctvp.tomography.preprocessing.frame_transform import FrameTransform
from ctvp.tomography.results import Calibration, ChannelCalibration, InitialCalibration, Motion, Preview

Reorder = Callable[[Float64Array], Float64Array]
_SHIFT_NAMES = SHIFT_U.name, SHIFT_V.name


def to_model_frame(start: InitialCalibration, transform: FrameTransform) -> InitialCalibration:
    """Return `start` for the model's frames, in acquisition order."""
    reorder = transform.to_acquisition_order
    weights, background = (
        None if values is None else reorder(np.broadcast_to(values, len(start.geometry)))
        for values in (start.weights, start.background)
    )
    return replace(
        start,
        geometry=transform.to_model_frame(start.geometry),
        weights=weights,
        background=background,
        intensity_corrections=_reorder_values(start.intensity_corrections, reorder),
        channels=_reorder_channels(start.channels, reorder),
    )


def to_stored_frame(calibration: Calibration, transform: FrameTransform) -> Calibration:
    """Return `calibration` for the stored frames. The shifts across and along the axis are taken as independent."""
    reorder, rotation = transform.to_file_order, transform.rotation_matrix
    geometry, inliers = transform.to_stored_frame(calibration.geometry), reorder(calibration.weights) > 0
    shift_errors = np.sqrt(rotation**2 @ np.square([calibration.errors[name] for name in _SHIFT_NAMES]))
    shift_motion = np.array([astuple(calibration.motion[name]) for name in _SHIFT_NAMES])
    shift_motion = np.column_stack([rotation @ shift_motion[:, 0], np.sqrt(rotation**2 @ shift_motion[:, 1:] ** 2)])
    motion = calibration.motion | {
        name: Motion(*row) for name, row in zip(_SHIFT_NAMES, shift_motion.tolist(), strict=True)
    }
    motion[ROLL.name] = replace(motion[ROLL.name], mean=float(geometry.roll[inliers].mean()))
    if source_errors := dict(calibration.source_errors):
        variances = rotation**2 @ np.square([source_errors[SOURCE_U.name], source_errors[SOURCE_V.name]])
        source_errors[SOURCE_U.name], source_errors[SOURCE_V.name] = np.sqrt(variances).tolist()
    if checks := calibration.cross_checks:
        checks = replace(
            checks,
            low_frequency_shift_differences=reorder(checks.low_frequency_shift_differences) @ rotation.T,
            row_half_shift_differences=reorder(checks.row_half_shift_differences)
            if checks.row_half_shift_differences.size
            else checks.row_half_shift_differences,
            residual=transform.to_file_order(checks.residual),
        )
    return replace(
        calibration,
        geometry=geometry,
        nominal_angles=reorder(calibration.nominal_angles),
        errors=_reorder_values(calibration.errors | dict(zip(_SHIFT_NAMES, shift_errors, strict=True)), reorder),
        centre=fit_axis_offset(geometry.angles[inliers], geometry.shift_u[inliers])
        + (geometry.detector_shape[1] - 1) / 2,
        weights=reorder(calibration.weights),
        background=reorder(calibration.background),
        view_misfit=reorder(calibration.view_misfit),
        motion=motion,
        intensity_corrections=_reorder_values(calibration.intensity_corrections, reorder),
        cross_checks=checks,
        source_errors=source_errors,
        frame_rotation=transform.rotation_degrees,
        channels=_reorder_channels(calibration.channels, reorder),
    )


def mirror_calibration(calibration: Calibration, half_rotations: int) -> Calibration:
    """Return the equivalent calibration with `half_rotations` times 180 degrees more roll, which mirrors the sample."""
    roll, roll_motion = half_rotations * math.pi, calibration.motion[ROLL.name]
    preview, plane = calibration.preview, calibration.sample_plane
    geometry = calibration.geometry
    deformation = geometry.deformation and geometry.deformation.transform(-np.eye(3))
    source_distance = -geometry.source_distance if geometry.is_divergent else geometry.source_distance
    return replace(
        calibration,
        geometry=geometry.replace(roll=geometry.roll + roll, source_distance=source_distance, deformation=deformation),
        motion=calibration.motion | {ROLL.name: replace(roll_motion, mean=roll_motion.mean + roll)},
        preview=_mirror_preview(preview, calibration.volume_shape[0]),
        intensity_corrections=_mirror_corrections(calibration.intensity_corrections),
        channels={
            name: replace(channel, intensity_corrections=_mirror_corrections(channel.intensity_corrections))
            for name, channel in calibration.channels.items()
        },
        sample_plane=plane and replace(plane, height=-plane.height),
        frame_rotation=calibration.frame_rotation + 180 * half_rotations,
    )


def _mirror_preview(preview: Preview, slice_count: int) -> Preview:
    return replace(
        preview,
        before=np.flip(preview.before),
        after=np.flip(preview.after),
        slice_index=None if preview.slice_index is None else slice_count - 1 - preview.slice_index,
        mid_plane=None if preview.mid_plane is None else np.flip(preview.mid_plane),
    )


def _mirror_corrections(corrections: dict[str, Float64Array]) -> dict[str, Float64Array]:
    return {name: -values if name == SELF_ABSORPTION.name else values for name, values in corrections.items()}


def _reorder_values(arrays: dict[str, Float64Array], reorder: Reorder) -> dict[str, Float64Array]:
    return {name: reorder(values) for name, values in arrays.items()}


def _reorder_channels(channels: dict[str, ChannelCalibration], reorder: Reorder) -> dict[str, ChannelCalibration]:
    return {
        name: replace(
            channel,
            background=reorder(channel.background),
            intensity_corrections=_reorder_values(channel.intensity_corrections, reorder),
        )
        for name, channel in channels.items()
    }
