import itertools
import json
import logging
import os
import signal
import subprocess
import sys
from pathlib import Path

import h5py
import numpy as np
import pytest

import ctvp
from ctvp.io import workspace
from ctvp.simulate import Experiment, simulate_scan
from ctvp.tomography import pipeline

pytestmark = pytest.mark.slow

FAST_OPTIONS = {"calibrate": "none", "method": "fbp", "output": "result.h5"}

# Runs the command, and kills it as soon as it has saved one checkpoint of the calibration.
KILL_AFTER_FIRST_CHECKPOINT = """
import os, signal
from ctvp.cli import main
from ctvp.io.workspace import CheckpointStore
save_checkpoint = CheckpointStore.__setitem__
CheckpointStore.__setitem__ = lambda *arguments: (save_checkpoint(*arguments), os.kill(os.getpid(), signal.SIGKILL))
main()
"""


def list_files():
    return sorted(path.name for path in Path().iterdir())


@pytest.fixture
def slab_hook(monkeypatch):
    """Splits the volume into slabs of five slices, and calls `slab_hook.before(z)` before yielding each."""
    reconstruct_slabs = pipeline.reconstruct_slabs

    def iter_small_slabs(scan, calibration, settings, runtime, first_slice=0):
        volume = np.concatenate([slab for _, slab in reconstruct_slabs(scan, calibration, settings, runtime)])
        for z in range(first_slice, len(volume), 5):
            iter_small_slabs.before(z)
            yield z, volume[z : z + 5]

    iter_small_slabs.before = lambda z: None
    monkeypatch.setattr(pipeline, "reconstruct_slabs", iter_small_slabs)
    return iter_small_slabs


def run_and_interrupt(slab_hook, scan, *arguments, at_slice=5, **options):
    def raise_interrupt(z):
        if z == at_slice:
            raise KeyboardInterrupt

    slab_hook.before = raise_interrupt
    with pytest.raises(KeyboardInterrupt) as caught:
        ctvp.reconstruct(scan, *arguments, **FAST_OPTIONS | options)
    slab_hook.before = lambda z: None
    return caught.value


def test_kill_at_any_step_repeats_at_most_two_work_units(tmp_path):
    script = Path(__file__).with_name("kill_at_every_step.py")
    process = subprocess.run([sys.executable, script], cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert process.returncode == 0, process.stderr
    logs = json.loads(process.stdout)
    assert len(logs) > 25
    work_units = {"calibration/bin_2", "calibration/bin_1", "0", "2", "4"}
    assert all(set(log) == work_units and len(log) <= 7 for log in logs)


def test_killed_calibration_resumes_to_same_result(scan_file, caplog):
    arguments = ["reconstruct", "scan.h5", "-o", "result.h5", "--method", "fbp"]
    killed = subprocess.run(
        [sys.executable, "-c", KILL_AFTER_FIRST_CHECKPOINT, *arguments], capture_output=True, timeout=300
    )
    assert killed.returncode == -signal.SIGKILL and list_files() == ["result.h5.unfinished", "scan.h5"]
    with caplog.at_level(logging.INFO, "ctvp"):
        resumed = ctvp.reconstruct("scan.h5", method="fbp", output="result.h5", resume=True)
    uninterrupted = ctvp.reconstruct("scan.h5", method="fbp")
    assert "Resuming" in caplog.text and list_files() == ["result.h5", "scan.h5"]
    np.testing.assert_allclose(resumed.geometry.shift_u, uninterrupted.geometry.shift_u, atol=1e-4)
    np.testing.assert_allclose(resumed.volume, uninterrupted.volume, atol=1e-4 * uninterrupted.volume.max())


def test_completed_slabs_are_not_recomputed(scan_file, slab_hook):
    assert "--resume" in run_and_interrupt(slab_hook, scan_file).__notes__[0]
    slab_starts = []
    slab_hook.before = slab_starts.append
    resumed = ctvp.reconstruct(scan_file, resume=True, **FAST_OPTIONS)
    assert slab_starts[0] == 5
    assert np.array_equal(resumed.volume, ctvp.reconstruct(scan_file, **FAST_OPTIONS | {"output": None}).volume)


DAMAGES = {
    "missing": None,
    "emptied": lambda content: b"",
    "truncated": lambda content: content[: len(content) * 2 // 3],
    "garbage": lambda content: np.random.default_rng(0).bytes(len(content)),
    "other_json": lambda content: b"[1]",
    "zeroed": lambda content: content[: len(content) // 2] + bytes(len(content) - len(content) // 2),
    "one_digit": lambda content: content.replace(b"5", b"7", 1),
}


def damage_file(path, damage):
    if DAMAGES[damage] is None:
        path.unlink()
    else:
        path.write_bytes(DAMAGES[damage](path.read_bytes()))


@pytest.mark.parametrize(
    ("name", "damage"),
    [
        *(("calibration", damage) for damage in ("missing", "emptied", "truncated", "zeroed")),
        *(("volume", damage) for damage in ("missing", "truncated", "zeroed")),
        *itertools.product(("progress.json", "run.json"), ("garbage", "other_json", "one_digit")),
    ],
)
def test_damaged_work_is_redone_or_the_advice_works(scan_file, slab_hook, name, damage):
    expected = ctvp.reconstruct(scan_file, **FAST_OPTIONS | {"output": None}).volume
    run_and_interrupt(slab_hook, scan_file)
    damage_file(Path("result.h5.unfinished", name), damage)
    options = {"resume": True}
    if (name, damage) == ("run.json", "one_digit"):  # it describes another run
        with pytest.raises(ctvp.InputError, match="restart with --overwrite and without --resume"):
            ctvp.reconstruct(scan_file, **FAST_OPTIONS | options)
        options = {"overwrite": True}
    assert np.array_equal(ctvp.reconstruct(scan_file, **FAST_OPTIONS | options).volume, expected)
    assert list_files() == ["result.h5", "scan.h5"]


def test_checkpoint_with_any_damaged_byte_is_missing(tmp_path):
    store = workspace.CheckpointStore(tmp_path)
    store["key"] = {"x": np.arange(3.0), "weights": np.ones(2)}
    assert store["key"]["x"].tolist() == [0, 1, 2]
    (path,) = tmp_path.iterdir()
    content = path.read_bytes()
    for index in range(len(content)):
        path.write_bytes(content[:index] + bytes([content[index] ^ 0x41]) + content[index + 1 :])
        assert "key" not in store


def test_channel_level_is_redone_if_its_information_is_damaged(scan_file):
    scan = simulate_scan(Experiment(views=16, rows=4, columns=24, emission=True, channels=2)).scan
    options = {"method": "fbp", "output": "result.h5", "resume": True}

    def interrupt_after_calibration(stage, fraction):
        if stage == "checking":
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        ctvp.reconstruct(scan, progress=interrupt_after_calibration, **options)
    (path,) = Path("result.h5.unfinished").glob(f"stage-{b'channel_information'.hex()}*")
    damage_file(path, "truncated")
    assert ctvp.reconstruct(scan, **options).volume.any()


def test_unfinished_work_cannot_be_loaded_and_requires_overwrite(scan_file, slab_hook):
    run_and_interrupt(slab_hook, scan_file)
    for path in [Path("result.h5"), *Path("result.h5.unfinished").iterdir()]:
        with pytest.raises(ctvp.InputError):
            ctvp.Result.load(path)
    with pytest.raises(ctvp.InputError, match=r"not finished.*--resume.*--overwrite"):
        ctvp.reconstruct(scan_file, **FAST_OPTIONS)
    assert ctvp.reconstruct(scan_file, overwrite=True, bin=2, **FAST_OPTIONS).settings.bin == 2
    assert list_files() == ["result.h5", "scan.h5"]


@pytest.mark.parametrize(
    ("read_options", "options", "change"),
    [
        ({}, {"method": "tv"}, "--method changed from fbp to tv"),
        ({}, {"bin": 2, "overwrite": True}, "--bin changed from 1 to 2"),
        ({}, {"geometry": ctvp.Geometry(np.arange(40) / 13, (12, 40))}, "the starting geometry changed"),
        ({"angles": "0:179"}, {}, "the angles changed"),
        ({"rows": "0:6"}, {}, "the input changed"),
    ],
)
def test_changed_settings_are_rejected_and_saved_work_is_kept(scan_file, slab_hook, read_options, options, change):
    run_and_interrupt(slab_hook, scan_file)
    with pytest.raises(ctvp.InputError, match=change) as caught:
        ctvp.reconstruct(ctvp.read_scan(scan_file, **read_options), resume=True, **FAST_OPTIONS | options)
    assert not hasattr(caught.value, "__notes__")
    slab_hook.before = lambda z: z or pytest.fail("the first slab was recomputed")
    ctvp.reconstruct(scan_file, resume=True, memory="8GB", threads=1, **FAST_OPTIONS)


@pytest.mark.parametrize("has_version_stamp", [False, True])
def test_work_saved_by_other_version_is_rejected_until_overwritten(scan_file, slab_hook, has_version_stamp):
    run_and_interrupt(slab_hook, scan_file)
    run_file = Path("result.h5.unfinished/run.json")
    saved_run = json.loads(run_file.read_text())
    stamp = saved_run.pop("version_stamp")
    # Release 0.2.0 stores its version as an entry of the run identity, and has other checkpoint keys.
    version = {"version_stamp": stamp | {"ctvp": "0.0.1"}} if has_version_stamp else {"the version of ctvp": "0.2.0"}
    run_file.write_text(json.dumps(saved_run | version))
    workspace.CheckpointStore(run_file.parent)["Calibrating at bin 4"] = {"x": np.zeros(3)}
    for options in ({}, {"resume": True}, {"resume": True, "overwrite": True}):
        with pytest.raises(ctvp.InputError, match=r"another version of ctvp.*--overwrite"):
            ctvp.reconstruct(scan_file, **FAST_OPTIONS | options)
    slab_starts = []
    slab_hook.before = slab_starts.append
    ctvp.reconstruct(scan_file, overwrite=True, **FAST_OPTIONS)
    assert slab_starts[0] == 0 and list_files() == ["result.h5", "scan.h5"]


def test_omitted_option_is_a_change():
    change = workspace.describe_first_change({"--bin": 1, "--delta_beta": 200.0}, {"--bin": 1})
    assert change == "--delta_beta changed from 200.0 to None"


def test_modified_input_file_is_rejected(scan_file, slab_hook):
    os.utime(scan_file, (0, 0))
    run_and_interrupt(slab_hook, scan_file)
    with h5py.File(scan_file, "r+") as file:
        file["exchange/data"][7, 1, 3] += 1
    with pytest.raises(ctvp.InputError, match="the input changed"):
        ctvp.reconstruct(scan_file, resume=True, **FAST_OPTIONS)


def test_modified_input_array_is_rejected(scan_file, misaligned, slab_hook):
    integrals = misaligned.compute_line_integrals()
    run_and_interrupt(slab_hook, integrals, misaligned.scan.angles)
    integrals[7, 1, 3] += 1
    with pytest.raises(ctvp.InputError, match="the input changed"):
        ctvp.reconstruct(integrals, misaligned.scan.angles, resume=True, **FAST_OPTIONS)


def test_resume_starts_new_run_and_detects_finished_run(scan_file, slab_hook, caplog):
    caplog.set_level(logging.INFO, "ctvp")
    first = ctvp.reconstruct(scan_file, resume=True, **FAST_OPTIONS)
    assert "nothing to resume" in caplog.text
    slab_hook.before = lambda z: pytest.fail("the volume was recomputed")
    assert np.array_equal(ctvp.reconstruct(scan_file, resume=True, **FAST_OPTIONS).volume, first.volume)
    with pytest.raises(ctvp.InputError, match="is finished, but --bin changed"):
        ctvp.reconstruct(scan_file, resume=True, bin=2, **FAST_OPTIONS)
    assert "already finished" in caplog.text and list_files() == ["result.h5", "scan.h5"]


def test_resume_does_not_replace_unrelated_file(scan_file):
    Path("result.h5").write_text("unrelated")
    with pytest.raises(ctvp.InputError, match="already exists"):
        ctvp.reconstruct(scan_file, resume=True, **FAST_OPTIONS)
    assert Path("result.h5").read_text() == "unrelated"


def test_failure_before_first_checkpoint_leaves_no_files(scan_file, slab_hook):
    assert not hasattr(run_and_interrupt(slab_hook, scan_file, at_slice=0), "__notes__")
    with pytest.raises(ctvp.InputError, match="memory"):
        ctvp.reconstruct(scan_file, output="result.h5", memory="1MB")
    assert list_files() == ["scan.h5"]


def test_concurrent_run_on_same_output_is_rejected(scan_file, slab_hook):
    def start_second_run(z):
        with pytest.raises(ctvp.InputError, match="another run"):
            ctvp.reconstruct(scan_file, overwrite=True, bin=2, **FAST_OPTIONS)

    expected = ctvp.reconstruct(scan_file, **FAST_OPTIONS).volume.copy()
    slab_hook.before = start_second_run
    assert np.array_equal(ctvp.reconstruct(scan_file, overwrite=True, **FAST_OPTIONS).volume, expected)


def test_output_created_during_run_and_saved_work_are_kept(scan_file, slab_hook):
    slab_hook.before = lambda z: Path("result.h5").write_text("unrelated")
    with pytest.raises(ctvp.InputError, match="already exists"):
        ctvp.reconstruct(scan_file, **FAST_OPTIONS)
    assert Path("result.h5").read_text() == "unrelated"
    slab_hook.before = lambda z: pytest.fail("the volume was recomputed")
    assert ctvp.reconstruct(scan_file, resume=True, overwrite=True, **FAST_OPTIONS).volume.any()


def test_incomplete_volume_is_not_published(scan_file, monkeypatch):
    monkeypatch.setattr(pipeline, "reconstruct_slabs", lambda *arguments: iter(()))
    with pytest.raises(RuntimeError, match="ended at slice 0"):
        ctvp.reconstruct(scan_file, **FAST_OPTIONS)
    assert list_files() == ["scan.h5"]
