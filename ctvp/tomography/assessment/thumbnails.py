"""Thumbnails of the frames, from which the report draws the axis and plays the aligned series."""

from __future__ import annotations

import math

import numpy as np

from ctvp.tomography.preprocessing.initial_geometry.view_pair_sample import read_binned_views
from ctvp.tomography.preprocessing.scan_statistics import ScanStatistics
from ctvp.tomography.results import ThumbnailSeries

_MAX_VIEW_COUNT = 64  # all of a typical tilt series, as jitter shows between adjacent views
_MAX_PIXEL_COUNT = 1_200_000  # in all, of one byte each: small beside a volume, and the report can still be emailed
_MAX_SIDE, _MIN_SIDE = 320, 8  # binned pixels: half of a screen, and the smallest useful picture
_DISPLAY_QUANTILES = 0.002, 0.998  # so that a few extreme pixels do not set the grey scale


def build_thumbnails(statistics: ScanStatistics) -> ThumbnailSeries | None:
    """Return 8-bit copies of evenly spaced views, or None if the frames are too narrow."""
    scan = statistics.corrections.scan
    view_count, row_count, column_count = scan.shape
    ranks = np.linspace(0, view_count - 1, min(view_count, _MAX_VIEW_COUNT)).round().astype(int)
    views = np.argsort(scan.angles, kind="stable")[ranks]
    area_factor = math.sqrt(len(views) * row_count * column_count / _MAX_PIXEL_COUNT)
    binning = math.ceil(max(area_factor, max(row_count, column_count) / _MAX_SIDE))
    binning += -binning % statistics.corrections.binning.column_factor
    if min(row_count, column_count) // binning < _MIN_SIDE:
        return None
    integrals = read_binned_views(statistics.corrections, views, binning)[0]
    frames = np.empty(integrals.shape, np.uint8)
    for frame, values in zip(frames, integrals, strict=True):
        low, high = np.quantile(values, _DISPLAY_QUANTILES)
        frame[:] = np.rint(255 * np.clip((values - low) / (high - low or 1), 0, 1))
    stored_frames = np.rot90(frames, -statistics.frame_transform.quarter_rotations, axes=(1, 2))
    return ThumbnailSeries(views.astype(np.int64), stored_frames, binning)
