"""The photon energy and propagation distance for Paganin phase retrieval, from options or from file metadata."""

from __future__ import annotations

import math
import re
from dataclasses import dataclass, replace
from posixpath import basename, join
from typing import NamedTuple

import h5py

from ctvp.diagnostics.reading import ReadingNote
from ctvp.errors import InputError
from ctvp.io.readers.formats.hdf5.als import find_als
from ctvp.io.readers.formats.hdf5.datasets import DatasetSource, open_hdf5
from ctvp.io.readers.formats.hdf5.nexus import find_enclosing_entries
from ctvp.io.readers.formats.hdf5.tree import Hdf5Tree
from ctvp.io.readers.lengths import UnitConverter, convert_to_metres, parse_quantity
from ctvp.io.readers.parsed_file import format_names
from ctvp.io.readers.stack import Stack
from ctvp.io.text import parse_number
from ctvp.scan.scan import Scan
from ctvp.tomography.preprocessing.paganin import PaganinFilter
from ctvp.tomography.settings import Settings

_KEV_PER_UNIT = {"kev": 1.0, "ev": 1e-3, "kiloelectronvolt": 1.0, "electronvolt": 1e-3, "j": 6.241509074e15}
_MAX_KEV = 500  # phase-contrast beams lie between 500 eV and 500 keV, so this decides a missing unit
_MIN_HEIGHT_IN_FILTER_LENGTHS = 4  # in shorter frames the filter's vertical boundary condition matters
_EXCHANGE_INSTRUMENT = "/measurement/instrument"


class _MetadataValue(NamedTuple):
    path: str
    text: str
    unit: str | None

    def __str__(self) -> str:
        return f"{self.path} = {self.text} {self.unit or '(no unit)'}"


def _convert_to_kev(value: float | None, unit: str | None) -> float | None:
    """Return `value` in keV, or None unless it is a positive energy in a known `unit`."""
    factor = _KEV_PER_UNIT.get((unit or "").lower().replace(" ", "").removesuffix("s"))
    return value * factor if value and factor and 0 < value < math.inf else None


@dataclass(frozen=True)
class _Quantity:
    """A physical quantity, and where HDF5 files store it."""

    name: str
    convert: UnitConverter
    unit: str
    example: str
    search_paths: dict[str, str | None]  # relative to the entry, in order of preference, with any implied unit
    als_attribute: tuple[str, str]  # name and unit

    def parse(self, value: float | str | None) -> float | None:
        """Return the user's `value` in `self.unit`, or None if it is None."""
        if value is None:
            return None
        if (number := parse_quantity(value, self.convert, self.unit)) is None:
            raise InputError(
                f"The {self.name} {value!r} is not a positive number with a known unit. Write it as in {self.example}."
            )
        return number


_ENERGY = _Quantity(
    name="energy",
    convert=_convert_to_kev,
    unit="keV",
    example="20keV or 8048eV",
    search_paths={
        "instrument/beam/incident_energy": None,
        "beam/incident_energy": None,
        "sample/beam/incident_energy": None,
        "instrument/monochromator/energy": None,
        f"{_EXCHANGE_INSTRUMENT}/monochromator/energy": None,
    },
    als_attribute=("Mono_Energy", "eV"),
)
_DISTANCE = _Quantity(
    name="distance",
    convert=convert_to_metres,
    unit="m",
    example="20mm or 1.5m",
    search_paths={
        "sample/propagation_distance": None,
        "instrument/detector/distance": None,
        f"{_EXCHANGE_INSTRUMENT}/detector/distance": None,
        f"{_EXCHANGE_INSTRUMENT}/sample/detector_distance": None,
        f"{_EXCHANGE_INSTRUMENT}/detector_motor_stack/setup/z": "mm",
        f"{_EXCHANGE_INSTRUMENT}/camera_motor_stack/setup/camera_distance": "mm",
    },
    als_attribute=("Camera_Z_Support", "mm"),
)


def parse_optics(energy: float | str | None, distance: float | str | None) -> tuple[float | None, float | None]:
    """Return `energy` in keV and `distance` in metres. Each is a number in that unit, text with a unit, or None."""
    return _ENERGY.parse(energy), _DISTANCE.parse(distance)


def resolve_optics(scan: Scan, settings: Settings) -> tuple[Scan, Settings]:
    """Fill in the energy and distance of `settings` from the file's metadata, and add a note on them to `scan`.

    Both are returned unchanged unless `settings.delta_beta` requests phase retrieval.
    """
    if settings.delta_beta is None:
        return scan, settings
    energy, energy_origin = _resolve_quantity(_ENERGY, settings.energy, scan)
    distance, distance_origin = _resolve_quantity(_DISTANCE, settings.distance, scan)
    if not scan.pixel_size:
        raise InputError(
            f"{scan.name}: --delta-beta needs the pixel size, which the scan does not state. "
            "Give it as in --pixel-size 1.3um, or in Python to read_scan or Scan."
        )
    filter_length = PaganinFilter.from_optics(
        settings.delta_beta, energy, distance, scan.pixel_size, scan.magnification
    ).length
    _, row_count, column_count = scan.shape
    has_few_rows = row_count < _MIN_HEIGHT_IN_FILTER_LENGTHS * filter_length
    is_too_long = filter_length > column_count
    template = ReadingNote.PAGANIN_FILTER_FEW_ROWS if has_few_rows and not is_too_long else ReadingNote.PAGANIN_FILTER
    note = template.format(
        delta_beta=settings.delta_beta,
        energy_kev=energy,
        energy_origin=energy_origin,
        distance_mm=1e3 * distance,
        distance_origin=distance_origin,
        pixel_size_um=1e6 * scan.pixel_size,
        filter_length=filter_length,
        row_count=row_count,
    )
    if is_too_long:
        raise InputError(
            f"{scan.name}: {note} That is more than the frames' width. Check these values and their units."
        )
    return replace(scan, notes=(*scan.notes, note)), replace(settings, energy=energy, distance=distance)


def _resolve_quantity(quantity: _Quantity, user_value: float | None, scan: Scan) -> tuple[float, str]:
    """Return `user_value` if set, else the value in the file of `scan`, and a description of its origin."""
    if user_value:
        return user_value, "as given"
    candidates, related_values = _read_metadata_values(quantity, scan)
    cause = "the scan does not state it"
    for candidate in candidates:
        number, unit = parse_number(candidate.text, "."), candidate.unit
        if number and not unit and quantity is _ENERGY:
            unit = "keV" if number < _MAX_KEV else "eV"
        if value := quantity.convert(number, unit):
            assumption = "" if candidate.unit else f", which has no unit and was read as {unit}"
            return value, f"from {candidate.path}{assumption}"
        if number and 0 < number < math.inf:
            cause = f"the unit of {candidate.path} is missing or unknown"
            break
    stored_values = dict.fromkeys(candidates + related_values)
    hint = f" The file holds {format_names(stored_values, 12)}." if stored_values else ""
    raise InputError(
        f"{scan.name}: --delta-beta needs the {quantity.name}, but {cause}.{hint} "
        f"Give --{quantity.name}, as in {quantity.example}."
    )


def _read_metadata_values(quantity: _Quantity, scan: Scan) -> tuple[list[_MetadataValue], list[_MetadataValue]]:
    """Return the values at the search paths of `quantity`, and all datasets named as an energy or a distance."""
    source = scan.projections.source if isinstance(scan.projections, Stack) else None
    if not source or not source.files or not (path := source.files[0]).is_file() or not h5py.is_hdf5(path):
        return [], []
    with open_hdf5(path) as file:
        tree = Hdf5Tree(file, path)

        def read_value(name: str, implied_unit: str | None = None) -> _MetadataValue:
            return _MetadataValue(name, tree.read_text(name), tree.get_units(name) or implied_unit)

        entry = next(iter(find_enclosing_entries(tree, source.name if isinstance(source, DatasetSource) else "/")), "/")
        candidates = [read_value(join(entry, name), unit) for name, unit in quantity.search_paths.items()]
        key, unit = quantity.als_attribute
        for group in find_als(tree):
            candidates.append(_MetadataValue(f"{group}@{key}", tree.get_attribute(group, key), unit))
        related_values = [
            read_value(name)
            for name in tree.all_paths
            if re.search("energy|distance|wavelength", basename(name).lower())
        ]
    return [value for value in candidates if value.text], [value for value in related_values if value.text]
