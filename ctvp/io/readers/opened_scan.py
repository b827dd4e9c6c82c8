"""The result of `open_scan`: a scan that can be summarised even if its angles are missing."""

from __future__ import annotations

import logging
import time
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctvp.array_types import Float64Array
from ctvp.diagnostics.reading import ReadingNote
from ctvp.errors import InputError
from ctvp.io.readers.deadline import with_deadline
from ctvp.io.readers.parsed_file import REFERENCE_KEYS, ParsedFile
from ctvp.scan.scan import Scan
from ctvp.scan.views import select_acquisition_order, to_slice


@dataclass(frozen=True)
class OpenedScan:
    """A parsed file with the user's options applied.

    `angles` is in radians, or is the error that `to_scan` raises if they are missing or invalid.
    `views` is the selected range of the frames, and `rows` that of the `detector_row_count` rows.
    """

    name: str
    parsed: ParsedFile
    angles: Float64Array | InputError
    views: range
    rows: range
    detector_row_count: int
    axis: str | float = "auto"

    @property
    def roll_in_file(self) -> float | None:
        """The roll in radians according to the file's metadata, if any."""
        return None if self.parsed.tilt_axis is None else self.parsed.tilt_axis.to_roll(self.parsed.top_row_first)

    @property
    def acquisition_order(self) -> NDArray[np.int64] | None:
        """The view indices from the first acquired to the last, if the file's metadata give them."""
        if self.parsed.acquisition_times is None or isinstance(self.angles, InputError):
            return None
        return self.parsed.acquisition_times.compute_order(np.rad2deg(self.angles))

    def to_scan(self) -> Scan:
        """Log the warnings and return the `Scan`. Raise InputError if there are no valid angles."""
        if isinstance(self.angles, InputError):
            raise self.angles
        parsed = self.parsed
        for warning in parsed.warnings:
            logging.getLogger("ctvp").warning("%s", warning)
        channels = {name: replace(parsed.frames, source=stack.source) for name, stack in parsed.channels.items()}
        return Scan(
            channels or parsed.frames,  # type: ignore[arg-type]
            self.angles,
            flats=parsed.references.get("flats"),
            darks=parsed.references.get("darks"),
            flat_positions=parsed.flat_positions,
            pixel_size=parsed.pixel_size,
            name=self.name,
            sources=tuple(parsed.files),
            first_row=self.rows.start,
            detector_rows=None if self.rows == range(self.detector_row_count) else self.detector_row_count,
            notes=(*parsed.notes, *self._describe_acquisition(), *parsed.warnings),
            axis=self.axis,
            roll_in_file=self.roll_in_file,
            acquisition_order=self.acquisition_order,
            source_to_axis=parsed.source_to_axis,
            source_to_detector=parsed.source_to_detector,
            source_offset=parsed.source_offset,
            centre_in_file=parsed.centre,
        )[to_slice(self.views)]

    def to_scan_with_timeout(self, seconds: float) -> Scan:
        """Return a `Scan` whose reads raise `ReadTimeout` after `seconds`, with placeholder angles if it has none."""
        limit_time = partial(with_deadline, deadline=time.monotonic() + seconds)
        channels = {name: limit_time(stack) for name, stack in self.parsed.channels.items()}
        (parsed := replace(self.parsed, channels=channels, warnings=[])).map_stacks(limit_time)
        angles = np.linspace(0, np.pi, len(parsed.frames)) if isinstance(self.angles, InputError) else self.angles
        return replace(self, parsed=parsed, angles=angles).to_scan()

    def summarise(self) -> dict[str, Any]:
        """Return a JSON-serialisable summary, with angles in degrees and lengths in metres.

        Without valid angles, "angles" is None and the last note gives the reason.
        """
        parsed, roll, order = (
            self.parsed,
            self.roll_in_file,
            select_acquisition_order(self.acquisition_order, self.views),
        )
        angles = None if isinstance(self.angles, InputError) else _summarise_angles(np.rad2deg(self.angles[self.views]))
        return {
            "name": self.name,
            "format": parsed.format,
            "shape": [len(self.views), *parsed.frames.shape[1:]],
            "type": parsed.frames.dtype.name,
            "channels": list(parsed.channels),
            "angles": angles,
            **{kind: len(parsed.references.get(kind, ())) for kind in REFERENCE_KEYS},
            **{
                name: getattr(parsed, name) for name in ("pixel_size", "source_to_axis", "source_to_detector", "centre")
            },
            "axis": None if roll is None else round(float(np.rad2deg(roll)), 9),
            "acquisition_order": None if order is None else order.tolist(),
            "rows": [self.rows.start, self.rows.stop],
            "detector_rows": self.detector_row_count,
            "files": len(parsed.files),
            "notes": parsed.notes + ([] if angles else [str(self.angles)]),
        }

    def _describe_acquisition(self) -> list[str]:
        """Return notes on the tilt axis angle and the acquisition order, where the file's metadata set them."""
        tilt_axis, times = self.parsed.tilt_axis, self.parsed.acquisition_times
        notes: list[str] = []
        if tilt_axis and (roll := self.roll_in_file) is not None and self.axis == "auto":
            notes.append(ReadingNote.NOMINAL_TILT_AXIS.format(origin=tilt_axis.origin, degrees=float(np.rad2deg(roll))))
        if times and (order := self.acquisition_order) is not None and (np.diff(order) < 0).any():
            notes.append(ReadingNote.ACQUISITION_ORDER.format(origin=times.origin))
        return notes


def _summarise_angles(degrees: Float64Array) -> dict[str, float]:
    step = np.median(np.diff(np.unique(degrees))) if len(degrees) > 1 else 0
    statistics = {"first": degrees[0], "last": degrees[-1], "min": degrees.min(), "max": degrees.max(), "step": step}
    return {"count": len(degrees), **{key: round(float(value), 9) for key, value in statistics.items()}}
