"""The kinds of sample: compact, or flat. Each implements `ctvp.tomography.model.support.SampleSupport`."""

from __future__ import annotations

from ctvp.tomography.custom_regulariser import CustomRegulariser
from ctvp.tomography.model.support import ScanModel
from ctvp.tomography.preprocessing.scan_statistics import ScanStatistics
from ctvp.tomography.supports.compact import CompactSupport
from ctvp.tomography.supports.planar import PlanarSupport
from ctvp.tomography.volume_prior import PointwiseTerm


def build_scan_model(statistics: ScanStatistics, regulariser: CustomRegulariser | None = None) -> ScanModel:
    """Return the model of a scan, with the support that its `statistics` found."""
    if statistics.sample_plane:
        return ScanModel(statistics, PlanarSupport.from_statistics(statistics), regulariser=regulariser)
    is_emission = statistics.corrections.signal == "counts"  # which cannot be negative
    term = PointwiseTerm.POSITIVITY if is_emission else PointwiseTerm.SOFT_POSITIVITY
    return ScanModel(statistics, CompactSupport(statistics.truncated_edges, term), regulariser=regulariser)
