"""Conversion of lengths to metres, and parsing of quantities with a unit."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Callable
from numbers import Real

from ctvp.errors import InputError
from ctvp.io.text import parse_number

UnitConverter = Callable[[float | None, str | None], float | None]  # (value, unit) -> converted value, or None

_METRES_PER_UNIT = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "nm": 1e-9, "pm": 1e-12, "a": 1e-10}
_METRES_PER_UNIT |= {"micron": 1e-6, "ang": 1e-10, "angstrom": 1e-10, "angstroem": 1e-10}
_PREFIX_SYMBOLS = {"centi": "c", "milli": "m", "micro": "u", "nano": "n", "pico": "p", "": ""}


def convert_to_metres(value: float | None, unit: str | None) -> float | None:
    """Return `value` in metres, or None unless it is a positive length in a known `unit`."""
    symbol = unicodedata.normalize("NFKD", re.sub(r"[][_\s]", "", unit or "")).lower()  # Berkeley EMD writes [n_m]
    symbol = symbol.replace("\\u00b5", "u").replace("μ", "u")
    symbol = "".join(character for character in symbol if not unicodedata.combining(character)).removesuffix("s")
    if match := re.fullmatch(r"(.*)met(?:er|re)", symbol):
        symbol = _PREFIX_SYMBOLS.get(match[1], "?") + "m"
    if value is None or symbol not in _METRES_PER_UNIT or not 0 < value < math.inf:
        return None
    return float(f"{value * _METRES_PER_UNIT[symbol]:.12g}")


def parse_quantity(value: object, convert: UnitConverter, default_unit: str) -> float | None:
    """Apply `convert` to a number in `default_unit`, or to text such as "1.3um". Return None for anything else."""
    if isinstance(value, Real):
        return convert(float(value), default_unit)
    if isinstance(value, str) and (match := re.fullmatch(r"(.*[\d.])\s*(\D+)", value.strip())):
        return convert(parse_number(match[1]), match[2])
    return None


def parse_pixel_size(value: float | str) -> float:
    """Return the pixel size in metres, from a number in metres or from text with a unit."""
    if (pixel_size := parse_quantity(value, convert_to_metres, "m")) is None:
        raise InputError(
            f"The pixel size {value!r} is not a positive length with a unit. Write it as 1.3um, 0.2mm, 5nm or 2.1A."
        )
    return pixel_size


def parse_source_distance(value: float | str, name: str) -> float:
    """Return the distance that the argument `name` gives in metres, from a number in metres or text with a unit."""
    if (distance := parse_quantity(value, convert_to_metres, "m")) is None:
        raise InputError(f"{name} is {value!r}, which is not a positive length with a unit. Write it as 110mm or 1.2m.")
    return distance


def round_to_single_precision(value: float) -> float:
    """Round to the seven significant digits of a float32, so that a stored 0.002 is not read as 0.0020000000949."""
    return float(f"{value:.7g}")
