"""The schema of the result file: the stored name, the attribute and the encoding of every value except the volumes.

Stored names are public and never change; attributes may be renamed freely. A dataset that is added must be
``optional``, so that existing files still load. docs/result-file.md describes the content.
"""

from __future__ import annotations

import json
import math
from collections.abc import Iterable
from functools import partial
from typing import Any

import h5py
import numpy as np

from ctvp.diagnostics import Diagnostic, Severity, to_diagnostic
from ctvp.geometry.deformation import Deformation
from ctvp.geometry.parameters import ANGLE, INTENSITY_CORRECTIONS, POSE, ParameterBlock
from ctvp.geometry.pose import SOURCE_ATTRIBUTES, from_pose_table, get_pose_values
from ctvp.geometry.sample_plane import SamplePlane
from ctvp.io.hdf5_layout import escape_text
from ctvp.io.hdf5_schema import Dataset, Field, Group, NamedGroups, TupleAttribute
from ctvp.io.record import Provenance, Record, to_json
from ctvp.scan.views import ViewSelection
from ctvp.tomography.results import (
    Calibration,
    ChannelCalibration,
    CrossChecks,
    History,
    Motion,
    Preview,
    Resolution,
    ResolutionLimit,
    ThumbnailSeries,
    Verdict,
)
from ctvp.tomography.roi import VolumeRoi
from ctvp.tomography.settings import OVERRIDES, Settings
from ctvp.tomography.volume_prior import PointwiseTerm, VolumePrior

_JSON = Dataset(encode=to_json, decode=json.loads)
_JSON_TUPLE = Dataset(encode=to_json, decode=lambda text: tuple(json.loads(text)))
_NUMBER_TUPLE = Dataset(encode=np.array, decode=lambda array: tuple(array.tolist()))
_TEXT_TUPLE = Dataset(encode=lambda texts: np.array(list(map(escape_text, texts)), h5py.string_dtype()), decode=tuple)
# A scalar, unless the user gave a value for each view.
_SOURCE_COORDINATE = Dataset("pixel", lambda values: values[0] if (values == values[0]).all() else values)
_ROUNDED_DEGREES = Dataset("deg", lambda radians: round(math.degrees(radians), 9), np.deg2rad)

# The attributes of Calibration that hold diagnostics, and the severity of a message that was stored without a code.
_DEFAULT_SEVERITIES = {"notes": Severity.NOTE, "warnings": Severity.WARNING}


def _make_fields(names: Iterable[str], *, optional: bool = False) -> list[Field]:
    """Return the fields of plain values whose attributes have their stored `names`."""
    return [Field(name, name, optional=optional) for name in names]


def _make_parameter_codec(block: ParameterBlock) -> Dataset:
    """Return the codec for values of `block`. Rotations are radians in memory and degrees in the file."""
    if block.is_rotation:
        return Dataset(block.notation.nexus, lambda radians: radians * block.notation.factor, np.deg2rad)
    return Dataset(block.notation.nexus)


def _make_pose_fields(block: ParameterBlock) -> list[Field]:
    """Return the fields for the values, the standard errors and the motion statistics of the pose parameter `block`."""
    codec = _make_parameter_codec(block)
    motion = Group(Motion, [Field(name, name, codec) for name in ("mean", "jitter", "drift")])
    make_field = partial(Field, key=block.name, optional=not block.in_every_result)
    return [
        make_field(f"calibration/{block.name}", "pose", codec),
        make_field(f"calibration/{block.errors_name}", "errors", codec),
        make_field(f"quality/motion/{block.name}", "motion", motion),
    ]


def _make_intensity_correction_fields(prefix: str) -> list[Field]:
    return [
        Field(prefix + block.name, "intensity_corrections", _make_parameter_codec(block), block.name, optional=True)
        for block in INTENSITY_CORRECTIONS
    ]


def _get_calibration_attributes(calibration: Calibration) -> dict[str, Any]:
    """Return the attributes of `calibration`, with its geometry and the codes of its diagnostics in storable form."""
    geometry = calibration.geometry
    return vars(calibration) | {
        "pose": {block.name: get_pose_values(geometry, block) for block in POSE}
        | {name: getattr(geometry, name) for name in SOURCE_ATTRIBUTES if geometry.is_divergent},
        "detector_shape": geometry.detector_shape,
        "deformation": geometry.deformation,
        "diagnostics": {
            name: [_encode_diagnostic(message, severity) for message in getattr(calibration, name)]
            for name, severity in _DEFAULT_SEVERITIES.items()
        },
    }


def _build_calibration(pose: dict[str, Any], detector_shape: tuple[int, int], **attributes: Any) -> Calibration:
    """Invert `_get_calibration_attributes`. A pose parameter that the file lacks takes its neutral value."""
    view_count = len(attributes["weights"])
    for block in POSE:
        pose.setdefault(block.name, np.full(view_count, block.neutral))
        attributes["errors"].setdefault(block.name, np.zeros(view_count))
        attributes["motion"].setdefault(block.name, Motion(block.neutral, 0.0, 0.0))
    diagnostics = attributes.pop("diagnostics", {})
    for name, severity in _DEFAULT_SEVERITIES.items():
        attributes[name] = _decode_diagnostics(attributes[name], diagnostics.get(name, []), severity)
    geometry = from_pose_table(np.column_stack([pose[block.name] for block in POSE]), detector_shape)
    geometry = geometry.replace(**{name: pose[name] for name in SOURCE_ATTRIBUTES if name in pose})
    geometry = geometry.replace(deformation=attributes.pop("deformation", None))
    return Calibration(geometry=geometry, **attributes)


def _encode_diagnostic(message: str, default_severity: Severity) -> dict[str, object]:
    diagnostic = to_diagnostic(message, default_severity)
    return {"code": diagnostic.code, "severity": diagnostic.severity, "values": diagnostic.values}


def _decode_diagnostics(
    texts: tuple[str, ...], entries: list[dict[str, Any]], default_severity: Severity
) -> tuple[Diagnostic, ...]:
    """Pair `texts` with their `entries` by index. Without one entry per text, the codes are empty."""
    if len(entries) != len(texts):
        return tuple(Diagnostic(text, severity=default_severity) for text in texts)
    return tuple(
        Diagnostic(text, entry["code"], Severity(entry["severity"]), entry["values"])
        for text, entry in zip(texts, entries, strict=True)
    )


_SETTINGS = [
    *_make_fields(["calibrate", "method", "bin", "smoothing"]),
    *_make_fields(
        ["signal", "thickness", "delta_beta", "filter", "centre", "roi", "regulariser", *OVERRIDES], optional=True
    ),
    Field("pitch", "pitch", _ROUNDED_DEGREES, optional=True),
    Field("energy", "energy", Dataset("keV"), optional=True),
    Field("distance", "distance", Dataset("m"), optional=True),
]
_RANGE = Dataset(encode=lambda span: np.array([span.start, span.stop, span.step]), decode=lambda array: range(*array))
_SELECTION = [Field("range", "indices", _RANGE), Field("stored_angle", "stored_angles", _make_parameter_codec(ANGLE))]
_ROI = [Field(name, name, _NUMBER_TUPLE) for name in ("origin", "whole_shape")]
_PROVENANCE = [
    *_make_fields(["name", "first_row", "detector_rows"]),
    *(
        Field(name, name, Dataset("m"), optional=True)
        for name in ("pixel_size", "source_to_axis", "source_to_detector")
    ),
    Field("selection", "selection", Group(ViewSelection, _SELECTION), optional=True),
    Field("files", "files", _JSON_TUPLE),
    Field("recipe", "read_options", _JSON),
    Field("sample", "digest"),
]
_VERDICT = _make_fields(["grade", "before", "after", "text"])
_HISTORY = _make_fields(["binning", "misfit", "step", "inner_iterations"])
_PREVIEW = _make_fields(["before", "after", "frequency", "correlation_before", "correlation_after"])
_PREVIEW += _make_fields(["slice_index", "mid_plane", "threshold"], optional=True)
_RESOLUTION = [
    *_make_fields(["period", "crowther_period"]),
    Field("limit", "limit", Dataset(encode=str, decode=ResolutionLimit)),
]
_THUMBNAILS = [Field("views", "view_indices"), *_make_fields(["frames", "binning"])]
_CROSS_CHECKS = [
    Field("coarse_detail", "low_frequency_shift_differences"),
    Field("row_halves", "row_half_shift_differences"),
    *_make_fields(["opposite_mismatch", "opposite_views", "residual"]),
    Field("misfit_ends", "excluded_end_view_count"),
    Field("axial_detail", "axial_variation_ratio"),
    Field("unexplained", "unexplained_fraction"),
    Field("deformation", "deformation_blur", optional=True),
    Field("changed_views", "changed_views", _NUMBER_TUPLE, optional=True),
]
_SAMPLE_PLANE = [Field("normal", "normal", _NUMBER_TUPLE), *_make_fields(["thickness", "height"])]
_DEFORMATION = [
    *(Field(name, name, Dataset("pixel")) for name in ("coefficients", "origin", "steps")),
    *_make_fields(["courses", "times", "weights"]),
]
_PRIOR = [
    Field("tv_weight", "tv_weight"),
    Field("pointwise_term", "pointwise_term", Dataset(encode=str, decode=PointwiseTerm)),
    Field("gaussian_gains", "gaussian_gains", _NUMBER_TUPLE),
    Field("gaussian_widths", "gaussian_widths", _NUMBER_TUPLE),
    Field("detector_blur", "detector_blur", optional=True),
]
_CHANNEL = [
    Field("prior", "prior", Group(VolumePrior, _PRIOR), optional=True),
    Field("share", "information_fraction"),
    Field("background", "background"),
    *_make_intensity_correction_fields(""),
]
_CALIBRATION = [
    *(field for block in POSE for field in _make_pose_fields(block)),
    *(Field(f"calibration/{name}", "pose", _SOURCE_COORDINATE, name, True) for name in SOURCE_ATTRIBUTES),
    *(Field(f"calibration/{name}_error", "source_errors", Dataset("pixel"), name, True) for name in SOURCE_ATTRIBUTES),
    *_make_intensity_correction_fields("calibration/"),
    Field("calibration/nominal_angle", "nominal_angles", _make_parameter_codec(ANGLE)),
    Field("calibration/centre", "centre", Dataset("pixel")),
    Field("calibration/centre_errors", "centre_error", Dataset("pixel")),
    Field("calibration/weight", "weights"),
    Field("calibration/background", "background"),
    Field("calibration/misfit", "view_misfit"),
    Field("deformation", "deformation", Group(Deformation, _DEFORMATION), optional=True),
    Field("channels", "channels", NamedGroups(Group(ChannelCalibration, _CHANNEL)), optional=True),
    Field("input/detector_shape", "detector_shape", _NUMBER_TUPLE),
    Field("process/uneven_background", "has_uneven_background", optional=True),
    Field("process/roi", "roi", Group(VolumeRoi, _ROI), optional=True),
    Field("process/signal", "signal"),
    Field("process/turn", "frame_rotation", Dataset("degree"), optional=True),
    Field("process/prior", "prior", Group(VolumePrior, _PRIOR), optional=True),
    Field("process/notes", "notes", _TEXT_TUPLE),
    Field("process/warnings", "warnings", _TEXT_TUPLE),
    Field("process/diagnostics", "diagnostics", _JSON, optional=True),
    Field("quality/verdict", "verdict", Group(Verdict, _VERDICT)),
    Field("quality/history", "history", Group(History, _HISTORY)),
    Field("quality/preview", "preview", Group(Preview, _PREVIEW)),
    Field("quality/resolution", "resolution", Group(Resolution, _RESOLUTION), optional=True),
    Field("quality/resolution_before", "resolution_before", Group(Resolution, _RESOLUTION), optional=True),
    Field("quality/series", "thumbnails", Group(ThumbnailSeries, _THUMBNAILS), optional=True),
    Field("quality/cross_checks", "cross_checks", Group(CrossChecks, _CROSS_CHECKS), optional=True),
    Field("quality/plate", "sample_plane", Group(SamplePlane, _SAMPLE_PLANE), optional=True),
    Field("reconstruction", "volume_shape", TupleAttribute("volume_shape")),
]
_RECORD = [
    Field(".", "calibration", Group(_build_calibration, _CALIBRATION, _get_calibration_attributes)),
    Field("input", "provenance", Group(partial(Provenance, pixel_size=None), _PROVENANCE)),
    Field("process/settings", "settings", Group(Settings, _SETTINGS)),
    Field("process/run", "run_identity", _JSON),
    Field("process/version", "version"),
]
ENTRY_SCHEMA = Group(Record, _RECORD)

# The attributes of the groups under /entry. Every other group is an NXcollection.
GROUP_ATTRIBUTES = {
    "calibration": {"NX_class": "NXdata", "signal": "shift_u", "axes": "nominal_angle"},
    "process": {"NX_class": "NXprocess"},
    "process/settings": {"NX_class": "NXparameters"},
    "quality/history": {"NX_class": "NXdata", "signal": "misfit"},
}
