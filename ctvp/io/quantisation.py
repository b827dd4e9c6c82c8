"""The linear scaling with which a volume is stored as integers."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctvp.array_types import FloatArray
from ctvp.io.hdf5_layout import Slabs


@dataclass(frozen=True)
class Quantisation:
    """Values are ``offset + scale * stored``, where `stored` has this `dtype`. Floats are stored unchanged."""

    dtype: np.dtype[Any] = np.dtype("<f4")  # noqa: RUF009
    offset: float = 0.0
    scale: float = 1.0

    @classmethod
    def from_range(cls, dtype: str, value_range: tuple[float, float]) -> Quantisation:
        """Map `value_range` onto the whole range of an integer `dtype`, so that no value is clipped."""
        stored_dtype, (low, high) = np.dtype(dtype).newbyteorder("<"), value_range
        if stored_dtype.kind == "f":
            return cls()
        limits = np.iinfo(stored_dtype)
        scale = (high - low) / (limits.max - limits.min) or 1.0
        return cls(stored_dtype, low - scale * limits.min, scale)

    @property
    def is_scaled(self) -> bool:
        return self.dtype.kind != "f"

    @property
    def formula(self) -> str:
        """The conversion as text that fits a label of an MRC file."""
        return f"value = {self.offset:.9g} + {self.scale:.9g} * stored"

    def encode(self, values: FloatArray) -> NDArray[Any]:
        """Return `values` as a contiguous array of the stored type. NaN becomes the lowest integer."""
        if self.is_scaled:
            values, limits = values - self.offset, np.iinfo(self.dtype)
            values /= self.scale
            np.fmin(np.fmax(np.rint(values, out=values), limits.min, out=values), limits.max, out=values)
        return np.ascontiguousarray(values, self.dtype)


def find_value_range(slabs: Slabs) -> tuple[float, float]:
    """Return the least and the greatest finite value in `slabs`, or zeros if there is none."""
    low, high = np.inf, -np.inf
    for frame in (frame for slab in slabs for frame in slab):
        is_finite = np.isfinite(frame)
        low, high = frame.min(initial=low, where=is_finite), frame.max(initial=high, where=is_finite)
    return (float(low), float(high)) if low <= high else (0.0, 0.0)
