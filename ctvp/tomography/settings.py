"""The user's options. Together with the scan and the starting geometry, they determine the result."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from numbers import Integral, Real
from typing import TYPE_CHECKING

from ctvp.errors import InputError
from ctvp.geometry.parameters import POSE
from ctvp.scan.slices import format_slice
from ctvp.tomography.roi import parse_roi

if TYPE_CHECKING:
    from ctvp.tomography.custom_regulariser import CustomRegulariser

METHODS = ("auto", "tv", "nonneg", "fbp")
FILTERS = ("ramp", "shepp-logan", "cosine", "hamming", "hann", "parzen")  # of FBP, with the sharpest first
SIGNALS = ("transmission", "linear", "phase", "counts")  # see `preprocessing.signals`
# The assumptions that are tested on the data by default, with the values of the option that overrides each test.
OVERRIDES = {"positivity": ("auto", "on", "off"), "stripes": ("auto", "off"), "background": ("auto", "off")}
THICKNESS_MODES = ("auto", "full")
# The names that `calibrate` accepts, with the shifts before the rotations.
CALIBRATION_PARAMETERS = (
    "centre",
    *(b.name for b in sorted(POSE, key=lambda b: b.scales_with_radius)),
    "source",
    "deformation",
)
# At a larger pitch a flat sample is seen nearly face on, and the views hold almost no depth information.
MAX_PITCH_DEGREES = 75


@dataclass(frozen=True)
class Settings:
    """The validated options of a reconstruction. The field names are stored in result files.

    Attributes
    ----------
    calibrate : str
        "auto", "none", or a comma-separated list of names from `CALIBRATION_PARAMETERS`.
    method : str
        One of `METHODS`.
    signal : str or None
        One of `SIGNALS`, or None to infer it from the data.
    bin : int
        The binning factor: the edge of a voxel in detector pixels.
    smoothing : float
        A factor on the strength of the volume's prior, which is estimated from the data.
    positivity, stripes, background : str
        One of the values in `OVERRIDES`.
    pitch : float
        The nominal tilt of the rotation axis toward the beam, in radians.
    thickness : str or float
        One of `THICKNESS_MODES`, or the thickness of a flat sample's volume in unbinned pixels.
    delta_beta, energy, distance : float or None
        For Paganin phase retrieval: the ratio delta / beta, the energy in keV, and the sample-to-detector distance
        in metres.
    regulariser : str or None
        The fingerprint of the user's regulariser, which results store.
    custom_regulariser : CustomRegulariser or None
        That regulariser itself, while the job runs.
    filter : str or None
        One of `FILTERS`, for the method "fbp". None is the ramp.
    centre : float or None
        The column index of the rotation axis at the start of the calibration.
    roi : str or None
        The box of the volume to reconstruct, as "Z0:Z1,Y0:Y1,X0:X1".
    """

    calibrate: str = "auto"
    method: str = "auto"
    signal: str | None = None
    bin: int = 1
    smoothing: float = 1.0
    positivity: str = "auto"
    stripes: str = "auto"
    background: str = "auto"
    pitch: float = 0.0
    thickness: str | float = "auto"
    delta_beta: float | None = None
    energy: float | None = None
    distance: float | None = None
    regulariser: str | None = None
    custom_regulariser: CustomRegulariser | None = field(default=None, repr=False, compare=False)
    filter: str | None = None
    centre: float | None = None
    roi: str | None = None

    def __post_init__(self) -> None:
        if isinstance(self.calibrate, list | tuple):
            object.__setattr__(self, "calibrate", ",".join(map(str, self.calibrate)))
        if self.roi is not None:
            object.__setattr__(self, "roi", ",".join(map(format_slice, parse_roi(self.roi))))
        is_valid_list = self.listed_parameters and self.listed_parameters <= set(CALIBRATION_PARAMETERS)
        if self.calibrate not in ("auto", "none") and not is_valid_list:
            raise InputError(
                f"calibrate is {self.calibrate!r}. Give auto, none, or a list from {', '.join(CALIBRATION_PARAMETERS)}."
            )
        for name, choices in ({"method": METHODS} | OVERRIDES).items():
            if (value := getattr(self, name)) not in choices:
                raise InputError(f"{name} is {value!r}. Give one of {', '.join(choices)}.")
        if self.signal not in (None, *SIGNALS):
            raise InputError(f"signal is {self.signal!r}. Give one of {', '.join(SIGNALS)}, or omit it.")
        if self.filter not in (None, *FILTERS):
            raise InputError(f"filter is {self.filter!r}. Give one of {', '.join(FILTERS)}.")
        if self.filter and self.method != "fbp":
            raise InputError(f"--filter applies to FBP, but the method is {self.method}. Add --method fbp.")
        if self.centre is not None and not (isinstance(self.centre, Real) and math.isfinite(self.centre)):
            raise InputError(f"centre is {self.centre!r}. Give the column index of the rotation axis, such as 1023.5.")
        if not isinstance(self.bin, Integral) or self.bin < 1:
            raise InputError(f"bin is {self.bin!r}. Give a whole number, 1 or more.")
        if not _is_positive_number(self.smoothing):
            raise InputError(f"smoothing is {self.smoothing!r}. Give a positive number: 0.5 is sharper, 2 smoother.")
        if not isinstance(self.pitch, Real) or not abs(self.pitch) <= math.radians(MAX_PITCH_DEGREES):
            raise InputError(
                f"pitch is {self.pitch!r}. Give an angle within {MAX_PITCH_DEGREES} degrees of zero. "
                "Python takes radians: for degrees, pass numpy.deg2rad(pitch)."
            )
        is_length = _is_positive_number(self.thickness) and float(self.thickness) >= 1
        if not (is_length or (isinstance(self.thickness, str) and self.thickness in THICKNESS_MODES)):
            raise InputError(
                f"thickness is {self.thickness!r}. Give {', '.join(THICKNESS_MODES)}, or 1 or more unbinned pixels."
            )
        if self.delta_beta is None:
            if self.energy or self.distance:
                raise InputError("The energy and the distance apply only to phase retrieval. Give --delta-beta too.")
        elif not _is_positive_number(self.delta_beta):
            raise InputError(f"delta_beta is {self.delta_beta!r}. Give a positive number, such as 200.")
        elif self.signal not in (None, "transmission"):
            raise InputError(f"--delta-beta acts on transmission, but the signal is {self.signal}. Omit one of them.")

    def to_cli_options(self) -> dict[str, object]:
        """Return the settings by name, with `pitch` in degrees. Unset options other than `signal` are omitted."""
        options = {
            name: value
            for name, value in vars(replace(self, custom_regulariser=None)).items()
            if name == "signal" or value != ("auto" if name in OVERRIDES else None)
        }
        return options | {"pitch": round(math.degrees(self.pitch), 9)}

    @property
    def volume_method(self) -> str:
        """`method`, or "custom" if the user's regulariser replaces the prior that "auto" would select."""
        return "custom" if self.regulariser and self.method == "auto" else self.method

    @property
    def optics(self) -> tuple[float, float, float] | None:
        """The tuple (`delta_beta`, `energy`, `distance`), or None unless all three are set."""
        if self.delta_beta and self.energy and self.distance:
            return self.delta_beta, self.energy, self.distance
        return None

    @property
    def fits_deformation(self) -> bool:
        return self.calibrate == "auto" or "deformation" in self.listed_parameters

    @property
    def listed_parameters(self) -> frozenset[str]:
        """The parameter names in `calibrate`; empty for "auto" and "none"."""
        if self.calibrate in ("auto", "none"):
            return frozenset()
        return frozenset(str(self.calibrate).replace(",", " ").split())


def _is_positive_number(value: object) -> bool:
    """Return whether `value` is a finite real number above zero."""
    return isinstance(value, Real) and 0 < float(value) < math.inf
