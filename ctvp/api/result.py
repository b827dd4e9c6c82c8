"""The public `Result` class."""

from __future__ import annotations

import errno
import math
from pathlib import Path
from typing import TYPE_CHECKING

from ctvp.array_types import Float64Array
from ctvp.diagnostics import Diagnostic, Severity, to_diagnostic
from ctvp.errors import InputError
from ctvp.geometry.pose import Geometry
from ctvp.io.destination import (
    PathName,
    check_disk_space,
    check_suffix,
    expand_path,
    resolve_destination,
    write_atomically,
)
from ctvp.io.record import Record
from ctvp.io.result_file import Volume, build_result_layout, check_result_suffix, iter_slabs, read_record, read_result
from ctvp.report.summary import format_summary
from ctvp.scan.scan import Scan
from ctvp.tomography.results import Motion, Verdict
from ctvp.tomography.settings import Settings
from ctvp.tomography.volume_prior import VolumePrior

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from numpy.typing import ArrayLike


class Result:
    """A reconstructed volume with the pose of every view and quality measures.

    Instances are created by `reconstruct` and `Result.load`. Angles are in radians and lengths in unbinned detector
    pixels. Per-view arrays are in the order of the scan.
    """

    def __init__(
        self, record: Record, volume: Volume | None, channels: dict[str, Volume] | None = None, path: Path | None = None
    ) -> None:
        self._record = record
        self._volume = volume
        self._channels = channels or {}
        self._path = path

    @classmethod
    def load(cls, path: PathName) -> Result:
        """Open a result file. Its volume is read-only, and is loaded from the disk on demand."""
        try:
            return cls(*read_result(path), expand_path(path).absolute())
        except InputError as error:
            if getattr(error.__cause__, "errno", None) != errno.ENOMEM:
                raise
        return cls(read_record(path), None, path=expand_path(path).absolute())  # all but the volume remains usable

    @property
    def volume(self) -> Volume:
        """The float32 volume, of shape (z, y, x), in attenuation per voxel edge. With `channels`, it is their sum."""
        if self._volume is None:
            raise InputError(f"{self._path} is too large to map into this process's address space. Raise `ulimit -v`.")
        return self._volume

    @property
    def channels(self) -> dict[str, Volume]:
        """The volume of each channel by name, on the grid of `volume`. Empty for a scan without channels."""
        _ = self.volume  # raises if the volumes could not be mapped
        return dict(self._channels)

    @property
    def voxel_size(self) -> float | None:
        """The edge of a voxel in metres, or None if the pixel size is unknown."""
        return self._record.voxel_size

    @property
    def origin(self) -> tuple[int, int, int]:
        """The index (z, y, x) of the first voxel of `volume` within the whole volume. It is zero without `roi`."""
        roi = self._record.calibration.roi
        return roi.origin if roi else (0, 0, 0)

    @property
    def geometry(self) -> Geometry:
        """The pose of every view."""
        return self._record.calibration.geometry

    @property
    def errors(self) -> dict[str, Float64Array]:
        """The standard errors, of shape (views,), of "angle", "shift_u", "shift_v", "roll", "pitch" and "scale"."""
        return self._record.calibration.errors

    @property
    def nominal_angles(self) -> Float64Array:
        """The angles before calibration, of shape (views,)."""
        return self._record.calibration.nominal_angles

    @property
    def centre(self) -> float:
        """The centre of rotation, as a column index."""
        return self._record.calibration.centre

    @property
    def centre_error(self) -> float:
        """The standard error of `centre`."""
        return self._record.calibration.centre_error

    @property
    def weights(self) -> Float64Array:
        """The weight of each view: 1 if it was used, and 0 if it was excluded."""
        return self._record.calibration.weights

    @property
    def motion(self) -> dict[str, Motion]:
        """The `mean`, `jitter` and `drift` of each pose parameter."""
        return self._record.calibration.motion

    @property
    def verdict(self) -> Verdict:
        """The quality `grade`, its explanation `text`, and the misfit `before` and `after` calibration."""
        return self._record.calibration.verdict

    @property
    def resolution(self) -> float | None:
        """The full period in voxels, by Fourier shell correlation and the half-bit criterion. None if unknown."""
        resolution = self._record.calibration.resolution
        return resolution.period if resolution and math.isfinite(resolution.period) else None

    @property
    def warnings(self) -> tuple[Diagnostic, ...]:
        """Messages on why the result may be unreliable."""
        return tuple(to_diagnostic(message, Severity.WARNING) for message in self._record.calibration.warnings)

    @property
    def notes(self) -> tuple[Diagnostic, ...]:
        """Messages on what was inferred or corrected automatically."""
        return tuple(to_diagnostic(message, Severity.NOTE) for message in self._record.calibration.notes)

    @property
    def prior(self) -> VolumePrior | None:
        """The prior that the method "auto" selected for the volume. It is None if there are channels."""
        return self._record.calibration.prior

    @property
    def settings(self) -> Settings:
        """The requested `calibrate`, `method`, `signal`, `bin`, `smoothing`, `pitch` and `thickness`."""
        return self._record.settings

    def project_points(self, points: ArrayLike) -> Float64Array:
        """Return where points of the volume appear in every frame, with the poses, the perspective and any deformation.

        Parameters
        ----------
        points : array_like, shape (points, 3)
            (x, y, z) in unbinned pixels, relative to the volume's centre.

        Returns
        -------
        ndarray, shape (views, points, 2)
            (column, row), as fractional array indices of the frames.
        """
        return self.geometry.project_points(points)

    def __repr__(self) -> str:
        return (
            f"ctvp result for {self._record.provenance.name}\n{format_summary(self._record, include_diagnostics=True)}"
        )

    def _repr_html_(self) -> str:
        """Return the summary and sections of the volume, for a notebook."""
        from ctvp.report.notebook import render_fragment

        return render_fragment(self._record, self._volume)

    def save(self, path: PathName, *, overwrite: bool = False) -> None:
        """Write the result file. A failure leaves no partial file, and the scan is never replaced."""
        destination = resolve_destination(path, overwrite=overwrite, inputs=self._record.provenance.candidate_paths)
        check_result_suffix(path)
        layout = build_result_layout(self._record)
        check_disk_space(destination, layout.byte_count)
        with write_atomically(destination) as temporary_path:
            layout.write(temporary_path, *map(iter_slabs, [*self._channels.values(), self.volume]))

    def export(
        self,
        *,
        table: PathName | None = None,
        imod: PathName | None = None,
        aln: PathName | None = None,
        relion: PathName | None = None,
        warp: PathName | None = None,
        nabu: PathName | None = None,
        astra: PathName | None = None,
        aligned: PathName | None = None,
        volume: PathName | None = None,
        preview: PathName | None = None,
        halves: PathName | None = None,
        dtype: str = "float32",
        memory: int | str | None = None,
        scan: Scan | None = None,
        overwrite: bool = False,
    ) -> list[str]:
        """Write files for other programs. If one of them fails, none is written.

        Parameters
        ----------
        table : path, optional
            The poses as CSV, which ``reconstruct(geometry=...)`` reads back.
        imod : path, optional
            The stem of IMOD's .xf and .tlt files.
        aln : path, optional
            AreTomo's alignment file, with any deformation as its local alignment.
        relion : path, optional
            A directory for RELION 5's tomograms.star and its table of tilts, with any deformation as 2-D splines.
        warp : path, optional
            Warp's XML file, with any deformation in its grids. Of a file that Warp wrote, `overwrite` replaces only
            the alignment.
        nabu : path, optional
            The raw frames' shifts as nabu's table of translations, with the angles in a .tlt file beside it.
        astra : path, optional
            ASTRA's parallel3d_vec vectors, as text or as .npy.
        aligned : path, optional
            The aligned line integrals, as NXtomo (.nx, .nxs, .h5), TIFF or MRC.
        volume : path, optional
            The volume, as TIFF, MRC or an OME-Zarr pyramid (.ome.zarr). Here, for `aligned` and for `preview`, each
            channel gets a file too, such as volume_Fe.tif.
        preview : path, optional
            A PNG of three orthogonal cuts through the volume.
        halves : path, optional
            The stem of STEM_even.mrc and STEM_odd.mrc: filtered back-projections of the even and the odd views, for
            denoisers. End it with .tif for TIFF.
        dtype : {"float32", "uint16", "uint8"}
            The type of `volume`'s values. Integers span its whole range, and the file records their scaling.
        memory : int or str, optional
            The limit on resident memory for `volume`, `preview` and `halves`, in bytes or as a string such as "4GB".
        scan : Scan, optional
            The source scan. Required if its files have moved, and for `aligned` or `halves` if it was arrays.
        overwrite : bool
            Replace existing outputs. Inputs are never replaced.

        Returns
        -------
        list of str
            Messages that name the files written, and what each format could not store.
        """
        from ctvp.api.inputs import parse_memory_size
        from ctvp.io.exports import export_result

        paths = {"table": table, "imod": imod, "aln": aln, "relion": relion, "warp": warp, "nabu": nabu, "astra": astra}
        paths |= {"aligned": aligned, "volume": volume, "preview": preview, "halves": halves}
        outputs = {name: path for name, path in paths.items() if path is not None}
        return export_result(
            self._record,
            self.volume,
            self._channels,
            outputs,
            scan,
            overwrite=overwrite,
            inputs=self._input_paths,
            dtype=dtype,
            memory=parse_memory_size(memory),
            write_preview=_write_preview,
        )

    def report(self, path: PathName, *, plots: bool = True, overwrite: bool = False) -> None:
        """Write a self-contained HTML report for assessing the result. Its `plots` take most of the time."""
        destination = resolve_destination(path, overwrite=overwrite, inputs=self._input_paths)
        check_suffix(path, "the report is an HTML page", ".html .htm")
        from ctvp.report.page import render_page

        page = render_page(self._record, self.volume, self._channels, has_plots=plots)
        with write_atomically(destination) as temporary_path:
            temporary_path.write_text(page, encoding="utf-8", errors="backslashreplace")

    def plot(self) -> Figure:
        """Draw a slice before and after calibration, the poses and each view's misfit, in a new pyplot figure."""
        from matplotlib import pyplot

        from ctvp.report.figures import draw_overview

        figure = pyplot.figure(figsize=(12, 8.5), layout="constrained")
        draw_overview(figure, self._record, self.volume)
        return figure

    @property
    def _input_paths(self) -> list[Path]:
        return [*self._record.provenance.candidate_paths, *([self._path] if self._path else [])]


def _write_preview(path: Path, record: Record, volume: Volume) -> None:
    from ctvp.report.cuts import write_preview  # deferred: importing Matplotlib is slow

    write_preview(path, record, volume)


def get_record(result: Result) -> Record:
    """Return the contents of `result` other than its volumes. This is not part of the public interface."""
    return result._record
