"""The description of a scan or a result file, for `ctvp info`."""

from __future__ import annotations

import math
from typing import Any

from ctvp.diagnostics.runtime import RuntimeNote
from ctvp.errors import InputError
from ctvp.io.readers import open_scan
from ctvp.io.readers.deadline import ReadTimeout
from ctvp.io.result_file import is_result_file, read_record
from ctvp.report.formatting import format_table
from ctvp.report.summary import build_scan_rows, build_settings_rows, build_summary_dict, format_summary

_SAMPLING_TIMEOUT = 4  # seconds of reading frames, after which the signal and the axis are reported as unknown


def describe_file(path: str, **read_options: Any) -> tuple[dict[str, Any], str]:
    """Return a JSON-serialisable description of the scan or result at `path`, and the same as text."""
    if is_result_file(path):
        record = read_record(path)
        text = f"{format_summary(record, include_diagnostics=True)}\n\n{format_table(build_settings_rows(record))}"
        return {"kind": "result", "name": path} | build_summary_dict(record), text
    opened_scan = open_scan(path, **read_options)
    info: dict[str, Any] = {"kind": "scan"} | opened_scan.summarise() | {"signal": None, "axis_found": None}
    info["warnings"] = list(opened_scan.parsed.warnings)
    # These are slow to import, and are not needed for a result or an unreadable file.
    from ctvp.tomography.preprocessing.channels import estimate_channel_statistics
    from ctvp.tomography.preprocessing.scan_statistics import estimate_scan_statistics

    try:
        scan = opened_scan.to_scan_with_timeout(_SAMPLING_TIMEOUT)
        statistics = estimate_channel_statistics(scan, None, estimate_scan_statistics)
    except InputError as error:
        info["warnings"].append(str(error))
    except ReadTimeout:
        info["notes"].append(RuntimeNote.SAMPLING_TIMED_OUT.format(timeout=_SAMPLING_TIMEOUT))
    else:
        info["signal"] = statistics.corrections.signal
        info["axis_found"] = round(statistics.frame_transform.rotation_degrees + math.degrees(statistics.roll))
        info["notes"] += statistics.notes
        info["warnings"] += statistics.warnings
    return info, format_table(build_scan_rows(info))
