import json
import os
import pty
import resource
import signal
import subprocess
import sys
from importlib import import_module
from importlib.metadata import version
from pathlib import Path

import h5py
import numpy as np
import pytest

import ctvp
from ctvp.cli import command, run_command
from ctvp.simulate import list_phantom_names

FAST_OPTIONS = "--calibrate none --method fbp"
MODULE_COMMAND = [sys.executable, "-m", "ctvp"]

pytestmark = pytest.mark.slow

# Runs the command, and raises the signal in argv[1] when the first slab is written.
SIGNAL_SCRIPT = """
import os, signal, sys
from ctvp.cli import main
from ctvp.io import workspace
signal_number = int(sys.argv.pop(1))
signal.signal(signal.SIGINT, signal.default_int_handler)  # background jobs inherit SIG_IGN
workspace.write_values = lambda *arguments: signal.raise_signal(signal_number)
main()
"""


@pytest.fixture(autouse=True)
def run_cli(tmp_path, monkeypatch, capsys):
    """A function that runs a command line in a directory with scan.h5, checks its status and returns its output."""

    def run_line(line, status=0):
        exit_status = run_command(line.split())
        captured = capsys.readouterr()
        assert exit_status == status, captured.err
        return captured

    monkeypatch.chdir(tmp_path)
    run_line("simulate -o scan.h5 --views 40 --rows 12 --columns 40 --centre 2 --shift-jitter 0.7 --angle-jitter 0")
    return run_line


def snapshot_directory():
    return {path.name: path.is_dir() or path.read_bytes() for path in Path().iterdir()}


def test_reconstruct_info_export_and_report(run_cli):
    out, err = run_cli("reconstruct scan.h5 -o result.h5")
    lines = dict(line.split(maxsplit=1) for line in out.splitlines())
    assert {"Centre", "Motion", "Views", "Misfit", "Verdict", "Time"} <= lines.keys()
    assert float(lines["Centre"].split()[1]) == pytest.approx(21.5, abs=0.1) and "+/-" in lines["Centre"]
    assert " s] " in err and "\r" not in err and "\x1b" not in err
    assert all(err.count(f"note: {note}\n") == 1 for note in ctvp.Result.load("result.h5").notes)

    assert lines["Misfit"] in run_cli("info result.h5").out
    info = json.loads(run_cli("info result.h5 --json").out)
    assert info["kind"] == "result" and info["motion"]["shift_u"]["jitter"] == pytest.approx(0.7, rel=0.3)

    Path("scan.h5").rename("moved.h5")
    run_cli("export result.h5 --table a.csv --imod a --astra a.txt --aligned a.nx --volume a.tif --scan moved.h5")
    run_cli("report result.h5 -o a.html")
    assert sorted(path.suffix for path in Path().glob("a.*")) == [".csv", ".html", ".nx", ".tif", ".tlt", ".txt", ".xf"]


def test_info_describes_a_scan(run_cli):
    assert "40 of 4 x 40 pixels (rows 2:6 of 12)" in run_cli("info scan.h5 --rows 2:6").out
    info = json.loads(run_cli("info scan.h5 --json --pixel-size 2um").out)
    assert (info["kind"], info["shape"], info["pixel_size"]) == ("scan", [40, 12, 40], pytest.approx(2e-6))
    assert info["signal"] == "transmission"


@pytest.mark.parametrize(("sign", "signal"), [(1, "transmission"), (-1, "linear"), (np.nan, None)])
def test_info_infers_the_signal_of_a_scan_without_angles(run_cli, sign, signal):
    with h5py.File("scan.h5") as file:
        np.save("frames.npy", (file["exchange/data"][()] / 1e4) ** sign * sign**2)
    info = json.loads(run_cli("info frames.npy --json").out)
    assert (info["signal"], info["angles"], bool(info["warnings"])) == (signal, None, not signal)
    assert f"Signal {signal or 'not found'}" in " ".join(run_cli("info frames.npy").out.split())


def test_options_are_applied_and_a_range_may_start_negative(run_cli):
    line = (
        f"reconstruct scan.h5 -o r.h5 {FAST_OPTIONS} --angles -60:60 --rows 2:10 --bin 2 --smoothing 3 --pixel-size 1um"
    )
    assert run_cli(f"{line} --signal transmission --threads 1 --memory 8GB --quiet") == ("", "")
    result = ctvp.Result.load("r.h5")
    np.testing.assert_allclose(np.rad2deg(result.nominal_angles), np.linspace(-60, 60, 40))
    assert (result.geometry.detector_shape, result.settings.smoothing) == ((8, 40), 3)
    assert result.voxel_size == pytest.approx(2e-6)


def test_warnings_are_printed_even_when_quiet(run_cli):
    with h5py.File("scan.h5", "r+") as file:
        file["exchange/data"][...] = np.random.default_rng(0).poisson(file["exchange/data_white"][0], (40, 12, 40))
    out, err = run_cli("reconstruct scan.h5 -o result.h5 --method fbp --quiet")
    warnings = ctvp.Result.load("result.h5").warnings
    assert warnings and (out, err) == ("", "".join(f"warning: {text}\n" for text in warnings))


def test_simulate_takes_degrees_and_lists_every_phantom(run_cli):
    run_cli("simulate -o other.h5 --views 4 --rows 6 --columns 16 --first-angle -60 --span 160 --axis-roll 2")
    with h5py.File("other.h5") as file:
        np.testing.assert_allclose(file["exchange/theta"], [-60, -20, 20, 60])
        np.testing.assert_allclose(file["truth/roll"], np.full(4, 2))
    (phantom,) = (option for option in command.commands["simulate"].params if option.name == "phantom")
    assert all(name in phantom.help for name in list_phantom_names())


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("reconstruct absent.h5 -o result.h5", "absent.h5"),
        ("reconstruct scan.h5", "--output"),
        ("reconstruct scan.h5 -o ./scan.h5 --overwrite", "never overwritten"),
        ("reconstruct scan.h5 -o notes.txt", "--overwrite"),
        ("reconstruct scan.h5 -o absent/result.h5", "does not exist"),
        ("reconstruct scan.h5 -o result.h5 --method sirt", "tv, nonneg, fbp"),
        ("reconstruct scan.h5 -o result.h5 --bin two", "two"),
        ("reconstruct scan.h5 -o result.h5 --bin 500", "bin"),
        ("reconstruct scan.h5 -o result.h5 --memory lots", "4GB"),
        ("reconstruct scan.h5 -o result.h5 --geometry notes.txt", "notes.txt"),
        ("reconstruct scan.h5 -o result.h5 --geometry scan.h5", "not a ctvp result"),
        ("info notes.txt", "notes.txt"),
        ("simulate -o scan.h5", "--overwrite"),
        ("simulate -o new.h5 --views 0", "views"),
        ("simulate -o new.h5 --phantom teapot", "shepp-logan"),
        ("export scan.h5", "at least one output"),
        ("export scan.h5 --table poses.csv", "not a ctvp result"),
        ("report notes.txt -o report.html", "not a ctvp result"),
    ],
)
def test_invalid_input_exits_with_status_2_and_changes_no_file(run_cli, line, cause):
    Path("notes.txt").write_text("Beam lost at noon.")
    snapshot = snapshot_directory()
    out, err = run_cli(line, status=2)
    assert cause in err and not out and snapshot_directory() == snapshot


def test_scan_moved_with_its_result_is_not_overwritten(run_cli, monkeypatch):
    run_cli(f"reconstruct scan.h5 -o result.h5 {FAST_OPTIONS}")
    Path("copy").mkdir()
    for name in ("scan.h5", "result.h5"):
        Path(name).rename(Path("copy", name))
    monkeypatch.chdir("copy")
    assert "never overwritten" in run_cli("report result.h5 -o scan.h5 --overwrite", status=2).err


def test_control_characters_in_file_names_are_escaped(run_cli):
    Path("scan.h5").rename("\x1b[2Jscan.h5")
    assert r"\x1b[2Jscan.h5" in run_cli("info \x1b[2Jscan.h5").out


@pytest.mark.parametrize(
    "line",
    [
        f"reconstruct scan.h5 -o earlier.h5 {FAST_OPTIONS} --rows 0:1",
        f"reconstruct scan.h5 -o earlier.h5 {FAST_OPTIONS}",
        "export result.h5 --table poses.csv --volume earlier.tif",
        "export result.h5 --aligned aligned.mrc",
        "export result.h5 --aligned aligned.nx",
        "report result.h5 -o earlier.html",
        "simulate -o earlier.h5 --views 40 --rows 12 --columns 40",
    ],
)
def test_full_disk_preserves_existing_files(run_cli, line, monkeypatch):
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # Python would leave a truncated .pyc file
    import_module("ctvp.report.page")  # so would matplotlib's font cache, written on import
    run_cli(f"reconstruct scan.h5 -o result.h5 {FAST_OPTIONS}")
    for suffix in ("h5", "html", "tif"):
        Path(f"earlier.{suffix}").write_text("an earlier result")
    snapshot, limits = snapshot_directory(), resource.getrlimit(resource.RLIMIT_FSIZE)
    # Emulate a full disk by limiting the size of every file.
    resource.setrlimit(resource.RLIMIT_FSIZE, (20_000 if "--rows 0:1" in line else 70_000, limits[1]))
    try:
        err = run_cli(f"{line} --overwrite", status=2).err
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert "could not be written" in err and snapshot_directory() == snapshot


@pytest.mark.parametrize("signal_number", [signal.SIGINT, signal.SIGTERM])
def test_signal_preserves_the_existing_result(signal_number):
    Path("result.h5").write_text("an earlier result")
    snapshot, line = (
        snapshot_directory(),
        f"{signal_number:d} reconstruct scan.h5 -o result.h5 {FAST_OPTIONS} --overwrite",
    )
    process = subprocess.run([sys.executable, "-c", SIGNAL_SCRIPT, *line.split()], capture_output=True, text=True)
    assert process.returncode == 128 + signal_number and snapshot_directory() == snapshot
    assert "Interrupted" in process.stderr and "Traceback" not in process.stderr


def list_imported_modules(line):
    process = subprocess.run(
        [sys.executable, "-X", "importtime", *MODULE_COMMAND[1:], *line.split()], capture_output=True, text=True
    )
    assert process.returncode == 0
    return process.stdout, {entry.split("|")[-1].strip() for entry in process.stderr.splitlines()}


def test_help_imports_no_heavy_modules():
    text, modules = list_imported_modules("--help")
    assert "reconstruct" in text and "click" in modules and not modules & {"numpy", "h5py", "rich"}


def test_reconstruct_imports_no_optional_modules():
    modules = list_imported_modules(f"reconstruct scan.h5 -o result.h5 {FAST_OPTIONS}")[1]
    assert "h5py" in modules and not modules & {"matplotlib", "dask", "distributed", "pylops", "rich", "jinja2"}


def test_help_lists_the_readable_formats(run_cli):
    help_text = run_cli("reconstruct --help").out
    names = "NXtomo EMD TIFF PNG EDF FITS MRC .dm4 .ser .txrm .npy MATLAB Zarr"
    assert [name for name in names.split() if name not in help_text] == []


def test_progress_bar_is_shown_on_a_terminal():
    controller_fd, terminal_fd = pty.openpty()
    line, environment = f"reconstruct scan.h5 -o result.h5 {FAST_OPTIONS}", os.environ | {"TERM": "xterm"}
    with subprocess.Popen(
        [*MODULE_COMMAND, *line.split()], stdout=terminal_fd, stderr=terminal_fd, env=environment
    ) as process:
        os.close(terminal_fd)
        output = b""
        while b"Result" not in output:
            output += os.read(controller_fd, 4096)
    os.close(controller_fd)
    assert process.returncode == 0 and b"%" in output and b"\x1b[" in output and b" s] " not in output


def test_version_matches_the_package_metadata(run_cli):
    assert run_cli("--version").out == f"ctvp {version('ctvp')}\n"
