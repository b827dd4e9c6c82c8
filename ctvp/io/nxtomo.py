"""The NXtomo writer for the aligned stack. It copies the scan's metadata where alignment leaves them valid."""

from __future__ import annotations

import re
from dataclasses import replace
from pathlib import Path, PurePosixPath

import h5py
import numpy as np

from ctvp import __version__
from ctvp.geometry.frames import count_quarter_rotations
from ctvp.io.aligned import compute_axis_offset, is_half_acquisition
from ctvp.io.alignments.stored_frames import is_rotated_on_reading
from ctvp.io.hdf5_layout import Hdf5Layout, require_nexus_group, write_dataset
from ctvp.io.metadata import MetadataItem
from ctvp.io.readers.parsed_file import INVALID, PROJECTION
from ctvp.io.record import Record, find_excluded_views
from ctvp.io.stacks import Stack

_NEXUS_CLASSES = {"instrument/beam": "NXbeam", "instrument/source": "NXsource"}
# Metadata that describe the stage and the frames before alignment.
_STALE_PATHS = re.compile(
    r"sample/(transformations|depends_on)|.*_magnified_pixel_size"
    r"|instrument/detector/(roi|estimated_cor_from_motor|y_rotation_axis_pixel_position|beam_center_[xy])"
)
_STALE_PATHS_IF_ROTATED = re.compile(r"instrument/detector/(transformations|depends_on|[xy]_flipped)")


def write_nxtomo(path: Path, stack: Stack, record: Record, metadata: dict[str, MetadataItem]) -> None:
    """Write `stack` as NXtomo, with one frame per view. Excluded views keep their index and are marked invalid."""

    def write_metadata(file: h5py.File) -> None:
        file.attrs.update(NX_class="NXroot", default="entry", creator=f"ctvp {__version__}")
        entry = require_nexus_group(file, "entry", "NXentry", default="data", definition="NXtomo")
        _write_view_metadata(entry, record)
        # Only newer NXtomo files distinguish the detector's pixel size from that at the sample.
        _write_pixel_size(entry, stack.spacing, include_detector="sample/x_pixel_size" not in metadata)
        for name, item in metadata.items():
            if not any(_is_stale(str(ancestor), record) for ancestor in (name, *PurePosixPath(name).parents)):
                is_translation = re.fullmatch("sample/[xyz]_translation", name)
                _copy_item(entry, name, _average_translation(item) if is_translation else item)
        scan_name = record.provenance.name
        for name, text in {"title": f"Aligned line integrals of {scan_name}", "sample/name": scan_name}.items():
            if name not in entry:
                write_dataset(entry, name, text)

    Hdf5Layout.from_arrays(["entry/instrument/detector/data"], stack.shape, write_metadata).write(path, stack.slabs)


def _write_view_metadata(entry: h5py.Group, record: Record) -> None:
    angles = record.calibration.geometry.angles
    image_keys = np.full(len(angles), PROJECTION)
    image_keys[find_excluded_views(record.calibration)] = INVALID
    write_dataset(entry, "definition", "NXtomo")
    detector = require_nexus_group(require_nexus_group(entry, "instrument", "NXinstrument"), "detector", "NXdetector")
    detector["data"].attrs.update(interpretation="image", long_name="line integral")
    detector["image_key"] = detector["image_key_control"] = image_keys
    detector["x_rotation_axis_pixel_position"] = compute_axis_offset(record)  # relative to the central column
    detector["half_acquisition"] = is_half = is_half_acquisition(record)
    write_dataset(detector, "field_of_view", "Half" if is_half else "Full")  # the equivalent for older NXtomo readers
    sample = require_nexus_group(entry, "sample", "NXsample")
    write_dataset(sample, "rotation_angle", np.rad2deg(angles), "degree")
    data = require_nexus_group(entry, "data", "NXdata", signal="data", axes=["rotation_angle", ".", "."])
    for name, parent in (("data", detector), ("image_key", detector), ("rotation_angle", sample)):
        data[name] = h5py.SoftLink(parent[name].name)


def _write_pixel_size(entry: h5py.Group, metres: float | None, include_detector: bool) -> None:
    """Write the pixel size, which nabu requires. If unknown, it is 1 without units, which `read_scan` ignores."""
    for group_name in ["sample", "instrument/detector"] if include_detector else ["sample"]:
        for axis in "xy":
            write_dataset(entry[group_name], f"{axis}_pixel_size", metres or 1.0, "m" if metres else None)


def _is_stale(name: str, record: Record) -> bool:
    is_rotated = is_rotated_on_reading(record.provenance) or count_quarter_rotations(record.calibration.geometry)
    return bool(_STALE_PATHS.fullmatch(name) or (is_rotated and _STALE_PATHS_IF_ROTATED.fullmatch(name)))


def _average_translation(translation: MetadataItem) -> MetadataItem:
    """Replace the per-view `translation` by its mean, so that other programs do not correct the motion again."""
    if translation.value is None or translation.value.dtype.kind not in "iuf":
        return translation
    return replace(translation, value=np.full(translation.value.shape, translation.value.mean(dtype=np.float64)))


def _copy_item(entry: h5py.Group, name: str, item: MetadataItem) -> None:
    """Copy `item` to ``entry[name]``. Existing datasets and attributes take precedence."""
    parent = str(PurePosixPath(name).parent)
    if parent in _NEXUS_CLASSES and parent not in entry:
        require_nexus_group(entry, parent, _NEXUS_CLASSES[parent])
    if not isinstance(entry.get(parent), h5py.Group):
        return
    if name not in entry:
        node = entry.create_group(name) if item.value is None else entry.create_dataset(name, data=item.value)
    elif item.value is not None or not isinstance(node := entry[name], h5py.Group):
        return
    node.attrs.update({key: value for key, value in item.attributes.items() if key not in node.attrs})
