"""The roll of the rotation axis, from the line that the Fourier transforms of all views have in common.

Rotation moves matter only perpendicular to the axis, so all views have the same profile when summed in that direction.
"""

from __future__ import annotations

import numpy as np
from scipy import fft, ndimage

from ctvp.array_types import Float64Array
from ctvp.tomography.preprocessing.initial_geometry.plane_model import MIN_PAIR_COUNT
from ctvp.tomography.preprocessing.initial_geometry.registration import ViewPair
from ctvp.tomography.preprocessing.initial_geometry.view_pair_sample import ViewPairSample

_ROLL_OFFSETS = np.deg2rad(np.arange(-90, 90))  # from the initial roll
_PAIR_STRIDES = 1, 2, 4  # see `select_distant_pairs`. Wider pairs are more informative, provided that they match.
_FREQUENCIES = np.arange(0.15, 1.6, 0.06)  # radians per pixel: from the background to where interpolation fails
_AXIAL_SHIFTS = np.arange(-3, 3.01, 0.05)  # pixels along the axis, by which the registration of two views may be off
_INTERPOLATION_ERROR = 1e-3  # of a pair's mean power: the mismatch that noise-free views leave
# The minimum is refined to the centroid of the scores within this many degrees, and within this height above it.
_CENTROID_RADIUS, _CENTROID_HEIGHT = 15, 0.5
# The initial roll is replaced only if it is worse by these factors, in the absolute and in the relative mismatch.
# Round samples and beam drift made a vertical axis 2.3 times worse in the first; interpolation raises only the first.
_MIN_LOG_GAINS = np.log([2.5, 1.3])
_ROLL_TOLERANCE = np.deg2rad(2)  # about the error of this estimate


def estimate_roll(sample: ViewPairSample, initial_roll: float) -> tuple[float, float]:
    """Return the roll to use and the most likely roll, both within pi / 2 of `initial_roll`.

    The roll to use is `initial_roll`, unless the views clearly contradict it.
    """
    pairs = [
        pair
        for stride in _PAIR_STRIDES
        for pair in sample.register_by_translation(sample.select_distant_pairs(stride)[::2])
        if pair.is_significant_match
    ]
    if len(pairs) < 2 * MIN_PAIR_COUNT:
        pairs += [pair for pair in sample.adjacent_pairs if pair.is_significant_match]
    if len(pairs) < MIN_PAIR_COUNT:
        return initial_roll, initial_roll
    mismatch, power = np.log([_compare_profiles(pair, initial_roll + _ROLL_OFFSETS) for pair in pairs]).mean(axis=0)
    # The absolute mismatch favours directions without detail, and the relative one those with little else.
    scores, roll_count = mismatch - power / 2, len(_ROLL_OFFSETS)
    indices = scores.argmin() + np.arange(-_CENTROID_RADIUS, _CENTROID_RADIUS + 1)
    weights = np.maximum(scores.min() + _CENTROID_HEIGHT - scores.take(indices, mode="wrap"), 0)
    best = np.average(indices, weights=weights)
    offset = float(np.deg2rad(best % roll_count) + _ROLL_OFFSETS[0])
    gains = [error[roll_count // 2] - error[round(best) % roll_count] for error in (mismatch, mismatch - power)]
    is_significant = all(gains > _MIN_LOG_GAINS) and abs(offset) > _ROLL_TOLERANCE
    return initial_roll + offset if is_significant else initial_roll, initial_roll + offset


def _compare_profiles(pair: ViewPair, rolls: Float64Array) -> tuple[Float64Array, Float64Array]:
    """For each of `rolls`, return the minimal mismatch power of the pair's axial profiles, and their total power."""
    padding = [(0, 0), *((0, size) for size in pair.shape)]
    images = np.pad([view.bandpass * pair.window for view in pair.warped], padding)
    spectra = fft.fft2(np.roll(images, [-(size // 2) for size in pair.shape], (1, 2)))
    directions = np.array([np.cos(rolls), -np.sin(rolls)]) * np.c_[list(pair.shape)]
    coordinates = np.multiply.outer(directions, _FREQUENCIES / np.pi)
    first, second = (ndimage.map_coordinates(spectrum, coordinates, order=1, mode="grid-wrap") for spectrum in spectra)
    powers = np.abs([first, second]) ** 2
    weights = powers.mean(axis=(0, 1)) ** -0.5
    phase_ramps = np.exp(1j * np.outer(_FREQUENCIES, _AXIAL_SHIFTS))
    cross_power = ((second * first.conj() * weights) @ phase_ramps).real.max(axis=1)
    power = np.sqrt((powers @ weights).prod(axis=0))
    floor = _INTERPOLATION_ERROR * power.mean()
    return power - cross_power + floor, power + floor
