"""The interface that every projector implements, and the registry of implementations."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from pkgutil import resolve_name
from typing import Protocol

from numpy.typing import DTypeLike

from ctvp.array_types import Float64Array, FloatArray
from ctvp.errors import InputError
from ctvp.geometry.pose import Geometry

# To add a projector, list its class here. It is imported on first use, and called as
# `cls(geometry, volume_shape, dtype, basis)` with the arguments of `create_backend`.
BACKENDS = {
    "fourier": "ctvp.operators.fourier:FourierBackend",
    "cone": "ctvp.operators.cone:ConeBackend",
    "sparse": "ctvp.operators.sparse:SparseBackend",
}


class ProjectorBackend(Protocol):
    """The projection operator A(x) for one geometry x, one volume shape and one precision."""

    def forward(self, volume: FloatArray) -> FloatArray:
        """Return the line integrals (views, rows, columns) of `volume` (z, y, x), as a new array."""

    def adjoint(self, views: FloatArray) -> FloatArray:
        """Return the back-projection (z, y, x) of `views` (views, rows, columns), as a new array."""

    def compute_derivatives(self, volume: FloatArray, names: Sequence[str]) -> FloatArray:
        """Return the derivative of each view of `volume` with respect to that view's pose parameters `names`.

        The shape is (names, views, rows, columns). The units are per pixel, per radian, or per unit of scale.
        """


def create_backend(
    geometry: Geometry,
    volume_shape: tuple[int, int, int],
    dtype: DTypeLike,
    basis: Float64Array | None = None,
    name: str = "fourier",
    for_fdk: bool = False,
) -> ProjectorBackend:
    """Create the projector that `BACKENDS` lists under `name`, for a (z, y, x) `volume_shape` and a float `dtype`.

    `basis` (3, 3) maps the voxel grid's (x, y, z) to the sample's, and has determinant 1. A sheared grid can enclose an
    inclined flat sample tightly. A divergent beam has no Fourier slices, so "fourier" then stands for "cone". For
    `for_fdk`, see `ConeBackend`.
    """
    if name not in BACKENDS:
        raise InputError(f"backend is {name!r}, but it must be {' or '.join(map(repr, BACKENDS))}.")
    if geometry.deformation:
        from ctvp.operators.deformed import DeformedBackend

        create_rigid = partial(create_backend, dtype=dtype, basis=basis, name=name, for_fdk=for_fdk)
        return DeformedBackend(geometry, volume_shape, dtype, basis, create_rigid)
    if name == "fourier" and geometry.is_divergent:
        from ctvp.operators.cone import ConeBackend

        return ConeBackend(geometry, volume_shape, dtype, basis, for_fdk=for_fdk)
    backend: ProjectorBackend = resolve_name(BACKENDS[name])(geometry, volume_shape, dtype, basis)
    return backend
