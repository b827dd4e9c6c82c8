"""Simulation of a scan, and the ground truth that accompanies it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ctvp.array_types import BoolArray, Float32Array, Float64Array
from ctvp.errors import InputError
from ctvp.geometry.pose import Geometry, validate_shape
from ctvp.geometry.sample_plane import SamplePlane
from ctvp.scan.scan import Scan
from ctvp.simulate.beam import BeamDrift, compute_transmission
from ctvp.simulate.deformation import Deformation
from ctvp.simulate.detector import Detector
from ctvp.simulate.experiment import TILT_SERIES, Experiment
from ctvp.simulate.flat_sample import build_flat_sample
from ctvp.simulate.phantom import read_phantom
from ctvp.simulate.phase_contrast import Ptychography, compute_fresnel_intensity
from ctvp.simulate.self_absorption import SelfAbsorption
from ctvp.simulate.shapes import Sample, compute_principal_point, compute_view_transform
from ctvp.threads import run_in_parallel
from ctvp.threads.limits import measure_available_memory

_REFERENCE_FRAME_COUNT = 20  # of flats, and of darks
_FIDUCIALS_PER_AXIS = 6
_TRIANGULATION_ITERATIONS = 8  # each multiplies the error by about the strain
_ELEMENTS = "K", "Fe", "Zn", "Cu", "Ni", "Mn", "Ca", "Ti", "Cr", "Co"
_TRACE_ELEMENT_DENSITY = 0.1  # relative to the first channel
_CONE_PIXEL_SIZE, _CONE_MAGNIFICATION = 1e-4, 2  # metres on the detector; no frame depends on either


class _Outlier(IntEnum):
    """The cause of an outlier view."""

    BEAM_LOSS = 0
    OCCLUSION = 1
    WRONG_ANGLE = 2


@dataclass(frozen=True, eq=False)
class Simulation:
    """A simulated scan with its ground truth.

    Attributes
    ----------
    scan : Scan
        The frames and nominal angles, with flats and darks except for emission, ptychography and tilt series.
    geometry : Geometry
        The true poses. Over the valid views they satisfy the same gauge constraints as a calibration result,
        so the two can be compared directly.
    ruined : (view_count,) ndarray of bool
        True for each outlier view.
    sample : Sample
        The sample, or that of the first channel.
    experiment : Experiment
    seed : int
    channels : dict of str to Sample
        The sample of each channel, if there are channels. Volumes and line integrals are summed over them.
    deformation : Deformation or None
        The true displacements, which `project_points` applies.
    """

    scan: Scan
    geometry: Geometry
    ruined: BoolArray
    sample: Sample
    experiment: Experiment
    seed: int
    channels: dict[str, Sample] = field(default_factory=dict)
    deformation: Deformation | None = None

    @property
    def samples(self) -> list[Sample]:
        """The sample of each channel, or the only sample."""
        return list(self.channels.values()) or [self.sample]

    @property
    def planar_support(self) -> SamplePlane | None:
        """The position and thickness of a flat sample, or None for a compact one."""
        return self.sample.layer.plane if self.sample.layer else None

    @property
    def volume_shape(self) -> tuple[int, int, int]:
        """The default (z, y, x) shape: the field of view about the axis, cropped to the thickness of a flat sample."""
        row_count, column_count = self.geometry.detector_shape
        if not (plane := self.planar_support):
            return row_count, column_count, column_count
        is_axis_horizontal = abs(math.tan(self.experiment.axis_roll)) > 1
        length, width = (column_count, row_count) if is_axis_horizontal else (row_count, column_count)
        sizes = np.array([width, width, length])
        sizes[plane.normal_axis] = 2 * math.ceil((plane.thickness + np.abs(plane.slopes) @ sizes) / 2)
        x, y, z = sizes.tolist()
        return z, y, x

    def select_channel(self, name: str) -> Simulation:
        """Return the simulation restricted to the channel `name`."""
        return replace(self, scan=self.scan.select_channel(name), sample=self.channels[name], channels={})

    def compute_volume(self, shape: tuple[int, int, int] | None = None) -> Float32Array:
        """Return the mean attenuation in each voxel of a (z, y, x) grid of `shape`, by default `volume_shape`."""
        shape = validate_shape(self.volume_shape if shape is None else shape, "shape", "z, y, x")
        volume = np.empty(shape, np.float32)
        for index in range(shape[0]):
            volume[index] = sum(sample.voxelise(shape, index) for sample in self.samples)
        return volume

    def compute_line_integrals(self) -> Float32Array:
        """Return the projections at the true poses without noise or artefacts, indexed by (view, row, column)."""
        projections = np.empty((len(self.geometry), *self.geometry.detector_shape), np.float32)
        for view in range(len(projections)):
            projections[view] = sum(sample.project(self.geometry, view) for sample in self.samples)
        return projections

    @property
    def fiducials(self) -> Float64Array:
        """The (x, y, z) points of a lattice over the sample's mean shape, shape (point_count, 3)."""
        half_size = np.array(self.experiment.phantom_scale) * [1, 1, self.experiment.rows > 1]
        if plane := self.planar_support:
            half_size = np.full(3, min(self.geometry.detector_shape) / 3)
            half_size[plane.normal_axis] = plane.thickness / 2
        coordinates = (2 * np.arange(_FIDUCIALS_PER_AXIS) + 1) / _FIDUCIALS_PER_AXIS - 1
        lattice = np.stack(np.meshgrid(coordinates, coordinates, coordinates)).reshape(3, -1).T
        if not self.deformation:
            return lattice * half_size
        # No data determine a deformation outside the sample, or beyond the field of view.
        if plane:
            points = lattice * half_size
            points[:, plane.normal_axis] += points @ plane.slopes
            return points
        max_radius = self.experiment.columns / 2 + abs(self.experiment.centre)
        half_size = np.minimum(half_size, [max_radius, max_radius, self.experiment.rows / 2])
        return lattice[np.linalg.norm(lattice, axis=1) <= 1] * half_size

    def project_points(self, points: ArrayLike) -> Float64Array:
        """Return the true (column, row) of (x, y, z) `points` in every view, shape (view_count, point_count, 2).

        The points are those of the sample's mean shape. Unlike `geometry`, this includes any deformation.
        """
        positions = np.asarray(points, float)
        if deformation := self.deformation:
            positions = positions + [deformation.compute_displacements(positions, time) for time in deformation.times]
        return _project_points(_compute_camera_matrices(self.geometry), positions)

    def residual(self, geometry: Geometry) -> float:
        """Return the RMS reprojection error of `geometry` in pixels, as an alignment on exact fiducials reports it.

        The true tracks of `fiducials` in the valid views are triangulated with `geometry` and its deformation.
        A motion of the whole sample, or a constant distortion, therefore does not contribute.
        """
        if len(geometry) != len(self.geometry):
            raise InputError(f"The geometry has {len(geometry)} views, but the scan has {len(self.geometry)}.")
        geometry, tracks = geometry[~self.ruined], self.project_points(self.fiducials)[~self.ruined]
        cameras, rigid_tracks = _compute_camera_matrices(geometry), tracks
        for _ in range(_TRIANGULATION_ITERATIONS if geometry.deformation else 1):
            equations = cameras[:, :2] - rigid_tracks.swapaxes(0, 1)[..., None] * cameras[:, 2:]
            equations = equations.reshape(len(equations), -1, 4)
            points = (-np.linalg.pinv(equations[..., :3], rtol=1e-12) @ equations[..., 3:])[..., 0]
            errors = tracks - geometry.project_points(points)
            rigid_tracks = _project_points(cameras, points) + errors
        return float(np.sqrt(2 * np.mean(errors**2)))


def _compute_camera_matrices(geometry: Geometry) -> Float64Array:
    """Return the (view_count, 3, 4) matrices that map (x, y, z, 1) to homogeneous (column, row, 1) coordinates."""
    cameras = np.empty((len(geometry), 3, 4))
    for view, camera in enumerate(cameras):
        axes, origin = compute_view_transform(geometry, view)
        camera[:] = np.column_stack([axes * geometry.scale[view], origin])
        camera[2] *= geometry.perspective[view]
        camera[:2] += np.outer(compute_principal_point(geometry, view), camera[2])
        camera[2, 3] = 1
    return cameras


def _project_points(cameras: Float64Array, points: Float64Array) -> Float64Array:
    """Return the (view_count, point_count, 2) columns and rows of `points`, which may differ between the views."""
    homogeneous = points @ cameras[..., :3].swapaxes(1, 2) + cameras[:, None, :, 3]
    return homogeneous[..., :2] / homogeneous[..., 2:]


def simulate_scan(experiment: Experiment, seed: int = 0) -> Simulation:
    """Simulate the scan that `experiment` describes. For a given `seed` it is independent of the number of threads."""
    if not isinstance(seed, Integral) or seed < 0:
        raise InputError(f"seed must be a non-negative integer, but it is {seed!r}.")
    view_count, frame_shape = experiment.views, (experiment.rows, experiment.columns)
    _check_memory(view_count * max(experiment.channels, 1), *frame_shape)
    # Independent streams, so that enabling one artefact changes neither the sample nor the other draws.
    streams = np.random.default_rng(seed).spawn(7)
    sample_rng, pose_rng, artefact_rng, detector_rng, frame_rng, beam_rng, deformation_rng = streams
    nominal_angles = _compute_nominal_angles(experiment)
    outliers = _draw_outlier_views(experiment, nominal_angles, artefact_rng)
    is_outlier = np.isin(np.arange(view_count), list(outliers))
    geometry = _draw_geometry(experiment, nominal_angles, ~is_outlier, pose_rng)
    trace_experiment = replace(experiment, attenuation=_TRACE_ELEMENT_DENSITY * experiment.attenuation)
    samples = [_build_sample(experiment, geometry, sample_rng)]
    samples += [_build_sample(trace_experiment, geometry, sample_rng) for _ in range(experiment.channels - 1)]
    beam_decay = 0.0 if experiment.emission else experiment.background
    beam_intensities = np.exp(experiment.flicker * artefact_rng.normal(size=view_count) - beam_decay)
    beam_drift, deformation = BeamDrift(experiment, beam_rng), Deformation(experiment, deformation_rng)
    absorption = SelfAbsorption(experiment, samples[0], geometry)
    detector = Detector(experiment, detector_rng)
    ptychography = Ptychography(experiment, detector_rng) if experiment.phase else None
    frames = np.empty((len(samples), view_count, *frame_shape), (ptychography or detector).dtype)
    frame_rngs = [frame_rng.spawn(view_count) for _ in samples]

    def compute_signal(channel: int, view: int) -> Float64Array:
        """Return the intensity behind the sample relative to the flat field, or in ptychography the phase delay."""
        sample = deformation.deform_sample(samples[channel], deformation.times[view])
        if experiment.delta_beta:
            return compute_fresnel_intensity(experiment, sample, geometry, view)
        line_integrals = sample.project(geometry, view)
        if experiment.phase:
            return line_integrals
        if experiment.emission:
            detected_fraction = absorption.compute_detected_fraction(view) if channel == 0 else 1.0
            return np.maximum(line_integrals * detected_fraction + experiment.background, 0)
        return compute_transmission(line_integrals, experiment.hardening)

    def acquire_frames(channel: int, start: int, stop: int) -> None:
        for view in range(start, stop):
            outlier, rng = outliers.get(view), frame_rngs[channel][view]
            view_offset = round(rng.uniform(0.25, 0.4) * view_count) if outlier is _Outlier.WRONG_ANGLE else 0
            signal, gain = compute_signal(channel, (view + view_offset) % view_count), beam_drift.compute_gain(view)
            if ptychography:
                has_failed = outlier in (_Outlier.BEAM_LOSS, _Outlier.OCCLUSION)
                frames[channel, view] = ptychography.simulate_frame(signal + np.log(gain), has_failed, rng)
            else:
                _corrupt_view(signal, outlier, rng)
                frames[channel, view] = detector.acquire_projection(beam_intensities[view] * gain * signal, rng)

    for channel in range(len(samples)):
        run_in_parallel(partial(acquire_frames, channel), view_count)
    flats = darks = None
    if experiment.has_flats:
        flats, darks = (detector.acquire_references(level, _REFERENCE_FRAME_COUNT, detector_rng) for level in (1, 0))
    names = [_ELEMENTS[index] if index < len(_ELEMENTS) else str(index) for index in range(experiment.channels)]
    projections: Any = dict(zip(names, frames, strict=False)) or frames[0]
    scan = Scan(projections, nominal_angles, flats, darks, name="simulation", **_compute_stated_lengths(experiment))
    channels = dict(zip(names, samples, strict=False))
    true_deformation = deformation if experiment.deforms else None
    return Simulation(scan, geometry, is_outlier, samples[0], experiment, int(seed), channels, true_deformation)


def _compute_stated_lengths(experiment: Experiment) -> dict[str, Any]:
    """Return the `Scan` attributes for the pixel size and the source's distances, in metres."""
    if not experiment.source_distance:
        return {"pixel_size": experiment.pixel_size if experiment.delta_beta else None}
    distance = abs(experiment.source_distance) * _CONE_PIXEL_SIZE
    to_axis = distance / _CONE_MAGNIFICATION
    return {"pixel_size": _CONE_PIXEL_SIZE, "source_to_axis": to_axis, "source_to_detector": distance}


def _check_memory(frame_count: int, row_count: int, column_count: int) -> None:
    required_bytes = 4 * (int(frame_count) + 3 * _REFERENCE_FRAME_COUNT) * int(row_count) * int(column_count)
    if required_bytes > (available_bytes := measure_available_memory()):
        raise InputError(
            f"Simulating {frame_count} frames of {row_count} x {column_count} pixels needs up to "
            f"{required_bytes / 1e9:.1f} GB, but {available_bytes / 1e9:.1f} GB are available. "
            "Request fewer views, rows or columns."
        )


def _build_sample(experiment: Experiment, geometry: Geometry, rng: np.random.Generator) -> Sample:
    if experiment.plate:
        return build_flat_sample(experiment, geometry, rng)
    max_z = 0.6 * experiment.rows if experiment.rows > 1 else 0.0
    phantom = read_phantom(experiment.phantom)
    return phantom.build_sample(np.array(experiment.phantom_scale), experiment.attenuation, max_z, rng)


def _compute_nominal_angles(experiment: Experiment) -> Float64Array:
    """Return the nominal angles in acquisition order, which is also the storage order."""
    indices = np.arange(experiment.views)
    if experiment.dose_symmetric:  # 0, 1, -1, -2, 2, 3, ...: the stage passes through zero once for each pair
        steps = indices - experiment.views // 2
        indices = np.lexsort((np.where(steps % 2, -steps, steps), np.abs(steps)))
    interval_count = max(experiment.views - (experiment.plate == TILT_SERIES), 1)
    return experiment.first_angle + experiment.span * indices / interval_count


def _draw_outlier_views(
    experiment: Experiment, nominal_angles: Float64Array, rng: np.random.Generator
) -> dict[int, _Outlier]:
    """Return the cause of each outlier view, by view index. At least one view remains valid."""
    outlier_count = min(round(experiment.ruined * experiment.views), experiment.views - 1 - experiment.dark_views)
    random_views = rng.permutation(experiment.views)[:outlier_count].tolist()
    dark_views = np.argsort(-np.abs(nominal_angles), kind="stable")[: experiment.dark_views].tolist()
    outliers = {view: _Outlier(index % len(_Outlier)) for index, view in enumerate(random_views)}
    return outliers | dict.fromkeys(dark_views, _Outlier.BEAM_LOSS)


def _draw_geometry(
    experiment: Experiment, nominal_angles: Float64Array, is_valid: BoolArray, rng: np.random.Generator
) -> Geometry:
    """Draw the true poses, with the gauge modes projected out over the views where `is_valid`."""
    view_count = experiment.views
    # The order of these draws determines the scan for a given seed, so add any new draw after them.
    angle_noise, u_noise, v_noise, roll_noise, pitch_noise = rng.normal(size=(5, view_count))
    u_walk, v_walk = rng.standard_t(2, size=(2, view_count)).cumsum(axis=1)  # the heavy tails produce jumps
    scale_noise = rng.normal(size=view_count)

    def remove_modes(modes: Float64Array, values: Float64Array) -> Float64Array:
        return values - modes @ np.linalg.lstsq(modes[is_valid], values[is_valid])[0]

    def compute_shift(modes: Float64Array, noise: Float64Array, walk: Float64Array) -> Float64Array:
        drift = remove_modes(modes, walk)
        drift *= experiment.drift / max(np.abs(drift).max(), 1e-6)
        return experiment.shift_jitter * remove_modes(modes, noise) + drift

    constant_mode = np.ones((view_count, 1))
    angles = nominal_angles + experiment.angle_jitter * remove_modes(constant_mode, angle_noise)
    rigid_modes = np.column_stack([constant_mode, np.cos(angles), np.sin(angles)])
    geometry = Geometry(
        angles,
        (experiment.rows, experiment.columns),
        shift_u=experiment.centre + compute_shift(rigid_modes, u_noise, u_walk),
        scale=1 + experiment.scale_jitter * remove_modes(constant_mode, scale_noise),
        source_distance=experiment.source_distance or np.inf,
        source_u=experiment.source_u,
        source_v=experiment.source_v,
    )
    if experiment.rows == 1:
        return geometry
    return geometry.replace(
        shift_v=compute_shift(constant_mode, v_noise, v_walk),
        roll=experiment.axis_roll + experiment.tilt_jitter * remove_modes(rigid_modes, roll_noise),
        pitch=experiment.pitch + experiment.tilt_jitter * remove_modes(rigid_modes, pitch_noise),
    )


def _corrupt_view(intensity: Float64Array, outlier: _Outlier | None, rng: np.random.Generator) -> None:
    """Attenuate `intensity` in place: all of it for a beam loss, or the columns on one side for an occlusion."""
    if outlier is _Outlier.BEAM_LOSS:
        intensity *= rng.uniform(0, 0.01)
    elif outlier is _Outlier.OCCLUSION:
        from_edge = intensity[:, :: rng.choice([-1, 1])]
        from_edge[:, : round(rng.uniform(0.3, 0.7) * intensity.shape[1])] *= rng.uniform(0.01, 0.1)
