"""Conversion of another program's alignment file into an initial calibration."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from ctvp.diagnostics.storage import ImportNote
from ctvp.geometry.frames import select_rows
from ctvp.io.alignments.aretomo import read_aln
from ctvp.io.alignments.imod import read_xf
from ctvp.io.alignments.stored_frames import StoredFrames
from ctvp.io.record import Provenance
from ctvp.scan.scan import Scan
from ctvp.tomography.results import InitialCalibration

# The reader and the frame convention for each file extension.
ALIGNMENT_FORMATS = {
    ".xf": (read_xf, StoredFrames.from_imod_convention),
    ".aln": (read_aln, StoredFrames.from_aretomo_convention),
}


def read_alignment(path: Path, name: str, scan: Scan, pitch: float) -> tuple[InitialCalibration, Scan, list[Path]]:
    """Return the poses in `path` for the frames of `scan`, `scan` with notes added, and the files that were read.

    These formats store no pitch, so every view gets `pitch` (radians). `name` identifies the file in messages.
    """
    read_file, create_frames = ALIGNMENT_FORMATS[path.suffix.lower()]
    frames = create_frames(Provenance.from_scan(scan))
    alignment = read_file(path, name, scan, frames)

    # An excluded view has no valid pose. It copies the valid view nearest in tilt, so as not to enlarge the volume.
    valid_views, nearest = np.flatnonzero(alignment.valid_mask), np.arange(scan.shape[0])
    for view in np.flatnonzero(~alignment.valid_mask):
        nearest[view] = valid_views[np.abs(alignment.angles[valid_views] - alignment.angles[view]).argmin()]
    geometry = frames.to_geometry(alignment.angles, alignment.roll[nearest], alignment.shifts[nearest], scan.shape[2])
    geometry = geometry.replace(pitch=pitch, scale=alignment.scale[nearest].round(12))  # exactly 1 for a rotation
    geometry = select_rows(geometry, scan.first_row, scan.first_row + scan.shape[1])

    notes = alignment.notes
    if frames.row_order_note:
        notes = [ImportNote.ALIGNMENT_ROW_ORDER.format(file_name=name, row_order=frames.row_order_note), *notes]
    start = InitialCalibration(geometry, alignment.valid_mask.astype(float))
    return start, replace(scan, notes=(*scan.notes, *notes)), alignment.files
