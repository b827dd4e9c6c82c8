"""Windows cannot remove or replace an open file. These tests emulate that restriction on Linux."""

import errno
import os
import sys
from pathlib import Path

import psutil
import pytest

import ctvp

FAST_OPTIONS = {"calibrate": "none", "method": "fbp"}

pytestmark = [pytest.mark.slow, pytest.mark.skipif(sys.platform != "linux", reason="reads /proc/self/maps")]


@pytest.fixture(autouse=True)
def lock_open_files(monkeypatch):
    def add_guard(operation):
        def run_unless_open(*paths):
            open_paths = {file.path for file in psutil.Process().open_files()}
            open_paths.update(Path("/proc/self/maps").read_text().split())
            if open_paths & set(map(os.path.realpath, paths)):
                raise PermissionError(errno.EACCES, "The file is being used by another process")
            return operation(*paths)

        return run_unless_open

    for name in ("unlink", "replace"):
        monkeypatch.setattr(os, name, add_guard(getattr(os, name)))


def test_runs_and_exports_leave_no_temporary_files(scan_file):
    for _ in range(2):
        result = ctvp.reconstruct(scan_file, output="result.h5", overwrite=True, **FAST_OPTIONS)
        result.export(aligned="a.nx", volume="v.mrc", table="t.csv", overwrite=True)
        del result
    with pytest.raises(ctvp.InputError, match="too small"):
        ctvp.reconstruct(scan_file, output="refused.h5", memory="1MB", **FAST_OPTIONS)
    assert sorted(path.name for path in Path().iterdir()) == ["a.nx", "result.h5", "scan.h5", "t.csv", "v.mrc"]


def test_open_output_raises_input_error_and_keeps_the_checkpoints(scan_file):
    open_result = ctvp.reconstruct(scan_file, output="result.h5", **FAST_OPTIONS)
    with pytest.raises(ctvp.InputError, match="loaded result that has it open"):
        ctvp.reconstruct(scan_file, output="result.h5", overwrite=True, bin=2, **FAST_OPTIONS)
    del open_result
    result = ctvp.reconstruct(scan_file, output="result.h5", overwrite=True, resume=True, bin=2, **FAST_OPTIONS)
    assert result.settings.bin == 2
    assert sorted(path.name for path in Path().iterdir()) == ["result.h5", "scan.h5"]
