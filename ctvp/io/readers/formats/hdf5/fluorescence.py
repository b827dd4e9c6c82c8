"""The element maps of one view, as fitted by MAPS or PyXRF."""

from __future__ import annotations

import h5py
import numpy as np

from ctvp.diagnostics.formats import FormatNote
from ctvp.errors import InputError
from ctvp.io.readers.channels import assign_channel_names
from ctvp.io.readers.formats.hdf5.tree import Hdf5Tree, decode_strings, is_within
from ctvp.io.readers.parsed_file import NominalAngles, ParsedFile, Readings
from ctvp.io.readers.stack import Stack
from ctvp.io.text import parse_number

# (program, dataset of maps, dataset of their names), in order of preference
_ELEMENT_MAPS = (
    *(
        ("MAPS", f"/MAPS/XRF_Analyzed/{method}/Counts_Per_Sec", f"/MAPS/XRF_Analyzed/{method}/Channel_Names")
        for method in ("NNLS", "Fitted", "ROI")
    ),
    ("MAPS", "/MAPS/XRF_fits", "/MAPS/channel_names"),
    ("MAPS", "/MAPS/XRF_roi", "/MAPS/channel_names"),
    ("PyXRF", "/xrfmap/detsum/xrf_fit", "/xrfmap/detsum/xrf_fit_name"),
    ("PyXRF", "/xrfmap/detsum/xrf_roi", "/xrfmap/detsum/xrf_roi_name"),
)
# (dataset of monitor values, dataset of their names, axis of the monitors)
_SCALERS = (
    ("/MAPS/Scalers/Values", "/MAPS/Scalers/Names", 0),
    ("/MAPS/scalers", "/MAPS/scaler_names", 0),
    ("/xrfmap/scalers/val", "/xrfmap/scalers/name", 2),
)
_FIT_STATISTICS = ("num_iter", "fit_residual", "r_factor", "r2_adjust", "r_squared", "snip_bkg")
_CHANNEL_SUMS = ("total_fluorescence_yield", "sum_elastic_inelastic", "sel_cnt", "total_cnt")
_MAX_NAMES = 10_000


def read_element_maps(tree: Hdf5Tree, scope: str) -> ParsedFile | None:
    """Read the element maps within the group or dataset `scope`, or return None if there are none."""
    for program, maps_name, names_dataset in _ELEMENT_MAPS:
        if is_within(maps_name, scope) and tree.has(maps_name):
            return _read_view(tree, program, maps_name, names_dataset)
    if tree.has("/xrfmap/detsum") and scope == "/":
        raise InputError(f"{tree.path} holds PyXRF spectra, but no fitted maps. Fit them in PyXRF first.")
    return None


def _read_view(tree: Hdf5Tree, program: str, maps_name: str, names_dataset: str) -> ParsedFile:
    """Read the channels, monitors and readings of one view."""
    notes: list[str] = [FormatNote.CHANNELS_SOURCE.format(name=maps_name)]
    channels = _split_channels(tree, maps_name, names_dataset, 0)
    if excluded := [name for name in channels if name.lower() in _FIT_STATISTICS + _CHANNEL_SUMS]:
        notes.append(FormatNote.FIT_MAPS_EXCLUDED.format(names=", ".join(excluded)))
    channels = {name: stack for name, stack in channels.items() if name not in excluded} or channels
    frames = next(iter(channels.values()))
    parsed = ParsedFile(program, frames, has_known_view_axis=True, notes=notes, channels=channels)
    parsed.readings = _read_process_variables(tree)
    for scalers_name, scaler_names_dataset, axis in _SCALERS:
        shape = tree.get_shape(scalers_name)
        is_readable = len(shape) == 3 and not tree.is_placeholder(scalers_name)
        if is_readable and len(tree.read_strings(scaler_names_dataset)) == shape[axis]:
            monitors = _split_channels(tree, scalers_name, scaler_names_dataset, axis)
            parsed.monitors = {name: stack for name, stack in monitors.items() if stack.shape == frames.shape}
            break
    return parsed


def _read_process_variables(tree: Hdf5Tree) -> Readings:
    """Return every number recorded with the view, as each beamline has a different name for the angle."""
    names, values, units = (tree.read_strings(f"/MAPS/Scan/Extra_PVs/{name}") for name in ("Names", "Values", "Unit"))
    table = None if names else tree.get("/MAPS/extra_pvs")
    if isinstance(table, h5py.Dataset) and table.ndim == 2 and 2 <= len(table) <= table.size <= _MAX_NAMES:
        names, values = decode_strings(table[0]), decode_strings(table[1])
    if tree.has(group := "/xrfmap/scan_metadata"):
        names = ["param_theta"]
        values, units = [tree.get_attribute(group, "param_theta")], [tree.get_attribute(group, "param_theta_units")]
    units = units if len(units) == len(names) else [""] * len(names)
    return {
        name: NominalAngles(np.array([number]), unit or None, name)
        for name, value, unit in zip(names, values, units, strict=False)
        if (number := parse_number(value, ".")) is not None
    }


def _split_channels(tree: Hdf5Tree, name: str, names_dataset: str, axis: int) -> dict[str, Stack]:
    """Split the dataset `name` along `axis`. The keys are the strings in `names_dataset`, or else the indices."""
    shape, label = tree.get_shape(name), f"{tree.path}: {name}"
    if len(shape) < 3 or not 0 < shape[axis] <= _MAX_NAMES:
        raise InputError(f"{label} has shape {shape}, so it is not a stack of channels. Fit the maps again.")
    return assign_channel_names(tree.read_strings(names_dataset), tree.open_stacks(name, axis), label)
