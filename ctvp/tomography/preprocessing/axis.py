"""The nominal roll of the rotation axis, and the choice between a roll and its mirror image 180 degrees away."""

from __future__ import annotations

import math

from ctvp.diagnostics import Diagnostic
from ctvp.diagnostics.preprocessing import InitialGeometryNote
from ctvp.scan.scan import Scan
from ctvp.tomography.preprocessing.frame_transform import FrameTransform, choose_frame_rotation


def get_nominal_roll(scan: Scan) -> float | None:
    """Return the roll in radians that the user gave, else the one in the file's metadata, else None."""
    if isinstance(scan.axis, str):
        return scan.roll_in_file if scan.axis == "auto" else 0.0
    return scan.axis


def count_half_rotations(scan: Scan, roll: float) -> int:
    """Return the multiple of pi to subtract from `roll` to bring it nearest to the nominal roll, or else to zero."""
    return math.ceil((roll - (get_nominal_roll(scan) or 0.0)) / math.pi - 0.5)


def describe_mirror_ambiguity(scan: Scan, roll: float) -> list[Diagnostic]:
    """Return a note if the estimated `roll` is too far from the nominal one to rule out its mirror image."""
    nominal_roll, degrees = get_nominal_roll(scan), math.degrees(roll)
    if not choose_frame_rotation(roll - (nominal_roll or 0.0)):
        return []
    nominal = "" if nominal_roll is None else f", and not at the nominal {math.degrees(nominal_roll):.4g}"
    mirrored = degrees - math.copysign(180, degrees)
    return [InitialGeometryNote.MIRROR_AMBIGUITY.format(degrees=degrees, nominal=nominal, mirrored_degrees=mirrored)]


def describe_frame_rotation(scan: Scan, transform: FrameTransform) -> list[Diagnostic]:
    """Return the notes on how `transform` rotates the frames of `scan`."""
    if not transform.rotation_degrees:
        return []
    notes = [
        InitialGeometryNote.AXIS_MADE_VERTICAL.format(method="interpolated" if transform.is_oblique else "rotated")
    ]
    if scan.detector_rows and transform.quarter_rotations % 2:
        notes.append(InitialGeometryNote.ROWS_ALONG_AXIS.format())
    return notes
