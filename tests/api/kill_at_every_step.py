"""Resume a run from the files that a kill before each of its file system writes would leave. Run by test_resume.py.

A stub replaces the pipeline for speed, and logs each unit of work as it starts.
"""

import json
import shutil
import sys
import types
from dataclasses import replace
from pathlib import Path

import h5py
import numpy as np

import ctvp
from ctvp.io.result_file import read_record

CALIBRATION = replace(
    read_record(Path(__file__).parents[1] / "io" / "format_1.h5").calibration, volume_shape=(5, 40, 40)
)
VOLUME = np.random.default_rng(0).random(CALIBRATION.volume_shape, np.float32)
CHECKPOINT_KEYS = ["calibration/bin_2", "calibration/bin_1"]


def log_work_unit(name):
    with Path("work.log").open("a") as log:
        print(name, file=log)


def calibrate(scan, settings, start, runtime):
    for key in CHECKPOINT_KEYS:
        if key not in runtime.checkpoints:
            log_work_unit(key)
            runtime.checkpoints[key] = {"centre": np.array(4 if key == CHECKPOINT_KEYS[0] else 6)}
    return replace(
        CALIBRATION, centre=sum(float(checkpoint["centre"]) for checkpoint in runtime.checkpoints.values()), warnings=()
    )


def reconstruct_slabs(scan, calibration, settings, runtime, first_slice):
    for z in range(first_slice, 5, 2):
        log_work_unit(z)
        yield z, VOLUME[z : z + 2]


def run_reconstruction(**options):
    return ctvp.reconstruct(np.ones((6, 4, 10)), CALIBRATION.nominal_angles, output="out/result.h5", **options)


def take_snapshot():
    """Return the content of each file, and the directories."""
    paths = sorted(Path().rglob("*"))
    return {path: path.read_bytes() for path in paths if path.is_file()}, list(filter(Path.is_dir, paths))


def record_snapshots():
    """Run once, and return each distinct state of the files before a write. A kill at that write leaves this state."""
    Path("out/result.h5").write_text("existing")
    Path("work.log").write_text("")
    snapshots, is_recording = [], True

    def record_on_write(event, arguments):
        is_write = event in ("os.rename", "os.remove", "os.rmdir") or (event == "open" and arguments[1] != "r")
        if is_recording and is_write and (snapshot := take_snapshot()) not in snapshots:
            snapshots.append(snapshot)

    sys.addaudithook(record_on_write)
    run_reconstruction(overwrite=True)
    is_recording = False
    return snapshots


def resume_from(files, directories):
    shutil.rmtree("out")
    for directory in directories:
        directory.mkdir()
    for path, content in files.items():
        path.write_bytes(content)
    for path in Path("out").rglob("*"):
        if h5py.is_hdf5(path):
            with h5py.File(path) as file:
                volume = file.get("entry/reconstruction/volume")
                assert volume is None or np.array_equal(volume, VOLUME), f"{path} opens, but is unfinished"
    assert h5py.is_hdf5("out/result.h5") or Path("out/result.h5").read_text() == "existing"
    result = run_reconstruction(overwrite=True, resume=True)
    assert np.array_equal(result.volume, VOLUME) and result.centre == 10
    assert list(Path("out").iterdir()) == [Path("out/result.h5")]
    return Path("work.log").read_text().split()


if __name__ == "__main__":
    sys.modules["ctvp.tomography.pipeline"] = types.SimpleNamespace(
        preprocess_scan=lambda *_: types.SimpleNamespace(frame_transform=types.SimpleNamespace(rotation_degrees=0)),
        calibrate=calibrate,
        reconstruct_slabs=reconstruct_slabs,
        validate_volumes=lambda calibration, *_: calibration,
    )
    Path("out").mkdir()
    print(json.dumps([resume_from(*snapshot) for snapshot in record_snapshots()]))
