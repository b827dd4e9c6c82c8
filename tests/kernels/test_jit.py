"""The kernel cache. A file in place of a directory makes it unwritable, even for root."""

import os
import runpy
import subprocess
import sys

import numba
import pytest

from ctvp.kernels.jit import get_kernel_state

SCRIPT = """
from ctvp.kernels.jit import kernel

@kernel
def double(x):
    return 2 * x

if __name__ == "__main__":
    print(double(21), "cached" if double.stats.cache_hits else "compiled")
"""

pytestmark = [pytest.mark.slow, pytest.mark.skipif(os.name != "posix", reason="relies on POSIX home directories")]


@pytest.fixture
def run_script(tmp_path):
    """Return a function that runs SCRIPT from `tmp_path / "installation"`, with HOME at `tmp_path / "home"`."""
    (tmp_path / "installation").mkdir()
    (tmp_path / "installation/script.py").write_text(SCRIPT)
    environment = {key: value for key, value in os.environ.items() if not key.startswith(("NUMBA_", "XDG_"))}
    environment["HOME"] = str(tmp_path / "home")
    command = [sys.executable, "-B", tmp_path / "installation/script.py"]
    return lambda: subprocess.check_output(command, env=environment, text=True).split()


@pytest.fixture
def define_kernel(tmp_path, monkeypatch):
    """Return a function that defines the kernel of SCRIPT anew, as another process would. It caches in `tmp_path`."""
    monkeypatch.delenv("NUMBA_CACHE_DIR", raising=False)
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    (tmp_path / "script.py").write_text(SCRIPT)
    return lambda: runpy.run_path(tmp_path / "script.py", run_name=__name__)["double"]


def test_read_only_installation_caches_in_the_home_directory(run_script, tmp_path):
    (tmp_path / "installation/__pycache__").touch()
    assert [run_script(), run_script()] == [["42", "compiled"], ["42", "cached"]]
    assert list((tmp_path / "home").rglob("*.nbc"))


def test_kernel_runs_without_any_writable_cache_directory(run_script, tmp_path):
    (tmp_path / "installation/__pycache__").touch()
    (tmp_path / "home").touch()
    assert run_script() == ["42", "compiled"]
    assert not list(tmp_path.rglob("*.nbc"))


def test_change_of_an_imported_constant_replaces_the_cached_code(run_script, tmp_path):
    script = SCRIPT.replace("2 * x", "FACTOR * x").replace("@kernel", "from constants import FACTOR\n@kernel")
    (tmp_path / "installation/script.py").write_text(script)
    for factor in (2, 3):
        (tmp_path / "installation/constants.py").write_text(f"FACTOR = {factor}")
        assert run_script() == [str(21 * factor), "compiled"]
    assert len(list(tmp_path.rglob("*.nbc"))) == 1


@pytest.mark.parametrize(
    "damage",
    [lambda data: b"", lambda data: data[: len(data) // 2], lambda data: data[:500] + bytes(200) + data[700:]],
    ids=["emptied", "truncated", "zeroed"],
)
def test_damaged_file_is_compiled_again_and_repaired(define_kernel, tmp_path, damage):
    define_kernel()(21)
    (path,) = tmp_path.rglob("*.nbc")
    path.write_bytes(damage(path.read_bytes()))
    for expected_state, expected_hit_count in (("uncompiled", 0), ("cached", 1)):
        double = define_kernel()
        assert get_kernel_state(double) == expected_state
        assert (double(21), len(double.stats.cache_hits), get_kernel_state(double)) == (
            42,
            expected_hit_count,
            "loaded",
        )


def test_kernel_runs_if_its_file_can_be_neither_read_nor_written(define_kernel, tmp_path):
    define_kernel()(21)
    (path,) = tmp_path.rglob("*.nbc")
    path.unlink()
    path.mkdir()
    assert define_kernel()(21) == 42


def test_kernel_runs_on_a_full_disk(define_kernel, tmp_path):
    import resource

    double, limits = define_kernel(), resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        value = double(21)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert [path.stat().st_size for path in tmp_path.rglob("*.nbc")] == [1000]
    assert value == define_kernel()(21) == 42


def test_signatures_share_no_file_that_concurrent_runs_could_overwrite(define_kernel, tmp_path):
    define_kernel()(21)
    contents = {path: path.read_bytes() for path in (tmp_path / "__pycache__").iterdir()}
    define_kernel()(0.25)
    assert all(path.read_bytes() == content for path, content in contents.items())
    double = define_kernel()
    assert (double(0.25), double(21), len(double.stats.cache_hits)) == (0.5, 42, 2)
