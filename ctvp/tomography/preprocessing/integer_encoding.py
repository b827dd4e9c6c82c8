"""Detection and reversal of integer wrap-around, and of the offset that shifts counts into a signed type."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ctvp.array_types import BoolArray, Float32Array, Float64Array, FloatArray
from ctvp.diagnostics import Diagnostic
from ctvp.diagnostics.preprocessing import RawValueNote, RawValueWarning
from ctvp.scan.scan import Pixels
from ctvp.tomography.preprocessing.air import compute_block_means
from ctvp.tomography.preprocessing.signal_inference import EXTREME_QUANTILES, is_darker_than_sides, measure_side_levels

# A jump is a difference of over half the integer range between adjacent columns.
_MIN_BIT_COUNT, _MAX_BIT_COUNT = 8, 32  # of a detector's counter
_BIN_COUNT = 256  # into which the range is divided, to find a bin that the counts never cross
_MIN_JUMP_COUNT = 16  # fewer may be bad pixels
_MAX_CROSSING_FRACTION = 0.02  # of the number of jumps: differences that may still cross that bin, due to zingers
_MAX_EDGE_STEP, _MAX_NOISE_STEP = 1 / 4, 1 / 32  # of the range: the size of an unwrapped jump at an edge and in noise
_MIN_JUMP_VIEW_FRACTION = 0.3  # for unsigned counts, where a holder that blocks a few views causes jumps too
_MAX_STUCK_FRACTION = 0.9  # if more jumps than this start or end at a single value, they are due to stuck pixels
_MAX_NEGATIVE_NOISE = 1 / 64  # of the range: how far below zero the noise and the error of a subtracted dark extend

_BLOCK_WIDTH, _MIN_BLOCK_COUNT = 8, 4  # columns are averaged so that noise does not pass for a negative level
_NEGATIVE_TOLERANCE, _AIR_TOLERANCE = 0.05, 0.01  # of the values' range: the noise on a zero level, at most and in air


@dataclass(frozen=True)
class IntegerEncoding:
    """A count is `offset` plus the stored value, reduced modulo `period` to the interval that starts at `min_value`.

    A `period` of zero means that there is no wrap-around.
    """

    period: int = 0
    min_value: int = 0
    offset: int = 0

    def decode(self, stored: Pixels, out: Float32Array | None = None) -> Float32Array:
        """Return the counts for the `stored` values, in `out` if it is given."""
        counts = stored
        if self.period or self.offset:
            values = stored.astype(np.result_type(stored.dtype, np.float32))
            if self.period:
                values -= np.floor((values - self.min_value) / self.period) * self.period
            counts = values + self.offset
        out = np.empty(stored.shape, np.float32) if out is None else out
        with np.errstate(over="ignore"):
            out[...] = counts
        return out


def is_integer_valued(values: FloatArray) -> bool:
    """Return whether all `values` other than NaN are integers."""
    return not np.any(np.abs(values - np.rint(values)) > 0)


def detect_integer_encodings(
    views: Float64Array, flats: Float64Array, darks: Float64Array, signal: str | None, diagnostics: list[Diagnostic]
) -> tuple[IntegerEncoding, IntegerEncoding, IntegerEncoding]:
    """Return the encodings of the three stacks from stored samples, which may be empty. Invalid pixels are NaN."""
    encoding = _detect_wrap_around(views, "counts", diagnostics)
    flat_encoding = _detect_wrap_around(flats, "flats", diagnostics)
    if flat_encoding.min_value < 0 and np.nanmin(flats) >= 0:  # an open beam can overflow, but never underflow
        flat_encoding = replace(flat_encoding, min_value=flat_encoding.min_value + flat_encoding.period)
    flat_level, dark_level = _compute_finite_median(flats), _compute_finite_median(darks)
    if is_integer_valued(views) and not encoding.period and np.isfinite(views).any():
        if flat_level is not None and flat_level < 0 <= (np.nanmin(views) if dark_level is None else dark_level):
            # Only the flats, or everything except the darks, overflowed a signed type.
            encoding = IntegerEncoding(2 ** _count_signed_bits(min(np.nanmin(views), flat_level), np.nanmax(views)), 0)
        elif offset := _detect_signed_offset(views, flat_level, dark_level, signal):
            encoding = IntegerEncoding(offset=offset)
            diagnostics.append(RawValueNote.SIGNED_OFFSET.format(offset=offset))
    for stack, stack_encoding in (("counts", encoding), ("flats", flat_encoding)):
        if period := stack_encoding.period:
            low = stack_encoding.min_value
            diagnostics.append(
                RawValueNote.INTEGER_WRAP_UNDONE.format(
                    stack=stack, bit_count=period.bit_length() - 1, min_value=low, max_value=low + period - 1
                )
            )
    flat_encoding = replace(flat_encoding, offset=encoding.offset) if flat_encoding.period else encoding
    # Darks lie near zero, which the interval of overflowed counts may exclude.
    return encoding, flat_encoding, replace(encoding, min_value=min(encoding.min_value, -encoding.period // 4))


def _compute_finite_median(frames: Float64Array) -> float | None:
    finite = frames[np.isfinite(frames)]
    return float(np.median(finite)) if len(finite) else None


def _detect_wrap_around(stored: Float64Array, stack: str, diagnostics: list[Diagnostic]) -> IntegerEncoding:
    """Treat the integer range as a circle, and cut it where the fewest differences of adjacent columns cross it."""
    if not is_integer_valued(stored) or np.isnan(stored).all():
        return IntegerEncoding()
    low, high = int(np.nanmin(stored)), int(np.nanmax(stored))
    bit_count = max(_MIN_BIT_COUNT, max(high, -low - 1).bit_length() + (low < 0))
    if bit_count > _MAX_BIT_COUNT:
        return IntegerEncoding()
    period, is_signed = 2**bit_count, low < 0
    type_min = -period // 2 if is_signed else 0
    left, right = stored[:, :, :-1] - type_min, stored[:, :, 1:] - type_min
    lower, upper = np.minimum(left, right), np.maximum(left, right)
    jumps, steps = upper - lower > period / 2, upper - lower <= period / 2  # neither, where a value is NaN
    jump_lower, jump_upper = lower[jumps], upper[jumps]
    unwrapped_sizes, jump_count = jump_lower + period - jump_upper, len(jump_lower)
    if (
        jump_count < _MIN_JUMP_COUNT
        or np.median(unwrapped_sizes) > _MAX_EDGE_STEP * period
        or jump_lower.min() + period - jump_upper.max() > _MAX_NOISE_STEP * period  # wrapped counts near both ends
        or (not is_signed and jumps.any(axis=(1, 2)).mean() < _MIN_JUMP_VIEW_FRACTION)
        or any(
            np.unique_counts(ends).counts.max() > _MAX_STUCK_FRACTION * jump_count for ends in (jump_lower, jump_upper)
        )
    ):
        return IntegerEncoding()

    def count_below(values: Float64Array) -> Float64Array:
        """Return the number of `values` below each bin edge."""
        return np.r_[0, np.bincount((values * (_BIN_COUNT / period)).astype(int), minlength=_BIN_COUNT).cumsum()]

    # A step crosses the bins between its two values, and a jump crosses the bins outside them.
    crossings = count_below(lower[steps])[1:] - count_below(upper[steps])[:-1]
    crossings += jump_count - count_below(jump_lower)[:-1] + count_below(jump_upper)[1:]
    if crossings.min() > _MAX_CROSSING_FRACTION * jump_count:
        is_smooth_contour = _find_contour_jumps(jumps)[jumps] & (unwrapped_sizes < _MAX_NOISE_STEP * period)
        if np.count_nonzero(is_smooth_contour) >= _MIN_JUMP_COUNT:
            diagnostics.append(RawValueWarning.INTEGER_WRAP_AMBIGUOUS.format(stack=stack, bit_count=bit_count))
        return IntegerEncoding()
    best_bins = np.flatnonzero(crossings == crossings.min())
    cut = type_min + int((best_bins[len(best_bins) // 2] + 0.5) * period / _BIN_COUNT)
    if is_signed:  # unsigned counts that were read as signed
        return IntegerEncoding(period, cut)
    below_zero, above_zero = period - jump_upper.min(), np.nanmax(stored[stored < cut])
    is_underflow = below_zero < max(_MAX_NEGATIVE_NOISE * period, min(above_zero / 4, _MAX_EDGE_STEP * period / 2))
    return IntegerEncoding(period, cut - period if is_underflow else cut)


def _find_contour_jumps(jumps: BoolArray) -> BoolArray:
    """Return the `jumps` on contours of the sample. Those of zingers are paired; those of bad pixels are static."""
    padded = np.pad(jumps, ((0, 0), (0, 0), (1, 1)))
    return jumps & ~padded[:, :, :-2] & ~padded[:, :, 2:] & (jumps.mean(axis=0) <= 1 / 2)


def _detect_signed_offset(
    stored: Float64Array, flat_level: float | None, dark_level: float | None, signal: str | None
) -> int:
    """Return half the range of the signed type if `stored` can only be counts shifted down by it, or else zero."""
    if np.nanmin(stored) >= 0 and (dark_level is None or dark_level >= 0):
        return 0
    half_range = 2 ** (_count_signed_bits(min(np.nanmin(stored), dark_level or 0), np.nanmax(stored)) - 1)
    if dark_level is not None:
        return half_range if dark_level < -half_range / 2 else 0
    filled = np.where(np.isnan(stored), np.nanmedian(stored), stored).astype(np.float32)
    low, high = np.quantile(compute_block_means(filled, _BLOCK_WIDTH, _MIN_BLOCK_COUNT)[0], EXTREME_QUANTILES)
    if low > -_NEGATIVE_TOLERANCE * (high - low):
        return 0
    if flat_level is not None or signal == "transmission":
        return half_range  # an intensity is never negative
    if np.abs(measure_side_levels(filled)).min() < _AIR_TOLERANCE * (high - low):
        return 0  # a signed signal, with air at zero
    return half_range if low < -half_range / 2 or (signal is None and is_darker_than_sides(filled)) else 0


def _count_signed_bits(low: float, high: float) -> int:
    """Return the width in bits of the narrowest signed type that holds `low` and `high`."""
    return next((bits for bits in (8, 16) if -(2 ** (bits - 1)) <= low and high < 2 ** (bits - 1)), _MAX_BIT_COUNT)
