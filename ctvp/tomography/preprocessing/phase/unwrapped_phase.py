"""A phase scan as line integrals: masked, unwrapped, and with each view's offset and ramps subtracted.

Each view is analysed once as a whole. The stored `ViewAnalysis` then lets any of its rows be read on their own.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ctvp.array_types import BoolArray, Float32Array, Float64Array
from ctvp.diagnostics import Diagnostic
from ctvp.diagnostics.preprocessing import PhaseNote, PhaseWarning, SignalNote
from ctvp.errors import InputError
from ctvp.kernels.detector import inpaint_non_finite, map_frames
from ctvp.scan.scan import Frames, Pixels, Scan
from ctvp.threads import get_thread_count
from ctvp.tomography.preprocessing.air import estimate_dynamic_range, measure_edge_levels
from ctvp.tomography.preprocessing.corrections import BLOCK_PIXELS, Decoder, split_views
from ctvp.tomography.preprocessing.invalid_pixels import detect_invalid_pixels
from ctvp.tomography.preprocessing.noise import estimate_noise_level
from ctvp.tomography.preprocessing.phase.masks import mask_incoherent_pixels, mask_low_amplitude, mask_phase_jumps
from ctvp.tomography.preprocessing.phase.ramps import evaluate_ramp, fit_ramp_to_air, fit_ramp_without_air
from ctvp.tomography.preprocessing.phase.residues import Points, compute_dipole_phase, find_residues
from ctvp.tomography.preprocessing.phase.unwrapping import PHASE_TOLERANCE, TWO_PI, WrapCounts, is_wrapped, unwrap_view
from ctvp.tomography.preprocessing.subset import ScanSubset

_PROBE_VIEW_COUNT, _PROBE_ROW_COUNT = 5, 128  # for detecting phase, and the sign of matter
_MIN_AIR_FRACTION, _MIN_UNTRUNCATED_FRACTION = 0.2, 0.6  # of those views, for the negative and the positive sign
_MIN_WRAPPED_RANGE = 0.99 * TWO_PI
_MIN_WRAP_JUMP = 0.75 * TWO_PI  # differences above pi that are due to noise are mostly smaller
_MAX_RESIDUE_FRACTION = 0.5  # of a view's valid pixels. If residues mask more, they have distorted the rest too.
_STEEP_GRADIENT = 0.85 * np.pi  # per pixel. Where many differences are this close to pi, others exceed it.
_MAX_UNRELIABLE_FRACTION = 0.02  # of the median view: more residues and steep gradients are a systematic problem
_MAX_LISTED_VIEWS = 12


@dataclass(frozen=True, eq=False)
class ViewAnalysis:
    """The corrections of one view. `invalid_fraction` is of all pixels; the other fractions are of the valid ones."""

    dipoles: Points
    wrap_counts: WrapCounts
    ramp: Float64Array
    invalid_fraction: float
    residue_fraction: float
    steep_fraction: float

    def compute_delay(self, stored: Pixels, sign: int, rows: range) -> Float64Array:
        """Return the phase delay for `stored`, which holds the `rows` of this view."""
        phase = _extract_phase(stored) - compute_dipole_phase(self.dipoles, rows, range(stored.shape[1]))
        return sign * self.wrap_counts.apply(phase, rows.start) - evaluate_ramp(self.ramp, rows, stored.shape[1])


@dataclass(frozen=True, eq=False)
class UnwrappedPhase:
    """A lazy stack of phase delays, with NaN at masked pixels. `sign` is that of matter in the `stored` phase."""

    stored: Frames
    analyses: tuple[ViewAnalysis, ...]
    sign: int

    dtype = np.dtype(np.float32)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.stored.shape

    def __getitem__(self, index: tuple[slice, ...], /) -> Float32Array:
        views, rows, columns = (range(size)[part] for size, part in zip(self.shape, (*index, np.s_[:]), strict=False))
        delays = np.empty((len(views), len(rows), len(columns)), np.float32)
        if not delays.size:
            return delays
        for block in split_views(views.start, views.stop, len(rows) * self.shape[2]):
            for view, frame in enumerate(self.stored[block, rows.start : rows.stop], block.start):
                delay = self.analyses[view].compute_delay(frame, self.sign, rows)
                delays[view - views.start] = delay[:, columns.start : columns.stop]
        return delays


def detect_phase_signal(scan: Scan) -> Diagnostic | None:
    """Return a note if the frames are complex, or span exactly 2 pi and jump by it. Otherwise return None."""
    dtype_kind, view, row = scan.projections.dtype.kind, scan.shape[0] // 2, scan.shape[1] // 2
    if dtype_kind == "c":
        return SignalNote.PHASE_FROM_COMPLEX_FRAMES.format()
    if dtype_kind != "f" or scan.flats is not None:
        return None
    band = _extract_phase(scan.projections[view : view + 1, row : row + _PROBE_ROW_COUNT][0])
    differences = np.abs(np.diff(band))
    jumps = differences[differences > np.pi]
    if (
        len(jumps) >= len(band)
        and _MIN_WRAPPED_RANGE < np.nanmax(band) - np.nanmin(band) < TWO_PI + PHASE_TOLERANCE
        and np.median(jumps) > _MIN_WRAP_JUMP
    ):
        return SignalNote.PHASE_FROM_WRAPPING.format()
    return None


def unwrap_scan(scan: Scan, diagnostics: list[Diagnostic]) -> Scan:
    """Return `scan` with `UnwrappedPhase` as its projections, and without flats or darks."""
    frames, (view_count, row_count, column_count), subset = scan.projections, scan.shape, ScanSubset.from_scan(scan)
    sample = _wrap_about_zero(_extract_phase(subset.read_stored(frames, subset.view_indices))).astype(float)
    decoder = Decoder(detect_invalid_pixels(sample, np.dtype(np.float32), subset.row_indices))
    del sample
    probe_views = subset.view_indices[:: math.ceil(len(subset.view_indices) / _PROBE_VIEW_COUNT)].tolist()
    sign, has_air = _detect_sign_and_air(frames, decoder, probe_views)
    process = partial(_process_view, decoder=decoder, sign=sign, has_air=has_air)
    # Unwrapping needs 200 bytes per pixel.
    block_size = max(1, min(BLOCK_PIXELS // (row_count * column_count), 8 * get_thread_count()))
    analyses: list[ViewAnalysis] = []
    for start in range(0, view_count, block_size):
        analyses += map_frames(process, frames[start : start + block_size, 0:row_count])
    if all(analysis.invalid_fraction == 1 or analysis.residue_fraction == 1 for analysis in analyses):
        raise InputError(
            f"{scan.name}: no view holds a phase that can be unwrapped: all are masked, or jump at random. Check that "
            "these are the retrieved objects, in radians. For phase that is unwrapped already, give --signal linear."
        )
    diagnostics += _describe_unwrapping(analyses, sign)
    if scan.flats is not None or scan.darks is not None:
        diagnostics.append(PhaseNote.PHASE_IGNORES_FLATS.format())
    projections = UnwrappedPhase(frames, tuple(analyses), sign)
    return replace(scan, projections=projections, flats=None, darks=None, flat_positions=None)


def _extract_phase(stored: Pixels) -> Float64Array:
    """Return the phase of `stored` in float64, so that every machine computes the same wrap counts."""
    values = stored.astype(complex if stored.dtype.kind == "c" else float)
    return np.where(np.isfinite(values), np.angle(values) if stored.dtype.kind == "c" else values.real, np.nan)


def _wrap_about_zero(phase: Float64Array) -> Float32Array:
    """Map (pi, 2 pi] to (-pi, 0]. Otherwise the step edge of zero padding is hidden among the wraps at zero."""
    return np.where((phase > np.pi) & (phase <= TWO_PI), phase - TWO_PI, phase).astype(np.float32)


def _process_view(frame: Pixels, decoder: Decoder, sign: int, has_air: bool = True) -> ViewAnalysis:
    """Mask and unwrap one whole `frame`, and fit its ramp."""
    stored_phase = _extract_phase(frame)
    invalid = np.isnan(decoder.decode(_wrap_about_zero(stored_phase[None]), np.arange(len(frame)))[0])
    if frame.dtype.kind == "c":
        invalid |= mask_low_amplitude(np.abs(frame))
    phase = np.where(invalid, np.nan, stored_phase)
    phase[mask_incoherent_pixels(phase)] = np.nan
    valid_count, dipoles = int(np.count_nonzero(np.isfinite(phase))), np.zeros((0, 2), complex)
    residue_fraction = steep_fraction = 0.0
    if needs_unwrapping := bool(valid_count) and is_wrapped(phase):
        dipoles, corrupted = find_residues(phase)
        stored_phase -= compute_dipole_phase(dipoles, range(frame.shape[0]), range(frame.shape[1]))
        corrupted &= np.isfinite(phase)
        phase = unwrap_view(np.where(corrupted | np.isnan(phase), np.nan, stored_phase))
        corrupted |= mask_phase_jumps(phase, np.pi)
        steep_fraction = int(np.count_nonzero(mask_phase_jumps(phase, _STEEP_GRADIENT))) / valid_count
        if (residue_fraction := int(np.count_nonzero(corrupted)) / valid_count) > _MAX_RESIDUE_FRACTION:
            corrupted[:], residue_fraction = True, 1.0
        phase[corrupted] = np.nan
    wrap_counts = WrapCounts.from_unwrapped(stored_phase, phase, needs_unwrapping)
    ramp = (fit_ramp_to_air if has_air else fit_ramp_without_air)(sign * phase)
    return ViewAnalysis(dipoles, wrap_counts, ramp, 1 - valid_count / phase.size, residue_fraction, steep_fraction)


def _detect_sign_and_air(frames: Frames, decoder: Decoder, view_indices: list[int]) -> tuple[int, bool]:
    """Return the sign of matter, and whether air is visible. It is -1 unless only +1 leaves air at both edges."""
    row_count = frames.shape[1]

    def measure_edges(sign: int) -> tuple[float, float]:
        """Return the fractions of the views that show air, and that are truncated at either edge."""
        samples = []
        for view in view_indices:
            frame = frames[view : view + 1, 0:row_count][0]
            delay = _process_view(frame, decoder, sign).compute_delay(frame, sign, range(row_count))
            samples.append(delay[:: math.ceil(row_count / _PROBE_ROW_COUNT)].astype(np.float32))
        valid = np.isfinite(samples).astype(np.float32)
        if not valid.any():
            return 0.0, 1.0
        delays = inpaint_non_finite(np.array(samples))
        noise = estimate_noise_level(delays, valid, valid)
        air_levels, is_truncated = measure_edge_levels(delays, noise, estimate_dynamic_range(delays), valid)
        return float(np.isfinite(air_levels).mean()), float(is_truncated.any(axis=1).mean())

    if measure_edges(-1)[0] > _MIN_AIR_FRACTION:
        return -1, True
    return (1, True) if 1 - measure_edges(1)[1] >= _MIN_UNTRUNCATED_FRACTION else (-1, False)


def _describe_unwrapping(analyses: list[ViewAnalysis], sign: int) -> list[Diagnostic]:
    wrapped_count = sum(analysis.wrap_counts.unwraps_rows for analysis in analyses)
    template = PhaseNote.PHASE_UNWRAPPED if wrapped_count else PhaseNote.PHASE_CONVENTION
    diagnostics = [template.format(view_count=wrapped_count, direction="lower" if sign < 0 else "raise")]
    if invalid_fraction := float(np.mean([analysis.invalid_fraction for analysis in analyses])):
        diagnostics.append(PhaseNote.PHASE_PIXELS_MASKED.format(percent=100 * invalid_fraction))
    fractions = np.array([analysis.residue_fraction for analysis in analyses])
    if (is_partly_masked := (fractions > 0) & (fractions < 1)).any():
        percent = 100 * float(fractions[is_partly_masked].max())
        diagnostics.append(PhaseNote.RESIDUES_MASKED.format(views=_format_views(is_partly_masked), percent=percent))
    if (fractions == 1).any():
        diagnostics.append(PhaseNote.RESIDUES_FILL_VIEWS.format(views=_format_views(fractions == 1)))
    steep_fractions = np.array([analysis.steep_fraction for analysis in analyses])
    if np.median(fractions + steep_fractions) > _MAX_UNRELIABLE_FRACTION:
        diagnostics.append(PhaseWarning.UNWRAPPING_UNRELIABLE.format())
    return diagnostics


def _format_views(view_mask: BoolArray) -> str:
    indices = np.flatnonzero(view_mask).tolist()
    remainder = f" and {len(indices) - _MAX_LISTED_VIEWS} more" if len(indices) > _MAX_LISTED_VIEWS else ""
    return f"{'views' if len(indices) > 1 else 'view'} {', '.join(map(str, indices[:_MAX_LISTED_VIEWS]))}{remainder}"
