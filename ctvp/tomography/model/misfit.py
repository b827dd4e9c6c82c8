"""The misfit f(x, y) of an inverse problem as a function of the volume y, with its derivatives in x."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, cast

import numpy as np

from ctvp.array_types import Float32Array, Float64Array
from ctvp.geometry.deformation import Deformation
from ctvp.geometry.parameters import BACKGROUND, ParameterBlock, Unit
from ctvp.geometry.perturbation import differentiate_origin_move
from ctvp.geometry.pose import from_pose_table
from ctvp.kernels.dct import filter_columns
from ctvp.kernels.detector import subtract_detector_image
from ctvp.kernels.residuals import subtract_and_weight, whiten_views
from ctvp.tomography.model.fbp import backproject_filtered
from ctvp.tomography.model.intensity_corrections import IntensityCorrection
from ctvp.tomography.model.problem import InverseProblem
from ctvp.tomography.model.regions import END_TAPER

if TYPE_CHECKING:
    from ctvp.operators.deformed import DeformedBackend


class Misfit:
    """The data term of a `problem` at the parameters `x`, shape (views, blocks).

    A `deformation` replaces that of the subproblem.

    Attributes
    ----------
    geometry : Geometry
        The poses of `x` in the subproblem's pixels and voxels.
    data : Measurements
        The problem's data after the intensity corrections of `x`.
    """

    def __init__(self, problem: InverseProblem, x: Float64Array, deformation: Deformation | None = None) -> None:
        subproblem = problem.subproblem
        self.problem, self.inliers = problem, problem.view_weights > 0
        self._correction = IntensityCorrection(subproblem.statistics, subproblem.binning, x, subproblem.columns)
        self.data = self._correction.correct_measurements(problem.data)
        geometry = from_pose_table(x, subproblem.geometry.detector_shape)
        if deformation := deformation or subproblem.geometry.deformation:
            geometry = geometry.replace(deformation=deformation)
        self.geometry = subproblem.to_local_geometry(geometry)
        self._grid, self._levels = subproblem.grid, x[:, BACKGROUND]
        self._background = problem.create_background(self.data.sqrt_weights) if problem.create_background else None
        self._projector = problem.create_projector(self.geometry)

    def project(self, volume: Float32Array) -> Float32Array:
        """Return A y."""
        return self._projector.forward(self._taper_ends(volume))

    def predict_integrals(self, volume: Float32Array) -> Float32Array:
        """Return A y plus each view's background: the data that `volume` would fit exactly."""
        integrals = self.project(volume)
        integrals += np.asarray(self._levels[:, None, None], np.float32, like=integrals)
        return integrals

    def compute_deformation_effect(self, volume: Float32Array) -> Float32Array:
        """Return A y minus the same projection of a rigid sample."""
        rigid = self.problem.create_projector(self.geometry.replace(deformation=None))
        effect = self.project(volume)
        effect -= rigid.forward(self._taper_ends(volume))
        return effect

    def with_integrals(self, integrals: Float32Array) -> Misfit:
        """Return the same misfit for other corrected line `integrals`."""
        misfit = copy.copy(self)
        misfit.data = replace(self.data, integrals=integrals)
        return misfit

    def whiten(self, weighted_views: Float32Array) -> Float32Array:
        """Return the DCT modes of `weighted_views` in units of the noise. A residual's squares then sum to 2 f."""
        return whiten_views(weighted_views, self.problem.noise.sqrt_precision)

    def compute_initial_volume(self) -> Float32Array:
        """Return the FBP, with the end rows repeated into the margins. Without an outline, zero is the better start."""
        if not self.problem.subproblem.model.support.has_outline:
            return np.zeros(self._grid.shape, np.float32, like=self.data.integrals)
        integrals = np.pad(self.data.integrals, ((0, 0), (self._grid.margin,) * 2, (0, 0)), mode="edge")
        geometry = self.geometry.replace(detector_shape=integrals.shape[1:])
        return backproject_filtered(
            integrals, geometry, self._grid, np.flatnonzero(self.inliers), self._levels, self.problem.max_taper_fraction
        )

    def compute_residual(self, volume: Float32Array) -> Float32Array:
        """Return (I - S) W^1/2 (A y + B - d) for every view, excluded ones too."""
        residual = self.project(volume)
        subtract_and_weight(residual, self.data.integrals, self.data.sqrt_weights, self._levels.astype(np.float32))
        self._subtract_background(residual, weight_power=1)
        if (stripe_filter := self.problem.noise.stripe_filter) is not None:
            mean, mask = self.data.compute_detector_mean(residual, self.inliers), self.problem.stripe_mask
            subtract_detector_image(residual, mask * filter_columns(mask * mean, stripe_filter), self.data.row_offsets)
        return residual

    def adjoint(self, weighted_views: Float32Array) -> Float32Array:
        """Return A' applied to `weighted_views`, which are overwritten."""
        self._subtract_background(weighted_views, weight_power=2)
        return self._taper_ends(self._projector.adjoint(weighted_views), in_place=True)

    def compute_gradients(
        self, volume: Float32Array, weighted_views: Float32Array
    ) -> tuple[Float32Array, Float64Array]:
        """Return `adjoint`, and the gradient at `volume` in the coefficients of the local deformation."""
        self._subtract_background(weighted_views, weight_power=2)
        projector = cast("DeformedBackend", self._projector)
        volume_gradient, field_gradient = projector.compute_gradients(self._taper_ends(volume), weighted_views)
        return self._taper_ends(volume_gradient, in_place=True), field_gradient

    def compute_derivatives(self, volume: Float32Array, blocks: Sequence[ParameterBlock]) -> list[Float32Array]:
        """Return the derivative of each view of A y + B in its own parameter of each block, in the units of x."""
        derivatives = self._compute_pose_derivatives(volume, [block for block in blocks if block.is_geometric])
        intensity_blocks = [block for block in blocks if not block.is_geometric]
        # The background's derivative needs only the shape of the projections.
        projections = self.data.integrals if set(intensity_blocks) <= {BACKGROUND} else self.project(volume)
        derivatives |= {block: self._correction.differentiate(block, projections) for block in intensity_blocks}
        for block in blocks:
            self._subtract_background(derivatives[block], weight_power=0)
        return [derivatives[block] for block in blocks]

    def _compute_pose_derivatives(
        self, volume: Float32Array, blocks: list[ParameterBlock]
    ) -> dict[ParameterBlock, Float32Array]:
        # The projector's parameters refer to the grid's centre, which a change about the origin also moves.
        couplings = differentiate_origin_move(self.geometry, self._grid.centre, blocks)
        blocks = list(dict.fromkeys([*blocks, *(moved for _, moved in couplings)]))
        stacks = self._projector.compute_derivatives(self._taper_ends(volume), [block.name for block in blocks])
        derivatives: dict[ParameterBlock, Float32Array] = dict(zip(blocks, stacks, strict=True))
        changed = {block for block, _ in couplings}
        terms = {moved: derivatives[moved] for _, moved in couplings}
        terms |= {moved: term.copy() for moved, term in terms.items() if moved in changed}
        for (block, moved), factor in couplings.items():
            derivatives[block] += terms[moved] * np.asarray(factor[:, None, None], np.float32, like=volume)
        binning = self.problem.subproblem.binning
        factors = {
            Unit.COLUMN: binning.column_factor,
            Unit.ROW: binning.row_factor,
            Unit.PER_DEPTH: 1 / binning.column_factor,
        }
        for block, derivative in derivatives.items():
            if factors.get(block.unit, 1) != 1:
                derivative /= factors[block.unit]
        return derivatives

    def _subtract_background(self, views: Float32Array, weight_power: int) -> None:
        if self._background:
            self._background.subtract_from(views, weight_power)

    def _taper_ends(self, volume: Float32Array, in_place: bool = False) -> Float32Array:
        if not (length := self._grid.taper_length):
            return volume
        volume = volume if in_place else volume.copy()
        taper = np.asarray(END_TAPER[:, None, None], like=volume)
        volume[:length] *= taper
        volume[-length:] *= taper[::-1]
        return volume
