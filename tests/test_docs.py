"""The manual's examples run, and the links, options and names that it shows exist."""

import re
import runpy
import shlex
import shutil
import sys
from itertools import product
from pathlib import Path

import h5py
import matplotlib
import numpy as np
import pytest
import tifffile
from matplotlib import pyplot

import ctvp
from ctvp.cli import command, run_command
from ctvp.diagnostics import WarningTemplate, calibration, formats, preprocessing, reading, volume
from ctvp.geometry.conversions import to_astra_vectors
from ctvp.geometry.pose import to_pose_table
from ctvp.simulate import Experiment, simulate_scan, write_simulation

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [*(ROOT / name for name in ("README.md", "CHANGELOG.md", "CONTRIBUTING.md")), *sorted(DOCS.glob("*.md"))]
# Commands in `sh` blocks of these pages are executed. All other commands only have their options parsed.
PAGES_WITH_EXECUTED_COMMANDS = ("getting-started.md", "command.md")
SMALL_SIZE_OPTIONS = ["--views", "40", "--rows", "16", "--columns", "40"]  # override those of `ctvp simulate`
CODE_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
# Stored only for a scan that needs an intensity correction, or for a flat sample.
OPTIONAL_DATASETS = {
    "quality/cross_checks/changed_views",
    *(f"calibration/{name}" for name in ("gain", "self_absorption", "hardening")),
    *(f"quality/plate/{name}" for name in ("normal", "thickness", "height")),
    "quality/preview/mid_plane",
    *(f"process/settings/{name}" for name in ("filter", "centre", "roi", "regulariser")),
    *("process/roi/origin", "process/roi/whole_shape", "input/selection/range", "input/selection/stored_angle"),
    *(f"deformation/{name}" for name in ("coefficients", "courses", "times", "origin", "steps", "weights")),
    *(f"calibration/source_{name}{suffix}" for name in ("distance", "u", "v") for suffix in ("", "_error")),
    *(f"input/source_to_{name}" for name in ("axis", "detector")),
}

for_each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def read_page(page):
    """Return the text of `page`, which is an absolute path or a file name in docs/."""
    return (DOCS / page).read_text(encoding="utf-8")


def parse_commands(code):
    """Return the argument list of each ctvp command in the shell `code`."""
    lines = re.findall(r"^ctvp (.*)", code.replace("\\\n", " "), re.MULTILINE)
    return [shlex.split(re.split(r" (?:&&|\||>|&$)", line)[0], comments=True) for line in lines]


def run_script(monkeypatch, name, *arguments):
    monkeypatch.setattr(sys, "argv", [name, *arguments])
    runpy.run_path(ROOT / "scripts" / name, run_name="__main__")


@pytest.fixture(scope="module")
def scan_path(tmp_path_factory):
    path = tmp_path_factory.mktemp("docs") / "scan.h5"
    write_simulation(simulate_scan(Experiment(views=40, rows=12, columns=40, centre=2, shift_jitter=0.7), seed=1), path)
    return path


@pytest.fixture
def working_directory(scan_path, tmp_path, monkeypatch):
    """A temporary current directory that contains a small scan.h5."""
    monkeypatch.chdir(tmp_path)
    matplotlib.use("agg")
    shutil.copy(scan_path, tmp_path)
    yield tmp_path
    pyplot.close("all")


@pytest.mark.slow
@for_each_page
def test_examples_run(page, working_directory, monkeypatch):
    monkeypatch.setattr("ctvp.report.page._render_plot", lambda *_, **__: "")  # slow, and tested in tests/report
    text, namespace = read_page(page), {"__name__": "__main__"}
    for block in CODE_BLOCK.finditer(text):
        language, code = block.groups()
        if language == "python":
            padding = "\n" * text.count("\n", 0, block.start(2))  # so that a traceback has the page's line numbers
            exec(compile(padding + code, page, "exec"), namespace)
        elif language == "sh" and page.name in PAGES_WITH_EXECUTED_COMMANDS:
            for arguments in parse_commands(code):
                size_options = SMALL_SIZE_OPTIONS if arguments[0] == "simulate" else []
                assert run_command([*arguments, *size_options]) == 0, arguments
        elif language in ("sh", "bash"):
            for name, *arguments in parse_commands(code):
                if not {name, *arguments} & {"--help", "--version"}:
                    command.commands[name].make_context(name, arguments)


@for_each_page
def test_link_targets_exist(page):
    prose = CODE_BLOCK.sub("", read_page(page))
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", prose):
        path = page.parent / (target or page.name)
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", read_page(path).lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", heading).replace(" ", "-") for heading in headings], target


def test_command_page_lists_exactly_the_options():
    flags = {flag for subcommand in command.commands.values() for option in subcommand.params for flag in option.opts}
    documented = set(re.findall(r"--[a-z][a-z-]*", read_page("command.md")))
    assert documented - {"--help", "--version"} == {flag for flag in flags if flag.startswith("--")}


def test_python_page_lists_every_public_attribute_of_result():
    text = read_page("python.md")
    public_names = [name for name in dir(ctvp.Result) if not name.startswith("_")]
    assert [name for name in public_names if f"`{name}`" not in text and f".{name}(" not in text] == []


def test_troubleshooting_page_lists_exactly_the_warning_codes_and_quotes_their_messages():
    modules = {module.__name__ for module in (calibration, formats, preprocessing, reading, volume)}
    catalogues = [catalogue for catalogue in WarningTemplate.__subclasses__() if catalogue.__module__ in modules]
    templates = {template.code: template.value for catalogue in catalogues for template in catalogue}
    quotations = dict(re.findall(r'^\| `(\w+)` \| "(.*?)" \|', read_page("troubleshooting.md"), re.MULTILINE))
    assert quotations.keys() == templates.keys()
    assert [code for code, quotation in quotations.items() if quotation not in templates[code]] == []


@pytest.mark.slow
def test_result_page_lists_exactly_the_stored_datasets(working_directory):
    scan = ctvp.read_scan("scan.h5", pixel_size="1um")
    ctvp.reconstruct(scan, signal="transmission", output="result.h5")
    stored, documented = set(), set()
    with h5py.File("result.h5") as file:
        file["entry"].visititems(lambda name, item: stored.add(name) if isinstance(item, h5py.Dataset) else None)
    for cell in re.findall(r"^\| (`.*?`) \|", read_page("result-file.md"), re.MULTILINE):
        for pattern in re.findall("`(.*?)`", cell):  # with brace expansion, as in "process/{notes,warnings}"
            documented |= set(map("".join, product(*(part.split(",") for part in re.split("[{}]", pattern)))))
    assert documented == stored | OPTIONAL_DATASETS


def test_documented_conversion_from_astra_inverts_to_astra_vectors():
    angles = np.linspace(-1, 4, 9)
    geometry = ctvp.Geometry(angles, (6, 8), shift_u=angles**2, shift_v=-angles, roll=angles / 9, pitch=-0.07)
    geometry = geometry.replace(scale=1 + angles / 50)
    namespace = {"np": np, "ctvp": ctvp, "rows": 6, "columns": 8, "vectors": to_astra_vectors(geometry)}
    (code,) = (code for _, code in CODE_BLOCK.findall(read_page("geometry.md")) if "from_astra =" in code)
    exec(code.partition("assert")[0], namespace)
    np.testing.assert_allclose(to_pose_table(namespace["from_astra"]), to_pose_table(geometry), atol=1e-12)


@pytest.mark.slow
def test_hdf5_example_writes_result_and_report(working_directory, monkeypatch):
    run_script(monkeypatch, "example_hdf5.py", "scan.h5", "result.h5")
    assert ctvp.Result.load("result.h5").centre == pytest.approx(21.5, abs=0.1)
    assert Path("result.html").exists()


@pytest.mark.slow
def test_tomopy_example_aligns_projections(working_directory, monkeypatch):
    run_script(monkeypatch, "example_tomopy.py", "scan.h5", "aligned.tif")
    row_sums = tifffile.imread("aligned.tif").sum(axis=2)
    assert np.std(row_sums @ np.arange(12) / row_sums.sum(axis=1)) < 0.1  # the simulated jitter is 0.7 rows
