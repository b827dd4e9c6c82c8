"""The skew that all views' profiles have in common, which shows how strongly a sample absorbs its own emission.

The third central moment of a true projection has only the first and third harmonics of the angle. A constant term is
therefore due to the detector's side, whatever the sample, the centre of rotation and the stage's motion.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ctvp.array_types import Float64Array, FloatArray

MIN_SKEWNESS = 0.15  # a slightly uneven background can cause less
_BAND_COUNT, _MAX_BAND_RATIO = 8, 2  # a band's skewness is shrunk more, as it is noisier
_TERM_COUNT = 5  # the constant, and a cosine and a sine for each of the two harmonics


class ProfileSkew(NamedTuple):
    """The `skewness`, shrunk toward zero by two standard errors, and the profiles' standard deviation `width`."""

    skewness: float
    width: float


def measure_view_skew(views: FloatArray, angles: Float64Array) -> ProfileSkew:
    """Return the skew of the mean rows of `views`, as far as a narrow band of rows confirms it.

    An axis tilt skews the mean row of a tapered sample too, but only shifts each row.
    """
    skewness, width = measure_profile_skew(views.mean(axis=1, dtype=float), angles)
    bands = np.array_split(views, min(_BAND_COUNT, views.shape[1]), axis=1)
    band_skewness = measure_profile_skew(max(bands, key=np.mean).mean(axis=1, dtype=float), angles).skewness
    return ProfileSkew(float(np.median([0, skewness, _MAX_BAND_RATIO * band_skewness])), width)


def measure_profile_skew(profiles: Float64Array, angles: Float64Array) -> ProfileSkew:
    """Return the skew of `profiles`, shape (views, columns), whose background is zero. The width is in columns."""
    has_mass = profiles.sum(axis=1) > 0
    weights, angles = profiles[has_mass] / profiles[has_mass].sum(axis=1, keepdims=True), angles[has_mass]
    columns = np.arange(profiles.shape[1])
    offsets = columns - (weights @ columns)[:, None]
    variances, third_moments = ((weights * offsets**power).sum(axis=1) for power in (2, 3))
    if len(angles) <= 2 * _TERM_COUNT or (variance := np.median(variances)) <= 0:
        return ProfileSkew(0.0, 0.0)
    waves = [wave(harmonic * angles) for harmonic in (1, 3) for wave in (np.cos, np.sin)]
    basis = np.column_stack([np.ones_like(angles), *waves])
    inverse = np.linalg.pinv(basis)
    terms = inverse @ third_moments
    error = np.std(third_moments - basis @ terms, ddof=_TERM_COUNT) * np.linalg.norm(inverse[0])
    # On part of a rotation, the harmonics amplify model errors in the constant. The median bounds that.
    moment = min(abs(terms[0]) - 2 * error, np.median(third_moments) * np.sign(terms[0]))
    return ProfileSkew(float(np.sign(terms[0]) * max(moment, 0) / variance**1.5), float(np.sqrt(variance)))
