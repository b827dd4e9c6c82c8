"""Check the reported standard errors on measured scans, which have no ground truth.

    python scripts/recut.py tooth.h5 sinogram.mat
    python scripts/recut.py needle.mrc --signal linear --axis horizontal

Each view is cropped at a random integer offset. The cropped scan is calibrated in four variants: unchanged, binned by
two, with two thirds of its views, and with the first half of its angular range. The estimated shifts minus the offsets
are compared with the shifts of the original scan, after the best translation of the sample. "pixels" is their RMS
difference, and "rms z" is the RMS ratio of that difference to the combined standard error.
"""

import argparse
import warnings

import numpy as np

import ctvp
from ctvp.api.result import get_record
from ctvp.geometry.gauge import build_sinusoid_basis
from ctvp.tomography.pipeline import create_line_integral_reader

READ_OPTIONS = "angles", "flats", "darks", "axis"
MAX_OFFSET_FRACTION = 0.03  # of the row or column count
MIN_ROW_COUNT = 24  # frames with fewer rows are neither cropped nor binned vertically


def calibrate_scan(*inputs, signal):
    """Return the result of `ctvp.reconstruct` with FBP, without emitting its warnings."""
    with warnings.catch_warnings(action="ignore", category=ctvp.CtvpWarning):
        return ctvp.reconstruct(*inputs, method="fbp", signal=signal)


def crop_at_random_offsets(projections, rng):
    """Return the cropped `projections`, and the (v, u) shift that cropping adds to each view, shape (views, 2)."""
    view_count, row_count, column_count = projections.shape
    sizes = np.array([row_count if row_count >= MIN_ROW_COUNT else 0, column_count])
    margin_v, margin_u = margins = np.ceil(MAX_OFFSET_FRACTION * sizes).astype(int)
    offsets = rng.integers(-margins, margins + 1, (view_count, 2))
    cropped = [
        view[margin_v - v : row_count - margin_v - v, margin_u - u : column_count - margin_u - u]
        for view, (v, u) in zip(projections, offsets, strict=True)
    ]
    return np.array(cropped), offsets


def bin_projections(projections, binning):
    """Return the binned `projections`, and the shift in u, in unbinned pixels, from dropping the remainder columns."""
    view_count, row_count, column_count = projections.shape
    row_binning = binning if row_count >= MIN_ROW_COUNT else 1
    cropped = projections[:, : row_count // row_binning * row_binning, : column_count // binning * binning]
    blocks = cropped.reshape(view_count, row_count // row_binning, row_binning, -1, binning)
    return blocks.mean(axis=(2, 4)), column_count % binning / 2


def compare_shifts(reference, result, view_indices, offsets, binning):
    """Return the RMS difference between the shifts of two results, in unbinned pixels and in standard errors.

    `result` is for the views `view_indices` of `reference`, shifted by the (v, u) `offsets` and binned by `binning`.
    """
    is_included = (reference.weights[view_indices] > 0) & (result.weights > 0)
    reference_indices = view_indices[is_included]
    sinusoid_basis = build_sinusoid_basis(reference.geometry.angles[reference_indices])
    differences, z_scores = [], []
    for name, known_shifts in zip(("shift_v", "shift_u"), offsets.T, strict=True):
        if not known_shifts.any():
            continue
        shifts = (binning * getattr(result.geometry, name) - known_shifts)[is_included]
        difference = shifts - getattr(reference.geometry, name)[reference_indices]
        errors = np.hypot(binning * result.errors[name][is_included], reference.errors[name][reference_indices])
        if name == "shift_v":
            difference -= difference.mean()
        else:
            # The constant term is the axis position, which a translation of the sample cannot change.
            difference -= sinusoid_basis[:, 1:] @ np.linalg.lstsq(sinusoid_basis, difference)[0][1:]
            errors = np.hypot(errors, np.hypot(binning * result.centre_error, reference.centre_error))
        differences.append(difference)
        z_scores.append(difference / errors)
    return [float(np.sqrt(np.mean(np.square(values)))) for values in (differences, z_scores)]


def check_standard_errors(scan, signal, rng):
    """Calibrate `scan` and its four variants, and print a table row for each."""
    reference, view_count, label = calibrate_scan(scan, signal=signal), len(scan.angles), scan.name[-24:]
    print(f"{label:26}{'original':31}  {reference.verdict.grade}")
    line_integrals = create_line_integral_reader(scan, get_record(reference).calibration)(slice(None))
    if np.cos(reference.geometry.roll).mean() < np.cos(np.pi / 4):  # rotate the frames so that the axis is vertical
        line_integrals = np.rot90(line_integrals, round(np.sin(reference.geometry.roll).mean()), axes=(1, 2))
        reference = calibrate_scan(line_integrals, scan.angles, signal="linear")
    cropped, offsets = crop_at_random_offsets(line_integrals, rng)
    variants = {
        "cropped": (np.arange(view_count), 1),
        "binned": (np.arange(view_count), 2),
        "fewer views": (np.sort(rng.permutation(view_count)[: 2 * view_count // 3]), 1),
        "half range": (np.flatnonzero(scan.angles <= np.median(scan.angles)), 1),
    }
    for name, (view_indices, binning) in variants.items():
        projections, binning_shift = bin_projections(cropped[view_indices], binning)
        result = calibrate_scan(projections, scan.angles[view_indices], signal="linear")
        total_offsets = offsets[view_indices] + [0, binning_shift]
        rms_difference, rms_z_score = compare_shifts(reference, result, view_indices, total_offsets, binning)
        print(f"{label:26}{name:14}{rms_difference:8.3f}{rms_z_score:9.2f}  {result.verdict.grade}", flush=True)
        for warning in result.warnings:
            print(f"    {warning}")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("scans", nargs="+")
    for name in ("signal", *READ_OPTIONS):
        parser.add_argument(f"--{name}", help="as for ctvp reconstruct")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    read_options = {name: value for name in READ_OPTIONS if (value := getattr(options, name))}
    print(f"{'scan':26}{'variant':14}{'pixels':>8}{'rms z':>9}  verdict")
    for path in options.scans:
        check_standard_errors(ctvp.read_scan(path, **read_options), options.signal, np.random.default_rng(options.seed))


if __name__ == "__main__":
    main()
