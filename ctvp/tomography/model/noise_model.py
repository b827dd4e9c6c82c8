"""The noise precision Q, in which a residual is measured, and the preconditioner of the volume solver.

Q = W^1/2 G (I - S) W^1/2, divided by the noise variance:

- W holds each pixel's weight.
- G whitens the noise and down-weights the lowest column frequencies, which contain uneven backgrounds. During
  calibration it also removes the highest frequencies: the projector's response to them depends on the pose, which
  would bias shifts toward whole pixels and the roll toward zero.
- S projects out stripes: the pattern that is fixed to the detector in every view.

G and S are diagonal in DCT modes. Frequencies are in radians per binned pixel.
"""

from __future__ import annotations

import numpy as np

from ctvp.array_types import Float32Array, Float64Array
from ctvp.geometry.coverage import compute_angular_weights
from ctvp.tomography.model.subproblem import Subproblem, compute_binned_noise
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.noise_spectrum import NoiseSpectrum
from ctvp.tomography.preprocessing.scan_statistics import ScanStatistics

_DISCRETISATION_ERROR = 0.002  # of the dynamic range: pixels contain sub-pixel detail, however low the noise
_REFERENCE_FREQUENCY = 0.7  # the noise there is the unit of f, which keeps the solver's step size valid
_MAX_WHITENING_GAIN = 4.0  # relative to that frequency: a blur that removes the noise removes the signal too
_MODEL_ERROR_FRACTION = 1 / 3  # of the total residual power counts as noise; all of it would smooth sharp edges
_BACKGROUND_CUTOFF = 0.05  # lower frequencies are as likely an error of the flats as the sample
_TRUNCATED_CUTOFF = 0.3  # the same where unknown matter outside the field of view adds low frequencies
_BACKGROUND_FLOOR = 0.01  # the weight is constant below this frequency, so that the sample's mass is still fitted
_PROJECTOR_PASSBAND = 0.7 * np.pi  # up to this frequency the projector's response is independent of the pose
_STRIPE_CUTOFF = 0.3  # a stationary pattern of lower frequency is more likely the sample's outline
_MAX_STRIPE_FRACTION = 0.97  # of a stationary pattern; the rest determines the sample's concentric rings
_MIN_STRIPE_FRACTION = 0.1  # less does not justify a pass over the data
_ALIASING_FRACTION = 0.3  # of the path length: the measured contribution of high frequencies to the norm of A' H A
_LIPSCHITZ_MARGIN = 1.1  # power iteration gives up to 1.25 times the estimate, and the solver is stable up to 4/3


class NoiseModel:
    """The filters of a `subproblem` with these view `weights`. Use the `full_bandwidth` once the poses are fixed.

    Attributes
    ----------
    standard_deviation : float
        Of the noise in a binned pixel of weight one.
    background_filter : ndarray, shape (columns,)
        The factor of G that down-weights low frequencies.
    spectral_weights, sqrt_precision : ndarray, shape (rows, columns)
        G, and its square root divided by `standard_deviation`.
    stripe_filter : ndarray, shape (columns,), or None
        S, if the detector has stripes.
    lipschitz : float
        An estimate of the norm of A' H A, where H is the preconditioner.
    gradient_noise : float
        The standard deviation of the noise in a voxel of A' H Q r, in line integrals.
    relative_noise : float
        The resulting change of a voxel in one gradient step, as a fraction of the sample's contrast.
    """

    def __init__(self, subproblem: Subproblem, weights: Float64Array, full_bandwidth: bool = False) -> None:
        statistics, angles = subproblem.statistics, subproblem.geometry.angles
        (row_count, column_count), path_length = subproblem.roi.shape, subproblem.grid.path_length
        self._column_frequency = np.pi * np.arange(column_count) / column_count
        self._row_frequency = np.pi * np.arange(row_count)[:, None] / row_count
        frequency = np.hypot(self._column_frequency, self._row_frequency)

        white_variance = estimate_white_noise(statistics, subproblem.binning) ** 2
        spectrum = subproblem.spectrum or NoiseSpectrum.from_white_noise(white_variance, column_count)
        if full_bandwidth and not subproblem.model.support.has_outline:  # or a block's mean would depend on its height
            spectrum = spectrum.flatten_low_row_modes()
        spectrum = spectrum.resize(row_count, column_count)
        power = np.maximum(spectrum.noise, _MODEL_ERROR_FRACTION * spectrum.total)
        is_reference = np.abs(frequency - _REFERENCE_FREQUENCY) <= _REFERENCE_FREQUENCY / 2
        variance = float(np.median(power[is_reference] if is_reference.any() else power))
        whitening = np.minimum(variance / power, _MAX_WHITENING_GAIN)
        self.standard_deviation = variance**0.5

        view_count = float(weights.sum())
        view_density = view_count * np.pi / compute_angular_weights(angles[weights > 0], np.pi).sum()
        # Adjacent views overlap in Fourier space up to about the cutoff, and all views overlap below the floor.
        self._ramp_cutoff = min(view_density / path_length, 1.0)
        self._ramp_floor = 2 * view_density / view_count / path_length
        overlap = max(2 * view_density / self._ramp_cutoff, path_length)
        self.lipschitz = _LIPSCHITZ_MARGIN * (overlap + _ALIASING_FRACTION * path_length)
        self.gradient_noise = float(
            np.sqrt(view_count * np.mean((self.build_preconditioner() * whitening) ** 2 * power))
        )
        contrast = max(statistics.dynamic_range, self.standard_deviation)
        self.relative_noise = float(self.gradient_noise / self.lipschitz * path_length / contrast)

        cutoff = _TRUNCATED_CUTOFF if subproblem.model.support.is_truncated(angles) else _BACKGROUND_CUTOFF
        self.background_filter = _build_high_pass(self._column_frequency, _BACKGROUND_FLOOR, cutoff)
        self.spectral_weights = np.minimum(self.background_filter * np.maximum(whitening, 1), whitening).astype(
            np.float32
        )
        if not full_bandwidth:
            transition = (frequency - _PROJECTOR_PASSBAND) / (np.pi - _PROJECTOR_PASSBAND)
            self.spectral_weights *= np.cos(np.pi / 2 * np.clip(transition, 0, 1)) ** 2
        self.sqrt_precision: Float32Array = np.divide(
            np.sqrt(self.spectral_weights), np.float32(self.standard_deviation)
        )
        self._relative_power = spectrum.noise / variance
        self.stripe_filter = self._build_stripe_filter(statistics, view_count) if subproblem.has_fixed_columns else None

    @property
    def expected_square(self) -> float:
        """The expected squared residual of a pixel that contains only noise."""
        return float(np.mean(self.spectral_weights * self._relative_power))

    def build_preconditioner(self, roll: float = 0.0) -> Float32Array:
        """Return H, shape (rows, columns): a ramp across the rotation axis, which undoes the overlap of the views."""
        return _build_high_pass(self._compute_radial_frequency(roll), self._ramp_floor, self._ramp_cutoff)

    def build_ramp(self, roll: float) -> Float32Array:
        """Return that ramp without its cutoff, as filtered back-projection uses it, in cycles per pixel."""
        return (np.hypot(self._compute_radial_frequency(roll), self._ramp_floor) / (2 * np.pi)).astype(np.float32)

    def _compute_radial_frequency(self, roll: float) -> Float64Array:
        return np.asarray(self._column_frequency * abs(np.cos(roll)) - self._row_frequency * abs(np.sin(roll)))

    def _build_stripe_filter(self, statistics: ScanStatistics, view_count: float) -> Float32Array | None:
        """Return the Wiener filter that estimates the stripes from the mean residual of `view_count` views."""
        signal_to_noise = view_count * (statistics.stripe_level / statistics.noise) ** 2 if statistics.noise else 0.0
        fraction = min(signal_to_noise / (1 + signal_to_noise), _MAX_STRIPE_FRACTION)
        if fraction <= _MIN_STRIPE_FRACTION:
            return None
        return fraction * _build_high_pass(self._column_frequency, 0, _STRIPE_CUTOFF) ** 2


def estimate_white_noise(statistics: ScanStatistics, binning: Binning) -> float:
    """Return the standard deviation of a binned pixel of weight one, with the discretisation error included."""
    noise = compute_binned_noise(statistics, binning)
    return float(np.hypot(noise, _DISCRETISATION_ERROR * statistics.dynamic_range)) or 1.0


def _build_high_pass(frequency: Float64Array, floor: float, cutoff: float) -> Float32Array:
    """Return a response that is proportional to `frequency` between `floor` and `cutoff`, and constant outside."""
    return np.minimum(np.hypot(frequency, floor) / np.hypot(frequency, cutoff), 1).astype(np.float32)
