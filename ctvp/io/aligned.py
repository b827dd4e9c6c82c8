"""The aligned stack: a result's scan, read again and resampled to remove each view's shifts, roll and scale.

A deformation is undone as far as a warp of the frame can: by its mean along each ray.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import partial

import numpy as np

from ctvp.array_types import Float32Array
from ctvp.errors import InputError
from ctvp.geometry.conversions import compute_alignment_transforms
from ctvp.geometry.frames import compute_upright_shape, count_quarter_rotations
from ctvp.geometry.gauge import fit_axis_offset
from ctvp.geometry.pose import Geometry
from ctvp.geometry.ray_displacements import compute_ray_displacements
from ctvp.io.destination import expand_path
from ctvp.io.hdf5_layout import iter_chunks
from ctvp.io.readers import open_scan
from ctvp.io.record import Record, ScanFromFile, compute_scan_digest
from ctvp.scan.scan import Scan
from ctvp.threads import run_in_parallel

# As a fraction of the frame width. A larger offset indicates an offset-axis scan, which centring would crop by half.
_MAX_CENTRED_OFFSET = 0.15


def read_source_scan(record: Record, **new_paths: str) -> Scan:
    """Read the scan of `record` with its recorded options. `new_paths` overrides `path`, `flats` or `darks`."""
    recorded = {key: value for key, value in record.provenance.read_options.items() if not key.startswith("angle")}
    read_options = recorded | new_paths
    if "path" not in read_options or None in read_options.values():
        raise InputError(
            f"The aligned stack and the halves need the scan, but {record.provenance.name!r} was given as arrays. "
            "In Python, pass it: result.export(aligned=..., scan=scan)."
        )
    selection = record.provenance.selection
    angles = selection.stored_angles if selection else record.calibration.nominal_angles
    try:
        scan = open_scan(angles=angles, **read_options).to_scan()
    except InputError as error:
        raise InputError(
            f"The aligned stack and the halves need the scan, which cannot be read again. {error} "
            "If it has moved, give --scan PATH."
        ) from error
    absolute_path = str(expand_path(read_options["path"]).absolute())
    return ScanFromFile(**vars(scan), read_options=read_options | {"path": absolute_path})


def check_source_scan(record: Record, scan: Scan) -> None:
    """Raise InputError unless `scan` is the scan from which `record` was computed."""
    if not isinstance(scan, Scan):
        raise InputError(f"scan is a {type(scan).__name__}. Give a Scan, such as ctvp.Scan(line_integrals, angles).")
    if compute_scan_digest(scan) != record.provenance.digest:
        raise InputError(
            f"{scan.name} does not contain the frames from which this result was computed ({record.provenance.name}). "
            "Give that scan with --scan PATH."
        )


def compute_axis_offset(record: Record) -> float:
    """Return the offset in pixels of the aligned stack's rotation axis from its central column; 0 if it is centred."""
    calibration, geometry = record.calibration, record.calibration.geometry
    quarter_rotations = count_quarter_rotations(geometry)
    if quarter_rotations % 2:
        valid_geometry = geometry[calibration.weights > 0]
        offset = fit_axis_offset(valid_geometry.angles, valid_geometry.shift_v)
    else:
        offset = calibration.centre - (geometry.detector_shape[1] - 1) / 2
    if abs(offset) > _MAX_CENTRED_OFFSET * compute_upright_shape(geometry)[1]:
        return offset if quarter_rotations < 2 else -offset
    return 0.0


def compute_axis_column(record: Record) -> float:
    """Return the column index of the rotation axis in the aligned stack."""
    return (compute_upright_shape(record.calibration.geometry)[1] - 1) / 2 + compute_axis_offset(record)


def is_half_acquisition(record: Record) -> bool:
    """Return whether the scan covers 360 degrees with an offset axis, so that opposite views show opposite halves."""
    from ctvp.geometry.coverage import covers_full_rotation

    return bool(compute_axis_offset(record)) and covers_full_rotation(record.calibration.geometry.angles)


def iter_aligned_slabs(record: Record, scan: Scan) -> Iterator[Float32Array]:
    """Yield the corrected and aligned line integrals of `scan` in chunks of views, as (views, rows, columns)."""
    from ctvp.tomography.pipeline import create_line_integral_reader

    geometry, axis_offset = record.calibration.geometry, compute_axis_offset(record)
    row_count, column_count = compute_upright_shape(geometry)
    read_line_integrals = create_line_integral_reader(scan, record.calibration)
    for views in iter_chunks(len(geometry), 4 * row_count * column_count):
        frames = read_line_integrals(views)
        aligned = np.empty((len(frames), row_count, column_count), np.float32)
        run_in_parallel(partial(_align_frames, frames, geometry[views], axis_offset, aligned), len(frames))
        yield aligned


def _align_frames(
    frames: Float32Array, geometry: Geometry, axis_offset: float, output: Float32Array, start: int, stop: int
) -> None:
    """Resample ``frames[start:stop]`` into `output` by cubic splines. Coordinates are (column, row)."""
    from scipy.ndimage import affine_transform, map_coordinates

    input_centre, output_centre = ((np.array(stack.shape[:0:-1]) - 1) / 2 for stack in (frames, output))
    matrices, shifts = compute_alignment_transforms(geometry)
    for view in range(start, stop):
        inverse = np.linalg.inv(matrices[view])
        offset = input_centre - inverse @ (output_centre + shifts[view] + [axis_offset, 0])
        if geometry.deformation:
            pixels = np.indices(output.shape[1:])[::-1].transpose(1, 2, 0) @ inverse.T + offset
            pixels += compute_ray_displacements(geometry[view], pixels)
            map_coordinates(frames[view], pixels.transpose(2, 0, 1)[::-1], output[view], order=3, mode="nearest")
        else:
            affine_transform(frames[view], inverse[::-1, ::-1], offset[::-1], output=output[view], mode="nearest")
