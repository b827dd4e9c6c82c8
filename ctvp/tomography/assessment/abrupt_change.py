"""Detection of a change that no smooth deformation explains: the residual jumps between views, and stays changed."""

from __future__ import annotations

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import ndimage

from ctvp.array_types import Float32Array, Float64Array

_MIN_VIEW_COUNT = 36
_MAX_PIXELS = 1024  # of each view, in evenly spaced rows
_BACKGROUND_SIGMA = 4.0  # binned pixels
_WINDOW, _POWER_WINDOW = 4, 12  # views on each side of a jump: for its size, and at most for the residual's power
_VIEWS_PER_PATTERN, _MAX_PATTERN_COUNT = 40, 10  # a flickering beam repeats a few patterns, which are removed
_MAX_SAMPLE_COUNT = 300  # of the jumps, from which those patterns are estimated
_END_FRACTION = 1 / 12  # of the views. The ends of an arc are not searched, as the volume fits them badly.
_MAX_STEP_RATIO = 3.5  # of the median step in angle: after a longer one, any model error looks different
_JUMP_QUANTILE, _MIN_SCORE = 0.9, 5.0  # rigid samples score up to about 2, and a foam that rearranges 6


def find_abrupt_change(residual: Float32Array, angles: Float64Array) -> tuple[int, int] | None:
    """Return the indices of two views that enclose the change, for a `residual` in the order of acquisition.

    Its score is the power of its jump relative to the others, times the squared step of the residual's own power.
    """
    view_count = len(residual)
    if view_count < _MIN_VIEW_COUNT:
        return None
    views = residual[:, :: -(-residual[0].size // _MAX_PIXELS)]
    views = (views - ndimage.gaussian_filter1d(views, _BACKGROUND_SIGMA, axis=2)).reshape(view_count, -1)
    # The even and the odd views measure each jump independently, so neither noise nor one outlier adds to its power.
    sums = views[:-2] + views[2:]
    differences = sums[_WINDOW:] - sums[:-_WINDOW]
    directions = differences / (np.linalg.norm(differences, axis=1, keepdims=True) + np.finfo(np.float32).tiny)
    pattern_count = min(view_count // _VIEWS_PER_PATTERN, _MAX_PATTERN_COUNT)
    patterns = np.linalg.svd(directions[:: -(-view_count // _MAX_SAMPLE_COUNT)], full_matrices=False)[2][:pattern_count]
    views, differences = (values - values @ patterns.T @ patterns for values in (views, differences))
    jumps, steps = np.einsum("vp,vp->v", differences[:-1], differences[1:]), np.abs(np.diff(angles))
    reference, margin = np.quantile(np.abs(jumps), _JUMP_QUANTILE), int(_END_FRACTION * view_count)
    jumps[sliding_window_view(steps, 2 * _WINDOW - 1).max(axis=1) > _MAX_STEP_RATIO * np.median(steps)] = 0
    peak = margin + int(jumps[margin:-margin].argmax())
    powers = np.square(views).mean(axis=1) + np.finfo(np.float32).tiny

    def compute_power_step(view: int) -> float:
        length = min(margin, _POWER_WINDOW)
        low, high = sorted([powers[max(view - length, 0) : view].mean(), powers[view : view + length].mean()])
        return float(high / low)

    jump_view = peak + _WINDOW
    jump = jumps[peak] + min(jumps.min(), 0)  # a negative power is noise, which can be as large in the other direction
    if jump * compute_power_step(jump_view) ** 2 <= _MIN_SCORE * reference:
        return None
    # What remains of the change keeps moving through the views, so the largest jump may follow the step of the power.
    first, last = sorted([jump_view, max(range(peak, jump_view + _WINDOW), key=compute_power_step)])
    return first - _WINDOW // 2, last + 1
