"""The inverse problem of one region of the final volume, for any prior. The poses and the corrections are fixed."""

from __future__ import annotations

from dataclasses import dataclass, replace

from ctvp.array_types import Float64Array
from ctvp.geometry.parameters import BACKGROUND
from ctvp.tomography.model.intensity_corrections import IntensityCorrection
from ctvp.tomography.model.misfit import Misfit
from ctvp.tomography.model.parameter_set import build_parameters
from ctvp.tomography.model.problem import build_problem
from ctvp.tomography.model.regularisers import RegulariserFactory, build_total_variation
from ctvp.tomography.model.subproblem import Measurements, Subproblem
from ctvp.tomography.model.volume_solver import fit_volume
from ctvp.tomography.volume.broad_stripes import remove_broad_stripes
from ctvp.tomography.volume.detector_blur import deconvolve_views
from ctvp.tomography.volume_prior import VolumePrior


@dataclass(frozen=True, eq=False)
class VolumeProblem:
    """A `subproblem` with its corrected `data`, and the `background` and weight of each view."""

    subproblem: Subproblem
    data: Measurements
    background: Float64Array
    view_weights: Float64Array

    @classmethod
    def load(
        cls, subproblem: Subproblem, x: Float64Array, view_weights: Float64Array, prior: VolumePrior | None = None
    ) -> VolumeProblem:
        """Read the pixels, and correct them once for the parameters `x` and for any blur in `prior`."""
        subproblem = subproblem.with_phase_retrieval()
        correction = IntensityCorrection(subproblem.statistics, subproblem.binning, x, subproblem.columns)
        data = correction.correct_measurements(subproblem.load())
        remove_broad_stripes(subproblem, data, view_weights)
        if prior and prior.detector_blur:
            subproblem = deconvolve_views(subproblem, data.integrals, prior.detector_blur)
        return cls(subproblem, data, x[:, BACKGROUND], view_weights)

    def undo_deformation(self, prior: VolumePrior) -> VolumeProblem:
        """Return the much cheaper problem of a rigid sample, for the structure that a fit with `prior` contains."""
        if not self.subproblem.geometry.deformation:
            return self
        misfit = self.build_misfit(prior, self.view_weights)
        integrals = self.data.integrals - misfit.compute_deformation_effect(fit_volume(misfit))
        subproblem = replace(self.subproblem, geometry=self.subproblem.geometry.replace(deformation=None))
        return replace(self, subproblem=subproblem, data=replace(self.data, integrals=integrals))

    def build_misfit(
        self,
        prior: VolumePrior,
        view_weights: Float64Array,
        build_regulariser: RegulariserFactory = build_total_variation,
    ) -> Misfit:
        """Return the misfit of the views of nonzero `view_weights`, with the TV component of `prior` as r2."""
        problem = build_problem(
            self.subproblem,
            self.data,
            view_weights,
            prior=prior,
            build_regulariser=build_regulariser,
            has_fixed_poses=True,
        )
        return Misfit(problem, build_parameters(self.subproblem.geometry, self.background))
