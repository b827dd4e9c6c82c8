"""Phase residues (vortices): points around which the phase winds by 2 pi, left behind by phase retrieval.

A dipole, which is two residues of opposite sign, changes the phase of the whole view by about its length over the
distance from it. It is subtracted if the phase is smooth without it. Every other residue is masked, with a radius that
includes its partner. Points are complex numbers, column + i row.
"""

from __future__ import annotations

import numpy as np
import scipy  # imports `spatial`, which is slow, only on use
from numpy.typing import NDArray
from scipy import ndimage

from ctvp.array_types import BoolArray, Float64Array
from ctvp.tomography.preprocessing.phase.unwrapping import TWO_PI, wrap_phase

Points = NDArray[np.complex128]

_MASK_RADIUS_FACTOR = 2  # times the length of a dipole; outside that, its phase is below half a radian
_CORE_RADIUS = 3  # pixels masked around a subtracted residue, whose position is known only to a fraction of a pixel
_MIN_DIPOLE_LENGTH = 1.9  # pixels. A single bad pixel makes a shorter dipole, which affects no other pixel.
_MAX_SMOOTH_GRADIENT = np.pi / 2  # per pixel, around a true dipole. An undersampled edge produces residues too.
_MAX_DIPOLE_COUNT = 32  # per view; more are probably noise


def find_residues(phase: Float64Array) -> tuple[Points, BoolArray]:
    """Return the dipoles (dipoles, 2) to subtract from `phase` (rows, columns), and the mask of pixels to exclude."""
    valid, mask, dipoles = np.isfinite(phase), np.zeros(phase.shape, bool), []
    if not valid.all():  # a masked hole may enclose a residue
        phase = phase[tuple(ndimage.distance_transform_edt(~valid, return_distances=False, return_indices=True))]
        valid = ndimage.binary_fill_holes(valid)
    gradient_v, gradient_u = (wrap_phase(np.diff(phase, axis=axis)) for axis in (0, 1))
    charges = np.rint((np.diff(gradient_v, axis=1) - np.diff(gradient_u, axis=0)) / TWO_PI)
    charges *= valid[1:, 1:] & valid[:-1, :-1]
    positive, negative = np.argwhere(charges > 0), np.argwhere(charges < 0)
    if len(positive) and len(negative):
        lengths, partners = scipy.spatial.KDTree(negative).query(positive)
        is_mutual = scipy.spatial.KDTree(positive).query(negative[partners])[1] == np.arange(len(positive))
        candidates = {
            index: np.array([_locate_residue(phase, *cell) for cell in (positive[index], negative[partners[index]])])
            for index in np.flatnonzero(is_mutual & (lengths > _MIN_DIPOLE_LENGTH))[:_MAX_DIPOLE_COUNT]
        }
        accepted = [index for index, dipole in candidates.items() if _is_smooth_without(dipole, phase)]
        dipoles = [candidates[index] for index in accepted]
        positive, negative = np.delete(positive, accepted, axis=0), np.delete(negative, partners[accepted], axis=0)
    for point in np.ravel(dipoles):
        _mask_disc(mask, point, _CORE_RADIUS)
    if len(positive) or len(negative):
        border_distance = ndimage.distance_transform_edt(np.pad(valid, 1))[1:-1, 1:-1]  # a partner may lie beyond it
        for cells, opposite in ((positive, negative), (negative, positive)):
            lengths = np.minimum(scipy.spatial.KDTree(opposite).query(cells)[0], border_distance[tuple(cells.T)])
            for (row, column), length in zip(cells + 0.5, lengths, strict=True):
                _mask_disc(mask, column + 1j * row, _MASK_RADIUS_FACTOR * length)
    return np.array(dipoles, complex).reshape(-1, 2), mask


def compute_dipole_phase(dipoles: Points, rows: range, columns: range) -> Float64Array | float:
    """Return the phase that `dipoles` add to the pixels in `rows` and `columns`."""
    if not len(dipoles):
        return 0.0
    grid = _build_grid(rows, columns)
    return sum((np.angle((grid - positive) * np.conj(grid - negative)) for positive, negative in dipoles), 0.0)


def _build_grid(rows: range, columns: range) -> Points:
    return np.array(columns) + 1j * np.array(rows)[:, None]


def _locate_residue(phase: Float64Array, row: int, column: int) -> complex:
    """Return the zero of the linearised wave within the 2 x 2 cell whose first pixel is (`row`, `column`)."""
    wave = np.exp(1j * phase[row : row + 2, column : column + 2])
    slopes, mean = np.array([np.diff(wave, axis=axis).mean() for axis in (1, 0)]), wave.mean()
    u, v = np.clip(np.linalg.lstsq([slopes.real, slopes.imag], [-mean.real, -mean.imag])[0], -0.49, 0.49)
    return complex(column + 0.5 + u, row + 0.5 + v)


def _is_smooth_without(dipole: Points, phase: Float64Array) -> bool:
    rows, columns = _compute_bounding_box(dipole, _CORE_RADIUS, phase.shape)
    remainder = phase[np.ix_(rows, columns)] - compute_dipole_phase(dipole[None], rows, columns)
    remainder[np.abs(_build_grid(rows, columns)[..., None] - dipole).min(axis=2) < _MIN_DIPOLE_LENGTH] = np.nan
    return not any((np.abs(wrap_phase(np.diff(remainder, axis=axis))) > _MAX_SMOOTH_GRADIENT).any() for axis in (0, 1))


def _mask_disc(mask: BoolArray, centre: complex, radius: float) -> None:
    rows, columns = _compute_bounding_box(np.array([centre]), radius, mask.shape)
    mask[rows.start : rows.stop, columns.start : columns.stop] |= np.abs(_build_grid(rows, columns) - centre) <= radius


def _compute_bounding_box(points: Points, margin: float, shape: tuple[int, ...]) -> tuple[range, range]:
    rows, columns = (
        range(max(int(coordinates.min() - margin), 0), min(int(coordinates.max() + margin) + 1, size))
        for coordinates, size in zip((points.imag, points.real), shape, strict=True)
    )
    return rows, columns
