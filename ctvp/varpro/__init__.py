"""Variable projection for min f(x, y) + r1(x) + r2(y), after van Leeuwen and Aravkin.

Define a `Problem`, or build one from a matrix A(x) with `separable`, and pass it to `solve`.
"""

from ctvp.varpro.checks import check_gradients
from ctvp.varpro.misfits import Huber, LeastSquares, Poisson
from ctvp.varpro.problem import Problem
from ctvp.varpro.protocols import InnerIterate, Proposal
from ctvp.varpro.proximal import L1, Box, CappedSimplex, Positive, Ridge
from ctvp.varpro.separable_model import separable
from ctvp.varpro.solution import Record, Solution, Status
from ctvp.varpro.solver import solve
from ctvp.varpro.trust_region import GaussNewton
from ctvp.varpro.variation import TotalVariation

__all__ = [
    "L1",
    "Box",
    "CappedSimplex",
    "GaussNewton",
    "Huber",
    "InnerIterate",
    "LeastSquares",
    "Poisson",
    "Positive",
    "Problem",
    "Proposal",
    "Record",
    "Ridge",
    "Solution",
    "Status",
    "TotalVariation",
    "check_gradients",
    "separable",
    "solve",
]
