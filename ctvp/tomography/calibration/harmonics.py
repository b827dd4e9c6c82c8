"""The pose changes that a volume absorbs best: the low harmonics of the rotation angle."""

from __future__ import annotations

import numpy as np

from ctvp.array_types import BoolArray, Float64Array, IndexArray
from ctvp.geometry.parameters import PARAMETER_BLOCKS, PITCH, ROLL, SELF_ABSORPTION, SHIFT_U, ParameterBlock

LOW_MODE_COUNT = 10  # DCT modes over the views: up to the harmonics of which a volume absorbs about half
_MAX_HARMONIC = 5  # a smooth sample absorbs most of a shift up to this one
_PROBED_HARMONIC_COUNT = 2  # per block: they contain the rigid motions and the shears
_ODD_BLOCKS = SHIFT_U, ROLL, PITCH, SELF_ABSORPTION  # they change sign when a view is mirrored about the axis
_RANK_TOLERANCE = 1e-8


def build_harmonic_basis(angles: Float64Array) -> Float64Array:
    """Return orthonormal columns, shape (views, functions): the constant, then a cosine and a sine per harmonic."""
    waves = [wave(harmonic * angles) for harmonic in range(1, _MAX_HARMONIC + 1) for wave in (np.cos, np.sin)]
    basis, triangle = np.linalg.qr(np.column_stack([np.ones_like(angles), *waves]))
    independent = basis[:, np.abs(np.diag(triangle)) > _RANK_TOLERANCE * np.sqrt(len(angles))]
    return independent[:, : max(1 + 2 * _PROBED_HARMONIC_COUNT, len(angles) // 3)]


def build_harmonic_directions(angles: Float64Array, indices: IndexArray | None = None) -> Float64Array:
    """Return each basis function in each block alone, shape (directions, views, blocks), or those at `indices`."""
    basis = build_harmonic_basis(angles).T
    blocks, functions = np.divmod(
        np.arange(len(PARAMETER_BLOCKS) * len(basis)) if indices is None else indices, len(basis)
    )
    directions = np.zeros((len(blocks), len(angles), len(PARAMETER_BLOCKS)))
    directions[np.arange(len(blocks)), :, blocks] = basis[functions]
    return directions


def select_probed_functions(block: ParameterBlock, function_count: int, has_opposite_views: bool) -> BoolArray:
    """Return the basis functions to probe. A volume cannot absorb one that makes opposite views disagree."""
    harmonics = np.arange(1, _MAX_HARMONIC + 1)
    if has_opposite_views:
        harmonics = harmonics[harmonics % 2 == (block in _ODD_BLOCKS)]
    # The first harmonic of shift_u is a rigid motion, so it gets one more.
    probed = harmonics[: _PROBED_HARMONIC_COUNT + (block is SHIFT_U)]
    return np.isin((np.arange(function_count) + 1) // 2, [0, *probed])


def extrapolate_curvatures(
    probed: IndexArray, curvatures: Float64Array, function_count: int
) -> tuple[IndexArray, Float64Array]:
    """Return the directions of higher harmonics than the `probed` ones, and their expected relative curvatures.

    Directions are indexed as in `build_harmonic_directions`, and `curvatures` are relative to a high frequency's. The
    absorbed fraction decays geometrically with the harmonic. On a full rotation, nothing needs extrapolating.
    """
    directions, expected = np.zeros(0, np.int64), np.zeros(0)
    for block in np.unique(probed // function_count):
        in_block = probed // function_count == block
        functions = probed[in_block] % function_count
        last = functions[-1]
        if last >= 2 * _PROBED_HARMONIC_COUNT and np.isin(np.arange(1, last), functions).all():
            absorbed, higher = 1 - np.clip(curvatures[in_block][-2:].mean(), 0, 1), np.arange(last + 1, function_count)
            directions = np.append(directions, block * function_count + higher)
            expected = np.append(expected, 1 - absorbed ** (higher / (last - 0.5)))
    return directions, expected
