"""The problems of "Variable projection for non-smooth problems", with the constants of the authors' notebooks."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import svds
from scipy.stats import wasserstein_distance

from ctvp import Geometry, varpro
from ctvp.operators.sparse import GaussianKernel, SparseBackend


@dataclass(frozen=True)
class Experiment:
    """One seed of one experiment.

    `build_problem` is called once per method, because `TotalVariation` stores its dual variable. `lipschitz` is the
    outer Lipschitz constant, and `lipschitz_joint` the joint one if it differs. The default `target` is 1% above the
    lowest final objective of the fixed-step methods.
    """

    build_problem: Callable[[], varpro.Problem]
    x0: np.ndarray
    y0: np.ndarray
    lipschitz: float
    lipschitz_y: float
    max_iterations: int
    compute_error: Callable[[np.ndarray, np.ndarray], float]
    plot_data: dict[str, Any] = field(default_factory=dict)
    lipschitz_joint: float | None = None
    target: float | None = None
    max_inner_iterations: int = 1000


def build_toy_problems() -> dict[str, varpro.Problem]:
    """Return the paper's examples F1 to F3. F4 has a non-smooth f, which the engine does not support."""
    terms = {"F1": varpro.Ridge(1), "F2": varpro.L1(1), "F3": varpro.Box(-1, 1)}
    coupling = (lambda x, y: np.sum((x - y) ** 2) / 2, lambda x, y: x - y, lambda x, y: y - x)
    return {name: varpro.Problem(*coupling, r2=term) for name, term in terms.items()}


def solve_inner(problem: varpro.Problem, x: np.ndarray, y: np.ndarray) -> np.ndarray:
    """Return the optimal y for `x`, starting from `y`."""
    return varpro.solve(problem, x, y, method="exact", lipschitz=1, inner_tolerance=1e-6, max_iterations=1).y


def build_exponentials(rng: np.random.Generator, *, poisson: bool) -> Experiment:
    """Build a fit of five decays, with positivity and an l1 penalty, to data from two."""
    t, rates, amplitudes = np.arange(11) / 2, np.array([0.1, 1.5]), np.array([2.1, 1.9]) * (10 if poisson else 1)

    def build_matrix(x: np.ndarray) -> np.ndarray:
        return np.exp(-np.outer(t, x))

    mean = build_matrix(rates) @ amplitudes
    misfit = varpro.Poisson(rng.poisson(mean)) if poisson else varpro.LeastSquares(rng.normal(mean, 0.1))
    regulariser = varpro.L1(0.1 if poisson else 1, positive=True)
    return Experiment(
        lambda: varpro.separable(
            build_matrix, misfit, derivative=lambda x, y: -t[:, None] * build_matrix(x) * y, r2=regulariser
        ),
        x0=np.arange(5.0),
        y0=np.ones(5),
        lipschitz=5e4 if poisson else 1e3,
        lipschitz_y=np.linalg.norm(build_matrix(rates), 2) ** 2,
        max_iterations=5000,
        compute_error=lambda x, y: wasserstein_distance(x, rates, y, amplitudes),
        plot_data={"t": t, "data": misfit.data, "rates": rates, "amplitudes": amplitudes},
    )


def build_trimmed_mean(rng: np.random.Generator) -> Experiment:
    """Build a trimmed mean of 800 inliers around (1, 1) and 200 outliers around (-1, -1)."""
    points, smoothing = np.vstack([rng.normal(1, 0.5, (800, 2)), rng.normal(-1, 1, (200, 2))]), 1e-3

    def compute_losses(x: np.ndarray) -> np.ndarray:
        return ((points - x) ** 2).sum(axis=1) / 2

    problem = varpro.Problem(
        lambda x, y: y @ compute_losses(x) + smoothing * (y @ y) / 2,
        lambda x, y: y @ (x - points),
        lambda x, y: compute_losses(x) + smoothing * y,
        r2=varpro.CappedSimplex(800),
    )
    return Experiment(
        lambda: problem,
        x0=np.zeros(2),
        y0=np.full(1000, 0.8),
        lipschitz=800,
        lipschitz_y=smoothing,
        max_iterations=2000,
        compute_error=lambda x, y: y[800:].sum() / 200,
        plot_data={"points": points},
    )


class _ScanModel:
    """50 views of a 50 x 50 image on [-1, 1]². x holds each view's angle error, then each view's offset."""

    size, voxel_size, pixel_size = 50, 2 / 49, 3 / 49

    def __init__(self) -> None:
        self._cache_key, self._derivative_matrices = b"", []

    def _get_backend(self, x: np.ndarray) -> SparseBackend:
        if x.tobytes() != self._cache_key:
            angle_errors, offsets = x.reshape(2, -1)
            angles = np.linspace(0, 2 * np.pi, self.size) + angle_errors
            self._cache_key, self._derivative_matrices = x.tobytes(), []
            self._backend = SparseBackend(
                Geometry(angles, (1, self.size), shift_u=offsets / self.pixel_size),
                (1, self.size, self.size),
                "float64",
                column_spacing=self.pixel_size / self.voxel_size,
                column_kernel=GaussianKernel(1000**-0.5 / self.voxel_size),  # exp(-500 s²)
            )
        return self._backend

    def build_matrix(self, x: np.ndarray) -> sparse.csr_array:
        return self._get_backend(x).get_matrix()

    def compute_jacobian(self, x: np.ndarray, y: np.ndarray) -> sparse.csc_array:
        backend, row_count = self._get_backend(x), self.size**2
        if not self._derivative_matrices:
            self._derivative_matrices = [
                backend.build_derivative_matrix("angle"),
                backend.build_derivative_matrix("shift_u") / self.pixel_size,
            ]
        values = np.concatenate([derivative_matrix @ y.ravel() for derivative_matrix in self._derivative_matrices])
        return sparse.csc_array((values, np.tile(np.arange(row_count), 2), np.arange(0, 2 * row_count + 1, self.size)))


def build_tomography(rng: np.random.Generator, *, use_total_variation: bool) -> Experiment:
    """Build a scan of three rectangles, with standard deviations of 0.05 in angle and offset, and 1 in the data."""
    model, image, poses = _ScanModel(), np.zeros((50, 50)), rng.normal(0, 0.05, 100)
    image[8:20, 22:40], image[28:44, 8:22], image[32:39, 33:39] = 1.0, 0.7, 1.4
    true_matrix = model.build_matrix(poses)
    data = rng.normal(true_matrix @ image.ravel(), 1)

    def build_problem() -> varpro.Problem:
        regulariser = varpro.TotalVariation(20, iterations=20) if use_total_variation else varpro.Positive()
        return varpro.separable(model.build_matrix, data, derivative=model.compute_jacobian, r2=regulariser)

    reference_problem = build_problem()
    return Experiment(
        build_problem,
        x0=np.zeros(100),
        y0=solve_inner(build_problem(), np.zeros(100), np.zeros_like(image)),
        lipschitz=1e6,
        lipschitz_y=svds(true_matrix, 1, v0=np.ones(2500), return_singular_vectors=False)[0] ** 2,
        max_iterations=250,
        max_inner_iterations=200,
        target=1.1 * (reference_problem.value(poses, image) + reference_problem.r2(image)),
        compute_error=lambda x, y: np.linalg.norm(y - image) / np.linalg.norm(image),
        plot_data={"image": image},
    )


def build_reaction_diffusion(rng: np.random.Generator) -> Experiment:
    """Build -u'' / 1000 + c u = q on (0, 1) in penalty form. c has five zones in [1, 3], and attains both bounds."""
    node_count, zone_count, penalty_weight = 40, 5, 1.0
    positions, truth = np.arange(1, node_count + 1) / (node_count + 1), np.array([1.5, 3.0, 2.0, 1.0, 2.5])
    zone_indicators = np.repeat(np.eye(zone_count), node_count // zone_count, axis=0)
    stencil = 2 * np.eye(node_count) - np.eye(node_count, k=1) - np.eye(node_count, k=-1)
    diffusion = stencil * (node_count + 1) ** 2 / 1000
    sensors, source = np.eye(node_count)[1::4], 2 + np.sin(5 * positions)
    state = np.linalg.solve(diffusion + np.diag(zone_indicators @ truth), source)
    readings = rng.normal(sensors @ state, 0.01)

    def build_matrix(x: np.ndarray) -> np.ndarray:
        return np.vstack([sensors, np.sqrt(penalty_weight) * (diffusion + np.diag(zone_indicators @ x))])

    def compute_jacobian(x: np.ndarray, y: np.ndarray) -> np.ndarray:
        return np.vstack([np.zeros((len(sensors), zone_count)), np.sqrt(penalty_weight) * zone_indicators * y[:, None]])

    data, x0 = np.append(readings, np.sqrt(penalty_weight) * source), np.full(zone_count, 2.0)
    y0 = np.linalg.lstsq(build_matrix(x0), data)[0]
    experiment = Experiment(
        lambda: varpro.separable(build_matrix, data, derivative=compute_jacobian, r1=varpro.Box(1, 3)),
        x0=x0,
        y0=y0,
        lipschitz=np.linalg.norm(compute_jacobian(x0, y0), 2) ** 2,
        lipschitz_y=np.linalg.norm(build_matrix(np.full(zone_count, 3.0)), 2) ** 2,
        max_iterations=5000,
        compute_error=lambda x, y: np.abs(x - truth).max(),
        target=1.1 * np.sum((sensors @ state - readings) ** 2) / 2,
        plot_data={"truth": truth},
    )
    return replace(experiment, lipschitz_joint=experiment.lipschitz + experiment.lipschitz_y)
