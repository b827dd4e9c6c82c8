"""The inputs and outputs of a calibration. Angles are in radians, and lengths in unbinned pixels.

`ctvp.io.result_schema` maps these attributes to the datasets of the result file.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from enum import StrEnum

import numpy as np
from numpy.typing import NDArray

from ctvp.array_types import Float32Array, Float64Array, IndexArray
from ctvp.geometry.pose import Geometry
from ctvp.geometry.sample_plane import SamplePlane
from ctvp.tomography.roi import VolumeRoi
from ctvp.tomography.volume_prior import VolumePrior


@dataclass(frozen=True, eq=False)
class ChannelCalibration:
    """The parameters of one channel of a multi-channel scan. The first two are as in `Calibration`."""

    background: Float64Array
    intensity_corrections: dict[str, Float64Array] = field(default_factory=dict)
    information_fraction: float = 0.0  # of the information on the shifts; zero if not used to fit the geometry
    prior: VolumePrior | None = None


@dataclass(frozen=True, eq=False)
class InitialCalibration:
    """Starting values for a calibration. The attributes are as in `Calibration`, with None for unknown ones.

    If it comes from a `Calibration` of the same scan, ``calibrate="none"`` reproduces that calibration's volume.
    """

    geometry: Geometry
    weights: Float64Array | None = None
    background: Float64Array | None = None
    intensity_corrections: dict[str, Float64Array] = field(default_factory=dict)
    frame_rotation: int | None = None
    channels: dict[str, ChannelCalibration] = field(default_factory=dict)
    # These two are given only to reconstruct the same scan again, and are then not estimated.
    priors: dict[str, VolumePrior] = field(default_factory=dict)
    sample_plane: SamplePlane | None = None
    has_uneven_background: bool = False

    @classmethod
    def from_calibration(cls, calibration: Calibration) -> InitialCalibration:
        return cls(
            calibration.geometry,
            calibration.weights,
            calibration.background,
            calibration.intensity_corrections,
            calibration.frame_rotation,
            calibration.channels,
            has_uneven_background=calibration.has_uneven_background,
        )


@dataclass(frozen=True)
class Motion:
    """Statistics of one pose parameter over the views. For `angle` they refer to the offset from the nominal angle.

    Attributes
    ----------
    mean : float
        The mean over the views.
    jitter, drift : float
        The standard deviations of the fast and the slow component; exactly zero if the data do not support it.
    """

    mean: float
    jitter: float
    drift: float


@dataclass(frozen=True)
class Verdict:
    """The assessment of a calibration's reliability.

    Attributes
    ----------
    grade : str
        "improved", "unchanged" (the starting geometry was kept), "doubtful" (see the warnings),
        or "uncalibrated" (no calibration was requested).
    before, after : float
        The root-mean-square misfit of held-out views with the starting and the final geometry, in units of the noise.
        NaN if uncalibrated.
    text : str
        A one-sentence summary.
    """

    grade: str
    before: float
    after: float
    text: str

    def with_doubt(self) -> Verdict:
        """Return the verdict of a result that has warnings. One that was not calibrated keeps its grade."""
        if self.grade in ("doubtful", "uncalibrated"):
            return self
        return replace(
            self, grade="doubtful", text=f"Do not trust this result before reading the warnings. {self.text}"
        )


@dataclass(frozen=True, eq=False)
class History:
    """The convergence history, with one entry per outer iteration. `misfit` is in noise units, and `step` in pixels."""

    binning: IndexArray
    misfit: Float64Array
    step: Float64Array
    inner_iterations: IndexArray


class ResolutionLimit(StrEnum):
    """What determines the resolution."""

    NOISE = "noise"  # or random errors of the poses, or the detail that the sample has
    VIEWS = "views"  # each half is undersampled in angle, so the volume of all views may be finer
    VOXELS = "voxels"  # the halves correlate up to the Nyquist frequency
    CENTRE = "centre"  # opposite views disagree on the rotation axis


@dataclass(frozen=True)
class Resolution:
    """Full periods, in voxels of the volume. They are NaN if the halves correlate at no frequency.

    Attributes
    ----------
    period : float
        Where the Fourier shell correlation of half sets falls below the half-bit threshold.
    crowther_period : float
        The finest period that the views sample completely: the sample's diameter times the angular step.
    """

    period: float
    limit: ResolutionLimit
    crowther_period: float


@dataclass(frozen=True, eq=False)
class Preview:
    """Filtered back-projections of a central slab with the starting and the final geometry, and their resolution."""

    before: Float32Array  # (y, x): one slice
    after: Float32Array
    frequency: Float64Array  # (shells,), in cycles per unbinned pixel
    # The Fourier shell correlations (shells,) between the reconstructions from the even and the odd views.
    correlation_before: Float64Array
    correlation_after: Float64Array
    # For comparing the volume with FBP: the slice that `after` shows of a compact sample, or a flat sample's mid-plane.
    slice_index: int | None = None
    mid_plane: Float32Array | None = None
    threshold: Float64Array | None = None  # (shells,): the half-bit criterion


@dataclass(frozen=True, eq=False)
class ThumbnailSeries:
    """A binned subset of the frames, in their stored orientation, for visual inspection of the alignment."""

    view_indices: IndexArray  # (frames,), sorted by angle
    frames: NDArray[np.uint8]  # (frames, rows, columns): line integrals, each frame scaled separately to 8 bits
    binning: int  # detector pixels per thumbnail pixel, along each axis


@dataclass(frozen=True, eq=False)
class CrossChecks:
    """The consistency of the poses with independent subsets of the data. An unavailable check is NaN or empty."""

    # The change (views, 2) of `shift_u` and `shift_v` when only the lower half of the spatial frequencies is fitted.
    low_frequency_shift_differences: Float64Array
    # The shift across the axis (views,) fitted to the last half of the rows, minus that fitted to the first half.
    row_half_shift_differences: Float64Array
    # The smallest fractional loss of correlation between opposite views, relative to same-side views with the same
    # angular separation.
    opposite_mismatch: float
    opposite_views: Float32Array  # (2, rows, columns): a binned view centred on the axis, and its opposite, mirrored
    excluded_end_view_count: int  # views at either end of the scan that were excluded although they resemble the rest
    axial_variation_ratio: float  # the variation of the reprojections along the axis, over that of the residual
    unexplained_fraction: float  # by the volume, of the view-dependent detail in excess of the noise
    residual: Float32Array  # (views, columns): the residual sinogram of one binned row, in units of the noise
    deformation_blur: float = np.nan  # pixels rms, if the sample's deformation were not corrected; zero if it is rigid
    # The first and the last stored view between which the sample changed abruptly.
    changed_views: tuple[int, int] | None = None


@dataclass(frozen=True, eq=False)
class Calibration:
    """The calibrated parameters of a scan, and their assessment. Per-view arrays are in the order of the scan."""

    geometry: Geometry
    nominal_angles: Float64Array
    errors: dict[str, Float64Array]  # the standard errors of each pose parameter per view; zero if not calibrated
    centre: float  # the column index of the rotation axis
    centre_error: float  # its standard error
    weights: Float64Array  # 1 for a valid view, 0 for an excluded one
    background: Float64Array  # the constant subtracted from each view's line integrals
    view_misfit: Float64Array  # each view's root-mean-square residual, in units of the noise; NaN if uncalibrated
    motion: dict[str, Motion]  # by pose parameter
    verdict: Verdict
    history: History
    preview: Preview
    signal: str  # one of `SIGNALS`
    volume_shape: tuple[int, int, int]  # (z, y, x), in voxels of `Settings.bin` pixels
    notes: tuple[str, ...]  # what was inferred, with the scan's notes first
    warnings: tuple[str, ...]  # why the result may be unreliable
    # The per-view values of the `INTENSITY_CORRECTIONS` that were selected, by name.
    intensity_corrections: dict[str, Float64Array] = field(default_factory=dict)
    cross_checks: CrossChecks | None = None  # None if uncalibrated
    sample_plane: SamplePlane | None = None  # None for a compact sample
    frame_rotation: int = 0  # degrees, in-plane, from the stored frames to the model's; it sets the volume's shape
    thumbnails: ThumbnailSeries | None = None  # None if the frames have only a few rows
    # The volume and `background` are sums over the channels; misfits and previews are of a weighted sum.
    channels: dict[str, ChannelCalibration] = field(default_factory=dict)
    prior: VolumePrior | None = None  # as selected by the method "auto", before `Settings.smoothing` scales it
    # Whether a cubic polynomial per view is subtracted too. The scan and the poses determine its coefficients.
    has_uneven_background: bool = False
    # The standard errors of the geometry's `SOURCE_ATTRIBUTES`, by name; empty for a parallel beam.
    source_errors: dict[str, float] = field(default_factory=dict)
    roi: VolumeRoi | None = None  # if `volume_shape` is that of a region of interest
    resolution: Resolution | None = None
    resolution_before: Resolution | None = None  # with the starting geometry

    @property
    def priors(self) -> dict[str, VolumePrior]:
        """The selected priors by channel, with the name "" for a scan without channels."""
        owners: dict[str, Calibration | ChannelCalibration] = {"": self, **self.channels}
        return {name: owner.prior for name, owner in owners.items() if owner.prior}

    def select_channel(self, name: str) -> Calibration:
        """Return the calibration of the single-channel scan that consists of the channel `name`."""
        channel = self.channels[name]
        return replace(
            self,
            background=channel.background,
            intensity_corrections=channel.intensity_corrections,
            channels={},
            prior=channel.prior,
        )
