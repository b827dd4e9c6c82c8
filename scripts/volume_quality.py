"""Compare the default volume with filtered back-projection and with fixed priors, on random simulated scans.

    python scripts/volume_quality.py --count 100 --first-seed 0

The scans have the defects of `stress.py --random`, except deformation, wrong angles and self-absorption. They include
faint textures, coaxial layers, negative contrast and local tomography. Every method gets the calibrated poses.
An error is the relative l2 distance from the true volume, within the field of view. The best FBP has the best of
several Gaussian filters, and the best fixed prior is TV of the best weight, with or without positivity.

The exit status is 1 unless the default is as good as the best FBP in 98% of the scans, and within 10% of the best
fixed prior in the median.
"""

import argparse
import sys
import warnings
from dataclasses import replace
from functools import partial
from itertools import product

import numpy as np
from scipy.ndimage import gaussian_filter
from stress import BASELINE, draw_random_case, drop_fields

import ctvp
from ctvp.api.result import get_record
from ctvp.simulate import simulate_scan
from ctvp.tomography.execution.runtime import Runtime
from ctvp.tomography.pipeline import preprocess_scan, reconstruct_slabs
from ctvp.tomography.results import InitialCalibration
from ctvp.tomography.settings import Settings

PHANTOMS = "faint-texture", "capillary", "immersed"
FILTER_WIDTHS = 0, 0.35, 0.5, 0.7, 1, 1.4, 2, 2.8  # voxels
FIXED_PRIORS = list(product((0.5, 1, 2), ("on", "off")))  # values of --smoothing and --positivity
MARGIN = 3  # voxels at the edge of the field of view, which few rays cross
MIN_WIN_RATE, MAX_MEDIAN_RATIO = 0.98, 1.1


def draw_experiment(seed):
    rng = np.random.default_rng(seed)
    case = drop_fields(draw_random_case(rng), "deformation", "nominal_span_factor", "self_absorption")
    if "radius" not in case and rng.random() < 0.6:
        case["phantom"] = str(rng.choice(PHANTOMS[:2] if case.get("emission") else PHANTOMS))
    return replace(BASELINE, **case)


def compute_expected_volume(simulation, shape):
    experiment = simulation.experiment
    return simulation.compute_volume(shape) * (experiment.photons if experiment.emission else 1)


def compute_errors(volume, expected, experiment):
    """Return the error, and the same without the mean offset in local tomography, which no data determine."""
    z, y, x = np.ogrid[tuple(slice((1 - size) / 2, size / 2) for size in expected.shape)]
    mask = (np.hypot(x, y) < experiment.columns / 2 - MARGIN) & (np.abs(z) <= max(len(expected) / 2 - MARGIN, 1))
    difference = (volume - expected)[mask]
    offsets = 0, difference.mean() * bool(experiment.radius)
    return np.array([np.linalg.norm(difference - offset) for offset in offsets]) / np.linalg.norm(expected[mask])


def reconstruct_alternatives(scan, result):
    """Yield the FBP and each fixed prior's volume for the calibration in `result`."""
    calibration = replace(get_record(result).calibration, prior=None)
    statistics = preprocess_scan(scan, Settings(), InitialCalibration.from_calibration(calibration), Runtime())
    shared = Runtime()  # its checkpoint holds the noise spectrum for all fixed priors
    runs = [(Settings(method="tv", smoothing=weight, positivity=option), shared) for weight, option in FIXED_PRIORS]
    for settings, runtime in [(Settings(method="fbp"), Runtime()), *runs]:
        yield np.concatenate([slab for _, slab in reconstruct_slabs(statistics, calibration, settings, runtime)])


def compare_methods(seed):
    """Print one table row, and return the errors of the default volume, the best FBP and the best fixed prior."""
    experiment = draw_experiment(seed)
    simulation = simulate_scan(experiment, seed)
    result = ctvp.reconstruct(simulation.scan)
    expected = compute_expected_volume(simulation, result.volume.shape)
    evaluate = partial(compute_errors, expected=expected, experiment=experiment)
    fbp, *fixed = reconstruct_alternatives(simulation.scan, result)
    errors = np.array(
        [
            evaluate(result.volume),
            np.min([evaluate(gaussian_filter(fbp, width)) for width in FILTER_WIDTHS], axis=0),
            np.min([evaluate(volume) for volume in fixed], axis=0),
        ]
    )
    print(
        f"{seed:6} {experiment.phantom + ' (local)' * bool(experiment.radius):22}",
        *(f"{error:7.4f}" for error in errors.T.ravel()),
        f"{result.prior.tv_weight:6g}  {result.prior.pointwise_term:16}",
        result.verdict.grade,
        *(warning.code for warning in result.warnings),
        flush=True,
    )
    return errors


def print_summary(label, default, fbp, fixed):
    """Print the comparison of these errors, and return whether it meets the limits."""
    win_count, median_ratio = int(np.sum(default <= fbp)), np.median(default / fixed)
    print(f"{label}:")
    print(f"  as good as the best FBP: {win_count} of {len(default)}, median ratio {np.median(default / fbp):.2f}")
    print(f"  ratio to the best fixed prior: {median_ratio:.3f} in the median, {np.max(default / fixed):.2f} at most")
    return win_count >= MIN_WIN_RATE * len(default) and median_ratio <= MAX_MEDIAN_RATIO


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--count", type=int, default=100)
    parser.add_argument("--first-seed", type=int, default=0)
    options = parser.parse_args()
    print(f"  seed {'sample':22}{' default     FBP   fixed' * 2} weight  pointwise term   verdict")
    with warnings.catch_warnings(action="ignore", category=ctvp.CtvpWarning):
        seeds = range(options.first_seed, options.first_seed + options.count)
        errors, errors_without_offset = np.array([compare_methods(seed) for seed in seeds]).T
    is_met = print_summary("errors", *errors)
    print_summary("errors without the offset of local tomography", *errors_without_offset)
    sys.exit(int(not is_met))


if __name__ == "__main__":
    main()
