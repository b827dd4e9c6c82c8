"""The primitives that warp a volume."""

from __future__ import annotations

import math

import cupy
from cupyx.scipy import ndimage

from ctvp.array_types import FloatArray
from ctvp.kernels.cuda.launch import DeviceArray, launch
from ctvp.kernels.warp import SHARPENING_TAPS


def apply_warp(
    volume: DeviceArray, warped: DeviceArray, lines: FloatArray, weights: FloatArray, axis: int, is_adjoint: bool
) -> None:
    stride, padding = math.prod(warped.shape[axis + 1 :]), (warped.shape[axis] - volume.shape[axis]) // 2
    sizes = len(weights), *volume.shape[1:], *warped.shape[1:], stride, padding
    launch("warp.apply_warp", volume.size, volume, warped, lines, weights, *sizes, is_adjoint)


def sharpen_volume(volume: DeviceArray, filters_z: bool) -> DeviceArray:
    for axis in range(not filters_z, 3):
        volume = ndimage.correlate1d(volume, cupy.asarray(SHARPENING_TAPS, volume.dtype), axis, mode="reflect")
    return volume
