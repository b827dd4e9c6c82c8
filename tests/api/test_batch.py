"""Batches: failures, reruns, the names of results, and outputs among the inputs."""

import csv
import os
import shutil
from pathlib import Path

import numpy as np
import pytest

import ctvp
from ctvp.api.batch import task
from ctvp.api.batch.directory import BatchDirectory
from ctvp.cli import run_command
from ctvp.io.workspace import Workspace

FBP = {"calibrate": "none", "method": "fbp", "rows": "4:6", "views": "::2"}
FBP_FLAGS = [text for name, value in FBP.items() for text in (f"--{name}", value)]


def read_summary(directory="out"):
    with Path(directory, "summary.csv").open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def assign_stems(scans, output="out"):
    directory = BatchDirectory(output)
    directory.create([], overwrite=False)
    return directory.assign_stems(scans)


@pytest.mark.slow
def test_command_continues_past_a_bad_scan_and_skips_only_what_is_up_to_date(scan_file, capsys):
    Path("bad.h5").write_bytes(scan_file.read_bytes()[:5000])
    assert run_command(["batch", "bad.h5", "scan.h5", "missing.h5", "-o", "out", *FBP_FLAGS]) == 2
    assert "error: bad.h5" in capsys.readouterr().err
    rows = read_summary()
    assert [row["grade"] for row in rows] == ["failed", "uncalibrated", "failed"]
    assert ctvp.Result.load(Path("out", rows[1]["result"])).geometry.detector_shape == (2, 40)
    outputs = [Path("out", rows[1][column]) for column in ("result", "report")]

    def run_again(*flags):
        times = [path.stat().st_mtime_ns for path in outputs]
        status = run_command(["batch", "scan.h5", "-o", "out", *FBP_FLAGS, *flags])
        return status, [path.stat().st_mtime_ns > time for path, time in zip(outputs, times, strict=True)]

    assert run_again() == run_again("--resume", "--overwrite") == (0, [False, False])
    assert (
        run_again("--bin", "2") == (2, [False, False]) and "--bin changed from 1 to 2" in read_summary()[0]["messages"]
    )
    os.utime(scan_file, (0, 0))
    assert run_again() == (2, [False, False]) and "the input changed" in read_summary()[0]["messages"]
    assert run_again("--resume", "--overwrite") == run_again("--overwrite") == (0, [True, True])


@pytest.mark.slow
def test_interrupted_batch_has_a_summary_and_resumes(scan_file, monkeypatch):
    shutil.copy(scan_file, "second.h5")
    publish_result, progress = Workspace._publish_result, []

    def interrupt_second_scan(workspace, *arguments):
        if workspace.target.name == "second.h5":
            raise KeyboardInterrupt
        publish_result(workspace, *arguments)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Workspace, "_publish_result", interrupt_second_scan)
        ctvp.reconstruct_batch(["scan.h5", "second.h5"], "out", progress=lambda *args: progress.append(args), **FBP)
    assert [row["grade"] for row in read_summary()] == ["uncalibrated", "pending"]
    assert progress[0] == ("scan 1 of 2, reading", 0) and progress[-1] == ("scan 2 of 2, reconstructing", 0.5)

    monkeypatch.setattr("ctvp.tomography.reconstruction.reconstruct_block", None)  # every slab is saved
    first, second = ctvp.reconstruct_batch(["scan.h5", "second.h5"], "out", **FBP)
    np.testing.assert_array_equal(ctvp.Result.load(first.result).volume, ctvp.Result.load(second.result).volume)
    assert not list(Path("out").glob("*.unfinished"))


@pytest.mark.slow
def test_command_runs_small_scans_in_processes_and_the_others_itself(scan_file, monkeypatch):
    names, own_names = ["a.h5", "bad.h5", "b.h5", "c.h5"], []
    for name in names:
        Path(name).write_bytes(scan_file.read_bytes()[: 5000 if name == "bad.h5" else None])
    monkeypatch.setattr("ctvp.api.batch.processes.get_thread_count", lambda: 2)
    monkeypatch.setattr("ctvp.api.batch.processes._MIN_PROCESS_BYTES", 10**9)
    monkeypatch.setattr(
        "ctvp.api.batch.runner.process_scan", lambda scan, *rest: own_names.append(scan.name) or task.process_scan(scan)
    )
    assert run_command(["batch", *names, "-o", "out", "--memory", "3.3GB", *FBP_FLAGS]) == 2
    assert [row["grade"] for row in read_summary()] == ["uncalibrated", "failed", "uncalibrated", "uncalibrated"]
    assert own_names == ["bad.h5"]
    np.testing.assert_array_equal(ctvp.Result.load("out/c.h5").volume, ctvp.Result.load("out/a.h5").volume)


@pytest.mark.slow
def test_outputs_are_not_read_and_inputs_are_not_replaced(scan_file):
    content = scan_file.read_bytes()
    for _ in range(2):
        (entry,) = ctvp.reconstruct_batch([*Path().iterdir(), "./scan.h5"], ".", overwrite=True, **FBP)
        assert (entry.grade, entry.result.name) == ("uncalibrated", "scan-2.h5")
    assert scan_file.read_bytes() == content
    Path(".ctvp-batch.json").unlink()
    assert BatchDirectory(".").assign_stems(["scan.h5"]) == {"scan.h5": "scan-2"}


def test_unexpected_error_fails_only_its_scan(scan_file, monkeypatch):
    monkeypatch.setattr(task, "read_scan", lambda *_: 1 / 0)
    entries = ctvp.reconstruct_batch(["a.h5", "b.h5"], "out")
    assert [entry.grade for entry in entries] == ["failed"] * 2 and "ZeroDivisionError" in entries[1].messages[0]


def test_stems_are_distinct_and_stay_with_their_scans(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    scans = ["a/scan.h5", "b/scan.nx", "c/SCAN.ome.zarr", "d/scan-2.h5", "caf\u00e9.h5", "cafe\u0301.h5", "x" * 250]
    stems = assign_stems(scans)
    assert [stems[scan] for scan in scans[:4]] == ["scan", "scan-3", "SCAN-4", "scan-2"]
    assert stems[scans[4]] == "caf\u00e9-2" and len(stems[scans[6]]) == 200
    assert assign_stems(scans[::-1], "other") == stems
    assert assign_stems(["b/scan.nx", "A/scan.h5"]) == {"b/scan.nx": "scan-3", "A/scan.h5": "scan-5"}
    Path("deep").mkdir()
    assert assign_stems([scans[1]], Path("out").rename("deep/moved")) == {scans[1]: "scan-3"}
    addresses = ["turn_1.5", "frames/p_*.tif", "all.nx::/entry2"]
    assert [assign_stems(addresses, "other")[scan] for scan in addresses] == ["turn_1.5", "frames", "all_entry2"]


@pytest.mark.parametrize(
    ("scans", "output", "options", "message"),
    [
        (["scan.h5"], "out", {"method": "fpb"}, "method is 'fpb'"),
        (["scan.h5"], "out", {"views": "7"}, "START:STOP:STEP"),
        (["scan.h5"], "scan.h5", {}, "is a file"),
        (["frames"], "frames/out", {}, "within the scan"),
        ([], "out", {}, "no scan"),
        (["scan.h5"], "frames", {}, "summary.csv already exists"),
        (["scan.h5"], "frames", {"angles": "frames/summary.csv", "overwrite": True}, "never overwritten"),
    ],
)
def test_invalid_batch_is_refused_before_anything_is_written(scan_file, scans, output, options, message):
    Path("frames").mkdir()
    Path("frames/summary.csv").write_text("mine")
    with pytest.raises(ctvp.InputError, match=message):
        ctvp.reconstruct_batch(scans, output, **options)
    assert sorted(path.name for path in Path().rglob("*")) == ["frames", "scan.h5", "summary.csv"]
