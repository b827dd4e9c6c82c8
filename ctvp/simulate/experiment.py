"""The parameters of a simulated scan: sample, acquisition, misalignment and artefacts."""

from __future__ import annotations

import math
from dataclasses import dataclass, fields
from numbers import Integral, Real
from pathlib import Path
from typing import Any

from ctvp.errors import InputError

TILT_SERIES, LAMINOGRAPHY = "tilt-series", "laminography"

_PLATE_DEFAULTS: dict[str, dict[str, Any]] = {
    TILT_SERIES: {"views": 41, "rows": 128, "first_angle": math.radians(-60), "span": math.radians(120)},
    LAMINOGRAPHY: {"span": 2 * math.pi, "pitch": math.radians(30)},
}
# For each mode, the fields that apply only when it is set, and those that apply only when it is not.
_FIELDS_WITH_MODE = {
    "plate": ("thickness", "slope", "slope_about_x", "doming", "thinning"),
    "phase": ("ramps", "vortices", "unlit"),
    "delta_beta": ("energy", "distance", "pixel_size"),
    "emission": ("self_absorption", "beam_absorption", "channels"),
    "source_distance": ("source_u", "source_v"),
}
_FIELDS_WITHOUT_MODE = {
    "plate": ("phantom", "radius", "half_height", "self_absorption", "beam_absorption", "swelling"),
    "phase": ("emission", "delta_beta", "flicker", "background", "stripes", "scintillator", "read_noise", "hardening"),
    "delta_beta": ("emission", "hardening"),
    "emission": ("hardening",),
    "source_distance": ("plate", "phase", "delta_beta", "emission"),
}
_CHOICES = {
    "plate": (TILT_SERIES, LAMINOGRAPHY),
    "phase": ("complex", "wrapped", "unwrapped"),
    "emission": (True, False),
    "dose_symmetric": (True, False),
}
_MIN_COUNTS = {"views": 1, "rows": 1, "columns": 1, "dark_views": 0, "channels": 0, "unlit": 0}
_POSITIVE_FIELDS = ("radius", "half_height", "attenuation", "photons", "thickness")
_OPTICS_FIELDS = ("delta_beta", "energy", "distance", "pixel_size")
_SIGNED_FIELDS = ("first_angle", "span", "centre", "axis_roll", "background", "pitch", "slope", "slope_about_x")
_SOURCE_FIELDS = ("source_distance", "source_u", "source_v")
_FRACTION_FIELDS = ("dead_pixels", "zingers", "ruined", "vortices")
_MAX_SLOPE = math.radians(30)  # for each slope, so that the sample's normal stays nearest the same axis
_MAX_SCALE_JITTER = 0.1  # so that every scale is positive
_MAX_STRAIN = 0.5
_MAX_PHOTONS = 1e9


@dataclass(frozen=True, kw_only=True)
class Experiment:
    """The parameters of a simulated scan. Lengths are in pixels, angles in radians, and jitters standard deviations.

    Attributes
    ----------
    phantom : str or Path
        A name from `list_phantom_names`, or the path of a phantom file.
    radius, half_height : float or None
        The size of the phantom. The defaults are ``columns / 3`` and ``rows / 3``; for one row, both are the radius.
    attenuation : float
        A factor on all densities. At 1, the line integral through the centre of a uniform sample is 1.
    views, rows, columns : int
        The number of projections, and the detector's shape.
    first_angle, span : float
        The nominal angles are ``first_angle + span * arange(views) / views``.
    photons : float
        The flat-field counts per pixel. Infinity gives noise-free frames.
    centre : float
        The offset of the rotation axis from the detector's central column.
    shift_jitter, angle_jitter, tilt_jitter : float
        Independent errors of each view: in both shifts, in the angle, and in roll and pitch.
    drift : float
        The maximum excursion of a heavy-tailed random walk in each shift.
    axis_roll : float
        The tilt of the rotation axis about the beam.
    flicker : float
        The relative fluctuation of the beam intensity between views.
    background : float
        A constant added to every line integral, as when the beam has decayed since the flat fields were taken.
    stripes : float
        The relative gain change of each detector column since the flat fields, which causes ring artefacts.
    dead_pixels, zingers : float
        The fraction of pixels with no response, and the fraction of readings with a bright spike.
    ruined : float
        The fraction of outlier views. They are, in turn, a beam loss, occlusion by the holder, and a wrong angle.
    scintillator : float
        The standard deviation of the scintillator's Gaussian point-spread function. It blurs signal and photon noise.
    read_noise : float
        The standard deviation of the camera's white noise, in counts, added after that blur.
    hardening : float
        The relative standard deviation of the attenuation over the beam's spectrum, which is a gamma distribution.
        A line integral `p` is then measured as ``log(1 + hardening**2 * p) / hardening**2``.
    beam_drift : float
        The RMS relative change of the beam profile since the flat fields. It is a cubic polynomial over each view,
        and decorrelates over about ten views.
    deformation : float
        The maximum displacement in the sample between the first and last views, from a shear and sinusoidal waves.
        It is linear in time. The ground truth is the sample's mean shape, here and for the next three.
    doming : float
        With `plate`: how far its middle moves along the normal from the first view to the last, relative to the points
        half a frame's longer side away. Like `thinning` and `swelling`, it is fastest at first.
    thinning : float
        With `plate`: the fraction of its mean thickness that it loses.
    swelling : float
        The fraction by which a phantom grows along a random direction across the axis. It grows half as much along
        the other, and keeps its height. A negative value shrinks it.
    emission : bool
        Count emitted photons, with mean `photons` times the line integral and no flats, darks or read noise.
    self_absorption, beam_absorption : float
        With `emission`: the attenuation of the emitted radiation and of the beam, as multiples of the density.
        The radiation travels along the rows to a detector beyond the last column.
    channels : int
        With `emission`: the number of chemical elements, each with its own distribution. Only the first, K, absorbs.
        The others are trace elements with a tenth of its density.
    plate : "tilt-series", "laminography" or None
        Replace the phantom with a textured flat sample that is wider than every view; see `of_plate`.
        In a tilt series it is thin in y, both ends of `span` are views, and there are no flats or darks.
        In laminography it is thin in z. At normal incidence its matrix has a line integral of ``attenuation / 2``.
    thickness : float or None
        With `plate`: the sample's thickness. The default is a quarter of the frame's shorter side.
    slope, slope_about_x : float
        With `plate`: the sample is rotated by `slope_about_x` about x, then by `slope` about z (y in laminography).
    pitch : float
        The tilt of the rotation axis towards the beam.
    scale_jitter : float
        The relative error of each view's magnification.
    dose_symmetric : bool
        Acquire and store the views in dose-symmetric order: outward from the middle of `span`, on alternate sides.
    dark_views : int
        The number of views, at the largest absolute angles, that receive almost no beam.
    phase : "complex", "wrapped", "unwrapped" or None
        Store ptychographic reconstructions in this form, with no flats. Line integrals are then phases in radians.
        Each view has a random phase offset, dead pixels are NaN, and a beam loss or an occlusion gives only noise.
    ramps : float
        With `phase`: the standard deviation of each view's two phase ramps, in radians over the frame.
    vortices : float
        With `phase`: the fraction of views that contain a pair of phase vortices.
    unlit : int
        With `phase`: the maximum width of the unilluminated border on each side of a view.
    delta_beta : float or None
        Simulate propagation-based phase contrast with this ratio. The phase is ``delta_beta / 2`` times the line
        integral, and should change by much less than pi between pixels, so use a low `attenuation`.
    energy, distance, pixel_size : float
        With `delta_beta`: the photon energy in keV, and the propagation distance and pixel size in metres.
    source_distance : float or None
        Simulate a cone beam, or a fan beam for one row, with the source this far from the axis, as in `Geometry`.
        The scan states it as two distances, for detector pixels of 0.1 mm and a magnification of 2.
    source_u, source_v : float
        With `source_distance`: where the beam is perpendicular to the detector, relative to the detector's centre.
    """

    phantom: str | Path = "grains"
    radius: float | None = None
    half_height: float | None = None
    attenuation: float = 1.0
    views: int = 120
    rows: int = 80
    columns: int = 128
    first_angle: float = 0.0
    span: float = math.pi
    photons: float = 1e4
    centre: float = 0.0
    shift_jitter: float = 0.0
    drift: float = 0.0
    angle_jitter: float = 0.0
    axis_roll: float = 0.0
    tilt_jitter: float = 0.0
    flicker: float = 0.0
    background: float = 0.0
    stripes: float = 0.0
    dead_pixels: float = 0.0
    zingers: float = 0.0
    ruined: float = 0.0
    scintillator: float = 0.0
    read_noise: float = 1.0
    hardening: float = 0.0
    beam_drift: float = 0.0
    deformation: float = 0.0
    doming: float = 0.0
    thinning: float = 0.0
    swelling: float = 0.0
    emission: bool = False
    self_absorption: float = 0.0
    beam_absorption: float = 0.0
    plate: str | None = None
    thickness: float | None = None
    slope: float = 0.0
    slope_about_x: float = 0.0
    pitch: float = 0.0
    scale_jitter: float = 0.0
    dose_symmetric: bool = False
    dark_views: int = 0
    channels: int = 0
    phase: str | None = None
    ramps: float = 0.0
    vortices: float = 0.0
    unlit: int = 0
    delta_beta: float | None = None
    energy: float = 20.0
    distance: float = 0.02
    pixel_size: float = 1e-6
    source_distance: float | None = None
    source_u: float = 0.0
    source_v: float = 0.0

    @classmethod
    def of_plate(cls, plate: str, **changes: Any) -> Experiment:
        """Return a typical scan of a flat sample with no misalignment, with the fields in `changes` overridden.

        "tilt-series" has 41 views of 128 x 128 pixels from -60 to 60 degrees.
        "laminography" is a full rotation at a pitch of 30 degrees.
        """
        return cls(plate=plate, **_PLATE_DEFAULTS.get(plate, {}) | changes)

    def __post_init__(self) -> None:
        changed_fields = []
        for field in fields(self):
            value = getattr(self, field.name)
            if not (value is None and field.default is None) and (requirement := _check_value(field.name, value)):
                raise InputError(f"{field.name} must be {requirement}, but it is {value!r}.")
            if value != field.default:
                changed_fields.append(field.name)
        for mode in _FIELDS_WITH_MODE:
            condition, unused_fields = (
                ("without", _FIELDS_WITHOUT_MODE[mode]) if getattr(self, mode) else ("with", _FIELDS_WITH_MODE[mode])
            )
            for name in changed_fields:
                if name in unused_fields:
                    raise InputError(f"{name} applies only {condition} {mode}. Omit {name}, or change {mode}.")
        if not 0 < abs(self.span) <= 4 * math.pi:
            raise InputError(
                f"span must be nonzero and at most 720 degrees, but it is {math.degrees(self.span):g} degrees. "
                "Python takes radians, and the command line degrees."
            )
        limits = {"deformation": self.phantom_scale[0], "doming": self.columns / 3, "scintillator": self.columns}
        for name, limit in limits.items():
            if abs(getattr(self, name)) > limit:
                raise InputError(f"{name} must be at most {limit:g} pixels here, but it is {getattr(self, name)!r}.")
        min_distance = max(self.columns, 2 * self.phantom_scale[0])
        if self.source_distance is not None and abs(self.source_distance) < min_distance:
            raise InputError(
                f"source_distance must be at least {min_distance:g} pixels, the width of the detector and of the "
                f"sample, but it is {self.source_distance!r}. Omit it for a parallel beam."
            )
        if self.dark_views >= self.views:
            raise InputError(f"dark_views must be fewer than the {self.views} views, but it is {self.dark_views}.")
        if self.rows == 1 and (self.plate or self.pitch):
            raise InputError("plate and pitch cannot be simulated with rows=1. Request more rows.")

    @property
    def has_flats(self) -> bool:
        """Whether the scan includes flat and dark fields."""
        return not (self.emission or self.phase) and self.plate != TILT_SERIES

    @property
    def deforms(self) -> bool:
        """Whether the sample changes its shape during the scan."""
        return any((self.deformation, self.doming, self.thinning, self.swelling))

    @property
    def phantom_scale(self) -> tuple[float, float, float]:
        """The number of pixels per unit of the phantom's x, y and z coordinates."""
        radius = self.radius or self.columns / 3
        return radius, radius, self.half_height or (self.rows / 3 if self.rows > 1 else radius)


def _check_value(name: str, value: Any) -> str | None:
    """Return the requirement that `value` violates for the field `name`, or None if it is valid."""
    if name == "phantom" or (name == "photons" and value == math.inf):
        return None
    if name in _CHOICES:
        return None if value in _CHOICES[name] else " or ".join(map(str, _CHOICES[name]))
    if (minimum := _MIN_COUNTS.get(name)) is not None:
        return None if isinstance(value, Integral) and int(value) >= minimum else f"an integer, {minimum} or more"
    if not isinstance(value, Real) or not math.isfinite(value):
        return "a finite number"
    value = float(value)
    if name == "photons" and value > _MAX_PHOTONS:
        return f"at most {_MAX_PHOTONS:g}, or inf for no noise"
    if name.startswith("slope") and abs(value) > _MAX_SLOPE:
        return f"within {math.degrees(_MAX_SLOPE):.0f} degrees ({_MAX_SLOPE:.2f} radians) of zero"
    if name == "scale_jitter" and value > _MAX_SCALE_JITTER:
        return f"at most {_MAX_SCALE_JITTER}"
    if name in ("thinning", "swelling"):
        return None if abs(value) <= _MAX_STRAIN else f"a fraction between -{_MAX_STRAIN} and {_MAX_STRAIN}"
    if name in _POSITIVE_FIELDS + _OPTICS_FIELDS:
        return None if value > 0 else "positive"
    if name in _FRACTION_FIELDS:
        return None if 0 <= value < 1 else "a fraction, at least 0 and below 1"
    return None if name in (*_SIGNED_FIELDS, *_SOURCE_FIELDS, "doming") or value >= 0 else "0 or more"
