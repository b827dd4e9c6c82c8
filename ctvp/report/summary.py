"""Text summaries of results and scans, shared by the command, `Result.__repr__` and the HTML report."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import numpy as np

from ctvp.geometry.gauge import fit_axis_offset
from ctvp.geometry.parameters import POSE, ROLL, ParameterBlock
from ctvp.io.record import Record, find_excluded_views
from ctvp.report.formatting import Rows, format_length, format_number, format_table, format_with_error
from ctvp.tomography.results import Calibration, Resolution, ResolutionLimit
from ctvp.tomography.volume_prior import PointwiseTerm, VolumePrior

_MAX_LISTED_ITEMS = 12
_ZERO_TOLERANCE = 1e-6  # pixels or degrees; smaller values are rounding errors
_RESOLUTION_REMARKS = {
    ResolutionLimit.NOISE: "by the half-bit criterion",
    ResolutionLimit.VIEWS: "by the half-bit criterion, limited by the count of views",
    ResolutionLimit.VOXELS: "by the half-bit criterion, limited by the voxel size",
    ResolutionLimit.CENTRE: "limited by a wrong centre, which opposite views show",
}


def build_summary_rows(record: Record) -> Rows:
    """Return the rows that summarise a result: its centre, motion, excluded views, misfit, volume and verdict."""
    calibration, verdict = record.calibration, record.calibration.verdict
    rows = [("Centre", _format_centre(calibration))]
    rows += [("" if index else "Source", line) for index, line in enumerate(_format_source(record))]
    if verdict.grade != "uncalibrated":
        motion_lines = [line for block in POSE if (line := _format_motion(calibration, block))] or ["none found"]
        rows += [("" if index else "Motion", line) for index, line in enumerate(motion_lines)]
    rows.append(("Views", _format_excluded_views(calibration)))
    if selection := record.provenance.selection:
        rows.append(
            ("", f"selected as {selection} from {len(selection.stored_angles)}, and numbered within the selection")
        )
    if math.isfinite(verdict.after):
        before, after = format_number(verdict.before), format_number(verdict.after)
        rows.append(("Misfit", f"{before} before, {after} after (noise alone gives about 1)"))
    shape = " x ".join(map(str, calibration.volume_shape))
    voxel_size = f" of {format_length(record.voxel_size)}" if record.voxel_size else ""
    rows.append(("Volume", f"{shape} voxels{voxel_size}, by {record.settings.volume_method}"))
    if roi := calibration.roi:
        box = ",".join(
            f"{start}:{start + size}" for start, size in zip(roi.origin, calibration.volume_shape, strict=True)
        )
        rows.append(("Region", f"{box} of {' x '.join(map(str, roi.whole_shape))} voxels"))
    if calibration.resolution:
        rows.append(("FSC", f"resolution {format_resolution(calibration.resolution, record.voxel_size)}"))
    for index, (name, prior) in enumerate(calibration.priors.items()):
        rows.append(("" if index else "Prior", f"{name}: " * bool(name) + _format_prior(prior)))
    if calibration.channels:
        rows.append(("Channels", _format_channels(calibration)))
    return [*rows, ("Verdict", f"{verdict.grade}: {verdict.text}")]


def format_summary(
    record: Record, *, include_diagnostics: bool = False, extra_rows: Iterable[tuple[str, str]] = ()
) -> str:
    """Return the summary as text, followed by `extra_rows` and, if `include_diagnostics`, the warnings and notes."""
    rows = [*build_summary_rows(record), *extra_rows]
    if include_diagnostics:
        rows += _build_diagnostic_rows(record.calibration.warnings, record.calibration.notes)
    return format_table(rows)


def format_resolution(resolution: Resolution, voxel_size: float | None) -> str:
    """Return the period in voxels, and as a length for a `voxel_size` in metres, with its criterion and its limit."""
    if math.isnan(resolution.period):
        return "not measurable: the half sets do not correlate"
    metres = voxel_size and float(f"{resolution.period * voxel_size:.3g}")
    length = f" ({format_length(metres)})" if metres else ""
    return f"{resolution.period:.1f} voxels{length}, {_RESOLUTION_REMARKS[resolution.limit]}"


def build_motion_rows(calibration: Calibration) -> list[list[str]]:
    """Return a row for each pose parameter: its name and unit, mean, jitter, drift and median standard error."""
    rows = []
    for block in POSE:
        values = [*_convert_motion(calibration, block).values(), _compute_median_error(calibration, block)]
        heading = f"{block.name} ({block.notation.nexus})" if block.notation.nexus else block.name
        rows.append([heading, *(format_number(value) if abs(value) > _ZERO_TOLERANCE else "0" for value in values)])
    return rows


def build_settings_rows(record: Record) -> Rows:
    """Return the rows that describe the input, the options and the version that produced a result."""
    provenance, settings, calibration = record.provenance, record.settings, record.calibration
    row_count, column_count = calibration.geometry.detector_shape
    angles = np.rad2deg(calibration.nominal_angles)
    angle_range = f"from {angles.min():.6g} to {angles.max():.6g} deg"
    options = settings.to_cli_options() | {"signal": calibration.signal + ("" if settings.signal else " (inferred)")}
    options |= {name: value for name, value in provenance.read_options.items() if name != "path"}
    return [
        ("Scan", provenance.name),
        ("Frames", f"{len(calibration.geometry)} of {row_count} x {column_count} pixels, {angle_range}"),
        ("Pixel", _format_pixel_size(provenance.pixel_size)),
        *(
            (f"--{name.replace('_', '-')}", "an array" if value is None else str(value))
            for name, value in options.items()
        ),
        ("Made by", f"ctvp {record.version}"),
    ]


def build_scan_rows(info: dict[str, Any]) -> Rows:
    """Return the rows that describe a scan, from the dictionary `info` that `ctvp info --json` prints."""
    view_count, row_count, column_count = info["shape"]
    start, stop = info["rows"]
    row_range = f" (rows {start}:{stop} of {info['detector_rows']})" if row_count != info["detector_rows"] else ""
    angles = info["angles"] and "{count} from {min:.6g} to {max:.6g} deg, about {step:.4g} apart".format(
        **info["angles"]
    )
    return [
        ("Scan", info["name"]),
        ("Format", info["format"] + (f", in {info['files']} files" if info["files"] > 1 else "")),
        ("Frames", f"{view_count} of {row_count} x {column_count} pixels{row_range}, {info['type']}"),
        *([("Channels", ", ".join(info["channels"]))] if info["channels"] else []),
        ("Angles", angles or "none"),
        ("Axis", _format_axis(info["axis"], info["axis_found"])),
        ("Order", _format_acquisition_order(info["acquisition_order"])),
        ("Flats", str(info["flats"] or "none")),
        ("Darks", str(info["darks"] or "none")),
        ("Pixel", _format_pixel_size(info["pixel_size"])),
        *_build_stated_geometry_rows(info),
        ("Signal", f"{info['signal']} (inferred)" if info["signal"] else "not found"),
        *_build_diagnostic_rows(info["warnings"], info["notes"]),
    ]


def _build_stated_geometry_rows(info: dict[str, Any]) -> Rows:
    """Return rows for the source of a cone beam and the centre of rotation, as far as the scan states them."""
    rows, to_axis, to_detector = [], info["source_to_axis"], info["source_to_detector"]
    if to_axis and to_detector:
        rows.append(
            ("Source", f"{format_length(to_axis)} from the axis, {format_length(to_detector)} from the detector")
        )
        if info["pixel_size"]:
            rows.append(("Voxel", format_length(info["pixel_size"] * to_axis / to_detector)))
    return rows + (
        [] if info["centre"] is None else [("Centre", f"column {info['centre']:.2f}, according to the file")]
    )


def build_summary_dict(record: Record) -> dict[str, object]:
    """Return the summary for `ctvp info --json`, in degrees and pixels. Unknown values are None."""
    calibration, resolution = record.calibration, record.calibration.resolution
    return _replace_non_finite(
        {
            "version": record.version,
            "scan": record.provenance.name,
            "shape": [len(calibration.geometry), *calibration.geometry.detector_shape],
            "volume_shape": list(calibration.volume_shape),
            "roi": calibration.roi and asdict(calibration.roi),
            "views": record.provenance.selection and str(record.provenance.selection),
            "pixel_size": record.provenance.pixel_size,
            "voxel_size": record.voxel_size,
            "settings": record.settings.to_cli_options(),
            "signal": calibration.signal,
            "channels": {
                name: {"share": channel.information_fraction} for name, channel in calibration.channels.items()
            },
            "priors": {name: asdict(prior) for name, prior in calibration.priors.items()},
            "centre": calibration.centre,
            "centre_error": calibration.centre_error,
            "source": _summarise_source(calibration) or None,
            "motion": {block.name: _convert_motion(calibration, block) for block in POSE},
            "resolution": resolution and resolution.period,
            "resolution_length": resolution and record.voxel_size and resolution.period * record.voxel_size,
            "resolution_limit": resolution and resolution.limit,
            "resolution_before": calibration.resolution_before and calibration.resolution_before.period,
            "set_aside": find_excluded_views(calibration).tolist(),
            "verdict": asdict(calibration.verdict),
            "warnings": list(calibration.warnings),
            "notes": list(calibration.notes),
        }
    )


def _replace_non_finite(value: Any) -> Any:
    """Replace NaN and infinity, which JSON cannot represent, by None in `value` and its nested dictionaries."""
    if isinstance(value, dict):
        return {key: _replace_non_finite(item) for key, item in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _build_diagnostic_rows(warnings: Iterable[str], notes: Iterable[str]) -> Rows:
    return [("Warning", text) for text in warnings] + [("Note", text) for text in notes]


def _format_pixel_size(metres: float | None) -> str:
    return format_length(metres) if metres else "size unknown"


def _format_centre(calibration: Calibration) -> str:
    """Return the centre of rotation as a column, and also as a row if the axis is nearer to the horizontal."""
    centre, error = calibration.centre, calibration.centre_error
    if calibration.frame_rotation % 180 == 0:
        return f"column {format_with_error(centre, error)}"
    inliers = calibration.geometry[calibration.weights > 0]
    row = fit_axis_offset(inliers.angles, inliers.shift_v) + (inliers.detector_shape[0] - 1) / 2
    error_text = f", +/- {error:.2g} across the axis" if 0 < error < math.inf else ""
    return f"column {centre:.2f}, row {row:.2f}{error_text}"


def _summarise_source(calibration: Calibration) -> dict[str, float]:
    """Return the source's coordinates in pixels and their errors, by their names in the result file."""
    values = {name: float(getattr(calibration.geometry, name).mean()) for name in calibration.source_errors}
    return values | {f"{name}_error": error for name, error in calibration.source_errors.items()}


def _format_source(record: Record) -> list[str]:
    """Return the lines that describe the source of a divergent beam."""
    if not (source := _summarise_source(record.calibration)):
        return []
    (row_count, column_count), pixel_size = record.calibration.geometry.detector_shape, record.provenance.pixel_size
    distance, error = abs(source["source_distance"]), source["source_distance_error"]
    length = f" ({format_length(distance * pixel_size)})" if pixel_size and record.provenance.source_to_detector else ""
    position = "column " + format_with_error(source["source_u"] + (column_count - 1) / 2, source["source_u_error"])
    if row_count > 1:
        position += ", row " + format_with_error(source["source_v"] + (row_count - 1) / 2, source["source_v_error"])
    lines = [f"{format_with_error(distance, error)} px{length} from the detector", f"opposite {position}"]
    return lines + ["the stage rotates against the angles"] * (source["source_distance"] < 0)


def _format_prior(prior: VolumePrior) -> str:
    terms = [f"TV of weight {prior.tv_weight:g}"]
    if prior.pointwise_term is not PointwiseTerm.NONE:
        terms.append(prior.pointwise_term)
    if prior.gaussian_gains:
        width = np.average(prior.gaussian_widths, weights=prior.gaussian_gains)
        terms.append(f"a Gaussian component of gain {sum(prior.gaussian_gains):.2g} and width {width:.2g} voxels")
    if prior.detector_blur:
        terms.append(f"a detector blur of {prior.detector_blur:.2g} voxels deconvolved")
    return ", ".join(terms)


def _format_channels(calibration: Calibration) -> str:
    fractions = {name: channel.information_fraction for name, channel in calibration.channels.items()}
    if not any(fractions.values()):
        return ", ".join(fractions)
    percentages = ", ".join(f"{name} {fraction:.0%}" for name, fraction in fractions.items())
    return f"{percentages} of the information on the shifts"


def _format_axis(metadata_degrees: float | None, estimated_degrees: int | None) -> str:
    metadata = "the file states none" if metadata_degrees is None else f"the file states {metadata_degrees:.4g} deg"
    if estimated_degrees is None:
        return metadata
    return f"tilt axis angle about {estimated_degrees} deg from the vertical; {metadata}"


def _format_acquisition_order(frame_indices: list[int] | None) -> str:
    if frame_indices is None:
        return "unknown"
    if frame_indices == sorted(frame_indices):
        return "acquired as stored"
    return f"acquired as frames {_format_list(list(map(str, frame_indices)))}"


def _format_excluded_views(calibration: Calibration) -> str:
    view_count, excluded = len(calibration.weights), find_excluded_views(calibration)
    if not len(excluded):
        return f"all {view_count} used"
    consecutive_runs = np.split(excluded, np.flatnonzero(np.diff(excluded) > 1) + 1)
    ranges = [f"{run[0]}-{run[-1]}" if len(run) > 1 else f"{run[0]}" for run in consecutive_runs]
    return f"{len(excluded)} of {view_count} excluded (counting from 0): {_format_list(ranges)}"


def _format_list(items: list[str]) -> str:
    """Join `items` with commas, abbreviating a long list."""
    return ", ".join(items if len(items) <= _MAX_LISTED_ITEMS else [*items[:_MAX_LISTED_ITEMS], "..."])


def _convert_motion(calibration: Calibration, block: ParameterBlock) -> dict[str, float]:
    """Return the mean, jitter and drift of the parameter `block` in degrees or pixels."""
    return {name: float(value * block.notation.factor) for name, value in vars(calibration.motion[block.name]).items()}


def _compute_median_error(calibration: Calibration, block: ParameterBlock) -> float:
    """Return the median standard error of the parameter `block` over the used views, in degrees or pixels."""
    return float(np.median(calibration.errors[block.name][calibration.weights > 0])) * block.notation.factor


def _format_motion(calibration: Calibration, block: ParameterBlock) -> str:
    """Return a line with the nonzero motion of the parameter `block`, or an empty string if it has none.

    The mean is shown only for an axis tilt above two standard errors. The other means are the gauge or the centre.
    """
    components = _convert_motion(calibration, block)
    mean = components.pop("mean")
    independent_view_count = len(calibration.weights) if components["jitter"] else 1
    mean_error = _compute_median_error(calibration, block) / math.sqrt(independent_view_count)
    if block.is_axis_tilt and abs(mean) > 2 * mean_error:
        # In electron tomography the roll is known as the tilt axis angle.
        is_tilt_series = calibration.sample_plane is not None and calibration.sample_plane.is_tilt_series
        components = {"tilt axis angle" if block is ROLL and is_tilt_series else "axis tilt": mean} | components
    texts = [
        f"{name} {format_number(value)} {block.notation.symbol}".rstrip()
        for name, value in components.items()
        if abs(value) > _ZERO_TOLERANCE
    ]
    return f"{block.name:<8} {', '.join(texts)}" if texts else ""
