"""The transform between stored frames and model frames, which have a near-vertical axis and are in time order."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from ctvp.array_types import Float64Array, IndexArray
from ctvp.geometry.frames import rotate_frames
from ctvp.geometry.parameters import ROLL
from ctvp.geometry.pose import Geometry
from ctvp.scan.scan import Scan

# Radians. At this roll, a slab needs extra rows equal to a quarter of the width; more costs as much as interpolation.
_MAX_RESIDUAL_ROLL = 0.25


def choose_frame_rotation(roll: float) -> int:
    """Return the rotation in whole degrees for an axis at `roll`, preferring multiples of 90, which are lossless."""
    quarters = round(roll / (math.pi / 2))
    return 90 * quarters if abs(roll - quarters * math.pi / 2) <= _MAX_RESIDUAL_ROLL else round(math.degrees(roll))


@dataclass(frozen=True, eq=False)
class FrameTransform:
    """An in-plane rotation and a permutation of the views, from the stored frames to the model frames."""

    stored_shape: tuple[int, int, int]  # views, rows, columns
    rotation_degrees: int = 0  # the roll that is removed by rotating each frame about its centre
    acquisition_order: IndexArray | None = None  # the stored index of each model view; None keeps the stored order

    @classmethod
    def from_scan(cls, scan: Scan, roll: float, rotation_degrees: int | None = None) -> FrameTransform:
        """Return the transform for an axis at `roll` radians. `rotation_degrees` overrides the choice of rotation."""
        if rotation_degrees is None:
            can_interpolate = min(scan.shape[1:]) >= ROLL.min_row_count
            rotation_degrees = choose_frame_rotation(roll) if can_interpolate else 90 * round(2 * roll / math.pi)
        order = scan.acquisition_order
        return cls(scan.shape, rotation_degrees, order if order is not None and (np.diff(order) < 0).any() else None)

    @property
    def is_oblique(self) -> bool:
        """Whether the rotation needs interpolation."""
        return self.rotation_degrees % 90 != 0

    @property
    def quarter_rotations(self) -> int:
        """The rotation as the `k` of `numpy.rot90`, or zero if it is oblique."""
        return 0 if self.is_oblique else self.rotation_degrees // 90 % 4

    @property
    def rotation_matrix(self) -> Float64Array:
        """The 2 x 2 matrix from (column, row) on a model frame to those on a stored frame, both about the centre."""
        cos, sin = math.cos(math.radians(self.rotation_degrees)), math.sin(math.radians(self.rotation_degrees))
        matrix = np.array([[cos, -sin], [sin, cos]])
        return matrix if self.is_oblique else matrix.round()

    @property
    def shape(self) -> tuple[int, int, int]:
        """The shape of the model's stack, whose frames are the bounding box of a rotated stored frame."""
        view_count, row_count, column_count = self.stored_shape
        width, height = (np.abs(self.rotation_matrix.T) @ [column_count - 1, row_count - 1]).astype(int).tolist()
        return view_count, height + 1, width + 1

    def compute_model_columns(self) -> Float64Array:
        """Return the model column of each stored pixel, as (rows, columns), or as (1, columns) if all rows agree."""
        _, row_count, column_count = self.stored_shape
        (per_column, per_row), centre = self.rotation_matrix[:, 0], (self.shape[2] - 1) / 2
        v = np.arange(row_count if per_row else 1)[:, None] - (row_count - 1) / 2
        return per_column * (np.arange(column_count) - (column_count - 1) / 2) + per_row * v + centre

    def to_acquisition_order[T: np.generic](self, values: NDArray[T]) -> NDArray[T]:
        """Permute per-view `values` from the stored order to the model's."""
        return values if self.acquisition_order is None else values[self.acquisition_order]

    def to_file_order[T: np.generic](self, values: NDArray[T]) -> NDArray[T]:
        """Permute per-view `values` from the model's order to the stored one."""
        return values if self.acquisition_order is None else values[np.argsort(self.acquisition_order)]

    def to_model_frame(self, geometry: Geometry) -> Geometry:
        """Convert a `geometry` of the stored frames to one of the model frames."""
        indices = self.to_acquisition_order(np.arange(len(geometry)))
        return rotate_frames(geometry[indices], -math.radians(self.rotation_degrees), self.shape[1:])

    def to_stored_frame(self, geometry: Geometry) -> Geometry:
        """Convert a `geometry` of the model frames to one of the stored frames."""
        indices = self.to_file_order(np.arange(len(geometry)))
        return rotate_frames(geometry[indices], math.radians(self.rotation_degrees), self.stored_shape[1:])
