"""Streaming writers for image stacks in TIFF and MRC format."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import mrcfile
import numpy as np
import tifffile

from ctvp import __version__
from ctvp.io.hdf5_layout import Slabs
from ctvp.io.quantisation import Quantisation

_MAX_CLASSIC_TIFF_BYTES = 2**32 - 2**26  # 32-bit offsets, less a margin for the tags


@dataclass(frozen=True)
class Stack:
    """A 3-D array of `shape`, given as `slabs` along its first axis that can be iterated once.

    `spacing` is the pixel size in metres, or None if unknown. If `is_volume`, it applies to the first axis too.
    `quantisation` converts the values for storage, and `value_range` is their least and greatest, for OME-Zarr.
    """

    slabs: Slabs
    shape: tuple[int, int, int]
    spacing: float | None
    is_volume: bool
    quantisation: Quantisation = Quantisation()  # noqa: RUF009
    value_range: tuple[float, float] = (0.0, 0.0)

    @property
    def byte_count(self) -> int:
        """The size of the stored values."""
        return self.quantisation.dtype.itemsize * math.prod(self.shape)


def write_tiff(path: Path, stack: Stack, *, is_ome: bool = False) -> None:
    """Write `stack` as an ImageJ TIFF, or as an OME-BigTIFF if `is_ome` or if it exceeds 4 GB."""
    quantisation = stack.quantisation
    frames = (quantisation.encode(frame) for slab in stack.slabs for frame in slab)
    is_ome = is_ome or stack.byte_count > _MAX_CLASSIC_TIFF_BYTES
    metadata: dict[str, object] = {"axes": "ZYX"}
    options: dict[str, Any] = {"shape": stack.shape, "dtype": quantisation.dtype, "photometric": "minisblack"}
    if stack.spacing and is_ome:
        metadata |= {f"PhysicalSize{axis}": stack.spacing * 1e6 for axis in ("XYZ" if stack.is_volume else "XY")}
    elif stack.spacing:
        metadata |= {"unit": "um"} | ({"spacing": stack.spacing * 1e6} if stack.is_volume else {})
        options["resolution"] = (1e-6 / stack.spacing,) * 2
    if quantisation.is_scaled and is_ome:
        annotation = {"scale_factor": repr(quantisation.scale), "add_offset": repr(quantisation.offset)}
        metadata |= {"Description": quantisation.formula, "MapAnnotation": annotation}
    elif quantisation.is_scaled:  # ImageJ's calibration function 0 is the straight line c0 + c1 * stored
        metadata |= {"cf": 0, "c0": quantisation.offset, "c1": quantisation.scale, "vunit": "per voxel"}
    with tifffile.TiffWriter(path, bigtiff=is_ome, imagej=not is_ome, ome=is_ome) as writer:
        writer.write(frames, metadata=metadata, **options)


def write_mrc(path: Path, stack: Stack, label: str = "", *, section_steps: tuple[int, int] | None = None) -> None:
    """Write `stack` as an MRC2014 file.

    With `section_steps`, its first two axes are read with those steps of 1 or -1, and swapped in the file.
    mrcfile provides only the header. The values are streamed, because a memory map crashes on a full disk.
    """
    quantisation = stack.quantisation
    with mrcfile.new(path, np.zeros((1, 1, 1), quantisation.dtype), overwrite=True) as template:
        header = template.header.copy()
    frame_count, row_count, column_count = stack.shape
    header.nz, header.ny, header.nx = (row_count, frame_count, column_count) if section_steps else stack.shape
    header.mx, header.my, header.mz = header.nx, header.ny, header.nz if stack.is_volume else 1
    header.ispg = int(stack.is_volume)
    header.cella = tuple(1e10 * (stack.spacing or 0) * int(count) for count in (header.mx, header.my, header.mz))
    header.label[0] = f"ctvp {__version__}: {label or ('volume' if stack.is_volume else 'aligned line integrals')}"
    if quantisation.is_scaled:
        header.label[1], header.nlabl = quantisation.formula, 2
    row_bytes = column_count * quantisation.dtype.itemsize
    frame_statistics: list[tuple[np.floating, ...]] = []
    with path.open("wb") as file:
        file.seek(header.nbytes)
        for index, frame in enumerate(quantisation.encode(frame) for slab in stack.slabs for frame in slab):
            if section_steps:
                position = range(frame_count)[:: section_steps[0]][index]
                for section, row in enumerate(frame[:: section_steps[1]]):
                    file.seek(header.nbytes + (section * frame_count + position) * row_bytes)
                    file.write(row.data)
            else:
                file.write(frame.data)
            frame_statistics.append((frame.min(), frame.max(), frame.mean(dtype=float), frame.var(dtype=float)))
        minima, maxima, means, variances = np.transpose(frame_statistics)
        header.dmin, header.dmax, header.dmean = minima.min(), maxima.max(), means.mean()
        header.rms = np.sqrt(variances.mean() + means.var())
        file.seek(0)
        file.write(header.tobytes())
