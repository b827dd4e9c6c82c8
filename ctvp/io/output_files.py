"""The files of an export: they are planned first, and then either all are written or none is."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path

from ctvp.diagnostics import Diagnostic
from ctvp.errors import InputError
from ctvp.io.alignments.stored_frames import StoredFrames
from ctvp.io.destination import (
    check_disk_space,
    check_suffix,
    resolve_destination,
    resolve_store_destination,
    write_atomically,
)
from ctvp.io.record import Record
from ctvp.io.stacks import write_mrc, write_tiff

_STACK_WRITERS = {".tif": write_tiff, ".tiff": write_tiff} | dict.fromkeys((".mrc", ".mrcs", ".rec", ".ali"), write_mrc)


@dataclass(frozen=True)
class OutputFile:
    """A planned output. `content` is its text or bytes, or a function that writes about `byte_count` bytes to a path.

    Entries of `notes` that are None do not apply, and are not reported.
    """

    name: str
    description: str
    content: str | bytes | Callable[[Path], None]
    notes: Sequence[Diagnostic | None] = ()
    byte_count: int = 0
    suffixes: str = ""  # those that suit the content, unless the suffix selects the format


def write_files(files: list[OutputFile], overwrite: bool, inputs: list[Path]) -> list[str]:
    """Validate every destination, write all `files` atomically, and return the report."""
    file_by_target: dict[Path, OutputFile] = {}
    for file in files:
        resolve = resolve_store_destination if is_zarr_name(file.name) else resolve_destination
        target = resolve(file.name, overwrite=overwrite, inputs=inputs)
        if file_by_target.setdefault(target, file).content != file.content:  # several options may share a .tlt file
            raise InputError(f"{file.name} is named for two outputs. Give them different names.")
        check_suffix(file.name, f"the file holds {file.description}", file.suffixes or Path(file.name).suffix.lower())
        check_disk_space(target, file.byte_count)
    for target, store in product(file_by_target, repeat=2):
        if store in target.parents:
            raise InputError(f"{file_by_target[target].name} is inside the output {store}. Write it elsewhere.")
    report = []
    with ExitStack() as pending_files:
        for target, file in file_by_target.items():
            temporary_path = pending_files.enter_context(write_atomically(target))
            if callable(file.content):
                file.content(temporary_path)
            else:
                temporary_path.write_bytes(file.content.encode() if isinstance(file.content, str) else file.content)
            report += [f"Wrote {file.name}: {file.description}.", *(f"  {note}" for note in file.notes if note)]
    return report


def plan_with_channels[Data](
    plan: Callable[[Record, str, Data], list[OutputFile]],
    record: Record,
    name: str,
    total: Data,
    channels: dict[str, Data],
) -> list[OutputFile]:
    """Plan the files for `total`, and one file per channel. The channels share the angles and notes of the total."""
    files, stem = plan(record, name, total), remove_suffix(name)
    for channel, data in channels.items():
        channel_record = replace(record, calibration=record.calibration.select_channel(channel))
        file = plan(channel_record, f"{stem}_{channel}{name.removeprefix(stem)}", data)[0]
        files.append(replace(file, description=f"the same for the channel {channel}", notes=()))
    return files


def is_zarr_name(name: str) -> bool:
    return name.lower().rstrip("/" + os.sep).endswith(".zarr")


def remove_suffix(name: str) -> str:
    return re.sub(r"(?i)(\.ome)?\.\w+$", "", name)


def get_stack_writer(name: str, suggested_suffixes: str) -> Callable[..., None]:
    if name.lower().endswith((".ome.tif", ".ome.tiff")):
        return partial(write_tiff, is_ome=True)
    if (suffix := Path(name).suffix.lower()) not in _STACK_WRITERS:
        raise InputError(f"{name}: the file extension is not that of a supported format. Use {suggested_suffixes}.")
    return _STACK_WRITERS[suffix]


def get_imod_frames(record: Record, writer: Callable[..., None]) -> StoredFrames | None:
    """Return IMOD's frame convention if the output follows it, as MRC files of a tilt series do; otherwise None."""
    plane = record.calibration.sample_plane
    follows_imod = writer is write_mrc and plane and plane.is_tilt_series
    return StoredFrames.from_imod_convention(record.provenance) if follows_imod else None
