"""The state of the calibration between its levels, and its checkpoint format."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ctvp.array_types import BoolArray, Float64Array
from ctvp.geometry.deformation import Deformation
from ctvp.geometry.parameters import PARAMETER_BLOCKS
from ctvp.tomography.calibration.stage_prior import MotionPrior

MIN_VIEW_COUNT = 5  # a mean and a sinusoid take three degrees of freedom
FIXED_MOTIONS = (MotionPrior(),) * len(PARAMETER_BLOCKS)
NO_PROBES = np.zeros(0)
_MAX_FAILED_ROUNDS = 2

# Checkpoint key: attribute.
_CHECKPOINT_FIELDS = {
    "x": "x",
    "coarser_x": "coarser_x",
    "weights": "weights",
    "errors": "errors",
    "centre_error": "centre_error",
    "unobservable": "unobservable_mode_counts",
    "view_misfit": "view_misfit",
    "bias": "regulariser_bias",
    "unregistered_count": "unregistered_count",
    "probes": "probes",
    "probe_level": "probe_level",
    "history": "history",
    "correlation": "noise_correlation",
    "converged": "is_converged",
    "background": "has_polynomial_background",
    "range_factor": "range_factor",
    "range_error": "range_error",
    "range_suspect": "is_range_suspect",
    "failures": "failed_round_count",
    "field_gain": "deformation_gain",
}


@dataclass(frozen=True, eq=False)
class Estimate:
    """The current estimate of x, with the hyperparameters and the diagnostics that belong to it.

    Attributes
    ----------
    x, errors : ndarray, shape (views, blocks)
        In radians, unbinned pixels and line integrals.
    coarser_x : ndarray, shape (views, blocks)
        x after the previous level, or x itself if there was none.
    weights, view_misfit : ndarray, shape (views,)
    motions : tuple of MotionPrior
        One for each block.
    unobservable_mode_counts : ndarray, shape (blocks,)
        The modes of each block's motion that the volume absorbs, so that the prior determines them.
    regulariser_bias : ndarray, shape (views, blocks)
        The gradient that r2 causes at the true poses, in standard deviations of the gradient.
    probes : ndarray
        Finite-difference probes of the reduced Hessian, as `ReducedHessian` takes them.
    probe_level : int
        The index of the level at which they are measured; 0 is the coarsest.
    history : ndarray, shape (steps, 4)
        The fields of `History`.
    noise_correlation : ndarray, shape (2,)
        Between adjacent rows, and between adjacent columns.
    is_converged : bool
        Whether the last step was small compared with the errors.
    has_polynomial_background : bool
        Whether the background was found to vary within each view.
    range_factor, range_error : float
        The factor on the nominal angular range in the angle's prior mean, and its error, which `errors` omits.
    is_range_suspect : bool
        Whether another range than the nominal one fitted significantly better.
    failed_round_count : int
        The rounds that have failed since the last one that reduced the misfit.
    unregistered_count : int
        The inliers that the coarse alignment could not register with the rest.
    deformation : Deformation or None
        In unbinned pixels.
    deformation_gain : float
        The fraction of the held-out misfit that the deformation explained when it was found.
    """

    x: Float64Array
    coarser_x: Float64Array
    weights: Float64Array
    motions: tuple[MotionPrior, ...]
    errors: Float64Array
    centre_error: float
    unobservable_mode_counts: Float64Array
    view_misfit: Float64Array
    regulariser_bias: Float64Array
    probes: Float64Array = field(default_factory=NO_PROBES.copy)
    probe_level: int = 0
    history: Float64Array = field(default_factory=lambda: np.zeros((0, 4)))
    noise_correlation: Float64Array = field(default_factory=lambda: np.zeros(2))
    is_converged: bool = True
    has_polynomial_background: bool = False
    range_factor: float = 1.0
    range_error: float = 0.0
    is_range_suspect: bool = False
    failed_round_count: int = 0
    unregistered_count: int = 0
    deformation: Deformation | None = None
    deformation_gain: float = 0.0

    @classmethod
    def from_parameters(
        cls, x: Float64Array, weights: Float64Array, motions: tuple[MotionPrior, ...] = FIXED_MOTIONS
    ) -> Estimate:
        """Return an estimate that has not been fitted yet."""
        return cls(x, x, weights, motions, 0 * x, 0.0, np.zeros(len(PARAMETER_BLOCKS)), np.full(len(x), np.nan), 0 * x)

    @property
    def inliers(self) -> BoolArray:
        return self.weights > 0

    @property
    def is_unfittable(self) -> bool:
        """Whether so many rounds have failed that further ones get only a few steps."""
        return self.failed_round_count >= _MAX_FAILED_ROUNDS

    @property
    def last_step(self) -> float:
        """The rms length of the last outer step, in unbinned pixels."""
        return float(self.history[-1, 2])

    def is_valid_for(self, revised: Estimate) -> bool:
        """Return whether these poses need no refit for the view weights and the priors of `revised`."""
        has_same_views = np.array_equal(self.weights, revised.weights) and self.deformation is revised.deformation
        return has_same_views and all(map(MotionPrior.is_valid_for, self.motions, revised.motions))

    def to_checkpoint(self) -> dict[str, NDArray[Any]]:
        arrays = {key: np.asarray(getattr(self, name)) for key, name in _CHECKPOINT_FIELDS.items()}
        for block, motion in zip(PARAMETER_BLOCKS, self.motions, strict=True):
            arrays[f"prior_{block.name}"] = np.array(
                [motion.fits_mean, motion.jitter, motion.drift, *motion.noise_inflation]
            )
        return arrays | ({f"deformation_{k}": v for k, v in vars(self.deformation).items()} if self.deformation else {})

    @classmethod
    def from_checkpoint(cls, arrays: dict[str, NDArray[Any]]) -> Estimate:
        rows = [arrays[f"prior_{block.name}"].tolist() for block in PARAMETER_BLOCKS]
        motions = tuple(
            MotionPrior(bool(mean), jitter, drift, tuple(inflation)) for mean, jitter, drift, *inflation in rows
        )
        values: dict[str, Any] = {name: arrays[key] for key, name in _CHECKPOINT_FIELDS.items()}
        field = {key.removeprefix("deformation_"): arrays[key] for key in arrays if key.startswith("deformation_")}
        return cls(
            motions=motions,
            deformation=Deformation(**field) if field else None,
            **{name: value if value.ndim else value.item() for name, value in values.items()},
        )
