"""Finite differences with adaptive step sizes, for functions whose derivatives are not provided."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np

from ctvp.varpro.arrays import ROUNDING_MARGIN, ArrayFunction, get_epsilon, norm

type Sample = tuple[float, np.ndarray]  # The value of one entry of x after rounding, and the function's value there.

STEP_RATIO_TOLERANCE = 30  # A step that is wrong by this factor still gives half the digits.
MAX_STEP_TRIALS = 8  # Together they span at least 14 orders of magnitude.
_MAX_REDUCTION, _MAX_GROWTH = 1000, 100  # Per trial. Growth is slower, because a long step may skip a feature.
_MIN_STEP_EPSILONS = 16  # Relative to the entry's magnitude.
_MIN_FORWARD_DISTANCE = 50  # In steps. While x moves further, the model's error dominates that of a forward difference.
_MAX_RELATIVE_SCALE = 100  # A step that implies a larger scale, relative to the entry, was tuned on a plateau.
_MAX_ASYMMETRY = 0.1  # Relative difference between the two sides' steps, up to which a second difference is valid.


def _evaluate_perturbed(function: ArrayFunction, x: np.ndarray, index: int, entry: float) -> Sample:
    """Evaluate `function` at a copy of `x` whose flat `index` is set to `entry`."""
    perturbed = x.copy()
    perturbed.flat[index] = entry
    return perturbed.item(index), function(perturbed)


def evaluate_both_sides(
    function: ArrayFunction, x: np.ndarray, value: np.ndarray, index: int, step: float, lower: float, upper: float
) -> list[Sample]:
    """Evaluate `function` at `step` above and below the flat `index` of `x`, clipped to `lower` and `upper`.

    A side with a non-finite result is replaced by `x` itself and its `value`, which makes a difference one-sided.
    """
    entry = x.item(index)
    sides = [
        (entry, value) if target == entry else _evaluate_perturbed(function, x, index, target)
        for target in (min(entry + step, upper), max(entry - step, lower))
    ]
    return [side if np.isfinite(side[1]).all() else (entry, value) for side in sides]


class CentralDifferences:
    """Differentiates an array-valued function of x within bounds, and keeps a tuned step for each entry of x.

    An entry's magnitude does not determine its scale: a peak at 10,000 may be 0.1 wide, and a phase may be zero. So
    each step is tuned until the most sensitive column of the output has a relative change of epsilon ** (1 / 3).
    With `use_forward_differences`, differences are one-sided, at half the cost, while x changes a lot between calls.
    """

    def __init__(
        self,
        lower: np.ndarray | float = -math.inf,
        upper: np.ndarray | float = math.inf,
        *,
        use_forward_differences: bool = False,
    ) -> None:
        self._lower, self._upper, self._use_forward_differences = lower, upper, use_forward_differences
        self._steps = self._tuned_at = self._previous_x = np.empty(0)

    def __call__(self, function: ArrayFunction, x: np.ndarray, value: np.ndarray) -> np.ndarray:
        """Return the derivatives, of shape (x.size, *value.shape), where `value` is ``function(x)``."""
        target_change = max(get_epsilon(x), get_epsilon(value)) ** (1 / 3)
        if self._steps.size != x.size:
            self._steps, self._tuned_at = np.zeros(x.size), np.full(x.size, math.inf)
            self._bounds = [(bound + np.zeros(x.shape)).ravel().tolist() for bound in (self._lower, self._upper)]
        is_forward = (
            self._use_forward_differences
            and self._previous_x.size > 0
            and (np.abs(x.ravel() - self._previous_x) > _MIN_FORWARD_DISTANCE * self._steps).any()
        )
        self._previous_x = x.flatten()
        derivatives = np.empty((x.size, *value.shape), value.dtype)
        entries = zip(x.ravel().tolist(), self._steps.tolist(), self._tuned_at.tolist(), *self._bounds, strict=True)
        for index, (entry, step, tuned_at, lower, upper) in enumerate(entries):
            is_tuned = abs(entry - tuned_at) < step / target_change < _MAX_RELATIVE_SCALE * abs(entry)
            if is_tuned and lower < entry - step < entry + step < upper:
                high, high_value = _evaluate_perturbed(function, x, index, entry + step)
                low, low_value = (entry, value) if is_forward else _evaluate_perturbed(function, x, index, entry - step)
                derivatives[index] = derivative = (high_value - low_value) / (high - low or 1.0)
                if high > low and math.isfinite(norm(derivative)):
                    continue
            step = max(step or target_change * (abs(entry) or 1.0), _MIN_STEP_EPSILONS * get_epsilon(x) * abs(entry))
            evaluate_sides = partial(evaluate_both_sides, function, x, value, index, lower=lower, upper=upper)
            derivatives[index], step = _adjust_step(evaluate_sides, entry, value, step, target_change)
            self._steps[index], self._tuned_at[index] = step, entry
        return derivatives


def _adjust_step(
    evaluate_sides: Callable[[float], list[Sample]], entry: float, value: np.ndarray, step: float, target_change: float
) -> tuple[np.ndarray, float]:
    """Return the derivative in one entry, one-sided at a boundary, and the tuned step, or zero if tuning failed."""
    magnitudes = np.abs(value).max(axis=0)
    magnitudes = np.where(magnitudes > 0, magnitudes, math.inf)
    derivative, epsilon = np.zeros_like(value), target_change**3
    for _ in range(MAX_STEP_TRIALS):
        (high, high_value), (low, low_value) = evaluate_sides(step)
        if high == low:
            step /= _MAX_REDUCTION
            continue
        difference = high_value - low_value
        derivative, change = difference / (high - low), float((np.abs(difference) / magnitudes).max()) / 2
        if abs(high + low - 2 * entry) < _MAX_ASYMMETRY * step:
            # The second difference scales as the square of the first, and is the better guide near an extremum.
            second_difference = float((np.abs(high_value + low_value - 2 * value) / magnitudes).max())
            if second_difference > ROUNDING_MARGIN * epsilon:
                change = max(change, math.sqrt(second_difference))
        if change > STEP_RATIO_TOLERANCE * target_change:
            step = max(
                step * max(target_change / change, 1 / _MAX_REDUCTION), _MIN_STEP_EPSILONS * epsilon * abs(entry)
            )
        elif change >= target_change / STEP_RATIO_TOLERANCE:
            return derivative, step
        elif change == 0 and step > abs(entry) > target_change:
            break
        else:
            step *= min(target_change / (change or target_change**2), _MAX_GROWTH)
    return derivative, 0.0
