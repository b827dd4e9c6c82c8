"""Simulate scans with combinations of misalignment and artefacts, and print the error of each calibration.

    python scripts/stress.py                  all named cases
    python scripts/stress.py wedge dim --seeds 5
    python scripts/stress.py --random 40      random combinations of defects, sizes and phantoms
    python scripts/stress.py --random 40 --counts      as emission counts, half of them with several channels
    python scripts/stress.py --random 40 --phase       as ptychography; --fringes for propagation phase contrast
    python scripts/stress.py --random 40 --cone        in a cone or fan beam, whose distances are wrong or unstated
    python scripts/stress.py --random 200 --deforming  a third deform; a third of all are tilt series of flat samples

A result is wrong if its reprojection error exceeds half a pixel, or if it includes an outlier view. The reprojection
error is the RMS distance on the detector between the true and the estimated projection of a point of the sample,
after the best rigid motion of the sample; for a cone beam, a deformation or a flat sample, after triangulation of each
point. A result is trusted unless its verdict is doubtful. The summary also counts the parallel beams that were given a
perspective, the rigid samples that were given a deformation, and the deforming ones that end within half a pixel.

Columns:
    varying           the initial of each pose parameter in which jitter or drift was detected
    shift_u, shift_v  RMS errors in pixels
    angle             RMS error in degrees
    reproj            the reprojection error in pixels
    rms z             the RMS ratio of error to reported standard error, which should be near 1
    missed, false     the numbers of outlier views that were included, and of valid views that were excluded

The exit status is 1 if more than 1% of the results are wrong yet trusted. With --deforming, it is also 1 if more
than 2% of the rigid samples get a deformation, or fewer than 80% of the deforming ones end sharp.
"""

import argparse
import sys
import time
import warnings
from dataclasses import dataclass, replace

import numpy as np

import ctvp
from ctvp.geometry.parameters import ANGLE, POSE, SHIFT_U, SHIFT_V
from ctvp.geometry.pose import to_pose_table
from ctvp.simulate import Experiment, simulate_scan

DEGREE = np.pi / 180
MAX_REPROJECTION_ERROR = 0.5  # pixels
MAX_FAILURE_RATE = 0.01
MAX_FALSE_DEFORMATION_RATE, MIN_SHARP_RATE = 0.02, 0.8
TABLE_HEADER = "case          seed varying shift_u shift_v  angle reproj  rms z missed false time  verdict"

BASELINE = Experiment(views=90, rows=40, columns=96, centre=3, shift_jitter=1.5)
TRUNCATED = {"phantom": "pillar", "radius": 70}
ARTEFACTS = {"flicker": 0.04, "background": 0.2, "stripes": 0.02, "dead_pixels": 0.002, "zingers": 0.0005}
TILT_SERIES = {"plate": "tilt-series", "views": 41, "rows": 64, "first_angle": -60 * DEGREE, "span": 120 * DEGREE}
# A dense matrix does not follow the waves of a simulated deformation, and so would contradict the true tracks.
TEXTURED_PHANTOMS = {"grains": "clouds", "pillar": "cloudy-pillar"}
# A case overrides fields of BASELINE. It may also set "signal", an argument of `ctvp.reconstruct`, and
# "nominal_span_factor", the ratio of the angular range in the metadata to the true one.
CASES = {
    "steady": {"shift_jitter": 0},
    "jitter": {"angle_jitter": 0.3 * DEGREE},
    "slight": {"shift_jitter": 0.05},
    "drift": {"shift_jitter": 0, "drift": 8},
    "fifth": {"shift_jitter": 6, "drift": 12, "rows": 64, "radius": 26, "half_height": 16},
    "far-axis": {"centre": 27, "radius": 16},
    "leaning": {"axis_roll": 1.5 * DEGREE, "drift": 3, "ruined": 0.05},
    "steep": {"axis_roll": -8 * DEGREE},
    "wobble": {"angle_jitter": 0.5 * DEGREE, "tilt_jitter": 0.5 * DEGREE},
    "dirty": ARTEFACTS,
    "dirty-steady": ARTEFACTS | {"shift_jitter": 0},
    "dim": {"photons": 300, "angle_jitter": DEGREE, "ruined": 0.1},
    "bright": {"photons": 1e5, "angle_jitter": 0.2 * DEGREE},
    "noiseless": {"photons": np.inf, "phantom": "shepp-logan"},
    "dense": {"attenuation": 4},
    "faint": {"attenuation": 0.1},
    "few": {"views": 24},
    "ruined": {"ruined": 0.25, "flicker": 0.03},
    "wedge": {"views": 61, "first_angle": -60 * DEGREE, "span": 122 * DEGREE, "angle_jitter": 0.3 * DEGREE},
    "wedge-wide": TRUNCATED | {"views": 61, "first_angle": -60 * DEGREE, "span": 122 * DEGREE},
    "quarter": {"views": 45, "span": 90 * DEGREE},
    "descending": {"first_angle": 100 * DEGREE, "span": -400 * DEGREE},
    "wide": TRUNCATED,
    "wide-far": TRUNCATED | {"centre": -20, "drift": 5},
    "wide-dirty": TRUNCATED | ARTEFACTS | {"background": 0, "ruined": 0.1},
    "offset": {"views": 180, "span": 360 * DEGREE, "centre": 36, "radius": 66},
    "offset-drift": {"views": 180, "span": 360 * DEGREE, "centre": -32, "radius": 60, "drift": 5, "ruined": 0.05},
    "slice": {"rows": 1, "columns": 200, "views": 180, "angle_jitter": 0.2 * DEGREE, "ruined": 0.05},
    "blobs": {"phantom": "blobs"},
    "wedge-ruined": {"span": 130 * DEGREE, "ruined": 0.1, "drift": 4},
    "disc": {"phantom": "disc", "rows": 1},
    "scintillator": {"scintillator": 1, "photons": 400, "phantom": "clouds"},
    "hardened": {"hardening": 0.7, "attenuation": 2},
    "uneven": {"beam_drift": 0.03},
    "emission": {"emission": True, "photons": 300, "self_absorption": 0.7, "span": 360 * DEGREE},
    "swelling": {"swelling": 0.15},
    "warping": {"deformation": 8},
    "doming": TILT_SERIES | {"doming": 4, "thinning": 0.1},
    "mislabelled": {"span": 360 * DEGREE, "nominal_span_factor": 0.5},
}


def draw_random_case(rng):
    """Return a case that has each common defect with probability 1/3, and an uncorrectable one with 1/7."""
    column_count = int(rng.integers(56, 110))
    case = {
        "columns": column_count,
        "rows": int(rng.choice([1, 5, 16, 24, 32])),
        "views": int(rng.integers(50, 130)),
        "phantom": str(rng.choice(["grains", "pillar", "shepp-logan", "clouds", "cloudy-pillar"])),
        "photons": round(10 ** rng.uniform(2.7, 5)),
        "centre": rng.uniform(-0.1, 0.1) * column_count,
        "first_angle": rng.uniform(-np.pi, np.pi),
        "span": rng.choice([130, 180, 180, -180, 360, 360]) * DEGREE,
        "shift_jitter": rng.choice([0, 0.3, 1.5]),
    }
    maxima = ARTEFACTS | {"drift": 6, "angle_jitter": 0.6 * DEGREE, "axis_roll": 3 * DEGREE, "ruined": 0.15}
    maxima |= {"scintillator": 1.2, "hardening": 0.7, "beam_drift": 0.02}
    case |= {name: rng.uniform(0.3, 1) * maximum for name, maximum in maxima.items() if rng.random() < 1 / 3}
    if case["rows"] < 12:
        case |= {"axis_roll": 0, "shift_jitter": case["shift_jitter"] * (case["rows"] == 1), "drift": 0}
    if (sample_draw := rng.random()) < 0.2:
        phantom = str(rng.choice(["pillar", "cloudy-pillar"]))
        case |= {"phantom": phantom, "radius": rng.uniform(0.5, 0.75) * column_count, "background": 0}
    elif sample_draw < 0.35:
        case |= {"emission": True, "self_absorption": rng.uniform(0, 1), "hardening": 0}
        case["photons"] /= 10
    if (defect_draw := rng.random()) < 1 / 14:
        case |= {"deformation": rng.uniform(2, 10)}
    elif defect_draw < 1 / 7:
        case |= {"nominal_span_factor": 0.5 if abs(case["span"]) > np.pi else 2.0}
    return case


def drop_fields(case, *names):
    return {name: value for name, value in case.items() if name not in names}


def convert_to_counts(case, rng):
    """Return `case` as an emission raster scan, with no camera artefacts and 2 to 1000 counts per ray."""
    case = drop_fields(case, "hardening", "scintillator", "stripes")
    case |= {"emission": True, "photons": 10 ** rng.uniform(0.3, 3), "channels": int(rng.choice([0, 0, 3, 5]))}
    return case | {"self_absorption": rng.uniform(0, 1) * (rng.random() < 1 / 2), "signal": "counts"}


def convert_to_phase(case, rng):
    """Return `case` as ptychography, with phase ramps of several cycles, unilluminated borders and vortices."""
    unsupported_fields = "emission", "self_absorption", "flicker", "background", "stripes", "scintillator", "hardening"
    return drop_fields(case, *unsupported_fields) | {
        "signal": "phase",
        "phase": str(rng.choice(["complex", "wrapped", "unwrapped"])),
        "attenuation": rng.uniform(1, 6),
        "photons": round(10 ** rng.uniform(1.7, 3.5)),
        "ramps": rng.uniform(0, 12),
        "unlit": int(rng.integers(0, 4)) * (case.get("rows", BASELINE.rows) > 12),
        "vortices": rng.choice([0, 0, 0.1]),
    }


def convert_to_fringes(case, rng):
    """Return `case` with propagation-based phase contrast, for a Paganin filter length of 2 to 6 pixels."""
    delta_beta = 10 ** rng.uniform(1.7, 2.5)
    case = drop_fields(case, "emission", "self_absorption", "hardening")
    return case | {"delta_beta": delta_beta, "attenuation": rng.uniform(2, 6) / delta_beta}


def convert_to_cone(case, rng):
    """Return `case` in a fan of 6 to 40 degrees, in either sense. Its distance is unstated, or up to 15% wrong."""
    case = drop_fields(case, "emission", "self_absorption")
    experiment = build_experiment(case)
    fan_angle = rng.uniform(6, 40) * DEGREE
    distance = max(experiment.columns / (2 * np.tan(fan_angle / 2)), 2 * experiment.phantom_scale[0])
    if np.isclose(abs(experiment.span), np.pi):  # a short scan, in place of half a rotation
        case |= {"span": np.copysign(np.pi + fan_angle, experiment.span)}
    return case | {
        "source_distance": distance * rng.choice([-1, 1]),
        "source_u": experiment.centre + rng.uniform(-0.05, 0.05) * experiment.columns,
        "source_v": rng.uniform(-0.1, 0.1) * (experiment.rows - 1),
        "nominal_distance_factor": rng.uniform(0.85, 1.15) if rng.random() < 3 / 4 else None,
    }


def convert_to_deforming(case, rng):
    """Return `case` as a tilt series with probability 1/3, and independently with a deformation with 1/3."""
    case = drop_fields(case, "deformation")
    if is_flat := rng.random() < 1 / 3:
        kept_fields = case.keys() & {"columns", "photons", "drift", "angle_jitter", "axis_roll", "flicker", "zingers"}
        case = {name: case[name] for name in kept_fields} | TILT_SERIES | {"centre": 0, "slope": rng.uniform(-0.1, 0.1)}
        case |= {"rows": int(rng.integers(48, 80)), "dose_symmetric": bool(rng.random() < 2 / 3)}
    if rng.random() >= 1 / 3:
        return case
    # As for the shifts, a thin band of rows gets no motion along the axis, which the random field has.
    amplitudes = {} if 1 < case["rows"] < 12 else {"deformation": rng.uniform(2, 10)}
    if is_flat:
        amplitudes |= {"doming": rng.uniform(2, 8), "thinning": rng.uniform(0.1, 0.3)}
    else:
        amplitudes |= {"swelling": rng.choice([-1, 1]) * rng.uniform(0.05, 0.2)}
    names = rng.permutation(list(amplitudes))[: rng.integers(1, len(amplitudes) + 1)].tolist()
    if "deformation" in names and case.get("phantom") in TEXTURED_PHANTOMS:
        case["phantom"] = TEXTURED_PHANTOMS[case["phantom"]]
    return drop_fields(case, "nominal_span_factor") | {name: amplitudes[name] for name in names}


def build_experiment(case):
    return replace(BASELINE, **drop_fields(case, "signal", "nominal_span_factor", "nominal_distance_factor"))


SIGNAL_CONVERTERS = {"counts": convert_to_counts, "phase": convert_to_phase, "fringes": convert_to_fringes}
CASE_CONVERTERS = SIGNAL_CONVERTERS | {"cone": convert_to_cone, "deforming": convert_to_deforming}


@dataclass(frozen=True)
class Outcome:
    """The classification of a result. `z_scores` maps each varying pose block to its errors over standard errors."""

    is_wrong: bool
    is_misaligned: bool
    is_trusted: bool
    z_scores: dict
    has_false_perspective: bool = False
    deforms: bool = False
    has_fitted_deformation: bool = False


def compute_rms(values):
    return float(np.sqrt(np.mean(np.square(values))))


def compute_pose_errors(true_geometry, geometry, parameter_scales):
    """Return the pose errors, shape (views, pose blocks), after subtracting the best-fitting gauge motion.

    `parameter_scales` is the typical displacement in pixels per unit of each pose block, and weights the fit.
    """
    errors = to_pose_table(geometry) - to_pose_table(true_geometry)
    motions = (true_geometry.compute_gauge_motions() * parameter_scales[:, None]).reshape(errors.size, -1)
    gauge_component = motions @ np.linalg.lstsq(motions, (errors * parameter_scales).ravel(), rcond=1e-6)[0]
    return errors - gauge_component.reshape(errors.shape) / parameter_scales


def evaluate_result(name, simulation, result, seconds):
    """Compare `result` with the ground truth, print its table row, and return its `Outcome`."""
    is_included = result.weights > 0
    is_compared = is_included & ~simulation.ruined
    missed_count, false_count = np.sum(is_included & simulation.ruined), np.sum(~is_included & ~simulation.ruined)
    parameter_scales = np.array([simulation.scan.shape[2] / 4 if block.scales_with_radius else 1 for block in POSE])
    errors = compute_pose_errors(simulation.geometry[is_compared], result.geometry[is_compared], parameter_scales)
    reprojection_error = compute_rms(errors * parameter_scales) * len(POSE) ** 0.5
    deforms, has_fitted_deformation = simulation.experiment.deforms, result.geometry.deformation is not None
    is_divergent = simulation.geometry.is_divergent or result.geometry.is_divergent
    if is_divergent or deforms or has_fitted_deformation or simulation.planar_support:
        reprojection_error = replace(simulation, ruined=~is_compared).residual(result.geometry)

    detected_blocks = [block for block in POSE if result.motion[block.name].jitter or result.motion[block.name].drift]
    true_deviations = to_pose_table(simulation.geometry)
    true_deviations[:, ANGLE] -= simulation.scan.angles
    z_scores = {
        block: errors[:, block] / np.maximum(result.errors[block.name][is_compared], 1e-9)
        for block in POSE
        if (block in detected_blocks or np.ptp(true_deviations[:, block]) > 1e-9)
        and not deforms  # the poses then include the deformation's rigid part
    }
    is_misaligned = bool(reprojection_error > MAX_REPROJECTION_ERROR)
    is_wrong, is_trusted = is_misaligned or bool(missed_count), result.verdict.grade != "doubtful"

    initials = "".join(block.name.rpartition("_")[2][0] if block in detected_blocks else "-" for block in POSE)
    rms_z_score = compute_rms(np.concatenate(list(z_scores.values()))) if z_scores else np.nan
    annotation = ("  WRONG YET TRUSTED" if is_wrong else "  correct yet doubtful") if is_wrong == is_trusted else ""
    annotation += "  (deforms)" * deforms + "  (deformation fitted)" * has_fitted_deformation
    print(
        f"{name:13}{simulation.seed:5} {initials:7}{compute_rms(errors[:, SHIFT_U]):8.3f}"
        f"{compute_rms(errors[:, SHIFT_V]):8.3f}{compute_rms(errors[:, ANGLE]) / DEGREE:7.3f}{reprojection_error:7.3f}"
        f"{rms_z_score:7.2f}{missed_count:7}{false_count:6}{seconds:5.0f}  {result.verdict.grade}{annotation}",
        flush=True,
    )
    has_false_perspective = result.geometry.is_divergent and not simulation.geometry.is_divergent
    return Outcome(
        is_wrong, is_misaligned, is_trusted, z_scores, has_false_perspective, deforms, has_fitted_deformation
    )


def run_case(name, case, seed):
    """Simulate, calibrate and evaluate `case`, and return its `Outcome`."""
    experiment = build_experiment(case)
    simulation = simulate_scan(experiment, seed)
    angles = simulation.scan.angles
    scan = replace(simulation.scan, angles=angles[0] + case.get("nominal_span_factor", 1) * (angles - angles[0]))
    if experiment.source_distance:
        factor = case.get("nominal_distance_factor", 1)
        distances = {field: getattr(scan, field) for field in ("source_to_axis", "source_to_detector")}
        scan = replace(scan, **{field: factor and factor * distance for field, distance in distances.items()})
    options = {"signal": case.get("signal")}
    if experiment.delta_beta:
        options = {field: getattr(experiment, field) for field in ("delta_beta", "energy", "distance")}
    start_time = time.perf_counter()
    with warnings.catch_warnings(action="ignore", category=ctvp.CtvpWarning):
        result = ctvp.reconstruct(scan, method="fbp", **options)  # the poses do not depend on the method
    return evaluate_result(name, simulation, result, time.perf_counter() - start_time)


def summarise_deformations(outcomes):
    """Print the counts that concern deformations, and return whether they are within their limits."""
    false_deformations = [outcome.has_fitted_deformation for outcome in outcomes if not outcome.deforms]
    sharp_results = [not outcome.is_misaligned for outcome in outcomes if outcome.deforms]
    blurred_count = sum(outcome.is_misaligned and outcome.is_trusted for outcome in outcomes)
    print(f"blurred by over {MAX_REPROJECTION_ERROR} px yet trusted: {blurred_count} of {len(outcomes)}")
    print(f"rigid samples given a deformation: {sum(false_deformations)} of {len(false_deformations)}")
    print(f"deforming samples that end sharp: {sum(sharp_results)} of {len(sharp_results)}")
    is_specific = sum(false_deformations) <= MAX_FALSE_DEFORMATION_RATE * len(false_deformations)
    return is_specific and sum(sharp_results) >= MIN_SHARP_RATE * len(sharp_results)


def print_summary(outcomes):
    """Print the number of results in each class, and the coverage of the standard errors of the trusted ones."""
    classes = {
        (False, False): "correct",
        (True, False): "aligned, but includes an outlier view",
        (True, True): f"reprojection error over {MAX_REPROJECTION_ERROR} px",
    }
    for key, label in classes.items():
        is_trusted = [outcome.is_trusted for outcome in outcomes if (outcome.is_wrong, outcome.is_misaligned) == key]
        print(f"{label}: {is_trusted.count(True)} trusted, {is_trusted.count(False)} doubtful")
    print(f"parallel beams given a perspective: {sum(outcome.has_false_perspective for outcome in outcomes)}")
    trusted_items = [item for outcome in outcomes if outcome.is_trusted for item in outcome.z_scores.items()]
    for label, blocks in (("shifts", (SHIFT_U, SHIFT_V)), ("angles", (ANGLE,))):
        if z_scores := [values for block, values in trusted_items if block in blocks]:
            within_one, within_two = (np.mean(np.abs(np.concatenate(z_scores)) < limit) for limit in (1, 2))
            print(
                f"{label} of trusted results: {within_one:.1%} within one standard error, {within_two:.1%} within two"
            )


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(CASES)} (default: all)")
    parser.add_argument("--seeds", type=int, default=1, help="number of seeds for each named case")
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--random", type=int, default=0, help="number of random cases to run instead of named ones")
    for name in CASE_CONVERTERS:
        parser.add_argument(f"--{name}", dest="kind", action="store_const", const=name, help="simulate such scans")
    options = parser.parse_args()
    if unknown_names := [name for name in options.names if name not in CASES]:
        parser.error(f"unknown case {unknown_names[0]!r}; choose from {', '.join(CASES)}")
    seeds = range(options.first_seed, options.first_seed + (options.random or options.seeds))
    if options.random:
        runs = [("random", draw_random_case(np.random.default_rng(seed)), seed) for seed in seeds]
    else:
        runs = [(name, CASES[name], seed) for name in options.names or CASES for seed in seeds]
    if convert_case := CASE_CONVERTERS.get(options.kind):
        runs = [(name, convert_case(case, np.random.default_rng([seed, 1])), seed) for name, case, seed in runs]

    print(TABLE_HEADER)
    outcomes = [run_case(*arguments) for arguments in runs]
    print_summary(outcomes)
    failure_rate = np.mean([outcome.is_wrong and outcome.is_trusted for outcome in outcomes])
    meets_deformation_limits = summarise_deformations(outcomes)
    sys.exit(int(failure_rate > MAX_FAILURE_RATE or (options.kind == "deforming" and not meets_deformation_limits)))


if __name__ == "__main__":
    main()
