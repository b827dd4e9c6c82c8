"""A streaming writer of OME-Zarr 0.5: a multiscale pyramid in Zarr 3, with axes, units and scales."""

from __future__ import annotations

from collections import deque
from collections.abc import Iterable, Iterator
from itertools import batched
from pathlib import Path
from typing import Any

import numpy as np

from ctvp.array_types import FloatArray
from ctvp.io.quantisation import Quantisation
from ctvp.io.stacks import Stack

MAX_CHUNK_DEPTH, _CHUNK_WIDTH = 32, 128  # voxels: a chunk of float32 has 2 MB, which a browser fetches quickly
_MAX_COARSEST_SIZE = 32  # voxels along any axis


def write_ome_zarr(path: Path, stack: Stack, chunk_depth: int = MAX_CHUNK_DEPTH) -> None:
    """Write the volume `stack` to the new directory `path` in one pass, buffering `chunk_depth` slices per level."""
    import zarr

    shapes, factors = [np.array(stack.shape)], [np.ones(3, int)]
    while shapes[-1].max() > _MAX_COARSEST_SIZE:
        factors.append(factors[-1] * np.minimum(shapes[-1], 2))
        shapes.append(-(-shapes[-1] // 2))
    quantisation = stack.quantisation
    # These are the names of the CF conventions, which xarray applies on reading.
    scaling = {"scale_factor": quantisation.scale, "add_offset": quantisation.offset} if quantisation.is_scaled else {}
    group = zarr.create_group(path, zarr_format=3, attributes={"ome": _build_metadata(stack, factors), **scaling})
    frames: Iterable[FloatArray] = (frame for slab in stack.slabs for frame in slab)
    for level, shape in enumerate(shapes):
        array = group.create_array(
            str(level),
            shape=shape.tolist(),
            dtype=quantisation.dtype,
            chunks=np.minimum(shape, [chunk_depth, _CHUNK_WIDTH, _CHUNK_WIDTH]).tolist(),
            dimension_names=list("zyx"),
            attributes={**scaling},
            config={"write_empty_chunks": True},  # a missing chunk could also be a lost one
        )
        frames = _store_frames(_halve_frames(frames) if level else frames, array, quantisation)
    deque(frames, maxlen=0)


def _store_frames(frames: Iterable[FloatArray], array: Any, quantisation: Quantisation) -> Iterator[FloatArray]:
    """Yield `frames` while writing them to the Zarr `array`, in whole chunks."""
    depth = array.chunks[0]
    buffer = np.empty((depth, *array.shape[1:]), array.dtype)
    for index, frame in enumerate(frames):
        buffer[(position := index % depth)] = quantisation.encode(frame)
        if position == depth - 1 or index == array.shape[0] - 1:
            array[index - position : index + 1] = buffer[: position + 1]
        yield frame


def _halve_frames(frames: Iterable[FloatArray]) -> Iterator[FloatArray]:
    """Yield the means of 2 x 2 x 2 voxels. The last voxel of an odd axis is repeated."""

    def bin_frame(frame: FloatArray) -> FloatArray:
        frame = np.pad(frame, [(0, size % 2) for size in frame.shape], mode="edge")
        return (frame[::2, ::2] + frame[::2, 1::2] + frame[1::2, ::2] + frame[1::2, 1::2]) / 4

    return ((pair[0] + pair[-1]) / 2 for pair in batched(map(bin_frame, frames), 2))


def _build_metadata(stack: Stack, factors: list[Any]) -> dict[str, Any]:
    """Return the attribute "ome" for levels whose voxels measure `factors` (z, y, x) voxels of the `stack`."""
    spacing, unit = (stack.spacing * 1e6, {"unit": "micrometer"}) if stack.spacing else (1.0, {})
    datasets = [
        {
            "path": str(level),
            "coordinateTransformations": [
                {"type": "scale", "scale": (spacing * factor).tolist()},
                {"type": "translation", "translation": (spacing * (factor - 1) / 2).tolist()},
            ],
        }
        for level, factor in enumerate(factors)
    ]
    axes = [{"name": name, "type": "space", **unit} for name in "zyx"]
    multiscale = {"name": "volume", "axes": axes, "datasets": datasets, "type": "mean"}
    metadata: dict[str, Any] = {"version": "0.5", "multiscales": [multiscale]}
    if stack.value_range[0] < stack.value_range[1]:  # viewers would otherwise display 0 to 1, which is all black
        low, high = stack.quantisation.encode(np.array(stack.value_range)).tolist()
        window = {"min": low, "max": high, "start": low, "end": high}
        channel = {"color": "FFFFFF", "label": "volume", "active": True, "window": window}
        metadata["omero"] = {"channels": [channel], "rdefs": {"model": "greyscale"}}
    return metadata
