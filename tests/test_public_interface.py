"""The names, arguments and options that the manuals of releases 0.1.0 and 0.2.0 show remain available.

Add an entry when a released manual shows a new name, and never remove or change one. Other names are internal.
"""

import inspect
from inspect import Parameter
from pkgutil import resolve_name

import click
import numpy as np
import pytest

import ctvp
from ctvp import expfit, simulate, trimming, varpro
from ctvp.cli import command

EXPORTED_NAMES = {
    "ctvp": "CtvpWarning Geometry InputError Projector Result Scan expfit read_scan reconstruct trimming varpro",
    "ctvp.varpro": "L1 Box CappedSimplex GaussNewton Huber InnerIterate LeastSquares Poisson Positive Problem Proposal "
    "Record Ridge TotalVariation check_gradients separable solve",
    "ctvp.expfit": "fit",
    "ctvp.trimming": "logistic mean minimise regression",
    "ctvp.simulate": "Experiment simulate_scan",
}

# Parameters before a "/" are shown only by position, so their names are free. A default of "..." may change.
SIGNATURES = {
    "Geometry": "angles, detector_shape, *, shift_u=0.0, shift_v=0.0, roll=0.0, pitch=0.0, scale=1.0",
    "Projector": "geometry, /, *, backend='fourier'",
    "Result.load": "path, /",
    "Result.save": "self, path, /, *, overwrite=False",
    "Result.export": "self, *, table=None, imod=None, aln=None, nabu=None, astra=None, aligned=None, volume=None, "
    "scan=None, overwrite=False",
    "Result.report": "self, path, /, *, overwrite=False",
    "Result.plot": "self",
    "Scan": "projections, angles, flats=None, darks=None, *, acquisition_order=None",
    "read_scan": "path, /, *, angles=None, flats=None, darks=None, axis='auto', rows=None, dataset=None, order=None, "
    "angle_units=None, pixel_size=None, channels=None, monitor=None",
    "reconstruct": "scan, angles=None, *, calibrate='auto', geometry=None, method='auto', signal=None, channels=None, "
    "bin=1, smoothing=1.0, axis='auto', pitch=0.0, thickness='auto', delta_beta=None, energy=None, distance=None, "
    "memory=None, threads=None, scheduler=None, output=None, resume=False, overwrite=False, progress=False",
    "varpro.L1": "weight, *, positive=False",
    "varpro.Box": "lower, upper",
    "varpro.CappedSimplex": "k",
    "varpro.Positive": "",
    "varpro.Ridge": "weight",
    "varpro.TotalVariation": "weight, *, positive=False, shape=None, iterations=None",
    **{
        f"varpro.{regulariser}.{method}": signature
        for regulariser in ("L1", "Box", "CappedSimplex", "Positive", "Ridge", "TotalVariation")
        for method, signature in (("__call__", "self, x, /"), ("prox", "self, x, tau"))
    },
    "varpro.Huber": "data, threshold, *, weights=None",
    "varpro.LeastSquares": "data, *, weights=None",
    "varpro.Poisson": "counts",
    "varpro.GaussNewton": "jacobian, inner, /",
    "varpro.GaussNewton.propose": "self, problem, x, y",
    "varpro.GaussNewton.accept": "self, problem, x, y, proposal",
    "varpro.InnerIterate": "y, change, iterations=1",
    "varpro.Problem": "value, gradient_x=None, gradient_y=None, *, r1=None, r2=None",
    "varpro.Proposal": "x, size",
    "varpro.check_gradients": "problem, x, y, /",
    "varpro.separable": "matrix, misfit, /, *, derivative=None, r1=None, r2=None",
    "varpro.solve": "problem, x0, y0, *, method='adaptive', inner=None, outer=None, rho=None, lipschitz=None, "
    "lipschitz_y=None, tolerance=None, inner_tolerance=..., target=None, max_iterations=..., callback=None",
    "expfit.fit": "t, data, rates=None, *, components=None, basis='decay', derivative=None, fixed_term=None, "
    "offset=False, noise='gaussian', weights=None, bounds=None, positive=False, l1=0.0",
    "trimming.logistic": "X, labels, keep, *, intercept=True, ridge=1.0, smoothing=0.0, starts=100, seed=0",
    "trimming.mean": "points, keep=None, *, smoothing=0.0, starts=100, seed=0",
    "trimming.minimise": "losses, starts, keep, *, gradient=None, smoothing=None, regulariser=None",
    "trimming.regression": "X, y, keep=None, *, intercept=True, smoothing=0.0, starts=1500, seed=0",
    "simulate.Experiment": "*, views=120, rows=80, columns=128, photons=10000.0, centre=0.0, shift_jitter=0.0, "
    "axis_roll=0.0, scintillator=0.0, read_noise=1.0, hardening=0.0, beam_drift=0.0, deformation=0.0, emission=False, "
    "self_absorption=0.0, beam_absorption=0.0, channels=0",
    "simulate.Experiment.of_plate": "mode, /",
    "simulate.simulate_scan": "experiment, /, *, seed=0",
}

TRIMMED_FIT = "inliers weights converged message"
ATTRIBUTES = {
    "result": "volume channels voxel_size geometry errors nominal_angles centre centre_error weights motion verdict "
    "warnings notes settings",
    "verdict": "grade before after text",
    "motion": "mean jitter drift",
    "settings": "calibrate method signal bin smoothing pitch thickness delta_beta energy distance",
    "geometry": "angles detector_shape shift_u shift_v roll pitch scale replace __getitem__",
    "projector": "dims H",
    "scan": "projections angles flats darks channels pixel_size notes shape",
    "simulation": "scan geometry residual",
    "solution": "x y status message history converged",
    "record": "iteration objective step inner_iterations cost",
    "gradient_check": "passed message",
    "exponential_fit": "rates amplitudes offset rate_errors amplitude_errors offset_error covariance residuals "
    "residual_sum_of_squares objective degrees_of_freedom converged identifiable message history predict",
    "minimum": f"{TRIMMED_FIT} x",
    "mean": f"{TRIMMED_FIT} mean trimmed_sum_of_squares",
    "regression": f"{TRIMMED_FIT} intercept coefficients identifiable residuals trimmed_sum_of_squares predict",
    "logistic": f"{TRIMMED_FIT} intercept coefficients identifiable classes predict",
}

READ_OPTIONS = (
    "--angles --flats --darks --axis --rows --dataset --order --angle-units --pixel-size --channels --monitor"
)
# name: (number of positional arguments, required options, other options that take a value, flags)
COMMANDS = {
    "reconstruct": (
        1,
        "-o --output",
        "--calibrate --geometry --method --smoothing --signal --delta-beta --energy --distance --bin --pitch "
        f"--thickness --memory --threads --scheduler {READ_OPTIONS}",
        "--resume --overwrite --quiet",
    ),
    "info": (1, "", READ_OPTIONS, "--json"),
    "simulate": (
        0,
        "-o --output",
        "--phantom --radius --half-height --attenuation --plate --thickness --slope --slope-about-x --views --rows "
        "--columns --first-angle --span --pitch --photons --seed --centre --shift-jitter --angle-jitter --tilt-jitter "
        "--axis-roll --scale-jitter --drift --flicker --background --stripes --dead-pixels --zingers --ruined "
        "--dark-views --scintillator --read-noise --hardening --beam-drift --self-absorption --beam-absorption "
        "--channels --phase --ramps --vortices --unlit --delta-beta --energy --distance --pixel-size --deformation",
        "--dose-symmetric --emission --overwrite --quiet",
    ),
    "export": (
        1,
        "",
        "--table --imod --aln --nabu --astra --aligned --volume --scan --flats --darks",
        "--overwrite --quiet",
    ),
    "report": (1, "-o --output", "", "--overwrite --quiet"),
}
SIMULATE_DEFAULTS = {"views": 120, "rows": 80, "columns": 128, "span": 180, "photons": 10000, "centre": 3.5}
SIMULATE_DEFAULTS |= {"shift_jitter": 1.5, "angle_jitter": 0.3, "seed": 0}


def parse_parameters(signature):
    return inspect.signature(eval(f"lambda {signature}: None")).parameters


def find_incompatible_parameters(released, current):
    """Return the names of the parameters that make a call to `released` fail, or change its meaning, in `current`."""
    positional = [new for new in current.values() if new.kind <= Parameter.POSITIONAL_OR_KEYWORD]
    incompatible, matched = [], set()
    for index, old in enumerate(released.values()):
        at_index = positional[index] if index < len(positional) else None
        new = at_index if old.kind is Parameter.POSITIONAL_ONLY else current.get(old.name)
        matched.add(new and new.name)
        if (
            new is None
            or (old.default not in (Parameter.empty, ...) and new.default != old.default)
            or (old.default is ... and new.default is Parameter.empty)
            or (old.kind is not Parameter.KEYWORD_ONLY and new is not at_index)
            or (old.kind is not Parameter.POSITIONAL_ONLY and new.kind is Parameter.POSITIONAL_ONLY)
        ):
            incompatible.append(old.name)
    variadic = Parameter.VAR_POSITIONAL, Parameter.VAR_KEYWORD
    required = [name for name, new in current.items() if new.default is Parameter.empty and new.kind not in variadic]
    return incompatible + [name for name in required if name not in matched]


@pytest.mark.parametrize(
    ("released", "current", "expected"),
    [
        ("a, b=1, *, c=2", "a, b=1, new=0, *, other=None, c=2", []),
        ("a, b=1, *, c=2", "a=0, b=1, c=2", []),
        ("a, b=1, *, c=2", "a, b=1", ["c"]),
        ("a, b=1, *, c=2", "z, b=1, *, c=2", ["a", "z"]),
        ("a, b=1, *, c=2", "a, new=0, b=1, *, c=2", ["b"]),
        ("a, b=1, *, c=2", "a, *, b=1, c=2", ["b"]),
        ("a, b=1, *, c=2", "a, b=3, *, c", ["b", "c"]),
        ("a, b=1, *, c=2", "a, b=1, *, c=2, new", ["new"]),
        ("a, b=1, *, c=2", "a, /, b=1, *, c=2", ["a"]),
        ("a, /, b=...", "z, b=3", []),
        ("a, /, b=...", "*, a, b", ["a", "b", "a"]),
    ],
)
def test_only_additions_are_compatible(released, current, expected):
    assert find_incompatible_parameters(parse_parameters(released), parse_parameters(current)) == expected


@pytest.mark.parametrize("module_name", EXPORTED_NAMES)
def test_documented_names_are_exported(module_name):
    module, names = resolve_name(module_name), EXPORTED_NAMES[module_name].split()
    assert [name for name in names if name not in module.__all__ or not hasattr(module, name)] == []


@pytest.mark.parametrize("name", SIGNATURES)
def test_documented_signatures_are_compatible(name):
    current = inspect.signature(resolve_name(f"ctvp.{name}")).parameters
    assert find_incompatible_parameters(parse_parameters(SIGNATURES[name]), current) == []


@pytest.fixture(scope="module")
def instances():
    """An object for each key of `ATTRIBUTES`."""
    simulation = simulate.simulate_scan(simulate.Experiment(views=24, rows=4, columns=24))
    result = ctvp.reconstruct(simulation.scan, calibrate="none", method="fbp")
    t = np.linspace(0, 2, 12)
    problem = varpro.separable(lambda x: np.exp(-np.outer(t, x)), np.exp(-t))
    solution = varpro.solve(problem, [0.8], [0.0])
    return {
        "result": result,
        "verdict": result.verdict,
        "motion": result.motion["shift_u"],
        "settings": result.settings,
        "geometry": result.geometry,
        "projector": ctvp.Projector(result.geometry),
        "scan": simulation.scan,
        "simulation": simulation,
        "solution": solution,
        "record": solution.history[0],
        "gradient_check": varpro.check_gradients(problem, [0.8], [2.0]),
        "exponential_fit": expfit.fit(t, np.exp(-t), [0.8]),
        "minimum": trimming.minimise(lambda x: (x - t**2) ** 2, [0.0], 8),
        "mean": trimming.mean(t**2),
        "regression": trimming.regression(t, t**2, starts=10),
        "logistic": trimming.logistic(t, t > 1, 11, starts=10),
    }


@pytest.mark.slow
@pytest.mark.parametrize("key", ATTRIBUTES)
def test_documented_attributes_exist(instances, key):
    assert [name for name in ATTRIBUTES[key].split() if not hasattr(instances[key], name)] == []


@pytest.mark.slow
def test_documented_keys_statuses_and_types(instances):
    result = instances["result"]
    assert {"angle", "shift_u", "shift_v", "roll", "pitch", "scale"} <= result.errors.keys() & result.motion.keys()
    statuses = set(type(instances["solution"].status))
    assert {"converged", "target_reached", "max_iterations", "stalled", "diverged"} <= statuses
    assert issubclass(ctvp.InputError, ValueError) and issubclass(ctvp.CtvpWarning, UserWarning)
    assert isinstance(result, ctvp.Result) and isinstance(ctvp.__version__, str)


@pytest.mark.parametrize("name", COMMANDS)
def test_documented_options_exist(name):
    argument_count, *option_lists = COMMANDS[name]
    required, with_value, flags = (set(names.split()) for names in option_lists)
    parameters = command.commands[name].params
    options = {flag: option for option in parameters if isinstance(option, click.Option) for flag in option.opts}
    assert sum(isinstance(parameter, click.Argument) for parameter in parameters) == argument_count
    assert {flag for flag, option in options.items() if option.required} <= required
    assert {flag for flag, option in options.items() if not option.is_flag} >= required | with_value
    assert {flag for flag, option in options.items() if option.is_flag} >= flags


def test_simulate_command_keeps_its_defaults():
    """The output of the manuals' examples depends on them."""
    defaults = {option.name: option.default for option in command.commands["simulate"].params}
    assert {name: defaults[name] for name in SIMULATE_DEFAULTS} == SIMULATE_DEFAULTS
