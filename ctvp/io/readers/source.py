"""The source of a cone or fan beam: the distances that a file states, and the options that override them."""

from __future__ import annotations

import math

from ctvp.diagnostics.formats import FormatNote
from ctvp.io.readers.lengths import parse_pixel_size, parse_source_distance
from ctvp.io.readers.parsed_file import ParsedFile
from ctvp.scan.scan import MIN_SOURCE_DISTANCE

# Synchrotrons state a source too, tens of metres away. Their pixel size is at the sample, and their beam is parallel.
_MIN_FAN_ANGLE = math.radians(0.5)


def resolve_source(
    parsed: ParsedFile,
    pixel_size: float | str | None,
    source_to_axis: float | str | None,
    source_to_detector: float | str | None,
) -> None:
    """Apply the user's options to the three lengths of `parsed`, whose frames are (view, row, column).

    The file's distances are kept only if they describe a divergent beam, or if an option completes them.
    If they are, the pixel size is converted to that on the detector.
    """
    to_axis, to_detector = parsed.source_to_axis, parsed.source_to_detector
    if pixel_size is not None:
        parsed.pixel_size, parsed.is_pixel_size_at_axis = parse_pixel_size(pixel_size), False
    detector_pixel_size = parsed.pixel_size
    if parsed.pixel_size and parsed.is_pixel_size_at_axis and to_axis and to_detector:
        detector_pixel_size = parsed.pixel_size * to_detector / to_axis
    if source_to_axis is None and source_to_detector is None:
        detector_size = (detector_pixel_size or 0) * max(parsed.frames.shape[1:])
        is_divergent = bool(to_axis and to_detector and detector_size > _MIN_FAN_ANGLE * to_detector)
        if to_axis and to_detector and (to_axis > to_detector or to_detector < MIN_SOURCE_DISTANCE * detector_size):
            lengths = {"to_axis": to_axis, "to_detector": to_detector, "detector_size": detector_size}
            parsed.notes.append(FormatNote.SOURCE_IMPLAUSIBLE.format(**lengths))
            is_divergent = False
        if not is_divergent:
            parsed.source_to_axis = parsed.source_to_detector = None
            return
    parsed.pixel_size, parsed.is_pixel_size_at_axis = detector_pixel_size, False
    if source_to_axis is not None:
        parsed.source_to_axis = parse_source_distance(source_to_axis, "source_to_axis")
    if source_to_detector is not None:
        parsed.source_to_detector = parse_source_distance(source_to_detector, "source_to_detector")
