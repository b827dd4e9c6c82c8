"""Warp's XML file of a tilt series, in angstroms and degrees.

Warp displaces a point by a 3-D grid that is linear in X, Y, Z and the dose, rotates it, adds the view's offset, and
subtracts a 2-D cubic spline of that view. The 3-D grid gets the deformation and the pitch, and the spline the rest.
"""

from __future__ import annotations

from collections.abc import Iterable
from xml.etree import ElementTree

import numpy as np

from ctvp.array_types import Float64Array, IndexArray
from ctvp.diagnostics.storage import ExportNote
from ctvp.errors import InputError
from ctvp.io.alignments.local_motion import TOLERANCE, StoredSeries, build_cubic_basis
from ctvp.io.destination import expand_path
from ctvp.io.output_files import OutputFile
from ctvp.io.readers.acquisition import find_nearest_indices
from ctvp.io.record import Record

_SAMPLE_COUNT = 48  # along the volume's longest axis, at which the deformation is fitted
_NODE_COUNTS = 2, 3, 4, 5, 7, 9, 13, 17, 25
_MAX_NODE_COUNT, _MAX_DURATION = 100_000, 400  # the former makes a file of about 15 MB
_MAX_TILT_DIFFERENCE = 2.0  # degrees, between a nominal tilt and one that an alignment has refined
_MAX_SIZE_DIFFERENCE = 3  # pixels: Warp rounds a binned frame's size to an even number
_MIN_REPORTED_PITCH = 0.05  # degrees


def plan_xml_file(record: Record, name: str) -> list[OutputFile]:
    """Plan the file `name`. If Warp wrote it, it keeps all but the alignment, such as the movies and the CTF."""
    series, existing = StoredSeries.from_record(record), _read_warp_file(name)
    geometry, pixel_size, size = series.geometry, series.pixel_size, series.tomogram_size
    if existing is None:
        root, (doses, dose_note) = ElementTree.Element("TiltSeries"), series.read_doses()
        rows, tilt_sign = np.arange(len(geometry)), -1  # Warp tilts in the opposite sense to IMOD
        _set_values(root, "Dose", doses)
        _set_values(root, "UseTilt", np.ones(len(rows), bool))
        ElementTree.SubElement(ElementTree.SubElement(root, "CTF"), "Param", Name="PixelSize", Value=f"{pixel_size:g}")
        pixel_note = None if record.provenance.pixel_size else ExportNote.UNKNOWN_PIXEL_SIZE.format()
        notes = [pixel_note, dose_note, ExportNote.WARP_NO_MOVIES.format()]
    else:
        root, notes = existing, [ExportNote.WARP_UPDATED.format()]
        rows, tilt_sign, doses, size = _match_tilts(root, series, name)

    # If the tilts keep their sign, Warp's Z is opposite to IMOD's.
    mirror = np.diag([1.0, 1, -tilt_sign])
    axes, origins = mirror @ series.tomogram_axes, series.project_origin()
    rotations, pitched = (mirror @ series.compute_rotations(g) @ mirror for g in (geometry.replace(pitch=0), geometry))
    times = ((doses - doses.min()) / (np.ptp(doses) or 1))[rows]
    grid = _fit_volume_grid(series, axes, size, times, rotations.swapaxes(1, 2) @ pitched)
    points = series.points @ axes.T
    displaced = points + _evaluate_volume_grid(grid, points / size + 0.5, times)
    positions = displaced @ rotations[:, :2].swapaxes(1, 2) + origins[:, None]
    warps = series.fit_warps(positions, positions / series.frame_size, build_cubic_basis)

    views = find_nearest_indices(rows.astype(float), np.arange(float(len(doses))))  # for each of the file's tilts
    is_in_stack = rows[views] == np.arange(len(views))
    tilts = tilt_sign * np.rad2deg(geometry.angles)[views]
    _set_values(
        root, "Angles", tilts if is_in_stack.all() else np.where(is_in_stack, tilts, _get_values(root, "Angles"))
    )
    was_used = np.char.lower(root.findtext("UseTilt", "").split() or ["true"]) == "true"
    _set_values(root, "UseTilt", was_used & is_in_stack & series.valid_mask[views])
    _set_values(root, "AxisAngle", np.rad2deg(np.unwrap(np.arctan2(-rotations[:, 0, 1], rotations[:, 1, 1])))[views])
    for axis, offsets, nodes in zip("XY", (origins - series.frame_size / 2).T, warps.nodes.swapaxes(0, 1), strict=True):
        _set_values(root, f"AxisOffset{axis}", pixel_size * offsets[views])
        _set_grid(root, f"GridMovement{axis}", -pixel_size * nodes[views])
    for axis, nodes in zip("XYZ", grid, strict=True):
        _set_grid(root, f"GridVolumeWarp{axis}", pixel_size * nodes)
        _set_grid(root, f"GridAngle{axis}", np.zeros((1, 1, 1)))
    root.attrib |= {"LevelAngleX": "0", "LevelAngleY": "0"}
    for attribute, lengths in (("ImageDimensionsAngstrom", series.frame_size), ("VolumeDimensionsAngstrom", size)):
        if not _get_lengths(root, attribute).any():
            root.set(attribute, ", ".join(f"{length:.8g}" for length in pixel_size * lengths))

    notes += [series.frames.row_order_note, warps.describe_errors(ExportNote.WARP_GRID_ERROR)]
    if np.abs(grid).max() > TOLERANCE:
        notes.append(ExportNote.WARP_VOLUME_SIZE.format(size=root.get("VolumeDimensionsAngstrom")))
    if (pitch := np.rad2deg(np.abs(geometry.pitch[series.valid_mask]).max(initial=0))) > _MIN_REPORTED_PITCH:
        notes.append(ExportNote.WARP_PITCH.format(degrees=pitch))
    ElementTree.indent(root, "\t")
    content = ElementTree.tostring(root, encoding="utf-8", xml_declaration=True)
    return [OutputFile(name, "Warp's alignment of the raw frames", content, notes, suffixes=".xml")]


def _read_warp_file(name: str) -> ElementTree.Element | None:
    """Return the root of the file `name` if it exists and lists a tilt series' movies, as only Warp's own files do."""
    try:
        root = ElementTree.parse(path).getroot() if (path := expand_path(name)).is_file() else None
    except (OSError, ValueError, ElementTree.ParseError):
        return None
    return root if root is not None and root.findtext("MoviePath", "").strip() else None


def _match_tilts(
    root: ElementTree.Element, series: StoredSeries, name: str
) -> tuple[IndexArray, int, Float64Array, Float64Array]:
    """Return each view's index among the tilts of `root`, the tilts' sign and doses, and the tomogram's size in pixels.

    Warp's stack has the file's order, but lacks the tilts that were deselected.
    """
    remedy = "Align the stack that Warp wrote for it, or export to a new file."
    try:
        angles, doses = _get_values(root, "Angles"), _get_values(root, "Dose")
        frame_size, size = (_get_lengths(root, f"{kind}DimensionsAngstrom") for kind in ("Image", "Volume"))
    except ValueError as error:
        raise InputError(f"{name} holds an invalid number: {error}. Export to a new file.") from None
    if not series.record.provenance.pixel_size:
        raise InputError(f"{name} is in angstroms, but the result has no pixel size. Reconstruct with --pixel-size.")
    if frame_size.any() and np.abs(frame_size / series.pixel_size - series.frame_size).max() > _MAX_SIZE_DIFFERENCE:
        expected = series.frame_size * series.pixel_size
        raise InputError(f"{name} is for frames of {frame_size} angstroms, but the scan's measure {expected}. {remedy}")
    degrees = np.rad2deg(series.record.calibration.nominal_angles)
    for sign in (1, -1) if len(angles) == len(doses) >= len(degrees) else ():
        is_complete = len(angles) == len(degrees)
        rows = np.arange(len(angles)) if is_complete else find_nearest_indices(angles, sign * degrees)
        if (np.diff(rows) > 0).all() and np.abs(angles[rows] - sign * degrees).max() < _MAX_TILT_DIFFERENCE:
            return rows, sign, doses, size / series.pixel_size if size.all() else series.tomogram_size
    raise InputError(f"{name} lists {len(angles)} tilts that do not match the {len(degrees)} of the scan. {remedy}")


def _fit_volume_grid(
    series: StoredSeries, axes: Float64Array, size: Float64Array, times: Float64Array, rotations: Float64Array
) -> Float64Array:
    """Return the nodes (3, time, Z, Y, X) of the displacement that deforms the sample and then applies `rotations`.

    `axes` maps (x, y, z) to (X, Y, Z). The displacement is a sum of fields times matrices that depend only on the view,
    so each axis is fitted separately, with the fewest nodes that meet `TOLERANCE`.
    """
    counts = np.maximum(_SAMPLE_COUNT * size // size.max(), _SAMPLE_COUNT // 3).astype(int)[::-1]
    fractions = [(np.arange(count) + 0.5) / count for count in counts]
    points = (np.stack(np.meshgrid(*fractions, indexing="ij")[::-1], axis=-1).reshape(-1, 3) - 0.5) * size
    fields, matrices = points[None], (rotations - np.eye(3))[:, None]
    if deformation := series.geometry.deformation:
        fields = np.concatenate([fields, deformation.evaluate_fields(points @ axes) @ axes.T])
        matrices = np.concatenate([matrices, deformation.courses[..., None, None] * rotations[:, None]], axis=1)
    fields, matrices = fields.reshape(-1, *counts, 3), matrices[series.valid_mask]
    durations = [count for count in (*_NODE_COUNTS, len(times), 2 * len(times) - 1) if 2 <= count <= _MAX_DURATION]
    # Scaled so that the squares, summed over all but the lattice or the views, are squared pixels.
    scaled_fields = fields * np.sqrt((matrices**2).sum(axis=(2, 3)).mean(axis=0) / 3)[:, None, None, None, None]
    scaled_matrices = matrices * np.sqrt((fields**2).mean(axis=(1, 2, 3, 4)))[:, None, None]
    fits = [_list_linear_fits(times[series.valid_mask], scaled_matrices / np.sqrt(len(matrices)), sorted(durations))]
    for axis, coordinates in enumerate(fractions, 1):
        values = np.moveaxis(scaled_fields, axis, 0) / np.sqrt(len(points))
        fits.append(_list_linear_fits(coordinates, values, [n for n in _NODE_COUNTS if n <= len(coordinates) / 2 + 1]))
    tolerance = TOLERANCE
    while True:
        inverses = [
            next((matrix for error, matrix in fit if error < tolerance), min(fit, key=lambda f: f[0])[1])
            for fit in fits
        ]
        if np.prod([len(inverse) for inverse in inverses]) <= _MAX_NODE_COUNT:
            return np.einsum("tv,kz,jy,ix,vmcd,mzyxd->ctkji", *inverses, matrices, fields, optimize=("greedy", 2**26))
        tolerance *= 1.5


def _list_linear_fits(
    coordinates: Float64Array, values: Float64Array, node_counts: Iterable[int]
) -> list[tuple[float, Float64Array]]:
    """For each of `node_counts`, return the residual norm of `values` along their first axis, and the fit's matrix."""
    factor = np.linalg.qr(values.reshape(len(values), -1).T, mode="r").T  # the same norms, with fewer columns
    bases = [_build_linear_basis(coordinates, node_count) for node_count in node_counts]
    inverses = [np.linalg.pinv(basis, rtol=1e-2) for basis in bases]
    return [(float(np.linalg.norm(b @ (i @ factor) - factor)), i) for b, i in zip(bases, inverses, strict=True)]


def _build_linear_basis(coordinates: Float64Array, node_count: int) -> Float64Array:
    return np.maximum(1 - np.abs(coordinates.clip(0, 1)[:, None] * (node_count - 1) - np.arange(node_count)), 0)


def _evaluate_volume_grid(grid: Float64Array, coordinates: Float64Array, times: Float64Array) -> Float64Array:
    """Return the displacements (views, points, 3) at (X, Y, Z) `coordinates` and `times`, all from 0 to 1."""
    from scipy.ndimage import map_coordinates

    indices = (coordinates[:, ::-1] * (np.array(grid.shape[2:]) - 1)).T
    values = [[map_coordinates(nodes, indices, order=1, mode="nearest") for nodes in component] for component in grid]
    return np.tensordot(_build_linear_basis(times, grid.shape[1]), np.transpose(values, (1, 2, 0)), 1)


def _get_values(root: ElementTree.Element, tag: str) -> Float64Array:
    return np.array(root.findtext(tag, "").split(), float)


def _get_lengths(root: ElementTree.Element, attribute: str) -> Float64Array:
    return np.array((root.get(attribute) or "0").split(","), float)


def _replace_element(root: ElementTree.Element, tag: str) -> ElementTree.Element:
    root[:] = [element for element in root if element.tag != tag]
    return ElementTree.SubElement(root, tag)


def _set_values(root: ElementTree.Element, tag: str, values: np.ndarray) -> None:
    """Write one value on each line. Warp ignores the rest of the file after an empty line, even the first or last."""
    texts = map(str, values) if values.dtype == bool else (f"{value:.8g}" for value in values + 0.0)
    _replace_element(root, tag).text = "\n".join(texts)


def _set_grid(root: ElementTree.Element, tag: str, nodes: Float64Array) -> None:
    """Write `nodes`, whose last axis is X. A grid of zeros is written as one node, as Warp does."""
    element, nodes = _replace_element(root, tag), nodes.round(4) + 0.0
    nodes = nodes if nodes.any() else np.zeros([1] * nodes.ndim)
    element.attrib = dict(zip(("Width", "Height", "Depth", "Duration"), map(str, nodes.shape[::-1]), strict=False))
    for index, value in np.ndenumerate(nodes):
        ElementTree.SubElement(
            element, "Node", dict(zip("XYZW", map(str, index[::-1]), strict=False)), Value=str(value)
        )
