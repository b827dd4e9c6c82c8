"""Phase-contrast frames: Fresnel propagation to the detector, and ptychographic reconstructions."""

from __future__ import annotations

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from ctvp.array_types import Float64Array
from ctvp.geometry.pose import Geometry
from ctvp.simulate.experiment import Experiment
from ctvp.simulate.shapes import Sample

_HC_KEV_METRES = 1.239841984e-9  # wavelength times photon energy
_MIN_PADDING = 8  # pixels around the frame, from which radiation diffracts into it
_PTYCHOGRAPHY_DELTA_BETA = 100
_VORTEX_SEPARATIONS = 2, 6  # range of the distance between the two vortices of a pair, in pixels


def compute_fresnel_intensity(experiment: Experiment, sample: Sample, geometry: Geometry, view: int) -> Float64Array:
    """Return the intensity of `view` after Fresnel propagation to the detector, relative to the flat field."""
    assert experiment.delta_beta
    inverse_fresnel_number = _HC_KEV_METRES / experiment.energy * experiment.distance / experiment.pixel_size**2
    # The Nyquist frequency is diffracted sideways by inverse_fresnel_number / 2 pixels.
    column_padding = _MIN_PADDING + math.ceil(2 * inverse_fresnel_number)
    row_count, column_count = geometry.detector_shape
    row_padding = column_padding * (row_count > 1)
    padded_shape = (row_count + 2 * row_padding, column_count + 2 * column_padding)
    line_integrals = sample.project(geometry.replace(detector_shape=padded_shape), view)
    squared_frequencies = np.add.outer(*((np.arange(size) / (2 * size)) ** 2 for size in padded_shape))
    exit_wave = np.exp(-(1 + 1j * experiment.delta_beta) * line_integrals / 2)
    wave = fft.idctn(fft.dctn(exit_wave) * np.exp(-1j * np.pi * inverse_fresnel_number * squared_frequencies))
    return np.abs(wave[row_padding : row_padding + row_count, column_padding:-column_padding]) ** 2


class Ptychography:
    """A model of ptychographic reconstructions, with their phase offsets, ramps, vortices and noise."""

    def __init__(self, experiment: Experiment, rng: np.random.Generator) -> None:
        self._experiment = experiment
        self._dead_mask = rng.random((experiment.rows, experiment.columns)) < experiment.dead_pixels
        self.dtype: np.dtype[np.number] = np.dtype(np.complex64 if experiment.phase == "complex" else np.float32)

    def simulate_frame(
        self, phase_delay: Float64Array, has_failed: bool, rng: np.random.Generator
    ) -> NDArray[np.number]:
        """Return the frame for `phase_delay`, in radians. It is pure noise where unilluminated, or if `has_failed`."""
        experiment, shape = self._experiment, phase_delay.shape
        row_count, column_count = shape
        v, u = np.ogrid[:row_count, :column_count]
        offset, (ramp_u, ramp_v) = rng.uniform(-np.pi, np.pi), experiment.ramps * rng.normal(size=2)
        phase = offset + ramp_u * u / column_count + ramp_v * v / row_count - phase_delay
        if rng.random() < experiment.vortices:
            vortex = rng.uniform(0, column_count) + 1j * rng.uniform(0, row_count)
            antivortex = vortex + rng.uniform(*_VORTEX_SEPARATIONS) * np.exp(2j * np.pi * rng.random())
            phase += np.angle((u + 1j * v - vortex) / (u + 1j * v - antivortex))
        top, bottom, left, right = rng.integers(0, experiment.unlit + 1, 4)
        has_signal = (v >= top) & (v < row_count - bottom) & (u >= left) & (u < column_count - right) & (not has_failed)
        noise = (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / math.sqrt(4 * experiment.photons)
        envelope = has_signal * np.exp(-phase_delay / _PTYCHOGRAPHY_DELTA_BETA) + noise  # the wave without `phase`
        envelope = np.where(rng.random(shape) < experiment.zingers, -envelope, envelope)
        wave = envelope * np.exp(1j * phase)
        frames = {"complex": wave, "wrapped": np.angle(wave), "unwrapped": phase + np.angle(envelope)}
        return np.where(self._dead_mask, np.nan, frames[str(experiment.phase)]).astype(self.dtype)
