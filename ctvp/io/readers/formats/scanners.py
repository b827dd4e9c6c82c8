"""The INI files that laboratory CT scanners write next to their frames: Nikon, Bruker SkyScan and Waygate.

Angles are signed so that the source distance is positive for each maker's convention, as other readers describe it.
"""

from __future__ import annotations

import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from ctvp.errors import InputError
from ctvp.io.readers.lengths import convert_to_metres
from ctvp.io.readers.name_heuristics import is_auxiliary_image_name
from ctvp.io.text import decode_text, normalise_text, parse_number, read_text

SCANNER_SUFFIXES = (".xtekct", ".log", ".pca")
_HEAD_BYTES = 2**14


@dataclass(frozen=True, kw_only=True)
class ScannerMetadata:
    """What a scanner's file states about its scan. Lengths are in metres, and a missing value is None or 0."""

    path: Path
    format: str
    prefixes: tuple[str, ...]  # that may precede the number in the name of a frame, in order of preference
    digit_count: int  # to which that number is padded
    first_number: int
    subdirectory: str = ""  # that holds the frames
    view_count: int
    first_angle: float = 0.0  # degrees
    angle_step: float
    angle_tables: tuple[str, ...] = ()  # the names of files that may list each frame's number and measured angle
    open_beam_level: float | None
    frame_shape: tuple[float, float]
    pixel_size: float | None  # on the detector
    source_to_axis: float | None
    source_to_detector: float | None
    axis_offset: float | None  # pixels from the middle column
    source_offset: tuple[float, float]  # pixels from the middle column and row
    axis_tilt: float = 0.0  # degrees, toward the beam


class _IniFile:
    """An INI file whose sections and keys are independent of case and spacing. The last of repeated keys is used."""

    def __init__(self, path: Path) -> None:
        import configparser

        self.path = path
        self._parser = configparser.ConfigParser(delimiters="=", interpolation=None, strict=False)
        # The names are normalised here, as configparser treats an indented line as a continuation.
        lines = (line.partition("=") for line in read_text(path).split("\n"))
        entries = (_normalise_key(key) + delimiter + value for key, delimiter, value in lines)
        self._parser.read_file(["[untitled]", *filter(re.compile(r"\[.+\]$|[^=[][^=]*=").match, entries)])

    def get_text(self, section: str, key: str) -> str:
        return self._parser.get(_normalise_key(section), _normalise_key(key), fallback="").strip('\0" ')

    def get_number(self, section: str, key: str) -> float:
        """Return the value of `key`, or 0 if it is missing or empty."""
        text = self.get_text(section, key)
        if (number := parse_number(text or "0")) is None:
            raise InputError(f"{self.path}: {key} is {text!r:.40}, which is not a number. Correct it in that file.")
        return number

    def get_length(self, section: str, key: str, unit: str) -> float | None:
        return convert_to_metres(self.get_number(section, key), unit)


def _normalise_key(key: str) -> str:
    return "".join(normalise_text(key).lower().replace("μ", "u").split())


def _scale_to_detector(voxel_size: float | None, to_axis: float | None, to_detector: float | None) -> float | None:
    """Return the pixel size on the detector, or `voxel_size` if a distance is missing."""
    return voxel_size * to_detector / to_axis if voxel_size and to_axis and to_detector else voxel_size


def _parse_nikon(file: _IniFile) -> ScannerMetadata:
    def get_number(key: str) -> float:
        return file.get_number("XTekCT", key)

    name, input_name, separator, subdirectory, unit = (
        file.get_text("XTekCT", key) for key in ("Name", "InputName", "InputSeparator", "InputFolderName", "Units")
    )
    names = [input_name, name]
    if file.path.stem != file.get_text("XTekCT", "OutputName"):  # which is the name of the reconstructed slices
        names.append(file.path.stem)
    pixel_size, to_axis, to_detector = (
        file.get_length("XTekCT", key, unit or "mm") for key in ("DetectorPixelSizeX", "SrcToObject", "SrcToDetector")
    )
    pixel_width = get_number("DetectorPixelSizeX") or float("inf")
    source_offset = -get_number("DetectorOffsetX") / pixel_width, get_number("DetectorOffsetY") / pixel_width
    # Older files give the axis on the detector, at its top and bottom. Newer ones give it at the sample.
    axis_offset = (get_number("CentreOfRotationTop") + get_number("CentreOfRotationBottom")) / 2
    if to_axis and to_detector and get_number("ObjectOffsetX"):
        axis_offset = get_number("ObjectOffsetX") * to_detector / to_axis
    return ScannerMetadata(
        path=file.path,
        format="Nikon",
        prefixes=tuple(name + ending for name in filter(None, names) for ending in (separator or "_", "")) or ("",),
        digit_count=int(get_number("InputDigits")) or 4,
        first_number=1,
        subdirectory=subdirectory,
        view_count=int(get_number("Projections")),
        first_angle=-get_number("InitialAngle"),
        angle_step=-get_number("AngularStep"),
        angle_tables=(*(name + ending for ending in (".ang", "_ctdata.txt") for name in names), "_ctdata.txt"),
        open_beam_level=get_number("WhiteLevel"),
        frame_shape=(get_number("DetectorPixelsY"), get_number("DetectorPixelsX")),
        pixel_size=pixel_size,
        source_to_axis=to_axis,
        source_to_detector=to_detector,
        axis_offset=axis_offset / pixel_width + source_offset[0] or None,
        source_offset=source_offset,
        axis_tilt=get_number("ObjectTilt"),
    )


def _parse_skyscan(file: _IniFile) -> ScannerMetadata:
    def get_text(key: str) -> str:
        return file.get_text("Acquisition", key)

    def get_number(key: str) -> float:
        return file.get_number("Acquisition", key)

    if re.match("spiral|helical", get_text("Scanning Trajectory"), re.IGNORECASE):
        raise InputError(f"{file.path} describes a spiral scan, but only circular orbits are modelled. Scan a circle.")
    to_axis, to_detector = (
        file.get_length("Acquisition", f"{end} to Source (mm)", "mm") for end in ("Object", "Camera")
    )
    voxel_size = file.get_length("Acquisition", "Image Pixel Size (um)", "um")
    step, view_count = get_number("Rotation Step (deg)"), int(get_number("Number of Files"))
    row_count, optical_axis = get_number("Number of Rows"), get_number("Optical Axis (line)")  # from the bottom
    is_corrected = get_text("Flat Field Correction").upper() != "OFF"
    return ScannerMetadata(
        path=file.path,
        format="Bruker SkyScan",
        prefixes=(get_text("Filename Prefix"), *[file.path.stem] * (not is_auxiliary_image_name(file.path.stem))),
        digit_count=int(get_number("Filename Index Length")) or 4,
        first_number=0,
        view_count=min(view_count, round(360 / abs(step))) if step else view_count,
        angle_step=-step if get_text("Rotation Direction").upper() == "CW" else step,
        open_beam_level=get_number("Reference Intensity") * is_corrected,
        frame_shape=(row_count, get_number("Number of Columns")),
        pixel_size=_scale_to_detector(voxel_size, to_axis, to_detector),
        source_to_axis=to_axis,
        source_to_detector=to_detector,
        axis_offset=file.get_number("Reconstruction", "Postalignment") or None,
        source_offset=(0.0, row_count / 2 - optical_axis if row_count and optical_axis else 0.0),
    )


def _parse_waygate(file: _IniFile) -> ScannerMetadata:
    voxel_size, to_axis, to_detector = (file.get_length("Geometry", key, "mm") for key in ("VoxelSizeX", "FOD", "FDD"))
    view_count = int(file.get_number("CT", "NumberImages"))  # the section CalibValue has a key of the same name
    row_count, column_count = (file.get_number("Image", key) for key in ("DimY", "DimX"))
    column_offset, row_offset = (
        position - (size - 1) / 2 if (position := file.get_number("Geometry", key)) and size else 0.0
        for key, size in (("cx", column_count), ("cy", row_count))
    )
    return ScannerMetadata(
        path=file.path,
        format="Waygate",
        prefixes=(file.path.stem, f"{file.path.stem}_"),
        digit_count=5,
        first_number=1,
        view_count=view_count,
        angle_step=-file.get_number("CT", "RotationSector") / view_count if view_count else 0.0,
        angle_tables=(f"{file.path.stem}.pcp",),
        open_beam_level=file.get_number("Image", "FreeRay"),
        frame_shape=(row_count, column_count),
        pixel_size=_scale_to_detector(voxel_size, to_axis, to_detector),
        source_to_axis=to_axis,
        source_to_detector=to_detector,
        axis_offset=column_offset + file.get_number("Geometry", "CalibValue") or None,
        source_offset=(column_offset, row_offset),
        axis_tilt=file.get_number("Geometry", "Tilt"),
    )


# Each pattern is sought in the head of a file, without spaces and in lower case.
_PARSERS: dict[str, Callable[[_IniFile], ScannerMetadata]] = {
    r"\[xtekct\]": _parse_nikon,
    r"\[acquisition\].*(rotationstep\(deg\)|objecttosource\(mm\))=": _parse_skyscan,
    r"\[geometry\].*f[od]d=": _parse_waygate,
}


def read_scanner_metadata(path: Path) -> ScannerMetadata | None:
    """Return the metadata in the file `path`, or None if no known scanner wrote it."""
    with path.open("rb") as file:
        head = _normalise_key(decode_text(file.read(_HEAD_BYTES)))
    return next((parse(_IniFile(path)) for pattern, parse in _PARSERS.items() if re.search(pattern, head)), None)
