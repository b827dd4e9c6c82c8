"""Conversion of the `geometry` argument of `reconstruct` to an initial calibration."""

from __future__ import annotations

import os
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from operator import attrgetter
from pathlib import Path

import h5py
import numpy as np

from ctvp.api.result import Result, get_record
from ctvp.array_types import Float64Array
from ctvp.errors import InputError
from ctvp.geometry import Geometry
from ctvp.io.alignments.loading import ALIGNMENT_FORMATS, read_alignment
from ctvp.io.alignments.parsing import ViewCountError
from ctvp.io.destination import PathName, expand_path
from ctvp.io.record import Record, compute_scan_digest
from ctvp.io.result_file import read_record
from ctvp.io.table import read_table, transfer_to_scan
from ctvp.scan.scan import Scan
from ctvp.tomography.results import InitialCalibration
from ctvp.tomography.settings import Settings

_DEFAULT_SETTINGS = Settings()
_PRIOR_OPTIONS = "bin", "positivity", "delta_beta"  # the selected prior depends on these


def read_starting_geometry(
    geometry: Geometry | Result | PathName | None, scan: Scan, settings: Settings = _DEFAULT_SETTINGS
) -> tuple[InitialCalibration | None, Scan, list[Path]]:
    """Return the initial calibration, `scan` with any notes from reading `geometry`, and the files that were read.

    The pitch in `settings` applies to file formats that do not store one. For a selection of views, `geometry` may
    describe either those or all stored views.
    """
    if geometry is None:
        return None, scan, []
    if isinstance(geometry, Geometry):
        if scan.selection and len(geometry) == len(scan.selection.stored_angles):
            geometry = geometry[scan.selection.indices]
        if (len(geometry), *geometry.detector_shape) != scan.shape:
            raise InputError(
                f"The geometry has {len(geometry)} views on a detector of {geometry.detector_shape}, but {scan.name} "
                f"has shape {scan.shape}. Give the geometry of this scan."
            )
        return InitialCalibration(geometry), scan, []
    if isinstance(geometry, Result):
        return _transfer_calibration(get_record(geometry), scan, settings, "the earlier result"), scan, []
    if not isinstance(geometry, str | os.PathLike):
        raise InputError(f"geometry is a {type(geometry).__name__}. Give a Geometry, a Result, or a path.")
    path = expand_path(geometry)
    if os.access(path, os.R_OK) and h5py.is_hdf5(path):
        return _transfer_calibration(read_record(geometry), scan, settings, str(geometry)), scan, [path]
    if selection := scan.selection:
        angles = selection.stored_angles
        frames = np.broadcast_to(np.float32(0), (len(angles), *scan.shape[1:]))  # only their shape is used
        stored_scan = replace(scan, projections=frames, angles=angles, acquisition_order=None, selection=None)
        with suppress(ViewCountError):
            start, stored_scan, files = read_starting_geometry(geometry, stored_scan, settings)
            return start and _select_views(start, selection.indices), replace(scan, notes=stored_scan.notes), files
    if path.suffix.lower() in ALIGNMENT_FORMATS:
        return read_alignment(path, os.fspath(geometry), scan, settings.pitch)
    return read_table(geometry, scan, settings.pitch), scan, [path]


def _transfer_calibration(record: Record, scan: Scan, settings: Settings, source_name: str) -> InitialCalibration:
    """Return the calibration in `record`, for the views and detector rows of `scan`. Errors mention `source_name`.

    Its priors and plane are included if the same frames are reconstructed with the same poses, on the same grid.
    """
    start, get_options = InitialCalibration.from_calibration(record.calibration), attrgetter(*_PRIOR_OPTIONS)
    is_repeat = settings.calibrate == "none" and get_options(settings) == get_options(record.settings)
    if is_repeat and compute_scan_digest(scan) == record.provenance.digest:
        start = replace(start, priors=record.calibration.priors, sample_plane=record.calibration.sample_plane)
    nominal_angles, selection = record.calibration.nominal_angles, record.provenance.selection
    calibrated_views = selection.indices if selection else range(len(nominal_angles))
    stored_count = len(selection.stored_angles if selection else nominal_angles)
    if scan.selection and len(scan.selection.stored_angles) == stored_count:
        indices = [calibrated_views.index(view) for view in scan.selection.indices if view in calibrated_views]
        if len(indices) == scan.shape[0]:
            start, nominal_angles = _select_views(start, indices), nominal_angles[indices]
    return transfer_to_scan(
        start,
        scan,
        name=source_name,
        first_row=record.provenance.first_row,
        detector_rows=record.provenance.detector_rows,
        nominal_angles=nominal_angles,
    )


def _select_views(start: InitialCalibration, views: Sequence[int]) -> InitialCalibration:
    def select_values(corrections: dict[str, Float64Array]) -> dict[str, Float64Array]:
        return {name: values[views] for name, values in corrections.items()}

    channels = {
        name: replace(
            channel,
            background=channel.background[views],
            intensity_corrections=select_values(channel.intensity_corrections),
        )
        for name, channel in start.channels.items()
    }
    return replace(
        start,
        geometry=start.geometry[views],
        weights=None if start.weights is None else start.weights[views],
        background=None if start.background is None else start.background[views],
        intensity_corrections=select_values(start.intensity_corrections),
        channels=channels,
    )
