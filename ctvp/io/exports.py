"""Export of a result's poses, aligned stack and volume in the formats of other programs."""

from __future__ import annotations

import io
import os
from collections.abc import Callable
from contextlib import nullcontext
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from ctvp.diagnostics import Diagnostic
from ctvp.diagnostics.storage import ExportNote
from ctvp.errors import InputError
from ctvp.geometry.conversions import to_astra_vectors
from ctvp.geometry.frames import compute_upright_shape, count_quarter_rotations
from ctvp.io.aligned import (
    check_source_scan,
    compute_axis_column,
    compute_axis_offset,
    iter_aligned_slabs,
    read_source_scan,
)
from ctvp.io.alignments import aretomo, imod, nabu, relion, warp
from ctvp.io.alignments.local_motion import StoredSeries
from ctvp.io.alignments.stored_frames import StoredFrames, extend_to_stored_views, is_rotated_on_reading
from ctvp.io.destination import PathName, create_output_directory
from ctvp.io.metadata import read_metadata
from ctvp.io.nxtomo import write_nxtomo
from ctvp.io.output_files import (
    OutputFile,
    get_imod_frames,
    get_stack_writer,
    is_zarr_name,
    plan_with_channels,
    remove_suffix,
    write_files,
)
from ctvp.io.record import Record, ScanFromFile, find_excluded_views, list_scan_files
from ctvp.io.result_file import Volume
from ctvp.io.stacks import Stack
from ctvp.io.table import format_table
from ctvp.io.volume_exports import DTYPES, plan_halves, plan_volume, select_chunk_depth
from ctvp.scan.scan import Scan
from ctvp.threads import limit_blas_threads

_NXTOMO_SUFFIXES = (".nx", ".nxs", ".h5", ".hdf5")
_PARALLEL_ONLY = ("imod", "aln", "relion", "warp", "nabu", "aligned")
_RIGID_ONLY = ("table", "imod", "nabu", "astra")
_MIN_REPORTED_PIXELS = 0.005  # a smaller residual displacement would print as 0.00
_MAX_LISTED_RUN = 5  # more consecutive views are given as a range


def export_result(
    record: Record,
    volume: Volume,
    channels: dict[str, Volume],
    outputs: dict[str, PathName],
    scan: Scan | None,
    *,
    overwrite: bool,
    inputs: list[Path],
    dtype: str,
    memory: int | None,
    write_preview: Callable[..., None],
) -> list[str]:
    """Write `outputs`, which maps export options to paths, and return the lines of a report on them.

    Either all files are written or none is. `scan` replaces the recorded scan, and `inputs` are never overwritten.
    `memory` is in bytes, and ``write_preview(path, record, volume)`` draws the preview.
    """
    if not outputs:
        names = ", ".join([*_POSE_PLANNERS, "aligned", "volume", "preview"])
        raise InputError(f"There is nothing to export. Name one of {names} and halves.")
    if record.calibration.geometry.is_divergent and (parallel := [name for name in _PARALLEL_ONLY if name in outputs]):
        raise InputError(
            f"--{parallel[0]} describes a parallel beam, but this result has a cone or fan beam. "
            "Export its geometry with --astra or --table."
        )
    if dtype not in DTYPES:
        raise InputError(f"dtype is {dtype!r}. Give one of {', '.join(DTYPES)}.")
    if dtype != "float32" and "volume" not in outputs:
        raise InputError("--dtype applies only to the volume. Add --volume FILE, or omit --dtype.")
    chunk_depth = select_chunk_depth(volume.shape, memory) if outputs.keys() & {"volume", "preview"} else 1
    if scan is None and outputs.keys() & {"aligned", "halves"}:
        scan = read_source_scan(record)
    if scan is not None:
        check_source_scan(record, scan)
        inputs = inputs + list_scan_files(scan)
    if isinstance(scan, ScanFromFile):  # its location and format may have changed since the reconstruction
        current = replace(record.provenance, files=tuple(map(str, list_scan_files(scan))))
        record = replace(record, provenance=replace(current, read_options=scan.read_options))

    files: list[OutputFile] = []
    for option, path in outputs.items():
        if option == "relion" and isinstance(path, str | os.PathLike) and os.fspath(path):
            path = Path(path) if Path(path).name else Path(path).absolute()  # it may be "." or end with a slash
        if option == "volume" and isinstance(path, str) and is_zarr_name(path):
            path = path.rstrip("/" + os.sep)  # as a shell completes the name of a directory
        if not isinstance(path, str | os.PathLike) or not Path(path).name or os.fspath(path).endswith(("/", os.sep)):
            raise InputError(
                f"--{option} is {path!r}. Give the name of a {'directory' if option == 'relion' else 'file'}."
            )
        if option == "aligned" and scan is not None:
            channel_scans = {channel: scan.select_channel(channel) for channel in channels}
            files += plan_with_channels(_plan_aligned_stack, record, os.fspath(path), scan, channel_scans)
        elif option == "volume":
            plan = partial(plan_volume, dtype=dtype, chunk_depth=chunk_depth)
            files += plan_with_channels(plan, record, os.fspath(path), volume, channels)
        elif option == "preview":
            files += plan_with_channels(
                partial(_plan_preview, write_preview), record, os.fspath(path), volume, channels
            )
        elif option == "halves" and scan is not None:
            files += plan_halves(record, os.fspath(path), scan, memory)
        else:
            with limit_blas_threads():  # on a busy machine, threads make the fits of local motion many times slower
                files += _POSE_PLANNERS[option](record, os.fspath(path))
            if (deformation := record.calibration.geometry.deformation) and option in _RIGID_ONLY:
                note = ExportNote.DEFORMATION_NOT_EXPORTED.format(pixels=float(deformation.compute_amplitudes().max()))
                files[-1] = replace(files[-1], notes=(*files[-1].notes, note))
    with create_output_directory(outputs["relion"]) if "relion" in outputs else nullcontext():
        return write_files(files, overwrite, inputs)


def _plan_preview(write_preview: Callable[..., None], record: Record, name: str, volume: Volume) -> list[OutputFile]:
    write = partial(write_preview, record=record, volume=volume)
    return [OutputFile(name, "three cuts through the volume", write, suffixes=".png")]


def _plan_table(record: Record, name: str) -> list[OutputFile]:
    text = format_table(record.calibration, record.provenance.first_row, record.provenance.detector_rows)
    return [OutputFile(name, "every view's pose, in degrees and pixels", text, suffixes=".csv .txt .dat")]


def _plan_imod(record: Record, name: str) -> list[OutputFile]:
    record = extend_to_stored_views(record)
    stem, geometry = name.removesuffix(".xf").removesuffix(".tlt"), record.calibration.geometry
    frames = StoredFrames.from_imod_convention(record.provenance)
    notes = [_describe_residual(record, ExportNote.PITCH_NOT_EXPORTED, "An .xf file"), frames.row_order_note]
    if is_rotated_on_reading(record.provenance) != count_quarter_rotations(geometry) % 2:
        stored_width, stored_height = frames.get_size(geometry.detector_shape[1])
        notes.insert(0, ExportNote.XF_OUTPUT_SIZE.format(width=stored_height, height=stored_width))
    notes.append(_describe_excluded_views(record, ExportNote.XF_EXCLUDED_VIEWS, first_index=1, separator=","))
    files = [OutputFile(f"{stem}.xf", "transforms from raw to aligned frames", imod.format_xf(geometry, frames), notes)]
    if (geometry.scale != 1).any():
        notes.append(ExportNote.XF_SCALE.format())
        text = imod.format_xf(geometry.replace(scale=1), frames)
        note = _describe_residual(record, ExportNote.XF_SCALE_NOT_EXPORTED)
        files.append(OutputFile(f"{stem}_rigid.xf", "the transforms without scale, for RELION and Warp", text, [note]))
    return [*files, _plan_tilt_file(record, stem)]


def _plan_aln(record: Record, name: str) -> list[OutputFile]:
    series = StoredSeries.from_record(record)
    record, calibration, frames = series.record, series.record.calibration, series.frames
    warps = aretomo.fit_patch_shifts(series) if series.geometry.deformation else None
    thickness = (calibration.roi.whole_shape if calibration.roi else calibration.volume_shape)[1] * record.settings.bin
    text = aretomo.format_aln(calibration.geometry, frames, find_excluded_views(calibration), thickness, warps)
    notes = [
        None if warps else _describe_residual(record, ExportNote.PITCH_NOT_EXPORTED, "An .aln file"),
        frames.row_order_note,
        None if warps else _describe_residual(record, ExportNote.ALN_SCALE_NOT_APPLIED),
        warps.describe_errors(ExportNote.IMAGE_WARP_ERROR) if warps else None,
        _describe_excluded_views(record, ExportNote.ALN_EXCLUDED_VIEWS),
        ExportNote.ALN_UNSORTED_STACK.format() if (np.diff(calibration.nominal_angles) < 0).any() else None,
    ]
    return [OutputFile(name, "AreTomo's alignment of the raw frames", text, notes, suffixes=".aln .txt")]


def _plan_nabu(record: Record, name: str) -> list[OutputFile]:
    record = extend_to_stored_views(record)
    text, tilt_file = nabu.format_translations(record), _plan_tilt_file(record, remove_suffix(name))
    input_settings = f"translation_movements_file = {name}; angles_file = {tilt_file.name}"
    notes = [
        _describe_residual(record, ExportNote.PITCH_NOT_EXPORTED, "A shift"),
        _describe_residual(record, ExportNote.NABU_SCALE_NOT_EXPORTED),
        _describe_residual(record, ExportNote.ROLL_NOT_EXPORTED),
        _describe_excluded_views(record, ExportNote.NABU_EXCLUDED_VIEWS),
        nabu.describe_settings(record, input_settings, record.calibration.centre),
    ]
    description = "each raw frame's horizontal and vertical shift, in pixels"
    return [OutputFile(name, description, text, notes, suffixes=".txt .dat"), tilt_file]


def _plan_astra(record: Record, name: str) -> list[OutputFile]:
    geometry = record.calibration.geometry
    vectors, (row_count, column_count) = to_astra_vectors(geometry), geometry.detector_shape
    kind, first_vector = ("cone_vec", "source") if geometry.is_divergent else ("parallel3d_vec", "ray")
    astra_call = f"astra.create_proj_geom('{kind}', {row_count}, {column_count}, vectors)"

    content = io.BytesIO()
    if name.lower().endswith(".npy"):
        np.save(content, vectors)
    else:
        header = f"{astra_call}\n{first_vector} xyz, detector xyz, u xyz, v xyz, in unbinned pixels"
        np.savetxt(content, vectors, "%.17g", "," if name.lower().endswith(".csv") else " ", header=header)
    source = record.provenance
    differs_from_file = is_rotated_on_reading(source) or row_count != source.detector_rows or source.selection
    notes = [
        ExportNote.ASTRA_FRAMES_AS_READ.format() if differs_from_file else None,
        _describe_excluded_views(record, ExportNote.ASTRA_EXCLUDED_VIEWS),
    ]
    return [OutputFile(name, f"vectors for {astra_call}", content.getvalue(), notes, suffixes=".txt .dat .csv .npy")]


_POSE_PLANNERS: dict[str, Callable[[Record, str], list[OutputFile]]] = {
    "table": _plan_table,
    "imod": _plan_imod,
    "aln": _plan_aln,
    "nabu": _plan_nabu,
    "astra": _plan_astra,
    "relion": relion.plan_star_files,
    "warp": warp.plan_xml_file,
}


def _plan_tilt_file(record: Record, stem: str) -> OutputFile:
    return OutputFile(f"{stem}.tlt", "the calibrated angles, in degrees", imod.format_tlt(record.calibration.geometry))


def _plan_aligned_stack(record: Record, name: str, scan: Scan) -> list[OutputFile]:
    geometry = record.calibration.geometry
    shape = len(geometry), *compute_upright_shape(geometry)
    stack = Stack(iter_aligned_slabs(record, scan), shape, record.provenance.pixel_size, is_volume=False)
    axis_position = "on the central column"
    if compute_axis_offset(record):
        axis_position = f"at column {compute_axis_column(record):.2f}, because centring would crop too much"
    description = f"aligned line integrals, which need no flats and no -log, with the axis {axis_position}"
    notes = [_describe_residual(record, ExportNote.PITCH_NOT_EXPORTED, "An in-plane alignment")]

    if Path(name).suffix.lower() in _NXTOMO_SUFFIXES:
        notes += [
            _describe_excluded_views(record, ExportNote.NXTOMO_EXCLUDED_VIEWS),
            None if stack.spacing else ExportNote.NXTOMO_UNKNOWN_PIXEL_SIZE.format(),
            nabu.describe_settings(record, "flatfield = 0; take_logarithm = 0", compute_axis_column(record)),
        ]
        write = partial(write_nxtomo, stack=stack, record=record, metadata=read_metadata(scan))
        return [OutputFile(name, description, write, notes, stack.byte_count)]

    writer = get_stack_writer(name, ".nx, .tif or .mrc")
    notes.append(_describe_excluded_views(record, ExportNote.STACK_EXCLUDED_VIEWS))
    if (frames := get_imod_frames(record, writer)) and frames.reverses_rows:
        stack = replace(stack, slabs=(slab[:, ::-1] for slab in stack.slabs))
        notes.append(frames.row_order_note)
    stack_file = OutputFile(name, description, partial(writer, stack=stack), notes, stack.byte_count)
    return [stack_file, _plan_tilt_file(record, name.removesuffix(Path(name).suffix))]


def _describe_excluded_views(
    record: Record, template: ExportNote, first_index: int = 0, separator: str = ", "
) -> Diagnostic | None:
    views = find_excluded_views(record.calibration) + first_index
    if not len(views):
        return None
    runs = np.split(views, np.flatnonzero(np.diff(views) > 1) + 1)
    texts = (f"{run[0]}-{run[-1]}" if len(run) > _MAX_LISTED_RUN else separator.join(map(str, run)) for run in runs)
    return template.format(views=separator.join(texts))


def _describe_residual(record: Record, template: ExportNote, subject: str = "") -> Diagnostic | None:
    """Return the note `template` on the pitch, roll or scale that an export omits, unless that is negligible."""
    geometry = record.calibration.geometry
    extent = max(record.provenance.detector_rows, geometry.detector_shape[1])
    if template is ExportNote.PITCH_NOT_EXPORTED:
        pixels = np.sin(deviation := np.abs(geometry.pitch).max()) * geometry.detector_shape[1] / 2
    elif template is ExportNote.ROLL_NOT_EXPORTED:
        pixels = np.sin((deviation := np.abs(np.angle(np.exp(1j * geometry.roll))).max()) / 2) * extent
    else:
        pixels = (deviation := np.abs(geometry.scale - 1).max()) * extent / 2
    note = template.format(subject=subject, deviation=deviation, degrees=np.rad2deg(deviation), pixels=pixels)
    return note if pixels >= _MIN_REPORTED_PIXELS else None
