"""The public `reconstruct` function: it validates the arguments, acquires the resources and runs the job."""

from __future__ import annotations

import logging
import os
import warnings
from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import TYPE_CHECKING

from numpy.typing import ArrayLike

from ctvp.api.inputs import as_scan, check_thread_count, parse_memory_size
from ctvp.api.job import ReconstructionJob
from ctvp.api.regulariser import attach_regulariser, check_workers
from ctvp.api.resources import check_volume_fits, open_runtime
from ctvp.api.result import Result
from ctvp.api.starting_geometry import read_starting_geometry
from ctvp.errors import CtvpWarning, InputError
from ctvp.geometry import Geometry
from ctvp.io.destination import PathName, resolve_destination
from ctvp.io.optics import parse_optics, resolve_optics
from ctvp.io.record import list_scan_files
from ctvp.io.result_file import check_result_suffix
from ctvp.scan.scan import Scan
from ctvp.tomography.settings import Settings

if TYPE_CHECKING:
    from ctvp.cluster import Scheduler
    from ctvp.tomography.calibration.state import CalibrationState

logger = logging.getLogger("ctvp")


def reconstruct(
    scan: Scan | PathName | ArrayLike | Mapping[str, ArrayLike],
    angles: ArrayLike | None = None,
    *,
    calibrate: str | list[str] | tuple[str, ...] = "auto",
    geometry: Geometry | Result | PathName | None = None,
    centre: float | None = None,
    method: str = "auto",
    filter: str | None = None,
    roi: str | tuple[slice, slice, slice] | None = None,
    regulariser: object = None,
    signal: str | None = None,
    channels: str | Iterable[str] | None = None,
    bin: int = 1,
    smoothing: float = 1.0,
    positivity: str = "auto",
    stripes: str = "auto",
    background: str = "auto",
    axis: str | float = "auto",
    pitch: float = 0.0,
    thickness: str | float = "auto",
    delta_beta: float | None = None,
    energy: float | str | None = None,
    distance: float | str | None = None,
    memory: int | str | None = None,
    threads: int | None = None,
    device: str = "auto",
    scheduler: Scheduler | None = None,
    output: PathName | None = None,
    resume: bool = False,
    overwrite: bool = False,
    progress: bool | Callable[[str, float], None] = False,
    callback: Callable[[CalibrationState], object] | None = None,
) -> Result:
    """Estimate the pose of every view, without fiducials, and reconstruct the volume.

    Parameters
    ----------
    scan : Scan, path or array_like
        A scan, the path of its file, or line integrals of shape (views, rows, columns) or (views, columns).
        For counts with flats and darks, pass ``Scan(counts, angles, flats=flats, darks=darks)``.
        For several channels, pass a mapping from their names to their counts.
    angles : array_like, shape (views,), optional
        The nominal angles in radians. Required for an array, unless `geometry` is a `Geometry` or a `Result`.
    calibrate : str or list of str
        "auto", "none", or any of "centre", "shift_u", "shift_v", "angle", "roll", "pitch", "scale" and "source".
    geometry : Geometry, Result or path, optional
        The starting geometry. A path names a result file, an exported table, IMOD's .xf or AreTomo's .aln.
    centre : float, optional
        The column index of the rotation axis at which the search starts. With ``calibrate="none"``, it is the centre.
    method : {"auto", "tv", "nonneg", "fbp"}
        The prior that cross-validation selects, total variation with positivity, positivity alone, or filtered
        back-projection.
    filter : {"ramp", "shepp-logan", "cosine", "hamming", "hann", "parzen"}, optional
        The filter of the method "fbp". The default, the ramp, is the sharpest and has the most noise.
    roi : str or tuple of slice, optional
        A box of the volume to reconstruct, as array indices (z, y, x): ``"10:20,:,30:60"``, or the same by `numpy.s_`.
    regulariser : object, optional
        A proximal map or a denoiser that replaces total variation in the calibration, and in the volume if `method`
        is "auto". It has a method ``prox(volume, step)``, or is a function that creates such an object for a shape.
        `volume` is a region (z, y, x) in the units of `Result.volume`, and `step` is the level of the noise in it.
    signal : {"transmission", "linear", "phase", "counts"}, optional
        The quantity that the frames measure. By default it is "linear" for a plain real array, and is otherwise
        inferred from the data.
    channels : str or list of str, optional
        The names of the channels to use. By default all.
    bin : int
        The binning factor: the edge of a voxel in detector pixels.
    smoothing : float
        A factor on the strength of the volume's prior: 0.5 is sharper, 2 smoother.
    positivity : {"auto", "on", "off"}
        Whether the volume is constrained to be non-negative. By default that is tested on the data.
    stripes : {"auto", "off"}
        Whether to remove stripes, which cause ring artefacts, as far as the data show them.
    background : {"auto", "off"}
        Whether to subtract the air level and any background that the data show.
    axis : {"auto", "vertical", "horizontal"} or float
        The orientation of the rotation axis in the frames, as for `read_scan`. A number is the initial tilt axis
        angle (roll) in radians.
    pitch : float
        For laminography: the nominal tilt of the axis toward the beam, in radians, within 75 degrees of zero.
    thickness : {"auto", "full"} or float
        The thickness of a flat sample's volume, in unbinned pixels.
    delta_beta : float, optional
        The sample's ratio delta / beta, which enables Paganin phase retrieval. It requires the pixel size.
    energy, distance : float or str, optional
        For phase retrieval: the beam energy in keV and the sample-to-detector distance in metres, or strings such as
        ``"20keV"`` and ``"20mm"``. By default they are read from the scan's metadata.
    memory : int or str, optional
        The limit on resident memory, in bytes or as a string such as "4GB". By default a fraction of the free memory.
    threads : int, optional
        The maximum number of threads. By default one for each available CPU.
    device : {"auto", "cpu", "cuda"}
        Where to compute. "cuda" is an NVIDIA GPU, and needs the extra `cuda`. "auto" is the CPU.
    scheduler : str or distributed.Client, optional
        The address of a Dask scheduler, or a client, whose workers process the slabs.
    output : path, optional
        The result file. The volume is streamed to it, and is never entirely in memory.
    resume : bool
        Continue from the checkpoints of an interrupted run, or load `output` if an identical run has completed it.
    overwrite : bool
        Replace an existing `output` or its checkpoints. An input file is never replaced.
    progress : bool or callable
        Whether to show progress on standard error, or a function to call as ``progress(stage, fraction)``.
    callback : callable, optional
        Called at each step of the calibration with an object that has `geometry`, `volume`, `binning` and `misfit`.

    Returns
    -------
    Result

    Raises
    ------
    InputError
        If the scan or an option is invalid, or `output` cannot be written.

    Warns
    -----
    CtvpWarning
        For each entry of `Result.warnings`.
    """
    if not signal and delta_beta is not None:
        signal = "transmission"
    elif not signal:
        signal = "counts" if isinstance(scan, Mapping) else None
    is_array = not isinstance(scan, Scan | str | os.PathLike)
    if is_array and angles is None and isinstance(geometry, Geometry | Result):
        angles = geometry.angles if isinstance(geometry, Geometry) else geometry.nominal_angles
    energy, distance = parse_optics(energy, distance)
    settings = Settings(
        calibrate=calibrate,  # type: ignore[arg-type]
        method=method,
        signal=signal,
        bin=bin,
        smoothing=smoothing,
        positivity=positivity,
        stripes=stripes,
        background=background,
        pitch=pitch,
        thickness=thickness,
        delta_beta=delta_beta,
        energy=energy,
        distance=distance,
        filter=filter,
        centre=centre,
        roi=roi,  # type: ignore[arg-type]
    )
    memory_bytes = parse_memory_size(memory)
    check_thread_count(threads)
    if not (callback is None or callable(callback)):
        raise InputError(f"callback must be a function of one argument, but its type is {type(callback).__name__}.")
    if resume and output is None:
        raise InputError("resume needs an output, as the checkpoints are saved next to it. Pass output='result.h5'.")

    scan, settings = resolve_optics(as_scan(scan, angles, axis, channels), settings)
    if is_array and signal is None and scan.projections.dtype.kind != "c":
        settings = replace(settings, signal="linear")
    initial_calibration, scan, geometry_files = read_starting_geometry(geometry, scan, settings)
    if regulariser is not None:
        settings = attach_regulariser(settings, regulariser, scan)
    job = ReconstructionJob(scan, settings, initial_calibration)
    if output is None:
        check_volume_fits(job.min_volume_bytes, memory_bytes)
    else:
        input_files = list_scan_files(scan) + geometry_files
        output_path = resolve_destination(output, overwrite=overwrite or resume, inputs=input_files)
        check_result_suffix(output)
    for note in scan.notes:
        logger.info("%s", note)

    with open_runtime(scan.shape, memory_bytes, threads, device, scheduler, progress) as runtime:
        runtime = replace(runtime, callback=callback)
        if scheduler is not None and settings.custom_regulariser:
            check_workers(settings.custom_regulariser, scan, runtime.workers)
        if output is None:
            result = job.run_in_memory(runtime)
        else:
            result = job.run_to_file(runtime, output_path, resume=resume, overwrite=overwrite)
    for message in result.warnings:
        warnings.warn(message, CtvpWarning, stacklevel=2)
    return result
