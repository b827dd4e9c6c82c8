import errno
import os
from pathlib import Path

import pytest

from ctvp import InputError
from ctvp.io.destination import check_disk_space, resolve_destination, write_atomically


@pytest.fixture
def scan_file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path))
    Path("directory").mkdir()
    Path("scan.h5").write_text("measured")
    Path("soft.h5").symlink_to("scan.h5")
    Path("hard.h5").hardlink_to("scan.h5")
    Path("here").symlink_to(".")
    return tmp_path / "scan.h5"


@pytest.mark.parametrize("name", ["scan.h5", "./scan.h5", "directory/../scan.h5", "~/scan.h5", "soft.h5", "hard.h5"])
@pytest.mark.parametrize("input_name", ["scan.h5", "soft.h5", "here/hard.h5"])
def test_input_file_is_rejected_under_any_equivalent_path(scan_file, name, input_name):
    with pytest.raises(InputError, match="never overwritten"):
        resolve_destination(name, overwrite=True, inputs=[Path("moved.h5"), Path(input_name)])


@pytest.mark.parametrize(
    ("name", "cause"),
    [
        ("directory", "is a directory"),
        ("new/", "is a directory"),
        ("absent/result.h5", "does not exist"),
        ("scan.h5/result.h5", "does not exist"),
        ("", "name of a file"),
        (3, "name of a file"),
        pytest.param("x" * 300, "too long", id="long"),
    ],
)
def test_invalid_output_name_is_rejected(scan_file, name, cause):
    with pytest.raises(InputError, match=cause):
        resolve_destination(name, overwrite=True)


def test_named_pipe_is_not_replaced(scan_file):
    os.mkfifo("pipe")
    with pytest.raises(InputError, match="not a regular file"):
        resolve_destination("pipe", overwrite=True)


def test_existing_file_requires_overwrite_and_symlinks_are_resolved(scan_file):
    with pytest.raises(InputError, match="--overwrite"):
        resolve_destination("soft.h5", overwrite=False)
    assert resolve_destination("soft.h5", overwrite=True) == scan_file.resolve()


def test_insufficient_disk_space_is_rejected(scan_file):
    check_disk_space(scan_file, 1)
    with pytest.raises(InputError, match=r"needs 1e\+06 TB, but its disk has only"):
        check_disk_space(scan_file, 10**18)


@pytest.mark.parametrize(
    ("failure", "expected_error"),
    [(KeyboardInterrupt(), KeyboardInterrupt), (OSError(errno.ENOSPC, "full"), InputError)],
)
def test_failed_write_keeps_existing_file_and_removes_temporary_file(scan_file, failure, expected_error):
    files_before = set(scan_file.parent.iterdir())
    with pytest.raises(expected_error), write_atomically(scan_file) as temporary_path:
        temporary_path.write_text("partial")
        raise failure
    assert scan_file.read_text() == "measured" and set(scan_file.parent.iterdir()) == files_before


def test_new_file_has_default_permissions(scan_file):
    with write_atomically(Path("new").absolute()) as temporary_path:
        temporary_path.write_text("complete")
    assert Path("new").stat().st_mode == scan_file.stat().st_mode
