"""Whole-scan statistics from a sample of views: the signal, the noise and stripes, and the air beside the sample."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from ctvp.array_types import Float32Array, Float64Array, IndexArray
from ctvp.diagnostics import Diagnostic, Severity
from ctvp.diagnostics.preprocessing import PhaseNote, RawValueNote, RawValueWarning
from ctvp.errors import InputError
from ctvp.geometry.sample_plane import SamplePlane
from ctvp.scan.scan import Scan
from ctvp.tomography.preprocessing.air import compute_block_means, estimate_dynamic_range
from ctvp.tomography.preprocessing.axis import describe_frame_rotation
from ctvp.tomography.preprocessing.background import (
    Background,
    measure_background,
    prepare_upright_views,
    read_adjacent_views,
)
from ctvp.tomography.preprocessing.corrections import Corrections
from ctvp.tomography.preprocessing.frame_rotation import rotate_scan
from ctvp.tomography.preprocessing.frame_transform import FrameTransform
from ctvp.tomography.preprocessing.initial_geometry.estimation import InitialGeometry, estimate_initial_geometry
from ctvp.tomography.preprocessing.noise import PixelWeighting, measure_noise
from ctvp.tomography.preprocessing.opaque_rays import check_opaque_rays
from ctvp.tomography.preprocessing.paganin import PaganinFilter
from ctvp.tomography.preprocessing.phase.unwrapped_phase import detect_phase_signal, unwrap_scan
from ctvp.tomography.preprocessing.raw_values import infer_corrections
from ctvp.tomography.preprocessing.signals import get_signal
from ctvp.tomography.preprocessing.stripes import estimate_stripe_level
from ctvp.tomography.preprocessing.subset import ScanSubset

_MAX_STRIPE_RATIO = 10  # times the noise; a stronger static pattern is more likely a rotationally symmetric sample
_MIN_NOISE_FRACTION = 0.5  # of the high-pass level, however much of it the stripes seem to explain
# Signal-to-noise ratios of block means, for which pure noise gives 1. Flat-field error alone can reach the first.
_MAX_EMPTY_SNR, _MAX_FAINT_SNR = 1.5, 2.2
_BLOCK_WIDTH, _MIN_BLOCK_COUNT = 8, 4  # wider blocks would detect a fainter sample, but average out a fine one
_FRINGE_BLOCK_WIDTH = 2  # columns: narrow enough to preserve a propagation fringe
_FLOAT32_PRECISION = 1e-7  # relative; the only noise in noise-free data
_REFERENCE_ROW_FRACTION = 0.8  # of the largest deviation of any row; the middle such row has sample above and below
_SUBTRACTION_DIAGNOSTICS = (
    RawValueNote.AIR_LEVEL_SUBTRACTED,
    RawValueNote.FLAT_EXPOSURE_DIFFERS,
    RawValueNote.NEGATIVE_FLOOR_SUBTRACTED,
    RawValueWarning.LARGE_NEGATIVE_FLOOR,
)


class Fringes(NamedTuple):
    """The phase `retrieval` that removes propagation fringes, and the `dynamic_range` of the views after it."""

    retrieval: PaganinFilter
    dynamic_range: float


@dataclass(frozen=True, kw_only=True)
class ScanStatistics:
    """Properties of a whole scan. Levels are line integrals. Everything but `corrections` refers to model frames."""

    corrections: Corrections  # for the frames after any quarter rotations, in the stored order
    frame_transform: FrameTransform
    noise: float  # the standard deviation of a pixel of weight one, at the binning of `corrections`
    weighting: PixelWeighting
    stripe_level: float  # the standard deviation of the offsets that are fixed to detector pixels
    dynamic_range: float  # of the line integrals in a typical view
    air_level: float  # the background level to subtract
    has_air: bool  # whether most views show air beside the sample
    truncated_edges: tuple[bool, bool]  # whether the sample often extends past the first and the last column
    exterior_fraction: float = 0.0  # of the matter along the rays, which lies beyond the grid in local tomography
    overhang_fraction: float = math.inf  # of the detector's width, by which such a sample passes each edge, if known
    is_empty: bool  # whether the views show nothing but noise
    reference_row: int  # a row of near-maximal variance
    diagnostics: tuple[Diagnostic, ...] = ()
    fringes: Fringes | None = None  # if set, the other statistics are those before phase retrieval
    models_stripes: bool = True  # false for `--stripes off`
    models_background: bool = True  # false for `--background off`
    pitch: float = 0.0  # nominal, in radians
    roll: float = 0.0  # of the axis on the model frames, in radians; the calibration starts from it
    sample_plane: SamplePlane | None = None  # None for a compact sample
    # The statistics of each channel, if the scan has channels. This object then describes the reference channel.
    channels: dict[str, ScanStatistics] = field(default_factory=dict)
    # For a weighted sum in which all channels contribute equally. A flat sample is located in that sum, so that its
    # volume contains the layer of every channel.
    equalised_channel: Corrections | None = None

    @property
    def notes(self) -> tuple[Diagnostic, ...]:
        """The diagnostics that say what was inferred or corrected."""
        return tuple(diagnostic for diagnostic in self.diagnostics if diagnostic.severity == Severity.NOTE)

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        """The diagnostics that make any result doubtful."""
        return tuple(diagnostic for diagnostic in self.diagnostics if diagnostic.severity == Severity.WARNING)

    @property
    def shape(self) -> tuple[int, int, int]:
        """The numbers of views, rows and columns of the model frames."""
        return self.frame_transform.shape

    @property
    def angles(self) -> Float64Array:
        """The nominal angles, in the order of acquisition."""
        return self.frame_transform.to_acquisition_order(self.corrections.scan.angles)

    @property
    def has_ramps(self) -> bool:
        """Whether each view has an unknown offset and linear ramps."""
        return get_signal(self.corrections.signal).HAS_RAMPS

    def apply_overrides(self, models_stripes: bool, models_background: bool) -> ScanStatistics:
        """Return these statistics without stripes or a background. Phase and flat samples always have a background."""
        channels = {
            name: channel.apply_overrides(models_stripes, models_background) for name, channel in self.channels.items()
        }
        statistics = replace(self, channels=channels)
        if not models_stripes:
            statistics = replace(statistics, models_stripes=False, stripe_level=0.0)
        if models_background or self.has_ramps or self.sample_plane:
            return statistics
        diagnostics = tuple(
            diagnostic
            for diagnostic in self.diagnostics
            if not any(template.matches(diagnostic) for template in _SUBTRACTION_DIAGNOSTICS)
        )
        return replace(statistics, models_background=False, air_level=0.0, has_air=False, diagnostics=diagnostics)


def estimate_scan_statistics(
    scan: Scan,
    signal: str | None,
    pitch: float = 0.0,
    *,
    retrieval: PaganinFilter | None = None,
    thickness: str | float = "auto",
    bin_factor: int = 1,
    roll: float | None = None,
    frame_rotation: int | None = None,
    reference: ScanStatistics | None = None,
) -> ScanStatistics:
    """Estimate the statistics of `scan` from views spread over its angles, whatever their order in the file.

    `signal`, `roll` (radians, on the stored frames) and `frame_rotation` (degrees) are inferred if they are None.
    `pitch`, `thickness` and `bin_factor` are as in `Settings`. A channel takes its geometry from `reference`.
    """
    diagnostics: list[Diagnostic] = []
    if signal is None and (phase_note := detect_phase_signal(scan)):
        signal = "phase"
        diagnostics.append(phase_note)
    if signal == "phase":
        scan = unwrap_scan(scan, diagnostics)
    corrections, correction_diagnostics = infer_corrections(scan, signal, bool(retrieval), bin_factor)

    if reference:
        frame_rotation, pitch = reference.frame_transform.rotation_degrees, reference.pitch
        geometry = InitialGeometry(reference.roll + math.radians(frame_rotation), reference.sample_plane)
    else:
        geometry = estimate_initial_geometry(corrections, roll, pitch, thickness)
    transform = FrameTransform.from_scan(scan, geometry.roll, frame_rotation)
    if transform.shape[2] < 2:
        raise InputError(f"{scan.name}: one pixel across the axis is too few to reconstruct. Check --axis and --rows.")
    diagnostics += [*describe_frame_rotation(scan, transform), *geometry.diagnostics]

    # The corrections assumed a compact sample on a vertical axis, so they are inferred again if that is false.
    inferred_signal = geometry.signal if signal is None and scan.flats is None else None
    if inferred_signal:
        signal = inferred_signal.name
        diagnostics.append(inferred_signal.note)
    if inferred_signal or transform.quarter_rotations:
        scan = rotate_scan(scan, transform.quarter_rotations)
        corrections, correction_diagnostics = infer_corrections(scan, signal, bool(retrieval), bin_factor)

    retrieval = retrieval and PaganinFilter(retrieval.length / corrections.binning.column_factor)
    statistics = _measure_statistics(corrections, transform, geometry, retrieval)
    return replace(
        statistics, pitch=pitch, diagnostics=(*diagnostics, *correction_diagnostics, *statistics.diagnostics)
    )


def _measure_statistics(
    corrections: Corrections, transform: FrameTransform, geometry: InitialGeometry, retrieval: PaganinFilter | None
) -> ScanStatistics:
    """Measure the noise, the signal-to-noise ratio and the background in the corrected views."""
    scan, signal, sample_plane = corrections.scan, get_signal(corrections.signal), geometry.sample_plane
    subset = ScanSubset.from_scan(scan, corrections.binning)
    integrals, flux = subset.read_corrected(corrections)
    highpass_level, weighting = measure_noise(integrals, flux, signal)
    order = _interleave_by_tilt(scan.angles[subset.view_indices], sample_plane) if sample_plane else slice(None)
    stripe_level = min(estimate_stripe_level(integrals[order]), _MAX_STRIPE_RATIO * highpass_level)
    noise = math.sqrt(max(highpass_level**2 - stripe_level**2, (_MIN_NOISE_FRACTION * highpass_level) ** 2))
    views = prepare_upright_views(replace(corrections, retrieval=retrieval), transform, subset, integrals, flux, noise)

    snr = np.inf
    if not geometry.has_matching_detail:
        widths = (_BLOCK_WIDTH, _FRINGE_BLOCK_WIDTH) if retrieval else (_BLOCK_WIDTH,)
        snr = max(_estimate_snr(integrals, float(np.hypot(noise, stripe_level)), width) for width in widths)
        if weighting.poisson_noise:
            snr = max(snr, weighting.poisson_noise.compute_signal_to_noise(views.unrotated))
    is_faint, is_empty = snr <= _MAX_FAINT_SNR, snr <= _MAX_EMPTY_SNR

    # A flat sample covers the whole detector, so it has the default background: no air, and both edges truncated.
    background, diagnostics = Background(), []
    if not sample_plane:
        adjacent = read_adjacent_views(replace(corrections, retrieval=retrieval), transform, subset)
        background = measure_background(views, adjacent, corrections, noise, is_faint)
        if signal.NEEDS_OPEN_BEAM and noise:  # the logarithm of a count has the variance 1 / count
            diagnostics += check_opaque_rays(integrals, flux, 1 / (weighting.reference_precision * noise**2))
    if signal.HAS_RAMPS and not background.has_air:
        diagnostics.append(PhaseNote.BACKGROUND_UNDETERMINED.format())
    if is_faint:
        diagnostics.append((RawValueWarning.ONLY_NOISE if is_empty else RawValueWarning.LOW_SIGNAL_TO_NOISE).format())
    return ScanStatistics(
        corrections=corrections,
        frame_transform=transform,
        noise=noise,
        weighting=weighting,
        stripe_level=stripe_level,
        dynamic_range=estimate_dynamic_range(integrals) if retrieval else views.dynamic_range,
        air_level=background.level,
        has_air=background.has_air,
        truncated_edges=background.truncated_edges,
        exterior_fraction=background.exterior_fraction,
        overhang_fraction=background.overhang_fraction,
        is_empty=is_empty,
        reference_row=_choose_reference_row(views.integrals, views.row_indices),
        diagnostics=(*diagnostics, *background.diagnostics),
        fringes=Fringes(retrieval, views.dynamic_range) if retrieval else None,
        roll=geometry.roll - math.radians(transform.rotation_degrees),
        sample_plane=sample_plane,
    )


def _interleave_by_tilt(angles: Float64Array, sample_plane: SamplePlane) -> IndexArray:
    """Return an order that alternates low and high tilts. Similar tilts share texture that would pass for stripes."""
    order = np.argsort(np.column_stack([-np.sin(angles), np.cos(angles)]) @ sample_plane.normal[:2], kind="stable")
    return order[: len(order) // 2 * 2].reshape(2, -1).T.ravel()


def _estimate_snr(integrals: Float32Array, noise: float, max_block_width: int) -> float:
    """Return the standard deviation of block means of `integrals` over that expected from `noise` alone."""
    means, width = compute_block_means(integrals, max_block_width, _MIN_BLOCK_COUNT)
    expected = noise / np.sqrt(width) + _FLOAT32_PRECISION * float(np.abs(means).max())
    return float(np.median(means.std(axis=1)) / expected) if expected else 0.0


def _choose_reference_row(integrals: Float32Array, row_indices: IndexArray) -> int:
    """Return the middle one of the `row_indices` whose standard deviation is near the maximum."""
    deviations = np.median(integrals.std(axis=2), axis=0)
    candidates = row_indices[deviations >= _REFERENCE_ROW_FRACTION * deviations.max()]
    return int(candidates[len(candidates) // 2])
