"""A result in the coordinates of the cryo-ET programs, and the 2-D warps that hold what their poses cannot."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from pathlib import Path

import numpy as np

from ctvp.array_types import BoolArray, Float64Array
from ctvp.diagnostics import Diagnostic
from ctvp.diagnostics.storage import ExportNote
from ctvp.errors import InputError
from ctvp.geometry.frames import compute_projection_matrices
from ctvp.geometry.pose import Geometry
from ctvp.io.alignments.stored_frames import StoredFrames, extend_to_stored_views
from ctvp.io.readers import mdoc
from ctvp.io.readers.acquisition import compute_ranks
from ctvp.io.record import Record, find_excluded_views
from ctvp.io.text import read_text

# Maps coordinates, from 0 to 1 across a frame, and a node count to the nodes' weights, shape (coordinates, nodes).
BasisBuilder = Callable[[Float64Array, int], Float64Array]

TOLERANCE = 0.01  # pixels rms; the largest error is about five times as large
_POINT_COUNT = 4096
_POINT_STEPS = 1.2207440846057595 ** -np.arange(1.0, 4)  # the root of x^4 = x + 1 gives a low-discrepancy sequence
_NODE_COUNTS = 2, 3, 5, 7, 9, 13, 17  # along each axis of a frame
_TRIAL_VIEW_COUNT = 3  # the most displaced, on which the node count is selected
_MAX_VARIANCE_RATIO = 1.02  # to the finest grid, whose errors are those that depend on depth
_SMOOTHNESS_WEIGHT = 1e-3  # relative to one point; it extends a warp over the parts of a frame without sample
_PLACEHOLDER_DOSE = 1e-3  # electrons per square angstrom and view: it orders the views, but attenuates no frequency


@dataclass(frozen=True)
class ImageWarps:
    """The (x, y) displacements in pixels at `nodes` (views, 2, y, x), and the `errors` left at the visible points."""

    nodes: Float64Array
    errors: Float64Array

    def describe_errors(self, template: ExportNote) -> Diagnostic | None:
        """Return the note `template` on the errors, unless they are negligible."""
        if self.errors.max(initial=0) < TOLERANCE:
            return None
        return template.format(rms=np.sqrt(np.mean(self.errors**2)), maximum=self.errors.max())


@dataclass(frozen=True)
class StoredSeries:
    """All stored views of a result. Positions are (x, y) array indices of the stack, and lengths unbinned pixels.

    A tomogram's (X, Y, Z) is relative to the volume's centre, with Y along the axis and Z along ctvp's y, as in IMOD.
    """

    record: Record
    frames: StoredFrames

    @classmethod
    def from_record(cls, record: Record) -> StoredSeries:
        """RELION and Warp, like AreTomo, read an MRC stack in its stored row order."""
        return cls(extend_to_stored_views(record), StoredFrames.from_aretomo_convention(record.provenance))

    @property
    def geometry(self) -> Geometry:
        return self.record.calibration.geometry

    @property
    def valid_mask(self) -> BoolArray:
        return ~np.isin(np.arange(len(self.geometry)), find_excluded_views(self.record.calibration))

    @property
    def frame_size(self) -> Float64Array:
        return np.array(self.frames.get_size(self.geometry.detector_shape[1]), float)

    @property
    def pixel_size(self) -> float:
        """In angstroms, or 1 if it is unknown."""
        return 1e10 * (self.record.provenance.pixel_size or 1e-10)

    @property
    def tomogram_axes(self) -> Float64Array:
        """The matrix from (x, y, z) to (X, Y, Z)."""
        return np.array([[1.0, 0, 0], [0, 0, -1 if self.frames.reverses_rows else 1], [0, 1, 0]])

    @property
    def tomogram_size(self) -> Float64Array:
        """The whole volume's (X, Y, Z) size, rounded up to even numbers, for which the programs agree on the centre."""
        calibration = self.record.calibration
        shape = calibration.roi.whole_shape if calibration.roi else calibration.volume_shape
        return 2 * np.ceil(np.array(shape)[[2, 0, 1]] * self.record.settings.bin / 2)

    @cached_property
    def points(self) -> Float64Array:
        """Evenly spread (x, y, z) points of a flat sample's layer, or else of the cylinder within the volume."""
        fractions = np.outer(np.arange(1, _POINT_COUNT + 1), _POINT_STEPS) % 1 - 0.5
        points = fractions * self.tomogram_size[[0, 2, 1]]
        if not (plane := self.record.calibration.sample_plane):
            return points[np.hypot(fractions[:, 0], fractions[:, 1]) <= 0.5]
        axis = plane.normal_axis
        points[:, axis] = plane.height + points @ plane.slopes + fractions[:, axis] * plane.thickness
        return points

    def project_points(self, points: Float64Array, geometry: Geometry | None = None) -> Float64Array:
        """Return the positions (views, points, 2) of (x, y, z) `points`, by `geometry` or else by the result's."""
        geometry, provenance = geometry or self.geometry, self.record.provenance
        centre = np.array([geometry.detector_shape[1] - 1, provenance.detector_rows - 1 - 2 * provenance.first_row]) / 2
        return (geometry.project_points(points) - centre) @ self.frames.stored_to_read + (self.frame_size - 1) / 2

    def project_origin(self) -> Float64Array:
        """Return the position (views, 2) of the volume's centre without the deformation."""
        return self.project_points(np.zeros((1, 3)), self.geometry.replace(deformation=None))[:, 0]

    def compute_rotations(self, geometry: Geometry) -> Float64Array:
        """Return the rotations (views, 3, 3) of `geometry`, from (X, Y, Z) to the frame's x and y and the depth."""
        matrices = compute_projection_matrices(geometry.replace(scale=1))
        rows = self.frames.stored_to_read.T @ matrices @ self.tomogram_axes.T
        return np.concatenate([rows, np.cross(rows[:, :1], rows[:, 1:])], axis=1)

    def read_doses(self) -> tuple[Float64Array, Diagnostic | None]:
        """Return the dose before each view from the scan's .mdoc file, or else placeholders and a note on them."""
        degrees = np.rad2deg(self.record.calibration.nominal_angles)
        times = self.geometry.deformation.times if self.geometry.deformation else np.arange(len(degrees))
        for path in (Path(name) for name in self.record.provenance.files if name.lower().endswith(".mdoc")):
            with suppress(InputError):
                text = read_text(path)
                acquisition = mdoc.parse_acquisition_times(text, path.name)
                if acquisition and (sections := acquisition.match_views(degrees)) is not None:
                    if (doses := mdoc.parse_prior_doses(text, acquisition)) is not None:
                        return doses[sections], None
                    times = acquisition.times[sections]
        doses = _PLACEHOLDER_DOSE * compute_ranks(times).astype(float)
        return doses, ExportNote.UNKNOWN_DOSE.format(dose=_PLACEHOLDER_DOSE)

    def fit_warps(self, positions: Float64Array, coordinates: Float64Array, build_basis: BasisBuilder) -> ImageWarps:
        """Fit the warps that move another program's `positions` of `points` to the result's, by least squares.

        The program evaluates a warp at `coordinates`. Both have shape (views, points, 2). The grid is the coarsest
        that is about as accurate as the finest.
        """
        expected = self.project_points(self.points)
        is_inside = (np.minimum(expected, positions) > -0.5) & (np.maximum(expected, positions) < self.frame_size - 0.5)
        visible_mask, displacements = is_inside.all(axis=-1) & self.valid_mask[:, None], expected - positions

        def fit_views(views: np.ndarray, node_count: int) -> ImageWarps:
            samples = zip(coordinates[views], displacements[views], visible_mask[views], strict=True)
            fits = [_fit_warp(xy[mask], values[mask], build_basis, node_count) for xy, values, mask in samples]
            return ImageWarps(np.array([fit.nodes for fit in fits]), np.concatenate([fit.errors for fit in fits]))

        trial_views = np.argsort((displacements**2).sum(axis=-1).sum(axis=-1, where=visible_mask))[-_TRIAL_VIEW_COUNT:]
        trials = []
        for node_count in _NODE_COUNTS:
            trials.append(fit_views(trial_views, node_count).errors)
            if np.sum(trials[-1] ** 2 - TOLERANCE**2) <= 0:
                break
        excess = np.array([np.sum(errors**2 - _MAX_VARIANCE_RATIO * trials[-1] ** 2) for errors in trials])
        return fit_views(np.arange(len(positions)), _NODE_COUNTS[np.argmax(excess <= TOLERANCE**2 * len(trials[-1]))])


def build_cubic_basis(coordinates: Float64Array, node_count: int, derivative_order: int = 0) -> Float64Array:
    """A `BasisBuilder` for the natural cubic spline through equidistant nodes. Derivatives are per node spacing."""
    return _build_cardinal_splines(node_count)(coordinates.clip(0, 1) * (node_count - 1), derivative_order)


@cache
def _build_cardinal_splines(node_count: int) -> Callable[..., Float64Array]:
    from scipy.interpolate import CubicSpline

    return CubicSpline(np.arange(node_count), np.eye(node_count), bc_type="natural")


def _fit_warp(
    coordinates: Float64Array, displacements: Float64Array, build_basis: BasisBuilder, node_count: int
) -> ImageWarps:
    """Fit one view's `displacements` (points, 2). The nodes have shape (2, `node_count`, `node_count`)."""
    x_weights, y_weights = (build_basis(values, node_count) for values in coordinates.T)
    design = (y_weights[:, :, None] * x_weights[:, None]).reshape(-1, node_count**2)
    identity = np.eye(node_count)
    roughness = np.diff(identity) @ np.diff(identity).T + 1e-6 * identity  # nonsingular, for a view without points
    penalty = _SMOOTHNESS_WEIGHT * (np.kron(roughness, identity) + np.kron(identity, roughness))
    nodes = np.linalg.solve(design.T @ design + penalty, design.T @ displacements)
    return ImageWarps(nodes.T.reshape(2, node_count, -1), np.linalg.norm(design @ nodes - displacements, axis=1))
