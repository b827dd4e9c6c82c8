"""Non-rigid deformation of the sample. Over the views its mean is zero, so the sample is the mean shape."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.spatial.transform import Rotation

from ctvp.array_types import Float64Array
from ctvp.simulate.experiment import Experiment
from ctvp.simulate.flat_sample import compute_sample_axes
from ctvp.simulate.phantom import read_phantom
from ctvp.simulate.shapes import Sample

_WAVELENGTH = 2.0  # sample radii: one period across the sample, which no pose or uniform strain can reproduce
_GRID_SIZE = 21  # points along each axis, enough to find the maximum displacement to about 1%
_TIME_CONSTANT = 0.7  # of doming, thinning and swelling, as a fraction of the scan
_SWELLING_RATIOS = 1.0, 0.5, 0.0  # as in wood; equal ratios would be only a change of magnification


class Deformation:
    """Doming, thinning and swelling, which saturate, plus a random field that is linear in time.

    The random field is a pure shear plus one sinusoidal plane wave for each coordinate. The centre of each shape
    follows the whole displacement, and its quadratic form only the uniform strain. A uniform layer stays flat.
    Large shapes cannot bend with a wave, so a phantom with neither grains nor a texture is only sheared.
    """

    def __init__(self, experiment: Experiment, rng: np.random.Generator) -> None:
        scale = np.array(experiment.phantom_scale)
        axis_mask = np.array([1, 1, experiment.rows > 1])  # a single-row sample deforms only within its plane
        shear_axes, wave_directions = Rotation.from_quat(rng.normal(size=(2, 4))).as_matrix()
        self._strain = (shear_axes * [1, -1, 0]) @ shear_axes.T * np.outer(axis_mask, axis_mask) / scale[0]
        self._wave_vectors = wave_directions * axis_mask[:, None] * 2 * np.pi / (_WAVELENGTH * scale[0])
        if not experiment.plate and not read_phantom(experiment.phantom).has_inclusions:
            self._wave_vectors[:] = 0
        points = np.stack(np.meshgrid(*[np.linspace(-1, 1, _GRID_SIZE)] * 3), axis=-1).reshape(-1, 3)
        points = points[np.linalg.norm(points, axis=1) <= 1] * scale * axis_mask
        self._amplitude = experiment.deformation / np.linalg.norm(self._evaluate_random_field(points), axis=1).max()
        # The fields that saturate, at an amplitude of 1.
        self._normal = compute_sample_axes(experiment)[2]
        swelling_axes = Rotation.from_euler("z", rng.uniform(0, np.pi)).as_matrix()
        self._saturating_strain = experiment.swelling * (swelling_axes * _SWELLING_RATIOS) @ swelling_axes.T
        self._saturating_strain -= experiment.thinning * np.outer(self._normal, self._normal)
        self._dome_radius = max(experiment.rows, experiment.columns) / 2
        self._dome_height = experiment.doming / -np.expm1(-1)
        self.times = (np.arange(experiment.views) - (experiment.views - 1) / 2) / max(experiment.views - 1, 1)

    def compute_displacements(self, points: Float64Array, time: float) -> Float64Array:
        """Return the displacements of (x, y, z) `points` at `time`, from -1/2 at the first view to 1/2 at the last."""
        squared_radii = (points**2).sum(axis=1) - (points @ self._normal) ** 2
        dome = np.outer(self._dome_height * np.exp(-squared_radii / self._dome_radius**2), self._normal)
        saturating_field = dome + points @ self._saturating_strain.T
        return (
            self._amplitude * time * self._evaluate_random_field(points)
            + self._compute_saturating_course(time) * saturating_field
        )

    def deform_sample(self, sample: Sample, time: float) -> Sample:
        """Return `sample` at `time`. Its mass is conserved."""
        strain = self._amplitude * time * self._strain + self._compute_saturating_course(time) * self._saturating_strain
        if not (strain.any() or self._dome_height):
            return sample
        inverse = np.linalg.inv(np.eye(3) + strain)
        cloud_centres = sample.cloud.centres + self.compute_displacements(sample.cloud.centres, time)
        return replace(
            sample,
            centres=sample.centres + self.compute_displacements(sample.centres, time),
            forms=inverse.T @ sample.forms @ inverse,
            densities=sample.densities * np.linalg.det(inverse),
            cloud=replace(sample.cloud, centres=cloud_centres),
        )

    def _compute_saturating_course(self, time: float) -> float:
        """Return a course that rises by 1 from the first view to the last, and has a mean of zero over the views."""
        mean = np.exp(-self.times / _TIME_CONSTANT).mean()
        return float((mean - np.exp(-time / _TIME_CONSTANT)) / (2 * np.sinh(0.5 / _TIME_CONSTANT)))

    def _evaluate_random_field(self, points: Float64Array) -> Float64Array:
        return points @ self._strain.T + np.sin(points @ self._wave_vectors.T)
