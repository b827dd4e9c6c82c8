"""Run the other tilt-series aligners for benchmark_tilt.py, in a separate environment that does not contain ctvp.

The input is a tilt series in an .npz file. The output is one JSON line per recipe (a configuration of an aligner):
the tool, the recipe's name, the time in seconds, and the estimated (column, row) shift of each view.
"""

from __future__ import annotations

import json
import logging
import sys
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from importlib import metadata
from itertools import product

import numpy as np
from scipy.ndimage import affine_transform, shift

Recipes = Iterator[tuple[str, Callable[[], np.ndarray]]]

# The low-pass cut-off period in pixels (4 is recommended, 2 disables it), and whether to estimate the sample tilt.
TILTXCORR_SETTINGS = ((2, False), (4, False), (8, False), (4, True))
# The default levels, binned by up to 8, degrade the alignment of frames this small. SIRT is more accurate than FBP.
PROJMATCH_SETTINGS = {"levels": [1], "recon_algorithm": "SIRT", "iterations": 20, "relax": 0.5}
UPSAMPLE_FACTOR = 20  # for etspy's phase correlation, whose default of 3 would limit its accuracy


@dataclass(frozen=True)
class TiltSeries:
    """Line integrals indexed by (view, row, column) and sorted by `tilt_angles`, with the true `roll`, in degrees."""

    projections: np.ndarray
    tilt_angles: np.ndarray
    roll: float


def generate_tiltxcorr_recipes(series: TiltSeries) -> Recipes:
    import torch
    from torch_tiltxcorr import tiltxcorr, tiltxcorr_with_sample_tilt_estimation

    def estimate_shifts(cutoff_period: float, estimates_tilt: bool, pass_count: int) -> np.ndarray:
        corrections = np.zeros((len(series.projections), 2))
        for pass_index in range(pass_count):
            projections = shift_views(series.projections, corrections) if pass_index else series.projections
            tensors = torch.from_numpy(projections), torch.from_numpy(series.tilt_angles).float()
            arguments = *tensors, series.roll, 1.0, cutoff_period
            update = tiltxcorr_with_sample_tilt_estimation(*arguments)[0] if estimates_tilt else tiltxcorr(*arguments)
            corrections += update.numpy()
        return -corrections[:, ::-1]

    for (cutoff_period, estimates_tilt), pass_count in product(TILTXCORR_SETTINGS, (1, 2)):
        name = f"low pass {cutoff_period} px{', sample tilt' * estimates_tilt}{', two passes' * (pass_count - 1)}"
        yield name, partial(estimate_shifts, cutoff_period, estimates_tilt, pass_count)


def generate_etspy_recipes(series: TiltSeries) -> Recipes:
    from etspy.api import TomoStack
    from etspy.projmatch import ProjMatch

    # etspy needs a horizontal tilt axis. `rotation` maps its (row, column) coordinates to those of the input frames.
    cos, sin = np.cos(np.deg2rad(series.roll)), np.sin(np.deg2rad(series.roll))
    rotation, frame_shape = np.array([[sin, cos], [cos, -sin]]), series.projections.shape[1:]
    rotated_shape = frame_shape if abs(sin) > abs(cos) else frame_shape[::-1]
    offset = (np.array(frame_shape) - 1 - rotation @ (np.array(rotated_shape) - 1)) / 2
    # p is the largest search range that fits the frame.
    options = {"PC": {"upsample_factor": UPSAMPLE_FACTOR}, "COM": {"p": rotated_shape[1] // 5 - 1}}
    # etspy pads shifted frames with zeros, so their mean must be zero.
    zero_mean = series.projections - series.projections.mean(axis=(1, 2), keepdims=True)
    window = np.outer(*map(np.hanning, frame_shape))  # without it, the frame edges dominate the correlation

    def rotate_views(views: np.ndarray) -> np.ndarray:
        return np.stack([affine_transform(view, rotation, offset, rotated_shape, cval=view.mean()) for view in views])

    def register_views(views: np.ndarray, *methods: str) -> np.ndarray:
        stack = TomoStack(views, tilts=series.tilt_angles[:, None])
        zero_tilt_index = int(np.abs(series.tilt_angles).argmin())
        for method in methods:
            stack = stack.stack_register(method, start=zero_tilt_index, **options.get(method, {}))
        return stack.shifts.data

    def align_by_centre_of_mass(method: str) -> np.ndarray:
        return -(register_views(rotate_views(series.projections), method) @ rotation.T)[:, ::-1]

    def align_by_correlation(methods: tuple[str, ...], use_window: bool, use_projmatch: bool) -> np.ndarray:
        """Correlate the unrotated frames, as the padded corners of rotated ones would bias the shifts."""
        corrections = register_views(zero_mean * window if use_window else zero_mean, *methods)
        if use_projmatch:
            views = rotate_views(shift_views(series.projections, corrections))
            stack = TomoStack(views - views.min(), tilts=series.tilt_angles[:, None])
            matcher = ProjMatch(stack, params=PROJMATCH_SETTINGS)
            matcher.calculate_shifts()
            corrections = corrections + np.outer(matcher.total_shifts, rotation[:, 0])
        return -corrections[:, ::-1]

    for method in ("PC", "StackReg"):
        yield method, partial(align_by_correlation, (method,), False, False)
    for use_window, use_projmatch in product((False, True), repeat=2):
        name = f"{'windowed ' * use_window}PC + StackReg{' + ProjMatch' * use_projmatch}"
        yield name, partial(align_by_correlation, ("PC", "StackReg"), use_window, use_projmatch)
    for method in ("COM", "COM-CL"):
        yield method, partial(align_by_centre_of_mass, method)


def shift_views(views: np.ndarray, shifts: np.ndarray) -> np.ndarray:
    """Translate each view by its (row, column) shift, padding with its mean."""
    return np.stack([shift(view, offset, cval=view.mean()) for view, offset in zip(views, shifts, strict=True)])


def main(series_path: str) -> None:
    logging.disable(logging.INFO)
    with np.load(series_path) as arrays:
        series = TiltSeries(arrays["projections"], arrays["tilt_angles"], float(arrays["roll"]))
    for tool, generate_recipes in (("torch-tiltxcorr", generate_tiltxcorr_recipes), ("etspy", generate_etspy_recipes)):
        for index, (name, estimate_shifts) in enumerate(generate_recipes(series)):
            if index == 0:
                estimate_shifts()  # warm-up
            start_time = time.perf_counter()
            shifts = estimate_shifts().tolist()
            seconds = time.perf_counter() - start_time
            print(json.dumps([f"{tool} {metadata.version(tool)}", name, seconds, shifts]), flush=True)


if __name__ == "__main__":
    main(sys.argv[1])
