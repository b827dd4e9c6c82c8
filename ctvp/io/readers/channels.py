"""Multi-channel scans in any format: channel selection and normalisation by a beam monitor.

A reader returns the first channel as the frames. Rotation and cropping of the frames apply to each channel too.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable
from functools import partial

import numpy as np

from ctvp.array_types import Float32Array
from ctvp.diagnostics.reading import ReadingNote
from ctvp.errors import InputError
from ctvp.io.readers.parsed_file import ParsedFile, format_names
from ctvp.io.readers.stack import Box, Stack
from ctvp.scan.scan import select_channels

_UPSTREAM_MONITORS = ("monitor", "us_ic", "i0")
_MIN_RELATIVE_FLUX = 0.05  # pixels below this fraction of the monitor's median are masked, as they hold only noise
_MEDIAN_VIEW_COUNT = 5  # the monitor's median only sets the unit, so a few views suffice


def assign_channel_names(names: list[str], stacks: list[Stack], label: object) -> dict[str, Stack]:
    """Return `stacks` by `names` or else by index, made unique and valid as file names and items of --channels."""
    if len(names) not in (0, len(stacks)):
        raise InputError(f"{label} has {len(stacks)} channels, but it names {len(names)}. Give each channel one name.")
    if stacks[0].dtype.kind == "c":
        raise InputError(f"{label} holds channels of complex numbers. Save each channel separately.")
    channels: dict[str, Stack] = {}
    for index, (raw_name, stack) in enumerate(zip(names or [""] * len(stacks), stacks, strict=True)):
        name = re.sub(r"[^\w .+()-]", "_", raw_name).strip(". ") or str(index)
        while name in channels:
            name = f"{name}_{index}"
        channels[name] = stack
    return channels


def apply_channel_options(
    parsed: ParsedFile, channels: str | Iterable[str] | None, monitor: str | None, name: str
) -> None:
    """Restrict `parsed` to the requested `channels` (all if None), as float32 and divided by the `monitor`."""
    if channels is not None:
        parsed.channels = {key: parsed.channels[key] for key in select_channels(channels, parsed.channels, name)}
    normalisation = _select_monitor(parsed, monitor, name)
    parsed.channels = {
        key: stack.map_values(partial(_divide_by_flux, *normalisation)) if normalisation else stack.rescale(1)
        for key, stack in parsed.channels.items()
    }


def _divide_by_flux(monitor: Stack, median: float, values: Float32Array, box: Box) -> Float32Array:
    """Divide `values` by `monitor / median`. The monitor broadcasts: it has one value per view or per pixel."""
    index = tuple(span if size > 1 else slice(None) for span, size in zip(box, monitor.shape, strict=True))
    flux = monitor[index].astype(np.float32) / np.float32(median)
    return np.divide(values, np.where(flux > _MIN_RELATIVE_FLUX, flux, np.nan), dtype=np.float32)


def _select_monitor(parsed: ParsedFile, requested: str | None, name: str) -> tuple[Stack, float] | None:
    """Return the `requested` or else the upstream monitor, and its median; None if no monitor is used."""
    available = ", ".join(parsed.monitors)
    if requested not in (None, "none", *parsed.monitors):
        remedy = f"Choose none, or one of: {available}." if available else "Omit --monitor."
        raise InputError(f"{name} has no monitor {requested}. {remedy}")
    selected = requested or next((key for key in parsed.monitors if key.lower() in _UPSTREAM_MONITORS), None)
    if selected is None and available:
        parsed.notes.append(ReadingNote.MONITOR_NOT_SELECTED.format(names=format_names(parsed.monitors)))
    if selected is None or selected == "none":
        return None
    monitor = parsed.monitors[selected]
    values = monitor[:: math.ceil(len(monitor) / _MEDIAN_VIEW_COUNT)].astype(float)
    values = values[np.isfinite(values)]
    if values.size and (median := float(np.median(values))) > 0:
        parsed.notes.append(ReadingNote.MONITOR_USED.format(name=selected, median=median))
        return monitor, median
    if requested:
        raise InputError(f"{name}: the monitor {selected} has no signal. Choose none, or another of: {available}.")
    parsed.notes.append(ReadingNote.MONITOR_EMPTY.format(name=selected))
    return None
