"""A region of interest: a box of the volume, in array indices."""

from __future__ import annotations

from dataclasses import dataclass

from ctvp.errors import InputError
from ctvp.scan.slices import format_slice, parse_slice

Shape = tuple[int, int, int]


@dataclass(frozen=True)
class VolumeRoi:
    """The index `origin` (z, y, x) of a region's first voxel within the volume of `whole_shape`."""

    origin: Shape
    whole_shape: Shape


def parse_roi(roi: object) -> list[slice]:
    """Return the slices (z, y, x) of `roi`, which is text such as "10:20,:,30:60" or a sequence of three slices."""
    items = roi.split(",") if isinstance(roi, str) else roi if isinstance(roi, tuple | list) else []
    slices = [bounds for item in items if (bounds := parse_slice(item)) and bounds.step in (None, 1)]
    if not len(slices) == len(items) == 3:
        raise InputError(
            f"roi is {roi!r:.80}. Give Z0:Z1,Y0:Y1,X0:X1 as indices of the volume, such as 10:20,:,: for ten slices."
        )
    for axis, bounds in zip("zyx", slices, strict=True):
        start, stop = bounds.start or 0, bounds.stop
        if stop == 0 or (stop is not None and start >= stop and (start < 0) == (stop < 0)):
            raise InputError(f"roi has {format_slice(bounds)} in {axis}, which is empty. Give a start below the stop.")
    return slices


def resolve_roi(roi: str | None, shape: Shape) -> tuple[range, range, range]:
    """Return the indices (z, y, x) that `roi` selects from a volume of this `shape`, as NumPy would. None is all."""
    z, y, x = (range(size)[bounds] for size, bounds in zip(shape, parse_roi(roi or ":,:,:"), strict=True))
    if not (z and y and x):
        raise InputError(
            f"--roi {roi} lies outside the volume, which has at most {' x '.join(map(str, shape))} voxels (z, y, x). "
            "Give indices within it; with --bin they count binned voxels."
        )
    return z, y, x
