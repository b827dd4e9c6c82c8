"""Detection of air at the left and right detector edges, and the dynamic range of the line integrals."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import fft

from ctvp.array_types import BoolArray, Float32Array, Float64Array
from ctvp.tomography.preprocessing.exterior import PADDED_RADIUS
from ctvp.tomography.preprocessing.noise import SIGMA_PER_MAD


class _Tolerance(NamedTuple):
    """A fraction of the dynamic range, for flat-field error, plus a multiple of the noise's standard deviation.

    The fractions are empirical. Larger ones classify thin regions of the sample as air; smaller ones find no air in a
    non-uniform beam.
    """

    fraction: float
    sigmas: float

    def evaluate(self, dynamic_range: float, noise: float | Float64Array) -> float | Float64Array:
        return self.fraction * dynamic_range + self.sigmas * noise


_ROW_TOLERANCE = _Tolerance(0.015, 3.5)  # between the rows of an edge strip
_SLOPE_TOLERANCE = _Tolerance(0.008, 4)  # between an edge strip and the next strip inward
_SIDE_TOLERANCE = _Tolerance(0.04, 4)  # between the two edges, where the beam differs most
_FLOOR_TOLERANCE = _Tolerance(0.1, 3)  # above the lowest level of the whole view
_TRUNCATION_THRESHOLD = _Tolerance(0.05, 5)  # above air, for a row in which the sample crosses the edge

# Tests on all views together.
_MAX_AIR_TEXTURE = 0.005  # of the dynamic range, rms: less may be structure of the beam that drifts
_MIN_POWER_RATIO, _POWER_RATIO_SIGMAS = 1.5, 4  # of texture plus noise to noise; a detector's afterglow gives less
_MIN_TEXTURE_FRACTION = 0.15  # of the power that the sample has elsewhere; air has less
_TEXTURE_MODE_COUNT, _TEXTURE_LAG_FRACTION = (
    16,
    0.1,
)  # modes across a strip; of the views, within which a beam is steady
_CLIP_QUANTILE = 0.9  # bounds the effect of outlier views, and of views in which the sample enters a strip
_MIN_CONFLICTING_LEVEL = 0.1  # of the dynamic range: an edge this far above the signal's zero must prove to be air
_MAX_CYLINDER_RADIUS = 5  # half-widths of the detector: a wider uniform sample cannot be told from a dimmer beam
_CYLINDER_SIGMAS = 3
# Above this fraction of the dynamic range, matter is likelier than wrong flats, so fewer standard errors suffice.
_MIN_IMPLAUSIBLE_LEVEL, _IMPLAUSIBLE_LEVEL_SIGMAS = 0.4, 1.5
_BEAM_QUANTILES, _BEAM_SIGMAS = (0.05, 0.35), 1.5  # of the rows, which must be air; noise alone separates them by 1.3
_MIN_LEVEL_VIEW_FRACTION, _RANGE_PER_SIGMA = 0.8, 4
MAX_BEAM_DRIFT = 0.25  # of the dynamic range; more means matter, or that the signal or the flats are wrong

# A strip spans 1/32 of the columns and at least two, to average noise. The four strips cover at most 2/3 of the view.
_STRIPS_PER_ROW, _MIN_STRIPS_PER_ROW = 32, 6
_AIR_ROW_QUANTILE = 0.25  # of a strip's rows: the candidate air level. It is low, as the sample may cover many rows.
_MIN_AIR_ROW_FRACTION = 0.4  # must be at that level, which is more than the quantile alone gives on a gradient
_FLOOR_QUANTILE = 0.05  # defines the lowest level of a view
_MIN_TRUNCATED_ROW_FRACTION = 0.03  # fewer rows may be bad pixels

_RANGE_BLOCK_WIDTH, _RANGE_MIN_BLOCK_COUNT = 4, 8  # averaging 4 columns halves the noise
_RANGE_QUANTILES = 0.01, 0.998  # the upper one is more extreme, because a small sample covers few pixels


def compute_block_means(frames: Float32Array, max_width: int, min_block_count: int) -> tuple[Float32Array, int]:
    """Average `frames` over blocks of up to `max_width` columns, with at least `min_block_count` blocks per row.

    Return the means, of shape (views, blocks), and the block width.
    """
    view_count, _, column_count = frames.shape
    width = max(1, min(max_width, column_count // min_block_count))
    return frames[:, :, : column_count // width * width].reshape(view_count, -1, width).mean(axis=2), width


def estimate_dynamic_range(integrals: Float32Array) -> float:
    """Return the range of line integrals in the median view, robustly against noise and single pixels."""
    means, _ = compute_block_means(integrals, _RANGE_BLOCK_WIDTH, _RANGE_MIN_BLOCK_COUNT)
    low, high = np.quantile(means, _RANGE_QUANTILES, axis=1)
    return float(np.median(high - low))


class EdgeLevels(NamedTuple):
    """Each view's air level, NaN if it shows no air, and a (views, 2) mask of truncation at either edge."""

    air_levels: Float64Array
    is_truncated: BoolArray


def measure_edge_levels(
    integrals: Float32Array, noise: float, dynamic_range: float, relative_flux: Float32Array | None = None
) -> EdgeLevels:
    """Find the air in each view on its own.

    Air is the lowest level in a strip along an edge, provided that enough rows are at that level with zero slope.
    If `relative_flux` is given, each row's edges are its first and last valid pixels, because an inpainted border
    always has zero slope.
    """
    return _EdgeStrips(integrals, noise, dynamic_range, relative_flux).summarise()


def verify_edge_levels(
    integrals: Float32Array,
    adjacent: Float32Array,
    noise: float,
    dynamic_range: float,
    relative_flux: Float32Array | None,
) -> EdgeLevels:
    """Find the air as `measure_edge_levels` does, and reject an edge at which all views together show matter.

    `integrals` are sorted by angle, and `adjacent` has a neighbour of each. Matter has texture, which persists between
    adjacent views and changes between distant ones, or it thickens toward the axis. Noise does neither, even where a
    scintillator correlates it. The signal's own zero outranks the edges: if they are far above it, weaker signs of
    matter suffice.
    """
    strips, column_count = _EdgeStrips(integrals, noise, dynamic_range, relative_flux), integrals.shape[2]
    pixels, width = strips.pixels, strips.pixels.shape[3] // 2
    if width < 2:
        return strips.summarise()
    changes = pixels - _extract_strips(adjacent, relative_flux, width)
    middle = _extract_strips(integrals[:, :, column_count // 3 : -(column_count // 3)], None, width)
    lag = max(1, round(_TEXTURE_LAG_FRACTION * len(pixels)))
    rows, far_changes = strips.air_rows[lag:] | strips.air_rows[:-lag], pixels[lag:] - pixels[:-lag]
    near, far, inner = (_measure_power(d, rows) for d in (changes[lag:], far_changes, middle[lag:] - middle[:-lag]))
    mode_count = min(width, _TEXTURE_MODE_COUNT)
    sample_counts = np.maximum(rows.sum(axis=(0, 2)) * mode_count / 2, 1)
    min_ratio = np.maximum(_MIN_POWER_RATIO, np.exp(_POWER_RATIO_SIGMAS * np.sqrt(2 / sample_counts)))
    min_power = (_MAX_AIR_TEXTURE * dynamic_range) ** 2 * 2 * width / mode_count
    has_texture = far > np.maximum(min_ratio * near, near + min_power)
    if is_conflicting := abs(strips.level) > _MIN_CONFLICTING_LEVEL * dynamic_range:
        # Matter far from the axis may move so fast that adjacent views share none of it.
        has_texture |= far > np.maximum(min_ratio * noise**2 + min_power, _MIN_TEXTURE_FRACTION * inner.mean())
    # A sample may cross an edge in some views, or outlier views may cover it, and leave air in the others.
    candidate_power = _measure_power(far_changes, rows & (strips.is_air[lag:] & strips.is_air[:-lag])[..., None])
    # The candidates were selected for being level, so a sparse texture leaves some quiet by chance. Against the
    # signal's own zero they must be far quieter, noise included.
    noise_power = 0.0 if is_conflicting else np.minimum(noise**2, near)
    max_power = noise_power + _MIN_TEXTURE_FRACTION ** (1 + is_conflicting) * (far - noise_power)
    is_intermittent = (candidate_power > 0) & (candidate_power < max_power)
    if not has_texture.all():
        row_sums = changes.sum(axis=2, keepdims=True) / np.sqrt(changes.shape[2])  # a blur correlates the rows too
        powers = _measure_power(changes, strips.air_rows), _measure_power(row_sums, np.ones(row_sums.shape[:3], bool))
        noise = max(noise, float(np.sqrt(np.maximum(*powers)[~has_texture].min())))
        unevenness = 0.0 if has_texture.any() else strips.measure_unevenness(noise)
        strips = _EdgeStrips(integrals, noise, dynamic_range, relative_flux, unevenness)
    strips.is_air &= ~((has_texture & ~is_intermittent) | strips.detect_slope(is_conflicting))
    return strips.summarise()


class _EdgeStrips:
    """The outermost two strips at each edge. Arrays have shape (views, edges) or (views, edges, rows).

    The `unevenness` of the beam is added to the tolerances between different parts of a view.
    """

    def __init__(
        self,
        integrals: Float32Array,
        noise: float,
        dynamic_range: float,
        relative_flux: Float32Array | None,
        unevenness: float = 0.0,
    ) -> None:
        column_count = integrals.shape[2]
        width = max(1, min(column_count // _MIN_STRIPS_PER_ROW, max(2, column_count // _STRIPS_PER_ROW)))
        self.pixels, self._dynamic_range = _extract_strips(integrals, relative_flux, width), dynamic_range
        self._relative_width = 2 * width / column_count
        outer, inner = self.pixels[..., :width].mean(axis=3), self.pixels[..., width:].mean(axis=3)
        row_noise = noise / np.sqrt(width)
        candidate = np.quantile(outer, _AIR_ROW_QUANTILE, axis=2, keepdims=True)
        self.air_rows = np.abs(outer - candidate) < _ROW_TOLERANCE.evaluate(dynamic_range, row_noise) + unevenness
        air_row_count = np.maximum(self.air_rows.sum(axis=2), 1)
        strip_noise = row_noise / np.sqrt(air_row_count)
        self._slopes = np.where(self.air_rows, inner - outer, 0).sum(axis=2) / air_row_count
        is_air = self.air_rows.mean(axis=2) > _MIN_AIR_ROW_FRACTION
        is_air &= np.abs(self._slopes) < _SLOPE_TOLERANCE.evaluate(dynamic_range, strip_noise)
        self._levels = levels = np.where(is_air, np.where(self.air_rows, outer, 0).sum(axis=2) / air_row_count, np.inf)
        floor = np.quantile(integrals, _FLOOR_QUANTILE, axis=(1, 2))[:, None]
        is_air &= (
            levels < levels.min(axis=1)[:, None] + _SIDE_TOLERANCE.evaluate(dynamic_range, strip_noise) + unevenness
        )
        self.is_air = is_air & (levels < floor + _FLOOR_TOLERANCE.evaluate(dynamic_range, noise) + unevenness)
        truncated_rows = outer > candidate + _TRUNCATION_THRESHOLD.evaluate(dynamic_range, row_noise) + unevenness
        self._is_crossed = truncated_rows.mean(axis=2) > _MIN_TRUNCATED_ROW_FRACTION
        self.level = float(np.median(candidate.min(axis=1)))

    def measure_unevenness(self, noise: float) -> float:
        """Return the variation of the beam over a view, extrapolated from the lower edge, where air is likelier."""
        width, edge = self.pixels.shape[3] // 2, np.median(self.pixels, axis=(0, 2, 3)).argmin()
        low, high = np.quantile(self.pixels[:, edge].mean(axis=2), _BEAM_QUANTILES, axis=1)
        along_rows = (np.median(high - low) - _BEAM_SIGMAS * noise / np.sqrt(2 * width)) / np.ptp(_BEAM_QUANTILES)
        slope_noise = noise * np.sqrt(np.pi / (self.air_rows[:, edge].sum() + 1) / width)
        along_columns = (abs(np.median(self._slopes[:, edge])) - _CYLINDER_SIGMAS * slope_noise) / self._relative_width
        # A steady drift ends at twice its median over the views.
        unevenness = max(2 * along_rows, 4 * along_columns, self._measure_side_fluctuation(noise))
        return float(np.clip(unevenness, 0, MAX_BEAM_DRIFT * self._dynamic_range))

    def _measure_side_fluctuation(self, noise: float) -> float:
        """Return the range over the views of the difference between the edges, beyond the noise, where both are level.

        A beam that fluctuates has no median slope. Matter that changes between views is not level in most of them.
        """
        is_level = np.isfinite(self._levels).all(axis=1)
        if is_level.mean() < _MIN_LEVEL_VIEW_FRACTION:
            return 0.0
        noise_variance = noise**2 * 2 / (self.pixels.shape[3] // 2) / self.air_rows[is_level].sum(axis=2).mean()
        return _RANGE_PER_SIGMA * max(np.diff(self._levels[is_level]).var() - 2 * noise_variance, 0.0) ** 0.5

    def detect_slope(self, is_conflicting: bool) -> BoolArray:
        """Return for each edge whether the median view rises inward, by more than its noise and stripes explain.

        If the `level` `is_conflicting`, the slope of a uniform cylinder of that thickness suffices.
        """
        (view_count, _, _, width), slopes = self.pixels.shape, np.median(self._slopes, axis=0)
        profiles = np.median(self.pixels, axis=0).mean(axis=1)
        stripe_noise = 2 * np.sqrt(np.mean(np.diff(profiles, 2) ** 2) / 6 / width)
        view_noise = SIGMA_PER_MAD * np.median(np.abs(self._slopes - slopes)) * np.sqrt(np.pi / 2 / view_count)
        noise = max(stripe_noise, view_noise)
        is_sloped = slopes > _SLOPE_TOLERANCE.evaluate(self._dynamic_range, noise)
        cylinder_slope = abs(self.level) * self._relative_width / (_MAX_CYLINDER_RADIUS**2 - 1)
        is_cylinder = slopes.min() > cylinder_slope and slopes.mean() > _CYLINDER_SIGMAS * noise / np.sqrt(2)
        if self.level > _MIN_IMPLAUSIBLE_LEVEL * self._dynamic_range:
            typical_slope = self.level * self._relative_width / (PADDED_RADIUS**2 - 1)
            is_cylinder |= slopes.mean() > max(typical_slope / 2, _IMPLAUSIBLE_LEVEL_SIGMAS * noise / np.sqrt(2))
        return is_sloped | (is_conflicting and is_cylinder)

    def summarise(self) -> EdgeLevels:
        with np.errstate(invalid="ignore"):
            air_levels = np.where(self.is_air, self._levels, 0).sum(axis=1) / self.is_air.sum(axis=1)
        return EdgeLevels(air_levels, ~self.is_air | self._is_crossed)


def _extract_strips(integrals: Float32Array, relative_flux: Float32Array | None, width: int) -> Float32Array:
    """Return two strips of this `width` at each edge, shape (views, edges, rows, columns from the edge inward)."""
    column_count = integrals.shape[2]

    def extract_edge(direction: int) -> Float32Array:
        first = np.zeros((1, 1, 1), int)
        if relative_flux is not None:
            first = (relative_flux[:, :, ::direction] > 0).argmax(axis=2, keepdims=True)
        columns = np.minimum(first + np.arange(2 * width), column_count - 1)
        return np.take_along_axis(integrals[:, :, ::direction], columns, axis=2)

    return np.stack([extract_edge(1), extract_edge(-1)], axis=1)


def _measure_power(differences: Float32Array, rows: BoolArray) -> Float64Array:
    """Return for each edge the power per view of the low modes across the strips, in these `rows` of `differences`."""
    modes = fft.dct(differences, norm="ortho")[..., 1 : 1 + min(differences.shape[3] // 2, _TEXTURE_MODE_COUNT)]
    powers = np.mean(np.square(modes, dtype=float), axis=3) / 2
    selections = (powers[:, edge][rows[:, edge]] for edge in range(2))
    return np.array([np.minimum(p, np.quantile(p, _CLIP_QUANTILE)).mean() if p.size else 0.0 for p in selections])
