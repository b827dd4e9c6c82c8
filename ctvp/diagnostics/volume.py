"""The wording of warnings about the final volume."""

from __future__ import annotations

from ctvp.diagnostics import WarningTemplate


class VolumeWarning(WarningTemplate):
    STRUCTURE_OMITTED = (
        "The {subject} omits real structure: at periods near {period:.0f} voxels, at least {fraction:.0%} of the "
        "power on which independent halves of the views agree. The likeliest cause is a prior that is too strong for "
        "this sample: {remedy}."
    )
    WIDE_FAN = (
        "The beam's half angle across the axis is {degrees:.0f} degrees, and the projector is exact up to "
        "{max_degrees:.0f}. Matter beyond {fraction:.0%} of the field of view's radius is wrong in the volume. Check "
        "the distances and the pixel size."
    )
