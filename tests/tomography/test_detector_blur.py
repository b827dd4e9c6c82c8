"""The detector's blur is measured from the noise, and deconvolved. The scans have a known Gaussian blur."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter

import ctvp
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.noise_spectrum import NoiseSpectrum
from ctvp.tomography.preprocessing.scan_statistics import estimate_scan_statistics
from ctvp.tomography.volume.detector_blur import estimate_detector_blur

ANGLES = np.arange(12) * np.pi / 12
WHITE_NOISE = NoiseSpectrum.from_white_noise(1, 96)
FRAME = 1e4 * np.exp(-np.sqrt(np.maximum(1 - np.linspace(-1.5, 1.5, 96) ** 2, 0))) * np.ones((24, 1))


@pytest.mark.parametrize(("blur", "factor", "expected"), [(0, 1, 0), (0.7, 1, 0.7), (1.1, 1, 1.1), (1.1, 2, 0.55)])
def test_blur_is_measured_from_flats_with_zingers_and_flicker(blur, factor, expected):
    rng = np.random.default_rng(0)
    flats = gaussian_filter(rng.poisson(1e4, (6, *FRAME.shape)).astype(float), (0, blur, blur))
    flats *= rng.normal(1, 0.05, (6, 1, 1))
    flats[rng.random(flats.shape) < 0.0005] = 6e4
    statistics = estimate_scan_statistics(ctvp.Scan(rng.poisson([FRAME] * 12), ANGLES, flats), "transmission")
    measured = estimate_detector_blur(statistics, Binning(factor, factor), WHITE_NOISE)
    assert measured == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize(("dtype", "expected"), [(np.uint16, 0.9), (np.float32, 0)])
def test_without_flats_only_integer_frames_are_deconvolved(dtype, expected):
    frames = np.random.default_rng(0).poisson([FRAME] * 12).astype(dtype)
    statistics = estimate_scan_statistics(ctvp.Scan(frames, ANGLES), "transmission")
    power = np.exp(-((0.9 * np.pi * np.arange(96)[None] / 96) ** 2))
    assert estimate_detector_blur(statistics, Binning(), NoiseSpectrum(power, power)) == pytest.approx(expected)


@pytest.mark.slow
def test_default_volume_is_sharper_than_fbp_and_is_reproduced(simulate, distance, tmp_path):
    simulation = simulate(phantom="shepp-logan", rows=1, columns=64, views=80, photons=3e4, scintillator=1.1)
    options, expected = {"calibrate": "none", "threads": 1}, simulation.compute_volume()
    result = ctvp.reconstruct(simulation.scan, geometry=simulation.geometry, **options)
    fbp = ctvp.reconstruct(simulation.scan, geometry=simulation.geometry, method="fbp", **options)
    assert distance(result.volume, expected) < 0.85 * distance(fbp.volume, expected)
    result.save(tmp_path / "result.h5")
    repeated = ctvp.reconstruct(simulation.scan, geometry=ctvp.Result.load(tmp_path / "result.h5"), **options)
    assert repeated.prior == result.prior and distance(repeated.volume, result.volume) < 1e-3
