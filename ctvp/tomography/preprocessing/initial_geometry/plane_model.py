"""The projection of a flat sample's mid-plane into each view, and the fit of roll, pitch and slopes to view pairs."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from ctvp.array_types import Float64Array, IndexArray
from ctvp.geometry.frames import compute_detector_axes, compute_incidence_cosines
from ctvp.geometry.pose import Geometry
from ctvp.geometry.sample_plane import SamplePlane
from ctvp.tomography.preprocessing.initial_geometry.registration import BandpassView, ViewPair, register_pairs

MIN_INCIDENCE_COSINE = 0.1  # 84 degrees from the normal; a more oblique view does not show the plane
WIDE_BASELINE = np.deg2rad(7.9)  # closer views show little strain; more distant views of a thick sample do not match
MAX_PAIR_SEPARATION = np.deg2rad(35)  # between two views that are worth registering on a plane
MIN_PAIR_COUNT = 4  # to estimate the scatter of the strains

_AFFINE_STEP_COUNT = 3  # each moves a typical point by up to one pixel
_REWEIGHTING_COUNT = 3
_MIN_STRAIN_SCATTER = 1e-5  # the error due to interpolation
_OUTLIER_SCALE = 3.0  # median absolute residuals, beyond which a strain is down-weighted
# The prior standard deviations of the change in roll, pitch and the two slopes. They fix what the views cannot.
_PRIOR_SIGMAS = np.array([0.1, 0.3, 0.3, 0.3])
# A view's magnification and in-plane rotation strain it equally along and across the axis, but depth only across it.
# These combinations of the strain components (uu, uv, vu, vv) separate the two effects.
_STRAIN_COMBINATIONS = np.array([[1, 0, 0, -1], [0, 1, 1, 0], [0, 0, 1, 0], [0, 0, 0, 1]])


@dataclass(frozen=True, eq=False)
class PlaneModel:
    """The mid-plane of a flat sample in the views of `geometry`, whose binned `pixel_size` is (u, v) pixels."""

    sample_plane: SamplePlane
    geometry: Geometry
    pixel_size: Float64Array

    @property
    def plane_maps(self) -> Float64Array:
        """The matrices (views, 2, 2) from the sample's two in-plane axes to each binned view."""
        normal_axis, slopes = self.sample_plane.normal_axis, self.sample_plane.slopes
        basis = np.delete(np.eye(3) + np.outer(np.eye(3)[normal_axis], slopes), normal_axis, axis=1)
        return compute_detector_axes(self.geometry)[:, :2] @ basis / self.pixel_size[:, None]

    @property
    def incidence_cosines(self) -> Float64Array:
        """The cosine between the rays of each view and the sample's normal."""
        return compute_incidence_cosines(self.geometry, self.sample_plane.normal)

    def perturb(self, step: Float64Array) -> PlaneModel:
        """Return this model with `step` added to its roll, its pitch, and its slopes along the two in-plane axes."""
        plane, geometry = self.sample_plane, self.geometry
        slopes = plane.slopes + np.insert(step[2:], plane.normal_axis, 0)
        geometry = geometry.replace(roll=geometry.roll + step[0], pitch=geometry.pitch + step[1])
        return PlaneModel(plane.with_slopes(slopes, plane.thickness, plane.height), geometry, self.pixel_size)

    def fit(self, pair_indices: IndexArray, pairs: list[ViewPair], *, fit_roll: bool, fit_pitch: bool) -> PlaneModel:
        """Fit the slopes, and optionally roll and pitch, to the affinely registered `pairs` of views `pair_indices`."""
        if len(pair_indices) < MIN_PAIR_COUNT:
            return self
        is_free, mean_roll = np.array([fit_roll, fit_pitch, True, True]), self.geometry.roll.mean()
        cos, sin = np.cos(mean_roll), np.sin(mean_roll)
        to_upright = np.array([[cos, sin], [-sin, cos]]) * self.pixel_size
        pair_model = replace(self, geometry=self.geometry[pair_indices.ravel()])
        measured_maps = np.array([pair.relative_map for pair in pairs])

        def compute_residuals(step: Float64Array) -> Float64Array:
            maps = pair_model.perturb(step * is_free).plane_maps
            strains = measured_maps @ maps[::2] @ np.linalg.pinv(maps[1::2]) - np.eye(2)
            return (to_upright @ strains @ np.linalg.inv(to_upright)).reshape(-1, 4) @ _STRAIN_COMBINATIONS.T

        step = np.zeros(len(is_free))
        for _ in range(_REWEIGHTING_COUNT):
            step = _solve_reweighted(compute_residuals, step)
        return self.perturb(step * is_free)


def _solve_reweighted(compute_residuals: Callable[[Float64Array], Float64Array], start: Float64Array) -> Float64Array:
    """Run one iteration of reweighted least squares. Each column of residuals is scaled by its scatter at `start`."""
    from scipy.optimize import least_squares  # slow to import, and few scans need it

    magnitudes = np.abs(compute_residuals(start))
    weights = 1 / np.hypot(np.median(magnitudes, axis=0) + _MIN_STRAIN_SCATTER, magnitudes / _OUTLIER_SCALE)
    return least_squares(
        lambda step: np.append(compute_residuals(step) * weights, step / _PRIOR_SIGMAS), start, method="lm", ftol=1e-3
    ).x


def register_pairs_affine(
    views: Sequence[BandpassView], plane_maps: Float64Array, pair_indices: IndexArray
) -> tuple[IndexArray, list[ViewPair]]:
    """Register pairs by affine transforms, starting from `plane_maps`. Return the indices and pairs that match."""
    pairs = register_pairs(views, plane_maps, pair_indices)
    for _ in range(_AFFINE_STEP_COUNT):
        pairs = [pair.refine_affine() for pair in pairs]
    matching_indices = pair_indices[[pair.is_significant_match for pair in pairs]]
    return matching_indices, [pair for pair in pairs if pair.is_significant_match]


def sort_by_direction(angles: Float64Array) -> tuple[IndexArray, Float64Array]:
    """Sort `angles` modulo 2 pi, starting after the widest gap. Return the order, and the offsets from the first."""
    order = np.argsort(angles % (2 * np.pi), kind="stable")
    directions = angles[order] % (2 * np.pi)
    order = np.roll(order, -np.diff(directions, prepend=directions[-1] - 2 * np.pi).argmax())
    return order, (angles[order] - angles[order[0]]) % (2 * np.pi)


def select_view_pairs(angles: Float64Array, min_separation: float, max_pair_count: int) -> IndexArray:
    """Return indices (pairs, 2), spread over `angles`, of views and their nearest partners beyond `min_separation`."""
    order, offsets = sort_by_direction(angles)
    partners = np.searchsorted(offsets, offsets + min_separation)
    firsts = np.flatnonzero(np.append(offsets, np.inf)[partners] - offsets < MAX_PAIR_SEPARATION)
    firsts = firsts[np.linspace(0, len(firsts) - 1, min(max_pair_count, len(firsts))).round().astype(int)]
    return np.column_stack([order[firsts], order[partners[firsts]]])
