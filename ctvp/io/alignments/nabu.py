"""nabu's table of translations, and the nabu settings that reconstruct an export."""

from __future__ import annotations

import numpy as np

from ctvp.diagnostics import Diagnostic
from ctvp.diagnostics.storage import ExportNote
from ctvp.errors import InputError
from ctvp.geometry.frames import count_quarter_rotations
from ctvp.io.aligned import is_half_acquisition
from ctvp.io.alignments.stored_frames import extend_to_full_detector, is_rotated_on_reading
from ctvp.io.record import Record


def format_translations(record: Record) -> str:
    """Return nabu's `translation_movements_file`: per raw frame, shift_u relative to the axis, and shift_v."""
    if is_rotated_on_reading(record.provenance) or count_quarter_rotations(record.calibration.geometry) % 2:
        raise InputError(
            f"nabu needs a vertical axis, but the axis of {record.provenance.name} is nearer to the horizontal. "
            "Give nabu the aligned stack instead: --aligned FILE.nx."
        )
    geometry = extend_to_full_detector(record.calibration.geometry, record.provenance)
    axis_offset = record.calibration.centre - (geometry.detector_shape[1] - 1) / 2
    rows = np.column_stack([geometry.shift_u - axis_offset, geometry.shift_v]).round(4) + 0.0  # avoids -0.0
    return "".join("{:11.4f} {:11.4f}\n".format(*row) for row in rows)


def describe_settings(record: Record, input_settings: str, axis_column: float) -> Diagnostic:
    """Return the settings with which nabu reconstructs an export: `input_settings`, and those for the axis."""
    axis_settings = f"rotation_axis_position = {axis_column:.4f}; enable_halftomo = {int(is_half_acquisition(record))}"
    return ExportNote.NABU_SETTINGS.format(settings=f"{input_settings}; {axis_settings}")
