"""The blur of the detector, which is measured from the noise and deconvolved from the views.

A scintillator blurs the photon noise as it blurs the signal. Any other blur, and any read noise, leaves the noise
whiter than that. So the noise spectrum gives a lower bound on the blur. Lengths are binned pixels.
"""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from ctvp.array_types import Float32Array, FloatArray
from ctvp.kernels.dct import compute_dct, compute_idct, map_view_chunks
from ctvp.tomography.model.subproblem import Subproblem
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.corrections import Corrections, read_frames
from ctvp.tomography.preprocessing.noise_spectrum import NoiseSpectrum
from ctvp.tomography.preprocessing.scan_statistics import ScanStatistics

_FITTED_BAND = 1.0, 2.0  # radians per pixel: lower frequencies contain model error, and higher ones read noise
_MIN_MODE_COUNT = 8  # in that band
_MIN_SIGMAS = 3.0  # standard errors of the spectrum's slope, as a single row has few modes
_MIN_BLUR = 0.35  # scans without blur give up to 0.3
_FLAT_ROW_COUNT, _MAX_FLAT_COUNT = 32, 10  # enough for a spectrum
_ZINGER_FACTOR = 8  # times the median absolute difference of two flats: about five standard deviations


def estimate_detector_blur(statistics: ScanStatistics, binning: Binning, spectrum: NoiseSpectrum) -> float:
    """Return the standard deviation of the Gaussian blur that explains the noise, in pixels of `binning`, or zero.

    The noise is that of the flats, or else has this `spectrum`. Only a camera's own frames are judged: those with
    flats, or integers that show a compact sample. In others, the noise may be correlated by a filter that is meant to
    stay, such as phase retrieval or dose weighting.
    """
    scan = statistics.corrections.scan
    is_raw = scan.flats is not None or (scan.projections.dtype.kind in "iu" and statistics.sample_plane is None)
    if not is_raw or statistics.fringes:
        return 0.0
    flat_power = _measure_flat_noise(statistics.corrections)
    blur = _fit_blur(spectrum.noise) if flat_power is None else _fit_blur(flat_power) / binning.column_factor
    return blur if blur > _MIN_BLUR else 0.0


def _measure_flat_noise(corrections: Corrections) -> FloatArray | None:
    """Return the power in each DCT mode of the differences of successive flats, if they differ."""
    flats, row_count = corrections.scan.flats, corrections.scan.shape[1]
    indices = max((indices for _, indices in corrections.flat_groups), key=len, default=np.arange(0))
    if flats is None or len(indices) < 2:
        return None
    rows = slice(max(row_count - _FLAT_ROW_COUNT, 0) // 2, min((row_count + _FLAT_ROW_COUNT) // 2, row_count))
    counts = corrections.decoders.flats.decode(read_frames(flats, indices[:_MAX_FLAT_COUNT], rows), np.r_[rows])
    differences = np.nan_to_num(np.diff(counts / np.nanmean(counts, axis=(1, 2), keepdims=True), axis=0))
    differences *= np.abs(differences) < _ZINGER_FACTOR * np.median(np.abs(differences))
    return np.mean(compute_dct(differences) ** 2, axis=0) if differences.any() else None


def _fit_blur(power: FloatArray) -> float:
    """Return the standard deviation of the blur that gives white noise this `power` in each DCT mode."""
    frequency = np.hypot(*np.ix_(*(np.pi * np.arange(size) / size for size in power.shape)))
    is_fitted = (np.digitize(frequency, _FITTED_BAND) == 1) & (power > 0)
    if np.count_nonzero(is_fitted) < _MIN_MODE_COUNT:
        return 0.0
    (slope, _), covariance = np.polyfit(frequency[is_fitted] ** 2, np.log(power[is_fitted]), 1, cov=True)
    return math.sqrt(-slope) if -slope > _MIN_SIGMAS * math.sqrt(covariance[0, 0]) else 0.0


def deconvolve_views(subproblem: Subproblem, integrals: Float32Array, blur: float) -> Subproblem:
    """Sharpen `integrals` in place, and return `subproblem` with the spectrum of their noise.

    Three taps along each axis cancel the second moment of `blur`. Their gain is below the exact inverse's at every
    frequency, and they do not reach past the overlap of two slabs.
    """
    assert subproblem.spectrum
    shape, spectrum = subproblem.roi.shape, subproblem.spectrum.resize(*subproblem.roi.shape)
    gain = np.outer(*(1 + blur**2 * (1 - np.cos(np.pi * np.arange(size) / size)) for size in shape))
    response = np.asarray(gain.astype(np.float32), like=integrals)

    def filter_chunk(chunk: slice) -> None:
        integrals[chunk] = compute_idct(compute_dct(integrals[chunk]) * response)

    map_view_chunks(filter_chunk, integrals)
    return replace(subproblem, spectrum=NoiseSpectrum(spectrum.noise * gain**2, spectrum.total * gain**2))
