"""Phantom files, and their conversion to a sample of a given size. phantoms/README.md describes the format."""

from __future__ import annotations

import json
import tomllib
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation

from ctvp.array_types import Float64Array
from ctvp.errors import InputError
from ctvp.simulate.cloud import Cloud
from ctvp.simulate.inclusions import Grains, Shape, Texture
from ctvp.simulate.shapes import Sample

_MAX_SEMI_AXIS = 1e4  # replaces an infinite semi-axis, in units of the sample's size
_MIN_SPACING = 0.02  # sample radii; it gives about a million blobs in a sphere


@dataclass(frozen=True)
class Phantom:
    """A parsed phantom file. The grains and the texture lie inside the first of the `shapes`."""

    shapes: tuple[Shape, ...]
    grains: Grains | None
    texture: Texture | None

    @property
    def has_inclusions(self) -> bool:
        return bool(self.grains or self.texture)

    def build_sample(self, scale: Float64Array, attenuation: float, max_z: float, rng: np.random.Generator) -> Sample:
        """Scale (x, y, z) by `scale` pixels, and draw the grains and the texture within `max_z` pixels of z = 0."""
        radius = scale[0]
        shapes = [
            replace(shape, centre=shape.centre * scale, axes=shape.axes * scale[:, None]) for shape in self.shapes
        ]
        if self.grains:
            shapes += self.grains.draw_shapes(shapes[0], radius, max_z, rng)
        cloud = self.texture.draw_blobs(shapes[0], radius, max_z, rng) if self.texture else Cloud()
        inverses = np.linalg.inv([shape.axes for shape in shapes])
        return Sample(
            centres=np.array([shape.centre for shape in shapes]),
            forms=inverses.mT @ inverses,
            densities=np.array([shape.density for shape in shapes]) * attenuation / (2 * radius),
            is_gaussian=np.array([shape.is_gaussian for shape in shapes]),
            cloud=replace(cloud, masses=cloud.masses * attenuation / (2 * radius)),
        )


def _get_phantom_directory() -> Path:
    """Return the directory of the bundled phantoms: next to this file in a wheel, and at the root of a checkout."""
    packaged = Path(__file__).with_name("phantoms")
    return packaged if packaged.is_dir() else Path(__file__).parents[2] / "phantoms"


def list_phantom_names() -> list[str]:
    """Return the sorted names of the bundled phantoms."""
    return sorted(path.stem for path in _get_phantom_directory().glob("*.toml"))


def read_phantom(name: str | Path) -> Phantom:
    """Read the bundled phantom called `name`, or the phantom file at that path."""
    directory, bundled_names = _get_phantom_directory(), list_phantom_names()
    path = directory / f"{name}.toml" if name in bundled_names else Path(name).expanduser()
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(
            f"{name}: cannot read this phantom ({error.strerror}). "
            f"Give a phantom file, or one of {', '.join(bundled_names)}."
        ) from None
    try:
        return _parse_phantom(tomllib.loads(content.decode(json.detect_encoding(content), "replace")))
    except (tomllib.TOMLDecodeError, InputError) as error:
        cause = error if isinstance(error, InputError) else f"invalid TOML: {error}"
        raise InputError(f"{name}: {cause}. {directory / 'README.md'} describes phantom files.") from None


def _parse_phantom(document: dict[str, object]) -> Phantom:
    _validate_table(document, "the file", required=(), optional=("ellipsoids", "blobs", "grains", "texture"))
    shapes = []
    for kind in ("ellipsoid", "blob"):
        entries = document.get(f"{kind}s", [])
        if not isinstance(entries, list):
            raise InputError(f"{kind}s must be a list, as in {kind}s = [{{ axes = [1, 1, 1], density = 1 }}]")
        for number, entry in enumerate(entries, 1):
            shapes.append(_parse_shape(entry, f"{kind} {number}", is_gaussian=kind == "blob"))
    if not shapes:
        raise InputError("the file defines no shapes: add ellipsoids or blobs")
    if {"grains", "texture"} & document.keys() and shapes[0].is_gaussian:
        raise InputError("grains and texture need an ellipsoid to contain them: add one to ellipsoids")
    return Phantom(
        tuple(shapes),
        _parse_grains(document["grains"]) if "grains" in document else None,
        _parse_texture(document["texture"]) if "texture" in document else None,
    )


def _parse_shape(entry: object, label: str, *, is_gaussian: bool) -> Shape:
    defaults: dict[str, object] = {"centre": [0, 0, 0], "turn": [0, 0, 0]}
    table = defaults | _validate_table(entry, label, required=("axes", "density"), optional=tuple(defaults))
    centre, semi_axes, euler_angles = (_parse_numbers(table, key, label, (3,)) for key in ("centre", "axes", "turn"))
    if semi_axes.min() <= 0:
        raise InputError(f"the axes of {label} must be positive, but they are {table['axes']}")
    axes = Rotation.from_euler("ZYX", euler_angles, degrees=True).as_matrix() * semi_axes
    return Shape(centre, axes, float(_parse_numbers(table, "density", label, ())), is_gaussian)


def _parse_grains(entry: object) -> Grains:
    table = _validate_table(entry, "grains", required=("count", "axes", "densities"))
    count, semi_axis_range = table["count"], _parse_range(table, "axes", "grains")
    if type(count) is not int or count < 0:
        raise InputError(f"the count of grains must be a non-negative integer, but it is {count!r}")
    return Grains(count, semi_axis_range, _parse_numbers(table, "densities", "grains", None))


def _parse_texture(entry: object) -> Texture:
    table = _validate_table(entry, "texture", required=("spacing", "widths", "density"))
    spacing, density = (float(_parse_numbers(table, key, "texture", ())) for key in ("spacing", "density"))
    if spacing < _MIN_SPACING:
        raise InputError(f"the spacing of texture must be at least {_MIN_SPACING} radii, but it is {spacing}")
    return Texture(spacing, _parse_range(table, "widths", "texture"), density)


def _parse_range(table: dict[str, object], key: str, label: str) -> Float64Array:
    bounds = _parse_numbers(table, key, label, (2,))
    if not 0 < bounds[0] <= bounds[1]:
        raise InputError(f"the {key} of {label} must be [minimum, maximum] and positive, but they are {table[key]}")
    return bounds


def _parse_numbers(table: dict[str, object], key: str, label: str, shape: tuple[int, ...] | None) -> Float64Array:
    """Return ``table[key]`` as a finite array of `shape`, or as a non-empty vector if `shape` is None."""
    value = table[key]
    items = value if isinstance(value, list) else [value]
    if items and all(type(item) in (int, float) for item in items):
        numbers = np.array(value, dtype=float)
        if key == "axes":
            numbers = np.minimum(numbers, _MAX_SEMI_AXIS)
        if np.isfinite(numbers).all() and numbers.shape == (shape if shape is not None else (len(items),)):
            return numbers
    expected = "a finite number" if shape == () else f"a list of {shape[0]} numbers" if shape else "a list of numbers"
    raise InputError(f"the {key} of {label} must be {expected}, but it is {value!r}")


def _validate_table(
    entry: object, label: str, *, required: tuple[str, ...], optional: tuple[str, ...] = ()
) -> dict[str, object]:
    """Return `entry` if it is a TOML table with all `required` keys, and no others than the `optional` ones."""
    allowed = ", ".join(required + optional)
    if not isinstance(entry, dict):
        raise InputError(f"{label} must be a table with the keys {allowed}, but it is {entry!r}")
    if unknown := [key for key in entry if key not in required + optional]:
        raise InputError(f"{label} has the unknown key {unknown[0]!r}; the allowed keys are {allowed}")
    if missing := [key for key in required if key not in entry]:
        raise InputError(f"{label} lacks the key {missing[0]!r}")
    return entry
