"""Detection of a flat sample, which covers the field of view and whose views register best on a plane."""

from __future__ import annotations

import math
from dataclasses import replace
from itertools import product

import numpy as np

from ctvp.array_types import Float64Array, IndexArray
from ctvp.geometry.frames import compute_detector_axes
from ctvp.geometry.pose import Geometry
from ctvp.geometry.sample_plane import MAX_TILT_RANGE, SamplePlane
from ctvp.scan.scan import Scan
from ctvp.tomography.preprocessing.corrections import Corrections
from ctvp.tomography.preprocessing.initial_geometry.plane_model import (
    MIN_INCIDENCE_COSINE,
    MIN_PAIR_COUNT,
    WIDE_BASELINE,
    PlaneModel,
    register_pairs_affine,
    select_view_pairs,
    sort_by_direction,
)
from ctvp.tomography.preprocessing.initial_geometry.registration import (
    ViewPair,
    compute_frequencies,
    compute_log_odds,
    register_pairs,
)
from ctvp.tomography.preprocessing.initial_geometry.view_pair_sample import ViewPairSample
from ctvp.tomography.preprocessing.noise import SIGMA_PER_MAD

_EDGE_FRACTION = 1 / 10  # of the frame: the strip along an edge that is air beside a compact sample
_MIN_EDGE_TEXTURE, _MIN_FIDUCIAL_EDGE_TEXTURE = 0.25, 0.05  # the covariance in such a strip, over the whole view's
_MIN_TEXTURE_SIGMAS = 5  # standard errors, by which the covariance of the whole view must exceed that of white noise
_MAX_PRETILT = np.deg2rad(60)  # of a flat sample at angle zero
_CANDIDATE_PITCHES = np.deg2rad([12, 20, 35, 60])  # one is close enough to any pitch for the views to register
_SCREENING_PAIR_COUNT = 4  # pairs on which the candidate planes are compared
# Gains in log odds from registering on a plane. The best candidate for a flat sample of any slope exceeds the first.
# After the fit, simulated flat samples at 15 counts per pixel reach the second; compact ones rarely do, on any arc.
_MIN_CANDIDATE_GAIN, _MIN_FITTED_GAIN = -0.25, 0.15
_MAX_RELATIVE_THICKNESS = 0.8  # of the frame's side; a thicker sample is modelled as compact

_AXIS_COUNT, _AXIS_SEARCH_PAIR_COUNT = 15, 40  # directions, at a quarter of the peak's width; pairs of adjacent views
_MIN_AXIS_GAIN = 4.5  # in log likelihood: three standard errors

_CANDIDATE_THICKNESSES = np.geomspace(4, 160, 40)  # binned pixels. Less shows no parallax; more leaves no plane.
_MAX_FREQUENCY = 1.5  # radians per pixel, beyond which interpolation and aliasing reduce the coherence
_FREQUENCY_BIN_COUNT = 8  # both parallel and perpendicular to the parallax


def is_laminography_pitch(pitch: float) -> bool:
    """Return whether views at `pitch` can show a flat sample that is perpendicular to the axis."""
    return bool(abs(np.sin(pitch)) > MIN_INCIDENCE_COSINE)


def covers_field_of_view(sample: ViewPairSample, may_have_fiducials: bool) -> bool:
    """Return whether the views have texture along at least three of their four edges.

    Fiducials can dominate a view and miss its edges, so a much weaker texture then counts if it is significant.
    """
    covariance = sample.lag_one_covariance
    height, width = (max(1, round(_EDGE_FRACTION * size)) for size in covariance.shape)
    strips = covariance[:height], covariance[-height:], covariance[:, :width], covariance[:, -width:]
    has_texture = covariance.mean() > _MIN_TEXTURE_SIGMAS * covariance.std() / math.sqrt(covariance.size)
    threshold = _MIN_EDGE_TEXTURE * covariance.mean()
    if may_have_fiducials:
        noise = SIGMA_PER_MAD * np.median(np.abs(covariance - np.median(covariance))) / math.sqrt(strips[0].size)
        threshold = np.clip(_MIN_TEXTURE_SIGMAS * noise, _MIN_FIDUCIAL_EDGE_TEXTURE * covariance.mean(), threshold)
    return bool(has_texture and sorted(strip.mean() for strip in strips)[1] > threshold)


def resembles_tilt_series(scan: Scan, pitch: float) -> bool:
    """Return whether `scan` was taken as electron microscopes do: without flats, and never edge-on to the holder."""
    is_within_tilt_range = bool((np.cos(scan.angles) > MIN_INCIDENCE_COSINE).all())
    return scan.flats is None and is_within_tilt_range and not is_laminography_pitch(pitch)


def search_tilt_axis(corrections: Corrections, initial_roll: float) -> float:
    """Return the roll within pi / 2 of `initial_roll` at which the pairs of a faint tilt series match best, in sum.

    The views of a flat sample are foreshortened across the axis. Stretched in that direction, adjacent views correlate
    better, even where no single pair matches significantly. `initial_roll` is kept if it fits almost as well.
    """
    sample = ViewPairSample.from_corrections(corrections, max_pair_count=_AXIS_SEARCH_PAIR_COUNT)
    assert sample

    def compute_log_likelihood(roll: float) -> float:
        model = PlaneModel(SamplePlane((0, 1, 0), 0), Geometry(sample.angles, (1, 1), roll=roll), np.ones(2))
        return (
            sum(pair.significance**2 for pair in register_pairs(sample.views, model.plane_maps, sample.pair_indices))
            / 2
        )

    scores = [compute_log_likelihood(initial_roll + index * np.pi / _AXIS_COUNT) for index in range(_AXIS_COUNT)]
    best = int(np.argmax(scores))
    left, centre, right = np.take(scores, [best - 1, best, best + 1], mode="wrap")
    slope, curvature = (right - left) / 2, min(left + right - 2 * centre, -np.finfo(float).tiny)
    if centre - slope**2 / (2 * curvature) < scores[0] + _MIN_AXIS_GAIN:
        return initial_roll
    return initial_roll + float(((best - slope / curvature) / _AXIS_COUNT + 0.5) % 1 - 0.5) * np.pi


def find_plane(
    sample: ViewPairSample, roll: float, likeliest_roll: float, pitch: float, is_likely_flat: bool
) -> PlaneModel | None:
    """Fit the plane of a tilt series, or of laminography at any pitch. Return None if translation alone fits as well.

    `likeliest_roll` is tried beside `roll`, because noisy views may not show it significantly. If the sample
    `is_likely_flat`, any gain over translation suffices: low tilts and low counts leave little to gain.
    """
    adjacent_indices = sample.pair_indices
    screening_indices = adjacent_indices[:: math.ceil(len(adjacent_indices) / _SCREENING_PAIR_COUNT)]
    candidates = _build_candidates(sample, roll, likeliest_roll, pitch)
    best, gain = _choose_best_model(sample, candidates, screening_indices)
    if gain < _MIN_CANDIDATE_GAIN:
        return None
    wide_indices = select_view_pairs(sample.angles, WIDE_BASELINE, len(adjacent_indices))
    for indices in (adjacent_indices, np.concatenate([adjacent_indices[1::2], wide_indices])):
        pair_indices, pairs = register_pairs_affine(sample.views, best.plane_maps, indices)
        best = best.fit(pair_indices, pairs, fit_roll=True, fit_pitch=not best.sample_plane.is_tilt_series)
    min_gain = 0 if is_likely_flat else _MIN_FITTED_GAIN
    if len(pair_indices) < MIN_PAIR_COUNT or _choose_best_model(sample, [best], pair_indices)[1] < min_gain:
        return None
    thickness = _estimate_thickness(best, pair_indices, pairs)
    max_thickness = _MAX_RELATIVE_THICKNESS * sample.binning * np.sqrt(sample.views[0].bandpass.size)
    if best.sample_plane.is_tilt_series and thickness > max_thickness:
        return None
    return replace(best, sample_plane=replace(best.sample_plane, thickness=thickness))


def _choose_best_model(
    sample: ViewPairSample, models: list[PlaneModel], pair_indices: IndexArray
) -> tuple[PlaneModel, float]:
    """Return the model on which the pairs register best, and its gain in log odds over translation alone."""
    scores = [compute_log_odds(register_pairs(sample.views, model.plane_maps, pair_indices)) for model in models]
    return models[np.argmax(scores)], max(scores) - compute_log_odds(sample.register_by_translation(pair_indices))


def _build_candidates(sample: ViewPairSample, roll: float, likeliest_roll: float, pitch: float) -> list[PlaneModel]:
    """Return starting models for laminography, and for a tilt series if the range of angles allows one."""

    def build_model(normal: tuple[float, float, float], roll: float, pitch: float) -> PlaneModel:
        geometry = Geometry(sample.angles, (1, 1), roll=roll, pitch=pitch)
        return PlaneModel(SamplePlane(normal, 0), geometry, np.full(2, float(sample.binning)))

    rolls = {roll, likeliest_roll}
    candidates = [build_model((0, 0, 1), trial_roll, pitch) for trial_roll in rolls if is_laminography_pitch(pitch)]
    candidates += [build_model((0, 0, 1), roll, trial) for trial in (*_CANDIDATE_PITCHES, *-_CANDIDATE_PITCHES)]
    order, offsets = sort_by_direction(sample.angles)
    if offsets[-1] < MAX_TILT_RANGE:
        middle_angle = (sample.angles[order[0]] + offsets[-1] / 2 + np.pi / 2) % np.pi - np.pi / 2
        pretilts = 0, np.clip(middle_angle, -_MAX_PRETILT, _MAX_PRETILT)
        normals = [(-np.sin(pretilt), np.cos(pretilt), 0) for pretilt in pretilts]
        candidates += [build_model(*arguments) for arguments in product(normals, rolls, {pitch, 0})]
    return candidates


def _estimate_thickness(model: PlaneModel, pair_indices: IndexArray, pairs: list[ViewPair]) -> float:
    """Return the thickness in unbinned pixels, from the coherence of `pairs` that are registered on the mid-plane.

    Matter at height h is displaced by h d between two views, for a parallax d. If it is spread uniformly over a
    thickness T, the coherence of the views at frequency k is sinc(k . d T / 2), apart from noise.
    """
    normal_axis = model.sample_plane.normal_axis
    projected_normals = compute_detector_axes(model.geometry)[pair_indices][:, :, :2, [normal_axis]]
    displacements = np.linalg.pinv(model.plane_maps[pair_indices]) @ projected_normals
    misfits = [
        _compute_thickness_misfits(pair, parallax=pair.common_map @ (second - first)[:, 0])
        for pair, (first, second) in zip(pairs, displacements, strict=True)
    ]
    return float(_CANDIDATE_THICKNESSES[np.log(misfits).sum(axis=0).argmin()] * model.pixel_size[0])


def _compute_thickness_misfits(pair: ViewPair, parallax: Float64Array) -> Float64Array:
    """Return the misfit of the coherence for each candidate thickness, with a scale and the noise power fitted."""
    frequencies, length = compute_frequencies(pair.shape).reshape(2, -1), np.linalg.norm(parallax)
    parallel, perpendicular = np.abs(np.array([parallax, [-parallax[1], parallax[0]]]) @ frequencies / length)
    in_band = np.hypot(parallel, perpendicular) < _MAX_FREQUENCY
    coordinates = np.floor(np.array([parallel, perpendicular])[:, in_band] * _FREQUENCY_BIN_COUNT / _MAX_FREQUENCY)
    bins = coordinates.astype(int).T @ [_FREQUENCY_BIN_COUNT, 1]
    power = (np.abs(pair.spectra) ** 2).mean(axis=0).ravel()
    quantities = np.ones(len(parallel)), parallel, power, pair.cross_spectrum.real.ravel()
    sums = np.array([np.bincount(bins, quantity[in_band]) for quantity in quantities])
    count, parallel, power, cross_power = sums[:, sums[2] > 0]
    predicted = np.sinc(np.outer(_CANDIDATE_THICKNESSES, parallel / count) * length / (2 * np.pi))
    design, coherence = np.stack([predicted, predicted * count / power], axis=2), cross_power / power
    fitted = (design @ (np.linalg.pinv(design) @ coherence)[:, :, None])[:, :, 0]
    return ((fitted - coherence) ** 2).sum(axis=1) + 1e-12
