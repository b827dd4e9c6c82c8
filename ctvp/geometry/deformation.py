"""A smooth displacement of the sample in each view, as one immutable value."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ctvp.array_types import Float64Array, IndexArray
from ctvp.errors import InputError

_REACH_VIEW_COUNT = 7  # evenly spaced in time


@dataclass(frozen=True, eq=False, repr=False)
class Deformation:
    """A sum of a few smooth displacement fields, each multiplied by its own time course.

    In view ``v``, the point ``p`` of the volume is at::

        p + sum over m of courses[v, m] * field_m(p)

    Each field is a cubic B-spline. Its knot ``(i, j, k)`` is at ``origin + (i, j, k) @ steps``, and the outermost
    coefficients repeat beyond the lattice. Points and displacements are (x, y, z) in pixels.

    Parameters
    ----------
    coefficients : array_like, shape (fields, 3, i, j, k)
        The spline coefficients of each component of each field.
    courses : array_like, shape (views, fields)
        The amplitude of each field in each view.
    times : array_like, shape (views,)
        When each view was acquired, from 0 for the first to 1 for the last.
    origin : array_like, shape (3,)
    steps : array_like, shape (3, 3)
        One row for each axis of the lattice.
    weights : array_like, shape (i, j, k), optional
        The fraction of the sample's detail near each knot, by default equal. Without detail, a field is extrapolated.
    """

    coefficients: Float64Array
    courses: Float64Array
    times: Float64Array
    origin: Float64Array
    steps: Float64Array
    weights: Float64Array = field(default_factory=lambda: np.ones(1))

    def __post_init__(self) -> None:
        knot_shape = np.shape(self.coefficients)[-3:]
        for name, value in vars(self).items():
            array = np.array(value, np.float64)
            if name == "weights" and array.size == 1:
                array = np.full(knot_shape, 1 / max(math.prod(knot_shape), 1))
            array.flags.writeable = False
            object.__setattr__(self, name, array)
        field_shape = self.coefficients.shape[:1]
        shapes = (*field_shape, 3, *knot_shape), (self.times.size, *field_shape), (self.times.size,)
        for (name, array), shape in zip(vars(self).items(), (*shapes, (3,), (3, 3), knot_shape), strict=True):
            if array.shape != shape or not (array.size and np.isfinite(array).all()):
                raise InputError(f"A deformation's {name} must be finite with shape {shape}, but has {array.shape}.")
        if not np.linalg.det(self.steps):
            raise InputError("A deformation's steps must be three independent vectors.")

    def evaluate_fields(self, points: ArrayLike) -> Float64Array:
        """Return each field at the (x, y, z) `points`, shape (fields, points, 3)."""
        from scipy.ndimage import map_coordinates

        indices = np.linalg.solve(self.steps.T, np.transpose(np.asarray(points, float) - self.origin))
        values = [
            [map_coordinates(component, indices, order=3, mode="nearest", prefilter=False) for component in components]
            for components in self.coefficients
        ]
        return np.swapaxes(values, 1, 2)

    def compute_displacements(self, points: ArrayLike) -> Float64Array:
        """Return the displacement of the (x, y, z) `points` in every view, shape (views, points, 3)."""
        return np.tensordot(self.courses, self.evaluate_fields(points), 1)

    @property
    def knots(self) -> Float64Array:
        """The position (x, y, z) of each knot, shape (knots, 3), in the order of `weights`."""
        return self.origin + np.indices(self.weights.shape).reshape(3, -1).T @ self.steps

    def compute_relative_fields(self) -> Float64Array:
        """Return each field at the `knots` without the translation of the whole sample, shape (fields, knots, 3)."""
        fields = self.evaluate_fields(self.knots)
        return fields - np.average(fields, 1, self.weights.ravel(), keepdims=True)

    def compute_amplitudes(self) -> Float64Array:
        """Return the rms displacement of the sample's detail in each view, apart from a translation, shape (views,)."""
        fields = self.compute_relative_fields()
        gram = np.einsum("mkc,k,nkc->mn", fields, self.weights.ravel() / self.weights.sum(), fields)
        return np.sqrt(np.abs(np.sum(self.courses @ gram * self.courses, axis=1)))

    def compress(self, tolerance: float) -> Deformation:
        """Return the principal components that displace the sample's detail by over `tolerance` rms, or the first."""
        weighted = self.evaluate_fields(self.knots) * np.sqrt(self.weights / self.weights.sum()).reshape(-1, 1)
        factor = np.linalg.qr(weighted.reshape(len(weighted), -1).T, mode="r")
        courses, amplitudes, _ = np.linalg.svd(self.courses @ factor.T / math.sqrt(len(self)), full_matrices=False)
        courses = math.sqrt(len(self)) * courses[:, : max(np.count_nonzero(amplitudes > tolerance), 1)]
        coefficients = np.tensordot(courses.T @ self.courses / len(self), self.coefficients, 1)
        return replace(self, coefficients=coefficients, courses=courses)

    def compute_reach(self) -> Float64Array:
        """Return about the largest displacement along x, y and z in any view."""
        views = np.argsort(self.times)[np.linspace(0, len(self) - 1, _REACH_VIEW_COUNT).astype(int)]
        return np.abs(np.tensordot(self.courses[views], self.coefficients, 1)).max(axis=(0, 2, 3, 4))

    def transform(self, matrix: ArrayLike | None = None, offset: ArrayLike = 0.0) -> Deformation:
        """Return the same deformation in the coordinates ``matrix @ point + offset``."""
        matrix = np.eye(3) if matrix is None else np.asarray(matrix, float)
        coefficients = np.einsum("cd,mdijk->mcijk", matrix, self.coefficients)
        return replace(
            self,
            coefficients=coefficients,
            origin=matrix @ self.origin + np.asarray(offset, float),
            steps=self.steps @ matrix.T,
        )

    def __len__(self) -> int:
        return len(self.times)

    def __getitem__(self, views: Any) -> Deformation:
        return replace(self, courses=np.atleast_2d(self.courses[views]), times=np.atleast_1d(self.times[views]))

    def __setstate__(self, arguments: dict[str, Any]) -> None:
        Deformation.__init__(self, **arguments)  # pickling does not keep arrays read-only

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Deformation):
            return NotImplemented
        return all(np.array_equal(value, getattr(other, name)) for name, value in vars(self).items())

    def __hash__(self) -> int:
        return hash(self.coefficients.shape)

    def __repr__(self) -> str:
        return f"<Deformation: {len(self)} views, {len(self.coefficients)} fields, knots {self.coefficients.shape[2:]}>"


def compute_spline_taps(positions: Float64Array, knot_count: int) -> tuple[IndexArray, Float64Array]:
    """Return the four knots of a cubic B-spline at `positions`, in knot indices, and their weights: both (4, ...)."""
    whole = np.floor(positions)
    before, after = whole + 1 - positions, positions - whole
    first, last = before * before * before / 6, after * after * after / 6
    weights = [first, 3 * last - after * after + 2 / 3, 3 * first - before * before + 2 / 3, last]
    return np.add.outer(np.arange(-1, 3), whole.astype(np.int64)).clip(0, knot_count - 1), np.array(weights)


def build_spline_matrix(positions: Float64Array, knot_count: int) -> Float64Array:
    """Return the weights (positions, knots) of a cubic B-spline's coefficients, for `positions` in knot indices."""
    (knots, weights), matrix = compute_spline_taps(positions, knot_count), np.zeros((len(positions), knot_count))
    np.add.at(matrix, (np.arange(len(positions)), knots), weights)
    return matrix


def multiply_axes(values: Any, matrices: list[Any]) -> Any:
    """Return `values` with each of its last three axes multiplied by one of the `matrices` (outputs, inputs)."""
    first, second, third = matrices
    values = second @ (values @ third.T)
    return (first @ values.reshape(*values.shape[:-2], -1)).reshape(*values.shape[:-3], -1, *values.shape[-2:])
