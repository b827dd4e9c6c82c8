"""The prior of the volume as a value, which a result stores."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from enum import StrEnum


class PointwiseTerm(StrEnum):
    """The term of the regulariser that acts on each voxel's own value."""

    POSITIVITY = "positivity"  # a constraint
    SOFT_POSITIVITY = "soft positivity"  # a penalty, which yields where the data clearly require negative values
    SPARSITY = "sparsity"  # an l1 norm, for the contrast of a flat sample against its matrix
    NONE = "none"


@dataclass(frozen=True)
class VolumePrior:
    """The volume is the sum of a component with a TV prior and one with a Gaussian prior, which is quadratic.

    Attributes
    ----------
    tv_weight : float
        A multiple of the weight that the noise level implies.
    pointwise_term : PointwiseTerm
    gaussian_gains, gaussian_widths : tuple of float
        The Wiener filter of the Gaussian component is a sum of low-pass filters with these gains, and these standard
        deviations in voxels. They are empty if there is no such component.
    detector_blur : float
        The standard deviation, in voxels, of the blur that is deconvolved from the views.
    """

    tv_weight: float
    pointwise_term: PointwiseTerm
    gaussian_gains: tuple[float, ...] = ()
    gaussian_widths: tuple[float, ...] = ()
    detector_blur: float = 0.0

    def enforce_positivity(self) -> VolumePrior:
        """Return the prior with the constraint in place of any soft positivity."""
        is_soft = self.pointwise_term is PointwiseTerm.SOFT_POSITIVITY
        return replace(self, pointwise_term=PointwiseTerm.POSITIVITY) if is_soft else self

    def scale(self, smoothing: float) -> VolumePrior:
        """Return the prior with its strength multiplied by the user's `smoothing`."""
        widths = tuple(width * math.sqrt(smoothing) for width in self.gaussian_widths)
        return replace(self, tv_weight=self.tv_weight * smoothing, gaussian_widths=widths)
