"""Estimation and selection of the intensity corrections that all views have in common.

The projected residual of a correction is the derivative of the reduced residual, which gives a Gauss-Newton step.
"""

from __future__ import annotations

import numpy as np

from ctvp.array_types import BoolArray, Float32Array, Float64Array
from ctvp.devices import to_host
from ctvp.geometry.parameters import ANGLE, HARDENING, SHIFT_U, ParameterBlock, get_indices
from ctvp.tomography.calibration.estimate import Estimate
from ctvp.tomography.calibration.hessian_probes import FINITE_DIFFERENCE_STEP
from ctvp.tomography.calibration.model_selection import LIKELIHOOD_RATIO_THRESHOLD, is_substantial
from ctvp.tomography.calibration.pyramid import Pyramid
from ctvp.tomography.model.backgrounds import BEAM_DRIFT_DEGREE, PolynomialBackground
from ctvp.tomography.model.intensity_corrections import compute_max_hardening
from ctvp.tomography.model.misfit import Misfit
from ctvp.tomography.model.projected_residual import ProjectedResidual
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.noise_spectrum import NoiseSpectrum

# Beam hardening is tested against this fraction of the squared residual. It cannot mimic a shift of the centre, and
# where there is none it explains under 0.01 of that residual.
_HARDENING_RESIDUAL_FRACTION = 1 / 6
_MIN_MODEL_ERROR_FRACTION = 0.25  # of the squared residual: this much may be model error that resembles noise
_MIN_BACKGROUND_F_RATIO = 3.0  # power per polynomial term over power per other mode; a stable beam gives 0.1 to 1


def update_global_corrections(
    pyramid: Pyramid, level: Binning, spectrum: NoiseSpectrum, estimate: Estimate
) -> Float64Array:
    """Return x after one step in the corrections' means, at a coarse `level`. Insignificant ones are reset to zero."""
    corrections, x = list(pyramid.parameters.global_corrections), estimate.x.copy()
    term, views = pyramid.build_in_memory_term(level, x, estimate.weights, spectrum).subsample_views(x[:, ANGLE])
    # Only an asymmetric correction is confounded with the centre.
    blocks = corrections + [SHIFT_U] * (estimate.motions[SHIFT_U].fits_mean and corrections != [HARDENING])
    varying = [block for block in pyramid.parameters.get_observable_blocks(level) if estimate.motions[block].varies]
    projected = ProjectedResidual(Misfit(term.problem, x[views]), varying, fixed_means=blocks)
    lengths = FINITE_DIFFERENCE_STEP / pyramid.compute_scales(level)[get_indices(blocks)]
    probes = zip(lengths, projected.misfit.compute_derivatives(projected.volume, blocks), strict=True)
    jacobian = np.array(
        [to_host(projected.compute_response(length * derivative)).ravel() / length for length, derivative in probes],
        float,
    )
    residual = to_host(projected.evaluate()).ravel().astype(float)

    gram, gradient, means = (
        jacobian @ jacobian.T,
        jacobian @ residual,
        x[views][:, get_indices(corrections)].mean(axis=0),
    )
    is_free, step = np.ones(len(blocks), bool), np.zeros(len(blocks))
    is_selected = _select_corrections(
        corrections, means, gram, gradient, residual @ residual, projected.expected_square
    )
    is_free[: len(corrections)], step[: len(corrections)] = is_selected, -means * ~is_selected
    if is_selected.any() or step.any():
        step[is_free] = -np.linalg.lstsq(gram[np.ix_(is_free, is_free)], (gradient + gram @ step)[is_free], rcond=None)[
            0
        ]
    x[:, get_indices(blocks)] += step
    x[:, HARDENING] = np.clip(x[:, HARDENING], 0, compute_max_hardening(pyramid.statistics))
    return x


def _select_corrections(
    corrections: list[ParameterBlock],
    means: Float64Array,
    gram: Float64Array,
    gradient: Float64Array,
    chi_squared: float,
    expected_chi_squared: float,
) -> BoolArray:
    """Apply a Wald test to each of the `corrections`, which are the first unknowns of the normal equations."""
    covariance, count = np.linalg.pinv(gram, hermitian=True), len(corrections)
    optima = means - (covariance @ gradient)[:count]
    explained = optima**2 / np.maximum(np.diag(covariance)[:count], np.finfo(float).tiny)
    model_error = max(chi_squared - expected_chi_squared, _MIN_MODEL_ERROR_FRACTION * chi_squared)
    is_selected = explained > LIKELIHOOD_RATIO_THRESHOLD
    for index, block in enumerate(corrections):
        reference = _HARDENING_RESIDUAL_FRACTION * chi_squared if block is HARDENING else model_error
        is_physical = block is not HARDENING or optima[index] > 0
        is_selected[index] &= is_physical and is_substantial(explained[index], reference, means[index] != 0)
    return is_selected


def detect_polynomial_background(misfit: Misfit, volume: Float32Array) -> bool:
    """Return whether the residual of `volume` contains a smooth background, as it does if the beam drifts."""
    if not misfit.problem.subproblem.statistics.models_background:
        return False
    residual, sqrt_weights = misfit.compute_residual(volume), misfit.data.sqrt_weights
    squares, degrees_of_freedom = [], []
    for degree in (0, BEAM_DRIFT_DEGREE):
        background = PolynomialBackground(sqrt_weights, degree)
        background.subtract_from(residual, weight_power=1)
        squares.append(to_host(np.einsum("vrc,vrc->v", residual, residual))[misfit.inliers])
        degrees_of_freedom.append(
            (to_host(np.count_nonzero(sqrt_weights, axis=(1, 2))) - background.term_counts)[misfit.inliers]
        )
    # An F-test in each view, and a majority vote, so that a few outliers do not count.
    numerator = (squares[0] - squares[1]) * degrees_of_freedom[1]
    denominator = squares[1] * (degrees_of_freedom[0] - degrees_of_freedom[1])
    return bool(np.mean(numerator > _MIN_BACKGROUND_F_RATIO * denominator) > 0.5)
