"""Output of a simulation as a Data Exchange file or an MRC tilt series, with its ground truth in HDF5."""

from __future__ import annotations

import io
import json
from contextlib import ExitStack
from dataclasses import asdict
from pathlib import Path

import h5py
import numpy as np

from ctvp.errors import InputError
from ctvp.geometry.parameters import POSE
from ctvp.geometry.pose import SOURCE_ATTRIBUTES, get_pose_values
from ctvp.io.destination import HDF5_SUFFIXES, check_suffix, resolve_destination, write_atomically
from ctvp.io.stacks import Stack, write_mrc
from ctvp.simulate.experiment import Experiment
from ctvp.simulate.simulation import Simulation

_MRC_SUFFIXES = (".mrc", ".mrcs", ".st")


def write_simulation(simulation: Simulation, path: str | Path, *, overwrite: bool = False) -> None:
    """Write the scan to /exchange in the HDF5 file `path`, and the true poses and volume to /truth.

    The datasets in /truth are named as in a result file. If `path` is NAME.mrc, it receives the frames, NAME.rawtlt
    the angles, and NAME_truth.h5 the /truth group. Existing files are replaced only if `overwrite` is true.
    """
    paths, scan = resolve_output_paths(simulation.experiment, path, overwrite=overwrite), simulation.scan
    is_mrc = len(paths) > 1
    buffer = io.BytesIO()  # HDF5 cannot close a file after a failed disk write, so the file is built in memory
    with h5py.File(buffer, "w") as file:
        if not is_mrc:
            _write_scan(file, simulation)
        _write_truth(file.create_group("truth"), simulation)
    with ExitStack() as stack:
        temporary_paths = [stack.enter_context(write_atomically(output_path)) for output_path in paths]
        temporary_paths[-1].write_bytes(buffer.getvalue())
        if is_mrc:
            mrc_path, angles_path, _ = temporary_paths
            frames = (np.asarray(scan.projections[view : view + 1, :], np.float32) for view in range(scan.shape[0]))
            write_mrc(mrc_path, Stack(frames, scan.shape, None, is_volume=False), "simulated counts")
            np.savetxt(angles_path, np.rad2deg(scan.angles).round(5) + 0.0, "%11.5f")


def resolve_output_paths(experiment: Experiment, path: str | Path, *, overwrite: bool) -> list[Path]:
    """Return the paths that `write_simulation` writes, or raise InputError. The last receives the ground truth."""
    inputs, requested_path = [Path(experiment.phantom)], Path(path)
    scan_path = resolve_destination(path, overwrite=overwrite, inputs=inputs)
    if requested_path.suffix.lower() not in _MRC_SUFFIXES:
        check_suffix(path, "a simulated scan is Data Exchange HDF5", HDF5_SUFFIXES, ", or .mrc for a tilt series")
        return [scan_path]
    if experiment.channels:
        raise InputError(f"{path}: MRC cannot store channels. Use the suffix .h5.")
    if experiment.has_flats:
        raise InputError(
            f"{path}: MRC cannot store this scan's flats. Use the suffix .h5, or pass --plate tilt-series."
        )
    if experiment.phase == "complex":
        raise InputError(f"{path}: complex frames are not written as MRC. Use the suffix .h5.")
    sidecars = requested_path.with_suffix(".rawtlt"), requested_path.with_name(f"{requested_path.stem}_truth.h5")
    return [scan_path, *(resolve_destination(sidecar, overwrite=overwrite, inputs=inputs) for sidecar in sidecars)]


def _write_scan(file: h5py.File, simulation: Simulation) -> None:
    scan, experiment = simulation.scan, simulation.experiment
    file["implements"] = "exchange"
    if scan.channels:
        dataset = file.create_dataset("exchange/data", data=np.array(list(scan.channels.values())))
        dataset.attrs.update(axes="element:theta:y:x", units="counts")
        file["exchange/elements"] = list(scan.channels)
    stacks = {"": None if scan.channels else scan.projections, "_white": scan.flats, "_dark": scan.darks}
    for suffix, frames in stacks.items():
        if frames is not None:
            dataset = file.create_dataset(f"exchange/data{suffix}", data=frames)
            dataset.attrs.update(axes=f"theta{suffix}:y:x", units="" if experiment.phase else "counts")
    instrument = {"detector/pixel_size": scan.pixel_size} if scan.pixel_size else {}
    if experiment.delta_beta:
        instrument |= {"monochromator/energy": experiment.energy, "detector/distance": experiment.distance}
    if scan.source_to_axis and scan.source_to_detector:  # both are stored as coordinates relative to the sample
        instrument["source/distance"] = -scan.source_to_axis
        instrument["detector/distance"] = scan.source_to_detector - scan.source_to_axis
    for name, value in instrument.items():
        dataset = file.create_dataset(f"measurement/instrument/{name}", data=value)
        dataset.attrs["units"] = "keV" if name.endswith("energy") else "m"
    file.create_dataset("exchange/theta", data=np.rad2deg(scan.angles)).attrs["units"] = "degrees"


def _write_truth(group: h5py.Group, simulation: Simulation) -> None:
    geometry = simulation.geometry
    group.attrs["experiment"] = json.dumps(asdict(simulation.experiment), default=str)
    group.attrs["seed"] = str(simulation.seed)  # a seed may exceed 64 bits
    for parameter in POSE:
        group[parameter.name] = get_pose_values(geometry, parameter) * parameter.notation.factor
        group[parameter.name].attrs["units"] = parameter.notation.word
    for name in SOURCE_ATTRIBUTES if geometry.is_divergent else ():
        group.create_dataset(name, data=getattr(geometry, name)[0]).attrs["units"] = "pixels"
    group["weight"] = (~simulation.ruined).astype(float)
    group["centre"] = simulation.experiment.centre + (geometry.detector_shape[1] - 1) / 2
    if plane := simulation.planar_support:
        group["plate/normal"], group["plate/thickness"] = plane.normal, plane.thickness
    if simulation.deformation:
        for name, values in (
            ("points", simulation.fiducials),
            ("tracks", simulation.project_points(simulation.fiducials)),
        ):
            group.create_dataset(f"fiducials/{name}", data=values).attrs["units"] = "pixels"
    _write_volume(group, simulation)
    for name in simulation.channels:
        _write_volume(group.create_group(f"channels/{name}"), simulation.select_channel(name))


def _write_volume(group: h5py.Group, simulation: Simulation) -> None:
    """Write the true volume one compressed slice at a time, so that it is never in memory as a whole."""
    shape = simulation.volume_shape
    volume = group.create_dataset("volume", shape, np.float32, chunks=(1, *shape[1:]), compression="gzip")
    for index in range(shape[0]):
        volume[index] = np.asarray(sum(sample.voxelise(shape, index) for sample in simulation.samples), np.float32)
