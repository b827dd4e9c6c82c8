"""Selection of the stage's prior: each kind of motion is zero unless a penalised likelihood-ratio test accepts it."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from ctvp.array_types import Float64Array
from ctvp.geometry.parameters import INTENSITY_CORRECTIONS, PARAMETER_BLOCKS, PITCH, ROLL, SOURCE_V, ParameterBlock
from ctvp.tomography.calibration.mode_estimates import ModeEstimates
from ctvp.tomography.calibration.stage_prior import MotionPrior, compute_walk_spectrum
from ctvp.tomography.model.parameter_set import ParameterSet

LIKELIHOOD_RATIO_THRESHOLD = 20.0  # twice the log likelihood ratio: 4.5 standard errors
# Multiples of that threshold, for no motion, jitter, drift, and both. Model errors mimic drift, and true drift rarely
# occurs without jitter.
_COMPLEXITY_PENALTIES = np.array([0, 1, 1.5, 1.6])
# The fraction of the squared residual that a term must explain to be selected, and to stay selected. On measured scans,
# terms that only mimic a model error explain up to 0.09. The hysteresis prevents oscillation.
_MIN_EXPLAINED_TO_ADD, _MIN_EXPLAINED_TO_KEEP = 0.15, 0.05
_GRID_SIZE = 30  # variances of the jitter and of the drift, about a factor of two apart
_REFINEMENT_FACTORS = np.geomspace(0.5, 2, 15)  # about the best of those; finer than its standard error
_MIN_JITTER_VARIANCE = 0.02  # of the noise variance: less could never be significant
# These factors inflate the noise variance while the form of the prior is selected.
_BASE_INFLATION = 1.5  # for model errors that displace a whole view, and so do not show within it
_INFLATION_IF_FREE = 2.0  # a block that entered the level free has fitted some noise
_INFLATION_IF_ACCEPTED = 0.3  # hysteresis for a block that was accepted at this level
_PITCH_INFLATION = 10.0  # a stage wobbles about both axes, so pitch without roll is more likely a change of focus
_MEAN_PITCH_INFLATION = 3.0  # it shows only by parallax, and it triples the cost of every pass
# A roll is common, and omitting one this large visibly blurs the volume, so three standard errors select it.
_LARGE_ROLL, _LARGE_ROLL_INFLATION = np.deg2rad(0.5), 0.45
_MAX_ROTATION_INFLATION = 3.0  # rotation and scale mimic most model errors, so their inflation grows with those

Motions = tuple[MotionPrior, ...]


def is_substantial(explained: float, residual: float, was_selected: bool) -> bool:
    """Return whether a term explains so much of the squared `residual` that it does not merely mimic another."""
    return explained > (_MIN_EXPLAINED_TO_KEEP if was_selected else _MIN_EXPLAINED_TO_ADD) * residual


def is_mean_significant(modes: ModeEstimates, min_motion: float, inflation: float = 1.0) -> bool:
    """Return whether the block's mean differs significantly from zero, and by more than `min_motion`."""
    threshold = LIKELIHOOD_RATIO_THRESHOLD * inflation * modes.max_squared_error[0]
    return bool(modes.values[0] ** 2 > max(threshold, len(modes.values) * min_motion**2))


def estimate_motion(modes: ModeEstimates, min_motion: float, inflation: float = 1.0) -> tuple[float, float]:
    """Return the jitter and the drift of maximum marginal likelihood. Motion below `min_motion` counts as none."""
    view_count = len(modes.values)
    power, noise, walk = modes.values[1:] ** 2, modes.mean_squared_error[1:], compute_walk_spectrum(view_count)
    jitters = np.append(
        0, np.geomspace(_MIN_JITTER_VARIANCE * noise.min(), 2 * max(power.mean(), noise.min()), _GRID_SIZE)
    )
    drifts = np.append(0, np.geomspace(jitters[1] / view_count, 4 * jitters[-1], _GRID_SIZE))

    def compute_deviance(noise: Float64Array, jitters: Float64Array, drifts: Float64Array) -> Float64Array:
        variances = (noise + jitter + drifts[:, None] * walk for jitter in jitters)
        return np.array([(np.log(variance) + power / variance).sum(axis=1) for variance in variances])

    deviance = compute_deviance(modes.max_squared_error[1:] * _BASE_INFLATION * inflation, jitters, drifts)
    minima = np.array([deviance[0, 0], deviance[:, 0].min(), deviance[0].min(), deviance.min()])
    has_drift, has_jitter = divmod(int((minima + LIKELIHOOD_RATIO_THRESHOLD * _COMPLEXITY_PENALTIES).argmin()), 2)
    jitters, drifts = jitters[: None if has_jitter else 1], drifts[: None if has_drift else 1]
    for _ in range(2):  # on the whole grid, then on a finer one about its optimum
        row, column = np.unravel_index(compute_deviance(noise, jitters, drifts).argmin(), (len(jitters), len(drifts)))
        jitter, drift = jitters[row], drifts[column]
        jitters, drifts = np.unique(jitter * _REFINEMENT_FACTORS), np.unique(drift * _REFINEMENT_FACTORS)
    if jitter + drift * walk.mean() <= min_motion**2:
        return 0.0, 0.0
    return float(np.sqrt(jitter)), float(np.sqrt(drift))


class MotionSelector:
    """Selects the priors of these `blocks` after each round of one level. `min_motion` has one value per block."""

    def __init__(self, parameters: ParameterSet, blocks: Sequence[ParameterBlock], min_motion: Float64Array) -> None:
        self._parameters, self._min_motion = parameters, min_motion
        self._blocks = sorted(blocks, key=lambda block: block.precedence)
        self._accepted: set[ParameterBlock] = set()
        self._eligible = set(parameters.per_view)

    def reject(self, motions: Motions, blocks: Sequence[ParameterBlock]) -> Motions:
        """Return `motions` with these `blocks` constant, as they stay for the rest of the level."""
        self._eligible -= set(blocks)
        pairs = zip(PARAMETER_BLOCKS, motions, strict=True)
        return tuple(replace(motion, jitter=0.0, drift=0.0) if block in blocks else motion for block, motion in pairs)

    def select(
        self, motions: Motions, estimate_modes: Callable[[ParameterBlock, Sequence[ParameterBlock]], ModeEstimates]
    ) -> tuple[Motions, dict[ParameterBlock, ModeEstimates]]:
        """Return the revised `motions`, and the results of ``estimate_modes(block, preceding)`` behind them."""
        revised, estimates, has_added_term = list(motions), dict[ParameterBlock, ModeEstimates](), False
        for block in self._blocks:
            previous = motions[block]
            modes = estimates[block] = estimate_modes(block, [other for other in estimates if revised[other].varies])
            jitter, drift = self._select_motion(block, modes, tuple(revised))
            fits_mean = (
                self._is_tilt_fitted(block, modes, previous, drift) if block.is_axis_tilt else previous.fits_mean
            )
            has_added_term |= fits_mean and not previous.fits_mean
            if block.scales_with_radius and has_added_term and drift > 0 and not previous.drift:
                jitter, drift = previous.jitter, 0.0  # a likelier cause of a slow rotation is fitted first
            revised[block] = MotionPrior(fits_mean, jitter, drift, tuple(modes.noise_inflation.tolist()))
            if revised[block].varies and not previous.varies:
                self._accepted.add(block)
                has_added_term = True
        return tuple(revised), estimates

    def _select_motion(self, block: ParameterBlock, modes: ModeEstimates, motions: Motions) -> tuple[float, float]:
        if block not in self._eligible:
            return 0.0, 0.0
        inflation = self._compute_inflation(block, modes, motions)
        jitter, drift = estimate_motion(modes, float(self._min_motion[block]) * min(inflation, 1), inflation)
        if is_substantial(modes.explained_chi_squared[1:].sum(), modes.excess_chi_squared, motions[block].varies):
            return jitter, drift
        # Intensity corrections mimic any model error. So do rotation and scale, except for their jitter.
        if block in INTENSITY_CORRECTIONS:
            return 0.0, 0.0
        return jitter, 0.0 if block.scales_with_radius else drift

    def _is_tilt_fitted(self, block: ParameterBlock, modes: ModeEstimates, previous: MotionPrior, drift: float) -> bool:
        min_motion = float(self._min_motion[block])
        if block is PITCH and SOURCE_V in self._parameters.fitted_source:  # which has the same effect
            return False
        if block in self._parameters.fitted_tilts:
            return True
        if block is ROLL:
            inflation = _LARGE_ROLL_INFLATION * (_INFLATION_IF_ACCEPTED if previous.fits_mean else 1)
            is_large = is_mean_significant(modes, max(min_motion, _LARGE_ROLL), inflation)
            return drift > 0 or is_large or is_mean_significant(modes, min_motion)
        is_significant = is_mean_significant(modes, min_motion, _MEAN_PITCH_INFLATION)
        return is_significant and bool(
            is_substantial(modes.explained_chi_squared[0], modes.excess_chi_squared, previous.fits_mean)
        )

    def _compute_inflation(self, block: ParameterBlock, modes: ModeEstimates, motions: Motions) -> float:
        inflation = (
            _INFLATION_IF_ACCEPTED if block in self._accepted else _INFLATION_IF_FREE if motions[block].varies else 1.0
        )
        if block.scales_with_radius:
            inflation *= float(np.clip(modes.empirical_variance[-1] / modes.noise_variance, 1, _MAX_ROTATION_INFLATION))
        if block is PITCH and ROLL in self._parameters.per_view and not motions[ROLL].varies:
            inflation *= _PITCH_INFLATION
        return inflation
