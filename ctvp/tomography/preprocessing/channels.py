"""Statistics of a multi-channel scan, and its reference channel: the weighted sum that best shows the stage's motion.

Expensive steps that need not be exact use only the reference channel: the initial geometry estimate, the coarse
alignment, the coarse levels and the checks. A scan without channels is its own reference.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import compress

import numpy as np
from scipy import ndimage

from ctvp.array_types import Float64Array
from ctvp.diagnostics.preprocessing import RawValueNote, SignalNote
from ctvp.errors import InputError
from ctvp.kernels.detector import inpaint_non_finite
from ctvp.scan.scan import Frames, Pixels, Scan, WeightedSum
from ctvp.tomography.preprocessing.scan_statistics import ScanStatistics
from ctvp.tomography.preprocessing.subset import ScanSubset

_BLUR_SIGMA = 2.0  # pixels: about the resolution of the last level that uses the reference channel
_SIGNIFICANCE_SIGMAS = 4.0  # standard errors, over the views, by which a channel's gradient power must exceed zero
_MIN_RELATIVE_WEIGHT = 0.02  # of the largest noise-normalised weight; a channel below it is not worth reading
# Signal-to-noise ratios (SNR) here are ratios of gradient power. This one fixes the shifts to about 0.1 pixel.
_SUFFICIENT_SNR = 10.0
_SATURATING_SNR = 100.0  # above this, model error outweighs noise
# A channel with this multiple of the median SNR is the matrix element, whose soft radiation is partly self-absorbed.
# A sum that includes it fits no model, so it is used only if the other channels are insufficient.
_MATRIX_SNR_FACTOR = 4.0


def estimate_channel_statistics(
    scan: Scan, signal: str | None, estimate_statistics: Callable[..., ScanStatistics]
) -> ScanStatistics:
    """Return the statistics of the reference channel, with those of each channel in its `channels`.

    `estimate_statistics` is `estimate_scan_statistics` with its options bound.
    """
    if not scan.channels:
        return estimate_statistics(scan, signal)
    if signal == "phase" and len(scan.channels) > 1:
        raise InputError(f"{scan.name}: phase is reconstructed one channel at a time. Choose one with --channels.")
    diagnostics = []
    if signal is None and scan.flats is None:
        signal = "counts"
        diagnostics.append(SignalNote.COUNTS_FROM_CHANNELS.format())
    subset = ScanSubset.from_scan(scan)
    if blank_names := [name for name, stack in scan.channels.items() if not _has_finite_values(stack, subset)]:
        raise InputError(
            f"{scan.name}: every value of {', '.join(blank_names)} is NaN. Exclude that by giving --channels others "
            f"of: {', '.join(scan.channels)}."
        )
    snr, noise = _estimate_gradient_snr(list(scan.channels.values()), subset)
    reference = estimate_statistics(_mix_channels(scan, _choose_reference_weights(snr), noise), signal)
    estimate_like_reference = partial(estimate_statistics, signal=reference.corrections.signal, reference=reference)
    channels = {name: estimate_like_reference(scan.select_channel(name)) for name in scan.channels}
    for name in compress(scan.channels, snr.sum(axis=0)):  # sparse detail can escape the test for an empty scan
        channels[name] = replace(channels[name], is_empty=False)
    for diagnostic in reference.diagnostics:
        if len(channels) == 1 or not RawValueNote.AIR_LEVEL_SUBTRACTED.matches(diagnostic):
            diagnostics.append(diagnostic)  # the air level of a weighted sum means nothing to the user
    if reference.sample_plane and np.count_nonzero(snr.sum(axis=0)) > 1:
        mean_snr = snr.mean(axis=0)
        equalised = _mix_channels(scan, np.sqrt(mean_snr) / (1 + mean_snr), noise)
        reference = replace(reference, equalised_channel=estimate_like_reference(equalised).corrections)
    return replace(reference, channels=channels, diagnostics=tuple(diagnostics))


def _has_finite_values(stack: Frames, subset: ScanSubset) -> bool:
    return any(np.isfinite(subset.read_stored(stack, view)).any() for view in subset.view_indices[:, None])


def _choose_reference_weights(snr: Float64Array) -> Float64Array:
    """Return each channel's noise-normalised weight, from `snr` (axes, channels) along its weaker detector axis."""
    snr = snr[snr.any(axis=1)]
    if not snr.size:
        return np.zeros(snr.shape[1])
    mean_snr = snr.mean(axis=0)
    useful_snr = snr.min(axis=0) if snr.all(axis=0).any() else mean_snr
    is_minor = mean_snr <= _MATRIX_SNR_FACTOR * np.quantile(mean_snr[useful_snr > 0], 0.5, method="lower")
    if useful_snr[is_minor].max() >= _SUFFICIENT_SNR:
        useful_snr = useful_snr * is_minor
    return np.sqrt(useful_snr) / (1 + mean_snr / _SATURATING_SNR)


def _mix_channels(scan: Scan, weights: Float64Array, noise: Float64Array) -> Scan:
    """Return `scan` with its channels summed in proportion to `weights / noise`, or equally if all weights are zero."""
    weights = weights * (weights >= _MIN_RELATIVE_WEIGHT * weights.max()) / np.where(noise > 0, noise, np.inf)
    weights = weights / weights.max() if weights.any() else np.ones(len(weights))
    stacks = tuple(compress(scan.channels.values(), weights))
    frames = WeightedSum(stacks, tuple(weights[weights > 0].tolist())) if len(stacks) > 1 else stacks[0]
    return replace(scan, projections=frames)


def _estimate_gradient_snr(stacks: list[Frames], subset: ScanSubset) -> tuple[Float64Array, Float64Array]:
    """Return the SNR (axes, channels), which is zero where it is not significant, and each channel's noise level."""
    powers = np.array(
        [
            [sum(_measure_gradient_powers(stack[view : view + 1, band]) for band in subset.bands) for stack in stacks]
            for view in subset.view_indices.tolist()
        ]
    )
    signal_powers, noise_powers = powers.transpose(2, 0, 3, 1)
    signal_power, noise_power = signal_powers.mean(axis=0), noise_powers.mean(axis=(0, 1))
    signal_power *= signal_power > _SIGNIFICANCE_SIGMAS * signal_powers.std(axis=0) / np.sqrt(len(signal_powers))
    return signal_power / np.where(noise_power > 0, noise_power, np.inf), np.sqrt(noise_power)


def _measure_gradient_powers(frame: Pixels) -> Float64Array:
    """Return the gradient power of the sample and of the noise in `frame` (1, rows, columns), as (2, axes).

    The two colours of a checkerboard show the same sample with independent noise, whatever its distribution.
    Mirrored boundaries preserve the checkerboard at the edges.
    """
    values = inpaint_non_finite(np.asarray(frame, np.float32))[0].astype(float)
    parity = np.indices(values.shape).sum(axis=0) % 2
    halves = [ndimage.gaussian_filter(values * mask, _BLUR_SIGMA, mode="mirror") for mask in (parity, 1 - parity)]
    gradients = [np.diff(halves, axis=axis) for axis in (1, 2)]
    return np.array([[4 * np.sum(odd * even), np.sum((odd - even) ** 2)] for odd, even in gradients]).T
