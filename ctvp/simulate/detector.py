"""The detector model: from relative intensity to stored counts."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray
from scipy.ndimage import gaussian_filter

from ctvp.array_types import Float64Array
from ctvp.simulate.experiment import Experiment

_DARK_LEVEL = 100.0
_NOISE_FREE_PHOTONS = 1e4  # the flat-field level if `photons` is infinite
_MAX_UINT16_PHOTONS = 4e4
_ZINGER_AMPLITUDES = (1.0, 4.0)  # range, as multiples of `photons`


class Detector:
    """A detector with a non-uniform flat field, and with the noise and defects that `experiment` specifies.

    Emission scans and tilt series use a counting detector and a uniform beam, so they have no profile or dark level.
    """

    def __init__(self, experiment: Experiment, rng: np.random.Generator) -> None:
        self._experiment, self._has_noise = experiment, math.isfinite(experiment.photons)
        self._photons = experiment.photons if self._has_noise else _NOISE_FREE_PHOTONS
        self._dark, self._read_noise = (_DARK_LEVEL, experiment.read_noise) if experiment.has_flats else (0.0, 0.0)
        shape = (experiment.rows, experiment.columns)
        v, u = (np.linspace(-1, 1, size + 2)[1:-1] for size in shape)
        self._valid_mask = rng.random(shape) >= experiment.dead_pixels
        profile = np.exp(-0.2 * u**2 - 0.05 * v[:, None] ** 2) if experiment.has_flats else 1.0
        self._flat_field = self._photons * profile * self._valid_mask
        self._column_gains = np.exp(experiment.stripes * rng.normal(size=experiment.columns))
        count_type = np.uint16 if self._photons <= _MAX_UINT16_PHOTONS and not experiment.emission else np.uint32
        self._saturation_level = np.iinfo(count_type).max
        self.dtype: np.dtype[np.number] = np.dtype(count_type if self._has_noise else np.float32)

    def acquire_projection(self, intensity: Float64Array, rng: np.random.Generator) -> NDArray[np.number]:
        """Return one frame of counts for an `intensity` relative to the flat field."""
        mean_counts = self._flat_field * self._column_gains * intensity
        zingers = np.zeros(mean_counts.shape)
        if self._experiment.zingers:
            is_zinger = rng.random(mean_counts.shape) < self._experiment.zingers
            zingers[is_zinger] = self._photons * rng.uniform(*_ZINGER_AMPLITUDES, size=is_zinger.sum())
        return self._read_frame(mean_counts, zingers, rng)

    def acquire_references(self, intensity: float, frame_count: int, rng: np.random.Generator) -> NDArray[np.number]:
        """Return flat fields if `intensity` is 1, and dark fields if it is 0."""
        return np.stack([self._read_frame(self._flat_field * intensity, 0.0, rng) for _ in range(frame_count)])

    def _read_frame(
        self, mean_counts: Float64Array, zingers: Float64Array | float, rng: np.random.Generator
    ) -> NDArray[np.number]:
        counts: np.ndarray = mean_counts + zingers
        if self._has_noise:
            counts = rng.poisson(np.minimum(counts, self._saturation_level))
        if self._experiment.scintillator:  # zingers arise in the camera, so the scintillator does not blur them
            counts = gaussian_filter(counts - zingers, self._experiment.scintillator) * self._valid_mask + zingers
        if not self._has_noise:
            return (counts + self._dark).astype(self.dtype)
        counts = np.rint(counts + rng.normal(self._dark, self._read_noise, counts.shape))
        return counts.clip(0, self._saturation_level).astype(self.dtype)
