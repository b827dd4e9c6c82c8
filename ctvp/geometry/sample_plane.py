"""The position of a flat sample, such as a lamella, a section or a film."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ctvp.array_types import Float32Array, Float64Array

MAX_TILT_RANGE = np.deg2rad(170)  # over a wider range, a tilt series would include the edge-on view


@dataclass(frozen=True)
class SamplePlane:
    """A sample between two parallel planes, and wider than any view. Lengths are unbinned pixels.

    Attributes
    ----------
    normal : (float, float, float)
        The unit normal (x, y, z): near y in a tilt series, and near z in laminography.
    thickness : float
        Measured along the `normal_axis`.
    height : float
        The coordinate at which the mid-plane crosses that axis.
    """

    normal: tuple[float, float, float]
    thickness: float
    height: float = 0.0

    @property
    def normal_axis(self) -> int:
        """The coordinate axis nearest to the normal, as an index into (x, y, z)."""
        return 2 if abs(self.normal[2]) > np.hypot(*self.normal[:2]) else 1

    @property
    def is_tilt_series(self) -> bool:
        """Whether the rotation axis lies in the plane, so that each detector row depends on its own slices."""
        return self.normal_axis == 1

    @property
    def slopes(self) -> Float64Array:
        """The gradient of the mid-plane's height with respect to (x, y, z)."""
        slopes = -np.array(self.normal) / self.normal[self.normal_axis]
        slopes[self.normal_axis] = 0
        return slopes

    def with_slopes(self, slopes: Float64Array, thickness: float, height: float) -> SamplePlane:
        """Return a plane with these values and the same `normal_axis`."""
        normal = np.eye(3)[self.normal_axis] - slopes
        x, y, z = (normal / np.linalg.norm(normal)).tolist()
        return SamplePlane((x, y, z), float(thickness), float(height))

    def extract_mid_plane(self, volume: Float32Array, binning: int, stride: int = 1) -> Float32Array:
        """Return every `stride`-th voxel along the mid-plane of a `volume` whose voxels measure `binning` pixels."""
        normal_axis = 2 - self.normal_axis  # as an index into (z, y, x)
        layers = np.moveaxis(volume[:, ::-1], normal_axis, 0)[:, ::stride, ::stride]  # y now increases with its index
        sizes, slopes = np.delete(volume.shape, normal_axis), np.delete(self.slopes[::-1], normal_axis)
        row_offsets, column_offsets = (
            slope * (np.arange(0, size, stride) - (size - 1) / 2) for size, slope in zip(sizes, slopes, strict=True)
        )
        depths = row_offsets[:, None] + column_offsets + self.height / binning + (len(layers) - 1) / 2
        layer_indices = np.rint(depths).clip(0, len(layers) - 1).astype(int)
        section = np.take_along_axis(layers, layer_indices[None], axis=0)[0]
        return section if self.is_tilt_series else section[::-1]
