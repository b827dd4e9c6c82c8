"""Inference of a scan's `Corrections` from a few views: encoding, invalid pixels, saturation and signal."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ctvp.array_types import BoolArray, Float32Array, Float64Array, IndexArray
from ctvp.diagnostics import Diagnostic, Severity
from ctvp.diagnostics.preprocessing import RawValueNote, RawValueWarning
from ctvp.errors import InputError
from ctvp.kernels.detector import inpaint_masked_pixels
from ctvp.scan.scan import Pixels, Scan
from ctvp.tomography.preprocessing.air import compute_block_means, estimate_dynamic_range
from ctvp.tomography.preprocessing.binning import Binning
from ctvp.tomography.preprocessing.corrections import Corrections, Decoder, Decoders
from ctvp.tomography.preprocessing.flats_and_darks import ReferenceFrames, choose_corrections, read_reference_frames
from ctvp.tomography.preprocessing.integer_encoding import detect_integer_encodings
from ctvp.tomography.preprocessing.invalid_pixels import (
    InvalidPixelRules,
    detect_invalid_pixels,
    find_extreme_sentinels,
)
from ctvp.tomography.preprocessing.noise import PoissonNoise, estimate_noise_level
from ctvp.tomography.preprocessing.saturation import detect_saturation_level
from ctvp.tomography.preprocessing.signals import get_signal
from ctvp.tomography.preprocessing.subset import ScanSubset

_SPIKE_SIGMAS = 7  # more than noise reaches in a large scan
_SPIKE_RANGE_FRACTION = 0.05  # of the dynamic range: the spike threshold for noise-free data
_FRINGE_SPIKE_RANGE_FRACTION = 1.5  # a propagation fringe may be one pixel wide and span the whole range
_BLOCK_WIDTH, _MIN_BLOCK_COUNT = 8, 4  # columns that are averaged to suppress noise, and blocks per row
_BELOW_DARK_TOLERANCE = 0.01  # of the open beam; the camera's offset may drift by this much
_MAX_BELOW_DARK_FRACTION = 0.005  # of the blocks
_FULL_SCALE_QUANTILE = 0.98  # of the blocks
_MAX_MASKED_FRACTION = 0.23  # of the pixels; the corners outside a circular field of view are 0.215
_MAX_LISTED_SENTINELS = 3
_ENCODING_FRAME_COUNT = 4  # flats or darks that suffice to detect the encoding of their stack


def infer_corrections(
    scan: Scan, signal: str | None, has_fringes: bool = False, bin_factor: int = 1
) -> tuple[Corrections, list[Diagnostic]]:
    """Return the corrections for `scan` with the diagnostics on them. A `signal` of None is inferred.

    The counts are binned by `bin_factor`, as far as that leaves one row and two columns.
    """
    if scan.projections.dtype.kind == "c":
        raise InputError(
            f"{scan.name}: the frames are complex, so their signal is phase, not {signal}. Leave out --signal and "
            "--delta-beta. For the attenuation, save the squares of their amplitudes and give those."
        )
    diagnostics: list[Diagnostic] = []
    subset = ScanSubset.from_scan(scan)
    stored = subset.read_stored(scan.projections, subset.view_indices)
    flats = read_reference_frames(scan.flats, scan.flat_positions, subset)
    darks = read_reference_frames(scan.darks, None, subset)
    decoders = _detect_decoders(stored, flats, darks, subset.row_indices, signal, diagnostics)

    counts = _replace_infinities(decoders.projections.decode(stored, subset.row_indices))
    is_sentinel = np.isnan(counts) & np.isfinite(_to_float64(stored))
    diagnostics += _describe_sentinels(stored[is_sentinel], stored.size)
    if not (live_pixels := np.isfinite(counts).any(axis=0)).any():
        raise _build_no_valid_pixels_error(scan, len(stored))
    flats = _decode_references(flats, decoders.flats, subset.row_indices, live_pixels)
    darks = _decode_references(darks, decoders.darks, subset.row_indices, live_pixels)
    saturation_level = np.inf  # at low counts the maximum is frequent without any clipping
    if signal != "counts":
        flat_counts, dark_counts = flats.values if flats else None, darks.values if darks else None
        saturation_level = detect_saturation_level(counts, flat_counts, dark_counts, diagnostics)
    binning = Binning(min(bin_factor, scan.shape[1]), min(bin_factor, max(scan.shape[2] // 2, 1)))
    corrections = choose_corrections(scan, signal, counts, flats, darks, binning, diagnostics)
    corrections = replace(corrections, decoders=decoders, saturation_level=saturation_level)
    is_reported = is_sentinel | (np.isnan(counts) & (signal == "phase"))
    if binning.pixel_count > 1:
        threshold = _estimate_stored_spike_threshold(corrections, subset, has_fringes)
        corrections = replace(corrections, binning=binning, stored_spike_threshold=threshold)
        subset = ScanSubset.from_scan(scan, binning)
        is_reported = np.array(is_reported.any())  # the binned sample has other rows

    integrals, flux = subset.read_corrected(corrections)
    if not flux.any():
        raise _build_no_valid_pixels_error(scan, len(stored))
    noise, dynamic_range = estimate_noise_level(integrals, flux, np.ones_like(flux)), estimate_dynamic_range(integrals)
    if signal == "counts":
        noise = _estimate_count_noise(integrals, flux)
    corrections = replace(corrections, spike_threshold=_compute_spike_threshold(noise, dynamic_range, has_fringes))
    diagnostics += _check_darks(counts, darks, corrections)

    inpaint_masked_pixels(integrals, flux, corrections.spike_threshold)
    if masked_count := int(np.count_nonzero((flux == 0) & ~is_reported)):
        causes, percent = "dead, saturated" if saturation_level < np.inf else "dead", 100 * masked_count / flux.size
        diagnostics.append(
            RawValueNote.INVALID_PIXELS_MASKED.format(
                masked_count=masked_count, sampled_count=flux.size, percent=percent, causes=causes
            )
        )
    masked_fraction = float(np.mean(flux == 0))
    has_known_cause = signal == "phase" or any(item.severity == Severity.WARNING for item in diagnostics)
    if masked_fraction > _MAX_MASKED_FRACTION and not has_known_cause:
        diagnostics.append(RawValueWarning.MANY_PIXELS_MASKED.format(percent=100 * masked_fraction))
    return corrections, diagnostics


def _compute_spike_threshold(noise: float, dynamic_range: float, has_fringes: bool) -> float:
    range_fraction = _FRINGE_SPIKE_RANGE_FRACTION if has_fringes else _SPIKE_RANGE_FRACTION
    return max(_SPIKE_SIGMAS * noise, range_fraction * dynamic_range)


def _estimate_count_noise(counts: Float32Array, flux: Float32Array) -> float:
    """Return the standard deviation of `counts` plus the value of one count, because a single count is not a spike."""
    poisson_noise = PoissonNoise.from_counts(counts, flux)
    return poisson_noise.standard_deviation + poisson_noise.gain or np.inf


def _estimate_stored_spike_threshold(corrections: Corrections, subset: ScanSubset, has_fringes: bool) -> float:
    """Return the threshold of `bin_counts`, from `corrections` that do not bin yet."""
    values, flux = subset.read_corrected(replace(corrections, signal="linear"))
    if not flux.any():
        return np.inf
    noise = _estimate_count_noise(values, flux) if corrections.signal == "counts" else 0.0
    if corrections.signal == "transmission":
        if np.median(values) <= 0:  # then the median difference of adjacent pixels may be zero too
            noise = np.sqrt(_estimate_count_noise(values, flux)) / 2
        values = np.sqrt(np.maximum(values, 0))
    noise = noise or estimate_noise_level(values, flux, np.ones_like(flux))
    return _compute_spike_threshold(noise, estimate_dynamic_range(values), has_fringes)


def _detect_decoders(
    stored: Pixels,
    flats: ReferenceFrames | None,
    darks: ReferenceFrames | None,
    row_indices: IndexArray,
    signal: str | None,
    diagnostics: list[Diagnostic],
) -> Decoders:
    """Return each stack's decoder. Sentinels are masked first, or they would pass for the ends of the integer range."""
    stacks = [stored, *(frames.values[-_ENCODING_FRAME_COUNT:] if frames else stored[:0] for frames in (flats, darks))]
    samples = [_to_float64(stack) for stack in stacks]
    if signal == "counts":  # low counts repeat, and are zero for whole rows, which would pass for padding
        return Decoders(*(Decoder(InvalidPixelRules(find_extreme_sentinels(sample))) for sample in samples))
    rules = [detect_invalid_pixels(samples[0], stored.dtype, row_indices)]
    rules += [InvalidPixelRules(find_extreme_sentinels(sample)) for sample in samples[1:]]
    for stack, sample, stack_rules in zip(stacks, samples, rules, strict=True):
        sample[np.isnan(Decoder(stack_rules).decode(stack, row_indices))] = np.nan
        sample[:, np.isnan(samples[0]).all(axis=0)] = np.nan
    encodings = detect_integer_encodings(samples[0], samples[1], samples[2], signal, diagnostics)
    return Decoders(*map(Decoder, rules, encodings))


def _decode_references(
    frames: ReferenceFrames | None, decoder: Decoder, row_indices: IndexArray, live_pixels: BoolArray
) -> ReferenceFrames | None:
    """Return `frames` as counts, with NaN for invalid pixels and outside `live_pixels`."""
    if frames is None:
        return None
    counts = _replace_infinities(decoder.decode(frames.values, row_indices))
    return replace(frames, values=np.where(live_pixels, counts, np.nan))


def _to_float64(stored: Pixels) -> Float64Array:
    """Convert `stored` to float64, which holds any count exactly, with NaN for values beyond the float32 range."""
    values = stored.astype(np.float64)
    return np.where(np.abs(values) <= np.finfo(np.float32).max, values, np.nan)


def _replace_infinities(counts: Float32Array) -> Float32Array:
    return np.where(np.isinf(counts), np.float32(np.nan), counts)


def _build_no_valid_pixels_error(scan: Scan, sampled_view_count: int) -> InputError:
    return InputError(
        f"{scan.name}: all pixels in the {sampled_view_count} sampled projections are NaN or at the dark level. "
        "Check --flats and --darks, or pass --signal linear if the data are line integrals."
    )


def _describe_sentinels(masked_values: Pixels, sampled_count: int) -> list[Diagnostic]:
    if not (masked_count := len(masked_values)):
        return []
    values = np.unique(masked_values).tolist()
    listed = " or ".join(f"{value:.10g}" for value in values) if len(values) <= _MAX_LISTED_SENTINELS else "constants"
    percent = 100 * masked_count / sampled_count
    return [
        RawValueNote.SENTINEL_PIXELS_MASKED.format(
            masked_count=masked_count, sampled_count=sampled_count, percent=percent, sentinels=listed
        )
    ]


def _check_darks(counts: Float32Array, darks: ReferenceFrames | None, corrections: Corrections) -> list[Diagnostic]:
    """Return a note if there are flats without darks, or a warning if `counts` often fall below the `darks`."""
    if darks is None:
        lacks_darks = corrections.flat_groups and get_signal(corrections.signal).NEEDS_OPEN_BEAM
        return [RawValueNote.DARKS_MISSING.format()] if lacks_darks else []
    dark = darks.values[np.isin(darks.indices, corrections.dark_indices)].mean(axis=0)
    means, _ = compute_block_means(counts - dark, _BLOCK_WIDTH, _MIN_BLOCK_COUNT)
    read_noise = np.nansum(np.abs(np.diff(darks.values, axis=2))) / darks.values.size
    view_noise = np.median(np.nan_to_num(np.abs(np.diff(counts, axis=2))))  # the darks may be a mean or a constant
    # Darks that are too bright make transmission pass for a linear signal, which has no open beam.
    full_scale = max(corrections.open_beam_level, float(np.quantile(np.nan_to_num(means), _FULL_SCALE_QUANTILE)))
    fraction = float(np.mean(means < -_BELOW_DARK_TOLERANCE * full_scale - max(2 * read_noise, view_noise)))
    if fraction > _MAX_BELOW_DARK_FRACTION:
        return [RawValueWarning.BELOW_DARK_LEVEL.format(percent=100 * fraction)]
    return []
