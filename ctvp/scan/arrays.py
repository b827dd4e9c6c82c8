"""Adapters for the array types of other libraries, which are detected by their attributes and never imported."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from ctvp.errors import InputError

# Called in this order where they exist: Dask and xarray, then tensors, then sparse arrays.
_CONVERSION_METHODS = ("compute", "detach", "cpu", "todense")
_VIEW_LABELS = ("theta", "angle", "angles", "rotation", "rotation_angle", "tilt", "view", "views", "projection")
_ROW_LABELS = ("y", "row", "rows", "v", "z", "slice", "vertical")
_COLUMN_LABELS = ("x", "column", "columns", "u", "horizontal")
_AXIS_BY_LABEL = {
    label: axis for axis, labels in enumerate((_VIEW_LABELS, _ROW_LABELS, _COLUMN_LABELS)) for label in labels
}
_RADIANS_PER_UNIT = {"rad": 1.0, "radian": 1.0, "deg": np.pi / 180, "degree": np.pi / 180, "°": np.pi / 180}


def to_numpy(array: Any) -> NDArray[Any]:
    """Convert `array` to a NumPy array, with NaN for masked elements."""
    if isinstance(array, list | tuple) and array and not np.isscalar(array[0]):
        return np.array([to_numpy(item) for item in array])
    if hasattr(array, "magnitude"):  # a quantity with a unit
        return to_numpy(array.magnitude)
    for method in _CONVERSION_METHODS:
        if hasattr(array, method):
            array = getattr(array, method)()
    if hasattr(array, "dims") and hasattr(array, "data"):  # a labelled array
        return to_numpy(array.data)
    if hasattr(array, "__cuda_array_interface__"):
        array = array.get()
    if hasattr(array, "numpy"):
        array = (array.float() if "bfloat" in str(array.dtype) else array).numpy()
    values = np.asanyarray(array)
    if isinstance(values, np.ma.MaskedArray) and values.dtype.kind in "biuf":
        return np.ma.filled(values.astype(np.result_type(values.dtype, np.float32), copy=False), np.nan)
    return np.asarray(values)


@dataclass(frozen=True, eq=False)
class ArrayFrames:
    """Wraps another library's 3-D array, or a list of its 2-D arrays, so that indexing returns NumPy arrays."""

    array: Any
    shape: tuple[int, ...]
    dtype: np.dtype[Any]

    def __getitem__(self, index: Any) -> NDArray[Any]:
        if not isinstance(self.array, list | tuple):
            return to_numpy(self.array[index])
        frame_index, *pixel_index = index if isinstance(index, tuple) else (index,)
        if not isinstance(frame_index, slice):
            return to_numpy(self.array[frame_index][tuple(pixel_index)])
        return np.array([to_numpy(frame[tuple(pixel_index)]) for frame in self.array[frame_index]])

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> NDArray[Any]:
        return np.asarray(to_numpy(self.array), dtype)


def as_frames(array: Any) -> Any:
    """Return an object whose slices are NumPy arrays. A 3-D `array` stays lazy; one with fewer axes is loaded."""
    if isinstance(array, list | tuple):
        shapes = {tuple(getattr(frame, "shape", ())) for frame in array}
        if len(shapes) == 1 and len(shape := shapes.pop()) == 2 and type(array[0]) is not np.ndarray:
            return ArrayFrames(array, (len(array), *shape), to_numpy(array[0][0:1]).dtype)
    shape = tuple(getattr(array, "shape", ()))
    if len(shape) != 3:
        return to_numpy(array) if len(shape) < 3 else array  # `Scan` rejects more than 3 axes without loading them
    if any(size is None or np.isnan(size) for size in shape):
        raise ValueError("their shape is not known yet; for a Dask array, call compute_chunk_sizes()")
    if isinstance(getattr(array, "dtype", None), np.dtype) and type(array[0:0, 0:0]) in (np.ndarray, np.memmap):
        return array
    return ArrayFrames(array, tuple(map(int, shape)), to_numpy(array[0:1, 0:1]).dtype)


def reorder_labelled_axes(array: Any) -> Any:
    """Transpose a labelled array to (view, row, column). Axes with unknown labels keep their relative order."""
    labels = getattr(array, "dims", None)
    if not isinstance(labels, tuple) or not all(isinstance(label, str) for label in labels):
        return array
    axes = {label: _AXIS_BY_LABEL[label.lower()] for label in labels if label.lower() in _AXIS_BY_LABEL}
    unassigned_axes = [axis for axis in range(3) if axis not in axes.values()]
    if len(labels) > 3 or len(axes) + len(unassigned_axes) != 3:  # two labels for one axis are ambiguous
        return array
    axes.update(zip([label for label in labels if label not in axes], unassigned_axes, strict=False))
    order = sorted(labels, key=axes.__getitem__)
    return array if tuple(order) == labels else array.transpose(*order)


def get_labelled_angles(array: Any) -> Any:
    """Return the angle coordinate of a labelled array, or None if it has no such coordinate with a unit."""
    for name, values in getattr(array, "coords", {}).items() if hasattr(array, "dims") else ():
        if str(name).lower() in _VIEW_LABELS and _get_unit(values):
            return values
    return None


def to_radians(angles: Any) -> ArrayLike:
    """Convert `angles` from the unit that they carry to radians. Angles without a unit are taken as radians."""
    try:
        unit, values = _get_unit(angles), to_numpy(angles)
    except ValueError:
        return angles  # `validate_angles` reports the error
    if not unit:
        return values
    if (name := unit.lower().removesuffix("s")) not in _RADIANS_PER_UNIT:
        raise InputError(f"The angles are in {unit!r}. Give them in radians or degrees.")
    return values * _RADIANS_PER_UNIT[name]


def _get_unit(array: Any) -> str:
    unit = getattr(array, "units", None) or getattr(array, "unit", None) or getattr(array, "attrs", {}).get("units", "")
    text = unit.decode(errors="replace") if isinstance(unit, bytes) else str(unit)
    return "" if text == "dimensionless" else text.strip()
