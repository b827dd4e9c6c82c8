"""Checks of the poses against independent parts of the data, mostly at the binning of the pyramid's overview."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from ctvp.array_types import Float32Array, Float64Array, FloatArray
from ctvp.devices import to_host
from ctvp.geometry.parameters import ANGLE, SHIFT_U, SHIFT_V, get_indices
from ctvp.geometry.pose import sort_views_by_angle
from ctvp.kernels.dct import compute_idct
from ctvp.kernels.detector import subtract_detector_image
from ctvp.tomography.assessment.abrupt_change import find_abrupt_change
from ctvp.tomography.assessment.opposite_views import compare_opposite_views
from ctvp.tomography.calibration.estimate import Estimate
from ctvp.tomography.calibration.pyramid import Pyramid
from ctvp.tomography.model.linearisation import add_damping, solve_view_steps
from ctvp.tomography.model.misfit import Misfit
from ctvp.tomography.model.noise_model import estimate_white_noise
from ctvp.tomography.model.volume_solver import fit_volume
from ctvp.tomography.results import CrossChecks
from ctvp.tomography.supports.outlier_views import find_implausible_views

_FINE_SIGMA, _COARSE_SIGMA = 1.5, 4.0  # binned pixels: the band-pass is a difference of these Gaussians
# Of the band-passed data's power. Correlated noise may exceed white noise by this much; more is an error of the poses.
_MAX_CORRELATED_NOISE = 0.15
_NOISE_VIEW_COUNT = 16  # enough to estimate the power of filtered noise to a few percent
_DAMPING = 0.05
_TINY = 1e-30


def run_cross_checks(pyramid: Pyramid, estimate: Estimate) -> CrossChecks:
    """Fit a volume to the overview at the poses of `estimate`, and analyse its residual."""
    x, weights, level = estimate.x, estimate.weights, pyramid.select_check_level(estimate.x)
    misfit = Misfit(
        pyramid.build_in_memory_term(level, x, weights, pyramid.estimate_spectrum(level, x, weights)).problem, x
    )
    volume = fit_volume(misfit)
    analysis, level_differences = (
        _ResidualAnalysis(misfit, volume),
        (estimate.coarser_x - x) * estimate.inliers[:, None],
    )
    # A changing sample can mimic angles that diverge at the ends, so their prior mean pairs the views.
    opposite_mismatch, opposite_views = analysis.compare_opposite_views(pyramid.parameters.prior_mean[:, ANGLE])
    return CrossChecks(
        low_frequency_shift_differences=level_differences[:, get_indices([SHIFT_U, SHIFT_V])],
        row_half_shift_differences=analysis.compare_row_halves(),
        opposite_mismatch=opposite_mismatch,
        opposite_views=opposite_views,
        excluded_end_view_count=_count_excluded_end_views(pyramid, estimate),
        axial_variation_ratio=analysis.measure_axial_variation() if SHIFT_V in pyramid.parameters.per_view else np.nan,
        unexplained_fraction=analysis.measure_unexplained_fraction(),
        residual=analysis.extract_residual_sinogram(),
        deformation_blur=_compute_power(field.compute_amplitudes()) ** 0.5 if (field := estimate.deformation) else 0.0,
        changed_views=analysis.find_abrupt_change(),
    )


def _count_excluded_end_views(pyramid: Pyramid, estimate: Estimate) -> int:
    """A sample that changes steadily differs most from the volume at the ends of the scan, which are then excluded."""
    is_implausible = find_implausible_views(pyramid.overview.integrals, pyramid.statistics.dynamic_range)
    is_plausible, inliers = pyramid.parameters.usable_views & ~is_implausible, np.flatnonzero(estimate.weights)
    return int(is_plausible[: inliers[0]].sum() + is_plausible[inliers[-1] + 1 :].sum())


class _ResidualAnalysis:
    """The residual of a fitted `volume`. All views here are whitened pixels, in units of the noise."""

    def __init__(self, misfit: Misfit, volume: Float32Array) -> None:
        self._misfit, self._volume, self._inliers = misfit, volume, misfit.inliers
        self._subproblem = subproblem = misfit.problem.subproblem
        self._residual = self._whiten(misfit.compute_residual(volume))
        noise = np.random.default_rng(0).standard_normal(self._residual[:_NOISE_VIEW_COUNT].shape, np.float32)
        self._white_noise = self._whiten(
            noise * np.float32(estimate_white_noise(subproblem.statistics, subproblem.binning))
        )
        derivatives = misfit.compute_derivatives(volume, [SHIFT_U, SHIFT_V])
        self._du, self._dv = (self._whiten(derivative * misfit.data.sqrt_weights) for derivative in derivatives)

    def extract_residual_sinogram(self) -> Float32Array:
        """Return the data minus the model in the reference row."""
        rows, reference_row = self._subproblem.roi.rows, self._subproblem.statistics.reference_row
        return -self._residual[
            :, np.clip(reference_row // self._subproblem.binning.row_factor - rows.start, 0, len(rows) - 1)
        ]

    def compare_opposite_views(self, angles: Float64Array) -> tuple[float, Float32Array]:
        """Stripes correlate adjacent views but not opposite ones, so those in the residual are subtracted first."""
        data, inliers = self._misfit.data.to_host(), self._inliers
        integrals = data.integrals.copy()
        stripes = data.compute_detector_mean(integrals - to_host(self._misfit.predict_integrals(self._volume)), inliers)
        subtract_detector_image(integrals, stripes, data.row_offsets)
        if self._misfit.geometry.deformation:
            integrals -= to_host(self._misfit.compute_deformation_effect(self._volume))
        geometry = self._misfit.geometry.replace(angles=angles)[np.flatnonzero(inliers)]
        return compare_opposite_views(integrals[inliers], data.sqrt_weights[inliers] > 0, geometry)

    def compare_row_halves(self) -> Float64Array:
        """Return each view's shift_u from the last rows minus that from the first, split at equal information."""
        if self._residual.shape[1] < 2:
            return np.zeros(0)
        gradient, information = (
            np.einsum("vrc,vrc->vr", self._du, other, dtype=float) for other in (self._residual, self._du)
        )
        cumulative = information[self._inliers].sum(axis=0).cumsum()
        split_row = np.clip(np.searchsorted(cumulative, cumulative[-1] / 2), 1, len(cumulative) - 1)
        gradient, information = (
            np.add.reduceat(sums, [0, split_row], axis=1)[..., None] for sums in (gradient, information)
        )
        hessians = information[..., None]
        steps = solve_view_steps(add_damping(hessians, _DAMPING, hessians[self._inliers]), gradient)[..., 0]
        return (steps[:, 1] - steps[:, 0]) * self._inliers

    def find_abrupt_change(self) -> tuple[int, int] | None:
        """Return the stored views before and after an abrupt change of the sample, if there is one."""
        views = np.flatnonzero(self._inliers)
        if (change := find_abrupt_change(self._residual[views], self._misfit.geometry.angles[views])) is None:
            return None
        stored = self._subproblem.statistics.frame_transform.to_acquisition_order(np.arange(len(self._inliers)))
        return int(stored[views[change[0]]]), int(stored[views[change[1]]])

    def measure_axial_variation(self) -> float:
        """Return the axial gradient of the model over that of the residual. A fit to pure noise gives less than 1."""
        roll, inliers = self._misfit.geometry.roll[:, None, None].astype(np.float32), self._inliers
        axial = (self._dv * np.cos(roll) - self._du * np.sin(roll))[inliers] * self._subproblem.binning.row_factor
        noise = max(
            _compute_power(_smooth(np.gradient(views, axis=1)))
            for views in (self._residual[inliers], self._white_noise)
        )
        return float(np.sqrt(_compute_power(_smooth(axial)) / (noise + _TINY)))

    def measure_unexplained_fraction(self) -> float:
        """Noise is estimated from differences of adjacent views. The mean view is ignored, as any angles explain it."""
        geometry = self._misfit.geometry
        order = sort_views_by_angle(geometry.angles, self._inliers)

        def subtract_mean_view(views: Float32Array) -> Float32Array:
            shifts = np.rint(geometry.shift_u[order]).astype(int)
            aligned = np.stack([np.roll(view, -shift, axis=1) for view, shift in zip(views, shifts, strict=True)])
            return aligned - aligned.mean(axis=0)

        data = _apply_bandpass(self._whiten(self._misfit.compute_residual(0 * self._volume))[order])
        residual = self._residual[order]
        residual = subtract_mean_view(_apply_bandpass(residual - residual.mean(axis=0)))
        max_noise = _compute_power(_apply_bandpass(self._white_noise)) + _MAX_CORRELATED_NOISE * _compute_power(data)
        noise = min(_compute_power(np.diff(residual, axis=0)) / 2, max_noise)
        unexplained, signal = max(_compute_power(residual) - noise, 0), _compute_power(subtract_mean_view(data)) - noise
        # A fraction of a signal below the noise would be meaningless.
        fraction = unexplained / max(signal, noise, unexplained, _TINY)
        # In local tomography, no volume explains the detail of the matter beyond its grid.
        exterior = self._subproblem.statistics.exterior_fraction
        return float(np.sqrt(max(fraction - exterior, 0) / (1 - exterior)))

    def _whiten(self, weighted_views: Float32Array) -> Float32Array:
        return to_host(compute_idct(self._misfit.whiten(weighted_views)))


def _smooth(views: Float32Array) -> Float32Array:
    return ndimage.gaussian_filter(views, (0, _FINE_SIGMA, _FINE_SIGMA))


def _apply_bandpass(views: Float32Array) -> Float32Array:
    views = _smooth(views)
    return views - ndimage.gaussian_filter1d(views, _COARSE_SIGMA, axis=2)


def _compute_power(views: FloatArray) -> float:
    return float(np.mean(np.square(views), dtype=float))
