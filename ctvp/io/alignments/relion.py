"""RELION 5's STAR files of an aligned tilt series: one that lists the tomogram, and one with a row for each tilt."""

from __future__ import annotations

import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ctvp.array_types import Float64Array
from ctvp.diagnostics.storage import ExportNote
from ctvp.errors import InputError
from ctvp.io.alignments.local_motion import StoredSeries, build_cubic_basis
from ctvp.io.alignments.stored_frames import find_mrc_stack
from ctvp.io.destination import expand_path
from ctvp.io.output_files import OutputFile
from ctvp.io.record import Record

# RELION opens no tomogram without these, and ctvp estimates none of them.
_PLACEHOLDER_OPTICS = {"Voltage": 300.0, "SphericalAberration": 2.7, "AmplitudeContrast": 0.1, "TomoHand": -1.0}
_PLACEHOLDER_DEFOCUS = {"DefocusU": 0.0, "DefocusV": 0.0, "DefocusAngle": 0.0}
_RESERVED_CHARACTERS = re.compile(r"""["'#@\x00-\x1f]|(?<!^\w):""")  # of STAR strings and RELION's file names


def plan_star_files(record: Record, directory: str) -> list[OutputFile]:
    """Plan tomograms.star and the table of tilts in `directory`. Excluded views have no row."""
    series, stack_path = StoredSeries.from_record(record), find_mrc_stack(record.provenance)
    name = re.sub(r"[^\w-]", "_", Path(record.provenance.name).stem, flags=re.ASCII)[:100] or "series"
    table_name = str(Path(directory, f"{name}_tilts.star"))
    table_path = expand_path(table_name).absolute()  # RELION resolves a relative path from its project directory
    frames_path = stack_path or table_path.with_name(f"{name}.mrcs")
    for path in (table_path, frames_path):
        if match := _RESERVED_CHARACTERS.search(str(path)):
            raise InputError(f"RELION cannot read the path {str(path)!r}, which contains {match[0]!r}. Rename it.")

    rotations, origins = series.compute_rotations(series.geometry), series.project_origin()
    x_tilts, y_tilts, z_rotations = np.rad2deg(_compute_euler_angles(rotations))
    x_shifts, y_shifts = (origins - series.frame_size // 2).T * series.pixel_size
    doses, dose_note = series.read_doses()
    format_suffix = "" if frames_path.suffix in (".mrcs", ".st") else ":mrcs"  # RELION takes .mrc for a volume
    tilts: dict[str, Any] = {
        "MicrographName": [f"{view + 1:06d}@{frames_path}{format_suffix}" for view in range(len(rotations))],
        "TomoNominalStageTiltAngle": np.rad2deg(series.record.calibration.nominal_angles),
        "TomoNominalTiltAxisAngle": np.median(z_rotations),
        "MicrographPreExposure": doses,
        "TomoXTilt": x_tilts,
        "TomoYTilt": y_tilts,
        "TomoZRot": z_rotations,
        "TomoXShiftAngst": x_shifts,
        "TomoYShiftAngst": y_shifts,
    }
    tomogram: dict[str, Any] = {
        "TomoName": name,
        "TomoTiltSeriesStarFile": str(table_path),
        "OpticsGroupName": "optics1",
        "MicrographOriginalPixelSize": series.pixel_size,
        "TomoTiltSeriesPixelSize": series.pixel_size,
        **{f"TomoSize{axis}": int(size) for axis, size in zip("XYZ", series.tomogram_size, strict=True)},
    }
    notes = [
        series.frames.row_order_note,
        None if stack_path else ExportNote.RELION_NEEDS_MRC.format(path=str(frames_path)),
        None if record.provenance.pixel_size else ExportNote.UNKNOWN_PIXEL_SIZE.format(),
        dose_note,
        ExportNote.RELION_PLACEHOLDERS.format(),
    ]
    if series.geometry.deformation or (series.geometry.scale != 1).any():
        positions = series.points @ (rotations[:, :2] @ series.tomogram_axes).swapaxes(1, 2) + origins[:, None]
        warps = series.fit_warps(positions, positions / series.frame_size, build_cubic_basis)
        tilts["TomoDeformationCoefficients"] = list(map(_format_spline, warps.nodes))
        tomogram |= {f"TomoDeformationGridSize{axis}": warps.nodes.shape[-1] for axis in "XY"}
        tomogram["TomoDeformationType"] = "spline"
        notes.append(warps.describe_errors(ExportNote.IMAGE_WARP_ERROR))

    tomogram_text = _format_table("global", tomogram | _PLACEHOLDER_OPTICS, [0])
    tilt_text = _format_table(name, tilts | _PLACEHOLDER_DEFOCUS, np.flatnonzero(series.valid_mask))
    return [
        OutputFile(str(Path(directory, "tomograms.star")), "RELION 5's list of tomograms", tomogram_text),
        OutputFile(table_name, "the alignment of each view that is not excluded", tilt_text, notes),
    ]


def _compute_euler_angles(rotations: Float64Array) -> Float64Array:
    """Return the angles (3, views) about X, then Y, then Z, with the first within 90 degrees of zero."""
    depth_x, depth_y, depth_z = rotations[:, 2].round(12).T  # at a tilt of 90 degrees, rounding errors would set it
    x_tilts = np.arctan2(np.where(depth_z < 0, -depth_y, depth_y), np.abs(depth_z))
    cos, sin = np.cos(x_tilts), np.sin(x_tilts)
    axis_x, axis_y = (rotations[:, :2, 1] * cos[:, None] - rotations[:, :2, 2] * sin[:, None]).T
    y_tilts = np.arctan2(-depth_x, depth_y * sin + depth_z * cos)
    return np.array([x_tilts, y_tilts, np.unwrap(np.arctan2(-axis_x, axis_y))])


def _format_spline(nodes: Float64Array) -> str:
    """Return the cubic spline through `nodes` (2, y, x) as each node's value, slopes in x and y, and twist."""
    derivative = build_cubic_basis(np.linspace(0, 1, nodes.shape[-1]), nodes.shape[-1], derivative_order=1)
    x_slopes = nodes @ derivative.T
    coefficients = np.stack([nodes, x_slopes, derivative @ nodes, derivative @ x_slopes], axis=-1)
    return "[" + ",".join(f"{value:.4f}" for value in coefficients.ravel()) + "]"


def _format_table(name: str, columns: dict[str, Any], rows: Iterable[int]) -> str:
    """Return a STAR loop of these `rows`. A column is a sequence or a constant, and its key lacks the prefix rln."""
    lines = ["# version 50001", "", f"data_{name}", "", "loop_"]
    lines += [f"_rln{label} #{number}" for number, label in enumerate(columns, 1)]
    for row in rows:
        values = (column[row] if isinstance(column, list | np.ndarray) else column for column in columns.values())
        cells = (f"{round(value, 6) + 0.0:.6f}" if isinstance(value, float) else str(value) for value in values)
        lines.append(" ".join(f'"{cell}"' if re.search(r"\s|^_", cell) else cell for cell in cells))
    return "\n".join(lines) + "\n\n"
