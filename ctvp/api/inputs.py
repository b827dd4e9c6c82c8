"""Validation and normalisation of the arguments of `read_scan` and `reconstruct`."""

from __future__ import annotations

import inspect
import math
import os
import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from numbers import Integral, Real

from numpy.typing import ArrayLike

from ctvp.errors import InputError
from ctvp.geometry import Geometry
from ctvp.io import readers
from ctvp.io.destination import PathName, expand_path
from ctvp.io.record import ScanFromFile
from ctvp.scan.arrays import as_frames, get_labelled_angles, to_radians
from ctvp.scan.scan import Scan, parse_axis, select_channels
from ctvp.scan.slices import format_slice

_SIZE_PATTERN = re.compile(r"\s*(?P<number>\d+\.?\d*|\.\d+)\s*(?P<prefix>[kmgt])(?P<binary>i?)b?\s*", re.IGNORECASE)


def _build_read_scan[**Options](open_scan: Callable[Options, readers.OpenedScan]) -> Callable[Options, Scan]:
    """Return the public `read_scan`, which has the signature and the docstring of `open_scan`.

    The scan records the arguments of the call. They are saved in the result, so that exports can read it again.
    """
    signature = inspect.signature(open_scan).replace(return_annotation="Scan")

    def read_scan(*args: Options.args, **kwargs: Options.kwargs) -> Scan:
        arguments = signature.bind(*args, **kwargs).arguments
        read_options = {name: _serialise_option(name, value) for name, value in arguments.items() if value is not None}
        for name, convert in (("flats", as_frames), ("darks", as_frames), ("angles", to_radians)):
            if hasattr(kwargs.get(name), "shape"):  # an array of any library, rather than a path
                kwargs[name] = convert(kwargs[name])
        return ScanFromFile(**vars(open_scan(*args, **kwargs).to_scan()), read_options=read_options)

    read_scan.__module__, read_scan.__qualname__ = "ctvp", "read_scan"  # pickle looks a function up by these
    read_scan.__doc__, vars(read_scan)["__signature__"] = open_scan.__doc__, signature
    return read_scan


def _serialise_option(name: str, value: object) -> str | Real | None:
    """Return the JSON value for the `read_scan` argument `name`. Paths become absolute, and arrays become None."""
    if name in ("path", "flats", "darks") and isinstance(value, str | os.PathLike):
        return str(expand_path(value).absolute())
    if name == "axis" and isinstance(value, Real):
        return f"{math.degrees(value):.12g}"
    if name == "channels" and isinstance(value, Iterable) and not isinstance(value, str):
        return ",".join(map(str, value))
    if isinstance(value, slice):
        return format_slice(value)
    if isinstance(value, os.PathLike):
        return os.fspath(value)
    return value if isinstance(value, str | Real) else None


read_scan = _build_read_scan(readers.open_scan)


def as_scan(
    data: Scan | PathName | ArrayLike | Mapping[str, ArrayLike],
    angles: ArrayLike | None,
    axis: str | float = "auto",
    channels: str | Iterable[str] | None = None,
) -> Scan:
    """Convert a scan, a path, or an array with its `angles` to a `Scan` that has only the requested `channels`."""
    if channels is not None:
        scan = as_scan(data, angles, axis)
        names = select_channels(channels, scan.channels, scan.name)
        scan = replace(scan, projections={name: scan.channels[name] for name in names})  # type: ignore[arg-type]
        if isinstance(scan, ScanFromFile):
            scan = replace(scan, read_options=scan.read_options | {"channels": ",".join(names)})
        return scan
    is_auto_axis = parse_axis(axis) == "auto"
    if isinstance(angles, Geometry):
        raise InputError("The second argument is the angles. Pass a Geometry as geometry=.")
    if isinstance(data, str | os.PathLike):
        return read_scan(data, angles=angles) if is_auto_axis else read_scan(data, angles=angles, axis=axis)
    if isinstance(data, Scan):
        if angles is not None:
            raise InputError("The scan has its angles already. To replace them, use read_scan(path, angles=...).")
        return data if is_auto_axis else replace(data, axis=axis)
    if angles is None and (angles := get_labelled_angles(data)) is None:
        raise InputError("An array needs its angles, in radians: reconstruct(line_integrals, angles).")
    return Scan(data, angles, axis=axis)  # type: ignore[arg-type]


def parse_memory_size(memory: int | str | None) -> int | None:
    """Return the number of bytes in `memory`, which is a number or a string such as "4GB" or "512MiB"."""
    if memory is None:
        return None
    size: float | str = memory
    if isinstance(memory, str) and (match := _SIZE_PATTERN.fullmatch(memory)):
        base = 1024 if match["binary"] else 1000
        size = float(match["number"]) * base ** ("kmgt".index(match["prefix"].lower()) + 1)
    elif isinstance(memory, str) and re.fullmatch(r"[0-9]{7,18}", memory):  # a shorter number lacks its unit
        size = int(memory)
    if isinstance(size, Real) and 1 <= float(size) < math.inf:
        return int(float(size))
    raise InputError(f"memory is {memory!r}. Give a size with its unit, such as 4GB or 500MB.")


def check_thread_count(threads: int | None) -> None:
    """Raise an InputError unless `threads` is None or a positive integer."""
    if threads is not None and not (isinstance(threads, Integral) and threads >= 1):
        raise InputError(f"threads is {threads!r}. Give a whole number, 1 or more.")
