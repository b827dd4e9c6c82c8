"""The projector as a PyLops operator."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import cast

import numpy as np
from numpy.typing import ArrayLike, DTypeLike, NDArray
from pylops import LinearOperator
from scipy.sparse import csr_array

from ctvp.array_types import FloatArray
from ctvp.devices import to_host
from ctvp.errors import InputError
from ctvp.geometry.parameters import PARAMETERS, SOURCE
from ctvp.geometry.pose import Geometry, validate_shape
from ctvp.kernels.arrays import require_contiguous
from ctvp.kernels.cone_taps import MIN_DEPTH
from ctvp.operators.backend import create_backend
from ctvp.operators.sparse import SparseBackend

_NAMES = (*PARAMETERS, *(block.name for block in SOURCE))


class Projector(LinearOperator):
    """Line integrals of a volume along each view's beam.

    ``A @ volume`` has shape (views, rows, columns), and ``A.H @ projections`` has shape ``A.dims``.
    A flattened input gives a flattened output. Lengths are in detector pixels. A CuPy array is projected on its
    GPU, and gives a CuPy array.

    Parameters
    ----------
    geometry : Geometry
        The pose of each view, and the shape of the detector.
    backend : {"fourier", "cone", "sparse"}
        "fourier" samples planes of the volume's Fourier transform. "cone" resamples slices, and replaces it
        for a finite source distance. "sparse" builds a matrix, for small problems.
    dtype : {"float32", "float64"}
        The precision of the arithmetic and of the results.
    volume_shape : (int, int, int), optional
        The number of voxels along z, y and x. The default is (rows, columns, columns).
    """

    def __init__(
        self,
        geometry: Geometry,
        backend: str = "fourier",
        dtype: DTypeLike = "float32",
        *,
        volume_shape: tuple[int, int, int] | None = None,
    ) -> None:
        if not isinstance(geometry, Geometry):
            raise InputError(f"geometry must be a ctvp.Geometry, but its type is {type(geometry).__name__}.")
        if not any(np.dtype(supported) == dtype for supported in (np.float32, np.float64)):
            raise InputError(f"dtype is {dtype!r}, but it must be 'float32' or 'float64'.")
        row_count, column_count = geometry.detector_shape
        shape = (row_count, column_count, column_count) if volume_shape is None else volume_shape
        shape = validate_shape(shape, "volume_shape", "z, y, x")
        if (np.abs(geometry.perspective) * geometry.scale).max() * min(shape[1:]) / 2 > 1 - MIN_DEPTH:
            raise InputError(
                f"A source_distance of {np.abs(geometry.source_distance).min():g} is too near a volume of shape "
                f"{shape}. Give it in detector pixels scaled to the axis, or give a smaller volume_shape."
            )
        super().__init__(dtype=np.dtype(dtype), dims=shape, dimsd=(len(geometry), row_count, column_count), name="A")
        self.geometry = geometry
        self._backend = create_backend(geometry, shape, np.dtype(dtype), name=backend)

    def _matvec(self, x: NDArray[np.number]) -> NDArray[np.inexact]:
        if np.iscomplexobj(x):
            return self._matvec(x.real) + 1j * self._matvec(x.imag)
        return self._backend.forward(require_contiguous(cast(FloatArray, x), self.dtype).reshape(self.dims)).ravel()

    def _rmatvec(self, x: NDArray[np.number]) -> NDArray[np.inexact]:
        if np.iscomplexobj(x):
            return self._rmatvec(x.real) + 1j * self._rmatvec(x.imag)
        return self._backend.adjoint(require_contiguous(cast(FloatArray, x), self.dtype).reshape(self.dimsd)).ravel()

    def derivative(self, volume: ArrayLike, parameter: str) -> FloatArray:
        """Return the derivative of each view of `volume` with respect to that view's value of a pose parameter.

        Parameters
        ----------
        volume : array_like, shape ``A.dims``
        parameter : {"angle", "shift_u", "shift_v", "roll", "pitch", "scale", "perspective", "source_u", "source_v"}
            The perspective is the reciprocal of the source distance.

        Returns
        -------
        ndarray, shape (views, rows, columns)
            Per radian, per pixel, or per unit of scale or perspective.
        """
        return self._compute_derivatives(volume, [parameter])[0]

    def jvp(self, volume: ArrayLike, directions: Mapping[str, ArrayLike]) -> FloatArray:
        """Return the Jacobian-vector product: the change of ``A @ volume`` along a change of the poses.

        Parameters
        ----------
        volume : array_like, shape ``A.dims``
        directions : mapping
            For each parameter of `derivative` that changes, its change: a number, or an array of shape (views,).

        Returns
        -------
        ndarray, shape (views, rows, columns)
        """
        if not isinstance(directions, Mapping):
            raise InputError("directions must map parameter names to their changes, as in {'shift_u': change}.")
        changes = np.empty((len(directions), self.dimsd[0]), self.dtype)
        for change, (name, direction) in zip(changes, directions.items(), strict=True):
            change[:] = to_host(self._to_real_array(direction, f"The direction of {name}", change.shape, ()))
        derivatives = self._compute_derivatives(volume, list(directions))
        return np.einsum("pvrc,pv->vrc", derivatives, np.asarray(changes, like=derivatives))

    def vjp(self, volume: ArrayLike, weights: ArrayLike, parameters: Iterable[str]) -> dict[str, FloatArray]:
        """Return the vector-Jacobian product: the gradient of ``vdot(weights, A @ volume)`` in the poses.

        With the residual ``A @ volume - data`` as `weights`, this is the gradient of half its squared norm.

        Parameters
        ----------
        volume : array_like, shape ``A.dims``
        weights : array_like, shape (views, rows, columns)
        parameters : iterable of str
            Names of parameters, as for `derivative`.

        Returns
        -------
        dict
            For each name, an array of shape (views,). Its sum is the gradient in a value that all views share.
        """
        names = [parameters] if isinstance(parameters, str) else list(parameters)
        views = self._to_real_array(weights, "weights", self.dimsd, (self.shape[0],)).reshape(self.dimsd)
        gradients = np.einsum("pvrc,vrc->pvr", self._compute_derivatives(volume, names), views).sum(axis=2)
        return dict(zip(names, gradients, strict=True))

    def _compute_derivatives(self, volume: ArrayLike, names: Sequence[str]) -> FloatArray:
        for name in names:
            if name not in _NAMES:
                raise InputError(f"parameter is {name!r}, but it must be one of {', '.join(_NAMES)}.")
        voxels = self._to_real_array(volume, "volume", self.dims, (self.shape[1],)).reshape(self.dims)
        return self._backend.compute_derivatives(voxels, names) if names else np.empty((0, *self.dimsd), self.dtype)

    def _to_real_array(self, values: ArrayLike, label: str, *shapes: tuple[int, ...]) -> FloatArray:
        """Return `values` as a contiguous array of this projector's dtype. Its shape must be one of `shapes`."""
        if np.shape(values) not in shapes:
            raise InputError(f"{label} has shape {np.shape(values)}, but this projector requires shape {shapes[0]}.")
        if np.iscomplexobj(values):
            raise InputError(f"{label} is complex. Pass its real and imaginary parts in separate calls.")
        return require_contiguous(cast(FloatArray, values), self.dtype)

    def tosparse(self) -> csr_array:
        """Return the sparse backend's matrix for this geometry. The Fourier backend matches it on smooth volumes."""
        if isinstance(self._backend, SparseBackend):
            return self._backend.get_matrix().copy()
        return SparseBackend(self.geometry, self.dims, self.dtype).get_matrix()
